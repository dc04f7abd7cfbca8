"""Tests over imputations: the Wald test D1, and the likelihood-ratio test D3.

Each takes a chi-square of k constraints, and the mean relative increase r in the variance of the
constraints that is due to the missing values. Then chi-square / (k (1 + r)) is referred to an F.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from survform.base.nesting import NotNested
from survform.base.result import TestResult
from survform.effects.design_tests import f_pvalue
from survform.errors import OptionError, StorageError, held_warnings, warn
from survform.inference.boundary import boundary_pvalue
from survform.inference.hypothesis import Hypothesis
from survform.inference.rubin import d1_statistic, f_statistic
from survform.inference.tails import chi2_pvalue
from survform.numerics import Array
from survform.results.likelihood import LikelihoodResults

if TYPE_CHECKING:
    from survform.analysis.pooling.results import PooledResults
    from survform.results.regression import RegressionResults

_D1 = "Wald test (D1)"
_D3 = "Likelihood-ratio test (D3)"


def wald_d1(pooled: PooledResults, hypothesis: Hypothesis) -> TestResult:
    """Li, Raghunathan and Rubin's (1991) test: Wald's, by the variance within imputations."""
    matrix = hypothesis.matrix
    k = len(hypothesis)
    chi_square, increase = d1_statistic(
        matrix @ pooled._beta - hypothesis.values,
        within=matrix @ pooled._within @ matrix.T,
        total=matrix @ pooled._cov @ matrix.T,
    )
    if np.isnan(chi_square):
        return _f_test(pooled, _D1, np.nan, k, 0.0, hypothesis.text)
    # A penalty leaves each fit's test fewer than k degrees of freedom.
    df = float(np.mean([fit._run_test("wald", hypothesis).df for fit in pooled.fits]))
    return _f_test(pooled, _D1, chi_square, k if df == k else df, increase, hypothesis.text)


def likelihood_ratio_d3(pooled: PooledResults, hypothesis: Hypothesis) -> TestResult:
    """Meng and Rubin's (1992) test of a linear hypothesis."""
    check_has_d3(pooled.fits[0])
    k = len(hypothesis)
    nulls = [fit._restricted_maximum(hypothesis) for fit in pooled.fits] if k else []
    if not k or not all(null.converged or null.unbounded for null in nulls):
        return _f_test(pooled, _D3, np.nan, k, 0.0, hypothesis.text)
    pairs = list(zip(pooled.fits, nulls, strict=True))
    restricted = [
        null.params if fit._working_basis is None else fit._working_basis @ null.params
        for fit, null in pairs
    ]
    deviances = [2 * (fit.llf - null.at.loglik) for fit, null in pairs]
    null_loglik = _mean_loglik(pooled.fits, np.mean(restricted, axis=0))
    return _d3(pooled, deviances, null_loglik, k, hypothesis.text)


def nested_test(big: PooledResults, small: PooledResults, test: str) -> TestResult:
    """The test of one pooled fit against a larger, which may be of another distribution."""
    if test == "lr":
        check_has_d3(big.fits[0])
        check_has_d3(small.fits[0])
    try:
        with held_warnings():
            tests = [a._test_against(b, test) for a, b in zip(big.fits, small.fits, strict=True)]
    except (NotNested, OptionError) as error:
        obstacle = obstacle_to_d3(big.fits[0])
        if obstacle is not None and "test='lr'" in str(error):
            raise OptionError(
                "Only the likelihood ratio tests what these fits differ in, and it is not pooled "
                f"for fits that have {obstacle}. Give anova() each pair of their .fits."
            ) from None
        if not isinstance(error, NotNested):
            raise
        reason = str(error).partition(" Compare their AIC")[0]
        raise NotNested(
            f"{reason} If they should be, check that both were fitted to the same imputations, in "
            "the same order."
        ) from None
    if test != "lr":
        return big._reported_test(test, big.fits[0]._restriction_to(small.fits[0]))
    k = tests[0].df
    text = f"the model is {small.formula}"
    null_loglik = _mean_loglik(small.fits, small._beta)
    result = _d3(big, [each.statistic for each in tests], null_loglik, k, text)
    if k and any(map(_is_on_boundary, tests)):
        result.pvalue = _boundary_pvalue(result)
    result.notes += dict.fromkeys(note for each in tests for note in each.notes)
    for note in result.notes:
        warn(note)
    return result


def obstacle_to_d3(fit: RegressionResults) -> str | None:
    """What keeps the likelihoods of such fits from being pooled, if anything does."""
    if not isinstance(fit, LikelihoodResults):
        return "no likelihood"
    if fit.model.sample.designed:
        return "survey or propensity weights"
    if fit.model.robust:
        return "a robust variance"
    if fit._traits.penalized or _is_integrated(fit):
        return "a penalty or random effects"
    return None


def _is_integrated(fit: LikelihoodResults) -> bool:
    """Whether `llf` is an integral over random effects, and no longer the model's `loglike`."""
    try:
        return not np.isclose(fit.model.loglike(fit._beta), fit.llf, rtol=1e-9)
    except StorageError:  # the test itself will ask for the rows
        return False


def check_has_d3(fit: RegressionResults) -> None:
    """Refuse fits whose likelihoods cannot be pooled."""
    obstacle = obstacle_to_d3(fit)
    if obstacle is not None:
        raise OptionError(
            "A pooled likelihood-ratio test needs fits by plain maximum likelihood, but these "
            f"have {obstacle}. Use wald_test(), or test='wald'."
        )


def _mean_loglik(fits: Sequence[RegressionResults], params: Array) -> float:
    return float(np.mean([fit.model.loglike(params) for fit in fits]))


def _d3(
    pooled: PooledResults, deviances: Sequence[float], null_loglik: float, k: int, text: str
) -> TestResult:
    """The `deviances` are at each imputation's estimates, and `null_loglik` at the pooled ones of
    the smaller model. The more the imputations differ, the lower is the deviance there."""
    m = len(pooled.fits)
    at_pooled = 2 * (_mean_loglik(pooled.fits, pooled._beta) - null_loglik)
    increase = (m + 1) / (max(k, 1) * (m - 1)) * (float(np.mean(deviances)) - at_pooled)
    return _f_test(pooled, _D3, max(at_pooled, 0.0), k, increase, text)


def _f_test(
    pooled: PooledResults, name: str, chi_square: float, k: float, increase: float, text: str
) -> TestResult:
    """The result of D1 or D3, from its chi-square and the relative `increase` in variance."""
    facts = [("Hypothesis", text)]
    if not k:
        return TestResult(name, 0.0, 0, statistic_name="F", facts=facts)
    m = len(pooled.fits)
    statistic, denominator = f_statistic(chi_square, k, increase, m, pooled._interval_df)
    pvalue = f_pvalue(statistic, k, denominator)
    result = TestResult(name, statistic, k, pvalue=pvalue, statistic_name="F", facts=facts)
    result.df_denom = denominator
    if np.isnan(statistic):
        result.notes.append(f"The {name} is undefined: some imputation cannot test it.")
    return result


def _is_on_boundary(test: TestResult) -> bool:
    """Whether the p-value is from a mixture of chi-squares, as when no cure is tested."""
    return test.pvalue < 0.999 * chi2_pvalue(test.statistic, test.df)


def _boundary_pvalue(test: TestResult) -> float:
    """Self and Liang's (1987) equal mixture of k and k - 1 degrees of freedom, with F's tails."""

    def f_tail(chi_square: float, df: float) -> float:
        return f_pvalue(chi_square / df, df, test.df_denom or np.inf)

    return boundary_pvalue(test.statistic * test.df, test.df, f_tail)
