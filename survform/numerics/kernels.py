"""Kernel smoothing of a cumulative hazard's jumps (Ramlau-Hansen 1983).

With jumps dH_j at the times t_j, a kernel K on [-1, 1] and a bandwidth b, the hazard at t is

    h(t) = sum_j K(x_j) dH_j / b,    x_j = (t_j - t) / b.

Near either end of follow-up the kernel is cut off, and multiplied by the straight line that
restores its integral to 1 and its mean to 0 (Gasser and Mueller 1979). With m_r the integral of
x^r K(x) over the part that is left, that line is (m_2 - m_1 x) / (m_0 m_2 - m_1^2). Away from the
ends it is 1 / m_0, so K need not be scaled beforehand.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import Polynomial

from survform.numerics import Array, ratio
from survform.numerics.segments import Segments

# Each kernel is (1 - x^2) to the power that comes first. The second number is C in the bandwidth
# C sd n^(-1/5), which is the best for a normal density (Silverman 1986).
KERNELS = {"uniform": (0, 1.84), "epanechnikov": (1, 2.34), "biweight": (2, 2.78)}


def reference_bandwidth(groups: Segments, time: Array, events: Array, kernel: str) -> Array:
    """Per group, Silverman's rule on the event times; NaN with fewer than two distinct ones."""
    n_times = groups.reduce(np.add, (events > 0).astype(float))
    total = groups.reduce(np.add, events)
    mean = ratio(groups.reduce(np.add, events * time), total)
    sd = np.sqrt(ratio(groups.reduce(np.add, events * (time - mean[groups.ids]) ** 2), total))
    _, constant = KERNELS[kernel]
    return np.where(n_times > 1, constant * sd / np.maximum(n_times, 1) ** 0.2, np.nan)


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
    rows = window.counting_from(low)

    power, _ = KERNELS[kernel]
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
    """The integral of x^order (1 - x^2)^power from `left` to `right`."""
    integral = (Polynomial([1, 0, -1]) ** power * Polynomial.basis(order)).integ()
    return np.asarray(integral(right) - integral(left))
