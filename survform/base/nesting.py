"""Whether two fits can be compared, and which hypothesis turns one into the other.

Let the larger model have the linear predictor X b, and the smaller Z c + o, where o is the
difference of their offsets. They are nested if Z = X A and o = X a for some A and a, whatever the
terms are called. The smaller model is then b = A c + a. With the rows of L spanning all that is
orthogonal to the columns of A, that is the hypothesis L b = L a.

A free baseline hazard absorbs a constant in each stratum, so the columns are then centred first.
The rows are reached through `frame.beside`, so that the same code serves Dask's partitions.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from survform.base.contract import LikelihoodRegression, Regression
from survform.data.values import Factor
from survform.errors import DataError, FormulaError, listing
from survform.formula.frame import ModelFrame
from survform.inference.hypothesis import Hypothesis
from survform.numerics import Array
from survform.numerics.linalg import column_products, group_sums

_IN_SPAN = 1e-8
"""A column is a combination of others if they leave less than this share of its length. It is
about the root of the machine's precision, which allows for nearly collinear columns."""
_ROUNDING = 1e-13
"""The share of a column's length, or of a unit vector, that is taken for rounding error. Centring
a column that is constant in each stratum leaves only that."""


class NotNested(FormulaError):
    """Neither of two models is a special case of the other."""


def check_same_rows(first: Regression, second: Regression) -> None:
    """Refuse fits whose likelihoods are not of the same observations."""
    a, b = first.model.frame, second.model.frame
    # Positions can be compared only within one table; otherwise the response has to tell.
    tables = first.model.request.columns, second.model.request.columns
    one_table = len(tables[0]) == len(tables[1]) and tables[0].source is tables[1].source

    def differences(a: ModelFrame, b: ModelFrame | None) -> set[str]:
        if b is None or len(a) != len(b):
            return {"rows"}
        same = {"rows": not one_table or np.array_equal(a.positions, b.positions)}
        same["responses"] = a.response.equals(b.response)
        same["weights"] = np.array_equal(_final_weights(a), _final_weights(b))
        return {what for what, alike in same.items() if not alike}

    different = a.beside(b, differences, set.union) if len(a) == len(b) else {"rows"}
    if "rows" in different:
        raise DataError(
            f"The fits use different rows ({len(a):,} and {len(b):,} observations), perhaps "
            "because of missing values. Fit both on the same complete rows, as with data.dropna()."
        )
    if different:
        raise DataError(
            f"The fits have different {min(different)}, so they cannot be compared. Make them the "
            "same in both."
        )


def _final_weights(frame: ModelFrame) -> Array:
    """The weight with which each row ends, which tells one model of censoring from another."""
    if frame.paths is None:
        return frame.weights
    return frame.weights * frame.paths.at(frame.response.time)


def check_comparable(first: LikelihoodRegression, second: LikelihoodRegression) -> None:
    """Refuse fits that differ in anything but their terms."""
    # A subclass of a model may be compared with its parent, but not one family with another.
    related = isinstance(first, type(second)) or isinstance(second, type(first))
    families = {(fit._traits.matched, fit._traits.random_effects) for fit in (first, second)}
    if not related or len(families) > 1:
        raise NotNested(
            f"A {type(first.model).__name__} and a {type(second.model).__name__} are not nested."
        )
    check_same_rows(first, second)
    a, b = first.model, second.model
    if a.sample.designed != b.sample.designed or a.sample.design_df != b.sample.design_df:
        raise DataError(
            "The fits have different survey designs or estimated weights. Give both the same "
            "weights=."
        )
    if not same_strata(a.frame, b.frame):
        raise DataError(
            "The fits have different strata, so their likelihoods cannot be compared. Make them "
            "the same in both."
        )
    for name in a._comparable_options:
        if not np.array_equal(np.asarray(a.options.get(name)), np.asarray(b.options.get(name))):
            raise DataError(
                f"The fits have different {name} ({a.options.get(name)!r} and "
                f"{b.options.get(name)!r}), so their likelihoods cannot be compared. Make them "
                "the same in both."
            )


def same_strata(a: ModelFrame, b: ModelFrame) -> bool:
    """Whether the same rows are divided alike, whatever the strata are called."""
    return same_partition(
        a.strata, b.strata, lambda: a.beside(b, lambda a, b: _pairs(a.strata, b.strata), np.union1d)
    )


def same_partition(
    a: Factor | None, b: Factor | None, pairs: Callable[[], Array] | None = None
) -> bool:
    """Whether two factors make the same groups: each level of one meets just one of the other.

    None is a single group. `pairs` gives the levels that meet, if the rows are in partitions.
    """
    sizes = [1 if factor is None else len(factor.levels) for factor in (a, b)]
    if a is None or b is None or sizes[0] != sizes[1]:
        return sizes[0] == sizes[1]
    return len(_pairs(a, b) if pairs is None else pairs()) == sizes[0]


