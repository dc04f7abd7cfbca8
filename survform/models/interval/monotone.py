"""Maximising a likelihood over step functions that never fall.

This is the constrained Newton method of Wang (2008). Each step adds to the support the best
cell of every gap in it, maximises the quadratic approximation over non-negative jumps, and
searches along the line. `numerics.newton` cannot serve: most jumps end on their bound, and there
can be as many as there are rows.

The *support* is the cells whose jump is positive. With g_j the gradient by jump j, a maximum has
g_j = 0 on the support and g_j <= 0 off it (the Kuhn-Tucker conditions). The *violation* is the sum
of g_j^2 / curvature_j over the cells that break them, per unit of the rows' weight: about twice
the gain in log likelihood that moving each of those jumps alone would bring.

Under truncation the likelihood need not be concave. So a share of each jump's curvature, the
*damping*, is added to the diagonal, and raised until a step gains (Levenberg and Marquardt).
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

_TIGHT = 1e-18
"""The violation that ends a search. It is a square, so the jumps then have about nine digits."""
_LOOSE = 1e-11
"""The violation that still counts as converged, if rounding error stops the search first."""
_STALLED = 1e-3 * _LOOSE
_SLOW = 0.9
"""Below `_STALLED`, a step that leaves this share of the violation shows that only rounding error
is left, since Newton's steps would cut it by far more."""

LEAST_DAMPING = 1e-11
"""Enough to factorise a matrix that is singular to rounding error, and too little to show."""
_FIRST_DAMPING = 1e-4
"""Where damping starts when a step fails. It then rises or falls tenfold at a time."""
_FADED_DAMPING = 2e-6
"""Once steps succeed with less than this, the damping goes straight back to its least."""
_MOST_DAMPING = 1e8
"""A step is now a tiny move along the gradient. If even that gains nothing, the search is stuck."""

_LENGTHS = 0.5 ** np.arange(10)
"""The shares of a step that are tried, before its direction is changed by more damping."""
_SUFFICIENT = 0.1
"""A step must bring this share of the gain that the gradient promises (Armijo's rule)."""
_SUM_ERROR = 1e-13
"""The relative rounding error of a sum over many rows, by which a step may fall short."""
_EXCHANGES = 6
"""The rounds in which cells may rejoin the support within one step. Unlimited, they may cycle."""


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

    `size` is the total weight of the rows.
    """
    signed = np.zeros(len(jumps), bool) if signed is None else signed
    with np.errstate(all="ignore"):
        at = objective(jumps)
        damping = LEAST_DAMPING
        previous = np.inf
        if not np.isfinite(at.loglik):
            return Ascent(jumps, at, 0, np.inf)
        for iteration in range(MAXITER + 1):
            support = signed | (jumps > 0)
            scale = at.curvature.scale()
            excess = np.where(support, at.gradient, np.maximum(at.gradient, 0.0))
            violation = float((excess**2 / scale).sum() / size)
            stalled = _SLOW * previous <= violation <= _STALLED
            # "Not greater" also stops at a violation of NaN.
            if not violation > _TIGHT or stalled or iteration == MAXITER:
                break
            chosen = support | _best_of_gaps(at.curvature.strata, support, excess)
            better = _step(objective, jumps, at, chosen, signed, scale, damping, size)
            if better is None:
                break
            jumps, at, damping = better
            previous = violation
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
    curvature = at.curvature.on(chosen)
    gradient = at.gradient[chosen]
    noise = _SUM_ERROR * (abs(at.loglik) + size)
    step = np.zeros(len(jumps))
    while damping < _MOST_DAMPING:
        try:
            damped = curvature.damped(damping * scale[chosen])
            step[chosen] = _bounded_newton(damped, gradient, jumps[chosen], signed[chosen])
            gain = float(step @ at.gradient)
        except Indefinite:
            gain = np.nan
        if gain > 0:
            for length in _LENGTHS:
                trial = objective(jumps + length * step)
                if at.loglik + _SUFFICIENT * length * gain - noise <= trial.loglik < np.inf:
                    less = damping / 10 if damping > _FADED_DAMPING else LEAST_DAMPING
                    return jumps + length * step, trial, less
        damping = max(10 * damping, _FIRST_DAMPING)
    return None


def _bounded_newton(curvature: Curvature, gradient: Array, jumps: Array, signed: Array) -> Array:
    """The step that maximises the quadratic model and leaves no jump negative.

    Cells leave and join the support in blocks. After a few exchanges they only leave, which
    ends the loop with a step that is feasible and nearly the best.
    """
    free = np.ones(len(jumps), bool)
    exchanges = 0
    while True:
        # Jumps that are not free go to zero, and the free ones take the best step given that.
        step = np.where(free, 0.0, -jumps)
        if free.all():
            step = curvature.solve(gradient)
        else:
            step[free] = curvature.on(free).solve((gradient - curvature.times(step))[free])
        change = (jumps + step < 0) & ~signed
        if exchanges < _EXCHANGES and not free.all():
            # A jump that is held at zero is freed if the quadratic model would have it rise.
            change |= ~free & (gradient > curvature.times(step))
        if not change.any():
            return step
        free = free ^ change
        exchanges += 1
