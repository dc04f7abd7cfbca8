"""The Cox-Snell plot: the residuals' own cumulative hazard, against the diagonal.

A Cox-Snell residual is a row's fitted cumulative hazard at its exit. If the model is right, these
are a censored sample of the unit exponential distribution, whose cumulative hazard is H(r) = r.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from survform.api.curves import survfit
from survform.base.contract import Regression
from survform.errors import OptionError
from survform.numerics import Array
from survform.plotting.curves import with_origin
from survform.report.plots import curves, style
from survform.report.plots.canvas import Canvas


def plot_cox_snell(fit: Regression, residuals: Array, canvas: Canvas) -> Any:
    """Draw the Nelson-Aalen estimate from the `residuals` of `fit`, and the line H(r) = r."""
    frame = fit.model.frame
    if frame.response.features - {"entry"}:
        raise OptionError(
            f"A Cox-Snell plot cannot take a {frame.response.describe()} response. Use plot_fit() "
            "to compare the fitted curves with the observed."
        )
    if frame.paths is not None:
        raise OptionError(
            "A Cox-Snell plot needs independent censoring, which sf.Censoring does not assume. "
            "Use plot_fit(), whose observed curves are weighted."
        )
    known = np.isfinite(residuals)
    rows = {"r": np.maximum(residuals[known], 0), "d": frame.response.event[known]}
    weights = frame.weights[known]
    table = survfit("Surv(r, d, timefix=FALSE) ~ 1", rows, weights=weights).cumhaz()
    ax = canvas.axes((5.2, 4.8))
    curves.draw_curves(ax, with_origin(table.rename(columns={"cumhaz": "estimate"}), 0.0, 0.0))
    ax.axline((0, 0), slope=1, **style.GUIDE)
    ax.set(xlim=(0, None), ylim=(0, 1.3 * max(table["cumhaz"].max(), table["time"].max())))
    style.label_axes(ax, "Cox-Snell residual", "Cumulative hazard of the residuals")
    return ax
