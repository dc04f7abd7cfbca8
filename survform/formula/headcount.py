"""The one answer to "how many": rows, subjects, events, censored subjects and independent units.

A row is not a person. With ``id=`` several rows may be one subject's follow-up, and with `Counts`
one row may be many subjects. Sampling weights say whom the subjects represent, and not how many
were seen, so they change no count.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Literal, TypeVar

import numpy as np
import pandas as pd

from survform.errors import DataError, listing, warn
from survform.numerics import Array

# A sandwich variance from K units is too small by about 1 / K, and has only K - 1 degrees of
# freedom. Below 10, a nominal 95% confidence interval covers 90% of the time or less.
FEW_UNITS = 10

Count = TypeVar("Count", float, Array)


@dataclass(frozen=True)
class Headcount(Generic[Count]):
    """The size of a sample or, as arrays, of each group of its rows.

    `subjects` are the different ids, or else the rows. They are `censored` if their last row ends
    without an event of any kind. `units` are what a variance takes as independent: sampling
    units, clusters, frailty groups, or else subjects. `from_weights` says that the weights were
    counts of identical rows, and so multiplied the subjects and their events.
    """

    rows: Count
    subjects: Count
    events: Count
    censored: Count
    units: Count
    from_weights: bool = False

    def of_group(self: Headcount[Array], group: int) -> Headcount[float]:
        """One group's numbers. Those that are whole are integers."""
        columns = (self.rows, self.subjects, self.events, self.censored, self.units)
        numbers: list[Any] = [_plain(column[group]) for column in columns]
        return Headcount(*numbers, from_weights=self.from_weights)  # type: ignore[misc]


@dataclass(frozen=True)
class Roster:
    """Who is in each row, which is all that it takes to count any subset or grouping of them.

    `event` marks the rows whose event is counted, and `ended` those with an event of any kind.
    `copies` is the number of identical subjects in each row. `subject` and `cluster` are codes.
    Each of those three is None where every row is one subject, independent of the others.
    """

    time: Array
    event: Array
    ended: Array
    copies: Array | None = None
    subject: Array | None = None
    cluster: Array | None = None

    def __getitem__(self, rows: Any) -> Roster:
        columns = {name: column for name, column in vars(self).items() if column is not None}
        return replace(self, **{name: column[rows] for name, column in columns.items()})

    def count(self) -> Headcount[float]:
        """The numbers in all these rows."""
        return self.count_by(None, 1).of_group(0)

    def count_by(self, group: Array | None, size: int) -> Headcount[Array]:
        """The numbers in each of `size` groups. A subject counts in every group where it has a
        row, and is censored from one that it leaves without an event."""
        rows = np.array([len(self.time)]) if group is None else np.bincount(group, minlength=size)
        events = _totals(group, size, self.event, self.copies)
        if self.subject is None:
            censored = _totals(group, size, ~self.ended, self.copies)
            subjects = censored + _totals(group, size, self.ended, self.copies)
        else:
            subjects, censored = self._count_subjects(self.subject, group, size)
        units = subjects
        if self.cluster is not None:
            _, group_of, present = _within_groups(self.cluster, group)
            units = _totals(group_of, size, present, None)
        return Headcount(rows, subjects, events, censored, units, self.copies is not None)

    def subjects_by(self, group: Array, size: int) -> Array:
        """The `subjects` of `count_by`, without the cost of the other numbers where that can be."""
        if self.subject is None and self.copies is None:
            return np.bincount(group, minlength=size)
        return self.count_by(group, size).subjects

    def _count_subjects(self, ids: Array, group: Array | None, size: int) -> tuple[Array, Array]:
        """The numbers of subjects, and of those whose last row has no event, in each group."""
        subject, group_of, present = _within_groups(ids, group)
        last_time = np.full(len(present), -np.inf)
        np.maximum.at(last_time, subject, self.time)
        censored = present.copy()
        censored[subject[self.ended & (self.time == last_time[subject])]] = False
        copies = None
        if self.copies is not None:
            copies = np.zeros(len(present))
            np.maximum.at(copies, subject, self.copies)
        return _totals(group_of, size, present, copies), _totals(group_of, size, censored, copies)


