"""`coxph`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from survform.cox.model import CoxPH
from survform.formula.request import Request
from survform.numerics.newton import MAXITER


def coxph(
    formula: str,
    data: Any,
    *,
    ties: str = "efron",
    robust: bool | None = None,
    id: Any = None,
    cluster: Any = None,
    init: Any = None,
    maxiter: int = MAXITER,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> Any:
    """Fit Cox's proportional hazards model.

    Parameters
    ----------
    ties : "efron" or "breslow"
    robust : use the sandwich variance; by default with clusters, fractional weights, or an `id`
        that has several events
    id, cluster, weights, subset : a column's name, an R expression or an array
    init, maxiter : starting values, and the most Newton steps
    missing : "drop" (and count) incomplete rows, or "raise"
    context : extra values and functions for the formula
    """
    request = Request(
        formula,
        data,
        weights=weights,
        subset=subset,
        missing=missing,
        context=context,
        id=id,
        cluster=cluster,
    )
    return CoxPH(request, ties=ties, robust=robust).fit(init, maxiter)
