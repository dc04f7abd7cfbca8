"""Hazards in discrete time: logistic (Cox 1972) and complementary log-log (Prentice and Gloeckler
1978).

The chance of the event in period k, given survival to it, is h_k with g(h_k) = a_k + x'b. Survival
is the product of the 1 - h_k, so the cumulative hazard here is the sum of -log(1 - h_k). Its
variance is by the delta method, in the intercepts and b together. `person_periods` has the
likelihood.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice, within_memory
from survform.base.conditional import check_followed
from survform.base.forecast import Forecast, LinearFunctional, step_value
from survform.base.likelihood import Estimate, LikelihoodModel
from survform.base.traits import ModelTraits
from survform.errors import DataError, OptionError, check_choice
from survform.formula.frame import Accepts
from survform.formula.newdata import Profiles, Rows
from survform.inference.delta import Prediction
from survform.models.discrete.person_periods import PeriodLikelihood, cumulative_hazard
from survform.models.estimating.survival import SurvivalResults
from survform.numerics import Array, ratio
from survform.numerics.linalg import gram
from survform.numerics.newton import MAXITER, Derivatives, Optimum
from survform.results.likelihood import LikelihoodResults
from survform.results.optional import WithSurvivalCurves
from survform.risksets import RiskSets
from survform.risksets.table import RiskTable

_PERIODS_PER_ROW = 1000
"""Large data may have this many person-periods for each row. More suggests continuous times."""


@dataclass(frozen=True)
class PeriodBaseline:
    """Each period's intercept, at the covariates' means, and what its variance needs.

    The error of intercept k is e_k - mean[k]'(error of b). `intercept_cov` is the variance of e:
    (m,) under the model, or (m, m) if robust. `cross` (m, p) is its covariance with b, whose
    variance is `cov`.
    """

    table: RiskTable
    link: str
    intercepts: Array
    mean: Array
    intercept_cov: Array
    cross: Array
    cov: Array


@dataclass(frozen=True, kw_only=True)
class PeriodForecast(Forecast):
    """The curves of centred covariates `x`. A gradient is by the intercepts, then by b."""

    baseline: PeriodBaseline
    x: Array
    predictor: Array

    per_curve = ("x", "predictor")

    @property
    def table(self) -> RiskTable:
        return self.baseline.table

    @property
    def width(self) -> int:
        return int(self.table.groups.sizes.max()) * (self.x.shape[1] + 2)

    @cached_property
    def _periods(self) -> tuple[Array, Array, Array]:
        """The periods of each row's stratum, its increments in them, and their slopes."""
        every = self.steps()[0]
        base = self.baseline
        step, slope = cumulative_hazard(base.link, base.intercepts[every] + self.predictor[:, None])
        return every, step, np.where(np.isinf(step) | (np.diff(every, prepend=-1) == 0), 0.0, slope)

    def cumhaz(self, positions: Array) -> Array:
        return step_value(self._periods[1].cumsum(axis=1), self._periods[0], positions)

    def variance(self, positions: Array) -> Array:
        return self.variance_since(np.full((1, 1), -1), positions)

    @property
    def has_variance_since(self) -> bool:
        return True

    def variance_since(self, first: Array, positions: Array) -> Array:
        every, _, slope = self._periods
        slope = np.where(every > first, slope, 0.0)
        base = self.baseline
        # What each period adds to the variance through the intercepts: its term alone if they are
        # independent, and otherwise twice its covariance with the earlier periods too.
        if base.intercept_cov.ndim == 1:
            of_intercepts = slope**2 * base.intercept_cov[every]
        else:
            wide = LinearFunctional(every, slope, 1).by_position(1.0, len(base.intercept_cov)).T
            earlier = wide @ (
                2 * np.triu(base.intercept_cov, 1) + np.diag(np.diag(base.intercept_cov))
            )
            of_intercepts = slope * np.take_along_axis(earlier, every, axis=1)
        on_beta = (slope[..., None] * (self.x[:, None] - base.mean[every])).cumsum(axis=1)
        cross = (slope[..., None] * base.cross[every]).cumsum(axis=1)
        total = of_intercepts.cumsum(axis=1) + np.einsum(
            "rkj,rkj->rk", on_beta, on_beta @ base.cov + 2 * cross
        )
        return step_value(total, every, positions)

    def gradient(self, sums: LinearFunctional) -> Array:
        every, _, slope = self._periods
        mean = self.baseline.mean
        columns = []
        for each in sums.of_increments(every):
            on_periods = each.by_position(slope, len(mean))
            columns.append(np.vstack([on_periods, each.total(slope, self.x) - mean.T @ on_periods]))
        return np.hstack(columns)

    def model_covariance(self, gradient: Array) -> tuple[Array, Array]:
        base = self.baseline
        on_periods, on_beta = np.vsplit(gradient, [len(base.intercept_cov)])
        of_intercepts = (
            base.intercept_cov[:, None] * on_periods
            if base.intercept_cov.ndim == 1
            else base.intercept_cov @ on_periods
        )
        right = of_intercepts + base.cross @ on_beta, base.cross.T @ on_periods + base.cov @ on_beta
        return gradient, np.vstack(right)

    def influence(self, fit: Any, gradient: Array) -> Array:
        on_periods, on_beta = np.vsplit(gradient, [len(self.baseline.intercept_cov)])
        return fit._baseline_influence() @ on_periods + fit._row_influence @ on_beta

    def link_scale(self, slots: Array) -> tuple[Array, Array]:
        """The linear predictor in each of `slots`, and its standard error."""
        base = self.baseline
        z = self.x[:, None] - base.mean[slots]
        of_intercepts = (
            base.intercept_cov if base.intercept_cov.ndim == 1 else np.diag(base.intercept_cov)
        )
        variance = of_intercepts[slots] + np.einsum(
            "rkj,rkj->rk", z, z @ base.cov + 2 * base.cross[slots]
        )
        eta = base.intercepts[slots] + self.predictor[:, None]
        return eta, np.where(np.isinf(eta), np.nan, np.sqrt(np.maximum(variance, 0.0)))


