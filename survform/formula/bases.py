"""The functions of formulas that make numeric bases: scale, poly, ns and bs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from survform import limits
from survform.data.values import Basis, Logical, Value, to_numbers
from survform.errors import DataError, listing
from survform.formula.calls import Call, function
from survform.formula.known import Known
from survform.numerics import Array


def observed(call: Call, x: Array) -> Array:
    """The values that are not missing, checked to be able to carry a basis."""
    if call.fitting:
        _varying(call, x)
    elif np.isinf(x).any():
        raise _infinite(call)
    return x[~np.isnan(x)]


def _varying(call: Call, x: Array) -> Known:
    known = call.known(x)
    if known.count and np.isinf(known.ends).any():
        raise _infinite(call)
    if not known.ends[0] < known.ends[1]:
        raise DataError(f"{call.subject} does not vary, so {call.node.text} is undefined. Drop it.")
    return known


def _infinite(call: Call) -> DataError:
    return DataError(f"{call.subject} holds an infinite value, in {call.node.text}. Correct it.")


def basis_of(call: Call, x: Array, columns: Callable[[Array], Any]) -> Basis:
    """Apply `columns` to the values that are not missing."""
    block = np.asarray(columns(observed(call, x)))
    out = np.full((len(x), block.shape[1]), np.nan)
    out[~np.isnan(x)] = block
    return Basis(out, tuple(f"[{k + 1}]" for k in range(block.shape[1])))


def check_size(call: Call, name: str, value: float, least: int, most: int) -> None:
    if not least <= value <= most:
        raise call.error(f"{name} must lie between {least} and {most}, but is {value:g}.")
    if value * call.n_rows > limits.MATRIX_CELLS:
        raise call.error(f"the basis would hold over {limits.MATRIX_CELLS:,} numbers.")


@function("scale")
def _scale(call: Call, x: Array, center: Value | None = None, scale: Value | None = None) -> Array:
    from formulaic.transforms import scale as standardise

    def setting(value: Value | None) -> bool | float:
        numbers = np.ones(1) if value is None else to_numbers(value, call.node.text)
        if len(numbers) != 1 or not np.isfinite(numbers[0]):
            raise call.error("center and scale must each be TRUE, FALSE or one number.")
        return bool(numbers[0]) if value is None or isinstance(value, Logical) else numbers[0]

    def learn() -> dict[str, Any]:
        known, shift, spread = _varying(call, x), setting(center), setting(scale)
        if isinstance(shift, bool):
            shift = known.mean() if shift else 0.0
        if isinstance(spread, bool):
            spread = np.sqrt(known.variance(shift)) if spread else 1.0
        return {"ddof": 1, "center": shift, "scale": spread}

    return np.asarray(standardise(x, _state=call.remember(learn)))


@function("poly")
def _poly(call: Call, x: Array, degree: int = 1, *, raw: bool = False) -> Basis:
    from formulaic.transforms import poly

    check_size(call, "degree", degree, 1, limits.DEGREE)
    if raw:
        return basis_of(call, x, lambda known: known[:, None] ** np.arange(1, degree + 1))
    state = call.remember(lambda: _recurrence(call, _varying(call, x), degree))
    return basis_of(call, x, lambda known: poly(known, degree, _state=state))


def _recurrence(call: Call, known: Known, degree: int) -> dict[str, Any]:
    """The coefficients of the orthogonal polynomials' three-term recurrence (Forsythe 1957)."""
    if degree >= known.n_distinct(degree + 1):
        raise call.error(f"degree must be less than the number of values of {call.subject}.")
    alpha: dict[int, float] = {}
    norms: dict[int, float] = {}

    def moments(x: Array) -> Array:
        previous, latest = np.zeros(len(x)), np.ones(len(x))
        for k in alpha:
            lag = norms[k] / norms[k - 1] if k else 0.0
            previous, latest = latest, (x - alpha[k]) * latest - lag * previous
        return np.array([latest**2, x * latest**2])

    for k in range(degree + 1):
        norms[k], first = known.total(moments)
        alpha[k] = first / norms[k]
    return {"alpha": alpha, "norms2": norms}


def _knots(
    call: Call, x: Array, count: int, knots: Array | None, boundary: Array | None
) -> tuple[Array, Array]:
    """Inner knots, by default `count` of them at equally spaced quantiles, and the boundary."""
    known = _varying(call, x)
    ends = known.ends if boundary is None else np.sort(boundary)
    inside = known if boundary is None else known.within(ends[0], ends[-1])
    if len(ends) != 2 or not np.isfinite(ends).all() or ends[0] == ends[1] or not inside.count:
        raise call.error("Boundary.knots must be two different numbers around the data.")
    if knots is None:
        knots = inside.quantile(np.linspace(0, 1, count + 2)[1:-1])
        # As R 4.3 does, move a knot that falls on the boundary an eighth of the way inward.
        for end, nearest in zip(ends, (np.min, np.max), strict=True):
            if (knots == end).any() and (knots != end).any():
                knots[knots == end] += (nearest(knots[knots != end]) - end) / 8
    elif "df" in call.texts and count != len(knots):
        raise call.error("df and knots disagree. Give only one of them.")
    check_size(call, "the number of knots", len(knots), 0, limits.BASIS_COLUMNS)
    if not ((knots > ends[0]) & (knots < ends[1])).all():
        raise call.error(
            f"the knots {listing(knots)} must lie strictly between {listing(ends)}. "
            "Lower df, or give other knots."
        )
    return np.sort(knots), ends


@function("ns")
def _ns(
    call: Call,
    x: Array,
    df: int | None = None,
    knots: Array | None = None,
    intercept: bool = False,
    boundary_knots: Array | None = None,
) -> Basis:
    from survform.numerics.splines import natural_basis

    least = 1 + intercept
    check_size(call, "df", least if df is None else df, least, limits.BASIS_COLUMNS)
    placed = call.remember(lambda: _knots(call, x, (df or least) - least, knots, boundary_knots))
    return basis_of(call, x, lambda known: natural_basis(known, *placed, intercept))


@function("bs")
def _bs(
    call: Call,
    x: Array,
    df: int | None = None,
    knots: Array | None = None,
    degree: int = 3,
    intercept: bool = False,
    boundary_knots: Array | None = None,
) -> Basis:
    from survform.numerics.splines import bspline_basis

    check_size(call, "degree", degree, 1, limits.DEGREE)
    least = degree + intercept
    check_size(call, "df", least if df is None else df, least, limits.BASIS_COLUMNS)
    placed = call.remember(lambda: _knots(call, x, (df or least) - least, knots, boundary_knots))
    return basis_of(call, x, lambda known: bspline_basis(known, *placed, degree, intercept))
