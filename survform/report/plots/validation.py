"""Drawings of how good predictions are. Each takes tables with a `model` column."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.numerics import Array
from survform.report.plots import style

Looks = list[dict[str, Any]]
_MOST_POINTS = 2000  # of a curve; more would be finer than a figure's pixels
_MOST_BARS = 6  # at more times than this, confidence intervals are drawn as a band


def _models(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows of each model, by its name, in the table's order."""
    return {str(name): rows for name, rows in table.groupby("model", sort=False)}


def _thinned(rows: pd.DataFrame) -> pd.DataFrame:
    """Evenly spaced rows, the first and last among them."""
    return rows.iloc[
        np.linspace(0, len(rows) - 1, min(len(rows), _MOST_POINTS)).round().astype(int)
    ]


def draw_scores(
    ax: Any, table: pd.DataFrame, measure: str, looks: Looks, null: Array | None
) -> None:
    """A score against time, with bars at a few times and a band at many; and the `null` model's."""
    models = _models(table)
    times = table["time"].unique()
    handles = []
    for k, (rows, look) in enumerate(zip(models.values(), looks, strict=True)):
        if len(times) > _MOST_BARS:
            handles += ax.plot(times, rows[measure], **look)
            ax.fill_between(
                times, rows["lower"], rows["upper"], color=look["color"], alpha=0.15, linewidth=0
            )
            continue
        # The models' bars stand side by side.
        at = times + (k - (len(models) - 1) / 2) * 0.012 * (np.ptp(times) or abs(times[0]))
        handles += ax.plot(at, rows[measure], marker="o", markersize=4, **look)
        ax.vlines(at, rows["lower"], rows["upper"], color=look["color"], linewidth=1)
    if null is None:
        # The AUC or C-index of a coin toss.
        ax.axhline(0.5, **style.GUIDE)
        ax.set_ylim(top=1)
    else:
        handles += ax.plot(times, null, marker="_" if len(times) == 1 else "", **style.GUIDE)
        ax.set_ylim(bottom=0)
    if len(times) <= _MOST_BARS:
        ax.set_xticks(times)
    style.legend(ax, handles, [*models, "One risk for all"][: len(handles)])


def draw_roc(ax: Any, curves: pd.DataFrame, labels: list[str], title: str, looks: Looks) -> None:
    """Sensitivity against one less the specificity. The legend has `labels` under a `title`."""
    ax.plot([0, 1], [0, 1], **style.GUIDE)
    for rows, label, look in zip(_models(curves).values(), labels, looks, strict=True):
        rows = _thinned(rows)
        ax.plot(
            1 - rows["specificity"], rows["sensitivity"], label=style.literal(f" {label}"), **look
        )
    ax.legend(title=title, loc="lower right", frameon=False, fontsize="small", alignment="left")
    ax.set(xlim=(-0.01, 1.01), ylim=(-0.01, 1.01), aspect="equal")
    style.label_axes(ax, "1 - specificity", "Sensitivity")


def draw_calibration(
    ax: Any, curves: pd.DataFrame, groups: pd.DataFrame, looks: Looks, end: float | None
) -> None:
    """Each model's curve and band over the middle 98% of its risks, its groups, and histogram."""
    models = _models(curves)
    points = _models(groups)
    handles = []
    middle = {}
    for name, rows in models.items():
        # A curve is drawn for the middle 98% of the patients, since its ends rest on very few.
        through = rows["weight"].cumsum() / rows["weight"].sum()
        middle[name] = rows[(through >= 0.01) & (through.shift(fill_value=0) <= 0.99)]
    shown = [rows[["expected", "observed", "upper"]].max(axis=None) for rows in middle.values()]
    top = end or min(1.05 * np.nanmax([*shown, groups["upper"].max(), 1e-6]), 1.0)
    ax.plot([0, top], [0, top], **style.GUIDE)
    edges = np.linspace(0, top, 61)
    depth = 0.11 * top / max(len(models), 2)  # of each histogram; they are stacked below zero
    for k, ((name, rows), look) in enumerate(zip(models.items(), looks, strict=True)):
        curve = _thinned(middle[name])
        colour = look["color"]
        handles += ax.plot(curve["expected"], curve["observed"], **look)
        band = curve["expected"], curve["lower"], curve["upper"]
        ax.fill_between(*band, color=colour, alpha=0.15, linewidth=0)
        if name in points:
            dots = points[name]
            at = dots["expected"]
            ax.vlines(at, dots["lower"], dots["upper"], colour, linewidth=0.9, alpha=0.6)
            ax.plot(at, dots["observed"], "o", color=colour, markersize=4)
        counts = np.histogram(rows["expected"], edges, weights=rows["weight"])[0]
        base = -(k + 1.1) * depth
        heights = base + 0.9 * depth * counts / (counts.max() or 1)
        ax.stairs(heights, edges, baseline=base, fill=True, color=colour, alpha=0.55, linewidth=0)
    ax.set(xlim=(0, top), ylim=(-(len(models) + 0.1) * depth, top))
    ticks = [tick for tick in ax.get_xticks() if 0 <= tick <= top]
    ax.set(xticks=ticks, yticks=ticks, aspect="equal")
    ax.spines["left"].set_bounds(0, top)
    style.label_axes(ax, "Predicted risk", "Observed risk")
    style.legend(ax, handles, list(models), loc="upper left")


def draw_net_benefit(ax: Any, table: pd.DataFrame, looks: Looks) -> None:
    """Decision curves. The last two models are those of treating all and none."""
    models = _models(table)
    plain = [{"color": "0.55", "linewidth": 1.2}, {"color": "0.15", "linewidth": 1.0}]
    handles = []
    for rows, look in zip(models.values(), looks + plain, strict=True):
        marker = "o" if len(rows) == 1 else ""
        handles += ax.plot(rows["threshold"], rows["net_benefit"], marker=marker, **look)
    top = table["net_benefit"].max()
    if top > 0:  # far below zero, a rule is of no interest
        ax.set_ylim(-0.15 * top, 1.08 * top)
    ax.margins(x=0)
    style.label_axes(ax, "Threshold risk", "Net benefit")
    style.legend(ax, handles, [*list(models)[:-2], "Treat all", "Treat none"], loc="upper right")
