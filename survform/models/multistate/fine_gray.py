"""`crr`: Fine and Gray's regression for the cumulative incidence of one cause."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from survform.core.likelihood import Estimate, LikelihoodModel
from survform.data.status import find_state
from survform.errors import DataError
from survform.formula.frame import Accepts
from survform.formula.request import Request
from survform.habits import advising
from survform.inference.sampling import Sampling
from survform.models.cox.engine import PartialLikelihood
from survform.models.multistate.fine_gray_results import FineGrayResults
from survform.models.multistate.subdistribution import SubdistributionSets
from survform.numerics import Array
from survform.numerics.newton import MAXITER, Derivatives


@advising
def crr(
    formula: str,
    data: Any,
    *,
    cause: Any = 1,
    cengroup: Any = None,
    cluster: Any = None,
    init: Any = None,
    maxiter: int = MAXITER,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> FineGrayResults:
    """Fit Fine and Gray's model, 1 - F(t | x) = (1 - F0(t))^exp(x'b), for one cause.

    The status is a factor whose first level is censoring, or whole numbers with 0 for censored.
    The formula may have `strata`, `cluster` and `offset`.

    Parameters
    ----------
    cause : the cause's code or name; among named causes, a number is a position
    cengroup : groups within which the censoring distribution is estimated. By default all rows,
        of all strata, share one.
    weights : whole numbers are counts, and others are sampling weights
    init, maxiter : starting values, and the most Newton steps
    """
    rows = {"weights": weights, "subset": subset, "cluster": cluster, "cengroup": cengroup}
    request = Request(formula, data, missing=missing, context=context, **rows)
    return FineGray(request, cause=cause).fit(init, maxiter)


class FineGray(LikelihoodModel):
    """Fine and Gray's proportional subdistribution hazards model.

    Build it with `from_formula`, or from a `Surv` with a categorical status and a matrix, with
    arrays for `weights`, `strata`, `offset`, `cluster` and `cengroup`. The other arguments are
    those of `crr`. Its likelihood is a weighted pseudo-likelihood, with Breslow's rule for ties.
    """

    accepts = Accepts("crr", "baseline", ("strata", "cluster", "offset"), ("states",))
    _row_arguments = ("weights", "subset", "missing", "context", "cluster", "cengroup")
    comparable_options = ("cause",)

    def __init__(self, endog: Any, exog: Any = None, *, cause: Any = 1, **rows: Any) -> None:
        if isinstance(endog, Request):
            endog.status_is_state = True
        super().__init__(endog, exog, **rows)
        causes = self.endog.states or ["1"]
        self.cause_code = find_state(cause, causes, "cause") + 1
        self.cause = causes[self.cause_code - 1]
        self.options, self.robust = {"cause": self.cause}, self._choose_robust(True)
        events = int(np.count_nonzero(self.endog.status == self.cause_code))
        if not events:
            raise DataError(f"No row used has cause {self.cause!r}. Choose another cause=.")
        self.n_competing_events = self.sample.n_events - events
        self.n_cengroups = int(self._cengroup.max()) + 1
        self.sample = replace(
            self.sample,
            n_events=events,
            event_label=f"cause {self.cause}",
            response_kind="competing risks",
        )

    @property
    def _cengroup(self) -> Array:
        factor = self.frame.groups.get("cengroup")
        return np.zeros(len(self.frame), np.intp) if factor is None else factor.codes

    @cached_property
    def extended_sets(self) -> SubdistributionSets:
        frame, status = self.frame, self.endog.status
        strata = None if frame.strata is None else frame.strata.codes
        return SubdistributionSets(
            self.endog.time,
            status == self.cause_code,
            status == 0,
            frame.weights,
            strata,
            self._cengroup,
        )

    @cached_property
    def engine(self) -> PartialLikelihood:
        frame = self.frame
        return PartialLikelihood(frame.exog, self.extended_sets, frame.weights, frame.offset, False)

    def _evaluate(self, working: Array) -> Derivatives:
        return self.engine.evaluate(working)

    def row_scores(self, working: Array) -> Array:
        return self.engine.scores(working) + self.extended_sets.score_correction(
            self.engine, working
        )

    @property
    def row_sampling(self) -> Sampling:
        """Clusters, or else rows, whose whole weights are counts."""
        return Sampling.of(
            self.frame, "cluster" in self.frame.groups or self.frame.fractional_weights
        )

    @cached_property
    def sampling(self) -> Sampling:
        """A small stratum is one unit (Zhou, Latouche, Rocha and Fine 2011)."""
        small, rows = self.small_strata, self.row_sampling
        if not small.any():
            return rows
        own = np.arange(len(small)) if rows.clusters is None else rows.clusters
        units = np.where(small, len(small) + self.frame.stratum_codes, own)
        return Sampling(units, None if rows.counts is None else np.where(small, 1.0, rows.counts))

    def _check_small_strata(self) -> None:
        """There is nothing to warn of, since the variance allows for them."""

    def _results(self, estimate: Estimate, fit_options: dict[str, Any]) -> FineGrayResults:
        return FineGrayResults(self, estimate, fit_options)
