"""Analysis of deviance: terms in order, terms given the others, and nested fits."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from survform.advice import with_advice
from survform.analysis.pooling.results import PooledResults
from survform.base.contract import Regression, is_nestable
from survform.base.result import TestResult
from survform.effects.term_tests import (
    TESTS,
    FittedTerm,
    captioned,
    marginal_matrix,
    run_tests,
    selecting,
    tests_frame,
    without_terms,
    zero_hypothesis,
)
from survform.errors import ConvergenceWarning, OptionError, check_choice, held_warnings, warn
from survform.inference.hypothesis import Hypothesis
from survform.numerics import Array
from survform.numerics.linalg import inverse
from survform.report.frames import TestTable
from survform.results.likelihood import LikelihoodResults
from survform.results.regression import RegressionResults

_TYPES = {"1": 1, "2": 2, "3": 3, "I": 1, "II": 2, "III": 3}
_TESTED = {
    1: "Each term is tested given those above it.",
    2: "Each term is tested given all others but the interactions that contain it.",
    3: "Each term is tested given all others, under sum contrasts.",
}


@with_advice
def anova(*fits: Any, test: str | None = None, typ: int | str = 1) -> TestTable:
    """Analysis of deviance: likelihood-ratio, Wald or score tests of terms or of nested models.

    With one fit, it tests the terms. With several, it tests each fit against the one before.

    Parameters
    ----------
    *fits : fitted regressions
        Several must be nested, and have the same rows, response and strata.
    test : {"lr", "wald", "score"}, optional
        By default the likelihood ratio, or Wald's test for a model that has no likelihood. With
        survey or propensity weights, the likelihood-ratio test has the Rao-Scott correction. Fits
        that are pooled over imputations get F tests: Meng and Rubin's D3, or with "wald" D1.
    typ : {1, 2, 3}
        For one fit. Type 1 adds the terms in order. Type 2 tests each given all others but the
        interactions that contain it. Type 3 tests each given all others.

    Returns
    -------
    DataFrame
        For each term or fit, the `statistic`, `df` and `pvalue` of its test. Type 1 and nested
        fits have `loglik` first, which is all that their first row has. It prints and converts as
        a summary does.

    Notes
    -----
    Without interactions, types 2 and 3 agree. Type 3 is that of sum contrasts, however the fit is
    coded: a term's effect is averaged with equal weights over the levels of the factors that it
    interacts with, and is taken where the numeric covariates that it interacts with are 0.

    References
    ----------
    Fox and Weisberg (2019). An R Companion to Applied Regression, 3rd edition. Sage.

    Examples
    --------
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> fit = sf.coxph("Surv(time, status) ~ factor(trt) * celltype + karno", veteran)
    >>> sf.anova(fit, typ=2)["statistic"].round(2).tolist()
    [1.7, 18.1, 33.64, 6.65]
    """
    if not isinstance(typ, int | np.integer | str) or str(typ) not in _TYPES:
        raise OptionError(f"typ={str(typ)[:60]} is not known. Use 1, 2 or 3.")
    kind = _TYPES[str(typ)]
    if kind > 1 and len(fits) > 1:
        raise OptionError(f"typ={kind} tests the terms of one fit. To compare fits, remove it.")
    needed = RegressionResults if kind > 1 else (LikelihoodResults, PooledResults)
    if not fits or not all(isinstance(fit, needed) for fit in fits):
        kinds = ", ".join(type(fit).__name__ for fit in fits) or "nothing"
        raise OptionError(
            f"anova takes fitted models that have a likelihood, but was given {kinds}. "
            "For other regressions, use typ=2 or typ=3, or wald_test(terms=...)."
        )
    offered = TESTS if fits[0]._traits.has_likelihood else ("wald",)
    pooled = [fit for fit in fits if fit._traits.pooled]
    if 0 < len(pooled) < len(fits):
        raise OptionError("Only some of these fits are pooled. Pool all over the same imputations.")
    default = "wald" if any("lr" not in fit._traits.tests for fit in pooled) else offered[0]
    test = default if test is None else check_choice("test", test, offered)
    for fit in fits:
        if not fit.converged:
            warn(f"The fit of {fit.formula} did not converge: see its notes.", ConvergenceWarning)
    if kind > 1:
        return _given_others(fits[0], test, kind)
    if len(fits) == 1:
        index = pd.Index(["(null)", *fits[0].terms], name="term")
        note = _TESTED[1]
        logliks, tests = _sequential(fits[0], test)
    else:
        index = pd.Index([fit.formula.partition("~")[2].strip() for fit in fits], name="model")
        logliks = [fit.llf for fit in fits]
        tests = [_pair(a, b, test) for a, b in pairwise(fits)]
        note = "Each model is tested against the one above it."
    table = tests_frame([TestResult("", np.nan, np.nan), *tests], index)
    table.insert(0, "loglik", logliks)
    return captioned(table, "Analysis of deviance", fits, tests, [note])


def _pair(first: LikelihoodResults, second: LikelihoodResults, test: str) -> TestResult:
    """The test of the smaller of two nested fits against the larger, given in either order."""
    small, big = sorted((first, second), key=lambda fit: fit._n_params)
    return big._test_against(small, test)


def _sequential(fit: LikelihoodResults, test: str) -> tuple[list[float], list[TestResult]]:
    """Work back from the full model, holding one more term at zero each time.

    A penalised model is fitted again instead, since its penalties' strengths depend on its terms.
    """
    logliks = [fit.llf]
    steps = []
    for term in reversed(fit.terms):
        hypothesis = fit._read_hypothesis(terms=[term])
        steps.append((fit, hypothesis))
        if fit._traits.penalized:
            fit = _refitted(fit, [term])
        elif len(hypothesis):
            fit = fit._restricted_fit(hypothesis)
        logliks.append(fit.llf)
    return logliks[::-1], run_tests(steps[::-1], test)


def _refitted(fit: Regression, dropped: list[str]) -> Any:
    """The fit without some terms. Its warnings would repeat the fit's, unless it diverges."""
    with held_warnings():
        smaller = without_terms(fit, dropped)
    if fit.converged and not smaller.converged:
        warn(f"The fit of {smaller.formula} did not converge.", ConvergenceWarning)
    return smaller


