"""Pointwise confidence limits for a probability."""

from __future__ import annotations

import numpy as np
from scipy import special

from survform.numerics import Array

CONF_TYPES = ("log", "log-log", "plain", "logit", "arcsin")


def probability_limits(
    p: Array, std_err: Array, multiplier: float | Array, conf_type: str
) -> tuple[Array, Array]:
    """Limits that lie `multiplier` standard errors from `p` on the scale that `conf_type` names."""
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
            angle, half = np.arcsin(np.sqrt(p)), margin / (2 * np.sqrt(p * (1 - p)))
            lower, upper = (np.sin(np.clip(angle + s * half, 0, np.pi / 2)) ** 2 for s in (-1, 1))
    certain = (std_err == 0) & (p == 1)
    return np.where(certain, p, np.clip(lower, 0, 1)), np.where(certain, p, np.clip(upper, 0, 1))
