"""The accelerated failure time model with an unspecified error distribution.

The model is log T = z'b + error. With the residuals e = log T - z'b, Gehan's estimate solves

    sum over events i and rows j of w_i w_j (z_i - z_j) 1(e_j >= e_i) = 0,

with the indicator smoothed. Buckley and James's (1979) is least squares, after each censored
residual is replaced by its conditional mean under the Kaplan-Meier curve of the residuals.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from survform.advice import with_advice, within_memory
from survform.base.traits import ModelTraits
from survform.errors import check_choice
from survform.formula.frame import Accepts
from survform.models.accelerated.rescaled_time import (
    RescaledTimeModel,
    RescaledTimeResults,
    ResidualRisk,
    secant_slope,
)
from survform.models.accelerated.smoothing import PairSmoother, spread
from survform.numerics import Array, ratio
from survform.numerics.linalg import gram, inverse
from survform.numerics.newton import MAXITER, Derivatives, Optimum, maximize
from survform.numerics.segments import product_limit
from survform.results.optional import WithTimeRatios

_METHODS = {"gehan": "Gehan's ranks, with induced smoothing", "buckley-james": "Buckley-James"}
_BANDWIDTH_ROUNDS = 3
"""The bandwidth and the variance depend on each other, and are updated in turn this many times."""
_STEPS_PER_ITERATION = 5
"""Buckley and James's steps converge only linearly, so `maxiter` allows this many times more."""
_REPEATED = 1e-9
"""Iterates that are within this many standard errors are the same, and close a cycle."""
_WINDOW = 20
"""If the iterates never repeat, the estimate is the mean of this many of the last."""
_WANDERING = 0.25
"""They have settled if they then range over no more than this many standard errors."""


class GehanLoss:
    """The sum over events i and rows j of max(e_j - e_i, 0), smoothed, where e = y - z b.

    It is convex, and its gradient is Gehan's estimating function (Jin, Lin, Wei and Ying 2003).
    `y`, `event` and `weights` are (n,), and `z` is (n, p).
    """

    def __init__(self, y: Array, z: Array, event: Array, weights: Array, bandwidth: float) -> None:
        self.y, self.z, self.event, self.weights, self.bandwidth = y, z, event, weights, bandwidth
        self.moments = np.column_stack([np.ones(len(y)), z])
        self.unit = len(y) / weights.sum() ** 2 / spread(y, weights)  # as large as a likelihood

    def __call__(self, beta: Array) -> Derivatives:
        """Minus the loss, with its derivatives.

        Smoothing turns max(d, 0) into max(d, 0) + h^2 k(d), where k is the kernel's density and h
        its bandwidth. The slope of that is the kernel's distribution function, and its curvature is
        k.
        """
        z = self.z
        weights = self.weights
        events = self.weights * self.event
        smoother = PairSmoother(self.y - z @ beta, self.bandwidth)
        above, near = smoother.sums(weights[:, None] * self.moments)
        loss = events @ (smoother.excess(weights) + self.bandwidth**2 * near[:, 0])
        score = events @ (above[:, 1:] - z * above[:, :1])
        # Expand the sum over pairs of k (z_i - z_j)(z_i - z_j)' into squares and cross-products.
        gross = gram(z, events * near[:, 0] + weights * smoother.sums(events)[1])
        cross = (z * events[:, None]).T @ near[:, 1:]
        parts = -loss, score, gross - cross - cross.T, np.diag(gross)
        return Derivatives(*(self.unit * part for part in parts))

    def scores(self, beta: Array) -> Array:
        """(n, p): the score's derivative in each weight, through both members of a pair."""
        e = self.y - self.z @ beta
        z = self.z
        above = PairSmoother(e, self.bandwidth).sums(self.weights[:, None] * self.moments)[0]
        events = (self.weights * self.event)[:, None] * self.moments
        below = PairSmoother(-e, self.bandwidth).sums(events)[0]
        first = self.event[:, None] * (above[:, 1:] - z * above[:, :1])
        return self.unit * (first + z * below[:, :1] - below[:, 1:])


def residual_life(risk: ResidualRisk) -> Array:
    """E[e - u | e > u] at each slot u of log time, by Kaplan-Meier; the last slot ends all."""
    survival = product_limit(risk.hazard)
    area = np.append(survival[:-1] * np.diff(np.log(risk.sets.time)), 0.0)
    return ratio(np.cumsum(area[::-1])[::-1], survival)


