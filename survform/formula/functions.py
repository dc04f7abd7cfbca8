"""The numeric and logical functions of formulas."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from survform.data.misread import text_advice
from survform.data.values import (
    Dates,
    Days,
    Factor,
    Logical,
    Value,
    is_missing,
    numbers_of,
    to_numbers,
)
from survform.errors import DataError, listing
from survform.formula import clocks, vectors  # noqa: F401 (they register)
from survform.formula.calls import Call, function
from survform.formula.known import Known
from survform.formula.operators import as_dates, on_one_clock, sequence, truth
from survform.numerics import Array


def _elementwise(ufunc: np.ufunc, *names: str) -> None:
    """Offer a NumPy function of one argument in formulas, under `names`."""

    @function(*names)
    def call_it(call: Call, x: Array) -> Array:
        return ufunc(x)


for _name in ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "floor", "sign", "trunc"):
    _elementwise(getattr(np, _name), _name, f"np.{_name}")
for _name in ("sin", "cos", "tan", "tanh"):
    _elementwise(getattr(np, _name), _name, f"np.{_name}")
_elementwise(np.ceil, "ceiling", "np.ceil")
_elementwise(np.square, "np.square")


@function("I")
def _identity(call: Call, x: Value) -> Value:
    """``I(x)``, which only keeps the operators inside it from being read as a formula's."""
    return x


@function("log", "np.log")
def _log(call: Call, x: Array, base: float | None = None) -> Array:
    """The natural logarithm, or that to `base`."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


@function("np.power")
def _power(call: Call, x: Array, exponent: float) -> Array:
    """NumPy's spelling of ``x^exponent``."""
    return x**exponent


@function("round", "np.round")
def _round(call: Call, x: Array, digits: int = 0) -> Array:
    """As R 4: the nearer of the two candidates, and the even one if they are equally near."""
    # Much beyond this, 10^digits is not a finite, nonzero float.
    if not -300 <= digits <= 300:
        raise call.error("digits must lie between -300 and 300.")
    scale = 10.0**digits
    low = np.floor(x * scale)
    down, up = low / scale, np.ceil(x * scale) / scale
    use_down = (x - down < up - x) | ((x - down == up - x) & (low % 2 == 0))
    return np.where(np.isfinite(low), np.where(use_down, down, up), x)


@function("pmin", "pmax", "np.minimum", "np.maximum")
def _parallel_extreme(call: Call, *values: Value, na_rm: bool = False) -> Value:
    """``pmin`` and ``pmax``: the smallest or the largest of the arguments, row by row."""
    call.common_length(*values)
    if "min" in call.node.value:
        ufunc: np.ufunc = np.fmin if na_rm else np.minimum
    else:
        ufunc = np.fmax if na_rm else np.maximum
    numbers, restore_kind = _on_one_scale(call, values)
    return restore_kind(reduce(ufunc, numbers))


def _on_one_scale(call: Call, values: tuple[Value, ...]) -> tuple[list[Array], Callable[..., Any]]:
    """Values that are to be mixed, as numbers, and the function that restores their kind."""
    name = f"An argument of {call.node.text}"
    if any(isinstance(value, Dates) for value in values):
        days, zone = on_one_clock(values, list(call.texts.values())[-len(values) :])
        return days, partial(Dates, zone=zone)
    numbers = [to_numbers(value, name) for value in values]
    if all(isinstance(value, Logical) for value in values):
        return numbers, Logical
    return numbers, Days if any(isinstance(value, Days) for value in values) else np.asarray


def _strings(value: Value, name: str) -> Array:
    """The values as an array of text, with None where one is missing."""
    factor = Factor.of(value, name)
    return np.array([*factor.labels, None], dtype=object)[factor.codes]


def _is_text(values: tuple[Value, ...]) -> bool:
    """Whether these values combine as text. Beside dates, text is read as a date."""
    has_dates = any(isinstance(value, Dates) for value in values)
    return not has_dates and any(isinstance(value, Factor) for value in values)


@function("ifelse", "np.where")
def _ifelse(call: Call, test: Value, yes: Value, no: Value) -> Value:
    """`yes` where `test` holds, `no` where it fails, and missing where it is missing."""
    call.common_length(test, yes, no)
    holds = truth(test, call.subject)
    if _is_text((yes, no)):
        strings = np.where(holds == 1, _strings(yes, "yes"), _strings(no, "no"))
        return Factor.from_strings(np.where(np.isnan(holds), np.array(None), strings))
    (first, second), restore_kind = _on_one_scale(call, (yes, no))
    return restore_kind(np.where(np.isnan(holds), np.nan, np.where(holds == 1, first, second)))


