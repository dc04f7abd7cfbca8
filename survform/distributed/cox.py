"""`coxph` on partitions."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from survform.distributed.baseline import LazyBaseline, baseline_of
from survform.distributed.cox_workflow import DaskCoxWorkflow
from survform.distributed.engine import DaskLikelihood
from survform.distributed.frame import DaskFrame
from survform.distributed.model import DaskModel
from survform.distributed.request import DaskRequest
from survform.errors import FormulaError, OptionError, check_choice
from survform.formula.evaluate import special_name
from survform.formula.frame import ModelFrame
from survform.models.cox.baseline import Centre
from survform.models.cox.model import TIES, CoxPH
from survform.numerics import Array
from survform.numerics.linalg import group_sums
from survform.numerics.newton import MAXITER, Derivatives
from survform.storage.absent import OnDask

_SPECIALS = ("strata", "cluster", "offset")


def partial_likelihood(
    request: DaskRequest,
    ties: str = "efron",
    robust: bool | None = None,
    init: Any = None,
    maxiter: int = MAXITER,
) -> Any:
    """Fit the Cox model, after refusing the terms and ties that need rows in memory."""
    nodes = (node for term in request.expanded.terms for node in term)
    refused = [node for node in nodes if special_name(node) not in (None, *_SPECIALS)]
    if refused:
        raise FormulaError(
            f"coxph does not support {refused[0].text} on a Dask DataFrame, where its special "
            "terms are strata(), cluster() and offset(). Remove it, or fit rows that are in "
            "memory."
        )
    if check_choice("ties", ties, TIES) not in ("efron", "breslow"):
        raise OptionError(
            f"coxph does not support ties={ties!r} on a Dask DataFrame. Use 'efron' or 'breslow'."
        )
    return DaskCoxPH(request, ties=ties, robust=robust).fit(init, maxiter)


class DaskCoxPH(DaskModel, CoxPH):
    """`CoxPH`, with its likelihood and robust variance summed over partitions."""

    frame: DaskFrame  # type: ignore[assignment]
    _has_shortcuts = False

    def _fit_again(self, formula: Any, data: Any, arguments: Mapping[str, Any]) -> Any:
        from survform.api.cox import coxph

        return coxph(formula, data, **arguments)

    @cached_property
    def _partitioned(self) -> DaskLikelihood:
        return DaskLikelihood(self.frame, self.ties == "efron", _totals)

    @cached_property
    def _partitions(self) -> DaskCoxWorkflow:  # type: ignore[override]
        return DaskCoxWorkflow(self.frame, self._partitioned)

    def _evaluate(self, working: Array) -> Derivatives:
        return self._partitioned.evaluate(working)

    def _score_variance(self, working: Array) -> Array:
        return self._partitioned.score_variance(working)

    def _results(self, estimate: Any, fit_options: dict[str, Any]) -> Any:
        """The ordinary result, given beforehand what it would work out from the rows."""
        fit = super()._results(estimate, fit_options)
        totals = self._partitioned.totals
        weight = totals["weights"].sum()
        # As in memory, the reference patient has the weighted means (plain ones with delayed
        # entry), and zero for indicators.
        weighted = self.frame.form.entry is None
        means = totals["x"].sum(axis=0) / weight if weighted else self._partitioned.centre
        strata = None if self.frame.strata is None else totals["x"] / totals["weights"][:, None]
        fit._centre = Centre(means * (totals["graded"] > 0), strata, totals["offset"] / weight)
        fit._weighted_counts = float(weight), float(totals["deaths"])
        fit._fitted_baseline = LazyBaseline(
            partial(baseline_of, self.frame, self._partitioned, fit._beta)
        )
        fit._fitted_concordance = OnDask()  # type: ignore[assignment]
        return fit


def _totals(frame: ModelFrame) -> dict[str, Any]:
    """A partition's weighted sums. "graded" marks the columns with values other than -1, 0 or 1."""
    x, weights, strata = frame.exog, frame.weights, frame.strata
    codes = np.zeros(len(x), np.intp) if strata is None else strata.codes
    size = 1 if strata is None else len(strata.levels)
    return {
        "x": group_sums(codes, size, weights, x),
        "weights": np.bincount(codes, weights, size),
        "deaths": weights @ frame.response.event,
        "offset": 0.0 if frame.offset is None else weights @ frame.offset,
        "graded": 1 * ((x != 0) & (np.abs(x) != 1)).any(axis=0),
    }
