"""What every kind of curves has: groups, a record of its kind, and a plot."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from survform.advice import with_advice
from survform.base.result import Result
from survform.base.traits import CurveTraits
from survform.curves.plot_options import PlotOptions
from survform.numerics import Array
from survform.report.plots.time_plot import Drawing


class CurveResult(Result):
    """A result that holds a curve, or several, for each of its groups."""

    groups: list[str]
    _traits: CurveTraits = CurveTraits()
    _plot_labels: list[str] | None = None

    # What `plot` asks of each kind of curves. `base.contract.Curve` says what each gives.

    def _plotted_states(self, asked: PlotOptions) -> Mapping[str, tuple[str, ...]]:
        return {"": ("",)}

    def _drawing(self, asked: PlotOptions) -> Drawing:
        raise NotImplementedError

    def _test_note(self, groups: list[str], states: Mapping[str, str]) -> str:
        raise NotImplementedError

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
        labels: Any = None,
        xlim: Any = None,
        colors: Any = None,
        linestyles: Any = None,
        legend: bool | str | None = None,
        percent: bool = False,
        breaks: Any = None,
        table: Any = None,
        by: str | None = None,
        states: Any = None,
        stacked: bool = False,
        tail: str | None = None,
        bandwidth: float | None = None,
        kernel: str | None = None,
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
            Pointwise intervals (by default, for up to four curves), or a band: "ep", "hw", or the
            arguments of `bands`, as in ``{"method": "ep", "t_lower": 100, "conf_type": "log"}``.
        fun : str, optional
            The scale: "survival", "event", "cumhaz", "log", "cloglog" against log time, or
            "hazard". The curves of `cuminc` also take "conditional" and "one_minus_km".
        censor : bool, optional
            Mark the censoring times; by default for survival curves with at most 1,000 of them.
        median : bool
            Draw guides to the medians.
        pvalue : bool, test or float, optional
            True for the log-rank test or Gray's, or a test or a number; a list of them for panels.
        labels : list or dict, optional
            Names for the groups. A dict's keys may be groups, levels, variables, states or causes.
        xlim : pair of float, optional
            The range of time, which the tables follow.
        colors : color, list, dict or colormap, optional
            Of the groups; of the states or causes if there is one group, or if a dict names them.
            Curves of one colour get different dashes, so "black" gives a figure in black and white.
        linestyles : str, list or dict, optional
            Of the groups; of the states or causes if several share a panel.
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
        by : str, optional
            A grouping variable, or "state" or "cause", to give a panel to each of its levels.
        states : str or list of str, optional
            The states or causes to draw; by default all but the starting state "(s0)".
        stacked : bool
            Pile the states or causes up, in a panel for each group.
        tail : str, optional
            Carry survival curves on to the end of `xlim`, in a fainter line; see `at`.
        bandwidth, kernel : optional
            How ``fun="hazard"`` smooths a curve of steps; see `hazard`.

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

        return plot(
            self,
            ax=ax,
            at_risk=at_risk,
            ci=ci,
            fun=fun,
            censor=censor,
            median=median,
            pvalue=pvalue,
            labels=labels,
            xlim=xlim,
            colors=colors,
            linestyles=linestyles,
            legend=legend,
            percent=percent,
            breaks=breaks,
            table=table,
            by=by,
            states=states,
            stacked=stacked,
            tail=tail,
            bandwidth=bandwidth,
            kernel=kernel,
        )
