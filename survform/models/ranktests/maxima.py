"""Upper tails of the largest of several, or of a path of, normal variables."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from survform.numerics import Array

_SURELY_REACHED = 0.15
"""Brownian motion stays within this size with a chance of about 1e-24."""
_REFLECTIONS = 40
"""From that level up, the next reflection is more than 12 standard deviations away."""
_ZERO_EIGENVALUE = 1e-10
"""Some weights are sums of others, which leaves eigenvalues that are only rounding error."""
_DIRECTIONS = 1 << 15
"""A power of two, as Sobol's points need if they are to be evenly spread."""


def brownian_maximum_tail(level: float, two_sided: bool) -> float:
    """The chance that Brownian motion on [0, 1], or its size, reaches `level`, by reflection."""
    if not two_sided:
        return float(2 * special.ndtr(-level))
    if level < _SURELY_REACHED:
        return 1.0
    # The chance is 4 times the sum over k of (-1)^k Phi(-(2k + 1) level).
    k = np.arange(_REFLECTIONS)
    return min(float(4 * (-1.0) ** k @ special.ndtr(-(2 * k + 1) * level)), 1.0)


def normal_maximum_tail(level: float, correlation: Array, two_sided: bool) -> float:
    """The chance that any of some standard normals, or its size, exceeds `level`.

    Along each direction in the space that they span, the chance is the tail of a chi-square
    (Deak 1980). Averaging it over a fixed even spread of directions gives about four digits, in
    far tails too, and `correlation` may be singular.
    """
    values, vectors = np.linalg.eigh(correlation)
    keep = values > _ZERO_EIGENVALUE
    rank = int(keep.sum())
    normals = _directions(rank) @ (vectors[:, keep] * np.sqrt(values[keep])).T
    # At radius r in a direction the maximum is r * reach, and r^2 is chi-square on `rank` df. A
    # one-sided maximum needs the opposite directions too.
    reach = np.abs(normals).max(axis=1) if two_sided else np.append(normals.max(1), -normals.min(1))
    with np.errstate(divide="ignore", invalid="ignore"):
        beyond = special.chdtrc(rank, (level / reach) ** 2)
    tails = np.where(reach > 0, beyond, 0.0) if level > 0 else np.where(reach < 0, 1 - beyond, 1.0)
    # The answer lies between the tail of a single test and Bonferroni's bound.
    single = special.ndtr(-level) * (2 if two_sided else 1)
    return float(np.clip(tails.mean(), single, min(len(correlation) * single, 1.0)))


@cache
def _directions(rank: int) -> Array:
    """(directions, rank): unit vectors that, with their opposites, cover the sphere evenly."""
    count = _DIRECTIONS
    if rank == 1:
        return np.ones((1, 1))
    if rank <= 3:  # a spiral over half of the circle or of the sphere
        steps = np.arange(count) + 0.5
        angle = np.pi * steps * (1 / count if rank == 2 else 1 + np.sqrt(5))
        height = steps / count if rank == 3 else np.zeros(count)
        ring = np.sqrt(1 - height**2)
        return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])[:, :rank]
    from scipy.stats import qmc

    # Normal scores have uniform directions. The shift of half a cell keeps the points off 0.
    points = special.ndtri(qmc.Sobol(rank, scramble=False).random(4 * count) + 1 / (8 * count))
    return np.asarray(points / np.linalg.norm(points, axis=1, keepdims=True))
