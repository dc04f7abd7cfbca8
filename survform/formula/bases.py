"""The functions of formulas that make numeric bases: scale, poly and splines.

Each function has two steps. It first learns its constants (a mean, knots, a recurrence) from the
fitted data, inside `Call.remember`, and then evaluates the basis with them. New data skip the first
step, so that a coefficient means the same there. The splines themselves are in `numerics.splines`;
this module places their knots as R's splines, survival and rms packages do.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from survform import limits
from survform.data.values import Basis, Logical, Value, to_numbers
from survform.errors import DataError, listing, warn
from survform.formula.calls import Call, function
from survform.formula.known import Known
from survform.numerics import Array


def observed(call: Call, x: Array) -> Array:
    """The values of `x` that are not missing. They must be finite, and vary if being fitted."""
    if call.fitting:
        _varying(call, x)
    elif np.isinf(x).any():
        raise _infinite(call)
    return x[~np.isnan(x)]


def _varying(call: Call, x: Array) -> Known:
    """The observed values of `x`, after checking that they are finite and not all equal."""
    known = call.known(x)
    if known.count and np.isinf(known.ends).any():
        raise _infinite(call)
    if not known.ends[0] < known.ends[1]:
        raise DataError(f"{call.subject} does not vary, so {call.node.text} is undefined. Drop it.")
    return known


def _infinite(call: Call) -> DataError:
    """The error for an infinite value in the variable of a basis."""
    return DataError(f"{call.subject} holds an infinite value, in {call.node.text}. Correct it.")


def basis_of(call: Call, x: Array, columns: Callable[[Array], Any]) -> Basis:
    """Apply `columns` to the values that are not missing."""
    block = np.asarray(columns(observed(call, x)))
    out = np.full((len(x), block.shape[1]), np.nan)
    out[~np.isnan(x)] = block
    return Basis(out, tuple(f"[{k + 1}]" for k in range(block.shape[1])))


def check_size(call: Call, name: str, value: float, least: int, most: int) -> None:
    """Refuse a number of columns that is out of range, or would make too large a matrix."""
    if not least <= value <= most:
        raise call.error(f"{name} must lie between {least} and {most}, but is {value:g}.")
    if value * call.n_rows > limits.MATRIX_CELLS:
        raise call.error(f"the basis would hold over {limits.MATRIX_CELLS:,} numbers.")


@function("scale")
def _scale(call: Call, x: Array, center: Value | None = None, scale: Value | None = None) -> Array:
    """(x - center) / scale. TRUE means the mean, and the root mean square about the centre."""
    from formulaic.transforms import scale as standardise

    def setting(value: Value | None) -> bool | float:
        numbers = np.ones(1) if value is None else to_numbers(value, call.node.text)
        if len(numbers) != 1 or not np.isfinite(numbers[0]):
            raise call.error("center and scale must each be TRUE, FALSE or one number.")
        return bool(numbers[0]) if value is None or isinstance(value, Logical) else numbers[0]

    def learn() -> dict[str, Any]:
        known = _varying(call, x)
        shift, spread = setting(center), setting(scale)
        if isinstance(shift, bool):
            shift = known.mean() if shift else 0.0
        if isinstance(spread, bool):
            spread = np.sqrt(known.variance(shift)) if spread else 1.0
        return {"ddof": 1, "center": shift, "scale": spread}

    return np.asarray(standardise(x, _state=call.remember(learn)))


@function("poly")
def _poly(call: Call, x: Array, degree: int = 1, *, raw: bool = False) -> Basis:
    """Polynomials of degree 1 to `degree`, orthonormal on the fitted data unless `raw`."""
    from formulaic.transforms import poly

    check_size(call, "degree", degree, 1, limits.DEGREE)
    if raw:
        return basis_of(call, x, lambda known: known[:, None] ** np.arange(1, degree + 1))
    state = call.remember(lambda: _recurrence(call, _varying(call, x), degree))
    return basis_of(call, x, lambda known: poly(known, degree, _state=state))


def _recurrence(call: Call, known: Known, degree: int) -> dict[str, Any]:
    """The coefficients of the orthogonal polynomials' three-term recurrence (Forsythe 1957).

    With P_0 = 1, and sums taken over the fitted values,

        P_{k+1}(x) = (x - alpha_k) P_k(x) - (norm_k / norm_{k-1}) P_{k-1}(x)
        norm_k = sum P_k(x)^2
        alpha_k = sum x P_k(x)^2 / norm_k

    Only sums are needed, so the rows may be in separate partitions. The keys are formulaic's.
    """
    if degree >= known.n_distinct(degree + 1):
        raise call.error(f"degree must be less than the number of values of {call.subject}.")
    alpha: dict[int, float] = {}
    norms: dict[int, float] = {}

    def moments(x: Array) -> Array:
        """P(x)^2 and x P(x)^2, for the highest polynomial P that is defined so far."""
        previous, latest = np.zeros(len(x)), np.ones(len(x))
        for k in alpha:
            lag = norms[k] / norms[k - 1] if k else 0.0
            previous, latest = latest, (x - alpha[k]) * latest - lag * previous
        return np.array([latest**2, x * latest**2])

    for k in range(degree + 1):
        norms[k], first_moment = known.total(moments)
        alpha[k] = first_moment / norms[k]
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
    """R's natural cubic spline, which is linear beyond the boundary knots."""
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
    """R's B-spline basis, with `df` - `degree` inner knots (one fewer with an intercept)."""
    from survform.numerics.splines import bspline_basis

    check_size(call, "degree", degree, 1, limits.DEGREE)
    least = degree + intercept
    check_size(call, "df", least if df is None else df, least, limits.BASIS_COLUMNS)
    placed = call.remember(lambda: _knots(call, x, (df or least) - least, knots, boundary_knots))
    return basis_of(call, x, lambda known: bspline_basis(known, *placed, degree, intercept))


