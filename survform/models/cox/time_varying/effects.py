"""Covariates that are functions of time: tt() and tvc().

tvc(x) gives x the coefficient b(t) = sum_k b_k B_k(t), where B is a set of step functions or a
natural spline (Hess 1994). That is the ordinary model with the covariates x B_k(t). tt(x) has the
covariates f(x, t) for a function that the user gives.

Each row is cut into *epochs*, runs of slots in which its covariates are constant, and the one
engine then takes the epochs as strata. Step functions make few epochs; anything else makes one
for each slot, so that its size is the rows times the event times. Where that is large, `varying`
gives the same sums without the pieces.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from survform import limits
from survform.data.response import Surv
from survform.errors import DataError, FormulaError, OptionError, listing
from survform.formula.design import Design, Term
from survform.formula.frame import ModelFrame
from survform.numerics import Array
from survform.numerics.segments import Segments
from survform.risksets import RiskSets, tiles

FEW_VALUES = 100
"""The values of a covariate up to which its tt() is tabulated, and so can be interpolated."""

_DEFAULT_DF = 4
"""Of a smooth tvc(). It is the flexibility of the curve that the plot of `cox_zph` draws."""
_HUGE = 1e100
"""A covariate this large is as good as infinite: sums of its squares would soon overflow."""
_SAMPLED_NUMBERS = 2_000_000
"""The most numbers to form where a sample of the pieces will do."""


@dataclass(frozen=True)
class TimeEffects:
    """How the columns of a design become covariates at a time.

    By term: `suffixes` name the parameters of each of its columns (of the whole term, for tt);
    `knots` are a smooth tvc's; `functions` are tt's. `pointwise` is False if some function
    looks at other rows, as one that ranks them does.
    """

    design: Design
    suffixes: dict[str, list[str]]
    knots: dict[str, tuple[Array, Array]]
    functions: dict[str, Any]
    pointwise: bool

    @classmethod
    def of(cls, frame: ModelFrame, tt: Any) -> TimeEffects | None:
        """Those of a frame, with the user's functions `tt`. None if nothing varies."""
        design = frame.design
        if tt is None and not any(term.special in ("tt", "tvc") for term in design.terms):
            return None
        functions = _functions(design.special("tt"), tt)
        event = frame.response.event
        time = frame.response.time[event]
        suffixes, knots = {}, {}
        pointwise = True
        for term in design.special("tvc"):
            breaks, df = term.options["breaks"], term.options["df"]
            if breaks is None:
                df = _DEFAULT_DF if df is None else df
                knots[term.label] = _knots(term, time, df)
                suffixes[term.label] = [f"[{k + 1}]" for k in range(df)]
            else:
                edges = [f"{edge:.10g}" for edge in breaks]
                inner = [f"[{a}<t<={b}]" for a, b in zip(edges[:-1], edges[1:], strict=True)]
                suffixes[term.label] = [f"[t<={edges[0]}]", *inner, f"[t>{edges[-1]}]"]
        for term in design.special("tt"):
            x = frame.exog[:, term.columns]
            whole = _transform(term, functions[term.label], x[event], time)
            pointwise &= _is_pointwise(functions[term.label], x, frame.response, whole)
            # If the function keeps the number of columns, they keep their names.
            inherited = [name.removeprefix(term.label) for name in _names(design, term)]
            numbered = [f"[{k + 1}]" for k in range(whole.shape[1])]
            suffixes[term.label] = inherited if len(inherited) == len(numbered) else numbered
        return cls(design, suffixes, knots, functions, bool(pointwise))

    @cached_property
    def names(self) -> dict[str, list[str]]:
        """The parameters of each term."""
        names = {}
        for term in self.design.terms:
            stems = [term.label] if term.special == "tt" else _names(self.design, term)
            ends = self.suffixes.get(term.label, [""])
            names[term.label] = [stem + end for stem in stems for end in ends]
        return names

    @cached_property
    def columns(self) -> dict[str, Array]:
        """The positions of each term's parameters."""
        stops = np.cumsum([len(names) for names in self.names.values()])
        return dict(zip(self.names, np.split(np.arange(stops[-1]), stops[:-1]), strict=True))

    @property
    def width(self) -> int:
        """The number of parameters."""
        return sum(map(len, self.names.values()))

    @property
    def breaks(self) -> Array | None:
        """The times at which the covariates change, or None if that is all the time."""
        if self.knots or self.functions:
            return None
        return np.concatenate([term.options["breaks"] for term in self.design.special("tvc")])

    @property
    def joints(self) -> Array:
        """The times between which every tvc() is a polynomial."""
        each = [
            np.concatenate(self.knots[t.label]) if t.label in self.knots else t.options["breaks"]
            for t in self.design.special("tvc")
        ]
        return np.concatenate([np.empty(0), *each])

    def factors(self, time: Array) -> tuple[Array, Array]:
        """Each covariate as a factor, (width,), times a function of `time`, (times, width).

        The factors are the design's columns, and after them the columns of each tt().
        """
        source = np.empty(self.width, np.intp)
        basis = np.ones((len(time), self.width))
        n_factors = len(self.design.column_names)
        for term in self.design.terms:
            parameters = self.columns[term.label]
            if term.special == "tt":
                source[parameters] = n_factors + np.arange(len(parameters))
                n_factors += len(parameters)
            else:
                source[parameters] = term.columns.repeat(len(parameters) // len(term.columns))
            if term.special == "tvc":
                basis[:, parameters] = np.tile(self._basis(term, time), len(term.columns))
        return source, basis

    def transform(self, term: Term, x: Array, time: Array) -> Array:
        """The columns of a tt() term, from its own columns `x` of the design."""
        return _transform(term, self.functions[term.label], x, time)

    def covariates(self, x: Array, time: Array, rows: Any = slice(None)) -> Array:
        """The covariates of ``x[rows]``, each at its own time."""
        out = np.empty((len(time), self.width))
        if not len(time):
            return out
        distinct, back = np.unique(time, return_inverse=True)
        for term in self.design.terms:
            values = x[rows, term.start : term.stop]
            if term.special == "tt":
                values = self.transform(term, values, time)
            elif term.special == "tvc":
                values = values[:, :, None] * self._basis(term, distinct)[back, None, :]
            columns = self.columns[term.label]
            out[:, columns[0] : columns[-1] + 1] = values.reshape(len(time), len(columns))
        return out

    def for_new_rows(self, x: Array, time: Array) -> Array:
        """`covariates` of rows that were not fitted."""
        if not self.pointwise:
            raise OptionError(
                "The tt= function's value for one row depends on the other rows, so it cannot be "
                "applied to new ones. Write it in terms of x, t and constants."
            )
        return self.covariates(x, time)

    def _basis(self, term: Term, time: Array) -> Array:
        """(times, k): B_k(t) of a tvc(). A time at a break belongs to the period that it ends."""
        if term.label not in self.knots:
            breaks = term.options["breaks"]
            return np.eye(len(breaks) + 1)[np.searchsorted(breaks, time)]
        from survform.numerics.splines import natural_basis

        return natural_basis(time, *self.knots[term.label], intercept=True)


def _names(design: Design, term: Term) -> list[str]:
    return design.column_names[term.start : term.stop]


def _functions(terms: list[Term], tt: Any) -> dict[str, Any]:
    """The function of each tt() term, from one function, a list or a dict."""
    labels = [term.label for term in terms]
    if not terms and tt is not None:
        raise OptionError("tt= is given, but the formula has no tt() term. Add one, as in tt(age).")
    if terms and tt is None:
        raise OptionError(f"{labels[0]} needs a function: tt=lambda x, t: x * np.log(t), say.")
    given = [tt] * len(terms)
    if isinstance(tt, Mapping):
        given = [tt.get(term.label, tt.get(term.options["variable"])) for term in terms]
    elif isinstance(tt, list | tuple):
        given = list(tt)
    several = isinstance(tt, Mapping | list | tuple)
    if (several and len(tt) != len(terms)) or not all(map(callable, given)):
        raise OptionError(
            f"tt= must be a function of (x, t), or a list or dict with one for each of "
            f"{listing(labels)}."
        )
    return dict(zip(labels, given, strict=True))


def _call(function: Any, x: Array, time: Array) -> Any:
    """One column goes as a vector. Several go as a matrix, with the times as a column."""
    # It gets copies, in case it changes its arguments.
    if x.shape[1] == 1:
        return function(x[:, 0].copy(), time.copy())
    return function(x.copy(), time[:, None].copy())


def _transform(term: Term, function: Any, x: Array, time: Array) -> Array:
    """(rows, q): the user's `function` of each row and its time, checked for shape and size."""
    with np.errstate(all="ignore"):
        result = _call(function, x, time)
    try:
        values = np.asarray(result, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(())
    if values.ndim not in (1, 2) or len(values) != len(time) or not values.size:
        raise OptionError(
            f"The tt= function of {term.label} must give a number, or a row of numbers, for each "
            f"of the {len(time):,} values of x and t, but gave the shape {values.shape}."
        )
    values = values.reshape(len(time), -1)
    if not -_HUGE < values.min() <= values.max() < _HUGE:
        bad = ~(np.abs(values) < _HUGE).all(axis=1)
        raise DataError(
            f"The tt= function of {term.label} is not finite at x = {listing(x[bad][0])} and "
            f"t = {listing(time[bad][:1])}. Change it, as from log(t) to log(t + 1)."
        )
    return values


def _is_pointwise(function: Any, x: Array, response: Surv, at_events: Array) -> bool:
    """Whether the values `at_events` stay the same among fewer events, and among more of the rows
    that are at risk with them, as a rank within the risk set would not."""
    rows = np.flatnonzero(response.event)
    time = response.time[rows]
    half = slice(len(rows) // 2, None)

    # Call it on half the events, and on those of 200 rows that are at risk at four of their times.
    sampled = np.arange(len(x))[:: len(x) // 200 + 1]
    times = np.quantile(time[half], [0, 0.25, 0.5, 0.75], method="lower")[:, None]
    entry = -np.inf if response.entry is None else response.entry[sampled]
    when, who = np.nonzero((entry < times) & (times <= response.time[sampled]))
    rows, time = np.append(rows[half], sampled[who]), np.append(time[half], times[when])
    with np.errstate(all="ignore"):
        again = np.asarray(_call(function, x[rows], time), dtype=float).ravel()
    wanted = at_events[half].ravel()
    return np.allclose(wanted, again[: len(wanted)], rtol=1e-9, atol=1e-12 * np.abs(wanted).max())


def _knots(term: Term, event_times: Array, df: int) -> tuple[Array, Array]:
    """Equally spaced quantiles of the event times; of the distinct ones, if those coincide."""
    for times in (event_times, np.unique(event_times)):
        knots = np.quantile(times, np.linspace(0, 1, df))
        if (np.diff(knots) > 0).all() and df <= len(np.unique(times)):
            return knots[1:-1], knots[[0, -1]]
    raise FormulaError(
        f"{term.label} has {df} degrees of freedom, but there are only {len(times)} distinct "
        "event times. Lower df."
    )


def cut(sets: RiskSets, breaks: Array | None, width: int) -> tuple[RiskSets, Array, Array]:
    """Cut the rows into epochs at `breaks`, or at every slot; `width` numbers will go with each.

    Gives the pieces' risk sets, whose slots are those of `sets`; each piece's row; and a time
    within each piece's epoch.
    """
    epochs = tiles.epochs(sets, sets.time if breaks is None else breaks)
    rows = np.flatnonzero(sets.last > sets.first)
    first, last = epochs.ids[sets.first[rows]], epochs.ids[sets.last[rows] - 1]
    pieces = Segments.from_sizes(last - first + 1)
    limits.check_result_size(
        pieces.bounds[-1],
        width + 4,
        "The table of rows at risk at each event time",
        "Use fewer breaks in tvc(), or round the times. A smooth tvc() or a tt() needs no such "
        "table, except with random effects, firth=, exact ties, an elastic net, or a function "
        "that compares rows.",
    )
    source = rows[pieces.ids]
    epoch = pieces.counting_from(first)

    # Slot numbers serve as the pieces' times. Only a row's last piece can end in its event.
    begins = epochs.starts[epoch]
    stop = np.minimum(sets.last[source], epochs.stops[epoch])
    failed = np.zeros(len(sets.last), bool)
    failed[sets.event_rows] = True
    event = failed[source] & (stop == sets.last[source])
    start = np.maximum(sets.first[source], begins)
    late = (start > begins).any()
    return RiskSets(stop, event, start if late else None, epoch), source, sets.time[begins]


def cut_sample(sets: RiskSets, breaks: Array | None, width: int) -> tuple[Array, Array, Array]:
    """Each piece's epoch, row and time as in `cut`; of a sample from every row and slot, if the
    pieces are many."""
    most = max(_SAMPLED_NUMBERS // width, 4 * len(sets.last))
    if breaks is None and tiles.count_at_risk(sets) > most:
        rows, slots = tiles.thinned(sets, most)
        return np.unique(slots, return_inverse=True)[1], rows, sets.time[slots]
    pieces, source, time = cut(sets, breaks, width)
    return pieces.row_strata, source, time


def contrast(design: Design, effects: TimeEffects | None, name: str, times: Array) -> Array:
    """(times, parameters): the change in the covariates when `name` goes up by one."""
    # A covariate's plain, tvc() and tt() columns all go by its own name.
    stems = list(design.column_names)
    for term in design.terms:
        if term.special in ("tt", "tvc"):
            for j in term.columns:
                stems[j] = term.options["variable"] + stems[j].removeprefix(term.label)
    unit = np.array([[stem == name for stem in stems]] * len(times), dtype=float)
    if not isinstance(name, str) or not unit.any():
        raise OptionError(
            f"The model has no covariate {name!r}. Use one of {listing(dict.fromkeys(stems), 12)}."
        )
    if effects is None:
        return unit

    # Another covariate's tt() function need not be defined at zero, so it is replaced.
    others = [term.label for term in design.special("tt") if not unit[0, term.columns].any()]
    silent = {label: _zeros(len(effects.names[label])) for label in others}
    part = replace(effects, functions=effects.functions | silent)
    # There is one coefficient only if 49 further units do 49 times as much as one.
    one, two, many = (part.for_new_rows(unit * level, times) for level in (1.0, 2.0, 50.0))
    if not np.allclose(many - one, 49 * (two - one), rtol=1e-8, atol=1e-9 * np.abs(many).max()):
        raise OptionError(
            f"The tt= function is not linear in {name}, so it has no coefficient at each time. "
            "Compare predictions instead."
        )
    return two - one


def _zeros(width: int) -> Any:
    """A tt() function whose `width` columns are all zero."""
    return lambda x, t: np.zeros((len(x), width))
