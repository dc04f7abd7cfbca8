"""Drawing the rulers of a nomogram."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from survform.numerics import Array
from survform.report.plots import layout, style
from survform.report.plots.canvas import Canvas

_ROW = 3.0  # the height of a ruler, over the size of its font
_LABEL = 0.85  # the size of a mark's label, over that of a ruler's title
_LENGTH = 440.0  # points along a ruler, in a figure that is made for it


@dataclass(frozen=True)
class Ruler:
    """Marks at `places` between 0 and 1, with `labels`; the earlier are kept where they crowd.

    `section` is 0 for the points, 1 for a predictor, and 2 below. The line joins `ends`, by default
    the outer marks. The levels of a factor are shown `every` one. Points have `fine` marks too.
    """

    title: str
    places: Array
    labels: list[str]
    section: int
    above: bool = False
    every: bool = False
    fine: bool = False
    ends: tuple[float, float] | None = None


def round_numbers(low: float, high: float, most: int) -> Array:
    """Evenly spaced round numbers that cover a range, in about `most` steps or fewer."""
    from matplotlib import ticker

    ticks = ticker.MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high)
    return np.array([float(f"{tick:.10g}") + 0.0 for tick in ticks])


def _tiers(ruler: Ruler, length: float, size: float) -> dict[int, int]:
    """The tier of each label that is shown: 0 is below the line, 1 above, 2 further below..."""
    half = [(layout.text_width([text], size) / 2 + 0.25 * size) / length for text in ruler.labels]
    tiers: dict[int, int] = {}
    for k in np.argsort(ruler.places) if ruler.every else range(len(half)):
        gaps = {j: abs(ruler.places[j] - ruler.places[k]) - half[j] - half[k] for j in tiers}
        taken = {tiers[j] for j, gap in gaps.items() if gap < 0}
        # A predictor always shows two labels, which give its direction.
        if ruler.every or not taken or (k == 1 and ruler.section == 1):
            tiers[k] = min(set(range(len(taken) + 1)) - taken) + ruler.above
    return tiers


def _lay_out(rulers: list[Ruler], length: float, size: float) -> tuple[list[dict[int, int]], Array]:
    """The tiers of each ruler's labels, and the depth of each and of the whole, in font sizes."""
    tiers = [_tiers(ruler, length, _LABEL * size) for ruler in rulers]
    depths = []
    depth = 0.0
    for k, ruler in enumerate(rulers):
        highest = max(tiers[k].values(), default=0)
        lines_above, further_lines_below = (highest + 1) // 2, highest // 2
        depth += lines_above
        if k > 0 and ruler.section != rulers[k - 1].section:
            depth += 0.7
        if ruler.title:
            depth += 0.8
        depths.append(depth)
        depth += _ROW - 0.8 + further_lines_below
    return tiers, np.array([*depths, depth])


def draw_nomogram(rulers: list[Ruler], canvas: Canvas) -> Any:
    """Rulers from the top down, with their titles on the left, all inside the Axes."""
    size = layout.font_size()
    titles = layout.text_width([ruler.title for ruler in rulers], size) + 2 * size
    ends = [ruler.labels for ruler in rulers if ruler.every]
    overhang = max([size, *(layout.text_width(labels, _LABEL * size) / 2 for labels in ends)])
    length = _LENGTH
    height = _lay_out(rulers, length, size)[1][-1] * size

    width = titles + 2 * overhang + length
    ax = canvas.axes((width / layout.POINTS + 0.1, height / layout.POINTS + 0.1))
    across, up = layout.place_size(ax)
    if ax.figure.get_layout_engine() is not None and len(ax.figure.axes) == 1:
        # The layout engine is about to make the Axes fill the figure, but for a thin border.
        across, up = ax.figure.bbox.size * layout.POINTS / ax.figure.dpi - 7
    # The rulers take up the first fifth of a shortfall in width. Past that, the text shrinks too.
    shrink = min(1.0, across / width * 1.25, up / height)
    size, titles, overhang = size * shrink, titles * shrink, overhang * shrink
    layout.check_legible(size)
    length = across - titles - 2 * overhang
    tiers, depths = _lay_out(rulers, length, size)
    left = -(titles + overhang) / length
    for ruler, label_tiers, depth in zip(rulers, tiers, depths, strict=False):
        ax.text(left, depth, style.literal(ruler.title), va="center", fontsize=size)
        _draw_ruler(ax, ruler, label_tiers, depth, _LABEL * size)
    last = max(depth for ruler, depth in zip(rulers, depths, strict=False) if ruler.section == 1)
    ax.vlines(rulers[0].places, depths[0], last + 0.4, color="0.9", linewidth=0.6, zorder=0)
    ax.set(xlim=(left, 1 + overhang / length), ylim=(depths[-1], -0.2))
    ax.set_axis_off()
    return ax


def _draw_ruler(ax: Any, ruler: Ruler, tiers: dict[int, int], depth: float, size: float) -> None:
    """Draw one ruler's line at `depth`, with the marks and labels that have `tiers`."""
    colour = style.colour(0) if ruler.section == 1 else "0.2"
    if ruler.ends is not None or len(ruler.places):
        ends = ruler.ends or (ruler.places.min(), ruler.places.max())
        ax.plot(ends, [depth, depth], color=colour, linewidth=1.2, linestyle="-")
    for k, tier in tiers.items():
        place = ruler.places[k]
        side = -1 if tier % 2 else 1
        ax.vlines(place, depth, depth + 0.35 * side, color=colour, linewidth=1)
        text = style.literal(ruler.labels[k])
        row = depth + side * (1.0 + tier // 2)
        ax.text(place, row, text, ha="center", va="center", fontsize=size)
    if ruler.fine:
        side = -1 if ruler.above else 1
        fine = np.linspace(0, 1, 5 * (len(ruler.places) - 1) + 1)  # five steps between marks
        ax.vlines(fine, depth, depth + 0.18 * side, color=colour, linewidth=0.6)
