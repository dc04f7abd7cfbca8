"""A survey's design on Dask: one stage of sampling units within strata.

The units are never listed. The driver gets a few sums for each stratum, which is all that the rules
of `Survey` need. Rows outside the subset count in the design, as they do in memory.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survform.data.values import Factor
from survform.distributed import cells, levels, units
from survform.distributed.partitions import Partitions, Table, add, take
from survform.distributed.reader import Reader
from survform.distributed.request import DaskRequest
from survform.errors import OptionError
from survform.formula.frame import Accepts, ModelFrame
from survform.formula.request import Request
from survform.formula.weighting import Weighed
from survform.inference.sampling import survey as in_memory
from survform.inference.sampling.stages import by_stage
from survform.inference.sampling.survey import Survey
from survform.numerics import Array, ratio
from survform.numerics.linalg import group_sums

_SHOWN = 6
"""How many labels are brought back for a message."""


def first_stage(survey: Survey, request: DaskRequest, accepts: Accepts) -> Survey:
    """The one stage that adds to the variance. Other designs are refused."""
    if accepts.verb not in ("coxph", "survreg"):
        raise OptionError(
            f"{accepts.verb} does not support sf.Survey on a Dask DataFrame, as coxph and survreg "
            "do. Fit the few columns that it needs in memory, as data[[...]].compute()."
        )
    if survey.replicates is not None:
        raise OptionError(
            "Replicate weights are not supported on a Dask DataFrame. Describe the design with "
            "psu= and strata=, or fit rows that are in memory, such as data.compute()."
        )
    for text in survey._expressions():
        for part in by_stage(request, text) if text != survey.weights else [text]:
            if part not in request.columns and part not in ("0", "1"):
                request.row_value(part)  # settles any levels or means in it, over all the rows
    stages = survey._stages(request)
    if survey.fpc is not None and len(stages) > 1:
        raise OptionError(
            "On a Dask DataFrame, fpc= is supported only for one stage of sampling. Remove fpc=, "
            "which gives slightly larger standard errors, or fit rows that are in memory."
        )
    if len(by_stage(request, survey.fpc)) > 1:
        survey._warn_of_summed_fpc()
    return stages[0]


@dataclass(frozen=True)
class _Design:
    """How a worker reads each row's stratum and unit. `strata` are the labels of all strata."""

    survey: Survey
    reader: Reader
    strata: list[str]

    def read(self, table: pd.DataFrame, number: int) -> tuple[Request, Table]:
        """For every row, its "stratum", its unit's "label", and that label's hash, "unit"."""
        request = self.reader.request(table)
        stratum = np.zeros(len(table), np.intp)
        if self.survey.strata is not None:
            stratum = (
                in_memory.labels_of(request, self.survey.strata).with_levels(self.strata).codes
            )
        text = self.survey.psu or self.reader.per_row.get("id")
        if text is None:
            label = cells.address(number, np.arange(len(table)))
        else:
            psu = in_memory.labels_of(request, text)
            label = psu.levels[psu.codes]
        return request, {"stratum": stratum, "label": label, "unit": pd.util.hash_array(label)}


def apply_design(
    survey: Survey, reader: Reader, tables: Partitions, frames: Partitions
) -> tuple[Partitions, Weighed, int]:
    """For a `survey` of one stage: the `frames` with their rows' sampling units, the design, and
    the number of units that have rows in use."""
    strata = ["all"]
    if survey.strata is not None:
        strata = sorted(tables.map(_strata, reader, survey.strata).reduce("Strata", set.union))
    names = np.array(strata, dtype=object)
    design = _Design(survey, reader, strata)
    numbers = range(len(tables))

    rows = tables.map(_rows, design, frame=frames, number=numbers)
    if survey.psu is not None or "id" in reader.per_row:
        if len(rows.map(_label_kinds).reduce("Checking the sampling units", set.union)) > 1:
            raise levels.mixed_kinds("The sampling unit")
        rows = rows.map(_by_unit).map(units.addressed, len(rows)).exchange(len(rows))
    sums = (
        rows.map(_by_unit)
        .map(_stratum_sums, len(strata))
        .reduce("Counting sampling units", _merge_sums)
    )
    if survey.psu is not None and survey.strata is not None:
        shared_share = sums["shared"] / sums["labels"]
        survey._check_shared_labels(shared_share, sums["unshared"] > 0, sums["examples"])
    if "id" in reader.per_row:
        pairs = tables.map(_subjects, design, number=numbers).map(units.addressed, len(tables))
        split = pairs.exchange(len(tables)).map(_split).reduce("Checking the ids", np.append)
        in_memory.refuse_split_subjects(split)

    sizes, inside = sums["units"], sums["used"] > 0
    drawn = np.zeros(len(strata))
    if survey.fpc is not None:
        ends = tables.map(_fpc_range, design, number=numbers).reduce("Population sizes", np.fmax)
        drawn = survey._share_drawn(ends[0], ends[0] != -ends[1], names, sizes)
    factor, text = survey._stratum_factors(names, sizes, inside, 1 - drawn)
    in_memory.check_varies(bool(factor[inside].any()))
    scheme = units.StratifiedUnits(factor, np.asarray(ratio(sizes > 1, sizes)))
    effective = in_memory.satterthwaite_df(factor, scheme.share, sums["a"], sums["a_squared"])
    df = int(sums["used"].sum() - inside.sum())
    weighed = survey._weighed(np.empty(0), sums["weight"], scheme, text, df, effective)
    frames = frames.map(_with_units, design, scheme, table=tables, number=numbers)
    return frames, weighed, int(sums["used"].sum())


