"""Plots of estimates: forests, terms and varying coefficients, as methods of a regression."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.base.contract import Regression
from survform.base.row_values import covariate_of
from survform.data.values import Factor, to_numbers
from survform.effects.rows import (
    CONTRAST_NOTE,
    aligned_rows,
    forest_arguments,
    read_digits,
    readable_effects,
)
from survform.errors import OptionError, check_flag, check_texts, listing, warn
from survform.inference.delta import delta_error
from survform.inference.tails import critical_value
from survform.report.labels import Naming
from survform.report.plots import curves, style
from survform.report.plots.canvas import Canvas
from survform.report.plots.forest import RATIO_NAMES, draw_forest
from survform.report.table import confidence

_MOST_RUG_MARKS = 500
"""More marks than this merge into a solid line."""
_FEW_POINTS = 12
"""A coefficient that is known at fewer points than this has each of them marked."""


def plot_forest(
    fit: Regression,
    *,
    canvas: Canvas,
    alpha: float = 0.05,
    counts: bool = False,
    digits: int = 2,
    colors: Any = None,
    favours: Any = None,
) -> Any:
    """Draw each effect with its interval and its numbers, and each factor's reference."""
    naming = canvas.naming
    digits = read_digits(digits)
    effects, notes = readable_effects(fit, naming, alpha, check_flag("counts", counts))
    naming.check()
    if effects.empty:
        raise OptionError("The model has no covariates to plot.")
    for note in (note for note in notes if note != CONTRAST_NOTE):
        warn(note)
    columns = forest_arguments(aligned_rows({"": effects}, "level"), counts)
    options = {"digits": digits, "colors": colors, "favours": favours, "canvas": canvas}
    return draw_forest(
        measure=fit._traits.ratio_name, level=confidence(alpha), **columns, **options
    )


def plot_terms(
    fit: Regression,
    terms: Any = None,
    *,
    residuals: bool = False,
    canvas: Canvas,
    alpha: float = 0.05,
) -> Any:
    """Draw each term's part of the linear predictor against its covariate, with intervals."""
    design = fit.model.recipe.designs[""]
    z = critical_value(alpha, fit._interval_df)
    # Only a main effect whose coefficients are constant in time is a function of one covariate.
    plain = [
        t.label for t in design.terms if len(t.variables) == 1 and t.special not in ("tt", "tvc")
    ]
    plain = [
        t for t in plain if t in fit.model.term_columns and fit._varying() != fit.model.exog_names
    ]
    if terms is None and not plain and fit._varying():
        if check_flag("residuals", residuals):
            raise OptionError(
                "The coefficients of this fit are curves, which have no partial residuals. "
                "Remove residuals=True, and see plot_residuals()."
            )
        return plot_coefficients(fit, canvas=canvas, alpha=alpha)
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
    partial = fit.residuals("partial") if check_flag("residuals", residuals) else None
    canvas.naming.accept(fit.terms)
    made = canvas.panels(len(chosen))
    for panel, label in zip(made, chosen, strict=True):
        _draw_term(panel, fit, label, z, partial, canvas.naming)
    return style.returned(made)


def _draw_term(
    panel: Any, fit: Regression, label: str, z: float, partial: pd.DataFrame | None, naming: Naming
) -> None:
    """Draw one term, with `z` standard errors on each side, and any `partial` residuals.

    The effect is (x - centre)'b. The centre is a factor's first level, or the mean of a number's
    columns, and the standard error there is zero.
    """
    from survform.report.plots.scatter import draw_levels

    name, value = covariate_of(fit, label)
    columns = fit.model.term_columns[label]
    cov = fit.cov_params().fillna(0).to_numpy()[np.ix_(columns, columns)]
    x = fit.model.frame.exog[:, fit.model.recipe.designs[""].term(label).columns]
    place = value.codes if isinstance(value, Factor) else to_numbers(value, name)
    points, rows = np.unique(place, return_index=True)
    centred = x - (x[rows[0]] if isinstance(value, Factor) else x.mean(axis=0))
    effect = centred @ fit._beta[columns]
    estimate = effect[rows]
    margin = z * delta_error(centred[rows], cov)
    lower, upper = estimate - margin, estimate + margin
    if partial is not None:
        # Partial residuals contain the term with another centre, which is exchanged for this one.
        noise = partial[label] - fit.predict(kind="terms")[label].to_numpy()
        panel.plot(place, effect + noise, ".", color="0.6", markersize=3, zorder=0)
    if isinstance(value, Factor):
        draw_levels(
            panel, [naming.value(name, level) for level in value.labels], estimate, lower, upper
        )
    else:
        table = {"group": "", "time": points, "estimate": estimate, "lower": lower, "upper": upper}
        curves.draw_curves(panel, pd.DataFrame(table), steps=False)
        rug = points[:: len(points) // _MOST_RUG_MARKS + 1]
        panel.plot(rug, np.zeros(len(rug)), "|", color="0.3", transform=panel.get_xaxis_transform())
    panel.axhline(0, **style.GUIDE)
    ratio = RATIO_NAMES.get(fit._traits.ratio_name or "", "").lower() or fit._traits.ratio_name
    style.label_axes(panel, naming.name(name), f"Log {ratio}" if ratio else "Effect")


def plot_coefficients(
    fit: Regression, names: Any = None, *, canvas: Canvas, alpha: float = 0.05
) -> Any:
    """Draw the coefficients that vary, from `coefficient_curve`, with pointwise limits."""
    chosen = fit._varying() if names is None else [str(name) for name in np.atleast_1d(names)]
    if not chosen or not fit._traits.coefficient_curves:
        raise OptionError(
            "No coefficient of this fit varies with time. Use tvc(), or plot_forest()."
        )
    lines = [fit._coefficient_line(name, alpha) for name in chosen]
    canvas.naming.accept(fit.terms)
    made = canvas.panels(len(chosen))
    for panel, name, (table, xlabel, ylabel) in zip(made, chosen, lines, strict=True):
        curves.draw_curves(
            panel, table.assign(group="", mark=len(table) < _FEW_POINTS), steps=False
        )
        panel.axhline(0, **style.GUIDE)
        if ylabel.endswith(name):
            ylabel = ylabel.removesuffix(name) + canvas.naming.name(name)
        style.label_axes(panel, xlabel, ylabel)
    return style.returned(made)
