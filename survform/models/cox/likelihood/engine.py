"""The one Cox engine: the partial likelihood with Breslow's (1974) or Efron's (1977) ties.

Row i has a weight w, an event indicator d, a linear predictor eta = x'b + offset, and a *risk*
r = w exp(eta). At each slot (a distinct event time of a stratum, see `RiskSets`):

    D     the total weight of the events
    S     the total risk of the rows at risk
    xbar  the mean of x among them, weighted by risk

Breslow's log likelihood is sum_i w d eta - sum_slots D log S. The baseline hazard steps by D / S,
and a row's *expected* number of events, e, is r times the sum of those steps while it is at risk.
Then

    score        U = X'(w d - e)
    information  I = X' diag(e) X - sum_slots D xbar xbar'

so no p-by-p matrix is ever formed for a row or a time.

Efron's rule takes k tied events one after another, each with the weight D / k. At step
j = 0, ..., k - 1 the tied rows have lost the share f = j / k of their risk. If those rows hold the
share s of S, and xfail is their part of xbar, the step has

    total risk  S q, where q = 1 - f s
    mean        (xbar - f xfail) / q

Summing over the steps changes only five numbers for each slot:

    A_a = (D / k) sum_j f^a / q      for a = 0, 1
    B_a = (D / k) sum_j f^a / q^2    for a = 0, 1, 2

Since 1 / q = 1 + s f / q, only A_1 and B_2 need summing: A_0 = D + s A_1, B_1 = A_1 + s B_2 and
B_0 = A_0 + s B_1.

The hazard steps by A_0 / S, of which the tied rows escape A_1 / S. In the information, D xbar xbar'
becomes B_0 xbar xbar' - B_1 (xbar xfail' + xfail xbar') + B_2 xfail xfail'. Without ties,
A_0 = B_0 = D and the others vanish. See Therneau and Grambsch (2000), sections 3.1 and 3.3.

Rows may be in any order.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from survform.models.cox.likelihood.steps import SortedRows, TiedSteps
from survform.numerics import Array, parallel, ratio
from survform.numerics.linalg import (
    column_products,
    gram,
    group_sums,
    product,
    row_blocks,
    side_by_side,
)
from survform.numerics.newton import Derivatives
from survform.risksets import RiskSets

SMALL = 15_000
"""Up to this many numbers, in the design and four work columns, `SortedRows` is quicker."""
_SMALL_IF_TIED = 4
"""It stays quicker for this many times as many if Efron's rule splits any slot, as it does in every
bootstrap sample. That costs the general sums many more calls, and `SortedRows` none."""

# The information is a difference of two sums of squares. With a column's mean c standard
# deviations from zero, it loses about 2 log10(c) digits, and x'b loses log10(c).
_FAR = 10
"""From this c on, the covariates are centred."""
_VERY_FAR = 1000
"""From this c on, they are centred in a copy, even if they are large."""
_SAMPLED_ROWS = 2000
"""About this many rows are enough to tell c."""

_MAX_EXPONENT = 600
"""exp() overflows past 709. This leaves room for weights, covariates and a sum over rows."""
_NEAR_ZERO = 20
"""Linear predictors within this of zero, as nearly all are, need no shift."""
_SAFE_RANGE = 200
"""Linear predictors that span less than this can share one shift in all strata."""


@dataclass(frozen=True)
class Hazards:
    """The model at one linear predictor, in the notation of the module's docstring.

    Attributes
    ----------
    shift : for each stratum, a constant that is taken from eta so that exp() cannot overflow. It
        cancels in the likelihood.
    risk, expected : r and e, for each row
    total : S, for each slot
    hazard_factors : A_0 for each slot, and A_1 for each tied slot
    variance_factors : B_0 for each slot, and B_1 and B_2 for each tied slot
    """

    loglik: float
    shift: Array
    risk: Array
    expected: Array
    total: Array
    hazard_factors: tuple[Array, Array]
    variance_factors: tuple[Array, Array, Array]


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
        mean, distance = _distance_from_zero(x[:: len(x) // _SAMPLED_ROWS + 1])
        self.centre = mean if distance > _FAR else np.zeros(len(mean))
        self._uncentred: Array | None = None
        if distance <= _FAR:
            self.x = x
        elif distance <= _VERY_FAR and x.size >= parallel.LARGE:
            self._uncentred = x  # the property `x` makes the centred copy, if one is ever needed
        else:
            self.x = x - mean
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
        """The same likelihood arranged for small data, or None if that would not be quicker."""
        sets = self.sets
        n, p = self._held[0].shape
        size = n * (p + 4)
        if not sets.plain or sets.late_entry or size > _SMALL_IF_TIED * SMALL:
            return None
        if size > SMALL and not len(self.tied):
            return None
        return SortedRows(
            self.x, sets, self.efron, self.weights, self.offset, self.observed, self.deaths
        )

    @cached_property
    def x(self) -> Array:
        """The centred covariates."""
        assert self._uncentred is not None
        return self._uncentred - self.centre

    def using(self, x: Array, offset: Array | None) -> Self:
        """The same risk sets with other covariates, taken as centred, and another offset."""
        other = copy.copy(self)
        other.x, other.offset = x, offset
        other._uncentred = None
        other.steps = self.steps  # worked out once, for all the copies
        vars(other).pop("_sorted", None)
        return other

    def among(self, rows: Array) -> Self:
        """The likelihood of some of the rows."""
        sets = self.sets
        # Slot numbers serve as times, since only their order matters.
        start = sets.first[rows] if sets.late_entry else None
        part = RiskSets(sets.last[rows], self.failed[rows], start, sets.row_strata[rows])
        offset = None if self.offset is None else self.offset[rows]
        x = self.x[rows] if self._uncentred is None else self._uncentred[rows] - self.centre
        return type(self)(x, part, self.weights[rows], offset, self.efron)

    def with_rule(self, efron: bool) -> PartialLikelihood:
        """The same rows under Efron's rule for ties, or Breslow's."""
        if efron == self.efron:
            return self
        # It is built without columns, so that these are not centred a second time.
        other = PartialLikelihood(self.x[:, :0], self.sets, self.weights, None, efron)
        return other.using(self.x, self.offset)

    @property
    def _held(self) -> tuple[Array, Array | None]:
        """The covariates without a copy, and the centre that is still to be taken from them."""
        return (self.x, None) if self._uncentred is None else (self._uncentred, self.centre)

    def predictor(self, beta: Array) -> Array:
        """eta, from the centred covariates."""
        x, centre = self._held
        eta = product(x, beta) if beta.any() else np.zeros(len(x))  # the null model needs no x
        if centre is not None:
            eta -= centre @ beta
        return eta if self.offset is None else eta + self.offset

    def evaluate(self, beta: Array) -> Derivatives:
        """The log likelihood, the score and the information at `beta`."""
        at = None if self._sorted is None else self._sorted.evaluate(beta)
        if at is not None:
            return at
        x, centre = self._held

        def over_rows(rows: slice) -> tuple[Array, Array]:
            """Some rows' part of X'(w d - e) and of X' diag(e) X."""
            expected = hazards.expected[rows]
            residual = self.observed[rows] - expected
            score = np.zeros(len(beta))
            squares = np.zeros((len(beta), len(beta)))
            for part in row_blocks(*x[rows].shape):  # each is read from memory once, for both sums
                block = x[rows][part] if centre is None else x[rows][part] - centre
                score += residual[part] @ block
                squares += gram(block, expected[part])
            return score, squares

        # The sums over slots and those over rows are independent, so they share the threads.
        with parallel.quiet_blas(x.size):
            hazards = self.hazards_at(beta)
            slot_tasks: list[Any] = self._mean_products(hazards, x, centre=centre)
            row_tasks = [partial(over_rows, rows) for rows in parallel.pieces(len(x), x.size)]
            parts = parallel.run(slot_tasks + row_tasks, x.size)
        mean_products = sum(parts[: len(slot_tasks)])
        row_parts = parts[len(slot_tasks) :]
        score, squares = (np.add.reduce(terms) for terms in zip(*row_parts, strict=True))
        return Derivatives(hazards.loglik, score, squares - mean_products, np.diag(squares))

    def hazards(self, eta: Array, squares: bool = True) -> Hazards:
        """All that depends on eta alone. Without `squares`, the variance factors are not valid."""
        shift, eta, risk = self._risks(eta)
        total, tied_risk = self._risk_sums(risk)
        loglik, (a0, a1), variance_factors = self.tied_moments(eta, total, tied_risk, squares)
        expected = self.exposure(a0 / total, a1 / total[self.tied])
        expected *= risk
        return Hazards(loglik, shift, risk, expected, total, (a0, a1), variance_factors)

    def _risks(self, eta: Array) -> tuple[Array, Array, Array]:
        """The shift, eta less the shift, and r."""
        shift = self._shift(eta)
        if shift.any():
            eta = eta - (shift[0] if len(shift) == 1 else shift[self.sets.row_strata])
        risk = np.exp(eta)
        risk *= self.weights
        return shift, eta, risk

    @property
    def _crowded(self) -> bool:
        """Whether there are tied events, and they can be summed in one pass with the risk sets."""
        return len(self.tied) > 0 and self.sets.crowded

    def _risk_sums(self, risk: Array, x: Array | None = None) -> tuple[Array, Array]:
        """The sums of r, or of r x, over each risk set, and over each tied slot's events."""
        if self._crowded:
            at_risk, events = self.sets.at_risk_and_events(risk, x)
            return at_risk, events[self.tied]
        return self.sets.at_risk(risk, x), self._tied_sums(risk, x)

    def _tied_sums(self, risk: Array, x: Array | None = None) -> Array:
        """The sums of r, or of r x, over each tied slot's events."""
        if not len(self.tied):
            return np.empty(0 if x is None else (0, x.shape[1]))
        rows = self.steps.rows
        return group_sums(self.steps.codes, len(self.tied), risk[rows], x, rows)

    def loglik(self, eta: Array) -> float:
        """The log likelihood of `hazards`, without the cost of the expected events."""
        _, eta, risk = self._risks(eta)
        return self.tied_moments(eta, *self._risk_sums(risk), squares=False)[0]

    def hazards_at(self, beta: Array) -> Hazards:
        return self.hazards(self.predictor(beta))

    def tied_moments(
        self, eta: Array, total: Array, tied_risk: Array, squares: bool = True
    ) -> tuple[float, tuple[Array, Array], tuple[Array, Array, Array]]:
        """The log likelihood, (A_0, A_1) and, with `squares`, (B_0, B_1, B_2).

        `total` is S, and `tied_risk` the sum of r over each tied slot's events. Only the events'
        `eta` is read.
        """
        loglik = self.observed @ eta - self.deaths @ np.log(total)  # Breslow's
        a0 = b0 = self.deaths
        a1 = b1 = b2 = np.empty(0)
        if not len(self.tied):
            return float(loglik), (a0, a1), (b0, b1, b2)

        steps = self.steps.by_slot
        step_weight = self.deaths[self.tied] / steps.sizes  # D / k

        def over_steps(values: Array) -> Array:
            return step_weight * np.add.reduceat(values, steps.starts)

        f = self.steps.fraction
        s = tied_risk / total[self.tied]
        q = (-s).repeat(steps.sizes)
        q *= f
        q += 1
        loglik -= over_steps(np.log(q)).sum()  # each step's total is S q, and not S

        f_over_q = np.divide(f, q, out=q)
        a1 = over_steps(f_over_q)
        a0 = a0.copy()
        a0[self.tied] += s * a1
        if squares:
            b2 = over_steps(f_over_q * f_over_q)
            b1 = a1 + s * b2
            b0 = a0.copy()
            b0[self.tied] += s * b1
        return float(loglik), (a0, a1), (b0, b1, b2)

    def _shift(self, eta: Array) -> Array:
        """Zero if every eta is near zero.

        Otherwise it is the middle of each stratum's range, but never so low that exp() overflows.
        """
        size = len(self.sets.strata)
        low, high = eta.min(), eta.max()
        if low > -_NEAR_ZERO and high < _NEAR_ZERO:
            return np.zeros(size)
        if size == 1 or high - low < _SAFE_RANGE:
            return np.full(size, max((low + high) / 2, high - _MAX_EXPONENT))
        lows, highs = np.full(size, high), np.full(size, low)
        np.minimum.at(lows, self.sets.row_strata, eta)
        np.maximum.at(highs, self.sets.row_strata, eta)
        return np.maximum((lows + highs) / 2, highs - _MAX_EXPONENT)

    def exposure(self, increments: Array, unexposed: Array) -> Array:
        """Per row, `increments` summed over its slots, less a tied event's `unexposed` part."""
        if self._crowded:
            spared = np.zeros(increments.shape)
            spared[self.tied] = unexposed
            return self.sets.accumulate_sparing(increments, spared)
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
        """xbar for each slot, (m, p), and xfail for each tied slot."""
        mean, tied_sums = self._risk_sums(hazards.risk, x)
        mean /= hazards.total[:, None]
        return mean, tied_sums / hazards.total[self.tied, None]

    def _failing(self, hazards: Hazards, x: Array) -> Array:
        """xfail: the tied events' total of r x, over S."""
        return self._tied_sums(hazards.risk, x) / hazards.total[self.tied, None]

    def event_means(self, hazards: Hazards, mean: Array, failing: Array) -> Array:
        """(m, p): the value of x that is expected of each slot's events.

        It is the average of the steps' means, (A_0 xbar - A_1 xfail) / D.
        """
        a0, a1 = hazards.hazard_factors
        out = a0[:, None] * mean
        out[self.tied] -= a1[:, None] * failing
        deaths = self.deaths[:, None]
        return np.divide(out, deaths, out=out, where=deaths != 0)

    def step_means(self, hazards: Hazards, mean: Array, failing: Array) -> tuple[Array, Array]:
        """The event weight and the mean of x at each untied slot and each of Efron's steps."""
        by_slot = self.steps.by_slot
        slots = self.tied[by_slot.ids]  # the slot of each step
        untied = np.delete(np.arange(len(mean)), self.tied)
        f = self.steps.fraction
        s = self.sets.events(hazards.risk)[slots] / hazards.total[slots]
        step_means = (mean[slots] - f[:, None] * failing[by_slot.ids]) / (1 - f * s)[:, None]
        step_weights = self.deaths[slots] / by_slot.sizes[by_slot.ids]
        weights = np.append(self.deaths[untied], step_weights)
        return weights, np.concatenate([mean[untied], step_means])

    def _mean_products(
        self, hazards: Hazards, x: Array, by: Array | None = None, centre: Array | None = None
    ) -> list[Callable[[], Array]]:
        """Tasks whose results add up to the sum over events of the outer product of x's mean.

        Each slot's share is multiplied by `by`, if given. `centre` is still to be taken from `x`.
        """
        b0, b1, b2 = hazards.variance_factors
        tied = self.tied
        if by is not None:
            b0, b1, b2 = b0 * by, b1 * by[tied], b2 * by[tied]

        streams: list[Iterator[tuple[slice, Array]]]
        if self._crowded:
            at_risk, tied_sums = self._risk_sums(hazards.risk, x)
            streams = [iter([(slice(0, len(at_risk)), at_risk)])]
        else:
            streams = self.sets.at_risk_streams(hazards.risk, x)
            tied_sums = self._tied_sums(hazards.risk, x)
        failing = tied_sums / hazards.total[tied, None]  # xfail
        if centre is not None:  # xfail of a column of ones is s
            failing -= self._failing(hazards, np.ones((len(x), 1))) * centre

        def products(stream: Iterator[tuple[slice, Array]]) -> Array:
            out = np.zeros((x.shape[1], x.shape[1]))
            for slots, mean in stream:
                mean /= hazards.total[slots, None]
                if centre is not None:
                    mean -= centre
                out += gram(mean, b0[slots])
                if len(tied):
                    here = slice(*tied.searchsorted([slots.start, slots.stop]))
                    mixed = (mean[tied[here] - slots.start].T * b1[here]) @ failing[here]
                    out += gram(failing[here], b2[here]) - mixed - mixed.T
            return out

        return [partial(products, stream) for stream in streams]

    def weighted_information(self, hazards: Hazards, x: Array, by: Array) -> Array:
        """The information about `x`, with each slot's share multiplied by `by`."""
        products = sum(parallel.run(self._mean_products(hazards, x, by), x.size))
        return gram(x, self.expected_times(hazards, by)) - products

    def expected_times(self, hazards: Hazards, by: Array) -> Array:
        """Each row's expected events, with those at each slot multiplied by `by`."""
        a0, a1 = hazards.hazard_factors
        scale = by / hazards.total
        return hazards.risk * self.exposure(a0 * scale, a1 * scale[self.tied])

    def information(self, beta: Array, by: Array) -> Array:
        """The information at `beta`, with each slot's share multiplied by `by`."""
        return self.weighted_information(self.hazards(self.predictor(beta)), self.x, by)

    def gradient(self, beta: Array) -> tuple[float, Array]:
        """The log likelihood and the score, without the cost of the information."""
        x, centre = self._held
        hazards = self.hazards(self.predictor(beta), squares=False)
        residual = np.subtract(self.observed, hazards.expected, out=hazards.expected)
        parts = parallel.over_rows(lambda rows: residual[rows] @ x[rows], len(x), x.size)
        score = np.add.reduce(parts)
        return hazards.loglik, score if centre is None else score - residual.sum() * centre

    def expected_covariates(self, beta: Array) -> Array:
        """(m, p): `event_means` at `beta`, from which Schoenfeld's residuals are measured."""
        hazards = self.hazards(self.predictor(beta))
        return self.event_means(hazards, *self.means(hazards, self.x))

    def scores(self, beta: Array, by: Array | None = None) -> Array:
        """(n, p): each row's weighted contribution to the score (Lin and Wei 1989).

        It is w d (x - xbar) at the row's own event, less r (x - xbar) times the hazard's step at
        each slot in which it is at risk. Each slot's share is multiplied by `by`, if given.
        """
        return side_by_side(self.score_columns(self.hazards_at(beta), by), self._held[0].shape)

    def score_columns(self, hazards: Hazards, by: Array | None = None) -> Callable[[slice], Array]:
        """A function that gives some columns of `scores`, each of which needs only its own x."""
        if by is not None:
            hazards = replace(hazards, expected=self.expected_times(hazards, by))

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
        event_means = self.event_means(hazards, mean, failing)
        for rows in row_blocks(len(x), 8 * x.shape[1]):  # about eight work arrays of this size
            slots = self.sets.last[rows] - 1  # where the row's event is, if it has one
            observed = self.weights[rows] * self.failed[rows]
            if by is not None:
                observed *= by[slots]
            out[rows] += x[rows] * (observed - hazards.expected[rows])[:, None]
            out[rows] -= observed[:, None] * event_means.take(slots, axis=0)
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
        hazards = self.hazards_at(beta)
        # The increment is A_0 / S. A unit of risk takes B_0 / S^2 from it, or (B_0 - B_1) / S^2 if
        # the row is one of the tied events. Dividing by the increment gives the change in its log.
        scaled = by / -(hazards.hazard_factors[0] * hazards.total)[:, None]
        b0, b1 = (factor[:, None] for factor in hazards.variance_factors[:2])
        out = self.risk_exposure(hazards, b0 * scaled, b1 * scaled[self.tied])
        # The increment is proportional to D, of which an event is the share w / D.
        rows, slots = self.sets.event_rows, self.sets.event_slots
        out[rows] += (self.weights[rows] / self.deaths[slots])[:, None] * by[slots]
        return out

    def spread_means(
        self, hazards: Hazards, mean: Array, failing: Array, by: Array | None = None
    ) -> Array:
        """(n, k): the risk sets' `means`, summed over each row's expected events.

        The information about the linear predictor, times x, is ``expected[:, None] * x`` less
        this. Each slot's share is multiplied by `by`, if given.
        """
        b0, b1, b2 = (factor[:, None] for factor in hazards.variance_factors)
        total = (hazards.total if by is None else ratio(hazards.total, by, np.inf))[:, None]
        increments = b0 * mean
        increments[self.tied] -= b1 * failing
        increments /= total
        unexposed = (b1 * mean[self.tied] - b2 * failing) / total[self.tied]
        return self.risk_exposure(hazards, increments, unexposed)


def _distance_from_zero(x: Array) -> tuple[Array, float]:
    """The columns' means, and the most standard deviations by which one is from zero."""
    mean = np.add.reduce(x) / max(len(x), 1)
    root_mean_square = np.sqrt(column_products(x, x) / max(len(x), 1))
    # With c = |mean| / root mean square, |mean| / sd is c / sqrt(1 - c^2). The two tiny numbers
    # keep that finite for a column of zeros, and for a constant one.
    c = float((np.abs(mean) / (root_mean_square + 1e-300)).max(initial=0.0))
    return mean, c / max(1 - c**2, 1e-16) ** 0.5
