"""The one maximiser: Newton's method with step halving."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survform.errors import DataError
from survform.numerics import Array, moderate, some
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
        return math.isfinite(self.loglik) and _finite(self.score) and _finite(self.information)


def _finite(values: Array) -> bool:
    return moderate(values) or bool(np.isfinite(values).all())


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
    neutral: tuple[Array, Derivatives] | None = None,
) -> Optimum:
    """Maximise over ``start + directions @ u``, by default over all parameters.

    Newton's decrement, score' information^-1 score, is twice the gain that is left. Near a
    finite optimum it falls quadratically. If it falls only geometrically while the steps stay
    long, the supremum is at infinity. What counts as long comes from the most information seen,
    so a search that starts far out needs a `neutral` point, and the derivatives there.
    """
    params = np.array(start, dtype=float)
    at = at_start or evaluate_quietly(objective, params)
    if not at.finite:
        raise DataError(
            "The likelihood is not finite at the starting values. "
            "Check init=, the offset, and the covariates for extreme values."
        )
    floor, previous, reach = min(1.0, abs(at.loglik)), np.inf, np.inf
    origin, seen = neutral if neutral is not None and neutral[1].finite else (start, at)
    precision, peak = _magnitude(seen), seen.information.diagonal()
    for iteration in range(maxiter + 1):
        step, concave = _newton_step(at, directions)
        decrement, size = float(step.dot(at.score)), abs(at.loglik) + floor
        precision = np.maximum(precision, _magnitude(at))
        length = np.abs(step) * np.sqrt(precision)
        flat = decrement <= _FLAT * size
        peak = np.maximum(peak, at.information.diagonal())
        longest = max(length.tolist(), default=0.0)
        if flat:
            moving = _moving(params, step, length, size)
            drift = _drift(at, peak, params - origin, directions)
            if some(drift) and _is_level(objective, params + drift, at, size):
                return Optimum(params, at, iteration, False, moving | (drift != 0), unbounded=True)
            if some(moving):
                # In a large sample, a rare level's finite estimate can still be on its way here.
                faded = decrement <= 1e-6 * max(1.0, longest) * max(1.0, longest)
                if (faded and decrement > 0.05 * previous) or decrement <= _TIGHT * size:
                    return Optimum(params, at, iteration, False, moving, unbounded=True)
            elif decrement <= _TIGHT * size or decrement >= previous:
                last = step if concave and maxiter else 0.0
                return Optimum(params + last, at, iteration, concave, moving)
        # A step that fails is cut to near the length of the last.
        first = 8 * reach / longest if 16 * reach < longest else 0.5
        better = iteration < maxiter and _halve(objective, params, step, at, size, first)
        if not better:
            break
        (fraction, at), previous = better, decrement
        params, reach = params + fraction * step, fraction * longest or np.inf
    moving = _moving(params, step, length, size)
    if flat and concave and not some(moving):
        return Optimum(params, at, iteration, True, moving)
    return Optimum(params, at, iteration, False, moving | (length >= length.max()))


def approach(
    gradient: Callable[[Array], tuple[float, Array]], start: Array, information: Array
) -> Array | None:
    """A point from which to `maximize`, by steps that keep one approximate `information`.

    This is the chord method. `gradient` gives the log likelihood and the score. The steps go on
    while they shrink fast, and the result is None if they lead nowhere.
    """
    best, params, previous = None, start, np.inf
    for _ in range(8):
        with np.errstate(all="ignore"):
            loglik, score = gradient(params)
        if not np.isfinite(loglik + score.sum()):
            break
        step = solve_positive(information, score)[0]
        if (decrement := float(step @ score)) > previous / 20:
            return best if decrement < previous else None
        best, params = params, params + step
        if previous < np.inf and decrement**2 <= 0.2 * _TIGHT * abs(loglik) * previous:
            return params  # at this rate, the next decrement ends the search
        previous = decrement
    return best


def refine(objective: Objective, start: Array, at_start: Derivatives | None = None) -> Array | None:
    """The maximum from a `start` within a few standard errors of it, or None if that is not quick.

    Whole steps are taken, until one is under a hundredth of a standard error. What is left after
    it is far smaller, and is nothing to a mean over resamples. For all else, use `maximize`.
    """
    params, at = start, at_start or evaluate_quietly(objective, start)
    for _ in range(4):
        step, concave = _newton_step(at, None) if at.finite else (params, False)
        if not concave:
            return None
        params = params + step
        if step @ at.score < min(1e-4, 1e-7 * abs(at.loglik)):
            return params
        at = evaluate_quietly(objective, params)
    return None


def _magnitude(at: Derivatives) -> Array:
    return np.maximum(at.information.diagonal() if at.magnitude is None else at.magnitude, 0.0)


def _moving(params: Array, step: Array, length: Array, size: float) -> Array:
    """Which parameters' steps are long, beside both their standard errors and their values."""
    return (length > 1e-3 * min(1.0, math.sqrt(size))) & (np.abs(step) > 1e-4 * np.abs(params))


def _drift(at: Derivatives, peak: Array, moved: Array, directions: Array | None) -> Array:
    """A further move of the parameters about which the information has all but vanished."""
    drift = np.where(np.abs(at.information.diagonal()) < 1e-9 * peak, moved / 2, 0.0)
    if directions is None or not drift.any():
        return drift
    return directions @ np.linalg.lstsq(directions, drift)[0]


def _is_level(objective: Objective, further: Array, at: Derivatives, size: float) -> bool:
    """One long step can land where the slope and the curvature are both rounding error."""
    return abs(evaluate_quietly(objective, further).loglik - at.loglik) <= _FLAT * size


def _newton_step(at: Derivatives, directions: Array | None) -> tuple[Array, bool]:
    if directions is None:
        return solve_positive(at.information, at.score)
    information = directions.T @ at.information @ directions
    step, concave = solve_positive(information, directions.T @ at.score)
    return directions @ step, concave


def _halve(
    objective: Objective, params: Array, step: Array, at: Derivatives, size: float, first: float
) -> tuple[float, Derivatives] | None:
    """The longest of 1, `first`, `first` / 2, ... of the step that does not lower the likelihood.

    There is none if only a sliver of the step will do, and that gains nothing.
    """
    for halvings in range(-1, 60):
        fraction = 1.0 if halvings < 0 else first * 0.5**halvings
        trial = evaluate_quietly(objective, params + fraction * step)
        if trial.finite and (gain := trial.loglik - at.loglik) >= -1e-13 * size:
            return None if fraction < 1e-6 and gain <= 1e-13 * size else (fraction, trial)
    return None
