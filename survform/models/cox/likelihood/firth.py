"""Firth's (1993) penalty: half the log determinant of the information (Heinze, Schemper 2001)."""

from __future__ import annotations

import numpy as np

from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.numerics import Array
from survform.numerics.linalg import inverse
from survform.numerics.newton import Derivatives

_SLIGHT = 1e-3  # a squared shift of the estimates, in standard errors


def firth_likelihood(engine: PartialLikelihood, free: Array, beta: Array) -> Derivatives:
    """The penalised likelihood of the `free` parameters.

    The penalty's own curvature only steers the search. It is left out where the penalty is
    slight, and otherwise found by differences of the exact gradient.
    """
    at = engine.evaluate(beta)
    if not at.finite or not free.any():
        return at
    sign, log_determinant = np.linalg.slogdet(at.information[np.ix_(free, free)])
    if sign <= 0:
        return Derivatives(-np.inf, at.score, at.information)
    cov = inverse(at.information, free)
    gradient, curvature = _gradient(engine, beta, cov), np.zeros(cov.shape)
    if gradient @ cov @ gradient > _SLIGHT:
        for j in np.flatnonzero(free):
            step = 1e-5 / np.sqrt(at.information[j, j])
            moved = beta + step * (np.arange(len(beta)) == j)
            there = inverse(engine.evaluate(moved).information, free)
            curvature[j] = (_gradient(engine, moved, there) - gradient) / step
    information = at.information - (curvature + curvature.T) / 2
    if not np.isfinite(information).all() or (np.diag(information)[free] <= 0).any():
        information = at.information
    return Derivatives(
        at.loglik + log_determinant / 2, at.score + gradient, information, at.magnitude
    )


def _gradient(engine: PartialLikelihood, beta: Array, cov: Array) -> Array:
    """Half the sum over risk sets of E[(x - m)' cov (x - m) (x - m)], expanded about zero."""
    x, hazards = engine.x, engine.hazards(engine.predictor(beta))
    mean, failing = engine.means(hazards, x)
    spread, whitened = engine.spread_means(hazards, mean, failing), x @ cov
    length = np.einsum("ij,ij->i", whitened, x)
    by_row = hazards.expected * length - 2 * np.einsum("ij,ij->i", whitened, spread)
    weight, mean = engine.step_means(hazards, mean, failing)
    by_step = 2 * weight * np.einsum("ij,ij->i", mean @ cov, mean)
    return (by_row @ x - length @ spread + by_step @ mean) / 2
