"""The kinds of value that a column or an expression can have, and reading columns into them.

Numbers are plain float arrays with NaN for missing. A scalar is a value of length one.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform.data.misread import text_advice
from survform.data.zones import zone_name
from survform.errors import DataError, FormulaError, listing, warn
from survform.numerics import Array, all_below
from survform.numerics.sorting import counted_off

_EXACT_INTEGERS = 2**53
"""Above this a float cannot hold every whole number, so different identifiers could collide."""
_MILLISECONDS_IN_DAY = 864e5


@dataclass(frozen=True, eq=False)
class _Tagged:
    """An array of floats, whose subclass says what they stand for, such as dates."""

    values: Array

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Any:
        return replace(self, values=self.values[rows])


class Logical(_Tagged):
    """Three-valued truth: 1, 0 or NaN."""


class Days(_Tagged):
    """Durations, in days."""


@dataclass(frozen=True, eq=False)
class Dates(_Tagged):
    """Points in time, in days since 1970: in UTC if they have a `zone`, else as written."""

    zone: str | None = None

    @classmethod
    def from_stamps(cls, stamps: pd.Series) -> Dates:
        """From datetimes. Several zones in one column are taken as the first."""
        if stamps.dtype == object:
            zones = [getattr(stamp, "tzinfo", None) for stamp in stamps.dropna()]
            if len({zone is None for zone in zones}) > 1:
                raise DataError(
                    f"{stamps.name} mixes dates with and without a time zone. Give each its zone."
                )
            zone = zones[0] if zones else None
        else:
            zone = stamps.dt.tz
        days = _days(pd.to_datetime(stamps, utc=True) - pd.Timestamp(0, unit="s", tz="UTC"))
        return cls(days, None if zone is None else zone_name(zone))

    def to_stamps(self) -> pd.DatetimeIndex:
        """As datetimes, to the millisecond."""
        milliseconds = np.round(self.values * _MILLISECONDS_IN_DAY)
        # pandas 2.2 overflows now and then if it is given NaN here, so those are put back after.
        known = ~np.isnan(milliseconds)
        stamps = pd.to_datetime(np.where(known, milliseconds, 0.0), unit="ms").where(known)
        return stamps if self.zone is None else stamps.tz_localize("UTC").tz_convert(self.zone)

    def local(self) -> Dates:
        """What the clock and the calendar showed, without the zone."""
        if self.zone is None:
            return self
        return Dates.from_stamps(pd.Series(self.to_stamps().tz_localize(None)))


@dataclass(frozen=True, eq=False)
class Basis(_Tagged):
    """Several numeric columns that make one term; a column's name is the term's plus a suffix."""

    suffixes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Factor:
    """Codes into `levels` (numbers or strings), with -1 for missing.

    `text` marks strings that nobody has declared a factor. `contrast` names a coding, and
    `reference` the level that it leaves out. Where the levels are groups, such as "arm=B, sex=1",
    `parts` has the variables and levels of which each is made.
    """

    codes: Array
    levels: Array
    ordered: bool = False
    text: bool = False
    contrast: str | None = None
    reference: str | None = None
    parts: dict[str, Parts] | None = None

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> Factor:
        return replace(self, codes=self.codes[rows])

    @cached_property
    def labels(self) -> list[str]:
        """The levels as they print."""
        return [level_label(level) for level in self.levels.tolist()]

    @classmethod
    def of(cls, value: Value, name: str) -> Factor:
        """`value` as a factor, its levels in ascending order."""
        if isinstance(value, Factor):
            return replace(value, text=False) if value.text else value
        if isinstance(value, Basis):
            raise FormulaError(
                f"{name} has several columns, so it cannot define groups. Use one column, or "
                "cut() a variable."
            )
        if isinstance(value, Logical):
            codes = np.nan_to_num(value.values, nan=-1).astype(np.intp)
            return cls(codes, np.array(["FALSE", "TRUE"], dtype=object))
        numbers = numbers_of(value)
        # Adding 0.0 turns -0.0 into 0.0.
        if (counted := counted_off(numbers)) is not None:
            codes, example = counted
            levels = numbers[example] + 0.0
        else:
            codes, levels = pd.factorize(numbers + 0.0, sort=True)
        if isinstance(value, Dates):
            stamps = Dates(levels, value.zone).to_stamps()
            # The labels leave out the zone, unless the end of summer time would make two alike.
            if stamps.tz is not None and stamps.tz_localize(None).is_unique:
                stamps = stamps.tz_localize(None)
            return cls(codes, np.asarray(stamps.astype(str), dtype=object))
        if len(levels) and _EXACT_INTEGERS < levels[-1] < 1e40:  # 128 bits take 39 digits
            warn(
                f"{name} holds numbers too long to be kept exactly ({levels[-1]:.0f}), so "
                "different identifiers may count as one. Read the column as text, with dtype=str."
            )
        # Numbers that print alike, such as 0.1 + 0.2 and 0.3, are one level. R prints 15 digits.
        # The cap keeps the tolerance below 1, so that long whole numbers stay apart.
        with np.errstate(invalid="ignore"):
            alike = np.diff(levels) < 1e-15 * np.minimum(np.abs(levels[1:]), 1e14)
        if alike.any():
            fresh = np.append(True, ~alike)
            codes = np.append(np.cumsum(fresh) - 1, -1)[codes]  # a missing code reads the last -1
            levels = levels[fresh]
        return cls(codes, levels)

    @classmethod
    def from_strings(cls, strings: Any) -> Factor:
        """Text, with its levels in the order of an English dictionary."""
        if isinstance(strings, list):
            strings = np.array(strings, dtype=object)
        codes, distinct = pd.factorize(strings)
        labels = [level_label(level) for level in np.asarray(distinct, dtype=object).tolist()]
        levels = sorted(set(labels), key=_collation_key)
        factor = cls(codes, np.array(labels, dtype=object), text=True)
        return factor.with_levels(levels)

    def with_levels(self, labels: Sequence[str]) -> Factor:
        """The same values on other levels. Values that are not among them become missing."""
        position = {label: k for k, label in enumerate(labels)}
        new = np.array([position.get(label, -1) for label in self.labels] + [-1], dtype=np.intp)
        return replace(self, codes=new[self.codes], levels=np.array(labels, dtype=object))

    def used(self) -> Factor:
        """The same values, without the levels that no row has."""
        seen = np.zeros(len(self.levels) + 1, bool)
        seen[self.codes] = True
        seen = seen[:-1]  # a missing code, -1, marked the spare place
        if seen.all():
            return self
        codes = np.append(np.cumsum(seen) - 1, -1)[self.codes]
        return replace(self, codes=codes, levels=self.levels[seen])


Value = Array | Logical | Days | Dates | Basis | Factor


Parts = tuple[tuple[str, str], ...]
"""The (variable, level) pairs that make up a group."""


def level_label(level: Any) -> str:
    """A level as R prints it: 1, not 1.0."""
    if isinstance(level, bool | np.bool_):
        return "TRUE" if level else "FALSE"
    if isinstance(level, np.floating) and level.is_integer():  # float32 is not a float
        level = float(level)
    if isinstance(level, float):
        whole = level.is_integer() and abs(level) <= _EXACT_INTEGERS
        return str(int(level)) if whole else f"{level:.15g}".replace("inf", "Inf")
    return str(level)


# In the order of Unicode's collation. Each is translated to its rank, which sorts before any digit.
_PUNCTUATION = "\t\n\r _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"
_PRIMARY = {ord(mark): rank for rank, mark in enumerate(_PUNCTUATION)}


def _collation_key(text: str) -> tuple[str, str, str]:
    """Unicode's default order: punctuation, digits, letters; then accents; lower case first."""
    folded = bare = text.casefold()
    if not text.isascii():
        folded = unicodedata.normalize("NFD", folded)
        bare = "".join(c for c in folded if not unicodedata.combining(c))
    return bare.translate(_PRIMARY), folded, text.swapcase()


