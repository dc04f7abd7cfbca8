"""The one routine that draws every plot of curves over time, with all that goes around them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from survform.errors import OptionError
from survform.numerics import Array
from survform.report.plots import at_risk, curves, layout, legends, style
from survform.report.plots.canvas import Canvas, Limits, set_range

_MOST_PROBABILITY = 2  # an axis may pass 1 to make room, but an end beyond this is a percentage

Names = Mapping[str, tuple[str, ...]]
"""For each group or state: what to call it, and then any other key by which an option may."""


@dataclass
class Drawing:
    """What there is to draw. Each table starts with `group state`; survival has the state "".

    Attributes
    ----------
    lines : `time estimate`, and perhaps `lower upper` and a logical `mark`
    bands : `time lower upper`
    tails : `time estimate`, where the curves are carried on past the data
    boxes : `left right low high`, where they are not identified
    medians : `time`, at which they cross `half`
    top : the end of the vertical axis; by default a little above the curves
    """

    lines: pd.DataFrame
    ylabel: str
    states: Names = field(default_factory=lambda: {"": ("",)})
    steps: bool = True
    stacked: bool = False
    probability: bool = True
    xscale: str = "linear"
    yscale: str = "linear"
    bottom: float | None = 0.0
    top: float | None = None
    bands: pd.DataFrame | None = None
    tails: pd.DataFrame | None = None
    boxes: pd.DataFrame | None = None
    medians: pd.DataFrame | None = None
    half: float = 0.5


@dataclass
class Panel:
    """The curves of one Axes. `groups` gives the key of each one's name and look."""

    groups: Mapping[str, str]
    states: Sequence[str]
    title: str = ""
    note: str = ""


@dataclass
class Options:
    """How to draw it. `counted(what, times)` has a row for each group.

    The counts of `predicted` curves are those of the fitted rows, which several curves may share.
    A lone curve is `named` if the caller gave it a label.
    """

    colors: Any = None
    linestyles: Any = None
    legend: bool | str | None = None
    percent: bool = False
    xlim: tuple[float | None, float | None] = (None, None)
    breaks: Array | None = None
    tables: Sequence[str] = ()
    table_times: Array | None = None
    counted: Callable[[str, Array], pd.DataFrame] | None = None
    predicted: bool = False
    named: bool = False
    legend_title: str = ""


def draw_time_plot(
    drawing: Drawing, panels: Sequence[Panel], names: Names, options: Options, canvas: Canvas
) -> Any:
    """Draw the panels, each wholly inside the place of its Axes, and return the Axes."""
    most = max(len(p.groups) * len(p.states) for p in panels)
    if most > style.MOST_CURVES:
        raise OptionError(f"There are {most:,} curves, too many to plot. Choose fewer.")
    if options.percent and not drawing.probability:
        raise OptionError(f"percent=True is for probabilities, not {drawing.ylabel!r}. Remove it.")
    alone = len(panels) == 1
    inches = style.FIGURE if alone else (4.6, 3.6)
    made = [canvas.axes(inches)] if alone else canvas.panels(len(panels), inches)
    states = {s: drawing.states[s] for panel in panels for s in panel.states}
    looks = _looks(made[0], names, states, len(panels[0].states) > 1, drawing.stacked, options)
    overlaid = options.predicted and alone and len(states) == 1 and options.colors is None
    observed = _observed_colours(made[0], names) if overlaid else {}
    legend_title = _shared_title(made[0], options.legend_title)
    looks = _following(made[0], looks, observed, options)
    xlim = _time_range(drawing, options, made[0])
    sheets = []
    for k, (axes, panel) in enumerate(zip(made, panels, strict=True)):
        _draw_panel(axes, drawing, panel, looks, xlim)
        entries = _entries(panel, names, states, looks, drawing.stacked, options.named)
        named_before = {names[key][0] for key in observed}
        # One legend serves panels that are alike.
        if not k or entries != _entries(panels[0], names, states, looks, drawing.stacked, False):
            _label_curves(axes, entries, drawing.stacked, named_before)
        if canvas.grows:  # the figure's size, less what the labels of the axes will take
            width, height = layout.POINTS * inches[0] - 55, layout.POINTS * inches[1] - 45
        else:
            width, height = layout.place_size(axes)
        sheets.append(_Sheet(axes, width, height, canvas.grows))
    _set_heights(made, drawing, xlim, canvas.take_ylim(), options.percent)
    for sheet, panel in zip(sheets, panels, strict=True):
        if drawing.medians is not None:
            times = _of_panel(drawing.medians, panel)["time"]
            curves.draw_medians(sheet.ax, times, drawing.half)
        sheet.add_tables(panel, names, looks, options)
        sheet.add_legend(panel.note, options.legend, legend_title, drawing.stacked)
    # Panels line up only if they have the same margins.
    left = max(sheet.margins.left for sheet in sheets)
    bottom = max(sheet.margins.bottom for sheet in sheets)
    ylabels = canvas.take_ylabels(drawing.ylabel, len(panels))
    for sheet, panel, ylabel in zip(sheets, panels, ylabels, strict=True):
        sheet.finish(left, bottom, ylabel, panel.title)
    if canvas.grows:
        figure = made[0].figure
        high, wide = made[0].get_gridspec().get_geometry()
        more = np.array([left * wide, max(bottom - layout.axis_depth(), 0) * high])
        figure.set_size_inches(figure.get_size_inches() + more / layout.POINTS)
    for sheet in sheets:
        sheet.margins.apply()
    return style.returned(made)


