"""Elastic-net fits, and their cross-validated path."""

from __future__ import annotations

import copy
import numbers
from dataclasses import replace
from functools import cached_property
from itertools import takewhile
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice
from survform.base.likelihood import Estimate
from survform.base.result import Result, make_summary
from survform.data.arguments import read_times
from survform.data.values import Factor
from survform.errors import (
    ConvergenceWarning,
    DataError,
    OptionError,
    check_choice,
    check_count,
    check_flag,
    check_texts,
    held_warnings,
    listing,
    warn,
)
from survform.formula import terms as algebra
from survform.formula.newdata import Profiles, Rows
from survform.inference.delta import Prediction
from survform.models.cox.penalized.elastic_net import elastic_net, loglik_at, net_path, score_at
from survform.models.cox.results import CoxResults
from survform.numerics import Array
from survform.numerics.newton import MAXITER
from survform.progress import track
from survform.report.plots import style
from survform.report.table import Table, format_likelihood, format_number

if TYPE_CHECKING:
    from survform.models.cox.model import CoxPH


if TYPE_CHECKING:
    from survform.report.summary import Summary

_WIDE = 1000
_NO_ERRORS = (
    "Elastic-net estimates are shrunk and selected, so they have no standard errors, tests or "
    "intervals. For those, use ridge() in the formula, or fit chosen terms on other data."
)


def _no_variance(size: int) -> Array:
    """A view of one NaN, since the matrix itself could have billions of cells."""
    return np.broadcast_to(np.nan, (size, size))


