"""The one maximiser: Newton's method with step halving.

With l the log likelihood, U its gradient (the score) and I minus its Hessian (the information),
Newton's step from b is I^-1 U. The *decrement* U' I^-1 U is twice the gain in l that the quadratic
approximation promises, and does not depend on the units of the parameters (Boyd and Vandenberghe
2004, section 9.5). Near a finite maximum it falls quadratically from one step to the next.

A likelihood may instead rise for ever towards a bound, as when a covariate separates the events
(Heinze and Schemper 2001). The decrement then falls only by a constant factor while the steps stay
long. Telling these two endings apart is most of the work of `maximize`.

The *length* of a parameter's step is measured in standard errors, taken from the most information
that has been seen about it. The present information would not do: it vanishes on the way to
infinity, and would make every step look short.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from survform.errors import DataError
from survform.numerics import Array, all_below
from survform.numerics.linalg import solve_positive

T = TypeVar("T")

MAXITER = 100

# These are shares of the size of the log likelihood, whose own rounding error is about 1e-16.
_CONVERGED = 1e-16
"""A decrement below this promises no gain that could be represented."""
_FLAT = 1e-9
"""Below this the search is ending, at a maximum or on the way to infinity, and we ask which."""
_SUM_ERROR = 1e-13
"""The rounding error of a sum over many rows. A step may lower the likelihood by this much."""

_LONG_IN_ERRORS = 1e-3
_LONG_IN_VALUE = 1e-4
"""A parameter is still moving if its step passes both of these shares: of its standard error, and
of its own value. Neither would show in a printed table."""

_FADED = 1e-6
"""On the way to infinity, the decrement is below this share of the step's squared length. The
ratio is the present information over the most that was seen."""
_SLOW = 0.05
"""There each decrement is also about 1/e of the last. Near a maximum it is far below this share."""
_VANISHED = 1e-9
"""Information that has fallen to this share of its peak is as good as gone."""

_SLIVER = 1e-6
"""A share of a step so small that, if it gains nothing, the search is stuck."""
_MOST_HALVINGS = 60
"""After this many, a step is below the rounding error of the parameters."""
_LEAP = 8
"""A step that fails is cut at once to this many times the last, if halving would leave it longer.
Far from the maximum a step can be huge, and each halving costs a pass over the rows."""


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
    return all_below(values) or bool(np.isfinite(values).all())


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


@dataclass(frozen=True)
class _Step:
    """Newton's step from one point.

    `change` is I^-1 U, and `length` is each parameter's change in standard errors. `concave` says
    that I is positive definite. `size` is that of the log likelihood, for relative tolerances.
    """

    change: Array
    length: Array
    decrement: float
    concave: bool
    size: float

    @property
    def longest(self) -> float:
        return max(self.length.tolist(), default=0.0)

    @property
    def flat(self) -> bool:
        return self.decrement <= _FLAT * self.size

    @property
    def negligible(self) -> bool:
        return self.decrement <= _CONVERGED * self.size

    def moving(self, params: Array) -> Array:
        """Which parameters' steps are long, beside both their standard errors and their values."""
        # Tiny weights shrink the likelihood, and every length by its square root.
        shortest = _LONG_IN_ERRORS * min(1.0, math.sqrt(self.size))
        return (self.length > shortest) & (np.abs(self.change) > _LONG_IN_VALUE * np.abs(params))

    def heads_for_infinity(self, previous_decrement: float) -> bool:
        """Whether a step that is long, where the likelihood is flat, has no maximum ahead of it.

        In a large sample, the finite estimate of a rare level can also still be on its way when
        the whole likelihood looks flat. But its information has not faded.
        """
        length = max(1.0, self.longest)
        faded = self.decrement <= _FADED * length * length
        slow = self.decrement > _SLOW * previous_decrement
        return (faded and slow) or self.negligible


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

    A search that starts far out has never seen how much information the data hold, and so cannot
    judge the length of a step. Give it a `neutral` point, such as zero, and the derivatives there.
    """
    params = np.array(start, dtype=float)
    at = at_start or evaluate_quietly(objective, params)
    if not at.finite:
        raise DataError(
            "The likelihood is not finite at the starting values. "
            "Check init=, the offset, and the covariates for extreme values."
        )
    origin, at_origin = neutral if neutral is not None and neutral[1].finite else (start, at)
    precision = _magnitude(at_origin)
    peak_information = at_origin.information.diagonal()
    # A likelihood that rises towards zero would otherwise take the tolerances down with it.
    least_size = min(1.0, abs(at.loglik))
    previous_decrement = previous_length = np.inf

    for iteration in range(maxiter + 1):
        precision = np.maximum(precision, _magnitude(at))
        peak_information = np.maximum(peak_information, at.information.diagonal())
        change, concave = _newton_step(at, directions)
        length = np.abs(change) * np.sqrt(precision)
        size = abs(at.loglik) + least_size
        step = _Step(change, length, float(change.dot(at.score)), concave, size)

        if step.flat:
            moving = step.moving(params)
            drift = _drift(at, peak_information, params - origin, directions)
            if drift.any() and _is_level(objective, params + drift, at, size):
                return Optimum(params, at, iteration, False, moving | (drift != 0), unbounded=True)
            if moving.any() and step.heads_for_infinity(previous_decrement):
                return Optimum(params, at, iteration, False, moving, unbounded=True)
            # A decrement that has stopped falling is rounding error.
            if not moving.any() and (step.negligible or step.decrement >= previous_decrement):
                if concave and maxiter:  # the last step is too short to need evaluating
                    params = params + change
                return Optimum(params, at, iteration, concave, moving)

        if iteration == maxiter:
            break
        taken = _line_search(objective, params, step, at, previous_length)
        if taken is None:
            break
        fraction, at = taken
        params = params + fraction * change
        previous_decrement = step.decrement
        previous_length = fraction * step.longest or np.inf

    # The iterations ran out, or no step helped.
    moving = step.moving(params)
    if step.flat and step.concave and not moving.any():
        return Optimum(params, at, iteration, True, moving)
    return Optimum(params, at, iteration, False, moving | (step.length >= step.length.max()))


def halve_step(
    trial: Callable[[float], tuple[float, T]], value: float, size: float, first_cut: float = 0.5
) -> tuple[float, float, T] | None:
    """The longest of the fractions 1, `first_cut`, `first_cut` / 2, ... of a step that is no worse.

    ``trial(fraction)`` gives the objective after that much of the step, and whatever else the
    caller works out there. `value` is the objective before it, and `size` sets its rounding error.
    Returns the fraction and both parts of its trial, or None if every fraction is worse.
    """
    cuts = (first_cut * 0.5**halvings for halvings in range(_MOST_HALVINGS))
    for fraction in itertools.chain([1.0], cuts):
        reached, details = trial(fraction)
        if no_worse(reached, value, size):
            return fraction, reached, details
    return None


def no_worse(after: Array | float, before: Array | float, size: Array | float) -> Array:
    """Whether a step leaves a log likelihood finite, and lowers it by rounding error at most."""
    return np.isfinite(after) & (after - before >= -_SUM_ERROR * size)


def chord_method(
    gradient: Callable[[Array], tuple[float, Array]], start: Array, information: Array
) -> Array | None:
    """A point from which to `maximize`, by steps that keep one approximate `information`.

    `gradient` gives the log likelihood and the score, which cost much less than the information.
    The steps go on while they shrink fast, and the result is None if they lead nowhere.
    """
    most_steps = 8  # by then, one evaluation of the information would have been cheaper
    least_shrinkage = 20  # of the decrement, in a step that is worth repeating
    best, params, previous = None, start, np.inf
    for _ in range(most_steps):
        with np.errstate(all="ignore"):
            loglik, score = gradient(params)
        if not np.isfinite(loglik + score.sum()):
            break
        step = solve_positive(information, score)[0]
        decrement = float(step @ score)
        if decrement > previous / least_shrinkage:
            return best if decrement < previous else None
        best = params
        params = params + step
        # The decrement falls by a steady factor, so the next is about decrement^2 / previous. If
        # that is well within the tolerance, `maximize` will stop at its first evaluation.
        if previous < np.inf and 5 * decrement**2 <= _CONVERGED * abs(loglik) * previous:
            return params
        previous = decrement
    return best


def few_newton_steps(
    objective: Objective, start: Array, at_start: Derivatives | None = None
) -> Array | None:
    """The maximum from a `start` within a few standard errors of it, or None if that is not quick.

    Whole steps are taken, until one is under a hundredth of a standard error. What is left after
    it is far smaller, and is nothing to a mean over resamples. For all else, use `maximize`.
    """
    most_steps = 4
    params = start
    at = at_start or evaluate_quietly(objective, start)
    for _ in range(most_steps):
        if not at.finite:
            return None
        step, concave = _newton_step(at, None)
        if not concave:
            return None
        params = params + step
        # The decrement is the step's squared length in standard errors. The second bound is for
        # small weights, under which the information understates the precision.
        if step @ at.score < min(0.01**2, 1e-7 * abs(at.loglik)):
            return params
        at = evaluate_quietly(objective, params)
    return None


def _magnitude(at: Derivatives) -> Array:
    """The scale of the information about each parameter."""
    return np.maximum(at.information.diagonal() if at.magnitude is None else at.magnitude, 0.0)


def _drift(
    at: Derivatives, peak_information: Array, moved: Array, directions: Array | None
) -> Array:
    """Half as far again as they have `moved`, for the parameters whose information has vanished.

    One long step can land where the slope and the curvature are both rounding error, so that the
    next step is short although there is no maximum. This is the move that tests for that.
    """
    vanished = np.abs(at.information.diagonal()) < _VANISHED * peak_information
    drift = np.where(vanished, moved / 2, 0.0)
    if directions is None or not drift.any():
        return drift
    return directions @ np.linalg.lstsq(directions, drift)[0]


def _is_level(objective: Objective, further: Array, at: Derivatives, size: float) -> bool:
    """Whether the log likelihood at the point `further` is still that of `at`."""
    return abs(evaluate_quietly(objective, further).loglik - at.loglik) <= _FLAT * size


def _newton_step(at: Derivatives, directions: Array | None) -> tuple[Array, bool]:
    """I^-1 U within the span of `directions`, and whether I is positive definite there."""
    if directions is None:
        return solve_positive(at.information, at.score)
    information = directions.T @ at.information @ directions
    step, concave = solve_positive(information, directions.T @ at.score)
    return directions @ step, concave


def _line_search(
    objective: Objective, params: Array, step: _Step, at: Derivatives, previous_length: float
) -> tuple[float, Derivatives] | None:
    """The fraction of `step` to take, and the derivatives there. None if the search is stuck."""

    def trial(fraction: float) -> tuple[float, Derivatives]:
        there = evaluate_quietly(objective, params + fraction * step.change)
        return there.loglik if there.finite else np.nan, there

    first_cut = 0.5
    if _LEAP * previous_length < step.longest / 2:
        first_cut = _LEAP * previous_length / step.longest
    taken = halve_step(trial, at.loglik, step.size, first_cut)
    if taken is None:
        return None
    fraction, loglik, there = taken
    if fraction < _SLIVER and loglik - at.loglik <= _SUM_ERROR * step.size:
        return None
    return fraction, there
