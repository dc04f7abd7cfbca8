"""The methods of every regression: Wald inference, predictions, curves, residuals, a summary."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from survform.advice import with_advice
from survform.base.result import TestResult
from survform.effects.contrast import contrast
from survform.effects.contrast_results import ContrastResults
from survform.effects.term_tests import tests_frame, variable_tests
from survform.errors import (
    OptionError,
    check_choice,
)
from survform.numerics import Array
from survform.prediction import standardise
from survform.report.frames import TestTable
from survform.report.plots.canvas import Canvas
from survform.report.summary import Summary
from survform.report.table import Table, confidence
from survform.results.predictions import PredictingResults


class RegressionResults(PredictingResults):
    """A fitted regression, with every tool as a method."""

    _residual_kinds: ClassVar[tuple[str, ...]] = ()
    """The kinds of residual, the default first. Each is a method ``_<kind>``."""

    # Residuals

    @with_advice
    def residuals(self, kind: str | None = None) -> Any:
        """The residuals of the rows used.

        Parameters
        ----------
        kind : str, optional
            Such as "martingale", "deviance", "coxsnell" or "dfbeta". Each model has its own kinds
            and default: see ``help(type(fit))``.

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
        self._require_rows()
        kinds = self._residual_kinds
        if not kinds:
            raise OptionError(f"A {self.model.verb} fit has no residuals.")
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
        """Each row's observed events less its expected events."""
        return self._event_mask - self._coxsnell()

    def _deviance(self) -> Array:
        """The martingale residuals, transformed to be more nearly symmetric."""
        return poisson_deviance(self._event_mask, self._coxsnell())

    def _dfbeta(self) -> Array:
        """About how much each row adds to the estimates."""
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
        raise OptionError(
            "No coefficient of this fit varies with time. Use tvc(), or plot_forest()."
        )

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
        """The tests at the foot of the summary."""
        return [self._run_test("wald", self._read_hypothesis())]

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        """The summary's table. If the model has a ratio, the interval is that of the ratio."""
        table = self.summary_frame(alpha)
        level = confidence(alpha)
        shown = pd.DataFrame({"coef": table["estimate"], "std err": table["std_err"]})
        if self.model.robust:
            shown = shown.rename(columns={"std err": "robust se"})
        shown["t" if self.use_t else "z"] = table["statistic"]
        shown["p"] = table["pvalue"]
        if self._traits.ratio_name:
            table = self._ratio_table(self._traits.ratio_name, alpha)
            shown[self._traits.ratio_name] = table[self._traits.ratio_name]
        return shown.assign(**{f"{end} {level}": table[end] for end in ("lower", "upper")})

    @with_advice
    def summary(self, alpha: float = 0.05) -> Summary:
        """A report of the data, the coefficients with confidence intervals, and the global tests.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        Summary
            It prints, and converts to HTML, LaTeX, CSV, Markdown or Word. For the numbers
            themselves, use `to_frame`.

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
        return Summary(title, tables, self.notes + [n for test in tests for n in test.notes])

    @with_advice
    def adjusted_curves(
        self,
        group: str | None = None,
        newdata: Any = None,
        *,
        values: Any = None,
        propensity: str | None = None,
        censoring: str | None = None,
        conf_type: str | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> Any:
        """Adjusted survival curves, by regression standardisation (the g-formula, g-computation).

        Each is the mean predicted curve if everyone were in that group.

        Parameters
        ----------
        group : str, optional
            A column that the model uses, in any of its formulas or in strata(). Without it,
            there is one curve: the mean over the population as it is.
        newdata : DataFrame, optional
            A fixed population to average over. By default it is the fitted rows, and the standard
            errors then account for their being a sample.
        values : list, optional
            The values of `group` to set; by default each that occurs. If `newdata` has only one, as
            when it is the treated patients, they are those of the fitted data.
        propensity : str, optional
            A propensity score model for the group, such as ``"trt ~ age + sex"``, which makes the
            curves doubly robust. It may use columns that the fit does not.
        censoring : str, optional
            For doubly robust curves, a Cox model of censoring, such as ``"~ age + trt"``. By
            default it is Kaplan-Meier's curve in each group.
        conf_type : str, optional
            The scale on which the confidence intervals are computed; by default that of the model's
            `survfit`.
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        **options
            Those of the model's `survfit`, such as ``variance="robust"`` or `istate`.

        Returns
        -------
        Curves
            Of the kind that `survfit` gives: survival, incidence or state probabilities. Their
            `compare` accounts for the correlation between the groups' curves.

        Notes
        -----
        The curve of the group g is the mean over the rows of S(t | group = g, x), where x is a
        row's own other covariates. The curves differ by the effect of the group only if the model
        is right and holds all the confounders.

        With `propensity`, the estimate is augmented by inverse probability weighting (AIPTW). It is
        then consistent if either this model is right, or those of the group and of censoring both
        are. The standard errors account for all three. Such a curve can rise a little, and ends
        with its own group's follow-up. It needs one right-censored row for each subject.

        References
        ----------
        Ozenne, Scheike, Staerk and Gerds (2020). On the estimation of average treatment effects
        with right-censored time to event outcome and competing risks. Biometrical Journal 62,
        751-763.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ sex + age", sf.datasets.load("lung"))
        >>> fit.adjusted_curves("sex").at(365)["survival"].round(3).tolist()
        [0.364, 0.542]
        """
        self._require_rows()
        if propensity is not None or censoring is not None:
            from survform.analysis.doubly_robust import doubly_robust_curves

            shared: dict[str, Any] = {"values": values, "conf_type": conf_type, "alpha": alpha}
            return doubly_robust_curves(
                self, group, newdata, propensity, censoring, options, **shared
            )
        curves = standardise.adjusted_curves(
            self, group, newdata, values=values, conf_type=conf_type, alpha=alpha, **options
        )
        curves._weight_history = self._weights_over_time()
        return curves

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
        """The hazard ratio, or other effect, between chosen values of one covariate.

        It combines every term that contains the covariate, such as splines and interactions, as
        ``contrast`` in R's rms does.

        Parameters
        ----------
        variable : str
            A column of the data, such as ``"age"`` for the term ``rcs(age, 4)``.
        values : value or list, optional
            The values to compare with `reference`. By default a factor's other levels, or a numeric
            covariate's upper quartile (the higher value, if it has only two).
        reference : value, optional
            By default the first level that a factor has in the data. For a numeric covariate it is
            the lower quartile, or the median if `values` are given. It warns if the formula has
            another reference level, or if the default values lie on one side of a cut-point.
        at : dict, optional
            Values of other columns, which are crossed, the first key varying slowest. A factor that
            interacts with `variable` and is left out gets a row for each level, and such a numeric
            covariate is held at its median, with a warning if its values are codes for groups.
            Under ``tvc()`` or ``tt()``, ``"time"`` gives the times; by default the median event
            time.
        pairwise : bool
            Compare all pairs of `values`, each later one against each earlier one.
        adjust : {"holm", "bonferroni", "tukey"}, optional
            Adjust the p-values for the comparisons at each setting of `at`; if there is only one at
            each, for all the rows. "tukey" is for `pairwise`. The confidence intervals are not
            adjusted.
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        ContrastResults
            Its `to_frame` has the columns of `at`, then `value reference difference std_err lower
            upper pvalue ratio ratio_lower ratio_upper`. Its `plot` is a forest plot for a factor,
            and the curve against the reference for a numeric covariate.

        Notes
        -----
        With x1 and x0 the rows of the design matrix at the value and at the reference, the
        difference of the linear predictor is d'b for d = x1 - x0, with variance d'Vd. V is the
        fit's own, so it is robust if the fit is. The ratio is exp(d'b): of hazards, times or odds,
        as the model has it. None of this depends on how the formula codes the variable.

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
        """Test each covariate overall, and its interactions and non-linearity, as rms's ``anova``.

        Parameters
        ----------
        test : {"wald", "score", "lr"}
            The last two need a model with a likelihood.

        Returns
        -------
        DataFrame
            Each test's `statistic`, `df` and `pvalue`, indexed by `variable` and `part`. The part
            `total` tests every term that contains the variable. `interaction` tests those that
            contain another too. `nonlinear` tests that the variable enters as a straight line, in
            its interactions as well. A part that the model does not have is left out.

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
        labels: Any = None,
        alpha: float = 0.05,
        counts: bool = False,
        digits: int = 2,
        xlim: Any = None,
        colors: Any = None,
        favours: tuple[str, str] | None = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        ylim: Any = None,
        figsize: Any = None,
    ) -> Any:
        """Draw a forest plot of the effects, with confidence intervals and reference levels.

        The rows are those of `regression_table`, so splines and interactions are shown as
        contrasts. For several models side by side, use ``compare(...).plot()``.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        labels : dict, optional
            Names for terms, columns and levels, as in `regression_table`.
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        counts : bool
            Add the patients and the events of each level.
        digits : int
            Decimals of the estimates.
        xlim : pair of float, optional
            The range of the axis. An interval that goes beyond it ends in an arrow.
        colors : color, optional
            That of the intervals.
        favours : pair of str, optional
            What each side of the line of no effect favours, the left first, as in
            ``("treatment", "placebo")``.
        title, xlabel, ylabel : str, optional
            The titles of the figure, of the axis, and of the column of names.
        ylim : pair of float, optional
            The first and the last row to draw, counted from 0 at the top.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.

        Returns
        -------
        Axes
            The axes that hold the confidence intervals. The text stays within the place of `ax`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ celltype + karno", sf.datasets.load("veteran"))
        >>> fit.plot_forest(counts=True, labels={"karno": "Karnofsky score"}).get_xlabel()
        'Hazard ratio (95% CI)'
        """
        from survform.plotting.effects import plot_forest

        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels)
        return canvas.finish(
            plot_forest(
                self,
                canvas=canvas,
                alpha=alpha,
                counts=counts,
                digits=digits,
                colors=colors,
                favours=favours,
            )
        )

    @with_advice
    def plot_terms(
        self,
        terms: Any = None,
        *,
        residuals: bool = False,
        ax: Any = None,
        alpha: float = 0.05,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        xlim: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
        time_unit: str | None = None,
    ) -> Any:
        """Draw each term's partial effect on the linear predictor, with confidence intervals.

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
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        xlim, ylim : pair of float, optional
            The ranges of the axes. An end that is None is chosen automatically.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        labels : dict, optional
            Names for variables and their levels, as in `regression_table`.
        time_unit : str, optional
            The unit of the times, such as "months", to write beside them. The times are not
            converted.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for several terms.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ ns(age, 3) + sex", sf.datasets.load("lung"))
        >>> fit.plot_terms("ns(age, 3)").get_ylabel()
        'Log hazard ratio'
        """
        from survform.plotting.effects import plot_terms

        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels, time_unit)
        return canvas.finish(
            plot_terms(self, terms, residuals=residuals, canvas=canvas, alpha=alpha)
        )

    @with_advice
    def plot_coefficients(
        self,
        names: Any = None,
        *,
        ax: Any = None,
        alpha: float = 0.05,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        xlim: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
        time_unit: str | None = None,
    ) -> Any:
        """Draw the time-varying coefficients of `coefficient_curve`, with confidence intervals.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients to draw; by default all that vary.
        ax : matplotlib.axes.Axes or list of them, optional
            Where to draw, one for each coefficient. By default a new figure is made.
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        xlim, ylim : pair of float, optional
            The ranges of the axes. An end that is None is chosen automatically.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        labels : dict, optional
            Names for variables and their levels, as in `regression_table`.
        time_unit : str, optional
            The unit of the times, such as "months", to write beside them. The times are not
            converted.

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

        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels, time_unit)
        return canvas.finish(plot_coefficients(self, names, canvas=canvas, alpha=alpha))

    @with_advice
    def plot_residuals(
        self,
        kind: str | None = None,
        *,
        against: Any = None,
        ax: Any = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        xlim: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
        time_unit: str | None = None,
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
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        xlim, ylim : pair of float, optional
            The ranges of the axes. An end that is None is chosen automatically.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        labels : dict, optional
            Names for variables and their levels, as in `regression_table`.
        time_unit : str, optional
            The unit of the times, such as "months", to write beside them. The times are not
            converted.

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
        from survform.analysis.diagnostics.residuals import plot_residuals

        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels, time_unit)
        return canvas.finish(plot_residuals(self, kind, against=against, canvas=canvas))

    @with_advice
    def plot_fit(
        self,
        by: Any = None,
        *,
        ax: Any = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        xlim: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
        time_unit: str | None = None,
    ) -> Any:
        """Draw the mean fitted curve of each group (dashed) beside its nonparametric estimate.

        Where the model fits, the two run together. With late entry, the mean is of the hazards of
        the rows at risk.

        Parameters
        ----------
        by : str or array_like, optional
            A column, an expression or an array that puts the rows in at most 8 groups. By default
            the groups are the thirds of predicted risk.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        xlim, ylim : pair of float, optional
            The ranges of the axes. An end that is None is chosen automatically.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        labels : dict, optional
            Names for variables and their levels, as in `regression_table`.
        time_unit : str, optional
            The unit of the times, such as "months", to write beside them. The times are not
            converted.

        Returns
        -------
        matplotlib.axes.Axes
            The axes of the plot.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.plot_fit("sex").get_ylabel()
        'Survival probability'
        """
        from survform.analysis.diagnostics.fitted_curves import plot_fit

        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels, time_unit)
        self._require_rows()
        return canvas.finish(plot_fit(self, by, canvas=canvas))

    @with_advice
    def plot_nomogram(
        self,
        times: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        labels: Any = None,
        ax: Any = None,
        title: Any = None,
        figsize: Any = None,
        time_unit: str | None = None,
    ) -> Any:
        """Draw a nomogram: the model as rulers from which a prediction can be read by hand.

        Read each predictor's points from the top ruler, add them up, and read the prediction below
        the total. More points mean a higher risk.

        Parameters
        ----------
        times : float or array_like, optional
            The times at which to give survival (for `crr`, the incidence), in each stratum. Without
            them, the total leads to the linear predictor less its mean, signed to rise with risk.
        at : dict, optional
            For a numeric column, the values to mark, which also set its range. By default that runs
            from the tenth lowest value to the tenth highest (below 200 rows, over all). Where two
            numeric covariates interact, the ruler of the first is drawn at the second's values, or
            its quartiles.
        labels : dict, optional
            Names to show for columns, levels and times, as in ``{"age": "Age (years)",
            1826: "Alive at 5"}``.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        title : str, optional
            The title of the figure.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        time_unit : str, optional
            The unit of the times, such as "months", to write beside them. The times are not
            converted.

        Returns
        -------
        matplotlib.axes.Axes
            The axes of the plot.

        Notes
        -----
        A predictor whose effect turns has a ruler for each stretch. One that interacts has a ruler
        for each level of the other, of which one is read.

        Examples
        --------
        >>> import survform as sf
        >>> lung = sf.datasets.load("lung")
        >>> fit = sf.coxph("Surv(time, status) ~ ns(age, 2) * factor(sex) + ph.ecog", lung)
        >>> ax = fit.plot_nomogram([180, 365])
        """
        from survform.plotting.nomogram import plot_nomogram

        canvas = Canvas(ax, title, figsize=figsize, labels=labels, time_unit=time_unit)
        return canvas.finish(plot_nomogram(self, times, at=at, canvas=canvas))


def poisson_deviance(observed: Array, expected: Array) -> Array:
    """The signed root of twice the log likelihood ratio of a count against its expectation."""
    gain = special.kl_div(observed.astype(float), expected)
    return np.sign(observed - expected) * np.sqrt(2 * np.maximum(gain, 0.0))
