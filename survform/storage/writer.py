"""Writing a result. Each object goes as its kind, with the fields that the schema lists."""

from __future__ import annotations

import io
import json
import os
import shutil
import uuid
import zipfile
import zlib
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np

from survform.errors import StorageError, warn
from survform.storage.absent import AbsentFunction, Withheld
from survform.storage.schema import Kind, kind_of
from survform.storage.values import COMPOUND, label, take_apart

VERSION = 3

# The warnings for a file without rows from which they could be worked out, the gravest first.
_REVEALING = {
    "sums": "The file holds sums over each risk set, and differencing them gives back the "
    "covariates and times of many rows.",
    "times": "The file holds a value at each observed time, which gives back the times of the "
    "rows, and often their groups, outcomes and weights.",
}


def write(result: Any, path: str | os.PathLike[str], rows: bool = True, remedy: str = "") -> None:
    """Save `result`. The file at `path` is replaced whole or not at all.

    `remedy` says how to share the result, if the file gives back the rows that it leaves out.
    """
    target = Path(os.path.realpath(path))  # a link stays a link
    writer = _Writer(rows)
    # Write beside the target and then rename, which cannot leave half a file.
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            writer.dump(result, file)
            revealed = [text for what, text in _REVEALING.items() if what in writer.reveals]
            if revealed and not rows:
                warn(f"{revealed[0]} {remedy}")
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except FileNotFoundError:
        raise FileNotFoundError(f"The folder {str(target.parent)!r} does not exist.") from None
    finally:
        draft.unlink(missing_ok=True)


def to_bytes(result: Any) -> tuple[bytes, dict[str, Any]]:
    """The saved form of `result`, and the user's functions that it left out, by name."""
    writer = _Writer(rows=True, for_pickle=True)
    buffer = io.BytesIO()
    writer.dump(result, buffer)
    return buffer.getvalue(), writer.functions


def checksum(objects: list[Any]) -> int:
    """What tells a reader that the document was edited, however its JSON is laid out."""
    return zlib.crc32(json.dumps(objects, sort_keys=True).encode())


class _Writer:
    """Encodes a result as JSON, in which `arrays` and `objects` stand as their numbers.

    Each is saved once, however many objects share it. `seen` has their encodings by `id`, and holds
    each value too, so that no other can take over its `id`.
    """

    def __init__(self, rows: bool, for_pickle: bool = False) -> None:
        self.rows = rows
        self.for_pickle = for_pickle
        self.reveals: set[str] = set()
        self.arrays: list[np.ndarray] = []
        self.objects: list[Any] = []
        self.functions: dict[str, Any] = {}
        self.seen: dict[int, tuple[Any, Any]] = {}

    def dump(self, result: Any, file: IO[bytes]) -> None:
        """Write the zip file of the document and its arrays."""
        root = self.encode(result, "")
        document = {"format": "survform", "version": VERSION, "root": root, "objects": self.objects}
        document["checksum"] = checksum(self.objects)
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("result.json", json.dumps(document, allow_nan=False))
            for number, array in enumerate(self.arrays):
                entry = zipfile.ZipInfo(f"{number}.npy")  # stored as it is: floats barely shrink
                with archive.open(entry, "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    def encode(self, value: Any, name: str) -> Any:
        """`value` as JSON. `name` is that of the field or key that holds it."""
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
        """Encode an object, an array, a pandas value or a function, on first meeting it."""
        if isinstance(value, Withheld):
            return {"withheld": None}
        if kind := kind_of(value.__class__):
            number = len(self.objects)
            self.objects.append(None)  # keeps its place while its parts are numbered
            saved = value._as_saved(self.rows) if hasattr(type(value), "_as_saved") else value
            entry = self._records(kind, saved)
            self.objects[number] = entry
            if not value.__class__.__module__.startswith("survform."):
                entry["subclass"] = self._left_out(value.__class__.__name__, value.__class__)
            return {"object": number}
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                items = [label(item) for item in value.ravel().tolist()]
                return {"items": self.encode([list(value.shape), items], name)}
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if isinstance(value, COMPOUND):
            tag, parts = take_apart(value)
            return {tag: self.encode(parts, name)}
        if isinstance(value, AbsentFunction):
            return {"function": value.name}
        if callable(value) or self.for_pickle:
            return {"function": self._left_out(name, value)}
        raise StorageError(f"{name!r} is a {type(value).__name__}, which cannot be saved.")

    def _left_out(self, name: str, code: Any) -> str:
        """Set aside a user's function or class, and return the name under which it is asked for.

        A file holds only that name. A pickle carries the thing itself beside the file.
        """
        while self.functions.setdefault(name, code) is not code:
            name += "_"
        return name

    def _records(self, kind: Kind, value: Any) -> dict[str, Any]:
        """The document's entry for an object: its kind, and its fields filed by record.

        What the schema does not list, such as a note that the user attached, goes in "extra".
        Cached properties that it does not list are dropped, since they can be computed again.
        """
        at_chosen_times = vars(value).get("sampled", False)
        if kind.reveals and not at_chosen_times:
            self.reveals.add(kind.reveals)
        entry: dict[str, Any] = {"kind": kind.name}
        extra = {
            name: item
            for name, item in vars(value).items()
            if not isinstance(getattr(type(value), name, None), cached_property)
        }
        for name, field in kind.fields.items():
            extra.pop(field.attribute, None)
            # A derived field is computed now if the rows that it needs will be gone.
            if field.attribute in vars(value) or (field.derived and not self.rows):
                item = getattr(value, field.attribute)
                if field.record == "rows" and not self.rows and item is not None:
                    item = Withheld()
                entry.setdefault(field.record, {})[name] = self.encode(item, name)
        if extra:
            entry["extra"] = {name: self.encode(item, name) for name, item in extra.items()}
        return entry
