"""What a plot of incidences or of state probabilities draws."""

from __future__ import annotations

import numpy as np
import pandas as pd

from survform.curves.plot_options import PlotOptions
from survform.curves.state_result import StateResult
from survform.errors import OptionError, check_choice
from survform.inference.intervals import closing_limits
from survform.numerics.segments import Segments
from survform.numerics.steps import crossing_times
from survform.plotting.curves import limit_columns, on_scale, rescaled
from survform.report.plots.time_plot import Drawing

_OF_INCIDENCE = {
    "survival": "1 - cumulative incidence",
    "cumhaz": "Cumulative subdistribution hazard",
    "cloglog": "log(-log(1 - incidence))",
}
_OTHER_ESTIMATES = {"conditional": "Conditional probability", "one_minus_km": "1 - Kaplan-Meier"}
_WHEN = ["group", "time"]
_MOST_INTERVALS = 300
"""Where each confidence interval takes a pass over the rows, they are drawn at this many times."""


def _shown(table: pd.DataFrame, fun: str) -> pd.DataFrame:
    """Probabilities p on the scale `fun`, for which 1 - p is taken as the survival."""
    if fun in ("event", "log"):
        return table
    columns = [name for name in ("estimate", "lower", "upper") if name in table]
    return rescaled(table.assign(**{name: 1 - table[name] for name in columns}), fun, *columns)


def _median(curve: pd.DataFrame) -> float:
    """When a probability first passes one half, from above or from below."""
    time, p = curve.to_numpy().T
    whole = Segments.from_sizes(np.array([len(p)]))
    falling = p if p[0] > 0.5 else 1 - p
    return float(crossing_times(whole, time, falling, np.array([0.5]))[0, 0])


def state_drawing(curves: StateResult, asked: PlotOptions) -> Drawing:
    """The lines of the chosen states or causes, with any bands and medians that were asked for."""
    asked.refuse(f"A plot of {curves._traits.split_by}s", "tail", "bandwidth", "kernel")
    if asked.stacked:
        asked.refuse("A stacked plot", "band", "ci", "fun", "censor", "median")
    if asked.fun == "one_minus_km" and asked.insists:
        raise OptionError(
            "fun='one_minus_km' has no confidence intervals. Remove ci=, or use survfit()."
        )
    table = curves.to_frame()
    chosen = list(curves._plotted_states(asked))
    value = "incidence" if "incidence" in table else "probability"
    funs = ["event", "log", *(_OF_INCIDENCE if value == "incidence" else ())]
    funs += [name for name in _OTHER_ESTIMATES if name in table]
    fun = check_choice("fun", asked.fun or "event", funs)
    lines = _lines(curves, table, value, fun, asked)
    lines = lines[lines["state"].isin(chosen)]
    plain = "Cumulative incidence" if value == "incidence" else "Probability in state"
    ylabel = (_OF_INCIDENCE | _OTHER_ESTIMATES).get(fun, plain)
    scale = "event" if fun in _OTHER_ESTIMATES else fun
    drawing = on_scale(_shown(lines, scale), scale, ylabel)
    drawing.stacked = asked.stacked
    drawing.top = 1.0 if asked.stacked else None
    if asked.band is not None:
        if fun in _OTHER_ESTIMATES or asked.stacked:
            asked.refuse("A stacked plot" if asked.stacked else f"fun={fun!r}", "band")
        bands = curves.bands(**asked.band)
        drawing.bands = _shown(bands.rename(columns={curves._traits.split_by: "state"}), scale)
    if asked.median:
        each_curve = lines.groupby(["group", "state"], sort=False)
        drawing.medians = each_curve[["time", "estimate"]].apply(_median).reset_index(name="time")
    return drawing


def _lines(
    curves: StateResult, table: pd.DataFrame, value: str, fun: str, asked: PlotOptions
) -> pd.DataFrame:
    """`group state time estimate` from the origin on, with the limits and marks asked for."""
    errors = bool(asked.ci)
    origin = curves._plot_origin
    if errors and "lower" not in table:
        times = np.unique(
            np.quantile(table["time"], np.linspace(0, 1, _MOST_INTERVALS), method="lower")
        )
        table = curves.at(times)
    # An incidence starts from 0, just before any event at the origin itself.
    start = curves.at(np.nextafter(origin, -np.inf) if value == "incidence" else origin)
    table = pd.concat([start.assign(time=origin), table], ignore_index=True)
    if fun in _OTHER_ESTIMATES:
        value = fun
        errors = errors and fun == "conditional"
        if errors:
            estimate, std_err = table[[fun, "conditional_se"]].to_numpy().T
            limits = closing_limits(
                estimate, std_err, curves.alpha, curves.conf_type, curves._interval_df
            )
            table["lower"], table["upper"] = limits
    lines = table[["group", curves._traits.split_by, "time", value, *limit_columns(errors)]]
    lines = lines.rename(columns={curves._traits.split_by: "state", value: "estimate"})
    if asked.censor:
        censored = curves._counts_of("n_censor").reindex(pd.MultiIndex.from_frame(lines[_WHEN]))
        lines["mark"] = censored.to_numpy() > 0
    return lines
