"""`coxph` for left- and interval-censored data: the transformation model with extreme errors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from survform.formula.request import Request
from survform.models.interval.results import IntervalCoxResults
from survform.models.interval.transformation import TransReg
from survform.numerics.newton import MAXITER


def interval_cox(
    request: Request, init: Any = None, maxiter: int = MAXITER, robust: bool | None = None
) -> IntervalCoxResults:
    """Finkelstein's (1986) model, with the baseline left free."""
    accepts = replace(TransReg._accepts, verb="coxph")
    model = TransReg(request, error="extreme", robust=robust, accepts=accepts)
    del model.options["error"]  # update() passes the options to coxph, which has no such one
    return model.fit(init, maxiter)
