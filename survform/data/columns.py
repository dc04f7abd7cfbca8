"""The caller's table, of whatever library, read one column at a time."""

from __future__ import annotations

import copy
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from survform.data import edits
from survform.data.values import Value, read_column
from survform.errors import DataError, FormulaError, listing, suggestion, warn
from survform.interchange import is_arrow_table, library_of, read_once
from survform.numerics import Array

_UNNAMED = re.compile(r"Unnamed: \d+")  # what pandas calls a column without a header


class Columns:
    """Read-only access to a table. When saved, it keeps only the columns that the model read.

    Attributes
    ----------
    table : the table itself, which is indexed by `keys`
    keys, names : the columns' labels as the table has them, and as text
    index : the rows' labels
    labelled : whether `index` is the caller's, and not a count of the rows
    used : the names that were read while `recording` was on, as an ordered set
    """

    source: Any = None
    """Where the rows are, if they are in partitions and `table` only shows their form."""

    _checksums: edits.Checksums | None = None
    """The checksums of the columns read so far, if the caller can still edit them."""

    _only_used = False
    """Whether these are a saved fit's columns, which are only those that it used."""

    def __init__(self, data: Any) -> None:
        self.used: dict[str, None] = {}
        self.recording = True
        if isinstance(data, Columns):
            vars(self).update(vars(data) | {"used": {}, "recording": True})
            return
        data = read_once(data)
        library = library_of(data)
        self.labelled = isinstance(data, pd.DataFrame)
        if self.labelled:
            self.table = data.copy(deep=False)
            self.index = data.index
            self.keys = data.columns.to_numpy(object).tolist()
        elif is_arrow_table(data):
            self.keys = list(data.column_names if library == "pyarrow" else data.columns)
            self.table = data
            self.index = pd.RangeIndex(data.shape[0])
        elif isinstance(data, Mapping):
            self.table = dict(data)
            self.keys = list(data)
            self.index, self.labelled = _common_index(self.table)
        elif is_partitioned(data):
            raise DataError(
                "Only survfit, survdiff, coxph, survreg and predict take a Dask DataFrame. "
                "Here, give rows that are in memory, such as data.compute() or one partition."
            )
        else:
            raise DataError(
                f"The data is a {type(data).__name__}, which cannot be used here. Give a pandas "
                "or polars DataFrame (collected, if it is lazy), an Arrow table, a dict of "
                "columns, or a table that has to_pandas() or __arrow_c_stream__."
            )
        self.names = [str(key) for key in self.keys]
        self._guard_against_edits(library)

    def _guard_against_edits(self, library: str) -> None:
        """Copy a small table that the caller could edit, and watch a large one."""
        is_pandas = isinstance(self.table, pd.DataFrame)
        if is_pandas and edits.copies_on_write():
            return
        small = len(self) * len(self.keys) <= edits.COPIED_CELLS
        if small and is_pandas:
            self.table = self.table.copy()
        elif small and isinstance(self.table, dict):
            self.table = {key: edits.detached(column) for key, column in self.table.items()}
        else:
            # A clone is safe from polars' own edits, but not from those of the arrays it views.
            self.table = self.table.clone() if library == "polars" else self.table
            self._checksums = edits.Checksums()

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._places

    @cached_property
    def _places(self) -> dict[str, int]:
        """Where each name is, so that reading all of a wide table is linear; -1 if it repeats."""
        places: dict[str, int] = {}
        for place, name in enumerate(self.names):
            places[name] = -1 if name in places else place
        return places

    def read(self, name: str) -> Value:
        """The column `name`, with a value for every row. A constant in a dict is repeated."""
        if self._places[name] < 0:
            raise DataError(f"The data has several columns named {name!r}. Rename or drop one.")
        value = read_column(self.table[self.keys[self._places[name]]], name)
        # While a model is being built, a column that is read twice cannot have been edited between.
        just_checked = self.recording and name in self.used
        if self._checksums is not None and not just_checked:
            self._checksums.check(name, value)
        if self.recording and name not in self.used:
            self.used[name] = None
        return value if len(value) == len(self.index) else value[[0] * len(self)]

    def check_header(self, name: str) -> None:
        """Warn of a column that had no name in its file, or shared its name with another."""
        if _UNNAMED.fullmatch(name):
            warn(f"The column {name!r} had no header, and may be a row number. Drop or rename it.")
        for repeat in (f"{name}.1", f"{name}_duplicated_0"):  # as pandas and polars rename it
            if repeat in self._places:
                warn(
                    f"The data has both {name!r} and {repeat!r}, as when a file has two columns "
                    f"named {name!r}. The name means the first. Rename or drop one to be sure."
                )

    def to_pandas(self) -> pd.DataFrame:
        """The whole table, for the functions that return rows."""
        if isinstance(self.table, pd.DataFrame):
            return self.table
        if isinstance(self.table, dict):
            return pd.DataFrame(self.table, index=self.index)
        return self.table.to_pandas()

    def take(self, rows: Array, replaced: Mapping[str, Value]) -> Columns:
        """Some rows, perhaps repeated, with some columns `replaced`. Each is read when needed."""
        taken = Columns(self)
        taken.table = _Taken(Columns(self), rows, replaced)
        taken.index = self.index[rows]
        vars(taken).pop("_checksums", None)  # the whole table checks each column that it gives
        return taken

    def aligned(self, values: Any, name: str) -> Value:
        """An array that the caller gave beside the table, checked to have one value per row."""
        value = read_column(values, name)
        if len(value) != len(self):
            raise DataError(
                f"{name} has {len(value)} values, but the data has {len(self)} rows. Give one per "
                "row (before any subset), or the name of a column."
            )
        if isinstance(values, pd.Series) and self.labelled and not values.index.equals(self.index):
            raise DataError(
                f"{name} is a Series whose index is not that of the data. Reindex it, or use "
                ".to_numpy() to match the rows by position."
            )
        return copy.deepcopy(value)

    def check_order(self, index: pd.Index | None, name: str) -> None:
        """Warn of a response or a matrix that is matched by position, against its own index."""
        if index is None or not self.labelled or len(index) != len(self):
            return
        if not index.equals(self.index):
            warn(
                f"{name} has the index {listing(index, 3)} and the covariates have "
                f"{listing(self.index, 3)}, but rows are matched by position. Put the covariates "
                "in the same order with .loc[...], or if they are, make it from .to_numpy()."
            )

    def unknown(self, name: str) -> FormulaError:
        """The error for a name that is no column, with the likeliest cause."""
        if self._only_used:
            return FormulaError(
                f"There is no column {name!r} in this saved fit, which keeps only those that it "
                f"used: {listing(self.names, 12)}. To use another, fit the model again on the data."
            )
        hint = suggestion(name, self.names)
        canonical = unicodedata.normalize("NFKC", name)
        if any(unicodedata.normalize("NFKC", known) == canonical for known in self.names):
            hint += " The two are written with different Unicode characters."
        elif any(name.casefold() == known.strip().casefold() for known in self.names):
            hint += " Spaces and letter case count. Try data.columns = data.columns.str.strip()."
        elif any(name in re.split(r'"?[\t,;|]"?', known) for known in self.names):
            hint = " The file was not split into columns: read it with the right sep=."
        elif sum(map(_is_nameless, self.names)) > len(self.names) // 3 or len(self.names) == 1:
            # Many headers that are blank or numbers, or just one, suggest a title above the table.
            hint += " The header may be on another line: read the file with header= or skiprows=."
        elif " " in hint.removeprefix(" Did you mean "):
            hint += " (A name with spaces or symbols goes in backticks.)"
        return FormulaError(
            f"There is no column {name!r} in the data.{hint} "
            f"The columns are {listing(self.names, 12)}."
        )

    def _as_saved(self, rows: bool) -> Columns:
        """Only the columns that the fit used."""
        used = set(self.used)
        names = [name for name in self.names if name in used]
        table = {name: self.read(name) for name in names}
        saved = object.__new__(Columns)
        vars(saved).update(vars(self), table=table, keys=names, names=names, used=list(self.used))
        vars(saved).pop("_places", None)
        vars(saved).pop("_checksums", None)
        saved._only_used = True
        return saved


