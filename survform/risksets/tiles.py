"""All the pairs of a row and a slot in which it is at risk, as rectangles.

A run of slots is halved again and again. Rows that are at risk throughout a run make a tile, and
the others go on to its halves, as in a segment tree. Where what is summed is smooth in time over
a run, the tile needs only a few of its slots, so that a row costs the log of the number of slots.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from survform.numerics import Array
from survform.numerics.chebyshev import NODES, lagrange, nodes_among
from survform.numerics.segments import Segments
from survform.risksets.sets import RiskSets

CELLS = 1 << 16
"""The pairs that are worked on at once, which then stay in the processor's cache."""

_TOLERANCE = 2e-12
"""The relative error that interpolation may have: little more than that of the sums themselves."""

Probes = Callable[[slice], tuple[Array, Array]]
"""Over a span of slots, (span, k) functions that are as hard to interpolate as anything that is
summed, and their sizes."""


@dataclass(frozen=True)
class Pairs:
    """Rows that are at risk in the slots ``first:last``, perhaps each with a weight that is a
    factor `by_row` times a factor `by_slot`."""

    first: Array
    last: Array
    by_row: Array | None = None
    by_slot: Array | None = None


@dataclass(frozen=True)
class Tile:
    """Some `rows` of some `pairs` in a `span` of slots, to be evaluated at `slots`.

    If those are only nodes, `weights` (span, slots) interpolates. In a `ragged` tile, not every
    row is at risk in every slot.
    """

    pairs: Pairs
    rows: Array
    span: slice
    slots: Array
    weights: Array | None = None
    ragged: bool = False

    def to_span(self, at_slots: Array) -> Array:
        """From sums at the tile's `slots` to those over its whole span, with their factors."""
        return self._scaled(at_slots if self.weights is None else self.weights @ at_slots)

    def to_slots(self, over_span: Array) -> Array:
        """The transpose of `to_span`: from weights over the span to equivalent ones at `slots`."""
        over_span = self._scaled(over_span)
        return over_span if self.weights is None else self.weights.T @ over_span

    def _scaled(self, values: Array) -> Array:
        """(span, ...) `values` times the factor of each slot."""
        by = self.pairs.by_slot
        return values if by is None else (values.T * by[self.span]).T


def count_at_risk(sets: RiskSets | Pairs) -> int:
    """The number of pairs."""
    return int(np.maximum(sets.last - sets.first, 0).sum())


def interpolant(time: Array, span: slice, probes: Probes) -> tuple[Array, Array] | None:
    """Nodes among the slots of `span`, and the (span, nodes) weights that interpolate from them;
    or None, unless that gives the `probes` back in every slot."""
    nodes = nodes_among(time[span])
    weights = lagrange(time[span][nodes], time[span])
    values, sizes = probes(span)
    # What overflows will do so in the sums too, and exact ones would be no better.
    failed = (np.abs(weights @ values[nodes] - values) > _TOLERANCE * sizes).any()
    return None if failed else (nodes, weights)


def tiles(sets: RiskSets, pairs: Pairs, breaks: Array, probes: Probes | None) -> Iterator[Tile]:
    """Tiles that hold each of `pairs` once, and do not cross the times `breaks`. Without `probes`,
    none is interpolated."""

    def cover(rows: Array, low: int, high: int) -> Iterator[Tile]:
        """Tiles for the pairs of `rows` with the slots ``low:high``."""
        if not len(rows):
            return
        span = slice(low, high)
        whole = (pairs.first[rows] <= low) & (pairs.last[rows] >= high)
        # Interpolation pays if it at least halves the slots, for more rows than it has nodes.
        few_slots = high - low <= 2 * NODES
        fits_cache = (high - low) * len(rows) <= CELLS
        if probes is not None and not few_slots and whole.sum() > NODES:
            interpolation = interpolant(sets.time, span, probes)
            if interpolation is not None:
                nodes, weights = interpolation
                yield Tile(pairs, rows[whole], span, low + nodes, weights)
                rows, whole = rows[~whole], whole[~whole]
        if few_slots or fits_cache:
            if whole.any():
                yield Tile(pairs, rows[whole], span, np.arange(low, high))
            if not whole.all():
                yield Tile(pairs, rows[~whole], span, np.arange(low, high), ragged=True)
            return
        middle = (low + high) // 2
        yield from cover(rows[pairs.first[rows] < middle], low, middle)
        yield from cover(rows[pairs.last[rows] > middle], middle, high)

    runs = epochs(sets, breaks)
    for low, high, rows in overlapping(sets, pairs, runs):
        yield from cover(rows, low, high)


def epochs(sets: RiskSets, breaks: Array) -> Segments:
    """The runs of slots that lie in one stratum, and between the same two `breaks`."""
    period = np.searchsorted(np.sort(breaks), sets.time)
    fresh = np.ones(len(sets), bool)
    fresh[1:] = (np.diff(period) != 0) | (np.diff(sets.strata.ids) != 0)
    return Segments(np.append(np.flatnonzero(fresh), len(sets)))


def overlapping(sets: RiskSets, pairs: Pairs, runs: Segments) -> Iterator[tuple[int, int, Array]]:
    """The ends of each run of slots within a stratum, and the rows that are at risk in it."""
    order = np.flatnonzero(pairs.last > pairs.first)
    order = order[np.argsort(pairs.last[order], kind="stable")]
    # A run's candidates are the rows that leave after it starts, and within its stratum.
    stratum_ends = sets.strata.stops[sets.strata.ids[runs.starts]]
    begins, ends = np.searchsorted(pairs.last[order], [runs.starts, stratum_ends], "right")
    for low, high, begin, end in np.column_stack([runs.starts, runs.stops, begins, ends]).tolist():
        rows = order[begin:end]
        yield low, high, rows[pairs.first[rows] < high]


def thinned(sets: RiskSets, most: int) -> tuple[Array, Array]:
    """The rows and slots of about `most` pairs, spread evenly over all the rows and slots."""
    rows = np.flatnonzero(sets.last > sets.first)
    stride = count_at_risk(sets) // most + 1
    length = (sets.last - sets.first)[rows]
    pairs = Segments.from_sizes(length // stride + 1)
    # Each row takes every `stride`-th of its slots, from a random one and wrapping round, so that
    # rows with the same range take different slots. The fixed seed makes fits repeatable.
    start = np.random.default_rng(0).integers(0, length)[pairs.ids]
    within = (start + stride * pairs.counting_from(np.zeros_like(rows))) % length[pairs.ids]
    return rows[pairs.ids], sets.first[rows][pairs.ids] + within
