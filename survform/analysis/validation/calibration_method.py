"""Which regression gives the calibration slope and curve.

A Cox model of the outcomes on cloglog(risk) uses the order of the events, and so is the most
precise. But true risks get a slope of 1 from it only if their hazards are proportional, and the
events can be put in order.
"""

from __future__ import annotations

import numpy as np

from survform.analysis.validation.outcomes import Outcomes
from survform.analysis.validation.risks import predicted_risks
from survform.base.contract import has_states
from survform.data.columns import Columns
from survform.errors import held_warnings, warn
from survform.numerics import Array
from survform.results.regression import RegressionResults

METHODS = {
    "cox": "proportional hazards regression",
    "ipcw": "binomial regression with censoring weights",
    "pseudo": "least squares on pseudo-values",
}
# Times are coarse if more than this share of those at risk fail at the very time that a case does.
# Ties then shrink a Fine-Gray slope, which takes Breslow's rule, by some 3% or more.
_COARSE = 0.02
# Nearer than this to 0 or 1, a risk has too few digits to give its cumulative hazard.
_EDGE = 1e-8
# Proportional hazards hold in a model's predictions to rounding error, or else fail by far more.
_ROUNDING = 1e-6


def choose_method(
    asked: str | None,
    fits: dict[str, RegressionResults],
    risks: dict[str, Array],
    times: Array,
    outcomes: Outcomes,
    newdata: Columns | None,
    start: Array | None,
) -> str:
    """The method that was `asked` for, or by default "cox" where it is valid and else "ipcw".

    The `risks` of a model that is not among the `fits` came as an array, of unknown hazards.
    `start` is that of `predicted_risks`, for the rows of `newdata` or else of the fits.
    """
    if asked in ("ipcw", "pseudo"):
        return asked
    if asked is None and len(fits) < len(risks):
        return "ipcw"
    obstacle = _obstacle(fits, risks, times, outcomes, newdata, start)
    if asked is None:
        return "ipcw" if obstacle else "cox"
    if obstacle:
        warn(
            f"With calibration='cox', even true risks may get a slope far from 1, since {obstacle}"
            ". Use calibration='ipcw'."
        )
    return asked


def _obstacle(
    fits: dict[str, RegressionResults],
    risks: dict[str, Array],
    times: Array,
    outcomes: Outcomes,
    newdata: Columns | None,
    start: Array | None,
) -> str | None:
    """What is seen to break the assumptions of "cox", if anything."""
    if _coarse(outcomes, times):
        return "many events share their times"
    # The hazards up to the scored times are compared with those up to the middle case.
    earlier = np.median(outcomes.time[outcomes.cases_by(times[0])], keepdims=True)
    for name, fit in fits.items():
        if has_states(fit):
            return f"the risks of {name!r} combine the hazards of several causes"
        with held_warnings():  # those of the scored times have been given
            rows = fit.model.frame if newdata is None else fit._read_rows(newdata)
            early = predicted_risks(fit, rows, earlier, outcomes.cause, start)
        if newdata is not None:
            early = early[outcomes.frame.positions]
        elif start is not None:
            early = early[~np.isnan(start)]
        if not _proportional(np.hstack([early, risks[name]])):
            return f"the hazards of {name!r} are not proportional"
    return None


def _coarse(outcomes: Outcomes, times: Array) -> bool:
    """Whether, by any of the `times`, too many pairs of a case and another at risk are tied."""
    sets = outcomes.sets
    counts = outcomes.sampling.counts
    people = np.ones(len(outcomes)) if counts is None else counts
    cases = sets.events(people * outcomes.case)
    tied = np.cumsum(cases * (cases - 1))
    pairs = np.cumsum(cases * (sets.at_risk(people) - 1))
    last = sets.time.searchsorted(times, "right") - 1
    return bool((tied[last] > _COARSE * pairs[last]).any())


def _proportional(risks: Array) -> bool:
    """Whether every row of (n, times) `risks` has run up the same shares of its last hazard."""
    usable = (risks[:, -1] > _EDGE) & (risks[:, -1] < 1 - _EDGE)
    if not usable.any():
        return False
    cumhaz = -np.log1p(-np.minimum(risks[usable], 1 - _EDGE))
    shares = cumhaz / cumhaz[:, -1:]
    return bool((np.ptp(shares, axis=0) <= _ROUNDING).all())
