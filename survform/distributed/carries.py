"""The partial likelihood of one shard, given sums carried from the others.

The rows that pass through a cell enter its likelihood only by their total risk and mean, so one
*stand-in* row replaces them, and the shard runs the ordinary engine. What the stand-in lives
through is carried back to the rows that it stood for.

In a heavy cell the events are stood in for too. Efron's j-th step keeps 1 - j/k of their risk, as
if k equal rows failed one after another, and each shard takes as many steps as it has events.

In detail, let r = w exp(x'b + offset) be a row's risk, S the sum of r over a risk set, m the mean
of x under r, and d the weight of the events there. A row's expected number of events is
e = r sum(d / S), over the times when it is at risk, and

    information = sum over rows of e x x' - sum over event times of d m m'.

Stand-ins keep S and m, and so the likelihood, the score and the second sum. They do not keep the
first sum: `local_terms` takes their part of it out, and `passing_products` puts in that of the real
rows. Cells and shards are defined in `cells`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.sizeof import sizeof

from survform.distributed.partitions import Table, stack
from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.numerics import Array
from survform.numerics.linalg import gram, group_sums
from survform.numerics.newton import Derivatives
from survform.risksets import RiskSets, ranges

PASSING, FAILING, EXPECTED = range(3)
"""The kinds of entry that a `CellTotals` has for each cell: for the rows that pass through it, for
the events of a heavy cell, and for the covariates expected of those events."""

Carried = tuple[Array, Array]
"""One cell's `CellTotals.log` and `CellTotals.mean` of risk, each indexed by PASSING or FAILING."""


@dataclass(frozen=True)
class CellTotals:
    """(kinds, cells) totals, as logarithms so that no scale is lost, and their means of x."""

    log: Array
    mean: Array

    @classmethod
    def empty(cls, kinds: int, cells: int, width: int) -> CellTotals:
        return cls(np.full((kinds, cells), -np.inf), np.zeros((kinds, cells, width)))

    def __add__(self, other: CellTotals) -> CellTotals:
        log = np.logaddexp(self.log, other.log)
        base = np.where(log == -np.inf, 0.0, log)
        left = np.exp(self.log - base)[..., None]
        right = np.exp(other.log - base)[..., None]
        # The shares add to 1, or to 0 if both totals are empty. The floor only prevents 0 / 0.
        mean = (left * self.mean + right * other.mean) / np.maximum(left + right, 0.5)
        return CellTotals(log, mean)

    def put(self, kind: int, cell: Any, total: Any, sums: Array, shift: float = 0.0) -> None:
        """Store the total ``total * exp(shift)``, with the mean ``sums / total``."""
        total = np.asarray(total)
        self.log[kind, cell] = np.log(total) + shift
        self.mean[kind, cell] = sums / np.where(total == 0, 1.0, total)[..., None]


@dataclass(frozen=True)
class ShardInfo:
    """A shard's cell, out of `n_cells`, and the stratum of the rows that pass through it.

    A heavy cell has `n_events` of total weight `deaths`, with `earlier` of them in other shards.
    """

    cell: int
    n_cells: int
    stratum: int
    heavy: bool
    n_events: int = 0
    deaths: float = 0.0
    earlier: int = 0


def predictor(table: Table, beta: Array) -> Array:
    """The linear predictor of each row, with its offset."""
    eta = table["x"] @ beta
    return eta + table["offset"] if "offset" in table else eta


def _outgoing(table: Table, beta: Array, place: ShardInfo) -> tuple[Array, Array, float]:
    """The risks that a shard sends to stand-ins, which rows fail in a heavy cell, and a shift.

    The risks are divided by exp(shift), and are zero for a row that neither passes through a cell
    nor fails in a heavy one. The remaining rows are all of one stratum, so one shift serves.
    """
    eta = predictor(table, beta)
    failing = table["event"] & place.heavy
    used = (table["last"] > table["first"]) | failing
    shift = (eta[used].min() + eta[used].max()) / 2 if used.any() else 0.0
    return np.where(used, table["weight"] * np.exp(eta - shift), 0.0), failing, shift


def _stretches(table: Table) -> tuple[Array, Array, Array]:
    """Code each row by the range of cells ``first:last`` that it passes through.

    Returns the codes, and the `first` and `last` of each code. Code 0 is the empty range. There are
    few codes, since a shard's ranges all end at its cell or, in a heavy cell, just after it.
    """
    first, last = table["first"], table["last"]
    size = int(last.max()) + 1
    beyond = last - int(last[last > first].min(initial=size))  # 0 or 1 where a range is not empty
    codes = np.where(last > first, 1 + first + size * beyond, 0)
    ends = np.zeros((2, 2 * size + 1), np.intp)
    ends[0, codes], ends[1, codes] = first, last
    ends[:, 0] = 0
    return codes, ends[0], ends[1]


