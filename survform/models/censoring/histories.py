"""Who was censored, among rows that may be the pieces of subjects' follow-up."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from survform.data.response import Surv
from survform.data.values import Factor, Value, numbers_of
from survform.episodes.check import history_faults
from survform.errors import DataError, OptionError, listing
from survform.formula.selection import Evaluated
from survform.formula.weighting import levels_at
from survform.inference.sampling.varying import check_one_cluster, refuse_lost_visits
from survform.numerics import Array
from survform.numerics.segments import Segments
from survform.risksets.sets import stratified_order

_SHOWN = 6
"""A message lists so many rows, to stay short."""


@dataclass(frozen=True)
class FollowUp:
    """The rows' `response` and `index`, each one's `subject`, and whether it is the `last`."""

    response: Surv
    index: pd.Index
    subject: Factor
    last: Array

    @classmethod
    def of(cls, evaluated: Evaluated, rows: Array) -> FollowUp:
        """The `rows` as subjects' histories, which may have no gap and no overlap."""
        response, index = evaluated.checked_response(rows, negative_times=True)
        response = response._with_near_ties_merged()[0]
        if response.entry is None:
            everyone = Factor(np.arange(len(rows)), np.asarray(index))
            return cls(response, index, everyone, np.ones(len(rows), bool))
        ids = evaluated.role("id")
        cluster = evaluated.role("cluster")
        if ids is None and cluster is None:
            raise OptionError(
                "On (start, stop] rows, sf.Censoring needs id=, to tell a subject who was censored "
                "from one whose follow-up goes on in another row. If each row is a subject who "
                "entered late, number them: id=np.arange(len(data))."
            )
        labels = cluster if ids is None else ids
        assert labels is not None
        refuse_lost_visits(evaluated, labels, rows, "sf.Censoring")
        subject = labels[rows].used()
        if cluster is not None:
            check_one_cluster(subject.codes, cluster[rows])
        previous, gap, overlap = history_faults(subject.codes, response.entry, response.time)
        remedy = "If the clusters are not the subjects, give id= too."
        if ids is not None:
            remedy = "surv_check lists the faults."
        if overlap.any():
            raise DataError(
                f"The rows of id {levels_at(subject, overlap)} overlap, at index "
                f"{listing(index[overlap][:_SHOWN])}. For sf.Censoring, each row must start where "
                f"its subject's previous one stops. {remedy}"
            )
        if gap.any():
            raise DataError(
                f"The rows of id {levels_at(subject, gap)} leave a gap, at index "
                f"{listing(index[gap][:_SHOWN])}. A censoring weight needs the subject's whole "
                "history. Fill in the gap, or end the subject's follow-up there."
            )
        # A row is its subject's last if it is no other row's previous one.
        last = np.bincount(previous + 1, minlength=len(rows) + 1)[1:] == 0
        return cls(response, index, subject, last)

    def earlier_total(self, values: Array) -> Array:
        """For each row, the sum of `values` over its subject's earlier rows."""
        totals = np.zeros(len(values))
        if not self.last.all():
            order = stratified_order(self.response.time, self.subject.codes)
            histories = Segments.from_sizes(np.bincount(self.subject.codes))
            totals[order] = histories.lag(histories.cumsum(values[order]), 0.0)
        return totals

    def censored(self, name: str, reason: Value | None) -> Array:
        """The rows that end in censoring: of any kind, or for the `reason` that has this `name`.

        Censoring at the last time of all is the end of the study, and is left out.
        """
        time = self.response.time
        ending = self.last & ~self.response.event if reason is None else self._marked(name, reason)
        return np.asarray(ending & (time < time.max()))

    def _marked(self, name: str, reason: Value) -> Array:
        """The rows whose `reason` is 1. Each must end its subject's follow-up, without an event."""
        if isinstance(reason, Factor) or not np.isin(numbers_of(reason), (0, 1)).all():
            raise DataError(
                f"{name} must be 1 on the row that ends in that reason for censoring, and 0 on the "
                f"others, but it holds {listing(Factor.of(reason, name).used().labels)}. Write the "
                f"reason as a comparison, as in '({name} == ...) ~ ...'."
            )
        marked = numbers_of(reason) == 1
        goes_on = marked & ~self.last
        if goes_on.any():
            raise DataError(
                f"Follow-up of id {levels_at(self.subject, goes_on)} goes on after {name} is 1, at "
                f"index {listing(self.index[goes_on][:_SHOWN])}. Cut it there, by dropping the "
                "later rows. With the rows in order of time, that is "
                f"data[data.groupby('id')[{name!r}].cumsum() - data[{name!r}] == 0]."
            )
        both = marked & self.response.event
        if both.any():
            raise DataError(
                f"{both.sum():,} row(s) end both in an event and in {name}, at index "
                f"{listing(self.index[both][:_SHOWN])}. If the event came later, end the row at "
                f"the time of {name}, with no event. If it came first, set {name} to 0."
            )
        return np.asarray(marked)
