"""Warnings for the methods that take the subjects in the data for a sample of all who began.

Someone who enters late is in the data only because they survived until then. Risk sets account
for that, but a propensity model and a regression on pseudo-values have no risk sets.
"""

from __future__ import annotations

import numpy as np

from survform.data.response import Surv
from survform.data.values import Factor
from survform.errors import warn
from survform.formula.weighting import Scheme
from survform.inference.tails import two_sided_pvalue
from survform.numerics import Array, ratio

# The usual bound on a standardised difference between groups that count as balanced.
_BALANCED = 0.1
# Chance alone passes that bound in a small study, so the difference must be significant too.
_SIGNIFICANT = 0.005
# With a smaller share of late entrants, the bias of pseudo-values is negligible.
_FEW_LATE = 0.02


def events_before_entry(response: Surv, rows: Array | slice, subject: Array | None) -> Array:
    """For each of the `rows`, the share of their events that came before its subject first entered.

    It is zero for those followed from the start, however their follow-up is cut into rows.
    """
    event = response.event[rows]
    if response.entry is None or not event.any():
        return np.zeros(len(event))
    entry = response.entry[rows]
    if subject is not None:
        first_entry = np.full(subject.max() + 1, np.inf)
        np.minimum.at(first_entry, subject, entry)
        entry = first_entry[subject]
    event_times = np.sort(response.time[rows][event])
    return np.searchsorted(event_times, entry, "left") / len(event_times)


def late_share(response: Surv, rows: Array | slice, subject: Factor | None) -> float:
    """The share of the subjects in the `rows` who entered after some event."""
    if response.entry is None:
        return 0.0
    codes = None if subject is None else subject.codes
    late = events_before_entry(response, rows, codes) > 0
    if codes is not None:
        late = late[np.unique(codes, return_index=True)[1]]
    return float(late.mean())


def check_pseudo_entry(share: float) -> None:
    """Warn if a `share` of late entrants is enough to bias a regression on pseudo-values."""
    if share >= _FEW_LATE:
        warn(
            f"{share:.0%} of the subjects enter late, so a regression on these pseudo-values is "
            "biased, as is any subgroup's mean of them. Use coxph() and its adjusted_curves(), or "
            "fit the curves from a start_time= to those who had entered by then. If the rows are "
            "pieces of the same subjects' follow-up, give id=."
        )


def check_entry_balance(
    lateness: Array, treatment: Factor, name: str, weights: Array, scheme: Scheme
) -> None:
    """Warn if propensity `weights` leave the treatments' subjects entering at different times.

    Those who enter later have been selected by survival for longer. Groups that are alike at entry,
    but enter at different times, are then unlike in every risk set. `lateness` is each subject's
    `events_before_entry`, and `scheme` gives the variance of the groups' weighted means of it.
    """
    if np.ptp(lateness) == 0:
        return
    members = treatment.codes[:, None] == np.arange(len(treatment.levels))
    shares = members * weights[:, None] / (weights @ members)
    means = lateness @ shares
    influence = shares * (lateness[:, None] - means)
    early, late = int(means.argmin()), int(means.argmax())
    gap = means[late] - means[early]
    std_err = np.linalg.norm(scheme.totals(influence[:, [late]] - influence[:, [early]]))
    pairs = len(means) * (len(means) - 1) / 2  # the widest was chosen, so Bonferroni's bound
    pvalue = pairs * two_sided_pvalue(ratio(gap, std_err, np.inf))
    difference = gap / lateness.std()
    if difference > _BALANCED and pvalue < _SIGNIFICANT:
        warn(
            f"Once weighted, those with {name}={treatment.labels[late]} still enter later than "
            f"those with {name}={treatment.labels[early]} (standardised difference "
            f"{difference:.2f}). Late entrants are selected by their survival, so the weights do "
            "not balance the risk sets, and the effect is biased. Adjust for the confounders in "
            "coxph() instead or, if the groups' entry times overlap, add the entry time to the "
            "propensity score model, as a spline if need be."
        )
