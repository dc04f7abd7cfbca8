"""A fitted transformation g, with what is needed for the standard errors of predictions.

The variance is the inverse of the observed information about the coefficients and the levels
of the support, or its sandwich. It is kept in parts, since the levels can be as many as the rows.
With b the coefficients, and s(t) the fall of g(t) as they rise,

    var(g(t) + x'b) = var(g(t) with b fixed) + (x - s)' cov(b) (x - s) + 2 (x - s)' cross(t)

where the last term is zero unless the variance is a sandwich.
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
from survform.models.interval.steps import LEAST_MASS, expected_table
from survform.numerics import Array
from survform.risksets.table import RiskTable

_SOLVED_TOGETHER = 32
"""The variances that share one solve, which holds a column of k numbers for each."""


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
        """The variance at each node, or NaN until `at` needs it. Exact times give all at once."""
        if self.scores is None and len(self.unit) and self.curvature.bandwidth <= 1:
            return np.append(0.0, self.curvature.tridiagonal_variances() * self.unit**2)
        return np.append(0.0, np.full(len(self.unit), np.nan))

    def at(self, nodes: Array) -> Array:
        """The variances at `nodes`, which count from 1. Each takes a solve, and is remembered."""
        wanted = np.unique(nodes[np.isnan(self._known[nodes])])
        size = len(self.unit)
        remedy = "Use get_prediction(times=...) at the times that you need."
        limits.check_result_size(len(wanted), size, "The baseline's variance", remedy)
        for start in range(0, len(wanted), _SOLVED_TOGETHER):
            batch = wanted[start : start + _SOLVED_TOGETHER]
            indicators = np.arange(1, size + 1)[:, None] == batch
            self._known[batch] = np.einsum("ij,ij->j", *self.products(indicators))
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
        """g at the fitted `point`. `variance_of` is, for a sandwich, the sampling and the naive
        covariance."""
        ladder, link = profile.ladder, profile.link
        strata = point.curvature.strata
        levels = strata.cumsum(point.jumps[point.support])
        unit = np.ones(len(levels))
        if link.proportional:  # the solver's level is exp(g)
            unit = 1 / levels
            levels = np.log(levels)

        # g in every cell: -inf before the first rise, and +inf from a cell that no row survives.
        rises = np.zeros(len(cells), bool)
        rises[np.flatnonzero(ladder.finite)[point.support]] = True
        node = np.where(cells.strata.cumsum(rises) > 0, np.cumsum(rises), 0)
        level = np.append(-np.inf, levels)[node]
        over = cells.strata.cumsum(~ladder.finite) > 0
        level[over] = np.inf
        node[over] = 0

        # The table's counts share out the events by the distribution at the mean covariates.
        cumhaz = link.cumulative_hazard(level)[0]
        with np.errstate(invalid="ignore"):
            hazard = np.nan_to_num(-np.expm1(cells.strata.lag(cumhaz, 0.0) - cumhaz))
        # A floor, since a cell that the average row cannot reach may matter to others.
        mass = np.maximum(cell_masses(cells.strata, hazard), np.where(hazard > 0, LEAST_MASS, 0.0))
        table, left, through = expected_table(
            cells, ladder.runs, frame.response, frame.weights, mass
        )
        place = table.groups.ids, through

        # Undo the centring of the covariates and the offset, which the levels had absorbed.
        means = profile.means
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
    """`matrix` under a row of zeros, for node 0."""
    return np.vstack([np.zeros(matrix.shape[1]), matrix])


def _level_variance(
    profile: ProfileLikelihood,
    point: Profiled,
    unit: Array,
    variance_of: tuple[Sampling, Array] | None,
) -> LevelVariance:
    """The model's variance of the levels, or with `variance_of` the parts of their sandwich."""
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
