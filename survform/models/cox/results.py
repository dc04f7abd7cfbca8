"""A fitted Cox model."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.concordance import Concordance
from survform.base.conditional import given_survival
from survform.base.linear_forecast import LinearBaseline
from survform.base.traits import ModelTraits
from survform.data.arguments import read_time, read_times, read_type
from survform.errors import (
    DataError,
    FormulaError,
    OptionError,
    check_choice,
    check_flag,
    warn,
)
from survform.formula.newdata import NewRows, Profiles, Rows
from survform.inference.delta import Prediction
from survform.inference.hypothesis import Hypothesis
from survform.inference.intervals import CONF_TYPES, positive_limits, probability_limits
from survform.inference.sampling.variance import Sampling, forecast_variance
from survform.inference.tails import critical_value
from survform.models.cox import resampled
from survform.models.cox.baseline import METHODS, Baseline, Centre
from survform.models.cox.baseline_ratio import baseline_ratio, plot_baseline_ratio
from survform.models.cox.forecast import CoxForecast, ProportionalHazards
from survform.models.cox.frailty.fitted import FrailtyResults
from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.models.cox.paths import follow
from survform.models.cox.penalized.fitting import frailty_method
from survform.models.cox.residuals import residuals
from survform.models.cox.sampled import has_constant_effects, keeping_only, sampled_forecast
from survform.models.cox.time_varying import model as in_time
from survform.models.cox.time_varying.forecast import VaryingForecast, forecast_of
from survform.models.cox.time_varying.landmark import since
from survform.models.cox.time_varying.model import ResultsInTime
from survform.models.cox.trend import TrendInMemory, TrendSums
from survform.numerics import Array
from survform.numerics.linalg import blocks_of
from survform.prediction.average import NOT_ROBUST, Average
from survform.prediction.curves import PredictedCurves
from survform.prediction.terms import by_term
from survform.report.plots.canvas import Canvas
from survform.report.table import format_number, format_pvalue
from survform.results.likelihood import LikelihoodResults
from survform.results.optional import WithHazardRatios
from survform.risksets.pairs import count_pairs
from survform.risksets.table import RiskTable
from survform.risksets.varying import VaryingSets, ordinary_sets
from survform.storage.absent import Withheld

if TYPE_CHECKING:
    from survform.models.cox.model import CoxPH


LINEAR = ("lp", "risk", "terms")
_CURVES = "survival cumhaz quantile rmst"
_SUMMARY_PAIRS = 50_000_000
"""Under tt() or tvc(), the most pairs that a summary compares, so that printing stays quick."""
_HAZARD_RANGE = (1e-140, 1e140)
"""Outside it, the square of a cumulative hazard, which its variance needs, nears the end of the
floating-point range."""


def _named_baseline(baseline: str | None, stype: Any, ctype: Any) -> str | None:
    """The baseline that R's stype= and ctype= stand for, if they are given."""
    if stype is None and ctype is None:
        return baseline
    product = stype is not None and read_type("stype", stype) == 1
    untied = ctype is not None and read_type("ctype", ctype) == 2
    if baseline is not None or (product and untied):
        raise OptionError("Give only one of baseline=, stype=1 and ctype=2. Each names a baseline.")
    if product:
        return "kalbfleisch-prentice"
    if ctype is None:
        return None
    return "efron" if untied else "breslow"


