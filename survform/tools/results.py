"""What every regression result has: estimates, Wald inference, a summary, predictions, update."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base import model as statsmodels

from survform import limits
from survform.core.model import Model
from survform.core.result import Result, TestResult, make_summary
from survform.data.arguments import read_probs, read_times
from survform.errors import (
    FormulaError,
    OptionError,
    check_alpha,
    check_choice,
    check_texts,
    listing,
    warn,
)
from survform.formula import terms as algebra
from survform.formula.newdata import NewRows, Rows
from survform.inference.delta import Prediction
from survform.inference.hypothesis import Hypothesis, read_hypothesis
from survform.inference.tails import critical_value, normal_pvalue
from survform.numerics import Array, ratio
from survform.numerics.linalg import quadratic_form
from survform.report.table import Table, confidence
from survform.tools.plots.effects import EffectPlots
from survform.tools.plots.fit import FitPlots
from survform.tools.plots.residuals import ResidualPlots

if TYPE_CHECKING:
    from survform.report.summary import Summary


class RegressionResults(EffectPlots, ResidualPlots, FitPlots, Result, statsmodels.Results):
    """A fitted regression.

    Attributes
    ----------
    converged : whether the estimates are a finite solution
    notes : the warnings of the fit, which the summary repeats
    """

    _title: ClassVar[str]
    _ratio: ClassVar[str | None] = None
    """The short name of exp(coefficient), such as "HR", where that has a meaning."""
    _predictions: ClassVar[dict[str, str | None]] = {}
    """Each kind of prediction, the default first, and what it needs: "times", "probs" or None."""
    _risk_sign: ClassVar[int] = 0
    """1 if a higher linear predictor means earlier events, -1 if later, 0 if neither."""

    use_t = False

    def __init__(
        self,
        model: Model,
        params: Array,
        cov: Array,
        *,
        free: Array | None = None,
        converged: bool = True,
        notes: Sequence[str] = (),
        fit_options: dict[str, Any] | None = None,
    ) -> None:
        """Parameters that are not `free` are aliased: zero inside, and NaN to the user."""
        self.model: Any = model
        self._free = np.ones(len(params), bool) if free is None else free
        self._beta = np.where(self._free, params, 0.0)
        self._cov = np.where(np.outer(self._free, self._free), cov, 0.0)
        self.converged, self.notes = bool(converged), list(notes)
        self._fit_options = fit_options or {}

    def initialize(self, *args: Any, **kwargs: Any) -> None:
        """Not offered: statsmodels uses it to build its own results."""
        raise OptionError("A result cannot be initialised again. Use update().")

    # Estimates

    def _series(self, values: Array, name: str | None = None) -> pd.Series:
        values = np.where(self._free, values, np.nan)
        return pd.Series(
            values, _labels(tuple(self.model.exog_names)).view(), name=name, copy=False
        )

    @property
    def params(self) -> pd.Series:
        """The estimates; NaN for aliased columns."""
        return self._series(self._beta)

    @property
    def bse(self) -> pd.Series:
        """Standard errors, robust if the fit is."""
        return self._series(self._std_err)

    @property
    def _std_err(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self._cov), 0.0))

    @property
    def tvalues(self) -> pd.Series:
        """Wald's z for each parameter."""
        return self._series(ratio(self._beta, self._std_err, np.nan))

    @property
    def pvalues(self) -> pd.Series:
        return normal_pvalue(self.tvalues)

    def cov_params(self) -> pd.DataFrame:
        """The variance matrix of the estimates."""
        cov = np.where(np.outer(self._free, self._free), self._cov, np.nan)
        return pd.DataFrame(cov, self.model.exog_names, self.model.exog_names)

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Confidence limits, in the columns `lower` and `upper`."""
        check_choice("method", method, ("wald",))
        margin = critical_value(alpha) * self.bse
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per parameter: `estimate std_err statistic pvalue lower upper`."""
        columns = {"estimate": self.params, "std_err": self.bse}
        columns |= {"statistic": self.tvalues, "pvalue": self.pvalues}
        return pd.DataFrame(columns).join(self.conf_int(alpha))

    def _ratios(self, name: str, alpha: float, method: str = "wald") -> pd.DataFrame:
        """exp(coefficient) of the covariates: `name`, `lower upper pvalue`."""
        table = self.conf_int(alpha, method)
        table.insert(0, name, self.params)
        with np.errstate(over="ignore"):
            return np.exp(table).assign(pvalue=self.pvalues).iloc[self._covariates]

    @property
    def nobs(self) -> int:
        return self.model.sample.nobs

    @property
    def n_events(self) -> int:
        return self.model.sample.n_events

    @property
    def n_dropped(self) -> int:
        """Rows of the subset that were left out, for a missing value or a weight of zero."""
        return self.model.sample.n_dropped

    @property
    def df_model(self) -> float:
        """The number of covariate columns that were estimated."""
        return int(self._free[self._covariates].sum())

    @property
    def formula(self) -> str:
        return self.model.formula

    @property
    def terms(self) -> list[str]:
        """The labels of the terms that have coefficients."""
        return list(self.model.term_columns)

    @property
    def _covariates(self) -> Array:
        return np.unique(np.concatenate([np.empty(0, int), *self.model.term_columns.values()]))

    # Wald tests

    def _hypothesis(self, given: Any = None, terms: Any = None) -> Hypothesis:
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
        return hypothesis

    def _independent(self, given: Any, terms: Any) -> Hypothesis:
        """The hypothesis without redundant rows."""
        hypothesis = self._hypothesis(given, terms)
        scale = np.where(self._std_err > 0, self._std_err, 1.0)
        return hypothesis if given is None else hypothesis.independent(scale)

    def _columns_of(self, terms: str | Sequence[str]) -> Array:
        known, design = self.model.term_columns, self.model.recipe.designs[""]
        labels = check_texts("terms", terms)
        if not labels:
            raise OptionError(f"terms= is empty. Name some of {listing(known, 12)}.")
        found = [known[text if text in known else design.term(text).label] for text in labels]
        return np.unique(np.concatenate(found))

    def _chi_square(
        self, name: str, hypothesis: Hypothesis, vector: Array, variance: Array
    ) -> TestResult:
        statistic, df = quadratic_form(vector, variance)
        notes = []
        if df < len(hypothesis):
            statistic = np.nan
            notes.append(
                f"The {name.lower()} of {len(hypothesis)} constraints is undefined: their variance "
                f"has rank {df}. There are too few clusters or events; test fewer at once."
            )
        facts = [("Hypothesis", hypothesis.text)]
        return TestResult(name, statistic, len(hypothesis), facts=facts, notes=notes)

    def _test(self, test: str, hypothesis: Hypothesis) -> TestResult:
        """Run a test by name, without warning of its notes."""
        check_choice("test", test, ("wald",))
        matrix = hypothesis.matrix
        name = "Robust Wald test" if self.model.robust else "Wald test"
        gap = matrix @ self._beta - hypothesis.values
        return self._chi_square(name, hypothesis, gap, matrix @ self._cov @ matrix.T)

    def _reported(self, test: str, given: Any = None, terms: Any = None) -> TestResult:
        result = self._test(test, self._independent(given, terms))
        for note in result.notes:
            warn(note)
        return result

    def wald_test(self, hypothesis: Any = None, *, terms: Any = None) -> TestResult:
        """Wald's test of a linear hypothesis, by default that all covariates have no effect.

        `hypothesis` is a string (``"age = 0, 2*a - b = 1"``), a matrix with a column for each
        parameter, or a (matrix, values) pair. `terms` tests whole terms instead.
        """
        return self._reported("wald", hypothesis, terms)

    def wald_test_terms(self) -> pd.DataFrame:
        """Wald's test of each term, given the others: `statistic df pvalue`."""
        tests = [self.wald_test(terms=[term]) for term in self.terms]
        return tests_frame(tests, pd.Index(self.terms, name="term"))

    def t_test(self, hypothesis: Any = None, *, terms: Any = None) -> Contrasts:
        """Estimate and test each row of a linear hypothesis on its own."""
        rows = self._hypothesis(hypothesis, terms)
        variance = np.einsum("ij,jk,ik->i", rows.matrix, self._cov, rows.matrix, optimize=True)
        sd = np.sqrt(np.maximum(variance, 0.0))
        return Contrasts(rows.labels, rows.matrix @ self._beta, sd, rows.values)

    # Refitting

    def update(self, formula: str = ". ~ .", data: Any = None, **changes: Any) -> Any:
        """Fit again with a changed formula (``". ~ . + x"``), data or arguments."""
        model = self.model
        same = data is None
        arguments = model.request.arguments() | model.options | self._fit_options
        if not same and any(
            not isinstance(v, str) for k, v in model.request.per_row.items() if k not in changes
        ):
            raise OptionError(
                "This fit was given arrays (as weights, subset, id or cluster) that belong to its "
                "own rows. With other data, give them again, or None."
            )
        text = algebra.update(model.recipe.formula, formula)
        # The verb routes again, since the new formula may call for another class.
        verb = getattr(importlib.import_module("survform"), model.verb)
        return verb(text, model.request.columns if same else data, **(arguments | changes))

    # Prediction

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        """Predict at the times or probabilities of `grid`; with intervals, if `alpha` is given."""
        raise NotImplementedError

    def _rows(self, newdata: Any) -> Rows:
        return self.model.frame if newdata is None else NewRows(self.model.recipe, newdata)

    def _risk_scores(self, rows: Rows) -> Array:
        """Scores that rank the rows from the latest event to the earliest."""
        if not self._risk_sign or "lp" not in self._predictions:
            raise OptionError(
                f"A {self.model.verb} fit has no one risk score. Predict a quantity, and give it "
                "to concordance as in 'Surv(time, status) ~ prediction'."
            )
        return self._risk_sign * self._predict(rows, "lp", None, None).estimate

    def _grid(self, kind: str | None, times: Any, probs: Any) -> tuple[str, pd.Index | None]:
        kinds = self._predictions
        kind = check_choice("kind", next(iter(kinds), "") if kind is None else kind, kinds)
        for name, given in (("times", times), ("probs", probs)):
            if given is not None and kinds[kind] != name:
                users = listing([k for k, needs in kinds.items() if needs == name], 12)
                raise OptionError(f"kind={kind!r} takes no {name}=. It is for: {users or 'none'}.")
        if kinds[kind] == "times":
            return kind, pd.Index(read_times(times), name="time")
        if kinds[kind] == "probs":
            return kind, pd.Index(read_probs(0.5 if probs is None else probs), name="prob")
        return kind, None

    def _predicted(
        self, rows: Rows, kind: str, grid: pd.Index | None, alpha: float | None, **options: Any
    ) -> Prediction:
        if grid is None:
            return self._predict(rows, kind, None, alpha, **options)
        limits.check_result_size(len(rows), len(grid), "The prediction", "Predict in batches.")
        return self._predict(rows, kind, grid.to_numpy(), alpha, **options)

    def predict(
        self,
        newdata: Any = None,
        kind: str | None = None,
        times: Any = None,
        probs: Any = None,
        **options: Any,
    ) -> Any:
        """Predict for each row of `newdata`, by default the fitted rows.

        Gives a Series, or a frame with a column for each of `times` or `probs`. A row with a
        missing value gets NaN.
        """
        (kind, grid), rows = self._grid(kind, times, probs), self._rows(newdata)
        prediction = self._predicted(rows, kind, grid, None, **options)
        return prediction.wide(rows.index, rows.missing, grid, kind)

    def get_prediction(
        self,
        newdata: Any = None,
        kind: str | None = None,
        times: Any = None,
        probs: Any = None,
        *,
        alpha: float = 0.05,
        **options: Any,
    ) -> pd.DataFrame:
        """As `predict`, as a long frame with `estimate std_err lower upper`."""
        (kind, grid), rows = self._grid(kind, times, probs), self._rows(newdata)
        prediction = self._predicted(rows, kind, grid, check_alpha(alpha), **options)
        return prediction.long(rows.index, rows.missing, grid)

    # The summary

    def _model_facts(self) -> list[tuple[str, str]]:
        """Lines on the method, below those on the data."""
        return []

    def _fit_facts(self) -> list[tuple[str, str]]:
        """Lines on the fit, below the coefficients."""
        return []

    def _global_tests(self) -> list[TestResult]:
        return [self._test("wald", self._hypothesis())]

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table, level = self.summary_frame(alpha), confidence(alpha)
        shown = pd.DataFrame({"coef": table["estimate"], "std err": table["std_err"]})
        if self.model.robust:
            shown = shown.rename(columns={"std err": "robust se"})
        shown = shown.assign(z=table["statistic"], p=table["pvalue"])
        if self._ratio:
            table = self._ratios(self._ratio, alpha)
            shown[self._ratio] = table[self._ratio]
        return shown.assign(**{f"{end} {level}": table[end] for end in ("lower", "upper")})

    def summary(self, alpha: float = 0.05) -> Summary:
        """The data, the coefficients with their intervals, and the global tests."""
        tests = self._global_tests() if self.df_model else []
        names = pd.Index([test.name for test in tests])
        tables = [
            Table.of_facts(self.model.sample.facts() + self._model_facts()),
            Table.of_frame(self._coefficient_table(alpha)),
            Table.of_facts(self._fit_facts()),
            Table.of_frame(tests_frame(tests, names).set_axis(["chi-square", "df", "p"], axis=1)),
        ]
        title = self._title + ("" if self.converged else " (NOT CONVERGED)")
        return make_summary(title, tables, self.notes + [n for test in tests for n in test.notes])


