"""The figures of an extrapolation report: several fits over the data's own estimate."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform.analysis.diagnostics.fitted_curves import ObservedGroups
from survform.base.contract import Regression
from survform.base.fit_columns import FitColumns
from survform.base.row_values import row_values
from survform.data.values import Factor
from survform.errors import OptionError, check_choice
from survform.numerics import Array
from survform.plotting.curves import with_origin
from survform.report.plots import curves, style
from survform.report.plots.canvas import Canvas

_MOST_ARMS = 4
"""A column with more values than this is not taken for the arms of a trial."""
_FEWEST_AT_RISK = 10
"""A smoothed hazard is drawn while so many rows are followed. With fewer it is mostly noise."""
_HEADROOM = 1.5
"""The axis of hazards ends so far above the smoothed ones, since a fitted one may be infinite."""
_OBSERVED_WIDTH = 2.2
_FITTED_WIDTH = 1.1
_TITLES = {
    "exponential": "Exponential",
    "weibull": "Weibull",
    "gompertz": "Gompertz",
    "lognormal": "Log-normal",
    "loglogistic": "Log-logistic",
    "gamma": "Gamma",
    "gengamma": "Generalised gamma",
    "spline": "Spline",
}
"""What a legend calls the usual candidates."""


def plot_candidates(fits: Mapping[str, Regression], fun: str, by: Any, canvas: Canvas) -> Any:
    """Draw each group's mean curve under each of the `fits`, over its nonparametric estimate."""
    check_choice("fun", fun, ("survival", "hazard"))
    low, high = canvas.take_xlim()
    first = next(iter(fits.values()))
    by = _arm(first) if by is None else by
    groups = ObservedGroups.of(first, by, canvas.naming)
    times = groups.times(high)
    if times[-1] <= (times[0] if low is None else max(low, times[0])):
        raise OptionError(f"xlim={(low, high)} leaves nothing of the curves. Widen it.")
    means = {
        canvas.naming.exact(name, _TITLES.get(name)): groups.mean_curves(fit, times)
        for name, fit in fits.items()
    }
    if len(means) < len(fits):
        raise OptionError("labels= must give different names to the distributions.")
    if fun == "hazard":
        observed = _smoothed_hazards(groups)
        with np.errstate(divide="ignore", invalid="ignore"):  # the hazard is the slope of -log S
            means = {name: -np.diff(np.log(s)) / np.diff(times) for name, s in means.items()}
        times = (times[1:] + times[:-1]) / 2
    else:
        observed = with_origin(groups.survival(), times[0], 1.0)

    ax = canvas.axes()
    colours = curves.draw_curves(ax, observed, steps=fun == "survival")
    for line in ax.lines[-len(colours) :]:
        line.set_linewidth(_OBSERVED_WIDTH)
    _draw_fitted(ax, times, means, [colours[name] for name in groups.names])
    style.label_axes(ax, style.TIME, "Survival probability" if fun == "survival" else style.HAZARD)
    top = 1.02 if fun == "survival" else _HEADROOM * observed["estimate"].max()
    ax.set(xlim=(min(times[0], 0.0) if low is None else low, high or times[-1]), ylim=(0, top))
    return ax


def _draw_fitted(ax: Any, times: Array, means: Mapping[str, Array], colours: list[Any]) -> None:
    """Groups differ in colour and fits in their dashes. With one group, fits take colours too."""
    keys = []
    for k, of_groups in enumerate(means.values()):
        look = {"linestyle": style.dash(k + 1), "linewidth": _FITTED_WIDTH}
        shown = colours if len(colours) > 1 else [style.colour(k + 1)]
        for colour, curve in zip(shown, of_groups, strict=True):
            ax.plot(times, curve, color=colour, gid="tail", **look)
        keys += ax.plot([], [], color="0.3" if len(colours) > 1 else shown[0], **look)
    style.legend(ax, keys, list(means), handlelength=3, loc="upper right", fontsize="small")


def _arm(fit: Regression) -> str | None:
    """The first column of the model that has a few values, if there is one."""
    for name in FitColumns.of(fit.model.recipe).predictors:
        if 1 < len(Factor.of(row_values(fit, name), name).used().levels) <= _MOST_ARMS:
            return name
    return None


def _smoothed_hazards(groups: ObservedGroups) -> pd.DataFrame:
    """`group time estimate`: each group's kernel estimate, while enough of it is followed."""
    table = groups.estimate().hazard()
    table["group"] = table["group"].str.removeprefix("group=")
    followed = pd.Series(groups.fit.model.frame.response.time).groupby(groups.codes)
    ends = followed.apply(lambda times: times.nlargest(_FEWEST_AT_RISK).min())
    shown = table["time"] <= table["group"].map(dict(zip(groups.names, ends, strict=True)))
    return table.loc[shown, ["group", "time", "hazard"]].rename(columns={"hazard": "estimate"})
