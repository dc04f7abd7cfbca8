"""Regression of the restricted mean survival time.

By pseudo-values (Andersen, Hansen and Klein 2004) or by inverse censoring weights (Tian, Zhao and
Wei 2014).

Both solve sum w c x (y - mean(x'b)) = 0. For pseudo-values, y is the pseudo-value and c is 1, or
the mean itself under the log link. For inverse weighting, y is min(T, tau) and c the censoring
weight, whose estimation the variance accounts for.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice, within_memory
from survform.base.traits import ModelTraits
from survform.errors import DataError, OptionError, check_choice, warn
from survform.formula.frame import Accepts
from survform.formula.newdata import Rows
from survform.formula.request import Request
from survform.formula.weighting import Weighting
from survform.inference.delta import Prediction
from survform.models.estimating.equations import (
    ROW_ARGUMENTS,
    EstimatingModel,
    EstimatingResults,
)
from survform.models.mean_time.censoring_weights import Restricted, read_tau
from survform.models.mean_time.dependent_censoring import WeightedRestricted
from survform.numerics import Array
from survform.numerics.linalg import gram, inverse
from survform.numerics.newton import MAXITER, Derivatives, maximize

LINKS = ("identity", "log")
_METHODS = {"pseudo": "pseudo-values", "ipcw": "inverse probability of censoring weights"}

_FEW_FOLLOWED = 10
"""With fewer rows than this followed to tau, the sandwich has little to estimate their spread from.
"""
_LARGE_WEIGHT = 5
"""That matters if one of them stands for this many subjects or more."""


def canonical(link: str, y: Array, eta: Array) -> tuple[Array, Array, Array]:
    """The quasi-likelihood whose score in `eta` is y - mean: its terms, score and information."""
    if link == "identity":
        return -((y - eta) ** 2) / 2, y - eta, np.ones_like(eta)
    mean = np.exp(eta)
    return y * eta - mean, y - mean, mean


class RMSTReg(EstimatingModel):
    """The restricted mean model, g(E[min(T, tau) | x]) = x'b.

    `rmstreg` describes the method, and fits it in one call. Use this class for arrays, or
    `from_formula` to build the model without fitting it.

    Parameters
    ----------
    endog : Surv
        The response.
    exog : DataFrame or array_like, optional
        The covariates, with a row for each of the response's.
    tau : float
        The time to which the mean is restricted. It is required, and must not lie past a censored
        end of follow-up.
    link : {"identity", "log"}
        Whether the coefficients are differences of mean times, or log ratios.
    method : {"pseudo", "ipcw"}
        Pseudo-values, or inverse probability of censoring weights. Either takes
        ``weights=Censoring(...)``, for censoring that depends on covariates.
    robust : bool, optional
        True treats the weights as sampling weights, and False as frequency weights. By default it
        is True if they are fractional or there are clusters. The standard errors are sandwich
        estimates either way.
    **rows
        Arrays with a value for each row: `weights`, `subset`, `offset`, `id`, `cluster` or
        `cengroup`.

    Examples
    --------
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> y = sf.Surv(veteran.time, veteran.status)
    >>> fit = sf.RMSTReg(y, veteran[["karno"]], tau=200).fit()
    >>> print(fit.params["karno"].round(2))
    1.97
    """

    _accepts = Accepts("rmstreg", "intercept", ("cluster", "offset"))
    _row_arguments = (*ROW_ARGUMENTS, "cengroup", "id")

    @within_memory
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        tau: float | None = None,
        link: str = "identity",
        method: str = "pseudo",
        robust: bool | None = None,
        **rows: Any,
    ) -> None:
        if tau is None:
            raise OptionError("rmstreg needs tau=, the time to which the mean is restricted.")
        self.tau = read_tau(tau)
        self.link = check_choice("link", link, LINKS)
        weights = endog.weighting if isinstance(endog, Request) else rows.get("weights")
        if isinstance(weights, Weighting) and weights._changes_within_rows:
            # The covariates of censoring may change, over (start, stop] rows.
            rows["accepts"] = replace(self._accepts, responses=("entry",), paths=True)
        self.method = check_choice("method", method, _METHODS)
        super().__init__(endog, exog, rows, robust, tau=self.tau, link=link, method=method)
        self._restricted_times.check_follow_up()
        if not (self.endog.event & (self.endog.time < self.tau)).any():
            raise DataError(f"There are no events before tau={self.tau:g}. Use a later tau.")

    @cached_property
    def _restricted_times(self) -> Restricted:
        kind = Restricted if self.frame.paths is None else WeightedRestricted
        return kind(self.frame, self.tau)

    @cached_property
    def _outcome(self) -> tuple[Array, Array]:
        """What is regressed, and its censoring weights."""
        if self.method == "pseudo":
            return self._restricted_times.pseudo_values(), 1.0 * self._restricted_times.first_row
        return self._restricted_times.time, self._restricted_times.weights()

    def _terms(self, working: Array) -> tuple[Array, ...]:
        """Each row's objective, score, and observed and expected information, in units of tau."""
        y = self._outcome[0] / self.tau
        log = self.link == "log"
        eta = self._scaled_exog @ working + (
            0.0 if self.frame.offset is None else self.frame.offset
        )
        eta = eta - np.log(self.tau) if log else eta / self.tau
        if log and self.method == "pseudo":  # least squares, since a pseudo-value may be negative
            mean = np.exp(eta)
            return -((y - mean) ** 2) / 2, mean * (y - mean), mean * (2 * mean - y), mean**2
        value, score, information = canonical(self.link, y, eta)
        unit = 1.0 if log else self.tau
        return value, score / unit, information / unit**2, information / unit**2

    def _solve(self, maxiter: int, notes: list[str]) -> RMSTResults:
        """Solve the estimating equation by Newton's method."""
        z = self._scaled_exog
        basis = self._scaling.basis
        y, censoring = self._outcome
        self._require_rank(censoring > 0, "the rows that are not censored before tau")
        weights = self.frame.weights * censoring
        unit = weights * (len(weights) / weights.sum())

        def objective(working: Array) -> Derivatives:
            """The quasi-likelihood, less n: `maximize` needs a size that an exact fit leaves above
            0.
            """
            value, score, information, _ = self._terms(working)
            return Derivatives(
                unit @ value - len(y), (unit * score) @ z, gram(z, unit * information)
            )

        # Start from the overall mean, kept positive for its logarithm, with the offset taken out.
        level = unit @ y / len(y)
        level = np.log(max(level, 1e-8 * self.tau)) if self.link == "log" else level
        target = level - (np.zeros(len(y)) if self.frame.offset is None else self.frame.offset)
        start = inverse(gram(z, unit)) @ ((unit * target) @ z)
        optimum = maximize(objective, start, maxiter=maxiter)
        _, score, _, information = self._terms(optimum.params)
        scores = z * (censoring * score)[:, None]
        if self.method == "ipcw":
            scores = self._restricted_times.corrected(scores)
        return RMSTResults(
            self,
            basis @ optimum.params,
            scores @ inverse(gram(z, weights * information)) @ basis.T,
            converged=optimum.converged,
            notes=notes + self._note_unconverged(optimum) + self._note_sparse(),
        )

    def _note_sparse(self) -> list[str]:
        """Warn if a handful of rows stands for all those who survive to tau."""
        restricted = self._restricted_times
        reached = restricted.complete & (restricted.time >= self.tau)
        followed = self._counts[reached].sum()
        if self.method == "pseudo" or not 0 < followed < _FEW_FOLLOWED:
            return []
        if self._outcome[1][reached].max() < _LARGE_WEIGHT:
            return []
        note = (
            f"Only {followed:g} row(s) are followed to tau={self.tau:g}, and their censoring "
            "weights are large, so the standard errors may be too small. Use an earlier tau."
        )
        warn(note)
        return [note]


