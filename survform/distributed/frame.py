"""The model frame of a Dask DataFrame: a `ModelFrame` in each partition, and one recipe.

A first pass, the *census*, checks every row and collects counts and the levels of factors. From
these the driver settles one design matrix layout, the *plan*, which every partition follows.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from dask.sizeof import sizeof

from survform.data.response import NEAR_TIE, Surv
from survform.data.values import Factor, Value, numbers_of
from survform.distributed import levels, near_ties, units
from survform.distributed.partitions import Partitions, add
from survform.distributed.reader import Reader
from survform.distributed.request import DaskRequest
from survform.distributed.survey import apply_design, first_stage
from survform.errors import DataError, SurvformError
from survform.formula import frame as steps
from survform.formula.design import Design
from survform.formula.evaluate import special_name
from survform.formula.frame import Accepts, ModelFrame
from survform.formula.headcount import Headcount
from survform.formula.hindsight import check_hindsight
from survform.formula.parser import names_in
from survform.formula.selection import Evaluated, Gaps
from survform.formula.terms import Formula
from survform.inference.sampling.survey import Survey, check_no_cluster
from survform.models.nonparametric.curve_counts import check_survivors
from survform.numerics import Array
from survform.storage.absent import OnDask

_CHANGED = (
    "The Dask DataFrame gave other rows when it was read again. If it is random, or its files are "
    "changing, fix it first with data.persist() or data.to_parquet(...)."
)

_CHECKSUM_ERROR = 1e-11
"""The relative rounding error allowed to a checksum, whose rows may be added in another order."""
_BYTES_PER_ROW = 64
"""A rough allowance for the response, weights and index, which Dask uses to manage memory."""


class DaskFrame(OnDask):
    """It answers what a `ModelFrame` does about the rows as a whole, and refuses the rest.

    `parts` are the partitions' frames, not yet computed, and `form` is the response without rows.
    The factors `strata` and `groups` have no rows either, and clusters and ids have no levels.
    """

    scheme: units.StratifiedUnits | None = None
    paths = None  # estimated weights are refused with the request

    def __init__(
        self, request: DaskRequest, accepts: Accepts, parts: Mapping[str, Any] | None = None
    ) -> None:
        formulas = steps.formulas_of(request, accepts, parts)
        forms = Evaluated(request, formulas)
        self._survey = None
        if isinstance(request.weighting, Survey):
            check_no_cluster("cluster" in request.per_row or "cluster" in request.specials)
            self._survey = first_stage(request.weighting, request, accepts)
        nodes = [request.expanded.response, *request.argument_nodes.values()]
        nodes += [node for formula in formulas.values() for node in formula.variables]
        tables = request.tables(name for node in nodes for name in names_in(node))
        plan = _Plan(request.reader, accepts, formulas)
        census = _take_census(tables, plan, forms)
        n, n_events = census.counts["rows"], census.counts["events"]
        self.request, self.form = request, forms.response
        steps.check_counts(accepts, self.form, n, n_events)
        self._plan = plan = _settled(plan, forms, census)
        self.tables, self.reader = tables, plan.reader
        self.strata = plan.strata
        self.groups = {} if plan.group is None else {"group": plan.group}
        self.fractional_weights = bool(census.counts["fractional weights"])
        check_hindsight(formulas, self.form, request.columns.names)
        seen = [census.checksums.get(number) for number in range(len(tables))]
        self.parts = tables.map(_frame, plan, checksum=seen)
        if accepts.merge_ties and self.form.timefix and census.counts["inexact times"]:
            times = tables.map(_times, plan)
            name = self.form.names["time"]
            self.parts = near_ties.merge_near_ties(self.parts, times, census.counts["times"], name)
        self.groups |= {
            name: Factor(np.empty(0, np.intp), np.empty(0)) for name in census.unit_kinds
        }
        self._count_units()
        clusters = self.n_units.get("cluster", 0)
        self.sample = steps.sample_of(request, census.gaps, n, n_events, self.strata, clusters)
        self.sample = replace(self.sample, headcount=self.count_heads())
        if self._survey is not None:
            self._take_design(self._survey)
        self.recipe = steps.recipe_of(request, plan.designs, self.strata)

    def _take_design(self, survey: Survey) -> None:
        """Give each row its sampling unit, and the sample the facts of the design."""
        self.parts, weighed, n_units = apply_design(survey, self.reader, self.tables, self.parts)
        assert isinstance(weighed.scheme, units.StratifiedUnits)
        self.scheme = weighed.scheme
        sample = steps.with_declared_weights(self.sample, weighed)[0]
        self.sample = replace(sample, headcount=replace(sample.heads, units=n_units))

    @property
    def sampling_weights(self) -> bool:
        return self.fractional_weights or self._survey is not None

    @property
    def shares_units(self) -> bool:
        """Whether several rows may belong to one independent unit."""
        return bool(self.n_units) or (self._survey is not None and self._survey.psu is not None)

    @property
    def divisions(self) -> tuple[Any, ...] | None:
        """The bounds of the index in each of `parts`, if they are those of the caller's data."""
        source = self.request.columns.source
        same = source.known_divisions and source.npartitions == len(self.parts)
        return source.divisions if same else None

    @property
    def empty_index(self) -> pd.Index:
        """An index of the same type and name as the data's."""
        return self.request.columns.index

    def __len__(self) -> int:  # type: ignore[override]
        return self.sample.nobs

    def _count_units(self) -> None:
        """Count the clusters and the ids, and note whether any subject has several events."""
        names = [name for name in self.groups if name != "group"]
        counted = {name: units.count_units(self.parts, name) for name in names}
        self.n_units = {name: count for name, (count, _) in counted.items()}
        self.recurrent = counted.get("id", (0, False))[1]

    def count_heads(self, counted: bool | None = None) -> Headcount[float]:
        """The numbers of subjects and events. `counted` says that weights are frequencies.

        Without ids or frequencies, the census already has the answer.
        """
        if counted is None:
            counted = self.sample.weighted and not self.sampling_weights
        if not counted and "id" not in self.groups:
            return replace(self.sample, headcount=None).heads
        heads = units.count_heads(self.parts, "id" in self.groups, counted).of_group(0)
        return replace(heads, units=self.n_units.get("cluster", heads.subjects))

    def survivors(self, start_time: float) -> DaskFrame:
        """The frame of a curve's rows that end at `start_time` or later."""
        group = self.groups["group"]
        kept = copy.copy(self)
        totals = self.parts.map(_lasting, start_time).reduce("Rows that last", _merge_lasting)
        (sizes, n_events, fractions), last = totals
        lasting = replace(group, codes=np.flatnonzero(sizes)).used()[:0]
        check_survivors(group.labels, lasting.labels, start_time, last)
        kept.parts = self.parts.map(survivors, start_time).map(_regrouped, lasting)
        kept.groups = self.groups | {"group": lasting}
        kept.fractional_weights = bool(fractions)
        kept._count_units()
        counts: dict[str, Any] = {"nobs": int(sizes.sum()), "n_events": int(n_events)}
        kept.sample = replace(self.sample, n_clusters=kept.n_units.get("cluster", 0), **counts)
        kept.sample = replace(kept.sample, headcount=kept.count_heads())
        return kept

    @property
    def design(self) -> Design:
        return self.recipe.designs[""]

    def beside(self, other: Any, function: Callable[..., Any], merge: Callable[..., Any]) -> Any:
        """Merge ``function(a, b)`` over the partitions' frames of this fit and another."""
        if not isinstance(other, DaskFrame) or len(self._aligned) != len(other._aligned):
            raise DataError(
                "The rows of the fits cannot be matched. Fit both on the same Dask DataFrame."
            )
        pairs = self._aligned.map(_paired, function, other=other._aligned)
        return pairs.reduce("Comparing the fits", merge)

    @cached_property
    def _aligned(self) -> Partitions:
        """Frames in the caller's partitions. Those of `parts` may have been joined by Dask."""
        return self.request.tables().map(_frame, self._plan)


