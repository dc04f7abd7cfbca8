"""Random draws from a fit: of its parameters, and of event times.

An event time is drawn by inversion. If E is a unit exponential variable, the first time at which
-log S(t) reaches E has the survival curve S (Bender, Augustin and Blettner 2005).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.base.contract import Regression, has_states
from survform.base.draws import generators
from survform.base.forecast import Forecast
from survform.data.values import read_column, to_numbers
from survform.errors import DataError, OptionError, check_count, listing, warn
from survform.numerics import Array
from survform.numerics.linalg import blocks_of, variance_root
from survform.numerics.segments import Segments
from survform.prediction.later import read_row_times


def sample_params(fit: Regression, n: int, seed: int | None) -> pd.DataFrame:
    """`n` draws from the normal distribution of the estimates."""
    n = check_count("n", n, 1)
    names = fit.cov_params().columns  # a fit that has no covariance refuses here
    limits.check_result_size(n, len(names), "The draws", "Ask for fewer.")
    unknown = fit._free & ~np.isfinite(np.diag(fit._cov))
    if unknown.any():
        raise DataError(f"{listing(names[unknown])} has no standard error, so it cannot be drawn.")
    if not fit.converged:
        warn("The fit did not converge, so the normal distribution may not describe its estimates.")
    noise = generators(seed, 1)[0].standard_normal((n, len(names)))
    draws = fit._beta + noise @ variance_root(fit._cov).T
    return pd.DataFrame(np.where(fit._free, draws, np.nan), columns=names)


def read_params(fit: Regression, given: Any) -> Array:
    """Values for the parameters: by name from a Series or a dict, and otherwise in their order."""
    names = fit.params.index
    if isinstance(given, pd.DataFrame):
        if len(given) != 1:
            raise OptionError(f"params has {len(given):,} rows. Give one, as in draws.iloc[0].")
        given = given.iloc[0]
    if isinstance(given, Mapping):
        given = pd.Series(given)
    if isinstance(given, pd.Series):
        if len(given) != len(names) or set(given.index) != set(names):
            raise OptionError(
                f"params must have the names {listing(names, 30)}, but has "
                f"{listing(given.index, 30)}. Start from a copy of fit.params."
            )
        given = given[names]
    values = to_numbers(read_column(given, "params"), "params")
    if values.shape != (len(names),):
        raise OptionError(f"params needs {len(names)} values, for {listing(names, 30)}.")
    absent = np.isinf(values) | (np.isnan(values) & fit._free)
    if absent.any():
        raise OptionError(f"params must have a finite value for {listing(names[absent])}.")
    return np.nan_to_num(values)  # an aliased column has no effect


def simulate(
    fit: Regression, newdata: Any, n_sim: int, censor: Any, seed: int | None
) -> pd.DataFrame:
    """`sim time status`, with `n_sim` draws for each row."""
    _check_has_survival(fit)
    n_sim = check_count("n_sim", n_sim, 1)
    fits = fit._imputations
    each_rows = [each._read_rows(newdata) for each in fits]
    rows = each_rows[0]
    if not all(other.index.equals(rows.index) for other in each_rows):
        raise DataError("The fits use different rows, so give newdata to simulate for.")
    # Six arrays have a value for each draw: three of work, and the result's columns.
    limits.check_result_size(len(rows), n_sim, "The simulation", "Lower n_sim.", 6)
    stop = np.full((len(rows), 1), np.inf)
    if censor is not None:
        stop[:, 0] = read_row_times(fits[0], rows, censor, "censor", may_be_infinite=True)
    if (stop < 0).any():
        raise OptionError(f"censor has the negative time {np.nanmin(stop):g}. Give 0 or more.")

    random = generators(seed, 1)[0]
    # Each draw has its E, and the imputation whose curve it uses. Other fits have just one.
    hazard = random.standard_exponential((len(rows), n_sim))
    source = random.integers(len(fits), size=hazard.shape)
    time = np.empty(hazard.shape)
    status = np.empty(hazard.shape, int)
    for number, (each, its_rows) in enumerate(zip(fits, each_rows, strict=True)):
        forecast: Any = each._forecast(each._profiles_of(its_rows), False)
        width = 0 if has_states(fit) else forecast.width
        for block in blocks_of(len(rows), width + 8 * n_sim):  # about eight work arrays
            chosen = source[block] == number
            if has_states(fit):
                uniform = random.random(chosen.shape)
                times, events = forecast[block].first_moves(hazard[block], uniform)
            elif forecast.smooth:
                times, events = _from_smooth(forecast[block], hazard[block])
            else:
                times, events = _from_steps(forecast[block].placed("midpoint"), hazard[block])
            time[block][chosen] = times[chosen]
            status[block][chosen] = events[chosen]

    status = np.where(time <= stop, status, 0)
    time = np.minimum(time, stop)
    time[rows.missing] = np.nan
    if np.isnan(time).any():
        status = np.where(np.isnan(time), np.nan, status)
    columns = {"sim": np.tile(np.arange(n_sim), len(rows)), "time": time.ravel()}
    return pd.DataFrame(columns | {"status": status.ravel()}, index=rows.index.repeat(n_sim))


def _check_has_survival(fit: Regression) -> None:
    """Refuse a model that has no one survival curve to draw from."""
    if fit._traits.cause is not None:
        raise OptionError(
            "A Fine-Gray model does not say when the other causes happen, so it cannot simulate. "
            "Use coxph with a factor of the causes as the status."
        )
    if has_states(fit):
        if len(fit.transitions) > 1:
            raise OptionError(
                "This model has moves out of several states, so a patient has no one event time "
                "to simulate. Fit the time to the first event, with a factor of its causes."
            )
        return
    if "survival" not in fit._prediction_kinds:
        raise OptionError(
            f"A {fit.model.verb} fit predicts no survival curve to simulate from. Use coxph or "
            "survreg."
        )


def _from_smooth(forecast: Forecast, hazard: Array) -> tuple[Array, Array]:
    """When the curves reach the (r, k) cumulative `hazard`, and whether they ever do."""
    wide = forecast[np.arange(len(forecast)).repeat(hazard.shape[1])]
    time = wide.reaching(hazard.ravel()).reshape(hazard.shape)
    return time, np.isfinite(time)


def _from_steps(forecast: Forecast, hazard: Array) -> tuple[Array, Array]:
    """As `_from_smooth`, by bisection among the steps. A curve that falls short gives its end.

    A curve that is NaN from some step on, because the model stops estimating, ends there.
    """
    table = forecast.table
    table.check_kept(None)

    def falls_short(step: Array) -> Array:
        return -forecast.log_survival(step) < hazard

    step = first_reaching(table.groups, forecast.strata, hazard.shape[1], falls_short)
    log_survival = forecast.log_survival(step)
    time = table.time[step]
    if forecast.time_scale is not None:
        time = time / forecast.time_scale[:, None]
    outlived = -log_survival < hazard
    return np.where(outlived, forecast.ends[:, None], time), -log_survival >= hazard


def first_reaching(
    steps: Segments, strata: Array, draws: int, falls_short: Callable[[Array], Array]
) -> Array:
    """(r, draws): the first of a stratum's `steps` that no longer `falls_short`, or its last."""
    shape = len(strata), draws
    low = np.broadcast_to(steps.starts[strata, None], shape)
    high = np.broadcast_to(steps.stops[strata, None] - 1, shape)
    while (low < high).any():
        middle = (low + high) // 2
        short = falls_short(middle) & (low < high)
        low = np.where(short, middle + 1, low)
        high = np.where(short, high, middle)
    return high
