"""`Surv`, and the specials: functions that tell a model something besides a covariate."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from survform.formula.calls import Call, function
from survform.formula.factors import conform, cross, named
from survform.numerics import Array
from survform.response import Surv
from survform.values import Basis, Factor, Logical, Value, to_numbers

SPECIALS = ("strata", "cluster", "offset", "tt", "tvc", "frailty", "ridge", "pspline")

WITHOUT_COLUMNS = ("strata", "cluster", "offset", "frailty")
"""The specials whose own term adds nothing to the design matrix."""


@dataclass(frozen=True)
class Special:
    """A special's value for each row, and its settings as plain data."""

    value: Value
    options: dict[str, Any] = field(default_factory=dict)


@function("Surv")
def _surv(
    call: Call,
    time: Value,
    time2: Value | None = None,
    event: Value | None = None,
    type: str | None = None,
    *,
    left_trunc: Value | None = None,
    right_trunc: Value | None = None,
    closed: bool = False,
    timefix: bool = True,
) -> Surv:
    given = {"time": time, "time2": time2, "event": event}
    given |= {"left_trunc": left_trunc, "right_trunc": right_trunc}
    values = {role: value for role, value in given.items() if value is not None}
    status = "event" if event is not None else "time2"
    # New data keeps the fitted data's reading of the status, whichever values it happens to hold.
    coding = call.learned.get(call.node.text)
    if isinstance(coding, list):
        values[status] = conform(values[status], coding, call.texts[status])
    elif coding and not call.fitting:
        numbers = to_numbers(values[status], call.texts[status])
        values[status] = Logical(np.where(np.isnan(numbers), np.nan, numbers == 2))
    response = Surv.from_values(values, call.texts, type, closed, timefix, call.among)
    if response.states is not None:
        call.remember(lambda: Factor.of(values[status], status).labels)
    else:
        call.remember(lambda: response.event_label == f"{call.texts.get(status)} = 2")
    return response


@function("strata")
def _strata(call: Call, *values: Value) -> Special:
    if len({len(value) for value in values}) > 1:
        raise call.error("the arguments must have the same length.")
    names = call.texts.values()
    return Special(cross([named(Factor.of(v, s), s) for v, s in zip(values, names, strict=True)]))


@function("cluster")
def _cluster(call: Call, x: Value) -> Special:
    return Special(Factor.of(x, call.subject))


@function("offset")
def _offset(call: Call, x: Array) -> Special:
    return Special(x)


@function("tt")
def _tt(call: Call, x: Value) -> Special:
    return Special(x, {"variable": call.subject})


@function("tvc")
def _tvc(call: Call, x: Value, *, breaks: Array | None = None, df: int | None = None) -> Special:
    return Special(x, {"variable": call.subject, "breaks": breaks, "df": df})


@function("frailty")
def _frailty(
    call: Call, x: Value, distribution: str = "gamma", *, theta: float | None = None
) -> Special:
    return Special(Factor.of(x, call.subject), {"distribution": distribution, "theta": theta})


@function("ridge")
def _ridge(
    call: Call,
    *values: Array,
    theta: float | None = None,
    df: float | None = None,
    scale: bool = True,
) -> Special:
    call.common_length(*values)
    names = tuple(f"[{call.texts[str(k)]}]" for k in range(len(values)))
    columns = Basis(np.column_stack(np.broadcast_arrays(*values)), names)
    return Special(columns, {"theta": theta, "df": df, "scale": scale})


@function("pspline")
def _pspline(call: Call, x: Array, df: float = 4, theta: float | None = None) -> Special:
    return Special(x, {"variable": call.subject, "df": df, "theta": theta})
