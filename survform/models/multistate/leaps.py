"""The mean state probabilities of very many rows, which leap over a run of steps at once.

A `Sweep` costs rows times steps. But over a run of steps, the transition matrix M depends on a row
only through z_h, its hazard of each transition h over the whole run. While the z_h add up to
little, M is a polynomial in them to about 1e-10. So only a lattice of values of z, the *nodes*,
need take the steps one by one, and the rows are interpolated from those.

Row a of M serves the probability that is in state a when the run begins. It depends only on the
transitions that can follow a, so each state has its lattice. For each state, a row is

- *near*, if its hazards are within the lattice. It is interpolated.
- *far*, if they are not. It takes the steps beside the nodes. A run is cut so that few are far.
- *still*, if the state is absorbing, or holds next to none of the row's probability.

The nodes and the far rows are the *walkers*. Rows lie along the last axis of every array.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, islice

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.csgraph import shortest_path

from survform.models.multistate.sweep import Sweep
from survform.numerics import Array
from survform.numerics.linalg import row_blocks

MOST_TRANSITIONS = 7
"""With more after one state, `_MOST_NODES` allow so low a degree that runs would be too short."""
_MOST_NODES = 330
"""The nodes of a polynomial of degree 4 in seven variables."""
_HIGHEST_DEGREE = 8
"""Beyond this, equally spaced nodes begin to magnify rounding errors."""
_ERROR = 1e-10
"""The error of interpolation that is allowed in one run."""
_NEGLIGIBLE = 1e-14
"""A probability below this is left where it is."""

# These bear only on speed and memory.
_LONGEST_RUN = 2048
"""The gradient keeps a few numbers for each walker at each step of one run."""
_FREE_WALKERS = 256
"""So many far rows add little to what Python's loop over the steps costs anyway."""
_NODES_TO_A_STEP = 8
"""Interpolating a row from this many nodes costs about as much as taking it through one step."""
_RUNS_TO_A_CHECKPOINT = 16
"""The gradient keeps the probabilities at every so many runs, and works out the others again."""


class Lattice:
    """Polynomial interpolation in the hazards z of the `transitions` that can follow a `state`.

    The `nodes` are equally spaced on the simplex z >= 0, sum z <= `reach`. On that scale, the
    interpolation of exp(-z) with degree d errs by at most reach^(d+1) / (4 (d+1) d^(d+1)).
    """

    def __init__(self, state: int, transitions: Array) -> None:
        self.state = state
        self.transitions = transitions
        h = len(transitions)
        degree = max(d for d in range(_HIGHEST_DEGREE + 1) if math.comb(d + h, h) <= _MOST_NODES)
        self.reach = degree * (4 * (degree + 1) * _ERROR) ** (1 / (degree + 1))
        # A monomial is a tuple of its variables, and so an earlier monomial times its last one.
        terms = [t for d in range(degree + 1) for t in combinations_with_replacement(range(h), d)]
        self._factors = [(terms.index(term[:-1]), term[-1]) for term in terms[1:]]
        self.powers = np.array([[term.count(j) for term in terms] for j in range(h)])
        self.nodes = self.powers * (self.reach / degree)
        self._at_nodes = lu_factor(self.monomials(self.nodes))

    def __len__(self) -> int:
        return self.nodes.shape[1]

    def monomials(self, z: Array) -> Array:
        """(nodes, r): the value of each monomial at the (h, r) hazards `z`."""
        out = np.empty((len(self), z.shape[1]))
        out[0] = 1.0
        for term, (earlier, variable) in enumerate(self._factors, 1):
            np.multiply(out[earlier], z[variable], out=out[term])
        return out

    def coefficients(self, values: Array) -> Array:
        """(c, nodes): those of the polynomials that have the (c, nodes) `values` at the nodes."""
        return lu_solve(self._at_nodes, values.T, trans=1, check_finite=False).T

    def weights(self, moments: Array) -> Array:
        """(c, nodes): weights at the nodes that give the monomials the sums `moments`."""
        return lu_solve(self._at_nodes, moments.T, check_finite=False).T


