"""Tests under a sampling design: Rao and Scott's correction, and its degrees of freedom."""

from __future__ import annotations

import numpy as np
from scipy import linalg, special

from survform.base.contract import Regression
from survform.base.result import TestResult
from survform.inference.tails import chi2_pvalue
from survform.numerics import Array
from survform.report.table import format_number

_EQUAL = 1e-9
"""Weights that differ by less than this are equal but for rounding error."""
_NO_STATISTIC = 1e-8
"""A smaller statistic has a p-value of all but 1, and a saddlepoint too far out to bracket."""
_CENTRE = 1e-4
"""Nearer to zero than this, the saddlepoint's formula loses its digits to cancellation."""
_OFF_POLE = 1 - 1e-12
"""This keeps a bracket just inside the poles of the cumulant generating function."""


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
    name = "Rao-Scott likelihood-ratio test"
    denominator = fit._interval_df
    try:
        effects = np.maximum(linalg.eigh(designed, naive, eigvals_only=True), 0.0)[::-1]
    except (ValueError, linalg.LinAlgError):
        effects = np.zeros(1)
    if not effects.any() or np.isnan(plain.statistic):
        notes = plain.notes or [
            "With these weights, the terms have a robust variance of zero, so they have no test."
        ]
        return TestResult(name, np.nan, plain.df, facts=plain.facts, notes=notes)
    statistic = plain.statistic / effects.mean()
    effects = effects / effects.mean()
    facts = []
    if len(effects) > 1:
        facts.append(("Scale factors", ", ".join(format_number(e, 3) for e in effects)))
    pvalue = mixture_pvalue(statistic, effects, denominator)
    test = TestResult(name, statistic, plain.df, pvalue=pvalue, facts=plain.facts + facts)
    test.df_denom = denominator if np.isfinite(denominator) else None
    return test


def mixture_pvalue(statistic: float, weights: Array, denominator: float) -> float:
    """The chance that a weighted sum of chi-squares, over an independent chi-square by its
    `denominator`, passes `statistic`. The `weights` average 1.

    It is exact if they are equal, and otherwise by the saddlepoint (Kuonen 1999). The sum has the
    cumulant generating function K(s) = -sum df log(1 - 2 s weight) / 2. With s solving K'(s) = x,

        P(sum > x) = 1 - Phi(w + log(v / w) / w),
        w = sign(s) sqrt(2 (s x - K(s))),    v = s sqrt(K''(s)).
    """
    from scipy.optimize import brentq

    # Satterthwaite's approximation serves at the centre, where the saddlepoint's is 0 / 0.
    matched = f_pvalue(
        statistic / len(weights), len(weights) ** 2 / (weights**2).sum(), denominator
    )
    if np.ptp(weights) < _EQUAL or statistic < _NO_STATISTIC:
        return matched
    df = np.ones(len(weights))
    level = statistic
    if np.isfinite(denominator):
        # Q / (X / d) > x just when Q - (x / d) X > 0, so the denominator is one more term.
        weights = np.append(weights, -statistic / denominator)
        df = np.append(df, denominator)
        level = 0.0

    def slope(s: float) -> float:  # of the cumulant generating function, less the level
        return float(df @ (weights / (1 - 2 * s * weights))) - level

    low = 0.5 / weights.min() if np.isfinite(denominator) else -len(weights) / level
    s = brentq(slope, low * _OFF_POLE, 0.5 / weights.max() * _OFF_POLE)
    if abs(s) < _CENTRE:
        return matched
    w = np.sign(s) * np.sqrt(2 * s * level + df @ np.log1p(-2 * s * weights))
    v = s * np.sqrt(2 * df @ (weights / (1 - 2 * s * weights)) ** 2)
    return float(special.ndtr(-w - np.log(v / w) / w))
