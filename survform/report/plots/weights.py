"""The distribution of weights among those at risk, over follow-up."""

from __future__ import annotations

from typing import Any

from survform.formula.weight_history import WeightHistory
from survform.report.plots import layout, style
from survform.report.plots.canvas import Canvas


def draw_weights(canvas: Canvas, history: WeightHistory) -> Any:
    """Bands for the quantiles, and lines for the mean and the extremes, on a log scale."""
    ax = canvas.axes()
    time = history.time
    least, low, first_quartile, _, third_quartile, high, greatest = history.quantiles.T
    band = {"color": style.colour(0), "linewidth": 0}
    ax.axhline(1, **style.GUIDE)
    outer = ax.fill_between(time, low, high, alpha=0.18, **band)
    inner = ax.fill_between(time, first_quartile, third_quartile, alpha=0.4, **band)
    mean = ax.plot(time, history.mean, color=style.colour(1), linewidth=2)[0]
    extremes = [ax.plot(time, end, ":", color="0.3")[0] for end in (least, greatest)]
    ax.set_yscale("log")
    style.plain_log_ticks(ax.yaxis)
    style.label_axes(ax, style.TIME, "Weight of those at risk (log scale)")
    names = ["Mean", "Interquartile range", "5th to 95th percentile", "Minimum and maximum"]
    # The extremes span the whole height, so no corner of the plot is free for the legend.
    anchor = ax.transAxes + layout.offset(ax, 0, -layout.axis_depth())
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": anchor}
    style.legend(ax, [mean, inner, outer, extremes[0]], names, ncols=2, **below)
    return ax
