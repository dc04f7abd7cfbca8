"""The infinitesimal jackknife of `influence`, under weights that change with time.

The weights are taken as known, so with W_ik the weight of row i at slot k, its influence is

    sum_k L_k W_ik (dN_ik - Y_ik h_k).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survform.inference.sampling.running import running_covariance
from survform.models.nonparametric.influence import CurveRows
from survform.numerics import Array
from survform.risksets.varying import SlotRanges, VaryingSets


@dataclass(frozen=True, kw_only=True)
class VaryingCurveRows(CurveRows):
    """Rows whose `weights` are multiplied by their `paths`. `time` is that of each slot."""

    time: Array

    @cached_property
    def _sets(self) -> VaryingSets:
        assert self.paths is not None
        ordinary = SlotRanges(self.slots, self.group, self.first, self.last)
        return VaryingSets(ordinary, self.paths, self.time)

    def influence(self, loading: Array, hazard: Array) -> Array:
        martingale = self.event * loading[self.last - 1] - self._sets.accumulate(loading * hazard)
        return np.asarray(self.weights * self._sets.final * martingale)

    def _counts(self, weights: Array) -> tuple[Array, Array]:
        final = weights * self._sets.final
        return self._sets.exits(final * self.event), self._sets.at_risk(final)

    def running_variance(self, loading: Array, hazard: Array) -> Array:
        assert self.sampling is not None
        jump = self.event * loading[self.last - 1]
        final = self.weights * self._sets.final
        drift = loading * hazard
        variance = running_covariance(
            self._sets, self.sampling, final, jump[:, None], drift[:, None]
        )
        return np.asarray(np.maximum(variance[:, 0, 0], 0))
