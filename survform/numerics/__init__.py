"""Array mathematics that knows nothing of survival data."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
