"""Refitting a model on Dask with fewer terms, on the rows that it used."""

from __future__ import annotations

from typing import Any

from survform.base.contract import Regression
from survform.base.fit_columns import FitColumns
from survform.formula.evaluate import special_name
from survform.formula.parser import name_node, parse


def same_rows_by_expression(fit: Regression) -> dict[str, Any]:
    """The arguments that keep a smaller model to the fit's rows, which no array can list."""
    model = fit.model
    if not model.sample.n_missing:
        return {}
    variables = model.recipe.designs[""].variables.values()
    # A basis, such as a spline's, is missing wherever its columns are.
    texts = [v.source for v in variables if v.levels or len(v.suffixes) == 1]
    texts += [name_node(name).text for name in FitColumns.of(model.recipe).predictors]
    texts = [text for text in texts if not special_name(parse(text))]
    missing = " | ".join(f"is.na({text})" for text in dict.fromkeys(texts)) or "FALSE"
    subset = model.request.per_row.get("subset", "TRUE")
    subset = name_node(subset).text if subset in model.request.columns else subset
    # NA & FALSE is FALSE, so a row outside the subset does not count as missing.
    return {"subset": f"({subset}) & (!({missing}) | NA)"}
