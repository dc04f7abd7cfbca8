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
        size, rows = check_groups(frame, 1), frame.parts.map(slots.plain_rows)  # type: ignore[arg-type]
        self._rows = (slots.by_unit(rows) if frame.n_units else rows).keep("Reading the rows")
        self._frame: Any = frame
        self.variance = variance
        none = np.empty(0, np.intp)
        self._form = RankRows(frame.form, none, size, None, none * 1.0, None, weighting, variance)

    def sizes(self, weighted: bool) -> Array:
        return self._rows.map(_sizes, self._form, weighted).reduce("Sizes of the groups")

    def test(self, keys: Array | None = None) -> tuple[Array, Array, Array]:
        form, strata = self._form, self._frame.strata
        keys = slots.all_keys(self._rows, "time", events_only=True) if keys is None else keys
        check_groups(self._frame, len(keys))
        placing = keys, 1 if strata is None else len(strata.levels), form.response.closed
        sums, weight, count = self._rows.map(_slot_sums, form, placing).reduce("Risk table", add)
        whole = sums, weight / count
        nobody = {"time": form.weights, "event": form.group > 0, "stratum": form.group}

        def row_sums(weight: Array) -> Any:
            return self._rows.map(_row_sums, form, placing, whole, weight).reduce("Scores", add)

        return RankTerms(form, (slots.PlacedSets(nobody, *placing), *whole)).test(row_sums)

    def pair(self, first: int, second: int) -> tuple[Array, Array]:
        two = copy.copy(self)
        two._rows, two._form = self._rows.map(_pair, first, second), replace(self._form, n_groups=2)
        keys = slots.all_keys(two._rows, "time", events_only=True)
        if not len(keys):
            return np.zeros(2), np.zeros((2, 2))
        observed, expected, variance = two.test(keys)
        return observed - expected, variance


def _filled(table: Table, form: RankRows) -> RankRows:
    response, clusters = slots.response_of(table, form.response), slots.unit_codes(table)
    arrays: dict[str, Any] = {"group": table["group"], "weights": table["weight"]}
    return replace(form, response=response, clusters=clusters, **arrays)


def _sizes(table: Table, form: RankRows, weighted: bool) -> Array:
    return _filled(table, form).sizes(weighted)


def _slot_sums(table: Table, form: RankRows, placing: Any) -> tuple[Array, float, int]:
    sums = _filled(table, form).slot_sums(slots.PlacedSets(table, *placing))
    return sums, table["weight"].sum(), len(table["weight"])


def _row_sums(table: Table, form: RankRows, placing: Any, whole: Any, weight: Array) -> Any:
    sets = slots.PlacedSets(table, *placing)
    return RankTerms(_filled(table, form), (sets, whole[0], whole[1])).row_sums(weight)


def _pair(table: Table, first: int, second: int) -> Table | None:
    table = take(table, np.isin(table["group"], (first, second)))
    return table | {"group": 1 * (table["group"] == second)} if len(table["group"]) else None


spread_rank_test = partial(rank_test, read=DaskFrame, rank=DaskRankRows)
