"""What a frailty() term adds to a fitted Cox model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base import nesting
from survform.base.collapse import level_index
from survform.base.result import TestResult
from survform.errors import (
    OptionError,
)
from survform.formula.design import Term
from survform.inference.delta import Prediction
from survform.inference.hypothesis import Hypothesis
from survform.inference.tails import chi2_pvalue
from survform.models.cox.penalized.fitting import FittedFrailty, frailty_method
from survform.results.penalized import PenalizableResults

if TYPE_CHECKING:
    from survform.models.cox.model import CoxPH


class FrailtyResults(PenalizableResults):
    """A Cox fit that may have a frailty() term. Without one, these members say so."""

    model: CoxPH

    @property
    def _frailty_term(self) -> FittedFrailty | None:
        return self._penalty_part.frailty if self._penalty_part else None

    @property
    def _n_params(self) -> float:
        return self.df_model + (self._frailty_term.df if self._frailty_term else 0)

    @property
    def effective_df(self) -> pd.Series:
        """The degrees of freedom that each term uses (Gray 1992)."""
        table = super().effective_df
        if self._frailty_term is not None:
            table[self._frailty_call.label] = self._frailty_term.df
        return table

    @property
    def _frailty_call(self) -> Term:
        """The frailty() term of the formula, for a fit that has one."""
        assert self.model._frailty_term is not None
        return self.model._frailty_term

    def _frailty_or_refuse(self) -> FittedFrailty:
        if self._frailty_term is None:
            raise AttributeError(
                "The model has no frailty() term. Add one to the formula, as in frailty(site)."
            )
        return self._frailty_term

    @property
    def frailty_variance(self) -> float:
        """The variance of gamma frailties, or of the logs of Gaussian ones."""
        self._frailty_or_refuse()
        return self._fitted_penalty().penalty.theta

    @property
    def frailties(self) -> pd.Series:
        """Each group's log frailty, which adds to its linear predictor."""
        return self.frailty_table()["estimate"].rename("frailty")

    @with_advice
    def frailty_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each group's log frailty, with its approximate standard error and confidence interval.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            A row for each group: `estimate std_err lower upper`. Above 0, the group's hazard is
            higher than its covariates explain.

        Examples
        --------
        >>> import survform as sf
        >>> kidney = sf.datasets.load("kidney")
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex + frailty(id)", kidney)
        >>> fit.frailty_table()["estimate"].nsmallest(1).round(1).to_dict()
        {21: -2.2}
        """
        frailty = self._frailty_or_refuse()
        index = level_index(self.model.frame.groups["frailty"]).rename("group")
        table = Prediction.wald(frailty.effects, frailty.std_err, alpha)
        return table.long(index, np.zeros(len(index), bool), None)

    def frailty_test(self) -> TestResult:
        """The likelihood-ratio test that the frailty variance is zero.

        Returns
        -------
        TestResult
            With `statistic`, `df` and `pvalue`.

        Notes
        -----
        The statistic is twice the gain in the log likelihood, with the frailties integrated out.
        Zero is on the boundary, so the p-value is half that of a chi-square on 1 degree of freedom
        (Self and Liang 1987).

        Examples
        --------
        >>> import survform as sf
        >>> kidney = sf.datasets.load("kidney")
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex + frailty(id)", kidney)
        >>> print(f"{fit.frailty_test().pvalue:.3f}")
        0.010
        """
        if self._frailty_term is None or frailty_method(self._frailty_call) != "likelihood":
            raise OptionError(
                "The test needs a frailty() term whose theta is estimated by the likelihood, and "
                "not set by theta=, df= or method='aic'."
            )
        integrated, without = self._frailty_term.integrated, self._frailty_term.without
        statistic = max(2 * (integrated - without), 0.0)
        facts = [("Integrated log likelihood", f"{integrated:.3f} (no frailty {without:.3f})")]
        pvalue = chi2_pvalue(statistic, 1) / 2 if statistic else 1.0
        notes = []
        if self.model.robust:
            notes.append("The test takes the weights as counts, and the groups as independent.")
        name = "Test of no frailty"
        return TestResult(name, statistic, 1, pvalue=pvalue, facts=facts, notes=notes)

    def _penalized_test(self, small: Any, test: str, hypothesis: Hypothesis) -> TestResult:
        """Against a fit that lacks only the frailty() term, this is `frailty_test`."""
        term = self.model._frailty_term
        if term is None or term.label in small.model._penalized_terms:
            return super()._penalized_test(small, test, hypothesis)
        if len(hypothesis) or test != "lr":
            raise nesting.NotNested(
                "A frailty is tested by the likelihood ratio, between fits with the same terms."
            )
        return self.frailty_test()
