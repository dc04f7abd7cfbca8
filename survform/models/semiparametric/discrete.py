"""Hazards in discrete time: logistic (Cox 1972) and complementary log-log (Prentice and
Gloeckler 1978)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from survform import limits
from survform.core.likelihood import Estimate, LikelihoodModel
from survform.errors import DataError, OptionError, check_choice
from survform.formula.frame import Accepts
from survform.formula.newdata import Rows
from survform.habits import advising
from survform.inference.delta import Prediction
from survform.models.semiparametric.estimating import choose_robust
from survform.models.semiparametric.person_periods import PeriodLikelihood, cumulative_hazard
from survform.models.semiparametric.survival import (
    Profiles,
    SurvivalResults,
    observed_table,
    strata_of,
    stratum_slots,
)
from survform.numerics import Array, ratio
from survform.numerics.newton import MAXITER, Derivatives, Optimum
from survform.risksets import RiskSets
from survform.risksets.table import RiskTable
from survform.storage import Storable
from survform.tools.likelihood_results import LikelihoodResults


@dataclass(frozen=True)
class PeriodBaseline(Storable):
    """Each period's intercept, at the covariates' means, and what its variance needs.

    The error of intercept k is e_k - mean[k]'(error of b). `own` is the variance of e: (m,) under
    the model, or (m, m) if robust. `cross` (m, p) is its covariance with b, whose variance is
    `cov`. A profile's loads are its centred covariates, then its linear predictor.
    """

    table: RiskTable
    link: str
    intercepts: Array
    mean: Array
    own: Array
    cross: Array
    cov: Array

    def _steps(self, profiles: Profiles, slots: Array) -> tuple[Array, Array, Array, Array]:
        """The slots of each row's stratum, where `slots` are in them, the steps and slopes."""
        every = stratum_slots(self.table.groups, profiles.strata)
        step, slope = cumulative_hazard(self.link, self.intercepts[every] + profiles.loads[:, -1:])
        place = np.broadcast_to(slots - every[:, :1], (len(step), slots.shape[1]))
        return every, place, step, np.where(np.isinf(step), 0.0, slope)

    def cumhaz(self, profiles: Profiles, slots: Array) -> Array:
        _, place, step, _ = self._steps(profiles, slots)
        return np.take_along_axis(step.cumsum(axis=1), place, axis=1)

    def variance(self, profiles: Profiles, slots: Array) -> Array:
        every, place, _, slope = self._steps(profiles, slots)
        slope = slope * (np.diff(every, prepend=-1) > 0)
        if self.own.ndim == 1:
            own = slope**2 * self.own[every]
        else:
            wide, every = np.zeros((len(slope), len(self.own))), np.broadcast_to(every, slope.shape)
            np.add.at(wide, (np.arange(len(slope))[:, None], every), slope)
            earlier = wide @ (2 * np.triu(self.own, 1) + np.diag(np.diag(self.own)))
            own = slope * np.take_along_axis(earlier, every, axis=1)
        lean = (slope[..., None] * (profiles.loads[:, None, :-1] - self.mean[every])).cumsum(axis=1)
        cross = (slope[..., None] * self.cross[every]).cumsum(axis=1)
        total = own.cumsum(axis=1) + np.einsum("rkj,rkj->rk", lean, lean @ self.cov + 2 * cross)
        return np.take_along_axis(total, place, axis=1)

    def predictor(self, profiles: Profiles, slots: Array) -> tuple[Array, Array]:
        """The linear predictor in each of `slots`, and its standard error."""
        lean = profiles.loads[:, None, :-1] - self.mean[slots]
        own = (self.own if self.own.ndim == 1 else np.diag(self.own))[slots]
        variance = own + np.einsum("rkj,rkj->rk", lean, lean @ self.cov + 2 * self.cross[slots])
        eta = self.intercepts[slots] + profiles.loads[:, -1:]
        return eta, np.where(np.isinf(eta), np.nan, np.sqrt(np.maximum(variance, 0.0)))


