"""Classic data sets, each credited to its study: `load`, `describe` and `names`."""

from __future__ import annotations

import textwrap
import tomllib
from functools import cache
from importlib.resources import files
from typing import Any

import pandas as pd

from survform.errors import check_choice

__all__ = ["describe", "load", "names"]


@cache
def _catalogue() -> dict[str, Any]:
    return tomllib.loads(files(__name__).joinpath("catalogue.toml").read_text("utf-8"))


def names() -> list[str]:
    """The names that `load` takes."""
    return sorted(_catalogue())


def load(name: str) -> pd.DataFrame:
    """A new copy of a data set. R's factors are Categoricals, with their levels in R's order."""
    entry = _catalogue()[check_choice("name", name, names())]
    kinds = {
        column: pd.CategoricalDtype(levels) for column, levels in entry.get("levels", {}).items()
    }
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file, dtype=kinds)


def describe(name: str) -> str:
    """What a data set is, who collected it, and what its columns mean."""
    entry = _catalogue()[check_choice("name", name, names())]
    paragraphs = [
        f"{name}: {entry['about']}",
        f"Study: {entry['study']}",
        f"Source: {entry['source']}",
    ]
    width = max(map(len, entry["columns"]))
    columns = [f"  {column:{width}}  {meaning}" for column, meaning in entry["columns"].items()]
    return "\n".join([*(textwrap.fill(text, 88) for text in paragraphs), "", *columns])
