"""The variance of a fit under replicate weights, from a refit with each.

With b the estimate, b_r that under replicate r, and c_r the scale that the design gives it, the
variance is the sum of c_r (b_r - b)(b_r - b)'.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np

from survform.base.fit import Fit
from survform.errors import DataError, held_warnings, warn
from survform.inference.sampling.survey import Replicates
from survform.numerics import Array

F = TypeVar("F", bound=Fit)


def replicated(fit: F) -> F:
    """`fit`, with the variance of its replicates in place of the linearised one, if it has any."""
    scheme = fit.model.frame.scheme if fit.model.sample.designed else None
    if not isinstance(scheme, Replicates) or not fit.converged or not fit._free.any():
        return fit
    changes = np.array([_change(fit, ratios) for ratios in scheme.ratios.T])
    if (failed := np.isnan(changes).any(axis=1)).any():
        fit.notes.append(
            f"{failed.sum()} of the {len(failed)} replicates have no finite fit, as when a rare "
            "level loses its events, so the variance is their first-order approximation. It may "
            "be too small. Merge rare levels."
        )
        warn(fit.notes[-1])
        return fit
    fit._take_replicates(changes, scheme.scale)
    return fit


def _change(fit: Fit, ratios: Array) -> Array:
    """A replicate's estimates less the fit's; NaN if it has none."""
    model = fit.model
    rows = np.flatnonzero(ratios)  # of the replicate's weights to the full sample's
    weights = (model.frame.weights * ratios)[rows]
    lost = np.full(len(fit._beta), np.nan)
    frame = model.frame.take(rows, weights=weights, scheme=None)
    if not frame.sample.n_events:
        return lost
    request = model.request.take(frame.positions, {}, weights=weights)
    frame = replace(frame, positions=np.arange(len(rows)))
    try:
        with held_warnings():
            other = fit._refit(model._with_rows(request, frame, rows))
    except DataError:
        return lost
    alike = other.converged and np.array_equal(other._free, fit._free)
    return other._beta - fit._beta if alike else lost
