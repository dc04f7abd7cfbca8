"""`survfit` for a multi-state response: its arguments and its result.

The Aalen-Johansen estimate and its variance are computed in `jackknife`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.curves import pseudo
from survform.curves.pseudo import WithRowInfluence
from survform.curves.states import Occupancy, StateCurves, note_stuck, standard_errors
from survform.data.arguments import read_time
from survform.data.response import Surv
from survform.data.values import level_label
from survform.errors import DataError, OptionError, listing, warn
from survform.formula.frame import Accepts, ModelFrame
from survform.formula.request import Request
from survform.formula.weight_paths import WeightPaths
from survform.inference.sampling.variance import described, note_weight_range
from survform.models.multistate.histories import Histories, read_histories
from survform.models.multistate.row_effects import state_effects
from survform.models.multistate.varying_jackknife import product_integral
from survform.numerics import Array
from survform.report.table import Table

_TOTAL_TOLERANCE = 1e-6
"""How far from 1 the total of `p0` may be, so that probabilities may be typed in rounded."""

_ACCEPTS = Accepts(
    "survfit",
    "curves",
    ("strata", "cluster"),
    ("entry", "states"),
    needs_events=False,
    designs=True,
    paths=True,
)


def aalen_johansen(
    request: Request,
    conf_type: str = "log",
    alpha: float = 0.05,
    start_time: float | None = None,
    p0: Any = None,
) -> AalenJohansen:
    """Estimate the probability of each state, for each group of the request."""
    frame, histories = read_histories(request, _ACCEPTS)
    if start_time is not None:
        start_time = read_time(start_time, "start_time")
    rows = rows_from(frame, start_time)
    p0 = None if p0 is None else read_distribution(p0, histories.states)
    subjects = pseudo.CurveSubjects.of(frame, rows)
    paths = None if frame.paths is None else frame.paths[rows]
    return AalenJohansen(frame, histories[rows], paths, subjects, conf_type, alpha, start_time, p0)


def read_distribution(p0: Any, states: list[str]) -> Array:
    """A starting distribution: a probability for each state in order, or for some by name."""
    given = p0
    if isinstance(p0, Mapping | pd.Series):
        named = {level_label(state): share for state, share in p0.items()}
        given = [named.get(state, 0.0) for state in states] if set(named) <= set(states) else []
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    is_distribution = (values >= 0).all() and abs(values.sum() - 1) < _TOTAL_TOLERANCE
    if values.shape != (len(states),) or not is_distribution:
        raise OptionError(
            f"p0={p0!r} must be probabilities that add up to 1: a list with one for each of "
            f"{listing(states, 12)}, or a dict by those names."
        )
    return values / values.sum()


def rows_from(frame: ModelFrame, start_time: float | None) -> Array:
    """The rows that last until `start_time`, of which each group must have some."""
    group = frame.groups["group"]
    rows = np.flatnonzero(frame.response.time >= (-np.inf if start_time is None else start_time))
    empty = np.bincount(group.codes[rows], minlength=len(group.levels)) == 0
    if empty.any():
        raise DataError(
            f"start_time={start_time:g} is after the last observation of "
            f"{listing(group.levels[empty])}. Choose an earlier one."
        )
    return rows


def time_origin(response: Surv, start_time: float | None) -> float:
    """Where areas under curves begin: at `start_time`, or else 0, or the first entry if earlier."""
    if start_time is not None:
        return start_time
    entry = np.zeros(1) if response.entry is None else response.entry
    return float(entry[np.isfinite(entry)].min(initial=0.0))


def _first_known(rows: Histories, estimated: bool) -> float:
    """The first entry; or the first event, if the starting distribution is `estimated` there."""
    y = rows.response
    if y.entry is None or not np.isfinite(y.entry).all():
        return time_origin(y, None)
    first = rows.ends(np.zeros_like(rows.origin))[0]
    mixed = estimated and np.ptp(rows.origin[first]) > 0 and np.ptp(y.entry[first]) > 0
    return float(y.time[y.event].min() if mixed and y.event.any() else y.entry.min())


def curve_facts(
    frame: ModelFrame, start_time: float | None, variance: str
) -> list[tuple[str, str]]:
    """The lines at the head of a summary of state probabilities."""
    start = [] if start_time is None else [("Start time", f"{start_time:g}")]
    return [*described(frame, variance == "Aalen").facts(), *start, ("Variance", variance)]


def check_several_clusters(histories: Histories, group: Array, labels: list[str]) -> None:
    """Refuse a group whose subjects share one cluster: its jackknife would be zero."""

    def varies(codes: Array) -> Array:
        """Whether each group has more than one of `codes`."""
        example = np.zeros(len(labels), codes.dtype)
        example[group] = codes
        return np.bincount(group, codes != example[group]) > 0

    alone = varies(histories.subject) & ~varies(histories.unit)
    if alone.any():
        raise DataError(
            f"All rows of {listing(np.array(labels)[alone])} are in one cluster, so there is no "
            "robust variance. Remove the cluster, or the grouping."
        )


class AalenJohansen(StateCurves, WithRowInfluence):
    """The Aalen-Johansen estimate of the probability of being in each state.

    Attributes
    ----------
    transitions : DataFrame
        The number of moves from each state (rows) to each state (columns).
    """

    _heading = "Aalen-Johansen state probabilities"

    def __init__(
        self,
        frame: ModelFrame,
        rows: Histories,
        paths: WeightPaths | None,
        subjects: pseudo.CurveSubjects,
        conf_type: str,
        alpha: float,
        start_time: float | None,
        p0: Array | None,
    ) -> None:
        self._curve_subjects = subjects
        labels = frame.groups["group"].labels
        self._group_parts = frame.groups["group"].parts
        group = subjects.group
        check_several_clusters(rows, group, labels)
        starters = rows.starters(group, start_time) & (p0 is None)
        source = product_integral(rows, group, starters, p0, paths)
        rows = source.histories
        timeline, p = source.timeline, source.probability
        # A curve is finished once everyone is in a state that no row leaves. It cannot move again.
        occupied = np.bincount(rows.origin, minlength=len(rows.states)) > 0
        finished = p[:, occupied].sum(axis=1) == 0
        error = standard_errors(np.einsum("tkk->tk", source.covariance()), p)
        origin = time_origin(rows.response, start_time)
        values = Occupancy(timeline, p, error, finished[timeline.curves.stops - 1], origin)
        facts = curve_facts(frame, start_time, "infinitesimal jackknife")
        if p0 is not None:
            shares = [f"{s} {share:g}" for s, share in zip(rows.states, p0, strict=True) if share]
            facts.append(("Starting in", ", ".join(shares)))
        notes = note_stuck(labels, timeline, finished) + note_weight_range(rows.weights)
        super().__init__(
            labels, rows.states, values, conf_type, alpha, facts, notes, frame.sample.residual_df()
        )
        censored = (rows.target < 0) & rows.ends(group)[1]
        self._counts: dict[str, Any] = {
            "n_risk": source.n_risk,
            "n_event": source.ending(np.maximum(rows.target, 0), rows.weights * (rows.target >= 0)),
            "n_censor": source.ending(rows.origin, rows.weights * censored),
        }
        self._first_known = origin if start_time is not None else _first_known(rows, p0 is None)
        self.transitions = rows.transitions(frame.sample)
        self._keep_weighting(frame, start_time)
        self._source = replace(source)  # a copy without the work arrays

    def _sum_variances(self, weights: Array, reference: int) -> tuple[Array, Array]:
        # The work arrays are cached on a copy, and so are freed with it.
        return replace(self._source).sum_variances(weights, reference)

    def _step_covariance(self, group: int, steps: Array) -> Array:
        return replace(self._source).time_covariance(steps)

    def _row_effects(self, times: Array, kind: str) -> list[pseudo.RowEffects]:
        if kind == "area" and self._first_known != self._values.origin:
            warn(
                f"As in R, these areas start at time {self._first_known:g}, from which the states' "
                f"probabilities are known, but rmst() starts at {self._values.origin:g}. Fit with "
                "start_time= to choose one start for both."
            )
        states = pd.Index(self._names, name="state")
        return state_effects(self._source, self._first_known, times, kind, states)

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """The curves at each observed time, with the counts behind them.

        Returns
        -------
        DataFrame
            The columns of `at`, and after `time` the counts `n_risk` (in the state), `n_event`
            (entering it) and `n_censor` (censored in it).

        Examples
        --------
        >>> import survform as sf
        >>> states = sf.survfit("Surv(t2, factor(cause)) ~ 1", sf.datasets.load("bmt"))
        >>> states.to_frame()[["state", "time", "n_risk", "probability"]].head(2).round(3)
          state  time  n_risk  probability
        0  (s0)   1.0   137.0        0.993
        1  (s0)   2.0   136.0        0.985
        """
        counts = self._counts
        return self._whole(counts, (counts["n_event"] + counts["n_censor"]).any(axis=1))

    def _tables(self) -> list[Table]:
        entries = self._values.timeline.curves.reduce(np.add, self._counts["n_event"])
        return [
            Table.of_frame(self.transitions, "Transitions"),
            self._final_table("probability", events=entries),
        ]
