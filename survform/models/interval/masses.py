"""Estimates that have no product-limit form: double truncation, and length bias.

The unknowns are masses p, up to a factor. With P(A) the mass of a run of cells, both maximise

    sum_i w[i] log P(A[i]) - sum_j cost[j] p[j],

in which a truncation window is a run of negative weight. The cost fixes the factor.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from survform.models.interval.cells import CellRuns, covering, piercing, shared_out
from survform.models.interval.curvature import Curvature, node_below
from survform.models.interval.monotone import Ascent, ascend
from survform.numerics import Array
from survform.numerics.segments import Segments

_EM_STEPS = 5
"""Self-consistency steps before Newton's. They are cheap, and safe far from the maximum, but slow
near it."""


class _LogMasses:
    """The module's objective at the masses `p`, as a `monotone.Point`."""

    def __init__(
        self, strata: Segments, first: Array, last: Array, weights: Array, cost: Array, p: Array
    ) -> None:
        self._strata, self._first, self._last = strata, first, last
        self._weights, self._cost = weights, cost
        self._masses = run_masses(strata, first, last, p)
        self.loglik = float(weights @ np.log(self._masses) - cost @ p)

    @cached_property
    def gradient(self) -> Array:
        """For each cell, w / P(A) summed over the runs that hold it, less its cost."""
        per_mass = self._weights / self._masses
        size = len(self._cost) + 1
        below = node_below(self._strata, self._first)
        nodes = np.bincount(self._last, per_mass, size) - np.bincount(below, per_mass, size)
        return self._strata.cumsum(nodes[1:], reverse=True) - self._cost

    @cached_property
    def curvature(self) -> Curvature:
        weight = self._weights / self._masses**2
        none = np.zeros(len(self._cost))
        return Curvature(self._strata, self._first, self._last, weight, none, none)


def run_masses(strata: Segments, first: Array, last: Array, p: Array) -> Array:
    """``p[first[i]:last[i]].sum()`` for runs that are not empty."""
    levels = np.append(0.0, strata.cumsum(p))
    # A single cell is read directly, since a difference of levels would lose a tiny mass.
    return np.where(last - first == 1, p[first], levels[last] - levels[node_below(strata, first)])


def doubly_truncated(runs: CellRuns, weights: Array, start: Array | None) -> Ascent:
    """Efron and Petrosian's (1999) estimate, or Turnbull's (1976) if rows are censored too."""
    strata, m = runs.strata, runs.n_cells
    totals = np.bincount(runs.row_strata, weights, len(strata))
    if start is None:
        start = shared_out(runs.first, runs.last, weights, piercing(runs.first, runs.last, m))
        start /= totals[strata.ids]
    for _ in range(_EM_STEPS):  # the authors' iteration; abs() undoes a sign due to rounding
        seen = weights / run_masses(strata, runs.first, runs.last, start)
        exposed = weights / run_masses(strata, runs.opens, runs.closes, start)
        start = start * covering(runs.first, runs.last, m, seen)
        start = np.abs(start / covering(runs.opens, runs.closes, m, exposed))
        start /= strata.reduce(np.add, start)[strata.ids]
    # The likelihood is the same at any total mass M. Adding total * (log M - M) makes M = 1.
    first = np.concatenate([runs.first, runs.opens, strata.starts])
    last = np.concatenate([runs.last, runs.closes, strata.stops])
    signed = np.concatenate([weights, -weights, totals])
    cost = totals[strata.ids]
    return ascend(lambda p: _LogMasses(strata, first, last, signed, cost, p), start, totals.sum())


def length_biased(runs: CellRuns, times: Array, weights: Array, start: Array | None) -> Ascent:
    """Vardi's (1982, 1989) estimate, scaled to have mean 1. Cell j is the point ``times[j]``."""
    strata, first, last = runs.strata, runs.first, runs.last
    totals = np.bincount(runs.row_strata, weights, len(strata))
    cost = totals[strata.ids] * times
    if start is None:
        start = shared_out(first, last, weights, piercing(first, last, len(times))) / cost
    for _ in range(_EM_STEPS):  # Vardi's EM step; the first is exact if nothing is censored
        per_mass = weights / run_masses(strata, first, last, start)
        start = np.abs(start * covering(first, last, len(times), per_mass)) / cost
    return ascend(lambda p: _LogMasses(strata, first, last, weights, cost, p), start, totals.sum())


def unlinked_cells(runs: CellRuns) -> Array:
    """The cells whose mass, relative to that of the cell before, the windows cannot fix.

    For exact times the estimate exists and is unique just when every time can be reached from
    every other, where a row leads to the times in its window (Xiao and Hudgens 2019). For
    censored rows this tests only that some window spans each boundary between cells.
    """
    m = runs.n_cells
    cells = np.arange(m)
    inner = node_below(runs.strata, cells) > 0
    if (runs.last - runs.first > 1).any():
        return np.flatnonzero(inner & (covering(runs.opens + 1, runs.closes, m) == 0))
    up, down = _nearest_reaching(runs), _nearest_reaching(runs.reversed())
    sources = np.concatenate([up, m - 1 - down])
    targets = np.concatenate([cells, cells[::-1]])
    graph = sparse.csr_array(
        (np.ones(2 * m), tuple(np.array([sources, targets], np.int32))), shape=(m, m)
    )
    part = csgraph.connected_components(graph, connection="strong")[1]
    return np.flatnonzero(inner & (part != np.roll(part, 1)))


def _nearest_reaching(runs: CellRuns) -> Array:
    """For each cell, the nearest earlier one with a window that holds it; itself if none has.

    Windows have no holes, so these m edges connect whatever all the edges do.
    """
    cells = np.arange(runs.n_cells)
    reach = np.zeros(runs.n_cells, np.intp)
    np.maximum.at(reach, runs.first, runs.closes)
    furthest = [reach]  # entry k: the furthest reach of the 2^k cells that end at each cell
    for bits in range(runs.n_cells.bit_length()):
        furthest.append(np.maximum(furthest[-1], furthest[-1][np.maximum(cells - 2**bits, 0)]))
    # Step back over blocks of halving length, wherever no window of the block reaches the cell.
    source = cells - 1
    for bits in reversed(range(len(furthest))):
        falls_short = furthest[bits][np.maximum(source, 0)] <= cells
        source = np.where(falls_short, source - 2**bits, source)
    return np.where(source < 0, cells, source)
