"""The elastic net by proximal Newton steps (Simon, Friedman, Hastie and Tibshirani 2011).

Each step replaces the log likelihood by its quadratic approximation, and solves that lasso problem
exactly. At the maximum, a coefficient is zero only if its |score| is at most its lasso penalty.

The information is formed only for the columns that are, or want to be, away from zero, so there
may be more columns than rows. Coordinate descent is sequential by nature; each sweep is followed
by an exact solution on the current support, so few are needed.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from survform import limits
from survform.errors import DataError
from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.numerics import Array
from survform.numerics.linalg import ALIAS_TOLERANCE, solve_positive

_SCORE_COLUMNS = 200  # at once, where the score comes only with an information of their square
_FIRST_COLUMNS = 20  # may join the active ones in one round, or as many as are active already
_SLACK = 1e-9  # how far a condition for the optimum may fail, so that rounding error passes
_LAST_STEP = 1e-5  # in standard errors; Newton's method leaves an error of about its square
_MOST_HALVINGS = 40  # by then a step is 1e-12 of its length
_SUM_ERROR = 1e-13  # the relative rounding error of a log likelihood
_MOST_SWEEPS = 1000  # only a safeguard, since the exact solutions leave few to do
_JITTER = 1e-10  # added to a diagonal, as a share of it, so that collinear columns can be solved


def elastic_net(
    engine: PartialLikelihood, lasso: Array, ridge: Array, start: Array, maxiter: int
) -> tuple[Array, bool]:
    """Maximise ``loglik - lasso @ |b| - ridge @ b**2 / 2``, and say whether that converged."""
    return next(net_path(engine, np.ones(1), lasso, ridge, start, maxiter))


def net_path(
    engine: PartialLikelihood, alphas: Array, lasso: Array, ridge: Array, start: Array, maxiter: int
) -> Iterator[tuple[Array, bool]]:
    """`elastic_net` with the penalties times each of `alphas`, each fit starting from the last.

    The score is the only pass over all the columns. The one that shows a fit to be optimal also
    picks the columns that the next will probably need.
    """
    beta, score = start, score_at(engine, start)
    for alpha in alphas:
        beta, score, converged = _fit(engine, alpha * lasso, alpha * ridge, beta, score, maxiter)
        yield beta, converged


@np.errstate(all="ignore")
def loglik_at(engine: PartialLikelihood, beta: Array) -> float:
    """The log likelihood, from only the columns that `beta` uses."""
    used = np.flatnonzero(beta)
    return engine.using(engine.x[:, used], engine.offset).gradient(beta[used])[0]


@np.errstate(all="ignore")
def score_at(engine: PartialLikelihood, beta: Array) -> Array:
    """The score of every column, without their information."""
    used = np.flatnonzero(beta)
    part = engine.using(engine.x[:, used], engine.offset)
    if not engine.exact_ties:
        return (engine.observed - part.hazards_at(beta[used]).expected) @ engine.x
    # An exact rule for ties gives its score only with the information, so take a few at a time.
    scores = []
    for first in range(0, len(beta), _SCORE_COLUMNS):
        block = engine.x[:, first : first + _SCORE_COLUMNS]
        of_block = engine.using(block, part.predictor(beta[used]))
        scores.append(of_block.gradient(np.zeros(block.shape[1]))[1])
    return np.concatenate([np.empty(0), *scores])


def _fit(
    engine: PartialLikelihood, lasso: Array, ridge: Array, start: Array, score: Array, maxiter: int
) -> tuple[Array, Array, bool]:
    """The estimates, the score there, and whether they converged, given the `score` at `start`.

    It fits the active columns, adds those whose scores most exceed their penalties, and repeats
    until no other column would leave zero.
    """
    beta = start.copy()
    active = (start != 0) | (lasso == 0)
    with np.errstate(all="ignore"):
        for attempt in range(len(beta) + 2):
            excess = np.abs(score) / lasso
            wanted = np.flatnonzero(~active & (excess > 1 + _SLACK))
            if attempt and not len(wanted):
                break
            active[wanted[np.argsort(-excess[wanted])][: max(_FIRST_COLUMNS, active.sum())]] = True
            _check_size(int(active.sum()))
            part = engine.using(engine.x[:, active], engine.offset)
            beta[active], converged = _newton(
                part, lasso[active], ridge[active], beta[active], maxiter
            )
            if not converged:
                return beta, score, False
            score = score_at(engine, beta)
    return beta, score, True


def _check_size(count: int) -> None:
    if count > limits.DESIGN_COLUMNS:
        raise DataError(
            f"This penalty leaves {count:,} coefficients free to differ from zero, over the limit "
            f"of {limits.DESIGN_COLUMNS:,} (survform.limits.DESIGN_COLUMNS). Raise L1_wt or alpha, "
            "or choose among the columns first."
        )


def _newton(
    engine: PartialLikelihood, lasso: Array, ridge: Array, beta: Array, maxiter: int
) -> tuple[Array, bool]:
    """Proximal Newton steps on all of `engine`'s columns: the estimates, and if they converged."""

    def penalty(b: Array) -> float:
        return lasso @ np.abs(b) + ridge @ b**2 / 2

    at = engine.evaluate(beta)
    # Steps are measured by the largest curvature seen so far. By the current one, those of a
    # coefficient on its way to infinity would seem to shrink.
    precision = np.zeros(len(beta))
    for _ in range(maxiter):
        assert at.magnitude is not None
        curvature = at.information + np.diag(ridge)
        precision = np.maximum(precision, np.diag(curvature))
        usable = np.diag(curvature) > ALIAS_TOLERANCE * at.magnitude
        if beta[~usable].any():  # its information has vanished on the way to infinity
            return beta, False
        target = _lasso(curvature, at.score + at.information @ beta, lasso, beta, usable)
        step = target - beta
        value = at.loglik - penalty(beta)
        if (np.abs(step) * np.sqrt(precision)).max(initial=0.0) < _LAST_STEP:
            return target, True
        for _ in range(_MOST_HALVINGS):
            at = engine.evaluate(beta + step)
            if at.finite and at.loglik - penalty(beta + step) >= value - _SUM_ERROR * abs(value):
                break
            step /= 2
        else:
            break
        beta = beta + step
    return beta, False


