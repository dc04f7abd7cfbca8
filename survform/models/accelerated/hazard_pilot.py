"""A flexible parametric accelerated hazards fit, which guides the semiparametric one.

The semiparametric equation may have several roots. This *pilot* fit gives the place to start, the
efficient weights, and a test of whether the baseline varies enough to identify b.
"""

from __future__ import annotations

import numpy as np

from survform.inference.tails import chi2_pvalue
from survform.numerics import Array
from survform.numerics.linalg import gram
from survform.numerics.newton import Derivatives, Optimum, evaluate_quietly, maximize
from survform.numerics.weighted import weighted_quantile

_OUTER_KNOTS = (0.02, 0.98)
"""Quantiles of the event times. They cover nearly all, without resting on the extremes."""
_SAME_MAXIMUM = 1e-7
"""Log likelihoods within this share are equal, so that rounding does not choose between starts."""
_LEAST_SLOPE = 0.05
"""A floor on s' where it divides, since a spline may be flat or falling where events are few."""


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
        probs = np.linspace(*_OUTER_KNOTS, n_knots)
        self.knots = np.unique(weighted_quantile(y[event], weights[event], probs))
        if len(self.knots) < 2:
            self.knots = np.array([y[event].min(), y[event].max()])
        self.spline = CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")
        fits = [self._from(beta) for beta in starts]
        top = max(fit.at.loglik for fit in fits)
        self.best = next(fit for fit in fits if fit.at.loglik >= top - _SAME_MAXIMUM * abs(top))

    def _from(self, beta: Array) -> Optimum:
        """The maximum that is reached from the coefficients `beta` and a constant hazard."""
        start = np.append(beta, self.knots + _log_rate(self.y, self.event, self.weights))
        if not evaluate_quietly(self, start).finite:
            start[: self.p] = 0.0
        # Under a constant hazard the likelihood is flat in b, so first give the baseline a shape.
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
        """The log likelihood of the log times, with its derivatives.

        With log H = s - z'b, a row adds event (log H + log s') - H, where s and its derivatives s1,
        s2 and s3 are taken at y + z'b.
        """
        z, p, weights, event = self.z, self.p, self.weights, self.event
        eta = z @ theta[:p]
        bases = self._bases(self.y + eta)
        s, s1, s2, s3 = (basis @ theta[p:] for basis in bases)
        expected = np.exp(s - eta)
        s1_at_events = np.where(event, s1, 1.0)
        loglik = weights @ (event * (s - eta + np.log(s1_at_events)) - expected)
        # The gradients of log H and of s' in the parameters.
        level = np.column_stack([z * (s1 - 1)[:, None], bases[0]])
        slope = np.column_stack([z * s2[:, None], bases[1]])
        # The derivatives of the log likelihood in log H and in s'.
        a = weights * (event - expected)
        b = weights * event / s1_at_events
        information = gram(level, weights * expected) + gram(slope, b / s1_at_events)
        # Both log H and s' are linear in the spline's values, but not in the coefficients.
        information[:p, :p] -= gram(z, a * s2 + b * s3)
        information[:p, p:] -= z.T @ (a[:, None] * bases[1] + b[:, None] * bases[2])
        information[p:, :p] = information[:p, p:].T
        return Derivatives(loglik, a @ level + b @ slope, information)

    def elasticity(self, u: Array) -> Array:
        """t h0'(t) / h0(t) at log time `u`: the efficient weight."""
        inside = np.clip(u, self.knots[0], self.knots[-1])
        values = self.best.params[self.p :]
        s1, s2 = (self.spline(inside, order) @ values for order in (1, 2))
        return s1 + s2 / np.maximum(s1, _LEAST_SLOPE) - 1


def _log_rate(y: Array, event: Array, weights: Array) -> float:
    """The log of events per unit of time, given the log times `y`."""
    return float(np.log(weights @ event / (weights @ np.exp(y))))


def choose_pilot(y: Array, z: Array, event: Array, weights: Array) -> tuple[Pilot, float]:
    """The pilot of lowest BIC with 2 (Weibull) to 4 knots, and the p-value of a constant baseline.

    That is a likelihood-ratio test of the most flexible pilot against exponential regression,
    which the model approaches as its baseline flattens and b grows.
    """
    x = np.column_stack([z, np.ones(len(y))])

    def exponential(theta: Array) -> Derivatives:
        """The log likelihood of exponential regression, on the same scale as a pilot's."""
        log_expected = x @ theta + y
        expected = np.exp(log_expected)
        loglik = weights @ (event * log_expected - expected)
        return Derivatives(loglik, (weights * (event - expected)) @ x, gram(x, weights * expected))

    constant = maximize(exponential, np.append(np.zeros(z.shape[1]), _log_rate(y, event, weights)))
    # A hazard ratio means faster time if the baseline rises, and slower if it falls. Try both.
    full = Pilot(y, z, event, weights, 4, [way * constant.params[:-1] for way in (0.0, 1.0, -1.0)])
    pilots = [Pilot(y, z, event, weights, k, [full.best.params[: full.p]]) for k in (2, 3)]
    penalty = np.log(weights @ event) / 2
    chosen = max([*pilots, full], key=lambda fit: fit.best.at.loglik - penalty * len(fit.knots))
    gain = 2 * (full.best.at.loglik - constant.at.loglik)
    return chosen, chi2_pvalue(gain, len(full.knots) - 1)
