"""Many Cox models at once: one fitted model, with each of G columns added in turn.

The models share their risk sets, so every sum of the engine becomes one pass over an (n, G)
array, and Newton's method takes its steps for all of them together. A row that is missing in a
column has no weight in that column's model, and does not count among its ties.

The equations are those of `engine`, written by *steps*. Under Efron's rule each event is a step,
and otherwise each slot is one. A step has an event weight v, a total risk S and a mean xbar, in
which the share `gone` of the tied rows' risk is left out. With e a row's expected events,

    loglik = sum_rows w d eta - sum_steps v log S
    score = X'(w d - e)        information = X' diag(e) X - sum_steps v xbar xbar'

A row's risk is its risk in the shared fit, times a factor `relative` for each model.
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
# A model within a wide margin of being aliased is left to the one solver, to judge by its rule.
_NEARLY_ALIASED = 1e3 * ALIAS_TOLERANCE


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
        """Overwrite the rows `models` with the `chosen` rows of `other`."""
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
        # One singular matrix would make inv() fail for all, so the identity stands in for it.
        invertible = np.where(usable, matrix, np.eye(matrix.shape[1]))
        return np.where(usable, np.linalg.inv(invertible), np.nan)

    @property
    def constant(self) -> Array:
        """Whether the added column never varies within a risk set."""
        return self.information[:, -1, -1] <= ALIAS_TOLERANCE * self.magnitude[:, -1]

    @property
    def well_posed(self) -> Array:
        """Whether the columns are far from being combinations of each other."""
        scale = np.sqrt(self.magnitude)
        unit = np.nan_to_num(self.information / scale[:, None] / scale[:, :, None], False, 0, 0, 0)
        return np.linalg.eigvalsh(unit)[:, 0] > _NEARLY_ALIASED


class Batch:
    """The models that add a column to `engine`'s, whose `free` coefficients are at `beta`."""

    def __init__(self, engine: PartialLikelihood, beta: Array, free: Array) -> None:
        sets = engine.sets
        self.engine = engine
        self.risk = engine.hazards_at(beta).risk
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
        counted = present[self._events]
        ids = self._slots.ids
        n_tied = np.maximum(self._slots.reduce(np.add, counted), 1)[ids]
        n_earlier = self._slots.cumsum(counted) - 1
        return counted * deaths[ids] / n_tied, counted * n_earlier / n_tied

    def _at_risk(self, values: Array, gone: Any) -> Array:
        """For each step, the sum of the shared risk times `values` over those at risk."""
        sets = self.engine.sets
        total = sets.at_risk(self.risk, values)
        if not self._split:
            return total
        ids = self._slots.ids
        return total[ids] - gone * sets.events(self.risk, values)[ids]

    def _by_slot(self, values: Array) -> Array:
        """The sums of the steps' `values` within each slot."""
        if not self._split:
            return values
        return group_sums(self._slots.ids, len(self._slots), np.ones(len(values)), values)

    def _exposure(self, increments: Array, gone: Any) -> Array:
        """For each row, the sum of the steps' `increments` for as far as it is at risk."""
        unexposed = (
            self._by_slot(gone * increments)[self.engine.tied] if self._split else increments[:0]
        )
        return self.engine.exposure(self._by_slot(increments), unexposed)

    def _parts(self, added: CandidateColumns, moves: Array | None) -> tuple[Any, ...]:
        """The parts of the likelihood after `moves`, with a column for each model.

        For each row: the change in eta, and the factor on its risk. For each step: v, `gone` and
        1 / S. Where all models agree, one column stands for them all.
        """
        change = np.zeros((len(self.x), 1))
        relative = added.present
        if moves is not None:
            change = added.values * moves[:, -1]
            if self.x.size:
                change += self.x @ moves[:, :-1].T
            relative = np.exp(change)
            if not added.present.all():
                relative *= added.present
        weight, gone = self._steps(added.present)
        total = self._at_risk(relative, gone)
        if not weight.all():  # a step whose events are all missing may have no one at risk
            total = np.where(weight, total, 1)
        return change, relative, weight, gone, 1 / total

    def evaluate(self, added: CandidateColumns, moves: Array | None = None) -> Points:
        """The derivatives of each model. Without `moves`, all share most of the work."""
        x = self.x
        z = added.values
        p = x.shape[1]
        size = z.shape[1]
        change, relative, weight, gone, inverse = self._parts(added, moves)
        observed = self.engine.observed[:, None] * added.present
        expected = self._exposure(weight * inverse, gone)
        expected *= relative
        expected *= self.risk[:, None]
        loglik = _sums(observed, change) + _sums(weight, np.log(inverse))
        means = [self._at_risk(relative * v, gone) for v in [*x.T[:, :, None], z]]
        for mean in means:
            mean *= inverse
        score = np.empty((size, p + 1))
        information = np.empty((size, p + 1, p + 1))
        expected_z = expected * z
        score[:, :p] = observed.T @ x - expected.T @ x
        score[:, p] = _sums(observed, z) - expected_z.sum(axis=0)
        # X' diag(e) X, where the added column z is the last of X
        for j in range(p):
            information[:, j, :p] = expected.T @ (x * x[:, j, None])
        information[:, p, :p] = expected_z.T @ x
        information[:, p, p] = _sums(expected_z, z)
        magnitude = information.diagonal(0, 1, 2).copy()
        # less the sum of v xbar xbar'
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
        """Maximise the models `tried` over their first `size` coefficients, by Newton's method.

        Returns the points reached, and which converged. A step that lowers the likelihood is
        halved.
        """
        at = start.copy()
        converged = np.zeros(len(tried), bool)
        active = np.flatnonzero(tried)
        length = np.ones(len(tried))  # the share of Newton's step that each model tries
        for _ in range(_STEPS):
            step = np.zeros((len(active), at.moves.shape[1]))
            step[:, :size] = (at.inverse(active, size) @ at.score[active, :size, None])[..., 0]
            reach = (np.abs(step) * np.sqrt(start.magnitude[active])).max(axis=1)
            done = reach < _TIGHT
            going = reach >= _TIGHT  # a singular model has NaN, and is neither
            at.moves[active[done]] += step[done]
            converged[active[done]] = True
            active = active[going]
            if not len(active):
                break
            trial = self.evaluate(
                added[active], at.moves[active] + length[active, None] * step[going]
            )
            before = at.loglik[active]
            better = no_worse(trial.loglik, before, np.abs(before))
            at.put(active[better], trial, better)
            length[active] = np.where(better, 1.0, length[active] / 2)
        return at, converged

    def profile_limit(self, added: CandidateColumns, best: Points, root: float) -> Array:
        """The added coefficients at which the signed root of the likelihood ratio is `root`.

        NaN where that is not quickly reached. The root, r = sqrt(2 (maximum - profile)), is nearly
        linear in the coefficient and has the slope -score / r, which gives Newton's step.
        """
        limit = np.full(len(best.loglik), np.nan)
        active = np.arange(len(best.loglik))
        inverse = best.inverse()
        error = np.sqrt(inverse[:, -1, -1])
        # The other coefficients start where the quadratic approximation puts them.
        moves = best.moves + root * inverse[:, -1] / error[:, None]
        for _ in range(_STEPS):
            columns = added[active]
            usable = np.ones(len(active), bool)
            at = self.evaluate(columns, moves)
            if self.x.size:
                at, usable = self.maximize(columns, at, self.x.shape[1], usable)
            reached = np.sign(root) * np.sqrt(2 * (best.loglik[active] - at.loglik))
            step = (reached - root) * reached / at.score[:, -1]
            at.moves[:, -1] += step
            done = usable & (np.abs(step) < _NEAR * error[active])
            limit[active[done]] = at.moves[done, -1]
            going = usable & ~done & np.isfinite(step)
            active = active[going]
            moves = at.moves[going]
            if not len(active):
                break
        return limit

    def influence(self, added: CandidateColumns, at: Points) -> Array:
        """(n, G): each row's influence on the added coefficient (Lin and Wei 1989).

        It is the score residuals times the last row of the inverse information. The residuals
        are linear in the covariates, so it is the residual of that one combination of them.
        """
        sets = self.engine.sets
        last_row = at.inverse()[:, -1]
        combined = self.x @ last_row[:, :-1].T + added.values * last_row[:, -1]
        _, relative, weight, gone, inverse = self._parts(added, at.moves)
        mean = self._at_risk(relative * combined, gone) * inverse
        hazard = weight * inverse
        # While at risk, a row loses (x - xbar) times its expected events. An event adds x - xbar.
        out = self._exposure(hazard * mean, gone) - combined * self._exposure(hazard, gone)
        out *= self.risk[:, None] * relative
        slot_mean = ratio(self._by_slot(weight * mean), self._by_slot(weight))
        rows = sets.event_rows
        observed = (self.engine.observed[:, None] * added.present)[rows]
        out[rows] += observed * (combined[rows] - slot_mean[sets.event_slots])
        return out


def _sums(a: Array, b: Array) -> Array:
    """The sum of products down each column. Either may have one column for all."""
    if a.shape[1] == 1 or b.shape[1] == 1:
        return (a.T @ b).ravel()
    return np.einsum("ig,ig->g", a, b)
