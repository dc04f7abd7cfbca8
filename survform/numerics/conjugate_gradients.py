"""Solving A x = b for a positive definite A that is known only by its products.

This is the preconditioned conjugate gradient method (Hestenes and Stiefel 1952). The information
about frailties, random effects or the steps of a baseline is too large to form, but multiplying by
it takes a pass or two over the rows.

SciPy's `cg` takes one right-hand side and does not report negative curvature. Here all the columns
of b advance together, so that they share each pass.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survform.numerics import Array, ratio
from survform.numerics.linalg import column_products

Product = Callable[[Array], Array]


@dataclass(frozen=True)
class Solved:
    """The (m, k) `solution`, which has not `converged` if A is indefinite or the steps ran out."""

    solution: Array
    steps: int
    converged: bool


def conjugate_gradients(
    matrix_times: Product,
    precondition: Product,
    rhs: Array,
    *,
    tolerance: float,
    max_steps: int,
    start: Array | None = None,
) -> Solved:
    """Solve for each column of the (m, k) `rhs`.

    `precondition` multiplies by an approximate inverse M of A. A column is solved once its residual
    r is `tolerance` times as long as its right-hand side, where a length is sqrt(r' M r).
    """
    preconditioned = precondition(rhs)
    size = column_products(rhs, preconditioned)
    small_enough = tolerance**2 * size
    solution = np.zeros(rhs.shape)
    residual = rhs.copy()
    if start is not None and start.any():
        solution += start
        residual -= matrix_times(start)
        preconditioned = precondition(residual)
        size = column_products(residual, preconditioned)

    direction = preconditioned
    for step in range(max_steps):
        unsolved = size > small_enough
        if not unsolved.any():
            return Solved(solution, step, bool(np.isfinite(size).all()))
        direction = np.where(unsolved, direction, 0.0)
        image = matrix_times(direction)
        curvature = column_products(direction, image)
        if not (curvature >= 0).all():
            return Solved(solution, step, False)

        # Go to the minimum of x'Ax / 2 - b'x along the direction.
        length = ratio(size, curvature)
        solution += length * direction
        residual -= length * image

        # The next direction is the new residual, made conjugate to those before it.
        previous_size = size
        preconditioned = precondition(residual)
        size = column_products(residual, preconditioned)
        direction = preconditioned + ratio(size, previous_size) * direction
    return Solved(solution, max_steps, False)
