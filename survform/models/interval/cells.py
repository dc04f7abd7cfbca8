"""The innermost intervals, outside which a nonparametric estimate puts no mass.

They are Turnbull's (1976), cut also at truncation bounds as Frydman (1994) showed they must be.
Every row's interval and truncation window is then a run of consecutive cells, so two integers
stand for a row of the incidence matrix, which is never formed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from survform.data.response import Surv
from survform.numerics import Array
from survform.numerics.segments import Segments
from survform.risksets.sets import distinct_times


@dataclass(frozen=True)
class CellRuns:
    """Row i failed in the cells ``first[i]:last[i]``, and could be seen in ``opens[i]:closes[i]``.

    `strata` divides the cells, which are ordered by stratum and then by time.
    """

    strata: Segments
    first: Array
    last: Array
    opens: Array
    closes: Array

    def __len__(self) -> int:
        return len(self.first)

    @property
    def n_cells(self) -> int:
        return int(self.strata.bounds[-1])

    @cached_property
    def row_strata(self) -> Array:
        """The stratum of each row."""
        return self.strata.ids[self.first]

    @cached_property
    def left_truncated(self) -> bool:
        return bool((self.opens > self.strata.starts[self.row_strata]).any())

    @cached_property
    def right_truncated(self) -> bool:
        return bool((self.closes < self.strata.stops[self.row_strata]).any())

    def reversed(self) -> CellRuns:
        """The same in reverse time: cell j becomes cell m - 1 - j."""
        m = self.n_cells
        strata = Segments(m - self.strata.bounds[::-1])
        return CellRuns(strata, m - self.last, m - self.first, m - self.closes, m - self.opens)

    def tiled(self, copies: int) -> CellRuns:
        """Copies side by side as further strata, so that one search solves them all."""
        shift = self.n_cells * np.arange(copies)[:, None]
        ends = (self.first, self.last, self.opens, self.closes)
        strata = Segments.from_sizes(np.tile(self.strata.sizes, copies))
        return CellRuns(strata, *((end + shift).ravel() for end in ends))

    def distinct(self) -> tuple[CellRuns, Array]:
        """Each different row once, and which of those each row is."""
        width = self.n_cells + 1
        window = np.unique(self.opens * width + self.closes, return_inverse=True)[1]
        number, rows = distinct_times(self.first * width + self.last, window)
        ends = {name: getattr(self, name)[rows] for name in ("first", "last", "opens", "closes")}
        return replace(self, **ends), number


@dataclass(frozen=True)
class Cells:
    """The intervals (left, right], which are points where the two are equal."""

    strata: Segments
    left: Array
    right: Array

    def __len__(self) -> int:
        return len(self.left)


def innermost(response: Surv, strata: Array | None = None) -> tuple[Cells, CellRuns]:
    """The cells of each stratum, and each row's runs of them.

    Time is cut into atoms: 2k is the k-th distinct time, and 2k + 1 the gap after it.
    """
    n = len(response)
    lower, upper = response.bounds
    entry = np.full(n, -np.inf) if response.entry is None else response.entry
    limit = np.full(n, np.inf) if response.right_trunc is None else response.right_trunc
    times = np.concatenate([lower, upper, entry, limit])
    codes = None if strata is None else np.tile(strata, 4)
    number, example = distinct_times(times, codes)

    # The first and last atom of each row's interval and window. An open left end starts in the
    # gap after its time, and the interval is cut to the window.
    low, high, opens, closes = 2 * number.reshape(4, n)
    opens = opens + ((not response.closed) | np.isinf(entry))
    low = np.maximum(low + (lower < upper), opens)
    high = np.minimum(high, closes)

    # Moving mass past a start raises the likelihood, by entering an interval or leaving a window,
    # and moving it past an end lowers it. So a cell runs from a start to the next end, with no
    # other start between, and lies in some row's interval.
    size = 2 * len(example)
    is_start, is_end = np.zeros((2, size), bool)
    is_start[low] = is_start[closes + 1] = is_end[high] = is_end[opens - 1] = True
    starts, ends = np.flatnonzero(is_start), np.append(np.flatnonzero(is_end), size)
    ends = ends[np.searchsorted(ends, starts)]
    inner = (ends < np.append(starts[1:], size)) & (covering(low, high + 1, size)[starts] > 0)
    starts, ends = starts[inner], ends[inner]

    sizes = np.array([len(starts)]) if codes is None else np.bincount(codes[example[starts // 2]])
    left, right = times[example[starts // 2]], times[example[(ends + 1) // 2]]
    bounds = times[: 2 * n]
    if bounds[np.isfinite(bounds)].min(initial=0.0) >= 0:
        left = np.maximum(left, 0.0)  # an open left end starts at the origin
    segments = Segments.from_sizes(sizes)
    first, opens = np.searchsorted(starts, np.array([low, opens]))
    last, closes = np.searchsorted(ends, np.array([high, closes]), "right")
    return Cells(segments, left, right), CellRuns(segments, first, last, opens, closes)


def covering(first: Array, last: Array, size: int, weights: Array | None = None) -> Array:
    """Per cell, the number or total weight of the runs ``first[i]:last[i]`` that hold it."""
    change = np.bincount(last, weights, size + 1) - np.bincount(first, weights, size + 1)
    return np.cumsum(change[:0:-1])[::-1]


def kept(strata: Segments, keep: Array) -> tuple[Segments, Array]:
    """The strata of the cells in `keep`, and the new place of each old boundary between cells."""
    count = np.concatenate([[0], np.cumsum(keep)])
    return Segments(count[strata.bounds]), count


def piercing(first: Array, last: Array, size: int) -> Array:
    """A mask of few cells that meets every run: from each, the cell with the roundest number.

    That is the one whose number, counted from 1, ends in the most binary zeros. Runs that overlap
    tend to choose the same one.
    """
    bits = np.frexp(first ^ last)[1] - 1  # the highest bit in which the ends differ
    mask = np.zeros(size, bool)
    mask[(last >> bits << bits) - 1] = True
    return mask


def shared_out(first: Array, last: Array, weights: Array, support: Array) -> Array:
    """Per cell, the weight that it gets if each run divides its own evenly over `support`."""
    count = np.concatenate([[0], np.cumsum(support)])
    shares = weights / (count[last] - count[first])
    total = covering(first, last, len(support), shares)
    # The floor keeps a small share from being lost in the rounding of the running sum.
    return np.where(support, np.maximum(total, shares.min(initial=np.inf)), 0.0)