class DiscreteReg(LikelihoodModel):
    """The discrete-time hazard model, g(P(T = t | T >= t, x)) = a(t) + x'b.

    The parameters are b: the likelihood is maximised over a(t) at each b. Build it with
    `from_formula`, or from a `Surv` and a matrix. The arguments are those of `discretereg`.
    """

    _accepts = Accepts("discretereg", "baseline", ("strata", "cluster", "offset"), ("entry",))
    _comparable_options = ("link",)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        link: str = "logit",
        robust: bool | None = None,
        **rows: Any,
    ) -> None:
        self.link = check_choice("link", link, ("logit", "cloglog"))
        super().__init__(endog, exog, **rows)
        self.options = {"link": link, "robust": robust}
        self.robust = choose_robust(self, robust)
        self._centre = np.average(self.frame.exog, axis=0, weights=self.frame.weights)

    @cached_property
    def _engine(self) -> PeriodLikelihood:
        frame = self.frame
        sets = RiskSets.of(frame.response, frame.strata, every_time=True)
        trials = int((sets.last - sets.first).sum())
        if trials > max(limits.RESULT_CELLS, 1000 * len(frame)):
            raise DataError(
                f"The times take {len(sets.time):,} values, which makes {trials:,} person-periods, "
                f"over the limit of {limits.RESULT_CELLS:,} (survform.limits.RESULT_CELLS). Group "
                "them into periods, as in Surv(ceiling(time / 30), status), or use coxph."
            )
        offset = np.zeros(len(frame)) if frame.offset is None else frame.offset
        return PeriodLikelihood(sets, frame.exog - self._centre, frame.weights, offset, self.link)

    def _evaluate(self, working: Array) -> Derivatives:
        return self._engine.evaluate(working)

    def _scores(self, working: Array) -> Array:
        return self._engine.scores(working)

    def _estimate_at(self, optimum: Optimum, free: Array, notes: list[str]) -> Estimate:
        if self.link == "cloglog":  # the variance is from the expected information, as in R's glm
            optimum = replace(optimum, at=self._engine.evaluate(optimum.params, observed=False))
        return super()._estimate_at(optimum, free, notes)

    def _results(self, estimate: Estimate, fit_options: dict[str, Any]) -> DiscreteResults:
        return DiscreteResults(self, estimate, fit_options)


