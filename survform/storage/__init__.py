"""Saving results: a zip file of one JSON document and NumPy arrays. Loading runs no code.

What is saved is each `Storable` object's class name and attributes, so those are the format.
To rename, add or reshape one, raise `VERSION` and add the step to `MIGRATIONS`.
"""

from __future__ import annotations

import importlib
import io
import json
import os
import pkgutil
import uuid
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import IO, Any, ClassVar, NoReturn

import numpy as np
import pandas as pd

from survform.errors import StorageError
from survform.habits import advising

VERSION = 1

MIGRATIONS: dict[int, Callable[[str, dict[str, Any]], tuple[str, dict[str, Any]]]] = {}
"""``MIGRATIONS[v](class_name, attributes)`` turns an object of version v into one of v + 1."""

_CLASSES: dict[str, type[Storable]] = {}


class Storable:
    """An object whose attributes are data: numbers, text, arrays, pandas objects, Storables.

    A `cached_property` is not saved, and is computed again on demand. `_row_level` names the
    attributes that ``save(rows=False)`` leaves out, and `_kept` the cached properties that it
    computes first and saves, because they cannot be had without the rows.
    """

    _row_level: ClassVar[Sequence[str]] = ()
    _kept: ClassVar[Sequence[str]] = ()

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("survform."):
            first = _CLASSES.setdefault(cls.__name__, cls)
            if first.__module__ != cls.__module__:
                raise TypeError(f"Two storable classes are named {cls.__name__}.")

    def _state(self, rows: bool) -> dict[str, Any]:
        cls = type(self)
        kept = {name for base in cls.__mro__ for name in vars(base).get("_kept", ())}
        state = {
            name: value
            for name, value in vars(self).items()
            if name in kept or not isinstance(getattr(cls, name, None), cached_property)
        }
        if not rows:
            state |= {name: getattr(self, name) for name in sorted(kept)}
            private = {name for base in cls.__mro__ for name in vars(base).get("_row_level", ())}
            state |= {name: Withheld() for name in private if state.get(name) is not None}
        return state


class Withheld(Storable):
    """Stands where row-level data would be."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise StorageError(
            "This needs the rows of the data, which this result does not hold (it was saved "
            "with rows=False, or fitted on a Dask DataFrame). Fit it again on data in memory."
        )

    __getitem__ = __len__ = __iter__ = __array__ = _refuse
    __dataclass_fields__ = property(_refuse)  # so that dataclasses.replace refuses too

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        self._refuse()


class AbsentFunction(Storable):
    """Stands where a user's function was, since code is never saved."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise StorageError(
            f"This needs your function {self.name!r}, and functions are not saved. "
            f"Give it again: sf.load(path, context={{{self.name!r}: ...}})."
        )


