"""The log-rank test of curves that have a robust variance, from the rows that they keep."""

from __future__ import annotations

import numpy as np
import pandas as pd

from survform.data.response import Surv
from survform.errors import DataError
from survform.models.nonparametric.influence import CurveRows
from survform.models.ranktests.group_test import GroupTest
from survform.models.ranktests.logrank import RankRows, RankWeighting
from survform.numerics import Array
from survform.risksets.table import RiskTable
from survform.storage.absent import OnDask


class PartitionedCurveRows(OnDask):
    """The rows of robust curves on Dask, which are tested where they are."""

    def logrank_pvalue(self, chosen: Array) -> float:
        """As `robust_pvalue`."""
        raise NotImplementedError


def robust_pvalue(
    table: RiskTable, rows: CurveRows, entry: Array | None, chosen: Array, design_df: float | None
) -> float:
    """The p-value of `survdiff` with the curves' weights and clusters, for the `chosen` groups.

    `entry` is each row's time of entry, if the rows have one.
    """
    size = len(chosen)
    place = np.full(len(table.groups), -1)
    place[chosen] = np.arange(size)
    used = np.flatnonzero(place[rows.group] >= 0)
    time = table.time[rows.last[used] - 1]
    event = rows.event[used]
    # Near ties were merged when the curves were fitted.
    if entry is None:
        response = Surv(time, event, timefix=False)
    else:
        response = Surv(entry[used], time, event, closed=table.closed, timefix=False)
    clusters = None if rows.clusters is None else rows.clusters[used]
    sampling = None if rows.sampling is None else rows.sampling[used]
    n_clusters = None if clusters is None else len(np.unique(clusters))
    ranked = RankRows(
        response,
        place[rows.group[used]],
        size,
        None,
        rows.weights[used],
        clusters,
        RankWeighting("logrank"),
        "robust",
        sampling,
        None if rows.paths is None else rows.paths[used],
    )
    return pvalue_of(ranked, size, n_clusters, design_df)


def pvalue_of(
    ranked: RankRows, size: int, n_clusters: int | None, design_df: float | None = None
) -> float:
    """The robust test of `size` groups, if there are enough independent units for it."""
    df = design_df
    if df is None and n_clusters is not None:
        df = n_clusters - 1
    if df is not None and df < size - 1:
        raise DataError(
            "There are too few independent units (subjects or clusters) for a robust test of "
            f"{size} groups. Merge some groups."
        )
    observed, expected, variance = ranked.test()
    groups = pd.DataFrame(index=range(size))
    return GroupTest("", observed - expected, variance, groups, design_df=design_df).pvalue
