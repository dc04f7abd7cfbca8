"""Each row's influence on a nonparametric curve, as residuals and as pseudo-values.

For an estimate theta and a row of weight w_i, the residual is d theta / d w_i (the infinitesimal
jackknife), and the influence U_i is w_i times that. Among n subjects, leaving one out changes
theta by about -U_i, so the jackknife's pseudo-value n theta - (n - 1) theta_(-i) is to first
order

    theta + n U_i

(Parner, Andersen and Overgaard 2023). Each estimator supplies U, through `_row_effects`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice
from survform.base.collapse import level_index
from survform.curves.result import CurveResult
from survform.data.arguments import read_times
from survform.data.values import Factor
from survform.errors import DataError, OptionError, check_choice, check_flag, listing, warn
from survform.formula.frame import ModelFrame
from survform.inference.sampling.late_entry import check_pseudo_entry, late_share
from survform.numerics import Array
from survform.numerics.linalg import group_sums

# The names of a quantity, ours and R's, and what `_row_effects` calls it.
_KINDS = {
    **dict.fromkeys(("survival", "probability", "incidence", "surv", "pstate"), "probability"),
    **dict.fromkeys(("cumhaz", "chaz"), "cumhaz"),
    **dict.fromkeys(("rmst", "time_lost", "rmts", "sojourn", "auc"), "area"),
}


@dataclass(frozen=True)
class CurveSubjects:
    """The rows behind some curves: each one's label, weight and curve, and its id and cluster.

    `declared` is whether the weights came with a meaning, and not as a bare column. `late` is
    the share of the subjects who entered after some event.
    """

    index: pd.Index
    weights: Array
    group: Array
    id: Factor | None
    cluster: Factor | None
    declared: bool = False
    late: float = 0.0

    @classmethod
    def of(cls, frame: ModelFrame, rows: Any = slice(None)) -> CurveSubjects:
        id, cluster = (frame.groups.get(name) for name in ("id", "cluster"))
        return cls(
            frame.index[rows],
            frame.weights[rows],
            frame.groups["group"].codes[rows],
            None if id is None else id[rows],
            None if cluster is None else cluster[rows],
            bool(frame.sample.declared),
            late_share(frame.response, rows, None if id is None else id[rows]),
        )

    def collapse(self, units: Factor, values: Array, name: str) -> tuple[Array, pd.Index, Array]:
        """The sums of `values` within units, in order of appearance; their labels and curves."""
        codes, used = pd.factorize(units.codes)
        group = np.zeros(len(used), np.intp)
        group[codes] = self.group
        if (torn := group[codes] != self.group).any():
            raise DataError(
                f"The {name} {listing(pd.unique(units.levels[units.codes[torn]]))} has rows in "
                "more than one curve, so they cannot be added up. Use collapse=False."
            )
        sums = group_sums(codes, len(used), np.ones(len(codes)), values)
        return sums, level_index(units)[used].rename(name), group


@dataclass(frozen=True)
class RowEffects:
    """What some curves estimate at one time, (curves, k), and each row's (n, k) influence on its
    own curve's estimate. `names` labels the k states, causes or transitions, if there are any."""

    estimate: Array
    influence: Array
    names: pd.Index | None = None


def _effects(curves: WithRowInfluence, times: Any, kind: Any) -> tuple[CurveSubjects, RowEffects]:
    """The curves' rows, and their influence at all `times`, side by side."""
    kind = _KINDS[check_choice("kind", kind.lower() if isinstance(kind, str) else kind, _KINDS)]
    times = read_times(times)
    rows = curves._curve_subjects
    if rows is None:
        raise DataError("These curves were saved without a record of their rows. Fit them again.")
    limits.check_result_size(len(rows.index), len(times), "The table", "Ask for fewer times.")
    if (short := curves._known_until() < times.max()).any():
        warn(
            f"Time {times.max():g} is past the last observation of "
            f"{listing(np.array(curves.groups)[short])}, so the curve is taken to stay flat from "
            f"there, as in R. Use times up to {curves._known_until().min():g}."
        )
    each = curves._row_effects(times, kind)
    columns = pd.Index(times, name="time")
    if each[0].names is not None:
        columns = pd.MultiIndex.from_product([columns, each[0].names])
    estimate = np.hstack([one.estimate for one in each])
    return rows, RowEffects(estimate, np.hstack([one.influence for one in each]), columns)


def residuals(
    curves: WithRowInfluence,
    times: Any = None,
    kind: str = "survival",
    *,
    collapse: bool = False,
    weighted: bool | None = None,
    method: int = 1,
) -> pd.DataFrame:
    """Each row's influence on its curve at `times`: the infinitesimal jackknife."""
    collapse = check_flag("collapse", collapse)
    weighted = collapse if weighted is None else check_flag("weighted", weighted)
    if not isinstance(method, int) or method not in (1, 2):
        raise OptionError(f"method={method!r} must be 1 or 2, which agree. Remove it.")
    rows, effects = _effects(curves, times, kind)
    values = effects.influence if weighted else effects.influence / rows.weights[:, None]
    index = rows.index
    if collapse:
        name, units = ("id", rows.id) if rows.cluster is None else ("cluster", rows.cluster)
        if units is None:
            raise OptionError("collapse=True adds up each subject's rows. Fit with id=.")
        values, index, _ = rows.collapse(units, values, name)
    return pd.DataFrame(values + 0.0, index, effects.names)  # adding zero turns -0.0 into 0.0


