"""Shared frailties as a penalty (Therneau, Grambsch and Pankratz 2003).

The log frailties b are profiled out, so that the rest of the package sees a likelihood of the
fixed effects alone. Their information is a dense matrix that is never formed: multiplying by it
takes two passes over the rows, which is all that conjugate gradients need.

With the variance theta, the penalty is sum(exp(b) - 1 - b) / theta for gamma frailties, and
b'b / (2 theta) for Gaussian ones. Let A be the information about the coefficients, H the penalised
information about b, and C that between them. As the coefficients move, b follows with the
derivative -H^-1 C, the *sensitivity*. The profile's information is A - C' H^-1 C.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special

from survform.models.cox.likelihood.engine import Hazards, PartialLikelihood
from survform.models.cox.likelihood.groups import SparseMeans, information_times
from survform.numerics import Array
from survform.numerics.conjugate_gradients import conjugate_gradients
from survform.numerics.linalg import group_sums, sandwich_diagonal
from survform.numerics.newton import Derivatives, halve_step

_MOST_STEPS = 200
_STEP_TOLERANCE = 1e-4  # a Newton step need not be exact, since the next one corrects it
_LONGEST_STEP = 5  # in a log frailty; the quadratic approximation is no guide beyond that
# Newton's promised gain, relative to the likelihood. Below the first there is no step to take.
# Below the second one more step is enough, because it about squares the error.
_NO_GAIN = 1e-22
_LAST_GAIN = 1e-14
_DENSE_COLUMNS = 16  # of the information at once, since each needs an array as long as the data


@dataclass(frozen=True)
class _Point:
    """Some log frailties, with the hazards and the penalised log likelihood there."""

    effects: Array
    hazards: Hazards
    value: float


class FrailtyProfile:
    """The penalised likelihood, maximised over the log frailties of the groups in `codes`.

    After a call, `effects` is that maximum and `sensitivity` is its (q, p) derivative with
    respect to the coefficients. They are also where the next call starts.
    """

    tolerance = 1e-9
    """Of `sensitivity`, and so of the information. A search for theta can do with less."""

    def __init__(
        self, engine: PartialLikelihood, codes: Array, size: int, gamma: bool, theta: float
    ) -> None:
        self.engine, self.codes, self.gamma, self.theta = engine, codes, gamma, theta
        self.size = size
        self.beta = np.zeros(engine.x.shape[1])
        self.effects = np.zeros(self.size)
        self.sensitivity = np.zeros((self.size, len(self.beta)))

    def __call__(self, beta: Array) -> Derivatives:
        """The profile's derivatives. Its score is the plain one, as b is at its maximum."""
        engine = self.engine
        point = self._maximize(beta)
        offset = point.effects[self.codes] + (0.0 if engine.offset is None else engine.offset)
        at = engine.using(engine.x, offset).evaluate(beta)
        if not (at.finite and np.isfinite(point.value)):
            return Derivatives(np.nan, at.score, at.information)
        self.beta, self.effects, self.hazards = beta, point.effects, point.hazards
        cross = self._information_times(point.hazards, engine.x)
        self.sensitivity = self._solve(point, -cross, self.sensitivity, self.tolerance)
        lost = cross.T @ self.sensitivity
        return Derivatives(
            point.value, at.score, at.information + (lost + lost.T) / 2, at.magnitude
        )

    def penalty(self, effects: Array) -> tuple[float, Array, Array]:
        """Minus the log density of the effects, up to a constant, and its two derivatives."""
        if self.gamma:
            excess = np.expm1(effects)
            parts = (excess - effects).sum(), excess, excess + 1
        else:
            parts = effects @ effects / 2, effects, np.ones(self.size)
        return parts[0] / self.theta, parts[1] / self.theta, parts[2] / self.theta

    def _at(self, eta: Array, effects: Array) -> _Point:
        hazards = self.engine.hazards(eta + effects[self.codes])
        value = hazards.loglik - self.penalty(effects)[0]
        return _Point(effects, hazards, value if np.isfinite(value) else -np.inf)

    def _maximize(self, beta: Array) -> _Point:
        """Newton's method on a concave function, with steps by conjugate gradients."""
        eta = self.engine.predictor(beta)
        zero = np.zeros(self.size)
        # Extrapolate from the last call, unless `beta` has moved so far that zero is better.
        guess = self.effects + self.sensitivity @ (beta - self.beta)
        point = max(self._at(eta, guess), self._at(eta, zero), key=lambda point: point.value)
        if not np.isfinite(point.value):
            return _Point(point.effects, point.hazards, np.nan)
        for _ in range(_MOST_STEPS):
            score = self._totals(self.engine.observed - point.hazards.expected)
            score -= self.penalty(point.effects)[1]
            step = self._solve(point, score[:, None], zero[:, None], _STEP_TOLERANCE)[:, 0]
            size = 1 + abs(point.value)
            gain = step @ score
            if gain <= _NO_GAIN * size:
                return point
            step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
            taken = halve_step(partial(self._trial, eta, point.effects, step), point.value, size)
            if taken is None:
                break
            point = taken[2]
            if gain <= _LAST_GAIN * size:
                return point
        return _Point(point.effects, point.hazards, np.nan)

    def _trial(
        self, eta: Array, effects: Array, step: Array, fraction: float
    ) -> tuple[float, _Point]:
        point = self._at(eta, effects + fraction * step)
        return point.value, point

    def _totals(self, values: Array) -> Array:
        """The sum of the rows' `values` in each group."""
        return np.bincount(self.codes, values, self.size)

    def _information_times(self, hazards: Hazards, x: Array) -> Array:
        """(q, k): the information between the effects and the coefficients of (n, k) `x`."""
        product = information_times(self.engine, hazards, x)
        return group_sums(self.codes, self.size, np.ones(len(x)), product)

    def _solve(self, point: _Point, rhs: Array, start: Array, tolerance: float) -> Array:
        """Preconditioned conjugate gradients on the penalised information, all columns at once."""
        curvature = self.penalty(point.effects)[2][:, None]
        diagonal = self._totals(point.hazards.expected)[:, None] + curvature

        def times(v: Array) -> Array:
            return self._information_times(point.hazards, v[self.codes]) + curvature * v

        return conjugate_gradients(
            times,
            lambda residual: residual / diagonal,
            rhs,
            tolerance=tolerance,
            max_steps=2 * self.size + 50,  # without rounding error, `size` steps would do
            start=start,
        ).solution

    # The variance, all at the point of the last call

    @cached_property
    def events(self) -> Array:
        """Each group's weighted number of events."""
        return self._totals(self.engine.observed)

    def variances(self, cov: Array, sparse: bool) -> Array:
        """The effects' posterior variances. With `sparse`, their information counts as diagonal."""
        curvature = self.penalty(self.effects)[2]
        if sparse:
            given_beta = 1 / (self._diagonal() + curvature)
        else:
            given_beta = np.diag(np.linalg.inv(self._dense() + np.diag(curvature)))
        return given_beta + sandwich_diagonal(self.sensitivity, cov)

    def slope(self, cov: Array, sparse: bool) -> float:
        """A function that is zero at the estimate of theta, and positive below it.

        For gamma frailties it is the derivative of the integrated likelihood. For Gaussian ones
        it is McGilchrist's (1993) approximate REML equation.
        """
        theta, effects = self.theta, self.effects
        if not self.gamma:
            return float((effects**2 + self.variances(cov, sparse)).mean() / theta - 1) / theta
        rise = special.digamma(1 / theta + self.events) - special.digamma(1 / theta)
        rise -= np.log1p(self.events * theta)
        return float((np.expm1(effects) - effects - rise).mean() / theta**2)

    def integration_term(self, sparse: bool) -> float:
        """What integrating over the frailties adds to the maximum of the penalised likelihood.

        It is exact for gamma frailties, and Laplace's approximation for Gaussian ones.
        """
        theta, d = self.theta, self.events
        if self.gamma:
            terms = special.gammaln(1 / theta + d) - special.gammaln(1 / theta) + d * np.log(theta)
            return float((terms + d - (1 / theta + d) * np.log1p(d * theta)).sum())
        if sparse:
            return float(-np.log1p(theta * self._diagonal()).sum() / 2)
        return float(-np.linalg.slogdet(np.eye(self.size) + theta * self._dense())[1] / 2)

    def _dense(self) -> Array:
        """The (q, q) information about the effects, without their penalty."""
        identity = np.eye(self.size)
        columns = [slice(k, k + _DENSE_COLUMNS) for k in range(0, self.size, _DENSE_COLUMNS)]
        parts = [self._information_times(self.hazards, identity[self.codes, c]) for c in columns]
        return np.hstack(parts)

    def _diagonal(self) -> Array:
        """The diagonal of the effects' information, from each group's risk as a step function."""
        squares = self._means.squares(self.hazards)
        return np.maximum(self._totals(self.hazards.expected) - squares, 0.0)

    @cached_property
    def _means(self) -> SparseMeans:
        n = len(self.codes)
        return SparseMeans(self.engine, np.arange(n), self.codes, np.ones(n), self.size)

    def scores(self, beta: Array) -> Array:
        """(n, p): the derivative of the profile score by the log of each row's weight."""
        self(beta)
        # The frailties move with the coefficients, so the predictor's slope is not x alone. The
        # predictor itself goes in as an offset.
        slope = self.engine.x + self.sensitivity[self.codes]
        predictor = self.engine.predictor(beta) + self.effects[self.codes]
        return self.engine.using(slope, predictor).scores(np.zeros(len(beta)))

    def group_scores(self, beta: Array) -> Array:
        """(n, p): the rows' shares of their groups' profile scores, for a sandwich variance.

        A group brings its penalty with it. At the maximum, the penalty's slope is the sum of the
        group's martingale residuals, so each row takes its own residual's share.
        """
        scores = self.scores(beta)
        martingale = self.engine.observed - self.hazards.expected
        return scores - martingale[:, None] * self.sensitivity[self.codes]
