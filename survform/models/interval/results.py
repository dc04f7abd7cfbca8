"""Fitted transformation models, of which proportional hazards is one."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.forecast import Forecast
from survform.base.likelihood import Estimate
from survform.base.traits import ModelTraits
from survform.errors import check_flag
from survform.formula.newdata import Profiles, Rows
from survform.models.cox.baseline import Centre
from survform.models.interval.baseline import Transformation
from survform.models.interval.forecast import TransformationCurves, TransformationForecast
from survform.numerics import Array
from survform.results.likelihood import LikelihoodResults
from survform.results.optional import WithHazardRatios, WithOddsRatios, WithSurvivalCurves

if TYPE_CHECKING:
    from survform.models.interval.transformation import TransReg


class TransRegResults(WithSurvivalCurves, LikelihoodResults):
    """A fitted transformation model. A positive coefficient means earlier events.

    Standard errors come from the curvature of the profile likelihood. AIC and BIC count the
    coefficients and not the baseline, and BIC counts events.

    `predict` gives "lp" (the default), "risk", "survival", "cumhaz", "quantile" or "rmst". Survival
    is NaN inside an interval in which the baseline falls, unless `mass_at` puts the fall at its
    "left", "midpoint" or "right".

    Of the `residuals`, "martingale" is 1 less the expected cumulative hazard at the event, given
    the row's interval (Farrington 2000), and "coxsnell" that expectation. "score" is the efficient
    score, and "dfbeta" and "dfbetas" the row's weighted influence on the coefficients.
    """

    model: TransReg

    _heading = "Linear transformation model (normal errors)"
    _risk_sign = 1
    _prediction_kinds = {"lp": None, "risk": None, "survival": "times", "cumhaz": "times"}
    _prediction_kinds |= {"quantile": "probs", "rmst": "times"}
    _prediction_options = {"reference": "lp risk", "conf_type": "survival quantile"}
    _prediction_options |= {"mass_at": "survival cumhaz quantile rmst"}
    _residual_kinds = ("martingale", "coxsnell", "score", "dfbeta", "dfbetas")

    def __init__(self, model: TransReg, estimate: Estimate, fit_options: dict[str, Any]) -> None:
        super().__init__(model, estimate, fit_options)
        frame = model.frame
        cells, profile = model._problem
        sandwich = (model._sampling, estimate.cov) if model.robust else None
        point = model._profiled(estimate.params)
        self._fitted_baseline = Transformation.of(frame, cells, profile, point, sandwich)
        self._centre = Centre.of(frame, weighted=True)

    def _model_facts(self) -> list[tuple[str, str]]:
        steps = len(self._fitted_baseline.sensitivity) - 1
        return [("Baseline", f"nonparametric MLE, {steps:,} finite steps")]

    def transformation(self) -> pd.DataFrame:
        """The estimate of the transformation g, which is a step function.

        Returns
        -------
        DataFrame
            A row for each interval on which g rises: its `stratum`, its ends `left` and `right`,
            and the `estimate` of g at the right end.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(lower, upper, type='interval2') ~ treat"
        >>> fit = sf.transreg(formula, sf.datasets.load("cosmesis"))
        >>> fit.transformation().head(2).round(2)
          stratum  left  right  estimate
        0     all   4.0    5.0     -4.62
        1     all   6.0    7.0     -4.12
        """
        baseline = self._fitted_baseline
        groups = baseline.table.groups
        rises = baseline.level > groups.lag(baseline.level, -np.inf)
        columns = {
            "stratum": np.array(self.model.recipe.strata or ["all"])[groups.ids],
            "left": baseline.left,
            "right": baseline.table.time,
            "estimate": baseline.level,
        }
        return pd.DataFrame({name: column[rises] for name, column in columns.items()})

    @with_advice
    def basehaz(self, centered: bool = True) -> pd.DataFrame:
        """The cumulative baseline hazard: minus the log of the survival curve.

        Parameters
        ----------
        centered : bool
            True gives the baseline at the covariates' means, and False at covariates of zero.

        Returns
        -------
        DataFrame
            The columns `stratum`, `time` and `cumhaz`.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(lower, upper, type='interval2') ~ treat"
        >>> fit = sf.transreg(formula, sf.datasets.load("cosmesis"))
        >>> fit.basehaz().head(2).round(3)
          stratum  time  cumhaz
        0     all   5.0   0.041
        1     all   7.0   0.066
        """
        row = self._centre.profiles(check_flag("centered", centered))
        if not centered:
            row = replace(row, offset=np.zeros_like(row.offset))
        return self._basehaz(row)

    def _martingale(self) -> Array:
        return (
            self.model._profiled(self._beta).rows.by_predictor("value") / self.model.frame.weights
        )

    def _coxsnell(self) -> Array:
        return 1 - self._martingale()

    def _forecast(
        self, rows: Profiles, errors: bool = True, mass_at: str | None = None
    ) -> Forecast:
        return TransformationForecast(
            strata=rows.strata,
            baseline=self._fitted_baseline,
            error=self.model.error,
            cov=self._cov,
            x=rows.exog,
            predictor=rows.exog @ self._beta + rows.offset,
            place=mass_at,
        )

    def _curves(self, title: str, labels: list[str], forecast: Any, **description: Any) -> Any:
        if isinstance(forecast, TransformationForecast):
            return TransformationCurves(title, labels, forecast, **description)
        forecast = forecast.placed("midpoint")
        curves = super()._curves(title, labels, forecast, **description)
        if (self._fitted_baseline.left < self._fitted_baseline.table.time).any():
            source = forecast.parts[0] if forecast.origin is None else forecast.whole
            curves.notes.append(
                f"The mass of each innermost interval is put at its {source.place}."
            )
        return curves

    def _typical(self) -> Profiles:
        return self._centre.profiles()

    def _centred(self, rows: Rows, reference: str | None = None) -> tuple[Array, Any]:
        offset = rows.offset
        if offset is not None and reference != "zero":
            offset = offset - self._centre.offset
        return self._centre.measured(rows, reference), offset

    def _risk_scores(self, rows: Rows) -> Array:
        return self._predict(rows, "lp", None, None, reference="sample").estimate


class ProportionalOddsResults(WithOddsRatios, TransRegResults):
    """A fitted proportional odds model: exp(b) multiplies the odds of having failed by any time."""

    _heading = "Proportional odds model"

    @property
    def _traits(self) -> ModelTraits:
        return replace(super()._traits, ratio_name="OR")


class IntervalCoxResults(WithHazardRatios, TransRegResults):
    """A proportional hazards model fitted by the full likelihood, with a step-function baseline."""

    _heading = "Proportional hazards model (full likelihood)"

    @property
    def _traits(self) -> ModelTraits:
        return replace(super()._traits, ratio_name="HR", proportional_hazards=True)


RESULTS = {
    "logistic": ProportionalOddsResults,
    "extreme": IntervalCoxResults,
    "normal": TransRegResults,
}
