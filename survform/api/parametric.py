"""`survreg`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from survform.api.routing import request_on
from survform.data.columns import is_partitioned
from survform.habits import advising
from survform.models.parametric.distribution import Distribution
from survform.models.parametric.model import SurvReg
from survform.models.parametric.results import SurvRegResults
from survform.numerics.newton import MAXITER


@advising
def survreg(
    formula: str,
    data: Any,
    *,
    dist: str | Distribution = "weibull",
    scale: float | None = None,
    robust: bool | None = None,
    cure: str | None = None,
    ancillary: str | None = None,
    length_biased: bool = False,
    breaks: Any = None,
    df: float | None = None,
    knots: Any = None,
    link: str | None = None,
    id: Any = None,
    cluster: Any = None,
    init: Any = None,
    maxiter: int = MAXITER,
    progress: bool | None = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> SurvRegResults:
    """Fit a parametric survival model, under any kind of censoring and truncation.

    The formula may have the penalised terms ``pspline()`` and ``ridge()``, as in `coxph`.

    Parameters
    ----------
    dist : with covariates on log time, "weibull", "exponential", "rayleigh", "lognormal",
        "loglogistic", "gamma", "gengamma" or "lomax"; on time itself, "gaussian", "logistic",
        "extreme" or "t"; on the log hazard, "gompertz", "linear-hazard", "piecewise" or "spline";
        or a `Distribution` of your own
    scale : fix the scale at this value, instead of estimating it
    robust : use the sandwich variance; by default with clusters, or an `id` with several events
    cure : a formula such as "~ 1" or "~ age" for the log odds of being cured
    ancillary : a formula for the log scale, or for the first shape parameter
    length_biased : whether rows were sampled in proportion to their times, as in a prevalent cohort
    breaks : for "piecewise", the times at which the hazard changes
    df : for "spline", its degrees of freedom (3); for "t", the distribution's (4)
    knots : for "spline", the interior knots as times, instead of `df`
    link : for "spline", "hazard" (the default), "odds" or "probit"; for "exponential", "log" (the
        default) or "identity", which makes the rate itself linear in the covariates
    id, cluster, weights, subset : a column's name, an R expression or an array
    init, maxiter : starting values, and the most Newton steps from each start
    progress : for a Dask DataFrame, draw a bar for each pass over the rows
    missing : "drop" (and count) incomplete rows, or "raise"
    context : extra values and functions for the formula
    """
    rows = {"weights": weights, "subset": subset, "id": id, "cluster": cluster}
    request = request_on(formula, data, progress, missing=missing, context=context, **rows)
    estimator: Any = SurvReg
    if is_partitioned(data):
        from survform.distributed.parametric import SpreadSurvReg as estimator
    model = estimator(
        request,
        dist=dist,
        scale=scale,
        robust=robust,
        cure=cure,
        ancillary=ancillary,
        length_biased=length_biased,
        breaks=breaks,
        df=df,
        knots=knots,
        link=link,
    )
    return model.fit(init, maxiter)
