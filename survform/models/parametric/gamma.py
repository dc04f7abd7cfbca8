"""The generalized gamma in Prentice's (1974) form, and the gamma as its special case.

With k = 1/Q^2, k exp(QW) is gamma with shape k. Every formula is smooth through Q = 0, where W is
normal. The tail's derivatives in Q have no closed form, and are taken numerically.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from survform.models.parametric import jets
from survform.models.parametric.family import Family, Predictors, Sketch
from survform.models.parametric.jets import LOG_ROOT_2PI, Jet
from survform.models.parametric.location_scale import LocationScale, infinite_unless
from survform.numerics import Array

_NEARLY_NORMAL = 0.03
"""For a smaller |Q|, k is over 1,000 and grows without bound, so the tail is expanded in Q."""
_LOG_UNDERFLOW = -600
"""A number with a smaller log is about to underflow, so it is computed on the log scale."""
_FAR_TAIL = -1e4
"""Beyond this log tail, the hazard exp(log density - log tail) has lost four digits or more."""
_STEP = 4e-3
"""For fourth-order differences. It balances the truncation error of a second derivative, of order
step^4, against its rounding error, of order 1e-16 / step^2."""
_FRACTION_TERMS = 30
"""Of a continued fraction that is used only far in the tail, where it converges fast."""

# Power series, lowest power first. The radius of each keeps its first omitted term below 1e-16.
_STIRLING = np.array([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188])
_STIRLING_RADIUS = 0.06
_LOG_REMAINDER = np.array([(-1) ** k / ((k + 1) * (k + 2)) for k in range(16)])
_LOG_REMAINDER_RADIUS = 0.1
# Temme's coefficients c0 and c1 near eta = 0 (DLMF 8.12.12 to 8.12.14), highest power first.
_C0 = [1 / 25515, -139 / 777600, 1 / 2835, 1 / 864, -2 / 135, 1 / 12, -1 / 3]
_C1 = [1 / 4860, -77 / 77760, 1 / 378, -1 / 288, -1 / 540]


def _stirling_error(x: Jet) -> Jet:
    """log Gamma(1/x) less Stirling's formula for it."""

    def closed(v: Jet) -> Jet:
        k = 1 / v
        return jets.gammaln(k) - (k - 0.5) * jets.log(k) + k - LOG_ROOT_2PI

    return jets.near_zero(x, _STIRLING_RADIUS, _STIRLING, closed)


def log_density(w: Jet, q: Jet) -> Jet:
    """log f(w) = -k (exp(Qw) - 1 - Qw) - log sqrt(2 pi) - Stirling's error for Gamma(k)."""
    return -(w * w * jets.exp_remainder(q * w)) - _stirling_error(q * q) - LOG_ROOT_2PI


def _tail_near_normal(w: Array, q: Array) -> Array:
    """log P(W > w) by Temme's (1979) uniform expansion in Q."""
    r = w * np.sqrt(2 * jets.exp_remainder(Jet(q * w)).value)
    eta = q * r
    m = np.expm1(q * w)
    near = np.abs(eta) < 0.1  # where the closed forms of c0 and c1 cancel
    c0 = np.where(near, np.polyval(_C0, eta), 1 / m - 1 / eta)
    c1 = np.where(near, np.polyval(_C1, eta), eta**-3 - m**-3 - m**-2 - 1 / (12 * m))
    correction = q * (c0 + q**2 * (c1 + q**2 * 25 / 6048))
    return special.log_ndtr(-r) + np.log1p(correction * jets.normal_hazard(r))


def _tail_by_gamma(w: Array, q: Array) -> Array:
    """log P(W > w) from the incomplete gamma function, also where that underflows."""
    k = q**-2.0
    log_x = np.log(k) + q * w
    x = np.exp(log_x)
    # Only the smaller tail is computed; the median is near k - 1/3, or 2^(-1/k) for a small k.
    left = log_x < np.where(k > 0.5, np.log(np.abs(k - 1 / 3)), -jets.LOG_2 / k)
    small = np.empty(len(w))
    small[left] = np.log(special.gammainc(k[left], x[left]))
    small[~left] = np.log(special.gammaincc(k[~left], x[~left]))
    tiny_x = log_x < _LOG_UNDERFLOW
    # The lower tail is x^k exp(-x) M(1, k + 1, x) / Gamma(k + 1), with Kummer's function M.
    far = left & ((small < _LOG_UNDERFLOW) | tiny_x)
    if far.any():
        series = special.hyp1f1(1, k[far] + 1, x[far])
        small[far] = (k * log_x - x - special.gammaln(k + 1))[far] + np.log(series)
    # With a tiny k, even an x that underflows can be past the median. There exp(-x) M is 1.
    far = ~left & tiny_x
    if far.any():
        small[far] = np.log(-np.expm1(k * log_x - special.gammaln(k + 1)))[far]
    # The upper tail is x^k exp(-x) / Gamma(k) over Legendre's continued fraction.
    far = ~left & (small < _LOG_UNDERFLOW)
    if far.any():
        fraction = x[far]
        for j in range(_FRACTION_TERMS, 0, -1):
            fraction = x[far] + 2 * j - 1 - k[far] - j * (j - k[far]) / fraction
        small[far] = (k * log_x - x - special.gammaln(k))[far] - np.log(fraction)
        small[np.isposinf(x)] = -np.inf
    # A negative Q reverses the order: the upper tail of W is then the gamma's lower tail.
    return np.where(left == (q < 0), small, jets.log1mexp(Jet(small)).value)