@dataclass(frozen=True)
class _Taken:
    """A table of some `rows` of `source`, which copies a column only when it is asked for."""

    source: Columns
    rows: Array
    replaced: Mapping[str, Value]

    def __getitem__(self, key: Any) -> Value:
        name = str(key)
        return self.replaced[name] if name in self.replaced else self.source.read(name)[self.rows]


def _is_nameless(name: str) -> bool:
    """Whether a header was empty, or a row of data."""
    return bool(re.fullmatch(r"Unnamed: \d+|_duplicated_\d+|[-\d.]*", name))


def is_partitioned(data: Any) -> bool:
    """Whether the data is a Dask DataFrame. Dask is not imported to find out."""
    if isinstance(data, Columns):
        return data.source is not None
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "columns")


def _common_index(table: dict[Any, Any]) -> tuple[pd.Index, bool]:
    """The index of a dict of columns and constants, and whether it came from a Series."""
    sized = {
        name: len(column)
        for name, column in table.items()
        if hasattr(column, "__len__")
        and not isinstance(column, str)
        and getattr(column, "ndim", 1) != 0
    }
    if len(set(sized.values())) > 1:
        sizes = ", ".join(f"{name} has {size}" for name, size in sized.items())
        raise DataError(f"The columns must have the same length, but {sizes}.")
    indexes = [column.index for column in table.values() if isinstance(column, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes[1:]):
        raise DataError("The Series have different indexes. Put them in one DataFrame first.")
    size = next(iter(sized.values()), min(len(table), 1))  # constants alone make one row
    return (indexes[0], True) if indexes else (pd.RangeIndex(size), False)