@function("nsk")
def _nsk(
    call: Call,
    x: Array,
    df: int | None = None,
    knots: Array | None = None,
    intercept: bool = False,
    b: float = 0.05,
    boundary_knots: Value | None = None,
) -> Basis:
    """Natural splines whose coefficients are the curve's heights at the knots, less the first.

    By default the boundary knots are the `b` and 1 - `b` quantiles.
    """
    from survform.numerics.splines import knot_basis

    least = 1 + intercept
    check_size(call, "df", least if df is None else df, least, limits.BASIS_COLUMNS)
    if not 0 <= b < 0.5 or ("b" in call.texts and boundary_knots is not None):
        raise call.error("give either Boundary.knots, or a b from 0 to below 0.5.")

    def learn() -> Array:
        known = _varying(call, x)
        if isinstance(boundary_knots, Logical):
            ends = known.ends if boundary_knots.values.all() else None
        elif boundary_knots is not None:
            ends = np.sort(to_numbers(boundary_knots, "Boundary.knots"))
        else:  # Boundary.knots = NULL is FALSE, and not the default
            named = any(word and word.lower().startswith("bo") for word in call.node.keywords)
            ends = None if named else known.quantile([b, 1 - b])
        if knots is None:
            if ends is None:
                raise call.error("without Boundary.knots, it needs knots.")
            inner, ends = _knots(call, x, (df or least) - least, None, ends)
            return _distinct_knots(call, np.r_[ends[0], inner, ends[1]], 2)
        if ends is not None and len(ends) != 2:
            raise call.error("Boundary.knots must be two numbers, TRUE or FALSE.")
        # A boundary knot counts only if it lies outside the others.
        outer = np.empty(0)
        if ends is not None:
            outer = ends[[ends[0] < knots.min(), ends[1] > knots.max()]]
        every = _distinct_knots(call, np.r_[knots, outer], 2)
        if df is not None and df != len(every) - 2 + least:
            raise call.error("df and knots disagree. Give only one of them.")
        return every

    placed = call.remember(learn)
    return basis_of(call, x, lambda known: knot_basis(known, placed)[:, 1 - intercept :])


def _distinct_knots(call: Call, knots: Array, least: int) -> Array:
    """The knots in order, after checking that there are at `least` so many, all different."""
    check_size(call, "the number of knots", len(knots), least, limits.BASIS_COLUMNS)
    if not np.isfinite(knots).all() or len(np.unique(knots)) < len(knots):
        raise call.error(
            f"the knots {listing(knots, 12)} must be finite and all different. Give others."
        )
    return np.sort(knots)


