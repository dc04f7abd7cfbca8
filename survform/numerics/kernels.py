"""Kernel smoothing of a cumulative hazard's jumps (Ramlau-Hansen 1983).

Near either end of follow-up the kernel is cut off, and multiplied by the straight line that
restores its integral to 1 and its mean to 0 (Gasser and Mueller 1979).
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import Polynomial

from survform.numerics import Array, ratio
from survform.numerics.segments import Segments

# Each is (1 - x^2) to this power; then the constant of its normal reference bandwidth.
KERNELS = {"uniform": (0, 1.84), "epanechnikov": (1, 2.34), "biweight": (2, 2.78)}


def reference_bandwidth(groups: Segments, time: Array, events: Array, kernel: str) -> Array:
    """Per group, Silverman's rule on the event times; NaN with fewer than two distinct ones."""
    count, total = groups.reduce(np.add, 1.0 * (events > 0)), groups.reduce(np.add, events)
    mean = ratio(groups.reduce(np.add, events * time), total)
    spread = np.sqrt(ratio(groups.reduce(np.add, events * (time - mean[groups.ids]) ** 2), total))
    return np.where(count > 1, KERNELS[kernel][1] * spread / np.maximum(count, 1) ** 0.2, np.nan)


def kernel_weights(
    groups: Segments, time: Array, at: float, width: Array, ends: tuple[Array, Array], kernel: str
) -> tuple[Array, Array]:
    """The rows within a bandwidth of `at`, and the weight of each one's jump in the hazard there.

    `time` (m,) ascends within groups. `width` and the two `ends` of follow-up are per group.
    """
    every = np.arange(len(groups))
    low = groups.search(time, every, at - width, "left")
    window = Segments.from_sizes(groups.search(time, every, at + width) - low)
    group = window.ids
    rows = np.arange(len(group)) + (low - window.starts)[group]
    power = KERNELS[kernel][0]
    left, right = (np.clip((end - at) / width, -1, 1) for end in ends)
    m0, m1, m2 = (_moment(power, order, left, right) for order in range(3))
    scale = ratio(1.0, (m0 * m2 - m1**2) * width, np.nan)
    x = (time[rows] - at) / width[group]
    return rows, (1 - x**2) ** power * ((scale * m2)[group] - (scale * m1)[group] * x)


def smoothed_limits(
    hazard: Array, std_err: Array, multiplier: float | Array
) -> tuple[Array, Array]:
    """Confidence limits h exp(-+ z se / h) for a smoothed hazard; NaN where no event bears on it.

    Under positive weights se / h is at most 1, which is that of a single event. The weights of a
    boundary kernel can cancel, so that h is near 0 while se is not, and exp(z se / h) has no bound.
    There the upper limit lies as many standard errors above h as it does for a single event.
    """
    relative = ratio(std_err, hazard, np.inf)
    lower = hazard * np.exp(-multiplier * relative)
    upper = hazard + np.maximum(hazard, std_err) * np.expm1(multiplier * np.minimum(relative, 1))
    informed = (hazard > 0) | (std_err > 0)
    return np.where(informed, lower, np.nan), np.where(informed, upper, np.nan)


def _moment(power: int, order: int, left: Array, right: Array) -> Array:
    integral = (Polynomial([1, 0, -1]) ** power * Polynomial.basis(order)).integ()
    return np.asarray(integral(right) - integral(left))
