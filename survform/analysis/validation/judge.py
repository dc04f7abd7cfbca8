"""Scoring refits on the rows of one fit.

A resample is those rows with other weights, so one prediction, one sort and one set of censoring
weights serve for the resample and for the original rows.

The *units* are what is resampled: rows, subjects, clusters or matched sets. `copies` says how many
times each is in a resample. The measures are the concordance, the calibration slope, and then the
AUC and the Brier score at each time.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survform.analysis.resampling.resample import Resampler
from survform.analysis.selection.search import TermSearch
from survform.analysis.selection.stepwise import coefficients_after_step
from survform.analysis.validation import measures
from survform.analysis.validation.calibration import log_cumhaz
from survform.analysis.validation.outcomes import Outcomes, refuse_entry
from survform.analysis.validation.pairs import ComparablePairs
from survform.analysis.validation.risks import check_known, check_predicts, predicted_risks
from survform.analysis.validation.weighting import CensoringWeights, check_times
from survform.base.contract import Regression
from survform.data.columns import Columns
from survform.data.values import Factor
from survform.errors import DataError, OptionError, held_warnings, listing
from survform.formula.frame import ModelFrame
from survform.formula.newdata import Rows
from survform.models.competing.fine_gray_results import FineGrayResults
from survform.models.cox.results import CoxResults
from survform.numerics import Array
from survform.numerics.newton import few_newton_steps, maximize


@dataclass(frozen=True)
class Predictions:
    """For all the rows: a `score` that ranks them, and (n, times) `risks`.

    The log hazard ratio is `estimated` + `offset`. Only the first can be overfitted, so the
    calibration slope is its coefficient. `slope` is that on the rows that the fit saw, whose
    weights there were the original ones times `seen`.
    """

    score: Array
    risks: Array
    estimated: Array
    offset: Array | None
    slope: float
    seen: Array


def slope_of(engine: Any, score: Array, offset: Array | None = None) -> float:
    """The coefficient of `score` in a Cox engine's likelihood. A constant has none."""
    if np.ptp(score) == 0:
        return np.nan
    objective = engine.using((score - score.mean())[:, None], offset).evaluate
    # A slope is usually near 1, from where a few plain steps reach it.
    slope = few_newton_steps(objective, np.ones(1))
    if slope is not None:
        return float(slope[0])
    best = maximize(objective, np.ones(1))
    if not best.converged:
        raise DataError("The calibration slope is infinite: the predictor orders the events.")
    return float(best.params[0])


