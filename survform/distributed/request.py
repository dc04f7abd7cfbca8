"""A request on a Dask DataFrame, whose formula is evaluated on the driver without any rows.

Every variable then has its form but no values. Where a function needs levels, knots or a mean,
the partitions are asked, and the answer is learned as it would be in memory.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from survform.data.columns import Columns
from survform.data.response import Surv
from survform.data.values import Factor, Value, numbers_of
from survform.distributed import levels
from survform.distributed.known import DaskKnown, smallest
from survform.distributed.partitions import Partitions
from survform.distributed.reader import NEGATIVE_TIMES, Reader, SurveyWeights
from survform.errors import FormulaError, LengthError, OptionError, check_flag
from survform.formula.calls import Call
from survform.formula.evaluate import Scope, special_name
from survform.formula.parser import Node, name_node, names_in, parse
from survform.formula.request import Request
from survform.formula.specials import Special
from survform.formula.weighting import Weighting
from survform.inference.sampling.survey import Survey
from survform.numerics import Array

_MAKE_LEVELS = "factor as.factor ordered as.ordered droplevels C interaction strata".split()  # noqa: SIM905

_FEW_VALUES = 6
"""How many of a status's least values are fetched. The longest coding (0 to 3, for intervals) has
four, so these also show a value that does not belong.
"""


class DaskRequest(Request):
    """`columns.source` is the Dask DataFrame."""

    def __init__(self, formula: str, data: Any, progress: bool | None, **arguments: Any) -> None:
        columns = Columns(data if isinstance(data, Columns) else _without_rows(data))
        columns.source = data.source if isinstance(data, Columns) else data
        weights = arguments.get("weights")
        if isinstance(weights, Weighting) and not isinstance(weights, Survey):
            raise OptionError(
                f"{weights._name} is not supported on a Dask DataFrame. Give the weights as a "
                "column, or fit rows that are in memory, such as data.compute()."
            )
        for name, given in arguments.items():
            if name not in ("missing", "context") and not isinstance(given, str | Survey | None):
                raise OptionError(
                    f"With a Dask DataFrame, {name}= must be a column's name or an expression, "
                    f"not a {type(given).__name__}. Add it as a column with data.assign(...)."
                )
        super().__init__(formula, columns, **arguments)
        self.progress = progress is not None and check_flag("progress", progress)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"progress": self.progress or None}

    def tables(self, names: Iterable[str] | None = None) -> Partitions:
        """The partitions, with only the columns that are among `names`."""
        source, columns = self.columns.source, self.columns
        if names is not None:
            wanted = set(names)
            keys = dict.fromkeys(key for key in columns.keys if str(key) in wanted)
            source = source[list(keys or columns.keys[:1])]
        return Partitions.of(source, self.progress)

    @property
    def argument_nodes(self) -> dict[str, Node]:
        """What each argument reads. A survey has several expressions, and each is its own key."""
        texts = {name: text for name, text in self.per_row.items() if isinstance(text, str)}
        if self.weighting is not None:
            texts |= {f"weights: {text}": text for text in self.weighting._expressions()}
        return {
            name: name_node(text) if text in self.columns else parse(text)
            for name, text in texts.items()
        }

    @property
    def reader(self) -> Reader:
        """With what has been settled so far."""
        scope = self._only_scope
        settled = scope.settled | scope.learned
        per_row = dict(self.per_row)
        if isinstance(self.weighting, Survey):
            per_row["weights"] = SurveyWeights(self.weighting.weights)
        return Reader(self.expanded.text, per_row, dict(self.context_used), settled)

    def row_argument(self, name: str) -> Value | None:
        if name in ("id", "cluster") and self.per_row.get(name, "") in self.columns:
            return _NO_LEVELS
        return super().row_argument(name)

    @cached_property
    def _only_scope(self) -> _SettlingScope:
        return _SettlingScope(self)

    def _new_scope(self) -> Scope:
        return self._only_scope


_NO_LEVELS = Factor(np.empty(0, np.intp), np.empty(0))


def _without_rows(frame: Any) -> pd.DataFrame:
    """A pandas frame with the columns and declared types of a Dask DataFrame."""
    return frame._meta.iloc[:0]


class _SettlingScope(Scope):
    """Evaluates expressions without rows, and asks the partitions for what depends on them.

    `settled` is all that was ever learned, including what a recipe leaves out.
    """

    def __init__(self, request: DaskRequest) -> None:
        super().__init__(request.columns, request.context)
        self.request, self.context_used = request, request.context_used
        self.settled: dict[str, Any] = {}
        self._forms: dict[str, Value | None] = {}

    def column(self, node: Node, repeat: bool = False) -> Any:
        plain = special_name(node) == "cluster" and [a.kind for a in node.args] == ["name"]
        if plain and node.args[0].value in self.columns:
            return Special(_NO_LEVELS)  # there may be as many clusters as rows
        try:
            value = super().column(node, repeat)
        except LengthError:
            arrays = [name for name in names_in(node) if np.size(self.context.get(name, 0)) > 1]
            if not arrays:
                raise
            raise FormulaError(
                f"In {node.text}: {arrays[0]} is an array in memory, which cannot be matched to "
                "the rows of a Dask DataFrame. Add it as a column with data.assign(...)."
            ) from None
        self.settled |= self.learned
        return value

    def _evaluate(self, node: Node) -> Any:
        links = zip(node.value, node.args[1:], strict=True) if node.kind == "chain" else ()
        for operator, right in links:
            if operator == "%in%" and not len(self._value(right)):
                raise FormulaError(
                    f"In {node.text}: on a Dask DataFrame, the right of %in% must list its values, "
                    "as in c('a', 'b'), and cannot be a column."
                )
        return super()._evaluate(node)

    def _ask(self, nodes: list[Node], function: Any, *shared: Any) -> Partitions:
        """``function(values of the nodes, *shared)`` on each partition."""
        tables = self.request.tables(name for node in nodes for name in names_in(node))
        return tables.map(_evaluate, self.request.reader, nodes, function, shared)

    def _form(self, node: Node) -> Value | None:
        """The kind and levels of an expression over all the data. One pass finds them."""
        if node.text not in self._forms:
            asked = self._ask([node], _forms, node.label)
            forms = asked.reduce(f"Levels of {node.label}", levels.merge_forms)
            self._forms[node.text] = forms[node.label]
        return self._forms[node.text]

    def _column_named(self, name: str) -> Value:
        declared = super()._column_named(name)
        # The declared type says all, except for objects and text, whose levels must be read.
        if self.columns.table.dtypes.iloc[self.columns.names.index(name)].kind not in "OU":
            return declared
        form = self._form(name_node(name))
        return np.empty(0) if form is None else form

    def _apply_own(self, node: Node, values: list[Value | None]) -> Value:
        if not _by_row(node, values):
            return super()._apply_own(node, values)
        form = self._form(node)
        return np.empty(0) if form is None else form

    def _apply(self, call: Call, values: list[Value | None]) -> Any:
        name = call.node.value
        nodes = _by_row(call.node, values)
        if name == "Surv":
            return self._response(call, values, nodes)
        if not nodes:
            return super()._apply(call, values)
        if name == "c":
            raise call.error("columns of a Dask DataFrame cannot be joined end to end.")
        if name in ("rep", "rank") or (name == "[" and 0 in nodes and len(values) == 2):
            raise call.error(
                "it goes by the positions or the order of all the rows, which the partitions of a "
                "Dask DataFrame do not know. Compute it as a column."
            )
        if name in _MAKE_LEVELS:
            return self._on_distinct(call, values, nodes)
        known: list[DaskKnown] = []

        def once(constants: Array) -> DaskKnown:
            """The argument's numbers over all partitions, read only if the function asks."""
            if not known:
                numbers = self._ask(list(nodes.values()), _numbers)
                if len(constants):  # as in max(x, 0), where a repeat does no harm
                    numbers = numbers.map(np.append, constants)
                known.append(DaskKnown(numbers, f"Settling {call.node.text}"))
            return known[0]

        result = super()._apply(replace(call, known=once), values)
        made_text = isinstance(result, Factor) and result.text and name != "I"
        return self._form(call.node) if made_text else result

    def _on_distinct(self, call: Call, values: list[Any], nodes: dict[int, Node]) -> Any:
        """Apply a function to one row of each combination of its arguments."""
        forms, text = [values[k] for k in nodes], call.node.text
        if any(getattr(form, "suffixes", None) for form in forms):
            return super()._apply(call, values)  # which refuses it
        asked = self._ask(list(nodes.values()), levels.distinct, forms, text)
        table = asked.reduce(f"Levels of {text}", partial(levels.merge_distinct, name=text))
        distinct = dict(zip(nodes, levels.as_values(table, forms), strict=True))
        result = super()._apply(call, [distinct.get(k, value) for k, value in enumerate(values)])
        if isinstance(result, Special):
            return replace(result, value=result.value[:0])
        return result[:0]

    def _response(self, call: Call, values: list[Any], nodes: dict[int, Node]) -> Surv:
        """Read the coding of the status from the least few values of each argument."""
        few = _FEW_VALUES
        shown = list(values)
        times = [k for k in nodes if call.node.keywords[k] is None][:-1]  # their values are moot
        for k, node in nodes.items():
            if isinstance(values[k], Factor):
                shown[k] = replace(values[k], codes=np.full(few, -1))
            elif k in times:
                shown[k] = levels.with_numbers(values[k], np.full(few, np.nan))
            else:
                least = smallest(self._ask([node], _numbers), few, f"Coding of {node.label}")
                padded = np.append(least, np.full(few - len(least), np.nan))
                shown[k] = levels.with_numbers(values[k], padded)
        # With a subset, it is for the partitions to tell whether an odd status is in it.
        among = None if self.among is None else np.zeros(few, bool)
        response = super()._apply(replace(call, among=among), shown)
        if response.upper is not None and response.states is None:
            subset = self.request.argument_nodes.get("subset")
            names = [*names_in(call.node), *(names_in(subset) if subset else ())]
            asked = self.request.tables(names).map(_negative_times, self.request.reader)
            self.settled[NEGATIVE_TIMES] = asked.reduce("Sign of the times", max)
        return response[:0] if nodes else response

    def _lookup(self, name: str) -> Value | Surv:
        value = super()._lookup(name)
        if isinstance(value, Surv):
            raise FormulaError(
                f"{name} is a Surv in memory, which cannot be matched to the rows of a Dask "
                "DataFrame. Write Surv(time, status) in the formula."
            )
        return value


