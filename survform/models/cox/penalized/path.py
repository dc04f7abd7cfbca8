"""Elastic-net fits over a range of alpha, and their cross-validated deviances.

A fold's few rows make poor risk sets by themselves. So fold k is scored by what its rows add to
the partial likelihood (Verweij and van Houwelingen 1993). With b_k estimated without them,

    deviance_k = -2 (loglik of all rows at b_k - loglik of the other rows at b_k)

The reported deviance is the sum over the folds, divided by the number of events.
"""

from __future__ import annotations

import numbers
from itertools import takewhile
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice
from survform.base.folds import deal_folds, read_folds
from survform.base.result import Result
from survform.data.arguments import read_times
from survform.errors import (
    ConvergenceWarning,
    DataError,
    OptionError,
    check_choice,
    check_count,
    warn,
)
from survform.formula.frame import ModelFrame
from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.models.cox.penalized.elastic_net import elastic_net, logliks_at, net_path, score_at
from survform.models.cox.penalized.regularized import RegularizedCoxResults, unit_penalties
from survform.numerics import Array
from survform.numerics.newton import MAXITER
from survform.progress import track
from survform.report.plots import style
from survform.report.plots.canvas import Canvas
from survform.report.summary import Summary
from survform.report.table import Table

if TYPE_CHECKING:
    from survform.models.cox.model import CoxPH


_BARRED = 1e300
"""A lasso penalty that no score can exceed, so that it holds its coefficient at zero."""
_LEAST_LASSO = 1e-3
"""Ridge makes no coefficient zero, so its path starts where a lasso of this share would."""
_LOWEST_ALPHA = 1e-3
"""The last alpha of a path, as a share of the first. The fit there is nearly unpenalised."""
_LOWEST_ALPHA_IF_WIDE = 0.05
"""The same with as many columns as events, where the unpenalised estimates may be infinite."""
_SMALL_STRATUM = 20
"""Strata with fewer rows on average stay whole, since a part would have few rows to compare."""


