"""Kalbfleisch and Prentice's (1973) likelihood: the tied events happened in some unknown order.

The sum over orders is one integral (DeLong, Guirguis and So 1994). With a_i the risk of an event
over the total risk of the survivors, a slot's term is that of exp(s - e^s) times the product of
1 - exp(-a_i e^s), over all s. The integrand is smooth and log-concave, so the trapezoid rule
between the points where it has vanished is accurate to rounding. Only the events and one sum
over the survivors enter it, so the cost is linear in the rows.

Write g(v) = log(1 - exp(-e^v)), v_i = log a_i + s, and z_i for an event's x less the survivors'
mean. With E the mean over s under the normalised integrand, and V the survivors' variance of x,

    score        sum_i E[g'(v_i)] z_i
    information  sum_i E[-g''(v_i)] z_i z_i' - Var[sum_i g'(v_i) z_i] + sum_i E[g'(v_i)] V

In the code, g' is called the *slope* and -g'' the *curvature*.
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

_DEPTH = 38.0
"""The fall of the log integrand at which it counts as nothing: exp(-38) is 3e-17."""
# The trapezoid rule's error falls exponentially as the nodes close up. A narrow peak needs enough
# of them, and a wide one needs them near enough to follow the sharp fall of exp(-e^s).
_LEAST_NODES = 48
_WIDEST_SPACING = 0.15
_BISECTIONS = 16  # the ends of the range need only be placed to a small part of the spacing
# Outside this range g(v) is v or 0 to rounding error, and exp() would underflow.
_LOWEST_V = -600
_HIGHEST_V = 6
_TINY = 1e-300  # keeps a weighted mean defined when the events were certain


class MarginalLikelihood(TiedLikelihood):
    """The likelihood of ``ties="marginal"``."""

    @cached_property
    def _members(self) -> tuple[Array, Segments]:
        """The events of each tied slot."""
        among = np.isin(self.sets.event_slots, self.slots)
        rows, codes = self.sets.event_rows[among], self.sets.event_slots[among]
        sizes = np.bincount(codes)[self.slots]
        return rows[np.argsort(codes, kind="stable")], Segments.from_sizes(sizes)

    def _add_ties(self, eta: Array, sums: TiedSums) -> None:
        eta = eta - self._shift(eta)[self.sets.row_strata]
        risk = self.weights * np.exp(eta)
        survivors = self._survivors()
        total = survivors.at_risk(risk)[self.slots]
        mean = survivors.at_risk(risk, self.x)[self.slots] / total[:, None]
        events, members = self._members
        total_slope = np.empty(len(total))  # sum_i E[g'(v_i)]: it acts as the number of events
        centre = mean.copy()
        for part, among, sets in blocks(members):
            rows = events[among]
            ids = sets.ids
            by = sums.by[part]
            weights = self.weights[rows]
            z = self.x[rows] - mean[part][ids]
            log_ratio = eta[rows] - np.log(total[part])[ids]
            loglik, mass, slopes, curvatures = _integrate(log_ratio, weights, sets)
            slope = np.einsum("ik,ik->i", mass[ids], slopes) * weights
            curvature = np.einsum("ik,ik->i", mass[ids], curvatures) * weights
            sums.loglik += loglik
            sums.scores[part] = sets.reduce(np.add, slope[:, None] * z)
            sums.information += gram(z, by[ids] * curvature)
            deviations = weights[:, None] * slopes - slope[:, None]
            sums.information -= _spread(z, deviations, sets, mass, by)
            total_slope[part] = sets.reduce(np.add, slope)
            if sums.rows is not None:
                # The rows' scores are measured from the mean of x over events and survivors,
                # each weighted as it is in the information.
                size = np.maximum(total_slope[part] + sets.reduce(np.add, curvature), _TINY)
                mean_z = sets.reduce(np.add, curvature[:, None] * z) / size[:, None]
                sums.rows[rows] += (by[ids] * slope)[:, None] * (z - mean_z[ids])
                centre[part] += mean_z
        # The term in V is Breslow's information among the survivors, with `total_slope` events.
        increments = np.zeros(len(self.sets))
        increments[self.slots] = sums.by * total_slope / total
        expected = risk * survivors.accumulate(increments)
        outer = gram(self.x, expected)
        sums.information += outer - gram(mean, sums.by * total_slope)
        sums.magnitude += np.diag(outer)
        if sums.rows is not None:
            drift = np.zeros((len(self.sets), self.x.shape[1]))
            drift[self.slots] = increments[self.slots, None] * centre
            sums.rows += risk[:, None] * survivors.accumulate(drift) - expected[:, None] * self.x


def _terms(v: Array) -> tuple[Array, Array, Array]:
    """g(v) = log(1 - exp(-e^v)), its slope g', and its curvature -g''."""
    hazard = np.exp(np.clip(v, _LOWEST_V, _HIGHEST_V))
    chance = -np.expm1(-hazard)
    slope = hazard * (1 - chance) / chance
    return np.log(chance) + np.minimum(v - _LOWEST_V, 0), slope, slope * (slope + hazard - 1)


def _integrate(
    log_ratio: Array, weights: Array, sets: Segments
) -> tuple[float, Array, Array, Array]:
    """The log likelihood, the (sets, nodes) share of each node, and `_terms`' derivatives there."""

    def height_and_slope(s: Array) -> tuple[Array, Array]:
        value, slope, _ = _terms(log_ratio + s[sets.ids])
        value, slope = (sets.reduce(np.add, weights * v) for v in (value, slope))
        return s - np.exp(s) + value, 1 - np.exp(s) + slope

    # Each g' is between 0 and 1, so with d events the mode is between 0 and log(1 + d).
    most = np.log1p(sets.reduce(np.add, weights))
    mode = _bisect(lambda s: height_and_slope(s)[1] > 0, np.zeros(len(sets)), most)
    floor = height_and_slope(mode)[0] - _DEPTH
    # Search from the mode out to ends that are far into the tails of exp(s - e^s).
    low, high = (
        _bisect(lambda s: height_and_slope(s)[0] > floor, mode, end)
        for end in (np.full(len(sets), -_DEPTH - 3), most + 5)
    )
    width = np.nan_to_num(high - low, nan=1.0)
    count = max(_LEAST_NODES, int(width.max() / _WIDEST_SPACING))
    nodes = low[:, None] + width[:, None] * np.linspace(0, 1, count)
    value, slopes, curvatures = _terms(log_ratio[:, None] + nodes[sets.ids])
    height = nodes - np.exp(nodes) + sets.reduce(np.add, weights[:, None] * value)
    total = special.logsumexp(height, axis=1)
    loglik = float((total + np.log(width / (count - 1))).sum())
    return loglik, np.exp(height - total[:, None]), slopes, curvatures


def _bisect(holds: Callable[[Array], Array], inside: Array, outside: Array) -> Array:
    """A point just beyond where a condition stops holding."""
    for _ in range(_BISECTIONS):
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
