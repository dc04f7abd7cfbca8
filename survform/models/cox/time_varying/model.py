"""What tt() and tvc() ask of a proportional hazards model, and add to its fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base import nesting
from survform.base.likelihood import LikelihoodModel
from survform.data.arguments import read_times
from survform.errors import OptionError, check_alpha
from survform.formula import terms as algebra
from survform.formula.design import Term
from survform.inference.delta import Prediction
from survform.inference.hypothesis import Hypothesis
from survform.models.cox.time_varying import effects as time_effects
from survform.numerics import Array
from survform.results.likelihood import LikelihoodResults
from survform.risksets import RiskSets

_LINE_POINTS = 600  # enough that the jumps of a step function are drawn upright


class ModelInTime(LikelihoodModel):
    """A model whose parameters are those of its `_time_effects`, if it has any."""

    _time_effects: time_effects.TimeEffects | None = None

    @property
    def exog_names(self) -> list[str]:
        """The name of each parameter."""
        if self._time_effects is None:
            return super().exog_names
        return [name for names in self._time_effects.names.values() for name in names]

    @property
    def term_columns(self) -> dict[str, Array]:
        """The parameters of each term."""
        return (
            super().term_columns if self._time_effects is None else dict(self._time_effects.columns)
        )

    def _covariates_at(self, x: Array, times: Array) -> Array | None:
        return None if self._time_effects is None else self._time_effects.for_new_rows(x, times)

    def _copies_of(self, term: Term) -> Array:
        """The term's parameters: a row for each function of time, and a column for each column."""
        columns = self.term_columns[term.label]
        if len(columns) % len(term.columns):  # a tt= function that mixes the columns
            return np.empty((0, len(term.columns)), int)
        return columns.reshape(len(term.columns), -1).T


def check_constant(model: ModelInTime, curve: str) -> None:
    """Refuse a linear predictor that has no one value. `curve` is what to predict instead."""
    if model._time_effects is not None:
        raise OptionError(
            "With tt() or tvc() the linear predictor changes with time, so there is no kind="
            f"'lp', 'risk' or 'terms'. Predict {curve!r} at times=, or use coefficient_curve."
        )


def with_kept_functions(
    model: ModelInTime, formula: str, changes: dict[str, Any]
) -> dict[str, Any]:
    """The `changes` of an update, in which a tt() term that goes takes its function along."""
    tt = model.options.get("tt")
    if tt is None or "tt" in changes:
        return changes
    terms = algebra.expand(algebra.update(model.recipe.formula, formula)).terms
    kept = [term[0].label for term in terms if term[0].kind == "call" and term[0].value == "tt"]
    tt = {k: f for k, f in tt.items() if k in kept} if isinstance(tt, Mapping) else tt
    return changes | {"tt": tt if kept else None}


def restriction(big: ResultsInTime, small: Any) -> Hypothesis:
    """The constraints on `big`'s coefficients that make it the model `small`.

    With tt() or tvc(), the covariates are compared within epochs in which both are constant.
    """
    models = big.model, small.model
    breaks = [model._time_effects.breaks for model in models if model._time_effects is not None]
    if not breaks:
        return nesting.restriction(big, small)
    frame = big.model.frame
    width = len(big._free) + len(small._free)
    stepped = [times for times in breaks if times is not None]
    common = np.concatenate(stepped) if len(stepped) == len(breaks) else None
    epochs, source, time = time_effects.cut_sample(
        RiskSets.of(frame.response, frame.strata, order=frame.order), common, width
    )

    def covariates(fit: ResultsInTime) -> tuple[Array, Array]:
        effects, frame = fit.model._time_effects, fit.model.frame
        x = frame.exog[source] if effects is None else effects.covariates(frame.exog, time, source)
        return x[:, fit._free], nesting.offset_of(frame)[source]

    outer, outer_offset = covariates(big)
    inner, inner_offset = covariates(small)
    names = [*np.array(small.model.exog_names)[small._free], "the offset"]
    inner = np.column_stack([inner, inner_offset - outer_offset])
    rows, values = nesting.spanning_constraints(outer, inner, names, epochs)
    matrix = np.zeros((len(rows), len(big._free)))
    matrix[:, big._free] = rows
    return Hypothesis(matrix, values, [f"the model is {small.formula}"] * len(rows))


class ResultsInTime(LikelihoodResults):
    """The fit of a `ModelInTime`, whose coefficients may be curves."""

    model: ModelInTime

    @with_advice
    def coefficient_curve(self, name: str, times: Any, alpha: float = 0.05) -> pd.DataFrame:
        """A covariate's coefficient over time, from its plain, tvc() and tt() terms together.

        Parameters
        ----------
        name : str
            The covariate. For a factor, name one column, as in ``"celltype[T.large]"``.
        times : float or array_like
            The times at which to give the coefficient.
        alpha : float
            One minus the confidence level of the pointwise confidence intervals.

        Returns
        -------
        DataFrame
            `time estimate std_err lower upper`, on the scale of the log hazard ratio.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.coxph("Surv(time, status) ~ tvc(karno, breaks = 90)", veteran)
        >>> fit.coefficient_curve("karno", [30, 180]).round(3)
            time  estimate  std_err  lower  upper
        0   30.0    -0.049    0.006 -0.061 -0.037
        1  180.0     0.001    0.009 -0.018  0.019
        """
        times = read_times(times)
        model = self.model
        rows = time_effects.contrast(model.recipe.designs[""], model._time_effects, name, times)
        # Where the curve rests only on aliased coefficients, it is unknown and not zero.
        unknown = ~(rows != 0)[:, self._free].any(axis=1) & rows.any(axis=1)
        curve = Prediction.linear(
            rows, self._beta, self._cov, check_alpha(alpha), df=self._interval_df
        )
        return curve.long(pd.Index(times, name="time"), unknown, None).reset_index()

    def _coefficient_line(self, name: str, alpha: float) -> tuple[pd.DataFrame, str, str]:
        events = self.model.frame.response.time[self._event_mask]
        times = np.linspace(events.min(), events.max(), _LINE_POINTS)
        return self.coefficient_curve(name, times, alpha), "Time", f"Coefficient of {name}"
