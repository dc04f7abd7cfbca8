"""Colours, axes and labels that all plots share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from survform.errors import OptionError

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_DASHES = ("-", "--", ":", "-.")
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}
MOST_CURVES = 100


def colour(k: int) -> str:
    return _COLOURS[k % len(_COLOURS)]


def line(k: int) -> dict[str, Any]:
    """The look of the k-th curve. Dashes start when the colours run out."""
    dash = _DASHES[k // len(_COLOURS) % len(_DASHES)]
    return {"color": colour(k), "linestyle": dash, "linewidth": 1.6}


def literal(text: Any) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def axes(ax: Any, size: tuple[float, float] = (6.4, 4.4)) -> Any:
    """The caller's Axes, or those of a new figure."""
    if ax is None:
        return panels(None, 1, size)[0]
    if not hasattr(ax, "plot"):
        raise OptionError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def panels(ax: Any, count: int, size: tuple[float, float] = (4.2, 3.2)) -> list[Any]:
    """`count` Axes: the caller's, or a new grid."""
    if ax is not None:
        given = [ax] if hasattr(ax, "plot") else list(getattr(ax, "flat", ax))
        if len(given) < count:
            raise OptionError(f"This plot has {count} panels. Give that many Axes, or fewer terms.")
        return given[:count]
    if not 0 < count <= 36:
        raise OptionError(f"This plot would have {count} panels. Choose between 1 and 36 terms.")
    from matplotlib import pyplot

    wide = 2 if count == 4 else min(count, 3)
    high = -(-count // wide)
    size = (6.4, 4.4) if count == 1 and size == (4.2, 3.2) else size
    figure = pyplot.figure(figsize=(size[0] * wide, size[1] * high), layout="constrained")
    made = [figure.add_subplot(high, wide, k + 1) for k in range(count)]
    for panel in made:
        panel.spines[["top", "right"]].set_visible(False)
    return made


def returned(made: list[Any]) -> Any:
    """One Axes alone, or several in an array."""
    import numpy as np

    return made[0] if len(made) == 1 else np.array(made, dtype=object)


def label_axes(ax: Any, x: str, y: str) -> None:
    ax.set_xlabel(literal(x))
    ax.set_ylabel(literal(y))


def legend(ax: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """Add to the legend, keeping the entries of earlier plots on the same Axes."""
    for handle, text in zip(handles, labels, strict=True):
        # matplotlib hides a label that starts with an underscore.
        handle.set_label("\u200b" * str(text).startswith("_") + literal(text))
    count = len(ax.get_legend_handles_labels()[1])
    if 1 < count <= 24:
        ax.legend(**({"frameon": False, "ncols": 1 + (count > 8)} | options))


def plain_log_ticks(axis: Any) -> None:
    """Ticks such as 0.5, 1, 2 on a logarithmic axis."""
    import numpy as np
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    decades = np.log10(high / low)
    if decades < 0.6:
        axis.set_major_locator(ticker.MaxNLocator(5))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 2.6 else (1,)))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())