@function("rcs")
def _rcs(call: Call, x: Array, parms: Array | None = None) -> Basis:
    """Harrell's restricted cubic spline. `parms` is the number of knots (5), or the knots."""
    from survform.numerics.splines import restricted_basis

    parms = np.array([5.0]) if parms is None else parms
    bad_count = len(parms) == 1 and not (parms[0] >= 3 and parms[0] % 1 == 0)
    if bad_count or len(parms) == 2:
        raise call.error("give a whole number of knots, 3 or more, or at least 3 knots in c().")
    if len(parms) == 1:
        check_size(call, "the number of knots", parms[0], 3, limits.BASIS_COLUMNS)
        knots = call.remember(lambda: _harrell_knots(call, _varying(call, x), int(parms[0])))
    else:
        knots = call.remember(lambda: _distinct_knots(call, parms, 3))
    return basis_of(call, x, lambda known: restricted_basis(known, knots))


_HEAP = 0.05
"""The share of the rows at one value that counts as a heap, as in rms."""
_SMALL_SAMPLE = 100
"""Below this size, Harrell puts the outer knots at the fifth value from each end."""


def _harrell_knots(call: Call, known: Known, count: int) -> Array:
    """Knots at equally spaced quantiles (Harrell 2015, 2.4.6), placed as rms places them."""
    if known.n_distinct(count + 3) <= count + 2:  # so few values that each inner one is a knot
        knots = _inner_values(known)
    else:
        knots = _quantile_knots(known, count)
    if len(knots) < 3:
        raise DataError(
            f"{call.subject} has too few different values for {call.node.text} to place 3 knots. "
            f"Give the knots, as in rcs({call.subject}, c(1, 2, 4)), or use factor()."
        )
    if len(knots) != count and not call.quiet:
        warn(
            f"In {call.node.text}: {call.subject} has so many ties that there are {len(knots)} "
            f"knots, at {listing(knots, 12)}. Give the knots in c() to choose them."
        )
    return knots


def _inner_values(known: Known) -> Array:
    """The distinct values but for the smallest and the largest, in order, where they are few."""
    values = []
    rest = _without_ends(known, [True, True])
    while rest.count:
        values.append(rest.ends[0])
        rest = _without_ends(rest, [True, False])
    return np.array(values)


def _without_ends(known: Known, sides: list[bool] | Array) -> Known:
    """The values without the smallest, the largest or both, as the pair of flags `sides` says."""
    low, high = np.where(sides, np.nextafter(known.ends, [np.inf, -np.inf]), known.ends)
    return known.within(low, high)


def _quantile_knots(known: Known, count: int) -> Array:
    """`count` knots at equally spaced quantiles, by rms's rules for ties and small samples.

    A *heap* is a value that many rows share, such as a dose of zero. Several quantiles could fall
    on it, and their knots would coincide.
    """
    # Harrell's outer quantiles: 10% for 3 knots, 5% for 4 to 6, and 2.5% for more.
    outer = 0.1 if count == 3 else 0.05 if count <= 6 else 0.025
    # These quantiles are half a heap apart, so every heap covers one of them, unless the sample is
    # so small that a single row is a heap.
    values = np.unique(known.quantile(np.linspace(0, 1, 41)))
    heaped = known.total(lambda x: x == values[:, None]) / known.count >= _HEAP
    heap_inside = heaped[1:-1].any() or known.count * _HEAP <= 1
    sides = np.zeros(2, bool) if heap_inside else heaped[[0, -1]]
    beside_heaps = np.empty(0)
    if sides.any():  # a heap at an end gets a knot at the next value, and the rest share the others
        known = _without_ends(known, sides)
        beside_heaps = known.ends[sides]
        known = _without_ends(known, sides)
    count -= len(beside_heaps)
    knots = known.quantile(np.linspace(0.5 if count <= 2 else outer, 1 - outer, count))
    if 5 < known.count < _SMALL_SAMPLE and count > 1:
        fifth = known.quantile(np.array([4, known.count - 5]) / (known.count - 1))
        knots[[0, -1]] = np.where(sides, knots[[0, -1]], fifth)
    return np.unique(np.append(knots, beside_heaps))
