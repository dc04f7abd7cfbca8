"""Lin and Ying's additive hazards model (Biometrika, 1994).

The hazard is h0(t) + z'b. With m(t) the mean of z among those at risk, b = A^-1 U, where

    U = sum over events of w (z - m(t)),
    A = sum over rows of w times the integral of (z - m(t))(z - m(t))' dt while at risk.

The baseline's increment is the Nelson-Aalen one, less m(t)'b dt. The model-based variance is A^-1 B
A^-1, where B is the sum over events of w (z - m(t))(z - m(t))'.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice, within_memory
from survform.base.forecast import Forecast
from survform.errors import check_flag
from survform.formula.frame import Accepts
from survform.formula.newdata import Profiles
from survform.models.estimating.equations import (
    ROW_ARGUMENTS,
    EstimatingModel,
)
from survform.models.estimating.processes import BaselineExpansion, Exposure, martingale_sums
from survform.models.estimating.survival import SurvivalResults
from survform.numerics import Array, ratio
from survform.numerics.linalg import gram, independent_columns, inverse
from survform.risksets.table import RiskTable


class _Solution:
    """The closed-form estimate for an (n, p) design `z`, and the pieces of its variance.

    `rate` is the baseline's increment in each slot, and `deviation` is each event's z less the
    mean of its risk set.
    """

    def __init__(self, exposure: Exposure, z: Array, weights: Array) -> None:
        self.exposure, self.z, self.weights = exposure, z, weights
        sets = exposure.sets
        size = exposure.at_risk(weights)
        self.share = ratio(1.0, size)
        self.mean = exposure.at_risk(weights, z) * self.share[:, None]
        self.followed = exposure.accumulate(exposure.width)
        # `slope` is A. A column that is constant within each risk set leaves only rounding error in
        # this difference, and is not `kept`.
        gross = gram(z, weights * self.followed)
        slope = gross - gram(self.mean, size * exposure.width)
        self.kept = independent_columns(slope, np.diag(gross)) if len(slope) else np.ones(0, bool)
        self.bread = inverse(slope, self.kept)
        self.deviation = z[sets.event_rows] - self.mean[sets.event_slots]
        self.beta = self.bread @ (weights[sets.event_rows] @ self.deviation)
        self.rate = exposure.events(weights) * self.share - self.mean @ self.beta * exposure.width

    @cached_property
    def compensator(self) -> tuple[Array, Array]:
        """(n, 2) and (m, 2): row i expects ``basis_weights[i] @ rates[k]`` events in slot k."""
        basis_weights = np.column_stack([np.ones(len(self.z)), self.z @ self.beta])
        return basis_weights, np.column_stack([self.rate, self.exposure.width])

    @cached_property
    def expected(self) -> Array:
        """Each row's expected number of events."""
        return self.exposure.accumulate(self.rate) + self.z @ self.beta * self.followed

    @cached_property
    def influence(self) -> Array:
        """(n, p): A^-1 times the integral of z - m(t) against each row's martingale."""
        basis_weights, rates = self.compensator
        centred = -rates[:, :, None] * self.mean[:, None]
        scores = martingale_sums(self.exposure.sets, self.deviation, basis_weights, centred)
        return (scores - self.z * self.expected[:, None]) @ self.bread


class LinYing(EstimatingModel):
    """The additive hazards model with constant effects, h(t | x) = h0(t) + x'b.

    `addreg` describes the method, and fits it in one call. Use this class for arrays, or
    `from_formula` to build the model without fitting it.

    Parameters
    ----------
    endog : Surv
        The response.
    exog : DataFrame or array_like, optional
        The covariates, with a row for each of the response's.
    robust : bool, optional
        Whether to use the robust (sandwich) variance. By default it is used if the rows are not
        independent observations, as with clusters or sampling weights.
    **rows
        Arrays with a value for each row: `weights`, `subset`, `strata`, `id` or `cluster`.

    Examples
    --------
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> y = sf.Surv(veteran.time, veteran.status)
    >>> fit = sf.LinYing(y, veteran[["karno"]]).fit()
    >>> print(fit.params["karno"].round(5))
    -0.00031
    """

    _accepts = Accepts("addreg", "baseline", ("strata", "cluster"), ("entry",))
    _row_arguments = (*ROW_ARGUMENTS, "id")
    _maxiter = None

    @within_memory
    def __init__(
        self, endog: Any, exog: Any = None, *, robust: bool | None = None, **rows: Any
    ) -> None:
        super().__init__(endog, exog, rows, robust)
        kept = self._solution.kept
        if not kept.all():  # constant within each risk set
            self._scaling = self._scaling.keeping(kept)
            del self._solution, self._scaled_exog

    @cached_property
    def _solution(self) -> _Solution:
        return _Solution(Exposure(self.frame), self._scaled_exog, self.frame.weights)

    @cached_property
    def _sampled_influence(self) -> Array:
        """The influence whose sandwich is the variance: by the model, that of the events alone."""
        solution = self._solution
        if self.robust:
            return solution.influence
        influence = np.zeros(solution.z.shape)
        influence[self.endog.event] = solution.deviation @ solution.bread
        return influence

    def _solve(self, maxiter: int, notes: list[str]) -> LinYingResults:
        """The estimating equation is linear."""
        solution, basis = self._solution, self._scaling.basis
        cov = basis @ self._sandwich_of(self._sampled_influence) @ basis.T
        return LinYingResults(
            self, basis @ solution.beta, solution.influence @ basis.T, notes, cov=cov
        )


