"""The variance of what a cumulative hazard gains between two times, for very many pairs of times.

To first order, row i moves q running sums at slot t by

    U_i(t) = jump_i 1[its last slot <= t] - held_i' (the sum of `rates` over its slots up to t)

and the variance of the gain from s to t is V(t) + V(s) - C(s, t) - C(t, s). One pass over the rows
gives V(s) at every s, as in `running`. One more gives C(s, t) at every s, for one t. So the work
grows with the number of different ends t, and not with that of the starts.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survform.inference.sampling.running import gain_in_squares
from survform.inference.sampling.variance import Sampling
from survform.numerics import Array
from survform.numerics.linalg import group_sums
from survform.risksets import RiskSets

_STARTS_PER_END = 4
"""With no more starts than this for each end, a pass over the rows for each pair is as quick."""
_ENDS_KEPT = 64
"""Rows are predicted in blocks, which ask for the same ends. So many are remembered."""
_FULL_BLOCK = 500
"""Rows are sorted by their starts, so a block this large may have few, yet many blocks follow."""
_ROUNDING = 1e-9
"""V(s) adds and removes each row, and loses digits if their risks differ hugely. It is used only if
it agrees this closely with the direct sum at the end t, by when the loss is greatest."""


@dataclass(frozen=True)
class RunningSums:
    """The (n, q) `jumps` and (n, r) `held` of the first n rows of `sets`, with (m, r, q) `rates`.

    Both include the rows' weights. `on_beta` is the rows' (n, p) influence on the coefficients.
    """

    sets: RiskSets
    sampling: Sampling
    jumps: Array
    held: Array
    rates: Array
    on_beta: Array

    def between(self, after: Array, through: Array) -> tuple[Array, Array] | None:
        """The (k, q, q) variance of the gains over k spans, and their (k, q, p) covariance with the
        coefficients. It is None if rounding would spoil them.

        A span is the slots (`after`, `through`] of one stratum. Slot -1 is before the first.
        """
        variance = np.zeros((len(after), *self._variance.shape[1:]))
        for end in np.unique(through[through > after]).tolist():
            spans = (through == end) & (through > after)
            shared = self._covariance_with_end(end)
            direct = shared[end]
            if not np.abs(self._variance[end] - direct).max() <= _ROUNDING * np.abs(direct).max():
                return None
            start = after[spans]
            variance[spans] = direct + self._variance[start] - shared[start] - shared[start].mT
        return variance, self._with_beta[through] - self._with_beta[after]

    @cached_property
    def _running(self) -> Array:
        """(m, r, q): G, the running sum of the rates."""
        return self.sets.strata.cumsum(self.rates)

    @cached_property
    def _changes(self) -> tuple[Array, Array, Array]:
        """The row, the slot and the change in (level, held) of each entry and exit.

        A row's U(t) is ``level - held @ G(t)``, with the changes up to t added up.
        """
        sets = self.sets
        rows = np.flatnonzero((sets.first < sets.last)[: len(self.jumps)])
        first = sets.first[rows]
        final = sets.last[rows] - 1
        held = self.held[rows]
        at_entry = sets.strata.before(self._running, sets.row_strata[rows], first)
        entering = np.hstack([np.einsum("nr,nrq->nq", held, at_entry), held])
        spent = np.einsum("nr,nrq->nq", held, self._running[final])
        leaving = np.hstack([self.jumps[rows] - spent, -held])
        return np.tile(rows, 2), np.append(first, final), np.vstack([entering, leaving])

    def _projected(self, by: Array) -> Array:
        """(m, q): the sum over rows of `by` times their U, at every slot."""
        row, slot, change = self._changes
        totals = self.sets.strata.cumsum(group_sums(slot, len(self.sets), by[row], change))
        level, held = np.hsplit(totals, [self.jumps.shape[1]])
        return level - np.einsum("mr,mrq->mq", held, self._running)

    @cached_property
    def _variance(self) -> Array:
        """(m + 1, q, q): V at every slot, and then zeros for slot -1."""
        row, slot, change = self._changes
        strata = self.sets.strata
        n, q = self.jumps.shape
        expansion = self.sampling.expansion()
        total = np.zeros((len(self.sets) + 1, q, q))
        for sign, clusters, scale in expansion.squares:
            unit = row
            if clusters is not None:  # a cluster is a separate unit in each stratum
                codes = clusters[row] * len(strata) + strata.ids[slot]
                unit = np.unique(codes, return_inverse=True)[1]
            order = np.lexsort((slot, unit))
            scaled = change * np.broadcast_to(scale, n)[row, None]
            total[:-1] += sign * gain_in_squares(
                unit[order], slot[order], scaled[order], np.zeros((n, q)), strata, self._running
            )
        for left, right in expansion.pairs():
            product = self._projected(left)[:, :, None] * self._projected(right)[:, None]
            total[:-1] += (product + product.mT) / 2
        return total

    def _covariance_with(self, influence: Array) -> Array:
        """(m + 1, q, c): that of the sums at every slot with estimates of (n, c) `influence`."""
        n, c = influence.shape
        expansion = self.sampling.expansion()
        # The covariance is linear in the rows' U. These are its multipliers.
        multipliers = np.zeros((n, c))
        for sign, clusters, scale in expansion.squares:
            scale = np.broadcast_to(scale, n)[:, None]
            totals = scale * influence
            if clusters is not None:
                totals = group_sums(clusters, int(clusters.max()) + 1, np.ones(n), totals)[clusters]
            multipliers += sign * scale * totals
        for left, right in expansion.pairs():
            multipliers += (
                np.outer(left, right @ influence) + np.outer(right, left @ influence)
            ) / 2
        out = np.zeros((len(self.sets) + 1, self.jumps.shape[1], c))
        for j, by in enumerate(multipliers.T):
            out[:-1, :, j] = self._projected(by)
        return out

    @cached_property
    def _with_beta(self) -> Array:
        return self._covariance_with(self.on_beta)

    @cached_property
    def _known_ends(self) -> dict[int, Array]:
        return {}

    def _covariance_with_end(self, end: int) -> Array:
        """(m + 1, q, q): C(s, end) at every slot s."""
        known = self._known_ends.get(end)
        if known is not None:
            return known
        row, slot, change = self._changes
        strata = self.sets.strata
        n, q = self.jumps.shape
        so_far = (slot >= strata.starts[strata.ids[end]]) & (slot <= end)
        level, held = np.hsplit(group_sums(row, n, so_far.astype(float), change), [q])
        covariance = self._covariance_with(level - held @ self._running[end])
        if len(self._known_ends) == _ENDS_KEPT:
            self._known_ends.clear()
        self._known_ends[end] = covariance
        return covariance


def has_many_starts(after: Array, through: Array, rows: int = 0) -> bool:
    """Whether `RunningSums` pays for these distinct spans, which serve a block of `rows`."""
    ends = through[through > after]
    distinct = len(np.unique(ends))
    if rows >= _FULL_BLOCK and distinct <= _ENDS_KEPT:
        return True
    return len(ends) > _STARTS_PER_END * distinct
