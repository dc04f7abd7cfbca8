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
from survform.habits import advising
from survform.inference.delta import Prediction, delta_error
from survform.inference.hypothesis import Hypothesis, read_hypothesis
from survform.inference.intervals import CONF_TYPES
from survform.inference.tails import critical_value, two_sided_pvalue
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
from survform.tools.profile_labels import profile_labels, strata_of_each_row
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

    def inapplicable(self) -> tuple[str, ...]:
        """The members that this fit has no use for, which `dir` leaves out."""
        varies = hasattr(type(self), "coefficient_curve") and self._varying()
        return () if varies else ("plot_coefficients",)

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
        if self.model._coding_note and (np.count_nonzero(hypothesis.matrix, axis=1) > 1).any():
            warn(self.model._coding_note)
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

    @advising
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
        for each independent equation. A survey or a pooled fit takes its p-value from an F
        distribution.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> test = fit.wald_test("age = 0, sex = 0")
        >>> round(test.statistic, 2), test.df
        (13.47, 2)
        """
        return self.reported_test("wald", hypothesis, terms)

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

    @advising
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
            With `effect`, `sd`, `statistic`, `pvalue` and `summary_frame`.

        Notes
        -----
        For the equation l'b = c, the effect is l'b, its standard error is sqrt(l' V l), and the
        statistic is (l'b - c) over that. The method has statsmodels' name, but the statistic is
        taken as normal, except in a survey or a pooled fit.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.t_test("10 * age = 0").effect.round(3).tolist()
        [0.17]
        """
        rows = self.read_hypothesis(hypothesis, terms)
        sd = delta_error(rows.matrix, self.cov)
        df = self._student_df(rows.matrix)
        return Contrasts(rows.labels, rows.matrix @ self.beta, sd, rows.values, df)

    def _student_df(self, matrix: Array) -> Array | None:
        """The degrees of freedom of each row's estimate, unless it is taken to be normal."""
        df = self._interval_df
        return np.full(len(matrix), float(df)) if np.isfinite(df) else None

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
            linear = Prediction.linear(x, self.beta, self.cov, alpha, offset, self._interval_df)
            return linear if kind == "lp" else linear.exp()
        conf_type = check_choice("conf_type", options.pop("conf_type", self._conf_type), CONF_TYPES)
        forecast = self.forecast(self.profiles_of(rows), alpha is not None, **options)
        return from_forecast(forecast, kind, grid, alpha, conf_type, self._interval_df)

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

    @advising
    def predict(
        self,
        newdata: Any = None,
        kind: str | None = None,
        times: Any = None,
        probs: Any = None,
        **options: Any,
    ) -> Any:
        """Predict for each row of `newdata`, by default the fitted rows.

        Parameters
        ----------
        newdata : DataFrame, optional
            The covariates to predict for, in the columns that the formula names.
        kind : str, optional
            What to predict, such as "lp" (the linear predictor), "survival" or "quantile". The
            docstring of the fit's class lists its kinds and its default.
        times : float or array_like, optional
            The times, for a kind that changes with time, such as "survival".
        probs : float or array_like, optional
            For "quantile", the shares that have had the event; by default 0.5, the median.
        **options
            The model's own options for that kind, such as a Cox model's `reference` or `baseline`.

        Returns
        -------
        Series or DataFrame
            Indexed like the rows, with a column for each of `times` or `probs` if the kind takes
            them. A row with a missing value gets NaN.

        See Also
        --------
        get_prediction : The same, with standard errors and limits.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.predict({"age": [50, 75], "sex": [2, 1]}, "survival", times=[180, 365]).round(3)
        time  180.0  365.0
        0     0.828  0.593
        1     0.617  0.263
        """
        (kind, grid), rows = self._grid(kind, times, probs), self.read_rows(newdata, True)
        prediction = self._predicted(rows, kind, grid, None, **options)
        return prediction.wide(rows.index, rows.missing, grid, kind)

    @advising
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
        """The predictions of `predict`, with standard errors and confidence limits.

        Parameters
        ----------
        newdata : DataFrame, optional
            The covariates to predict for, in the columns that the formula names.
        kind : str, optional
            What to predict, as in `predict`.
        times : float or array_like, optional
            The times, for a kind that changes with time, such as "survival".
        probs : float or array_like, optional
            For "quantile", the shares that have had the event; by default 0.5, the median.
        alpha : float
            One minus the confidence level: 0.05 gives 95% limits.
        **options
            The model's own options for that kind, such as `conf_type` for survival.

        Returns
        -------
        DataFrame
            The `estimate`, its `std_err`, and the limits `lower` and `upper`, indexed like the
            rows. With `times` or `probs`, a row is repeated for each `time` or `prob`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.get_prediction({"age": [50], "sex": [2]}, "survival", times=[180, 365]).round(3)
            time  estimate  std_err  lower  upper
        0  180.0     0.828    0.033  0.767  0.895
        0  365.0     0.593    0.059  0.488  0.721
        """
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
        if newdata is not None:
            curves._label_rows(strata_of_each_row(self.model.recipe, newdata))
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
            df=self._interval_df,
            facts=self._sample_facts(),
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

    @advising
    def residuals(self, kind: str | None = None) -> Any:
        """The residuals of the rows used.

        Parameters
        ----------
        kind : str, optional
            Such as "martingale", "deviance", "coxsnell" or "dfbeta". The docstring of the fit's
            class lists its kinds and its default.

        Returns
        -------
        Series or DataFrame
            Indexed like the rows used. Kinds such as "dfbeta" have a column for each parameter.

        Notes
        -----
        For a right-censored row with the status d, the Cox-Snell residual is its fitted cumulative
        hazard H, the martingale residual is m = d - H, and the deviance residual is
        sign(m) sqrt(-2 (m + d log H)). That of a parametric model comes instead from its own
        likelihood, as in R's survreg.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.residuals("dfbeta").shape
        (228, 4)
        """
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

    def _sample_facts(self) -> list[tuple[str, str]]:
        """Lines on the data, and on the degrees of freedom that the model leaves a survey."""
        facts = self.model.sample.facts()
        if np.isfinite(self._interval_df):
            facts.append(("Residual df", f"{self._interval_df:,g}"))
        return facts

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
        shown["t" if self.use_t else "z"] = table["statistic"]
        shown["p"] = table["pvalue"]
        if self.ratio_name:
            table = self.ratio_table(self.ratio_name, alpha)
            shown[self.ratio_name] = table[self.ratio_name]
        return shown.assign(**{f"{end} {level}": table[end] for end in ("lower", "upper")})

    @advising
    def summary(self, alpha: float = 0.05) -> Summary:
        """A report of the data, the coefficients with their limits, and the global tests.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% limits.

        Returns
        -------
        Summary
            It prints, and converts to HTML, LaTeX, CSV, Markdown or Word. For the numbers
            themselves, use `summary_frame`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> "lower 90%" in fit.summary(alpha=0.1).as_text()
        True
        """
        tests = self._global_tests() if self.df_model else []
        names = pd.Index([test.name for test in tests])
        tables = [
            Table.of_facts(self._sample_facts() + self._model_facts()),
            Table.of_frame(self._coefficient_table(alpha)),
            Table.of_facts(self._fit_facts()),
            Table.of_frame(tests_frame(tests, names).set_axis(["chi-square", "df", "p"], axis=1)),
        ]
        title = self.heading + ("" if self.converged else " (NOT CONVERGED)")
        return make_summary(title, tables, self.notes + [n for test in tests for n in test.notes])


