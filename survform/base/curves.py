"""Survival curves as step functions, whichever estimator made them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform import limits
from survform.base.intervals import CONF_TYPES, probability_limits
from survform.base.prediction import read_probs, read_times
from survform.base.result import Result, make_summary
from survform.errors import check_alpha, check_choice
from survform.numerics import Array
from survform.numerics.inference import critical_value
from survform.numerics.segments import Segments
from survform.report.table import Table, confidence
from survform.response import Surv
from survform.risksets import RiskSets
from survform.storage import Storable

if TYPE_CHECKING:
    from survform.report.summary import Summary


@dataclass(frozen=True)
class RiskTable(Storable):
    """Weighted counts at each observed time of each group.

    `entries` is None without late entry. Otherwise it is a table of the distinct entry times,
    whose `n_risk` is the weight that enters at or after each.
    """

    groups: Segments
    time: Array
    n_risk: Array
    n_event: Array
    n_censor: Array
    entries: RiskTable | None = None
    closed: bool = False

    @classmethod
    def of(cls, sets: RiskSets, response: Surv, weights: Array) -> RiskTable:
        """From risk sets that were built with ``every_time=True``."""
        entries = None
        if response.entry is not None:
            never = np.zeros(len(weights), bool)
            starts = RiskSets(
                response.entry,
                never,
                None,
                sets.row_strata,
                n_strata=len(sets.strata),
                every_time=True,
            )
            none = np.zeros(len(starts))
            entries = cls(starts.strata, starts.time, starts.at_risk(weights), none, none)
        n_censor = sets.exits(np.where(response.event, 0.0, weights))
        n_risk, n_event = sets.at_risk(weights), sets.events(weights)
        return cls(sets.strata, sets.time, n_risk, n_event, n_censor, entries, response.closed)

    def at_risk(self, group: Array, times: Array) -> Array:
        """The weight at risk in `group` at `times`, which broadcast."""
        leaving = self.groups.cumsum(self.n_event + self.n_censor, reverse=True)
        count = self._from(leaving, group, times, "left")
        if self.entries is not None:
            side = "right" if self.closed else "left"
            waiting = self.entries._from(self.entries.n_risk, group, times, side)
            count = np.where(count - waiting > 1e-12 * count, count - waiting, 0.0)
        return count

    def _from(self, values: Array, group: Array, times: Array, side: Any) -> Array:
        position = self.groups.search(self.time, group, times, side)
        return np.where(position < self.groups.stops[group], np.append(values, 0.0)[position], 0.0)


@dataclass(frozen=True)
class Steps(Storable):
    """Estimates on the rows of a `RiskTable`. `std_err` is that of `survival` itself."""

    survival: Array
    std_err: Array
    cumhaz: Array
    cumhaz_se: Array


class Curves(Result):
    """One survival curve for each group. Every table is long, and ordered by `group`."""

    def __init__(
        self,
        title: str,
        labels: Sequence[str],
        table: RiskTable,
        steps: Steps,
        *,
        sizes: Array,
        conf_type: str = "log",
        alpha: float = 0.05,
        facts: Sequence[tuple[str, str]] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self._title, self.groups, self._table, self._steps = title, list(labels), table, steps
        self.conf_type = check_choice("conf_type", conf_type, CONF_TYPES)
        self.alpha, self._sizes = check_alpha(alpha), sizes
        self._facts, self.notes = list(facts), list(notes)

    def _frame(self, group: Array, **columns: Array) -> pd.DataFrame:
        labels = pd.array(self.groups, dtype="str").take(np.ravel(group))
        return pd.DataFrame({"group": labels} | {k: np.ravel(v) for k, v in columns.items()})

    def _limits(self, survival: Array, std_err: Array) -> tuple[Array, Array]:
        return probability_limits(survival, std_err, critical_value(self.alpha), self.conf_type)

    def _estimates(self, steps: Steps) -> dict[str, Array]:
        lower, upper = self._limits(steps.survival, steps.std_err)
        columns = {"survival": steps.survival, "std_err": steps.std_err}
        columns |= {"lower": lower, "upper": upper}
        return columns | {"cumhaz": steps.cumhaz, "cumhaz_se": steps.cumhaz_se}

    def _grid(self, values: Array) -> tuple[Array, ...]:
        """Every pair of a group and a value, as (groups, values) arrays."""
        limits.check_result_size(len(self.groups), len(values), "The table", "Ask for fewer.")
        return np.broadcast_arrays(np.arange(len(self.groups))[:, None], values)

    def to_frame(self) -> pd.DataFrame:
        """A row for each observed time."""
        table = self._table
        counts = {name: getattr(table, name) for name in ("time", "n_risk", "n_event", "n_censor")}
        return self._frame(table.groups.ids, **counts, **self._estimates(self._steps))

    def at(self, times: Any) -> pd.DataFrame:
        """The curves at `times`; NaN past a group's last observation, unless it has reached 0.

        `n_event` and `n_censor` count from the next earlier of `times`.
        """
        table, groups = self._table, self._table.groups
        group, time = self._grid(read_times(times))
        position = groups.search(table.time, group, time)
        values = {
            name: groups.before(column, group, position, float(name == "survival"))
            for name, column in vars(self._steps).items()
        }
        unknown = (time > table.time[groups.stops - 1][group]) & (values["survival"] > 0)
        steps = Steps(**{name: np.where(unknown, np.nan, v) for name, v in values.items()})
        counts = {"n_risk": table.at_risk(group, time)}
        _, first, back = np.unique(time[0], return_index=True, return_inverse=True)
        for name in ("n_event", "n_censor"):
            total = groups.before(groups.cumsum(getattr(table, name)), group, position)
            counts[name] = np.diff(total[:, first], prepend=0.0)[:, back]
        return self._frame(group, time=time, **counts, **self._estimates(steps))

    def quantile(self, probs: Any = (0.25, 0.5, 0.75)) -> pd.DataFrame:
        """The times by which a share `probs` has failed, with Brookmeyer and Crowley's limits."""
        group, prob = self._grid(read_probs(probs))
        curves = (self._steps.survival, *self._limits(self._steps.survival, self._steps.std_err))
        table = self._table
        times = [crossing_times(table.groups, table.time, curve, 1 - prob[0]) for curve in curves]
        return self._frame(group, prob=prob, quantile=times[0], lower=times[1], upper=times[2])

    def median(self) -> pd.DataFrame:
        """The quantile at one half."""
        return self.quantile(0.5)

    def summary(self) -> Summary:
        """Each group's size, events and median."""
        median, level = self.median(), confidence(self.alpha)
        events = self._table.groups.reduce(np.add, self._table.n_event)
        table = pd.DataFrame({"n": self._sizes, "events": events, "median": median["quantile"]})
        table[[f"lower {level}", f"upper {level}"]] = median[["lower", "upper"]]
        facts = Table.of_facts([*self._facts, ("Intervals", self.conf_type)])
        groups = Table.of_frame(table.set_axis(self.groups), most=200)
        return make_summary(self._title, [facts, groups], self.notes)


def crossing_times(groups: Segments, time: Array, curve: Array, levels: Array) -> Array:
    """(groups, levels): when each step function first falls to a level, or NaN if never.

    If it rests exactly on the level, the answer is the middle of that stretch, as in R.
    """
    padded, out = np.append(time, np.nan), np.empty((len(groups), len(levels)))
    for k, level in enumerate(levels):
        reached, passed = groups.first(curve <= level + 1e-9), groups.first(curve < level - 1e-9)
        out[:, k] = (padded[reached] + padded[np.where(passed < 0, groups.stops - 1, passed)]) / 2
    return out
