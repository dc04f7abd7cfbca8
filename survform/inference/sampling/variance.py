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
from survform.numerics import Array, repeated, some
from survform.numerics.linalg import column_blocks, cross_product, gram, group_sums

_WIDEST = 1e7  # the relative error of a variance grows as the square of this ratio, times 1e-16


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
        """That of a robust variance, if it takes more than the frame's clusters to describe."""
        return cls.of(frame, True) if frame.sample.declared else None

    def __getitem__(self, rows: Any) -> Sampling:
        """That of some rows. The design of a survey stays whole."""
        return replace(self, **{k: v[rows] for k, v in vars(self).items() if v is not None})

    def of_pieces(self, source: Array) -> Sampling:
        """That of pieces of the rows, where `source` is the row from which each was cut."""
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
        if self.counts is not None and some(self.counts != 1):
            influence = influence / np.sqrt(self.counts)[:, None]
        if self.clusters is None:
            return influence
        size, ones = int(self.clusters.max()) + 1, repeated(1.0, len(influence))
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
        """The same, where `influence` gives a few columns at a time.

        A fit is to stay within three times its design. Of that, the design is one, and the model
        and its work take about 15 numbers for each row. The rest is room for the totals.
        """
        if len(blocks := column_blocks(n, k)) < 2:
            return self.variance(influence(slice(None)))
        return cross_product(lambda own: self.totals(influence(own)), blocks, (2 * k - 15) * n)


def described(frame: ModelFrame, counted: bool) -> Sample:
    """The frame's sample, with a line on whether a bare column of weights was `counted`."""
    sample = frame.sample
    if sample.declared or not sample.weighted:
        return sample
    if counted and isinstance(frame, ModelFrame) and _look_sampled(frame):
        warn(
            f"The weights are whole numbers, so they are taken to count {frame.weights.sum():,.0f} "
            f"people in these {len(frame):,} rows. They look like sampling weights, and if they "
            "are, the errors are far too small. Say which: weights=sf.Survey(...) or "
            "weights=sf.Counts(...)."
        )
    meaning = "counts of identical rows" if counted else "sampling weights"
    if not counted and sample.heads.from_weights:
        sample = replace(sample, headcount=frame.count_heads(counted=False))
    return replace(sample, weight_facts=(("Weights", f"taken as {meaning}"),))


def _look_sampled(frame: ModelFrame) -> bool:
    """A table of counts has few distinct times, or else many rows that stand for one person."""
    if len(frame) < 30 or frame.fractional_weights or np.median(frame.weights) < 5:
        return False
    return bool((frame.weights == 1).mean() < 0.05 and len(np.unique(frame.response.time)) > 20)


def forecast_variance(sample: Sample, variance: str | None) -> str | None:
    """The `variance` option of a forecast. Under a design only "robust" is right."""
    if variance is not None:
        check_choice("variance", variance, ("model", "robust"))
    if sample.designed and variance == "model":
        raise OptionError("variance='model' would ignore the design of the weights. Remove it.")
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
