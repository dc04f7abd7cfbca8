"""Tests under a sampling design: Rao and Scott's correction, and its degrees of freedom."""

from __future__ import annotations

import numpy as np
from scipy import linalg, special

from survform.base.contract import Regression
from survform.base.result import TestResult
from survform.inference.tails import chi2_pvalue
from survform.numerics import Array
from survform.report.table import format_number


def with_design_df(fit: Regression, test: TestResult) -> TestResult:
    """A Wald or score test, whose chi-square over its df is an F if the design has df."""
    denominator = fit._interval_df
    if np.isfinite(denominator) and test.df:
        test.pvalue = f_pvalue(test.statistic / test.df, test.df, denominator)
        test.df_denom = denominator
    return test


def f_pvalue(statistic: float, df: float, denominator: float) -> float:
    """The upper tail of an F, whose `denominator` may be infinite."""
    if np.isinf(denominator):
        return chi2_pvalue(statistic * df, df)
    return float(special.fdtrc(df, denominator, max(statistic, 0.0)))


def rao_scott(fit: Regression, plain: TestResult, designed: Array, naive: Array) -> TestResult:
    """The working likelihood-ratio test (Rao and Scott 1984; Lumley and Scott 2014).

    `designed` and `naive` are the tested combinations' variances by the design and by the
    information. Twice the log likelihood ratio is then a sum of chi-squares on one degree of
    freedom, weighted by the eigenvalues of one over the other. It is shown over their mean.
    """
    name, denominator = "Rao-Scott likelihood-ratio test", fit._interval_df
    try:
        effects = np.maximum(linalg.eigh(designed, naive, eigvals_only=True), 0.0)[::-1]
    except (ValueError, linalg.LinAlgError):
        effects = np.zeros(1)
    if not effects.any() or np.isnan(plain.statistic):
        notes = plain.notes or ["The design gives these terms no variance, so they have no test."]
        return TestResult(name, np.nan, plain.df, facts=plain.facts, notes=notes)
    statistic, effects = plain.statistic / effects.mean(), effects / effects.mean()
    facts = [("Scale factors", ", ".join(format_number(e, 3) for e in effects))] * (
        len(effects) > 1
    )
    pvalue = mixture_pvalue(statistic, effects, denominator)
    test = TestResult(name, statistic, plain.df, pvalue=pvalue, facts=plain.facts + facts)
    test.df_denom = denominator if np.isfinite(denominator) else None
    return test


def mixture_pvalue(statistic: float, weights: Array, denominator: float) -> float:
    """The chance that a weighted sum of chi-squares, over an independent chi-square by its
    `denominator`, passes `statistic`. The `weights` average 1.

    It is exact if they are equal, and otherwise by the saddlepoint (Kuonen 1999).
    """
    from scipy.optimize import brentq

    # Satterthwaite's approximation serves at the centre, where the saddlepoint's is 0 / 0.
    matched = f_pvalue(
        statistic / len(weights), len(weights) ** 2 / (weights**2).sum(), denominator
    )
    if np.ptp(weights) < 1e-9 or statistic < 1e-8:
        return matched
    df, level = np.ones(len(weights)), statistic
    if np.isfinite(denominator):
        weights, df = np.append(weights, -statistic / denominator), np.append(df, denominator)
        level = 0.0

    def slope(s: float) -> float:  # of the cumulant generating function, less the level
        return float(df @ (weights / (1 - 2 * s * weights))) - level

    low = 0.5 / weights.min() if np.isfinite(denominator) else -len(weights) / level
    s = brentq(slope, low * (1 - 1e-12), 0.5 / weights.max() * (1 - 1e-12))
    if abs(s) < 1e-4:
        return matched
    w = np.sign(s) * np.sqrt(2 * s * level + df @ np.log1p(-2 * s * weights))
    v = s * np.sqrt(2 * df @ (weights / (1 - 2 * s * weights)) ** 2)
    return float(special.ndtr(-w - np.log(v / w) / w))
