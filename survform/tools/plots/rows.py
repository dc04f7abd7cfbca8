"""What the plots of a regression read from its fitted rows."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

import numpy as np

from survform.data.columns import Columns
from survform.data.values import Factor, Value
from survform.formula.evaluate import Scope
from survform.formula.parser import names_in, parse
from survform.formula.request import row_value


class FittedRows:
    """The base of the mixins. Their methods return the Axes, or an array if there are panels."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def _row_values(self, given: Any) -> Value:
        request = self.model.request
        if isinstance(given, str):
            return row_value(Scope(Columns(request.columns), request.context), given)[
                self.model.frame.positions
            ]
        if len(given) == self.nobs != len(request.columns):
            return np.asarray(given, dtype=float)
        return request.columns.aligned(given, "the array")[self.model.frame.positions]

    def _covariate_of(self, label: str) -> tuple[str, Value]:
        """What a term is a function of: its factor, or the one column that it transforms."""
        design = self.model.recipe.designs[""]
        term = design.term(label)
        variable = design.variables[term.variables[0]]
        columns = {n for n in names_in(parse(variable.source)) if n in self.model.request.columns}
        if len(term.variables) == 1 and variable.levels is not None:
            return label, Factor.of(self._row_values(variable.source), label).with_levels(
                variable.levels
            )
        if len(term.variables) == 1 and len(columns) == 1:
            value = self._row_values(name := columns.pop())
            if isinstance(value, np.ndarray):
                return name, value
        if len(term.columns) == 1:
            return label, self.model.frame.exog[:, term.start]
        return f"Effect of {label}", self.model.frame.exog[:, term.columns] @ self._beta[
            self.model.term_columns[label]
        ]


def verb(name: str) -> Any:
    """A verb by name, for the nonparametric estimate that a fit is drawn against."""
    return getattr(importlib.import_module("survform"), name)
