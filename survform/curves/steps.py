"""Survival curves as step functions: their values, their quantiles and their counts.

All the groups' steps are the rows of one table. A curve S is right-continuous, and is 1 before
its first row. Its p-th quantile is the first time at which S(t) <= 1 - p.

Areas, smoothed hazards and comparisons are weighted sums of a curve, sum w_k S_k. Let e_j be the
error of the j-th step of log S, so that S_k is in error by S_k (e_1 + ... + e_k). If the e_j are
uncorrelated, with the variances v_j (for Greenwood, d / (n (n - d))), then

    var(sum w_k S_k) = sum_j L_j^2 v_j,    where L_j = sum over k >= j of w_k S_k.

`_increments` gives v, and `_leverage` gives L. For a sum of cumulative hazards, L_j is the sum
of the w_k alone. An estimator whose steps are correlated overrides `_linear_variance`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice
from survform.curves import tails
from survform.curves.result import CurveResult
from survform.data.arguments import read_probs, read_times
from survform.errors import check_alpha, check_choice, listing, warn
from survform.inference.delta import Prediction
from survform.inference.intervals import (
    CONF_TYPES,
    CUMHAZ_CONF_TYPES,
    positive_limits,
    probability_limits,
)
from survform.inference.tails import critical_value
from survform.numerics import Array, ratio
from survform.numerics.steps import (
    crossing_times,
    quantile_errors,
    upper_crossing_times,
)
from survform.risksets.table import RiskTable, Steps

_DENSITY_WINDOW = 0.05
"""The density at a quantile is the curve's slope from this far above the level to as far below."""


