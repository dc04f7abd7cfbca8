"""The baseline hazard of a Cox fit on partitions, brought to the driver only when it is needed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import Any, cast

import numpy as np

from survform import limits
from survform.distributed import slots
from survform.distributed.carries import FAILING, PASSING, Shard, ShardInfo, predictor
from survform.distributed.engine import DaskLikelihood
from survform.distributed.frame import DaskFrame
from survform.distributed.partitions import Table, stack, take
from survform.errors import SurvformError, warn
from survform.models.cox.baseline import Baseline, product_limit_terms, slot_sums
from survform.numerics import Array
from survform.numerics.linalg import group_sums
from survform.storage.absent import Withheld

_MOST_STEPS = 100
"""A bound on Newton's method for the drop of a heavy cell, which normally needs a few steps."""
_SETTLED = 1e-10
"""Convergence is quadratic, so after a relative step this small only rounding error is left."""


class LazyBaseline(Baseline):
    """A `Baseline` that is computed when one of its fields is first read."""

    def __init__(self, compute: Callable[[], Baseline]) -> None:
        vars(self)["_compute"] = compute

    def __getattr__(self, name: str) -> Any:
        if name not in Baseline.__dataclass_fields__:
            raise AttributeError(name)
        vars(self).update(vars(self._compute()))
        return vars(self)[name]

    def _as_saved(self, rows: bool) -> Baseline:
        """An ordinary `Baseline`, whose fields are withheld if they can no longer be computed."""
        names = [field.name for field in fields(Baseline)]
        try:
            return Baseline(**{name: getattr(self, name) for name in names})
        except SurvformError as error:
            warn(f"The fit is saved without its baseline hazard, so it has no curves. {error}")
            return Baseline(**cast(Any, dict.fromkeys(names, Withheld())))


@np.errstate(all="ignore")
def baseline_of(frame: DaskFrame, likelihood: DaskLikelihood, beta: Array) -> Baseline:
    """The `Baseline` that a fit in memory would have at the coefficients `beta`.

    A *slot* is an event time within a stratum. Each shard reports its slots, with risks relative to
    exp(level). They are put on one scale, and the shards that share a slot are combined.
    """
    shards = likelihood.shards
    size = frame.sample.n_strata or 1
    count = shards.map(_count_slots).reduce("Counting times")
    limits.check_result_size(count, len(beta) + 4, "The baseline hazard", "Round the times.")
    each = likelihood.carried(beta)
    tables = shards.map(_slots, beta, **each).collect("Baseline hazard")
    every = stack(*(table for table in tables if table is not None))
    # One level for each stratum, in the middle of its risk sets' totals.
    log_total = every["level"] + np.log(every["total"])
    strata = slots.strata_of(every["key"], size)
    ends = [strata.reduce(ufunc, log_total) for ufunc in (np.minimum, np.maximum)]
    level = ((ends[0] + ends[1]) / 2)[strata.ids]
    scale = np.exp(level - every["level"])
    every |= {"level": level, "total": every["total"] / scale, "product": every["product"] * scale}
    # The shards of a heavy cell share a slot. The first has all its risk, and their steps add.
    _, first, slot = np.unique(every["key"], return_index=True, return_inverse=True)
    merged = take(every, first)
    steps = every["hazard"] * scale
    hazard = np.bincount(slot, steps)
    variance = np.bincount(slot, every["variance"] * scale**2)
    drift = group_sums(slot, len(first), steps, every["drift"]) / hazard[:, None]
    _solve_heavy(merged, likelihood, beta, each["carried"])
    tied = np.flatnonzero(np.bincount(slot, every["count"]) > 1)
    # The shards hold centred covariates, and a `Baseline` refers to the original ones.
    centre = likelihood.centre
    table, _ = slots.risk_table(frame.parts.map(slots.plain_rows), size, frame)
    sums = (
        merged["level"] + centre @ beta,
        merged["total"],
        merged["mean"] + centre,
        merged["product"],
    )
    return Baseline(table, *sums, tied, (hazard[tied], variance[tied], drift[tied] + centre))


def _count_slots(table: Table) -> int:
    """The number of distinct pairs of a stratum and an event time in a shard."""
    return len(np.unique(slots.keys_of(table["stratum"], table["time"])[table["event"]]))


def _slots(table: Table, beta: Array, place: ShardInfo, carried: Any) -> Table | None:
    """The fields of a `Baseline` at each of a shard's event times.

    Efron's hazard, variance and drift are given at untied times too, where they are Breslow's: an
    event that is alone in its shard may be tied with those of another.
    """
    if not table["event"].any():
        return None
    shard = Shard(table, beta, True, place, carried)
    engine, sets = shard.engine, shard.engine.sets
    level, total, mean, product, tied, efron = slot_sums(engine, beta)
    hazard = engine.deaths / total
    variance = engine.deaths / total**2
    drift = mean.copy()
    hazard[tied], variance[tied], drift[tied] = efron
    key = slots.keys_of(
        sets.strata.ids + shard.lowest, table["time"][0] if place.heavy else sets.time
    )
    out = {"key": key, "level": level, "total": total, "mean": mean, "product": product}
    out["count"] = np.bincount(sets.event_slots)
    return out | {"hazard": hazard, "variance": variance, "drift": drift}


def _solve_heavy(
    merged: Table, likelihood: DaskLikelihood, beta: Array, carried: list[Any]
) -> None:
    """Set Kalbfleisch and Prentice's drop in log survival, "product", for each heavy cell.

    With w the weights and r the risks, the drop h solves

        sum over the events of w r / (exp(r h) - 1) = the total risk of the rows that do not fail.

    It needs each event's risk, which stand-ins do not have, so each Newton step is a pass over the
    shards. If everyone fails, the drop is infinite.
    """
    cut, places = likelihood.cells, likelihood.places
    chosen = [k for k in cut.starts[cut.heavy] if places[k].n_events]
    if not chosen:
        return
    cells = np.array([places[k].cell for k in chosen])
    slot = np.searchsorted(merged["key"], cut.bounds[cells])
    level = np.zeros(len(cut))
    level[cells] = merged["level"][slot]
    risk = np.exp(np.array([carried[k][0] for k in chosen]) - level[cells, None])
    rest = risk[:, PASSING]
    # Start from the root of the expansion r / (exp(r h) - 1) = 1 / h - r / 2.
    drop = np.zeros(len(cut))
    drop[cells] = np.array([places[k].deaths for k in chosen]) / (rest + risk[:, FAILING] / 2)
    for _ in range(_MOST_STEPS):
        terms = likelihood.shards.map(_heavy_terms, beta, level, drop, place=places)
        value, slope = terms.reduce("Tied events")[:, cells]
        step = np.where(rest > 0, (value - rest) / slope, 0.0)
        drop[cells] += step
        if not (np.abs(step) > _SETTLED * drop[cells]).any():
            break
    merged["product"][slot] = np.where(rest > 0, drop[cells], np.inf)


def _heavy_terms(
    table: Table, beta: Array, level: Array, drop: Array, place: ShardInfo
) -> Array | None:
    """(2, cells): a shard's part of the sum in `_solve_heavy`, and of minus its derivative."""
    if not place.heavy:
        return None
    rows = table["event"]
    out = np.zeros((2, place.n_cells))
    risk = np.exp(predictor(table, beta)[rows] - level[place.cell])
    terms = product_limit_terms(table["weight"][rows] * risk, risk, drop[place.cell])
    out[:, place.cell] = np.sum(terms, axis=1)
    return out
