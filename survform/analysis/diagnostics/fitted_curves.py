"""Fitted curves beside observed ones. Each public function is a method of every regression."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.api.curves import survfit
from survform.base.contract import Regression
from survform.base.row_values import row_values
from survform.data.response import Surv
from survform.data.values import Factor, is_missing
from survform.errors import OptionError
from survform.models.competing.incidence import cuminc
from survform.numerics import Array
from survform.plotting.curves import with_origin
from survform.prediction.predict import from_forecast
from survform.report.plots import curves, style

# The fitted curves of all rows are held at once, so a large fit gets fewer times.
_MOST_CELLS = 2e7
_TIMES_RANGE = (20, 300)
_MOST_GROUPS = 8
"""With two lines for each, more groups cannot be told apart."""


def plot_fit(fit: Regression, by: Any = None, *, ax: Any = None) -> Any:
    """Draw the mean fitted curve of each group (dashed) beside its nonparametric estimate."""
    frame = fit.model.frame
    response = frame.response
    ends = np.concatenate(frame.response.bounds)
    start = 0.0 if response.entry is None else response.entry.min()
    ends = ends[np.isfinite(ends)]
    n_times = int(np.clip(_MOST_CELLS / len(frame), *_TIMES_RANGE))
    times = np.linspace(min(start, ends.min()), ends.max(), n_times)
    fitted = _fitted_survival(fit, times)
    groups = _thirds(fitted) if by is None else Factor.of(row_values(fit, by), "by").used()
    if is_missing(groups).any() or len(groups.levels) > _MOST_GROUPS:
        raise OptionError(
            f"by= must put every row in one of at most {_MOST_GROUPS} groups. Use cut()."
        )
    names = [f"{by}={s}" if isinstance(by, str) else s for s in groups.labels]
    observed = _observed_survival(
        fit,
        {"group": pd.Categorical.from_codes(groups.codes, names)},
        context={"y": response},
        weights=frame.weights,
    )
    observed = observed[["time"]].assign(
        group=observed["group"].str.removeprefix("group="),
        estimate=observed["survival"],
    )
    ax = style.axes(ax)
    incidence = "cif" in fit._prediction_kinds

    def drawn(survival: Any) -> Any:
        return 1 - survival if incidence else survival

    table = with_origin(observed, times[0], 1.0)
    colours = curves.draw_curves(ax, table.assign(estimate=drawn(table["estimate"])))
    for k, name in enumerate(names):
        rows = groups.codes == k
        mean = _mean_curve(fitted[rows], response[rows], frame.weights[rows], times)
        ax.plot(times, drawn(mean), color=colours.get(name), linestyle="--", linewidth=1.3)
    keys = [ax.plot([], [], color="0.3", linestyle=dash)[0] for dash in ("-", "--")]
    style.legend(ax, keys, ["Observed", "Fitted"])
    style.label_axes(ax, "Time", "Cumulative incidence" if incidence else "Survival probability")
    ax.set(xlim=(times[0], None), ylim=(0, None if incidence else 1.02))
    return ax


def _fitted_survival(fit: Regression, times: Array) -> Array:
    """(rows, times): the fitted rows' chance of not having had the event."""
    if "probability" in fit._prediction_kinds:
        raise OptionError("Plot one transition at a time, as in transition(a, b).plot_fit().")
    forecast = fit._forecast(fit._profiles_of(fit.model.frame), False).placed("midpoint")
    return from_forecast(forecast, "survival", times, None, "log").estimate


def _observed_survival(fit: Regression, data: dict[str, Any], **arguments: Any) -> pd.DataFrame:
    """`group time survival`, by the nonparametric estimate that suits the response."""
    if "cif" in fit._prediction_kinds:
        table = cuminc("y ~ group", data, **arguments).to_frame()
        return table[table["cause"] == fit._traits.cause].assign(
            survival=lambda t: 1 - t["incidence"]
        )
    if fit.model.options.get("length_biased"):
        arguments["length_biased"] = True
    return survfit("y ~ group", data, **arguments)._plotted(False)


def _thirds(survival: Array) -> Factor:
    """Up to three groups of the rows, cut at the tertiles of their mean fitted `survival`."""
    known = ~np.isnan(survival).any(axis=0)
    risk = np.round(-survival[:, known].mean(axis=1), 12)  # so that equal curves tie
    values, codes = np.unique(risk, return_inverse=True)
    if len(values) > 3:
        codes = np.unique(
            np.searchsorted(np.quantile(risk, [1 / 3, 2 / 3]), risk), return_inverse=True
        )[1]
    names = [["All rows"], ["Lower risk", "Higher risk"], ["Low risk", "Middle risk", "High risk"]]
    return Factor(codes, np.array(names[codes.max()], dtype=object))


def _mean_curve(survival: Array, response: Surv, weights: Array, times: Array) -> Array:
    """The curve that a group's Kaplan-Meier estimate should follow, from its rows' fitted ones.

    That is their mean. With late entry, Kaplan-Meier sees only the rows at risk, so the curve
    accumulates the mean fitted hazard of those rows over each step of `times`.
    """
    if response.entry is None:
        return weights @ survival / weights.sum()
    middle = (times[1:] + times[:-1]) / 2
    at_risk = (response.entry[:, None] < middle) & (middle <= response.time[:, None])
    with np.errstate(divide="ignore", invalid="ignore"):
        hazard = np.where(at_risk, -np.diff(np.log(survival), axis=1), 0.0)
        mean = weights @ hazard / np.maximum(weights @ at_risk, 1e-300)  # 0 if none is at risk
    return np.where(times <= response.time.max(), np.exp(-np.cumsum(np.append(0, mean))), np.nan)
