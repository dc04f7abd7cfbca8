"""The forest plot: a table of text with one column of intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform.errors import OptionError
from survform.report.plots import layout, style
from survform.report.plots.canvas import Canvas, Limits
from survform.report.table import format_interval, is_unbounded

RATIO_NAMES = {"HR": "Hazard ratio", "TR": "Time ratio", "OR": "Odds ratio"}
RATIO_NAMES["MR"] = "Mean ratio"
RATIO_NAMES["SHR"] = "Subdistribution hazard ratio"
_MARKERS = "so^vPX"
_MOST_ROWS = 300  # already a figure of several pages
_GAP = 1.2  # between columns, in font sizes
_INDENT = 1.0  # for each level of a label, in font sizes
_FAVOURS_DEPTH = 1.6  # the line for "Favours ...", in font sizes
_UNINFORMATIVE = 14
"""An interval this long on the log scale spans a factor of a million, and does not set the axis."""
_OVERHANG = 2.5
"""A log axis goes at most this far (a factor of 12) past the estimates. Arrows show the rest."""


@dataclass(frozen=True)
class _Column:
    """A column of text beside the intervals."""

    heading: str
    cells: list[str]

    def width(self, size: float) -> float:
        heading = layout.text_width([self.heading], size, bold=True)
        return max(heading, layout.text_width(self.cells, size)) + _GAP * size


def draw_forest(
    rows: pd.DataFrame | Mapping[str, pd.DataFrame],
    *,
    measure: str | None,
    level: str = "95%",
    heading: str = "",
    left: Sequence[str] = (),
    right: Sequence[str] = (),
    digits: int = 2,
    overall: float | None = None,
    colors: Any = None,
    favours: Any = None,
    canvas: Canvas,
) -> Any:
    """Draw a forest wholly inside the place of its Axes, and return the Axes of the intervals.

    Parameters
    ----------
    rows : DataFrame, or a dict of them with the same rows, one for each model
        `label estimate lower upper`, and optionally `indent` (0, 1, ...) and `kind`: "effect"
        (the default; "NE" where the estimate is NaN), "header" (text only), "reference",
        "overall" (a diamond), or "blank" (not in this model).
    measure : str or None
        The short name of a ratio, such as "HR", which gets a log axis and a line at 1. None is
        a difference, with a line at 0.
    level : str
        The confidence of the intervals.
    heading : str
        That of the labels.
    left, right : list of str
        Columns of text in `rows`, headed by their names. `left` goes before the intervals, and
        is read from the first model. `right` goes after each model's estimates.
    digits : int
        Decimals of the estimates.
    overall : float, optional
        Where to draw a dotted line.
    colors : optional
        A colour for each model.
    favours : pair of str, optional
        What an effect to the left of the null favours, and what one to the right does.
    canvas : Canvas
        An interval that goes beyond its `xlim` ends in an arrow. Its `ylim` chooses rows, and its
        `ylabel` replaces `heading`.
    """
    given = {"": rows} if isinstance(rows, pd.DataFrame) else rows
    ylim = canvas.take_ylim()
    models = {name: _completed(_rows_within(table, ylim)) for name, table in given.items()}
    (heading,) = canvas.take_ylabels(heading, 1)
    first = next(iter(models.values()))
    ratio = measure is not None
    if not 0 < len(first) <= _MOST_ROWS:
        raise OptionError(
            f"This forest plot would have {len(first):,} rows. Draw 1 to {_MOST_ROWS}."
        )
    limits = _chosen_limits(canvas.take_xlim(), _limits(pd.concat(models), ratio), ratio)
    sides = _read_favours(favours, limits, float(ratio))
    before = [_Column(name, _texts(first[name])) for name in left]
    after = _estimate_columns(models, f"{measure or 'Estimate'} ({level} CI)", right, digits)
    # Labels wrap at about a third of the width, in points.
    ax = None if canvas.grows else canvas.axes()
    room = 230 if ax is None else np.clip(0.35 * layout.place_size(ax)[0], 115, 230)
    labels = [layout.wrapped(str(label), room, 10) for label in first["label"]]
    strong = first["kind"].isin(["header", "overall"]).to_numpy()
    title = f"{RATIO_NAMES.get(measure or '', measure or 'Estimate')} ({level} CI)"

    # Lengths are in font sizes until the Axes are known.
    names = [
        layout.text_width([label], 1, bold) + _INDENT * indent
        for label, bold, indent in zip(labels, strong, first["indent"], strict=True)
    ]
    name_width = max(*names, layout.text_width([heading], 1, bold=True)) + _GAP
    to_left = name_width + sum(column.width(1) for column in before)
    to_right = sum(column.width(1) for column in after)
    # A row is higher if its label has several lines, or if it holds several intervals.
    heights = np.maximum([1.7 + 1.2 * label.count("\n") for label in labels], 0.75 * len(models))
    top = 0.7 + 1.25 * max(c.heading.count("\n") + 1 for c in [*before, *after])
    favours_depth = _FAVOURS_DEPTH if sides else 0.0
    bottom = 3.5 + favours_depth
    if len(models) > 1:  # room for the legend
        bottom += 0.8 + 1.6 * len(models)
    ax, size = _make_room(canvas, ax, to_left, to_right, top + heights.sum(), bottom)
    margins = layout.Margins.of(ax)

    # The vertical axis counts rows of the least height, and the first is centred on 0.
    edges = np.append(0, np.cumsum(heights)) / heights.min() - 0.5
    y = (edges[1:] + edges[:-1]) / 2
    # The headings are within the Axes' height, so that a title goes above them.
    ax.set_ylim(edges[-1], edges[0] - top / heights.min())
    ax.set(xscale="log" if ratio else "linear", xlim=limits, yticks=[])
    looks = style.looks(ax, list(models), colors)
    # The models' intervals are spread evenly over the middle 80% of a row.
    keys = [
        _draw_intervals(ax, table, y + 0.8 * ((k + 0.5) / len(models) - 0.5), looks[k], k, size)
        for k, table in enumerate(models.values())
    ]
    guide = style.GUIDE | {"ymax": heights.sum() / (heights.sum() + top)}
    ax.axvline(float(ratio), **(guide | {"linestyle": "-"}))
    if overall is not None and np.isfinite(overall):
        ax.axvline(overall, **(guide | {"linestyle": ":", "linewidth": 1.1}))
    _draw_stripes(ax, edges, margins)
    _draw_axis(ax, title, ratio, size)
    if sides:
        _draw_favours(ax, sides, float(ratio), size)
    # The labels start at the left margin. Each further column is aligned on its right edge.
    x = -margins.left + 0.3 * size
    _write(ax, 0, x, None, heading, size, bold=True, align="left")
    for place, label, bold, indent in zip(y, labels, strong, first["indent"], strict=True):
        _write(ax, 0, x + _INDENT * indent * size, place, label, size, bold=bold, align="left")
    for side, x, columns in ((0, (name_width - to_left - _GAP) * size, before), (1, -2, after)):
        for column in columns:
            x += column.width(size)
            _write(ax, side, x, None, column.heading, size, bold=True)
            for place, cell in zip(y, column.cells, strict=True):
                _write(ax, side, x, place, cell, size)
    if len(models) > 1:
        _draw_legend(ax, keys, list(models), size, 3.6 + favours_depth)
    return ax


def _read_favours(favours: Any, limits: tuple[float, float], null: float) -> list[str]:
    """The texts to the left and to the right of the `null`; none if there are no `favours`."""
    if favours is None:
        return []
    is_pair = isinstance(favours, list | tuple) and len(favours) == 2
    if not is_pair or not all(isinstance(name, str) and name for name in favours):
        raise OptionError(
            f"favours={favours!r} must name the left side and then the right, as in "
            "favours=('treatment', 'placebo')."
        )
    if not limits[0] < null < limits[1]:
        raise OptionError(f"favours= labels the two sides of {null:g}. Widen xlim= to include it.")
    left, right = (
        name if name.lower().startswith("favo") else f"Favours {name}" for name in favours
    )
    return [f"← {left}", f"{right} →"]


def _draw_favours(ax: Any, sides: Sequence[str], null: float, size: float) -> None:
    """Write on each side of the `null`, between the ticks and the title of the axis."""
    for text, direction, align in zip(sides, (-1, 1), ("right", "left"), strict=True):
        shift = layout.offset(ax, 0.5 * size * direction, -2.1 * size)
        where = ax.get_xaxis_transform() + shift
        ax.text(
            null, 0, style.literal(text), transform=where, ha=align, va="top", fontsize=0.9 * size
        )
    ax.xaxis.labelpad += _FAVOURS_DEPTH * size


def _estimate_columns(
    models: Mapping[str, pd.DataFrame], title: str, others: Sequence[str], digits: int
) -> list[_Column]:
    """The text to the right of the intervals: each model's estimates, and then its `others`."""
    columns = []
    for name, table in models.items():
        heading = f"{layout.wrapped(name, 120, 10)}\n{title}" if name else title
        columns.append(_Column(heading, [estimate_text(row, digits) for row in table.itertuples()]))
        columns += [_Column(other, _texts(table[other])) for other in others]
    return columns


