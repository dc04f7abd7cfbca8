"""Predictions from a parametric fit, with standard errors by the delta method.

Each quantity is computed on a scale that has no bounds, such as log H for survival. With g its
gradient in the parameters and V their variance, its variance there is g'Vg. The confidence interval
is symmetric on that scale, and is then transformed back.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survform.base.forecast import Forecast, LinearFunctional
from survform.errors import OptionError, listing
from survform.formula.frame import ModelFrame
from survform.formula.newdata import Rows
from survform.inference.delta import Prediction, delta_error
from survform.models.parametric import jets
from survform.models.parametric.family import Family, Predictors, constants
from survform.models.parametric.jets import Jet, cases, take
from survform.models.parametric.likelihood import Block, ParametricSpec
from survform.numerics import Array
from survform.numerics.linalg import variance_root


def block_of(rows: Rows, parts: Any = None, strata: bool = True) -> Block:
    """The covariates of some `parts` of the model, by default all."""
    matrices = {name: rows.part(name) for name in parts or rows.recipe.parts}
    factor = rows.strata if strata else None
    return Block(matrices, rows.offset, None if factor is None else factor.codes)


def observed_block(frame: ModelFrame) -> Block:
    """The fitted rows, with their response."""
    strata = None if frame.strata is None else frame.strata.codes
    block = Block(frame.matrices, frame.offset, strata, background=frame.background)
    return block.observed(frame.response, frame.weights)


@dataclass(frozen=True)
class FittedLaw:
    """A specification with its estimates and their variance, in working coordinates."""

    spec: ParametricSpec
    params: Array
    cov: Array

    def location_only(self) -> FittedLaw:
        """The same with only the linear predictor, for which new data needs fewer columns."""
        run = self.spec.runs[0]
        spec = replace(self.spec, parts=self.spec.parts[:1])
        return FittedLaw(spec, self.params[run], self.cov[run, run])

    def linked(self, block: Block, kind: str, at: Array, errors: bool = True) -> tuple[Array, Any]:
        """Each row's quantity at its own `at`, on the scale of `link_of`, and its gradient."""
        designs, p = self.spec.predictors(block, self.params)
        result = _linked(self.spec.family, kind, at, p if errors else constants(p))
        value = np.broadcast_to(result.value, len(block))
        return value, self.spec.gradient(designs, result) if errors else None

    def predict(
        self, block: Block, kind: str, grid: Array | None, alpha: float | None, df: float = np.inf
    ) -> Prediction:
        """(n,) or (n, len(grid)) estimates; given `alpha`, standard errors and intervals too."""
        points = np.zeros(1) if grid is None else grid
        if kind == "rmst" and (points < 0).any():
            raise OptionError(
                f"rmst is an area from 0, so it cannot end at {listing(points[points < 0])}."
            )
        return Prediction.in_blocks(
            lambda rows: self._predict(block[rows], kind, grid, alpha, df),
            len(block),
            8 * len(points),  # each prediction needs several working arrays
        )

    def _predict(
        self, block: Block, kind: str, grid: Array | None, alpha: float | None, df: float
    ) -> Prediction:
        """`predict` for one block, whose rows are repeated for each point of the grid."""
        family = self.spec.family
        points = np.zeros(1) if grid is None else grid
        value, error = np.zeros((2, len(block), len(points)))
        with np.errstate(all="ignore"):
            for rows in self.spec.chunks(len(block), len(points)):
                chunk = block[rows]
                wide = chunk[np.repeat(np.arange(len(chunk)), len(points))]
                at = np.tile(points, len(chunk))
                estimates, gradient = self.linked(wide, kind, at, alpha is not None)
                value[rows] = estimates.reshape(len(chunk), -1)
                if alpha is not None:
                    error[rows] = delta_error(gradient, self.cov).reshape(len(chunk), -1)
            if grid is None:
                value, error = value[:, 0], error[:, 0]
            return Prediction.linked(link_of(family, kind), value, error, alpha, df)


def link_of(family: Family, kind: str) -> str:
    """The scale on which a quantity is computed, and its interval is symmetric."""
    if kind in ("lp", "uquantile"):
        return "identity"
    if kind in ("survival", "cured"):
        return "log-log" if kind == "survival" else "logit"
    return "identity" if family.origin < 0 and kind in ("response", "quantile", "mean") else "log"


