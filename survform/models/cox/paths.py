"""Paths of covariates: the (start, stop] rows of new data that together make one curve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from survform import limits
from survform.data.values import Factor
from survform.errors import DataError, OptionError, listing
from survform.formula.newdata import NewRows
from survform.numerics import Array
from survform.numerics.segments import Segments
from survform.risksets.table import RiskTable

_SAME_TIME = 1e-9  # a start this near the last stop, relatively, differs only by rounding


@dataclass(frozen=True, kw_only=True)
class PathTable(RiskTable):
    """The counts of the fitted data, in the stratum that each curve is in at each time.

    `rows` are those of the `source` table, or -1 for the end of a path. Each of a curve's
    `stretches` of constant covariates has a `stratum` and a `stop`.
    """

    of_curves = True

    source: RiskTable
    rows: Array
    stretches: Segments
    stratum: Array
    stop: Array

    @classmethod
    def along(
        cls, source: RiskTable, curve: Array, stratum: Array, start: Array, stop: Array
    ) -> tuple[PathTable, Array]:
        """The table of stretches in order of curve and time, and the stretch of each of its rows.

        A path that ends between two observed times gets one more row, at its end.
        """
        strata = source.groups
        change = np.diff(curve) > 0  # the next stretch starts another curve
        # A stretch covers the rows low:high of the source.
        low, high = (strata.search(source.time, stratum, end) for end in (start, stop))
        if source.closed:  # a path includes the time at which it starts
            left = strata.search(source.time, stratum, start, "left")
            low = np.where(np.append(True, change), left, low)
        between = (high == low) | (source.time[high - 1] < stop)
        ends = np.append(change, True) & between & (high < strata.stops[stratum])
        pieces = Segments.from_sizes(high - low + ends)
        limits.check_result_size(pieces.bounds[-1], 8, "The curves", "Use fewer rows of newdata.")
        rows = pieces.counting_from(low)
        extra = pieces.stops[ends] - 1
        time, n_risk = source.time[rows], source.n_risk[rows]
        rows[extra] = -1
        time[extra] = stop[ends]
        n_risk[extra] = source.at_risk(stratum[ends], stop[ends])
        counts = [np.where(rows >= 0, n[rows], 0) for n in (source.n_event, source.n_censor)]
        groups = Segments.from_sizes(np.bincount(curve[pieces.ids], None, curve[-1] + 1))
        stretches = Segments.from_sizes(np.bincount(curve))
        where: dict[str, Any] = {
            "rows": rows,
            "stretches": stretches,
            "stratum": stratum,
            "stop": stop,
        }
        return cls(groups, time, n_risk, counts[0], counts[1], source=source, **where), pieces.ids

    def at_risk(self, group: Array, times: Array) -> Array:
        stretch = self.stretches.search(self.stop, group, times, "left")
        stretch = np.minimum(stretch, self.stretches.stops[group] - 1)
        return self.source.at_risk(self.stratum[stretch], times)

    def total(self, group: Array) -> Array:
        return self.source.total(self.stratum[self.stretches.starts[group]])


def follow(
    rows: NewRows, id: Any, source: RiskTable, strata: Array
) -> tuple[PathTable, Array, list[str]]:
    """Join the (start, stop] rows of each `id` into a path.

    Returns the paths' table, the row of newdata that applies at each of its rows, and their names.
    """
    subjects = Factor.of(rows.argument(id, "id"), "id").used()
    response = rows.response
    if response.entry is None:
        raise OptionError(
            "id= gives a curve along a subject's (start, stop] rows, but this fit has none. "
            "Remove id=."
        )
    missing = rows.missing | (subjects.codes < 0)
    if missing.any():
        raise DataError(
            f"A path cannot have missing values, but newdata has some at index "
            f"{listing(rows.index[missing][:6])}. Fill them in."
        )
    order = np.lexsort((response.time, subjects.codes))
    curve, start, stop = subjects.codes[order], response.entry[order], response.time[order]
    broken = (np.diff(curve) == 0) & ~np.isclose(start[1:], stop[:-1], rtol=_SAME_TIME, atol=0)
    if broken.any():
        raise DataError(
            f"The path has a gap or an overlap at index {listing(rows.index[order][1:][broken])} "
            "of newdata. Each row of an id must start where the one before stops."
        )
    start[1:] = np.where(np.diff(curve) == 0, stop[:-1], start[1:])
    table, stretch = PathTable.along(source, curve, strata[order], start, stop)
    labels = [f"{id if isinstance(id, str) else 'id'}={label}" for label in subjects.labels]
    if not table.groups.sizes.all():
        late = listing(np.array(labels)[table.groups.sizes == 0])
        raise DataError(f"The path {late} starts after follow-up has ended. Remove it.")
    return table, order[stretch], labels
