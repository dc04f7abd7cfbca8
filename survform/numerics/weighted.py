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


def effective_size(weights: Array, counts: Array | float = 1.0) -> float:
    """How many observations of equal weight a sample is worth: (sum w)^2 / sum w^2 (Kish 1965).

    A row that stands for `counts` observations shares its weight equally among them.
    """
    return float(weights.sum() ** 2 / (weights**2 / counts).sum())


def effective_sizes(codes: Array, weights: Array) -> Array:
    """How many rows of equal weight each group is worth (Kish 1965)."""
    return np.asarray(np.bincount(codes, weights) ** 2 / np.bincount(codes, weights**2))
