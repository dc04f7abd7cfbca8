"""The profile likelihood of a transformation model's coefficients.

The baseline is maximised out at every evaluation. By the envelope theorem the profile's gradient
is the ordinary score there, and its information is what is left after projecting on the
baseline's jumps (Murphy and van der Vaart 2000), so neither needs numerical differences.

With b the coefficients, j the jumps of the support, U the scores and I the information:

    sensitivity = I_jj^-1 I_jb
    score       = U_b - U_j' sensitivity
    information = I_bb - I_jb' sensitivity

U_j is zero at the best baseline. Keeping its term cancels what the inner search left undone.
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
_RETREAT = 0.9
"""After a failure at an extreme spread, later trials must stay below this share of it."""
_CENTRING_ERROR = 1e-14
"""The share of a column's raw sum of squares that is added to its scale. Of a column that is
constant within strata, centring leaves only rounding error, which must not pass for variation."""
_MOST_LOG_CHANGE = 3
"""A guess changes a jump at most by exp of this, about 20-fold: the tangent holds only nearby."""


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
    """The log likelihood of the coefficients, with the best baseline for each value of them.

    `x` is (n, p). It and the offset are centred within strata, whose baselines absorb that.
    `means` has what was subtracted, with the offset's in its last column.
    """

    def __init__(
        self, ladder: Ladder, link: Link, x: Array, weights: Array, offset: Array | None
    ) -> None:
        self.ladder, self.link, self.weights = ladder, link, weights
        strata = ladder.runs.row_strata
        size = len(ladder.strata)
        both = np.column_stack([x, np.zeros(len(x)) if offset is None else offset])
        self._counted = weights * ladder.informative
        totals = np.bincount(strata, self._counted, size)[:, None]
        self.means = ratio(group_sums(strata, size, self._counted, both), totals)
        both = (both - self.means[strata]) * ladder.informative[:, None]
        self.x, self.offset = np.ascontiguousarray(both[:, :-1]), both[:, -1]
        self._rounding = _CENTRING_ERROR * (self._counted @ x**2)
        # Late entry can send a first level towards -inf, where the gradient would never recall it.
        # Unless an event ends at each such level, every search therefore starts afresh.
        pinned = np.isin(np.flatnonzero(ladder.signed(link)), ladder.last - 1)
        self._can_sink = not pinned.all()
        self._reach = np.inf
        self._best: Profiled | None = None
        self._latest: Profiled | None = None

    def estimable(self) -> Array:
        """The columns that vary within strata, and are not combinations of earlier ones."""
        products = gram(self.x, self._counted)
        return independent_columns(products, np.diag(products) + self._rounding)

    def evaluate(self, params: Array) -> Derivatives:
        """Not finite if the baseline cannot be found, so that the point is rejected."""
        point = self.at(params)
        if point is None:
            return Derivatives(np.nan, np.zeros(len(params)), np.eye(len(params)))
        return point.derivatives

    def at(self, params: Array) -> Profiled | None:
        """The best baseline at `params`, or None if the search for it fails."""
        for known in (self._latest, self._best):
            if known is not None and np.array_equal(known.params, params):
                return known
        spread = self.spread(params)
        if spread >= self._reach:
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
            self._reach = _RETREAT * spread
        return point

    def spread(self, params: Array) -> float:
        """The range of the linear predictor."""
        return float(np.ptp(self.x @ params + self.offset))

    def _guess(self, params: Array) -> Array:
        """The best baseline so far, moved along its tangent in a way that keeps jumps positive."""
        assert self._best is not None
        jumps = self._best.jumps
        change = np.zeros(self.ladder.size)
        change[self._best.support] = self._best.sensitivity @ (self._best.params - params)
        scaled = jumps * np.exp(np.clip(ratio(change, jumps), -_MOST_LOG_CHANGE, _MOST_LOG_CHANGE))
        return np.where(self.ladder.signed(self.link), jumps + change, scaled)

    def _from(self, params: Array, jumps: Array) -> Profiled | None:
        """Search for the baseline from `jumps`, and take the profile's derivatives there."""
        ladder, x = self.ladder, self.x
        best = ladder.maximize(self.link, self.weights, x @ params + self.offset, jumps)
        if not best.converged:
            return None
        rows = cast(Contributions, best.at)
        support = ladder.signed(self.link) | (best.jumps > 0)
        curvature = rows.curvature.on(support)
        curvature = curvature.damped(LEAST_DAMPING * curvature.scale())
        # I_jb: first by the levels, and then by the jumps, each of which raises all later levels.
        by_node = sum(group_sums(e.nodes, ladder.size + 1, e.cross, x, e.rows) for e in rows.ends())
        cross = ladder.strata.cumsum(cast(Array, by_node)[1:], reverse=True)[support]
        try:
            sensitivity = curvature.solve(cross)
        except Indefinite:
            return None
        direct = gram(x, rows.predictor_information())
        shared = cross.T @ sensitivity
        score = rows.by_predictor() @ x - rows.gradient[support] @ sensitivity
        information = direct - (shared + shared.T) / 2
        derivatives = Derivatives(rows.loglik, score, information, np.abs(np.diag(direct)))
        if not derivatives.finite:
            return None
        return Profiled(
            params.copy(), best.jumps, support, rows, curvature, sensitivity, derivatives
        )

    def level_scores(self, point: Profiled) -> sparse.csr_array:
        """(n, k): each row's weighted score for the levels of the support."""
        count = np.concatenate([[0], np.cumsum(point.support)])
        before = count[self.ladder.strata.starts][self.ladder.runs.row_strata]
        rows, nodes, scores, _ = map(np.concatenate, zip(*point.rows.ends(), strict=True))
        moves = count[nodes] > before[rows]  # an end before its stratum's first jump is fixed
        places = rows[moves], count[nodes[moves]] - 1
        return sparse.csr_array((scores[moves], places), shape=(len(self.x), count[-1]))

    def scores(self, point: Profiled) -> Array:
        """(n, p): each row's weighted efficient score."""
        sensitivity = point.curvature.strata.cumsum(point.sensitivity)
        return point.rows.by_predictor()[:, None] * self.x - self.level_scores(point) @ sensitivity