class DiscreteReg(LikelihoodModel):
    """The discrete-time hazard model, g(P(T = t | T >= t, x)) = a(t) + x'b.

    The parameters are b: the likelihood is maximised over a(t) at each b.

    `discretereg` describes the method, and fits it in one call. Use this class for arrays, or
    `from_formula` to build the model without fitting it.

    Parameters
    ----------
    endog : Surv
        The response.
    exog : DataFrame or array_like, optional
        The covariates, with a row for each of the response's.
    link : {"logit", "cloglog"}
        "logit" gives odds ratios, and "cloglog" the hazard ratios of a Cox model whose times were
        grouped.
    robust : bool, optional
        Whether to use the sandwich variance. By default it is used where the rows are not
        independent observations, as with clusters or sampling weights.
    **rows
        Arrays with a value for each row: `weights`, `subset`, `strata`, `offset`, `id` or
        `cluster`.

    Examples
    --------
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> y = sf.Surv(veteran.time // 30 + 1, veteran.status)
    >>> fit = sf.DiscreteReg(y, veteran[["karno"]]).fit()
    >>> print(fit.params["karno"].round(4))
    -0.0399
    """

    _accepts = Accepts(
        "discretereg", "baseline", ("strata", "cluster", "offset"), ("entry",), paths=True
    )
    _comparable_options = ("link",)

    @within_memory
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
        self.robust = self._choose_robust(robust)
        self._centre = np.average(self.frame.exog, axis=0, weights=self.frame.weights)

    @cached_property
    def _engine(self) -> PeriodLikelihood:
        frame = self.frame
        sets = RiskSets.of(frame.response, frame.strata, every_time=True, order=frame.order)
        trials = int((sets.last - sets.first).sum())
        if trials > max(limits.RESULT_CELLS, _PERIODS_PER_ROW * len(frame)):
            raise DataError(
                f"The times take {len(sets.time):,} values, which makes {trials:,} person-periods, "
                f"over the limit of {limits.RESULT_CELLS:,} (survform.limits.RESULT_CELLS). Group "
                "them into periods, as in Surv(ceiling(time / 30), status), or use coxph."
            )
        offset = np.zeros(len(frame)) if frame.offset is None else frame.offset
        return PeriodLikelihood(
            sets, frame.exog - self._centre, frame.weights, offset, self.link, frame.paths
        )

    def _evaluate(self, working: Array) -> Derivatives:
        return self._engine.evaluate(working)

    def _row_scores(self, working: Array) -> Array:
        return self._engine.scores(working)

    def _estimate_at(self, optimum: Optimum, free: Array, notes: list[str]) -> Estimate:
        if self.link == "cloglog":  # the variance is from the expected information, as in R's glm
            optimum = replace(optimum, at=self._engine.evaluate(optimum.params, observed=False))
        return super()._estimate_at(optimum, free, notes)

    def _results(self, estimate: Estimate, fit_options: dict[str, Any]) -> DiscreteResults:
        return DiscreteResults(self, estimate, fit_options)


