"""Draws of a regression's coefficients, which carry its uncertainty into the imputations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survform.base.penalties import Penalty
from survform.numerics import Array
from survform.numerics.linalg import inverse, variance_root
from survform.numerics.newton import Derivatives, Objective, Optimum, evaluate_quietly, maximize

PRIOR_PRECISION = 0.04
"""A log odds or hazard ratio has a prior standard deviation of 5, so that it stays finite."""

_IMPLAUSIBLE = 5.0
"""A draw is implausible if its log density is this far below that of the normal approximation."""


@dataclass(frozen=True)
class Posterior:
    """A `likelihood` times independent normal priors with mean zero and the given `precision`."""

    likelihood: Objective
    precision: Array

    def evaluate(self, params: Array) -> Derivatives:
        return Penalty(np.diag(self.precision)).applied(self.likelihood(params), params)

    def mode(self, start: Array) -> Optimum:
        return maximize(self.evaluate, start)

    def normal_draw(self, mode: Optimum, rng: np.random.Generator, stable: bool = True) -> Array:
        """A draw from the normal approximation at the `mode`.

        A seed gives the same `stable` draw whatever the rounding error of the information.
        """
        root = variance_root(inverse(mode.at.information), stable)
        return mode.params + root @ rng.standard_normal(root.shape[1])

    def plausible_draw(self, mode: Optimum, rng: np.random.Generator) -> Array:
        """`normal_draw`, moved toward the mode where the approximation fails.

        That happens for a level without events, whose likelihood is flat on one side and steep on
        the other. A draw on the steep side would give the level an effect that the data rule out.
        """
        step = self.normal_draw(mode, rng) - mode.params
        lowest = mode.at.loglik - step @ mode.at.information @ step / 2 - _IMPLAUSIBLE
        while not evaluate_quietly(self.evaluate, mode.params + step).loglik >= lowest:
            step = step / 2
        return mode.params + step