def _make_room(
    canvas: Canvas, ax: Any, left: float, right: float, body: float, bottom: float
) -> tuple[Any, float]:
    """Axes with margins for the text, and the size of font. The lengths are in font sizes.

    A new figure is made to fit the text, with 20 font sizes for the intervals. In the caller's
    Axes the text shrinks instead, until they have at least 9.
    """
    size = layout.font_size()
    high = body + bottom
    if ax is None:
        inches = (left + right + 20) * size / layout.POINTS, high * size / layout.POINTS + 0.15
        ax = canvas.axes(inches)
    else:
        width, height = layout.place_size(ax)
        size = min(size, width / (left + right + 9), height / high)
        layout.check_legible(size)
        bottom += max(height / size - 1.7 * high, 0.0)  # rows far apart are hard to follow
    margins = layout.Margins.of(ax)
    margins.left, margins.right = left * size, right * size
    margins.bottom = bottom * size
    margins.apply()
    return ax, size


def _draw_legend(
    ax: Any, keys: Sequence[Any], names: Sequence[str], size: float, depth: float
) -> None:
    """Name the models, `depth` font sizes below the axis, which is under its title."""
    ax.legend(
        keys,
        [style.literal(name) for name in names],
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + layout.offset(ax, 0, -depth * size),
        borderaxespad=0,
        frameon=False,
        fontsize=size,
    )


