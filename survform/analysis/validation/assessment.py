"""The result of `assess`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.analysis.validation import measures
from survform.analysis.validation.calibration import Calibration
from survform.analysis.validation.calibration_method import METHODS
from survform.analysis.validation.pairs import ComparablePairs
from survform.analysis.validation.weighting import CensoringWeights
from survform.base.result import Result
from survform.data.arguments import read_times
from survform.errors import OptionError, check_choice, check_count, held_warnings, listing, warn
from survform.inference.delta import Prediction
from survform.numerics import Array
from survform.report.plots import style
from survform.report.plots import validation as drawing
from survform.report.plots.canvas import Canvas
from survform.report.summary import Summary
from survform.report.table import Table, confidence, format_interval, format_number, format_pvalue

_MEASURES = {"auc": "AUC", "brier": "Brier score", "concordance": "C-index"}
_SHORT_NAMES = {"auc": "AUC", "brier": "Brier", "concordance": "C"}

# By default a decision curve ends at the risk that only 2% of the rows pass, beyond which it rests
# on a handful of them, and short of a threshold of 1, where the odds are infinite.
_TOP_QUANTILE = 0.98
_TOP_THRESHOLD = 0.95
_N_THRESHOLDS = 60


class Assessment(Result):
    """The discrimination, accuracy and calibration of predicted risks, as `assess` gives them.

    Each table starts with the columns `model` and `time`, and is sorted by them.

    A marker (a risk score that is not a probability) only ranks the patients, so it is in `auc`,
    `roc` and `concordance` alone.

    Attributes
    ----------
    models : list of str
        The models' names.
    times : ndarray
        The times, ascending.
    notes : list of str
        The warnings, which the summary repeats.
    """

    # These defaults serve a saved assessment that lacks the field.
    _calibration_method = "cox"
    _markers: Sequence[str] = ()
    _summarises_concordance = False
    _interval_df: float = np.inf

    def __init__(
        self,
        weighting: CensoringWeights,
        risks: dict[str, Array],
        times: Array,
        alpha: float,
        notes: list[str],
        calibration: str,
        markers: list[str],
        landmark: float | None,
    ) -> None:
        outcomes = weighting.outcomes
        fit = weighting.fit
        self.models = list(risks)
        self.times = times
        self.alpha = alpha
        self.notes = notes
        self._outcomes = outcomes
        self._risks = risks
        self._markers = markers
        self._summarises_concordance = fit is None
        self._censoring = fit
        self._weighting = weighting
        self._interval_df = outcomes.frame.sample.residual_df()
        how = "Kaplan-Meier" if fit is None else f"Cox model, ~{fit.formula.partition('~')[2]}"
        self._facts = [*outcomes.facts(), ("Censoring", how)]
        self._calibration_method = calibration
        if landmark is not None:
            self._facts.append(("Landmark", f"those still at risk after time {landmark:g}"))
        if markers:
            self._facts.append(("Markers", f"{', '.join(markers)} (scored by rank alone)"))
        if self._risk_models:
            self._facts.append(("Calibration", f"{calibration} ({METHODS[calibration]})"))
        # For each measure, the (times, models) estimates and their covariance at each time.
        scored = [self._at(k, time) for k, time in enumerate(times)]
        self._estimates = {name: np.array([at[name][0] for at in scored]) for name in scored[0]}
        self._cov = {name: np.array([at[name][1] for at in scored]) for name in scored[0]}
        self._null = np.array([measures.null_brier(weighting, time) for time in times])

    def _at(self, k: int, time: float) -> dict[str, tuple[Array, Array]]:
        """The models' AUCs and Brier scores at the `k`-th time, with their covariance matrices."""
        outcomes = self._outcomes
        weighting = self._weighting
        case = outcomes.cases_by(time)
        weights = weighting.at(time)
        total = outcomes.weights.sum()
        risks = [risk[:, k] for risk in self._risks.values()]
        areas, terms = zip(*(measures.auc(risk, case, weights) for risk in risks), strict=True)
        on_areas = weighting.influence(np.column_stack(terms), time)
        variance = outcomes.sampling.variance
        scored = {"auc": (np.array(areas), variance(on_areas))}
        if not self._risk_models:
            return scored
        risks = [self._risks[name][:, k] for name in self._risk_models]
        errors = np.column_stack([measures.brier_terms(r, case, weights, total) for r in risks])
        scores = errors.sum(axis=0)
        # A Brier score is a ratio, and a row's weight is in its denominator too.
        on_scores = weighting.influence(errors, time) - np.outer(outcomes.weights / total, scores)
        return scored | {"brier": (scores, variance(on_scores))}

    @cached_property
    def _concordance(self) -> list[Array]:
        """Uno's (times, models) C-index, and its covariances; or nothing under a censoring model.

        Counting pairs costs several times what the AUC does, so it waits to be asked for.
        """
        if self._censoring is not None:
            return []
        estimates = []
        covariances = []
        for k, time in enumerate(self.times):
            pairs = ComparablePairs(self._outcomes, None, "n/G2", time)
            counts = [pairs.count(risk[:, k]) for risk in self._risks.values()]
            influence = np.column_stack([count.influence for count in counts])
            estimates.append([count.estimate for count in counts])
            covariances.append(self._outcomes.sampling.variance(influence))
        return [np.array(estimates), np.array(covariances)]

    @property
    def _risk_models(self) -> list[str]:
        """The models that predict risks, and are not mere markers."""
        return [name for name in self.models if name not in self._markers]

    def _needing_risks(self, what: str) -> list[str]:
        """The models that predict risks, of which `what` needs at least one."""
        if not self._risk_models:
            raise OptionError(
                f"{what} needs predicted risks, but {listing(self._markers)} is a marker (a score "
                "that is not a probability), which only ranks the patients. Use auc or "
                "concordance. Or give a fit, or a risk between 0 and 1 for each row and time."
            )
        return self._risk_models

    def _measured(self, measure: str) -> tuple[list[str], Array, Array]:
        """The models that have a measure, its (times, models) estimates, and their covariances."""
        if measure != "concordance":
            models = self.models if measure == "auc" else self._needing_risks("A Brier score")
            return models, self._estimates[measure], self._cov[measure]
        if not self._concordance:
            raise OptionError(
                "Uno's C-index takes censoring to be independent of the covariates, so it cannot "
                "use the model in censoring=. Use auc, which does, or remove censoring=."
            )
        estimates, cov = self._concordance
        return self.models, estimates, cov

    @cached_property
    def _weighting(self) -> CensoringWeights:
        return CensoringWeights(self._outcomes, self._censoring)

    # Tables

    def _table(self, models: list[str], columns: dict[str, Array]) -> pd.DataFrame:
        """A long table from (times, models) arrays."""
        keys = pd.MultiIndex.from_product([models, self.times], names=["model", "time"])
        return pd.DataFrame({k: v.T.ravel() for k, v in columns.items()}, keys).reset_index()

    def _scores(self, measure: str) -> pd.DataFrame:
        """The table of a measure's estimates, standard errors and confidence intervals."""
        models, estimates, cov = self._measured(measure)
        error = np.sqrt(np.einsum("tmm->tm", cov))
        columns = Prediction.wald(estimates, error, self.alpha, self._interval_df).named(measure)
        columns |= {end: np.clip(columns[end], 0, 1) for end in ("lower", "upper")}
        return self._table(models, columns)

    @property
    def auc(self) -> pd.DataFrame:
        """The time-dependent AUC, in the columns `auc std_err lower upper`.

        It is the probability that a patient who had the event by that time was given a higher risk
        than one who had not.
        """
        return self._scores("auc")

    @property
    def concordance(self) -> pd.DataFrame:
        """Uno's C-index up to each time, in the columns `concordance std_err lower upper`.

        It is the chance that, of two patients, the one with the earlier event had the higher risk
        by that time (Uno et al. 2011). Pairs are also formed across a fit's strata. As in
        `survform.concordance`, the standard error takes the censoring curve as known.
        """
        return self._scores("concordance")

    @property
    def brier(self) -> pd.DataFrame:
        """The Brier score, in the columns `brier std_err lower upper ipa`.

        It is the mean squared error of the risks. The index of prediction accuracy, `ipa`, is the
        scaled Brier score: one minus its ratio to that of the null model, which gives everyone the
        Kaplan-Meier risk (Kattan and Gerds 2018).
        """
        table = self._scores("brier")
        ipa = 1 - self._estimates["brier"] / self._null[:, None]
        return table.assign(ipa=ipa.T.ravel())

    @cached_property
    def _mean_auc(self) -> Array:
        return measures.mean_over_cases(self._estimates["auc"], self.times, self._weighting)

    @property
    def integrated(self) -> pd.DataFrame:
        """The integrated AUC and integrated Brier score (IBS), in the columns `model auc brier`.

        They are means over `times`, which should be a fine grid. `brier` is the trapezoid mean from
        the first time to the last. `auc` weights each time by the drop of the Kaplan-Meier curve
        since the time before; with competing risks, by the rise of the cumulative incidence.
        """
        models = self._needing_risks("The table of integrated scores")
        areas = self._mean_auc[np.isin(self.models, models)]
        errors = measures.mean_over_time(self._estimates["brier"], self.times)
        return pd.DataFrame({"model": models, "auc": areas, "brier": errors})

    @with_advice
    def compare(self, measure: str = "auc") -> pd.DataFrame:
        """Test the difference in AUC, Brier score or C-index between each model and the first.

        Parameters
        ----------
        measure : {"auc", "brier", "concordance"}
            A better model has a higher AUC and concordance, and a lower Brier score. Markers have
            no Brier score, so there the first model that predicts risks is the reference.

        Returns
        -------
        DataFrame
            For each later `model` and each `time`, the `difference` from the first model, its
            `std_err`, the confidence limits `lower` and `upper`, and its `pvalue`.

        Notes
        -----
        The test is for new data. On the fitted rows it is not valid for nested models; use
        `anova` for those.

        Examples
        --------
        >>> import survform as sf
        >>> colon = sf.datasets.load("colon").query("etype == 2")
        >>> fits = {x: sf.coxph(f"Surv(time, status) ~ {x}", colon[::2]) for x in ("rx", "node4")}
        >>> sf.assess(fits, 1825, colon[1::2]).compare("auc")["model"].tolist()
        ['node4']
        """
        check_choice("measure", measure, _MEASURES)
        if len(self.models) < 2:
            raise OptionError("There is only one model. Give assess a dict of two or more.")
        models, estimates, cov = self._measured(measure)
        if len(models) < 2:
            raise OptionError(
                f"Only {models[0]!r} has a Brier score, since the other models are markers. "
                "Compare their 'auc' or 'concordance'."
            )
        # var(a - b) = var(a) + var(b) - 2 cov(a, b), where b is the first model's score.
        variance = np.einsum("tmm->tm", cov)[:, 1:] + cov[:, :1, 0] - 2 * cov[:, 0, 1:]
        gap = estimates[:, 1:] - estimates[:, :1]
        difference = Prediction.wald(
            gap, np.sqrt(np.maximum(variance, 0.0)), self.alpha, self._interval_df
        )
        pvalue = np.where(gap == 0, 1.0, difference.pvalue)  # models may rank the rows alike
        return self._table(models[1:], difference.named("difference") | {"pvalue": pvalue})

    def _each(
        self, models: list[str], times: Array | None = None
    ) -> Iterator[tuple[str, float, Array]]:
        """Each model's name, time and risks."""
        for name in models:
            for time in self.times if times is None else times:
                yield name, float(time), self._risks[name][:, self.times.searchsorted(time)]

    def _stacked(
        self, models: list[str], table: Callable[[Calibration], Any], times: Array | None = None
    ) -> pd.DataFrame:
        """The `table` of each model's risks at each time, one below another."""
        parts = {}
        for name, time, risk in self._each(models, times):
            label = f"{name!r} at time {time:g}"
            one = Calibration(self._weighting, risk, time, label, self._calibration_method)
            parts[name, time] = pd.DataFrame(table(one))
        return pd.concat(parts, names=["model", "time", None]).droplevel(2).reset_index()

    @cached_property
    def _calibration(self) -> pd.DataFrame:
        if not self._risk_models:  # saving without the rows still asks for it
            return pd.DataFrame()
        with held_warnings() as caught:
            table = self._stacked(self._risk_models, lambda one: [one.row(self.alpha)])
        for warning in caught:
            warn(str(warning))
            self.notes.append(str(warning))
        return table

    @property
    def calibration(self) -> pd.DataFrame:
        """Calibration: the observed/expected (O/E) ratio, the slope, the intercept and the ICI.

        The columns are `observed expected ratio slope ici e50 e90 intercept`, with confidence
        intervals.

        `observed` is Kaplan-Meier's risk, or the cumulative incidence; with `censoring`, it is
        weighted by that model. `expected` is the mean predicted risk. With c = log(-log(1 - risk)),
        `slope` is the coefficient of c in the regression that `assess`'s `calibration` names, and
        is below 1 if the risks are too extreme. `intercept` is that regression's with the slope
        held at 1, and is below 0 if the risks are too high. `ici` (the integrated calibration
        index), `e50` and `e90` are the mean, median and 90th centile of the absolute differences
        between the risks and the calibration curve, a natural spline in c. The intervals of
        `ratio`, `slope` and `intercept` are in columns such as `slope_lower`.
        """
        self._needing_risks("Calibration")
        return self._calibration.copy()

    @with_advice
    def risk_groups(self, groups: int = 10) -> pd.DataFrame:
        """The observed risk in groups of rising predicted risk.

        Parameters
        ----------
        groups : int
            How many to cut, at quantiles. Tied risks stay together, so there may be fewer.

        Returns
        -------
        DataFrame
            For each `model`, `time` and `group`, its size `n`, its mean predicted risk `expected`,
            and the `observed` risk with its `std_err` and the confidence limits `lower` and
            `upper`. `observed` is NaN in a group whose follow-up ends too early.

        Examples
        --------
        >>> import survform as sf
        >>> gbsg = sf.datasets.load("gbsg")
        >>> fit = sf.coxph("Surv(rfstime, status) ~ age + nodes + pgr", gbsg[::2])
        >>> sf.assess(fit, 1000, gbsg[1::2]).risk_groups(3)["n"].tolist()
        [115, 114, 114]
        """
        count = check_count("groups", groups, 1)
        models = self._needing_risks("Calibration")
        return self._stacked(models, lambda one: one.groups(count, self.alpha))

    def _roc(self, one: Calibration) -> dict[str, Array]:
        case = self._outcomes.cases_by(one.time)
        weights = self._weighting.at(one.time)
        return measures.roc_curve(one.risk, case, weights)

    def roc(self) -> pd.DataFrame:
        """The time-dependent ROC curves: sensitivity and specificity of "risk >= threshold".

        Returns
        -------
        DataFrame
            For each `model`, `time` and `threshold` of risk, the `sensitivity` and `specificity`,
            from the highest threshold down.

        Examples
        --------
        >>> import survform as sf
        >>> gbsg = sf.datasets.load("gbsg")
        >>> fit = sf.coxph("Surv(rfstime, status) ~ grade", gbsg[::2])
        >>> len(sf.assess(fit, 1000, gbsg[1::2]).roc())
        4
        """
        return self._stacked(self.models, self._roc)

    def _net_benefit(self, thresholds: Any, times: Array) -> pd.DataFrame:
        """The table of `net_benefit`, with a column `unknown` where follow-up ends too early."""
        models = self._needing_risks("Net benefit")
        cuts = read_times(thresholds, "thresholds")
        if ((cuts < 0) | (cuts >= 1)).any():
            raise OptionError(
                f"thresholds=[{listing(cuts)}] must be risks from 0 to below 1, as in 0.2 for 20%."
            )
        # Treating all is treating those whose risk is 1, and treating none those below 0.
        alike = {"all": 1.0, "none": -1.0}
        rules = [(k, t, np.full(len(self._outcomes), v)) for k, v in alike.items() for t in times]
        parts = []
        for name, time, risk in [*self._each(models, times), *rules]:
            benefit, unknown = measures.net_benefit(self._weighting, risk, time, cuts)
            columns = {"threshold": cuts, "net_benefit": benefit, "unknown": unknown}
            parts.append(pd.DataFrame({"model": name, "time": time} | columns))
        return pd.concat(parts, ignore_index=True)

    @with_advice
    def net_benefit(self, thresholds: Any) -> pd.DataFrame:
        """Decision curve analysis: the net benefit of treating at or above each risk threshold.

        Parameters
        ----------
        thresholds : float or array_like
            The risks at which treatment is just worth while.

        Returns
        -------
        DataFrame
            The `net_benefit` for each `model`, `time` and `threshold` of risk; also for the
            models "all" and "none", which treat everyone and no one.

        Notes
        -----
        At the threshold p it is P(treated) (F - (1 - F) p / (1 - p)), where F is the observed risk
        of the treated: true positives per patient, minus false positives weighted by the odds of
        the threshold.

        References
        ----------
        Vickers, Cronin, Elkin and Gonen (2008), BMC Medical Informatics and Decision Making 8, 53.

        Examples
        --------
        >>> import survform as sf
        >>> gbsg = sf.datasets.load("gbsg")
        >>> fit = sf.coxph("Surv(rfstime, status) ~ nodes + pgr", gbsg[::2])
        >>> sf.assess(fit, 1000, gbsg[1::2]).net_benefit(0.3)["model"].tolist()
        ['coxph', 'all', 'none']
        """
        table = self._net_benefit(thresholds, self.times)
        unknown = table.pop("unknown")
        if unknown.any():
            warn(
                f"At the threshold {listing(table['threshold'][unknown].unique())}, the follow-up "
                "of the treated ends before the time. Their risk is held at its last value."
            )
        return table

    # Plots

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """The summary's scores in one table: the AUC, the Brier score and the C-index.

        Returns
        -------
        DataFrame
            The columns are `model time measure estimate std_err lower upper`. The calibration is in
            `calibration`.

        Examples
        --------
        >>> import survform as sf
        >>> lung = sf.datasets.load("lung")
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", lung[::2])
        >>> sf.assess(fit, 365, lung[1::2]).to_frame()["measure"].tolist()
        ['auc', 'brier', 'concordance']
        """
        offered = ["auc", "brier"] if self._risk_models else ["auc"]
        if self._summarises_concordance:
            offered.append("concordance")
        tables = []
        for measure in offered:
            table = self._scores(measure).rename(columns={measure: "estimate"})
            tables.append(table.assign(measure=measure))
        columns = ["model", "time", "measure", "estimate", "std_err", "lower", "upper"]
        return pd.concat(tables, ignore_index=True)[columns]

    def _named(self, table: pd.DataFrame, canvas: Canvas) -> pd.DataFrame:
        """The table with the caller's names for its models."""
        names = {model: canvas.naming.exact(model) for model in self.models}
        if len(set(names.values())) < len(names):
            raise OptionError(f"labels= must give different names to the models {listing(names)}.")
        return table.assign(model=[names.get(model, model) for model in table["model"]])

    def _panels(self, times: Any, canvas: Canvas) -> tuple[Array, list[Any]]:
        """The times to draw, and an Axes for each."""
        chosen = self.times if times is None else np.unique(read_times(times))
        unknown = ~np.isin(chosen, self.times)
        if unknown.any():
            raise OptionError(
                f"Time {listing(chosen[unknown])} was not scored. Use {listing(self.times, 12)}."
            )
        return chosen, canvas.panels(len(chosen), (4.8, 4.6) if len(chosen) < 3 else (4, 3.9))

    @with_advice
    def plot(
        self,
        measure: str = "auc",
        *,
        ax: Any = None,
        colors: Any = None,
        linestyles: Any = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        xlim: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
        time_unit: str | None = None,
    ) -> Any:
        """Draw each model's score against time, with its confidence interval.

        Parameters
        ----------
        measure : {"auc", "brier", "concordance"}
            The Brier score is drawn with that of the null model, which gives everyone the same
            risk.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        colors, linestyles : list or dict, optional
            One for each model.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        xlim, ylim : pair of float, optional
            The ranges of the axes. An end that is None is chosen automatically.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        labels : dict, optional
            Names for the models.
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
        >>> gbsg = sf.datasets.load("gbsg")
        >>> fit = sf.coxph("Surv(rfstime, status) ~ nodes + pgr", gbsg[::2])
        >>> ax = sf.assess(fit, [500, 1000, 1500], gbsg[1::2]).plot("brier")
        """
        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels, time_unit)
        table = self._scores(check_choice("measure", measure, _MEASURES))
        ax = canvas.axes()
        looks = style.looks(ax, list(table["model"].unique()), colors, linestyles)
        drawing.draw_scores(
            ax,
            self._named(table, canvas),
            measure,
            looks,
            self._null if measure == "brier" else None,
        )
        style.label_axes(ax, style.TIME, f"{_MEASURES[measure]} ({confidence(self.alpha)} CI)")
        return canvas.finish(ax)

    @with_advice
    def plot_roc(
        self,
        times: Any = None,
        *,
        ax: Any = None,
        colors: Any = None,
        linestyles: Any = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        xlim: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
        time_unit: str | None = None,
    ) -> Any:
        """Draw each model's ROC curve, with its AUC.

        Parameters
        ----------
        times : float or array_like, optional
            Some of the times, by default all. Each has a panel.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        colors, linestyles : list or dict, optional
            One for each model.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        xlim, ylim : pair of float, optional
            The ranges of the axes. An end that is None is chosen automatically.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        labels : dict, optional
            Names for the models.
        time_unit : str, optional
            The unit of the times, such as "months", to write beside them. The times are not
            converted.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for several times.

        Examples
        --------
        >>> import survform as sf
        >>> gbsg = sf.datasets.load("gbsg")
        >>> fit = sf.coxph("Surv(rfstime, status) ~ nodes + pgr", gbsg[::2])
        >>> ax = sf.assess(fit, 1000, gbsg[1::2]).plot_roc()
        """
        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels, time_unit)
        chosen, made = self._panels(times, canvas)
        looks = style.looks(made[0], self.models, colors, linestyles)
        areas = self._named(self.auc, canvas)
        for time, panel in zip(chosen, made, strict=True):
            labels = [
                f"{row.model}: {format_interval(row.auc, row.lower, row.upper)}"
                for row in areas[areas["time"] == time].itertuples()
            ]
            curves = self._stacked(self.models, self._roc, np.array([time]))
            drawing.draw_roc(panel, curves, labels, f"AUC ({confidence(self.alpha)} CI)", looks)
            panel.set_title(_by_time(time, canvas))
        return canvas.finish(style.returned(made))

    @with_advice
    def plot_calibration(
        self,
        times: Any = None,
        groups: int = 10,
        *,
        ax: Any = None,
        colors: Any = None,
        linestyles: Any = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        xlim: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
        time_unit: str | None = None,
    ) -> Any:
        """Draw a calibration plot of observed against predicted risk, with a histogram of risks.

        The band around the curve is its pointwise confidence interval.

        Parameters
        ----------
        times : float or array_like, optional
            Some of the times, by default all. Each has a panel.
        groups : int
            The number of `risk_groups` to mark with their confidence intervals, or 0.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        colors, linestyles : list or dict, optional
            One for each model.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        xlim, ylim : pair of float, optional
            The ranges of the axes. An end that is None is chosen automatically.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        labels : dict, optional
            Names for the models.
        time_unit : str, optional
            The unit of the times, such as "months", to write beside them. The times are not
            converted.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for several times.

        Examples
        --------
        >>> import survform as sf
        >>> gbsg = sf.datasets.load("gbsg")
        >>> fit = sf.coxph("Surv(rfstime, status) ~ nodes + pgr", gbsg[::2])
        >>> ax = sf.assess(fit, 1000, gbsg[1::2]).plot_calibration(groups=5)
        """
        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels, time_unit)
        count = check_count("groups", groups)
        models = self._needing_risks("Calibration")
        chosen, made = self._panels(times, canvas)
        looks = style.looks(made[0], models, colors, linestyles)
        for at, panel in zip(chosen[:, None], made, strict=True):
            curves = self._stacked(models, lambda one: one.curve(self.alpha), at)
            points = self._stacked(models, lambda one: one.groups(max(count, 1), self.alpha), at)
            curves = self._named(curves, canvas)
            points = self._named(points if count else points[:0], canvas)
            drawing.draw_calibration(panel, curves, points, looks, canvas.furthest)
            panel.set_title(_by_time(at[0], canvas))
        return canvas.finish(style.returned(made))

    @with_advice
    def plot_net_benefit(
        self,
        thresholds: Any = None,
        times: Any = None,
        *,
        ax: Any = None,
        colors: Any = None,
        linestyles: Any = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        xlim: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
        time_unit: str | None = None,
    ) -> Any:
        """Draw decision curves: `net_benefit` against the threshold.

        Parameters
        ----------
        thresholds : array_like, optional
            By default from 0 to the risk that only 2% of the rows pass. A curve breaks where the
            follow-up of the treated ends too early.
        times : float or array_like, optional
            Some of the times, by default all. Each has a panel.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        colors, linestyles : list or dict, optional
            One for each model.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        xlim, ylim : pair of float, optional
            The ranges of the axes. An end that is None is chosen automatically.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        labels : dict, optional
            Names for the models.
        time_unit : str, optional
            The unit of the times, such as "months", to write beside them. The times are not
            converted.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for several times.

        Examples
        --------
        >>> import survform as sf
        >>> gbsg = sf.datasets.load("gbsg")
        >>> fit = sf.coxph("Surv(rfstime, status) ~ nodes + pgr", gbsg[::2])
        >>> ax = sf.assess(fit, 1000, gbsg[1::2]).plot_net_benefit()
        """
        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels, time_unit)
        models = self._needing_risks("Net benefit")
        chosen, made = self._panels(times, canvas)
        looks = style.looks(made[0], models, colors, linestyles)
        for at, panel in zip(chosen[:, None], made, strict=True):
            cuts = thresholds
            if cuts is None:
                top = max(np.quantile(risk, _TOP_QUANTILE) for *_, risk in self._each(models, at))
                cuts = np.linspace(0, min(top, _TOP_THRESHOLD), _N_THRESHOLDS)
            table = self._net_benefit(cuts, at)
            table.loc[table["unknown"], "net_benefit"] = np.nan
            table = self._named(table.sort_values("threshold", kind="stable"), canvas)
            drawing.draw_net_benefit(panel, table, looks)
            panel.set_title(_by_time(at[0], canvas))
        return canvas.finish(style.returned(made))

    @with_advice
    def summary(self) -> Summary:
        """A report of the scores, the comparisons with the first model, and the calibration.

        Returns
        -------
        Summary
            It prints, and converts to HTML, LaTeX, CSV, Markdown or Word.

        Examples
        --------
        >>> import survform as sf
        >>> gbsg = sf.datasets.load("gbsg")
        >>> fit = sf.coxph("Surv(rfstime, status) ~ nodes + pgr", gbsg[::2])
        >>> "AUC (95% CI)" in sf.assess(fit, 1000, gbsg[1::2]).summary().as_text()
        True
        """
        ranks = ["auc", "concordance"] if self._summarises_concordance else ["auc"]
        tables = [Table.of_facts(self._facts), self._score_table(ranks)]
        if len(self.models) > 1:
            tables += self._comparison_tables(ranks)
        if self._risk_models:
            tables.append(self._calibration_table())
        return Summary("Assessment of predicted risks", tables, self.notes)

    def _score_table(self, ranks: list[str]) -> Table:
        """The summary's scores: the measures in `ranks`, and the Brier score of any risks."""
        level = confidence(self.alpha)
        areas = self.auc
        columns = {
            f"{_MEASURES[measure]} ({level} CI)": _intervals(self._scores(measure), measure)
            for measure in ranks
        }
        if self._risk_models:
            brier = self.brier
            of_risks = {f"Brier ({level} CI)": _intervals(brier, "brier")}
            of_risks["IPA"] = _fixed(brier["ipa"])
            rows = areas.index[areas["model"].isin(self._risk_models)]
            padded = pd.DataFrame(of_risks, rows).reindex(areas.index, fill_value="")
            columns |= {heading: padded[heading].tolist() for heading in padded}
        return _text_table(areas, columns)

    def _comparison_tables(self, ranks: list[str]) -> list[Table]:
        """The summary's differences from the first model, in tables narrow enough to print."""
        if self._markers:  # the Brier scores are then of other models than the ranks are
            groups = [ranks, ["brier"]] if len(self._risk_models) > 1 else [ranks]
        else:
            groups = [["auc", "brier"], ranks[1:]]
        tables = []
        for group in filter(None, groups):
            columns = {}
            for measure in group:
                name = _SHORT_NAMES[measure]
                gaps = self.compare(measure)
                columns[f"{name} difference"] = _intervals(gaps, "difference")
                columns[f"p ({name})"] = list(map(format_pvalue, gaps["pvalue"]))
            reference = self._measured(group[0])[0][0]
            tables.append(_text_table(gaps, columns, f"Against {reference}"))
        return tables

    def _calibration_table(self) -> Table:
        fitted = self.calibration
        columns = {name: _fixed(fitted[name]) for name in ("observed", "expected")}
        # An assessment that an earlier release saved may have no intercept.
        estimated = [name for name in ("ratio", "intercept", "slope") if name in fitted]
        columns |= {name: _intervals(fitted, name, f"{name}_", 2) for name in estimated}
        return _text_table(fitted, columns | {"ICI": _fixed(fitted["ici"])}, "Calibration")


def _by_time(time: float, canvas: Canvas) -> str:
    """The title of a panel for the risks by one time."""
    return style.literal(f"By {canvas.time_text(time, 'time {}')}")


def _intervals(table: pd.DataFrame, name: str, prefix: str = "", digits: int = 3) -> list[str]:
    """The column `name` as text, each estimate with its confidence interval."""
    rows = table[[name, f"{prefix}lower", f"{prefix}upper"]].to_numpy().tolist()
    return [format_interval(estimate, lower, upper, digits) for estimate, lower, upper in rows]


def _fixed(values: pd.Series) -> list[str]:
    """Three decimals, or two significant digits for a value that would print as zero."""
    return [f"{v:.3f}" if abs(v) >= 0.001 else format_number(v, 2) for v in values]


def _text_table(keys: pd.DataFrame, columns: dict[str, list[str]], title: str = "") -> Table:
    """The `model` and `time` of each row of `keys`, and then the `columns`."""
    table = keys[["model"]].assign(time=[f"{time:g}" for time in keys["time"]], **columns)
    return Table(list(table), table.to_numpy().tolist(), 1, title)