class CoxResults(WithHazardRatios, ResultsInTime, FrailtyResults):
    """A fitted Cox model.

    Attributes
    ----------
    params, bse, pvalues : Series
        The log hazard ratios, their standard errors and their Wald p-values.
    llf, llnull : float
        The log partial likelihood at the estimates, and without covariates.
    aic, bic : float
        The information criteria. BIC counts events, not rows.
    nobs, n_events : int
        The number of rows used, and the number of events.
    converged : bool
        Whether a finite maximum was found.

    Notes
    -----
    `predict` and `get_prediction` take these kinds:

    - "lp" (the default), the linear predictor, and "terms", each term's part of it;
    - "risk", the exponential of the linear predictor, which is the relative hazard (lifelines'
      partial hazard) and not a probability;
    - "survival", "cumhaz" and "rmst" (the restricted mean survival time), at `times`;
    - "quantile", by default the median survival time;
    - "expected", the cumulative hazard over the row's own follow-up.

    `residuals` has "martingale", "deviance", "coxsnell", "score", "schoenfeld", "scaledsch",
    "dfbeta", "dfbetas" and "partial".

    With a penalty, `llf` is the partial likelihood at the estimates, without the penalty, and AIC
    charges for effective degrees of freedom. Tests and profile intervals use the penalised
    likelihood, with the strength of the penalty held at its estimate.
    """

    model: CoxPH

    _heading = "Cox proportional hazards model"
    _prediction_kinds = dict.fromkeys((*LINEAR, "expected")) | {
        "survival": "times",
        "cumhaz": "times",
    }
    _prediction_kinds |= {"quantile": "probs", "rmst": "times"}
    _prediction_options = {"reference": " ".join(LINEAR), "conf_type": "survival quantile"}
    _prediction_options |= {"baseline": _CURVES, "variance": _CURVES}

    @property
    def _traits(self) -> ModelTraits:
        return replace(
            super()._traits,
            ratio_name="HR",
            proportional_hazards=self.model._time_effects is None,
            coefficient_curves=True,
        )

    @cached_property
    def llf(self) -> float:  # type: ignore[override]
        """The log partial likelihood at the estimates, and at the frailties if there are any."""
        return (
            self._likelihood.gradient(self._beta)[0] if self._penalty_part else self._maximum.loglik
        )

    @cached_property
    def llnull(self) -> float:
        """The log partial likelihood without covariates or frailties."""
        return self.model._at_start.loglik if self._penalty_part else super().llnull

    @property
    def _shrunk(self) -> bool:
        return super()._shrunk and not self.model.firth

    # The baseline, and what is predicted from it

    @cached_property
    def _engine(self) -> PartialLikelihood:
        """The likelihood whose linear predictor, at the estimates, is the fitted one."""
        engine = self.model._engine
        if self._frailty_term is None:
            return engine
        effects = self._frailty_term.effects[self.model._frailty_codes]
        return engine.using(engine.x, effects + (0.0 if engine.offset is None else engine.offset))

    @property
    def _likelihood(self) -> PartialLikelihood:
        """The `_engine`, or its tiled form, for a use that needs no table of covariates."""
        return self.model._tiled or self._engine

    @cached_property
    def _fitted_baseline(self) -> Baseline | LinearBaseline:
        engine = self._likelihood
        x = None
        if self._frailty_term is not None:  # the frailties move with the coefficients
            x = engine.x + self._frailty_term.sensitivity[self.model._frailty_codes]
        return Baseline.of(RiskTable.of_frame(self.model.frame), engine, self._beta, x)

    @with_advice
    def concordance(self) -> Concordance:
        """Harrell's C-index on the fitted data, comparing only pairs within a stratum.

        Returns
        -------
        Concordance
            With `estimate` and `std_err`. 0.5 is no better than chance, and 1 is perfect.

        Notes
        -----
        Among the pairs of which it is known who failed first, C is the proportion in which that one
        had the higher linear predictor. A tie in the predictor counts as a half.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> print(f"{fit.concordance().estimate:.3f}")
        0.603
        """
        if isinstance(self._fitted_concordance, Withheld):
            if self.model._time_effects is None:
                self._fitted_concordance.refuse()
            self._fitted_concordance = self._concordance()
        return self._fitted_concordance

    @cached_property
    def _fitted_concordance(self) -> Concordance | Withheld:
        """Under tt() or tvc() it takes every pair, so on many rows it waits to be asked for."""
        tiled = self.model._tiled
        return Withheld() if tiled and tiled.pairs > _SUMMARY_PAIRS else self._concordance()

    def _concordance(self) -> Concordance:
        if self.model._tiled:
            source = None
            counts = self.model._tiled.count_pairs(self._beta)
        else:
            engine = self._engine
            source = self.model._source_rows
            sets, weights = ordinary_sets(engine.sets, engine.weights)
            counts = count_pairs(sets, engine.predictor(self._beta), weights)
        by_design = self.model.robust or self.model.sample.declared
        sampling = self.model._sampling if by_design else Sampling()
        return Concordance(counts, sampling if source is None else sampling.of_pieces(source))

    def _coxsnell(self) -> Array:
        """Each fitted row's cumulative hazard over its follow-up."""
        engine = self._likelihood
        hazards = engine.hazards_at(self._beta)
        expected = hazards.expected
        if isinstance(engine.sets, VaryingSets):  # a row's own hazard does not include its weights
            unweighted = copy.copy(engine)
            unweighted.sets = engine.sets.ordinary
            a0, a1 = hazards.hazard_factors
            exposure = unweighted.exposure(a0 / hazards.total, a1 / hazards.total[engine.tied])
            expected = hazards.risk / engine.sets.final * exposure
        return self.model._by_row(expected) / self.model.frame.weights

    def _weighted_scores(self) -> Array:
        """(n, p): each fitted row's contribution to the score."""
        return self.model._by_row(self._likelihood.scores(self._beta))

    def _trend(self, transform: Any, scale_rows: Array | slice) -> TrendSums:
        """The sums from which `cox_zph` tests a trend in the `transform` of time."""
        if self.model._partitions is not None:
            return self.model._partitions.trend(self, transform)
        return TrendInMemory(self, transform, scale_rows)

    @cached_property
    def _centre(self) -> Centre:
        frame = self.model.frame
        # R weights its means, except for start-stop data and exact ties.
        return Centre.of(frame, frame.response.entry is None and self.model.ties != "exact")

    def _baseline_influence(self, by: Array, efron: bool) -> Array:
        """As `PartialLikelihood.baseline_influence`, for the rows of the frame."""
        return self.model._by_row(
            self._likelihood.with_rule(efron).baseline_influence(self._beta, by)
        )

    @property
    def _curve_sampling(self) -> Sampling:
        """The rows of an `id` are one unit, even where the coefficients' variance is not robust."""
        return Sampling.of(self.model.frame, self.model.robust or "id" in self.model.frame.groups)

    def _forecast(
        self,
        rows: Profiles,
        errors: bool = True,
        baseline: str | None = None,
        variance: str | None = None,
        start_time: float | None = None,
    ) -> Any:
        model, effects = self.model, self.model._time_effects
        base = self._fitted_baseline
        if isinstance(base, LinearBaseline):
            return sampled_forecast(self, rows, baseline, variance, start_time)
        default = "efron" if model.ties == "efron" else "breslow"
        method = check_choice("baseline", default if baseline is None else baseline, METHODS)
        variance = forecast_variance(model.sample, variance)
        robust = variance == "robust"
        if robust and self._frailty_term is not None:
            raise OptionError(
                "variance='robust' is not available with frailty(), whose standard errors "
                "already account for the groups. Remove it, or use cluster() in place of "
                "frailty()."
            )
        if errors and model.robust and variance is None:
            warn(NOT_ROBUST)
        if effects is not None:
            effects.for_new_rows(self._centre.sample[None], base.table.time[:1])  # or it refuses
        greenwood = errors and method == "kalbfleisch-prentice"
        typical = self._typical_predictor(base) if greenwood else None
        # The baseline absorbs the mean of the sampled frailties.
        level = self.frailty_variance / self._frailty_term.size if self._frailty_term else 0.0
        hazards = ProportionalHazards(base, self._beta, self._cov, method, typical, level)
        if start_time is not None:
            hazards = since(hazards, read_time(start_time, "start_time"), rows.strata)
        parts: dict[str, Any] = {"strata": rows.strata, "x": rows.exog, "offset": rows.offset}
        parts |= {"hazards": hazards, "fit": self if robust and errors else None}
        forecast = forecast_of(effects, **parts)
        if model._partitions is not None and forecast.fit is not None:
            return model._partitions.with_robust_errors(self, forecast)
        return forecast

    def _forecast_from(self, rows: Profiles, start: Array, **options: Any) -> Any:
        """As in R, a Cox model's curves count the events at the start time itself."""
        if (start == start[0]).all():  # the curves then share a baseline, and all its shortcuts
            return self._forecast(rows, start_time=start[0], **options)
        return given_survival(self._forecast(rows, **options), start, counting_ties=True)

    def _typical_predictor(self, base: Baseline) -> Array:
        """The linear predictor at the sample's centre: one value, or one a slot if it changes."""
        x = self._centre.sample[None]
        effects = self.model._time_effects
        if effects is not None:
            time = base.table.time[base.rows]
            x = effects.for_new_rows(x.repeat(len(time), axis=0), time)
        return x @ self._beta + self._centre.offset

    @property
    def _keeps_chosen_times(self) -> bool:
        return has_constant_effects(self)

    def _sampled_at(self, times: Array) -> Self:
        return keeping_only(self, times)

    def _typical(self) -> Profiles:
        return self._centre.profiles()

    def _profiles_of(self, rows: Rows) -> Profiles:
        profiles = Profiles.of(rows)
        return replace(profiles, offset=self._offset(rows))

    def _offset(self, rows: Rows) -> Array:
        """With the frailty of each fitted row. New rows have a frailty of 1."""
        offset = np.zeros(len(rows)) if rows.offset is None else rows.offset
        if self._frailty_term is None or isinstance(rows, NewRows):
            return offset
        return offset + self._frailty_term.effects[rows.groups["frailty"].codes]

    def _centred(self, rows: Rows, reference: str | None = None) -> tuple[Array, Any]:
        in_time.check_constant(self.model, "survival")
        return self._centre.measured(rows, reference), self._offset(rows)

    def _risk_scores(self, rows: Rows) -> Array:
        """Measured from one point for all rows, so that scores compare across strata too."""
        return self._predict(rows, "lp", None, None, reference="sample").estimate

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        if kind == "terms":
            x = self._centred(rows, options.get("reference") or "sample")[0]
            return by_term(
                x, self._beta, self._cov, alpha, self.model.term_columns, self._interval_df
            )
        if self._frailty_term is not None and not isinstance(rows, NewRows) and alpha is not None:
            raise OptionError(
                "Predictions for the fitted rows include their own frailties, and have no "
                "confidence interval. Give newdata, which predicts for a frailty of 1, or see "
                "frailty_table."
            )
        if kind == "survival" and grid is None:
            return self._own_survival(rows, alpha, **options)
        if kind == "expected":
            return self._expected(rows, alpha)
        return super()._predict(rows, kind, grid, alpha, **options)

    def _grid(self, kind: str | None, times: Any, probs: Any) -> tuple[str, pd.Index | None]:
        own_time = isinstance(kind, str) and kind == "survival" and times is None and probs is None
        if own_time and kind in self._prediction_kinds:
            return "survival", None
        return super()._grid(kind, times, probs)

    def _own_survival(
        self, rows: Rows, alpha: float | None, conf_type: str = "log", **others: Any
    ) -> Prediction:
        """The chance of getting through each row's own follow-up."""
        if others:
            raise OptionError(f"{next(iter(others))}= is for survival at times=. Give those too.")
        try:
            rows.response  # noqa: B018
        except FormulaError as error:
            raise OptionError(
                "times is needed here: a number, or a list of them. Without it, survival is "
                f"predicted at each row's own time, which newdata must have. {error}"
            ) from None
        check_choice("conf_type", conf_type, CONF_TYPES)
        hazard = self._expected(rows, alpha)
        survival = np.exp(-hazard.estimate)
        if alpha is None:
            return Prediction(survival)
        std_err = survival * hazard.std_err
        ends = probability_limits(
            survival, std_err, critical_value(alpha, self._interval_df), conf_type
        )
        return Prediction(survival, std_err, *ends)

    def _expected(self, rows: Rows, alpha: float | None) -> Prediction:
        """The cumulative hazard over each row's own follow-up."""
        fitted = not isinstance(rows, NewRows)
        if fitted and alpha is None:
            return Prediction(self._coxsnell())
        if alpha is not None and self.model.sample.designed:
            raise OptionError(
                "kind='expected' has no standard errors that account for the design of survey, "
                "propensity or censoring weights. Use predict(), or get_prediction() with "
                "kind='cumhaz'."
            )
        forecast = self._forecast(self._profiles_of(rows), alpha is not None)
        response = rows.response
        forecast.table.check_kept(None)
        start = np.full(len(rows), -np.inf) if response.entry is None else response.entry
        start = np.nextafter(start, -np.inf) if response.closed else start
        blocks = blocks_of(len(rows), forecast.width + len(self._beta))
        hazard, variance = np.hstack(
            [forecast[k].between(start[k], response.time[k]) for k in blocks]
        )
        if alpha is None:
            return Prediction(hazard)
        if fitted:  # under Efron's rule, a tied event is exposed to only part of its slot's hazard
            hazard = self._coxsnell()
        std_err = np.sqrt(variance)
        ends = positive_limits(hazard, std_err, critical_value(alpha, self._interval_df))
        return Prediction(hazard, std_err, *ends)

    @with_advice
    def basehaz(self, centered: bool = True, *, baseline: str | None = None) -> pd.DataFrame:
        """The cumulative baseline hazard at every observed time.

        Parameters
        ----------
        centered : bool
            True gives the baseline at the covariates' means (but at zero for columns of only -1, 0
            and 1), and False with all of them at zero. As in R, an offset is at its mean either
            way.
        baseline : {"breslow", "efron", "kalbfleisch-prentice"}, optional
            The estimator. By default Efron's for Efron's ties, and otherwise Breslow's.

        Returns
        -------
        DataFrame
            The columns are `stratum time cumhaz`.

        Notes
        -----
        At each event time, Breslow's estimate rises by the number of events over the sum of
        ``exp(x'b)`` among those at risk. Efron's removes tied events from that sum by equal steps.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.basehaz()[["time", "cumhaz"]].head(2).round(4)
           time  cumhaz
        0   5.0  0.0042
        1  11.0  0.0169
        """
        table = self._basehaz(
            self._centre.profiles(check_flag("centered", centered)), baseline=baseline
        )
        if not _HAZARD_RANGE[0] < table["cumhaz"].max() < _HAZARD_RANGE[1]:
            raise DataError(
                "Zero is so far from the covariates that its hazard cannot be represented. "
                "Use centered=True, or subtract a typical value from each covariate."
            )
        return table

    @with_advice
    def survfit(
        self,
        newdata: Any = None,
        baseline: str | None = None,
        id: Any = None,
        conf_type: str = "log",
        *,
        alpha: float = 0.05,
        variance: str | None = None,
        start_time: Any = None,
        stype: int | None = None,
        ctype: int | None = None,
    ) -> PredictedCurves:
        """Predict a survival curve for each row of `newdata`.

        Parameters
        ----------
        newdata : DataFrame, optional
            The covariates; by default their means. Without the strata's columns, each row gets a
            curve in every stratum.
        baseline : {"breslow", "efron", "kalbfleisch-prentice"}, optional
            The baseline's estimator. By default Efron's for Efron's ties, and otherwise Breslow's.
        id : str, optional
            A column of `newdata`. The (start, stop] rows of each of its values then make one curve,
            for covariates that change along the way.
        conf_type : str
            The scale on which the confidence intervals are computed: "log", "log-log", "plain",
            "logit" or "arcsin".
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        variance : {"model", "robust"}, optional
            "robust" takes the standard errors from each row's whole influence, on the baseline too.
            The default, "model", is R's: only the coefficients' part is robust, if the fit is.
        start_time : float, str or array_like, optional
            Give the curves of those who reach this time: a number, one for each row, or a column's
            name. As in R, events at that very time count, which in `predict` they do not.
        stype, ctype : {1, 2}, optional
            R's way to name the `baseline`. ``stype=1`` is Kalbfleisch and Prentice's; otherwise
            ``ctype=1`` is Breslow's and ``ctype=2`` Efron's.

        Returns
        -------
        PredictedCurves
            The curves, with `at`, `quantile`, `rmst`, `compare` and `plot`.

        Notes
        -----
        The curve is ``S(t | x) = exp(-H0(t) exp(x'b))``, where H0 is the cumulative baseline
        hazard. Its standard errors account for the estimation of both H0 and b.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> curves = fit.survfit({"age": [50, 75], "sex": [2, 1]})
        >>> curves.at(365)[["survival", "lower", "upper"]].round(3)
           survival  lower  upper
        0     0.593  0.488  0.721
        1     0.263  0.176  0.392
        """
        options: dict[str, Any] = {"variance": variance, "start_time": start_time}
        options["baseline"] = _named_baseline(baseline, stype, ctype)
        if id is None:
            return self._survfit(newdata, conf_type, alpha, **options)
        if newdata is None:
            raise OptionError("id= names the paths in newdata. Give newdata too.")
        if isinstance(start_time, str) or np.size(start_time) > 1:
            raise OptionError("With id=, start_time must be one number. Or begin each path later.")
        rows = NewRows(self.model.recipe, newdata)
        each = self._forecast(Profiles.of(rows), **options)
        each.table.check_kept(None)
        path, at, labels = follow(rows, id, each.table, each.strata)
        parts = {
            "x": each.x[at],
            "offset": each.offset[at],
            "hazards": each.hazards,
            "fit": each.fit,
        }
        along = VaryingForecast(
            strata=np.arange(len(labels)), effects=self.model._time_effects, path=path, **parts
        )
        curves = self._described(labels, along, conf_type, alpha)
        curves._label_rows([])
        return curves

    def _curves(self, title: str, labels: list[str], forecast: Any, **description: Any) -> Any:
        one = forecast.parts[0] if isinstance(forecast, Average) else forecast
        if isinstance(one, CoxForecast) and one.hazards.start is not None:
            hazards = one.hazards
            description["facts"] += [("Conditional on", f"survival to {hazards.start:g}")]
            description["origin"] = hazards.start
        return super()._curves(title, labels, forecast, **description)

    def _curve_notes(self, robust: bool) -> list[str]:
        notes = [NOT_ROBUST] if self.model.robust and not robust else []
        notes += self.notes
        if self._frailty_term is not None:
            notes.append(
                "The curves are for a group whose frailty is 1, not an average over groups."
            )
        return notes

    @with_advice
    def residuals(
        self,
        kind: str | None = "martingale",
        *,
        weighted: bool | None = None,
        collapse: Any = False,
    ) -> Any:
        """Martingale, deviance, Schoenfeld, dfbeta and other residuals.

        Parameters
        ----------
        kind : str
            - "coxsnell": the row's expected number of events;
            - "martingale": observed minus expected events, to check a covariate's functional form;
            - "deviance": those made more symmetric, to find outliers;
            - "partial": those plus each term's part of the linear predictor;
            - "score": the row's part of the derivative of the log likelihood;
            - "dfbeta": about how far the row moves each coefficient, and "dfbetas" the same in
              standard errors;
            - "schoenfeld": an event's covariates minus their expectation in its risk set, and
              "scaledsch" the same scaled to estimate the coefficients at that time.
        weighted : bool, optional
            Whether to multiply by the case weights. As in R, by default only "dfbeta" and "dfbetas"
            are.
        collapse : bool, str or array_like
            Add up the rows of each group, which is a column's name, an expression or an array. True
            stands for the `id`, or else the cluster. Schoenfeld residuals then have a row for each
            group with an event, in the order of their first events.

        Returns
        -------
        Series or DataFrame
            The first three kinds give a Series. "partial" has a column for each term, and the rest
            one for each parameter. "schoenfeld" and "scaledsch" have a row for each event, by
            stratum and then time.

        References
        ----------
        Therneau, Grambsch and Fleming (1990). Martingale-based residuals for survival models.
        Biometrika 77, 147-160.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.residuals().head(3).round(3).tolist()
        [0.004, -0.506, -3.13]
        >>> fit.residuals("dfbetas").abs().max().round(2).to_dict()
        {'age': 0.42, 'sex': 0.26}
        """
        kind = "martingale" if kind is None else kind
        if self.model._partitions is not None:
            return self.model._partitions.residuals(self, kind, weighted, collapse)
        return residuals(self, kind, weighted, collapse)

    @with_advice
    def pseudo_rsquared(self, kind: str = "cox-snell") -> float:
        """A pseudo R-squared, such as Cox-Snell's or Nagelkerke's, from the likelihood ratio.

        Parameters
        ----------
        kind : {"cox-snell", "nagelkerke", "events"}
            Which measure to give.

        Returns
        -------
        float
            It is 0 if the covariates explain nothing, and at most 1.

        Notes
        -----
        With G the statistic, "cox-snell" is ``1 - exp(-G / rows)``, and "nagelkerke" is that over
        the most that it could be. "events" is ``1 - exp(-G / events)``, which censoring and the
        splitting of rows affect far less. Rows and events are weighted.

        References
        ----------
        O'Quigley, Xu and Stare (2005). Explained randomness in proportional hazards models.
        Statistics in Medicine 24, 479-489.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> round(fit.pseudo_rsquared(), 3), round(fit.pseudo_rsquared("events"), 3)
        (0.06, 0.082)
        """
        check_choice("kind", kind, ("cox-snell", "nagelkerke", "events"))
        n_rows, n_events = self._weighted_counts
        size = n_events if kind == "events" else n_rows
        # 1 - exp(-statistic / size), and its largest value. Adding 0.0 below turns -0.0 into 0.0.
        explained, most = -np.expm1(np.array([self.llnull - self.llf, self.llnull]) * 2 / size)
        return float(explained / most if kind == "nagelkerke" and most else explained) + 0.0

    @property
    def rsquared(self) -> float:
        """Cox and Snell's R-squared; see `pseudo_rsquared`."""
        return self.pseudo_rsquared()

    @cached_property
    def _weighted_counts(self) -> tuple[float, float]:
        """The total weight of the rows, and that of the events."""
        if not self.model.sample.weighted:
            return self.nobs, self.n_events
        frame = self.model.frame
        return float(frame.weights.sum()), float(frame.weights @ frame.response.event)

    @with_advice
    def baseline_ratio(
        self, times: Any, *, reference: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each stratum's cumulative baseline hazard over that of a reference stratum.

        This is Wei and Schaubel's (2008) cumulative hazard ratio. It compares groups, adjusted for
        the covariates, without assuming that the groups' hazards are proportional.

        Parameters
        ----------
        times : float or array_like
            The times at which to give the estimates, in the unit of the response.
        reference : str, optional
            The label of the stratum that the others are compared with; by default the first.
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            The columns are `stratum time ratio std_err lower upper pvalue`. The ratio is NaN until
            both strata have had an event, and after the follow-up of either ends.

        Notes
        -----
        The ratio is ``H_k(t) / H_ref(t)`` at the same covariates, whose effect cancels. Its
        confidence interval and its test against 1 are taken on the log scale.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + strata(sex)", sf.datasets.load("lung"))
        >>> fit.baseline_ratio([180, 730])[["stratum", "time", "ratio", "pvalue"]].round(3)
          stratum   time  ratio  pvalue
        0   sex=2  180.0  0.401   0.003
        1   sex=2  730.0  0.659   0.081
        """
        return baseline_ratio(self, read_times(times), reference, alpha)

    @with_advice
    def update(self, formula: str = ". ~ .", data: Any = None, **changes: Any) -> Self:
        changes = in_time.with_kept_functions(self.model, formula, changes)
        return super().update(formula, data, **changes)

    def _restriction_to(self, small: LikelihoodResults) -> Hypothesis:
        if self._penalty_part is not None:
            return super()._restriction_to(small)
        return in_time.restriction(self, small)

    # The summary

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        return self._without_splines(super()._coefficient_table(alpha))

    def _model_facts(self) -> list[tuple[str, str]]:
        facts = [("Ties", self.model.ties.capitalize())]
        if self.model.firth:
            facts.append(("Penalty", "Firth"))
        if self._frailty_term is not None:
            distribution = self._frailty_call.options["distribution"]
            facts.append(("Frailty", f"{distribution}, {self._frailty_term.size:,} groups"))
        return facts

    def _fit_facts(self) -> list[tuple[str, str]]:
        facts = []
        if self._frailty_term is not None:
            method = frailty_method(self._frailty_call)
            how = {"fixed": "fixed", "df": "set by df", "aic": "chosen by AIC"}.get(method)
            how = how or f"p = {format_pvalue(self.frailty_test().pvalue)} against zero"
            facts.append(("Frailty variance", f"{format_number(self.frailty_variance)} ({how})"))
        if not isinstance(self._fitted_concordance, Withheld):
            facts.append(("Concordance", self._fitted_concordance.text))
        elif self.model._time_effects is not None:
            facts.append(("Concordance", "slow here; see concordance()"))
        if self.model.sample.designed:  # the rest would change with the scale of the weights
            return facts
        most = -np.expm1(2 * self.llnull / self._weighted_counts[0])
        facts.append(("R-squared", f"{self.rsquared:.3f} (at most {most + 0:.3f})"))
        return facts + super()._fit_facts()

    @with_advice
    def plot_baseline_ratio(
        self,
        *,
        reference: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        labels: Any = None,
        xlim: Any = None,
        colors: Any = None,
        linestyles: Any = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        time_unit: str | None = None,
    ) -> Any:
        """Draw `baseline_ratio` over time. Under proportional hazards each curve is level.

        Parameters
        ----------
        reference : str, optional
            The stratum that the others are compared with; by default the first.
        alpha : float
            One minus the confidence level of the pointwise confidence intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        labels, xlim, colors, linestyles : optional
            As in the `plot` of curves, for the other strata.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        ylim : pair of float, optional
            The range of the vertical axis.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        time_unit : str, optional
            The unit of the times, such as "months", to write beside them. The times are not
            converted.

        Returns
        -------
        matplotlib.axes.Axes
            The plot, with the ratio on a log scale.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ karno + strata(trt)", sf.datasets.load("veteran"))
        >>> fit.plot_baseline_ratio().get_ylabel()
        'Cumulative hazard ratio to trt=1'
        """
        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, time_unit=time_unit)
        return canvas.finish(
            plot_baseline_ratio(
                self,
                reference=reference,
                alpha=alpha,
                canvas=canvas,
                labels=labels,
                colors=colors,
                linestyles=linestyles,
            )
        )

    def _beta_among(self, copies: Array) -> Array | None:
        """The estimates from so many `copies` of each row, or None if a whole refit is needed."""
        return resampled.beta_among(self, copies)
