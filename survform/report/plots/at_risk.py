"""Tables of counts under a plot, on its time axis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform.numerics import Array
from survform.report.plots import layout, style
from survform.report.table import format_count

TABLES = {
    "n_risk": "Number at risk",
    "n_risk_weighted": "Weighted number at risk",
    "n_event": "Cumulative events",
    "n_censor": "Cumulative number censored",
}
_KEY = 2.0  # the length of a row's sample of its line, in font sizes
_FREE = 36.0  # points to the left of a plot that its own labels take anyway
_NAME_SHARE = 0.33  # of the plot's width, which the names may take beyond that


@dataclass
class CountRows:
    """The rows of the tables: their names, and the looks of their curves.

    Names that would take too much of the plot's width go `above` their counts.
    """

    names: Sequence[str]
    looks: Sequence[Mapping[str, Any] | None]
    size: float
    above: bool

    @classmethod
    def fitted(
        cls, names: Sequence[str], looks: Any, size: float, width: float, most: float
    ) -> CountRows:
        """Rows under a plot of that `width`, of which a table is at `most` so many points high."""
        while True:
            longest = layout.text_width(names, size) + (_KEY + 2) * size
            rows = cls(names, looks, size, longest > _FREE + _NAME_SHARE * width)
            if rows.above:
                rows.names = [layout.wrapped(name, width - 2 * size, size) for name in names]
            if rows.title_height + rows.height <= most or size < layout.HOPELESS_FONT:
                return rows
            size *= layout.SHRINK

    @property
    def title_height(self) -> float:
        return 1.9 * self.size

    @property
    def height(self) -> float:
        lines = max(name.count("\n") for name in self.names)
        if self.above:
            lines += 1
        return len(self.names) * (layout.LINE + layout.TEXT_LINE * lines) * self.size

    def gap(self, widest: float) -> float:
        """From the plot's left edge to the names, past half of the `widest` count and the keys."""
        key = _KEY + 0.5 if any(self.looks) else 0.0
        return widest / 2 + (0.6 + key) * self.size

    def left_margin(self, widest: float) -> float:
        """The points that the plot must give up on its left, for the names."""
        if self.above:
            return 0.0
        names = layout.text_width(self.names, self.size)
        return max(self.gap(widest) + names - _FREE, 0.0)


def widest_count(counts: Mapping[str, pd.DataFrame], size: float) -> float:
    """The width in points of the longest number in the tables."""
    tables = [table.to_numpy().ravel() for table in counts.values()]
    longest = max((format_count(v) for values in tables for v in values), key=len, default="")
    return layout.text_width([longest], size)


def closest(ax: Any, times: Array, width: float) -> float:
    """The least distance, in points, between `times` on a plot of that `width`."""
    points = np.column_stack([times, np.full(len(times), ax.get_ylim()[1])])
    across = (ax.transScale + ax.transLimits).transform(points)[:, 0]
    return width * np.diff(np.sort(across)).min(initial=1.0)


def draw_counts(ax: Any, counts: Mapping[str, pd.DataFrame], rows: CountRows, width: float) -> None:
    """Write each table of `counts` (a row per group, a column per time) below what is there."""
    margins = layout.Margins.of(ax)
    widest = widest_count(counts, rows.size)
    times = next(iter(counts.values())).columns.to_numpy()
    # The counts shrink if those of neighbouring times would touch.
    size = rows.size * min(1.0, closest(ax, times, width) / (widest + 0.5 * rows.size))
    layout.check_legible(size)
    for what, table in counts.items():
        margins.depth = max(margins.depth, layout.axis_depth()) + rows.title_height
        below = margins.strip(margins.depth, rows.height)
        margins.depth += rows.height
        below.set_title(TABLES[what], loc="left", fontsize=rows.size, pad=0.3 * rows.size, y=1)
        for y, row in enumerate(table.to_numpy()):
            for time, count in zip(times, row, strict=True):
                below.text(time, y, format_count(count), ha="center", va="center", fontsize=size)
        below.xaxis.set_visible(False)
        below.set_frame_on(False)
        below.grid(False)
        _name_rows(below, rows, widest)


def _name_rows(ax: Any, rows: CountRows, widest: float) -> None:
    """Write each row's name in its curve's colour, with a sample of its line."""
    names = [style.literal(name) for name in rows.names]
    count = len(names)
    line = count * rows.size / rows.height  # a font size, in rows
    foot = layout.LINE * line / 2 if rows.above else 0.5
    ax.set_ylim(count - 1 + foot, foot - 1)
    if rows.above:
        ax.set_yticks([])
        shared = {"transform": layout.inches_across(ax, 0), "va": "bottom", "fontsize": rows.size}
        labels = [ax.text(0, y - 0.65 * line, name, **shared) for y, name in enumerate(names)]
    else:
        ax.set_yticks(range(count), names)
        ax.tick_params(which="both", length=0, pad=rows.gap(widest), labelsize=rows.size)
        labels = ax.get_yticklabels()
    # A key ends just left of its name if that is above the counts, and else of the first count.
    end = -0.6 * rows.size
    if not rows.above:
        end -= widest / 2
    rise = layout.TEXT_LINE * line if rows.above else 0.0
    for y, (label, look) in enumerate(zip(labels, rows.looks, strict=True)):
        if look:
            label.set_color(look["color"])
            _draw_key(ax, y - rise, end, _KEY * rows.size, look)


def _draw_key(ax: Any, y: float, end: float, length: float, look: Mapping[str, Any]) -> None:
    """Draw a sample of a line in row `y`, which ends `end` points from the left of the Axes."""
    from matplotlib.lines import Line2D

    where = layout.inches_across(ax, 0)
    ends = np.array([end - length, end]) / layout.POINTS
    ax.add_artist(Line2D(ends, [y, y], transform=where, clip_on=False, in_layout=False, **look))
