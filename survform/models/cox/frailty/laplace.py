"""The likelihood with the random effects integrated out (Ripatti and Palmgren 2000).

At given variances, the coefficients b and the standardised effects u maximise the partial
likelihood of X b + Z L u, less u'u / 2. Laplace's approximation to the integral over u is that
maximum less half the log determinant of the curvature in u:

    loglik(X b + Z L u) - u'u / 2 - log det(L' H L + I) / 2

where H is the partial likelihood's information about the effects L u.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from survform.models.cox.frailty.curvature import ExactCurvature, Precision, SparseCurvature
from survform.models.cox.likelihood.engine import Hazards, PartialLikelihood
from survform.models.cox.likelihood.groups import information_times
from survform.numerics import Array
from survform.numerics.conjugate_gradients import conjugate_gradients
from survform.numerics.linalg import inverse
from survform.numerics.newton import Derivatives, halve_step

Product = Callable[[Array], Array]
"""A matrix that is known only by its product with a vector."""

_MOST_STEPS = 100
_LAST_GAIN = 1e-17
"""Newton's promised gain at the mode, relative to the size of the problem. It is the square of the
distance left. The determinant moves with the mode at first order, so the mode must be tight."""
_STEP_TOLERANCES = (
    1e-4,
    1e-2,
)  # a Newton step is solved more exactly near the mode
_STALE = 5  # a preconditioner that takes more steps of conjugate gradients is formed again
_LONGEST_STEP = 5  # in a log hazard ratio; the quadratic approximation is no guide beyond that
_MOST_GRADIENT_STEPS = 500  # only a safeguard, since the preconditioner is nearly exact


@dataclass(frozen=True)
class Mode:
    """The joint maximum at given variances. The working effects are ``scale @ u``."""

    beta: Array
    u: Array
    scale: sparse.csr_array
    hazards: Hazards
    penalized: float
    precision: Precision

    @property
    def loglik(self) -> float:
        """The integrated log likelihood."""
        return self.penalized - self.precision.logdet / 2


class Laplace:
    """The integrated likelihood of `engine`'s covariates, whose coefficients are near `beta`.

    The joint information is never formed. Newton's steps come from conjugate gradients, which
    need only its products, and each call starts where the last one ended.
    """

    def __init__(
        self, engine: PartialLikelihood, curvature: ExactCurvature | SparseCurvature, beta: Array
    ) -> None:
        self.engine, self.curvature, self.design = engine, curvature, curvature.design
        self._last = np.append(beta, np.zeros(self.design.size))
        self._nearly_inverse: Product | None = None

    def __call__(self, factors: Sequence[Array]) -> Mode | None:
        """The mode when each term's working variance is L L', or None if it is not found."""
        scale = self.design.for_each_group(factors)
        p = self.engine.x.shape[1]
        try:
            with np.errstate(all="ignore"):
                maximum = self._climb(scale)
                if maximum is None:
                    return None
                self._last, hazards, value = maximum
                precision = self.curvature.precision(hazards, scale)
        except np.linalg.LinAlgError:  # the risks differ too widely to compute with
            return None
        return Mode(self._last[:p], self._last[p:], scale, hazards, value, precision)

    def _climb(self, scale: sparse.csr_array) -> tuple[Array, Hazards, float] | None:
        """Newton's method on (b, u): the maximum, its hazards and its value; None if it fails."""
        engine = self.engine
        z = self.design.matrix
        p = engine.x.shape[1]
        turned = scale.T
        penalised = np.arange(len(self._last)) >= p

        def at(point: Array) -> tuple[Array, Hazards, float]:
            hazards = engine.hazards(engine.predictor(point[:p]) + z @ (scale @ point[p:]))
            return point, hazards, hazards.loglik - point[p:] @ point[p:] / 2

        def totals(by_row: Array) -> Array:
            """[X, Z L]' times a value for each row."""
            return np.concatenate([by_row @ engine.x, turned @ (self.design.transposed @ by_row)])

        def information(v: Array) -> Array:
            """The joint penalised information at the current `hazards`, times `v`."""
            eta = engine.x @ v[:p] + z @ (scale @ v[p:])
            return totals(information_times(engine, hazards, eta[:, None])[:, 0]) + penalised * v

        def trial(start: Array, step: Array, fraction: float) -> tuple[float, Any]:
            there = at(start + fraction * step)
            return there[2], there

        point, hazards, value = at(self._last)
        if not np.isfinite(value):
            return None
        for _ in range(_MOST_STEPS):
            score = totals(engine.observed - hazards.expected) - penalised * point
            self._nearly_inverse = self._nearly_inverse or self._preconditioner(hazards, scale)
            gain = score @ self._nearly_inverse(score)
            if gain <= _LAST_GAIN * (len(point) + abs(value)):
                return point, hazards, value
            tolerance = np.clip(np.sqrt(gain / len(point)), *_STEP_TOLERANCES)
            step, count = _solve(information, self._nearly_inverse, score, tolerance)
            if count > _STALE:
                self._nearly_inverse = None
            step /= max(1.0, np.abs(scale @ step[p:]).max() / _LONGEST_STEP)
            taken = halve_step(partial(trial, point, step), value, 1 + abs(value))
            if taken is None:
                return None
            point, hazards, value = taken[2]
        return None

    def _cross(self, hazards: Hazards, scale: sparse.csr_array, x: Array) -> tuple[Array, Array]:
        """The information about the coefficients of `x`, and that between u and them."""
        product = information_times(self.engine, hazards, x) if x.size else x
        return x.T @ product, scale.T @ (self.design.transposed @ product)

    def _preconditioner(self, hazards: Hazards, scale: sparse.csr_array) -> Product:
        """The inverse of the joint information, by blocks. It serves at points nearby too."""
        precision = self.curvature.precision(hazards, scale)
        direct, cross = self._cross(hazards, scale, self.engine.x)
        solved = precision.solve(cross)
        p = len(direct)
        cov = inverse(direct - cross.T @ solved)

        def apply(v: Array) -> Array:
            step = cov @ (v[:p] - v[p:] @ solved)
            return np.concatenate([step, precision.solve(v[p:]) - solved @ step])

        return apply

    def solved(self, mode: Mode, rhs: Array, tolerance: float = 1e-9) -> Array:
        """The inverse of the whole curvature in u, times each column of `rhs`."""
        design, turned = self.design, mode.scale.T

        def curvature(v: Array) -> Array:
            eta = design.matrix @ (mode.scale @ v)
            product = information_times(self.engine, mode.hazards, eta[:, None])[:, 0]
            return turned @ (design.transposed @ product) + v

        columns = [_solve(curvature, mode.precision.solve, b, tolerance)[0] for b in rhs.T]
        return np.reshape(columns, rhs.shape[::-1]).T

    def profile(self, mode: Mode, x: Array) -> tuple[Derivatives, Array]:
        """The score and information for the columns `x`, with the effects profiled out.

        The second result is the (q, p) derivative of the working effects by those coefficients.
        """
        direct, cross = self._cross(mode.hazards, mode.scale, x)
        solved = self.solved(mode, cross)
        information = direct - cross.T @ solved
        score = (self.engine.observed - mode.hazards.expected) @ x
        at = Derivatives(mode.loglik, score, (information + information.T) / 2)
        return at, -(mode.scale @ solved)


def _solve(matrix: Product, guide: Product, rhs: Array, tolerance: float) -> tuple[Array, int]:
    """Conjugate gradients, preconditioned by `guide`: the solution and the number of steps."""
    solved = conjugate_gradients(
        lambda column: matrix(column[:, 0])[:, None],
        lambda column: guide(column[:, 0])[:, None],
        rhs[:, None],
        tolerance=tolerance,
        max_steps=_MOST_GRADIENT_STEPS,
    )
    return solved.solution[:, 0], solved.steps
