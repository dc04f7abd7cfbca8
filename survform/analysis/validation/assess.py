"""`assess`: reading models and outcomes, and checking that they can be scored."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survform.advice import with_advice
from survform.analysis.validation.assessment import Assessment
from survform.analysis.validation.calibration_method import METHODS, choose_method
from survform.analysis.validation.measures import auc
from survform.analysis.validation.outcomes import (
    Outcomes,
    cases_of,
    cause_of,
    check_has_own_rows,
    check_own_rows,
    check_whole_follow_up,
    gone_by,
    is_survey,
    read_response,
    refuse_entry,
    response_of,
    starts_at,
    without_entry,
)
from survform.analysis.validation.risks import (
    check_known,
    check_predicts,
    given_risks,
    predicted_risks,
)
from survform.analysis.validation.weighting import CensoringWeights, censoring_model, check_times
from survform.base.contract import Regression, has_states
from survform.data.arguments import read_time, read_times
from survform.data.columns import Columns
from survform.data.response import Surv
from survform.errors import (
    DataError,
    OptionError,
    StorageError,
    check_alpha,
    check_choice,
    held_warnings,
    listing,
    warn,
)
from survform.formula.parser import names_in, parse
from survform.inference.sampling.variance import described
from survform.numerics import Array
from survform.results.regression import RegressionResults

_SAME_TIME = 1e-7
"""The relative difference within which two responses agree: about that of single precision."""
_REVERSED_Z = 3
"""An AUC this many standard errors below 0.5 is not chance: the risks run the wrong way."""


@dataclass(frozen=True)
class _Scored:
    """The rows to score, and each model's (rows, times) `risks`, of which some are `markers`.

    `start` has the times from which the fits predicted, for the rows before any were left out.
    """

    outcomes: Outcomes
    risks: dict[str, Array]
    markers: list[str]
    start: Array | None


@with_advice
def assess(
    models: Any,
    times: Any,
    newdata: Any = None,
    response: Any = None,
    cause: Any = None,
    censoring: str | None = None,
    *,
    start_time: float | None = None,
    calibration: str | None = None,
    weights: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    alpha: float = 0.05,
) -> Assessment:
    """Validate predicted risks: time-dependent AUC, C-index, Brier score and calibration.

    With `newdata` this is an external validation. The result also has ROC curves, calibration plots
    and decision curve analysis (net benefit). For internal validation, see `validate`.

    Parameters
    ----------
    models : fit, array_like or dict
        A fitted regression, or a dict of them by name. An array of risks from any other library may
        stand for a fit: the chance of the event, with a row for each row of `newdata` and a column
        for each of `times`. So may a marker, which is a risk score or biomarker on any scale, with
        one value for each row and higher values for higher risk. A marker gets only the AUC, its
        ROC curve and the C-index. At a single time, values that are all between 0 and 1 count as
        risks.
    times : float or array_like
        The prediction horizons: a risk is the probability of the event by such a time.
    newdata : DataFrame, optional
        The rows to score. By default they are the fitted rows, with their weights and clusters,
        on which the scores are optimistic.
    response : str or Surv, optional
        The outcome in `newdata`, such as ``"Surv(time, status)"``. By default it is the fits'.
    cause : str or int, optional
        With competing risks, the cause that is predicted: by default that of a `crr` fit, or else
        the first.
    censoring : str, optional
        A formula such as ``"~ age"`` for a Cox model of the censoring times, which by default are
        taken to be independent of everything.
    start_time : float, optional
        A landmark. Only the patients who are still at risk after it are scored, by their risks
        given survival to then. `times` stay on the original clock. An array must already hold
        those conditional risks, and may be missing for the other patients. With late entry, those
        who enter after the landmark are not scored.
    calibration : {"cox", "ipcw", "pseudo"}, optional
        The regression on log(-log(1 - risk)) that gives the calibration slope and curve: a Cox or
        Fine-Gray model; a binomial model of the status at each time, with censoring weights; or
        least squares on pseudo-values. By default it is "cox" if every model is a fit whose
        hazards are proportional, without strata, and few events share a time; otherwise "ipcw".
    weights, cluster : str or array_like, optional
        The weight and the cluster of each row of `newdata`. Weights may also be a `Counts`,
        `Survey` or `Propensity`. Clusters are by default the first fit's, if `newdata` has their
        column.
    missing : {"drop", "raise"}
        Whether a row that any model cannot predict is dropped for all of them, or refused.
    alpha : float
        One minus the confidence level: 0.05 gives 95% confidence intervals.

    Returns
    -------
    Assessment
        With the tables `auc`, `concordance`, `brier`, `integrated` and `calibration`, and with
        comparisons, net benefit and plots.

    Notes
    -----
    The cases at time t have had the event by then, and the controls are everyone else, those with a
    competing event included. This is the cumulative/dynamic AUC. Censoring is handled by inverse
    probability of censoring weights (IPCW): with G the probability of being uncensored, a row has
    the weight W = 1 / G(T-) if it had an event at T <= t, 1 / G(t) if it is still followed, and
    otherwise 0. The Brier score is the mean of W (case - risk)^2. The AUC is the weighted
    proportion of pairs of a case and a control in which the case has the higher risk.

    Standard errors come from the influence function, and account for the estimation of G. They
    treat the predictions as fixed, and so leave out the uncertainty of the models' coefficients.

    References
    ----------
    Gerds and Schumacher (2006), Biometrical Journal 48, 1029-1040.
    Blanche, Dartigues and Jacqmin-Gadda (2013), Statistics in Medicine 32, 5381-5397.
    van Geloven, Giardiello, Bonneville et al. (2022), BMJ 377, e069249.

    Examples
    --------
    >>> import survform as sf
    >>> colon = sf.datasets.load("colon").query("etype == 2")
    >>> fit = sf.coxph("Surv(time, status) ~ rx + node4 + extent", colon[::2])
    >>> scores = sf.assess(fit, [730, 1825], colon[1::2])
    >>> list(scores.auc.columns)
    ['model', 'time', 'auc', 'std_err', 'lower', 'upper']
    """
    named = _named(models)
    grid = read_times(times)
    alpha = check_alpha(alpha)
    check_choice("missing", missing, ("drop", "raise"))
    if calibration is not None:
        check_choice("calibration", calibration, METHODS)
    if len(np.unique(grid)) < len(grid):
        raise OptionError(f"times=[{listing(grid)}] has a time twice. Give each once.")
    landmark = None if start_time is None else read_time(start_time, "start_time")
    if landmark is not None and grid.min() <= landmark:
        raise OptionError(
            f"Time {listing(grid[grid <= landmark])} is not after start_time={landmark:g}. The "
            "times stay on the original clock, so add start_time to a length of follow-up."
        )
    fits = {name: fit for name, fit in named.items() if isinstance(fit, RegressionResults)}
    for fit in fits.values():
        check_predicts(fit, "assess")
    with held_warnings() as caught:
        if newdata is None:
            check_own_rows(response=response, weights=weights, cluster=cluster)
            scored, columns = _on_own_rows(named, fits, grid, cause, landmark)
            seen = list(fits)
        else:
            columns = Columns(newdata)
            per_row = {"weights": weights, "cluster": cluster}
            scored = _on_table(
                named, fits, grid, columns, response, cause, missing, per_row, landmark
            )
            seen = [k for k, fit in fits.items() if _was_fitted_to(fit, scored.outcomes, landmark)]
        outcomes = scored.outcomes
        markers = scored.markers
        refuse_entry(outcomes.frame.response, "assess")
        order = np.argsort(grid)
        grid = grid[order]
        risks = {name: risk[:, order] for name, risk in scored.risks.items()}
        model = censoring_model(censoring, outcomes, columns, grid[-1])
        weighting = CensoringWeights(outcomes, model)
        check_times(weighting, grid)
        for name, risk in risks.items():
            check_known(risk, grid, repr(name))
            if name not in markers:
                _check_range(risk, name)
            if name not in fits:
                _check_direction(weighting, risk[:, -1], grid[-1], name, name in markers)
        table = None if newdata is None else columns
        calibrated = {name: risk for name, risk in risks.items() if name not in markers}
        if calibration is not None and not calibrated:
            raise OptionError("calibration= is for risks, and every model is a marker. Remove it.")
        method = choose_method(calibration, fits, calibrated, grid, outcomes, table, scored.start)
        if seen:
            warn(
                f"The scores of {listing(seen)} are optimistic, since these rows were used in "
                "fitting. Give newdata= from elsewhere, or correct them with validate()."
            )
    for warning in caught:
        warn(str(warning), type(warning))
    notes = [str(warning) for warning in caught]
    return Assessment(weighting, risks, grid, alpha, notes, method, markers, landmark)


def _named(models: Any) -> dict[str, Any]:
    """The models by name. A single fit is named after the function that made it."""
    if not isinstance(models, Mapping):
        return {models.model.verb if isinstance(models, RegressionResults) else "risk": models}
    named = {str(name): model for name, model in models.items()}
    if not named or len(named) < len(models) or {"all", "none"} & set(named):
        raise OptionError(
            f"models has the names [{listing(models)}]. Give one or more that differ, and are not "
            "'all' or 'none', which net benefit uses for treating everyone and no one."
        )
    return named


def _on_own_rows(
    named: dict[str, Any],
    fits: Mapping[str, Regression],
    times: Array,
    cause: Any,
    landmark: float | None,
) -> tuple[_Scored, Columns]:
    """The rows that all the `fits` share, with each model's risks; and their table."""
    if not fits:
        raise OptionError(
            "Without a fitted regression, assess needs the outcomes, as in "
            "assess(risks, times, newdata, response='Surv(time, status)')."
        )
    first = next(iter(fits.values()))
    cause = cause_of(list(fits.values()), first.model.frame.response, cause)
    outcomes = Outcomes.of_fit(first, cause, "assess", landmark)
    frame = outcomes.frame
    columns = first.model.request.columns
    for name, fit in fits.items():
        check_has_own_rows(fit, "assess")
        other = fit.model.frame
        if not (other.index.equals(frame.index) and np.array_equal(other.weights, frame.weights)):
            raise DataError(
                f"{name!r} and {next(iter(fits))!r} were fitted to different rows or weights. Give "
                "the rows to score as newdata=."
            )
    _check_agreement({name: fit.model.frame.response for name, fit in fits.items()}, cause)
    check_whole_follow_up(frame.response, landmark, frame.groups.get("id"))
    kept = np.flatnonzero(~gone_by(frame.response, landmark))
    start = starts_at(frame.response, landmark)
    risks = {}
    markers = []
    for name, model in named.items():
        if name in fits:
            risks[name] = predicted_risks(model, model.model.frame, times, cause, start)[kept]
            continue
        # An array may cover the whole table, or only the rows that were fitted.
        whole = np.shape(model)[:1] == (len(columns),)
        table = columns if whole else columns.take(frame.positions, {})
        values, is_marker = given_risks(model, name, table, times)
        risks[name] = values[frame.positions[kept] if whole else kept]
        if is_marker:
            markers.append(name)
        if np.isnan(risks[name]).any():
            raise DataError(f"Some risks of {name!r} are missing. To drop them, give newdata=.")
    if landmark is not None:
        outcomes = outcomes.take(kept, response=without_entry(frame.response[kept]))
    return _Scored(outcomes, risks, markers, start), columns