def numbers_of(value: Array | _Tagged) -> Array:
    """The floats that hold a value, whatever they stand for."""
    return value.values if isinstance(value, _Tagged) else value


def is_missing(value: Value) -> Array:
    """Which rows have no value."""
    if isinstance(value, Factor):
        return value.codes < 0
    missing = np.isnan(numbers_of(value))
    return missing if missing.ndim == 1 else np.asarray(missing.any(axis=1))


def to_numbers(value: Value, name: str) -> Array:
    """`value` as one column of numbers, or an error that says why it is not."""
    if isinstance(value, Factor):
        if not len(value.levels):
            return np.full(len(value), np.nan)
        kind = "text" if value.text else "a factor"
        advice = text_advice(value, name) or f"Its values are {listing(value.labels)}."
        raise DataError(f"{name} must be numeric, but is {kind}. {advice}")
    if isinstance(value, Dates):
        raise DataError(
            f"{name} is a date, but a number is needed. Subtract a starting date from it, as in "
            f"{name} - start, or use as.numeric({name}) for days since 1970."
        )
    numbers = numbers_of(value)
    if numbers.ndim == 2 and numbers.shape[1] != 1:
        raise FormulaError(f"{name} has {numbers.shape[1]} columns, but one is needed here.")
    return numbers.reshape(-1)


