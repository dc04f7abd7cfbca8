"""Families that are defined by their hazard, and Royston and Parmar's splines."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from survform.models.parametric import jets
from survform.models.parametric.family import Family, Predictors, Sketch
from survform.models.parametric.jets import Jet
from survform.models.parametric.location_scale import ExtremeValue, LocationScale, Logistic, Normal
from survform.numerics import Array


class HazardFamily(Family):
    """A subclass gives `log_hazard` and `log_survival`."""

    effect = "hazard"
    zero_times = True
    own_baseline = True

    def log_density(self, t: Array, p: Predictors) -> Jet:
        return self.log_hazard(t, p) + self.log_survival(t, p)

    def starts(self, sketch: Sketch) -> list[list[float]]:
        return [[np.log(sketch.rate)] + [0.0] * len(self.shapes)]


class Gompertz(HazardFamily):
    """h = exp(lp + shape t). With a negative shape, some never fail."""

    kind = title = "Gompertz"
    shapes = ("shape",)

    def log_hazard(self, t: Array, p: Predictors) -> Jet:
        return p[0] + p[1] * t

    def log_survival(self, t: Array, p: Predictors) -> Jet:
        """-H = -t exp(lp) (exp(x) - 1) / x with x = shape t.

        The log of the last factor is taken from a series near x = 0, where it is 0 / 0, and
        elsewhere in a form that cannot overflow.
        """
        x = p[1] * t

        def near(i: Array) -> Jet:
            v = x.take(i)
            return jets.log1p(v * jets.exp_remainder(v))

        def far(i: Array) -> Jet:
            size = x.take(i) * np.sign(x.value[i])
            return x.take(i) * (x.value[i] > 0) + jets.log1mexp(-size) - jets.log(size)

        small = np.abs(x.value) < 1
        return jets.exp(p[0] + jets.cases((small, near), (~small, far))) * -t

    def quantile(self, cumhaz: Array, p: Predictors) -> Array:
        flat = cumhaz * np.exp(-p[0].value)
        x = flat * p[1].value
        return np.where(x > -1, flat * np.where(x == 0, 1.0, np.log1p(x) / x), np.inf)


class LinearHazard(HazardFamily):
    """h = a + bt with a = exp(lp). Both are positive, for otherwise h would turn negative."""

    kind = title = "Linear hazard"
    shapes = ("Log(b/a)",)
    held = (1,)

    def log_hazard(self, t: Array, p: Predictors) -> Jet:
        return p[0] + jets.softplus(p[1] + np.log(t))

    def log_survival(self, t: Array, p: Predictors) -> Jet:
        return jets.exp(p[0] + jets.softplus(p[1] + np.log(t / 2))) * -t

    def quantile(self, cumhaz: Array, p: Predictors) -> Array:
        """The positive root of at + bt^2 / 2 = H, in a form that does not cancel for a small b."""
        flat = cumhaz * np.exp(-p[0].value)
        return 2 * flat / (1 + np.sqrt(1 + 2 * flat * np.exp(p[1].value)))

    def starts(self, sketch: Sketch) -> list[list[float]]:
        # r = bt / a at a typical time. The mean hazard up to then is a (1 + r / 2).
        ratios = (1, 0.05, 20)
        return [[np.log(sketch.rate / (1 + r / 2)), np.log(r) - sketch.mean] for r in ratios]

    def limit(self, predictor: int, rising: bool) -> str | None:
        if predictor != 1:
            return None
        return "the Rayleigh (a = 0)" if rising else "the exponential (b = 0)"


class PiecewiseExponential(HazardFamily):
    """h = exp(lp) up to the first break. Each shape is a later period's log ratio to that."""

    kind = title = "Piecewise exponential"

    def __init__(self, breaks: Array) -> None:
        self.breaks = breaks
        ends = [*(f"{b:.12g}]" for b in breaks[1:]), "Inf)"]
        self.shapes = [f"period({a:.12g}, {b}" for a, b in zip(breaks, ends, strict=True)]

    @property
    def kinks(self) -> Array:
        return self.breaks

    def _periods(self, p: Predictors) -> list[tuple[float, float, Jet]]:
        """Each period's start, its length, and its log hazard ratio to the first."""
        edges = [0.0, *self.breaks, np.inf]
        return list(zip(edges[:-1], np.diff(edges), [Jet(0.0), *p[1:]], strict=True))

    def log_hazard(self, t: Array, p: Predictors) -> Jet:
        period = np.searchsorted(self.breaks, t)
        return sum((p[j] * (period == j).astype(float) for j in range(1, len(p))), p[0])

    def log_survival(self, t: Array, p: Predictors) -> Jet:
        spent = (jets.exp(level) * np.clip(t - a, 0, span) for a, span, level in self._periods(p))
        return -jets.exp(p[0]) * sum(spent, Jet(0.0))

    def quantile(self, cumhaz: Array, p: Predictors) -> Array:
        left = cumhaz * np.exp(-p[0].value)  # still to accumulate, in units of the first hazard
        t = np.zeros(len(cumhaz))
        for _, span, level in self._periods(p):
            t += np.clip(left * np.exp(-level.value), 0, span)
            left = left - span * np.exp(level.value)
        return t


