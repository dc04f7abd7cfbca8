"""Curves over time: steps or smooth lines, their intervals, and what is drawn around them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform.errors import OptionError
from survform.report.plots import style


def draw_curves(
    ax: Any, table: pd.DataFrame, *, steps: bool = True, ci: bool = True
) -> dict[str, Any]:
    """Draw `group time estimate` and, if present, `lower upper` and a logical `mark`.

    Returns each group's colour. Colours carry on from the curves that are already on `ax`.
    """
    groups = table.groupby("group", sort=False)
    if len(groups) > style.MOST_CURVES:
        raise OptionError(f"There are {len(groups):,} curves, too many to plot. Choose fewer.")
    drawn = sum(line.get_gid() == "curve" for line in ax.lines)
    lines, colours = [], {}
    for k, (group, rows) in enumerate(groups, drawn):
        look, time, estimate = style.line(k), rows["time"].to_numpy(), _finite(rows["estimate"])
        shape = "steps-post" if steps else "default"
        lines += ax.plot(
            time, _held(estimate) if steps else estimate, drawstyle=shape, gid="curve", **look
        )
        colours[str(group)] = colour = look["color"]
        if ci and "lower" in rows:
            draw_interval(ax, time, rows["lower"], rows["upper"], colour, steps)
        if "mark" in rows:
            marked = rows[rows["mark"]]
            ax.plot(marked["time"], _finite(marked["estimate"]), "|", color=colour, markersize=6)
    style.legend(ax, lines, list(colours))
    return colours


def draw_interval(ax: Any, time: Any, lower: Any, upper: Any, colour: Any, steps: bool) -> None:
    time, ends = np.asarray(time), [_finite(lower), _finite(upper)]
    if steps:
        time, ends = np.repeat(time, 2)[1:], [np.repeat(end, 2)[:-1] for end in ends]
    ax.fill_between(
        time, *ends, color=colour, alpha=0.16, linewidth=0, rasterized=len(time) > 20000
    )


def _finite(column: Any) -> Any:
    values = np.asarray(column, dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def _held(values: Any) -> Any:
    """Let the step before a gap run up to it."""
    return pd.Series(values).ffill(limit=1).to_numpy()


def draw_boxes(ax: Any, boxes: pd.DataFrame, colours: Mapping[str, Any]) -> None:
    """Outline `group left right low high`: stretches where a curve is known only to lie inside."""
    from matplotlib.collections import PolyCollection

    for group, rows in boxes.groupby("group", sort=False):
        x, y = rows[["left", "right", "right", "left"]], rows[["low", "low", "high", "high"]]
        colour = colours[str(group)]
        corners = np.stack([x.to_numpy(float), y.to_numpy(float)], axis=2)
        ax.add_collection(
            PolyCollection(
                list(corners), facecolors=(colour, 0.35), edgecolors=colour, linewidths=0.8
            )
        )


def draw_stack(ax: Any, table: pd.DataFrame) -> None:
    """Stack the columns of a frame whose index is time, as steps."""
    colours = [style.colour(k) for k in range(table.shape[1])]
    layers = ax.stackplot(table.index, table.to_numpy().T, colors=colours, step="post", alpha=0.85)
    style.legend(
        ax,
        layers,
        list(table.columns),
        frameon=True,
        framealpha=0.9,
        loc="upper left",
        reverse=True,
    )
    ax.set(ylim=(0, 1), xlim=(table.index[0], table.index[-1]))


def draw_medians(ax: Any, times: Any, height: float) -> None:
    """Guides from the axes to where curves cross `height`."""
    times = [time for time in times if np.isfinite(time)]
    (left, _), (bottom, _) = ax.get_xlim(), ax.get_ylim()
    for time in times:
        ax.plot([time, time], [bottom, height], scalex=False, scaley=False, **style.GUIDE)
    if times:
        ax.plot([left, max(times)], [height, height], scalex=False, scaley=False, **style.GUIDE)


def draw_note(ax: Any, text: str, falling: bool) -> None:
    """Write in the corner that the curves leave free."""
    clear = {"facecolor": ax.get_facecolor(), "edgecolor": "none", "pad": 1, "alpha": 0.85}
    x, side = (0.03, "left") if falling else (0.97, "right")
    ax.text(x, 0.04, style.literal(text), transform=ax.transAxes, ha=side, va="bottom", bbox=clear)


def visible_ticks(ax: Any) -> Any:
    low, high = ax.get_xlim()
    ticks = ax.get_xticks()
    return ticks[(ticks >= low) & (ticks <= high)]


def draw_at_risk(ax: Any, counts: pd.DataFrame, colours: Mapping[str, Any]) -> None:
    """Write `counts` (a row per group, a column per time) under `ax`, on the same time axis."""
    from matplotlib import rcParams
    from mpl_toolkits.axes_grid1 import make_axes_locatable

    limits, line = ax.get_xlim(), rcParams["font.size"] * 1.55 / 72
    ax.set_xticks(counts.columns)
    ax.set_xlim(limits)
    below = make_axes_locatable(ax).append_axes(
        "bottom", line * len(counts), pad=3.7 * line, sharex=ax
    )
    below.set_title("Number at risk", loc="left", fontsize="medium", pad=3)
    for y, (_, row) in enumerate(counts.iterrows()):
        for time, count in row.items():
            below.text(time, y, f"{count:,.1f}".removesuffix(".0"), ha="center", va="center")
    below.set_yticks(range(len(counts)), [style.literal(group) for group in counts.index])
    for label, group in zip(below.get_yticklabels(), counts.index, strict=True):
        label.set_color(colours.get(str(group), rcParams["text.color"]))
    below.set_ylim(len(counts) - 0.5, -0.5)
    widest = len(f"{counts.iloc[:, 0].max():,.1f}".removesuffix(".0"))
    below.tick_params(which="both", length=0, labelbottom=False, pad=(gap := 8 + 3.3 * widest))
    # Layout engines see only `ax`, so give it unseen copies of the labels to make room for.
    for label in below.get_yticklabels():
        ax.annotate(
            label.get_text(),
            (0, 0.5),
            (-gap, 0),
            xycoords="axes fraction",
            textcoords="offset points",
            ha="right",
            alpha=0,
        )
    below.set_frame_on(False)
    below.grid(False)