def read_column(column: Any, name: str) -> Value:
    """Read a pandas, polars, Arrow or NumPy column, a list or a scalar. Nothing is changed."""
    if isinstance(column, (_Tagged, Factor)):
        return column  # type: ignore[return-value]
    series = _as_series(column, name)
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiu":
        # Plain numbers are most columns, and are read without a copy where that can be done.
        numbers = _as_written(
            np.asarray(series.values if isinstance(series, pd.Series) else series)
        )
        if dtype.kind == "f" or all_below(numbers, _EXACT_INTEGERS / 2):
            return numbers
        if np.abs(numbers).max() < _EXACT_INTEGERS:
            return numbers
    return _read_series(
        pd.Series(series) if isinstance(series, np.ndarray) else series, dtype, name
    )


def _read_series(series: pd.Series, dtype: Any, name: str) -> Value:
    """Read a column that is not plain numbers, by its `dtype` or else by the objects in it."""
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return read_column(series.array.__arrow_array__(), name)
    if isinstance(dtype, pd.CategoricalDtype):
        return _from_categorical(series)
    if str(dtype) == "null[pyarrow]":
        return np.full(len(series), np.nan)
    kind = _KINDS.get(dtype.kind) or pd.api.types.infer_dtype(series.dropna())
    if kind.startswith("mixed"):
        stata_missing = series.map(_is_stata_missing)
        if stata_missing.any():
            return read_column(series.mask(stata_missing, None), name)
    if kind == "mixed" and series.dropna().map(type).isin([bool, np.bool_]).all():
        kind = "boolean"
    if kind in ("datetime", "datetime64", "date"):
        # Arrow's dates have no time of day or zone, and are read as Python's dates.
        plain = dtype.kind == "M" and not str(dtype).startswith(("date32", "date64"))
        return Dates.from_stamps((series if plain else series.astype(object)).rename(name))
    if kind in ("timedelta", "timedelta64"):
        return Days(_days(pd.to_timedelta(series)))
    if kind in _NUMERIC_KINDS:
        # Nullable, Arrow and sparse floats keep their precision, which `_as_written` needs to know.
        precision = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", float))
        precision = precision if kind == "floating" else float
        numbers = _as_written(series.to_numpy(dtype=precision, na_value=np.nan))
        if kind.startswith("integer") and np.nanmax(np.abs(numbers), initial=0) > _EXACT_INTEGERS:
            return Factor.from_strings(series)
        return Logical(numbers) if kind == "boolean" else numbers
    if kind == "complex" or isinstance(next(iter(series), None), list | dict | set | np.ndarray):
        raise DataError(f"{name} holds {series.iloc[0]!r}. Give one real number or label per row.")
    return Factor.from_strings(series)


# NumPy's kinds of dtype, under the names that pandas' `infer_dtype` gives to columns of objects.
_KINDS = {"b": "boolean", "i": "integer", "u": "integer", "f": "floating", "c": "complex"}
_KINDS |= {"M": "datetime", "m": "timedelta"}
_NUMERIC_KINDS = {"boolean", "integer", "integer-na", "floating", "mixed-integer-float", "decimal"}
_NUMERIC_KINDS |= {"empty"}  # all missing


