"""Survival, incidence, quantiles and restricted means of rows, from any model's forecast."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from survform.core.forecast import Forecast
from survform.errors import OptionError, listing
from survform.inference.delta import Prediction
from survform.inference.intervals import positive_limits, probability_limits
from survform.inference.tails import critical_value
from survform.numerics import Array
from survform.numerics.linalg import blocks_of
from survform.numerics.segments import Segments
from survform.numerics.steps import crossing_times
from survform.tools.predicted import PredictedCurves, steps_at
from survform.tools.predicted_states import PredictedStates


def from_forecast(
    forecast: Forecast, kind: str, grid: Array, alpha: float | None, conf_type: str
) -> Prediction:
    """(r, len(grid)) predictions; with errors and limits, if `alpha` is given."""
    predict: Callable[..., Prediction] = partial(_at_times, kind=kind)
    width = forecast.width + 8 * len(grid)
    if kind == "rmst" or (kind == "quantile" and (alpha is not None or forecast.width)):
        predict = _restricted_means if kind == "rmst" else _quantiles_of_curves
        width += int(forecast.table.groups.sizes.max())
    elif kind == "quantile":
        predict = _quantiles
    blocks = blocks_of(len(forecast), width)
    return Prediction.joined([predict(forecast[rows], grid, alpha, conf_type) for rows in blocks])


def _at_times(
    forecast: Forecast, times: Array, alpha: float | None, conf_type: str, kind: str
) -> Prediction:
    positions = forecast.locate(times[None])
    log_survival = forecast.log_survival(positions)
    blank = np.where(forecast.unknown(times[None], log_survival), np.nan, 0.0)
    steps = steps_at(forecast, positions, log_survival + blank, alpha is not None, kind == "cumhaz")
    if kind == "cumhaz":
        return _cumulative_hazard(
            forecast, steps.cumhaz + blank, steps.cumhaz_se + blank, alpha, conf_type
        )
    found = Prediction(steps.survival)
    if alpha is not None:
        z = critical_value(alpha)
        ends = probability_limits(steps.survival, steps.std_err, z, conf_type)
        if not forecast.bounded and conf_type != "none":  # the estimate itself may be above 1
            centre, reach = log_survival + blank, z * steps.cumhaz_se
            ends = np.exp(centre - reach), np.exp(centre + reach)
        found = Prediction(steps.survival, steps.std_err, *ends)
    if kind == "cif":  # 1 - S would lose the digits of a small incidence
        return replace(found.complement(), estimate=0.0 - np.expm1(log_survival + blank))
    return found


def _cumulative_hazard(
    forecast: Forecast, cumhaz: Array, std_err: Array, alpha: float | None, conf_type: str
) -> Prediction:
    if alpha is None:
        return Prediction(cumhaz)
    if not forecast.bounded:
        return Prediction.wald(cumhaz, std_err, alpha)
    z = critical_value(alpha)
    if not forecast.limits_of_survival:
        return Prediction(cumhaz, std_err, *positive_limits(cumhaz, std_err, z))
    with np.errstate(all="ignore"):
        ends = probability_limits(np.exp(-cumhaz), np.exp(-cumhaz) * std_err, z, conf_type)
        return Prediction(cumhaz, std_err, 0.0 - np.log(ends[1]), 0.0 - np.log(ends[0]))


def _quantiles(forecast: Forecast, probs: Array, alpha: None, conf_type: str) -> Prediction:
    """`Curves.quantile` without the curves: a bisection among each row's steps."""
    forecast = forecast.placed("midpoint")
    forecast.table.check_kept(None)
    groups, time = forecast.table.groups, forecast.table.time
    first, stop = (
        end[forecast.strata, None] + 0 * probs.astype(int) for end in (groups.starts, groups.stops)
    )

    def first_below(levels: Array) -> Array:
        low, high = first, stop
        for _ in range(int(groups.sizes.max()).bit_length()):
            middle = np.minimum((low + high) // 2, stop - 1)
            above = (np.exp(forecast.log_survival(middle)) > levels) & (low < high)
            low, high = (
                np.where(above, middle + 1, low),
                np.where(above | (low == high), high, middle),
            )
        return low

    # A curve that rests on the level has its quantile in the middle of that stretch.
    reached, passed = first_below(1 - probs + 1e-9), first_below(1 - probs - 1e-9)
    middle = (time[np.minimum(reached, stop - 1)] + time[np.minimum(passed, stop - 1)]) / 2
    pace = 1.0 if forecast.pace is None else forecast.pace[:, None]
    return Prediction(np.where(reached < stop, middle / pace, np.nan))


def _quantiles_of_curves(
    forecast: Forecast, probs: Array, alpha: float | None, conf_type: str
) -> Prediction:
    """Limits are where the curve's own limits cross the level, and the error is their spread."""
    if alpha is None:
        every, time = forecast.steps()
        time, survival = np.broadcast_arrays(time, np.exp(forecast.log_survival(every)))
        rows = Segments.from_sizes(np.full(len(time), time.shape[1]))
        return Prediction(crossing_times(rows, time.ravel(), survival.ravel(), 1 - probs))

    def quantiles(place: str, column: str) -> Array:
        if id(placed := forecast.placed(place)) not in tables:
            labels, options = [""] * len(placed), {"conf_type": conf_type, "alpha": alpha}
            tables[id(placed)] = (
                placed,
                PredictedCurves("", labels, placed, **options).quantile(probs),
            )
        return tables[id(placed)][1][column].to_numpy().reshape(-1, len(probs))

    tables: dict[int, Any] = {}
    lower, upper = quantiles("left", "lower"), quantiles("right", "upper")
    std_err = (upper - lower) / (2 * critical_value(alpha))
    return Prediction(quantiles("midpoint", "quantile"), std_err, lower, upper)


def _restricted_means(
    forecast: Forecast, taus: Array, alpha: float | None, conf_type: str
) -> Prediction:
    """The area under each curve. Its error is that of the sum of -width * S * cumhaz."""
    forecast, ends = forecast.placed("midpoint"), forecast.ends
    every, time = forecast.steps()
    survival = np.exp(forecast.log_survival(every))
    if (taus <= 0).any() or ((time < 0) & (survival < 1)).any():
        raise OptionError(
            f"A restricted mean runs from 0 to each of times=[{listing(taus)}], so they must be "
            "positive, and no event may come before 0."
        )
    area, variance = np.zeros((2, len(forecast), len(taus)))
    for k, tau in enumerate(taus):
        widths = np.diff(np.minimum(time, tau), append=tau, axis=1)
        pieces = np.where(widths > 0, widths * survival, 0.0)
        area[:, k] = np.minimum(time[:, 0], tau) + pieces.sum(axis=1)
        if alpha is not None:
            variance[:, k] = forecast.sum_variances(pieces)[0]
    blank = np.where((taus > ends[:, None]) & (survival[:, -1:] != 0), np.nan, 0 * area)
    if alpha is None:
        return Prediction(area + blank)
    return Prediction.wald(area + blank, np.sqrt(variance) + blank, alpha)


def state_probability(
    forecast: Any, states: list[str], state: int, times: Array, alpha: float | None
) -> Prediction:
    """(r, len(times)): the probability of one state, from a `StateForecast`."""
    found = []
    for some in (forecast[rows] for rows in blocks_of(len(forecast), forecast.width)):
        step, unknown = some.timeline.locate(times)
        blank = np.where(unknown, np.nan, 0.0)
        if alpha is None:
            found.append(Prediction(some.probability[step, state] + blank))
            continue
        curves = PredictedStates(
            "", [""] * len(some), states, some, conf_type="log", alpha=alpha, facts=[], notes=[]
        )
        columns = curves.estimates_at(step.ravel(), "estimate")
        found.append(
            Prediction(**{k: v[:, state].reshape(step.shape) + blank for k, v in columns.items()})
        )
    return Prediction.joined(found)
