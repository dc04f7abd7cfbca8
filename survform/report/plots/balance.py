"""Standardised differences, and the overlap of propensities."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.numerics import Array
from survform.report.plots import style
from survform.report.plots.canvas import Canvas


def draw_balance(canvas: Canvas, table: pd.DataFrame, guide: float) -> Any:
    """A row for each covariate, the least balanced first, with its `before` and `after`."""
    table = table.sort_values("before", na_position="first")
    ax = canvas.axes((6.4, 1.6 + 0.3 * len(table)))
    place = np.arange(len(table))
    ax.hlines(place, table["before"], table["after"], color="0.8", linewidth=1, zorder=1)
    ax.axvline(guide, **style.GUIDE)
    dots = ax.plot(table["before"], place, "o", color=style.colour(1), markerfacecolor="white")
    dots += ax.plot(table["after"], place, "o", color=style.colour(0), clip_on=False)
    ax.set_yticks(place, [style.literal(canvas.naming.name(name)) for name in table.index])
    ax.set(xlim=(0, None), ylim=(-0.6, len(table) - 0.4))
    style.label_axes(ax, "Absolute standardised difference", "")
    style.legend(ax, dots, ["Before weighting", "After weighting"], loc="lower right")
    return ax


def draw_overlap(canvas: Canvas, chances: pd.DataFrame, codes: Array) -> Any:
    """For each treatment (of two, the second), histograms of its probability in every group."""
    names = [canvas.naming.group(str(chances.columns.name), str(label)) for label in chances]
    shown = range(1, 2) if len(names) == 2 else range(len(names))
    made = canvas.panels(len(shown))
    edges = np.linspace(0, 1, 26)
    for panel, k in zip(made, shown, strict=True):
        outlines = []
        for group in range(len(names)):
            counts = np.histogram(chances.to_numpy()[codes == group, k], edges)[0]
            panel.stairs(counts, edges, fill=True, color=style.colour(group), alpha=0.2)
            outlines.append(panel.stairs(counts, edges, **style.line(group)))
        panel.set_xlim(0, 1)
        style.label_axes(panel, f"Probability of {names[k]}", "Patients")
        style.legend(panel, outlines, names)
    return style.returned(made)
