"""The cumulative hazards of many rows under tvc() or tt(), by interpolation in time.

H(t | x) is the sum of risk(x, s) dH0(s) over the slots s up to t. The risk is smooth in s, so
over a *run* of slots it is a polynomial through a few nodes. The rough increments dH0 then pass
into weights on those nodes, which all rows share, and a row costs the nodes and not the slots.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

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

_CROWD = 50  # rows in a stratum


def runs_for(
    hazards: ProportionalHazards, effects: TimeEffects, x: Array, strata: Array
) -> dict[int, Runs] | None:
    """The runs of each stratum that the rows `x` are in, if they pay and can be checked.

    A tt() can be checked only for a covariate of few values, since it may treat each differently.
    """
    used, slots = np.unique(strata), hazards.baseline.strata
    if len(x) < _CROWD * len(used) or slots.sizes[used].max() <= LONG or not effects.pointwise:
        return None
    if not slots.sizes[used].all() or not np.isfinite(x).all():
        return None
    parts = [(t.columns, np.unique(x[:, t.columns], axis=0)) for t in effects.design.special("tt")]
    if any(len(values) > FEW_VALUES for _, values in parts):
        return None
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
        return self.effects.covariates(row[None].repeat(len(self.time), 0), self.time)

    @cached_property
    def _path(self) -> Array:
        """(m, p): the covariates of the `centre`."""
        return self._along(self.centre)

    @cached_property
    def _risk(self) -> Array:
        """The centre's factor on the baseline's increments."""
        eta = self._path @ self.hazards.beta - self.hazards.baseline.level[self.slots]
        return np.exp(np.clip(eta, -340, 340))

    @cached_property
    def _layout(self) -> tuple[Segments, Array, Array]:
        """The runs, their (runs, NODES) nodes, and each slot's (m, NODES) weights on its run's."""
        # Risk is a product of k parts, and the variance has its square: see `varying`.
        moved = [self._along(row) - self._path for rows in self._extremes for row in rows]
        logs = 2 * len(self._extremes) * np.column_stack([z @ self.hazards.beta for z in moved])
        own = [
            j
            for term in self.effects.design.special("tt")
            for j in self.effects.columns[term.label]
        ]
        plain = np.hstack([z[:, own] for z in moved])

        def probes(span: slice) -> tuple[Array, Array]:
            risks = np.exp(np.clip(logs[span] - logs[span].mean(axis=0), -300, 300))
            sizes = np.broadcast_to(np.abs(plain[span]).max(axis=0), plain[span].shape)
            return np.hstack([risks, plain[span]]), np.hstack([risks, sizes])

        def cover(low: int, high: int) -> Iterator[tuple[int, Array]]:
            if high - low <= NODES:
                found: Any = np.arange(high - low), np.eye(high - low)
            elif (found := interpolant(self.time, slice(low, high), probes)) is None:
                yield from cover(low, (low + high) // 2)
                yield from cover((low + high) // 2, high)
                return
            weights[low:high, : len(found[0])] = found[1]
            yield high, low + np.pad(found[0], (0, NODES - len(found[0])))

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
        """The centre's, by the name in `Increments`; or its hazard times the j-th mean, less x."""
        increments = self.hazards.increments
        if isinstance(name, int):
            mean = increments.mean[self.slots, name] - self._path[:, name]
            return self._increments("hazard") * mean
        return getattr(increments, name)[self.slots] * self._risk ** (1 + (name == "variance"))

    def _running(self, name: str | int) -> Array:
        """(m, NODES): the nodes' weights for a sum from the start of its run to each slot."""
        if name not in self._tables:
            (runs, _, weights), terms = self._layout, self._increments(name)
            terms = np.where(np.isinf(terms), 0.0, terms)
            self._tables[name] = runs.accumulate(np.add, weights * terms[:, None])
        return self._tables[name]

    @cached_property
    def _end(self) -> float:
        """The first slot at which a product-limit curve drops to zero."""
        return np.append(np.flatnonzero(np.isinf(self._increments("drop"))), np.inf)[0]

    def at_nodes(self, x: Array, offset: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        """The rows' (r, nodes) risks, and their covariates less the centre's, each as a factor
        that is (r, 1) or (r, nodes), and a function of time."""
        time, effects, beta = self.time[self._layout[1].ravel()], self.effects, self.hazards.beta
        (source, basis), z = effects.factors(time), x - self.centre
        factors = list(z.T[:, :, None])
        for term in effects.design.special("tt"):
            values, codes = np.unique(x[:, term.columns], axis=0, return_inverse=True)
            values = np.vstack([values, self.centre[term.columns]])
            table = effects.transform(term, values.repeat(len(time), 0), np.tile(time, len(values)))
            table = table.reshape(len(values), len(time), -1)
            factors += list((table[:-1] - table[-1]).transpose(2, 0, 1)[:, codes.ravel()])
        plain = source < z.shape[1]
        eta = (z[:, source[plain]] * beta[plain]) @ basis[:, plain].T + offset[:, None]
        for j in np.flatnonzero(~plain):
            eta += beta[j] * factors[source[j]]
        risk = np.exp(eta.clip(-340, 340, out=eta), out=eta)
        return risk, [(factors[j], own) for j, own in zip(source, basis.T, strict=True)]

    def sums(self, values: Array, name: str | int, slots: Array) -> Array:
        """(r, k): up to `slots`, the sums of increments times what has `values` at the nodes."""
        runs, running = self._layout[0], self._running(name)
        values = values.reshape(len(values), len(runs), NODES)
        totals = np.einsum("ran,an->ra", values, running[runs.stops - 1])
        before, run = np.roll(totals, 1, axis=1), runs.ids[slots]
        before[:, 0] = 0.0
        np.cumsum(before, axis=1, out=before)
        if len(slots) == 1:
            out = np.empty((len(values), slots.shape[1]))
            for a, own in _by_run(run[0]):
                out[:, own] = before[:, a, None] + values[:, a] @ running[slots[0, own]].T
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
        """For the total of (r, k) `terms` times the cumulative hazards at (k,) `slots`: its
        derivatives by each increment, and by the coefficients and a common factor."""
        (runs, _, weights), running = self._layout, self._running("hazard")
        risk = risk.reshape(len(risk), len(runs), NODES)
        reach, by_run = np.zeros(risk.shape), np.zeros((len(risk), len(runs) + 1))
        moved = np.zeros(weights.shape)  # what each node's risk counts for, from each slot back
        for a, own in _by_run(np.where(slots < 0, -1, runs.ids[slots])):
            if a >= 0:
                reach[:, a], by_run[:, a] = (
                    terms[:, own] @ running[slots[own]],
                    terms[:, own].sum(1),
                )
                np.add.at(moved, slots[own], terms[:, own].T @ risk[:, a])
        later = np.cumsum(by_run[:, :0:-1], axis=1)[:, ::-1]
        reach += later[:, :, None] * running[runs.stops - 1]
        moved[runs.stops - 1] += np.einsum("ra,ran->an", later, risk)
        relative = np.einsum("sn,sn->s", runs.accumulate(np.add, moved, True), weights)
        hazard = (reach * risk).reshape(len(risk), -1)
        on_beta = [
            (hazard * factor).sum(axis=0) @ basis - relative @ self._increments(j)
            for j, (factor, basis) in enumerate(covariates)
        ]
        return relative * self._risk, np.append(on_beta, hazard.sum())


def _by_run(run: Array) -> Iterator[tuple[int, slice]]:
    """Each stretch of places that are in one run."""
    edges = np.flatnonzero(np.diff(run, prepend=-2, append=-2)).tolist()
    for start, stop in zip(edges[:-1], edges[1:], strict=True):
        yield int(run[start]), slice(start, stop)
