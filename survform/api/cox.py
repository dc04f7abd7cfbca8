"""`coxph` and `clogit`."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, cast

from survform.advice import with_advice
from survform.api.mixed import mixed_cox
from survform.api.routing import check_partitioned, request_on, route
from survform.data.columns import is_partitioned
from survform.errors import FormulaError, OptionError
from survform.formula.request import Request
from survform.models.cox.conditional import ClogitResults, ConditionalLogit, with_one_time
from survform.models.cox.model import CoxPH
from survform.models.cox.results import CoxResults
from survform.models.interval.regression import interval_cox
from survform.models.multistate.cox import multistate_cox
from survform.models.multistate.listed import listed_cox
from survform.numerics.newton import MAXITER
from survform.progress import showing


@with_advice
def coxph(
    formula: str | list[str],
    data: Any,
    *,
    ties: str | None = None,
    robust: bool | None = None,
    id: Any = None,
    cluster: Any = None,
    istate: Any = None,
    tt: Any = None,
    firth: bool = False,
    init: Any = None,
    maxiter: int = MAXITER,
    progress: bool | None = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> CoxResults:
    """Fit a Cox proportional hazards regression.

    The model says how covariates multiply the hazard of an event, and leaves the baseline hazard
    unspecified. The exponential of a coefficient is a hazard ratio. It is R's ``coxph``, and the
    counterpart of lifelines' ``CoxPHFitter`` and ``CoxTimeVaryingFitter``.

    Parameters
    ----------
    formula : str or list of str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``. ``Surv(start, stop, status)``
        allows late entry (left truncation) and time-dependent covariates. Besides covariates, the
        right side may have:

        - ``strata(x)``, for a baseline hazard in each level, ``cluster(x)`` and ``offset(x)``;
        - ``tvc(x)`` and ``tt(x)``, for time-varying coefficients;
        - the penalised terms ``frailty(g)``, ``ridge(a, b)`` and ``pspline(x)``;
        - random effects such as ``(1 | site)``, with which the fit is that of `coxme`.

        A factor status gives cause-specific hazards or a multi-state model. That may take a list of
        formulas: a default, then formulas such as ``"1:3 + 2:3 ~ age / common + shared"`` that
        change it for some transitions.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    ties : {"efron", "breslow", "exact", "marginal"}, optional
        How tied event times are handled. "exact" is Cox's discrete likelihood, and "marginal" is
        Kalbfleisch and Prentice's, which SAS calls EXACT. As in R, the default is Efron's, but
        Breslow's for a response with several kinds of event.
    robust : bool, optional
        Whether to use the robust (sandwich) variance. By default it is used with clusters,
        fractional weights, or an `id` that has several events.
    id : str or array_like, optional
        The subject's identifier, for data in which a subject has several rows.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    istate : str or array_like, optional
        For a multi-state response, the state in which each row starts.
    tt : callable, list or dict, optional
        The function ``f(x, t)`` of arrays that gives a tt() term's value at time t, or a list or
        dict with one for each term.
    firth : bool
        Whether to use Firth's penalised likelihood, which keeps the estimates finite when a
        covariate separates the events (monotone likelihood).
    init : array_like or dict, optional
        Starting values of the coefficients. A multi-state fit takes a dict of some of them, by its
        own names or by those of R.
    maxiter : int
        The maximum number of iterations.
    progress : bool, optional
        Whether to draw a bar for each pass over a Dask DataFrame, or over the risk sets of a large
        fit with tt() or tvc(). By default, a pass of tt() that takes several seconds draws one.
    weights : str or array_like, optional
        Case weights: a column, an expression or an array. Whole numbers are taken as frequency
        weights. To say what the weights are, pass a `Counts` (frequency weights), a `Survey`
        (sampling weights) or a `Propensity` (IPTW). A `Censoring` gives inverse probability of
        censoring weights (IPCW).
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    CoxResults
        The fit. Start with its `summary`, `hazard_ratios`, `survfit` and `predict`. A factor status
        gives `MultiStateCoxResults`, and an interval-censored response `TransRegResults`.

    See Also
    --------
    cox_zph : Test whether the hazards are proportional.
    survreg : Regression with a parametric baseline.
    crr : Regression for the cumulative incidence of one of several causes.

    Notes
    -----
    The hazard of a subject with covariates x is ``h(t | x) = h0(t) exp(x'b)``. Without ties, the
    estimate of b maximises the log partial likelihood, in which the baseline h0 cancels::

        sum over events i of  x_i'b - log(sum over j at risk at t_i of exp(x_j'b))

    A row is at risk at t if start < t <= stop, and only within its own stratum. The variance is
    the inverse of the information. Censoring must be independent of the event, given x.

    References
    ----------
    Cox (1972). Regression models and life-tables. Journal of the Royal Statistical Society B 34,
    187-220.

    Efron (1977). The efficiency of Cox's likelihood function for censored data. Journal of the
    American Statistical Association 72, 557-565.

    Therneau and Grambsch (2000). Modeling Survival Data: Extending the Cox Model. Springer.

    Examples
    --------
    >>> import survform as sf
    >>> lung = sf.datasets.load("lung")
    >>> fit = sf.coxph("Surv(time, status) ~ age + sex", lung)
    >>> fit.hazard_ratios().round(3)
         hazard_ratio  lower  upper  pvalue
    age         1.017  0.999  1.036   0.065
    sex         0.599  0.431  0.831   0.002

    At the same age, women (sex = 2) die at 0.6 times the rate of men. The chances that a man and
    a woman of 60 live for a year are:

    >>> new = {"age": [60, 60], "sex": [1, 2]}
    >>> fit.predict(new, "survival", times=[365])[365].round(2).tolist()
    [0.36, 0.54]
    """
    rules: list[str] = []  # the later formulas of a list, which are for single transitions
    if isinstance(formula, list | tuple) and formula:
        formula, *rules = formula
    # In memory, only a fit with effects that vary in time has any progress to show.
    in_time = tt is not None or "tvc(" in str(formula)
    request = request_on(
        cast(str, formula),
        data,
        progress if is_partitioned(data) or not in_time else None,
        weights=weights,
        subset=subset,
        missing=missing,
        context=context,
        id=id,
        cluster=cluster,
        istate=istate,
    )
    features = request.response.features
    estimator: Any = _partial_likelihood
    if rules and "states" not in features:
        raise FormulaError(
            "A list of formulas is for the transitions of a multi-state response, such as "
            "Surv(time, factor(state)). For one kind of event, give one formula."
        )
    if is_partitioned(data):
        check_partitioned("coxph", request, istate=istate, tt=tt, firth=firth)
        from survform.distributed.cox import partial_likelihood as estimator
    elif rules:
        estimator = partial(listed_cox, rules)
    elif "states" in features:
        estimator = multistate_cox
    elif istate is not None:
        raise OptionError("istate= is for a multi-state response, Surv(time, factor(state)).")
    elif "interval" in features:
        estimator = interval_cox
        ties = None if str(ties) == "efron" else ties  # a full likelihood has no ties to break
    elif "random" in request.specials:
        estimator = mixed_cox
    options = {"ties": ties, "robust": robust, "tt": tt, "firth": firth}
    with showing(progress):
        return route(coxph, estimator, request, **options, init=init, maxiter=maxiter)


def _partial_likelihood(
    request: Request,
    ties: str = "efron",
    robust: bool | None = None,
    tt: Any = None,
    firth: bool = False,
    init: Any = None,
    maxiter: int = MAXITER,
) -> Any:
    """The ordinary Cox model, for right-censored and start-stop data."""
    return CoxPH(request, ties=ties, robust=robust, tt=tt, firth=firth).fit(init, maxiter)


@with_advice
def clogit(
    formula: str,
    data: Any,
    *,
    ties: str = "exact",
    robust: bool | None = None,
    cluster: Any = None,
    firth: bool = False,
    init: Any = None,
    maxiter: int = MAXITER,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> ClogitResults:
    """Fit a conditional logistic regression, for a matched or nested case-control study.

    Parameters
    ----------
    formula : str
        Such as ``"case ~ exposure + strata(set)"``. The outcome is 0/1 or logical, and a matched
        set may have any number of cases.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    ties : {"exact", "efron", "breslow", "marginal"}
        "exact" is the conditional likelihood. The others are those of `coxph`, and differ from it
        only where a set has several cases.
    robust : bool, optional
        Whether to use the robust (sandwich) variance. By default it is used if the rows are not
        independent observations, as with clusters or sampling weights.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    firth : bool
        Whether to use Firth's penalised likelihood, which keeps the estimates finite when a
        covariate separates the events (monotone likelihood).
    init : array_like, optional
        Starting values of the coefficients.
    maxiter : int
        The maximum number of iterations.
    weights : str or array_like, optional
        A weight for each row. Weights count rows within a set, and not copies of the set.
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    ClogitResults
        The fit, with `odds_ratios` and the tests of a Cox fit.

    Notes
    -----
    Given that a set has m cases, the chance that they are the ones observed is ``exp(s'b)`` over
    the sum of ``exp(s'b)`` for all choices of m rows, where s adds up the covariates of those rows.
    Each set's own intercept cancels. This is Cox's discrete likelihood with one time in each set.

    References
    ----------
    Gail, Lubin and Rubinstein (1981). Likelihood calculations for matched case-control studies and
    survival studies with tied death times. Biometrika 68, 703-707.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.clogit("status ~ rx + strata(litter)", sf.datasets.load("rats"))
    >>> fit.odds_ratios().round(3)
        odds_ratio  lower  upper  pvalue
    rx       3.215  1.372  7.532   0.007
    """
    rows = {"weights": weights, "subset": subset, "cluster": cluster}
    request = Request(with_one_time(formula), data, missing=missing, context=context, **rows)
    return ConditionalLogit(request, ties=ties, robust=robust, firth=firth).fit(init, maxiter)
