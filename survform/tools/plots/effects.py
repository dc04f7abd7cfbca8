"""Plots of estimates: forests, terms and varying coefficients, as methods of a regression."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform.data.values import Factor, to_numbers
from survform.errors import OptionError, check_flag, check_texts, listing, warn
from survform.habits import advising
from survform.inference.delta import delta_error
from survform.inference.tails import critical_value
from survform.report.plots import curves, style
from survform.report.plots.forest import draw_forest
from survform.report.table import confidence
from survform.tools.effect_names import Naming
from survform.tools.effect_rows import (
    CONTRAST_NOTE,
    aligned_rows,
    forest_arguments,
    read_digits,
    readable_effects,
)
from survform.tools.plots.rows import covariate_of


@advising
def plot_forest(
    self: Any,
    *,
    ax: Any = None,
    labels: Mapping[Any, Any] | None = None,
    alpha: float = 0.05,
    counts: bool = False,
    digits: int = 2,
    xlim: Any = None,
    colors: Any = None,
) -> Any:
    """Draw each effect with its interval and its numbers, and each factor's reference.

    The rows are those of `regression_table`, so splines and interactions are shown as contrasts.
    For several models side by side, use ``compare(...).plot()``.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.
    labels : dict, optional
        Names for terms, columns and levels, as in `regression_table`.
    alpha : float
        One minus the confidence level: 0.05 gives 95% limits.
    counts : bool
        Add the rows and the events of each level.
    digits : int
        Decimals of the estimates.
    xlim : pair of float, optional
        The range of the axis. An interval that goes beyond it ends in an arrow.
    colors : color, optional
        That of the intervals.

    Returns
    -------
    Axes
        Those of the intervals. The text stays within the place of `ax`.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(time, status) ~ celltype + karno", sf.datasets.load("veteran"))
    >>> fit.plot_forest(counts=True, labels={"karno": "Karnofsky score"}).get_xlabel()
    'Hazard ratio (95% CI)'
    """
    naming, digits = Naming(labels), read_digits(digits)
    effects, notes = readable_effects(self, naming, alpha, check_flag("counts", counts))
    naming.check()
    if effects.empty:
        raise OptionError("The model has no covariates to plot.")
    for note in (note for note in notes if note != CONTRAST_NOTE):
        warn(note)
    columns = forest_arguments(aligned_rows({"": effects}, "level"), counts)
    options = {"digits": digits, "xlim": xlim, "colors": colors, "ax": ax}
    return draw_forest(measure=self.ratio_name, level=confidence(alpha), **columns, **options)


@advising
def plot_terms(
    self: Any, terms: Any = None, *, residuals: bool = False, ax: Any = None, alpha: float = 0.05
) -> Any:
    """Draw each term's part of the linear predictor against its covariate, with limits.

    A curve is centred on the rows' mean, and a factor on its first level. Terms that vary with
    time are left to `plot_coefficients`, which this calls if there are no others.

    Parameters
    ----------
    terms : str or list of str, optional
        The main effects to draw; by default all that are in no interaction.
    residuals : bool
        Add the partial residuals of a Cox fit.
    ax : matplotlib.axes.Axes or list of them, optional
        Where to draw, one for each term. By default a new figure is made.
    alpha : float
        One minus the confidence level: 0.05 gives 95% limits.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, for several terms.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(time, status) ~ ns(age, 3) + sex", sf.datasets.load("lung"))
    >>> fit.plot_terms("ns(age, 3)").get_ylabel()
    'log HR'
    """
    from survform.report.plots.scatter import draw_levels

    design, z = self.model.recipe.designs[""], critical_value(alpha, self._interval_df)
    plain = [
        t.label for t in design.terms if len(t.variables) == 1 and t.special not in ("tt", "tvc")
    ]
    plain = [
        t
        for t in plain
        if t in self.model.term_columns and self._varying() != self.model.exog_names
    ]
    if terms is None and not plain and self._varying():
        if check_flag("residuals", residuals):
            raise OptionError(
                "The coefficients of this fit are curves, which have no partial residuals. "
                "Remove residuals=True, and see plot_residuals()."
            )
        return self.plot_coefficients(ax=ax, alpha=alpha)
    joined = {v for t in design.terms if len(t.variables) > 1 for v in t.variables}
    chosen = (
        [t for t in plain if t not in joined]
        if terms is None
        else [design.term(t).label for t in check_texts("terms", terms)]
    )
    if not chosen or set(chosen) - set(plain):
        raise OptionError(
            f"plot_terms draws main effects. Give terms= some of [{listing(plain, 12)}]."
        )
    partial = self.residuals("partial") if check_flag("residuals", residuals) else None
    made, cov = style.panels(ax, len(chosen)), self.cov_params().fillna(0).to_numpy()
    for panel, label in zip(made, chosen, strict=True):
        (name, value), own = covariate_of(self, label), self.model.term_columns[label]
        x = self.model.frame.exog[:, design.term(label).columns]
        place = value.codes if isinstance(value, Factor) else to_numbers(value, name)
        points, rows = np.unique(place, return_index=True)
        centred = x - (x[rows[0]] if isinstance(value, Factor) else x.mean(axis=0))
        effect, shown = centred @ self.beta[own], centred[rows]
        margin = z * delta_error(shown, cov[np.ix_(own, own)])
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
        style.label_axes(panel, name, f"log {self.ratio_name}" if self.ratio_name else "Effect")
    return style.returned(made)


@advising
def plot_coefficients(self: Any, names: Any = None, *, ax: Any = None, alpha: float = 0.05) -> Any:
    """Draw the coefficients that vary, from `coefficient_curve`, with pointwise limits.

    Parameters
    ----------
    names : str or list of str, optional
        The coefficients to draw; by default all that vary.
    ax : matplotlib.axes.Axes or list of them, optional
        Where to draw, one for each coefficient. By default a new figure is made.
    alpha : float
        One minus the confidence level: 0.05 gives 95% limits.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, for several coefficients.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(time, status) ~ tvc(karno, df = 3)", sf.datasets.load("veteran"))
    >>> fit.plot_coefficients().get_ylabel()
    'Coefficient of karno'
    """
    chosen = self._varying() if names is None else [str(name) for name in np.atleast_1d(names)]
    if not chosen or not hasattr(self, "coefficient_curve"):
        raise OptionError("No coefficient of this fit varies. Use tvc(), or plot_forest().")
    lines = [self._coefficient_line(name, alpha) for name in chosen]
    made = style.panels(ax, len(chosen))
    for panel, (table, *labels) in zip(made, lines, strict=True):
        curves.draw_curves(panel, table.assign(group="", mark=len(table) < 12), steps=False)
        panel.axhline(0, **style.GUIDE)
        style.label_axes(panel, *labels)
    return style.returned(made)
