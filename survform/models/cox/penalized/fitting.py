"""Cox fits with a penalty: Firth's, ridge(), pspline() and frailty()."""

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


@dataclass(frozen=True)
class FittedFrailty:
    """The frailties of a fit. `integrated` and `without` are log likelihoods, with and without."""

    effects: Array
    std_err: Array
    sensitivity: Array
    size: int
    df: float
    integrated: float
    without: float


def fit_penalized(model: CoxPH, init: Any, maxiter: int) -> tuple[Estimate, FittedPenalty]:
    """The estimate at the chosen strengths."""
    tuner, term = Tuner(model, init, maxiter), model._frailty_term
    if not model.firth:
        plain = tuner.fit(model._likelihood.evaluate)
    if term is None:
        penalized, estimate = tuner.conclude()
        return estimate, FittedPenalty.of(penalized, estimate.cov)
    theta, sparse, profile = term.options["theta"], _is_sparse(model), model._frailty_profile(1.0)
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
        profile.tolerance = 1e-4
        return _falling_root(lambda at: profile.slope(fit_at(at)[1], sparse))
    if method == "aic":
        return _falling_root(lambda at: df_and_aic(at + 0.01)[1] - df_and_aic(at - 0.01)[1])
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

    slope, (low, high), here = cache(slope), np.log(THETA_RANGE), np.log(0.4)
    rising = slope(here) > 0
    while low < here < high:
        there = float(np.clip(here + (1.2 if rising else -1.2 if here > -3 else -3), low, high))
        if (slope(there) > 0) != rising:
            return float(np.exp(brentq(slope, here, there, xtol=1e-5)))
        here = there
    return THETA_RANGE[1] if rising else 0.0


def _is_sparse(model: CoxPH) -> bool:
    assert model._frailty_term is not None
    size, sparse = len(model.frame.groups["frailty"].levels), model._frailty_term.options["sparse"]
    if sparse is False:
        limits.check_result_size(size, 4 * size, "The frailties' information", "Remove sparse=.")
    return size > 5 if sparse is None else sparse


def _fitted_frailty(
    model: CoxPH, estimate: Estimate, sparse: bool, without: float
) -> tuple[FittedFrailty, Array]:
    """The frailties, and their penalty as it bears on the coefficients."""
    size, p = len(model.frame.groups["frailty"].levels), len(estimate.params)
    assert model._penalty_part is not None
    if not model._penalty_part.theta:
        none = np.zeros(size)
        fitted = FittedFrailty(none, none, np.zeros((size, p)), size, 0.0, without, without)
        return fitted, np.zeros((p, p))
    profile = model._frailty_effects
    profile(estimate.params)
    effects, sensitivity = profile.effects, profile.sensitivity
    variances, curvature = profile.variances(estimate.cov, sparse), profile.penalty(effects)[2]
    integrated = estimate.loglik + profile.integration_term(sparse)
    df = max(float(size - variances @ curvature), 0.0)
    fitted = FittedFrailty(effects, np.sqrt(variances), sensitivity, size, df, integrated, without)
    return fitted, (sensitivity.T * curvature) @ sensitivity
