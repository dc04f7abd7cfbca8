"""A progress bar for work that takes more than a few seconds."""

from __future__ import annotations

import sys
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from survform.errors import check_flag

T = TypeVar("T")

_PATIENCE = 30.0
"""The seconds for which work may run in silence, before a user wonders whether it has hung."""
_asked: ContextVar[bool | None] = ContextVar("asked", default=None)


@contextmanager
def showing(show: bool | None) -> Iterator[None]:
    """Pass a function's `progress` argument to the work within it, without storing it in a fit."""
    token = _asked.set(None if show is None else check_flag("progress", show))
    try:
        yield
    finally:
        _asked.reset(token)


def wanted(default: bool) -> bool:
    """Whether to draw a bar: as `showing` says, or else by `default`."""
    show = _asked.get()
    return default if show is None else show


def track(items: Collection[T], label: str, show: bool) -> Iterator[T]:
    """Iterate over `items`, drawing a bar on standard error if `show`."""
    if not check_flag("progress", show):
        yield from items
        return
    for done, item in enumerate(items):
        draw(label, done, len(items))
        yield item
    draw(label, len(items), len(items))


def progress_if_slow(items: Collection[T], label: str) -> Iterator[T]:
    """Iterate over like pieces of work, and draw a bar once they show that it will take long."""
    start = time.monotonic()
    shown = -1  # the percentage on the bar, once there is one
    for done, item in enumerate(items):
        spent = time.monotonic() - start
        percent = 100 * done // len(items)
        # Project the total time, but not from the first moments, which may include setting up.
        slow = done > 0 and spent > _PATIENCE / 10 and spent * len(items) / done > _PATIENCE
        if percent > shown and (shown >= 0 or (slow and wanted(True))):
            shown = percent
            draw(label, shown, 100)
        yield item
    if shown >= 0:
        draw(label, 100, 100)


def draw(label: str, done: int, total: int) -> None:
    """Draw the bar on standard error over the last one, and end the line when all is done."""
    bar = "#" * (30 * done // max(total, 1))
    end = "\n" if done >= total else ""
    print(f"\r{label} [{bar:30}] {done}/{total}", end=end, file=sys.stderr, flush=True)