class AdditiveExponential(HazardFamily):
    """h = lp, which must be positive."""

    kind = title = "Exponential (identity link)"
    effect = "rate"
    own_baseline = False

    def log_hazard(self, t: Array, p: Predictors) -> Jet:
        return jets.log(p[0])

    def log_survival(self, t: Array, p: Predictors) -> Jet:
        return p[0] * np.where(p[0].value > 0, -t, np.nan)

    def quantile(self, cumhaz: Array, p: Predictors) -> Array:
        return np.where(p[0].value > 0, cumhaz / p[0].value, np.nan)

    def log_mean(self, n: int, p: Predictors) -> Jet:
        return -jets.log(p[0])

    def starts(self, sketch: Sketch) -> list[list[float]]:
        return [[sketch.rate]]


LINKS = {"hazard": ExtremeValue, "odds": Logistic, "probit": Normal}


class RoystonParmar(Family):
    """g(S) = lp + gamma1 x + gamma2 v1(x) + ..., a natural cubic spline in x = log t.

    The basis is that of Royston and Parmar (2002). `knots` are on the log scale, with both ends.
    `varying` has the knots of a further spline for each variable in a tvc(). Their coefficients
    are the last of the `shapes`.
    """

    kind = title = "Royston-Parmar spline"
    own_baseline = True

    varying: Mapping[str, Array] = MappingProxyType({})

    def __init__(self, knots: Array, link: str, varying: dict[str, Array] | None = None) -> None:
        self.knots = knots
        self.effect = link
        if varying:
            self.varying = varying
        self.shapes = [f"gamma{j}" for each in self._splines for j in range(1, len(each))]

    @property
    def _splines(self) -> list[Array]:
        """The knots of the baseline, and then of each effect that varies."""
        return [self.knots, *self.varying.values()]

    @property
    def kinks(self) -> Array:
        return np.exp(np.unique(np.concatenate(self._splines)))

    @property
    def _error_distribution(self) -> LocationScale:
        """The distribution of W for which S(t) = P(W > g), with g the spline."""
        return LINKS[self.effect]("")

    def _basis(self, x: Array, slope: bool) -> list[Array]:
        """x and each v_j(x), or their derivatives in x.

        Between the end knots, v_j = (x - knot_j)+^3 - share_j (x - first)^3. Beyond them it
        continues along its tangent, which avoids subtracting large cubes.
        """
        first, last = self.knots[0], self.knots[-1]
        inside = np.clip(x, first, last)
        b = inside - first
        columns = []
        for knots in self._splines:
            columns.append(np.ones(len(x)) if slope else x)
            for knot in knots[1:-1]:
                share = (last - knot) / (last - first)
                a = np.maximum(inside - knot, 0)
                rise = 3 * (a * a - share * b * b)
                cubic = rise if slope else a * a * a - share * b * b * b + rise * (x - inside)
                columns.append(cubic)
        return columns

    def slope(self, x: Array, p: Predictors) -> Jet:
        """The spline's derivative in log time. It has the sign of the hazard."""
        return sum((g * v for g, v in zip(p[1:], self._basis(x, True), strict=True)), Jet(0.0))

    def _curve(self, x: Array, p: Predictors) -> Jet:
        """The spline g at the log times `x`."""
        return sum((g * v for g, v in zip(p[1:], self._basis(x, False), strict=True)), p[0])

    def log_density(self, t: Array, p: Predictors) -> Jet:
        x = np.log(t)
        return (
            self._error_distribution.log_density_at(self._curve(x, p), p)
            + jets.log(self.slope(x, p))
            - x
        )

    def log_hazard(self, t: Array, p: Predictors) -> Jet:
        if self.effect != "hazard":
            return super().log_hazard(t, p)
        return self._curve(np.log(t), p) + jets.log(self.slope(np.log(t), p) / t)

    def signed_hazard(self, t: Array, p: Predictors) -> Jet:
        """The hazard of W at the spline g, times dg/dt."""
        x = np.log(t)
        log_hazard = g = self._curve(x, p)
        if self.effect != "hazard":
            error = self._error_distribution
            log_hazard = error.log_density_at(g, p) - error.log_upper_at(g, p)
        return jets.exp(log_hazard - x) * self.slope(x, p)

    def log_survival(self, t: Array, p: Predictors) -> Jet:
        return self._error_distribution.log_upper_at(self._curve(np.log(t), p), p)

    def log_cdf(self, t: Array, p: Predictors) -> Jet:
        return self._error_distribution.log_lower_at(self._curve(np.log(t), p), p)

    def starts(self, sketch: Sketch) -> list[list[float]]:
        """Straight lines of several slopes, whose hazards are sure to be positive."""
        centre = sketch.peak if self.effect == "hazard" else sketch.mean
        slopes = (1 / sketch.spread, 1 + 2 / sketch.spread, 0.03 / sketch.spread)
        return [[-centre * slope, slope] + [0.0] * (len(self.shapes) - 1) for slope in slopes]
