"""How the rows were sampled, which is what turns their influence into a variance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from survform.errors import warn
from survform.formula.frame import ModelFrame
from survform.numerics import Array
from survform.numerics.linalg import gram, group_sums

_WIDEST = 1e7  # the relative error of a variance grows as the square of this ratio, times 1e-16


@dataclass(frozen=True)
class Sampling:
    """Independent rows, or independent `clusters` of them, each row being `counts` alike.

    A row's *influence* on an estimate is the estimate's derivative by the log of the row's
    weight. The variance is the sum over independent units of their squared total influence: the
    infinitesimal jackknife, or sandwich (Binder 1983).
    """

    clusters: Array | None = None
    counts: Array | None = None

    @classmethod
    def of(cls, frame: ModelFrame, robust: bool) -> Sampling:
        """If `robust`, weights are sampling weights. Otherwise they count independent rows."""
        return cls(frame.units) if robust else cls(None, frame.weights)

    def totals(self, influence: Array) -> Array:
        """From (n, k) influences, a row for each unit, whose cross-product is the variance."""
        if self.counts is not None:  # w rows alike have w (influence / w)^2 between them
            influence = influence / np.sqrt(self.counts)[:, None]
        if self.clusters is None:
            return influence
        size, ones = int(self.clusters.max()) + 1, np.ones(len(influence))
        return group_sums(self.clusters, size, ones, influence)

    def sparse_totals(self, influence: Any) -> Any:
        """`totals` of a sparse matrix, as one."""
        rows = np.arange(influence.shape[0])
        scale = np.ones(len(rows)) if self.counts is None else self.counts**-0.5
        members = sparse.csr_array(
            (scale, (rows if self.clusters is None else self.clusters, rows))
        )
        return members @ influence

    def variance(self, influence: Array) -> Array:
        """The (k, k) variance of the estimates on which the rows have (n, k) `influence`."""
        return gram(self.totals(influence))


def note_weight_range(weights: Array) -> list[str]:
    """Warn if the weights differ too widely for a curve's robust errors to be trusted."""
    low, high = weights.min(), weights.max()
    if high <= _WIDEST * low:
        return []
    note = (
        f"The weights run from {low:.3g} to {high:.3g}, so the standard errors may be rounding "
        "error where only light rows are at risk. Trim the weights."
    )
    warn(note)
    return [note]
