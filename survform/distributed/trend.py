"""The sums for the test of proportional hazards, taken shard by shard.

Each is a sum over rows of their `RowTerms`, with every slot's share multiplied by a power of g.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.distributed import cells, slots
from survform.distributed.carries import RowTerms
from survform.distributed.engine import DaskLikelihood
from survform.distributed.frame import DaskFrame
from survform.distributed.partitions import Partitions, Table, add, stack, take
from survform.distributed.time_scale import counted_scale
from survform.errors import check_choice
from survform.formula.frame import ModelFrame
from survform.models.cox.trend import OF_TIME, TRANSFORMS, Events, check_spread, of_time_alone
from survform.numerics import Array

_PLOTTED = 20_000
"""About this many events are brought back for the plot, which could show no more."""


class TrendOnPartitions:
    """`TrendSums` of the shards of a `likelihood`, at the coefficients `beta`."""

    def __init__(
        self, frame: DaskFrame, likelihood: DaskLikelihood, beta: Array, transform: Any
    ) -> None:
        self._frame, self._likelihood, self._beta = frame, likelihood, beta
        self._scale = _time_scale(likelihood, transform).keep("Transforming the times")
        outline = likelihood.shards.map(_outline, scale=self._scale)
        total, least, greatest = outline.reduce("Centring the times", _merge_outlines)
        check_spread(least, greatest)
        self._centre = total / frame.sample.n_events
        self._width = max(greatest - self._centre, self._centre - least)
        self._terms = [
            likelihood.row_terms(beta, self._scale.map(_power, self._centre, self._width, power))
            for power in range(3)
        ]
        self._sums = [terms.map(_sums).reduce("Trend in time", add) for terms in self._terms]

    def score(self, power: int) -> Array:
        return np.asarray(self._sums[power][0])

    def information(self, power: int) -> Array:
        return np.asarray(self._sums[power][1])

    def robust_variance(self, projection: Array) -> Array:
        rows = self._terms[1].map(_efficient_scores, projection, constant=self._terms[0])
        return self._likelihood.variance(rows)

    def varying(self, directions: Array) -> tuple[Array, Array]:
        size = self._frame.sample.n_strata or 1
        ranges = self._likelihood.shards.map(_ranges, directions, size)
        events, least, greatest = ranges.reduce("Covariates by stratum", _merge_outlines)
        return events, least < greatest

    def events(self) -> Events:
        n_events = self._frame.sample.n_events
        rate = _PLOTTED / n_events
        numbers = range(len(self._scale))
        drawn = self._terms[0].map(_drawn, rate, scale=self._scale, number=numbers)
        table = drawn.reduce("Drawing events", stack)
        table = take(table, np.argsort(table["row"]))
        # In the order of their addresses, the partitions' labels follow one another.
        parts = self._frame.parts
        labels = parts.map(_labels, table["row"], number=range(len(parts)))
        index = labels.reduce("Labelling events", pd.Index.append)
        order = np.lexsort((table["stratum"], table["time"]))
        table = take(table, order)
        notes = []
        if len(order) < n_events:
            notes.append(
                f"The tests use all {n_events:,} events. The residuals that are kept for the plot "
                f"are those of {len(order):,} drawn at random; fit.residuals('scaledsch') has all."
            )
        columns = table["time"], table["value"], table["stratum"], table["sum"]
        return Events(*columns, index[order], tuple(notes))


def _time_scale(likelihood: DaskLikelihood, transform: Any) -> Partitions:
    """For each shard, a table of ascending event times, "time", and their transformed "value"."""
    shards = likelihood.shards
    if callable(transform):
        # A user's function may rank or scale the times, so it is given them all at once.
        time = slots.all_keys(shards, "time", events_only=True).imag
        distinct, first = np.unique(time, return_index=True)
        table = {"time": distinct, "value": of_time_alone(transform, time)[first]}
        return shards.map(lambda _: table)
    if check_choice("transform", transform, TRANSFORMS) in OF_TIME:
        return shards.map(_of_own_times, transform)
    return counted_scale(likelihood, transform)


def _of_own_times(table: Table, transform: str) -> Table:
    """One shard's event times, with a transform of them that needs no other shard."""
    time = np.unique(table["time"][table["event"]])
    return {"time": time, "value": of_time_alone(transform, time)}


def _at_events(table: Table, scale: Table) -> Array:
    """The transformed time of each of a shard's events."""
    return scale["value"][np.searchsorted(scale["time"], table["time"][table["event"]])]


def _outline(table: Table, scale: Table) -> tuple[float, float, float] | None:
    """The sum of the events' transformed times, and the least and the greatest."""
    if not table["event"].any():
        return None
    values = _at_events(table, scale)
    return values.sum(), values.min(), values.max()


def _merge_outlines(a: Any, b: Any) -> tuple[Any, Any, Any]:
    """Combine two triples of a sum, a least and a greatest."""
    return a[0] + b[0], np.minimum(a[1], b[1]), np.maximum(a[2], b[2])


def _power(scale: Table, centre: float, width: float, power: int) -> Table:
    return {"time": scale["time"], "value": ((scale["value"] - centre) / width) ** power}


def _sums(terms: RowTerms) -> tuple[Array, Array]:
    """A shard's part of the score and of the information."""
    return terms.observed @ terms.residuals, terms.information()


def _efficient_scores(terms: RowTerms, projection: Array, constant: RowTerms) -> Table:
    table = terms.scores()
    return table | {"sum": table["sum"] - constant.scores()["sum"] @ projection.T}


def _ranges(table: Table, directions: Array, size: int) -> tuple[Array, Array, Array]:
    """In each stratum, the weight of the events and the range of each combination of covariates."""
    # Rows that are alike must give the very same value, which a matrix product does not promise.
    values = np.column_stack([(table["x"] * direction).sum(axis=1) for direction in directions.T])
    least = np.full((size, values.shape[1]), np.inf)
    greatest = -least
    np.minimum.at(least, table["stratum"], values)
    np.maximum.at(greatest, table["stratum"], values)
    return np.bincount(table["stratum"], table["weight"] * table["event"], size), least, greatest


def _drawn(terms: RowTerms, rate: float, scale: Table, number: int) -> Table | None:
    """A random share of a shard's events, with their residuals."""
    table = terms.table
    if not table["event"].any():
        return None
    events = terms.schoenfeld() | {"value": _at_events(table, scale)}
    events |= {name: table[name][table["event"]] for name in ("time", "stratum")}
    return take(events, np.random.default_rng(number).random(len(events["row"])) < rate)


def _labels(frame: ModelFrame, rows: Array, number: int) -> pd.Index:
    """The index of those `rows` whose home is this partition."""
    return frame.index[cells.position_of(rows[cells.home_of(rows) == number])]
