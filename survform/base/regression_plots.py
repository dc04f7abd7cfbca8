"""The plot methods of regression results."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.base.curve_plots import with_origin
from survform.base.effects import effect_table, rename_terms
from survform.errors import OptionError, check_flag, listing
from survform.formula.evaluate import Scope
from survform.formula.parser import names_in, parse
from survform.formula.request import row_value
from survform.numerics import Array
from survform.numerics.inference import critical_value
from survform.report.plots import curves, style
from survform.report.plots.forest import draw_forest
from survform.report.table import confidence
from survform.values import Factor, Logical, Value, is_missing, to_numbers

_RATIOS = {"HR": "Hazard ratio", "TR": "Time ratio", "OR": "Odds ratio"}
_RATIOS["SHR"] = "Subdistribution hazard ratio"


class RegressionPlots:
    """Each method takes `ax=`, and returns the Axes, or an array of them if there are panels."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def plot_forest(
        self, *, ax: Any = None, labels: Mapping[str, str] | None = None, alpha: float = 0.05
    ) -> Any:
        """Each effect with its interval, and each factor's reference. `labels` renames terms."""
        effects = rename_terms(effect_table(self, alpha), labels)
        if effects.empty:
            raise OptionError("The model has no covariates to plot.")
        measure = _RATIOS.get(self._ratio, self._ratio or "Coefficient")
        return draw_forest(effects, measure, confidence(alpha), self._ratio is not None, ax)

    def plot_residuals(
        self, kind: str | None = None, *, against: Any = None, ax: Any = None
    ) -> Any:
        """Residuals with a smoother, as each kind is read.

        Schoenfeld residuals go against time, and partial residuals against their covariate.
        Cox-Snell residuals go against their own cumulative hazard, which should follow the
        diagonal. Others go against `against` (a column, an expression or an array), or by default
        against the linear predictor or, if there is one for each parameter, the row's number.
        """
        from survform.report.plots.scatter import draw_scatter

        residuals = self.residuals() if kind is None else self.residuals(kind)
        kind = kind or str(getattr(residuals, "name", None) or "martingale")
        frame, timed = self.model.frame, kind in ("schoenfeld", "scaledsch")
        if against is not None and (timed or kind == "coxsnell"):
            raise OptionError(f"Residuals of kind={kind!r} take no against=. Remove it.")
        if kind == "coxsnell" and residuals.ndim == 1:
            return self._plot_cox_snell(residuals.to_numpy(), ax)
        table = pd.DataFrame(residuals)
        if timed and len(table) != frame.sample.n_events:
            raise OptionError("Plot these residuals for one transition or cause at a time.")
        made = style.panels(ax, table.shape[1])
        for panel, (name, column) in zip(made, table.items(), strict=True):
            if timed:
                time = frame.response.time[frame.response.event]
                strata = (
                    np.zeros(len(time))
                    if frame.strata is None
                    else frame.strata.codes[frame.response.event]
                )
                label, x = "Time", time[np.lexsort((time, strata))]
            elif against is not None:
                label, x = (
                    str(getattr(against, "name", against if isinstance(against, str) else "")),
                    self._row_values(against),
                )
            elif kind == "partial":
                label, x = self._covariate_of(str(name))
            else:
                label, x = self._default_axis(residuals.ndim == 1)
            if isinstance(x, Factor | Logical):
                x = Factor.of(x, label).used()
                panel.set_xticks(range(len(x.levels)), [style.literal(s) for s in x.labels])
                x = np.where(x.codes < 0, np.nan, x.codes)
            level = float(self.params[name]) if kind == "scaledsch" else 0.0
            draw_scatter(panel, to_numbers(x, label), column.to_numpy(float), level=level)
            title = f"{kind.capitalize()} residual" if residuals.ndim == 1 else f"{kind}: {name}"
            style.label_axes(panel, label, title)
        return style.returned(made)

    def _default_axis(self, single: bool) -> tuple[str, Value]:
        constant = getattr(self.model, "_effects", None) is None
        if single and constant and self._predictions.get("lp", "") is None and self.df_model:
            return "Linear predictor", self.predict(kind="lp").to_numpy()
        return "Row", np.arange(1.0, self.nobs + 1)

    def _row_values(self, given: Any) -> Value:
        request = self.model.request
        if isinstance(given, str):
            return row_value(Scope(request.columns, request.context), given)[
                self.model.frame.positions
            ]
        if len(given) == self.nobs != len(request.columns):
            return np.asarray(given, dtype=float)
        return request.columns.aligned(given, "the array")[self.model.frame.positions]

    def _covariate_of(self, label: str) -> tuple[str, Value]:
        """What a term is a function of: its factor, or the one column that it transforms."""
        design = self.model.recipe.designs[""]
        term = design.term(label)
        variable = design.variables[term.variables[0]]
        columns = {n for n in names_in(parse(variable.source)) if n in self.model.request.columns}
        if len(term.variables) == 1 and variable.levels is not None:
            return label, Factor.of(self._row_values(variable.source), label).with_levels(
                variable.levels
            )
        if len(term.variables) == 1 and len(columns) == 1:
            value = self._row_values(name := columns.pop())
            if isinstance(value, np.ndarray):
                return name, value
        if len(term.columns) == 1:
            return label, self.model.frame.exog[:, term.start]
        return f"Effect of {label}", self.model.frame.exog[:, term.columns] @ self._beta[
            self.model.term_columns[label]
        ]

    def _plot_cox_snell(self, residuals: Array, ax: Any) -> Any:
        frame = self.model.frame
        if frame.response.features - {"entry"}:
            raise OptionError(
                f"A Cox-Snell plot cannot take a {frame.response.describe()} response."
            )
        known = np.isfinite(residuals)
        rows = {"r": np.maximum(residuals[known], 0), "d": frame.response.event[known]}
        weights = frame.weights[known]
        table = _verb("survfit")("Surv(r, d, timefix=FALSE) ~ 1", rows, weights=weights).cumhaz()
        ax = style.axes(ax, (5.2, 4.8))
        curves.draw_curves(ax, with_origin(table.rename(columns={"cumhaz": "estimate"}), 0.0, 0.0))
        ax.axline((0, 0), slope=1, **style.GUIDE)
        ax.set(xlim=(0, None), ylim=(0, 1.3 * max(table["cumhaz"].max(), table["time"].max())))
        style.label_axes(ax, "Cox-Snell residual", "Cumulative hazard of the residuals")
        return ax

    def plot_terms(
        self, terms: Any = None, *, residuals: bool = False, ax: Any = None, alpha: float = 0.05
    ) -> Any:
        """Each term's part of the linear predictor against its covariate, with intervals.

        A curve is centred on the rows' mean, and a factor on its first level. By default, all
        terms that are in no interaction; `residuals` adds the partial residuals of a Cox fit.
        Terms that vary with time are drawn by `plot_coefficients`, as they are here if alone.
        """
        from survform.report.plots.scatter import draw_levels

        design, z = self.model.recipe.designs[""], critical_value(alpha)
        plain = [
            t.label
            for t in design.terms
            if len(t.variables) == 1 and t.special not in ("tt", "tvc")
        ]
        plain = [
            t
            for t in plain
            if t in self.model.term_columns and self._varying() != self.model.exog_names
        ]
        if terms is None and not plain and self._varying():
            return self.plot_coefficients(ax=ax, alpha=alpha)
        joined = {v for t in design.terms if len(t.variables) > 1 for v in t.variables}
        chosen = (
            [t for t in plain if t not in joined]
            if terms is None
            else [design.term(t).label for t in np.atleast_1d(terms)]
        )
        if not chosen or set(chosen) - set(plain):
            raise OptionError(
                f"plot_terms draws main effects. Give terms= some of [{listing(plain, 12)}]."
            )
        partial = self.residuals("partial") if check_flag("residuals", residuals) else None
        made, cov = style.panels(ax, len(chosen)), self.cov_params().fillna(0).to_numpy()
        for panel, label in zip(made, chosen, strict=True):
            (name, value), own = self._covariate_of(label), self.model.term_columns[label]
            x = self.model.frame.exog[:, design.term(label).columns]
            place = value.codes if isinstance(value, Factor) else to_numbers(value, name)
            points, rows = np.unique(place, return_index=True)
            centred = x - (x[rows[0]] if isinstance(value, Factor) else x.mean(axis=0))
            effect, shown = centred @ self._beta[own], centred[rows]
            margin = z * np.sqrt(
                np.maximum(((shown @ cov[np.ix_(own, own)]) * shown).sum(axis=1), 0)
            )
            ends = effect[rows] - margin, effect[rows] + margin
            if partial is not None:
                noise = partial[label] - self.predict(kind="terms")[label].to_numpy()
                panel.plot(place, effect + noise, ".", color="0.6", markersize=3, zorder=0)
            if isinstance(value, Factor):
                draw_levels(panel, value.labels, effect[rows], *ends)
            else:
                table = {
                    "group": "",
                    "time": points,
                    "estimate": effect[rows],
                    "lower": ends[0],
                    "upper": ends[1],
                }
                curves.draw_curves(panel, pd.DataFrame(table), steps=False)
                rug = points[:: len(points) // 500 + 1]
                panel.plot(rug, 0 * rug, "|", color="0.3", transform=panel.get_xaxis_transform())
            panel.axhline(0, **style.GUIDE)
            style.label_axes(panel, name, f"log {self._ratio}" if self._ratio else "Effect")
        return style.returned(made)

    def _varying(self) -> list[str]:
        """The names that `coefficient_curve` takes, of the coefficients that are curves."""
        design = self.model.recipe.designs[""]
        return list(
            dict.fromkeys(
                term.options["variable"] + suffix
                for term in design.special("tvc") + design.special("tt")
                for suffix in design.variables[term.label].coding(term.indicators[0])[1]
            )
        )

    def _coefficient_line(self, name: str, alpha: float) -> tuple[pd.DataFrame, str, str]:
        """A coefficient's curve, with its abscissa as `time`, and the labels of the axes."""
        events = self.model.frame.response.time[self.model.frame.response.event]
        times = np.linspace(events.min(), events.max(), 600)
        return self.coefficient_curve(name, times, alpha), "Time", f"Coefficient of {name}"

    def plot_coefficients(self, names: Any = None, *, ax: Any = None, alpha: float = 0.05) -> Any:
        """The curves of `coefficient_curve`; by default, of each coefficient that varies."""
        chosen = self._varying() if names is None else [str(name) for name in np.atleast_1d(names)]
        if not chosen or not hasattr(self, "coefficient_curve"):
            raise OptionError("No coefficient of this fit varies. Use tvc(), or plot_forest().")
        lines = [self._coefficient_line(name, alpha) for name in chosen]
        made = style.panels(ax, len(chosen))
        for panel, (table, *labels) in zip(made, lines, strict=True):
            curves.draw_curves(panel, table.assign(group=""), steps=False)
            panel.axhline(0, **style.GUIDE)
            style.label_axes(panel, *labels)
        return style.returned(made)

    def _fitted_survival(self, times: Array) -> Array:
        """(rows, times): the fitted rows' chance of no event."""
        if "survival" not in self._predictions:
            raise OptionError(f"This {self.model.verb} fit predicts no survival curve to plot.")
        return self.predict(kind="survival", times=times).to_numpy()

    def _observed_survival(self, data: dict[str, Any], **arguments: Any) -> pd.DataFrame:
        """`group time survival`, by the nonparametric estimate that suits the response."""
        if self.model.options.get("length_biased"):
            arguments["length_biased"] = True
        return _verb("survfit")("y ~ group", data, **arguments)._plotted(False)

    def plot_fit(self, by: Any = None, *, ax: Any = None) -> Any:
        """The mean fitted curve of each group (dashed) beside its nonparametric estimate.

        `by` is a column, an expression or an array. By default the groups are the thirds of
        predicted risk. With late entry, the mean is of the hazards of the rows at risk.
        """
        frame = self.model.frame
        response, ends = frame.response, np.concatenate(frame.response.bounds)
        start = 0.0 if response.entry is None else response.entry.min()
        ends = ends[np.isfinite(ends)]
        times = np.linspace(
            min(start, ends.min()), ends.max(), int(np.clip(2e7 / len(frame), 20, 300))
        )
        fitted = self._fitted_survival(times)
        groups = _thirds(fitted) if by is None else Factor.of(self._row_values(by), "by").used()
        if is_missing(groups).any() or len(groups.levels) > 8:
            raise OptionError("by= must put every row in one of at most 8 groups. Use cut().")
        names = [f"{by}={s}" if isinstance(by, str) else s for s in groups.labels]
        observed = self._observed_survival(
            {"group": groups.codes}, context={"y": response}, weights=frame.weights
        )
        observed = observed[["time"]].assign(
            group=observed["group"].map({f"group={k}": s for k, s in enumerate(names)}),
            estimate=observed["survival"],
        )
        ax, incidence = style.axes(ax), "cif" in self._predictions
        table = with_origin(observed, times[0], 1.0)
        colours = curves.draw_curves(ax, table.assign(estimate=abs(incidence - table["estimate"])))
        for k, name in enumerate(names):
            rows = groups.codes == k
            mean = _mean_curve(fitted[rows], response[rows], frame.weights[rows], times)
            ax.plot(
                times, abs(incidence - mean), color=colours.get(name), linestyle="--", linewidth=1.3
            )
        keys = [ax.plot([], [], color="0.3", linestyle=dash)[0] for dash in ("-", "--")]
        style.legend(ax, keys, ["Observed", "Fitted"])
        style.label_axes(
            ax, "Time", "Cumulative incidence" if incidence else "Survival probability"
        )
        ax.set(xlim=(times[0], None), ylim=(0, None if incidence else 1.02))
        return ax


def _verb(name: str) -> Any:
    return getattr(importlib.import_module("survform"), name)


def _thirds(survival: Array) -> Factor:
    known = ~np.isnan(survival).any(axis=0)
    risk = np.round(-survival[:, known].mean(axis=1), 12)
    values, codes = np.unique(risk, return_inverse=True)
    if len(values) > 3:
        codes = np.unique(
            np.searchsorted(np.quantile(risk, [1 / 3, 2 / 3]), risk), return_inverse=True
        )[1]
    names = [["All rows"], ["Lower risk", "Higher risk"], ["Low risk", "Middle risk", "High risk"]]
    return Factor(codes, np.array(names[codes.max()], dtype=object))


def _mean_curve(survival: Array, response: Any, weights: Array, times: Array) -> Array:
    if response.entry is None:
        return weights @ survival / weights.sum()
    middle = (times[1:] + times[:-1]) / 2
    at_risk = (response.entry[:, None] < middle) & (middle <= response.time[:, None])
    with np.errstate(divide="ignore", invalid="ignore"):
        hazard = np.where(at_risk, -np.diff(np.log(survival), axis=1), 0.0)
        mean = weights @ hazard / np.maximum(weights @ at_risk, 1e-300)
    return np.where(times <= response.time.max(), np.exp(-np.cumsum(np.append(0, mean))), np.nan)
