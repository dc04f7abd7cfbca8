"""The population's part in a model of the excess hazard: reading it, and checking it.

A patient's hazard is h*(t) + h(t), where h* is the known hazard of people of the same age, sex
and date, and the family describes the excess h (Esteve et al. 1990; Nelson et al. 2007). A row
with the event indicator d adds

    d log(h*(t) + h(t)) + log S(t) - log S(entry)

to the log likelihood, where S = exp(-H) is net survival. The population's cumulative hazard has no
parameter and is left out, so all that a fit needs is each row's h* at its last time.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from survform.data.values import to_numbers
from survform.errors import DataError, OptionError, listing, warn
from survform.formula.frame import ModelFrame
from survform.formula.request import Request
from survform.models.population.cohort import Matching, check_days
from survform.models.population.rates import OLDEST
from survform.models.population.units import YEAR, check_table_is_all_cause
from survform.numerics import Array

_IMPOSSIBLE_EXCESS = 10
"""No cohort has a tenth of the population's mortality, so rates that predict this many times its
deaths are in another unit."""
_ROUGHNESS = 3
"""Mortality doubles in eight years, so even over 30 years of follow-up, the rate at the end is
less than this many times the mean rate."""
_NEGLIGIBLE_SHARE = 1 / 400
"""Daily rates with follow-up in years explain under 1/365 of the deaths. Sound rates hardly ever
explain so few, and then they make no difference to the fit."""


def read_population(has_column: bool, ratetable: Any, rmap: Any) -> Matching | None:
    """How rows are matched to the rate table, if there is one."""
    if ratetable is None:
        if rmap is not None:
            raise OptionError("rmap= matches rows to a rate table. Give ratetable= too.")
        return None
    if has_column:
        raise OptionError(
            "bhazard= and ratetable= both give the population's hazard. Remove one of them."
        )
    return Matching(ratetable, rmap)


def with_arrays_in_rmap(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a refit, with the arrays that its request holds put back in `rmap`."""
    held = {name: value for name, value in arguments.items() if name.startswith("rmap[")}
    others = {name: value for name, value in arguments.items() if name not in held}
    arrays = {
        name[len("rmap['") : -len("']")]: value
        for name, value in held.items()
        if not (value is None or isinstance(value, str))
    }
    if arrays and others.get("ratetable") is not None:
        others["rmap"] = arrays | dict(others.get("rmap") or {})
    return others


def with_background(request: Request, frame: ModelFrame, matching: Matching | None) -> ModelFrame:
    """The frame with each row's population hazard at its last time, from a table or a column."""
    _check_response(frame)
    if matching is None:
        given = request.per_row["bhazard"]
        name = f"bhazard={given!r}" if isinstance(given, str) else "bhazard"
        background = _from_column(request, frame, name)
        _check_share(frame, background, name)
        remedy = (
            f"The rate must be per unit of {frame.response.names['time']}: if that is in days and "
            f"the rate is per year, divide the rate by {YEAR}."
        )
    else:
        name = "the rate table"
        background = _from_table(request, frame, matching)
        remedy = "Check that follow-up is in days, and that the table is of the right population."
    _check_excess(frame, background, name, remedy)
    return replace(frame, background=background)


def _check_response(frame: ModelFrame) -> None:
    """Refuse rows whose likelihood depends on the population's hazard at more than one time."""
    if frame.response.features - {"entry"}:
        raise OptionError(
            "A model of the excess hazard needs each death's exact time, without right "
            f"truncation, but the response is {frame.response.describe()}. Give right-censored "
            "or start-stop rows."
        )


def _from_column(request: Request, frame: ModelFrame, name: str) -> Array:
    """The values of `bhazard` in the rows used."""
    column = request.row_argument("bhazard")
    assert column is not None
    background = to_numbers(column, name)[frame.positions]
    bad = (background < 0) | np.isinf(background)
    if bad.any():
        raise DataError(
            f"{name} must be finite and not negative, but holds {listing(background[bad])} at "
            f"index {listing(frame.index[bad][:6])}. Correct those rows."
        )
    return background


def _from_table(request: Request, frame: ModelFrame, matching: Matching) -> Array:
    """The daily rate of the cell that each row is in at its last time."""
    response = frame.response
    check_days(response.time, response.names["time"], response.unit)
    check_table_is_all_cause(matching.table)
    return matching.cohort(request, frame).hazard(response.time)


def _exposure(frame: ModelFrame) -> Array:
    """Each row's weighted time at risk."""
    response = frame.response
    start = 0.0 if response.entry is None else response.entry
    return frame.weights * np.maximum(response.time - start, 0.0)


def _check_share(frame: ModelFrame, background: Array, name: str) -> None:
    """Warn of rates that look daily, beside follow-up that looks like years."""
    response = frame.response
    share = (_exposure(frame) @ background) / (frame.weights @ response.event)
    if 0 < share < _NEGLIGIBLE_SHARE and response.time.max() <= OLDEST:
        warn(
            f"{name} accounts for only 1 in {1 / share:,.0f} of the deaths. It must be per unit "
            f"of {response.names['time']}: if that is in years and the rate is per day, multiply "
            f"the rate by {YEAR}."
        )


def _check_excess(frame: ModelFrame, background: Array, name: str, remedy: str) -> None:
    """Warn if the cohort dies more slowly than the population, and refuse if far more slowly.

    The score for a constant excess hazard at zero is sum d / h* less the time at risk, so the
    estimate is negative if that is. The sum is noisy where h* is small, so the deaths must also
    be fewer than expected. That number takes h* at each row's last time and so is too high, but a
    gap of more than `_ROUGHNESS` is evidence enough.
    """
    event = frame.response.event
    exposure = _exposure(frame)
    observed = frame.weights @ event
    expected = exposure @ background
    with np.errstate(divide="ignore"):
        score = frame.weights[event] @ (1 / background[event]) - exposure.sum()
    if expected <= (observed if score < 0 else _ROUGHNESS * observed):
        return
    counts = f"There are {observed:,.0f} deaths, where {name} predicts about {expected:,.0f}"
    if expected > _IMPOSSIBLE_EXCESS * observed:
        raise DataError(f"{counts}, so the excess hazard would be negative. {remedy}")
    warn(
        f"{counts}, so the excess hazard is negative on the whole. The model cannot describe "
        f"that, and its net survival will be too low. {remedy}"
    )
