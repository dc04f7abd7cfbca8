"""The warning that censoring depends on a covariate, by enough to bias Fine and Gray's estimates.

Those who fail of another cause stay at risk with weights from one censoring curve. If an arm is
followed for less time, its patients are then kept too long.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survform.base.fit import Fit
from survform.base.likelihood import LikelihoodModel
from survform.data.values import Factor
from survform.errors import DataError, held_warnings, warn
from survform.formula.frame import ModelFrame
from survform.numerics import Array, ratio
from survform.numerics.linalg import inverse
from survform.risksets import RiskSets

_CLEAR_Z = 3.3
"""Censoring clearly depends on a column whose score test has p < 0.001."""
_HARMFUL_SHIFT = 0.4
"""A bias of so many standard errors takes a test's size from 5% to 7%."""


def note_unequal_censoring(model: LikelihoodModel, fit: Fit) -> None:
    """Warn if the `fit` would move with a censoring curve for each half of some column's values."""
    frame = model.frame
    if "cengroup" in frame.groups or not fit.converged or not fit._free.any():
        return
    scores = np.abs(_censoring_scores(frame))
    column = int(scores.argmax())
    if scores[column] < _CLEAR_Z:
        return
    values = frame.exog[:, column]
    halves = Factor.of((values > values.mean()).astype(float), "cengroup")
    grouped = replace(frame, groups=frame.groups | {"cengroup": halves})
    try:
        with held_warnings():
            other = model._with_rows(model.request, grouped, np.arange(len(frame)))
            at = other._evaluate(fit._beta)
    except DataError:  # with late entry, a half may have too few rows for its weights
        return
    newton_step = inverse(at.information, fit._free) @ at.score
    shifts = np.nan_to_num(ratio(np.abs(newton_step), fit._std_errors))
    if shifts.max() > _HARMFUL_SHIFT:
        fit.notes.append(
            f"Censoring depends on {frame.design.column_names[column]}, which biases the "
            f"coefficient of {model.exog_names[shifts.argmax()]} by about {shifts.max():.1f} "
            "standard errors. Name that variable as cengroup=, in a few groups if it is a number."
        )
        warn(fit.notes[-1])


def _censoring_scores(frame: ModelFrame) -> Array:
    """For each column, the z of the score test that the hazard of censoring is free of it."""
    response = frame.response
    censored = ~response.event
    if not censored.any() or not frame.exog.shape[1]:
        return np.zeros(1)
    sets = RiskSets(response.time, censored, response.entry, None, closed=response.closed)
    weights = frame.weights
    martingale = censored - sets.accumulate(sets.events(weights) / sets.at_risk(weights))
    # The copies of a counted row are independent, and a sampling weight scales one residual.
    variance = weights ** (2 if frame.sampling_weights else 1) @ martingale**2
    spread = np.array([column.std() for column in frame.exog.T])
    return np.asarray(ratio((weights * martingale) @ frame.exog, spread * np.sqrt(variance)))
