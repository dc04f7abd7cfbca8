"""The methods of every regression: Wald inference, predictions, curves, residuals, a summary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from survform import limits
from survform.advice import with_advice
from survform.base.fit import Fit
from survform.base.result import Result, TestResult, make_summary
from survform.data.arguments import read_probs, read_times
from survform.effects.contrast import contrast
from survform.effects.design_tests import with_design_df
from survform.effects.term_tests import tests_frame, variable_tests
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
from survform.inference.tails import critical_value, two_sided_pvalue
from survform.numerics import Array, ratio
from survform.numerics.linalg import quadratic_form
from survform.prediction import standardise
from survform.prediction.curves import PredictedCurves
from survform.prediction.predict import from_forecast
from survform.prediction.profile_labels import profile_labels, strata_of_each_row
from survform.prediction.smooth_curves import SmoothCurves
from survform.report.table import Table, confidence

if TYPE_CHECKING:
    from survform.report.summary import Summary


class RegressionResults(Fit):
    """A fitted regression, with every tool as a method."""

    _prediction_kinds: ClassVar[dict[str, str | None]] = {}
    """Each kind of prediction, the default first, and what it needs: "times", "probs" or None."""
    _prediction_options: ClassVar[dict[str, str]] = {}
    """Each further option of `predict`, and the kinds that take it."""
    _residual_kinds: ClassVar[tuple[str, ...]] = ()
    """The kinds of residual, the default first. Each is a method ``_<kind>``."""
    _risk_sign: ClassVar[int] = 0
    """1 if a higher linear predictor means earlier events, -1 if later, 0 if neither."""
    _conf_type: ClassVar[str] = "log"

    def _inapplicable(self) -> tuple[str, ...]:
        """The members that this fit has no use for, which `dir` leaves out."""
        varies = hasattr(type(self), "coefficient_curve") and self._varying()
        return () if varies else ("plot_coefficients",)

    # Wald tests

    def _read_hypothesis(self, given: Any = None, terms: Any = None) -> Hypothesis:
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

    def _run_test(self, test: str, hypothesis: Hypothesis) -> TestResult:
        """Run a test by name, without warning of its notes."""
        check_choice("test", test, ("wald",))
        matrix = hypothesis.matrix
        name = "Robust Wald test" if self.model.robust else "Wald test"
        gap = matrix @ self._beta - hypothesis.values
        return self._chi_square(name, hypothesis, gap, matrix @ self._cov @ matrix.T)

    def _reported_test(self, test: str, given: Any = None, terms: Any = None) -> TestResult:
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
        rows = self._read_hypothesis(hypothesis, terms)
        sd = delta_error(rows.matrix, self._cov)
        df = self._student_df(rows.matrix)
        return Contrasts(rows.labels, rows.matrix @ self._beta, sd, rows.values, df)

    def _student_df(self, matrix: Array) -> Array | None:
        """The degrees of freedom of each row's estimate, unless it is taken to be normal."""
        df = self._interval_df
        return np.full(len(matrix), float(df)) if np.isfinite(df) else None

    # Prediction

    def _centred(self, rows: Rows, reference: str | None = None) -> tuple[Array, Any]:
        """The covariates and the offset from which the linear predictor is reported."""
        return rows.exog, rows.offset

    def _profiles_of(self, rows: Rows) -> Profiles:
        return Profiles.of(rows)

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        """Predict at the times or probabilities of `grid`; with intervals, if `alpha` is given.

        Without a grid it is the linear predictor, or for any other kind its exponential.
        """
        if grid is None:
            x, offset = self._centred(rows, **options)
            linear = Prediction.linear(x, self._beta, self._cov, alpha, offset, self._interval_df)
            return linear if kind == "lp" else linear.exp()
        conf_type = check_choice("conf_type", options.pop("conf_type", self._conf_type), CONF_TYPES)
        forecast = self._forecast(self._profiles_of(rows), alpha is not None, **options)
        return from_forecast(forecast, kind, grid, alpha, conf_type, self._interval_df)

    def _risk_scores(self, rows: Rows) -> Array:
        """Scores that rank the rows from the latest event to the earliest."""
        if not self._risk_sign or "lp" not in self._prediction_kinds:
            raise OptionError(
                f"A {self.model.verb} fit has no one risk score. Predict a quantity, and give it "
                "to concordance as in 'Surv(time, status) ~ prediction'."
            )
        return self._risk_sign * self._predict(rows, "lp", None, None).estimate

    def _grid(self, kind: str | None, times: Any, probs: Any) -> tuple[str, pd.Index | None]:
        kinds = self._prediction_kinds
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

    @with_advice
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
        (kind, grid), rows = self._grid(kind, times, probs), self._read_rows(newdata, True)
        prediction = self._predicted(rows, kind, grid, None, **options)
        return prediction.wide(rows.index, rows.missing, grid, kind)

    @with_advice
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
        (kind, grid), rows = self._grid(kind, times, probs), self._read_rows(newdata, True)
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
        curves = self._described(labels, self._forecast(rows, **options), conf_type, alpha, missing)
        curves._plot_labels = profile_labels(self.model.recipe, newdata, len(labels))
        if newdata is not None:
            curves._label_rows(strata_of_each_row(self.model.recipe, newdata))
        if newdata is None and self.terms:
            curves.notes.append("The covariates are at their means, which may describe nobody.")
        return curves

    def _described(
        self, labels: list[str], forecast: Any, conf_type: str, alpha: float, missing: Any = None
    ) -> Any:
        return self._curves(
            f"Predicted curves: {self._heading}",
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
        forecast = self._forecast(row.in_every_stratum(len(labels)), False, **options)
        table = forecast.table
        every = table.groups.padded(forecast.strata)
        cumhaz = forecast.cumhaz(every)[np.diff(every, prepend=-1) > 0]
        strata = pd.array(labels, dtype="str").take(table.groups.ids)
        return pd.DataFrame({"stratum": strata, "time": table.time, "cumhaz": cumhaz})

    # Residuals

    @with_advice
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
        kinds = self._residual_kinds
        kind = check_choice("kind", kinds[0] if kind is None else kind, kinds)
        with np.errstate(all="ignore"):  # only a diverged fit overflows, and it has warned
            return self._labelled(getattr(self, f"_{kind}")(), self.model.frame.index, kind)

    def _labelled(self, values: Any, index: pd.Index, name: str) -> Any:
        """A Series, or a frame with a column for each parameter."""
        if isinstance(values, pd.DataFrame):
            return values
        if values.ndim == 1:
            return pd.Series(values, index=index, name=name)
        return pd.DataFrame(np.where(self._free, values, np.nan), index, self.model.exog_names)

    def _coxsnell(self) -> Array:
        """The cumulative hazard that each row lived through."""
        raise NotImplementedError

    def _martingale(self) -> Array:
        return self._event_mask - self._coxsnell()

    def _deviance(self) -> Array:
        return poisson_deviance(self._event_mask, self._coxsnell())

    def _dfbeta(self) -> Array:
        return self._row_influence

    @property
    def _event_mask(self) -> Array:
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
        return [self._run_test("wald", self._read_hypothesis())]

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table, level = self.summary_frame(alpha), confidence(alpha)
        shown = pd.DataFrame({"coef": table["estimate"], "std err": table["std_err"]})
        if self.model.robust:
            shown = shown.rename(columns={"std err": "robust se"})
        shown["t" if self.use_t else "z"] = table["statistic"]
        shown["p"] = table["pvalue"]
        if self._ratio_name:
            table = self._ratio_table(self._ratio_name, alpha)
            shown[self._ratio_name] = table[self._ratio_name]
        return shown.assign(**{f"{end} {level}": table[end] for end in ("lower", "upper")})

    @with_advice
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
        title = self._heading + ("" if self.converged else " (NOT CONVERGED)")
        return make_summary(title, tables, self.notes + [n for test in tests for n in test.notes])

    @with_advice
    def adjusted_curves(
        self,
        group: str,
        newdata: Any = None,
        *,
        values: Any = None,
        conf_type: str | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> Any:
        """Standardised curves: the mean curve if everyone were in each group in turn.

        Parameters
        ----------
        group : str
            A column that the model uses, in any of its formulas or in strata().
        newdata : DataFrame, optional
            A fixed population to average over. By default it is the fitted rows, and the errors then
            allow for their being a sample.
        values : list, optional
            The values of `group` to set; by default each that occurs. If `newdata` has only one, as
            when it is the treated patients, they are those of the fitted data.
        conf_type : str, optional
            The scale of the limits; by default that of the model's `survfit`.
        alpha : float
            0.05 gives 95% limits.
        **options
            Those of the model's `survfit`, such as ``variance="robust"`` or `istate`.

        Returns
        -------
        Curves
            Of the kind that `survfit` gives: survival, incidence or state probabilities. Their
            `compare` allows for the groups' sharing one model and one population.

        Notes
        -----
        The curve of the group g is the mean over the rows of S(t | group = g, x), where x is a row's
        own other covariates. The curves differ by the effect of the group only if the model is right
        and holds all the confounders.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ sex + age", sf.datasets.load("lung"))
        >>> fit.adjusted_curves("sex").at(365)["survival"].round(3).tolist()
        [0.364, 0.542]
        """
        return standardise.adjusted_curves(
            self, group, newdata, values=values, conf_type=conf_type, alpha=alpha, **options
        )

    @with_advice
    def contrast(
        self,
        variable: str,
        values: Any = None,
        reference: Any = None,
        at: Mapping[str, Any] | None = None,
        pairwise: bool = False,
        adjust: str | None = None,
        alpha: float = 0.05,
    ) -> ContrastResults:
        """The effect of changing one column of the data, through every term that reads it.

        Parameters
        ----------
        variable : str
            A column of the data, such as ``"age"`` for the term ``rcs(age, 4)``.
        values : value or list, optional
            The values to set against `reference`. By default a factor's other levels, or a number's
            upper quartile (the higher value, if it has only two).
        reference : value, optional
            By default the first level that a factor has in the data. For a number it is the lower
            quartile, or the median if `values` are given. It warns if the formula has another
            reference level, or if the default values lie on one side of a cut-point.
        at : dict, optional
            Values of other columns, which are crossed, the first key varying slowest. A factor that
            interacts with `variable` and is left out gets a row for each level, and such a number is
            held at its median, with a warning if it stands for groups. Under ``tvc()`` or ``tt()``,
            ``"time"`` gives the times; by default the median event time.
        pairwise : bool
            Compare all pairs of `values`, each later one against each earlier one.
        adjust : {"holm", "bonferroni", "tukey"}, optional
            Adjust the p-values for the comparisons at each setting of `at`; if there is only one at
            each, for all the rows. "tukey" is for `pairwise`. The limits are not adjusted.
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        ContrastResults
            Its `to_frame` has the columns of `at`, then `value reference difference std_err lower
            upper pvalue ratio ratio_lower ratio_upper`. Its `plot` is a forest for a factor, and the
            curve against the reference for a number.

        Notes
        -----
        With x1 and x0 the rows of the design at the value and at the reference, the difference of the
        linear predictor is d'b for d = x1 - x0, with variance d'Vd. V is the fit's own, so it is robust
        if the fit is. The ratio is exp(d'b): of hazards, times or odds, as the model has it. None of
        this depends on how the formula codes the variable.

        References
        ----------
        Harrell (2015). Regression Modeling Strategies, 2nd edition. Springer.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.coxph("Surv(time, status) ~ factor(trt) * celltype + karno", veteran)
        >>> table = fit.contrast("trt", at={"celltype": ["smallcell", "squamous"]}).to_frame()
        >>> table["ratio"].round(2).tolist()
        [2.27, 0.72]
        """
        return contrast(self, variable, values, reference, at, pairwise, adjust, alpha)

    @with_advice
    def variable_tests(self, test: str = "wald") -> TestTable:
        """Test each column of the data as a whole, and its interactions and curvature.

        Parameters
        ----------
        test : {"wald", "score", "lr"}
            The last two need a model with a likelihood.

        Returns
        -------
        DataFrame
            Each test's `statistic`, `df` and `pvalue`, indexed by `variable` and `part`. The part
            `total` tests every term that reads the variable. `interaction` tests those that read
            another too. `nonlinear` tests that the variable enters as a straight line, in its
            interactions as well. A part that the model does not have is left out.

        Notes
        -----
        A spline of a transformed variable, such as ``rcs(log(x), 4)``, is tested against a line in
        log(x). The tests do not depend on the basis of a spline or on the contrasts of a factor.

        References
        ----------
        Harrell (2015). Regression Modeling Strategies, 2nd edition. Springer.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ rcs(age, 4) * sex", sf.datasets.load("lung"))
        >>> fit.variable_tests().loc["age", "df"].to_dict()
        {'total': 6, 'interaction': 3, 'nonlinear': 4}
        """
        return variable_tests(self, test)

    @with_advice
    def plot_forest(
        self,
        *,
        ax: Any = None,
        labels: Mapping[Any, Any] | None = None,
        alpha: float = 0.05,
        counts: bool = False,
        digits: int = 2,
        xlim: Any = None,
        colors: Any = None,
    ) -> Any:
        """Draw each effect with its interval and its numbers, and each factor's reference.

        The rows are those of `regression_table`, so splines and interactions are shown as contrasts.
        For several models side by side, use ``compare(...).plot()``.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        labels : dict, optional
            Names for terms, columns and levels, as in `regression_table`.
        alpha : float
            One minus the confidence level: 0.05 gives 95% limits.
        counts : bool
            Add the rows and the events of each level.
        digits : int
            Decimals of the estimates.
        xlim : pair of float, optional
            The range of the axis. An interval that goes beyond it ends in an arrow.
        colors : color, optional
            That of the intervals.

        Returns
        -------
        Axes
            Those of the intervals. The text stays within the place of `ax`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ celltype + karno", sf.datasets.load("veteran"))
        >>> fit.plot_forest(counts=True, labels={"karno": "Karnofsky score"}).get_xlabel()
        'Hazard ratio (95% CI)'
        """
        from survform.plotting.effects import plot_forest

        return plot_forest(
            self,
            ax=ax,
            labels=labels,
            alpha=alpha,
            counts=counts,
            digits=digits,
            xlim=xlim,
            colors=colors,
        )

    @with_advice
    def plot_terms(
        self, terms: Any = None, *, residuals: bool = False, ax: Any = None, alpha: float = 0.05
    ) -> Any:
        """Draw each term's part of the linear predictor against its covariate, with limits.

        A curve is centred on the rows' mean, and a factor on its first level. Terms that vary with
        time are left to `plot_coefficients`, which this calls if there are no others.

        Parameters
        ----------
        terms : str or list of str, optional
            The main effects to draw; by default all that are in no interaction.
        residuals : bool
            Add the partial residuals of a Cox fit.
        ax : matplotlib.axes.Axes or list of them, optional
            Where to draw, one for each term. By default a new figure is made.
        alpha : float
            One minus the confidence level: 0.05 gives 95% limits.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for several terms.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ ns(age, 3) + sex", sf.datasets.load("lung"))
        >>> fit.plot_terms("ns(age, 3)").get_ylabel()
        'log HR'
        """
        from survform.plotting.effects import plot_terms

        return plot_terms(self, terms, residuals=residuals, ax=ax, alpha=alpha)

    @with_advice
    def plot_coefficients(self, names: Any = None, *, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the coefficients that vary, from `coefficient_curve`, with pointwise limits.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients to draw; by default all that vary.
        ax : matplotlib.axes.Axes or list of them, optional
            Where to draw, one for each coefficient. By default a new figure is made.
        alpha : float
            One minus the confidence level: 0.05 gives 95% limits.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for several coefficients.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ tvc(karno, df = 3)", sf.datasets.load("veteran"))
        >>> fit.plot_coefficients().get_ylabel()
        'Coefficient of karno'
        """
        from survform.plotting.effects import plot_coefficients

        return plot_coefficients(self, names, ax=ax, alpha=alpha)

    @with_advice
    def plot_residuals(
        self, kind: str | None = None, *, against: Any = None, ax: Any = None
    ) -> Any:
        """Draw residuals with a smoother, on the axes that suit their kind.

        Parameters
        ----------
        kind : str, optional
            As in `residuals`. Schoenfeld residuals go against time, and partial residuals against
            their covariate. For Cox-Snell residuals it draws their own cumulative hazard, which
            should follow the diagonal.
        against : str or array_like, optional
            For other kinds, the column, expression or array to draw them against. By default it is
            the linear predictor or, if there is a residual for each parameter, the row's number.
        ax : matplotlib.axes.Axes or list of them, optional
            Where to draw, one for each column of residuals. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for several columns.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> fit.plot_residuals("martingale", against="age").get_xlabel()
        'age'
        """
        from survform.plotting.residuals import plot_residuals

        return plot_residuals(self, kind, against=against, ax=ax)

    @with_advice
    def plot_fit(self, by: Any = None, *, ax: Any = None) -> Any:
        """Draw the mean fitted curve of each group (dashed) beside its nonparametric estimate.

        Where the model fits, the two run together. With late entry, the mean is of the hazards of the
        rows at risk.

        Parameters
        ----------
        by : str or array_like, optional
            A column, an expression or an array that puts the rows in at most 8 groups. By default the
            groups are the thirds of predicted risk.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            Those that were drawn on.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.plot_fit("sex").get_ylabel()
        'Survival probability'
        """
        from survform.analysis.diagnostics.fitted_curves import plot_fit

        return plot_fit(self, by, ax=ax)

    @with_advice
    def plot_nomogram(
        self,
        times: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        labels: Mapping[Any, str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the model as rulers from which a prediction can be read by hand.

        Read each predictor's points from the top ruler, add them up, and read the prediction below the
        total. More points mean a higher risk.

        Parameters
        ----------
        times : float or array_like, optional
            The times at which to give survival (for `crr`, the incidence), in each stratum. Without
            them, the total leads to the linear predictor less its mean, signed to rise with risk.
        at : dict, optional
            For a numeric column, the values to mark, which also set its range. By default that runs
            from the tenth lowest value to the tenth highest (below 200 rows, over all). Where two
            numbers interact, the ruler of the first is drawn at the second's values, or its quartiles.
        labels : dict, optional
            Names to show for columns and times, as in ``{"age": "Age (years)", 1826: "Alive at 5"}``.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            Those that were drawn on.

        Notes
        -----
        A predictor whose effect turns has a ruler for each stretch. One that interacts has a ruler for
        each level of the other, of which one is read.

        Examples
        --------
        >>> import survform as sf
        >>> lung = sf.datasets.load("lung")
        >>> fit = sf.coxph("Surv(time, status) ~ ns(age, 2) * factor(sex) + ph.ecog", lung)
        >>> ax = fit.plot_nomogram([180, 365])
        """
        from survform.plotting.nomogram import plot_nomogram

        return plot_nomogram(self, times, at=at, labels=labels, ax=ax)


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

    @with_advice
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

    @with_advice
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

    @with_advice
    def summary(self, alpha: float = 0.05) -> Summary:
        names = {"statistic": "z" if self.df is None else "t", "pvalue": "p"}
        table = self.summary_frame(alpha).rename(columns=names)
        return make_summary("Linear contrasts", [Table.of_frame(table)])
