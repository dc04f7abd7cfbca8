"""Curves that fall somewhere within intervals, and the table of counts behind them."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.curves.survival import Curves
from survform.data.response import Surv
from survform.errors import check_choice
from survform.models.interval.cells import CellRuns, Cells
from survform.numerics import Array
from survform.risksets import RiskSets, ranges
from survform.risksets.table import RiskTable, Steps, leaving_from

PLACES = ("left", "midpoint", "right")
MIDPOINT_NOTE = (
    "The data do not say where the mass of an innermost interval lies within it. Quantiles and "
    "areas take the midpoint; at() gives NaN inside. See intervals and with_mass_at()."
)

LEAST_MASS = 1e-200
"""A floor under the mass of a cell, so that every event has somewhere to be counted."""
_NO_EVENTS = 1e-12
"""Less than this share of the lightest row is no event, but only the effect of that floor."""
_COUNT_BITS = 40
"""The binary digits that counts keep, out of 53. The rest hold the rounding errors of sums."""


def expected_table(
    cells: Cells, runs: CellRuns, response: Surv, weights: Array, mass: Array
) -> tuple[RiskTable, Array, Array]:
    """Counts at each censoring time and at the right end of each cell that holds `mass`.

    An event is shared among the cells of its interval in proportion to their mass. Also returns,
    for each row of the table, the left end of its fall, and how many cells lie at or before it.
    """
    event = response.event
    size = len(cells.strata)
    floor = np.maximum(mass, LEAST_MASS)
    first, last = runs.first[event], runs.last[event]
    per_mass = weights[event] / ranges.gather(first, last, floor)
    deaths = floor * ranges.spread(first, last, len(cells), per_mass, None)

    # The cells become weighted events at their right ends, beside the censored rows.
    shown = ((mass > 0) | (deaths > _NO_EVENTS * weights.min())) & np.isfinite(cells.right)
    time = np.concatenate([cells.right[shown], response.time[~event]])
    strata = np.concatenate([cells.strata.ids[shown], runs.row_strata[~event]])
    counts = np.concatenate([deaths[shown], weights[~event]])
    is_fall = np.arange(len(time)) < shown.sum()
    sets = RiskSets(time, is_fall, None, strata, n_strata=size, every_time=True)
    # Running totals are rounded to a binary grid, so that shares of events add up to whole ones.
    grid = 2.0 ** (np.frexp(weights.sum())[1] - _COUNT_BITS)
    total = np.round(sets.strata.cumsum(sets.events(counts)) / grid) * grid
    n_event = total - sets.strata.lag(total, 0.0)
    n_censor = sets.exits(np.where(is_fall, 0.0, counts))
    entries = RiskTable.of_entries(response, runs.row_strata, size, weights)
    # The numbers at risk follow from the other counts, less those who have yet to enter.
    leaving = leaving_from(sets.strata, n_event, n_censor)
    table = RiskTable(sets.strata, sets.time, leaving, n_event, n_censor, entries, response.closed)
    table = replace(table, n_risk=table.at_risk(sets.strata.ids, sets.time))
    left = sets.time.copy()
    np.minimum.at(left, sets.event_slots, np.where(mass > 0, cells.left, cells.right)[shown])
    return table, left, cells.strata.search(cells.right, sets.strata.ids, sets.time)


def placed(left: Array, right: Array, place: str) -> Array:
    """The times of the falls, if each happens at one `place` in its interval."""
    check_choice("mass_at", place, PLACES)
    return {"left": left, "midpoint": (left + right) / 2, "right": right}[place]


def undecided(table: RiskTable, left: Array, group: Array, time: Array) -> Array:
    """Whether each time is strictly inside an interval that holds mass."""
    position = table.groups.search(table.time, group, time)
    return (position < table.groups.stops[group]) & (np.append(left, np.inf)[position] < time)


class IntervalCurves(Curves):
    """Survival curves that are known only outside the intervals in which they fall.

    `to_frame` has a row for the right end of each such interval, and for each censoring time.
    Its counts share each event among the intervals in which it may have happened.
    """

    _left: Array
    """For each row of the table, the start of the fall that ends there."""
    _ends: Array | None = None
    """The end of each group's follow-up, if the table's last row has been moved from there."""

    @property
    def _last_times(self) -> Array:
        return super()._last_times if self._ends is None else self._ends

    @cached_property
    def _sharp(self) -> bool:  # type: ignore[override]
        """Whether every fall is at a single time, so that the curves are known everywhere."""
        return bool((self._left == self._table.time).all())

    @property
    def intervals(self) -> pd.DataFrame:
        """The Turnbull intervals, in which each curve drops: `group`, `left`, `right` and `mass`.

        ``left == right`` is a single time. What is left after a group's last observation has an
        infinite `right`.
        """
        groups, time, survival = self._table.groups, self._table.time, self._survival
        ends = groups.stops - 1
        group = np.append(groups.ids, np.arange(len(groups)))
        left = np.append(self._left, self._last_times)
        right = np.append(time, np.full(len(ends), np.inf))
        mass = np.append(groups.lag(survival, 1.0) - survival, survival[ends])
        rows = np.argsort(group, kind="stable")
        rows = rows[mass[rows] > 0]
        return self._frame(group[rows], left=left[rows], right=right[rows], mass=mass[rows])

    def _boxes(self) -> pd.DataFrame:
        """For plots: the rectangles within which a curve falls by an unknown path."""
        groups, time, low = self._table.groups, self._table.time, self._survival
        high = groups.lag(low, 1.0)
        boxes = self._frame(groups.ids, left=self._left, right=time, low=low, high=high)
        return boxes[(self._left < time) & (low < high)]

    def _plotted(self, errors: bool) -> pd.DataFrame:
        """The curve crosses each box halfway. Without `errors`, no bootstrap is started."""
        table = self._table
        time = placed(self._left, table.time, "midpoint")
        columns = self._estimates_at(self._steps) if errors else {"survival": self._survival}
        rows = self._frame(table.groups.ids, time=time, n_censor=table.n_censor, **columns)
        ends = rows.drop_duplicates("group", keep="last").assign(time=self._last_times, n_censor=0)
        return pd.concat(
            [
                rows.drop(columns="cumhaz", errors="ignore"),
                ends[rows.columns.difference(["cumhaz"])],
            ]
        ).sort_index(kind="stable")

    @with_advice
    def with_mass_at(self, place: str = "midpoint") -> Self:
        """These curves, with each drop put at one place in its Turnbull interval.

        Parameters
        ----------
        place : {"left", "midpoint", "right"}
            Where to put the drops. "left" and "right" give the lowest and the highest curves that
            fit the data equally well.

        Returns
        -------
        IntervalCurves
            A copy that has a value at every time.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(lower, upper, type='interval2') ~ treat"
        >>> curves = sf.survfit(formula, sf.datasets.load("cosmesis"), n_boot=20)
        >>> curves.at(4.5)["survival"].tolist()
        [nan, nan]
        >>> curves.with_mass_at("left").at(4.5)["survival"].round(3).tolist()
        [0.954, 0.958]
        """
        time = placed(self._left, self._table.time, place)
        curves = copy.copy(self)
        curves._table = replace(self._table, time=time)
        curves._left = time
        curves.notes = [note for note in self.notes if note != MIDPOINT_NOTE]
        if not self._sharp:
            curves.notes.append(f"The mass of each innermost interval is put at its {place}.")
        curves._sharp = True
        curves._ends = self._last_times
        return curves

    def _placed(self, place: str) -> Self:
        """`with_mass_at`, for a copy that shares the standard errors, which take time."""
        self._steps  # noqa: B018 - computed now, so that it is cached before the copy is made
        return self.with_mass_at(place)

    @property
    def _midway(self) -> Self:
        return self._placed("midpoint")

    def _steps_at(self, group: Array, time: Array, tail: str | None = None) -> Steps:
        steps = super()._steps_at(group, time, tail)
        inside = undecided(self._table, self._left, group, time)
        return Steps(**{name: np.where(inside, np.nan, v) for name, v in vars(steps).items()})

    @with_advice
    def quantile(
        self, probs: Any = (0.25, 0.5, 0.75), *, method: str = "brookmeyer-crowley"
    ) -> pd.DataFrame:
        """Quantiles of survival time. One that lies within an interval is given as its midpoint.

        Parameters
        ----------
        probs : float or array_like
            The proportions that have had the event, such as 0.5 for the median.
        method : {"brookmeyer-crowley", "density"}
            Brookmeyer and Crowley's confidence interval ends where the curve's confidence limits
            cross that level, and takes in the whole of an interval in which the curve falls. That
            of "density" is symmetric.

        Returns
        -------
        DataFrame
            A row for each `group` and `prob`, with the `quantile` and its confidence limits `lower`
            and `upper`. "density" adds a `std_err`.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(lower, upper, type='interval2') ~ treat"
        >>> curves = sf.survfit(formula, sf.datasets.load("cosmesis"), n_boot=20)
        >>> curves.quantile(0.5)["quantile"].tolist()
        [39.0, 19.5]
        """
        table = Curves.quantile(self._midway, probs, method=method)
        if method != "density" and not self._sharp:
            table["lower"] = Curves.quantile(self.with_mass_at("left"), probs)["lower"]
            table["upper"] = super().quantile(probs)["upper"]
        return table

    @with_advice
    def rmst(self, tau: Any = None, tail: str | None = None) -> pd.DataFrame:
        """The area under each curve up to `tau`, with each drop at its interval's midpoint.

        Parameters
        ----------
        tau : float, optional
            By default the latest time at which every curve is known, or with a `tail` no limit.
        tail : {"efron", "gill", "exponential", "weibull"}, optional
            How to complete a curve past its last observation, as in `at`.

        Returns
        -------
        DataFrame
            A row for each `group`, with the restricted mean `rmst`, its `std_err`, and the
            confidence limits `lower` and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(lower, upper, type='interval2') ~ treat"
        >>> curves = sf.survfit(formula, sf.datasets.load("cosmesis"), n_boot=20)
        >>> curves.rmst(40)["rmst"].round(1).tolist()
        [30.3, 23.5]
        """
        return Curves.rmst(self._midway, tau, tail)

    @with_advice
    def mean_residual_life(self, times: Any, tau: Any = None) -> pd.DataFrame:
        """The mean time left to those who survive past each of `times`, with drops at midpoints.

        Parameters
        ----------
        times : float or array_like
            The times at which to give the estimates, in the unit of the response.
        tau : float, optional
            Where the count of time ends; by default the latest time at which every curve is known.

        Returns
        -------
        DataFrame
            A row for each `group` and `time`, with the mean `mrl`, its `std_err`, and the
            confidence limits `lower` and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(lower, upper, type='interval2') ~ treat"
        >>> curves = sf.survfit(formula, sf.datasets.load("cosmesis"), n_boot=20)
        >>> curves.mean_residual_life(12, tau=40)["mrl"].round(1).tolist()
        [25.3, 14.2]
        """
        return Curves.mean_residual_life(self._midway, times, tau)

    @with_advice
    def hazard(
        self, times: Any = None, bandwidth: Any = None, kernel: str = "epanechnikov"
    ) -> pd.DataFrame:
        """The kernel-smoothed hazard, with each drop at its interval's midpoint.

        Parameters
        ----------
        times : float or array_like, optional
            By default 101 points across follow-up.
        bandwidth : float, optional
            Half the window's width; by default Silverman's rule on each group's event times.
        kernel : {"epanechnikov", "biweight", "uniform"}
            The window's shape.

        Returns
        -------
        DataFrame
            A row for each `group` and `time`, with the `hazard`, its `std_err`, and the
            confidence limits `lower` and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(lower, upper, type='interval2') ~ treat"
        >>> curves = sf.survfit(formula, sf.datasets.load("cosmesis"), n_boot=20)
        >>> curves.hazard(20, bandwidth=10)["hazard"].round(3).tolist()
        [0.01, 0.065]
        """
        return Curves.hazard(self._midway, times, bandwidth, kernel)
