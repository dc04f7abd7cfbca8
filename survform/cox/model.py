"""The Cox model's class."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from survform.base.likelihood import Estimate, LikelihoodModel
from survform.cox.engine import PartialLikelihood
from survform.cox.results import CoxResults
from survform.errors import check_choice
from survform.formula.frame import Accepts
from survform.numerics import Array
from survform.numerics.newton import Derivatives
from survform.risksets import RiskSets


class CoxPH(LikelihoodModel):
    """Cox's proportional hazards model, h(t | x) = h0(t) exp(x'b).

    Build it with `from_formula`, or from a `Surv` and a matrix, with arrays for `weights`,
    `strata`, `offset`, `cluster` and `id`. The other arguments are those of `coxph`.
    """

    _accepts = Accepts("coxph", "baseline", ("strata", "cluster", "offset"), ("entry",))
    _comparable_options = ("ties",)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        ties: str = "efron",
        robust: bool | None = None,
        **rows: Any,
    ) -> None:
        self.ties = check_choice("ties", ties, ("efron", "breslow"))
        super().__init__(endog, exog, **rows)
        self.options = {"ties": ties, "robust": robust}
        self.robust = self._choose_robust(
            robust, self.frame.fractional_weights or self._recurrent()
        )

    def _recurrent(self) -> bool:
        """Whether some id has several events, which R takes as a call for a robust variance."""
        subjects = self.frame.groups.get("id")
        return subjects is not None and bool(
            np.bincount(subjects.codes[self.endog.event]).max() > 1
        )

    @cached_property
    def _engine(self) -> PartialLikelihood:
        frame = self.frame
        sets = RiskSets.of(frame.response, frame.strata)
        return PartialLikelihood(
            frame.exog, sets, frame.weights, frame.offset, self.ties == "efron"
        )

    _effects: Any = None
    _source: Any = None

    def _by_row(self, values: Array) -> Array:
        return values

    def _evaluate(self, working: Array) -> Derivatives:
        return self._engine.evaluate(working)

    def _scores(self, working: Array) -> Array:
        return self._engine.scores(working)

    def _results(self, estimate: Estimate, fit_options: dict[str, Any]) -> CoxResults:
        return CoxResults(self, estimate, fit_options)