class DiscreteResults(WithSurvivalCurves, LikelihoodResults):
    """A fitted discrete-time hazard model. `params` has the covariates, `baseline` the periods.

    `predict` gives "lp" (the default), "hazard" (the chance of the event in a period, given
    survival to it), "survival", "cumhaz" (minus its logarithm), "quantile" or "rmst". `residuals`
    are "martingale", "score" or "dfbeta". AIC and BIC count a parameter for each period.
    """

    model: DiscreteReg

    _heading = "Discrete-time hazard model"
    _prediction_kinds = SurvivalResults._prediction_kinds | {"hazard": "times"}
    _prediction_options = SurvivalResults._prediction_options
    _residual_kinds = ("martingale", "score", "dfbeta")
    _risk_sign = 1

    @property
    def _bic_size(self) -> float:
        return self.model.sample.heads.subjects

    @property
    def _traits(self) -> ModelTraits:
        return replace(super()._traits, ratio_name="OR" if self.model.link == "logit" else "HR")

    @cached_property
    def n_periods(self) -> int:
        """The number of distinct times, counted within each stratum."""
        return len(self.model._engine.sets)

    @property
    def _n_params(self) -> float:
        return int(self._free.sum()) + self.n_periods

    @with_advice
    def odds_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """The odds ratios of the event in a period, for a fit with the logit link.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% limits.
        method : {"wald", "profile"}
            Whether the limits come from the standard error or from the profile likelihood.

        Returns
        -------
        DataFrame
            A row for each covariate, with its `odds_ratio`, which is exp(coefficient), the limits
            `lower` and `upper`, and the Wald test's `pvalue`.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> formula = "Surv(ceiling(time / 30), status) ~ karno"
        >>> sf.discretereg(formula, veteran).odds_ratios().round(3)
               odds_ratio  lower  upper  pvalue
        karno       0.962   0.95  0.974     0.0
        """
        if self.model.link != "logit":
            raise OptionError("link='cloglog' gives hazard_ratios(), not odds ratios.")
        return self._ratio_table("odds_ratio", alpha, method)

    @with_advice
    def hazard_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """The hazard ratios in continuous time, for a fit with the cloglog link.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% limits.
        method : {"wald", "profile"}
            Whether the limits come from the standard error or from the profile likelihood.

        Returns
        -------
        DataFrame
            A row for each covariate, with its `hazard_ratio`, which is exp(coefficient), the limits
            `lower` and `upper`, and the Wald test's `pvalue`.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> formula = "Surv(ceiling(time / 30), status) ~ karno"
        >>> sf.discretereg(formula, veteran, link="cloglog").hazard_ratios().round(3)
               hazard_ratio  lower  upper  pvalue
        karno         0.967  0.958  0.977     0.0
        """
        if self.model.link != "cloglog":
            raise OptionError("link='logit' gives odds_ratios(). For these, use link='cloglog'.")
        return self._ratio_table("hazard_ratio", alpha, method)

    @property
    def baseline(self) -> pd.DataFrame:
        """A table of the periods, at covariates of zero.

        Its columns are `stratum`, `time`, `n_risk`, `n_event`, the intercept a(t) as `estimate`,
        its `std_err`, and the chance of the event, `hazard`. a(t) is infinite where none or all of
        those at risk had the event.
        """
        table = self._fitted_baseline.table
        zero = np.zeros((1, len(self._beta)))
        origin = self._forecast(Profiles({"": zero}, np.zeros(1), np.zeros(1, np.intp)))
        eta, error = origin.link_scale(np.arange(len(table.time))[None])
        columns = {
            "stratum": np.array(self.model.recipe.strata or ["all"], dtype=object)[table.groups.ids]
        }
        columns |= {"time": table.time, "n_risk": table.n_risk, "n_event": table.n_event}
        return pd.DataFrame(
            columns | {"estimate": eta[0], "std_err": error[0], "hazard": self._hazard(eta[0])}
        )

    def _hazard(self, eta: Array) -> Array:
        """The chance of the event in a period, from its linear predictor."""
        with np.errstate(invalid="ignore"):
            return -np.expm1(-cumulative_hazard(self.model.link, eta)[0])

    @cached_property
    def _fitted_baseline(self) -> PeriodBaseline:
        model, engine = self.model, self.model._engine
        m, p = len(engine.sets), len(self._beta)
        intercepts = np.where(engine.certain, np.inf, -np.inf)
        mean = np.zeros((m, p))
        variance = np.zeros(m)
        cross = np.zeros((m, p))
        for block in engine.blocks(self._beta):
            slots = block.trials.slots
            intercepts[slots], mean[slots] = block.intercepts, block.mean
            variance[slots] = ratio(1.0, block.information)
        if model.robust:
            limits.check_result_size(m, max(m, self.nobs), "The variance", "Use fewer periods.")
            totals = model._sampling.totals(self._baseline_influence())
            variance = gram(totals)
            cross = totals.T @ model._sampling.totals(self._row_influence)
        table = RiskTable.of_frame(model.frame)
        return PeriodBaseline(table, model.link, intercepts, mean, variance, cross, self._cov)

    def _baseline_influence(self) -> Array:
        """(n, m): each row's influence on each period's intercept, at fixed coefficients."""
        engine = self.model._engine
        out = np.zeros((self.nobs, len(engine.sets)))
        for block in engine.blocks(self._beta):
            trials = block.trials
            moved = ratio(
                engine.weights[trials.rows] * block.score, block.information[trials.period]
            )
            out[trials.rows, trials.slots[trials.period]] = moved
        return out

    def _forecast(self, rows: Profiles, errors: bool = True) -> PeriodForecast:
        x = rows.exog - self.model._centre
        arguments: dict[str, Any] = {
            "x": x,
            "predictor": x @ self._beta + rows.offset,
            "limits_of_survival": True,
        }
        return PeriodForecast(strata=rows.strata, baseline=self._fitted_baseline, **arguments)

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        if kind != "hazard":
            return super()._predict(rows, kind, grid, alpha, **options)
        assert grid is not None
        forecast = self._forecast(Profiles.of(rows))
        table = self._fitted_baseline.table
        strata = forecast.strata[:, None]
        position = table.groups.search(table.time, strata, grid, "left")
        slots = np.minimum(position, table.groups.stops[strata] - 1)
        eta, error = forecast.link_scale(slots)
        # Between periods the hazard is zero, and after the last it is unknown.
        eta = np.where(table.time[slots] == grid, eta, np.where(slots < position, np.nan, -np.inf))
        if "start_time" in options:  # a survivor had no event until the start
            check_followed(options["start_time"], forecast.ends)
            eta = np.where(grid <= options["start_time"][:, None], -np.inf, eta)
        hazard = self._hazard(eta)
        if alpha is None:
            return Prediction(hazard)
        wald = Prediction.wald(
            eta, np.where(np.isfinite(eta), error, np.nan), alpha, self._interval_df
        )
        slope = cumulative_hazard(self.model.link, np.nan_to_num(eta, posinf=0.0))[1] * (1 - hazard)
        ends = (self._hazard(np.asarray(end)) for end in (wald.lower, wald.upper))
        return Prediction(hazard, slope * wald.std_err, *ends)  # type: ignore[arg-type]

    def _coxsnell(self) -> Array:
        engine = self.model._engine
        expected = engine.sets.accumulate(1.0 * engine.certain)
        for block in engine.blocks(self._beta):
            expected += np.bincount(block.trials.rows, self._hazard(block.eta), len(expected))
        return expected

    def _model_facts(self) -> list[tuple[str, str]]:
        return [("Link", self.model.link), ("Periods", f"{self.n_periods:,}")]


