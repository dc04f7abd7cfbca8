"""State probabilities when transitions have common coefficients, or share a baseline.

The probabilities are those of `CovariatePaths`. Their errors differ: one increment of a shared
baseline moves several transitions at once, and depends on the coefficients of all of them.
"""

from __future__ import annotations

from collections.abc import Iterator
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
from survform.numerics.linalg import group_sums, variance_root
from survform.numerics.segments import Segments
from survform.risksets import RiskSets


@dataclass(frozen=True)
class ListedBaselines(TransitionBaselines):
    """`slot` is (steps, h): the stacked model's slot behind each increment, or -1.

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
        frame, rows, h = model.frame, model._histories, len(model._state_pairs)
        stratum, each = frame.stratum_codes, base.increments(method)
        end = np.full(int(stratum.max()) + 1, -np.inf)
        np.maximum.at(end, stratum, frame.response.time)
        # The slots of each curve and transition, up to the curve's end.
        own = model._stack.strata[np.unique(stratum, return_index=True)[1]].ravel()
        time, first = base.table.time[base.rows], base.strata.starts[own]
        stop = base.strata.search(time, np.maximum(own, 0), end.repeat(h))
        cells = Segments.from_sizes(np.where(own < 0, 0, stop - first))
        slots, (curve, transition) = cells.counting_from(first), np.divmod(cells.ids, h)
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
    def _sharing(self) -> Any:
        return self.baselines.layout.baseline

    def _means(self, step: int) -> Array:
        return self.baselines.slot_mean[self.baselines.slot[step]]

    def _by_parameters(self, sweep: Sweep, state: int) -> Array:
        x = [self.baselines.layout.spread(self.x, h) for h in range(len(self.baselines.pairs))]
        return sweep.gradient(state, np.stack(x, axis=1)).sum(axis=1)

    def _from_margins(self, by_step: Array, by_row: Array) -> Array:
        base, size = self.baselines, len(self.baselines.slot_noise)
        moved = by_step.reshape(base.slot.size, -1)
        on_increments = group_sums(base.slot.ravel() % size, size, np.ones(len(moved)), moved)
        direct = sum(base.layout.spread(self.x, h).T @ own for h, own in enumerate(by_row))
        return np.vstack([on_increments[:-1], direct - base.slot_mean.T @ on_increments])

    def _moves(self) -> Iterator[tuple[Array, Array, Array]]:
        """For each transition: the (steps, k) derivative of p by its log increment, the slot of
        that increment, and its (steps, parameters) derivative."""
        base = self.baselines
        for h, (slope, _, _) in enumerate(self._effects()):
            slot = base.slot[self._step, h]
            yield slope, slot, base.layout.spread(self.x, h)[self.curves.ids] - base.slot_mean[slot]

    def _parts(self) -> tuple[list[tuple[Array, Array]], Array]:
        """For each baseline, the derivative of p by its log increment and the variance of that;
        and the (steps, parameters, k) derivative by the parameters."""
        base, slopes, by_beta = self.baselines, dict[int, Any](), np.zeros(())
        for shared, (slope, _, centred) in zip(base.layout.baseline, self._moves(), strict=True):
            slopes[shared] = slopes.get(shared, 0.0) + slope
            by_beta = by_beta + centred[:, :, None] * slope[:, None]
        return [(slope, base.noise[self._step, h]) for h, slope in slopes.items()], by_beta

    @np.errstate(all="ignore")
    def variance(self) -> Array:
        each, by_beta = self._parts()
        noise: Any = sum((v[:, None] * slope)[:, :, None] * slope[:, None] for slope, v in each)
        gradient = self._chain.forward(by_beta)
        own = np.einsum("tkk->tk", self._chain.covariance(noise))
        return own + (gradient * (self.cov @ gradient)).sum(axis=1)

    @np.errstate(all="ignore")
    def area_variance(self, widths: Array) -> Array:
        effect, (each, by_beta) = self._chain.backward(widths), self._parts()
        own: Any = sum(v[:, None] * np.einsum("ti,tik->tk", s, effect) ** 2 for s, v in each)
        gradient = self.curves.reduce(np.add, by_beta @ effect)
        return self.curves.reduce(np.add, own) + (gradient * (self.cov @ gradient)).sum(axis=1)

    def gradient(self, weights: Array) -> Array:
        effect, size = self._chain.backward(weights), len(self.baselines.slot_noise)
        on_increments = on_beta = np.zeros(())
        for slope, slot, centred in self._moves():
            moved = np.einsum("ti,tig->tg", slope, effect)
            on_increments = on_increments + group_sums(slot % size, size, np.ones(len(slot)), moved)
            on_beta = on_beta + centred.T @ moved
        return np.vstack([on_increments[:-1], on_beta])

    def covariance(self, gradient: Array) -> tuple[Array, Array]:
        if self.fit is not None:
            return super().covariance(gradient)
        noise = np.sqrt(self.baselines.slot_noise[:-1, None])
        on_increments, on_beta = np.split(gradient, [len(noise)])
        parts = np.vstack([noise * on_increments, variance_root(self.cov).T @ on_beta])
        return parts, parts

    def influence(self, fit: Any, gradient: Array) -> Array:
        on_increments, on_beta = np.split(gradient, [len(self.baselines.slot_noise) - 1])
        return fit._baseline_influence([on_increments]) + fit._row_influence @ on_beta
