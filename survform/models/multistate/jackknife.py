"""The Aalen-Johansen (1978) estimate, and its infinitesimal jackknife in O(n log n).

The state probabilities follow p(t) = p(t-) T(t), with T = I + dA. The derivative of p with
respect to the log weight of a unit (a subject or a cluster) is U(t) = y(t) G(t) + R(t). There,
y is the unit's weight at risk in each state, and row s of G is the influence of being at risk in
state s all along, without an event. What is left, R, is carried forward by T, and jumps only when
one of the unit's rows begins or ends. So the sums over units of y'y, y'R and R'R obey linear
recurrences, and give the variance at every time with no matrix of units by times.

In symbols, with n_s the weight at risk in state s, and e_s the unit row vector of that state,

    U(t) = U(t-) T(t) + sum over s of  p_s(t-) / n_s(t) * (dN_s(t) - y_s(t) dA_s(t))

where dA_s is row s of dA, and dN_s is the unit's weight times e_j - e_s if it moves from s to j.
The variance of p is the sum over units of U'U. The code calls G `standing`.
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
from survform.numerics.linalg import column_products, group_sums
from survform.numerics.segments import Segments
from survform.risksets import RiskSets

_ALL_LEAVE = 1e-11
"""If all but this share of a state's weight leaves it, the rest is the rounding error of the sums
of weights. It is made zero, so that the state is seen to be empty."""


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
        steps = len(self.timeline.time)
        size = size or len(self.histories.states)
        limits.check_result_size(steps, size, "The estimate", "Round the times, or merge states.")
        return np.bincount(self.span[1] * size + state, weights, steps * size).reshape(steps, size)

    @cached_property
    def n_risk(self) -> Array:
        """(steps, k): the weight at risk in each state."""
        return self._at_risk(self.histories.weights)

    def _at_risk(self, weights: Array) -> Array:
        """(steps, k): the sum of `weights` over the rows at risk; 0 at each curve's start."""
        rows, sets = self.histories, self._sets
        counts = [sets.at_risk(weights * (rows.origin == s)) for s in range(len(rows.states))]
        return np.insert(np.column_stack(counts), sets.strata.starts, 0.0, axis=0)

    @cached_property
    def hazard(self) -> Array:
        """(steps, k, k): dA."""
        rows, k = self.histories, len(self.histories.states)
        pair = rows.origin * k + np.maximum(rows.target, 0)
        moves = self.ending(pair, rows.weights * (rows.target >= 0), k * k).reshape(-1, k, k)
        hazard = generator(ratio(moves, self.n_risk[:, :, None]))
        staying = np.einsum("tkk->tk", hazard)
        staying[staying < -1 + _ALL_LEAVE] = -1.0
        return hazard

    @cached_property
    def _chain(self) -> Chain:
        """The matrices T. One of zeros parts each curve from the one before."""
        matrices = self.hazard + np.eye(self.hazard.shape[1])
        matrices[self.timeline.curves.starts] = 0.0
        return Chain(matrices)

    @cached_property
    def _initial(self) -> Array:
        """(curves, k): the weight that starts in each state, not yet scaled to add up to 1."""
        if self.p0 is not None:
            return np.tile(self.p0, (len(self.timeline.curves), 1))
        return self.histories.starting_counts(self.group, len(self.timeline.curves), self.starters)

    @cached_property
    def probability(self) -> Array:
        """(steps, k): p, rescaled so that rounding errors do not spoil the total of 1."""
        jumps = np.zeros_like(self.n_risk)
        jumps[self.timeline.curves.starts] = self._initial / self._initial.sum(axis=1)[:, None]
        p = self._chain.forward(jumps[:, None])[:, 0]
        return p / p.sum(axis=1)[:, None]

    @cached_property
    def _share(self) -> Array:
        """(steps, k): the probability that a unit of weight at risk stands for."""
        return ratio(np.roll(self.probability, 1, axis=0), self.n_risk)

    def _direct_effects(self) -> tuple[Array, Array]:
        """(n, k) each: what a row adds to p by its event, and to the starting distribution."""
        rows = self.histories
        unit = np.eye(len(rows.states))
        moved = rows.weights * (rows.target >= 0) * self._share[self.span[1], rows.origin]
        counted = rows.weights * self.starters / self._initial.sum(axis=1)[self.group]
        here = unit[rows.origin]
        start = self.probability[self.timeline.curves.starts[self.group]]
        return moved[:, None] * (unit[rows.target] - here), counted[:, None] * (here - start)

    def _changes(
        self, standing: Array, units: Array, scale: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The unit, the step, and the jumps in y and in R, at each step where a unit has any.

        U does not jump when a row begins or is censored, so there R takes up the jump in y G. It
        also takes the row's event, and its effect on the starting distribution.
        """
        rows = self.histories
        before, last = self.span
        steps = len(standing)
        event, initial = (scale * term for term in self._direct_effects())
        weights = scale * rows.weights[:, None]
        mixed = np.flatnonzero(initial.any(axis=1))  # starters of curves with several first states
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
        """A code for each row's cluster (by default the row), which differs from curve to curve."""
        codes = np.arange(len(self.group)) if clusters is None else clusters
        return codes * len(self.timeline.curves) + self.group

    def covariance(self) -> Array:
        """(steps, k, k): that of the probabilities, term by term of the sampling's `Expansion`."""
        expansion = self._sampling.expansion()
        total = np.zeros_like(self.hazard)
        for sign, clusters, scale in expansion.squares:
            total += sign * self._squares(self._units(clusters), np.reshape(scale, (-1, 1)))
        for left, right in expansion.pairs():
            product = self._projected(left)[:, :, None] * self._projected(right)[:, None]
            total += (product + product.mT) / 2
        return total

    def _projected(self, by: Array) -> Array:
        """(steps, k): the sum over rows of `by` times their influence."""
        steps = len(self.timeline.time)
        event, initial = self._direct_effects()
        at_risk = self._at_risk(by * self.histories.weights)
        jumps = group_sums(self.span[1], steps, by, event)
        jumps += group_sums(self.timeline.curves.starts[self.group], steps, by, initial)
        jumps -= np.einsum("ts,tsk->tk", at_risk * self._share, self.hazard)
        return self._chain.forward(jumps[:, None])[:, 0]

    def _squares(self, units: Array, scale: Array) -> Array:
        """(steps, k, k): the sum over `units` of U'U, with each row's influence times `scale`."""
        chain = self._chain
        standing = chain.forward(-self._share[:, :, None] * self.hazard)
        owner, step, y_jump, r_jump = self._changes(standing, units, scale)

        # Each unit's y and R on either side of each of its jumps.
        owners = Segments(np.flatnonzero(np.diff(owner, prepend=-1, append=-1)))
        y_after = owners.cumsum(y_jump)
        y_after[owners.stops - 1] = 0.0  # the unit has left, whatever rounding error remains
        y_before = owners.lag(y_after, 0.0)
        r_before = np.zeros_like(r_jump)
        begun = owners.cumsum(np.abs(r_jump).sum(axis=1)) > 0  # until then R is 0: skip the work
        r_before[begun] = chain.carried(owner[begun], step[begun], r_jump[begun])
        r_after = r_before + r_jump

        def outer(left: Array, right: Array) -> Array:
            """(steps, k, k): the sum of left' right over the jumps at each step."""
            return np.stack([group_sums(step, len(standing), c, right) for c in left.T], axis=1)

        # Between jumps y stays as it is and R is multiplied by T, so T acts on y'R from one side
        # and on R'R from both. Then U'U = G' y'y G + G' y'R + R'y G + R'R.
        yy = self.timeline.curves.cumsum(outer(y_after, y_after) - outer(y_before, y_before))
        yr = chain.forward(outer(y_after, r_after) - outer(y_before, r_before))
        rr = chain.covariance(outer(r_after, r_after) - outer(r_before, r_before))
        cross = standing.mT @ yr
        return standing.mT @ yy @ standing + cross + cross.mT + rr

    def while_at_risk(self, increments: Array, by_state: bool = False) -> Array:
        """(n, j): for each row, the sum of (steps, j) `increments` over its steps at risk.

        If `by_state`, they are (steps, k, j), and a row takes those of the state that it is in.
        """
        before, last = self.span
        running = self.timeline.curves.cumsum(increments)
        state = self.histories.origin if by_state else slice(None)
        return np.asarray(running[last, state] - running[before, state])

    def influence(self, widths: Array) -> Array:
        """(n, k): each row's influence on its curve's sum of ``widths * probability``."""
        rows = self.histories
        curves = self.timeline.curves
        last = self.span[1]
        effect = self._chain.backward(widths)
        event, initial = self._direct_effects()
        # Being at risk takes away the expected moves over the row's span. Then add what it did.
        expected = (self._share[:, :, None] * self.hazard) @ effect
        influence = -self.while_at_risk(expected, by_state=True)
        influence *= rows.weights[:, None]
        for jump, step in ((event, last), (initial, curves.starts[self.group])):
            for s, column in enumerate(jump.T):
                influence += column[:, None] * effect[step, s]
        return influence

    def time_covariance(self, steps: Array) -> Array:
        """(k, steps, steps): the covariance of each state's probability between some `steps` of
        one curve."""
        every = np.arange(len(self.timeline.time))
        each = (self.influence((every == step).astype(float)) for step in steps)
        totals = np.stack([self._sampling.totals(influence).T for influence in each], axis=1)
        return np.asarray(totals @ totals.mT)

    def sum_variances(self, weights: Array, reference: int) -> tuple[Array, Array]:
        """(curves, k) each: the variance of each curve's sum of ``weights * probability``, and its
        covariance with the `reference` curve's, which comes from the units that they share."""
        size = len(self.timeline.curves)
        influence = self.influence(weights)
        of_reference = self._sampling.totals(influence * (self.group == reference)[:, None])
        if self.histories.sampling is not None:
            variance, shared = np.empty((2, size, influence.shape[1]))
            for curve in range(size):
                totals = self._sampling.totals(influence * (self.group == curve)[:, None])
                variance[curve] = column_products(totals, totals)
                shared[curve] = column_products(totals, of_reference)
            return variance, shared
        unit = self.histories.unit
        pairs, codes = np.unique(self._units(unit), return_inverse=True)
        ones = np.ones(len(codes))
        totals = group_sums(codes, len(pairs), ones, influence)
        variance = group_sums(pairs % size, size, np.ones(len(pairs)), totals**2)
        return variance, group_sums(self.group, size, ones, influence * of_reference[unit])
