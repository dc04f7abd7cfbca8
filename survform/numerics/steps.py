"""Quantiles and areas of step functions. Rows ascend in time within `groups`."""

from __future__ import annotations

import numpy as np

from survform.numerics import Array, ratio
from survform.numerics.segments import Segments

EXACT_WORK = 3e8
"""The operations up to which a whole curve's errors are exact at every step, and not at knots."""


def crossing_times(groups: Segments, time: Array, curve: Array, levels: Array) -> Array:
    """(groups, levels): when each step function first falls to a level, or NaN if never.

    If it rests exactly on the level, the answer is the middle of that stretch, as in R.
    """
    padded, out = np.append(time, np.nan), np.empty((len(groups), len(levels)))
    for k, level in enumerate(levels):
        reached, passed = groups.first(curve <= level + 1e-9), groups.first(curve < level - 1e-9)
        out[:, k] = (padded[reached] + padded[np.where(passed < 0, groups.stops - 1, passed)]) / 2
    return out


def upper_crossing_times(groups: Segments, time: Array, curve: Array, levels: Array) -> Array:
    """`crossing_times` of an upper confidence limit, which can rise again as the risk set thins.

    As in R, the answer is then the time at which it is closest to the level from below.
    """
    out = np.empty((len(groups), len(levels)))
    for k, level in enumerate(levels):
        below = np.where(curve <= level + 1e-9, curve, -np.inf)
        closest = groups.first(below >= groups.reduce(np.maximum, below)[groups.ids] - 1e-11)
        onward = np.where(np.arange(len(curve)) >= closest[groups.ids], curve, np.nan)
        out[:, k] = crossing_times(groups, time, onward, levels[k : k + 1])[:, 0]
    return out


def quantile_errors(
    groups: Segments, time: Array, curve: Array, std_err: Array, levels: Array, epsilon: float
) -> Array:
    """(groups, levels): the error of the curve where it crosses a level, over its density there.

    The density is the slope between the nearest steps `epsilon` above and below the level
    (Collett, Modelling Survival Data in Medical Research, chapter 2).
    """
    steps = np.where(curve < groups.lag(curve, 1.0), np.arange(len(curve)), -1)
    times, heights, errors = (np.append(v, np.nan) for v in (time, curve, std_err))
    out = np.empty((len(groups), len(levels)))
    for k, level in enumerate(levels):
        above = np.where(curve >= level + epsilon - 1e-9, steps, -1)
        before = groups.reduce(np.maximum, above, -1).astype(np.intp)
        after = groups.first(curve <= level - epsilon + 1e-9)
        run = ratio(times[after] - times[before], heights[before] - heights[after], np.nan)
        out[:, k] = errors[groups.first(curve <= level + 1e-9)] * run
    return out


def median_slopes(
    groups: Segments, time: Array, curve: Array, std_err: Array
) -> tuple[Array, Array]:
    """The row at which each curve reaches one half (or -1), and its time per unit of fall there.

    The slope is taken across 1.96 errors above and below, or as far down as the curve goes, which
    is McKean and Schrader's (1984) error of a median. A narrower window is too noisy for limits.
    """
    reached, times = groups.first(curve <= 0.5 + 1e-9), np.append(time, np.nan)
    high = np.minimum(0.5 + 1.96 * np.append(std_err, np.nan)[reached], 1 - 1e-8)
    low = np.maximum(1 - high, groups.reduce(np.fmin, curve, 1.0))
    start, stop = (times[groups.first(curve <= level[groups.ids] + 1e-9)] for level in (high, low))
    return reached, np.where(stop > start, ratio(stop - start, high - low), np.nan)


def step_widths(groups: Segments, time: Array, end: float | Array) -> Array:
    """(m,): how long each row's value lasts before `end`, which is one time or one per group."""
    following = np.append(time[1:], np.inf)
    following[groups.stops - 1] = np.inf
    stop = np.broadcast_to(end, len(groups))[groups.ids]
    return np.asarray(np.minimum(following, stop) - np.minimum(time, stop))


def value_from(groups: Segments, values: Array, group: Array, position: Array) -> Array:
    """``values[position]``, or 0 where `position` is past the end of its group."""
    return np.where(position < groups.stops[group], np.append(values, 0.0)[position], 0.0)


def knots_among(size: int, most: int) -> Array:
    """At `most` so many of `size` positions, closest together at both ends."""
    if size <= most:
        return np.arange(size)
    return np.unique(np.rint((size - 1) * np.sin(np.linspace(0, np.pi / 2, most)) ** 2)).astype(int)


def between_knots(knots: Array, values: Array, size: int) -> Array:
    """The `values` at `knots` along axis 0, interpolated to all `size` positions."""
    if len(knots) == size:
        return values
    share, left = np.modf(np.interp(np.arange(size), knots, np.arange(len(knots))))
    share, left = share.reshape(-1, *[1] * (values.ndim - 1)), left.astype(np.intp)
    return (1 - share) * values[left] + share * values[np.minimum(left + 1, len(knots) - 1)]
