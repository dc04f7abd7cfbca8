"""What the models that solve an estimating equation share: scaling, sandwiches and results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from survform.core.model import Model
from survform.core.result import TestResult
from survform.data.arguments import read_times
from survform.errors import (
    ConvergenceWarning,
    DataError,
    OptionError,
    check_choice,
    check_text,
    listing,
    suggestion,
    warn,
)
from survform.formula.newdata import Rows
from survform.inference.delta import Prediction
from survform.numerics import Array
from survform.numerics.linalg import gram, group_sums, independent_columns, quadratic_form
from survform.numerics.newton import Optimum
from survform.storage import Storable
from survform.tools.results import RegressionResults, tests_frame

ROW_ARGUMENTS = ("weights", "subset", "missing", "context", "cluster")


@dataclass(frozen=True)
class Scaling(Storable):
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
            constant = (x == x[0]).all(axis=0)
            centre = np.where(constant, x[0], weights @ x / weights.sum())
            centre[:intercept] = 0.0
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
        basis[: self.intercept] -= self.centre / self.scale
        return basis


@dataclass(frozen=True)
class Units:
    """The independent units of a sandwich variance.

    Unless `robust`, a weight counts identical independent rows. If `robust`, it is a sampling
    weight, and the rows of a cluster form one unit.
    """

    weights: Array
    clusters: Array | None
    robust: bool

    @property
    def counts(self) -> Array:
        """How many observations each row stands for."""
        return np.ones(len(self.weights)) if self.robust else self.weights

    def effective(self, rows: Array | slice = slice(None)) -> float:
        """How many observations of equal weight the `rows` are worth (Kish 1965)."""
        weights = self.weights[rows]
        return float(weights.sum() ** 2 / (weights**2 / self.counts[rows]).sum())

    def totals(self, influence: Array) -> Array:
        """From (n, k) influences per unit of weight, rows whose cross-product is the variance."""
        if self.robust and self.clusters is not None:
            return group_sums(self.clusters, int(self.clusters.max()) + 1, self.weights, influence)
        return influence * (self.weights if self.robust else np.sqrt(self.weights))[:, None]

    def variance(self, influence: Array) -> Array:
        return gram(self.totals(influence))


def choose_robust(model: Model, robust: bool | None) -> bool:
    """Robust by default with clusters, fractional weights or an id that has several events."""
    subjects = model.frame.groups.get("id")
    recurrent = subjects is not None and np.bincount(subjects.codes[model.endog.event]).max() > 1
    return model._choose_robust(robust, model.frame.fractional_weights or bool(recurrent))


def weighted_quantile(values: Array, weights: Array, probs: Any) -> Array:
    """The least values at which the distribution function reaches `probs`."""
    order = np.argsort(values)
    share = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(share, np.asarray(probs) - 1e-10)]


class EstimatingModel(Model):
    """A regression with no likelihood, which is solved in working coordinates."""

    _row_arguments: ClassVar[tuple[str, ...]] = ROW_ARGUMENTS

    def __init__(
        self, endog: Any, exog: Any, rows: dict[str, Any], robust: bool | None, **options: Any
    ) -> None:
        super().__init__(endog, exog, **rows)
        self.options = {**options, "robust": robust}
        self.robust = choose_robust(self, robust)
        frame, baseline = self.frame, self._accepts.terms == "baseline"
        intercept = frame.design.intercept and not baseline
        self._scaling = Scaling.of(frame.exog, frame.weights, intercept, baseline)
        if not baseline and not self._scaling.free.any():
            raise DataError(f"{self.formula!r} leaves nothing to estimate. Keep the intercept.")

    @cached_property
    def _z(self) -> Array:
        return self._scaling(self.frame.exog)

    @cached_property
    def _units(self) -> Units:
        return Units(self.frame.weights, self._clusters, self.robust)

    def _names(self, working: Array) -> str:
        """The names of the working columns that a mask selects."""
        return listing(np.array(self.exog_names, dtype=object)[self._scaling.free][working], 12)

    def _require_events(self, parameters: int) -> None:
        events = self._units.counts[self.endog.event].sum()
        if events <= parameters:
            raise DataError(
                f"{self.verb} needs more than {parameters} events for this formula, and the data "
                f"have {events:g}. Use fewer covariates."
            )

    def _require_rank(self, used: Array, what: str) -> None:
        """Refuse a design that has lost its rank in the rows that are `used`."""
        z = self._z[used]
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
        time = self.endog.time
        if (zero := time <= 0).any():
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


class ResidualsMixin(RegressionResults):
    """`residuals`, from a method ``_<kind>`` for each of `_residual_kinds`."""

    _residual_kinds: ClassVar[tuple[str, ...]]

    def residuals(self, kind: str | None = None) -> Any:
        """Residuals, indexed like the rows used. The class's docstring lists the kinds."""
        kinds = self._residual_kinds
        kind = check_choice("kind", kinds[0] if kind is None else kind, kinds)
        index, values = self.model.frame.index, getattr(self, f"_{kind}")()
        if isinstance(values, pd.DataFrame):
            return values.set_axis(index)
        if values.ndim == 1:
            return pd.Series(values, index=index, name=kind)
        return pd.DataFrame(np.where(self._free, values, np.nan), index, self.model.exog_names)

    def _linear(self, rows: Rows, alpha: float | None) -> Prediction:
        """The linear predictor x'b, with the offset."""
        x = rows.exog
        estimate = x @ self._beta + (0.0 if rows.offset is None else rows.offset)
        if alpha is None:
            return Prediction(estimate)
        variance = np.einsum("ij,ij->i", x @ self._cov, x)
        return Prediction.wald(estimate, np.sqrt(np.maximum(variance, 0.0)), alpha)

    def _note_exact(self) -> None:
        """Warn of a sandwich variance that is zero, since it has no residuals to go by."""
        exact = self._free & (self._std_err <= 1e-6 * np.abs(self._beta))
        if self.converged and exact.any():
            names = np.array(self.model.exog_names, dtype=object)
            names = names[exact.reshape(-1, len(names)).any(axis=0)]
            self.notes.append(
                f"The standard error of {listing(names)} is zero, so its tests and limits mean "
                "nothing: the model fits some rows exactly, or there are too few events or "
                "clusters. Simplify the model."
            )
            warn(self.notes[-1])

    def _note_heavy(self) -> None:
        """Warn of sampling weights that leave the fit to a few events."""
        worth = self.model._units.effective(self.model.endog.event)
        if self.model.robust and worth < min(10, self.n_events / 4):
            self.notes.append(
                f"The weights are so unequal that the {self.n_events:,} events are worth "
                f"{worth:.1f}, too few to trust the estimates or their errors. Trim the weights."
            )
            warn(self.notes[-1])

    def _refuse_options(self, kind: str, options: dict[str, Any]) -> None:
        if options:
            raise OptionError(f"kind={kind!r} takes no {listing(options)} in {self.model.verb}.")


