"""What the likelihood needs of a distribution, what follows from it, and the cure mixture.

f is the density, S the survival function, F = 1 - S, h = f / S the hazard and H = -log S the
cumulative hazard. A family gives log f and log S. The rest, such as quantiles and means, is
computed numerically here, unless the family has a closed form. Everything stays on the log scale,
where a small tail keeps its digits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from survform.models.parametric import jets
from survform.models.parametric.jets import Jet, cases, take
from survform.numerics import Array

Predictors = Sequence[Jet]
"""For each row: the linear predictor, then each of a family's `shapes`."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
PANEL_HAZARDS = (1e-9, 1e-6, 1e-4, 3e-3, 0.03, 0.2, 0.7, 1.7, 4, 8, 16, 32, 64, 128)
"""Panels of quadrature end at these cumulative hazards, so that S changes gently within each."""
_MEDIAN_PANEL = PANEL_HAZARDS.index(jets.LOG_2)
_PANEL_SHRINKS = np.exp(-np.array([0.0, 1, 3, 7, 15, 30]))
"""They also end at these shares of the median, since dt = t d(log t) changes even where S is flat.
The area before the last share, about 1e-13, is left out."""

_EARLY = 1e-3
"""Below this cumulative hazard S is so near 1 that an interval's probability is taken from F."""
_SEARCH_RANGE = 600.0
_BISECTIONS = 60
"""A quantile's log is sought within this range, which exp() can take, down to 1200 / 2^60."""
_LAST_HAZARD = 256.0
"""The mean is the area under S up to this cumulative hazard, twice that of the last panel."""
_LOG_NEGLIGIBLE_TAIL = -16
"""The mean is finite if t S(t) there, which tends to 0 if it is, is under e^-16 of the area."""


@dataclass(frozen=True)
class Sketch:
    """Rough facts on the times, from which a family guesses its parameters.

    `mean` and `spread` are of log time (of time itself, if it can be negative). `peak` is the
    location of an extreme-value fit with that spread. `rate` is events per unit of time at risk.
    """

    mean: float
    spread: float
    peak: float
    rate: float
    longest: float


