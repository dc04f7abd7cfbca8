"""Conditional logistic regression: the discrete Cox likelihood, with one time in each stratum."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

from survform.advice import within_memory
from survform.base.traits import ModelTraits
from survform.errors import FormulaError, OptionError
from survform.formula.frame import Accepts
from survform.formula.newdata import Profiles
from survform.formula.request import Request
from survform.formula.terms import split
from survform.models.cox.model import CoxPH
from survform.models.cox.results import LINEAR, CoxResults
from survform.results.optional import WithOddsRatios


class ClogitResults(WithOddsRatios, CoxResults):
    """A fitted conditional logistic regression. Its events are the cases."""

    _heading = "Conditional logistic regression"
    _prediction_kinds = dict.fromkeys(LINEAR)

    @property
    def _traits(self) -> ModelTraits:
        return replace(super()._traits, ratio_name="OR", proportional_hazards=False, matched=True)

    def _forecast(
        self, rows: Profiles, errors: bool = True, *args: Any, **options: Any
    ) -> NoReturn:
        raise OptionError(
            "A conditional logistic model has no time scale, and so no curves. Use odds_ratios()."
        )


class ConditionalLogit(CoxPH):
    """The model behind `clogit`. It fits ``Surv(1, y)``, and reports the formula as written."""

    _accepts = Accepts("clogit", "baseline", ("strata", "cluster", "offset", "ridge", "pspline"))
    _result_class = ClogitResults
    _has_shortcuts = False

    @within_memory
    def __init__(self, request: Request, **options: Any) -> None:
        super().__init__(request, **options)
        del self.options["tt"]
        response, right = split(self.sample.formula)
        assert response is not None
        self.sample = replace(self.sample, formula=f"{response.args[1].text} ~ {right.text}")

    def _fit_again(self, formula: Any, data: Any, arguments: Mapping[str, Any]) -> Any:
        return self._fit_request(*self._read_call(with_one_time(formula), data, arguments))


def with_one_time(formula: str) -> str:
    """The formula with its outcome y as ``Surv(1, y)``, which `update` also passes."""
    response, right = split(formula)
    if response is not None and response.text.startswith("Surv(1, ") and len(response.args) == 2:
        return formula
    if response is None or (response.kind == "call" and response.value == "Surv"):
        raise FormulaError(
            f"The left of the ~ in {formula[:80]!r} must say which rows are cases, as in "
            "'case ~ exposure + strata(set)'."
        )
    return f"Surv(1, {response.text}) ~ {right.text}"
