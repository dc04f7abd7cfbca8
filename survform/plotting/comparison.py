"""The plot of a difference or a ratio between groups' curves, over time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.curves.comparison import AREAS, check_comparison, comparison_table, reference_group
from survform.curves.labels import arrange, state_names, variables_title
from survform.curves.result import CurveResult
from survform.curves.survival import Curves
from survform.errors import DataError, OptionError, check_choice, check_flag
from survform.numerics.steps import knots_among
from survform.report.plots import style
from survform.report.plots.canvas import Canvas
from survform.report.plots.time_plot import Drawing, Options, draw_time_plot

_MOST_TIMES = 200
"""A covariance may take a pass over the rows at each time, and an eye could not tell more apart."""
_EARLY = 0.1
"""In this first share of the time axis a ratio rests on few events. Its interval there would
flatten the rest of the plot, so it does not set the range of the vertical axis."""

_NEAR_ORIGIN = 0.25
"""The axis starts at 0 if the first event is within this share of it. An axis of age does not."""

_WORDS = {
    "survival": "survival",
    "risk": "risk",
    "incidence": "cumulative incidence",
    "probability": "probability",
    "cumhaz": "cumulative hazard",
    "hazard": "hazard",
    "rmst": "restricted mean time",
    "time_lost": "mean time lost",
    "mean": "mean count",
}
_COLUMNS = {
    "difference": {"difference": "estimate", "lower": "lower", "upper": "upper"},
    "ratio": {"ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"},
}


def plot_comparison(
    curves: CurveResult,
    measure: str,
    scale: str,
    *,
    reference: Any,
    cause: Any,
    canvas: Canvas,
    labels: Any,
    colors: Any,
    percent: bool,
) -> Any:
    """Draw each other group against the reference, in a panel for each state or cause."""
    check_comparison(curves, measure)
    if measure == "median":
        raise OptionError("A median does not change with time. Use compare('median').")
    is_ratio = check_choice("scale", scale, _COLUMNS) == "ratio"
    limits = canvas.take_xlim()
    if isinstance(curves, Curves):  # as in `plot`, an interval-censored curve falls halfway
        curves = curves._placed("midpoint")
    kind = curves._traits.split_by
    states = [name for name in curves._state_names if name != "(s0)"]
    if kind and cause is not None:
        states = curves._choose(cause, "cause")
    position = reference_group(curves, reference)
    lines = _lines(curves, measure, scale, position, states if kind else cause, limits[1])
    if len(curves._state_names) == 1:
        lines["state"] = states[0]

    shown = curves._shown_parts
    every = state_names(states, kind) if kind else {"": ("",)}
    by = kind if len(states) > 1 else None
    panels, names, every = arrange(
        curves.groups, shown, every, labels, by, kind, curves._state_names
    )
    base = curves.groups[position]
    names = {g: (f"{keys[0]} vs {names[base][0]}", *keys) for g, keys in names.items() if g != base}
    for panel in panels:
        panel.groups = {group: key for group, key in panel.groups.items() if group != base}

    word = _WORDS[measure]
    ylabel = f"{word.capitalize()} ratio" if is_ratio else f"Difference in {word}"
    if percent and not is_ratio:
        ylabel += ", percentage points"
    if kind and len(states) == 1:
        ylabel += f" ({every[states[0]][0]})"
    drawing = Drawing(
        lines,
        ylabel,
        every,
        steps=curves._traits.stepped and measure not in AREAS,
        probability=not is_ratio and measure in ("survival", "risk", "incidence", "probability"),
        yscale="log" if is_ratio else "linear",
    )
    drawing.bottom, drawing.top = _heights(lines, is_ratio)
    first, last = lines["time"].min(), lines["time"].max()
    if limits[0] is None and 0 < first < _NEAR_ORIGIN * last:
        limits = (0.0, limits[1])
    # Even a lone curve has a legend, which says which way round the groups are.
    options = Options(
        colors, legend=True, percent=check_flag("percent", percent), xlim=limits, named=True
    )
    options.legend_title = variables_title(shown, labels)
    axes = draw_time_plot(drawing, panels, names, options, canvas)
    for each in np.ravel(axes):
        each.axhline(1.0 if is_ratio else 0.0, **style.GUIDE)
        if percent:
            each.yaxis.set_major_formatter(_percentage_points)
    return axes


def _percentage_points(value: float, place: Any) -> str:
    """The label of a tick, with a true minus sign, in the form of a matplotlib formatter."""
    # A tick at zero may be off by rounding error. Adding 0 turns the rounded -0.0 into 0.0.
    return f"{100 * round(value, 12) + 0:.10g}".replace("-", "−")


def _lines(
    curves: CurveResult, measure: str, scale: str, reference: int, cause: Any, end: float | None
) -> pd.DataFrame:
    """`group state time estimate lower upper`, for as long as all the groups are followed."""
    times = curves._comparison_times(end)
    if end is not None:
        times = np.unique(np.minimum(times, end))
    if not len(times):
        raise DataError("The groups are not followed together for any time, so there is no plot.")
    times = times[knots_among(len(times), _MOST_TIMES)]
    table = comparison_table(curves, measure, times, reference, cause)[0]
    curves._warn_of_few_events(times[-1], reference)
    columns = _COLUMNS[scale]
    lines = table[["group", "time", *columns]].rename(columns=columns)
    if scale == "ratio":  # a ratio of 0 has no place on a log axis
        lines["estimate"] = lines["estimate"].where(lines["estimate"] > 0)
    return lines.assign(state=table.get(curves._traits.split_by, ""))


def _heights(lines: pd.DataFrame, is_ratio: bool) -> tuple[float, float]:
    """The ends of the vertical axis, which holds the line of no effect."""
    if is_ratio:
        time = lines["time"]
        lines = lines[time >= time.min() + _EARLY * (time.max() - time.min())]
    values = lines[["estimate", "lower", "upper"]].to_numpy()
    values = np.log(values[values > 0]) if is_ratio else values
    values = np.append(values[np.isfinite(values)], 0.0)
    margin = 0.05 * np.ptp(values) or 0.1
    ends = np.array([values.min() - margin, values.max() + margin])
    bottom, top = np.exp(ends) if is_ratio else ends
    return float(bottom), float(top)
