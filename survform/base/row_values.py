"""What the plots of a regression read from its fitted rows."""

from __future__ import annotations

from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd

from survform.base.contract import Regression
from survform.data.columns import Columns
from survform.data.values import Factor, Value, read_column
from survform.formula.evaluate import Scope, special_name
from survform.formula.parser import name_node, names_in, parse
from survform.formula.request import row_value
from survform.formula.specials import Special


def row_values(fit: Regression, given: Any) -> Value:
    """A value for each fitted row, from a column's name, an expression or an array.

    An array may have a value for each row of the data, or only for those that were used.
    """
    request = fit.model.request
    if isinstance(given, str):
        scope = Scope(Columns(request.columns), request.context)
        node = name_node(given) if given in request.columns else parse(given)
        if special_name(node) in ("strata", "tvc"):  # these may mark a factor of the design
            marked = scope.column(node)
            assert isinstance(marked, Special)
            return marked.value[fit.model.frame.positions]
        return row_value(scope, given)[fit.model.frame.positions]
    if isinstance(given, Sized) and len(given) == fit.nobs != len(request.columns):
        labels = fit.model.frame.index
        if isinstance(given, pd.Series) and labels.is_unique and labels.isin(given.index).all():
            given = given.loc[labels]
        return read_column(given, "the array")
    return request.columns.aligned(given, "the array")[fit.model.frame.positions]


def covariate_of(fit: Regression, label: str) -> tuple[str, Value]:
    """What a term is a function of: its factor, or the one column that it transforms."""
    design = fit.model.recipe.designs[""]
    term = design.term(label)
    variable = design.variables[term.variables[0]]
    columns = {n for n in names_in(parse(variable.source)) if n in fit.model.request.columns}
    if len(term.variables) == 1 and variable.levels is not None:
        factor = Factor.of(row_values(fit, variable.source), label)
        return label, factor.with_levels(variable.levels)
    if len(term.variables) == 1 and len(columns) == 1:
        name = columns.pop()
        value = row_values(fit, name)
        if isinstance(value, np.ndarray):
            return name, value
    if len(term.columns) == 1:
        return label, fit.model.frame.exog[:, term.start]
    # No one column describes the term, so use its part of the linear predictor.
    beta = fit._beta[fit.model.term_columns[label]]
    return f"Effect of {label}", fit.model.frame.exog[:, term.columns] @ beta
