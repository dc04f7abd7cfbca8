"""Regressions of one covariate on the others, which propose values whatever the outcome."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from survform.analysis.missing.columns import Column
from survform.analysis.missing.posterior import PRIOR_PRECISION, Posterior
from survform.data.values import Factor, numbers_of
from survform.numerics import Array
from survform.numerics.linalg import gram, independent_columns, inverse, variance_root
from survform.numerics.logit import Logit

_FEW_VALUES = 7
"""A score with up to this many values is too coarse for a normal distribution."""

_CLEAR_SKEW = 3.0
"""A column is transformed only if its skewness is this many standard errors from zero."""

_LEAST_SPREAD = 1e-6
"""The residual standard deviation of a column that the others determine, in its own."""


@dataclass(frozen=True)
class LevelProposal:
    """For each missing value, the log probability of each of a few codes."""

    logs: Array

    def log_probabilities(self, which: Array) -> Array:
        return self.logs[which]


@dataclass(frozen=True)
class NormalProposal:
    """For each missing value, a normal distribution that is rounded to the nearest observed value.

    Code k stands for the interval between ``edges[k]`` and ``edges[k + 1]``.
    """

    mean: Array
    spread: float
    edges: Array

    def sample(self, which: Array, rng: np.random.Generator) -> Array:
        draws = self.mean[which] + self.spread * rng.standard_normal(len(which))
        return np.searchsorted(self.edges, draws) - 1

    def log_probabilities(self, which: Array) -> Array:
        z = (self.edges - self.mean[which, None]) / self.spread
        # Each interval is measured from its nearer tail, where the difference keeps its digits.
        tails = special.ndtr(-np.abs(z))
        lower, upper = tails[:, :-1], tails[:, 1:]
        holds_mean = (z[:, :-1] < 0) & (z[:, 1:] >= 0)
        with np.errstate(divide="ignore"):
            return np.log(np.where(holds_mean, 1 - lower - upper, np.abs(upper - lower)))

    @property
    def share_outside(self) -> float:
        """The share of the means that lie beyond the observed values."""
        return float(np.mean((self.mean < self.edges[1]) | (self.mean > self.edges[-2])))


Proposal = LevelProposal | NormalProposal


class CovariateModel:
    """A normal linear regression for a number; a multinomial logistic one for a few values.

    `complete` holds the predictors that have no missing value.
    """

    def __init__(self, column: Column, complete: Array) -> None:
        self.column = column
        self.size = len(column.donors)
        self.continuous = not column.n_levels and self.size > _FEW_VALUES
        self.scores = column.numbers[column.donors]
        if self.continuous:
            self.scores = _symmetric_scores(column, complete)

    def as_predictor(self, codes: Array) -> Array:
        """The columns by which this covariate predicts the others."""
        return predictor_columns(self.scores[codes], self.column.n_levels)

    def draw(
        self, codes: Array, x: Array, fitted: Array | slice, rng: np.random.Generator
    ) -> Proposal:
        """Regress the `fitted` rows' `codes` on `x`, and draw the regression's parameters."""
        products = gram(x[fitted])
        free = independent_columns(products)
        if not free.all():
            x, products = x[:, free], products[np.ix_(free, free)]
        wanted = x[self.column.missing]
        if self.continuous:
            return self._normal(self.scores[codes[fitted]], x[fitted], products, wanted, rng)
        logit = Logit(x[fitted], codes[fitted], self.size)
        precision = np.full((self.size - 1) * x.shape[1], PRIOR_PRECISION)
        posterior = Posterior(logit.evaluate, precision)
        params = posterior.plausible_draw(posterior.mode(np.zeros(len(precision))), rng)
        return LevelProposal(Logit(wanted, codes[:0], self.size).log_chances(params))

    def _normal(
        self, y: Array, x: Array, products: Array, wanted: Array, rng: np.random.Generator
    ) -> NormalProposal:
        """Under Jeffreys's prior, s^2 = RSS / chi-square, and then b ~ N(b_hat, s^2 (X'X)^-1)."""
        unscaled = inverse(products)
        estimate = unscaled @ (y @ x)
        residuals = y - x @ estimate
        df = len(y) - len(estimate)
        # With no residual left to measure it by, the spread is that of the standardised column.
        spread = np.sqrt(residuals @ residuals / rng.chisquare(df)) if df > 0 else 1.0
        spread = max(spread, _LEAST_SPREAD)
        root = variance_root(unscaled, stable=True)  # which rounding error cannot rotate
        coefficients = estimate + spread * root @ rng.standard_normal(root.shape[1])
        midpoints = (self.scores[1:] + self.scores[:-1]) / 2
        return NormalProposal(wanted @ coefficients, spread, np.r_[-np.inf, midpoints, np.inf])


def predictor_columns(numbers: Array, n_levels: int) -> Array:
    """A number as it is, or a factor's codes as indicators of the levels after the first."""
    return 1.0 * (numbers[:, None] == np.arange(1, n_levels)) if n_levels else numbers[:, None]


def complete_predictor(column: Column, complete: Array) -> Array:
    """The columns by which a complete covariate predicts the others."""
    if column.n_levels:
        return predictor_columns(column.numbers, column.n_levels)
    return CovariateModel(column, complete).as_predictor(column.codes_of(column.numbers))


def group_means(groups: Array, x: Array, known: Array) -> Array:
    """For each row, the mean of `x` over the other `known` rows of its group.

    It stands in for the indicators of groups that are too many. One more row, at the overall
    mean, is counted in each group, so that a small group's mean is shrunk.
    """
    centred = np.where(known[:, None], x - x[known].mean(axis=0), 0.0)
    sums = np.column_stack([np.bincount(groups, values) for values in centred.T])
    others = np.bincount(groups, known)[groups] - known
    return (sums[groups] - centred) / (others[:, None] + 1)


def _symmetric_scores(column: Column, complete: Array) -> Array:
    """The distinct values, standardised, on the scale that leaves the least skewed residuals.

    That is their own scale, the square root or the logarithm. Laboratory values are often far
    from normal, and a normal model for them would bias their coefficients.
    """
    assert not isinstance(column.value, Factor)
    values = numbers_of(column.value)[column.donors]
    scales = [column.numbers[column.donors]]
    if values[0] >= 0:
        scales += [np.sqrt(values), np.log(values if values[0] > 0 else values + values[1])]
    known = ~column.missing
    codes = column.codes_of(column.numbers[known])
    scores = np.column_stack(scales)
    scores = (scores - scores[codes].mean(axis=0)) / scores[codes].std(axis=0)
    x, y = complete[known], scores[codes]
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    variance = np.maximum(np.mean(residuals**2, axis=0), _LEAST_SPREAD**2)
    skewness = np.abs(np.mean(residuals**3, axis=0)) / variance**1.5
    clearly_skewed = skewness[0] > _CLEAR_SKEW * np.sqrt(6 / len(y))
    return scores[:, np.argmin(skewness) if clearly_skewed else 0]
