"""The baseline hazard: all that prediction needs besides the coefficients and their variance."""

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
        for j in np.flatnonzero(np.isin(x[:64], (-1, 0, 1)).all(axis=0)):
            sample[j] *= not np.isin(x[:, j], (-1, 0, 1)).all()
        strata = None
        if frame.strata is not None:
            codes, size = frame.strata.codes, len(frame.strata.levels)
            strata = group_sums(codes, size, weights, x) / np.bincount(codes, weights)[:, None]
        offset = 0.0 if frame.offset is None else np.average(frame.offset, weights=weights)
        return cls(sample, strata, float(offset))

    def profiles(self, centered: bool = True) -> Profiles:
        """The one row at this centre, or with its covariates at zero."""
        return Profiles(
            {"": self.sample[None] * centered}, np.array([self.offset]), np.zeros(1, int)
        )

    def measured(self, rows: Rows, reference: str | None) -> Array:
        """The covariates of `rows`, less the centre of the "strata", the "sample" or "zero"."""
        reference = check_choice(
            "reference", "strata" if reference is None else reference, ("strata", "sample", "zero")
        )
        x = rows.exog
        if reference == "strata" and self.strata is not None and rows.strata is not None:
            return x - self.strata[rows.strata.codes]
        return x - self.sample * (reference != "zero")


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
        variance, mean = hazard / self.total, self.mean
        if method == "efron" and len(self.tied):
            mean = mean.copy()
            hazard[self.tied], variance[self.tied], mean[self.tied] = self.efron
        if typical is not None:
            lost = hazard * np.exp(np.clip(typical - self.level, -340, 340))
            variance /= np.where(lost < 1 - 1e-12, 1 - lost, 1.0)
        drop = self.product if method == "kalbfleisch-prentice" else hazard
        return Increments(hazard, drop, variance, mean)


@np.errstate(all="ignore")  # a diverged fit overflows, and is refused when it predicts
def slot_sums(engine: PartialLikelihood, beta: Array, x: Array | None = None) -> tuple[Any, ...]:
    """The fields of a `Baseline` from `level` on."""
    centre, sets, engine = engine.centre, engine.sets, engine.with_rule(efron=True)
    hazards = engine.hazards_at(beta)
    mean, failing = engine.means(hazards, engine.x if x is None else x)
    tied, total = engine.tied, hazards.total
    first, second = hazards.hazard_factors[0][tied], hazards.variance_factors[0][tied]
    moment = second[:, None] * mean[tied] - hazards.variance_factors[1][:, None] * failing
    of_tied = centre if centre.ndim == 1 else centre[tied]  # it may change with time
    efron = first / total[tied], second / total[tied] ** 2, moment / first[:, None] + of_tied
    level = hazards.shift[sets.strata.ids] + centre @ beta
    return level, total, mean + centre, _product_limit(engine, hazards), tied, efron


def product_limit_terms(mass: Array, risk: Array, drop: Array) -> tuple[Array, Array]:
    """Each event's term in the equation of `_product_limit`, and minus its slope."""
    odds = 1 / np.expm1(np.minimum(risk * drop, 700))
    return mass * odds, mass * odds * risk * (1 + odds)


def _product_limit(engine: PartialLikelihood, hazards: Hazards) -> Array:
    """Per slot, the h at which the events' w r / (exp(r h) - 1) add up to the survivors' risk.

    That is the maximum of the full likelihood (Kalbfleisch and Prentice 1973). The sum is convex
    and falls with h, so Newton's method rises to the root from a lower bound.
    """
    sets, ones = engine.sets, np.ones(len(engine.weights))
    failing = sets.events(hazards.risk)
    rest = hazards.total - failing
    survivors = (sets.at_risk(ones) > sets.events(ones)) & (rest > 0)
    rest = np.where(survivors, rest, 1.0)
    rows, slots = sets.event_rows, sets.event_slots
    mass, risk = hazards.risk[rows], hazards.risk[rows] / engine.weights[rows]
    drop = np.log1p(failing / rest) * engine.deaths / failing  # the answer without ties
    drop[engine.tied] = (engine.deaths / (rest + failing / 2))[engine.tied]
    among = np.isin(slots, engine.tied[survivors[engine.tied]])
    mass, risk, slots = mass[among], risk[among], slots[among]
    solved, codes = np.unique(slots, return_inverse=True)
    for _ in range(100 if len(solved) else 0):
        value, slope = product_limit_terms(mass, risk, drop[slots])
        step = (np.bincount(codes, value) - rest[solved]) / np.bincount(codes, slope)
        drop[solved] += step
        if (np.abs(step) <= 1e-10 * drop[solved]).all():
            break
    return np.where(survivors, drop, np.inf)
