"""The coefficients of a resample alone, for a tool that has no use for the rest of a refit."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.numerics import Array
from survform.numerics.linalg import independent_columns
from survform.numerics.newton import Derivatives, evaluate_quietly, few_newton_steps

if TYPE_CHECKING:
    from survform.models.cox.results import CoxResults


def is_engine_maximum(fit: CoxResults) -> bool:
    """Whether the estimates are the unique finite maximum of the engine, on the design matrix."""
    model = fit.model
    plain = bool(np.isfinite(fit._cov).all())  # an elastic net has no variance
    plain = plain and model._has_shortcuts and model.ties in ("efron", "breslow")
    if not plain or model._is_penalized or model._time_effects is not None or not fit.converged:
        return False
    return bool(len(fit._beta) and fit._free.all())


def engine_among(fit: CoxResults, copies: Array) -> tuple[PartialLikelihood, Array]:
    """The likelihood of so many `copies` of each row, and a point near its maximum."""
    engine = fit.model._engine.among(np.arange(len(copies)).repeat(copies))
    # To first order, each extra copy of a row moves the estimates by that row's influence.
    return engine, fit._beta + (copies - 1) @ fit._row_influence


def beta_among(fit: CoxResults, copies: Array) -> Array | None:
    """The estimates from so many `copies` of each row, or None where a whole refit is needed."""
    if not is_engine_maximum(fit):
        return None
    engine, start = engine_among(fit, copies)
    first = evaluate_quietly(engine.evaluate, start)
    if not (first.finite and independent_columns(first.information, first.magnitude).all()):
        return None

    def objective(beta: Array) -> Derivatives:
        """The start is so near the maximum that the information there serves every step."""
        loglik, score = engine.gradient(beta)
        return replace(first, loglik=loglik, score=score)

    return few_newton_steps(objective, start, first)
