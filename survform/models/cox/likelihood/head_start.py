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
from survform.risksets.varying import VaryingSets

LARGE = 1_000_000
"""The numbers in a design from which a head start pays."""

_STRIDE = 11  # a prime, so as not to keep step with a pattern in the order of the rows
_EVENTS_PER_COEFFICIENT = 500  # which leaves the sample about 45, enough for a stable information
_LEAST_COEFFICIENTS = 4  # with fewer, the information costs little more than the score
_SMALL_STRATUM = 100  # smaller strata are sampled whole, or too few rows would be left to compare
_ALIAS_MARGIN = 1e4  # the full fit skips the test for aliasing, so the sample must pass it easily
_PILOT_ITERATIONS = 8  # a sample that needs more may have an infinite estimate


def head_start(engine: PartialLikelihood, size: int) -> Array | None:
    """None, unless it pays and a sample shows that all `size` coefficients have finite estimates.

    What can be estimated from some of the rows, and is finite there, is so from all.
    """
    sets = engine.sets
    n = len(engine.weights)
    few = len(sets.event_rows) < _EVENTS_PER_COEFFICIENT * size
    if isinstance(sets, VaryingSets):  # `among` would give the sample constant weights
        return None
    if few or size < _LEAST_COEFFICIENTS or n * size < LARGE:
        return None
    if _SMALL_STRATUM * len(sets.strata) > n:
        rows = np.flatnonzero(sets.row_strata % _STRIDE == 0)
    else:
        rows = np.arange(0, n, _STRIDE)
    pilot = _pilot(engine.among(rows), size) if engine.observed[rows].any() else None
    if pilot is None:
        return None
    beta, information_per_event = pilot
    return chord_method(engine.gradient, beta, information_per_event * engine.deaths.sum())


def _pilot(sample: PartialLikelihood, size: int) -> tuple[Array, Array] | None:
    """The sample's estimates, and its information for each event."""
    zero = np.zeros(size)
    at = evaluate_quietly(sample.evaluate, zero)
    assert at.magnitude is not None
    if not at.finite or not independent_columns(at.information, _ALIAS_MARGIN * at.magnitude).all():
        return None
    optimum = maximize(sample.evaluate, zero, maxiter=_PILOT_ITERATIONS, at_start=at)
    if not optimum.converged:
        return None
    return optimum.params, optimum.at.information / sample.deaths.sum()