def _linked(family: Family, kind: str, at: Array, p: Predictors) -> Jet:
    """The quantity `kind` at each row's time or probability `at`, on the scale of `link_of`."""
    n = len(at)
    if kind == "lp" or (kind == "response" and family.effect in ("time", "shift")):
        return p[0]
    if kind in ("quantile", "uquantile", "response"):
        probability = np.full(n, 0.5) if kind == "response" else at
        t = family.moving_quantile(-np.log1p(-probability), p)
        return jets.log(t) if family.origin == 0 else t
    if kind == "mean":
        return family.log_mean(n, p) if family.origin == 0 else family.mean(n, p)
    if kind in ("survival", "cumhaz"):
        return cases(
            (at > family.origin, lambda i: _log_cumhaz(family, at[i], take(p, i))),
            (at <= family.origin, lambda i: Jet(-np.inf)),
        )
    if kind == "rmst":
        return cases(
            (at > 0, lambda i: jets.log(family.area(at[i], take(p, i)))),
            (at <= 0, lambda i: Jet(-np.inf)),
        )
    if kind == "cured":
        return p[-1]
    rate = family.log_hazard if kind == "hazard" else family.log_density
    inside = at >= family.origin if family.zero_times else at > family.origin
    return cases(
        (inside, lambda i: rate(at[i], take(p, i))),
        (~inside & (at == 0), lambda i: _at_zero(rate, len(at[i]), take(p, i))),
        (~inside & (at < 0), lambda i: Jet(-np.inf)),
    )


def _at_zero(log_rate: Callable[..., Jet], n: int, p: Predictors) -> Jet:
    """The limit at time zero of a log hazard or log density.

    Near zero the rate behaves as a power of time, so comparing two tiny times shows whether it
    tends to infinity, to zero or to a constant.
    """
    near, nearer = (log_rate(np.full(n, t), p) for t in (1e-100, 1e-200))
    rise = nearer.value - near.value
    return near + np.where(np.abs(rise) < 1e-9, 0.0, np.where(rise > 0, np.inf, -np.inf))


def _log_cumhaz(family: Family, t: Array, p: Predictors) -> Jet:
    """log H = log(-log S), with its gradient."""
    survival = family.log_survival(t, p)
    return Jet(
        np.log(np.abs(survival.value)), {j: g / survival.value for j, g in survival.grad.items()}
    )


@dataclass(frozen=True, kw_only=True)
class ParametricForecast(Forecast):
    """The smooth curves of a `block` of rows. `span` is that of the fitted times."""

    law: FittedLaw
    block: Block
    span: tuple[float, float]

    per_curve = ("block",)
    smooth = True

    @property
    def positive(self) -> bool:
        return self.law.spec.family.origin == 0

    @property
    def size(self) -> int:
        return len(self.law.params)

    @property
    def ends(self) -> Array:
        return np.full(len(self), np.inf)

    def locate(self, times: Array) -> Array:
        return times

    @np.errstate(all="ignore")
    def _at(self, times: Array, errors: bool) -> tuple[Array, Any]:
        """(curves, times) cumulative hazards; if `errors`, also the gradient of their logs."""
        times = np.broadcast_to(times, (len(self), times.shape[1]))
        wide = self.block[np.repeat(np.arange(len(self)), times.shape[1])]
        logged, gradient = self.law.linked(wide, "cumhaz", times.ravel(), errors)
        return np.exp(logged).reshape(times.shape), gradient

    def cumhaz(self, positions: Array) -> Array:
        return self._at(positions, False)[0]

    def gradient(self, sums: LinearFunctional) -> Array:
        cumhaz, gradient = self._at(sums.positions, True)
        return sums.total(cumhaz, np.nan_to_num(gradient).reshape(*cumhaz.shape, -1))

    @np.errstate(all="ignore")
    def measure(self, kind: str, at: Array, start: Array | None = None) -> tuple[Array, Array]:
        spec = self.law.spec
        if start is None:
            value, gradient = self.law.linked(self.block, kind, at)
            return value, np.where(np.isinf(value), 0.0, gradient.T)
        designs, p = spec.predictors(self.block, self.law.params)
        area = jets.log(spec.family.area(at, p, start))
        return area.value, spec.gradient(designs, area).T

    @np.errstate(all="ignore")
    def measured_value(self, kind: str, at: Array, start: Array | None = None) -> Array:
        if start is None:
            return self.law.linked(self.block, kind, at, errors=False)[0]
        return np.log(self.law.spec.family.area(at, self._predictors, start).value)

    @np.errstate(all="ignore")
    def reaching(self, cumhaz: Array) -> Array:
        return self.law.spec.family.quantile(cumhaz, self._predictors)

    @property
    def _predictors(self) -> Predictors:
        """The rows' predictors, without their derivatives."""
        return constants(self.law.spec.predictors(self.block, self.law.params)[1])

    def model_covariance(self, gradient: Array) -> tuple[Array, Array]:
        parts = variance_root(self.law.cov).T @ gradient
        return parts, parts

    def influence(self, fit: Any, gradient: Array) -> Array:
        return fit._row_influence @ np.linalg.solve(fit._working_basis.T, gradient)