# Methods that only some models have


@advising
def survfit(
    self: Any, newdata: Any = None, *, conf_type: str | None = None, alpha: float = 0.05
) -> PredictedCurves:
    """The predicted survival curve of each row of `newdata`.

    Parameters
    ----------
    newdata : DataFrame, optional
        The covariates of each curve, in a row. Without it, the curve is that of the covariates'
        means, if the model has such a curve. Without the columns of the strata, each row gets a
        curve in every stratum.
    conf_type : {"log", "log-log", "plain", "logit", "arcsin"}, optional
        The scale on which the limits are symmetric; by default "log-log" for a parametric model,
        and otherwise "log".
    alpha : float
        One minus the confidence level: 0.05 gives 95% limits.

    Returns
    -------
    Curves
        A group for each row, with methods such as `at`, `median`, `rmst`, `compare` and `plot`.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.survreg("Surv(time, status) ~ sex", sf.datasets.load("lung"))
    >>> fit.survfit({"sex": [1, 2]}).median()["quantile"].round().tolist()
    [272.0, 405.0]
    """
    return self._survfit(newdata, self._conf_type if conf_type is None else conf_type, alpha)


@advising
def hazard_ratios(self: Any, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
    """The factor by which a unit of each covariate multiplies the hazard: exp(coefficient).

    Parameters
    ----------
    alpha : float
        One minus the confidence level: 0.05 gives 95% limits.
    method : {"wald", "profile"}
        How the limits are found, as in `conf_int`.

    Returns
    -------
    DataFrame
        A row for each covariate column, with its `hazard_ratio`, the limits `lower` and `upper`,
        and the `pvalue` that the ratio is 1: Wald's, or beside profile limits that of the
        likelihood-ratio test.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
    >>> fit.hazard_ratios().round(3)
         hazard_ratio  lower  upper  pvalue
    age         1.017  0.999  1.036   0.065
    sex         0.599  0.431  0.831   0.002
    """
    return self.ratio_table("hazard_ratio", alpha, method)


@advising
def odds_ratios(self: Any, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
    """The factor by which a unit of each covariate multiplies the odds: exp(coefficient).

    Parameters
    ----------
    alpha : float
        One minus the confidence level: 0.05 gives 95% limits.
    method : {"wald", "profile"}
        How the limits are found, as in `conf_int`.

    Returns
    -------
    DataFrame
        A row for each covariate column, with its `odds_ratio`, the limits `lower` and `upper`,
        and the `pvalue` that the ratio is 1: Wald's, or beside profile limits that of the
        likelihood-ratio test.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.clogit("status ~ rx + strata(litter)", sf.datasets.load("rats"))
    >>> fit.odds_ratios().round(2)
        odds_ratio  lower  upper  pvalue
    rx        3.22   1.37   7.53    0.01
    """
    return self.ratio_table("odds_ratio", alpha, method)


@advising
def time_ratios(self: Any, alpha: float = 0.05) -> pd.DataFrame:
    """The factor by which a unit of each covariate lengthens life: exp(coefficient).

    Parameters
    ----------
    alpha : float
        One minus the confidence level: 0.05 gives 95% limits.

    Returns
    -------
    DataFrame
        A row for each covariate column, with its `time_ratio`, the limits `lower` and `upper`,
        and the `pvalue` of Wald's test that the ratio is 1.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.aftreg("Surv(time, status) ~ sex", sf.datasets.load("lung"))
    >>> fit.time_ratios()["time_ratio"].round(1).tolist()
    [1.6]
    """
    return self.ratio_table("time_ratio", alpha)


def poisson_deviance(observed: Array, expected: Array) -> Array:
    """The signed root of twice the log likelihood ratio of a count against its expectation."""
    gain = special.kl_div(observed.astype(float), expected)
    return np.sign(observed - expected) * np.sqrt(2 * np.maximum(gain, 0.0))


class Contrasts(Result):
    """Linear combinations of parameters, each with its own test.

    Attributes
    ----------
    effect, sd : ndarray
        The estimate of each combination, and its standard error.
    statistic, pvalue : ndarray
        Wald's z for each, and its two-sided p-value.
    """

    df: Array | None = None
    """Those of Student's t, which a survey or a pooled fit has in place of z."""

    def __init__(
        self, labels: list[str], effect: Array, sd: Array, null: Array, df: Array | None = None
    ) -> None:
        self.labels, self.effect, self.sd = labels, effect, sd
        self.statistic = ratio(effect - null, sd, np.nan)
        if df is not None:
            self.df = df
        self.pvalue = two_sided_pvalue(self.statistic, self._interval_df)

    @property
    def _interval_df(self) -> Array | float:
        return np.inf if self.df is None else self.df

    @advising
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald's confidence limits for the combinations.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% limits.

        Returns
        -------
        DataFrame
            A row for each, with the limits `lower` and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.t_test("10 * age = 0").conf_int().round(2).to_numpy().tolist()
        [[-0.01, 0.35]]
        """
        margin = self.sd * critical_value(alpha, self._interval_df)
        bounds = {"lower": self.effect - margin, "upper": self.effect + margin}
        return pd.DataFrame(bounds, index=self.labels)

    @advising
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The combinations and their tests, as numbers.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% limits.

        Returns
        -------
        DataFrame
            A row for each, with its estimate `effect`, its standard error `sd`, the `statistic`
            and `pvalue` of its test, and the limits `lower` and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.t_test("10 * age = 0").summary_frame().iloc[0].round(2).tolist()
        [0.17, 0.09, 1.85, 0.06, -0.01, 0.35]
        """
        table = {name: getattr(self, name) for name in ("effect", "sd", "statistic", "pvalue")}
        bounds = {name: column.to_numpy() for name, column in self.conf_int(alpha).items()}
        return pd.DataFrame(table | bounds, index=self.labels)

    @advising
    def summary(self, alpha: float = 0.05) -> Summary:
        names = {"statistic": "z" if self.df is None else "t", "pvalue": "p"}
        table = self.summary_frame(alpha).rename(columns=names)
        return make_summary("Linear contrasts", [Table.of_frame(table)])