def _within_groups(codes: Array, group: Array | None) -> tuple[Array, Array | None, Array]:
    """Number the distinct pairs of a code (a subject or a cluster) and a group.

    Returns each row's number, each number's group, and whether any row has that number.
    """
    if group is None:
        return codes, None, np.bincount(codes) > 0
    width = int(codes.max(initial=0)) + 1
    numbers, pairs = pd.factorize(group.astype(np.int64) * width + codes)
    return numbers, pairs // width, np.ones(len(pairs), bool)


def _totals(group: Array | None, size: int, chosen: Array, copies: Array | None) -> Array:
    """In each of `size` groups, the number of `chosen` entries, each counted `copies` times."""
    if group is None:
        return np.array([np.count_nonzero(chosen) if copies is None else copies[chosen].sum()])
    weights = None if copies is None else copies.compress(chosen)
    return as_counts(np.bincount(group.compress(chosen), weights, size))


def _plain(count: float) -> float:
    """A count as a Python number, which is an integer if it is whole."""
    return int(count) if float(count).is_integer() else float(count)


def as_counts(counts: Array) -> Array:
    """The counts as integers, unless some are not whole."""
    return counts if (counts % 1).any() else counts.astype(np.int64)


def count_text(count: float) -> str:
    """A count for a reader. Only `Counts` that are not whole give it decimals."""
    return f"{count:,.2f}".rstrip("0").removesuffix(".")


def continuations(subject: Array, group: Array | None, start: Array, stop: Array) -> Array:
    """(2, k): the pairs of rows in which the second takes up a subject's follow-up, in the same
    group, at the moment when the first leaves off."""
    if group is not None:
        subject = subject.astype(np.int64) * (int(group.max(initial=0)) + 1) + group
    same_subject = subject[1:] == subject[:-1]
    in_order = np.where(same_subject, stop[1:] >= stop[:-1], subject[1:] > subject[:-1]).all()
    # Data usually come in order of subject and time, which saves the sort.
    order = np.arange(len(stop)) if in_order else np.lexsort((stop, subject))
    earlier, later = order[:-1], order[1:]
    joined = (subject[earlier] == subject[later]) & (stop[earlier] == start[later])
    return np.array([earlier[joined], later[joined]])


def check_units(count: float, units: Literal["clusters", "subjects"]) -> None:
    """Refuse a sandwich variance from one independent unit, and warn of one from few."""
    if count == 1:
        remedy = "If the rows are independent, remove the cluster."
        if units == "subjects":
            remedy = "Check that id= names the column that tells the subjects apart."
        raise DataError(f"All rows are in one cluster, so there is no robust variance. {remedy}")
    if 1 < count < FEW_UNITS:
        warn(
            few_units_note(f"{count_text(count)} {units}")
            + " With so few, adjust for them with strata() or a factor instead."
        )


def check_design_df(df: float) -> None:
    """Warn of a survey with few degrees of freedom, which count as df + 1 independent units."""
    if df + 1 < FEW_UNITS:
        warn(
            few_units_note(f"{df:g} degree(s) of freedom of the survey's design", FEW_UNITS - 1)
            + " Check that psu= names the units that were drawn, or that no replicate is left out."
        )


def check_units_by_group(heads: Headcount[Array], labels: Sequence[str]) -> None:
    """Warn of curves that rest on few clusters, though the data as a whole have enough.

    Subjects who are independent give a variance like Greenwood's, however few they are. A curve
    of one cluster is dealt with by its estimator.
    """
    few = (heads.units > 1) & (heads.units < np.minimum(heads.subjects, FEW_UNITS))
    if few.any():
        names = listing(np.array(labels, dtype=object)[few])
        warn(few_units_note(f"{heads.units[few].min()} clusters in the curve of {names}"))


def few_units_note(basis: str, least: int = FEW_UNITS) -> str:
    """The warning that a variance has too small a `basis`, such as "4 clusters"."""
    return (
        f"The robust variance rests on only {basis}, so the standard errors may be far too "
        f"small; it needs {least} at the least, and 30 to be trusted."
    )
