"""Tail areas and critical values, without the import time of `scipy.stats`.

An estimate over its standard error is referred to Student's t on `df` degrees of freedom, which is
the normal distribution if they are infinite. Each fit or curve has one such number, its
`_interval_df`, and gives it to all its intervals and p-values. That is what makes them agree.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from survform.errors import check_alpha


def critical_value(alpha: float, df: Any = np.inf) -> Any:
    """The standard errors on each side of an interval with confidence 1 - alpha.

    `df` is one number, or an array with one for each estimate.
    """
    tail = check_alpha(alpha) / 2
    if np.all(np.isinf(df)):
        return float(-special.ndtri(tail))
    return -special.stdtrit(df, tail)


def two_sided_pvalue(statistic: Any, df: Any = np.inf) -> Any:
    """The p-value of an estimate over its standard error: below alpha just when the interval of
    `critical_value` excludes zero."""
    if np.all(np.isinf(df)):
        return normal_pvalue(statistic)
    return 2 * special.stdtr(df, -np.abs(statistic))


def normal_score(statistic: Any, df: float) -> Any:
    """The standard normal value that has the tail area of a t `statistic`."""
    if np.isinf(df):
        return statistic
    return -np.sign(statistic) * special.ndtri(special.stdtr(df, -np.abs(statistic)))


def normal_pvalue(z: Any) -> Any:
    """The two-sided p-value of a standard normal statistic."""
    return 2 * special.ndtr(-np.abs(z))


def chi2_pvalue(statistic: float, df: float) -> float:
    """The upper tail of a chi-square; NaN when there is nothing to test."""
    return float(special.chdtrc(df, max(statistic, 0.0))) if df > 0 else np.nan
