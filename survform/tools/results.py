"""The methods of every regression: Wald inference, predictions, curves, residuals, a summary."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from survform import limits
from survform.core.fit import Fit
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
from survform.formula.newdata import NewRows, Profiles, Rows
from survform.inference.delta import Prediction, delta_error
from survform.inference.hypothesis import Hypothesis, read_hypothesis
from survform.inference.intervals import CONF_TYPES
from survform.inference.tails import critical_value, normal_pvalue
from survform.numerics import Array, ratio
from survform.numerics.linalg import quadratic_form
from survform.report.table import Table, confidence
from survform.tools import standardise
from survform.tools.contrast import contrast
from survform.tools.design_tests import with_design_df
from survform.tools.plots import effects as effect_plots
from survform.tools.plots import fit as fit_plots
from survform.tools.plots import nomogram
from survform.tools.plots import residuals as residual_plots
from survform.tools.predict import from_forecast
from survform.tools.predicted import PredictedCurves
from survform.tools.profile_labels import profile_labels
from survform.tools.smooth import SmoothCurves
from survform.tools.term_tests import tests_frame, variable_tests

if TYPE_CHECKING:
    from survform.report.summary import Summary


class RegressionResults(Fit):
    """A fitted regression, with every tool as a method."""

    prediction_kinds: ClassVar[dict[str, str | None]] = {}
    """Each kind of prediction, the default first, and what it needs: "times", "probs" or None."""
    _prediction_options: ClassVar[dict[str, str]] = {}
    """Each further option of `predict`, and the kinds that take it."""
    residual_kinds: ClassVar[tuple[str, ...]] = ()
    """The kinds of residual, the default first. Each is a method ``_<kind>``."""
    _risk_sign: ClassVar[int] = 0
    """1 if a higher linear predictor means earlier events, -1 if later, 0 if neither."""
    _conf_type: ClassVar[str] = "log"

    plot_forest = effect_plots.plot_forest
    plot_terms = effect_plots.plot_terms
    plot_coefficients = effect_plots.plot_coefficients
    plot_residuals = residual_plots.plot_residuals
    plot_fit = fit_plots.plot_fit
    plot_nomogram = nomogram.plot_nomogram
    adjusted_curves = standardise.adjusted_curves
    contrast = contrast
    variable_tests = variable_tests

    # Wald tests

    def read_hypothesis(self, given: Any = None, terms: Any = None) -> Hypothesis:
        names = self.model.exog_names
        if given is not None and terms is not None:
            raise OptionError("Give a hypothesis or terms=, not both.")
        if isinstance(given, Hypothesis):
            return given
        if given is None:
            columns = self._covariates if terms is None else self._columns_of(terms)
            return Hypothesis.zero(columns[self.free[columns]], names)
        hypothesis = read_hypothesis(given, names)
        if (aliased := hypothesis.matrix.any(axis=0) & ~self.free).any():
            raise FormulaError(
                f"{listing(np.array(names)[aliased])} is aliased, so it cannot be tested. "
                "Leave it out of the hypothesis."
            )
        return hypothesis

    def _independent(self, given: Any, terms: Any) -> Hypothesis:
        """The hypothesis without redundant rows."""
        hypothesis = self.read_hypothesis(given, terms)
        scale = np.where(self.std_errors > 0, self.std_errors, 1.0)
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
        test = TestResult(name, statistic, len(hypothesis), facts=facts, notes=notes)
        return with_design_df(self, test)

    def run_test(self, test: str, hypothesis: Hypothesis) -> TestResult:
        """Run a test by name, without warning of its notes."""
        check_choice("test", test, ("wald",))
        matrix = hypothesis.matrix
        name = "Robust Wald test" if self.model.robust else "Wald test"
        gap = matrix @ self.beta - hypothesis.values
        return self._chi_square(name, hypothesis, gap, matrix @ self.cov @ matrix.T)

    def reported_test(self, test: str, given: Any = None, terms: Any = None) -> TestResult:
        result = self.run_test(test, self._independent(given, terms))
        for note in result.notes:
            warn(note)
        return result

    def wald_test(self, hypothesis: Any = None, *, terms: Any = None) -> TestResult:
        """Wald's test of a linear hypothesis, by default that all covariates have no effect.

        `hypothesis` is a string (``"age = 0, 2*a - b = 1"``), a matrix with a column for each
        parameter, or a (matrix, values) pair. `terms` tests whole terms instead.
        """
        return self.reported_test("wald", hypothesis, terms)

    def wald_test_terms(self) -> pd.DataFrame:
        """Wald's test of each term, given the others: `statistic df pvalue`."""
        tests = [self.wald_test(terms=[term]) for term in self.terms]
        return tests_frame(tests, pd.Index(self.terms, name="term"))

    def t_test(self, hypothesis: Any = None, *, terms: Any = None) -> Contrasts:
        """Estimate and test each row of a linear hypothesis on its own."""
        rows = self.read_hypothesis(hypothesis, terms)
        sd = delta_error(rows.matrix, self.cov)
        df = self._student_df(rows.matrix)
        return Contrasts(rows.labels, rows.matrix @ self.beta, sd, rows.values, df)

    def _student_df(self, matrix: Array) -> Array | None:
        """The degrees of freedom of each row's estimate, unless it is taken to be normal."""
        return None

    # Prediction

    def _centred(self, rows: Rows, reference: str | None = None) -> tuple[Array, Any]:
        """The covariates and the offset from which the linear predictor is reported."""
        return rows.exog, rows.offset

    def profiles_of(self, rows: Rows) -> Profiles:
        return Profiles.of(rows)

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        """Predict at the times or probabilities of `grid`; with intervals, if `alpha` is given.

        Without a grid it is the linear predictor, or for any other kind its exponential.
        """
        if grid is None:
            x, offset = self._centred(rows, **options)
            linear = Prediction.linear(x, self.beta, self.cov, alpha, offset)
            return linear if kind == "lp" else linear.exp()
        conf_type = check_choice("conf_type", options.pop("conf_type", self._conf_type), CONF_TYPES)
        forecast = self.forecast(self.profiles_of(rows), alpha is not None, **options)
        return from_forecast(forecast, kind, grid, alpha, conf_type)

    def risk_scores(self, rows: Rows) -> Array:
        """Scores that rank the rows from the latest event to the earliest."""
        if not self._risk_sign or "lp" not in self.prediction_kinds:
            raise OptionError(
                f"A {self.model.verb} fit has no one risk score. Predict a quantity, and give it "
                "to concordance as in 'Surv(time, status) ~ prediction'."
            )
        return self._risk_sign * self._predict(rows, "lp", None, None).estimate

    def _grid(self, kind: str | None, times: Any, probs: Any) -> tuple[str, pd.Index | None]:
        kinds = self.prediction_kinds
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
        takes = [name for name, kinds in self._prediction_options.items() if kind in kinds.split()]
        for name in (name for name in options if name not in takes):
            raise OptionError(
                f"kind={kind!r} takes no {name}=. It takes: {listing(takes) or 'none'}."
            )
        if grid is None:
            return self._predict(rows, kind, None, alpha, **options)
        remedy, arrays = "Predict in batches.", 1 if alpha is None else 6  # with time and index
        limits.check_result_size(len(rows), len(grid), "The prediction", remedy, arrays)
        if not len(rows):  # an empty partition, say
            return Prediction(*[np.empty((0, len(grid)))] * 4)  # type: ignore[arg-type]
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
        (kind, grid), rows = self._grid(kind, times, probs), self.read_rows(newdata, True)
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
        (kind, grid), rows = self._grid(kind, times, probs), self.read_rows(newdata, True)
        prediction = self._predicted(rows, kind, grid, check_alpha(alpha), **options)
        return prediction.long(rows.index, rows.missing, grid)

    # Curves

    def _curve_notes(self, robust: bool) -> list[str]:
        """The notes of curves whose errors are, or are not, wholly from the rows' influence."""
        return self.notes

    def _typical(self) -> Profiles | None:
        """The one row whose curves `survfit` draws without newdata, if the model has such a row."""
        return None

    def _curve_rows(self, newdata: Any) -> tuple[Profiles, list[str], Array]:
        """The rows whose curves `survfit` draws, their names, and which have a missing value."""
        strata, typical = self.model.recipe.strata, self._typical()
        if newdata is None and typical is not None:
            rows, labels = typical.in_every_stratum(len(strata or [0])), strata or ["all"]
            return rows, labels, np.zeros(len(labels), bool)
        if newdata is None and (self.terms or self.model.recipe.designs[""].special("offset")):
            raise OptionError("survfit needs newdata, with the covariates of each curve in a row.")
        new = NewRows(
            self.model.recipe, pd.DataFrame(index=["all"]) if newdata is None else newdata
        )
        labels = [str(label) for label in new.index]
        labels = labels if len(set(labels)) == len(labels) else [str(k) for k in range(len(new))]
        if strata is None or new.has("strata"):
            return Profiles.of(new), labels, new.missing
        labels = strata if newdata is None else [f"{a}, {b}" for a in labels for b in strata]
        rows = Profiles.of(new, with_strata=False).in_every_stratum(len(strata))
        return rows, labels, new.missing.repeat(len(strata))

    def _curves(self, title: str, labels: list[str], forecast: Any, **description: Any) -> Any:
        """The curves of a forecast of this model, or of means of such forecasts."""
        kind = SmoothCurves if forecast.smooth else PredictedCurves
        return kind(title, labels, forecast, **description)

    def _survfit(self, newdata: Any, conf_type: str, alpha: float, **options: Any) -> Any:
        rows, labels, missing = self._curve_rows(newdata)
        curves = self.described(labels, self.forecast(rows, **options), conf_type, alpha, missing)
        curves.plot_labels = profile_labels(self.model.recipe, newdata, len(labels))
        if newdata is None and self.terms:
            curves.notes.append("The covariates are at their means, which may describe nobody.")
        return curves

    def described(
        self, labels: list[str], forecast: Any, conf_type: str, alpha: float, missing: Any = None
    ) -> Any:
        return self._curves(
            f"Predicted curves: {self.heading}",
            labels,
            forecast,
            missing=missing,
            conf_type=conf_type,
            alpha=alpha,
            facts=self.model.sample.facts(),
            notes=self._curve_notes(getattr(forecast, "fit", None) is not None),
        )

    def _basehaz(self, row: Profiles, **options: Any) -> pd.DataFrame:
        """`stratum time cumhaz`: the one row's cumulative hazard at each step of each stratum."""
        labels = self.model.recipe.strata or ["all"]
        forecast = self.forecast(row.in_every_stratum(len(labels)), False, **options)
        table = forecast.table
        every = table.groups.padded(forecast.strata)
        cumhaz = forecast.cumhaz(every)[np.diff(every, prepend=-1) > 0]
        strata = pd.array(labels, dtype="str").take(table.groups.ids)
        return pd.DataFrame({"stratum": strata, "time": table.time, "cumhaz": cumhaz})

    # Residuals

    def residuals(self, kind: str | None = None) -> Any:
        """Residuals, indexed like the rows used. The class's docstring lists the kinds."""
        kinds = self.residual_kinds
        kind = check_choice("kind", kinds[0] if kind is None else kind, kinds)
        with np.errstate(all="ignore"):  # only a diverged fit overflows, and it has warned
            return self.labelled(getattr(self, f"_{kind}")(), self.model.frame.index, kind)

    def labelled(self, values: Any, index: pd.Index, name: str) -> Any:
        """A Series, or a frame with a column for each parameter."""
        if isinstance(values, pd.DataFrame):
            return values
        if values.ndim == 1:
            return pd.Series(values, index=index, name=name)
        return pd.DataFrame(np.where(self.free, values, np.nan), index, self.model.exog_names)

    def _coxsnell(self) -> Array:
        """The cumulative hazard that each row lived through."""
        raise NotImplementedError

    def _martingale(self) -> Array:
        return self.event_mask - self._coxsnell()

    def _deviance(self) -> Array:
        return poisson_deviance(self.event_mask, self._coxsnell())

    def _dfbeta(self) -> Array:
        return self.row_influence

    @property
    def event_mask(self) -> Array:
        """The rows that end in the event that is modelled."""
        return self.model.frame.response.event

    # What the plots ask of a model

    def _varying(self) -> list[str]:
        """The names that `coefficient_curve` takes, of the coefficients that are curves."""
        design = self.model.recipe.designs[""]
        return list(
            dict.fromkeys(
                term.options["variable"] + suffix
                for term in design.special("tvc") + design.special("tt")
                for suffix in design.variables[term.label].coding(term.indicators[0])[1]
            )
        )

    def _coefficient_line(self, name: str, alpha: float) -> tuple[pd.DataFrame, str, str]:
        """A coefficient's curve, with its abscissa as `time`, and the labels of the axes."""
        table = self.coefficient_curve(name, None, alpha)  # type: ignore[attr-defined]
        return table, "Time", f"Coefficient of {name}"

    # The summary

    def _model_facts(self) -> list[tuple[str, str]]:
        """Lines on the method, below those on the data."""
        return []

    def _fit_facts(self) -> list[tuple[str, str]]:
        """Lines on the fit, below the coefficients."""
        return []

    def _global_tests(self) -> list[TestResult]:
        return [self.run_test("wald", self.read_hypothesis())]

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table, level = self.summary_frame(alpha), confidence(alpha)
        shown = pd.DataFrame({"coef": table["estimate"], "std err": table["std_err"]})
        if self.model.robust:
            shown = shown.rename(columns={"std err": "robust se"})
        shown = shown.assign(z=table["statistic"], p=table["pvalue"])
        if self.ratio_name:
            table = self.ratio_table(self.ratio_name, alpha)
            shown[self.ratio_name] = table[self.ratio_name]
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
        title = self.heading + ("" if self.converged else " (NOT CONVERGED)")
        return make_summary(title, tables, self.notes + [n for test in tests for n in test.notes])