def _lasting(frame: ModelFrame, start_time: float) -> tuple[Any, float]:
    """Totals of the rows that end at `start_time` or later, and the last time of any row.

    The totals are each group's size, the events, and the fractional parts of the weights.
    """
    rows, group = frame.response.time >= start_time, frame.groups["group"]
    sizes = np.bincount(group.codes[rows], minlength=len(group.levels))
    counts = sizes, frame.response.event[rows].sum(), (frame.weights[rows] % 1).sum()
    return counts, frame.response.time.max()


def _merge_lasting(a: Any, b: Any) -> tuple[Any, float]:
    """Combine two results of `_lasting`."""
    return add(a[0], b[0]), max(a[1], b[1])


def _regrouped(frame: ModelFrame, form: Factor) -> ModelFrame:
    """The frame with its groups coded by the levels of `form`."""
    return replace(frame, groups=frame.groups | {"group": _recoded(frame.groups["group"], form)})


def _paired(frame: ModelFrame, function: Callable[..., Any], other: ModelFrame | None) -> Any:
    """`function` of the frames that two fits have in one partition."""
    return function(frame, other)


@sizeof.register(ModelFrame)
def _size_of_frame(frame: ModelFrame) -> int:
    """The bytes that a partition's frame holds, roughly."""
    return sum(x.nbytes for x in frame.matrices.values()) + _BYTES_PER_ROW * len(frame)


