"""What the two exact likelihoods for tied events share.

At a slot with one event both are Breslow's, so the engine does those. A subclass adds the term
of each slot with more. Weights are counts: a row of weight 3 is three tied rows.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.numerics import Array
from survform.numerics.newton import Derivatives
from survform.numerics.segments import Segments
from survform.risksets import RiskSets

_BLOCK = 1 << 13
"""The rows that are worked on at once. Each has dozens of nodes, which should stay in cache."""


@dataclass
class TiedSums:
    """The tied slots' log likelihood, score (a row for each) and information.

    `by` multiplies each slot's information and `rows`, which are the contributions of the rows
    to the score, or None if they are not wanted.
    """

    by: Array
    rows: Array | None
    scores: Array
    information: Array
    magnitude: Array
    loglik: float = 0.0


class TiedLikelihood(PartialLikelihood):
    """An exact likelihood. Its `hazards`, and so its martingale residuals, are Breslow's."""

    exact_ties = True

    def __init__(
        self, x: Array, sets: RiskSets, weights: Array, offset: Array | None, efron: bool = False
    ) -> None:
        super().__init__(x, sets, weights, offset, False)
        self.at_risk = sets.at_risk(weights)
        several = self.deaths > 1
        # If all at risk fail, that has probability one whatever the coefficients.
        self.slots = np.flatnonzero(several & (self.at_risk > self.deaths))
        # Breslow's likelihood of the slots with one event: the others' events count as censored.
        self._single = PartialLikelihood(self.x[:, :0], sets, weights, None, False)
        self._single.deaths = np.where(several, 0.0, self.deaths)
        self._single.failed[sets.event_rows[several[sets.event_slots]]] = False

    def _add_ties(self, eta: Array, sums: TiedSums) -> None:
        """Add the terms of the tied `slots` to `sums`, at the linear predictor `eta`."""
        raise NotImplementedError

    def _parts(
        self, beta: Array, by: Array | None = None, rows: Array | None = None
    ) -> tuple[PartialLikelihood, TiedSums]:
        """The likelihood of the slots with one event, and the sums over the others at `beta`."""
        size = len(self.slots)
        p = len(beta)
        by = np.ones(size) if by is None else by[self.slots]
        sums = TiedSums(by, rows, np.zeros((size, p)), np.zeros((p, p)), np.zeros(p))
        eta = self.predictor(beta)
        if not np.isfinite(eta).all():
            sums.loglik = np.nan
        elif size:
            with np.errstate(all="ignore"):
                self._add_ties(eta, sums)
        return self._single.using(self.x, self.offset), sums

    def evaluate(self, beta: Array) -> Derivatives:
        single, sums = self._parts(beta)
        at = single.evaluate(beta)
        return Derivatives(
            at.loglik + sums.loglik,
            at.score + sums.scores.sum(axis=0),
            at.information + (sums.information + sums.information.T) / 2,
            at.magnitude + sums.magnitude,
        )

    def gradient(self, beta: Array) -> tuple[float, Array]:
        at = self.evaluate(beta)
        return at.loglik, at.score

    def information(self, beta: Array, by: Array) -> Array:
        single, sums = self._parts(beta, by)
        return single.information(beta, by) + sums.information

    def expected_covariates(self, beta: Array) -> Array:
        single, sums = self._parts(beta)
        # A slot's score is its events' total of x less the expected total.
        totals = self.sets.events(self.weights, self.x)
        totals[self.slots] -= sums.scores
        alone = single.deaths[:, None] > 0
        return np.where(alone, single.expected_covariates(beta), totals / self.deaths[:, None])

    def scores(self, beta: Array, by: Array | None = None) -> Array:
        rows = np.zeros(self.x.shape)
        return self._parts(beta, by, rows)[0].scores(beta, by) + rows

    def _ranges(self) -> tuple[Array, Array]:
        """Each row's range of `slots`."""
        return self.slots.searchsorted(self.sets.first), self.slots.searchsorted(self.sets.last)

    def _survivors(self) -> RiskSets:
        """The risk sets less their own events, of which they then have none."""
        sets = copy.copy(self.sets)
        for name in ("exit_bins", "_entry_bins", "_outcome_bins"):  # cached from what now changes
            vars(sets).pop(name, None)
        sets.last = sets.last - (self.observed > 0)
        sets.event_rows = sets.event_slots = np.empty(0, np.intp)
        return sets


def blocks(members: Segments) -> Iterator[tuple[slice, slice, Segments]]:
    """Runs of whole slots whose members fit in cache: the slots, their members, their division."""
    edges = np.append(np.flatnonzero(np.diff(members.starts // _BLOCK, prepend=-1)), len(members))
    for first, last in zip(edges[:-1], edges[1:], strict=True):
        bounds = members.bounds[first : last + 1]
        yield slice(first, last), slice(bounds[0], bounds[-1]), Segments(bounds - bounds[0])
