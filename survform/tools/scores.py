"""How well predictions match outcomes: concordance and Brier scores."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.core.concordance import Concordance
from survform.data.arguments import read_time, read_times
from survform.data.response import Surv
from survform.data.values import Factor, is_missing, to_numbers
from survform.errors import (
    DataError,
    FormulaError,
    OptionError,
    check_choice,
    check_flag,
    listing,
    warn,
)
from survform.formula.frame import Accepts, ModelFrame, model_frame
from survform.formula.newdata import NewRows, Rows
from survform.formula.request import Request
from survform.habits import advising
from survform.inference.sampling import Sampling
from survform.numerics import Array, ratio
from survform.numerics.linalg import blocks_of
from survform.risksets import RiskSets
from survform.risksets.censoring import CensoringCurve
from survform.risksets.pairs import count_pairs
from survform.tools.results import RegressionResults

_ACCEPTS = Accepts("concordance", "baseline", ("strata", "cluster"), ("entry",))
_TIME_WEIGHTS = {"n": "harrell", "S": "peto", "S/G": "schemper", "n/G2": "uno", "I": "unweighted"}


@advising
def concordance(
    formula: Any,
    data: Any = None,
    *,
    method: str = "harrell",
    timewt: str | None = None,
    tau: float | None = None,
    reverse: bool = False,
    cluster: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> Concordance:
    """The concordance of a fit, on its own rows or on new `data`, or of one predictor.

    For ``"Surv(t, d) ~ x"`` a pair is concordant, as in R, if the larger x lives longer. Use
    ``reverse=True`` for a risk score. A fit's direction is known. Pairs stay within strata.

    Parameters
    ----------
    formula : a formula with one predictor, or a fitted regression
    method : "harrell", or "uno", which weighs a pair by 1 / G(t-)^2 so that the estimate does
        not depend on the censoring (Uno et al. 2011). The standard error takes G as known.
    timewt : R's choice of the total weight of each event's pairs: "n" (the number at risk, as
        Harrell), "S" (survival, as Peto), "S/G" (Schemper), "n/G2" (Uno), or "I" (all alike)
    tau : count only the events up to this time
    """
    check_choice("method", method, ("harrell", "uno"))
    if timewt is not None:
        if method != "harrell":
            raise OptionError("method= and timewt= both choose the weights. Give only one.")
        method = _TIME_WEIGHTS[check_choice("timewt", timewt, _TIME_WEIGHTS)]
    if isinstance(formula, RegressionResults):
        if reverse is not False or subset is not None or context is not None:
            raise OptionError("reverse=, subset= and context= are for a formula, not for a fit.")
        outcomes = _Outcomes(formula, data, "concordance", weights, cluster, missing)
        risk = formula.risk_scores(outcomes.rows)
        strata = outcomes.rows.strata
        if isinstance(outcomes.rows, NewRows) and cluster is None:
            outcomes.take_clusters_from_formula()
        keep = outcomes.complete()
        response, weight, risk = outcomes.response[keep], outcomes.weights[keep], risk[keep]
        strata = None if strata is None else strata[keep]
        clusters = None if outcomes.clusters is None else outcomes.clusters[keep]
        facts = [("Model", formula.formula), ("Rows used", f"{len(risk):,}")]
    else:
        arguments = {"weights": weights, "subset": subset, "cluster": cluster}
        frame = model_frame(
            Request(formula, data, missing=missing, context=context, **arguments), _ACCEPTS
        )
        if frame.exog.shape[1] != 1:
            raise FormulaError(
                "concordance takes one predictor. For several, give it a fitted model."
            )
        risk = frame.exog[:, 0] * (1 if check_flag("reverse", reverse) else -1)
        response, weight, strata = frame.response, frame.weights, frame.strata
        clusters = frame.groups["cluster"].codes if "cluster" in frame.groups else None
        order = f"{'larger' if reverse else 'smaller'} {frame.design.column_names[0]} fails first"
        facts = [*frame.sample.facts(), ("Concordant if", order)]
    facts.append(("Method", method.capitalize() + ("" if tau is None else f", up to time {tau}")))
    counts = _count(response.with_near_ties_merged(), risk, weight, strata, method, tau)
    return Concordance(counts, Sampling(clusters), facts)


def _count(
    response: Surv, risk: Array, weights: Array, strata: Factor | None, method: str, tau: Any
) -> Any:
    sets = RiskSets.of(response, strata)
    by_slot = np.ones(len(sets))
    if method in ("peto", "schemper", "uno"):  # S(t-) is in proportion to n(t) / G(t-)
        _refuse_entry(response, f"{method.capitalize()}'s concordance")
        curve = CensoringCurve(response.time, response.event, weights, sets.row_strata)
        by_slot = curve.before(sets.time, sets.strata.ids) ** (-1.0 if method == "peto" else -2.0)
    elif method == "unweighted":
        by_slot /= sets.at_risk(weights)
    if tau is not None:
        by_slot[sets.time > read_time(tau, "tau")] = 0.0
    counts = count_pairs(sets, risk, weights, by_slot)
    if np.isnan(counts.estimate):
        raise DataError("No event has another row at risk after it, so there is no pair to count.")
    return counts


def _refuse_entry(response: Surv, what: str) -> None:
    if response.entry is not None:
        raise DataError(f"{what} needs right-censored rows that are all followed from time 0.")


class _Outcomes:
    """The rows on which a fit is scored, with their response, weights and clusters."""

    def __init__(
        self, fit: Any, data: Any, verb: str, weights: Any, cluster: Any, missing: str
    ) -> None:
        self.rows: Rows = fit.read_rows(data)
        self.response, self.missing = (
            self.rows.response,
            check_choice("missing", missing, ("drop", "raise")),
        )
        if self.response.features - {"entry"}:
            raise DataError(f"{verb} cannot score a response that is {self.response.describe()}.")
        self.weights, self.clusters = np.ones(len(self.rows)), None
        if isinstance(self.rows, ModelFrame):
            if weights is not None or cluster is not None:
                raise OptionError(
                    "The fit's own rows keep its weights and clusters. Give data too."
                )
            self.weights, self.clusters = self.rows.weights, self.rows.units
            return
        if weights is not None:
            self.weights = to_numbers(self.rows.argument(weights, "weights"), "weights")
            if (bad := (self.weights < 0) | np.isinf(self.weights)).any():
                raise DataError(
                    f"weights must be finite and not negative: {listing(self.weights[bad])}."
                )
            self.rows.missing |= np.isnan(self.weights)
        elif fit.model.sample.weighted:
            warn(
                "The fit was weighted, but the new rows count equally. Give weights= to weigh them."
            )
        if cluster is not None:
            self._set_clusters(self.rows.argument(cluster, "cluster"))

    def take_clusters_from_formula(self) -> None:
        if isinstance(self.rows, NewRows) and self.rows.has("cluster"):
            self._set_clusters(self.rows.special("cluster")[0])

    def _set_clusters(self, value: Any) -> None:
        self.clusters = Factor.of(value, "cluster").codes
        self.rows.missing[is_missing(value)] = True

    def complete(self) -> Array:
        """The rows to score. Call it once everything has been read."""
        gaps = self.rows.missing
        if gaps.any():
            where = listing(self.rows.index[gaps][:6])
            problem = f"{gaps.sum():,} new row(s) have missing values, at index {where}."
            if self.missing == "raise" or gaps.all():
                raise DataError(f"{problem} Fill them in, or leave them out.")
            warn(f"{problem} They are not scored.")
        return ~gaps & (self.weights > 0)


@advising
def brier(
    fit: Any, times: Any, newdata: Any = None, *, weights: Any = None, missing: str = "drop"
) -> pd.DataFrame:
    """Brier scores of predicted survival, by inverse censoring weights (Graf et al. 1999).

    Gives `time brier null r_squared`: `null` is the score of the Kaplan-Meier curve of the same
    rows, and `r_squared` is 1 - brier / null. Censoring must not depend on the covariates.
    """
    if not isinstance(fit, RegressionResults) or "survival" not in fit.prediction_kinds:
        raise OptionError(f"brier needs a fit that predicts survival, not a {type(fit).__name__}.")
    grid = read_times(times)
    outcomes = _Outcomes(fit, newdata, "brier", weights, None, missing)
    _refuse_entry(outcomes.response, "A Brier score")
    predicted = _held_survival(fit, outcomes.rows, grid)
    keep = outcomes.complete()
    response, weight, predicted = outcomes.response[keep], outcomes.weights[keep], predicted[keep]
    time, event = response.time, response.event
    curve = CensoringCurve(time, event, weight)
    if (unknown := (curve.at(grid) == 0) | np.isnan(predicted).any(axis=0)).any():
        raise DataError(
            f"Time {listing(grid[unknown])} is past the follow-up of the scored rows, or of the "
            "fit. Choose earlier times."
        )
    failed = (time[:, None] <= grid) * (weight * event / curve.before(time))[:, None]
    alive = (time[:, None] > grid) * weight[:, None] / curve.at(grid)
    score = (failed * predicted**2 + alive * (1 - predicted) ** 2).sum(axis=0) / weight.sum()
    survival = alive.sum(axis=0) / weight.sum()
    null = survival * failed.sum(axis=0) / weight.sum()
    return pd.DataFrame(
        {"time": grid, "brier": score, "null": null, "r_squared": 1 - ratio(score, null, np.nan)}
    )


def _held_survival(fit: Any, rows: Rows, times: Array) -> Array:
    """(rows, times): predicted survival. A curve that ends before others keeps its last value."""
    limits.check_result_size(len(rows), len(times), "The prediction", "Use fewer times.")
    forecast = fit.forecast(fit.profiles_of(rows), False)
    parts = (forecast[block] for block in blocks_of(len(forecast), forecast.width + len(times)))
    survival = np.exp(np.concatenate([f.log_survival(f.locate(times[None])) for f in parts]))
    ended = (times > forecast.ends[:, None]) & (survival > 0)
    if (held := (ended & ~ended.all(axis=0)).any(axis=1)).any():
        warn(
            f"The predicted curves of {held.sum():,} row(s), at index "
            f"{listing(rows.index[held][:6])}, end before the last of the times. They are scored "
            "at their last values."
        )
    return np.where(ended.all(axis=0), np.nan, survival)
