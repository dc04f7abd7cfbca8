"""The marks of a curve over time: steps or a smooth line, its interval, and guides."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survform.errors import OptionError
from survform.numerics import Array
from survform.report.plots import style

GIDS = ("curve", "layer")
_DETAIL = 1500  # a long curve is drawn to within one part in so many of its rise and fall
_EVERYWHERE = (-np.inf, np.inf)


def draw_curves(
    ax: Any, table: pd.DataFrame, *, steps: bool = True, ci: bool = True
) -> dict[str, Any]:
    """Draw `group time estimate` and, if present, `lower upper` and a logical `mark`.

    Returns each group's colour. Colours carry on from the curves that are already on `ax`.
    """
    table = table if ci else table.drop(columns=["lower", "upper"], errors="ignore")
    groups = {str(name): rows for name, rows in table.groupby("group", sort=False)}
    if len(groups) > style.MOST_CURVES:
        raise OptionError(f"There are {len(groups):,} curves, too many to plot. Choose fewer.")
    drawn = sum(line.get_gid() == "curve" for line in ax.lines)
    looks = dict(zip(groups, style.looks(ax, list(groups), drawn=drawn), strict=True))
    lines = [draw_curve(ax, rows, looks[name], steps) for name, rows in groups.items()]
    style.legend(ax, lines, list(groups))
    return {name: look["color"] for name, look in looks.items()}


def draw_curve(
    ax: Any, rows: pd.DataFrame, look: Mapping[str, Any], steps: bool, window: Any = _EVERYWHERE
) -> Any:
    """Draw one of the curves of `draw_curves`, and return its line."""
    time = rows["time"].to_numpy(float)
    estimate = _finite(rows["estimate"])
    kept = _worth_drawing(time, estimate[:, None], window)
    # The step before a gap runs up to it.
    height = pd.Series(estimate[kept]).ffill(limit=1).to_numpy() if steps else estimate[kept]
    shape = "steps-post" if steps else "default"
    (line,) = ax.plot(time[kept], height, drawstyle=shape, gid="curve", **look)
    if "lower" in rows:
        draw_interval(ax, rows, look["color"], steps, window)
    if "mark" in rows:
        marked = np.flatnonzero(rows["mark"].to_numpy(bool))
        points = np.column_stack([time[marked], estimate[marked]])
        marked = marked[_worth_drawing(time[marked], points, window)]
        ax.plot(time[marked], estimate[marked], "|", color=look["color"], markersize=6)
    return line


def draw_interval(
    ax: Any, rows: pd.DataFrame, colour: Any, steps: bool, window: Any = _EVERYWHERE
) -> None:
    """Shade `time lower upper`."""
    time = rows["time"].to_numpy(float)
    ends = _finite(rows[["lower", "upper"]])
    kept = _worth_drawing(time, ends, window)
    time, ends = time[kept], ends[kept]
    if steps:
        # Each height is held from its time to the next, so a step has two corners.
        time, ends = np.repeat(time, 2)[1:], np.repeat(ends, 2, axis=0)[:-1]
    ax.fill_between(time, *ends.T, color=colour, alpha=0.16, linewidth=0, gid="interval")


def _finite(values: Any) -> Array:
    """The values with NaN for any that is infinite, which leaves a break in the line."""
    values = np.asarray(values, dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def _worth_drawing(time: Array, values: Array, window: Any) -> Array:
    """The rows of (n, k) `values` that an eye could miss, over all times or within the `window`.

    A row is kept each time that a column has moved by a further 1/_DETAIL of all its movement,
    and so is each row beside a gap. More are kept near the ends, which a log axis magnifies.
    """
    n = len(time)
    if n <= 2 * _DETAIL:
        return np.arange(n)
    ends = np.geomspace(1, n, 200).astype(int).clip(1, n)
    gaps = np.flatnonzero(np.diff(np.isnan(values), axis=0).any(axis=1))
    kept = [ends - 1, n - ends, gaps, gaps + 1]
    moves = np.nan_to_num(np.abs(np.diff(values, axis=0, prepend=values[:1])))
    for inside in (np.ones(n, bool), (time >= window[0]) & (time <= window[1])):
        visible = moves * inside[:, None]
        shares = visible / np.maximum(visible.sum(axis=0), 1e-300)  # a flat column has 0, not 0 / 0
        moved = np.cumsum(shares.max(axis=1))
        kept.append(np.flatnonzero(np.diff(np.floor(moved * _DETAIL), prepend=0)))
        edges = np.flatnonzero(np.diff(inside))
        kept += [edges, edges + 1]
    return np.unique(np.concatenate(kept))


def highest(ax: Any, window: tuple[float, float]) -> float:
    """The top of the curves and their intervals, between two times."""
    drawn = [line.get_path() for line in ax.lines if line.get_gid() in ("curve", "tail")]
    drawn += [path for shading in ax.collections for path in shading.get_paths()]
    points = np.vstack([np.zeros((0, 2)), *(path.vertices for path in drawn)])
    starts_in = points[:, 0] <= window[1]
    return float(np.nanmax(points[starts_in, 1], initial=0.0))


def draw_boxes(ax: Any, boxes: pd.DataFrame, colour: Any) -> None:
    """Outline `left right low high`: stretches where a curve is known only to lie inside."""
    from matplotlib.collections import PolyCollection

    x, y = boxes[["left", "right", "right", "left"]], boxes[["low", "low", "high", "high"]]
    corners = np.stack([_finite(x), _finite(y)], axis=2)
    ax.add_collection(
        PolyCollection(list(corners), facecolors=(colour, 0.35), edgecolors=colour, linewidths=0.8)
    )


def draw_stack(ax: Any, table: pd.DataFrame, colours: Sequence[Any]) -> None:
    """Stack the columns of a frame whose index is time, as steps."""
    table = table.iloc[_worth_drawing(table.index.to_numpy(), table.to_numpy(), ax.get_xlim())]
    layers = table.to_numpy().T
    ax.stackplot(table.index, layers, colors=colours, step="post", alpha=0.85, gid="layer")


def draw_medians(ax: Any, times: Any, height: float) -> None:
    """Guides from the axes to where curves cross `height`."""
    times = [time for time in times if np.isfinite(time)]
    (left, _), (bottom, _) = ax.get_xlim(), ax.get_ylim()
    for time in times:
        ax.plot([time, time], [bottom, height], scalex=False, scaley=False, **style.GUIDE)
    if times:
        ax.plot([left, max(times)], [height, height], scalex=False, scaley=False, **style.GUIDE)
