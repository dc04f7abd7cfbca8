"""The forecast of a cumulative hazard that is linear in a few estimated functions of time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from survform.core.forecast import Forecast, Sums, in_force
from survform.numerics import Array
from survform.risksets.table import RiskTable


@dataclass(frozen=True)
class LinearBaseline:
    """The (m, q) `value` of those functions on the rows of a table, and their (m, q, q) `cov`."""

    table: RiskTable
    value: Array
    cov: Array


@dataclass(frozen=True, kw_only=True)
class LinearForecast(Forecast):
    """H(t) = loads @ value(t), for (r, q) `loads`.

    With `monotone` it is the running maximum of that, and errors are those of the raw estimate.
    `monotone` is None where the estimate cannot fall. The gradient is by each entry of `value`.
    """

    baseline: LinearBaseline
    loads: Array
    monotone: bool | None = None

    per_curve = ("loads",)

    @property
    def table(self) -> RiskTable:
        return self.baseline.table

    @property
    def width(self) -> int:
        return int(self.table.groups.sizes.max()) if self.monotone else 0

    @property
    def size(self) -> int:
        return super().size * self.loads.shape[1]

    @property
    def bounded(self) -> bool:
        return self.monotone is not False

    def cumhaz(self, positions: Array) -> Array:
        if not self.monotone:
            return _times(self.loads, self.baseline.value, positions)
        every = self.steps()[0]
        highest = np.maximum.accumulate(
            np.maximum(_times(self.loads, self.baseline.value, every), 0.0), axis=1
        )
        return in_force(highest, every, positions)

    def variance(self, positions: Array) -> Array:
        products = (self.loads[:, :, None] * self.loads[:, None, :]).reshape(len(self), -1)
        variance = _times(products, self.baseline.cov.reshape(len(self.table.time), -1), positions)
        return np.where(np.isfinite(variance), variance, np.nan)

    def gradient(self, sums: Sums) -> Array:
        return np.vstack([sums.by_position(x[:, None], len(self.table.time)) for x in self.loads.T])

    def influence(self, fit: Any, gradient: Array) -> Array:
        return fit.baseline_influence(gradient.reshape(self.loads.shape[1], -1, gradient.shape[1]))


def _times(loads: Array, values: Array, positions: Array) -> Array:
    if len(positions) == 1:
        return np.where(positions < 0, 0.0, loads @ values[positions[0]].T)
    return np.where(positions < 0, 0.0, np.einsum("rq,rkq->rk", loads, values[positions]))


def joint_variance(own: Array, cross: Array, slope: Array, lever: Array, cov: Array) -> Array:
    """(m, 1 + p, 1 + p): the variance of (a + slope'b, lever b) in each slot.

    a has variance `own` (m,) and covariance `cross` (m, p) with b, whose variance is `cov`.
    `slope` is (m, p) and `lever` is (m,).
    """
    m, p = slope.shape
    with_b = cross + slope @ cov
    out = np.empty((m, 1 + p, 1 + p))
    out[:, 0, 0] = own + np.einsum("kj,kj->k", slope, cross + with_b)
    out[:, 0, 1:] = out[:, 1:, 0] = lever[:, None] * with_b
    out[:, 1:, 1:] = lever[:, None, None] ** 2 * cov
    return out
