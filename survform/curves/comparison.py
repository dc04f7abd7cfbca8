"""Differences and ratios between groups' curves: the method behind `compare`.

Each kind of curves supplies `GroupValues`: a measure's value in every group, its variance, and its
covariance with the reference group's. That covariance is zero for independent samples. It is not
when the groups share clusters, a survey's sampling units, a propensity model, a regression or
imputations. `inference.delta.against_reference` then gives the confidence intervals and p-values,
with the curves' degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from survform import limits
from survform.curves.labels import label_parts
from survform.data.arguments import read_times
from survform.data.values import level_label
from survform.errors import DataError, OptionError, check_choice, listing, warn
from survform.inference.delta import against_reference
from survform.numerics import Array

if TYPE_CHECKING:
    from survform.curves.result import CurveResult

AREAS = ("rmst", "time_lost")
"""The measures that are areas under a curve, up to a horizon."""


class GroupValues(NamedTuple):
    """A measure's `value`, its `variance`, and the covariance that is `shared` with the reference
    group's. Each is (groups, times), or (groups, times, states) for curves of states or causes."""

    value: Array
    variance: Array
    shared: Array

    @classmethod
    def at_each(cls, times: Array, at: Callable[[float], tuple[Array, ...]]) -> GroupValues:
        """From a function that gives the three for one time."""
        return cls(*np.stack([at(float(time)) for time in times], axis=2))

    def subtracted_from(self, total: float | Array) -> GroupValues:
        """The estimates of a constant less this measure, such as 1 - survival."""
        return GroupValues(total - self.value, self.variance, self.shared)


def compare(
    curves: CurveResult, measure: Any, time: Any, reference: Any, cause: Any
) -> pd.DataFrame:
    """The table of `CurveResult.compare`."""
    left_out = measure is None or (time is None and not isinstance(measure, str))
    if left_out and len(curves._measures) == 1:  # as in the compare(36) of mean counts
        time = time if measure is None else measure
        measure = curves._measures[0]
    check_comparison(curves, measure)
    if measure == "median":
        if time is not None:
            raise OptionError("compare('median') takes no time. Remove it.")
        times = np.full(1, np.inf)  # it may need all of follow-up
    else:
        if time is None and measure in AREAS:
            time = curves._default_horizon()
        times = np.sort(read_times(time, "time"))
    base = reference_group(curves, reference)
    table, unknown = comparison_table(curves, measure, times, base, cause)
    curves._warn_of_few_events(times[0], base)
    if (table["std_err"] == 0).any():
        warn(
            "A difference has a standard error of 0, so its p-value is NaN. That happens before "
            "the first event, and between curves that are the same by construction. If there are "
            "no events yet, compare at a later time."
        )
    # Areas and medians have their own warnings, which say what becomes of each.
    if unknown.any() and measure not in (*AREAS, "median"):
        groups = listing(np.array(curves.groups)[unknown.any(axis=1)])
        when = ", ".join(f"{time:g}" for time in times[unknown.any(axis=0)][:5])
        warn(
            f"The curve of {groups} is not known at time={when}, so its comparisons are NaN. "
            "Choose a time within every group's follow-up."
        )
    return table.drop(columns="time") if np.ndim(time) == 0 else table


def check_comparison(curves: CurveResult, measure: Any) -> None:
    """Refuse a measure that these curves do not have, and a lone group."""
    is_hazard = isinstance(measure, str) and measure == "hazard"
    if is_hazard and "hazard" not in curves._measures and "cumhaz" in curves._measures:
        raise OptionError(
            "Step curves, such as Kaplan-Meier's, have no hazard rate at a time. Compare "
            "'cumhaz', or compare the 'hazard' of the smooth curves that survreg predicts."
        )
    check_choice("measure", measure, curves._measures)
    if len(curves.groups) < 2:
        raise DataError(
            f"There is only the curve {curves.groups[0]!r}, so none to compare. Compare curves "
            "that have two or more groups."
        )


def comparison_table(
    curves: CurveResult, measure: str, times: Array, base: int, cause: Any
) -> tuple[pd.DataFrame, Array]:
    """A row for each group but the reference, which is number `base`, and for each time and
    state. Then (groups, times): where a curve is not known, unless it is for a missing value."""
    names, chosen = _chosen_states(curves, cause)
    limits.check_result_size(
        len(curves.groups) * len(names), len(times), "The table", "Ask for fewer times."
    )
    estimates = curves._to_compare(measure, times, base)
    value, variance, shared = (np.atleast_3d(part)[:, :, chosen] for part in estimates)
    columns = against_reference(value, variance, shared, base, curves.alpha, curves._interval_df)

    others = np.delete(np.arange(len(curves.groups)), base)
    group, time, state = np.indices(columns["difference"].shape).reshape(3, -1)
    keys = {"group": pd.array(curves.groups, dtype="str").take(others[group]), "time": times[time]}
    one_was_named = cause is not None and np.ndim(cause) == 0
    if len(names) > 1 and not one_was_named:
        keys[curves._traits.split_by] = pd.array(names, dtype="str").take(chosen[state])
    table = pd.DataFrame(keys | {name: column.ravel() for name, column in columns.items()})
    return table, np.isnan(value).any(axis=2) & ~curves._lacks_covariates[:, None]


def reference_group(curves: CurveResult, reference: Any) -> int:
    """The position of the group that `reference` names: by its label, such as "rx=Obs", or by its
    level alone if the groups are those of one variable."""
    if reference is None:
        return 0
    label = level_label(reference) if np.ndim(reference) == 0 else None
    groups = curves.groups
    of_groups = label_parts(groups, curves._group_parts)
    levels = [parts[0][1] if len(parts) == 1 else "" for parts in of_groups]
    for known in (groups, levels):
        if label and label in known:
            return known.index(label)
    raise OptionError(f"reference={reference!r} is not a group. Use one of {listing(groups, 12)}.")


def _chosen_states(curves: CurveResult, cause: Any) -> tuple[list[str], Array]:
    """The names of all the states or causes, and the positions of those that `cause` names."""
    names = curves._state_names
    if cause is None:
        return names, np.arange(len(names))
    if not curves._traits.split_by:
        raise OptionError(
            f"cause={cause!r} is for curves of several causes or states, and these have one kind "
            "of event. Remove it, or compare the curves of cuminc()."
        )
    return names, np.array([names.index(name) for name in curves._choose(cause, "cause")])
