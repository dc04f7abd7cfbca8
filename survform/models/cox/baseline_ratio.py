"""The ratio of two strata's cumulative baseline hazards (Wei and Schaubel 2008)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.errors import OptionError, check_choice
from survform.inference.delta import Prediction
from survform.numerics import Array
from survform.numerics.linalg import squares


def baseline_ratio(fit: Any, times: Array, reference: str | None, alpha: float) -> pd.DataFrame:
    labels = fit.model.recipe.strata
    if labels is None or len(labels) < 2:
        raise OptionError("The ratio compares strata. Put the groups in strata() and fit again.")
    design = fit.model.recipe.designs[""]
    mixed = any(v.startswith("strata(") for term in design.terms for v in term.variables)
    if mixed or fit.model.time_effects is not None:
        raise OptionError(
            "With tt(), tvc() or an interaction with strata(), the ratio depends on the "
            "covariates. Use survfit(newdata).compare('cumhaz', time) instead."
        )
    first = 0 if reference is None else labels.index(check_choice("reference", reference, labels))
    limits.check_result_size(
        len(labels), len(times) * (len(fit.beta) + 1), "The table", "Ask for fewer times."
    )
    forecast, grid = fit.forecast(fit.centre.profiles().in_every_stratum(len(labels))), times[None]
    at, others = forecast.locate(grid), np.delete(np.arange(len(labels)), first)
    cumhaz = forecast.cumhaz(at)
    cumhaz[(cumhaz == 0) | (grid > forecast.ends[:, None])] = np.nan
    # Different strata share only the coefficients, whose part of each log hazard's error is:
    hazards = forecast.hazards
    hazard = hazards.summed("hazard", at) + 0 * cumhaz
    means = hazards.summed("hazard_means", at) @ hazards.root / hazard[..., None]
    own = hazards.summed("variance", at) / hazard**2
    std_err = np.sqrt(own + own[first] + squares(means - means[first]))[others].ravel()
    logged = Prediction.wald(np.log(cumhaz / cumhaz[first])[others].ravel(), std_err, alpha)
    table = {"stratum": pd.array(labels, dtype="str").take(others.repeat(len(times)))}
    table |= {"time": np.tile(times, len(others)), **logged.exp().named("ratio")}
    return pd.DataFrame(table | {"pvalue": logged.pvalue})
