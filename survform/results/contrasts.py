"""Linear combinations of parameters, as `t_test` gives them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.result import Result
from survform.inference.tails import critical_value, two_sided_pvalue
from survform.numerics import Array, ratio
from survform.report.summary import Summary
from survform.report.table import Table


class Contrasts(Result):
    """Linear combinations of parameters, each with its own test.

    Attributes
    ----------
    effect, sd : ndarray
        The estimate of each combination, and its standard error.
    statistic, pvalue : ndarray
        Wald's z for each, and its two-sided p-value.
    """

    df: Array | None = None
    """Those of Student's t, which a survey or a pooled fit has in place of z."""

    def __init__(
        self, labels: list[str], effect: Array, sd: Array, null: Array, df: Array | None = None
    ) -> None:
        self.labels = labels
        self.effect = effect
        self.sd = sd
        self.statistic = ratio(effect - null, sd, np.nan)
        if df is not None:
            self.df = df
        self.pvalue = two_sided_pvalue(self.statistic, self._interval_df)

    @property
    def _interval_df(self) -> Array | float:
        return np.inf if self.df is None else self.df

    @with_advice
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald's confidence intervals for the combinations.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            A row for each, with the confidence limits `lower` and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.t_test("10 * age = 0").conf_int().round(2).to_numpy().tolist()
        [[-0.01, 0.35]]
        """
        margin = self.sd * critical_value(alpha, self._interval_df)
        bounds = {"lower": self.effect - margin, "upper": self.effect + margin}
        return pd.DataFrame(bounds, index=self.labels)

    @with_advice
    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The combinations and their tests, as numbers.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            A row for each, with its estimate `effect`, its standard error `sd`, the `statistic` and
            `pvalue` of its test, and the confidence limits `lower` and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.t_test("10 * age = 0").to_frame().iloc[0].round(2).tolist()
        [0.17, 0.09, 1.85, 0.06, -0.01, 0.35]
        """
        table = {
            "effect": self.effect,
            "sd": self.sd,
            "statistic": self.statistic,
            "pvalue": self.pvalue,
        }
        bounds = {name: column.to_numpy() for name, column in self.conf_int(alpha).items()}
        return pd.DataFrame(table | bounds, index=self.labels)

    summary_frame = to_frame  # statsmodels' name

    @with_advice
    def summary(self, alpha: float = 0.05) -> Summary:
        names = {"statistic": "z" if self.df is None else "t", "pvalue": "p"}
        table = self.to_frame(alpha).rename(columns=names)
        return Summary("Linear contrasts", [Table.of_frame(table)])