class LinYingResults(SurvivalResults):
    """A fitted Lin-Ying model. A coefficient is a hazard difference: events per unit of time.

    `predict` gives "lp" (the default), "survival", "cumhaz", "quantile" or "rmst". A predicted
    cumulative hazard is the running maximum of the estimate, unless ``monotone=False``. `residuals`
    are "martingale", "coxsnell" or "dfbeta".
    """

    model: LinYing

    _heading = "Lin-Ying additive hazards model"
    _residual_kinds = ("martingale", "coxsnell", "dfbeta")
    _risk_sign = 1
    _prediction_options = SurvivalResults._prediction_options | {"monotone": "survival cumhaz"}

    @cached_property
    def _expansion(self) -> BaselineExpansion:
        model, solution, weights = self.model, self.model._solution, self.model.frame.weights
        exposure, sets, share = solution.exposure, solution.exposure.sets, solution.share[:, None]
        elapsed = sets.strata.cumsum(exposure.width)
        slope = sets.strata.cumsum(-solution.mean * exposure.width[:, None])
        value = np.column_stack(
            [sets.strata.cumsum(solution.rate), np.outer(elapsed, solution.beta)]
        )
        basis_weights, rates = solution.compensator
        if not model.robust:  # the model-based variance needs only the events
            basis_weights, rates = basis_weights[:, :0], rates[:, :0]
        martingale = share[sets.event_slots], basis_weights, (rates * share)[:, :, None]
        on_beta = weights[:, None] * model._sampled_influence
        table = RiskTable.of_frame(model.frame)
        return BaselineExpansion(
            table, value, sets, exposure.observed, weights, *martingale, on_beta, slope, elapsed
        )

    def _forecast(self, rows: Profiles, errors: bool = True, monotone: bool = True) -> Forecast:
        basis_weights = np.column_stack([np.ones(len(rows)), self.model._scaling(rows.exog)])
        return self._linear_forecast(rows, basis_weights, monotone=check_flag("monotone", monotone))

    def _coxsnell(self) -> Array:
        return self.model._solution.expected.copy()

    @with_advice
    def basehaz(self, centered: bool = True) -> pd.DataFrame:
        """The cumulative baseline hazard. It need not be monotone.

        Parameters
        ----------
        centered : bool
            True gives the baseline at the covariates' means, and False at covariates of zero.

        Returns
        -------
        DataFrame
            The columns `stratum`, `time` and `cumhaz`.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.addreg("Surv(time, status) ~ karno", veteran)
        >>> fit.basehaz().head(2).round(4)
          stratum  time  cumhaz
        0     all   1.0  0.0146
        1     all   2.0  0.0221
        """
        scaling = self.model._scaling
        x = np.zeros((1, len(self._beta)))
        if check_flag("centered", centered):
            x[:, scaling.free] = scaling.centre
        return self._basehaz(Profiles({"": x}, np.zeros(1), np.zeros(1, np.intp)), monotone=False)

    def _model_facts(self) -> list[tuple[str, str]]:
        return [("Coefficients", "hazard differences, in events per unit of time")]


@with_advice
def addreg(
    formula: str,
    data: Any,
    *,
    robust: bool | None = None,
    id: Any = None,
    cluster: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> LinYingResults:
    """Fit Lin and Ying's additive hazards model, whose coefficients are hazard differences.

    The response may be start-stop, and ``strata()`` gives each stratum its own baseline.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    robust : bool, optional
        Whether to use robust (sandwich) standard errors, from the martingale residuals. By default
        it is used with clusters, fractional weights, or an `id` that has several events.
    id : str or array_like, optional
        The subject's identifier, for data in which a subject has several rows.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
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
    LinYingResults
        Its `params` are extra events per unit of time, for an increase of 1 in each covariate.

    See Also
    --------
    aareg : The same model with effects that change with time.

    Notes
    -----
    The hazard is h(t | x) = h0(t) + x'b, with h0 unspecified. With m(t) the mean of x among the
    rows at risk, the estimate has a closed form::

        b = A^-1 (sum over events of x - m(t))
        A = sum over rows of the integral of (x - m(t)) (x - m(t))' over the time at risk

    Its variance is A^-1 B A^-1, where B sums (x - m(t)) (x - m(t))' over the events.

    References
    ----------
    Lin and Ying (1994). Semiparametric analysis of the additive risk model. Biometrika 81, 61-71.

    Examples
    --------
    The change in deaths per 1,000 days of follow-up, for each point of Karnofsky's score:

    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> fit = sf.addreg("Surv(time, status) ~ karno", veteran)
    >>> print((1000 * fit.params["karno"]).round(3))
    -0.306
    """
    rows = {"weights": weights, "subset": subset, "missing": missing, "context": context}
    return LinYing.from_formula(formula, data, robust=robust, id=id, cluster=cluster, **rows).fit()
