"""`survfit` and `survdiff`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from survform.api.routing import check_partitioned, request_on, route
from survform.data.arguments import read_type
from survform.data.columns import is_partitioned
from survform.errors import OptionError, check_flag
from survform.habits import advising
from survform.models.curves.kaplan_meier import ProductLimitCurves, product_limit
from survform.models.ranktests.group_test import GroupTest
from survform.models.ranktests.logrank import rank_test

if TYPE_CHECKING:
    from survform.models.interval.curves import NPMLECurves
    from survform.models.multistate.aalen_johansen import AalenJohansen


@advising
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
) -> ProductLimitCurves | NPMLECurves | AalenJohansen:
    """Estimate a survival curve for each combination of the variables right of the ~.

    The response chooses the method: Kaplan-Meier for right-censored and start-stop data,
    Aalen-Johansen for a factor status, and the nonparametric maximum likelihood estimate for
    interval-censored or right-truncated data. An option that the method lacks is refused.

    Parameters
    ----------
    conf_type : "log", "log-log", "plain", "logit", "arcsin", "none", or "exact" (binomial limits,
        for uncensored data)
    alpha : 0.05 gives 95% limits
    estimator : "kaplan-meier", "fleming-harrington" (exp of minus Nelson-Aalen), or "lai-ying",
        which passes over the events at which few are at risk
    stype : R's name for the estimator: 1 is Kaplan-Meier, and 2 Fleming-Harrington
    ctype : the cumulative hazard: 1 is Nelson-Aalen, and 2 takes tied events one after another
    variance : "greenwood", "aalen", "peto", "klein" (for the cumulative hazard) or "robust"; by
        default robust with clusters, fractional weights or an `id` that has several events
    start_time : estimate survival among those who last until this time
    min_risk : for Lai-Ying, the least number at risk at which an event counts; by default the
        fourth root of the group's size
    id, cluster : the subject of each row, and its independent unit
    istate : for a multi-state response, the state in which each row starts
    p0 : for a multi-state response, the probability of starting in each state, as a list or a
        dict by name; by default it is estimated
    length_biased : whether the chance of being sampled is proportional to the time
    n_boot, seed : for the methods whose errors come from a bootstrap
    progress : for a Dask DataFrame, draw a bar for each pass over the rows
    weights : counts of identical rows or, with the robust variance, sampling weights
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
        from survform.distributed.curves import spread_product_limit

        method = spread_product_limit
    elif "states" in features:
        from survform.models.multistate.aalen_johansen import aalen_johansen

        method = aalen_johansen
    elif istate is not None:
        raise OptionError("istate= is for a multi-state response, Surv(time, factor(state)).")
    elif length_biased or features & {"interval", "right_trunc"}:
        from survform.models.interval.curves import npmle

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


@advising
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
    cluster: Any = None,
    progress: bool | None = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> GroupTest:
    """Test whether groups have the same survival, within any strata().

    The result has `statistic`, `df`, `pvalue`, `table` and `pairwise()`.

    Parameters
    ----------
    weighting : "logrank" (default), "gehan", "tarone-ware" or "peto-prentice"; for
        interval-censored data "sun" (default), "finkelstein" or "wilcoxon"
    rho, gamma : Fleming and Harrington's weights, S^rho (1 - S)^gamma
    trend : a score for each group (a list, a dict by label, or True for 1, 2, ...), to test for
        a trend on one degree of freedom
    alternative : "two-sided", or whether the hazard is "greater" or "less" in the second of two
        groups, or at higher trend scores
    variance : "hypergeometric", "permutation" or "robust"; by default hypergeometric, unless
        clusters or fractional weights call for the robust one
    cluster : the independent unit of each row
    progress : for a Dask DataFrame, draw a bar for each pass over the rows
    """
    request = request_on(
        formula,
        data,
        progress,
        weights=weights,
        subset=subset,
        missing=missing,
        context=context,
        cluster=cluster,
    )
    method: Any = rank_test
    if is_partitioned(data):
        check_partitioned("survdiff", request)
        from survform.distributed.logrank import spread_rank_test

        method = spread_rank_test
    elif request.response.features & {"interval", "right_trunc"}:
        from survform.models.interval.comparison import compare_groups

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
