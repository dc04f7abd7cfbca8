"""The shapes of predictions, and the checks of their times and probabilities."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform.errors import OptionError, listing
from survform.numerics import Array
from survform.numerics.inference import critical_value
from survform.values import Factor, Logical, read_column, to_numbers


@dataclass(frozen=True)
class Prediction:
    """(n,) or (n, k) estimates, with errors and limits if asked for.

    `columns` labels the k columns where they are not the times or probabilities requested.
    """

    estimate: Array
    std_err: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    columns: pd.Index | None = None

    @classmethod
    def wald(cls, estimate: Array, std_err: Array, alpha: float) -> Prediction:
        margin = critical_value(alpha) * std_err
        return cls(estimate, std_err, estimate - margin, estimate + margin)

    def exp(self) -> Prediction:
        """From the log scale, with the delta method's error."""
        with np.errstate(over="ignore", invalid="ignore"):
            estimate = np.exp(self.estimate)
            if self.std_err is None or self.lower is None or self.upper is None:
                return Prediction(estimate, columns=self.columns)
            limits = np.exp(self.lower), np.exp(self.upper)
            return Prediction(estimate, estimate * self.std_err, *limits, self.columns)

    def wide(self, index: pd.Index, missing: Array, columns: pd.Index | None, name: str) -> Any:
        """A Series, or a frame with a column for each time, probability or term."""
        values = _blank(self.estimate, missing)
        if values.ndim == 1:
            return pd.Series(values, index=index, name=name)
        return pd.DataFrame(values, index=index, columns=self._labels(columns))

    def long(self, index: pd.Index, missing: Array, columns: pd.Index | None) -> pd.DataFrame:
        """A row for each input row and column, indexed by the input row."""
        table = {}
        if self.estimate.ndim == 2:
            labels = self._labels(columns)
            table[labels.name] = np.tile(labels, len(index))
            index = index.repeat(len(labels))
        for name in ("estimate", "std_err", "lower", "upper"):
            table[name] = _blank(getattr(self, name), missing).ravel()
        return pd.DataFrame(table, index=index)

    def _labels(self, requested: pd.Index | None) -> pd.Index:
        return requested if self.columns is None else self.columns


def _blank(values: Array, missing: Array) -> Array:
    out = np.array(values, dtype=float)
    out[missing] = np.nan
    return out


def read_times(times: Any, name: str = "times") -> Array:
    """One or more finite numbers, in the order given. Durations count in days."""
    if times is None:
        raise OptionError(f"{name} is needed here: a number, or a list of them.")
    given = read_column(times, name)
    if isinstance(given, Logical):
        raise OptionError(f"{name} must be one or more numbers, not True or False.")
    if isinstance(given, Factor) and len(given.levels):
        raise OptionError(f"{name} must be one or more numbers, not {listing(given.labels)}.")
    values = to_numbers(given, name)
    if not len(values) or not np.isfinite(values).all():
        raise OptionError(f"{name} must be one or more finite numbers, not [{listing(values)}].")
    return values.copy()


def read_time(time: Any, name: str) -> float:
    values = read_times(time, name)
    if len(values) != 1:
        raise OptionError(f"{name} must be one number, not [{listing(values)}].")
    return float(values[0])


def read_probs(probs: Any, name: str = "probs") -> Array:
    values = read_times(probs, name)
    if not ((values > 0) & (values < 1)).all():
        raise OptionError(f"{name} must lie strictly between 0 and 1, not [{listing(values)}].")
    return values
