"""Completing a curve past its last observation.

Let u be time as a multiple of the length of follow-up, and S(1) the curve's last value. For u >
1, Efron's (1967) tail is 0, and Gill's (1980) is S(1). The Weibull tail is S(1)^(u^shape), which
passes through the last point. The exponential tail is the Weibull with shape 1.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from survform.numerics import Array, ratio
from survform.numerics.segments import Segments

TAILS = ("efron", "gill", "exponential", "weibull")


def complete(last: dict[str, Array], stretch: Array, tail: str | None) -> dict[str, Array]:
    """The fields of `Steps` past the end, from their `last` values.

    The exponential tail (Brown, Hollander and Korwar 1974) and the Weibull one multiply the last
    cumulative hazard by `stretch`. The variance of the Weibull shape is not known, so that tail has
    no standard errors.
    """
    unknown = dict.fromkeys(last, np.full(stretch.shape, np.nan))
    if tail is None:
        return unknown
    if tail == "gill":
        return last
    if tail == "efron":
        return unknown | {"survival": np.zeros(stretch.shape)}
    survival = last["survival"] ** stretch
    values = unknown | {"survival": survival, "cumhaz": last["cumhaz"] * stretch}
    if tail == "exponential":
        values["std_err"] = survival * stretch * ratio(last["std_err"], last["survival"])
        values["cumhaz_se"] = last["cumhaz_se"] * stretch
    return values


def areas(last: Array, reach: Array, shape: Array) -> tuple[Array, Array]:
    """The area under ``last ** (u ** shape)`` from u = 1 to `reach`, and its derivative by `last`.

    u is time as a multiple of follow-up. With H = -log(last), the substitution v = H u^shape makes
    both incomplete gamma functions.
    """
    with np.errstate(all="ignore"):
        height = -np.log(last)

        def moment(power: Array) -> Array:
            """The integral of u^power exp(-H u^shape)."""
            a = (power + 1) / shape
            share = special.gammaincc(a, height) - special.gammaincc(a, height * reach**shape)
            return np.asarray(np.exp(special.gammaln(a) - a * np.log(height)) / shape * share)

        area = moment(np.zeros_like(shape))
        slope = moment(shape) / last
    no_tail = (last == 0) | (reach <= 1)
    flat = last == 1
    return np.select([no_tail, flat], [0.0, reach - 1], area), np.where(no_tail | flat, 0, slope)


def slope_through_end(groups: Segments, elapsed: Array, survival: Array) -> Array:
    """Per group, the Weibull shape that fits a curve's steps and passes through its last point.

    This is least squares of log(-log S) on the log of `elapsed`, the share of follow-up gone,
    with each step weighted by its height.
    """
    end = survival[groups.stops - 1][groups.ids]
    drop = groups.lag(survival, 1.0) - survival
    used = (drop > 0) & (elapsed > 0) & (end > 0)
    used &= (survival < 1) & (end < 1)  # net survival can rise above 1, where it has no log hazard
    x, y = np.zeros((2, len(drop)))
    x[used], y[used] = np.log(elapsed[used]), np.log(np.log(survival[used]) / np.log(end[used]))
    top, bottom = (groups.reduce(np.add, drop * x * z) for z in (y, x))
    return np.where(top > 0, ratio(top, bottom), np.nan)
