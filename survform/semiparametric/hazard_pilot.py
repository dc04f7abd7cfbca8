"""A flexible parametric accelerated hazards fit, which guides the semiparametric one."""

from __future__ import annotations

import numpy as np

from survform.numerics import Array
from survform.numerics.linalg import gram
from survform.numerics.newton import MAXITER, Derivatives, Optimum, evaluate_quietly, maximize
from survform.semiparametric.estimating import weighted_quantile

_KNOT_PROBS = (0.02, 0.35, 0.65, 0.98)


class Pilot:
    """H(t | z) = exp(s(log t + z'b) - z'b), where s is a natural cubic spline.

    The parameters are b, then the values of s at its knots. `y` (log time), `event` and `weights`
    are (n,), and `z` is (n, p) and centred.

    Attributes
    ----------
    best : the highest of the maxima from several starts
    gain : twice its log likelihood's excess over that of exponential regression
    """

    def __init__(self, y: Array, z: Array, event: Array, weights: Array) -> None:
        from scipy.interpolate import CubicSpline

        self.y, self.z, self.event, self.weights, self.p = y, z, event, weights, z.shape[1]
        self.knots = np.unique(weighted_quantile(y[event], weights[event], _KNOT_PROBS))
        if len(self.knots) < 2:
            self.knots = np.array([y[event].min(), y[event].max()])
        self.spline = CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")
        level = np.log(weights @ event / (weights @ np.exp(y)))
        constant = maximize(self._exponential, np.append(np.zeros(self.p), level))
        fits = [self._from(way * constant.params[:-1], level) for way in (0.0, 1.0, -1.0)]
        top = max(fit.at.loglik for fit in fits)
        self.best = next(fit for fit in fits if fit.at.loglik >= top - 1e-7 * abs(top))
        self.gain = 2 * (self.best.at.loglik - constant.at.loglik)

    def _from(self, beta: Array, level: float) -> Optimum:
        start = np.append(beta, self.knots + level)
        if not evaluate_quietly(self, start).finite:
            start[: self.p] = 0.0
        shape = maximize(self, start, directions=np.eye(len(start))[:, self.p :], maxiter=8)
        return maximize(self, shape.params, maxiter=MAXITER)

    def _exponential(self, theta: Array) -> Derivatives:
        x = np.column_stack([self.z, np.ones(len(self.y))])
        log_expected = x @ theta + self.y
        expected, weights = np.exp(log_expected), self.weights
        loglik = weights @ (self.event * log_expected - expected)
        return Derivatives(
            loglik, (weights * (self.event - expected)) @ x, gram(x, weights * expected)
        )

    def _bases(self, u: Array) -> list[Array]:
        """The basis and its first three derivatives, linear outside the knots."""
        inside = np.clip(u, self.knots[0], self.knots[-1])
        bases = [self.spline(inside, order) for order in range(4)]
        bases[0] += bases[1] * (u - inside)[:, None]
        bases[3] *= (u == inside)[:, None]
        return bases

    def __call__(self, theta: Array) -> Derivatives:
        """The likelihood of the log times."""
        z, p, weights, event = self.z, self.p, self.weights, self.event
        eta = z @ theta[:p]
        bases = self._bases(self.y + eta)
        s, s1, s2, s3 = (basis @ theta[p:] for basis in bases)
        expected, s1_at_events = np.exp(s - eta), np.where(event, s1, 1.0)
        loglik = weights @ (event * (s - eta + np.log(s1_at_events)) - expected)
        level = np.column_stack([z * (s1 - 1)[:, None], bases[0]])
        slope = np.column_stack([z * s2[:, None], bases[1]])
        a, b = weights * (event - expected), weights * event / s1_at_events
        information = gram(level, weights * expected) + gram(slope, b / s1_at_events)
        information[:p, :p] -= gram(z, a * s2 + b * s3)
        information[:p, p:] -= z.T @ (a[:, None] * bases[1] + b[:, None] * bases[2])
        information[p:, :p] = information[:p, p:].T
        return Derivatives(loglik, a @ level + b @ slope, information)

    def elasticity(self, u: Array) -> Array:
        """t h0'(t) / h0(t) at log time `u`: the efficient weight."""
        inside, values = np.clip(u, self.knots[0], self.knots[-1]), self.best.params[self.p :]
        s1, s2 = (self.spline(inside, order) @ values for order in (1, 2))
        return s1 + s2 / np.maximum(s1, 0.05) - 1
