"""Each row's influence on an Aalen-Johansen estimate, for residuals and pseudo-values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from survform.curves.pseudo import RowEffects
from survform.models.multistate.jackknife import ProductIntegral
from survform.models.multistate.stacking import transition_pairs
from survform.numerics import Array


def state_effects(
    source: ProductIntegral, origin: float, times: Array, kind: str, names: pd.Index
) -> list[RowEffects]:
    """The effects at each time on the "probability" or the "area" of the last states, which have
    `names`, or on the "cumhaz" of each transition."""
    source = replace(source)  # a copy, which takes its work arrays with it
    timeline = source.timeline
    steps = timeline.locate(times)[0].T
    if kind == "cumhaz":
        return [_on_hazards(source, step) for step in steps]
    out = []
    for time, step in zip(times, steps, strict=True):
        # Both are weighted sums of the probabilities: of one step's, or by the steps' widths.
        weights = np.bincount(step, minlength=len(timeline.time)).astype(float)
        if kind == "area":
            weights = timeline.widths(origin, max(time, origin))
        estimate = timeline.curves.reduce(np.add, weights[:, None] * source.probability)
        wanted = slice(-len(names), None)
        out.append(RowEffects(estimate[:, wanted], source.influence(weights)[:, wanted], names))
    return out


def _on_hazards(source: ProductIntegral, step: Array) -> RowEffects:
    """Nelson and Aalen's estimates up to each curve's `step`. A row's influence on one is the sum
    of w (dN - Y dA) / n_risk."""
    rows = source.histories
    curves = source.timeline.curves
    last = source.span[1]
    origin, target = transition_pairs(rows).T
    n_risk = source.n_risk[:, origin]
    counted = (np.arange(len(n_risk)) <= step[curves.ids])[:, None] & (n_risk > 0)
    hazard = source.hazard[:, origin, target] * counted
    unit = counted / np.where(counted, n_risk, 1.0)
    influence = unit[last] * (rows.target[:, None] == target) - source.while_at_risk(unit * hazard)
    influence *= rows.weights[:, None] * (rows.origin[:, None] == origin)
    labels = [f"{rows.states[a]}->{rows.states[b]}" for a, b in zip(origin, target, strict=True)]
    return RowEffects(curves.reduce(np.add, hazard), influence, pd.Index(labels, name="transition"))
