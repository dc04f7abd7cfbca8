"""The units of a population's rates, and the signs that a column holds something else."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survform.errors import DataError, listing, warn
from survform.numerics import Array

if TYPE_CHECKING:
    from survform.models.population.rates import RateTable

YEAR = 365.25
"""The days in a year of age, and in the year to which a rate refers."""

_HIGHEST_RATE = 12.0  # a life expectancy of a month

# Adults' mortality follows Gompertz's law: about 0.025 a year at 70, doubling every 8 years.
_ADULT_AGES = (40, 95)
_RATE_AT_70 = 0.025
_DOUBLING_YEARS = 8.0
# National life tables of the last century lie within this factor of that line.
_LEEWAY = 3.5
# Rates have the line's shape if, over at least 20 years of age, their ratio to it changes by no
# more than a factor of 3. The incidence of a disease, which may be as low as a daily death rate,
# seldom has.
_SHORTEST_SPAN = 20
_SHAPE_LEEWAY = 3.0

_NEARLY_ALL_SURVIVE = 0.8  # the least chance of surviving a year that a table's young would have
_NAMES_OF_PROBABILITIES = ("q", "qx", "nqx", "q_x")  # a life table's chance of dying
_EARLIEST_CLOSE = 80  # a life table does not end, with everyone dying, at a younger age


def check_rate_units(rates: Array, name: str, index: pd.Index, ages: Array | None = None) -> None:
    """Refuse `rates` that cannot be hazards per person-year, and warn of those that seem not to be.

    `name` is their column and `index` labels their rows. Without each row's age in years, only the
    size of the rates can be judged.
    """
    bad = (rates < 0) | np.isinf(rates)
    if bad.any():
        raise DataError(
            f"{name} must be finite and not negative, but holds {listing(rates[bad])} at index "
            f"{listing(index[bad][:6])}. Correct those rows."
        )
    if rates.max() > _HIGHEST_RATE:
        raise DataError(
            f"{name} reaches {rates.max():g}, too high for a hazard per person-year. If the rates "
            "are per 1,000 or per 100,000, divide them by that."
        )
    if ages is None:
        return
    by_age = pd.Series(rates).groupby(ages).median()
    relative = _relative_mortality(by_age)
    if _like_survival(by_age) and rates.max() <= 1:
        warn(
            f"{name} falls with age from {by_age.max():.4g}, as a probability of surviving the "
            "year does, but it is read as a hazard per person-year. If it is such a probability, "
            f"give -log({name}) instead."
        )
    elif 1 / _LEEWAY < YEAR * relative < _LEEWAY:
        warn(
            f"{name} is about 1/365 of a human death rate at each age, as in R's rate tables, but "
            f"it is read as a hazard per person-year. If it is per day, multiply it by {YEAR}."
        )
    elif relative > 2 * _LEEWAY:
        warn(
            f"{name} is about {relative:.0f} times a human death rate at each age, but it is read "
            "as a hazard per person-year. If it is per 10, 100 or 1,000 years, divide it by that."
        )
    elif rates.max() <= 1 and (name.lower() in _NAMES_OF_PROBABILITIES or _closes_at_one(by_age)):
        warn(
            f"{name} looks like a life table's probability of dying, but it is read as a hazard "
            f"per person-year. If it is such a probability, give -log(1 - {name}) divided by the "
            "years in the age band, and leave out a last age at which it is 1."
        )


def check_all_cause(rates: Array, name: str, ages: Array) -> None:
    """Warn of rates too low for deaths from all causes, which net survival and excess hazards need.

    Rates of one disease may well be so low, so `check_rate_units` lets them pass.
    """
    relative = _relative_mortality(pd.Series(rates).groupby(ages).median())
    if _LEEWAY / YEAR <= relative < 1 / (2 * _LEEWAY):  # daily rates have had their warning
        warn(
            f"{name} is about 1/{1 / relative:.0f} of a human death rate at each age, but it is "
            "read as the hazard of death from all causes per person-year. If it is per month, "
            "multiply it by 12."
        )


def check_table_is_all_cause(table: RateTable) -> None:
    """`check_all_cause` for the rates of a table."""
    ages = np.broadcast_to(table.ages[:, None], table.rates.shape)
    check_all_cause(table.rates.ravel(), table._rate_name, ages.ravel())


def _like_survival(by_age: pd.Series) -> bool:
    """Whether the values start near 1, and are lower in old age."""
    first, last = by_age.iloc[[0, -1]]
    return bool(first > _NEARLY_ALL_SURVIVE and last < first and by_age.index[-1] >= _ADULT_AGES[0])


def _relative_mortality(by_age: pd.Series) -> float:
    """How many times the usual human death rate the values are; NaN if they lack its shape."""
    adults = by_age.loc[_ADULT_AGES[0] : _ADULT_AGES[1]]
    ages = adults.index.to_numpy(float)
    if not len(ages) or np.ptp(ages) < _SHORTEST_SPAN or not adults.all():
        return np.nan
    usual = _RATE_AT_70 * 2 ** ((ages - 70) / _DOUBLING_YEARS)
    relative = adults.to_numpy() / usual
    same_shape = relative.max() <= _SHAPE_LEEWAY * relative.min()
    return float(np.median(relative)) if same_shape else np.nan


def _closes_at_one(by_age: pd.Series) -> bool:
    """Whether the last value is exactly 1 in old age, where a life table has everyone die."""
    oldest = by_age.index[-1]
    return bool(
        len(by_age) > 2 and oldest >= _EARLIEST_CLOSE and by_age.iloc[-1] == 1 > by_age.iloc[-2]
    )