def _pairs(a: Any, b: Any) -> Array:
    """A code for each pair of levels of two factors that occurs in some row."""
    return np.unique(a.codes * len(b.levels) + b.codes)


def restriction(big: LikelihoodRegression, small: LikelihoodRegression) -> Hypothesis:
    """The hypothesis for models whose parameters start with those of the main design matrix."""
    a, b = big.model.frame, small.model.frame
    wide, narrow = len(a.design.column_names), len(b.design.column_names)
    others = big.model.exog_names[wide:]
    if others != small.model.exog_names[narrow:]:
        differing = others or small.model.exog_names[narrow:]
        raise NotNested(
            f"The models are not nested: they differ in {listing(differing)}. Compare their AIC."
        )
    free = np.flatnonzero(big._free[:wide])
    used = small._free[:narrow]

    def columns(a: ModelFrame, b: ModelFrame) -> Array:
        return np.column_stack([a.exog[:, free], b.exog[:, used], offset_of(b) - offset_of(a)])

    names = [*np.array(small.model.exog_names)[:narrow][used], "the offset"]
    rows, values = constraints(a, b, columns, names, big.model._accepts.terms == "baseline")
    matrix = np.zeros((len(rows), len(big._free)))
    matrix[:, free] = rows
    return Hypothesis(matrix, values, [f"the model is {small.formula}"] * len(rows))


def offset_of(frame: ModelFrame) -> Array:
    """Each row's offset, which is zero if the formula has none."""
    return np.zeros(len(frame)) if frame.offset is None else frame.offset


def constraints(
    a: ModelFrame,
    b: ModelFrame,
    columns: Callable[[ModelFrame, ModelFrame], Array],
    names: list[str],
    baseline: bool = False,
) -> tuple[Array, Array]:
    """`spanning_constraints` of ``columns(a, b)``, of which the last are the inner ones, `names`.

    With a `baseline`, constants within the strata do not count. Only the columns' triangular
    factor is used, since it has their lengths and angles and those of blocks of rows combine.
    """
    size = 1 if a.strata is None else len(a.strata.levels)

    def strata(a: ModelFrame) -> Array:
        return np.zeros(len(a), np.intp) if a.strata is None else a.strata.codes

    def totals(a: ModelFrame, b: ModelFrame) -> Array:
        """Each stratum's size and column sums, and in a last row the sums of squares."""
        ones = np.ones(len(a))
        x = np.column_stack([ones, columns(a, b)])
        return np.vstack([group_sums(strata(a), size, ones, x), column_products(x, x)])

    sums = a.beside(b, totals, np.add)
    means = sums[:-1, 1:] / sums[:-1, :1] if baseline else np.zeros_like(sums[:-1, 1:])

    def triangle(*blocks: Array) -> Array:
        return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))

    joint = a.beside(b, lambda a, b: triangle(columns(a, b) - means[strata(a)]), triangle)
    outer, inner = np.hsplit(joint, [joint.shape[1] - len(names)])
    return spanning_constraints(outer, inner, names, sizes=np.sqrt(sums[-1, -len(names) :]))


def spanning_constraints(
    outer: Array,
    inner: Array,
    names: list[str],
    absorbed: Array | None = None,
    sizes: Array | None = None,
) -> tuple[Array, Array]:
    """(L, q) such that ``L b = q`` exactly when ``outer @ b`` is a predictor of the inner model.

    `outer` has independent columns. The last column of `inner` is an offset, and `names` labels
    its columns. Constants within the `absorbed` groups do not count. If they are already gone,
    `sizes` are the lengths that the inner columns had.
    """
    sizes = np.linalg.norm(inner, axis=0) if sizes is None else sizes
    if absorbed is not None:
        outer, inner = _centred(outer, absorbed), _centred(inner, absorbed)
    scale = np.linalg.norm(outer, axis=0)
    q, r = np.linalg.qr(outer / scale)
    projected = q.T @ inner
    residual = np.linalg.norm(inner - q @ projected, axis=0)
    outside = residual > _IN_SPAN * np.linalg.norm(inner, axis=0) + _ROUNDING * sizes
    if outside.any():
        raise NotNested(
            f"The models are not nested: {listing(np.array(names)[outside])} of one is not in "
            "the other. Compare their AIC instead."
        )
    # The combination is [A, a]. The last columns of a complete QR of A are orthogonal to it.
    combination = linalg.solve_triangular(r, projected) if len(r) else projected
    rows = np.linalg.qr(combination[:, :-1], mode="complete").Q[:, inner.shape[1] - 1 :].T
    rows[np.abs(rows) < _ROUNDING] = 0.0
    return rows * scale, rows @ combination[:, -1]


def _centred(x: Array, groups: Array) -> Array:
    """The columns less their means within each group."""
    counts = np.bincount(groups)
    return x - (group_sums(groups, len(counts), np.ones(len(x)), x) / counts[:, None])[groups]