class StepCurves(CurveResult):
    """Curves that are known at the steps of a table, with pointwise confidence intervals."""

    _conf_types: ClassVar[Sequence[str]] = CONF_TYPES
    _independent_groups: bool = False
    """Whether the curves come from independent samples."""
    _origin: Any = 0.0
    """The time from which the curves, and the areas under them, start; or one for each curve."""
    _sharp = True
    """Whether the time of each fall is known, and not only an interval that holds it."""

    def __init__(
        self,
        title: str,
        labels: Sequence[str],
        table: RiskTable,
        steps: Steps | None,
        *,
        sizes: Array,
        conf_type: str = "log",
        alpha: float = 0.05,
        df: float = np.inf,
        facts: Sequence[tuple[str, str]] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self._heading = title
        self.groups = list(labels)
        self._table = table
        if steps is not None:  # otherwise the subclass works them out when they are first needed
            self._steps = steps
        self.conf_type = check_choice("conf_type", conf_type, self._conf_types)
        self.alpha = check_alpha(alpha)
        self._sizes = sizes
        self._interval_df = df
        self._facts = list(facts)
        self.notes = list(notes)

    def _frame(self, group: Array, **columns: Array) -> pd.DataFrame:
        """A long table of `columns`, led by the label of each row's `group`."""
        labels = pd.array(self.groups, dtype="str").take(np.ravel(group))
        return pd.DataFrame({"group": labels} | {k: np.ravel(v) for k, v in columns.items()})

    def _limits(self, survival: Array, std_err: Array) -> tuple[Array, Array]:
        """The pointwise confidence limits of survival, on the scale of `conf_type`."""
        return probability_limits(
            survival, std_err, critical_value(self.alpha, self._interval_df), self.conf_type
        )

    def _group_limits(self, group: Array, steps: Steps) -> tuple[Array, Array]:
        """`_limits`, for a subclass that needs to know the group of each value."""
        return self._limits(steps.survival, steps.std_err)

    def _estimates_at(self, steps: Steps, group: Array | None = None) -> dict[str, Array]:
        """The table's columns for `steps`, which by default are those of the whole curves."""
        lower, upper = self._group_limits(self._table.groups.ids if group is None else group, steps)
        columns = {"survival": steps.survival, "std_err": steps.std_err}
        columns |= {"lower": lower, "upper": upper}
        return columns | {"cumhaz": steps.cumhaz, "cumhaz_se": steps.cumhaz_se}

    def _wald(self, estimate: Array, std_err: Array) -> dict[str, Array]:
        """The columns `std_err`, `lower` and `upper` of a symmetric confidence interval."""
        wald = Prediction.wald(estimate, std_err, self.alpha, self._interval_df)
        return {name: values for name, values in wald.arrays.items() if name != "estimate"}

    def _grid(self, values: Array) -> tuple[Array, ...]:
        """Every pair of a group and a value, as (groups, values) arrays."""
        limits.check_result_size(len(self.groups), len(values), "The table", "Ask for fewer.")
        return np.broadcast_arrays(np.arange(len(self.groups))[:, None], values)

    def _named(self, chosen: Array) -> str:
        """The labels of the groups in a mask, for a message."""
        return listing(self.groups[g] for g in np.flatnonzero(chosen))

    @property
    def _last_times(self) -> Array:
        return self._table.last_times

    @property
    def _span(self) -> tuple[float, float]:
        """For smooth curves, the first and last times of the fitted follow-up."""
        raise NotImplementedError

    @property
    def _survival(self) -> Array:
        """Survival at each row. A subclass may have it without the cost of the standard errors."""
        return self._steps.survival

    def _increments(self, of: str) -> Array | None:
        """Per row, the rise in the variance of log "survival" or of "cumhaz"; None if the steps
        are correlated.
        """
        return None

    def _linear_variance(
        self, weights: Array, of: str, reference: int = 0
    ) -> tuple[Array, Array] | None:
        """Per group, the variance of the sum over its rows of `weights` times the column `of`.

        Then the covariance of each group's sum with the `reference` group's, which may be NaN.
        The result is None if the covariances between times are not known.
        """
        increments = self._increments(of)
        if increments is None:
            return None
        variance = self._table.groups.reduce(np.add, self._leverage(weights, of) ** 2 * increments)
        return variance, np.full(len(variance), 0.0 if self._independent_groups else np.nan)

    def _step_in_force(self, group: Array, time: float) -> Array:
        """The weights of the sum that is just the value of each `group`'s curve at `time`."""
        groups = self._table.groups
        position = groups.search(self._table.time, group, np.array(time))
        weights = np.zeros(len(self._table.time))
        weights[position[position > groups.starts[group]] - 1] = 1.0
        return weights

    def _leverage(self, weights: Array, of: str) -> Array:
        """Per row, the effect on such a sum of a step there in log survival or in the cumhaz."""
        terms = weights * self._survival if of == "survival" else weights
        return self._table.groups.cumsum(terms, reverse=True)

    def _variance(self, weights: Array, of: str) -> Array:
        """The variances of `_linear_variance`, or NaN if they are not known."""
        moments = self._linear_variance(weights, of)
        return np.full(len(self.groups), np.nan) if moments is None else moments[0]

    def _has_covariances(self, of: str) -> bool:
        """Whether the covariances between times are known for "survival" or "cumhaz"."""
        return self._linear_variance(np.zeros(len(self._table.time)), of) is not None

    def _warn_if_no_errors(self, method: str, of: str) -> None:
        if not self._has_covariances(of):
            warn(
                f"{method}() gives NaN for standard errors and confidence intervals: they need "
                f"the covariance between times, which these curves ({self._heading}) do not have. "
                "Use a bootstrap."
            )

    def _tail_shapes(self) -> Array:
        """Per group, the shape of the Weibull tail."""
        table = self._table
        return tails.slope_through_end(
            table.groups, self._elapsed(table.groups.ids, table.time), self._survival
        )

    def _checked_shapes(self, tail: str, wanted: Array) -> Array:
        """Per group, the shape of an "exponential" or "weibull" tail, or NaN if none fits. That is
        warned of for the groups whose numbers are `wanted`."""
        last = self._survival[self._table.groups.stops - 1]
        shape = self._tail_shapes() if tail == "weibull" else np.ones(len(last))
        shape = np.where(last > 1, np.nan, shape)
        unfitted = np.isnan(shape) & (last > 0) & (last != 1)
        unfitted &= np.isin(np.arange(len(last)), wanted)
        if unfitted.any():
            warn(
                f"No {tail} tail fits the curve of {self._named(unfitted)}, which ends above 1 or "
                "has too few steps. Past its end the results are NaN. Use tail='gill' or 'efron'."
            )
        return shape

    def _elapsed(self, group: Array, time: Array) -> Array:
        """Times as a share of their group's follow-up."""
        length = np.maximum(self._last_times - self._origin, 0)
        origin = np.broadcast_to(self._origin, length.shape)
        return np.asarray(ratio(time - origin[group], length[group], np.nan))

    def _step_values(self, group: Array, time: Array) -> dict[str, Array]:
        """The fields of `Steps` at the last step at or before each time."""
        groups = self._table.groups
        position = groups.search(self._table.time, group, time)
        return {
            name: groups.before(column, group, position, float(name == "survival"))
            for name, column in vars(self._steps).items()
        }

    def _steps_at(self, group: Array, time: Array, tail: str | None = None) -> Steps:
        """The estimates for pairs of a `group` and a `time`, with a `tail` past the end of
        follow-up.
        """
        values = self._step_values(group, time)
        past = (time > self._last_times[group]) & (values["survival"] > 0)
        stretch = self._elapsed(group[past], time[past])
        if tail in ("exponential", "weibull") and past.any():
            shape = self._checked_shapes(tail, group[past])[group[past]]
            stretch **= shape
        ends = tails.complete({k: v[past] for k, v in values.items()}, stretch, tail)
        for name, column in values.items():
            column[past] = ends[name]
        return Steps(**values)

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """The whole curves, with a row for each observed time.

        Returns
        -------
        DataFrame
            The columns of `at`: the counts, the survival with its confidence limits, and the
            cumulative hazard.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ 1", sf.datasets.load("lung"))
        >>> curves.to_frame()[["time", "n_risk", "n_event", "survival"]].head(2).round(3)
           time  n_risk  n_event  survival
        0   5.0   228.0      1.0     0.996
        1  11.0   227.0      3.0     0.982
        """
        table = self._table
        counts = {name: getattr(table, name) for name in ("time", "n_risk", "n_event", "n_censor")}
        return self._frame(table.groups.ids, **counts, **self._estimates_at(self._steps))

    @with_advice
    def at(self, times: Any, tail: str | None = None) -> pd.DataFrame:
        """The curves at chosen times.

        Parameters
        ----------
        times : float or array_like
            The times at which to give the estimates, in the unit of the response.
        tail : {"efron", "gill", "exponential", "weibull"}, optional
            How to complete a curve past its group's last observation: with 0, with its last
            value, or with a curve of that family through its last point. By default it is NaN
            there, unless it has reached 0.

        Returns
        -------
        DataFrame
            A row for each `group` and `time`. `n_risk` is the number at risk then, and `n_event`
            and `n_censor` count from the next earlier of `times`. `survival` has its `std_err` and
            the confidence limits `lower` and `upper`. `cumhaz` is the cumulative hazard, and
            `cumhaz_se` its standard error.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> curves.at(365)[["group", "survival", "lower", "upper"]].round(3)
           group  survival  lower  upper
        0  sex=1     0.336  0.261  0.433
        1  sex=2     0.526  0.421  0.658
        """
        if tail is not None:
            check_choice("tail", tail, tails.TAILS)
        table, groups = self._table, self._table.groups
        group, time = self._grid(read_times(times))
        position = groups.search(table.time, group, time)
        counts = {"n_risk": table.at_risk(group, time)}
        # Count between neighbours among the sorted times, then return to the order asked for.
        _, first, back = np.unique(time[0], return_index=True, return_inverse=True)
        for name in ("n_event", "n_censor"):
            counts[name] = groups.totals_between(getattr(table, name), position[:, first])[:, back]
        estimates = self._estimates_at(self._steps_at(group, time, tail), group)
        return self._frame(group, time=time, **counts, **estimates)

    @with_advice
    def cumhaz(self, times: Any = None, conf_type: str = "log") -> pd.DataFrame:
        """The cumulative hazard, with pointwise confidence intervals.

        Parameters
        ----------
        times : float or array_like, optional
            By default, each observed time.
        conf_type : {"log", "plain", "arcsin"}
            The scale on which the confidence intervals are computed.

        Returns
        -------
        DataFrame
            For each `group` and `time`, the `cumhaz`, its `std_err`, and the confidence limits
            `lower` and `upper`.

        Notes
        -----
        For Kaplan-Meier curves this is by default the Nelson-Aalen estimate, the sum of d / n
        over the event times, with d events among n at risk. It is a little below -log(survival).

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> curves.cumhaz(365)["cumhaz"].round(3).tolist()
        [1.08, 0.635]
        """
        check_choice("conf_type", conf_type, CUMHAZ_CONF_TYPES)
        table = self.to_frame() if times is None else self.at(times)
        value, std_err = table["cumhaz"].to_numpy(), table["cumhaz_se"].to_numpy()
        lower, upper = positive_limits(
            value, std_err, critical_value(self.alpha, self._interval_df), conf_type
        )
        return table[["group", "time", "cumhaz"]].assign(std_err=std_err, lower=lower, upper=upper)

    @with_advice
    def quantile(
        self, probs: Any = (0.25, 0.5, 0.75), *, method: str = "brookmeyer-crowley"
    ) -> pd.DataFrame:
        """Quantiles of survival time: when given proportions have had the event.

        Parameters
        ----------
        probs : float or array_like
            The proportions that have had the event, such as 0.5 for the median.
        method : {"brookmeyer-crowley", "density"}
            The kind of confidence interval; see Notes. Prefer the default in small samples.

        Returns
        -------
        DataFrame
            For each `group` and `prob`, the `quantile` and its confidence limits `lower` and
            `upper`. One that the curve never reaches is NaN. ``method="density"`` adds `std_err`.

        Notes
        -----
        The quantile is the first time at which S(t) <= 1 - prob. Where the curve rests on that
        level, it is the middle of the flat stretch. The Brookmeyer-Crowley confidence limits are
        the times at which the curve's confidence limits cross the level. Those of "density" are
        symmetric, with the standard error se(S) / f, where f is the curve's slope from 0.05 above
        the level to 0.05 below.

        References
        ----------
        Brookmeyer, R. and Crowley, J. (1982). A confidence interval for the median survival time.
        Biometrics 38, 29-41.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> curves.quantile(0.75)
           group  prob  quantile  lower  upper
        0  sex=1  0.75     457.0  387.0  574.0
        1  sex=2  0.75     687.0  550.0    NaN
        """
        check_choice("method", method, ("brookmeyer-crowley", "density"))
        group, prob = self._grid(read_probs(probs))
        groups, time = self._table.groups, self._table.time
        steps = self._steps
        levels = 1 - prob[0]
        quantile = crossing_times(groups, time, steps.survival, levels)
        if method == "density":
            std_err = quantile_errors(
                groups, time, steps.survival, steps.std_err, levels, _DENSITY_WINDOW
            )
            return self._frame(group, prob=prob, quantile=quantile, **self._wald(quantile, std_err))
        low, high = self._group_limits(groups.ids, steps)
        lower = crossing_times(groups, time, low, levels)
        upper = upper_crossing_times(groups, time, high, levels)
        return self._frame(group, prob=prob, quantile=quantile, lower=lower, upper=upper)

    def semi_iqr(self) -> pd.DataFrame:
        """The spread of the event times: half the distance between their quartiles.

        Returns
        -------
        DataFrame
            For each `group`, the quartiles `q1` and `q3`, and `semi_iqr`, which is (q3 - q1) / 2.

        Examples
        --------
        >>> import survform as sf
        >>> sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung")).semi_iqr()
           group     q1     q3  semi_iqr
        0  sex=1  144.0  457.0     156.5
        1  sex=2  226.0  687.0     230.5
        """
        q1, q3 = self.quantile([0.25, 0.75])["quantile"].to_numpy().reshape(-1, 2).T
        return self._frame(np.arange(len(self.groups)), q1=q1, q3=q3, semi_iqr=(q3 - q1) / 2)

    def median(self) -> pd.DataFrame:
        """The median survival time, with its confidence interval.

        Returns
        -------
        DataFrame
            The table of ``quantile(0.5)``: for each `group`, the median is in `quantile`, and its
            confidence limits in `lower` and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung")).median()
           group  prob  quantile  lower  upper
        0  sex=1   0.5     270.0  212.0  310.0
        1  sex=2   0.5     426.0  348.0  550.0
        """
        return self.quantile(0.5)

    @with_advice
    def at_risk(self, times: Any) -> pd.DataFrame:
        """The number at risk at chosen times.

        Parameters
        ----------
        times : float or array_like
            The times at which to give the estimates, in the unit of the response.

        Returns
        -------
        DataFrame
            A row for each group, and a column for each of `times`.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> curves.at_risk([0, 365, 730]).loc["sex=1"].tolist()
        [138.0, 35.0, 7.0]
        """
        times = read_times(times)
        counts = self._table.at_risk(*self._grid(times))
        return pd.DataFrame(
            counts, pd.Index(self.groups, name="group"), pd.Index(times, name="time")
        )
