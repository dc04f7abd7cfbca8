"""Any model's forecast for patients who are known to have survived until a start time.

Given T > s, survival is S(t) / S(s). So the cumulative hazard is

    H(t | s) = H(t) - H(s) after s, and 0 until then.

A weighted sum of these is a weighted sum of the model's cumulative hazards, and so has a gradient
and a standard error from the model's own forecast. Each row has its own s. Times and quantiles
stay on the original clock, and areas run from s.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from survform.base.forecast import Forecast, LinearFunctional
from survform.errors import OptionError, warn
from survform.numerics import Array
from survform.risksets.table import RiskTable

_LAST_HAZARD = 256.0
"""A mean is the area up to this further cumulative hazard, where survival is 1e-111."""
_LOG_NEGLIGIBLE_TAIL = -16
"""A mean is finite if t S(t) there, which tends to 0 if it is, is under e^-16 of the area."""


def check_followed(start: Array, ends: Array) -> None:
    """Refuse a start time that is past the end of its curve. A missing one passes."""
    late = np.flatnonzero(start > ends)
    if len(late):
        row = late[0]
        where = f" (at position {row}, and {len(late):,} in all)" if np.ptp(start) != 0 else ""
        raise OptionError(
            f"start_time={start[row]:g}{where} is after the last observation, {ends[row]:g}, "
            "beyond which the model has no baseline. Choose an earlier start, or extrapolate "
            "with survreg."
        )


def given_survival(
    whole: Forecast, start: Array, counting_ties: bool = False
) -> ConditionalForecast:
    """The curves of `whole`, given that each row survives past its own time in `start`.

    With `counting_ties` a row has only reached its start, so that events at that time count.
    A row whose start is NaN is given 0, and is for the caller to blank.
    """
    check_followed(start, whole.ends)
    start = np.where(np.isnan(start), 0.0, start)
    if whole.smooth:
        first = start[:, None]
    else:
        first = _first(whole, np.nextafter(start, -np.inf) if counting_ties else start)
        if whole.undecided(start[:, None]).any():
            warn(
                "A start_time is inside an interval in which the data do not say when the events "
                "happen. They are taken to happen at its midpoint."
            )
    return ConditionalForecast(
        strata=whole.strata,
        time_scale=whole.time_scale,
        fit=whole.fit,
        limits_of_survival=whole.limits_of_survival,
        whole=whole,
        start=start,
        first=first,
    )


def _first(whole: Forecast, start: Array) -> Array:
    """(r, 1): the position in force at each row's start."""
    times = start[:1] if (start == start[0]).all() else start
    return np.broadcast_to(whole.placed("midpoint").locate(times[:, None]), (len(start), 1))


