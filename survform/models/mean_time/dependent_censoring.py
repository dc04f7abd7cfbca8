"""The weights of a restricted time under `Censoring`, which may depend on covariates.

Weighting by W_i(t) leaves any remaining censoring independent, so the weighted Kaplan-Meier curve S
is valid. A complete row gets its own share of that curve's jump at its time t,

    c_i = N W_i(t) S(t-) / n(t)

where n(t) is the weight at risk and N the number of subjects. So censoring for other reasons is
accounted for too, a stabilising factor cancels, and a model without covariates gives the restricted
mean of S. If W is 1, c_i is the usual 1 / G(t-).

Pseudo-values come from the same curve, with W held fixed. Their mean given the covariates is the
restricted mean, since W_i(t) Y_i(t) has the expectation that Y_i(t) would have without censoring.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from survform.errors import DataError, listing
from survform.formula.frame import ModelFrame
from survform.formula.weighting import varies_within
from survform.models.mean_time.censoring_weights import Restricted
from survform.numerics import Array, ratio
from survform.risksets import RiskSets
from survform.risksets.varying import VaryingSets


class WeightedRestricted(Restricted):
    """min(T, tau) for a frame with `paths`. Of a subject's rows, at most one is `complete`."""

    sets: VaryingSets

    def __init__(self, frame: ModelFrame, tau: float) -> None:
        super().__init__(frame, tau)
        assert frame.paths is not None
        entry = frame.response.entry
        self.subject = np.arange(len(frame))
        if entry is not None:
            self.subject = frame.groups["id" if "id" in frame.groups else "cluster"].codes
            self.first_row = entry <= 0
            self._check_subjects()
            self.complete &= entry < tau
            entry = np.minimum(entry, tau)
        ordinary = RiskSets(self.time, self.complete, entry, self.codes, every_time=True)
        self.sets = VaryingSets(ordinary, frame.paths)
        self.n_risk = self.sets.at_risk(frame.weights * self.sets.final)

    def _check_subjects(self) -> None:
        """Refuse (start, stop] rows that do not stand for one time and one x for each subject."""
        frame = self.frame
        subject = self.subject
        constant = [frame.exog, frame.weights, self.codes]
        if frame.offset is not None:
            constant.append(frame.offset)
        self._refuse(
            varies_within(subject, np.column_stack(constant)),
            "a covariate or a weight changes between a subject's rows. Only the covariates of "
            "sf.Censoring may: give every row the values at the start.",
        )
        self._refuse(
            np.bincount(subject, self.first_row)[subject] == 0,
            "a subject enters after time 0, from which the mean is measured. Use the rmst() of "
            "survfit.",
        )
        last_time = np.zeros(subject.max() + 1)
        np.maximum.at(last_time, subject, frame.response.time)
        self._refuse(
            frame.response.event & (frame.response.time < last_time[subject]),
            "follow-up goes on after an event. Remove the later rows.",
        )

    def _refuse(self, rows: Array, reason: str) -> None:
        if rows.any():
            index = listing(self.frame.index[rows][:6])
            raise DataError(f"rmstreg cannot use the rows at index {index}, since {reason}")

    @cached_property
    def _hazard(self) -> Array:
        events = self.sets.events(self.frame.weights * self.sets.final)
        return np.minimum(events / self.n_risk, 1.0)

    @cached_property
    def _sizes(self) -> Array:
        """N, for each group of ``cengroup=``."""
        return np.bincount(self.codes, self.frame.weights * self.first_row)

    def weights(self) -> Array:
        strata = self.sets.strata
        share = strata.lag(strata.product_limit(self._hazard), 1.0) / self.n_risk
        weights = self._sizes[self.codes] * self.sets.final * share[self.sets.last - 1]
        return np.where(self.complete, weights, 0.0)

    def corrected(self, scores: Array) -> Array:
        """A row moves the weights c through S(t-), n(t) and N. W is taken as known."""
        sets = self.sets
        at_slot = sets.events(self.frame.weights, scores)
        from_here = sets.strata.cumsum(at_slot, reverse=True)
        # One more event at a slot lowers log S by 1 / (n (1 - h)) at all the later ones.
        per_event = ratio(from_here - at_slot, (self.n_risk * (1 - self._hazard))[:, None])
        through_curve = sets.accumulate(
            per_event * self._hazard[:, None] - at_slot / self.n_risk[:, None]
        )
        through_curve[sets.event_rows] -= per_event[sets.event_slots]
        mean_score = from_here[sets.strata.starts] / self._sizes[:, None]
        through_size = self.first_row[:, None] * mean_score[self.codes]
        return np.asarray(scores + sets.final[:, None] * through_curve + through_size)

    def pseudo_values(self) -> Array:
        """(n,): the pseudo-value of each row's subject."""
        mean, derivative = self._mean_and_derivative()
        of_subject = np.bincount(self.subject, self.sets.final * derivative)
        return np.asarray(mean + self._sizes[self.codes] * of_subject[self.subject])
