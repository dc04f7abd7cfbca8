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
_STIRLING = np.array([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188])
_LOG_REMAINDER = np.array([(-1) ** k / ((k + 1) * (k + 2)) for k in range(16)])
# Temme's coefficients c0 and c1 near eta = 0 (DLMF 8.12.12 to 8.12.14), highest power first.
_C0 = [1 / 25515, -139 / 777600, 1 / 2835, 1 / 864, -2 / 135, 1 / 12, -1 / 3]
_C1 = [1 / 4860, -77 / 77760, 1 / 378, -1 / 288, -1 / 540]


def _stirling_error(x: Jet) -> Jet:
    """log Gamma(1/x) less Stirling's formula for it."""

    def closed(v: Jet) -> Jet:
        k = 1 / v
        return jets.gammaln(k) - (k - 0.5) * jets.log(k) + k - LOG_ROOT_2PI

    return jets.near_zero(x, 0.06, _STIRLING, closed)


def log_density(w: Jet, q: Jet) -> Jet:
    return -(w * w * jets.exp_remainder(q * w)) - _stirling_error(q * q) - LOG_ROOT_2PI


def _tail_near_normal(w: Array, q: Array) -> Array:
    """log P(W > w) by Temme's (1979) uniform expansion in Q."""
    r = w * np.sqrt(2 * jets.exp_remainder(Jet(q * w)).value)
    eta, m = q * r, np.expm1(q * w)
    near = np.abs(eta) < 0.1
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
    left = log_x < np.where(k > 0.5, np.log(np.abs(k - 1 / 3)), -0.7 / k)
    small = np.empty(len(w))
    small[left] = np.log(special.gammainc(k[left], x[left]))
    small[~left] = np.log(special.gammaincc(k[~left], x[~left]))
    if (far := left & ((small < -600) | (log_x < -600))).any():
        series = special.hyp1f1(1, k[far] + 1, x[far])
        small[far] = (k * log_x - x - special.gammaln(k + 1))[far] + np.log(series)
    if (far := ~left & (log_x < -600)).any():
        small[far] = np.log(-np.expm1(k * log_x - special.gammaln(k + 1)))[far]
    if (far := ~left & (small < -600)).any():
        fraction = x[far]
        for j in range(30, 0, -1):  # Legendre's continued fraction
            fraction = x[far] + 2 * j - 1 - k[far] - j * (j - k[far]) / fraction
        small[far] = (k * log_x - x - special.gammaln(k))[far] - np.log(fraction)
        small[np.isposinf(x)] = -np.inf
    return np.where(left == (q < 0), small, jets.log1mexp(Jet(small)).value)


def log_tail(w: Jet, q: Jet) -> Jet:
    """log P(W > w)."""
    at, shape = np.broadcast_arrays(w.value, q.value)
    near = np.abs(shape) < _NEARLY_NORMAL

    def tail(move: Any, shift: Any = 0.0) -> Array:
        out, moved = np.empty(len(at)), shape + move
        for rows, method in ((near, _tail_near_normal), (~near, _tail_by_gamma)):
            if rows.any():
                out[rows] = method((at + shift)[rows], moved[rows])
        return out

    value = tail(0.0)
    if not (w.grad or q.grad):
        return Jet(value)
    step = 4e-3 * np.maximum(1, np.abs(shape)) / np.maximum(1, np.abs(at) / 3)
    by_q, by_qq = jets.differences(tail, value, step)
    density = log_density(Jet(at, {0: 1.0}), Jet(q.value, {1: 1.0}))
    hazard = np.exp(density.value - value)
    hess = {
        (0, 0): np.where(hazard > 0, -hazard * (density.grad[0] + hazard), 0.0),
        (0, 1): np.where(hazard > 0, -hazard * (density.grad[1] - by_q), 0.0),
        (1, 1): by_qq,
    }
    if (far := value < -1e4).any():  # the log density and log tail cancel in the hazard
        reach = 4e-3 / np.maximum(np.abs(shape), 0.1)
        by_w, by_ww = jets.differences(lambda h: tail(0.0, h), value, reach)
        both = jets.differences(lambda k: tail(k * step, k * reach), value, 1.0)[1]
        mixed = (both - by_qq * step**2 - by_ww * reach**2) / (2 * step * reach)
        hazard = np.where(far, -by_w, hazard)
        hess[0, 0], hess[0, 1] = np.where(far, by_ww, hess[0, 0]), np.where(far, mixed, hess[0, 1])
    return jets.taylor(value, [w, q], [-hazard, by_q], hess)


class GeneralizedGamma(LocationScale):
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
        k, upper, lower = q**-2.0, np.exp(-cumhaz), -np.expm1(-cumhaz)
        smaller = np.minimum(upper, lower)
        right = (upper < lower) == (q > 0)
        x = np.where(right, special.gammainccinv(k, smaller), special.gammaincinv(k, smaller))
        t = np.exp(p[0].value + np.exp(self.log_scale(p).value) * np.log(x / k) / q)
        if len(rows := np.flatnonzero((np.abs(q) < _NEARLY_NORMAL) | ~(x > 1e-300))):
            t[rows] = Family.quantile(self, cumhaz[rows], jets.take(p, rows))
        return t

    def _cumulant(self, s: Jet, p: Predictors) -> Jet:
        q = self._q(p)
        x = s * q
        remainder = jets.near_zero(
            x, 0.1, _LOG_REMAINDER, lambda v: ((1 + v) * jets.log1p(v) - v) * v**-2.0
        )
        errors = _stirling_error(q * q / (1 + x)) - _stirling_error(q * q)
        return infinite_unless(x.value > -1, s * s * remainder - jets.log1p(x) * 0.5 + errors)

    def starts(self, sketch: Sketch) -> list[list[float]]:
        scale = [np.log(sketch.spread)] * (self.scale is None)
        return [[sketch.peak, *scale, 1.0], [sketch.mean, *scale, 0.0]]

    def limit(self, predictor: int, rising: bool) -> str | None:
        if predictor != self.held[0]:
            return None
        return f"a power law that {'ends' if rising else 'starts'} at a threshold"


class GammaFamily(GeneralizedGamma):
    """Mean exp(lp) and shape k: the generalized gamma with Q = scale = 1 / sqrt(k)."""

    def __init__(self) -> None:
        LocationScale.__init__(self, "Gamma")
        self.shapes, self.held = ["Log(shape)"], ()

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
