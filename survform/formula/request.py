"""What a caller asked for: a formula, a table, and the arguments that all models share."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform.data.columns import Columns
from survform.data.edits import detached
from survform.data.response import Surv
from survform.data.values import Logical, Value, numbers_of
from survform.errors import DataError, FormulaError, LengthError, OptionError, check_choice
from survform.formula.evaluate import Scope, special_name
from survform.formula.parser import name_node, parse
from survform.formula.terms import expand
from survform.formula.weighting import Weighting
from survform.numerics import Array

_BY_POSITION = (
    "subset must be true or false for each row, as in subset='age > 60' or subset='flag == 1'. To "
    "choose rows by position, use data.iloc[...], which counts from 0: R's 1:9 is data.iloc[:9]."
)


class Request:
    """A formula and its data, before any model has been chosen.

    A function can look at `response` and `specials` to choose a model, which then turns the request
    into a `ModelFrame`. A fit keeps its request so that it can be updated. `per_row` arguments
    (weights, subset, id, cluster, ...) are each a column's name, an expression or an array.
    The weights may also be a `Weighting`.

    A function for competing risks sets `status_is_state`, to read whole numbers as causes.
    """

    status_is_state = False

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
        **per_row: Any,
    ) -> None:
        parse(formula)
        if context is not None and not isinstance(context, Mapping):
            raise OptionError("context must be a dict of names to values or functions.")
        self.formula = formula
        self.columns = Columns(data)
        for table in re.findall(r"([\w.]+)\s*\$", formula):
            if table in (context or ()) and context[table] is not data:  # type: ignore[index]
                raise FormulaError(
                    f"{table}$ stands for the data, but context= has another {table!r}. Add its "
                    "column to the data."
                )
        self.missing = check_choice("missing", missing, ("drop", "raise"))
        self.context = dict(context or {})
        self.context_used: dict[str, Any] = {}
        _refuse_positions(per_row.get("subset"), len(self.columns))
        self.per_row: dict[str, Any] = {}
        for name, given in per_row.items():
            if isinstance(given, str) or (isinstance(given, Weighting) and name == "weights"):
                self.per_row[name] = given
            elif given is not None:
                self.per_row[name] = self.columns.aligned(given, name)
        if not len(self.columns) and self.columns.source is None:
            raise DataError("The data is empty: it has no rows.")
        weighting = self.weighting
        if weighting is not None:
            self.per_row["weights"] = weighting._settled(self)

    @classmethod
    def from_arrays(
        cls,
        response: Surv,
        exog: Any,
        *,
        strata: Any = None,
        offset: Any = None,
        intercept: bool = True,
        **arguments: Any,
    ) -> Request:
        """The request that arrays stand for, so that they take the same path as a formula."""
        if not isinstance(response, Surv):
            raise DataError("The response must be a Surv, as in CoxPH(sf.Surv(time, status), X).")
        if not isinstance(exog, pd.DataFrame | pd.Series | Mapping):  # it has no index to match
            response = copy.copy(response)
            response.index = None
        if exog is None:
            exog = pd.DataFrame(index=range(len(response)))
        elif isinstance(exog, np.ndarray | list | pd.Series):
            named = isinstance(exog, pd.Series) and exog.name is not None
            exog = pd.DataFrame(exog)
            if not named:
                exog = exog.set_axis([f"x{k + 1}" for k in range(exog.shape[1])], axis=1)
        table = Columns(exog)
        if len(table) != len(response):
            raise DataError(f"The response has {len(response)} rows, but exog has {len(table)}.")
        terms = [name_node(name).text for name in table.names]
        # A column of ones is the intercept, so the formula must not add another.
        if intercept and any(_is_one(table.read(name)) for name in table.names):
            terms.insert(0, "0")
        context: dict[str, Any] = {_unused("y", table): response}
        for special, given in (("strata", strata), ("offset", offset)):
            if given is not None:
                name = _unused(special, table)
                context[name] = table.aligned(given, special)
                terms.append(f"{special}({name})")
        formula = f"{next(iter(context))} ~ {' + '.join(terms) or '1'}"
        return cls(formula, table, context=context, **arguments)

    @cached_property
    def expanded(self) -> Any:
        """The `Formula`, with its dot and its products written out as terms."""
        return expand(self.formula, self.columns.names)

    @property
    def specials(self) -> set[str]:
        """The names of the specials that the formula uses, such as "strata"."""
        names = (special_name(node) for term in self.expanded.terms for node in term)
        return {name for name in names if name}

    @cached_property
    def scope(self) -> Scope:
        """The scope in which the formula's variables are evaluated, and what they learn is kept."""
        scope = self._new_scope()
        scope.status_is_state = self.status_is_state
        if self.subset is not None:
            scope.among = self.subset == 1
        return scope

    @cached_property
    def subset(self) -> Array | None:
        """1 for the rows asked for, 0 for the others, and NaN where that is not known."""
        try:
            value = self.row_argument("subset")
        except LengthError as error:
            raise LengthError(f"{error} {_BY_POSITION}") from None
        if value is not None and not isinstance(value, Logical):
            raise DataError(_BY_POSITION)
        return None if value is None else numbers_of(value)

    @cached_property
    def response(self) -> Surv:
        """The response on all rows, not yet validated."""
        node = self.expanded.response
        if node is not None and node.value == "Surv2":
            raise FormulaError(
                "Surv2() reads a row for each visit, and survform takes start-stop rows. Give each "
                "row the next visit's time and state, as in data.assign(stop=data.groupby('id')"
                "['day'].shift(-1), to=data.groupby('id')['state'].shift(-1)), and write "
                "Surv(day, stop, to). tmerge does it for records in several tables."
            )
        surv = node is not None and (node.value == "Surv" or node.kind == "name")
        response = self.scope.column(node) if surv else None
        if not isinstance(response, Surv):
            raise FormulaError(
                f"The left of the ~ in {self.formula[:80]!r} must be a Surv response, as in "
                "'Surv(time, status) ~ age'."
            )
        return response

    def row_argument(self, name: str) -> Value | None:
        """The value on all rows of an argument such as "weights", or None if it was not given."""
        given = self.per_row.get(name)
        if isinstance(given, Weighting):
            raise OptionError(f"{given._name} cannot be used here. Give a column.")
        return self.row_value(given) if isinstance(given, str) else given

    def row_value(self, text: str) -> Value:
        """A column, or an expression, on all rows."""
        return row_value(self._new_scope(), text)

    @property
    def weighting(self) -> Weighting | None:
        """The weights, if their meaning was declared."""
        given = self.per_row.get("weights")
        return given if isinstance(given, Weighting) else None

    def _new_scope(self) -> Scope:
        """A scope that has learned nothing, and notes here what it reads of the context."""
        scope = Scope(self.columns, self.context)
        scope.context_used = self.context_used
        return scope

    def release(self) -> None:
        """Forget what was evaluated, now that the model frame has what it needs."""
        if self.columns.recording:
            self._detach_context()
        self.columns.recording = False
        for name in ("scope", "response", "subset"):
            vars(self).pop(name, None)

    def _detach_context(self) -> None:
        """Put what the formula used of the context out of the reach of the caller's edits."""
        for name, value in self.context_used.items():
            given = self.context[name]
            copied_when_read = isinstance(given, Surv | np.ndarray)
            self.context[name] = value if copied_when_read else detached(given)

    def arguments(self) -> dict[str, Any]:
        """The keywords with which a function would make this request again."""
        return {**self.per_row, "missing": self.missing, "context": self.context}

    def take(self, rows: Array, replaced: Mapping[str, Value], **per_row: Any) -> Request:
        """The request for some rows of the subset, with `replaced` columns and other arguments."""

        def taken(name: str, value: Any) -> Any:
            """The `rows` of a value that has an element for each row. Any other is unchanged."""
            if callable(value) or not hasattr(value, "__len__") or isinstance(value, str):
                return value
            value = self.context_used.get(name, value) if name in self.context else value
            if len(value) != len(self.columns) or isinstance(value, Mapping | list | tuple):
                return value
            return value.iloc[rows] if isinstance(value, pd.Series | pd.DataFrame) else value[rows]

        request = copy.copy(self)
        request.columns = self.columns.take(rows, replaced)
        request.per_row = {
            k: taken("", v) for k, v in self.per_row.items() if k != "subset"
        } | per_row
        request.context = {name: taken(name, value) for name, value in self.context.items()}
        request.context_used = {name: request.context[name] for name in self.context_used}
        request.columns.recording = False
        request.release()
        return request

    def _as_saved(self, rows: bool) -> Request:
        """Only the part of the context that the formula used."""
        request = copy.copy(self)
        request.context = self.context_used
        return request


def row_value(scope: Scope, text: str) -> Value:
    """The column named `text`, or else the value of the expression."""
    node = name_node(text) if text in scope.columns else parse(text)
    if special_name(node) or node.value == "Surv":
        raise FormulaError(f"{text} belongs in the formula. Here, give a column or an expression.")
    return scope.column(node, repeat=True)


def _refuse_positions(subset: Any, n: int) -> None:
    """Refuse a `subset` that lists row numbers, and so has not one value for each of `n` rows."""
    listed = isinstance(subset, list | tuple | range | np.ndarray | pd.Series | pd.Index)
    if isinstance(subset, slice) or (listed and np.ndim(subset) == 1 and len(subset) != n):
        size = f"subset has {len(subset):,} values, but the data has {n:,} rows. " if listed else ""
        raise DataError(size + _BY_POSITION)


def _is_one(value: Value) -> bool:
    """Whether a column holds nothing but ones."""
    return isinstance(value, np.ndarray) and bool((value == 1).all())


def _unused(name: str, table: Columns) -> str:
    """The `name`, with underscores added until it is not that of a column."""
    while name in table:
        name += "_"
    return name
