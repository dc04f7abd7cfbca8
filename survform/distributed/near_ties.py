"""`Surv._with_near_ties_merged` over all partitions, without bringing their times together.

Each partition's distinct times go to the owner of their range. The tolerance needs the mean of
them all, and a chain of near ties may run on from one range into the next. Only the times that
move go back.

Sorted times that are each within the tolerance of the one before form a *chain*, and all move to
its first time, the *head*.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survform.data.response import NEAR_TIE, Surv
from survform.distributed.partitions import Partitions, Table, add
from survform.errors import warn
from survform.formula.frame import ModelFrame
from survform.numerics import Array

PER_RANGE = 64
"""How many times are drawn for each range, to place the ranges' ends."""
_CLEARLY_DIFFERENT = 1e-3
"""A time that moves by this share of itself differed by more than rounding error."""
_NOTABLE_SHARE = 0.02
"""As in memory, we warn if over this share of the distinct times move so far."""


def times_of(response: Surv) -> Array:
    """The distinct finite times of entry and exit."""
    times = np.unique(np.append(response.time, () if response.entry is None else response.entry))
    return times[np.isfinite(times)]


def merge_near_ties(frames: Partitions, times: Partitions, n_times: int, name: str) -> Partitions:
    """The frames with their near ties merged. `times` has their `times_of`, `n_times` at most."""
    size = len(frames)
    label = "Near ties"
    times = times.keep(label)
    rate = PER_RANGE * size / n_times
    drawn = np.sort(times.map(_drawn, rate, number=range(size)).reduce(label, np.append))
    edges = drawn[np.arange(1, size) * len(drawn) // size] if len(drawn) else drawn
    ranges = times.map(_addressed, edges, number=range(size)).exchange(size).keep(label)
    count, total = ranges.map(_sizes).reduce(label, add)
    tolerance = NEAR_TIE * total / count
    arriving = _arriving_chains(ranges.map(_ends, tolerance).collect(label), tolerance)
    moves = ranges.map(_moves, tolerance, before=arriving)
    moved, changed = moves.map(_counts).reduce(label, add)
    if changed > max(1, _NOTABLE_SHARE * count):
        warn(
            f"{name} spans so wide a range, or is so dense, that {changed} clearly different "
            "times count as ties, as they do in R. Surv(..., timefix=FALSE) keeps them apart."
        )
    return frames.map(_with_moves, moves=moves.exchange(size).keep(label)) if moved else frames


def _arriving_chains(
    ends: list[tuple[float, float, float] | None], tolerance: float
) -> list[tuple[float, float]]:
    """For each range, the head and last time of the chain before it, from the ranges' `_ends`."""
    arriving = []
    head = last = -np.inf
    for range_ends in ends:
        arriving.append((head, last))
        if range_ends is None:
            continue
        first, last_head, end = range_ends
        # The earlier head survives only if its chain runs through the whole of this range.
        unbroken = last_head == first and first - last <= tolerance
        if not unbroken:
            head = last_head
        last = end
    return arriving


def _drawn(times: Array, rate: float, number: int) -> Array:
    """A random share of the times, seeded by the partition's `number`."""
    return times[np.random.default_rng(number).random(len(times)) < rate]


def _addressed(times: Array, edges: Array, number: int) -> Table:
    """The times, each with the partition that it is "from" and the range that it goes "to"."""
    source = np.full(len(times), number, np.int32)
    return {"time": times, "from": source, "to": np.searchsorted(edges, times).astype(np.int32)}


def _sizes(table: Table) -> tuple[int, float]:
    """The number of a range's distinct times, and the sum of their absolute values."""
    times = np.unique(table["time"])
    return len(times), np.abs(times).sum()


def _heads(times: Array, tolerance: float, before: Any = (-np.inf, -np.inf)) -> Array:
    """The start of each time's chain. `before` is the previous time's head, and that time."""
    fresh = np.diff(times, prepend=before[1]) > tolerance
    return np.maximum.accumulate(np.where(fresh, times, before[0]))


def _ends(table: Table, tolerance: float) -> tuple[float, float, float]:
    """A range's first time, the head of its last chain, and its last time."""
    times = np.unique(table["time"])
    return times[0], _heads(times, tolerance)[-1], times[-1]


def _moves(table: Table, tolerance: float, before: tuple[float, float]) -> Table:
    """The times that move, each with its "target", addressed back to their partitions."""
    times, place = np.unique(table["time"], return_inverse=True)
    target = _heads(times, tolerance, before)[place]
    rows = target != table["time"]
    return {"time": table["time"][rows], "target": target[rows], "to": table["from"][rows]}


def _counts(moves: Table) -> tuple[int, int]:
    """The number of moves, and of distinct times that move by more than rounding error."""
    far = moves["time"] - moves["target"] > _CLEARLY_DIFFERENT * np.abs(moves["time"])
    return len(far), len(np.unique(moves["time"][far]))


def _with_moves(frame: ModelFrame, moves: Table | None) -> ModelFrame:
    """The frame with each time that moves replaced by its target."""
    if moves is None:
        return frame
    response = copy.copy(frame.response)
    moved = pd.Index(moves["time"])
    for name in ("time", "entry"):
        times = getattr(response, name)
        if times is not None:
            place = moved.get_indexer(times)
            setattr(response, name, np.where(place < 0, times, moves["target"][place]))
    if response.entry is not None:
        response._validate(frame.index)  # an interval may have shrunk to nothing
    return replace(frame, response=response)
