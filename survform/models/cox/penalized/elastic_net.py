"""The elastic net by proximal Newton steps (Simon, Friedman, Hastie and Tibshirani 2011).

Each step replaces the log likelihood by its quadratic approximation, and solves that lasso problem
exactly. At the maximum, a coefficient is zero only if its |score| is at most its lasso penalty.

The information is formed only for the columns that are, or want to be, away from zero, so there
may be more columns than rows. Coordinate descent is sequential by nature; each sweep is followed
by an exact solution on the current support, so few are needed.

With many rows to a column, the information costs as much as several scores, and changes little
along a path. So it is kept from one penalty to the next, and only corrected (`_KeptInformation`).
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from survform import limits
from survform.errors import DataError
from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.numerics import Array
from survform.numerics.linalg import ALIAS_TOLERANCE, blocks_of, solve_positive
from survform.numerics.newton import Derivatives, halve_step, no_worse

_SCORE_COLUMNS = 200  # at once, where the score comes only with an information of their square
_FIRST_COLUMNS = 20  # may join the active ones in one round, or as many as are active already
_SLACK = 1e-9  # how far a condition for the optimum may fail, so that rounding error passes
_LAST_STEP = 1e-5  # in standard errors; Newton's method leaves an error of about its square
_MOST_SWEEPS = 1000  # only a safeguard, since the exact solutions leave few to do
_JITTER = 1e-10  # added to a diagonal, as a share of it, so that collinear columns can be solved

# When the information is kept. These bear on speed, and not on the estimates.
_LEAST_ROWS = 2000  # with fewer, a step's time goes to its lasso problem and not to the information
_ROWS_TO_A_COLUMN = 20  # the same, for many columns
_LEAST_SHRINKAGE = 3  # of each step on the one before, or else Newton's method takes over
_MOST_SCORES = 4  # if one fit takes more, the next begins with a fresh information
_MOST_DRIFT = 2.0
"""The information is formed afresh once a column has moved any log hazard ratio so far. Farther
off it may have vanished, and a kept one would then make the steps to infinity seem short."""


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
    search = _Search(engine, start, maxiter)
    for alpha in alphas:
        converged = search.fit(alpha * lasso, alpha * ridge)
        yield search.beta.copy(), converged


@np.errstate(all="ignore")
def loglik_at(engine: PartialLikelihood, beta: Array) -> float:
    """The log likelihood, from only the columns that `beta` uses."""
    return logliks_at(engine, beta[None])[0].item()


@np.errstate(all="ignore")
def logliks_at(engine: PartialLikelihood, path: Array) -> Array:
    """The log likelihood at each row of `path`, from only the columns that any of them uses."""
    used = np.count_nonzero(path, axis=0) > 0
    part = _on_columns(engine, used)
    if engine.exact_ties:
        return np.array([part.gradient(beta)[0] for beta in path[:, used]])
    offset = 0.0 if engine.offset is None else engine.offset
    logliks = []
    for block in blocks_of(len(path), len(part.x)):
        logliks += [part.loglik(eta + offset) for eta in path[block, used] @ part.x.T]
    return np.array(logliks)


def _on_columns(engine: PartialLikelihood, columns: Array) -> PartialLikelihood:
    """The likelihood of the model that has only the columns of the mask `columns`."""
    x = engine.x if columns.all() else engine.x.compress(columns, axis=1)
    return engine.using(x, engine.offset)


@np.errstate(all="ignore")
def score_at(engine: PartialLikelihood, beta: Array) -> Array:
    """The score of every column, without their information."""
    used = beta != 0
    part = _on_columns(engine, used)
    if not engine.exact_ties:
        return (engine.observed - part.hazards_at(beta[used]).expected) @ engine.x
    # An exact rule for ties gives its score only with the information, so take a few at a time.
    scores = []
    for first in range(0, len(beta), _SCORE_COLUMNS):
        block = engine.x[:, first : first + _SCORE_COLUMNS]
        of_block = engine.using(block, part.predictor(beta[used]))
        scores.append(of_block.gradient(np.zeros(block.shape[1]))[1])
    return np.concatenate([np.empty(0), *scores])


@np.errstate(all="ignore")
def infinite_among(engine: PartialLikelihood, beta: Array, columns: Array) -> Array:
    """Which of the mask `columns` have lost all their information on the way from zero to `beta`.

    For a level without events, the score then vanishes too, so that the search seems to converge.
    """
    others = (beta != 0) & ~columns
    offset = _on_columns(engine, others).predictor(beta[others])
    part = engine.using(_on_columns(engine, columns).x, offset)
    at_zero = part.evaluate(np.zeros(columns.sum())).information.diagonal()
    at_beta = part.evaluate(beta[columns]).information.diagonal()
    return np.flatnonzero(columns)[at_beta < ALIAS_TOLERANCE * at_zero]


class _Search:
    """Fits for one penalty after another, each of which leaves its estimates in `beta`."""

    def __init__(self, engine: PartialLikelihood, start: Array, maxiter: int) -> None:
        self.engine = engine
        self.maxiter = maxiter
        self.beta = np.array(start, dtype=float)
        self.score = score_at(engine, start)
        self.kept: _KeptInformation | None = None

    @np.errstate(all="ignore")
    def fit(self, lasso: Array, ridge: Array) -> bool:
        """Say whether the fit converged.

        It fits the active columns, adds those whose scores most exceed their penalties, and
        repeats until no other column would leave zero.
        """
        active = (self.beta != 0) | (lasso == 0)
        if self.kept is not None:
            active |= self.kept.columns
        for attempt in range(len(active) + 2):
            excess = np.where(active, 0.0, np.abs(self.score) / lasso)
            n_wanted = np.count_nonzero(excess > 1 + _SLACK)
            if attempt and not n_wanted:
                break
            room = max(_FIRST_COLUMNS, active.sum())
            # A kept information is formed again whenever columns join, so more join at once.
            ahead = n_wanted and self._keeps(active.sum() + room)
            candidates = np.flatnonzero(excess > (0 if ahead else 1 + _SLACK))
            active[candidates[np.argsort(-excess[candidates])][:room]] = True
            _check_size(int(active.sum()))
            if not self._fit_columns(active, lasso[active], ridge[active]):
                return False
            if self.kept is not None and active.all():  # no column is left to need a score
                break
            self.score = score_at(self.engine, self.beta)
        return True

    def _keeps(self, columns: int) -> bool:
        """Whether the information about so many columns is dear enough to keep."""
        n, p = self.engine.x.shape
        dear = n >= max(_LEAST_ROWS, _ROWS_TO_A_COLUMN * min(columns, p))
        return dear and not self.engine.exact_ties  # which give no score without the information

    def _fit_columns(self, active: Array, lasso: Array, ridge: Array) -> bool:
        """Fit the `active` columns, which have these penalties, and say whether that converged."""
        if not self._keeps(active.sum()):
            self.kept = None
        elif self.kept is None or not np.array_equal(self.kept.columns, active):
            self.kept = _KeptInformation(self.engine, active, self.beta[active])
        target = None if self.kept is None else self.kept.fit(lasso, ridge, self.maxiter)
        if target is not None:
            self.beta[active] = target
            return True
        self.kept = None
        part = _on_columns(self.engine, active)
        self.beta[active], converged = _newton(part, lasso, ridge, self.beta[active], self.maxiter)
        return converged


class _KeptInformation:
    """Proximal quasi-Newton steps on some `columns`, which need only the score at each point.

    After a step s that lowers the score by y, the information I gets the BFGS correction,
    y y' / y's - I s s' I / s' I s. The maximum is still exact, since the score alone defines it.
    Whatever is difficult, such as an infinite estimate, is left to Newton's method.
    """

    def __init__(self, engine: PartialLikelihood, columns: Array, beta: Array) -> None:
        self.columns = columns.copy()
        self.engine = _on_columns(engine, columns)
        self.beta = beta
        self.stale = True
        self.span = np.ptp(self.engine.x, axis=0)
        self.precision = np.zeros(len(beta))  # as in `_newton`

    def fit(self, lasso: Array, ridge: Array, maxiter: int) -> Array | None:
        """The estimates, or None if the steps do not quickly lead to them."""
        if self.stale:
            self._evaluate(self.beta)
        previous = np.inf
        for n_scores in range(maxiter):
            target = _proximal_target(self.at, lasso, ridge, self.beta)
            if target is None:
                break
            self.precision = np.maximum(self.precision, self.at.information.diagonal() + ridge)
            length = _length(target - self.beta, self.precision)
            if length * _LEAST_SHRINKAGE > previous:
                break
            # What is left after a step is a small part of it, once they have been seen to shrink.
            if length < _LAST_STEP and (n_scores or length < _SLACK):
                self.stale = n_scores > _MOST_SCORES
                return target
            before = self.at.loglik - _penalty(lasso, ridge, self.beta)
            self._move(target)
            if not no_worse(self.at.loglik - _penalty(lasso, ridge, target), before, abs(before)):
                break
            previous = length
        return None

    def _evaluate(self, beta: Array) -> None:
        """Go to the point `beta`, and form the information there."""
        self.beta = self.formed_at = beta
        self.at = self.engine.evaluate(beta)

    def _move(self, target: Array) -> None:
        """Take the derivatives to the point `target`."""
        if (np.abs(target - self.formed_at) * self.span > _MOST_DRIFT).any():
            self._evaluate(target)
            return
        loglik, score = self.engine.gradient(target)
        information = self.at.information
        step = target - self.beta
        fall = self.at.score - score
        expected_fall = information @ step
        if fall @ step > 0 and expected_fall @ step > 0:  # as they are, but for rounding error
            information = information + np.outer(fall, fall / (fall @ step))
            information -= np.outer(expected_fall, expected_fall / (expected_fall @ step))
        self.beta = target
        self.at = Derivatives(loglik, score, information, self.at.magnitude)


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

    def trial(start: Array, step: Array, fraction: float) -> tuple[float, Derivatives]:
        point = start + fraction * step
        there = engine.evaluate(point)
        return there.loglik - _penalty(lasso, ridge, point) if there.finite else np.nan, there

    at = engine.evaluate(beta)
    # Steps are measured by the largest curvature seen so far. By the current one, those of a
    # coefficient on its way to infinity would seem to shrink.
    precision = np.zeros(len(beta))
    for _ in range(maxiter):
        precision = np.maximum(precision, at.information.diagonal() + ridge)
        target = _proximal_target(at, lasso, ridge, beta)
        if target is None:
            break
        step = target - beta
        if _length(step, precision) < _LAST_STEP:
            return target, True
        value = at.loglik - _penalty(lasso, ridge, beta)
        taken = halve_step(partial(trial, beta, step), value, abs(value))
        if taken is None:
            break
        fraction, _, at = taken
        beta = beta + fraction * step
    return beta, False


def _penalty(lasso: Array, ridge: Array, beta: Array) -> float:
    return lasso @ np.abs(beta) + ridge @ beta**2 / 2


def _length(step: Array, precision: Array) -> float:
    """The most standard errors by which a step moves any coefficient."""
    return (np.abs(step) * np.sqrt(precision)).max(initial=0.0)


def _proximal_target(at: Derivatives, lasso: Array, ridge: Array, beta: Array) -> Array | None:
    """The penalised maximum of the quadratic approximation `at` the point `beta`.

    It is None if a coefficient's information has vanished, as it does on the way to infinity.
    """
    assert at.magnitude is not None
    curvature = at.information + np.diag(ridge)
    usable = curvature.diagonal() > ALIAS_TOLERANCE * at.magnitude
    if beta[~usable].any():
        return None
    return _lasso(curvature, at.score + at.information @ beta, lasso, beta, usable)


def _lasso(matrix: Array, linear: Array, lasso: Array, start: Array, usable: Array) -> Array:
    """Minimise ``b' matrix b / 2 - linear @ b + lasso @ |b|`` over the `usable` coordinates."""
    beta = start.copy()
    diagonal = np.diag(matrix)
    for sweep in range(_MOST_SWEEPS):
        # At the minimum, `slack` is lasso * sign(b), or anywhere within +-lasso if b is zero.
        slack = linear - matrix @ beta
        off = np.where(beta == 0, np.abs(slack) - lasso, np.abs(slack - lasso * np.sign(beta)))
        unsettled = np.flatnonzero(usable & (off > _SLACK * np.sqrt(np.abs(diagonal))))
        if not len(unsettled):
            break
        if not sweep and beta[unsettled].all():  # none would join, so the exact solution may do
            unsettled = unsettled[:0]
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
        block = matrix.take(support, axis=0).take(support, axis=1)
        slack = linear[support] - lasso[support] * np.sign(current) - block @ current
        np.fill_diagonal(block, (1 + _JITTER) * block.diagonal())
        step = solve_positive(block, slack)[0]
        # The share of the step at which each penalised coordinate would reach zero
        reach = np.where((current * step < 0) & (lasso[support] > 0), -current / step, np.inf)
        beta[support] += min(reach.min(), 1.0) * step
        if not reach.min() < 1:
            return
        beta[support[reach.argmin()]] = 0.0