def _completed(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with a `kind` and an `indent`, where they had none."""
    defaults = {"kind": "effect", "indent": 0}
    return rows.assign(**{k: v for k, v in defaults.items() if k not in rows}).fillna(defaults)


def _texts(column: pd.Series) -> list[str]:
    """The cells of a column, blank where a value is missing."""
    return ["" if pd.isna(cell) else str(cell) for cell in column]


def estimate_text(row: Any, digits: int) -> str:
    """What a forest, or a table of the same rows, says of one row."""
    words = {"header": "", "blank": "", "reference": "Reference"}
    if row.kind in words:
        return words[row.kind]
    return format_interval(row.estimate, row.lower, row.upper, digits)


def _rows_within(rows: pd.DataFrame, ylim: Limits) -> pd.DataFrame:
    """The rows whose places, counted from 0 at the top, lie within `ylim`."""
    first, last = ylim
    place = np.arange(len(rows))
    kept = (place >= (first or 0)) & (place <= (np.inf if last is None else last))
    if len(rows) and not kept.any():
        raise OptionError(f"ylim={ylim} holds no row. The rows count from 0 to {len(rows) - 1}.")
    return rows[kept]


def _chosen_limits(xlim: Limits, default: tuple[float, float], ratio: bool) -> tuple[float, float]:
    """The caller's `xlim`, with the `default` for an end that is None."""
    low = default[0] if xlim[0] is None else xlim[0]
    high = default[1] if xlim[1] is None else xlim[1]
    if low >= high or (ratio and low <= 0):
        numbers = "positive numbers" if ratio else "numbers"
        raise OptionError(f"xlim={xlim!r} must be two {numbers}.")
    return low, high


def _limits(rows: pd.DataFrame, ratio: bool) -> tuple[float, float]:
    """A range that holds the null and each interval, but is not set by one that says nothing."""
    ends = rows.loc[rows["kind"].isin(["effect", "overall"]), ["estimate", "lower", "upper"]]
    ends = ends.to_numpy(float)
    if ratio:
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = np.log(ends)
            ends = ends[np.isfinite(ends[:, 0]) & ~(ends[:, 2] - ends[:, 1] > _UNINFORMATIVE)]
        least, greatest = ends[:, 0].min(initial=0), ends[:, 0].max(initial=0)
        ends = np.clip(ends, least - _OVERHANG, greatest + _OVERHANG)
    ends = np.append(ends[np.isfinite(ends)], 0.0)
    margin = 0.06 * np.ptp(ends) or 1.0
    limits = np.array([ends.min() - margin, ends.max() + margin])
    return tuple(np.exp(limits) if ratio else limits)


def _draw_intervals(
    ax: Any, rows: pd.DataFrame, y: Any, look: dict[str, Any], model: int, size: float
) -> Any:
    """Draw one model's rows, and return its key for a legend."""
    from matplotlib.lines import Line2D

    low, high = ax.get_xlim()
    null = 1.0 if ax.get_xscale() == "log" else 0.0
    marker = _MARKERS[model % len(_MARKERS)]
    look = {"color": look["color"], "markersize": 0.52 * size, "linewidth": 0.14 * size}
    row: Any
    for place, row in zip(y, rows.itertuples(), strict=True):
        if row.kind == "reference" and low <= null <= high:
            ax.plot(null, place, marker, markerfacecolor=ax.get_facecolor(), **look)
        if row.kind not in ("effect", "overall") or np.isnan(row.estimate):
            continue
        if is_unbounded(row.lower, row.upper):  # the text says NE
            continue
        lower, middle, upper = np.clip([row.lower, row.estimate, row.upper], low, high)
        if row.kind == "overall":
            corners = place + np.array([0, 0.3, 0, -0.3])
            ax.fill([lower, middle, upper, middle], corners, color=look["color"], zorder=2)
        else:
            ax.plot([lower, upper], [place, place], "-", **look)
            if middle == row.estimate:
                ax.plot(middle, place, marker, **look)
        for beyond, end, arrow in ((row.lower < low, low, "<"), (row.upper > high, high, ">")):
            if beyond:
                ax.plot(end, place, arrow, clip_on=False, **look)
    return Line2D([], [], marker=marker, **look)


def _draw_stripes(ax: Any, edges: Any, margins: layout.Margins) -> None:
    """Shade every other row, and rule off the headings, from one side of the table to the other."""
    from matplotlib import patches, rcParams

    spans = [
        (-margins.left / layout.POINTS, layout.inches_across(ax, 0)),
        (1.0, ax.get_yaxis_transform()),
        (margins.right / layout.POINTS, layout.inches_across(ax, 1)),
    ]
    ink = rcParams["text.color"]
    for length, where in spans:
        shared = {"transform": where, "clip_on": False, "in_layout": False}
        for low, high in zip(edges[::2], edges[1::2], strict=False):
            stripe = patches.Rectangle((0, low), length, high - low, zorder=0, **shared)
            stripe.set(facecolor=ink, alpha=0.05, linewidth=0, antialiased=False)
            ax.add_artist(stripe)
        rule = patches.Rectangle((0, edges[0]), length, 0, **shared)
        rule.set(edgecolor=ink, linewidth=0.7)
        ax.add_artist(rule)


def _draw_axis(ax: Any, title: str, ratio: bool, size: float) -> None:
    """Tick and title the horizontal axis, and remove the rest of the frame."""
    ax.tick_params(axis="x", labelsize=size, length=0.35 * size, pad=0.3 * size)
    if ratio:
        style.plain_log_ticks(ax.xaxis)
    else:
        width = ax.bbox.width * layout.POINTS / ax.figure.dpi
        ax.locator_params(axis="x", nbins=int(np.clip(width / (4 * size), 2, 8)))
    ax.set_xlabel(style.literal(title), fontsize=size, labelpad=0.4 * size)
    ax.spines[["left", "top", "right"]].set_visible(False)
    ax.grid(False, axis="y")


def _write(
    ax: Any,
    side: int,
    x: float,
    y: float | None,
    text: str,
    size: float,
    bold: bool = False,
    align: str = "right",
) -> None:
    """Write `x` points from one side of the Axes: in the row at `y`, or else as a heading."""
    rise = 0.35 * size if y is None else 0.0
    if text:
        ax.text(
            side,
            -0.5 if y is None else y,
            style.literal(text),
            transform=ax.get_yaxis_transform() + layout.offset(ax, x, rise),
            ha=align,
            va="bottom" if y is None else "center",
            fontsize=size,
            fontweight="bold" if bold else "normal",
        )
