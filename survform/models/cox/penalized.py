"""Fits with a penalty: Firth's, ridge(), pspline() and frailty()."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survform import limits
from survform.core import nesting
from survform.core.likelihood import Estimate
from survform.core.result import TestResult
from survform.errors import ConvergenceWarning, check_choice, warn
from survform.inference.hypothesis import Hypothesis
from survform.models.cox.penalties import (
    THETA_RANGE,
    Penalty,
    Smoother,
    Tuner,
    effective_df,
    term_df,
)
from survform.numerics import Array
from survform.numerics.linalg import independent_columns
from survform.tools.likelihood_results import TESTS


@dataclass(frozen=True)
class FittedFrailty:
    """The frailties of a fit. `integrated` and `without` are log likelihoods, with and without."""

    effects: Array
    std_err: Array
    sensitivity: Array
    size: int
    df: float
    integrated: float
    without: float


@dataclass(frozen=True)
class FittedPenalty:
    """The part that a penalised fit holds: its strength, each term's `df`, and any frailties."""

    penalty: Penalty
    df: dict[str, float]
    frailty: FittedFrailty | None


def fit_penalized(model: Any, init: Any, maxiter: int) -> tuple[Estimate, FittedPenalty]:
    """The estimate at the chosen strengths."""
    free, frailty = model.free, None
    start = (
        model.starting_values
        if init is None
        else np.where(free, model.in_working_basis(init, "init"), 0.0)
    )
    tuner, theta, term = Tuner(model, start, maxiter), 0.0, model.frailty_term
    if not model.firth:
        plain = tuner.fit(model.likelihood.evaluate)
    if term is not None:
        theta, sparse, profile = (
            term.options["theta"],
            _is_sparse(model),
            model.frailty_profile(1.0),
        )
        if theta is None and maxiter and not plain.converged:
            theta = 0.0  # frailties cannot make an infinite estimate finite, and the fit will warn
        profile.theta = theta = tuner.frailty_variance(profile, sparse) if theta is None else theta
        tuner.fit(profile if theta else model.engine.evaluate)
    penalty = Penalty(tuner.matrix, theta)
    penalized = model.under_penalty(penalty)
    estimate = penalized.maximize(tuner.beta, maxiter)
    if estimate.converged and (not tuner.settled or theta == THETA_RANGE[1]):
        note = "The strength of the penalty did not settle, so do not trust the fit. Give theta=."
        warn(note, ConvergenceWarning)
        estimate = replace(estimate, converged=False, notes=[*estimate.notes, note])
    matrix = penalty.matrix
    if term is not None:
        frailty, shrinkage = _fitted_frailty(penalized, estimate, sparse, plain.at.loglik)
        matrix = matrix + shrinkage
    df = {
        label: term_df(columns, free, estimate.cov, matrix)
        for label, columns in model.term_columns.items()
    }
    return estimate, FittedPenalty(penalty, df, frailty)


def _is_sparse(model: Any) -> bool:
    size, sparse = len(model.frame.groups["frailty"].levels), model.frailty_term.options["sparse"]
    if sparse is False:
        limits.check_result_size(size, 4 * size, "The frailties' information", "Remove sparse=.")
    return size > 5 if sparse is None else sparse


def _fitted_frailty(
    model: Any, estimate: Estimate, sparse: bool, without: float
) -> tuple[FittedFrailty, Array]:
    """The frailties, and their penalty as it bears on the coefficients."""
    size, p = len(model.frame.groups["frailty"].levels), len(estimate.params)
    if not model.penalty_part.theta:
        none = np.zeros(size)
        fitted = FittedFrailty(none, none, np.zeros((size, p)), size, 0.0, without, without)
        return fitted, np.zeros((p, p))
    profile = model.frailty_effects
    profile(estimate.params)
    effects, sensitivity = profile.effects, profile.sensitivity
    variances, curvature = profile.variances(estimate.cov, sparse), profile.penalty(effects)[2]
    integrated = estimate.loglik + profile.integration_term(sparse)
    df = max(float(size - variances @ curvature), 0.0)
    fitted = FittedFrailty(effects, np.sqrt(variances), sensitivity, size, df, integrated, without)
    return fitted, (sensitivity.T * curvature) @ sensitivity


