"""Doubly robust adjusted curves: the models of treatment and of censoring that they need.

Both are fitted to the rows of the outcome's model, with its weights. `prediction.augmented` then
combines the three.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survform.base.contract import Regression
from survform.base.forecast import Forecast
from survform.data.response import Surv
from survform.data.values import Factor
from survform.errors import DataError, FormulaError, OptionError, held_warnings, listing, warn
from survform.formula.evaluate import special_name
from survform.formula.hindsight import reading_outcome
from survform.formula.newdata import NewRows, Profiles
from survform.formula.parser import name_node, names_in
from survform.formula.request import Request
from survform.formula.selection import evaluate_variables, usable_rows
from survform.formula.side_formulas import without_dot
from survform.formula.terms import expand, split
from survform.formula.weight_history import WeightHistory
from survform.formula.weighting import Counts
from survform.inference.sampling.propensity import Propensity
from survform.inference.sampling.survey import Survey
from survform.models.cox.model import CoxPH
from survform.models.multistate.cox_results import MultiStateCoxResults
from survform.numerics import Array
from survform.prediction.augmented import Augmented, Treatment
from survform.prediction.augmented_curves import AugmentedForecast, AugmentedStates
from survform.prediction.curves import PredictedCurves
from survform.prediction.standardise import population_of, settings_of

_OPTIONS = "propensity= and censoring="
_RESPONSE = "censored_at_"
"""The name of the response in the model of censoring."""


def doubly_robust_curves(
    fit: Regression,
    group: str | None,
    newdata: Any,
    propensity: Any,
    censoring: Any,
    options: dict[str, Any],
    *,
    values: Any,
    conf_type: str | None,
    alpha: float,
) -> PredictedCurves | AugmentedStates:
    """The curves of `fit`, corrected by inverse weighting for treatment and for censoring."""
    fits, cause = _causes(fit)
    _check_arguments(group, propensity, values)
    if newdata is not None:
        raise OptionError(
            f"{_OPTIONS} correct the curves by each subject's own outcome, so the population must "
            "be the fitted rows. Remove newdata, or fit again to that population."
        )
    if options:
        raise OptionError(f"Doubly robust curves take no {next(iter(options))}=. Remove it.")
    frame = fit.model.frame
    n = len(frame)
    table = population_of(fit, group, None)[0]
    facts = [*fit._sample_facts(), ("Averaged over", "the fitted rows")]
    notes = list(fit.notes)
    if group is None:
        tables = [table or pd.DataFrame(index=range(n))]
        labels = ["all"]
        no_parameters = np.empty((n, 0))
        treatment = Treatment(np.zeros(n, np.intp), np.ones(n), no_parameters, no_parameters)
    else:
        settings, labels = settings_of(table[group], group, values)
        tables = [table | {group: settings[np.full(n, k)]} for k in range(len(labels))]
        propensity = _propensity_formula(fit, group, propensity)
        treatment, overlap_notes = _treatment(fit, group, propensity, labels)
        facts.append(("Propensity", propensity))
        notes += overlap_notes

    if censoring is None:
        right_side = f"strata({name_node(str(group)).text})"
        facts.append(("Censoring", "Kaplan-Meier in each group"))
    else:
        right_side = _censoring_terms(fit, censoring)
        facts.append(("Censoring", f"Cox model, ~ {right_side}"))
    time, step = np.unique(frame.response.time, return_inverse=True)
    censoring_fit, uncensored = _censoring_model(fit, right_side, step, cause == 0)

    with held_warnings():  # a forecast's warnings are about its own standard errors
        outcomes = [
            [part._forecast(Profiles.of(NewRows(part.model.recipe, rows))) for part in fits]
            for rows in tables
        ]
    estimator = Augmented(
        time=time,
        step=step,
        cause=cause,
        share=frame.weights / frame.weights.sum(),
        treatment=treatment,
        fits=fits,
        outcomes=outcomes,
        censoring_fit=censoring_fit,
        censoring=uncensored,
        sampling=fit._curve_sampling,
    )
    if censoring is not None:  # by default, all of a group who are at risk have the same weight
        notes += _extreme_weight_notes(estimator, frame.response, labels)
    title = f"Standardised curves, doubly robust: {fit._heading}"
    description: dict[str, Any] = {"alpha": alpha, "facts": facts, "notes": notes}
    description["conf_type"] = fit._conf_type if conf_type is None else conf_type
    description["df"] = frame.sample.residual_df()
    if isinstance(fit, MultiStateCoxResults):
        pairs = fit.model._state_pairs
        return AugmentedStates(title, labels, fit.states, estimator, pairs, **description)
    forecast = AugmentedForecast.of(estimator, frame)
    return PredictedCurves(title, labels, forecast, **description)


def _extreme_weight_notes(estimator: Augmented, response: Surv, labels: list[str]) -> list[str]:
    """Warn of each curve that a few subjects carry, because others like them were censored."""
    notes = []
    for group, label in enumerate(labels):
        members = np.flatnonzero(estimator.treatment.group == group)
        history = WeightHistory.of(response[members], members, estimator.censoring_weights)
        extremes = history.extremes()
        if extremes is not None:
            notes.append(
                f"The censoring weights of the curve {label!r} are extreme: {extremes} Read the "
                "curve at earlier times only, or simplify censoring=."
            )
            warn(notes[-1])
    return notes


def _check_arguments(group: str | None, propensity: Any, values: Any) -> None:
    """A group and a propensity go together."""
    if group is None and (propensity is not None or values is not None):
        option = "values" if propensity is None else "propensity"
        raise OptionError(
            f"{option}= is for a curve in each group. Name the treatment first, as in "
            "adjusted_curves('trt', propensity='trt ~ age + sex')."
        )
    if group is not None and propensity is None:
        raise OptionError(
            f"With a group, censoring= needs propensity= too. For a randomised trial, give "
            f"propensity='{name_node(str(group)).text} ~ 1'."
        )


def _causes(fit: Regression) -> tuple[list[Regression], Array]:
    """The model of each cause's hazard, and each row's cause, counting from 1; 0 if censored."""
    frame = fit.model.frame
    if fit._traits.excess_hazard:
        raise OptionError(
            f"{_OPTIONS} correct the curves by the deaths from all causes, but this fit predicts "
            "net survival. Remove them, or fit without bhazard= and ratetable=."
        )
    if fit._traits.cause is not None:
        raise OptionError(
            f"{_OPTIONS} need the chance of being free of every cause, which a Fine-Gray model "
            "does not give. Fit coxph with the causes as a factor, as in Surv(time, factor(cause))."
        )
    if not frame.response.features <= {"states"}:
        raise OptionError(
            f"{_OPTIONS} are for subjects who are followed from the choice of treatment, with one "
            f"right-censored row each. This response is {frame.response.describe()}. Remove them, "
            "or fit one row for each subject, with the covariates at the start."
        )
    if fit._traits.random_effects or "frailty" in frame.groups:
        raise OptionError(
            f"{_OPTIONS} need each row's influence on the model, which random effects and "
            "frailties do not give. Use cluster() in their place."
        )
    if not isinstance(fit.model.request.weighting, Counts | Survey | None):
        raise OptionError(
            f"The fit already has estimated weights, so {_OPTIONS} would weight its rows twice. "
            "Fit it again without them."
        )
    if not isinstance(fit, MultiStateCoxResults):
        return [fit], frame.response.event.astype(np.intp)
    histories = fit.model._histories
    if not fit._transition_fits or len(np.unique(histories.origin)) > 1:
        raise OptionError(
            f"{_OPTIONS} are for competing risks with a separate model for each cause. Give one "
            "formula for all the causes, and rows that all begin in one state."
        )
    cause = np.searchsorted(fit.model._state_pairs[:, 1], histories.target) + 1
    return list(fit._transition_fits), np.where(histories.target < 0, 0, cause)


def _on_fitted_rows(fit: Regression, formula: str, context: Any = None, **per_row: Any) -> Request:
    """A request for `formula` on the rows that the fit used."""
    rows = fit.model.request.take(fit.model.frame.positions, {})
    return Request(formula, rows.columns, context=rows.context | (context or {}), **per_row)


def _check_covariates(fit: Regression, option: str, right_side: str) -> None:
    """Refuse covariates that some fitted row lacks, and warn of any that read the outcome."""
    formula = expand(f"~ {right_side}")
    request = _on_fitted_rows(fit, fit.formula)
    values = evaluate_variables(request, {option: formula})[0]
    incomplete = fit.nobs - len(usable_rows(request, values))
    if incomplete:
        raise DataError(
            f"{incomplete:,} of the fitted rows have a missing value in {option}=, which reads "
            f"{listing(values)}. All three models need the same rows. Fit again to the complete "
            "rows, as with data.dropna(subset=[...]), or impute the values."
        )
    guilty, outcome = reading_outcome(formula.variables, request.response, request.columns.names)
    if guilty:
        warn(
            f"{listing(guilty)} in {option}= reads {listing(outcome)}, which is the outcome. Keep "
            "only what was known at the start of follow-up."
        )


def _propensity_formula(fit: Regression, group: str, given: Any) -> str:
    """The formula of ``propensity=``, with the group itself on its left and its dot written out."""
    name = name_node(group).text
    left = split(given)[0] if isinstance(given, str) and "~" in given else None
    if left is None or names_in(left) != [group]:
        raise FormulaError(
            f"propensity={given!r} must be a formula with the group on its left, as in "
            f"'{name} ~ age + sex'."
        )
    right_side = split(without_dot(given, fit.model.request))[1].text
    _check_covariates(fit, "propensity", right_side)
    return f"{name} ~ {right_side}"


def _treatment(
    fit: Regression, group: str, formula: str, labels: list[str]
) -> tuple[Treatment, list[str]]:
    """The fitted propensity, and any warning that the groups overlap poorly."""
    frame = fit.model.frame
    propensity = Propensity(formula)
    values = propensity._needed_values(_on_fitted_rows(fit, formula))
    model = propensity._subjects(values, np.arange(len(frame)))
    if frame.sample.weighted:
        model = replace(model, weights=frame.weights)
    chances, weights, slope, on_parameters = propensity._weights(model)
    received: Factor = model.treatment
    observed = [f"{group}={label}" for label in received.labels]
    unseen = [label for label in labels if label not in observed]
    if unseen:
        raise OptionError(
            f"No fitted row has {listing(unseen)}, so it has no propensity score. Use values= "
            f"among {listing(received.labels)}."
        )
    curve = pd.Index(labels).get_indexer(observed)[received.codes]
    with held_warnings():  # the advice there is for weights=, whose estimand can be changed
        overlap_notes = propensity._overlap_notes(model, chances, weights)
    notes = [
        f"{note.partition(' See balance()')[0]} Fit again to the patients who could have had any "
        "of the treatments."
        for note in overlap_notes
    ]
    for note in notes:
        warn(note)
    return Treatment(curve, weights, slope, on_parameters), notes


def _censoring_terms(fit: Regression, given: Any) -> str:
    """The right side of ``censoring=``, with its dot written out."""
    if not isinstance(given, str) or not given.lstrip().startswith("~"):
        raise FormulaError(f"censoring={given!r} must be a one-sided formula, as in '~ age + trt'.")
    text = without_dot(given, fit.model.request)
    specials = [v.text for v in expand(text).variables if special_name(v) not in (None, "strata")]
    if specials:
        raise FormulaError(f"censoring= takes covariates and strata(). Remove {specials[0]}.")
    right_side = split(text)[1].text
    _check_covariates(fit, "censoring", right_side)
    return str(right_side)


def _censoring_model(
    fit: Regression, right_side: str, step: Array, censored: Array
) -> tuple[Regression | None, Forecast | None]:
    """The Cox model of censoring and its forecast of the fitted rows, if any row is censored.

    Its baseline is a product limit, so that without covariates it is Kaplan and Meier's.
    """
    # Censoring at the last time of all is the end of the study, and says nothing of the covariates.
    dropped_out = censored & (step < step.max())
    if not dropped_out.any():
        return None, None
    frame = fit.model.frame
    context = {_RESPONSE: Surv(Augmented.clock(step, censored), dropped_out)}
    # Only the ratios of the weights matter here, so they are not to be taken for counts.
    weights = frame.weights / frame.weights.mean() if frame.sample.weighted else None
    request = _on_fitted_rows(fit, f"{_RESPONSE} ~ {right_side}", context, weights=weights)
    with held_warnings() as caught:
        model = CoxPH(request, robust=False).fit()
    if not model.converged:
        raise DataError(
            f"Censoring is perfectly predicted in some rows, so censoring='~ {right_side}' has no "
            "finite estimate. If such rows are always censored, no one is left to stand for them: "
            "merge rare levels, or remove the term. If they never are, put the term in strata()."
        )
    for warning in caught:
        warn(f"In the model of censoring: {warning}", type(warning))
    rows = model._profiles_of(model._read_rows(None))
    return model, model._forecast(rows, False, baseline="kalbfleisch-prentice")
