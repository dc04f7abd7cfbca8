"""The information about effects that each touch a few rows, such as those of groups.

For the columns Z of the effects it is Z' diag(e) Z - sum_slots D zbar zbar', in the notation of
`engine`. With thousands of groups that matrix is too large to form, so this module gives its
product with a vector, and its diagonal.
"""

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

    Attributes
    ----------
    step_column, step_slot : each place at which a column's sum moves, by column and then by slot
    tied_column, tied_slot : each pair of a column and a tied slot in which one of its rows fails
    tied_place : the position of that slot among the engine's tied slots
    """

    def __init__(
        self, engine: PartialLikelihood, rows: Array, columns: Array, values: Array, size: int
    ) -> None:
        sets = engine.sets
        self.engine = engine
        self.rows = rows
        self.values = values
        self.size = size
        # A (column, slot) pair is coded as one integer, so that a sort puts the steps in order.
        width = len(sets) + 1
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
        """For each column, the sum over events of its squared mean.

        In `engine`'s notation it is the sum over slots of B_0 zbar^2 - 2 B_1 zbar zfail +
        B_2 zfail^2. Between its steps a column's sum is constant, and multiplies that of B_0 / S^2.
        """
        moves, failing = self.changes(hazards)
        held = self._steps.cumsum(moves)
        running = np.append(0.0, np.cumsum(hazards.variance_factors[0] / hazards.total**2))
        spans = running[self._next_slot] - running[self.step_slot]
        mean = held[self._tied_step] / hazards.total[self.tied_slot]
        b1, b2 = (factor[self.tied_place] for factor in hazards.variance_factors[1:])
        in_ties = np.bincount(self.tied_column, failing * (b2 * failing - 2 * b1 * mean), self.size)
        return np.bincount(self.step_column, held**2 * spans, self.size) + in_ties
