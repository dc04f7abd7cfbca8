"""Smoothed comparisons of all pairs of residuals, in n log n time.

With d = e[j] - e[i] and the bandwidth h, the Laplace kernel has the density exp(-|d| / h) / 2h and
the variance 2 h^2. Its distribution function replaces the indicator of d > 0.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from survform.numerics import Array
from survform.numerics.weighted import weighted_quantile


class PairSmoother:
    """Sums over all j of a Laplace kernel in ``e[j] - e[i]``, for each i.

    That kernel decays exponentially, so in sorted order each sum is a first-order recursion from
    either end: a bidiagonal solve, with no approximation. Values are (n,) or (n, p).
    """

    def __init__(self, e: Array, bandwidth: float) -> None:
        self.order = np.argsort(e)
        self.bandwidth = bandwidth
        self.sorted = e[self.order]
        self.band = np.ones((2, len(e)), order="F")
        self.band[1, :-1] = -np.exp(-np.diff(self.sorted) / bandwidth)

    def sums(self, values: Array) -> tuple[Array, Array]:
        """For each i, the sums of the `values` above it and near it.

        The first is weighted by the kernel's distribution function, and the second by its density.
        """
        v = values[self.order].reshape(len(values), -1)
        # left[i] is the sum of v[j] exp(-|d| / h) over j <= i, and right[i] that over j >= i. Both
        # include v[i], which must count only once.
        left, right = (lapack.dtbtrs(self.band, v, "L", way, "U")[0] for way in "NT")
        above, near = np.empty_like(v), np.empty_like(v)
        above[self.order] = np.cumsum(v[::-1], axis=0)[::-1] + (left - right - v) / 2
        near[self.order] = (left + right - v) / (2 * self.bandwidth)
        return above.reshape(values.shape), near.reshape(values.shape)

    def excess(self, weights: Array) -> Array:
        """The sum of ``weights[j] * max(e[j] - e[i], 0)``."""
        # Each gap between neighbours is crossed by all the weight beyond it.
        beyond = np.cumsum(weights[self.order][:0:-1])
        out = np.zeros(len(weights))
        out[self.order[:-1]] = np.cumsum(beyond * np.diff(self.sorted)[::-1])[::-1]
        return out


def spread(values: Array, weights: Array) -> float:
    """The weighted standard deviation."""
    mean = np.average(values, weights=weights)
    return float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))


def rounding_error(values: Array, weights: Array) -> float:
    """The standard deviation that rounding to their typical spacing would add to `values`.

    A bandwidth below it would see the ties in coarse times as a very high density.
    """
    # Rounding to a spacing s adds a uniform error, whose variance is s^2 / 12.
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) < 2:
        return 0.0
    return float(
        weighted_quantile(np.gradient(distinct), np.bincount(codes, weights), 0.5) / 12**0.5
    )
