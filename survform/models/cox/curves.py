"""The survival curves of a Cox model, for given covariates or along paths of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform.core.curves import Curves
from survform.data.values import Factor
from survform.errors import DataError, OptionError, listing
from survform.formula.newdata import NewRows
from survform.models.cox.forecast import HazardTrace, Paths
from survform.numerics import Array
from survform.numerics.segments import Segments
from survform.risksets.table import RiskTable


@dataclass(frozen=True, kw_only=True)
class PathTable(RiskTable):
    """The counts of the fitted data, in the stratum that each curve is in at each time."""

    source: RiskTable
    stretches: Segments
    stratum: Array
    stop: Array

    @classmethod
    def along(cls, source: RiskTable, paths: Paths, trace: HazardTrace) -> PathTable:
        rows, observed = trace.source, trace.source >= 0
        n_risk = source.n_risk[rows]
        stretches = Segments.from_sizes(np.bincount(paths.curve))
        last = paths.stratum[stretches.stops - 1][trace.groups.ids[~observed]]
        n_risk[~observed] = source.at_risk(last, trace.time[~observed])
        counts = n_risk, source.n_event[rows] * observed, source.n_censor[rows] * observed
        where = {"stretches": stretches, "stratum": paths.stratum, "stop": paths.stop}
        return cls(trace.groups, trace.time, *counts, source=source, **where)  # type: ignore[arg-type]

    def at_risk(self, group: Array, times: Array) -> Array:
        stretch = self.stretches.search(self.stop, group, times, "left")
        stretch = np.minimum(stretch, self.stretches.stops[group] - 1)
        return self.source.at_risk(self.stratum[stretch], times)


class CoxCurves(Curves):
    """Curves predicted by a Cox model. Errors allow for the coefficients and the baseline.

    The counts in its tables are those of the fitted data, in the curve's stratum.
    """

    def __init__(
        self, labels: list[str], table: PathTable, trace: HazardTrace, **options: Any
    ) -> None:
        super().__init__(
            "Survival predicted by a Cox model", labels, table, trace.steps(), **options
        )
        self._trace = trace

    def _linear_variance(self, weights: Array, of: str) -> tuple[Array, Array]:
        return self._trace.covariances(self._leverage(weights, of))


def row_labels(index: pd.Index) -> list[str]:
    """A distinct name for each row: its label, or its position if labels repeat."""
    labels = [str(label) for label in index]
    return labels if len(set(labels)) == len(labels) else [str(k) for k in range(len(labels))]


def follow(rows: NewRows, constant: Paths, id: Any) -> tuple[Paths, list[str]]:
    """Join the (start, stop] rows of each `id` into a path, and name the paths."""
    subjects, response = Factor.of(rows.argument(id, "id"), "id").used(), rows.response
    if response.entry is None:
        raise OptionError("id= follows a path of (start, stop] rows, but this fit has none.")
    if (gaps := rows.missing | (subjects.codes < 0)).any():
        raise DataError(
            f"A path cannot have missing values, but newdata has some at index "
            f"{listing(rows.index[gaps][:6])}. Fill them in."
        )
    order = np.lexsort((response.time, subjects.codes))
    curve, start, stop = subjects.codes[order], response.entry[order], response.time[order]
    broken = (np.diff(curve) == 0) & ~np.isclose(start[1:], stop[:-1], rtol=1e-9, atol=0)
    if broken.any():
        raise DataError(
            f"The path has a gap or an overlap at index {listing(rows.index[order][1:][broken])} "
            "of newdata. Each row of an id must start where the one before stops."
        )
    start[1:] = np.where(np.diff(curve) == 0, stop[:-1], start[1:])
    columns = constant.stratum[order], constant.x[order], constant.offset[order]
    name = id if isinstance(id, str) else "id"
    return Paths(curve, *columns, start, stop), [f"{name}={label}" for label in subjects.labels]
