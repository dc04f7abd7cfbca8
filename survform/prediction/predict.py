"""Survival, incidence, quantiles and restricted means of rows, from any model's forecast.

Standard errors come from the variance of the cumulative hazard H, by the delta method. A
restricted mean is the area A = sum w_k S_k, where step k lasts for w_k before the horizon. So dA
= -sum w_k S_k dH_k, and its variance is that of a weighted sum of cumulative hazards.

Rows are taken in blocks, to bound the memory. A `width` is about how many numbers one row needs.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from survform.base.conditional import ConditionalForecast
from survform.base.forecast import Forecast, LinearFunctional
from survform.curves.states import standard_errors
from survform.errors import OptionError, listing, warn
from survform.inference.delta import Prediction
from survform.inference.intervals import closing_limits, positive_limits, probability_limits
from survform.inference.tails import critical_value
from survform.numerics import Array
from survform.numerics.linalg import blocks_of, column_products, squares, variance_root
from survform.prediction.curves import steps_at
from survform.prediction.later import from_smooth, interpolated_areas
from survform.prediction.quantiles import quantiles
from survform.prediction.state_curves import NOT_PROBABILITIES, ROUNDING, PredictedStates
from survform.progress import progress_if_slow


def from_forecast(
    forecast: Forecast,
    kind: str,
    grid: Any,
    alpha: float | None,
    conf_type: str,
    df: float = np.inf,
) -> Prediction:
    """(r, len(grid)) predictions; with confidence intervals, if `alpha` is given."""
    if not isinstance(forecast, ConditionalForecast):
        return _from_steps(forecast, kind, grid, alpha, conf_type, df)
    if forecast.smooth:
        return from_smooth(forecast, kind, grid, alpha, df)
    if not forecast.width and (alpha is None or not forecast.variance_work):
        return _from_steps(forecast, kind, grid, alpha, conf_type, df)
    # Rows that start at the same step share the dear part of the work, if they are in one block.
    order = np.argsort(forecast.first[:, 0])
    in_order = _from_steps(forecast[order], kind, grid, alpha, conf_type, df)
    for values in in_order.arrays.values():
        values[order] = values.copy()
    return in_order


def _from_steps(
    forecast: Forecast, kind: str, grid: Array, alpha: float | None, conf_type: str, df: float
) -> Prediction:
    """`from_forecast`, for the rows in the order given."""
    if kind == "rmst":
        return _restricted_means(forecast.placed("midpoint"), grid, alpha, df)
    if kind == "quantile":
        return quantiles(forecast, grid, alpha, conf_type, df)
    return Prediction.in_blocks(
        lambda rows: _at_times(forecast[rows], grid, alpha, conf_type, kind, df),
        len(forecast),
        forecast.width + 8 * len(grid),
    )


def _at_times(
    forecast: Forecast, times: Array, alpha: float | None, conf_type: str, kind: str, df: float
) -> Prediction:
    """Survival, "cumhaz" or "cif" at `times`; NaN past the end of a curve that has not reached
    0.
    """
    positions = forecast.locate(times[None])
    log_survival = forecast.log_survival(positions)
    blank = np.where(forecast.unknown(times[None], log_survival), np.nan, 0.0)
    steps = steps_at(forecast, positions, log_survival + blank, alpha is not None, kind == "cumhaz")
    if kind == "cumhaz":
        return _cumulative_hazard(
            forecast, steps.cumhaz + blank, steps.cumhaz_se + blank, alpha, conf_type, df
        )
    survival = Prediction(steps.survival)
    if alpha is not None:
        z = critical_value(alpha, df)
        ends = probability_limits(steps.survival, steps.std_err, z, conf_type)
        if not forecast.bounded and conf_type != "none":  # the estimate itself may be above 1
            centre = log_survival + blank
            reach = z * steps.cumhaz_se
            ends = np.exp(centre - reach), np.exp(centre + reach)
        survival = Prediction(steps.survival, steps.std_err, *ends)
    if kind == "cif":  # 1 - S would lose the digits of a small incidence
        return replace(survival.complement(), estimate=0.0 - np.expm1(log_survival + blank))
    return survival


def _cumulative_hazard(
    forecast: Forecast,
    cumhaz: Array,
    std_err: Array,
    alpha: float | None,
    conf_type: str,
    df: float,
) -> Prediction:
    """A cumulative hazard with the confidence interval that suits its model.

    That is Wald's if the estimate may be negative. Otherwise it is symmetric on the log scale,
    or is minus the log of the interval for survival.
    """
    if alpha is None:
        return Prediction(cumhaz)
    if not forecast.bounded:
        return Prediction.wald(cumhaz, std_err, alpha, df)
    z = critical_value(alpha, df)
    if not forecast.limits_of_survival:
        return Prediction(cumhaz, std_err, *positive_limits(cumhaz, std_err, z))
    with np.errstate(all="ignore"):
        ends = probability_limits(np.exp(-cumhaz), np.exp(-cumhaz) * std_err, z, conf_type)
        return Prediction(cumhaz, std_err, 0.0 - np.log(ends[1]), 0.0 - np.log(ends[0]))


def _restricted_means(
    forecast: Forecast, taus: Array, alpha: float | None, df: float
) -> Prediction:
    """The area under each curve up to each of `taus`, from 0 or from its start."""
    errors = alpha is not None
    if isinstance(forecast, ConditionalForecast):
        area, variance = _areas_from_start(forecast, taus, errors)
    else:
        area, variance = _areas_from_zero(forecast, taus, errors)
    if (taus.max() > forecast.ends).any():
        # An area that passes the end of a curve is known only if the curve has reached 0.
        for rows in blocks_of(len(forecast), forecast.width + 8 * len(taus)):
            block = forecast[rows]
            last_step = block.table.groups.stops[block.strata, None] - 1
            survival = np.exp(block.log_survival(last_step))
            area[rows][(taus > block.ends[:, None]) & (survival != 0)] = np.nan
    if alpha is None:
        return Prediction(area)
    std_err = np.where(np.isfinite(area), np.sqrt(np.maximum(variance, 0.0)), np.nan)
    return Prediction.wald(area, std_err, alpha, df)


def _areas_from_start(forecast: ConditionalForecast, taus: Array, errors: bool) -> Array:
    """(2, r, taus): the areas from each row's start, and their variances."""
    out = interpolated_areas(forecast, taus, errors)
    rest = np.flatnonzero(np.isnan(out).any(axis=(0, 2)))
    if len(rest):
        # Until its start a curve is 1, and has no error.
        area, variance = _areas_from_zero(forecast[rest], taus, errors)
        out[:, rest] = area - np.minimum(forecast.start[rest, None], taus), variance
    return out


