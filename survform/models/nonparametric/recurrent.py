"""The mean cumulative count of recurrent events (Nelson 1995; Lawless and Nadeau 1995).

It is the running sum of events over the number at risk: Nelson and Aalen's estimate, with subjects
staying at risk after an event. A subject's events are correlated, so the variance is the robust
one, with each subject or cluster as a unit. `recurrent.marginal` has the mean under death.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.curves.comparison import GroupValues
from survform.curves.result import CurveResult
from survform.errors import OptionError, check_choice
from survform.formula.frame import Accepts, model_frame
from survform.formula.headcount import count_text
from survform.formula.request import Request
from survform.formula.weight_history import WeightHistory
from survform.inference.intervals import positive_limits
from survform.inference.tails import critical_value
from survform.models.nonparametric.curve_counts import CurveCounts
from survform.models.nonparametric.kaplan_meier import ProductLimitCurves
from survform.models.recurrent.marginal import CountsUntilDeath
from survform.models.recurrent.spells import check_spells, deaths, warn_of_lost_spells
from survform.numerics import Array
from survform.plotting import curves as curve_plots
from survform.report.plots.time_plot import Drawing
from survform.report.summary import Summary
from survform.report.table import Table, confidence


class MeanCumulative(CurveResult):
    """The mean number of events per subject by each time, in each group.

    Attributes
    ----------
    groups : list of str
        The labels of the groups.
    conf_type : str
        The scale on which the confidence intervals are computed.
    alpha : float
        One minus their confidence level.
    """

    def __init__(self, curves: ProductLimitCurves, facts: list[tuple[str, str]]) -> None:
        self._curves = curves
        self._facts = facts
        self.groups = curves.groups
        self._group_parts = curves._group_parts
        self.conf_type = curves.conf_type
        self.alpha = curves.alpha

    def _means(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of the curves' cumulative hazards, restated as mean counts with intervals."""
        known = table["time"].to_numpy() <= self._last(table["group"])
        mean, std_err = np.where(known, table[["cumhaz", "cumhaz_se"]].to_numpy().T, np.nan)
        multiplier = critical_value(self.alpha, self._curves._interval_df)
        lower, upper = positive_limits(mean, std_err, multiplier, self.conf_type)
        counts = table[["group", "time", "n_risk", "n_event"]]
        return counts.assign(mean=mean, std_err=std_err, lower=lower, upper=upper)

    def _last(self, labels: pd.Series) -> Any:
        """The last observed time of the group of each label."""
        return self._curves._last_times[pd.Index(self.groups).get_indexer(labels)]

    def _drawing(self, asked: curve_plots.PlotOptions) -> Drawing:
        others = "fun band median tail bandwidth kernel cause stacked"
        asked.refuse("A plot of mean counts", *others.split())
        table = self.to_frame().rename(columns={"mean": "estimate"})
        interval = ["lower", "upper"] if asked.ci else []
        lines = table[["group", "time", "estimate", *interval]]
        if asked.censor:
            lines = lines.assign(mark=self._curves.to_frame()["n_censor"] > 0)
        lines = curve_plots.with_origin(lines, self._curves._plot_origins(), 0.0).assign(state="")
        return Drawing(lines, "Mean number of events", probability=False)

    def _test_note(self, groups: list[str], states: Any) -> str:
        """The robust log-rank test of the rates, which decide the means if no death ends them."""
        if isinstance(self._curves, CountsUntilDeath):
            raise OptionError(
                "With terminal=, the log-rank test compares the survivors' rates and not the mean "
                "counts. Give pvalue= a number, such as that of recreg."
            )
        return self._curves._test_note(groups, states)

    def _weights_over_time(self) -> WeightHistory | None:
        return self._curves._weights_over_time()

    def _counted(self, what: str, times: Any) -> pd.DataFrame:
        return self._curves._counted(what, times)

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """The mean counts at each observed time.

        Returns
        -------
        DataFrame
            The columns are `group time n_risk n_event mean std_err lower upper`.

        Examples
        --------
        >>> import survform as sf
        >>> bladder = sf.datasets.load("bladder2")
        >>> counts = sf.mean_cumulative("Surv(start, stop, event) ~ rx", bladder, id="id")
        >>> counts.to_frame()[["group", "time", "n_risk", "n_event", "mean"]].head(2).round(3)
          group  time  n_risk  n_event   mean
        0  rx=1   1.0    47.0      1.0  0.021
        1  rx=1   2.0    46.0      4.0  0.108
        """
        return self._means(self._curves.to_frame())

    @with_advice
    def at(self, times: Any) -> pd.DataFrame:
        """The mean counts at chosen times.

        Parameters
        ----------
        times : float or array_like
            The times at which to give the estimates, in the unit of the response.

        Returns
        -------
        DataFrame
            The columns are `group time n_risk n_event mean std_err lower upper`, where `n_event`
            counts the events since the time before. The mean is NaN past a group's last
            observation.

        Examples
        --------
        >>> import survform as sf
        >>> bladder = sf.datasets.load("bladder2")
        >>> counts = sf.mean_cumulative("Surv(start, stop, event) ~ rx", bladder, id="id")
        >>> counts.at(36)["mean"].round(2).tolist()
        [1.93, 1.35]
        """
        return self._means(self._curves.at(times))

    @property
    def _interval_df(self) -> float:  # type: ignore[override]
        return self._curves._interval_df

    @property
    def _measures(self) -> tuple[str, ...]:
        return ("mean",)

    def _to_compare(self, measure: str, times: Array, reference: int) -> GroupValues:
        last = self._curves._last_times
        short = last < times[-1]
        if short.any():
            raise OptionError(
                f"time={times[-1]:g} is past the follow-up of {self._curves._named(short)}. "
                f"Use {last.min():g} or less."
            )
        return self._curves._to_compare("cumhaz", times, reference)

    def _comparison_times(self, end: float | None) -> Array:
        return self._curves._comparison_times(end)

    @with_advice
    def summary(self) -> Summary:
        """Each group's mean count at the last time at which all are followed.

        Returns
        -------
        Summary
            A report that prints, and converts to HTML, LaTeX, CSV or Markdown.

        Examples
        --------
        >>> import survform as sf
        >>> bladder = sf.datasets.load("bladder2")
        >>> counts = sf.mean_cumulative("Surv(start, stop, event) ~ rx", bladder, id="id")
        >>> print(counts.summary())  # doctest: +ELLIPSIS
        Mean cumulative count
        ...
        By time 59
        ...
        """
        time = self._curves._last_times.min()
        level = confidence(self.alpha)
        table = self.at(time).set_axis(self.groups)[
            ["n_event", "mean", "std_err", "lower", "upper"]
        ]
        table.columns = ["events", "mean", "std err", f"lower {level}", f"upper {level}"]
        facts = Table.of_facts([*self._facts, ("Confidence intervals", self.conf_type)])
        counts = Table.of_frame(table, f"By time {time:g}", most=200)
        return Summary("Mean cumulative count", [facts, counts], self._curves.notes)