class AFTReg(RescaledTimeModel):
    """The semiparametric accelerated failure time model, log T = x'b + error.

    `aftreg` describes the method, and fits it in one call. Use this class for arrays, or
    `from_formula` to build the model without fitting it.

    Parameters
    ----------
    endog : Surv
        The response.
    exog : DataFrame or array_like, optional
        The covariates, with a row for each of the response's.
    method : {"gehan", "buckley-james"}
        Gehan's ranks, or Buckley and James's least squares on imputed log times.
    robust : bool, optional
        True treats the weights as sampling weights, and False as frequency weights. By default it
        is True if they are fractional or there are clusters. The standard errors are sandwich
        estimates either way.
    **rows
        Arrays with a value for each row: `weights`, `subset`, `offset` or `cluster`.

    Examples
    --------
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> y = sf.Surv(veteran.time, veteran.status)
    >>> fit = sf.AFTReg(y, veteran[["karno"]]).fit()
    >>> print(fit.params["karno"].round(4))
    0.0397
    """

    _accepts = Accepts("aftreg", "baseline", ("cluster", "offset"))
    _weight_direction = -1

    @within_memory
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        method: str = "gehan",
        robust: bool | None = None,
        **rows: Any,
    ) -> None:
        self.method = check_choice("method", method, _METHODS)
        super().__init__(endog, exog, rows, robust, method=method)
        self._check_data()

    def _solve(self, maxiter: int, notes: list[str]) -> AFTResults:
        """Solve the rank equation, and from there Buckley and James's if it was asked for."""
        # Without covariates there is nothing to solve, and the influence has no columns.
        working = np.zeros(0)
        influence = self._scaled_exog
        converged = True
        if self._scaled_exog.shape[1]:
            optimum, influence = self._gehan(maxiter)
            if self.method == "buckley-james" and optimum.converged:
                optimum, influence = self._buckley_james(optimum, influence, maxiter)
            working, converged = optimum.params, optimum.converged
            notes += self._note_unconverged(optimum)
        basis = self._scaling.basis
        return AFTResults(self, basis @ working, influence @ basis.T, notes, converged)

    def _gehan(self, maxiter: int) -> tuple[Optimum, Array]:
        """The smoothed Gehan estimate, and each row's influence on it."""
        y = self._log_time
        z = self._scaled_exog
        event = self.endog.event
        weights = self.frame.weights
        # Least squares, which ignores censoring, gives the start and the first bandwidth.
        share = weights / weights.sum()
        bread = inverse(gram(z, share))
        beta = bread @ ((share * y) @ z)
        cov = bread * spread(y, weights) ** 2 / self._counts[event].sum()
        for _ in range(_BANDWIDTH_ROUNDS):
            loss = GehanLoss(y, z, event, weights, self._bandwidth(cov))
            optimum = maximize(loss, beta, maxiter=maxiter)
            beta = optimum.params
            influence = loss.scores(beta) @ inverse(optimum.at.information)
            if not optimum.converged:
                break
            cov = self._sandwich_of(influence)
        return optimum, influence

    def _least_squares_score(self, beta: Array) -> Array:
        """The normal equations, with each censored residual replaced by its expectation."""
        risk = self._rescaled_risk(beta)
        slot = risk.sets.last - 1
        filled = np.log(risk.sets.time)[slot] + ~risk.event * residual_life(risk)[slot]
        return (self.frame.weights * (filled - filled.mean())) @ self._scaled_exog

    def _buckley_james(self, start: Optimum, rough: Array, maxiter: int) -> tuple[Optimum, Array]:
        """Iterate from a consistent start (Jin, Lin and Ying 2006), with Ritov's (1990) variance.

        The equation has jumps, so the iterates may end in a cycle, whose mean is the estimate.
        """
        z = self._scaled_exog
        cov = self._sandwich_of(rough)
        bread = inverse(gram(z, self.frame.weights))
        error = np.sqrt(np.diag(cov)) + 1e-9  # positive even if the fit is exact
        path = start.params[None]
        moving = np.ones(len(cov), bool)
        for _ in range(_STEPS_PER_ITERATION * maxiter):
            point = path[-1] + bread @ self._least_squares_score(path[-1])
            repeats = np.flatnonzero((np.abs(path - point) < _REPEATED * error).all(axis=1))
            if len(repeats):
                path = path[repeats[-1] :]
                moving[:] = False
                break
            path = np.vstack([path, point])
        else:
            path = path[-_WINDOW:]
            moving = (np.ptp(path, axis=0) > _WANDERING * error) | (len(path) < _WINDOW)
        beta = path.mean(axis=0)
        risk = self._rescaled_risk(beta)
        slope = secant_slope(self._least_squares_score, beta, cov)
        influence = risk.scores(z, residual_life(risk)) @ np.linalg.pinv(slope).T
        ended = {
            "converged": not moving.any(),
            "moving": moving,
            "iterations": _STEPS_PER_ITERATION * maxiter,
        }
        return replace(start, params=beta, **ended), influence  # type: ignore[arg-type]


