"""Predicted Cox curves as format 1 saved them: their values and the terms of their errors.

They lack the model's baseline, and so cannot become a forecast. They answer what they always did.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from survform.curves.survival import Curves
from survform.numerics import Array, ratio
from survform.numerics.linalg import blocks_of, squares


class TracedCurves(Curves):
    """At each step, `_trace` has the `source` increment, its `noise` and a `gradient`."""

    _trace: dict[str, Any]

    def _linear_variance(self, weights: Array, of: str) -> tuple[Array, Array]:
        groups, source, by = self._table.groups, self._trace["source"], self._leverage(weights, of)
        noise = by * self._trace["noise"]
        gradient = groups.reduce(np.add, by[:, None] * self._trace["gradient"])
        first = np.zeros(source.max() + 2)
        first[source[: groups.stops[0]]] = noise[: groups.stops[0]]
        variance = groups.reduce(np.add, noise**2) + squares(gradient)
        return variance, groups.reduce(np.add, noise * first[source]) + gradient @ gradient[0]


class MixtureCurves(Curves):
    """Standardised curves. `_spread` has the rows' shares, if they count as a sample."""

    _mixtures: list[dict[str, Any]]
    _spread: Any

    def _linear_variance(self, weights: Array, of: str) -> tuple[Array, Array]:
        by = weights if of == "survival" else -ratio(weights, self._steps.survival)
        size = max(int(mixture["slots"].max(initial=0)) for mixture in self._mixtures) + 1
        parts = zip(self._mixtures, np.split(by, self._table.groups.bounds[1:-1]), strict=True)
        errors = np.array([self._errors(mixture, own, size) for mixture, own in parts])
        return squares(errors), errors @ errors[0]

    def _errors(self, mixture: dict[str, Any], by: Array, size: int) -> Array:
        """Independent terms: of the baseline's increments, the coefficients and the rows."""
        noise, later = np.zeros(size), np.cumsum((mixture["pull"] * by)[:, ::-1], axis=1)[:, ::-1]
        noise[mixture["slots"]] = later[mixture["places"]] * mixture["noise"]
        if self._spread is None:
            return np.append(noise, by @ mixture["gradient"])
        (share, scale), used = self._spread, np.flatnonzero(by)
        own = np.zeros(len(share))
        for at in (used[block] for block in blocks_of(len(used), len(own))):
            cumhaz = mixture["risk"][:, None] * mixture["hazard"][:, at][mixture["codes"]]
            own += np.exp(-cumhaz) @ by[at]
        return np.concatenate([noise, by @ mixture["gradient"], scale * (own - share @ own)])
