"""Cox models on some of the columns of one design, for the selection of terms.

They share the rows, their order and the risk sets, and each starts from the fit before it.

Most candidates of a stepwise search need no fit at all, since the derivatives at the present model
bound their likelihood. Along a direction d, each term of the log partial likelihood l has as its
second and third derivatives minus the variance and the third central moment of x'd in a risk set.
That moment is at most R times the variance, where R is the range of x'd. With U the score, I the
information and r^2 = d'Id, let k be a number such that R <= k r for every d. Integrating twice,

    l(b + d) <= l(b) + U'd - (exp(-k r) + k r - 1) / k^2.

This is the generalised self-concordance of Bach (2010). In a large sample k is small, and the last
term is nearly the r^2 / 2 of the quadratic approximation.

- To drop columns from a maximum, where U = 0, r^2 must be at least their Wald statistic.
- To add columns, U'd is at most s r, where s^2 is their score statistic. If k s < 1, the best r
  gains (k s + (1 - k s) log(1 - k s)) / k^2. Otherwise there is no bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.numerics import Array
from survform.numerics.linalg import independent_columns, inverse, solve_positive
from survform.numerics.newton import Derivatives, evaluate_quietly, maximize

Subset = tuple[int, ...]
"""A submodel, as its columns in ascending order."""

_FEW_COLUMNS = 8
"""Up to this many, leaving some out saves less than arranging another engine costs."""


@dataclass(frozen=True)
class _Maximum:
    """A submodel's estimates and log likelihood, and if known the derivatives by all columns."""

    beta: Array
    loglik: float
    at: Derivatives | None


@dataclass(frozen=True)
class _Present:
    """The submodel that a search has reached. `at` is by all the columns, which `x` has centred."""

    columns: Subset
    beta: Array
    at: Derivatives
    x: Array

    @cached_property
    def reach(self) -> float:
        """k: twice the largest length of a centred row, in the metric of the inverse information.

        By the Cauchy-Schwarz inequality, each centred x'd is at most r times that length.
        """
        lengths = np.einsum("ij,ij->i", self.x @ inverse(self.at.information), self.x)
        return 2 * math.sqrt(lengths.max())

    def approximate(self, columns: Subset) -> tuple[Array, float]:
        """The quadratic approximation's step d to the maximum of another submodel, and d'Id."""
        information = self.at.information
        kept = list(columns)
        step = -self.beta
        step[kept] = 0.0
        score = self.at.score - information @ step
        step[kept] = solve_positive(information[kept][:, kept], score[kept])[0]
        return step, max(float(step @ information @ step), 0.0)


class Submodels:
    """The maxima of an `engine`'s likelihood over some of its columns.

    The model of all the columns has a unique finite maximum, and so each of the others has too.
    `maxima` has those that were fitted, whose estimates are zero for the columns left out.
    """

    def __init__(self, engine: PartialLikelihood, beta: Array, at: Derivatives) -> None:
        self._engine = engine
        everything = tuple(range(len(beta)))
        self._present = _Present(everything, beta, at, engine.x - engine.x.mean(axis=0))
        self.maxima = {everything: _Maximum(beta, at.loglik, at)}

    @classmethod
    def fitted(cls, engine: PartialLikelihood, start: Array) -> Submodels | None:
        """After fitting all the columns from `start`; None if any is aliased or infinite."""
        at = evaluate_quietly(engine.evaluate, start)
        if not (at.finite and independent_columns(at.information, at.magnitude).all()):
            return None
        best = maximize(engine.evaluate, start, at_start=at)
        return cls(engine, best.params, best.at) if best.converged else None

    def move_to(self, columns: Subset) -> None:
        """Make a fitted submodel the one from which others start, and by which they are bounded."""
        best = self.maxima[columns]
        at = best.at or self._engine.evaluate(best.beta)
        self._present = _Present(columns, best.beta, at, self._present.x)

    def ceiling(self, columns: Subset) -> float:
        """A bound on the log likelihood of the present model, less or plus some columns."""
        if columns in self.maxima:
            return self.maxima[columns].loglik
        present = self._present
        k = present.reach
        # The quadratic approximation's d'Id is the Wald statistic, or else the score statistic.
        kr = k * math.sqrt(present.approximate(columns)[1])
        if len(columns) < len(present.columns):
            return present.at.loglik - (math.expm1(-kr) + kr) / k**2
        if kr >= 1:
            return math.inf
        return present.at.loglik + (kr + (1 - kr) * math.log1p(-kr)) / k**2

    def loglik(self, columns: Subset) -> float | None:
        """The maximum of a submodel's log likelihood, or None if the search does not reach it."""
        if columns in self.maxima:
            return self.maxima[columns].loglik
        beta = self._present.beta + self._present.approximate(columns)[0]
        kept = list(columns)
        # A few columns of many are quicker to fit alone. Otherwise the whole engine is, since it is
        # ready, and gives the derivatives that the next step needs.
        whole = len(beta) <= _FEW_COLUMNS or 2 * len(kept) >= len(beta)
        if whole:
            engine = self._engine
            used = list(range(len(beta)))
        else:
            engine = self._engine.using(self._engine.x[:, kept], self._engine.offset)
            used = kept
        at = evaluate_quietly(engine.evaluate, beta[used])
        if not at.finite:
            return None
        directions = np.eye(len(beta))[:, kept] if whole else None
        best = maximize(engine.evaluate, beta[used], directions=directions, at_start=at)
        if not best.converged:
            return None
        beta[used] = best.params
        self.maxima[columns] = _Maximum(beta, best.at.loglik, best.at if whole else None)
        return best.at.loglik
