"""`coxme`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from survform.advice import with_advice
from survform.errors import OptionError
from survform.formula.bars import with_slopes_marked
from survform.formula.request import Request
from survform.models.cox.frailty.model import MixedCoxPH
from survform.models.cox.frailty.results import MixedCoxResults
from survform.numerics.newton import MAXITER


@with_advice
def coxme(
    formula: str,
    data: Any,
    *,
    ties: str = "efron",
    vfixed: Mapping[str, float] | float | None = None,
    sparse: bool | None = None,
    id: Any = None,
    init: Any = None,
    maxiter: int = MAXITER,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> MixedCoxResults:
    """Fit a mixed-effects Cox model, with Gaussian random effects (frailties), as R's ``coxme``.

    Parameters
    ----------
    formula : str
        Covariates, strata() and offset() as in `coxph`, with terms such as ``(1 | site)``,
        ``(1 | site/ward)`` for nested groups, ``(1 | a) + (1 | b)`` for crossed ones, and
        ``(1 + trt | site)`` for a correlated slope. As in R, ``(trt | site)`` has no intercept.
    data : DataFrame
        Right-censored or start-stop rows.
    ties : {"efron", "breslow"}
        How tied event times are handled, as in `coxph`.
    vfixed : dict or float, optional
        Variances to hold fixed, by group, as in ``{"site": 0.2}``. Only a term that has a single
        random coefficient can be fixed.
    sparse : bool, optional
        Whether to approximate the determinant in the likelihood, which makes the work linear in
        the rows and the groups. By default, only where the exact one is slow.
    id : str or array, optional
        Each row's subject, for residuals and curves of subjects with several rows.
    init : array, optional
        Starting values of the coefficients.
    maxiter : int
        The maximum number of Newton steps for the variances.
    weights : str or array, optional
        Frequency weights: how many times each row counts.
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    MixedCoxResults
        A Cox fit that also has `variances`, `variance_tests()`, `correlations`,
        `random_effects` and `plot_random_effects()`.

    Notes
    -----
    The hazard is ``h0(t) exp(x'b + z'u)``, where each group's u is normal with mean zero. For
    given variances, b and u maximise the partial likelihood less ``u' inv(Var u) u / 2``. The
    variances maximise the integral of the likelihood over u, by Laplace's approximation [1]_
    [2]_. That approximation understates a variance when groups have only an event or two.

    References
    ----------
    .. [1] Ripatti and Palmgren (2000). Estimation of multivariate frailty models using penalized
       partial likelihood. Biometrics 56, 1016-1022.
    .. [2] Therneau, Grambsch and Pankratz (2003). Penalized survival models and frailty. Journal
       of Computational and Graphical Statistics 12, 156-175.

    Examples
    --------
    >>> import survform as sf
    >>> rats = sf.datasets.load("rats")
    >>> fit = sf.coxme("Surv(time, status) ~ rx + strata(sex) + (1 | litter)", rats)
    >>> fit.params.round(2).tolist(), fit.variances["variance"].round(2).tolist()
    ([0.81], [0.43])
    """
    rows = {"weights": weights, "subset": subset, "id": id}
    request = Request(with_slopes_marked(formula), data, missing=missing, context=context, **rows)
    return MixedCoxPH(request, ties=ties, vfixed=vfixed, sparse=sparse).fit(init, maxiter)


def mixed_cox(
    request: Request,
    ties: str = "efron",
    robust: bool | None = None,
    tt: Any = None,
    firth: bool = False,
    init: Any = None,
    maxiter: int = MAXITER,
) -> MixedCoxResults:
    """What `coxph` does with a formula that has random effects."""
    if robust or "cluster" in request.per_row or "cluster" in request.specials:
        raise OptionError(
            "Random effects model the dependence within groups, so there is no robust variance "
            "beside them. Remove robust= and cluster, or use bootstrap() on the fit."
        )
    if tt is not None or firth:
        raise OptionError(
            f"{'firth' if firth else 'tt'}= is not available with random effects. For one shared "
            "effect, frailty() takes tt(); or split the rows with surv_split."
        )
    request = Request(with_slopes_marked(request.formula), request.columns, **request.arguments())
    return MixedCoxPH(request, ties=ties).fit(init, maxiter)
