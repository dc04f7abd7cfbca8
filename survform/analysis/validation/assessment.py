"""The result of `assess`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.analysis.validation import measures
from survform.analysis.validation.calibration import Calibration
from survform.analysis.validation.calibration_method import METHODS
from survform.analysis.validation.weighting import CensoringWeights
from survform.base.result import Result
from survform.data.arguments import read_times
from survform.errors import OptionError, check_choice, check_count, held_warnings, listing, warn
from survform.inference.delta import Prediction
from survform.numerics import Array
from survform.report.plots import style
from survform.report.plots import validation as drawing
from survform.report.summary import Summary
from survform.report.table import Table, confidence, format_interval, format_number, format_pvalue

_MEASURES = {"auc": "AUC", "brier": "Brier score"}

# By default a decision curve ends at the risk that only 2% of the rows pass, beyond which it rests
# on a handful of them, and short of a threshold of 1, where the odds are infinite.
_TOP_QUANTILE = 0.98
_TOP_THRESHOLD = 0.95
_N_THRESHOLDS = 60


class Assessment(Result):
    """The scores of some models' risks. Each table starts with `model time`, and is in that order.

    Attributes
    ----------
    models : list of str
        The models' names.
    times : ndarray
        The times, ascending.
    notes : list of str
        The warnings, which the summary repeats.
    """

    _calibration_method = "cox"  # that of a saved assessment which names none

    _interval_df: float = np.inf

    def __init__(
        self,
        weighting: CensoringWeights,
        risks: dict[str, Array],
        times: Array,
        alpha: float,
        notes: list[str],
        calibration: str,
    ) -> None:
        outcomes = weighting.outcomes
        fit = weighting.fit
        self.models = list(risks)
        self.times = times
        self.alpha = alpha
        self.notes = notes
        self._outcomes = outcomes
        self._risks = risks
        self._censoring = fit
        self._weighting = weighting
        self._interval_df = outcomes.frame.sample.residual_df()
        how = "Kaplan-Meier" if fit is None else f"Cox model, ~{fit.formula.partition('~')[2]}"
        self._facts = [*outcomes.facts(), ("Censoring", how)]
        self._calibration_method = calibration
        self._facts.append(("Calibration", f"{calibration} ({METHODS[calibration]})"))
        # For each measure, the (times, models) estimates and their covariance at each time.
        scored = [self._at(k, time) for k, time in enumerate(times)]
        self._estimates = {name: np.array([at[name][0] for at in scored]) for name in _MEASURES}
        self._cov = {name: np.array([at[name][1] for at in scored]) for name in _MEASURES}
        self._null = np.array([measures.null_brier(weighting, time) for time in times])

    def _at(self, k: int, time: float) -> dict[str, tuple[Array, Array]]:
        """For each measure, the models' scores at the `k`-th time, and their covariance matrix."""
        outcomes = self._outcomes
        weighting = self._weighting
        case = outcomes.cases_by(time)
        weights = weighting.at(time)
        total = outcomes.weights.sum()
        risks = [risk[:, k] for risk in self._risks.values()]
        areas, terms = zip(*(measures.auc(risk, case, weights) for risk in risks), strict=True)
        on_areas = weighting.influence(np.column_stack(terms), time)
        errors = np.column_stack([measures.brier_terms(r, case, weights, total) for r in risks])
        scores = errors.sum(axis=0)
        # A Brier score is a ratio, and a row's weight is in its denominator too.
        on_scores = weighting.influence(errors, time) - np.outer(outcomes.weights / total, scores)
        variance = outcomes.sampling.variance
        return {
            "auc": (np.array(areas), variance(on_areas)),
            "brier": (scores, variance(on_scores)),
        }

    @cached_property
    def _weighting(self) -> CensoringWeights:
        return CensoringWeights(self._outcomes, self._censoring)

    # Tables

    def _table(self, columns: dict[str, Array], first: int = 0) -> pd.DataFrame:
        """A long table from (times, models) arrays, for the models from the `first` on."""
        keys = pd.MultiIndex.from_product(
            [self.models[first:], self.times], names=["model", "time"]
        )
        return pd.DataFrame({k: v.T.ravel() for k, v in columns.items()}, keys).reset_index()

    def _scores(self, measure: str) -> dict[str, Array]:
        """The (times, models) estimates, standard errors and confidence limits of a measure."""
        error = np.sqrt(np.einsum("tmm->tm", self._cov[measure]))
        columns = Prediction.wald(
            self._estimates[measure], error, self.alpha, self._interval_df
        ).named(measure)
        return columns | {end: np.clip(columns[end], 0, 1) for end in ("lower", "upper")}

    @property
    def auc(self) -> pd.DataFrame:
        """`auc std_err lower upper`: the chance that a case had a higher risk than a control."""
        return self._table(self._scores("auc"))

    @property
    def brier(self) -> pd.DataFrame:
        """`brier std_err lower upper ipa`: the mean squared error of the risks.

        The index of prediction accuracy, `ipa`, is the share by which that falls short of the
        score of one risk for all, Kaplan-Meier's (Kattan and Gerds 2018).
        """
        ipa = 1 - self._estimates["brier"] / self._null[:, None]
        return self._table(self._scores("brier") | {"ipa": ipa})

    @with_advice
    def compare(self, measure: str = "auc") -> pd.DataFrame:
        """Each later model's score less the first's, on the same rows.

        Parameters
        ----------
        measure : {"auc", "brier"}
            A better model has a higher AUC and a lower Brier score.

        Returns
        -------
        DataFrame
            For each later `model` and each `time`, the `difference` from the first model, its
            `std_err`, the limits `lower` and `upper`, and its `pvalue`.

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
        estimates = self._estimates[measure]
        cov = self._cov[measure]
        # var(a - b) = var(a) + var(b) - 2 cov(a, b), where b is the first model's score.
        variance = np.einsum("tmm->tm", cov)[:, 1:] + cov[:, :1, 0] - 2 * cov[:, 0, 1:]
        gap = estimates[:, 1:] - estimates[:, :1]
        difference = Prediction.wald(
            gap, np.sqrt(np.maximum(variance, 0.0)), self.alpha, self._interval_df
        )
        pvalue = np.where(gap == 0, 1.0, difference.pvalue)  # models may rank the rows alike
        return self._table(difference.named("difference") | {"pvalue": pvalue}, first=1)

    def _each(self, times: Array | None = None) -> Iterator[tuple[str, float, Array]]:
        """Each model's name, time and risks."""
        for name in self.models:
            for time in self.times if times is None else times:
                yield name, float(time), self._risks[name][:, self.times.searchsorted(time)]

    def _stacked(
        self, table: Callable[[Calibration], Any], times: Array | None = None
    ) -> pd.DataFrame:
        """The `table` of each model's risks at each time, one below another."""
        parts = {}
        for name, time, risk in self._each(times):
            label = f"{name!r} at time {time:g}"
            one = Calibration(self._weighting, risk, time, label, self._calibration_method)
            parts[name, time] = pd.DataFrame(table(one))
        return pd.concat(parts, names=["model", "time", None]).droplevel(2).reset_index()

    @cached_property
    def _calibration(self) -> pd.DataFrame:
        with held_warnings() as caught:
            table = self._stacked(lambda one: [one.row(self.alpha)])
        for warning in caught:
            warn(str(warning))
            self.notes.append(str(warning))
        return table

    @property
    def calibration(self) -> pd.DataFrame:
        """`observed expected ratio slope ici e50 e90 intercept`, with confidence intervals.

        `observed` is Kaplan-Meier's risk, or the cumulative incidence; with `censoring`, it is
        weighted by that model. `expected` is the mean predicted risk. With c = log(-log(1 - risk)),
        `slope` is the coefficient of c in the regression that `assess`'s `calibration` names, and
        is below 1 if the risks are too extreme. `intercept` is that regression's with the slope
        held at 1, and is below 0 if the risks are too high. `ici`, `e50` and `e90` are the mean,
        median and 90th centile of the gaps between the risks and those of a natural spline in c.
        The intervals of `ratio`, `slope` and `intercept` are in columns such as `slope_lower`.
        """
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
            For each `model`, `time` and `group`, its size `n`, its mean predicted risk
            `expected`, and the `observed` risk with its `std_err` and the limits `lower` and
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
        return self._stacked(lambda one: one.groups(count, self.alpha))

    def _roc(self, one: Calibration) -> dict[str, Array]:
        case = self._outcomes.cases_by(one.time)
        weights = self._weighting.at(one.time)
        return measures.roc_curve(one.risk, case, weights)

    def roc(self) -> pd.DataFrame:
        """The ROC curves: how well "risk >= threshold" picks out the cases, at each distinct risk.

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
        return self._stacked(self._roc)

    def _net_benefit(self, thresholds: Any, times: Array) -> pd.DataFrame:
        """The table of `net_benefit`, with a column `unknown` where follow-up ends too early."""
        cuts = read_times(thresholds, "thresholds")
        if ((cuts < 0) | (cuts >= 1)).any():
            raise OptionError(
                f"thresholds=[{listing(cuts)}] must be risks from 0 to below 1, as in 0.2 for 20%."
            )
        # Treating all is treating those whose risk is 1, and treating none those below 0.
        alike = {"all": 1.0, "none": -1.0}
        rules = [(k, t, np.full(len(self._outcomes), v)) for k, v in alike.items() for t in times]
        parts = []
        for name, time, risk in [*self._each(times), *rules]:
            benefit, unknown = measures.net_benefit(self._weighting, risk, time, cuts)
            columns = {"threshold": cuts, "net_benefit": benefit, "unknown": unknown}
            parts.append(pd.DataFrame({"model": name, "time": time} | columns))
        return pd.concat(parts, ignore_index=True)

    @with_advice
    def net_benefit(self, thresholds: Any) -> pd.DataFrame:
        """The net benefit of treating those whose risk is at or above each threshold.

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
        of the treated: true positives per person, less the false at their exchange rate.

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

    def _panels(self, times: Any, ax: Any) -> tuple[Array, list[Any]]:
        """The times to draw, and an Axes for each."""
        chosen = self.times if times is None else np.unique(read_times(times))
        unknown = ~np.isin(chosen, self.times)
        if unknown.any():
            raise OptionError(
                f"Time {listing(chosen[unknown])} was not scored. Use {listing(self.times, 12)}."
            )
        return chosen, style.panels(ax, len(chosen), (4.8, 4.6) if len(chosen) < 3 else (4, 3.9))

    @with_advice
    def plot(
        self, measure: str = "auc", *, ax: Any = None, colors: Any = None, linestyles: Any = None
    ) -> Any:
        """Draw each model's score against time, with its confidence interval.

        Parameters
        ----------
        measure : {"auc", "brier"}
            The Brier score is drawn with that of one risk for all.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        colors, linestyles : list or dict, optional
            One for each model.

        Returns
        -------
        matplotlib.axes.Axes
            Those that were drawn on.

        Examples
        --------
        >>> import survform as sf
        >>> gbsg = sf.datasets.load("gbsg")
        >>> fit = sf.coxph("Surv(rfstime, status) ~ nodes + pgr", gbsg[::2])
        >>> ax = sf.assess(fit, [500, 1000, 1500], gbsg[1::2]).plot("brier")
        """
        table = self._table(self._scores(check_choice("measure", measure, _MEASURES)))
        ax = style.axes(ax)
        looks = style.looks(ax, self.models, colors, linestyles)
        drawing.draw_scores(ax, table, measure, looks, self._null if measure == "brier" else None)
        style.label_axes(ax, "Time", f"{_MEASURES[measure]} ({confidence(self.alpha)} limits)")
        return ax

    @with_advice
    def plot_roc(
        self, times: Any = None, *, ax: Any = None, colors: Any = None, linestyles: Any = None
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
        chosen, made = self._panels(times, ax)
        looks = style.looks(made[0], self.models, colors, linestyles)
        areas = self.auc
        for time, panel in zip(chosen, made, strict=True):
            labels = [
                f"{row.model}: {format_interval(row.auc, row.lower, row.upper)}"
                for row in areas[areas["time"] == time].itertuples()
            ]
            curves = self._stacked(self._roc, np.array([time]))
            drawing.draw_roc(panel, curves, labels, f"AUC ({confidence(self.alpha)} CI)", looks)
            panel.set_title(f"By time {time:g}")
        return style.returned(made)

    @with_advice
    def plot_calibration(
        self,
        times: Any = None,
        groups: int = 10,
        *,
        ax: Any = None,
        colors: Any = None,
        linestyles: Any = None,
    ) -> Any:
        """Draw observed against predicted risk: a smooth curve, risk groups, and a histogram.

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
        count = check_count("groups", groups)
        chosen, made = self._panels(times, ax)
        looks = style.looks(made[0], self.models, colors, linestyles)
        for at, panel in zip(chosen[:, None], made, strict=True):
            curves = self._stacked(Calibration.curve, at)
            points = self._stacked(lambda one: one.groups(max(count, 1), self.alpha), at)
            drawing.draw_calibration(panel, curves, points if count else points[:0], looks)
            panel.set_title(f"By time {at[0]:g}")
        return style.returned(made)

    @with_advice
    def plot_net_benefit(
        self,
        thresholds: Any = None,
        times: Any = None,
        *,
        ax: Any = None,
        colors: Any = None,
        linestyles: Any = None,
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
        chosen, made = self._panels(times, ax)
        looks = style.looks(made[0], self.models, colors, linestyles)
        for at, panel in zip(chosen[:, None], made, strict=True):
            cuts = thresholds
            if cuts is None:
                top = max(np.quantile(risk, _TOP_QUANTILE) for *_, risk in self._each(at))
                cuts = np.linspace(0, min(top, _TOP_THRESHOLD), _N_THRESHOLDS)
            table = self._net_benefit(cuts, at)
            table.loc[table["unknown"], "net_benefit"] = np.nan
            drawing.draw_net_benefit(panel, table.sort_values("threshold", kind="stable"), looks)
            panel.set_title(f"By time {at[0]:g}")
        return style.returned(made)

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
        level = confidence(self.alpha)
        brier = self.brier
        fitted = self.calibration
        keys = brier[["model", "time"]].assign(time=[f"{t:g}" for t in brier["time"]])
        scores = {f"AUC ({level} CI)": _intervals(self.auc, "auc")}
        scores |= {f"Brier ({level} CI)": _intervals(brier, "brier"), "IPA": _fixed(brier["ipa"])}
        tables = [Table.of_facts(self._facts), _text_table(keys, scores)]
        if len(self.models) > 1:
            gaps = {}
            for measure, name in (("auc", "AUC"), ("brier", "Brier")):
                table = self.compare(measure)
                gaps[f"{name} difference"] = _intervals(table, "difference")
                gaps[f"p ({name})"] = list(map(format_pvalue, table["pvalue"]))
            tables.append(_text_table(keys[len(self.times) :], gaps, f"Against {self.models[0]}"))
        columns = {name: _fixed(fitted[name]) for name in ("observed", "expected")}
        # An assessment that an earlier release saved may have no intercept.
        estimated = [name for name in ("ratio", "intercept", "slope") if name in fitted]
        columns |= {name: _intervals(fitted, name, f"{name}_", 2) for name in estimated}
        tables.append(_text_table(keys, columns | {"ICI": _fixed(fitted["ici"])}, "Calibration"))
        return Summary("Assessment of predicted risks", tables, self.notes)


def _intervals(table: pd.DataFrame, name: str, prefix: str = "", digits: int = 3) -> list[str]:
    """The column `name` as text, each estimate with its confidence interval."""
    rows = table[[name, f"{prefix}lower", f"{prefix}upper"]].to_numpy().tolist()
    return [format_interval(estimate, lower, upper, digits) for estimate, lower, upper in rows]


def _fixed(values: pd.Series) -> list[str]:
    """Three decimals, or two significant digits for a value that would print as zero."""
    return [f"{v:.3f}" if abs(v) >= 0.001 else format_number(v, 2) for v in values]


def _text_table(keys: pd.DataFrame, columns: dict[str, list[str]], title: str = "") -> Table:
    table = keys.assign(**columns)
    return Table(list(table), table.to_numpy().tolist(), 1, title)