# Looks and names

Looks = Mapping[tuple[str, str], dict[str, Any]]


def _looks(
    ax: Any, names: Names, states: Names, together: bool, stacked: bool, options: Options
) -> Looks:
    """Groups differ in colour, and states that are drawn `together` in dashes.

    States take the colours if there is one group, or if `colors` names them.
    """
    colors, dashes = options.colors, options.linestyles
    drawn = sum(line.get_gid() == "curve" for line in ax.lines)

    swap = _keyed_by(colors, states) and not _keyed_by(colors, names)
    swap |= stacked or (len(names) == 1 and len(states) > 1)
    by_colour, by_dash = (states, names) if swap else (names, states)
    if stacked or len(by_dash) == 1 or not (together or swap):
        coloured = style.looks(ax, list(by_colour.values()), colors, dashes, drawn)
        looks = [look for look in coloured for _ in by_dash]
    else:
        coloured = style.looks(ax, list(by_colour.values()), colors, None, drawn)
        looks = _with_dashes(coloured, by_colour, by_dash, dashes)
    pairs = [(b, a) if swap else (a, b) for a in by_colour for b in by_dash]
    return dict(zip(pairs, looks, strict=True))


def _shared_title(ax: Any, title: str) -> str:
    """The legend's `title`, unless the Axes have earlier curves of which it would be untrue."""
    if not any(line.get_gid() == "curve" for line in ax.lines):
        return title
    earlier = ax.get_legend()
    same = earlier is not None and earlier.get_title().get_text() == style.literal(title)
    return title if same else ""


def _observed_colours(ax: Any, names: Names) -> dict[str, Any]:
    """The colour of each group that has a curve of the same name on the Axes already."""
    earlier = {line.get_label(): line.get_color() for line in ax.lines if line.get_gid() == "curve"}
    labels = {key: style.literal(aliases[0]) for key, aliases in names.items()}
    return {key: earlier[label] for key, label in labels.items() if label in earlier}


def _following(ax: Any, looks: Looks, observed: Mapping[str, Any], options: Options) -> Looks:
    """The `looks`, in which a fitted curve has its group's `observed` colour, and new dashes."""
    drawn = [str(line.get_color()) for line in ax.lines if line.get_gid() == "curve"]
    followed = dict(looks)
    for group, state in looks:
        if group in observed:
            look = looks[group, state] | {"color": observed[group]}
            if options.linestyles is None:
                look["linestyle"] = style.dash(drawn.count(str(observed[group])))
            followed[group, state] = look
    return followed


def _keyed_by(given: Any, names: Names) -> bool:
    """Whether an option is a dict whose keys are all among these groups, or these states."""
    known = set(itertools.chain(*names.values()))
    return isinstance(given, Mapping) and set(map(str, given)) <= known


def _with_dashes(
    coloured: list[dict[str, Any]], by_colour: Names, by_dash: Names, dashes: Any
) -> list[dict[str, Any]]:
    """Each look of `coloured` once for each of `by_dash`, with the caller's `dashes` or ours."""
    looks = []
    for k, look in enumerate(coloured):
        # A colour that has been used already goes on to dashes that it has not had.
        repeats = sum(str(other["color"]) == str(look["color"]) for other in coloured[:k])
        first = repeats * len(by_dash)
        looks += [look | {"linestyle": style.dash(first + j)} for j in range(len(by_dash))]
    if _keyed_by(dashes, by_colour) and not _keyed_by(dashes, by_dash):
        for_colours = style.read_linestyles(dashes, list(by_colour.values()))
        given = [dash for dash in for_colours for _ in by_dash]
    elif isinstance(dashes, list) and len(dashes) == len(looks):
        given = style.read_linestyles(dashes, list(range(len(looks))))
    else:
        given = style.read_linestyles(dashes, list(by_dash.values())) * len(by_colour)
    for look, dash in zip(looks, given, strict=True):
        if dash is not None:
            look["linestyle"] = dash
    return looks