class AFTResults(WithTimeRatios, RescaledTimeResults):
    """A fitted semiparametric accelerated failure time model. The error holds the intercept.

    `predict` gives "lp" (the default), "survival", "cumhaz", "quantile" or "rmst". `residuals` are
    "response" (log time less x'b, censored where the time is), "martingale", "deviance", "coxsnell"
    or "dfbeta".
    """

    model: AFTReg

    _heading = "Semiparametric accelerated failure time model"
    _risk_sign = -1
    _residual_kinds = ("response", *RescaledTimeResults._residual_kinds)

    @property
    def _traits(self) -> ModelTraits:
        return replace(super()._traits, ratio_name="TR")

    def _response(self) -> Array:
        return self.model._log_time - self.model.frame.exog @ self._beta

    def _model_facts(self) -> list[tuple[str, str]]:
        return [("Method", _METHODS[self.model.method])]


@with_advice
def aftreg(
    formula: str,
    data: Any,
    *,
    method: str = "gehan",
    robust: bool | None = None,
    cluster: Any = None,
    maxiter: int = MAXITER,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> AFTResults:
    """Fit a semiparametric accelerated failure time (AFT) model, by Gehan ranks or Buckley-James.

    No distribution is assumed. The times must be positive, and may be right-censored. Censoring may
    depend on the covariates.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    method : {"gehan", "buckley-james"}
        Gehan's ranks, or Buckley and James's least squares on imputed log times.
    robust : bool, optional
        True treats the weights as sampling weights, and False as frequency weights. By default it
        is True if they are fractional or there are clusters. The standard errors are sandwich
        estimates either way.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    maxiter : int
        The maximum number of Newton steps. Buckley and James's iteration may take five times as
        many.
    weights : str or array_like, optional
        Case weights: a column, an expression or an array. Whole numbers are taken as frequency
        weights. To say what the weights are, pass a `Counts` (frequency weights), a `Survey`
        (sampling weights) or a `Propensity` (IPTW).
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    AFTResults
        Its `params` are log time ratios, without an intercept; `time_ratios` has their
        exponentials.

    See Also
    --------
    survreg : The same model with a given distribution.
    crq : Time ratios that differ between quantiles.

    Notes
    -----
    The model is log T = x'b + error. With residuals e = log(time) - x'b, Gehan's estimate
    minimises::

        sum over events i and all rows j of max(e_j - e_i, 0)

    The corner at 0 is smoothed, with one bandwidth for all pairs that shrinks with the standard
    errors. Buckley and James's method starts there. It replaces each censored residual by its
    expectation under the residuals' Kaplan-Meier curve, fits least squares, and repeats. If that
    ends in a cycle, the estimate is the cycle's mean.

    References
    ----------
    Jin, Lin, Wei and Ying (2003). Rank-based inference for the accelerated failure time model.
    Biometrika 90, 341-353.

    Buckley and James (1979). Linear regression with censored data. Biometrika 66, 429-436.

    Jin, Lin and Ying (2006). On least-squares regression with censored data. Biometrika 93,
    147-161.

    Examples
    --------
    Each point of Karnofsky's score goes with a life that is 4% longer.

    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> fit = sf.aftreg("Surv(time, status) ~ karno", veteran)
    >>> fit.time_ratios().round(3)
           time_ratio  lower  upper  pvalue
    karno        1.04  1.032  1.049     0.0
    """
    rows = {"weights": weights, "subset": subset, "missing": missing, "context": context}
    model = AFTReg.from_formula(
        formula, data, method=method, robust=robust, cluster=cluster, **rows
    )
    return model.fit(maxiter)