@lru_cache(maxsize=16)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """Building an index of strings costs as much as a Newton step of a small fit."""
    return pd.Index(list(names))


def tests_frame(tests: Sequence[TestResult], index: pd.Index) -> pd.DataFrame:
    rows = [(test.statistic, test.df, test.pvalue) for test in tests]
    return pd.DataFrame(rows, index=index, columns=["statistic", "df", "pvalue"])


class Contrasts(Result):
    """Linear combinations of parameters, each with `effect`, `sd`, `statistic` (z) and `pvalue`."""

    df = None

    def __init__(self, labels: list[str], effect: Array, sd: Array, null: Array) -> None:
        self.labels, self.effect, self.sd = labels, effect, sd
        self.statistic = ratio(effect - null, sd, np.nan)
        self.pvalue = normal_pvalue(self.statistic)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        margin = critical_value(alpha) * self.sd
        bounds = {"lower": self.effect - margin, "upper": self.effect + margin}
        return pd.DataFrame(bounds, index=self.labels)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`effect sd statistic pvalue lower upper`."""
        table = {name: getattr(self, name) for name in ("effect", "sd", "statistic", "pvalue")}
        bounds = {name: column.to_numpy() for name, column in self.conf_int(alpha).items()}
        return pd.DataFrame(table | bounds, index=self.labels)

    def summary(self, alpha: float = 0.05) -> Summary:
        table = self.summary_frame(alpha).rename(columns={"statistic": "z", "pvalue": "p"})
        return make_summary("Linear contrasts", [Table.of_frame(table)])
