"""What a penalty changes in a fit: its degrees of freedom, its tests and its summary."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from survform.base import nesting
from survform.base.penalties import FittedPenalty, PenalizableModel, Smoother, effective_df
from survform.base.result import TestResult
from survform.base.traits import ModelTraits
from survform.effects.term_tests import TESTS, without_terms
from survform.errors import OptionError, check_choice
from survform.inference.hypothesis import Hypothesis
from survform.numerics import Array
from survform.numerics.linalg import independent_columns
from survform.numerics.newton import Optimum
from survform.report.table import format_number
from survform.results.likelihood import LikelihoodResults

_NEGLIGIBLE = 1e-8
"""A coefficient whose part in a hypothesis is below this share of the largest, each measured in
standard errors, is there only through rounding."""


class PenalizableResults(LikelihoodResults):
    """A fit that may hold a penalty. Without one, it is a plain `LikelihoodResults`.

    Tests and profile intervals use the penalised likelihood, with the strength of the penalty
    held at its estimate, and AIC charges for effective degrees of freedom.
    """

    model: PenalizableModel
    _penalty_part: FittedPenalty | None = None

    @property
    def _traits(self) -> ModelTraits:
        return replace(super()._traits, penalized=self.model._is_penalized)

    def _fitted_penalty(self) -> FittedPenalty:
        """The penalty. A plain fit lacks the attributes that need one, hence the kind of error."""
        if self._penalty_part is None:
            raise AttributeError("The model has no penalty.")
        return self._penalty_part

    @cached_property
    def _under_its_penalty(self) -> Self:
        """The fit as a plain maximum of the penalised likelihood."""
        return type(self)(self.model._under_penalty(self._fitted_penalty().penalty), self._maximum)

    @property
    def _shrunk(self) -> bool:
        """Whether a penalty takes degrees of freedom away."""
        return self._penalty_part is not None

    @property
    def penalized_llf(self) -> float:
        """The maximum of the penalised log likelihood."""
        self._fitted_penalty()
        return self._maximum.loglik

    @property
    def df_model(self) -> float:
        """The number of covariate columns that were estimated, or their effective number."""
        return sum(self._fitted_penalty().df.values()) if self._shrunk else super().df_model

    @property
    def effective_df(self) -> pd.Series:
        """The degrees of freedom that each term uses (Gray 1992)."""
        return pd.Series(self._fitted_penalty().df, name="df", dtype=float).rename_axis("term")

    @cached_property
    def _row_influence(self) -> Array:
        if self._penalty_part is None:
            return super()._row_influence
        return self._under_its_penalty._row_influence

    # Tests

    def _run_test(self, test: str, hypothesis: Hypothesis) -> TestResult:
        if self._penalty_part is None:
            return super()._run_test(test, hypothesis)
        if check_choice("test", test, TESTS) == "wald":
            return with_effective_df(self, super()._run_test(test, hypothesis), hypothesis)
        result = self._under_its_penalty._run_test(test, hypothesis)
        return with_effective_df(self, result, hypothesis)

    def _restricted_maximum(self, hypothesis: Hypothesis) -> Optimum:
        if self._penalty_part is not None:
            raise OptionError(
                "A penalised fit has no maximum with its terms held fixed. Use drop1() or anova()."
            )
        return super()._restricted_maximum(hypothesis)

    def _pvalues_by(self, method: str) -> pd.Series:
        fit = self._under_its_penalty if self._penalty_part and method == "profile" else self
        return LikelihoodResults._pvalues_by(fit, method)

    def _profile_limit(self, j: int, side: int, alpha: float) -> float:
        fit = self._under_its_penalty if self._penalty_part else self
        return LikelihoodResults._profile_limit(fit, j, side, alpha)

    def _restriction_to(self, small: LikelihoodResults) -> Hypothesis:
        if self._penalty_part is None:
            return super()._restriction_to(small)
        return penalized_restriction(self, small)

    def _test_against(self, small: Any, test: str) -> TestResult:
        if self._penalty_part is None and not small._traits.penalized:
            return super()._test_against(small, test)
        check_choice("test", test, TESTS)
        nesting.check_comparable(self, small)
        if extra := set(small.model._penalized_terms) - set(self.model._penalized_terms):
            raise nesting.NotNested(
                f"The models are not nested: only the smaller has {min(extra)}. Compare their "
                "AIC instead."
            )
        return self._penalized_test(small, test, self._restriction_to(small))

    def _penalized_test(self, small: Any, test: str, hypothesis: Hypothesis) -> TestResult:
        """The test of `small`, to which the `hypothesis` reduces the coefficients."""
        return self._reported_test(test, hypothesis)

    def _removal(self, term: str) -> Hypothesis:
        return self._read_hypothesis(terms=[term]) if self._penalty_part else super()._removal(term)

    def _aic_without(self, term: str, hypothesis: Hypothesis) -> float:
        if self._penalty_part is None:
            return super()._aic_without(term, hypothesis)
        return float(without_terms(self, [term]).aic)

    # The summary, in which a spline has tests in place of coefficients

    def _without_splines(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.drop([table.index[j] for one in splines_of(self) for j in one.columns])

    def _global_tests(self) -> list[TestResult]:
        return super()._global_tests() + spline_tests(self)

    def _fit_facts(self) -> list[tuple[str, str]]:
        shrunk = [("Effective df", format_number(self._n_params))] if self._shrunk else []
        return super()._fit_facts() + shrunk


def penalized_restriction(fit: PenalizableResults, small: LikelihoodResults) -> Hypothesis:
    """The hypothesis under which a penalised fit is `small`.

    Penalised columns need not be independent, so terms are matched by name where possible. Each
    term of the fit is kept, reduced from a spline to a straight line, or removed. If that does not
    give `small`, the columns are compared as for any other fit.
    """
    names = fit.model.exog_names
    identity = np.eye(len(fit._free))
    splines = {one.term.label: one for one in splines_of(fit)}
    unmatched = set(small.terms)
    rows = [np.empty((0, len(names)))]
    for label, columns in fit.model.term_columns.items():
        line = splines[label].term.options["variable"] if label in splines else None
        if label in small.terms:
            theirs = np.array(small.model.exog_names)[small.model.term_columns[label]]
            if list(theirs) == [names[j] for j in columns]:
                unmatched.discard(label)
        elif line in unmatched and line not in fit.terms:
            unmatched.remove(line)
            rows.append(_bends(fit, splines[label]))
        else:
            rows.append(identity[columns[fit._free[columns]]])
    offsets = [nesting.offset_of(f.model.frame) for f in (fit, small)]
    if unmatched or not np.array_equal(offsets[0], offsets[1]) or not _same_columns(fit, small):
        if not independent_columns(fit.model._at_start.information)[fit._free].all():
            raise nesting.NotNested("The smaller model's terms must all be in the larger.")
        return fit._under_its_penalty._restriction_to(small)
    matrix = np.vstack(rows)
    return Hypothesis(
        matrix, np.zeros(len(matrix)), [f"the model is {small.formula}"] * len(matrix)
    )


def _same_columns(fit: PenalizableResults, other: LikelihoodResults) -> bool:
    """Whether the columns that have one name in both designs have the same values."""
    a, b = fit.model.frame, other.model.frame
    _, mine, theirs = np.intersect1d(
        a.design.column_names, b.design.column_names, return_indices=True
    )
    return np.array_equal(a.exog[:, mine], b.exog[:, theirs])


def _bends(fit: PenalizableResults, spline: Smoother) -> Array:
    """The combinations of parameters that are zero if a spline is a straight line."""
    return spline.rows[~(spline.rows != 0)[:, ~fit._free].any(axis=1)]


def splines_of(fit: PenalizableResults) -> list[Smoother]:
    """The fit's pspline() terms."""
    return [one for one in Smoother.all_of(fit.model) if one.term.special == "pspline"]


def spline_tests(fit: PenalizableResults) -> list[TestResult]:
    """For each pspline(), Wald's test of the whole term and of its curvature."""
    tests = []
    for one in splines_of(fit):
        whole = Hypothesis.zero(one.columns[fit._free[one.columns]], fit.model.exog_names)
        bends = _bends(fit, one)
        curved = Hypothesis(bends, np.zeros(len(bends)), ["no curvature"] * len(bends))
        for suffix, hypothesis in (("", whole), (", non-linear", curved)):
            test = fit._run_test("wald", hypothesis)
            test.name = one.term.label + suffix
            tests.append(test)
    return tests


def with_effective_df(
    fit: PenalizableResults, result: TestResult, hypothesis: Hypothesis
) -> TestResult:
    """A test of penalised coefficients, on their effective degrees of freedom."""
    matrix = fit._fitted_penalty().penalty.matrix
    size = np.abs(hypothesis.matrix) * fit._std_errors
    if not (size[:, np.diag(matrix) > 0] > _NEGLIGIBLE * size.max(initial=0.0)).any():
        return result
    df = effective_df(hypothesis.matrix, fit._maximum.cov, matrix)
    return TestResult(result.name, result.statistic, df, facts=result.facts, notes=result.notes)
