"""Linear algebra that is indifferent to the units of its variables."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from survform.numerics import Array, parallel

ALIAS_TOLERANCE = 1e-11
"""A column is aliased if the earlier ones leave less than this share of its sum of squares: it is
1 - R^2. Sums over many rows are good to about 1e-13, so what is left has hardly a digit."""
_RANK_TOLERANCE = 1e-13
"""An eigenvalue below this share of the largest is the rounding error of those sums."""
_LEAST_CURVATURE = 1e-10
"""Eigenvalues are raised to this share of the largest, so that a singular system has a solution."""

# These choose between routes to the same result, and bear only on speed and memory.
_SMALL = 6000
"""With fewer numbers than this, setting up blocks or a sparse matrix costs more than it saves."""
_CACHED = 65536
"""The count of numbers (half a megabyte) that stays in the processor's cache."""
_LEAST_ROWS = 512
"""With fewer rows to a block, the time would go to the loop over blocks."""
_FEW_COLUMNS = 30
"""Up to this width, BLAS's general product is quicker than its symmetric one."""


def row_blocks(n: int, width: int) -> list[slice]:
    """Slices of `n` rows such that a block `width` numbers wide stays in cache."""
    step = max(_LEAST_ROWS, _CACHED // max(width, 1))
    return [slice(start, start + step) for start in range(0, n, step)]


def column_blocks(n: int, width: int) -> list[slice]:
    """Slices of the columns of `n` rows, such that a few work arrays are small beside the whole."""
    step = max(width, 1) if n * width < parallel.LARGE else max(width // 16, 1)
    return [slice(start, min(start + step, width)) for start in range(0, width, step)]


def side_by_side(columns: Callable[[slice], Array], shape: tuple[int, ...]) -> Array:
    """The matrix of which `columns` gives a block at a time."""
    blocks = column_blocks(*shape)
    if len(blocks) == 1:
        return columns(blocks[0])
    out = np.empty(shape)
    for block in blocks:
        out[:, block] = columns(block)
    return out


def cross_product(columns: Callable[[slice], Array], blocks: list[slice], room: int) -> Array:
    """T'T, where `columns` gives the `blocks` of T's columns.

    If T has more than `room` numbers, but half of it does not, only half is kept at a time. The
    later half is then formed twice: for its products with the earlier half, and with itself.
    """
    width = blocks[-1].stop
    out = np.zeros((width, width))
    half = (len(blocks) + 1) // 2
    remaining = blocks
    while remaining:
        leading = columns(remaining[0])  # only now is the number of rows known
        n = len(leading)
        halve = remaining is blocks and n * width > room >= n * blocks[half - 1].stop
        held, remaining = (remaining[:half], remaining[half:]) if halve else (remaining, [])

        start, stop = held[0].start, held[-1].stop
        kept = np.empty((stop - start, n))
        kept[: leading.shape[1]] = leading.T
        del leading
        for block in held[1:]:
            kept[block.start - start : block.stop - start] = columns(block).T
        out[start:stop, start:stop] = kept @ kept.T
        for block in remaining:
            out[start:stop, block] = kept @ columns(block)
            out[block, start:stop] = out[start:stop, block].T
        del kept  # before the other half is formed
    return out


def product(x: Array, vector: Array) -> Array:
    """``x @ vector``, on our threads and not those of BLAS."""
    if x.size < parallel.LARGE:
        return x @ vector
    out = np.empty(len(x))
    parallel.over_rows(lambda rows: np.matmul(x[rows], vector, out=out[rows]), len(x), x.size)
    return out


def gram(x: Array, weights: Array | None = None) -> Array:
    """``x' diag(weights) x`` without a temporary the size of `x`."""
    if weights is None:
        return x.T @ x
    if x.size < parallel.LARGE:
        return _gram(x, weights)
    return np.sum(parallel.over_rows(lambda r: _gram(x[r], weights[r]), len(x), x.size), axis=0)


def _gram(x: Array, weights: Array) -> Array:
    """`gram` on one thread, a block of rows at a time."""
    if x.size < _SMALL:
        return (x.T * weights) @ x
    out = np.zeros((x.shape[1], x.shape[1]))
    # With a square root on each side, BLAS computes only one triangle. For few columns, its
    # general product of small blocks is quicker still.
    narrow = x.shape[1] <= _FEW_COLUMNS
    root = np.sqrt(weights) if not narrow and weights.min(initial=0.0) >= 0 else None
    for rows in row_blocks(len(x), x.shape[1] * (2 if narrow else 1)):
        scale = (weights if root is None else root)[rows]
        if narrow:  # repeating the weights is quicker than broadcasting them along short rows
            block = scale.astype(float, copy=False).repeat(x.shape[1]).reshape(len(scale), -1)
            block *= x[rows]
        else:
            block = x[rows] * scale[:, None]
        out += block.T @ (x[rows] if root is None else block)
    return out


def group_sums(
    codes: Array, size: int, weights: Array, x: Array | None = None, rows: Array | None = None
) -> Array:
    """Sums of `weights`, or of ``weights[:, None] * x[rows]``, over the entries with each code.

    `rows` ascend, and are by default all of them.
    """
    if x is None:
        return np.bincount(codes, weights, size).astype(float, copy=False)
    width = x.shape[1]
    if len(codes) * width < _SMALL:  # building a sparse matrix would take longer
        terms = weights * (x if rows is None else x[rows]).T
        cells = codes * np.intp(width) + np.arange(width)[:, None]
        return group_sums(cells.ravel(), size * width, terms.ravel()).reshape(size, width)

    if width == 1:
        out = np.zeros(size)
        for block in row_blocks(len(codes), 4):
            values = x[block if rows is None else rows[block], 0]
            np.add.at(out, codes[block], weights[block] * values)
        return out[:, None]

    def part(piece: slice) -> Array:
        """The sums over a `piece` of x, as its product with a sparse (codes, rows) matrix."""
        block = x[piece]
        # A column of that matrix holds its row's weight. It is empty if the row is not in `rows`,
        # which saves making a copy of ``x[rows]``.
        if rows is None:
            inside = piece
            pointers = np.arange(len(block) + 1)
        else:
            inside = slice(*np.searchsorted(rows, [piece.start, piece.stop]))
            pointers = np.bincount(rows[inside] + (1 - piece.start), minlength=len(block) + 1)
            np.cumsum(pointers, out=pointers)
        entries = weights[inside], codes[inside], pointers
        return sparse.csc_array(entries, shape=(size, len(block))) @ block

    if 50 * size > len(x):  # each thread would need a copy of a result that is large beside x
        return part(slice(0, len(x)))
    return np.sum(parallel.over_rows(part, len(x), x.size), axis=0)


def independent_columns(matrix: Array, magnitude: Array | None = None) -> Array:
    """Which columns of a cross-product matrix are not combinations of earlier ones.

    A column is dependent when what is left of its diagonal is rounding error beside
    `magnitude`: the size of the sums it was computed from, by default the diagonal itself.
    """
    scale = np.sqrt(np.abs(matrix.diagonal() if magnitude is None else magnitude))
    keep = scale > 0
    scale[~keep] = 1.0
    unit = matrix / scale / scale[:, None]
    # The square of a pivot of Cholesky's factor is what the earlier columns leave of a diagonal.
    factor, failed = lapack.dpotrf(unit, lower=1)
    if not failed and all(d * d > ALIAS_TOLERANCE for d in factor.diagonal().tolist()):
        return keep
    # LAPACK cannot pass over a column, so factorise again, leaving out each dependent one.
    factor = np.zeros_like(unit)
    for j in np.flatnonzero(keep):
        left = unit[j:, j] - factor[j:, :j] @ factor[j, :j]
        keep[j] = left[0] > ALIAS_TOLERANCE
        if keep[j]:
            factor[j:, j] = left / np.sqrt(left[0])
    return keep


def _unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """The matrix rescaled as a covariance is to a correlation, and the scale of each variable."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1.0
    return matrix / scale / scale[:, None], scale


def solve_positive(matrix: Array, rhs: Array) -> tuple[Array, bool]:
    """Solve a symmetric system, and say whether the matrix was positive definite.

    If it was not, its eigenvalues are replaced by their sizes, which turns a Newton step
    into a direction of ascent.
    """
    if not len(matrix):
        return np.zeros(rhs.shape), True
    # Cholesky's method loses nothing to unequal units, but eigenvalues do.
    _, solution, failed = lapack.dposv(matrix, rhs, lower=1)
    if not failed:
        return solution, True
    unit, scale = _unit_diagonal(matrix)
    scale = scale if rhs.ndim == 1 else scale[:, None]
    values, vectors = np.linalg.eigh(unit)
    values = np.maximum(np.abs(values), _LEAST_CURVATURE * max(np.abs(values).max(), 1.0))
    return (vectors / values) @ (vectors.T @ (rhs / scale)) / scale, False


def inverse(matrix: Array, keep: Array | None = None) -> Array:
    """The inverse of a symmetric matrix's `keep` rows and columns, with zeros elsewhere."""
    if keep is None or keep.all():
        out = solve_positive(matrix, np.eye(len(matrix)))[0]
        return (out + out.T) / 2
    out = np.zeros_like(matrix)
    out[np.ix_(keep, keep)] = inverse(matrix[np.ix_(keep, keep)])
    return out


def quadratic_form(vector: Array, variance: Array) -> tuple[float, int]:
    """``v' V^- v`` and the rank of V: a chi-square statistic and its degrees of freedom."""
    if not (np.isfinite(variance).all() and np.isfinite(vector).all()):
        return np.nan, len(vector)
    unit, scale = _unit_diagonal(variance)
    values, vectors = np.linalg.eigh(unit)
    keep = values > _RANK_TOLERANCE * values.max(initial=0.0)
    components = vector / scale @ vectors[:, keep]
    return float((components**2 / values[keep]).sum()), int(keep.sum())


def squares(values: Array) -> Array:
    """The sum of squares along the last axis."""
    return np.einsum("...j,...j->...", values, values)


def column_products(left: Array, right: Array) -> Array:
    """The diagonal of ``left.T @ right``, without the rest of it."""
    return np.einsum("ij,ij->j", left, right)


def sandwich_diagonal(rows: Array, matrix: Array) -> Array:
    """g' M g for each row g. If M is a variance, so is this, by the delta method."""
    return np.einsum("ij,ij->i", rows @ matrix, rows)


def variance_root(cov: Array, stable: bool = False) -> Array:
    """R with R R' = `cov`, which may be singular, and whose units may differ widely.

    Rounding error can flip or rotate eigenvectors, and so change R. A `stable` root is from the
    symmetric square root of the correlations, which is unique.
    """
    if not np.isfinite(cov).all():
        return np.full(cov.shape, np.nan)
    if not len(cov):
        return cov
    scale = np.sqrt(np.maximum(np.diag(cov), 0.0))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
    if stable:
        root = root @ vectors.T
    root[np.diag(cov) <= 0] = 0.0  # a constant gets no variance from rounding error
    return root


def blocks_of(n: int, width: float) -> list[slice]:
    """Slices of `n` items that each take `width` numbers, about a million numbers to a slice."""
    step = max(int((1 << 20) // max(width, 1)), 1)
    return [slice(start, start + step) for start in range(0, max(n, 1), step)]
