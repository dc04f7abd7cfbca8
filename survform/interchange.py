"""Tables of libraries that survform does not know, read through the protocols that they offer."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from survform.errors import DataError


def library_of(data: Any) -> str:
    """The name of the package that the data's class comes from."""
    return type(data).__module__.partition(".")[0]


def is_arrow_table(data: Any) -> bool:
    """Whether the data is a table of polars or pyarrow, whose columns are read in place."""
    return library_of(data) in ("polars", "pyarrow") and len(getattr(data, "shape", ())) == 2


def read_once(data: Any) -> Any:
    """A table with `to_pandas()` or an Arrow stream as a pandas table, and anything else as it is.

    Every public function does this first, since many make several passes over their data. A stream
    would be empty the second time, and a query might give its rows in another order.
    """
    if isinstance(data, pd.DataFrame | pd.Series | Mapping) or is_arrow_table(data):
        return data
    # The class is asked, since a DuckDB relation takes any attribute for a column.
    kind = type(data)
    convertible = hasattr(kind, "to_pandas") or hasattr(kind, "__arrow_c_stream__")
    if not convertible or library_of(data) == "survform" or hasattr(kind, "__dask_graph__"):
        return data
    return _converted(data)


def _converted(data: Any) -> pd.DataFrame:
    """The data as a pandas table. `to_pandas()` comes first, since it can keep an index."""
    name = type(data).__name__
    table = data.to_pandas() if hasattr(type(data), "to_pandas") else _from_stream(data)
    if not isinstance(table, pd.DataFrame):
        raise DataError(f"The data is a {name}, which is not a table. Give a DataFrame.")
    return table


def _from_stream(data: Any) -> pd.DataFrame | None:
    """The rows of an Arrow stream, or None if it is one column and not a table."""
    name = type(data).__name__
    try:
        import pyarrow
    except ImportError as error:
        raise DataError(
            f"The data is a {name}, and reading its Arrow stream needs pyarrow. Install pyarrow, "
            "or give a pandas DataFrame."
        ) from error
    # The stream of a table is one of records, whose fields are the columns.
    records = pyarrow.chunked_array(data)
    if not pyarrow.types.is_struct(records.type):
        return None
    if not len(records):
        raise DataError(
            f"The {name} gave no rows. A stream may be readable only once: to use its rows "
            "again, keep them with data = pyarrow.table(data)."
        )
    return pyarrow.Table.from_struct_array(records).to_pandas(date_as_object=False)
