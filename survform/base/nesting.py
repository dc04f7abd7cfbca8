"""Whether two fits can be compared, and which hypothesis turns one into the other."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from survform.base.hypothesis import Hypothesis
from survform.errors import DataError, FormulaError, listing
from survform.numerics import Array
from survform.numerics.linalg import group_sums
from survform.values import Factor


class NotNested(FormulaError):
    """Neither of two models is a special case of the other."""


def check_same_rows(first: Any, second: Any) -> None:
    """Refuse fits whose likelihoods are not of the same observations."""
    a, b = first.model.frame, second.model.frame
    # Positions can be compared only within one table; otherwise the response has to tell.
    one_table = len(first.model.request.columns) == len(second.model.request.columns)
    if len(a) != len(b) or (one_table and not np.array_equal(a.positions, b.positions)):
        raise DataError(
            f"The fits use different rows ({len(a):,} and {len(b):,} observations), perhaps "
            "because of missing values. Fit both on the same complete rows, as with data.dropna()."
        )
    if not a.response.equals(b.response):
        raise DataError("The fits have different responses, so they cannot be compared.")
    if not np.array_equal(a.weights, b.weights):
        raise DataError("The fits have different weights, so they cannot be compared.")


def check_comparable(first: Any, second: Any) -> None:
    """Refuse fits that differ in anything but their terms."""
    if type(first) is not type(second):
        raise NotNested(
            f"A {type(first.model).__name__} and a {type(second.model).__name__} are not nested."
        )
    check_same_rows(first, second)
    a, b = first.model, second.model
    if not same_partition(a.frame.strata, b.frame.strata):
        raise DataError("The fits have different strata, so their likelihoods cannot be compared.")
    for name in a._comparable_options:
        if not np.array_equal(a.options.get(name), b.options.get(name)):
            raise DataError(
                f"The fits have different {name} ({a.options.get(name)!r} and "
                f"{b.options.get(name)!r}), so their likelihoods cannot be compared."
            )


def same_partition(a: Factor | None, b: Factor | None) -> bool:
    sizes = [1 if factor is None else len(factor.levels) for factor in (a, b)]
    if a is None or b is None or sizes[0] != sizes[1]:
        return sizes[0] == sizes[1]
    return len(np.unique(a.codes * sizes[1] + b.codes)) == sizes[0]


def restriction(big: Any, small: Any) -> Hypothesis:
    """The hypothesis for models whose parameters start with those of the main design matrix."""
    a, b = big.model.frame, small.model.frame
    wide, narrow = a.exog.shape[1], b.exog.shape[1]
    others = big.model.exog_names[wide:]
    if others != small.model.exog_names[narrow:]:
        raise NotNested(f"The models are not nested: they differ in {listing(others)}.")
    free = np.flatnonzero(big._free[:wide])
    shift = (0.0 if b.offset is None else b.offset) - (0.0 if a.offset is None else a.offset)
    inner = np.column_stack([b.exog[:, small._free[:narrow]], np.broadcast_to(shift, len(b))])
    names = [*np.array(small.model.exog_names)[:narrow][small._free[:narrow]], "the offset"]
    strata = np.zeros(len(a), np.intp) if a.strata is None else a.strata.codes
    absorbed = strata if big.model._accepts.terms == "baseline" else None
    rows, values = spanning_constraints(a.exog[:, free], inner, names, absorbed)
    matrix = np.zeros((len(rows), len(big._free)))
    matrix[:, free] = rows
    return Hypothesis(matrix, values, [f"the model is {small.formula}"] * len(rows))


def spanning_constraints(
    outer: Array, inner: Array, names: list[str], absorbed: Array | None = None
) -> tuple[Array, Array]:
    """(L, q) such that ``L b = q`` exactly when ``outer @ b`` is a predictor of the inner model.

    `outer` has independent columns. The last column of `inner` is an offset, and `names` labels
    its columns. Constants within the `absorbed` groups do not count.
    """
    sizes = np.linalg.norm(inner, axis=0)
    if absorbed is not None:
        outer, inner = _centred(outer, absorbed), _centred(inner, absorbed)
    scale = np.linalg.norm(outer, axis=0)
    q, r = np.linalg.qr(outer / scale)
    projected = q.T @ inner
    left = np.linalg.norm(inner - q @ projected, axis=0)
    if (outside := left > 1e-8 * np.linalg.norm(inner, axis=0) + 1e-13 * sizes).any():
        raise NotNested(
            f"The models are not nested: {listing(np.array(names)[outside])} of one is not in "
            "the other. Compare their AIC instead."
        )
    combination = linalg.solve_triangular(r, projected) if len(r) else projected
    rows = np.linalg.qr(combination[:, :-1], mode="complete").Q[:, inner.shape[1] - 1 :].T
    rows[np.abs(rows) < 1e-13] = 0.0
    return rows * scale, rows @ combination[:, -1]


def _centred(x: Array, groups: Array) -> Array:
    counts = np.bincount(groups)
    return x - (group_sums(groups, len(counts), np.ones(len(x)), x) / counts[:, None])[groups]
