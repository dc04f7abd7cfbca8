"""Starting values, and the search among them. Both need only a sample of the rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from survform.models.parametric.family import CureMixture, Family, Sketch
from survform.models.parametric.likelihood import Block, ParametricSpec, evaluate
from survform.numerics import Array
from survform.numerics.linalg import independent_columns
from survform.numerics.newton import MAXITER, Objective, Optimum, evaluate_quietly, maximize

SAMPLE_SIZE = 20_000
"""Enough rows that Newton's method on all of them needs few steps from the sample's maximum."""

_SAME_HEIGHT = 1e-8
"""Log likelihoods within this share of each other are one maximum, reached from two starts."""
_STAGE_STEPS = 8
_STRATUM_STEPS = 12
"""Searches that only prepare a start need not converge, and stop after so many steps."""
_MOST_STRATA = 8
"""A start for each stratum costs a fit for each, so it is tried only with this many or fewer."""
_FEW_EVENTS = 20
"""For each stratum and coefficient. With more, one stratum cannot be fitted almost exactly."""
_WIDEN = 5
_NARROW = 4
"""Adding 5 to a log scale leaves its stratum with almost no say. Most of that is then undone."""


def sample_of(block: Block) -> Block:
    """The rows if they are few; else some with and some without events, weighted to match."""
    if not is_sampled(len(block)):
        return block
    return drawn_from(block, draws(np.bincount(block.upper == np.inf, minlength=2)))


def is_sampled(n: int) -> bool:
    """Whether there are so many rows that a search on a sample saves time."""
    return n > 2 * SAMPLE_SIZE


def draws(counts: Array) -> list[tuple[Array, float]]:
    """For the rows with an event, then those without: which to take, and what each stands for."""
    rng = np.random.default_rng(0)
    most = SAMPLE_SIZE // 2 if is_sampled(counts.sum()) else counts.sum()
    drawn = [rng.choice(n, min(n, most), replace=False) if n else np.arange(0) for n in counts]
    return [(rows, n / max(len(rows), 1)) for rows, n in zip(drawn, counts, strict=True)]


def drawn_from(block: Block, chosen: list[tuple[Array, float]]) -> Block:
    """The rows that `draws` has chosen, with their weights multiplied to stand for the rest."""
    groups = np.flatnonzero(block.upper < np.inf), np.flatnonzero(block.upper == np.inf)
    sample = block[np.concatenate([g[rows] for g, (rows, _) in zip(groups, chosen, strict=True)])]
    inflation = np.concatenate([np.full(len(rows), factor) for rows, factor in chosen])
    return replace(sample, weights=sample.weights * inflation)


def typical_times(block: Block, origin: float) -> Array:
    """One time for each row: the middle of its interval, or its only finite end."""
    lower = np.maximum(block.lower, origin)
    both = np.isfinite(lower) & np.isfinite(block.upper)
    one = np.where(np.isfinite(lower), lower, block.upper)
    return np.where(both, (one + np.where(both, block.upper, 0.0)) / 2, one)


def _sketch(family: Family, block: Block) -> Sketch:
    """The rough location, spread and event rate of the rows, ignoring the covariates."""
    t = typical_times(block, family.origin)
    positive = family.origin == 0
    event = block.upper < np.inf
    weights = block.weights
    exposure = np.abs(t - (0.0 if block.entry is None else np.maximum(block.entry, 0.0)))
    # A time of zero has no log, and counts as half the least positive time.
    y = np.log(np.maximum(t, t[t > 0].min(initial=t.max()) / 2)) if positive else t
    if block.offset is not None and family.effect in ("time", "shift"):
        y = y - (block.offset - block.offset.mean())
    mean = np.average(y, weights=weights)
    spread = np.sqrt(np.average((y - mean) ** 2, weights=weights))
    if not spread > 1e-9 * abs(mean):  # the times are all equal, but for rounding error
        spread = 1.0 if positive else abs(mean) or 1.0
    spread = family.scale or spread
    events = weights @ event
    # The extreme-value location's estimate has this closed form when the scale is known.
    peak = spread * (special.logsumexp(y / spread, b=weights) - np.log(events))
    return Sketch(mean, spread, peak, events / (weights @ exposure or 1.0), t.max())


def _guesses(family: Family, block: Block) -> list[list[float]]:
    """Several guesses at a typical row's predictors, the most promising first."""
    if not isinstance(family, CureMixture):
        return family.starts(_sketch(family, block))
    event = block.upper < np.inf
    # The cured are some share of the censored. If it is large, the rows with events describe the
    # uncured; if small, all the rows do. Clipping keeps the log odds finite.
    censored = np.clip(1 - np.average(event, weights=block.weights), 0.02, 0.98)
    failed, everyone = (_guesses(family.uncured, rows) for rows in (block[event], block))
    pairs = [(failed[0], 0.9), (failed[-1], 0.5), (everyone[0], 0.15)]
    return [[*guess, special.logit(share * censored)] for guess, share in pairs]