def _strata(table: pd.DataFrame, reader: Reader, text: str) -> set[str]:
    return set(in_memory.labels_of(reader.request(table), text).labels)


def _rows(table: pd.DataFrame, design: _Design, frame: ModelFrame | None, number: int) -> Table:
    """Each row's stratum and unit. Its "sum" is its weight and the square, or 0 if unused."""
    weights = np.zeros(len(table))
    if frame is not None:
        weights[frame.positions] = frame.weights
    return design.read(table, number)[1] | {"sum": np.column_stack([weights, weights**2])}


def _label_kinds(table: Table) -> set[str]:
    return {table["label"].dtype.kind}


def _distinct_pairs(first: Array, second: Array) -> tuple[Array, Array]:
    """Each row's number among the distinct pairs of two columns, and one row of each pair."""
    pair = pd.factorize(first)[0] * len(first) + pd.factorize(second)[0]
    _, example, codes = np.unique(pair, return_index=True, return_inverse=True)
    return codes, example


def _by_unit(table: Table) -> Table:
    """One row for each pair of a stratum and a label, with the total of its "sum"."""
    codes, example = _distinct_pairs(table["unit"], table["stratum"])
    total = group_sums(codes, len(example), np.ones(len(codes)), table["sum"])
    return take(table, example) | {"sum": total}


def _stratum_sums(table: Table, size: int) -> dict[str, Any]:
    """Sums over whole units, among which are all that share a label. a is as in `effective_df`."""
    stratum = table["stratum"]
    weight, a = table["sum"].T
    _, example, label, homes = np.unique(
        table["unit"], return_index=True, return_inverse=True, return_counts=True
    )
    return {
        "units": np.bincount(stratum, minlength=size),
        "used": np.bincount(stratum, weight > 0, size),
        "a": np.bincount(stratum, a, size),
        "a_squared": np.bincount(stratum, a**2, size),
        "unshared": np.bincount(stratum, homes[label] == 1, size),
        "weight": weight.sum(),
        "labels": len(homes),
        "shared": (homes > 1).sum(),
        "examples": table["label"][example[homes > 1][:_SHOWN]],
    }


def _merge_sums(a: dict[str, Any], b: dict[str, Any]) -> dict[str, Any]:
    counts = {name: value for name, value in a.items() if name != "examples"}
    return add(counts, b) | {"examples": np.append(a["examples"], b["examples"])[:_SHOWN]}


def _subjects(table: pd.DataFrame, design: _Design, number: int) -> Table:
    """Each known id, as the "unit", with each "place" (stratum and sampling unit) that it has."""
    request, rows = design.read(table, number)
    subject = Factor.of(request.row_value(design.reader.per_row["id"]), "id")
    known = subject.codes >= 0
    label = subject.levels[subject.codes[known]]
    place = rows["unit"][known] + rows["stratum"][known].astype(np.uint64)
    return {"label": label, "unit": pd.util.hash_array(label), "place": place}


def _split(table: Table) -> Array:
    """A few of the ids that have several places."""
    label = table["label"][_distinct_pairs(table["unit"], table["place"])[1]]
    return np.unique(label[pd.Series(label).duplicated().to_numpy()])[:_SHOWN]


def _fpc_range(table: pd.DataFrame, design: _Design, number: int) -> Array:
    """(2, strata): the greatest value of fpc, and minus the least."""
    request, rows = design.read(table, number)
    given = design.survey._read_fpc(request)
    ends = np.full((len(design.strata), 2), np.nan)
    np.fmax.at(ends, rows["stratum"], np.column_stack([given, -given]))
    return ends.T


def _with_units(
    frame: ModelFrame,
    design: _Design,
    scheme: units.StratifiedUnits,
    table: pd.DataFrame,
    number: int,
) -> ModelFrame:
    rows = take(design.read(table, number)[1], frame.positions)
    codes, keys = pd.factorize(scheme.keys(rows["stratum"], rows["unit"]))
    return replace(frame, groups=frame.groups | {"psu": Factor(codes, keys)})
