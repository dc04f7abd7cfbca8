"""For each item of a long sequence, the weight of the inversions that it is in, in O(n log n).

An inversion is a pair of places i < j whose keys fall, so that one item *dominates* the other in
both orders. It weighs ``earlier[i] * later[j]``. The keys 2, 0, 3, 1 have the inversions (2, 0),
(2, 1) and (3, 1), so with unit weights their items are in 2, 1, 1 and 2 of them. For the C-index,
the items are patients in order of risk, the keys number their times, and an inversion is a
concordant pair.

The keys are whole numbers, and are read a digit at a time from the top, as in a radix sort. An
inversion is counted at the first digit in which its two keys differ. By then the items have been
sorted into *groups* that agree on the higher digits, each in its original order. To count one
digit's inversions, the places are cut into short blocks:

1. pairs in one block are compared one by one;
2. other pairs are counted from a table of the weight that has each digit in each block.

So the work grows with the number of digits. Their base is at most the length of a block. The 3,650
days of a ten-year study need three digits, or two in a long sequence without weights.
"""

from __future__ import annotations

import math

import numpy as np

from survform.numerics import Array
from survform.numerics.linalg import row_blocks

# A longer block has more pairs to compare, but allows a wider digit for a table of the same size.
_BLOCK = 16
_BLOCK_OF_COUNTS = 64
"""One-byte weights are so quick to add that longer blocks pay. An item then has at most 63 pairs in
its block, so their sum still fits in one byte."""
_LONG = 20_000
"""In a shorter sequence the time goes to the calls to NumPy, of which short blocks take fewer."""
_CACHED_BYTES = 1 << 18
"""The blocks are compared a batch at a time, so that they stay in the processor's cache."""


def inversions_by_item(key: Array, earlier: Array, later: Array) -> Array:
    """Per item, the total weight of its inversions, whether it is the earlier or the later one.

    `key` has whole numbers from 0. The weights are both floats, or both int8 and -1, 0 or 1.
    """
    n = len(key)
    block = _BLOCK_OF_COUNTS if earlier.dtype == np.int8 and n >= _LONG else _BLOCK
    n_keys = int(key.max()) + 1
    n_digits = max(math.ceil(math.log(n_keys, block)), 1)
    base = math.ceil(n_keys ** (1 / n_digits))
    base += base**n_digits < n_keys  # in case the root was rounded down

    # Fill out the last block with items of no weight.
    key = key.astype(np.min_scalar_type(n_keys), copy=False)
    key, earlier, later = (
        np.concatenate([column, np.zeros(-n % block, column.dtype)])
        for column in (key, earlier, later)
    )
    totals = np.zeros(len(key), np.promote_types(earlier.dtype, np.int32))
    item = None  # which item is at each place, once they have been sorted
    for digits_below in reversed(range(n_digits)):
        prefix = key // base**digits_below  # this digit and the higher ones
        prefix = prefix.astype(np.min_scalar_type(max(int(prefix.max()), base)), copy=False)
        counted = _between_blocks(prefix, earlier, later, base, block)
        counted += _within_blocks(prefix, earlier, later, block)
        if item is None:
            totals += counted
        else:
            np.add.at(totals, item, counted)
        del counted
        if digits_below:  # sort into the groups of the next digit
            order = prefix.argsort(kind="stable")
            key, earlier, later = key.take(order), earlier.take(order), later.take(order)
            item = order if item is None else item.take(order)
            del order
    return totals[:n]


def _within_blocks(prefix: Array, earlier: Array, later: Array, block: int) -> Array:
    """Per item, the weight of its pairs in its own block whose `prefix` falls."""
    totals = np.empty_like(earlier)
    step = _CACHED_BYTES // earlier.itemsize
    for start in range(0, len(prefix), step):
        batch = slice(start, start + step)
        # With a column for each block, one operation makes the same comparison in all of them.
        prefixes, as_earlier, as_later = (
            column[batch].reshape(-1, block).T.copy() for column in (prefix, earlier, later)
        )
        sums = np.zeros_like(as_earlier)
        for gap in range(1, block):
            falls = prefixes[:-gap] > prefixes[gap:]
            pairs = falls.view(np.int8) * as_earlier[:-gap]
            pairs *= as_later[gap:]
            sums[:-gap] += pairs
            sums[gap:] += pairs
        totals[batch].reshape(-1, block)[:] = sums.T
    return totals


def _between_blocks(prefix: Array, earlier: Array, later: Array, base: int, block: int) -> Array:
    """Per item, the weight of its inversions at this digit with its group's other blocks."""
    group = prefix // base
    digit = prefix - group * base
    n_blocks, n_groups = len(prefix) // block, int(group[-1]) + 1
    # The table has a row for each digit, and a column for each block's part of each group. Both the
    # block and the group rise along the sequence, so their sum gives each part its own column.
    n_columns = n_blocks + n_groups
    groups = np.arange(n_groups, dtype=group.dtype)
    widths = np.diff(group.searchsorted(groups) // block + groups, append=n_columns)
    cell = np.multiply(digit, n_columns, dtype=np.intp)
    cell += group
    cell.reshape(n_blocks, block)[:] += np.arange(n_blocks)[:, None]

    totals = _before_and_larger(cell, earlier, base, widths)
    totals *= later
    # Turning the table round makes "after and smaller" into "before and larger".
    np.subtract(base * n_columns - 1, cell, out=cell)
    after = _before_and_larger(cell, later, base, widths[::-1])
    after *= earlier
    totals += after
    return totals


def _before_and_larger(cell: Array, weights: Array, base: int, widths: Array) -> Array:
    """Per item, the weight that has a larger digit and is in an earlier column of its group.

    `cell` is its place in a table of `base` rows, in which the groups have `widths` columns each.
    """
    starts = np.cumsum(widths) - widths
    n_columns = int(widths.sum())
    dtype = np.promote_types(weights.dtype, np.int32)
    # A weight is stored at (digit, column + 1), and a total read at (digit + 1, column). Running
    # sums then cover strictly larger digits and strictly earlier columns. The last row is spare.
    flat = np.zeros((base + 1) * n_columns, dtype)
    table, one_column_on, one_digit_up = flat.reshape(-1, n_columns), flat[1:], flat[n_columns:]
    for items in row_blocks(len(cell), 1):
        np.add.at(one_column_on, cell[items], weights[items].astype(dtype, copy=False))
    this_or_larger = np.zeros(n_columns, dtype)
    for row in table[base - 1 : 0 : -1]:
        this_or_larger += row
        np.add.accumulate(this_or_larger, out=row)
        row -= row[starts].repeat(widths)  # each group starts afresh
    return one_digit_up.take(cell)
