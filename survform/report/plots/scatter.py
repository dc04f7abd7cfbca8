"""Residuals against something, with a smoother."""

from __future__ import annotations

from typing import Any

import numpy as np

from survform.inference.tails import critical_value
from survform.numerics import Array
from survform.numerics.splines import natural_basis
from survform.report.plots import style


def smooth(x: Array, y: Array, df: int = 4) -> tuple[Array, Array, Array]:
    """A natural spline fitted by least squares: a grid, the fit and its standard error there.

    With B the basis, A its pseudo-inverse and e the residuals, the coefficients A y have the
    variance A diag(e^2) A'. This is the sandwich, since the spread changes along the axis.
    """
    ends = np.array([x.min(), x.max()])
    knots = np.unique(np.quantile(np.unique(x), np.linspace(0, 1, df)[1:-1]))
    grid = np.linspace(ends[0], ends[1], 200)
    basis, on_grid = (natural_basis(at, knots, ends, intercept=True) for at in (x, grid))
    solver = np.linalg.pinv(basis)
    spread = solver * (y - basis @ (solver @ y))
    variance = np.einsum("ij,jk,ik->i", on_grid, spread @ spread.T, on_grid)
    return grid, on_grid @ (solver @ y), np.sqrt(np.maximum(variance, 0))


def draw_scatter(
    ax: Any, x: Array, y: Array, *, level: float | None = 0.0, df: int = 4, alpha: float = 0.05
) -> None:
    """Points, a guide at `level`, and a smoother with its band (means, if x has few values)."""
    known = np.isfinite(x) & np.isfinite(y)
    x, y = x[known], y[known]
    # The more points there are, the fainter each is, so that their density shows.
    fade = float(np.clip(12 / np.sqrt(len(x) + 1), 0.05, 0.6))
    ax.plot(
        x,
        y,
        "o",
        color="0.35",
        alpha=fade,
        markersize=3,
        markeredgewidth=0,
        rasterized=len(x) > 5000,
    )
    if level is not None:
        ax.axhline(level, **style.GUIDE)
    values, codes = np.unique(x, return_inverse=True)
    if len(values) > 2 * df:
        grid, fitted, error = smooth(x, y, df)
        margin = critical_value(alpha) * error
        ax.plot(grid, fitted, **style.line(0))
        ax.fill_between(
            grid, fitted - margin, fitted + margin, color=style.colour(0), alpha=0.18, linewidth=0
        )
    elif len(values):
        ax.plot(values, np.bincount(codes, y) / np.bincount(codes), "D-", color=style.colour(0))


def draw_levels(ax: Any, labels: list[str], estimate: Array, lower: Array, upper: Array) -> None:
    """An estimate and its interval for each level of a factor."""
    places = np.arange(len(labels))
    ax.vlines(places, lower, upper, color=style.colour(0))
    ax.plot(places, estimate, "s", color=style.colour(0), markersize=5)
    slanted: dict[str, Any] = {"rotation": 30, "ha": "right"} if sum(map(len, labels)) > 36 else {}
    ax.set_xticks(places, [style.literal(label) for label in labels], **slanted)
    ax.set_xlim(-0.5, len(labels) - 0.5)


def ticks_in_time(ax: Any, scaled: Array, time: Array) -> None:
    """Label an axis of transformed time with round values of time itself."""
    order = np.argsort(scaled)
    wanted = np.interp(
        np.linspace(scaled.min(), scaled.max(), 11)[1::2], scaled[order], time[order]
    )
    # Two significant digits, unless that merges ticks or takes one outside the follow-up.
    ticks = np.unique([float(f"{value:.2g}") for value in wanted])
    if len(ticks) < len(np.unique(wanted)) or ticks[0] < time[0] or ticks[-1] > time[-1]:
        ticks = np.unique([float(f"{value:.4g}") for value in wanted])
    ax.set_xticks(np.interp(ticks, time, scaled), [f"{tick:g}" for tick in ticks])
