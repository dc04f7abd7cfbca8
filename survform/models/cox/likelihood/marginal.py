"""Kalbfleisch and Prentice's (1973) likelihood: the tied events happened in some unknown order.

The sum over orders is one integral (DeLong, Guirguis and So 1994). With a_i the risk of an event
over the total risk of the survivors, a slot's term is that of exp(s - e^s) times the product of
1 - exp(-a_i e^s), over all s. The integrand is smooth and log-concave, so the trapezoid rule
between the points where it has vanished is accurate to rounding. Only the events and one sum
over the survivors enter it, so the cost is linear in the rows.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from survform.models.cox.likelihood.ties import TiedLikelihood, TiedSums, blocks
from survform.numerics import Array
from survform.numerics.linalg import gram
from survform.numerics.segments import Segments

_DEPTH = 38.0  # the fall of the log integrand at which it counts as nothing


class MarginalLikelihood(TiedLikelihood):
    @cached_property
    def _members(self) -> tuple[Array, Segments]:
        """The events of each tied slot."""
        among = np.isin(self.sets.event_slots, self.slots)
        rows, codes = self.sets.event_rows[among], self.sets.event_slots[among]
        sizes = np.bincount(codes)[self.slots]
        return rows[np.argsort(codes, kind="stable")], Segments.from_sizes(sizes)

    def _add_ties(self, eta: Array, sums: TiedSums) -> None:
        eta = eta - self._shift(eta)[self.sets.row_strata]
        risk, survivors = self.weights * np.exp(eta), self._survivors()
        total = survivors.at_risk(risk)[self.slots]
        mean = survivors.at_risk(risk, self.x)[self.slots] / total[:, None]
        (events, members), pull, centre = self._members, np.empty(len(total)), mean.copy()
        for part, among, sets in blocks(members):
            rows, ids, by = events[among], sets.ids, sums.by[part]
            weights, x = self.weights[rows], self.x[rows] - mean[part][ids]
            loglik, mass, slopes, bends = _integrate(
                eta[rows] - np.log(total[part])[ids], weights, sets
            )
            slope, bend = (np.einsum("ik,ik->i", mass[ids], v) * weights for v in (slopes, bends))
            sums.loglik += loglik
            sums.scores[part] = sets.reduce(np.add, slope[:, None] * x)
            sums.information += gram(x, by[ids] * bend)
            sums.information -= _spread(
                x, weights[:, None] * slopes - slope[:, None], sets, mass, by
            )
            pull[part] = sets.reduce(np.add, slope)
            if sums.rows is not None:  # measured from the centre that the information implies
                size = np.maximum(pull[part] + sets.reduce(np.add, bend), 1e-300)
                lean = sets.reduce(np.add, bend[:, None] * x) / size[:, None]
                sums.rows[rows] += (by[ids] * slope)[:, None] * (x - lean[ids])
                centre[part] += lean
        increments = np.zeros(len(self.sets))
        increments[self.slots] = sums.by * pull / total
        expected = risk * survivors.accumulate(increments)
        outer = gram(self.x, expected)
        sums.information += outer - gram(mean, sums.by * pull)
        sums.magnitude += np.diag(outer)
        if sums.rows is not None:
            drift = np.zeros((len(self.sets), self.x.shape[1]))
            drift[self.slots] = increments[self.slots, None] * centre
            sums.rows += risk[:, None] * survivors.accumulate(drift) - expected[:, None] * self.x


def _terms(v: Array) -> tuple[Array, Array, Array]:
    """log(1 - exp(-e^v)), its slope, and minus its second derivative."""
    hazard = np.exp(np.clip(v, -600, 6))
    chance = -np.expm1(-hazard)
    slope = hazard * (1 - chance) / chance
    return np.log(chance) + np.minimum(v + 600, 0), slope, slope * (slope + hazard - 1)


def _integrate(
    log_ratio: Array, weights: Array, sets: Segments
) -> tuple[float, Array, Array, Array]:
    """The log likelihood, the (sets, nodes) share of each node, and `_terms`' derivatives there."""

    def height_and_slope(s: Array) -> tuple[Array, Array]:
        value, slope, _ = _terms(log_ratio + s[sets.ids])
        value, slope = (sets.reduce(np.add, weights * v) for v in (value, slope))
        return s - np.exp(s) + value, 1 - np.exp(s) + slope

    most = np.log1p(sets.reduce(np.add, weights))
    mode = _bisect(lambda s: height_and_slope(s)[1] > 0, np.zeros(len(sets)), most)
    floor = height_and_slope(mode)[0] - _DEPTH
    low, high = (
        _bisect(lambda s: height_and_slope(s)[0] > floor, mode, end)
        for end in (np.full(len(sets), -_DEPTH - 3), most + 5)
    )
    width = np.nan_to_num(high - low, nan=1.0)
    count = max(48, int(width.max() / 0.15))
    nodes = low[:, None] + width[:, None] * np.linspace(0, 1, count)
    value, slopes, bends = _terms(log_ratio[:, None] + nodes[sets.ids])
    height = nodes - np.exp(nodes) + sets.reduce(np.add, weights[:, None] * value)
    total = special.logsumexp(height, axis=1)
    loglik = float((total + np.log(width / (count - 1))).sum())
    return loglik, np.exp(height - total[:, None]), slopes, bends


def _bisect(holds: Callable[[Array], Array], inside: Array, outside: Array) -> Array:
    """A point just beyond where a condition stops holding."""
    for _ in range(16):
        middle = (inside + outside) / 2
        good = holds(middle)
        inside, outside = np.where(good, middle, inside), np.where(good, outside, middle)
    return outside


def _spread(x: Array, deviations: Array, sets: Segments, mass: Array, by: Array) -> Array:
    """The variance of the score over the nodes, summed over the sets."""
    totals = np.empty((mass.size, x.shape[1]))
    for j, column in enumerate(x.T):
        totals[:, j] = sets.reduce(np.add, column[:, None] * deviations).ravel()
    return gram(totals, (mass * by[:, None]).ravel())
