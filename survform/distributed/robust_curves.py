"""Robust variances of a Cox fit's curves, where the rows' influence stays in the partitions.

An estimate with the gradient g has the influences u = J g, one for each row, and the variance u'Mu,
where M says how the rows were sampled. In memory u is formed whole. Here the partitions return
J'M J g, the estimate's covariance with each parameter, which is only as long as g.

The parameters are the baseline's increments dH, the coefficients and, for a standardised curve, the
mean's distances at its nodes. With the notation of `likelihood.engine`, a row's influence on dH is

    w d dH / D - r v + [if it is one of the tied events] r B_1 / S^2,

at each slot where it is at risk. Here w is its weight, r its weighted risk, and d marks its event.
D is the weight of the slot's events, S its total risk, and v = B_0 / S^2 the increment's variance
by the model. With s the events' share of the risk, B_0 - s B_1 = A_0. So the last factor,
B_1 / S^2, is (v - dH / S) / s.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from survform.base.forecast import Forecast, distinct_spans
from survform.distributed import cells, slots, units
from survform.distributed.carries import RowTerms
from survform.distributed.partitions import Partitions, Table
from survform.formula.frame import ModelFrame
from survform.models.cox.forecast import CoxForecast, ProportionalHazards, relative_risk
from survform.numerics import Array
from survform.numerics.chebyshev import Panels
from survform.numerics.linalg import blocks_of, column_products, group_sums

if TYPE_CHECKING:
    from survform.distributed.cox_workflow import DaskCoxWorkflow
    from survform.models.cox.results import CoxResults

Ranges = tuple[Array, Array]
"""The least and the greatest linear predictor in each stratum, which fix the nodes of a mean."""


@dataclass(frozen=True)
class _Slots:
    """The factors of a row's influence at each slot: `event` of its w d, `at_risk` of its r, and
    `tied` of its r d. The slots are `keys`, as in `slots`."""

    keys: Array
    n_strata: int
    closed: bool
    event: Array
    at_risk: Array
    tied: Array

    def sets(self, table: Table) -> slots.PlacedSets:
        return slots.PlacedSets(table, self.keys, self.n_strata, self.closed)


class RowInfluence:
    """The map from a gradient g to J'M J g, for rows that are gathered by independent unit.

    With `hazards`, g has the increments, the coefficients and the baseline's common factor. With
    `population`, a table for each partition, it goes on with the nodes within each of `ranges`.
    """

    def __init__(
        self,
        workflow: DaskCoxWorkflow,
        fit: CoxResults,
        hazards: ProportionalHazards | None,
        population: Partitions | None = None,
        ranges: Sequence[Ranges] = (),
    ) -> None:
        self._workflow, self._fit, self._hazards = workflow, fit, hazards
        self._population, self._ranges = population, ranges
        frame = workflow.frame
        self._design = frame.scheme
        # As in `Sampling.of`: without a robust variance or ids, weights count independent rows.
        self._counted = not (fit.model.robust or "id" in frame.groups)
        self.largest_partition = -(-len(frame) // len(frame.parts))

    @cached_property
    def _rows(self) -> Partitions:
        frame, likelihood = self._workflow.frame, self._workflow.likelihood
        rows = frame.parts.map(slots.plain_rows)
        if self._hazards is not None:
            scores = likelihood.row_terms(self._fit._beta).map(RowTerms.scores)
            base = self._hazards.baseline
            level = base.level[np.minimum(base.strata.starts, len(base.level) - 1)]
            estimates = self._fit._beta, self._fit._maximum.cov, level
            more = frame.parts.map(_risks, *estimates, arrived=likelihood.sent_home(scores))
            rows = rows.map(_beside, other=more)
            if self._hazards.start is not None:
                rows = rows.map(_with_events_from, self._hazards.start)
        if self._population is not None:
            rows = rows.map(_beside, other=self._population)
        if frame.shares_units:
            rows = slots.by_unit(rows)
        return rows.keep("Gathering the clusters")

    @cached_property
    def _slots(self) -> _Slots | None:
        if self._hazards is None:
            return None
        base, increments = self._hazards.baseline, self._hazards.increments
        keys = slots.keys_of(base.strata.ids, base.table.time[base.rows])
        placing = keys, len(base.strata), self._workflow.frame.form.closed
        deaths = base.table.n_event[base.rows]
        at_risk = deaths / base.total**2  # Breslow's, which serves Kalbfleisch and Prentice's too
        tied = np.zeros(len(keys))
        if self._hazards.method == "efron":
            at_risk = increments.variance
            share = self._rows.map(_failing_risk, placing).reduce("Tied events") / base.total
            tied[base.tied] = ((at_risk - increments.hazard / base.total) / share)[base.tied]
        return _Slots(*placing, increments.hazard / deaths, at_risk, tied)

    def covariance(self, gradient: Array) -> tuple[Array, Array]:
        """As `Forecast.covariance`."""
        shared = self._slots, self._ranges
        right = np.empty(gradient.shape)
        for columns in blocks_of(gradient.shape[1], self.largest_partition):
            influence = self._rows.map(_influence, *shared, gradient[:, columns])
            means = None if self._design is None else self._design.stratum_means(influence)
            weighted = influence.map(_multiplied_by_sampling, self._counted, self._design, means)
            products = self._rows.map(_products, *shared, weighted=weighted)
            right[:, columns] = products.reduce("Standard errors")
        return gradient, right


def _beside(table: Table, other: Table) -> Table:
    return table | other


def _with_events_from(table: Table, start: float) -> Table:
    """Curves that begin at `start` have no slots for the earlier events."""
    return table | {"event": table["event"] & (table["time"] >= start)}


def _risks(frame: ModelFrame, beta: Array, cov: Array, level: Array, arrived: Table) -> Table:
    """Each row's risk, relative to its stratum's `level`, and its influence on the coefficients."""
    predictor = frame.exog @ beta + (0.0 if frame.offset is None else frame.offset)
    risk = frame.weights * relative_risk(predictor - level[frame.stratum_codes])
    return {"risk": risk, "dfbeta": cells.by_position(arrived, len(frame)) @ cov}


def _failing_risk(table: Table, placing: slots.Placing) -> Array:
    return slots.PlacedSets(table, *placing).events(table["risk"])


def _panels(table: Table, ranges: Sequence[Ranges]) -> list[Panels]:
    """For each setting of the group, the interpolation from the nodes to these rows."""
    return [
        Panels.within(*ends, table["predictor"][:, k], table["setting_stratum"][:, k])
        for k, ends in enumerate(ranges)
    ]


def _influence(table: Table, at: _Slots | None, ranges: Sequence[Ranges], gradient: Array) -> Table:
    """J g, as the "sum" of a table that also has the rows' units and weights."""
    out = np.zeros((len(table["time"]), gradient.shape[1]))
    if at is not None:
        m, p = len(at.keys), table["dfbeta"].shape[1]
        on_increments, on_beta, _, gradient = np.split(gradient, [m, m + p, m + p + 1])
        sets = at.sets(table)
        out += table["dfbeta"] @ on_beta
        out -= table["risk"][:, None] * sets.accumulate(at.at_risk[:, None] * on_increments)
        out[sets.event_rows] += _of_events(table, at, sets) * on_increments[sets.event_slots]
    for panels in _panels(table, ranges):
        distance, gradient = np.split(gradient, [len(panels.nodes)])
        if distance.any():
            out += table["share"][:, None] * panels.interpolate(distance)
    return {"sum": out} | {name: table[name] for name in ("unit", "weight") if name in table}


