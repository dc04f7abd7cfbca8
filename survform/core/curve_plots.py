"""The `plot` methods of curves. They read only the curves' public tables."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from survform.errors import OptionError, check_choice, check_flag, listing
from survform.report.plots import curves as draw
from survform.report.plots import style
from survform.report.table import pvalue_text

_SCALES = {
    "survival": ("Survival probability", lambda s: s),
    "event": ("Cumulative probability of the event", lambda s: 1 - s),
    "cumhaz": ("Cumulative hazard", lambda s: 0 - np.log(s)),
    "log": ("Survival probability", lambda s: np.where(s > 0, s, np.nan)),
    "cloglog": ("log(-log survival)", lambda s: np.log(-np.log(s))),
}
_SYNONYMS = {None: "survival", "log-log": "cloglog", "loglog": "cloglog"}


def wants_intervals(ci: Any, curves: int) -> bool:
    return curves <= 4 if ci is None else check_flag("ci", ci)


def plot(
    self: Any,
    *,
    ax: Any = None,
    at_risk: Any = None,
    ci: bool | str | None = None,
    fun: str | None = None,
    censor: bool | None = None,
    median: bool = False,
    pvalue: Any = None,
    labels: Any = None,
    xlim: Any = None,
) -> Any:
    """Draw the curves, and return the Axes.

    Parameters
    ----------
    at_risk : True for a table of the numbers at risk, or the times for it. By default it is
        shown for up to eight curves of observed data.
    ci : pointwise intervals (by default, for up to four curves), or a band: "ep" or "hw"
    fun : the scale: "survival", "event", "cumhaz", "log", or "cloglog" against log time
    censor : mark the censoring times; by default for observed data, if there are few enough
    median : draw guides to the medians
    pvalue : True for the log-rank test, or a test or a number to show
    labels : names for the groups, as a list or a dict
    xlim : the range of time, which the table of numbers at risk follows
    """
    fun = check_choice("fun", _SYNONYMS.get(fun, fun), _SCALES)
    names, observed = renamed(self.groups, labels), hasattr(self, "nobs")
    band = check_choice("ci", ci, ("ep", "hw")) if isinstance(ci, str) else None
    pointwise = band is None and wants_intervals(ci, len(names))
    note = None if pvalue is None or pvalue is False else _pvalue_note(self, pvalue)
    table = _on_scale(
        self,
        self.plotted(pointwise or (fun == "cumhaz" and not hasattr(self, "intervals"))),
        fun,
        pointwise,
        censor,
        observed,
    )
    if at_risk is None:
        at_risk = observed and len(names) <= 8 and fun != "cloglog"
    shown = at_risk is not False
    ax = style.axes(ax, (6.4, 4.4 + shown * (0.45 + 0.22 * len(names))))
    colours = draw.draw_curves(
        ax, table.assign(group=table["group"].map(names)), steps=self._stepped, ci=pointwise
    )
    if band is not None:
        _draw_band(self, ax, band, fun, names, colours)
    if (boxes := self._boxes()) is not None:
        ends = {end: _scaled(boxes[end], fun) for end in ("low", "high")}
        draw.draw_boxes(ax, boxes.assign(group=boxes["group"].map(names), **ends), colours)
    _set_scales(ax, fun, table["time"].min(), xlim)
    if check_flag("median", median):
        draw.draw_medians(ax, self.median()["quantile"], float(_scaled([0.5], fun)[0]))
    if note:
        draw.draw_note(ax, note, falling=fun in ("survival", "log"))
    if shown:
        times = draw.visible_ticks(ax) if at_risk is True else at_risk
        draw.draw_at_risk(ax, self.at_risk(times).rename(index=names), colours)
    return ax


def _pvalue_note(self: Any, given: Any) -> str:
    if given is True:
        return f"Log-rank {pvalue_text(self._logrank_pvalue())}"
    value = getattr(given, "pvalue", given)
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise OptionError(f"pvalue={given!r} must be True, a test or a number from 0 to 1.")
    return pvalue_text(float(value))


def _on_scale(
    self: Any, table: pd.DataFrame, fun: str, errors: bool, censor: Any, observed: bool
) -> pd.DataFrame:
    table = table.reset_index(drop=True)
    out = table[["group", "time"]].assign(estimate=_scaled(table["survival"], fun))
    if fun == "cumhaz" and "cumhaz" in table:
        out["estimate"] = table["cumhaz"]
        if errors:
            out[["lower", "upper"]] = self.cumhaz(*[table["time"].unique()] * (not self._stepped))[
                ["lower", "upper"]
            ]
    elif errors:
        out = out.assign(**{end: _scaled(table[end], fun) for end in ("lower", "upper")})
    if not self._stepped:
        if censor:
            raise OptionError("A fitted parametric curve has no censoring times to mark.")
        return out
    marks = table["n_censor"] > 0
    wanted = observed and marks.sum() <= 1000 if censor is None else check_flag("censor", censor)
    start = _scaled([1.0], fun)[0]
    return with_origin(out.assign(mark=marks & wanted), self.plot_origins(), start)


def _draw_band(
    self: Any, ax: Any, method: str, fun: str, names: dict[str, str], colours: Any
) -> None:
    of = "cumhaz" if fun == "cumhaz" else "survival"
    for group, rows in self.bands(method, of=of).groupby("group", sort=False):
        ends = [rows[e] if of == "cumhaz" else _scaled(rows[e], fun) for e in ("lower", "upper")]
        draw.draw_interval(
            ax, rows["time"], ends[0], ends[1], colours[names[group]], steps=self._stepped
        )


def with_origin(table: pd.DataFrame, origin: Any, height: float) -> pd.DataFrame:
    """Put a row before each group's first, so that its curve starts at `origin` and `height`."""
    table = table.reset_index(drop=True)
    first = table.drop_duplicates("group")
    start = {name: height for name in ("estimate", "lower", "upper") if name in table}
    first = first.assign(time=origin, **start, **({"mark": False} if "mark" in table else {}))
    return pd.concat([first, table]).sort_index(kind="stable")


def renamed(groups: list[str], labels: Any) -> dict[str, str]:
    if labels is None or isinstance(labels, dict):
        names = {group: str((labels or {}).get(group, group)) for group in groups}
        valid = set(labels or ()) <= set(groups)
    else:
        names, valid = dict(zip(groups, map(str, labels), strict=False)), len(labels) == len(groups)
    if not valid or len(set(names.values())) < len(groups):
        raise OptionError(f"labels= must give different names to the groups {listing(groups, 12)}.")
    return names


def _scaled(survival: Any, fun: str) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):
        return _SCALES[fun][1](np.asarray(survival, dtype=float))


def _set_scales(ax: Any, fun: str, start: float, xlim: Any) -> None:
    style.label_axes(ax, "Time", _SCALES[fun][0])
    if fun == "cloglog":
        ax.set_xscale("log", nonpositive="mask")
    elif fun == "log":
        ax.set_yscale("log")
        style.plain_log_ticks(ax.yaxis)
    else:
        ax.set_ylim(0, None if fun == "cumhaz" else 1.02)
    if xlim is not None:
        ax.set_xlim(xlim)
    elif fun != "cloglog":
        ax.set_xlim(start, ax.dataLim.x1 + 0.03 * (ax.dataLim.x1 - start) or None)
    if fun == "cloglog":
        style.plain_log_ticks(ax.xaxis)
