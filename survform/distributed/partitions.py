"""Values that live where Dask puts them, and the four things that are done with them.

They are mapped, kept, reduced or exchanged. Each of those only adds tasks to a graph, which the
current scheduler runs. None stands for a partition without rows.
"""

from __future__ import annotations

import functools
import math
import operator
import os
import pickle
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.dataframe as dd
import dask.threaded
import numpy as np
import pandas as pd
from dask.base import DaskMethodsMixin, get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.optimization import cull

from survform.errors import DataError, StorageError, held_warnings
from survform.numerics import Array
from survform.numerics.newton import Derivatives
from survform.progress import draw

Table = dict[str, Array]
"""Arrays of one length."""

FAN_IN = 8
"""The most results that one task merges, and so must hold in memory at once."""
FAN_OUT = 32
"""The most pieces into which one task of an exchange cuts its rows. More would mean fewer
stages, but more and smaller pieces."""
_ROUNDING = 1e-9
"""Taken off before rounding up, so that rounding error cannot add 1 to an exact root or logarithm.
"""


@dataclass(frozen=True, eq=False)
class Partitions(DaskMethodsMixin):
    """A Dask collection of Python objects. `folders` keeps alive the files that it reads,
    and `client` is the one whose workers hold anything that it needs.
    """

    graph: dict[Any, Any]
    keys: list[Any]
    progress: bool = False
    folders: tuple[_Folder, ...] = ()
    client: Any = None

    @classmethod
    def of(cls, frame: Any, progress: bool) -> Partitions:
        """The pandas frames of a Dask DataFrame."""
        parts = frame.to_delayed()
        graph = {}
        for shared in {id(part.dask): part.dask for part in parts}.values():
            graph.update(shared)
        return cls(graph, [part.key for part in parts], progress).map(_unless_empty)

    def __len__(self) -> int:
        return len(self.keys)

    def map(self, function: Callable[..., Any], *shared: Any, **each: Any) -> Partitions:
        """``function(part, *shared)`` of each part that is not None.

        Each keyword is a sequence or other `Partitions`, of which a part gets its own element.
        Successive maps make one task, so that a worker never stores what passes between them.
        """
        beside = {name: v for name, v in each.items() if isinstance(v, Partitions)}
        tasks = []
        for k, key in enumerate(self.keys):
            keywords = {name: v[k] for name, v in each.items() if name not in beside}
            earlier, inputs = _pending(self.graph[key]) or (None, [key])
            job = _Job(function, shared, keywords, list(beside), earlier)
            tasks.append((job, *inputs, *(other.keys[k] for other in beside.values())))
        return self._then(function.__name__, tasks, *beside.values())

    def merged(self, merge: Callable[[Any, Any], Any] = operator.add) -> Partitions:
        """One partition, by a tree of merges whose order is fixed."""
        parts = self
        while len(parts) > 1:
            job = functools.partial(_merge, merge)
            starts = range(0, len(parts), FAN_IN)
            parts = parts._then("merge", [(job, *parts.keys[k : k + FAN_IN]) for k in starts])
        return parts

    def reduce(self, label: str, merge: Callable[[Any, Any], Any] = operator.add) -> Any:
        """Merge the parts where they are, and bring back the result."""
        watched = self.progress and _client() is not None
        parts = self.keep(label) if watched else self
        result = parts.merged(merge)._compute(None if watched else label)[0]
        if result is None:
            raise DataError("The data is empty: it has no rows.")
        return result

    def collect(self, label: str) -> list[Any]:
        """Bring back every part."""
        return self.keep(label)._compute(None) if _client() else self._compute(label)

    def keep(self, label: str) -> Partitions:
        """Compute the parts now: into the workers' memory, or without a cluster into files."""
        if _is_local():
            folder = _Folder()
            paths = self.map(_write, folder.path)._compute(label)
            empty = Partitions({}, [], self.progress, (folder,))
            return empty._then("read", [(functools.partial(_read, path),) for path in paths])
        kept = self.persist()
        if _client() is not None:
            _wait(kept, label if self.progress else None)
        return replace(kept, client=_client())

    def as_dataframe(self, label: str, divisions: tuple[Any, ...] | None = None) -> Any:
        """Compute parts that are pandas objects, and keep them as a Dask DataFrame or Series."""
        kept = self.keep(label)
        empty = kept.map(_no_rows).reduce(label, lambda first, _: first)
        whole = functools.partial(_or_empty, empty, kept.folders)
        name = f"result-{uuid.uuid4().hex}"
        parts = [
            Delayed((name, k), {key: kept.graph[key], (name, k): (whole, key)})
            for k, key in enumerate(kept.keys)
        ]
        return dd.from_delayed(parts, meta=empty, divisions=divisions, verify_meta=False)

    def exchange(self, size: int) -> Partitions:
        """Send each row of `Table` parts to the one of `size` partitions that its "to" names.

        Rows move in stages, each settling one digit of their destination, so that the number of
        tasks grows as K log K.
        """
        width = max(size, len(self), 2)
        stages = math.ceil(math.log(width, FAN_OUT) - _ROUNDING)
        base = math.ceil(width ** (1 / stages) - _ROUNDING)
        parts = self
        places = list(range(len(self)))
        for unit in (base**stage for stage in range(stages)):
            folder = _Folder() if _is_local() else None
            # A piece goes to the place that differs from its present one only in this digit.
            cut = parts.map(_cut, unit, base, folder and folder.path)
            cut = replace(cut, folders=(*cut.folders, folder)) if folder else cut
            moves = [
                (key, digit, place + (digit - place // unit % base) * unit)
                for key, place in zip(cut.keys, places, strict=True)
                for digit in range(base)
            ]
            # The digits settled so far are a lower bound on the destination. No row goes beyond
            # `size`, so those pieces are empty.
            moves = [move for move in moves if move[2] % (unit * base) < size]
            pieces = cut._then("piece", [(_piece, key, digit) for key, digit, _ in moves])
            arriving: dict[int, list[Any]] = {}
            for key, (_, _, place) in zip(pieces.keys, moves, strict=True):
                arriving.setdefault(place, []).append(key)
            places = sorted(arriving)
            parts = pieces._then("join", [(_join, *arriving[place]) for place in places])
        return parts

    def _then(self, name: str, tasks: Sequence[Any], *others: Partitions) -> Partitions:
        """The partitions that `tasks` make, in a graph that also has all that `others` need."""
        name = f"{name.strip('_')}-{uuid.uuid4().hex}"
        graph = dict(self.graph)
        folders = self.folders
        client = self.client
        for other in others:
            graph = graph | other.graph
            folders = folders + other.folders
            client = other.client if client is None else client
        keys = [(name, k) for k in range(len(tasks))]
        graph.update(zip(keys, tasks, strict=True))
        return replace(self, graph=graph, keys=keys, folders=folders, client=client)

    def _compute(self, label: str | None) -> list[Any]:
        """Run the graph, with a progress bar if there is a `label` and one was asked for."""
        if label is None or not self.progress:
            return self.compute()

        def show(_key: Any, _result: Any, _graph: Any, state: dict[str, Any], _id: Any) -> None:
            done = len(state["finished"])
            draw(label, done, done + sum(len(state[k]) for k in ("ready", "waiting", "running")))

        with Callback(posttask=show):
            return self.compute()

    # Dask's protocol for collections

    __dask_scheduler__ = staticmethod(dask.threaded.get)

    def __dask_graph__(self) -> dict[Any, Any]:
        if self.client is not None and self.client is not _client():
            raise StorageError(
                "This needs the rows, which are on a Dask cluster whose Client is closed or is no "
                "longer the current one. Ask for it while that Client is open, or fit again."
            )
        return self.graph

    def __dask_keys__(self) -> list[Any]:
        return self.keys

    def __dask_tokenize__(self) -> Any:
        return self.keys

    @staticmethod
    def __dask_optimize__(graph: Any, keys: Any, **_: Any) -> Any:
        return cull(dict(graph), keys)[0]

    def __dask_postcompute__(self) -> tuple[Any, tuple[Any, ...]]:
        return list, ()

    def __dask_postpersist__(self) -> tuple[Any, tuple[Any, ...]]:
        return _rebuilt, (self.keys, self.progress)


def _rebuilt(graph: Any, keys: list[Any], progress: bool, rename: Any = None) -> Partitions:
    """The collection that Dask makes from the graph of a persisted one."""
    return Partitions(dict(graph), keys, progress)


def take(table: Table, rows: Any) -> Table:
    """Some rows of a table."""
    return {name: values[rows] for name, values in table.items()}


def stack(*tables: Table) -> Table:
    """The rows of several tables, one after another."""
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def add(first: Any, second: Any) -> Any:
    """The sum of two values, or of the entries of two tuples, lists, dicts or `Derivatives`."""
    if isinstance(first, Derivatives):
        return Derivatives(**add(vars(first), vars(second)))
    if isinstance(first, dict):
        return {name: add(value, second[name]) for name, value in first.items()}
    if isinstance(first, tuple | list):
        return type(first)(add(a, b) for a, b in zip(first, second, strict=True))
    return None if first is None else first + second


@dataclass(frozen=True, eq=False, repr=False)
class _Job:
    """One task of `Partitions.map`. As an object, it hides its arguments from Dask's parser.

    `shared` are the positional arguments, `keywords` are this partition's, and `beside` names the
    keywords whose values come from other partitions. An `earlier` job makes the part.
    """

    function: Callable[..., Any]
    shared: tuple[Any, ...]
    keywords: dict[str, Any]
    beside: list[str]
    earlier: _Job | None

    def __call__(self, *inputs: Any) -> Any:
        count = len(inputs) - len(self.beside)
        part = inputs[0] if self.earlier is None else self.earlier(*inputs[:count])
        if part is None:
            return None
        keywords = self.keywords | dict(zip(self.beside, inputs[count:], strict=True))
        # Workers stay silent: the driver judges what comes back, and gives the warnings.
        with np.errstate(all="ignore"), held_warnings():
            return self.function(part, *self.shared, **keywords)


def _pending(task: Any) -> tuple[_Job, list[Any]] | None:
    """The job and the inputs of a task that `Partitions.map` made; None for any other."""
    if isinstance(task, tuple) and task and isinstance(task[0], _Job):
        return task[0], list(task[1:])
    return None


def _no_rows(table: pd.DataFrame | pd.Series) -> pd.DataFrame | pd.Series:
    return table.iloc[:0].copy()


def _or_empty(empty: Any, folders: tuple[_Folder, ...], table: Any) -> Any:
    """A table for a part that may be None. While a task holds `folders`, their files last."""
    return empty if table is None else table


def _unless_empty(table: Any) -> Any:
    """The table, or None if it has no rows."""
    return table if len(table) else None


def _merge(merge: Callable[[Any, Any], Any], *parts: Any) -> Any:
    """Merge the parts that are not None, in order."""
    present = [part for part in parts if part is not None]
    with np.errstate(all="ignore"):
        return functools.reduce(merge, present) if present else None


def _cut(table: Table, unit: int, base: int, folder: str | None) -> list[Any]:
    """Split a table by one digit of its column "to". With a `folder`, the pieces are files."""
    digits = table["to"] // unit % base
    pieces = [np.flatnonzero(digits == digit) for digit in range(base)]
    store = (lambda piece: piece) if folder is None else (lambda piece: _write(piece, folder))
    return [store(take(table, rows)) if len(rows) else None for rows in pieces]


def _piece(pieces: list[Any] | None, digit: int) -> Any:
    """One of the pieces that `_cut` made."""
    return None if pieces is None else pieces[digit]


def _join(*pieces: Any) -> Table | None:
    """One table from the pieces, or files of them, that arrive at a partition."""
    tables = [_read(p) if isinstance(p, str) else p for p in pieces if p is not None]
    return stack(*tables) if tables else None


# Dask's local schedulers hold every result in memory, so there the large ones go through files.


class _Folder:
    """A private temporary folder that lasts as long as this object."""

    def __init__(self) -> None:
        parent = dask.config.get("temporary_directory", None)
        if parent:
            os.makedirs(parent, exist_ok=True)
        self.path = tempfile.mkdtemp(prefix="survform-", dir=parent or None)
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def _write(value: Any, folder: str) -> str:
    """Put a value in a new file of the folder, and return its path."""
    path = os.path.join(folder, uuid.uuid4().hex)
    with open(path, "xb") as file:
        pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
    return path


def _read(path: str | None) -> Any:
    """The value that `_write` put in a file."""
    if path is None:
        return None
    with open(path, "rb") as file:
        return pickle.load(file)


def _is_local() -> bool:
    """Whether the scheduler is one of Dask's local ones, as opposed to a cluster."""
    scheduler = get_scheduler()
    scheduler = getattr(scheduler, "func", scheduler)
    return scheduler is None or getattr(scheduler, "__module__", "").startswith("dask.")


def _client() -> Any:
    """The `distributed.Client` that is the current scheduler, if one is."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "futures_of") else None


def _wait(parts: Partitions, label: str | None) -> None:
    """Wait for persisted parts on a cluster, and raise the first error among them."""
    from distributed import as_completed, futures_of

    futures = futures_of(parts)
    for done, future in enumerate(as_completed(futures), 1):
        if future.status in ("error", "cancelled"):
            future.result()
        if label is not None:
            draw(label, done, len(futures))
