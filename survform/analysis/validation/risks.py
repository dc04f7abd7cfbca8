"""Each row's predicted risk of the event by each time, from a fit or from another library."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.base.conditional import given_survival
from survform.base.contract import Regression, has_states
from survform.data.columns import Columns
from survform.errors import DataError, OptionError, listing, warn
from survform.formula.newdata import Rows
from survform.models.multistate.cox_results import MultiStateCoxResults
from survform.numerics import Array
from survform.numerics.linalg import blocks_of
from survform.prediction.predict import state_probability
from survform.progress import progress_if_slow
from survform.results.predictions import NO_ALL_CAUSE_SURVIVAL
from survform.results.regression import RegressionResults

_ROUNDING = 1e-12
"""How far outside 0 and 1 another library's rounding errors may put a risk."""


def check_predicts(fit: Regression, name: str) -> None:
    """Refuse what gives no risk by a time."""
    kinds = set(fit._prediction_kinds) if isinstance(fit, RegressionResults) else set()
    if not kinds & {"survival", "cif", "probability"}:
        given = f"{fit.model.verb} fit" if kinds else type(fit).__name__
        raise OptionError(
            f"{name} needs a fit that predicts survival or incidence, which this {given} does not."
        )
    if fit._traits.excess_hazard:
        raise OptionError(
            f"{name} compares predictions with deaths from all causes, but this fit predicts net "
            "survival. Give assess the risks 1 - fit.predict(data, 'survival', times, "
            "all_cause=True), from a fit with a rate table."
        )
    if has_states(fit) and len(fit.transitions) > 1:
        raise OptionError(
            f"{name} scores competing risks, but this fit has moves out of several states. Fit "
            "the time to the first event."
        )


def predicted_risks(
    fit: Regression, rows: Rows, times: Array, cause: str | None, start: Array | None = None
) -> Array:
    """The (rows, times) risks of `cause`, which are NaN at a time past all follow-up.

    With `start`, they are given survival past each row's time there, and mean nothing where it is
    NaN. A curve that ends before others do, as in a small stratum, keeps its last value.
    """
    limits.check_result_size(len(rows), len(times), "The prediction", "Use fewer times.")
    return fit._pooled_risks(lambda one: _risks_of_one_fit(one, rows, times, cause, start))


def _risks_of_one_fit(
    fit: Regression, rows: Rows, times: Array, cause: str | None, start: Array | None
) -> Array:
    """`predicted_risks` for a fit that is not pooled. Blocks of rows bound the memory."""
    forecast = _forecast(fit, rows, start)
    if has_states(fit):
        if cause not in fit.states:
            raise OptionError(
                f"The fit predicts the states {listing(fit.states[1:])}, and not {cause!r}. Give "
                "cause=, with a response that has the same causes."
            )
        return state_probability(
            forecast, fit.states, fit.states.index(cause), times, None
        ).estimate
    blocks = blocks_of(len(forecast), forecast.width + len(times))
    parts = (forecast[block] for block in progress_if_slow(blocks, "Predictions"))
    log_survival = np.concatenate([f.log_survival(f.locate(times[None])) for f in parts])
    ended = (times > forecast.ends[:, None]) & (np.exp(log_survival) > 0)
    all_ended = ended.all(axis=0)
    held = (ended & ~all_ended).any(axis=1)
    if start is not None:
        held &= ~np.isnan(start)
    if held.any():
        warn(
            f"The predicted curves of {held.sum():,} row(s), at index "
            f"{listing(rows.index[held][:6])}, end before the last of the times. They are scored "
            "at their last values."
        )
    return np.where(all_ended, np.nan, 0.0 - np.expm1(log_survival))  # 0.0 - x is never -0.0


def _forecast(fit: Regression, rows: Rows, start: Array | None) -> Any:
    """The curves of the `rows`, without standard errors, and from any `start`."""
    profiles = fit._profiles_of(rows)
    if start is None:
        return fit._forecast(profiles, False)
    if fit._traits.cause is not None:
        raise OptionError(NO_ALL_CAUSE_SURVIVAL)
    start = np.where(rows.missing, np.nan, start)
    if isinstance(fit, MultiStateCoxResults):
        # Its paths count the events at their start, which a landmark leaves behind.
        return fit._forecast_from(profiles, np.nextafter(start, np.inf), errors=False)
    return given_survival(fit._forecast(profiles, False), start)


def check_known(risks: Array, times: Array, name: str) -> None:
    """Refuse the times at which a fit predicts nothing."""
    unknown = np.isnan(risks).any(axis=0)
    if unknown.any():
        raise DataError(
            f"Time {listing(times[unknown])} is past the follow-up of {name}, which predicts no "
            "risk then. Choose earlier times."
        )


def given_risks(given: Any, name: str, columns: Columns, times: Array) -> tuple[Array, bool]:
    """The user's array, checked and shaped as (rows, times), and whether it is only a marker.

    A marker ranks the rows. It has one value for each, which cannot be a risk: it is outside 0 and
    1, or it stands for several times. NaN is a missing value.
    """
    shape = len(columns), len(times)
    try:
        risks = np.array(given, dtype=float)
    except (TypeError, ValueError):
        risks = np.empty(())
    if not risks.ndim:
        raise OptionError(
            f"The model {name!r} is a {type(given).__name__}. Give a fitted regression, or an "
            "array of risks with a row for each row and a column for each time, or a marker with "
            "a number for each row. Put several models in a dict."
        )
    if risks.ndim == 1:
        risks = risks[:, None]
    single = risks.shape == (len(columns), 1)
    if risks.shape != shape and not single:
        raise DataError(
            f"The risks of {name!r} have the shape {np.shape(given)}, but must have {shape}: a "
            "row for each row of the data, and a column for each of the times. A marker has one "
            "value for each row."
        )
    labelled = columns.labelled and isinstance(given, pd.Series | pd.DataFrame)
    if labelled and not given.index.equals(columns.index):
        raise DataError(
            f"The risks of {name!r} have an index that is not that of the data. Reindex them, or "
            "use .to_numpy() to match the rows by position."
        )
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        if set(given.columns) == set(times):
            risks = risks[:, given.columns.get_indexer(times)]
        elif given.columns.name == "time":
            raise DataError(
                f"The risks of {name!r} are for the times {listing(given.columns)}, and not "
                f"{listing(times)}. Predict at the times that are scored."
            )
    outside = (risks < -_ROUNDING) | (risks > 1 + _ROUNDING)
    if single and (outside.any() or len(times) > 1):
        infinite = np.isinf(risks[:, 0])
        if infinite.any():
            raise DataError(
                f"The marker {name!r} is infinite at index {listing(columns.index[infinite][:6])}. "
                "Give finite values. Only their order matters, so ranks will do."
            )
        return np.repeat(risks, len(times), axis=1), True
    if outside.any():
        raise DataError(
            f"The risks of {name!r} must lie between 0 and 1, but hold {listing(risks[outside])} "
            f"at index {listing(columns.index[outside.any(axis=1)][:6])}. Give each row's chance "
            "of the event by each time: 1 - survival. A marker has just one column."
        )
    steps = np.diff(risks[:, np.argsort(times)], axis=1)
    if (steps < 0).sum() > (steps > 0).sum():
        warn(
            f"The risks of {name!r} fall with time, so they may be survival probabilities, or in "
            "another order than times=. Give 1 - survival."
        )
    return np.clip(risks, 0, 1), False
