"""Times and probabilities, as callers give them."""

from __future__ import annotations

from typing import Any

import numpy as np

from survform.data.values import Factor, Logical, read_column, to_numbers
from survform.errors import OptionError, listing
from survform.numerics import Array


def read_times(times: Any, name: str = "times") -> Array:
    """One or more finite numbers, in the order given. Durations count in days."""
    if times is None:
        raise OptionError(f"{name} is needed here: a number, or a list of them.")
    given = read_column(times, name)
    if isinstance(given, Logical):
        raise OptionError(f"{name} must be one or more numbers, not True or False.")
    if isinstance(given, Factor) and len(given.levels):
        raise OptionError(f"{name} must be one or more numbers, not {listing(given.labels)}.")
    values = to_numbers(given, name)
    if not len(values) or not np.isfinite(values).all():
        raise OptionError(f"{name} must be one or more finite numbers, not [{listing(values)}].")
    return values.copy()


def read_time(time: Any, name: str) -> float:
    """One finite number. A duration counts in days."""
    values = read_times(time, name)
    if len(values) != 1:
        raise OptionError(f"{name} must be one number, not [{listing(values)}].")
    return float(values[0])


def read_probs(probs: Any, name: str = "probs") -> Array:
    """One or more numbers strictly between 0 and 1."""
    values = read_times(probs, name)
    if not ((values > 0) & (values < 1)).all():
        raise OptionError(f"{name} must lie strictly between 0 and 1, not [{listing(values)}].")
    return values


def read_range(t_lower: Any, t_upper: Any, low: float, high: float) -> tuple[float, float]:
    """The ends of a range of times, which are `low` and `high` where the caller gave none."""
    low = low if t_lower is None else read_time(t_lower, "t_lower")
    high = high if t_upper is None else read_time(t_upper, "t_upper")
    if low >= high:
        raise OptionError(f"t_lower={low:g} must be before t_upper={high:g}.")
    return low, high


def read_type(name: str, given: Any) -> int:
    """R's stype= or ctype=, each of which chooses between estimators 1 and 2."""
    if isinstance(given, bool) or not isinstance(given, int | np.integer) or given not in (1, 2):
        raise OptionError(f"{name}={given!r} must be 1 or 2.")
    return int(given)
