"""`Surv`, and the specials: functions that tell a model something besides a covariate."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from survform import limits
from survform.data.response import Surv
from survform.data.values import Basis, Factor, Logical, Value
from survform.errors import LengthError, listing, warn
from survform.formula.bases import basis_of, check_size, observed
from survform.formula.calls import Call, function
from survform.formula.factors import conform, cross, named
from survform.numerics import Array

SPECIALS = ("strata", "cluster", "offset", "tt", "tvc", "frailty", "ridge", "pspline")

WITHOUT_COLUMNS = ("strata", "cluster", "offset", "frailty", "random")
"""The specials whose own term adds nothing to the design matrix. "random" is ``(1 | site)``."""


@dataclass(frozen=True)
class Special:
    """A special's value for each row, and its settings as plain data."""

    value: Value
    options: dict[str, Any] = field(default_factory=dict)


@function("Surv")
def _surv(
    call: Call,
    time: Value,
    time2: Value | None = None,
    event: Value | None = None,
    type: str | None = None,
    *,
    left_trunc: Value | None = None,
    right_trunc: Value | None = None,
    closed: bool = False,
    timefix: bool = True,
) -> Surv:
    """The response. Its reading of the status is remembered for new data.

    What is remembered is the list of states or, for a single event, whether it was coded 1/2.
    """
    given = {"time": time, "time2": time2, "event": event}
    given |= {"left_trunc": left_trunc, "right_trunc": right_trunc}
    values = {role: value for role, value in given.items() if value is not None}
    status = "event" if event is not None else "time2"
    # New data keeps the fitted data's reading of the status, whichever values it happens to hold.
    coding = call.learned.get(call.node.text)
    if isinstance(coding, list):
        values[status] = conform(values[status], coding, call.texts[status])
    elif not call.fitting and status in values and type not in ("interval", "interval2"):
        values[status] = _as_fitted(call, values[status], call.texts[status], bool(coding))
    response = Surv._from_values(values, call.texts, type, closed, timefix, call.among)
    if response.states is not None:
        call.remember(lambda: Factor.of(values[status], status).labels)
    else:
        call.remember(lambda: response.event_label == f"{call.texts.get(status)} = 2")
    return response


def _as_fitted(call: Call, status: Value, name: str, one_two: bool) -> Value:
    """The status of new data, where the fitted one was coded 1/2 (`one_two`), or else 0/1.

    A status of 1 is censoring in one coding and an event in the other, so it is read as the fit's
    was. Data that plainly have another coding are read in that, with a warning.
    """
    if not isinstance(status, np.ndarray):
        return status
    not_one_or_two = (status != 1) & (status != 2) & ~np.isnan(status)
    other_codes = not_one_or_two if one_two else status == 2
    if other_codes.any() and not call.quiet:
        warn(
            f"{name} was coded {'1/2' if one_two else '0/1'} in the fitted data, but holds "
            f"{listing(np.unique(status[~np.isnan(status)]))} here, so it is read on its own "
            "terms, with the higher code as the event. Recode it to be sure."
        )
    elif one_two:
        return Logical(np.where(np.isnan(status), np.nan, status == 2))
    return status


@function("strata")
def _strata(call: Call, *values: Value) -> Special:
    """The combinations of the arguments that occur, labelled as in ``sex=1, site=a``."""
    if len({len(value) for value in values}) > 1:
        raise call.error("the arguments must have the same length.", LengthError)
    names = call.texts.values()
    return Special(cross([named(Factor.of(v, s), s) for v, s in zip(values, names, strict=True)]))


@function("cluster")
def _cluster(call: Call, x: Value) -> Special:
    """The groups of rows that a robust variance takes as independent."""
    return Special(Factor.of(x, call.subject))


@function("offset")
def _offset(call: Call, x: Array) -> Special:
    """A part of the linear predictor whose coefficient is fixed at 1."""
    return Special(x)


@function("tt")
def _tt(call: Call, x: Value) -> Special:
    """A covariate that the model transforms at each event time, by its ``tt=`` function."""
    return Special(x, {"variable": call.subject})


@function("tvc")
def _tvc(call: Call, x: Value, *, breaks: Array | None = None, df: int | None = None) -> Special:
    """A covariate whose coefficient varies with time: in steps at `breaks`, or as a spline."""
    if breaks is not None and df is not None:
        raise call.error("give breaks= for steps or df= for a smooth curve, not both.")
    if df is not None:
        check_size(call, "df", df, 2, limits.BASIS_COLUMNS)
    if breaks is not None:
        check_size(call, "the number of breaks", len(breaks), 1, limits.BASIS_COLUMNS)
        if not np.isfinite(breaks).all() or (np.diff(breaks) <= 0).any():
            raise call.error(f"breaks must be finite and increasing, not {listing(breaks)}.")
    return Special(x, {"variable": call.subject, "breaks": breaks, "df": df})


