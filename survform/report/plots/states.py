"""A diagram of states as boxes, and transitions as arrows."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from survform.numerics import Array
from survform.report.plots import layout, style
from survform.report.plots.canvas import Canvas

_PAD = 0.6  # around a state's name, in font sizes
# Where on its arrow a count may go, from the middle outwards.
_OUTWARDS = np.array([0, *np.outer(np.arange(1, 8), [-0.04, 0.04]).ravel()])
_WHOLE = np.linspace(0, 1, 91)  # points along a whole arrow, at which to look for collisions


def draw_states(
    names: Sequence[str],
    places: Array,
    arrows: Mapping[tuple[int, int], tuple[float | None, str]],
    canvas: Canvas,
) -> Any:
    """Draw boxes at the (k, 2) `places`, from 0 to 1, and return the Axes.

    `arrows` gives each (from, to) its bend and its text. A bend is the height of the arc over its
    length, to the left if positive; with None, it is the least that clears the other boxes.
    """
    from matplotlib import patches, rcParams

    across, up = (len(np.unique(np.round(column, 2))) for column in places.T)
    size = layout.font_size()
    ink = rcParams["text.color"]
    texts = [textwrap.fill(name, 18, break_long_words=False) for name in names]
    halves = [(layout.text_width([t], 1) / 2, 0.62 * (t.count("\n") + 1)) for t in texts]
    # In font sizes, each box needs a cell with room for an arrow and its count.
    needed = (2 * np.max(halves, axis=0) + (7.5, 5.5)) * (across, up)
    if canvas.grows:
        room = np.maximum(needed * size, (290, 190))
        ax = canvas.axes(tuple((room + 6) / layout.POINTS))
    else:
        ax = canvas.axes()
        room = np.array(layout.place_size(ax))
        size = min(size, *room / needed)
        layout.check_legible(size)
    # Each box's centre, and its half width and half height, in points.
    centres = places * room
    reach = (np.array(halves) + _PAD) * size
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.set_axis_off()
    paper = ax.figure.get_facecolor()
    frame = {"boxstyle": f"round,pad={_PAD}", "facecolor": paper, "edgecolor": ink}
    centred = {"ha": "center", "va": "center", "fontsize": size}
    boxes = [
        ax.text(*place, style.literal(text), bbox=frame, **centred).get_bbox_patch()
        for place, text in zip(places, texts, strict=True)
    ]
    taken = list(zip(centres, reach, strict=True))
    bends = {}
    for (a, b), (bend, _) in arrows.items():
        if bend is None:
            bend = _clear_bend(centres, reach, room, a, b, both=(b, a) in arrows)
        bends[a, b] = bend
    paths = {(a, b): _arc(centres[a], centres[b], bends[a, b], _WHOLE) for a, b in arrows}
    for (a, b), (_, text) in arrows.items():
        bend = bends[a, b]
        ends = {"patchA": boxes[a], "patchB": boxes[b], "shrinkA": 2, "shrinkB": 2}
        arrow = patches.FancyArrowPatch(places[a], places[b], arrowstyle="-|>", color=ink, **ends)
        # matplotlib's rad is twice the bend, and to the right. The boxes must be placed first.
        arrow.set(connectionstyle=f"arc3,rad={-2 * bend}", mutation_scale=1.3 * size, zorder=3.1)
        ax.add_patch(arrow)
        if text:
            half = np.array([layout.text_width([text], size) / 2 + 3, 0.6 * size + 3])
            along = _arc(centres[a], centres[b], bend, 0.5 + _OUTWARDS)
            # A count where two arrows cross could belong to either.
            others = np.vstack([centres, *(path for k, path in paths.items() if k != (a, b))])
            to_arrows = (abs(along[:, None] - others) - half).max(axis=2).min(axis=1)
            to_boxes = [_clearance(point, half, taken) for point in along]
            # Take the spot nearest the middle that overlaps least. To cover a box is far worse.
            spot = along[np.argmax(100 * np.minimum(to_boxes, 0) + np.minimum(to_arrows, 0))]
            taken.append((spot, half))
            clear = {"facecolor": paper, "edgecolor": "none", "pad": 1.5}
            ax.text(*spot / room, text, bbox=clear, zorder=4, **centred)
    return ax


def _arc(start: Array, end: Array, bend: float, share: Array) -> Array:
    """Points at a `share` of the way along a parabola."""
    chord = end - start
    left = np.array([-chord[1], chord[0]])
    return start + np.outer(share, chord) + np.outer(4 * bend * share * (1 - share), left)


def _clearance(point: Array, half: Any, boxes: Sequence[tuple[Array, Array]]) -> float:
    """From a box at `point` to the nearest of `boxes`; negative if they overlap."""
    return min(((abs(point - c) - half - reach).max() for c, reach in boxes), default=np.inf)


def _clear_bend(centres: Array, reach: Array, room: Array, a: int, b: int, both: bool) -> float:
    """The least bend at which the arrow from `a` to `b` misses other boxes and stays in `room`.

    `both` says that another arrow goes back from `b` to `a`. All lengths are in points.
    """
    others = [(centres[k], reach[k]) for k in range(len(centres)) if k not in (a, b)]
    # Arrows that go both ways each keep to their own left, far enough apart for their counts.
    least = 15 / np.hypot(*(centres[b] - centres[a])) if both else 0.0
    steps = np.arange(1, 20) * 0.03
    further = least + steps if both else np.outer(steps, [1, -1]).ravel()
    for bend in (least, *further):
        points = _arc(centres[a], centres[b], bend, _WHOLE[::3])
        inside = ((points > 8) & (points < room - 8)).all()
        if inside and all(_clearance(point, 5, others) > 0 for point in points):
            return float(bend)
    return float(least)
