"""The variances that maximise the integrated likelihood, and their profiles.

The search is over the entries of each term's triangular factor L. The likelihood is smooth in
them and even in each column, so a variance of zero is a stationary point, not an edge.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from survform.errors import DataError
from survform.models.cox.frailty.laplace import Laplace
from survform.numerics import Array
from survform.numerics.newton import MAXITER, Derivatives, maximize

START = 0.4
"""The standard deviation of each working effect from which a search begins."""

_STEP = 1e-3  # of the finite differences
_NOTHING = 1e-6  # a gain in log likelihood that is not worth a variance
_NEAR_ZERO = 0.05  # an entry of L that ends below this is tried at exactly zero
_CONVERGED_GAIN = 1e-4  # Newton's promised gain at a maximum, allowing for the differences' error
# No step along an axis of the curvature is longer than this, plus this share of L's largest entry.
_LEAST_REACH = 0.1
_RELATIVE_REACH = 0.4
_LEAST_CURVATURE = 1e-3  # keeps the information positive definite where the likelihood is flat
_NUDGE = 0.03  # a standard deviation that moves a start off the stationary point at zero
# The search for the end of a confidence interval
_ROUGH_TOLERANCE = 1e-4  # of each fit's log likelihood, since the end is wanted to three digits
_MOST_EXPANSIONS = 12
_UNBOUNDED = 30  # a standard deviation of log hazards that is as good as infinite


@dataclass(frozen=True)
class Search:
    """Where a search ended: each term's factor L, and the integrated log likelihood."""

    factors: list[Array]
    loglik: float
    converged: bool
    iterations: int


def best_variances(
    laplace: Laplace,
    start: Sequence[Array],
    moving: Sequence[Array],
    maxiter: int = MAXITER,
    tolerance: float = 1e-8,
) -> Search:
    """Maximise over the factors ``start[k] + sum of steps along moving[k]``, for each term k.

    `moving[k]` stacks orthonormal matrices of the factor's shape. Entries that end within
    rounding error of zero, as the likelihood judges it, are made zero.
    """
    ends = np.cumsum([len(directions) for directions in moving])[:-1]
    parts = list(zip(start, moving, strict=True))
    # Each factor is its coordinates along the moving directions, plus a part that is held.
    origin = [np.tensordot(directions, factor, 2) for factor, directions in parts]
    held = [f - np.tensordot(o, d, 1) for (f, d), o in zip(parts, origin, strict=True)]

    def factors(point: Array) -> list[Array]:
        pieces = zip(held, np.split(point, ends), moving, strict=True)
        return [fixed + np.tensordot(along, directions, 1) for fixed, along, directions in pieces]

    known: dict[bytes, float] = {}

    def loglik(point: Array) -> float:
        if point.tobytes() not in known:
            mode = laplace(factors(point))
            known[point.tobytes()] = np.nan if mode is None else mode.loglik
        return known[point.tobytes()]

    point = np.concatenate(origin)
    first = loglik(point)
    if not np.isfinite(first):
        raise DataError(
            "The random effects cannot be estimated at their starting variances. Check vfixed=, "
            "the offset and the covariates for extreme values."
        )
    if not len(point):
        return Search(factors(point), first, True, 0)

    def objective(point: Array) -> Derivatives:
        # Measured from 1 at the start, so that the solver's relative tolerances do not loosen
        # with the size of the log likelihood.
        return _differences(lambda p: loglik(p) - first + 1, point, tolerance)

    optimum = maximize(objective, point, maxiter=maxiter)
    point = _with_zeros(optimum.params, loglik, optimum.at.loglik + first - 1)
    gain_left = optimum.at.score @ np.linalg.solve(optimum.at.information, optimum.at.score)
    return Search(
        factors(point), loglik(point), bool(gain_left < _CONVERGED_GAIN), optimum.iterations
    )


def _with_zeros(point: Array, loglik: Callable[[Array], float], best: float) -> Array:
    """`point` with zero for the small entries that can spare it: all at once, then one by one."""
    small = np.flatnonzero(np.abs(point) < _NEAR_ZERO)
    if not len(small):
        return point
    for entries in [small, *small]:
        trial = point.copy()
        trial[entries] = 0.0
        if loglik(trial) >= best - _NOTHING:
            point = trial
    return point


