"""Opening format 1, which saved each object as its class's name and all of its attributes.

Most are a kind of today under the same name, whose fields are those attributes without their
underscores. The rest are rebuilt here.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from survform.storage.absent import AbsentFunction, Withheld
from survform.storage.schema import kinds

State = dict[str, Any]
"""The attributes of an object of format 1, by name. Each of `_STEPS` changes it in place."""

_RENAMED = {
    "PenalizedCoxResults": "CoxResults",
    "PenalizedClogitResults": "ClogitResults",
    "CoxCurves": "TracedCurves",
    "AdjustedCurves": "MixtureCurves",
    "ParametricCurves": "SmoothCurves",
    "SpreadRequest": "Request",
    "_PartRequest": "Request",
}
_PLAIN = ("HazardTrace", "Mixture", "Subjects", "CurveCovariates", "SubdistributionBaseline")
"""These stay dictionaries, for the object that holds them to read."""


def upgraded(name: str, state: State, functions: Mapping[str, Any]) -> Any:
    """Today's object for one of format 1, whose own parts have been upgraded already."""
    if name == "Withheld":
        return Withheld()
    if name == "AbsentFunction":
        return functions.get(state["name"], AbsentFunction(state["name"]))
    if name in _PLAIN:
        return state
    if name == "PredictedIncidence":
        return _incidence(state)
    for gone in ("_influence", "_stratum_sizes", "sizes"):  # influence had another scale
        state.pop(gone, None)
    if name in _STEPS:
        _STEPS[name](state)
    kind = kinds()[_RENAMED.get(name, name)]
    # What today's kind does not list stays in `state`, and becomes extra attributes.
    listed = [key for key in state if key.lstrip("_") in kind.fields]
    fields = {key.lstrip("_"): state.pop(key) for key in listed}
    return kind.build(fields, state)


def _new(kind: str, *args: Any, **fields: Any) -> Any:
    """An object of one of today's kinds, through its constructor."""
    return kinds()[kind].cls(*args, **fields)


def _penalized(state: State) -> None:
    """Gather a penalised fit's penalty, degrees of freedom and frailties into one object."""
    parts = {name: state.pop(f"_{name}") for name in ("penalty", "df", "frailty")}
    state["penalty"] = kinds()["FittedPenalty"].build(parts)


def _regularized(state: State) -> None:
    """Gather a lasso or ridge fit's numbers into an `Estimate`."""
    beta = state["_beta"]
    estimate = _new(
        "Estimate",
        params=beta,
        free=state["_free"],
        loglik=state["llf"] if "llf" in state else state["model"]._engine.gradient(beta)[0],
        cov=state["_cov"],
        robust_cov=None,
        converged=state["converged"],
        iterations=0,
        notes=state["notes"],
    )
    state.update(estimate=estimate, basis=None)


def _transformation_fit(state: State) -> None:
    """Gather the means of a transformation model's covariates and offset into a `Centre`."""
    state["centre"] = _new(
        "Centre", *(state.pop(k) for k in ("_means", "_stratum_means", "_mean_offset"))
    )


def _transformation_curves(state: State) -> None:
    """Make a forecast of the rows for which a transformation model predicted."""
    subjects = state.pop("_subjects")
    state.update(
        forecast=_new("TransformationForecast", **subjects), missing=np.isnan(subjects["predictor"])
    )
    del state["_source"]


def _parametric_curves(state: State) -> None:
    """Make a forecast of the rows and the distribution for which a parametric model predicted."""
    block = _new("Block", *state.pop("_rows"))
    law = state.pop("_law")
    span = state.pop("_span")
    strata = np.zeros(len(state["groups"]), np.intp) if block.strata is None else block.strata
    forecast = _new("ParametricForecast", strata=strata, law=law, block=block, span=span)
    title = f"{law.spec.family.title} survival curves"
    state.update(forecast=forecast, title=title, table=None, sizes=np.empty(0))


def _fine_gray(state: State) -> None:
    """Rebuild the baseline of a Fine-Gray fit that has no rows to compute it from.

    Format 1 saved the cumulative hazard, where a `Baseline` has events and the total risk. A step
    of size h becomes one event over a total of 1 / h. What cannot be recovered is NaN.
    """
    old = state.pop("_baseline", None)
    if old is None or not isinstance(state["model"].frame, Withheld):
        return
    curves, time = old["timeline"].curves, old["timeline"].time
    step = np.isfinite(time)
    hazard = np.diff(old["cumhaz"], prepend=0.0)[step]
    # Each stratum began with a place for time zero. It now ends with one for its last follow-up.
    time = np.roll(time, -1)
    time[curves.stops - 1] = old["ends"]
    n_event = np.roll(step, -1).astype(float)
    n_risk = np.full(len(time), np.nan)
    table = _new("RiskTable", curves, time, n_risk, n_event, np.zeros_like(n_event))
    mean = np.full((len(hazard), len(old["centre"])), np.nan)
    level = old["level"][curves.ids[step]]
    no_ties = np.empty(0, np.intp)
    efron = no_ties, no_ties, no_ties
    state["baseline"] = _new("Baseline", table, level, 1 / hazard, mean, hazard, no_ties, efron)
    state["centre"] = _new("Centre", old["centre"], None, 0.0)


def _incidence(state: State) -> Any:
    """Predicted cumulative incidence, predicted again from the fit and the rows that it saved."""
    fit, old = state["_fit"], state["_rows"]
    n = len(old["labels"])
    offset = np.zeros(n) if old["offset"] is None else old["offset"]
    strata = np.zeros(n, np.intp) if old["strata"] is None else old["strata"].codes
    rows = _new("Profiles", {"": old["exog"]}, offset, strata)
    return fit._described(old["labels"], fit._forecast(rows), "log-log", state["alpha"])


_STEPS: dict[str, Callable[[State], Any]] = {
    "PenalizedCoxResults": _penalized,
    "PenalizedClogitResults": _penalized,
    "RegularizedCoxResults": _regularized,
    **dict.fromkeys(
        ("TransRegResults", "IntervalCoxResults", "ProportionalOddsResults"), _transformation_fit
    ),
    "Transformation": lambda state: state.update(sensitivity=state.pop("drift")),
    "TransformationCurves": _transformation_curves,
    "ParametricCurves": _parametric_curves,
    "FineGrayResults": _fine_gray,
    "PredictedStates": lambda state: state.update(title="Predicted state probabilities"),
}
