"""The one Cox engine: the partial likelihood with Breslow's (1974) or Efron's (1977) ties.

With r = w exp(eta) and H the cumulative hazard that a row lives through, the score is
X'(w d - r H) and the information is X' diag(r H) X less the outer products of the risk sets'
means. Efron's rule splits a slot with k tied events into k steps, in the j-th of which the tied
rows keep 1 - j/k of their risk. That changes only scalars for each slot, so no p-by-p matrix is
ever formed for a row or a time. Rows may be in any order.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from survform.models.cox.steps import SortedRows, TiedSteps
from survform.numerics import Array, parallel, ratio
from survform.numerics.linalg import gram, group_sums, product, row_blocks, side_by_side
from survform.numerics.newton import Derivatives
from survform.risksets import RiskSets

SMALL = 15_000
"""Up to this many numbers, in the design and four work columns, `SortedRows` is quicker."""


@dataclass(frozen=True)
class Hazards:
    """The model at one linear predictor.

    Per row: `risk`, which is w exp(eta - shift), and `expected`, the weighted number of events.
    Per slot: `total`, the risk at risk. `first` and `second` are the sums over Efron's steps of
    (event weight / k) f^a / q, for a = 0, 1, and of the same over q^2, for a = 0, 1, 2, where
    f = j/k and q is the share of `total` left at step j. For a = 0 they have a value for every
    slot, and otherwise for the tied slots only. `shift` has a value for each stratum.
    """

    loglik: float
    shift: Array
    risk: Array
    expected: Array
    total: Array
    first: tuple[Array, Array]
    second: tuple[Array, Array, Array]


class PartialLikelihood:
    """The partial likelihood of (n, p) covariates `x`.

    It works on ``x - centre``, which is a copy only where centring is needed for accuracy.
    On large data, `evaluate` spares even that copy by centring a block at a time.
    """

    exact_ties: ClassVar[bool] = False
    """Whether tied events get an exact likelihood, and not Breslow's or Efron's approximation."""

    def __init__(
        self, x: Array, sets: RiskSets, weights: Array, offset: Array | None, efron: bool
    ) -> None:
        mean, distance = _distance_from_zero(x[:: len(x) // 2000 + 1])
        far, very_far = distance > 10, distance > 1000
        self.centre = mean if far else np.zeros(len(mean))
        self._uncentred = x if far and not very_far and x.size >= parallel.LARGE else None
        if self._uncentred is None:
            self.x = x - mean if far else x
        self.sets, self.weights, self.offset = sets, weights, offset
        self.failed = np.zeros(len(x), bool)
        self.failed[sets.event_rows] = True
        self.deaths = sets.events(weights)
        self.efron = efron

    @cached_property
    def observed(self) -> Array:
        """Each row's weighted number of events."""
        return self.weights * self.failed

    @cached_property
    def steps(self) -> TiedSteps:
        return TiedSteps(self.sets, self.efron)

    @property
    def tied(self) -> Array:
        """The slots that Efron's rule splits."""
        return self.steps.slots

    @cached_property
    def _sorted(self) -> SortedRows | None:
        sets, (n, p) = self.sets, self._held[0].shape
        if not sets.plain or sets.late_entry or n * (p + 4) > SMALL:
            return None
        rows = self.weights, self.offset, self.observed
        return SortedRows(self.x, sets, self.efron, *rows, self.deaths)

    @cached_property
    def x(self) -> Array:
        assert self._uncentred is not None
        return self._uncentred - self.centre

    def using(self, x: Array, offset: Array | None) -> Self:
        """The same risk sets with other covariates, taken as centred, and another offset."""
        other = copy.copy(self)
        other.x, other.offset, other._uncentred, other.steps = x, offset, None, self.steps
        vars(other).pop("_sorted", None)
        return other

    def among(self, rows: Array) -> Self:
        """The likelihood of some of the rows."""
        sets = self.sets
        start = sets.first[rows] if sets.late_entry else None
        part = RiskSets(sets.last[rows], self.failed[rows], start, sets.row_strata[rows])
        offset = None if self.offset is None else self.offset[rows]
        x = self.x[rows] if self._uncentred is None else self._uncentred[rows] - self.centre
        return type(self)(x, part, self.weights[rows], offset, self.efron)

    def with_rule(self, efron: bool) -> PartialLikelihood:
        """The same rows under Efron's rule for ties, or Breslow's."""
        if efron == self.efron:
            return self
        other = PartialLikelihood(self.x[:, :0], self.sets, self.weights, None, efron)
        return other.using(self.x, self.offset)

    @property
    def _held(self) -> tuple[Array, Array | None]:
        """The covariates without a copy, and the centre that is still to be taken from them."""
        return (self.x, None) if self._uncentred is None else (self._uncentred, self.centre)

    def predictor(self, beta: Array) -> Array:
        x, centre = self._held
        eta = product(x, beta)
        if centre is not None:
            eta -= centre @ beta
        return eta if self.offset is None else eta + self.offset

    def evaluate(self, beta: Array) -> Derivatives:
        if self._sorted is not None and (at := self._sorted.evaluate(beta)) is not None:
            return at
        x, centre = self._held

        def over_rows(rows: slice) -> tuple[Array, Array]:
            own, expected = x[rows], hazards.expected[rows]
            residual = self.observed[rows] - expected
            score, outer = np.zeros(len(beta)), np.zeros((len(beta), len(beta)))
            for part in row_blocks(*own.shape):  # each is read from memory once, for both sums
                block = own[part] if centre is None else own[part] - centre
                score += residual[part] @ block
                outer += gram(block, expected[part])
            return score, outer

        with parallel.quiet_blas(x.size):
            hazards = self.hazards_at(beta)
            means: list[Any] = self._mean_products(hazards, x, centre=centre)
            tasks = [partial(over_rows, rows) for rows in parallel.pieces(len(x), x.size)]
            parts = parallel.run(means + tasks, x.size)
        score, outer = (np.add.reduce(terms) for terms in zip(*parts[len(means) :], strict=True))
        return Derivatives(hazards.loglik, score, outer - sum(parts[: len(means)]), np.diag(outer))

    def hazards(self, eta: Array, squares: bool = True) -> Hazards:
        """Everything that depends on the linear predictor alone; `second` only with `squares`."""
        shift = self._shift(eta)
        eta = eta - (shift[0] if len(shift) == 1 else shift[self.sets.row_strata])
        risk = np.exp(eta)
        risk *= self.weights
        total = self.sets.at_risk(risk)
        loglik, first, second = self.tied_moments(eta, risk, total, squares)
        expected = self.exposure(first[0] / total, first[1] / total[self.tied])
        expected *= risk
        return Hazards(loglik, shift, risk, expected, total, first, second)

    def hazards_at(self, beta: Array) -> Hazards:
        return self.hazards(self.predictor(beta))

    def tied_moments(
        self, eta: Array, risk: Array, total: Array, squares: bool = True
    ) -> tuple[float, Any, Any]:
        """`loglik`, `first` and `second` of `Hazards`. Only the events' `eta` and `risk` count."""
        loglik = self.observed @ eta - self.deaths @ np.log(total)
        first = second = self.deaths
        sums = [np.empty(0)] * 3
        if len(self.tied):
            first, second = first.copy(), second.copy()
            steps, f = self.steps.by_slot, self.steps.fraction
            failing = group_sums(self.steps.codes, len(steps), risk[self.steps.rows])
            left = (-failing / total[self.tied]).repeat(steps.sizes)
            left *= f
            left += 1
            each = self.deaths[self.tied] / steps.sizes

            def over_steps(values: Array) -> Array:
                return each * np.add.reduceat(values, steps.starts)

            loglik -= over_steps(np.log(left)).sum()
            term = np.reciprocal(left, out=left)
            first[self.tied], sums[0] = over_steps(term), over_steps(f * term)
            if squares:
                second[self.tied] = over_steps(np.square(term, out=term))
                sums[1] = over_steps(np.multiply(term, f, out=term))
                sums[2] = over_steps(np.multiply(term, f, out=term))
        return float(loglik), (first, sums[0]), (second, sums[1], sums[2])

    def _shift(self, eta: Array) -> Array:
        """The middle of each stratum's range, but never so low that exp() overflows."""
        size, low, high = len(self.sets.strata), eta.min(), eta.max()
        if size == 1 or high - low < 200:
            return np.full(size, max((low + high) / 2, high - 600))
        lows, highs = np.full(size, high), np.full(size, low)
        np.minimum.at(lows, self.sets.row_strata, eta)
        np.maximum.at(highs, self.sets.row_strata, eta)
        return np.maximum((lows + highs) / 2, highs - 600)

    def exposure(self, increments: Array, unexposed: Array) -> Array:
        """Per row, `increments` summed over its slots, less a tied event's `unexposed` part."""
        out = self.sets.accumulate(increments)
        if len(self.tied):
            out[self.steps.rows] -= unexposed.take(self.steps.codes, axis=0)
        return out

    def risk_exposure(self, hazards: Hazards, increments: Array, unexposed: Array) -> Array:
        """(n, k): each row's risk times its `exposure` to (m, k) `increments`."""
        out = self.exposure(increments, unexposed)
        out *= hazards.risk[:, None]
        return out

    def means(self, hazards: Hazards, x: Array) -> tuple[Array, Array]:
        """The risk sets' means of `x`, (m, p), and the part of the tied slots' that fails there."""
        mean = self.sets.at_risk(hazards.risk, x)
        mean /= hazards.total[:, None]
        return mean, self._failing(hazards, x)

    def _failing(self, hazards: Hazards, x: Array) -> Array:
        rows = self.steps.rows
        if not len(rows):
            return np.empty((0, x.shape[1]))
        failing = group_sums(self.steps.codes, len(self.tied), hazards.risk[rows], x, rows)
        return failing / hazards.total[self.tied, None]

    def event_means(self, hazards: Hazards, mean: Array, failing: Array) -> Array:
        """(m, p): the value of x that is expected of each slot's events."""
        out = hazards.first[0][:, None] * mean
        out[self.tied] -= hazards.first[1][:, None] * failing
        deaths = self.deaths[:, None]
        return np.divide(out, deaths, out=out, where=deaths != 0)

    def step_means(self, hazards: Hazards, mean: Array, failing: Array) -> tuple[Array, Array]:
        """The event weight and the mean of x at each untied slot and each of Efron's steps."""
        ids, f = self.steps.by_slot.ids, self.steps.fraction
        slots, single = self.tied[ids], np.delete(np.arange(len(mean)), self.tied)
        lost = self.sets.events(hazards.risk)[slots] / hazards.total[slots]
        stepped = (mean[slots] - f[:, None] * failing[ids]) / (1 - f * lost)[:, None]
        weight = np.append(self.deaths[single], self.deaths[slots] / self.steps.by_slot.sizes[ids])
        return weight, np.concatenate([mean[single], stepped])

    def _mean_products(
        self, hazards: Hazards, x: Array, by: Array | None = None, centre: Array | None = None
    ) -> list[Callable[[], Array]]:
        """Tasks whose results add up to the sum over events of the outer product of x's mean."""
        (c0, c1, c2), tied, failing = hazards.second, self.tied, self._failing(hazards, x)
        if by is not None:
            c0, c1, c2 = c0 * by, c1 * by[tied], c2 * by[tied]

        if centre is not None:
            failing -= self._failing(hazards, np.ones((len(x), 1))) * centre

        def products(stream: Iterator[tuple[slice, Array]]) -> Array:
            out = np.zeros((x.shape[1], x.shape[1]))
            for slots, mean in stream:
                mean /= hazards.total[slots, None]
                if centre is not None:
                    mean -= centre
                out += gram(mean, c0[slots])
                if len(tied):
                    own = slice(*tied.searchsorted([slots.start, slots.stop]))
                    mixed = (mean[tied[own] - slots.start].T * c1[own]) @ failing[own]
                    out += gram(failing[own], c2[own]) - mixed - mixed.T
            return out

        return [partial(products, stream) for stream in self.sets.at_risk_streams(hazards.risk, x)]

    def weighted_information(self, hazards: Hazards, x: Array, by: Array) -> Array:
        """The information about `x`, with each slot's share multiplied by `by`."""
        scale = by / hazards.total
        exposure = self.exposure(hazards.first[0] * scale, hazards.first[1] * scale[self.tied])
        products = sum(parallel.run(self._mean_products(hazards, x, by), x.size))
        return gram(x, hazards.risk * exposure) - products

    def information(self, beta: Array, by: Array) -> Array:
        """The information at `beta`, with each slot's share multiplied by `by`."""
        return self.weighted_information(self.hazards(self.predictor(beta)), self.x, by)

    def gradient(self, beta: Array) -> tuple[float, Array]:
        """The log likelihood and the score, without the cost of the information."""
        (x, centre), hazards = self._held, self.hazards(self.predictor(beta), squares=False)
        residual = self.observed - hazards.expected
        parts = parallel.over_rows(lambda rows: residual[rows] @ x[rows], len(x), x.size)
        score = np.add.reduce(parts)
        return hazards.loglik, score if centre is None else score - residual.sum() * centre

    def expected_covariates(self, beta: Array) -> Array:
        """(m, p): `event_means` at `beta`, from which Schoenfeld's residuals are measured."""
        hazards = self.hazards(self.predictor(beta))
        return self.event_means(hazards, *self.means(hazards, self.x))

    def scores(self, beta: Array, by: Array | None = None) -> Array:
        """(n, p): each row's weighted contribution to the score (Lin and Wei 1989).

        Each slot's share is multiplied by `by`, if given.
        """
        return side_by_side(self.score_columns(self.hazards_at(beta), by), self._held[0].shape)

    def score_columns(self, hazards: Hazards, by: Array | None = None) -> Callable[[slice], Array]:
        """A function that gives some columns of `scores`, each of which needs only its own x."""
        if by is not None:
            scale = by / hazards.total
            first = hazards.first[0] * scale, hazards.first[1] * scale[self.tied]
            hazards = replace(hazards, expected=hazards.risk * self.exposure(*first))

        def of(columns: slice) -> Array:
            x = self.columns(columns)
            return self.scores_of(hazards, x, *self.means(hazards, x), by)

        return of

    def scores_of(
        self, hazards: Hazards, x: Array, mean: Array, failing: Array, by: Array | None = None
    ) -> Array:
        """The `scores` for the columns `x`, from their `means`."""
        vars(self).pop("observed", None)  # this is when a fit needs the most memory
        out = self.spread_means(hazards, mean, failing, by)
        mean = self.event_means(hazards, mean, failing)
        for rows in row_blocks(len(x), 8 * x.shape[1]):
            own, slots = out[rows], self.sets.last[rows] - 1  # the slot of an event
            observed = self.weights[rows] * self.failed[rows]
            if by is not None:
                observed *= by[slots]
            own += x[rows] * (observed - hazards.expected[rows])[:, None]
            own -= observed[:, None] * mean.take(slots, axis=0)
        return out

    def columns(self, which: slice) -> Array:
        """Some columns of `x`, without a centred copy of the others."""
        x, centre = self._held
        x = x[:, which] if centre is None else x[:, which] - centre[which]
        return x if x.shape[1] == 1 else np.ascontiguousarray(x)

    def baseline_influence(self, beta: Array, by: Array) -> Array:
        """(n, k): each row's influence, at fixed `beta`, on sums of `by` (m, k) times the logs of
        the baseline's increments. A row raises one by its event, and lowers those it is at risk in.
        """
        hazards, rows, slots = self.hazards_at(beta), self.sets.event_rows, self.sets.event_slots
        scaled = by / -(hazards.first[0] * hazards.total)[:, None]
        c0, c1 = (c[:, None] for c in hazards.second[:2])
        out = self.risk_exposure(hazards, c0 * scaled, c1 * scaled[self.tied])
        out[rows] += (self.weights[rows] / self.deaths[slots])[:, None] * by[slots]
        return out

    def spread_means(
        self, hazards: Hazards, mean: Array, failing: Array, by: Array | None = None
    ) -> Array:
        """(n, k): the risk sets' `means`, summed over each row's expected events.

        The information about the linear predictor, times x, is ``expected[:, None] * x`` less
        this. Each slot's share is multiplied by `by`, if given.
        """
        c0, c1, c2 = (c[:, None] for c in hazards.second)
        total = (hazards.total if by is None else ratio(hazards.total, by, np.inf))[:, None]
        increments = c0 * mean
        increments[self.tied] -= c1 * failing
        increments /= total
        unexposed = (c1 * mean[self.tied] - c2 * failing) / total[self.tied]
        return self.risk_exposure(hazards, increments, unexposed)


def _distance_from_zero(x: Array) -> tuple[Array, float]:
    """The columns' means, and the most standard deviations by which one is from zero."""
    mean = np.add.reduce(x) / max(len(x), 1)
    size = np.sqrt(np.einsum("ij,ij->j", x, x) / max(len(x), 1))
    cosine = float((np.abs(mean) / (size + 1e-300)).max(initial=0.0))  # with a constant column
    return mean, cosine / max(1 - cosine**2, 1e-16) ** 0.5
