"""Curves of cumulative incidence from a Fine-Gray fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform import limits
from survform.core.result import Result, make_summary
from survform.core.state_plots import StatePlots
from survform.data.arguments import read_times
from survform.data.values import Factor
from survform.errors import DataError, OptionError, check_alpha, listing
from survform.formula.frame import Recipe
from survform.formula.newdata import NewRows
from survform.numerics import Array
from survform.report.table import Table
from survform.storage import Storable

if TYPE_CHECKING:
    from survform.report.summary import Summary


@dataclass(frozen=True)
class CurveCovariates(Storable):
    """Complete rows of new data, each of which makes a curve."""

    labels: list[str]
    exog: Array
    offset: Array | None
    strata: Factor | None

    @classmethod
    def of(cls, recipe: Recipe, newdata: Any) -> CurveCovariates:
        """`newdata` may be None if the formula needs no variables."""
        design = recipe.designs[""]
        if newdata is None and (design.terms or recipe.strata or design.special("offset")):
            raise OptionError("Give newdata, with the covariates of each curve in a row.")
        rows = NewRows(recipe, pd.DataFrame(index=["all"]) if newdata is None else newdata)
        labels = rows.index if rows.index.is_unique else range(len(rows))
        found = cls([str(label) for label in labels], rows.exog, rows.offset, rows.strata)
        if rows.missing.any():
            raise DataError(
                f"newdata has missing values at index {listing(rows.index[rows.missing])}. "
                "Fill them in, or drop those rows."
            )
        return found


class PredictedIncidence(StatePlots, Result):
    """The cumulative incidence of one cause, with a group for each row of new data.

    Attributes
    ----------
    groups : the labels of the rows
    """

    _kind = "cause"

    def __init__(self, fit: Any, rows: CurveCovariates, alpha: float) -> None:
        self._fit, self._rows, self.alpha = fit, rows, check_alpha(alpha)
        self.groups = rows.labels

    def _table(self, times: Array, alpha: float | None) -> pd.DataFrame:
        limits.check_result_size(len(self.groups), len(times), "The table", "Ask for fewer.")
        values = self._fit._predict(self._rows, "cif", times, alpha)
        table = {"group": np.repeat(self.groups, len(times)), "cause": self._fit.model.cause}
        table |= {"time": np.tile(times, len(self.groups)), "incidence": values.estimate.ravel()}
        errors = ("std_err", "lower", "upper") * (alpha is not None)
        return pd.DataFrame(table | {name: getattr(values, name).ravel() for name in errors})

    def at(self, times: Any) -> pd.DataFrame:
        """`group cause time incidence std_err lower upper`; NaN past the last observation."""
        return self._table(read_times(times), self.alpha)

    def to_frame(self) -> pd.DataFrame:
        """`group cause time incidence` at each event time.

        Limits take a pass over the fitted rows for each time, so they are left to `at`.
        """
        times = np.unique(self._fit._baseline.timeline.time)[1:]
        return self._table(times, None).dropna().reset_index(drop=True)

    def summary(self) -> Summary:
        """Each curve at its last event time."""
        last = self.to_frame().drop_duplicates("group", keep="last")
        tables = [
            Table.of_facts([("Formula", self._fit.formula)]),
            Table.of_frame(last, index=False, most=200),
        ]
        return make_summary("Predicted cumulative incidence", tables, self._fit.notes)
