"""The forest plot."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.report.plots import style
from survform.report.table import format_number, format_pvalue


def draw_forest(effects: pd.DataFrame, measure: str, level: str, ratio: bool, ax: Any) -> Any:
    """Draw `term level reference estimate lower upper pvalue`, with the numbers at the right."""
    rows: list[tuple[str, Any]] = []
    for term, own in effects.groupby("term", sort=False):
        rows += [(str(term), None)] * bool(own["level"].iloc[0])
        rows += [(f"    {row.level}" if row.level else str(term), row) for row in own.itertuples()]
    ax = style.axes(ax, (8.0, 1.1 + 0.3 * len(rows)))
    null = float(ratio)
    low, high = _limits(effects, ratio)
    notes = []
    for y, (_, row) in enumerate(rows):
        if y % 2 == 0:
            ax.axhspan(y - 0.5, y + 0.5, color="0.95", linewidth=0, zorder=0)
        notes.append("" if row is None else _numbers(row))
        if row is None or np.isnan(row.estimate):
            continue
        face = "white" if row.reference else style.colour(0)
        ax.plot(np.clip([row.lower, row.upper], low, high), [y, y], color=style.colour(0))
        ax.plot(row.estimate, y, "s", color=style.colour(0), markerfacecolor=face, markersize=5)
        for beyond, end, arrow in ((row.lower < low, low, "<"), (row.upper > high, high, ">")):
            if beyond:
                ax.plot(end, y, arrow, color=style.colour(0), markersize=5, clip_on=False)
    ax.axvline(null, **style.GUIDE)
    ax.set(xscale="log" if ratio else "linear", xlim=(low, high), ylim=(len(rows) - 0.5, -0.5))
    if ratio:
        style.plain_log_ticks(ax.xaxis)
    ax.set_xlabel(style.literal(f"{measure} ({level} CI)"))
    ax.set_yticks(range(len(rows)), [style.literal(name) for name, _ in rows], ha="left")
    widest = max(label.get_window_extent().width for label in ax.get_yticklabels())
    ax.tick_params(axis="y", length=0, pad=widest * 72 / ax.figure.dpi + 8)
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(len(rows)), notes)
    right.tick_params(length=0, pad=8)
    right.spines["right"].set_visible(False)
    ax.spines[["left", "top", "right"]].set_visible(False)
    return ax


def _limits(effects: pd.DataFrame, ratio: bool) -> tuple[float, float]:
    """A range that holds the null and every interval, but for those that are all but infinite."""
    ends = effects[["estimate", "lower", "upper"]].to_numpy(float)
    with np.errstate(divide="ignore"):
        ends = np.log(ends) if ratio else ends
    ends = np.append(ends[(np.abs(ends) < (8 if ratio else np.inf))], 0.0)
    margin = 0.06 * np.ptp(ends) or 1.0
    limits = np.array([ends.min() - margin, ends.max() + margin])
    return tuple(np.exp(limits) if ratio else limits)


def _numbers(row: Any) -> str:
    if row.reference:
        return "Reference"
    if np.isnan(row.estimate):
        return "Not estimable"
    estimate, lower, upper = (format_number(v, 3) for v in (row.estimate, row.lower, row.upper))
    return f"{estimate} ({lower}, {upper})   {pvalue_text(row.pvalue)}"


def pvalue_text(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 0.001 else f"p = {format_pvalue(pvalue)}"
