"""A fitted Cox model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform.core import nesting
from survform.data.arguments import read_times
from survform.errors import check_choice
from survform.formula import terms as algebra
from survform.inference.delta import Prediction
from survform.inference.hypothesis import Hypothesis
from survform.models.cox import time_effects
from survform.models.cox.adjusted import AdjustedCurves, adjusted_curves, baseline_ratio
from survform.models.cox.forecast import squares, variance_root
from survform.models.cox.prediction import CoxPredictions
from survform.models.cox.residuals import residuals
from survform.numerics import Array
from survform.risksets import RiskSets
from survform.storage import Withheld
from survform.tools.likelihood_results import LikelihoodResults


class CoxResults(CoxPredictions, LikelihoodResults):
    """A fitted Cox model. Its BIC counts events, not rows."""

    _title = "Cox proportional hazards model"
    _kept = ["_weighted_counts"]

    @property
    def _bic_size(self) -> float:
        return self.n_events

    def hazard_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """`hazard_ratio lower upper pvalue`, with the limits of `conf_int`."""
        return self._ratios("hazard_ratio", alpha, method)

    def residuals(
        self, kind: str = "martingale", *, weighted: bool | None = None, collapse: bool = False
    ) -> Any:
        """Residuals, indexed like the rows used.

        Parameters
        ----------
        kind : "martingale", "deviance" or "coxsnell" give a Series. "score", "dfbeta" and
            "dfbetas" have a column for each parameter, and "partial" one for each term.
            "schoenfeld" and "scaledsch" have a row for each event, by stratum and then time.
        weighted : multiply by the case weights; as in R, by default only dfbeta and dfbetas are
        collapse : add up the rows of each `id`, or else of each cluster
        """
        return residuals(self, kind, weighted, collapse)

    def pseudo_rsquared(self, kind: str = "cox-snell") -> float:
        """A measure of explained variation, from the likelihood-ratio statistic G.

        "cox-snell" is 1 - exp(-G / rows), and "nagelkerke" is that over the most that it could
        be. "events" is 1 - exp(-G / events), which censoring and the splitting of rows affect
        far less (O'Quigley, Xu and Stare 2005). Rows and events are weighted.
        """
        check_choice("kind", kind, ("cox-snell", "nagelkerke", "events"))
        size = self._weighted_counts[kind == "events"]
        explained, most = -np.expm1(np.array([self.llnull - self.llf, self.llnull]) * 2 / size)
        return float(explained / most if kind == "nagelkerke" and most else explained) + 0.0

    @property
    def rsquared(self) -> float:
        """Cox and Snell's R-squared; see `pseudo_rsquared`."""
        return self.pseudo_rsquared()

    @cached_property
    def _weighted_counts(self) -> tuple[float, float]:
        if not self.model.sample.weighted:
            return self.nobs, self.n_events
        frame = self.model.frame
        return float(frame.weights.sum()), float(frame.weights @ frame.response.event)

    def coefficient_curve(self, name: str, times: Any, alpha: float = 0.05) -> pd.DataFrame:
        """A covariate's coefficient over time: `time estimate std_err lower upper`.

        It adds up the covariate's plain, tvc() and tt() terms. For a factor, name one column,
        as in ``"celltype[T.large]"``.
        """
        times, model = read_times(times), self.model
        rows = time_effects.contrast(model.recipe.designs[""], model._effects, name, times)
        std_err = np.sqrt(squares(rows @ variance_root(self._cov)))
        unknown = ~(rows != 0)[:, self._free].any(axis=1) & rows.any(axis=1)
        curve = Prediction.wald(rows @ self._beta, std_err, alpha)
        return curve.long(pd.Index(times, name="time"), unknown, None).reset_index()

    def adjusted_curves(
        self,
        group: str,
        newdata: Any = None,
        *,
        values: Any = None,
        conf_type: str = "log",
        alpha: float = 0.05,
    ) -> AdjustedCurves:
        """Standardised survival curves: the mean curve if everyone were in each group in turn.

        Parameters
        ----------
        group : a column that the model uses, as a covariate or in strata()
        newdata : a fixed population to average over. By default it is the fitted rows, and the
            errors then allow for their being a sample.
        values : the values of `group` to set; by default each that occurs
        """
        return adjusted_curves(self, group, newdata, values, conf_type, alpha)

    def baseline_ratio(
        self, times: Any, *, reference: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each stratum's cumulative baseline hazard over that of `reference`, by default the first.

        This is Wei and Schaubel's (2008) cumulative hazard ratio, adjusted for the covariates:
        `stratum time ratio std_err lower upper pvalue`. It is NaN until both strata have had an
        event, and after the follow-up of either ends.
        """
        return baseline_ratio(self, read_times(times), reference, alpha)

    def update(self, formula: str = ". ~ .", data: Any = None, **changes: Any) -> Any:
        """Fit again with a changed formula (``". ~ . + x"``), data or arguments."""
        tt = self.model.options.get("tt")
        if tt is not None and "tt" not in changes:  # a term that goes takes its function along
            terms = algebra.expand(algebra.update(self.model.recipe.formula, formula)).terms
            kept = [
                term[0].label for term in terms if term[0].kind == "call" and term[0].value == "tt"
            ]
            tt = {k: f for k, f in tt.items() if k in kept} if isinstance(tt, Mapping) else tt
            changes["tt"] = tt if kept else None
        return super().update(formula, data, **changes)

    def _restriction_to(self, small: LikelihoodResults) -> Hypothesis:
        """With tt() or tvc(), compare the covariates within epochs in which both are constant."""
        models = self.model, small.model
        breaks = [model._effects.breaks for model in models if model._effects is not None]
        if not breaks:
            return super()._restriction_to(small)
        frame, width = self.model.frame, len(self._free) + len(small._free)
        common = None if any(b is None for b in breaks) else np.concatenate(breaks)
        sets, source, time = time_effects.cut(
            RiskSets.of(frame.response, frame.strata), common, width
        )

        def covariates(fit: Any) -> tuple[Array, Array]:
            effects, frame = fit.model._effects, fit.model.frame
            x = (
                frame.exog[source]
                if effects is None
                else effects.covariates(frame.exog, time, source)
            )
            return x[:, fit._free], np.zeros(len(x)) if frame.offset is None else frame.offset[
                source
            ]

        (outer, own), (inner, other) = covariates(self), covariates(small)
        names = [*np.array(small.model.exog_names)[small._free], "the offset"]
        inner = np.column_stack([inner, other - own])
        rows, values = nesting.spanning_constraints(outer, inner, names, sets.row_strata)
        matrix = np.zeros((len(rows), len(self._free)))
        matrix[:, self._free] = rows
        return Hypothesis(matrix, values, [f"the model is {small.formula}"] * len(rows))

    def _fit_facts(self) -> list[tuple[str, str]]:
        most = -np.expm1(2 * self.llnull / self._weighted_counts[0])
        explained = f"{self.rsquared:.3f} (at most {most + 0:.3f})"
        counted = not isinstance(self._concordance, Withheld)
        facts = [("Concordance", self._concordance.text)] if counted else []
        return [*facts, ("R-squared", explained), *super()._fit_facts()]
