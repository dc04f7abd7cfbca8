"""Families that are defined by their hazard, and Royston and Parmar's splines."""

from __future__ import annotations

import numpy as np

from survform.models.parametric import jets
from survform.models.parametric.family import Family, Predictors, Sketch
from survform.models.parametric.jets import Jet
from survform.models.parametric.location_scale import ExtremeValue, LocationScale, Logistic, Normal
from survform.numerics import Array


class HazardFamily(Family):
    """A subclass gives `log_hazard` and `log_survival`."""

    effect, zero_times, own_baseline = "hazard", True, True

    def log_density(self, t: Array, p: Predictors) -> Jet:
        return self.log_hazard(t, p) + self.log_survival(t, p)

    def starts(self, sketch: Sketch) -> list[list[float]]:
        return [[np.log(sketch.rate)] + [0.0] * len(self.shapes)]


class Gompertz(HazardFamily):
    """h = exp(lp + shape t). With a negative shape, some never fail."""

    title, shapes = "Gompertz", ("shape",)

    def log_hazard(self, t: Array, p: Predictors) -> Jet:
        return p[0] + p[1] * t

    def log_survival(self, t: Array, p: Predictors) -> Jet:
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

    title, shapes, held = "Linear hazard", ("Log(b/a)",), (1,)

    def log_hazard(self, t: Array, p: Predictors) -> Jet:
        return p[0] + jets.softplus(p[1] + np.log(t))

    def log_survival(self, t: Array, p: Predictors) -> Jet:
        return jets.exp(p[0] + jets.softplus(p[1] + np.log(t / 2))) * -t

    def quantile(self, cumhaz: Array, p: Predictors) -> Array:
        flat = cumhaz * np.exp(-p[0].value)
        return 2 * flat / (1 + np.sqrt(1 + 2 * flat * np.exp(p[1].value)))

    def starts(self, sketch: Sketch) -> list[list[float]]:
        return [[np.log(sketch.rate / (1 + r / 2)), np.log(r) - sketch.mean] for r in (1, 0.05, 20)]

    def limit(self, predictor: int, rising: bool) -> str | None:
        if predictor != 1:
            return None
        return "the Rayleigh (a = 0)" if rising else "the exponential (b = 0)"


class PiecewiseExponential(HazardFamily):
    """h = exp(lp) up to the first break. Each shape is a later period's log ratio to that."""

    title = "Piecewise exponential"

    def __init__(self, breaks: Array) -> None:
        self.breaks = breaks
        ends = [*(f"{b:.12g}]" for b in breaks[1:]), "Inf)"]
        self.shapes = [f"period({a:.12g}, {b}" for a, b in zip(breaks, ends, strict=True)]

    @property
    def kinks(self) -> Array:
        return self.breaks

    def _periods(self, p: Predictors) -> list[tuple[float, float, Jet]]:
        edges = [0.0, *self.breaks, np.inf]
        return list(zip(edges[:-1], np.diff(edges), [Jet(0.0), *p[1:]], strict=True))

    def log_hazard(self, t: Array, p: Predictors) -> Jet:
        period = np.searchsorted(self.breaks, t)
        return sum((p[j] * (period == j).astype(float) for j in range(1, len(p))), p[0])

    def log_survival(self, t: Array, p: Predictors) -> Jet:
        spent = (jets.exp(level) * np.clip(t - a, 0, span) for a, span, level in self._periods(p))
        return -jets.exp(p[0]) * sum(spent, Jet(0.0))

    def quantile(self, cumhaz: Array, p: Predictors) -> Array:
        left, t = cumhaz * np.exp(-p[0].value), np.zeros(len(cumhaz))
        for _, span, level in self._periods(p):
            t += np.clip(left * np.exp(-level.value), 0, span)
            left = left - span * np.exp(level.value)
        return t


class AdditiveExponential(HazardFamily):
    """h = lp, which must be positive."""

    title, effect, own_baseline = "Exponential (identity link)", "rate", False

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
    """

    title, own_baseline = "Royston-Parmar spline", True

    def __init__(self, knots: Array, link: str) -> None:
        self.knots, self.effect = knots, link
        self.shapes = [f"gamma{j}" for j in range(1, len(knots))]

    @property
    def kinks(self) -> Array:
        return np.exp(self.knots)

    @property
    def _law(self) -> LocationScale:
        return LINKS[self.effect]("")

    def _basis(self, x: Array, slope: bool) -> list[Array]:
        first, last = self.knots[0], self.knots[-1]
        inside, columns = np.clip(x, first, last), [np.ones(len(x)) if slope else x]
        for knot in self.knots[1:-1]:
            share = (last - knot) / (last - first)
            a, b = np.maximum(inside - knot, 0), inside - first
            rise = 3 * (a * a - share * b * b)
            columns.append(rise if slope else a * a * a - share * b * b * b + rise * (x - inside))
        return columns

    def slope(self, x: Array, p: Predictors) -> Jet:
        return sum((g * v for g, v in zip(p[1:], self._basis(x, True), strict=True)), Jet(0.0))

    def _curve(self, x: Array, p: Predictors) -> Jet:
        return sum((g * v for g, v in zip(p[1:], self._basis(x, False), strict=True)), p[0])

    def log_density(self, t: Array, p: Predictors) -> Jet:
        x = np.log(t)
        return self._law.log_density_at(self._curve(x, p), p) + jets.log(self.slope(x, p)) - x

    def log_hazard(self, t: Array, p: Predictors) -> Jet:
        if self.effect != "hazard":
            return super().log_hazard(t, p)
        return self._curve(np.log(t), p) + jets.log(self.slope(np.log(t), p) / t)

    def log_survival(self, t: Array, p: Predictors) -> Jet:
        return self._law.log_upper_at(self._curve(np.log(t), p), p)

    def log_cdf(self, t: Array, p: Predictors) -> Jet:
        return self._law.log_lower_at(self._curve(np.log(t), p), p)

    def starts(self, sketch: Sketch) -> list[list[float]]:
        centre = sketch.peak if self.effect == "hazard" else sketch.mean
        slopes = (1 / sketch.spread, 1 + 2 / sketch.spread, 0.03 / sketch.spread)
        return [[-centre * slope, slope] + [0.0] * (len(self.shapes) - 1) for slope in slopes]
