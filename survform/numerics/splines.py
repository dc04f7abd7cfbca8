"""B-spline and natural cubic spline bases (de Boor, A Practical Guide to Splines)."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import BSpline

from survform.numerics import Array


def _splines(knots: Array, boundary: Array, degree: int) -> BSpline:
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
    splines, used = _splines(knots, boundary, 3), slice(0 if intercept else 1, None)
    straight = np.linalg.qr(splines(boundary, 2)[:, used].T, mode="complete").Q[:, 2:]
    inside = np.clip(x, boundary[0], boundary[1])
    basis = splines(inside, int(derivative))
    if not derivative:
        outside = np.flatnonzero(x != inside)
        basis[outside] += (x - inside)[outside, None] * splines(inside[outside], 1)
    return basis[:, used] @ straight
