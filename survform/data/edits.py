"""Keeping a fit apart from later edits of the caller's data.

A fit reads its table again for `update`, `adjusted_curves`, `subgroups` and `save`. pandas 3 copies
on write, so there a shallow copy is enough. Other tables share their memory with the caller. A
small one is copied. A copy of a large one would double the memory of the fit, so each column that
is read leaves a checksum instead, and a column that has changed since is refused.
"""

from __future__ import annotations

import copy
import zlib
from typing import Any

import numpy as np
import pandas as pd

from survform.data.values import Factor, Value, numbers_of
from survform.errors import DataError

COPIED_CELLS = 1_000_000
"""A table of up to so many values is copied, which takes 8 MB and about a millisecond."""

_WIDTH = 1021  # odd, so that equal changes to a whole row of the checksum cannot add up to 2^64


def copies_on_write() -> bool:
    """Whether pandas copies a column before it changes one that two DataFrames share."""
    return not pd.__version__.startswith("2.") or pd.get_option("mode.copy_on_write") is True


def detached(given: Any) -> Any:
    """A column, a matrix or a constant that no edit of `given` can reach."""
    if isinstance(given, np.ndarray | pd.Series | pd.DataFrame | pd.api.extensions.ExtensionArray):
        return given.copy()
    return given if callable(given) else copy.copy(given)


class Checksums:
    """The checksum of each column of one table, as it was first read."""

    def __init__(self) -> None:
        self._first: dict[str, int] = {}

    def check(self, name: str, value: Value) -> None:
        """Refuse a column that is not as it was."""
        now = _checksum(value)
        if self._first.setdefault(name, now) != now:
            raise DataError(
                f"The column {name!r} was changed in place after the fit, and this needs it as it "
                "was. Fit again; and if you will edit the data later, fit on a copy of it."
            )


def _checksum(value: Value) -> int:
    """A number that changes, almost surely, if a column's values or their order do.

    The values' bits are laid out as a matrix and summed by row and by column, and only those sums
    go into a CRC. That takes a third of the time of a CRC of all the values.
    """
    if isinstance(value, Factor):
        bits = value.codes.astype(np.uint64)
        total = zlib.crc32(ascii(value.labels).encode())
    else:
        bits = np.ascontiguousarray(numbers_of(value), float).reshape(-1).view(np.uint64)
        total = 0
    whole = len(bits) - len(bits) % _WIDTH
    matrix = bits[:whole].reshape(-1, _WIDTH)
    for part in (matrix.sum(axis=0), matrix.sum(axis=1), bits[whole:]):
        total = zlib.crc32(part.tobytes(), total)
    return total
