"""Maximising a likelihood over step functions that never fall.

This is the constrained Newton method of Wang (2008). Each step adds to the support the best
cell of every gap in it, maximises the quadratic approximation over non-negative jumps, and
searches along the line. `numerics.newton` cannot serve: most jumps end on their bound, and there
can be as many as there are rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from survform.models.interval.curvature import Curvature, Indefinite
from survform.numerics import Array
from survform.numerics.segments import Segments

MAXITER = 300
LEAST_DAMPING = 1e-11
_TIGHT = 1e-18  # the violation of the optimality conditions, per unit of weight, that ends a search
_LOOSE = 1e-11  # the same, if rounding error stops it first
_EXCHANGES = 6


class Point(Protocol):
    """A log likelihood at some jumps; its derivatives are computed only if they are read."""

    @property
    def loglik(self) -> float: ...
    @property
    def gradient(self) -> Array: ...
    @property
    def curvature(self) -> Curvature: ...


@dataclass(frozen=True)
class Ascent:
    """Where a search ended. `violation` is that of the Kuhn-Tucker conditions."""

    jumps: Array
    at: Point
    iterations: int
    violation: float

    @property
    def converged(self) -> bool:
        return self.violation <= _LOOSE


def ascend(
    objective: Callable[[Array], Point], jumps: Array, size: float, signed: Array | None = None
) -> Ascent:
    """Maximise from `jumps` (m,), which stay non-negative except where `signed`.

    `size` is the total weight. At a maximum the gradient is zero on the support and not positive
    off it; the violation sums the squares of what is left, each over its curvature.
    """
    signed = np.zeros(len(jumps), bool) if signed is None else signed
    with np.errstate(all="ignore"):
        at, damping, previous = objective(jumps), LEAST_DAMPING, np.inf
        if not np.isfinite(at.loglik):
            return Ascent(jumps, at, 0, np.inf)
        for iteration in range(MAXITER + 1):
            support, scale = signed | (jumps > 0), at.curvature.scale()
            excess = np.where(support, at.gradient, np.maximum(at.gradient, 0.0))
            violation = float((excess**2 / scale).sum() / size)
            stalled = 0.9 * previous <= violation <= 1e-3 * _LOOSE
            if not violation > _TIGHT or stalled or iteration == MAXITER:
                break
            chosen = support | _best_of_gaps(at.curvature.strata, support, excess)
            better = _step(objective, jumps, at, chosen, signed, scale, damping, size)
            if better is None:
                break
            (jumps, at, damping), previous = better, violation
    return Ascent(jumps, at, iteration, violation)


def _best_of_gaps(strata: Segments, support: Array, excess: Array) -> Array:
    """In each stretch of cells without mass, the first at which the gradient is highest."""
    gaps = Segments(np.union1d(np.flatnonzero(support), strata.bounds))
    height = np.where(support, 0.0, excess)
    best = gaps.first((height > 0) & (height == gaps.reduce(np.maximum, height)[gaps.ids]))
    mask = np.zeros(len(support), bool)
    mask[best[best >= 0]] = True
    return mask


def _step(
    objective: Callable[[Array], Point],
    jumps: Array,
    at: Point,
    chosen: Array,
    signed: Array,
    scale: Array,
    damping: float,
    size: float,
) -> tuple[Array, Point, float] | None:
    """A better point, and the damping to try next. Damping rises until there is one."""
    curvature, gradient = at.curvature.on(chosen), at.gradient[chosen]
    noise, step = 1e-13 * (abs(at.loglik) + size), np.zeros(len(jumps))
    while damping < 1e8:
        try:
            damped = curvature.damped(damping * scale[chosen])
            step[chosen] = _bounded_newton(damped, gradient, jumps[chosen], signed[chosen])
            gain = float(step @ at.gradient)
        except Indefinite:
            gain = np.nan
        for length in 0.5 ** np.arange(10 if gain > 0 else 0):
            trial = objective(jumps + length * step)
            if at.loglik + 0.1 * length * gain - noise <= trial.loglik < np.inf:
                calmer = damping / 10 if damping > 2e-6 else LEAST_DAMPING
                return jumps + length * step, trial, calmer
        damping = max(10 * damping, 1e-4)
    return None


def _bounded_newton(curvature: Curvature, gradient: Array, jumps: Array, signed: Array) -> Array:
    """The step that maximises the quadratic model and leaves no jump negative.

    Cells leave and join the support in blocks. After a few exchanges they only leave, which
    ends the loop with a step that is feasible and nearly the best.
    """
    free, exchanges = np.ones(len(jumps), bool), 0
    while True:
        step = np.where(free, 0.0, -jumps)
        if free.all():
            step = curvature.solve(gradient)
        else:
            step[free] = curvature.on(free).solve((gradient - curvature.times(step))[free])
        change = (jumps + step < 0) & ~signed
        if exchanges < _EXCHANGES and not free.all():
            change |= ~free & (gradient > curvature.times(step))
        if not change.any():
            return step
        free, exchanges = free ^ change, exchanges + 1
