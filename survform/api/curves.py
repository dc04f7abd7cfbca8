"""`survfit` and `survdiff`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from survform.formula.frame import Accepts, model_frame
from survform.formula.request import Request
from survform.nonparametric.kaplan_meier import kaplan_meier
from survform.nonparametric.logrank import logrank


def survfit(
    formula: str,
    data: Any,
    *,
    conf_type: str = "log",
    alpha: float = 0.05,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> Any:
    """Estimate a survival curve for each combination of the variables right of the ~."""
    request = Request(
        formula, data, weights=weights, subset=subset, missing=missing, context=context
    )
    accepts = Accepts("survfit", "curves", ("strata",), ("entry",), needs_events=False)
    return kaplan_meier(model_frame(request, accepts), conf_type, alpha)


def survdiff(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> Any:
    """Test whether groups have the same survival, within any strata()."""
    request = Request(
        formula, data, weights=weights, subset=subset, missing=missing, context=context
    )
    return logrank(model_frame(request, Accepts("survdiff", "groups", ("strata",), ("entry",))))
