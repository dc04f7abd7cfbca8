"""`coxph` and `clogit`."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from survform.api.routing import check_partitioned, request_on, route
from survform.data.columns import is_partitioned
from survform.errors import FormulaError, OptionError
from survform.formula.request import Request
from survform.habits import advising
from survform.models.cox.conditional import ClogitResults, ConditionalLogit, with_one_time
from survform.models.cox.model import CoxPH
from survform.models.cox.results import CoxResults
from survform.numerics.newton import MAXITER
from survform.progress import showing

if TYPE_CHECKING:
    from survform.models.interval.results import TransRegResults
    from survform.models.multistate.cox_results import MultiStateCoxResults


@advising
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
) -> CoxResults | MultiStateCoxResults | TransRegResults:
    """Fit Cox's proportional hazards model.

    Besides covariates, the formula may have strata(), cluster() and offset(); tt() and tvc() for
    effects that change with time; and the penalised terms frailty(), ridge() and pspline().
    With random effects such as ``(1 | site)``, the fit is that of `coxme`.

    Parameters
    ----------
    formula : an R formula. For a multi-state response it may be a list: a default, then formulas
        such as ``"1:3 + 2:3 ~ age / common + shared"`` that change it for some transitions
    ties : "efron", "breslow", "exact" (Cox's discrete likelihood) or "marginal" (Kalbfleisch and
        Prentice's, which SAS calls EXACT). As in R, the default is Efron's, but Breslow's for a
        response with several kinds of event.
    robust : use the sandwich variance; by default with clusters, fractional weights, or an `id`
        that has several events
    id, cluster, weights, subset : a column's name, an R expression or an array
    istate : each row's starting state, for a multi-state response
    tt : the function ``f(x, t)`` of arrays for the tt() terms, or a list or dict of one for each
    firth : penalise the likelihood as Firth does, which keeps the estimates finite
    init, maxiter : starting values, and the most Newton steps. A multi-state fit takes a dict of
        some of its coefficients, by its own names or by those of R
    progress : draw a bar for each pass over a Dask DataFrame, or over the risk sets of a large fit
        with tt() or tvc(). By default, a pass of tt() that takes several seconds draws one.
    missing : "drop" (and count) incomplete rows, or "raise"
    context : extra values and functions for the formula
    """
    rules: list[str] = []
    if isinstance(formula, list | tuple) and formula:
        formula, *rules = formula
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
        from survform.models.multistate.listed import listed_cox

        estimator = partial(listed_cox, rules)
    elif "states" in features:
        from survform.models.multistate.cox import multistate_cox as estimator
    elif istate is not None:
        raise OptionError("istate= is for a multi-state response, Surv(time, factor(state)).")
    elif "interval" in features:
        from survform.models.interval.regression import interval_cox as estimator

        ties = None if str(ties) == "efron" else ties  # a full likelihood has no ties to break
    elif "random" in request.specials:
        from survform.api.mixed import mixed_cox as estimator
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
    return CoxPH(request, ties=ties, robust=robust, tt=tt, firth=firth).fit(init, maxiter)


@advising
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
    """Fit a conditional logistic regression, as in ``"case ~ exposure + strata(set)"``.

    The outcome is 0/1 or logical, and a matched set may have any number of cases. `ties` may name
    one of `coxph`'s approximations, whose other arguments this shares. Weights count rows within
    a set, and not copies of the set.
    """
    rows = {"weights": weights, "subset": subset, "cluster": cluster}
    request = Request(with_one_time(formula), data, missing=missing, context=context, **rows)
    return ConditionalLogit(request, ties=ties, robust=robust, firth=firth).fit(init, maxiter)