class RegularizationPath(Result):
    """Elastic-net fits over a range of alpha, with their cross-validated deviances.

    Attributes
    ----------
    table : DataFrame
        A row for each alpha, largest first: `alpha n_nonzero loglik cv_deviance std_err`. The
        deviance is per event, from Verweij and van Houwelingen's (1993) likelihood.
    params : DataFrame
        The coefficients, with a row for each alpha.
    alpha_min, alpha_1se : float
        The alpha of the least deviance, and the largest within one standard error of it.
    """

    def __init__(
        self,
        model: CoxPH,
        settings: dict[str, Any],
        table: pd.DataFrame,
        params: Array,
        notes: list[str],
    ) -> None:
        self._model = model
        self._settings = settings
        self.table = table
        self.notes = notes
        self.params = pd.DataFrame(params, pd.Index(table["alpha"]), model.exog_names)
        best = table.loc[table["cv_deviance"].idxmin()]
        near = table["cv_deviance"] <= best["cv_deviance"] + best["std_err"]
        self.alpha_min = float(best["alpha"])
        self.alpha_1se = float(table["alpha"][near].max())

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """The size and the cross-validated deviance of each fit.

        Returns
        -------
        DataFrame
            A row for each alpha, largest first: `alpha n_nonzero loglik cv_deviance std_err`.

        Examples
        --------
        >>> import survform as sf
        >>> lung = sf.datasets.load("lung")
        >>> model = sf.CoxPH.from_formula("Surv(time, status) ~ age + sex", lung)
        >>> len(model.regularization_path(4, folds=3).to_frame())
        4
        """
        return self.table.copy()

    @with_advice
    def plot(
        self,
        *,
        ax: Any = None,
        title: Any = None,
        xlabel: Any = None,
        ylabel: Any = None,
        xlim: Any = None,
        ylim: Any = None,
        figsize: Any = None,
        labels: Any = None,
    ) -> Any:
        """Draw the cross-validated deviance and the coefficients against alpha.

        Parameters
        ----------
        ax : sequence of matplotlib.axes.Axes, optional
            The two Axes to draw on. By default a new figure is made.
        title, xlabel, ylabel : str or list of str, optional
            The titles of the figure and of its axes. A list has one for each panel.
        xlim, ylim : pair of float, optional
            The ranges of the axes. An end that is None is chosen automatically.
        figsize : pair of float, optional
            The width and the height of a new figure, in inches.
        labels : dict, optional
            Names for variables and their levels, as in `regression_table`.

        Returns
        -------
        ndarray of matplotlib.axes.Axes
            The two panels, with vertical lines at `alpha_min` and `alpha_1se`.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> model = sf.CoxPH.from_formula("Surv(time, status) ~ trt + karno + age", veteran)
        >>> [ax.get_ylabel() for ax in model.regularization_path(5, folds=3).plot()]
        ['Cross-validated deviance', 'Coefficient']
        """
        canvas = Canvas(ax, title, xlabel, ylabel, xlim, ylim, figsize, labels)
        made = canvas.panels(2)
        table = self.table
        made[0].errorbar(
            table["alpha"],
            table["cv_deviance"],
            table["std_err"],
            fmt=".",
            color=style.colour(0),
            ecolor="0.7",
        )
        active = self.params.loc[:, (self.params.fillna(0) != 0).any()]
        lines = [
            made[1].plot(column, **style.line(k))[0] for k, (_, column) in enumerate(active.items())
        ]
        beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "fontsize": "small", "ncols": 1}
        canvas.naming.accept(self.params.columns)
        style.legend(
            made[1], lines, [canvas.naming.name(name) for name in active.columns], **beside
        )
        for panel, name in zip(made, ("Cross-validated deviance", "Coefficient"), strict=True):
            panel.set_xscale("log")
            style.plain_log_ticks(panel.xaxis)
            style.label_axes(panel, "Penalty (alpha)", name)
            for chosen in (self.alpha_min, self.alpha_1se):
                panel.axvline(chosen, **style.GUIDE)
        return canvas.finish(style.returned(made))

    @with_advice
    def best(self, rule: str = "min") -> RegularizedCoxResults:
        """The fit that cross-validation chooses.

        Parameters
        ----------
        rule : {"min", "1se"}
            The fit at `alpha_min`, or the sparser one at `alpha_1se`.

        Returns
        -------
        RegularizedCoxResults
            The fit to all rows at that alpha.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> model = sf.CoxPH.from_formula("Surv(time, status) ~ trt + karno + age", veteran)
        >>> path = model.regularization_path([0.3, 0.1, 0.01], standardize=True, folds=3)
        >>> path.best("1se").params.round(3).to_dict()
        {'trt': 0.0, 'karno': -0.026, 'age': 0.0}
        """
        check_choice("rule", rule, ("min", "1se"))
        alpha = self.alpha_min if rule == "min" else self.alpha_1se
        beta = self.params.loc[alpha].to_numpy()
        return RegularizedCoxResults(self._model, beta, True, self._settings | {"alpha": alpha})

    @with_advice
    def summary(self) -> Summary:
        """The data, and the rows of `to_frame` for the two chosen values of alpha.

        Returns
        -------
        Summary
            A report that prints, and converts to HTML, LaTeX, CSV or Markdown.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> model = sf.CoxPH.from_formula("Surv(time, status) ~ trt + karno + age", veteran)
        >>> print(model.regularization_path(5, folds=3).summary())  # doctest: +ELLIPSIS
        Cross-validated elastic net for a Cox model
        ...
        """
        chosen = self.table.set_index("alpha").loc[[self.alpha_min, self.alpha_1se]].reset_index()
        facts = [*self._model.sample.facts(), ("L1_wt", f"{self._settings['L1_wt']:g}")]
        tables = [Table.of_facts(facts), Table.of_frame(chosen.set_axis(["min", "1se"]))]
        return Summary("Cross-validated elastic net for a Cox model", tables, self.notes)


def regularization_path(
    model: CoxPH, settings: dict[str, Any], alphas: Any, folds: Any, seed: Any, progress: bool
) -> RegularizationPath:
    """Fit the path to all rows, and again without each fold. See `CoxPH.regularization_path`."""
    lasso, ridge = unit_penalties(model, settings)
    engine = model._engine
    weights = model.frame.weights
    fold = _row_folds(model, folds, seed)
    alphas = _alphas(model, alphas, lasso, ridge)
    events = np.bincount(fold, weights * model.endog.event)
    paths = []
    deviances = []
    # No row is in fold -1, so the first path is that of all rows.
    for k in track(range(-1, len(events)), "Cross-validation", progress):
        training = fold != k
        rows = training if model._source_rows is None else training[model._source_rows]
        part = engine if k < 0 else engine.among(rows)
        total_weight = weights[training].sum()
        path = _follow(part, alphas, total_weight * lasso, total_weight * ridge)
        paths.append(path)
        if k >= 0:
            deviances.append(-2 * (logliks_at(engine, path) - logliks_at(part, path)))
    size = min(len(path) for path in paths)  # the alphas at which every fit converged
    if not size:
        raise DataError(f"The elastic net does not converge at alpha={alphas[0]:g}. Raise it.")
    mean, std_err = _per_event(np.array([deviance[:size] for deviance in deviances]), events)
    params = paths[0][:size]
    table = {
        "alpha": alphas[:size],
        "n_nonzero": np.count_nonzero(params, axis=1),
        "loglik": logliks_at(engine, params),
        "cv_deviance": mean,
        "std_err": std_err,
    }
    notes = []
    if size < len(alphas):
        notes.append(f"Fits below alpha={alphas[size - 1]:g} did not converge.")
        warn(notes[0], ConvergenceWarning)
    return RegularizationPath(model, settings, pd.DataFrame(table), params, notes)


