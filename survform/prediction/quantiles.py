"""The quantiles of many rows' curves, by search among their steps and not from whole curves.

The p-th quantile is the first time at which S(t) <= 1 - p. Its confidence limits are the times
at which the pointwise limits of S do the same (Brookmeyer and Crowley 1982).

A long curve is evaluated only at *knots*, between which it and its limits are taken to fall.
Bisection then finds the step at which each crosses, so a row costs the log of the number of
steps.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from survform.base.forecast import Forecast
from survform.inference.delta import Prediction
from survform.inference.intervals import probability_limits
from survform.inference.tails import critical_value
from survform.numerics import Array
from survform.numerics.linalg import blocks_of
from survform.numerics.segments import Segments
from survform.numerics.steps import crossing_times, upper_crossing_times
from survform.prediction.curves import steps_at

LONG = 1000
"""A curve with more steps than this is searched. A shorter one is cheap to work out whole."""

_THIN = 64
"""With fewer at risk than this many times a typical step's events, one step can widen a confidence
interval by more than it lowers the curve."""
_FIRST_EVENTS = 16
"""The same holds at the first event times, while the variance is growing from zero."""
_SLACK = np.array([1e-9, -1e-9])
"""Searching just above and just below a level finds both ends of a stretch that rests on it."""


def quantiles(
    forecast: Forecast, probs: Array, alpha: float | None, conf_type: str, df: float = np.inf
) -> Prediction:
    """(r, len(probs)) quantiles. The standard error is the confidence interval's length over 2
    z.
    """
    forecast.table.check_kept(None)
    if alpha is not None:
        forecast = forecast.tabulated()
    longest = int(forecast.table.groups.sizes.max())
    z = None if alpha is None else critical_value(alpha, df)
    searched = longest > LONG and forecast.searchable(alpha is not None)
    knots = _knots(forecast, alpha is not None) if searched else None
    width = forecast.width + 8 * (longest if knots is None else knots.shape[1] + 6 * len(probs))

    def predict(rows: slice) -> Prediction:
        times = _crossings(forecast[rows], knots, 1 - probs, z, conf_type)
        if z is None:
            return Prediction(times[0])
        estimate, lower, upper = times
        return Prediction(estimate, (upper - lower) / (2 * z), lower, upper)

    return Prediction.in_blocks(predict, len(forecast), width)


def _knots(forecast: Forecast, errors: bool) -> Array:
    """(strata, k): positions between which every curve can be taken to fall.

    An estimate always does. A limit can turn back where one event adds more to the error than to
    the estimate: among the first few, and wherever few are at risk. All such steps are knots, as
    are those at which the count of events doubles.
    """
    table, groups = forecast.table, forecast.table.groups
    kept = np.zeros(len(table.time), bool)
    kept[groups.stops[groups.sizes > 0] - 1] = True
    if errors:
        happens = table.n_event > 0
        count = groups.cumsum(happens)
        thin = table.n_risk < _THIN * np.median(table.n_event[happens])
        marked = happens & (thin | (count <= _FIRST_EVENTS) | (np.log2(count.clip(1)) % 1 == 0))
        # Where few are at risk, the step just before an event is a knot too.
        kept |= marked | np.roll(marked & thin, -1)
    places = np.flatnonzero(kept)
    among = Segments(np.searchsorted(places, groups.bounds))
    return places[among.padded(np.arange(len(groups)))]


def _crossings(
    forecast: Forecast, knots: Array | None, levels: Array, z: float | None, conf_type: str
) -> Array:
    """(1 or 3, r, levels): when each estimate, and with `z` its limits, falls to each level."""
    curves = partial(_curves, forecast, z, conf_type)
    if knots is None:
        at = forecast.steps()[0]
        return _times(forecast, at, curves(at), levels)
    at = knots[forecast.strata[:1] if forecast.in_step else forecast.strata]
    values = curves(at)
    at = np.broadcast_to(at, values.shape[1:])
    crossed = _first_below(forecast, curves, at, values, (levels[:, None] + _SLACK).ravel())
    at, values = np.hstack([at, crossed]), np.concatenate([values, curves(crossed)], axis=2)
    order = at.argsort(axis=1, kind="stable")
    at, values = np.take_along_axis(at, order, 1), np.take_along_axis(values, order[None], 2)
    out = _times(forecast, at, values, levels)
    if z is not None:  # the limits of a row that is far from the data need not fall at all
        middle = crossed[:, : 2 * len(levels)]
        # The upper limit of log S is -H + z se(H), which may turn back once z se(H) is a large
        # part of H. Rows in which it is over half are done again from their whole curves.
        vague = 4 * z**2 * forecast.variance(middle) > forecast.cumhaz(middle) ** 2
        rows = np.flatnonzero(vague.any(axis=1))
        for block in blocks_of(len(rows), 8 * forecast.size) if len(rows) else ():
            out[:, rows[block]] = _crossings(forecast[rows[block]], None, levels, z, conf_type)
    return out


def _curves(forecast: Forecast, z: float | None, conf_type: str, at: Array) -> Array:
    """(1 or 3, r, k): survival `at` some positions, and with `z` its limits."""
    steps = steps_at(forecast, at, forecast.log_survival(at), z is not None, cumhaz=False)
    if z is None:
        return steps.survival[None]
    return np.array(
        [steps.survival, *probability_limits(steps.survival, steps.std_err, z, conf_type)]
    )


def _first_below(
    forecast: Forecast, curves: Callable[[Array], Array], knots: Array, values: Array, levels: Array
) -> Array:
    """(r, curves * levels): the position at which each of the `curves` first reaches each level.

    Bisection runs between the last of the `knots` whose `values` are above the level and the
    next.
    """
    kind, levels = np.arange(len(values)).repeat(len(levels)), np.tile(levels, len(values))
    below = np.stack([values[k] <= level for k, level in zip(kind, levels, strict=True)], axis=1)
    first = np.where(below.any(axis=2), below.argmax(axis=2), knots.shape[1] - 1)
    before = np.column_stack([forecast.table.groups.starts[forecast.strata] - 1, knots])
    low, high = np.take_along_axis(before, first, 1) + 1, np.take_along_axis(knots, first, 1)
    low = np.minimum(low, high)
    while (open_ := low < high).any():
        middle = (low + high) // 2
        reached = levels >= curves(middle)[kind, :, np.arange(len(kind))].T
        low, high = np.where(open_ & ~reached, middle + 1, low), np.where(reached, middle, high)
    return high


def _times(forecast: Forecast, at: Array, values: Array, levels: Array) -> Array:
    """The crossing times of the estimate and its limits, from their `values` `at` ascending
    positions.

    With interval censoring a fall is placed at the middle of its interval for the estimate, at
    the left end for the lower limit, and at the right end for the upper.
    """
    rows = Segments.from_sizes(np.full(len(forecast), at.shape[1]))
    time_scale: Any = 1.0 if forecast.time_scale is None else forecast.time_scale[:, None]
    rules = (crossing_times, "midpoint"), (crossing_times, "left"), (upper_crossing_times, "right")
    crossings = []
    for curve, (rule, place) in zip(values, rules, strict=False):
        time = np.broadcast_to(forecast.placed(place).table.time[at] / time_scale, curve.shape)
        crossings.append(rule(rows, time.ravel(), curve.ravel(), levels))
    # An interval that holds the start may begin before it.
    origin = forecast.origin
    return np.array(crossings) if origin is None else np.maximum(crossings, origin[:, None])
