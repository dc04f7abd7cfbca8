"""The Weibull tail of Moeschberger and Klein (1985)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from survform.numerics import Array
from survform.risksets.table import RiskTable


def tail_shapes(
    table: RiskTable, survival: Array, elapsed: Callable[[Array, Array], Array]
) -> Array:
    """Per group, the most likely shape among the Weibull curves through its last point.

    With u the share of follow-up `elapsed` and H minus the log of the last survival, such a
    curve's cumulative hazard is H u^shape. The score is bisected for all groups at once, and the
    shape is NaN if it has no root between 1/100 and 100.
    """
    groups, entries = table.groups, table.entries
    group, time, exits = groups.ids, table.time, table.n_event + table.n_censor
    events = table.n_event
    if entries is not None:
        group, time = np.append(group, entries.groups.ids), np.append(time, entries.time)
        exits, events = np.append(exits, -entries.entering), np.append(events, entries.n_event)
    share = elapsed(group, time)
    used = share > 0
    group, log_u, exits, events = group[used], np.log(share[used]), exits[used], events[used]
    last, size = survival[groups.stops - 1], len(groups)
    height = -np.log(np.where(last > 0, last, 1.0))
    count, log_sum = np.bincount(group, events, size), np.bincount(group, events * log_u, size)
    bound = np.log(100.0)
    log_shape, step = np.zeros(size), bound / 2
    for _ in range(40):
        shape = np.exp(log_shape)
        exposure = np.bincount(group, exits * log_u * np.exp(shape[group] * log_u), size)
        log_shape += np.where(count / shape + log_sum > height * exposure, step, -step)
        step /= 2
    shapes = np.where(np.abs(log_shape) < bound - 1e-6, np.exp(log_shape), np.nan)
    return np.where(last == 1, 1.0, shapes)
