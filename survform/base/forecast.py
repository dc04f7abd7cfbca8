"""What a model predicts for given rows, in the one form that every tool reads.

A `Forecast` has a curve for each of r rows. It gives their cumulative hazards, and for any
weighted `LinearFunctional` of those a *gradient*: their derivatives by the d numbers that the model
estimated, such as its baseline's increments and its coefficients. From a gradient follow the
sums' covariance and each fitted row's influence on them. An area, a mean over a population and a
difference are all such sums, so no array of curves by times by fitted rows is ever formed.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from survform.numerics import Array
from survform.numerics.chebyshev import NODES, Panels
from survform.numerics.linalg import blocks_of, column_products, group_sums
from survform.progress import progress_if_slow
from survform.risksets.table import RiskTable
from survform.storage.absent import Withheld


@dataclass(frozen=True)
class LinearFunctional:
    """Sums of (r, k) `weights` times the curves' values at `positions`, which broadcast.

    With `axis` 1 there is a sum for each curve, with 0 one for each time, and with None just one.
    """

    positions: Array
    weights: Array
    axis: int | None

    def _terms(self, values: Any) -> Array:
        """(r, k): the weights times `values`."""
        with np.errstate(invalid="ignore"):  # a value that has no weight may be infinite or NaN
            return np.where(self.weights == 0, 0.0, self.weights * values)

    def total(self, values: Any, x: Array) -> Array:
        """(q, sums): the sums of `values` times x, which is (r, q) or (r, k, q)."""
        terms = self._terms(values)
        if x.ndim == 3:
            each = np.einsum("rk,rkq->qk" if self.axis == 0 else "rk,rkq->qr", terms, x)
        else:
            each = x.T @ terms if self.axis == 0 else x.T * terms.sum(axis=1)
        return each.sum(axis=1, keepdims=True) if self.axis is None else each

    def by_position(self, values: Any, size: int) -> Array:
        """(size, sums): the same sums of `values`, apart for each position. That of -1 is lost."""
        terms = self._terms(values)
        if len(self.positions) == 1 and self.axis != 1:  # the curves share their cells
            terms = terms.sum(axis=0, keepdims=True)
        count = 1 if self.axis is None else terms.shape[1 - self.axis]
        which = np.arange(count)[:, None] if self.axis == 1 else np.arange(count)
        # Number the pairs of a position and a sum. Position -1 gets the first row, which is cut.
        cells = np.broadcast_to((self.positions + 1) * count + which, terms.shape)
        return group_sums(cells.ravel(), (size + 1) * count, terms.ravel()).reshape(-1, count)[1:]

    def of_increments(self, every: Array) -> Iterator[LinearFunctional]:
        """The same sums, as sums of the increments at `every` (r, m) position of each curve.

        An increment counts in all the values from it on. With `axis` 0, each time comes alone.
        """
        places = np.maximum(self.positions - every[:, :1], -1)
        by_time = self.axis == 0
        each_time = [slice(k, k + 1) for k in range(self.weights.shape[1])]
        for times in each_time if by_time else [slice(None)]:
            of_values = LinearFunctional(places[:, times], self.weights[:, times], 1)
            at_steps = of_values.by_position(1.0, every.shape[1])
            from_each_step_on = np.cumsum(at_steps[::-1], axis=0)[::-1].T
            yield LinearFunctional(every, from_each_step_on, None if by_time else self.axis)


@dataclass(frozen=True)
class Condensed:
    """A few `curves` that stand for many, which differ only in their strata and linear predictors.

    `panels` interpolates from the few to the many, and is None if they are the same. A mean of
    the few, weighted by `share`, has the value and the gradient of the mean of the many.
    """

    curves: Any
    share: Array
    panels: Panels | None = None

    @classmethod
    def of(
        cls,
        many: Any,
        predictor: Array,
        centre: Array,
        share: Array | None,
        build: Callable[[Array, Array, Array], Any],
    ) -> Condensed:
        """For curves that have covariates `x`. The few are ``build(strata, x, predictor)``."""
        # Interpolation pays only for several times as many curves as a panel has nodes, and
        # needs predictors that are known and can be divided into panels.
        if len(many) <= 4 * NODES or not (np.abs(predictor) < 1e9).all():
            return cls(many, np.empty(0) if share is None else share)
        panels = Panels.of(predictor, many.strata)
        x = np.tile(centre, (len(panels.nodes), 1))
        if share is None:
            return cls(build(panels.groups, x, panels.nodes), np.empty(0), panels)
        # A gradient is linear in x, so a node needs only their mean.
        sums = panels.condense(
            share[:, None] * np.column_stack([many.x - centre, np.ones(len(many))])
        )
        x, share = cls.means(centre, sums)
        return cls(build(panels.groups, x, panels.nodes), share, panels)

    @staticmethod
    def means(centre: Array, sums: Array) -> tuple[Array, Array]:
        """Each node's covariates and share, from its `sums` of share times (x - centre, 1)."""
        # An empty node gets a share too small to count, so that the division is defined.
        share = np.where(sums[:, -1] == 0, 1e-100, sums[:, -1])
        return centre + sums[:, :-1] / share[:, None], share

    def expand(self, values: Array) -> Array:
        """From something that is smooth in the predictor for each of the few, that of the many."""
        return values if self.panels is None else self.panels.interpolate(values)

    def condense(self, weights: Array) -> Array:
        """From weights of the many, those of the few."""
        return weights if self.panels is None else self.panels.condense(weights)


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """The cumulative hazards of r rows, which by default step at the times of a `table`.

    A model supplies `table`, `cumhaz`, `gradient` and `influence`, and `model_covariance` unless
    its errors always come from the influence. A *position* is a row of the table, or -1 before the
    first. Arrays of positions or times are (r, k), or (1, k) if all curves share them.

    Attributes
    ----------
    strata : (r,) each curve's group of the table
    time_scale : (r,) if given, a curve's time t is the table's time t * time_scale
    fit : the fit, if errors are to come from the influence of its rows
    limits_of_survival : whether a cumulative hazard's limits are those of survival, and not on
        its own log scale
    """

    strata: Array
    time_scale: Array | None = None
    fit: Any = None
    limits_of_survival: bool = False

    per_curve: ClassVar[tuple[str, ...]] = ()
    """The model's own fields that have an entry for each curve."""
    wholly_robust: ClassVar[bool] = True
    """Whether the `model_covariance` of a robust fit is that of its influence."""

    @property
    def table(self) -> RiskTable:
        raise NotImplementedError

    def cumhaz(self, positions: Array) -> Array:
        """(r, k): the cumulative hazard."""
        raise NotImplementedError

    def gradient(self, sums: LinearFunctional) -> Array:
        """(d, sums): the derivatives of sums of cumulative hazards."""
        raise NotImplementedError

    def influence(self, fit: Any, gradient: Array) -> Array:
        """(n, sums): the influence of each of the fit's rows on the sums that have `gradient`."""
        raise NotImplementedError

    def model_covariance(self, gradient: Array) -> tuple[Array, Array]:
        """As `covariance`, by the model's own account."""
        raise NotImplementedError

    def covariance(self, gradient: Array) -> tuple[Array, Array]:
        """Two matrices with a column for each sum, whose ``left.T @ right`` is the covariance."""
        if self.fit is None:
            return self.model_covariance(gradient)
        totals = self.fit._curve_sampling.totals(self.influence(self.fit, gradient))
        return totals, totals

    def variance(self, positions: Array) -> Array:
        """(r, k): that of `cumhaz`. A model that has a closed form overrides this."""
        positions = np.broadcast_to(positions, (len(self), positions.shape[1]))
        out = np.empty(positions.shape)
        work = list(itertools.product(range(len(self)), blocks_of(positions.shape[-1], self.size)))
        for i, times in progress_if_slow(work, "Standard errors"):
            at = positions[i : i + 1, times]
            gradient = self[i : i + 1].gradient(LinearFunctional(at, np.ones(at.shape), 0))
            out[i, times] = column_products(*self.covariance(gradient))
        return out

    def gradient_since(self, first: Array, sums: LinearFunctional) -> Array:
        """The `gradient` of the same sums of the hazards after each curve's (r, 1) `first`."""
        weights = np.where(sums.positions > first, sums.weights, 0.0)
        spent = weights if sums.axis == 0 else weights.sum(axis=1, keepdims=True)
        at_first = LinearFunctional(np.broadcast_to(first, spent.shape), spent, sums.axis)
        return self.gradient(replace(sums, weights=weights)) - self.gradient(at_first)

    def variance_since(self, first: Array, positions: Array) -> Array:
        """(r, k): that of `cumhaz` at `positions`, less its value at the earlier (r, 1) `first`."""
        out = np.empty(positions.shape)
        for span in blocks_of(positions.shape[1], self.size):
            for i in progress_if_slow(range(len(self)), "Standard errors"):
                at = positions[i : i + 1, span]
                sums = LinearFunctional(at, np.ones(at.shape), 0)
                gradient = self[i : i + 1].gradient_since(first[i : i + 1], sums)
                out[i, span] = column_products(*self.covariance(gradient))
        return out

    @property
    def has_variance_since(self) -> bool:
        """Whether `variance_since` is a formula, which needs no pass over the fitted rows."""
        return False

    def sum_variances(self, weights: Array, reference: int = 0) -> tuple[Array, Array]:
        """The variance of each curve's sum of `weights` times its cumulative hazard at all its
        `steps`, and the covariance of each such sum with that of the `reference` curve."""
        variance, shared = np.empty((2, len(self)))
        of_reference = None
        # The block that holds the reference goes first, since all the others need it.
        blocks = sorted(blocks_of(len(self), self.size), key=lambda rows: rows.stop <= reference)
        for rows in blocks:
            every = self[rows].steps()[0]
            sums = LinearFunctional(every, weights[rows, : every.shape[1]], 1)
            left, right = self.covariance(self[rows].gradient(sums))
            if of_reference is None:
                of_reference = right[:, reference - rows.start]
            variance[rows] = column_products(left, right)
            shared[rows] = of_reference @ left
        return np.maximum(variance, 0.0), shared

    def condensed(self, share: Array | None = None) -> Condensed:
        """A few curves from which all these can be interpolated; by default, these themselves.

        A model can offer fewer if its curves differ only in their strata and linear predictors.
        It must then be `Interpolable`. Given each curve's `share` of a mean, the few have that
        mean's value and gradient. Without it, they all have the same covariates.
        """
        return Condensed(self, np.empty(0) if share is None else share)

    def slope(self, positions: Array) -> Array:
        """(r, k): that of `cumhaz` in the linear predictor, for a model that can be `condensed`."""
        return self.cumhaz(positions)

    def tabulated(self) -> Forecast:
        """The same curves, with any work that their variances share done once, for all steps."""
        return self

    def searchable(self, errors: bool) -> bool:
        """Whether the curves never rise, nor with `errors` their limits where many are at risk, and
        a few positions of each cost far less than all."""
        return self.bounded and not self.width and not (errors and self.variance_work)

    @property
    def in_partitions(self) -> bool:
        """Whether its variances come from rows that are on Dask, and so cannot be saved with it."""
        if self.fit is None or isinstance(self.fit, Withheld):
            return False
        return self.fit.model._partitions is not None

    @property
    def has_mean_variance(self) -> bool:
        """Whether `mean_variance` has a formula, and so needs no gradient."""
        return False

    def mean_variance(self, positions: Array, weights: Array) -> Array:
        """(k,): at each time, that of the sum of (r, k) `weights` times the cumulative hazards."""
        raise NotImplementedError

    @property
    def product_limit(self) -> bool:
        """Whether `log_survival` is other than minus the cumulative hazard."""
        return False

    def log_survival(self, positions: Array) -> Array:
        """(r, k): minus the cumulative hazard, unless the estimate is a product limit."""
        return -self.cumhaz(positions)

    def __len__(self) -> int:
        return len(self.strata)

    def __getitem__(self, rows: Any) -> Self:
        """Some of the curves."""
        by_curve = {name: getattr(self, name) for name in ("strata", "time_scale", *self.per_curve)}
        return replace(self, **{k: v[rows] for k, v in by_curve.items() if v is not None})

    @property
    def size(self) -> int:
        """About how many numbers the errors of one sum take, which sets the size of blocks."""
        return len(self.table.time) + (0 if self.fit is None else self.fit.nobs)

    @property
    def width(self) -> int:
        """About how many numbers one curve takes, besides those of the positions asked for."""
        return 0

    @property
    def variance_work(self) -> float:
        """About how many operations the `variance` at one position takes, if it is no formula."""
        return 0

    @property
    def bounded(self) -> bool:
        """Whether survival stays between 0 and 1, as an additive model's raw estimate need not."""
        return True

    @property
    def smooth(self) -> bool:
        """Whether the curves have no steps. Positions are then times, and `measure` is needed."""
        return False

    def measure(self, kind: str, at: Array, start: Array | None = None) -> tuple[Array, Array]:
        """Each smooth curve's log "cumhaz", log "hazard" or log "rmst" at its own time in `at`,
        or its "quantile" (the log, if times are positive), with the (d, r) gradient. With `start`,
        "rmst" is the mean time left then."""
        raise NotImplementedError

    def measured_value(self, kind: str, at: Array, start: Array | None = None) -> Array:
        """`measure` without its gradient."""
        return self.measure(kind, at, start)[0]

    def reaching(self, cumhaz: Array) -> Array:
        """(r,): when each smooth curve reaches its own `cumhaz`; inf if it never does."""
        raise NotImplementedError

    @property
    def origin(self) -> Array | None:
        """(r,): the time until which each row is known to have survived, if there is one."""
        return None

    @property
    def skipped(self) -> Array:
        """(r,): how many of each curve's steps come before its `origin`."""
        return np.zeros(len(self), np.intp)

    @property
    def ends(self) -> Array:
        """(r,): the time after which each curve is not known."""
        return self.table.last_times[self.strata] / (
            1.0 if self.time_scale is None else self.time_scale
        )

    def locate(self, times: Array) -> Array:
        """The position in force at `times`."""
        groups = self.table.groups
        self.table.check_kept(times)
        alike = (
            len(groups) == 1 and self.time_scale is None
        )  # then one search serves all the curves
        strata = self.strata[:1, None] if alike else self.strata[:, None]
        back: Any = slice(None)
        if len(times) == 1 < len(strata) and self.time_scale is None:  # search once in each stratum
            strata, back = np.unique(strata[:, 0], return_inverse=True)
            strata = strata[:, None]
        # A step's own time must find it again, after a division and a product.
        clock = times if self.time_scale is None else times * self.time_scale[:, None] * (1 + 1e-15)
        next_step = groups.search(self.table.time, strata, clock)
        return np.where(next_step > groups.starts[strata], next_step - 1, -1)[back]

    @property
    def in_step(self) -> bool:
        """Whether all the curves have the same positions at the same times."""
        return self.time_scale is None and bool((self.strata == self.strata[0]).all())

    def unknown(self, times: Array, log_survival: Array) -> Array:
        """Where the curves are not known: after their ends, unless they have reached 0."""
        return ((times > self.ends[:, None]) & (log_survival > -np.inf)) | self.undecided(times)

    def undecided(self, times: Array) -> Array:
        """Where a time is inside an interval in which the data do not say when a curve falls."""
        return np.zeros((1, 1), bool)

    def steps(self) -> tuple[Array, Array]:
        """Every position of each curve, filled out by repeating its last, and their times."""
        self.table.check_kept(None)
        every = self.table.groups.padded(self.strata)
        return every, self.table.time[every] / (
            1.0 if self.time_scale is None else self.time_scale[:, None]
        )

    def placed(self, place: str) -> Self:
        """With each fall at one `place` in its interval, where the data leave that open.

        "midpoint" is only the default, and gives way to a place that the user has chosen.
        """
        return self


