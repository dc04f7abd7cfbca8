"""What incidences and state probabilities share: their counts, and what their `plot` draws."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.curves.labels import state_names
from survform.curves.result import CurveResult
from survform.data.arguments import read_times
from survform.errors import OptionError, check_choice, listing
from survform.inference.intervals import closing_limits
from survform.numerics import Array
from survform.numerics.segments import Segments
from survform.numerics.steps import crossing_times
from survform.plotting.curves import PlotOptions, on_scale, rescaled
from survform.report.plots.time_plot import Drawing, Names
from survform.report.table import pvalue_text

_OF_INCIDENCE = {
    "survival": "1 - cumulative incidence",
    "cumhaz": "Cumulative subdistribution hazard",
    "cloglog": "log(-log(1 - incidence))",
}
_OTHER_ESTIMATES = {"conditional": "Conditional probability", "one_minus_km": "1 - Kaplan-Meier"}
_WHEN = ["group", "time"]


class StateResult(CurveResult):
    """A result with a curve for each group and each state or cause."""

    groups: list[str]
    at: Callable[..., pd.DataFrame]
    to_frame: Callable[..., pd.DataFrame]
    _kind = "state"
    _interval_df: float = np.inf
    """The degrees of freedom of the t distribution of every interval and comparison."""
    _plot_labels: list[str] | None = None

    @property
    def _state_names(self) -> list[str]:
        raise NotImplementedError

    @property
    def _plot_origin(self) -> float:
        return 0.0

    @with_advice
    def at_risk(self, times: Any) -> pd.DataFrame:
        """The number at risk, in any state, at chosen times.

        With late entry it is, as in R, the number at the next observed time. Curves that a model
        predicts have no such numbers, and refuse.

        Parameters
        ----------
        times : float or array_like
            The times at which to give the estimates, in the unit of the response.

        Returns
        -------
        DataFrame
            A row for each group, and a column for each of `times`.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(etime, factor(cause)) ~ sex", sf.datasets.load("mgus2"))
        >>> curves.at_risk([0, 120]).loc["sex=F"].tolist()
        [631.0, 214.0]
        """
        counts, times = self._counts_of("n_risk"), read_times(times)
        rows = [
            counts[group].sort_index().reindex(times, method="bfill").to_numpy()
            for group in self.groups
        ]
        return (
            pd.DataFrame(rows, pd.Index(self.groups, name="group"), times)
            .fillna(0)
            .rename_axis(columns="time")
        )

    def _counted(self, what: str, times: Array) -> pd.DataFrame:
        """As `Curves.counted`. The events are those of all causes, or all transitions."""
        table = self.at_risk(times)
        if what != "n_risk":
            counts = self._counts_of(what)
            for group in self.groups:
                own = counts[group].sort_index()
                before = np.searchsorted(own.index, times, side="right")
                table.loc[group] = np.append(0.0, own.cumsum())[before]
        return table

    def _counts_of(self, what: str) -> pd.Series:
        """By group and time, over all states. Each cause's rows repeat all but the events."""
        table = self.to_frame()
        if what not in table:
            raise OptionError("Predicted curves have no numbers at risk, nor censoring times.")
        counts = table.groupby(["group", "time"], sort=False)[what]
        return counts.sum() if self._kind == "state" or what == "n_event" else counts.first()

    def _choose(self, given: Any, option: str) -> list[str]:
        """The states or causes that an option names."""
        known = self._state_names
        asked = [str(name) for name in np.atleast_1d(np.asarray(given, dtype=object))]
        if (strangers := [name for name in asked if name not in known]) or not asked:
            found = listing(strangers) or "nothing"
            raise OptionError(f"{option}= has {found}. Use some of {listing(known, 12)}.")
        return list(dict.fromkeys(asked))

    def _only(self, table: pd.DataFrame, state: Any, cause: Any) -> pd.DataFrame:
        """The rows of `at` for some states or causes. Either word serves for both."""
        if state is not None and cause is not None:
            raise OptionError("state= and cause= mean the same. Give only one of them.")
        if state is None and cause is None:
            return table
        chosen = self._choose(*((cause, "cause") if state is None else (state, "state")))
        return table[table[self._kind].isin(chosen)].reset_index(drop=True)

    # What `plot` asks of them

    def _plotted_states(self, asked: PlotOptions) -> Names:
        chosen = [name for name in self._state_names if name != "(s0)"]
        chosen = chosen if asked.states is None else self._choose(asked.states, "states")
        return state_names(chosen, self._kind)

    def _test_note(self, groups: list[str], states: Mapping[str, str]) -> str:
        if not hasattr(type(self), "tests") or len(groups) < len(self.groups):
            raise OptionError(
                "pvalue=True is Gray's test of all the groups of cuminc(). Here, give pvalue= a "
                "test or a number."
            )
        pvalues = self.tests["pvalue"]  # type: ignore[attr-defined]
        if len(states) == 1:
            return f"Gray's test {pvalue_text(pvalues[next(iter(states))])}"
        lines = [f"{name}: {pvalue_text(pvalues[state])}" for state, name in states.items()]
        return "\n".join(["Gray's test", *lines])

    def _drawing(self, asked: PlotOptions) -> Drawing:
        asked.refuse(f"A plot of {self._kind}s", "tail", "bandwidth", "kernel")
        if asked.stacked:
            asked.refuse("A stacked plot", "band", "ci", "fun", "censor", "median")
        if asked.fun == "one_minus_km" and asked.insists:
            raise OptionError("fun='one_minus_km' has no limits. Remove ci=, or use survfit().")
        table, chosen = self.to_frame(), list(self._plotted_states(asked))
        value = "incidence" if "incidence" in table else "probability"
        funs = ["event", "log", *(_OF_INCIDENCE if value == "incidence" else ())]
        funs += [name for name in _OTHER_ESTIMATES if name in table]
        fun = check_choice("fun", asked.fun or "event", funs)
        lines = self._lines(table, value, fun, asked)
        lines = lines[lines["state"].isin(chosen)]
        plain = "Cumulative incidence" if value == "incidence" else "Probability in state"
        ylabel = (_OF_INCIDENCE | _OTHER_ESTIMATES).get(fun, plain)
        scale = "event" if fun in _OTHER_ESTIMATES else fun
        drawing = on_scale(_shown(lines, scale), scale, ylabel)
        drawing.stacked, drawing.top = asked.stacked, 1.0 if asked.stacked else None
        if asked.band is not None:
            if not hasattr(self, "bands"):
                asked.refuse("An estimate without a model", "band")
            bands = self.bands(**asked.band)  # type: ignore[attr-defined]
            drawing.bands = _shown(bands.rename(columns={self._kind: "state"}), scale)
        if asked.median:
            curves = lines.groupby(["group", "state"], sort=False)
            drawing.medians = curves[["time", "estimate"]].apply(_median).reset_index(name="time")
        return drawing

    def _lines(self, table: pd.DataFrame, value: str, fun: str, asked: PlotOptions) -> pd.DataFrame:
        """`group state time estimate` from the origin on, with the limits and marks asked for."""
        errors, origin = bool(asked.ci), self._plot_origin
        if errors and "lower" not in table:
            times = np.unique(np.quantile(table["time"], np.linspace(0, 1, 300), method="lower"))
            table = self.at(times)
        start = self.at(np.nextafter(origin, -np.inf) if value == "incidence" else origin)
        table = pd.concat([start.assign(time=origin), table], ignore_index=True)
        if fun in _OTHER_ESTIMATES:
            value, errors = fun, errors and fun == "conditional"
            if errors:
                estimate, std_err = table[[fun, "conditional_se"]].to_numpy().T
                level = self.alpha, self.conf_type  # type: ignore[attr-defined]
                limits = closing_limits(estimate, std_err, *level, df=self._interval_df)
                table["lower"], table["upper"] = limits
        lines = table[["group", self._kind, "time", value, *["lower", "upper"] * errors]]
        lines = lines.rename(columns={self._kind: "state", value: "estimate"})
        if asked.censor:
            censored = self._counts_of("n_censor").reindex(pd.MultiIndex.from_frame(lines[_WHEN]))
            lines["mark"] = censored.to_numpy() > 0
        return lines


def _shown(table: pd.DataFrame, fun: str) -> pd.DataFrame:
    """Probabilities on the scale `fun`, which takes one less each to be a survival."""
    if fun in ("event", "log"):
        return table
    columns = [name for name in ("estimate", "lower", "upper") if name in table]
    return rescaled(table.assign(**{name: 1 - table[name] for name in columns}), fun, *columns)


def _median(curve: pd.DataFrame) -> float:
    """When a probability first passes one half, from above or from below."""
    time, p = curve.to_numpy().T
    whole, falling = Segments.from_sizes(np.array([len(p)])), p if p[0] > 0.5 else 1 - p
    return float(crossing_times(whole, time, falling, np.array([0.5]))[0, 0])
