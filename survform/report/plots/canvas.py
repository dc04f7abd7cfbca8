"""The options that every plot shares: where it goes, its size, its titles and its ranges.

A plot method makes a `Canvas` of them, draws on the Axes that the canvas gives it, and returns
``canvas.finish(axes)``. A drawing whose layout depends on an option takes that option from the
canvas beforehand, and `finish` applies those that are left.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from survform.errors import OptionError, check_texts
from survform.report.labels import Naming, check_time_unit, time_text
from survform.report.plots import layout, style

Limits = tuple[float | None, float | None]
"""The two ends of an axis. An end that is None is left to the plot."""

_OPEN: Limits = (None, None)
_MOST_PANELS = 36  # twelve rows of three
_PANEL = (4.2, 3.2)  # inches, for each of several
_MOST_INCHES = 100  # a larger figsize is surely in pixels or millimetres


class Canvas:
    """The shared options of one call of a plot, checked before anything is drawn.

    Attributes
    ----------
    naming : the `labels`, of a plot that names variables and levels one at a time
    grows : whether the figure is made to fit the drawing. Otherwise the drawing must fit the figure
    """

    def __init__(
        self,
        ax: Any = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        xlim: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
        time_unit: str | None = None,
    ) -> None:
        if ax is not None and figsize is not None:
            raise OptionError("figsize= is for a new figure, and ax= has one already. Remove one.")
        self._given = ax
        self._figsize = None if figsize is None else _read_figsize(figsize)
        self._titles = check_texts("title", title)
        self._xlabels = check_texts("xlabel", xlabel)
        self._ylabels = check_texts("ylabel", ylabel)
        self._xlim = _OPEN if xlim is None else style.read_limits("xlim", xlim)
        self._ylim = _OPEN if ylim is None else style.read_limits("ylim", ylim)
        self._time_unit = check_time_unit(time_unit)
        self._shows_time = False
        self.naming = Naming(labels)
        self.grows = ax is None and figsize is None

    # The Axes

    def axes(self, size: tuple[float, float] = style.FIGURE) -> Any:
        """The caller's Axes, or those of a new figure of `size` inches unless `figsize` says."""
        return self._new_panels(1, size)[0] if self._given is None else _checked(self._given)

    def panels(self, count: int, size: tuple[float, float] | None = None) -> list[Any]:
        """`count` Axes: the caller's, or a new grid in which each has `size` inches."""
        if self._given is None:
            return self._new_panels(count, size or (style.FIGURE if count == 1 else _PANEL))
        several = self._given.flat if isinstance(self._given, np.ndarray) else self._given
        given = [_checked(ax) for ax in (several if isinstance(several, Iterable) else [several])]
        if len(given) < count:
            raise OptionError(f"This plot has {count} panels. Give that many Axes, or fewer terms.")
        return given[:count]

    def _new_panels(self, count: int, size: tuple[float, float]) -> list[Any]:
        """A new figure's Axes, in rows of up to three."""
        if not 0 < count <= _MOST_PANELS:
            raise OptionError(
                f"This plot would have {count} panels. Choose between 1 and {_MOST_PANELS} terms."
            )
        from matplotlib import pyplot

        wide = 2 if count == 4 else min(count, 3)
        high = math.ceil(count / wide)
        inches = self._figsize or (size[0] * wide, size[1] * high)
        figure = pyplot.figure(figsize=inches, layout="constrained")
        made = [figure.add_subplot(high, wide, k + 1) for k in range(count)]
        for panel in made:
            panel.spines[["top", "right"]].set_visible(False)
        return made

    # Options that a drawing applies itself

    def take_xlim(self) -> Limits:
        """The range of the horizontal axis, which `finish` then leaves alone."""
        limits = self._xlim
        self._xlim = _OPEN
        return limits

    def take_ylim(self) -> Limits:
        """The range of the vertical axis, which `finish` then leaves alone."""
        limits = self._ylim
        self._ylim = _OPEN
        return limits

    def take_ylabels(self, default: str, count: int) -> list[str]:
        """The titles of `count` vertical axes, which `finish` then leaves alone."""
        texts = _for_panels("ylabel", self._ylabels or [default], count)
        self._ylabels = []
        return texts

    @property
    def furthest(self) -> float | None:
        """The greater of the upper ends that were given for the two axes."""
        return max((end for end in (self._xlim[1], self._ylim[1]) if end is not None), default=None)

    def time_text(self, time: float, bare: str = "{}") -> str:
        """A time with its unit, or in the form `bare` if no unit was given."""
        self._shows_time = True
        return time_text(time, self._time_unit, bare)

    # The rest

    def finish(self, drawn: Any) -> Any:
        """Apply the options to the Axes that were `drawn` on, one or an array, and return them."""
        made = list(np.ravel(drawn))
        self.naming.check()
        self._write_time_unit(made)
        for ax in made:
            set_range(ax, "x", self._xlim)
            set_range(ax, "y", self._ylim)
        for ax, text in zip(made, _for_panels("xlabel", self._xlabels, len(made)), strict=False):
            ax.set_xlabel(style.literal(text))
        for ax, text in zip(made, _for_panels("ylabel", self._ylabels, len(made)), strict=False):
            ax.set_ylabel(style.literal(text))
        if self._titles:
            self._write_titles(made)
        return drawn

    def _write_time_unit(self, made: list[Any]) -> None:
        """Add the unit to the title of each axis of time."""
        if self._time_unit is None:
            return
        timed = [ax for ax in made if ax.get_xlabel().capitalize() == style.TIME]
        if not timed and not self._shows_time:
            raise OptionError("This plot shows no times, so it takes no time_unit=. Remove it.")
        for ax in timed:
            ax.set_xlabel(style.literal(f"{style.TIME} ({self._time_unit})"))
            if ax.get_ylabel() == style.HAZARD:
                one_unit = time_text(1, self._time_unit).removeprefix("1 ")
                ax.set_ylabel(style.literal(f"{style.HAZARD} (per {one_unit})"))

    def _write_titles(self, made: list[Any]) -> None:
        """Write a title over each panel, or one over all of several."""
        figure = made[0].figure
        if len(self._titles) == 1 < len(made):
            figure.suptitle(style.literal(self._titles[0]), wrap=True)
        else:
            for ax, text in zip(made, _for_panels("title", self._titles, len(made)), strict=True):
                ax.set_title(style.literal(text), wrap=True)
        if self.grows:  # so that the title takes no room from the drawing
            line = layout.LINE * layout.font_size("axes.titlesize") / layout.POINTS
            figure.set_figheight(figure.get_figheight() + line)


