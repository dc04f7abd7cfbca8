"""Plots of residuals. Each public function is a method of every regression."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.analysis.diagnostics.cox_snell import plot_cox_snell
from survform.base.contract import Regression
from survform.base.row_values import covariate_of, row_values
from survform.data.values import Factor, Logical, Value, to_numbers
from survform.errors import OptionError
from survform.report.plots import style
from survform.report.plots.canvas import Canvas
from survform.report.plots.scatter import draw_scatter


def plot_residuals(
    fit: Regression, kind: str | None = None, *, against: Any = None, canvas: Canvas
) -> Any:
    """Draw residuals with a smoother, on the axes that suit their kind."""
    if fit.model._partitions is not None:
        raise OptionError(
            "plot_residuals draws every row, and these are in a Dask DataFrame. Plot a sample, "
            "fit.residuals().sample(frac=0.01).compute(), or fit a sample of the rows in memory."
        )
    residuals = fit.residuals() if kind is None else fit.residuals(kind)
    kind = kind or str(getattr(residuals, "name", None) or "martingale")
    frame = fit.model.frame
    naming = canvas.naming
    naming.accept(fit.terms)
    timed = kind in ("schoenfeld", "scaledsch")
    if against is not None and (timed or kind == "coxsnell"):
        raise OptionError(f"Residuals of kind={kind!r} take no against=. Remove it.")
    if kind == "coxsnell" and residuals.ndim == 1:
        return plot_cox_snell(fit, residuals.to_numpy(), canvas)
    table = pd.DataFrame(residuals)
    if timed and (fit._traits.transitions or len(table) != fit._event_mask.sum()):
        raise OptionError("Plot these residuals for one transition or cause at a time.")
    made = canvas.panels(table.shape[1])
    for panel, (name, column) in zip(made, table.items(), strict=True):
        x: Value
        if timed:
            time = frame.response.time[fit._event_mask]
            strata = (
                np.zeros(len(time)) if frame.strata is None else frame.strata.codes[fit._event_mask]
            )
            # Schoenfeld residuals come in order of stratum, and then of time.
            label = style.TIME
            x = time[np.lexsort((time, strata))]
        elif against is not None:
            label = str(getattr(against, "name", against if isinstance(against, str) else ""))
            x = row_values(fit, against)
        elif kind == "partial":
            label, x = covariate_of(fit, str(name))
        else:
            label, x = _default_axis(fit, residuals.ndim == 1)
        if isinstance(x, Factor | Logical):
            x = Factor.of(x, label).used()
            levels = [style.literal(naming.value(label, level)) for level in x.labels]
            panel.set_xticks(range(len(levels)), levels)
            x = np.where(x.codes < 0, np.nan, x.codes)
        level = float(fit.params[name]) if kind == "scaledsch" else 0.0
        draw_scatter(panel, to_numbers(x, label), column.to_numpy(float), level=level)
        title = f"{kind.capitalize()} residual"
        if residuals.ndim > 1:
            title = f"{kind}: {naming.name(str(name))}"
        style.label_axes(panel, naming.name(label), title)
    return style.returned(made)


def _default_axis(fit: Regression, single: bool) -> tuple[str, Value]:
    """The label and values of the x-axis: the linear predictor if there is one, else the row."""
    constant = not fit._traits.varies_in_time
    if single and constant and fit._prediction_kinds.get("lp", "") is None and fit.df_model:
        return "Linear predictor", fit.predict(kind="lp").to_numpy()
    return "Row", np.arange(1.0, fit.nobs + 1)