@with_advice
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
    formula : str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame or dict
        The columns that the formula names: a pandas, polars or Arrow table. It is never
        changed.
    link : {"logit", "cloglog"}
        "logit" gives odds ratios, and "cloglog" the hazard ratios of a Cox model whose times were
        grouped.
    robust : bool, optional
        Whether to use the sandwich variance. By default it is used where the rows are not
        independent observations, as with clusters or sampling weights.
    id : str or array_like, optional
        The subject of each row, where a subject has several.
    cluster : str or array_like, optional
        The independent unit of each row, such as a family or a hospital. It makes the variance
        robust.
    init : array_like, optional
        Starting values of the coefficients.
    maxiter : int
        The most iterations to take.
    weights : str or array_like, optional
        A weight for each row: a column, an expression or an array. Whole numbers count repeated
        rows. Where there is a robust variance, it may also be a `Counts`, `Survey` or
        `Propensity`.
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        Whether rows with a missing value are dropped and counted, or refused.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    DiscreteResults
        Its `params` are the covariates' log odds ratios or log hazard ratios, and `baseline` has
        the periods' intercepts.

    Notes
    -----
    With p the chance of the event in period t, given survival to it::

        logit:    log(p / (1 - p)) = a(t) + x'b
        cloglog:  log(-log(1 - p)) = a(t) + x'b

    The numbers are those of a binomial GLM on a row for each person and period. The time taken
    grows with the number of those rows, so group times that are continuous.

    References
    ----------
    Cox (1972). Regression models and life-tables. Journal of the Royal Statistical Society B 34,
    187-220.

    Prentice and Gloeckler (1978). Regression analysis of grouped survival data with application to
    breast cancer data. Biometrics 34, 57-67.

    Examples
    --------
    Deaths by month:

    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> formula = "Surv(ceiling(time / 30), status) ~ karno"
    >>> sf.discretereg(formula, veteran).odds_ratios().round(3)
           odds_ratio  lower  upper  pvalue
    karno       0.962   0.95  0.974     0.0
    """
    rows = {"weights": weights, "subset": subset, "missing": missing, "context": context}
    options = {"link": link, "robust": robust, "id": id, "cluster": cluster}
    return DiscreteReg.from_formula(formula, data, **options, **rows).fit(init, maxiter)
