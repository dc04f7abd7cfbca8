"""Cox's (1972) discrete likelihood, which is also that of conditional logistic regression.

A slot's term is the chance of its d events, given that there were d, if each row fails
independently with odds exp(eta + c). Any c will do, so take the one at which d are expected:
then nothing overflows. The chance of d in all is a Fourier coefficient of the product of the
rows' generating functions, which the trapezoid rule on K points of the circle gives exactly but
for the chances of d - K and d + K. K is set so that those are below rounding error, and at most
a few dozen of the points matter. So the cost grows with the rows at risk, but not with d.

With p_i the chance that row i fails, and t_k = 2 pi k / K,

    P(d events) = (1 / K) sum_k exp(-i t_k d) prod_i (1 - p_i + p_i exp(i t_k))

Divided by their sum, the terms are the complex *masses* of a mixture. At its point k the rows fail
independently, with the complex chances p_i exp(i t_k) / (1 - p_i + p_i exp(i t_k)). The mixture has
the moments of the events given d. So the score is the events' total of x less its mean under the
mixture, and the information is that total's variance.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse, special

from survform import limits
from survform.models.cox.likelihood.ties import TiedLikelihood, TiedSums, blocks
from survform.numerics import Array, ratio
from survform.numerics.linalg import gram
from survform.numerics.segments import Segments

# Any c gives the same likelihood, so it need only be near enough to keep P(d events) large.
_NEAR_EVENTS = 0.05
_NEWTON_STEPS = 10  # after these, the search for c only bisects, which cannot fail
_MOST_STEPS = 200

# K is 9 standard deviations of the number of events, where a normal density is 3e-18 of its peak,
# and 16 more for the longer tail of a count whose variance is small.
_DEVIATIONS = 9
_EXTRA_POINTS = 16
_NEGLIGIBLE_LOG = 42
"""The term at t is at most exp(-variance (1 - cos t)), and exp(-42) is under 1e-18."""
_TINY = 1e-300  # keeps a weighted mean defined when every row's fate is certain


class DiscreteLikelihood(TiedLikelihood):
    """The likelihood of ``ties="exact"``."""

    @cached_property
    def _members(self) -> tuple[Array, Segments]:
        """The rows at risk in each tied slot."""
        first, last = self._ranges()
        spans = Segments.from_sizes(last - first)
        remedy = "Use ties='marginal' or 'efron', which need no list of them."
        limits.check_result_size(spans.bounds[-1], 2, "The tied risk sets", remedy)
        codes = np.arange(len(spans.ids)) + (first - spans.starts)[spans.ids]
        return spans.ids[np.argsort(codes, kind="stable")], Segments.from_sizes(np.bincount(codes))

    def _add_ties(self, eta: Array, sums: TiedSums) -> None:
        everyone, members = self._members
        for part, among, sets in blocks(members):
            rows = everyone[among]
            slots = self.slots[part]
            ids = sets.ids
            weights = self.weights[rows]
            deaths = self.deaths[slots]
            failed = (self.observed[rows] > 0) & (self.sets.last[rows] == slots[ids] + 1)
            odds = _tilt(eta[rows], weights, sets, deaths, self.at_risk[slots])
            chance, mass, given = _fourier(odds, weights, sets, deaths, self.at_risk[slots])
            sums.loglik += weights @ special.log_expit(np.where(failed, odds, -odds))
            sums.loglik -= np.log(chance).sum()

            # Each row's chance of being among the events, given their number
            inclusion = np.einsum("ki,ki->i", mass[:, ids], given).real
            spread = weights * np.maximum(inclusion * (1 - inclusion), _TINY)
            x = self.x[rows]
            sums.magnitude += spread @ x**2
            # Centring within a slot leaves its score as it is, and saves the variance's digits.
            centre = sets.reduce(np.add, spread[:, None] * x) / sets.reduce(np.add, spread)[:, None]
            x -= centre[ids]
            residuals = (weights * (failed - inclusion))[:, None] * x
            sums.scores[part] = sets.reduce(np.add, residuals)
            sums.information += _information(x, weights, sets, mass * sums.by[part], given, mass)
            if sums.rows is not None:
                np.add.at(sums.rows, rows, sums.by[part][ids, None] * residuals)


def _tilt(eta: Array, weights: Array, sets: Segments, deaths: Array, size: Array) -> Array:
    """`eta` plus the constant in each set at which about `deaths` events are expected.

    The sum is the log odds of failing. The constant is found by Newton's method within a bracket,
    whose ends are the answers if every row had the set's highest, or its lowest, `eta`.
    """
    logit = np.log(deaths / (size - deaths))
    low, high = logit - sets.reduce(np.maximum, eta), logit - sets.reduce(np.minimum, eta)
    shift = logit - sets.reduce(np.add, weights * eta) / size
    for iteration in range(_MOST_STEPS):
        chance = special.expit(eta + shift[sets.ids])
        excess = sets.reduce(np.add, weights * chance) - deaths
        near = np.abs(excess) < _NEAR_EVENTS
        if near.all():
            break
        low, high = np.where(excess < 0, shift, low), np.where(excess > 0, shift, high)
        newton = shift - ratio(excess, sets.reduce(np.add, weights * chance * (1 - chance)), np.inf)
        safe = (newton > low) & (newton < high) & (iteration < _NEWTON_STEPS)
        shift = np.where(near, shift, np.where(safe, newton, (low + high) / 2))
    return eta + shift[sets.ids]


def _fourier(
    odds: Array, weights: Array, sets: Segments, deaths: Array, size: Array
) -> tuple[Array, Array, Array]:
    """Each set's chance of `deaths` events, and the mixture of the module's docstring.

    Under the mixture, one of the (points, sets) complex masses is drawn, and rows then fail
    independently with the (points, rows) complex chances. Only real parts have a meaning.
    """
    fail, survive = special.expit(odds), special.expit(-odds)
    variance = sets.reduce(np.add, weights * fail * survive)
    exact = np.maximum(deaths, size - deaths) + 1  # then d - K and d + K events are impossible
    enough = np.minimum(exact, _DEVIATIONS * np.sqrt(variance) + _EXTRA_POINTS)
    count = int(np.ceil(enough.max())) | 1  # odd, so that no factor is zero
    angles = 2 * np.pi * np.arange(count // 2 + 1) / count
    angles = angles[variance.min() * (1 - np.cos(angles)) < _NEGLIGIBLE_LOG, None]
    given = np.exp(1j * angles) * fail
    factors = given + survive
    given /= factors
    if (weights != 1).any():
        factors **= weights
    mass = np.multiply.reduceat(factors, sets.starts, axis=1) * np.exp(-1j * angles * deaths)
    mass[1:] *= 2  # each stands for its conjugate too
    total = mass.real.sum(axis=0)
    return total / count, mass / total, given


def _information(
    x: Array, weights: Array, sets: Segments, scaled: Array, given: Array, mass: Array
) -> Array:
    """The variance of the events' total of `x`: within the points of the mixture, and between.

    `mass` and `given` are from `_fourier`. `scaled` is `mass` times each set's multiplier.
    """
    points, rows = given.shape
    within = np.einsum("ki,ki->i", scaled[:, sets.ids], given * (1 - given)).real
    # One sparse product gives the expected total of x at each point in each set.
    pointers = np.append((np.arange(points)[:, None] * rows + sets.starts).ravel(), given.size)
    entries = (given * weights).ravel(), np.tile(np.arange(rows), points), pointers
    totals = sparse.csr_array(entries, shape=(mass.size, rows)) @ x
    totals = totals.reshape(*mass.shape, x.shape[1])
    totals -= np.einsum("ks,ksp->sp", mass, totals).real
    totals = totals.reshape(mass.size, x.shape[1])
    return gram(x, weights * within) + ((totals.T * scaled.ravel()) @ totals).real