class RMSTResults(EstimatingResults):
    """A fitted restricted mean model.

    `predict` gives "rmst" (the default) or "lp". `residuals` are "response" (NaN for a row that
    inverse weighting leaves out) or "dfbeta".
    """

    model: RMSTReg

    _heading = "Restricted mean survival time regression"
    _prediction_kinds = {"rmst": None, "lp": None}
    _risk_sign = -1
    _residual_kinds = ("response", "dfbeta")

    @property
    def _traits(self) -> ModelTraits:
        return replace(super()._traits, ratio_name="ratio" if self.model.link == "log" else None)

    @with_advice
    def mean_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The ratios of restricted means, for a fit with the log link.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            A row for each covariate, with its `mean_ratio`, which is exp(coefficient), the
            confidence limits `lower` and `upper`, and the Wald test's `pvalue`.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.rmstreg("Surv(time, status) ~ karno", veteran, tau=200, link="log")
        >>> fit.mean_ratios().round(3)
               mean_ratio  lower  upper  pvalue
        karno       1.022  1.016  1.028     0.0
        """
        if self.model.link != "log":
            raise OptionError("The coefficients are differences. For ratios, use link='log'.")
        return self._ratio_table("mean_ratio", alpha)

    def pseudo_values(self) -> pd.Series:
        """Each row's infinitesimal-jackknife pseudo-value of the restricted mean.

        Returns
        -------
        Series
            A value for each row used: the Kaplan-Meier restricted mean of its `cengroup`, plus the
            size of that group times the mean's derivative by the row's weight. Without censoring it
            is min(time, tau).

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.rmstreg("Surv(time, status) ~ karno", veteran, tau=200)
        >>> fit.pseudo_values().head(3).round(1).tolist()
        [71.5, 204.5, 204.5]
        """
        values = self.model._restricted_times.pseudo_values()
        return pd.Series(values, index=self.model.frame.index, name="pseudo")

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        return super()._predict(rows, kind if self.model.link == "log" else "lp", grid, alpha)

    def _response(self) -> Array:
        y, censoring = self.model._outcome
        fitted = self._predict(self.model.frame, "rmst", None, None).estimate
        return np.where(censoring > 0, y - fitted, np.nan)

    def _model_facts(self) -> list[tuple[str, str]]:
        model = self.model
        return [("tau", f"{model.tau:g}"), ("Link", model.link), ("Method", _METHODS[model.method])]


@with_advice
def rmstreg(
    formula: str,
    data: Any,
    *,
    tau: float | None = None,
    link: str = "identity",
    method: str = "pseudo",
    cengroup: Any = None,
    robust: bool | None = None,
    id: Any = None,
    cluster: Any = None,
    maxiter: int = MAXITER,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> RMSTResults:
    """Restricted mean survival time (RMST) regression, by pseudo-values or IPCW.

    The RMST is the mean time alive up to `tau`. Proportional hazards are not assumed.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    tau : float
        The time to which the mean is restricted. It is required, and must not lie past a censored
        end of follow-up.
    link : {"identity", "log"}
        Whether the coefficients are differences of mean times, or log ratios.
    method : {"pseudo", "ipcw"}
        Pseudo-values, or inverse probability of censoring weights. Either takes
        ``weights=Censoring(...)``, for censoring that depends on covariates.
    cengroup : str or array_like, optional
        Groups within which the censoring distribution is estimated separately. Within them,
        censoring must not depend on the covariates.
    robust : bool, optional
        True treats the weights as sampling weights, and False as frequency weights. By default it
        is True if they are fractional or there are clusters. The standard errors are sandwich
        estimates either way.
    id : str or array_like, optional
        The subject of each row. With `Censoring`, whose covariates may change over time, the
        response may be ``Surv(start, stop, status)``.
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
    RMSTResults
        With the identity link, `params` are differences in RMST. With the log link, see
        `mean_ratios`.

    Notes
    -----
    The model is g(m) = x'b, where m = E[min(T, tau) | x] and g is the `link`.

    "pseudo" fits m by least squares to the infinitesimal-jackknife pseudo-values of the
    Kaplan-Meier restricted mean, as R's ``pseudo`` gives them. "ipcw" uses the rows whose y =
    min(T, tau) is known, and solves::

        sum of x (y - m) / G(y) = 0

    where G(y) is the Kaplan-Meier chance of being uncensored just before y. Its variance accounts
    for G being estimated.

    References
    ----------
    Andersen, Hansen and Klein (2004). Regression analysis of restricted mean survival time based on
    pseudo-observations. Lifetime Data Analysis 10, 335-350.

    Tian, Zhao and Wei (2014). Predicting the restricted mean event time with the subject's baseline
    covariates in survival analysis. Biostatistics 15, 222-233.

    Examples
    --------
    Each point of Karnofsky's score goes with two more days alive, of the first 200.

    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> fit = sf.rmstreg("Surv(time, status) ~ karno", veteran, tau=200)
    >>> print(fit.params["karno"].round(2))
    1.97
    """
    rows = {"weights": weights, "subset": subset, "missing": missing, "context": context}
    rows |= {"id": id, "cluster": cluster, "cengroup": cengroup, "robust": robust}
    return RMSTReg.from_formula(formula, data, tau=tau, link=link, method=method, **rows).fit(
        maxiter
    )