@dataclass(frozen=True)
class _Plan:
    """How a worker makes its frame. `designs`, `strata` and `group` come from the census."""

    reader: Reader
    accepts: Accepts
    formulas: dict[str, Formula]
    designs: Any = None
    strata: Factor | None = None
    group: Factor | None = None

    @property
    def classifiers(self) -> list[str]:
        """The variables that make the strata and the groups."""
        grouped = self.accepts.terms in ("groups", "curves")
        wanted = ("strata", None) if grouped else ("strata",)
        nodes = (node for term in self.formulas[""].terms for node in term)
        return list(dict.fromkeys(node.label for node in nodes if special_name(node) in wanted))


@dataclass(frozen=True)
class _Census:
    """What the first pass learns about some partitions. Two are combined by adding them.

    `gaps` counts missing values. `faults` is the first error, and the number of partitions with
    one. `seen` has the distinct combinations of each set of variables that makes a factor.
    `unit_kinds` has the dtype kinds of clusters and ids, which must agree for equal labels to hash
    alike.
    """

    gaps: Gaps
    faults: tuple[Any, int]
    counts: dict[str, int]
    seen: dict[tuple[str, ...], Array]
    unit_kinds: dict[str, set[Any]]
    checksums: dict[int, Array]

    def __add__(self, other: _Census) -> _Census:
        faults = self.faults[0] or other.faults[0], self.faults[1] + other.faults[1]
        seen = self.seen | other.seen
        for key in self.seen.keys() & other.seen.keys():
            seen[key] = levels.merge_distinct(self.seen[key], other.seen[key], name=", ".join(key))
        kinds = {
            name: self.unit_kinds.get(name, set()) | other.unit_kinds.get(name, set())
            for name in self.unit_kinds | other.unit_kinds
        }
        counts = add(self.counts, other.counts)
        checksums = self.checksums | other.checksums
        return _Census(self.gaps + other.gaps, faults, counts, seen, kinds, checksums)


def _take_census(tables: Partitions, plan: _Plan, forms: Evaluated) -> _Census:
    """Check every row, and raise the fault that comes first."""
    nodes = [node for formula in plan.formulas.values() for node in formula.variables]
    values = {n.label: forms.values[n.label] for n in nodes if special_name(n) != "cluster"}
    sets: list[tuple[str, ...]] = [
        (label,) for label, form in values.items() if isinstance(form, Factor)
    ]
    if plan.classifiers:
        sets.append(tuple(plan.classifiers))
    census = tables.map(_census, plan, values, sets, number=range(len(tables))).reduce(
        "Checking the rows"
    )
    census.gaps.report(forms.request.missing)
    fault, count = census.faults
    if count == 1:
        raise type(fault)(str(fault))
    if count > 1:
        more = f"Those rows are in one partition, and {count - 1} more have faults."
        raise type(fault)(f"{fault} {more}")
    mixed = [name for name, kinds in census.unit_kinds.items() if len(kinds) > 1]
    if mixed:
        raise levels.mixed_kinds(f"The {mixed[0]}")
    return census


def _census(
    table: pd.DataFrame,
    plan: _Plan,
    forms: dict[str, Value],
    sets: list[tuple[str, ...]],
    number: int,
) -> _Census:
    """The census of one partition. A bad row is reported, so that the first can be raised."""
    evaluated = Evaluated(plan.reader.request(table), plan.formulas)
    rows, gaps = evaluated.complete_rows()
    names = ("rows", "events", "fractional weights", "times", "inexact times")
    blank = _Census(gaps, (None, 0), dict.fromkeys(names, 0), {}, {}, {})
    try:
        rows, weights = evaluated.weighted_rows(rows)
        response, _ = evaluated.checked_response(rows, plan.accepts.negative_times)
    except SurvformError as fault:
        return replace(blank, faults=(fault, 1))
    if not len(rows):
        return blank
    values = evaluated.values
    times = near_ties.times_of(response)
    for label, form in forms.items():
        if isinstance(values[label], Factor) and not isinstance(form, Factor):
            raise levels.mixed_kinds(label)
    seen = {
        key: levels.distinct(
            [values[k][rows] for k in key], [forms[k] for k in key], ", ".join(key)
        )
        for key in sets
    }
    # Small whole numbers are never near ties.
    inexact = (times % 1 != 0) | (np.abs(times) * NEAR_TIE >= 0.5)
    counts = len(rows), response.event.sum(), (weights % 1 > 0).sum(), len(times), inexact.sum()
    groups = steps.row_roles(plan.formulas[""], plan.accepts, evaluated, rows)[2]
    kinds = {name: {f.levels.dtype.kind} for name, f in groups.items() if name != "group"}
    tallies = dict(zip(names, map(int, counts), strict=True))
    checksum = _checksum(evaluated, rows, weights, response)
    return _Census(gaps, (None, 0), tallies, seen, kinds, {number: checksum})


