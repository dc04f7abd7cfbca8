"""The information about a step function, kept as a list of runs and never as a full matrix.

A row that failed within a run of cells depends on the sum of their jumps, which is the difference
of two levels. A *node* indexes the levels from 1, and node 0 is every stratum's fixed origin. In
the levels the matrix is banded, as wide as the longest run, and is solved by Cholesky's method; or,
if that band is too wide, by conjugate gradients.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from survform.models.interval.cells import kept
from survform.numerics import Array, ratio
from survform.numerics.conjugate_gradients import conjugate_gradients
from survform.numerics.segments import Segments

_BAND_WORK = 3e8
"""The operations in a banded factorisation, past which iteration is quicker."""
_BAND_CELLS = 2e7
"""The most entries of a band that are held, which take 160 MB."""
_CANCELLATION = 1e-14
"""The share of a sum that is added before like terms are subtracted from it, so that rounding
error cannot leave a curvature at zero or below."""
_LEAST_SCALE = 1e-200
"""A floor for a jump that no row depends on, since gradients are divided by the scale."""


class Indefinite(ArithmeticError):
    """The matrix has a direction without positive curvature."""


@dataclass(frozen=True)
class Curvature:
    """A quadratic form in the m jumps x of a step function, whose levels are u = cumsum(x):

        sum_i weight[i] * sum(x[first[i]:last[i]])^2 + sum_j level[j] u[j]^2 + ridge[j] x[j]^2

    Sums start afresh in each stratum. The matrix is dense in the jumps, but in the levels it has
    one off-diagonal entry for each run, so that is where it is solved.
    """

    strata: Segments
    first: Array
    last: Array
    weight: Array
    level: Array
    ridge: Array

    def __len__(self) -> int:
        return len(self.level)

    @cached_property
    def _below(self) -> Array:
        """The node at the start of each run. That at its end is `last`."""
        return node_below(self.strata, self.first)

    def on(self, support: Array) -> Curvature:
        """The form in the jumps of `support`, with the others held still."""
        strata, count = kept(self.strata, support)
        size = int(count[-1])
        first, last = count[self.first], count[self.last]
        used = last > first
        first, last, weight = first[used], last[used], self.weight[used]
        # Merge equal runs, if a table of all possible ones is not much longer than their list.
        if size * (size + 1) < 4 * len(first):
            total = np.bincount(first * (size + 1) + last, weight)
            first, last = np.divmod(np.flatnonzero(total), size + 1)
            weight = total[total != 0]
        # A cell that is held still has the level of the last one kept before it, or the origin.
        node = np.where(count[1:] > strata.starts[self.strata.ids], count[1:], 0)
        level = np.bincount(node, self.level, size + 1)[1:]
        return Curvature(strata, first, last, weight, level, self.ridge[support])

    def damped(self, extra: Array) -> Curvature:
        """The form with `extra` (m,) added to its diagonal in the jumps."""
        return replace(self, ridge=self.ridge + extra)

    def scale(self) -> Array:
        """(m,): the size of each jump's own curvature, counting every term as positive."""
        size = len(self) + 1
        weight = np.abs(self.weight)
        # Summed from the right, a run's weight comes in at its end and goes out at its start.
        gross = np.bincount(self.last, weight, size)[1:] + np.abs(self.level)
        net = gross * (1 + _CANCELLATION) - np.bincount(self._below, weight, size)[1:]
        return np.maximum(self.strata.cumsum(net, reverse=True), _LEAST_SCALE)

    def times(self, x: Array) -> Array:
        """The matrix times (m,) jumps."""
        size = len(self) + 1
        u = np.append(0.0, self.strata.cumsum(x))
        by_run = self.weight * (u[self.last] - u[self._below])
        nodes = np.bincount(self.last, by_run, size) - np.bincount(self._below, by_run, size)
        return self.strata.cumsum(nodes[1:] + self.level * u[1:], reverse=True) + self.ridge * x

    def solve(self, rhs: Array) -> Array:
        """The jumps x for which ``times(x)`` is `rhs`, which is (m,) or (m, p)."""
        # A level raises its jump and lowers the next, so its right side is their difference.
        following = np.roll(rhs, -1, axis=0)
        following[self.strata.stops[self.strata.sizes > 0] - 1] = 0.0
        levels = self.solve_levels(rhs - following)
        return levels - self.strata.lag(levels, 0.0)

    def solve_levels(self, rhs: Array) -> Array:
        """The same, with both sides in terms of the levels."""
        if not rhs.size:
            return np.zeros(rhs.shape)
        return self._solver(rhs.reshape(len(self), -1)).reshape(rhs.shape)

    @cached_property
    def _entries(self) -> tuple[Array, Array, Array, Array]:
        """The matrix in the levels: its diagonal, and the rows, columns and values below it."""
        size = len(self) + 1
        cells = np.arange(len(self))
        # The ridge is a run of one cell. A run adds weight * (u[high] - u[low])^2.
        low = np.concatenate([self._below, node_below(self.strata, cells)])
        high = np.concatenate([self.last, cells + 1])
        weight = np.append(self.weight, self.ridge)
        diagonal = (np.bincount(low, weight, size) + np.bincount(high, weight, size))[1:]
        inner = low > 0
        return diagonal + self.level, high[inner] - 1, low[inner] - 1, -weight[inner]

    @property
    def bandwidth(self) -> int:
        """How far from the diagonal the matrix in the levels has entries."""
        _, rows, columns, _ = self._entries
        return int((rows - columns).max(initial=0))

    def _band(self, width: int) -> Array:
        """(width + 1, m): the diagonal and the `width` below it, as LAPACK stores a band."""
        diagonal, rows, columns, values = self._entries
        m = len(self)
        near = rows - columns <= width
        place = (columns * width + rows)[near]
        band = np.bincount(place, values[near], m * (width + 1)).reshape(m, -1).T.astype(float)
        band[0] = diagonal
        return band

    @cached_property
    def _solver(self) -> Callable[[Array], Array]:
        """A function that solves the system in the levels, for (m, p) right sides."""
        m = len(self)
        width = self.bandwidth
        if width <= 1 or (m * width**2 <= _BAND_WORK and m * width <= _BAND_CELLS):
            return _factorised(self._band(width))
        # Exact times, which are what makes a system large, fall on the tridiagonal and dominate.
        # So that part of the matrix is the preconditioner.
        diagonal, rows, columns, values = self._entries
        lower = sparse.csr_array((values, (rows, columns)), shape=(m, m))
        matrix = lower + lower.T + sparse.diags_array(diagonal)
        band = self._band(1)
        negative = np.where(rows - columns > 1, np.maximum(values, 0.0), 0.0)
        # Runs of negative weight are left out whole, so that the approximation stays definite.
        band[0] += np.bincount(rows, negative, m) + np.bincount(columns, negative, m)
        approximate = _factorised(band)
        return lambda rhs: _conjugate_gradients(matrix, approximate, rhs)

    def tridiagonal_variances(self) -> Array:
        """The diagonal of the inverse in the levels, if `bandwidth` is at most 1, in O(m).

        Entry j is 1 / (down_j + up_j - a_jj), where `down` and `up` are the pivots of elimination
        from the first row and from the last.
        """
        band = self._band(1)
        back = np.array([band[0, ::-1], np.roll(band[1, ::-1], -1)])
        down, up = (lapack.dpbtrf(each, lower=1)[0][0] ** 2 for each in (band, back))
        return ratio(1.0, down + up[::-1] - band[0], np.inf)


def node_below(strata: Segments, position: Array) -> Array:
    """The level just before each cell, as an index into the levels with the origin put first."""
    node = np.arange(strata.bounds[-1] + 1)
    node[strata.starts] = 0
    return node[position]


def _factorised(band: Array) -> Callable[[Array], Array]:
    """The solver of a banded system, by Cholesky's method. `band` is overwritten."""
    factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
    if failed:
        raise Indefinite
    return lambda rhs: lapack.dpbtrs(factor, rhs, lower=1)[0]


def _conjugate_gradients(
    matrix: sparse.csr_array, approximate: Callable[[Array], Array], rhs: Array
) -> Array:
    """Solve a large system, given the solver of an `approximate` one."""
    # The solution gives standard errors, so it is taken almost to rounding error.
    solved = conjugate_gradients(matrix.dot, approximate, rhs, tolerance=1e-11, max_steps=2000)
    if not solved.converged:
        raise Indefinite
    return solved.solution
