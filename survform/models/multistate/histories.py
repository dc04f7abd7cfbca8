"""The state that each row is in, and the refusal of histories that cannot have happened."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survform import limits
from survform.data.response import Surv
from survform.data.values import Factor
from survform.episodes.check import history_faults
from survform.errors import DataError, FormulaError, OptionError, listing
from survform.formula.frame import Accepts, ModelFrame, Sample, model_frame
from survform.formula.headcount import as_counts
from survform.formula.parser import parse
from survform.formula.request import Request
from survform.inference.sampling.variance import Sampling
from survform.numerics import Array
from survform.risksets.sets import stratified_order

START = "(s0)"


@dataclass(frozen=True)
class Histories:
    """Rows as stays in a state.

    Row i is spent in ``states[origin[i]]``, and ends in ``states[target[i]]``, or in no event if
    that is -1. `subject` numbers the people, and `unit` the independent units: clusters, if there
    are any, and otherwise subjects. A `sampling` is given where the weights declared one.
    """

    states: list[str]
    response: Surv
    origin: Array
    target: Array
    weights: Array
    subject: Array
    unit: Array
    sampling: Sampling | None = None

    @classmethod
    def of(cls, frame: ModelFrame, states: list[str], origin: Array) -> Histories:
        response, groups = frame.response, frame.groups
        subject = groups["id"].codes if "id" in groups else np.arange(len(frame))
        unit = groups["cluster"].codes if "cluster" in groups else subject
        return cls(
            states,
            response,
            origin,
            _targets(response, states),
            frame.weights,
            subject,
            unit,
            Sampling.declared(frame),
        )

    def __getitem__(self, rows: Array) -> Histories:
        columns = {
            name: value[rows]
            for name, value in vars(self).items()
            if name != "states" and value is not None
        }
        return replace(self, **columns)

    def ends(self, group: Array) -> tuple[Array, Array]:
        """Whether each row is its subject's first, and whether its last, in its group."""
        key = self.subject * (int(group.max()) + 1) + group
        first, last = np.ones(len(key), bool), np.ones(len(key), bool)
        if self.response.entry is not None:
            order = stratified_order(self.response.time, key)
            first[order[1:]] = last[order[:-1]] = np.diff(key[order]) != 0
        return first, last

    def starters(self, group: Array, start_time: float | None = None) -> Array:
        """The rows whose states make each group's starting distribution.

        They are those under observation at `start_time`, or everyone's first if all enter
        together. Failing that, they are those at risk at the group's first event.
        """
        response, first = self.response, self.ends(group)[0]
        if response.entry is None:
            return first

        def least(values: Array, among: Array) -> Array:
            """For each row, the least of its group's `values` in the rows `among`."""
            out = np.full(int(group.max()) + 1, np.inf)
            np.minimum.at(out, group[among], values[among])
            return out[group]

        entry = response.entry
        earliest = least(entry, first)
        latest = -least(-entry, first)
        first_event = least(response.time, response.event)
        together = (latest == earliest) | np.isinf(first_event)
        if start_time is not None:
            together |= earliest <= start_time
            first = first & ((entry <= start_time) | (earliest > start_time))
        entered = entry <= first_event if response.closed else entry < first_event
        return np.where(together, first, entered & (first_event <= response.time))

    def starting_counts(self, group: Array, size: int, starters: Array) -> Array:
        """(groups, states): the weight of the `starters` in each state."""
        k = len(self.states)
        return np.bincount(group * k + self.origin, self.weights * starters, size * k).reshape(
            -1, k
        )

    def transitions(self, sample: Sample) -> pd.DataFrame:
        """The number of moves between each pair of states, and of subjects censored in each.

        As in R, a bare column of weights changes no count. Declared counts do.
        """
        k = len(self.states)
        is_last = self.ends(np.zeros_like(self.origin))[1]
        shown = (self.target >= 0) | is_last
        copies = self.weights[shown] if sample.declared == "counts" else None
        cell = self.origin * (k + 1) + self.target % (k + 1)  # no event, -1, is the last column
        counts = as_counts(np.bincount(cell[shown], copies, k * (k + 1))).reshape(k, k + 1)
        columns = pd.Index([*self.states, "(censored)"], name="to")
        table = pd.DataFrame(counts, pd.Index(self.states, name="from"), columns)
        return table.loc[counts.any(axis=1), counts.any(axis=0)]


def _targets(response: Surv, states: list[str]) -> Array:
    """The state that each row enters, or -1. The response's states come last among `states`."""
    return np.where(
        response.event, response.status + len(states) - len(response.states or ()) - 1, -1
    )


def _istate_kind(request: Request) -> str | None:
    """The kind of syntax of istate=, unless it is a column or an array."""
    given = request.per_row.get("istate")
    return parse(given).kind if isinstance(given, str) and given not in request.columns else None


