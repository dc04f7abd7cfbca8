"""The profile likelihood of a transformation model's coefficients.

The baseline is maximised out at every evaluation. By the envelope theorem the profile's gradient
is the ordinary score there, and its information is what is left after projecting on the
baseline's jumps (Murphy and van der Vaart 2000), so neither needs numerical differences.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse

from survform.models.interval.curvature import Curvature, Indefinite
from survform.models.interval.likelihood import Contributions, Ladder
from survform.models.interval.links import Link
from survform.models.interval.monotone import LEAST_DAMPING
from survform.numerics import Array, ratio
from survform.numerics.linalg import gram, group_sums, independent_columns
from survform.numerics.newton import Derivatives

EXTREME_SPREAD = 60.0
"""A range of the linear predictor that is reached when coefficients diverge."""


@dataclass(frozen=True)
class Profiled:
    """The best baseline at `params`.

    `curvature` is the information about the k jumps of `support`, and `sensitivity` (k, p) is
    the rate at which they fall as the coefficients rise.
    """

    params: Array
    jumps: Array
    support: Array
    rows: Contributions
    curvature: Curvature
    sensitivity: Array
    derivatives: Derivatives


class ProfileLikelihood:
    """`x` is (n, p). It and the offset are centred within strata, whose baselines absorb that."""

    def __init__(
        self, ladder: Ladder, link: Link, x: Array, weights: Array, offset: Array | None
    ) -> None:
        self.ladder, self.link, self.weights = ladder, link, weights
        strata, size = ladder.runs.row_strata, len(ladder.strata)
        both = np.column_stack([x, np.zeros(len(x)) if offset is None else offset])
        self._counted = weights * ladder.informative
        totals = np.bincount(strata, self._counted, size)[:, None]
        self.means = ratio(group_sums(strata, size, self._counted, both), totals)
        both = (both - self.means[strata]) * ladder.informative[:, None]
        self.x, self.offset = np.ascontiguousarray(both[:, :-1]), both[:, -1]
        self._rounding = 1e-14 * (self._counted @ x**2)
        # Late entry can send a first level towards -inf, where the gradient would never recall it.
        pinned = np.isin(np.flatnonzero(ladder.signed(link)), ladder.last - 1)
        self._can_sink, self._reach = not pinned.all(), np.inf
        self._best: Profiled | None = None
        self._latest: Profiled | None = None

    def estimable(self) -> Array:
        """The columns that vary within strata, and are not combinations of earlier ones."""
        products = gram(self.x, self._counted)
        return independent_columns(products, np.diag(products) + self._rounding)

    def evaluate(self, params: Array) -> Derivatives:
        """Not finite if the baseline cannot be found, so that the point is rejected."""
        if (point := self.at(params)) is None:
            return Derivatives(np.nan, np.zeros(len(params)), np.eye(len(params)))
        return point.derivatives

    def at(self, params: Array) -> Profiled | None:
        for known in (self._latest, self._best):
            if known is not None and np.array_equal(known.params, params):
                return known
        if (spread := self.spread(params)) >= self._reach:
            return None
        with np.errstate(all="ignore"):
            warm = self._best is not None and not self._can_sink
            point = self._from(params, self._guess(params)) if warm else None
            point = point or self._from(params, self.ladder.first_jumps(self.weights, self.link))
        if point is not None:
            self._latest = point
            if self._best is None or point.rows.loglik > self._best.rows.loglik:
                self._best = point
        elif spread > EXTREME_SPREAD:  # floating point has run out, so do not go as far again
            self._reach = 0.9 * spread
        return point

    def spread(self, params: Array) -> float:
        """The range of the linear predictor."""
        return float(np.ptp(self.x @ params + self.offset))

    def _guess(self, params: Array) -> Array:
        """The best baseline so far, moved along its tangent in a way that keeps jumps positive."""
        assert self._best is not None
        jumps, change = self._best.jumps, np.zeros(self.ladder.size)
        change[self._best.support] = self._best.sensitivity @ (self._best.params - params)
        scaled = jumps * np.exp(np.clip(ratio(change, jumps), -3, 3))
        return np.where(self.ladder.signed(self.link), jumps + change, scaled)

    def _from(self, params: Array, jumps: Array) -> Profiled | None:
        ladder, x = self.ladder, self.x
        found = ladder.maximize(self.link, self.weights, x @ params + self.offset, jumps)
        if not found.converged:
            return None
        rows, support = cast(Contributions, found.at), ladder.signed(self.link) | (found.jumps > 0)
        curvature = rows.curvature.on(support)
        curvature = curvature.damped(LEAST_DAMPING * curvature.scale())
        by_node = sum(group_sums(e.nodes, ladder.size + 1, e.cross, x, e.rows) for e in rows.ends())
        cross = ladder.strata.cumsum(cast(Array, by_node)[1:], reverse=True)[support]
        try:
            sensitivity = curvature.solve(cross)
        except Indefinite:
            return None
        direct, shared = gram(x, rows.predictor_information()), cross.T @ sensitivity
        score = rows.by_predictor() @ x - rows.gradient[support] @ sensitivity
        information = direct - (shared + shared.T) / 2
        derivatives = Derivatives(rows.loglik, score, information, np.abs(np.diag(direct)))
        if not derivatives.finite:
            return None
        return Profiled(
            params.copy(), found.jumps, support, rows, curvature, sensitivity, derivatives
        )

    def level_scores(self, point: Profiled) -> sparse.csr_array:
        """(n, k): each row's weighted score for the levels of the support."""
        count = np.concatenate([[0], np.cumsum(point.support)])
        before = count[self.ladder.strata.starts][self.ladder.runs.row_strata]
        rows, nodes, scores, _ = map(np.concatenate, zip(*point.rows.ends(), strict=True))
        moves = count[nodes] > before[rows]
        places = rows[moves], count[nodes[moves]] - 1
        return sparse.csr_array((scores[moves], places), shape=(len(self.x), count[-1]))

    def scores(self, point: Profiled) -> Array:
        """(n, p): each row's weighted efficient score."""
        sensitivity = point.curvature.strata.cumsum(point.sensitivity)
        return point.rows.by_predictor()[:, None] * self.x - self.level_scores(point) @ sensitivity
