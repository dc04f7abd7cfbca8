"""P-values that are adjusted for multiple comparisons.

Holm's, Hochberg's and Bonferroni's come from statsmodels. Tukey's refers sqrt(2) |t| to the
studentised range of k values, which with unequal variances is the Tukey-Kramer approximation.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from survform.numerics import Array

ADJUSTMENTS = {"holm": "Holm", "bonferroni": "Bonferroni", "tukey": "Tukey"}


def adjusted(pvalues: Array, method: str, df: float = np.inf) -> Array:
    """The adjusted p-values of one family of two-sided tests. NaN is no test.

    For "tukey" the family is all k (k - 1) / 2 pairs of k values, whose t statistics have `df`
    degrees of freedom.
    """
    out = np.array(pvalues, dtype=float)
    tested = ~np.isnan(pvalues)
    if method == "tukey":
        k = round((1 + np.sqrt(1 + 8 * len(out))) / 2)  # k values make k (k - 1) / 2 pairs
        if np.isinf(df):
            tail = _range_tail(-np.sqrt(2) * special.ndtri(out[tested] / 2), k)
        else:
            from scipy.stats import studentized_range

            tail = studentized_range.sf(-np.sqrt(2) * special.stdtrit(df, out[tested] / 2), k, df)
        out[tested] = tail.clip(out[tested], 1)
    elif method != "none" and tested.any():
        from statsmodels.stats.multitest import multipletests

        method = "simes-hochberg" if method == "hochberg" else method
        with np.errstate(divide="ignore"):
            out[tested] = multipletests(out[tested], method=method)[1]
    return out


def _range_tail(q: Array, k: int) -> Array:
    """P(R > q) for the range R of k standard normal variables.

    It is the integral of k f(z) [F(z)^(k-1) - (F(z) - F(z - q))^(k-1)] over the largest, z. In
    this form it keeps its digits far into the tail, where one less the distribution function is 0.
    """
    step = 0.05  # the integrand is smooth and dies away, so the trapezoid rule is all but exact
    # Below -9 the largest has no probability to speak of, and above 40 the normal density
    # underflows.
    z = np.arange(-9.0, 40.0, step)
    log_below = special.log_ndtr(z)
    density = k * np.exp((k - 1) * log_below - z**2 / 2) / np.sqrt(2 * np.pi)
    far_below = np.exp(special.log_ndtr(z - q[:, None]) - log_below)
    with np.errstate(divide="ignore"):
        return np.asarray(-np.expm1((k - 1) * np.log1p(-far_below)) @ density * step)
