"""Sets of a fit's rows, such as the patients at one level of a factor, described and not listed.

A description serves rows that are in memory and rows that are in partitions alike.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from survform.base.contract import Regression
from survform.numerics import Array

Coding = Callable[[Regression], Array]
"""A function that gives a number for each fitted row, such as the code of its level."""


@dataclass(frozen=True)
class RowSet:
    """The rows that meet every one of the `conditions`; by default, all rows.

    A condition is a coding and the values that it may have.
    """

    conditions: tuple[tuple[Coding, tuple[float, ...]], ...] = ()

    @classmethod
    def where(cls, coding: Coding, value: float) -> RowSet:
        return cls(((coding, (value,)),))

    def __and__(self, other: RowSet) -> RowSet:
        return RowSet(self.conditions + other.conditions)

    def __or__(self, other: RowSet) -> RowSet:
        """The union of two sets that differ only in the values of one coding."""
        if not self.conditions or not other.conditions:
            return RowSet()
        ((coding, values),) = self.conditions
        ((_, others),) = other.conditions
        return RowSet(((coding, values + others),))


def members(fit: Regression, sets: Sequence[RowSet]) -> list[Array]:
    """For each set, a mask of the fit's rows, which must be in memory."""
    codes = functools.cache(lambda coding: coding(fit))
    everyone = np.ones(len(fit.model.frame), bool)
    masks = []
    for each in sets:
        met = (np.isin(codes(coding), values) for coding, values in each.conditions)
        masks.append(functools.reduce(operator.and_, met, everyone))
    return masks
