"""What the curves of new data are called in a plot, and in a file that must not name its rows."""

from __future__ import annotations

import copy
import re
from typing import Any, Self

import numpy as np
import pandas as pd

from survform.base.covariates import shown
from survform.base.fit_columns import FitColumns
from survform.curves.labels import label_parts
from survform.data.values import Dates, Factor, Logical, Parts, numbers_of
from survform.formula.newdata import NewRows
from survform.report.plots.style import MOST_CURVES


def profile_parts(recipe: Any, newdata: Any, curves: int) -> list[Parts] | None:
    """For each curve, the values in which the rows differ, such as age=50 and sex=1.

    It is None if the rows have names, or some are alike.
    """
    if newdata is None or not 1 < curves <= MOST_CURVES:
        return None
    rows = NewRows(recipe, newdata)
    if rows.index.is_unique and not pd.api.types.is_integer_dtype(rows.index):
        return None
    used = FitColumns.of(recipe).predictors
    columns = {n: _texts(rows.columns.read(n)) for n in used if n in rows.columns}
    differing = {name: texts for name, texts in columns.items() if len(set(texts)) > 1}
    parts = [tuple((name, texts[k]) for name, texts in differing.items()) for k in range(len(rows))]
    if curves > len(rows):  # each row has a curve in every stratum
        parts = [row + stratum for row in parts for stratum in label_parts(recipe.strata, None)]
    return parts if len(set(parts)) == curves else None


def strata_of_each_row(recipe: Any, newdata: Any) -> list[str]:
    """The strata in all of which each row has a curve; none if a row has one curve."""
    if recipe.strata is None or NewRows(recipe, newdata).has("strata"):
        return []
    return list(recipe.strata)


class LabelledByRows:
    """Curves whose labels may hold the index of new data, and so identify people."""

    groups: list[str]
    _heading: str
    _strata_of_each_row: list[str] | None = None

    def _label_rows(self, strata: list[str]) -> None:
        """Note that each label is a row's name, followed by each of `strata` in turn."""
        self._strata_of_each_row = strata

    def _anonymous(self) -> Self:
        """A copy in whose labels, such as "MRN77" or "MRN77, sex=1", a row's place is its name."""
        result, strata = copy.copy(self), self._strata_of_each_row
        if strata:
            places = range(len(self.groups) // len(strata))
            result.groups = [f"{place}, {stratum}" for place in places for stratum in strata]
        elif strata is not None:
            result.groups = [str(place) for place in range(len(self.groups))]
        elif not self._heading.startswith("Standardised"):
            result.groups = _without_names(self.groups)
        return result


def anonymous_pool(pooled: Any) -> Any:
    """Pooled curves, labelled as those of each imputation are in a file without rows."""
    first = pooled.curves[0]
    if not isinstance(first, LabelledByRows):
        return pooled
    result = copy.copy(pooled)
    result.groups = first._anonymous().groups
    return result


def _without_names(labels: list[str]) -> list[str]:
    """Curves from an earlier release's file do not say how they were labelled. There, a row's name
    is what comes before the first "variable=level"."""
    parts = [re.split(r"((?:^|, )[^,]*=.*|^all$)|$", label, maxsplit=1) for label in labels]
    names = dict.fromkeys(part[0] for part in parts)
    places = {name: str(place) for place, name in enumerate(names) if name}
    return [places.get(name, name) + (stratum or "") for name, stratum, _ in parts]


def _texts(column: Any) -> list[str]:
    """Each value of a column as a label shows it. A matrix has none."""
    if isinstance(column, Factor):
        return [[*column.labels, "NA"][code] for code in column.codes]
    if isinstance(column, Dates):
        return [shown(stamp) for stamp in column.to_stamps()]
    kind = bool if isinstance(column, Logical) else float
    numbers = numbers_of(column)
    if numbers.ndim > 1:
        return []
    return ["NA" if np.isnan(value) else shown(kind(value)) for value in numbers]