def _checksum(evaluated: Evaluated, rows: Array, weights: Array, response: Surv) -> Array:
    """Sums that change if a partition's rows do, but not if only their order does."""
    multiplier = (
        weights * (1 + response.status) * (1 + np.abs(np.nan_to_num(response.time, neginf=0.0)))
    )
    values = [*evaluated.values.values(), *evaluated.arguments.values()]
    columns = [v.codes if isinstance(v, Factor) else numbers_of(v) for v in values]
    return np.hstack(
        [len(rows), multiplier.sum(), *(multiplier @ np.abs(column[rows]) for column in columns)]
    )


def _settled(plan: _Plan, forms: Evaluated, census: _Census) -> _Plan:
    """Learn the designs, strata and groups from the distinct values in the rows used."""
    distinct = {
        key: dict(zip(key, levels.as_values(table, [forms.values[k] for k in key]), strict=True))
        for key, table in census.seen.items()
    }
    values = forms.values | {key[0]: one[key[0]] for key, one in distinct.items() if len(key) == 1}
    designs = steps.learn_designs(
        plan.formulas, plan.accepts, values, forms.options, slice(None), census.counts["rows"]
    )
    key = tuple(plan.classifiers)
    rows = np.arange(len(census.seen[key]) if key else 1)
    factors = steps.classify(plan.formulas[""], plan.accepts, distinct.get(key, {}), rows)
    strata, group = (None if factor is None else factor[:0] for factor in factors)
    return replace(plan, designs=designs, strata=strata, group=group)


def _used(table: pd.DataFrame, plan: _Plan) -> tuple[Evaluated, Array, Array, Surv]:
    """A partition's variables, and the positions, weights and response of the rows to be fitted."""
    evaluated = Evaluated(plan.reader.request(table), plan.formulas)
    rows, weights = evaluated.weighted_rows(evaluated.complete_rows()[0])
    return evaluated, rows, weights, evaluated.response[rows]


def _times(table: pd.DataFrame, plan: _Plan) -> Array:
    """The distinct times of a partition's fitted rows."""
    return near_ties.times_of(_used(table, plan)[3])


def _frame(table: pd.DataFrame, plan: _Plan, checksum: Any = ()) -> ModelFrame | None:
    """A partition's frame. Its recipe and sample are the driver's to keep.

    `checksum` is what the census found here: None if it found no rows, and () to skip the check.
    """
    evaluated, rows, weights, response = _used(table, plan)
    if not isinstance(checksum, tuple):
        now = _checksum(evaluated, rows, weights, response)
        if not np.allclose(
            now, 0.0 if checksum is None else checksum, rtol=_CHECKSUM_ERROR, atol=0
        ):
            raise DataError(_CHANGED)
    if not len(rows):
        return None
    offset, strata, groups = steps.row_roles(plan.formulas[""], plan.accepts, evaluated, rows)
    groups = {
        name: _recoded(factor, plan.group) if name == "group" else units.hashed(factor)
        for name, factor in groups.items()
    }
    taken = None if len(rows) == len(table) else rows
    matrices = {
        name: design.fitted_matrix(evaluated.values, len(rows), taken)
        for name, design in plan.designs.items()
    }
    strata = None if strata is None else _recoded(strata, plan.strata)
    elsewhere: Any = None
    index = table.index[rows]
    return ModelFrame(
        response, matrices, weights, offset, strata, groups, rows, index, elsewhere, elsewhere
    )


def _recoded(factor: Factor, form: Any) -> Factor:
    """The factor coded by the levels of all the data, which `form` has."""
    factor = factor.with_levels(form.labels)
    if (factor.codes < 0).any():
        raise DataError(_CHANGED)
    return factor


def survivors(frame: ModelFrame, start_time: float) -> ModelFrame | None:
    """The rows that end at `start_time` or later, if any do, with all the levels."""
    rows = np.flatnonzero(frame.response.time >= start_time)
    kept = {n: getattr(frame, n)[rows] for n in ("response", "weights", "positions", "index")}
    groups = {name: factor[rows] for name, factor in frame.groups.items()}
    return replace(frame, groups=groups, **kept) if len(rows) else None
