"""The error distributions of a transformation model, g(T) = -x'b + error.

Each gives a row's cumulative hazard H from the baseline's level u and the linear predictor.
The level is on the scale that makes the log likelihood concave in it: g itself for logistic and
normal errors, and exp(g), the baseline cumulative hazard, for extreme-value errors, where it then
stays concave under late entry. With e the linear predictor,

    H = -log P(error > u + e),    or for extreme-value errors    H = u exp(e).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from survform.numerics import Array


class Hazard(NamedTuple):
    """H, and its derivatives by the level (u) and by the linear predictor (e)."""

    value: Array
    u: Array
    uu: Array
    e: Array
    ue: Array
    ee: Array

    def of(self, rows: Array) -> Hazard:
        """The same for some of the rows."""
        return Hazard(*(part[rows] for part in self))


@dataclass(frozen=True)
class Link:
    """`error` gives -log P(error > z) with two derivatives, and `inverse` undoes the first."""

    error: Callable[[Array], tuple[Array, Array, Array]]
    inverse: Callable[[Array], Array]
    proportional: bool = False

    @property
    def origin(self) -> float:
        """The level before the first jump. A vast number stands for -inf, so that 0 * it is 0."""
        return 0.0 if self.proportional else -1e150

    def cumulative_hazard(self, z: Array) -> tuple[Array, Array]:
        """-log P(error > z), and its slope, which is taken as 0 where z is infinite."""
        with np.errstate(over="ignore", invalid="ignore"):
            value, slope, _ = self.error(z)
        return value, np.where(np.isfinite(z) & np.isfinite(slope), slope, 0.0)

    def hazard(self, level: Array, predictor: Array) -> Hazard:
        """H and its derivatives, for rows with these levels and linear predictors."""
        if self.proportional:
            risk = np.exp(predictor)
            value = level * risk
            return Hazard(value, risk, np.zeros(len(risk)), value, risk, value)
        value, slope, curvature = self.error(level + predictor)
        return Hazard(value, slope, curvature, slope, curvature, curvature)


def _extreme(z: Array) -> tuple[Array, Array, Array]:
    """H = exp(z), and its two derivatives."""
    value = np.exp(z)
    return value, value, value


def _logistic(z: Array) -> tuple[Array, Array, Array]:
    """H = log(1 + exp(z)), and its two derivatives."""
    value = np.logaddexp(0.0, z)
    slope = special.expit(z)
    return value, slope, slope * np.exp(-value)


def _normal(z: Array) -> tuple[Array, Array, Array]:
    """H = -log(1 - Phi(z)), and its two derivatives. The first is the inverse Mills ratio."""
    value = -special.log_ndtr(-z)
    slope = np.exp(value - z**2 / 2) / np.sqrt(2 * np.pi)
    return value, slope, slope * (slope - z)


LINKS = {
    "logistic": Link(_logistic, lambda h: h + np.log(-np.expm1(-h))),
    "extreme": Link(_extreme, np.log, proportional=True),
    "normal": Link(_normal, lambda h: -special.ndtri_exp(-h)),
}
