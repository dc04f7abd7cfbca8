"""What incidences and state probabilities share: their counts, and what their `plot` draws."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.traits import CurveTraits
from survform.curves.labels import state_names
from survform.curves.plot_options import PlotOptions
from survform.curves.result import CurveResult
from survform.data.arguments import read_times
from survform.errors import OptionError
from survform.formula.frame import ModelFrame
from survform.numerics import Array
from survform.report.plots.time_plot import Drawing, Names
from survform.report.table import pvalue_text
from survform.risksets import RiskSets
from survform.risksets.table import RiskTable


class StateResult(CurveResult):
    """A result with a curve for each group and each state or cause."""

    groups: list[str]
    at: Callable[..., pd.DataFrame]
    to_frame: Callable[..., pd.DataFrame]
    alpha: float
    conf_type: str
    _traits = CurveTraits(split_by="state", monotone=False, has_bands=False)

    @property
    def _state_names(self) -> list[str]:
        raise NotImplementedError

    @property
    def _measures(self) -> tuple[str, ...]:
        if self._traits.split_by == "cause":
            return ("risk", "incidence", "time_lost")
        return ("risk", "probability", "time_lost", "rmst")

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
        counts = self._counts_of("n_risk")
        times = read_times(times)
        rows = [
            counts[group].sort_index().reindex(times, method="bfill").to_numpy()
            for group in self.groups
        ]
        return (
            pd.DataFrame(rows, pd.Index(self.groups, name="group"), times)
            .fillna(0)
            .rename_axis(columns="time")
        )

    _people: RiskTable | None = None

    def _keep_weighting(self, frame: ModelFrame, start_time: float | None) -> None:
        """Keep what the plots show of weights that are not counts: the people, and the history."""
        self._weight_history = frame.sample.weight_history
        if frame.sampling_weights:
            first = -np.inf if start_time is None else start_time
            rows = np.flatnonzero(frame.response.time >= first)
            response = frame.response[rows]
            ids = frame.groups.get("id")
            sets = RiskSets.of(response, frame.groups["group"][rows], every_time=True)
            ones = np.ones(len(rows))
            self._people = RiskTable.of(sets, response, ones, None if ids is None else ids[rows])

    def _counted(self, what: str, times: Array) -> pd.DataFrame:
        """As `Curves._counted`. The events are those of all causes, or all transitions."""
        table = self.at_risk(times)
        if what == "n_risk_weighted":
            return table
        if self._people is not None:
            table[:] = self._people.counted(what, times)
        elif what != "n_risk":
            counts = self._counts_of(what)
            for group in self.groups:
                by_time = counts[group].sort_index()
                before = np.searchsorted(by_time.index, times, side="right")
                table.loc[group] = np.append(0.0, by_time.cumsum())[before]
        return table

    def _counts_of(self, what: str) -> pd.Series:
        """The column `what` by group and time, over all states.

        States divide the patients between them, so their counts add. Causes share their
        patients, and have only their events apart.
        """
        table = self.to_frame()
        if what not in table:
            raise OptionError("Predicted curves have no numbers at risk, nor censoring times.")
        counts = table.groupby(["group", "time"], sort=False)[what]
        return (
            counts.sum()
            if self._traits.split_by == "state" or what == "n_event"
            else counts.first()
        )

    def _only(self, table: pd.DataFrame, state: Any, cause: Any) -> pd.DataFrame:
        """The rows of `at` for some states or causes. Either word serves for both."""
        if state is not None and cause is not None:
            raise OptionError("state= and cause= mean the same. Give only one of them.")
        if state is None and cause is None:
            return table
        chosen = self._choose(*((cause, "cause") if state is None else (state, "state")))
        return table[table[self._traits.split_by].isin(chosen)].reset_index(drop=True)

    # What `plot` asks of them

    def _plotted_states(self, asked: PlotOptions) -> Names:
        chosen = [name for name in self._state_names if name != "(s0)"]
        chosen = chosen if asked.states is None else self._choose(asked.states, "states")
        return state_names(chosen, self._traits.split_by)

    def _gray_pvalues(self) -> pd.Series | None:
        """The p-value of Gray's test for each cause, if these curves have that test."""
        return None

    def _bands_to_draw(self, **options: Any) -> pd.DataFrame:
        """The table of `bands`, if `_traits.has_bands`."""
        raise NotImplementedError

    def _test_note(self, groups: list[str], states: Mapping[str, str]) -> str:
        pvalues = self._gray_pvalues() if len(groups) == len(self.groups) else None
        if pvalues is None:
            raise OptionError(
                "pvalue=True is Gray's test of all the groups of cuminc(). Here, give pvalue= a "
                "test or a number."
            )
        if len(states) == 1:
            return f"Gray's test {pvalue_text(pvalues[next(iter(states))])}"
        lines = [f"{name}: {pvalue_text(pvalues[state])}" for state, name in states.items()]
        return "\n".join(["Gray's test", *lines])

    def _drawing(self, asked: PlotOptions) -> Drawing:
        from survform.plotting.states import state_drawing

        return state_drawing(self, asked)
