"""Scoring refits on the rows of one fit.

A resample is those rows with other weights, so one prediction, one sort and one set of censoring
weights serve for the resample and for the original rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from survform.data.columns import Columns
from survform.data.values import Factor
from survform.errors import DataError, OptionError, held_warnings, listing
from survform.formula.newdata import Rows
from survform.numerics import Array
from survform.numerics.newton import maximize, refine
from survform.tools.resample import Resampler
from survform.tools.validation import measures
from survform.tools.validation.calibration import log_cumhaz
from survform.tools.validation.outcomes import Outcomes, refuse_entry
from survform.tools.validation.pairs import Pairs
from survform.tools.validation.risks import check_known, check_predicts, predicted_risks
from survform.tools.validation.weighting import CensoringWeights, check_times


@dataclass(frozen=True)
class Predictions:
    """For all the rows: a log hazard ratio `score`, and (n, times) `risks`.

    `slope` is that of the score on the rows that the fit saw.
    """

    score: Array
    risks: Array
    slope: float


def slope_of(engine: Any, score: Array) -> float:
    """The coefficient of `score` in a Cox engine's likelihood. A constant has none."""
    if np.ptp(score) == 0:
        return np.nan
    objective = engine.using((score - score.mean())[:, None], None).evaluate
    if (slope := refine(objective, np.ones(1))) is not None:
        return float(slope[0])
    best = maximize(objective, np.ones(1))
    if not best.converged:
        raise DataError("The calibration slope is infinite: the predictor orders the events.")
    return float(best.params[0])


