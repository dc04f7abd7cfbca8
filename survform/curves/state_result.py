"""What incidences and state probabilities share: their tables, counts, bands and plots."""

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
from survform.data.arguments import read_range, read_time, read_times
from survform.errors import OptionError, cause_given, check_choice
from survform.formula.frame import ModelFrame
from survform.inference.bands import BAND_METHODS, FEWEST_KNOTS, simulated_multiplier
from survform.inference.intervals import probability_limits
from survform.numerics import Array
from survform.numerics.steps import knots_among
from survform.report.plots.time_plot import Drawing, Names
from survform.report.table import pvalue_text
from survform.risksets import RiskSets
from survform.risksets.table import RiskTable


class StateResult(CurveResult):
    """A result with a curve for each group and each state or cause."""

    groups: list[str]
    to_frame: Callable[..., pd.DataFrame]
    alpha: float
    conf_type: str
    _traits = CurveTraits(split_by="state", monotone=False)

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

    def _at(self, times: Any) -> pd.DataFrame:
        """The table of `at`, for all the states."""
        raise NotImplementedError

    def _areas(self, tau: float, name: str) -> pd.DataFrame:
        """The table of the areas under the curves up to `tau`, which are called `name`."""
        raise NotImplementedError

    @with_advice
    def at(self, times: Any, *, cause: Any = None, state: Any = None) -> pd.DataFrame:
        """The curves at chosen times.

        Parameters
        ----------
        times : float or list of float
            In any order.
        cause, state : str or list of str, optional
            The causes or states to give; by default all. The two words mean the same.

        Returns
        -------
        DataFrame
            For each `group`, `cause` and `time`, the `incidence`, its `std_err`, and the confidence
            limits `lower` and `upper`. Multi-state curves have `state` and `probability` in place
            of `cause` and `incidence`. Past a group's last observation, in any imputation, the
            values are NaN, unless all are in final states.

            The curves of `cuminc` also have `conditional`, the probability of the cause among those
            who have had no other, with `conditional_se`; and `one_minus_km`, which censors the
            other causes and so overstates the incidence.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.cuminc("Surv(etime, cause) ~ sex", sf.datasets.load("mgus2"))
        >>> curves.at(120, cause=1)["incidence"].round(3).tolist()
        [0.074, 0.055]
        """
        return self._only(self._at(times), state, cause)

    @with_advice
    def time_lost(self, tau: float) -> pd.DataFrame:
        """The restricted mean time lost (RMTL) to each cause: the area under its incidence.

        Parameters
        ----------
        tau : float
            The horizon.

        Returns
        -------
        DataFrame
            For each `group` and `cause`, the `time_lost`, its `std_err`, and the confidence limits
            `lower` and `upper`. A group's times lost to all causes, and its restricted mean time
            free of them, add up to the length of the period.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.cuminc("Surv(etime, cause) ~ sex", sf.datasets.load("mgus2"))
        >>> curves.time_lost(120)[["group", "cause", "time_lost"]].round(1)
           group cause  time_lost
        0  sex=F     1        4.8
        1  sex=F     2       32.2
        2  sex=M     1        3.5
        3  sex=M     2       41.7
        """
        if self._traits.split_by != "cause":
            raise OptionError(
                "The areas under these curves are called rmst(), the mean time in each state. "
                "Use that."
            )
        return self._areas(read_time(tau, "tau"), "time_lost")

    @with_advice
    def rmst(self, tau: float) -> pd.DataFrame:
        """The restricted mean time in each state up to `tau`: the area under its probability.

        Parameters
        ----------
        tau : float
            The horizon. A group whose curves are not known that far gets NaN, with a warning.

        Returns
        -------
        DataFrame
            For each `group` and `state`, the mean time `rmst`, its `std_err`, and the confidence
            limits `lower` and `upper`. A group's times add up to the time from the start to `tau`.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(etime, factor(cause)) ~ 1", sf.datasets.load("mgus2"))
        >>> curves.rmst(120)["rmst"].round(1).tolist()
        [78.5, 4.1, 37.4]
        """
        if self._traits.split_by != "state":
            raise OptionError(
                "The areas under these curves are called time_lost(), the mean time lost to each "
                "cause. Use that."
            )
        return self._areas(read_time(tau, "tau"), "rmst")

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
        given, option = cause_given(cause, "state", state)
        if given is None:
            return table
        chosen = self._choose(given, option)
        return table[table[self._traits.split_by].isin(chosen)].reset_index(drop=True)

    # Bands

    @property
    def _band_knots(self) -> int:
        """At how many times a critical value may be simulated."""
        return FEWEST_KNOTS

    def _band_times(self, group: int, low: float, high: float) -> Array:
        """The times from `low` to `high` at which a group's band is given."""
        raise NotImplementedError

    def _band_moments(self, group: int, time: Array, knots: Array) -> tuple[Array, Array, Array]:
        """A group's (times, k) probabilities and their variances; and for each state, the
        covariance between the times that are numbered in `knots`."""
        raise NotImplementedError

    @with_advice
    def bands(self, method: str = "ep", t_lower: Any = None, t_upper: Any = None) -> pd.DataFrame:
        """For each state or cause, a simultaneous confidence band for its whole curve.

        The band is symmetric on the arcsine scale. Its critical value is simulated from the
        covariance between times, with a fixed seed.

        Parameters
        ----------
        method : {"ep", "hw"}
            The equal-precision band or the Hall-Wellner band; see `Curves.bands`.
        t_lower, t_upper : float, optional
            The range of time; by default all of follow-up.

        Returns
        -------
        DataFrame
            `group`, `state`, `time`, the `probability`, and the band's `lower` and `upper` edges.
            Curves of causes have `cause` and `incidence` instead. The edges are NaN where a curve
            is 0 or 1. A multi-state Cox model's band is given at up to 100 times.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(etime, factor(cause)) ~ sex", sf.datasets.load("mgus2"), id="id")
        >>> band = fit.survfit({"sex": ["F"]}).bands("ep", 12, 24)
        >>> band[["probability", "lower", "upper"]].iloc[0].round(2).tolist()
        [0.88, 0.86, 0.9]
        """
        check_choice("method", method, BAND_METHODS)
        low, high = read_range(t_lower, t_upper, -np.inf, np.inf)
        kind = self._traits.split_by
        name = "incidence" if kind == "cause" else "probability"
        tables = []
        for group, label in enumerate(self.groups):
            time = self._band_times(group, low, high)
            if not len(time):
                raise OptionError(
                    f"{label!r} has no step from {low:g} to {high:g}. Widen the range with "
                    "t_lower= and t_upper=."
                )
            knots = knots_among(len(time), self._band_knots)
            p, variance, covs = self._band_moments(group, time, knots)
            for k, state in enumerate(self._state_names):
                margin = self._band_margin(method, variance[:, k], knots, covs[k])
                lower, upper = probability_limits(p[:, k], margin, 1.0, "arcsin")
                columns = {"time": time, name: p[:, k], "lower": lower, "upper": upper}
                tables.append(pd.DataFrame({"group": label, kind: state} | columns))
        return pd.concat(tables, ignore_index=True).astype({"group": "str", kind: "str"})

    def _band_margin(self, method: str, variance: Array, knots: Array, cov: Array) -> Array:
        """The half-width of one curve's band, or NaN where the curve has no variance."""
        margin = np.full(len(variance), np.nan)
        varies = variance > 0
        used = varies[knots] & (np.diag(cov) > 0)
        if used.any():
            cov = cov[np.ix_(used, used)]
            multiplier = simulated_multiplier(
                method, cov, variance[varies], self.alpha, self._interval_df
            )
            margin[varies] = multiplier * np.sqrt(variance[varies])
        return margin

    # What `plot` asks of them

    def _plotted_states(self, asked: PlotOptions) -> Names:
        chosen = [name for name in self._state_names if name != "(s0)"]
        chosen = chosen if asked.cause is None else self._choose(asked.cause, "cause")
        return state_names(chosen, self._traits.split_by)

    def _gray_pvalues(self) -> pd.Series | None:
        """The p-value of Gray's test for each cause, if these curves have that test."""
        return None

    def _test_note(self, groups: list[str], states: Mapping[str, str]) -> str:
        pvalues = self._gray_pvalues() if len(groups) == len(self.groups) else None
        if pvalues is None:
            raise OptionError(
                "pvalue=True is Gray's test of all the groups of cuminc(). Here, give pvalue= a "
                "test or a number."
            )
        if len(states) == 1:
            return pvalue_text(pvalues[next(iter(states))], "Gray's test")
        lines = [f"{name}: {pvalue_text(pvalues[state])}" for state, name in states.items()]
        return "\n".join(["Gray's test", *lines])

    def _drawing(self, asked: PlotOptions) -> Drawing:
        from survform.plotting.states import state_drawing

        return state_drawing(self, asked)