class RegularizedCoxResults(CoxResults):
    """An elastic-net fit. It predicts as any Cox fit does, but has no standard errors."""

    _heading = "Cox model with an elastic-net penalty"

    def __init__(
        self, model: CoxPH, beta: Array, converged: bool, settings: dict[str, Any]
    ) -> None:
        notes = []
        if not converged:
            notes.append("The elastic net did not converge. Raise alpha or maxiter.")
            warn(notes[0], ConvergenceWarning)
        free, cov = np.ones(len(beta), bool), _no_variance(len(beta))
        loglik = loglik_at(model._engine, beta)
        estimate = Estimate(beta, free, loglik, cov, None, converged, 0, notes)
        # The base class would copy the variance in full, so it gets the estimates afterwards.
        super().__init__(model, replace(estimate, params=beta[:0], free=free[:0], cov=cov[:0, :0]))
        self._maximum, self._beta, self._free, self._cov = estimate, beta.copy(), free, cov
        self._settings = settings

    @property
    def df_model(self) -> float:
        """The number of coefficients that are not zero."""
        return int(np.count_nonzero(self._beta))

    def _refuse(self) -> NoReturn:
        raise OptionError(_NO_ERRORS)

    # Every standard error, test and interval rests on one of these

    def cov_params(self) -> NoReturn:
        """Not offered: the estimates are shrunk and selected."""
        self._refuse()

    @property
    def naive_bse(self) -> NoReturn:
        """Not offered: the estimates are shrunk and selected."""
        self._refuse()

    @property
    def _std_errors(self) -> NoReturn:
        self._refuse()

    @property
    def _n_params(self) -> NoReturn:
        self._refuse()

    @cached_property
    def _row_influence(self) -> NoReturn:
        self._refuse()

    def _read_hypothesis(self, given: Any = None, terms: Any = None) -> NoReturn:
        self._refuse()

    def _restricted_maximum(self, hypothesis: Any) -> NoReturn:
        self._refuse()

    def _refit(self, model: CoxPH) -> Any:
        return model.fit_regularized(**self._settings)

    @property
    def _wide(self) -> bool:
        """Whether a matrix with a row and a column for each coefficient is too large to form."""
        return len(self._beta) > _WIDE

    def _as_saved(self, rows: bool) -> Self:
        return self._with_variance(copy.copy(self), np.empty((0, 0))) if self._wide else self

    def _check_loaded(self) -> None:
        if not self._cov.size:
            self._with_variance(self, _no_variance(len(self._beta)))
        super()._check_loaded()

    @staticmethod
    def _with_variance(fit: RegularizedCoxResults, cov: Array) -> Any:
        fit._cov, fit._maximum = cov, replace(fit._maximum, cov=cov)
        return fit

    def _forecast(
        self,
        rows: Profiles,
        errors: bool = True,
        baseline: str | None = None,
        variance: str | None = None,
        start_time: float | None = None,
    ) -> Any:
        found = super()._forecast(rows, errors, baseline, variance, start_time)
        if not self._wide or not found.plain:
            return found
        # Only the columns in use matter, and one is kept in any case, to make the errors NaN.
        used, base = np.union1d(np.flatnonzero(self._beta), [0]), found.hazards.baseline
        hazard, noise, mean = base.efron
        base = replace(base, mean=base.mean[:, used], efron=(hazard, noise, mean[:, used]))
        beta, cov = self._beta[used], _no_variance(len(used))
        hazards = replace(found.hazards, baseline=base, beta=beta, cov=cov)
        return replace(found, x=found.x[:, used], hazards=hazards)

    @property
    def _keeps_chosen_times(self) -> bool:
        return not self._wide and super()._keeps_chosen_times

    def _sampled_at(self, times: Array) -> Self:
        if self._wide:
            raise OptionError(
                f"times= is for a fit of at most {_WIDE:,} columns. Share the coefficients and a "
                "table from basehaz() or predict() instead."
            )
        return super()._sampled_at(times)

    def _curve_notes(self, robust: bool) -> list[str]:
        return [_NO_ERRORS, *self.notes]

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        if alpha is not None:
            self._refuse()
        return super()._predict(rows, kind, grid, None, **options)

    @with_advice
    def update(self, formula: str = ". ~ .", data: Any = None, **changes: Any) -> Any:
        """Fit again with a changed formula, data or arguments, those of the penalty included.

        Parameters
        ----------
        formula : str
            The new formula, in which a dot stands for the old side, as in ``". ~ . + x"``.
        data : DataFrame, optional
            Other data. By default the fit's own.
        **changes
            New values for the arguments of `fit_regularized` or `coxph`.

        Returns
        -------
        RegularizedCoxResults
            The new fit.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> model = sf.CoxPH.from_formula("Surv(time, status) ~ trt + karno + age", veteran)
        >>> model.fit_regularized(0.01, standardize=True).update(alpha=0.3).df_model
        1
        """
        settings = {name: changes.pop(name, value) for name, value in self._settings.items()}
        with held_warnings() as caught:
            unpenalized = super().update(
                ". ~ 1" if self._wide else formula, data, maxiter=0, **changes
            )
        for warning in caught:  # those about the data hold; aliasing is no matter to a penalty
            if str(warning) not in unpenalized.notes:
                warn(str(warning))
        model = unpenalized.model
        if self._wide:  # the verb has read the data and the arguments, but cannot take the terms
            text, request = algebra.update(self.model.recipe.formula, formula), model.request
            model = type(model).from_formula(
                text, request.columns, **request.arguments(), **model.options
            )
        return model.fit_regularized(**settings)

    @with_advice
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates as a table, with those that are zero.

        Parameters
        ----------
        alpha : float
            The fit has no intervals, so any other value only warns. It is not the penalty.

        Returns
        -------
        DataFrame
            A row for each parameter: `estimate hazard_ratio`.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> model = sf.CoxPH.from_formula("Surv(time, status) ~ trt + karno + age", veteran)
        >>> model.fit_regularized(0.1, standardize=True).summary_frame().round(3)
               estimate  hazard_ratio
        trt       0.000         1.000
        karno    -0.026         0.974
        age       0.000         1.000
        """
        if alpha != 0.05:
            warn(
                f"alpha={alpha!r} would set the level of intervals, and an elastic net has none. "
                "For another penalty, use update(alpha=...)."
            )
        with np.errstate(over="ignore"):
            return pd.DataFrame({"estimate": self.params, "hazard_ratio": np.exp(self.params)})

    @with_advice
    def summary(self, alpha: float = 0.05) -> Summary:
        """The data, the penalty, and the coefficients that are not zero.

        Parameters
        ----------
        alpha : float
            The fit has no intervals, so any other value only warns. It is not the penalty.

        Returns
        -------
        Summary
            A report that prints, and converts to HTML, LaTeX, CSV or Markdown.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> model = sf.CoxPH.from_formula("Surv(time, status) ~ trt + karno + age", veteran)
        >>> print(model.fit_regularized(0.1, standardize=True).summary())  # doctest: +ELLIPSIS
        Cox model with an elastic-net penalty
        ...
        Not zero      1 of 3
        ...
        """
        strength = listing(np.atleast_1d(self._settings["alpha"]).tolist())
        facts = [("Penalty", f"alpha {strength}, L1_wt {self._settings['L1_wt']:g}")]
        facts.append(("Not zero", f"{self.df_model} of {len(self._beta)}"))
        table = self.summary_frame(alpha)[self._beta != 0].set_axis(["coef", "HR"], axis=1)
        fit = [("Concordance", format_number(self._fitted_concordance.estimate))]
        fit.append(("Log likelihood", format_likelihood(self.llf)))
        facts = self.model.sample.facts() + self._model_facts() + facts
        title = self._heading + ("" if self.converged else " (NOT CONVERGED)")
        tables = [Table.of_facts(facts), Table.of_frame(table), Table.of_facts(fit)]
        return make_summary(title, tables, self.notes)


def _unit_penalties(model: CoxPH, mix: Any, standardize: bool, keep: Any) -> tuple[Array, Array]:
    """The lasso and ridge penalties of each coefficient at alpha = 1, for a total weight of 1."""
    if model._is_penalized:
        raise OptionError(
            "The elastic net cannot be added to firth=True, ridge(), pspline() or frailty(). "
            "Remove those."
        )
    if not isinstance(mix, numbers.Real) or not 0 <= float(mix) <= 1:
        raise OptionError(f"L1_wt={mix!r} must lie between 0 (ridge) and 1 (lasso).")
    engine, scale = model._engine, np.ones(len(model.exog_names))
    if check_flag("standardize", standardize):
        share = engine.weights / engine.weights.sum()
        scale = np.sqrt(share @ (engine.x - share @ engine.x) ** 2)
    for text in check_texts("keep", keep):
        scale[model.term_columns[model.recipe.designs[""].term(text).label]] = 0.0
    return float(mix) * scale, (1 - float(mix)) * scale**2


def fit_regularized(model: CoxPH, settings: dict[str, Any], init: Any) -> RegularizedCoxResults:
    alpha, names = settings["alpha"], model.exog_names
    lasso, ridge = _unit_penalties(model, *(settings[k] for k in ("L1_wt", "standardize", "keep")))
    if isinstance(alpha, pd.Series) and set(alpha.index) == set(names):
        alpha = alpha[names]
    alpha = read_times(alpha, "alpha")
    if (alpha < 0).any() or len(alpha) not in (1, len(names)):
        raise OptionError(
            f"alpha=[{listing(alpha)}] must be one number, or one for each of the {len(names)} "
            "coefficients, and not negative."
        )
    start = model._starting_values if init is None else model._in_working_basis(init, "init")
    size, maxiter = alpha * model.frame.weights.sum(), check_count("maxiter", settings["maxiter"])
    found = elastic_net(model._engine, size * lasso, size * ridge, start, maxiter)
    settings = settings | {"alpha": float(alpha[0]) if len(alpha) == 1 else alpha}
    return RegularizedCoxResults(model, *found, settings)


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
        self._model, self._settings, self.table, self.notes = model, settings, table, notes
        self.params = pd.DataFrame(params, pd.Index(table["alpha"]), model.exog_names)
        best = table.loc[table["cv_deviance"].idxmin()]
        near = table["cv_deviance"] <= best["cv_deviance"] + best["std_err"]
        self.alpha_min, self.alpha_1se = float(best["alpha"]), float(table["alpha"][near].max())

    @with_advice
    def plot(self, *, ax: Any = None) -> Any:
        """Draw the cross-validated deviance and the coefficients against alpha.

        Parameters
        ----------
        ax : sequence of matplotlib.axes.Axes, optional
            The two Axes to draw on. By default a new figure is made.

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
        made, table = style.panels(ax, 2), self.table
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
        style.legend(made[1], lines, list(active.columns), **beside)
        for panel, name in zip(made, ("Cross-validated deviance", "Coefficient"), strict=True):
            panel.set_xscale("log")
            style.label_axes(panel, "alpha", name)
            for chosen in (self.alpha_min, self.alpha_1se):
                panel.axvline(chosen, **style.GUIDE)
        return style.returned(made)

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
        alpha = getattr(self, f"alpha_{check_choice('rule', rule, ('min', '1se'))}")
        beta = self.params.loc[alpha].to_numpy()
        return RegularizedCoxResults(self._model, beta, True, self._settings | {"alpha": alpha})

    @with_advice
    def summary(self) -> Summary:
        """The data, and the rows of `table` for the two chosen values of alpha.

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
        return make_summary("Cross-validated elastic net for a Cox model", tables, self.notes)


def regularization_path(
    model: CoxPH, settings: dict[str, Any], alphas: Any, folds: Any, seed: Any, progress: bool
) -> RegularizationPath:
    lasso, ridge = _unit_penalties(model, *(settings[k] for k in ("L1_wt", "standardize", "keep")))
    engine, weights, fold = model._engine, model.frame.weights, _folds(model, folds, seed)
    alphas = _alphas(model, alphas, lasso, ridge)
    paths, deviances, events = [], [], np.bincount(fold, weights * model.endog.event)
    for k in track(range(-1, len(events)), "Cross-validation", progress):
        training = fold != k
        rows = training if model._source_rows is None else training[model._source_rows]
        part, size = engine if k < 0 else engine.among(rows), weights[training].sum()
        path = _follow(part, alphas, size * lasso, size * ridge)
        paths.append(path)
        if k >= 0:
            gains = [loglik_at(engine, b) - loglik_at(part, b) for b in path]
            deviances.append(-2 * np.array(gains))
    size = min(len(path) for path in paths)
    if not size:
        raise DataError(f"The elastic net does not converge at alpha={alphas[0]:g}. Raise it.")
    notes = [f"Fits below alpha={alphas[size - 1]:g} did not converge."] * (size < len(alphas))
    each = np.array([deviance[:size] for deviance in deviances])
    mean = each.sum(axis=0) / events.sum()
    spread = ((each - events[:, None] * mean) ** 2).sum(axis=0) * len(events) / (len(events) - 1)
    params = np.array(paths[0][:size])
    table = {"alpha": alphas[:size], "n_nonzero": np.count_nonzero(params, axis=1)}
    table |= {"loglik": np.array([loglik_at(engine, b) for b in params]), "cv_deviance": mean}
    table["std_err"] = np.sqrt(spread) / events.sum()
    for note in notes:
        warn(note, ConvergenceWarning)
    return RegularizationPath(model, settings, pd.DataFrame(table), params, notes)


def _follow(engine: Any, alphas: Array, lasso: Array, ridge: Array) -> list[Array]:
    """The estimates at each alpha, each started from the last, for as long as they converge."""
    fits = net_path(engine, alphas, lasso, ridge, np.zeros(len(lasso)), MAXITER)
    return [beta for beta, _ in takewhile(lambda fit: fit[1], fits)]


def _alphas(model: CoxPH, alphas: Any, lasso: Array, ridge: Array) -> Array:
    """Those given, or so many, falling geometrically from where the first coefficient enters."""
    if not isinstance(alphas, numbers.Integral):
        values = np.unique(read_times(alphas, "alphas"))[::-1]
        if values[-1] < 0:
            raise OptionError(f"alphas cannot be negative, but hold {values[-1]:g}.")
        return values
    count, penalized = limits.check_refits("alphas", alphas, 2), (lasso > 0) | (ridge > 0)
    if not penalized.any():
        raise OptionError("No coefficient is penalised, so there is no path. Use fit().")
    barred, none = np.where(penalized, 1e300, 0.0), np.zeros(len(lasso))
    score = score_at(model._engine, elastic_net(model._engine, barred, none, none, MAXITER)[0])
    threshold = np.maximum(lasso, 1e-3 * np.sqrt(ridge))[penalized]
    top = (np.abs(score[penalized]) / threshold).max() / model.frame.weights.sum() or 1.0
    bottom = 0.05 if len(lasso) >= model.sample.n_events else 1e-3
    return top * np.geomspace(1, bottom if lasso.any() else bottom / 1000, count)


def _folds(model: CoxPH, folds: Any, seed: Any) -> Array:
    """Each row's fold. Clusters, subjects and small strata stay whole, and events are spread."""
    frame = model.frame
    if not isinstance(folds, numbers.Real):
        columns = model.request.columns
        given = (
            columns.read(folds)
            if isinstance(folds, str) and folds in columns
            else columns.aligned(folds, "folds")
        )
        fold = Factor.of(given[frame.positions], "folds").used().codes
    else:
        count, units = check_count("folds", folds, 2), frame.units
        if (
            units is None
            and frame.strata is not None
            and len(frame) < 20 * len(frame.strata.levels)
        ):
            units = frame.strata.codes if len(frame.strata.levels) >= count else None
        units = np.arange(len(frame)) if units is None else units
        events = np.bincount(units, frame.response.event)
        if count > len(events):
            raise OptionError(f"folds={count} is more than the {len(events)} independent units.")
        seed = None if seed is None else check_count("seed", seed)
        order = np.lexsort((np.random.default_rng(seed).random(len(events)), events))
        fold = (np.argsort(order) % count)[units]
    if fold.min() < 0 or len(np.unique(fold[frame.response.event])) < 2:
        raise DataError("Every row needs a fold, and at least two folds need events. Check folds=.")
    return fold
