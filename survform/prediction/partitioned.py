"""Predictions for rows that are in a Dask DataFrame: each partition is predicted for alone."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from survform import storage
from survform.base.contract import Regression
from survform.errors import OptionError


class PackedFit:
    """A fit in its saved form, with the user's functions, as it travels to a worker."""

    def __init__(self, fit: Regression) -> None:
        self._saved, self._functions = storage.to_bytes(fit)

    def unpacked(self) -> Any:
        """A fresh copy of the fit."""
        return storage.from_bytes(self._saved, self._functions)


def predict_by_partition(
    fit: Regression, method: str, newdata: Any, options: Mapping[str, Any]
) -> Any:
    """A Dask collection of what a `method` of the fit gives for `newdata`, or for its own rows."""
    kind = options["kind"]
    partitions = fit.model._partitions
    if partitions is None:
        return predict_for_partitions(PackedFit(fit), method, newdata, options)
    if method == "get_prediction":
        partitions.check_errors_by_row(fit, kind, options.get("variance"))
    if newdata is not None:
        return predict_for_partitions(partitions.packed(fit, kind), method, newdata, options)
    start_time = options.get("start_time", 0)
    if isinstance(start_time, str) or np.ndim(start_time):
        raise OptionError(
            "A fit on a Dask DataFrame keeps only the model's columns. For a start_time= that "
            f"differs by row, give the data and a column: {method}(data, ..., start_time='name')."
        )
    if kind == "expected" or (kind == "survival" and options["times"] is None):
        # These are each row's own cumulative hazard, which without errors is a residual.
        kind = "coxsnell" if method == "predict" else "expected"
    return partitions.by_row(fit, kind, partial(_ask, method=method, options=options))


def predict_for_partitions(
    packed: PackedFit, method: str, newdata: Any, options: Mapping[str, Any]
) -> Any:
    """A lazy Dask collection of what a `method` of the fit gives for each partition of `newdata`.

    The prediction for no rows is made at once: that gives the columns, and refuses a wrong option.
    """
    if np.ndim(options.get("start_time", 0)):
        raise OptionError(
            "With a Dask DataFrame, start_time= must be a number or a column's name. Add the times "
            "as a column with data.assign(...)."
        )
    ask = partial(_ask, method=method, options=options)
    columns = _predict(newdata._meta, packed, ask)
    return newdata.map_partitions(_predict, packed, ask, meta=columns)


def _ask(fit: Regression, table: Any = None, *, method: str, options: Mapping[str, Any]) -> Any:
    predict = fit.predict if method == "predict" else fit.get_prediction  # type: ignore[attr-defined]
    return predict(table, **options)


def _predict(table: pd.DataFrame, packed: PackedFit, ask: Any) -> Any:
    return ask(packed.unpacked(), table)
