"""The Aalen-Johansen (1978) estimate, and its infinitesimal jackknife in O(n log n).

The state probabilities follow p(t) = p(t-) T(t), with T = I + dA. The derivative of p with
respect to the log weight of a unit (a subject or a cluster) is U(t) = y(t) G(t) + R(t). There,
y is the unit's weight at risk in each state, and row s of G is the influence of being at risk in
state s all along, without an event. What is left, R, is carried forward by T, and jumps only when
one of the unit's rows begins or ends. So the sums over units of y'y, y'R and R'R obey linear
recurrences, and give the variance at every time with no matrix of units by times.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survform import limits
from survform.curves.timeline import Timeline
from survform.inference.sampling.variance import Sampling
from survform.models.multistate.histories import Histories
from survform.models.multistate.products import Chain, generator
from survform.numerics import Array, ratio
from survform.numerics.linalg import group_sums
from survform.numerics.segments import Segments
from survform.risksets import RiskSets


@dataclass(frozen=True)
class ProductIntegral:
    """The estimate for each group of `histories`, with a step for each observed time.

    `starters` marks the rows whose states make the starting distribution, unless that is known
    to be `p0`. A result keeps a copy made by `dataclasses.replace`, which leaves the work arrays
    behind.
    """

    histories: Histories
    group: Array
    starters: Array
    p0: Array | None = None

    @cached_property
    def _sets(self) -> RiskSets:
        y = self.histories.response
        return RiskSets(y.time, y.event, y.entry, self.group, closed=y.closed, every_time=True)

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of(self._sets)

    @cached_property
    def span(self) -> tuple[Array, Array]:
        """The step before each row's first, and its last."""
        return self._sets.first + self.group, self._sets.last + self.group

    def ending(self, state: Array, weights: Array, size: int | None = None) -> Array:
        """(steps, size): the `weights` of the rows that end at each step, by `state`."""
        steps, size = len(self.timeline.time), size or len(self.histories.states)
        limits.check_result_size(steps, size, "The estimate", "Round the times, or merge states.")
        return np.bincount(self.span[1] * size + state, weights, steps * size).reshape(steps, size)

    @cached_property
    def n_risk(self) -> Array:
        """(steps, k)"""
        rows, sets = self.histories, self._sets
        counts = [sets.at_risk(rows.weights * (rows.origin == s)) for s in range(len(rows.states))]
        return np.insert(np.column_stack(counts), sets.strata.starts, 0.0, axis=0)

    @cached_property
    def hazard(self) -> Array:
        """(steps, k, k): dA."""
        rows, k = self.histories, len(self.histories.states)
        pair = rows.origin * k + np.maximum(rows.target, 0)
        moves = self.ending(pair, rows.weights * (rows.target >= 0), k * k).reshape(-1, k, k)
        hazard = generator(ratio(moves, self.n_risk[:, :, None]))
        staying = np.einsum("tkk->tk", hazard)
        staying[staying < -1 + 1e-11] = -1.0  # all leave, but for the rounding of their weights
        return hazard

    @cached_property
    def _chain(self) -> Chain:
        matrices = self.hazard + np.eye(self.hazard.shape[1])
        matrices[self.timeline.curves.starts] = 0.0
        return Chain(matrices)

    @cached_property
    def _initial(self) -> Array:
        if self.p0 is not None:
            return np.tile(self.p0, (len(self.timeline.curves), 1))
        return self.histories.starting_counts(self.group, len(self.timeline.curves), self.starters)

    @cached_property
    def probability(self) -> Array:
        """(steps, k)"""
        jumps = np.zeros_like(self.n_risk)
        jumps[self.timeline.curves.starts] = self._initial / self._initial.sum(axis=1)[:, None]
        p = self._chain.forward(jumps[:, None])[:, 0]
        return p / p.sum(axis=1)[:, None]

    @cached_property
    def _share(self) -> Array:
        """(steps, k): the probability that a unit of weight at risk stands for."""
        return ratio(np.roll(self.probability, 1, axis=0), self.n_risk)

    def _own_terms(self) -> tuple[Array, Array]:
        """(n, k) each: what a row adds to p by its event, and to the starting distribution."""
        rows, unit = self.histories, np.eye(len(self.histories.states))
        moved = rows.weights * (rows.target >= 0) * self._share[self.span[1], rows.origin]
        counted = rows.weights * self.starters / self._initial.sum(axis=1)[self.group]
        here, start = unit[rows.origin], self.probability[self.timeline.curves.starts[self.group]]
        return moved[:, None] * (unit[rows.target] - here), counted[:, None] * (here - start)

    def _changes(
        self, standing: Array, units: Array, scale: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The owner, the step, and the jumps in y and in R, wherever a unit has some."""
        rows, (before, last), steps = self.histories, self.span, len(standing)
        event, initial = (scale * term for term in self._own_terms())
        weights, mixed = scale * rows.weights[:, None], np.flatnonzero(initial.any(axis=1))
        present = weights * np.eye(len(rows.states))[rows.origin]
        step = np.concatenate([before, last, self.timeline.curves.starts[self.group[mixed]]])
        owner = np.concatenate([units, units, units[mixed]])
        keys, codes = np.unique(owner * steps + step, return_inverse=True)
        at_risk = [present, -present, np.zeros_like(initial[mixed])]
        rest = [
            -weights * standing[before, rows.origin],
            weights * standing[last, rows.origin] + event,
            initial[mixed],
        ]
        y, r = (
            group_sums(codes, len(keys), np.ones(len(codes)), np.vstack(v)) for v in (at_risk, rest)
        )
        return keys // steps, keys % steps, y, r

    @property
    def _sampling(self) -> Sampling:
        return self.histories.sampling or Sampling(self.histories.unit)

    def _units(self, clusters: Array | None) -> Array:
        """A unit counts afresh in each curve."""
        own = np.arange(len(self.group)) if clusters is None else clusters
        return own * len(self.timeline.curves) + self.group

    def covariance(self) -> Array:
        """(steps, k, k): that of the probabilities, term by term of the sampling's `Expansion`."""
        expansion, total = self._sampling.expansion(), np.zeros_like(self.hazard)
        for sign, clusters, scale in expansion.squares:
            total += sign * self._squares(self._units(clusters), np.reshape(scale, (-1, 1)))
        for left, right in expansion.pairs():
            product = self._projected(left)[:, :, None] * self._projected(right)[:, None]
            total += (product + product.mT) / 2
        return total

    def _projected(self, by: Array) -> Array:
        """(steps, k): the sum over rows of `by` times their influence."""
        rows, sets, steps = self.histories, self._sets, len(self.timeline.time)
        event, initial = self._own_terms()
        counts = [
            sets.at_risk(by * rows.weights * (rows.origin == s)) for s in range(len(rows.states))
        ]
        at_risk = np.insert(np.column_stack(counts), sets.strata.starts, 0.0, axis=0)
        jumps = group_sums(self.span[1], steps, by, event)
        jumps += group_sums(self.timeline.curves.starts[self.group], steps, by, initial)
        jumps -= np.einsum("ts,tsk->tk", at_risk * self._share, self.hazard)
        return self._chain.forward(jumps[:, None])[:, 0]

    def _squares(self, units: Array, scale: Array) -> Array:
        """(steps, k, k): the sum over `units` of U'U, with each row's influence times `scale`."""
        chain = self._chain
        standing = chain.forward(-self._share[:, :, None] * self.hazard)
        owner, step, y_jump, r_jump = self._changes(standing, units, scale)
        owners = Segments(np.flatnonzero(np.diff(owner, prepend=-1, append=-1)))
        y_after, r_before = owners.cumsum(y_jump), np.zeros_like(r_jump)
        y_after[owners.stops - 1] = 0.0
        begun = owners.cumsum(np.abs(r_jump).sum(axis=1)) > 0
        r_before[begun] = chain.carried(owner[begun], step[begun], r_jump[begun])
        y_before, r_after = owners.lag(y_after, 0.0), r_before + r_jump

        def outer(left: Array, right: Array) -> Array:
            return np.stack([group_sums(step, len(standing), c, right) for c in left.T], axis=1)

        yy = self.timeline.curves.cumsum(outer(y_after, y_after) - outer(y_before, y_before))
        yr = chain.forward(outer(y_after, r_after) - outer(y_before, r_before))
        rr = chain.covariance(outer(r_after, r_after) - outer(r_before, r_before))
        cross = standing.mT @ yr
        return standing.mT @ yy @ standing + cross + cross.mT + rr

    def influence(self, widths: Array) -> Array:
        """(n, k): each row's influence on its curve's sum of ``widths * probability``."""
        rows, curves, (before, last) = self.histories, self.timeline.curves, self.span
        effect, (event, initial) = self._chain.backward(widths), self._own_terms()
        expected = curves.cumsum((self._share[:, :, None] * self.hazard) @ effect)
        influence = expected[before, rows.origin] - expected[last, rows.origin]
        influence *= rows.weights[:, None]
        for jump, step in ((event, last), (initial, curves.starts[self.group])):
            for s, column in enumerate(jump.T):
                influence += column[:, None] * effect[step, s]
        return influence

    def area_variance(self, widths: Array) -> Array:
        """(curves, k): the variance of each curve's sum of ``widths * probability``."""
        curves, influence = self.timeline.curves, self.influence(widths)
        if (rows := self.histories).sampling is not None:
            own = (influence * (self.group == g)[:, None] for g in range(len(curves)))
            return np.array([np.diag(rows.sampling.variance(part)) for part in own])
        units, codes = np.unique(self._units(rows.unit), return_inverse=True)
        totals = group_sums(codes, len(units), np.ones(len(codes)), influence)
        return group_sums(units % len(curves), len(curves), np.ones(len(units)), totals**2)
