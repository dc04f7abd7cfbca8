"""`pool`: one result from those of several imputations."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.analysis.pooling.checks import notes_on_curves
from survform.analysis.pooling.results import pool_fits
from survform.analysis.pooling.states import pool_curves
from survform.analysis.pooling.tables import Pooled
from survform.curves.state_result import StateResult
from survform.curves.survival import Curves
from survform.errors import OptionError, listing, warn
from survform.results.regression import RegressionResults


@runtime_checkable
class _PoolsItself(Protocol):
    """Curves of a kind that stays the same when pooled, such as mean counts."""

    def _pooled_with(self, imputations: list[Any]) -> Any: ...


@with_advice
def pool(fits: Any) -> Any:
    """Combine the fits, or the curves, of several imputations by Rubin's rules.

    Parameters
    ----------
    fits : list
        One regression fitted to each completed table, or one set of curves from each.
        The imputations may come from `impute` or from any other tool.

    Returns
    -------
    PooledResults, PooledCurves or PooledStates
        A regression whose `summary_frame()` adds `df` and `fmi`, or curves. Mean counts and
        expected survival keep their own class.

    Notes
    -----
    The estimate is the mean of the m estimates. With U the mean of their variances and B the
    variance between them, its variance is T = U + (1 + 1/m) B. Its limits and p-value come from
    Student's t, on Barnard and Rubin's degrees of freedom. Those of complete data are taken as
    the events less the parameters or, for a survey, the design's.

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
        if any(np.ndim(fit.params) > 1 for fit in fits):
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
    if len(kinds) == 1 and isinstance(fits[0], _PoolsItself):
        for note in notes_on_curves([each._facts for each in fits]):
            warn(note)
        return fits[0]._pooled_with(fits)
    raise OptionError(
        f"pool takes a list of regressions, or of curves of one kind, and not of {listing(kinds)}. "
        "For a test or a table, pool the fits or the curves, and then ask that of the result."
    )
