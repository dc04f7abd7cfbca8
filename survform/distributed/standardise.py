"""Standardised curves of a Cox fit on Dask: the mean over rows that stay in their partitions.

Under one setting of the group, a row's survival depends only on its stratum and its linear
predictor, and smoothly on the latter. So the mean over all rows is a weighted mean over a few
*nodes* (see `Condensed`), whose weights are sums over the partitions. The ordinary `Average` then
works on the nodes.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform import limits
from survform.base.contract import AnyForecast
from survform.base.fit_columns import FitColumns
from survform.base.forecast import Condensed, Forecast
from survform.base.row_values import row_values
from survform.data.values import Value
from survform.distributed.partitions import Table, add
from survform.distributed.robust_curves import Ranges, RowInfluence
from survform.formula.newdata import NewRows, Profiles
from survform.models.cox.forecast import NodeForecast
from survform.numerics import Array
from survform.numerics.chebyshev import NODES, Panels
from survform.prediction.average import Average, Population
from survform.prediction.standardise import check_one_row_each

if TYPE_CHECKING:
    from survform.distributed.cox_workflow import DaskCoxWorkflow
    from survform.models.cox.results import CoxResults


def mean_forecast(
    workflow: DaskCoxWorkflow,
    fit: CoxResults,
    group: str | None,
    settings: Value | None,
    options: Mapping[str, Any],
) -> tuple[Average, bool]:
    """The mean curve under each of the `settings`, and whether its errors are wholly robust."""
    frame = workflow.frame
    check_one_row_each(len(frame), frame.n_units.get("id"), frame.form.entry is not None)
    n_strata = frame.sample.n_strata or 1
    typical = fit._forecast(fit._centre.profiles().in_every_stratum(n_strata), **options)
    hazards = typical.hazards
    centre = hazards.increments.mean[0]
    total_weight = fit._weighted_counts[0]

    fits = workflow.partial_fits(fit)
    rows = fits.map(_predictors, group, settings, total_weight).keep("Setting the group")
    least, greatest = rows.map(_extremes, n_strata).reduce("Range of the risks", _merge_extremes)
    ranges = list(zip(least, greatest, strict=True))
    size = NODES * sum(Panels.count_within(*ends).sum() for ends in ranges)
    remedy = "Give a sample of the rows as newdata."
    limits.check_result_size(size, len(centre) + 2, "The mean over so many strata", remedy)

    counted = not (fit.model.robust or "id" in frame.groups)
    sums = fits.map(_node_sums, group, settings, ranges, centre, counted, rows=rows)
    parts, shares, spreads = [], [], []
    for ends, total in zip(ranges, sums.reduce("Averaging the rows", add), strict=True):
        nodes = Panels.within(*ends, np.empty(0), np.empty(0, np.intp))
        x, share = Condensed.means(centre, total[:, :-1])
        forecast = {"strata": nodes.groups, "x": x, "offset": nodes.nodes, "fit": typical.fit}
        parts.append(NodeForecast(hazards=hazards, **forecast))
        shares.append(share)
        spreads.append(total[:, -1])

    robust = typical.fit is not None
    independent = not fit.model.robust or not (frame.shares_units or frame.scheme is not None)
    population = _NodePopulation(
        share=np.concatenate(shares),
        parts=parts,
        node_spread=np.concatenate(spreads) if independent else None,
        rows=RowInfluence(workflow, fit, hazards if robust else None, rows, ranges),
        n_rows=len(frame),
    )
    return _NodeAverage.of(parts, population), robust


@dataclass(frozen=True)
class _Nodes(Condensed):
    """The nodes of one setting, which are a `block` among the `size` nodes of all settings."""

    block: slice | None = None
    size: int = 0

    def expand(self, values: Array) -> Array:
        out = np.zeros((self.size, *values.shape[1:]))
        out[self.block] = values
        return out

    def condense(self, weights: Array) -> Array:
        return weights[self.block]


@dataclass(frozen=True, kw_only=True)
class _NodePopulation(Population):
    """A `Population` whose distinct rows are the nodes of all the `parts`, one after another."""

    parts: list[NodeForecast]
    node_spread: Array | None
    rows: RowInfluence
    n_rows: int

    def condensed(self, forecast: Forecast) -> Condensed:
        k = next(k for k, part in enumerate(self.parts) if part is forecast)
        start = sum(len(part) for part in self.parts[:k])
        block = slice(start, start + len(forecast))
        return _Nodes(forecast, self.share[block], block=block, size=len(self.share))

    @property
    def spread(self) -> Array | None:
        return self.node_spread

    def covariance(self, forecast: AnyForecast, gradient: Array) -> tuple[Array, Array]:
        if forecast.fit is not None:
            return self.rows.covariance(gradient)
        # Given the covariates, the estimates' errors have mean zero, so the parts are uncorrelated.
        of_model, distance = np.split(gradient, [-len(self.share)])
        sides = zip(forecast.covariance(of_model), self.rows.covariance(distance), strict=True)
        left, right = (np.vstack(side) for side in sides)
        return left, right


class _NodeAverage(Average):
    """An `Average` whose variances take a pass over the partitions, unless they have a formula."""

    population: _NodePopulation

    @property
    def in_partitions(self) -> bool:
        return True

    @property
    def size(self) -> int:
        """The driver holds no number for each row."""
        return len(self.parts[0].table.time) + len(self.population.share)

    @property
    def variance_work(self) -> float:
        return 1 if self._in_closed_form else self.size + self.population.n_rows


def _profiles(fit: CoxResults, group: str | None, settings: Value | None, k: int) -> Profiles:
    """A partition's fitted rows, with the group at its k-th setting."""
    recipe = fit.model.recipe
    table = {name: row_values(fit, name) for name in FitColumns.of(recipe).predictors}
    if group is not None and settings is not None:
        table[group] = settings[np.full(len(fit.model.frame), k)]
    return Profiles.of(NewRows(recipe, table or pd.DataFrame(index=fit.model.frame.positions)))


