"""The baseline hazard: all that prediction needs besides the coefficients and their variance.

At a slot with the weight D of events and the total risk S, in the notation of the engine:

    Breslow (1972)   the hazard steps by D / S, with the variance D / S^2
    Efron            it steps by A_0 / S, with the variance B_0 / S^2
    Kalbfleisch and Prentice (1973)   log survival drops by the root h of `_product_limit`
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from survform.errors import check_choice
from survform.formula.frame import ModelFrame
from survform.formula.newdata import Profiles, Rows
from survform.models.cox.likelihood.engine import Hazards, PartialLikelihood
from survform.numerics import Array
from survform.numerics.linalg import group_sums
from survform.numerics.segments import Segments
from survform.risksets.table import RiskTable

METHODS = ("breslow", "efron", "kalbfleisch-prentice")

_FIRST_ROWS = 64  # these rule out most columns as indicators, without a pass over all the rows
_HALF_EXPONENT = 340  # exp() of it can be squared without overflow
_MAX_EXPONENT = 700  # exp() overflows past 709
_ALL_LOST = 1 - 1e-12  # of a risk set; Greenwood's variance would then divide by zero
_MOST_STEPS = 100
_ROOT_TOLERANCE = 1e-10  # relative; Newton's next step would be below rounding error


@dataclass(frozen=True)
class Increments:
    """Per slot, for a subject whose linear predictor is the slot's `level`.

    `hazard` adds to the cumulative hazard, and `drop` to minus the log of survival. `variance`
    is that of `hazard` given the coefficients; for covariates x, its gradient is
    ``hazard * (x - mean)`` (Tsiatis 1981).
    """

    hazard: Array
    drop: Array
    variance: Array
    mean: Array


@dataclass(frozen=True)
class Centre:
    """The points that predictions are measured from, in the columns of the design matrix.

    `sample` is R's: the means, but zero for a column of only -1, 0 and 1. `strata` has each
    stratum's means, or is None without strata. `offset` is the mean offset.
    """

    sample: Array
    strata: Array | None
    offset: float

    @classmethod
    def of(cls, frame: ModelFrame, weighted: bool) -> Centre:
        x, weights = frame.exog, frame.weights
        sample = weights @ x / weights.sum() if weighted else x.mean(axis=0)
        for j in np.flatnonzero(np.isin(x[:_FIRST_ROWS], (-1, 0, 1)).all(axis=0)):
            if np.isin(x[:, j], (-1, 0, 1)).all():
                sample[j] = 0.0
        strata = None
        if frame.strata is not None:
            codes, size = frame.strata.codes, len(frame.strata.levels)
            strata = group_sums(codes, size, weights, x) / np.bincount(codes, weights)[:, None]
        offset = 0.0 if frame.offset is None else np.average(frame.offset, weights=weights)
        return cls(sample, strata, float(offset))

    def profiles(self, centered: bool = True) -> Profiles:
        """The one row at this centre, or with its covariates at zero."""
        x = self.sample.copy() if centered else np.zeros(len(self.sample))
        return Profiles({"": x[None]}, np.array([self.offset]), np.zeros(1, int))

    def measured(self, rows: Rows, reference: str | None) -> Array:
        """The covariates of `rows`, less the centre of the "strata", the "sample" or "zero"."""
        reference = check_choice(
            "reference", "strata" if reference is None else reference, ("strata", "sample", "zero")
        )
        x = rows.exog
        if reference == "strata" and self.strata is not None and rows.strata is not None:
            return x - self.strata[rows.strata.codes]
        return x.copy() if reference == "zero" else x - self.sample


@dataclass(frozen=True)
class Baseline:
    """Sums over the risk sets of a fit.

    `table` has the counts at every observed time of each stratum.
    The rest is per slot (a row of `table` that has events): `level`, a linear predictor
    from which risks are measured; `total`, the weighted sum of exp(predictor - level) at risk;
    `mean`, the risk-weighted mean of the covariates; and `product`, Kalbfleisch and Prentice's
    drop. `efron` has the hazard, variance and mean of the `tied` slots under Efron's rule.
    """

    table: RiskTable
    level: Array
    total: Array
    mean: Array
    product: Array
    tied: Array
    efron: tuple[Array, Array, Array]

    @classmethod
    def of(
        cls, table: RiskTable, engine: PartialLikelihood, beta: Array, x: Array | None = None
    ) -> Baseline:
        """`x` is the derivative of the linear predictor, if that is not `engine.x`."""
        return cls(table, *slot_sums(engine, beta, x))

    @cached_property
    def rows(self) -> Array:
        """The row of `table` of each slot."""
        return np.flatnonzero(self.table.n_event > 0)

    @cached_property
    def slots(self) -> Array:
        """The slot of each row of `table`, or -1."""
        slots = np.full(len(self.table.time), -1)
        slots[self.rows] = np.arange(len(self.rows))
        return slots

    @cached_property
    def strata(self) -> Segments:
        """The slots' division into strata."""
        return Segments(np.searchsorted(self.rows, self.table.groups.bounds))

    @np.errstate(all="ignore")
    def increments(self, method: str, typical: Array | float | None = None) -> Increments:
        """The increments by one of `METHODS`.

        Given a `typical` linear predictor, the variance is Greenwood's, as R's is for Kalbfleisch
        and Prentice's estimate: it takes the events out of the risk set at that predictor.
        """
        hazard = self.table.n_event[self.rows] / self.total
        variance = hazard / self.total
        mean = self.mean
        if method == "efron" and len(self.tied):
            mean = mean.copy()
            hazard[self.tied], variance[self.tied], mean[self.tied] = self.efron
        if typical is not None:
            lost = hazard * np.exp(np.clip(typical - self.level, -_HALF_EXPONENT, _HALF_EXPONENT))
            variance /= np.where(lost < _ALL_LOST, 1 - lost, 1.0)
        drop = self.product if method == "kalbfleisch-prentice" else hazard
        return Increments(hazard, drop, variance, mean)


