"""The population's hazard, averaged over those at risk and integrated over time.

With H_i a subject's cumulative population hazard, the mean has the weights exp(power * H_i(t)):

    power  -1  those who would have survived in the population (Ederer, Hakulinen)
            0  equal weights (conditional expected survival)
            1  the inverse of that survival (Pohar Perme)

Between two times at which nobody enters or leaves, the integral is exactly the change in
log(sum of exp(power * H_i)) / power, or for a power of 0 the change in the mean of H_i.

Those sums would cost rows by times. But H_i is linear between a subject's birthdays and New
Years, so within a year or so each term is a short Taylor series in t, whose coefficients add up
over the pieces at risk. The cost is then rows plus times.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survform import limits
from survform.data.values import Factor
from survform.models.population.cohort import Cohort
from survform.models.population.units import YEAR
from survform.numerics import Array, ratio
from survform.numerics.segments import Segments

_POINTS = 512  # the integral is kept at this many more times, so that it can be interpolated
_LEAST_RATE = 0.5  # per year; it limits a window to two years, and so the pieces held at once
_SERIES_ERROR = 1e-15  # a term of a series below this share of the first is lost in rounding


@dataclass(frozen=True)
class MeanHazard:
    """The integral `cumhaz`, for each group (down) at each of `time` (across)."""

    time: Array
    cumhaz: Array

    def at(self, group: Array, times: Array) -> Array:
        """Linear between the times that are kept, and flat outside them. Both broadcast."""
        place = np.interp(times, self.time, np.arange(len(self.time)))
        before, after = np.floor(place).astype(np.intp), np.ceil(place).astype(np.intp)
        rise = self.cumhaz[group, after] - self.cumhaz[group, before]
        return self.cumhaz[group, before] + (place - before) * rise


def mean_hazard(
    cohort: Cohort,
    power: int,
    start: Array,
    stop: Array,
    weights: Array,
    group: Factor,
    times: Array,
) -> tuple[MeanHazard, Array, Array]:
    """Each group's integrated mean hazard, for subjects at risk in (start, stop].

    It is exact at each of those ends, and at `times`. With it come the sum of the weights at risk,
    in the same layout, and each H_i at its stop.
    """
    # In a window this short, rate * (t - middle) is at most a half.
    width = YEAR / max(cohort.table.rates.max(), _LEAST_RATE)
    edges = np.append(np.arange(0, stop.max(), width), stop.max())
    between = np.linspace(0, stop.max(), _POINTS)
    time = np.unique(np.concatenate([edges, start, stop, times, between]))
    size = len(group.levels)
    limits.check_result_size(size, len(time), "The curves", "Round the times to whole days.")
    steps, at_risk = np.zeros((2, size, len(time)))
    subject_cumhaz = cohort.cumhaz(
        np.zeros(len(start)), start
    )  # each H_i, advanced window by window
    for low, high in zip(edges, edges[1:], strict=False):
        rows = np.flatnonzero((start < high) & (stop > low))
        pieces, rate = cohort.pieces(
            rows, np.maximum(start[rows], low), np.minimum(stop[rows], high)
        )
        subject = rows[pieces.row]
        middle = (low + high) / 2
        subjects = Segments.from_sizes(np.bincount(pieces.row, minlength=len(rows)))
        at_stop = subject_cumhaz[subject] + subjects.cumsum(rate * (pieces.stop - pieces.start))
        subject_cumhaz[rows] = at_stop[pieces.final]
        # On each piece, H_i(t) = at_middle + rate * (t - middle).
        at_middle = at_stop - rate * (pieces.stop - middle)

        first, last = np.searchsorted(time, [low, high])
        # A step begins within one piece of each subject at risk, and may end within a later one.
        where = time[first : last + 1], pieces.start, pieces.stop, group.codes[subject], size
        begins = _Covering(*where, ends=False)
        ends = _Covering(*where, ends=True)
        weight = weights[subject]
        if power:
            series = _exponential_series(weight * np.exp(power * at_middle), power * rate, width)
            total = ends.sum_of(series, middle)
            change = np.log(ratio(total, begins.sum_of(series, middle), 1.0)) / power
        else:
            series = [weight * at_middle, weight * rate]
            total = ends.sum_of([weight], middle)
            change = ratio(ends.sum_of(series, middle) - begins.sum_of(series, middle), total)
        steps[:, first + 1 : last + 1] = change
        at_risk[:, first + 1 : last + 1] = total
    # Those whose follow-up ends at 0 were at risk then, with everyone who starts there.
    at_risk[:, 0] = np.bincount(group.codes, weights * (start == 0), size)
    return MeanHazard(time, steps.cumsum(axis=1)), at_risk, subject_cumhaz


def _exponential_series(height: Array, slope: Array, width: float) -> list[Array]:
    """The coefficients of height * exp(slope * u) in powers of u, for u within width / 2."""
    series = [height]
    reach = np.abs(slope).max(initial=0.0) * width / 2
    next_term = reach  # the k-th term is at most reach^k / k! of the height
    while next_term > _SERIES_ERROR:
        series.append(series[-1] * slope / len(series))
        next_term = next_term * reach / len(series)
    return series


class _Covering:
    """The pieces (start, stop] that hold the beginning, or the end, of each step of `time`."""

    def __init__(
        self, time: Array, start: Array, stop: Array, group: Array, size: int, ends: bool
    ) -> None:
        self.points = time[1:] if ends else time[:-1]
        self.shape = size, len(time)
        self.first, self.last = (
            group * len(time) + np.searchsorted(self.points, end, "right" if ends else "left")
            for end in (start, stop)
        )
        # Counts are exact, so they show where a sum of values is nothing but rounding error.
        self.empty = self._total(np.ones(len(start))) == 0

    def _total(self, values: Array) -> Array:
        """(groups, steps): the sum of the `values` of the pieces that cover each point."""
        # Summing from the last time back never subtracts a subject who has left.
        cells = self.shape[0] * self.shape[1]
        changes = np.bincount(self.last, values, cells) - np.bincount(self.first, values, cells)
        return changes.reshape(self.shape)[:, :0:-1].cumsum(axis=1)[:, ::-1]

    def sum_of(self, series: list[Array], middle: float) -> Array:
        """(groups, steps): the sum of the pieces' polynomials in t - middle, by Horner's rule."""
        total = np.zeros(self.empty.shape)
        for coefficients in reversed(series):
            total = total * (self.points - middle) + self._total(coefficients)
        return np.where(self.empty, 0.0, total)
