"""Starting values that leave a large fit only one evaluation of its information to make.

The information costs several times as much as the score. A tenth of the rows gives estimates,
and an information that is right to a few percent. Steps with that matrix and the score of all the
rows then reach the maximum, which Newton's method confirms.
"""

from __future__ import annotations

import numpy as np

from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.numerics import Array
from survform.numerics.linalg import independent_columns
from survform.numerics.newton import chord_method, evaluate_quietly, maximize

LARGE = 1_000_000
"""The numbers in a design from which a head start pays."""

_STRIDE = 11  # a prime, so as not to keep step with a pattern in the order of the rows
_EVENTS_PER_COEFFICIENT = 500
_LEAST_COEFFICIENTS = 4


def head_start(engine: PartialLikelihood, size: int) -> Array | None:
    """None, unless it pays and a sample shows that all `size` coefficients have finite estimates.

    What can be estimated from some of the rows, and is finite there, is so from all.
    """
    sets, n = engine.sets, len(engine.weights)
    few = len(sets.event_rows) < _EVENTS_PER_COEFFICIENT * size
    if few or size < _LEAST_COEFFICIENTS or n * size < LARGE:
        return None
    units = sets.row_strata if 100 * len(sets.strata) > n else np.arange(n)
    rows = np.flatnonzero(units % _STRIDE == 0)
    del units
    found = _pilot(engine.among(rows), size) if engine.observed[rows].any() else None
    if found is None:
        return None
    return chord_method(engine.gradient, found[0], found[1] * engine.deaths.sum())


def _pilot(sample: PartialLikelihood, size: int) -> tuple[Array, Array] | None:
    """The sample's estimates, and its information for each event."""
    at = evaluate_quietly(sample.evaluate, zero := np.zeros(size))
    assert at.magnitude is not None
    if not at.finite or not independent_columns(at.information, 1e4 * at.magnitude).all():
        return None
    found = maximize(sample.evaluate, zero, maxiter=8, at_start=at)
    return (found.params, found.at.information / sample.deaths.sum()) if found.converged else None
