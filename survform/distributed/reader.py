"""Evaluating a formula on one partition, with all that the whole data has settled."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survform.data.columns import Columns
from survform.data.values import Factor, Value, numbers_of
from survform.distributed.levels import with_numbers
from survform.errors import FormulaError
from survform.formula.calls import Call
from survform.formula.evaluate import Scope
from survform.formula.parser import Node
from survform.formula.request import Request
from survform.formula.selection import Evaluated
from survform.formula.weighting import Weighed, Weighting, read_weights
from survform.numerics import Array

NEGATIVE_TIMES = "any time is negative"
"""The key, among what is learned, of the fact that decides whether zero is an open end."""
_SAME_VALUE = 1e-10
"""The relative rounding error allowed to a user's function when it is given fewer rows."""


@dataclass(frozen=True)
class SurveyWeights(Weighting):
    """A survey's weights alone. Its design spans the partitions, and is the driver's to settle."""

    weights: str

    def _weigh(self, evaluated: Evaluated, rows: Array) -> Weighed:
        return Weighed(read_weights(evaluated.request, self.weights)[rows])


@dataclass(frozen=True)
class Reader:
    """What a worker needs to read its rows: no more than a prediction would.

    `per_row` has the text of arguments such as weights, `context` the user's variables that the
    formula names, and `learned` the levels, knots and means of all the data.
    """

    formula: str
    per_row: dict[str, Any]
    context: dict[str, Any]
    learned: dict[str, Any]

    def scope(self, table: pd.DataFrame) -> Scope:
        return _PartScope(Columns(table), self.context, self.learned)

    def request(self, table: pd.DataFrame) -> Request:
        return _PartRequest(self, table)

    def values(self, table: pd.DataFrame, nodes: list[Node]) -> list[Any]:
        scope = self.scope(table)
        return [scope.column(node) for node in nodes]


class _PartRequest(Request):
    """The request for one partition, which learns nothing from that partition's rows."""

    def __init__(self, reader: Reader, table: pd.DataFrame) -> None:
        super().__init__(reader.formula, table, context=reader.context, **reader.per_row)
        self._learned = reader.learned
        # In Python 3.11 a cached property has one lock for all instances, which the driver may
        # be holding while it waits for this thread.
        for name in ("expanded", "subset", "scope", "response"):
            setattr(self, name, getattr(Request, name).func(self))

    def _new_scope(self) -> Scope:
        return _PartScope(self.columns, self.context, self._learned)


class _PartScope(Scope):
    """Evaluates expressions on one partition as they would be evaluated on all the data."""

    def _check_column(self, name: str, value: Value) -> None:
        """Warnings are the driver's to give."""

    def _apply(self, call: Call, values: list[Value | None]) -> Any:
        call.quiet = True
        if call.node.value != "Surv":
            return super()._apply(call, values)
        # Surv reads its coding off the values. One more row makes those of a partition say what
        # all the data says: that the status has a 0, and whether any time is negative.
        keywords = [word and word.lower() for word in call.node.keywords]
        time = keywords.index("time" if "time" in keywords else None)
        options = [k for k, word in enumerate(keywords) if word and "closed".startswith(word)]
        options += [k for k, word in enumerate(keywords) if word and word.startswith("timef")]
        longer = list(values)
        for k, value in enumerate(values):
            if value is None or isinstance(value, Factor) or k in options:
                continue
            if len(value) == len(self.columns):
                extra = -1.0 if k == time and self.learned.get(NEGATIVE_TIMES) else 0.0
                longer[k] = with_numbers(value, np.append(numbers_of(value), extra))
        among = None if call.among is None else np.append(call.among, False)
        return super()._apply(replace(call, among=among), longer)[: len(self.columns)]

    def _apply_own(self, node: Node, values: list[Value | None]) -> Value:
        """Call a user's function, and make sure that each half of the rows alone gets the same."""
        whole = super()._apply_own(node, values)
        n = len(self.columns)
        # Each half needs two rows, or its values could not be told from constants.
        if n < 4 or not any(value is not None and len(value) == n for value in values):
            return whole
        for rows in np.array_split(np.arange(n), 2):
            half = [v[rows] if v is not None and len(v) == n else v for v in values]
            if len(whole) != n or not _alike(whole[rows], super()._apply_own(node, half)):
                raise FormulaError(
                    f"{node.text} gives a row a value that depends on the other rows, and on a "
                    "Dask DataFrame it sees one partition at a time. Compute it as a column, or "
                    "use the formula's own mean(), scale(), quantile() or ns()."
                )
        return whole


def _alike(a: Value, b: Value) -> bool:
    """Whether two values have the same labels, or the same numbers up to rounding error."""
    if isinstance(a, Factor) or isinstance(b, Factor):
        whole, part = Factor.of(a, ""), Factor.of(b, "")
        return np.array_equal(whole.codes, part.with_levels(whole.labels).codes)
    x, y = numbers_of(a), numbers_of(b)
    return x.shape == y.shape and np.allclose(x, y, rtol=_SAME_VALUE, atol=0, equal_nan=True)
