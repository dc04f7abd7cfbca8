"""Location-scale families, as in R's survreg: y = lp + scale W.

y is log time, which makes an accelerated failure time model, or else time itself. lp is the linear
predictor, and the error W has a standard distribution. With w = (y - lp) / scale, the survival
function is P(W > w), and the density is f_W(w) / scale, divided by t if y is log time (Kalbfleisch
and Prentice 2002, chapter 2).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from survform.models.parametric import jets
from survform.models.parametric.family import Family, Predictors, Sketch
from survform.models.parametric.jets import LOG_ROOT_2PI, Jet
from survform.numerics import Array


class LocationScale(Family):
    """A subclass gives the distribution of W, as functions of its value `w` and the predictors."""

    def __init__(self, title: str, logged: bool = True, scale: float | None = None) -> None:
        self.title = title
        self.scale = scale
        self.effect = "time" if logged else "shift"
        self.origin = 0.0 if logged else -np.inf
        self.shapes = ["Log(scale)"] if scale is None else []

    def log_density_at(self, w: Jet, p: Predictors) -> Jet:
        raise NotImplementedError

    def log_upper_at(self, w: Jet, p: Predictors) -> Jet:
        """log P(W > w)."""
        raise NotImplementedError

    def log_lower_at(self, w: Jet, p: Predictors) -> Jet:
        """log P(W <= w). This default is for a symmetric W."""
        return self.log_upper_at(-w, p)

    def _inverse(self, cumhaz: Array, p: Predictors) -> Array:
        """The w at which the cumulative hazard of W is `cumhaz`."""
        raise NotImplementedError

    def _cumulant(self, s: Jet, p: Predictors) -> Jet:
        """log E exp(sW)."""
        raise NotImplementedError

    def _expectation(self) -> float:
        """E W."""
        return 0.0

    def log_scale(self, p: Predictors) -> Jet:
        return p[1] if self.scale is None else Jet(np.log(self.scale))

    def _standard(self, y: Array, p: Predictors) -> Jet:
        """w = (y - lp) / scale."""
        return (y - p[0]) * jets.exp(-self.log_scale(p))

    def _axis(self, t: Array) -> Array:
        """y: log time, or time itself."""
        return np.log(t) if self.effect == "time" else t

    def log_density(self, t: Array, p: Predictors) -> Jet:
        y = self._axis(t)
        density = self.log_density_at(self._standard(y, p), p) - self.log_scale(p)
        return density - y if self.effect == "time" else density

    def log_survival(self, t: Array, p: Predictors) -> Jet:
        return self.log_upper_at(self._standard(self._axis(t), p), p)

    def log_cdf(self, t: Array, p: Predictors) -> Jet:
        return self.log_lower_at(self._standard(self._axis(t), p), p)

    def quantile(self, cumhaz: Array, p: Predictors) -> Array:
        y = p[0].value + np.exp(self.log_scale(p).value) * self._inverse(cumhaz, p)
        return np.exp(y) if self.effect == "time" else y

    def log_mean(self, n: int, p: Predictors) -> Jet:
        return p[0] + self._cumulant(jets.exp(self.log_scale(p)), p)

    def mean(self, n: int, p: Predictors) -> Jet:
        return p[0] + jets.exp(self.log_scale(p)) * self._expectation()

    def starts(self, sketch: Sketch) -> list[list[float]]:
        spreads = [sketch.spread, 3 * sketch.spread, sketch.spread / 3]
        if self.scale is not None:
            return [[sketch.peak], [sketch.mean]]
        centres = [sketch.mean, sketch.peak, sketch.mean]
        return [[c, np.log(s)] for c, s in zip(centres, spreads, strict=True)]


class ExtremeValue(LocationScale):
    """The smallest extreme value: S(w) = exp(-exp(w)). On log time it gives the Weibull."""

    kind = "extreme value"

    def log_density_at(self, w: Jet, p: Predictors) -> Jet:
        u = np.exp(w.value)
        return w.chain(w.value - u, 1 - u, -u)

    def log_upper_at(self, w: Jet, p: Predictors) -> Jet:
        u = -np.exp(w.value)
        return w.chain(u, u, u)

    def log_lower_at(self, w: Jet, p: Predictors) -> Jet:
        u = np.exp(np.minimum(w.value, jets.EXP_RANGE))
        # log(1 - exp(-u)) = w - u / 2 + O(u^2): exact for w < -30, and safe when u underflows.
        value = np.where(w.value < -30, w.value - u / 2, jets.log1mexp(Jet(-u)).value)
        slope = 1 / special.exprel(u)
        return w.chain(value, slope, slope * (1 - u - slope))

    def log_hazard(self, t: Array, p: Predictors) -> Jet:
        y = self._axis(t)
        log_hazard = self._standard(y, p) - self.log_scale(p)
        return log_hazard - y if self.effect == "time" else log_hazard

    def _inverse(self, cumhaz: Array, p: Predictors) -> Array:
        return np.log(cumhaz)

    def _cumulant(self, s: Jet, p: Predictors) -> Jet:
        return jets.gammaln(1 + s)

    def _expectation(self) -> float:
        return -np.euler_gamma

    def starts(self, sketch: Sketch) -> list[list[float]]:
        return [
            [sketch.peak, np.log(sketch.spread)][: 1 + len(self.shapes)],
            *super().starts(sketch),
        ]


class Normal(LocationScale):
    """W is standard normal. On log time it gives the lognormal."""

    kind = "normal"

    def log_density_at(self, w: Jet, p: Predictors) -> Jet:
        return w.chain(-(w.value**2) / 2 - LOG_ROOT_2PI, -w.value, -1.0)

    def log_upper_at(self, w: Jet, p: Predictors) -> Jet:
        return jets.log_ndtr(-w)

    def _inverse(self, cumhaz: Array, p: Predictors) -> Array:
        return -special.ndtri_exp(-cumhaz)

    def _cumulant(self, s: Jet, p: Predictors) -> Jet:
        return s * s * 0.5


class Logistic(LocationScale):
    """S(w) = 1 / (1 + exp(w)). On log time it gives the log-logistic."""

    kind = "logistic"

    def log_density_at(self, w: Jet, p: Predictors) -> Jet:
        v = w.value
        value = -np.abs(v) - 2 * np.log1p(np.exp(-np.abs(v)))
        return w.chain(value, -np.tanh(v / 2), -2 * np.exp(value))

    def log_upper_at(self, w: Jet, p: Predictors) -> Jet:
        return -jets.softplus(w)

    def _inverse(self, cumhaz: Array, p: Predictors) -> Array:
        return cumhaz + np.log(-np.expm1(-cumhaz))

    def _cumulant(self, s: Jet, p: Predictors) -> Jet:
        return infinite_unless(s.value < 1, jets.gammaln(1 + s) + jets.gammaln(1 - s))


class StudentT(LocationScale):
    """W is Student's t on a fixed number of degrees of freedom, and time itself is modelled."""

    kind = "t"
    df: float

    def __init__(self, df: float, scale: float | None) -> None:
        super().__init__("Student t", False, scale)
        self.df = df

    def log_density_at(self, w: Jet, p: Predictors) -> Jet:
        constant = -special.betaln(self.df / 2, 0.5) - np.log(self.df) / 2
        return constant - jets.log1p(w * w / self.df) * ((self.df + 1) / 2)

    def log_upper_at(self, w: Jet, p: Predictors) -> Jet:
        v = w.value
        tail = special.stdtr(self.df, -np.abs(v))
        value = np.where(v > 0, np.log(tail), np.log1p(-tail))
        hazard = np.exp(self.log_density_at(Jet(v), p).value - value)
        return w.chain(value, -hazard, hazard * ((self.df + 1) * v / (self.df + v * v) - hazard))

    def _inverse(self, cumhaz: Array, p: Predictors) -> Array:
        early = special.stdtrit(self.df, -np.expm1(-cumhaz))
        return np.where(cumhaz < jets.LOG_2, early, -special.stdtrit(self.df, np.exp(-cumhaz)))

    def _expectation(self) -> float:
        return 0.0 if self.df > 1 else np.nan


