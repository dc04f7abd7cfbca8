"""A fitted transformation g, with what is needed for the errors of predictions.

The variance is the inverse of the observed information about the coefficients and the levels
of the support, or its sandwich.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from survform import limits
from survform.formula.frame import ModelFrame
from survform.inference.sampling.variance import Sampling
from survform.models.interval.cells import Cells
from survform.models.interval.curvature import Curvature
from survform.models.interval.npmle import cell_masses
from survform.models.interval.profile import Profiled, ProfileLikelihood
from survform.models.interval.steps import expected_table
from survform.numerics import Array
from survform.risksets.table import RiskTable


@dataclass(frozen=True)
class LevelVariance:
    """The variance of the k levels of g, with the coefficients held fixed.

    `unit` (k,) is the rise of g for a rise of the solver's level. For a sandwich, `scores` has
    the parts of a sparse (units, k) matrix of scores for those levels, and `cross` (k + 1, p) is
    the covariance with the coefficients, which is otherwise zero.
    """

    curvature: Curvature
    unit: Array
    scores: tuple[Array, Array, Array] | None
    cross: Array

    def products(self, weights: Array) -> tuple[Array, Array]:
        """As `Forecast.covariance`, for the sums of the levels that have (k, G) `weights`."""
        left = weights * self.unit[:, None]
        right = self.curvature.solve_levels(left)
        if self.scores is not None:
            shape = len(self.scores[2]) - 1, len(self.unit)
            left = right = sparse.csr_array(self.scores, shape=shape) @ right
        return left, right

    @cached_property
    def _known(self) -> Array:
        if self.scores is None and len(self.unit) and self.curvature.bandwidth <= 1:
            return np.append(0.0, self.curvature.tridiagonal_variances() * self.unit**2)
        return np.append(0.0, np.full(len(self.unit), np.nan))

    def at(self, nodes: Array) -> Array:
        """The variances at `nodes`, which count from 1. Each takes a solve, and is remembered."""
        wanted, size = np.unique(nodes[np.isnan(self._known[nodes])]), len(self.unit)
        remedy = "Use get_prediction(times=...) at the times that you need."
        limits.check_result_size(len(wanted), size, "The baseline's variance", remedy)
        for start in range(0, len(wanted), 32):
            batch = wanted[start : start + 32]
            self._known[batch] = np.einsum(
                "ij,ij->j", *self.products(np.arange(1, size + 1)[:, None] == batch)
            )
        return self._known[nodes]


@dataclass(frozen=True)
class Transformation:
    """g on the rows of `table`, such that P(T > t | x) = P(error > g(t) + x'b + offset).

    `left` is the start of the rise that ends at each row, and `node` (0 where g is infinite)
    indexes `sensitivity` (k + 1, p), the fall of g as each coefficient rises, and the `variance`.
    """

    table: RiskTable
    left: Array
    level: Array
    node: Array
    sensitivity: Array
    variance: LevelVariance

    @classmethod
    def of(
        cls,
        frame: ModelFrame,
        cells: Cells,
        profile: ProfileLikelihood,
        point: Profiled,
        variance_of: tuple[Sampling, Array] | None,
    ) -> Transformation:
        """`variance_of` is, for a sandwich, the sampling and the naive covariance."""
        ladder, link, strata = profile.ladder, profile.link, point.curvature.strata
        levels, unit = strata.cumsum(point.jumps[point.support]), np.ones(point.support.sum())
        if link.proportional:
            levels, unit = np.log(levels), 1 / levels
        rises = np.zeros(len(cells), bool)
        rises[np.flatnonzero(ladder.finite)[point.support]] = True
        node = np.where(cells.strata.cumsum(rises) > 0, np.cumsum(rises), 0)
        level = np.append(-np.inf, levels)[node]
        over = cells.strata.cumsum(~ladder.finite) > 0
        level[over], node[over] = np.inf, 0

        cumhaz = link.cumulative_hazard(level)[0]
        with np.errstate(invalid="ignore"):
            hazard = np.nan_to_num(-np.expm1(cells.strata.lag(cumhaz, 0.0) - cumhaz))
        # A floor, since a cell that the average row cannot reach may matter to others.
        mass = np.maximum(cell_masses(cells.strata, hazard), 1e-200 * (hazard > 0))
        table, left, through = expected_table(
            cells, ladder.runs, frame.response, frame.weights, mass
        )
        place, means = (table.groups.ids, through), profile.means
        centre = means @ np.append(point.params, 1.0)
        sensitivity = strata.cumsum(point.sensitivity) * unit[:, None] + means[strata.ids, :-1]
        return cls(
            table,
            left,
            cells.strata.before(level, *place, -np.inf) - centre[table.groups.ids],
            cells.strata.before(node, *place).astype(np.intp),
            _padded(sensitivity),
            _level_variance(profile, point, unit, variance_of),
        )


def _padded(matrix: Array) -> Array:
    return np.vstack([np.zeros(matrix.shape[1]), matrix])


def _level_variance(
    profile: ProfileLikelihood,
    point: Profiled,
    unit: Array,
    variance_of: tuple[Sampling, Array] | None,
) -> LevelVariance:
    if variance_of is None:
        return LevelVariance(
            point.curvature, unit, None, _padded(np.zeros(point.sensitivity.shape))
        )
    sampling, cov = variance_of
    scores = sampling.sparse_totals(profile.level_scores(point))
    influence = sampling.totals(profile.scores(point) @ cov)
    cross = point.curvature.solve_levels(scores.T @ influence) * unit[:, None]
    parts = scores.data, scores.indices, scores.indptr
    return LevelVariance(point.curvature, unit, parts, _padded(cross))
