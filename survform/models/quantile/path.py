"""The path of censored regression quantiles (Peng and Huang, JASA 2008), and its influence.

At level u the coefficients b solve

    sum of w z over the events below the plane z'b  =  integral from 0 to u of R(v) dv / (1 - v),

where R(v) is the sum of w z over the rows still at risk above the plane of level v. An event on a
plane is split between its two sides (Huang 2010), so that without censoring these are exactly the
ordinary regression quantiles. Each level needs those before it, so the path is sequential.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from survform.errors import DataError
from survform.models.accelerated.smoothing import rounding_error, spread
from survform.models.estimating.equations import EstimatingModel
from survform.numerics import Array
from survform.numerics.linalg import gram, inverse

_ON_PLANE = 1e-7
"""A residual in log time below this is zero. It is well above `_JITTER` and rounding error."""
_NEAREST = 128
"""A simplex step seldom crosses many rows, so only this many are sorted at first."""
_JITTER = 1e-9
"""Breaks ties between log times: above their rounding error, and below any real difference."""
_ROUNDING = 1e-9
"""The rounding error allowed in a quantity of order 1."""
_SUM_ERROR = 1e-12
"""The rounding error of a sum of weights, as a share of their total."""
_LOWERING = 1e-8
"""The share taken off a target to choose among equal minima. It must exceed `_SUM_ERROR`."""
_KERNEL_REACH = 50
"""The largest squared distance in the kernel. With no weight of zero, a slope keeps its rank."""
_REFINEMENTS = 3
"""Bandwidths and standard errors depend on each other, and are updated in turn this many times."""


class Simplex:
    """Minimises ``sum(w * max(z b - y, 0)) - target'b``, each time from the last vertex.

    A vertex is a plane through p of the (n, p) rows, which must have full rank. Equal rows are
    merged, and the rest moved by a hair, so that no other row is on a vertex's plane.
    """

    def __init__(self, y: Array, z: Array, weights: Array) -> None:
        rows, codes = np.unique(np.column_stack([y, z]), axis=0, return_inverse=True)
        self.y = rows[:, 0]
        self.z = np.ascontiguousarray(rows[:, 1:])
        self.weights = np.bincount(codes.ravel(), weights)
        self.moved = self.y + _JITTER * np.random.default_rng(0).random(len(rows))
        # Pivoting picks p independent rows for the first vertex.
        self.vertex = linalg.qr(self.z.T, mode="r", pivoting=True)[1][: z.shape[1]]
        self.slack = _SUM_ERROR * weights.sum()

    def solve(self, target: Array) -> Array | None:
        """The minimiser, or None if there is no minimum."""
        z, weights, vertex = self.z, self.weights, self.vertex
        # The bound is generous, and only stops a cycle that rounding error might cause.
        for _ in range(100 * z.shape[1] + len(z)):
            # Along column k of `edges` the plane rises at vertex row k, and keeps to the others.
            edges = np.linalg.inv(z[vertex])
            residual = self.moved - z @ (edges @ self.moved[vertex])
            residual[vertex] = 0.0
            # To meet the target, this much of each vertex row must count as below the plane. At the
            # minimum, each lies between 0 and the row's weight. If not, release the worst.
            below = (target - (weights * (residual < 0)) @ z) @ edges
            excess = np.maximum(below - weights[vertex], -below)
            k = excess.argmax()
            if excess[k] <= self.slack:
                return edges @ self.y[vertex]
            rise = z @ (edges[:, k] * np.sign(below[k]))
            entering = self._far_end(residual, rise, excess[k])
            if entering is None:
                return None
            vertex[k] = entering
        raise DataError(
            "The search for the regression quantiles does not converge, but cycles. Rescale or "
            "remove extreme covariates."
        )

    def _far_end(self, residual: Array, rise: Array, descent: float) -> int | None:
        """The row at which an edge stops descending, having crossed those before it.

        The objective falls at the rate `descent`, and each row crossed takes w |rise| off that
        rate. None means that it falls for ever.
        """
        ahead = np.flatnonzero((residual * rise > 0) & (np.abs(rise) > _ROUNDING))
        distance = residual[ahead] / rise[ahead]
        for count in (_NEAREST, len(ahead)):
            near = np.argpartition(distance, count)[:count] if count < len(ahead) else slice(None)
            rows = ahead[near][np.argsort(distance[near])]
            stop = np.searchsorted(np.cumsum(self.weights[rows] * np.abs(rise[rows])), descent)
            if stop < len(rows):
                return int(rows[stop])
        return None


@dataclass(frozen=True)
class Level:
    """The solution at `prob`, reached over a cumulative hazard `step` from the last grid point.

    `wanted` is its place among the quantiles asked for, or None for a point of the grid.
    """

    prob: float
    step: float
    beta: Array
    wanted: int | None


def quantile_path(
    y: Array, z: Array, event: Array, weights: Array, probs: Array, spacing: float
) -> Iterator[Level]:
    """Walk up a grid as far as the ascending `probs`, or until censoring leaves no solution.

    The quantiles asked for branch off the grid, so none depends on which others are asked for.
    """
    simplex = Simplex(y[event], z[event], weights[event])
    events = weights[event] @ z[event]
    censored = ~event
    y_out, z_out, weights_out = y[censored], z[censored], weights[censored]
    target = np.zeros(z.shape[1])  # the right side of the equation, at the level `last`
    at_risk = weights @ z
    last = 0.0
    grid = spacing * np.arange(1, np.ceil(probs[-1] / spacing - _ROUNDING))
    stops = [(prob, k) for k, prob in enumerate(probs)] + [(prob, None) for prob in grid]
    for prob, wanted in sorted(stops, key=lambda stop: stop[0]):
        # This step is exact if R(v) falls in proportion to 1 - v, as it does without censoring.
        step = (prob - last) / (1 - last)
        reached = target + step * at_risk
        # Where a whole stretch of planes would do, lowering the target takes the lowest.
        beta = simplex.solve(reached * (1 - _LOWERING))
        if beta is None:
            return
        yield Level(prob, step, beta, wanted)
        if wanted is None:
            target = reached
            last = prob
            # At risk are the events not yet used, and the censored rows on or above the plane.
            at_risk = events - target + (weights_out * (y_out - z_out @ beta > -_ON_PLANE)) @ z_out


class PathInfluence:
    """Each row's influence on the path, carried along it by linearising each step.

    The slope of the equation is a density of events at the plane, which a kernel estimates.
    """

    def __init__(self, y: Array, z: Array, event: Array, model: EstimatingModel) -> None:
        self.y, self.z, self.event, self.model = y, z, event, model
        self.count = model._counts[event].sum()
        # The least bandwidth: a narrower one would take tied times for a very high density.
        self.floor = max(2 * rounding_error(y[event], model.frame.weights[event]), 1e-6)
        # Each row's influence on the equation's right side, and on R.
        self.target = np.zeros_like(z)
        self.at_risk = z

    def _density(self, residual: Array, bandwidth: Array | float, rows: Array) -> Array:
        """The sum of w z z' over some `rows`, weighted by a normal kernel in their residuals."""
        kernel = np.exp(-0.5 * np.minimum((residual / bandwidth) ** 2, _KERNEL_REACH)) / bandwidth
        return gram(self.z, self.model.frame.weights * rows * kernel / np.sqrt(2 * np.pi))

    def advance(self, level: Level) -> Array | None:
        """Take in the next level; for one that was asked for, return the (n, p) influence."""
        z, event = self.z, self.event
        residual = self.y - self.z @ level.beta
        target = self.target + level.step * self.at_risk
        on_plane = np.abs(residual) <= _ON_PLANE
        below = event * np.where(on_plane, level.prob, residual < 0)
        scores = target - z * below[:, None]
        scale = spread(residual[event], self.model.frame.weights[event])
        # The usual n^(-1/5) rate for estimating a density.
        bandwidth = max(scale * self.count**-0.2, self.floor)
        events = self._density(residual, bandwidth, event)
        if level.wanted is not None:
            return self._sharpened(scores, residual, inverse(events))
        # As the plane rises it passes censored rows too, which then leave the risk set.
        passed = scores @ inverse(events) @ self._density(residual, bandwidth, ~event)
        staying = np.where(event, 1.0, residual > -_ON_PLANE)
        self.target = target
        self.at_risk = z * staying[:, None] - target - passed
        return None

    def _sharpened(self, scores: Array, residual: Array, bread: Array) -> Array:
        """The influence, from a slope that has a bandwidth for each row.

        Each is in proportion to the standard error of the row's fitted value, and so adapts to
        unequal spreads. That is of order n^(-1/2), so n^(1/6) times it has Hall and Sheather's
        rate, n^(-1/3). The factor 1.1 is a tuning constant.
        """
        z = self.z
        meat = self.model._sandwich_of(scores)
        # The plane passes through p events by construction, which says nothing of the density.
        # They keep 1% of their weight, so that the slope can be inverted if no others are near.
        on_plane = self.event & (np.abs(residual) <= _ON_PLANE)
        forced = z.shape[1] / max(self.model._counts[on_plane].sum(), z.shape[1])
        counted = self.event * (1 - 0.99 * forced * on_plane)
        for _ in range(_REFINEMENTS):
            variance = np.einsum("ij,ij->i", z @ (bread @ meat @ bread), z) / z.shape[1]
            bandwidth = np.maximum(
                1.1 * self.count ** (1 / 6) * np.sqrt(np.abs(variance)), self.floor
            )
            bread = inverse(self._density(residual, bandwidth, counted))
        return scores @ bread