@np.errstate(all="ignore")  # a diverged fit overflows, and is refused when it predicts
def slot_sums(engine: PartialLikelihood, beta: Array, x: Array | None = None) -> tuple[Any, ...]:
    """The fields of a `Baseline` from `level` on."""
    centre, sets = engine.centre, engine.sets
    engine = engine.with_rule(efron=True)  # so that every baseline is at hand, whatever the ties
    hazards = engine.hazards_at(beta)
    mean, failing = engine.means(hazards, engine.x if x is None else x)
    tied = engine.tied
    total = hazards.total
    a0 = hazards.hazard_factors[0][tied]
    b0 = hazards.variance_factors[0][tied]
    b1 = hazards.variance_factors[1]
    # The mean of x over Efron's steps, each weighted by its hazard
    tied_mean = (b0[:, None] * mean[tied] - b1[:, None] * failing) / a0[:, None]
    tied_mean += centre if centre.ndim == 1 else centre[tied]  # it may change with time
    efron = a0 / total[tied], b0 / total[tied] ** 2, tied_mean
    level = hazards.shift[sets.strata.ids] + centre @ beta
    return level, total, mean + centre, _product_limit(engine, hazards), tied, efron


def product_limit_terms(mass: Array, risk: Array, drop: Array) -> tuple[Array, Array]:
    """Each event's term in the equation of `_product_limit`, and minus its slope."""
    odds = 1 / np.expm1(np.minimum(risk * drop, _MAX_EXPONENT))
    return mass * odds, mass * odds * risk * (1 + odds)


def _product_limit(engine: PartialLikelihood, hazards: Hazards) -> Array:
    """Per slot, the h at which the events' w r / (exp(r h) - 1) add up to the survivors' risk.

    That is the maximum of the full likelihood (Kalbfleisch and Prentice 1973). The sum is convex
    and falls with h, so Newton's method rises to the root from a lower bound.
    """
    sets = engine.sets
    ones = np.ones(len(engine.weights))
    failing = sets.events(hazards.risk)
    rest = hazards.total - failing
    survivors = (sets.at_risk(ones) > sets.events(ones)) & (rest > 0)
    rest = np.where(survivors, rest, 1.0)
    rows, slots = sets.event_rows, sets.event_slots
    mass = hazards.risk[rows]  # w r
    risk = mass / engine.weights[rows]
    drop = np.log1p(failing / rest) * engine.deaths / failing  # the answer without ties
    # With ties, start from the lower bound that 1 / (exp(u) - 1) > 1 / u - 1 / 2 gives.
    drop[engine.tied] = (engine.deaths / (rest + failing / 2))[engine.tied]
    among = np.isin(slots, engine.tied[survivors[engine.tied]])
    mass, risk, slots = mass[among], risk[among], slots[among]
    solved, codes = np.unique(slots, return_inverse=True)
    if not len(solved):
        return np.where(survivors, drop, np.inf)
    for _ in range(_MOST_STEPS):
        value, slope = product_limit_terms(mass, risk, drop[slots])
        step = (np.bincount(codes, value) - rest[solved]) / np.bincount(codes, slope)
        drop[solved] += step
        if (np.abs(step) <= _ROOT_TOLERANCE * drop[solved]).all():
            break
    return np.where(survivors, drop, np.inf)
