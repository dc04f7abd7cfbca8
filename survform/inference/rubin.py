"""Rubin's (1987) rules: one estimate and one variance from those of m imputations."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from survform.inference.delta import Prediction
from survform.numerics import Array, ratio

# Each scale that a quantity may be pooled on: there, back, and the slope of the way back.
_SCALES: dict[str, tuple[Any, Any, Any]] = {
    "identity": (np.asarray, np.asarray, np.ones_like),
    "log": (np.log, np.exp, np.asarray),
    "log-log": (
        lambda s: np.log(-np.log(s)),
        lambda x: np.exp(-np.exp(x)),
        lambda s: -special.entr(s),
    ),
}


def total_covariance(first: Array, second: Array, within: Array) -> Array:
    """T = U + (1 + 1/m) B, for pairs of quantities with imputations along the first axis."""
    m = len(first)
    between = ((first - first.mean(axis=0)) * (second - second.mean(axis=0))).sum(axis=0) / (m - 1)
    return np.asarray(within.mean(axis=0) + (1 + 1 / m) * between)


@np.errstate(all="ignore")
def pooled_values(
    scale: str, values: Array, variances: Array, shared: Array | None = None
) -> tuple[Array, Array, Array]:
    """The estimates, their variances, and their covariances with the first, pooled on `scale`.

    The arguments are (m, k), and `shared` has each imputation's own such covariances. A value
    that some imputation puts at the end of the scale, such as a survival of 1, is pooled as it is.
    """
    there, back, slope = _SCALES[scale]
    inside = np.isfinite(there(values)).all(axis=0)
    moved, own = np.where(inside, there(values), values), np.where(inside, slope(values), 1.0)
    estimate = np.where(inside, back(moved.mean(axis=0)), moved.mean(axis=0))
    final = np.where(inside, slope(estimate), 1.0)
    variance = final**2 * total_covariance(moved, moved, variances / own**2)
    within = np.zeros_like(values) if shared is None else shared / (own * own[:, :1])
    return estimate, variance, final * final[:1] * total_covariance(moved, moved[:, :1], within)


@np.errstate(all="ignore")
def pooled_prediction(
    scale: str, values: Array, errors: Array, alpha: float, df: float = np.inf
) -> Prediction:
    """As `pooled_values`, with limits on the same scale. `df` is that of each imputation."""
    estimate, variance, _ = pooled_values(scale, values, errors**2)
    there, _, slope = _SCALES[scale]
    error = ratio(np.sqrt(variance), np.abs(slope(estimate)))
    limits = Prediction.linked(scale, there(estimate), error, alpha, df)
    return Prediction(estimate, np.sqrt(variance), limits.lower, limits.upper, df=df)


def barnard_rubin(share: Array, m: int, complete: float) -> Array:
    """The degrees of freedom of an estimate that owes a `share` of its variance to missing values,
    and would have `complete` degrees without them (Barnard and Rubin 1999)."""
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    return np.asarray(1 / (share**2 / (m - 1) + ratio(1.0, observed, np.inf)))


def denominator_df(increase: float, k: int, m: int) -> float:
    """That of an F test of k constraints, whose variance has a mean relative `increase` from
    missing values (Li, Raghunathan and Rubin 1991)."""
    if increase < 1e-12:
        return np.inf
    if (t := k * (m - 1)) > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    return t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
