"""Sums over ranges of slots that use no subtraction.

A range crosses exactly one multiple of the highest power of two at which its ends differ. It is
then the tail of one block of that width and the head of the next, so running sums within
blocks, one pass for each width, cover every range: O(n + m log m).
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from survform.numerics import Array
from survform.numerics.linalg import group_sums


def spread(first: Array, last: Array, size: int, weights: Array, x: Array | None) -> Array:
    """Per slot, the sum of `weights` (times `x`) over the rows whose range holds it."""
    out = np.zeros((size,) if x is None else (size, x.shape[1]))
    for width, rows in _by_width(first, last):
        values = weights[rows], None if x is None else x[rows]
        # A row counts from its first slot to the end of that block, and from its last slot back.
        out += _running(group_sums(first[rows], size, *values), max(width, 1), reverse=False)
        if width:
            out += _running(group_sums(last[rows] - 1, size, *values), width, reverse=True)
    return out


def gather(first: Array, last: Array, values: Array) -> Array:
    """``values[first[i]:last[i]].sum(axis=0)`` for each i."""
    out = np.zeros((len(first), *values.shape[1:]))
    for width, rows in _by_width(first, last):
        if width:
            out[rows] = _running(values, width, reverse=True)[first[rows]]
            out[rows] += _running(values, width, reverse=False)[last[rows] - 1]
        else:
            out[rows] = values[first[rows]]
    return out


def _by_width(first: Array, last: Array) -> Iterator[tuple[int, Array]]:
    """The non-empty ranges by block width; width 0 stands for ranges of one slot."""
    rows = np.flatnonzero(last > first)
    # The exponent of a XOR b counts the bits up to the highest at which a and b differ.
    level = np.frexp(first[rows] ^ (last[rows] - 1))[1]
    for bits in np.flatnonzero(np.bincount(level)):
        yield (1 << int(bits)) >> 1, rows[level == bits]


def _running(values: Array, width: int, reverse: bool) -> Array:
    """Running sums down axis 0 that start afresh in each block of `width` slots."""
    count = math.ceil(len(values) / width)
    padded = np.zeros((count * width, *values.shape[1:]))
    padded[: len(values)] = values
    blocks = padded.reshape(count, width, *values.shape[1:])[:, :: -1 if reverse else 1]
    np.cumsum(blocks, axis=1, out=blocks)
    return padded[: len(values)]
