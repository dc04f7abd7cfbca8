"""Pooling what an ordinary tool returns for each imputation."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from survform.errors import DataError, OptionError
from survform.inference.rubin import pooled_limits, pooled_values
from survform.numerics import Array

COUNTS = ("n_risk", "n_event", "n_censor")
_KEYS = ("group", "state", "cause", "stratum", "time", "prob")

Combiner = Callable[[list[Any], float], Any]
"""It makes one result of those of the imputations, given the alpha of their intervals."""


def stacked(tables: Sequence[pd.DataFrame], column: str) -> Array:
    """(m, rows): one column of each imputation's table."""
    return np.array([table[column].to_numpy(float) for table in tables])


def mean_of(results: Sequence[Any], alpha: float | None = None) -> Any:
    """The mean of numbers or of tables of counts, which describe the data and have no variance."""
    return results[0] + sum(result - results[0] for result in results) / len(results)


def first_of(results: Sequence[Any], alpha: float | None = None) -> Any:
    """What the imputations have in common, such as the names of their states."""
    return results[0]


def with_mean_counts(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The rows that all the tables have, with their mean numbers at risk, of events and so on."""
    first = tables[0]
    for key in first.columns.intersection(_KEYS):
        if not all(table[key].equals(first[key]) for table in tables):
            raise DataError(
                f"The imputations' results are not for the same values of {key}, so they cannot "
                "be pooled row by row. Predict at times= of your choice instead."
            )
    counts = first.columns.intersection(COUNTS)
    return first.assign(**{name: mean_of(list(stacked(tables, name))) for name in counts})


def pooled_table(
    tables: Sequence[pd.DataFrame], alpha: float, name: str, scale: str, df: float = np.inf
) -> pd.DataFrame:
    """One table from those of the imputations, whose estimates in the column `name` are pooled on
    `scale`. So are the `std_err`, `lower` and `upper`, if the tables have them. `df` is that of
    the t distribution behind those limits."""
    pooled, values = with_mean_counts(tables), stacked(tables, name)
    errors = stacked(tables, "std_err") if "std_err" in pooled else np.zeros_like(values)
    estimate, variance, _ = pooled_values(scale, values, errors**2)
    pooled[name] = estimate
    if "std_err" in pooled:
        pooled["std_err"] = np.sqrt(variance)
    if "lower" in pooled:
        ends = stacked(tables, "lower"), stacked(tables, "upper")
        pooled["lower"], pooled["upper"] = pooled_limits(scale, values, *ends, alpha, df)
    return pooled


def pooling(name: str, scale: str, df: float = np.inf) -> Combiner:
    """`pooled_table` for the estimates of one tool."""
    return functools.partial(pooled_table, name=name, scale=scale, df=df)


class NotPooled(OptionError, AttributeError):
    """The imputations' results have a member that the pooled result lacks."""


class Pooled:
    """Gives a pooled result the members that only some kinds of result have.

    Each imputation's member is asked, and `_combiners` says how the answers become one. So a pooled
    result has `transition` or `with_mass_at` just when the results that it pools have.
    """

    _held_in: ClassVar[str]
    """The public attribute that lists the imputations' results."""
    _instead: ClassVar[Mapping[str, str]] = {}
    """Advice on members that are not pooled."""

    def _combiners(self) -> Mapping[str, Combiner]:
        raise NotImplementedError

    def __dir__(self) -> list[str]:
        offered = set(self._combiners()).intersection(dir(vars(self)[self._held_in][0]))
        return sorted(offered.union(super().__dir__()))

    if not TYPE_CHECKING:  # a type checker must not take every name for a member

        def __getattr__(self, name: str) -> Any:
            results = vars(self).get(self._held_in)
            ours = name.startswith("_") or hasattr(type(self), name)
            if ours or not results or name not in dir(results[0]):
                return super().__getattr__(name)
            if name not in self._combiners():
                raise NotPooled(
                    f"{name} is not pooled over imputations: each of .{self._held_in} has its "
                    f"own. {self._instead.get(name, '')}".rstrip()
                )
            members = [getattr(result, name) for result in results]
            return _combined(members, self._combiners()[name], vars(self).get("alpha", 0.05))


def _combined(members: list[Any], combine: Combiner, alpha: float) -> Any:
    """The pooled value of an attribute, or a method that pools what the `members` return."""
    if not callable(members[0]):
        return combine(members, alpha)

    @functools.wraps(members[0])
    def method(*args: Any, **options: Any) -> Any:
        results = [member(*args, **options) for member in members]
        given = inspect.signature(members[0]).bind(*args, **options).arguments
        return combine(results, given.get("alpha", alpha))

    return method