def _by_row(node: Node, values: list[Value | None]) -> dict[int, Node]:
    """The arguments that have a value for each row. On the driver they are the empty ones."""
    return {
        k: node.args[k]
        for k, value in enumerate(values)
        if value is not None and not len(value) and not _is_contrast(value)
    }


def _is_contrast(value: Value) -> bool:
    """Whether the value names a contrast, which is empty without being a column."""
    return isinstance(value, Factor) and value.contrast is not None and not len(value.levels)


def _evaluate(
    table: pd.DataFrame, reader: Reader, nodes: list[Node], function: Any, shared: Any
) -> Any:
    """`function` of the values that the `nodes` have in one partition."""
    return function(reader.values(table, nodes), *shared)


def _forms(values: list[Value], label: str) -> Mapping[str, Value | None]:
    """The form of one value, as `levels.merge_forms` takes it."""
    return {label: levels.form_of(values[0])}


def _numbers(values: list[Any]) -> Array:
    """All the numbers of several values, in one flat array."""
    if any(isinstance(value, Factor) for value in values):
        raise levels.mixed_kinds("A numeric column")
    return np.concatenate([numbers_of(value).ravel() for value in values])


def _negative_times(table: pd.DataFrame, reader: Reader) -> bool:
    """Whether a partition has a negative time, other than an open end of minus infinity."""
    lower, upper = reader.request(table).response.bounds
    return bool((np.isfinite(lower) & (lower < 0)).any() or (upper < 0).any())