def log_tail(w: Jet, q: Jet) -> Jet:
    """log P(W > w). Its derivative in w is minus the hazard, and those in Q are differences."""
    at, shape = np.broadcast_arrays(w.value, q.value)
    near = np.abs(shape) < _NEARLY_NORMAL

    def tail(move: Any, shift: Any = 0.0) -> Array:
        """The log tail at Q + move and w + shift. A row keeps one method, so that it is smooth."""
        out = np.empty(len(at))
        moved = shape + move
        for rows, method in ((near, _tail_near_normal), (~near, _tail_by_gamma)):
            if rows.any():
                out[rows] = method((at + shift)[rows], moved[rows])
        return out

    value = tail(0.0)
    if not (w.grad or q.grad):
        return Jet(value)
    q_step = _STEP * np.maximum(1, np.abs(shape)) / np.maximum(1, np.abs(at) / 3)
    by_q, by_qq = jets.differences(tail, value, q_step)
    density = log_density(Jet(at, {0: 1.0}), Jet(q.value, {1: 1.0}))
    hazard = np.exp(density.value - value)
    hess = {
        (0, 0): np.where(hazard > 0, -hazard * (density.grad[0] + hazard), 0.0),
        (0, 1): np.where(hazard > 0, -hazard * (density.grad[1] - by_q), 0.0),
        (1, 1): by_qq,
    }
    far = value < _FAR_TAIL
    if far.any():  # take the derivatives in w numerically too
        w_step = _STEP / np.maximum(np.abs(shape), 0.1)
        by_w, by_ww = jets.differences(lambda h: tail(0.0, h), value, w_step)
        both = jets.differences(lambda k: tail(k * q_step, k * w_step), value, 1.0)[1]
        mixed = (both - by_qq * q_step**2 - by_ww * w_step**2) / (2 * q_step * w_step)
        hazard = np.where(far, -by_w, hazard)
        hess[0, 0] = np.where(far, by_ww, hess[0, 0])
        hess[0, 1] = np.where(far, mixed, hess[0, 1])
    return jets.taylor(value, [w, q], [-hazard, by_q], hess)


class GeneralizedGamma(LocationScale):
    """Q is the last predictor. Q = 1 gives the Weibull, and Q = 0 the lognormal."""

    kind = "generalized gamma"

    def __init__(self, scale: float | None = None) -> None:
        super().__init__("Generalized gamma", True, scale)
        self.shapes = [*self.shapes, "Q"]
        self.held = (len(self.shapes),)

    def _q(self, p: Predictors) -> Jet:
        return p[-1]

    def log_density_at(self, w: Jet, p: Predictors) -> Jet:
        return log_density(w, self._q(p))

    def log_upper_at(self, w: Jet, p: Predictors) -> Jet:
        return log_tail(w, self._q(p))

    def log_lower_at(self, w: Jet, p: Predictors) -> Jet:
        return log_tail(-w, -self._q(p))

    def quantile(self, cumhaz: Array, p: Predictors) -> Array:
        q = np.broadcast_to(self._q(p).value, len(cumhaz))
        k = q**-2.0
        upper = np.exp(-cumhaz)
        lower = -np.expm1(-cumhaz)
        smaller = np.minimum(upper, lower)
        right = (upper < lower) == (q > 0)
        x = np.where(right, special.gammainccinv(k, smaller), special.gammaincinv(k, smaller))
        t = np.exp(p[0].value + np.exp(self.log_scale(p).value) * np.log(x / k) / q)
        # Bisect where log(x / k) / Q is nearly 0 / 0, or x has underflowed.
        rows = np.flatnonzero((np.abs(q) < _NEARLY_NORMAL) | ~(x > 1e-300))
        if len(rows):
            t[rows] = Family.quantile(self, cumhaz[rows], jets.take(p, rows))
        return t

    def _cumulant(self, s: Jet, p: Predictors) -> Jet:
        """log E exp(sW) = log Gamma(k + s/Q) - log Gamma(k) - (s/Q) log k, finite if sQ > -1.

        Stirling's formula is applied to both terms, so that the parts that grow with k cancel
        exactly.
        """
        q = self._q(p)
        x = s * q
        remainder = jets.near_zero(
            x,
            _LOG_REMAINDER_RADIUS,
            _LOG_REMAINDER,
            lambda v: ((1 + v) * jets.log1p(v) - v) * v**-2.0,
        )
        errors = _stirling_error(q * q / (1 + x)) - _stirling_error(q * q)
        return infinite_unless(x.value > -1, s * s * remainder - jets.log1p(x) * 0.5 + errors)

    def starts(self, sketch: Sketch) -> list[list[float]]:
        scale = [np.log(sketch.spread)] if self.scale is None else []
        return [[sketch.peak, *scale, 1.0], [sketch.mean, *scale, 0.0]]

    def limit(self, predictor: int, rising: bool) -> str | None:
        if predictor != self.held[0]:
            return None
        return f"a power law that {'ends' if rising else 'starts'} at a threshold"


class GammaFamily(GeneralizedGamma):
    """Mean exp(lp) and shape k: the generalized gamma with Q = scale = 1 / sqrt(k)."""

    kind = "gamma"

    def __init__(self) -> None:
        LocationScale.__init__(self, "Gamma")
        self.shapes = ["Log(shape)"]
        self.held = ()

    def log_scale(self, p: Predictors) -> Jet:
        return p[1] * -0.5

    def _q(self, p: Predictors) -> Jet:
        return jets.exp(self.log_scale(p))

    def log_mean(self, n: int, p: Predictors) -> Jet:
        return p[0]

    def starts(self, sketch: Sketch) -> list[list[float]]:
        return [[sketch.peak, -2 * np.log(sketch.spread)], [-np.log(sketch.rate), 0.0]]

    def limit(self, predictor: int, rising: bool) -> str | None:
        return None
