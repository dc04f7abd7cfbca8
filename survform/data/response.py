"""`Surv`: what is known of each event time."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import within_memory
from survform.data.status import check_censoring_flag, check_censoring_level, event_codes
from survform.data.values import Days, Factor, Logical, Value, read_column, to_numbers
from survform.errors import DataError, FormulaError, check_choice, check_flag, listing, warn
from survform.numerics import Array, all_below
from survform.numerics.sorting import are_whole, heavily_tied, order_of

_ARRAYS = ("time", "status", "upper", "entry", "right_trunc")
_TYPES = ("right", "left", "counting", "interval", "interval2", "mstate")
NEAR_TIE = float(np.sqrt(np.finfo(float).eps))
"""R's tolerance for tied times, 1.5e-8 of their mean. Two equal differences of dates, in years,
can differ in their last digits."""
_CLEARLY_APART = 1e-3
"""Times that differ by this share of their size do not differ by rounding error."""
_VAST = 1e100
"""No real time is this large, and its powers would overflow. It is a stand-in for infinity."""


class Surv:
    """The response of a survival analysis: a time and an event status for each row, as in R.

    | call | meaning |
    |---|---|
    | `Surv(t)`, `Surv(t, d)` | right-censored; `d` is 0/1, 1/2 or logical |
    | `Surv(start, stop, d)` | at risk on (start, stop] |
    | `Surv(t, d, type="left")` | left-censored where `d` is 0 |
    | `Surv(l, r, type="interval2")` | event in (l, r] |
    | `Surv(t1, t2, code, type="interval")` | codes 0 right, 1 exact, 2 left, 3 interval |
    | `Surv(t, categorical)` | multi-state; the first level is censoring |

    It is usually written inside a formula, where its arguments are columns or expressions.

    Parameters
    ----------
    time : array_like
        The follow-up time; or the start, or the left end, of an interval.
    time2 : array_like, optional
        The stop, or the right end, of the interval. With two arguments, it is the status.
    event : array_like, optional
        The status. Without one, every row is an event.
    type : {"right", "left", "counting", "interval", "interval2", "mstate"}, optional
        The kind of censoring. By default the arguments decide, as in the table above.
    left_trunc, right_trunc : array_like, optional
        Left truncation (delayed entry) and right truncation: a row is in the data only if
        `left_trunc` < T <= `right_trunc`.
    closed : bool
        Whether a row is at risk at its entry time itself.
    timefix : bool
        Whether rank-based methods take times that differ by rounding error as tied.

    Attributes
    ----------
    time : ndarray
        The time of the event or of censoring; for interval data, the lower bound or -inf.
    status : ndarray
        0 if right-censored, else 1 or the number of the state entered; -1 if missing.
    upper : ndarray or None
        For left- and interval-censored data, the upper bound or inf.
    entry, right_trunc : ndarray or None
        The truncation bounds.
    states : list of str or None
        For multi-state data, the names of states 1, 2, ...

    Examples
    --------
    >>> import survform as sf
    >>> lung = sf.datasets.load("lung")
    >>> sf.Surv(lung["time"], lung["status"])
    <Surv: 228 rows, 165 events, right-censored>
    >>> sf.Surv([2, 5], [4, None], type="interval2")
    <Surv: 2 rows, 1 events, left- or interval-censored>
    """

    time: Array
    status: Array
    upper: Array | None
    entry: Array | None
    right_trunc: Array | None
    states: list[str] | None

    @within_memory
    def __init__(
        self,
        time: Any,
        time2: Any = None,
        event: Any = None,
        type: str | None = None,
        *,
        left_trunc: Any = None,
        right_trunc: Any = None,
        closed: bool = False,
        timefix: bool = True,
    ) -> None:
        given = {"time": time, "time2": time2, "event": event}
        given |= {"left_trunc": left_trunc, "right_trunc": right_trunc}
        given = {role: value for role, value in given.items() if value is not None}
        names = {role: str(getattr(value, "name", None) or role) for role, value in given.items()}
        series = [value for value in given.values() if isinstance(value, pd.Series)]
        if any(not other.index.equals(series[0].index) for other in series[1:]):
            raise DataError("The Series given to Surv have different indexes. Align them first.")
        values = {role: read_column(value, names[role]) for role, value in given.items()}
        self._build(values, names, type, closed, timefix, None)
        self.index = series[0].index if series and len(series[0]) == len(self) else None
        self._validate(self.index)

    @classmethod
    def _from_values(
        cls,
        values: Mapping[str, Value],
        names: Mapping[str, str],
        type: str | None,
        closed: bool,
        timefix: bool,
        among: Array | None,
    ) -> Surv:
        """Build from a formula's evaluated arguments, of which only the rows `among` matter."""
        self = cls.__new__(cls)
        self._build(values, names, type, closed, timefix, among)
        return self

    def _build(
        self,
        values: Mapping[str, Value],
        names: Mapping[str, str],
        type: str | None,
        closed: bool,
        timefix: bool,
        among: Array | None,
    ) -> None:
        """Set every attribute from the arguments' `values`, whose `names` are for messages."""
        roles = _assign_roles(values, type)
        self.names = {role: names[argument] for role, argument in roles.items()}
        self.closed = check_flag("closed", closed)
        self.timefix = check_flag("timefix", timefix)
        n = max((len(v) for v in values.values() if len(v) != 1), default=1)
        if any(len(value) not in (1, n) for value in values.values()):
            sizes = ", ".join(f"{names[k]} has {len(value)}" for k, value in values.items())
            raise DataError(f"The arguments of Surv must have the same length, but {sizes}.")
        if type not in ("interval", "interval2"):
            _check_order(values, names, roles)

        # Start from right-censored rows that are all events. `np.full` copies, or repeats a scalar.
        times = {
            role: np.full(n, to_numbers(values[argument], names[argument]))
            for role, argument in roles.items()
            if role != "status"
        }
        self.unit = "days" if isinstance(values[roles["time"]], Days) else None
        self.time = times["time"]
        self.upper = None
        self.states = None
        self.entry = times.get("entry")
        self.right_trunc = times.get("right_trunc")
        self.status = np.ones(n, np.int32)
        self.event_label = "every row"
        if closed and self.entry is None:
            raise FormulaError("closed=TRUE is about entry times. Give a start or left_trunc=.")

        if type == "interval":
            code = np.broadcast_to(to_numbers(values["event"], names["event"]), n)
            self._set_coded_bounds(times["upper"], code, among)
        elif type == "interval2":
            self._set_bounds(self.time, times["upper"])
        elif "status" in roles:
            self._set_status(values[roles["status"]], type, among)
        if type == "left":
            lower = np.where(self.status == 1, self.time, -np.inf)
            self._set_bounds(lower, np.where(self.status < 0, np.nan, self.time))
        # A row with any missing time is a missing row.
        for bound in (self.time, self.entry, self.right_trunc):
            if bound is not None and not all_below(bound):
                self.status[np.isnan(bound)] = -1

    def _set_status(self, value: Value, type: str | None, among: Array | None) -> None:
        """Read the status: a declared factor gives states, and anything else events."""
        name = self.names["status"]
        if type == "mstate":
            value = Factor.of(value, name)
        if isinstance(value, Factor) and not value.text:
            if type == "left" or len(value.levels) < 2:
                raise DataError(
                    f"The status {name} is a factor with levels {listing(value.labels)}. It needs "
                    "censoring as its first level, then the causes or states, and cannot be "
                    "left-censored."
                )
            limits.check_states(value.labels[1:], f"The status {name}")
            check_censoring_level(value.labels, name)
            codes = value.codes
            self.states = value.labels[1:]
            self.event_label = f"{name} is not {value.labels[0]!r}"
        else:
            codes, self.event_label = event_codes(value, name, among)
        check_censoring_flag(name)
        self.status = np.full(len(self), codes, np.int32)

    def _set_coded_bounds(self, second: Array, code: Array, among: Array | None) -> None:
        """Set the bounds from R's codes: 0 right-censored, 1 exact, 2 left-censored, 3 interval.

        Only an interval uses the `second` time.
        """
        known = np.isin(code, (0, 1, 2, 3))
        wrong = code[~known & ~np.isnan(code) & (True if among is None else among)]
        if len(wrong):
            raise DataError(
                f"The code {self.names['status']} holds {listing(np.unique(wrong))}. Use 0 for "
                "right-censored, 1 for exact, 2 for left-censored and 3 for an interval."
            )
        upper = np.select([code == 0, code == 3], [np.inf, second], self.time)
        unknown = ~known | np.isnan(self.time) | np.isnan(upper)
        self._set_bounds(np.where(code == 2, -np.inf, self.time), upper)
        self.status[unknown] = -1

    def _set_bounds(self, lower: Array, upper: Array) -> None:
        """Set each event time to lie in (lower, upper]. A missing bound is an open end."""
        no_lower = np.isnan(lower) | (lower == -np.inf)
        no_upper = np.isnan(upper) | (upper == np.inf)
        self.status = np.where(no_lower & no_upper, -1, ~no_upper).astype(np.int32)
        # Zero is the origin, and so an open end, unless the scale has negative values too.
        if not ((lower < 0) & ~no_lower).any() and not (upper < 0).any():
            no_lower |= (lower == 0) & (upper > 0) & ~no_upper
        self.time = np.where(no_lower, -np.inf, lower)
        self.upper = np.where(no_upper, np.inf, upper)
        self.event_label = "known to have happened"

    @cached_property
    def index(self) -> pd.Index | None:
        """The index of the Series that it was made from, against which covariates are checked."""
        return None

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Any) -> Surv:
        part = object.__new__(type(self))
        vars(part).update(vars(self))
        if self.index is not None:
            part.index = self.index[np.atleast_1d(np.arange(len(self))[rows])]
        for name in _ARRAYS:
            values = getattr(self, name)
            if values is not None:
                setattr(part, name, np.atleast_1d(values[rows]))
        return part

    def __repr__(self) -> str:
        events = int(self.event.sum())
        return f"<Surv: {len(self)} rows, {events} events, {self.describe()}>"

    @property
    def event(self) -> Array:
        """Whether an event, of any kind, is known to have happened."""
        return self.status > 0

    @property
    def missing(self) -> Array:
        """Whether each row's time or status is unknown."""
        return self.status < 0

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Lower and upper bounds of each event time: equal if exact, infinite if open."""
        upper = np.where(self.event, self.time, np.inf) if self.upper is None else self.upper
        return self.time, upper

    @property
    def features(self) -> frozenset[str]:
        """Which of "entry", "interval", "right_trunc" and "states" a model must handle."""
        parts = {"entry": self.entry, "interval": self.upper, "states": self.states}
        parts["right_trunc"] = self.right_trunc
        return frozenset(name for name, part in parts.items() if part is not None)

    def describe(self) -> str:
        """The kind of censoring and truncation, in words.

        Returns
        -------
        str
            The phrase that summaries and error messages use.

        Examples
        --------
        >>> import survform as sf
        >>> sf.Surv([0, 3], [4, 8], [1, 0]).describe()
        'late entry (start-stop)'
        """
        return ", ".join(FEATURE_NAMES[f] for f in sorted(self.features)) or "right-censored"

    def equals(self, other: Surv) -> bool:
        """Whether two responses say the same of every row.

        Parameters
        ----------
        other : Surv
            The response to compare with.

        Returns
        -------
        bool
            True if they differ by no more than rounding error, however the status was coded.

        Examples
        --------
        >>> import survform as sf
        >>> sf.Surv([5, 8], [1, 0]).equals(sf.Surv([5, 8], [True, False]))
        True
        """
        pairs = [(getattr(self, name), getattr(other, name)) for name in _ARRAYS]
        alike = (self.closed, self.states, len(self)) == (other.closed, other.states, len(other))
        return alike and all(
            a is b if a is None or b is None else np.allclose(a, b, rtol=1e-12, atol=0)
            for a, b in pairs
        )

    def _validate(self, index: pd.Index | None = None, negative: bool = True) -> None:
        """Raise a `DataError` for impossible rows, such as those that end before they start.

        The constructor does this already, and allows negative times.

        Parameters
        ----------
        index : pandas.Index, optional
            The names of the rows in the error; by default their positions.
        negative : bool
            Whether to allow negative times.

        Examples
        --------
        >>> import survform as sf
        >>> sf.Surv([5, 8], [1, 0])._validate(negative=False)
        """

        def refuse(bad: Array, problem: str, values: Array, remedy: str) -> None:
            """Raise if any row that is not missing is `bad`, quoting its `values`."""
            rows = np.flatnonzero(bad & ~self.missing)
            if len(rows):
                labels = rows if index is None else index[rows[:6]]
                raise DataError(
                    f"{problem} in {len(rows)} row(s): {listing(values[rows])} at index "
                    f"{listing(labels)}. {remedy}"
                )

        name = self.names["time"]
        fix = "Correct them, or leave them out with subset=."
        # Most responses are right-censored and sound, which takes little to see.
        plain = self.upper is None and self.entry is None and self.right_trunc is None
        if plain and all_below(self.time, _VAST) and (negative or not (self.time < 0).any()):
            return
        lower, upper = self.bounds
        infinite = np.isinf(lower) if self.upper is None else (lower == np.inf) | (upper == -np.inf)
        advice = "Censor such rows at their last follow-up."
        refuse(infinite, f"The time {name} is infinite", lower, advice)
        if self.upper is None:
            refuse(np.abs(lower) >= _VAST, f"The time {name} is vast", lower, advice)
        else:
            problem = f"The interval's left end {name} is above its right end"
            refuse(lower > upper, problem, lower, fix)
        known = np.where(np.isfinite(lower), lower, upper)
        # Start-stop rows may be on any scale, such as the days before and after an operation.
        if not negative and (self.entry is None or "left_trunc" in self.names):
            refuse(known < 0, f"The time {name} is negative", known, fix)
        if self.entry is not None:
            entry = self.entry
            end = np.where(self.event, upper, lower)
            late = entry > end if self.closed else entry >= end
            problem = f"The start (entry) time {self.names['entry']} is not before {name}"
            advice = f"{fix} If a row is at risk at its entry time, use closed=TRUE."
            refuse(late, problem, entry, advice)
        if self.right_trunc is not None:
            # An exact time may equal the bound. A censored one lies strictly after `lower`.
            beyond = np.where(lower == upper, lower > self.right_trunc, lower >= self.right_trunc)
            problem = f"The time {name} is beyond right_trunc={self.names['right_trunc']}"
            refuse(beyond, problem, lower, fix)

    def _with_near_ties_merged(self) -> tuple[Surv, Array | None]:
        """Replace each chain of times that differ only by rounding error by its smallest.

        As in R, neighbours are tied within `NEAR_TIE` times the mean size of the distinct times.
        If finding them took a sort, the order of the times and the entry times comes second, so
        that the risk sets need not sort again.
        """
        if not self.timefix:
            return self, None
        names = [n for n in _ARRAYS if n != "status" and getattr(self, n) is not None]
        # Whole numbers are at least 1 apart, which at this size is twice the tolerance.
        if all(are_whole(getattr(self, name), 0.5 / NEAR_TIE) for name in names):
            return self, None
        times = np.concatenate([getattr(self, name) for name in names])
        order = None
        if heavily_tied(times):
            codes, distinct = pd.factorize(times, sort=True, use_na_sentinel=False)
            moved, targets = near_ties(distinct, self.names["time"])
            distinct[moved] = targets
            times = distinct[codes] if len(moved) else times
        else:
            order = order_of(times)
            moved, targets = near_ties(times[order], self.names["time"])
            times[order[moved]] = targets
        if not len(moved):
            return self, order
        merged = copy.copy(self)
        for name, values in zip(names, np.split(times, len(names)), strict=True):
            setattr(merged, name, values)
        return merged, order


def near_ties(ordered: Array, name: str) -> tuple[Array, Array]:
    """The places of the ascending times that are to be merged, and the time that each becomes."""
    low, high = np.searchsorted(ordered, -np.inf, "right"), np.searchsorted(ordered, np.inf)
    finite = ordered[low:high]
    if len(finite) < 2:
        return np.empty(0, np.intp), np.empty(0)
    fresh = np.append(True, finite[1:] != finite[:-1])
    n_distinct = np.count_nonzero(fresh)
    mean_size = np.abs(finite).sum(where=fresh) / n_distinct
    close = 1 + np.flatnonzero(np.diff(finite) <= NEAR_TIE * mean_size)
    # Each run of consecutive `close` times is a chain, whose head is the time just before the run.
    starts_chain = np.diff(close, prepend=-1) > 1
    heads = np.maximum.accumulate(np.where(starts_chain, close - 1, 0))
    differs = finite[close] != finite[heads]
    moved, targets = close[differs], finite[heads[differs]]
    # A few huge times raise the mean, and so the tolerance, until it swallows the small ones.
    # One such merge, or 2% of the times, is too few to be worth a warning.
    far = finite[moved] - targets > _CLEARLY_APART * np.abs(finite[moved])
    changed = np.count_nonzero(far & fresh[moved])
    if changed > max(1, 0.02 * n_distinct):
        warn(
            f"{name} spans so wide a range that {changed} clearly different times count as "
            "ties, as they do in R. Surv(..., timefix=FALSE) keeps them apart."
        )
    return low + moved, targets


FEATURE_NAMES = {
    "entry": "late entry (start-stop)",
    "interval": "left- or interval-censored",
    "right_trunc": "right-truncated",
    "states": "multi-state (a factor status)",
}


def _assign_roles(given: Mapping[str, Value], type: str | None) -> dict[str, str]:
    """Which argument is the time, the status, the upper bound and the entry time."""
    if type is not None:
        check_choice("type", type, _TYPES)
    rest = [name for name in ("time2", "event") if name in given]
    # How many arguments each type takes after the first.
    needs = {"right": (0, 1), "left": (1,), "counting": (2,), "interval": (2,), "interval2": (1,)}
    if "time" not in given or len(rest) not in needs.get(type or "", (0, 1, 2)):
        raise FormulaError(
            f"Surv has the wrong number of arguments for type={type!r}. Use Surv(time, status), "
            "Surv(start, stop, status), Surv(left, right, type='interval2') or "
            "Surv(time1, time2, code, type='interval')."
        )
    if type in ("interval", "interval2"):
        roles = dict(zip(("time", "upper", "status"), ["time", *rest], strict=False))
    elif len(rest) == 2:
        roles = {"entry": "time", "time": "time2", "status": "event"}
    else:
        roles = dict(zip(("time", "status"), ["time", *rest], strict=False))
    if "left_trunc" in given:
        if "entry" in roles:
            raise FormulaError("Surv has both a start time and left_trunc=. Give only one.")
        # The second role records that the entry is a truncation time, and not a row's start.
        roles |= {"entry": "left_trunc", "left_trunc": "left_trunc"}
    if "right_trunc" in given:
        roles["right_trunc"] = "right_trunc"
    return roles


def _check_order(
    values: Mapping[str, Value], names: Mapping[str, str], roles: Mapping[str, str]
) -> None:
    """Refuse a status in the place of the time.

    The sign is a time that is logical; or one that is all 0, 1 or 2 beside a status that is mostly
    above 2. Five rows are too few to judge by, and the first thousand are enough.
    """
    time = values[roles["time"]]
    status = values[roles["status"]] if "status" in roles else None
    swapped = isinstance(time, Logical) and not np.isnan(time.values).all()
    if isinstance(time, np.ndarray) and isinstance(status, np.ndarray) and len(time) > 5:
        head = time[:1000]
        large = status[:1000] > 2
        if 2 * np.count_nonzero(large) > len(large):
            swapped = bool(np.isin(head[~np.isnan(head)], (0, 1, 2)).all())
    if swapped:
        raise DataError(
            f"The time {names[roles['time']]} looks like a status. The status comes last: "
            "Surv(time, status) or Surv(start, stop, status)."
        )
