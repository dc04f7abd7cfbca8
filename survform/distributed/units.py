"""Clusters and subjects, whose rows may be in any partitions, and which are never listed.

A unit is known by a 64-bit hash of its label, which also says which partition adds it up.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from survform.data.values import Factor
from survform.distributed.partitions import Partitions, Table, add
from survform.formula.frame import ModelFrame
from survform.formula.headcount import Headcount, Roster
from survform.formula.weighting import Scheme
from survform.numerics import Array
from survform.numerics.linalg import gram, group_sums
from survform.storage.absent import Withheld


@dataclass(frozen=True)
class StratifiedUnits(Scheme):
    """A survey's units, drawn within strata that have a `factor` and a `share` as in `Stratified`.

    A unit's key is its stratum in the leading bits, followed by the hash of its label.
    """

    factor: Array
    share: Array

    @property
    def _stratum_bits(self) -> int:
        return len(self.factor).bit_length()

    def keys(self, stratum: Array, hashes: Array) -> Array:
        bits = self._stratum_bits
        return (stratum.astype(np.uint64) << np.uint64(64 - bits)) | (hashes >> np.uint64(bits))

    def stratum_of(self, keys: Array) -> Array:
        return (keys >> np.uint64(64 - self._stratum_bits)).astype(np.intp)

    def stratum_sums(self, table: Table) -> Array:
        """(strata, k): the totals of a table's "sum"."""
        stratum = self.stratum_of(table["unit"])
        return group_sums(stratum, len(self.factor), np.ones(len(stratum)), table["sum"])

    def stratum_means(self, parts: Partitions) -> Array:
        """(strata, k): the mean of the units' totals, from which each is measured."""
        return np.asarray(self.share[:, None] * parts.map(self.stratum_sums).reduce("Strata"))

    def totals(self, influence: Array) -> Array:
        Withheld().refuse()


def hashed(factor: Factor) -> Factor:
    """The factor with each label replaced by its hash, which is the same in every partition."""
    return Factor(factor.codes, pd.util.hash_array(factor.levels))


def units_of(frame: ModelFrame) -> Array | None:
    """Each row's sampling unit, else its cluster, else its id; None if rows are independent."""
    factors = [frame.groups[name] for name in ("psu", "cluster", "id") if name in frame.groups]
    return factors[0].levels[factors[0].codes] if factors else None


def addressed(table: Table, size: int) -> Table:
    """The table, bound for the partitions that own its column "unit"."""
    return table | {"to": (table["unit"] % np.uint64(size)).astype(np.int32)}


def unit_sums(parts: Partitions) -> Partitions:
    """From tables of "unit" and (n, k) "sum", tables with one row for each unit in all."""
    return parts.map(_added).map(addressed, len(parts)).exchange(len(parts)).map(_added)


def _added(table: Table) -> Table:
    """One row for each unit of a table, with the total of its "sum"."""
    codes, units = pd.factorize(table["unit"])
    return {"unit": units, "sum": group_sums(codes, len(units), np.ones(len(codes)), table["sum"])}


def outer_products(parts: Partitions, shared: bool, design: StratifiedUnits | None) -> Array:
    """The sum of u u' over the units' scores u: the middle of a sandwich variance.

    The tables' "sum" holds the scores of rows. If units are `shared`, their rows are added first.
    Under a `design` they are measured from their stratum's mean, by
    sum (u - mean u)^2 = sum u^2 - (sum u)^2 / n.
    """
    totals = unit_sums(parts) if shared else parts
    if design is None:
        return np.asarray(totals.map(_outer).reduce("Robust variance"))
    squares, sums = totals.map(_by_design, design).reduce("Design-based variance", add)
    return np.asarray(squares - gram(sums, design.factor * design.share))


def _by_design(table: Table, design: StratifiedUnits) -> tuple[Array, Array]:
    """The units' outer products, each times its stratum's factor; and each stratum's sum."""
    factor = design.factor[design.stratum_of(table["unit"])]
    return gram(table["sum"], factor), design.stratum_sums(table)


def _outer(table: Table) -> Array:
    """The sum of the outer products of a table's scores."""
    return gram(table["sum"])


def count_units(frames: Partitions, name: str) -> tuple[int, bool]:
    """The number of clusters or of ids, and whether any has several events."""
    counts = unit_sums(frames.map(_events, name)).map(_counts).reduce(f"Counting by {name}")
    return int(counts[0]), bool(counts[1])


def count_heads(
    frames: Partitions, with_ids: bool, counted: bool, n_groups: int | None = None
) -> Headcount[Array]:
    """The headcount of all rows, or of each of `n_groups`. Its units are the subjects.

    Counts add over partitions once each subject's rows are in one.
    """
    rows = frames.map(roster_columns, counted, n_groups is not None)
    if with_ids:
        rows = rows.map(addressed, len(rows)).exchange(len(rows))
    return headcount_of(rows.map(heads, n_groups or 1).reduce("Counting subjects"), counted)


def headcount_of(totals: Array, counted: bool) -> Headcount[Array]:
    """From the sum of the partitions' `heads`."""
    n_rows, subjects, events, censored = totals
    return Headcount(n_rows, subjects, events, censored, subjects, counted)


def roster_columns(frame: ModelFrame, counted: bool, grouped: bool) -> Table:
    """The columns of a partition that `heads` needs."""
    table = {"time": frame.response.time, "event": frame.response.event}
    if counted:
        table["copies"] = frame.weights
    if grouped:
        table["group"] = frame.groups["group"].codes
    if "id" in frame.groups:
        table["unit"] = frame.groups["id"].levels[frame.groups["id"].codes]
    return table


def heads(table: Table, n_groups: int) -> Array:
    """(4, groups): the numbers of rows, subjects, events and censored subjects in a partition."""
    subject = pd.factorize(table["unit"])[0] if "unit" in table else None
    roster = Roster(table["time"], table["event"], table["event"], table.get("copies"), subject)
    counts = roster.count_by(table.get("group"), n_groups)
    return np.array([counts.rows, counts.subjects, counts.events, counts.censored], float)


def _events(frame: ModelFrame, name: str) -> Table:
    """Each row's cluster or id, with its number of events as the "sum"."""
    factor = frame.groups[name]
    return {"unit": factor.levels[factor.codes], "sum": frame.response.event[:, None] * 1.0}


def _counts(table: Table) -> Array:
    """The number of units, and of those with several events."""
    return np.array([len(table["unit"]), (table["sum"] > 1).sum()])
