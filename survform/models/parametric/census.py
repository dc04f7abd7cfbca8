"""What a parametric model must know of its rows before it is fitted. Censuses of blocks add."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survform.errors import DataError, listing
from survform.formula.frame import ModelFrame
from survform.models.parametric.family import Family
from survform.models.parametric.hazards import PiecewiseExponential
from survform.models.parametric.likelihood import Block
from survform.models.parametric.search import typical_times
from survform.numerics import Array


@dataclass(frozen=True)
class Census:
    """`kinds` names the kinds of row that occur, and `span` covers their typical times.

    `ones` marks the main matrix's columns of ones. For a piecewise hazard, `periods` is the number
    of rows at risk in each stratum and period.
    """

    kinds: frozenset[str]
    span: tuple[float, float]
    ones: Array
    periods: Array

    @classmethod
    def of(cls, family: Family, frame: ModelFrame, block: Block) -> Census:
        """The census of one block of rows. Times that the family cannot produce are refused."""
        if family.origin == 0:
            _check_positive(family, frame)
        lower, upper = frame.response.bounds
        kinds = {
            "positive time": np.where(np.isfinite(upper), upper, lower) > 0,
            "no cutoff": np.isinf(block.window[1]),
            "interval": (block.lower < block.upper) & (block.upper < np.inf),
            "zero time": block.upper == 0,
        }
        present = frozenset(kind for kind, rows in kinds.items() if rows.any())
        times = typical_times(block, family.origin)
        ones = frame.exog[0] == 1  # only these columns need be read in full
        ones[ones] = (frame.exog[:, ones] == 1).all(axis=0)
        piecewise = isinstance(family, PiecewiseExponential)
        periods = _periods(family.kinks, frame, block) if piecewise else np.empty((0, 0))
        return cls(present, (float(times.min()), float(times.max())), ones, periods)

    def __add__(self, other: Census) -> Census:
        span = min(self.span[0], other.span[0]), max(self.span[1], other.span[1])
        ones = self.ones & other.ones
        periods = self.periods + other.periods
        return Census(self.kinds | other.kinds, span, ones, periods)

    def check(self, family: Family, time: str, strata: list[str] | None) -> None:
        """Refuse data in which nobody lives through any time, or through some period."""
        if family.origin == 0 and "positive time" not in self.kinds:
            raise DataError(f"Every {time} is zero, so no time is at risk.")
        empty = np.argwhere(self.periods <= 0)
        if len(empty):
            stratum, period = empty[0]
            start, stop = np.r_[0, family.kinks, np.inf][period : period + 2]
            where = f" in {strata[stratum]}" if strata else ""
            raise DataError(
                f"Nobody is at risk from {start:g} to {stop:g}{where}, so the hazard there "
                "cannot be estimated. Remove one of those from breaks=."
            )


def _check_positive(family: Family, frame: ModelFrame) -> None:
    """Refuse negative times, and times of zero unless the family has a density there."""
    response = frame.response
    lower, upper = response.bounds
    known = np.where(np.isfinite(lower), lower, upper)
    impossible = (known < 0) | ((upper == 0) & ((lower < 0) | (not family.zero_times)))
    if response.upper is None and not family.zero_times:
        impossible |= known == 0
    if impossible.any():
        raise DataError(
            f"The {family.title} model needs positive times, but {response.names['time']} is "
            f"zero or negative in {impossible.sum():,} row(s): {listing(known[impossible])} at "
            f"index {listing(frame.index[impossible][:6])}. Correct them, write an event at "
            "zero as left-censored, or use a distribution on the whole line (dist='gaussian')."
        )


def _periods(breaks: Array, frame: ModelFrame, block: Block) -> Array:
    """(strata, periods): the rows at risk, as a running sum of +1 on entry and -1 after exit."""
    last = np.where(np.isfinite(block.upper), block.upper, block.lower)
    counts = np.zeros((1 if frame.strata is None else len(frame.strata.levels), len(breaks) + 2))
    strata = np.zeros(len(block), int) if block.strata is None else block.strata
    np.add.at(counts, (strata, np.searchsorted(breaks, block.window[0], "right")), 1)
    np.add.at(counts, (strata, np.searchsorted(breaks, last) + 1), -1)
    return counts.cumsum(axis=1)[:, :-1]
