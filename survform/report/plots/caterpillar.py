"""The caterpillar plot: many estimates in order, each with its interval."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.report.plots import style
from survform.report.plots.canvas import Canvas

_MOST_NAMED = 40  # the names of more rows than this would be too small to read
_MOST_AS_VECTORS = 2000  # more are drawn as pixels, which keeps a PDF or an SVG file small


def draw_caterpillars(effects: pd.DataFrame, level: str, canvas: Canvas) -> Any:
    """Draw `group term level estimate lower upper`, with a panel for each group and term."""
    parts = list(effects.groupby(["group", "term"], sort=False))
    made = canvas.panels(len(parts))
    naming = canvas.naming
    for panel, (_, rows) in zip(made, parts, strict=True):
        rows = rows.sort_values("estimate", kind="stable")
        y = np.arange(len(rows))
        group, term = rows["group"].iloc[0], rows["term"].iloc[0]
        named = len(rows) <= _MOST_NAMED
        look = {"color": style.colour(0), "rasterized": len(rows) > _MOST_AS_VECTORS}
        panel.hlines(
            y, rows["lower"], rows["upper"], linewidth=1.2 if named else 0.6, alpha=0.5, **look
        )
        panel.plot(rows["estimate"], y, "o", markersize=3.5 if named else 1.5, **look)
        panel.axvline(0, **style.GUIDE)
        levels = rows["level"] if named else []
        names = [style.literal(naming.value(group, str(level))) for level in levels]
        panel.set_yticks(
            y[: len(names)], names, fontsize=min(9.0, 210 / len(rows)) if named else None
        )
        panel.margins(y=0.02)
        what = "Log hazard ratio"
        if term != "Intercept":
            what = f"Change in the coefficient of {naming.name(term)}"
        group = naming.name(group)
        ylabel = group if named else f"{group} ({len(rows):,}, in order)"
        style.label_axes(panel, f"{what} ({level} CI)", ylabel)
    return style.returned(made)
