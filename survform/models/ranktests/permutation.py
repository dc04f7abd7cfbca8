"""The permutation distribution of a linear rank statistic (Peto and Peto 1972)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from survform import limits
from survform.base.draws import generators, in_parallel
from survform.numerics import Array, ratio

EXACT_WORK = 4e7
"""Arrangements times rows, up to which all arrangements are listed unless told otherwise."""
_BLOCK = 1_000_000  # scores that are shuffled at once
_TIE = 1e-9  # equal statistics that were summed in different orders differ by less than this share


@dataclass(frozen=True)
class RankScores:
    """Each subject's `score`, which sums to zero in each `stratum`, and its `group` of `size`.

    A group's observed less expected events are the sum of its scores. Under the null, the scores
    of a stratum could have been dealt among its groups in any way.
    """

    score: Array
    group: Array
    stratum: Array
    size: int

    @classmethod
    def of(cls, score: Array, group: Array, stratum: Array, size: int, counts: Array) -> RankScores:
        """From rows that each stand for `counts` subjects."""
        limits.check_result_size(counts.sum(), size, "The permutations", "Use the chi-square test.")
        rows = np.arange(len(score)).repeat(counts.astype(np.intp))
        return cls(score[rows], group[rows], np.unique(stratum[rows], return_inverse=True)[1], size)

    @property
    def counts(self) -> Array:
        """(strata, groups): the number of subjects."""
        strata = self.stratum.max() + 1
        cells = np.bincount(self.stratum * self.size + self.group, minlength=strata * self.size)
        return cells.reshape(strata, self.size)

    @property
    def arrangements(self) -> float:
        """The number of ways to deal the scores: the product of the strata's multinomial
        coefficients.
        """
        counts = self.counts
        log = special.gammaln(counts.sum(axis=1) + 1).sum() - special.gammaln(counts + 1).sum()
        with np.errstate(over="ignore"):
            return float(np.round(np.exp(log)))

    @property
    def sums(self) -> Array:
        return np.bincount(self.group, self.score, self.size)

    @property
    def variance(self) -> Array:
        """The covariance of the groups' sums over all arrangements.

        A stratum of N subjects, n_g of them in group g, adds sum(score^2) (N diag(n) - n n') / (N
        (N - 1)).
        """
        counts = self.counts
        total = counts.sum(axis=1)
        spread = ratio(np.bincount(self.stratum, self.score**2), total * (total - 1.0))
        return np.asarray(np.diag(spread * total @ counts) - (counts.T * spread) @ counts)

    def every_sum(self) -> Array:
        """(arrangements, groups): deal one score at a time to each group that still has room."""
        sums = np.zeros((1, self.size))
        for stratum, counts in enumerate(self.counts):
            room = np.tile(counts.astype(np.int32), (len(sums), 1))
            for score in self.score[self.stratum == stratum]:
                old, group = np.nonzero(room)
                sums = sums[old]
                room = room[old]
                new = np.arange(len(old))
                sums[new, group] += score
                room[new, group] -= 1
        return sums

    def drawn_sums(self, count: int, rng: np.random.Generator) -> Array:
        """(count, groups): the sums of arrangements drawn at random."""
        order = np.argsort(self.stratum, kind="stable")
        # Adding a uniform number to each stratum's code and sorting shuffles within the strata.
        shuffled = np.argsort(self.stratum[order] + rng.random((count, len(order))), axis=1)
        return np.asarray(self.score[order][shuffled] @ np.eye(self.size)[self.group[order]])


def tail_share(
    scores: RankScores,
    extremity: Callable[[Array], Array],
    n_perm: int | None,
    seed: int | None,
    n_jobs: int | None,
    progress: bool,
) -> float:
    """The share of arrangements as extreme as the data: of all, or of `n_perm` random ones.

    The data count as one more draw, so the share is never 0 (Phipson and Smyth 2010).
    """
    observed = extremity(scores.sums[None])[0]
    threshold = observed - _TIE * (1 + abs(observed))
    if n_perm is None:
        return float((extremity(scores.every_sum()) >= threshold).mean())
    step = max(_BLOCK // len(scores.score), 1)
    sizes = np.diff(np.append(np.arange(0, n_perm, step), n_perm))
    streams = generators(seed, len(sizes))

    def count(k: int) -> int:
        return int((extremity(scores.drawn_sums(sizes[k], streams[k])) >= threshold).sum())

    as_extreme = in_parallel(count, len(sizes), "Permutations", n_jobs, progress)
    return float((np.sum(np.array(as_extreme)) + 1) / (n_perm + 1))