def _areas_from_zero(forecast: Forecast, taus: Array, errors: bool) -> tuple[Array, Array]:
    """(r, taus) each: the areas under the curves, and with `errors` their variances.

    Where the model allows, it is worked out for a few curves and interpolated in the linear
    predictor. `_areas` says how the variance is then corrected for each row's covariates.
    """
    few = forecast.condensed()
    width = forecast.width + 8 * len(taus)
    blocks = blocks_of(len(few.curves), width + int(forecast.table.groups.sizes.max()))
    area, variance = np.zeros((2, len(forecast), len(taus)))
    on_beta = None
    if errors and few.panels is not None:
        on_beta = forecast.covariance(few.curves.on_coefficients)
    shared = few.curves[:1].steps() if few.curves.in_step else None
    each = (few.curves[rows] for rows in progress_if_slow(blocks, "Restricted means"))
    of_few = np.concatenate([_areas(block, shared, taus, errors, on_beta) for block in each])
    for k in range(len(taus)):
        terms = few.expand(of_few[:, k])
        area[:, k] = terms[:, 0]
        if errors:
            variance[:, k] = terms[:, 1]
        if on_beta is not None:
            z = forecast.x - few.curves.x[0]  # type: ignore[attr-defined]
            variance[:, k] += terms[:, 2] * squares(z @ variance_root(on_beta[0].T @ on_beta[1]))
            variance[:, k] += 2 * np.einsum("ij,ij->i", terms[:, 3:], z)
    return area, variance


