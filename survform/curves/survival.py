"""Survival curves as step functions, whichever estimator made them.

`Steps` gives the error at each time, but an area, a smoothed hazard or a contrast needs
covariances too. `Curves` assumes none: it gives such an estimate with NaN errors and a warning,
and refuses `bands` and `compare`, unless a subclass says what holds for its estimator:

| hook | says | enables |
|---|---|---|
| `_independent_groups` | the curves come from independent samples | `compare` at a time |
| `_linear_variance` | the variance of any weighted sum of the steps | all but `bands` |
| `_increments` | each curve has independent increments | `bands`, and the default of the above |
| `_band_multiplier` | how wide a band must be | `bands` |
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice
from survform.base.result import make_summary
from survform.curves import tails
from survform.curves.result import CurveResult
from survform.data.arguments import read_probs, read_range, read_time, read_times
from survform.errors import DataError, OptionError, check_alpha, check_choice, listing, warn
from survform.inference.bands import BAND_METHODS, band_multiplier
from survform.inference.delta import Prediction, against_first
from survform.inference.intervals import (
    CONF_TYPES,
    CUMHAZ_CONF_TYPES,
    positive_limits,
    probability_limits,
)
from survform.inference.tails import critical_value
from survform.numerics import Array, ratio
from survform.numerics.kernels import KERNELS, kernel_weights, reference_bandwidth, smoothed_limits
from survform.numerics.steps import (
    crossing_times,
    median_slopes,
    quantile_errors,
    step_widths,
    upper_crossing_times,
    value_from,
)
from survform.report.table import Table, confidence
from survform.risksets.table import RiskTable, Steps

if TYPE_CHECKING:
    from survform.report.summary import Summary


class Curves(CurveResult):
    """One survival curve for each group. Every table is long, and ordered by `group`.

    Attributes
    ----------
    groups : list of str
        The label of each curve.
    conf_type : str
        The scale on which the pointwise limits are symmetric.
    alpha : float
        One minus the confidence level of all limits.
    notes : list of str
        The warnings, which the summary repeats.
    """

    _conf_types: ClassVar[Sequence[str]] = CONF_TYPES
    _independent_groups: bool = False
    _interval_df: float = np.inf
    """The degrees of freedom of the t distribution of every interval and comparison."""
    _origin: float = 0.0
    _stepped = True
    """Whether the curves jump at observed times. A parametric model's are smooth."""
    _monotone = True
    """Whether the curves never rise. Net survival does, and an additive model's estimate may."""
    _sharp = True
    """Whether the time of each fall is known, and not only an interval that holds it."""

    _plot_labels: list[str] | None = None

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
        self._heading, self.groups, self._table = title, list(labels), table
        if steps is not None:  # otherwise the subclass works them out when they are first needed
            self._steps = steps
        self.conf_type = check_choice("conf_type", conf_type, self._conf_types)
        self.alpha, self._sizes = check_alpha(alpha), sizes
        self._interval_df = df
        self._facts, self.notes = list(facts), list(notes)

    def _frame(self, group: Array, **columns: Array) -> pd.DataFrame:
        labels = pd.array(self.groups, dtype="str").take(np.ravel(group))
        return pd.DataFrame({"group": labels} | {k: np.ravel(v) for k, v in columns.items()})

    def _limits(self, survival: Array, std_err: Array) -> tuple[Array, Array]:
        return probability_limits(
            survival, std_err, critical_value(self.alpha, self._interval_df), self.conf_type
        )

    def _group_limits(self, group: Array, steps: Steps) -> tuple[Array, Array]:
        """`_limits`, for a subclass that needs to know the group of each value."""
        return self._limits(steps.survival, steps.std_err)

    def _estimates_at(self, steps: Steps, group: Array | None = None) -> dict[str, Array]:
        lower, upper = self._group_limits(self._table.groups.ids if group is None else group, steps)
        columns = {"survival": steps.survival, "std_err": steps.std_err}
        columns |= {"lower": lower, "upper": upper}
        return columns | {"cumhaz": steps.cumhaz, "cumhaz_se": steps.cumhaz_se}

    def _wald(self, estimate: Array, std_err: Array) -> dict[str, Array]:
        wald = Prediction.wald(estimate, std_err, self.alpha, self._interval_df)
        return {name: values for name, values in wald.arrays.items() if name != "estimate"}

    def _grid(self, values: Array) -> tuple[Array, ...]:
        """Every pair of a group and a value, as (groups, values) arrays."""
        limits.check_result_size(len(self.groups), len(values), "The table", "Ask for fewer.")
        return np.broadcast_arrays(np.arange(len(self.groups))[:, None], values)

    def _named(self, chosen: Array) -> str:
        return listing(self.groups[g] for g in np.flatnonzero(chosen))

    @property
    def _last_times(self) -> Array:
        return self._table.last_times

    @property
    def _survival(self) -> Array:
        """That of `_steps`, for a subclass that has it without the cost of the errors."""
        return self._steps.survival

    def _increments(self, of: str) -> Array | None:
        """Per row, the rise in the variance of log "survival" or of "cumhaz", if independent."""
        return None

    def _linear_variance(self, weights: Array, of: str) -> tuple[Array, Array] | None:
        """Per group, the variance of the sum over its rows of `weights` times the column `of`.

        Then the covariance of each group's sum with that of the first, which may be NaN.
        """
        if (increments := self._increments(of)) is None:
            return None
        variance = self._table.groups.reduce(np.add, self._leverage(weights, of) ** 2 * increments)
        return variance, np.full(len(variance), 0.0 if self._independent_groups else np.nan)

    def _leverage(self, weights: Array, of: str) -> Array:
        """Per row, the effect on such a sum of a step there in log survival or in the cumhaz."""
        terms = weights * self._survival if of == "survival" else weights
        return self._table.groups.cumsum(terms, reverse=True)

    def _variance(self, weights: Array, of: str) -> Array:
        found = self._linear_variance(weights, of)
        return np.full(len(self.groups), np.nan) if found is None else found[0]

    def _has_covariances(self, of: str) -> bool:
        return self._linear_variance(np.zeros(len(self._table.time)), of) is not None

    def _warn_if_no_errors(self, method: str, of: str) -> None:
        if not self._has_covariances(of):
            warn(
                f"{method}() gives NaN for errors and limits: they need the covariance between "
                f"times, which these curves ({self._heading}) do not have. Use a bootstrap."
            )

    def _tail_shapes(self) -> Array:
        """Per group, the shape of the Weibull tail."""
        table = self._table
        return tails.slope_through_end(
            table.groups, self._elapsed(table.groups.ids, table.time), self._survival
        )

    def _elapsed(self, group: Array, time: Array) -> Array:
        """Times as a share of their group's follow-up."""
        length = np.maximum(self._last_times - self._origin, 0)
        return np.asarray(ratio(time - self._origin, length[group], np.nan))

    def _step_values(self, group: Array, time: Array) -> dict[str, Array]:
        """The fields of `Steps` at the last step before each time."""
        groups = self._table.groups
        position = groups.search(self._table.time, group, time)
        return {
            name: groups.before(column, group, position, float(name == "survival"))
            for name, column in vars(self._steps).items()
        }

    def _steps_at(self, group: Array, time: Array, tail: str | None = None) -> Steps:
        values = self._step_values(group, time)
        past = (time > self._last_times[group]) & (values["survival"] > 0)
        stretch = self._elapsed(group[past], time[past])
        if tail == "weibull" and past.any():
            stretch **= self._tail_shapes()[group[past]]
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
            The columns of `at`: the counts, the survival with its limits, and the cumulative
            hazard.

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
            and `n_censor` count from the next earlier of `times`. `survival` has its `std_err`
            and the limits `lower` and `upper`. `cumhaz` is the cumulative hazard, and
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
        _, first, back = np.unique(time[0], return_index=True, return_inverse=True)
        for name in ("n_event", "n_censor"):
            total = groups.before(groups.cumsum(getattr(table, name)), group, position)
            counts[name] = np.diff(total[:, first], prepend=0.0)[:, back]
        estimates = self._estimates_at(self._steps_at(group, time, tail), group)
        return self._frame(group, time=time, **counts, **estimates)

    @with_advice
    def cumhaz(self, times: Any = None, conf_type: str = "log") -> pd.DataFrame:
        """The cumulative hazard, with pointwise limits.

        Parameters
        ----------
        times : float or array_like, optional
            By default, each observed time.
        conf_type : {"log", "plain", "arcsin"}
            The scale on which the limits are symmetric.

        Returns
        -------
        DataFrame
            For each `group` and `time`, the `cumhaz`, its `std_err`, and the limits `lower` and
            `upper`.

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
        """The times by which given shares have had the event.

        Parameters
        ----------
        probs : float or array_like
            The shares that have had the event, such as 0.5 for the median.
        method : {"brookmeyer-crowley", "density"}
            How the limits are found; see Notes. Prefer the default in small samples.

        Returns
        -------
        DataFrame
            For each `group` and `prob`, the `quantile` and its limits `lower` and `upper`. One
            that the curve never reaches is NaN. ``method="density"`` adds `std_err`.

        Notes
        -----
        The quantile is the first time at which S(t) <= 1 - prob. Where the curve rests on that
        level, it is the middle of the flat stretch. Brookmeyer and Crowley's limits are the times
        at which the curve's own limits cross the level. Those of "density" are symmetric, with
        the error se(S) / f, where f is the curve's slope from 0.05 above the level to 0.05 below.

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
        groups, time, steps, levels = self._table.groups, self._table.time, self._steps, 1 - prob[0]
        quantile = crossing_times(groups, time, steps.survival, levels)
        if method == "density":
            std_err = quantile_errors(groups, time, steps.survival, steps.std_err, levels, 0.05)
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

    def _read_tau(self, tau: Any) -> float:
        """The end of an area; by default the latest time at which every curve is known."""
        last, open_ended = self._last_times, self._survival[self._table.groups.stops - 1] > 0
        # A model may stop estimating before follow-up ends.
        first_unknown = self._table.groups.first(np.isnan(self._survival))
        lapses = np.where(first_unknown < 0, np.inf, self._table.time[first_unknown])
        lapses[first_unknown == self._table.groups.starts] = np.inf  # it has a missing covariate
        if tau is None:
            return float(min(last[open_ended].min(initial=last.max()), lapses.min()))
        tau = read_time(tau, "tau")
        if tau <= (start := min(self._origin, self._table.time.min())):
            raise OptionError(f"tau={tau:g} must be after the start of the curves, {start:g}.")
        if (lost := lapses < tau).any():
            warn(
                f"The curve of {self._named(lost)} is not estimated up to tau={tau:g}, so its area "
                f"is NaN. Use tau={lapses.min():g} or less."
            )
        if (short := open_ended & (last < tau)).any():
            warn(
                f"tau={tau:g} is past the last observation of {self._named(short)}, so the curve "
                f"is taken to stay flat from there, as in R. Use tau={last[short].min():g} or less."
            )
        return float(tau)

    def _areas(self, tau: Any) -> tuple[Array, Array]:
        """Each group's restricted mean, and each row's weight in it."""
        groups, time = self._table.groups, self._table.time
        widths = step_widths(groups, time, tau)
        area = groups.reduce(np.add, np.where(widths > 0, widths * self._survival, 0.0))
        return np.minimum(time[groups.starts], tau) - self._origin + area, widths

    def _completed_areas(self, tau: float, tail: str) -> tuple[Array, Array]:
        """`_areas` with a `tail`, which hangs on the last step and so adds to its weight."""
        groups, last = self._table.groups, self._last_times
        area, widths = self._areas(tau if tail == "gill" else np.minimum(tau, last))
        if tail in ("exponential", "weibull"):
            length, final = last - self._origin, groups.stops - 1
            shape = self._tail_shapes() if tail == "weibull" else np.ones(len(last))
            reach = self._elapsed(np.arange(len(last)), np.full(len(last), tau))
            beyond, slope = length * np.array(tails.areas(self._survival[final], reach, shape))
            area, widths[final] = area + beyond, widths[final] + slope
        return area, widths

    @with_advice
    def rmst(self, tau: Any = None, tail: str | None = None) -> pd.DataFrame:
        """The restricted mean survival time, E min(T, `tau`): the area under each curve.

        Parameters
        ----------
        tau : float, optional
            By default the latest time at which every curve is known. With a `tail` there is by
            default no limit, which gives the mean.
        tail : {"efron", "gill", "exponential", "weibull"}, optional
            How to complete a curve past its last observation, as in `at`. The errors take the
            form of the tail as known. With a Weibull tail, whose shape has no error, they are NaN.

        Returns
        -------
        DataFrame
            For each `group`, the `rmst`, its `std_err`, and the limits `lower` and `upper`.
            ``attrs["tau"]`` holds `tau`. With a `start_time`, the area starts there.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ 1", sf.datasets.load("lung"))
        >>> [round(curves.rmst(tail=t)["rmst"].item()) for t in ("efron", "exponential")]
        [376, 393]
        """
        if tail is None:
            tau = self._read_tau(tau)
            area, widths = self._areas(tau)
        else:
            if check_choice("tail", tail, tails.TAILS) == "gill" and tau is None:
                raise OptionError("Gill's tail never falls, so its area has no end. Give tau=.")
            tau = np.inf if tau is None else read_time(tau, "tau")
            self._read_tau(min(tau, self._last_times.min()))
            area, widths = self._completed_areas(tau, tail)
        self._warn_if_no_errors("rmst", "survival")
        std_err = np.sqrt(self._variance(widths, "survival"))
        if tail == "weibull":
            final = self._survival[self._table.groups.stops - 1]
            std_err[(tau > self._last_times) & (final > 0)] = np.nan
        errors = self._wald(area, std_err)
        table = self._frame(np.arange(len(area)), rmst=area, **errors)
        table.attrs["tau"] = tau
        return table

    @with_advice
    def mean_residual_life(self, times: Any, tau: Any = None) -> pd.DataFrame:
        """The mean time left before `tau` to those who survive past each of `times`.

        Parameters
        ----------
        times : float or array_like
            The times at which to give the estimates, in the unit of the response.
        tau : float, optional
            The horizon; by default the latest time at which every curve is known.

        Returns
        -------
        DataFrame
            For each `group` and `time`, the mean residual life `mrl`, its `std_err`, and the
            limits `lower` and `upper`.

        Notes
        -----
        mrl(t) = E(min(T, tau) - t | T > t), which is the area under the curve from t to tau,
        divided by S(t). At time 0 it is the restricted mean.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> curves.mean_residual_life(365, tau=730)["mrl"].round(1).tolist()
        [207.2, 260.7]
        """
        tau, (group, time) = self._read_tau(tau), self._grid(read_times(times))
        if (time > tau).any():
            raise OptionError(f"times must not pass tau={tau:g}, but one is {time.max():g}.")
        self._warn_if_no_errors("mean_residual_life", "survival")
        table, groups = self._table, self._table.groups
        position, widths = groups.search(table.time, group, time), self._areas(tau)[1]
        alive = groups.before(self._survival, group, position, 1.0)
        scale, areas = ratio(1.0, alive, np.nan), self._leverage(widths, "survival")
        later = value_from(groups, areas, group, position) * scale
        step = np.where(position < groups.stops[group], np.append(table.time, tau)[position], tau)
        if (increments := self._increments("survival")) is not None:
            later_terms = groups.cumsum(areas**2 * increments, reverse=True)
            variance = value_from(groups, later_terms, group, position)
        else:
            columns = zip(position.T, later.T, strict=True)
            variance = np.column_stack([self._residual_variance(widths, *c) for c in columns])
        mrl = np.minimum(step, tau) - time + later
        return self._frame(group, time=time, mrl=mrl, **self._wald(mrl, np.sqrt(variance) * scale))

    def _residual_variance(self, widths: Array, position: Array, later: Array) -> Array:
        """The variance of the area from `position` on, less `later` times the height before."""
        groups = self._table.groups
        weights = np.where(np.arange(len(widths)) >= position[groups.ids], widths, 0.0)
        begun = position > groups.starts
        weights[position[begun] - 1] = -np.nan_to_num(later[begun])
        return self._variance(weights, "survival")

    @with_advice
    def hazard(
        self, times: Any = None, bandwidth: Any = None, kernel: str = "epanechnikov"
    ) -> pd.DataFrame:
        """The hazard rate, estimated by smoothing the steps of the cumulative hazard.

        Parameters
        ----------
        times : float or array_like, optional
            By default, 101 points across follow-up.
        bandwidth : float, optional
            Half the width of the window; by default Silverman's rule on each group's event times.
        kernel : {"epanechnikov", "biweight", "uniform"}
            The shape of the weights within the window.

        Returns
        -------
        DataFrame
            For each `group` and `time`, the `hazard`, its `std_err`, and the limits `lower` and
            `upper`. All are NaN outside follow-up, and so are the limits where no event lies within
            a bandwidth. ``attrs["bandwidth"]`` holds each group's bandwidth.

        Notes
        -----
        h(t) is the sum over the event times u of K((t - u) / b) dH(u) / b, for the kernel K, the
        bandwidth b and the steps dH of the cumulative hazard. The kernel is corrected within b of
        either end of follow-up. The limits do not allow for the bias of smoothing.

        References
        ----------
        Ramlau-Hansen, H. (1983). Smoothing counting process intensities by means of kernel
        functions. Annals of Statistics 11, 453-466.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> curves.hazard(300, bandwidth=150)["hazard"].round(4).tolist()
        [0.0034, 0.0022]
        """
        table, groups = self._table, self._table.groups
        width = self._bandwidths(bandwidth, check_choice("kernel", kernel, KERNELS))
        entries = table.entries
        start = np.full(len(groups), self._origin)
        if entries is not None:
            first = entries.time[entries.groups.starts]
            start = np.maximum(first, start) if self._origin else first
        ends = start, self._last_times
        times = np.linspace(start.min(), ends[1].max(), 101) if times is None else times
        group, time = self._grid(read_times(times))
        self._warn_if_no_errors("hazard", "cumhaz")
        value, variance = self._smooth(time[0], width, ends, kernel)
        inside = (time >= start[group]) & (time <= ends[1][group])
        value, std_err = np.where(inside, [np.maximum(value, 0), np.sqrt(variance)], np.nan)
        lower, upper = smoothed_limits(
            value, std_err, critical_value(self.alpha, self._interval_df)
        )
        out = self._frame(group, time=time, hazard=value, std_err=std_err, lower=lower, upper=upper)
        out.attrs["bandwidth"] = dict(zip(self.groups, width.tolist(), strict=True))
        return out

    def _bandwidths(self, bandwidth: Any, kernel: str) -> Array:
        table = self._table
        if bandwidth is not None:
            if (given := read_time(bandwidth, "bandwidth")) <= 0:
                raise OptionError(f"bandwidth={given:g} must be positive.")
            return np.full(len(self.groups), given)
        width = reference_bandwidth(table.groups, table.time, table.n_event, kernel)
        if (few := np.isnan(width)).any():
            raise DataError(f"{self._named(few)} has too few event times. Give bandwidth=.")
        return width

    def _smooth(self, times: Array, width: Array, ends: tuple[Array, Array], kernel: str) -> Array:
        """(2, groups, times): the smoothed hazard and its variance."""
        groups, time, cumhaz = self._table.groups, self._table.time, self._steps.cumhaz
        over, increments = np.isinf(cumhaz), self._increments("cumhaz")
        # Where a curve reaches 0 its hazard is infinite, and that last step is left out.
        jumps = np.where(over, 0.0, cumhaz - groups.lag(np.where(over, 0.0, cumhaz), 0.0))
        out = np.empty((2, len(groups), len(times)))
        for k, at in enumerate(times):
            rows, weights = kernel_weights(groups, time, at, width, ends, kernel)
            weights = np.nan_to_num(weights) * ~over[rows]
            out[0, :, k] = np.bincount(groups.ids[rows], weights * jumps[rows], len(groups))
            if increments is not None:
                terms = weights**2 * increments[rows]
                out[1, :, k] = np.bincount(groups.ids[rows], terms, len(groups))
            else:
                on_jumps = np.bincount(rows, weights, len(time) + 1).astype(float)
                following = on_jumps[1:].copy()
                following[groups.stops - 1] = 0.0
                out[1, :, k] = self._variance(on_jumps[:-1] - following, "cumhaz")
        return out

    @with_advice
    def bands(
        self,
        method: str = "ep",
        t_lower: Any = None,
        t_upper: Any = None,
        conf_type: str = "arcsin",
        of: str = "survival",
    ) -> pd.DataFrame:
        """A band that holds the whole curve between two times, with confidence 1 - alpha.

        Parameters
        ----------
        method : {"ep", "hw"}
            Nair's equal-precision band, or Hall and Wellner's, which is wider at the ends.
        t_lower, t_upper : float, optional
            The range of time; by default from each group's first event to its last.
        conf_type : str
            The scale on which the band is symmetric: "arcsin", "log" or "plain", and for survival
            also "log-log" or "logit".
        of : {"survival", "cumhaz"}
            The curve that the band is to hold.

        Returns
        -------
        DataFrame
            `group`, `time`, the curve's `estimate`, and the band's `lower` and `upper` edges, at
            each end of the range and each event time between. The edges are NaN before a group's
            first event, once it has reached 0, and past its last observation.

        Notes
        -----
        The equal-precision band spans c standard errors at every time. The Hall-Wellner band spans
        k (1 + n v) / sqrt(n v) of them, where v is the variance of log survival or of the
        cumulative hazard. c and k are quantiles of the largest size of a Brownian bridge over the
        range, standardised for c. For a model's curves, the critical values are simulated.

        References
        ----------
        Hall, W. J. and Wellner, J. A. (1980). Confidence bands for a survival curve from censored
        data. Biometrika 67, 133-143.

        Nair, V. N. (1984). Confidence bands for survival functions with censored data: a
        comparative study. Technometrics 26, 265-275.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> curves.bands("ep", 60, 700).head(2).round(3)
           group  time  estimate  lower  upper
        0  sex=1  60.0     0.891  0.797  0.959
        1  sex=1  65.0     0.877  0.779  0.949
        """
        check_choice("method", method, BAND_METHODS)
        survival = check_choice("of", of, ("survival", "cumhaz")) == "survival"
        scales = [name for name in CONF_TYPES if name != "none"]
        check_choice("conf_type", conf_type, scales if survival else CUMHAZ_CONF_TYPES)
        group, time = self._band_times(t_lower, t_upper)
        steps = self._steps_at(group, time)
        value = steps.survival if survival else steps.cumhaz
        std_err = steps.std_err if survival else steps.cumhaz_se
        variance = (ratio(std_err, value, np.nan) if survival else std_err) ** 2
        multiplier = np.full(len(time), np.nan)
        known = np.flatnonzero((variance > 0) & (time <= self._last_times[group]))
        for rows in np.split(known, np.flatnonzero(np.diff(group[known])) + 1):
            if len(rows):
                own = group[rows[0]], time[rows], variance[rows]
                multiplier[rows] = self._band_multiplier(method, of, *own)
        transform = probability_limits if survival else positive_limits
        bounds = transform(value, std_err, multiplier, conf_type)
        lower, upper = np.where(np.isnan(multiplier), np.nan, bounds)
        return self._frame(group, time=time, estimate=value, lower=lower, upper=upper)

    def _band_multiplier(
        self, method: str, of: str, group: int, time: Array, variance: Array
    ) -> Array:
        """How many standard errors one curve's band spans at each of its times."""
        if self._increments(of) is None:
            raise OptionError(
                f"Bands need a curve with independent increments, which these ({self._heading}) "
                "lack. Use survfit with Greenwood's or Aalen's variance, or the limits of at()."
            )
        n = self._table.n_risk[self._table.groups.ids == group].max()
        return band_multiplier(method, variance, n, self.alpha)

    def _band_times(self, t_lower: Any, t_upper: Any) -> tuple[Array, Array]:
        table, every = self._table, np.arange(len(self.groups))
        low, high = read_range(t_lower, t_upper, -np.inf, np.inf)
        inner = (table.n_event > 0) & (table.time > low) & (table.time < high)
        group = np.concatenate([every, table.groups.ids[inner], every])
        time = np.concatenate([np.full(len(every), low), table.time[inner], 0 * every + high])
        order = np.argsort(group, kind="stable")
        order = order[np.isfinite(time[order])]
        return group[order], time[order]

    @with_advice
    def compare(self, measure: str, time: Any = None) -> pd.DataFrame:
        """Each group against the first.

        Parameters
        ----------
        measure : {"survival", "cumhaz", "rmst", "median"}
            What to compare.
        time : float, optional
            When survival or the cumulative hazard is taken, or where the restricted mean ends.

        Returns
        -------
        DataFrame
            For each later `group`, its `difference` from the first, with its `std_err`, the limits
            `lower` and `upper`, and its `pvalue`. Then its `ratio` to the first, whose limits
            `ratio_lower` and `ratio_upper` are symmetric on the log scale.

        Notes
        -----
        The error of a step function's median is that of the curve there, over the curve's slope
        from 1.96 errors above one half to as many below.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> curves.compare("median")["difference"].item()
        156.0
        """
        check_choice("measure", measure, ("survival", "rmst", "cumhaz", "median"))
        if measure == "median" and time is not None:
            raise OptionError("compare('median') takes no time. Remove it.")
        columns = against_first(*self._to_compare(measure, time), self.alpha, self._interval_df)
        return self._frame(np.arange(1, len(self.groups)), **columns)

    def _to_compare(self, measure: str, time: Any) -> tuple[Array, Array, Array]:
        """Each group's value, its variance, and its covariance with the first's."""
        if len(self.groups) < 2:
            raise DataError(f"There is only the curve {self.groups[0]!r}, so none to compare.")
        if measure == "rmst":
            value, widths = self._areas(self._read_tau(time))
            found = self._linear_variance(widths, "survival")
        elif measure == "median":
            value, found = self._medians()
        else:
            value, found = self._values_at(measure, read_time(time, "time"))
        if found is None or np.isnan(found[1]).all():
            raise OptionError(
                f"compare({measure!r}) needs covariances that these curves ({self._heading}) do not "
                "have. Compare curves from survfit with the default variance, or use a bootstrap."
            )
        return value, *found

    def _medians(self) -> tuple[Array, tuple[Array, Array] | None]:
        """Each group's median, with variances as `_linear_variance` gives them."""
        groups, time, steps = self._table.groups, self._table.time, self._steps
        value = crossing_times(groups, time, steps.survival, np.array([0.5]))[:, 0]
        rows, slope = median_slopes(groups, time, steps.survival, steps.std_err)
        if (unknown := np.isnan(slope)).any():
            warn(
                f"The curve of {self._named(unknown)} has no median, or too few steps there for "
                "an error, so its comparisons have NaN. Compare 'rmst' or 'survival' instead."
            )
        if self._independent_groups:
            return value, ((slope * steps.std_err[rows]) ** 2, np.zeros(len(value)))
        weights = np.zeros(len(time))
        weights[rows[~unknown]] = slope[~unknown]
        found = self._linear_variance(weights, "survival")
        return value, None if found is None else (np.where(unknown, np.nan, found[0]), found[1])

    def _values_at(self, of: str, time: float) -> tuple[Array, tuple[Array, Array] | None]:
        """Each group's value at `time`, with variances as `_linear_variance` gives them."""
        groups, row = self._table.groups, self.at(time)
        value = row[of].to_numpy()
        if (unknown := np.isnan(value)).any():
            warn(
                f"The curve of {self._named(unknown)} is not known at time={time:g}, so its "
                "comparisons are NaN. Choose a time within every group's follow-up."
            )
        if self._independent_groups:
            variance = row["std_err" if of == "survival" else "cumhaz_se"].to_numpy() ** 2
            return value, (variance, np.zeros(len(value)))
        position = groups.search(self._table.time, np.arange(len(groups)), np.array(time))
        weights = np.zeros(len(self._table.time))
        weights[position[position > groups.starts] - 1] = 1.0
        found = self._linear_variance(weights, of)
        return value, None if found is None else (np.where(unknown, np.nan, found[0]), found[1])

    def median(self) -> pd.DataFrame:
        """The time by which half have had the event.

        Returns
        -------
        DataFrame
            The table of ``quantile(0.5)``: for each `group`, the median is in `quantile`, and its
            limits in `lower` and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung")).median()
           group  prob  quantile  lower  upper
        0  sex=1   0.5     270.0  212.0  310.0
        1  sex=2   0.5     426.0  348.0  550.0
        """
        return self.quantile(0.5)

    def _logrank_pvalue(self, chosen: Array | None = None) -> float:
        raise OptionError("These curves have no log-rank test. Give pvalue= a test or a number.")

    def _placed(self, place: str) -> Curves:
        """These curves with each fall at one `place` in its interval, if they are not `_sharp`."""
        return self

    def _boxes(self) -> pd.DataFrame | None:
        """`group left right low high`, where the curves are not identified."""
        return None

    def _plotted(self, errors: bool) -> pd.DataFrame:
        """The table that is drawn. Without `errors`, none is worked out."""
        if errors or "_steps" in vars(self):
            return self.to_frame()
        counts = {name: getattr(self._table, name) for name in ("time", "n_event", "n_censor")}
        return self._frame(self._table.groups.ids, **counts, survival=self._survival)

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

    def _plot_origins(self) -> Any:
        """Where each curve starts: at zero, or with late entry at the first entry."""
        table = self._table
        origin = np.minimum(self._origin, table.time[table.groups.starts])
        if table.entries is None or self._origin:
            return origin
        return table.entries.time[table.entries.groups.starts]

    @property
    def _group_sizes(self) -> Array:
        return self._sizes

    def _overview(self) -> tuple[list[tuple[str, str]], Array]:
        """The summary's lines on the data, and each group's size."""
        return self._facts, self._group_sizes if self._stepped else np.full(
            len(self.groups), np.nan
        )

    @with_advice
    def summary(self) -> Summary:
        """A report of each group's size, events and median.

        Returns
        -------
        Summary
            It prints, and converts to HTML, LaTeX, CSV, Markdown or Word.

        Examples
        --------
        >>> import survform as sf
        >>> curves = sf.survfit("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> print(curves.summary())  # doctest: +ELLIPSIS
        Kaplan-Meier estimate
        ...
                 n  events  median  lower 95%  upper 95%
        ------------------------------------------------
        sex=1  138     112     270        212        310
        sex=2   90      53     426        348        550
        """
        median, level = self.median(), confidence(self.alpha)
        events = self._table.groups.reduce(np.add, self._table.n_event)
        table = pd.DataFrame(
            {"n": self._group_sizes, "events": events, "median": median["quantile"]}
        )
        table[[f"lower {level}", f"upper {level}"]] = median[["lower", "upper"]]
        facts = Table.of_facts([*self._facts, ("Intervals", self.conf_type)])
        groups = Table.of_frame(table.set_axis(self.groups), most=200)
        return make_summary(self._heading, [facts, groups], self.notes)

    def _counted(self, what: str, times: Array) -> pd.DataFrame:
        """A row for each group: the number at risk at `times`, or the events or censorings by then."""
        from survform.plotting.curves import counted

        return counted(self, what, times)

    def _drawing(self, asked: PlotOptions) -> Drawing:
        from survform.plotting.curves import survival_drawing

        return survival_drawing(self, asked)

    def _test_note(self, groups: list[str], states: Any) -> str:
        from survform.plotting.curves import logrank_note

        return logrank_note(self, groups, states)
