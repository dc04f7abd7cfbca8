"""Counting-process arithmetic: time at risk, and the variance of a running martingale sum."""

from __future__ import annotations

import numpy as np

from survform.errors import FormulaError
from survform.formula.frame import ModelFrame
from survform.models.semiparametric.estimating import Units
from survform.numerics import Array
from survform.risksets import RiskSets

_EXACT_WORK = 20_000_000  # rows times slots, up to which a running variance is exact everywhere
_LEAST_KNOTS = 200
_BLOCK = 500_000


class Exposure:
    """Risk sets with a slot at every entry and exit, so that none changes within a slot.

    Slot k covers the `width[k]` of time that ends at ``sets.time[k]``. The entry times become
    slots through extra rows of no weight, which `pad` adds to an array and `trim` removes.
    `observed` marks the slots at which some real row ends.
    """

    def __init__(self, frame: ModelFrame) -> None:
        response, self.n = frame.response, len(frame)
        if response.closed:
            raise FormulaError(
                "An additive model integrates over (start, stop], so closed=TRUE has no meaning "
                "for it. Remove it, and move the entry times earlier if they count as at risk."
            )
        stop, event, start = response.time, response.event, response.entry
        strata = None if frame.strata is None else frame.strata.codes
        if start is not None:
            stop, event = np.concatenate([stop, start]), np.append(event, np.zeros(self.n, bool))
            start, strata = np.tile(start, 2), None if strata is None else np.tile(strata, 2)
        self.sets = sets = RiskSets(stop, event, start, strata, every_time=True)
        self.weights = self.pad(frame.weights)
        self.observed = sets.exits(self.weights) > 0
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


def martingale_sums(sets: RiskSets, jumps: Array, loads: Array, rates: Array) -> Array:
    """(n, q): each row's jump at its event, less its compensator over its time at risk.

    `jumps` is (events, q). Row i's compensator in slot k is ``loads[i] @ rates[k]``, with `loads`
    (n, r) and `rates` (m, r, q). Rows of `sets` past the first n are ignored.
    """
    n = len(loads)
    sums = np.zeros((n, jumps.shape[1]))
    sums[sets.event_rows] = jumps
    for j in range(loads.shape[1]):
        sums -= loads[:, j, None] * sets.accumulate(rates[:, j])[:n]
    return sums


def running_variance(
    sets: RiskSets, units: Units, jumps: Array, loads: Array, rates: Array, other: Array
) -> tuple[Array, Array]:
    """The sandwich variance of `martingale_sums`, stopped at each slot of each stratum.

    Returns it as (m, q, q), and the (m, q, p) covariance with the estimate whose (n, p) influence
    is `other`. The work is rows times slots. In large samples it is done at some hundreds of
    slots, closest together at both ends, and interpolated between them.
    """
    (n, _), (m, _, q) = loads.shape, rates.shape
    first, last, stratum = sets.first[:n, None], sets.last[:n, None], sets.row_strata[:n, None]
    running = sets.strata.cumsum(rates)
    final = martingale_sums(sets, jumps, loads, rates)[:, None]
    missed = np.zeros((n, 1, q))
    if sets.late_entry:
        late = first[:, 0] > sets.strata.starts[stratum[:, 0]]
        for j in range(loads.shape[1]):
            missed[:, 0] += (late * loads[:, j])[:, None] * running[first[:, 0] - 1, j]
    knots, partner = _knots(sets, n), units.totals(other)
    variance, cross = np.empty((len(knots), q, q)), np.empty((len(knots), q, other.shape[1]))
    step = max(_BLOCK // (n * q), 1)
    for part in (slice(k, k + step) for k in range(0, len(knots), step)):
        slots = knots[part]
        so_far = missed - np.tensordot(loads, running[slots], axes=(1, 1))
        so_far = np.where((slots >= last - 1)[..., None], final, so_far)
        so_far *= ((slots >= first) & (sets.strata.ids[slots] == stratum))[..., None]
        totals = units.totals(so_far.reshape(n, -1)).reshape(-1, len(slots), q).transpose(1, 2, 0)
        variance[part], cross[part] = totals @ totals.transpose(0, 2, 1), totals @ partner
    return _between(knots, variance, m), _between(knots, cross, m)


def _knots(sets: RiskSets, n: int) -> Array:
    m, most = len(sets), max(_EXACT_WORK // n, _LEAST_KNOTS)
    if m <= most:
        return np.arange(m)
    spaced = np.rint((m - 1) * np.sin(np.linspace(0, np.pi / 2, most)) ** 2).astype(np.intp)
    return np.unique(np.concatenate([spaced, sets.strata.starts, sets.strata.stops - 1]))


def _between(knots: Array, values: Array, m: int) -> Array:
    if len(knots) == m:
        return values
    share, left = np.modf(np.interp(np.arange(m), knots, np.arange(len(knots))))
    share, left = share[:, None, None], left.astype(np.intp)
    return (1 - share) * values[left] + share * values[np.minimum(left + 1, len(knots) - 1)]


def joint_variance(own: Array, cross: Array, drift: Array, lever: Array, cov: Array) -> Array:
    """(m, 1 + p, 1 + p): the variance of (a + drift'b, lever b) in each slot.

    a has variance `own` (m,) and covariance `cross` (m, p) with b, whose variance is `cov`.
    `drift` is (m, p) and `lever` is (m,).
    """
    m, p = drift.shape
    with_b = cross + drift @ cov
    out = np.empty((m, 1 + p, 1 + p))
    out[:, 0, 0] = own + np.einsum("kj,kj->k", drift, cross + with_b)
    out[:, 0, 1:] = out[:, 1:, 0] = lever[:, None] * with_b
    out[:, 1:, 1:] = lever[:, None, None] ** 2 * cov
    return out
