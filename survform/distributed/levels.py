"""The distinct values of variables, which stand for all rows wherever only levels matter.

A *form* is a value with no rows: it shows the kind, and a factor's levels over all the data.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.data.values import Factor, Value, is_missing, numbers_of
from survform.errors import DataError
from survform.numerics import Array


def form_of(value: Value) -> Value | None:
    """The value without its rows, or None if all are missing and so do not show its kind."""
    if not isinstance(value, Factor) and is_missing(value).all():
        return None
    return value[np.empty(0, np.intp)]


def merge_forms(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    """Combine the forms that two partitions have for the same variables."""
    return {name: _common_form(form, second[name], name) for name, form in first.items()}


def _common_form(a: Value | None, b: Value | None, name: str) -> Value | None:
    """A form with the levels of both, which must be of one kind."""
    if a is None or b is None:
        return b if a is None else a
    if type(a) is not type(b):
        raise mixed_kinds(name)
    if not isinstance(a, Factor) or not isinstance(b, Factor) or a.labels == b.labels:
        return a
    labels = list(dict.fromkeys(a.labels + b.labels))
    _check_count(len(labels), name)
    return Factor.from_strings(labels)[:0] if a.text else a.with_levels(labels)


def mixed_kinds(name: str) -> DataError:
    """The error for a variable that is, say, numbers in one partition and text in another."""
    return DataError(
        f"{name} is not of one kind in all partitions, or not of the type that the Dask DataFrame "
        "declares. Convert it with .astype(float), or with .astype(str) if it holds labels or "
        "integers beyond 2**53."
    )


def _check_count(count: int, name: str) -> None:
    """Refuse a variable with more levels than the driver should hold."""
    if count > limits.RANGE_LENGTH:
        raise DataError(
            f"{name} has over {limits.RANGE_LENGTH:,} levels (survform.limits.RANGE_LENGTH), and "
            "each would have to be held in the memory of the main process. If it is an "
            "identifier, give the plain column to cluster() or id=, which need no list of levels."
        )


def distinct(values: Sequence[Value], forms: Sequence[Value], name: str) -> Array:
    """(k, variables): the combinations that occur, as numbers or as codes of the forms' levels."""
    columns = []
    for value, form in zip(values, forms, strict=True):
        if isinstance(form, Factor):
            columns.append(Factor.of(value, name).with_levels(form.labels).codes)
        elif isinstance(value, Factor) or numbers_of(value).ndim > 1:
            raise mixed_kinds(name)
        else:
            columns.append(numbers_of(value))
    return merge_distinct(np.column_stack(columns).astype(float), name=name)


def merge_distinct(*tables: Array, name: str) -> Array:
    """The distinct rows of several results of `distinct`."""
    table = pd.DataFrame(np.concatenate(tables)).drop_duplicates().to_numpy()
    _check_count(len(table), name)
    return table


def as_values(table: Array, forms: Sequence[Value]) -> list[Value]:
    """The inverse of `distinct`."""
    values: list[Value] = []
    for column, form in zip(table.T, forms, strict=True):
        if isinstance(form, Factor):
            values.append(replace(form, codes=column.astype(np.intp)))
        else:
            values.append(with_numbers(form, column))
    return values


def with_numbers(value: Any, numbers: Array) -> Value:
    """A value of the same kind as `value`, such as dates, that holds `numbers`."""
    return numbers if isinstance(value, np.ndarray) else replace(value, values=numbers)
