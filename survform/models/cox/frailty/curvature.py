"""The curvature of the penalised likelihood in the random effects, and its determinant.

The information about the effects is Z' diag(expected) Z, which is sparse, less the sum over
events of m m', where m is the risk set's mean of Z. That sum is dense. With few effects it is
formed. With many, it is replaced by its value when m is averaged within some dozens of periods,
which has low rank; what that leaves out is small, and is counted by its diagonal.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse

from survform import limits
from survform.models.cox.frailty.design import RandomDesign
from survform.models.cox.likelihood.engine import Hazards, PartialLikelihood
from survform.models.cox.likelihood.groups import SparseMeans, information_times
from survform.numerics import Array, ratio
from survform.numerics.linalg import blocks_of, squares
from survform.numerics.segments import lies_within

_PERIODS = 48  # the rank of the low-rank part, whose cost grows with its square
_LEAST_PERIODS = 16
_MOST_STRATA = 500  # with more, giving each stratum a period would no longer leave a low rank
_MOST_LOST = 1 - 1e-12  # of a diagonal entry, so that the log of what is left is finite
_PERIOD_CELLS = 5_000_000  # numbers in the low-rank part, unless that leaves too few periods


class Precision:
    """The matrix P = A - V V', factored. `matrix` is A, and `low_rank` is the narrow V.

    A sparse A is reduced a batch of columns at a time, for as long as the batch's own block is
    diagonal. That disposes of nested groups and of their slopes. What is left, the effects that
    are crossed with the first, gets a dense Cholesky factor. V enters by Woodbury's identity.
    """

    def __init__(self, matrix: Any, batches: list[Array], low_rank: Array) -> None:
        size = matrix.shape[0]
        order = np.concatenate(batches) if batches else np.arange(size)
        # The rows of `head` and `tail` are uncorrelated combinations of the effects.
        entries = np.ones(size), order, np.arange(size + 1)
        tail = sparse.csr_array(entries)
        heads = [sparse.csr_array((0, size))]
        self.logdet = 0.0
        if batches:
            matrix = matrix.tocsr()[order][:, order]
        for count in map(len, batches):
            block = matrix[:count, :count]
            if block.count_nonzero() > count:  # it is not diagonal
                break
            # Gaussian elimination of the whole batch, which leaves the Schur complement
            pivots = block.diagonal()
            across = matrix[count:, :count]
            multipliers = across @ sparse.diags_array(1 / pivots)
            heads.append(sparse.diags_array(pivots**-0.5) @ tail[:count])
            tail = tail[count:] - multipliers @ tail[:count]
            matrix = matrix[count:, count:] - multipliers @ across.T
            self.logdet += np.log(pivots).sum()
        left = matrix.shape[0]
        remedy = "Make the smaller of the crossed groupings strata(), or merge its groups."
        limits.check_result_size(left, 4 * left, "The crossed effects' information", remedy)
        self._head = sparse.vstack(heads, "csr") if batches else None
        self._tail = tail
        self._root = _cholesky(matrix.toarray() if batches else matrix)
        # With W = A^-1 V and K = I - V'W: P^-1 = A^-1 + W K^-1 W', and det P = det A det K.
        self._solved = self._solve_sparse(low_rank) if low_rank.size else low_rank
        self._core = _cholesky(np.eye(low_rank.shape[1]) - low_rank.T @ self._solved)
        self.logdet += 2 * sum(np.log(np.diag(root)).sum() for root in (self._root, self._core))

    def _solve_sparse(self, rhs: Array) -> Array:
        """The inverse of A, times `rhs`. It is head' head + tail' (root root')^-1 tail."""
        if self._head is None:
            return _solve(self._root, rhs)
        out = self._head.T @ (self._head @ rhs)
        if len(self._root):
            out += self._tail.T @ _solve(self._root, self._tail @ rhs)
        return out

    def solve(self, rhs: Array) -> Array:
        """The inverse of P, times `rhs`."""
        return self._solve_sparse(rhs) + self._solved @ _solve(self._core, self._solved.T @ rhs)

    def variances(self, combinations: sparse.csr_array) -> Array:
        """The diagonal of C P^-1 C', for the sparse matrix C of `combinations`."""
        out = squares(combinations @ self._solved @ np.linalg.inv(self._core).T)
        if self._head is not None:
            out += (combinations @ self._head.T).power(2).sum(axis=1)
        tail = combinations @ self._tail.T
        inverse = _solve(self._root, np.eye(len(self._root)))
        for rows in blocks_of(len(out), len(inverse)):
            out[rows] += tail[rows].multiply(tail[rows] @ inverse).sum(axis=1)
        return out


def _cholesky(matrix: Array) -> Array:
    return linalg.cholesky(matrix, lower=True, check_finite=False)


def _solve(root: Array, rhs: Array) -> Array:
    """The inverse of ``root @ root.T``, which may be empty, times `rhs`."""
    return linalg.cho_solve((root, True), rhs, check_finite=False) if len(root) else rhs


class ExactCurvature:
    """The whole information, at the cost of a pass over the rows for each effect."""

    def __init__(self, engine: PartialLikelihood, design: RandomDesign) -> None:
        size = design.size
        limits.check_result_size(size, 4 * size, "The effects' information", "Remove sparse=.")
        self.engine, self.design = engine, design
        self._columns = design.matrix.tocsc()

    def precision(self, hazards: Hazards, scale: sparse.csr_array) -> Precision:
        """The curvature in u, where the effects are L u with L = `scale`: L' information L + I."""
        engine = self.engine
        n, size = self._columns.shape
        blocks = (self._columns[:, part].toarray("C") for part in blocks_of(size, 8 * n))
        information = np.hstack(
            [self.design.transposed @ information_times(engine, hazards, z) for z in blocks]
        )
        turned = scale.T
        matrix = turned @ (turned @ information).T + np.eye(size)
        return Precision(matrix, [], np.empty((size, 0)))


class SparseCurvature:
    """The information with the risk sets' means averaged within periods of consecutive slots."""

    def __init__(self, engine: PartialLikelihood, design: RandomDesign) -> None:
        entries = design.matrix.tocoo()
        self.engine, self.design = engine, design
        self.means = SparseMeans(engine, entries.row, entries.col, entries.data, design.size)
        self._edges = _period_edges(engine, max(_PERIOD_CELLS // design.size, _LEAST_PERIODS))
        # With one effect to a stratum, such as a slope in each trial, the information is diagonal.
        self._diagonal = lies_within(engine.sets.row_strata[entries.row], entries.col)

    def _parts(self, hazards: Hazards) -> tuple[sparse.csr_array, Array, Array]:
        """The sparse part, the (q, periods) root of the low-rank part, and the diagonal left out.

        The root has each effect's expected events in each period, over the root of all events.
        """
        design, means, edges = self.design, self.means, self._edges
        weighted = sparse.diags_array(hazards.expected) @ design.matrix
        direct = (design.transposed @ weighted).tocsr()
        if self._diagonal:
            direct -= sparse.diags_array(means.squares(hazards))
            return direct, np.empty((design.size, 0)), np.zeros(design.size)
        moves, failing = means.changes(hazards)
        cumhaz = np.append(0.0, np.cumsum(hazards.hazard_factors[0] / hazards.total))
        count = len(edges) - 1
        period = np.append(np.arange(count).repeat(np.diff(edges)), count - 1)

        def binned(columns: Array, slots: Array, values: Array) -> Array:
            """(q, periods): the sums of `values`, by their column and their slot's period."""
            cells = columns * count + period[slots]
            return np.bincount(cells, values, design.size * count).reshape(-1, count)

        # A step counts for the rest of its own period, and for the whole of each later one.
        steps = means.step_column, means.step_slot
        root = binned(*steps, moves * (cumhaz[edges[1:]][period] - cumhaz)[means.step_slot])
        root[:, 1:] += binned(*steps, moves).cumsum(axis=1)[:, :-1] * np.diff(cumhaz[edges])[1:]
        if len(failing):  # under Efron's rule, tied events escape part of their slot's hazard
            unexposed = failing * hazards.hazard_factors[1][means.tied_place]
            root -= binned(means.tied_column, means.tied_slot, unexposed)
        root /= np.sqrt(np.add.reduceat(self.engine.deaths, edges[:-1]))
        return direct, root, np.clip(means.squares(hazards) - squares(root), 0, direct.diagonal())

    def share_left_out(self, hazards: Hazards) -> float:
        """The largest share of a coefficient's information that only the diagonal stands for."""
        direct, _, rest = self._parts(hazards)
        totals = [(rest[b].sum(), direct.diagonal()[b].sum()) for b in self.design.batches]
        return float(ratio(*np.transpose(totals)).max())

    def precision(self, hazards: Hazards, scale: sparse.csr_array) -> Precision:
        """The curvature in u, where the effects are L u with L = `scale`: L' information L + I."""
        direct, root, rest = self._parts(hazards)
        turned = scale.T.tocsr()
        matrix = turned @ direct @ scale + sparse.eye_array(self.design.size)
        precision = Precision(matrix, self.design.batches, turned @ root)
        # To first order, what was left out lowers each pivot by its share of the diagonal.
        lost = turned.power(2) @ rest / matrix.diagonal()
        precision.logdet += np.log1p(-np.minimum(lost, _MOST_LOST)).sum()
        return precision


def _period_edges(engine: PartialLikelihood, most: int) -> Array:
    """The first slot of each period, and the end.

    The means move as rows leave, and fastest when few are left, so periods have equal parts of
    the events plus the cumulative hazard. Each stratum starts one, if there can be that many.
    """
    strata, deaths = engine.sets.strata, engine.deaths
    hazard = deaths / engine.sets.at_risk(engine.weights)
    time_scale = np.cumsum(deaths / deaths.sum() + hazard / hazard.sum())
    cuts = np.searchsorted(time_scale, np.linspace(0, 2, min(_PERIODS, most), endpoint=False))
    starts = strata.starts if len(strata) <= min(most, _MOST_STRATA) else [0]
    return np.unique(np.concatenate([cuts, starts, [len(deaths)]]))
