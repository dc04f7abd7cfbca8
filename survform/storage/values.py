"""Labels and pandas objects as tagged lists of plainer values, and back."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from survform.data.zones import zone_name

TIMES = datetime.date | datetime.timedelta | pd.Period
COMPOUND = pd.DataFrame | pd.Series | pd.Index | pd.Categorical | TIMES


def label(item: Any) -> Any:
    """An element of an object array, as plain data. What has no plain form is saved as text."""
    if isinstance(item, tuple):
        return tuple(label(part) for part in item)
    if item is None or item is pd.NA or item is pd.NaT:
        return None
    return item if isinstance(item, bool | int | float | str | np.generic | TIMES) else str(item)


def take_apart(value: Any) -> tuple[str, list[Any]]:
    """The tag in `BUILDERS` of a `COMPOUND` value, and its parts."""
    if isinstance(value, datetime.datetime | datetime.timedelta | pd.Period):
        return "element", [pd.Index([value])]
    if isinstance(value, datetime.date):
        return "date", [value.year, value.month, value.day]
    if isinstance(value, pd.DataFrame):
        return "frame", [[column for _, column in value.items()], value.columns, value.index]
    if isinstance(value, pd.MultiIndex):
        return "multiindex", [value.get_level_values(k) for k in range(value.nlevels)]
    if isinstance(value, pd.RangeIndex):
        return "range", [value.start, value.stop, value.step, label(value.name)]
    if isinstance(value, pd.Categorical):
        return "categorical", [value.codes, value.categories, value.ordered]
    if isinstance(value, pd.DatetimeIndex) and value.tz is not None:
        return "zoned", [value.tz_convert(None), zone_name(value.tz)]
    if isinstance(value, pd.PeriodIndex):
        return "periods", [value.asi8, value.freqstr, label(value.name)]
    values = value.array if isinstance(value.dtype, pd.CategoricalDtype) else np.asarray(value)
    if isinstance(value, pd.Index):
        return "index", [values, label(value.name)]
    return "series", [values, value.index, label(value.name)]


def _frame(parts: list[Any]) -> pd.DataFrame:
    """A DataFrame from its parts. The columns are named last, since their names may repeat."""
    columns, names, index = parts
    frame = pd.DataFrame({k: column.array for k, column in enumerate(columns)}, index=index)
    return frame.set_axis(names, axis=1)


def _zoned(parts: list[Any]) -> pd.DatetimeIndex:
    """Times in a zone, from those in UTC and its name. They stay in UTC if it is unknown here."""
    naive, name = parts
    instants = naive.tz_localize("UTC")
    if name.startswith("tzfile("):  # format 1 wrote a dateutil zone as it prints
        name = "dateutil/" + name.rstrip("')").rpartition("zoneinfo/")[2]
    try:
        return instants.tz_convert(name)
    except (LookupError, ValueError, TypeError):
        return instants


# For each tag, what rebuilds the value from the parts that `take_apart` or the writer gave.
BUILDERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "scalar": lambda array: array[()],
    "items": lambda p: np.fromiter(p[1], object, len(p[1])).reshape(p[0]),
    "frame": _frame,
    "series": lambda p: pd.Series(p[0], index=p[1], name=p[2]),
    "index": lambda p: pd.Index(p[0], name=p[1]),
    "range": lambda p: pd.RangeIndex(*p[:3], name=p[3]),
    "zoned": _zoned,
    "periods": lambda p: pd.PeriodIndex.from_ordinals(p[0], freq=p[1], name=p[2]),
    "element": lambda p: p[0][0],
    "date": lambda p: datetime.date(*p),
    "multiindex": pd.MultiIndex.from_arrays,
    "categorical": lambda p: pd.Categorical.from_codes(*p),
}
