"""The columns of the data behind a fit's terms: which terms read each, and what values it had."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform.base.contract import Regression
from survform.data.values import (
    Basis,
    Dates,
    Days,
    Factor,
    Logical,
    Value,
    level_label,
    numbers_of,
    read_column,
)
from survform.errors import DataError, OptionError, StorageError, listing, suggestion, warn
from survform.formula.design import Term
from survform.formula.evaluate import special_name
from survform.formula.frame import Recipe
from survform.formula.newdata import NewRows
from survform.formula.parser import names_in, parse
from survform.formula.terms import expand
from survform.numerics import Array
from survform.numerics.weighted import interpolated_quantile

_GRID_POINTS = 201
"""Enough for a plotted curve to look smooth. The number is odd, so the midpoint is among them."""


def columns_in(recipe: Recipe, sources: Iterable[str]) -> list[str]:
    """The columns of the data that some expressions read. Constants are not among them."""
    names = dict.fromkeys(name for source in sources for name in names_in(parse(source)))
    return [n for n in names if n not in recipe.context and f"built in: {n}" not in recipe.learned]


def columns_of(recipe: Recipe, terms: Iterable[Term], part: str = "") -> list[str]:
    """The columns of the data that some terms of one design read."""
    variables = recipe.designs[part].variables
    return columns_in(recipe, (variables[v].source for term in terms for v in term.variables))


def special_columns(recipe: Recipe, special: str) -> list[str]:
    """The columns of the data that are read by every use of a special, such as "strata"."""
    nodes = [node for term in expand(recipe.formula).terms for node in term]
    return columns_in(recipe, (node.text for node in nodes if special_name(node) == special))


def check_known(argument: str, name: Any, known: list[str]) -> str:
    """Return `name` if it is one of the `known` columns."""
    if not isinstance(name, str) or name not in known:
        raise OptionError(
            f"{argument} must name a column that the model uses, which {str(name)[:60]!r} is not."
            f"{suggestion(str(name), known)} Use one of {listing(known, 12) or 'none'}."
        )
    return name


def design_rows(recipe: Recipe, terms: list[Term], table: Mapping[str, Any]) -> Array:
    """The design matrix of `table`, which needs only the columns of `terms`. The rest is 1."""
    # Make a design of these terms alone, with their columns numbered afresh.
    design = recipe.designs[""]
    kept = []
    start = 0
    for term in terms:
        kept.append(replace(term, start=start, stop=start + len(term.columns)))
        start = kept[-1].stop
    variables = {label: design.variables[label] for term in terms for label in term.variables}
    part = replace(design, variables=variables, terms=kept, intercept=False)
    rows = NewRows(replace(recipe, designs={"": part}), table)
    out = np.ones((len(rows), len(design.column_names)))
    out[:, np.concatenate([np.empty(0, int), *(term.columns for term in terms)])] = rows.exog
    if rows.missing.any():
        where = ", ".join(f"{k} = {shown(v[rows.missing.argmax()])}" for k, v in table.items())
        raise DataError(f"The model's terms are undefined at {where}. Choose other values.")
    return out


def shown(value: Any) -> str:
    """A value of a column, as it prints in a label."""
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.6g}" if isinstance(value, float) else str(value)


@dataclass(frozen=True)
class Covariate:
    """One column of the data, in the rows that a fit used.

    Its values are handed out as plain Python values, which new data can hold.
    """

    fit: Regression
    name: str

    @cached_property
    def column(self) -> Value:
        """Its values in the fitted rows. A fit saved without those raises a `StorageError`."""
        request = self.fit.model.request
        rows = self.fit.model.frame.positions
        if self.name in request.columns:
            return request.columns.read(self.name)[rows]
        value = request.context_used[self.name]
        if isinstance(value, Basis):
            raise OptionError(f"{self.name} is a matrix, not one column. Use t_test() for it.")
        return value[rows]

    @cached_property
    def observed(self) -> Value:
        """The values that it had, in no particular order, and perhaps each only once."""
        partitions = self.fit.model._partitions
        return self.column if partitions is None else partitions.observed(self.fit, self.name)

    @cached_property
    def has_rows(self) -> bool:
        """Whether the fit holds its rows, in memory or in partitions."""
        try:
            return self.observed is not None
        except StorageError:
            return False

    @cached_property
    def levels(self) -> list[Any] | None:
        """Its levels, if it is a factor in the data or the formula makes a level of each value."""
        recipe = self.fit.model.recipe
        factors = [
            variable
            for variable in recipe.designs[""].variables.values()
            if variable.levels and self.name in columns_in(recipe, [variable.source])
        ]
        if not self.has_rows:
            plain = [v for v in factors if v.label == self.name]
            if not plain:
                return None
            return [False, True] if plain[0].logical else plain[0].levels
        if isinstance(self.observed, Factor):
            return self.observed.used().labels
        most = max((len(variable.levels or ()) for variable in factors), default=0)
        if isinstance(self.observed, Logical) or len(self.distinct) <= most:
            return self.plain(self.distinct)
        return None

    @property
    def is_discrete(self) -> bool:
        """Whether it has levels, or is a number with only two values."""
        return self.levels is not None or (self.has_rows and len(self.distinct) <= 2)

    @cached_property
    def numbers(self) -> Array:
        return numbers_of(self.column)  # type: ignore[arg-type]

    @cached_property
    def distinct(self) -> Array:
        """The different numbers, in ascending order."""
        numbers = numbers_of(self.observed)  # type: ignore[arg-type]
        return np.unique(numbers[~np.isnan(numbers)])

    def quantiles(self, probs: list[float]) -> list[Any]:
        """As R's default, with a row of whole weight w counted w times."""
        if self.fit.model._partitions is not None:
            return self.plain(self.fit.model._partitions.quantiles(self.fit, self.name, probs))
        known = np.flatnonzero(~np.isnan(self.numbers))
        counts = self.fit.model._counts[known]
        if (counts % 1).any():
            counts = np.ones(len(known))
        return self.plain(interpolated_quantile(self.numbers[known], counts, probs))

    def grids(self) -> list[list[Any]]:
        """Two grids across its range, to try in turn.

        The first is evenly spaced. The second has only observed values, for a term that is
        undefined between those, such as factor(round(x)).
        """
        seen = self.distinct
        even = np.linspace(seen[0], seen[-1], _GRID_POINTS)
        return [self.plain(even), self.plain(seen[np.unique(np.searchsorted(seen, even))])]

    def plain(self, numbers: Array) -> list[Any]:
        """Turn numbers back into values of this column's kind, such as dates or logicals."""
        if isinstance(self.observed, Logical):
            return [bool(number) for number in numbers]
        if isinstance(self.observed, Dates):
            return list(replace(self.observed, values=numbers).to_stamps())
        if isinstance(self.observed, Days):
            return list(pd.to_timedelta(numbers, unit="D"))
        return _whole_if_possible(numbers)

    def read(self, given: Any, argument: str) -> list[Any]:
        """The caller's values, checked against those that the data had."""
        items = _as_list(given, argument)
        if self.levels is not None:
            return [self._level(item, argument) for item in items]
        if not self.has_rows:
            return items
        if isinstance(self.observed, Dates) and all(isinstance(item, str) for item in items):
            items = list(pd.to_datetime(items, errors="coerce"))
        value: Any = read_column(items, argument)
        kinds = type(self.observed), np.ndarray if isinstance(self.observed, Days) else None
        numbers = numbers_of(value) if type(value) in kinds else np.full(1, np.nan)
        if not np.isfinite(numbers).all():
            raise OptionError(
                f"{argument} must hold finite values of the same kind as {self.name}, such as "
                f"{shown(self.quantiles([0.5])[0])}, but holds {listing(items)}."
            )
        ends = self.distinct[[0, -1]]
        if (outside := (numbers < ends[0]) | (numbers > ends[1])).any():
            low, high = map(shown, self.plain(ends))
            warn(
                f"{self.name} = {', '.join(map(shown, self.plain(numbers[outside][:5])))} is "
                f"outside the fitted data ({low} to {high}), so the result is an extrapolation."
            )
        return self.plain(numbers)

    def _level(self, item: Any, argument: str) -> Any:
        """The level that the user means by `item`, which may be its value or its label."""
        assert self.levels is not None
        for level in self.levels:
            if level == item or level_label(item) in (level_label(level), shown(level)):
                return level
        labels = [shown(level) for level in self.levels]
        raise OptionError(
            f"{argument} has {listing([item])}, which is not a level of {self.name} in the rows "
            f"used.{suggestion(str(item), labels)} Use one of {listing(self.levels, 12)}."
        )


def _as_list(given: Any, argument: str) -> list[Any]:
    """One value or several as a list of Python's own types, none of them missing."""
    if isinstance(given, Mapping | set) or np.ndim(np.asarray(given, dtype=object)) > 1:
        raise OptionError(f"{argument} must be one value or a list of values.")
    several = isinstance(given, Iterable) and not isinstance(given, str)
    items = list(given) if several and getattr(given, "ndim", 1) != 0 else [given]
    items = [item.item() if isinstance(item, np.number | np.bool_) else item for item in items]
    if not items or pd.isna(pd.Series(items, dtype=object)).any():
        raise OptionError(f"{argument} is empty or has a missing value. Give one or more values.")
    return items


def _whole_if_possible(numbers: Array) -> list[Any]:
    """A list of integers if all are whole and small enough to be exact; else one of floats."""
    whole = (numbers % 1 == 0).all() and (np.abs(numbers) < 2**53).all()
    return list((numbers.astype(np.int64) if whole else numbers).tolist())
