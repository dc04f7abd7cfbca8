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
