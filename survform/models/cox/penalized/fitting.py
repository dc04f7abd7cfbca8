"""Cox fits with a penalty: Firth's, ridge(), pspline() and frailty().

`base.penalties.Tuner` chooses the strengths of ridge() and pspline(). The variance theta of a
frailty() is chosen around it, as the root of an equation in log(theta). The frailties' effective
degrees of freedom are those of Gray (1992): their number, less the sum of each one's posterior
variance times the curvature of its penalty.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from survform import limits
from survform.base.likelihood import Estimate
from survform.base.penalties import FittedPenalty, Tuner
from survform.errors import DataError
from survform.formula.design import Term
from survform.models.cox.frailty.shared import FrailtyProfile
from survform.numerics import Array
from survform.numerics.linalg import inverse

if TYPE_CHECKING:
    from survform.models.cox.model import CoxPH


THETA_RANGE = (1e-4, 1e3)
"""Below this range, frailties differ by under 1% and count as absent. Above it, they are free."""

_FIRST_THETA = 0.4  # a moderate variance, from which the search starts
# Steps in log(theta) that bracket the root. Below exp(-3) it is probably zero, so they lengthen.
_LOG_STEP = 1.2
_LONG_LOG_STEP = 3
_SMALL_LOG_THETA = -3
_ROOT_TOLERANCE = 1e-5  # in log(theta), and so relative to theta
_SEARCH_TOLERANCE = 1e-4  # of the information, which only steers the fits during the search
_AIC_STEP = 0.01  # in log(theta), for the slope of AIC by central differences
_MOST_DENSE_GROUPS = 5  # with more, R's frailty() takes the information to be diagonal


@dataclass(frozen=True)
class FittedFrailty:
    """The log frailties of a fit's `size` groups, and their effective degrees of freedom.

    `sensitivity` is the (q, p) derivative of the `effects` by the coefficients. `integrated` is
    the log likelihood with the frailties integrated out, and `without` is that with none.
    """

    effects: Array
    std_err: Array
    sensitivity: Array
    size: int
    df: float
    integrated: float
    without: float


def fit_penalized(model: CoxPH, init: Any, maxiter: int) -> tuple[Estimate, FittedPenalty]:
    """The estimate at the chosen strengths."""
    tuner = Tuner(model, init, maxiter)
    term = model._frailty_term
    if not model.firth:
        plain = tuner.fit(model._likelihood.evaluate)
    if term is None:
        penalized, estimate = tuner.conclude()
        return estimate, FittedPenalty.of(penalized, estimate.cov)
    theta = term.options["theta"]
    sparse = _is_sparse(model)
    profile = model._frailty_profile(1.0)
    if theta is None and maxiter and not plain.converged:
        theta = 0.0  # frailties cannot make an infinite estimate finite, and the fit will warn
    elif theta is None:
        theta = _choose_variance(term, tuner, profile, sparse)
    profile.theta = theta
    tuner.fit(profile if theta else model._engine.evaluate)
    tuner.settled &= theta != THETA_RANGE[1]
    penalized, estimate = tuner.conclude(theta)
    frailty = _fitted_frailty(penalized, estimate, sparse, plain.at.loglik)
    return estimate, FittedPenalty.of(penalized, estimate.cov, *frailty)


def frailty_method(term: Term) -> str:
    """How the variance is set: "fixed", "df", "aic", or "likelihood" (R's "em" and "reml")."""
    implied = "likelihood" if term.options["theta"] is None else "fixed"
    return term.options.get("method", implied)  # older files do not record it


def _choose_variance(term: Term, tuner: Tuner, profile: FrailtyProfile, sparse: bool) -> float:
    """The frailties' variance, as a root that is found around the fit at each of its values."""

    def fit_at(log_theta: float) -> tuple[float, Array]:
        profile.theta = float(np.exp(log_theta))
        at = tuner.fit(profile).at
        return at.loglik, inverse(at.information, tuner.free)

    def df_and_aic(log_theta: float) -> tuple[float, float]:
        """The frailties' effective df, and the partial likelihood less that."""
        loglik, cov = fit_at(log_theta)
        penalty, _, curvature = profile.penalty(profile.effects)
        df = profile.size - profile.variances(cov, sparse) @ curvature
        return df, loglik + penalty + tuner.beta @ tuner.matrix @ tuner.beta / 2 - df

    method = frailty_method(term)
    if method == "likelihood":
        profile.tolerance = _SEARCH_TOLERANCE
        return _falling_root(lambda at: profile.slope(fit_at(at)[1], sparse))
    if method == "aic":
        return _falling_root(
            lambda at: df_and_aic(at + _AIC_STEP)[1] - df_and_aic(at - _AIC_STEP)[1]
        )
    wanted = term.options["df"]
    theta = _falling_root(lambda at: wanted - df_and_aic(at)[0])
    if theta in (0.0, THETA_RANGE[1]):
        nearest = df_and_aic(np.log(theta or THETA_RANGE[0]))[0]
        raise DataError(
            f"{term.label} cannot have {wanted:g} degrees of freedom: with {profile.size:,} "
            f"groups, the nearest that these data allow is {nearest:.3g}. Change df."
        )
    return theta


def _falling_root(slope: Callable[[float], float]) -> float:
    """Where a function of log(theta) falls through zero; 0 or the upper limit if it never does."""
    from scipy.optimize import brentq

    slope = cache(slope)  # each value costs a fit, and brentq asks again for the bracket's ends
    low, high = np.log(THETA_RANGE)
    here = np.log(_FIRST_THETA)
    rising = slope(here) > 0
    while low < here < high:
        if rising:
            step = _LOG_STEP
        elif here > _SMALL_LOG_THETA:
            step = -_LOG_STEP
        else:
            step = -_LONG_LOG_STEP
        there = float(np.clip(here + step, low, high))
        if (slope(there) > 0) != rising:
            return float(np.exp(brentq(slope, here, there, xtol=_ROOT_TOLERANCE)))
        here = there
    return THETA_RANGE[1] if rising else 0.0


def _is_sparse(model: CoxPH) -> bool:
    """Whether the frailties' variances are taken from the diagonal of their information."""
    assert model._frailty_term is not None
    size = len(model.frame.groups["frailty"].levels)
    sparse = model._frailty_term.options["sparse"]
    if sparse is False:
        limits.check_result_size(size, 4 * size, "The frailties' information", "Remove sparse=.")
    return size > _MOST_DENSE_GROUPS if sparse is None else sparse


def _fitted_frailty(
    model: CoxPH, estimate: Estimate, sparse: bool, without: float
) -> tuple[FittedFrailty, Array]:
    """The frailties, and their penalty as it bears on the coefficients."""
    size = len(model.frame.groups["frailty"].levels)
    p = len(estimate.params)
    assert model._penalty_part is not None
    if not model._penalty_part.theta:
        none = np.zeros(size)
        fitted = FittedFrailty(none, none, np.zeros((size, p)), size, 0.0, without, without)
        return fitted, np.zeros((p, p))
    profile = model._frailty_effects
    profile(estimate.params)
    effects, sensitivity = profile.effects, profile.sensitivity
    variances = profile.variances(estimate.cov, sparse)
    curvature = profile.penalty(effects)[2]
    integrated = estimate.loglik + profile.integration_term(sparse)
    df = max(float(size - variances @ curvature), 0.0)
    fitted = FittedFrailty(effects, np.sqrt(variances), sensitivity, size, df, integrated, without)
    return fitted, (sensitivity.T * curvature) @ sensitivity
