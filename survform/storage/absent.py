"""Stand-ins for what a saved result does not hold. Using one says what is missing, and why."""

from __future__ import annotations

from typing import Any, NoReturn

from survform.errors import StorageError


class Withheld:
    """Stands where row-level data would be."""

    reason = (
        "This needs the rows of the data, which this result does not hold (it was saved "
        "with rows=False, or fitted on a Dask DataFrame). Fit it again on data in memory."
    )

    def refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        """The answer to every use, whatever its arguments."""
        raise StorageError(self.reason)

    __getitem__ = __len__ = __iter__ = __array__ = refuse
    __dataclass_fields__ = property(refuse)  # so that dataclasses.replace refuses too

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):  # copy and NumPy ask for these, and expect the usual error
            raise AttributeError(name)
        self.refuse()


class OnDask(Withheld):
    """Stands for rows that are in the partitions of a Dask DataFrame."""

    reason = (
        "This needs all the rows in memory, and these are in a Dask DataFrame. Fit the columns "
        "that it needs in memory, as data[[...]].compute(), or a sample of the rows, as "
        "data.sample(frac=0.01).compute(). A tool that takes newdata can be given the sample."
    )


class AbsentFunction:
    """Stands where a user's function was, since code is never saved."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise StorageError(
            f"This needs your function {self.name!r}, and functions are not saved. "
            f"Give it again: sf.load(path, context={{{self.name!r}: ...}})."
        )
