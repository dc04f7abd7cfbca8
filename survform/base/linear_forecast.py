"""The forecast of a cumulative hazard that is linear in a few estimated functions of time.

A patient's cumulative hazard is H(t) = w'B(t), where B holds q estimated functions and w the
patient's *basis weights*. Its variance is w' Var(B(t)) w. In Aalen's additive model, B holds the
cumulative coefficients and w the covariates.

Such an estimate can fall. It is made monotone by its running maximum (Lin and Ying 1994), and most
of this module finds that maximum without forming every patient's whole curve.

Shapes: r curves, m rows of the table of times, q functions, k positions in that table.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from survform.base.forecast import Forecast, LinearFunctional, distinct_spans, step_value
from survform.errors import StorageError
from survform.numerics import Array
from survform.numerics.linalg import blocks_of
from survform.risksets.table import RiskTable

# These three affect only the speed.
_BLOCK = 128
"""The rows of the table that share one bound, in the search for a maximum."""
_BLOCKS_PER_POSITION = 4
"""Up to two blocks beside each position are searched in full, so bounds pay only with more."""
_FEW_CURVES = 8
"""Up to this many curves of a stratum, whole curves cost less than the loop over blocks."""


@dataclass(frozen=True)
class LinearBaseline:
    """The (m, q) `value` of those functions on the rows of a table, and their (m, q, q) `cov`."""

    table: RiskTable
    value: Array
    cov: Array

    @cached_property
    def _bulge(self) -> Array:
        """(blocks, q): the most that `value` strays from its chord, in each block of rows."""
        whole = len(self.value) // _BLOCK * _BLOCK
        blocks = self.value[:whole].reshape(-1, _BLOCK, self.value.shape[1])
        chords = np.linspace(blocks[:, 0], blocks[:, -1], _BLOCK, axis=1)
        return np.abs(blocks - chords).max(axis=1)

    def highest(self, basis_weights: Array, low: int, high: int, floor: Array) -> Array:
        """(r,): the greatest of `floor` and of w'B over the rows ``low:high``.

        Within a block, w'B is at most the greater of its values at the two ends, plus |w|'bulge.
        A block is searched only if that bound tops the best known value. As cumulative hazards
        mostly rise, that is only the last few.
        """

        def within(rows: Any, start: int, stop: int) -> Array:
            return (basis_weights[rows] @ self.value[start:stop].T).max(axis=1, initial=-np.inf)

        # The whole blocks are the rows a:b. Those before and after them are searched anyway.
        a = min(-(-low // _BLOCK) * _BLOCK, high)
        b = max(high // _BLOCK * _BLOCK, a)
        ends = np.maximum(*(basis_weights @ self.value[k:b:_BLOCK].T for k in (a, a + _BLOCK - 1)))
        known = [
            floor,
            within(..., low, a),
            within(..., b, high),
            ends.max(axis=1, initial=-np.inf),
        ]
        best = np.maximum.reduce(known)
        # In place, to save memory, the values at the ends become the bounds.
        ends += np.abs(basis_weights) @ self._bulge[a // _BLOCK :][: ends.shape[1]].T
        # A bound that is NaN rules nothing out, and a maximum that is NaN stays so.
        doubtful = ~(ends <= best[:, None]) & ~np.isnan(best)[:, None]
        for k in np.flatnonzero(doubtful.any(axis=0)).tolist():
            rows, start = np.flatnonzero(doubtful[:, k]), a + k * _BLOCK
            best[rows] = np.maximum(best[rows], within(rows, start, start + _BLOCK))
        return best


@dataclass(frozen=True, kw_only=True)
class LinearForecast(Forecast):
    """H(t) = w'B(t), with a row of the (r, q) `basis_weights` as each curve's w.

    With `monotone` it is the running maximum of that, with the raw estimate's standard errors.
    `monotone` is None where the estimate cannot fall. The gradient is by each entry of `value`.
    """

    baseline: LinearBaseline
    basis_weights: Array
    monotone: bool | None = None

    per_curve = ("basis_weights",)

    @property
    def table(self) -> RiskTable:
        return self.baseline.table

    @property
    def width(self) -> int:
        longest = int(self.table.groups.sizes.max())
        return min(longest, 4 * _BLOCK + 4 * longest // _BLOCK) if self.monotone else 0

    @property
    def size(self) -> int:
        return super().size * self.basis_weights.shape[1]

    @property
    def bounded(self) -> bool:
        return self.monotone is not False

    def searchable(self, errors: bool) -> bool:
        """Not with standard errors: they rest on rough slopes, so the intervals rise and fall."""
        return not errors and super().searchable(errors)

    def cumhaz(self, positions: Array) -> Array:
        if not self.monotone:
            return _weighted_at(self.basis_weights, self.baseline.value, positions)
        positions = np.broadcast_to(positions, (len(self), positions.shape[1]))
        out = np.zeros(positions.shape)
        groups = self.table.groups
        rest = np.ones(len(self), bool)
        long = groups.sizes > _BLOCKS_PER_POSITION * _BLOCK * positions.shape[1]
        crowded = np.bincount(self.strata, minlength=len(groups)) > _FEW_CURVES
        for stratum in np.flatnonzero(long & crowded):
            rows = np.flatnonzero(self.strata == stratum)
            if (positions[rows] == positions[rows[0]]).all():
                out[rows] = self[rows]._maximum_by_bounds(positions[rows[0]])
            else:
                out[rows] = np.column_stack(
                    [self[rows]._maximum_until(at) for at in positions[rows].T]
                )
            rest[rows] = False
        others = np.flatnonzero(rest)
        for block in blocks_of(len(others), groups.sizes.max()) if len(others) else ():
            rows = others[block]
            out[rows] = self[rows]._maximum_of_whole_curves(positions[rows])
        return out

    def _maximum_of_whole_curves(self, positions: Array) -> Array:
        """The running maximum at `positions`, from each curve at every one of its steps."""
        every = self.steps()[0]
        raw = np.maximum(_weighted_at(self.basis_weights, self.baseline.value, every), 0.0)
        return step_value(np.maximum.accumulate(raw, axis=1), every, positions)

    def _maximum_by_bounds(self, positions: Array) -> Array:
        """The running maximum of many curves of one stratum, at a few (k,) shared `positions`."""
        self.table.check_kept(None)
        start = self.table.groups.starts[self.strata[0]]
        best = np.zeros(len(self))
        out = np.zeros((len(self), len(positions)))
        for position in np.unique(positions[positions >= 0]):
            best = self.baseline.highest(self.basis_weights, start, position + 1, best)
            out[:, positions == position] = best[:, None]
            start = position + 1
        return out

    def _maximum_until(self, positions: Array) -> Array:
        """The running maximum of many curves of one stratum, each at its own position."""
        self.table.check_kept(None)
        start = self.table.groups.starts[self.strata[0]]
        out = np.zeros(len(self))
        for block in np.unique(positions[positions >= 0] // _BLOCK).tolist():
            rows = np.flatnonzero(positions // _BLOCK == block)
            low = max(block * _BLOCK, start)
            w = self.basis_weights[rows]
            values = w @ self.baseline.value[low : (block + 1) * _BLOCK].T
            reached = np.arange(values.shape[1]) <= positions[rows, None] - low
            floor = values.max(axis=1, where=reached, initial=0.0)
            out[rows] = self.baseline.highest(w, start, low, floor)
        return out

    def variance(self, positions: Array) -> Array:
        # w'Vw is linear in the entries of V, with the products of pairs of w as its weights.
        w = self.basis_weights
        products = (w[:, :, None] * w[:, None, :]).reshape(len(self), -1)
        variance = _weighted_at(
            products, self.baseline.cov.reshape(len(self.table.time), -1), positions
        )
        return np.where(np.isfinite(variance), variance, np.nan)

    def variance_since(self, first: Array, positions: Array) -> Array:
        """w'Vw, where V is the covariance of B(t) - B(s). Rows with the same s and t share it."""
        if self.fit is None:
            raise StorageError(
                "This fit was saved with times=, and has no covariance between them. With "
                "start_time=, use predict(), or fit again."
            )
        low, high, which = distinct_spans(first, positions)
        cov = self.fit._covariance_between(low, high, len(self))
        if cov is None:
            cov = self._covariance_of_each_span(low, high)
        w = self.basis_weights
        variance = np.column_stack([np.einsum("ri,rij,rj->r", w, cov[each], w) for each in which.T])
        return np.where(np.isfinite(self.variance(positions)), np.maximum(variance, 0.0), np.nan)

    def _covariance_of_each_span(self, low: Array, high: Array) -> Array:
        """(k, q, q): that of B(high) - B(low), from a pass over the fitted rows for each pair."""
        m, q = self.baseline.value.shape
        cov = np.empty((len(low), q, q))
        for block in blocks_of(len(low), q * self.size):
            steps = np.arange(m)[:, None]
            change = 1.0 * (steps == high[block]) - (steps == low[block])
            left, right = self.covariance(np.kron(np.eye(q), change))
            shape = len(left), q, change.shape[1]
            cov[block] = np.einsum("nik,njk->kij", left.reshape(shape), right.reshape(shape))
        return cov

    def gradient(self, sums: LinearFunctional) -> Array:
        return np.vstack(
            [sums.by_position(x[:, None], len(self.table.time)) for x in self.basis_weights.T]
        )

    def influence(self, fit: Any, gradient: Array) -> Array:
        return fit._baseline_influence(
            gradient.reshape(self.basis_weights.shape[1], -1, gradient.shape[1])
        )


