"""Cumulative hazards of given covariates, with their errors (Tsiatis 1981; Link 1984).

The error has two independent parts: noise in each slot's increment, and the coefficients' error
times a gradient. Gradients are multiplied by a square root of the coefficients' variance, so
that every variance is a sum of squares.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from survform import limits
from survform.models.cox.baseline import Baseline, Increments
from survform.numerics import Array
from survform.numerics.segments import Segments
from survform.numerics.steps import step_widths
from survform.risksets import ranges
from survform.risksets.table import Steps
from survform.storage import Storable

_BATCH = 1 << 20


@dataclass(frozen=True)
class Paths:
    """Stretches (start, stop] of constant covariates, ordered by `curve` and then by time."""

    curve: Array
    stratum: Array
    x: Array
    offset: Array
    start: Array
    stop: Array

    @classmethod
    def constant(cls, stratum: Array, x: Array, offset: Array) -> Paths:
        """One curve for each row, over all time."""
        ever = np.full(len(x), np.inf)
        return cls(np.arange(len(x)), stratum, x, offset, -ever, ever)

    def __len__(self) -> int:
        return len(self.curve)

    def batches(self, width: int) -> Iterator[tuple[slice, Paths]]:
        """Curves of one stretch each, in batches of a fair size if each takes `width` numbers."""
        step = max(_BATCH // max(width, 1), 1)
        for first in range(0, len(self), step):
            rows = slice(first, first + step)
            parts = {field.name: getattr(self, field.name)[rows] for field in fields(self)}
            yield rows, Paths(**parts | {"curve": parts["curve"] - first})


@dataclass(frozen=True)
class HazardTrace(Storable):
    """The increments of some curves at each of their times, in the terms of `Increments`.

    `source` is the row of the baseline's table (-1 for the end of a path), and `noise` the
    standard deviation of `hazard`.
    """

    groups: Segments
    time: Array
    source: Array
    hazard: Array
    drop: Array
    noise: Array
    gradient: Array

    @cached_property
    def survival(self) -> Array:
        return np.exp(-self.groups.cumsum(self.drop))

    def steps(self) -> Steps:
        groups = self.groups
        with np.errstate(over="ignore", invalid="ignore"):
            variance = groups.cumsum(self.noise**2) + squares(groups.cumsum(self.gradient))
            std_err = np.sqrt(variance)
            error = np.where(self.survival == 0, 0.0, self.survival * std_err)
        return Steps(self.survival, error, groups.cumsum(self.hazard), std_err)

    def errors(self, by: Array) -> tuple[Array, Array]:
        """The parts of the error of each curve's ``sum(by * hazard)``: (rows,) and (curves, k)."""
        return by * self.noise, self.groups.reduce(np.add, by[:, None] * self.gradient)

    def covariances(self, by: Array) -> tuple[Array, Array]:
        """The variance of each curve's ``sum(by * hazard)``, and its covariance with the first."""
        noise, gradient = self.errors(by)
        first, own = np.zeros(self.source.max() + 2), slice(0, self.groups.stops[0])
        first[self.source[own]] = noise[own]
        variance = self.groups.reduce(np.add, noise**2) + squares(gradient)
        shared = self.groups.reduce(np.add, noise * first[self.source])
        return variance, shared + gradient @ gradient[0]

    def restricted_mean(self, tau: float) -> tuple[Array, Array]:
        """The area under each curve from 0 to `tau`, and its variance."""
        groups = self.groups
        areas = self.survival * step_widths(groups, self.time, tau)
        estimate = np.minimum(self.time[groups.starts], tau) + groups.reduce(np.add, areas)
        return estimate, self.covariances(groups.cumsum(areas, reverse=True))[0]