def starting_points(spec: ParametricSpec, block: Block) -> list[Array]:
    """Working parameters at which the covariates have no effect, the most promising first."""
    points = []
    with np.errstate(all="ignore"):
        for guess in _guesses(spec.family, block):
            if block.offset is not None:
                guess[0] -= (
                    block.offset.min() if spec.family.effect == "rate" else block.offset.mean()
                )
            point = np.zeros(spec.size)
            for part, run, value in zip(spec.parts, spec.runs, guess, strict=True):
                if part.constants:
                    point[run.start : run.start + part.constants] = value
                elif part.names:  # no intercept: come as near to the constant as least squares can
                    x = part.design(block)
                    sizes = np.maximum(np.abs(x).max(axis=0), 1e-300)
                    free = np.flatnonzero(independent_columns(x.T @ x))
                    fitted = np.linalg.lstsq((x / sizes)[:, free], np.full(len(x), value))[0]
                    point[run.start + free] = fitted / sizes[free]
            points.append(point)
    return points


def estimable(spec: ParametricSpec, products: list[Array]) -> Array:
    """Which parameters are not aliased. The strata's own levels take precedence."""
    free = []
    for part, product in zip(spec.parts, products, strict=True):
        columns = np.arange(len(product))
        rest = len(product) - part.levels
        order = np.r_[columns[: part.constants], columns[rest:], columns[part.constants : rest]]
        keep = np.zeros(len(product), bool)
        if len(product):
            keep[order] = independent_columns(product[np.ix_(order, order)])
        free.append(keep)
    return np.concatenate(free)


def best_of(attempts: Iterable[Optimum | None], exhaustive: bool) -> Optimum | None:
    """The highest optimum; or, where there can be only one, the first that is finite."""
    best = None
    for optimum in attempts:
        if optimum is None or not optimum.at.finite:
            continue
        margin = _SAME_HEIGHT * (1 + abs(optimum.at.loglik))
        # At the same height, a search that converged displaces one that merely stopped.
        settles = best is not None and optimum.converged and not (best.converged or best.unbounded)
        if best is None or optimum.at.loglik > best.at.loglik + (-margin if settles else margin):
            best = optimum
        if (best.converged or best.unbounded) and not exhaustive:
            break
    return best


def stratum_starts(
    spec: ParametricSpec, objective: Objective, free: Array, best: Optimum, n_events: int
) -> list[Array]:
    """Starts that fit one stratum closely, found with the others' scales held wide.

    With few events, each stratum can have a maximum of its own.
    """
    count = spec.parts[1].constants if len(spec.parts) > 1 else 0
    if not 1 < count <= _MOST_STRATA:
        return []
    if n_events >= _FEW_EVENTS * count * free[spec.runs[0]].sum():
        return []
    scales = spec.runs[1].start + np.arange(count)
    starts = []
    for chosen in scales:
        others = scales[scales != chosen]
        start = best.params.copy()
        start[others] += _WIDEN
        at = evaluate_quietly(objective, start)
        if not at.finite:
            continue
        moving = free.copy()
        moving[spec.runs[0].stop :] = False
        moving[chosen] = free[chosen]
        directions = np.eye(len(free))[:, moving]
        start = maximize(
            objective, start, directions=directions, maxiter=_STRATUM_STEPS, at_start=at
        ).params
        start[others] -= _NARROW
        starts.append(np.where(free, start, 0.0))
    return starts


def rough_optimum(
    spec: ParametricSpec, block: Block, free: Array, starts: list[Array], exhaustive: bool
) -> Optimum | None:
    """The best maximum of the likelihood of `block`, a sample of the rows, from these starts."""
    return best_of(map(climber(spec, partial(evaluate, spec, block), free), starts), exhaustive)


def climber(
    spec: ParametricSpec,
    objective: Objective,
    free: Array,
    maxiter: int = MAXITER,
    staged: bool = True,
) -> Callable[[Array], Optimum | None]:
    """A function that maximises from a start: at first, if `staged`, without the held shapes."""
    loose = free.copy()
    for j in spec.family.held if staged else ():
        loose[spec.runs[j]] = False
    stages = [(free, maxiter)]
    if (loose != free).any():
        stages.insert(0, (loose, min(maxiter, _STAGE_STEPS)))

    def climb(start: Array) -> Optimum | None:
        start = np.where(free, start, 0.0)
        at = evaluate_quietly(objective, start)
        with np.errstate(all="ignore"):
            if not at.finite:
                return None
            for moved, steps in stages:
                directions = None if moved.all() else np.eye(len(free))[:, moved]
                optimum = maximize(
                    objective, start, directions=directions, maxiter=steps, at_start=at
                )
                start, at = optimum.params, optimum.at
        return optimum

    return climb
