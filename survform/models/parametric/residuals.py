"""Residuals of a parametric fit. Each takes the rows and their predictors, and is unweighted."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
from scipy import special

from survform.errors import OptionError
from survform.models.parametric.family import Predictors, constants
from survform.models.parametric.gamma import GammaFamily
from survform.models.parametric.jets import Jet, take
from survform.models.parametric.likelihood import Block, ParametricSpec, contributions
from survform.models.parametric.location_scale import LocationScale
from survform.models.parametric.search import typical_times
from survform.numerics import Array
from survform.results.regression import poisson_deviance


def _at(spec: ParametricSpec, block: Block, p: Predictors, lp: Array) -> Jet:
    """Each row's log likelihood as a function of its linear predictor alone."""
    terms = contributions(spec, block, [Jet(lp, {0: 1.0}), *constants(p[1:])])
    # A jet leaves out derivatives that are zero. Adding zeros gives every row a value for each.
    return terms + Jet(0.0, {0: np.zeros(len(block))}, {(0, 0): np.zeros(len(block))})


def working(spec: ParametricSpec, block: Block, p: Predictors) -> Array:
    """Newton's step for a row's own linear predictor."""
    terms = _at(spec, block, p, p[0].value)
    return -terms.grad[0] / terms.hess[0, 0]


def _best_predictor(spec: ParametricSpec, block: Block, p: Predictors) -> Array:
    """The linear predictor that maximises each row's likelihood, for rows with two finite ends."""
    family = spec.family
    unit = np.exp(family.log_scale(p).value) if isinstance(family, LocationScale) else 1.0
    lp = p[0].value
    step = unit * np.sign(_at(spec, block, p, lp).grad[0])
    bracketed = np.zeros(len(block), bool)
    for _ in range(100):  # double the step until it overshoots, and then halve it
        onward = _at(spec, block, p, lp + step).grad[0] * step > 0
        lp = np.where(onward, lp + step, lp)
        bracketed = bracketed | ~onward
        step = step * np.where(bracketed, 0.5, 2.0)
        if (np.abs(step) < 1e-10 * unit).all():  # far below any printed digit
            break
    return lp


def _saturable(spec: ParametricSpec, block: Block) -> bool:
    """Whether each row's likelihood has a known maximum over its linear predictor."""
    plain = spec.family is spec.uncured and not spec.length_biased and spec.family.effect != "rate"
    return plain and block.entry is None and block.cutoff is None and block.background is None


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
    entry, cutoff = block.window
    family = spec.family
    p = constants(p)
    whole = family.log_between(entry, cutoff, p).value
    hazard = whole - family.log_between(block.lower, cutoff, p).value
    rows = np.flatnonzero((block.lower < block.upper) & _events(block))
    if len(rows):
        end = family.log_between(block.upper[rows], cutoff[rows], take(p, rows)).value
        # H(T) is a unit exponential. Within an interval of length g, its mean is 1 - g / (e^g - 1)
        # past the start. The cap on g avoids inf / inf and changes nothing else.
        gap = np.minimum(whole[rows] - end - hazard[rows], 1e3)
        hazard[rows] += 1 - 1 / special.exprel(gap)
    return hazard


def _events(block: Block) -> Array:
    """Which rows are known to have had the event."""
    return block.upper < np.inf


def deviance(spec: ParametricSpec, block: Block, p: Predictors) -> Array:
    """The signed root of twice what a row would gain from a linear predictor of its own.

    It is positive for a row that outlives its prediction. Where that gain need not have a
    maximum (truncation, cure, the identity link), it is the Poisson deviance of `coxsnell`.
    """
    family = spec.family
    if not _saturable(spec, block):
        event = _events(block)
        hazard = coxsnell(spec, block, p)
        return np.where(np.isinf(hazard), np.inf, -poisson_deviance(event, hazard))
    terms = _at(spec, block, p, p[0].value)
    best = np.zeros(len(block))  # a row with an open end can reach a probability of 1
    exact = block.lower == block.upper
    rows = np.flatnonzero(exact | (block.lower > family.origin) & _events(block))
    if len(rows):
        lp = _best_predictor(spec, block[rows], take(p, rows))
        best[rows] = _at(spec, block[rows], take(p, rows), lp).value
    sign = np.sign(terms.grad[0]) * (-1 if family.effect in ("hazard", "odds", "probit") else 1)
    return sign * np.sqrt(2 * np.maximum(best - terms.value, 0.0))


def _in_location_and_scale(spec: ParametricSpec, block: Block, p: Predictors) -> tuple[Jet, Array]:
    """Each row's log likelihood as a function of its linear predictor and log scale; its scale."""
    family = spec.family
    if not isinstance(family, LocationScale) or isinstance(family, GammaFamily) or len(p) > 2:
        raise OptionError(
            "These residuals are derivatives by a location and a scale, which do not describe "
            f"this {family.title} model. Use kind='ldcase', 'dfbeta' or 'score'."
        )
    log_scale = family.log_scale(p).value
    unfixed = copy.copy(family)
    unfixed.scale = None  # a scale that was held has derivatives too
    terms = contributions(replace(spec, family=unfixed), block, [p[0], Jet(log_scale, {1: 1.0})])
    zero = np.zeros(len(block))
    every = Jet(zero, {0: zero, 1: zero}, dict.fromkeys([(0, 0), (0, 1), (1, 1)], zero))
    return terms + every, np.exp(log_scale)


def derivatives(spec: ParametricSpec, block: Block, p: Predictors) -> dict[str, Array]:
    """R's "matrix": the log likelihood `g` and its derivatives, `s` marking the log scale."""
    terms = _in_location_and_scale(spec, block, p)[0]
    g = terms.value
    if spec.family.effect == "time":  # the density of log time is that of time, times the time
        g = g + np.log(np.where(block.lower == block.upper, block.lower, 1.0))
    by_location = {"g": g, "dg": terms.grad[0], "ddg": terms.hess[0, 0]}
    return by_location | {"ds": terms.grad[1], "dds": terms.hess[1, 1], "dsg": terms.hess[0, 1]}


def score_change(spec: ParametricSpec, block: Block, p: Predictors, moved: str) -> Jet:
    """As a gradient, how a row's score moves with its own log "scale", or with its "response".

    The response moves by one scale, which up to sign is the same as moving its location.
    """
    terms, scale = _in_location_and_scale(spec, block, p)
    if moved == "scale":
        change = [terms.hess[0, 1], terms.hess[1, 1]]
    else:
        change = [scale * terms.hess[0, 0], scale * terms.hess[0, 1]]
    return Jet(terms.value, dict(enumerate(change[: len(p)])))
