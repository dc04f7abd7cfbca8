"""Tail areas and critical values, without the import time of `scipy.stats`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from survform.errors import check_alpha


def critical_value(alpha: float) -> float:
    """The normal quantile of a two-sided interval with confidence 1 - alpha."""
    return float(-special.ndtri(check_alpha(alpha) / 2))


def normal_pvalue(z: Any) -> Any:
    """The two-sided p-value of a standard normal statistic."""
    return 2 * special.ndtr(-np.abs(z))


def chi2_pvalue(statistic: float, df: float) -> float:
    """The upper tail of a chi-square; NaN when there is nothing to test."""
    return float(special.chdtrc(df, max(statistic, 0.0))) if df > 0 else np.nan
