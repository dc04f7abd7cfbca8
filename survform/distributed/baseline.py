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


class LazyBaseline(Baseline):
    """It has no fields until one is read."""

    def __init__(self, compute: Callable[[], Baseline]) -> None:
        vars(self)["_compute"] = compute

    def __getattr__(self, name: str) -> Any:
        if name not in Baseline.__dataclass_fields__:
            raise AttributeError(name)
        vars(self).update(vars(self._compute()))
        return vars(self)[name]

    def _as_saved(self, rows: bool) -> Baseline:
        names = [field.name for field in fields(Baseline)]
        try:
            return Baseline(**{name: getattr(self, name) for name in names})
        except SurvformError as error:
            warn(f"The fit is saved without its baseline hazard, so it has no curves. {error}")
            return Baseline(**cast(Any, dict.fromkeys(names, Withheld())))


@np.errstate(all="ignore")
def baseline_of(frame: DaskFrame, likelihood: DaskLikelihood, beta: Array) -> Baseline:
    shards, size = likelihood.shards, frame.sample.n_strata or 1
    count = shards.map(_count_slots).reduce("Counting times")
    limits.check_result_size(count, len(beta) + 4, "The baseline hazard", "Round the times.")
    each = likelihood.carried(beta)
    found = shards.map(_slots, beta, **each).collect("Baseline hazard")
    every = stack(*(table for table in found if table is not None))
    # One level for each stratum, in the middle of its risk sets' totals.
    log_total = every["level"] + np.log(every["total"])
    strata = slots.strata_of(every["key"], size)
    ends = [strata.reduce(ufunc, log_total) for ufunc in (np.minimum, np.maximum)]
    level = ((ends[0] + ends[1]) / 2)[strata.ids]
    scale = np.exp(level - every["level"])
    every |= {"level": level, "total": every["total"] / scale, "product": every["product"] * scale}
    # The shards of a heavy cell share a slot. The first has all its risk, and their steps add.
    _, first, slot = np.unique(every["key"], return_index=True, return_inverse=True)
    own, steps = take(every, first), every["hazard"] * scale
    hazard, variance = np.bincount(slot, steps), np.bincount(slot, every["variance"] * scale**2)
    drift = group_sums(slot, len(first), steps, every["drift"]) / hazard[:, None]
    _solve_heavy(own, likelihood, beta, each["carried"])
    tied, centre = np.flatnonzero(np.bincount(slot, every["count"]) > 1), likelihood.centre
    table, _ = slots.risk_table(frame.parts.map(slots.plain_rows), size, frame)
    sums = own["level"] + centre @ beta, own["total"], own["mean"] + centre, own["product"]
    return Baseline(table, *sums, tied, (hazard[tied], variance[tied], drift[tied] + centre))


def _count_slots(table: Table) -> int:
    return len(np.unique(slots.keys_of(table["stratum"], table["time"])[table["event"]]))


def _slots(table: Table, beta: Array, place: ShardInfo, carried: Any) -> Table | None:
    """Per slot, a `Baseline`'s fields; Efron's are given for the untied too."""
    if not table["event"].any():
        return None
    shard = Shard(table, beta, True, place, carried)
    engine, sets = shard.engine, shard.engine.sets
    level, total, mean, product, tied, efron = slot_sums(engine, beta)
    hazard, variance, drift = engine.deaths / total, engine.deaths / total**2, mean.copy()
    hazard[tied], variance[tied], drift[tied] = efron
    key = slots.keys_of(
        sets.strata.ids + shard.lowest, table["time"][0] if place.heavy else sets.time
    )
    out = {"key": key, "level": level, "total": total, "mean": mean, "product": product}
    out["count"] = np.bincount(sets.event_slots)
    return out | {"hazard": hazard, "variance": variance, "drift": drift}


def _solve_heavy(own: Table, likelihood: DaskLikelihood, beta: Array, carried: list[Any]) -> None:
    """Kalbfleisch and Prentice's drop needs each event's own risk, which stand-ins do not have."""
    cut, places = likelihood.cells, likelihood.places
    chosen = [k for k in cut.starts[cut.heavy] if places[k].n_events]
    if not chosen:
        return
    cells = np.array([places[k].cell for k in chosen])
    slot, level = np.searchsorted(own["key"], cut.bounds[cells]), np.zeros(len(cut))
    level[cells] = own["level"][slot]
    risk = np.exp(np.array([carried[k][0] for k in chosen]) - level[cells, None])
    rest, drop = risk[:, PASSING], np.zeros(len(cut))
    drop[cells] = np.array([places[k].deaths for k in chosen]) / (rest + risk[:, FAILING] / 2)
    for _ in range(100):
        terms = likelihood.shards.map(_heavy_terms, beta, level, drop, place=places)
        value, slope = terms.reduce("Tied events")[:, cells]
        step = np.where(rest > 0, (value - rest) / slope, 0.0)
        drop[cells] += step
        if not (np.abs(step) > 1e-10 * drop[cells]).any():
            break
    own["product"][slot] = np.where(rest > 0, drop[cells], np.inf)


def _heavy_terms(
    table: Table, beta: Array, level: Array, drop: Array, place: ShardInfo
) -> Array | None:
    if not place.heavy:
        return None
    rows, out = table["event"], np.zeros((2, place.n_cells))
    risk = np.exp(predictor(table, beta)[rows] - level[place.cell])
    terms = product_limit_terms(table["weight"][rows] * risk, risk, drop[place.cell])
    out[:, place.cell] = np.sum(terms, axis=1)
    return out
