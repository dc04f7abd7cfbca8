"""A fitted proportional means model. Its baseline is Breslow's, read as a mean count."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.traits import ModelTraits
from survform.errors import DataError, OptionError
from survform.formula.headcount import count_text
from survform.formula.newdata import Profiles, Rows
from survform.inference.delta import Prediction
from survform.inference.hypothesis import Hypothesis
from survform.models.competing.weighted_sets import WeightedSetsResults
from survform.models.cox.baseline import Baseline
from survform.models.cox.forecast import CoxForecast, ProportionalHazards
from survform.models.recurrent.spells import deaths
from survform.numerics import Array
from survform.prediction.predict import from_forecast
from survform.results.likelihood import LikelihoodResults

if TYPE_CHECKING:
    from survform.models.recurrent.model import ProportionalMeans

_NO_CURVES = (
    "A recreg fit predicts no curve of survival, since it models the mean number of events. Use "
    "predict(newdata, 'mean', times=...)."
)


class ProportionalMeansResults(WeightedSetsResults):
    """A fitted proportional means model, with a variance that is robust by subject.

    Attributes
    ----------
    params, bse, pvalues : Series
        The log mean ratios, their standard errors and their Wald p-values.
    nobs, n_events : int
        The numbers of rows used and of recurrent events.

    Notes
    -----
    `predict` has the kinds "lp", "risk" (its exponential) and "mean", the mean number of events by
    each of `times`. `residuals` has "martingale", "score", "schoenfeld", "scaledsch", "dfbeta" and
    "dfbetas".
    """

    model: ProportionalMeans

    _heading = "Proportional means model"
    _prediction_kinds = {"lp": None, "risk": None, "mean": "times"}

    @property
    def _traits(self) -> ModelTraits:
        return replace(super()._traits, ratio_name="MR")

    @with_advice
    def mean_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean ratios, exp(coefficient), with confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            A row for each covariate column, with its `mean_ratio`, the confidence interval `lower`
            to `upper`, and the `pvalue` of Wald's test that the ratio is 1.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.recreg("Surv(start, stop, event) ~ rx", sf.datasets.load("bladder2"), id="id")
        >>> fit.mean_ratios()["mean_ratio"].round(2).tolist()
        [0.69]
        """
        return self._ratio_table("mean_ratio", alpha)

    def _restriction_to(self, small: LikelihoodResults) -> Hypothesis:
        if not np.array_equal(deaths(self.model.frame), deaths(small.model.frame)):
            raise DataError("The fits have different terminal=, so they cannot be compared.")
        return super()._restriction_to(small)

    def _model_facts(self) -> list[tuple[str, str]]:
        n_deaths = self.model._n_deaths
        return [] if n_deaths is None else [("Terminal events", count_text(n_deaths))]

    def _fit_facts(self) -> list[tuple[str, str]]:
        """None, since the equations that it solves come from no likelihood of the data."""
        return []

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        if grid is None:
            return super()._predict(rows, kind, grid, alpha, **options)
        assert isinstance(self._fitted_baseline, Baseline)
        profiles = Profiles.of(rows)
        means = CoxForecast(
            strata=profiles.strata,
            x=profiles.exog,
            offset=profiles.offset,
            hazards=ProportionalHazards(self._fitted_baseline, self._beta, self._cov, "breslow"),
            fit=self,
        )
        return from_forecast(means, "cumhaz", grid, alpha, "log", self._interval_df)

    def _forecast(self, rows: Profiles, errors: bool = True) -> Any:
        raise OptionError(_NO_CURVES)

    def adjusted_curves(self, *args: Any, **kwargs: Any) -> Any:
        raise OptionError(_NO_CURVES)
