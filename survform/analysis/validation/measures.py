"""Measures of the risks predicted for one time, as weighted sums over rows.

`case` marks the rows that had the event by then. `weights` include the censoring weights, so they
are zero where that is not known. A function that returns `terms` gives each row's derivative of
the estimate by the log of its weight, at fixed censoring weights.

With W the weights, D the indicator of a case, r the risks and N the sum of the sampling weights:

    Brier score = sum W (D - r)^2 / N                              (Gerds and Schumacher 2006)
    AUC         = P(r of a case > r of a control) + P(tie) / 2     (Blanche et al. 2013)
    net benefit = P(r >= p) (F - (1 - F) p / (1 - p))              (Vickers et al. 2008)

The AUC draws the case and the control in proportion to W. F is the observed risk where r >= p.
"""

from __future__ import annotations

import numpy as np

from survform.analysis.validation.outcomes import Outcomes
from survform.analysis.validation.weighting import CensoringWeights
from survform.numerics import Array, ratio
from survform.numerics.linalg import blocks_of
from survform.numerics.segments import product_limit
from survform.risksets.pairs import risk_ranks

_NO_SURVIVORS = 1e-12
"""A survival below this is zero but for rounding, so longer follow-up could add no risk."""


def _by_rank(risk: Array, case: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Each row's rank, and the shares of the cases and of the controls that have each rank."""
    rank, size = risk_ranks(risk, None)
    cases, controls = (np.bincount(rank, weights * kind, size) for kind in (case, ~case))
    return rank, ratio(cases, cases.sum(), np.nan), ratio(controls, controls.sum(), np.nan)


def auc(risk: Array, case: Array, weights: Array) -> tuple[float, Array]:
    """The chance that a case has a higher risk than a control, a tie counting half; and terms."""
    rank, cases, controls = _by_rank(risk, case, weights)
    # DeLong's placement values: the share of the other kind that a row is rightly ordered with.
    below = np.cumsum(controls) - controls / 2
    above = 1 - np.cumsum(cases) + cases / 2
    area = float(cases @ below)
    share = ratio(weights, np.where(case, weights @ case, weights @ ~case))
    return area, share * (np.where(case, below[rank], above[rank]) - area)


def auc_within(risk: Array, case: Array, weights: Array, group: Array) -> float:
    """The same chance, among the pairs that share a group."""
    rank, size = risk_ranks(risk, group)
    cases, controls = (np.bincount(rank, weights * kind, size) for kind in (case, ~case))
    n_cases, n_controls = (np.bincount(group, weights * kind) for kind in (case, ~case))
    # The ranks run through the groups, so each case is also above all earlier groups' controls.
    ordered = cases @ (np.cumsum(controls) - controls / 2)
    ordered -= n_cases @ (np.cumsum(n_controls) - n_controls)
    return float(ratio(ordered, n_cases @ n_controls, np.nan))


def roc_curve(risk: Array, case: Array, weights: Array) -> dict[str, Array]:
    """`threshold sensitivity specificity`, as the threshold falls from above all the risks."""
    rank, cases, controls = _by_rank(risk, case, weights)
    threshold = np.full(len(cases) + 1, np.inf)
    threshold[rank] = risk

    def share_above(by_rank: Array) -> Array:
        return np.minimum(np.append(0, np.cumsum(by_rank[::-1])), 1)

    return {
        "threshold": threshold[::-1],
        "sensitivity": share_above(cases),
        "specificity": 1 - share_above(controls),
    }


def brier_terms(risk: Array, case: Array, weights: Array, total: float) -> Array:
    """Terms that add up to the Brier score of rows whose own weights have that `total`."""
    return weights * (case - risk) ** 2 / total


def null_brier(weighting: CensoringWeights, time: float) -> float:
    """The Brier score of giving everyone the risk that Kaplan and Meier would."""
    outcomes = weighting.outcomes
    risk = _incidence(outcomes, time, np.ones((len(outcomes), 1)))[0]
    case = outcomes.cases_by(time)
    total = outcomes.weights.sum()
    return float(brier_terms(risk, case, weighting.at(time), total).sum())


def mean_over_time(scores: Array, times: Array) -> Array:
    """The trapezoid mean of (times, models) `scores`. Over a single time, it is the score."""
    if len(times) == 1:
        return scores[0]
    return np.diff(times) @ (scores[1:] + scores[:-1]) / 2 / np.ptp(times)


def mean_over_cases(scores: Array, times: Array, weighting: CensoringWeights) -> Array:
    """The mean of (times, models) `scores`, each weighted by the risk since the time before it.

    With Kaplan-Meier's censoring weights, those risks are the drops of the Kaplan-Meier curve, or
    the rises of the cumulative incidence.
    """
    cases = [weighting.at(time) @ weighting.outcomes.cases_by(time) for time in times]
    return np.diff(cases, prepend=0.0) @ scores / cases[-1]


def _incidence(outcomes: Outcomes, time: float, members: Array) -> tuple[Array, Array]:
    """Aalen and Johansen's risk by `time` in each of the groups that (n, k) `members` mark, which
    may overlap; and whether the group's follow-up ended too early for that to be known."""
    sets = outcomes.sets
    weights = outcomes.weights
    slots = slice(sets.time.searchsorted(time, "right"))
    n_risk = sets.at_risk(weights, members)[slots]
    hazard = ratio(sets.events(weights, members)[slots], n_risk)
    before = np.vstack([np.ones(members.shape[1]), product_limit(hazard)])
    failing = ratio(sets.events(weights * outcomes.case, members)[slots], n_risk)
    ended = members.any(axis=0) & ((outcomes.time >= time) @ members == 0)
    # F(t) is the sum over event times u <= t of S(u-) times the hazard of the cause at u.
    return (before[:-1] * failing).sum(axis=0), ended & (before[-1] > _NO_SURVIVORS)


def net_benefit(
    weighting: CensoringWeights, risk: Array, time: float, thresholds: Array
) -> tuple[Array, Array]:
    """The net benefit of treating a risk at or above each threshold, and a mask of the thresholds
    at which the follow-up of the treated ends before `time`."""
    outcomes = weighting.outcomes
    known = weighting.at(time)
    # Thresholds between the same two risks treat the same rows.
    _, first, same = np.unique(
        np.searchsorted(np.sort(risk), thresholds), return_index=True, return_inverse=True
    )
    share, observed, unknown = np.zeros((3, len(first)))
    for block in blocks_of(len(first), len(risk) / 4):
        treated = (risk[:, None] >= thresholds[first[block]]).astype(float)
        share[block] = outcomes.weights @ treated / outcomes.weights.sum()
        if weighting.fit is None:
            observed[block], unknown[block] = _incidence(outcomes, time, treated)
        else:
            observed[block] = ratio((known * outcomes.cases_by(time)) @ treated, known @ treated)
            unknown[block] = (known @ treated == 0) & (share[block] > 0)
    odds = thresholds / (1 - thresholds)
    benefit = share[same] * (observed[same] - (1 - observed[same]) * odds)
    return benefit + 0.0, unknown[same] > 0  # adding zero turns -0.0 into 0.0
