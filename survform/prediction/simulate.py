"""Random draws from a fit: of its parameters, and of event times.

An event time is drawn by inversion. If E is a unit exponential variable, the first time at which
-log S(t) reaches E has the survival curve S (Bender, Augustin and Blettner 2005).
"""

from __future__ import annotations

from collections.abc import Mapping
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
    limits.check_result_size(len(rows), n_sim, "The simulation", "Lower n_sim.", 6)
    stop = np.full((len(rows), 1), np.inf)
    if censor is not None:
        stop[:, 0] = read_row_times(fits[0], rows, censor, "censor", may_be_infinite=True)
    if (stop < 0).any():
        raise OptionError(f"censor has the negative time {np.nanmin(stop):g}. Give 0 or more.")

    random = generators(seed, 1)[0]
    hazard = random.standard_exponential((len(rows), n_sim))
    source = random.integers(len(fits), size=hazard.shape)
    time, event = np.empty(hazard.shape), np.empty(hazard.shape, bool)
    for number, (each, its_rows) in enumerate(zip(fits, each_rows, strict=True)):
        forecast = each._forecast(each._profiles_of(its_rows), False).placed("midpoint")
        draw = _from_smooth if forecast.smooth else _from_steps
        for block in blocks_of(len(rows), forecast.width + 8 * n_sim):
            chosen = source[block] == number
            times, events = draw(forecast[block], hazard[block])
            time[block][chosen], event[block][chosen] = times[chosen], events[chosen]

    status = (event & (time <= stop)).astype(int)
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
            "Fit coxph to each cause, simulate from each, and take the earliest time."
        )
    if has_states(fit):
        raise OptionError(
            "A multi-state model has no one survival curve to simulate from. For competing risks, "
            "fit coxph to each cause, simulate from each, and take the earliest time."
        )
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
    last = table.groups.stops[forecast.strata, None] - 1
    low = np.broadcast_to(table.groups.starts[forecast.strata, None], hazard.shape)
    high = np.broadcast_to(last, hazard.shape)
    while (low < high).any():
        middle = (low + high) // 2
        short = (-forecast.log_survival(middle) < hazard) & (low < high)
        low, high = np.where(short, middle + 1, low), np.where(short, high, middle)
    log_survival = forecast.log_survival(high)
    time = table.time[high]
    if forecast.time_scale is not None:
        time = time / forecast.time_scale[:, None]
    outlived = -log_survival < hazard
    return np.where(outlived, forecast.ends[:, None], time), -log_survival >= hazard