# Methods that only some models have


def survfit(
    self: Any, newdata: Any = None, *, conf_type: str | None = None, alpha: float = 0.05
) -> PredictedCurves:
    """The curve of each row of `newdata`.

    Without `newdata`, it is that of the covariates' means if the model has such a curve. Without
    the columns of its strata, each row gets a curve in every stratum. `conf_type` is "log",
    "log-log", "plain", "logit" or "arcsin".
    """
    return self._survfit(newdata, self._conf_type if conf_type is None else conf_type, alpha)


def hazard_ratios(self: Any, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
    """exp(coefficient), as `hazard_ratio lower upper pvalue`. `method` is as in `conf_int`."""
    return self.ratio_table("hazard_ratio", alpha, method)


def odds_ratios(self: Any, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
    """exp(coefficient), as `odds_ratio lower upper pvalue`. `method` is as in `conf_int`."""
    return self.ratio_table("odds_ratio", alpha, method)


def time_ratios(self: Any, alpha: float = 0.05) -> pd.DataFrame:
    """The factors by which covariates lengthen life: `time_ratio lower upper pvalue`."""
    return self.ratio_table("time_ratio", alpha)


def poisson_deviance(observed: Array, expected: Array) -> Array:
    """The signed root of twice the log likelihood ratio of a count against its expectation."""
    gain = special.kl_div(observed.astype(float), expected)
    return np.sign(observed - expected) * np.sqrt(2 * np.maximum(gain, 0.0))


class Contrasts(Result):
    """Linear combinations of parameters, each with `effect`, `sd`, `statistic` (z) and `pvalue`."""

    df: Array | None = None
    """Those of Student's t, which a pooled fit has in place of z."""

    def __init__(
        self, labels: list[str], effect: Array, sd: Array, null: Array, df: Array | None = None
    ) -> None:
        self.labels, self.effect, self.sd = labels, effect, sd
        self.statistic = ratio(effect - null, sd, np.nan)
        self.pvalue = normal_pvalue(self.statistic)
        if df is not None:
            self.df, self.pvalue = df, 2 * special.stdtr(df, -np.abs(self.statistic))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        z = critical_value(alpha)
        margin = self.sd * (z if self.df is None else special.stdtrit(self.df, 1 - alpha / 2))
        bounds = {"lower": self.effect - margin, "upper": self.effect + margin}
        return pd.DataFrame(bounds, index=self.labels)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`effect sd statistic pvalue lower upper`."""
        table = {name: getattr(self, name) for name in ("effect", "sd", "statistic", "pvalue")}
        bounds = {name: column.to_numpy() for name, column in self.conf_int(alpha).items()}
        return pd.DataFrame(table | bounds, index=self.labels)

    def summary(self, alpha: float = 0.05) -> Summary:
        names = {"statistic": "z" if self.df is None else "t", "pvalue": "p"}
        table = self.summary_frame(alpha).rename(columns=names)
        return make_summary("Linear contrasts", [Table.of_frame(table)])
