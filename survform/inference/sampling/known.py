"""The variance under estimated weights that are taken as known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survform.formula.selection import Evaluated
from survform.formula.weighting import Expansion, Scheme
from survform.numerics import Array
from survform.numerics.linalg import group_sums


@dataclass(frozen=True)
class KnownWeights(Scheme):
    """The sandwich variance by independent `unit`, which ignores the estimation of the weights.

    Estimating inverse probability weights by maximum likelihood lowers an estimate's variance, so
    in large samples this is conservative (Robins, Hernan and Brumback 2000).
    """

    unit: Array
    per_row = ("unit",)

    @classmethod
    def of(cls, evaluated: Evaluated, rows: Array, used: Array | None = None) -> KnownWeights:
        """By cluster, else by subject, else by row. Only the `used` of the `rows` are numbered."""
        labels = evaluated.role("cluster")
        if labels is None:
            labels = evaluated.role("id")
        kept = np.arange(len(rows)) if used is None else np.flatnonzero(used)
        unit = np.zeros(len(rows), np.intp)
        unit[kept] = np.arange(len(kept)) if labels is None else labels[rows[kept]].used().codes
        return cls(unit)

    @property
    def clusters(self) -> Array | None:
        return self.unit if np.bincount(self.unit).max() > 1 else None

    def totals(self, influence: Array) -> Array:
        size = int(self.unit.max(initial=0)) + 1
        return group_sums(self.unit, size, np.ones(len(influence)), influence)

    def expansion(self) -> Expansion:
        return Expansion([(1, self.clusters, 1.0)])