def _common(looks: Iterable[Mapping[str, Any]]) -> dict[str, Any] | None:
    """What several curves' looks share, with a plain grey line for the rest; None if nothing."""
    first, *others = looks
    same = {k: v for k, v in first.items() if all(str(look[k]) == str(v) for look in others)}
    plain = {"color": style.GUIDE["color"], "linestyle": "-"}
    return plain | same if set(plain) & set(same) else None


def _entries(
    panel: Panel, names: Names, states: Names, looks: Looks, stacked: bool, named: bool
) -> list[tuple[str, Any, Any]]:
    """The legend's entries: a text, a look, and the place of its curve if it has only one."""
    keys = list(panel.groups.values())
    shown = panel.states
    # Many curves are explained by an entry for each group and each state, and not for each pair.
    if len(shown) > 1 and len(keys) > 1 and len(keys) * len(shown) > 6:
        entries = [(names[g][0], _common(looks[g, s] for s in shown), None) for g in keys]
        entries += [(states[s][0], _common(looks[g, s] for g in keys), None) for s in shown]
        if all(entry[1] for entry in entries):
            return entries
    by_group = not stacked and (len(keys) > 1 or named or shown == [""])
    by_state = len(shown) > 1 or not by_group
    each_curve: list[tuple[str, Any, Any]] = []
    for place, (state, group) in enumerate(itertools.product(shown, keys)):
        words = [names[group][0]] if by_group else []
        if by_state:
            words.append(states[state][0])
        each_curve.append((", ".join(words), looks[group, state], place))
    return each_curve


def _label_curves(
    ax: Any, entries: list[tuple[str, Any, Any]], stacked: bool, named_before: set[str]
) -> None:
    """Give the curves just drawn their legend entries, unless they were `named_before`.

    An entry for several curves gets an empty line.
    """
    drawn = [a for a in (ax.collections if stacked else ax.lines) if a.get_gid() in curves.GIDS]
    for text, look, place in entries:
        handle = ax.plot([], [], **look)[0] if place is None else drawn[place - len(entries)]
        if text not in named_before:
            style.name(handle, text)


# The curves, and their axes


