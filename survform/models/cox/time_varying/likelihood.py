"""The partial likelihood of covariates that change at every event time, on many rows.

It is the engine's likelihood, in the engine's notation, with x_i(t) in place of x_i. So S, the
total risk at a slot, is sum_i Y_i(t) w_i exp(x_i(t)'b), and is no longer a running sum.

Cutting the rows at every slot takes memory for each pair of a row and a slot. Here the pairs are
visited a tile (a rectangle of rows by slots) at a time instead, and never stored. Each covariate is
a *factor* times a function of time, x_ij(t) = f_ia B_j(t): a column of the design times tvc's
basis or 1, or a column of tt's result times 1. The linear predictor is then sum_a f_ia c_a(t),
where the *slope* c_a(t) adds up b_j B_j(t) over the parameters of factor a. Sums over rows are
taken of the few factors, and multiplied by the basis afterwards.

A tvc(), and a tt() of a covariate with few values, are functions of time that can be checked in
every slot, so tiles are interpolated and the work grows as n log n. Any other tt() is evaluated
at every pair.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from survform import progress
from survform.formula.design import Term
from survform.models.cox.likelihood.engine import Hazards, PartialLikelihood
from survform.models.cox.likelihood.steps import TiedSteps
from survform.models.cox.time_varying.effects import FEW_VALUES, TimeEffects
from survform.numerics import Array
from survform.numerics.linalg import gram
from survform.numerics.newton import Derivatives
from survform.numerics.segments import Segments
from survform.risksets import RiskSets
from survform.risksets.pairs import PairCounts
from survform.risksets.tiles import CELLS, Pairs, Tile, count_at_risk, epochs, overlapping, tiles

SMALL = 100_000
"""The pairs up to which the rows are simply cut."""

_LONG = 1.5e8
"""The pairs from which a pass over all of them takes seconds, and shows its progress unasked."""


def worth_tiling(effects: TimeEffects, sets: RiskSets) -> bool:
    """Whether tiles can serve, and would be quicker than cutting the rows at every slot."""
    if effects.breaks is not None or not effects.pointwise:
        return False
    twice_the_rows = 2 * len(sets.last)  # cutting then costs little more than the data do
    overhead = SMALL // 20 * len(sets.strata)  # in pairs: each stratum needs tiles of its own
    return count_at_risk(sets) > max(SMALL, twice_the_rows, overhead)


@dataclass(frozen=True)
class VaryingHazards(Hazards):
    """`risk` is that of the events, at their own times. `sums` is (m, p): the sums over each risk
    set of risk times the covariates."""

    beta: Array
    sums: Array


class Transformed:
    """The columns of one tt() term, less a (m, q) `centre` in each slot.

    If its covariate has few values, `table` is (m, values, q) and `codes` has each row's value.
    """

    def __init__(self, effects: TimeEffects, term: Term, x: Array, sets: RiskSets) -> None:
        self.x = np.ascontiguousarray(x[:, term.start : term.stop])
        self.time = sets.time
        self.function = partial(effects.transform, term)
        # A constant in a slot cancels from the likelihood. Taking off the value of one of the
        # slot's events keeps exp() in range.
        example = np.empty(len(sets), np.intp)
        example[sets.event_slots] = sets.event_rows
        self.centre = self.function(self.x[example], sets.time)
        self.table: Array | None = None
        sample = self.x[:: len(x) // 2000 + 1]  # which spares sorting a continuous covariate
        if len(np.unique(sample, axis=0)) > FEW_VALUES:
            return
        values, codes = np.unique(self.x, axis=0, return_inverse=True)
        self.codes = codes.ravel()  # NumPy 2.0.0 gives a column
        if len(values) > FEW_VALUES:
            return
        try:
            each = [self.function(np.tile(v, (len(sets), 1)), sets.time) for v in values]
        except (ValueError, LookupError):  # it need not be defined where nobody is at risk
            return
        self.table = np.stack(each, axis=1)
        self.centre = self.table.mean(axis=1)
        self.table -= self.centre[:, None]

    def at(self, rows: Array, slots: Array, inside: Array | None) -> Array:
        """(slots, rows, q). The function sees only the pairs that are `inside`."""
        if self.table is not None:
            return self.table[slots].take(self.codes[rows], axis=1)
        x = np.tile(self.x[rows], (len(slots), 1))
        time = self.time[slots].repeat(len(rows))
        if inside is None:
            values = self.function(x, time)
        else:
            values = np.zeros((len(x), self.centre.shape[1]))
            kept = np.flatnonzero(inside)
            if len(kept):
                values[kept] = self.function(x[kept], time[kept])
        return values.reshape(len(slots), len(rows), -1) - self.centre[slots, None]


class VaryingLikelihood(PartialLikelihood):
    """The engine's sums for the rows `design`, whose covariates change as `effects` says.

    `x` has each event's covariates at its own time, less `centre`, which has a row for each slot.
    `layers` has the pairs of a row and a slot that are at risk.
    There is no linear predictor for a row, so `hazards_at` takes the place of `hazards`.
    """

    def __init__(
        self,
        effects: TimeEffects,
        design: Array,
        sets: RiskSets,
        weights: Array,
        offset: Array | None,
        efron: bool,
    ) -> None:
        super().__init__(design[:, :0], sets, weights, offset, efron)
        self.layers = [Pairs(sets.first, sets.last)]
        # For each parameter j: the factor that it multiplies, and B_j at each slot.
        self._source, self._basis = effects.factors(sets.time)
        self._terms = [Transformed(effects, t, design, sets) for t in effects.design.special("tt")]
        self._breaks = effects.joints
        self._smooth = all(term.table is not None for term in self._terms)

        # The factors are the design's columns, the offset, a constant, and then tt's columns.
        width, mean = design.shape[1], design.mean(axis=0)
        offset = np.zeros(len(design)) if offset is None else offset
        self._level = np.full(len(sets.strata), offset.mean())
        self._factors = np.column_stack(
            [design - mean, offset - offset.mean(), np.ones(len(design))]
        )
        self._offset, self._constant = width, width + 1
        self._source = np.where(self._source >= width, self._source + 2, self._source)
        changing = (self._basis != 1).any(axis=0) | (self._source > self._constant)
        self._changing = np.unique(self._source[changing])  # factors whose effect changes
        self._fixed = np.flatnonzero(~changing)  # parameters whose covariate does not
        self._ends = np.array([self._factors.min(axis=0), self._factors.max(axis=0)])

        centres = [np.tile(np.append(mean, [0, 0]), (len(sets), 1))]
        self.centre = self._covariates(np.hstack(centres + [t.centre for t in self._terms]))
        rows, slots = sets.event_rows, sets.event_slots
        self.x = np.zeros((len(design), effects.width))
        self.x[rows] = effects.covariates(design, sets.time[slots], rows) - self.centre[slots]

    @property
    def pairs(self) -> int:
        """The number of pairs of a row and a slot that are at risk, in all the `layers`."""
        return sum(map(count_at_risk, self.layers))

    def with_rule(self, efron: bool) -> PartialLikelihood:
        other = copy.copy(self)
        other.efron, other.steps = efron, TiedSteps(self.sets, efron)
        return other

    def predictor(self, beta: Array) -> Array:
        raise NotImplementedError("A row's linear predictor changes with time.")

    # The pairs of rows and slots

    def _covariates(self, factors: Array, span: slice = slice(None)) -> Array:
        """From values, or sums, of the factors in each slot, those of the covariates."""
        return factors[:, self._source] * self._basis[span]

    def _slopes(self, beta: Array) -> Array:
        """(m, factors): the coefficient of each factor in each slot."""
        size = self._constant + 1 + sum(term.centre.shape[1] for term in self._terms)
        slopes = self._basis @ (beta[:, None] * (self._source[:, None] == np.arange(size)))
        slopes[:, self._offset] = 1.0
        return slopes

    def _probes(self, slopes: Array, span: slice) -> tuple[Array, Array]:
        """The functions of time on which a tile's interpolation is checked, and their sizes.

        They are the relative risks of the most extreme rows, and tt's own values.

        Risk is a product over the k parts that change, so by Hoelder's inequality it is no harder
        to interpolate than the hardest of their k-th powers.
        """
        columns = self._changing[self._changing < self._constant]
        parts = [slopes[span, j, None] * self._ends[:, j] for j in columns]
        tables = []
        start = self._constant + 1
        for term in self._terms:
            assert term.table is not None
            table = term.table[span]
            stop = start + table.shape[2]
            parts.append(table @ slopes[0, start:stop])
            tables.append(table.reshape(len(table), -1))
            start = stop
        logs = len(parts) * np.hstack([np.zeros((span.stop - span.start, 1)), *parts])
        risks = np.exp(logs - logs[len(logs) // 2])
        sizes = [np.broadcast_to(np.abs(table).max(axis=0), table.shape) for table in tables]
        return np.hstack([risks, *tables]), np.hstack([risks, *sizes])

    def _tiles(self, slopes: Array) -> Iterator[Tile]:
        """Tiles that cover every pair at risk once."""
        probes = partial(self._probes, slopes) if self._smooth else None
        every = (t for pairs in self.layers for t in tiles(self.sets, pairs, self._breaks, probes))
        return self._tracked(every, not self._smooth)

    def _tracked(self, every: Iterator[Tile], slow: bool) -> Iterator[Tile]:
        """Draw the share of the pairs that is done, in a pass over them."""
        pairs = self.pairs
        if not progress.wanted(slow and pairs > _LONG):
            yield from every
            return
        done = shown = 0
        for tile in every:
            yield tile
            done += len(tile.rows) * (tile.span.stop - tile.span.start)
            percent = min(100 * done // pairs, 99)
            if percent > shown:
                progress.draw("Risk sets", percent, 100)
                shown = percent
        progress.draw("Risk sets", 100, 100)

    def _predictors(
        self, tile: Tile, rows: Array, slopes: Array
    ) -> tuple[Array, Array, list[Array], Array | None]:
        """Of some of a tile's rows: the linear predictors (slots, rows), the factors that belong to
        the rows, each of tt's columns, and who is at risk if not all are."""
        slots = tile.slots
        row_factors = self._factors.take(rows, axis=0)
        inside = None
        if tile.ragged:
            at = slots[:, None]
            inside = (tile.pairs.first[rows] <= at) & (at < tile.pairs.last[rows])
        columns = [z for t in self._terms for z in np.moveaxis(t.at(rows, slots, inside), 2, 0)]
        eta = slopes[slots, : row_factors.shape[1]] @ row_factors.T
        for slope, z in zip(slopes[0, row_factors.shape[1] :], columns, strict=True):
            eta += slope * z
        return eta, row_factors, columns, inside

    def _blocks(self, tile: Tile, slopes: Array) -> Iterator[tuple[Array, Array, Array, list]]:
        """A few rows at a time: the rows, exp of their `_predictors`, and their factors."""
        step = max(CELLS // 2 // len(tile.slots), 1)
        for start in range(0, len(tile.rows), step):
            rows = tile.rows[start : start + step]
            eta, row_factors, columns, inside = self._predictors(tile, rows, slopes)
            np.exp(eta, out=eta)
            if tile.pairs.by_row is not None:
                eta *= tile.pairs.by_row[rows]
            yield rows, eta if inside is None else np.where(inside, eta, 0.0), row_factors, columns

    def _totals(self, rows: Array, risk: Array, row_factors: Array, columns: list[Array]) -> Array:
        """(slots, factors): the weighted sums of `risk` times each factor."""
        weights = self.weights[rows]
        sums = [risk @ (row_factors * weights[:, None]), *((risk * z) @ weights for z in columns)]
        return np.column_stack(sums)

    def _accumulated(self, beta: Array, increments: Array, covariates: bool = False) -> Array:
        """(n, k): each row's risk times (m, k) `increments`, summed over its slots. With
        `covariates`, column j is multiplied by the row's factor of parameter j too."""
        slopes = self._slopes(beta)
        out = np.zeros((len(self.weights), increments.shape[1]))
        for tile in self._tiles(slopes):
            at_slots = tile.to_slots(increments[tile.span])
            for rows, risk, row_factors, columns in self._blocks(tile, slopes):
                sums = risk.T @ at_slots
                for j, factor in enumerate(self._source if covariates else ()):
                    if factor < row_factors.shape[1]:
                        sums[:, j] *= row_factors[:, factor]
                    else:
                        sums[:, j] = at_slots[:, j] @ (
                            risk * columns[factor - row_factors.shape[1]]
                        )
                out[rows] += sums
        out *= self.weights[:, None]
        return out

    def _at_risk(self, beta: Array) -> tuple[Array, Array]:
        """Per slot, the sum of risk, and the (m, p) sums of risk times the covariates."""
        slopes = self._slopes(beta)
        sums = np.zeros(slopes.shape)
        for tile in self._tiles(slopes):
            at_slots = np.sum([self._totals(*b) for b in self._blocks(tile, slopes)], axis=0)
            sums[tile.span] += tile.to_span(at_slots)
        return sums[:, self._constant], self._covariates(sums)

    # The engine's sums

    def _slot_hazards(self, beta: Array) -> VaryingHazards:
        """All but the rows' expected events, which take another pass."""
        total, sums = self._at_risk(beta)
        eta = self.x @ beta + self._factors[:, self._offset]
        risk = self.weights * np.exp(eta)
        loglik, a, b = self.tied_moments(eta, total, self._tied_sums(risk))
        expected = np.empty(0)
        return VaryingHazards(loglik, self._level, risk, expected, total, a, b, beta, sums)

    def hazards_at(self, beta: Array) -> Hazards:
        hazards = self._slot_hazards(beta)
        a0, a1 = hazards.hazard_factors
        steps = a0 / hazards.total, a1 / hazards.total[self.tied]
        expected = self.risk_exposure(hazards, *(step[:, None] for step in steps))
        return replace(hazards, expected=expected[:, 0])

    def risk_exposure(self, hazards: Hazards, increments: Array, unexposed: Array) -> Array:
        assert isinstance(hazards, VaryingHazards)
        out = self._accumulated(hazards.beta, increments)
        out[self.steps.rows] -= hazards.risk[self.steps.rows, None] * unexposed[self.steps.codes]
        return out

    def means(self, hazards: Hazards, x: Array) -> tuple[Array, Array]:
        assert isinstance(hazards, VaryingHazards) and x is self.x
        return hazards.sums / hazards.total[:, None], self._failing(hazards, x)

    def expected_covariates(self, beta: Array) -> Array:
        hazards = self._slot_hazards(beta)
        return self.event_means(hazards, *self.means(hazards, self.x))

    def _score(self, hazards: Hazards) -> Array:
        """The events' covariates, less those expected of them."""
        expected = self.event_means(hazards, *self.means(hazards, self.x))
        return self.observed @ self.x - self.deaths @ expected

    def gradient(self, beta: Array) -> tuple[float, Array]:
        hazards = self._slot_hazards(beta)
        return hazards.loglik, self._score(hazards)

    def evaluate(self, beta: Array) -> Derivatives:
        hazards = self._slot_hazards(beta)
        outer, products = self._moments(hazards, np.ones(len(self.sets)))
        return Derivatives(hazards.loglik, self._score(hazards), outer - products, np.diag(outer))

    def information(self, beta: Array, by: Array) -> Array:
        return np.subtract(*self._moments(self._slot_hazards(beta), by))

    def _moments(self, hazards: VaryingHazards, by: Array) -> tuple[Array, Array]:
        """The sums over the events, times `by`, of the mean of x x' and of its mean's products."""
        slopes = self._slopes(hazards.beta)
        source = self._source
        scale = by / hazards.total
        increments = hazards.hazard_factors[0] * scale
        # Products with a changing covariate are summed within each slot. Those of two fixed ones
        # need only each row's total `exposure`, as in the engine.
        exposure = np.zeros(len(self.weights))
        outer = np.zeros((len(source), len(source)))
        for tile in self._tiles(slopes):
            span, at_slots = tile.span, tile.to_slots(increments[tile.span])
            sums = np.zeros((len(self._changing), len(tile.slots), slopes.shape[1]))
            for rows, risk, row_factors, columns in self._blocks(tile, slopes):
                exposure[rows] += at_slots @ risk
                factors = [*row_factors.T, *columns]
                for k, factor in enumerate(self._changing):
                    sums[k] += self._totals(rows, risk * factors[factor], row_factors, columns)
            for factor, each in zip(self._changing, sums, strict=True):
                left = increments[span, None] * self._basis[span][:, source == factor]
                outer[source == factor] += left.T @ self._covariates(tile.to_span(each), span)
        fixed = self._fixed
        outer[fixed] = outer[:, fixed].T  # by symmetry, their products with the changing ones
        outer[np.ix_(fixed, fixed)] = gram(self._factors[:, source[fixed]], self.weights * exposure)
        unexposed = (hazards.hazard_factors[1] * scale[self.tied])[self.steps.codes]
        outer -= gram(self.x[self.steps.rows], hazards.risk[self.steps.rows] * unexposed)
        weight, mean = self.step_means(hazards, *self.means(hazards, self.x))
        steps = np.append(np.delete(by, self.tied), by[self.tied][self.steps.by_slot.ids])
        return (outer + outer.T) / 2, gram(mean, weight * steps)

    def scores(self, beta: Array, by: Array | None = None) -> Array:
        hazards = self._slot_hazards(beta)
        by = np.ones(len(self.sets)) if by is None else by
        mean, failing = self.means(hazards, self.x)
        a0, a1 = hazards.hazard_factors
        scale = by / hazards.total

        # Minus (x(t) - xbar) over each row's expected events, of which a tied event escapes a part.
        out = self.spread_means(hazards, mean, failing, by)
        out -= self._accumulated(beta, (a0 * scale)[:, None] * self._basis, covariates=True)
        tied_rows = self.steps.rows
        unexposed = (a1 * scale[self.tied])[self.steps.codes]
        out[tied_rows] += (hazards.risk[tied_rows] * unexposed)[:, None] * self.x[tied_rows]

        # Plus the same at its own event: Schoenfeld's residual.
        rows, slots = self.sets.event_rows, self.sets.event_slots
        residuals = self.x[rows] - self.event_means(hazards, mean, failing)[slots]
        out[rows] += (self.observed[rows] * by[slots])[:, None] * residuals
        return out

    def count_pairs(self, beta: Array) -> PairCounts:
        """Harrell's pairs, each compared at its event's time. That takes every pair."""
        sets, slopes = self.sets, self._slopes(beta)
        length = max(16 * CELLS // len(self.weights), 1)
        bounds = np.union1d(epochs(sets, self._breaks).bounds, np.arange(0, len(sets), length))
        every = (
            Tile(self.layers[0], rows, slice(low, high), np.arange(low, high), None, True)
            for low, high, rows in overlapping(sets, self.layers[0], Segments(bounds))
        )
        partners = np.zeros((3, len(self.weights)))
        for tile in self._tracked(every, True):
            eta, _, _, inside = self._predictors(tile, tile.rows, slopes)
            assert inside is not None
            weights = self.weights[tile.rows]
            in_tile = np.zeros((3, len(tile.rows)))
            event_slot = np.where(self.observed[tile.rows] > 0, sets.last[tile.rows] - 1, -1)
            for slot, score, at_risk in zip(tile.slots, eta, inside, strict=True):
                events = np.flatnonzero(event_slot == slot)
                _add_partners(in_tile, score, weights * at_risk, events)
            partners[:, tile.rows] += in_tile
        total, concordant, not_discordant = partners * self.weights
        return PairCounts.of(
            total, concordant, not_discordant - concordant, self.weights.max() ** 2
        )


def _add_partners(partners: Array, score: Array, weights: Array, events: Array) -> None:
    """Add the weight of each row's partners in one risk set to the three rows of `partners`.

    A pair is an event and a survivor. The rows count all partners, those with which the pair is
    concordant, and those with which it is concordant or tied. `weights` is overwritten.
    """
    events = events[np.argsort(score[events])]
    failing = weights[events]
    weights[events] = 0.0  # leaving the survivors
    present = weights > 0
    later = np.append(np.cumsum(failing[::-1])[::-1], 0.0)  # the events from each score upwards
    slack = 1e-13 * max(np.abs(score[events]).max(), 1e-2)  # scores this near differ by rounding
    partners[0] += later[0] * present
    partners[0, events] += weights.sum()
    for row, edges in zip(
        partners[1:], (score[events] - slack, score[events] + slack), strict=True
    ):
        if len(events) == 1:  # the usual case, in which a comparison is quicker than a search
            below = present & (score < edges[0])
            row += failing[0] * below
            row[events] += weights @ below
        else:
            place = np.searchsorted(edges, score, "right")
            row += later[place] * present
            row[events] += np.cumsum(np.bincount(place, weights, len(later)))[:-1]