class WithRowInfluence(CurveResult):
    """Nonparametric curves that keep a record of their rows."""

    _curve_subjects: Any = None
    """The `CurveSubjects`. Files that were saved without the rows lack them."""

    def _known_until(self) -> Array:
        """The time after which each curve is not known."""
        raise NotImplementedError

    def _row_effects(self, times: Array, kind: str) -> list[RowEffects]:
        """At each time, the rows' influence on the "probability", the "cumhaz" or the "area"."""
        raise NotImplementedError

    @with_advice
    def residuals(
        self,
        times: Any = None,
        kind: str = "survival",
        *,
        collapse: bool = False,
        weighted: bool | None = None,
        method: int = 1,
    ) -> pd.DataFrame:
        """Each row's influence on its curve at `times`: the infinitesimal jackknife.

        Parameters
        ----------
        times : float or array_like
            The times at which the curve, or the area under it, is taken.
        kind : str
            "survival" (or "probability", "incidence") for the curve's height, "cumhaz" for the
            cumulative hazard, or "rmst" (or "time_lost") for the area under the curve up to each
            time. R's "pstate", "surv", "chaz", "sojourn", "rmts" and "auc" are understood too.
        collapse : bool
            Add up the rows of each cluster, or else of each `id`.
        weighted : bool, optional
            Multiply by the case weights. By default, only when collapsing.
        method : {1, 2}
            R's choice between two algorithms for the same numbers. Either gives those numbers.

        Returns
        -------
        DataFrame
            A row for each row used, or for each cluster, and a column for each time. With several
            states the columns are (time, state), or (time, transition) for the cumulative hazard.

        Notes
        -----
        A residual is the derivative of the estimate by the row's weight. Weighted and collapsed,
        the residuals of one curve add up to zero, and their squares to its robust variance, unless
        the weights are `Counts`, a `Survey` or a `Propensity`, which have rules of their own.

        Examples
        --------
        >>> import survform as sf
        >>> lung = sf.datasets.load("lung")
        >>> curve = sf.survfit("Surv(time, status) ~ 1", lung, variance="robust")
        >>> round(float((curve.residuals(365)[365] ** 2).sum() ** 0.5), 5)
        0.03582
        """
        return residuals(self, times, kind, collapse=collapse, weighted=weighted, method=method)


@with_advice
def pseudo(
    curves: WithRowInfluence, times: Any, kind: str = "survival", *, collapse: bool = True
) -> pd.DataFrame:
    """Jackknife pseudo-values (pseudo-observations) of survival, cumulative incidence or the RMST.

    Each subject gets a complete outcome in place of a censored one, for use in an ordinary
    regression.

    Parameters
    ----------
    curves : result of survfit or cuminc
        Kaplan-Meier, Fleming-Harrington or Aalen-Johansen curves, or cumulative incidences.
    times : float or array_like
        The times at which the curve, or the area under it, is taken.
    kind : str
        "survival" (or "probability", "incidence"), "cumhaz", or "rmst" (or "time_lost"), as in
        the curves' `residuals`.
    collapse : bool
        Give one row for each `id`, if some have several.

    Returns
    -------
    DataFrame
        A row for each row used, indexed like the data, or for each `id`. A column for each time;
        with several states the columns are (time, state), or (time, transition) for "cumhaz".

    Notes
    -----
    The pseudo-value of subject i is ``estimate + n * U[i]``, where U is the weighted influence
    on the subject's own curve and n that curve's number of subjects. This is the first-order
    form of the jackknife's ``n * estimate - (n - 1) * (estimate without i)``. Without censoring
    or weights it is the outcome itself, and its mean is always the estimate.

    With a plain column of weights that formula is R's, and the values are no longer on the scale of
    the outcome. Under `Counts`, a `Survey` or a `Propensity`, U is per unit of weight and n is the
    total weight. The values are then on the scale of the outcome, and their weighted mean is the
    estimate: give the regression the same weights.

    A regression on pseudo-values needs a robust variance, and censoring that does not depend on
    the covariates, except those that define the curves. With late entry it is biased, and
    there is a warning.

    References
    ----------
    Andersen and Pohar Perme (2010). Pseudo-observations in survival analysis. Statistical
    Methods in Medical Research 19, 71-99.

    Parner, Andersen and Overgaard (2023). Regression models for censored time-to-event data
    using infinitesimal jack-knife pseudo-observations, with applications to left-truncation.
    Lifetime Data Analysis 29, 654-671.

    Examples
    --------
    >>> import survform as sf
    >>> curve = sf.survfit("Surv(time, status) ~ 1", sf.datasets.load("lung"))
    >>> sf.pseudo(curve, 365)[365].head(3).round(3).tolist()
    [-0.242, 1.124, 1.124]
    """
    if not isinstance(curves, WithRowInfluence):
        raise OptionError(
            "pseudo takes the curves of survfit or cuminc, for data that are not "
            f"interval-censored, and not a {type(curves).__name__}."
        )
    rows, effects = _effects(curves, times, kind)
    check_pseudo_entry(rows.late)
    values = effects.influence
    index, group = rows.index, rows.group
    subject = np.arange(len(index)) if rows.id is None else rows.id.codes
    # Number the pairs of a subject and a curve, since a subject may have rows in several curves.
    present, member = np.unique(subject * len(curves.groups) + group, return_inverse=True)
    stands_for = np.ones(len(present))  # how many people each subject of each curve is
    if rows.declared:
        stands_for = np.bincount(member, rows.weights) / np.bincount(member)
        values = values / stands_for[member, None]
    sizes = np.bincount(present % len(curves.groups), stands_for)
    if check_flag("collapse", collapse) and rows.id is not None and np.bincount(subject).max() > 1:
        values, index, group = rows.collapse(rows.id, values, "id")
    values = effects.estimate[group] + sizes[group, None] * values
    return pd.DataFrame(values, index, effects.names)
