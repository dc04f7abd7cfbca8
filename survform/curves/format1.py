"""Predicted Cox curves as format 1 saved them: their values, and the terms of their variances.

They lack the model's baseline, and so cannot become a forecast. They answer what they always did.

Both classes write the error of a weighted sum over a curve as a vector of independent terms, each
of variance one. The sum's variance is then the vector's squared length, and its covariance with
another sum is the product of their vectors.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from survform.curves.survival import Curves
from survform.numerics import Array, ratio
from survform.numerics.linalg import blocks_of, squares


class TracedCurves(Curves):
    """A curve for each row of covariates.

    For each step, `_trace` has the number of the baseline's increment that is its `source`; the
    standard error that comes from that increment, `noise`; and the step's `gradient` by the
    coefficients, which were rotated to be independent with variance one.
    """

    _trace: dict[str, Any]

    def _linear_variance(self, weights: Array, of: str, reference: int = 0) -> tuple[Array, Array]:
        groups = self._table.groups
        source = self._trace["source"]
        by = self._leverage(weights, of)
        noise = by * self._trace["noise"]
        gradient = groups.reduce(np.add, by[:, None] * self._trace["gradient"])
        # The reference curve's term for each increment. The spare place serves a source of -1.
        of_reference = np.zeros(source.max() + 2)
        rows = groups.ids == reference
        of_reference[source[rows]] = noise[rows]
        variance = groups.reduce(np.add, noise**2) + squares(gradient)
        covariance = groups.reduce(np.add, noise * of_reference[source])
        covariance += gradient @ gradient[reference]
        return variance, covariance


class MixtureCurves(Curves):
    """Standardised curves, each the mean of the predicted curves of many rows.

    `_mixtures` has the terms of each curve. If the rows count as a sample, whose own variation adds
    to the variance, `_spread` has each row's share of the mean and the scale of its term.
    """

    _mixtures: list[dict[str, Any]]
    _spread: Any

    def _linear_variance(self, weights: Array, of: str, reference: int = 0) -> tuple[Array, Array]:
        # The cumulative hazard is -log S, whose derivative by S is -1 / S.
        by = weights if of == "survival" else -ratio(weights, self._steps.survival)
        size = max(int(mixture["slots"].max(initial=0)) for mixture in self._mixtures) + 1
        parts = zip(self._mixtures, np.split(by, self._table.groups.bounds[1:-1]), strict=True)
        errors = np.array([self._errors(mixture, part, size) for mixture, part in parts])
        return squares(errors), errors @ errors[reference]

    def _errors(self, mixture: dict[str, Any], by: Array, size: int) -> Array:
        """The terms of the sum of `by` times one curve: for the baseline's `size` increments, for
        the coefficients, and for the rows."""
        # An increment bears on the curve at its own step and at every later one.
        later = np.cumsum((mixture["pull"] * by)[:, ::-1], axis=1)[:, ::-1]
        noise = np.zeros(size)
        noise[mixture["slots"]] = later[mixture["places"]] * mixture["noise"]
        coefficients = by @ mixture["gradient"]
        if self._spread is None:
            return np.append(noise, coefficients)

        # A row's term is the distance of the same sum over its curve from the mean of such sums.
        share, scale = self._spread
        used = np.flatnonzero(by)
        row_sums = np.zeros(len(share))
        for block in blocks_of(len(used), len(share)):
            steps = used[block]
            cumhaz = mixture["risk"][:, None] * mixture["hazard"][:, steps][mixture["codes"]]
            row_sums += np.exp(-cumhaz) @ by[steps]
        return np.concatenate([noise, coefficients, scale * (row_sums - share @ row_sums)])
