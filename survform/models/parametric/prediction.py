"""Predictions with the delta method's errors, on the scale that suits each interval."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from survform.errors import OptionError, listing
from survform.formula.frame import ModelFrame
from survform.formula.newdata import Rows
from survform.inference.delta import Prediction
from survform.models.parametric import jets
from survform.models.parametric.family import Family, Predictors, constants
from survform.models.parametric.jets import Jet, cases, take
from survform.models.parametric.likelihood import Block, ParametricSpec
from survform.numerics import Array
from survform.storage import Storable


def block_of(rows: Rows, parts: Any = None, strata: bool = True) -> Block:
    """The covariates of some `parts` of the model, by default all."""
    matrices = {name: rows.part(name) for name in parts or rows.recipe.designs}
    factor = rows.strata if strata else None
    return Block(matrices, rows.offset, None if factor is None else factor.codes)


def observed_block(frame: ModelFrame) -> Block:
    """The fitted rows, with their response."""
    strata = None if frame.strata is None else frame.strata.codes
    return Block(frame.matrices, frame.offset, strata).observed(frame.response, frame.weights)


@dataclass(frozen=True)
class FittedLaw(Storable):
    """A specification with its estimates and their variance, in working coordinates."""

    spec: ParametricSpec
    params: Array
    cov: Array

    def location_only(self) -> FittedLaw:
        """The same with only the linear predictor, for which new data needs fewer columns."""
        run = self.spec.runs[0]
        spec = replace(self.spec, parts=self.spec.parts[:1])
        return FittedLaw(spec, self.params[run], self.cov[run, run])

    def std_err(self, gradient: Array) -> Array:
        return np.sqrt(np.maximum(((gradient @ self.cov) * gradient).sum(axis=-1), 0.0))

    def linked(self, block: Block, kind: str, at: Array, errors: bool = True) -> tuple[Array, Any]:
        """Each row's quantity at its own `at`, on the scale of `link_of`, and its gradient."""
        designs, p = self.spec.predictors(block, self.params)
        result = _linked(self.spec.family, kind, at, p if errors else constants(p))
        value = np.broadcast_to(result.value, len(block))
        return value, self.spec.gradient(designs, result) if errors else None

    def predict(
        self, block: Block, kind: str, grid: Array | None, alpha: float | None
    ) -> Prediction:
        """(n,) or (n, len(grid)) estimates; with errors and limits, if `alpha` is given."""
        family, points = self.spec.family, np.zeros(1) if grid is None else grid
        if kind == "rmst" and (points < 0).any():
            raise OptionError(
                f"rmst is an area from 0, so it cannot end at {listing(points[points < 0])}."
            )
        value, error = np.zeros((2, len(block), len(points)))
        with np.errstate(all="ignore"):
            for rows in self.spec.chunks(len(block), len(points)):
                chunk = block[rows]
                wide = chunk[np.repeat(np.arange(len(chunk)), len(points))]
                at = np.tile(points, len(chunk))
                found, gradient = self.linked(wide, kind, at, alpha is not None)
                value[rows] = found.reshape(len(chunk), -1)
                if alpha is not None:
                    error[rows] = self.std_err(gradient).reshape(len(chunk), -1)
            if grid is None:
                value, error = value[:, 0], error[:, 0]
            return _unlinked(link_of(family, kind), value, error, alpha)


def link_of(family: Family, kind: str) -> str:
    """The scale on which a quantity is computed, and its interval is symmetric."""
    if kind in ("survival", "cured", "lp"):
        return {"survival": "log-log", "cured": "logit", "lp": "identity"}[kind]
    return "identity" if family.origin < 0 and kind in ("response", "quantile", "mean") else "log"


def _linked(family: Family, kind: str, at: Array, p: Predictors) -> Jet:
    n = len(at)
    if kind == "lp" or (kind == "response" and family.effect in ("time", "shift")):
        return p[0]
    if kind in ("quantile", "response"):
        t = family.moving_quantile(-np.log1p(-(at if kind == "quantile" else at + 0.5)), p)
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
    """The limit of a rate that behaves as a power of time near zero."""
    near, nearer = (log_rate(np.full(n, t), p) for t in (1e-100, 1e-200))
    rise = nearer.value - near.value
    return near + np.where(np.abs(rise) < 1e-9, 0.0, np.where(rise > 0, np.inf, -np.inf))


def _log_cumhaz(family: Family, t: Array, p: Predictors) -> Jet:
    survival = family.log_survival(t, p)
    return Jet(
        np.log(np.abs(survival.value)), {j: g / survival.value for j, g in survival.grad.items()}
    )


def _unlinked(link: str, value: Array, error: Array, alpha: float | None) -> Prediction:
    inverse: Any = {
        "identity": np.asarray,
        "log": np.exp,
        "logit": special.expit,
        "log-log": lambda x: np.exp(-np.exp(x)),
    }[link]
    estimate = inverse(value)
    if alpha is None:
        return Prediction(estimate)
    # At the ends of its range a quantity is certain; an infinite one has no interval.
    error = np.where(np.isinf(value), np.where(np.isinf(estimate), np.nan, 0.0), error)
    wald = Prediction.wald(value, error, alpha)
    slope = {
        "identity": 1.0,
        "log": estimate,
        "logit": estimate * (1 - estimate),
        "log-log": np.where(estimate > 0, estimate * np.exp(value), 0.0),
    }[link]
    ends = inverse(wald.lower), inverse(wald.upper)
    return Prediction(estimate, slope * error, np.minimum(*ends), np.maximum(*ends))
