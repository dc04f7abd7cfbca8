"""Cumulative hazards of covariates that change with time.

With r(s) = exp(x(s)'b + offset) and the baseline's increments dH0(s),

    H(t) = sum_{s <= t} r(s) dH0(s)

Its variance is sum r(s)^2 var(dH0(s)) + g' V g, where V is the coefficients' variance and
g = sum r(s) dH0(s) (x(s) - xbar(s)). Here g has a last entry, H(t) itself, for a factor that is
common to all the increments.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from survform.base.forecast import Forecast, LinearFunctional, step_value
from survform.models.cox.forecast import CoxForecast, relative_risk
from survform.models.cox.paths import PathTable
from survform.models.cox.time_varying.effects import TimeEffects
from survform.models.cox.time_varying.runs import Runs, runs_for
from survform.numerics import Array
from survform.numerics.linalg import blocks_of, squares
from survform.risksets.table import RiskTable


@dataclass(frozen=True, kw_only=True)
class VaryingForecast(CoxForecast):
    """The curves of covariates that change: through `effects` of time, or along a `path`.

    Along a path, `x` and `offset` have a row for each row of its table, and not for each curve.
    """

    plain = False

    effects: TimeEffects | None = None
    path: PathTable | None = None

    def __getitem__(self, rows: Any) -> Self:
        return replace(self, strata=self.strata[rows]) if self.path else super().__getitem__(rows)

    @property
    def table(self) -> RiskTable:
        return self.path or super().table

    @property
    def width(self) -> int:
        return int(self.table.groups.sizes.max()) * (len(self.hazards.beta) + 4)

    @property
    def size(self) -> int:
        return super().size + self.width

    @cached_property
    def _along(self) -> tuple[Array, Array, Array, Array]:
        """What each of r curves meets at each of its m steps.

        Three (r, m) arrays have its position in the table, its slot (-1 without an event) and its
        risk. An (r, m, p + 1) array has its covariates less the risk set's means, and then a 1.
        """
        hazards = self.hazards
        base = hazards.baseline
        steps = self.steps()[0]
        every = np.broadcast_to(steps, (len(self), steps.shape[1]))
        source = every if self.path is None else self.path.rows[every]
        is_new = np.diff(every, prepend=-1) > 0  # a short curve repeats its last position
        slots = np.where((source >= 0) & is_new, base.slots[source], -1)
        at = slots >= 0
        rows = np.nonzero(at)[0] if self.path is None else every[at]
        x = self.x[rows]
        if self.effects is not None:
            x = self.effects.for_new_rows(x, self.table.time[every[at]])
        risk = np.zeros(at.shape)
        risk[at] = relative_risk(x @ hazards.beta + self.offset[rows] - base.level[slots[at]])
        centred = np.ones((*at.shape, x.shape[1] + 1))
        centred[at, :-1] = x - hazards.increments.mean[slots[at]]
        return every, slots, risk, centred

    def _increments(self, name: str, power: int = 1) -> Array:
        """(r, m): the field `name` of the baseline's `Increments`, times a power of the risk."""
        _, slots, risk, _ = self._along
        return risk**power * np.append(getattr(self.hazards.increments, name), 0.0)[slots]

    def cumhaz(self, positions: Array) -> Array:
        return step_value(self._increments("hazard").cumsum(axis=1), self._along[0], positions)

    def log_survival(self, positions: Array) -> Array:
        return -step_value(self._increments("drop").cumsum(axis=1), self._along[0], positions)

    @np.errstate(over="ignore", invalid="ignore")
    def _running_variance(self, counted: Any = 1.0) -> Array:
        """(r, m): the variance of the cumulative hazard, over the steps that are `counted`."""
        slope = ((counted * self._increments("hazard"))[..., None] * self._along[3]).cumsum(axis=1)
        given_beta = (counted * self._increments("variance", 2)).cumsum(axis=1)
        return given_beta + squares(slope @ self.hazards.root)

    def variance(self, positions: Array) -> Array:
        if self.fit is not None:
            return Forecast.variance(self, positions)
        return step_value(self._running_variance(), self._along[0], positions)

    def variance_since(self, first: Array, positions: Array) -> Array:
        if self.fit is not None:
            return Forecast.variance_since(self, first, positions)
        every = self._along[0]
        return step_value(self._running_variance(every > first), every, positions)

    def gradient(self, sums: LinearFunctional) -> Array:
        every, slots, risk, centred = self._along
        m = len(self.hazards.baseline.rows)
        columns = []
        for each in sums.of_increments(every):
            on_increments = replace(each, positions=slots).by_position(risk, m)
            columns.append(
                np.vstack([on_increments, each.total(self._increments("hazard"), centred)])
            )
        return np.hstack(columns)

    def between(self, start: Array, stop: Array) -> tuple[Array, Array]:
        time = self.table.time[self._along[0]]
        inside = (start[:, None] < time) & (time <= stop[:, None])
        hazard = (inside * self._increments("hazard")).sum(axis=1)
        return hazard, self._running_variance(inside)[:, -1]


