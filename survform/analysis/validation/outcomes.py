"""The rows on which predictions are scored, and what became of them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform.api.cox import coxph
from survform.base.contract import Regression
from survform.data.columns import Columns
from survform.data.response import Surv
from survform.data.status import find_state
from survform.data.values import Factor, Logical, is_missing
from survform.errors import DataError, FormulaError, OptionError, listing, warn
from survform.formula.evaluate import Scope
from survform.formula.frame import Accepts, ModelFrame, model_frame
from survform.formula.headcount import count_text
from survform.formula.newdata import NewRows
from survform.formula.request import Request
from survform.formula.terms import expand
from survform.formula.weighting import Weighting
from survform.inference.sampling.survey import Survey
from survform.inference.sampling.variance import Sampling
from survform.models.competing.fine_gray import crr
from survform.numerics import Array
from survform.risksets import RiskSets

_ACCEPTS = Accepts(
    "scoring", "baseline", ("cluster",), ("entry", "states"), True, needs_events=False
)
_CONTINUED_SHARE = 0.9
"""If more of the late rows begin just as a censored row ends, they are pieces of split follow-up.
With coarse times, some do so by chance."""


@dataclass(frozen=True)
class Outcomes:
    """A `frame` of rows, whose *cases* are those that end in the event `cause`.

    If `robust`, the weights are sampling weights. Otherwise they count independent rows.
    """

    frame: ModelFrame
    cause: str | None
    robust: bool

    @classmethod
    def of_fit(
        cls, fit: Regression, cause: Any, name: str, landmark: float | None = None
    ) -> Outcomes:
        """The rows of a fit, with its weights and its units, for the function `name`."""
        check_has_own_rows(fit, name)
        frame = fit.model.frame
        _check_kind(frame.response if landmark is None else without_entry(frame.response), name)
        robust = frame.units is not None or fit._curve_sampling.counts is None
        return cls(frame, cause_of([fit], frame.response, cause), robust)

    @classmethod
    def of_table(
        cls,
        columns: Columns,
        response: Surv,
        cause: str | None,
        incomplete: Array,
        missing: str,
        name: str,
        per_row: dict[str, Any],
        landmark: float | None = None,
    ) -> Outcomes:
        """The rows of a table, less the `incomplete` ones, which have no prediction.

        Those are left out as a subset is, so that a survey's design still counts them. So are the
        rows that are not at risk at the `landmark`.
        """
        scored = response if landmark is None else without_entry(response)
        _check_kind(scored, name)
        gone = gone_by(response, landmark)
        context = {".outcome": scored}
        given = Request("`.outcome` ~ 1", columns, **per_row)
        incomplete = incomplete | response.missing
        for role in set(given.per_row) & {"weights", "cluster"}:
            declared = isinstance(given.per_row[role], Weighting)  # it refuses missing values
            if not declared and (value := given.row_argument(role)) is not None:
                incomplete |= is_missing(value)
        incomplete &= ~gone
        unscored = incomplete | gone
        if incomplete.any():
            where = listing(columns.index[incomplete][:6])
            problem = f"{incomplete.sum():,} new row(s) have missing values, at index {where}."
            if missing == "raise" or unscored.all():
                raise DataError(f"{problem} Fill them in, or leave them out.")
            warn(f"{problem} They are not scored.")
        if "cluster" in given.per_row and _is_one_cluster(given, ~unscored):
            warn(
                "All the new rows are in one cluster, so they are taken as independent. The "
                "standard errors hold for that cluster, and not for others like it."
            )
            per_row = per_row | {"cluster": None}
        complete = Logical(np.where(incomplete, np.nan, ~gone)) if unscored.any() else None
        request = Request(given.formula, columns, context=context, subset=complete, **per_row)
        frame = model_frame(request, replace(_ACCEPTS, verb=name, designs=True))
        return cls(frame, cause, frame.units is not None or frame.sampling_weights)

    @staticmethod
    def defaults(fit: Regression, columns: Columns, **per_row: Any) -> dict[str, Any]:
        """The arguments for new rows, with the formula's cluster() if the table has its column."""
        if per_row["weights"] is None and fit.model.sample.weighted:
            warn(
                "The fit was weighted, but the new rows count equally. Give weights= to weight "
                "them."
            )
        wanted = "cluster" in per_row and per_row["cluster"] is None
        wanted &= not is_survey(per_row["weights"])
        rows = NewRows(fit.model.recipe, columns) if wanted else None
        if rows is not None and rows.has("cluster"):
            return per_row | {"cluster": rows.special("cluster")[0]}
        return per_row

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def time(self) -> Array:
        return self.frame.response.time

    @property
    def weights(self) -> Array:
        return self.frame.weights

    @cached_property
    def event(self) -> Array:
        """The rows that end in an event of any cause."""
        return self.frame.response.event

    @cached_property
    def case(self) -> Array:
        return cases_of(self.frame.response, self.cause)

    def cases_by(self, time: float) -> Array:
        return self.case & (self.time <= time)

    @cached_property
    def competing(self) -> bool:
        return bool((self.event & ~self.case).any())

    @cached_property
    def sampling(self) -> Sampling:
        return Sampling.of(self.frame, self.robust)

    @cached_property
    def sets(self) -> RiskSets:
        """The risk sets of events of any cause."""
        return RiskSets(self.time, self.event)

    def take(self, rows: Array, **changes: Any) -> Outcomes:
        return replace(self, frame=self.frame.take(rows, **changes))

    def regress(
        self, x: Array, until: float = np.inf, strata: Factor | None = None, ties: str = "efron"
    ) -> Any:
        """The Cox model of the cases on (n, p) `x`, with follow-up cut at `until`.

        With competing events it is Fine and Gray's, so that it still models the cases' risk.
        """
        response = copy.copy(self.frame.response[:])
        status = np.where(self.case, 1, 2 * self.event) * (self.time <= until)
        response.time = np.minimum(self.time, until)
        response.status = status.astype(np.int32)  # 0 censored, 1 a case, 2 a competing event
        response.states = ["1", "2"] if (status == 2).any() else None
        response.index = None
        table: dict[str, Any] = {f"x{k}": column for k, column in enumerate(x.T)}
        terms = ["1", *table]
        table["w"] = self.weights
        if strata is not None:
            table["s"] = strata.codes
            terms.append("strata(s)")
        options: dict[str, Any] = {} if (self.weights == 1).all() else {"weights": "w"}
        options |= {} if response.states else {"robust": False, "ties": ties}
        fitter = crr if response.states else coxph
        return fitter(f"y ~ {' + '.join(terms)}", table, context={"y": response}, **options)

    def facts(self) -> list[tuple[str, str]]:
        """The lines of a summary that describe the rows."""
        sample = self.frame.sample
        if self.competing:
            heads = self.frame.count_heads(self.case, sample.heads.from_weights)
            competing = count_text(sample.heads.events - heads.events)
            label = f"cause {self.cause}; {competing} competing"
            sample = replace(sample, headcount=heads, event_label=label)
        hidden = ("Formula", "Response", "Subset", "Strata")
        return [fact for fact in sample.facts() if fact[0] not in hidden]


