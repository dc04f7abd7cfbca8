"""Areas under survival curves: restricted means and mean residual lives.

Let step k, of height S_k, last for w_k before the horizon tau, and let A(t) be the area under
the curve from t to tau. The restricted mean is A(0), and the mean residual life is A(t) / S(t).
With uncorrelated steps whose variances in log S are v_j, as in `curves.steps`,

    var A(0) = sum_j A(t_j)^2 v_j,
    var(A(t) / S(t)) = sum over t_j > t of A(t_j)^2 v_j / S(t)^2.

The steps up to t cancel from the ratio. See Klein and Moeschberger (2003), section 4.5, for the
first.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.curves import tails
from survform.curves.steps import StepCurves
from survform.data.arguments import read_time, read_times
from survform.errors import OptionError, check_choice, warn
from survform.numerics import Array, ratio
from survform.numerics.steps import (
    step_widths,
    value_from,
)


class CurvesWithAreas(StepCurves):
    """Step curves with the areas under them."""

    def _read_tau(self, tau: Any) -> float:
        """The end of an area; by default the latest time at which every curve is known."""
        last = self._last_times
        open_ended = self._survival[self._table.groups.stops - 1] > 0
        # A model may stop estimating before follow-up ends.
        first_unknown = self._table.groups.first(np.isnan(self._survival))
        lapses = np.where(first_unknown < 0, np.inf, self._table.time[first_unknown])
        lapses[first_unknown == self._table.groups.starts] = np.inf  # it has a missing covariate
        if tau is None:
            return float(min(last[open_ended].min(initial=last.max()), lapses.min()))
        tau = read_time(tau, "tau")
        start = min(np.min(self._origin), self._table.time.min())
        if tau <= start:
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
        """Each group's restricted mean, and how long each step lasts before `tau`."""
        groups, time = self._table.groups, self._table.time
        widths = step_widths(groups, time, tau)
        area = groups.reduce(np.add, np.where(widths > 0, widths * self._survival, 0.0))
        # Until its first step a curve is 1.
        origin = np.minimum(self._origin, tau) if np.ndim(self._origin) else self._origin
        return np.minimum(time[groups.starts], tau) - origin + area, widths

    def _completed_areas(self, tau: float, tail: str) -> tuple[Array, Array]:
        """`_areas` with a `tail`. That is a function of the last step's height, so by the delta
        method its derivative adds to that step's weight.
        """
        groups, last = self._table.groups, self._last_times
        area, widths = self._areas(tau if tail == "gill" else np.minimum(tau, last))
        if tail in ("exponential", "weibull"):
            length = last - self._origin
            final = groups.stops - 1
            shape = self._checked_shapes(tail, np.flatnonzero(tau > last))
            reach = self._elapsed(np.arange(len(last)), np.full(len(last), tau))
            beyond, slope = length * np.array(tails.areas(self._survival[final], reach, shape))
            area = area + beyond
            widths[final] += slope
        return area, widths

    @with_advice
    def rmst(self, tau: Any = None, tail: str | None = None) -> pd.DataFrame:
        """The restricted mean survival time (RMST): the area under each curve up to `tau`.

        Parameters
        ----------
        tau : float, optional
            By default the latest time at which every curve is known. With a `tail` there is by
            default no limit, which gives the mean.
        tail : {"efron", "gill", "exponential", "weibull"}, optional
            How to complete a curve past its last observation, as in `at`. The standard errors
            take the form of the tail as known. They are NaN where a Weibull tail is used, because
            the variance of its estimated shape is not known.

        Returns
        -------
        DataFrame
            For each `group`, the `rmst`, its `std_err`, and the confidence limits `lower` and
            `upper`. ``attrs["tau"]`` holds `tau`. With a `start_time`, the area starts there.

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
            self._read_tau(min(tau, self._last_times.min()))  # only for its checks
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
        """The mean residual life: the time left before `tau` to those alive at each of `times`.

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
            confidence limits `lower` and `upper`.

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
        tau = self._read_tau(tau)
        group, time = self._grid(read_times(times))
        if (time > tau).any():
            raise OptionError(f"times must not pass tau={tau:g}, but one is {time.max():g}.")
        self._warn_if_no_errors("mean_residual_life", "survival")
        table, groups = self._table, self._table.groups
        position = groups.search(table.time, group, time)  # the first step after each time
        widths = self._areas(tau)[1]
        alive = groups.before(self._survival, group, position, 1.0)
        scale = ratio(1.0, alive, np.nan)
        areas = self._leverage(widths, "survival")  # A(t_j)
        # A survivor is sure of the time until the next step, and expects `later` from there on.
        later = value_from(groups, areas, group, position) * scale
        step = np.where(position < groups.stops[group], np.append(table.time, tau)[position], tau)
        increments = self._increments("survival")
        if increments is not None:
            later_terms = groups.cumsum(areas**2 * increments, reverse=True)
            variance = value_from(groups, later_terms, group, position)
        else:
            columns = zip(position.T, later.T, strict=True)
            variance = np.column_stack([self._residual_variance(widths, *c) for c in columns])
        mrl = np.minimum(step, tau) - time + later
        return self._frame(group, time=time, mrl=mrl, **self._wald(mrl, np.sqrt(variance) * scale))

    def _residual_variance(self, widths: Array, position: Array, later: Array) -> Array:
        """S(t)^2 times the variance of each group's mean residual life, if the steps are
        correlated.

        With A the area from `position` on, S d(A / S) = dA - (A / S) dS, and `later` is A / S.
        """
        groups = self._table.groups
        weights = np.where(np.arange(len(widths)) >= position[groups.ids], widths, 0.0)
        begun = position > groups.starts
        weights[position[begun] - 1] = -np.nan_to_num(later[begun])
        return self._variance(weights, "survival")
