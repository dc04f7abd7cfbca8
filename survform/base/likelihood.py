"""Models with a likelihood, and how they are fitted.

A subclass gives the log likelihood, its score U and its information I at any point. From those
come the maximum, by Newton's method, and the model-based variance I^-1. Given also each row's
contribution to U, the robust variance is the sandwich I^-1 Var(U) I^-1. Score tests,
likelihood-ratio tests and profile intervals all need the maximum under linear constraints, which
`LikelihoodModel._maximize_subject_to` finds.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.base.model import LikelihoodModel as StatsmodelsLikelihoodModel

from survform.advice import within_memory
from survform.base.model import Model
from survform.base.replicates import replicated
from survform.errors import ConvergenceWarning, OptionError, check_count, listing, warn
from survform.numerics import Array
from survform.numerics.linalg import independent_columns, inverse
from survform.numerics.newton import MAXITER, Derivatives, Optimum, evaluate_quietly, maximize

_ROUNDING_ONLY = 1e-24
"""A robust variance below this share of the model-based one is rounding error. The standard errors
are then in the ratio 1e-12, as when scores that should sum to zero do so only nearly."""


@dataclass(frozen=True)
class Estimate:
    """A maximum, in working coordinates. `robust_cov` is the sandwich, if one was asked for."""

    params: Array
    free: Array
    loglik: float
    cov: Array
    robust_cov: Array | None
    converged: bool
    iterations: int
    notes: list[str]


class LikelihoodModel(Model, StatsmodelsLikelihoodModel):
    """A model that gets fitting, tests, profiles and comparisons from `_evaluate` alone.

    The underscore methods use *working* coordinates, in which a subclass may centre its
    covariates: ``params = _working_basis @ working``. An aliased parameter is zero in both.
    """

    _unbounded_advice = "Merge rare levels, or remove the term."
    """The remedy in the warning that an estimate may be infinite."""
    _comparable_options: tuple[str, ...] = ()
    """The options that two fits must share for their likelihoods to be compared."""

    def initialize(self) -> None:
        """statsmodels' hook, which has nothing to do here."""

    def _evaluate(self, working: Array) -> Derivatives:
        """The log likelihood, the score and the information."""
        raise NotImplementedError

    def _row_scores(self, working: Array) -> Array:
        """(n, k): each row's weighted contribution to the score, for the sandwich."""
        raise NotImplementedError(
            f"Influence and robust variances need {type(self).__name__} to define _row_scores."
        )

    def _results(self, estimate: Estimate, fit_options: dict[str, Any]) -> Any:
        """The fit, as an instance of the model's results class."""
        raise NotImplementedError

    @cached_property
    def _starting_values(self) -> Array:
        return np.zeros(len(self.exog_names))

    @cached_property
    def _working_basis(self) -> Array | None:
        """The matrix that turns working coordinates into parameters; None if they are the same."""
        return None

    @cached_property
    def _at_start(self) -> Derivatives:
        return evaluate_quietly(self._evaluate, self._starting_values)

    @cached_property
    def _free(self) -> Array:
        """Which parameters can be estimated. The default suits a concave likelihood."""
        return independent_columns(self._at_start.information, self._at_start.magnitude)

    def _in_working_basis(self, params: Any, name: str = "params") -> Array:
        """Check the user's parameters, in order or by name, and give their working coordinates.

        NaN is accepted for an aliased parameter, since `fit.params` reports it so.
        """
        names = self.exog_names
        by_key = dict(params) if isinstance(params, pd.Series | Mapping) else None
        if by_key is not None and all(isinstance(key, str) for key in by_key):
            params = [by_key[key] for key in names] if set(by_key) == set(names) else None
        try:
            values = np.atleast_1d(np.array(params, dtype=float))
        except (TypeError, ValueError):
            values = np.empty((0, 0))
        if values.shape == (len(names),) and np.isnan(values).any():
            values = np.where(np.isnan(values) & ~self._free, 0.0, values)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise OptionError(f"{name} must be a finite number for each of {listing(names, 12)}.")
        basis = self._working_basis
        return values if basis is None else np.linalg.solve(basis, values)

    def _derivatives(self, params: Any) -> Derivatives:
        """The derivatives by the reported parameters, from the working ones by the chain rule."""
        at = evaluate_quietly(self._evaluate, self._in_working_basis(params))
        if self._working_basis is None:
            return at
        back = np.linalg.inv(self._working_basis)
        return Derivatives(at.loglik, at.score @ back, back.T @ at.information @ back)

    def loglike(self, params: Any) -> float:
        """The log likelihood at given parameters.

        Parameters
        ----------
        params : array_like, Series or dict
            A value for each parameter, in the order of `exog_names` or by name.

        Returns
        -------
        float
            For a Cox model, the log partial likelihood.

        Examples
        --------
        >>> import survform as sf
        >>> model = sf.coxph("Surv(time, status) ~ sex", sf.datasets.load("lung")).model
        >>> round(float(model.loglike([0])), 2)
        -749.91
        """
        return self._derivatives(params).loglik

    def score(self, params: Any) -> Array:
        """The gradient of the log likelihood, which is zero at the maximum.

        Parameters
        ----------
        params : array_like, Series or dict
            A value for each parameter, in the order of `exog_names` or by name.

        Returns
        -------
        ndarray
            The derivative by each parameter.

        Examples
        --------
        >>> import survform as sf
        >>> model = sf.coxph("Surv(time, status) ~ sex", sf.datasets.load("lung")).model
        >>> model.score([0]).round(1).tolist()
        [-20.4]
        """
        return self._derivatives(params).score

    def hessian(self, params: Any) -> Array:
        """The second derivatives of the log likelihood.

        Parameters
        ----------
        params : array_like, Series or dict
            A value for each parameter, in the order of `exog_names` or by name.

        Returns
        -------
        ndarray
            A row and a column for each parameter.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> fit.model.hessian(fit.params).round(1).tolist()
        [[-35.8]]
        """
        return -self._derivatives(params).information

    def information(self, params: Any) -> Array:
        """The observed information: minus the Hessian.

        Parameters
        ----------
        params : array_like, Series or dict
            A value for each parameter, in the order of `exog_names` or by name.

        Returns
        -------
        ndarray
            A row and a column for each parameter. Its inverse at the maximum is the variance of
            the estimates, unless that is robust.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> fit.model.information(fit.params).round(1).tolist()
        [[35.8]]
        """
        return self._derivatives(params).information

    @within_memory
    def fit(self, init: Any = None, maxiter: int = MAXITER, *, start_params: Any = None) -> Any:  # type: ignore[override]
        """Maximise the likelihood by Newton's method.

        Parameters
        ----------
        init : array_like, optional
            Starting values of the parameters.
        maxiter : int
            The maximum number of iterations. With 0, the model is evaluated at `init`.
        start_params : array_like, optional
            statsmodels' name for `init`.

        Returns
        -------
        regression result
            The same as that of the model's function, such as `coxph`.

        Examples
        --------
        >>> import survform as sf
        >>> model = sf.CoxPH.from_formula("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> model.fit().params.round(3).tolist()
        [-0.531]
        """
        if init is not None and start_params is not None:
            raise OptionError("init= and start_params= are the same thing. Give only one.")
        start = start_params if init is None else init
        return replicated(self._fit(start, check_count("maxiter", maxiter)))

    def _fit(self, init: Any, maxiter: int) -> Any:
        return self._results(self._maximize(init, maxiter), {"maxiter": maxiter})

    def _maximize(self, init: Any = None, maxiter: int = MAXITER) -> Estimate:
        """Search over the parameters that are not aliased, from `init` or the model's start."""
        free = self._free
        if init is None:
            start = self._starting_values
        else:
            start = np.where(free, self._in_working_basis(init, "init"), 0.0)
        # The user's start may be far out, where the likelihood is flat. The solver then needs the
        # information at the model's own start, to judge the length of a step.
        has_reference = init is not None and maxiter > 0
        optimum = maximize(
            self._evaluate,
            start,
            directions=None if free.all() else np.eye(len(free))[:, free],
            maxiter=maxiter,
            at_start=self._at_start if init is None else None,
            neutral=(self._starting_values, self._at_start) if has_reference else None,
        )
        return self._concluded(optimum, maxiter)

    def _concluded(self, optimum: Optimum, maxiter: int) -> Estimate:
        """The estimate where a search ended, with its warnings."""
        notes = self._note_aliased(self._free)
        if not optimum.converged:
            notes.append(self._convergence_note(optimum))
            if maxiter:
                warn(notes[-1], ConvergenceWarning)
        return self._estimate_at(optimum, self._free, notes)

    def _estimate_at(self, optimum: Optimum, free: Array, notes: list[str]) -> Estimate:
        """The point where a search ended, with its model-based and robust variances."""
        params, at = optimum.params, optimum.at
        cov = inverse(at.information, free)
        robust = self._sandwich(params, cov, notes if optimum.converged else None)
        return Estimate(
            params, free, at.loglik, cov, robust, optimum.converged, optimum.iterations, notes
        )

    def _sandwich(self, working: Array, cov: Array, notes: list[str] | None) -> Array | None:
        """None unless the model is robust; NaN where a diverged fit makes it overflow.

        Given the `notes` of a converged fit, it is also NaN where it is only rounding error.
        """
        if not self.robust:
            return None
        with np.errstate(all="ignore"):
            robust = cov @ self._score_variance(working) @ cov
        empty = np.diag(robust) < _ROUNDING_ONLY * np.diag(cov)
        if notes is not None and empty.any():
            robust[empty] = robust[:, empty] = np.nan
            notes.append(
                f"{listing(np.array(self.exog_names, dtype=object)[empty], 12)} has no robust "
                "variance, because each cluster's score for it is zero: too few clusters bear on "
                "it. Merge rare levels, or remove the term."
            )
            warn(notes[-1])
        return np.where(np.isfinite(robust), robust, np.nan)

    def _score_columns(self, working: Array) -> Callable[[slice], Array] | None:
        """A function that gives some columns of `_row_scores`, if that saves memory."""
        return None

    def _score_variance(self, working: Array) -> Array:
        """Var(U), the middle of the sandwich, under the clusters or the survey of the rows."""
        with np.errstate(all="ignore"):
            if (columns := self._score_columns(working)) is None:
                return self._sampling.variance(self._row_scores(working))
            return self._sampling.variance_by_columns(columns, len(self.frame), len(working))

    def _convergence_note(self, optimum: Optimum) -> str:
        """The warning for a search that did not end at a finite maximum."""
        names = listing(np.array(self.exog_names, dtype=object)[optimum.moving], 12)
        if optimum.unbounded:
            return (
                f"The estimate of {names} may be infinite: the likelihood keeps rising as it "
                "grows, as when a covariate separates the events or a level has none. Its "
                f"standard error and Wald test mean nothing. {self._unbounded_advice}"
            )
        return (
            f"The fit did not converge in {optimum.iterations} iterations; {names or 'it'} had not "
            "settled. Do not trust the estimates. Look for extreme values, raise maxiter, give "
            "init=, or simplify the model."
        )

    def _maximize_subject_to(self, matrix: Array, values: Array, estimate: Estimate) -> Optimum:
        """The maximum under ``matrix @ working = values``, whose rows are independent.

        The k constraints are solved for k of the parameters, and the search is over the rest.
        """
        # Pivoted QR picks the k that make this solution best conditioned. Measuring each parameter
        # in standard errors keeps the choice free of its units.
        free = np.flatnonzero(estimate.free)
        rank = len(values)
        scale = np.sqrt(np.abs(np.diag(estimate.cov)))[free]
        scale = np.where(np.isfinite(scale) & (scale > 0), scale, 1.0)  # if the fit diverged
        order = free[linalg.qr(matrix[:, free] * scale, mode="r", pivoting=True)[1]]
        solved, rest = order[:rank], np.sort(order[rank:])
        pivot = matrix[:, solved]
        # Each direction moves one of the rest, and the solved ones so as to keep the constraints.
        directions = np.eye(len(estimate.free))[:, rest]
        directions[solved] = -np.linalg.solve(pivot, matrix[:, rest])

        def feasible(point: Array) -> tuple[Array, Derivatives]:
            """The point with the solved parameters reset to meet the constraints."""
            point = np.where(estimate.free, point, 0.0)
            point[solved] = np.linalg.solve(pivot, values - matrix[:, rest] @ point[rest])
            same = np.array_equal(point, self._starting_values)
            return point, self._at_start if same else evaluate_quietly(self._evaluate, point)

        starts = [feasible(self._starting_values)]
        if len(rest):
            # With V the variance, the quadratic approximation at the estimate b has its maximum
            # under L b = q at b - V L' (L V L')^-1 (L b - q). That is usually the better start.
            covariance = estimate.cov @ matrix.T
            multipliers = inverse(matrix @ covariance) @ (matrix @ estimate.params - values)
            projected = estimate.params - covariance @ multipliers
            starts.append(feasible(projected if estimate.converged else estimate.params))
        start, at = max(starts, key=lambda pair: pair[1].loglik if pair[1].finite else -np.inf)
        if not at.finite:
            return Optimum(start, at, 0, False, np.zeros(len(start), bool))
        return maximize(self._evaluate, start, directions=directions, at_start=at)