def _of_events(table: Table, at: _Slots, sets: slots.PlacedSets) -> Array:
    """(events, 1): what its own event adds to a row's influence on the increment at that slot."""
    rows, slot = sets.event_rows, sets.event_slots
    return (table["weight"][rows] * at.event[slot] + table["risk"][rows] * at.tied[slot])[:, None]


def _multiplied_by_sampling(
    influence: Table, counted: bool, design: units.StratifiedUnits | None, means: Array | None
) -> Array:
    """M u: each row gets its unit's total, measured as the design of a survey says."""
    values = influence["sum"]
    if counted:
        return np.asarray(values / influence["weight"][:, None])
    if "unit" in influence:
        codes = slots.unit_codes(influence)
        assert codes is not None
        values = group_sums(codes, codes.max() + 1, np.ones(len(codes)), values)[codes]
    if design is None or means is None:
        return values
    stratum = design.stratum_of(influence["unit"])
    return np.asarray(design.factor[stratum, None] * (values - means[stratum]))


def _products(table: Table, at: _Slots | None, ranges: Sequence[Ranges], weighted: Array) -> Array:
    """J' times the (n, k) `weighted` influences: the transpose of `_influence`."""
    blocks = []
    if at is not None:
        sets = at.sets(table)
        of_events = _of_events(table, at, sets)[:, 0]
        gains = group_sums(sets.event_slots, len(at.keys), of_events, weighted[sets.event_rows])
        blocks.append(gains - at.at_risk[:, None] * sets.at_risk(table["risk"], weighted))
        blocks += [table["dfbeta"].T @ weighted, np.zeros((1, weighted.shape[1]))]
    for panels in _panels(table, ranges):
        blocks.append(panels.condense(table["share"][:, None] * weighted))
    return np.vstack(blocks)


@dataclass(frozen=True, kw_only=True)
class RobustForecast(CoxForecast):
    """Curves whose covariances come from a `RowInfluence`."""

    rows: RowInfluence

    plain = False

    @classmethod
    def of(cls, forecast: Forecast, workflow: DaskCoxWorkflow, fit: CoxResults) -> RobustForecast:
        assert isinstance(forecast, CoxForecast)
        parts: dict[str, Any] = {f.name: getattr(forecast, f.name) for f in fields(forecast)}
        return cls(**parts, rows=RowInfluence(workflow, fit, forecast.hazards))

    @property
    def size(self) -> int:
        """The driver holds no number for each row."""
        return len(self.table.time)

    @property
    def variance_work(self) -> float:
        return self.size + self.fit.nobs

    def covariance(self, gradient: Array) -> tuple[Array, Array]:
        return self.rows.covariance(gradient)

    def _errors_between(self, first: Array, positions: Array) -> tuple[Array, Array, Array]:
        after, wanted, back = distinct_spans(first, positions)
        on_beta = self.on_coefficients
        with_beta = self.covariance(on_beta)[1]
        noise = np.empty(len(wanted))
        cross = np.empty((len(wanted), on_beta.shape[1]))
        for k in blocks_of(len(wanted), self.size):
            counted = self._increments_between(after[k], wanted[k])
            gradient = np.zeros((len(on_beta), counted.shape[1]))
            gradient[: len(counted)] = counted
            noise[k] = column_products(*self.covariance(gradient))
            cross[k] = gradient.T @ with_beta
        return noise[back], cross[back], on_beta.T @ with_beta
