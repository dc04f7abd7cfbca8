"""Reading a result. No code is run, and sizes are checked before anything is unpacked."""

from __future__ import annotations

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from survform.advice import with_advice
from survform.errors import StorageError, held_warnings
from survform.storage import version1
from survform.storage.absent import AbsentFunction, Withheld
from survform.storage.schema import RECORDS, kinds
from survform.storage.values import BUILDERS
from survform.storage.writer import VERSION, checksum

_MOST_EXPANSION = 50
"""A file that would unpack to more than this many times its size is refused. Arrays are stored as
they are and only the JSON is compressed, so a real file expands far less."""
_SMALL = 2**25
"""So many bytes (32 MB) are harmless, and are allowed on top of any limit on size."""


@with_advice
def load(path: str | os.PathLike[str], context: Mapping[str, Any] | None = None) -> Any:
    """Open a result that was written by its ``save`` method.

    Loading runs no code from the file.

    Parameters
    ----------
    path : str or path
        The file, which this or any earlier release wrote.
    context : dict, optional
        Functions are never saved. If the fit used some (in ``context=``, or ``tt=``), give them
        again here, by name.

    Returns
    -------
    result
        The fit, curves or test that was saved.

    Examples
    --------
    >>> import pathlib, tempfile, survform as sf
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "fit.survform"
    >>> sf.coxph("Surv(time, status) ~ karno", sf.datasets.load("veteran")).save(path)
    >>> sf.load(path).terms
    ['karno']
    """
    with open(os.fspath(path), "rb") as file:
        return _read(file, context or {}, repr(os.fspath(path)))


def from_bytes(saved: bytes, functions: Mapping[str, Any]) -> Any:
    """The inverse of `to_bytes`."""
    return _read(io.BytesIO(saved), functions, "The pickle")


def _read(file: IO[bytes], functions: Mapping[str, Any], what: str) -> Any:
    """The result in `file`. Any fault in it becomes a `StorageError` that calls it `what`."""
    try:
        with zipfile.ZipFile(file) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            if unpacked > _SMALL + _MOST_EXPANSION * file.seek(0, os.SEEK_END):
                raise ValueError(f"it would expand to {unpacked:,} bytes")
            document = json.loads(_member(archive, "result.json"))
            if document["format"] != "survform":
                raise KeyError("format")
            if document["version"] > VERSION:
                raise StorageError(
                    f"{what} has format version {document['version']}, and this survform reads "
                    f"up to {VERSION}: it was saved by a newer release. Upgrade survform."
                )
            result = _Reader(archive, document, functions).decode(document["root"])
            if not hasattr(type(result), "summary"):
                raise ValueError("it holds no result")
            if "checksum" in document and document["checksum"] != checksum(document["objects"]):
                _check_edited(result)
            return result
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
        MemoryError,
    ) as error:
        raise StorageError(
            f"{what} is damaged, or is not a result saved by survform ({error}). "
            "Restore it from a copy, or fit and save it again."
        ) from error


def _check_edited(result: Any) -> None:
    """Print a result whose file was edited, so that a fault in it is reported as the file's.

    Otherwise it would surface later, as an error that does not mention the file.
    """
    with held_warnings():
        result.summary()


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """The bytes of one member, up to its declared size. Reading to the end checks its CRC."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


class _Reader:
    """Rebuilds values from the document. What several objects shared is shared again."""

    def __init__(
        self, archive: zipfile.ZipFile, document: dict[str, Any], functions: Mapping[str, Any]
    ) -> None:
        self.archive = archive
        self.document = document
        self.functions = functions
        self.built: dict[tuple[str, int], Any] = {}

    def decode(self, node: Any) -> Any:
        """The value of a piece of JSON: a plain value, a list, or ``{tag: content}``."""
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((tag, content),) = node.items()
        if tag == "withheld":
            return Withheld()
        if tag == "function":
            return self.functions.get(content, AbsentFunction(content))
        if tag not in ("array", "object"):
            return BUILDERS[tag](self.decode(content))
        if (tag, content) not in self.built:
            self.built[tag, content] = (self._array if tag == "array" else self._object)(content)
        return self.built[tag, content]

    def _array(self, number: int) -> np.ndarray:
        """The array with this number. Its header is checked first, since NumPy would allocate
        whatever shape that claims."""
        npy = np.lib.format
        data = _member(self.archive, f"{number}.npy")
        member = io.BytesIO(data)
        if npy.read_magic(member) == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(member)
        else:
            shape, _, dtype = npy.read_array_header_2_0(member)
        if math.prod(shape) * max(dtype.itemsize, 1) > len(data) - member.tell() + _SMALL:
            raise ValueError(f"an array claims the shape {shape}, and has {len(data):,} bytes")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)

    def _object(self, number: int) -> Any:
        """The object with this number, as one of today's classes."""
        entry = self.document["objects"][number]
        if self.document["version"] == 1:
            return version1.upgraded(entry[0], self._fields(entry[1]), self.functions)
        values = {k: v for record in RECORDS for k, v in entry.get(record, {}).items()}
        return kinds()[entry["kind"]].build(
            self._fields(values),
            self._fields(entry.get("extra", {})),
            self.functions.get(entry.get("subclass", "")),
        )

    def _fields(self, encoded: dict[str, Any]) -> dict[str, Any]:
        """An object's fields, decoded."""
        return {name: self.decode(value) for name, value in encoded.items()}
