"""A fitted Fine-Gray model."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from survform.advice import with_advice
from survform.base import nesting
from survform.base.forecast import Forecast
from survform.base.linear_forecast import LinearBaseline
from survform.base.result import TestResult
from survform.base.traits import ModelTraits
from survform.errors import DataError, OptionError, check_flag
from survform.formula.headcount import count_text
from survform.formula.newdata import Profiles
from survform.inference.hypothesis import Hypothesis
from survform.models.competing.weighted_sets import WeightedSetsResults
from survform.models.cox.forecast import ProportionalHazards
from survform.models.cox.sampled import has_constant_effects, keeping_only, sampled_forecast
from survform.models.cox.time_varying import model as in_time
from survform.models.cox.time_varying.forecast import forecast_of
from survform.models.cox.time_varying.model import ResultsInTime
from survform.numerics import Array
from survform.prediction.curves import IncidenceCurves
from survform.report.table import format_likelihood
from survform.results.likelihood import LikelihoodResults
from survform.results.optional import WithHazardRatios
from survform.results.predictions import NO_ALL_CAUSE_SURVIVAL

if TYPE_CHECKING:
    from survform.models.competing.fine_gray import FineGray


_PSEUDO = (
    "Fine and Gray's likelihood is a weighted pseudo-likelihood, so its ratio is not known to be "
    "chi-square. The Wald and score tests use the sandwich variance."
)


class FineGrayResults(WeightedSetsResults, ResultsInTime, WithHazardRatios):
    """A fitted Fine-Gray model, always with the sandwich variance.

    Attributes
    ----------
    params, bse, pvalues : Series
        The log subdistribution hazard ratios, their standard errors and their Wald p-values.
    llf, llnull : float
        The log pseudo-likelihood at the estimates, and without covariates.
    nobs, n_events : int
        The numbers of rows used and of events of the cause. BIC counts the events.

    Notes
    -----
    `predict` has the kinds "lp", "risk", "cif" (the cumulative incidence) and "cumhaz".

    Of the `residuals`, "schoenfeld" and "scaledsch" have a row for each event of the cause, in
    order of time; summed within times, the first are those of R's cmprsk. "score" and "dfbeta"
    include each row's influence through the censoring distribution. Only "dfbeta" and "dfbetas"
    are multiplied by the weights. There is also "martingale".
    """

    model: FineGray

    _heading = "Fine-Gray subdistribution hazards model"
    _conf_type = "log-log"
    _prediction_kinds = {"lp": None, "risk": None, "cif": "times", "cumhaz": "times"}

    @property
    def _traits(self) -> ModelTraits:
        return replace(
            super()._traits,
            ratio_name="SHR",
            proportional_hazards=self.model._time_effects is None,
            coefficient_curves=True,
            cause=self.model.cause,
        )

    @with_advice
    def update(self, formula: str = ". ~ .", data: Any = None, **changes: Any) -> Self:
        changes = in_time.with_kept_functions(self.model, formula, changes)
        return super().update(formula, data, **changes)

    # Tests and the summary

    def _run_test(self, test: str, hypothesis: Hypothesis) -> TestResult:
        result = super()._run_test(test, hypothesis)
        if test == "lr" and result.notes:
            result.name = "Pseudo-likelihood-ratio test"
            result.notes[0] = _PSEUDO
        return result

    def _restriction_to(self, small: LikelihoodResults) -> Hypothesis:
        ours, theirs = (fit.model.frame.groups.get("cengroup") for fit in (self, small))
        if not nesting.same_partition(ours, theirs):
            raise DataError("The fits have different cengroup=, so they cannot be compared.")
        return in_time.restriction(self, small)

    def _model_facts(self) -> list[tuple[str, str]]:
        groups = self.model._n_cengroups
        facts = [("Competing events", count_text(self.model._n_competing_events))]
        if groups > 1:
            facts.append(("Censoring groups", f"{groups:,}"))
        return facts

    def _fit_facts(self) -> list[tuple[str, str]]:
        text = f"{format_likelihood(self.llf)} (null {format_likelihood(self.llnull)})"
        return [("Log pseudo-likelihood", text)]

    @property
    def _event_mask(self) -> Array:
        return self.model.frame.response.status == self.model._cause_code

    # Prediction

    def _forecast(self, rows: Profiles, errors: bool = True) -> Forecast:
        if isinstance(self._fitted_baseline, LinearBaseline):
            return sampled_forecast(self, rows)
        hazards = ProportionalHazards(self._fitted_baseline, self._beta, self._cov, "breslow")
        parts: dict[str, Any] = {"strata": rows.strata, "x": rows.exog, "offset": rows.offset}
        return forecast_of(self.model._time_effects, **parts, hazards=hazards, fit=self)

    @property
    def _keeps_chosen_times(self) -> bool:
        return has_constant_effects(self)

    def _sampled_at(self, times: Array) -> Self:
        return keeping_only(self, times)

    @with_advice
    def basehaz(self, centered: bool = True) -> pd.DataFrame:
        """The cumulative baseline subdistribution hazard at each event time of the cause.

        Parameters
        ----------
        centered : bool
            True gives the baseline at the covariates' means, and False at covariates of zero. It
            has no offset.

        Returns
        -------
        DataFrame
            The columns are `stratum time cumhaz`. The cumulative incidence is ``1 - exp(-cumhaz)``.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.crr("Surv(etime, cause) ~ age + sex", sf.datasets.load("mgus2"), cause=1)
        >>> fit.basehaz()[["time", "cumhaz"]].head(2).round(4)
           time  cumhaz
        0   2.0  0.0014
        1   4.0  0.0021
        """
        table = self._basehaz(self._centre.profiles(check_flag("centered", centered)))
        counts = self._fitted_baseline.table
        return table[(counts.n_event > 0) | counts.sampled].reset_index(drop=True)

    @with_advice
    def survfit(
        self, newdata: Any = None, *, alpha: float = 0.05, start_time: None = None
    ) -> IncidenceCurves:
        """Predict the curve of cumulative incidence for each row of `newdata`.

        Parameters
        ----------
        newdata : DataFrame, optional
            The covariates of each curve in a row. It is needed if the formula has any.
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        start_time : None
            Refused, because the model has no all-cause survival on which to condition.

        Returns
        -------
        IncidenceCurves
            The curves, with `at`, `to_frame` and `plot`. Their confidence intervals are on the
            log-log scale.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.crr("Surv(etime, cause) ~ age + sex", sf.datasets.load("mgus2"), cause=1)
        >>> curves = fit.survfit({"age": [60, 80], "sex": ["F", "F"]})
        >>> curves.at(240)[["incidence", "lower", "upper"]].round(3)
           incidence  lower  upper
        0      0.131  0.101  0.169
        1      0.094  0.071  0.124
        """
        if start_time is not None:
            raise OptionError(NO_ALL_CAUSE_SURVIVAL)
        return self._survfit(newdata, self._conf_type, alpha)

    def _curves(self, title: str, labels: list[str], forecast: Any, **description: Any) -> Any:
        return IncidenceCurves(
            super()._curves(title, labels, forecast, **description), self.model.cause
        )
