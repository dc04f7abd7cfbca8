"""Wald's tests, which need only the estimates and their variance.

For the hypothesis L b = q and estimates with variance V, the statistic is
(L b - q)' (L V L')^-1 (L b - q), a chi-square with a degree of freedom for each row of L.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.fit import Fit
from survform.base.result import TestResult
from survform.effects.design_tests import with_design_df
from survform.effects.term_tests import tests_frame
from survform.errors import (
    FormulaError,
    OptionError,
    check_choice,
    check_texts,
    listing,
    warn,
)
from survform.inference.delta import delta_error
from survform.inference.hypothesis import Hypothesis, read_hypothesis
from survform.numerics import Array
from survform.numerics.linalg import quadratic_form
from survform.results.contrasts import Contrasts


class WaldResults(Fit):
    """A fit with Wald's tests of linear hypotheses."""

    def _read_hypothesis(self, given: Any = None, terms: Any = None) -> Hypothesis:
        """The user's hypothesis as L b = q. By default, that no covariate has an effect."""
        names = self.model.exog_names
        if given is not None and terms is not None:
            raise OptionError("Give a hypothesis or terms=, not both.")
        if isinstance(given, Hypothesis):
            return given
        if given is None:
            columns = self._covariates if terms is None else self._columns_of(terms)
            return Hypothesis.zero(columns[self._free[columns]], names)
        hypothesis = read_hypothesis(given, names)
        if (aliased := hypothesis.matrix.any(axis=0) & ~self._free).any():
            raise FormulaError(
                f"{listing(np.array(names)[aliased])} is aliased, so it cannot be tested. "
                "Leave it out of the hypothesis."
            )
        if self.model._coding_note and (np.count_nonzero(hypothesis.matrix, axis=1) > 1).any():
            warn(self.model._coding_note)
        return hypothesis

    def _independent(self, given: Any, terms: Any) -> Hypothesis:
        """The hypothesis without redundant rows."""
        hypothesis = self._read_hypothesis(given, terms)
        scale = np.where(self._std_errors > 0, self._std_errors, 1.0)
        return hypothesis if given is None else hypothesis.independent(scale)

    def _columns_of(self, terms: str | Sequence[str]) -> Array:
        """The positions of the parameters of the named terms."""
        known = self.model.term_columns
        design = self.model.recipe.designs[""]
        labels = check_texts("terms", terms)
        if not labels:
            raise OptionError(f"terms= is empty. Name some of {listing(known, 12)}.")
        columns = [known[text if text in known else design.term(text).label] for text in labels]
        return np.unique(np.concatenate(columns))

    def _chi_square(
        self, name: str, hypothesis: Hypothesis, vector: Array, variance: Array
    ) -> TestResult:
        """The test that `vector` has mean zero. It is undefined if the variance is singular."""
        statistic, df = quadratic_form(vector, variance)
        notes = []
        if df < len(hypothesis):
            statistic = np.nan
            notes.append(
                f"The {name.lower()} of {len(hypothesis)} constraints is undefined: their variance "
                f"has rank {df}. There are too few clusters or events; test fewer at once."
            )
        facts = [("Hypothesis", hypothesis.text)]
        test = TestResult(name, statistic, len(hypothesis), facts=facts, notes=notes)
        return with_design_df(self, test)

    def _run_test(self, test: str, hypothesis: Hypothesis) -> TestResult:
        """Run a test by name, without warning of its notes."""
        check_choice("test", test, ("wald",))
        matrix = hypothesis.matrix
        name = "Robust Wald test" if self.model.robust else "Wald test"
        gap = matrix @ self._beta - hypothesis.values
        return self._chi_square(name, hypothesis, gap, matrix @ self._cov @ matrix.T)

    def _reported_test(self, test: str, given: Any = None, terms: Any = None) -> TestResult:
        """Run a test that the user asked for, and warn of its notes."""
        result = self._run_test(test, self._independent(given, terms))
        for note in result.notes:
            warn(note)
        return result

    @with_advice
    def wald_test(self, hypothesis: Any = None, *, terms: Any = None) -> TestResult:
        """Wald's test of a linear hypothesis, by default that no covariate has an effect.

        Parameters
        ----------
        hypothesis : str, array_like or tuple, optional
            Equations in the parameters (``"age = 0, 2*a - b = 1"``), a matrix with a column for
            each parameter, or a (matrix, values) pair.
        terms : str or list of str, optional
            Test that all the coefficients of these terms are zero, in place of a `hypothesis`.

        Returns
        -------
        TestResult
            With `statistic`, `df` and `pvalue`.

        Notes
        -----
        For the hypothesis L b = c, the statistic is (L b - c)' (L V L')^-1 (L b - c), where V is
        `cov_params`, and so is robust if the fit is. It is a chi-square with a degree of freedom
        for each independent equation. A fit with survey weights, or one pooled over imputations,
        takes its p-value from an F distribution.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> test = fit.wald_test("age = 0, sex = 0")
        >>> round(test.statistic, 2), test.df
        (13.47, 2)
        """
        return self._reported_test("wald", hypothesis, terms)

    def wald_test_terms(self) -> pd.DataFrame:
        """Wald's test of each term, given the others. A factor's levels are tested together.

        Returns
        -------
        DataFrame
            A row for each term, with the `statistic`, `df` and `pvalue` of `wald_test`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ celltype + trt", sf.datasets.load("veteran"))
        >>> fit.wald_test_terms()["df"].to_dict()
        {'celltype': 3, 'trt': 1}
        """
        tests = [self.wald_test(terms=[term]) for term in self.terms]
        return tests_frame(tests, pd.Index(self.terms, name="term"))

    @with_advice
    def t_test(self, hypothesis: Any = None, *, terms: Any = None) -> Contrasts:
        """Estimate and test each equation of a linear hypothesis on its own.

        Parameters
        ----------
        hypothesis : str, array_like or tuple, optional
            As in `wald_test`; by default, that each covariate's coefficient is zero.
        terms : str or list of str, optional
            Take each coefficient of these terms, in place of a `hypothesis`.

        Returns
        -------
        Contrasts
            With `effect`, `sd`, `statistic`, `pvalue` and `to_frame()`.

        Notes
        -----
        For the equation l'b = c, the effect is l'b, its standard error is sqrt(l' V l), and the
        statistic is (l'b - c) over that. The method has statsmodels' name, but the statistic is
        taken as normal, except with survey weights or in a pooled fit.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.t_test("10 * age = 0").effect.round(3).tolist()
        [0.17]
        """
        rows = self._read_hypothesis(hypothesis, terms)
        sd = delta_error(rows.matrix, self._cov)
        df = self._student_df(rows.matrix)
        return Contrasts(rows.labels, rows.matrix @ self._beta, sd, rows.values, df)

    def _student_df(self, matrix: Array) -> Array | None:
        """The degrees of freedom of each row's estimate, unless it is taken to be normal."""
        df = self._interval_df
        return np.full(len(matrix), float(df)) if np.isfinite(df) else None