class Family:
    """A distribution for each row. Methods take (n,) finite times above `origin`.

    Attributes
    ----------
    effect : what the linear predictor adds to: "time" (log time), "shift" (time itself), "hazard"
        (log hazard), "odds" (log odds of failure), "probit", "rate", or "" if it is not known
    shapes : the names of the other parameters, each of which ranges over the whole line
    kind : the name that the members of one class share, whatever their options
    scale, df : the values at which these are fixed; None if they are estimated or do not exist
    origin : the least time, 0 or -inf
    zero_times : whether an event at time zero has a density
    own_baseline : whether a stratum has its own level and every shape, or only the first shape
    held : the predictors that stay at their starting values until the others have been fitted;
        a family that has any may have several maxima, so every start is tried
    """

    kind: ClassVar[str]
    title: str
    effect: str = "time"
    shapes: Sequence[str] = ()
    scale: float | None = None
    df: float | None = None
    origin: float = 0.0
    zero_times = False
    own_baseline = False
    held: tuple[int, ...] = ()

    def log_density(self, t: Array, p: Predictors) -> Jet:
        raise NotImplementedError

    def log_survival(self, t: Array, p: Predictors) -> Jet:
        raise NotImplementedError

    def starts(self, sketch: Sketch) -> list[list[float]]:
        """Guesses at the predictors of a typical row, the best first."""
        raise NotImplementedError

    def log_cdf(self, t: Array, p: Predictors) -> Jet:
        return jets.log1mexp(self.log_survival(t, p))

    def log_hazard(self, t: Array, p: Predictors) -> Jet:
        return self.log_density(t, p) - self.log_survival(t, p)

    def signed_hazard(self, t: Array, p: Predictors) -> Jet:
        """h itself. A spline's can be negative, as an excess hazard may be."""
        return jets.exp(self.log_hazard(t, p))

    def limit(self, predictor: int, rising: bool) -> str | None:
        """The model that is reached as a predictor goes to infinity, if that is a boundary."""
        return None

    @property
    def kinks(self) -> Array:
        """The times at which the hazard is not smooth."""
        return np.empty(0)

    def log_between(self, lower: Array, upper: Array, p: Predictors) -> Jet:
        """log P(lower < T <= upper), where either end may be open."""
        below = lower > self.origin
        above = upper < np.inf
        return cases(
            (below & ~above, lambda i: self.log_survival(lower[i], take(p, i))),
            (above & ~below, lambda i: self.log_cdf(upper[i], take(p, i))),
            (above & below, lambda i: self.log_interval(lower[i], upper[i], take(p, i))),
        )

    def log_interval(self, lower: Array, upper: Array, p: Predictors) -> Jet:
        """log P(lower < T <= upper) for finite ends, as a difference within the nearer tail."""
        start = self.log_survival(lower, p)

        def late(i: Any) -> Jet:
            first = start.take(i)
            return first + jets.log1mexp(self.log_survival(upper[i], take(p, i)) - first)

        def early(i: Any) -> Jet:
            last = self.log_cdf(upper[i], take(p, i))
            return last + jets.log1mexp(self.log_cdf(lower[i], take(p, i)) - last)

        soon = start.value > -_EARLY
        return cases((~soon, late), (soon, early))

    def quantile(self, cumhaz: Array, p: Predictors) -> Array:
        """The time at which each row's cumulative hazard is reached, or inf, by bisection."""
        p = constants(p)
        low = np.full(len(cumhaz), -_SEARCH_RANGE)
        high = np.full(len(cumhaz), _SEARCH_RANGE)
        to_time = np.exp if self.origin == 0 else np.sinh
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            short = -self.log_survival(to_time(middle), p).value < cumhaz
            low = np.where(short, middle, low)
            high = np.where(short, high, middle)
        return np.where(high < _SEARCH_RANGE, to_time(high), np.inf)

    def log_mean(self, n: int, p: Predictors) -> Jet:
        """The log of the mean of a positive time: inf if the tail is too heavy for one."""
        end = self.quantile(np.full(n, _LAST_HAZARD), p)
        reach = np.where(np.isfinite(end), end, 1.0)
        total = jets.log(self.area(reach, p))
        log_tail_share = np.log(end) - _LAST_HAZARD - total.value
        return total + np.where(log_tail_share < _LOG_NEGLIGIBLE_TAIL, 0.0, np.inf)

    def mean(self, n: int, p: Predictors) -> Jet:
        """The mean of a time that can be negative, by quadrature over its quantiles."""
        total = Jet(np.zeros(n))
        # The tanh-sinh rule: with F = expit(pi sinh u), the integral of the quantile over F becomes
        # a sum over equally spaced u. Beyond |u| = 3 lies a probability of 2e-14 on each side.
        for u in np.arange(-3.0, 3.01, 1 / 12):
            logit = np.pi * np.sinh(u)
            weight = np.pi * np.cosh(u) * special.expit(logit) * special.expit(-logit) / 12
            total = total + self.moving_quantile(np.full(n, np.logaddexp(0, logit)), p) * weight
        return total

    def moving_quantile(self, cumhaz: Array, p: Predictors) -> Jet:
        """`quantile` with its gradient. Holding log S(t) constant gives dt = d(log S) / h(t)."""
        t = self.quantile(cumhaz, p)
        if not any(x.grad for x in p):
            return Jet(t)
        hazard = np.exp(self.log_hazard(t, constants(p)).value)
        return Jet(t, (self.log_survival(t, p) / hazard).grad)

    def area(self, end: Array, p: Predictors, start: Array | None = None) -> Jet:
        """The integral of S from 0 to `end`, or of S / S(start) from `start`.

        Gauss-Legendre in log time, on panels that follow each row's own quantiles.
        """
        n = len(end)
        base = Jet(0.0) if start is None else self.log_between(start, np.full(n, np.inf), p)
        edges = self._panel_edges(end, p, start, np.zeros(n) - base.value)
        # Each row is repeated for each node, so that one call evaluates a whole panel.
        rows = np.tile(np.arange(n), len(_NODES))
        wide = take(p, rows)
        base = base.take(rows)
        total = Jet(np.zeros(n))
        for low, high in zip(edges[:-1], edges[1:], strict=True):
            half = (high - low) / 2
            if half.any():
                t = np.exp(low + np.outer(_NODES + 1, half)).ravel()
                piece = jets.exp(self.log_survival(t, wide) - base)
                piece = piece * (t * np.outer(_WEIGHTS, half).ravel())
                total = total + piece.mapped(lambda v: v.reshape(-1, n).sum(axis=0))
        return total

    def _panel_edges(self, end: Array, p: Predictors, start: Array | None, spent: Array) -> Array:
        """(edges, n) increasing log times. `spent` is the cumulative hazard at `start`."""
        marks = np.array([self._mark(h, spent, p) for h in PANEL_HAZARDS])
        median = marks[_MEDIAN_PANEL]
        anchor = np.where(median > 0, np.minimum(median, end), end)
        first = np.maximum(anchor * _PANEL_SHRINKS[-1], 0.0 if start is None else start)
        shrunk = [*np.outer(_PANEL_SHRINKS, anchor), *np.outer(_PANEL_SHRINKS[:4], end)]
        edges = np.vstack([marks, *shrunk, np.outer(self.kinks, np.ones(len(end)))])
        return np.log(np.sort(np.clip(np.nan_to_num(edges), first, end), axis=0))

    def _mark(self, cumhaz: float, spent: Array, p: Predictors) -> Array:
        """The end of a panel: the time at which `cumhaz` has been added to that already `spent`."""
        return self.quantile(cumhaz + spent, p)


