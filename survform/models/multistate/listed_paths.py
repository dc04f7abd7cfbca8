"""State probabilities when transitions have common coefficients, or share a baseline.

The probabilities are those of `CovariatePaths`. Their errors differ: one increment of a shared
baseline moves several transitions at once, and depends on the coefficients of all of them.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from survform import limits
from survform.curves.timeline import Timeline
from survform.models.cox.baseline import Baseline
from survform.models.multistate.aalen_johansen import time_origin
from survform.models.multistate.occupancy import CovariatePaths, TransitionBaselines
from survform.models.multistate.stacking import Layout
from survform.models.multistate.sweep import Sweep
from survform.numerics import Array
from survform.numerics.linalg import group_sums
from survform.numerics.segments import Segments
from survform.risksets import RiskSets


@dataclass(frozen=True)
class ListedBaselines(TransitionBaselines):
    """The baselines of the transitions, taken from the one Cox model of the stacked rows.

    A *slot* of that model is an event time of one of its strata. `slot` is (steps, h): the slot
    behind each increment, or -1.

    `slot_noise` and `slot_mean`, which has a column for each parameter, stand in for `noise` and
    `mean`. They end in a row of zeros, for slot -1.
    """

    layout: Layout
    slot: Array
    slot_noise: Array
    slot_mean: Array

    @classmethod
    def of_stack(cls, model: Any, base: Baseline, beta: Array, method: str) -> ListedBaselines:
        """There is a curve for each combination of all the transitions' strata."""
        frame, rows = model.frame, model._histories
        h = len(model._state_pairs)
        stratum = frame.stratum_codes
        each = base.increments(method)
        end = np.full(int(stratum.max()) + 1, -np.inf)
        np.maximum.at(end, stratum, frame.response.time)
        # The slots of each curve and transition, up to the curve's end.
        example_row = np.unique(stratum, return_index=True)[1]
        stacked_stratum = model._stack.strata[example_row].ravel()
        time = base.table.time[base.rows]
        first = base.strata.starts[stacked_stratum]
        stop = base.strata.search(time, np.maximum(stacked_stratum, 0), end.repeat(h))
        cells = Segments.from_sizes(np.where(stacked_stratum < 0, 0, stop - first))
        slots = cells.counting_from(first)
        curve, transition = np.divmod(cells.ids, h)
        # A curve's steps are the times of all its slots, and its end.
        curve = np.append(curve, np.arange(len(end)))
        sets = RiskSets(np.append(time[slots], end), np.ones(len(curve), bool), None, curve)
        timeline = Timeline.of(sets)
        limits.check_result_size(len(timeline.time), h, "The baselines", "Round the times.")
        slot = np.full((len(timeline.time), h), -1)
        slot[(sets.last + curve)[: len(slots)], transition] = slots
        with np.errstate(all="ignore"):  # only a diverged fit overflows, and it has warned
            noise = np.append(each.variance / each.hazard / each.hazard, 0.0)
        initial = rows.starting_counts(stratum, len(end), rows.starters(stratum))
        return cls(
            timeline,
            model._state_pairs,
            np.append(each.hazard, 0.0)[slot],
            # Lowering the level multiplies a shared baseline by the transition's ratio to it.
            np.append(base.level, 0.0)[slot] - model._layout.by_transition(beta)[:, -1],
            noise[slot],
            np.zeros((*slot.shape, 1)),
            initial / initial.sum(axis=1)[:, None],
            rows.weights @ frame.exog / rows.weights.sum(),
            time_origin(frame.response, None),
            model._layout,
            slot,
            noise,
            np.vstack([each.mean, np.zeros(len(beta))]),
        )


@dataclass(frozen=True)
class ListedPaths(CovariatePaths):
    """A gradient is by the logs of the stacked model's increments, then by the parameters."""

    baselines: ListedBaselines

    @property
    def _sharing(self) -> list[int]:
        return self.baselines.layout.baseline.tolist()

    @property
    def _increment_noise(self) -> Array:
        return self.baselines.slot_noise[:-1]

    def _means(self, step: int) -> Array:
        return self.baselines.slot_mean[self.baselines.slot[step]]

    def _by_parameters(self, sweep: Sweep, state: int) -> Array:
        x = [self.baselines.layout.spread(self.x, h) for h in range(len(self.baselines.pairs))]
        return sweep.gradient(state, np.stack(x, axis=1)).sum(axis=1)

    def _from_margins(self, by_step: Array, by_row: Array) -> Array:
        base = self.baselines
        size = len(base.slot_noise)
        moved = by_step.reshape(base.slot.size, -1)
        # Slot -1 becomes the last, which is no increment and is then dropped.
        on_increments = group_sums(base.slot.ravel() % size, size, np.ones(len(moved)), moved)
        through_x = sum(base.layout.spread(self.x, h).T @ part for h, part in enumerate(by_row))
        return np.vstack([on_increments[:-1], through_x - base.slot_mean.T @ on_increments])

    def _coefficient_effects(self, slopes: list[Array]) -> Iterable[Array]:
        """One block: any transition may depend on any parameter, so their effects add up."""
        base = self.baselines
        total = np.zeros((len(self._step), base.slot_mean.shape[1], self.initial.shape[1]))
        for h, slope in enumerate(slopes):
            x = base.layout.spread(self.x, h)[self.curves.ids]
            centred = x - base.slot_mean[base.slot[self._step, h]]
            total += centred[:, :, None] * slope[:, None]
        return [total]

    def influence(self, fit: Any, gradient: Array) -> Array:
        on_increments, on_beta = np.split(gradient, [len(self.baselines.slot_noise) - 1])
        return fit._baseline_influence([on_increments]) + fit._row_influence @ on_beta
