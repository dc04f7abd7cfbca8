"""From the options of `survreg` to a family, and the checks of the data against it."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from survform import limits
from survform.data.arguments import read_times
from survform.errors import DataError, OptionError, check_choice, check_count, check_text, listing
from survform.models.parametric import hazards
from survform.models.parametric.distribution import CustomFamily, Distribution
from survform.models.parametric.family import Family
from survform.models.parametric.gamma import GammaFamily, GeneralizedGamma
from survform.models.parametric.likelihood import Block
from survform.models.parametric.location_scale import (
    ExtremeValue,
    Logistic,
    Lomax,
    Normal,
    StudentT,
)
from survform.models.parametric.search import typical_times
from survform.numerics import Array

_SCALED = {
    "weibull": (ExtremeValue, "Weibull", True),
    "lognormal": (Normal, "Lognormal", True),
    "loggaussian": (Normal, "Lognormal", True),
    "loglogistic": (Logistic, "Log-logistic", True),
    "gaussian": (Normal, "Gaussian", False),
    "logistic": (Logistic, "Logistic", False),
    "extreme": (ExtremeValue, "Extreme value", False),
}
_PLAIN = {
    "rayleigh": lambda: ExtremeValue("Rayleigh", True, 0.5),
    "gamma": GammaFamily,
    "lomax": Lomax,
    "gompertz": hazards.Gompertz,
    "linear-hazard": hazards.LinearHazard,
}
OPTIONS = (
    dict.fromkeys((*_SCALED, "gengamma"), ("scale",))
    | dict.fromkeys(_PLAIN, ())
    | {
        "exponential": ("link",),
        "t": ("scale", "df"),
        "piecewise": ("breaks",),
        "spline": ("df", "knots", "link"),
    }
)
"""Each distribution, and the options that it takes."""

SYNONYMS = {"exp": "exponential", "lnorm": "lognormal", "llogis": "loglogistic"}
"""flexsurv's names for three of them."""


def read_options(dist: Any, **given: Any) -> dict[str, Any]:
    """The options as plain data. Those that mean nothing to `dist` are refused."""
    custom = isinstance(dist, Distribution)
    check_text("link", given["link"])
    if not custom:
        dist = SYNONYMS.get(check_text("dist", dist), dist)
    takes = () if custom else OPTIONS[check_choice("dist", dist, sorted(OPTIONS))]
    if isinstance(given["scale"], numbers.Real) and given["scale"] == 0:
        given["scale"] = None  # R's way to ask for an estimate
    for name, value in given.items():
        if value is not None and name not in takes:
            users = listing([d for d, names in OPTIONS.items() if name in names], 12)
            hint = f" That takes {listing(takes)}." if takes else ""
            raise OptionError(
                f"{name}={value!r} has no meaning for dist={dist!r}.{hint} Remove it, or use "
                f"one of {users}."
            )
    for name in ("scale", "df"):
        value = given[name]
        number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if value is not None and not (number and 0 < value < np.inf):
            raise OptionError(f"{name}={value!r} must be a positive number.")
    for name in ("breaks", "knots"):
        if given[name] is not None:
            given[name] = _read_cuts(given[name], name)
    return {"dist": dist, **given}


def _read_cuts(given: Any, name: str) -> list[float]:
    """The times of `breaks=` or `knots=`, checked to be positive and increasing."""
    if name == "breaks" and np.ndim(given) == 1:  # the outer ends may be spelled out
        given = [cut for cut in given if not (isinstance(cut, numbers.Real) and cut in (0, np.inf))]
    cuts = read_times(given, name)
    if (cuts <= 0).any() or (np.diff(cuts) <= 0).any() or len(cuts) > limits.BASIS_COLUMNS:
        raise OptionError(
            f"{name}=[{listing(cuts)}] must be positive times in increasing order, and at most "
            f"{limits.BASIS_COLUMNS} of them."
        )
    return cuts.tolist()


Ranked = tuple[Array, float, Callable[[Array], Array]]
"""Log event times: their ends, their number, and a function from ranks (from 0) to values."""


def make_family(options: dict[str, Any], events: Callable[[], Ranked]) -> Family:
    """The family that the options name. `events` is called only to place a spline's knots."""
    dist, scale, link = options["dist"], options["scale"], options["link"]
    if isinstance(dist, Distribution):
        return CustomFamily(dist)
    if dist in _SCALED:
        family_class, title, logged = _SCALED[dist]
        return family_class(title, logged, scale)
    if dist in _PLAIN:
        return _PLAIN[dist]()
    if dist == "exponential":
        logged = check_choice("link", link or "log", ("log", "identity")) == "log"
        return ExtremeValue("Exponential", True, 1.0) if logged else hazards.AdditiveExponential()
    if dist == "t":
        return StudentT(float(options["df"] or 4), scale)
    if dist == "gengamma":
        return GeneralizedGamma(scale)
    if dist == "spline":
        link = check_choice("link", link or "hazard", hazards.LINKS)
        return hazards.RoystonParmar(spline_knots(options["df"], options["knots"], events()), link)
    if options["breaks"] is None:
        raise OptionError("dist='piecewise' needs the times at which the hazard changes: breaks=.")
    return hazards.PiecewiseExponential(np.array(options["breaks"]))


def log_event_times(block: Block) -> tuple[Array, Array]:
    """The logs of the positive event times, and their rows' weights."""
    t = typical_times(block, 0.0)
    used = (block.upper < np.inf) & (t > 0)
    return np.log(t[used]), block.weights[used]


def ranked_events(block: Block) -> Ranked:
    """The log event times by rank. Whole weights count as copies of a row.

    Fractional weights are scaled to a mean of 1.
    """
    x, weights = log_event_times(block)
    order = np.argsort(x)
    x = x[order]
    counts = np.cumsum(weights[order] / (weights.mean() if (weights % 1).any() else 1))

    def at(ranks: Array) -> Array:
        return x[np.minimum(np.searchsorted(counts, ranks, "right"), len(x) - 1)]

    return np.r_[x[:1], x[-1:]], counts[-1] if len(x) else 0, at


def spline_knots(df: Any, inner: list[float] | None, events: Ranked) -> Array:
    """Log event times: the first, the last, and equally spaced quantiles between them."""
    x, count, at = events
    if not count:
        raise DataError("A spline needs positive event times, and there are none.")
    if inner is not None:
        if df is not None:
            raise OptionError("Give df= or knots=, not both.")
        knots = np.r_[x[0], np.log(inner), x[-1]]
    else:
        df = check_count("df", 3 if df is None else df, 1)
        if df > limits.DEGREE:
            raise OptionError(f"df={df} is too many for a spline. Use at most {limits.DEGREE}.")
        # R's default quantile (type 7), which interpolates between neighbouring ranks.
        place = np.arange(1, df) * (count - 1) / df
        below, above = at(np.append(np.floor(place), np.floor(place) + 1)).reshape(2, -1)
        knots = np.r_[x[0], below + (above - below) * (place % 1), x[-1]]
    if len(knots) > 2 and (np.diff(knots) <= 0).any():
        raise DataError(
            f"The spline's knots ({listing(np.exp(knots).round(8), 12)}) must differ, and lie "
            "between the first and last event times. Lower df=, or give other knots=."
        )
    return knots