def _weighted_at(basis_weights: Array, values: Array, positions: Array) -> Array:
    """(r, k): each curve's weighted sum of `values` at its positions; zero before the first step.

    One row of `positions` is shared by all the curves, and then a matrix product serves.
    """
    if len(positions) == 1:
        return np.where(positions < 0, 0.0, basis_weights @ values[positions[0]].T)
    return np.where(positions < 0, 0.0, np.einsum("rq,rkq->rk", basis_weights, values[positions]))


def joint_variance(
    variance: Array, cross: Array, slope: Array, multiplier: Array, cov: Array
) -> Array:
    """(m, 1 + p, 1 + p): the variance of (a + slope'b, multiplier b) in each slot.

    a has the `variance` (m,) and covariance `cross` (m, p) with b, whose variance is `cov`.
    `slope` is (m, p) and `multiplier` is (m,).
    """
    m, p = slope.shape
    with_b = cross + slope @ cov
    out = np.empty((m, 1 + p, 1 + p))
    out[:, 0, 0] = variance + np.einsum("kj,kj->k", slope, cross + with_b)
    out[:, 0, 1:] = out[:, 1:, 0] = multiplier[:, None] * with_b
    out[:, 1:, 1:] = multiplier[:, None, None] ** 2 * cov
    return out
