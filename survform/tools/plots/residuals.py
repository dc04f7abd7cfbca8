"""Plots of residuals. Each public function is a method of every regression."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.core.curve_plots import with_origin
from survform.core.fit import verb
from survform.data.values import Factor, Logical, Value, to_numbers
from survform.errors import OptionError
from survform.habits import advising
from survform.numerics import Array
from survform.report.plots import curves, style
from survform.tools.plots.rows import covariate_of, row_values


@advising
def plot_residuals(
    self: Any, kind: str | None = None, *, against: Any = None, ax: Any = None
) -> Any:
    """Draw residuals with a smoother, on the axes that suit their kind.

    Parameters
    ----------
    kind : str, optional
        As in `residuals`. Schoenfeld residuals go against time, and partial residuals against
        their covariate. For Cox-Snell residuals it draws their own cumulative hazard, which
        should follow the diagonal.
    against : str or array_like, optional
        For other kinds, the column, expression or array to draw them against. By default it is
        the linear predictor or, if there is a residual for each parameter, the row's number.
    ax : matplotlib.axes.Axes or list of them, optional
        Where to draw, one for each column of residuals. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, for several columns.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(time, status) ~ sex", sf.datasets.load("lung"))
    >>> fit.plot_residuals("martingale", against="age").get_xlabel()
    'age'
    """
    from survform.report.plots.scatter import draw_scatter

    residuals = self.residuals() if kind is None else self.residuals(kind)
    kind = kind or str(getattr(residuals, "name", None) or "martingale")
    frame, timed = self.model.frame, kind in ("schoenfeld", "scaledsch")
    if against is not None and (timed or kind == "coxsnell"):
        raise OptionError(f"Residuals of kind={kind!r} take no against=. Remove it.")
    if kind == "coxsnell" and residuals.ndim == 1:
        return _plot_cox_snell(self, residuals.to_numpy(), ax)
    table = pd.DataFrame(residuals)
    if timed and (hasattr(self, "transition") or len(table) != self.event_mask.sum()):
        raise OptionError("Plot these residuals for one transition or cause at a time.")
    made = style.panels(ax, table.shape[1])
    for panel, (name, column) in zip(made, table.items(), strict=True):
        if timed:
            time = frame.response.time[self.event_mask]
            strata = (
                np.zeros(len(time)) if frame.strata is None else frame.strata.codes[self.event_mask]
            )
            label, x = "Time", time[np.lexsort((time, strata))]
        elif against is not None:
            label, x = (
                str(getattr(against, "name", against if isinstance(against, str) else "")),
                row_values(self, against),
            )
        elif kind == "partial":
            label, x = covariate_of(self, str(name))
        else:
            label, x = _default_axis(self, residuals.ndim == 1)
        if isinstance(x, Factor | Logical):
            x = Factor.of(x, label).used()
            panel.set_xticks(range(len(x.levels)), [style.literal(s) for s in x.labels])
            x = np.where(x.codes < 0, np.nan, x.codes)
        level = float(self.params[name]) if kind == "scaledsch" else 0.0
        draw_scatter(panel, to_numbers(x, label), column.to_numpy(float), level=level)
        title = f"{kind.capitalize()} residual" if residuals.ndim == 1 else f"{kind}: {name}"
        style.label_axes(panel, label, title)
    return style.returned(made)


def _default_axis(self: Any, single: bool) -> tuple[str, Value]:
    constant = getattr(self.model, "time_effects", None) is None
    if single and constant and self.prediction_kinds.get("lp", "") is None and self.df_model:
        return "Linear predictor", self.predict(kind="lp").to_numpy()
    return "Row", np.arange(1.0, self.nobs + 1)


def _plot_cox_snell(self: Any, residuals: Array, ax: Any) -> Any:
    frame = self.model.frame
    if frame.response.features - {"entry"}:
        raise OptionError(f"A Cox-Snell plot cannot take a {frame.response.describe()} response.")
    known = np.isfinite(residuals)
    rows = {"r": np.maximum(residuals[known], 0), "d": frame.response.event[known]}
    weights = frame.weights[known]
    table = verb("survfit")("Surv(r, d, timefix=FALSE) ~ 1", rows, weights=weights).cumhaz()
    ax = style.axes(ax, (5.2, 4.8))
    curves.draw_curves(ax, with_origin(table.rename(columns={"cumhaz": "estimate"}), 0.0, 0.0))
    ax.axline((0, 0), slope=1, **style.GUIDE)
    ax.set(xlim=(0, None), ylim=(0, 1.3 * max(table["cumhaz"].max(), table["time"].max())))
    style.label_axes(ax, "Cox-Snell residual", "Cumulative hazard of the residuals")
    return ax
