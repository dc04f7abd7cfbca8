"""Round ticks on a logarithmic axis. This module loads matplotlib, so import it when drawing."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import ticker

from survform.numerics import Array
from survform.report.plots.layout import POINTS, text_width

_MOST_TICKS = 9  # more would clutter an axis, even if their labels fit


class RoundLogLocator(ticker.Locator):
    """The finest series of round numbers whose labels do not touch."""

    axis: Any

    def __call__(self) -> Any:
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Any:
        # A log axis has no zero, but matplotlib may ask before its range is set.
        low, high = sorted((max(vmin, 1e-300), max(vmax, 1e-300)))
        across = self.axis.axis_name == "x"
        axes = self.axis.axes
        length = axes.bbox.size[0 if across else 1] * POINTS / axes.figure.dpi
        size = self.axis.majorTicks[0].label1.get_fontsize()
        for ticks in _series(low, high):
            # Rounding must not lose a tick that is at the very end.
            ticks = ticks[(ticks >= low * (1 - 1e-9)) & (ticks <= high * (1 + 1e-9))]
            if len(ticks) < 2:
                break
            if len(ticks) > _MOST_TICKS:
                continue
            room = np.array([text_width([f"{t:g}"], size) if across else size for t in ticks])
            gaps = np.diff(np.log(ticks)) * length / np.log(high / low)
            if (gaps > (room[1:] + room[:-1]) / 2 + 0.6 * size).all():
                break
        return ticks


def _series(low: float, high: float) -> Iterator[Array]:
    """Series of round numbers for a range, from the finest to the coarsest.

    A short range is nearly linear, and starts with even steps. Then come 1, 2, 5 and 1, 3 in each
    decade, and then ever fewer powers of ten.
    """
    if high / low < 5:
        yield from (
            np.asarray(ticker.MaxNLocator(n, steps=[1, 2, 5, 10]).tick_values(low, high))
            for n in (6, 4, 3, 2)
        )
    powers = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for within in ((1, 2, 5), (1, 3)):
        yield np.outer(10.0**powers, within).ravel()
    for step in (1, 2, 3, 5, 10, 25, 100):
        yield 10.0 ** powers[powers % step == 0]