class StateForecast:
    """The counterpart of `Forecast` for several states: each of r rows' probability of each.

    It is sliced like a `Forecast`, and has its `fit`, `width`, `covariance` and `influence`.
    `timeline` has the steps of the r curves from the time `origin`, `probability` is (steps, k),
    and `variance()` and ``area_variance(widths)`` are each curve's own, by the model.
    """

    wholly_robust = False

    def row_batches(self, width: float) -> list[Array]:
        """Blocks of rows that are quicker to take together, by the `batch_probability` methods,
        than as whole curves. A row takes about `width` numbers. Other rows are in no block."""
        return []

    def mean_batches(self, n_sums: int) -> list[Array]:
        """As `row_batches`, for `batch_gradient` of so many sums, or with none `batch_total`."""
        return []

    def batch_steps(self) -> int:
        """The number of steps that `batch_total` takes a batch's rows through one by one."""
        raise NotImplementedError

    def batch_probability(self, state: int, times: Array, errors: bool) -> tuple[Array, Array]:
        """(r, times): a batch's probabilities of `state`, and with `errors` their variances."""
        raise NotImplementedError

    def batch_total(self, share: Array, times: Array) -> Array:
        """(times, k): the sum of a batch's probabilities, weighted by `share`."""
        raise NotImplementedError

    def batch_gradient(self, share: Array, times: Array, weights: Array) -> tuple[Array, Array]:
        """The (d, g k) gradient of sums of (times, g) `weights` times `batch_total`, and the same
        sums of each row's own probabilities, (r, g k)."""
        raise NotImplementedError

    def others(self, row_batches: list[Array], width: float) -> list[Array]:
        """The rows that are not in `row_batches`, in blocks."""
        rest = np.delete(np.arange(len(self)), np.concatenate([np.empty(0, int), *row_batches]))
        return [rest[block] for block in blocks_of(len(rest), width) if len(rest)]

    def __len__(self) -> int:
        raise NotImplementedError

    def gradient(self, weights: Array) -> Array:
        """(d, g k): that of the curves' total of (steps, g) `weights` times `probability`."""
        raise NotImplementedError


def distinct_spans(first: Array, last: Array) -> tuple[Array, Array, Array]:
    """The different pairs among positions `first` and `last`, and which of them each pair is."""
    size = int(max(first.max(), last.max())) + 2
    codes = (first + 1) * size + last + 1
    which, distinct = pd.factorize(codes.ravel())
    return distinct // size - 1, distinct % size - 1, which.reshape(codes.shape)


def step_value(running: Array, every: Array, positions: Array) -> Array:
    """The `running` values, which each curve has at `every` one of its steps, at `positions`."""
    values = np.take_along_axis(running, np.maximum(positions - every[:, :1], 0), axis=1)
    return np.where(positions < 0, 0.0, values)
