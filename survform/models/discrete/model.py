"""Hazards in discrete time: logistic (Cox 1972) and complementary log-log (Prentice and Gloeckler
1978).

The chance of the event in period k, given survival to it, is h_k with g(h_k) = a_k + x'b. Survival
is the product of the 1 - h_k, so the cumulative hazard here is the sum of -log(1 - h_k). Its
variance is by the delta method, in the intercepts and b together. `person_periods` has the
likelihood. With ``baseline=``, a_k is a formula in k, and `smooth` has the likelihood.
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
from survform.base.nesting import offset_of
from survform.base.traits import ModelTraits
from survform.errors import DataError, OptionError, check_choice, listing
from survform.formula.frame import Accepts, ModelFrame
from survform.formula.newdata import Profiles, Rows
from survform.formula.request import Request
from survform.inference.delta import Prediction
from survform.inference.hypothesis import Hypothesis
from survform.models.discrete.baseline_terms import PART, BaselineFormula, BaselineTerms
from survform.models.discrete.person_periods import PeriodLikelihood, cumulative_hazard
from survform.models.discrete.smooth import (
    SmoothLikelihood,
    SmoothPeriodForecast,
    every_period,
    periods_at_risk,
)
from survform.models.estimating.survival import SurvivalResults
from survform.numerics import Array, ratio
from survform.numerics.linalg import gram, independent_columns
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

    The parameters are b: the likelihood is maximised over a(t) at each b. With a `baseline`
    formula, its coefficients follow b.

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
    baseline : str, optional
        A formula in `period` for a smooth baseline, as in `discretereg`.
    robust : bool, optional
        Whether to use the robust (sandwich) variance. By default it is used if the rows are not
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
    _smooth: BaselineTerms | None = None
    """The columns of a smooth baseline. Without them each period has a free intercept."""

    @within_memory
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        link: str = "logit",
        baseline: str | None = None,
        robust: bool | None = None,
        **rows: Any,
    ) -> None:
        self.link = check_choice("link", link, ("logit", "cloglog"))
        if baseline is None:
            super().__init__(endog, exog, **rows)
        else:
            self._read_with_baseline(baseline, endog, exog, rows)
        self.options = {"link": link, "baseline": baseline, "robust": robust}
        self.robust = self._choose_robust(robust)
        self._centre = np.average(self.frame.exog, axis=0, weights=self.frame.weights)

    def _read_with_baseline(self, text: str, endog: Any, exog: Any, rows: dict[str, Any]) -> None:
        """Read the rows, with any covariates that only the baseline has, and learn its columns."""
        if not isinstance(endog, Request):
            endog = Request.from_arrays(endog, exog, intercept=False, **rows)
            rows = {}
        formula = BaselineFormula.read(text, endog)
        super().__init__(endog, parts={PART: formula.part}, **rows)
        first, last = periods_at_risk(self.frame)
        entering = np.bincount(first - 1, minlength=last.max() + 1)
        at_risk = np.cumsum(entering - np.bincount(last))[:-1]
        self._smooth = BaselineTerms.learn(formula, self.request, self.recipe, at_risk)
        limits.check_coefficients(len(self.exog_names))

    def _with_rows(self, request: Request, frame: ModelFrame, rows: Array) -> DiscreteReg:
        """A refit keeps the baseline's columns, such as its knots, as it does the others."""
        model = type(self)(request, _frame=frame, link=self.link, robust=self.options["robust"])
        model.options = self.options
        model._smooth = self._smooth
        return model

    @property
    def exog_names(self) -> list[str]:
        """The name of each parameter: the formula's, then those of a smooth baseline."""
        added = [] if self._smooth is None else self._smooth.parameter_names(self.recipe.strata)
        return super().exog_names + added

    @property
    def term_columns(self) -> dict[str, Array]:
        """The parameters of each term that has a covariate, in the formula or in the baseline."""
        if self._smooth is None:
            return super().term_columns
        shift = len(self.exog_names) - len(self._smooth.names)
        return super().term_columns | {k: v + shift for k, v in self._smooth.terms.items()}

    def _factors_of(self, rows: Profiles) -> tuple[Array, Array]:
        """Under a smooth baseline, the factors z of the `rows` and B of the periods."""
        assert self._smooth is not None
        n_strata = len(self.recipe.strata or ["all"])
        z = self._smooth.by_row(rows.matrices, rows.strata, n_strata)
        return z, self._smooth.by_period(rows.exog.shape[1], n_strata)

    @property
    def _baseline_columns(self) -> Array:
        """The parameters of a smooth baseline that have no covariate, stratum by stratum."""
        assert self._smooth is not None
        size = self._smooth.n_plain * len(self.recipe.strata or ["all"])
        return self.frame.exog.shape[1] + np.arange(size)

    @cached_property
    def _smooth_engine(self) -> SmoothLikelihood:
        frame = self.frame
        limits.check_result_size(
            len(frame), len(self.exog_names), "The design matrix", "Use fewer strata."
        )
        factors = self._factors_of(Profiles.of(frame))
        return SmoothLikelihood(frame, *periods_at_risk(frame), *factors, self.link)

    @cached_property
    def _starting_values(self) -> Array:
        start = np.zeros(len(self.exog_names))
        if self._smooth is not None:
            intercepts = self._baseline_columns[:: self._smooth.n_plain]
            start[intercepts] = self._smooth_engine.constant_predictor()
        return start

    @cached_property
    def _free(self) -> Array:
        at = self._at_start
        if self._smooth is None:
            return independent_columns(at.information, at.magnitude)
        # The baseline goes first, so that a constant covariate is aliased and not the intercept.
        first = self._baseline_columns
        order = np.append(first, np.delete(np.arange(len(at.score)), first))
        return independent_columns(at.information[np.ix_(order, order)])[np.argsort(order)]

    @property
    def _likelihood(self) -> PeriodLikelihood | SmoothLikelihood:
        return self._engine if self._smooth is None else self._smooth_engine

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
        return self._likelihood.evaluate(working)

    def _row_scores(self, working: Array) -> Array:
        return self._likelihood.scores(working)

    def _estimate_at(self, optimum: Optimum, free: Array, notes: list[str]) -> Estimate:
        if self.link == "cloglog":  # the variance is from the expected information, as in R's glm
            optimum = replace(optimum, at=self._likelihood.evaluate(optimum.params, observed=False))
        return super()._estimate_at(optimum, free, notes)

    def _results(self, estimate: Estimate, fit_options: dict[str, Any]) -> DiscreteResults:
        kind = DiscreteResults if self._smooth is None else SmoothDiscreteResults
        return kind(self, estimate, fit_options)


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
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        method : {"wald", "profile"}
            Whether the confidence intervals come from the standard error or from the profile
            likelihood.

        Returns
        -------
        DataFrame
            A row for each covariate, with its `odds_ratio`, which is exp(coefficient), the
            confidence limits `lower` and `upper`, and the Wald test's `pvalue`.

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
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        method : {"wald", "profile"}
            Whether the confidence intervals come from the standard error or from the profile
            likelihood.

        Returns
        -------
        DataFrame
            A row for each covariate, with its `hazard_ratio`, which is exp(coefficient), the
            confidence limits `lower` and `upper`, and the Wald test's `pvalue`.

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
        table, eta, error = self._baseline_predictor()
        columns = {
            "stratum": np.array(self.model.recipe.strata or ["all"], dtype=object)[table.groups.ids]
        }
        columns |= {"time": table.time, "n_risk": table.n_risk, "n_event": table.n_event}
        return pd.DataFrame(
            columns | {"estimate": eta, "std_err": error, "hazard": self._hazard(eta)}
        )

    def _baseline_predictor(self) -> tuple[RiskTable, Array, Array]:
        """The periods, and in each the predictor at covariates of zero and its standard error."""
        table = self._fitted_baseline.table
        zero = np.zeros((1, len(self._beta)))
        origin = self._forecast(Profiles({"": zero}, np.zeros(1), np.zeros(1, np.intp)))
        eta, error = origin.link_scale(np.arange(len(table.time))[None])
        return table, eta[0], error[0]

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

    def _forecast(
        self, rows: Profiles, errors: bool = True
    ) -> PeriodForecast | SmoothPeriodForecast:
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
        table = forecast.table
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


