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
    """The names of the data sets.

    Returns
    -------
    list of str
        What `load` and `describe` take, in alphabetical order.

    Examples
    --------
    >>> import survform as sf
    >>> "lung" in sf.datasets.names()
    True
    """
    return sorted(_catalogue())


def load(name: str) -> pd.DataFrame:
    """Load a data set that comes with the package.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    DataFrame
        A new copy, whose columns `describe` explains. R's factors are Categoricals, with their
        levels in R's order.

    Examples
    --------
    >>> import survform as sf
    >>> sf.datasets.load("rats").head(2)
       litter  rx  time  status sex
    0       1   1   101       0   f
    1       1   0    49       1   f
    """
    entry = _catalogue()[check_choice("name", name, names())]
    kinds = {
        column: pd.CategoricalDtype(levels) for column, levels in entry.get("levels", {}).items()
    }
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file, dtype=kinds)


def describe(name: str) -> str:
    """What a data set is, who collected it, and what its columns mean.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    str
        Text to print: the subject, the study to cite, the source, and a line for each column.

    Examples
    --------
    >>> import survform as sf
    >>> print(sf.datasets.describe("rats"))  # doctest: +ELLIPSIS
    rats: Time to a tumour in 100 litters of three rats, one of each litter treated.
    Study: Mantel, Bohidar and Ciminera (1977), Cancer Research 37, 3863-3868.
    ...
    """
    entry = _catalogue()[check_choice("name", name, names())]
    paragraphs = [
        f"{name}: {entry['about']}",
        f"Study: {entry['study']}",
        f"Source: {entry['source']}",
    ]
    width = max(map(len, entry["columns"]))
    columns = [f"  {column:{width}}  {meaning}" for column, meaning in entry["columns"].items()]
    return "\n".join([*(textwrap.fill(text, 88) for text in paragraphs), "", *columns])
