"""`survdiff` for interval-censored or truncated data.

Each row gets a score from the pooled estimate of its stratum: Sun's (1996), Finkelstein's (1986)
or Peto and Peto's (1972) Wilcoxon-type. A group's statistic is the sum of its rows' scores.

With S the pooled survival and H the running sum of its hazards, a row in (L, R] has the score

    Sun          (S(R) H(R) - S(L) H(L)) / (S(L) - S(R))
    Finkelstein  (S(L) log S(L) - S(R) log S(R)) / (S(L) - S(R))
    Wilcoxon     S(L) + S(R) - 1

Under truncation the rows cannot be permuted, so the test is the score test of a transformation
model: of proportional hazards for Finkelstein's scores, and of proportional odds for Wilcoxon's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survform import limits
from survform.data.arguments import read_time
from survform.data.response import Surv
from survform.errors import DataError, OptionError, check_choice
from survform.formula.frame import Accepts, ModelFrame, model_frame
from survform.formula.headcount import as_counts
from survform.formula.request import Request
from survform.inference.sampling.variance import Sampling, described
from survform.models.interval.cells import CellRuns, innermost
from survform.models.interval.likelihood import Ladder
from survform.models.interval.links import LINKS
from survform.models.interval.npmle import maximum
from survform.models.interval.profile import ProfileLikelihood
from survform.models.interval.quasi_independence import reverse_time
from survform.models.ranktests.group_test import GroupTest
from survform.models.ranktests.logrank import RankRows, RankTerms, RankWeighting, rank_variance
from survform.models.ranktests.permutation import RankScores
from survform.numerics import Array, ratio
from survform.numerics.linalg import gram, group_sums

_NAMES = {
    "sun": "Log-rank test (Sun's scores)",
    "finkelstein": "Log-rank test (Finkelstein's scores)",
    "wilcoxon": "Wilcoxon-type test",
}
_ACCEPTS = Accepts(
    "survdiff", "groups", ("strata", "cluster"), ("entry", "interval", "right_trunc"), designs=True
)
_REVERSED = (
    "Time runs backwards in this test, so a group with more events than expected fails later. "
    "The signs of the score and of z are turned round: positive means sooner."
)
_NO_MAXIMUM = (
    "The survival curve of all groups together could not be estimated, so there is no test. Use "
    "survreg."
)

_ZERO_SCORE = 1e-12
"""Scores are of the order of 1. A centred one below this is rounding error, and is made 0 so that
rows which are all alike give no variance."""
_NO_INFORMATION = 1e-8
"""A group whose information is below this share of the terms that cancelled in it has none: the
baseline, which is found only by iteration, accounts for all of it."""


@dataclass(frozen=True)
class ScoredRows:
    """The rows of a test, and how it is to be made. `strata` and `clusters` are codes."""

    response: Surv
    group: Array
    n_groups: int
    strata: Array
    weights: Array
    clusters: Array | None
    weighting: str
    variance: str
    declared: Sampling | None = None

    @property
    def sampling(self) -> Sampling:
        return self.declared or Sampling(self.clusters)

    def pair(self, first: int, second: int) -> tuple[Array, Array]:
        """The scores and their variance in a test of two of the groups alone."""
        rows = np.flatnonzero(np.isin(self.group, (first, second)))
        strata = np.unique(self.strata[rows], return_inverse=True)[1]
        clusters = None if self.clusters is None else self.clusters[rows]
        two_groups = replace(
            self,
            response=self.response[rows],
            group=(self.group[rows] == second).astype(int),
            n_groups=2,
            strata=strata,
            weights=self.weights[rows],
            clusters=clusters,
            declared=None if self.declared is None else self.declared[rows],
        )
        return two_groups.test()[:2]

    def test(self) -> tuple[Array, Array, Array]:
        """Each group's score, their variance, and each group's (weighted) observed events."""
        runs = innermost(self.response, self.strata)[1]
        observed = self.weights * self.response.event
        if self.variance == "information" or runs.left_truncated or runs.right_truncated:
            score, variance = self._from_profile(runs)
        else:
            scores, before = self._row_scores(runs)
            score = np.bincount(self.group, self.weights * scores, self.n_groups)
            variance = self._variance(scores)
            if self.weighting == "wilcoxon":
                observed = observed * before
        return score, variance, np.bincount(self.group, observed, self.n_groups)

    def scores(self) -> RankScores:
        """Each subject's score, for a permutation test."""
        if self.variance != "permutation":
            raise OptionError(
                f"Rows with variance={self.variance!r} cannot be permuted. Use the chi-square test."
            )
        scores = self._row_scores(innermost(self.response, self.strata)[1])[0]
        return RankScores.of(scores, self.group, self.strata, self.n_groups, self.weights)

    def _row_scores(self, runs: CellRuns) -> tuple[Array, Array]:
        """Each row's score, centred in its stratum, and the survival at its left end."""
        distinct, pattern = runs.distinct()
        best = maximum(distinct, np.bincount(pattern, self.weights))
        if not best.converged:
            raise DataError(_NO_MAXIMUM)
        strata = runs.strata
        survival = strata.product_limit(best.hazard)
        ends = runs.first, runs.last
        left, right = (strata.before(survival, self.strata, end, 1.0) for end in ends)
        if self.weighting == "wilcoxon":
            scores = left + right - 1
        elif self.weighting == "finkelstein":
            scores = (special.xlogy(left, left) - special.xlogy(right, right)) / (left - right)
        else:
            low, high = (strata.before(strata.cumsum(best.hazard), self.strata, e) for e in ends)
            scores = (right * high - left * low) / (left - right)
        totals = np.bincount(self.strata, self.weights * scores)
        means = totals / np.bincount(self.strata, self.weights)
        scores = scores - means[self.strata]
        return np.where(np.abs(scores) > _ZERO_SCORE, scores, 0.0), left

    def _variance(self, scores: Array) -> Array:
        """That of the groups' sums of `scores`: a sandwich, or over permutations within strata.

        For a stratum of n rows, of which the groups have the shares p, the latter is
        n / (n - 1) * sum(scores^2) * (diag(p) - p p').
        """
        size = int(self.strata.max()) + 1
        indicators = np.eye(self.n_groups)[self.group]
        counts = group_sums(self.strata, size, self.weights, indicators)
        total = counts.sum(axis=1)
        share = counts / total[:, None]
        if self.variance == "robust":
            terms = (self.weights * scores)[:, None] * (indicators - share[self.strata])
            return self.sampling.variance(terms)
        spread = total * ratio(np.bincount(self.strata, self.weights * scores**2), total - 1)
        return np.diag(spread @ share) - gram(share, spread)

    def _from_profile(self, runs: CellRuns) -> tuple[Array, Array]:
        """The score test of the model in which these scores are efficient."""
        if runs.left_truncated and runs.right_truncated:
            raise DataError(
                "survdiff has no test for doubly truncated data. Use survreg, or "
                "survfit(...).compare() at a chosen time."
            )
        ladder = Ladder(runs.reversed() if runs.right_truncated else runs)
        link = LINKS["logistic" if self.weighting == "wilcoxon" else "extreme"]
        if not len(ladder.events):
            return np.zeros(self.n_groups), np.zeros((self.n_groups, self.n_groups))
        if len(ladder.interrupted) and not link.proportional:
            raise DataError(
                "Truncation takes the pooled curve to its end while rows remain, which spoils "
                "the Wilcoxon scores. Use weighting='finkelstein'."
            )
        indicators = np.eye(self.n_groups)[self.group]
        profile = ProfileLikelihood(ladder, link, indicators, self.weights, None)
        point = profile.at(np.zeros(self.n_groups))
        if point is None:
            raise DataError(_NO_MAXIMUM)
        at = point.derivatives
        variance = at.information
        if self.variance == "robust":
            variance = self.sampling.variance(profile.scores(point))
        informed = np.diag(at.information) > _NO_INFORMATION * np.asarray(at.magnitude)
        sign = -1 if runs.right_truncated else 1  # in reverse time, a higher hazard means later
        return sign * at.score * informed, variance * np.outer(informed, informed)


