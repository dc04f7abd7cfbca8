"""A proportional hazards fit that keeps its baseline at a few times only, so as to be shared.

The sums over consecutive risk sets differ by the rows that left between them, and so give those
rows back. Between times that are far apart, too many have left for that.
"""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from survform.base.linear_forecast import LinearBaseline, LinearForecast
from survform.errors import OptionError, StorageError, held_warnings, warn
from survform.formula.newdata import Profiles
from survform.models.cox.forecast import CoxForecast, relative_risk
from survform.numerics import Array

if TYPE_CHECKING:
    from survform.models.competing.fine_gray_results import FineGrayResults
    from survform.models.cox.results import CoxResults


_FEWEST = 5
"""Fewer events between two kept times draw a warning, as a small cell of a table would."""


def has_constant_effects(fit: CoxResults | FineGrayResults) -> bool:
    """Whether a prediction at one time needs the baseline at that time alone."""
    return not (fit.model.recipe.designs[""].special("tvc") or fit.model.options.get("tt"))


def keeping_only(fit: CoxResults | FineGrayResults, times: Array) -> Any:
    """A copy of a Cox or Fine-Gray fit with the baseline at `times`, and no sums over risk sets."""
    if not has_constant_effects(fit):
        raise OptionError("With tt() or tvc(), a prediction needs every event time. Remove times=.")
    rows = fit._centre.profiles().in_every_stratum(len(fit.model.recipe.strata or [0]))
    reduced = copy.copy(fit)
    with held_warnings():
        forecast = cast(CoxForecast, fit._forecast(rows))
    forecast.table.check_kept(None)
    table = forecast.table
    reduced._fitted_baseline = forecast.sampled_at(times)
    counts = np.append(table.groups.cumsum(table.n_event), 0.0)[forecast.locate(times[None])]
    between = np.diff(counts, prepend=0.0)
    if ((between > 0) & (between < _FEWEST)).any():
        warn(
            f"Fewer than {_FEWEST} events of a stratum fall between some of times=, so the file "
            "says much about those rows. Use fewer times, further apart."
        )
    return reduced


def sampled_forecast(
    fit: CoxResults | FineGrayResults, rows: Profiles, *options: Any
) -> LinearForecast:
    """The forecast of `rows` from a fit that `keeping_only` made.

    A cumulative hazard and its gradient are linear in the row's risk times (1, z), where z is its
    covariates less the centre.
    """
    if any(option is not None for option in options):
        raise StorageError("This fit was saved with times=, so it has one baseline and variance.")
    z = rows.exog - fit._centre.sample
    risk = relative_risk(z @ fit._beta + rows.offset - fit._centre.offset)
    basis_weights = risk[:, None] * np.column_stack([np.ones(len(z)), z])
    return LinearForecast(
        strata=rows.strata,
        baseline=cast(LinearBaseline, fit._fitted_baseline),
        basis_weights=basis_weights,
    )
