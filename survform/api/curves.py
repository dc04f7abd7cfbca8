"""`survfit` and `survdiff`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from survform.advice import with_advice
from survform.api.routing import check_partitioned, request_on, route
from survform.data.arguments import read_type
from survform.data.columns import is_partitioned
from survform.errors import OptionError, check_flag
from survform.models.interval.comparison import compare_groups
from survform.models.interval.curves import npmle
from survform.models.multistate.aalen_johansen import aalen_johansen
from survform.models.nonparametric.kaplan_meier import ProductLimitCurves, product_limit
from survform.models.ranktests.group_test import GroupTest
from survform.models.ranktests.logrank import rank_test


@with_advice
def survfit(
    formula: str,
    data: Any,
    *,
    conf_type: str = "log",
    alpha: float = 0.05,
    estimator: str = "kaplan-meier",
    stype: int | None = None,
    ctype: int = 1,
    variance: str | None = None,
    start_time: float | None = None,
    min_risk: float | None = None,
    id: Any = None,
    cluster: Any = None,
    istate: Any = None,
    p0: Any = None,
    length_biased: bool = False,
    n_boot: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> ProductLimitCurves:
    """Estimate a Kaplan-Meier survival curve, and the Nelson-Aalen cumulative hazard, by group.

    The response chooses the method: Kaplan-Meier for right-censored and start-stop data,
    Aalen-Johansen for a factor status, and the nonparametric maximum likelihood estimate (NPMLE,
    Turnbull's) for interval-censored or right-truncated data. An option that the method lacks is
    refused. It is R's ``survfit``, and the counterpart of lifelines' ``KaplanMeierFitter`` and
    ``NelsonAalenFitter``.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status) ~ sex"``. There is a curve for each combination of the
        variables right of the ~, and ``~ 1`` gives one for everyone.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    conf_type : {"log", "log-log", "plain", "logit", "arcsin", "none", "exact"}
        The scale on which the confidence intervals are computed. The default is R's; lifelines, SAS
        and Stata use "log-log". "exact" gives binomial intervals, for uncensored data.
    alpha : float
        One minus the confidence level: 0.05 gives 95% confidence intervals.
    estimator : {"kaplan-meier", "fleming-harrington", "lai-ying"}
        Fleming and Harrington's is the exponential of minus the Nelson-Aalen hazard. Lai and Ying's
        leaves out the events at which few are at risk, as happens with late entry.
    stype : {1, 2}, optional
        R's name for the estimator: 1 is Kaplan-Meier, and 2 Fleming-Harrington.
    ctype : {1, 2}
        The cumulative hazard: 1 is Nelson-Aalen, and 2 takes tied events one after another.
    variance : {"greenwood", "aalen", "peto", "klein", "robust"}, optional
        By default Greenwood's, or Aalen's for Fleming-Harrington; but robust with clusters,
        fractional weights or an `id` that has several events. "klein" is for the cumulative hazard.
    start_time : float, optional
        Estimate survival conditional on surviving to this time, as in a landmark analysis.
    min_risk : float, optional
        For Lai-Ying, the least number at risk at which an event counts. By default it is the fourth
        root of the group's size.
    id : str or array_like, optional
        The subject's identifier, for data in which a subject has several rows.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    istate : str or array_like, optional
        For a multi-state response, the state in which each row starts.
    p0 : list or dict, optional
        For a multi-state response, the probability of starting in each state, in order or by name.
        By default it is estimated.
    length_biased : bool
        Whether the sample is length-biased: the chance of being sampled is proportional to the
        survival time.
    n_boot : int, optional
        The number of resamples for the nonparametric maximum likelihood estimate, whose standard
        errors come from a bootstrap.
    seed : int, optional
        Fixes the draws of that bootstrap.
    progress : bool, optional
        For a Dask DataFrame, whether to draw a bar for each pass over the rows.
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
    ProductLimitCurves, AalenJohansen or NPMLECurves
        The curves. `at` gives them at chosen times and `to_frame` at all, `rmst` gives the
        restricted mean survival time (RMST), and `plot` draws them. Survival curves also have
        `median`, `quantile` and `compare`.

    See Also
    --------
    survdiff : Test whether the groups' curves differ.
    cuminc : The cumulative incidence of competing causes.

    Notes
    -----
    With d events among the n at risk at each event time, Kaplan-Meier's estimate and Greenwood's
    variance are::

        S(t) = product over times <= t of (1 - d / n)
        var S(t) = S(t)^2 * sum over times <= t of d / (n (n - d))

    Someone censored at an event time is still at risk at it. Censoring must be independent of the
    event within each group. Aalen and Johansen's estimate is the same product with matrices, whose
    entries are the proportions who move between each pair of states.

    References
    ----------
    Kaplan and Meier (1958). Nonparametric estimation from incomplete observations. Journal of the
    American Statistical Association 53, 457-481.

    Aalen and Johansen (1978). An empirical transition matrix for non-homogeneous Markov chains
    based on censored observations. Scandinavian Journal of Statistics 5, 141-150.

    Examples
    --------
    >>> import survform as sf
    >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
    >>> curves.at(365)[["group", "n_risk", "survival", "lower", "upper"]].round(3)
       group  n_risk  survival  lower  upper
    0  sex=1    35.0     0.336  0.261  0.433
    1  sex=2    30.0     0.526  0.421  0.658

    A third of the men (sex = 1) and half of the women live for a year. Their medians, in days:

    >>> curves.quantile(0.5)
       group  prob  quantile  lower  upper
    0  sex=1   0.5     270.0  212.0  310.0
    1  sex=2   0.5     426.0  348.0  550.0
    """
    request = request_on(
        formula,
        data,
        progress,
        weights=weights,
        subset=subset,
        missing=missing,
        context=context,
        id=id,
        cluster=cluster,
        istate=istate,
    )
    length_biased = check_flag("length_biased", length_biased)
    features = request.response.features
    method: Any = product_limit
    if is_partitioned(data):
        check_partitioned("survfit", request, istate=istate, length_biased=length_biased)
        from survform.distributed.curves import dask_product_limit

        method = dask_product_limit
    elif "states" in features:
        method = aalen_johansen
    elif istate is not None:
        raise OptionError("istate= is for a multi-state response, Surv(time, factor(state)).")
    elif length_biased or features & {"interval", "right_trunc"}:
        method = npmle
    return route(
        survfit,
        method,
        request,
        conf_type=conf_type,
        alpha=alpha,
        estimator=_estimator(estimator, stype),
        ctype=ctype,
        p0=p0,
        variance=variance,
        start_time=start_time,
        min_risk=min_risk,
        length_biased=length_biased,
        n_boot=n_boot,
        seed=seed,
    )


def _estimator(estimator: str, stype: Any) -> str:
    """R's stype= is another way to name the estimator."""
    if stype is None:
        return estimator
    named = "fleming-harrington" if read_type("stype", stype) == 2 else "kaplan-meier"
    if not isinstance(estimator, str) or estimator not in ("kaplan-meier", named):
        raise OptionError(f"stype={stype} means estimator={named!r}. Give only one of the two.")
    return named


