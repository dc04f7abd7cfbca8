"""Quicker ways to order large arrays than `np.argsort`."""

from __future__ import annotations

import numpy as np

from survform.numerics import Array, parallel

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
        keys ^= (keys >> 63) & (2**63 - 1)  # negative floats ascend as their bits descend
        keys &= ~mask
    keys |= np.arange(n)
    if n < parallel.LARGE:
        keys.sort()
    else:
        parallel.run([keys[: n // 2].sort, keys[n // 2 :].sort], n)
        keys.sort(kind="stable")  # merges the halves
    keys &= mask
    # Values that differ only in the bits given up are nearly in order, which timsort exploits.
    return keys if exact else keys[np.argsort(values[keys], kind="stable")]
