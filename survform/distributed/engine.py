"""The partial likelihood of a Dask DataFrame. The driver sees only sums by cell.

One evaluation is three passes over the shards: the risk that each brings to the cells; each
cell's likelihood and hazard; and the information's outer products under those hazards.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from survform.distributed import carries, cells, units
from survform.distributed.carries import RowTerms, ShardInfo
from survform.distributed.frame import DaskFrame
from survform.distributed.partitions import Partitions, Table, add
from survform.formula.frame import ModelFrame
from survform.numerics import Array
from survform.numerics.newton import Derivatives


class DaskLikelihood:
    """`PartialLikelihood` of rows that are sent once to `shards`, by stratum and time.

    The shards hold the covariates minus their means, `centre`. `totals` is the sum over partitions
    of ``summary(frame)``, which is taken in the pass that chooses the cells, to save one.
    """

    def __init__(self, frame: DaskFrame, efron: bool, summary: Callable[..., Any]) -> None:
        self.efron = efron
        # With delayed entry a row may have a copy in another shard, and their scores must be added.
        self._shared_units = frame.shares_units or frame.form.entry is not None
        self._design = frame.scheme
        self._risks: tuple[Array, carries.CellTotals] | None = None
        self._homes = len(frame.parts)
        parts = frame.parts
        numbers = range(len(parts))
        rate = cells.PER_CELL * len(parts) / len(frame)
        first_pass = parts.map(_look, summary, rate, number=numbers).reduce("Means", _merge_looks)
        (sums, self.totals), drawn = first_pass
        self.centre = centre = sums / len(frame)
        self.cells = cut = cells.ShardCells.of(drawn[0], drawn[1], frame.sample.n_strata or 1)
        rows = parts.map(cells.addressed, cut, centre, number=numbers)
        self.shards = rows.exchange(len(cut.owners)).map(cells.in_order).keep("Sorting by time")
        self.places = _places(cut, self.shards.map(_events).collect("Counting events"))

    def carried(self, beta: Array) -> dict[str, list[Any]]:
        """The keywords that give each shard its place, and the risk carried to it."""
        # The diagnostics all ask for it at the estimates, so the last one is remembered.
        if self._risks is None or not np.array_equal(self._risks[0], beta):
            risks = self.shards.map(carries.risks, beta, place=self.places)
            self._risks = beta.copy(), risks.reduce("Risk sets")
        totals = self._risks[1]
        by_shard = [
            (totals.log[:, place.cell], totals.mean[:, place.cell]) for place in self.places
        ]
        return {"place": self.places, "carried": by_shard}

    def evaluate(self, beta: Array) -> Derivatives:
        """The log partial likelihood, score and information at `beta`."""
        terms = self.shards.map(carries.local_terms, beta, self.efron, **self.carried(beta))
        at, hazards = terms.reduce("Likelihood", add)
        products = self.shards.map(carries.passing_products, beta, hazards, place=self.places)
        outer = products.reduce("Information")
        return add(at, Derivatives(0.0, np.zeros(len(beta)), outer, np.diag(outer)))

    def row_terms(self, beta: Array, by: Partitions | None = None) -> Partitions:
        """Each shard's `RowTerms`, with any factor of the slots that is given `by` shard."""
        each: dict[str, Any] = self.carried(beta)
        each["by"] = [None] * len(self.shards) if by is None else by
        hazards = self.shards.map(carries.local_means, beta, self.efron, **each).reduce("Hazards")
        return self.shards.map(carries.row_terms, beta, self.efron, hazards, **each)

    def variance(self, scores: Partitions) -> Array:
        """The variance of the sum of the shards' `scores`, under the sampling of the rows."""
        return units.outer_products(scores, self._shared_units, self._design)

    def score_variance(self, beta: Array) -> Array:
        """The middle of the sandwich variance."""
        return self.variance(self.row_terms(beta).map(RowTerms.scores))

    def sent_home(self, tables: Partitions) -> Partitions:
        """The shards' tables, with each "row" in the partition of the data that it came from."""
        return tables.map(_homeward).exchange(self._homes)


def _homeward(table: Table) -> Table:
    return {"row": table["row"], "sum": table["sum"], "to": cells.home_of(table["row"])}


def _look(frame: ModelFrame, summary: Callable[..., Any], rate: float, number: int) -> Any:
    """A partition's column sums and `summary`, and the keys of a random sample of its rows."""
    return (frame.exog.sum(axis=0), summary(frame)), cells.drawn_keys(frame, rate, number)


def _merge_looks(a: Any, b: Any) -> Any:
    """Combine two results of `_look`: add the sums, and join the samples."""
    return add(a[0], b[0]), [np.append(*pair) for pair in zip(a[1], b[1], strict=True)]


def _events(table: Table) -> tuple[int, float]:
    """The number of a shard's events, and their total weight."""
    return int(table["event"].sum()), float(table["weight"] @ table["event"])


def _places(cut: cells.ShardCells, events: list[Any]) -> list[ShardInfo]:
    """Describe each shard, given the shards' `_events` (None for one without rows)."""
    counts, deaths = np.array([pair or (0, 0.0) for pair in events], dtype=float).T
    totals = np.bincount(cut.owners, counts)
    weights = np.bincount(cut.owners, deaths)
    # The events in earlier shards: first of all cells, then of the same cell only.
    before = np.cumsum(counts) - counts
    earlier = before - before[cut.starts[cut.owners]]
    return [
        ShardInfo(
            cell=c,
            n_cells=len(cut),
            stratum=int(cut.bounds[c].real),
            heavy=bool(cut.heavy[c]),
            n_events=int(totals[c]),
            deaths=weights[c],
            earlier=int(k),
        )
        for c, k in zip(cut.owners.tolist(), earlier, strict=True)
    ]
