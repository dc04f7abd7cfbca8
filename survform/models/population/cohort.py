"""Subjects matched to a rate table, and the hazard that the population had along their lives.

Age and the calendar both advance with follow-up, so each subject moves along a diagonal of the
Lexis diagram, on which the population's hazard is a step function.
"""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform.data.values import Dates, Days, Factor, Value, to_numbers
from survform.episodes.split import Pieces, cut_on_clock
from survform.errors import DataError, FormulaError, OptionError, listing, warn
from survform.formula.frame import ModelFrame
from survform.formula.operators import as_dates
from survform.formula.request import Request
from survform.models.population.rates import CALENDAR, OLDEST, YEAR, RateTable
from survform.numerics import Array

_BLOCK = 2**20  # pieces of follow-up that are held at once
_FEWEST_DAYS = 50  # follow-up that never passes this is more likely to be in years


class Matching:
    """A rate table, and where the data has each of its dimensions.

    `arguments` are per-row arguments for a `Request`, so that a row which lacks one of them is
    dropped, and counted, like any other incomplete row.
    """

    def __init__(self, ratetable: Any, rmap: Any) -> None:
        self.table = table = _read_table(ratetable)
        names = [k for k in (table.age_name, table.year_name, *table.levels) if k is not None]
        if rmap is not None and not isinstance(rmap, Mapping):
            raise OptionError(
                "rmap must be a dict, as in rmap={'age': 'age', 'year': 'as.Date(entered)'}."
            )
        roles = {"age": table.age_name, "year": table.year_name}
        given = {k if k in names else roles.get(k) or k: v for k, v in (rmap or {}).items()}
        if unknown := [name for name in given if name not in names]:
            raise OptionError(
                f"rmap has {listing(unknown)}, which the rate table does not. Its dimensions are "
                f"{listing(names, 12)}."
            )
        self.unmapped = [name for name in names if name not in given]
        self.arguments = {_argument(k): _per_row(k, given.get(k, k)) for k in names}

    def check_columns(self, request: Request) -> None:
        """A dimension that `rmap` leaves out must be a column of the same name."""
        for name in self.unmapped:
            if name not in request.columns:
                raise FormulaError(
                    f"The rate table is by {name!r}, but the data has no such column. Say where "
                    f"it is, as in rmap={{{name!r}: 'its column'}}."
                )

    def cohort(self, request: Request, frame: ModelFrame) -> Cohort:
        """The rows of the frame, each in its place in the table."""

        def read(name: str) -> tuple[Value, str]:
            given, value = request.per_row[_argument(name)], request.row_argument(_argument(name))
            assert value is not None
            return value[frame.positions], given if isinstance(given, str) else _argument(name)

        table, cell = self.table, np.zeros(len(frame), np.intp)
        for name, labels in table.levels.items():
            cell = cell * len(labels) + _level_codes(*read(name), name, labels)
        age = _age_in_days(*read(table.age_name), frame.index)
        year = table.year_name
        date = np.zeros(len(frame)) if year is None else _date_in_days(*read(year))
        cohort = Cohort(table, cell, age, date)
        cohort.warn_if_outside()
        return cohort


@dataclass(frozen=True)
class Cohort:
    """Each subject's `cell` of the table, and the `age` and the `date` at time 0, both in days."""

    table: RateTable
    cell: Array
    age: Array
    date: Array

    def warn_if_outside(self) -> None:
        """The nearest cell holds beyond the edges, but that is no basis for a whole analysis."""
        table, first = self.table, new_years(self.table.years[:1])[0]
        last = new_years(table.years[-1:] + max(np.diff(table.years).max(initial=0), 10))[0]
        if len(table.years) > 1 and ((self.date < first - 10 * YEAR) | (self.date > last)).all():
            years = Dates(np.array([self.date.min(), self.date.max()])).to_stamps().year
            warn(
                f"The subjects enter between {years[0]} and {years[1]}, but the rate table runs "
                f"from {table.years[0]:g} to {table.years[-1]:g}, so its nearest year is used. "
                "Check the dates, or extend the table."
            )

    def pieces(self, rows: Array, start: Array, stop: Array) -> tuple[Pieces, Array]:
        """The follow-up of `rows` over (start, stop], cut where a rate changes; its daily rates."""
        table = self.table
        by_age = cut_on_clock(self.age[rows], start, stop, table.ages[1:] * YEAR)
        subject = rows[by_age.row]
        cuts = new_years(table.years[1:])
        both = cut_on_clock(self.date[subject], by_age.start, by_age.stop, cuts)
        rate = table.rates[self.cell[subject][both.row], by_age.period[both.row], both.period]
        final = both.final & by_age.final[both.row]
        return Pieces(by_age.row[both.row], both.start, both.stop, final, both.period), rate / YEAR

    def cumhaz(self, start: Array, stop: Array, rows: Array | None = None) -> Array:
        """The population's cumulative hazard over (start, stop], for `rows` or for everyone."""
        rows = np.arange(len(start)) if rows is None else rows
        total = np.zeros(len(rows))
        step = max(int(_BLOCK / (2 + 2 * np.mean(stop - start) / YEAR)), 1) if len(rows) else 1
        for first in range(0, len(rows), step):
            block = slice(first, first + step)
            pieces, rate = self.pieces(rows[block], start[block], stop[block])
            total[block] = np.bincount(pieces.row, rate * (pieces.stop - pieces.start))
        return total


