"""The ratio of two strata's cumulative baseline hazards (Wei and Schaubel 2008).

The interval is Wald's, for log H_k(t) - log H_0(t). Each log hazard has a variance from its own
stratum's increments, and the derivative -m_k(t) by the coefficients, where m_k is the mean of x
over its risk sets, weighted by the hazard. With V the coefficients' variance, the log ratio has

    var(H_k) / H_k^2 + var(H_0) / H_0^2 + (m_k - m_0)' V (m_k - m_0)
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform import limits
from survform.base.forecast import LinearFunctional
from survform.curves.labels import arrange, label_parts, variables_title
from survform.errors import OptionError, check_choice
from survform.inference.delta import Prediction
from survform.numerics import Array
from survform.numerics.linalg import blocks_of, column_products, squares
from survform.numerics.steps import knots_among
from survform.report.plots import style
from survform.report.plots.canvas import Canvas
from survform.report.plots.time_plot import Drawing, Options, draw_time_plot

if TYPE_CHECKING:
    from survform.models.cox.results import CoxResults

_PLOTTED_TIMES = 2000  # more than a figure has pixels across


def baseline_ratio(
    fit: CoxResults, times: Array, reference: str | None, alpha: float
) -> pd.DataFrame:
    """The table of `CoxResults.baseline_ratio`."""
    labels = fit.model.recipe.strata
    if labels is None or len(labels) < 2:
        raise OptionError("The ratio compares strata. Put the groups in strata() and fit again.")
    design = fit.model.recipe.designs[""]
    mixed = any(v.startswith("strata(") for term in design.terms for v in term.variables)
    if mixed or fit.model._time_effects is not None:
        raise OptionError(
            "With tt(), tvc() or an interaction with strata(), the ratio depends on the "
            "covariates. Use survfit(newdata).compare('cumhaz', time) instead."
        )
    first = 0 if reference is None else labels.index(check_choice("reference", reference, labels))
    limits.check_result_size(
        len(labels), len(times) * (len(fit._beta) + 1), "The table", "Ask for fewer times."
    )
    forecast = fit._forecast(fit._centre.profiles().in_every_stratum(len(labels)))
    grid = times[None]
    at = forecast.locate(grid)
    others = np.delete(np.arange(len(labels)), first)
    cumhaz = forecast.cumhaz(at)
    cumhaz[(cumhaz == 0) | (grid > forecast.ends[:, None])] = np.nan
    variances = _by_design if fit.model.sample.designed else _by_model
    std_err = np.sqrt(variances(forecast, at, cumhaz, first))[others].ravel()
    logged = Prediction.wald(
        np.log(cumhaz / cumhaz[first])[others].ravel(), std_err, alpha, fit._interval_df
    )
    table = {"stratum": pd.array(labels, dtype="str").take(others.repeat(len(times)))}
    table |= {"time": np.tile(times, len(others)), **logged.exp().named("ratio")}
    return pd.DataFrame(table | {"pvalue": logged.pvalue})


def _by_model(forecast: Any, at: Array, cumhaz: Array, first: int) -> Array:
    """(strata, times): the variance of each log ratio to the stratum `first`."""
    hazards = forecast.hazards
    hazard = np.where(np.isfinite(cumhaz), hazards.summed("hazard", at), np.nan)
    means = hazards.summed("hazard_means", at) @ hazards.root / hazard[..., None]
    within = hazards.summed("variance", at) / hazard**2
    return within + within[first] + squares(means - means[first])


def _by_design(forecast: Any, at: Array, cumhaz: Array, first: int) -> Array:
    """The same from the rows' influence, since a design's units may span the strata."""

    def on_log(k: int, times: slice) -> Array:
        """The gradient of stratum k's log cumulative hazard."""
        weights = np.nan_to_num(1 / cumhaz[k : k + 1, times])
        return forecast[k : k + 1].gradient(LinearFunctional(at[k : k + 1, times], weights, 0))

    out = np.empty(cumhaz.shape)
    for k, times in itertools.product(range(len(out)), blocks_of(cumhaz.shape[1], forecast.size)):
        gradient = on_log(k, times) - on_log(first, times)
        out[k, times] = column_products(*forecast.covariance(gradient))
    return np.where(np.isfinite(cumhaz + cumhaz[first]), out, np.nan)


def plot_baseline_ratio(
    fit: CoxResults,
    *,
    reference: str | None = None,
    alpha: float = 0.05,
    canvas: Canvas,
    labels: Any = None,
    colors: Any = None,
    linestyles: Any = None,
) -> Any:
    """Draw `baseline_ratio` over time. Under proportional hazards each curve is level."""
    response = fit.model.frame.response
    times = np.unique(response.time[response.event])
    table = baseline_ratio(fit, times[knots_among(len(times), _PLOTTED_TIMES)], reference, alpha)
    others = list(table["stratum"].unique())
    (base,) = set(fit.model.recipe.strata or ()) - set(others)
    lines = table.rename(columns={"stratum": "group", "ratio": "estimate"}).assign(state="")
    # A dict may name the reference too. A list has names for the curves alone.
    strata = [*others, base] if isinstance(labels, Mapping) else others
    fitted = fit.model.frame.strata
    shown = label_parts(strata, None if fitted is None else fitted.parts)
    (panel,), names, _ = arrange(strata, shown, {"": ("",)}, labels, None, "")
    base_name = names[base][0] if base in names else base
    drawing = Drawing(lines, f"Cumulative hazard ratio to {base_name}", yscale="log", bottom=None)
    panel.groups = {stratum: stratum for stratum in others}
    start, stop = canvas.take_xlim()
    x_range = (min(times[0], 0.0) if start is None else start, stop)
    options = Options(colors, linestyles, True, xlim=x_range)
    options.legend_title = variables_title(shown, labels)
    ax = draw_time_plot(drawing, [panel], {key: names[key] for key in others}, options, canvas)
    ax.axhline(1, **style.GUIDE)
    return ax