def write(result: Storable, path: str | os.PathLike[str], rows: bool = True) -> None:
    """Save `result`. The file at `path` is replaced whole or not at all."""
    target = Path(path)
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            _Writer(rows).dump(result, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except FileNotFoundError:
        raise FileNotFoundError(f"The folder {str(target.parent)!r} does not exist.") from None
    finally:
        draft.unlink(missing_ok=True)


@advising
def load(path: str | os.PathLike[str], context: Mapping[str, Any] | None = None) -> Any:
    """Open a result that was written by its ``save`` method.

    Functions are never saved. If the fit used some (in ``context=``, or ``tt=``), give them
    again by name in `context`.
    """
    with open(os.fspath(path), "rb") as file:
        return _read(file, context or {}, repr(os.fspath(path)))


def to_bytes(result: Storable) -> tuple[bytes, dict[str, Any]]:
    """The saved form of `result`, and the user's functions that it left out, by name."""
    writer, buffer = _Writer(rows=True), io.BytesIO()
    writer.dump(result, buffer)
    return buffer.getvalue(), writer.functions


def from_bytes(saved: bytes, functions: Mapping[str, Any]) -> Any:
    """The inverse of `to_bytes`. Pickles name this function, so it must stay here."""
    return _read(io.BytesIO(saved), functions, "The pickle")


class _Writer:
    def __init__(self, rows: bool) -> None:
        self.rows = rows
        self.arrays: list[np.ndarray] = []
        self.objects: list[Any] = []
        self.functions: dict[str, Any] = {}
        self.seen: dict[int, tuple[Any, Any]] = {}

    def dump(self, result: Storable, file: IO[bytes]) -> None:
        root = self.encode(result, "")
        document = {"format": "survform", "version": VERSION, "root": root, "objects": self.objects}
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("result.json", json.dumps(document, allow_nan=False))
            for number, array in enumerate(self.arrays):
                entry = zipfile.ZipInfo(f"{number}.npy")  # stored as it is: floats barely shrink
                with archive.open(entry, "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    def encode(self, value: Any, name: str) -> Any:
        if isinstance(value, np.datetime64 | np.timedelta64):
            return {"scalar": self.encode(np.asarray(value), name)}
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.encode(item, name) for item in value]
        if isinstance(value, tuple):
            return {"tuple": self.encode(list(value), name)}
        if isinstance(value, dict):
            pairs = [[self.encode(k, name), self.encode(v, str(k))] for k, v in value.items()]
            return {"dict": pairs}
        if id(value) not in self.seen:
            self.seen[id(value)] = (value, self._shared(value, name))
        return self.seen[id(value)][1]

    def _shared(self, value: Any, name: str) -> Any:
        if isinstance(value, Storable):
            number = len(self.objects)
            self.objects.append(None)
            self.seen[id(value)] = (value, {"object": number})
            cls = next(c for c in type(value).__mro__ if _CLASSES.get(c.__name__) is c)
            state = {k: self.encode(v, k) for k, v in value._state(self.rows).items()}
            self.objects[number] = [cls.__name__, state]
            return {"object": number}
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                items = [_label(item) for item in value.ravel().tolist()]
                return {"items": self.encode([list(value.shape), items], name)}
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if isinstance(value, pd.DataFrame | pd.Series | pd.Index | pd.Categorical):
            tag, parts = _take_apart(value)
            return {tag: self.encode(parts, name)}
        if callable(value):
            while self.functions.setdefault(name, value) is not value:
                name += "_"
            return {"function": name}
        raise StorageError(f"{name!r} is a {type(value).__name__}, which cannot be saved.")


def _label(item: Any) -> Any:
    """An element of an object array, as plain data."""
    if isinstance(item, tuple):
        return tuple(_label(part) for part in item)
    if item is None or item is pd.NA or item is pd.NaT:
        return None
    return item if isinstance(item, bool | int | float | str | np.generic) else str(item)


def _take_apart(value: Any) -> tuple[str, list[Any]]:
    if isinstance(value, pd.DataFrame):
        return "frame", [[column for _, column in value.items()], value.columns, value.index]
    if isinstance(value, pd.MultiIndex):
        return "multiindex", [value.get_level_values(k) for k in range(value.nlevels)]
    if isinstance(value, pd.RangeIndex):
        return "range", [value.start, value.stop, value.step, _label(value.name)]
    if isinstance(value, pd.Categorical):
        return "categorical", [value.codes, value.categories, value.ordered]
    if isinstance(value, pd.DatetimeIndex) and value.tz is not None:
        return "zoned", [value.tz_convert(None), str(value.tz)]
    values = value.array if isinstance(value.dtype, pd.CategoricalDtype) else np.asarray(value)
    if isinstance(value, pd.Index):
        return "index", [values, _label(value.name)]
    return "series", [values, value.index, _label(value.name)]


def _object_array(parts: list[Any]) -> np.ndarray:
    return np.fromiter(parts[1], object, len(parts[1])).reshape(parts[0])


def _frame(parts: list[Any]) -> pd.DataFrame:
    frame = pd.DataFrame({k: column.array for k, column in enumerate(parts[0])}, index=parts[2])
    return frame.set_axis(parts[1], axis=1)


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "scalar": lambda array: array[()],
    "items": _object_array,
    "frame": _frame,
    "series": lambda p: pd.Series(p[0], index=p[1], name=p[2]),
    "index": lambda p: pd.Index(p[0], name=p[1]),
    "range": lambda p: pd.RangeIndex(*p[:3], name=p[3]),
    "zoned": lambda p: p[0].tz_localize("UTC").tz_convert(p[1]),
    "multiindex": pd.MultiIndex.from_arrays,
    "categorical": lambda p: pd.Categorical.from_codes(*p),
}


def _read(file: IO[bytes], functions: Mapping[str, Any], what: str) -> Any:
    try:
        with zipfile.ZipFile(file) as archive:
            document = json.loads(archive.read("result.json"))
            if document["format"] != "survform":
                raise KeyError("format")
            if document["version"] > VERSION:
                raise StorageError(
                    f"{what} has format version {document['version']}, and this survform reads "
                    f"up to {VERSION}: it was saved by a newer release. Upgrade survform."
                )
            return _Reader(archive, document, functions).decode(document["root"])
    except StorageError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        RuntimeError,
    ) as error:
        raise StorageError(
            f"{what} is damaged, or is not a result saved by survform ({error}). "
            "Restore it from a copy, or fit and save it again."
        ) from error


class _Reader:
    def __init__(
        self, archive: zipfile.ZipFile, document: dict[str, Any], functions: Mapping[str, Any]
    ) -> None:
        self.archive, self.document, self.functions = archive, document, functions
        self.built: dict[tuple[str, int], Any] = {}

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((tag, content),) = node.items()
        if tag == "function":
            return self.functions.get(content, AbsentFunction(content))
        if tag not in ("array", "object"):
            return _BUILDERS[tag](self.decode(content))
        if (tag, content) not in self.built:
            self.built[tag, content] = (self._array if tag == "array" else self._object)(content)
        return self.built[tag, content]

    def _array(self, number: int) -> np.ndarray:
        # Reading the whole member first checks its CRC.
        member = io.BytesIO(self.archive.read(f"{number}.npy"))
        return np.lib.format.read_array(member, allow_pickle=False)

    def _object(self, number: int) -> Any:
        name, encoded = self.document["objects"][number]
        state = {key: self.decode(value) for key, value in encoded.items()}
        for version in range(self.document["version"], VERSION):
            name, state = MIGRATIONS[version](name, state)
        if name == "AbsentFunction" and state["name"] in self.functions:
            return self.functions[state["name"]]
        restored = object.__new__(_storable_class(name))
        vars(restored).update(state)
        return restored


def _storable_class(name: str) -> type[Storable]:
    """The class of that name. A file never chooses what is imported: only our own modules are."""
    package = [os.path.dirname(os.path.dirname(__file__))]
    for module in pkgutil.walk_packages(package, "survform.") if name not in _CLASSES else ():
        try:
            importlib.import_module(module.name)
        except ImportError:  # an optional dependency is not installed
            continue
        if name in _CLASSES:
            break
    return _CLASSES[name]