@dataclass(frozen=True, kw_only=True)
class BatchForecast(VaryingForecast):
    """A `VaryingForecast` of many rows, interpolated over the `runs` of each stratum.

    The runs are only a way to compute, so it is saved as a plain `VaryingForecast`.
    """

    runs: dict[int, Runs]

    def _as_saved(self, rows: bool) -> VaryingForecast:
        return self._direct

    @property
    def _direct(self) -> VaryingForecast:
        """The same forecast, summed over every slot."""
        shared = {field.name: getattr(self, field.name) for field in fields(VaryingForecast)}
        return VaryingForecast(**shared)

    @property
    def width(self) -> int:
        return 4 * max(runs.width for runs in self.runs.values())

    def searchable(self, errors: bool) -> bool:
        return not (errors and self.variance_work)

    @cached_property
    def _parts(self) -> list[tuple[Any, Runs, Array, list[tuple[Array, Array]]]]:
        """Each stratum's rows and runs, and the rows' risks and covariates at its nodes."""
        each = [(np.flatnonzero(self.strata == k), self.runs[k]) for k in np.unique(self.strata)]
        return [
            (rows, runs, *runs.at_nodes(self.x[rows], self.offset[rows])) for rows, runs in each
        ]

    def _slots(self, positions: Array, rows: Array, runs: Runs) -> Array:
        """The last slot at or before the `positions` of some rows; one row, if they agree."""
        positions = positions[rows] if len(positions) > 1 else positions
        shared = positions[:1] if (positions == positions[:1]).all() else positions
        return np.searchsorted(runs.rows, shared, "right") - 1

    def _each(self, positions: Array, function: Callable[..., Array]) -> Array:
        """``function(runs, risk, covariates, slots)`` of each stratum's rows, put together."""
        out = None
        for rows, runs, risk, covariates in self._parts:
            values = function(runs, risk, covariates, self._slots(positions, rows, runs))
            if len(rows) == len(self):
                return values
            if out is None:
                out = np.empty((len(self), *values.shape[1:]))
            out[rows] = values
        assert out is not None
        return out

    def cumhaz(self, positions: Array) -> Array:
        return self._each(positions, lambda runs, risk, _, at: runs.sums(risk, "hazard", at))

    def log_survival(self, positions: Array) -> Array:
        return -self._each(positions, lambda runs, risk, _, at: runs.sums(risk, "drop", at))

    def _errors(self, positions: Array) -> tuple[Array, Array]:
        """The variance from the increments, and the (r, k, p + 1) derivatives g."""
        given_beta = self._each(
            positions, lambda runs, risk, _, at: runs.sums(risk**2, "variance", at)
        )
        slopes = self._each(positions, Runs.slopes)
        return given_beta, np.concatenate([slopes, self.cumhaz(positions)[..., None]], axis=2)

    def variance(self, positions: Array) -> Array:
        if self.fit is not None:
            return self._direct.variance(positions)
        given_beta, slopes = self._errors(positions)
        return given_beta + squares(slopes @ self.hazards.root)

    def variance_since(self, first: Array, positions: Array) -> Array:
        if self.fit is not None:
            return self._direct.variance_since(first, positions)
        given_beta, slopes = self._errors(np.hstack([first, positions]))
        gained = (slopes[:, 1:] - slopes[:, :1]) @ self.hazards.root
        return given_beta[:, 1:] - given_beta[:, :1] + squares(gained)

    def between(self, start: Array, stop: Array) -> tuple[Array, Array]:
        given_beta, slopes = self._errors(self.locate(np.column_stack([start, stop])))
        slopes = slopes[:, 1] - slopes[:, 0]
        variance = given_beta[:, 1] - given_beta[:, 0] + squares(slopes @ self.hazards.root)
        return slopes[:, -1], variance

    def gradient(self, sums: LinearFunctional) -> Array:
        positions = np.broadcast_to(sums.positions, sums.weights.shape)
        slots = [self._slots(sums.positions, rows, runs) for rows, runs, _, _ in self._parts]
        # The runs can only add up rows that share their times.
        if sums.axis == 1 or any(len(at) > 1 for at in slots):
            direct = self._direct
            parts = (
                direct[rows].gradient(
                    LinearFunctional(positions[rows], sums.weights[rows], sums.axis)
                )
                for rows in blocks_of(len(self), direct.width)
            )
            return np.hstack(list(parts)) if sums.axis == 1 else reduce(np.add, parts)
        count = positions.shape[1]
        columns = [slice(k, k + 1) for k in range(count)] if sums.axis == 0 else [slice(None)]
        m = len(self.hazards.baseline.rows)
        out = np.zeros((m + len(self.hazards.beta) + 1, len(columns)))
        for (rows, runs, risk, covariates), (at,) in zip(self._parts, slots, strict=True):
            weights = sums.weights[rows]
            for k, part in enumerate(columns):
                on_increments, rest = runs.gradient(risk, covariates, at[part], weights[:, part])
                out[runs.slots, k] = on_increments
                out[m:, k] += rest
        return out


def forecast_of(effects: TimeEffects | None, **parts: Any) -> CoxForecast:
    """The forecast that suits a fit's `effects` of time, from the fields of a `CoxForecast`."""
    if effects is None:
        return CoxForecast(**parts)
    runs = runs_for(parts["hazards"], effects, parts["x"], parts["strata"])
    if runs is None:
        return VaryingForecast(**parts, effects=effects)
    return BatchForecast(**parts, effects=effects, runs=runs)
