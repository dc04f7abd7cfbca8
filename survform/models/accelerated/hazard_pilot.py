"""A flexible parametric accelerated hazards fit, which guides the semiparametric one."""

from __future__ import annotations

import numpy as np

from survform.inference.tails import chi2_pvalue
from survform.numerics import Array
from survform.numerics.linalg import gram
from survform.numerics.newton import Derivatives, Optimum, evaluate_quietly, maximize
from survform.numerics.weighted import weighted_quantile


class Pilot:
    """H(t | z) = exp(s(log t + z'b) - z'b), where s is a natural cubic spline.

    The parameters are b, then the values of s at its knots. `y` (log time), `event` and `weights`
    are (n,), and `z` is (n, p) and centred.
    `best` is the highest of the maxima from the `starts` for b.
    """

    def __init__(
        self, y: Array, z: Array, event: Array, weights: Array, n_knots: int, starts: list[Array]
    ) -> None:
        from scipy.interpolate import CubicSpline

        self.y, self.z, self.event, self.weights, self.p = y, z, event, weights, z.shape[1]
        probs = np.linspace(0.02, 0.98, n_knots)
        self.knots = np.unique(weighted_quantile(y[event], weights[event], probs))
        if len(self.knots) < 2:
            self.knots = np.array([y[event].min(), y[event].max()])
        self.spline = CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")
        fits = [self._from(beta) for beta in starts]
        top = max(fit.at.loglik for fit in fits)
        self.best = next(fit for fit in fits if fit.at.loglik >= top - 1e-7 * abs(top))

    def _from(self, beta: Array) -> Optimum:
        start = np.append(beta, self.knots + _log_rate(self.y, self.event, self.weights))
        if not evaluate_quietly(self, start).finite:
            start[: self.p] = 0.0
        shape = maximize(self, start, directions=np.eye(len(start))[:, self.p :], maxiter=4)
        return maximize(self, shape.params, maxiter=40)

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


def _log_rate(y: Array, event: Array, weights: Array) -> float:
    return float(np.log(weights @ event / (weights @ np.exp(y))))


def choose_pilot(y: Array, z: Array, event: Array, weights: Array) -> tuple[Pilot, float]:
    """The pilot of lowest BIC with 2 (Weibull) to 4 knots, and the p-value of a constant baseline.

    That is a likelihood-ratio test of the most flexible pilot against exponential regression,
    which the model approaches as its baseline flattens and b grows.
    """
    x = np.column_stack([z, np.ones(len(y))])

    def exponential(theta: Array) -> Derivatives:
        expected = np.exp(log_expected := x @ theta + y)
        loglik = weights @ (event * log_expected - expected)
        return Derivatives(loglik, (weights * (event - expected)) @ x, gram(x, weights * expected))

    constant = maximize(exponential, np.append(np.zeros(z.shape[1]), _log_rate(y, event, weights)))
    full = Pilot(y, z, event, weights, 4, [way * constant.params[:-1] for way in (0.0, 1.0, -1.0)])
    pilots = [Pilot(y, z, event, weights, k, [full.best.params[: full.p]]) for k in (2, 3)]
    penalty = np.log(weights @ event) / 2
    chosen = max([*pilots, full], key=lambda fit: fit.best.at.loglik - penalty * len(fit.knots))
    gain = 2 * (full.best.at.loglik - constant.at.loglik)
    return chosen, chi2_pvalue(gain, len(full.knots) - 1)
