"""The mean cumulative count of recurrent events (Nelson 1995; Lawless and Nadeau 1995)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.core import curve_plots
from survform.core.result import Result, make_summary
from survform.errors import DataError, OptionError, check_choice, listing, warn
from survform.formula.frame import Accepts, ModelFrame, model_frame
from survform.formula.request import Request
from survform.habits import advising
from survform.inference.intervals import positive_limits
from survform.inference.tails import critical_value
from survform.models.curves.curve_counts import CurveCounts
from survform.models.curves.kaplan_meier import ProductLimitCurves
from survform.report.plots.time_plot import Drawing
from survform.report.table import Table, confidence

if TYPE_CHECKING:
    from survform.report.summary import Summary


class MeanCumulative(Result):
    """The mean number of events per subject by each time, in each of `groups`."""

    def __init__(self, curves: ProductLimitCurves, facts: list[tuple[str, str]]) -> None:
        self._curves, self._facts = curves, facts
        self.groups, self.conf_type, self.alpha = curves.groups, curves.conf_type, curves.alpha

    def _means(self, table: pd.DataFrame) -> pd.DataFrame:
        known = table["time"].to_numpy() <= self._last(table["group"])
        mean, std_err = np.where(known, table[["cumhaz", "cumhaz_se"]].to_numpy().T, np.nan)
        lower, upper = positive_limits(mean, std_err, critical_value(self.alpha), self.conf_type)
        counts = table[["group", "time", "n_risk", "n_event"]]
        return counts.assign(mean=mean, std_err=std_err, lower=lower, upper=upper)

    def _last(self, labels: pd.Series) -> Any:
        return self._curves.last_times[pd.Index(self.groups).get_indexer(labels)]

    plot = curve_plots.plot

    def _drawing(self, asked: curve_plots.Asked) -> Drawing:
        others = "fun band median tail bandwidth kernel states stacked"
        asked.refuse("A plot of mean counts", *others.split())
        table = self.to_frame().rename(columns={"mean": "estimate"})
        lines = table[["group", "time", "estimate", *["lower", "upper"] * asked.ci]]
        if asked.censor:
            lines = lines.assign(mark=self._curves.to_frame()["n_censor"] > 0)
        lines = curve_plots.with_origin(lines, self._curves.plot_origins(), 0.0).assign(state="")
        return Drawing(lines, "Mean number of events", probability=False)

    def _test_note(self, groups: list[str], states: Any) -> str:
        raise OptionError("Mean counts have no test of their own. Give pvalue= a test or a number.")

    def counted(self, what: str, times: Any) -> pd.DataFrame:
        return self._curves.counted(what, times)

    def to_frame(self) -> pd.DataFrame:
        """A row for each observed time: `group time n_risk n_event mean std_err lower upper`."""
        return self._means(self._curves.to_frame())

    def at(self, times: Any) -> pd.DataFrame:
        """The same at `times`; NaN past a group's last observation."""
        return self._means(self._curves.at(times))

    def compare(self, time: Any) -> pd.DataFrame:
        """The difference and the ratio of each group's mean at `time` to that of the first."""
        if (short := self.at(time)["mean"].isna().to_numpy()).any():
            last = self._curves.last_times.min()
            raise OptionError(
                f"time={time!r} is past the follow-up of {listing(self.at(time)['group'][short])}. "
                f"Use {last:g} or less."
            )
        return self._curves.compare("cumhaz", time)

    def summary(self) -> Summary:
        """Each group's mean count at the last time at which all are followed."""
        time, level = self._curves.last_times.min(), confidence(self.alpha)
        table = self.at(time).set_axis(self.groups)[
            ["n_event", "mean", "std_err", "lower", "upper"]
        ]
        table.columns = ["events", "mean", "std err", f"lower {level}", f"upper {level}"]
        facts = Table.of_facts([*self._facts, ("Intervals", self.conf_type)])
        counts = Table.of_frame(table, f"By time {time:g}", most=200)
        return make_summary("Mean cumulative count", [facts, counts], self._curves.notes)


@advising
def mean_cumulative(
    formula: str,
    data: Any,
    *,
    id: Any = None,
    cluster: Any = None,
    conf_type: str = "log",
    alpha: float = 0.05,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> MeanCumulative:
    """The mean number of recurrent events per subject by each time, with a robust variance.

    The response is ``Surv(start, stop, event)``, with a row for each spell at risk, and `id`
    names the subject. `conf_type` is "log" or "plain". The end of follow-up is taken as
    censoring, so where it is a death the mean is that of subjects who could not die.
    """
    check_choice("conf_type", conf_type, ("log", "plain"))
    shared = {"weights": weights, "subset": subset, "id": id, "cluster": cluster}
    request = Request(formula, data, missing=missing, context=context, **shared)
    accepts = Accepts(
        "mean_cumulative",
        "curves",
        ("strata", "cluster"),
        ("entry",),
        needs_events=False,
        designs=True,
    )
    frame = model_frame(request, accepts)
    if frame.response.entry is None or not {"id", "cluster"} & set(frame.groups):
        raise OptionError(
            "mean_cumulative needs each subject's spells at risk: write the response as "
            "Surv(start, stop, event), and name the subject with id=."
        )
    facts = frame.sample.facts()
    if "id" in frame.groups:
        _check_spells(frame)
        facts.append(("Subjects", f"{len(frame.groups['id'].levels):,}"))
    options: dict[str, Any] = {"conf_type": conf_type, "alpha": alpha}
    curves = ProductLimitCurves(CurveCounts(frame), "fleming-harrington", "robust", **options)
    curves.check_clusters()
    return MeanCumulative(curves, facts)


def _check_spells(frame: ModelFrame) -> None:
    subject, response = frame.groups["id"], frame.response
    assert response.entry is not None
    order = np.lexsort((response.time, subject.codes))
    codes, start, stop = subject.codes[order], response.entry[order], response.time[order]
    same = codes[1:] == codes[:-1]
    overlap = same & (start[1:] <= stop[:-1] if response.closed else start[1:] < stop[:-1])
    if overlap.any():
        raise DataError(
            f"The rows of id {listing(subject.levels[np.unique(codes[1:][overlap])])} overlap in "
            "time, so it would be at risk twice. Start each spell where the one before it stops."
        )
    if response.event[order][np.append(~same, True)].all():
        warn(
            "Every subject's last row ends in an event. If follow-up went on, add a censored row "
            "for the rest of it, or the mean will be too high."
        )