def _areas(forecast: Forecast, steps: Any, taus: Array, errors: bool, on_beta: Any) -> Array:
    """(r, taus, terms): each curve's area, and with `errors` its variance v.

    Take a row with the same linear predictor, whose covariates differ by z. It has the same
    area, but its gradient by the coefficients differs by u z, where u is the area's slope in the
    predictor. Its variance is v + u^2 z'Vz + 2 u c'z, where V is the coefficients' covariance
    and c is the area's covariance with them. Given `on_beta`, the two factors of V, the further
    terms are u^2 and u c.

    `steps` is the result of ``forecast.steps()``, if that is already known.
    """
    every, time = steps or forecast.steps()
    if not errors and time.min() >= 0:  # later steps count for nothing
        count = max(np.searchsorted(time.min(axis=0), taus.max()), 1)
        every, time = every[:, :count], time[:, :count]
    survival = np.exp(forecast.log_survival(every))
    if (taus <= 0).any() or (time.min() < 0 and ((time < 0) & (survival < 1)).any()):
        raise OptionError(
            f"A restricted mean runs from 0 to each of times=[{listing(taus)}], so they must be "
            "positive, and no event may come before 0."
        )
    by_tau = []
    for tau in taus:
        widths = np.diff(np.minimum(time, tau), append=tau, axis=1)
        pieces = np.where(widths > 0, widths * survival, 0.0)
        terms = [np.minimum(time[:, 0], tau) + pieces.sum(axis=1)]
        if on_beta is not None:
            left, right = forecast.covariance(forecast.gradient(LinearFunctional(every, pieces, 1)))
            slope = np.einsum("rk,rk->r", pieces, forecast.slope(every))
            terms += [
                column_products(left, right),
                slope**2,
                *(slope * (on_beta[1].T @ left)),
            ]
        elif errors:
            terms.append(forecast.sum_variances(pieces)[0])
        by_tau.append(np.column_stack(terms))
    return np.stack(by_tau, axis=1)


def state_probability(
    forecast: Any,
    states: list[str],
    state: int,
    times: Array,
    alpha: float | None,
    df: float = np.inf,
) -> Prediction:
    """(r, len(times)): the probability of one state, from a `StateForecast`."""
    value = np.empty((len(forecast), len(times)))
    errors = alpha is not None
    error = np.empty(value.shape if errors else 0)
    width = 8 * len(times) + len(states) * (8 + 4 * errors * len(forecast.cov))
    # Batches give only the model-based variance. The rows in none are taken as whole curves.
    row_batches = [] if errors and forecast.fit is not None else forecast.row_batches(width)
    for rows in progress_if_slow(row_batches, "Predictions"):
        value[rows], variance = forecast[rows].batch_probability(state, times, errors)
        if errors:
            error[rows] = standard_errors(variance, value[rows])
    for rows in progress_if_slow(forecast.others(row_batches, forecast.width), "Predictions"):
        block = forecast[rows]
        step, unknown = block.timeline.locate(times)
        blank = np.where(unknown, np.nan, 0.0)
        if alpha is None:
            value[rows] = block.probability[step, state] + blank
            continue
        curves = PredictedStates(
            "", [""] * len(block), states, block, conf_type="log", alpha=alpha, facts=[], notes=[]
        )
        columns = curves._estimates_at(step.ravel(), "estimate")
        for out, name in ((value, "estimate"), (error, "std_err")):
            out[rows] = columns[name][:, state].reshape(step.shape) + blank
    if alpha is None:  # with intervals, the curves behind them give this warning
        if ((value < -ROUNDING) | (value > 1 + ROUNDING)).any():
            warn(NOT_PROBABILITIES)
        return Prediction(value)
    return Prediction(value, error, *closing_limits(value, error, alpha, "log", df))
