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
    own = {key: state.pop(key) for key in list(state) if key.lstrip("_") in kind.fields}
    return kind.build({key.lstrip("_"): value for key, value in own.items()}, state)


def _new(kind: str, *args: Any, **fields: Any) -> Any:
    """An object of one of today's kinds, through its constructor."""
    return kinds()[kind].cls(*args, **fields)


def _penalized(state: State) -> None:
    parts = {name: state.pop(f"_{name}") for name in ("penalty", "df", "frailty")}
    state["penalty"] = kinds()["FittedPenalty"].build(parts)


def _regularized(state: State) -> None:
    model, beta = state["model"], state["_beta"]
    llf = state["llf"] if "llf" in state else model._engine.gradient(beta)[0]
    rest = state["_cov"], None, state["converged"], 0, state["notes"]
    state.update(estimate=_new("Estimate", beta, state["_free"], llf, *rest), basis=None)


def _transformation_fit(state: State) -> None:
    state["centre"] = _new(
        "Centre", *(state.pop(k) for k in ("_means", "_stratum_means", "_mean_offset"))
    )


def _transformation_curves(state: State) -> None:
    subjects = state.pop("_subjects")
    state.update(
        forecast=_new("TransformationForecast", **subjects), missing=np.isnan(subjects["predictor"])
    )
    del state["_source"]


def _parametric_curves(state: State) -> None:
    block, law, span = _new("Block", *state.pop("_rows")), state.pop("_law"), state.pop("_span")
    strata = np.zeros(len(state["groups"]), np.intp) if block.strata is None else block.strata
    forecast = _new("ParametricForecast", strata=strata, law=law, block=block, span=span)
    title = f"{law.spec.family.title} survival curves"
    state.update(forecast=forecast, title=title, table=None, sizes=np.empty(0))


def _fine_gray(state: State) -> None:
    """The baseline was a cumulative hazard. It becomes one event over a total at each step."""
    old = state.pop("_baseline", None)
    if old is None or not isinstance(state["model"].frame, Withheld):
        return
    curves, time = old["timeline"].curves, old["timeline"].time
    step = np.isfinite(time)
    hazard = np.diff(old["cumhaz"], prepend=0.0)[step]
    # Each stratum began with a place for time zero. It now ends with one for its last follow-up.
    time, event = np.roll(time, -1), np.roll(step, -1) * 1.0
    time[curves.stops - 1] = old["ends"]
    table = _new("RiskTable", curves, time, np.full(len(time), np.nan), event, 0 * event)
    mean, none = np.full((len(hazard), len(old["centre"])), np.nan), np.empty(0, np.intp)
    level = old["level"][curves.ids[step]]
    state["baseline"] = _new(
        "Baseline", table, level, 1 / hazard, mean, hazard, none, (none, none, none)
    )
    state["centre"] = _new("Centre", old["centre"], None, 0.0)


def _incidence(state: State) -> Any:
    fit, old = state["_fit"], state["_rows"]
    none = np.zeros(len(old["labels"]), np.intp)
    offset, strata = old["offset"], none if old["strata"] is None else old["strata"].codes
    rows = _new(
        "Profiles", {"": old["exog"]}, np.zeros(len(none)) if offset is None else offset, strata
    )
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
