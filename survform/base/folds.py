"""Folds for cross-validation: read from a column, or dealt at random by events.

What counts as an independent unit, and which folds can be used, is for each caller to say.
"""

from __future__ import annotations

import numpy as np

from survform.data.values import Factor, Value
from survform.numerics import Array


def read_folds(values: Value) -> tuple[Array, int]:
    """Each row's fold, numbered from 0 (or -1 if it is missing), and the number of folds."""
    folds = Factor.of(values, "folds").used()
    return folds.codes, len(folds.levels)


def deal_folds(events: Array, count: int, rng: np.random.Generator) -> Array:
    """Each unit's fold, of `count` folds, given each unit's number of `events`.

    The units are sorted by their events, with ties in random order, and are dealt in turn like
    cards. So the folds have nearly equal numbers both of units and of events.
    """
    order = np.lexsort((rng.random(len(events)), events))
    rank = np.argsort(order)
    return rank % count
