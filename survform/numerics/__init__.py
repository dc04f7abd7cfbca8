"""Array mathematics that knows nothing of survival data."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> Any:
    """``top / bottom``, and `otherwise` where `bottom` is zero."""
    out = np.full(np.broadcast_shapes(np.shape(top), np.shape(bottom)), otherwise, dtype=float)
    return np.divide(top, bottom, out=out, where=np.not_equal(bottom, 0))


def all_below(values: Array, bound: float = 1e100) -> bool:
    """A quick test that all values are finite and smaller than `bound`, by their sum of squares.

    True is certain. False is not, since the sum can pass the bound when no one value does, so the
    caller then looks at each value.
    """
    return bool(np.vdot(values, values) < bound**2)


def repeated(value: float, n: int) -> Array:
    """`n` copies of a number, read-only, in the memory of one."""
    one = np.array(value)
    return np.ndarray(n, one.dtype, one.tobytes(), strides=(0,))


def narrow(places: Array) -> Array:
    """Positions as 32-bit integers, if there are enough of them for the memory to matter.

    Use the result only as an index, since arithmetic on it can overflow.
    """
    return places.astype(np.int32) if len(places) > 10_000 and places.max() < 2**31 else places
