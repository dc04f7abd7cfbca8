"""The nonparametric maximum likelihood estimate of each stratum's distribution.

It maximises the product over rows of P(the row's interval) / P(its truncation window), over the
masses of the cells (Turnbull 1976). With truncation on at most one side, that is solved in the
hazards (`likelihood`), in which it is concave. Double truncation and length bias are solved in the
masses (`masses`).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survform.data.response import Surv
from survform.models.interval import masses
from survform.models.interval.cells import CellRuns, Cells
from survform.models.interval.likelihood import Ladder
from survform.models.interval.links import LINKS
from survform.models.interval.monotone import Ascent
from survform.numerics import Array, ratio
from survform.numerics.segments import Segments
from survform.risksets.sets import distinct_times

_NO_MASS = 1e-9
"""A window whose share of the mass falls below this is on its way to none, and the likelihood has
no maximum."""


@dataclass(frozen=True)
class Maximum:
    """`hazard` (m,) is the chance of failing in each cell, having reached it.

    `jumps` is the solver's own form of it, from which another search can start. `starved` lists
    the cells at which truncation has made the estimate degenerate.
    """

    hazard: Array
    loglik: float
    jumps: Array
    converged: bool
    starved: Array


def maximum(
    runs: CellRuns, weights: Array, lengths: Array | None = None, start: Array | None = None
) -> Maximum:
    """Choose the method by the truncation. `lengths` (m,) are the cells' times, if sampling
    was in proportion to them."""
    if lengths is not None:
        # In reverse time the small masses of the tail are summed first, and keep their digits.
        best = masses.length_biased(runs.reversed(), lengths[::-1], weights, start)
        return _of_masses(runs.strata, best.jumps[::-1], best, weights, np.empty(0, int))
    if not runs.right_truncated:
        return _by_hazards(runs, weights, start)
    if runs.left_truncated:
        best = masses.doubly_truncated(runs, weights, start)
        seen = masses.run_masses(runs.strata, runs.opens, runs.closes, best.jumps)
        return _of_masses(runs.strata, best.jumps, best, weights, runs.first[seen < _NO_MASS])
    # Right truncation is late entry in reverse time (Lagakos, Barraj and De Gruttola 1988).
    backward = runs.reversed()
    back = _by_hazards(backward, weights, start)
    mass = cell_masses(backward.strata, back.hazard)[::-1]
    starved = runs.n_cells - 1 - back.starved
    return Maximum(_hazards(runs.strata, mass), back.loglik, back.jumps, back.converged, starved)


def cell_masses(strata: Segments, hazard: Array) -> Array:
    """The chance of failing in each cell: its hazard, times the chance of reaching it."""
    return hazard * strata.lag(strata.product_limit(hazard), 1.0)


def _hazards(strata: Segments, mass: Array) -> Array:
    """Each cell's share of the mass that is left, which undoes `cell_masses`."""
    return np.minimum(ratio(mass, strata.cumsum(mass, reverse=True)), 1.0)


def _of_masses(
    strata: Segments, mass: Array, best: Ascent, weights: Array, starved: Array
) -> Maximum:
    """The result of a search in the masses, whose objective is the log likelihood less a cost."""
    loglik = best.at.loglik + weights.sum()  # at the maximum, the cost is the total weight
    return Maximum(_hazards(strata, mass), loglik, best.jumps, best.converged, starved)


def _by_hazards(runs: CellRuns, weights: Array, start: Array | None) -> Maximum:
    """The estimate without right truncation: a proportional hazards baseline, with no covariates.

    Current status and exact times have closed forms, so there the search only checks its start.
    """
    ladder = Ladder(runs)
    if is_current_status(runs):
        start = _isotonic_hazards(ladder, weights)
    elif start is None or (ladder.last - ladder.first == 1).all():
        start = ladder.first_hazards(weights)
    best = ladder.maximize(LINKS["extreme"], weights, np.zeros(len(runs)), start)
    hazard = np.ones(runs.n_cells)
    hazard[ladder.finite] = -np.expm1(-best.jumps)
    return Maximum(hazard, best.at.loglik, best.jumps, best.converged, ladder.interrupted)


def is_current_status(runs: CellRuns) -> bool:
    """Whether each row says only on which side of one time it failed."""
    strata, which = runs.strata, runs.row_strata
    one_sided = (runs.first == strata.starts[which]) | (runs.last == strata.stops[which])
    return bool(one_sided.all()) and not (runs.left_truncated or runs.right_truncated)


def _isotonic_hazards(ladder: Ladder, weights: Array) -> Array:
    """The exact answer for current status: the isotonic regression of the share that has failed."""
    from scipy.optimize import isotonic_regression

    if not ladder.size:
        return np.empty(0)
    failed = np.bincount(ladder.last, weights[ladder.events], ladder.size + 1)[1:]
    seen = failed + np.bincount(ladder.low, weights, ladder.size + 1)[1:]
    # Each stratum is lifted above the one before, so that no block spans two.
    blocks = Segments(
        isotonic_regression(failed / seen + 2 * ladder.strata.ids, weights=seen).blocks
    )
    share = blocks.reduce(np.add, failed) / blocks.reduce(np.add, seen)
    levels = -np.log1p(-share)[blocks.ids]
    return np.maximum(levels - ladder.strata.lag(levels, 0.0), 0.0)


def observed_points(response: Surv, strata: Array) -> tuple[Cells, CellRuns]:
    """The cells of a length-biased sample: every observed time, since a censored one can hold
    mass. A censored row failed at its own time or later."""
    number, example = distinct_times(response.time, strata)
    segments = Segments.from_sizes(np.bincount(strata[example]))
    times = response.time[example]
    opens, closes = segments.starts[strata], segments.stops[strata]
    last = np.where(response.event, number + 1, closes)
    return Cells(segments, times, times), CellRuns(segments, number, last, opens, closes)