class ResampleScorer:
    """The measures of `validate`, in the order of `names`.

    `known` has, for each time, the mask of the cases and the rows' censoring weights.
    """

    def __init__(self, resampler: Resampler, times: Array, cause: Any) -> None:
        self.resampler = resampler
        self.times = times
        fit = resampler.fit
        self.outcomes = outcomes = Outcomes.of_fit(fit, cause, "validate")
        labels = [f"{name}({time:.10g})" for name in ("auc", "brier") for time in times]
        self.names = ["concordance", "slope", *labels]
        self.strata = outcomes.frame.strata
        self.known = []
        if len(times):
            check_predicts(fit, "validate with times=")
            refuse_entry(outcomes.frame.response, "validate with times=")
            if "strata" in resampler.nested:
                raise OptionError(
                    "Whole strata are resampled here, so a refit has no baseline for those that "
                    "it did not see, and predicts no risk. Remove times=."
                )
            weighting = CensoringWeights(outcomes)
            check_times(weighting, times)
            self.known = [(outcomes.cases_by(time), weighting.at(time)) for time in times]
        self.pairs = ComparablePairs(outcomes, self.strata)
        # Under another rule for ties, even a fit without optimism would not have a slope of 1.
        has_ties = (
            "ties" in fit.model.options
            and not fit._traits.matched
            and outcomes.frame.response.states is None
        )
        self.ties = fit.model.ties if has_ties else "efron"
        self.engine = self._engine(outcomes, self.strata)

    def _engine(self, outcomes: Outcomes, strata: Factor | None) -> Any:
        """The Cox (or Fine-Gray) likelihood of some outcomes, ready for any one covariate."""
        nothing = np.empty((len(outcomes), 0))
        with held_warnings():
            return outcomes.regress(nothing, strata=strata, ties=self.ties).model._engine

    def _rows(self, fit: Regression) -> Rows:
        """The rows as `fit` reads them. Their matrices serve if it has their design and groups."""
        frame = self.outcomes.frame
        recipe = fit.model.recipe
        same = recipe.designs is frame.recipe.designs
        same &= set(frame.groups) <= {"cluster", "id", "cengroup"}  # and so no fitted group effects
        if same and (recipe.strata == frame.recipe.strata or not len(self.times)):
            return frame
        table = Columns(self.resampler.fit.model.request.columns)
        rows: Rows = fit._read_rows(table.take(frame.positions, {}))
        return rows

    def _risks(self, fit: Regression, rows: Rows) -> Array:
        """The (rows, times) risks that `fit` predicts."""
        if not len(self.times):
            return np.empty((len(self.outcomes), 0))
        risks = np.clip(predicted_risks(fit, rows, self.times, self.outcomes.cause), 0, 1)
        check_known(risks, self.times, "the fit")
        return risks

    def predictions(self, fit: Regression, seen: Array) -> Predictions:
        """The predictions for all rows, by a `fit` in which their weights were times `seen`."""
        rows = self._rows(fit)
        risks = self._risks(fit, rows)
        bare = None if rows.offset is None else _without_offset(rows)
        try:
            score = fit._risk_scores(rows)
            estimated = score if bare is None else fit._risk_scores(bare)
            proportional = isinstance(fit, CoxResults | FineGrayResults)
        except OptionError:
            if not len(self.times):
                raise OptionError(
                    "This fit has no one risk score. Give times=, and it is judged by its risks."
                ) from None
            score = log_cumhaz(risks[:, -1])
            estimated = score if bare is None else log_cumhaz(self._risks(fit, bare)[:, -1])
            proportional = False
        if rows.missing.any():
            raise DataError(
                f"The selected model has missing values at index "
                f"{listing(rows.index[rows.missing][:6])}. Leave those rows out of the fit."
            )
        offset = None if bare is None else score - estimated
        if proportional:
            engine = fit.model._engine
            fitted = engine.using(engine.x, None) if engine.offset is not None else engine
            slope = slope_of(engine, fitted.predictor(fit._beta), engine.offset)
            return Predictions(score, risks, estimated, offset, slope, seen)
        return self._rescaled(Predictions(score, risks, estimated, offset, np.nan, seen))

    def _rescaled(self, given: Predictions) -> Predictions:
        """Predictions on any scale, made log hazard ratios for the rows that were seen."""
        if np.ptp(given.estimated) == 0:
            return given
        rows = np.flatnonzero(given.seen)
        sample = self.outcomes.take(rows, weights=(self.outcomes.weights * given.seen)[rows])
        estimated = (given.estimated - given.estimated.mean()) / given.estimated.std()
        offset = given.offset
        if offset is not None:
            # The offset is on the model's scale too, so it needs a coefficient of its own.
            both = np.column_stack([estimated, offset])[rows]
            with held_warnings():
                joint = sample.regress(both, strata=sample.frame.strata, ties=self.ties)
            offset = joint.beta[1] * offset
        engine = self._engine(sample, sample.frame.strata)
        scale = slope_of(engine, estimated[rows], None if offset is None else offset[rows])
        # A score that points the wrong way, even on its own rows, must not be turned round.
        return replace(given, estimated=abs(scale) * estimated, offset=offset, slope=np.sign(scale))

    def shortcut(self, copies: Array, search: TermSearch | None) -> Predictions | None:
        """The `predictions` of a plain refit, if the coefficients are all that they need.

        With a `search` of the fit's terms, they are those after selection by `step`.
        """
        resampler = self.resampler
        frame = self.outcomes.frame
        # Counts and estimated weights change from one resample to the next.
        same_weights = resampler.counts is None and resampler.weighting is None
        plain = same_weights and "strata" not in resampler.nested
        if not plain or len(self.times) or frame.offset is not None:
            return None
        if not isinstance(resampler.fit, CoxResults):
            return None
        of_rows = copies[resampler.units]
        if search is None:
            beta = resampler.fit._beta_among(of_rows)
        else:
            beta = coefficients_after_step(search, of_rows)
        if beta is None:
            return None
        score = frame.exog @ beta
        no_risks = np.empty((len(frame), 0))
        # The coefficients maximise the resample's likelihood, so their slope there is 1.
        slope = 1.0 if beta.any() else np.nan
        return Predictions(score, no_risks, score, None, slope, self._each_row(copies))

    def seen_by(self, refit: Regression, copies: Array) -> Array:
        """The factor on each row's weight in the `refit` to so many `copies` of each unit."""
        resampler = self.resampler
        if resampler.weighting is None:
            return self._each_row(copies)
        # The weights were estimated again, for the rows in the order that the resampler has.
        rows = resampler.order.repeat(copies[resampler.units[resampler.order]])
        totals = np.bincount(rows, refit.model.frame.weights, len(self.outcomes))
        return np.asarray(totals / self.outcomes.weights)

    def _each_row(self, copies: Array) -> Array:
        """The factor on each row's weight, in a sample with so many `copies` of each unit."""
        counts = self.resampler.counts
        return copies[self.resampler.units] / (1.0 if counts is None else counts)

    def _at_times(self, risks: Array, each: Array | float = 1.0) -> list[float]:
        """The AUCs and then the Brier scores, with the rows' weights multiplied by `each`."""
        total = (self.outcomes.weights * each).sum()
        areas, scores = [], []
        for risk, (case, weights) in zip(risks.T, self.known, strict=True):
            areas.append(measures.auc(risk, case, weights * each)[0])
            scores.append(measures.brier_terms(risk, case, weights * each, total).sum())
        return areas + scores

    def apparent(self, fitted: Predictions) -> Array:
        """The measures of a fit to all the rows."""
        concordance = self.pairs.count(fitted.score).estimate
        return np.array([concordance, fitted.slope, *self._at_times(fitted.risks)])

    def uninformed(self, fitted: Predictions) -> Array:
        """The measures that the same predictions would have if shuffled among the rows."""
        share = self.outcomes.weights / self.outcomes.weights.sum()
        briers = []
        for risk, (case, weights) in zip(fitted.risks.T, self.known, strict=True):
            # The mean squared error of everyone's prediction, against each of the two outcomes.
            if_case = share @ (1 - risk) ** 2
            if_control = share @ risk**2
            errors = np.where(case, if_case, if_control)
            briers.append(weights @ errors / self.outcomes.weights.sum())
        return np.array([0.5, 0.0, *np.full(len(self.times), 0.5), *briers])

    def optimism(self, refit: Predictions, copies: Array) -> Array:
        """The measures on the sample with so many `copies` of each unit, less those on all rows."""
        each = refit.seen
        by_stratum = None
        if "strata" in self.resampler.nested:  # k copies of a stratum have k times its pairs
            by_stratum = np.ones(self.pairs.size)
            by_stratum[self.pairs.codes] = 1 / np.maximum(self._each_row(copies), 1)
        inside, outside = self.pairs.in_and_out(refit.score, each, by_stratum)
        at_times = self._at_times(refit.risks, each)
        if np.isnan([inside, *at_times]).any():
            raise DataError("The resample has no case, or no control.")
        slope = slope_of(self.engine, refit.estimated, refit.offset)
        in_resample = np.array([inside, refit.slope, *at_times])
        in_original = np.array([outside, slope, *self._at_times(refit.risks)])
        return np.asarray(in_resample - in_original)

    def held_out(self, refits: list[Predictions], held: Array) -> Array:
        """The measures of each fold's predictions for the (folds, units) copies that it `held` out.

        Refits differ a little in level, against their own fold's luck, so pairs stay within folds.
        """
        each = np.array([self._each_row(copies) for copies in held])
        fold, rows = np.nonzero(each)
        factor = each[fold, rows]
        frame = self.outcomes.frame

        def held_rows(values: list[Array]) -> Array:
            return np.concatenate([one[k > 0] for one, k in zip(values, each, strict=True)])

        score = held_rows([one.score for one in refits])
        risks = held_rows([one.risks for one in refits])
        estimated = held_rows([one.estimated for one in refits])
        none = np.zeros(len(frame))
        offset = held_rows([none if one.offset is None else one.offset for one in refits])
        # The held-out rows are stacked, with one stratum for each pair of a stratum and a fold.
        cells = frame.stratum_codes[rows] * float(len(held)) + fold
        strata = Factor.of(cells, "fold")
        stacked = self.outcomes.take(rows, weights=frame.weights[rows] * factor)
        concordance = ComparablePairs(stacked, strata).count(score).estimate
        areas, scores = [], []
        for risk, (case, weights) in zip(risks.T, self.known, strict=True):
            case = case[rows]
            weights = weights[rows] * factor
            areas.append(measures.auc_within(risk, case, weights, fold))
            scores.append(measures.brier_terms(risk, case, weights, stacked.weights.sum()).sum())
        if np.isnan([concordance, *areas]).any():
            advice = "Use fewer folds." if len(held) > 1 else "Use method='bootstrap'."
            raise DataError(f"No case that was held out has a row to compare it with. {advice}")
        slope = slope_of(self._engine(stacked, strata), estimated, offset)
        return np.array([concordance, slope, *areas, *scores])


def _without_offset(rows: Rows) -> Rows:
    """The same rows with no offset, whose predictor is then only the estimated part."""
    if isinstance(rows, ModelFrame):
        return replace(rows, offset=None)
    bare = copy.copy(rows)
    bare.offset = None
    return bare
