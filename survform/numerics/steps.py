"""Quantiles and areas of step functions. Rows ascend in time within `groups`."""

from __future__ import annotations

import numpy as np

from survform.numerics import Array, ratio
from survform.numerics.segments import Segments

EXACT_WORK = 3e8
"""A curve's standard errors are computed at every step if that takes no more operations than this.
Otherwise they are computed at `knots_among` its steps, and interpolated `between_knots`."""

_ON_LEVEL = 1e-9
"""A curve this near to a level is on it. A product such as 5/6 x 4/5 x 3/4 can miss 1/2 by rounding
error, and the median must not depend on which side it falls."""
_SAME_HEIGHT = 1e-11
"""Two heights of one curve that are this near differ only by rounding error."""


def crossing_times(groups: Segments, time: Array, curve: Array, levels: Array) -> Array:
    """(groups, levels): when each step function first falls to a level, or NaN if never.

    If it rests exactly on the level, the answer is the middle of that stretch, as in R.
    """
    padded = np.append(time, np.nan)  # position -1, for never, reads NaN
    out = np.empty((len(groups), len(levels)))
    for k, level in enumerate(levels):
        reached = groups.first(curve <= level + _ON_LEVEL)
        passed = groups.first(curve < level - _ON_LEVEL)
        # A curve that ends on the level rests there until the end of follow-up.
        passed = np.where(passed < 0, groups.stops - 1, passed)
        out[:, k] = (padded[reached] + padded[passed]) / 2
    return out


def upper_crossing_times(groups: Segments, time: Array, curve: Array, levels: Array) -> Array:
    """`crossing_times` of an upper confidence limit, which can rise again as the risk set thins.

    As in R, the answer is then the time at which it is closest to the level from below.
    """
    out = np.empty((len(groups), len(levels)))
    for k, level in enumerate(levels):
        below = np.where(curve <= level + _ON_LEVEL, curve, -np.inf)
        highest_below = groups.reduce(np.maximum, below)
        closest = groups.first(below >= highest_below[groups.ids] - _SAME_HEIGHT)
        onward = np.where(np.arange(len(curve)) >= closest[groups.ids], curve, np.nan)
        out[:, k] = crossing_times(groups, time, onward, levels[k : k + 1])[:, 0]
    return out


def quantile_errors(
    groups: Segments, time: Array, curve: Array, std_err: Array, levels: Array, epsilon: float
) -> Array:
    """(groups, levels): the standard error of each quantile t, which is se(S(t)) / f(t).

    The density f is the slope between the nearest steps `epsilon` above and below the level
    (Collett, Modelling Survival Data in Medical Research, chapter 2).
    """
    steps = np.where(curve < groups.lag(curve, 1.0), np.arange(len(curve)), -1)
    times, heights, errors = (np.append(v, np.nan) for v in (time, curve, std_err))
    out = np.empty((len(groups), len(levels)))
    for k, level in enumerate(levels):
        above = np.where(curve >= level + epsilon - _ON_LEVEL, steps, -1)
        before = groups.reduce(np.maximum, above, -1).astype(np.intp)
        after = groups.first(curve <= level - epsilon + _ON_LEVEL)
        inverse_density = ratio(
            times[after] - times[before], heights[before] - heights[after], np.nan
        )
        out[:, k] = errors[groups.first(curve <= level + _ON_LEVEL)] * inverse_density
    return out


def median_slopes(
    groups: Segments, time: Array, curve: Array, std_err: Array
) -> tuple[Array, Array]:
    """The row at which each curve reaches one half (or -1), and its time per unit of fall there.

    The slope is taken across 1.96 standard errors above and below, or as far down as the curve
    goes, which gives McKean and Schrader's (1984) standard error of a median. A narrower window is
    too noisy for a confidence interval.
    """
    reached = groups.first(curve <= 0.5 + _ON_LEVEL)
    error_there = np.append(std_err, np.nan)[reached]
    # Stay below 1 by more than the tolerance, so that the window starts at an event.
    high = np.minimum(0.5 + 1.96 * error_there, 1 - 10 * _ON_LEVEL)
    low = np.maximum(1 - high, groups.reduce(np.fmin, curve, 1.0))
    times = np.append(time, np.nan)
    start = times[groups.first(curve <= high[groups.ids] + _ON_LEVEL)]
    stop = times[groups.first(curve <= low[groups.ids] + _ON_LEVEL)]
    return reached, np.where(stop > start, ratio(stop - start, high - low), np.nan)


def step_widths(groups: Segments, time: Array, end: float | Array) -> Array:
    """(m,): how long each row's value lasts before `end`, which is one time or one per group."""
    following = np.append(time[1:], np.inf)
    following[groups.stops - 1] = np.inf
    stop = np.broadcast_to(end, len(groups))[groups.ids]
    return np.asarray(np.minimum(following, stop) - np.minimum(time, stop))


def value_from(groups: Segments, values: Array, group: Array, position: Array) -> Array:
    """``values[position]``, or 0 where `position` is past the end of its group."""
    found = values.take(position, mode="clip") if len(values) else 0.0
    return np.where(position < groups.stops[group], found, 0.0)


def knots_among(size: int, most: int) -> Array:
    """No more than `most` of `size` positions, ascending, and closest together at both ends.

    The ends are where a standard error changes fastest from step to step: few events have been
    seen at the start, and few patients are left at the finish.
    """
    if size <= most:
        return np.arange(size)
    return np.unique(np.rint((size - 1) * np.sin(np.linspace(0, np.pi / 2, most)) ** 2)).astype(int)


def between_knots(knots: Array, values: Array, size: int) -> Array:
    """The `values` at `knots` along axis 0, interpolated to all `size` positions."""
    if len(knots) == size:
        return values
    share, left = np.modf(np.interp(np.arange(size), knots, np.arange(len(knots))))
    share = np.expand_dims(share, tuple(range(1, values.ndim)))
    left = left.astype(np.intp)
    return (1 - share) * values[left] + share * values[np.minimum(left + 1, len(knots) - 1)]
