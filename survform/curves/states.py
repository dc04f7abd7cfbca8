"""Probabilities of states as step functions, whichever estimator made them.

Each group has a probability P_k(t) for each of k states or causes. The mean time in a state up
to tau is the area sum w_j P_k(t_j), where step j lasts for w_j. The estimator supplies the
standard errors of the probabilities, and the variance of that sum.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice
from survform.curves.comparison import AREAS, GroupValues
from survform.curves.state_result import StateResult
from survform.curves.timeline import Timeline
from survform.data.arguments import read_probs, read_times
from survform.errors import OptionError, check_alpha, check_choice, listing, warn
from survform.inference.intervals import CONF_TYPES, closing_limits
from survform.inference.tails import critical_value
from survform.numerics import Array
from survform.numerics.steps import crossing_times, upper_crossing_times
from survform.report.summary import Summary
from survform.report.table import Table, confidence


@dataclass(frozen=True)
class Occupancy:
    """(steps, k) probabilities and their standard errors, from the time `origin`.

    A curve is `settled` if it ends with nobody left to move, and so is known for ever after.
    """

    timeline: Timeline
    probability: Array
    std_err: Any
    settled: Array
    origin: Any  # one time, or one for each curve

    def locate(self, times: Array) -> tuple[Array, Array]:
        """As `Timeline.locate`, but a settled curve never ends."""
        size = len(self.settled) * self.probability.shape[1]
        limits.check_result_size(size, len(times), "The table", "Ask for fewer times.")
        step, ended = self.timeline.locate(times)
        return step, ended & ~self.settled[:, None]


def standard_errors(variance: Array, probability: Array) -> Array:
    """The square roots of variances. That of a probability of 0 or 1 is rounding error, and
    gives 0.
    """
    return np.sqrt(np.maximum(variance, 0.0)) * ((probability != 0) & (probability != 1))


def note_stuck(labels: Sequence[str], timeline: Timeline, finished: Array) -> list[str]:
    """Warn of the curves that have nobody left to move at a step before their last."""
    first = timeline.curves.first(finished)
    stuck = (first >= 0) & (first < timeline.curves.stops - 1)
    if not stuck.any():
        return []
    note = (
        f"In {listing(np.array(labels)[stuck])}, everyone at risk had an event by time "
        f"{listing(timeline.time[first[stuck]])}, before others entered, so the later rows cannot "
        "move the curve. Choose a later start_time=."
    )
    warn(note)
    return [note]


class StateTables(StateResult):
    """Long tables of curves, ordered by group, then state, then time.

    Attributes
    ----------
    groups : list of str
        The labels of the groups.
    conf_type : str
        The scale on which the pointwise confidence intervals are symmetric.
    alpha : float
        One minus the confidence level.
    """

    def __init__(
        self,
        labels: Sequence[str],
        names: Sequence[str],
        values: Occupancy,
        conf_type: str,
        alpha: float,
        facts: Sequence[tuple[str, str]],
        notes: Sequence[str],
        df: float = np.inf,
    ) -> None:
        self.groups = list(labels)
        self._names = list(names)
        self._values = values
        self.conf_type = check_choice("conf_type", conf_type, CONF_TYPES)
        self.alpha = check_alpha(alpha)
        self._interval_df = df
        self._facts = list(facts)
        self.notes = list(notes)

    @property
    def _plot_origin(self) -> float:
        return float(np.min(self._values.origin))

    def _known_until(self) -> Array:
        """The time after which each curve is not known."""
        return np.where(self._values.settled, np.inf, self._values.timeline.ends)

    @property
    def _state_names(self) -> list[str]:
        return self._names

    def _labelled(self, group: Array, name: Array, columns: dict[str, Array]) -> pd.DataFrame:
        """A table of `columns`, led by the labels of each row's `group` and of its state,
        `name`.
        """
        labels = {
            "group": pd.array(self.groups, dtype="str").take(group),
            self._traits.split_by: pd.array(self._names, dtype="str").take(name),
        }
        return pd.DataFrame(labels | columns)

    def _long(self, group: Array, time: Array, columns: dict[str, Array]) -> pd.DataFrame:
        """A table ordered by group, state and time, from (n,) ascending groups, (n,) times, and
        (n, k) columns.
        """
        k = len(self._names)
        order = np.argsort((group[:, None] * k + np.arange(k)).ravel(), kind="stable")
        row, name = np.divmod(order, k)
        values = {key: column[row, name] for key, column in columns.items()}
        return self._labelled(group[row], name, {"time": time[row]} | values)

    def _errors(self, step: Array) -> Array:
        """(len(step), k): the standard errors at some steps of the timeline."""
        return self._values.std_err[step]

    def _estimates_at(self, step: Array, name: str) -> dict[str, Array]:
        """The probabilities at some steps, under `name`, with their confidence intervals."""
        p, error = self._values.probability[step], self._errors(step)
        lower, upper = closing_limits(p, error, self.alpha, self.conf_type, self._interval_df)
        return {name: p, "std_err": error, "lower": lower, "upper": upper}

    def _columns(self, step: Array) -> dict[str, Array]:
        """The columns of the tables at some steps, which a subclass may rename or add to."""
        return self._estimates_at(step, "probability")

    def _at(self, times: Any) -> pd.DataFrame:
        """The table of `at`, for all the states."""
        times = read_times(times)
        step, unknown = self._values.locate(times)
        time = np.tile(times, len(step))
        columns = self._columns(step.ravel())
        columns = {k: np.where(unknown.reshape(-1, 1), np.nan, v) for k, v in columns.items()}
        return self._long(np.repeat(np.arange(len(step)), len(times)), time, columns)

    def _whole(self, counts: dict[str, Array], shown: Array | bool = True) -> pd.DataFrame:
        """The table of `to_frame`: the steps that are `shown`, with the `counts` of each."""
        timeline = self._values.timeline
        step = np.flatnonzero(np.isfinite(timeline.time) & shown)
        time = timeline.time[step]
        columns = {name: v[step] for name, v in counts.items()}
        return self._long(timeline.curves.ids[step], time, columns | self._columns(step))

    def _area_variance(self, widths: Array) -> Array:
        """(groups, k): the variance of each curve's sum of `widths` times its probabilities."""
        return self._sum_variances(widths, 0)[0]

    def _sum_variances(self, weights: Array, reference: int) -> tuple[Array, Array]:
        """(groups, k) each: the variance of each group's sum of `weights` times its
        probabilities, and the covariance of that with the `reference` group's."""
        raise NotImplementedError

    def _to_compare(self, measure: str, times: Array, reference: int) -> GroupValues:
        values = self._values

        def at(time: float) -> tuple[Array, ...]:
            step, unknown = values.locate(np.array([time]))
            if measure in AREAS:
                weights = self._widths(time)
            else:
                weights = np.bincount(step[:, 0], minlength=len(values.probability)).astype(float)
            totals = values.timeline.curves.reduce(np.add, weights[:, None] * values.probability)
            variance, shared = self._sum_variances(weights, reference)
            if measure not in AREAS:
                variance = standard_errors(variance, totals) ** 2
            return tuple(np.where(unknown, np.nan, part) for part in (totals, variance, shared))

        return GroupValues.at_each(times, at)

    def _comparison_times(self, end: float | None) -> Array:
        values = self._values
        last = min(self._known_until().min(), values.timeline.ends.max())
        moves = np.diff(values.probability, axis=0, prepend=0.0).any(axis=1)
        times = np.unique(np.append(values.timeline.time[moves], last))
        return times[(times > np.max(values.origin)) & (times <= last)]

    def _band_times(self, group: int, low: float, high: float) -> Array:
        timeline = self._values.timeline
        time = timeline.time[timeline.curves.ids == group]
        return time[(time >= max(low, self._plot_origin)) & (time <= high)]

    def _band_moments(self, group: int, time: Array, knots: Array) -> tuple[Array, Array, Array]:
        steps = self._values.locate(time)[0][group]
        cov = self._step_covariance(group, steps[knots])
        return self._values.probability[steps], self._errors(steps) ** 2, cov

    def _step_covariance(self, group: int, steps: Array) -> Array:
        """(k, steps, steps): the covariance of each state's probability between a group's steps."""
        raise NotImplementedError

    def _widths(self, tau: float) -> Array:
        """How long each step lasts before `tau`, with a warning of the curves that end sooner."""
        values = self._values
        if tau <= np.min(values.origin):
            raise OptionError(f"tau={tau:g} must be after the start, {np.min(values.origin):g}.")
        timeline = values.timeline
        unknown = values.locate(np.array([tau]))[1]
        if unknown.any():
            short = unknown[:, 0]
            warn(
                f"tau={tau:g} is past the last observation ({listing(timeline.ends[short])}) of "
                f"{listing(np.array(self.groups)[short])}, which gets NaN. Choose a smaller tau."
            )
        return timeline.widths(values.origin, tau)

    def _areas(self, tau: float, name: str) -> pd.DataFrame:
        """The area under each curve up to `tau`, with Wald's interval cut to the possible range."""
        values = self._values
        widths = self._widths(tau)
        unknown = values.locate(np.array([tau]))[1]
        area = values.timeline.curves.reduce(np.add, widths[:, None] * values.probability)
        error = np.sqrt(np.maximum(self._area_variance(widths), 0.0))
        margin = critical_value(self.alpha, self._interval_df) * error
        longest = np.maximum(tau - np.reshape(values.origin, (-1, 1)), 0.0)
        columns = {name: area, "std_err": error}
        columns |= {
            "lower": np.maximum(area - margin, 0),
            "upper": np.minimum(area + margin, longest),
        }
        group, state = np.indices(area.shape).reshape(2, -1)
        return self._labelled(
            group, state, {k: np.where(unknown, np.nan, v).ravel() for k, v in columns.items()}
        )

    def _final_table(self, name: str, **counts: Array) -> Table:
        """Each curve at its last time."""
        timeline = self._values.timeline
        level = confidence(self.alpha)
        final = self._estimates_at(timeline.curves.stops - 1, name)
        group, state = np.indices(final[name].shape).reshape(2, -1)
        columns = counts | {"last time": timeline.ends[group], name: final[name]}
        columns["std err"] = final["std_err"]
        columns |= {f"{end} {level}": final[end] for end in ("lower", "upper")}
        table = self._labelled(group, state, {k: v.ravel() for k, v in columns.items()})
        return Table.of_frame(table, index=False, most=200)


