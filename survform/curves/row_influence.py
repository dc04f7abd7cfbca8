"""Curves that know each row's influence on them, and so have residuals and pseudo-values."""

from __future__ import annotations

from typing import Any

import pandas as pd

from survform.advice import with_advice
from survform.curves import pseudo
from survform.curves.result import CurveResult


class WithRowInfluence(CurveResult):
    """Nonparametric curves that keep a record of their rows."""

    @with_advice
    def residuals(
        self,
        times: Any = None,
        kind: str = "survival",
        *,
        collapse: bool = False,
        weighted: bool | None = None,
        method: int = 1,
    ) -> pd.DataFrame:
        """Each row's influence on its curve at `times`: the infinitesimal jackknife.

        Parameters
        ----------
        times : float or array_like
            The times at which the curve, or the area under it, is taken.
        kind : str
            "survival" (or "probability", "incidence") for the curve's height, "cumhaz" for the
            cumulative hazard, or "rmst" (or "time_lost") for the area under the curve up to each
            time. R's "pstate", "surv", "chaz", "sojourn", "rmts" and "auc" are understood too.
        collapse : bool
            Add up the rows of each cluster, or else of each `id`.
        weighted : bool, optional
            Multiply by the case weights. By default, only when collapsing.
        method : {1, 2}
            R's choice between two algorithms for the same numbers. Either gives those numbers.

        Returns
        -------
        DataFrame
            A row for each row used, or for each cluster, and a column for each time. With several
            states the columns are (time, state), or (time, transition) for the cumulative hazard.

        Notes
        -----
        A residual is the derivative of the estimate by the row's weight. Weighted and collapsed,
        the residuals of one curve add up to zero, and their squares to its robust variance, unless
        the weights are `Counts`, a `Survey` or a `Propensity`, which have rules of their own.

        Examples
        --------
        >>> import survform as sf
        >>> curve = sf.survfit("Surv(time, status) ~ 1", sf.datasets.load("lung"), variance="robust")
        >>> round(float((curve.residuals(365)[365] ** 2).sum() ** 0.5), 5)
        0.03582
        """
        return pseudo.residuals(
            self, times, kind, collapse=collapse, weighted=weighted, method=method
        )
