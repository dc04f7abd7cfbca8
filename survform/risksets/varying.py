"""Risk sets whose rows have weights that change with time, in memory linear in the rows.

A censoring weight, exp(level_i + rate_i H(t) - A(t)), is a smooth function of the one number H(t)
(see `formula.weight_paths`). So time is cut into *panels*, in each of which no row's rate_i H rises
by much. There the weight is a short sum of a factor for the row times a factor for the time,

    W_i(t) = sum_q a_iq B_q(t)

where a_iq is exp(level_i + rate_i H) at Chebyshev's q-th point, and B_q is Lagrange's polynomial of
that point times exp(-A). Each of the two sums of `RiskSets` is then an ordinary one for each q. A
truncated weight is constant while it is at its cap, which takes one more term, with B = 1.

A *piece* is the part of a row that is in one panel, and is either capped or not throughout. One
batch of pieces is held at a time. The relative error of a weight is below 1e-9.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survform.formula.weight_paths import WeightPaths
from survform.numerics import Array
from survform.numerics.chebyshev import lagrange
from survform.numerics.segments import Segments
from survform.risksets.sets import RiskSets

_NODES = 11
_RISE = 2.0
"""The most by which any rate_i H may rise in a panel. With q nodes, exp then has a relative error
of at most 2 e^2 / (2^q q!), which is 2e-10."""
_POINTS = (1 - np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)) / 2  # ascending, within (0, 1)
_BATCH = 100_000
"""A panel has at most about this many slots, and is made for about this many pieces at a time. Each
takes a few dozen numbers."""


class SlotRanges(RiskSets):
    """Plain risk sets, given by each row's range of slots. They have no times or events."""

    def __init__(self, strata: Segments, row_strata: Array, first: Array, last: Array) -> None:
        self.strata = strata
        self.row_strata = row_strata
        self.first = first
        self.last = last
        self.late_entry = bool((first > strata.starts[row_strata]).any())

    def __len__(self) -> int:
        return int(self.strata.bounds[-1])


@dataclass(frozen=True)
class WeightPanel:
    """A stretch of time in all the strata, with some or all of its pieces.

    Attributes
    ----------
    slots : (m,) its slots, of which `pieces` counts only these
    rows : (k,) the row of each piece
    pieces : the pieces' risk sets
    by_piece, by_slot : (k, q) and (m, q), the factors a and B of the module's docstring
    """

    slots: Array
    rows: Array
    pieces: SlotRanges
    by_piece: Array
    by_slot: Array


