"""`transreg`: linear transformation models, by nonparametric maximum likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from survform.core.likelihood import Estimate, LikelihoodModel
from survform.errors import DataError, check_choice, warn
from survform.formula.frame import Accepts, ModelFrame
from survform.formula.request import Request
from survform.habits import advising
from survform.models.interval.cells import Cells, innermost
from survform.models.interval.likelihood import Ladder
from survform.models.interval.links import LINKS
from survform.models.interval.profile import EXTREME_SPREAD, Profiled, ProfileLikelihood
from survform.models.interval.results import RESULTS, TransRegResults
from survform.numerics import Array
from survform.numerics.newton import MAXITER, Derivatives, Optimum

SMALL_STRATUM = 20
"""The mean number of rows per stratum below which the bias of the full likelihood is reported."""


class TransReg(LikelihoodModel):
    """The model g(T) = -x'b + error, with g increasing and otherwise unknown.

    Build it with `from_formula`, or from a `Surv` and a matrix, with arrays for `weights`,
    `strata`, `offset` and `cluster`. The other arguments are those of `transreg`. `loglike`,
    `score` and `hessian` are those of the profile likelihood.
    """

    accepts = Accepts(
        "transreg", "baseline", ("strata", "cluster", "offset"), ("entry", "interval")
    )
    comparable_options = ("error",)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        error: str = "logistic",
        robust: bool | None = None,
        **rows: Any,
    ) -> None:
        self.error = check_choice("error", error, LINKS)
        super().__init__(endog, exog, **rows)
        self.options = {"error": error, "robust": robust}
        self.robust = self._choose_robust(robust)

    def on(self, request: Request, frame: ModelFrame, rows: Array) -> Self:
        twin = type(self)(request, _frame=frame, error=self.error, robust=self.robust)
        twin.verb, twin.options = self.verb, self.options
        return twin

    @cached_property
    def problem(self) -> tuple[Cells, ProfileLikelihood]:
        frame, link = self.frame, LINKS[self.error]
        cells, runs = innermost(
            frame.response, None if frame.strata is None else frame.strata.codes
        )
        ladder = Ladder(runs)
        if not len(ladder.events):
            raise DataError(
                "No row is known to have outlived an event of its stratum, so the data cannot "
                "order the rows and nothing can be estimated. Check the times, or use survreg."
            )
        if len(ladder.interrupted) and not link.proportional:
            raise DataError(
                f"{_interruption(cells, ladder)} With {self.error} errors the estimate does not "
                "exist. Leave out the earliest rows with subset=, or use survreg."
            )
        return cells, ProfileLikelihood(ladder, link, frame.exog, frame.weights, frame.offset)

    @cached_property
    def free(self) -> Array:
        return self.problem[1].estimable()

    def _evaluate(self, working: Array) -> Derivatives:
        return self.problem[1].evaluate(working)

    def profiled(self, working: Array) -> Profiled:
        if (point := self.problem[1].at(working)) is None:
            raise DataError(
                "The baseline has no maximum at these coefficients. Check the covariates and the "
                "offset for extreme values, or use survreg."
            )
        return point

    def _convergence_note(self, optimum: Optimum) -> str:
        diverged = self.problem[1].spread(optimum.params) > EXTREME_SPREAD
        return super()._convergence_note(replace(optimum, unbounded=optimum.unbounded or diverged))

    def row_scores(self, working: Array) -> Array:
        return self.problem[1].scores(self.profiled(working))

    def _results(self, estimate: Estimate, fit_options: dict[str, Any]) -> TransRegResults:
        cells, profile = self.problem
        if len(profile.ladder.interrupted):
            estimate.notes.append(
                f"{_interruption(cells, profile.ladder)} Predicted curves fall to 0 there; the "
                "coefficients still use the later rows."
            )
            warn(estimate.notes[-1])
        size = profile.ladder.informative.sum() / np.count_nonzero(profile.ladder.strata.sizes)
        if len(cells.strata) > 2 and size < SMALL_STRATUM and estimate.free.any():
            estimate.notes.append(
                f"The strata hold only {size:.1f} informative rows on average, and each has its "
                "own baseline, so the coefficients are biased away from 0 however many "
                "strata there are. Merge strata, or use cluster() in place of strata()."
            )
            warn(estimate.notes[-1])
        return RESULTS[self.error](self, estimate, fit_options)


def _interruption(cells: Cells, ladder: Ladder) -> str:
    time = cells.right[ladder.interrupted[0]]
    return f"No row that had entered by time {time:g} is known to have lived longer."


@advising
def transreg(
    formula: str,
    data: Any,
    *,
    error: str = "logistic",
    robust: bool | None = None,
    id: Any = None,
    cluster: Any = None,
    init: Any = None,
    maxiter: int = MAXITER,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> TransRegResults:
    """Fit g(T) = -x'b + error with g unknown, so that a positive b means earlier events.

    The response may be right-, left- or interval-censored, with or without late entry. Each of
    the strata() has its own g.

    Parameters
    ----------
    error : "logistic" (proportional odds), "extreme" (proportional hazards) or "normal" (probit)
    robust : use the sandwich variance; by default with clusters, fractional weights, or an `id`
        that has several events
    id, cluster, weights, subset : a column's name, an R expression or an array
    init, maxiter : starting values, and the most Newton steps
    missing : "drop" (and count) incomplete rows, or "raise"
    context : extra values and functions for the formula
    """
    rows = {"weights": weights, "subset": subset, "id": id, "cluster": cluster}
    request = Request(formula, data, missing=missing, context=context, **rows)
    return TransReg(request, error=error, robust=robust).fit(init, maxiter)
