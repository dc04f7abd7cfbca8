"""Which linear combinations a fit with aliased columns can still estimate.

If X m = 0, the coefficients b and b + m fit alike. A combination c'b is *estimable* if it is the
same for both, that is if c'm = 0 for every such m (Searle 1971).
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from survform.base.contract import Regression
from survform.base.likelihood import LikelihoodModel
from survform.errors import StorageError
from survform.numerics import Array
from survform.numerics.linalg import gram

_ROUNDING = 1e-6
"""A result below this share of what went into it counts as zero. The moves come from normal
equations, which lose about half of the digits."""


def null_directions(fit: Regression) -> Array:
    """(parameters, aliased): for each aliased column, a move that leaves the fit as it is.

    The column is a combination a of the others, so raising its coefficient by 1 and lowering
    theirs by a changes nothing. If the rows are not at hand, a is taken to be zero.
    """
    free = _free(fit)
    moves = 1.0 * (np.arange(len(free))[:, None] == np.flatnonzero(~free))
    if free.all() or not free.any():
        return moves
    try:
        products = _products(fit)
    except StorageError:
        return moves
    # Regress each aliased column on the free ones, scaled to length 1 so that units do not matter.
    size = np.sqrt(np.abs(np.diag(products)))
    unit = np.where(size > 0, size, 1.0)[free, None]
    scaled = products[np.ix_(free, free)] / unit / unit.T
    share = np.linalg.lstsq(scaled, products[np.ix_(free, ~free)] / unit)[0]
    # An aliased column of zeros has no size, so the smallest free column sets a floor.
    share[np.abs(share) < _ROUNDING * np.maximum(size[~free], 1e-4 * unit.min())] = 0.0
    moves[free] = -share / unit
    return moves


def _free(fit: Regression) -> Array:
    """Which of the model's columns are estimated, at any of its quantiles if it has several."""
    return np.asarray(fit._free.reshape(-1, len(fit.model.exog_names)).any(axis=0))


def _products(fit: Regression) -> Array:
    """A matrix with the null space of the fit: its information, or its design's cross-products."""
    fit = fit._imputations[0]  # all have the same aliased columns
    model = fit.model
    if isinstance(model, LikelihoodModel):
        information = model.information(fit._beta)
        if np.isfinite(information).all():
            return np.asarray(information)
    x = model.frame.exog
    if x.shape[1] != len(model.exog_names):
        return np.diag(1.0 * _free(fit))
    if model._accepts.terms == "baseline":  # it absorbs a constant, as an intercept would
        x = x - x.mean(axis=0)
    return gram(x)


def inestimable(fit: Regression, matrix: Array) -> Array:
    """(rows, parameters): the aliased columns that keep each row of `matrix` from being estimated.

    A combination is estimable if no move among `null_directions` changes it (Searle 1971).
    """
    moves = null_directions(fit)
    blamed = np.zeros(matrix.shape, bool)
    blamed[:, ~_free(fit)] = _changes(matrix, moves) != 0
    return blamed


def estimable_part(fit: Regression, matrix: Array) -> Array:
    """Those combinations of the rows of `matrix` that can be estimated, on the free columns."""
    changes = _changes(matrix, null_directions(fit))
    if (moved := changes.any(axis=1)).any():
        # Rows that are not estimable alone may have combinations in which the changes cancel.
        changes = changes[moved][:, changes.any(axis=0)]
        steady = linalg.null_space((changes / np.abs(changes).max(axis=0)).T, 1e-9).T
        matrix = np.vstack([matrix[~moved], _changes(steady, matrix[moved])])
    return matrix * _free(fit)


def _changes(matrix: Array, moves: Array) -> Array:
    """``matrix @ moves``, with 0 for what is only rounding error."""
    product = matrix @ moves
    return np.where(np.abs(product) > _ROUNDING * (np.abs(matrix) @ np.abs(moves)), product, 0.0)