def risks(table: Table, beta: Array, place: ShardInfo) -> CellTotals:
    """The risk that the shard's rows bring to each cell, as PASSING or FAILING."""
    risk, failing, shift = _outgoing(table, beta, place)
    x = table["x"]
    codes, first, last = _stretches(table)
    sums = np.column_stack(
        [np.bincount(codes, risk, len(first)), group_sums(codes, len(first), risk, x)]
    )
    by_cell = ranges.spread(first, last, place.n_cells, np.ones(len(first)), sums)
    totals = CellTotals.empty(2, place.n_cells, x.shape[1])
    totals.put(PASSING, slice(None), by_cell[:, 0], by_cell[:, 1:], shift)
    if failing.any():
        totals.put(FAILING, place.cell, risk @ failing, (risk * failing) @ x, shift)
    return totals


class Shard:
    """The Cox engine of one shard, in which some row must fail.

    Its first `real` rows are the shard's, and the rest are stand-ins. In a heavy cell all are
    stand-ins: one for each of this shard's `count` events, and one that does not fail for the
    `later` events, whose risk stays in the risk set throughout this shard's steps.
    """

    def __init__(
        self, table: Table, beta: Array, efron: bool, place: ShardInfo, carried: Carried
    ) -> None:
        self.table, self.beta, self.place, self._carried = table, beta, place, carried
        self.count = int(table["event"].sum())
        self.real = 0 if place.heavy else len(table["time"])
        parts = [] if place.heavy else [{"offset": np.zeros(self.real)} | table]
        self.passing = bool(carried[0][PASSING] != -np.inf)
        if place.heavy:
            # Efron's method has already removed the events of earlier shards; Breslow's keeps them.
            removed = place.earlier if efron else 0
            self.later = place.n_events - self.count - removed
            parts.append(self._stand_ins(FAILING, self.count, 1 / place.n_events, True))
            if self.later:
                parts.append(self._stand_ins(FAILING, 1, self.later / place.n_events, False))
        if self.passing:
            parts.append(self._stand_ins(PASSING, 1, 1.0, False))
        names = ["x", "time", "event", "weight", "offset", "stratum"]
        if "entry" in parts[0] and not place.heavy:
            names.append("entry")
        rows = stack(*({name: part[name] for name in names} for part in parts))
        self.lowest = int(rows["stratum"].min())
        sets = RiskSets(
            rows["time"], rows["event"], rows.get("entry"), rows["stratum"] - self.lowest
        )
        # The covariates are centred over all the data, and must not be centred again here.
        bare = PartialLikelihood(rows["x"][:, :0], sets, rows["weight"], None, efron)
        self.engine = bare.using(rows["x"], rows["offset"])
        self.engine.centre = np.zeros(len(beta))

    def _stand_ins(self, kind: int, count: int, share: float, fail: bool) -> Table:
        """`count` equal rows, each with a `share` of the carried risk of one `kind`.

        Their covariates are the carried mean, and their offset makes w exp(x'b + offset) that
        share.
        """
        log, mean = (entries[kind] for entries in self._carried)
        place = self.place
        weight = place.deaths / place.n_events if fail else 1.0
        row = {"time": 0.0 if fail else np.inf, "entry": -np.inf, "event": fail, "weight": weight}
        row |= {"stratum": place.stratum, "offset": log + np.log(share / weight) - mean @ self.beta}
        rows = {name: np.full(count, value) for name, value in row.items()}
        return rows | {"x": np.broadcast_to(mean, (count, len(mean)))}

    def exposures(self, by: Table | None) -> tuple[Array, Array, Array]:
        """For the engine's rows, their expected events and their `_exposure`; and each slot's
        expected covariates. `by` is as in `RowTerms`."""
        engine = self.engine
        hazards = engine.hazards_at(self.beta)
        means = engine.means(hazards, engine.x)
        factor = factor_at(by, self.table["time"][:1] if self.place.heavy else engine.sets.time)
        sums = engine.expected_times(hazards, factor), engine.spread_means(hazards, *means, factor)
        return hazards.expected, np.column_stack(sums), engine.event_means(hazards, *means)

    def hazards(self, expected: Array, sums: Array) -> CellTotals:
        """What the shard adds to the cumulative hazard of passing and of failing rows.

        A stand-in's hazard is its `expected` number of events over its risk. The stand-ins' (n, k)
        `sums` are proportional to their risk too, and are kept as means under that hazard.
        """
        place, log = self.place, self._carried[0]
        totals = CellTotals.empty(3, place.n_cells, sums.shape[1])
        if self.passing:
            totals.put(PASSING, place.cell, expected[-1], sums[-1], -log[PASSING])
        if place.heavy:
            rows = slice(len(expected) - self.passing)
            totals.put(FAILING, place.cell, expected[rows].sum(), sums[rows].sum(0), -log[FAILING])
        return totals


