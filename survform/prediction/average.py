"""The mean of a forecast over a population, which is itself a forecast.

Row i of the population has the share p_i and the survival S_i = exp(-H_i). The mean curve is

    S = sum p_i S_i,    H = -log S,    dH = sum p_i (S_i / S) dH_i.

The last equation gives the gradient of H from those of the rows. If the population is the fitted
sample, the shares are random too. The derivative of H by the log of a row's weight is then p_i
times its *distance* from the mean, 1 - S_i / S (Chen and Tsiatis 2001). So a gradient here has
the model's d rows, followed by the distance of each distinct row of the population.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from survform import limits
from survform.base.contract import AnyForecast, Regression
from survform.base.forecast import Condensed, Forecast, LinearFunctional
from survform.numerics import Array, ratio
from survform.numerics.linalg import blocks_of
from survform.risksets.table import PooledTable, RiskTable

_CURVES_AT_ONCE = 256
"""Blocks of times are short enough that about this many curves fit in memory together."""

_WIDEST_BRACKET = 600.0
"""A quantile's log (or arcsinh) is sought between minus and plus this. exp overflows at 710."""
_BISECTIONS = 56
"""This many halvings narrow that bracket to 2e-14, which is near rounding error."""

NOT_ROBUST = (
    "As in R, these standard errors use the robust variance of the coefficients, but the "
    "baseline's part takes the rows as independent and the weights as counts. Give "
    "variance='robust' for fully robust standard errors."
)


@dataclass(frozen=True)
class Population:
    """The covariate rows over which a mean is taken, with identical rows merged.

    `share` is each distinct row's part of the mean. If the population is the sample of a `fit`,
    `members` says which distinct row each fitted row is. Otherwise it is taken as fixed.
    """

    share: Array
    members: Array | None = None
    fit: Regression | None = None

    @cached_property
    def _condensed(self) -> list[tuple[Forecast, Condensed]]:
        return []

    def condensed(self, forecast: Forecast) -> Condensed:
        """The curves that stand for a forecast of these rows. They are worked out once."""
        if not any(known is forecast for known, _ in self._condensed):
            self._condensed.append((forecast, forecast.condensed(self.share)))
        return next(few for known, few in self._condensed if known is forecast)

    @cached_property
    def spread(self) -> Array | None:
        """What each distinct row's squared distance from a mean adds to the mean's variance.

        It is the sum of its members' squared shares, or zero in a fixed population. It is None
        if the rows were not sampled independently, so that products of distances count too.
        """
        if self.fit is None or self.members is None:
            return np.zeros(len(self.share))
        sampling, weights = self.fit._curve_sampling, self.fit.model.frame.weights
        design = {name for name, part in vars(sampling).items() if part is not None} - {"counts"}
        # Without a robust variance, the only clusters are subjects, who have one row each.
        if self.fit.model.robust and design:
            return None
        counts = 1.0 if sampling.counts is None else sampling.counts
        return np.bincount(self.members, (weights / weights.sum()) ** 2 / counts)

    def covariance(self, forecast: AnyForecast, gradient: Array) -> tuple[Array, Array]:
        """As `Forecast.covariance`, for a gradient that ends in each distinct row's distance."""
        gradient, distance = gradient[: -len(self.share)], gradient[-len(self.share) :]
        if self.fit is None:
            return forecast.covariance(gradient)
        weights = self.fit.model.frame.weights
        sampled = (weights / weights.sum())[:, None] * distance[self.members]
        totals = self.fit._curve_sampling.totals
        if forecast.fit is not None or (self.fit.model.robust and forecast.wholly_robust):
            both = totals(forecast.influence(self.fit, gradient) + sampled)
            return both, both
        # Given the covariates, the estimates' errors have mean zero, so the parts are uncorrelated.
        left, right = (np.vstack([side, totals(sampled)]) for side in forecast.covariance(gradient))
        return left, right