def check_days(times: Array, name: str, unit: str | None = None) -> None:
    """Warn of times that look like years, and refuse those that no life could last."""
    longest = times.max()
    if longest > OLDEST * YEAR:
        raise DataError(
            f"{name} reaches {longest:g}, which in days is over {OLDEST} years. With a rate "
            "table, follow-up must be in days."
        )
    if unit is None and 0 < longest <= _FEWEST_DAYS:
        warn(
            f"{name} is at most {longest:g}, and with a rate table it counts in days. If it is in "
            f"years, multiply it by {YEAR}."
        )


def new_years(years: Array) -> Array:
    """1 January of each year, in days since 1970."""
    return (years - 1970).astype(np.int64).astype("M8[Y]").astype("M8[D]").astype(float)


def _argument(name: str) -> str:
    return f"rmap[{name!r}]"


def _per_row(name: str, given: Any) -> Any:
    """An expression or an array. One number or date stands for every row."""
    if isinstance(given, datetime.date | np.datetime64):
        return f"as.Date('{pd.Timestamp(given).date()}')"
    if given is None:
        raise OptionError(f"{_argument(name)} must be a column's name, an expression or an array.")
    return str(given) if isinstance(given, numbers.Real) else given


def _read_table(given: Any) -> RateTable:
    if isinstance(given, RateTable):
        return given
    if isinstance(given, pd.DataFrame):
        return RateTable(given)
    advice = "For the United States, give sf.RateTable(sf.datasets.load('us_rates'))."
    if hasattr(given, "adjusted_curves"):
        advice = "For a fitted model's mean curve in each group, use fit.adjusted_curves()."
    raise OptionError(f"ratetable must be a RateTable, not {type(given).__name__}. {advice}")


def _level_codes(value: Value, text: str, name: str, labels: list[str]) -> Array:
    factor = Factor.of(value, text).used()
    if strangers := [label for label in factor.labels if label not in set(labels)]:
        raise DataError(
            f"{text} has the level {listing(strangers)}, which the rate table lacks: its {name} is "
            f"one of {listing(labels, 12)}. Recode it in rmap, with ifelse() or "
            "factor(..., labels=)."
        )
    return factor.with_levels(labels).codes


def _age_in_days(value: Value, text: str, index: pd.Index) -> Array:
    """From years, or from a difference between dates, which knows its own unit."""
    years = to_numbers(value, text) / (YEAR if isinstance(value, Days) else 1)
    if (bad := years < 0).any():
        raise DataError(
            f"The age {text} is negative at index {listing(index[bad][:6])}. Correct those rows."
        )
    if (bad := years > OLDEST).any():
        raise DataError(
            f"The age {text} is {listing(years[bad][:3])} at index {listing(index[bad][:3])}, "
            f"which looks like days. Ages are in years here, unlike in R: divide by {YEAR}."
        )
    return years * YEAR


def _date_in_days(value: Value, text: str) -> Array:
    """From dates, or from calendar years, in which 1990.5 is the middle of 1990."""
    if isinstance(value, Dates | Factor):
        return as_dates(value, text).local().values
    years = to_numbers(value, text)
    if isinstance(value, Days) or ((years < CALENDAR[0]) | (years > CALENDAR[1])).any():
        raise DataError(
            f"{text} runs from {years.min():g} to {years.max():g}, so it is neither a date nor a "
            "calendar year. Give the date of entry, or its year in four digits."
        )
    whole = np.floor(years)
    return new_years(whole) + (years - whole) * (new_years(whole + 1) - new_years(whole))