@with_advice
def survdiff(
    formula: str,
    data: Any,
    *,
    weighting: str | None = None,
    rho: float = 0,
    gamma: float = 0,
    trend: Any = None,
    alternative: str = "two-sided",
    variance: str | None = None,
    id: Any = None,
    cluster: Any = None,
    progress: bool | None = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> GroupTest:
    """Compare survival between groups by the log-rank test, which may be stratified or weighted.

    It is R's ``survdiff``, and the counterpart of lifelines' ``logrank_test`` and
    ``multivariate_logrank_test``.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status) ~ arm + strata(site)"``. Each combination of the variables
        right of the ~ is a group, and groups are compared within any strata().
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    weighting : str, optional
        How much each event time counts: "logrank" (the default) weights all alike, and "gehan" (the
        Gehan-Breslow generalised Wilcoxon test), "tarone-ware" and "peto-prentice" stress early
        times. For interval-censored data it is "sun" (the default), "finkelstein" or "wilcoxon".
    rho, gamma : float
        The powers in Fleming and Harrington's weights, ``S^rho (1 - S)^gamma``, where S is the
        pooled survival just before each time. `rho` stresses early differences, and `gamma` late.
    trend : list, dict or bool, optional
        A score for each group, to test for a trend on one degree of freedom: in order, by label, or
        True for 1, 2, ...
    alternative : {"two-sided", "greater", "less"}
        For a one-sided test, whether the hazard is greater or less in the second of two groups, or
        at higher trend scores.
    variance : {"hypergeometric", "permutation", "robust"}, optional
        By default hypergeometric, unless clusters or fractional weights call for the robust one.
    id : str or array_like, optional
        The subject of each (start, stop] row. Weights that change over follow-up need it, and a
        robust variance is then by subject.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    progress : bool, optional
        For a Dask DataFrame, whether to draw a bar for each pass over the rows.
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
    GroupTest
        It has `statistic`, `df` and `pvalue`, each group's observed and expected events in
        `to_frame()`, and `pairwise` for the tests of each pair.

    See Also
    --------
    survfit : The curves that are compared.
    maxcombo : Several weightings at once, for hazards that may not be proportional.

    Notes
    -----
    At an event time with d events among n at risk, a group with n_g at risk expects ``d n_g / n``
    of them. With d_g observed and the weight w, its score is::

        U_g = sum over strata and event times of w (d_g - d n_g / n)

    The statistic is ``U' V^- U``, where V is the variance of the scores. For K groups it is
    approximately chi-square on K - 1 degrees of freedom. The log-rank test is at its best when the
    hazards are proportional, and can miss a difference between curves that cross.

    References
    ----------
    Mantel (1966). Evaluation of survival data and two new rank order statistics arising in its
    consideration. Cancer Chemotherapy Reports 50, 163-170.

    Harrington and Fleming (1982). A class of rank test procedures for censored survival data.
    Biometrika 69, 553-566.

    Examples
    --------
    >>> import survform as sf
    >>> lung = sf.datasets.load("lung")
    >>> test = sf.survdiff("Surv(time, status) ~ sex", lung)
    >>> print(f"chi-square {test.statistic:.2f} on {test.df} df, p = {test.pvalue:.4f}")
    chi-square 10.33 on 1 df, p = 0.0013

    Men (sex = 1) had 112 deaths, where 92 would be expected if sex made no difference:

    >>> test.table[["observed", "expected"]].round(1).to_numpy().tolist()
    [[112.0, 91.6], [53.0, 73.4]]
    """
    request = request_on(
        formula,
        data,
        progress,
        weights=weights,
        subset=subset,
        missing=missing,
        context=context,
        id=id,
        cluster=cluster,
    )
    method: Any = rank_test
    if id is not None and (is_partitioned(data) or request.response.features - {"entry"}):
        raise OptionError(
            "survdiff takes id= for right-censored or start-stop rows in memory. Use cluster=."
        )
    if is_partitioned(data):
        check_partitioned("survdiff", request)
        from survform.distributed.logrank import dask_rank_test

        method = dask_rank_test
    elif request.response.features & {"interval", "right_trunc"}:
        method = compare_groups
    return route(
        survdiff,
        method,
        request,
        weighting=weighting,
        rho=rho,
        gamma=gamma,
        trend=trend,
        alternative=alternative,
        variance=variance,
    )
