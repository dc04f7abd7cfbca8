"""B-spline and natural cubic spline bases (de Boor, A Practical Guide to Splines)."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import BSpline

from survform.numerics import Array


def _splines(knots: Array, boundary: Array, degree: int) -> BSpline:
    """All the B-splines on these knots, as one function with a column for each."""
    padded = np.sort(np.concatenate([np.repeat(boundary, degree + 1), knots]))
    return BSpline(padded, np.eye(len(padded) - degree - 1), degree)


def bspline_basis(
    x: Array, knots: Array, boundary: Array, degree: int = 3, intercept: bool = False
) -> Array:
    """B-splines at `x`. Beyond the boundary knots, the end polynomials continue."""
    return _splines(knots, boundary, degree)(x)[:, 0 if intercept else 1 :]


def natural_basis(
    x: Array, knots: Array, boundary: Array, intercept: bool = False, derivative: bool = False
) -> Array:
    """Cubic splines that are straight beyond the boundary knots, or their slopes.

    The basis is the B-splines' projection, by a QR decomposition, on the space with no
    curvature at the boundary knots.
    """
    splines = _splines(knots, boundary, 3)
    used = slice(0 if intercept else 1, None)
    # The columns of Q after the first two are the combinations with no curvature at either end.
    end_curvature = splines(boundary, 2)[:, used]
    straight = np.linalg.qr(end_curvature.T, mode="complete").Q[:, 2:]
    inside = np.clip(x, boundary[0], boundary[1])
    basis = splines(inside, int(derivative))
    if not derivative:  # go on along the tangent at the boundary
        outside = np.flatnonzero(x != inside)
        basis[outside] += (x - inside)[outside, None] * splines(inside[outside], 1)
    return basis[:, used] @ straight


def restricted_basis(x: Array, knots: Array) -> Array:
    """The natural splines as truncated powers: x itself, then a column for each knot but two.

    Each is (x - t)+^3 less the multiples of the last two knots' cubes that straighten it beyond
    them, over the squared range of the knots so that it has the units of x (Harrell 2015, 2.4.5).
    """
    cubes = np.maximum(x[:, None] - knots, 0.0) ** 3
    share = (knots[-1] - knots[:-2]) / (knots[-1] - knots[-2])
    bends = cubes[:, :-2] - share * cubes[:, -2:-1] + (share - 1) * cubes[:, -1:]
    return np.column_stack([x, bends / (knots[-1] - knots[0]) ** 2])


def knot_basis(x: Array, knots: Array) -> Array:
    """The natural splines that are 1 at one of `knots` and 0 at the others."""
    inner, boundary = knots[1:-1], knots[[0, -1]]
    at_knots = natural_basis(knots, inner, boundary, intercept=True)
    return natural_basis(x, inner, boundary, intercept=True) @ np.linalg.inv(at_knots)
