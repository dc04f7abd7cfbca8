"""What a likelihood adds to a result: score and likelihood-ratio tests, profiles, drop1, add1.

All rest on b0, the maximum of the log likelihood l under a hypothesis L b = q. With b the
estimate, the likelihood-ratio statistic is 2 (l(b) - l(b0)), and the score statistic comes from the
score and the information at b0. A profile interval holds the values of one parameter that the
likelihood-ratio test does not reject.

The model works in its own coordinates (see `LikelihoodModel`). `_maximum` is in those, and `_beta`
and `_cov` are in the coordinates that are reported.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from statsmodels.base.model import LikelihoodModelResults

from survform import storage
from survform.advice import with_advice, within_memory
from survform.base import nesting
from survform.base.likelihood import Estimate, LikelihoodModel
from survform.base.result import TestResult
from survform.base.traits import ModelTraits
from survform.effects.design_tests import rao_scott
from survform.effects.term_tests import TESTS, FittedTerm, captioned, tests_frame, without_terms
from survform.errors import (
    FormulaError,
    OptionError,
    check_choice,
    check_texts,
    held_warnings,
    warn,
)
from survform.formula.terms import expand, labels_of, term_label, term_text
from survform.inference.hypothesis import Hypothesis
from survform.inference.tails import critical_value
from survform.numerics import Array
from survform.numerics.linalg import gram, inverse
from survform.numerics.newton import Optimum
from survform.report.frames import TestTable
from survform.report.table import format_likelihood
from survform.results.regression import RegressionResults

_NOT_OFFERED = "Not offered: use wald_test, t_test, cov_params or save(rows=False)."
_INDEPENDENCE = (
    "The likelihood takes the rows as independent and the weights as counts, so likelihood-ratio "
    "results are not robust; Wald and score tests are."
)

_NO_INFORMATION = 100
"""A model-based standard error this many times the robust one shows a flat likelihood."""
_SEARCH_ERROR = 1e-7
"""A likelihood-ratio statistic may be negative by this share of the log likelihood, since both
maxima are inexact. Beyond that, the fit is not the maximum."""
_BRACKET_TRIES = 12
"""Tries at passing the end of a profile interval. Doubling each time, they reach 2,048 times as far
as Wald's interval, and an end beyond that is reported as infinite."""