class EstimatingResults(ResidualsMixin):
    """A solved estimating equation, with each row's influence on the solution."""

    _row_level = ["_influence"]

    def __init__(
        self,
        model: EstimatingModel,
        params: Array,
        influence: Array,
        *,
        cov: Array | None = None,
        converged: bool = True,
        notes: Sequence[str] = (),
        fit_options: dict[str, Any] | None = None,
    ) -> None:
        """`influence` is (n, p), per unit of weight. `cov` is by default its sandwich."""
        super().__init__(
            model,
            params,
            model._units.variance(influence) if cov is None else cov,
            free=model._scaling.free,
            converged=converged,
            notes=notes,
            fit_options=fit_options,
        )
        self._influence = influence
        self._note_exact()
        self._note_heavy()

    def _dfbeta(self) -> Array:
        return self.model.frame.weights[:, None] * self._influence


def find_column(name: str, names: Sequence[str]) -> int:
    """The position of a coefficient, which may be named without its tvc()."""
    for candidate in (check_text("name", name), f"tvc({name})"):
        if candidate in names:
            return list(names).index(candidate)
    raise OptionError(
        f"There is no coefficient {name!r}.{suggestion(str(name), names)} "
        f"Use one of {listing(names, 12)}."
    )


def curve_frame(times: Array, estimate: Array, variance: Array, alpha: float) -> pd.DataFrame:
    """`time estimate std_err lower upper`."""
    wald = Prediction.wald(estimate, np.sqrt(np.maximum(variance, 0.0)), alpha)
    columns = {name: getattr(wald, name) for name in ("estimate", "std_err", "lower", "upper")}
    return pd.DataFrame({"time": times} | columns)


def times_or(default: Array, times: Any) -> Array:
    return default if times is None else read_times(times)


def trend_test(terms: dict[str, Array], trend: Array, variance: Array) -> TestResult:
    """The test that no coefficient has a trend in time, with a row for each term."""
    name, terms = "Test of constant effects", {k: v for k, v in terms.items() if len(v)}
    if not terms:
        raise OptionError("The model has no time-varying coefficient to test.")
    tests = []
    for columns in (*terms.values(), np.concatenate(list(terms.values()))):
        statistic, rank = quadratic_form(trend[columns], variance[np.ix_(columns, columns)])
        tests.append(TestResult(name, statistic if rank == len(columns) else np.nan, len(columns)))
    table = tests_frame(tests, pd.Index([*terms, "GLOBAL"], name="term"))
    facts = [("Alternative", "a trend in the rank of time")]
    return TestResult(name, tests[-1].statistic, tests[-1].df, table=table, facts=facts)
