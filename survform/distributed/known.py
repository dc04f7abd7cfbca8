"""Exact means, extremes and quantiles of numbers that stay in their partitions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from survform.distributed.partitions import Partitions, add
from survform.formula.known import Known
from survform.numerics import Array

_BINS = 4096
"""One pass settles 12 of a float's 64 bits, with histograms that are cheap to send."""


class DaskKnown(Known):
    """`Known`, for parts that are arrays of numbers. Each question is a pass over them."""

    def __init__(self, parts: Partitions, label: str) -> None:
        self._label = label
        self._parts = parts.keep(label)
        outline = self._parts.map(_outline).reduce(label, _merge_outlines)
        self.count, self.n_missing, self.ends = outline

    def within(self, low: float, high: float) -> Known:
        return DaskKnown(self._parts.map(_within, low, high), self._label)

    def total(self, terms: Callable[[Array], Array] = np.asarray) -> Any:
        return self._parts.map(_total, terms).reduce(self._label)

    def quantile(self, probs: Any) -> Array:
        # R's type 7: interpolate between the order statistics on each side of (n - 1) p.
        place = (self.count - 1) * np.asarray(probs, dtype=float)
        ranks = np.append(np.floor(place), np.ceil(place))
        values = order_statistics(self._parts.map(_counted), ranks, self.ends, self._label)
        pairs = zip(values.reshape(2, -1).T, place % 1, strict=True)
        return np.array([np.quantile(pair, share) for pair, share in pairs])

    def n_distinct(self, enough: int) -> int:
        return len(smallest(self._parts, enough, self._label))


def smallest(parts: Partitions, count: int, label: str) -> Array:
    """The `count` least of the distinct values."""

    def least(*arrays: Array) -> Array:
        values = np.concatenate(arrays)
        return np.unique(values[~np.isnan(values)])[:count]

    return parts.map(least).reduce(label, least)


def _outline(x: Array) -> tuple[int, int, Array]:
    """The numbers of known and of missing values, and the least and greatest."""
    known = Known(x)
    return known.count, known.n_missing, known.ends


def _merge_outlines(a: Any, b: Any) -> tuple[Any, ...]:
    """Combine two results of `_outline`."""
    return *add(a[:2], b[:2]), span(a[2], b[2])


def span(a: Array, b: Array) -> Array:
    """The (low, high) pair that covers two others."""
    return np.array([np.minimum(a[0], b[0]), np.maximum(a[1], b[1])])


def _within(x: Array, low: float, high: float) -> Array:
    """The values from `low` to `high`, inclusive."""
    return x[(x >= low) & (x <= high)]


def _total(x: Array, terms: Callable[[Array], Array]) -> Any:
    """The sum of `terms` over the values that are not missing."""
    return Known(x).total(terms)


def _counted(x: Array) -> tuple[Array, Array]:
    """The values, each with a weight of 1."""
    return x, np.ones(len(x))


def order_statistics(parts: Partitions, ranks: Array, ends: Array, label: str) -> Array:
    """For each rank, the least value with more than that weight at or below it.

    The parts are (values, weights), and `ends` their least and greatest value. Each pass counts
    the values in bins of their bit patterns, and narrows every bracket to the values of one bin,
    so that six passes are enough for any data.
    """
    brackets = np.tile(ends, (len(ranks), 1))
    ranks = np.array(ranks, dtype=float)
    while (brackets[:, 0] < brackets[:, 1]).any():
        wide = np.flatnonzero(brackets[:, 0] < brackets[:, 1])
        asked, which = np.unique(brackets[wide], axis=0, return_inverse=True)
        weights, spans = parts.map(_histograms, asked).reduce(label, _merge_histograms)
        for k, row in zip(wide, which.ravel(), strict=True):
            running = np.cumsum(weights[row])
            last = np.flatnonzero(weights[row])[-1]
            chosen = min(np.searchsorted(running, ranks[k], "right"), last)
            # From here on the rank counts from the start of the chosen bin.
            ranks[k] -= running[chosen - 1] if chosen else 0.0
            brackets[k] = spans[:, row, chosen]
    return brackets[:, 0]


def _ordinals(x: Array) -> Array:
    """Unsigned integers in the order of the floats."""
    # Adding zero turns -0.0 into 0.0. The bits of negative floats run backwards, so flip them.
    bits = (x + 0.0).view(np.uint64)
    sign = np.uint64(1 << 63)
    return np.where(bits >= sign, ~bits, bits | sign)


def _histograms(part: tuple[Array, Array], brackets: Array) -> tuple[Array, Array]:
    """The weight in each bin of each bracket, and the least and greatest value in the bin."""
    x, weights = part
    totals = np.zeros((len(brackets), _BINS))
    spans = np.array([totals + np.inf, totals - np.inf])
    for k, bracket in enumerate(brackets):
        rows = np.flatnonzero((x >= bracket[0]) & (x <= bracket[1]))
        low, high = _ordinals(bracket)
        bins = ((_ordinals(x[rows]) - low) // ((high - low) // _BINS + 1)).astype(np.intp)
        totals[k] = np.bincount(bins, weights[rows], _BINS)
        np.minimum.at(spans[0, k], bins, x[rows])
        np.maximum.at(spans[1, k], bins, x[rows])
    return totals, spans


def _merge_histograms(a: Any, b: Any) -> tuple[Array, Array]:
    """Combine two results of `_histograms`."""
    return a[0] + b[0], span(a[1], b[1])
