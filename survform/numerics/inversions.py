"""Weighted inversions of a short permutation, in O(n^1.5) but only a few array operations."""

from __future__ import annotations

import numpy as np

from survform.numerics import Array

SHORT = 6000
"""The length up to which this beats a radix sort."""


def inversion_weights(value: Array, lead: Array, follow: Array) -> Array:
    """For each row of (k, n) weights, the sum of ``lead[i] * follow[j]`` over the places i < j
    whose values fall. `value` is a permutation of 0, ..., n - 1.

    Places and values are both cut into blocks. Pairs that share a block of either kind are
    compared one by one, and the others are counted from a table of the blocks.
    """
    (k, n), width = lead.shape, 32
    count = -(-n // width)
    place = np.arange(count * width, dtype=np.int16)
    value = np.concatenate([value, place[n:]]).astype(np.int16)
    weights = np.zeros((2, k, len(place)))
    weights[:, :, :n] = lead, follow
    later = ~np.tri(width, dtype=bool)

    def within_blocks(keys: Array, weights: Array) -> Array:
        keys = keys.reshape(count, width)
        falls = (keys[:, :, None] > keys[:, None, :]) & later
        first, second = weights.reshape(2, k, count, width).transpose(0, 2, 1, 3)
        return np.einsum("bkj,bkj->k", first @ falls.astype(float), second)

    by_value = np.empty(len(place), np.intp)
    by_value[value] = place
    # In order of value the roles are swapped, and a pair in one block of places is already counted.
    total = within_blocks(value, weights)
    total += within_blocks((by_value // width).astype(np.int16), weights[::-1].take(by_value, 2))
    cell = place.astype(np.intp) // width * count + value // width
    first, second = np.array(
        [[np.bincount(cell, row, count**2) for row in side] for side in weights]
    ).reshape(2, k, count, count)
    before = np.tri(count, k=-1)
    return total + np.einsum("kij,kij->k", before @ first @ before, second)