def gone_by(response: Surv, landmark: float | None) -> Array:
    """The rows that are not at risk just after the `landmark`, if there is one."""
    if landmark is None:
        return np.zeros(len(response), bool)
    gone = response.time <= landmark
    if response.entry is not None:
        gone |= response.entry > landmark
    if (gone | response.missing).all():
        raise DataError(
            f"Nobody is followed past start_time={landmark:g}. Choose another time, in the unit "
            "of the response."
        )
    return gone


def without_entry(response: Surv) -> Surv:
    """The response as right-censored, which it is for those who had entered by a landmark."""
    followed = copy.copy(response[:])
    followed.entry = None
    followed.closed = False
    return followed


def check_whole_follow_up(response: Surv, landmark: float | None, ids: Factor | None) -> None:
    """Rows at a `landmark` must run to the patient's last day, and not just to their next row."""
    if landmark is None or response.entry is None:
        return
    later = response.entry > landmark
    advice = "Give one row for each patient, with the covariates as they were at the landmark."
    if ids is not None:
        censored = ~gone_by(response, landmark) & ~response.event
        if np.isin(ids.codes[censored], ids.codes[later]).any():
            raise DataError(
                f"Some patients have further rows after start_time={landmark:g}. {advice}"
            )
        return
    entries, entering = np.unique(response.entry[later], return_counts=True)
    censorings = pd.Series(response.time[~response.event]).value_counts()
    leaving = censorings.reindex(entries, fill_value=0).to_numpy()
    if np.minimum(entering, leaving).sum() > _CONTINUED_SHARE * later.sum():
        warn(
            f"The rows that enter after start_time={landmark:g} seem to continue earlier rows, "
            f"whose patients are scored as censored there. {advice}"
        )


