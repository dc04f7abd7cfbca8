"""Efron's steps: how the events that are tied at a slot are taken one after another.

Of k tied events, the j-th is measured against a risk set in which all k keep 1 - f of their risk,
where f = j/k for j = 0, ..., k - 1. Under Breslow's rule, f is always zero.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from survform.numerics import Array
from survform.numerics.newton import Derivatives
from survform.numerics.segments import Segments
from survform.risksets import RiskSets

_SAFE_EXPONENT = 200
"""Within this of zero, linear predictors give risks whose sums and ratios cannot overflow."""


class TiedSteps:
    """The `slots` that Efron's rule splits, their events, and their steps.

    Attributes
    ----------
    by_slot : the steps' division into `slots`
    fraction : each step's f
    """

    def __init__(self, sets: RiskSets, efron: bool) -> None:
        counts = np.bincount(sets.event_slots, minlength=len(sets))
        self._sets = sets
        self._is_tied = (counts > 1) & efron
        self.slots = np.flatnonzero(self._is_tied)
        sizes = counts[self.slots]
        self.by_slot = Segments.from_sizes(sizes)
        self.fraction = np.arange(sizes.sum(), dtype=float)
        self.fraction -= self.by_slot.starts.astype(float).repeat(sizes)
        self.fraction /= sizes.astype(float).repeat(sizes)

    @cached_property
    def rows(self) -> Array:
        """The tied events."""
        return self._sets.event_rows[self._is_tied[self._sets.event_slots]]

    @cached_property
    def codes(self) -> Array:
        """The place of each tied event's slot among `slots`."""
        slots = self._sets.event_slots
        return (np.cumsum(self._is_tied) - 1)[slots[self._is_tied[slots]]]


class SortedRows:
    """A small likelihood without late entry, arranged to take the fewest calls to NumPy.

    On a few thousand numbers, the calls cost more than the arithmetic. So the rows are put in
    order, latest first, with a slot's events after its other rows, and every event gets a step.
    One running sum down the rows then passes through R, the sum over a slot's survivors, and T,
    that over all at risk. A step's risk set has the sum (1 - f) T + f R.
    """

    def __init__(
        self,
        x: Array,
        sets: RiskSets,
        efron: bool,
        weights: Array,
        offset: Array | None,
        observed: Array,
        deaths: Array,
    ) -> None:
        key = -2 * sets.exit_bins  # odd for an event, and zero for a row that is never at risk
        key[sets.event_rows] += 1
        order = key.argsort()
        key = key[order]
        self._strata = Segments(key.searchsorted(-2 * sets.strata.bounds[::-1]))
        self._x = x.T.take(order, axis=1)
        self._observed = observed[order]
        self._offset = None if offset is None else offset[order]
        self._terms = np.empty((x.shape[1] + 1, len(x)))  # w and w x
        self._terms[0] = weights[order]
        np.multiply(self._x, self._terms[0], out=self._terms[1:])

        # A slot's events are the sorted rows first:stop, so T is at stop - 1 and R at first - 1.
        events = (key & 1).nonzero()[0]
        event_key = key[events]
        first, stop = key.searchsorted(event_key), key.searchsorted(event_key, "right")
        count = stop - first
        slot = -event_key >> 1  # an event's key is 1 - 2 (slot + 1)
        self._weight = deaths[slot] / count
        f = (events - first) / count if efron else np.zeros(len(events))
        survivors = np.ones(len(x) + 1, bool)  # R is zero where the events head their stratum
        survivors[self._strata.bounds] = False
        survivors = survivors[first]
        # For each step, where the running sum has T and R, and the multiple of each.
        self._places = np.array([stop - 1, first - survivors])
        self._shares = np.array([1 - f, f * survivors])

    def evaluate(self, beta: Array) -> Derivatives | None:
        """None if the risks span so wide a range that they need the engine's scaling."""
        x = self._x
        eta = beta.dot(x)
        if self._offset is not None:
            eta += self._offset
        if not np.abs(eta).max() < _SAFE_EXPONENT:
            return None
        relative = np.exp(eta)
        running = self._terms * relative
        self._strata.accumulate(np.add, running.T)
        sums = running.take(self._places, axis=1)
        sums *= self._shares
        sums = sums[:, 0] + sums[:, 1]
        total = sums[0]
        mean = sums[1:] / total
        loglik = self._observed.dot(eta) - self._weight.dot(np.log(total))

        # A row's expected events: the hazards of the steps whose running sums include it.
        increments = self._shares * (self._weight / total)
        expected = np.bincount(self._places.ravel(), increments.ravel(), len(eta))
        self._strata.accumulate(np.add, expected, reverse=True)
        expected *= relative
        expected *= self._terms[0]
        outer = (x * expected).dot(x.T)
        information = outer - (mean * self._weight).dot(mean.T)
        score = x.dot(self._observed - expected)
        return Derivatives(float(loglik), score, information, outer.diagonal())