@with_advice
def mean_cumulative(
    formula: str,
    data: Any,
    *,
    id: Any = None,
    terminal: Any = None,
    cluster: Any = None,
    conf_type: str = "log",
    alpha: float = 0.05,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> MeanCumulative:
    """The mean cumulative function (MCF) of recurrent events, by Nelson-Aalen or Ghosh-Lin.

    It is the mean number of events per subject by each time, with robust standard errors.

    Parameters
    ----------
    formula : str
        ``Surv(start, stop, event) ~ group``, with a row for each interval at risk, including the
        censored one after a subject's last event.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    id : str or array_like, optional
        The subject of each row. It is needed, unless there is a `cluster` and no `terminal`.
    terminal : str or array_like of bool, optional
        The rows that end in death, such as ``"status == 2"``. A row may end in both an event and
        death. Without it, all follow-up ends in censoring.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    conf_type : {"log", "plain"}
        The scale on which the confidence intervals are computed.
    alpha : float
        One minus the confidence level: 0.05 gives 95% confidence intervals.
    weights : str or array_like, optional
        Case weights: a column, an expression or an array. Whole numbers are taken as frequency
        weights. To say what the weights are, pass a `Counts` (frequency weights), a `Survey`
        (sampling weights) or a `Propensity` (IPTW).
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    MeanCumulative
        The curves, with `at`, `to_frame`, `compare` and `plot`.

    Notes
    -----
    The mean by t is the sum, over event times up to t, of the events over the number at risk. The
    variance adds up each subject's influence first, so a subject's events may be dependent. Without
    `terminal`, the end of follow-up is taken as censoring, so where it is a death the mean is that
    of subjects who could not die. With it, each term is multiplied by the Kaplan-Meier chance of
    being alive just before, which gives the mean number of events that subjects really have.

    References
    ----------
    Lawless and Nadeau (1995). Some simple robust methods for the analysis of recurrent events.
    Technometrics 37, 158-168.

    Ghosh and Lin (2000). Nonparametric analysis of recurrent events and death. Biometrics 56,
    554-562.

    Examples
    --------
    >>> import survform as sf
    >>> bladder = sf.datasets.load("bladder2")
    >>> counts = sf.mean_cumulative("Surv(start, stop, event) ~ rx", bladder, id="id")
    >>> counts.at(36)[["group", "mean", "lower", "upper"]].round(2)
      group  mean  lower  upper
    0  rx=1  1.93   1.42   2.63
    1  rx=2  1.35   0.84   2.16
    """
    check_choice("conf_type", conf_type, ("log", "plain"))
    shared = {"weights": weights, "subset": subset, "id": id, "cluster": cluster}
    request = Request(formula, data, missing=missing, context=context, terminal=terminal, **shared)
    accepts = Accepts(
        "mean_cumulative",
        "curves",
        ("strata", "cluster"),
        ("entry",),
        needs_events=False,
        designs=True,
    )
    frame = model_frame(request, accepts)
    check_spells(frame, "mean_cumulative")
    warn_of_lost_spells(request, frame)
    facts = frame.sample.facts()
    options: dict[str, Any] = {"conf_type": conf_type, "alpha": alpha}
    if terminal is None:
        curves = ProductLimitCurves(CurveCounts(frame), "fleming-harrington", "robust", **options)
    else:
        died = deaths(frame)
        n_deaths = frame.count_heads(died, frame.sample.heads.from_weights).events
        facts.append(("Terminal events", count_text(n_deaths)))
        curves = CountsUntilDeath(CurveCounts(frame), died, **options)
    curves._check_clusters()
    return MeanCumulative(curves, facts)
