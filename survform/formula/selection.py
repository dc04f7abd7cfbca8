"""The variables of a request on all rows, and the choice of the rows to use.

As in R's model.frame, variables are evaluated before any row is dropped. A row is then used if it
is in the subset, has no missing value, and has a weight above zero.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.data.response import Surv
from survform.data.values import Factor, Value, is_missing, numbers_of, to_numbers
from survform.errors import DataError, FormulaError, listing, warn
from survform.formula.evaluate import special_name
from survform.formula.parser import parse
from survform.formula.request import Request
from survform.formula.specials import Special
from survform.formula.terms import Formula
from survform.formula.weighting import Weighed
from survform.numerics import Array, all_below, repeated

_LABELS = {"id", "cluster", "cengroup"}  # the arguments that name groups of rows

_SHOWN = 6
"""How many rows to keep for a message, which lists the first few."""

_VAST = 1e100
"""Values are squared and summed, so one this large is on the way to overflow, at 1e308."""
_WEIGHT_RANGE = (1e-30, 1e15)
"""The largest weight must lie within this. It leaves room for the powers in a variance."""


@dataclass(frozen=True)
class Tally:
    """A number of rows, and the index labels of the first few."""

    count: int = 0
    first: tuple[Any, ...] = ()

    @classmethod
    def of(cls, mask: Array, index: pd.Index) -> Tally:
        rows = np.flatnonzero(mask)
        return cls(len(rows), tuple(index[rows[:_SHOWN]]) if len(rows) else ())

    def __add__(self, other: Tally) -> Tally:
        return Tally(self.count + other.count, (self.first + other.first)[:_SHOWN])


@dataclass(frozen=True)
class Gaps:
    """An account of missing values in the subset, which can be added over partitions.

    `complete` rows are kept and `lost` ones dropped. `counts` has the number missing in each
    variable, and `undefined` the rows that each expression made missing.
    """

    complete: int
    lost: Tally
    counts: dict[str, int]
    undefined: dict[str, Tally]

    def __add__(self, other: Gaps) -> Gaps:
        counts = {label: count + other.counts[label] for label, count in self.counts.items()}
        undefined = {
            text: self.undefined.get(text, Tally()) + other.undefined.get(text, Tally())
            for text in self.undefined | other.undefined
        }
        return Gaps(self.complete + other.complete, self.lost + other.lost, counts, undefined)

    def report(self, missing: str) -> None:
        """Refuse or warn, as the policy `missing` asks."""
        counts = ", ".join(f"{label} in {n:,}" for label, n in self.counts.items() if n)
        if counts and missing == "raise":
            raise DataError(
                f"Values are missing: {counts} row(s), at index {listing(self.lost.first)}. "
                "Fill them in, or use missing='drop' to leave those rows out."
            )
        for text, rows in self.undefined.items():
            warn(
                f"{text} is undefined (out of its range) in {rows.count:,} row(s), at index "
                f"{listing(rows.first)}. They are dropped as missing."
            )
        if not self.complete:
            cause = f"values are missing: {counts} row(s)" if counts else "the subset is empty"
            raise DataError(f"No rows are left, because {cause}.")


class Evaluated:
    """The `response`, each variable's `values` and `options`, and the per-row `arguments`.

    Declared weights have variables that are `needed`, and leave what they found in `weighed`.
    """

    def __init__(self, request: Request, formulas: dict[str, Formula]) -> None:
        self.request = request
        self.response = request.response
        self.values, self.options = evaluate_variables(request, formulas)
        weighting = request.weighting
        apart = ("subset",) if weighting is None else ("subset", "weights")
        given = {k: request.row_argument(k) for k in request.per_row if k not in apart}
        self.arguments = {name: value for name, value in given.items() if value is not None}
        for role in self.arguments.keys() & _LABELS:
            _check_summed_labels(request, role, self.arguments[role])
        self.needed = {} if weighting is None else weighting._needed_values(request)
        self.weighed: Weighed | None = None
        self._clear: set[str] = set()  # the variables that are known to be all finite numbers

    def role(self, name: str) -> Factor | None:
        """The "id" or the "cluster" of all rows, from an argument or from the formula."""
        nodes = [v for term in self.request.expanded.terms for v in term if special_name(v) == name]
        value = self.values[nodes[0].label] if nodes else self.arguments.get(name)
        return None if value is None else Factor.of(value, name)

    def complete_rows(self) -> tuple[Array, Gaps]:
        """The rows of the subset with no missing value, and an account of the others."""
        request = self.request
        subset = request.subset
        index = request.columns.index
        masks = {request.expanded.response.text: self.response.missing}
        if subset is not None:
            masks["subset="] = np.isnan(subset)
        values = self.values | self.needed | _by_source(request, self.arguments)
        none = np.zeros(0, bool)
        self._clear = {label for label, value in values.items() if _is_clear(value)}
        masks |= {k: none if k in self._clear else is_missing(v) for k, v in values.items()}
        if subset is None and not any(mask.any() for mask in masks.values()):
            return np.arange(len(index)), Gaps(len(index), Tally(), dict.fromkeys(masks, 0), {})
        wanted = np.ones(len(index), bool) if subset is None else subset != 0
        missing = {label: mask & wanted for label, mask in masks.items() if mask.any()}
        counts = {label: int(missing[label].sum()) if label in missing else 0 for label in masks}
        lost = (
            np.logical_or.reduce(list(missing.values())) if missing else np.zeros(len(index), bool)
        )
        # Tell the rows that an expression made missing, as log(-1) does, from those given so.
        undefined = {}
        for text, rows in request.scope.undefined.items():
            hit = [
                mask & rows for label, mask in missing.items() if text in label and counts[label]
            ]
            if hit and hit[0].any():
                undefined[text] = Tally.of(hit[0], index)
        rows = np.flatnonzero(wanted & ~lost)
        return rows, Gaps(len(rows), Tally.of(lost, index), counts, undefined)

    def weighted_rows(self, rows: Array) -> tuple[Array, Array]:
        """Those of `rows` whose weight is not zero, and their weights."""
        weighting = self.request.weighting
        if weighting is not None:
            _check_finite(self.needed, rows, self.request.columns.index[rows])
            self.weighed = weighting._weigh(self, rows)
            weights = self.weighed.weights
        elif "weights" in self.arguments:
            weights = to_numbers(self.arguments["weights"], "weights")[rows]
        else:
            return rows, repeated(1.0, len(rows))
        bad = (weights < 0) | np.isinf(weights)
        if bad.any():
            raise DataError(
                f"weights must be finite and not negative, but hold {listing(weights[bad])} at "
                f"index {listing(self.request.columns.index[rows[bad][:_SHOWN]])}. Correct them."
            )
        least, most = _WEIGHT_RANGE
        if weights.any() and not least < weights.max() < most:
            raise DataError(
                f"The largest of the weights is {weights.max():g}, too extreme to compute with. "
                "Divide them by their mean."
            )
        return (rows, weights) if weights.all() else (rows[weights > 0], weights[weights > 0])

    def checked_response(self, rows: Array, negative_times: bool) -> tuple[Surv, pd.Index]:
        """The response and the index of `rows`, once all their values are found to be possible."""
        index = self.request.columns.index
        index = index if len(rows) == len(index) else index[rows]
        response = self.response[slice(None) if len(rows) == len(self.response) else rows]
        response._validate(index, negative_times)
        if len(rows):
            _check_finite(
                {k: v for k, v in self.values.items() if k not in self._clear}, rows, index
            )
        return response, index


def usable_rows(request: Request, values: dict[str, Value]) -> Array:
    """The rows of the subset in which `values` are complete, for a request with no response."""
    wanted = np.ones(len(request.columns), bool) if request.subset is None else request.subset == 1
    rows = np.flatnonzero(wanted & ~np.any([is_missing(v) for v in values.values()], axis=0))
    if not len(rows):
        raise DataError(
            f"No row of the subset has all of {listing(values, 12)}. Fill in the missing values, "
            "or widen the subset."
        )
    _check_finite(values, rows, request.columns.index[rows])
    return rows


def evaluate_variables(
    request: Request, formulas: dict[str, Formula]
) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """The value on all rows of each variable, and the options of each special, by label."""
    values: dict[str, Any] = {}
    options: dict[str, dict[str, Any]] = {}
    sources: dict[str, str] = {}
    computed = sum(node.kind != "name" for f in formulas.values() for node in f.variables)
    if computed * len(request.columns) > limits.MATRIX_CELLS:
        raise DataError(
            f"The formula computes {computed:,} variables on {len(request.columns):,} rows, over "
            f"the limit of {limits.MATRIX_CELLS:,} numbers. Use fewer terms, or fewer rows."
        )
    for node in (node for formula in formulas.values() for node in formula.variables):
        if sources.setdefault(node.label, node.text) != node.text:
            raise FormulaError(f"The column `{node.label}` has the name of a term. Rename it.")
        if node.label not in values:
            scope = request.scope
            # Who is in which cluster is of no use for new data, so it is not kept.
            learned = dict(scope.learned) if special_name(node) == "cluster" else scope.learned
            value = scope.column(node)
            scope.learned = learned
            if isinstance(value, Surv):
                raise FormulaError(f"{node.text} belongs on the left of the ~.")
            if isinstance(value, Special):
                options[node.label] = value.options
                value = value.value
            values[node.label] = value
    return values, options


def _check_summed_labels(request: Request, role: str, total: Value) -> None:
    """Warn of labels such as "site + patient", where the sum puts different pairs in one group."""
    text = request.per_row[role]
    if not isinstance(text, str) or text in request.columns or not isinstance(total, np.ndarray):
        return
    node = parse(text)
    if node.kind != "chain" or set(node.value) != {"+"}:
        return
    if any(part.kind != "name" for part in node.args):  # as in 1000 * site + patient
        return
    parts = {part.text: Factor.of(request.row_value(part.text), role).codes for part in node.args}
    known = ~np.isnan(total)
    if len(pd.DataFrame(parts)[known].drop_duplicates()) > len(np.unique(total[known])):
        warn(
            f"{role}={text!r} adds the labels as numbers, so different combinations of them count "
            f"as one. Name one column, or write 'interaction({', '.join(parts)})'."
        )


def _by_source(request: Request, arguments: dict[str, Value]) -> dict[str, Value]:
    """The per-row arguments under the labels that messages use, such as "weights=w"."""

    def label(name: str) -> str:
        given = request.per_row[name]
        return f"{name}={given}" if isinstance(given, str) else f"{name}="

    return {label(name): value for name, value in arguments.items()}


def _is_clear(value: Value) -> bool:
    """Whether a quick look shows that no value is missing, infinite or vast."""
    return isinstance(value, np.ndarray) and all_below(value, _VAST)


def _check_finite(values: dict[str, Value], rows: Array, index: pd.Index) -> None:
    """Refuse infinite or vast `values` in the `rows` used, whose labels are `index`."""
    for label, value in values.items():
        if isinstance(value, Factor):
            continue
        # Two quick looks at the whole column, the second blind to NaN, save copying the rows.
        numbers = numbers_of(value)
        if all_below(numbers):
            continue
        if np.fmax.reduce(numbers, None) < _VAST and np.fmin.reduce(numbers, None) > -_VAST:
            continue
        numbers = numbers[rows].reshape(len(rows), -1)
        bad = np.abs(numbers) >= _VAST
        if bad.any():
            raise DataError(
                f"{label} is infinite or vast ({listing(numbers[bad])}) at index "
                f"{listing(index[bad.any(axis=1)][:_SHOWN])}. Correct those rows, or leave them "
                "out with subset=."
            )