def _lasso(matrix: Array, linear: Array, lasso: Array, start: Array, usable: Array) -> Array:
    """Minimise ``b' matrix b / 2 - linear @ b + lasso @ |b|`` over the `usable` coordinates."""
    beta = start.copy()
    diagonal = np.diag(matrix)
    for _ in range(_MOST_SWEEPS):
        # At the minimum, `slack` is lasso * sign(b), or anywhere within +-lasso if b is zero.
        slack = linear - matrix @ beta
        off = np.where(beta == 0, np.abs(slack) - lasso, np.abs(slack - lasso * np.sign(beta)))
        unsettled = np.flatnonzero(usable & (off > _SLACK * np.sqrt(np.abs(diagonal))))
        if not len(unsettled):
            break
        for j in unsettled.tolist():
            unpenalized = slack[j] + diagonal[j] * beta[j]
            # Soft thresholding. Adding 0.0 turns -0.0, which would print as such, into 0.0.
            shrunk = np.copysign(max(abs(unpenalized) - lasso[j], 0.0), unpenalized)
            new = shrunk / diagonal[j] + 0.0
            slack -= matrix[j] * (new - beta[j])
            beta[j] = new
        _solve_on_support(matrix, linear, lasso, beta)
    return beta


def _solve_on_support(matrix: Array, linear: Array, lasso: Array, beta: Array) -> None:
    """Move `beta` to the minimum that keeps its signs, dropping each coordinate that reaches 0."""
    while beta.any():
        support = np.flatnonzero(beta)
        current = beta[support]
        block = matrix[np.ix_(support, support)]
        slack = linear[support] - lasso[support] * np.sign(current) - block @ current
        step = solve_positive(block + np.diag(_JITTER * np.diag(block)), slack)[0]
        # The share of the step at which each penalised coordinate would reach zero
        reach = np.where((current * step < 0) & (lasso[support] > 0), -current / step, np.inf)
        beta[support] += min(reach.min(), 1.0) * step
        if not reach.min() < 1:
            return
        beta[support[reach.argmin()]] = 0.0