def _on_table(
    named: dict[str, Any],
    fits: Mapping[str, Regression],
    times: Array,
    columns: Columns,
    given: Any,
    cause: Any,
    missing: str,
    per_row: dict[str, Any],
    landmark: float | None,
) -> _Scored:
    """The new rows that every model can predict, with each model's risks."""
    read_arrays = {k: given_risks(v, k, columns, times) for k, v in named.items() if k not in fits}
    arrays = {name: values for name, (values, _) in read_arrays.items()}
    markers = [name for name, (_, is_marker) in read_arrays.items() if is_marker]
    rows = {name: fit._read_rows(columns) for name, fit in fits.items()}
    if given is not None:
        competing = any(fit._traits.cause or has_states(fit) for fit in fits.values())
        responses = {"": read_response(given, columns, competing or cause is not None)}
    elif fits:
        responses = {name: response_of(fit, columns) for name, fit in fits.items()}
    else:
        raise OptionError("Name the outcome of the risks, as in response='Surv(time, status)'.")
    response = next(iter(responses.values()))
    cause = cause_of(list(fits.values()), response, cause)
    _check_agreement(responses, cause)
    check_whole_follow_up(response, landmark, None)
    start = starts_at(response, landmark)
    risks = arrays | {
        name: predicted_risks(fit, rows[name], times, cause, start) for name, fit in fits.items()
    }
    incomplete = [np.isnan(risk).any(axis=1) for risk in arrays.values()]
    incomplete += [read.missing for read in rows.values()]
    if fits:
        per_row = _with_units(next(iter(fits.values())), columns, per_row)
    outcomes = Outcomes.of_table(
        columns, response, cause, np.any(incomplete, axis=0), missing, "assess", per_row, landmark
    )
    sample = described(outcomes.frame, not outcomes.robust)
    outcomes = replace(outcomes, frame=replace(outcomes.frame, sample=sample))
    kept = outcomes.frame.positions
    return _Scored(outcomes, {name: risks[name][kept] for name in named}, markers, start)