class LikelihoodResults(RegressionResults, LikelihoodModelResults):
    """A regression fitted by maximum likelihood."""

    model: LikelihoodModel

    def __init__(
        self, model: LikelihoodModel, estimate: Estimate, fit_options: dict[str, Any] | None = None
    ) -> None:
        self._maximum = estimate
        self._working_basis = basis = model._working_basis
        cov = estimate.cov if estimate.robust_cov is None else estimate.robust_cov
        super().__init__(
            model,
            estimate.params if basis is None else basis @ estimate.params,
            self._natural_cov(cov),
            free=estimate.free,
            converged=estimate.converged,
            notes=estimate.notes,
            fit_options=fit_options,
        )

    @property
    def _traits(self) -> ModelTraits:
        return replace(super()._traits, has_likelihood=True, tests=TESTS)

    def _take_replicates(self, changes: Array, scale: Array) -> None:
        """A likelihood keeps its variance in working coordinates too."""
        super()._take_replicates(changes, scale)
        basis = self._working_basis
        working = changes if basis is None else np.linalg.solve(basis, changes.T).T
        self._maximum = replace(self._maximum, robust_cov=gram(working, scale))

    def _natural_cov(self, cov: Array) -> Array:
        """The variance of the reported parameters, from that of the working ones."""
        basis = self._working_basis
        return cov if basis is None else basis @ cov @ basis.T

    def _in_working(self, hypothesis: Hypothesis) -> Array:
        """The matrix of a hypothesis, for the working parameters."""
        basis = self._working_basis
        return hypothesis.matrix if basis is None else hypothesis.matrix @ basis

    @property
    def naive_bse(self) -> pd.Series:
        """The model-based (naive) standard errors, even if the fit is robust."""
        return self._series(np.sqrt(np.abs(np.diag(self._natural_cov(self._maximum.cov)))))

    @property
    def _diverged(self) -> Array:
        """Each row's score vanishes with the information, so their sandwich stays finite."""
        if self.converged or not self.model.robust:
            return super()._diverged
        return np.asarray(self.naive_bse.to_numpy() > _NO_INFORMATION * self._std_errors)

    def _diverging(self, matrix: Array) -> Array:
        if not self._diverged.any():
            return super()._diverging(matrix)
        # Two infinite coefficients may have a finite difference, so the test is made afresh.
        naive, robust = (
            np.einsum("ij,jk,ik->i", matrix, np.nan_to_num(cov), matrix)
            for cov in (self._natural_cov(self._maximum.cov), self._cov)
        )
        return np.asarray(naive > _NO_INFORMATION**2 * robust)

    @property
    def llf(self) -> float:
        """The log likelihood at the estimates."""
        return self._maximum.loglik

    @cached_property
    @within_memory
    def llnull(self) -> float:
        """The log likelihood without covariates."""
        if not self.df_model:
            return self.llf
        return self._restricted_maximum(self._read_hypothesis()).at.loglik

    @property
    def _n_params(self) -> float:
        """The degrees of freedom that AIC and BIC charge for."""
        return int(self._free.sum())

    @property
    def _bic_size(self) -> float:
        """Events where the baseline is free, since they carry the information; else subjects."""
        return self.model.sample.heads.events

    @property
    def aic(self) -> float:
        """The AIC, -2 `llf` + 2 parameters; NaN with survey or propensity weights."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """The BIC, -2 `llf` + log(n) parameters; NaN where `aic` is.

        n is the number of events, or of subjects for a parametric or discrete-time model. Rows
        with the same `id` are one subject, and weights that are counts multiply both numbers.
        """
        return self._criterion(np.log(self._bic_size))

    def _criterion(self, charge: float) -> float:
        """NaN under a design, where the likelihood grows with the scale of the weights."""
        designed = self.model.sample.designed
        return np.nan if designed else float(-2 * self.llf + charge * self._n_params)

    @cached_property
    def _row_influence(self) -> Array:
        """A row moves the score by its own contribution, and so the maximum by a Newton step."""
        basis = self._working_basis
        to_step = self._maximum.cov if basis is None else self._maximum.cov @ basis.T
        return self.model._row_scores(self._maximum.params) @ to_step

    def _refit(self, model: Any) -> Any:
        """Start from these estimates where possible, since the new ones will be near them."""
        near = self.converged and model.exog_names == self.model.exog_names
        return model.fit(self._beta if near else None, **self._fit_options)

    def _score(self) -> Array:
        """Score residuals: each row's contribution to the score, without its weight."""
        scores = self.model._row_scores(self._maximum.params) / self.model.frame.weights[:, None]
        basis = self._working_basis
        return scores if basis is None else scores @ np.linalg.inv(basis)

    def _dfbetas(self) -> Array:
        """The dfbeta residuals, in model-based standard errors."""
        return self._dfbeta() / self.naive_bse.to_numpy()

    # Tests

    def _restricted_maximum(self, hypothesis: Hypothesis) -> Optimum:
        """The maximum under a hypothesis. The last is kept, since tests come in threes."""
        key = hypothesis.matrix.tobytes() + hypothesis.values.tobytes()
        if key not in self._last_restricted:
            matrix = self._in_working(hypothesis)
            optimum = self.model._maximize_subject_to(matrix, hypothesis.values, self._maximum)
            self._last_restricted = {key: optimum}
        return self._last_restricted[key]

    @cached_property
    def _last_restricted(self) -> dict[bytes, Optimum]:
        return {}

    def _restricted_fit(self, hypothesis: Hypothesis) -> Self:
        """The fit with some coefficients held at zero, as if they were aliased."""
        null = self._restricted_maximum(hypothesis)
        free = self._free & ~hypothesis.matrix.any(axis=0)
        smaller = copy.copy(self)
        for name in ("_last_restricted", "llf"):  # cached for the larger fit
            smaller.__dict__.pop(name, None)
        LikelihoodResults.__init__(smaller, self.model, self.model._estimate_at(null, free, []))
        return smaller

    def _run_test(self, test: str, hypothesis: Hypothesis) -> TestResult:
        if check_choice("test", test, TESTS) == "wald":
            return super()._run_test(test, hypothesis)
        facts = [("Hypothesis", hypothesis.text)]
        if test == "lr":
            name = "Likelihood-ratio test"
        else:
            name = "Robust score test" if self.model.robust else "Score test"
        if not len(hypothesis):
            return TestResult(name, 0.0, 0, facts=facts)
        null = self._restricted_maximum(hypothesis)
        if not (null.converged or null.unbounded):
            note = f"The fit under {hypothesis.text} did not converge, so it cannot be tested."
            return TestResult(name, np.nan, len(hypothesis), facts=facts, notes=[note])
        if test == "lr":
            return self._likelihood_ratio_at(null, name, hypothesis)
        return self._score_test_at(null, name, hypothesis)

    def _likelihood_ratio_at(self, null: Optimum, name: str, hypothesis: Hypothesis) -> TestResult:
        """The likelihood-ratio test. Under a survey it has Rao and Scott's correction."""
        designed = self.model.sample.designed
        statistic = 2 * (self.llf - null.at.loglik)
        notes = [_INDEPENDENCE] if self.model.robust and not designed else []
        if statistic < -_SEARCH_ERROR * (1 + abs(self.llf)):
            notes.append("The fit is not the maximum: the null fits better. Try other init=.")
            statistic = np.nan
        facts = [("Hypothesis", hypothesis.text)]
        plain = TestResult(name, max(statistic, 0.0), len(hypothesis), facts=facts, notes=notes)
        if not designed:
            return plain
        matrix = self._in_working(hypothesis)
        covs = self._maximum.robust_cov, self._maximum.cov
        return rao_scott(self, plain, *(matrix @ cov @ matrix.T for cov in covs))

    def _score_test_at(self, null: Optimum, name: str, hypothesis: Hypothesis) -> TestResult:
        """The generalised score test (Boos 1992): Wald's form on one Newton step from the null.

        That step changes L b by L I^-1 U, whose variance is L I^-1 Var(U) I^-1 L'. Unless the fit
        is robust, Var(U) = I.
        """
        matrix = self._in_working(hypothesis)
        to_step = matrix @ inverse(null.at.information, self._free)
        if self.model.robust:
            variance = to_step @ (self.model._score_variance(null.params) @ to_step.T)
        else:
            variance = to_step @ matrix.T
        return self._chi_square(name, hypothesis, to_step @ null.at.score, variance)

    @cached_property
    def _null_tests(self) -> dict[str, TestResult]:
        """The three global tests of the summary, kept since they cost a fit under the null."""
        return {test: self._run_test(test, self._read_hypothesis()) for test in TESTS}

    def _reported_test(self, test: str, given: Any = None, terms: Any = None) -> TestResult:
        if given is not None or terms is not None or "_null_tests" not in vars(self):
            return super()._reported_test(test, given, terms)
        for note in self._null_tests[test].notes:
            warn(note)
        return self._null_tests[test]

    @with_advice
    def score_test(self, hypothesis: Any = None, *, terms: Any = None) -> TestResult:
        """Rao's score test of a linear hypothesis, by default that no covariate has an effect.

        Parameters
        ----------
        hypothesis : str, array_like or tuple, optional
            As in `wald_test`, such as ``"age = 0"``.
        terms : str or list of str, optional
            Test that all the coefficients of these terms are zero, in place of a `hypothesis`.

        Returns
        -------
        TestResult
            With `statistic`, `df` and `pvalue`.

        Notes
        -----
        The statistic is U' I^-1 U, with the score U and the information I at the maximum under
        the hypothesis. For a robust fit it is Boos's generalised form, which uses the empirical
        variance of the score. For one factor in a Cox model without ties, it is the log-rank test.

        References
        ----------
        Boos, D. D. (1992). On generalized score tests. The American Statistician 46, 327-333.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> round(fit.score_test().statistic, 2)
        13.72
        """
        return self._reported_test("score", hypothesis, terms)

    @with_advice
    def lr_test(self, hypothesis: Any = None, *, terms: Any = None) -> TestResult:
        """The likelihood-ratio test of a hypothesis, by default that no covariate has an effect.

        Parameters
        ----------
        hypothesis : str, array_like or tuple, optional
            As in `wald_test`, such as ``"age = 0"``.
        terms : str or list of str, optional
            Test that all the coefficients of these terms are zero, in place of a `hypothesis`.

        Returns
        -------
        TestResult
            With `statistic`, `df` and `pvalue`.

        Notes
        -----
        The statistic is twice the fall in the maximum log likelihood when the hypothesis is
        imposed. With survey or propensity weights, it has the Rao-Scott correction. Otherwise it
        takes the rows as independent, and warns if the fit is robust.

        References
        ----------
        Rao, J. N. K. and Scott, A. J. (1984). On chi-squared tests for multiway contingency tables
        with proportions estimated from survey data. Annals of Statistics 12, 46-60.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> round(fit.lr_test(terms="sex").statistic, 2)
        9.88
        """
        return self._reported_test("lr", hypothesis, terms)

    def _global_tests(self) -> list[TestResult]:
        return list(self._null_tests.values())

    def _fit_facts(self) -> list[tuple[str, str]]:
        if self.model.sample.designed:
            return []
        loglik = f"{format_likelihood(self.llf)} (null {format_likelihood(self.llnull)})"
        return [("Log likelihood", loglik), ("AIC", format_likelihood(self.aic))]

    # Profiles

    @with_advice
    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        method : {"wald", "profile"}
            Wald intervals are the estimate plus or minus z standard errors. Profile-likelihood
            intervals take longer, and are more accurate with few events.

        Returns
        -------
        DataFrame
            A row for each parameter, with the confidence limits `lower` and `upper`.

        Notes
        -----
        A profile-likelihood confidence limit is the value at which the log likelihood, maximised
        over the other parameters, has fallen by z^2 / 2. It is infinite if it never falls so far on
        that side. With survey weights, Student's t takes the place of z and the fall has Rao and
        Scott's correction, so that the interval holds the values which `lr_test` does not reject.

        References
        ----------
        Venzon, D. J. and Moolgavkar, S. H. (1988). A method for computing profile-likelihood-based
        confidence intervals. Applied Statistics 37, 87-94.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.conf_int(method="profile").loc["sex"].round(2).tolist()
        [-0.85, -0.19]
        """
        table = super().conf_int(alpha)
        if check_choice("method", method, ("wald", "profile")) == "profile":
            if self.model.robust and not self.model.sample.designed:
                warn(_INDEPENDENCE)
            for j in np.flatnonzero(self._free).tolist():
                table.iloc[j] = [self._profile_limit(j, side, alpha) for side in (-1, 1)]
        return table

    def _pvalues_by(self, method: str) -> pd.Series:
        if method != "profile":
            return self.pvalues
        pvalues = np.full(len(self._beta), np.nan)
        for j in np.flatnonzero(self._free).tolist():
            zero = Hypothesis.zero(np.array([j]), self.model.exog_names)
            pvalues[j] = self._run_test("lr", zero).pvalue
        return self._series(pvalues)

    def _profile_limit(self, j: int, side: int, alpha: float) -> float:
        """The lower (`side` -1) or upper (1) end of parameter j's profile-likelihood interval.

        There the root of the likelihood-ratio statistic equals z. The root is nearly linear in the
        distance from the estimate, so it is solved for quickly once the end is bracketed.
        """
        z = critical_value(alpha, self._interval_df)
        row = Hypothesis.zero(np.array([j]), self.model.exog_names)
        if self.model.sample.designed:  # Rao and Scott's correction, on one degree of freedom
            z *= self.bse.iloc[j] / self.naive_bse.iloc[j]

        def excess(distance: float) -> float:
            value = np.array([self._beta[j] + side * distance])
            loglik = self._restricted_maximum(Hypothesis(row.matrix, value, row.labels)).at.loglik
            return float(np.sqrt(max(2 * (self.llf - loglik), 0.0))) - z

        near, far = 0.0, z * self.naive_bse.iloc[j]
        if not self.converged:  # the standard error of a diverging estimate is no guide
            far = min(far, abs(self._beta[j]) / 2 or far)
        for _ in range(_BRACKET_TRIES):
            gap = excess(far)
            if not np.isfinite(gap):  # the likelihood overflows: come closer, if this is the start
                if near:
                    break
                far /= 8
            elif gap >= 0:
                return self._beta[j] + side * brentq(excess, near, far, xtol=1e-10 * far)
            else:
                near, far = far, 2 * far
        return side * np.inf

    # Nested models

    def _restriction_to(self, small: LikelihoodResults) -> Hypothesis:
        """The hypothesis under which this model is `small`."""
        return nesting.restriction(self, small)

    def _test_against(self, small: LikelihoodResults, test: str) -> TestResult:
        """Test a nested fit against this one."""
        check_choice("test", test, TESTS)
        nesting.check_comparable(self, small)
        return self._reported_test(test, self._restriction_to(small))

    def _droppable(self) -> list[str]:
        """The terms that no other term contains."""
        terms = FittedTerm.all_of(self)
        higher = [other for other in terms if len(other.term.variables) > 1]
        return [term.label for term in terms if not any(map(term.within, higher))]

    def _removal(self, term: str) -> Hypothesis:
        """That the model needs no `term`. Another term's aliased column may take its place."""
        hypothesis = self._read_hypothesis(terms=[term])
        main = any(each.label == term for each in self.model.recipe.designs[""].terms)
        if not (main and len(hypothesis)) or np.delete(self._free, self._columns_of(term)).all():
            return hypothesis
        with held_warnings():
            small = without_terms(self, [term])
        regained = small._free.sum() > self._free.sum() - len(hypothesis)
        return self._restriction_to(small) if regained else hypothesis

    def _aic_without(self, term: str, hypothesis: Hypothesis) -> float:
        """The AIC of the model without `term`, whose removal is the `hypothesis`."""
        loglik = self._restricted_maximum(hypothesis).at.loglik if len(hypothesis) else self.llf
        return self.aic + 2 * (self.llf - loglik - len(hypothesis))

    @with_advice
    def drop1(self, test: str = "lr") -> TestTable:
        """Test the removal of each term that is in no interaction.

        Parameters
        ----------
        test : {"lr", "wald", "score"}
            The likelihood-ratio test, Wald's or Rao's.

        Returns
        -------
        DataFrame
            For each term, its test's `statistic`, `df` and `pvalue`, and the `aic` of the model
            without it. It prints as a summary, and converts as one does, with `as_html` for
            example.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.drop1()["statistic"].round(2).tolist()
        [3.49, 9.88]
        """
        check_choice("test", test, TESTS)
        terms = self._droppable()
        tests, aic = [], []
        for term in terms:
            hypothesis = self._removal(term)
            tests.append(self._reported_test(test, hypothesis))
            aic.append(self._aic_without(term, hypothesis))
        table = tests_frame(tests, pd.Index(terms, name="term")).assign(aic=aic)
        note = f"AIC is that without the term. With all, it is {format_likelihood(self.aic)}."
        return captioned(table, "Dropping one term", [self], tests, [note])

    @with_advice
    def add1(self, terms: str | Sequence[str], test: str = "lr") -> TestTable:
        """Test the addition of each of some terms.

        Parameters
        ----------
        terms : str or list of str
            The terms, or a formula of them such as ``"~ sex + age:sex"``.
        test : {"lr", "wald", "score"}
            The likelihood-ratio test, Wald's or Rao's.

        Returns
        -------
        DataFrame
            For each term, its test's `statistic`, `df` and `pvalue`, and the `aic` of the model
            with it. It prints as a summary, and converts as one does, with `as_html` for example.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age", sf.datasets.load("lung"))
        >>> fit.add1("sex")["statistic"].round(2).tolist()
        [9.88]
        """
        text = " + ".join(check_texts("terms", terms))
        if "~" not in text:
            text = f"~ {text}"
        present = labels_of(self.model.recipe.formula)
        new = [t for t in expand(text).terms if frozenset(v.label for v in t) not in present]
        if not new:
            raise FormulaError(f"The model already has every term of {text!r}.")
        fits = [self.update(f". ~ . + {term_text(term)}") for term in new]
        index = pd.Index([term_label(term) for term in new], name="term")
        tests = [fit._test_against(self, test) for fit in fits]
        table = tests_frame(tests, index).assign(aic=[fit.aic for fit in fits])
        note = f"AIC is that with the term. Without any, it is {format_likelihood(self.aic)}."
        return captioned(table, "Adding one term", [self], tests, [note])

    # statsmodels' methods that would misread this class

    load = staticmethod(storage.load)

    def f_test(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered. Use `wald_test`."""
        raise OptionError(_NOT_OFFERED)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered. Use `contrast` or `t_test`."""
        raise OptionError(_NOT_OFFERED)

    def remove_data(self) -> NoReturn:
        """Not offered. Use ``save(path, rows=False)``."""
        raise OptionError(_NOT_OFFERED)

    def normalized_cov_params(self) -> NoReturn:
        """Not offered. Use `cov_params`."""
        raise OptionError(_NOT_OFFERED)
