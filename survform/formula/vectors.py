"""The functions of formulas that go by position or order: ``rep``, ``rank`` and ``x[i]``."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from survform import limits
from survform.data.values import Basis, Dates, Factor, Logical, Value, numbers_of, to_numbers
from survform.errors import LengthError, listing
from survform.formula.calls import Call, function
from survform.numerics import Array

_TIES = ("average", "min", "max", "first")


def _take(x: Value, positions: Array) -> Value:
    """The elements at `positions`, and a missing value where one is -1."""
    if isinstance(x, Factor):
        return replace(x, codes=np.append(x.codes, -1)[positions])
    taken = x[positions]
    numbers_of(taken)[positions < 0] = np.nan
    return taken


def _counts(call: Call, name: str, given: Array) -> Array:
    """The argument `name` as integers, after checking that they are whole and not negative."""
    # Not far above 1e15, a float can no longer hold every whole number.
    if not ((given >= 0) & (given <= 1e15) & (given == np.floor(given))).all():
        raise call.error(f"{name} must be whole and not negative, not {listing(given)}.")
    return given.astype(np.int64)


@function("rep")
def _rep(
    call: Call, x: Value, times: Array | None = None, length_out: int | None = None, each: int = 1
) -> Value:
    """Each element `each` times, then the whole (or each of those) `times` times."""
    if times is not None and length_out is not None:
        raise call.error("give times or length.out, not both.")
    repeats = _counts(call, "times", np.ones(1) if times is None else times)
    once = len(x) * int(_counts(call, "each", np.array([each]))[0])
    if len(repeats) not in (1, once):
        raise call.error(f"times must be one number, or one for each of {once}.", LengthError)
    size = once * int(repeats[0]) if len(repeats) == 1 else sum(repeats.tolist())
    if length_out is not None:
        size = int(_counts(call, "length.out", np.array([length_out]))[0])
    most = max(call.n_rows, limits.RANGE_LENGTH)
    if max(size, once) > most or (size and not once):
        raise call.error(f"it must repeat something, and give at most {most:,} values.")
    positions = np.arange(len(x)).repeat(each)
    return x[np.resize(positions, size) if len(repeats) == 1 else positions.repeat(repeats)]


@function("rank")
def _rank(call: Call, x: Value, *, ties_method: str = "average") -> Array:
    """The ranks, from 1. A missing value stays missing, where R would rank it last."""
    if ties_method not in _TIES:
        raise call.error(f"ties.method must be one of {listing(_TIES)}, not {ties_method!r}.")
    if not call.fitting:
        raise call.error(
            "a rank belongs to the fitted rows, so new data have none. Compute it as a column."
        )
    if isinstance(x, Factor):
        numbers = np.where(x.codes < 0, np.nan, x.codes)
    else:
        numbers = x.values if isinstance(x, Dates) else to_numbers(x, call.subject)
    return pd.Series(numbers).rank(method=ties_method).to_numpy()


@function("[")
def _index(call: Call, x: Value, i: Value | None = None, j: int | None = None) -> Value:
    """``x[i]`` as in R, counting from 1, or a column of a matrix, ``x[, j]``."""
    if len(call.node.args) > 2:
        if not (isinstance(x, Basis) and i is None and j and 1 <= j <= x.values.shape[1]):
            raise call.error(
                "two indices choose one column of a matrix, as in poly(x, 2)[, 1]. Name a column "
                "of the data by itself, and choose rows with subset=."
            )
        return x.values[:, j - 1]
    if i is None:
        raise call.error("the index is missing.")
    indexes_fitted_rows = len(x) == call.n_rows > 1 if call.fitting else _learned(call)
    if len(i) == 1 and indexes_fitted_rows:
        # One of the fitted rows, which like a mean stays the same for new data.
        return call.remember(lambda: _take(x, _positions(call, len(x), i)))
    return _take(x, _positions(call, len(x), i))


def _learned(call: Call) -> bool:
    """Whether this call's value was remembered from the fitted data."""
    return call.node.text in call.learned


def _positions(call: Call, size: int, i: Value) -> Array:
    """The positions, from 0, that an index chooses among `size` elements; -1 if it is missing."""
    name = call.texts["i"]
    if isinstance(i, Logical):
        if len(i) != size:
            raise call.error(f"{name} has {len(i):,} values, not {size:,}.", LengthError)
        return np.where(np.isnan(i.values), -1, np.arange(size))[i.values != 0]
    if isinstance(i, Factor) and i.text:
        raise call.error(f"{name} is text. To go by its levels' numbers, write factor({name}).")
    if isinstance(i, Factor):
        numbers = np.where(i.codes < 0, np.nan, i.codes + 1)
    else:
        numbers = to_numbers(i, name)
    known = numbers[~np.isnan(numbers)]
    # As in R, an index that is all negative lists the elements to leave out.
    dropped = len(known) == len(numbers) > 0 and bool((known < 0).all())
    wanted = -known if dropped else known
    bad = (wanted < 1) | (wanted > size) | (wanted != np.floor(wanted))
    if bad.any():
        raise call.error(
            f"{name} holds {listing(np.unique(known[bad]))}, but positions are whole numbers from "
            f"1 to {size:,}, as in R. For codes that start at 0, add 1."
        )
    if dropped:
        return np.delete(np.arange(size), wanted.astype(np.intp) - 1)
    return np.nan_to_num(numbers).astype(np.intp) - 1
