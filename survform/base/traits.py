"""What a fitted model or a set of curves declares itself to be.

A tool that must treat some kinds differently reads these records. It never infers the kind from a
class or from the attributes that an object happens to have.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class ModelTraits:
    """What kind of regression a fit is. The defaults describe one that has only coefficients."""

    ratio_name: str | None = None
    """The short name of exp(coefficient), such as "HR", where that has a meaning."""

    formulas: tuple[str, ...] = ()
    """The arguments that hold formulas besides the main one, such as "cure"."""

    has_likelihood: bool = False
    """Whether it has a log likelihood, and so can be compared with a nested fit."""

    tests: tuple[str, ...] = ("wald",)
    """The tests that it offers, the default first."""

    proportional_hazards: bool = False
    """Whether the hazard (for Fine and Gray, the subdistribution hazard) is h0(t) exp(x'b)."""

    varies_in_time: bool = False
    """Whether the formula has a tt() or tvc() term."""

    excess_hazard: bool = False
    """Whether it models the hazard in excess of a population's, and so predicts net survival."""

    coefficient_curves: bool = False
    """Whether it gives coefficients as curves over time or over quantiles."""

    smoothed_effects: bool = False
    """Whether an effect at a time is estimated there, and is not a combination of parameters."""

    penalized: bool = False
    """Whether the estimates maximise a penalised likelihood, as with ridge() or frailty()."""

    random_effects: bool = False
    """Whether it has Gaussian random effects, as in ``(1 | site)``."""

    matched: bool = False
    """Whether its strata are matched sets, which are then the independent units."""

    cause: str | None = None
    """The one cause whose cumulative incidence it models."""

    transitions: tuple[str, ...] = ()
    """For a multi-state model, the transitions, each of which has a linear predictor."""

    by_quantile: bool = False
    """Whether it has a set of coefficients for each of several quantiles."""

    pooled: bool = False
    """Whether it combines the fits to several imputations."""


@dataclass(frozen=True, kw_only=True)
class CurveTraits:
    """What kind of curves a result holds. The defaults describe a survival step function."""

    split_by: Literal["", "state", "cause"] = ""
    """The column that tells a group's curves apart, if it has several."""

    stepped: bool = True
    """Whether the curves are step functions, and not smooth."""

    monotone: bool = True
    """Whether they move one way only. Net survival and state probabilities need not."""

    empirical: bool = False
    """Whether they are estimated from each group's own patients, whom a plot can count."""

    predicted: bool = False
    """Whether a regression predicts them."""

    interval_censored: bool = False
    """Whether they are known only outside the intervals in which they fall."""
