"""`survdiff` for interval-censored or truncated data.

Each row gets a score from the pooled estimate of its stratum: Sun's (1996), Finkelstein's (1986)
or Peto and Peto's (1972) Wilcoxon-type. A group's statistic is the sum of its rows' scores.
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
_NO_MAXIMUM = "The pooled estimate could not be found, so there is no test. Use survreg."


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
        rows = np.flatnonzero(np.isin(self.group, (first, second)))
        strata = np.unique(self.strata[rows], return_inverse=True)[1]
        clusters = None if self.clusters is None else self.clusters[rows]
        data = self.response[rows], 1 * (self.group[rows] == second), 2, strata, self.weights[rows]
        return ScoredRows(
            *data, clusters, self.weighting, self.variance, self.declared and self.declared[rows]
        ).test()[:2]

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
            observed = observed * (before if self.weighting == "wilcoxon" else 1.0)
        return score, variance, np.bincount(self.group, observed, self.n_groups)

    def scores(self) -> RankScores:
        """Each subject's score, for a permutation test."""
        if self.variance != "permutation":
            raise OptionError(f"Rows with variance={self.variance!r} cannot be permuted.")
        scores = self._row_scores(innermost(self.response, self.strata)[1])[0]
        return RankScores.of(scores, self.group, self.strata, self.n_groups, self.weights)

    def _row_scores(self, runs: CellRuns) -> tuple[Array, Array]:
        """Each row's score, centred in its stratum, and the survival at its left end."""
        distinct, pattern = runs.distinct()
        best, strata = maximum(distinct, np.bincount(pattern, self.weights)), runs.strata
        if not best.converged:
            raise DataError(_NO_MAXIMUM)
        survival, ends = strata.product_limit(best.hazard), (runs.first, runs.last)
        left, right = (strata.before(survival, self.strata, end, 1.0) for end in ends)
        if self.weighting == "wilcoxon":
            scores = left + right - 1
        elif self.weighting == "finkelstein":
            scores = (special.xlogy(left, left) - special.xlogy(right, right)) / (left - right)
        else:
            low, high = (strata.before(strata.cumsum(best.hazard), self.strata, e) for e in ends)
            scores = (right * high - left * low) / (left - right)
        means = np.bincount(self.strata, self.weights * scores) / np.bincount(
            self.strata, self.weights
        )
        scores = scores - means[self.strata]
        return np.where(np.abs(scores) > 1e-12, scores, 0.0), left

    def _variance(self, scores: Array) -> Array:
        size, indicators = len(np.bincount(self.strata)), np.eye(self.n_groups)[self.group]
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
        if (point := profile.at(np.zeros(self.n_groups))) is None:
            raise DataError(_NO_MAXIMUM)
        at, variance = point.derivatives, point.derivatives.information
        if self.variance == "robust":
            variance = self.sampling.variance(profile.scores(point))
        informed = np.diag(at.information) > 1e-8 * np.asarray(at.magnitude)
        sign = -1 if runs.right_truncated else 1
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
    response, group = frame.response, frame.groups["group"]
    source: BackwardRows | ScoredRows
    if response.features == {"right_trunc"} and response.event.all() and weighting not in _NAMES:
        backward, chosen = (
            replace(frame, response=reverse_time(response)),
            RankWeighting.read(weighting, rho, gamma),
        )
        rows = RankRows.of(backward, chosen, variance := rank_variance(backward, variance))
        observed, expected, covariance = RankTerms(rows).test()
        name, score = f"Reverse-time {chosen.label} test", expected - observed
        source, notes = BackwardRows(rows), [_REVERSED]
    else:
        if read_time(rho, "rho") or read_time(gamma, "gamma"):
            raise OptionError("rho and gamma need exact times. Use weighting='wilcoxon'.")
        source = _scored_rows(frame, weighting, variance)
        score, covariance, observed = source.test()
        name, variance, expected = _NAMES[source.weighting], source.variance, observed - score
        notes = ["The expected events are the observed less the sum of the scores."]
    sizes = np.bincount(group.codes, None if frame.sampling_weights else frame.weights)
    columns = {"n": as_counts(sizes), "observed": observed, "expected": expected}
    return GroupTest(
        *(name, score, covariance, pd.DataFrame(columns, group.labels)),
        trend=trend,
        alternative=alternative,
        source=source,
        design_df=frame.sample.design_df,
        facts=[*described(frame, variance != "robust").facts(), ("Variance", variance)],
        notes=notes,
    )


def _scored_rows(frame: ModelFrame, weighting: str | None, variance: str | None) -> ScoredRows:
    group, cluster = frame.groups["group"], frame.groups.get("cluster")
    size, truncated = len(group.levels), bool(frame.response.features - {"interval"})
    if size < 2:
        raise DataError(f"There is only the group {group.labels[0]}. Put groups right of the ~.")
    remedy = "Use fewer groups: cut() a continuous variable."
    limits.check_result_size(max(len(frame), 10 * size), size, "The table of scores", remedy)
    if cluster is not None and len(cluster.levels) < size:
        raise DataError(f"A robust test of {size} groups needs at least as many clusters.")
    if cluster is not None or frame.sampling_weights:
        allowed, reason = ["robust"], "clusters or fractional weights"
    else:
        allowed, reason = ["permutation", "information", "robust"][truncated:], "truncation"
    variance = allowed[0] if variance is None else variance
    if check_choice("variance", variance, ("permutation", "information", "robust")) not in allowed:
        raise OptionError(f"variance={variance!r} is wrong with {reason}. Use {allowed[0]!r}.")
    modelled = truncated or variance == "information"
    if weighting is None:
        weighting = "finkelstein" if modelled else "sun"
    if check_choice("weighting", weighting, _NAMES) == "sun" and modelled:
        raise OptionError(
            "Sun's scores come from no likelihood, so they cannot allow for truncation or take "
            "variance='information'. Use weighting='finkelstein'."
        )
    strata = np.zeros(len(frame), np.intp) if frame.strata is None else frame.strata.codes
    rows = frame.response, group.codes, size, strata, frame.weights
    return ScoredRows(
        *rows,
        None if cluster is None else cluster.codes,
        weighting,
        variance,
        Sampling.declared(frame),
    )
