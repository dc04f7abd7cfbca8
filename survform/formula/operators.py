"""R's operators, with three-valued logic.

A logical value is 1, 0 or NaN (R's NA). An operator gives NaN wherever the answer depends on a
missing value, so NA & FALSE is FALSE, but NA & TRUE is NA. Throughout, `names` are the operands as
they were written, for messages.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from survform import limits
from survform.data.misread import text_advice
from survform.data.values import Basis, Dates, Days, Factor, Logical, Value, is_missing, to_numbers
from survform.data.zones import zone_name
from survform.errors import DataError, listing, warn
from survform.formula.calls import Call
from survform.numerics import Array

_ARITHMETIC = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARISONS = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
Names = tuple[str, str]

_STEP_SLACK = 1e-10
"""R's allowance, in steps, so that rounding does not cost seq(0, 0.3, 0.1) its last value."""

_TICKS_PER_DAY = 864e6
"""Tenths of a millisecond, which is coarser than the rounding error of a date held in days."""


def unary(operator: str, value: Value, name: str) -> Value:
    """The value of ``!x``, ``-x`` or ``+x``."""
    if operator == "!":
        return Logical(1 - truth(value, name))
    return to_numbers(value, name) * (-1 if operator == "-" else 1)


def truth(value: Value, name: str) -> Array:
    """A value as a logical: 0 for zero, NaN where it is missing, and otherwise 1."""
    return np.abs(np.sign(to_numbers(value, name)))


def binary(call: Call, operator: str, left: Value, right: Value, names: Names) -> Value:
    """The value of ``left operator right``."""
    if operator == ":":
        return sequence(call, to_numbers(left, names[0]), to_numbers(right, names[1]), None)
    if operator == "%in%":
        return _member(call, left, right, names)
    call.common_length(left, right)
    if operator in _ARITHMETIC:
        return _arithmetic(operator, left, right, names)
    if operator in _COMPARISONS:
        a, b = _comparable(call, left, right, names, ordering=operator not in ("==", "!="))
        return Logical(np.where(np.isnan(a) | np.isnan(b), np.nan, _COMPARISONS[operator](a, b)))
    if operator not in ("&", "|"):
        raise call.error(f"{operator} cannot be used here.")
    a, b = truth(left, names[0]), truth(right, names[1])
    # One TRUE decides an "or", and one FALSE an "and", even if the other side is missing.
    decisive = float(operator == "|")
    return Logical(np.where((a == decisive) | (b == decisive), decisive, a * b))


def sequence(call: Call, start: Array, stop: Array, step: float | None) -> Array:
    """The numbers from `start` as far as `stop`, by default in steps of 1 or -1."""
    if len(start) != 1 or len(stop) != 1 or not np.isfinite(stop - start).all():
        raise call.error("a range needs one finite number at each end. For a product, use *.")
    step = (1.0 if stop[0] >= start[0] else -1.0) if step is None else step
    count = np.floor((stop[0] - start[0]) / step + _STEP_SLACK) + 1 if step else 0
    if not 1 <= count <= limits.RANGE_LENGTH:
        raise call.error(f"a range must have between 1 and {limits.RANGE_LENGTH:,} values.")
    return start[0] + step * np.arange(count)


def _arithmetic(operator: str, left: Value, right: Value, names: Names) -> Value:
    """Arithmetic on numbers, dates and durations. A difference of dates is in days."""
    if isinstance(left, Dates) and isinstance(right, Dates) and operator == "-":
        # Rounding removes the error of holding each date as days since 1970.
        (later, earlier), _ = on_one_clock((left, right), names)
        return Days(np.round((later - earlier) * _TICKS_PER_DAY) / _TICKS_PER_DAY)
    if isinstance(left, Dates) and operator in ("+", "-"):
        return Dates(_ARITHMETIC[operator](left.values, to_numbers(right, names[1])), left.zone)
    out = _ARITHMETIC[operator](to_numbers(left, names[0]), to_numbers(right, names[1]))
    durations = isinstance(left, Days) or isinstance(right, Days)
    return Days(out) if durations and operator in ("+", "-") else out