def _predictors(
    fit: CoxResults, group: str | None, settings: Value | None, total_weight: float
) -> Table:
    """Each row's share of the mean, and its (n, settings) linear predictors and strata."""
    predictors, strata = [], []
    for k in range(1 if settings is None else len(settings)):
        rows = _profiles(fit, group, settings, k)
        predictors.append(rows.exog @ fit._beta + rows.offset)
        strata.append(rows.strata)
    return {
        "share": fit.model.frame.weights / total_weight,
        "predictor": np.column_stack(predictors),
        "setting_stratum": np.column_stack(strata),
    }


def _extremes(table: Table, n_strata: int) -> tuple[Array, Array]:
    """(settings, strata): the least and the greatest linear predictor."""
    n_settings = table["predictor"].shape[1]
    least = np.full((n_settings, n_strata), np.inf)
    greatest = -least
    cell = np.arange(n_settings), table["setting_stratum"]
    np.minimum.at(least, cell, table["predictor"])
    np.maximum.at(greatest, cell, table["predictor"])
    return least, greatest


def _merge_extremes(a: Ranges, b: Ranges) -> Ranges:
    return np.minimum(a[0], b[0]), np.maximum(a[1], b[1])


def _node_sums(
    fit: CoxResults,
    group: str | None,
    settings: Value | None,
    ranges: list[Ranges],
    centre: Array,
    counted: bool,
    rows: Table,
) -> list[Array]:
    """For each setting, the nodes' sums of share times (x - centre), of share, and of spread.

    The last is as in `Population.spread`.
    """
    share = rows["share"]
    spread = share**2 / fit.model.frame.weights if counted else share**2
    sums = []
    for k, ends in enumerate(ranges):
        x = _profiles(fit, group, settings, k).exog
        panels = Panels.within(*ends, rows["predictor"][:, k], rows["setting_stratum"][:, k])
        columns = np.column_stack([share[:, None] * (x - centre), share, spread])
        sums.append(panels.condense(columns))
    return sums