def nested_test(fit: Any, small: Any, test: str) -> TestResult:
    check_choice("test", test, TESTS)
    nesting.check_comparable(fit, small)
    mine, theirs = (set(f.model.penalized_terms) for f in (fit, small))
    if theirs - mine:
        raise nesting.NotNested(
            f"The models are not nested: only the smaller has {min(theirs - mine)}. Compare "
            "their AIC instead."
        )
    hypothesis = fit.restriction_to(small)
    if fit.frailty_term is None or fit.model.frailty_term.label in theirs:
        return fit.reported_test(test, hypothesis)
    if len(hypothesis) or test != "lr":
        raise nesting.NotNested(
            "A frailty is tested by the likelihood ratio, between fits with the same terms."
        )
    return fit.frailty_test()


def penalized_restriction(fit: Any, small: Any) -> Hypothesis:
    """Term by term where possible, since penalised columns need not be independent."""
    identity, own, names = np.eye(len(fit.free)), set(small.terms), fit.model.exog_names
    splines, rows = {one.term.label: one for one in splines_of(fit)}, [np.empty((0, len(names)))]
    for label, columns in fit.model.term_columns.items():
        line = splines[label].term.options["variable"] if label in splines else None
        if label in small.terms:
            theirs = np.array(small.model.exog_names)[small.model.term_columns[label]]
            own -= {label} if list(theirs) == [names[j] for j in columns] else set()
        elif line in own and line not in fit.terms:
            own.remove(line)
            rows.append(_bends(fit, splines[label]))
        else:
            rows.append(identity[columns[fit.free[columns]]])
    offsets = [f.model.frame.offset for f in (fit, small)]
    if own or not np.array_equal(*offsets) or not _same_columns(fit, small):
        if not independent_columns(fit.model.at_start.information)[fit.free].all():
            raise nesting.NotNested("The smaller model's terms must all be in the larger.")
        return fit.under_its_penalty.restriction_to(small)
    matrix = np.vstack(rows)
    return Hypothesis(
        matrix, np.zeros(len(matrix)), [f"the model is {small.formula}"] * len(matrix)
    )


def _same_columns(fit: Any, other: Any) -> bool:
    """Whether the columns that have one name in both designs have the same values."""
    a, b = fit.model.frame, other.model.frame
    _, mine, theirs = np.intersect1d(
        a.design.column_names, b.design.column_names, return_indices=True
    )
    return np.array_equal(a.exog[:, mine], b.exog[:, theirs])


def _bends(fit: Any, spline: Smoother) -> Array:
    """The combinations of parameters that are zero if a spline is a straight line."""
    return spline.rows[~(spline.rows != 0)[:, ~fit.free].any(axis=1)]


def splines_of(fit: Any) -> list[Smoother]:
    return [one for one in Smoother.all_of(fit.model) if one.term.special == "pspline"]


def spline_tests(fit: Any) -> list[TestResult]:
    """For each pspline(), Wald's test of the whole term and of its curvature."""
    tests = []
    for one in splines_of(fit):
        whole = Hypothesis.zero(one.columns[fit.free[one.columns]], fit.model.exog_names)
        bends = _bends(fit, one)
        curved = Hypothesis(bends, np.zeros(len(bends)), ["no curvature"] * len(bends))
        for suffix, hypothesis in (("", whole), (", non-linear", curved)):
            test = fit.run_test("wald", hypothesis)
            tests.append(TestResult(one.term.label + suffix, test.statistic, test.df))
    return tests


def with_effective_df(fit: Any, result: TestResult, hypothesis: Hypothesis) -> TestResult:
    """A test of penalised coefficients, on their effective degrees of freedom."""
    matrix, size = fit.fitted_penalty().penalty.matrix, np.abs(hypothesis.matrix) * fit.std_errors
    if not (size[:, np.diag(matrix) > 0] > 1e-8 * size.max(initial=0.0)).any():
        return result
    df = effective_df(hypothesis.matrix, fit.maximum.cov, matrix)
    return TestResult(result.name, result.statistic, df, facts=result.facts, notes=result.notes)
