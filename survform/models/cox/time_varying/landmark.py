"""A Cox forecast for those who are still free of the event at a later time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survform.errors import OptionError
from survform.models.cox.baseline import Baseline
from survform.models.cox.forecast import ProportionalHazards
from survform.numerics import Array
from survform.numerics.segments import Segments


def since(hazards: ProportionalHazards, start: float, strata: Array) -> ProportionalHazards:
    """The `hazards` from `start` on, for curves in `strata`. As in R, events at `start` count."""
    base = hazards.baseline
    table = base.table
    rows = np.flatnonzero(table.time >= start)
    kept = table.time[base.rows] >= start
    end = table.last_times[strata].min()
    if start > end or not kept.any():
        raise OptionError(
            f"start_time={start:g} is after the last event, or the last observation of a curve's "
            f"stratum. Choose {min(end, table.time[base.rows].max()):g} or earlier."
        )
    tied = kept[base.tied]
    later = Baseline(
        table.take(Segments(np.searchsorted(rows, table.groups.bounds)), rows),
        base.level[kept],
        base.total[kept],
        base.mean[kept],
        base.product[kept],
        (np.cumsum(kept) - 1)[base.tied[tied]],  # renumbered among the slots that are kept
        (base.efron[0][tied], base.efron[1][tied], base.efron[2][tied]),
    )
    typical = hazards.typical
    if np.size(typical) > 1:
        typical = typical[kept]
    return replace(hazards, baseline=later, typical=typical, start=start, kept=kept)