@dataclass(frozen=True, kw_only=True)
class Average(Forecast):
    """A curve for each of `parts`, whose survival is the mean of that part's. Positions are
    times.

    A part is the forecast of the whole `population` under one setting, such as a treatment.
    `counts` has the numbers at risk in the strata that each part uses, and is None for smooth
    curves.
    """

    parts: list[Any]
    population: Population
    counts: Any

    @classmethod
    def of(cls, parts: list[Any], population: Population) -> Average:
        """The means of `parts`. Each ends where the first of its rows' curves does."""
        parts = [part.placed("midpoint") for part in parts]
        counts = None
        if not parts[0].smooth:
            source = parts[0].table
            ends = np.array([part.ends.min() for part in parts])
            if parts[0].time_scale is not None:
                # Each row steps at different times, so those of a typical row stand for all.
                time_scale = np.median([part.time_scale for part in parts], keepdims=True)[0]
                source = source.select(np.zeros(1, int), time_scale)
                ends = np.full(len(parts), np.inf)
            uses = np.array([np.isin(np.arange(len(source.groups)), p.strata) for p in parts])
            counts = PooledTable.of_groups(source, uses, ends)
        return cls(strata=np.arange(len(parts)), parts=parts, population=population, counts=counts)

    @property
    def table(self) -> RiskTable:
        return self.counts

    @property
    def smooth(self) -> bool:
        return self.parts[0].smooth

    @property
    def bounded(self) -> bool:
        return self.parts[0].bounded

    @property
    def span(self) -> tuple[float, float]:
        return self.parts[0].span

    @property
    def positive(self) -> bool:
        return self.parts[0].positive

    @property
    def size(self) -> int:
        members = self.population.members
        return self.parts[0].size + len(self.population.share if members is None else members)

    @property
    def variance_work(self) -> float:
        curves = self._few(0).curves
        return 1 if self._in_closed_form else self.size + len(curves) * (1 + curves.width)

    @property
    def _in_closed_form(self) -> bool:
        """Whether the variance is a formula for the model's part plus a sum of squared
        distances.
        """
        return self.parts[0].has_mean_variance and self.population.spread is not None

    def _few(self, curve: int) -> Condensed:
        """The few curves whose weighted mean equals the mean `curve`; see `Condensed`."""
        return self.population.condensed(self.parts[self.strata[curve]])

    def locate(self, times: Array) -> Array:
        return times

    def steps(self) -> tuple[Array, Array]:
        time = super().steps()[1]
        remedy = "Use at(times), give a sample of the rows as newdata, or round the times."
        limits.check_work(len(self._few(0).curves), time.shape[1], "The mean curve", remedy)
        return time, time

    def _blocks(self, part: Any, times: Array) -> Iterator[tuple[slice, Any, Array]]:
        """Blocks of a part's rows: their slice, their forecast, and their positions at `times`."""
        shared = part[:1].locate(times[None]) if part.in_step else None
        for rows in blocks_of(len(part), len(times) + part.width):
            block = part[rows]
            yield rows, block, block.locate(times[None]) if shared is None else shared

    def _time_blocks(self, part: Any, count: int) -> list[slice]:
        """Blocks of `count` times; just one, if each curve is worked out whole anyway."""
        return (
            [slice(None)] if part.width else blocks_of(count, 4 * min(len(part), _CURVES_AT_ONCE))
        )

    def cumhaz(self, positions: Array) -> Array:
        out = np.zeros((len(self), positions.shape[1]))
        for k, times in enumerate(np.broadcast_to(positions, out.shape)):
            few = self._few(k)
            # Both sums are kept: one has the digits near 1, and the other those near 0.
            failed, alive = np.zeros((2, len(times)))
            for span in self._time_blocks(few.curves, len(times)):
                for rows, block, at in self._blocks(few.curves, times[span]):
                    survival = np.exp(block.log_survival(at))
                    alive[span] += few.share[rows] @ survival
                    failed[span] += few.share[rows] @ np.subtract(1, survival, out=survival)
            with np.errstate(divide="ignore", invalid="ignore"):
                out[k] = 0.0 - np.where(failed < 0.5, np.log1p(-failed), np.log(alive.clip(0)))
        return out

    def variance(self, positions: Array) -> Array:
        if not self._in_closed_form:
            return super().variance(positions)
        out = np.empty((len(self), positions.shape[1]))
        for k, times in enumerate(np.broadcast_to(positions, out.shape)):
            few = self._few(k)
            spread = few.condense(np.asarray(self.population.spread))
            for span in blocks_of(len(times), 4 * len(few.curves)):
                at = few.curves.locate(times[None, span])
                survival = np.exp(few.curves.log_survival(at))
                mean = few.share @ survival
                relative = np.divide(survival, mean, out=survival, where=mean > 0)
                model = few.curves.mean_variance(at, few.share[:, None] * relative)
                # Now S_i / S - 1, which is minus the distance. It is done in place to save memory.
                relative -= mean > 0
                out[k, span] = model + spread @ np.square(relative, out=relative)
        return out

    def gradient(self, sums: LinearFunctional) -> Array:
        columns = []
        for k, times in enumerate(np.broadcast_to(sums.positions, sums.weights.shape)):
            # Times without weight are skipped. The first is kept, so that there is always one.
            used = slice(None) if sums.axis == 0 else (sums.weights[k] != 0) | (times == times[0])
            times, weights = times[used], sums.weights[k, used]
            mean = np.exp(-self[k : k + 1].cumhaz(times[None]))
            model = 0.0
            distance = []
            few = self._few(k)
            for rows, block, at in self._blocks(few.curves, times):
                relative = ratio(np.exp(block.log_survival(at)), mean, 1.0)
                relative[np.isnan(relative)] = 1.0
                terms = few.share[rows, None] * relative * (weights * (mean > 0))
                model += block.gradient(LinearFunctional(at, terms, 0 if sums.axis == 0 else None))
                weighted = (1 - relative) * weights
                distance.append(weighted if sums.axis == 0 else weighted.sum(axis=1, keepdims=True))
            columns.append(np.vstack([model, few.expand(np.vstack(distance))]))
        return np.hstack(columns) if sums.axis == 1 else np.sum(columns, axis=0)

    def covariance(self, gradient: Array) -> tuple[Array, Array]:
        return self.population.covariance(self.parts[0], gradient)

    @np.errstate(all="ignore")
    def measure(self, kind: str, at: Array, start: Array | None = None) -> tuple[Array, Array]:
        if kind == "quantile":
            return self._quantiles(at)
        if kind == "cumhaz":
            cumhaz = self.cumhaz(at[:, None])
            return np.log(cumhaz[:, 0]), self.gradient(
                LinearFunctional(at[:, None], ratio(1.0, cumhaz), 1)
            )
        # A hazard, or a mean time left, is the mean of the rows' values m_i among the survivors:
        # m = sum p_i a_i m_i, with a_i = S_i / S. A row's distance is a_i (m_i / m - 1), and
        #     d log m = sum p_i a_i (m_i / m) d log m_i - sum p_i distance_i dH_i.
        when = at if kind == "hazard" else start
        values = np.empty(len(self))
        columns = []
        for k, part in enumerate(self.parts[j] for j in self.strata):
            ones = np.ones(len(part))
            logged, slope = part.measure(
                kind, at[k] * ones, None if start is None else start[k] * ones
            )
            since = np.full((1, 1), -np.inf if when is None else when[k])
            alive = np.exp(part.log_survival(since))[:, 0]
            alive /= self.population.share @ alive
            values[k] = self.population.share @ (alive * np.exp(logged))
            distance = alive * (np.exp(logged) / values[k] - 1)
            weights = self.population.share * distance
            model = slope @ (weights + self.population.share * alive)
            model -= part.gradient(LinearFunctional(since, weights[:, None], None))[:, 0]
            columns.append(np.append(model, distance))
        return np.log(values), np.column_stack(columns)

    def _quantiles(self, probs: Array) -> tuple[Array, Array]:
        """By bisection, with the gradient by implicit differentiation: dt = -dH / hazard."""
        low = np.full(len(self), -_WIDEST_BRACKET)
        high = np.full(len(self), _WIDEST_BRACKET)
        wanted = -np.log1p(-probs)
        to_time = np.exp if self.positive else np.sinh
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            short = self.cumhaz(to_time(middle)[:, None])[:, 0] < wanted
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        time = to_time(high)
        slope = np.exp(self.measure("hazard", time)[0]) * (time if self.positive else 1.0)
        gradient = self.gradient(LinearFunctional(time[:, None], -1 / slope[:, None], 1))
        # A level that is never reached, as with a cured fraction, leaves the bracket's top unmoved.
        return np.where(high < _WIDEST_BRACKET, high if self.positive else time, np.inf), gradient
