"""`crr`: Fine and Gray's regression for the cumulative incidence of one cause.

The model is 1 - F(t | x) = (1 - F0(t))^exp(x'b). It is fitted by the one Cox engine, on the
weighted risk sets of `subdistribution`, which also gives what their estimation adds to the scores.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from survform.advice import with_advice, within_memory
from survform.base.likelihood import Estimate
from survform.data.response import Surv
from survform.data.status import find_state
from survform.episodes.check import check_first_events
from survform.errors import DataError
from survform.formula.frame import Accepts, ModelFrame
from survform.formula.request import Request
from survform.inference.sampling.variance import Sampling
from survform.models.competing.fine_gray_results import FineGrayResults
from survform.models.competing.subdistribution import SubdistributionSets
from survform.models.competing.unequal_censoring import note_unequal_censoring
from survform.models.competing.varying_gray import VaryingSubdistribution
from survform.models.competing.weighted_sets import WeightedSetsModel
from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.models.cox.time_varying import effects as time_effects
from survform.models.cox.time_varying.likelihood import worth_tiling
from survform.numerics import Array, repeated
from survform.numerics.newton import MAXITER
from survform.risksets import RiskSets


@with_advice
def crr(
    formula: str,
    data: Any,
    *,
    cause: Any = 1,
    cengroup: Any = None,
    cluster: Any = None,
    tt: Any = None,
    init: Any = None,
    maxiter: int = MAXITER,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> FineGrayResults:
    """Fit a Fine-Gray competing-risks regression, which gives subdistribution hazard ratios.

    It models the cumulative incidence function (CIF) of one cause, as ``crr`` in R's cmprsk does.

    A subdistribution hazard ratio above 1 means a higher chance of having had the cause by any
    time. It is not the effect on the cause's rate: a covariate can lower the chance merely by
    hastening another cause. For cause-specific hazard ratios, use `coxph` with a factor status.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, cause) ~ age + sex"``. The status is a factor whose first level is
        censoring, or whole numbers with 0 for censored. ``Surv(entry, time, cause)`` allows late
        entry. The right side may have strata(), cluster() and offset(), and tvc() and tt() for
        effects that change with time.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    cause : int or str
        The cause's code or name. Among named causes, a number is a position.
    cengroup : str or array_like, optional
        Groups within which the censoring distribution is estimated, for when censoring depends on a
        covariate. By default all rows, of all strata, share one, and a warning says if that visibly
        biases a coefficient.
    cluster : str or array_like, optional
        The cluster of each row, such as a hospital. If subjects have several rows, name their
        identifier here. Only a subject's last row may end in an event.
    tt : callable, list or dict, optional
        The function ``f(x, t)`` for the tt() terms, as in `coxph`.
    init : array_like, optional
        Starting values of the coefficients.
    maxiter : int
        The maximum number of iterations.
    weights : str or array_like, optional
        A weight for each row. Whole numbers are frequency weights, and others are sampling weights.
        It may also be a `Counts`, `Survey` or `Propensity`.
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    FineGrayResults
        The fit. Its `hazard_ratios` are subdistribution hazard ratios, and `survfit` and
        ``predict(newdata, "cif", times=...)`` give the cumulative incidence.

    See Also
    --------
    cuminc : The cumulative incidence in groups, without a model.
    finegray : The weighted rows on which `coxph` fits this model.

    Notes
    -----
    With F the cumulative incidence of the cause, the model is::

        1 - F(t | x) = (1 - F0(t)) ^ exp(x'b)

    It is fitted as a Cox model, with Breslow's rule for ties, in which a subject who fails of
    another cause at T stays at risk with the weight ``G(t-) / G(T-)``. G is the Kaplan-Meier curve
    of the censoring, times the chance of having entered if there is late entry (Geskus 2011). The
    variance is always the sandwich, and accounts for the estimation of G.

    References
    ----------
    Fine and Gray (1999). A proportional hazards model for the subdistribution of a competing
    risk. Journal of the American Statistical Association 94, 496-509.

    Geskus (2011). Cause-specific cumulative incidence estimation and the Fine and Gray model
    under both left truncation and right censoring. Biometrics 67, 39-49.

    Examples
    --------
    Cause 1 is progression to a plasma-cell malignancy, and cause 2 is death before it.

    >>> import survform as sf
    >>> fit = sf.crr("Surv(etime, cause) ~ age + sex", sf.datasets.load("mgus2"), cause=1)
    >>> fit.hazard_ratios().round(3)
              hazard_ratio  lower  upper  pvalue
    age              0.983  0.972  0.994   0.003
    sex[T.M]         0.771  0.536  1.109   0.161

    Older patients are less likely to progress, since more of them die first. The chances of
    progression within 240 months, for women of 60 and 80:

    >>> new = {"age": [60, 80], "sex": ["F", "F"]}
    >>> fit.predict(new, "cif", times=[240])[240].round(3).tolist()
    [0.131, 0.094]
    """
    rows = {"weights": weights, "subset": subset, "cluster": cluster, "cengroup": cengroup}
    request = Request(formula, data, missing=missing, context=context, **rows)
    model = FineGray(request, cause=cause, tt=tt)
    fit: FineGrayResults = model.fit(init, maxiter)
    if model._n_competing_events:  # only they have censoring weights
        note_unequal_censoring(model, fit)
    return fit


class FineGray(WeightedSetsModel):
    """Fine and Gray's proportional subdistribution hazards model.

    `crr` builds and fits it in one step. Build it with `from_formula`, or from a `Surv` and a
    matrix. Its likelihood is a weighted pseudo-likelihood, with Breslow's rule for ties.

    Parameters
    ----------
    endog : Surv
        The response, with a categorical status whose first level is censoring.
    exog : DataFrame or array_like, optional
        The covariates, with a row for each of the response's.
    cause : int or str
        The cause's code or name. Among named causes, a number is a position.
    tt : callable, list or dict, optional
        The function ``f(x, t)`` for the tt() terms, as in `coxph`.
    **rows
        Arrays with a value for each row: `weights`, `subset`, `strata`, `offset`, `cluster` or
        `cengroup`.

    Examples
    --------
    >>> import survform as sf
    >>> mgus2 = sf.datasets.load("mgus2")
    >>> model = sf.FineGray.from_formula("Surv(etime, cause) ~ age + sex", mgus2, cause=1)
    >>> model.fit().params.round(3).to_dict()
    {'age': -0.017, 'sex[T.M]': -0.26}
    """

    _accepts = Accepts(
        "crr", "baseline", ("strata", "cluster", "offset", "tt", "tvc"), ("entry", "states")
    )
    _row_arguments = ("weights", "subset", "missing", "context", "cluster", "cengroup")
    _comparable_options = ("cause",)

    @within_memory
    def __init__(
        self, endog: Any, exog: Any = None, *, cause: Any = 1, tt: Any = None, **rows: Any
    ) -> None:
        if isinstance(endog, Request):
            endog.status_is_state = True
        super().__init__(endog, exog, **rows)
        check_first_events(self.frame, "crr")
        causes = self.endog.states or ["1"]
        self._cause_code = find_state(cause, causes, "cause") + 1
        self.cause = causes[self._cause_code - 1]
        self.options = {"cause": self.cause}
        self.robust = self._choose_robust(True, counted=self._row_sampling.counts is not None)
        events = int(np.count_nonzero(self.endog.status == self._cause_code))
        if not events:
            raise DataError(f"No row used has cause {self.cause!r}. Choose another cause=.")
        frame = replace(self.frame, response=self._cause_response)
        effects = time_effects.TimeEffects.of(frame, tt)
        if effects is not None:
            self._time_effects = effects
        if effects is not None and tt is not None:
            self.options["tt"] = tt if callable(tt) else effects.functions
        of_any_cause = self.sample.heads
        heads = self.frame.count_heads(self._cause_response.event, of_any_cause.from_weights)
        self._n_competing_events = of_any_cause.events - heads.events
        self._n_cengroups = int(self._cengroup.max()) + 1
        self.sample = replace(
            self.sample,
            n_events=events,
            headcount=heads,
            event_label=f"cause {self.cause}",
            response_kind="competing risks"
            if self.endog.entry is None
            else "competing risks, late entry",
        )

    @property
    def _cengroup(self) -> Array:
        """The code of each row's censoring group."""
        factor = self.frame.groups.get("cengroup")
        return repeated(0, len(self.frame)) if factor is None else factor.codes

    @property
    def _cause_response(self) -> Surv:
        """The response, with only the cause as an event."""
        response = copy.copy(self.endog)
        response.status = (response.status == self._cause_code).astype(np.int32)
        return response

    @cached_property
    def _layout(self) -> tuple[PartialLikelihood, Any]:
        """The likelihood, and the frame's row behind each of its rows.

        They are the same rows, and the second is a slice, unless effects that change with time
        have cut them into pieces.
        """
        frame = self.frame
        y, x = self.endog, frame.exog
        effects = self._time_effects
        wanted = y.status == self._cause_code
        competing = y.event & ~wanted
        strata = None if frame.strata is None else frame.strata.codes
        source: Any = slice(None)
        if effects is not None:  # a row that fails of another cause has a piece in each later epoch
            stop = np.where(competing, y.time.max(), y.time)
            whole = RiskSets(stop, wanted, y.entry, strata, closed=y.closed)
            if worth_tiling(effects, whole):
                sets = SubdistributionSets(
                    y, competing, frame.weights, self._cengroup, wanted, strata
                )
                return VaryingSubdistribution(effects, x, sets, frame.weights, frame.offset), source
            pieces, source, time = time_effects.cut(whole, effects.breaks, effects.width)
            x = effects.covariates(x, time, source)
            strata = pieces.row_strata
            wanted = np.bincount(pieces.event_rows, minlength=len(source)) > 0
        sets = SubdistributionSets(
            y, competing, frame.weights, self._cengroup, wanted, strata, source
        )
        offset = None if frame.offset is None else frame.offset[source]
        return PartialLikelihood(x, sets, frame.weights[source], offset, False), source

    def _with_rows(self, request: Request, frame: ModelFrame, rows: Array) -> Self:
        model = super()._with_rows(request, frame, rows)
        model._time_effects = self._time_effects  # the knots in time stay
        return model

    @property
    def _row_sampling(self) -> Sampling:
        """Clusters, or else rows, whose whole weights are counts."""
        return Sampling.of(
            self.frame, "cluster" in self.frame.groups or self.frame.sampling_weights
        )

    def _results(self, estimate: Estimate, fit_options: dict[str, Any]) -> FineGrayResults:
        return FineGrayResults(self, estimate, fit_options)