class DiscreteResults(SurvivalResults, LikelihoodResults):
    """A fitted discrete-time hazard model. `params` has the covariates, `baseline` the periods.

    `predict` gives `lp`, `hazard` (the chance of the event in a period, given survival to it),
    `survival`, `cumhaz` (minus its logarithm) or `quantile`. `residuals` are `martingale`,
    `score` or `dfbeta`. AIC and BIC count a parameter for each period.
    """

    _title = "Discrete-time hazard model"
    _predictions = SurvivalResults._predictions | {"hazard": "times"}
    _residual_kinds = ("martingale", "score", "dfbeta")
    _risk_sign = 1
    _kept = ["n_periods"]

    @property
    def _ratio(self) -> str:  # type: ignore[override]
        return "OR" if self.model.link == "logit" else "HR"

    @cached_property
    def n_periods(self) -> int:
        """The number of distinct times, counted within each stratum."""
        return len(self.model._engine.sets)

    @property
    def _n_params(self) -> float:
        return int(self._free.sum()) + self.n_periods

    def odds_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """With the logit link, `odds_ratio lower upper pvalue`."""
        if self.model.link != "logit":
            raise OptionError("link='cloglog' gives hazard_ratios(), not odds ratios.")
        return self._ratios("odds_ratio", alpha, method)

    def hazard_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """With the cloglog link, `hazard_ratio lower upper pvalue` in continuous time."""
        if self.model.link != "cloglog":
            raise OptionError("link='logit' gives odds_ratios(). For these, use link='cloglog'.")
        return self._ratios("hazard_ratio", alpha, method)

    @property
    def baseline(self) -> pd.DataFrame:
        """Each period at covariates of zero: `stratum time n_risk n_event estimate std_err hazard`.

        `estimate` is a(t), which is infinite where none or all of those at risk had the event.
        """
        baseline, origin = self._baseline, -self.model._centre
        loads = np.append(origin, origin @ self._beta)[None]
        slots = np.arange(len(baseline.intercepts))[None]
        eta, error = baseline.predictor(Profiles(loads, np.zeros(1, np.intp), np.ones(1)), slots)
        counts = {"n_risk": baseline.table.n_risk, "n_event": baseline.table.n_event}
        columns = {"estimate": eta[0], "std_err": error[0], "hazard": self._hazard(eta[0])}
        return self._by_stratum(**counts, **columns)

    def _hazard(self, eta: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return -np.expm1(-cumulative_hazard(self.model.link, eta)[0])

    @cached_property
    def _baseline(self) -> PeriodBaseline:
        model, engine = self.model, self.model._engine
        (n, p), m = engine.x.shape, len(engine.sets)
        intercepts = np.where(engine.certain, np.inf, -np.inf)
        mean, own, cross = np.zeros((m, p)), np.zeros(m), np.zeros((m, p))
        if model.robust:
            units = np.arange(n) if model._clusters is None else model._clusters
            members = sparse.csr_array((engine.weights, (np.arange(n), units)))
            remedy = "Group the times into fewer periods."
            limits.check_result_size(m, max(m, members.shape[1]), "The variance", remedy)
            errors = np.zeros((m, members.shape[1]))
        for block in engine.blocks(self._beta):
            slots = block.trials.slots
            intercepts[slots], mean[slots] = block.intercepts, block.mean
            own[slots] = ratio(1.0, block.information)
            if model.robust:
                totals = block.trials.matrix(block.score, n) @ members
                errors[slots] = totals.toarray() * own[slots, None]
        if model.robust:
            own, cross = errors @ errors.T, errors @ ((members > 0).T @ self._dfbeta())
        table = observed_table(model)
        return PeriodBaseline(table, model.link, intercepts, mean, own, cross, self._cov)

    def _profiles(self, rows: Rows) -> Profiles:
        x = rows.exog - self.model._centre
        eta = x @ self._beta + (0.0 if rows.offset is None else rows.offset)
        return Profiles(np.column_stack([x, eta]), strata_of(rows), np.ones(len(rows)))

    def _width(self, whole: bool) -> int:
        return super()._width(True)

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        if kind != "hazard":
            return super()._predict(rows, kind, grid, alpha, **options)
        self._refuse_options(kind, options)
        assert grid is not None
        profiles, table = self._profiles(rows), self._baseline.table
        strata = profiles.strata[:, None]
        position = table.groups.search(table.time, strata, grid, "left")
        slots = np.minimum(position, table.groups.stops[strata] - 1)
        eta, error = self._baseline.predictor(profiles, slots)
        eta = np.where(table.time[slots] == grid, eta, np.where(slots < position, np.nan, -np.inf))
        hazard = self._hazard(eta)
        if alpha is None:
            return Prediction(hazard)
        wald = Prediction.wald(eta, np.where(np.isfinite(eta), error, np.nan), alpha)
        slope = cumulative_hazard(self.model.link, np.nan_to_num(eta, posinf=0.0))[1] * (1 - hazard)
        ends = (self._hazard(np.asarray(end)) for end in (wald.lower, wald.upper))
        return Prediction(hazard, slope * wald.std_err, *ends)  # type: ignore[arg-type]

    def _coxsnell(self) -> Array:
        engine = self.model._engine
        expected = engine.sets.accumulate(1.0 * engine.certain)
        for block in engine.blocks(self._beta):
            expected += np.bincount(block.trials.rows, self._hazard(block.eta), len(expected))
        return expected

    def _score(self) -> Array:
        return self.model._scores(self._beta) / self.model.frame.weights[:, None]

    def _dfbeta(self) -> Array:
        return self.model._scores(self._beta) @ self._estimate.cov

    def _model_facts(self) -> list[tuple[str, str]]:
        return [("Link", self.model.link), ("Periods", f"{self.n_periods:,}")]


@advising
def discretereg(
    formula: str,
    data: Any,
    *,
    link: str = "logit",
    robust: bool | None = None,
    id: Any = None,
    cluster: Any = None,
    init: Any = None,
    maxiter: int = MAXITER,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> DiscreteResults:
    """Fit a hazard model in discrete time, with an intercept for each period.

    Each distinct time is a period, and a row that is censored at t survived period t. For
    covariates that change, give start-stop rows, each at risk in the periods start < t <= stop.

    Parameters
    ----------
    link : "logit" (odds ratios) or "cloglog" (the hazard ratios of a grouped Cox model)
    robust, id, cluster, init, maxiter, weights, subset, missing, context : as in `coxph`
    """
    rows = {"weights": weights, "subset": subset, "missing": missing, "context": context}
    options = {"link": link, "robust": robust, "id": id, "cluster": cluster}
    return DiscreteReg.from_formula(formula, data, **options, **rows).fit(init, maxiter)
