"""Weighted inversions of a short permutation, for many sets of weights at once.

An inversion is a pair of places i < j whose values fall. Places and values are both cut into
blocks, which gives three kinds of pair:

1. those in one block of places, which are compared one by one;
2. those in one block of values but not of places, likewise;
3. the rest, whose order is that of their blocks, and which are counted from a table of the blocks.

The work grows faster with n than that of `numerics.dominance`, but it is only a few
matrix products, which all the sets of weights share.
"""

from __future__ import annotations

import math

import numpy as np

from survform.numerics import Array

SHORT = 6000
"""The length up to which this beats `numerics.dominance`. Places then also fit in 16 bits."""
_BLOCK = 32
"""Wider blocks mean more pairs to compare one by one, and narrower ones a larger table."""


def inversion_weights(value: Array, lead: Array, follow: Array) -> Array:
    """For each row of (k, n) weights, the sum of ``lead[i] * follow[j]`` over inversions (i, j).

    `value` is a permutation of 0, ..., n - 1.
    """
    k, n = lead.shape
    n_blocks = math.ceil(n / _BLOCK)
    # Fill out the last block with places that have no weight.
    place = np.arange(n_blocks * _BLOCK, dtype=np.int16)
    value = np.concatenate([value, place[n:]]).astype(np.int16)
    weights = np.zeros((2, k, len(place)))
    weights[:, :, :n] = lead, follow

    total = _within_blocks(value, weights)

    # In order of value, the lead and the follower swap roles. Comparing blocks of places, and not
    # places, leaves out the pairs that have just been counted.
    by_value = np.empty(len(place), np.intp)
    by_value[value] = place
    total += _within_blocks((by_value // _BLOCK).astype(np.int16), weights[::-1].take(by_value, 2))

    # Tabulate the weights by block of places (rows) and block of values (columns). A follower's
    # leads are in the earlier rows and the later columns.
    cell = place.astype(np.intp) // _BLOCK * n_blocks + value // _BLOCK
    tables = np.array([[np.bincount(cell, row, n_blocks**2) for row in side] for side in weights])
    lead_table, follow_table = tables.reshape(2, k, n_blocks, n_blocks)
    below_diagonal = np.tri(n_blocks, k=-1)
    leads_of_cell = below_diagonal @ lead_table @ below_diagonal
    return total + np.einsum("kij,kij->k", leads_of_cell, follow_table)


def _within_blocks(keys: Array, weights: Array) -> Array:
    """(k,): the weight of the pairs in one block whose `keys` fall. `weights` is (2, k, n)."""
    keys = keys.reshape(-1, _BLOCK)
    later = ~np.tri(_BLOCK, dtype=bool)
    falls = (keys[:, :, None] > keys[:, None, :]) & later
    lead, follow = weights.reshape(2, weights.shape[1], *keys.shape).transpose(0, 2, 1, 3)
    return np.einsum("bkj,bkj->k", lead @ falls.astype(float), follow)