class SmoothDiscreteResults(DiscreteResults):
    """A discrete-time hazard model with a smooth baseline: pooled logistic regression.

    `params` has the formula's covariates, then the baseline's intercept and terms. The global
    tests, and the ratios, are of the terms that have a covariate. "lp" leaves out the baseline.
    """

    @cached_property
    def n_periods(self) -> int:
        """The number of periods from 1 to the last, counted within each stratum."""
        return len(self._periods.time)

    @property
    def _n_params(self) -> float:
        return int(self._free.sum())

    @property
    def _traits(self) -> ModelTraits:
        assert self.model._smooth is not None
        return replace(super()._traits, varies_in_time=bool(self.model._smooth.varying))

    @cached_property
    def _periods(self) -> RiskTable:
        return every_period(RiskTable.of_frame(self.model.frame))

    def _forecast(self, rows: Profiles, errors: bool = True) -> SmoothPeriodForecast:
        z, basis = self.model._factors_of(rows)
        return SmoothPeriodForecast(
            strata=rows.strata,
            counts=self._periods,
            link=self.model.link,
            basis=basis,
            theta=self._beta,
            cov=self._cov,
            z=z,
            offset=rows.offset,
            limits_of_survival=True,
        )

    def _baseline_predictor(self) -> tuple[RiskTable, Array, Array]:
        table = self._periods
        designs = self.model.recipe.designs
        zeros = {name: np.zeros((1, len(design.column_names))) for name, design in designs.items()}
        origin = Profiles(zeros, np.zeros(1), np.zeros(1, np.intp))
        forecast = self._forecast(origin.in_every_stratum(len(table.groups)))
        every = forecast.steps()[0]
        real = np.diff(every, prepend=-1) > 0
        eta, error = forecast.link_scale(every)
        return table, eta[real], error[real]

    def _centred(self, rows: Rows, reference: str | None = None) -> tuple[Array, Any]:
        smooth = self.model._smooth
        assert smooth is not None
        if smooth.varying:
            raise OptionError(
                f"The effect of {listing(smooth.varying)} changes with the period, so there is no "
                "one linear predictor. Predict 'hazard' or 'survival', with times=."
            )
        z = self.model._factors_of(Profiles.of(rows, with_strata=False))[0]
        x = np.zeros_like(z)
        x[:, self._covariates] = z[:, self._covariates]
        return x, rows.offset

    def _coxsnell(self) -> Array:
        return self.model._smooth_engine.expected_events(self._beta)

    def _restriction_to(self, small: LikelihoodResults) -> Hypothesis:
        """A model that only lacks some columns, of the formula or the baseline, is nested."""
        names = self.model.exog_names
        kept = np.array(small.model.exog_names, dtype=object)[small._free]
        if not isinstance(small, SmoothDiscreteResults) or not set(kept) <= set(names):
            return super()._restriction_to(small)
        if not np.array_equal(offset_of(self.model.frame), offset_of(small.model.frame)):
            return super()._restriction_to(small)
        lacking = ~np.isin(np.array(names, dtype=object), kept) & self._free
        return Hypothesis.zero(np.flatnonzero(lacking), names)

    def _model_facts(self) -> list[tuple[str, str]]:
        baseline = " ".join(self.model.options["baseline"].split())
        return [*super()._model_facts(), ("Baseline", baseline)]