def _check_arguments(request: Request) -> None:
    """Refuse start-stop rows without an id, and an istate= that names nothing."""
    response, given = request.response, request.per_row
    if "id" not in given and response.entry is not None and "left_trunc" not in response.names:
        raise OptionError(
            "Start-stop rows with several states need id=, to name the subject of each row. If "
            "each row is a subject who enters late, write Surv(time, state, left_trunc=start)."
        )
    if _istate_kind(request) == "name" and given["istate"] not in request.context:
        name = given["istate"]
        raise FormulaError(
            f"{request.columns.unknown(name)} To give everyone's starting state a name, quote "
            f"it: istate={repr(name)!r}."
        )


def _row_factor(request: Request, name: str) -> Factor | None:
    """The argument `name`, which has a value for each row, as a factor; or None without it."""
    value = request.row_argument(name)
    return None if value is None else Factor.of(value, name)


def read_histories(request: Request, accepts: Accepts) -> tuple[ModelFrame, Histories]:
    """The model frame, and the state of each of its rows.

    States are traced through all the rows of the subset, so a row that is dropped for a missing
    covariate still moves its subject on, and leaves no gap.
    """
    _check_arguments(request)
    by_row = "istate" in request.per_row and _istate_kind(request) != "string"
    response, subset, index = request.response, request.subset, request.columns.index
    subject = _row_factor(request, "id")
    named = _row_factor(request, "istate")
    frame = model_frame(request, accepts)
    known = ~response.missing
    for factor in (subject, named):
        if factor is not None:
            known &= factor.codes >= 0
    rows = np.flatnonzero(known if subset is None else known & (subset == 1))
    traced = (
        frame.response if len(rows) == len(frame) else response[rows]._with_near_ties_merged()[0]
    )
    entered = list(response.states or ())
    initial = [START] if named is None else named[rows].used().labels
    limits.check_states(initial, "istate")
    if named is None and START in entered:
        raise DataError(f"A state is named {START!r}, as the starting state is. Use istate=.")
    states = [label for label in initial if label not in entered] + entered
    origin = (
        np.zeros(len(rows), np.intp) if named is None else named[rows].with_levels(states).codes
    )
    if subject is not None:
        trail = _Trail(subject[rows], traced, index[rows])
        origin = trail.states(origin, states, declared=by_row)
        if not by_row and subset is not None:
            left_out = known & (subset != 1) & response.event
            trail.check_nothing_before(subject.codes[left_out], response.time[left_out])
    return frame, Histories.of(frame, states, origin[np.searchsorted(rows, frame.positions)])


class _Trail:
    """Subjects' rows, which must follow on from each other."""

    def __init__(self, subject: Factor, response: Surv, index: pd.Index) -> None:
        self.subject, self.response, self.index = subject, response, index
        entry = response.entry
        self.start = np.full(len(index), -np.inf) if entry is None else entry
        self.previous, gap, overlap = history_faults(subject.codes, self.start, response.time)
        if entry is None or response.closed:
            problem = "More than one row is at risk at once (an overlap)"
            remedy = (
                "Write Surv(start, stop, state), without closed=TRUE; or, if the rows are "
                "related subjects, use cluster= instead of id=."
            )
            self._refuse(self.previous >= 0, problem, remedy)
        remedy = "Each row must start where the one before stops; surv_check lists the faults."
        self._refuse(overlap, "A row overlaps the one before", remedy)
        self._refuse(
            gap, "There is a gap after the row before, in which the state is unknown,", remedy
        )

    def _refuse(self, bad: Array, problem: str, remedy: str) -> None:
        """If any row is `bad`, raise an error that names the subjects and the rows."""
        rows = np.flatnonzero(bad)
        if rows.size:
            who = pd.unique(self.subject.levels[self.subject.codes[rows]])
            raise DataError(
                f"{problem} for id {listing(who)}: {len(rows):,} row(s), at index "
                f"{listing(self.index[rows[:6]])}. {remedy}"
            )

    def states(self, initial: Array, states: list[str], declared: bool) -> Array:
        """Carry each subject's last event forward. If `declared`, `initial` must agree."""
        order = stratified_order(self.start, self.subject.codes)
        before = self.previous[order]
        reached = np.where(before < 0, initial[order], _targets(self.response, states)[before])
        # After a row without an event the state is the last one reached. Every subject's first
        # row has a state, so none is carried over from the subject before.
        latest = np.maximum.accumulate(np.where(reached >= 0, np.arange(len(order)), 0))
        current = np.empty_like(initial)
        current[order] = reached[latest]
        jump = current != initial
        if declared and jump.any():
            row = np.argmax(jump)
            problem = (
                f"There is a jump between states with no event (istate is {states[initial[row]]!r}"
                f" where the earlier rows lead to {states[current[row]]!r})"
            )
            self._refuse(jump, problem, "istate must be the state during each row. Correct it.")
        return current

    def check_nothing_before(self, subjects: Array, times: Array) -> None:
        """Refuse subjects who had one of these events before their first row."""
        earliest = np.full(len(self.subject.levels), np.inf)
        np.minimum.at(earliest, subjects, times)
        self._refuse(
            (self.previous < 0) & (earliest[self.subject.codes] <= self.start),
            "subset= leaves out an earlier event, so the first row is not in the starting state,",
            "Name each row's state with istate=, or keep whole subjects and use start_time=.",
        )
