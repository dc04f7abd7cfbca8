"""Event rates per unit of time at risk, and standardised mortality ratios (SMRs).

A group's rate is its events over its time at risk. Its SMR is its events over those expected at the
population's rates. The events are taken to be Poisson and the divisor fixed, so both confidence
intervals are that of a Poisson mean, divided alike (Breslow and Day 1987, chapter 2).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survform.advice import with_advice
from survform.data.arguments import read_time
from survform.data.values import Factor
from survform.episodes.split import Pieces, cut_on_clock
from survform.errors import DataError, OptionError, check_alpha, listing, warn
from survform.formula.clocks import as_clock, is_tcut
from survform.formula.factors import cross, named
from survform.formula.frame import Accepts, ModelFrame, model_frame
from survform.formula.request import Request
from survform.formula.specials import Special
from survform.formula.terms import Formula
from survform.inference.sampling.variance import described
from survform.models.population.cohort import Matching, check_days
from survform.models.population.responses import has_status, read_as_follow_up
from survform.numerics import Array, ratio

_ACCEPTS = Accepts(
    "pyears", "curves", ("strata",), ("entry",), merge_ties=False, needs_events=False
)


@with_advice
def pyears(
    formula: str,
    data: Any,
    *,
    scale: float = 1,
    alpha: float = 0.05,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    ratetable: Any = None,
    rmap: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Person-years, incidence rates and standardised mortality ratios (SMR), by group.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, dead) ~ sex"``, or with only a time on the left. A term ``tcut(x,
        breaks, labels, scale)`` is a group that changes as x advances with follow-up, as age does.
        Its x is the value at time 0; times `scale`, it must be in the unit of follow-up.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    scale : float
        Time is divided by this; 365.25 turns days into years.
    alpha : float
        One minus the confidence level: 0.05 gives 95% confidence intervals.
    weights : str or array_like, optional
        Frequency weights, since the confidence intervals are those of a Poisson count.
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.
    ratetable : RateTable
        The population's rates. Follow-up must be in days.
    rmap : dict, optional
        The column or expression that holds each dimension of the rate table, such as age and year,
        as in `survexp`.

    Returns
    -------
    DataFrame
        The columns are `group n events time rate lower upper`, where `n` counts the rows that spend
        time in the group. A rate table adds `expected`, and the standardised mortality ratio `smr
        smr_lower smr_upper`. Without a status there are only `group n time`, and `expected`. With
        ``tcut``, ``attrs["offtable"]`` is the time that lies outside its breaks.

    Notes
    -----
    `expected` adds up the population's hazard over each subject's time at risk, and `smr` is events
    / expected. All confidence intervals are exact for a Poisson count, with the denominator fixed.

    References
    ----------
    Garwood (1936). Fiducial limits for the Poisson distribution. Biometrika 28, 437-442.

    Berry (1983). The analysis of mortality by the subject-years method. Biometrics 39, 173-184.

    Examples
    --------
    >>> import survform as sf
    >>> formula = "Surv(time, status) ~ tcut(age, c(0, 65, 100), scale = 365.25)"
    >>> sf.pyears(formula, sf.datasets.load("lung"), scale=365.25).iloc[:, :5].round(2)
                  group    n  events    time  rate
    0    age=0+ thru 65  128    84.0  109.24  0.77
    1  age=65+ thru 100  105    81.0   81.30  1.00
    """
    scale = read_time(scale, "scale")
    if not scale > 0:
        raise OptionError(f"scale={scale:g} must be positive.")
    tail = check_alpha(alpha) / 2
    matching = None if ratetable is None and rmap is None else Matching(ratetable, rmap)
    per_row = {"weights": weights, "subset": subset} | (matching.arguments if matching else {})
    request = Request(formula, data, missing=missing, context=context, **per_row)
    counted = has_status(request)
    if request.expanded.response is not None:
        read_as_follow_up(request)
    if matching is not None:
        matching.check_columns(request)
    frame, pieces, group = _classified(request)
    if counted and frame.fractional_weights:
        raise DataError(
            "Poisson confidence intervals need weights that are whole counts. Round or remove them."
        )
    described(frame, counted)  # for its warning

    def total(values: Any) -> Array:
        """The weighted sum of `values` over each group's pieces; and last, over those in none."""
        codes = np.where(group.codes < 0, len(group.levels), group.codes)
        return np.bincount(codes, frame.weights[pieces.row] * values, len(group.levels) + 1)

    time = total(pieces.stop - pieces.start) / scale
    events = total(frame.response.event[pieces.row] & pieces.final)
    inside = group.codes >= 0
    # As in R, a bare column of weights does not multiply `n`.
    roster = frame.roster(counted=frame.sample.declared == "counts")[pieces.row][inside]
    n = roster.count_by(group.codes[inside], len(group.levels)).subjects
    table = pd.DataFrame({"group": group.labels, "n": n, "events": events[:-1], "time": time[:-1]})
    counts = _poisson_limits(events[:-1], tail)
    for name, count in zip(("rate", "lower", "upper"), counts, strict=True):
        table[name] = ratio(count, time[:-1], np.nan)
    if matching is not None:
        check_days(frame.response.time, frame.response.names["time"], frame.response.unit)
        cohort = matching.cohort(request, frame)
        expected = total(cohort.cumhaz(pieces.start, pieces.stop, pieces.row))[:-1]
        table["expected"] = expected
        none = expected == 0
        if counted and none.any():
            warn(
                f"The rate table expects no events in {listing(table['group'][none])}, so there "
                "is no SMR. Check its rates at those ages."
            )
        for name, count in zip(("smr", "smr_lower", "smr_upper"), counts, strict=True):
            table[name] = ratio(count, expected, np.nan)
    if not counted:
        table = table.filter(["group", "n", "time", "expected"])
    if any(is_tcut(node) for node in request.expanded.variables):
        table.attrs["offtable"] = float(time[-1])
    if (group.codes < 0).any():
        lost = f", with {events[-1]:g} event(s)," if counted else ""
        warn(
            f"{time[-1] / (time.sum() or 1):.1%} of the time at risk{lost} lies outside the breaks "
            "of tcut(), and is left out. Widen them, and check that they are in the unit of "
            "follow-up."
        )
    return table


