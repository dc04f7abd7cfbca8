"""`survfit` on partitions. The driver gets the curves' own table, and sums of its length."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np

from survform.distributed import slots, units
from survform.distributed.frame import DaskFrame
from survform.distributed.logrank import DaskRankRows
from survform.distributed.partitions import Partitions, Table
from survform.models.nonparametric.curve_counts import CurveCounts
from survform.models.nonparametric.influence import CurveRows
from survform.models.nonparametric.kaplan_meier import product_limit
from survform.models.nonparametric.robust_logrank import PartitionedCurveRows, pvalue_of
from survform.models.ranktests.logrank import RankWeighting
from survform.numerics import Array
from survform.storage.absent import OnDask


class DaskCounts(CurveCounts):
    """`CurveCounts`, whose numbers at risk, of events and censored are added over partitions."""

    def __init__(self, frame: Any) -> None:
        self.frame = frame
        size = len(frame.groups["group"].levels)
        self._rows = frame.parts.map(slots.plain_rows, True).keep("Reading the rows")
        self.table, self._n_rows = slots.risk_table(self._rows, size, frame)
        self._placing = (
            slots.keys_of(self.table.groups.ids, self.table.time),
            size,
            frame.form.closed,
        )

    @classmethod
    def of(cls, frame: Any, start_time: float | None) -> CurveCounts:
        return cls(frame if start_time is None else frame.survivors(start_time))

    @cached_property
    def _heads(self) -> tuple[Array, Array]:
        at_risk, failing = self._rows.map(_heads, self._placing).reduce("Rows at risk")
        return at_risk, failing

    def subjects(self, counted: bool | None = None) -> Array:
        frame: Any = self.frame
        table = self.table
        if counted is None:
            counted = frame.sample.heads.from_weights
        if "id" in frame.groups:
            return units.count_heads(frame.parts, True, counted, len(table.groups)).subjects
        return table.total(np.arange(len(table.groups))) if counted else self._n_rows

    def curve_subjects(self) -> Any:
        return OnDask()

    def influence(self) -> Any:
        rows = self._rows
        if self.frame.n_units:
            rows = slots.by_unit(rows).keep("Bringing clusters together")
        return _DaskInfluence(self.frame, rows, self._placing)


def _heads(table: Table, placing: slots.Placing) -> Array:
    """A partition's unweighted numbers of rows at risk and failing, at each time of the curves."""
    sets = slots.PlacedSets(table, *placing)
    ones = np.ones(len(table["time"]))
    return np.array([sets.at_risk(ones), sets.events(ones)])


class _DaskInfluence(PartitionedCurveRows):
    """`CurveRows`, whose answers add over partitions that hold whole clusters."""

    def __init__(self, frame: Any, rows: Partitions, placing: slots.Placing) -> None:
        self._frame = frame
        summed = partial(_summed, rows, placing)
        self.running_variance = partial(summed, CurveRows.running_variance)
        self.running_covariance = partial(summed, CurveRows.running_covariance)
        self.total_variance = partial(summed, CurveRows.total_variance)
        self.n_units = partial(summed, CurveRows.n_units)

    def logrank_pvalue(self, chosen: Array) -> float:
        ranked: Any = DaskRankRows(self._frame, RankWeighting("logrank"), "robust").among(chosen)
        return pvalue_of(ranked, len(chosen), ranked.n_clusters())


def _summed(rows: Partitions, placing: slots.Placing, method: Any, *arguments: Any) -> Array:
    """The sum over partitions of what a `method` of `CurveRows` returns."""
    return rows.map(_influence, placing, method, arguments).reduce("Robust variance")


def _influence(table: Table, placing: slots.Placing, method: Any, arguments: Any) -> Array:
    """What a `method` of `CurveRows` returns for one partition."""
    sets = slots.PlacedSets(table, *placing)
    rows = CurveRows.of(sets, table["event"], table["weight"], slots.unit_codes(table))
    return np.array(method(rows, *arguments))


dask_product_limit = partial(product_limit, read=DaskFrame, count=DaskCounts)