def starts_at(response: Surv, landmark: float | None) -> Array | None:
    """The time from which each row is predicted: the `landmark`, or NaN if it is not at risk."""
    if landmark is None:
        return None
    return np.where(gone_by(response, landmark) | response.missing, np.nan, landmark)


def _is_one_cluster(request: Request, rows: Array) -> bool:
    """Whether the `rows` share one cluster, as when a model is validated at one new hospital."""
    clusters = request.row_argument("cluster")
    return clusters is not None and len(Factor.of(clusters[rows], "cluster").used().levels) == 1


def is_survey(weights: Any) -> bool:
    """Whether weights name their own independent units."""
    return isinstance(weights, Weighting) and isinstance(weights._factors[0], Survey)


def _check_kind(response: Surv, name: str) -> None:
    """Refuse all but right-censored responses, which may have late entry or competing risks."""
    features = response.features
    if features - {"entry", "states"} or features == {"entry", "states"}:
        raise DataError(
            f"{name} cannot score a response that is {response.describe()}. It takes "
            "right-censored times, which may have late entry or competing risks, but not both."
        )


def check_has_own_rows(fit: Regression, name: str) -> None:
    """Refuse to score a pooled fit on the rows of just one of its imputations."""
    if fit._traits.pooled:
        raise OptionError(
            f"A pooled fit has no one set of rows for {name} to score. Use each of its .fits, one "
            "for each imputation, or give other data to assess, brier or concordance."
        )


def check_own_rows(**arguments: Any) -> None:
    """Refuse the arguments that describe new data, when there is none."""
    given = [name for name, value in arguments.items() if value is not None]
    if given:
        name = given[0]
        raise OptionError(
            f"The fit's own rows keep its response, weights and clusters. With {name}=, give the "
            "data too."
        )


def refuse_entry(response: Surv, what: str) -> None:
    """Refuse late entry, under which the censoring weights of `what` do not hold."""
    if response.entry is not None:
        raise DataError(
            f"{what} needs right-censored rows that are all followed from time 0. With late "
            "entry, assess(..., start_time=s) scores those who are at risk at s."
        )


def cases_of(response: Surv, cause: str | None) -> Array:
    """The rows that end in `cause`."""
    if response.states is None:
        return response.event
    return np.append(False, np.array(response.states) == cause)[np.maximum(response.status, 0)]


def cause_of(fits: Sequence[Regression], response: Surv, given: Any) -> str | None:
    """The name of the cause to score: the one `given`, else the fits' own, else the first."""
    causes = {fit._traits.cause for fit in fits if fit._traits.cause is not None}
    if given is not None:
        if response.states is None and not causes and str(given) != "1":
            raise OptionError(
                f"cause={given!r} is for competing risks, but the response has one kind of event. "
                "Remove it."
            )
        known = response.states or sorted(causes) or ["1"]
        causes.add(known[find_state(given, known, "cause")])
    if len(causes) > 1:
        raise OptionError(
            f"The models and cause= are about different causes: {listing(sorted(causes))}. Score "
            "one cause at a time."
        )
    return next(iter(causes or response.states or ()), None)


def response_of(fit: Regression, columns: Columns) -> Surv:
    """The response of a fit, in another table."""
    recipe = fit.model.recipe
    scope = Scope(columns, recipe.context, recipe.learned)
    scope.status_is_state = fit._traits.cause is not None
    node = expand(recipe.formula).response
    assert node is not None
    response: Surv = scope.column(node)
    response._validate(columns.index)
    return response


def read_response(given: Any, columns: Columns, competing: bool) -> Surv:
    """The response that the caller names. If `competing`, a status of whole numbers is a cause."""
    if isinstance(given, Surv):
        if len(given) != len(columns):
            raise DataError(f"response has {len(given)} rows, but newdata has {len(columns)}.")
        columns.check_order(given.index, "response")
        return given
    if not isinstance(given, str) or "~" in given:
        raise FormulaError(
            "response must be a Surv, or the left side of a formula, as in "
            "response='Surv(time, status)'."
        )
    request = Request(f"{given} ~ 1", columns)
    request.status_is_state = competing
    response = request.response
    response._validate(columns.index)
    if response.states == ["1", "2"] and not (response.status == 0).any():
        warn(
            f"The status of {given} holds only 1 and 2, which are read as two causes, with nobody "
            "censored. If 1 means censored, remove cause=."
        )
    return response