def _per_event(deviances: Array, events: Array) -> tuple[Array, Array]:
    """The deviance per event of (folds, alphas) `deviances`, and its standard error.

    It is a ratio of two sums over the folds, so its variance is that of a ratio estimator.
    """
    mean = deviances.sum(axis=0) / events.sum()
    residuals = deviances - events[:, None] * mean
    variance_of_sum = (residuals**2).sum(axis=0) * len(events) / (len(events) - 1)
    return mean, np.sqrt(variance_of_sum) / events.sum()


def _follow(engine: PartialLikelihood, alphas: Array, lasso: Array, ridge: Array) -> Array:
    """The estimates at each alpha, each started from the last, for as long as they converge."""
    fits = net_path(engine, alphas, lasso, ridge, np.zeros(len(lasso)), MAXITER)
    path = [beta for beta, _ in takewhile(lambda fit: fit[1], fits)]
    return np.reshape(path, (len(path), len(lasso)))


def _alphas(model: CoxPH, alphas: Any, lasso: Array, ridge: Array) -> Array:
    """The values of alpha, largest first.

    If `alphas` is a count, they fall geometrically from where the first coefficient leaves zero.
    """
    if not isinstance(alphas, numbers.Integral):
        values = np.unique(read_times(alphas, "alphas"))[::-1]
        if values[-1] < 0:
            raise OptionError(f"alphas cannot be negative, but hold {values[-1]:g}.")
        return values
    count = limits.check_refits("alphas", alphas, 2)
    penalized = (lasso > 0) | (ridge > 0)
    if not penalized.any():
        raise OptionError("No coefficient is penalised, so there is no path. Use fit().")
    # Fit only the unpenalised columns. Another stays at zero while |score| <= its lasso penalty.
    zeros = np.zeros(len(lasso))
    beta, _ = elastic_net(model._engine, np.where(penalized, _BARRED, 0.0), zeros, zeros, MAXITER)
    score = score_at(model._engine, beta)
    threshold = np.maximum(lasso, _LEAST_LASSO * np.sqrt(ridge))[penalized]
    top = (np.abs(score[penalized]) / threshold).max() / model.frame.weights.sum() or 1.0
    bottom = _LOWEST_ALPHA_IF_WIDE if len(lasso) >= model.sample.n_events else _LOWEST_ALPHA
    if not lasso.any():
        bottom *= _LEAST_LASSO  # a ridge path starts that much higher, so it must fall further
    return top * np.geomspace(1, bottom, count)


def _independent_units(frame: ModelFrame, count: int) -> Array:
    """Each row's unit: its cluster or subject, or else its small stratum, or else itself."""
    if frame.units is not None:
        return frame.units
    if frame.strata is not None:
        n_strata = len(frame.strata.levels)
        if n_strata >= count and len(frame) < _SMALL_STRATUM * n_strata:
            return frame.strata.codes
    return np.arange(len(frame))


def _row_folds(model: CoxPH, folds: Any, seed: int | None) -> Array:
    """Each row's fold, from a number of folds, a column's name or an array."""
    frame = model.frame
    if isinstance(folds, numbers.Real):
        count = check_count("folds", folds, 2)
        units = _independent_units(frame, count)
        events = np.bincount(units, frame.response.event)
        if count > len(events):
            raise OptionError(
                f"folds={count} is more than the {len(events)} independent units (rows, subjects "
                "or clusters). Use fewer folds."
            )
        seed = None if seed is None else check_count("seed", seed)
        fold = deal_folds(events, count, np.random.default_rng(seed))[units]
    else:
        columns = model.request.columns
        is_name = isinstance(folds, str) and folds in columns
        given = columns.read(folds) if is_name else columns.aligned(folds, "folds")
        fold, _ = read_folds(given[frame.positions])
    if fold.min() < 0 or len(np.unique(fold[frame.response.event])) < 2:
        raise DataError("Every row needs a fold, and at least two folds need events. Check folds=.")
    return fold
