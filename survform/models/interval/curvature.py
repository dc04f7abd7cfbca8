"""The information about a step function, kept as a list of runs and never as a full matrix."""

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

_BAND_WORK = 3e8  # the operations in a banded factorisation, past which iteration is quicker
_BAND_CELLS = 2e7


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
        return node_below(self.strata, self.first)

    def on(self, support: Array) -> Curvature:
        """The form in the jumps of `support`, with the others held still."""
        strata, count = kept(self.strata, support)
        first, last, size = count[self.first], count[self.last], int(count[-1])
        used = last > first
        first, last, weight = first[used], last[used], self.weight[used]
        if size * (size + 1) < 4 * len(first):  # many runs coincide
            total = np.bincount(first * (size + 1) + last, weight)
            first, last = np.divmod(np.flatnonzero(total), size + 1)
            weight = total[total != 0]
        node = np.where(count[1:] > strata.starts[self.strata.ids], count[1:], 0)
        level = np.bincount(node, self.level, size + 1)[1:]
        return Curvature(strata, first, last, weight, level, self.ridge[support])

    def damped(self, extra: Array) -> Curvature:
        return replace(self, ridge=self.ridge + extra)

    def scale(self) -> Array:
        """(m,): the size of each jump's own curvature, counting every term as positive."""
        size, weight = len(self) + 1, np.abs(self.weight)
        gross = np.bincount(self.last, weight, size)[1:] + np.abs(self.level)
        net = gross * (1 + 1e-14) - np.bincount(self._below, weight, size)[1:]
        return np.maximum(self.strata.cumsum(net, reverse=True), 1e-200)

    def times(self, x: Array) -> Array:
        """The matrix times (m,) jumps."""
        u, size = np.append(0.0, self.strata.cumsum(x)), len(self) + 1
        pull = self.weight * (u[self.last] - u[self._below])
        nodes = np.bincount(self.last, pull, size) - np.bincount(self._below, pull, size)
        return self.strata.cumsum(nodes[1:] + self.level * u[1:], reverse=True) + self.ridge * x

    def solve(self, rhs: Array) -> Array:
        """The jumps x for which ``times(x)`` is `rhs`, which is (m,) or (m, p)."""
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
        cells, size = np.arange(len(self)), len(self) + 1
        low = np.concatenate([self._below, node_below(self.strata, cells)])
        high, weight = np.concatenate([self.last, cells + 1]), np.append(self.weight, self.ridge)
        diagonal = (np.bincount(low, weight, size) + np.bincount(high, weight, size))[1:]
        inner = low > 0
        return diagonal + self.level, high[inner] - 1, low[inner] - 1, -weight[inner]

    @property
    def bandwidth(self) -> int:
        _, rows, columns, _ = self._entries
        return int((rows - columns).max(initial=0))

    def _band(self, width: int) -> Array:
        diagonal, rows, columns, values = self._entries
        near, m = rows - columns <= width, len(self)
        place = (columns * width + rows)[near]
        band = np.bincount(place, values[near], m * (width + 1)).reshape(m, -1).T.astype(float)
        band[0] = diagonal
        return band

    @cached_property
    def _solver(self) -> Callable[[Array], Array]:
        m, width = len(self), self.bandwidth
        if width <= 1 or (m * width**2 <= _BAND_WORK and m * width <= _BAND_CELLS):
            return _factorised(self._band(width))
        # Exact times, which are what makes a system large, fall on the tridiagonal and dominate.
        diagonal, rows, columns, values = self._entries
        lower = sparse.csr_array((values, (rows, columns)), shape=(m, m))
        matrix = lower + lower.T + sparse.diags_array(diagonal)
        band, repelling = self._band(1), np.where(rows - columns > 1, np.maximum(values, 0.0), 0.0)
        # Runs of negative weight are left out whole, so that the approximation stays definite.
        band[0] += np.bincount(rows, repelling, m) + np.bincount(columns, repelling, m)
        approximate = _factorised(band)
        return lambda rhs: _conjugate_gradients(matrix, approximate, rhs)

    def tridiagonal_variances(self) -> Array:
        """The diagonal of the inverse in the levels, if `bandwidth` is at most 1, in O(m)."""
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
