"""What a plot calls the curves of new data: the values in which its rows differ."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.data.values import Dates, Factor, Logical, numbers_of
from survform.formula.newdata import NewRows
from survform.report.plots.style import MOST_CURVES
from survform.tools.covariates import shown
from survform.tools.fit_columns import FitColumns


def profile_labels(recipe: Any, newdata: Any, curves: int) -> list[str] | None:
    """Such as "age=50, sex=1" for each curve; None if the rows have names, or some are alike."""
    if newdata is None or not 1 < curves <= MOST_CURVES:
        return None
    rows = NewRows(recipe, newdata)
    if rows.index.is_unique and not pd.api.types.is_integer_dtype(rows.index):
        return None
    used = FitColumns.of(recipe).predictors
    columns = {n: _texts(rows.columns.read(n)) for n in used if n in rows.columns}
    parts = [[f"{n}={text}" for text in own] for n, own in columns.items() if len(set(own)) > 1]
    labels = [", ".join(part[k] for part in parts) for k in range(len(rows))]
    if curves > len(rows):  # each row has a curve in every stratum
        labels = [", ".join(filter(None, (a, b))) for a in labels for b in recipe.strata]
    return labels if len(set(labels)) == curves else None


def _texts(column: Any) -> list[str]:
    if isinstance(column, Factor):
        return [[*column.labels, "NA"][code] for code in column.codes]
    if isinstance(column, Dates):
        return [shown(stamp) for stamp in column.to_stamps()]
    kind = bool if isinstance(column, Logical) else float
    numbers = numbers_of(column)
    if numbers.ndim > 1:
        return []
    return ["NA" if np.isnan(value) else shown(kind(value)) for value in numbers]
