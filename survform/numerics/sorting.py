"""Quicker ways to order and number large arrays than `np.argsort` and `np.unique`."""

from __future__ import annotations

import numpy as np

from survform.numerics import Array

_LARGE = 20_000
"""Below this length a plain sort is quick, and there is little to save."""
_SAMPLE = 4000
"""About how many values are looked at to judge the number of distinct ones."""
_HEAVY_TIES = 20
"""The mean number of copies of each value from which hashing is preferred."""


def are_whole(values: Array, bound: float) -> bool:
    """Whether all values are whole numbers no further than `bound` from zero, as days are."""
    if not len(values) or not float(values[0]).is_integer():  # spares most other data a pass
        return False
    if (values != np.rint(values)).any():
        return False
    return bool(values.max() <= bound and values.min() >= -bound)


def counted_off(values: Array, groups: Array | None = None) -> tuple[Array, Array] | None:
    """Number the distinct (group, value) pairs in order, by marking them in a table.

    Returns each row's number, and one row for each number. It is None unless the values are whole,
    and so close together that the table is quicker than a sort.
    """
    room = 2 * len(values) + 5000
    if not are_whole(values, room):
        return None
    cell = values.astype(np.intp)
    cell -= cell.min()
    width = size = int(cell.max()) + 1
    if groups is not None:
        size = width * (int(groups.max()) + 1)
        if size > room:
            return None
        cell += groups * np.intp(width)
    example = np.full(size, -1)
    example[cell] = np.arange(len(values))
    seen = example >= 0
    return cell if seen.all() else (seen.cumsum() - 1)[cell], example[seen]


def heavily_tied(values: Array) -> bool:
    """Whether a large array has so few distinct values that hashing beats sorting."""
    if len(values) < _LARGE:
        return False
    counts = np.unique(values[:: len(values) // _SAMPLE], return_counts=True)[1]
    # Chao's (1984) estimate of how many distinct values the sample missed, kept finite by the 1.
    seen_once, seen_twice = (counts == 1).sum(), (counts == 2).sum()
    unseen = seen_once**2 / (2 * (seen_twice + 1))
    return bool(len(counts) + unseen < len(values) / _HEAVY_TIES)


def order_of(values: Array) -> Array:
    """An order that sorts `values`, with NaN last.

    Sorting numbers is several times as fast as sorting positions by them, so each position is
    packed into the low bits of a key that ascends with its value.
    """
    n = len(values)
    if n < _LARGE:
        return np.argsort(values)
    bits = (n - 1).bit_length()
    mask = (1 << bits) - 1
    # Small whole numbers leave room for the position. Others give up their lowest bits to it.
    exact = values.dtype.kind in "iu" and values.min() >= 0 and values.max() < 1 << (63 - bits)
    if exact:
        keys = values.astype(np.int64) << bits
    else:
        # Positive floats ascend as their bits do. NaN may have either sign, so make it infinity.
        keys = np.fmin(values, np.inf, dtype=float).view(np.int64)
        if keys.min() < 0:  # negative floats ascend as their bits descend
            keys ^= (keys >> 63) & (2**63 - 1)
        keys &= ~mask
    keys |= np.arange(n)
    keys.sort()
    order = keys & mask
    if exact:
        return order
    # Neighbours that differ only in the bits given up may be out of order, so sort those again.
    keys >>= bits
    alike = keys[1:] == keys[:-1]
    unsure = np.flatnonzero(np.append(alike, False) | np.append(False, alike))
    rows = order[unsure]
    order[unsure] = rows[np.argsort(values[rows], kind="stable")]
    return order