def local_terms(
    table: Table, beta: Array, efron: bool, place: ShardInfo, carried: Carried
) -> tuple[Derivatives, CellTotals] | None:
    """The shard's part of the likelihood, all but `passing_products`, and its hazards."""
    if not table["event"].any():
        return None
    shard = Shard(table, beta, efron, place, carried)
    engine = shard.engine
    standing = slice(shard.real, None)
    at = engine.evaluate(beta)
    eta = engine.predictor(beta)
    x = engine.x[standing]
    expected = engine.hazards(eta).expected[standing]
    loglik = at.loglik
    score = at.score
    outer = gram(x, expected)
    if place.heavy:
        # The numerators of the likelihood belong to the real events, not to their stand-ins.
        real = table["weight"] * table["event"]
        loglik += real @ predictor(table, beta) - engine.observed @ eta
        score = score + real @ table["x"] - engine.observed @ x
    terms = Derivatives(loglik, score, at.information - outer, at.magnitude - np.diag(outer))
    return terms, shard.hazards(expected, x[:, :0])


def factor_at(by: Table | None, time: Array) -> Array:
    """The "value" of `by` at event times, which are among its "time"; ones if there is none."""
    if by is None:
        return np.ones(len(time))
    return by["value"][np.searchsorted(by["time"], time)]


def local_means(
    table: Table, beta: Array, efron: bool, place: ShardInfo, carried: Carried, by: Table | None
) -> CellTotals | None:
    """The shard's hazards, with the means that `row_terms` needs."""
    if not table["event"].any():
        return None
    shard = Shard(table, beta, efron, place, carried)
    expected, sums, at_events = shard.exposures(by)
    totals = shard.hazards(expected[shard.real :], sums[shard.real :])
    if place.heavy:
        padded = np.append(0.0, at_events[0])  # to be as wide as the sums
        totals.put(EXPECTED, place.cell, shard.count, shard.count * padded)
    return totals


def _exposure(table: Table, beta: Array, hazards: CellTotals, place: ShardInfo) -> Array:
    """What each row lives through by way of stand-ins, as an (n, 1 + width) array.

    The first column is its expected number of events, r sum(d / S). The rest are its part of the
    sums whose means the `hazards` hold.
    """
    risk, failing, shift = _outgoing(table, beta, place)
    hazard = np.exp(hazards.log[:EXPECTED] + shift)[..., None]
    values = np.concatenate([hazard, hazard * hazards.mean[:EXPECTED]], axis=-1)
    codes, first, last = _stretches(table)
    out = ranges.gather(first, last, values[PASSING])[codes]
    out[failing] += values[FAILING, place.cell]
    out *= risk[:, None]
    return out


def passing_products(table: Table, beta: Array, hazards: CellTotals, place: ShardInfo) -> Array:
    """The sum of e x x' over the real rows, for the hazard that they met through stand-ins."""
    return gram(table["x"], _exposure(table, beta, hazards, place)[:, 0])


@dataclass(frozen=True)
class RowTerms:
    """Each row's sums over its risk sets, from which its residuals follow.

    A slot's share may be multiplied by a factor g, given as a table `by` (see `factor_at`). Then
    `expected` is r sum(g d / S), and `spread` is r sum(g m d / S). For the events alone, `observed`
    is g w, and `residuals` are Schoenfeld's. A row's terms and those of its copies add up.
    """

    table: Table
    expected: Array
    spread: Array
    observed: Array
    residuals: Array

    def _labelled(self, values: Array) -> Table:
        names = [name for name in ("row", "unit") if name in self.table]
        return {"sum": values} | {name: self.table[name] for name in names}

    def expected_events(self) -> Table:
        return self._labelled(self.expected[:, None])

    def scores(self) -> Table:
        """Each row's contribution to the score."""
        values = self.spread - self.expected[:, None] * self.table["x"]
        values[self.table["event"]] += self.observed[:, None] * self.residuals
        return self._labelled(values)

    def schoenfeld(self) -> Table:
        return {"sum": self.residuals, "row": self.table["row"][self.table["event"]]}

    def information(self) -> Array:
        """The rows' part of the information, sum(e x x') - sum(d m m')."""
        x = self.table["x"]
        products = x.T @ (self.expected[:, None] * x - self.spread)
        return np.asarray((products + products.T) / 2)


@sizeof.register(RowTerms)
def _size_of_terms(terms: RowTerms) -> int:
    """The bytes that they add to their shard's, by which Dask manages a worker's memory."""
    return int(terms.spread.nbytes + terms.residuals.nbytes)


def row_terms(
    table: Table,
    beta: Array,
    efron: bool,
    hazards: CellTotals,
    place: ShardInfo,
    carried: Carried,
    by: Table | None,
) -> RowTerms:
    """The terms of a shard's rows: what they met through stand-ins, and what they meet here."""
    event = table["event"]
    sums = _exposure(table, beta, hazards, place)[:, 1:]
    at_events = hazards.mean[EXPECTED, place.cell, 1:]
    if event.any() and not place.heavy:
        shard = Shard(table, beta, efron, place, carried)
        _, local, by_slot = shard.exposures(by)
        sums += local[: shard.real]
        at_events = by_slot[shard.engine.sets.last[: shard.real][event] - 1]
    observed = table["weight"][event] * factor_at(by, table["time"][event])
    return RowTerms(table, sums[:, 0], sums[:, 1:], observed, table["x"][event] - at_events)