def _member(call: Call, left: Value, right: Value, names: Names) -> Logical:
    """``left %in% right``. As in R it is never missing, and NA matches NA."""
    a, b = _comparable(call, left, right, names, ordering=False)
    return Logical((np.isin(a, b) | np.isnan(a) & np.isnan(b).any()).astype(float))


def _comparable(
    call: Call, left: Value, right: Value, names: Names, ordering: bool
) -> tuple[Array, Array]:
    """Both sides as numbers that compare as the values do."""
    if isinstance(left, Dates) or isinstance(right, Dates):
        (a, b), _ = on_one_clock((left, right), names)
        return a, b
    if not isinstance(left, Factor) and not isinstance(right, Factor):
        return to_numbers(left, names[0]), to_numbers(right, names[1])
    if _precedence(right) > _precedence(left):
        b, a = _comparable(call, right, left, (names[1], names[0]), ordering)
        return a, b
    assert isinstance(left, Factor)
    other = Factor.of(right, names[1]).used()
    known = set(left.labels)
    unknown = [label for label in other.labels if label not in known]
    if ordering and not left.ordered:
        if len(left) == 1 < len(right) and not isinstance(right, Factor):
            problem = f"{names[1]} holds numbers, so it cannot be compared with text."
            if "dates" in (text_advice(left, "") or ""):
                problem += (
                    " For a spreadsheet's dates, use pd.to_datetime(..., unit='D', "
                    "origin='1899-12-30')."
                )
            raise call.error(problem)
        to_numbers(left, names[0])  # for its error, which says why text has no order
    if ordering and unknown:
        raise call.error(f"{listing(unknown)} is not a level of {names[0]}.")
    # A constant that the column never equals is probably misspelt.
    if call.fitting and unknown and len(other) != call.n_rows == len(left):
        warn(
            f"In {call.node.text}: {names[0]} is never {listing(unknown)}. "
            f"Its values are {listing(left.labels, 8)}."
        )
    other = other.with_levels(left.labels + unknown)
    a = np.where(is_missing(left), np.nan, left.codes)
    b = np.where(is_missing(other), np.nan, other.codes)
    return a, b


def _precedence(value: Value) -> tuple[bool, bool, int]:
    """A rank that decides whose levels a comparison uses.

    A factor comes before a number, an ordered factor before another, and then the longer side.
    """
    ordered = isinstance(value, Factor) and value.ordered
    return isinstance(value, Factor), ordered, len(value)


def as_dates(value: Value, name: str) -> Dates:
    """Dates, from dates or from text in the unambiguous form 2024-01-31."""
    if isinstance(value, Dates):
        return value
    if isinstance(value, Factor):
        stamps = pd.to_datetime(pd.Index(value.labels), format="ISO8601", errors="coerce", utc=True)
        if not stamps.isna().any():
            zone = pd.Timestamp(value.labels[0]).tz if len(stamps) else None
            days = Dates.from_stamps(pd.Series(stamps)).values
            return Dates(np.append(days, np.nan)[value.codes], zone and zone_name(zone))
    if not isinstance(value, Basis) and is_missing(value).all():
        return Dates(np.full(len(value), np.nan))
    raise DataError(
        f"{name} must be a date, or text such as '2024-01-31'. "
        "Convert it with pd.to_datetime(..., format=...)."
    )


def on_one_clock(values: Sequence[Value], names: Sequence[str]) -> tuple[list[Array], str | None]:
    """Dates that are to be compared or subtracted, as days, and the zone of those days.

    Dates that all have zones are instants. A single date without one, such as '2024-01-31', is
    read on the clock of the others. A whole column without one could be on any clock.
    """
    dates = [as_dates(value, name) for value, name in zip(values, names, strict=True)]
    zoned = [name for name, each in zip(names, dates, strict=True) if each.zone]
    if len(zoned) in (0, len(dates)):
        return [each.values for each in dates], dates[0].zone
    for name, each in zip(names, dates, strict=True):
        if each.zone is None and len(each) != 1:
            raise DataError(
                f"{zoned[0]} has a time zone and {name} has none, so the time between them is "
                f"not known. Give {name} its zone with .dt.tz_localize(...), or use the calendar "
                f"day, as.Date({zoned[0]})."
            )
    return [each.local().values for each in dates], None
