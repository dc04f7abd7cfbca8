"""Weights that change with time within a row, as those of censoring do.

Under a Cox model of censoring with the cumulative baseline hazard H, row i has the weight

    W_i(t) = exp(level_i + rate_i H(t-) - A(t-))

where `rate` is the row's relative hazard of censoring, and `level` is the hazard that the subject
met in earlier rows, less rate_i H(start_i). exp(-A) is the stabilising factor, the same for all.
So two numbers for each row and two for each time stand for the whole table of rows by times.

H and A rise only at the censoring times. A *step* is the stretch between two of those, and the
step of a time is the number of censoring times before it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survform.numerics import Array, ratio

_LARGEST_EXPONENT = 700
"""exp overflows just above 709."""


@dataclass(frozen=True)
class WeightPaths:
    """The weight of each row at every time. Indexing gives the paths of some rows.

    Attributes
    ----------
    level, rate : (n,) as in the module's docstring
    times : (k,) the censoring times
    cumhaz, stabiliser : (k + 1,) H and A in each step
    caps : the least and the greatest weight allowed, if the weights are truncated
    """

    level: Array
    rate: Array
    times: Array
    cumhaz: Array
    stabiliser: Array
    caps: tuple[float, float] | None = None

    def __getitem__(self, rows: Any) -> WeightPaths:
        return replace(self, level=self.level[rows], rate=self.rate[rows])

    def steps(self, times: Array) -> Array:
        """The step of each time. A censoring at that very time has not yet happened."""
        return np.searchsorted(self.times, times)

    def in_steps(self, rows: Any, steps: Array) -> Array:
        """The weight of each of `rows` in its step."""
        weights = np.exp(np.minimum(self._log(rows, steps), _LARGEST_EXPONENT))
        return weights if self.caps is None else np.clip(weights, *self.caps)

    def at(self, times: Array) -> Array:
        """The weight of each row at its own time."""
        return self.in_steps(slice(None), self.steps(times))

    def _log(self, rows: Any, steps: Array) -> Array:
        """The logarithm of the weight before truncation."""
        return self.level[rows] + self.rate[rows] * self.cumhaz[steps] - self.stabiliser[steps]

    def runs(self, rows: Array, first: Array, last: Array) -> tuple[Array, Array, Array, Array]:
        """Cut the steps ``first:last`` of `rows` where a weight meets or leaves a cap.

        Returns each run's row, its range of steps, and the cap that holds in it, or 0 for none.
        """
        if self.caps is None or not len(rows):
            return rows, first, last, np.zeros(len(rows))
        parts = zip(*self._bisected(rows, first, last), strict=True)
        rows, first, last, cap = (np.concatenate(part) for part in parts)
        order = np.argsort(rows * len(self.cumhaz) + first)
        rows, first, last, cap = rows[order], first[order], last[order], cap[order]
        begins = np.flatnonzero(np.append(True, (np.diff(rows) != 0) | (np.diff(cap) != 0)))
        ends = np.append(begins[1:], len(rows)) - 1
        return rows[begins], first[begins], last[ends], cap[begins]

    def _bisected(self, rows: Array, first: Array, last: Array) -> Iterator[tuple[Array, ...]]:
        """Runs that are wholly below, between or above the caps, from ever smaller blocks of steps.

        A stabilised weight both rises and falls, so its values at the ends of a range do not bound
        it. But within a block, A is near a straight line in H, of slope c. The log weight is
        level + (rate - c) H, which is monotone, plus c H - A, which is common to all the rows.
        """
        assert self.caps is not None
        low, high = np.log(self.caps)
        size = len(self.cumhaz)
        for power in range(size.bit_length(), -1, -1):
            starts = np.arange(0, size, 1 << power)
            ends = np.append(starts[1:], size) - 1
            slope = ratio(
                self.stabiliser[ends] - self.stabiliser[starts],
                self.cumhaz[ends] - self.cumhaz[starts],
            )
            common = slope.repeat(ends - starts + 1) * self.cumhaz - self.stabiliser
            block = first >> power
            at_ends = self.cumhaz[np.array([first, last - 1])]
            monotone = self.level[rows] + (self.rate[rows] - slope[block]) * at_ends
            least = monotone.min(axis=0) + np.minimum.reduceat(common, starts)[block]
            most = monotone.max(axis=0) + np.maximum.reduceat(common, starts)[block]

            # A block of one step has equal bounds, so nothing is left after the last round.
            below = most <= low
            above = least >= high
            known = below | above | ((least >= low) & (most <= high))
            cap = np.select([below, above], self.caps)
            yield rows[known], first[known], last[known], cap[known]
            if known.all():
                return
            rows, first, last = rows[~known], first[~known], last[~known]
            middle = starts[block[~known]] + (1 << power - 1)
            first = np.append(first, np.maximum(first, middle))
            last = np.append(np.minimum(last, middle), last)
            filled = last > first
            rows, first, last = np.tile(rows, 2)[filled], first[filled], last[filled]
