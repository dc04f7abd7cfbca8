"""The likelihood of a multinomial logistic regression, for the Newton solver.

Row i has level a with probability p_ia = exp(x_i' b_a) / sum_c exp(x_i' b_c), where b_0 = 0 for the
reference level. With y_ia = 1 for its observed level, the score for b_a is sum_i (y_ia - p_ia) x_i,
and the information between b_a and b_c is sum_i p_ia (1[a = c] - p_ic) x_i x_i'.
With weights, each term of those sums is multiplied by its row's.
"""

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
    weights: Array | None = None

    def log_chances(self, params: Array) -> Array:
        """(n, K): the log of each row's probability of each level."""
        # Levels go down the rows here, since NumPy is slow to sum along a short last axis.
        linear = np.zeros((self.size, len(self.x)))
        linear[1:] = params.reshape(self.size - 1, -1) @ self.x.T
        return special.log_softmax(linear, axis=0).T

    @property
    def indicators(self) -> Array:
        """(n, K): 1 for each row's observed level, and 0 for the others."""
        return (self.codes == np.arange(self.size)[:, None]).T.astype(float)

    def by_parameter(self, by_level: Array) -> Array:
        """From derivatives by the (n, K) linear predictors to those by the parameters."""
        return (by_level[:, 1:, None] * self.x[:, None]).reshape(len(self.x), -1)

    def evaluate(self, params: Array) -> Derivatives:
        """The log likelihood and its derivatives. `params` holds b_1, then b_2, and so on."""
        log_p = self.log_chances(params)
        p = np.exp(log_p)
        w = np.ones(len(p)) if self.weights is None else self.weights
        loglik = w @ log_p[np.arange(len(p)), self.codes]
        score = ((self.indicators - p)[:, 1:].T * w) @ self.x
        levels = range(1, self.size)
        blocks = [
            [gram(self.x, w * p[:, a] * ((a == c) - p[:, c])) for c in levels] for a in levels
        ]
        return Derivatives(float(loglik), score.ravel(), np.block(blocks))
