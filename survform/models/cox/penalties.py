"""The penalties of ridge(), pspline() and frailty(), and the choice of their strengths."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from survform.errors import DataError
from survform.formula.design import Term
from survform.models.cox.frailty import FrailtyProfile
from survform.numerics import Array
from survform.numerics.linalg import inverse
from survform.numerics.newton import Derivatives, Objective, Optimum, maximize

THETA_RANGE = (1e-4, 1e3)
_REACH = 14.0  # how far the log of a strength may lie from that which matches the information


@dataclass(frozen=True)
class Penalty:
    """The penalty ``b' matrix b / 2``, and that of frailties whose variance is `theta`."""

    matrix: Array
    theta: float = 0.0

    def applied(self, at: Derivatives, beta: Array) -> Derivatives:
        gradient = self.matrix @ beta
        magnitude = None if at.magnitude is None else at.magnitude + np.diag(self.matrix)
        information = at.information + self.matrix
        return Derivatives(
            at.loglik - beta @ gradient / 2, at.score - gradient, information, magnitude
        )


@dataclass(frozen=True)
class Smoother:
    """A penalised term, whose penalty is its strength times the squared length of `rows` @ b."""

    term: Term
    columns: Array
    rows: Array

    @classmethod
    def all_of(cls, model: Any) -> list[Smoother]:
        design, found = model.recipe.designs[""], []
        for term in design.special("ridge") + design.special("pspline"):
            columns = model.term_columns[term.label]
            if term.special == "ridge":
                own = np.diag(np.sqrt(term.options["scale"]))
            else:  # second differences; the first coefficient, which has no column, is zero
                own = np.diff(np.eye(len(columns) + 1), 2, axis=0)[:, 1:]
            rows = np.zeros((len(own), len(model.exog_names)))
            rows[:, columns] = own
            found.append(cls(term, columns, rows))
        return found

    @property
    def matrix(self) -> Array:
        return self.rows.T @ self.rows

    def initial(self, at: Derivatives) -> float:
        """The strength that was asked for, or else one of the size of the information."""
        theta = self.term.options["theta"]
        if theta is not None:
            return theta if self.term.special == "ridge" else theta / (1 - theta)
        size = np.trace(self.matrix)
        return float(np.diag(at.information)[self.columns].sum() / size if size else 0.0) or 1.0


def combined(smoothers: list[Smoother], strengths: Any, size: int) -> Array:
    terms = (strength * one.matrix for one, strength in zip(smoothers, strengths, strict=True))
    return sum(terms, np.zeros((size, size)))


def effective_df(rows: Array, cov: Array, matrix: Array) -> float:
    """The degrees of freedom of ``rows @ b`` under a penalty `matrix` (Gray 1992)."""
    with_rows = rows @ cov
    return float(
        len(rows) - np.trace(inverse(with_rows @ rows.T) @ (with_rows @ matrix @ with_rows.T))
    )


def term_df(columns: Array, free: Array, cov: Array, matrix: Array) -> float:
    return effective_df(np.eye(len(free))[columns[free[columns]]], cov, matrix)


class Tuner:
    """Finds the strengths of the `smoothers` and the variance of the frailties.

    The strengths are solved for on the quadratic approximation at the last fit, until they
    settle. The frailty variance is a root that is found around that.
    """

    def __init__(self, model: Any, start: Array, maxiter: int) -> None:
        self.model, self.beta, self.maxiter, self.free = model, start, maxiter, model.free
        self.smoothers = Smoother.all_of(model)
        self.scales = [one.initial(model.at_start) for one in self.smoothers]
        self.strengths = list(self.scales)
        self.settled = True

    @property
    def matrix(self) -> Array:
        return combined(self.smoothers, self.strengths, len(self.free))

    def fit(self, likelihood: Objective) -> Optimum:
        directions = np.eye(len(self.free))[:, self.free]
        for _ in range(50):
            penalty = Penalty(self.matrix)
            optimum = maximize(
                lambda beta: penalty.applied(likelihood(beta), beta),  # noqa: B023
                self.beta,
                directions=directions,
                maxiter=self.maxiter,
            )
            self.beta = optimum.params if optimum.converged else self.beta
            information = optimum.at.information - penalty.matrix
            target = optimum.at.information @ optimum.params + optimum.at.score
            changes = [self._adjust(k, information, target) for k in range(len(self.smoothers))]
            self.settled = max(changes, default=0.0) < 1e-5
            if self.settled or not optimum.converged:
                break
        return optimum

    def _adjust(self, k: int, information: Array, target: Array) -> float:
        """Set one strength, and give the change in its log."""
        one, before = self.smoothers[k], self.strengths[k]
        wanted = one.term.options["df"]
        if wanted is None:
            return 0.0
        from scipy import optimize

        others = self.matrix - before * one.matrix

        def solved(log_strength: float) -> tuple[Array, Array]:
            matrix = others + self.scales[k] * np.exp(log_strength) * one.matrix
            return inverse(information + matrix, self.free), matrix

        def excess(log_strength: float) -> float:
            return term_df(one.columns, self.free, *solved(log_strength)) - wanted

        def aic(log_strength: float) -> float:
            cov = solved(log_strength)[0]
            beta = cov @ target
            return beta @ information @ beta - 2 * beta @ target + 2 * (cov * information).sum()

        if wanted == 0:
            best = min(np.arange(-8.0, _REACH), key=aic)
            found = optimize.minimize_scalar(aic, bounds=(best - 1, best + 1)).x
            tolerance = 1e-3
        elif excess(-_REACH) < 0 or excess(_REACH) > 0:
            raise DataError(
                f"{one.term.label} cannot have {wanted:g} degrees of freedom: these data allow "
                f"between {excess(_REACH) + wanted:.3g} and {excess(-_REACH) + wanted:.3g}. "
                "Change df."
            )
        else:
            found, tolerance = optimize.brentq(excess, -_REACH, _REACH, xtol=1e-8), 1.0
        self.strengths[k] = self.scales[k] * float(np.exp(found))
        return abs(np.log(self.strengths[k] / before)) * tolerance

    def frailty_variance(self, profile: FrailtyProfile, sparse: bool) -> float:
        def slope(log_theta: float) -> float:
            profile.theta = float(np.exp(log_theta))
            return profile.slope(inverse(self.fit(profile).at.information, self.free), sparse)

        profile.tolerance = 1e-4
        return _falling_root(slope)


def _falling_root(slope: Callable[[float], float]) -> float:
    """Where a function of log(theta) falls through zero; 0 or the upper limit if it never does."""
    from scipy.optimize import brentq

    slope, (low, high), here = cache(slope), np.log(THETA_RANGE), np.log(0.4)
    rising = slope(here) > 0
    while low < here < high:
        there = float(np.clip(here + (1.2 if rising else -1.2 if here > -3 else -3), low, high))
        if (slope(there) > 0) != rising:
            return float(np.exp(brentq(slope, here, there, xtol=1e-5)))
        here = there
    return THETA_RANGE[1] if rising else 0.0
