"""The accelerated hazards model (Chen and Wang, JASA 2000).

The hazard is h(t | z) = h0(t exp(z'b)). With e = log T + z'b, the estimate solves

    sum over events i of w_i g(e_i) (z_i - m(e_i)) = 0,

where m(u) is the mean of z among the rows with e >= u, weighted by w exp(-z'b). The weight function
g is 1 ("logrank"), the size of the risk set ("gehan"), or t h0'(t) / h0(t) from a parametric pilot
fit ("efficient"). The indicator of e >= u is smoothed, so that the equation has a slope.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from survform.advice import with_advice, within_memory
from survform.base.traits import ModelTraits
from survform.errors import ConvergenceWarning, check_choice, warn
from survform.formula.frame import Accepts
from survform.models.accelerated.hazard_pilot import Pilot, choose_pilot
from survform.models.accelerated.rescaled_time import (
    LARGEST_PREDICTOR,
    RescaledTimeModel,
    RescaledTimeResults,
    secant_slope,
)
from survform.models.accelerated.smoothing import PairSmoother, spread
from survform.numerics import Array
from survform.numerics.linalg import gram, inverse
from survform.numerics.newton import Derivatives, Optimum, maximize

_WEIGHTINGS = ("efficient", "gehan", "logrank")
_IDENTIFIED = 0.001
"""The level at which a constant baseline must be rejected. It is strict because the standard
errors are also poor when the baseline is only nearly constant."""
_NARROWING = 4
"""The final bandwidth is that of standard errors this many times smaller, to lessen its bias."""
_SOLVED = 0.1
"""How near zero the equation must come, in its standard deviations. The estimate is then within
about a tenth of a standard error of a root."""
_WIDEST = 0.25
"""The largest bandwidth, in standard deviations of log time. A vague pilot would otherwise smooth
the ranks away."""
_CONSTANT = (
    "The baseline hazard is close to constant (p = {:.2g} against an exponential model). Speeding "
    "up a constant hazard changes nothing, so the coefficients are not identified, and their "
    "standard errors cannot be trusted. Use coxph or aftreg."
)
_NO_ROOT = (
    "The estimating equation was not solved, so do not trust the estimates. The baseline hazard "
    "may be too flat for this weighting, a level may have no events, or maxiter may be too low."
)


class AHReg(RescaledTimeModel):
    """The accelerated hazards model, h(t | x) = h0(t exp(x'b)).

    `ahreg` describes the method, and fits it in one call. Use this class for arrays, or
    `from_formula` to build the model without fitting it.

    Parameters
    ----------
    endog : Surv
        The response.
    exog : DataFrame or array_like, optional
        The covariates, with a row for each of the response's.
    weighting : {"efficient", "gehan", "logrank"}
        The weight of each event in the estimating equation. "efficient" is t h0'(t) / h0(t), from a
        spline fit. The other two can have no power where the hazard rises and then falls.
    robust : bool, optional
        True treats the weights as sampling weights, and False as frequency weights. By default it
        is True if they are fractional or there are clusters. The standard errors are sandwich
        estimates either way.
    **rows
        Arrays with a value for each row: `weights`, `subset` or `cluster`.

    Examples
    --------
    >>> import survform as sf
    >>> gbsg = sf.datasets.load("gbsg")
    >>> fit = sf.AHReg(sf.Surv(gbsg.rfstime, gbsg.status), gbsg[["hormon"]]).fit()
    >>> fit.identified
    True
    """

    _accepts = Accepts("ahreg", "baseline", ("cluster",))
    _weight_direction = 1
    _maxiter = 20

    @within_memory
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        weighting: str = "efficient",
        robust: bool | None = None,
        **rows: Any,
    ) -> None:
        self.weighting = check_choice("weighting", weighting, _WEIGHTINGS)
        super().__init__(endog, exog, rows, robust, weighting=weighting)
        self._check_data()

    @cached_property
    def _pilot_and_pvalue(self) -> tuple[Pilot, float]:
        """The pilot fit, and the p-value of a constant baseline."""
        weights, y = self.frame.weights, self._log_time
        # A likelihood-ratio test needs weights that add up to the effective sample size.
        scaled = weights * (self._effective_size() / weights.sum())
        return choose_pilot(
            y - np.average(y, weights=weights), self._scaled_exog, self.endog.event, scaled
        )

    @property
    def _pilot(self) -> Pilot:
        return self._pilot_and_pvalue[0]

    def _weight(self, log_time: Array, at_risk: Array) -> Array:
        """The weight function g at some rescaled log times, whose risk sets have these sizes."""
        if self.weighting == "efficient":
            # The pilot's log times are centred.
            return self._pilot.elasticity(log_time - self._log_time[0] + self._pilot.y[0])
        if self.weighting == "gehan":
            return at_risk / self.frame.weights.sum()
        return np.ones_like(at_risk)

    def _equation(self, beta: Array, bandwidth: float) -> Array:
        """The weighted sum over events of z less its mean in the smoothed risk set."""
        z, weights, event = self._scaled_exog, self.frame.weights, self.endog.event
        eta = z @ beta
        e = self._log_time + eta
        exposed = weights * np.exp(-np.clip(eta, -LARGEST_PREDICTOR, LARGEST_PREDICTOR))
        above = PairSmoother(e, bandwidth).sums(np.column_stack([exposed, exposed[:, None] * z]))[0]
        size, total = above[event, 0], above[event, 1:]
        return (weights[event] * self._weight(e[event], size)) @ (z[event] - total / size[:, None])

    def _row_scores(self, beta: Array) -> Array:
        """(n, p): each row's martingale term of the equation, per unit of weight."""
        risk = self._rescaled_risk(beta)
        return risk.scores(self._scaled_exog, self._weight(np.log(risk.sets.time), risk.size))

    def _root(self, maxiter: int) -> tuple[Optimum, Array]:
        """The root next to the pilot's estimate, by Gauss-Newton, and the influence on it."""
        pilot = self._pilot
        p = self._scaled_exog.shape[1]
        weights = self.frame.weights
        start = pilot.best.params[:p]
        cov = inverse(pilot.best.at.information)[:p, :p]
        widest = _WIDEST * spread(self._log_time, weights)
        cov = cov * min(1.0, (widest / self._bandwidth(cov)) ** 2)
        precision = inverse(gram(self._row_scores(start), weights**2 / self._counts))

        def objective(beta: Array, bandwidth: float) -> Derivatives:
            """-1 - U' V^-1 U / 2, for the equation U with variance V.

            The -1 keeps it from zero, since `maximize` judges convergence relative to its size.
            """
            equation = partial(self._equation, bandwidth=bandwidth)
            value = equation(beta)
            # Steps of 1e-4 standard errors give the local derivative.
            slope = secant_slope(equation, beta, 1e-8 * cov)
            weighted = precision @ value
            return Derivatives(
                -1 - value @ weighted / 2, -weighted @ slope, slope.T @ precision @ slope
            )

        # Smoothing biases this equation, so the wide bandwidth only leads the way to the root.
        wide, narrow = self._bandwidth(cov), self._bandwidth(cov / _NARROWING**2)
        for bandwidth in (wide, narrow):
            optimum = maximize(partial(objective, bandwidth=bandwidth), start, maxiter=maxiter)
            start = optimum.params
        # The variance needs the slope over the range in which the estimate varies, not the local
        # one.
        slope = secant_slope(partial(self._equation, bandwidth=narrow), start, 2 * cov)
        influence = -self._row_scores(start) @ np.linalg.pinv(slope).T
        solved = -2 * (optimum.at.loglik + 1) < _SOLVED**2
        return replace(optimum, converged=solved), influence

    def _solve(self, maxiter: int, notes: list[str]) -> AHResults:
        """Solve Chen and Wang's equation, starting from a fit with a spline for the baseline."""
        # Without covariates there is nothing to solve, and the influence has no columns.
        working = np.zeros(0)
        influence = self._scaled_exog
        converged = True
        pvalue = np.nan
        if self._scaled_exog.shape[1]:
            self._require_rank(self.endog.event, "the events")
            optimum, influence = self._root(maxiter)
            working, converged = optimum.params, optimum.converged
            pvalue = self._pilot_and_pvalue[1]
            if pvalue > _IDENTIFIED:
                notes.append(_CONSTANT.format(pvalue))
                warn(notes[-1])
            if not converged:
                notes.append(_NO_ROOT)
                warn(_NO_ROOT, ConvergenceWarning)
        basis = self._scaling.basis
        results = AHResults(self, basis @ working, influence @ basis.T, notes, converged)
        results.identified = not pvalue > _IDENTIFIED
        return results


class AHResults(RescaledTimeResults):
    """A fitted accelerated hazards model. exp(b) is how much faster the hazard runs its course.

    `predict` gives "lp" (the default), "survival", "cumhaz", "quantile" or "rmst". `residuals` are
    "martingale", "deviance", "coxsnell" or "dfbeta".

    Attributes
    ----------
    identified : bool
        False if the baseline hazard is too near a constant for the coefficients to be estimated.
    """

    model: AHReg

    _heading = "Accelerated hazards model"
    identified: bool

    @property
    def _traits(self) -> ModelTraits:
        return replace(super()._traits, ratio_name="pace")

    def _model_facts(self) -> list[tuple[str, str]]:
        return [("Weighting", self.model.weighting)]


@with_advice
def ahreg(
    formula: str,
    data: Any,
    *,
    weighting: str = "efficient",
    robust: bool | None = None,
    cluster: Any = None,
    maxiter: int = 20,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> AHResults:
    """Fit the accelerated hazards model, in which covariates speed up the hazard's course.

    Groups start with the same hazard, and their survival curves can cross. The model needs several
    hundred events.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    weighting : {"efficient", "gehan", "logrank"}
        The weight of each event in the estimating equation. "efficient" is t h0'(t) / h0(t), from a
        spline fit. The other two can have no power where the hazard rises and then falls.
    robust : bool, optional
        True treats the weights as sampling weights, and False as frequency weights. By default it
        is True if they are fractional or there are clusters. The standard errors are sandwich
        estimates either way.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    maxiter : int
        The maximum number of iterations.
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
    AHResults
        exp(`params`) is the acceleration factor of the hazard: at 2, the hazard reaches each of its
        values in half the time.

    Notes
    -----
    The hazard is h(t | x) = h0(t exp(x'b)), with h0 unspecified. On the rescaled time
    u = t exp(x'b), the estimate solves::

        sum over events of w(u) (x - m(u)) = 0

    where w is the `weighting`, and m(u) is the mean of x among the rows at risk, each weighted by
    exp(-x'b). There can be several roots, so the search starts from a likelihood fit with a spline
    for h0.

    A constant hazard looks the same at any pace. Unless the data reject an exponential model at the
    0.001 level, the fit warns that b is not identified.

    References
    ----------
    Chen and Wang (2000). Journal of the American Statistical Association,
    doi:10.1080/01621459.2000.10474236.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.ahreg("Surv(rfstime, status) ~ hormon", sf.datasets.load("gbsg"))
    >>> fit.to_frame()[["estimate", "std_err"]].round(2)
            estimate  std_err
    hormon     -0.08     0.21
    """
    rows = {"weights": weights, "subset": subset, "missing": missing, "context": context}
    options = {"weighting": weighting, "robust": robust, "cluster": cluster}
    return AHReg.from_formula(formula, data, **options, **rows).fit(maxiter)
