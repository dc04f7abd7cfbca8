"""New data, read as the fitted data was."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.data.columns import Columns
from survform.data.response import Surv
from survform.data.values import Factor, Value, is_missing
from survform.errors import DataError, listing, warn
from survform.formula.evaluate import Scope, special_name
from survform.formula.factors import conform, cross
from survform.formula.frame import ModelFrame, Recipe
from survform.formula.parser import Node, names_in, parse
from survform.formula.request import row_value
from survform.formula.specials import Special
from survform.formula.terms import expand
from survform.numerics import Array


class NewRows:
    """Every row of a new table, with the same attributes as a `ModelFrame`.

    Each part is evaluated when it is first read, so that a prediction needs only the columns
    that it uses. Missing values are replaced by harmless ones, and `missing` marks the rows
    that had one in any part read so far: blank those in the result.
    """

    def __init__(self, recipe: Recipe, data: Any, may_be_empty: bool = False) -> None:
        if isinstance(data, pd.Series):
            data = data.to_frame().T.infer_objects()
        self.recipe = recipe
        self.columns = Columns(data)
        self.index = self.columns.index
        if not len(self.index) and not may_be_empty:
            raise DataError("newdata is empty: it has no rows.")
        self.missing = np.zeros(len(self.index), bool)
        self._scope = Scope(self.columns, recipe.context, recipe.learned)
        self._formula = expand(recipe.formula)

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def exog(self) -> Array:
        return self.part("")

    def part(self, name: str) -> Array:
        """The design matrix of the main formula ("") or of an extra one."""
        if name == "population" and self.recipe.population is not None:
            return self.recipe.population.read(self)
        design = self.recipe.designs[name]
        if len(self) * len(design.column_names) > limits.MATRIX_CELLS:
            raise DataError(f"newdata has too many rows ({len(self):,}). Predict in batches.")
        values = {}
        for label, variable in design.variables.items():
            value = variable.conform(self._read(parse(variable.source)))
            values[label] = self._filled(value, label)
        return design.matrix(values, len(self))

    @cached_property
    def offset(self) -> Array | None:
        offsets = [self._filled(self._read(node), node.text) for node in self._nodes("offset")]
        return np.sum(offsets, axis=0) if offsets else None

    def has(self, special: str) -> bool:
        """Whether the table has any of the columns that a special (such as "strata") needs."""
        return any(name in self.columns for node in self._nodes(special) for name in names_in(node))

    @cached_property
    def strata(self) -> Factor | None:
        if self.recipe.strata is None:
            return None
        nodes = self._nodes("strata")
        label = " + ".join(node.text for node in nodes)
        value = cross([self._read(node) for node in nodes])
        return self._filled(conform(value, self.recipe.strata, label), label)

    @cached_property
    def response(self) -> Surv:
        assert self._formula.response is not None
        response = self._scope.column(self._formula.response)
        response._validate(self.index)
        self.missing |= response.missing
        return response

    def special(self, name: str) -> list[Value]:
        """The values of each use of a special, with missing values left in."""
        return [self._read(node) for node in self._nodes(name)]

    def argument(self, given: Any, name: str) -> Value:
        """A per-row argument such as `id`: a column's name, an expression or an array."""
        if isinstance(given, str):
            return row_value(Scope(self.columns, self.recipe.context), given)
        return self.columns.aligned(given, name)

    def _nodes(self, special: str) -> list[Node]:
        """The variables of the formula that are uses of one special."""
        used = dict.fromkeys(node for term in self._formula.terms for node in term)
        return [node for node in used if special_name(node) == special]

    def _read(self, node: Node) -> Any:
        """A variable's value, with a warning of rows where it is undefined, as log(-1) is."""
        result = self._scope.column(node)
        value = result.value if isinstance(result, Special) else result
        for text, rows in self._scope.undefined.items():
            if (rows & is_missing(value)).any():
                warn(f"{text} is undefined in newdata at index {listing(self.index[rows][:6])}.")
        self._scope.undefined.clear()
        return value

    def _filled(self, value: Any, label: str) -> Any:
        """The value with its missing rows noted in `missing`, and filled so that they can be used.

        They get the first level, or the first observed row, which cannot overflow where 0 might.
        """
        absent = is_missing(value)
        self.missing |= absent
        if isinstance(value, Factor):
            return Factor(np.maximum(value.codes, 0), value.levels)
        infinite = np.isinf(value).any(axis=1) if value.ndim == 2 else np.isinf(value)
        if infinite.any():
            raise DataError(
                f"{label} is infinite in newdata at index {listing(self.index[infinite][:6])}. "
                "Correct those rows."
            )
        if absent.any():
            value = value.copy()
            value[absent] = 0.0 if absent.all() else value[np.argmin(absent)]
        return value


Rows = ModelFrame | NewRows


@dataclass(frozen=True)
class Profiles:
    """All that a forecast reads of some rows: a matrix for each part, offsets, and strata."""

    matrices: dict[str, Array]
    offset: Array
    strata: Array

    @classmethod
    def of(cls, rows: Rows, with_strata: bool = True) -> Profiles:
        """The profiles of `rows`. Unless `with_strata`, all are put in the first stratum."""
        matrices = {name: rows.part(name) for name in rows.recipe.parts}
        strata = np.zeros(len(rows), int)
        if with_strata and rows.strata is not None:
            strata = rows.strata.codes
        offset = np.zeros(len(rows)) if rows.offset is None else rows.offset
        return cls(matrices, offset, strata)

    @property
    def exog(self) -> Array:
        return self.matrices[""]

    def __len__(self) -> int:
        return len(self.strata)

    def in_every_stratum(self, size: int) -> Profiles:
        """Each row once in each of `size` strata."""
        matrices = {name: x.repeat(size, axis=0) for name, x in self.matrices.items()}
        return Profiles(matrices, self.offset.repeat(size), np.tile(np.arange(size), len(self)))
