"""The one maximiser: Newton's method with step halving."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survform.errors import DataError
from survform.numerics import Array
from survform.numerics.linalg import solve_positive

MAXITER = 100
_TIGHT = 1e-16  # Newton decrement, relative to the log likelihood, that ends the search
_FLAT = 1e-9  # the same, below which slow progress is examined


@dataclass(frozen=True)
class Derivatives:
    """A log likelihood, its gradient and minus its Hessian, at one point.

    `magnitude` is the size of the sums whose difference made the information's diagonal, for
    likelihoods in which that difference can be pure rounding error.
    """

    loglik: float
    score: Array
    information: Array
    magnitude: Array | None = None

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.loglik + self.score.sum() + self.information.sum()))


Objective = Callable[[Array], Derivatives]


@dataclass(frozen=True)
class Optimum:
    """Where the search ended.

    Without convergence, `moving` marks the parameters that had not settled, and `unbounded`
    says that the likelihood had levelled off while they kept going.
    """

    params: Array
    at: Derivatives
    iterations: int
    converged: bool
    moving: Array
    unbounded: bool = False


def evaluate_quietly(objective: Objective, params: Array) -> Derivatives:
    """Evaluate at a trial point, where overflow only means that the point is rejected."""
    with np.errstate(all="ignore"):
        return objective(params)


def maximize(
    objective: Objective,
    start: Array,
    *,
    directions: Array | None = None,
    maxiter: int = MAXITER,
    at_start: Derivatives | None = None,
) -> Optimum:
    """Maximise over ``start + directions @ u``, by default over all parameters.

    Newton's decrement, score' information^-1 score, is twice the gain that is left. Near a
    finite optimum it falls quadratically. If it falls only geometrically while the steps stay
    long, the supremum is at infinity.
    """
    params = np.array(start, dtype=float)
    at = at_start or evaluate_quietly(objective, params)
    if not _usable(at):
        raise DataError(
            "The likelihood is not finite at the starting values. "
            "Check init=, the offset, and the covariates for extreme values."
        )
    floor, previous = min(1.0, abs(at.loglik)), np.inf
    precision = np.zeros(len(params))
    for iteration in range(maxiter + 1):
        step, concave = _newton_step(at, directions)
        decrement, size = float(step @ at.score), abs(at.loglik) + floor
        diagonal = np.diag(at.information) if at.magnitude is None else at.magnitude
        precision = np.maximum(precision, diagonal)
        length = np.abs(step) * np.sqrt(precision)
        moving = (length > 1e-3 * min(1.0, np.sqrt(size))) & (np.abs(step) > 1e-4 * np.abs(params))
        flat = decrement <= _FLAT * size
        if flat and moving.any():
            if decrement > 0.05 * previous or decrement <= _TIGHT * size:
                return Optimum(params, at, iteration, False, moving, unbounded=True)
        elif flat and (decrement <= _TIGHT * size or decrement >= previous):
            last = step if concave and maxiter else 0.0
            return Optimum(params + last, at, iteration, concave, moving)
        better = _halve(objective, params, step, at, size) if iteration < maxiter else None
        if better is None:
            break
        (params, at), previous = better, decrement
    if flat and concave and not moving.any():
        return Optimum(params, at, iteration, True, moving)
    return Optimum(params, at, iteration, False, moving | (length >= length.max()))


def _usable(at: Derivatives) -> bool:
    with np.errstate(all="ignore"):
        return at.finite


def _newton_step(at: Derivatives, directions: Array | None) -> tuple[Array, bool]:
    if directions is None:
        return solve_positive(at.information, at.score)
    information = directions.T @ at.information @ directions
    step, concave = solve_positive(information, directions.T @ at.score)
    return directions @ step, concave


def _halve(
    objective: Objective, params: Array, step: Array, at: Derivatives, size: float
) -> tuple[Array, Derivatives] | None:
    """The longest of step, step/2, ... that does not lower the likelihood beyond rounding."""
    for _ in range(60):
        trial = evaluate_quietly(objective, params + step)
        if _usable(trial) and trial.loglik >= at.loglik - 1e-13 * size:
            return params + step, trial
        step = step / 2
    return None
