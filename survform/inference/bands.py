"""Simultaneous bands of Nair (1984) and of Hall and Wellner (1980), and their critical values.

Let v(t) be the variance of log survival or of the cumulative hazard, from n patients. On the
clock x = n v / (1 + n v), the estimate's error times sqrt(n) / (1 + n v) is in large samples a
Brownian bridge B(x). Over a range of times that maps to [a, b], the bands span these standard
errors:

    equal precision:  c,                        c a quantile of max |B(x)| / sqrt(x (1 - x))
    Hall-Wellner:     k (1 + n v) / sqrt(n v),  k a quantile of max |B(x)|

No table is used. The chance of staying within a strip is a series in the eigenfunctions that
vanish at its edges, and the quantile is the root of that series.

That needs independent increments. Clusters, a survey, a propensity model, a regression or
imputations make them dependent, and the quantile is then simulated from the curve's covariance.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from survform.errors import OptionError
from survform.inference.tails import critical_value
from survform.numerics import Array
from survform.numerics.linalg import variance_root

BAND_METHODS = ("ep", "hw")

_LEAST_ALPHA = 1e-6
"""The series give the chance of staying inside, so a much smaller tail is lost in their error."""
MOST_KNOTS = 400
"""A critical value is simulated at no more times than this. The cost grows as their square, and
neighbouring times are too highly correlated to add much to a maximum."""
FEWEST_KNOTS = 100
"""It is simulated at this many where each takes a pass over many rows. The maximum of fewer would
fall short of that of the whole curve."""
_DRAWS = 20_000
_LEAST_SIMULATED_ALPHA = 1e-3
"""At this level only 20 of the `_DRAWS` lie beyond the critical value."""


def band_multiplier(method: str, variance: Array, n: float, alpha: float) -> Array:
    """How many standard errors the band spans at each of one curve's times.

    `variance` (m,) ascends and is positive: that of log survival, or of the cumulative hazard.
    """
    if alpha < _LEAST_ALPHA:
        raise OptionError(f"alpha={alpha:g} is too small for a band. Use 1e-6 or more.")
    scaled = n * variance
    a, b = scaled[[0, -1]] / (1 + scaled[[0, -1]])
    if method == "ep":
        return np.full(len(variance), equal_precision_value(a, b, alpha))
    return np.asarray(hall_wellner_value(a, b, alpha) * (1 + scaled) / np.sqrt(scaled))


def simulated_multiplier(
    method: str, cov: Array, variance: Array, alpha: float, df: float = np.inf
) -> Array:
    """`band_multiplier` for a curve whose increments are dependent (Lin, Fleming and Wei 1994).

    `cov` is the covariance at some of the times whose `variance` is given. The critical value is
    a quantile of 20,000 normal curves, which are always the same ones, so a band is reproducible.
    If the variance has `df` degrees of freedom, the curves are multivariate t instead.
    """
    if alpha < _LEAST_SIMULATED_ALPHA:
        raise OptionError(f"alpha={alpha:g} is too small for a simulated band. Use 0.001 or more.")

    def weight(variance: Array) -> Array:
        # Hall and Wellner's band is as wide as v + 1/n. A model has no one n, so the median
        # variance stands for 1/n, which makes the band tightest in the middle of the range.
        return np.sqrt(variance) if method == "ep" else variance + np.median(np.diag(cov))

    rng = np.random.default_rng(0)
    root = variance_root(cov, stable=True)  # so that the same curve always gets the same draws
    draws = rng.standard_normal((_DRAWS, len(cov))) @ root.T
    draws /= weight(np.diag(cov))
    largest = np.abs(draws, out=draws).max(axis=1)
    if np.isfinite(df):
        largest /= np.sqrt(rng.chisquare(df, len(largest)) / df)
    return np.asarray(np.quantile(largest, 1 - alpha) * weight(variance) / np.sqrt(variance))


def equal_precision_value(a: float, b: float, alpha: float) -> float:
    """The upper `alpha` point of the largest |B(x)| / sqrt(x (1 - x)), for 0 < a <= b < 1."""
    # On the clock logit(x) / 2, that ratio is a stationary Ornstein-Uhlenbeck process.
    span = (special.logit(b) - special.logit(a)) / 2
    least = critical_value(alpha)
    if span < 1e-6:  # the range is as good as one point, where the band is the pointwise interval
        return least
    return _quantile(lambda c: _stationary_within(c, span), alpha, least, least + 3)


def hall_wellner_value(a: float, b: float, alpha: float) -> float:
    """The upper `alpha` point of the largest |B(x)|, for 0 <= a <= b <= 1."""
    # The value lies between the pointwise one where B varies most, and Kolmogorov's for all [0,
    # 1].
    widest = np.clip(0.5, a, b)
    least = critical_value(alpha) * float(np.sqrt(widest * (1 - widest)))
    if b - a < 1e-9:  # the range is as good as one point
        return least
    return _quantile(lambda k: _bridge_within(k, a, b), alpha, least, special.kolmogi(alpha) + 0.1)


def _quantile(within: Callable[[float], float], alpha: float, low: float, high: float) -> float:
    """The half-width, between `low` and `high`, at which the chance `within` is 1 - alpha."""
    from scipy.optimize import brentq

    if within(low) >= 1 - alpha:
        return low
    return float(brentq(lambda c: within(c) - (1 - alpha), low, high, xtol=1e-8))


def _bridge_within(k: float, a: float, b: float) -> float:
    """The chance that a Brownian bridge stays in (-k, k) from a to b.

    Brownian motion that is stopped at the edges has the eigenfunctions cos(w x), for w = (j +
    1/2) pi / k, which decay as exp(-w^2 t / 2). It runs freely before a and after b. Dividing by
    the density of its return to 0 at time 1, which is 1 / sqrt(2 pi), makes it a bridge.
    """
    # With this many terms the last has decayed by exp(-(3 pi)^2 / 2), which is below 1e-19.
    count = int(np.clip(3 * k / np.sqrt(b - a), 10, 20_000))
    omega = (np.arange(count) + 0.5) * np.pi / k

    def projection(s: float) -> Array:
        """The integral over the strip of each cosine, times a normal density of variance s."""
        if s <= 0:
            return np.ones(count)
        # The integral over the whole line, less the two tails, which are Faddeeva's function.
        beyond = special.wofz((omega * s + 1j * k) / np.sqrt(2 * s))
        outside = np.exp(-k * k / (2 * s) + 1j * omega * k) * beyond
        return np.asarray(np.exp(-(omega**2) * s / 2) - outside.real)

    terms = np.exp(-(omega**2) * (b - a) / 2) * projection(a) * projection(1 - b)
    return float(np.sqrt(2 * np.pi) * terms.sum() / k)


def _stationary_within(c: float, span: float) -> float:
    """The chance that an Ornstein-Uhlenbeck process stays in (-c, c) for a time `span`.

    Its generator, made symmetric, is g'' - (x^2/4 - 1/2) g, here taken in a basis of cosines.
    The chance is the sum over its eigenfunctions of exp(-rate * span) times the square of their
    product with the root of the normal density.
    """
    # Enough cosines that the last decays by exp(-(2 pi)^2), within 32 to 512. A power of two lets
    # `_cosines` be reused.
    count = 1 << int(np.clip(np.ceil(np.log2(2 * c / np.sqrt(span))), 5, 9))
    nodes, projector, square = _cosines(count)
    omega = (np.arange(count) + 0.5) * np.pi / c
    rates, vectors = np.linalg.eigh(np.diag(omega**2 - 0.5) + c * c / 4 * square)
    start = vectors.T @ (projector @ np.exp(-((c * nodes) ** 2) / 4))
    return float(2 * c / np.sqrt(2 * np.pi) * start**2 @ np.exp(-rates * span))


@cache
def _cosines(count: int) -> tuple[Array, Array, Array]:
    """Quadrature nodes on (0, 1), the map from values there to coefficients, and that of x^2."""
    nodes, weights = special.roots_sh_legendre(2 * count + 16)
    basis = np.sqrt(2) * np.cos(np.outer((np.arange(count) + 0.5) * np.pi, nodes))
    return nodes, basis * weights, (basis * weights * nodes**2) @ basis.T