def _given_others(fit: Regression, test: str, kind: int) -> TestTable:
    """The table of type 2 or type 3 tests, as `kind` says."""
    terms = FittedTerm.all_of(fit)
    notes = [_TESTED[kind]]
    if kind == 2:
        steps = [_without_relatives(fit, tested, terms, test) for tested in terms]
    else:
        steps = [
            (fit, zero_hypothesis(fit, marginal_matrix(fit, t, terms), t.label)) for t in terms
        ]
        # The numeric variables that a term interacts with, whose origin its test depends on.
        numbers = {
            label: None
            for tested in terms
            for other in filter(tested.within, terms)
            for label in other.term.variables
            if label not in tested.term.variables and not tested.design.variables[label].levels
        }
        notes += [f"A term that interacts with {name} is tested at {name} = 0." for name in numbers]
    tests = run_tests(steps, test)
    table = tests_frame(tests, pd.Index([tested.label for tested in terms], name="term"))
    return captioned(table, f"Analysis of deviance, type {kind}", [fit], tests, notes)


def _without_relatives(
    fit: Regression, tested: FittedTerm, terms: list[FittedTerm], test: str
) -> tuple[Any, Hypothesis]:
    """The fit and the hypothesis that test a term, ignoring the interactions that contain it."""

    def zero(fit: Regression, columns: list[Any]) -> Hypothesis:
        return zero_hypothesis(fit, selecting(fit, columns), tested.label)

    relatives = [other for other in terms if tested.within(other)]
    if not relatives:
        return fit, zero(fit, [tested.columns])
    higher = zero(fit, [other.columns for other in relatives])
    if test == "wald":
        # Wald's test needs no other fit: it is of what is uncorrelated with the interactions.
        both = zero(fit, [other.columns for other in (tested, *relatives)])
        return fit, _uncorrelated(both, higher, fit._cov)
    # Holding the interactions at zero gives the smaller fit, unless dropping them would free an
    # aliased column or change a penalty. A term of a side formula can only be held at zero.
    if is_nestable(fit) and (tested.part or (fit._free.all() and not fit._traits.penalized)):
        smaller = fit._restricted_fit(higher)
        return smaller, smaller._read_hypothesis(terms=[tested.label])
    smaller = _refitted(fit, [other.label for other in relatives])
    columns = smaller.model.term_columns[smaller.model.recipe.designs[""].term(tested.label).label]
    return smaller, zero(smaller, [columns])


def _uncorrelated(whole: Hypothesis, part: Hypothesis, cov: Array) -> Hypothesis:
    """The rest of a hypothesis, given a `part` of it, so that their Wald statistics add.

    With L the whole, M the part and V the covariance, the rows of L - L V M' (M V M')^-1 M give
    estimates that are uncorrelated with those of M.
    """
    if len(part) in (0, len(whole)):
        rows = slice(len(whole) - len(part))
        return Hypothesis(whole.matrix[rows], whole.values[rows], whole.labels[rows])
    shared = whole.matrix @ cov @ part.matrix.T
    rest = whole.matrix - shared @ inverse(part.matrix @ cov @ part.matrix.T) @ part.matrix
    scale = np.sqrt(np.abs(np.diag(cov)))
    if not np.isfinite(rest).all():  # some variance is not known, and the test will say so
        rest = whole.matrix
        scale = np.ones(len(cov))
    # What lies in the part has vanished, so keep the rows that are furthest from dependent.
    unit = rest * scale / np.linalg.norm(whole.matrix * scale, axis=1, keepdims=True)
    kept = np.sort(linalg.qr(unit.T, mode="r", pivoting=True)[1][: len(whole) - len(part)])
    return Hypothesis(rest[kept], np.zeros(len(kept)), [whole.labels[k] for k in kept])
