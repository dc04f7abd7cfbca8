"""`survreg`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from survform.advice import with_advice
from survform.api.routing import request_on
from survform.data.columns import is_partitioned
from survform.models.parametric.distribution import Distribution
from survform.models.parametric.model import SurvReg
from survform.models.parametric.results import SurvRegResults
from survform.numerics.newton import MAXITER


@with_advice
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
    bhazard: Any = None,
    ratetable: Any = None,
    rmap: Mapping[str, Any] | None = None,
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
    """Fit a parametric survival model: Weibull, another accelerated failure time model, or splines.

    It covers R's ``survreg`` and ``flexsurvreg``: accelerated failure time (AFT) and proportional
    hazards models, Royston-Parmar flexible parametric models, mixture cure models and relative
    survival, under any kind of censoring and truncation.

    The formula may have ``strata()``, ``offset()`` and ``cluster()``, and the penalised terms
    ``pspline()`` and ``ridge()``, as in `coxph`. With ``dist="spline"``, ``tvc(x, df=k)`` makes the
    coefficient of x a natural spline of log time with k parameters.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame or dict
        A pandas, polars, Arrow or Dask table with the formula's variables. It is not modified.
    dist : str or Distribution
        With covariates on log time: "weibull", "exponential", "rayleigh", "lognormal",
        "loglogistic", "gamma", "gengamma" or "lomax". On time itself: "gaussian", "logistic",
        "extreme" or "t". On the log hazard: "gompertz", "linear-hazard", "piecewise" or "spline".
        Or a `Distribution` of your own. flexsurv's "exp", "lnorm" and "llogis" are understood too.
    scale : float, optional
        Fixes the scale parameter at this value, instead of estimating it.
    robust : bool, optional
        Whether to use the robust (sandwich) variance. By default it is used with clusters, a
        `Survey` or `Propensity`, or an `id` with several events. As in R, a plain column of weights
        does not turn it on.
    cure : str, optional
        A formula such as ``"~ 1"`` or ``"~ age"`` for the log odds of being cured. Here and in
        `ancillary`, a dot stands for every column but the outcome and the `id`.
    ancillary : str, optional
        A formula for the log scale, or for the first shape parameter.
    length_biased : bool
        Whether rows were sampled in proportion to their times, as in a prevalent cohort.
    breaks : array_like, optional
        For "piecewise", the times at which the hazard changes.
    df : float, optional
        The degrees of freedom of "spline" (by default 3) or of "t" (4).
    knots : array_like, optional
        For "spline", the interior knots as times, instead of `df`.
    link : str, optional
        For "spline": "hazard" (the default), "odds" or "probit". For "exponential": "log" (the
        default), or "identity", which makes the rate itself linear in the covariates.
    bhazard : str or array_like, optional
        The population's hazard at each row's last time, per unit of follow-up. The model is then
        of the excess hazard, and predicts net survival.
    ratetable : RateTable, optional
        The population's rates, in place of `bhazard`. Follow-up must then be in days, and
        predictions take ``all_cause=True``.
    rmap : dict, optional
        For each dimension of `ratetable`, the column or expression that holds it at time 0, as in
        `net_survival`.
    id : str or array_like, optional
        The subject's identifier, for data in which a subject has several rows.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    init : array_like, optional
        Starting values of the coefficients.
    maxiter : int
        The maximum number of Newton steps from each start.
    progress : bool, optional
        For a Dask DataFrame, whether to draw a bar for each pass over the rows.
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
    SurvRegResults
        Its `params` are the coefficients, then the distribution's own parameters, such as
        ``Log(scale)``. With covariates on time, a positive coefficient means longer times; on the
        hazard, earlier events.

    See Also
    --------
    rank_distributions : Several distributions, ranked by AIC.
    aftreg : Time ratios without a distribution.

    Notes
    -----
    The default, like most choices of `dist`, is an accelerated failure time model::

        log T = x'b + scale * W

    where W is a smallest extreme value for the Weibull, normal for the lognormal, and logistic for
    the log-logistic. "gengamma" is in Prentice's form, and "spline" is Royston and Parmar's model.

    An exact time contributes its density to the likelihood, and a censored one the probability of
    its interval. Under truncation, that is divided by the probability of being seen. The likelihood
    is always that of the time itself, so AIC compares any two distributions. With `cure`, survival
    is c + (1 - c) S(t), where c is the cure fraction.

    With `bhazard` or `ratetable`, a patient's hazard is the population's plus the model's. The log
    likelihood leaves out the population's cumulative hazard, which has no parameter.

    References
    ----------
    Kalbfleisch and Prentice (2002). The Statistical Analysis of Failure Time Data. Wiley.

    Prentice (1974). A log gamma model and its maximum likelihood estimation. Biometrika 61,
    539-544.

    Royston and Parmar (2002). Flexible parametric proportional-hazards and proportional-odds models
    for censored survival data, with application to prognostic modelling and estimation of treatment
    effects. Statistics in Medicine 21, 2175-2197.

    Examples
    --------
    A Weibull model, and the median days of life at Karnofsky scores of 40 and 80:

    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> fit = sf.survreg("Surv(time, status) ~ karno", veteran)
    >>> fit.params.round(3).to_dict()
    {'Intercept': 2.645, 'karno': 0.035, 'Log(scale)': 0.022}
    >>> fit.predict({"karno": [40, 80]}, "quantile", probs=0.5).squeeze().round().tolist()
    [39.0, 159.0]
    """
    rows = {"weights": weights, "subset": subset, "id": id, "cluster": cluster, "bhazard": bhazard}
    request = request_on(formula, data, progress, missing=missing, context=context, **rows)
    estimator: Any = SurvReg
    if is_partitioned(data):
        from survform.distributed.parametric import DaskSurvReg as estimator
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
        ratetable=ratetable,
        rmap=rmap,
    )
    return model.fit(init, maxiter)
