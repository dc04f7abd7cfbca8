"""What the models that solve an estimating equation share: scaling, sandwiches and results.

An estimate b solves sum_i w_i U_i(b) = 0. With A minus the slope of that sum in b, the error of b
is, to first order, sum_i w_i A^-1 U_i. The term A^-1 U_i is row i's *influence* per unit of weight,
and the sandwich variance is the variance of that sum. Where U depends on something else that is
estimated, such as a baseline or censoring weights, each model adds that part to U_i.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from survform.advice import within_memory
from survform.base.model import Model
from survform.base.replicates import replicated
from survform.base.result import TestResult
from survform.data.arguments import read_times
from survform.effects.term_tests import tests_frame
from survform.errors import (
    ConvergenceWarning,
    DataError,
    OptionError,
    check_count,
    check_text,
    held_warnings,
    listing,
    suggestion,
    warn,
)
from survform.inference.delta import Prediction
from survform.numerics import Array
from survform.numerics.linalg import gram, independent_columns, quadratic_form
from survform.numerics.newton import MAXITER, Optimum
from survform.numerics.weighted import effective_size
from survform.results.regression import RegressionResults

ROW_ARGUMENTS = ("weights", "subset", "missing", "context", "cluster")

_EXACT_FIT = 1e-6
"""A standard error below this share of its estimate is what is left of zero after rounding."""
_FEW_EVENTS = 10
"""A sandwich variance that rests on fewer effective events than this is unreliable."""
_WEIGHTS_TO_BLAME = 4
"""The weights are named as the cause only if they divide the number of events by more than this."""


@dataclass(frozen=True)
class Scaling:
    """Working coordinates: the columns that are not aliased, centred and of unit spread."""

    free: Array
    centre: Array
    scale: Array
    intercept: bool

    @classmethod
    def of(cls, x: Array, weights: Array, intercept: bool, baseline: bool) -> Scaling:
        """Columns are centred only if an `intercept` column or a `baseline` absorbs the shift."""
        centre = np.zeros(x.shape[1])
        if intercept or baseline:
            # A constant column must centre to exactly zero, which its rounded mean might not give.
            constant = (x == x[0]).all(axis=0)
            centre = np.where(constant, x[0], weights @ x / weights.sum())
            if intercept:
                centre[0] = 0.0
        moments = gram(x - centre, weights / weights.sum())
        free = independent_columns(moments) if len(moments) else np.zeros(0, bool)
        return cls(free, centre[free], np.sqrt(np.diag(moments))[free], intercept)

    def keeping(self, kept: Array) -> Scaling:
        """Without the working columns that are not `kept`."""
        free = self.free.copy()
        free[self.free] = kept
        return Scaling(free, self.centre[kept], self.scale[kept], self.intercept)

    def __call__(self, x: Array) -> Array:
        return (x[:, self.free] - self.centre) / self.scale

    @property
    def basis(self) -> Array:
        """(p, k): ``params = basis @ working``."""
        basis = np.eye(len(self.free))[:, self.free] / self.scale
        if self.intercept:
            basis[0] -= self.centre / self.scale
        return basis


class EstimatingModel(Model):
    """A regression with no likelihood, which is solved in working coordinates."""

    _row_arguments: ClassVar[tuple[str, ...]] = ROW_ARGUMENTS
    _maxiter: ClassVar[int | None] = MAXITER

    @within_memory
    def __init__(
        self, endog: Any, exog: Any, rows: dict[str, Any], robust: bool | None, **options: Any
    ) -> None:
        super().__init__(endog, exog, **rows)
        self.options = {**options, "robust": robust}
        self.robust = self._choose_robust(robust)
        frame = self.frame
        baseline = self._accepts.terms == "baseline"
        intercept = frame.design.intercept and not baseline
        self._scaling = Scaling.of(frame.exog, frame.weights, intercept, baseline)
        if not baseline and not self._scaling.free.any():
            raise DataError(f"{self.formula!r} leaves nothing to estimate. Keep the intercept.")

    @cached_property
    def _scaled_exog(self) -> Array:
        return self._scaling(self.frame.exog)

    def _sandwich_of(self, influence: Array) -> Array:
        """The variance of estimates on which the rows have `influence` per unit of weight."""
        return self._sampling.variance(self.frame.weights[:, None] * influence)

    def _effective_size(self, rows: Array | slice = slice(None)) -> float:
        """How many observations of equal weight the `rows` are worth (Kish 1965)."""
        return effective_size(self.frame.weights[rows], self._counts[rows])

    @within_memory
    def fit(self, maxiter: int | None = None, *, start_params: Any = None) -> Any:
        """Solve the estimating equation.

        Parameters
        ----------
        maxiter : int, optional
            The maximum number of iterations. A model that is solved without iterating refuses it.
        start_params : array_like, optional
            Accepted because statsmodels' tools give it. The equation has its own start, so it
            changes nothing.

        Returns
        -------
        RegressionResults
            The fit, as the model's function (`aftreg`, `rmstreg`, ...) returns it.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> model = sf.AFTReg.from_formula("Surv(time, status) ~ karno", veteran)
        >>> model.fit().converged
        True
        """
        if self._maxiter is None and maxiter is not None:
            raise OptionError(f"{self.verb} takes no steps that maxiter= could limit. Remove it.")
        steps = check_count("maxiter", self._maxiter or 0 if maxiter is None else maxiter)
        fit = self._solve(steps, self._note_aliased(self._scaling.free))
        fit._fit_options = {} if self._maxiter is None else {"maxiter": steps}
        return replicated(fit)

    def _solve(self, maxiter: int, notes: list[str]) -> Any:
        """The results, within `maxiter` steps. `notes` are those for the summary so far."""
        raise NotImplementedError

    def _names(self, working: Array) -> str:
        """The names of the working columns that a mask selects."""
        return listing(np.array(self.exog_names, dtype=object)[self._scaling.free][working], 12)

    def _require_events(self, parameters: int) -> None:
        """Refuse data with no more events than `parameters`."""
        events = self._counts[self.endog.event].sum()
        if events <= parameters:
            raise DataError(
                f"{self.verb} needs more than {parameters} events for this formula, and the data "
                f"have {events:g}. Use fewer covariates."
            )

    def _require_rank(self, used: Array, what: str) -> None:
        """Refuse a design that has lost its rank in the rows that are `used`."""
        z = self._scaled_exog[used]
        magnitude = (z**2).sum(axis=0)
        if self._accepts.terms == "baseline":
            z = z - z.mean(axis=0)
        kept = independent_columns(gram(z), magnitude) if z.shape[1] else np.ones(0, bool)
        if not kept.all():
            raise DataError(
                f"{self._names(~kept)} cannot be estimated: among {what} it is constant or a "
                "combination of other columns, as when a level has no events. Merge levels, or "
                "remove the term."
            )

    def _positive_times(self) -> Array:
        """The times, which must be positive for a model of log time."""
        time = self.endog.time
        zero = time <= 0
        if zero.any():
            raise DataError(
                f"{self.verb} models log time, but {self.endog.names['time']} is 0 at index "
                f"{listing(self.frame.index[zero][:6])}. Give those rows a small positive time, "
                "or leave them out with subset=."
            )
        return time

    def _note_unconverged(self, optimum: Optimum) -> list[str]:
        """Warn if the search failed, and return the note for the summary."""
        if optimum.converged:
            return []
        names = self._names(optimum.moving) or "the baseline"
        note = (
            f"The estimate of {names} may be infinite, as when a level has no events. Its "
            "standard error and tests mean nothing. Merge rare levels, or remove the term."
            if optimum.unbounded
            else f"The fit did not converge in {optimum.iterations} iterations; {names} had not "
            "settled. Do not trust the estimates. Raise maxiter, or simplify the model."
        )
        warn(note, ConvergenceWarning)
        return [note]


class EstimatingResults(RegressionResults):
    """A solved estimating equation, with each row's influence on the solution."""

    model: EstimatingModel

    def __init__(
        self,
        model: EstimatingModel,
        params: Array,
        influence: Array,
        notes: Sequence[str],
        converged: bool = True,
        cov: Array | None = None,
        free: Array | None = None,
    ) -> None:
        """`influence` is (n, p), per unit of weight. `cov` is by default its sandwich."""
        self._row_influence = model.frame.weights[:, None] * influence
        cov = model._sampling.variance(self._row_influence) if cov is None else cov
        free = model._scaling.free if free is None else free
        super().__init__(model, params, cov, free=free, converged=converged, notes=notes)
        self._note_exact()
        self._note_heavy()

    @cached_property
    def _row_influence(self) -> Array:
        """A fit that was loaded solves its equation again."""
        with held_warnings():
            return self._refit(self.model)._row_influence

    def _note_exact(self) -> None:
        """Warn of a sandwich variance that is zero, since it has no residuals to go by."""
        exact = self._free & (self._std_errors <= _EXACT_FIT * np.abs(self._beta))
        if self.converged and exact.any():
            names = np.array(self.model.exog_names, dtype=object)
            names = names[exact.reshape(-1, len(names)).any(axis=0)]
            self.notes.append(
                f"The standard error of {listing(names)} is zero, so its tests and confidence "
                "intervals mean nothing: the model fits some rows exactly, or there are too few "
                "events or clusters. Simplify the model."
            )
            warn(self.notes[-1])

    def _note_heavy(self) -> None:
        """Warn of sampling weights that leave the fit to a few events."""
        worth = self.model._effective_size(self.model.endog.event)
        if self.model.robust and worth < min(_FEW_EVENTS, self.n_events / _WEIGHTS_TO_BLAME):
            self.notes.append(
                f"The weights are so unequal that the {self.n_events:,} events are worth "
                f"{worth:.1f}, too few to trust the estimates or their standard errors. Trim the "
                "weights."
            )
            warn(self.notes[-1])


