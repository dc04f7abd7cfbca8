"""`survdiff` on partitions. The driver gets each group's weight at risk at each event time."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from survform.distributed import slots
from survform.distributed.frame import DaskFrame
from survform.distributed.partitions import Table, add, take
from survform.models.ranktests.logrank import (
    RankRows,
    RankTerms,
    RankWeighting,
    check_groups,
    rank_test,
)
from survform.numerics import Array
from survform.storage.absent import Withheld


class DaskRankRows(Withheld):
    """`RankRows`, in partitions that hold whole clusters. `_form` is one without rows."""

    def __init__(self, frame: DaskFrame, weighting: RankWeighting, variance: str) -> None:
        size = check_groups(frame, 1)  # type: ignore[arg-type]
        rows = frame.parts.map(slots.plain_rows)
        self._rows = (slots.by_unit(rows) if frame.n_units else rows).keep("Reading the rows")
        self._frame: Any = frame
        self.variance = variance
        none = np.empty(0, np.intp)
        self._form = RankRows(frame.form, none, size, None, np.empty(0), None, weighting, variance)

    def sizes(self, weighted: bool) -> Array:
        """The number of rows in each group, or their total weight."""
        return self._rows.map(_sizes, self._form, weighted).reduce("Sizes of the groups")

    def test(self, keys: Array | None = None) -> tuple[Array, Array, Array]:
        """The observed and expected events of each group, and the variance of the difference.

        One pass adds up the risk sets at the event times, `keys`. Any sums over rows that the
        variance needs take another, against those complete risk sets.
        """
        form, strata = self._form, self._frame.strata
        keys = slots.all_keys(self._rows, "time", events_only=True) if keys is None else keys
        check_groups(self._frame, len(keys))
        placing = keys, 1 if strata is None else len(strata.levels), form.response.closed
        sums, weight, count = self._rows.map(_slot_sums, form, placing).reduce("Risk table", add)
        whole = sums, weight / count
        # The driver needs the event times, but holds no rows: these columns are empty.
        nobody = {"time": form.weights, "event": form.group > 0, "stratum": form.group}

        def row_sums(weight: Array) -> Any:
            return self._rows.map(_row_sums, form, placing, whole, weight).reduce("Scores", add)

        return RankTerms(form, (slots.PlacedSets(nobody, *placing), *whole)).test(row_sums)

    def among(self, chosen: Array) -> DaskRankRows:
        """The rows of the `chosen` groups alone, which are numbered in that order."""
        place = np.full(self._form.n_groups, -1)
        place[chosen] = np.arange(len(chosen))
        some = copy.copy(self)
        some._rows = self._rows.map(_renumbered, place)
        some._form = replace(self._form, n_groups=len(chosen))
        return some

    def n_clusters(self) -> int | None:
        """The number of clusters or subjects; None if the rows are independent."""
        if not self._frame.n_units:
            return None
        return int(self._rows.map(_n_clusters).reduce("Counting clusters"))

    def pair(self, first: int, second: int) -> tuple[Array, Array]:
        """Observed minus expected events, and their variance, among two groups alone."""
        two = self.among(np.array([first, second]))
        keys = slots.all_keys(two._rows, "time", events_only=True)
        if not len(keys):
            return np.zeros(2), np.zeros((2, 2))
        observed, expected, variance = two.test(keys)
        return observed - expected, variance


def _filled(table: Table, form: RankRows) -> RankRows:
    """`form` with the rows of one partition."""
    response = slots.response_of(table, form.response)
    clusters = slots.unit_codes(table)
    arrays: dict[str, Any] = {"group": table["group"], "weights": table["weight"]}
    return replace(form, response=response, clusters=clusters, **arrays)


def _sizes(table: Table, form: RankRows, weighted: bool) -> Array:
    """The sizes of the groups in one partition."""
    return _filled(table, form).sizes(weighted)


def _slot_sums(table: Table, form: RankRows, placing: slots.Placing) -> tuple[Array, float, int]:
    """A partition's sums at each event time, its total weight, and its number of rows."""
    sums = _filled(table, form).slot_sums(slots.PlacedSets(table, *placing))
    return sums, table["weight"].sum(), len(table["weight"])


def _row_sums(
    table: Table, form: RankRows, placing: slots.Placing, whole: Any, weight: Array
) -> Any:
    """A partition's `RankTerms.row_sums`, given the `whole` data's risk sets and mean weight."""
    sets = slots.PlacedSets(table, *placing)
    return RankTerms(_filled(table, form), (sets, whole[0], whole[1])).row_sums(weight)


def _renumbered(table: Table, place: Array) -> Table | None:
    """The rows of the groups whose new number, `place`, is not -1; None if there are none."""
    group = place[table["group"]]
    return take(table | {"group": group}, group >= 0) if (group >= 0).any() else None


def _n_clusters(table: Table) -> int:
    return len(np.unique(table["unit"]))


dask_rank_test = partial(rank_test, read=DaskFrame, rank=DaskRankRows)
