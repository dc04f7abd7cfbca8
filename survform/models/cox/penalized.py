"""Fits with a penalty: Firth's, ridge(), pspline() and frailty()."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from survform import limits
from survform.core import nesting
from survform.core.likelihood import Estimate
from survform.core.result import TestResult
from survform.errors import ConvergenceWarning, OptionError, check_choice, check_count, warn
from survform.formula import terms as algebra
from survform.formula.newdata import NewRows, Rows
from survform.inference.delta import Prediction
from survform.inference.hypothesis import Hypothesis
from survform.inference.tails import chi2_pvalue
from survform.models.cox.baseline import Baseline
from survform.models.cox.engine import PartialLikelihood
from survform.models.cox.penalties import (
    THETA_RANGE,
    Penalty,
    Smoother,
    Tuner,
    effective_df,
    term_df,
)
from survform.models.cox.residuals import level_index
from survform.models.cox.results import CoxResults
from survform.numerics import Array
from survform.numerics.linalg import independent_columns
from survform.report.table import format_number, format_pvalue
from survform.storage import Storable
from survform.tools.likelihood_results import TESTS
from survform.tools.results import tests_frame


@dataclass(frozen=True)
class FittedFrailty(Storable):
    """The frailties of a fit. `integrated` and `without` are log likelihoods, with and without."""

    _row_level = ["effects", "std_err", "sensitivity"]

    effects: Array
    std_err: Array
    sensitivity: Array
    size: int
    df: float
    integrated: float
    without: float


def fit_penalized(model: Any, init: Any, maxiter: int) -> tuple[Estimate, dict[str, Any]]:
    """The estimate at the chosen strengths, and the keywords of `PenalizedCoxResults`."""
    free, frailty = model._free, None
    start = model._start if init is None else np.where(free, model._working(init, "init"), 0.0)
    tuner, theta, term = Tuner(model, start, check_count("maxiter", maxiter)), 0.0, model._frailty
    if not model.firth:
        plain = tuner.fit(model._engine.evaluate)
    if term is not None:
        theta, sparse, profile = term.options["theta"], _is_sparse(model), model._profile(1.0)
        if theta is None and maxiter and not plain.converged:
            theta = 0.0  # frailties cannot make an infinite estimate finite, and the fit will warn
        profile.theta = theta = tuner.frailty_variance(profile, sparse) if theta is None else theta
        tuner.fit(profile if theta else model._engine.evaluate)
    penalty = Penalty(tuner.matrix, theta)
    penalized = model._under(penalty)
    estimate = penalized._estimate(tuner.beta, maxiter)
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
    return estimate, {"penalty": penalty, "df": df, "frailty": frailty}


def _is_sparse(model: Any) -> bool:
    size, sparse = len(model.frame.groups["frailty"].levels), model._frailty.options["sparse"]
    if sparse is False:
        limits.check_result_size(size, 4 * size, "The frailties' information", "Remove sparse=.")
    return size > 5 if sparse is None else sparse


def _fitted_frailty(
    model: Any, estimate: Estimate, sparse: bool, without: float
) -> tuple[FittedFrailty, Array]:
    """The frailties, and their penalty as it bears on the coefficients."""
    size, p = len(model.frame.groups["frailty"].levels), len(estimate.params)
    if not model._penalty.theta:
        none = np.zeros(size)
        fitted = FittedFrailty(none, none, np.zeros((size, p)), size, 0.0, without, without)
        return fitted, np.zeros((p, p))
    profile = model._frailties
    profile(estimate.params)
    effects, lean = profile.effects, profile.sensitivity
    variances, bend = profile.variances(estimate.cov, sparse), profile.penalty(effects)[2]
    integrated = estimate.loglik + profile.integration_term(sparse)
    df = max(float(size - variances @ bend), 0.0)
    fitted = FittedFrailty(effects, np.sqrt(variances), lean, size, df, integrated, without)
    return fitted, (lean.T * bend) @ lean


class PenalizedCoxResults(CoxResults):
    """A Cox model fitted with a penalty.

    `llf` is the partial likelihood at the estimates, without the penalty, and AIC charges for
    effective degrees of freedom. Tests and profile intervals use the penalised likelihood, with
    the strength of the penalty held at its estimate.
    """

    _kept = ["llf"]

    def __init__(
        self,
        model: Any,
        estimate: Estimate,
        fit_options: dict[str, Any],
        penalty: Penalty,
        df: dict[str, float],
        frailty: FittedFrailty | None,
    ) -> None:
        super().__init__(model, estimate, fit_options)
        self._penalty, self._df, self._frailty = penalty, df, frailty

    @cached_property
    def _view(self) -> CoxResults:
        """The fit as a plain maximum of the penalised likelihood."""
        return CoxResults(self.model._under(self._penalty), self._estimate)

    @cached_property
    def llf(self) -> float:  # type: ignore[override]
        """The log partial likelihood at the estimates, and at the frailties if there are any."""
        return self._engine.gradient(self._beta)[0]

    @cached_property
    def llnull(self) -> float:
        """The log partial likelihood without covariates or frailties."""
        return self.model._at_start.loglik

    @property
    def penalized_llf(self) -> float:
        """The maximum of the penalised log likelihood."""
        return self._estimate.loglik

    @property
    def effective_df(self) -> pd.Series:
        """The degrees of freedom that each term uses (Gray 1992)."""
        frailty = {} if self._frailty is None else {self.model._frailty.label: self._frailty.df}
        return pd.Series(self._df | frailty, name="df", dtype=float).rename_axis("term")

    @property
    def df_model(self) -> float:
        """The effective degrees of freedom of the covariates."""
        return super().df_model if self.model.firth else sum(self._df.values())

    @property
    def _n_params(self) -> float:
        return self.df_model + (0 if self._frailty is None else self._frailty.df)

    # Frailties

    def _frailty_or_refuse(self) -> FittedFrailty:
        if self._frailty is None:
            raise AttributeError("The model has no frailty() term.")
        return self._frailty

    @property
    def frailty_variance(self) -> float:
        """The variance of gamma frailties, or of the logs of Gaussian ones."""
        self._frailty_or_refuse()
        return self._penalty.theta

    @property
    def frailties(self) -> pd.Series:
        """Each group's log frailty, which adds to its linear predictor."""
        return self.frailty_table()["estimate"].rename("frailty")

    def frailty_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """The log frailties with their approximate errors: `estimate std_err lower upper`."""
        frailty = self._frailty_or_refuse()
        index = level_index(self.model.frame.groups["frailty"]).rename("group")
        table = Prediction.wald(frailty.effects, frailty.std_err, alpha)
        return table.long(index, np.zeros(len(index), bool), None)

    def frailty_test(self) -> TestResult:
        """The likelihood-ratio test that the frailty variance is zero.

        It compares integrated likelihoods. Zero is on the boundary, so the p-value is half that
        of a chi-square on 1 degree of freedom (Self and Liang 1987).
        """
        if self._frailty is None or self.model._frailty.options["theta"] is not None:
            raise OptionError("The test needs a frailty() term whose theta is estimated.")
        integrated, without = self._frailty.integrated, self._frailty.without
        statistic = max(2 * (integrated - without), 0.0)
        facts = [("Integrated log likelihood", f"{integrated:.3f} (no frailty {without:.3f})")]
        pvalue = chi2_pvalue(statistic, 1) / 2 if statistic else 1.0
        notes = ["The test takes the weights as counts, and the groups as independent."]
        name, notes = "Test of no frailty", notes * self.model.robust
        return TestResult(name, statistic, 1, pvalue=pvalue, facts=facts, notes=notes)

    # Residuals and predictions

    @cached_property
    def _engine(self) -> PartialLikelihood:  # type: ignore[override]
        engine = self.model._engine
        if self._frailty is None:
            return engine
        effects = self._frailty.effects[self.model._frailty_codes]
        return engine.using(engine.x, effects + (0.0 if engine.offset is None else engine.offset))

    @cached_property
    def _baseline(self) -> Baseline:
        engine, x = self._engine, None
        if self._frailty is not None:  # the frailties move with the coefficients
            x = engine.x + self._frailty.sensitivity[self.model._frailty_codes]
        return Baseline.of(self.model.frame, engine, self._beta, x)

    @property
    def _level_error(self) -> float:
        """The baseline absorbs the mean of the sampled frailties."""
        return 0.0 if self._frailty is None else (self._penalty.theta / self._frailty.size) ** 0.5

    @property
    def _curve_notes(self) -> list[str]:
        typical = "The curves are for a group whose frailty is 1, not an average over groups."
        return super()._curve_notes + [typical] * (self._frailty is not None)

    def _offset(self, rows: Rows) -> Array:
        offset = super()._offset(rows)
        if self._frailty is None or isinstance(rows, NewRows):
            return offset
        return offset + self._frailty.effects[rows.groups["frailty"].codes]

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        fitted = self._frailty is not None and not isinstance(rows, NewRows)
        if fitted and alpha is not None and kind != "terms":
            raise OptionError(
                "Predictions for the fitted rows include their own frailties, and have no "
                "interval. Give newdata, which predicts for a frailty of 1, or see frailty_table."
            )
        return super()._predict(rows, kind, grid, alpha, **options)

    # Tests

    def _test(self, test: str, hypothesis: Hypothesis) -> TestResult:
        wald = check_choice("test", test, TESTS) == "wald"
        result = super()._test(test, hypothesis) if wald else self._view._test(test, hypothesis)
        matrix, size = self._penalty.matrix, np.abs(hypothesis.matrix) * self._std_err
        if not (size[:, np.diag(matrix) > 0] > 1e-8 * size.max(initial=0.0)).any():
            return result
        df = effective_df(hypothesis.matrix, self._estimate.cov, matrix)
        return TestResult(result.name, result.statistic, df, facts=result.facts, notes=result.notes)

    def _profile_limit(self, j: int, side: int, alpha: float) -> float:
        return self._view._profile_limit(j, side, alpha)

    def _restricted(self, hypothesis: Hypothesis) -> NoReturn:
        raise OptionError(
            "The terms of a penalised fit cannot be added in order. Use drop1() or "
            "wald_test_terms(), or give anova two fits."
        )

    def drop1(self, test: str = "lr") -> pd.DataFrame:
        """Test the removal of each term that is in no interaction: `statistic df pvalue aic`."""
        model, terms = self.model, self._droppable()
        tests = [self._reported(test, terms=[term]) for term in terms]
        parsed = algebra.expand(model.recipe.formula).terms
        texts = {algebra.term_label(term): algebra.term_text(term) for term in parsed}
        rows = np.isin(np.arange(len(model.request.columns)), model.frame.positions)
        aic = [self.update(f". ~ . - {texts[term]}", subset=rows).aic for term in terms]
        return tests_frame(tests, pd.Index(terms, name="term")).assign(aic=aic)

    def _against(self, small: Any, test: str) -> TestResult:
        check_choice("test", test, TESTS)
        nesting.check_comparable(self._view, getattr(small, "_view", small))
        mine, theirs = (set(fit.model._penalized_terms) for fit in (self, small))
        if theirs - mine:
            raise nesting.NotNested(
                f"The models are not nested: only the smaller has {min(theirs - mine)}. Compare "
                "their AIC instead."
            )
        hypothesis = self._restriction_to(small)
        if self._frailty is None or self.model._frailty.label in theirs:
            return self._reported(test, hypothesis)
        if len(hypothesis) or test != "lr":
            raise nesting.NotNested(
                "A frailty is tested by the likelihood ratio, between fits with the same terms."
            )
        return self.frailty_test()

    def _restriction_to(self, small: Any) -> Hypothesis:
        """Term by term where possible, since penalised columns need not be independent."""
        identity, own, names = np.eye(len(self._free)), set(small.terms), self.model.exog_names
        splines, rows = {one.term.label: one for one in self._splines}, [np.empty((0, len(names)))]
        for label, columns in self.model.term_columns.items():
            line = splines[label].term.options["variable"] if label in splines else None
            if label in small.terms:
                theirs = np.array(small.model.exog_names)[small.model.term_columns[label]]
                own -= {label} if list(theirs) == [names[j] for j in columns] else set()
            elif line in own and line not in self.terms:
                own.remove(line)
                rows.append(self._bends(splines[label]))
            else:
                rows.append(identity[columns[self._free[columns]]])
        offsets = [fit.model.frame.offset for fit in (self, small)]
        if own or not np.array_equal(*offsets) or not self._same_columns(small):
            if not independent_columns(self.model._at_start.information)[self._free].all():
                raise nesting.NotNested("The smaller model's terms must all be in the larger.")
            return super()._restriction_to(small)
        matrix = np.vstack(rows)
        return Hypothesis(
            matrix, np.zeros(len(matrix)), [f"the model is {small.formula}"] * len(matrix)
        )

    def _same_columns(self, other: Any) -> bool:
        """Whether the columns that have one name in both designs have the same values."""
        a, b = self.model.frame, other.model.frame
        _, mine, theirs = np.intersect1d(
            a.design.column_names, b.design.column_names, return_indices=True
        )
        return np.array_equal(a.exog[:, mine], b.exog[:, theirs])

    def _bends(self, spline: Smoother) -> Array:
        """The combinations of parameters that are zero if a spline is a straight line."""
        return spline.rows[~(spline.rows != 0)[:, ~self._free].any(axis=1)]

    # The summary

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        splines = [one.columns for one in self._splines]
        table = super()._coefficient_table(alpha)
        return table.drop(table.index[np.concatenate([np.empty(0, int), *splines])])

    @property
    def _splines(self) -> list[Smoother]:
        return [one for one in Smoother.all_of(self.model) if one.term.special == "pspline"]

    def _global_tests(self) -> list[TestResult]:
        tests, names = super()._global_tests(), self.model.exog_names
        for one in self._splines:
            whole = Hypothesis.zero(one.columns[self._free[one.columns]], names)
            bends = self._bends(one)
            curved = Hypothesis(bends, np.zeros(len(bends)), ["no curvature"] * len(bends))
            for suffix, hypothesis in (("", whole), (", non-linear", curved)):
                test = self._test("wald", hypothesis)
                tests.append(TestResult(one.term.label + suffix, test.statistic, test.df))
        return tests

    def _model_facts(self) -> list[tuple[str, str]]:
        facts = super()._model_facts() + [("Penalty", "Firth")] * self.model.firth
        if self._frailty is not None:
            options = self.model._frailty.options
            facts.append(("Frailty", f"{options['distribution']}, {self._frailty.size:,} groups"))
        return facts

    def _fit_facts(self) -> list[tuple[str, str]]:
        facts = super()._fit_facts()
        if not self.model.firth:
            facts.append(("Effective df", format_number(self._n_params)))
        if self._frailty is not None:
            how = "fixed"
            if self.model._frailty.options["theta"] is None:
                how = f"p = {format_pvalue(self.frailty_test().pvalue)} against zero"
            facts.insert(0, ("Frailty variance", f"{format_number(self._penalty.theta)} ({how})"))
        return facts
