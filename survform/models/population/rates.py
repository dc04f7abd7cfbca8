"""A population's hazards, by age, calendar year and whatever else it is tabulated by."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.result import Result
from survform.data.columns import Columns
from survform.data.values import Factor, Value, is_missing, level_label, to_numbers
from survform.errors import DataError, OptionError, check_text, listing
from survform.models.population.units import YEAR, check_rate_units
from survform.numerics import Array
from survform.report.summary import Summary
from survform.report.table import Table, format_number

OLDEST = 150
"""An age beyond this is not in years."""

CALENDAR = (1600, 2400)
"""A number outside this range is not a calendar year."""


class RateTable(Result):
    """A population life table of mortality rates, for `survexp`, `pyears` and `net_survival`.

    Parameters
    ----------
    frame : DataFrame
        A row for each combination of age, year and the other columns, such as sex or region.
        Subjects are matched to those other columns by value.
    rate : str
        The column of hazards per person-year. For a life table's probability q of dying within a
        year, it is -log(1 - q).
    age : str
        The column of the ages at which each band starts, in years of 365.25 days.
    year : str or None
        The column of the calendar years in which each period starts, on 1 January; or None, for
        rates that do not change.

    Notes
    -----
    A rate holds until the next age or year of the table, so bands and periods may have any width.
    Beyond the table's edges the nearest cell holds, with a warning if much of the follow-up lies
    there. Rates that look like daily hazards, or like probabilities, also get a warning.

    Examples
    --------
    >>> import survform as sf
    >>> table = sf.RateTable(sf.datasets.load("us_rates"))
    >>> table.to_frame().query("age == 70 and year == 2000").round(4)
              sex  age  year    rate
    5730     male   70  2000  0.0307
    14640  female   70  2000  0.0192
    """

    def __init__(
        self, frame: Any, rate: str = "rate", age: str = "age", year: str | None = "year"
    ) -> None:
        columns = Columns(frame)
        roles = _read_roles(columns, rate=rate, age=age, year=year)
        values = {name: _complete(columns, name) for name in columns.names}
        keys = {k: Factor.of(v, k).used() for k, v in values.items() if k not in roles}
        ages, age_codes = np.unique(to_numbers(values[age], age), return_inverse=True)
        years = np.zeros(1)
        year_codes = np.zeros(len(columns), np.intp)
        _check_ages(ages, age)
        if year is not None:
            years, year_codes = np.unique(to_numbers(values[year], year), return_inverse=True)
            _check_years(years, year)
        self._rate_name = rate
        self._age_name = age
        self._year_name = year
        self.ages = ages
        self.years = years
        self.levels = {name: factor.labels for name, factor in keys.items()}
        codes = [*(factor.codes for factor in keys.values()), age_codes, year_codes]
        order = self._order_of_cells(codes)
        rates = to_numbers(values[rate], rate)
        check_rate_units(rates, rate, columns.index, ages[age_codes])
        self.rates = rates[order].reshape(-1, len(ages), len(years))

    @property
    def _axes(self) -> list[tuple[str | None, Any]]:
        """The name and the values of each dimension, the slowest first."""
        return [*self.levels.items(), (self._age_name, self.ages), (self._year_name, self.years)]

    def _order_of_cells(self, codes: list[Array]) -> Array:
        """The rows in the order of the cells, of which each must have exactly one."""
        shape = [len(values) for _, values in self._axes]
        order = np.lexsort(codes[::-1])
        cells = np.column_stack(codes)[order]
        twice = ~np.diff(cells, axis=0).any(axis=1)
        if twice.any():
            raise DataError(
                f"The rate table has more than one row for {self._named(cells[twice.argmax()])}. "
                "Remove the duplicates, or add the column that tells them apart."
            )
        if len(cells) == math.prod(shape):
            return order
        # Count through the cells, as far as the first that the sorted rows do not match.
        counter = np.arange(len(cells) + 1)
        wanted: list[Array] = []
        for size in shape[::-1]:
            counter, digit = np.divmod(counter, size)
            wanted.insert(0, digit)
        every = np.column_stack(wanted)
        first = np.append((every[:-1] != cells).any(axis=1), True).argmax()
        message = (
            f"The rate table has holes: {math.prod(shape) - len(cells):,} combination(s) are "
            f"missing, the first being {self._named(every[first])}. Give each a rate."
        )
        if self.levels:
            others = listing(self.levels)
            message += f" Every other column ({others}) is a dimension: drop any that is not."
        raise DataError(message)

    def _named(self, cell: Array) -> str:
        """A cell's codes as text, such as "sex=male, age=70"."""
        pairs = zip(self._axes, cell.tolist(), strict=True)
        return ", ".join(f"{k}={level_label(values[j])}" for (k, values), j in pairs if k)

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """The table, sorted.

        Returns
        -------
        DataFrame
            The columns that are matched by value, then the age, the year and the rate.

        Examples
        --------
        >>> import survform as sf
        >>> sf.RateTable({"age": [0, 65], "rate": [0.002, 0.05]}, year=None).to_frame()
           age   rate
        0    0  0.002
        1   65  0.050
        """
        names, axes = zip(*(axis for axis in self._axes if axis[0]), strict=True)
        table = pd.MultiIndex.from_product(axes, names=names).to_frame(index=False)
        whole = [k for k in (self._age_name, self._year_name) if k and not (table[k] % 1).any()]
        table[self._rate_name] = self.rates.ravel()
        return table.astype(dict.fromkeys(whole, int))

    @with_advice
    def summary(self) -> Summary:
        """The range of each dimension, and of the rates.

        Returns
        -------
        Summary
            It prints, and converts to other formats.

        Examples
        --------
        >>> import survform as sf
        >>> table = sf.RateTable({"age": [0], "rate": [0.1]}, year=None)
        >>> html = table.summary().as_html()
        """
        facts = [(name, listing(labels, 12)) for name, labels in self.levels.items()]
        for name, starts in self._axes[len(facts) :]:
            if name is not None:
                facts.append((name, f"{starts[0]:g} to {starts[-1]:g}, in {len(starts):,} bands"))
        low, high = format_number(self.rates.min()), format_number(self.rates.max())
        facts.append((self._rate_name, f"{low} to {high} per person-year"))
        return Summary("Rate table", [Table.of_facts(facts)])


