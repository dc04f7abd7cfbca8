"""The Kaplan-Meier and rank scales of time, for shards that each hold only some strata and times.

Both scales ignore the strata. Each shard sends its counts at each time to the partition that owns
that span of time. A span needs of the earlier ones only their totals: the rows that have entered,
those that have left, and the product of the chances of surviving. The values then go back.
"""

from __future__ import annotations

import numpy as np

from survform.distributed.engine import DaskLikelihood
from survform.distributed.partitions import Partitions, Table, stack, take
from survform.numerics import Array
from survform.numerics.linalg import group_sums
from survform.numerics.segments import product_limit

_ENTERING, _LEAVING, _FAILING = range(3)
"""The columns of "counts"."""


def counted_scale(likelihood: DaskLikelihood, transform: str) -> Partitions:
    """For each shard, a table of its event times, "time", and their "km" or "rank" "value"."""
    size = len(likelihood.shards)
    ends = np.unique(np.append(likelihood.cells.bounds.imag, np.inf))
    sent = likelihood.shards.map(_counts, ends, shard=range(size))
    spans = sent.exchange(len(ends)).keep("Ordering the times")
    totals = spans.map(lambda table: table["counts"].sum(axis=0)).collect("Counting")
    totals = [np.zeros(3) if total is None else total for total in totals]
    earlier = np.cumsum(totals, axis=0) - totals
    if transform == "rank":
        values = spans.map(_mean_ranks, earlier=earlier)
    else:
        lasting = spans.map(_survival_through, earlier=earlier).collect("Kaplan-Meier")
        at_start = np.cumprod([1.0, *(1.0 if share is None else share for share in lasting)])
        values = spans.map(_one_minus_survival, earlier=earlier, at_start=at_start)
    return values.exchange(size).map(lambda table: take(table, np.argsort(table["time"])))


def _counts(table: Table, ends: Array, shard: int) -> Table | None:
    """A shard's numbers entering, leaving and failing at each time, bound for that time's span."""
    rows = take(table, np.isfinite(table["time"]))  # the others are copies of rows that enter here
    n = len(rows["time"])
    if not n:
        return None
    entry = rows.get("entry", np.full(n, -np.inf))
    leaving = {"time": rows["time"], "counts": np.outer(np.ones(n), np.eye(3)[_LEAVING])}
    leaving["counts"][:, _FAILING] = rows["event"]
    entering = {"time": entry, "counts": np.outer(np.ones(n), np.eye(3)[_ENTERING])}
    time, _, counts = _by_time(stack(leaving, entering))
    home = np.full(len(time), shard)
    return {"time": time, "counts": counts, "shard": home, "to": np.searchsorted(ends, time)}


def _by_time(table: Table) -> tuple[Array, Array, Array]:
    """The distinct times, each row's place among them, and the total counts at each."""
    time, place = np.unique(table["time"], return_inverse=True)
    return time, place, group_sums(place, len(time), np.ones(len(place)), table["counts"])


def _survival(counts: Array, earlier: Array) -> Array:
    """The chance of lasting from the start of a span until just before each time, and its end."""
    before = earlier + np.cumsum(counts, axis=0) - counts
    at_risk = before[:, _ENTERING] - before[:, _LEAVING]
    return np.append(1.0, product_limit(counts[:, _FAILING] / np.maximum(at_risk, 1)))


def _survival_through(table: Table, earlier: Array) -> float:
    return float(_survival(_by_time(table)[2], earlier)[-1])


def _one_minus_survival(table: Table, earlier: Array, at_start: float) -> Table:
    _, place, counts = _by_time(table)
    return _returned(table, 1 - at_start * _survival(counts, earlier)[place])


def _mean_ranks(table: Table, earlier: Array) -> Table:
    _, place, counts = _by_time(table)
    leaving = counts[:, _LEAVING]
    last_rank = earlier[_LEAVING] + np.cumsum(leaving)
    return _returned(table, (last_rank - (leaving - 1) / 2)[place])


def _returned(table: Table, values: Array) -> Table:
    """The `values` at the times when a shard has events, bound for that shard."""
    answers = {"time": table["time"], "value": values, "to": table["shard"]}
    return take(answers, table["counts"][:, _FAILING] > 0)