def find_column(name: str, names: Sequence[str]) -> int:
    """The position of a coefficient, which may be named without its tvc()."""
    for candidate in (check_text("name", name), f"tvc({name})"):
        if candidate in names:
            return list(names).index(candidate)
    raise OptionError(
        f"There is no coefficient {name!r}.{suggestion(str(name), names)} "
        f"Use one of {listing(names, 12)}."
    )


def times_or(default: Array, times: Any) -> Array:
    """The `times` that the user gave, or else the `default`."""
    return default if times is None else read_times(times)


def trend_test(terms: dict[str, Array], trend: Array, variance: Array) -> TestResult:
    """The test that no coefficient has a trend in time, with a row for each term.

    `trend` estimates the trends, with this `variance`, and `terms` gives each term's positions in
    it. The tests are Wald tests, and are NaN where the variance is singular.
    """
    name = "Test of constant effects"
    terms = {k: v for k, v in terms.items() if len(v)}
    if not terms:
        raise OptionError("The model has no time-varying coefficient to test.")
    tests = []
    for columns in (*terms.values(), np.concatenate(list(terms.values()))):
        statistic, rank = quadratic_form(trend[columns], variance[np.ix_(columns, columns)])
        tests.append(TestResult(name, statistic if rank == len(columns) else np.nan, len(columns)))
    table = tests_frame(tests, pd.Index([*terms, "GLOBAL"], name="term"))
    facts = [("Alternative", "a trend in the rank of time")]
    return TestResult(name, tests[-1].statistic, tests[-1].df, table=table, facts=facts)


def curve_frame(
    times: Array, estimate: Array, variance: Array, alpha: float, df: float
) -> pd.DataFrame:
    """A table of estimates over time, with standard errors and Wald confidence intervals."""
    wald = Prediction.wald(estimate, np.sqrt(np.maximum(variance, 0.0)), alpha, df)
    return pd.DataFrame({"time": times} | wald.arrays)
