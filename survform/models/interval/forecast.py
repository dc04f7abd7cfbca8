"""What a transformation model predicts: H(t | x) = -log P(error > g(t) + x'b)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from survform.advice import with_advice
from survform.base.forecast import Condensed, Forecast, LinearFunctional, distinct_spans
from survform.base.traits import CurveTraits
from survform.curves.survival import Curves
from survform.models.interval.baseline import Transformation
from survform.models.interval.links import LINKS
from survform.models.interval.steps import MIDPOINT_NOTE, IntervalCurves, placed, undecided
from survform.numerics import Array, ratio
from survform.numerics.linalg import blocks_of, column_products
from survform.prediction.curves import PredictedCurves
from survform.risksets.table import RiskTable
from survform.storage.absent import Withheld


@dataclass(frozen=True, kw_only=True)
class TransformationForecast(Forecast):
    """The curves of covariates `x`, whose linear predictors are `predictor`.

    `place` says where in its interval each fall is put; with None, a curve is not known there.
    A gradient is by the levels of g at its nodes, and then by the coefficients.
    """

    baseline: Transformation
    error: str
    cov: Array
    x: Array
    predictor: Array
    place: str | None = None

    per_curve = ("x", "predictor")

    @cached_property
    def table(self) -> RiskTable:  # type: ignore[override]
        table, left = self.baseline.table, self.baseline.left
        return (
            table
            if self.place is None
            else replace(table, time=placed(left, table.time, self.place))
        )

    def placed(self, place: str) -> Self:
        """With each fall at `place`. "midpoint", being the default, yields to an earlier choice."""
        return self if self.place and place == "midpoint" else replace(self, place=place)

    @property
    def ends(self) -> Array:
        return self.baseline.table.last_times[self.strata]

    def undecided(self, times: Array) -> Array:
        if self.place is not None:
            return super().undecided(times)
        return undecided(self.table, self.baseline.left, self.strata[:, None], times)

    def _hazard(self, positions: Array) -> tuple[Array, Array]:
        """The cumulative hazard, and its slope in g."""
        level = np.append(self.baseline.level, -np.inf)[positions]
        return LINKS[self.error].cumulative_hazard(level + self.predictor[:, None])

    def cumhaz(self, positions: Array) -> Array:
        return self._hazard(positions)[0]

    def slope(self, positions: Array) -> Array:
        return self._hazard(positions)[1]

    def searchable(self, errors: bool) -> bool:
        """Robust standard errors are rough from step to step, so no search can rely on them."""
        return not errors or self.baseline.variance.scores is None

    def condensed(self, share: Array | None = None) -> Condensed:
        def nodes(strata: Array, x: Array, predictor: Array) -> Forecast:
            return replace(self, strata=strata, x=x, predictor=predictor)

        return Condensed.of(self, self.predictor, self.x[0], share, nodes)

    @property
    def on_coefficients(self) -> Array:
        """(d, p): the gradient of the coefficients themselves."""
        levels, p = self.baseline.sensitivity.shape
        return np.eye(levels + p, p, -levels)

    def variance(self, positions: Array) -> Array:
        """That of the cumulative hazard: the delta method, on the formula in `baseline`."""
        base = self.baseline
        cumhaz, slope = self._hazard(positions)
        node = np.append(base.node, 0)[positions]
        variance = np.where(np.isnan(cumhaz), np.nan, base.variance.at(node))
        for k in blocks_of(node.shape[1], self.x.size):
            on_beta = self.x[:, None] - base.sensitivity[node[:, k]]
            cross = base.variance.cross[node[:, k]]
            variance[:, k] += np.einsum("rkj,rkj->rk", on_beta, on_beta @ self.cov + 2 * cross)
        return np.where(np.isinf(cumhaz), np.nan, slope**2 * variance)

    @np.errstate(invalid="ignore")
    def variance_since(self, first: Array, positions: Array) -> Array:
        """With u = g + x'b and the slopes a of H in u, it is var(a_t u_t - a_s u_s), which is

        (a_t - a_s) (a_t var u_t - a_s var u_s) + a_t a_s var(g_t - g_s).

        The last variance does not depend on the covariates, so rows share it.
        """
        base = self.baseline
        node = np.append(base.node, 0)
        low, high, which = distinct_spans(node[first], node[positions])
        of_change = np.empty(len(low))
        levels = np.arange(len(base.sensitivity))[:, None]
        for k in blocks_of(len(low), self.size):
            change = 1.0 * (levels == high[k]) - (levels == low[k])
            gradient = np.vstack([change, -base.sensitivity.T @ change])
            of_change[k] = column_products(*self.covariance(gradient))
        early, late = self.slope(first), self.slope(positions)
        apart = ratio(self.variance(positions), late) - ratio(self.variance(first), early)
        variance = (late - early) * apart + late * early * of_change[which]
        return np.where(np.isinf(self.cumhaz(positions)), np.nan, variance)

    def gradient(self, sums: LinearFunctional) -> Array:
        base = self.baseline
        slope = self.slope(sums.positions)
        nodes = replace(sums, positions=np.append(base.node, 0)[sums.positions])
        on_levels = nodes.by_position(slope, len(base.sensitivity))
        return np.vstack([on_levels, sums.total(slope, self.x) - base.sensitivity.T @ on_levels])

    def model_covariance(self, gradient: Array) -> tuple[Array, Array]:
        variance = self.baseline.variance
        on_levels, on_beta = np.vsplit(gradient, [len(variance.cross)])
        left, right = variance.products(on_levels[1:])
        cross = variance.cross.T @ on_levels
        # The product of the two factors is left'right + b' cov b + b' cross + cross' b.
        return (
            np.vstack([left, on_beta, cross]),
            np.vstack([right, self.cov @ on_beta + cross, on_beta]),
        )

    def influence(self, fit: Any, gradient: Array) -> Array:
        variance = self.baseline.variance
        model = fit.model
        on_levels, on_beta = np.vsplit(gradient, [len(variance.cross)])
        moved = variance.curvature.solve_levels(on_levels[1:] * variance.unit[:, None])
        scores = model._problem[1].level_scores(model._profiled(fit._beta))
        return scores @ moved + fit._row_influence @ on_beta


class TransformationCurves(IntervalCurves, PredictedCurves):
    """A model's curves for given covariates. The counts are those of each curve's stratum."""

    _curve_forecast: TransformationForecast
    _traits = CurveTraits(predicted=True, interval_censored=True)

    def __init__(self, title: str, labels: list[str], forecast: Any, **description: Any) -> None:
        super().__init__(title, labels, forecast, **description)
        starts = forecast.table.groups.starts[forecast.strata]
        self._left = forecast.baseline.left[self._table.groups.counting_from(starts)]
        if not self._sharp:
            self.notes.append(MIDPOINT_NOTE)

    @with_advice
    def with_mass_at(self, place: str = "midpoint") -> Self:
        curves = super().with_mass_at(place)
        curves._curve_forecast = (
            self._curve_forecast if self._sharp else self._curve_forecast.placed(place)
        )
        return curves

    def _as_saved(self, rows: bool) -> Self:
        """Robust standard errors need the rows' scores, so without `rows` they are computed now."""
        curves = super()._as_saved(rows)
        if not rows and self._curve_forecast.baseline.variance.scores is not None:
            curves._steps = self._steps
        return curves

    def _step_values(self, group: Array, time: Array) -> dict[str, Array]:
        if isinstance(self._curve_forecast.baseline.variance.scores, Withheld):
            return Curves._step_values(self, group, time)
        return super()._step_values(group, time)
