"""Rubin's (1987) rules: one estimate and one variance from those of m imputations.

The estimate is the mean of the m estimates. With U the mean of their variances and B their
sample variance, its variance is T = U + (1 + 1/m) B. The rules assume normal estimates, so a
quantity is pooled on a scale where that holds best, such as log(-log S) for survival, and
transformed back.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from survform.inference.tails import critical_value
from survform.numerics import Array, ratio
from survform.numerics.linalg import inverse, quadratic_form

# Each scale that a quantity may be pooled on: there, back, and the slope of the way back.
_SCALES: dict[str, tuple[Any, Any, Any]] = {
    "identity": (np.asarray, np.asarray, np.ones_like),
    "probability": (np.asarray, np.asarray, np.ones_like),
    "log": (np.log, np.exp, np.asarray),
    "log-log": (
        lambda s: np.log(-np.log(s)),
        lambda x: np.exp(-np.exp(x)),
        lambda s: -special.entr(s),
    ),
}
_RANGES = {"probability": (0.0, 1.0), "log": (0.0, np.inf), "log-log": (0.0, 1.0)}
# More degrees of freedom than this come from the fits' rounding errors, and not from missing data.
_ENDLESS_DF = 1e9


def total_covariance(first: Array, second: Array, within: Array) -> Array:
    """T = U + (1 + 1/m) B, for pairs of quantities with imputations along the first axis."""
    m = len(first)
    between = ((first - first.mean(axis=0)) * (second - second.mean(axis=0))).sum(axis=0) / (m - 1)
    return np.asarray(within.mean(axis=0) + (1 + 1 / m) * between)


@np.errstate(all="ignore")
def _on_scale(scale: str, values: Array) -> tuple[Array, Array, Array, Array]:
    """The imputations' `values` on `scale`, and the slope of the way back at each. Then the pooled
    estimate, and that slope there.

    By the delta method, an error is divided by its slope on the way to the scale, and multiplied
    by that at the pooled estimate on the way back. A value that some imputation puts at the end of
    the scale, such as a survival of 1, is pooled as it is.
    """
    there, back, slope = _SCALES[scale]
    inside = np.isfinite(there(values)).all(axis=0)
    moved = np.where(inside, there(values), values)
    slopes = np.where(inside, slope(values), 1.0)
    estimate = np.where(inside, back(moved.mean(axis=0)), moved.mean(axis=0))
    return moved, slopes, estimate, np.where(inside, slope(estimate), 1.0)


def pooled_covariance(scale: str, values: Array, within: Array) -> tuple[Array, Array]:
    """The k estimates and their (k, k) covariance, pooled on `scale` from (m, k) `values` and the
    (m, k, k) covariances `within` the imputations."""
    moved, slopes, estimate, final = _on_scale(scale, values)
    within = within / (slopes[:, :, None] * slopes[:, None])
    total = total_covariance(moved[:, :, None], moved[:, None], within)
    return estimate, np.outer(final, final) * total


@np.errstate(all="ignore")
def pooled_values(
    scale: str, values: Array, variances: Array, shared: Array | None = None, reference: int = 0
) -> tuple[Array, Array, Array]:
    """The estimates, their variances and their covariances with the `reference`, pooled on `scale`.

    The arguments are (m, k), and `shared` has those covariances within each imputation.
    """
    moved, slopes, estimate, final = _on_scale(scale, values)
    variance = final**2 * total_covariance(moved, moved, variances / slopes**2)
    within = np.zeros_like(values) if shared is None else shared / (slopes * slopes[:, [reference]])
    covariance = total_covariance(moved, moved[:, [reference]], within)
    return estimate, variance, final * final[[reference]] * covariance


@np.errstate(all="ignore")
def pooled_limits(
    scale: str, values: Array, lower: Array, upper: Array, alpha: float, df: float = np.inf
) -> tuple[Array, Array]:
    """A confidence interval for the pooled estimate, from the (m, k) intervals of the imputations.

    On the pooling scale, the distance d from an estimate to one of its limits is z times the
    standard error that holds on that side. So the pooled limit lies sqrt(mean(d^2) + z^2 (1 + 1/m)
    B) from the pooled estimate. For intervals that are symmetric there, this is Rubin's rule. Any
    others keep their shape, and imputations that agree keep their interval.
    """
    there, back, _ = _SCALES[scale]
    z = critical_value(alpha, df)
    estimate = pooled_values(scale, values, np.zeros_like(values))[0]
    least, most = _RANGES.get(scale, (-np.inf, np.inf))
    direction = -1 if scale == "log-log" else 1  # log(-log(s)) falls as s rises

    def distance(centres: Array, ends: Array) -> Array:
        return z * np.sqrt(total_covariance(centres, centres, ((ends - centres) / z) ** 2))

    limits = []
    for side, ends, furthest in ((-1, lower, lower.min(axis=0)), (1, upper, upper.max(axis=0))):
        limit = back(there(estimate) + direction * side * distance(there(values), there(ends)))
        # A value at the end of the scale, such as an upper limit of 1, is pooled as it is.
        inside = np.isfinite(there(values) + there(ends)).all(axis=0)
        limit = np.where(inside, limit, estimate + side * distance(values, ends))
        limit = np.clip(limit, np.minimum(least, furthest), np.maximum(most, furthest))
        # A median that is never reached may still have a lower limit.
        limits.append(np.where(np.isfinite(estimate), limit, furthest))
    return limits[0], limits[1]


def barnard_rubin(share: Array, m: int, complete: float) -> Array:
    """The degrees of freedom of an estimate that owes a `share` of its variance to missing values,
    and would have `complete` degrees without them (Barnard and Rubin 1999)."""
    # 1 / df = 1 / df_old + 1 / df_observed, where Rubin's df_old is (m - 1) / share^2.
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    return np.asarray(1 / (share**2 / (m - 1) + ratio(1.0, observed, np.inf)))


def d1_statistic(estimate: Array, within: Array, total: Array) -> tuple[float, float]:
    """The two parts of Li, Raghunathan and Rubin's (1991) test that k pooled quantities are zero.

    With U their covariance `within` imputations and T their `total` one, these are Wald's
    chi-square b' U^-1 b, and the mean relative increase in variance r = trace(U^-1 T) / k - 1.
    The chi-square is NaN unless all k can be tested.
    """
    k = len(estimate)
    chi_square, rank = quadratic_form(estimate, within)
    if not k or rank < k:
        return np.nan, 0.0
    return chi_square, float(np.trace(inverse(within) @ total) / k - 1)


def f_statistic(
    chi_square: float, k: float, increase: float, m: int, complete_df: float
) -> tuple[float, float]:
    """F = chi-square / (k (1 + r)) and its denominator degrees of freedom, for D1 and D3.

    r is the relative `increase` in variance from missing values. Without them the denominator
    would have `complete_df` degrees of freedom, and it cannot have more with them.
    """
    increase = max(increase, 0.0)
    # The formula is for a whole number of constraints, which a penalty does not leave.
    df = denominator_df(increase, max(round(k), 1), m)
    return chi_square / (k * (1 + increase)), min(df, complete_df)


def denominator_df(increase: float, k: float, m: int) -> float:
    """The denominator degrees of freedom of an F test of k constraints, whose variance has a mean
    relative `increase` from missing values (Li, Raghunathan and Rubin 1991)."""
    if increase < 1 / _ENDLESS_DF:
        return np.inf
    t = k * (m - 1)
    if t > 4:
        df = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    else:
        df = t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
    return np.inf if df > _ENDLESS_DF else df
