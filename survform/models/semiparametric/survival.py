"""Survival curves and their predictions, for the models that estimate a cumulative hazard."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from survform import limits
from survform.core.curves import Curves
from survform.errors import DataError, check_choice, check_flag, listing
from survform.formula.newdata import Rows
from survform.inference.delta import Prediction
from survform.inference.intervals import CONF_TYPES, probability_limits
from survform.inference.tails import critical_value
from survform.models.semiparametric.estimating import ResidualsMixin
from survform.numerics import Array
from survform.numerics.segments import Segments
from survform.numerics.steps import crossing_times
from survform.risksets import RiskSets
from survform.risksets.table import RiskTable, Steps
from survform.storage import Storable

_BLOCK = 2_000_000


@dataclass(frozen=True)
class Profiles:
    """Rows to predict for: (r, q) `loads` on the baseline, and (r,) strata and paces.

    A row's time t is the baseline's time ``t * pace``.
    """

    loads: Array
    strata: Array
    pace: Array

    def __getitem__(self, rows: slice) -> Profiles:
        return Profiles(self.loads[rows], self.strata[rows], self.pace[rows])


@dataclass(frozen=True)
class LinearBaseline(Storable):
    """A cumulative hazard ``loads @ value[k]`` at each row k of a table; `cov` is (m, q, q)."""

    table: RiskTable
    value: Array
    cov: Array

    def cumhaz(self, profiles: Profiles, slots: Array) -> Array:
        """At `slots`: (r, k), or (1, k) if all rows share them."""
        if len(slots) == 1:
            return profiles.loads @ self.value[slots[0]].T
        return np.einsum("rq,rkq->rk", profiles.loads, self.value[slots])

    def variance(self, profiles: Profiles, slots: Array) -> Array:
        loads = profiles.loads
        products = (loads[:, :, None] * loads[:, None, :]).reshape(len(loads), -1, 1)
        return (self.cov.reshape(len(self.cov), -1)[slots] @ products)[..., 0]


def observed_table(model: Any) -> RiskTable:
    """The counts at each observed time of each stratum."""
    frame = model.frame
    sets = RiskSets.of(frame.response, frame.strata, every_time=True)
    return RiskTable.of(sets, frame.response, frame.weights)


def strata_of(rows: Rows) -> Array:
    return np.zeros(len(rows), np.intp) if rows.strata is None else rows.strata.codes


def stratum_slots(groups: Segments, strata: Array) -> Array:
    """(r, longest): every slot of each row's stratum, padded with its last; (1, m) if just one."""
    strata = strata[:1] if len(groups) == 1 else strata
    slots = groups.starts[strata, None] + np.arange(groups.sizes[strata].max())
    return np.minimum(slots, groups.stops[strata, None] - 1)


