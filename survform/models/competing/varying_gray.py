"""Fine and Gray's likelihood of covariates that change at every event time, on many rows.

The rows that have failed of other causes are further layers of pairs for `cox.varying`, one for
each censoring group. The terms for the estimation of G are those of `subdistribution`, with their
sums taken over each layer alone.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Self

import numpy as np

from survform.models.competing.subdistribution import SubdistributionSets
from survform.models.cox.time_varying.effects import TimeEffects
from survform.models.cox.time_varying.likelihood import VaryingLikelihood
from survform.numerics import Array


class VaryingSubdistribution(VaryingLikelihood):
    """`VaryingLikelihood` over the weighted risk sets."""

    sets: SubdistributionSets

    def __init__(
        self,
        effects: TimeEffects,
        design: Array,
        sets: SubdistributionSets,
        weights: Array,
        offset: Array | None,
    ) -> None:
        super().__init__(effects, design, sets, weights, offset, False)
        self._lingering = list(sets.lingering_pairs())
        self.layers += [pairs for pairs, *_ in self._lingering]

    def _through_censoring(
        self, width: int, margins: Callable[[Self, Array, Array], tuple[Array, Array]]
    ) -> Array:
        """(n, width): `censoring_influence` of a sum whose ``margins(layer, places, slots)`` are
        its totals for each row and for each slot."""
        others = self.sets.others
        both = np.zeros((len(others) + self.sets.cells.bounds[-1], width))
        for pairs, members, places, slots in self._lingering:
            layer = copy.copy(self)
            layer.layers = [pairs]
            by_row, by_slot = margins(layer, places, slots)
            both[members] = by_row[others[members]]
            both[len(others) + places] = -by_slot[slots]
        return self.sets.censoring_influence(both)

    def score_correction(self, beta: Array) -> Array:
        """(n, p): what the estimation of G adds to the scores."""
        hazards = self._slot_hazards(beta)
        mean = self.means(hazards, self.x)[0]
        steps = self.sets.hazard_steps(hazards, self.deaths)

        def margins(layer: Self, places: Array, slots: Array) -> tuple[Array, Array]:
            step = np.bincount(slots, steps[places], len(mean))[:, None]
            by_row = layer._accumulated(beta, step * self._basis, True)
            by_row -= layer._accumulated(beta, step * mean)
            total, sums = layer._at_risk(beta)
            return by_row, step * (sums - mean * total[:, None])

        return self._through_censoring(len(beta), margins)

    def baseline_correction(self, beta: Array, by: Array) -> Array:
        """(n, k): what the estimation of G adds to `baseline_influence`."""
        steps = by / self._slot_hazards(beta).total[:, None]

        def margins(layer: Self, places: Array, slots: Array) -> tuple[Array, Array]:
            return layer._accumulated(beta, steps), layer._at_risk(beta)[0][:, None] * steps

        return self._through_censoring(by.shape[1], margins)
