"""The sums over a Cox fit's events from which a trend in its coefficients is tested.

The trend is a line in g(t), a transform of time. `analysis.diagnostics.zph` has the test. A *slot*
is one event time in one stratum, as in `RiskSets`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from survform.base.partitioned import PartitionedRows
from survform.data.response import Surv
from survform.errors import DataError, OptionError, check_choice, listing
from survform.inference.sampling.variance import Sampling
from survform.models.cox.residuals import schoenfeld
from survform.numerics import Array
from survform.numerics.linalg import group_sums
from survform.numerics.segments import product_limit
from survform.risksets import RiskSets

if TYPE_CHECKING:
    from survform.models.cox.results import CoxResults

TRANSFORMS = ("km", "rank", "identity", "log")
OF_TIME = ("identity", "log")
"""The named transforms that depend on a time alone, and not on the other rows."""
_ROUNDING = 1e-9
"""A Schoenfeld residual below this share of the largest is zero but for rounding."""


@dataclass(frozen=True)
class Events:
    """Events in order of time, with their (events, p) Schoenfeld residuals and their rows' labels.

    `notes` say so if they are only a sample of the fit's events.
    """

    time: Array
    transformed_time: Array
    strata: Array
    residuals: Array
    index: pd.Index
    notes: tuple[str, ...] = ()


class TrendSums(Protocol):
    """What the test needs of a fit. Here g is centred on the events and scaled to at most 1, which
    leaves the statistic as it is, and keeps the sums well conditioned."""

    def score(self, power: int) -> Array:
        """(p,): the weighted sum of the Schoenfeld residuals, each times g to this `power`."""

    def information(self, power: int) -> Array:
        """(p, p): the information, with each slot's share multiplied by g to this `power`."""

    def robust_variance(self, projection: Array) -> Array:
        """The variance of ``score(1) - projection @ score(0)``, from the rows' contributions."""

    def varying(self, directions: Array) -> tuple[Array, Array]:
        """Each stratum's events, and whether each (p, k) combination of the covariates varies in
        it."""

    def events(self) -> Events: ...


class PartitionedRiskSets(PartitionedRows, Protocol):
    """The rows of a Cox model on Dask."""

    def trend(self, fit: CoxResults, transform: Any) -> TrendSums: ...


class TrendInMemory:
    """The `TrendSums` of rows in memory. The time scale comes from those in `scale_rows`."""

    def __init__(self, fit: CoxResults, transform: Any, scale_rows: Array | slice) -> None:
        self._fit = fit
        self._engine = fit._likelihood
        self._time = fit.model._slot_times
        self._rows, self._slots, self._residuals = schoenfeld(self._engine, fit._beta)
        frame = fit.model.frame
        # R's time scales ignore weights. Declared counts are rows, and so belong in them.
        copies = frame.weights if frame.sample.declared == "counts" else np.ones(len(frame))
        if callable(transform) or check_choice("transform", transform, TRANSFORMS) in OF_TIME:
            self._scaled = of_time_alone(transform, self._time)
        else:
            counted = _one_minus_survival if transform == "km" else _mean_rank
            self._scaled = counted(frame.response[scale_rows], copies[scale_rows], self._time)
        check_spread(self._scaled.min(), self._scaled.max())
        self._g = self._scaled - self._scaled[self._slots].mean()
        self._g /= np.abs(self._g).max()

    def score(self, power: int) -> Array:
        weights = self._engine.weights[self._rows] * self._g[self._slots] ** power
        return np.asarray(weights @ self._residuals)

    def information(self, power: int) -> Array:
        return self._engine.information(self._fit._beta, self._g**power)

    def robust_variance(self, projection: Array) -> Array:
        beta, model = self._fit._beta, self._fit.model
        rows = self._engine.scores(beta, self._g) - self._engine.scores(beta) @ projection.T
        return Sampling.of(model.frame, True).variance(model._by_row(rows))

    def varying(self, directions: Array) -> tuple[Array, Array]:
        """Where the covariates change all the time, each slot is a stratum."""
        engine, sets = self._engine, self._engine.sets
        if self._fit.model._tiled:
            strata = self._slots
            sizes = np.abs(self._residuals @ directions)
            events = engine.deaths
            differs = sizes > _ROUNDING * sizes.max(axis=0)
        else:
            events = sets.strata.reduce(np.add, engine.deaths)
            strata = sets.row_strata
            values = engine.x @ directions
            example = np.zeros((len(events), directions.shape[1]))
            example[strata] = values  # any one row of each stratum, to compare the others with
            differs = values != example[strata]
        return events, group_sums(strata, len(events), np.ones(len(strata)), 1.0 * differs) > 0

    def events(self) -> Events:
        model = self._fit.model
        order = np.argsort(self._time[self._slots], kind="stable")
        slots, rows = self._slots[order], self._rows[order]
        source = None if model._tiled else model._source_rows
        return Events(
            time=self._time[slots],
            transformed_time=self._scaled[slots],
            strata=self._engine.sets.strata.ids[slots],
            residuals=self._residuals[order],
            index=model.frame.index[rows if source is None else source[rows]],
        )


def of_time_alone(transform: Any, time: Array) -> Array:
    """The transform of event times, where it is a function or one of `OF_TIME`."""
    with np.errstate(all="ignore"):
        if callable(transform):
            values = np.asarray(transform(time.copy()), dtype=float)
        else:
            values = np.log(time) if transform == "log" else time
    if values.shape != time.shape:
        raise OptionError(
            "The transform must give one number for each time. Give a function of an array, such "
            "as np.log."
        )
    if not np.isfinite(values).all():
        bad = listing(time[~np.isfinite(values)])
        raise DataError(f"The transform is not finite at the event time {bad}. Use transform='km'.")
    return values


def check_spread(least: float, greatest: float) -> None:
    """Refuse transformed times that are all the same."""
    if least == greatest:
        raise DataError(
            "All events have one transformed time, so no trend can be tested. The test needs "
            "events at two or more times."
        )


def _one_minus_survival(response: Surv, copies: Array, time: Array) -> Array:
    """One minus the Kaplan-Meier estimate just before each time. Strata are ignored."""
    sets = RiskSets.of(response)
    survival = np.append(1.0, product_limit(sets.events(copies) / sets.at_risk(copies)))
    return np.asarray(1 - survival[np.searchsorted(sets.time, time)])


def _mean_rank(response: Surv, copies: Array, time: Array) -> Array:
    """The mean rank of the rows that end at each time. Strata are ignored."""
    order = np.argsort(response.time)
    ordered = response.time[order]
    so_far = np.append(0.0, np.cumsum(copies[order]))
    earlier = so_far[np.searchsorted(ordered, time)]
    through = so_far[np.searchsorted(ordered, time, "right")]
    return np.asarray((earlier + through + 1) / 2)
