"""Counting-process arithmetic: time at risk, and the variance of a running martingale sum.

Row i has the counting process N_i and is at risk while Y_i = 1. Its martingale is N_i less its
*compensator*, the integral of Y_i times its fitted hazard. The error of a cumulative hazard is, to
first order, a sum over rows of integrals against these martingales (Andersen, Borgan, Gill and
Keiding 1993). Shapes use n rows, m slots (times within strata), q running sums and p coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from survform.base.linear_forecast import LinearBaseline, joint_variance
from survform.errors import FormulaError
from survform.formula.frame import ModelFrame
from survform.inference.sampling.spans import RunningSums
from survform.inference.sampling.variance import Sampling
from survform.numerics import Array
from survform.numerics.linalg import blocks_of, group_sums
from survform.numerics.steps import between_knots, knots_among
from survform.risksets import RiskSets
from survform.risksets.table import RiskTable

_EXACT_WORK = 20_000_000
"""Rows times slots, up to which a running variance is computed exactly at every slot."""
_LEAST_KNOTS = 200
"""Beyond that, it is exact at this many slots or more, and interpolated between them."""


class Exposure:
    """Risk sets with a slot at every entry and exit, so that none changes within a slot.

    Slot k covers the `width[k]` of time that ends at ``sets.time[k]``. The entry times become
    slots through extra rows of no weight, which `pad` adds to an array and `trim` removes.
    `observed` marks the slots at which some real row ends.
    """

    def __init__(self, frame: ModelFrame) -> None:
        response = frame.response
        self.n = len(frame)
        if response.closed:
            raise FormulaError(
                "An additive model integrates over (start, stop], so closed=TRUE has no meaning "
                "for it. Remove it, and move the entry times earlier if they count as at risk."
            )
        stop, event, start = response.time, response.event, response.entry
        strata = None if frame.strata is None else frame.strata.codes
        if start is not None:
            # Each extra row is censored at an entry time, where it also enters.
            stop = np.concatenate([stop, start])
            event = np.append(event, np.zeros(self.n, bool))
            start = np.tile(start, 2)
            strata = None if strata is None else np.tile(strata, 2)
        self.sets = sets = RiskSets(stop, event, start, strata, every_time=True)
        self.weights = self.pad(frame.weights)
        self.observed = sets.exits(self.weights) > 0
        # The count is a whole number but for rounding error.
        self.occupied = sets.at_risk(self.pad(np.ones(self.n))) > 0.5
        self.width = (sets.time - sets.strata.lag(sets.time, 0.0)) * self.occupied

    def pad(self, values: Array) -> Array:
        return np.concatenate([values, np.zeros_like(values)]) if self.sets.late_entry else values

    def trim(self, values: Array) -> Array:
        return values[: self.n]

    def at_risk(self, weights: Array, x: Array | None = None) -> Array:
        """`RiskSets.at_risk` of the real rows: exactly zero where there are none."""
        sums = self.sets.at_risk(self.pad(weights), None if x is None else self.pad(x))
        sums[~self.occupied] = 0.0
        return sums

    def events(self, weights: Array, x: Array | None = None) -> Array:
        return self.sets.events(self.pad(weights), None if x is None else self.pad(x))

    def accumulate(self, increments: Array) -> Array:
        return self.trim(self.sets.accumulate(increments))


def martingale_sums(sets: RiskSets, jumps: Array, basis_weights: Array, rates: Array) -> Array:
    """(n, q): each row's jump at its event, less its compensator over its time at risk.

    `jumps` is (events, q). Row i's compensator in slot k is ``basis_weights[i] @ rates[k]``,
    with shapes (n, r) and (m, r, q). Rows of `sets` past the first n are ignored.
    """
    n = len(basis_weights)
    sums = np.zeros((n, jumps.shape[1]))
    sums[sets.event_rows] = jumps
    for j in range(basis_weights.shape[1]):
        sums -= basis_weights[:, j, None] * sets.accumulate(rates[:, j])[:n]
    return sums


@dataclass(frozen=True)
class BaselineExpansion:
    """A baseline's estimate, and its error to first order as a sum over the rows.

    At known coefficients, a row moves the q running sums by its `martingale_sums` of `jumps`,
    `basis_weights` and `rates`. For a model-based variance, `basis_weights` has no columns.

    A model with coefficients b has one running sum. If a is its error and db that of b, then at
    slot k the error of the (m, 1 + p) `value` is (a + slope[k]'db, multiplier[k] db).

    `on_beta` is the rows' weighted influence on b. `seen` marks the slots that are rows of `table`.
    """

    table: RiskTable
    value: Array
    sets: RiskSets
    seen: Any
    weights: Array
    jumps: Array
    basis_weights: Array
    rates: Array
    on_beta: Array
    slope: Any = None
    multiplier: Any = None

    def baseline(self, sampling: Sampling) -> LinearBaseline:
        """The baseline with its variance at each time, which is all that predictions need."""
        cov, cross = self._sandwich(sampling) if self.basis_weights.shape[1] else self._of_events()
        if self.slope is not None:
            cov = joint_variance(
                cov[:, 0, 0],
                cross[:, 0],
                self.slope,
                self.multiplier,
                sampling.variance(self.on_beta),
            )
        value = self.value[self.seen]
        estimated = np.isfinite(value[:, :1, None])
        return LinearBaseline(self.table, value, np.where(estimated, cov[self.seen], np.nan))

    def influence(self, gradient: Array) -> Array:
        """(n, G): the rows' influence on sums of `value`, whose gradient is (1 + p, m, G)."""
        full = np.zeros((len(self.value), *gradient.shape[::2]))
        full[self.seen] = gradient.transpose(1, 0, 2)
        # An increment is part of every later value of its running sum.
        later = self.sets.strata.cumsum(full[:, : self.jumps.shape[1]], reverse=True)
        jumps = np.einsum("eq,eqg->eg", self.jumps, later[self.sets.event_slots])
        direct = self.weights[:, None] * martingale_sums(
            self.sets, jumps, self.basis_weights, self.rates @ later
        )
        if self.slope is None:
            return direct
        return direct + self.on_beta @ (
            self.slope.T @ full[:, 0] + np.tensordot(self.multiplier, full[:, 1:], 1)
        )

    def running_sums(self, sampling: Sampling) -> RunningSums:
        """The same errors, in the form that `covariance_between` needs."""
        weights = self.weights[:, None]
        jumps = np.zeros((len(weights), self.jumps.shape[1]))
        jumps[self.sets.event_rows] = self.jumps
        held = weights * self.basis_weights
        return RunningSums(self.sets, sampling, weights * jumps, held, self.rates, self.on_beta)

    def covariance_between(self, sums: RunningSums, after: Array, through: Array) -> Array | None:
        """The covariance of what `value` gains between pairs of rows of the table, if `sums` can
        give it."""
        slots = np.append(np.arange(len(self.value))[self.seen], -1)
        errors = sums.between(slots[after], slots[through])
        if errors is None:
            return None
        variance, cross = errors
        if self.slope is None:
            return variance

        def gained(values: Array) -> Array:
            padded = np.concatenate([values, np.zeros_like(values[:1])])  # for slot -1
            return padded[slots[through]] - padded[slots[after]]

        of_beta = sums.sampling.variance(self.on_beta)
        return joint_variance(
            variance[:, 0, 0], cross[:, 0], gained(self.slope), gained(self.multiplier), of_beta
        )

    def _of_events(self) -> tuple[Array, Array]:
        """As `_sandwich`, from the events alone: the martingales' optional variation."""
        sets = self.sets
        q = self.jumps.shape[1]
        both = np.hstack(
            [self.weights[sets.event_rows, None] * self.jumps, self.on_beta[sets.event_rows]]
        )
        products = (self.jumps[:, :, None] * both[:, None]).reshape(len(both), -1)
        sums = group_sums(sets.event_slots, len(sets), np.ones(len(both)), products)
        running = sets.strata.cumsum(sums).reshape(len(sets), q, -1)
        return running[..., :q], running[..., q:]

    def _sandwich(self, sampling: Sampling) -> tuple[Array, Array]:
        """The (m, q, q) variance of the running sums, and their (m, q, p) covariance with b.

        The work is rows times slots. In large samples it is done at some hundreds of slots, and
        interpolated between them.
        """
        sets = self.sets
        basis_weights = self.basis_weights
        n = len(basis_weights)
        m, _, q = self.rates.shape
        first, last, stratum = sets.first[:n, None], sets.last[:n, None], sets.row_strata[:n, None]
        running = sets.strata.cumsum(self.rates)
        final = martingale_sums(sets, self.jumps, basis_weights, self.rates)[:, None]
        # The part of the running compensator that came before each row's entry.
        missed = np.zeros((n, 1, q))
        if sets.late_entry:
            late = first[:, 0] > sets.strata.starts[stratum[:, 0]]
            for j in range(basis_weights.shape[1]):
                missed[:, 0] += (late * basis_weights[:, j])[:, None] * running[first[:, 0] - 1, j]
        knots = knots_among(m, max(_EXACT_WORK // n, _LEAST_KNOTS))
        knots = np.unique(np.concatenate([knots, sets.strata.starts, sets.strata.stops - 1]))
        partner = sampling.totals(self.on_beta)
        variance = np.empty((len(knots), q, q))
        cross = np.empty((len(knots), q, partner.shape[1]))
        for part in blocks_of(len(knots), 2 * n * q):
            slots = knots[part]
            # A row's sum is zero before entry, minus its compensator while it is at risk, and
            # `final` from its exit on.
            so_far = missed - np.tensordot(basis_weights, running[slots], axes=(1, 1))
            so_far = np.where((slots >= last - 1)[..., None], final, so_far)
            so_far *= (
                self.weights[:, None] * ((slots >= first) & (sets.strata.ids[slots] == stratum))
            )[..., None]
            totals = (
                sampling.totals(so_far.reshape(n, -1)).reshape(-1, len(slots), q).transpose(1, 2, 0)
            )
            variance[part] = totals @ totals.transpose(0, 2, 1)
            cross[part] = totals @ partner
        return between_knots(knots, variance, m), between_knots(knots, cross, m)
