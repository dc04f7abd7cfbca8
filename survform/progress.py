"""A progress bar for work that takes more than a few seconds."""

from __future__ import annotations

import sys
from collections.abc import Collection, Iterator
from typing import TypeVar

from survform.errors import check_flag

T = TypeVar("T")


def track(items: Collection[T], label: str, show: bool) -> Iterator[T]:
    """Iterate over `items`, drawing a bar on standard error if `show`."""
    if not check_flag("progress", show):
        yield from items
        return
    for done, item in enumerate(items):
        draw(label, done, len(items))
        yield item
    draw(label, len(items), len(items))


def draw(label: str, done: int, total: int) -> None:
    bar = "#" * (30 * done // max(total, 1))
    end = "\n" if done >= total else ""
    print(f"\r{label} [{bar:30}] {done}/{total}", end=end, file=sys.stderr, flush=True)
