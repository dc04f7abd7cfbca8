"""Regressions of the status at one time on a cloglog scale, which assume nothing about hazards.

Both model the chance of being a case by that time as 1 - exp(-H), with H = exp(x'b + offset).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from survform.analysis.validation.weighting import CensoringWeights
from survform.numerics import Array
from survform.numerics.newton import Derivatives, maximize

# Beyond these a risk is 0 or 1 to rounding error, and within them no term overflows.
_LOG_HAZARD_RANGE = (-300.0, 300.0)


@dataclass(frozen=True)
class Recalibrated:
    """The (p,) coefficients, each row's (n, p) influence on them, and each row's fitted risk."""

    params: Array
    influence: Array
    risk: Array


class StatusRegression(ABC):
    """A weighted sum over rows of a function of log H, and the sandwich of its maximum."""

    weights: Array

    @abstractmethod
    def _terms(self, hazard: Array) -> tuple[Array, Array, Array]:
        """Each row's term, its derivative by log H, and minus its second derivative."""

    @abstractmethod
    def _influence(self, x: Array, hazard: Array) -> Array:
        """(n, p): each row's influence on the coefficients, at their estimates."""

    def fit(self, x: Array, offset: Array | float, intercept: float) -> Recalibrated | None:
        """The fit to (n, p) `x`, or None if it is not finite.

        The first column is the constant, whose coefficient starts at `intercept`.
        """
        weights = self.weights / self.weights.mean()  # the solver's tolerances assume this scale

        def hazard_at(params: Array) -> Array:
            return np.asarray(np.exp(np.clip(x @ params + offset, *_LOG_HAZARD_RANGE)))

        def objective(params: Array) -> Derivatives:
            value, first, second = self._terms(hazard_at(params))
            return Derivatives(weights @ value, (weights * first) @ x, _gram(x, weights * second))

        start = np.zeros(x.shape[1])
        start[0] = intercept
        best = maximize(objective, start)
        if not best.converged:
            return None
        hazard = hazard_at(best.params)
        return Recalibrated(best.params, self._influence(x, hazard), -np.expm1(-hazard))


class WeightedBinomial(StatusRegression):
    """Binomial regression of the rows whose status is known, with censoring weights."""

    def __init__(self, censoring: CensoringWeights, time: float) -> None:
        self.censoring = censoring
        self.time = time
        self.weights = censoring.at(time)
        self.case = censoring.outcomes.cases_by(time)

    def _terms(self, hazard: Array) -> tuple[Array, Array, Array]:
        # A control's log likelihood is -H, and a case's is log(1 - exp(-H)).
        risk = -np.expm1(-hazard)
        case_score = hazard * np.exp(-hazard) / risk
        return (
            np.where(self.case, np.log(risk), -hazard),
            np.where(self.case, case_score, -hazard),
            np.where(self.case, case_score * (hazard / risk - 1), hazard),
        )

    def _influence(self, x: Array, hazard: Array) -> Array:
        _, first, second = self._terms(hazard)
        scores = self.censoring.influence(x * (self.weights * first)[:, None], self.time)
        return np.asarray(scores @ np.linalg.pinv(_gram(x, self.weights * second)))


class PseudoLeastSquares(StatusRegression):
    """Least squares on pseudo-values of the risk (van Geloven et al. 2022)."""

    def __init__(self, values: Array, weights: Array) -> None:
        self.values = values
        self.weights = weights

    def _terms(self, hazard: Array) -> tuple[Array, Array, Array]:
        residual = self.values + np.expm1(-hazard)
        gradient = hazard * np.exp(-hazard)  # of the risk, by log H
        curvature = gradient * (1 - hazard)
        return -(residual**2) / 2, residual * gradient, gradient**2 - residual * curvature

    def _influence(self, x: Array, hazard: Array) -> Array:
        """The sandwich of generalised estimating equations, which take the values as given."""
        scores = x * (self.weights * self._terms(hazard)[1])[:, None]
        gradient = hazard * np.exp(-hazard)
        return np.asarray(scores @ np.linalg.pinv(_gram(x, self.weights * gradient**2)))


def _gram(x: Array, weights: Array) -> Array:
    """x' diag(weights) x, where a weight may be negative."""
    return np.asarray((x.T * weights) @ x)
