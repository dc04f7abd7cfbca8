"""Running sums and look-ups within the consecutive pieces of an array."""

from __future__ import annotations

from functools import cached_property
from typing import Literal

import numpy as np

from survform.numerics import Array

_BUCKETS_PER_KEY = 4
_MANY_SEARCHES = 50_000
"""With this many values to search for, a table of buckets is quicker than bisection."""

_LONG = 2048
"""A piece this long has enough work in it to be worth a call of NumPy to itself."""
_FEW = 8
"""So few pieces are taken one by one, since stacking them would take longer."""
_CACHED = 32768
"""The count of numbers (a quarter of a megabyte) that stays in the processor's cache."""


class Segments:
    """A division of axis 0 into consecutive pieces (strata, curves), some perhaps empty.

    Piece k is ``bounds[k]:bounds[k + 1]``. No method loops over the pieces, and no piece's
    sum passes through another's, so a large piece never costs a small one its digits.
    """

    def __init__(self, bounds: Array) -> None:
        self.bounds = np.asarray(bounds, dtype=np.intp)

    @classmethod
    def from_sizes(cls, sizes: Array) -> Segments:
        """Pieces of these lengths, the first starting at 0."""
        return cls(np.concatenate([[0], np.cumsum(sizes)]))

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @property
    def starts(self) -> Array:
        return self.bounds[:-1]

    @property
    def stops(self) -> Array:
        return self.bounds[1:]

    @property
    def sizes(self) -> Array:
        return self.stops - self.starts

    @cached_property
    def ids(self) -> Array:
        """The piece of each element."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def counting_from(self, first: Array) -> Array:
        """Each element's number, if those of piece k count up from ``first[k]``."""
        return np.arange(self.bounds[-1]) + (first - self.starts)[self.ids]

    def padded(self, chosen: Array) -> Array:
        """(chosen, longest): each piece's positions. A shorter piece repeats its last one."""
        chosen = chosen[:1] if len(self) == 1 else chosen  # one row broadcasts
        every = self.starts[chosen, None] + np.arange(self.sizes[chosen].max(initial=1))
        return np.minimum(every, self.stops[chosen, None] - 1)

    def reduce(self, ufunc: np.ufunc, values: Array, empty: float = 0.0) -> Array:
        """One value per piece: ``reduce(np.add, x)`` gives the totals."""
        filled = self.sizes > 0
        out = np.full((len(self), *values.shape[1:]), empty, dtype=float)
        if filled.any():
            out[filled] = ufunc.reduceat(values, self.starts[filled], axis=0)
        return out

    def totals_between(self, values: Array, cuts: Array) -> Array:
        """(pieces, k + 1): the totals of each piece's parts, when it is cut at k positions.

        `cuts` is (pieces, k), and ascends along each row.
        """
        bounds = np.append(np.column_stack([self.starts, cuts]), self.bounds[-1])
        return Segments(bounds).reduce(np.add, values).reshape(len(self), -1)

    def cumsum(self, values: Array, reverse: bool = False) -> Array:
        """Running sums down axis 0 that start afresh in each piece."""
        return self.accumulate(np.add, np.array(values, dtype=float), reverse)

    def product_limit(self, hazard: Array) -> Array:
        """Kaplan and Meier's product of 1 - hazard, over each segment's steps up to each."""
        spared = np.subtract(1.0, hazard, dtype=float)
        np.maximum(spared, 0.0, out=spared)  # rounding can take a hazard past 1
        return self.accumulate(np.multiply, spared)

    def cumprod(self, values: Array) -> Array:
        """Running products down axis 0 that start afresh in each piece."""
        return self.accumulate(np.multiply, np.array(values, dtype=float))

    def accumulate(self, ufunc: np.ufunc, values: Array, reverse: bool = False) -> Array:
        """Apply ``ufunc.accumulate`` within each piece, **in place**."""
        direction = -1 if reverse else 1
        if len(self.bounds) == 2:
            _accumulate_blocks(ufunc, values[self.bounds[0] : self.bounds[1]][::direction])
            return values
        long, batches = self._plan
        for start, stop in long:
            _accumulate_blocks(ufunc, values[start:stop][::direction])
        for batch in batches:
            index = batch[::direction]
            values[index] = ufunc.accumulate(values[index], axis=0)
        return values

    @cached_property
    def _plan(self) -> tuple[list[list[int]], list[Array]]:
        """How `accumulate` takes the pieces: the ends of the long ones, and batches of the rest.

        A batch is the (length, pieces) positions of all the short pieces of one length, which one
        call can accumulate. A piece of one element needs nothing done.
        """
        sizes = self.sizes
        alone = (sizes >= _LONG) | (len(self) <= _FEW)
        long = np.column_stack([self.starts, self.stops])[alone & (sizes > 1)].tolist()
        short = np.flatnonzero(~alone & (sizes > 1))
        if not len(short):
            return long, []
        short = short[np.argsort(sizes[short], kind="stable")]
        batches = np.split(short, np.flatnonzero(np.diff(sizes[short])) + 1)
        return long, [self.starts[b] + np.arange(sizes[b[0]])[:, None] for b in batches]

    def lag(self, values: Array, first: float) -> Array:
        """Each element's predecessor in its piece, and `first` where it has none."""
        out = np.roll(np.asarray(values, dtype=float), 1, axis=0)
        out[self.starts[self.sizes > 0]] = first
        return out

    def first(self, mask: Array) -> Array:
        """The position of the first True of each piece, or -1."""
        hits = np.append(np.flatnonzero(mask), self.bounds[-1])
        next_hit = hits[np.searchsorted(hits, self.starts)]
        return np.where(next_hit < self.stops, next_hit, -1)

    def search(
        self, keys: Array, piece: Array, wanted: Array, side: Literal["left", "right"] = "right"
    ) -> Array:
        """`np.searchsorted` of each wanted value in its own piece of `keys`, by bisection.

        `keys` ascend within pieces; `piece` and `wanted` broadcast. Positions count from the
        start of the whole array.
        """
        piece, wanted = np.broadcast_arrays(piece, wanted)
        many = wanted.size >= max(_MANY_SEARCHES, _BUCKETS_PER_KEY * len(keys))
        if many and len(keys) and np.isfinite(wanted).all():
            return self._search_by_buckets(keys, piece, wanted, side)
        if len(self) == 1:
            return np.searchsorted(keys, wanted, side)
        low, high = self.starts[piece], self.stops[piece]
        for _ in range(int(self.sizes.max(initial=0)).bit_length()):
            middle = (low + high) >> 1
            key = keys[np.minimum(middle, len(keys) - 1)]
            onward = ((key <= wanted) if side == "right" else (key < wanted)) & (low < high)
            low = np.where(onward, middle + 1, low)
            high = np.where(onward, high, middle)
        return low

    def _search_by_buckets(self, keys: Array, piece: Array, wanted: Array, side: str) -> Array:
        """`search` for many finite values, at about one comparison each.

        The range is cut into equal buckets. The keys of earlier buckets are less than a value and
        those of later ones greater, so bisection is needed only within its own, often empty.
        """
        least, span = wanted.min(), float(np.ptp(wanted)) or 1.0
        count = max(_BUCKETS_PER_KEY * len(keys) // len(self), 1)

        def bucket(values: Array, pieces: Array) -> Array:
            place = np.fmin(np.maximum((values - least) / span * count, 0), count - 1)
            return place.astype(np.intp) + pieces * count

        sizes = np.bincount(bucket(keys, self.ids), minlength=count * len(self))
        code = bucket(wanted, piece).ravel()
        position = (np.cumsum(sizes) - sizes)[code]
        left = sizes[code]  # how many keys are still in doubt
        rows = np.flatnonzero(left)
        left, values = left[rows], wanted.ravel()[rows]
        while len(rows):
            half = left >> 1
            key = keys[position[rows] + half]
            onward = key <= values if side == "right" else key < values
            position[rows] += (half + 1) * onward
            left = np.where(onward, left - half - 1, half)
            going = np.flatnonzero(left)
            rows, left, values = rows[going], left[going], values[going]
        return position.reshape(wanted.shape)

    def before(self, values: Array, piece: Array, position: Array, initial: float = 0.0) -> Array:
        """``values[position - 1]``, or `initial` where `position` is the start of its piece.

        With positions from `search`, this evaluates right-continuous step functions.
        """
        if not len(values):
            return np.full(position.shape + values.shape[1:], initial)
        out = values[position - 1].astype(float, copy=False)
        out[position <= self.starts[piece]] = initial
        return out


def product_limit(hazard: Array) -> Array:
    """`Segments.product_limit` for one piece: a curve down axis 0 for each column of `hazard`."""
    return Segments(np.array([0, len(hazard)])).product_limit(hazard)


def lies_within(inner: Array, outer: Array) -> bool:
    """Whether each group of `inner` lies in one group of `outer`."""
    home = np.zeros(inner.max() + 1, np.intp)
    home[inner] = outer
    return bool((home[inner] == outer).all())


def _accumulate_blocks(ufunc: np.ufunc, values: Array) -> None:
    """``ufunc.accumulate`` down axis 0, in place, and quicker than NumPy's on a large matrix."""
    if values.size < _CACHED:
        ufunc.accumulate(values, axis=0, out=values)
        return
    paired = values.ndim == 2 and values.shape[1] % 2 == 0 and values.strides[1] == 8
    if paired and ufunc is np.add and values.dtype == float:
        values = values.view(complex)  # one complex addition then does two columns
    # NumPy walks a matrix one column at a time, so give it blocks that stay in cache.
    step = len(values) if values.ndim == 1 else max(2, _CACHED // max(values[0].size, 1))
    for start in range(0, len(values), step):
        block = values[max(start - 1, 0) : start + step]  # the row before carries the total in
        ufunc.accumulate(block, axis=0, out=block)
