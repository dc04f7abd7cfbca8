"""What a tool may ask of fitted rows that are in the partitions of a Dask DataFrame.

A model on Dask has these as `_partitions`, where a model in memory has None. Nothing that comes
back to the caller grows with the rows, unless it is itself a Dask collection.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

from survform.data.values import Value
from survform.formula.headcount import Headcount
from survform.numerics import Array

if TYPE_CHECKING:
    from survform.base.contract import Regression
    from survform.base.forecast import Forecast
    from survform.base.row_sets import RowSet


class PartitionedRows(Protocol):
    """The rows of one model. Each method takes a `fit` of that model."""

    def packed(self, fit: Regression, kind: str | None) -> Any:
        """The fit as it travels to a worker, with all that this `kind` of prediction needs."""

    def check_errors_by_row(self, fit: Regression, kind: str, variance: str | None) -> None:
        """Refuse standard errors of a prediction that one partition cannot work out alone."""

    def reduce(
        self, fit: Regression, function: Callable[[Any], Any], merge: Callable[[Any, Any], Any]
    ) -> Any:
        """Merge what `function` gives for the fit with each partition's rows as its own."""

    def by_row(self, fit: Regression, kind: str, ask: Callable[[Any], Any]) -> Any:
        """Join the tables that `ask` gives for those same fits, as a Dask collection."""

    def residuals(self, fit: Regression, kind: str | None, weighted: Any, collapse: Any) -> Any:
        """The fit's `residuals`, as a Dask collection."""

    def observed(self, fit: Regression, name: str) -> Value:
        """A column's distinct values in the fitted rows, thinned if they are very many."""

    def quantiles(self, fit: Regression, name: str, probs: Sequence[float]) -> Array:
        """The exact quantiles of a column's numbers."""

    def count(self, fit: Regression, sets: Sequence[RowSet]) -> list[Headcount[float]]:
        """The subjects and events in each of the `sets`."""

    def mean_forecast(
        self, fit: Regression, group: str | None, settings: Value | None, **options: Any
    ) -> tuple[Forecast, bool]:
        """The mean curve of the rows at each setting of `group`, and whether it is robust."""

    def with_robust_errors(self, fit: Regression, forecast: Forecast) -> Forecast:
        """The forecast, with variances from the influence of the rows where they are."""
