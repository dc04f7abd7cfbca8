"""`pool`: one result from those of several imputations."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.analysis.pooling.checks import check_curves_alike, notes_on_curves
from survform.analysis.pooling.curves import PooledCurves
from survform.analysis.pooling.results import pool_fits
from survform.analysis.pooling.states import pool_curves
from survform.analysis.pooling.tables import Pooled, mean_of
from survform.curves.state_result import StateResult
from survform.curves.survival import Curves
from survform.errors import OptionError, listing, warn
from survform.models.nonparametric.recurrent import MeanCumulative
from survform.models.population.expected import ExpectedSurvival
from survform.models.population.mean_hazard import MeanHazard
from survform.results.regression import RegressionResults


def _pool_mean_counts(imputations: list[MeanCumulative]) -> MeanCumulative:
    """A mean count is the cumulative hazard of its curves, which is pooled on the log scale."""
    curves: Any = PooledCurves([each._curves for each in imputations])
    return MeanCumulative(curves, [*imputations[0]._facts, ("Imputations", str(len(imputations)))])


def _pool_expected(imputations: list[ExpectedSurvival]) -> ExpectedSurvival:
    """The mean cumulative hazard. As for any expected curve, there is no standard error."""
    check_curves_alike([each._description() for each in imputations])
    first = imputations[0]
    grid = np.unique(np.concatenate([each._hazard.time for each in imputations]))
    groups = np.arange(len(first.groups))[:, None]
    cumhaz = mean_of([each._hazard.at(groups, grid) for each in imputations])
    n_risk = mean_of([each._counted("n_risk", grid).to_numpy() for each in imputations])
    facts = [*first._facts, ("Imputations", str(len(imputations)))]
    return ExpectedSurvival(first.groups, first._times, MeanHazard(grid, cumhaz), n_risk, facts)


@with_advice
def pool(fits: Any) -> Any:
    """Pool the fits, or the curves, from multiply imputed data by Rubin's rules.

    Parameters
    ----------
    fits : list
        One regression fitted to each completed table, or one set of curves from each.
        The imputations may come from `impute` or from any other tool.

    Returns
    -------
    PooledResults, PooledCurves or PooledStates
        A regression or curves, with the methods of those that were pooled. A regression's
        `to_frame()` adds the degrees of freedom `df` and the fraction of missing information `fmi`.
        Mean counts and expected survival keep their own class.

    Notes
    -----
    The estimate is the mean of the m estimates. With U the mean of their variances and B the
    variance between them, its variance is T = U + (1 + 1/m) B. The confidence interval and p-value
    come from Student's t, on Barnard and Rubin's degrees of freedom. The complete-data degrees of
    freedom are the number of events minus the number of parameters or, with survey weights, those
    of the survey design.

    References
    ----------
    Rubin (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Barnard and Rubin (1999). Small-sample degrees of freedom with multiple imputation.
    Biometrika 86.

    Examples
    --------
    >>> import survform as sf
    >>> formula = "Surv(time, status) ~ age + wt.loss"
    >>> tables = sf.impute(formula, sf.datasets.load("lung"), m=5)
    >>> sf.pool([sf.coxph(formula, table) for table in tables]).nobs
    228
    """
    several = isinstance(fits, Iterable) and not isinstance(fits, str | pd.DataFrame)
    fits = list(fits.values() if isinstance(fits, Mapping) else fits) if several else [fits]
    if len(fits) < 2:
        raise OptionError("pool needs a list of two or more fits, one for each imputation.")
    if any(isinstance(fit, Pooled) for fit in fits):
        raise OptionError("Some of these are pooled already. Give all the imputations at once.")
    if all(isinstance(fit, RegressionResults) for fit in fits):
        if any(fit._traits.by_quantile for fit in fits):
            raise OptionError(
                "These fits have coefficients for each of several quantiles. Pool one quantile "
                "at a time, as in pool([fit.at(0.5) for fit in fits])."
            )
        return pool_fits(fits)
    if any(all(isinstance(each, kind) for each in fits) for kind in (Curves, StateResult)):
        pooled = pool_curves(fits)
        for note in notes_on_curves([each._facts for each in fits]):
            pooled.notes.append(note)
            warn(note)
        return pooled
    kinds = dict.fromkeys(type(fit).__name__ for fit in fits)
    if len(kinds) == 1 and isinstance(fits[0], MeanCumulative | ExpectedSurvival):
        for note in notes_on_curves([each._facts for each in fits]):
            warn(note)
        return (_pool_mean_counts if isinstance(fits[0], MeanCumulative) else _pool_expected)(fits)
    raise OptionError(
        f"pool takes a list of regressions, or of curves of one kind, and not of {listing(kinds)}. "
        "For a test or a table, pool the fits or the curves, and then ask that of the result."
    )
