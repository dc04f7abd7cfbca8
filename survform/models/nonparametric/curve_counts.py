"""All that a product-limit estimate reads from the rows."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from survform.curves.pseudo import CurveSubjects
from survform.errors import DataError, listing, warn
from survform.formula.frame import ModelFrame
from survform.inference.sampling.variance import Sampling
from survform.models.nonparametric.influence import CurveRows
from survform.models.nonparametric.varying_influence import VaryingCurveRows
from survform.numerics import Array
from survform.numerics.segments import Segments
from survform.risksets import RiskSets
from survform.risksets.table import RiskTable


class CurveCounts:
    """The risk `table` of a frame's groups, and what else their curves count."""

    def __init__(self, frame: ModelFrame) -> None:
        self.frame = frame
        group = frame.groups["group"]
        self._sets = RiskSets.of(frame.response, group, every_time=True, order=frame.order)
        self.table = RiskTable.of_rows(self._sets, frame)

    @classmethod
    def of(cls, frame: Any, start_time: float | None) -> CurveCounts:
        """The counts of the rows that end at `start_time` or later, or of all if it is None."""
        if start_time is None:
            return cls(frame)
        lasting = frame.groups["group"][frame.response.time >= start_time].used().labels
        check_survivors(
            frame.groups["group"].labels, lasting, start_time, frame.response.time.max()
        )
        return cls(frame.take(np.flatnonzero(frame.response.time >= start_time)))

    @cached_property
    def _heads(self) -> tuple[Array, Array]:
        """Per slot, the number of rows at risk, and of those that fail."""
        ones = np.ones(len(self.frame))
        return self._sets.at_risk(ones), self._sets.events(ones)

    def hazard(self) -> Array:
        """The share of those at risk who fail: exactly 1 where all do, whatever the weights."""
        hazard = self.table.n_event / self.table.n_risk
        hazard[hazard > 1] = 1.0
        subtracted = self.frame.fractional_weights and self.table.entries is not None
        if subtracted or self.frame.paths is not None:
            hazard[self._heads[0] == self._heads[1]] = 1.0
        return np.asarray(hazard)

    def untied(self) -> Array:
        """(3, m): Fleming and Harrington's (1984) hazard, its variance, and its derivative by the
        weight of an event, as if a slot's d events, of mean weight w, came one after another.

        The j-th of them, from 0, meets a risk set of n - j w, and adds w / (n - j w).
        """
        table = self.table
        steps = Segments.from_sizes(self._heads[1].round().astype(np.intp))
        share = steps.counting_from(np.zeros(len(steps), np.intp)) / steps.sizes[steps.ids]
        events = table.n_event[steps.ids]
        each = 1 / steps.sizes[steps.ids]
        left = table.n_risk[steps.ids] - share * events
        terms = events / left, events / left**2, 1 / left + share * events / left**2
        return np.array([steps.reduce(np.add, each * term) for term in terms])

    def too_few(self, min_risk: float | None) -> Array:
        """Where fewer are at risk than `min_risk`: by default the group's size's fourth root."""
        at_risk = self._heads[0] if self.frame.sampling_weights else self.table.n_risk
        if min_risk is not None:
            return at_risk < min_risk
        return np.asarray(at_risk**4 < self.subjects()[self.table.groups.ids])

    def subjects(self, counted: bool | None = None) -> Array:
        """The number in each group. `counted` is whether the weights are counts, if known."""
        group = self.frame.groups["group"]
        return self.frame.roster(None, counted).subjects_by(group.codes, len(group.levels))

    def curve_subjects(self) -> Any:
        """What residuals need besides the `influence`, or `Withheld` if rows are not in memory."""
        return CurveSubjects.of(self.frame)

    def influence(self) -> Any:
        """What a robust variance needs, as `CurveRows` gives it."""
        frame = self.frame
        rows = CurveRows.of(self._sets, frame.response.event, frame.weights, frame.units)
        rows = replace(rows, sampling=Sampling.declared(frame), paths=frame.paths)
        return rows if frame.paths is None else VaryingCurveRows(**vars(rows), time=self._sets.time)


def check_survivors(labels: list[str], lasting: list[str], start_time: float, last: float) -> None:
    """Warn of groups that are not among those `lasting` to `start_time`; refuse if none is."""
    if not lasting:
        raise DataError(
            f"start_time={start_time:g} is past the last time, {last:g}. Choose an earlier "
            "start_time."
        )
    kept = set(lasting)
    lost = [label for label in labels if label not in kept]
    if lost:
        warn(
            f"No row of {listing(lost)} lasts until start_time={start_time:g}, so it has no curve."
        )
