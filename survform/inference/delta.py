"""Estimates with their standard errors and confidence intervals, by the delta method.

A function of estimates that have the covariance V has the variance g'Vg, where g is its
gradient. An interval is symmetric on the scale of a *link*, such as the log, and is then
transformed back.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survform.inference.intervals import positive_limits
from survform.inference.tails import critical_value, two_sided_pvalue
from survform.numerics import Array, ratio
from survform.numerics.linalg import blocks_of, squares, variance_root
from survform.progress import progress_if_slow

# Each link's inverse, and the size of its slope as a function of the estimate.
_LINKS: dict[str, tuple[Any, Any]] = {
    "identity": (np.asarray, np.ones_like),
    "log": (np.exp, np.asarray),
    "logit": (special.expit, lambda p: p * (1 - p)),
    "log-log": (lambda x: np.exp(-np.exp(x)), special.entr),
}


def delta_error(gradient: Array, cov: Array) -> Array:
    """sqrt(g' V g) for each row g of `gradient`: the standard error of a function."""
    lost = ~np.isfinite(np.diag(cov))  # a variance that is not known spoils only what needs it
    root = variance_root(np.where(lost | lost[:, None], 0.0, cov))
    return np.where(gradient[..., lost].any(axis=-1), np.nan, np.sqrt(squares(gradient @ root)))


def against_reference(
    value: Array, variance: Array, shared: Array, reference: int, alpha: float, df: float = np.inf
) -> dict[str, Array]:
    """The difference and the ratio of each other value b to the `reference`, a, along axis 0,
    with Wald's intervals.

    `shared` is each value's covariance with a. With the ratio q = b / a,

        var(b - a) = var b + var a - 2 cov(a, b),
        var q = (var b + q^2 var a - 2 q cov(a, b)) / a^2.

    The ratio's confidence interval is symmetric on the log scale.
    """
    a, var_a = value[reference], variance[reference]
    b, var_b, cov = (np.delete(part, reference, axis=0) for part in (value, variance, shared))
    gap_error = np.sqrt(np.maximum(var_b + var_a - 2 * cov, 0))
    gap = Prediction.wald(b - a, gap_error, alpha, df)
    quotient = ratio(b, a, np.nan)
    spread = np.sqrt(np.maximum(var_b + quotient**2 * var_a - 2 * quotient * cov, 0))
    bounds = positive_limits(quotient, ratio(spread, np.abs(a), np.nan), critical_value(alpha, df))
    lower, upper = np.where(quotient > 0, bounds, np.nan)
    columns = gap.named("difference") | {"pvalue": gap.pvalue}
    return columns | {"ratio": quotient, "ratio_lower": lower, "ratio_upper": upper}


@dataclass(frozen=True)
class Prediction:
    """(n,) or (n, k) estimates, with standard errors and confidence limits if asked for.

    `columns` labels the k columns where they are not the times or probabilities requested. `df`
    is that of the t distribution behind Wald's limits, which `pvalue` shares.
    """

    estimate: Array
    std_err: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    columns: pd.Index | None = None
    df: Any = np.inf

    @classmethod
    def wald(cls, estimate: Array, std_err: Array, alpha: float, df: Any = np.inf) -> Prediction:
        """Estimates with symmetric confidence intervals."""
        margin = critical_value(alpha, df) * std_err
        return cls(estimate, std_err, estimate - margin, estimate + margin, df=df)

    @classmethod
    def linear(
        cls,
        x: Array,
        beta: Array,
        cov: Array,
        alpha: float | None,
        offset: Any = None,
        df: float = np.inf,
    ) -> Prediction:
        """``x @ beta + offset``; with Wald's limits, if `alpha` is given."""
        estimate = x @ beta + (0.0 if offset is None else offset)
        return (
            cls(estimate) if alpha is None else cls.wald(estimate, delta_error(x, cov), alpha, df)
        )

    @classmethod
    def linked(
        cls, link: str, value: Array, error: Array, alpha: float | None, df: float = np.inf
    ) -> Prediction:
        """From a `value` and its standard `error` on the scale of `link`, where the interval is
        symmetric.
        """
        inverse, slope = _LINKS[link]
        with np.errstate(all="ignore"):
            estimate = inverse(value)
            if alpha is None:
                return cls(estimate)
            # At the ends of its range a quantity is certain; an infinite one has no interval.
            error = np.where(np.isinf(value), np.where(np.isinf(estimate), np.nan, 0.0), error)
            ends = [inverse(value + side * critical_value(alpha, df) * error) for side in (-1, 1)]
            return cls(
                estimate, np.abs(slope(estimate)) * error, np.minimum(*ends), np.maximum(*ends)
            )

    @classmethod
    def joined(cls, parts: list[Prediction], join: Any = np.concatenate) -> Prediction:
        """Predictions for blocks of rows as one; or, with another `join`, those for several
        columns.
        """
        return cls(**{k: join([p.arrays[k] for p in parts]) for k in parts[0].arrays})

    @classmethod
    def in_blocks(cls, predict: Callable[[slice], Prediction], n: int, width: float) -> Prediction:
        """Predictions for `n` rows, made a block at a time. One row's work takes `width`
        numbers.
        """
        whole: dict[str, Any] = {}
        for rows in progress_if_slow(blocks_of(n, width), "Predictions"):
            for name, values in predict(rows).arrays.items():
                if name not in whole:
                    whole[name] = np.empty((n, *values.shape[1:]))
                whole[name][rows] = values
        return cls(**whole)

    @property
    def arrays(self) -> dict[str, Any]:
        """Those of `estimate std_err lower upper` that it has."""
        names = ("estimate", "std_err", "lower", "upper")
        return {k: v for k, v in vars(self).items() if k in names and v is not None}

    def named(self, name: str) -> dict[str, Any]:
        """`arrays`, with the estimate under `name`."""
        return {name if k == "estimate" else k: v for k, v in self.arrays.items()}

    @property
    def pvalue(self) -> Array:
        """The p-value of Wald's test that the estimate is zero."""
        return np.asarray(two_sided_pvalue(ratio(self.estimate, self.std_err, np.nan), self.df))

    def complement(self) -> Prediction:
        """The prediction of one minus this probability."""
        if self.lower is None or self.upper is None:
            return Prediction(1 - self.estimate)
        return Prediction(1 - self.estimate, self.std_err, 1 - self.upper, 1 - self.lower)

    def exp(self) -> Prediction:
        """The prediction of exp(estimate), with the delta method's standard error."""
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
        return pd.DataFrame(values, index=index, columns=self._labels(columns), copy=False)

    def long(self, index: pd.Index, missing: Array, columns: pd.Index | None) -> pd.DataFrame:
        """A row for each input row and column, indexed by the input row."""
        table: dict[Any, Any] = {}
        if self.estimate.ndim == 2:
            labels = self._labels(columns)
            table[labels.name] = np.tile(labels, len(index))
            index = index.repeat(len(labels))
        for name in ("estimate", "std_err", "lower", "upper"):
            table[name] = _blank(getattr(self, name), missing).ravel()
        return pd.DataFrame(table, index=index, copy=False)

    def _labels(self, requested: pd.Index | None) -> pd.Index:
        return requested if self.columns is None else self.columns


def _blank(values: Array, missing: Array) -> Array:
    """`values` with NaN in the `missing` rows.

    A vector may belong to a fit, and so is copied. A matrix that is no view was made for this
    prediction and may be huge, so it is changed in place.
    """
    out = np.array(
        values, dtype=float, copy=None if values.ndim == 2 and values.base is None else True
    )
    out[missing] = np.nan
    return out
