"""Where a legend and a note go: in a corner that the curves leave free, or else below the plot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from survform.report.plots import layout, style

# Each place as (across, up), from 0 to 1, in the order in which they are tried.
PLACES = {
    "upper right": (1, 1),
    "upper left": (0, 1),
    "lower left": (0, 0),
    "lower right": (1, 0),
    "center right": (1, 0.5),
    "center left": (0, 0.5),
    "upper center": (0.5, 1),
    "lower center": (0.5, 0),
}
_NOTE_PLACES = ("lower left", "lower right", "upper left", "upper right")
_PAD = 7.0  # points between the frame and what is put in a corner


def _box(place: str, size: Any, plot: Any) -> Any:
    """What something of that `size` would cover of a `plot` of that size, both in points."""
    from matplotlib.transforms import Bbox

    corner = _PAD + np.multiply(PLACES[place], np.subtract(plot, size) - 2 * _PAD)
    return Bbox([(corner - 2) / plot, (corner + size + 2) / plot])


def _crossings(ax: Any, box: Any, solid: Sequence[str] = ("layer",)) -> int:
    """How many curves pass through a box, and shaded areas of the kinds that count as `solid`."""
    to_axes = ax.transScale + ax.transLimits
    paths = [(a.get_path(), False) for a in ax.lines if a.get_gid() in ("curve", "tail")]
    paths += [(p, True) for a in ax.collections if a.get_gid() in solid for p in a.get_paths()]
    count = 0
    for path, filled in paths:
        with np.errstate(all="ignore"):
            corners = to_axes.transform(path.vertices)
        known = type(path)(corners[np.isfinite(corners).all(axis=1)])
        if len(known) > 1 and known.intersects_bbox(box, filled):
            count += 1
    return count


def draw_note(ax: Any, text: str, plot: tuple[float, float], size: float, but: Any) -> Any:
    """Write in the corner, `but` the legend's, with the fewest curves. Return the note's box."""
    room = plot[0] - 2 * _PAD
    text = "\n".join(layout.wrapped(line, room, size) for line in text.split("\n"))
    extent = layout.text_width([text], size), layout.TEXT_LINE * size * (text.count("\n") + 1)
    boxes = {place: _box(place, extent, plot) for place in _NOTE_PLACES if place != but}
    place = min(boxes, key=lambda name: _crossings(ax, boxes[name]))
    x, y = PLACES[place]
    vertical, side = place.split()
    ax.text(
        x,
        y,
        style.literal(text),
        transform=ax.transAxes + layout.offset(ax, _PAD * (1 - 2 * x), _PAD * (1 - 2 * y)),
        ha=side,
        va="top" if vertical == "upper" else "bottom",
        fontsize=size,
        bbox={"facecolor": ax.get_facecolor(), "edgecolor": "none", "pad": 1, "alpha": 0.85},
    )
    return boxes[place]


def _legend(ax: Any, labels: Sequence[str], size: float, title: str, **options: Any) -> Any:
    """Make the legend, and return its width and height in points."""
    handles = ax.get_legend_handles_labels()[0]
    shared = {"frameon": False, "borderpad": 0, "handlelength": 2.4, "columnspacing": 1.4}
    if title:
        options |= {"title": style.literal(title), "title_fontsize": size, "alignment": "left"}
    made = ax.legend(handles, labels, fontsize=size, **shared, **options)
    return made.get_window_extent().size * layout.POINTS / ax.figure.dpi


def legend_inside(
    ax: Any,
    plot: tuple[float, float],
    size: float,
    taken: Any,
    place: str | None,
    reverse: bool,
    title: str,
) -> bool:
    """Put the legend at `place`, or where it meets no curve, nor the box that is `taken`.

    Returns whether there was such a place. `plot` is the width and height of the Axes, in points.
    """
    labels = ax.get_legend_handles_labels()[1]
    options = {"borderaxespad": _PAD / size, "reverse": reverse}
    for columns in (1, 2) if len(labels) > 5 else (1,):
        extent = _legend(ax, labels, size, title, ncols=columns, loc=place or "center", **options)
        if (extent + 2 * _PAD > plot).any():
            continue
        boxes = {name: _box(name, extent, plot) for name in ([place] if place else PLACES)}
        # Places that are clear of the shaded confidence intervals are tried first.
        for name in sorted(boxes, key=lambda k: _crossings(ax, boxes[k], ["interval"]) > 0):
            box = boxes[name]
            if place or not (_crossings(ax, box) or (taken is not None and box.overlaps(taken))):
                ax.get_legend().set_loc(name)
                return True
    return place is not None


def legend_below(
    ax: Any, width: float, depth: float, most: float, size: float, title: str
) -> float:
    """Hang the legend `depth` points below the plot, and return its height, at `most` so much."""
    labels = ax.get_legend_handles_labels()[1]
    where = ax.transAxes + layout.offset(ax, 0, -depth)
    anchor = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": where}
    while True:
        # A break between a backslash and its dollar would turn the text into mathematics.
        plain = [label.replace(r"\$", "$") for label in labels]
        texts = [layout.wrapped(text, width - 3.4 * size, size) for text in plain]
        columns = max(int((width + 1.4 * size) / (layout.text_width(texts, size) + 4.6 * size)), 1)
        rows = math.ceil(len(texts) / columns)
        # At worst, the entries with the most lines all fall in one column.
        lines = sum(sorted(text.count("\n") for text in texts)[-rows:])
        if (1.6 * rows + layout.TEXT_LINE * lines) * size <= most or size < layout.HOPELESS_FONT:
            break
        size *= layout.SHRINK
    layout.check_legible(size)
    texts = [style.literal(text) for text in texts]
    columns = math.ceil(len(texts) / rows)
    return float(_legend(ax, texts, size, title, ncols=columns, borderaxespad=0, **anchor)[1])
