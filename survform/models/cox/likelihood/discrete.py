"""Cox's (1972) discrete likelihood, which is also that of conditional logistic regression.

A slot's term is the chance of its d events, given that there were d, if each row fails
independently with odds exp(eta + c). Any c will do, so take the one at which d are expected:
then nothing overflows. The chance of d in all is a Fourier coefficient of the product of the
rows' generating functions, which the trapezoid rule on K points of the circle gives exactly but
for the chances of d - K and d + K. K is set so that those are below rounding error, and at most
a few dozen of the points matter. So the cost grows with the rows at risk, but not with d.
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


class DiscreteLikelihood(TiedLikelihood):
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
            rows, slots, ids = everyone[among], self.slots[part], sets.ids
            weights, deaths = self.weights[rows], self.deaths[slots]
            failed = (self.observed[rows] > 0) & (self.sets.last[rows] == slots[ids] + 1)
            odds = _tilt(eta[rows], weights, sets, deaths, self.at_risk[slots])
            chance, mass, given = _fourier(odds, weights, sets, deaths, self.at_risk[slots])
            sums.loglik += weights @ special.log_expit(np.where(failed, odds, -odds))
            sums.loglik -= np.log(chance).sum()

            inclusion = np.einsum("ki,ki->i", mass[:, ids], given).real
            spread = weights * np.maximum(inclusion * (1 - inclusion), 1e-300)
            x = self.x[rows]
            sums.magnitude += spread @ x**2
            centre = sets.reduce(np.add, spread[:, None] * x) / sets.reduce(np.add, spread)[:, None]
            x -= centre[ids]
            residuals = (weights * (failed - inclusion))[:, None] * x
            sums.scores[part] = sets.reduce(np.add, residuals)
            sums.information += _information(x, weights, sets, mass * sums.by[part], given, mass)
            if sums.rows is not None:
                np.add.at(sums.rows, rows, sums.by[part][ids, None] * residuals)


def _tilt(eta: Array, weights: Array, sets: Segments, deaths: Array, size: Array) -> Array:
    """`eta` plus the constant in each set at which about `deaths` events are expected."""
    logit = np.log(deaths / (size - deaths))
    low, high = logit - sets.reduce(np.maximum, eta), logit - sets.reduce(np.minimum, eta)
    shift = logit - sets.reduce(np.add, weights * eta) / size
    for iteration in range(200):
        chance = special.expit(eta + shift[sets.ids])
        excess = sets.reduce(np.add, weights * chance) - deaths
        if (near := np.abs(excess) < 0.05).all():
            break
        low, high = np.where(excess < 0, shift, low), np.where(excess > 0, shift, high)
        newton = shift - ratio(excess, sets.reduce(np.add, weights * chance * (1 - chance)), np.inf)
        safe = (newton > low) & (newton < high) & (iteration < 10)
        shift = np.where(near, shift, np.where(safe, newton, (low + high) / 2))
    return eta + shift[sets.ids]


def _fourier(
    odds: Array, weights: Array, sets: Segments, deaths: Array, size: Array
) -> tuple[Array, Array, Array]:
    """Each set's chance of `deaths` events, and a mixture that stands for the law given that.

    Under the mixture, one of the (points, sets) complex masses is drawn, and rows then fail
    independently with the (points, rows) complex chances. Only real parts have a meaning.
    """
    fail, survive = special.expit(odds), special.expit(-odds)
    variance = sets.reduce(np.add, weights * fail * survive)
    enough = np.minimum(np.maximum(deaths, size - deaths) + 1, 9 * np.sqrt(variance) + 16)
    count = int(np.ceil(enough.max())) | 1  # odd, so that no factor is zero
    angles = 2 * np.pi * np.arange(count // 2 + 1) / count
    angles = angles[variance.min() * (1 - np.cos(angles)) < 42, None]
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
    """The variance of the events' total of `x`: within the points of the mixture, and between."""
    points, rows = given.shape
    within = np.einsum("ki,ki->i", scaled[:, sets.ids], given * (1 - given)).real
    pointers = np.append((np.arange(points)[:, None] * rows + sets.starts).ravel(), given.size)
    entries = (given * weights).ravel(), np.tile(np.arange(rows), points), pointers
    totals = sparse.csr_array(entries, shape=(mass.size, rows)) @ x
    totals = totals.reshape(*mass.shape, x.shape[1])
    totals -= np.einsum("ks,ksp->sp", mass, totals).real
    totals = totals.reshape(mass.size, x.shape[1])
    return gram(x, weights * within) + ((totals.T * scaled.ravel()) @ totals).real
