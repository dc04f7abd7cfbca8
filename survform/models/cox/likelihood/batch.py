"""Many Cox models at once: one fitted model, with each of G columns added in turn.

The models share their risk sets, so every sum of the engine becomes one pass over an (n, G)
array, and Newton's method takes its steps for all of them together. A row that is missing in a
column has no weight in that column's model, and does not count among its ties.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.numerics import Array, ratio
from survform.numerics.linalg import ALIAS_TOLERANCE, group_sums
from survform.numerics.newton import no_worse
from survform.numerics.segments import Segments

_STEPS = 15  # a model that needs more is left to the one solver, which can say why
_TIGHT = 1e-6  # of the last step, in standard errors
_NEAR = 1e-3  # the same for a profile limit, whose error is then about the square of this


@dataclass(frozen=True)
class CandidateColumns:
    """The (n, G) `values`, centred, and 0 where missing. `present` is (n, 1) if none is."""

    values: Array
    present: Array

    def __getitem__(self, models: Array) -> CandidateColumns:
        if len(models) == self.values.shape[1]:
            return self
        present = self.present if self.present.shape[1] == 1 else self.present.take(models, 1)
        return CandidateColumns(self.values.take(models, 1), present)


@dataclass(frozen=True)
class Points:
    """A row for each model. `moves` are from the shared fit, the added column's coming last.

    The log likelihood is up to a constant of the model's rows. `magnitude` is as in `Derivatives`.
    """

    moves: Array
    loglik: Array
    score: Array
    information: Array
    magnitude: Array

    def put(self, models: Array, other: Points, chosen: Array) -> None:
        for name, values in vars(self).items():
            values[models] = getattr(other, name)[chosen]

    def __getitem__(self, models: Array) -> Points:
        return Points(*(values[models] for values in vars(self).values()))

    def copy(self) -> Points:
        return Points(*(values.copy() for values in vars(self).values()))

    def inverse(self, models: Any = slice(None), size: int | None = None) -> Array:
        """The inverse information about the first `size` coefficients; NaN if it is singular."""
        matrix = self.information[models, :size, :size]
        usable = (np.linalg.slogdet(matrix)[0] > 0)[:, None, None]
        return np.where(
            usable, np.linalg.inv(np.where(usable, matrix, np.eye(matrix.shape[1]))), np.nan
        )

    @property
    def constant(self) -> Array:
        """Whether the added column never varies within a risk set."""
        return self.information[:, -1, -1] <= ALIAS_TOLERANCE * self.magnitude[:, -1]

    @property
    def well_posed(self) -> Array:
        """Whether the columns are far from being combinations of each other."""
        scale = np.sqrt(self.magnitude)
        unit = np.nan_to_num(self.information / scale[:, None] / scale[:, :, None], False, 0, 0, 0)
        return np.linalg.eigvalsh(unit)[:, 0] > 1e3 * ALIAS_TOLERANCE


class Batch:
    """The models that add a column to `engine`'s, whose `free` coefficients are at `beta`."""

    def __init__(self, engine: PartialLikelihood, beta: Array, free: Array) -> None:
        sets = engine.sets
        self.engine, self.risk = engine, engine.hazards_at(beta).risk
        self.x = engine.x[:, free] - engine.x[:, free].mean(axis=0)
        # Under Efron's rule each event is a step, in order of slot. Otherwise each slot is one.
        self._events = sets.event_rows[np.argsort(sets.event_slots, kind="stable")]
        self._slots = Segments.from_sizes(np.bincount(sets.event_slots))
        self._split = bool(len(engine.tied))

    def _steps(self, present: Array) -> tuple[Array, Any]:
        """Each step's event weight, and the share of the tied rows' risk that is gone by then."""
        deaths = self.engine.sets.events(self.engine.weights, present)
        if not self._split:
            return deaths, 0.0
        counted, ids = present[self._events], self._slots.ids
        count = np.maximum(self._slots.reduce(np.add, counted), 1)[ids]
        return counted * deaths[ids] / count, counted * (self._slots.cumsum(counted) - 1) / count

    def _at_risk(self, values: Array, gone: Any) -> Array:
        """For each step, the sum of the shared risk times `values` over those at risk."""
        sets, ids = self.engine.sets, self._slots.ids
        total = sets.at_risk(self.risk, values)
        return total[ids] - gone * sets.events(self.risk, values)[ids] if self._split else total

    def _by_slot(self, values: Array) -> Array:
        slots = self._slots
        return (
            group_sums(slots.ids, len(slots), np.ones(len(values)), values)
            if self._split
            else values
        )

    def _exposure(self, increments: Array, gone: Any) -> Array:
        """For each row, the sum of the steps' `increments` for as far as it is at risk."""
        unexposed = (
            self._by_slot(gone * increments)[self.engine.tied] if self._split else increments[:0]
        )
        return self.engine.exposure(self._by_slot(increments), unexposed)

    def _parts(self, added: CandidateColumns, moves: Array | None) -> tuple[Any, ...]:
        """Per row, the change in the predictor and the factor on the risk; then, per step, the
        event weight, the share gone, and the inverse of the risk at risk."""
        change, relative = np.zeros((len(self.x), 1)), added.present
        if moves is not None:
            change = added.values * moves[:, -1]
            if self.x.size:
                change += self.x @ moves[:, :-1].T
            relative = np.exp(change)
            if not added.present.all():
                relative *= added.present
        weight, gone = self._steps(added.present)
        total = self._at_risk(relative, gone)
        return (
            change,
            relative,
            weight,
            gone,
            1 / (total if weight.all() else np.where(weight, total, 1)),
        )

    def evaluate(self, added: CandidateColumns, moves: Array | None = None) -> Points:
        """The derivatives of each model. Without `moves`, all share most of the work."""
        x, z, (p, size) = self.x, added.values, (self.x.shape[1], added.values.shape[1])
        change, relative, weight, gone, inverse = self._parts(added, moves)
        observed = self.engine.observed[:, None] * added.present
        expected = self._exposure(weight * inverse, gone)
        expected *= relative
        expected *= self.risk[:, None]
        loglik = _sums(observed, change) + _sums(weight, np.log(inverse))
        means = [self._at_risk(relative * v, gone) for v in [*x.T[:, :, None], z]]
        for mean in means:
            mean *= inverse
        score, information = np.empty((size, p + 1)), np.empty((size, p + 1, p + 1))
        expected_z = expected * z
        score[:, :p] = observed.T @ x - expected.T @ x
        score[:, p] = _sums(observed, z) - expected_z.sum(axis=0)
        for j in range(p):
            information[:, j, :p] = expected.T @ (x * x[:, j, None])
        information[:, p, :p], information[:, p, p] = expected_z.T @ x, _sums(expected_z, z)
        magnitude = information.diagonal(0, 1, 2).copy()
        for j, mean in enumerate(means):
            weighted = weight * mean
            for k in range(j + 1):
                information[:, j, k] -= _sums(weighted, means[k])
                information[:, k, j] = information[:, j, k]
        moves = np.zeros((size, p + 1)) if moves is None else moves
        return Points(moves, loglik + np.zeros(size), score, information, magnitude)

    def maximize(
        self, added: CandidateColumns, start: Points, size: int, tried: Array
    ) -> tuple[Points, Array]:
        """The maxima of the models `tried` over their first `size` coefficients, and which were
        found. A step that lowers the likelihood is halved."""
        at, found = start.copy(), np.zeros(len(tried), bool)
        active, length = np.flatnonzero(tried), np.ones(len(tried))
        for _ in range(_STEPS):
            step = np.zeros((len(active), at.moves.shape[1]))
            step[:, :size] = (at.inverse(active, size) @ at.score[active, :size, None])[..., 0]
            reach = (np.abs(step) * np.sqrt(start.magnitude[active])).max(axis=1)
            done, going = reach < _TIGHT, reach >= _TIGHT
            at.moves[active[done]] += step[done]
            found[active[done]] = True
            if not len(active := active[going]):
                break
            trial = self.evaluate(
                added[active], at.moves[active] + length[active, None] * step[going]
            )
            before = at.loglik[active]
            better = no_worse(trial.loglik, before, np.abs(before))
            at.put(active[better], trial, better)
            length[active] = np.where(better, 1.0, length[active] / 2)
        return at, found

    def profile_limit(self, added: CandidateColumns, best: Points, root: float) -> Array:
        """The added coefficients at which the signed root of the likelihood ratio is `root`.

        NaN where that is not quickly reached. The root, r = sqrt(2 (maximum - profile)), is nearly
        linear in the coefficient and has the slope -score / r, which gives Newton's step.
        """
        limit, active = np.full(len(best.loglik), np.nan), np.arange(len(best.loglik))
        inverse = best.inverse()
        error = np.sqrt(inverse[:, -1, -1])
        # The other coefficients start where the quadratic approximation puts them.
        moves = best.moves + root * inverse[:, -1] / error[:, None]
        for _ in range(_STEPS):
            columns, usable = added[active], np.ones(len(active), bool)
            at = self.evaluate(columns, moves)
            if self.x.size:
                at, usable = self.maximize(columns, at, self.x.shape[1], usable)
            reached = np.sign(root) * np.sqrt(2 * (best.loglik[active] - at.loglik))
            step = (reached - root) * reached / at.score[:, -1]
            at.moves[:, -1] += step
            done = usable & (np.abs(step) < _NEAR * error[active])
            limit[active[done]] = at.moves[done, -1]
            going = usable & ~done & np.isfinite(step)
            active, moves = active[going], at.moves[going]
            if not len(active):
                break
        return limit

    def influence(self, added: CandidateColumns, at: Points) -> Array:
        """(n, G): each row's influence on the added coefficient (Lin and Wei 1989)."""
        sets, row = self.engine.sets, at.inverse()[:, -1]
        combined = self.x @ row[:, :-1].T + added.values * row[:, -1]
        _, relative, weight, gone, inverse = self._parts(added, at.moves)
        mean, hazard = self._at_risk(relative * combined, gone) * inverse, weight * inverse
        out = self._exposure(hazard * mean, gone) - combined * self._exposure(hazard, gone)
        out *= self.risk[:, None] * relative
        usual = ratio(self._by_slot(weight * mean), self._by_slot(weight))[sets.event_slots]
        rows = sets.event_rows
        out[rows] += (self.engine.observed[:, None] * added.present)[rows] * (
            combined[rows] - usual
        )
        return out


def _sums(a: Array, b: Array) -> Array:
    """The sum of products down each column. Either may have one column for all."""
    if a.shape[1] == 1 or b.shape[1] == 1:
        return (a.T @ b).ravel()
    return np.einsum("ig,ig->g", a, b)