def following_transitions(pairs: Array, k: int) -> dict[int, Array]:
    """For each of k states that is not absorbing, the transitions that can come after it."""
    graph = np.zeros((k, k))
    graph[*pairs.T] = 1.0
    reaches = np.isfinite(shortest_path(graph))
    return {int(a): np.flatnonzero(reaches[a, pairs[:, 0]]) for a in np.unique(pairs[:, 0])}


@dataclass(frozen=True)
class _StateLeavers:
    """The rows that may leave one state during a run.

    `hazard` is the run's total, at a relative risk of 1, for each transition of the `lattice`.
    """

    lattice: Lattice
    hazard: Array
    near: Array
    far: Array

    @property
    def n_nodes(self) -> int:
        return len(self.lattice) if len(self.near) else 0

    def blocks(self, risk: Array) -> Iterator[tuple[Array, Array]]:
        """The near rows, a block at a time, and their monomials, from all rows' (h, r) `risk`."""
        for block in row_blocks(len(self.near), len(self.lattice) // 8):
            rows = self.near[block]
            z = risk.take(rows, axis=1)[self.lattice.transitions] * self.hazard[:, None]
            yield rows, self.lattice.monomials(z)


@dataclass(frozen=True)
class _Run:
    """Some consecutive `steps`, the rows' (k, r) probabilities `before` them, and the leavers."""

    steps: range
    before: Array
    leavers: list[_StateLeavers]

    def walkers(self) -> Iterator[tuple[_StateLeavers, slice, slice]]:
        """The leavers of each state, and the places of their nodes and far rows in a sweep."""
        start = 0
        for leavers in self.leavers:
            middle = start + leavers.n_nodes
            stop = middle + len(leavers.far)
            yield leavers, slice(start, middle), slice(middle, stop)
            start = stop

    def still(self) -> Array:
        """(k, r): the part of `before` that stays where it is."""
        out = self.before.copy()
        for leavers in self.leavers:
            out[leavers.lattice.state, leavers.near] = 0.0
            out[leavers.lattice.state, leavers.far] = 0.0
        return out


class Leaps:
    """r rows that start from `initial` (r, k), with the linear predictors `eta` (r, h).

    `log_hazard` is (steps, h): the log increments at a predictor of 0. Step 0 is the start, and
    moves nobody. `share` is each row's weight in the mean.
    """

    def __init__(
        self, pairs: Array, eta: Array, initial: Array, share: Array, log_hazard: Array
    ) -> None:
        centre = np.median(eta, axis=0)  # so that neither the risks nor the increments overflow
        self.pairs = pairs
        self.eta = eta - centre
        self.risk = np.exp(np.ascontiguousarray(self.eta.T))
        self.log_hazard = log_hazard + centre
        self.log_hazard[0] = -np.inf
        self.hazard = np.exp(self.log_hazard)
        self.initial = np.ascontiguousarray(initial.T)
        self.share = share
        following = following_transitions(pairs, len(self.initial))
        self.lattices = [Lattice(state, after) for state, after in following.items()]

    def totals(self) -> Array:
        """(steps, k): the sum of the rows' probabilities, weighted by their shares."""
        out = np.empty((len(self.hazard), len(self.initial)))
        run = self._longest_run(0, self.initial, _LONGEST_RUN)
        while run.steps:
            sweep = self._begin(run)
            weights = self._condense(run, np.ones((1, len(self.share))))[0]
            for step, _ in self._walk(run, sweep):
                out[step] = sweep.carried[:, 0] @ weights
            out[run.steps] += run.still() @ self.share
            run = self._next_run(run, sweep)
        return out

    def margins(self, weights: Array) -> tuple[Array, Array, Array]:
        """Differentiate the sums of (steps, g) `weights` times `totals`, by the adjoint method.

        With c = g k sums, it gives their derivatives by each step's log increments (steps, h, c)
        and by each row's linear predictors (h, c, r), and each row's own sums (c, r).
        """
        k, r = self.initial.shape
        n_sums = weights.shape[1] * k
        by_step = np.zeros((*self.hazard.shape, n_sums))
        by_row = np.zeros((len(self.pairs), n_sums, r))
        # `effect` is the derivative of each row's sums by its probabilities after the present run.
        effect = np.zeros((k, n_sums, r))
        for run in self._runs_backwards():
            self._undo(run, weights, effect, by_step, by_row)
        return by_step, by_row, np.einsum("kr,kcr->cr", self.initial, effect)

    # Cutting the steps into runs

    def _longest_run(self, start: int, before: Array, length: int) -> _Run:
        """The run from `start`, of `length` steps or fewer, in which few rows are far."""
        present = [np.flatnonzero(before[each.state] > _NEGLIGIBLE) for each in self.lattices]
        risks = [
            self.risk.take(rows, axis=1)[each.transitions]
            for each, rows in zip(self.lattices, present, strict=True)
        ]
        # The far rows' steps may cost as much as the interpolation of the others does.
        nodes = sum(
            len(each) * len(rows) for each, rows in zip(self.lattices, present, strict=True)
        )
        stop = min(start + min(length, _LONGEST_RUN), len(self.hazard))
        while True:
            total = self.hazard[start:stop].sum(axis=0)
            leavers = []
            for lattice, rows, risk in zip(self.lattices, present, risks, strict=True):
                hazard = total[lattice.transitions]
                is_near = hazard @ risk <= lattice.reach
                leavers.append(_StateLeavers(lattice, hazard, rows[is_near], rows[~is_near]))
            n_far = sum(len(each.far) for each in leavers)
            affordable = n_far * (stop - start) * _NODES_TO_A_STEP <= nodes
            if affordable or n_far <= _FREE_WALKERS or stop - start <= 1:
                return _Run(range(start, stop), before, leavers)
            stop = start + (stop - start) * 3 // 4

    def _next_run(self, run: _Run, sweep: Sweep) -> _Run:
        """The run after one that `sweep` has walked. After the last, it has no steps."""
        after = run.still()
        for leavers, nodes, far in run.walkers():
            leaving = run.before[leavers.lattice.state]
            after[:, leavers.far] += leaving[leavers.far] * sweep.carried[:, 0, far]
            if leavers.n_nodes:
                polynomials = leavers.lattice.coefficients(sweep.carried[:, 0, nodes])
                for rows, monomials in leavers.blocks(self.risk):
                    after[:, rows] += leaving[rows] * (polynomials @ monomials)
        return self._longest_run(run.steps.stop, after, len(run.steps) * 4 // 3 + 1)

    def _runs_from(self, run: _Run) -> Iterator[_Run]:
        """`run`, and all the later ones."""
        while run.steps:
            yield run
            sweep = self._begin(run)
            for _ in self._walk(run, sweep):
                pass
            run = self._next_run(run, sweep)

    def _runs_backwards(self) -> Iterator[_Run]:
        """All the runs from the last to the first, of which only a few are held at a time."""
        runs = self._runs_from(self._longest_run(0, self.initial, _LONGEST_RUN))
        checkpoints = list(islice(runs, 0, None, _RUNS_TO_A_CHECKPOINT))
        while checkpoints:
            runs = self._runs_from(checkpoints.pop())
            yield from reversed(list(islice(runs, _RUNS_TO_A_CHECKPOINT)))

    # One run

    def _begin(self, run: _Run) -> Sweep:
        """A sweep of the run's walkers, each of which starts wholly in one state."""
        etas = []
        states = []
        for leavers in run.leavers:
            lattice = leavers.lattice
            nodes = np.zeros((leavers.n_nodes, len(self.pairs)))
            if leavers.n_nodes:  # a transition without events is never taken, whatever its eta
                hazard = np.where(leavers.hazard > 0, leavers.hazard, 1.0)
                nodes[:, lattice.transitions] = np.log(lattice.nodes.T / hazard)
            etas += [nodes, self.eta[leavers.far]]
            states.append(np.full(len(nodes) + len(leavers.far), lattice.state))
        initial = np.eye(len(self.initial))[np.concatenate(states)]
        return Sweep(self.pairs, np.vstack(etas), initial, range(len(self.pairs)), None)

    def _walk(self, run: _Run, sweep: Sweep) -> Iterator[tuple[int, list[int]]]:
        """Take the run's steps. After each, give its number and the transitions with events."""
        has_events = (self.log_hazard[run.steps] > -np.inf).tolist()
        for step, flags in zip(run.steps, has_events, strict=True):
            moving = [h for h, flag in enumerate(flags) if flag]
            if moving:
                sweep.move(moving, self.log_hazard[step])
            yield step, moving

    def _condense(self, run: _Run, values: Array) -> Array:
        """(c, walkers): weights that give the same sums over the walkers' probabilities as (c, r)
        `values` times the shares do over those of the rows that leave."""
        parts = []
        for leavers in run.leavers:
            mass = self.share * run.before[leavers.lattice.state]
            if leavers.n_nodes:
                moments = np.zeros((len(values), leavers.n_nodes))
                for rows, monomials in leavers.blocks(self.risk):
                    moments += (values.take(rows, axis=1) * mass[rows]) @ monomials.T
                parts.append(leavers.lattice.weights(moments))
            parts.append(values[:, leavers.far] * mass[leavers.far])
        return np.hstack(parts)

    def _undo(
        self, run: _Run, weights: Array, effect: Array, by_step: Array, by_row: Array
    ) -> None:
        """Take `effect` from the end of the run to its start, in place.

        The run's derivatives by the log hazards go into `by_step` and `by_row`, for `margins`.
        """
        k, n_sums, r = effect.shape
        counted = np.count_nonzero(weights, axis=1) > 0
        each_sum = np.arange(n_sums)

        # Forwards, for the walkers' probabilities at the end, and their sums within the run.
        sweep = self._begin(run)
        sweep.tape = []
        sums = np.zeros((weights.shape[1], *sweep.carried[:, 0].shape))
        taken = []
        for step, moving in self._walk(run, sweep):
            taken.append((step, moving))
            if counted[step]:
                sums += weights[step, :, None, None] * sweep.carried[:, 0]
        outcomes = np.vstack([sweep.carried[:, 0], *sums])

        # Backwards, with the rows' effects condensed on the walkers.
        mass = self._condense(run, np.ones((1, r)))
        on_walkers = self._condense(run, effect.reshape(-1, r)).reshape(k, n_sums, -1)
        by_walker = np.zeros((len(self.pairs), *on_walkers.shape[1:]))
        for step, moving in reversed(taken):
            if counted[step]:  # here each sum takes in the probability of its state
                on_walkers[each_sum % k, each_sum] += weights[step].repeat(k)[:, None] * mass
            if moving:
                for h, derivative in zip(moving, sweep.backward(moving, on_walkers), strict=True):
                    by_step[step, h] = derivative.sum(axis=1)
                    by_walker[h] += derivative

        # A row's effect before the run is M times its effect after, plus its sums within the run.
        changes = []
        for leavers, nodes, far in run.walkers():
            lattice = leavers.lattice
            by_row[:, :, leavers.far] += by_walker[:, :, far]
            earlier = _carried_back(outcomes[:, far], effect[:, :, leavers.far])
            changes.append((lattice.state, leavers.far, earlier))
            if not leavers.n_nodes:
                continue
            # The derivative of a monomial by log z_h is the monomial times its power of z_h.
            factors = np.vstack([np.ones(len(lattice)), lattice.powers])
            polynomials = lattice.coefficients(outcomes[:, nodes]) * factors[:, None]
            for rows, monomials in leavers.blocks(self.risk):
                after = effect.take(rows, axis=2)
                earlier, *slopes = (_carried_back(each @ monomials, after) for each in polynomials)
                changes.append((lattice.state, rows, earlier))
                leaving = self.share[rows] * run.before[lattice.state, rows]
                for h, slope in zip(lattice.transitions, slopes, strict=True):
                    by_row[h][:, rows] += leaving * slope
        # For a still row, M is the identity.
        effect[each_sum % k, each_sum] += weights[run.steps].sum(axis=0).repeat(k)[:, None]
        for state, rows, earlier in changes:
            effect[state][:, rows] = earlier


def _carried_back(outcomes: Array, effect: Array) -> Array:
    """(c, r): the effect of starting a run in some state, from the (k, c, r) `effect` after it.

    `outcomes` has the k probabilities at the end of the run, and then the c sums within it.
    """
    k = len(effect)
    return np.einsum("kr,kcr->cr", outcomes[:k], effect) + outcomes[k:]
