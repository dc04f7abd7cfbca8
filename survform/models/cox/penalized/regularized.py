"""An elastic-net fit at one strength of the penalty.

With W the total weight of the rows, the estimates maximise

    loglik(b) / W - alpha sum_j (L1_wt s_j |b_j| + (1 - L1_wt) s_j^2 b_j^2 / 2)

where s_j is 1, or column j's standard deviation with ``standardize=True``, or 0 for a term in
`keep`. `elastic_net` has the solver, and `path` chooses alpha by cross-validation.
"""

from __future__ import annotations

import copy
import numbers
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.likelihood import Estimate
from survform.data.arguments import read_times
from survform.errors import (
    ConvergenceWarning,
    OptionError,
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
from survform.models.cox.penalized.elastic_net import elastic_net, infinite_among, loglik_at
from survform.models.cox.results import CoxResults
from survform.numerics import Array
from survform.report.summary import Summary
from survform.report.table import Table, format_likelihood, format_number

if TYPE_CHECKING:
    from survform.models.cox.model import CoxPH

_WIDE = 1000
"""Beyond this many columns, nothing is formed whose size is the square of their number."""
_NO_ERRORS = (
    "Elastic-net estimates are shrunk and selected, so they have no standard errors, tests or "
    "confidence intervals. For those, use ridge() in the formula, or fit chosen terms on other "
    "data."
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
        elif infinite := _infinite_estimates(model, beta, settings):
            converged = False
            notes.append(
                f"The unpenalised estimate of {listing(infinite)} seems to be infinite, as for a "
                "level without events. Penalise it, or merge levels."
            )
        if notes:
            warn(notes[0], ConvergenceWarning)
        free = np.ones(len(beta), bool)
        cov = _no_variance(len(beta))
        loglik = loglik_at(model._engine, beta)
        estimate = Estimate(beta, free, loglik, cov, None, converged, 0, notes)
        # The base class would copy the variance in full, so it gets the estimates afterwards.
        super().__init__(model, replace(estimate, params=beta[:0], free=free[:0], cov=cov[:0, :0]))
        self._maximum = estimate
        self._beta = beta.copy()
        self._free = free
        self._cov = cov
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
        """A wide fit is saved without its matrix of NaN, which `_check_loaded` puts back."""
        return self._with_variance(copy.copy(self), np.empty((0, 0))) if self._wide else self

    def _check_loaded(self) -> None:
        if not self._cov.size:
            self._with_variance(self, _no_variance(len(self._beta)))
        super()._check_loaded()

    @staticmethod
    def _with_variance(fit: RegularizedCoxResults, cov: Array) -> Any:
        fit._cov = cov
        fit._maximum = replace(fit._maximum, cov=cov)
        return fit

    def _forecast(
        self,
        rows: Profiles,
        errors: bool = True,
        baseline: str | None = None,
        variance: str | None = None,
        start_time: float | None = None,
    ) -> Any:
        forecast = super()._forecast(rows, errors, baseline, variance, start_time)
        if not self._wide or not forecast.plain:
            return forecast
        # Only the columns in use matter. One is always kept, so that standard errors are NaN.
        used = np.union1d(np.flatnonzero(self._beta), [0])
        base = forecast.hazards.baseline
        hazard, noise, mean = base.efron
        base = replace(base, mean=base.mean[:, used], efron=(hazard, noise, mean[:, used]))
        cov = _no_variance(len(used))
        hazards = replace(forecast.hazards, baseline=base, beta=self._beta[used], cov=cov)
        return replace(forecast, x=forecast.x[:, used], hazards=hazards)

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
    def update(self, formula: str = ". ~ .", data: Any = None, **changes: Any) -> Self:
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
        if self._wide:  # coxph has read the data and the arguments, but cannot take so many terms
            text = algebra.update(self.model.recipe.formula, formula)
            request = model.request
            model = type(model).from_formula(
                text, request.columns, **request.arguments(), **model.options
            )
        return model.fit_regularized(**settings)

    @with_advice
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates as a table, with those that are zero; statsmodels' name for `to_frame`.

        Parameters
        ----------
        alpha : float
            The fit has no confidence intervals, so any other value only warns. It is not the
            penalty.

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
                f"alpha={alpha!r} would set the level of confidence intervals, and an elastic net "
                "has none. For another penalty, use update(alpha=...)."
            )
        with np.errstate(over="ignore"):
            return pd.DataFrame({"estimate": self.params, "hazard_ratio": np.exp(self.params)})

    @with_advice
    def summary(self, alpha: float = 0.05) -> Summary:
        """The data, the penalty, and the coefficients that are not zero.

        Parameters
        ----------
        alpha : float
            The fit has no confidence intervals, so any other value only warns. It is not the
            penalty.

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
        Non-zero coefficients  1 of 3
        ...
        """
        strength = listing(np.atleast_1d(self._settings["alpha"]).tolist())
        facts = [("Penalty", f"alpha {strength}, L1_wt {self._settings['L1_wt']:g}")]
        facts.append(("Non-zero coefficients", f"{self.df_model} of {len(self._beta)}"))
        table = self.summary_frame(alpha)[self._beta != 0].set_axis(["coef", "HR"], axis=1)
        fit = [("Concordance", format_number(self._fitted_concordance.estimate))]
        fit.append(("Log likelihood", format_likelihood(self.llf)))
        facts = self.model.sample.facts() + self._model_facts() + facts
        title = self._heading + ("" if self.converged else " (NOT CONVERGED)")
        tables = [Table.of_facts(facts), Table.of_frame(table), Table.of_facts(fit)]
        return Summary(title, tables, self.notes)


def unit_penalties(model: CoxPH, settings: dict[str, Any]) -> tuple[Array, Array]:
    """The lasso and ridge penalties of each coefficient at alpha = 1, for a total weight of 1."""
    if model._is_penalized:
        raise OptionError(
            "The elastic net cannot be added to firth=True, ridge(), pspline() or frailty(). "
            "Remove those."
        )
    if model.frame.paths is not None:
        raise OptionError(
            "The elastic net's penalty is weighed against the sum of the weights, which under "
            "sf.Censoring changes with time. Remove the weights, or fit without a penalty."
        )
    mix = settings["L1_wt"]
    if not isinstance(mix, numbers.Real) or not 0 <= float(mix) <= 1:
        raise OptionError(f"L1_wt={mix!r} must lie between 0 (ridge) and 1 (lasso).")
    engine = model._engine
    scale = np.ones(len(model.exog_names))
    if check_flag("standardize", settings["standardize"]):
        share = engine.weights / engine.weights.sum()
        scale = np.sqrt(share @ (engine.x - share @ engine.x) ** 2)
    for text in check_texts("keep", settings["keep"]):
        scale[model.term_columns[model.recipe.designs[""].term(text).label]] = 0.0
    return float(mix) * scale, (1 - float(mix)) * scale**2


def _infinite_estimates(model: CoxPH, beta: Array, settings: dict[str, Any]) -> list[str]:
    """The names of the coefficients that no penalty holds back, and that have run off."""
    lasso, ridge = unit_penalties(model, settings)
    unpenalized = (settings["alpha"] * (lasso + ridge) == 0) & (beta != 0)
    if not unpenalized.any():
        return []
    return [model.exog_names[j] for j in infinite_among(model._engine, beta, unpenalized)]


def fit_regularized(model: CoxPH, settings: dict[str, Any], init: Any) -> RegularizedCoxResults:
    """The fit at ``settings["alpha"]``. See `CoxPH.fit_regularized`."""
    alpha = settings["alpha"]
    names = model.exog_names
    lasso, ridge = unit_penalties(model, settings)
    if isinstance(alpha, pd.Series) and set(alpha.index) == set(names):
        alpha = alpha[names]
    alpha = read_times(alpha, "alpha")
    if (alpha < 0).any() or len(alpha) not in (1, len(names)):
        raise OptionError(
            f"alpha=[{listing(alpha)}] must be one number, or one for each of the {len(names)} "
            "coefficients, and not negative."
        )
    start = model._starting_values if init is None else model._in_working_basis(init, "init")
    maxiter = check_count("maxiter", settings["maxiter"])
    strength = alpha * model.frame.weights.sum()  # the solver's likelihood is a sum, not a mean
    beta, converged = elastic_net(model._engine, strength * lasso, strength * ridge, start, maxiter)
    settings = settings | {"alpha": float(alpha[0]) if len(alpha) == 1 else alpha}
    return RegularizedCoxResults(model, beta, converged, settings)
