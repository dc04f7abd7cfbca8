"""What a function may learn from a numeric variable, wherever its rows are held."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from survform.numerics import Array


class Known:
    """Summaries of the values of a variable that are not missing.

    Functions of formulas ask for these and never for the values, so that a subclass can answer for
    rows that are spread over Dask partitions.
    """

    def __init__(self, x: Array) -> None:
        self._values = x[~np.isnan(x)]
        self.count = len(self._values)
        self.n_missing = len(x) - self.count

    @cached_property
    def ends(self) -> Array:
        """The smallest value and the largest."""
        return np.array([self._values.min(initial=np.inf), self._values.max(initial=-np.inf)])

    def within(self, low: float, high: float) -> Known:
        """The values from `low` to `high`, both included."""
        return Known(self._values[(self._values >= low) & (self._values <= high)])

    def total(self, terms: Callable[[Array], Array] = np.asarray) -> Any:
        """The sum, along the last axis, of a function of each value."""
        return terms(self._values).sum(axis=-1)

    def quantile(self, probs: Any) -> Array:
        return np.quantile(self._values, probs)

    def n_distinct(self, enough: int) -> int:
        """The number of different values, counted as far as `enough`."""
        return min(len(np.unique(self._values)), enough)

    def mean(self) -> float:
        return self.total() / self.count

    def variance(self, centre: float | None = None) -> float:
        """The sum of squares about `centre`, by default the mean, over n - 1."""
        about = self.mean() if centre is None else centre
        squares = self.total(lambda x: (x - about) ** 2)
        return squares / (self.count - 1) if self.count > 1 else np.nan
