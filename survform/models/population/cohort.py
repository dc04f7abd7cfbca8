"""Subjects matched to a rate table, and the hazard that the population had along their lives.

Age and the calendar both advance with follow-up, so each subject moves along a diagonal of the
Lexis diagram, on which the population's hazard is a step function.
"""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform.data.response import Surv
from survform.data.values import Dates, Days, Factor, Value, is_missing, to_numbers
from survform.episodes.split import Pieces, cut_on_clock
from survform.errors import DataError, FormulaError, OptionError, listing, warn
from survform.formula.frame import ModelFrame
from survform.formula.newdata import NewRows
from survform.formula.operators import as_dates
from survform.formula.request import Request
from survform.models.population.rates import CALENDAR, OLDEST, RateTable
from survform.models.population.units import YEAR
from survform.numerics import Array
from survform.results.regression import RegressionResults

_BLOCK = 2**20  # pieces of follow-up that are held at once
_FEWEST_DAYS = 50  # follow-up that never passes this is more likely to be in years
_OPEN_BAND = 85  # life tables often end with one band for this age and over, so none is missing
_MOST_TIME_OUTSIDE = 0.05  # the share of follow-up at ages that the table lacks
_MOST_ENTRIES_OUTSIDE = 0.2  # the share of subjects who enter long before or after its years
_YEARS_OF_GRACE = 10  # mortality changes little in this time
_CHILDHOOD = 5  # the ages of a younger cohort are too close to 0 to be told from follow-up
_IN_STEP = 0.5  # the correlation above which times are taken to follow age or the calendar
_FEWEST_TO_CORRELATE = 10  # with fewer rows, a correlation that high often arises by chance


class Matching:
    """A rate table, and where the data has each of its dimensions.

    `arguments` are per-row arguments for a `Request`, so that a row which lacks one of them is
    dropped, and counted, like any other incomplete row.
    """

    def __init__(self, ratetable: Any, rmap: Any) -> None:
        self.table = table = _read_table(ratetable)
        names = [k for k in (table._age_name, table._year_name, *table.levels) if k is not None]
        if rmap is not None and not isinstance(rmap, Mapping):
            raise OptionError(
                "rmap must be a dict, as in rmap={'age': 'age', 'year': 'as.Date(entered)'}."
            )
        roles = {"age": table._age_name, "year": table._year_name}
        given = {k if k in names else roles.get(k) or k: v for k, v in (rmap or {}).items()}
        unknown = [name for name in given if name not in names]
        if unknown:
            raise OptionError(
                f"rmap has {listing(unknown)}, which the rate table does not. Its dimensions are "
                f"{listing(names, 12)}."
            )
        self.unmapped = [name for name in names if name not in given]
        self.arguments = {_argument(k): _per_row(k, given.get(k, k)) for k in names}
        self.expressions = {
            k: self.arguments[_argument(k)]
            for k in given
            if isinstance(self.arguments[_argument(k)], str)
        }
        """The entries of `rmap` that are not arrays, and so can be applied to other data."""

    def add_to(self, request: Request) -> None:
        """Give the `arguments` to a request that was made without them."""
        self.check_columns(request)
        for name, given in self.arguments.items():
            is_text = isinstance(given, str)
            request.per_row[name] = given if is_text else request.columns.aligned(given, name)

    def check_columns(self, request: Request) -> None:
        """A dimension that `rmap` leaves out must be a column of the same name."""
        name = next((name for name in self.unmapped if name not in request.columns), None)
        if name is not None:
            raise FormulaError(
                f"The rate table is by {name!r}, but the data has no such column. Say where "
                f"it is, as in rmap={{{name!r}: 'its column'}}."
            )

    def cohort(self, request: Request, frame: ModelFrame, horizon: float | None = None) -> Cohort:
        """The rows of the frame, each in its place in the table.

        It warns if their follow-up does not suit the table. With a `horizon`, in days, every row
        is taken to be followed for that long.
        """

        def read(name: str) -> tuple[Value, str]:
            """A dimension's values in the frame's rows, and what messages should call them."""
            given = request.per_row[_argument(name)]
            value = request.row_argument(_argument(name))
            assert value is not None
            return value[frame.positions], given if isinstance(given, str) else _argument(name)

        cohort = self._placed(read, frame.index)
        response = frame.response
        start = np.zeros(len(frame)) if response.entry is None else response.entry
        stop = response.time if horizon is None else np.full(len(frame), horizon)
        if not cohort.warn_of_time_scale(response):
            cohort.warn_of_years(start)
            cohort.warn_of_ages(start, stop)
        return cohort

    def new_cohort(self, rows: NewRows) -> Cohort:
        """New rows, each in its place. One with a missing value is marked, and takes another's."""
        values = {name: rows.argument(text, name) for name, text in self.arguments.items()}
        absent = np.any([is_missing(value) for value in values.values()], axis=0)
        rows.missing |= absent
        if absent.all():  # no result will be shown, so any place will do
            return Cohort(self.table, np.zeros(len(rows), np.intp), *np.zeros((2, len(rows))))
        source = np.where(absent, absent.argmin(), np.arange(len(rows)))

        def read(name: str) -> tuple[Value, str]:
            return values[_argument(name)][source], self.arguments[_argument(name)]

        return self._placed(read, rows.index)

    def _placed(self, read: Callable[[str], tuple[Value, str]], index: pd.Index) -> Cohort:
        """The cohort of the rows `index`. `read` gives a dimension's values and their name."""
        table = self.table
        cell = np.zeros(len(index), np.intp)  # numbers the combinations, the last level fastest
        for name, labels in table.levels.items():
            cell = cell * len(labels) + _level_codes(*read(name), name, labels)
        age = _age_in_days(*read(table._age_name), index)
        year = table._year_name
        date = np.zeros(len(index)) if year is None else _date_in_days(*read(year))
        return Cohort(table, cell, age, date)


