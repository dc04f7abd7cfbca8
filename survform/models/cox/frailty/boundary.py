"""Likelihood-ratio tests of variances, whose null value of zero is the edge of their range."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from survform.base import nesting
from survform.base.result import TestResult
from survform.data.values import Factor
from survform.effects.term_tests import TESTS
from survform.errors import check_choice
from survform.inference.boundary import NEGLIGIBLE_STATISTIC, boundary_pvalue
from survform.inference.tails import chi2_pvalue
from survform.models.cox.results import CoxResults

if TYPE_CHECKING:
    from survform.models.cox.frailty.results import MixedCoxResults


_BOUND = "With several variances tested at once, the p-value is an upper bound."

Parameter = tuple[int, frozenset[str]]
"""A variance or a covariance: which division of the rows it belongs to, and its effects."""


def boundary_test(statistic: float, df: int, variances: int) -> TestResult:
    """A test of `df` parameters, of which so many are `variances` that the null puts at zero.

    With one, the statistic is an equal mixture of chi-squares on df - 1 and df degrees of freedom
    (Self and Liang 1987). With more, that mixture bounds the p-value (Kodde and Palm 1986).
    """
    statistic = 0.0 if statistic < NEGLIGIBLE_STATISTIC else statistic
    pvalue = boundary_pvalue(statistic, df) if variances else chi2_pvalue(statistic, df)
    notes = [_BOUND] if variances > 1 else []
    return TestResult("Likelihood-ratio test", statistic, df, pvalue=pvalue, notes=notes)


def nested_test(fit: MixedCoxResults, small: Any, test: str) -> TestResult:
    """Test `small`, with fewer random effects or none, or with fewer covariates, against `fit`."""
    check_choice("test", test, TESTS)
    mixed = small._traits.random_effects
    if not mixed and (small._traits.penalized or small._traits.varies_in_time):
        raise nesting.NotNested(
            "A fit with random effects has no frailty(), penalty, tt() or tvc(), so it does not "
            "contain one that has. Compare it with a plain Cox fit, or another with random effects."
        )
    as_cox = [
        CoxResults(f.model, f._maximum) if f._traits.random_effects else f for f in (fit, small)
    ]
    nesting.check_comparable(*as_cox)
    hypothesis = fit._restriction_to(small)
    divisions: list[Factor] = []
    larger = _parameters(fit, divisions)
    smaller = _parameters(small, divisions) if mixed else {}
    if larger == smaller:
        return fit._reported_test(test, hypothesis)
    # A parameter that a model lacks is fixed at zero. The larger model must estimate each one, or
    # hold it where the smaller does.
    if any(larger.get(key, 0.0) not in (None, smaller.get(key, 0.0)) for key in larger | smaller):
        raise nesting.NotNested(
            "The models are not nested: the larger lacks a random effect of the smaller, or holds "
            "its variance at another value. Compare their AIC instead."
        )
    if test != "lr":
        raise nesting.NotNested("Random effects are tested by the likelihood ratio. Use test='lr'.")
    freed = [key for key in larger if larger[key] is None and smaller.get(key, 0.0) is not None]
    # Only a variance, which names one effect, has an edge at zero. A covariance has none.
    at_edge = sum(len(key[1]) == 1 and not smaller.get(key) for key in freed)
    return boundary_test(2 * (fit.llf - small.llf), len(hypothesis) + len(freed), at_edge)


def _parameters(fit: MixedCoxResults, divisions: list[Factor]) -> dict[Parameter, float | None]:
    """The fit's variances and covariances, each with its fixed value, or None if it is estimated.

    The fit's ways to group the rows are added to `divisions`. Two fits that share that list give
    the same key to the same parameter, whatever their groups are called.
    """
    parameters: dict[Parameter, float | None] = {}
    for term in fit.model._random_terms:
        groups = fit.model.frame.groups[term.label]
        divisions.append(groups)
        place = [nesting.same_partition(groups, known) for known in divisions].index(True)
        pairs = [(place, frozenset([a, b])) for a in term.names for b in term.names]
        parameters |= dict.fromkeys(pairs, fit.model._fixed_variances.get(term.label))
    return parameters