def _with_units(fit: Regression, columns: Columns, per_row: dict[str, Any]) -> dict[str, Any]:
    """The weights and clusters of new rows. A fit's clusters are found by their column's name."""
    per_row = Outcomes.defaults(fit, columns, **per_row)
    if per_row["cluster"] is not None or is_survey(per_row["weights"]):
        return per_row
    frailties = fit.model.recipe.designs[""].special("frailty")
    names = [names_in(parse(term.label))[0] for term in frailties]
    with contextlib.suppress(StorageError):  # a fit that was saved without its rows
        names.insert(0, fit.model.request.per_row.get("cluster", ""))
    present = [name for name in names if isinstance(name, str) and name in columns]
    if not present and (frailties or fit.model.sample.n_clusters):
        warn(
            "The fit had clusters, but the new rows count as independent. If they have clusters "
            "too, give cluster=."
        )
    return per_row | {"cluster": present[0] if present else None}


def _check_agreement(responses: dict[str, Surv], cause: str | None) -> None:
    """Refuse models whose responses differ in their times, events or cases."""
    (first, one), *others = responses.items()
    for name, other in others:
        same = np.array_equal(one.event, other.event)
        same = same and np.array_equal(cases_of(one, cause), cases_of(other, cause))
        same = same and np.allclose(one.time, other.time, rtol=_SAME_TIME, atol=0, equal_nan=True)
        if not same:
            raise DataError(
                f"{name!r} and {first!r} have different responses. Give newdata=, and name the "
                "outcome to score them on in response=."
            )