class Lomax(Family):
    """An exponential whose rate is gamma-distributed: S = (1 + t / (a exp(lp)))^-a."""

    kind = title = "Lomax"
    shapes = ("Log(shape)",)
    held = (1,)
    zero_times = True

    def log_survival(self, t: Array, p: Predictors) -> Jet:
        return -jets.exp(p[1]) * jets.softplus(np.log(t) - p[0] - p[1])

    def log_hazard(self, t: Array, p: Predictors) -> Jet:
        return -p[0] - jets.softplus(np.log(t) - p[0] - p[1])

    def log_density(self, t: Array, p: Predictors) -> Jet:
        return self.log_hazard(t, p) + self.log_survival(t, p)

    def quantile(self, cumhaz: Array, p: Predictors) -> Array:
        return np.exp(p[0].value + p[1].value) * np.expm1(cumhaz * np.exp(-p[1].value))

    def log_mean(self, n: int, p: Predictors) -> Jet:
        return infinite_unless(p[1].value > 0, p[0] - jets.log1mexp(-p[1]))

    def starts(self, sketch: Sketch) -> list[list[float]]:
        return [[-np.log(sketch.rate), shape] for shape in (1.5, 0.1, 3.5)]

    def limit(self, predictor: int, rising: bool) -> str | None:
        return "the exponential" if predictor == 1 and rising else None


def infinite_unless(finite: Any, x: Jet) -> Jet:
    """`x` where `finite` holds, and infinity elsewhere, as for a mean that does not exist."""
    return Jet(np.where(finite, x.value, np.inf), x.grad, x.hess)
