"""Firth's (1993) penalty for the Cox model (Heinze and Schemper 2001).

The estimates maximise loglik + log det(I) / 2, where I is the information. The penalty's gradient
is trace(I^-1 dI/db_j) / 2. Since I sums the variances of x in the risk sets, its derivative sums
their third central moments.
"""

from __future__ import annotations

import numpy as np

from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.numerics import Array
from survform.numerics.linalg import independent_columns, inverse
from survform.numerics.newton import Derivatives

_SLIGHT = 1e-3
"""A penalty that shifts the estimates by less than this, in squared standard errors, is slight."""
_STEP = 1e-5
"""The step of the finite differences, in standard errors."""


def firth_likelihood(engine: PartialLikelihood, free: Array, beta: Array) -> Derivatives:
    """The penalised likelihood of the `free` parameters.

    The penalty's own curvature only steers the search. It is left out where the penalty is
    slight, and otherwise found by differences of the exact gradient.
    """
    at = engine.evaluate(beta)
    if not at.finite or not free.any():
        return at
    # Under separation, a long step can land where the information is only rounding error, and so
    # is the penalty. Its true value is far below the maximum, so the point is rejected.
    assert at.magnitude is not None
    of_free = at.information[np.ix_(free, free)]
    sign, log_determinant = np.linalg.slogdet(of_free)
    if sign <= 0 or not independent_columns(of_free, at.magnitude[free]).all():
        return Derivatives(-np.inf, at.score, at.information)
    cov = inverse(at.information, free)
    gradient = _gradient(engine, beta, cov)
    curvature = np.zeros(cov.shape)
    if gradient @ cov @ gradient > _SLIGHT:
        for j in np.flatnonzero(free):
            step = _STEP / np.sqrt(at.information[j, j])
            moved = beta.copy()
            moved[j] += step
            there = inverse(engine.evaluate(moved).information, free)
            curvature[j] = (_gradient(engine, moved, there) - gradient) / step
    information = at.information - (curvature + curvature.T) / 2
    if not np.isfinite(information).all() or (np.diag(information)[free] <= 0).any():
        information = at.information  # that curvature could not steer a step uphill
    return Derivatives(
        at.loglik + log_determinant / 2, at.score + gradient, information, at.magnitude
    )


def _gradient(engine: PartialLikelihood, beta: Array, cov: Array) -> Array:
    """The penalty's gradient: half the sum over events of E[(x - m)' C (x - m) (x - m)].

    E is the mean in the event's risk set, m is E[x], and C is `cov`. Expanding about zero turns it
    into sums over rows: E[x'Cx x] - 2 E[x'Cm x] - E[x'Cx] m + 2 m'Cm m.
    """
    x = engine.x
    hazards = engine.hazards(engine.predictor(beta))
    mean, failing = engine.means(hazards, x)
    spread = engine.spread_means(hazards, mean, failing)  # m, summed over a row's expected events
    whitened = x @ cov
    length = np.einsum("ij,ij->i", whitened, x)
    by_row = hazards.expected * length - 2 * np.einsum("ij,ij->i", whitened, spread)
    weight, mean = engine.step_means(hazards, mean, failing)
    by_step = 2 * weight * np.einsum("ij,ij->i", mean @ cov, mean)
    return (by_row @ x - length @ spread + by_step @ mean) / 2
