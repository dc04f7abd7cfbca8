"""Fitted curves beside observed ones. Each public function is a method of every regression."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survform.api.curves import survfit
from survform.base.contract import Regression
from survform.base.row_values import row_values
from survform.data.response import Surv
from survform.data.values import Factor, is_missing
from survform.errors import OptionError, listing
from survform.models.competing.incidence import cuminc
from survform.models.nonparametric.curve_counts import CurveCounts
from survform.models.nonparametric.kaplan_meier import ProductLimitCurves
from survform.numerics import Array
from survform.plotting.curves import with_origin
from survform.prediction.predict import from_forecast
from survform.report.labels import Naming
from survform.report.plots import curves, style
from survform.report.plots.canvas import Canvas

# The fitted curves of all rows are held at once, so a large fit gets fewer times.
_MOST_CELLS = 2e7
_TIMES_RANGE = (20, 300)
_MOST_GROUPS = 8
"""With two lines for each, more groups cannot be told apart."""
_FEWEST_FOLLOWED = 10
"""With fewer rows at risk, their mean fitted hazard jumps as each one leaves."""


@dataclass(frozen=True)
class ObservedGroups:
    """A fit's rows in groups. `codes` gives each row's place among the `names`."""

    fit: Regression
    codes: Array
    names: list[str]

    @classmethod
    def of(cls, fit: Regression, by: Any, naming: Naming) -> ObservedGroups:
        """The groups of a column, an expression or an array; for None, just one."""
        naming.accept(fit.terms)
        if by is None:
            return cls(fit, np.zeros(fit.nobs, np.intp), ["All patients"])
        groups = Factor.of(row_values(fit, by), "by").used()
        if is_missing(groups).any() or len(groups.levels) > _MOST_GROUPS:
            raise OptionError(
                f"by= must put every row in one of at most {_MOST_GROUPS} groups. Use cut()."
            )
        names = [
            naming.group(by, s) if isinstance(by, str) else naming.exact(s) for s in groups.labels
        ]
        if len(set(names)) < len(names):
            known = listing(groups.labels, _MOST_GROUPS)
            raise OptionError(f"labels= must give different names to the groups {known}.")
        return cls(fit, groups.codes, names)

    def times(self, horizon: float | None = None) -> Array:
        """An even grid from the start of follow-up to the `horizon`, by default its end."""
        response = self.fit.model.frame.response
        ends = np.concatenate(response.bounds)
        ends = ends[np.isfinite(ends)]
        start = 0.0 if response.entry is None else response.entry.min()
        n_times = int(np.clip(_MOST_CELLS / len(response), *_TIMES_RANGE))
        last = ends.max() if horizon is None else horizon
        return np.linspace(min(start, ends.min()), last, n_times)

    def estimate(self) -> Any:
        """The groups' nonparametric curves, of the kind that suits the response."""
        frame = self.fit.model.frame
        if frame.paths is not None:  # censoring weights cannot be given as a column
            group = Factor(self.codes, np.array(self.names, dtype=object))
            counts = CurveCounts(replace(frame, groups=frame.groups | {"group": group}))
            return ProductLimitCurves(counts, "kaplan-meier", "robust", conf_type="log", alpha=0.05)
        data = {"group": pd.Categorical.from_codes(self.codes, pd.Index(self.names))}
        arguments: dict[str, Any] = {"context": {"y": frame.response}, "weights": frame.weights}
        if "cif" in self.fit._prediction_kinds:
            return cuminc("y ~ group", data, **arguments)
        if self.fit.model.options.get("length_biased"):
            arguments["length_biased"] = True
        return survfit("y ~ group", data, **arguments)

    def survival(self) -> pd.DataFrame:
        """`group time estimate`: the observed chance of not having had the event."""
        if "cif" in self.fit._prediction_kinds:
            table = self.estimate().to_frame()
            table = table[table["cause"] == self.fit._traits.cause]
            survival = 1 - table["incidence"]
        else:
            table = self.estimate()._plotted(False)
            survival = table["survival"]
        group = table["group"].str.removeprefix("group=")
        return table[["time"]].assign(group=group, estimate=survival)

    def mean_curves(self, fit: Regression, times: Array) -> Array:
        """(groups, times): the survival that a `fit` to these rows expects of each group."""
        return self.means_of(_fitted_survival(fit, times), times)

    def means_of(self, fitted: Array, times: Array) -> Array:
        """The same, from the (rows, times) `fitted` survival."""
        frame = self.fit.model.frame
        members = (self.codes == k for k in range(len(self.names)))
        return np.array(
            [_mean_curve(fitted[i], frame.response[i], frame.weights[i], times) for i in members]
        )