class StateCurves(StateTables):
    """The probability of being in each state, for each group."""

    _heading = "Predicted state probabilities"
    _source: Any

    @property
    def states(self) -> list[str]:
        """The names of the states, in the order of the tables."""
        return list(self._names)

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """The whole curves, at each time at which one may step.

        Returns
        -------
        DataFrame
            The columns of `at`.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(etime, factor(cause)) ~ 1", sf.datasets.load("mgus2"))
        >>> curves.to_frame().groupby("state")["probability"].first().round(2).to_dict()
        {'(s0)': 0.97, '1': 0.0, '2': 0.03}
        """
        return self._whole({})

    @with_advice
    def quantile(self, probs: Any = (0.25, 0.5, 0.75)) -> pd.DataFrame:
        """With one kind of event, the times by which given proportions have had it.

        Curves of more than two states have no one time to an event, and refuse.

        Parameters
        ----------
        probs : float or array_like
            The proportions that have had the event, such as 0.5 for the median.

        Returns
        -------
        DataFrame
            For each `group` and `prob`, the `quantile` and its confidence limits `lower` and
            `upper`, as for the curves of a 0/1 status.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, factor(status)) ~ trt", sf.datasets.load("veteran"))
        >>> curves.quantile(0.75)["quantile"].tolist()
        [162.0, 140.0]
        """
        if len(self._names) != 2:
            raise OptionError(
                f"These curves have the states {listing(self._names)}, and no one time to an "
                "event. Use rmst(tau) for the time in each, or name the event in the response, "
                f"as in Surv(time, state == {self._names[-1]!r})."
            )
        probs = read_probs(probs)
        survival = self._values.probability[:, 0]
        steps = self._values.timeline.curves, self._values.timeline.time
        # As for a Kaplan-Meier curve, there is no confidence interval once it has reached 0.
        error = np.where(survival > 0, self._errors(np.arange(len(survival)))[:, 0], np.nan)
        low, high = closing_limits(survival, error, self.alpha, self.conf_type, self._interval_df)
        table = {"group": pd.array(self.groups, dtype="str").repeat(len(probs))}
        table["prob"] = np.tile(probs, len(self.groups))
        table["quantile"] = crossing_times(*steps, survival, 1 - probs).ravel()
        table["lower"] = crossing_times(*steps, low, 1 - probs).ravel()
        table["upper"] = upper_crossing_times(*steps, high, 1 - probs).ravel()
        return pd.DataFrame(table)

    def median(self) -> pd.DataFrame:
        """With one kind of event, the time by which half have had it.

        Returns
        -------
        DataFrame
            The table of ``quantile(0.5)``.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, factor(status)) ~ trt", sf.datasets.load("veteran"))
        >>> curves.median()["quantile"].tolist()
        [103.0, 52.5]
        """
        return self.quantile(0.5)

    def _tables(self) -> list[Table]:
        return [self._final_table("probability")]

    @with_advice
    def summary(self) -> Summary:
        """A report of the probability of each state at each group's last time.

        Returns
        -------
        Summary
            It prints, and converts to HTML, LaTeX, CSV, Markdown or Word.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(etime, factor(cause)) ~ 1", sf.datasets.load("mgus2"))
        >>> "last time" in curves.summary().as_text()
        True
        """
        facts = Table.of_facts([*self._facts, ("Confidence intervals", self.conf_type)])
        return Summary(self._heading, [facts, *self._tables()], self.notes)
