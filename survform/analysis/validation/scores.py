"""How well predictions match outcomes: concordance and Brier scores."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.analysis.validation import measures
from survform.analysis.validation.outcomes import (
    Outcomes,
    cause_of,
    check_own_rows,
    refuse_entry,
    response_of,
)
from survform.analysis.validation.pairs import TIME_WEIGHTS, ComparablePairs
from survform.analysis.validation.risks import (
    check_known,
    check_predicts,
    predicted_risks,
)
from survform.analysis.validation.weighting import CensoringWeights
from survform.base.concordance import Concordance
from survform.base.contract import Regression, has_states
from survform.data.arguments import read_time, read_times
from survform.data.columns import Columns
from survform.errors import (
    DataError,
    FormulaError,
    OptionError,
    check_choice,
    check_flag,
    listing,
    warn,
)
from survform.formula.frame import Accepts, model_frame
from survform.formula.request import Request
from survform.inference.sampling.variance import Sampling, described
from survform.numerics import Array, ratio
from survform.results.regression import RegressionResults

_ACCEPTS = Accepts("concordance", "baseline", ("strata", "cluster"), ("entry",), designs=True)


@with_advice
def concordance(
    formula: Any,
    data: Any = None,
    *,
    method: str = "harrell",
    timewt: str | None = None,
    tau: float | None = None,
    cause: Any = None,
    reverse: bool = False,
    cluster: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> Concordance:
    """The C-index (concordance index, C-statistic), Harrell's or Uno's, of a fit or a predictor.

    A fit is scored on the data that it was fitted to, or on new `data`.

    Parameters
    ----------
    formula : str or regression result
        A formula with one predictor, or a fit, for which a pair is concordant if the higher
        predicted risk fails first. For ``"Surv(t, d) ~ x"`` a pair is concordant, as in R, if the
        larger x lives longer; see `reverse`. Only pairs within a stratum are compared.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    method : {"harrell", "uno"}
        Uno's weights a pair by 1 / G(t-)^2, where G is the probability of being uncensored, so that
        the estimate does not depend on the censoring.
    timewt : {"n", "S", "S/G", "n/G2", "I"}, optional
        In place of `method`, the total weight of an event's pairs: the number at risk (Harrell),
        survival (Peto), S / G (Schemper, which is the same as Uno's n / G^2), or 1.
    tau : float, optional
        Count only the events up to this time. A cause-specific Cox fit needs it, and ranks the
        rows by their incidence then.
    cause : str or int, optional
        With competing risks, the cause that is predicted. A `crr` fit knows its own.
    reverse : bool
        Whether the larger x fails first, as for a risk score.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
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
    Concordance
        With the C-index as `estimate`, its `std_err`, and the numbers of concordant, discordant and
        tied pairs.

    Notes
    -----
    A comparable pair is a patient with an event and another who is known to have lasted longer. A
    patient with an earlier competing event is comparable too, and is weighted by the chance G(t-) /
    G(T-) that it would still have been followed. The standard error is the infinitesimal
    jackknife's, and takes the censoring curve G as known.

    References
    ----------
    Uno, Cai, Pencina, D'Agostino and Wei (2011), Statistics in Medicine 30, 1105-1117.
    Wolbers, Blanche, Koller, Witteman and Gerds (2014), Biostatistics 15, 526-539.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
    >>> round(sf.concordance(fit).estimate, 3)
    0.603
    """
    check_choice("method", method, ("harrell", "uno"))
    if timewt is not None and method != "harrell":
        raise OptionError("method= and timewt= both choose the weights. Give only one.")
    scheme = ("n/G2" if method == "uno" else "n") if timewt is None else timewt
    label = TIME_WEIGHTS[check_choice("timewt", scheme, TIME_WEIGHTS)]
    limit = None if tau is None else read_time(tau, "tau")
    if isinstance(formula, RegressionResults):
        fit = formula
        if reverse is not False or subset is not None or context is not None:
            raise OptionError(
                "reverse=, subset= and context= are for a formula, not for a fit. Remove them, "
                "and choose any rows in the data that you give."
            )
        if has_states(fit) and limit is None:
            raise OptionError(
                "A multi-state fit has no one risk score. Give tau=, to rank the rows by their "
                "incidence then, or score one transition(origin, target)."
            )
        times = np.array([limit]) if has_states(fit) else None
        per_row = {"weights": weights, "cluster": cluster}
        outcomes, risk = _scored(fit, data, times, cause, missing, "concordance", per_row)
        facts = [("Model", fit.formula), ("Rows used", f"{len(outcomes):,}")]
    else:
        arguments = {"weights": weights, "subset": subset, "cluster": cluster}
        request = Request(formula, data, missing=missing, context=context, **arguments)
        request.status_is_state = cause is not None
        accepts = _ACCEPTS if cause is None else replace(_ACCEPTS, responses=("states",))
        frame = model_frame(request, accepts)
        if frame.exog.shape[1] != 1:
            raise FormulaError(
                "concordance takes one predictor. For several, give it a fitted model."
            )
        risk = frame.exog * (1 if check_flag("reverse", reverse) else -1)
        outcomes = Outcomes(frame, cause_of([], frame.response, cause), True)
        order = f"{'larger' if reverse else 'smaller'} {frame.design.column_names[0]} fails first"
        facts = [*described(frame, counted=False).facts(), ("Concordant if", order)]
    if outcomes.competing:
        facts.append(("Cause", str(outcomes.cause)))
    facts.append(("Method", label + ("" if tau is None else f", up to time {tau}")))
    counts = ComparablePairs(outcomes, outcomes.frame.strata, scheme, limit).count(risk[:, 0])
    if np.isnan(counts.estimate):
        raise DataError("No event has another row at risk after it, so there is no pair to count.")
    return Concordance(counts, Sampling.of(outcomes.frame, True), facts)


def _scored(
    fit: Regression,
    data: Any,
    times: Array | None,
    cause: Any,
    missing: str,
    name: str,
    per_row: dict[str, Any],
) -> tuple[Outcomes, Array]:
    """The rows on which a fit is scored, in its strata, and their risks by `times`.

    Without `times`, there is one column of risk scores.
    """
    check_choice("missing", missing, ("drop", "raise"))
    if times is not None:
        check_predicts(fit, name)
    rows = fit._read_rows(data)
    if data is None:
        check_own_rows(**per_row)
        outcomes = Outcomes.of_fit(fit, cause, name)
        cause = outcomes.cause
    else:
        columns = Columns(data)
        response = response_of(fit, columns)
        cause = cause_of([fit], response, cause)
    risk = (
        fit._risk_scores(rows)[:, None]
        if times is None
        else predicted_risks(fit, rows, times, cause)
    )
    if data is not None:
        strata = rows.strata
        per_row = Outcomes.defaults(fit, columns, **per_row)
        outcomes = Outcomes.of_table(columns, response, cause, rows.missing, missing, name, per_row)
        kept = outcomes.frame.positions
        frame = replace(outcomes.frame, strata=None if strata is None else strata[kept])
        outcomes = replace(outcomes, frame=frame)
        risk = risk[kept]
    if times is not None:
        check_known(risk, times, "the fit")
    return outcomes, risk


@with_advice
def brier(
    fit: Regression,
    times: Any,
    newdata: Any = None,
    *,
    cause: Any = None,
    weights: Any = None,
    missing: str = "drop",
) -> pd.DataFrame:
    """The Brier score (prediction error) of a fit at chosen times, with censoring weights (IPCW).

    For standard errors and the integrated Brier score, use `assess`.

    Parameters
    ----------
    fit : regression result
        One that predicts survival or incidence.
    times : float or array_like
        The times at which to give the estimates, in the unit of the response.
    newdata : DataFrame, optional
        The rows to score, with their outcomes. By default they are the fitted rows.
    cause : str or int, optional
        The cause that a cause-specific Cox fit is scored on, by default the first.
    weights : str or array_like, optional
        Case weights: a column, an expression or an array. Whole numbers are taken as frequency
        weights. To say what the weights are, pass a `Counts` (frequency weights), a `Survey`
        (sampling weights) or a `Propensity` (IPTW).
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.

    Returns
    -------
    DataFrame
        For each `time`, the score `brier`, which is lower for better predictions. `null` is the
        score of the Kaplan-Meier curve (or the cumulative incidence) of the same rows, and
        `r_squared` is 1 - brier / null, the scaled Brier score or index of prediction accuracy
        (IPA).

    Notes
    -----
    The score is the mean of (had the event - risk)^2, with inverse censoring weights. Censoring
    must not depend on the covariates.

    References
    ----------
    Graf, Schmoor, Sauerbrei and Schumacher (1999), Statistics in Medicine 18, 2529-2545.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
    >>> list(sf.brier(fit, [180, 365]).columns)
    ['time', 'brier', 'null', 'r_squared']
    """
    grid = read_times(times)
    outcomes, risks = _scored(fit, newdata, grid, cause, missing, "brier", {"weights": weights})
    refuse_entry(outcomes.frame.response, "A Brier score")
    weighting = CensoringWeights(outcomes)
    total = outcomes.weights.sum()
    unknown = weighting.curve.at(grid) == 0
    if unknown.any():
        raise DataError(
            f"Time {listing(grid[unknown])} is past the follow-up of the scored rows. Choose "
            "earlier times."
        )
    score = [
        measures.brier_terms(risk, outcomes.cases_by(time), weighting.at(time), total).sum()
        for risk, time in zip(risks.T, grid, strict=True)
    ]
    null = [measures.null_brier(weighting, time) for time in grid]
    certain = np.equal(null, 0)
    if certain.any():
        warn(
            f"r_squared is NaN at time {listing(grid[certain])}: by then no one has had the event, "
            "or everyone has, so there is nothing to explain. Choose times among the events."
        )
    return pd.DataFrame(
        {"time": grid, "brier": score, "null": null, "r_squared": 1 - ratio(score, null, np.nan)}
    )