@function("c")
def _combine(call: Call, *values: Value) -> Value:
    """R's ``c``: the arguments end to end."""
    if _is_text(values):
        return Factor.from_strings(np.concatenate([_strings(v, call.node.text) for v in values]))
    numbers, restore_kind = _on_one_scale(call, values)
    return restore_kind(np.concatenate(numbers))


@function("seq")
def _seq(call: Call, from_: Array, to: Array, by: float | None = None) -> Array:
    """Equally spaced numbers, from `from_` as far as `to`."""
    return sequence(call, from_, to, by)


@function("is.na", "np.isnan")
def _is_na(call: Call, x: Value) -> Logical:
    """Whether each value is missing. The answer itself never is."""
    return Logical(is_missing(x).astype(float))


@function("as.numeric", "as.double", "as.integer")
def _as_numeric(call: Call, x: Value) -> Array:
    """Numbers. As in R, a factor gives its level numbers, from 1, and text is parsed."""
    if isinstance(x, Dates):
        numbers = numbers_of(x)
    elif not isinstance(x, Factor):
        numbers = to_numbers(x, call.subject)
    elif not x.text:
        numbers = np.where(x.codes < 0, np.nan, x.codes + 1.0)
    else:
        parsed = np.array(pd.to_numeric(pd.Series(x.labels, dtype=object), errors="coerce"), float)
        odd = [s for s, v in zip(x.labels, parsed, strict=True) if np.isnan(v) and s.strip()]
        if set(odd) - {"NA"}:
            raise DataError(
                text_advice(x, call.subject)
                or f"{call.subject} holds {listing(odd)}, which are not numbers. "
                f"For level numbers, use as.numeric(factor({call.subject}))."
            )
        numbers = np.append(parsed, np.nan)[x.codes]
    return np.trunc(numbers) if call.node.value == "as.integer" else numbers


@function("as.character")
def _as_character(call: Call, x: Value) -> Factor:
    """The values as text, which forgets a factor's order of levels."""
    return Factor.from_strings(_strings(x, call.subject))


@function("as.logical")
def _as_logical(call: Call, x: Value) -> Logical:
    """FALSE for zero, and TRUE for any other number."""
    return Logical(truth(x, call.subject))


@function("as.Date")
def _as_date(call: Call, x: Value) -> Dates:
    """The calendar day of each date, in its time zone."""
    return Dates(np.floor(as_dates(x, call.subject).local().values))


def _summarise(call: Call, x: Array, na_rm: bool, statistic: Callable[[Known], Any]) -> Array:
    """A summary of the fitted data, which new data does not change."""

    def learn() -> Array:
        known = call.known(x)
        if not known.count:
            raise DataError(f"{call.subject} has no values for {call.node.text}.")
        if known.n_missing and not na_rm:
            raise DataError(
                f"{call.node.text} is NA, because {call.subject} has {known.n_missing} "
                "missing value(s). Add na.rm=TRUE."
            )
        return np.atleast_1d(statistic(known)).astype(float)

    return call.remember(learn)


_STATISTICS: dict[str, Callable[[Known], Any]] = {
    "mean": lambda x: x.mean(),
    "median": lambda x: x.quantile([0.5]),
    "sum": lambda x: x.total(),
    "var": lambda x: x.variance(),
    "sd": lambda x: np.sqrt(x.variance()),
    "IQR": lambda x: np.ptp(x.quantile([0.25, 0.75])),
    "min": lambda x: x.ends[0],
    "max": lambda x: x.ends[1],
}


@function("mean", "median", "sum", "var", "sd", "IQR", "np.mean", "np.median")
def _summary(call: Call, x: Array, *, na_rm: bool = False) -> Array:
    """The one of `_STATISTICS` that the call names, on the fitted data."""
    return _summarise(call, x, na_rm, _STATISTICS[call.node.value.removeprefix("np.")])


@function("min", "max", "np.min", "np.max")
def _extreme(call: Call, *values: Value, na_rm: bool = False) -> Value:
    """The smallest or largest value in all the arguments, on the fitted data."""
    numbers, restore_kind = _on_one_scale(call, values)
    statistic = _STATISTICS[call.node.value.removeprefix("np.")]
    return restore_kind(_summarise(call, np.concatenate(numbers), na_rm, statistic))


@function("quantile", "np.quantile")
def _quantile(call: Call, x: Array, probs: Array | None = None, na_rm: bool = False) -> Array:
    """Quantiles of the fitted data, by linear interpolation (R's default, type 7)."""
    levels = np.linspace(0, 1, 5) if probs is None else probs
    if not ((levels >= 0) & (levels <= 1)).all():
        raise call.error("probs must lie between 0 and 1.")
    return _summarise(call, x, na_rm, lambda known: known.quantile(levels))
