"""The Weibull tail of Moeschberger and Klein (1985)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from survform.numerics import Array
from survform.risksets.table import RiskTable

_LARGEST_SHAPE = 100.0
"""Beyond this shape or its inverse, a Weibull curve is in effect one step."""
_BISECTIONS = 40
"""These find the log of the shape to about 1e-11."""


def tail_shapes(
    table: RiskTable, survival: Array, elapsed: Callable[[Array, Array], Array]
) -> Array:
    """Per group, the most likely shape among the Weibull curves through its last point.

    With u the share of follow-up `elapsed` and H minus the log of the last survival, such a
    curve's cumulative hazard is H u^shape. The score is bisected for all groups at once, and the
    shape is NaN if it has no root between 1/100 and 100.
    """
    groups = table.groups
    entries = table.entries
    group = groups.ids
    time = table.time
    exits = table.n_event + table.n_censor
    events = table.n_event
    if entries is not None:  # a late entry takes back the hazard before it, as a negative exit
        group = np.append(group, entries.groups.ids)
        time = np.append(time, entries.time)
        exits = np.append(exits, -entries.entering)
        events = np.append(events, entries.n_event)
    share = elapsed(group, time)
    used = share > 0
    group, exits, events = group[used], exits[used], events[used]
    log_u = np.log(share[used])
    last = survival[groups.stops - 1]
    size = len(groups)
    height = -np.log(np.where(last > 0, last, 1.0))
    count = np.bincount(group, events, size)
    log_sum = np.bincount(group, events * log_u, size)
    bound = np.log(_LARGEST_SHAPE)
    log_shape = np.zeros(size)
    step = bound / 2
    # The score is the sum over events of 1 / shape + log u, less that over exits of
    # H u^shape log u.
    for _ in range(_BISECTIONS):
        shape = np.exp(log_shape)
        exposure = np.bincount(group, exits * log_u * np.exp(shape[group] * log_u), size)
        log_shape += np.where(count / shape + log_sum > height * exposure, step, -step)
        step /= 2
    # A search that ends at a bound has found no root.
    shapes = np.where(np.abs(log_shape) < bound - 1e-6, np.exp(log_shape), np.nan)
    return np.where(last == 1, 1.0, shapes)