def _read_roles(columns: Columns, **roles: str | None) -> list[str]:
    """The columns of the rate, the age and the year."""
    for role, name in roles.items():
        if check_text(role, name) is None and role != "year":
            raise OptionError(f"{role}= must name a column of the rate table.")
        if name is not None and name not in columns:
            raise DataError(
                f"The rate table has no column {name!r}. Give {role}= one of "
                f"{listing(columns.names, 12)}" + (", or None." if role == "year" else ".")
            )
    names = [name for name in roles.values() if name is not None]
    if len(set(names)) < len(names):
        raise OptionError(f"rate=, age= and year= must be different columns, not {listing(names)}.")
    if not len(columns):
        raise DataError("The rate table is empty: it has no rows.")
    return names


def _complete(columns: Columns, name: str) -> Value:
    """A column of the table, which must have no missing values."""
    value = columns.read(name)
    missing = is_missing(value)
    if missing.any():
        raise DataError(
            f"The rate table has holes: {name} is missing at index "
            f"{listing(columns.index[missing][:6])}. Fill it in."
        )
    return value


def _check_ages(ages: Array, name: str) -> None:
    """Refuse sorted ages that are not in years, or that skip a band."""
    if ages[0] < 0 or ages[-1] > OLDEST:
        raise DataError(
            f"{name} runs from {ages[0]:g} to {ages[-1]:g} in the rate table, but must be in "
            f"years. If it is in days, divide it by {YEAR}."
        )
    _check_spacing(ages, name)


def _check_years(years: Array, name: str) -> None:
    """Refuse sorted years that are not whole calendar years, or that skip a period."""
    bad = (years < CALENDAR[0]) | (years > CALENDAR[1]) | (years != np.floor(years))
    if bad.any():
        raise DataError(
            f"{name} holds {listing(years[bad])} in the rate table. Give whole calendar years, "
            "such as 1990."
        )
    _check_spacing(years, name)


def _check_spacing(starts: Array, name: str) -> None:
    """Refuse a skipped value: a long step in the midst of steps that are mostly alike."""
    steps = np.diff(starts).round(9)  # so that steps such as 0.1 compare equal
    if len(steps) < 3:
        return
    usual = np.flatnonzero(steps == np.median(steps))
    if 2 * len(usual) <= len(steps):
        return
    long = usual[0] + np.flatnonzero(steps[usual[0] : usual[-1]] > steps[usual[0]])
    if len(long):
        raise DataError(
            f"The rate table has holes: {name} goes in steps of {steps[usual[0]]:g}, but "
            f"{listing(starts[long] + steps[usual[0]])} is missing. Add those rows, repeating the "
            "rates before them if they still hold."
        )
