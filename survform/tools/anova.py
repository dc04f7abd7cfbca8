"""Analysis of deviance."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from survform.core.result import TestResult
from survform.errors import ConvergenceWarning, OptionError, check_choice, warn
from survform.habits import advising
from survform.tools.likelihood_results import TESTS, LikelihoodResults
from survform.tools.results import tests_frame


@advising
def anova(*fits: Any, test: str = "lr") -> pd.DataFrame:
    """Add one fit's terms in order, or compare nested fits, each with the one before.

    `test` is "lr", "wald" or "score". The table has `loglik statistic df pvalue`; its first row
    has only `loglik`. Fits on different rows, responses or strata, or not nested, are refused.
    """
    check_choice("test", test, TESTS)
    if not fits or not all(isinstance(fit, LikelihoodResults) for fit in fits):
        kinds = ", ".join(type(fit).__name__ for fit in fits) or "nothing"
        raise OptionError(
            f"anova takes fitted models that have a likelihood, but was given {kinds}. "
            "For other regressions, use wald_test(terms=...)."
        )
    for fit in fits:
        if not fit.converged:
            warn(f"The fit of {fit.formula} did not converge: see its notes.", ConvergenceWarning)
    if len(fits) == 1:
        index = pd.Index(["(null)", *fits[0].terms], name="term")
        logliks, tests = _sequential(fits[0], test)
    else:
        index = pd.Index([fit.formula.partition("~")[2].strip() for fit in fits], name="model")
        logliks, tests = [fit.llf for fit in fits], [_pair(a, b, test) for a, b in pairwise(fits)]
    table = tests_frame([TestResult("", np.nan, np.nan), *tests], index)
    table.insert(0, "loglik", logliks)
    return table


def _pair(first: LikelihoodResults, second: LikelihoodResults, test: str) -> TestResult:
    small, big = sorted((first, second), key=lambda fit: fit.n_params)
    return big.test_against(small, test)


def _sequential(fit: LikelihoodResults, test: str) -> tuple[list[float], list[TestResult]]:
    """Work back from the full model, holding one more term at zero each time."""
    logliks, tests = [fit.llf], []
    for term in reversed(fit.terms):
        hypothesis = fit.read_hypothesis(terms=[term])
        tests.append(fit.reported_test(test, hypothesis))
        if len(hypothesis):
            fit = fit.holding(hypothesis)
        logliks.append(fit.llf)
    return logliks[::-1], tests[::-1]
