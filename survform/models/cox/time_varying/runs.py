"""The cumulative hazards of many rows under tvc() or tt(), by interpolation in time.

H(t | x) is the sum of risk(x, s) dH0(s) over the slots s up to t. The risk is smooth in s, so
over a *run* of slots it is a polynomial through a few nodes. The rough increments dH0 then pass
into weights on those nodes, which all rows share, and a row costs the nodes and not the slots.
With L_n the polynomial that is 1 at node s_n and 0 at the others, within one run

    sum_{s <= t} risk(x, s) dH0(s) = sum_n risk(x, s_n) W_n(t),  W_n(t) = sum_{s <= t} L_n(s) dH0(s)

Risks are relative to one row, the *centre*, whose own risk is put exactly into the increments.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from survform.models.cox.time_varying.effects import FEW_VALUES, TimeEffects
from survform.numerics import Array
from survform.numerics.chebyshev import NODES
from survform.numerics.segments import Segments
from survform.risksets.tiles import interpolant

if TYPE_CHECKING:
    from survform.models.cox.forecast import ProportionalHazards

LONG = 500
"""The slots from which runs pay."""

_FEWEST_ROWS = 50
"""The rows in a stratum from which runs pay, since checking them visits every slot for a few."""
_MAX_LOG_RISK = 340  # so that the square of a risk is finite
_MAX_LOG_PROBE = 300  # the same for a probe, with more room for the sums that interpolate it


def runs_for(
    hazards: ProportionalHazards, effects: TimeEffects, x: Array, strata: Array
) -> dict[int, Runs] | None:
    """The runs of each stratum that the rows `x` are in, if they pay and can be checked.

    A tt() can be checked only for a covariate of few values, since it may treat each differently.
    """
    used = np.unique(strata)
    slots = hazards.baseline.strata
    if (
        len(x) < _FEWEST_ROWS * len(used)
        or slots.sizes[used].max() <= LONG
        or not effects.pointwise
    ):
        return None
    if not slots.sizes[used].all() or not np.isfinite(x).all():
        return None
    parts = [(t.columns, np.unique(x[:, t.columns], axis=0)) for t in effects.design.special("tt")]
    if any(len(values) > FEW_VALUES for _, values in parts):
        return None
    # A tvc() is linear in its covariate, so the two extremes vary most quickly in time.
    for j in (j for term in effects.design.special("tvc") for j in term.columns):
        parts.append((j, np.array([x[:, j].min(), x[:, j].max()])))
    extremes = [np.tile(x[0], (len(values), 1)) for _, values in parts]
    for rows, (columns, values) in zip(extremes, parts, strict=True):
        rows[:, columns] = values
    return {k: Runs(hazards, effects, k, x[0], extremes) for k in used.tolist()}


class Runs:
    """The slots of one stratum, in runs over which risks relative to the row `centre` are smooth.

    Each of `extremes` has rows that differ from `centre` in one covariate that changes with time.
    Slots count from the stratum's first, and -1 is before it.
    """

    def __init__(
        self,
        hazards: ProportionalHazards,
        effects: TimeEffects,
        stratum: int,
        centre: Array,
        extremes: list[Array],
    ) -> None:
        base = hazards.baseline
        self.hazards, self.effects, self.centre, self._extremes = hazards, effects, centre, extremes
        self.slots = slice(*base.strata.bounds[stratum : stratum + 2])
        self.rows = base.rows[self.slots]
        self.time = base.table.time[self.rows]
        self._tables: dict[str | int, Array] = {}

    def _along(self, row: Array) -> Array:
        """(m, p): the covariates of one row of the design, at every slot."""
        return self.effects.covariates(row[None].repeat(len(self.time), 0), self.time)

    @cached_property
    def _path(self) -> Array:
        """(m, p): the covariates of the `centre`."""
        return self._along(self.centre)

    @cached_property
    def _risk(self) -> Array:
        """The centre's factor on the baseline's increments."""
        eta = self._path @ self.hazards.beta - self.hazards.baseline.level[self.slots]
        return np.exp(np.clip(eta, -_MAX_LOG_RISK, _MAX_LOG_RISK))

    @cached_property
    def _layout(self) -> tuple[Segments, Array, Array]:
        """The runs, their (runs, NODES) nodes, and each slot's (m, NODES) weights on its run's."""
        # A risk is a product of k parts, and the variance has its square. So each part is checked
        # at the power 2k, which varies as quickly as that square can.
        moved = [self._along(row) - self._path for rows in self._extremes for row in rows]
        logs = 2 * len(self._extremes) * np.column_stack([z @ self.hazards.beta for z in moved])
        of_tt = [
            j
            for term in self.effects.design.special("tt")
            for j in self.effects.columns[term.label]
        ]
        plain = np.hstack([z[:, of_tt] for z in moved])

        def probes(span: slice) -> tuple[Array, Array]:
            """What must be interpolated well over `span`, and the sizes to judge its errors by."""
            risks = np.exp(
                np.clip(logs[span] - logs[span].mean(axis=0), -_MAX_LOG_PROBE, _MAX_LOG_PROBE)
            )
            sizes = np.broadcast_to(np.abs(plain[span]).max(axis=0), plain[span].shape)
            return np.hstack([risks, plain[span]]), np.hstack([risks, sizes])

        def cover(low: int, high: int) -> Iterator[tuple[int, Array]]:
            """Halve the slots low:high until each part interpolates. Yield its end and nodes."""
            fitted: tuple[Array, Array] | None
            if high - low <= NODES:  # every slot is a node
                fitted = np.arange(high - low), np.eye(high - low)
            else:
                fitted = interpolant(self.time, slice(low, high), probes)
            if fitted is None:
                yield from cover(low, (low + high) // 2)
                yield from cover((low + high) // 2, high)
                return
            nodes, on_nodes = fitted
            weights[low:high, : len(nodes)] = on_nodes
            yield high, low + np.pad(nodes, (0, NODES - len(nodes)))

        weights = np.zeros((len(self.time), NODES))
        joints = np.searchsorted(self.time, self.effects.joints, "right")
        edges = np.union1d(joints, [0, len(self.time)]).tolist()
        runs = [run for ends in zip(edges[:-1], edges[1:], strict=True) for run in cover(*ends)]
        stops, nodes = zip(*runs, strict=True)
        return Segments(np.array([0, *stops])), np.array(nodes), weights

    @property
    def width(self) -> int:
        """The number of nodes."""
        return self._layout[1].size

    def _increments(self, name: str | int) -> Array:
        """The centre's increments at each slot, by their name in `Increments`.

        For an integer j, they are its hazard times (xbar_j - x_j).
        """
        increments = self.hazards.increments
        if isinstance(name, int):
            mean = increments.mean[self.slots, name] - self._path[:, name]
            return self._increments("hazard") * mean
        power = 2 if name == "variance" else 1
        return getattr(increments, name)[self.slots] * self._risk**power

    def _running(self, name: str | int) -> Array:
        """(m, NODES): the nodes' weights W, for a sum from the start of its run to each slot."""
        if name not in self._tables:
            runs, _, weights = self._layout
            terms = self._increments(name)
            terms = np.where(np.isinf(terms), 0.0, terms)  # `sums` puts back an infinite drop
            self._tables[name] = runs.accumulate(np.add, weights * terms[:, None])
        return self._tables[name]

    @cached_property
    def _end(self) -> float:
        """The first slot at which a product-limit curve drops to zero."""
        return np.append(np.flatnonzero(np.isinf(self._increments("drop"))), np.inf)[0]

    def at_nodes(self, x: Array, offset: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        """The rows' (r, nodes) risks, and their covariates less the centre's.

        Each covariate is the product of a factor, (r, 1) or (r, nodes), and a function of time.
        """
        effects = self.effects
        beta = self.hazards.beta
        time = self.time[self._layout[1].ravel()]
        source, basis = effects.factors(time)
        z = x - self.centre
        factors = list(z.T[:, :, None])
        for term in effects.design.special("tt"):
            # The function is called once for each distinct value, and for the centre's.
            values, codes = np.unique(x[:, term.columns], axis=0, return_inverse=True)
            values = np.vstack([values, self.centre[term.columns]])
            table = effects.transform(term, values.repeat(len(time), 0), np.tile(time, len(values)))
            table = table.reshape(len(values), len(time), -1)
            factors += list((table[:-1] - table[-1]).transpose(2, 0, 1)[:, codes.ravel()])
        plain = source < z.shape[1]
        eta = (z[:, source[plain]] * beta[plain]) @ basis[:, plain].T + offset[:, None]
        for j in np.flatnonzero(~plain):
            eta += beta[j] * factors[source[j]]
        risk = np.exp(eta.clip(-_MAX_LOG_RISK, _MAX_LOG_RISK, out=eta), out=eta)
        return risk, [(factors[j], of_time) for j, of_time in zip(source, basis.T, strict=True)]

    def sums(self, values: Array, name: str | int, slots: Array) -> Array:
        """(r, k): up to `slots`, the sums of increments times what has `values` at the nodes."""
        runs = self._layout[0]
        running = self._running(name)
        values = values.reshape(len(values), len(runs), NODES)
        totals = np.einsum("ran,an->ra", values, running[runs.stops - 1])
        # A sum is the total of the runs before the slot's, and the part of that one up to it.
        run = runs.ids[slots]
        before = np.roll(totals, 1, axis=1)
        before[:, 0] = 0.0
        np.cumsum(before, axis=1, out=before)
        if len(slots) == 1:  # all rows share their slots, so a run is one matrix product
            out = np.empty((len(values), slots.shape[1]))
            for a, places in _by_run(run[0]):
                out[:, places] = before[:, a, None] + values[:, a] @ running[slots[0, places]].T
        else:
            each = np.arange(len(values))[:, None]
            out = before[each, run] + np.einsum("rkn,rkn->rk", values[each, run], running[slots])
        np.copyto(out, 0.0, where=slots < 0)
        if name == "drop":
            np.copyto(out, np.inf, where=slots >= self._end)
        return out

    def slopes(self, risk: Array, covariates: list[tuple[Array, Array]], slots: Array) -> Array:
        """(r, k, p): the derivatives of the cumulative hazards by the coefficients."""
        each = [
            self.sums(risk * factor * basis, "hazard", slots) - self.sums(risk, j, slots)
            for j, (factor, basis) in enumerate(covariates)
        ]
        return np.stack(each, axis=2)

    def gradient(
        self, risk: Array, covariates: list[tuple[Array, Array]], slots: Array, terms: Array
    ) -> tuple[Array, Array]:
        """The derivatives of the total of (r, k) `terms` times the cumulative hazards at `slots`.

        The first result is by each increment. The second is by the coefficients, and then by a
        factor common to all increments. The total is linear both in the risks at the nodes and in
        the increments, so this finds the multiplier of each.
        """
        runs, _, weights = self._layout
        running = self._running("hazard")
        risk = risk.reshape(len(risk), len(runs), NODES)
        reach = np.zeros(risk.shape)  # the multiplier of each row's risk at each node
        moved = np.zeros(weights.shape)  # the multiplier of each W_n(t)
        by_run = np.zeros((len(risk), len(runs) + 1))
        # Each term counts its own run up to its slot,
        for a, places in _by_run(np.where(slots < 0, -1, runs.ids[slots])):
            if a >= 0:
                reach[:, a] = terms[:, places] @ running[slots[places]]
                by_run[:, a] = terms[:, places].sum(axis=1)
                np.add.at(moved, slots[places], terms[:, places].T @ risk[:, a])
        # and the whole of every earlier run.
        later = np.cumsum(by_run[:, :0:-1], axis=1)[:, ::-1]
        reach += later[:, :, None] * running[runs.stops - 1]
        moved[runs.stops - 1] += np.einsum("ra,ran->an", later, risk)
        # An increment is in W_n(t) for every later t of its run.
        relative = np.einsum("sn,sn->s", runs.accumulate(np.add, moved, True), weights)
        hazard = (reach * risk).reshape(len(risk), -1)
        on_beta = [
            (hazard * factor).sum(axis=0) @ basis - relative @ self._increments(j)
            for j, (factor, basis) in enumerate(covariates)
        ]
        return relative * self._risk, np.append(on_beta, hazard.sum())


def _by_run(run: Array) -> Iterator[tuple[int, slice]]:
    """Each stretch of equal values in `run`: the value, and the stretch's places."""
    edges = np.flatnonzero(np.diff(run, prepend=-2, append=-2)).tolist()
    for start, stop in zip(edges[:-1], edges[1:], strict=True):
        yield int(run[start]), slice(start, stop)