def set_range(ax: Any, axis: str, limits: Limits) -> None:
    """Set the ends of the `axis`, "x" or "y", that were given."""
    if limits == _OPEN:
        return
    low, high = limits
    scale = ax.get_xscale() if axis == "x" else ax.get_yscale()
    present = ax.get_xlim() if axis == "x" else ax.get_ylim()
    # A logarithmic axis cannot reach zero, so that end stays as far down as the drawing needs.
    if low is None or (low <= 0 and scale == "log"):
        low = present[0]
    if high is None:
        high = present[1]
    if low >= high:
        raise OptionError(f"{axis}lim={limits} leaves nothing of the plot. Widen it.")
    ax.set(**{f"{axis}lim": (low, high)})


def _checked(ax: Any) -> Any:
    """Return `ax` if it is one Axes."""
    from matplotlib.axes import Axes

    if not isinstance(ax, Axes):
        raise OptionError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def _for_panels(option: str, texts: list[str], count: int) -> list[str]:
    """A text for each of `count` panels, from one for all or one for each; none if none."""
    if len(texts) == 1:
        return texts * count
    if texts and len(texts) != count:
        raise OptionError(
            f"{option}= has {len(texts)} texts for {count} panel(s). Give one, or one for each."
        )
    return texts


def _read_figsize(given: Any) -> tuple[float, float]:
    """The width and the height of a figure, in inches."""
    try:
        width, height = map(float, given)
    except (TypeError, ValueError):
        width = height = math.nan
    if isinstance(given, str) or not (0 < width <= _MOST_INCHES and 0 < height <= _MOST_INCHES):
        raise OptionError(
            f"figsize={given!r} must be a width and a height in inches, as in (7, 5)."
        )
    return width, height
