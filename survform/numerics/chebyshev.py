"""Polynomial interpolation at Chebyshev's points (Berrut and Trefethen 2004).

Where many rows, or many times, differ only in one number of which the answer is a smooth
function, the answer is worked out at a few nodes and interpolated. For an analytic function the
error falls geometrically with the number of nodes. With nodes x_j, the barycentric formula is

    f(x) = sum_j t_j f(x_j) / sum_j t_j,    t_j = 1 / ((x - x_j) prod_{k != j} (x_j - x_k)).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from survform.numerics import Array
from survform.numerics.linalg import row_blocks
from survform.numerics.segments import Segments

NODES = 22
"""Enough for an error of about 1e-12 on a panel of `_WIDTH`."""
_POINTS = -np.cos(np.pi * np.arange(NODES) / (NODES - 1))  # ascending, from -1 to 1

# Survival is exp(-H exp(v)) in the log relative risk v. That is bounded within pi / 2 of the real
# line, whatever H is, so over a width of 2 the error of interpolation is about 3.4^-NODES.
_WIDTH = 2.0
# Where H is large, mean survival comes almost wholly from the lowest values of v. Narrow panels
# there keep its relative error small too.
_FIRST_EDGES = np.array([1 / 32, 1 / 8, 1 / 2])
_LEAST_HALF_WIDTH = 1e-6
"""Keeps the nodes apart in a panel whose values are all equal."""


def lagrange(nodes: Array, values: Array) -> Array:
    """(values, nodes): the weights that give a polynomial at `values` from its `nodes`."""
    span = nodes[-1] - nodes[0]
    # A common factor cancels, so dividing by the span only keeps the products from overflowing.
    # The ones on the diagonal leave k = j out of them.
    differences = (nodes[:, None] - nodes) / span + np.eye(len(nodes))
    terms = values[:, None] - nodes
    terms[terms == 0] = 1e-100 * span  # a value that is a node gives that node all the weight
    np.divide(1 / differences.prod(axis=1), terms, out=terms)
    terms /= (terms @ np.ones(len(nodes)))[:, None]
    return terms


def nodes_among(values: Array) -> Array:
    """The positions, in ascending `values`, of those that come next after Chebyshev's points."""
    points = values[0] + (values[-1] - values[0]) * (_POINTS + 1) / 2
    return np.unique(np.minimum(np.searchsorted(values, points), len(values) - 1))


@dataclass(frozen=True)
class Panels:
    """The interpolation, within groups, of functions like survival in the log relative risk.

    Each group's range is cut into panels of `NODES` nodes. In a panel that has no more values than
    that, the values themselves are the nodes, so outliers and small groups are exact.

    Attributes
    ----------
    nodes, groups : (k,) each node's value and group
    first : (n,) the first node of each value's panel, or its own node
    place : (n,) each value's place in its panel, from -1 to 1; NaN if it is its own node
    """

    nodes: Array
    groups: Array
    first: Array
    place: Array

    @classmethod
    def of(cls, values: Array, groups: Array) -> Panels:
        """For finite `values`, and `groups` that count from 0."""
        # Cut each group into panels, by the distance above its least value.
        step = _panel_number(values - _by_code(np.minimum, groups, values)[groups])
        panel = np.unique(groups * (step.max() + 1) + step, return_inverse=True)[1]
        low = _by_code(np.minimum, panel, values)
        high = _by_code(np.maximum, panel, values)
        half_width = np.maximum((high - low) / 2, _LEAST_HALF_WIDTH)

        # The nodes of the crowded panels come first, then the values that are their own nodes.
        crowded = np.bincount(panel) > NODES
        alone = np.flatnonzero(~crowded[panel])
        panel_nodes = low[crowded, None] + half_width[crowded, None] * (_POINTS + 1)
        panel_groups = _by_code(np.maximum, panel, groups)[crowded].repeat(NODES)
        nodes = np.append(panel_nodes, values[alone])

        first = (NODES * (np.cumsum(crowded) - 1))[panel]
        first[alone] = NODES * crowded.sum() + np.arange(len(alone))
        place = (values - low[panel]) / half_width[panel] - 1
        place[alone] = np.nan
        return cls(nodes, np.append(panel_groups, groups[alone]), first, place)

    @staticmethod
    def count_within(least: Array, greatest: Array) -> Array:
        """The number of panels in each group's range; none where the range is empty."""
        used = least <= greatest
        return np.where(used, 1 + _panel_number(np.where(used, greatest - least, 0.0)), 0)

    @classmethod
    def within(cls, least: Array, greatest: Array, values: Array, groups: Array) -> Panels:
        """Panels whose nodes depend only on each group's range, so that samples can share them."""
        panels = Segments.from_sizes(cls.count_within(least, greatest))
        number = panels.counting_from(np.zeros(len(least), np.intp))
        wide = _WIDTH * np.arange(1, number.max() + 2)
        edges = np.concatenate([[0.0], _FIRST_EDGES, wide])
        low = least[panels.ids] + edges[number]
        half_width = (edges[number + 1] - edges[number]) / 2
        nodes = low[:, None] + half_width[:, None] * (_POINTS + 1)
        panel = panels.starts[groups] + _panel_number(values - least[groups])
        place = (values - low[panel]) / half_width[panel] - 1
        return cls(nodes.ravel(), panels.ids.repeat(NODES), NODES * panel, place)

    def matrix(self, rows: slice = slice(None)) -> sparse.csr_array:
        """(rows, k): the weights that give a function at those values from its nodes."""
        first, place = self.first[rows], self.place[rows]
        alone = np.isnan(place)
        entries = Segments.from_sizes(np.where(alone, 1, NODES))
        weights = np.ones(entries.bounds[-1])
        weights[~alone[entries.ids]] = lagrange(_POINTS, place[~alone]).ravel()
        parts = weights, entries.counting_from(first), entries.bounds
        return sparse.csr_array(parts, shape=(len(first), len(self.nodes)))

    def weights(self, rows: Array) -> Array:
        """(rows, NODES): the weights of their panels' nodes, for values that are not nodes."""
        return lagrange(_POINTS, self.place[rows])

    def interpolate(self, at_nodes: Array) -> Array:
        """(n, ...): a function at the values, from the function `at_nodes`."""
        out = np.empty((len(self.first), *at_nodes.shape[1:]))
        for rows in row_blocks(len(out), NODES // 4):
            out[rows] = self.matrix(rows) @ at_nodes
        return out

    def condense(self, weights: Array) -> Array:
        """(k, ...): weights at the nodes that give the same sums as `weights` at the values."""
        out = np.zeros((len(self.nodes), *weights.shape[1:]))
        for rows in row_blocks(len(weights), NODES // 4):
            out += self.matrix(rows).T @ weights[rows]
        return out


def _panel_number(above: Array) -> Array:
    """Which of its group's panels holds a value that is so far `above` the group's least."""
    return np.searchsorted(_FIRST_EDGES, above) + (above / _WIDTH).astype(np.int64)


def _by_code(extreme: np.ufunc, codes: Array, values: Array) -> Array:
    """The least or greatest of the `values` with each code, as `extreme` says."""
    out = np.zeros(codes.max() + 1, values.dtype)
    out[codes] = values  # any one of a code's values will do to start from
    extreme.at(out, codes, values)
    return out
