"""The results of the estimating equations that also give a cumulative hazard."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

from survform.base.linear_forecast import LinearBaseline, LinearForecast
from survform.formula.newdata import Profiles
from survform.inference.sampling.spans import RunningSums, has_many_starts
from survform.models.estimating.equations import EstimatingResults
from survform.models.estimating.processes import BaselineExpansion
from survform.numerics import Array
from survform.results.optional import WithSurvivalCurves


class SurvivalResults(WithSurvivalCurves, EstimatingResults):
    """Predictions and curves from a model's `expansion` of its baseline."""

    _prediction_kinds = {"lp": None, "survival": "times", "cumhaz": "times", "quantile": "probs"}
    _prediction_kinds |= {"rmst": "times"}
    _prediction_options = {"conf_type": "survival cumhaz quantile"}
    _residual_kinds: ClassVar[tuple[str, ...]] = ("martingale", "deviance", "coxsnell", "dfbeta")

    @cached_property
    def _expansion(self) -> BaselineExpansion:
        raise NotImplementedError

    @cached_property
    def _fitted_baseline(self) -> LinearBaseline:
        return self._expansion.baseline(self.model._sampling)

    def _baseline_influence(self, gradient: Array) -> Array:
        return self._expansion.influence(gradient)

    @cached_property
    def _running_sums(self) -> RunningSums:
        return self._expansion.running_sums(self._curve_sampling)

    def _covariance_between(self, after: Array, through: Array, rows: int) -> Array | None:
        """That of the baseline's gains between many pairs of positions, if there is a quick way."""
        if not has_many_starts(after, through, rows):
            return None
        return self._expansion.covariance_between(self._running_sums, after, through)

    def _linear_forecast(
        self, rows: Profiles, basis_weights: Array, **options: Any
    ) -> LinearForecast:
        """Curves whose cumulative hazards are the baseline's columns times `basis_weights`."""
        defaults: dict[str, Any] = {"baseline": self._fitted_baseline, "limits_of_survival": True}
        return LinearForecast(
            strata=rows.strata, basis_weights=basis_weights, fit=self, **defaults | options
        )