def constants(p: Predictors) -> list[Jet]:
    """The predictors without their derivatives, when only values are wanted."""
    return [Jet(x.value) for x in p]


class CureMixture(Family):
    """S = c + (1 - c) S0 (Farewell 1982). The last predictor is the log odds of c."""

    kind = "cure mixture"

    def __init__(self, uncured: Family) -> None:
        self.uncured = uncured
        self.title = f"{uncured.title} mixture cure"
        self.effect = uncured.effect
        self.origin = uncured.origin
        self.zero_times = uncured.zero_times
        self.held = (*uncured.held, 1 + len(uncured.shapes))

    @property
    def kinks(self) -> Array:
        return self.uncured.kinks

    def log_density(self, t: Array, p: Predictors) -> Jet:
        return self.uncured.log_density(t, p[:-1]) - jets.softplus(p[-1])

    def log_survival(self, t: Array, p: Predictors) -> Jet:
        """log(c + (1 - c) S0), with the larger term factored out so that nothing cancels.

        Early on it is log(1 - (1 - c) F0) instead, which keeps the digits of a small F0.
        """
        log_uncured = self.uncured.log_survival(t, p[:-1])

        def mostly_cured(i: Any) -> Jet:
            log_odds = p[-1].take(i)
            return jets.softplus(log_uncured.take(i) - log_odds) - jets.softplus(-log_odds)

        def mostly_not(i: Any) -> Jet:
            log_odds = p[-1].take(i)
            uncured = log_uncured.take(i)
            return uncured + jets.softplus(log_odds - uncured) - jets.softplus(log_odds)

        def early(i: Any) -> Jet:
            return jets.log1p(
                jets.expm1(log_uncured.take(i)) * jets.exp(-jets.softplus(p[-1].take(i)))
            )

        soon = log_uncured.value > -1
        cured = p[-1].value > log_uncured.value  # c > (1 - c) S0: most survivors are cured
        return cases((soon, early), (~soon & cured, mostly_cured), (~soon & ~cured, mostly_not))

    def signed_hazard(self, t: Array, p: Predictors) -> Jet:
        """The hazard of the uncured, times their share (1 - c) S0 / S of the survivors."""
        log_share = -jets.softplus(p[-1] - self.uncured.log_survival(t, p[:-1]))
        share = jets.exp(log_share)
        # Once the uncured are gone, their hazard may have overflowed.
        left = np.broadcast_to(~(log_share.value < -jets.EXP_RANGE), len(t))
        return cases(
            (left, lambda i: self.uncured.signed_hazard(t[i], take(p[:-1], i)) * share.take(i))
        )

    def log_cdf(self, t: Array, p: Predictors) -> Jet:
        return self.uncured.log_cdf(t, p[:-1]) - jets.softplus(p[-1])

    def log_interval(self, lower: Array, upper: Array, p: Predictors) -> Jet:
        return self.uncured.log_interval(lower, upper, p[:-1]) - jets.softplus(p[-1])

    def quantile(self, cumhaz: Array, p: Predictors) -> Array:
        """The uncured's quantile at F / (1 - c); inf if that many never have the event."""
        share = -np.expm1(-cumhaz) / special.expit(-p[-1].value)
        t = self.uncured.quantile(-np.log1p(-np.where(share < 1, share, 0.5)), p[:-1])
        return np.where(share < 1, t, np.inf)

    def _mark(self, cumhaz: float, spent: Array, p: Predictors) -> Array:
        """Panels follow the uncured, since the mixture's cumulative hazard levels off."""
        return self.uncured.quantile(np.full(len(spent), float(cumhaz)), p[:-1])

    def log_mean(self, n: int, p: Predictors) -> Jet:
        return Jet(np.full(n, np.inf))

    mean = log_mean

    def limit(self, predictor: int, rising: bool) -> str | None:
        if predictor < self.held[-1]:
            return self.uncured.limit(predictor, rising)
        return None if rising else "a model in which nobody is cured"