@dataclass(frozen=True, kw_only=True)
class ConditionalForecast(Forecast):
    """The curves of `whole` from the (r,) times `start`, which are at the (r, 1) positions `first`.

    Its positions and its gradients are those of `whole`. Make one with `given_survival`.
    """

    whole: Any
    start: Array
    first: Array

    per_curve = ("whole", "start", "first")

    # What the condition leaves as it is

    @property
    def table(self) -> RiskTable:
        return self.whole.table

    @property
    def size(self) -> int:
        return self.whole.size

    @property
    def width(self) -> int:
        return self.whole.width

    @property
    def bounded(self) -> bool:
        return self.whole.bounded

    @property
    def smooth(self) -> bool:
        return self.whole.smooth

    @property
    def positive(self) -> bool:
        return self.whole.positive

    @property
    def ends(self) -> Array:
        return self.whole.ends

    def locate(self, times: Array) -> Array:
        return self.whole.locate(times)

    def covariance(self, gradient: Array) -> tuple[Array, Array]:
        return self.whole.covariance(gradient)

    def influence(self, fit: Any, gradient: Array) -> Array:
        return self.whole.influence(fit, gradient)

    # Where the curves begin

    @property
    def origin(self) -> Array:
        return self.start

    @property
    def skipped(self) -> Array:
        on_start = self.whole.locate(np.nextafter(self.start, -np.inf)[:, None])[:, 0]
        groups = self.table.groups
        before = np.maximum(on_start + 1 - groups.starts[self.strata], 0)
        return np.minimum(before, groups.sizes[self.strata] - 1)

    @property
    def span(self) -> tuple[float, float]:
        """From the first start to the end of follow-up; or as long again, from a later start."""
        low, high = self.whole.span
        latest = float(self.start.max())
        return float(self.start.min()), high if latest < high else latest + high - low

    def placed(self, place: str) -> Self:
        whole = self.whole.placed(place)
        return self if whole is self.whole else replace(self, whole=whole)

    def undecided(self, times: Array) -> Array:
        return self.whole.undecided(times) & (times > self.start[:, None])

    # The cumulative hazard

    @np.errstate(invalid="ignore")  # nothing is known of those who outlive a curve that reaches 0
    def _since(self, values: Array, at_start: Array, positions: Array) -> Array:
        """What `values` at `positions` have gained since the start."""
        return np.where(positions > self.first, values - at_start, 0.0)

    @cached_property
    def _spent(self) -> Array:
        """(r, 1): H(s)."""
        return self.whole.cumhaz(self.first)

    @cached_property
    def _log_survived(self) -> Array:
        """(r, 1): log S(s)."""
        return self.whole.log_survival(self.first)

    def cumhaz(self, positions: Array) -> Array:
        return self._since(self.whole.cumhaz(positions), self._spent, positions)

    def log_survival(self, positions: Array) -> Array:
        if not self.whole.product_limit:
            return -self.cumhaz(positions)
        return self._since(self.whole.log_survival(positions), self._log_survived, positions)

    def gradient(self, sums: LinearFunctional) -> Array:
        return self.whole.gradient_since(self.first, sums)

    def variance(self, positions: Array) -> Array:
        return self.whole.variance_since(self.first, np.maximum(positions, self.first))

    @property
    def variance_work(self) -> float:
        return 0 if self.smooth or self.whole.has_variance_since else self.size

    def searchable(self, errors: bool) -> bool:
        return self.whole.searchable(errors) and not (errors and self.variance_work)

    # Smooth curves

    def measure(self, kind: str, at: Array, start: Array | None = None) -> tuple[Array, Array]:
        return self._measured(kind, at, start, errors=True)

    def measured_value(self, kind: str, at: Array, start: Array | None = None) -> Array:
        return self._measured(kind, at, start, errors=False)[0]

    @np.errstate(all="ignore")
    def _measured(self, kind: str, at: Array, start: Array | None, errors: bool) -> Any:
        """`measure`, which here also has the log "density", log "mean" and logit "cured".

        Without `errors` the gradient is a stand-in, and is not to be used.
        """
        if kind == "quantile":
            return self._quantile(at, errors)
        if kind == "rmst":
            return self._area(at, self.start if start is None else start, errors)
        if kind == "mean":
            return self._mean(errors)
        if kind == "cured":
            return self._cured(errors)
        if kind == "cumhaz":
            cumhaz, gradient = self._gained(at, errors)
            return np.log(cumhaz), np.where(cumhaz > 0, gradient / cumhaz, 0.0)
        value, gradient = self._of_whole("hazard", at, None, errors)
        if kind == "density":  # f = h exp(-H)
            cumhaz, of_cumhaz = self._gained(at, errors)
            value, gradient = value - cumhaz, gradient - of_cumhaz
        return np.where(at >= self.start, value, -np.inf), gradient * (at >= self.start)

    def _of_whole(self, kind: str, at: Array, start: Array | None, errors: bool) -> Any:
        """The model's `measure`, with 0 for a gradient that is not needed."""
        if errors:
            return self.whole.measure(kind, at, start)
        return self.whole.measured_value(kind, at, start), 0.0

    @cached_property
    def _spent_gradient(self) -> Array:
        """(d, r): that of H(s)."""
        logged, gradient = self.whole.measure("cumhaz", self.start)
        return gradient * np.exp(logged)

    def _gained(self, at: Array, errors: bool) -> tuple[Array, Any]:
        """H(t | s) at each row's own time, and its gradient."""
        logged, gradient = self._of_whole("cumhaz", at, None, errors)
        cumhaz = np.exp(logged)
        gained = self._since(cumhaz[:, None], self._spent, at[:, None])[:, 0]
        if not errors:
            return gained, 0.0
        return gained, np.where(at > self.start, gradient * cumhaz - self._spent_gradient, 0.0)

    def reaching(self, cumhaz: Array) -> Array:
        return self.whole.reaching(self._spent[:, 0] + cumhaz)

    def _quantile(self, probs: Array, errors: bool) -> tuple[Array, Any]:
        """The t at which H(t | s) = -log(1 - p). Holding that constant gives dt = -dH / h(t)."""
        time = self.reaching(-np.log1p(-probs))
        value = np.log(time) if self.positive else time
        if not errors:
            return value, 0.0
        reached = np.isfinite(time)
        time = np.where(reached, time, self.start + 1)
        slope = np.exp(self.whole.measured_value("hazard", time))
        if self.positive:
            slope = slope * time
        return value, np.where(reached, -self._gained(time, errors)[1] / slope, 0.0)

    def _area(self, end: Array, since: Array, errors: bool) -> tuple[Array, Any]:
        """The log of the mean time lived from `since` to `end`. Until the start, it is certain."""
        if (self.start < 0).any():
            raise OptionError(
                f"A mean is an area from start_time, which cannot be {self.start.min():g}. "
                "Give 0 or more."
            )
        begin = np.maximum(since, self.start)
        is_open = end > begin
        logged, gradient = self._of_whole("rmst", np.where(is_open, end, begin + 1), begin, errors)
        later = np.where(is_open, np.exp(logged), 0.0)
        area = later + np.maximum(np.minimum(begin, end) - since, 0.0)
        return np.log(area), gradient * np.where(later > 0, later / area, 0.0)

    def _mean(self, errors: bool) -> tuple[Array, Any]:
        """The log of the mean time left; infinite if some are cured or the tail is too heavy."""
        end = self.reaching(np.full(len(self), _LAST_HAZARD))
        logged, gradient = self._area(np.where(np.isinf(end), self.start, end), self.start, errors)
        too_heavy = np.log(end) - _LAST_HAZARD - logged >= _LOG_NEGLIGIBLE_TAIL
        return np.where(too_heavy, np.inf, logged), gradient

    def _cured(self, errors: bool) -> tuple[Array, Any]:
        """The log odds of c / S(s), the cured fraction among survivors. It is exp(-H(inf | s))."""
        logit, gradient = self._of_whole("cured", self.start, None, errors)
        total = np.logaddexp(0.0, -logit)  # H(inf) = -log c
        left = np.maximum(total - self._spent[:, 0], 0.0)
        if errors:
            gradient = (gradient * np.expm1(-total) - self._spent_gradient) / np.expm1(-left)
        return -np.log(np.expm1(left)), np.where(left > 0, gradient, 0.0)
