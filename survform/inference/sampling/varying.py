"""The weights of a marginal structural model, for a treatment that changes over follow-up.

A subject's treatment is chosen afresh at the start of each row. With A_j the treatment of row j,
L_j the covariates of the propensity's formula and V_j those of the numerator, row k weighs

    w_k = prod_{j <= k} P(A_j | V_j) / P(A_j | L_j).

Each probability comes from one logistic regression on all the rows (Hernan, Brumback and Robins
2000). In the weighted population the treatment no longer depends on L, except through V.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from survform.data.values import Factor
from survform.episodes.check import history_faults
from survform.errors import DataError, OptionError, listing
from survform.formula.selection import Evaluated
from survform.formula.weighting import levels_at, varies_within
from survform.inference.sampling.treatment_model import TreatmentModel
from survform.numerics import Array
from survform.numerics.linalg import gram, independent_columns
from survform.numerics.segments import Segments
from survform.risksets.sets import stratified_order

_LEAST_CHANCE = 1e-10
"""No study is large enough to see an event this rare, so such a probability is in effect zero."""
_HEAVIEST = 1e12
"""A subject of this weight outweighs all the others of any study."""


@dataclass(frozen=True)
class Visits:
    """Each row's `subject` and `previous` row (or -1), and their `order` by subject and time."""

    subject: Factor
    previous: Array
    order: Array

    @classmethod
    def of(cls, evaluated: Evaluated, rows: Array) -> Visits:
        """The `rows` as subjects' histories, which may have no hole and no overlap."""
        ids = evaluated.role("id")
        if ids is None or evaluated.response.entry is None:
            raise OptionError(
                "Propensity(varying=True) multiplies probabilities over each subject's rows, so it "
                "needs a response such as Surv(start, stop, status), and id=. For a treatment that "
                "is chosen once, remove varying=True."
            )
        response = evaluated.checked_response(rows, negative_times=True)[0]
        response = response._with_near_ties_merged()[0]
        assert response.entry is not None
        refuse_lost_visits(evaluated, ids, rows, "varying=True")
        subject = ids[rows].used()
        previous, gap, overlap = history_faults(subject.codes, response.entry, response.time)
        for bad, fault in ((overlap, "overlap"), (gap, "leave a gap")):
            if bad.any():
                index = evaluated.request.columns.index[rows[bad][:6]]
                raise DataError(
                    f"The rows of id {levels_at(subject, bad)} {fault}, at index {listing(index)}. "
                    "With varying=True a weight needs the subject's whole history, so each row "
                    "must start where the one before stops. surv_check lists the faults."
                )
        cluster = evaluated.role("cluster")
        if cluster is not None:
            check_one_cluster(subject.codes, cluster[rows])
        return cls(subject, previous, stratified_order(response.entry, subject.codes))

    def running_sum(self, values: Array) -> Array:
        """For each row, the sum of `values` over its subject's rows up to and including it."""
        histories = Segments.from_sizes(np.bincount(self.subject.codes))
        sums = np.empty(len(values))
        sums[self.order] = histories.cumsum(values[self.order])
        return sums


def check_one_cluster(subject: Array, cluster: Factor) -> None:
    """Refuse a subject whose rows, which share estimated weights, are in several clusters."""
    split = varies_within(subject, cluster.codes)
    if split.any():
        raise DataError(
            f"A subject has rows in several clusters ({levels_at(cluster, split)}). "
            "Give each subject one cluster."
        )


def refuse_lost_visits(evaluated: Evaluated, ids: Factor, rows: Array, weights: str) -> None:
    """Refuse a row that has a missing value, if the `weights` of a later row depend on it."""
    request = evaluated.request
    lost = np.ones(len(ids), bool) if request.subset is None else request.subset == 1
    lost[evaluated.complete_rows()[0]] = False
    lost &= ids.codes >= 0
    if not lost.any():
        return
    start = evaluated.response.entry
    assert start is not None
    last_start = np.full(len(ids.levels), -np.inf)
    np.maximum.at(last_start, ids.codes[rows], start[rows])
    lost &= np.fmin(start, evaluated.response.time) <= last_start[ids.codes]
    if lost.any():
        counts = evaluated.complete_rows()[1].counts
        raise DataError(
            f"Values of {listing(label for label, n in counts.items() if n)} are missing, which "
            f"leaves a gap in the history of id {levels_at(ids, lost)}, at index "
            f"{listing(request.columns.index[lost][:6])}. With {weights}, the later rows' "
            "weights need those rows. Fill them in (a first row's previous treatment is usually "
            "0, and a measurement can be carried forward), or leave out the whole subject."
        )


def _continued(model: TreatmentModel, visits: Visits) -> Array:
    """The rows that continue a treatment which no one ever leaves, if the model can tell them.

    Their probability is 1, as when a drug is never stopped once started. That is the limit which
    the regression would approach as the coefficient of the previous treatment went to infinity.
    """
    codes = model.treatment.codes
    later = visits.previous >= 0
    before = codes[visits.previous]
    left = np.bincount(before[later & (before != codes)], minlength=len(model.treatment.levels))
    continued = later & (left[before] == 0)
    # The model can tell those rows only if their indicator is a combination of its columns.
    if continued.any() and independent_columns(gram(np.column_stack([model.x, continued])))[-1]:
        return np.zeros(len(codes), bool)
    return np.asarray(continued)


def _log_chances(model: TreatmentModel, visits: Visits) -> tuple[Array, int]:
    """Each row's log probability of its treatment, and how many rows were certain of it."""
    certain = _continued(model, visits)
    if not certain.any():
        return model.log_chance_received(), 0
    log_chance = np.zeros(len(certain))
    log_chance[~certain] = model[~certain].log_chance_received()
    return log_chance, int(certain.sum())


def cumulative_weights(
    denominator: TreatmentModel, numerator: TreatmentModel, evaluated: Evaluated, rows: Array
) -> tuple[Array, int]:
    """The weights of the `rows`, and the number whose treatment could only continue."""
    visits = Visits.of(evaluated, rows)
    name = denominator.name
    several_rows = (visits.previous >= 0).any()
    if several_rows and not varies_within(visits.subject.codes, denominator.treatment.codes).any():
        raise DataError(
            f"{name} never changes within a subject, so varying=True would count one choice of "
            "treatment again at every row. Remove it, and use the confounders at the start."
        )
    log_chance, n_certain = _log_chances(denominator, visits)
    impossible = log_chance < np.log(_LEAST_CHANCE)
    if impossible.any():
        raise DataError(
            f"The probability of the {name} received is zero (below {_LEAST_CHANCE:g}) for id "
            f"{levels_at(visits.subject, impossible)}, at index "
            f"{listing(evaluated.request.columns.index[rows[impossible][:6]])}, so the weight is "
            "infinite. Look for a mistyped covariate there, or transform a skewed one."
        )
    numerator = replace(numerator, weights=denominator.weights)
    log_weights = visits.running_sum(_log_chances(numerator, visits)[0] - log_chance)
    vast = log_weights > np.log(_HEAVIEST)
    if vast.any():
        raise DataError(
            f"The history of {name} of id {levels_at(visits.subject, vast)} has a probability of "
            f"almost zero, and a weight above {_HEAVIEST:g}. Put the previous treatment in both "
            "the formula and numerator=, and give one row to each time that it could change."
        )
    # A weight that underflowed to zero would drop its row.
    return np.maximum(np.exp(log_weights), np.finfo(float).tiny), n_certain
