"""What every kind of curves has: groups, a record of its kind, and a plot."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.traits import CurveTraits
from survform.base.weight_plot import WithWeightPlot
from survform.curves import comparison
from survform.curves.labels import label_parts
from survform.curves.plot_options import PlotOptions
from survform.data.values import Parts, level_label
from survform.errors import OptionError, listing
from survform.numerics import Array
from survform.report.plots.canvas import Canvas
from survform.report.plots.time_plot import Drawing


class CurveResult(WithWeightPlot):
    """A result that holds a curve, or several, for each of its groups."""

    groups: list[str]
    alpha: float
    _traits: CurveTraits = CurveTraits()
    _interval_df: float = np.inf
    """The degrees of freedom of the t distribution of every interval and comparison."""
    _group_parts: dict[str, Parts] | None = None
    """The variables and levels of each of `groups`, where they are known."""
    _plot_parts: list[Parts] | None = None
    """What describes each predicted curve, whose group is only a row's number."""
    _plot_labels: list[str] | None = None
    """The same as text, which is all that an earlier release saved."""

    @property
    def _shown_parts(self) -> list[Parts]:
        # A file that was saved without its rows has neither list.
        if isinstance(self._plot_parts, list):
            return self._plot_parts
        if isinstance(self._plot_labels, list):
            return label_parts(self._plot_labels, None)
        return label_parts(self.groups, self._group_parts)

    @property
    def _state_names(self) -> list[str]:
        """The states or causes of which each group has a curve. A lone curve has no name."""
        return [""]

    def _choose(self, given: Any, option: str) -> list[str]:
        """The states or causes that an option names."""
        known = self._state_names
        asked = [level_label(name) for name in np.atleast_1d(np.asarray(given, dtype=object))]
        strangers = [name for name in asked if name not in known]
        if strangers or not asked:
            named = listing(strangers) or "nothing"
            raise OptionError(f"{option}= has {named}. Use some of {listing(known, 12)}.")
        return list(dict.fromkeys(asked))

    # What `compare` and `plot_comparison` ask of each kind of curves

    @property
    def _measures(self) -> tuple[str, ...]:
        """What can be compared."""
        raise NotImplementedError

    def _to_compare(self, measure: str, times: Array, reference: int) -> comparison.GroupValues:
        """One of `_measures` at ascending `times`, with the `reference` group's covariances."""
        raise NotImplementedError

    @property
    def _lacks_covariates(self) -> Array:
        """Which curves are NaN at all times, being predicted for a row with a missing value."""
        return np.zeros(len(self.groups), bool)

    def _warn_of_few_events(self, time: float, reference: int) -> None:
        """Warn if too few events have been seen by `time` for a comparison to be trusted."""

    def _default_horizon(self) -> float | None:
        """Where an area ends if no time is given; None if one must be."""
        return None

    def _comparison_times(self, end: float | None) -> Array:
        """The times after the start at which a comparison may change, while all are followed.
        Smooth curves go on to `end`, if it is given."""
        raise NotImplementedError

    @with_advice
    def compare(
        self, measure: Any = None, time: Any = None, *, reference: Any = None, cause: Any = None
    ) -> pd.DataFrame:
        """Compare each group with a reference: differences and ratios of survival, RMST or risk.

        Parameters
        ----------
        measure : str
            What to compare. Survival curves have "survival", "risk" (1 - survival), "cumhaz",
            "rmst", "time_lost" (the area under the risk) and "median", and parametric ones "hazard"
            too. Cumulative incidence curves have "risk" or "incidence", and "time_lost".
            Multi-state curves have "risk" or "probability", and "time_lost" or "rmst" for the mean
            time in a state. Mean counts have "mean", which may be left out, as in ``compare(36)``.
        time : float or list of float, optional
            The time at which to compare or, for "rmst" and "time_lost", the horizon tau. For step
            curves such as Kaplan-Meier's, tau is by default the latest time at which all are known.
            A median takes no time.
        reference : str, optional
            The label of the group with which the others are compared, such as ``"rx=Obs"``, or its
            level alone. By default it is the first.
        cause : str or int, optional
            The cause or the state to compare; by default each in turn.

        Returns
        -------
        DataFrame
            For each other `group`, its `difference` from the reference, with its `std_err`, the
            confidence limits `lower` and `upper`, and its `pvalue`. Then its `ratio` to the
            reference, whose confidence limits `ratio_lower` and `ratio_upper` are symmetric on the
            log scale. If `time` is a list, a column `time` follows `group`. Without `cause`, curves
            of several causes or states have a column `cause` or `state`.

        See Also
        --------
        plot_comparison : The same over time.

        Notes
        -----
        The standard errors account for whatever the groups share: clusters, a survey's design, a
        propensity score model, a regression or imputations.

        The standard error of a step function's median is that of the curve there, over the curve's
        slope from 1.96 standard errors above one half to as many below. For the areas and medians
        of interval-censored curves, each drop of the curve is put at its interval's midpoint.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> curves.compare("risk", [180, 365])[["group", "time", "difference", "ratio"]].round(2)
           group   time  difference  ratio
        0  sex=2  180.0       -0.20   0.44
        1  sex=2  365.0       -0.19   0.71
        """
        return comparison.compare(self, measure, time, reference, cause)

    @with_advice
    def plot_comparison(
        self,
        measure: str,
        scale: str = "difference",
        *,
        reference: Any = None,
        cause: Any = None,
        ax: Any = None,
        labels: Any = None,
        colors: Any = None,
        xlim: Any = None,
        percent: bool = False,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        time_unit: str | None = None,
    ) -> Any:
        """Draw `compare` over time, for as long as all the groups are followed.

        The shaded band joins the pointwise confidence intervals, at up to 200 times.
        Interval-censored curves are taken to fall at the midpoints of their intervals.

        Parameters
        ----------
        measure : str
            As for `compare`, but not "median". An area ends at each time in turn.
        scale : {"difference", "ratio"}
            A ratio is drawn on a log axis.
        reference : str, optional
            The label of the group with which the others are compared; by default the first.
        cause : str or int, optional
            The cause or the state to draw. By default each but "(s0)" has a panel.
        ax : Axes, optional
            Where to draw; one for each panel.
        labels : list or dict, optional
            Names for the groups, including the reference, as in `plot`.
        colors : color, list, dict or colormap, optional
            Those of the groups other than the reference.
        xlim : pair of float, optional
            The range of time.
        percent : bool
            Label a difference of probabilities in percentage points.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        ylim : pair of float, optional
            The range of the vertical axis.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        time_unit : str, optional
            The unit of the times, such as "months", to write beside them. The times are not
            converted.

        Returns
        -------
        Axes
            Or an array of them, for several panels.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> curves.plot_comparison("risk", labels=["Men", "Women"]).get_ylabel()
        'Difference in risk'
        """
        from survform.plotting.comparison import plot_comparison

        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, time_unit=time_unit)
        return canvas.finish(
            plot_comparison(
                self,
                measure,
                scale,
                reference=reference,
                cause=cause,
                canvas=canvas,
                labels=labels,
                colors=colors,
                percent=percent,
            )
        )

    # What `plot` asks of each kind of curves. `base.contract.Curve` says what each gives.

    def _plotted_states(self, asked: PlotOptions) -> Mapping[str, tuple[str, ...]]:
        return {"": ("",)}

    def _drawing(self, asked: PlotOptions) -> Drawing:
        raise NotImplementedError

    def _test_note(self, groups: list[str], states: Mapping[str, str]) -> str:
        raise NotImplementedError

    @property
    def _plot_alpha(self) -> float:
        return self.alpha

    def _hazard_ratios(self, groups: list[str]) -> Array:
        raise OptionError(
            "hazard_ratio=True is for Kaplan-Meier curves. Here, give it a fitted model, as in "
            "hazard_ratio=sf.coxph(...)."
        )

    def _counted(self, what: str, times: Array) -> pd.DataFrame:
        raise NotImplementedError

    @with_advice
    def plot(
        self,
        *,
        ax: Any = None,
        at_risk: Any = None,
        ci: Any = None,
        fun: str | None = None,
        censor: bool | None = None,
        median: bool = False,
        pvalue: Any = None,
        hazard_ratio: Any = None,
        labels: Any = None,
        xlim: Any = None,
        colors: Any = None,
        linestyles: Any = None,
        legend: bool | str | None = None,
        percent: bool = False,
        breaks: Any = None,
        table: Any = None,
        by: str | None = None,
        cause: Any = None,
        states: Any = None,
        stacked: bool = False,
        tail: str | None = None,
        bandwidth: float | None = None,
        kernel: str | None = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        time_unit: str | None = None,
    ) -> Any:
        """Draw the curves.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; one for each panel. The tables and the legend stay within its place.
        at_risk : bool or list of float, optional
            True for a table of the numbers at risk, or the times for it. By default it is shown for
            up to eight survival curves of observed data.
        ci : bool, str or dict, optional
            Pointwise confidence intervals (by default, for up to four curves), or a simultaneous
            band: "ep", "hw", or the arguments of `bands`, as in ``{"method": "ep", "t_lower": 100,
            "conf_type": "log"}``.
        fun : str, optional
            The scale: "survival", "event", "cumhaz", "log", "cloglog" against log time, or
            "hazard". The curves of `cuminc` also take "conditional" and "one_minus_km".
        censor : bool, optional
            Mark the censoring times; by default for survival curves with at most 1,000 of them.
        median : bool
            Draw lines that mark the median survival times.
        pvalue : bool, test or float, optional
            True for the log-rank test or Gray's, or a test or a number; a list of them for panels.
            The plot names the test, and rounds its p-value to three decimals.
        hazard_ratio : bool or regression result, optional
            True writes each group's hazard ratio to the first, with its confidence interval, from a
            Cox model of the groups alone (Efron's ties). For an adjusted, stratified or robust
            ratio, give a fit that has the grouping variable; a list of them for panels.
        labels : list or dict, optional
            By default a level such as "Placebo" stands alone, under its variable's name.
            Other names for the groups: a list, or a dict such as ``{"sex": ("Sex", {1: "Men", 2:
            "Women"})}``. Its keys may also be whole groups, levels, states or causes.
        xlim : pair of float, optional
            The range of time, which the tables follow.
        colors : color, list, dict or colormap, optional
            Those of the groups; of the states or causes if there is one group, or if a dict names
            them. Curves of one colour get different dashes, so "black" gives a figure in black and
            white.
        linestyles : str, list or dict, optional
            Those of the groups; of the states or causes if several share a panel.
        legend : bool or str, optional
            False for none, "below", or a place such as "lower left". By default it goes where it
            covers no curve. If there is no such place it goes below, unless a table names the
            curves.
        percent : bool
            Label probabilities as percentages.
        breaks : list of float or float, optional
            The times of the ticks and the tables, or the step between them.
        table : str or list of str, optional
            Any of "n_risk", "n_event" and "n_censor". The last two count up to and at each time.
            Under survey, estimated or fractional weights they count people, and
            "n_risk_weighted" gives the sums of the weights at risk.
        by : str, optional
            A grouping variable, or "state" or "cause", to give a panel to each of its levels.
        cause : str, int or list, optional
            The causes or states to draw; by default all but the starting state "(s0)".
        states : optional
            An older name for `cause`, which still works.
        stacked : bool
            Stack the states or causes, in a panel for each group.
        tail : str, optional
            Carry survival curves on to the end of `xlim`, in a fainter line; see `at`.
        bandwidth, kernel : optional
            How ``fun="hazard"`` smooths a step curve; see `hazard`.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        ylim : pair of float, optional
            The range of the vertical axis.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        time_unit : str, optional
            The unit of the times, such as "months", to write beside them. The times are not
            converted.

        Returns
        -------
        Axes
            Or an array of them, for several panels.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> ax = curves.plot(labels={1: "Men", 2: "Women"}, colors="black", breaks=180, pvalue=True)
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['Men', 'Women']
        """
        from survform.plotting.curves import plot

        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, time_unit=time_unit)
        return canvas.finish(
            plot(
                self,
                canvas=canvas,
                at_risk=at_risk,
                ci=ci,
                fun=fun,
                censor=censor,
                median=median,
                pvalue=pvalue,
                hazard_ratio=hazard_ratio,
                labels=labels,
                colors=colors,
                linestyles=linestyles,
                legend=legend,
                percent=percent,
                breaks=breaks,
                table=table,
                by=by,
                cause=cause,
                states=states,
                stacked=stacked,
                tail=tail,
                bandwidth=bandwidth,
                kernel=kernel,
            )
        )