@dataclass(frozen=True)
class Cohort:
    """Each subject's `cell` of the table, and the `age` and the `date` at time 0, both in days."""

    table: RateTable
    cell: Array
    age: Array
    date: Array

    def warn_of_time_scale(self, response: Surv) -> bool:
        """Warn, and return True, if the times seem to be ages or dates.

        Follow-up is added to the age and the date at time 0, which would then count twice.
        """
        first = response.time if response.entry is None else response.entry
        name = response.names["time" if response.entry is None else "entry"]
        grown = np.median(self.age) > _CHILDHOOD * YEAR
        # Ages are often recorded in completed years, hence the slack of one year.
        in_days = _runs_on(first, self.age, YEAR)
        in_years = _runs_on(first, self.age / YEAR, 1.0) and response.time.max() <= OLDEST
        if grown and (in_days or in_years):
            warn(
                f"{name} looks like an age, but with a rate table each time is added to the age "
                "and the date in rmap, so age is counted twice. Give days since entry, or keep "
                "age in days as the time scale, with rmap={'age': 0, 'year': the date of birth}."
            )
            return True
        dated = self.table._year_name is not None and response.entry is not None
        if dated and np.ptp(self.date) > 0 and (np.abs(first - self.date) <= YEAR).all():
            warn(
                f"{name} looks like a date, but with a rate table each time is added to the age "
                "and the date in rmap. Give days since entry."
            )
            return True
        return False

    def warn_of_years(self, start: Array) -> None:
        """The nearest year holds beyond the edges, but that is no basis for a whole analysis."""
        years = self.table.years
        if len(years) < 2:
            return
        first = new_years(years[:1] - _YEARS_OF_GRACE)[0]
        last = new_years(years[-1:] + max(np.diff(years).max(), _YEARS_OF_GRACE))[0]
        entered = self.date + start
        if np.mean((entered < first) | (entered > last)) > _MOST_ENTRIES_OUTSIDE:
            span = Dates(np.array([entered.min(), entered.max()])).to_stamps().year
            warn(
                f"The subjects enter between {span[0]} and {span[1]}, but the rate table runs "
                f"from {years[0]:g} to {years[-1]:g}, so its nearest year is used. "
                "Check the dates, or extend the table."
            )

    def warn_of_ages(self, start: Array, stop: Array) -> None:
        """Warn if much of the follow-up is at ages that the table does not reach."""
        ages = self.table.ages
        total = np.sum(stop - start) / YEAR
        if len(ages) < 3 or not total > 0:  # with so few bands, the last is surely open
            return
        # The last band is taken to be as wide as the one before.
        oldest = np.inf if ages[-1] >= _OPEN_BAND else 2 * ages[-1] - ages[-2]
        entry_age = (self.age + start) / YEAR
        exit_age = (self.age + stop) / YEAR
        inside = np.clip(exit_age, ages[0], oldest) - np.clip(entry_age, ages[0], oldest)
        outside = 1 - inside.sum() / total
        if outside > _MOST_TIME_OUTSIDE:
            warn(
                f"Follow-up runs from age {entry_age.min():.0f} to {exit_age.max():.0f}, but the "
                f"rate table's bands start at {ages[0]:g} to {ages[-1]:g}. So {outside:.0%} of it "
                "takes the rate of the nearest age, which may be far from its own. Extend the "
                "table to those ages."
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

    def hazard(self, time: Array) -> Array:
        """Each subject's daily rate at `time`. A birthday or a New Year starts the new rate."""
        table = self.table
        band = np.searchsorted(table.ages[1:] * YEAR, self.age + time, "right")
        period = np.searchsorted(new_years(table.years[1:]), self.date + time, "right")
        return table.rates[self.cell, band, period] / YEAR

    def cumhaz(self, start: Array, stop: Array, rows: Array | None = None) -> Array:
        """The population's cumulative hazard over (start, stop], for `rows` or for everyone."""
        rows = np.arange(len(start)) if rows is None else rows
        total = np.zeros(len(rows))
        if not len(rows):
            return total
        pieces_per_row = 2 + 2 * np.mean(stop - start) / YEAR  # each birthday and New Year cuts
        step = max(int(_BLOCK / pieces_per_row), 1)
        for first in range(0, len(rows), step):
            block = slice(first, first + step)
            pieces, rate = self.pieces(rows[block], start[block], stop[block])
            total[block] = np.bincount(pieces.row, rate * (pieces.stop - pieces.start))
        return total


def _runs_on(times: Array, clock: Array, slack: float) -> bool:
    """Whether `times` are readings of the `clock`: never much below it, and rising with it."""
    if (times < clock - slack).any():
        return False
    if np.ptp(times) == 0 or np.ptp(clock) == 0 or len(times) < _FEWEST_TO_CORRELATE:
        return bool((times <= clock + slack).all())
    return bool(np.corrcoef(times, clock)[0, 1] > _IN_STEP)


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
    """The name of a dimension's per-row argument, as messages show it."""
    return f"rmap[{name!r}]"


def _per_row(name: str, given: Any) -> Any:
    """An entry of `rmap` as an expression or an array. One number or date is for every row."""
    if isinstance(given, datetime.date | np.datetime64):
        return f"as.Date('{pd.Timestamp(given).date()}')"
    if given is None:
        raise OptionError(f"{_argument(name)} must be a column's name, an expression or an array.")
    return str(given) if isinstance(given, numbers.Real) else given


def _read_table(given: Any) -> RateTable:
    """The `ratetable` argument as a `RateTable`; a DataFrame is converted."""
    if isinstance(given, RateTable):
        return given
    if isinstance(given, pd.DataFrame):
        return RateTable(given)
    advice = "For the United States, give sf.RateTable(sf.datasets.load('us_rates'))."
    if isinstance(given, RegressionResults):
        advice = "For a fitted model's mean curve in each group, use fit.adjusted_curves()."
    raise OptionError(f"ratetable must be a RateTable, not {type(given).__name__}. {advice}")


def _level_codes(value: Value, text: str, name: str, labels: list[str]) -> Array:
    """Each row's position among the `labels` of the table's dimension `name`."""
    factor = Factor.of(value, text).used()
    strangers = [label for label in factor.labels if label not in set(labels)]
    if strangers:
        raise DataError(
            f"{text} has the level {listing(strangers)}, which the rate table lacks: its {name} is "
            f"one of {listing(labels, 12)}. Recode it in rmap, with ifelse() or "
            "factor(..., labels=)."
        )
    return factor.with_levels(labels).codes


def _age_in_days(value: Value, text: str, index: pd.Index) -> Array:
    """Ages in days, from years or from a difference between dates, which knows its unit."""
    years = to_numbers(value, text) / (YEAR if isinstance(value, Days) else 1)
    bad = years < 0
    if bad.any():
        raise DataError(
            f"The age {text} is negative at index {listing(index[bad][:6])}. Correct those rows."
        )
    bad = years > OLDEST
    if bad.any():
        raise DataError(
            f"The age {text} is {listing(years[bad][:3])} at index {listing(index[bad][:3])}, "
            f"which looks like days. Ages are in years here, unlike in R: divide by {YEAR}."
        )
    return years * YEAR


def _date_in_days(value: Value, text: str) -> Array:
    """Days since 1970, from dates or from calendar years (1990.5 is the middle of 1990)."""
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