def _differences(function: Callable[[Array], float], point: Array, tolerance: float) -> Derivatives:
    """Derivatives by finite differences, made fit for Newton's method.

    The likelihood is convex near a variance of zero that is not its maximum, and again far above
    the estimate. So the curvature is replaced by one that limits the step. The slope counts as
    zero once the gain that it promises is below `tolerance`.
    """
    value = function(point)
    steps = np.eye(len(point)) * _STEP
    up, down = (np.array([function(point + sign * h) - value for h in steps]) for sign in (1, -1))
    slope = (up - down) / (2 * _STEP)
    curvature = np.diag(-up - down)
    for j, k in combinations(range(len(point)), 2):
        both = function(point + steps[j] + steps[k]) - value
        curvature[j, k] = curvature[k, j] = up[j] + up[k] - both
    if not np.isfinite(curvature).all():
        return Derivatives(np.nan, slope, curvature)
    values, vectors = np.linalg.eigh(curvature / _STEP**2)
    along = slope @ vectors
    reach = _LEAST_REACH + _RELATIVE_REACH * np.abs(point).max()
    bounded = np.maximum(np.maximum(values, np.abs(along) / reach), _LEAST_CURVATURE)
    if along @ (along / bounded) < tolerance:
        slope = np.zeros(len(point))
    return Derivatives(value, slope, (vectors * bounded) @ vectors.T)


def triangle(width: int, first_column: int = 0) -> Array:
    """The entries of a lower triangle, from `first_column` on, each as a matrix of 0s and a 1."""
    rows, columns = np.tril_indices(width)
    places = (rows * width + columns)[columns >= first_column]
    return np.eye(width * width)[places].reshape(-1, width, width)


def off_the_boundary(factor: Array) -> Array:
    """A triangular factor of nearly the same variance, but not singular: a start for a search."""
    return np.linalg.cholesky(factor @ factor.T + _NUDGE**2 * np.eye(len(factor)))


class VarianceProfile:
    """The likelihood as a function of the standard deviation of coefficient `j` of one `term`.

    The working effects are turned so that the first is that coefficient. Its standard deviation
    is then the first entry of L, and all other `moving` entries are estimated again.
    """

    def __init__(
        self, laplace: Laplace, best: Search, moving: Sequence[Array], term: int, j: int
    ) -> None:
        self.laplace, self.best, self.moving, self.term = laplace, best, moving, term
        row = laplace.design.bases[term][j]
        self._turn = np.linalg.qr(row[:, None], mode="complete").Q
        self._unit = float(np.linalg.norm(row))
        self._estimate = float(np.linalg.norm(row @ best.factors[term])) / self._unit

    def statistic(self, deviation: float, tolerance: float = 1e-7) -> float:
        """Twice the fall in log likelihood at a working standard deviation."""
        if deviation == self._estimate:
            return 0.0
        pairs = zip(self.best.factors, self.moving, strict=True)
        start = [off_the_boundary(factor) if len(free) else factor for factor, free in pairs]
        turned = off_the_boundary(self._turn.T @ self.best.factors[self.term])
        turned[0, 0] = deviation
        directions = triangle(len(turned))[1:]
        if not deviation:  # it then has no correlations, so the others need one column fewer
            turned[1:, 1:] = off_the_boundary(turned[1:])
            turned[:, 0] = 0.0
            directions = triangle(len(turned), 1)
        start[self.term] = self._turn @ turned
        moving = list(self.moving)
        moving[self.term] = self._turn @ directions
        restricted = best_variances(self.laplace, start, moving, tolerance=tolerance)
        return max(2 * (self.best.loglik - restricted.loglik), 0.0)

    def limits(self, z: float) -> tuple[float, float]:
        """The variances at which the signed root of the statistic is -z and z."""
        from scipy.optimize import brentq

        known: dict[float, float] = {}

        def excess(deviation: float) -> float:
            if deviation not in known:
                known[deviation] = np.sqrt(self.statistic(deviation, _ROUGH_TOLERANCE)) - z
            return known[deviation]

        def crossing(side: int) -> float:
            """Step away from the estimate, down (-1) or up (1), until the end is bracketed."""
            near = self._estimate
            distance = max(self._estimate / 4, _LEAST_REACH)
            for _ in range(_MOST_EXPANSIONS):
                far = max(self._estimate + side * distance, 0.0)
                if excess(far) >= 0:
                    return brentq(excess, near, far, xtol=1e-3 * abs(far - near), rtol=1e-6)
                if not far or far > _UNBOUNDED:
                    break
                # The root is nearly linear in the standard deviation: aim a tenth past the end,
                # but at most three times as far.
                near = far
                distance *= min(1.1 * z / max(excess(far) + z, 1e-9), 3.0)
            return np.inf if side > 0 else 0.0

        return (self._unit * crossing(-1)) ** 2, (self._unit * crossing(1)) ** 2
