"""Lin and Ying's additive hazards model (Biometrika, 1994)."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform.errors import check_flag
from survform.formula.frame import Accepts
from survform.formula.newdata import Rows
from survform.habits import advising
from survform.models.semiparametric.estimating import (
    ROW_ARGUMENTS,
    EstimatingModel,
    EstimatingResults,
)
from survform.models.semiparametric.processes import (
    Exposure,
    joint_variance,
    martingale_sums,
    running_variance,
)
from survform.models.semiparametric.survival import (
    LinearBaseline,
    Profiles,
    SurvivalResults,
    observed_table,
    strata_of,
)
from survform.numerics import Array, ratio
from survform.numerics.linalg import gram, independent_columns, inverse


class _Solution:
    """The closed-form estimate for an (n, p) design `z`, and the pieces of its variance.

    `rate` is the baseline's increment in each slot, and `deviation` is each event's z less the
    mean of its risk set.
    """

    def __init__(self, exposure: Exposure, z: Array, weights: Array) -> None:
        self.exposure, self.z, self.weights = exposure, z, weights
        sets, size = exposure.sets, exposure.at_risk(weights)
        self.share = ratio(1.0, size)
        self.mean = exposure.at_risk(weights, z) * self.share[:, None]
        self.followed = exposure.accumulate(exposure.width)
        gross = gram(z, weights * self.followed)
        slope = gross - gram(self.mean, size * exposure.width)
        self.kept = independent_columns(slope, np.diag(gross)) if len(slope) else np.ones(0, bool)
        self.bread = inverse(slope, self.kept)
        self.deviation = z[sets.event_rows] - self.mean[sets.event_slots]
        self.beta = self.bread @ (weights[sets.event_rows] @ self.deviation)
        self.rate = exposure.events(weights) * self.share - self.mean @ self.beta * exposure.width

    @cached_property
    def compensator(self) -> tuple[Array, Array]:
        """(n, 2) and (m, 2): row i expects ``loads[i] @ rates[k]`` events in slot k."""
        loads = np.column_stack([np.ones(len(self.z)), self.z @ self.beta])
        return loads, np.column_stack([self.rate, self.exposure.width])

    @cached_property
    def expected(self) -> Array:
        return self.exposure.accumulate(self.rate) + self.z @ self.beta * self.followed

    @cached_property
    def influence(self) -> Array:
        loads, rates = self.compensator
        centred = -rates[:, :, None] * self.mean[:, None]
        scores = martingale_sums(self.exposure.sets, self.deviation, loads, centred)
        return (scores - self.z * self.expected[:, None]) @ self.bread


class LinYing(EstimatingModel):
    """The additive hazards model with constant effects, h(t | x) = h0(t) + x'b.

    Build it with `from_formula`, or from a `Surv` and a matrix. The arguments are those of
    `addreg`.
    """

    _accepts = Accepts("addreg", "baseline", ("strata", "cluster"), ("entry",))
    _row_arguments = (*ROW_ARGUMENTS, "id")

    def __init__(
        self, endog: Any, exog: Any = None, *, robust: bool | None = None, **rows: Any
    ) -> None:
        super().__init__(endog, exog, rows, robust)
        if not (kept := self._solution.kept).all():  # constant within each risk set
            self._scaling = self._scaling.keeping(kept)
            del self._solution, self._z

    @cached_property
    def _solution(self) -> _Solution:
        return _Solution(Exposure(self.frame), self._z, self.frame.weights)

    @cached_property
    def _working_cov(self) -> Array:
        solution = self._solution
        if self.robust:
            return self._units.variance(solution.influence)
        weights = self.frame.weights[self.endog.event]
        return gram(solution.deviation @ solution.bread, weights)

    def fit(self) -> LinYingResults:
        """Solve the estimating equation, which is linear."""
        solution, basis = self._solution, self._scaling.basis
        return LinYingResults(
            self,
            basis @ solution.beta,
            solution.influence @ basis.T,
            cov=basis @ self._working_cov @ basis.T,
            notes=self._note_aliased(self._scaling.free),
        )

    def _nelson_aalen_variance(self) -> tuple[Array, Array]:
        """The variance of the baseline at known b, and its covariance with b, in each slot."""
        solution, weights = self._solution, self.frame.weights
        sets, share = solution.exposure.sets, solution.share
        if self.robust:
            loads, rates = solution.compensator
            jumps, rates = share[sets.event_slots, None], (rates * share[:, None])[:, :, None]
            own, cross = running_variance(
                sets, self._units, jumps, loads, rates, solution.influence
            )
            return own[:, 0, 0], cross[:, 0]
        events = solution.exposure.events(weights)
        scores = solution.exposure.events(weights, self._z) - events[:, None] * solution.mean
        cross = sets.strata.cumsum(scores * share[:, None]) @ solution.bread
        return sets.strata.cumsum(events * share**2), cross


class LinYingResults(SurvivalResults, EstimatingResults):
    """A fitted Lin-Ying model. A coefficient is a hazard difference: events per unit of time.

    `predict` gives `lp`, `survival`, `cumhaz` or `quantile`. A predicted cumulative hazard is the
    running maximum of the estimate, unless ``monotone=False``. `residuals` are `martingale`,
    `coxsnell` or `dfbeta`.
    """

    _title = "Lin-Ying additive hazards model"
    _residual_kinds = ("martingale", "coxsnell", "dfbeta")
    _risk_sign = 1
    _may_fall = True

    @cached_property
    def _baseline(self) -> LinearBaseline:
        model, solution = self.model, self.model._solution
        exposure, running = solution.exposure, solution.exposure.sets.strata.cumsum
        elapsed, drift = running(exposure.width), -running(solution.mean * exposure.width[:, None])
        value = np.column_stack([running(solution.rate), np.outer(elapsed, solution.beta)])
        own, cross = model._nelson_aalen_variance()
        cov = joint_variance(own, cross, drift, elapsed, model._working_cov)
        seen = exposure.observed
        return LinearBaseline(observed_table(model), value[seen], cov[seen])

    def _profiles(self, rows: Rows) -> Profiles:
        ones = np.ones(len(rows))
        loads = np.column_stack([ones, self.model._scaling(rows.exog)])
        return Profiles(loads, strata_of(rows), ones)

    def _coxsnell(self) -> Array:
        return self.model._solution.expected.copy()

    def basehaz(self, centered: bool = True) -> pd.DataFrame:
        """`stratum time cumhaz`, at the covariates' means or at zero. It need not be monotone."""
        scaling, value = self.model._scaling, self._baseline.value
        z = -scaling.centre / scaling.scale * (not check_flag("centered", centered))
        return self._by_stratum(cumhaz=value[:, 0] + value[:, 1:] @ z)

    def _model_facts(self) -> list[tuple[str, str]]:
        return [("Coefficients", "hazard differences, in events per unit of time")]


@advising
def addreg(
    formula: str,
    data: Any,
    *,
    robust: bool | None = None,
    id: Any = None,
    cluster: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> LinYingResults:
    """Fit Lin and Ying's additive hazards model, h(t | x) = h0(t) + x'b.

    The response may be start-stop, and `strata()` gives each stratum its own baseline.

    Parameters
    ----------
    robust : use the sandwich of martingale residuals; by default with clusters, fractional
        weights, or an `id` that has several events
    id, cluster, weights, subset : a column's name, an R expression or an array
    missing : "drop" (and count) incomplete rows, or "raise"
    context : extra values and functions for the formula
    """
    rows = {"weights": weights, "subset": subset, "missing": missing, "context": context}
    return LinYing.from_formula(formula, data, robust=robust, id=id, cluster=cluster, **rows).fit()