def _of_panel(table: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """The rows of one of a `Drawing`'s tables that belong in a panel."""
    return table[table["group"].isin(list(panel.groups)) & table["state"].isin(panel.states)]


def _draw_panel(
    ax: Any, drawing: Drawing, panel: Panel, looks: Looks, xlim: tuple[float, float]
) -> None:
    """Draw a panel's curves, with their intervals, bands, tails and boxes, or else its stack."""
    if drawing.xscale == "log":
        ax.set_xscale("log", nonpositive="mask")
        style.plain_log_ticks(ax.xaxis)
    if drawing.yscale == "log":
        ax.set_yscale("log", nonpositive="mask")
        style.plain_log_ticks(ax.yaxis)
    ax.set_xlim(xlim)
    if drawing.stacked:
        (key,) = panel.groups.values()
        rows = _of_panel(drawing.lines, panel)
        rows = rows.drop_duplicates(["state", "time"], keep="last")
        layers = rows.pivot(index="time", columns="state", values="estimate")[list(panel.states)]
        curves.draw_stack(ax, layers.dropna(), [looks[key, s]["color"] for s in panel.states])
        return
    tables = {
        "lines": drawing.lines,
        "bands": drawing.bands,
        "tails": drawing.tails,
        "boxes": drawing.boxes,
    }
    parts = {
        name: dict(list(_of_panel(table, panel).groupby(["group", "state"], sort=False)))
        for name, table in tables.items()
        if table is not None
    }
    for state, (group, key) in itertools.product(panel.states, panel.groups.items()):
        look = looks[key, state]
        curve = {name: part[group, state] for name, part in parts.items() if (group, state) in part}
        curves.draw_curve(ax, curve.get("lines", drawing.lines[:0]), look, drawing.steps, xlim)
        if "bands" in curve:
            curves.draw_interval(ax, curve["bands"], look["color"], drawing.steps, xlim)
        if "tails" in curve:
            faint = look | {"alpha": 0.5, "linewidth": 0.7 * look["linewidth"]}
            ax.plot(curve["tails"]["time"], curve["tails"]["estimate"], gid="tail", **faint)
        if "boxes" in curve:
            curves.draw_boxes(ax, curve["boxes"], look["color"])


def _time_range(drawing: Drawing, options: Options, ax: Any) -> tuple[float, float]:
    """The range of the time axis: as asked, or else all curves, earlier ones too, and ticks."""
    tails = None if drawing.tails is None else drawing.tails["time"]
    parts = drawing.lines["time"], tails, options.breaks, options.table_times
    time = np.concatenate([np.asarray(part, float) for part in parts if part is not None])
    time = time[np.isfinite(time) & ((time > 0) | (drawing.xscale != "log"))]
    low, high = (time.min(), time.max()) if len(time) else (1.0, 1.0)
    if drawing.xscale == "log":
        low, high = low / 1.15, high * 1.15
    elif high == low or not drawing.stacked:
        high += 0.03 * (high - low) or 1.0
    if any(line.get_gid() == "curve" for line in ax.lines) and ax.get_xscale() == drawing.xscale:
        low, high = min(low, ax.get_xlim()[0]), max(high, ax.get_xlim()[1])
    start, stop = options.xlim
    low = low if start is None or (start <= 0 and drawing.xscale == "log") else start
    high = high if stop is None else stop
    if low >= high:
        raise OptionError(f"xlim={options.xlim} leaves nothing of the curves. Widen it.")
    return low, high


def _set_heights(made: list[Any], drawing: Drawing, xlim: Any, ylim: Limits, percent: bool) -> None:
    """Give the panels one vertical axis: `ylim`, or one that holds what lies within `xlim`."""
    if percent and any(end is not None and abs(end) > _MOST_PROBABILITY for end in ylim):
        raise OptionError(
            f"ylim={ylim} is in probabilities, even with percent=True. For 0% to 50%, write "
            "ylim=(0, 0.5)."
        )
    for ax in made:
        ax.autoscale(axis="y")
    bottom = min(ax.get_ylim()[0] for ax in made) if drawing.bottom is None else drawing.bottom
    top = drawing.top
    if top is None and drawing.bottom is None:
        top = max(ax.get_ylim()[1] for ax in made)
    elif top is None:
        top = 1.05 * max(curves.highest(ax, xlim) for ax in made) or 1.0
        top = min(top, 1.02) if drawing.probability else top
    for ax in made:
        ax.set_ylim(bottom, top)
        set_range(ax, "y", ylim)
        if percent:
            ax.yaxis.set_major_formatter(_percent)


def _percent(value: float, place: Any) -> str:
    """The label of a tick as a percentage, in the form of a matplotlib formatter."""
    return f"{100 * value:.10g}%"


# What goes around them


@dataclass
class _Sheet:
    """An Axes and the room that it has, in points. A figure that we made `grows` instead."""

    ax: Any
    width: float
    height: float
    grows: bool

    def __post_init__(self) -> None:
        self.margins = layout.Margins.of(self.ax)
        self.keyed = False  # whether the tables name every curve
        # Text shrinks with Axes that are smaller than about 3 by 2 inches.
        self.scale = min(1.0, self.width / 210, self.height / 130)

    @property
    def plot(self) -> tuple[float, float]:
        """The width and height that are left for the curves."""
        if self.grows:
            return self.width, self.height
        return self.width - self.margins.left, self.height - self.margins.bottom

    def add_tables(self, panel: Panel, names: Names, looks: Looks, options: Options) -> None:
        """Set the ticks of time, and write any tables, such as the number at risk, below them."""
        if not options.tables or options.counted is None:
            self._set_ticks(options.breaks, 0.0)
            return
        counted = options.counted
        groups = list(panel.groups)

        def counts_at(times: Array) -> dict[str, pd.DataFrame]:
            return {what: counted(what, times).loc[groups] for what in options.tables}

        low, high = self.ax.get_xlim()
        # A first look at a few times, for the width of the counts and whether the rows differ.
        counts = counts_at(np.linspace(low, high, 9))
        shared = options.predicted and all((t == t.iloc[0]).all(axis=None) for t in counts.values())
        keys = list(panel.groups.values())
        labels = [names[key][0] for key in keys]
        row_looks = [_common(looks[key, state] for state in panel.states) for key in keys]
        if shared or (len(keys) == 1 and not options.named):
            groups, labels, row_looks = groups[:1], [""], [None]
        self.keyed = all(row_looks) and len(panel.states) == 1 and not self.margins.depth
        # In the caller's Axes, the curves keep at least 40% of the height.
        room = 0.6 * self.height - max(self.margins.depth, layout.axis_depth())
        most = np.inf if self.grows else room / len(options.tables)
        rows = at_risk.CountRows.fitted(
            labels, row_looks, self.scale * layout.font_size(), self.width, most
        )
        widest = at_risk.widest_count(counts, rows.size)
        self.margins.left = max(self.margins.left, rows.left_margin(widest))
        ticks = options.table_times if options.breaks is None else options.breaks
        ticks = self._set_ticks(ticks, widest)
        times = ticks if options.table_times is None else self._visible(options.table_times)
        if not len(times):
            raise OptionError("No time of the table lies within xlim=. Change one of them.")
        self.ax.set_xticks(ticks)
        at_risk.draw_counts(self.ax, counts_at(times), rows, self.plot[0])
        self.margins.bottom = self.margins.depth

    def _visible(self, times: Any) -> Array:
        """The distinct `times` that lie on the axis, in order."""
        low, high = self.ax.get_xlim()
        times = np.unique(times)
        slack = 1e-9 * (high - low)  # so that rounding loses no time at the very end
        return times[(times >= low - slack) & (times <= high + slack)]

    def _set_ticks(self, given: Array | None, widest: float) -> Array:
        """Set the ticks, so far apart that neither their labels nor the `widest` counts touch."""
        from matplotlib import ticker

        ax = self.ax
        size = layout.font_size("xtick.labelsize")
        width = self.plot[0]

        def crowding(ticks: Array, least: float) -> float:
            """A label's width over the least gap between ticks. Above 1, labels touch."""
            needed = max(layout.text_width([f"{t:.7g}" for t in ticks], size), least)
            return (needed + 0.7 * size) / at_risk.closest(ax, ticks, width)

        if given is not None:
            ticks = self._visible(given)
            ax.set_xticks(ticks)
            excess = crowding(ticks, 0.0)
            if excess > 1:
                layout.check_legible(size / excess)
                ax.tick_params(axis="x", labelsize=size / excess)
            return ticks
        if ax.get_xscale() == "log":
            ticks = self._visible(ax.get_xticks())
            return ticks[:: int(np.ceil(crowding(ticks, widest)))]
        for bins in range(8, 0, -1):
            locator = ticker.MaxNLocator(bins, steps=[1, 2, 2.5, 5, 10], min_n_ticks=2)
            ticks = self._visible(locator.tick_values(*ax.get_xlim()))
            if crowding(ticks, widest) <= 1:
                break
        if type(ax.xaxis.get_major_locator()) is ticker.AutoLocator:
            ax.xaxis.set_major_locator(locator)
            return ticks
        return self._visible(ax.get_xticks())  # those of the user, or of an earlier plot

    def add_legend(self, note: str, legend: bool | str | None, title: str, stacked: bool) -> None:
        """Write the `note` in a corner, and put the legend inside the plot, or else below."""
        ax = self.ax
        size = self.scale * layout.font_size("legend.fontsize")
        place = legend if legend in legends.PLACES else None
        assert place is None or isinstance(place, str)
        count = len(ax.get_legend_handles_labels()[1])
        fewest = 2 if legend is None else 1  # a lone curve gets a legend only on request
        wanted = count >= fewest and legend is not False
        note_size = self.scale * layout.font_size()
        taken = legends.draw_note(ax, note, self.plot, note_size, place) if note else None
        if not wanted:
            return
        if legend != "below" and legends.legend_inside(
            ax, self.plot, size, taken, place, stacked, title
        ):
            return
        if self.keyed and legend is None:
            ax.get_legend().remove()
            return
        depth = max(self.margins.depth, layout.axis_depth()) + 0.7 * size
        most = np.inf if self.grows else 0.72 * self.height - depth
        self.margins.bottom = depth + legends.legend_below(
            ax, self.plot[0], depth, most, size, title
        )

    def finish(self, left: float, bottom: float, ylabel: str, title: str) -> None:
        """Set the margins, and the titles, which wrap or shrink to fit."""
        self.margins.left, self.margins.bottom = left, bottom
        width, height = self.plot
        size = layout.font_size("axes.labelsize")
        style.label_axes(self.ax, style.TIME, ylabel)
        length = layout.text_width([ylabel], size)
        if length > height + 10:
            fits = 0.99 * (height + 10) / length  # a little smaller is better than two lines
            size *= fits if fits > 0.82 else np.clip(1.7 * fits, 0.5, max(self.scale, 0.8))
            text = layout.wrapped(ylabel, height + 10, size)
            self.ax.set_ylabel(style.literal(text), fontsize=size)
        if title:
            size = self.scale * layout.font_size("axes.labelsize")
            self.ax.set_title(style.literal(layout.wrapped(title, width, size)), fontsize=size)
