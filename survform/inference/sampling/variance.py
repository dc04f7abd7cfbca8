"""How the rows were sampled, which is what turns their influence into a variance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from survform import limits
from survform.errors import OptionError, check_choice, warn
from survform.formula.frame import ModelFrame, Sample
from survform.formula.weighting import Expansion, Scheme
from survform.numerics import Array, repeated
from survform.numerics.linalg import column_blocks, cross_product, gram, group_sums

_WIDEST = 1e7
"""The largest safe ratio of two weights. A variance's relative rounding error is about 1e-16 times
its square, which here is 1%."""

# Rules of thumb by which whole-number weights look like sampling weights. A table of counts tends
# to be short, to have few distinct times, or to have many small counts.
_FEW_ROWS = 30
_FEW_TIMES = 20
_SMALL_COUNT = 5
_FEW_ONES = 0.05


@dataclass(frozen=True)
class Sampling:
    """Independent rows, or independent `clusters` of them, each row being `counts` alike.

    A row's *influence* on an estimate is the estimate's derivative by the log of the row's
    weight. The variance is the sum over independent units of their squared total influence: the
    infinitesimal jackknife, or sandwich (Binder 1983). A `scheme`, such as a survey's, has a rule
    of its own, which then holds instead.
    """

    clusters: Array | None = None
    counts: Array | None = None
    scheme: Scheme | None = None

    @classmethod
    def of(cls, frame: ModelFrame, robust: bool) -> Sampling:
        """Weights mean what they were declared to. A bare column holds sampling weights if
        `robust`, and otherwise counts independent rows."""
        if frame.scheme is not None:
            return cls(frame.units, None, frame.scheme)
        if not robust:
            return cls(None, frame.weights)
        # The copies of a row are independent units, unless they share its cluster or its frailty.
        shared = "cluster" in frame.groups or "frailty" in frame.groups
        counted = frame.sample.declared == "counts" and not shared
        return cls(frame.units, frame.weights if counted else None)

    @classmethod
    def declared(cls, frame: ModelFrame) -> Sampling | None:
        """The sampling of a robust variance, if the weights were declared as counts or as a
        design.
        """
        return cls.of(frame, True) if frame.sample.declared else None

    def __getitem__(self, rows: Any) -> Sampling:
        """The sampling of some rows. The design of a survey stays whole."""
        return replace(self, **{k: v[rows] for k, v in vars(self).items() if v is not None})

    def of_pieces(self, source: Array) -> Sampling:
        """The sampling of pieces of the rows, where `source` is the row from which each was cut."""
        pieces = self[source]
        return replace(pieces, clusters=source) if pieces.clusters is None else pieces

    def expansion(self) -> Expansion:
        """The variance in the form from which a curve gets it at every time."""
        if self.scheme is not None:
            return self.scheme.expansion()
        return Expansion([(1, self.clusters, 1.0 if self.counts is None else self.counts**-0.5)])

    def totals(self, influence: Array) -> Array:
        """From (n, k) influences, a row for each unit, whose cross-product is the variance."""
        if self.scheme is not None:
            return self.scheme.totals(influence)
        # w rows alike have w (influence / w)^2 between them.
        if self.counts is not None and (self.counts != 1).any():
            influence = influence / np.sqrt(self.counts)[:, None]
        if self.clusters is None:
            return influence
        size = int(self.clusters.max()) + 1
        ones = repeated(1.0, len(influence))
        return group_sums(self.clusters, size, ones, influence)

    def sparse_totals(self, influence: Any) -> Any:
        """`totals` of a sparse matrix, as one."""
        if self.scheme is not None:  # its totals are dense
            rows, columns = influence.shape
            limits.check_result_size(rows, columns, "The design's variance", "Round the times.")
            return sparse.csr_array(self.totals(influence.toarray()))
        rows = np.arange(influence.shape[0])
        scale = np.ones(len(rows)) if self.counts is None else self.counts**-0.5
        members = sparse.csr_array(
            (scale, (rows if self.clusters is None else self.clusters, rows))
        )
        return members @ influence

    def variance(self, influence: Array) -> Array:
        """The (k, k) variance of the estimates on which the rows have (n, k) `influence`."""
        return gram(self.totals(influence))

    def variance_by_columns(self, influence: Callable[[slice], Array], n: int, k: int) -> Array:
        """As `variance`, where `influence` gives a few columns at a time, to save memory.

        A fit is to stay within three times its design. Of that, the design is one, and the model
        and its work take about 15 numbers for each row. The rest is room for the totals.
        """
        blocks = column_blocks(n, k)
        if len(blocks) < 2:
            return self.variance(influence(slice(None)))
        return cross_product(
            lambda columns: self.totals(influence(columns)), blocks, (2 * k - 15) * n
        )


def described(frame: ModelFrame, counted: bool) -> Sample:
    """The frame's sample, with a line on whether a bare column of weights was `counted`."""
    sample = frame.sample
    if sample.declared or not sample.weighted:
        return sample
    if counted and isinstance(frame, ModelFrame) and _look_sampled(frame):
        warn(
            "The weights are whole numbers, so they are taken to count "
            f"{frame.weights.sum():,.0f} people in these {len(frame):,} rows. They look like "
            "sampling weights, and if they are, the standard errors are far too small. Say "
            "which: weights=sf.Survey(...) or weights=sf.Counts(...)."
        )
    meaning = "counts of identical rows" if counted else "sampling weights"
    if not counted and sample.heads.from_weights:
        sample = replace(sample, headcount=frame.count_heads(counted=False))
    return replace(sample, weight_facts=(("Weights", f"taken as {meaning}"),))


def _look_sampled(frame: ModelFrame) -> bool:
    """Whether a bare column of whole numbers looks like sampling weights, and not like counts."""
    if (
        len(frame) < _FEW_ROWS
        or frame.fractional_weights
        or np.median(frame.weights) < _SMALL_COUNT
    ):
        return False
    few_ones = (frame.weights == 1).mean() < _FEW_ONES
    return bool(few_ones and len(np.unique(frame.response.time)) > _FEW_TIMES)


def forecast_variance(sample: Sample, variance: str | None) -> str | None:
    """The `variance` option of a forecast. Under a design only "robust" is right."""
    if variance is not None:
        check_choice("variance", variance, ("model", "robust"))
    if sample.designed and variance == "model":
        raise OptionError(
            "variance='model' would ignore the design of survey, propensity or censoring "
            "weights. Remove it."
        )
    return "robust" if sample.designed else variance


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
