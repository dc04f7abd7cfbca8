"""The likelihood of a multinomial logistic regression, for the Newton solver."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from survform.numerics import Array
from survform.numerics.linalg import gram
from survform.numerics.newton import Derivatives


@dataclass(frozen=True)
class Logit:
    """The regression of `codes`, which have `size` levels, on the columns of `x`."""

    x: Array
    codes: Array
    size: int

    def log_chances(self, params: Array) -> Array:
        """(n, K): the log of each row's probability of each level."""
        # Levels go down the rows here, since NumPy is slow to sum along a short last axis.
        linear = np.zeros((self.size, len(self.x)))
        linear[1:] = params.reshape(self.size - 1, -1) @ self.x.T
        return special.log_softmax(linear, axis=0).T

    @property
    def indicators(self) -> Array:
        return 1.0 * (self.codes == np.arange(self.size)[:, None]).T

    def by_parameter(self, by_level: Array) -> Array:
        """From derivatives by the (n, K) linear predictors to those by the parameters."""
        return (by_level[:, 1:, None] * self.x[:, None]).reshape(len(self.x), -1)

    def evaluate(self, params: Array) -> Derivatives:
        logs, others = self.log_chances(params), range(1, self.size)
        p = np.exp(logs)
        blocks = [[gram(self.x, p[:, a] * ((a == b) - p[:, b])) for b in others] for a in others]
        score = (self.indicators - p)[:, 1:].T @ self.x
        return Derivatives(
            logs[np.arange(len(p)), self.codes].sum(), score.ravel(), np.block(blocks)
        )
