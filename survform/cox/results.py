"""A fitted Cox model."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import pandas as pd

from survform.base.concordance import Concordance
from survform.base.likelihood_results import LikelihoodResults
from survform.cox.prediction import CoxPredictions
from survform.cox.residuals import residuals
from survform.numerics import Array
from survform.risksets.pairs import count_pairs


class CoxResults(CoxPredictions, LikelihoodResults):
    """A fitted Cox model. Its BIC counts events, not rows."""

    _title = "Cox proportional hazards model"
    _ratio = "HR"
    _kept = ["_concordance"]

    @property
    def _bic_size(self) -> float:
        return self.n_events

    def hazard_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """`hazard_ratio lower upper pvalue`, with the limits of `conf_int`."""
        return self._ratios("hazard_ratio", alpha, method)

    def residuals(
        self, kind: str = "martingale", *, weighted: bool | None = None, collapse: bool = False
    ) -> Any:
        """Residuals."""
        return residuals(self, kind, weighted, collapse)

    def _row_scores(self) -> Array:
        return self.model._scores(self._beta)

    def concordance(self) -> Concordance:
        """Harrell's C on the fitted rows, comparing only rows of the same stratum."""
        return self._concordance

    @cached_property
    def _concordance(self) -> Concordance:
        engine = self.model._engine
        counts = count_pairs(engine.sets, engine.predictor(self._beta), engine.weights)
        return Concordance(counts, self.model._clusters if self.model.robust else None)

    def _model_facts(self) -> list[tuple[str, str]]:
        return [("Ties", self.model.ties.capitalize())]

    def _fit_facts(self) -> list[tuple[str, str]]:
        return [("Concordance", self._concordance.text), *super()._fit_facts()]
