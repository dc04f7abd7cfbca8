"""The shapes of predictions, and the checks of their times and probabilities."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform.inference.tails import critical_value
from survform.numerics import Array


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
