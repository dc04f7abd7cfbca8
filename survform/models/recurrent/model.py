"""`recreg`: proportional means regression for recurrent events.

The mean number of events by t is mu(t | x) = mu0(t) exp(x'b). Without deaths, b solves Andersen
and Gill's score equation, with a variance that is robust by subject (Lin, Wei, Yang and Ying 2000).

The dead have no more events, but still count in the mean. So a subject who died at D stays in the
later risk sets, with the weight G(t-) / G(D-): the chance that it would still have been under
observation (Ghosh and Lin 2002). These are Fine and Gray's risk sets, with death as the other
cause. G is in proportion to Y(t) / S(t-), the number at risk over the Kaplan-Meier curve of death.
That is the Kaplan-Meier curve of censoring, in a form that also serves for late entry.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from survform.advice import with_advice, within_memory
from survform.base.likelihood import Estimate
from survform.data.response import Surv
from survform.formula.frame import Accepts
from survform.formula.request import Request
from survform.inference.sampling.variance import Sampling
from survform.models.competing.subdistribution import SubdistributionSets
from survform.models.competing.weighted_sets import WeightedSetsModel
from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.models.recurrent.results import ProportionalMeansResults
from survform.models.recurrent.spells import check_spells, deaths, warn_of_lost_spells
from survform.numerics import repeated
from survform.numerics.newton import MAXITER


@with_advice
def recreg(
    formula: str,
    data: Any,
    *,
    id: Any = None,
    terminal: Any = None,
    cluster: Any = None,
    init: Any = None,
    maxiter: int = MAXITER,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> ProportionalMeansResults:
    """Fit the proportional means model for recurrent events: LWYY, or Ghosh-Lin with deaths.

    Without `terminal` it is the model of Lin, Wei, Yang and Ying (LWYY), which is the Andersen-Gill
    model with robust standard errors.

    A mean ratio below 1 means fewer events per subject by any time. With `terminal`, the dead
    count as having no more events, so a covariate can lower the mean merely by hastening death.
    Report a model of death beside it.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(start, stop, event) ~ trt + age"``, with a row for each interval at risk,
        including the one after a subject's last event. The right side may have strata(), cluster()
        and offset().
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    id : str or array_like, optional
        The subject of each row. It is needed, unless there is a `cluster` and no `terminal`.
    terminal : str or array_like of bool, optional
        The rows that end in death, such as ``"status == 2"``. A row may end in both an event and
        death. Without it, all follow-up ends in censoring.
    cluster : str or array_like, optional
        The cluster of each row, such as a hospital. By default it is the subject.
    init : array_like, optional
        Starting values of the coefficients.
    maxiter : int
        The maximum number of iterations.
    weights : str or array_like, optional
        A sampling weight for each row. It may also be a `Counts`, `Survey` or `Propensity`.
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    ProportionalMeansResults
        The fit, with `mean_ratios`. ``predict(newdata, "mean", times=...)`` gives mean counts.

    See Also
    --------
    mean_cumulative : The mean count in groups, without a model.

    Notes
    -----
    The mean number of events by time t is ``mu0(t) exp(x'b)``. It is fitted as a Cox model, with
    Breslow's rule for ties. A subject who died at D stays at risk, with the covariates of its last
    row and the weight ``G(t-) / G(D-)``. G is one Kaplan-Meier curve of censoring, so censoring
    must not depend on the covariates. The variance is robust by subject, and accounts for the
    estimation of G.

    References
    ----------
    Lin, Wei, Yang and Ying (2000). Semiparametric regression for the mean and rate functions of
    recurrent events. Journal of the Royal Statistical Society B 62, 711-730.

    Ghosh and Lin (2002). Marginal regression models for recurrent and terminal events. Statistica
    Sinica 12, 663-688.

    Examples
    --------
    >>> import survform as sf
    >>> bladder = sf.datasets.load("bladder2")
    >>> fit = sf.recreg("Surv(start, stop, event) ~ rx + number", bladder, id="id")
    >>> fit.mean_ratios().round(2)
            mean_ratio  lower  upper  pvalue
    rx            0.63   0.38   1.05    0.08
    number        1.20   1.06   1.34    0.00
    """
    rows = {"weights": weights, "subset": subset, "id": id, "cluster": cluster}
    request = Request(formula, data, missing=missing, context=context, terminal=terminal, **rows)
    model = ProportionalMeans(request)
    warn_of_lost_spells(request, model.frame)
    return model.fit(init, maxiter)


class _SetsWithTheDead(SubdistributionSets):
    """Risk sets in which the dead linger. The response's events are the deaths."""

    def _has_late_entry(self, y: Surv) -> bool:
        """Each spell enters where the one before it stops, and that stop is no censoring."""
        return True


class ProportionalMeans(WeightedSetsModel):
    """The model that `recreg` fits."""

    _accepts = Accepts("recreg", "baseline", ("strata", "cluster", "offset"), ("entry",))
    _row_arguments = ("weights", "subset", "missing", "context", "id", "cluster", "terminal")

    @within_memory
    def __init__(self, endog: Any, exog: Any = None, **rows: Any) -> None:
        super().__init__(endog, exog, **rows)
        check_spells(self.frame, "recreg")
        self.robust = self._choose_robust(True)
        self._n_deaths = None
        if "terminal" in self.frame.groups:
            counted = self.sample.heads.from_weights
            self._n_deaths = self.frame.count_heads(deaths(self.frame), counted).events

    @cached_property
    def _layout(self) -> tuple[PartialLikelihood, Any]:
        frame = self.frame
        died = deaths(frame)
        until_death = copy.copy(self.endog)
        until_death.status = died.astype(np.int32)
        one_group = repeated(0, len(frame))
        strata = None if frame.strata is None else frame.strata.codes
        sets = _SetsWithTheDead(
            until_death, died, frame.weights, one_group, self.endog.event, strata
        )
        return PartialLikelihood(frame.exog, sets, frame.weights, frame.offset, False), slice(None)

    @property
    def _row_sampling(self) -> Sampling:
        """Clusters, or else subjects."""
        return Sampling.of(self.frame, True)

    def _results(self, estimate: Estimate, fit_options: dict[str, Any]) -> ProportionalMeansResults:
        return ProportionalMeansResults(self, estimate, fit_options)
