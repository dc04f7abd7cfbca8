"""The information about effects that each touch a few rows, such as those of groups."""

from __future__ import annotations

import numpy as np

from survform.models.cox.likelihood.engine import Hazards, PartialLikelihood
from survform.numerics import Array
from survform.numerics.segments import Segments


def information_times(engine: PartialLikelihood, hazards: Hazards, x: Array) -> Array:
    """(n, k): the information about the linear predictor, an n-by-n matrix, times `x`."""
    product = engine.spread_means(hazards, *engine.means(hazards, x))
    return np.subtract(hazards.expected[:, None] * x, product, out=product)


class SparseMeans:
    """The risk sets' means of `size` columns that have `values` at (`rows`, `columns`).

    A column's sum over those at risk is a step function of time, which moves only where one of
    its own rows enters or leaves. So the means need no array of slots by columns.
    """

    def __init__(
        self, engine: PartialLikelihood, rows: Array, columns: Array, values: Array, size: int
    ) -> None:
        sets, width = engine.sets, len(engine.sets) + 1
        self.engine, self.rows, self.values, self.size = engine, rows, values, size
        cells = columns.astype(np.int64) * width
        ends = np.concatenate([cells + sets.first[rows], cells + sets.last[rows]])
        keys, self._step_of_end = np.unique(ends, return_inverse=True)
        self.step_column, self.step_slot = np.divmod(keys, width)
        self._steps = Segments.from_sizes(np.bincount(self.step_column, minlength=size))
        goes_on = np.diff(self.step_column, append=-1) == 0
        self._next_slot = np.where(goes_on, np.roll(self.step_slot, -1), self.step_slot)
        # Under Efron's rule, the rows that fail at a tied slot also leave bit by bit within it.
        self._tied = np.flatnonzero(np.isin(rows, engine.steps.rows))
        last = (cells + sets.last[rows] - 1)[self._tied]
        pairs, self._pair_of_tied = np.unique(last, return_inverse=True)
        self.tied_column, self.tied_slot = np.divmod(pairs, width)
        self.tied_place = np.searchsorted(engine.tied, self.tied_slot)
        self._tied_step = np.searchsorted(keys, pairs, "right") - 1

    def changes(self, hazards: Hazards) -> tuple[Array, Array]:
        """How the column's sum moves at each step, and the part of its mean that fails in a tie."""
        risk = hazards.risk[self.rows] * self.values
        moves = np.bincount(self._step_of_end, np.concatenate([risk, -risk]))
        failing = np.bincount(self._pair_of_tied, risk[self._tied])
        return moves, failing / hazards.total[self.tied_slot]

    def squares(self, hazards: Hazards) -> Array:
        """For each column, the sum over events of its squared mean."""
        moves, failing = self.changes(hazards)
        held = self._steps.cumsum(moves)
        running = np.append(0.0, np.cumsum(hazards.variance_factors[0] / hazards.total**2))
        spans = running[self._next_slot] - running[self.step_slot]
        mean = held[self._tied_step] / hazards.total[self.tied_slot]
        c1, c2 = (c[self.tied_place] for c in hazards.variance_factors[1:])
        in_ties = np.bincount(self.tied_column, failing * (c2 * failing - 2 * c1 * mean), self.size)
        return np.bincount(self.step_column, held**2 * spans, self.size) + in_ties
