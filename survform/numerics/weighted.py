"""Summaries of a weighted sample."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from survform.numerics import Array

_ROUNDING = 1e-10
"""A cumulative share this near to a probability has reached it, though rounding left it short."""


def weighted_quantile(values: Array, weights: Array, probs: ArrayLike) -> Array:
    """The least values at which the weighted distribution function reaches `probs`."""
    order = np.argsort(values)
    cumulative_share = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(cumulative_share, np.asarray(probs) - _ROUNDING)]


def interpolated_quantile(values: Array, counts: Array, probs: ArrayLike) -> Array:
    """R's default quantiles (type 7 of Hyndman and Fan 1996), each value repeated `counts` times.

    With the N repeated values in order and numbered from 0, the quantile p lies at the position
    p (N - 1), on the line between the two neighbouring values.
    """
    order = np.argsort(values)
    cumulative_count = np.cumsum(counts[order])
    position = np.asarray(probs) * (cumulative_count[-1] - 1)

    def value_at(number: Array) -> Array:
        # Fractional counts may add up to a whole number only to within rounding error.
        place = np.searchsorted(cumulative_count, number + 10 * _ROUNDING, "right")
        return np.asarray(values[order[np.minimum(place, len(values) - 1)]])

    low = value_at(np.floor(position))
    high = value_at(np.ceil(position))
    return np.asarray(low + (position % 1) * (high - low))


def effective_size(weights: Array, counts: Array | float = 1.0) -> float:
    """How many observations of equal weight a sample is worth: (sum w)^2 / sum w^2 (Kish 1965).

    A row that stands for `counts` observations shares its weight equally among them.
    """
    return float(weights.sum() ** 2 / (weights**2 / counts).sum())


def effective_sizes(codes: Array, weights: Array) -> Array:
    """How many rows of equal weight each group is worth (Kish 1965)."""
    return np.asarray(np.bincount(codes, weights) ** 2 / np.bincount(codes, weights**2))