class VaryingSets(RiskSets):
    """The `ordinary` risk sets, with each row counted by its weight at each slot.

    That weight is taken relative to the row's `final` one, in its last slot, where its event is.
    A method that multiplies its rows' weights by `final` thus has the right weight for each event,
    and needs no other change. `times` are those of the slots, if the `ordinary` sets lack them.
    """

    plain = False

    def __init__(self, ordinary: RiskSets, paths: WeightPaths, times: Array | None = None) -> None:
        vars(self).update(vars(ordinary))
        self.ordinary = ordinary
        self.paths = paths
        self._slot_times = ordinary.time if times is None else times
        self._steps = paths.steps(self._slot_times)
        self._used = np.flatnonzero(self.last > self.first)
        self.final = np.ones(len(self.last))
        self.final[self._used] = paths.in_steps(self._used, self._steps[self.last[self._used] - 1])

    def __len__(self) -> int:
        return len(self.ordinary)

    def among_slots(self, kept: Array) -> VaryingSets:
        """The same rows in only the slots that the mask `kept` selects."""
        place = np.append(0, np.cumsum(kept))
        strata = Segments(place[self.strata.bounds])
        ordinary = SlotRanges(strata, self.row_strata, place[self.first], place[self.last])
        return VaryingSets(ordinary, self.paths, self._slot_times[kept])

    def at_risk(self, weights: Array, x: Array | None = None) -> Array:
        columns = np.ones((len(weights), 1)) if x is None else x
        sums = np.zeros((len(self), columns.shape[1]))
        for panel in self.panels():
            of_pieces = weights[panel.rows]
            for j, column in enumerate(columns.T):
                terms = panel.pieces.at_risk(of_pieces * column[panel.rows], panel.by_piece)
                sums[panel.slots, j] += np.einsum("sq,sq->s", terms, panel.by_slot)
        return sums[:, 0] if x is None else sums

    def accumulate(self, increments: Array) -> Array:
        columns = increments[:, None] if increments.ndim == 1 else increments
        sums = np.zeros((len(self.last), columns.shape[1]))
        for panel in self.panels():
            for j, column in enumerate(columns[panel.slots].T):
                terms = panel.pieces.accumulate(column[:, None] * panel.by_slot)
                of_pieces = np.einsum("kq,kq->k", terms, panel.by_piece)
                np.add.at(sums[:, j], panel.rows, of_pieces)
        return sums[:, 0] if increments.ndim == 1 else sums

    @cached_property
    def _runs(self) -> tuple[Array, Array, Array, Array]:
        """`WeightPaths.runs` of the rows that are ever at risk."""
        rows = self._used
        first = self._steps[self.first[rows]]
        last = self._steps[self.last[rows] - 1] + 1
        return self.paths.runs(rows, first, last)

    @cached_property
    def _panel_steps(self) -> list[Array]:
        """The steps of each panel, in order of time. A stretch is halved until it will do."""
        rows, first, last, cap = self._runs
        rate = np.where(cap > 0, 0.0, self.paths.rate[rows])
        n_slots = np.bincount(self._steps)
        panels = []
        waiting = [np.flatnonzero(n_slots)] if len(self) else []
        while waiting:
            steps = waiting.pop()
            cumhaz = self.paths.cumhaz[steps]
            steepest = rate.max(where=(first <= steps[-1]) & (last > steps[0]), initial=0.0)
            slots_so_far = np.cumsum(n_slots[steps])
            if len(steps) > _NODES and steepest * (cumhaz[-1] - cumhaz[0]) > _RISE:
                middle = np.searchsorted(cumhaz, (cumhaz[0] + cumhaz[-1]) / 2)
            elif len(steps) > 1 and slots_so_far[-1] > _BATCH:
                middle = np.searchsorted(slots_so_far, slots_so_far[-1] / 2)
            else:
                panels.append(steps)
                continue
            waiting += [steps[max(middle, 1) :], steps[: max(middle, 1)]]
        return panels

    def panels(self, units: Array | None = None) -> Iterator[WeightPanel]:
        """The panels in order of time, a batch of pieces at a time.

        The rows of one of the `units`, which are by default the rows, stay in one batch.
        """
        rows, first, last, _ = self._runs
        for steps in self._panel_steps:
            inside = (self._steps >= steps[0]) & (self._steps <= steps[-1])
            slots = np.flatnonzero(inside)
            place = np.append(0, np.cumsum(inside))  # of each slot, among those of the panel
            by_slot = self._by_slot(steps, self._steps[slots])
            runs = np.flatnonzero((first <= steps[-1]) & (last > steps[0]))
            n_batches = len(runs) // _BATCH + 1
            batch = (rows[runs] if units is None else units[rows[runs]]) % n_batches
            for number in range(n_batches):
                panel = self._panel(steps, slots, place, by_slot, runs[batch == number])
                if len(panel.rows):
                    yield panel

    def _by_slot(self, steps: Array, slot_steps: Array) -> Array:
        """B, for slots in the panel of `steps`. If those are few, each is a node of its own."""
        if len(steps) <= _NODES:
            basis = 1.0 * (slot_steps[:, None] == steps)
        else:
            low, high = self.paths.cumhaz[steps[[0, -1]]]
            basis = lagrange(_POINTS, (self.paths.cumhaz[slot_steps] - low) / (high - low or 1.0))
        basis *= np.exp(-self.paths.stabiliser[slot_steps])[:, None]
        return basis

    def _panel(
        self, steps: Array, slots: Array, place: Array, by_slot: Array, runs: Array
    ) -> WeightPanel:
        """The panel of `steps`, with the pieces of some `runs`."""
        rows, first, last, cap = (values[runs] for values in self._runs)
        begin = self.first[rows]
        end = self.last[rows]
        if self.paths.caps is not None:  # a run may be only part of its row
            stratum = self.row_strata[rows]
            begin = np.maximum(begin, self.strata.search(self._steps, stratum, first, "left"))
            end = np.minimum(end, self.strata.search(self._steps, stratum, last, "left"))
        kept = np.flatnonzero(place[end] > place[begin])
        rows, first, last, cap = (values[kept] for values in (rows, first, last, cap))
        strata = Segments(place[self.strata.bounds])
        pieces = SlotRanges(strata, self.row_strata[rows], place[begin[kept]], place[end[kept]])

        paths = self.paths
        if len(steps) <= _NODES:
            # This is exact however steep a row is. A steep row's weight could overflow outside its
            # own steps, where it is not needed.
            nodes = paths.cumhaz[np.clip(steps, first[:, None], last[:, None] - 1)]
        else:
            low, high = paths.cumhaz[steps[[0, -1]]]
            nodes = low + (high - low) * _POINTS
        by_piece = paths.rate[rows, None] * nodes
        by_piece += (paths.level[rows] - np.log(self.final[rows]))[:, None]
        by_piece[cap > 0] = -np.inf
        np.exp(by_piece, out=by_piece)
        if cap.any():
            by_piece = np.column_stack([by_piece, cap / self.final[rows]])
            by_slot = np.column_stack([by_slot, np.ones(len(slots))])
        return WeightPanel(slots, rows, pieces, by_piece, by_slot)


def weighted_sets(
    sets: RiskSets, weights: Array, paths: WeightPaths | None, times: Array | None = None
) -> tuple[RiskSets, Array]:
    """The risk sets and the rows' weights that stand for `weights` times any `paths`."""
    if paths is None:
        return sets, weights
    varying = VaryingSets(sets, paths, times)
    return varying, weights * varying.final


def ordinary_sets(sets: RiskSets, weights: Array) -> tuple[RiskSets, Array]:
    """The risk sets and the weights that `weighted_sets` was given."""
    if isinstance(sets, VaryingSets):
        return sets.ordinary, weights / sets.final
    return sets, weights
