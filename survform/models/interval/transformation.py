"""`transreg`: linear transformation models, by nonparametric maximum likelihood.

The model is P(T <= t | x) = F(g(t) + x'b), for a known F (`links`) and a step function g that can
rise only in the innermost intervals (`cells`). Newton's method finds b on the profile likelihood
(`profile`), each value of which is a search for the best g (`likelihood` and `monotone`).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from survform.advice import with_advice, within_memory
from survform.base.likelihood import Estimate, LikelihoodModel
from survform.errors import DataError, check_choice, warn
from survform.formula.frame import Accepts, ModelFrame
from survform.formula.request import Request
from survform.models.interval.cells import Cells, innermost
from survform.models.interval.likelihood import Ladder
from survform.models.interval.links import LINKS
from survform.models.interval.profile import EXTREME_SPREAD, Profiled, ProfileLikelihood
from survform.models.interval.results import RESULTS, TransRegResults
from survform.numerics import Array
from survform.numerics.newton import MAXITER, Derivatives, Optimum

SMALL_STRATUM = 20
"""The mean number of rows per stratum below which the bias of the full likelihood is reported."""


class TransReg(LikelihoodModel):
    """The model g(T) = -x'b + error, with g increasing and otherwise unknown.

    `transreg` describes the method, and fits it in one call. Use this class for arrays, or
    `from_formula` to build the model without fitting it. `loglike`, `score` and `hessian` are those
    of the profile likelihood.

    Parameters
    ----------
    endog : Surv
        The response.
    exog : DataFrame or array_like, optional
        The covariates, with a row for each of the response's.
    error : {"logistic", "extreme", "normal"}
        The error's distribution, which makes the model one of proportional odds, proportional
        hazards, or probits.
    robust : bool, optional
        Whether to use the robust (sandwich) variance. By default it is used if the rows are not
        independent observations, as with clusters or sampling weights.
    **rows
        Arrays with a value for each row: `weights`, `subset`, `strata`, `offset`, `id` or
        `cluster`.

    Examples
    --------
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> y = sf.Surv(veteran.time, veteran.status)
    >>> fit = sf.TransReg(y, veteran[["karno"]]).fit()
    >>> print(fit.params["karno"].round(3))
    -0.063
    """

    _accepts = Accepts(
        "transreg", "baseline", ("strata", "cluster", "offset"), ("entry", "interval")
    )
    _comparable_options = ("error",)

    @within_memory
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        error: str = "logistic",
        robust: bool | None = None,
        **rows: Any,
    ) -> None:
        self.error = check_choice("error", error, LINKS)
        super().__init__(endog, exog, **rows)
        self.options = {"error": error, "robust": robust}
        self.robust = self._choose_robust(robust)

    def _with_rows(self, request: Request, frame: ModelFrame, rows: Array) -> Self:
        model = type(self)(request, _frame=frame, error=self.error, robust=self.robust)
        model.verb = self.verb
        model.options = self.options
        return model

    def _fit_again(self, formula: Any, data: Any, arguments: Mapping[str, Any]) -> Any:
        """A fit that `coxph` made of interval-censored data is updated by `coxph`."""
        if self.verb != "coxph":
            return super()._fit_again(formula, data, arguments)
        from survform.api.cox import coxph

        return coxph(formula, data, **arguments)

    @cached_property
    def _problem(self) -> tuple[Cells, ProfileLikelihood]:
        """The cells, and the profile likelihood on them. Data with no maximum are refused."""
        frame = self.frame
        link = LINKS[self.error]
        cells, runs = innermost(
            frame.response, None if frame.strata is None else frame.strata.codes
        )
        ladder = Ladder(runs)
        if not len(ladder.events):
            raise DataError(
                "No row is known to have outlived an event of its stratum, so the data cannot "
                "order the rows and nothing can be estimated. Check the times, or use survreg."
            )
        if len(ladder.interrupted) and not link.proportional:
            raise DataError(
                f"{_interruption(cells, ladder)} With {self.error} errors the estimate does not "
                "exist. Leave out the earliest rows with subset=, or use survreg."
            )
        return cells, ProfileLikelihood(ladder, link, frame.exog, frame.weights, frame.offset)

    @cached_property
    def _free(self) -> Array:
        return self._problem[1].estimable()

    def _evaluate(self, working: Array) -> Derivatives:
        return self._problem[1].evaluate(working)

    def _profiled(self, working: Array) -> Profiled:
        """The best baseline at these coefficients, which must exist."""
        point = self._problem[1].at(working)
        if point is None:
            raise DataError(
                "The baseline has no maximum at these coefficients. Check the covariates and the "
                "offset for extreme values, or use survreg."
            )
        return point

    def _convergence_note(self, optimum: Optimum) -> str:
        diverged = self._problem[1].spread(optimum.params) > EXTREME_SPREAD
        return super()._convergence_note(replace(optimum, unbounded=optimum.unbounded or diverged))

    def _row_scores(self, working: Array) -> Array:
        return self._problem[1].scores(self._profiled(working))

    def _results(self, estimate: Estimate, fit_options: dict[str, Any]) -> TransRegResults:
        cells, profile = self._problem
        if len(profile.ladder.interrupted):
            estimate.notes.append(
                f"{_interruption(cells, profile.ladder)} Predicted curves fall to 0 there; the "
                "coefficients still use the later rows."
            )
            warn(estimate.notes[-1])
        size = profile.ladder.informative.sum() / np.count_nonzero(profile.ladder.strata.sizes)
        if len(cells.strata) > 2 and size < SMALL_STRATUM and estimate.free.any():
            estimate.notes.append(
                f"The strata hold only {size:.1f} informative rows on average, and each has its "
                "own baseline, so the coefficients are biased away from 0 however many "
                "strata there are. Merge strata, or use cluster() in place of strata()."
            )
            warn(estimate.notes[-1])
        return RESULTS[self.error](self, estimate, fit_options)


def _interruption(cells: Cells, ladder: Ladder) -> str:
    """A sentence on the first time at which late entry leaves no known survivor."""
    time = cells.right[ladder.interrupted[0]]
    return f"No row that had entered by time {time:g} is known to have lived longer."


@with_advice
def transreg(
    formula: str,
    data: Any,
    *,
    error: str = "logistic",
    robust: bool | None = None,
    id: Any = None,
    cluster: Any = None,
    init: Any = None,
    maxiter: int = MAXITER,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> TransRegResults:
    """Fit a semiparametric proportional odds, proportional hazards or probit survival model.

    These are the linear transformation models. The response may be right-, left- or
    interval-censored, with or without late entry. Each of the ``strata()`` has its own baseline.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    error : {"logistic", "extreme", "normal"}
        The error's distribution, which makes the model one of proportional odds, proportional
        hazards, or probits.
    robust : bool, optional
        Whether to use the robust (sandwich) variance. By default it is used with clusters,
        fractional weights, or an `id` that has several events.
    id : str or array_like, optional
        The subject's identifier, for data in which a subject has several rows.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    init : array_like, optional
        Starting values of the coefficients.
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
    TransRegResults
        A positive coefficient means earlier events. A logistic fit has `odds_ratios`, and an
        extreme-value fit `hazard_ratios`.

    Notes
    -----
    The model is g(T) = -x'b + error, with g increasing and otherwise unknown. If F is the error's
    distribution function, then::

        P(T <= t | x) = F(g(t) + x'b)

    A row contributes the probability of its interval, or for an exact time that of the jump there.
    The likelihood is maximised over step functions g at each b, and standard errors come from the
    curvature of that profile. It is the full likelihood, so on right-censored data "extreme" is
    close to `coxph` but not equal to it. Many small strata bias b away from zero.

    References
    ----------
    Finkelstein (1986). A proportional hazards model for interval-censored failure time data.
    Biometrics 42, 845-854.

    Murphy, Rossini and van der Vaart (1997). Maximum likelihood estimation in the proportional odds
    model. Journal of the American Statistical Association 92, 968-976.

    Examples
    --------
    >>> import survform as sf
    >>> formula = "Surv(lower, upper, type='interval2') ~ treat"
    >>> fit = sf.transreg(formula, sf.datasets.load("cosmesis"))
    >>> fit.odds_ratios().round(3)
           odds_ratio  lower  upper  pvalue
    treat       2.581  1.159  5.747    0.02
    """
    rows = {"weights": weights, "subset": subset, "id": id, "cluster": cluster}
    request = Request(formula, data, missing=missing, context=context, **rows)
    return TransReg(request, error=error, robust=robust).fit(init, maxiter)
