"""The `plot` method of all curves, and what it draws of survival curves.

`plot` reads the options that mean the same for every kind of curve. The curves supply the rest:

| hook | gives |
|---|---|
| `_drawing(asked)` | the lines, bands and scales |
| `_test_note(groups, states)` | the text of ``pvalue=True`` for one panel |
| `_hazard_ratios(groups)` | the numbers of ``hazard_ratio=True`` for one panel |
| `_counted(what, times)` | a table to write under the plot |
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survform.base.contract import Curve
from survform.curves.labels import arrange, variables_title
from survform.curves.plot_options import PlotOptions
from survform.curves.survival import Curves
from survform.data.arguments import read_times
from survform.errors import (
    OptionError,
    cause_given,
    check_choice,
    check_flag,
    check_text,
    check_texts,
)
from survform.numerics import Array
from survform.plotting.notes import hazard_ratio_notes, pvalue_notes
from survform.report.plots import style
from survform.report.plots.at_risk import TABLES
from survform.report.plots.canvas import Canvas
from survform.report.plots.legends import PLACES
from survform.report.plots.time_plot import Drawing, Options, Panel, draw_time_plot
from survform.report.table import pvalue_text

_MOST_PANELS = 36
"""No more panels than this, each full of curves, could be read."""
_MOST_WITH_INTERVALS = 4
"""Confidence intervals are drawn unasked for this many curves. More would hide one another."""
_MOST_IN_TABLE = 8
"""The numbers at risk are shown unasked for this many groups. More would crowd out the plot."""
_MOST_MARKS = 1000
"""Censoring is marked unasked at this many times. More marks would only thicken the lines."""
_MOST_TICKS = 100
"""A step between ticks that makes more than this is probably in the wrong unit of time."""
_POINTS = 201
"""A smooth curve is drawn through this many points."""

# For each `fun`, the label of the axis and the function of survival that is drawn.
_SCALES = {
    "survival": ("Survival probability", lambda s: s),
    "event": ("Cumulative probability of the event", lambda s: 1 - s),
    "cumhaz": ("Cumulative hazard", lambda s: 0 - np.log(s)),
    "log": ("Survival probability", lambda s: np.where(s > 0, s, np.nan)),
    "cloglog": ("log(-log survival)", lambda s: np.log(-np.log(s))),
}
_SYNONYMS = {"log-log": "cloglog", "loglog": "cloglog"}


def plot(
    curves: Curve,
    *,
    canvas: Canvas,
    at_risk: Any = None,
    ci: Any = None,
    fun: str | None = None,
    censor: bool | None = None,
    median: bool = False,
    pvalue: Any = None,
    hazard_ratio: Any = None,
    labels: Any = None,
    colors: Any = None,
    linestyles: Any = None,
    legend: bool | str | None = None,
    percent: bool = False,
    breaks: Any = None,
    table: Any = None,
    by: str | None = None,
    cause: Any = None,
    states: Any = None,
    stacked: bool = False,
    tail: str | None = None,
    bandwidth: float | None = None,
    kernel: str | None = None,
) -> Any:
    """Draw the curves."""
    limits = canvas.take_xlim()
    band = _read_band(ci)
    pointwise = ci is not None and band is None and check_flag("ci", ci)
    asked = PlotOptions(
        fun=_SYNONYMS.get(check_text("fun", fun), fun),
        ci=pointwise,
        insists=pointwise,
        band=band,
        censor=None if censor is None else check_flag("censor", censor),
        median=check_flag("median", median),
        end=limits[1],
        tail=tail,
        bandwidth=bandwidth,
        kernel=kernel,
        cause=cause_given(cause, "states", states)[0],
        stacked=check_flag("stacked", stacked),
    )
    if len(curves.groups) > _MOST_PANELS * style.MOST_CURVES:
        raise OptionError(
            f"There are {len(curves.groups):,} curves, too many to plot. Choose fewer."
        )
    kind = curves._traits.split_by
    shown = curves._shown_parts
    every = curves._plotted_states(asked)
    undrawn = [*curves._plotted_states(replace(asked, cause=None)), "(s0)"] if kind else []
    panels, names, every = arrange(curves.groups, shown, every, labels, by, kind, undrawn)
    if stacked:
        if by is not None or linestyles is not None or pvalue not in (None, False):
            raise OptionError("A stacked plot takes no by=, linestyles= or pvalue=. Remove it.")
        titles = {g: names[g][0] if len(names) > 1 else "" for g in curves.groups}
        panels = [Panel({g: g}, list(every), title) for g, title in titles.items()]
    most = max(len(panel.groups) for panel in panels)
    if ci is None and not stacked:
        asked = replace(asked, ci=most * len(panels[0].states) <= _MOST_WITH_INTERVALS)
    drawing = replace(curves._drawing(asked), states=every)
    if len(every) == 1 and kind:
        drawing.ylabel += f" ({next(iter(every.values()))[0]})"
    parts = dict(zip(curves.groups, shown, strict=True))
    ratios = hazard_ratio_notes(curves, hazard_ratio, panels, parts, names)
    tests = pvalue_notes(curves, pvalue, panels, every)
    for panel, *notes in zip(panels, ratios, tests, strict=True):
        panel.note = "\n".join(filter(None, notes))
    usual = (
        curves._traits.empirical
        and not kind
        and most <= _MOST_IN_TABLE
        and drawing.xscale == "linear"
    )
    tables, times = _read_tables(at_risk, table, usual)
    if tables:  # curves that have no counts refuse here, before anything is drawn
        curves._counted(tables[0], np.zeros(1))
    legend_title = "" if stacked else variables_title(shown, labels, by)
    if legend_title and len(panels[0].states) > 1:
        legend_title = f"{legend_title}, {kind}" if most > 1 else ""
    is_lone = by is None and len(shown) == 1
    unlabelled = arrange(curves.groups, shown, every, None, None, kind)[1] if is_lone else names
    options = Options(
        colors=colors,
        linestyles=linestyles,
        legend=_read_legend(legend),
        percent=check_flag("percent", percent),
        xlim=limits,
        breaks=_read_breaks(breaks, drawing.lines["time"], limits),
        tables=tables,
        table_times=times,
        counted=curves._counted,
        predicted=curves._traits.predicted,
        named=names != unlabelled,
        legend_title=legend_title,
    )
    return draw_time_plot(drawing, panels, names, options, canvas)


def _read_band(ci: Any) -> dict[str, Any] | None:
    """The arguments of `bands`, if `ci` asks for a simultaneous band."""
    if not isinstance(ci, str | Mapping):
        return None
    band = {"method": ci} if isinstance(ci, str) else dict(ci)
    check_choice("ci", band.get("method", "ep"), ("ep", "hw"))
    for name in band:
        check_choice("ci's key", name, ("method", "t_lower", "t_upper", "conf_type"))
    return band


def _read_tables(at_risk: Any, table: Any, usual: bool) -> tuple[list[str], Array | None]:
    """The tables to show, and their times if those are given."""
    tables = [check_choice("table", what, TABLES) for what in check_texts("table", table)]
    flag = at_risk is None or isinstance(at_risk, bool | np.bool_)
    times = None if flag else read_times(at_risk, "at_risk")
    by_default = usual and table is None
    wanted = by_default if at_risk is None else (not flag or bool(at_risk))
    if at_risk is not None and not wanted and "n_risk" in tables:
        raise OptionError("table= has 'n_risk', but at_risk=False. Remove one of them.")
    if wanted and (flag or not tables) and "n_risk" not in tables:
        tables.insert(0, "n_risk")
    return list(dict.fromkeys(tables)), times


def _read_legend(legend: Any) -> bool | str | None:
    """A place for the legend, whether to have one, or None to leave both to the plot."""
    if isinstance(legend, str):
        return None if legend == "best" else check_choice("legend", legend, ["below", *PLACES])
    return None if legend is None else check_flag("legend", legend)


def _read_breaks(breaks: Any, time: pd.Series, xlim: Any) -> Array | None:
    """The times of the ticks: those given, or the multiples of one number within the axis."""
    if breaks is None:
        return None
    times = read_times(breaks, "breaks")
    if not isinstance(breaks, numbers.Real):
        return times
    low = time.min() if xlim[0] is None else xlim[0]
    high = xlim[1] or time.max()
    if not (high - low) / _MOST_TICKS < times[0]:
        raise OptionError(f"breaks={breaks} gives too many ticks up to {high:g}. Raise it.")
    # The 1e-9 keeps a last tick that rounding error would put just past the end.
    return times[0] * np.arange(np.ceil(low / times[0]), np.floor(high / times[0] + 1e-9) + 1)


# Survival curves


def logrank_note(curves: Curves, groups: list[str], states: Any) -> str:
    """The log-rank p-value of some `groups`, as a panel shows it."""
    chosen = pd.Index(curves.groups).get_indexer(pd.Index(groups))
    return pvalue_text(curves._logrank_pvalue(chosen), "Log-rank")


def counted(curves: Curves, what: str, times: Array) -> pd.DataFrame:
    """A row for each group: the number at risk at `times`, or the events or censorings by then.

    All but "n_risk_weighted" are numbers of people, where the weights are not counts.
    """
    table = curves.at_risk(times)
    people = curves._table.people
    if what in ("n_event", "n_censor") or (what == "n_risk" and people is not None):
        table[:] = (people or curves._table).counted(what, times)
    return table


def survival_drawing(curves: Curves, asked: PlotOptions) -> Drawing:
    """The lines of survival curves, with any bands, boxes, tails and medians that were asked
    for.
    """
    asked.refuse("A plot of survival curves", "cause", "stacked")
    fun = check_choice("fun", asked.fun or "survival", [*_SCALES, "hazard"])
    if fun == "hazard":
        return _hazard_drawing(curves, asked)
    asked.refuse(f"fun={fun!r}", "bandwidth", "kernel")
    drawing = on_scale(_lines(curves, fun, asked).assign(state=""), fun, _SCALES[fun][0])
    drawing.steps = curves._traits.stepped
    drawing.top = 1.02 if fun in ("survival", "event") else None  # a line at 1 clears the frame
    if asked.band is not None:
        of = "cumhaz" if fun == "cumhaz" else "survival"
        bands = curves.bands(**asked.band, of=of).assign(state="")
        drawing.bands = bands if of == "cumhaz" else rescaled(bands, fun, "lower", "upper")
    boxes = curves._boxes()
    if boxes is not None:
        drawing.boxes = rescaled(boxes.assign(state=""), fun, "low", "high")
    if asked.tail is not None:
        drawing.tails = _tails(curves, fun, asked)
    if asked.median:
        drawing.medians = curves.median().rename(columns={"quantile": "time"}).assign(state="")
    return drawing


def on_scale(lines: pd.DataFrame, fun: str, ylabel: str) -> Drawing:
    """The drawing of `lines` that are already on the scale `fun`."""
    return Drawing(
        lines,
        ylabel,
        probability=fun not in ("cumhaz", "cloglog"),
        xscale="log" if fun == "cloglog" else "linear",
        yscale="log" if fun == "log" else "linear",
        bottom=None if fun in ("log", "cloglog") else 0.0,
        half=float(_scaled([0.5], fun)[0]),
    )


def rescaled(table: pd.DataFrame, fun: str, *columns: str) -> pd.DataFrame:
    """The `table` with its `columns` of survival, where it has them, on the scale `fun`."""
    return table.assign(**{name: _scaled(table[name], fun) for name in columns if name in table})


def limit_columns(wanted: bool) -> list[str]:
    """The columns of the confidence limits, if they are `wanted`."""
    return ["lower", "upper"] if wanted else []


def _scaled(survival: Any, fun: str) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):
        return _SCALES[fun][1](np.asarray(survival, dtype=float))


def _smooth_times(curves: Curves, end: float | None) -> Array:
    """Times across follow-up or, since a parametric curve goes on, to the `end` of the axis."""
    first, last = curves._span
    return np.linspace(first, last if end is None or end <= first else end, _POINTS)


def _lines(curves: Curves, fun: str, asked: PlotOptions) -> pd.DataFrame:
    """`group time estimate` on the scale `fun`, with the confidence limits and marks asked for."""
    errors = asked.ci
    if curves._traits.stepped:
        table = curves._plotted(
            errors or (fun == "cumhaz" and not curves._traits.interval_censored)
        )
    else:
        asked.refuse("A fitted parametric curve", "censor", "tail")
        times = _smooth_times(curves, asked.end)
        table = curves.at(times)
    table = table.reset_index(drop=True)
    out = table[["group", "time", "survival", *limit_columns(errors)]]
    out = rescaled(out.rename(columns={"survival": "estimate"}), fun, "estimate", "lower", "upper")
    # The estimator's cumulative hazard, such as Nelson and Aalen's, need not be -log S.
    if fun == "cumhaz" and "cumhaz" in table:
        out["estimate"] = table["cumhaz"]
        if errors:
            limits = curves.cumhaz() if curves._traits.stepped else curves.cumhaz(times)
            out[["lower", "upper"]] = limits[["lower", "upper"]]
    if not curves._traits.stepped:
        return out
    marks = table["n_censor"] > 0
    wanted = asked.censor
    if wanted is None:
        wanted = curves._traits.empirical and marks.sum() <= _MOST_MARKS
    start = _scaled([1.0], fun)[0]
    return with_origin(out.assign(mark=marks & wanted), curves._plot_origins(), start)


def _tails(curves: Curves, fun: str, asked: PlotOptions) -> pd.DataFrame:
    """Each curve from its last time on; by default to half as far again as the longest."""
    last = curves._last_times
    end = 1.5 * last.max() if asked.end is None else asked.end
    times = np.unique([*np.linspace(last.min(), end, 200), *last, *np.nextafter(last, np.inf)])
    table = curves.at(times, tail=asked.tail)
    table = table[table["time"] >= last.repeat(len(times))]
    estimate = table["cumhaz"] if fun == "cumhaz" else _scaled(table["survival"], fun)
    return table[["group", "time"]].assign(state="", estimate=estimate)


def _hazard_drawing(curves: Curves, asked: PlotOptions) -> Drawing:
    """The hazard rates: a model's own, or those from smoothing a curve of steps."""
    asked.refuse("fun='hazard'", "band", "censor", "median", "tail")
    if curves._traits.stepped:
        end = min(curves._last_times.max(), np.inf if asked.end is None else asked.end)
        times = np.linspace(np.min(curves._plot_origins()), end, _POINTS)
        table = curves.hazard(times, asked.bandwidth, asked.kernel or "epanechnikov")
    else:
        asked.refuse("A fitted parametric curve", "bandwidth", "kernel")
        times = _smooth_times(curves, asked.end)
        # At the start a hazard may be infinite.
        table = curves.hazard(np.append((times[0] + times[1]) / 2, times[1:]))
    table = table[["group", "time", "hazard", *limit_columns(asked.ci)]]
    lines = table.rename(columns={"hazard": "estimate"}).assign(state="")
    drawing = Drawing(lines, style.HAZARD, steps=False, probability=False)
    if asked.ci:  # where few are left, the limits would flatten everything else
        drawing.top = min(1.05 * lines["upper"].max(), 1.6 * lines["estimate"].max())
        drawing.top = drawing.top if 0 < drawing.top < np.inf else None
    return drawing


def with_origin(table: pd.DataFrame, origin: Any, height: float) -> pd.DataFrame:
    """Put a row before each group's first, so that its curve starts at `origin` and `height`."""
    table = table.reset_index(drop=True)
    first = table.drop_duplicates("group")
    start = {name: height for name in ("estimate", "lower", "upper") if name in table}
    first = first.assign(time=origin, **start, **({"mark": False} if "mark" in table else {}))
    return pd.concat([first, table]).sort_index(kind="stable")