def _was_fitted_to(fit: Regression, outcomes: Outcomes, landmark: float | None) -> bool:
    """Whether the scored rows are, by their labels or their order, mostly those of the fit."""
    try:
        index = fit.model.frame.index
        time = fit.model.frame.response.time
    except (StorageError, AttributeError):  # it has no rows in memory
        return False
    if np.array_equal(time if landmark is None else time[time > landmark], outcomes.time):
        return True
    at = index.get_indexer(outcomes.frame.index) if index.is_unique else np.array([-1])
    shared = at >= 0
    return bool(shared.mean() > 0.5 and np.allclose(time[at[shared]], outcomes.time[shared]))


def _check_range(risk: Array, name: str) -> None:
    """Clip the risks in place, and warn of negative ones, which an additive model can predict."""
    outside = (risk < 0).any(axis=1)
    if outside.any():
        warn(f"{name!r} predicts a risk below 0 for {outside.sum():,} row(s). It is scored as 0.")
    np.clip(risk, 0.0, 1.0, out=risk)


def _check_direction(
    weighting: CensoringWeights, risk: Array, time: float, name: str, is_marker: bool
) -> None:
    """Warn of an array that runs the wrong way, as survival probabilities do."""
    area, terms = auc(risk, weighting.outcomes.cases_by(time), weighting.at(time))
    if area + _REVERSED_Z * np.linalg.norm(terms) >= 0.5:
        return
    if is_marker:
        warn(
            f"The marker {name!r} is lower for those who had the event (AUC {area:.2f}). Higher "
            "values are taken as riskier, so change its sign if they protect."
        )
    else:
        warn(
            f"The risks of {name!r} are lower for those who had the event (AUC {area:.2f}). If "
            "they are survival probabilities, give 1 - survival."
        )
