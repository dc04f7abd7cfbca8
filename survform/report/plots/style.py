"""Colours, axes and labels that all plots share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from survform.errors import OptionError, listing
from survform.report.table import one_line

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_DASHES = ("-", "--", ":", "-.", (0, (8, 2)), (0, (5, 1.5, 1, 1.5, 1, 1.5)), (0, (1, 3.5)))
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}
MOST_CURVES = 100  # more than this is surely a mistake, such as a curve for each patient
_MOST_ENTRIES = 24  # a longer legend would hide the plot
FIGURE = (6.4, 4.4)  # inches, for a plot that is alone
HAZARD = "Hazard"  # the title of an axis of rates, to which a `Canvas` adds "per day"
TIME = "Time"  # the title of an axis of time, to which a `Canvas` adds the unit


def colour(k: int) -> str:
    """The k-th colour: of the user's matplotlib style if it has its own, and otherwise ours."""
    return line(k)["color"]


def line(k: int) -> dict[str, Any]:
    """The look of the k-th curve. Dashes start when the colours run out."""
    from matplotlib import rcParams, rcParamsDefault

    cycle = list(rcParams["axes.prop_cycle"])
    if cycle == list(rcParamsDefault["axes.prop_cycle"]):
        cycle = [{"color": name} for name in _COLOURS]
    entry = cycle[k % len(cycle)]
    return {
        "color": entry.get("color", rcParams["lines.color"]),
        "linestyle": entry.get("linestyle", dash(k // len(cycle))),
        "linewidth": entry.get("linewidth", rcParams["lines.linewidth"]),
    }


def dash(k: int) -> Any:
    """The k-th line style, of which the first is solid."""
    return _DASHES[k % len(_DASHES)]


def looks(
    ax: Any, names: Sequence[Any], colors: Any = None, linestyles: Any = None, drawn: int = 0
) -> list[dict[str, Any]]:
    """The look of each of `names`: as given, or from the Axes' property cycle, or by `line`.

    A name may be a tuple of the keys by which a dict may call it. `drawn` curves came before.
    """
    chosen = _custom_cycle(ax, len(names)) or [line(drawn + k) for k in range(len(names))]
    for look, given in zip(chosen, read_colors(colors, names), strict=True):
        look["color"] = look["color"] if given is None else given
    # It counts the uses so far of each colour, and of each pair of a colour and a dash.
    seen: Counter[Any] = Counter()
    for look, given in zip(chosen, read_linestyles(linestyles, names), strict=True):
        if given is not None:
            look["linestyle"] = given
        elif colors is not None or seen[str(look["color"]), str(look["linestyle"])]:
            # Curves of one colour are told apart by their dashes.
            look["linestyle"] = dash(seen[str(look["color"])])
        seen.update([str(look["color"]), (str(look["color"]), str(look["linestyle"]))])
    return chosen


def _custom_cycle(ax: Any, count: int) -> list[dict[str, Any]] | None:
    """The next looks of a cycle that was set on these Axes, or by a style; None for the default."""
    from matplotlib import colors, rcParamsDefault

    # matplotlib has no public way to read the cycle of an Axes, so draw empty lines and look.
    probes = [ax.plot([], [])[0] for _ in range(count)]
    upcoming = [
        {"color": p.get_color(), "linestyle": p.get_linestyle(), "linewidth": p.get_linewidth()}
        for p in probes
    ]
    for probe in probes:
        probe.remove()
    stock = [colors.to_hex(entry["color"]) for entry in rcParamsDefault["axes.prop_cycle"]]
    seen = [colors.to_hex(look["color"]) for look in upcoming]
    # The default cycle may have been advanced already, so look for a run that starts anywhere.
    in_order = " ".join(seen) in " ".join(stock * (count // len(stock) + 2))
    return None if in_order and len({look["linestyle"] for look in upcoming}) == 1 else upcoming


def read_colors(given: Any, names: Sequence[Any]) -> list[Any]:
    """A colour or None for each name, from one colour, a list, a dict or a colormap."""
    from matplotlib import colormaps, colors

    if isinstance(given, str) and not colors.is_color_like(given) and given in colormaps:
        given = colormaps[given]
    if isinstance(given, colors.Colormap):
        few = len(names) <= given.N <= 20  # a qualitative map is a list of colours
        places = np.arange(len(names)) if few else np.linspace(0.25, 0.85, len(names))
        given = [colors.to_hex(rgba) for rgba in given(places)]
    return _for_each("colors", given, names, colors.is_color_like, "'black' or '#0072B2'")


def read_linestyles(given: Any, names: Sequence[Any]) -> list[Any]:
    """A line style or None for each name, from one style, a list or a dict."""
    return _for_each("linestyles", given, names, _is_linestyle, "'-', '--', ':' or '-.'")


def _is_linestyle(value: Any) -> bool:
    """Whether matplotlib takes this as one line style."""
    from matplotlib.lines import Line2D

    try:
        Line2D([], [], linestyle=value)
    except (ValueError, TypeError):
        return False
    return isinstance(value, str | tuple)


def _for_each(
    option: str, given: Any, names: Sequence[Any], valid: Callable[[Any], bool], such_as: str
) -> list[Any]:
    """A value of an `option` for each name, or None, from one value, a list or a dict.

    Each must be `valid`. `such_as` gives examples for the error.
    """
    keys = [name if isinstance(name, tuple) else (name,) for name in names]
    known = listing([aliases[0] for aliases in keys], 12)
    if given is None:
        return [None] * len(names)
    if isinstance(given, Mapping):
        given = {str(key): value for key, value in given.items()}
        unknown = [key for key in given if not any(key in aliases for aliases in keys)]
        if unknown:
            raise OptionError(f"{option}= has {listing(unknown)}. Its keys are among {known}.")
        values = [next((given[key] for key in aliases if key in given), None) for aliases in keys]
    elif isinstance(given, str) or not isinstance(given, Iterable) or valid(given):
        values = [given] * len(names)
    else:
        values = list(given)[: len(names)]
    if len(values) < len(names):
        raise OptionError(f"{option}= has {len(values)} for {len(names)}. Give one for {known}.")
    wrong = [value for value in values if value is not None and not valid(value)]
    if wrong:
        raise OptionError(f"{option}= has {listing(wrong)}. Use matplotlib's, such as {such_as}.")
    return values


def read_limits(option: str, given: Any) -> tuple[float | None, float | None]:
    """The two ends of an axis, either of which may be None."""
    try:
        low, high = (None if end is None else float(end) for end in given)
    except (TypeError, ValueError):
        low = high = np.nan
    ends = [end for end in (low, high) if end is not None]
    if not np.isfinite(ends).all() or (np.diff(ends) <= 0).any():
        raise OptionError(f"{option}={given!r} must be a lower and a higher number, as in (0, 5).")
    return low, high


def literal(text: Any) -> str:
    """Text that matplotlib will not read as mathematics, and that an SVG file can hold."""
    lines = "\n".join(one_line(line) for line in str(text).split("\n"))
    return lines.replace("$", r"\$")


def returned(made: list[Any]) -> Any:
    """One Axes alone, or several in an array."""
    return made[0] if len(made) == 1 else np.array(made, dtype=object)


def label_axes(ax: Any, x: str, y: str) -> None:
    ax.set_xlabel(literal(x))
    ax.set_ylabel(literal(y))


def name(handle: Any, text: str) -> None:
    """Give something its entry in the legend, which would hide one that starts with "_"."""
    zero_width_space = "\u200b" if str(text).startswith("_") else ""
    handle.set_label(zero_width_space + literal(text))


def legend(ax: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """Add to the legend, keeping the entries of earlier plots on the same Axes."""
    for handle, text in zip(handles, labels, strict=True):
        name(handle, text)
    count = len(ax.get_legend_handles_labels()[1])
    if 1 < count <= _MOST_ENTRIES:
        ax.legend(**({"frameon": False, "ncols": 2 if count > 8 else 1} | options))


def plain_log_ticks(axis: Any) -> None:
    """Ticks such as 0.5, 1, 2 on a logarithmic axis."""
    from matplotlib import ticker

    from survform.report.plots.ticks import RoundLogLocator

    axis.set_major_locator(RoundLogLocator())
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())
