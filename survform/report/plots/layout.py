"""Room for what goes beside a plot, taken from inside the space that its Axes were given.

A table or a legend that hangs outside its Axes overprints their neighbours, unless the figure has
a layout engine. So the Axes shrink instead. All lengths here are in points.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from survform.errors import warn
from survform.report.table import one_line

LINE = 1.5  # the height of a row of text, over its font size
TEXT_LINE = 1.25  # the same for a further line within one text
POINTS = 72  # in an inch
SHRINK = 0.93  # text that does not fit is tried again at this share of its size
HOPELESS_FONT = 2.0  # shrinking stops here, whether the text fits or not
_SMALLEST_FONT = 3.5  # smaller text cannot be read in print, and brings a warning
_SHORTEST_LINE = 6  # letters; text is never wrapped more narrowly


def font_size(setting: Any = "font.size") -> float:
    """One of matplotlib's sizes, which may be a word such as "medium"."""
    from matplotlib import font_manager, rcParams

    return font_manager.FontProperties(size=rcParams[setting]).get_size_in_points()


def text_width(texts: Iterable[Any], size: float, bold: bool = False) -> float:
    """The width of the longest line among `texts`."""
    from matplotlib import font_manager

    font = font_manager.FontProperties(size=10, weight="bold" if bold else "normal")
    lines = {line for text in texts for line in str(text).split("\n") if line}
    # Glyphs that are fitted to whole pixels come out wider than their outlines, so add 6% to
    # the width for each point of size, which is a tenth of that measured.
    return 0.106 * size * max((_outline_width(line, font) for line in lines), default=0.0)


@lru_cache(maxsize=4096)
def _outline_width(line: str, font: Any) -> float:
    """The width of one line of text in a font, which needs no figure to be drawn."""
    from matplotlib.textpath import text_to_path

    return text_to_path.get_text_width_height_descent(one_line(line), font, ismath=False)[0]


def wrapped(text: str, width: float, size: float) -> str:
    """`text` broken into lines no wider than `width`."""
    lines = text
    letters = len(text)
    while letters > _SHORTEST_LINE:
        present = text_width([lines], size)
        if not present > width:
            break
        # Letters differ in width, so guess in proportion, and take off at least one each time.
        guess = int(letters * width / present) + 2
        letters = max(min(letters - 1, guess), _SHORTEST_LINE)
        lines = textwrap.fill(text, letters)
    return lines


def axis_depth() -> float:
    """How far the ticks, their labels and one line of title reach below an Axes."""
    from matplotlib import rcParams

    gaps = rcParams["xtick.major.size"] + rcParams["xtick.major.pad"] + rcParams["axes.labelpad"]
    return gaps + TEXT_LINE * (font_size("xtick.labelsize") + font_size("axes.labelsize"))


def check_legible(size: float) -> None:
    """Warn if text has had to shrink to a `size` that cannot be read."""
    if size < _SMALLEST_FONT:
        warn(
            f"To fit, the text is only {size:.1f} points high. Give a larger figure or fewer "
            "times, or leave out ax= to get a figure of the right size."
        )


@dataclass
class Margins:
    """An Axes locator that keeps margins free inside the Axes' place, at any size of figure."""

    ax: Any
    inner: Any  # the locator that the Axes had, as an inset does
    left: float = 0.0
    right: float = 0.0
    bottom: float = 0.0
    depth: float = 0.0  # how far below the plot its tables reach

    @classmethod
    def of(cls, ax: Any) -> Margins:
        """The margins that an earlier plot left on `ax`, or new ones."""
        if not isinstance(ax.get_axes_locator(), cls):
            ax.set_axes_locator(cls(ax, ax.get_axes_locator()))
        return ax.get_axes_locator()

    def __call__(self, ax: Any = None, renderer: Any = None) -> Any:
        from matplotlib.transforms import Bbox

        place = self.inner(self.ax, renderer) if self.inner else self.ax.get_position(original=True)
        across, up = _figure_size(self.ax)
        x0, y0 = place.x0 + self.left / across, place.y0 + self.bottom / up
        x1, y1 = place.x1 - self.right / across, place.y1
        # Margins that leave no room still leave a sliver, since Axes must have a size.
        return Bbox([[x0, y0], [max(x1, x0 + 1e-3), max(y1, y0 + 1e-3)]])

    def get_subplotspec(self) -> Any:
        """What `tight_layout` asks of a locator."""
        return self.ax.get_subplotspec()

    def apply(self) -> None:
        """Move the Axes now, rather than when they are next drawn."""
        self.ax.apply_aspect(self())

    def strip(self, depth: float, height: float) -> Any:
        """New Axes on the same time axis, whose top is `depth` below the plot."""
        ax = self.ax
        spec = ax.get_subplotspec()
        if spec is None:
            made = ax.figure.add_axes(ax.get_position(original=True), sharex=ax)
        else:
            made = ax.figure.add_subplot(spec, sharex=ax)
        made.set_axes_locator(Strip(self, depth, height))
        ax.figure.sca(ax)  # so that pyplot.xlabel() and its kin still mean the plot
        return made


@dataclass
class Strip:
    """An Axes locator that follows a plot, at a fixed depth below it."""

    above: Margins
    depth: float
    height: float

    def __call__(self, ax: Any = None, renderer: Any = None) -> Any:
        from matplotlib.transforms import Bbox

        plot = self.above()
        up = _figure_size(self.above.ax)[1]
        top = plot.y0 - self.depth / up
        return Bbox([[plot.x0, top - self.height / up], [plot.x1, top]])

    def get_subplotspec(self) -> Any:
        return self.above.get_subplotspec()


def _figure_size(ax: Any) -> tuple[float, float]:
    """The width and height of the figure that holds `ax`."""
    width, height = ax.figure.bbox.size * POINTS / ax.figure.dpi
    return width, height


def place_size(ax: Any) -> tuple[float, float]:
    """The width and height of the place that `ax` was given, margins and all."""
    place = ax.get_position(original=True)
    across, up = _figure_size(ax)
    width, height = place.width * across, place.height * up
    spec = ax.get_subplotspec()
    if spec is None or ax.figure.get_layout_engine() is None:
        return width, height
    # A layout engine will stretch the Axes to their cell of the grid, less room for labels.
    grid = spec.get_gridspec()
    labels = 6.5 * font_size()
    if spec.get_topmost_subplotspec() is spec:
        wide, high = (
            np.array(r) / sum(r) for r in (grid.get_width_ratios(), grid.get_height_ratios())
        )
        width = max(width, across * wide[spec.colspan].sum() - labels)
        height = max(height, up * high[spec.rowspan].sum() - labels)
    return width, height


def offset(ax: Any, x: float, y: float) -> Any:
    """A transform that moves by so many points."""
    from matplotlib.transforms import ScaledTranslation

    return ScaledTranslation(x / POINTS, y / POINTS, ax.figure.dpi_scale_trans)


def inches_across(ax: Any, side: int) -> Any:
    """A transform whose x is in inches from the left (0) or right (1) of `ax`, and y is data."""
    from matplotlib import transforms

    across = ax.figure.dpi_scale_trans + transforms.ScaledTranslation(side, 0, ax.transAxes)
    return transforms.blended_transform_factory(across, ax.transData)
