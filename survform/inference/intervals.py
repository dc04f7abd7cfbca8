"""Pointwise confidence intervals for a probability or a hazard.

An interval is g(p) +- z |g'(p)| se(p), transformed back by the inverse of g. The scales are

    plain    g = p               g' = 1
    log      g = log p           g' = 1 / p
    log-log  g = log(-log p)     g' = 1 / (p log p)
    logit    g = log(p / (1-p))  g' = 1 / (p (1 - p))
    arcsin   g = arcsin sqrt(p)  g' = 1 / (2 sqrt(p (1 - p)))

See Klein and Moeschberger (2003), section 4.3.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from survform.inference.tails import critical_value
from survform.numerics import Array

CONF_TYPES = ("log", "log-log", "plain", "logit", "arcsin", "none")


def probability_limits(
    p: Array, std_err: Array, multiplier: float | Array, conf_type: str
) -> tuple[Array, Array]:
    """Limits that lie `multiplier` standard errors from `p` on the scale that `conf_type` names."""
    if conf_type == "none":
        return np.full_like(p + std_err, np.nan, float), np.full_like(p + std_err, np.nan, float)
    with np.errstate(all="ignore"):
        margin = multiplier * std_err
        if conf_type == "plain":
            lower, upper = p - margin, p + margin
        elif conf_type == "log":
            lower, upper = p * np.exp(-margin / p), p * np.exp(margin / p)
        elif conf_type == "log-log":
            power = np.exp(-margin / (p * np.log(p)))
            lower, upper = p**power, p ** (1 / power)
        elif conf_type == "logit":
            half = margin / (p * (1 - p))
            lower, upper = (special.expit(special.logit(p) + s * half) for s in (-1, 1))
        else:
            angle = np.arcsin(np.sqrt(p))
            half = margin / (2 * np.sqrt(p * (1 - p)))
            lower, upper = (np.sin(np.clip(angle + s * half, 0, np.pi / 2)) ** 2 for s in (-1, 1))
    # Before any event most of the scales give 0 / 0, and the interval is the point 1.
    certain = (std_err == 0) & (p == 1)
    return np.where(certain, p, np.clip(lower, 0, 1)), np.where(certain, p, np.clip(upper, 0, 1))


CUMHAZ_CONF_TYPES = ("log", "plain", "arcsin")


def positive_limits(
    value: Array, std_err: Array, multiplier: float | Array, conf_type: str = "log"
) -> tuple[Array, Array]:
    """Limits for a hazard or a cumulative hazard (Bie, Borgan and Liestol 1987)."""
    with np.errstate(all="ignore"):
        margin = multiplier * std_err
        if conf_type == "plain":
            lower, upper = np.maximum(value - margin, 0), value + margin
        elif conf_type == "log":
            lower, upper = value * np.exp(-margin / value), value * np.exp(margin / value)
        else:
            p = np.exp(-value)
            upper, lower = -np.log(probability_limits(p, p * std_err, multiplier, "arcsin")) + 0.0
    certain = (std_err == 0) & (value == 0)
    return np.where(certain, 0.0, lower), np.where(certain, 0.0, upper)


def binomial_limits(p: Array, n: Array, alpha: float) -> tuple[Array, Array]:
    """Clopper and Pearson's exact limits for the share `p` of `n`."""
    k = np.round(p * n)
    lower = special.betaincinv(np.maximum(k, 1), n - k + 1, alpha / 2)
    upper = special.betaincinv(k + 1, np.maximum(n - k, 1), 1 - alpha / 2)
    return np.where(k == 0, 0.0, lower), np.where(k == n, 1.0, upper)


def closing_limits(
    p: Array, std_err: Array, alpha: float, conf_type: str, df: float = np.inf
) -> tuple[Array, Array]:
    """As `probability_limits`, but an estimate whose standard error is 0 is its own interval."""
    lower, upper = probability_limits(p, std_err, critical_value(alpha, df), conf_type)
    closed = (std_err == 0) & (conf_type != "none")
    return np.where(closed, p, lower), np.where(closed, p, upper)