@dataclass(frozen=True)
class BackwardRows:
    """The rows of a rank test in reverse time, where more events mean later ones."""

    rows: RankRows

    def pair(self, first: int, second: int) -> tuple[Array, Array]:
        score, variance = self.rows.pair(first, second)
        return -score, variance


def compare_groups(
    request: Request,
    weighting: str | None = None,
    rho: Any = 0,
    gamma: Any = 0,
    trend: Any = None,
    alternative: str = "two-sided",
    variance: str | None = None,
) -> GroupTest:
    """Test whether the groups have the same survival."""
    frame = model_frame(request, _ACCEPTS)
    return compare_rows(frame, weighting, rho, gamma, trend, alternative, variance)


def compare_rows(
    frame: ModelFrame,
    weighting: str | None = None,
    rho: Any = 0,
    gamma: Any = 0,
    trend: Any = None,
    alternative: str = "two-sided",
    variance: str | None = None,
) -> GroupTest:
    """`compare_groups`, on rows that have been read."""
    response, group = frame.response, frame.groups["group"]
    source: BackwardRows | ScoredRows
    if response.features == {"right_trunc"} and response.event.all() and weighting not in _NAMES:
        # Exact, right-truncated times are late entry in reverse time, and take the usual tests.
        backward = replace(frame, response=reverse_time(response))
        chosen = RankWeighting.read(weighting, rho, gamma)
        variance = rank_variance(backward, variance)
        rows = RankRows.of(backward, chosen, variance)
        observed, expected, covariance = RankTerms(rows).test()
        name = f"Reverse-time {chosen.label} test"
        score = expected - observed
        source = BackwardRows(rows)
        notes = [_REVERSED]
    else:
        if read_time(rho, "rho") or read_time(gamma, "gamma"):
            raise OptionError("rho and gamma need exact times. Use weighting='wilcoxon'.")
        source = _scored_rows(frame, weighting, variance)
        score, covariance, observed = source.test()
        name = _NAMES[source.weighting]
        variance = source.variance
        expected = observed - score
        notes = ["The expected events are the observed less the sum of the scores."]
    sizes = np.bincount(group.codes, None if frame.sampling_weights else frame.weights)
    columns = {"n": as_counts(sizes), "observed": observed, "expected": expected}
    return GroupTest(
        name,
        score,
        covariance,
        pd.DataFrame(columns, group.labels),
        trend=trend,
        alternative=alternative,
        source=source,
        design_df=frame.sample.design_df,
        facts=[*described(frame, variance != "robust").facts(), ("Variance", variance)],
        notes=notes,
    )


