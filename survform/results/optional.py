"""The methods that only some regressions have. A results class inherits those that apply."""

from __future__ import annotations

from typing import Any

import pandas as pd

from survform.advice import with_advice
from survform.prediction.curves import PredictedCurves
from survform.results.regression import RegressionResults


class WithSurvivalCurves(RegressionResults):
    """A regression that predicts survival curves."""

    @with_advice
    def survfit(
        self,
        newdata: Any = None,
        *,
        conf_type: str | None = None,
        alpha: float = 0.05,
        start_time: Any = None,
    ) -> PredictedCurves:
        """The predicted survival curve of each row of `newdata`.

        Parameters
        ----------
        newdata : DataFrame, optional
            The covariates of each curve, in a row. Without it, the curve is that of the covariates'
            means, if the model has such a curve. Without the columns of the strata, each row gets a
            curve in every stratum.
        conf_type : {"log", "log-log", "plain", "logit", "arcsin"}, optional
            The scale on which the confidence intervals are computed; by default "log-log" for a
            parametric model, and otherwise "log".
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        start_time : float, str or array_like, optional
            Give the curves of patients who have survived past this time: a number, one for each
            row, or a column's name. Times stay on the original clock, and areas run from the start.

        Returns
        -------
        Curves
            A group for each row, with methods such as `at`, `median`, `rmst`, `compare` and `plot`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> fit.survfit({"sex": [1, 2]}).median()["quantile"].round().tolist()
        [272.0, 405.0]
        """
        conf_type = self._conf_type if conf_type is None else conf_type
        return self._survfit(newdata, conf_type, alpha, start_time)


class WithHazardRatios(RegressionResults):
    """A regression whose coefficients are log hazard ratios."""

    @with_advice
    def hazard_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """The hazard ratios (HR), exp(coefficient), with confidence intervals and p-values.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        method : {"wald", "profile"}
            How the confidence intervals are computed, as in `conf_int`.

        Returns
        -------
        DataFrame
            A row for each covariate column, with its `hazard_ratio`, the confidence limits `lower`
            and `upper`, and the `pvalue` that the ratio is 1: Wald's, or beside profile-likelihood
            intervals that of the likelihood-ratio test.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.hazard_ratios().round(3)
             hazard_ratio  lower  upper  pvalue
        age         1.017  0.999  1.036   0.065
        sex         0.599  0.431  0.831   0.002
        """
        return self._ratio_table("hazard_ratio", alpha, method)


class WithOddsRatios(RegressionResults):
    """A regression whose coefficients are log odds ratios."""

    @with_advice
    def odds_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """The odds ratios (OR), exp(coefficient), with confidence intervals and p-values.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        method : {"wald", "profile"}
            How the confidence intervals are computed, as in `conf_int`.

        Returns
        -------
        DataFrame
            A row for each covariate column, with its `odds_ratio`, the confidence limits `lower`
            and `upper`, and the `pvalue` that the ratio is 1: Wald's, or beside profile-likelihood
            intervals that of the likelihood-ratio test.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.clogit("status ~ rx + strata(litter)", sf.datasets.load("rats"))
        >>> fit.odds_ratios().round(2)
            odds_ratio  lower  upper  pvalue
        rx        3.22   1.37   7.53    0.01
        """
        return self._ratio_table("odds_ratio", alpha, method)


class WithTimeRatios(RegressionResults):
    """A regression whose coefficients are log time ratios."""

    @with_advice
    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The time ratios (acceleration factors), exp(coefficient), with confidence intervals.

        A ratio above 1 means longer survival.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            A row for each covariate column, with its `time_ratio`, the confidence limits `lower`
            and `upper`, and the `pvalue` of Wald's test that the ratio is 1.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.aftreg("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> fit.time_ratios()["time_ratio"].round(1).tolist()
        [1.6]
        """
        return self._ratio_table("time_ratio", alpha)