@with_advice
def discretereg(
    formula: str,
    data: Any,
    *,
    link: str = "logit",
    baseline: str | None = None,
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
    """Fit a discrete-time survival model: pooled logistic or complementary log-log regression.

    The baseline hazard has an intercept for each period, or is a smooth function of time.

    Each distinct time is a period, and a row that is censored at t survived period t. For
    covariates that change, give start-stop rows, each at risk in the periods start < t <= stop.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    link : {"logit", "cloglog"}
        "logit" gives odds ratios, and "cloglog" the hazard ratios of a Cox model whose times were
        grouped.
    baseline : str, optional
        For pooled logistic regression, a formula in `period` that replaces the free intercepts,
        such as ``"~ period + I(period^2)"`` or ``"~ ns(period, 3)"``. The times must then be whole
        numbers, and each from 1 to the last is a period. It may interact with covariates, as in
        ``"~ trt * (period + I(period^2))"``; a term that is in both formulas enters once. With
        strata(), each stratum has its own coefficients for the terms that have no covariate.
    robust : bool, optional
        Whether to use the robust (sandwich) variance. By default it is used if the rows are not
        independent observations, as with clusters or sampling weights.
    id : str or array_like, optional
        The subject's identifier, for data in which a subject has several rows.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    init : array_like, optional
        Starting values of the coefficients.
    maxiter : int
        The maximum number of iterations.
    weights : str or array_like, optional
        Case weights: a column, an expression or an array. Whole numbers are taken as frequency
        weights. To say what the weights are, pass a `Counts` (frequency weights), a `Survey`
        (sampling weights) or a `Propensity` (IPTW). A `Censoring` gives inverse probability of
        censoring weights (IPCW).
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    DiscreteResults
        Its `params` are the covariates' log odds ratios or log hazard ratios, and `baseline` has
        the periods' intercepts. With ``baseline=``, that formula's coefficients follow in `params`.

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
    options = {"link": link, "baseline": baseline, "robust": robust, "id": id, "cluster": cluster}
    return DiscreteReg.from_formula(formula, data, **options, **rows).fit(init, maxiter)
