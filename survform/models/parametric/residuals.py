"""Residuals of a parametric fit. Each takes the rows and their predictors, and is unweighted."""

from __future__ import annotations

import numpy as np
from scipy import special

from survform.errors import OptionError
from survform.models.parametric.family import Predictors, constants
from survform.models.parametric.jets import Jet, take
from survform.models.parametric.likelihood import Block, ParametricSpec, contributions
from survform.models.parametric.location_scale import LocationScale
from survform.models.parametric.search import typical_times
from survform.numerics import Array
from survform.tools.results import poisson_deviance


def _at(spec: ParametricSpec, block: Block, p: Predictors, lp: Array) -> Jet:
    """Each row's log likelihood as a function of its linear predictor alone."""
    return contributions(spec, block, [Jet(lp, {0: 1.0}), *constants(p[1:])]) + Jet(
        0.0, {0: np.zeros(len(block))}, {(0, 0): np.zeros(len(block))}
    )


def working(spec: ParametricSpec, block: Block, p: Predictors) -> Array:
    """Newton's step for a row's own linear predictor."""
    terms = _at(spec, block, p, p[0].value)
    return -terms.grad[0] / terms.hess[0, 0]


def _best_predictor(spec: ParametricSpec, block: Block, p: Predictors) -> Array:
    """The linear predictor that maximises each row's likelihood, for rows with two finite ends."""
    family = spec.family
    unit = np.exp(family.log_scale(p).value) if isinstance(family, LocationScale) else 1.0
    step, lp = unit * np.sign(_at(spec, block, p, p[0].value).grad[0]), p[0].value
    bracketed = np.zeros(len(block), bool)
    for _ in range(100):  # double the step until it overshoots, and then halve it
        onward = _at(spec, block, p, lp + step).grad[0] * step > 0
        lp, bracketed = np.where(onward, lp + step, lp), bracketed | ~onward
        step = step * np.where(bracketed, 0.5, 2.0)
        if (np.abs(step) < 1e-10 * unit).all():
            break
    return lp


def _saturable(spec: ParametricSpec, block: Block) -> bool:
    plain = spec.family is spec.uncured and not spec.length_biased and spec.family.effect != "rate"
    return plain and block.entry is None and block.cutoff is None


def response(spec: ParametricSpec, block: Block, p: Predictors, predicted: Array) -> Array:
    """The time less its prediction. An interval stands for the prediction that suits it best."""
    family = spec.family
    t = np.where(block.lower > family.origin, typical_times(block, family.origin), block.upper)
    t = np.where(np.isfinite(t), t, block.lower)
    rows = np.flatnonzero((block.lower > family.origin) & (block.lower < t))
    if len(rows) and _saturable(spec, block) and family.effect in ("time", "shift"):
        best = _best_predictor(spec, block[rows], take(p, rows))
        t[rows] = np.exp(best) if family.effect == "time" else best
    return t - predicted


def coxsnell(spec: ParametricSpec, block: Block, p: Predictors) -> Array:
    """The cumulative hazard within the truncation bounds.

    For an event in an interval it is the conditional mean (Farrington 2000).
    """
    if spec.length_biased and block.entry is None:
        raise OptionError(
            "Under length bias, this residual needs each row's time of recruitment. Write the "
            "response as Surv(entry, time, status)."
        )
    (entry, cutoff), family, p = block.window, spec.family, constants(p)
    whole = family.log_between(entry, cutoff, p).value
    hazard = whole - family.log_between(block.lower, cutoff, p).value
    rows = np.flatnonzero((block.lower < block.upper) & _events(block))
    if len(rows):
        end = family.log_between(block.upper[rows], cutoff[rows], take(p, rows)).value
        gap = np.minimum(whole[rows] - end - hazard[rows], 1e3)
        hazard[rows] += 1 - 1 / special.exprel(gap)
    return hazard


def _events(block: Block) -> Array:
    return block.upper < np.inf


def deviance(spec: ParametricSpec, block: Block, p: Predictors) -> Array:
    """The signed root of twice what a row would gain from a linear predictor of its own.

    It is positive for a row that outlives its prediction. Where that gain need not have a
    maximum (truncation, cure, the identity link), it is the Poisson deviance of `coxsnell`.
    """
    family = spec.family
    if not _saturable(spec, block):
        event, hazard = _events(block), coxsnell(spec, block, p)
        return np.where(np.isinf(hazard), np.inf, -poisson_deviance(event, hazard))
    terms, best = _at(spec, block, p, p[0].value), np.zeros(len(block))
    exact = block.lower == block.upper
    rows = np.flatnonzero(exact | (block.lower > family.origin) & _events(block))
    if len(rows):
        lp = _best_predictor(spec, block[rows], take(p, rows))
        best[rows] = _at(spec, block[rows], take(p, rows), lp).value
    sign = np.sign(terms.grad[0]) * (-1 if family.effect in ("hazard", "odds", "probit") else 1)
    return sign * np.sqrt(2 * np.maximum(best - terms.value, 0.0))
