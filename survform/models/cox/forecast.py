"""Cumulative hazards of given covariates, H(t | x) = exp(x'b) H0(t) (Tsiatis 1981; Link 1984).

By the model, the error has two independent parts: noise in each increment of the baseline, and
the coefficients' error times a gradient. A gradient here is by the baseline's increments, then
by the coefficients, then by a factor common to all hazards, which frailties bring.

With dH_k the increments up to t, v_k their variances, xbar_k the risk sets' means and V the
variance of the coefficients,

    var H(t | x) = exp(2 x'b) (sum_k v_k + q' V q),    q = sum_k (x - xbar_k) dH_k

So three running sums serve every x: those of dH, of v, and of xbar dH. In a robust variance,
sum_k v_k is replaced by the baseline's jackknife, and the two parts are correlated.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import block_diag

from survform.base.forecast import Condensed, Forecast, LinearFunctional, distinct_spans
from survform.base.linear_forecast import LinearBaseline, joint_variance
from survform.errors import DataError
from survform.inference.sampling.spans import RunningSums, has_many_starts
from survform.models.cox.baseline import Baseline, Increments
from survform.numerics import Array
from survform.numerics.chebyshev import NODES
from survform.numerics.linalg import blocks_of, gram, group_sums, squares, variance_root
from survform.numerics.segments import Segments
from survform.numerics.steps import EXACT_WORK, between_knots, knots_among
from survform.risksets import ranges
from survform.risksets.table import RiskTable

_FEWEST_KNOTS = 200
"""However many rows there are, robust errors are exact at this many steps of a curve."""
_MAX_LOG_RISK = 340
"""The square of exp(340) is still finite, with room for a sum."""


@dataclass(frozen=True)
class ProportionalHazards:
    """What all the forecasts of a fit share. `method` is one of `METHODS`, `typical` is as in
    `Baseline.increments`, and `level_variance` is that of the log of the common factor.

    If the baseline begins at a later time, `start`, then `kept` marks its slots among the fit's.
    """

    baseline: Baseline
    beta: Array
    cov: Array
    method: str
    typical: Any = None
    level_variance: float = 0.0
    start: float | None = None
    kept: Array | None = None

    @cached_property
    def increments(self) -> Increments:
        """The baseline's steps, with their variances and their risk sets' means."""
        increments = self.baseline.increments(self.method, self.typical)
        if not ((increments.variance > 0) & np.isfinite(increments.variance)).all():
            raise DataError(
                "The fitted risks differ too widely for a baseline hazard to be represented. An "
                "estimate is infinite (use firth=True), or a covariate has an extreme value."
            )
        return increments

    @cached_property
    def root(self) -> Array:
        """A square root of the variance of the coefficients and of the common factor."""
        return variance_root(block_diag(self.cov, self.level_variance))

    def design(self, x: Array, factor: float = 1.0) -> Array:
        """Covariates less a risk set's mean, which keeps their digits, and a column of `factor`.

        That last column multiplies the log of the common factor, as x does the coefficients.
        """
        column = np.full((*x.shape[:-1], 1), factor)
        return np.concatenate([x - self.increments.mean[0], column], -1)

    @cached_property
    def hazard_means(self) -> Array:
        """(m, p + 1): each increment times its risk set's mean, which is how it falls with b."""
        return self.increments.hazard[:, None] * self.design(self.increments.mean, factor=0.0)

    @cached_property
    def _running(self) -> dict[str, Array]:
        return {}

    @cached_property
    def robust_sums(self) -> list[RunningSums]:
        """The baseline's robust errors, once a block of rows has worked them out for the rest."""
        return []

    def summed(self, name: str, positions: Array) -> Array:
        """The sum of one of the `increments`, or of `hazard_means`, up to rows of the table."""
        base = self.baseline
        if name not in self._running:
            terms = self.hazard_means if name == "hazard_means" else getattr(self.increments, name)
            # A last row of zeros serves position -1.
            self._running[name] = np.zeros((len(base.table.time) + 1, *terms.shape[1:]))
            self._running[name][base.rows] = terms
            base.table.groups.accumulate(np.add, self._running[name][:-1])
        return self._running[name][positions]


