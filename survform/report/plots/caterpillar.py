"""The caterpillar plot: many estimates in order, each with its interval."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.report.plots import style

_MOST_NAMED = 40


def draw_caterpillars(effects: pd.DataFrame, level: str, ax: Any) -> Any:
    """Draw `group term level estimate lower upper`, with a panel for each group and term."""
    parts = list(effects.groupby(["group", "term"], sort=False))
    made = style.panels(ax, len(parts))
    for panel, (_, own) in zip(made, parts, strict=True):
        own, y = own.sort_values("estimate", kind="stable"), np.arange(len(own))
        group, term, named = own["group"].iloc[0], own["term"].iloc[0], len(own) <= _MOST_NAMED
        look = {"color": style.colour(0), "rasterized": len(own) > 2000}
        panel.hlines(
            y, own["lower"], own["upper"], linewidth=1.2 if named else 0.6, alpha=0.5, **look
        )
        panel.plot(own["estimate"], y, "o", markersize=3.5 if named else 1.5, **look)
        panel.axvline(0, **style.GUIDE)
        names = [style.literal(str(name)) for name in own["level"]] if named else []
        panel.set_yticks(
            y[: len(names)], names, fontsize=min(9.0, 210 / len(own)) if named else None
        )
        panel.margins(y=0.02)
        what = "Log hazard ratio" if term == "Intercept" else f"Change in the coefficient of {term}"
        rows = group if named else f"{group} ({len(own):,}, in order)"
        style.label_axes(panel, f"{what} ({level} limits)", rows)
    return style.returned(made)