def _scored_rows(frame: ModelFrame, weighting: str | None, variance: str | None) -> ScoredRows:
    """The frame's rows, with the weighting and the variance checked, or chosen to suit them."""
    group, cluster = frame.groups["group"], frame.groups.get("cluster")
    size = len(group.levels)
    truncated = bool(frame.response.features - {"interval"})
    if size < 2:
        raise DataError(f"There is only the group {group.labels[0]}. Put groups right of the ~.")
    remedy = "Use fewer groups: cut() a continuous variable."
    limits.check_result_size(max(len(frame), 10 * size), size, "The table of scores", remedy)
    if cluster is not None and len(cluster.levels) < size:
        raise DataError(f"A robust test of {size} groups needs at least as many clusters.")
    reason = "truncation"
    if cluster is not None or frame.sampling_weights:
        allowed = ["robust"]
        reason = "clusters or fractional weights"
    elif truncated:
        allowed = ["information", "robust"]
    else:
        allowed = ["permutation", "information", "robust"]
    variance = allowed[0] if variance is None else variance
    if check_choice("variance", variance, ("permutation", "information", "robust")) not in allowed:
        raise OptionError(f"variance={variance!r} is wrong with {reason}. Use {allowed[0]!r}.")
    modelled = truncated or variance == "information"
    if weighting is None:
        weighting = "finkelstein" if modelled else "sun"
    if check_choice("weighting", weighting, _NAMES) == "sun" and modelled:
        raise OptionError(
            "Sun's scores come from no likelihood, so they cannot account for truncation or take "
            "variance='information'. Use weighting='finkelstein'."
        )
    strata = np.zeros(len(frame), np.intp) if frame.strata is None else frame.strata.codes
    return ScoredRows(
        frame.response,
        group.codes,
        size,
        strata,
        frame.weights,
        None if cluster is None else cluster.codes,
        weighting,
        variance,
        Sampling.declared(frame),
    )