@function("frailty", "frailty.gamma", "frailty.gaussian")
def _frailty(
    call: Call,
    x: Value,
    distribution: str | None = None,
    *,
    theta: float | None = None,
    sparse: bool | None = None,
    df: float | None = None,
    method: str | None = None,
) -> Special:
    """The groups that share a frailty, with its distribution and how its variance is chosen."""
    implied = call.node.value.partition(".")[2]
    text = distribution or implied or "gamma"
    matches = [name for name in ("gamma", "gaussian") if name.startswith(text)]
    if len(matches) != 1 or implied not in ("", matches[0]):
        raise call.error(f"distribution must be {implied or 'gamma or gaussian'}, not {text!r}.")
    if theta is not None and theta < 0:
        raise call.error(f"theta is a variance, so it cannot be {theta:g}.")
    if df is not None and (theta is not None or df <= 0):
        raise call.error("give either theta, or a df that is positive.")
    options = {"distribution": matches[0], "theta": theta, "sparse": sparse, "df": df}
    options["method"] = _frailty_method(call, matches[0], method, theta, df)
    return Special(Factor.of(x, call.subject), options)


def _frailty_method(
    call: Call, distribution: str, method: str | None, theta: float | None, df: float | None
) -> str:
    """How the variance is chosen: "fixed", "df", "aic" or "likelihood".

    R calls the last "em" for a gamma frailty, and "reml" for a Gaussian one.
    """
    by_likelihood = "em" if distribution == "gamma" else "reml"
    if theta is not None:
        allowed = ["fixed"]
    elif df is not None:
        allowed = ["df"]
    else:
        allowed = [by_likelihood, "aic"]
    if method is not None and method not in allowed:
        raise call.error(
            f"method={method!r} does not go with these arguments. A {distribution} frailty takes "
            f"{by_likelihood!r} or 'aic' alone, 'fixed' with theta=, or 'df' with df=."
        )
    chosen = method or allowed[0]
    return "likelihood" if chosen == by_likelihood else chosen


@function("ridge")
def _ridge(
    call: Call,
    *values: Array,
    theta: float | None = None,
    df: float | None = None,
    scale: bool = True,
) -> Special:
    """The penalty is theta / 2 times the sum of squared coefficients, each times its `scale`."""
    call.common_length(*values)
    if theta is not None and (df is not None or theta < 0):
        raise call.error("give either df, or a theta that is not negative.")
    if df is not None and not 0 < df < len(values):
        raise call.error(f"df must lie strictly between 0 and {len(values)}, not {df:g}.")
    names = tuple(f"[{call.texts[str(k)]}]" for k in range(len(values)))
    columns = np.column_stack(np.broadcast_arrays(*values))
    scales = np.ones(len(values))
    if scale and call.fitting:  # on all rows, as in R
        known = [column[np.isfinite(column)] for column in columns.T]
        scales = np.array([column.var(ddof=1) if len(column) > 1 else 0.0 for column in known])
    df = len(values) / 2 if df is None and theta is None else df
    return Special(Basis(columns, names), {"theta": theta, "df": df, "scale": scales})


@function("pspline")
def _pspline(
    call: Call,
    x: Array,
    df: float | None = None,
    theta: float | None = None,
    nterm: int | None = None,
    degree: int = 3,
    *,
    boundary_knots: Array | None = None,
) -> Special:
    """B-splines on equally spaced knots (Eilers and Marx 1996). ``df=0`` asks for AIC's choice."""
    if theta is not None and (df is not None or not 0 < theta < 1):
        raise call.error("give either df, or a theta strictly between 0 and 1.")
    df = 4.0 if df is None else df
    if df <= 1 and df != 0:
        raise call.error(f"df must be above 1, or 0 to choose it by AIC, not {df:g}.")
    # R's defaults: 2.5 intervals for each degree of freedom, or 15 when AIC is to choose.
    nterm = (round(2.5 * df) or 15) if nterm is None else nterm
    check_size(call, "nterm", nterm, max(3, math.ceil(df)), limits.BASIS_COLUMNS)
    check_size(call, "degree", degree, 1, limits.DEGREE)
    if boundary_knots is not None and not (
        len(boundary_knots) == 2 and -np.inf < boundary_knots[0] < boundary_knots[1] < np.inf
    ):
        raise call.error("Boundary.knots must be two increasing numbers.")
    ends = call.remember(
        lambda: np.quantile(observed(call, x), [0, 1]) if boundary_knots is None else boundary_knots
    )
    basis = basis_of(call, x, lambda known: _even_splines(known, ends, nterm, degree))
    return Special(basis, {"variable": call.subject, "df": None if theta else df, "theta": theta})


def _even_splines(x: Array, ends: Array, intervals: int, degree: int) -> Array:
    """All but the first of the splines, continued in straight lines beyond `ends`."""
    from scipy.interpolate import BSpline

    # Measured in intervals from the lower end, the knots are whole numbers.
    splines = BSpline(
        np.arange(-degree, intervals + degree + 1), np.eye(intervals + degree), degree
    )
    position = (x - ends[0]) / (ends[1] - ends[0]) * intervals
    inside = np.clip(position, 0, intervals)
    basis = splines(inside)
    outside = np.flatnonzero(position != inside)
    basis[outside] += (position - inside)[outside, None] * splines(inside[outside], 1)
    return basis[:, 1:]
