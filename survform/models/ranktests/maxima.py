"""Upper tails of the largest of several, or of a path of, normal variables."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from survform.numerics import Array


def brownian_maximum_tail(level: float, two_sided: bool) -> float:
    """The chance that Brownian motion on [0, 1], or its size, reaches `level`, by reflection."""
    if not two_sided:
        return float(2 * special.ndtr(-level))
    if level < 0.15:
        return 1.0
    k = np.arange(40)
    return min(float(4 * (-1.0) ** k @ special.ndtr(-(2 * k + 1) * level)), 1.0)


def normal_maximum_tail(level: float, correlation: Array, two_sided: bool) -> float:
    """The chance that any of some standard normals, or its size, exceeds `level`.

    Along each direction in the space that they span, the chance is the tail of a chi-square
    (Deak 1980). Averaging it over a fixed even spread of directions gives about four digits, in
    far tails too, and `correlation` may be singular.
    """
    values, vectors = np.linalg.eigh(correlation)
    keep = values > 1e-10
    rank = int(keep.sum())
    normals = _directions(rank) @ (vectors[:, keep] * np.sqrt(values[keep])).T
    reach = np.abs(normals).max(axis=1) if two_sided else np.append(normals.max(1), -normals.min(1))
    with np.errstate(divide="ignore", invalid="ignore"):
        beyond = special.chdtrc(rank, (level / reach) ** 2)
    tails = np.where(reach > 0, beyond, 0.0) if level > 0 else np.where(reach < 0, 1 - beyond, 1.0)
    single = special.ndtr(-level) * (1 + two_sided)
    return float(np.clip(tails.mean(), single, min(len(correlation) * single, 1.0)))


@cache
def _directions(rank: int) -> Array:
    count = 1 << 15
    if rank == 1:
        return np.ones((1, 1))
    if rank <= 3:  # a spiral over half of the circle or of the sphere
        steps = np.arange(count) + 0.5
        angle = np.pi * steps * (1 / count if rank == 2 else 1 + np.sqrt(5))
        height = steps / count * (rank == 3)
        ring = np.sqrt(1 - height**2)
        return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])[:, :rank]
    from scipy.stats import qmc

    points = special.ndtri(qmc.Sobol(rank, scramble=False).random(4 * count) + 1 / (8 * count))
    return np.asarray(points / np.linalg.norm(points, axis=1, keepdims=True))
