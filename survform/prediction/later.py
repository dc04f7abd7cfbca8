"""Predictions for patients who have already survived, from a `ConditionalForecast`.

Step curves need nothing new, but for the speed of many restricted means. From a start s at which
step j is in force, the area up to tau is

    min(t_{j+1}, tau) - s + T_j,    T_j = sum_{k > j} w_k S_k / S_j,

where step k lasts for w_k before tau. The *tail* T_j is a smooth function of the linear predictor.
So it is worked out at every step for a few curves, and each row interpolates it at its own step.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from survform.base.conditional import ConditionalForecast
from survform.base.contract import Regression
from survform.base.forecast import Condensed
from survform.base.row_values import row_values
from survform.data.arguments import read_time
from survform.data.values import Dates, Factor, Logical, to_numbers
from survform.errors import OptionError
from survform.formula.newdata import NewRows, Rows
from survform.inference.delta import Prediction
from survform.numerics import Array
from survform.numerics.chebyshev import NODES
from survform.numerics.linalg import blocks_of, column_products

_LARGEST_SPENT = 200.0
"""Tails are interpolated only for rows whose H(s) is below this, and their standard errors need
S(s) squared. The nodes around such a row have at most e^2 times its hazard, and any that underflow
give NaN, which also sends the row the direct way."""


def read_row_times(
    fit: Regression, rows: Rows, given: Any, name: str, may_be_infinite: bool = False
) -> Array:
    """(r,) times, from a number, one for each row or a column's name. Missing ones are NaN."""
    if not isinstance(given, str) and np.ndim(given) == 0:
        never = may_be_infinite and isinstance(given, float) and given == np.inf
        return np.full(len(rows), np.inf if never else read_time(given, name))
    value = rows.argument(given, name) if isinstance(rows, NewRows) else row_values(fit, given)
    label = f"{name}={given!r}" if isinstance(given, str) else name
    if isinstance(value, Dates | Logical) or (isinstance(value, Factor) and len(value.levels)):
        raise OptionError(
            f"{label} must hold times since the origin, as the response does, and not dates, "
            "text or True and False."
        )
    times = to_numbers(value, label)
    if times.ndim != 1 or (np.isinf(times).any() and not may_be_infinite):
        raise OptionError(f"{label} must have one finite time for each row.")
    return times


def common_start(start: Array) -> Any:
    """The one time at which all the curves start, or else the array of them."""
    return float(start[0]) if (start == start[0]).all() else start


def start_text(start: Any) -> str:
    """A `common_start` as a summary shows it."""
    if np.ndim(start) == 0:
        return f"{start:g}"
    return f"each curve's own time, from {start.min():g} to {start.max():g}"


def from_smooth(
    forecast: ConditionalForecast, kind: str, grid: Array | None, alpha: float | None, df: float
) -> Prediction:
    """(r, len(grid)) predictions from smooth curves; without a grid, (r,)."""
    links = {"survival": "log-log", "cured": "logit"}
    links["quantile"] = "log" if forecast.positive else "identity"
    measure = "cumhaz" if kind == "survival" else kind
    points = np.zeros(1) if grid is None else grid

    def predict(rows: slice) -> Prediction:
        block = forecast[rows]
        value, variance = np.zeros((2, len(block), len(points)))
        for k, point in enumerate(points):
            at = np.full(len(block), point)
            if alpha is None:
                value[:, k] = block.measured_value(measure, at)
            else:
                value[:, k], gradient = block.measure(measure, at)
                variance[:, k] = column_products(*block.covariance(gradient))
        if grid is None:
            value, variance = value[:, 0], variance[:, 0]
        return Prediction.linked(links.get(kind, "log"), value, np.sqrt(variance), alpha, df)

    # An area's quadrature keeps about ten values of every derivative.
    width = (10 if kind in ("rmst", "mean") else 1) * (8 + forecast.size) + len(points)
    return Prediction.in_blocks(predict, len(forecast), width)


def interpolated_areas(forecast: ConditionalForecast, taus: Array, errors: bool) -> Array:
    """(2, r, taus): each area from the start and its variance; NaN where it must be done whole."""
    whole = forecast.whole
    out = np.full((2, len(forecast), len(taus)), np.nan)
    few: Condensed = whole.condensed()
    if few.panels is None or (errors and not whole.has_variance_since):
        return out
    panels, groups = few.panels, whole.table.groups
    # Column 0 of the tails is for a start before the first step.
    column = np.maximum(forecast.first[:, 0] + 1 - groups.starts[whole.strata], 0)
    following = groups.starts[whole.strata] + column
    next_time = np.append(whole.table.time, np.inf)[following]
    next_time[following == groups.stops[whole.strata]] = np.inf

    usable = np.flatnonzero(~np.isnan(panels.place) & (forecast._spent[:, 0] < _LARGEST_SPENT))
    for node in np.unique(panels.first[usable]):  # a few panels in each stratum
        members = usable[panels.first[usable] == node]
        curves = few.curves[node : node + NODES]
        needed, which = np.unique(column[members], return_inverse=True)
        for k, tau in enumerate(taus):
            tails = _tails(curves, tau, errors, needed)
            for block in blocks_of(len(members), tails[0].size):
                rows = members[block]
                weights = panels.weights(rows)
                terms = np.einsum("rn,rnq->rq", weights, tails[which[block]])
                certain = np.minimum(next_time[rows], tau) - forecast.start[rows]
                out[0, rows, k] = np.maximum(certain, 0.0) + terms[:, 0]
                out[1, rows, k] = whole[rows].tail_variance(terms[:, 1:]) if errors else 0.0
    return out


@np.errstate(all="ignore")
def _tails(curves: Any, tau: float, errors: bool, columns: Array) -> Array:
    """(columns, nodes, terms): T_j for curves of one stratum, and then its `tail_terms`."""
    every, time = curves[:1].steps()
    widths = np.diff(np.minimum(time, tau), append=tau, axis=1)
    tails = []
    for rows in blocks_of(len(curves), 8 * every.shape[1]):
        survival = np.exp(curves[rows].log_survival(every))
        areas = np.where(widths > 0, widths * survival, 0.0)  # w_k S_k
        remaining = np.cumsum(areas[:, ::-1], axis=1)[:, ::-1]  # their sum from each step on
        # Column j + 1 is for a start in step j. It needs S_j, and what remains from step j + 1.
        alive = np.pad(survival, ((0, 0), (1, 0)), constant_values=1.0)[:, columns]
        terms = (np.pad(remaining, ((0, 0), (0, 1)))[:, columns] / alive)[..., None]
        if errors:
            more = curves[rows].tail_terms(every[0], remaining, columns, alive)
            terms = np.concatenate([terms, more], axis=2)
        tails.append(terms)
    return np.ascontiguousarray(np.concatenate(tails).swapaxes(0, 1))