def _poisson_limits(events: Array, tail: float) -> list[Array]:
    """The counts d, and the ends of their exact confidence intervals (Garwood 1936).

    These are quantiles of gamma distributions with the shapes d and d + 1.
    """
    lower = np.where(events > 0, special.gammaincinv(np.maximum(events, 1), tail), 0.0)
    return [events, lower, special.gammainccinv(events + 1, tail)]


def _classified(request: Request) -> tuple[ModelFrame, Pieces, Factor]:
    """The rows; their follow-up, cut at the breaks of each ``tcut``; and each piece's group."""
    formula = request.expanded
    clocks = {node.label: as_clock(node) for node in formula.variables if is_tcut(node)}
    if clocks:  # they are no fixed groups, but still decide which rows are complete
        fixed = tuple(t for t in formula.terms if len(t) > 1 or t[0].label not in clocks)
        variables = tuple(clocks.get(node.label, node) for node in formula.variables)
        request.expanded = replace(formula, terms=fixed, variables=variables)
    frame = model_frame(request, _ACCEPTS)
    request.expanded = formula
    response = frame.response
    n = len(frame)
    start = np.zeros(n) if response.entry is None else response.entry
    pieces = Pieces(np.arange(n), start, response.time, np.ones(n, bool), np.zeros(n, np.intp))
    if not any(term[0].label in clocks for term in formula.terms):
        return frame, pieces, frame.groups["group"]
    return frame, *_on_clocks(request, formula, frame.positions, pieces)


def _on_clocks(
    request: Request, formula: Formula, positions: Array, pieces: Pieces
) -> tuple[Pieces, Factor]:
    """Cut the pieces at the breaks of each ``tcut`` in turn, and cross the terms into groups.

    A piece outside some term's breaks has the code -1. `positions` are the frame's rows in the
    data.
    """
    factors: list[Factor] = []
    for (node,) in formula.terms:
        value = request.scope.column(as_clock(node) if is_tcut(node) else node)
        rows = positions[pieces.row]
        if not isinstance(value, Special):
            factors.append(named(Factor.of(value[rows], node.label), node.label))
        elif not is_tcut(node):  # strata()
            factors.append(Factor.of(value.value[rows], node.label))
        else:
            edges = value.options["edges"]
            labels = np.array(value.options["labels"], dtype=object)
            cut = cut_on_clock(np.asarray(value.value[rows]), pieces.start, pieces.stop, edges)
            codes = np.where(cut.period < len(edges), cut.period - 1, -1)
            factors = [factor[cut.row] for factor in factors]
            factors.append(named(Factor(codes, labels), value.options["variable"]))
            final = cut.final & pieces.final[cut.row]
            pieces = replace(cut, row=pieces.row[cut.row], final=final)
    group = cross(factors).used()
    if not len(group.levels):
        raise DataError(
            "No time at risk lies within the breaks of tcut(). They and its x must be in the unit "
            "of follow-up: for ages in years and follow-up in days, add scale = 365.25."
        )
    return pieces, group