class Judge:
    """The measures of `validate`, in the order of `names`."""

    def __init__(self, resampler: Resampler, times: Array, cause: Any) -> None:
        self.resampler, self.times, fit = resampler, times, resampler.fit
        self.outcomes = outcomes = Outcomes.of_fit(fit, cause, "validate")
        labels = [f"{name}({time:.10g})" for name in ("auc", "brier") for time in times]
        self.names, self.strata = ["concordance", "slope", *labels], outcomes.frame.strata
        self.known = []
        if len(times):
            check_predicts(fit, "validate with times=")
            refuse_entry(outcomes.frame.response, "validate with times=")
            if "strata" in resampler.nested:
                raise OptionError(
                    "Whole strata are resampled here, so a refit has no baseline for those that "
                    "it did not see, and predicts no risk. Remove times=."
                )
            check_times(weighting := CensoringWeights(outcomes), times)
            self.known = [(outcomes.cases_by(time), weighting.at(time)) for time in times]
        self.pairs = Pairs(outcomes, self.strata)
        self.engine = _engine(outcomes, self.strata)

    def _rows(self, fit: Any) -> Rows:
        """The rows as `fit` reads them. Their matrices serve if it has their design and groups."""
        frame, recipe = self.outcomes.frame, fit.model.recipe
        same = recipe.designs is frame.recipe.designs
        same &= set(frame.groups) <= {"cluster", "id", "cengroup"}  # and so no fitted group effects
        if same and (recipe.strata == frame.recipe.strata or not len(self.times)):
            return frame
        table = Columns(self.resampler.fit.model.request.columns)
        rows: Rows = fit.read_rows(table.take(frame.positions, {}))
        return rows

    def predictions(self, fit: Any, copies: Array) -> Predictions:
        """Those of a fit to so many `copies` of each unit."""
        rows, risks = self._rows(fit), np.empty((len(self.outcomes), 0))
        if len(self.times):
            risks = np.clip(predicted_risks(fit, rows, self.times, self.outcomes.cause), 0, 1)
            check_known(risks, self.times, "the fit")
        try:
            score, proportional = fit.risk_scores(rows), fit.ratio_name in ("HR", "SHR")
        except OptionError:
            if not len(self.times):
                raise OptionError(
                    "This fit has no one risk score. Give times=, and it is judged by its risks."
                ) from None
            score, proportional = log_cumhaz(risks[:, -1]), False
        if rows.missing.any():
            raise DataError(
                f"The selected model has missing values at index "
                f"{listing(rows.index[rows.missing][:6])}. Leave those rows out of the fit."
            )
        if proportional and hasattr(fit.model, "engine"):
            engine = fit.model.engine
            return Predictions(score, risks, slope_of(engine, engine.predictor(fit.beta)))
        if np.ptp(score) == 0:
            return Predictions(score, risks, np.nan)
        each = self._each_row(copies)
        seen = np.flatnonzero(each)
        sample = self.outcomes.take(seen, weights=(self.outcomes.weights * each)[seen])
        score = (score - score.mean()) / score.std()
        scale = slope_of(_engine(sample, sample.frame.strata), score[seen])
        # A score that points the wrong way, even on its own rows, must not be turned round.
        return Predictions(abs(scale) * score, risks, np.sign(scale))

    def shortcut(self, copies: Array) -> Predictions | None:
        """The `predictions` of a plain refit, if the coefficients are all that they need."""
        resampler, frame = self.resampler, self.outcomes.frame
        plain = resampler.counts is None and "strata" not in resampler.nested
        if not plain or len(self.times) or frame.offset is not None:
            return None
        if not hasattr(type(resampler.fit), "beta_among"):  # a fit's own refusal is slow to word
            return None
        beta = resampler.fit.beta_among(copies[resampler.units])
        return None if beta is None else Predictions(frame.exog @ beta, frame.exog[:, :0], 1.0)

    def _each_row(self, copies: Array) -> Array:
        """The factor on each row's weight, in a sample with so many `copies` of each unit."""
        counts = self.resampler.counts
        return copies[self.resampler.units] / (1.0 if counts is None else counts)

    def _at_times(self, risks: Array, each: Any = 1.0) -> list[float]:
        total, areas, scores = (self.outcomes.weights * each).sum(), [], []
        for risk, (case, weights) in zip(risks.T, self.known, strict=True):
            areas.append(measures.auc(risk, case, weights * each)[0])
            scores.append(measures.brier_terms(risk, case, weights * each, total).sum())
        return areas + scores

    def apparent(self, fit: Any) -> Array:
        """The measures of a fit to all the rows."""
        found = self.predictions(fit, self.resampler.without(np.zeros(self.resampler.size, bool)))
        concordance = self.pairs.count(found.score).estimate
        return np.array([concordance, found.slope, *self._at_times(found.risks)])

    def optimism(self, found: Predictions, copies: Array) -> Array:
        """The measures on the sample with so many `copies` of each unit, less those on all rows."""
        each, by_stratum = self._each_row(copies), None
        if "strata" in self.resampler.nested:  # k copies of a stratum have k times its pairs
            by_stratum = np.ones(self.pairs.size)
            by_stratum[self.pairs.codes] = 1 / np.maximum(each, 1)
        inside, outside = self.pairs.in_and_out(found.score, each, by_stratum)
        own = [inside, found.slope, *self._at_times(found.risks, each)]
        if np.isnan(np.delete(own, 1)).any():
            raise DataError("The resample has no case, or no control.")
        original = [outside, slope_of(self.engine, found.score)]
        return np.array(own) - [*original, *self._at_times(found.risks)]

    def held_out(self, found: list[Predictions], held: Array) -> Array:
        """The measures of each fold's predictions for the (folds, units) copies that it `held` out.

        Refits differ a little in level, against their own fold's luck, so pairs stay within folds.
        """
        each = np.array([self._each_row(copies) for copies in held])
        fold, rows = np.nonzero(each)
        factor, frame = each[fold, rows], self.outcomes.frame
        score = np.concatenate([one.score[k > 0] for one, k in zip(found, each, strict=True)])
        risks = np.concatenate([one.risks[k > 0] for one, k in zip(found, each, strict=True)])
        cells = frame.stratum_codes[rows] * float(len(held)) + fold
        strata = Factor.of(cells, "fold")
        stacked = self.outcomes.take(rows, weights=frame.weights[rows] * factor)
        concordance = Pairs(stacked, strata).count(score).estimate
        areas, scores = [], []
        for risk, (case, weights) in zip(risks.T, self.known, strict=True):
            case, weights = case[rows], weights[rows] * factor
            areas.append(measures.auc_within(risk, case, weights, fold))
            scores.append(measures.brier_terms(risk, case, weights, stacked.weights.sum()).sum())
        if np.isnan([concordance, *areas]).any():
            raise DataError(
                "No fold has both a case and a row to compare it with. Use fewer folds."
            )
        return np.array([concordance, slope_of(_engine(stacked, strata), score), *areas, *scores])


def _engine(outcomes: Outcomes, strata: Factor | None) -> Any:
    """The Cox (or Fine-Gray) likelihood of some outcomes, ready for any one covariate."""
    with held_warnings():
        return outcomes.regress(np.empty((len(outcomes), 0)), strata=strata).model.engine
