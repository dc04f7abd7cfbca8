"""The interpreter of expressions, which turns a parsed `Node` into a value for each row.

It walks the tree: a name is looked up, and an operator or a call is applied to the values of its
arguments, by R's rules for missing values and factors. Nothing goes to Python's `eval`, and
nothing but the listed functions and those in `context` can be called.

The same expressions are evaluated twice: on the fitted data, and later on new data. Whatever the
fitted data settle, such as levels or a spline's knots, is recorded the first time and reused.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.data.columns import Columns
from survform.data.misread import check_spelling, check_thousands
from survform.data.response import Surv
from survform.data.values import Basis, Factor, Logical, Value, is_missing, numbers_of, read_column
from survform.errors import DataError, FormulaError, LengthError, suggestion
from survform.formula import bars, bases, calls, factors, functions, operators  # noqa: F401 (register)
from survform.formula.calls import FUNCTIONS, Call
from survform.formula.parser import Node
from survform.formula.specials import SPECIALS, Special
from survform.numerics import Array

_BUILT_IN: dict[str, Any] = {"T": True, "F": False, "pi": np.pi, "np.pi": np.pi, "np.e": np.e}


def special_name(node: Node) -> str | None:
    """Which special the variable is, if any. ``frailty.gamma`` is a frailty."""
    if bars.is_random(node):
        return "random"
    name = node.value.partition(".")[0] if node.kind == "call" else None
    return name if name in SPECIALS else None


class Scope:
    """Where names are looked up: columns first, then `context`. Functions are kept apart.

    `learned` holds what the fitted data settled (levels, knots, means); it is filled when
    `fitting` and only read for new data. `among` marks the rows of a subset.
    `context_used` collects what was read from the context, which a saved fit must keep, and
    `undefined` the rows that each expression made missing, for the report of dropped rows.
    """

    def __init__(
        self,
        columns: Columns,
        context: Mapping[str, Any],
        learned: dict[str, Any] | None = None,
    ) -> None:
        self.columns, self.context = columns, context
        self.fitting = learned is None
        self.learned: dict[str, Any] = dict(learned or {})
        self.among: Array | None = None
        self.status_is_state = False
        self.context_used: dict[str, Any] = {}
        self.undefined: dict[str, Array] = {}
        self._factors: dict[str, Factor] = {}
        self._checked: set[str] = set()
        self._generated = 0

    def column(self, node: Node, repeat: bool = False) -> Any:
        """Evaluate a variable, which must have a value for each row (or one, to `repeat`)."""
        with np.errstate(all="ignore"):
            result = self._groups(node) if bars.is_random(node) else self._evaluate(node)
        value = result.value if isinstance(result, Special) else result
        if repeat and len(value) == 1 and not isinstance(result, Special):
            return value[np.zeros(len(self.columns), np.intp)]
        if len(value) != len(self.columns):
            raise LengthError(
                f"{node.text} has {len(value)} value(s), but the data has {len(self.columns)} "
                "rows. It must give one value for each row."
            )
        return result

    def _groups(self, node: Node) -> Special:
        """The groups of a random-effect term. Its slopes are a formula of their own."""
        each = [Factor.of(self.column(part), part.label) for part in bars.grouping(node)]
        return Special(factors.cross(each, ":"))

    def _value(self, node: Node) -> Value:
        """Evaluate an argument or an operand, which must be an ordinary value."""
        value = self._evaluate(node)
        if isinstance(value, Special | Surv):
            raise FormulaError(f"{node.text} must stand by itself, not inside an expression.")
        # A value longer than the data came from a range. Many of those could exhaust memory.
        if node.kind != "name" and len(value) > max(len(self.columns), 1):
            self._generated += len(value)
            if self._generated > 10 * limits.RANGE_LENGTH:
                raise FormulaError(
                    f"The ranges in the formula hold over {10 * limits.RANGE_LENGTH:,} values in "
                    "all. Compare with the ends of a range instead, as in x >= 1 & x <= 1e6."
                )
        return value

    def _evaluate(self, node: Node) -> Any:
        """The value of any node. A constant has length 1, and is recycled where it is used."""
        if node.kind == "name":
            return self._lookup(node.value)
        if node.kind == "number":
            return np.array([node.value])
        if node.kind == "logical":
            return Logical(np.array([node.value]))
        if node.kind == "string":
            return Factor.from_strings([node.value])
        if node.kind == "bracket":
            return self._evaluate(node.args[0])
        if node.kind == "unary" and node.value != "~":
            return operators.unary(node.value, self._value(node.args[0]), node.args[0].label)
        call = Call(node, self.learned, self.fitting, len(self.columns), self.among)
        if node.kind == "call":
            return self._call(call)
        if node.kind != "chain":
            raise FormulaError(f"{node.text} cannot be used in an expression.")
        return self._chain(call)

    def _chain(self, call: Call) -> Value:
        """Operators of one precedence, such as a - b + c, applied from left to right."""
        node = call.node
        left = self._value(node.args[0])
        left_name = node.args[0].label
        for operator, operand in zip(node.value, node.args[1:], strict=True):
            right = self._value(operand)
            result = operators.binary(call, operator, left, right, (left_name, operand.label))
            left = self._note_undefined(node, result, [left, right])
            left_name = node.text
        return left

    def _lookup(self, name: str) -> Value | Surv:
        """A column, else a value of the context, else one of R's constants."""
        if name in self._factors:
            return self._factors[name]
        if name in self.columns:
            value = self._on_fitted_levels(name, self._column_named(name))
            self._check_column(name, value)
            if isinstance(value, Factor):
                self._factors[name] = value
            return value
        if name in self.context and not callable(self.context[name]):
            self.context_used[name] = self._from_context(name)
            return self.context_used[name]
        # A name that was a column of the fitted data never falls back on a constant.
        if name in factors.CONTRASTS and self._is_built_in(name):
            return factors.contrast_named(name)
        if name in _BUILT_IN and self._is_built_in(name):
            return read_column(_BUILT_IN[name], name)
        raise self.columns.unknown(name)

    def _from_context(self, name: str) -> Value | Surv:
        """A copy of a value of the context. If it has an index, that must agree with the data's."""
        given = self.context[name]
        if isinstance(given, pd.Series) and len(given) == len(self.columns):
            given = self.columns.aligned(given, name)
        elif isinstance(given, Surv | pd.DataFrame):
            self.columns.check_order(given.index, name)
        return copy.deepcopy(given) if isinstance(given, Surv) else _read(given, name)

    def _check_column(self, name: str, value: Value) -> None:
        """Warn, once, of the marks that a misread file leaves on a column."""
        if name not in self._checked:
            self._checked.add(name)
            self.columns.check_header(name)
            if isinstance(value, np.ndarray):
                check_thousands(value, name)

    def _column_named(self, name: str) -> Value:
        """The column as it stands. A subclass may put other values in its place."""
        return self.columns.read(name)

    def _is_built_in(self, name: str) -> bool:
        """Whether the fitted data had no such column, and so took `name` for a constant."""
        return self.learned.setdefault(f"built in: {name}", self.fitting)

    def _on_fitted_levels(self, name: str, value: Value) -> Value:
        """Give a column of new data the level order that it had as a fitted Categorical."""
        key = f"levels: {name}"
        if self.fitting and isinstance(value, Factor):
            check_spelling(value, name)
            if not value.text:
                self.learned[key] = (value.labels, value.ordered)
        elif key in self.learned:
            labels, ordered = self.learned[key]
            factor = Factor.of(value, name)
            factor = factor.with_levels(list(dict.fromkeys(labels + factor.labels)))
            return Factor(factor.codes, factor.levels, ordered)
        return value

    def _call(self, call: Call) -> Any:
        """Apply a function. The user's own takes the place of ours, except for a special."""
        node = call.node
        name = node.value
        supplied = self.context.get(name)
        if not callable(supplied) and name not in FUNCTIONS:
            raise FormulaError(
                f"{name}() is not a function that formulas know.{suggestion(name, FUNCTIONS)} "
                f"Compute a column, or supply it with context={{{name!r}: ...}}."
            )
        values = [None if arg.kind == "null" else self._value(arg) for arg in node.args]
        if name == "Surv" and self.status_is_state:
            values = self._with_causes(node, values)
        if not callable(supplied) or special_name(node) or name == "Surv":
            result = self._apply(call, values)
        else:
            self.context_used[name] = supplied
            result = self._apply_own(node, values)
        return self._note_undefined(node, result, [v for v in values if v is not None])

    def _apply(self, call: Call, values: list[Value | None]) -> Any:
        return calls.apply(call, values)

    def _apply_own(self, node: Node, values: list[Value | None]) -> Value:
        """Call a function of the user's."""
        plain = [self._plain(arg, v) for arg, v in zip(node.args, values, strict=True)]
        pairs = list(zip(node.keywords, plain, strict=True))
        function = self.context[node.value]
        result = function(*(v for k, v in pairs if k is None), **{k: v for k, v in pairs if k})
        return _read(result, node.text)

    def _with_causes(self, node: Node, values: list[Value | None]) -> list[Value | None]:
        """The arguments of Surv, with a status of whole numbers made a factor."""
        places = [k for k, word in enumerate(node.keywords) if word in (None, "time", "time2")][:3]
        place = node.keywords.index("event") if "event" in node.keywords else max(places, default=0)
        status = values[place] if len(places) > 1 or "event" in node.keywords else None
        if status is None or isinstance(status, Factor):
            return values
        return [
            *values[:place],
            factors.causes(status, node.args[place].label),
            *values[place + 1 :],
        ]

    def _plain(self, node: Node, value: Value | None) -> Any:
        """An argument for a user's function: a NumPy array of its own, or a Python scalar."""
        if value is None:
            return None
        if isinstance(value, Factor):
            array = np.array([*value.labels, None], dtype=object)[value.codes]
        else:
            array = numbers_of(value).copy()
        if isinstance(value, Logical) and not np.isnan(array).any():
            array = array.astype(bool)
        constant = node.kind in ("number", "string", "logical") or len(self.columns) != 1
        if len(array) != 1 or array.ndim > 1 or not constant:
            return array
        item = array.item()
        return int(item) if isinstance(item, float) and item.is_integer() else item

    def _note_undefined(self, node: Node, result: Any, inputs: list[Value]) -> Any:
        """Record rows made missing by an operation, such as the log of a negative number."""
        can_be_undefined = isinstance(result, np.ndarray) or node.value == "cut"
        on_purpose = node.value in ("ifelse", "np.where")  # as in ifelse(x < 0, NA, x)
        if on_purpose or not can_be_undefined or len(result) != len(self.columns):
            return result
        lost = is_missing(result)
        if lost.any():
            for value in inputs:  # a row whose input was missing is not this operation's doing
                if len(value) in (1, len(lost)):
                    lost = lost & ~is_missing(value)
        if lost.any():
            self.undefined[node.text] = lost
        return result


def _read(given: Any, name: str) -> Value:
    """A value from the context: a scalar, a column, or a matrix that makes one term."""
    if getattr(given, "ndim", 1) != 2 or given.shape[1] == 1:
        value = read_column(given, name)
        return value.copy() if isinstance(value, np.ndarray) else value
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{name} has several columns, so they must all be numeric.") from None
    return Basis(matrix, tuple(f"[{k + 1}]" for k in range(matrix.shape[1])))