def plot_fit(fit: Regression, by: Any = None, *, canvas: Canvas) -> Any:
    """Draw the mean fitted curve of each group (dashed) beside its nonparametric estimate."""
    groups = ObservedGroups.of(fit, by, canvas.naming)
    times = groups.times()
    fitted = _fitted_survival(fit, times)
    if by is None:
        thirds = _thirds(fitted)
        groups = ObservedGroups(fit, thirds.codes, thirds.labels)
    observed = groups.survival()
    ax = canvas.axes()
    incidence = "cif" in fit._prediction_kinds

    def drawn(survival: Any) -> Any:
        return 1 - survival if incidence else survival

    table = with_origin(observed, times[0], 1.0)
    colours = curves.draw_curves(ax, table.assign(estimate=drawn(table["estimate"])))
    for name, mean in zip(groups.names, groups.means_of(fitted, times), strict=True):
        ax.plot(times, drawn(mean), color=colours.get(name), linestyle="--", linewidth=1.3)
    keys = [ax.plot([], [], color="0.3", linestyle=dash)[0] for dash in ("-", "--")]
    style.legend(ax, keys, ["Observed", "Fitted"])
    style.label_axes(
        ax, style.TIME, "Cumulative incidence" if incidence else "Survival probability"
    )
    ax.set(xlim=(times[0], None), ylim=(0, None if incidence else 1.02))
    return ax


def _fitted_survival(fit: Regression, times: Array) -> Array:
    """(rows, times): the fitted rows' chance of not having had the event."""
    if "probability" in fit._prediction_kinds:
        raise OptionError("Plot one transition at a time, as in transition(a, b).plot_fit().")
    if fit._traits.excess_hazard:  # the observed deaths are from all causes
        fit = fit._from_all_causes(True)
    forecast = fit._forecast(fit._profiles_of(fit.model.frame), False).placed("midpoint")
    return from_forecast(forecast, "survival", times, None, "log").estimate


def _thirds(survival: Array) -> Factor:
    """Up to three groups of the rows, cut at the tertiles of their mean fitted `survival`."""
    known = ~np.isnan(survival).any(axis=0)
    risk = np.round(-survival[:, known].mean(axis=1), 12)  # so that equal curves tie
    values, codes = np.unique(risk, return_inverse=True)
    if len(values) > 3:
        codes = np.unique(
            np.searchsorted(np.quantile(risk, [1 / 3, 2 / 3]), risk), return_inverse=True
        )[1]
    names = [
        ["All patients"],
        ["Lower risk", "Higher risk"],
        ["Low risk", "Middle risk", "High risk"],
    ]
    return Factor(codes, np.array(names[codes.max()], dtype=object))


def _mean_curve(survival: Array, response: Surv, weights: Array, times: Array) -> Array:
    """The curve that a group's Kaplan-Meier estimate should follow, from its rows' fitted ones.

    That is their mean. With late entry, Kaplan-Meier sees only the rows at risk, so the curve
    accumulates the mean fitted hazard of those rows over each step of `times`. Once few rows are
    left, it goes on as the mean fitted curve of a larger cohort: those who were at risk when the
    number at risk was last half of its peak.
    """
    if response.entry is None:
        return weights @ survival / weights.sum()
    middle = (times[1:] + times[:-1]) / 2
    at_risk = (response.entry[:, None] < middle) & (middle <= response.time[:, None])
    with np.errstate(divide="ignore", invalid="ignore"):
        hazard = np.where(at_risk, -np.diff(np.log(survival), axis=1), 0.0)
        mean = weights @ hazard / np.maximum(weights @ at_risk, 1e-300)  # 0 if none is at risk
    curve = np.exp(-np.cumsum(np.append(0, mean)))

    counts = at_risk.sum(axis=0)
    thin = np.flatnonzero(counts >= min(_FEWEST_FOLLOWED, counts.max()))[-1]
    halved = min(np.flatnonzero(2 * counts >= counts.max())[-1], thin)
    cohort = at_risk[:, halved] & (survival[:, halved] > 0)
    lasting = weights[cohort] @ (survival[cohort, thin:] / survival[cohort, halved, None])
    if lasting[0] > 0 and np.isfinite(lasting).all():  # a Cox model's curves may have ended
        curve[thin:] = curve[thin] * lasting / lasting[0]
    return curve