class Forecast:
    """A fit's hazards for any covariates.

    `root` is (p, k), a square root of the coefficients' variance; with k = 0 no error is wanted.
    `level_error` is the standard deviation of a factor common to all hazards, on the log scale.
    `varying` gives the covariates of design rows at given times, if they depend on time.
    """

    def __init__(
        self,
        baseline: Baseline,
        increments: Increments,
        beta: Array,
        root: Array,
        varying: Callable[[Array, Array], Array] | None = None,
        level_error: float = 0.0,
    ) -> None:
        self.baseline, self.increments = baseline, increments
        self.beta, self.root, self.varying, self.level_error = beta, root, varying, level_error

    @property
    def width(self) -> int:
        """The most numbers that the trace of one curve can take."""
        columns = len(self.beta) if self.varying else self.root.shape[1]
        return int(self.baseline.table.groups.sizes.max()) * (columns + 1)

    def trace(self, paths: Paths, closed: bool = False) -> HazardTrace:
        """Curves along `paths`, which with `closed` include the time at which they start."""
        base, parts = self.baseline, self.increments
        piece, source, time = self._rows_along(paths, closed)
        slots = np.where(source < 0, -1, base.slots[source])
        at = np.flatnonzero(slots >= 0)
        slots, owner = slots[at], piece[at]
        if self.varying is None:
            eta, z = (paths.x @ self.beta)[owner], self.whitened(paths.x)[owner]
        else:
            x = self.varying(paths.x[owner], time[at])
            eta, z = x @ self.beta, self.whitened(x)
        risk = relative_risk(eta + paths.offset[owner] - base.level[slots])
        hazard, drop, noise = np.zeros((3, len(time)))
        hazard[at], drop[at] = risk * parts.hazard[slots], risk * parts.drop[slots]
        noise[at] = risk * np.sqrt(parts.variance[slots])
        gradient = np.zeros((len(time), z.shape[1]))
        gradient[at] = hazard[at, None] * (z - self._slot_means[slots])
        groups = Segments.from_sizes(np.bincount(paths.curve[piece], None, paths.curve[-1] + 1))
        return HazardTrace(groups, time, source, hazard, drop, noise, gradient)

    def _rows_along(self, paths: Paths, closed: bool) -> tuple[Array, Array, Array]:
        """The stretch, row of the table and time of each observed time within the paths.

        A path that ends between two observed times gets one more row, at its end.
        """
        table, strata = self.baseline.table, self.baseline.table.groups
        change = np.diff(paths.curve) > 0
        low = strata.search(table.time, paths.stratum, paths.start)
        if closed:
            left = strata.search(table.time, paths.stratum, paths.start, "left")
            low = np.where(np.append(True, change), left, low)
        high = strata.search(table.time, paths.stratum, paths.stop)
        between = (high == low) | (table.time[high - 1] < paths.stop)
        ends = np.append(change, True) & between & (high < strata.stops[paths.stratum])
        pieces = Segments.from_sizes(high - low + ends)
        limits.check_result_size(
            pieces.bounds[-1],
            max(self.root.shape[1], len(self.beta) if self.varying else 4),
            "The curves",
            "Use fewer rows of newdata, or predict(newdata, 'survival', times=...).",
        )
        piece = pieces.ids
        source = np.arange(len(piece)) + (low - pieces.starts)[piece]
        time = table.time[source]
        extra = pieces.stops[ends] - 1
        source[extra], time[extra] = -1, paths.stop[ends]
        return piece, source, time

    def whitened(self, x: Array, own: bool = True) -> Array:
        z = x @ self.root
        if not self.level_error:
            return z
        return np.column_stack([z, np.full(len(z), self.level_error * own)])

    @cached_property
    def _slot_means(self) -> Array:
        return self.whitened(self.increments.mean, own=False)

    @cached_property
    def _terms(self) -> list[Array]:
        parts = self.increments
        return [parts.hazard, parts.drop, parts.variance, parts.hazard[:, None] * self._slot_means]

    @cached_property
    def running(self) -> list[Array]:
        """Per slot, the sums so far of hazard, drop, variance and hazard times whitened mean."""
        return [self.baseline.strata.cumsum(column) for column in self._terms]

    def risk(self, paths: Paths) -> Array:
        """The factor on the `running` sums, for covariates that do not depend on time."""
        base = self.baseline
        level = base.level[np.minimum(base.strata.starts, len(base.level) - 1)]
        return relative_risk(paths.x @ self.beta + paths.offset - level[paths.stratum])

    def cumulative(self, paths: Paths, times: Array, start: Array | None = None) -> Array:
        """(3, n, k): hazard, drop and variance over (start, times] for constant paths.

        `times` is (n, k) and `start` is (n,).
        """
        out = np.empty((3, *times.shape))
        width = times.shape[1] * (self.root.shape[1] + 1) + (self.width if self.varying else 0)
        for rows, batch in paths.batches(width):
            entry = None if start is None else start[rows, None]
            (hazard, drop, variance, gradient), factor = self._sums(batch, times[rows], entry)
            with np.errstate(over="ignore"):
                variance = factor**2 * (variance + squares(gradient))
            out[:, rows] = factor * hazard, factor * drop, variance
        return out

    def _sums(self, paths: Paths, times: Array, start: Array | None) -> tuple[list[Array], Array]:
        """The four sums of `running` over (start, times], and a factor on them."""
        if self.varying is None:
            groups, time, piece = self.baseline.strata, self.baseline.time, paths.stratum[:, None]
            terms, factor = self._terms, self.risk(paths)
        else:
            trace = self.trace(paths)
            groups, time, piece = trace.groups, trace.time, paths.curve[:, None]
            terms = [trace.hazard, trace.drop, trace.noise**2, trace.gradient]
            factor = np.ones(len(paths))
        last = groups.search(time, piece, times)
        if start is None:
            running = self.running if self.varying is None else map(groups.cumsum, terms)
            values = [groups.before(column, piece, last) for column in running]
        else:  # a difference of running sums would lose a small hazard that follows a large one
            first = np.broadcast_to(groups.search(time, piece, start), last.shape).ravel()
            values = [
                ranges.gather(first, last.ravel(), column).reshape(last.shape + column.shape[1:])
                for column in terms
            ]
        if self.varying is None:
            values[3] = values[0][..., None] * self.whitened(paths.x)[:, None] - values[3]
        return values, factor[:, None]


def relative_risk(eta: Array) -> Array:
    """exp(eta), held where its square is still finite."""
    return np.exp(np.clip(eta, -340, 340))


def squares(values: Array) -> Array:
    return np.einsum("...j,...j->...", values, values)


def variance_root(cov: Array) -> Array:
    """R with R R' = `cov`, which may be singular, and whose units may differ widely."""
    if not np.isfinite(cov).all():
        return np.full((len(cov), 1), np.nan)
    scale = np.sqrt(np.maximum(np.diag(cov), 0.0))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
    return root * (np.diag(cov) > 0)[:, None]