_SAS_ZERO = 16.0**-65  # what pandas reads for the zero of a SAS transport file


def _as_written(numbers: Array) -> Array:
    """Numbers in double precision, as their owner typed them and pandas prints them.

    Single precision's 0.1 is 0.10000000149, which ``dose <= 0.1`` would leave out. Each value
    becomes the shortest decimal that rounds to it.
    """
    out = np.asarray(numbers, dtype=float)
    if numbers.dtype.kind != "f":
        return out
    if numbers.itemsize >= 8:
        return np.where(out == _SAS_ZERO, 0.0, out) if (out == _SAS_ZERO).any() else out
    rows = np.flatnonzero(np.isfinite(out) & (out != np.floor(out)))
    scale = 10.0 ** (np.finfo(numbers.dtype).precision - np.ceil(np.log10(np.abs(out[rows]))))
    # Try 6, 7 and 8 significant digits in single precision. A value that needs more was not typed.
    for _ in range(3):
        decimal = np.round(out[rows] * scale) / scale
        matches = decimal.astype(numbers.dtype) == numbers[rows]
        out[rows[matches]] = decimal[matches]
        rows = rows[~matches]
        scale = 10 * scale[~matches]
    return out


def _is_stata_missing(item: Any) -> bool:
    """Whether it is one of Stata's missing values, . and .a to .z."""
    return type(item).__name__ == "StataMissingValue"


def _from_categorical(series: pd.Series) -> Factor:
    """A Categorical as a factor in its own order. Categories that print alike are one level."""
    categories = series.cat.categories
    items = _as_written(categories.to_numpy()) if categories.dtype.kind == "f" else categories
    levels = np.array([level_label(level) for level in items.tolist()], dtype=object)
    # pandas orders its bins, but they are R's cut(), which takes treatment contrasts.
    contrast = "treatment" if categories.inferred_type == "interval" else None
    codes = series.cat.codes.to_numpy(np.intp)
    factor = Factor(codes, levels, ordered=bool(series.cat.ordered), contrast=contrast)
    return factor.with_levels(list(dict.fromkeys(levels)))


def _days(durations: pd.Series) -> Array:
    """Durations as numbers of days, with NaN for missing."""
    return (durations / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)


def _as_series(column: Any, name: str) -> Any:
    """Any library's column as a pandas Series or a one-dimensional NumPy array.

    polars and Arrow are known by the names of their modules, so that they need not be installed.
    """
    # A subclass of ndarray, such as a masked array, needs more than this.
    if (type(column) is np.ndarray and column.ndim == 1) or isinstance(column, pd.Series):
        return column
    library = type(column).__module__.partition(".")[0]
    if library == "polars" and hasattr(column, "dtype"):
        return _from_polars(column)
    if library == "pyarrow":
        return column.to_pandas(integer_object_nulls=True)
    if isinstance(column, np.ma.MaskedArray):
        column = column.tolist()
    if isinstance(column, np.ndarray | pd.DataFrame):
        if column.ndim > 1 and column.shape[1:] != (1,):
            raise DataError(f"{name} has shape {column.shape}, but must be a single column.")
        return column.iloc[:, 0] if isinstance(column, pd.DataFrame) else column.reshape(-1)
    if isinstance(column, dict | set):
        raise DataError(f"{name} is a {type(column).__name__}. Give a list or an array.")
    items = column if pd.api.types.is_list_like(column) else [column]
    series = pd.Series(items)
    # A None among integers makes pandas take them all as floats, in which long ones would collide.
    as_floats = isinstance(items, list | tuple) and series.dtype == float
    if as_floats and series.abs().max() > _EXACT_INTEGERS:
        return pd.Series(items, dtype=object)
    return series


def _from_polars(column: Any) -> pd.Series | Array:
    """A polars Series, with the levels, long integers and time zone that NumPy would lose."""
    if type(column.dtype).__name__ == "Enum":
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), categories=levels))
    # As floats, long integers would collide, and NumPy has none of 128 bits.
    if column.dtype.is_integer() and (column.null_count() or "128" in str(column.dtype)):
        return pd.Series(column.to_list(), dtype=object)
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    return np.asarray(column.to_numpy())