class SurvivalResults(ResidualsMixin):
    """Predictions and curves from a `_baseline` and the `_profiles` of rows.

    A baseline has a `table`, and `cumhaz` and `variance` as in `LinearBaseline`.
    """

    _predictions = {"lp": None, "survival": "times", "cumhaz": "times", "quantile": "probs"}
    _residual_kinds: ClassVar[tuple[str, ...]] = ("martingale", "deviance", "coxsnell", "dfbeta")
    _kept = ["_baseline", "_stratum_sizes"]
    _may_fall = False
    """Whether the estimated cumulative hazard can decrease."""

    @cached_property
    def _baseline(self) -> Any:
        raise NotImplementedError

    def _profiles(self, rows: Rows) -> Profiles:
        raise NotImplementedError

    def _coxsnell(self) -> Array:
        raise NotImplementedError

    def _martingale(self) -> Array:
        return self.model.endog.event - self._coxsnell()

    def _deviance(self) -> Array:
        event, expected = self.model.endog.event, self._coxsnell()
        half = np.maximum(expected - event - special.xlogy(event, expected), 0.0)
        return np.sign(event - expected) * np.sqrt(2 * half)

    def _blocks(self, profiles: Profiles, width: int) -> Iterator[Profiles]:
        step = max(_BLOCK // (width * (profiles.loads.shape[1] + 1)), 1)
        return (profiles[k : k + step] for k in range(0, len(profiles.pace), step))

    def _whole(self, profiles: Profiles, monotone: bool) -> tuple[Array, Array]:
        """The slots of each row's stratum, and the cumulative hazard in them."""
        slots = stratum_slots(self._baseline.table.groups, profiles.strata)
        cumhaz = self._baseline.cumhaz(profiles, slots)
        if monotone and self._may_fall:
            cumhaz = np.maximum.accumulate(np.maximum(cumhaz, 0.0), axis=1)
        return slots, cumhaz

    def _error(self, profiles: Profiles, slots: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):  # far outside the data, it is NaN
            variance = self._baseline.variance(profiles, slots)
        return np.sqrt(np.where(np.isfinite(variance), np.maximum(variance, 0.0), np.nan))

    def _at_times(
        self, profiles: Profiles, times: Array, errors: bool, monotone: bool
    ) -> tuple[Array, ...]:
        """The (r, k) cumulative hazard, and its standard error if `errors`."""
        table, strata = self._baseline.table, profiles.strata[:, None]
        clock, start = profiles.pace[:, None] * times, table.groups.starts[strata]
        position = table.groups.search(table.time, strata, clock)
        slots = np.maximum(position - 1, start)
        if monotone and self._may_fall:
            cumhaz = np.take_along_axis(self._whole(profiles, True)[1], slots - start, axis=1)
        else:
            cumhaz = self._baseline.cumhaz(profiles, slots)
        unknown = (clock > table.time[table.groups.stops[strata] - 1]) & (cumhaz < np.inf)
        values = (cumhaz, self._error(profiles, slots)) if errors else (cumhaz,)
        return tuple(np.where(unknown, np.nan, np.where(position > start, v, 0.0)) for v in values)

    def _quantiles(
        self, profiles: Profiles, probs: Array, z: float | None, conf_type: str
    ) -> tuple[Array, ...]:
        """Where the curve crosses 1 - `probs`, and, given `z`, where its limits do."""
        slots, cumhaz = self._whole(profiles, True)
        curves = [np.exp(-cumhaz)]
        if z is not None:
            std_err = curves[0] * self._error(profiles, slots)
            curves += probability_limits(curves[0], std_err, z, conf_type)
        time = (self._baseline.table.time[slots] / profiles.pace[:, None]).ravel()
        rows = Segments.from_sizes(np.full(len(cumhaz), cumhaz.shape[1]))
        return tuple(crossing_times(rows, time, curve.ravel(), 1 - probs) for curve in curves)

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        if grid is None:
            self._refuse_options(kind, options)
            return self._linear(rows, alpha)
        conf_type = check_choice("conf_type", options.pop("conf_type", "log"), CONF_TYPES)
        monotone = True
        if self._may_fall and kind != "quantile":
            monotone = check_flag("monotone", options.pop("monotone", True))
        self._refuse_options(kind, options)
        z, profiles = None if alpha is None else critical_value(alpha), self._profiles(rows)
        width = len(grid) * profiles.loads.shape[1] + self._width(kind == "quantile")
        parts = [
            self._quantiles(block, grid, z, conf_type)
            if kind == "quantile"
            else self._at_times(block, grid, z is not None, monotone)
            for block in self._blocks(profiles, width)
        ]
        values = [np.concatenate(column) for column in zip(*parts, strict=True)]
        if kind != "quantile":
            return _from_cumhaz(kind, values, z, conf_type, monotone)
        if z is None:
            return Prediction(values[0])
        return Prediction(values[0], (values[2] - values[1]) / (2 * z), values[1], values[2])

    def _width(self, whole: bool) -> int:
        """How many slots a prediction visits for each row, besides those asked for."""
        return int(self._baseline.table.groups.sizes.max()) if whole or self._may_fall else 0

    def survfit(self, newdata: Any, *, conf_type: str = "log", alpha: float = 0.05) -> Curves:
        """The survival curve of each row of `newdata`, with pointwise confidence limits."""
        if newdata is None:
            raise DataError("survfit needs newdata: a row of covariates for each curve.")
        rows, table = self._rows(newdata), self._baseline.table
        profiles = self._profiles(rows)
        if rows.missing.any():
            raise DataError(
                f"newdata has missing values at index {listing(rows.index[rows.missing][:6])}, so "
                "those rows have no curve. Fill them in, or leave them out."
            )
        limits.check_result_size(len(rows), self._width(True), "The curves", "Use fewer rows.")
        slots, cumhaz = self._whole(profiles, True)
        real = np.arange(slots.shape[1]) < table.groups.sizes[profiles.strata, None]
        cumhaz, error = cumhaz[real], self._error(profiles, slots)[real]
        survival = np.exp(-cumhaz)
        labels = rows.index if rows.index.is_unique else range(len(rows))
        return Curves(
            f"Predicted survival: {self._title}",
            [str(label) for label in labels],
            _table_of(table, profiles.strata, profiles.pace),
            Steps(survival, survival * error, cumhaz, error),
            sizes=self._stratum_sizes[profiles.strata],
            conf_type=conf_type,
            alpha=alpha,
            facts=[("Formula", self.formula)],
            notes=self.notes,
        )

    @cached_property
    def _stratum_sizes(self) -> Array:
        return np.bincount(strata_of(self.model.frame))

    def _by_stratum(self, **columns: Array) -> pd.DataFrame:
        """A table on the rows of the baseline, with `stratum` and `time` first."""
        table, labels = self._baseline.table, self.model.recipe.strata or ["all"]
        stratum = np.array(labels, dtype=object)[table.groups.ids]
        return pd.DataFrame({"stratum": stratum, "time": table.time} | columns)


def _from_cumhaz(
    kind: str, values: list[Array], z: float | None, conf_type: str, bounded: bool
) -> Prediction:
    cumhaz = values[0]
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        survival = np.exp(-cumhaz)
        if z is None:
            return Prediction(cumhaz if kind == "cumhaz" else survival)
        error = values[1]
        if bounded:
            lower, upper = probability_limits(survival, survival * error, z, conf_type)
        else:
            lower, upper = np.exp(-cumhaz - z * error), np.exp(-cumhaz + z * error)
        if kind == "cumhaz":
            return Prediction(cumhaz, error, 0.0 - np.log(upper), 0.0 - np.log(lower))
        return Prediction(survival, survival * error, lower, upper)


def _table_of(table: RiskTable, strata: Array, pace: Array) -> RiskTable:
    """A copy of its stratum's table for each row, on the row's own clock."""
    groups = Segments.from_sizes(table.groups.sizes[strata])
    source = (
        np.arange(groups.bounds[-1]) + (table.groups.starts[strata] - groups.starts)[groups.ids]
    )
    counts = {name: getattr(table, name)[source] for name in ("n_risk", "n_event", "n_censor")}
    entries = table.entries and _table_of(table.entries, strata, pace)
    time = table.time[source] / pace[groups.ids]
    return replace(table, groups=groups, time=time, entries=entries, **counts)