@dataclass(frozen=True, kw_only=True)
class CoxForecast(Forecast):
    """The curves of covariates `x` that do not change with time."""

    hazards: ProportionalHazards
    x: Array
    offset: Array

    per_curve: ClassVar[tuple[str, ...]] = ("x", "offset")
    plain: ClassVar[bool] = True
    """Whether each curve is the baseline times exp(x'b + offset), with nothing worked out yet."""
    wholly_robust = False

    @property
    def table(self) -> RiskTable:
        return self.hazards.baseline.table

    @property
    def variance_work(self) -> float:
        return 0 if self.fit is None else self.size

    @cached_property
    def _risk(self) -> Array:
        """(r, 1): each row's factor on its stratum's increments."""
        base = self.hazards.baseline
        level = base.level[np.minimum(base.strata.starts, len(base.level) - 1)]
        return relative_risk(self._predictor - level[self.strata])[:, None]

    @property
    def _predictor(self) -> Array:
        return self.x @ self.hazards.beta + self.offset

    def condensed(self, share: Array | None = None) -> Condensed:
        def nodes(strata: Array, x: Array, predictor: Array) -> NodeForecast:
            changes: dict[str, Any] = {"strata": strata, "x": x, "offset": predictor}
            return NodeForecast(**(_fields(self) | changes))

        if not self.plain:
            return super().condensed(share)
        return Condensed.of(self, self._predictor, self.hazards.increments.mean[0], share, nodes)

    @property
    def has_mean_variance(self) -> bool:
        return self.fit is None and self.plain

    def mean_variance(self, positions: Array, weights: Array) -> Array:
        """Each stratum's increments have their own noise, and all share the coefficients."""
        hazards = self.hazards
        weights = weights * self._risk
        _, first, codes = np.unique(self.strata, return_index=True, return_inverse=True)
        totals = group_sums(codes, len(first), np.ones(len(codes)), weights)
        each = positions if len(positions) == 1 else positions[first]
        slope = (weights * hazards.summed("hazard", positions)).T @ hazards.design(self.x)
        slope -= np.einsum("sk,skj->kj", totals, hazards.summed("hazard_means", each))
        noise = (totals**2 * hazards.summed("variance", each)).sum(axis=0)
        return noise + squares(slope @ hazards.root)

    @property
    def on_coefficients(self) -> Array:
        """(d, p): the gradient of the coefficients themselves."""
        m, p = len(self.hazards.baseline.rows), len(self.hazards.beta)
        return np.eye(m + p + 1, p, -m)

    def cumhaz(self, positions: Array) -> Array:
        return self._risk * self.hazards.summed("hazard", positions)

    @property
    def product_limit(self) -> bool:
        return self.hazards.method == "kalbfleisch-prentice"

    def log_survival(self, positions: Array) -> Array:
        return -self._risk * self.hazards.summed("drop", positions)

    @np.errstate(over="ignore")
    def variance(self, positions: Array) -> Array:
        hazards = self.hazards
        hazard = hazards.summed("hazard", positions)
        means = hazards.summed("hazard_means", positions)
        if self.fit is None:
            return self._variance_of(hazard, hazards.summed("variance", positions), means)

        return self._robust_variance(hazard, means, *self._baseline_errors(positions))

    @property
    def has_variance_since(self) -> bool:
        return self.fit is None

    @np.errstate(over="ignore")
    def variance_since(self, first: Array, positions: Array) -> Array:
        def gained(name: str) -> Array:
            return self.hazards.summed(name, positions) - self.hazards.summed(name, first)

        hazard, means = gained("hazard"), gained("hazard_means")
        if self.fit is None:
            return self._variance_of(hazard, gained("variance"), means)
        return self._robust_variance(hazard, means, *self._errors_between(first, positions))

    def tail_terms(self, every: Array, remaining: Array, columns: Array, alive: Array) -> Array:
        """(r, columns, p + 3): what `tail_variance` needs, for areas from some of the steps.

        The curves are of one stratum, whose positions are `every`. `remaining` is their area from
        each step on. An area from a column takes the steps from there, and is divided by `alive`.
        Each increment dH_k lowers it by exp(x'b) dH_k times what remains, so the three running
        sums of the variance are taken with that factor.
        """

        def from_each_step_on(terms: Array) -> Array:
            sums = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]
            return np.pad(sums, ((0, 0), (0, 1)))[:, columns] / alive

        hazards = self.hazards
        slots = hazards.baseline.slots[every]
        effect = np.where(slots < 0, 0.0, self._risk * remaining)
        noise = from_each_step_on(effect**2 * hazards.increments.variance[slots]) / alive
        linear = [hazards.increments.hazard[slots], *hazards.hazard_means[slots].T]
        return np.stack([noise, *(from_each_step_on(effect * each) for each in linear)], axis=2)

    def tail_variance(self, terms: Array) -> Array:
        """(r,): the model's variance of each row's area, from its `tail_terms`."""
        slope = terms[:, 1:2] * self.hazards.design(self.x) - terms[:, 2:]
        return terms[:, 0] + squares(slope @ self.hazards.root)

    def _robust_variance(
        self, hazard: Array, means: Array, noise: Array, cross: Array, cov: Array
    ) -> Array:
        """noise + q'Vq + 2 q'c, where c is `cross`, the baseline's covariance with b."""
        z = self.hazards.design(self.x)[:, :-1]
        means = means[..., :-1]
        variance = np.empty((len(self), hazard.shape[1]))
        for k in blocks_of(variance.shape[1], z.size):
            q = hazard[:, k, None] * z[:, None] - means[:, k]
            variance[:, k] = noise[:, k] + np.einsum("rkj,rkj->rk", q, q @ cov + 2 * cross[:, k])
        return self._risk**2 * variance

    def _variance_of(self, hazard: Array, noise: Array, means: Array) -> Array:
        """The model's variance, from the sums of dH, of v and of `hazard_means`."""
        root = self.hazards.root
        z = self.hazards.design(self.x) @ root
        means = means @ root
        # q'Vq is the squared length of q @ root. Taking a column at a time keeps memory low.
        variance = noise
        for j in range(len(root)):
            variance = variance + (hazard * z[:, j, None] - means[..., j]) ** 2
        return self._risk**2 * variance

    def _baseline_errors(self, positions: Array) -> tuple[Array, Array, Array]:
        """The robust variance of the baseline at known b, its covariance with b, and b's own."""
        return self._errors_between(np.full((1, 1), -1), positions)

    def _errors_between(self, first: Array, positions: Array) -> tuple[Array, Array, Array]:
        """`_baseline_errors`, of only the increments after the positions `first`."""
        totals = self.fit._curve_sampling.totals
        after, wanted, back = distinct_spans(first, positions)
        on_beta = totals(self.fit._row_influence)
        quick = self._from_running_sums(after, wanted) if has_many_starts(after, wanted) else None
        if quick is not None:
            variance, with_beta = quick
            return np.maximum(variance[back, 0, 0], 0.0), with_beta[back, 0], gram(on_beta)
        noise = np.empty(len(wanted))
        cross = np.empty((len(wanted), len(self.hazards.beta)))
        for k in blocks_of(len(wanted), self.size):
            counted = self._increments_between(after[k], wanted[k])
            influence = totals(self._baseline_influence(self.fit, counted))
            noise[k] = squares(influence.T)
            cross[k] = influence.T @ on_beta
        return noise[back], cross[back], gram(on_beta)

    def _from_running_sums(self, after: Array, through: Array) -> tuple[Array, Array] | None:
        """`RunningSums.between` these positions; None if a row's risk changes with time."""
        hazards, model = self.hazards, self.fit.model
        if model._time_effects is not None or model.frame.paths is not None:
            return None
        if not hazards.robust_sums:
            hazards.robust_sums.append(self._running_sums())
        rows, groups = hazards.baseline.rows, self.table.groups

        def slot_in_force(positions: Array) -> Array:
            slot = np.searchsorted(rows, positions, "right") - 1
            in_stratum = groups.ids[rows[slot]] == groups.ids[positions]
            return np.where(in_stratum, slot, -1)

        return hazards.robust_sums[0].between(slot_in_force(after), slot_in_force(through))

    def _running_sums(self) -> RunningSums:
        """A row lowers the increments at which it is at risk, and its event raises one."""
        fit = self.fit
        engine = fit._likelihood.with_rule(self.hazards.method == "efron")
        fitted = engine.hazards_at(self.hazards.beta)
        # As in `baseline_influence`, a unit of risk takes B_0 / (A_0 S) from an increment's log.
        rates = self.hazards.increments.hazard * fitted.variance_factors[0]
        rates = (rates / (fitted.hazard_factors[0] * fitted.total))[:, None]
        risk = fitted.risk[:, None]
        # A row's jump is its influence on the whole baseline, apart from that of being at risk.
        whole = self._baseline_influence(fit, np.ones(rates.shape))
        jumps = whole + risk * engine.sets.accumulate(rates)
        return RunningSums(
            engine.sets, fit._curve_sampling, jumps, risk, rates[:, None], fit._row_influence
        )

    def _increments_between(self, after: Array, through: Array) -> Array:
        """(m, k): which increments lie `after` some positions, up to others of the same stratum."""
        groups = self.table.groups
        begin = np.maximum(groups.starts[groups.ids[through]], after + 1)
        rows = self.hazards.baseline.rows[:, None]
        return (rows >= begin) & (rows <= through)

    def tabulated(self) -> Forecast:
        if self.fit is None or not self.plain or len(self) < NODES:
            return self
        groups = self.table.groups
        used = np.unique(self.strata)
        most = max(int(EXACT_WORK / self.size) // len(used), _FEWEST_KNOTS)
        every = groups.padded(used)
        smoothed = every.shape[1] > most
        if smoothed:  # put the knots at the same shares of each stratum's steps
            shares = knots_among(every.shape[1], most) / (every.shape[1] - 1)
            every = every[:, :1] + np.rint(shares * (groups.sizes[used, None] - 1)).astype(np.intp)
        knots = np.unique(every)
        noise, cross, cov = self._baseline_errors(knots[None])
        errors = between_knots(knots, np.column_stack([noise[0], cross[0]]), len(self.table.time))
        return TabulatedForecast(**_fields(self), errors=errors, cov=cov, smoothed=smoothed)

    def _baseline_influence(self, fit: Any, on_increments: Array) -> Array:
        """(n, k): each row's influence, at fixed b, on sums of `on_increments` times dH."""
        on_logs = on_increments * self.hazards.increments.hazard[:, None]
        kept = self.hazards.kept
        if kept is not None:  # the increments before the start count for nothing
            later = on_logs
            on_logs = np.zeros((len(kept), later.shape[1]))
            on_logs[kept] = later
        return fit._baseline_influence(on_logs, self.hazards.method == "efron")

    def gradient(self, sums: LinearFunctional) -> Array:
        hazards, groups = self.hazards, self.table.groups
        # An increment counts in the cumulative hazard at its own position and all later ones.
        later = groups.accumulate(np.add, sums.by_position(self._risk, len(self.table.time)), True)
        on_increments = later[hazards.baseline.rows]
        # The coefficients act directly, through exp(x'b), and also lower each increment.
        direct = sums.total(self.cumhaz(sums.positions), hazards.design(self.x))
        return np.vstack([on_increments, direct - hazards.hazard_means.T @ on_increments])

    def model_covariance(self, gradient: Array) -> tuple[Array, Array]:
        noise = np.sqrt(self.hazards.increments.variance)[:, None]
        parts = np.vstack(
            [noise * gradient[: len(noise)], self.hazards.root.T @ gradient[len(noise) :]]
        )
        return parts, parts

    def influence(self, fit: Any, gradient: Array) -> Array:
        m = len(self.hazards.baseline.rows)
        return self._baseline_influence(fit, gradient[:m]) + fit._row_influence @ gradient[m:-1]

    def between(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """Each row's cumulative hazard over its own (start, stop], and the variance of that."""
        hazards, base = self.hazards, self.hazards.baseline
        ends = [
            base.strata.search(base.table.time[base.rows], self.strata, t) for t in (start, stop)
        ]
        # A difference of running sums would lose a small hazard that follows a large one.
        terms = hazards.increments.hazard, hazards.increments.variance, hazards.hazard_means
        hazard, noise, means = (
            ranges.gather(ends[0], ends[1], values)[:, None] for values in terms
        )
        return (self._risk * hazard)[:, 0], self._variance_of(hazard, noise, means)[:, 0]

    def sampled_at(self, times: Array) -> LinearBaseline:
        """These curves, one in each stratum, at `times` alone. For covariates z from theirs, the
        loads are exp(z'b) (1, z)."""
        at = self.locate(times[None])
        p = len(self.hazards.beta)
        cumhaz = np.where(self.unknown(times[None], self.log_survival(at)), np.nan, self.cumhaz(at))
        ones = np.ones((1, len(times)), bool)
        beta_left, beta_right = self.covariance(self.on_coefficients)
        cross = []  # each curve's covariance with the coefficients
        for k, positions in enumerate(np.broadcast_to(at, cumhaz.shape)):
            gradient = self[k : k + 1].gradient(LinearFunctional(positions[None], ones, 0))
            cross.append(self.covariance(gradient)[0].T @ beta_right)
        value, zeros = cumhaz.ravel(), np.zeros((cumhaz.size, p))
        cov = joint_variance(
            self.variance(at).ravel(), np.vstack(cross), zeros, value, beta_left.T @ beta_right
        )
        groups = Segments.from_sizes(np.full(len(self), len(times)))
        time = np.tile(times, len(self))
        unknown = np.full(len(value), np.nan)  # the counts are left out of the file
        table = RiskTable(groups, time, unknown, unknown, unknown, sampled=True)
        return LinearBaseline(table, np.column_stack([value, zeros]), cov)


@dataclass(frozen=True, kw_only=True)
class NodeForecast(CoxForecast):
    """Curves whose `offset` is the whole linear predictor, so that `x` counts only in errors."""

    plain = False

    @property
    def has_mean_variance(self) -> bool:
        return self.fit is None

    @property
    def _predictor(self) -> Array:
        return self.offset


@dataclass(frozen=True, kw_only=True)
class TabulatedForecast(CoxForecast):
    """Robust curves whose `_baseline_errors` are known: `errors` at each position, and `cov`.

    They are rough from step to step, unless they were `smoothed` by interpolation between knots.
    """

    plain = False

    errors: Array
    cov: Array
    smoothed: bool

    def searchable(self, errors: bool) -> bool:
        return self.smoothed

    @property
    def variance_work(self) -> float:
        return 0

    def _baseline_errors(self, positions: Array) -> tuple[Array, Array, Array]:
        errors = self.errors[positions]
        return errors[..., 0], errors[..., 1:], self.cov


def _fields(forecast: Forecast) -> dict[str, Any]:
    return {field.name: getattr(forecast, field.name) for field in fields(forecast)}


def relative_risk(eta: Array) -> Array:
    """exp(eta), held where its square is still finite."""
    return np.exp(np.clip(eta, -_MAX_LOG_RISK, _MAX_LOG_RISK))
