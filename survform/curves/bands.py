"""Simultaneous confidence bands of survival curves.

A band is a pointwise interval with a larger multiplier m(t) in place of z. On the scale g that
`conf_type` names, it is

    g(S(t)) +- m(t) |g'(S(t))| se(S(t)).

m depends on the variance of log S, or of the cumulative hazard, over the whole range.
`inference.bands` computes it. See Borgan and Liestol (1990) for the transformed bands.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.curves.smoothing import CurvesWithHazard
from survform.data.arguments import read_range
from survform.errors import OptionError, check_choice
from survform.inference.bands import BAND_METHODS, MOST_KNOTS, band_multiplier, simulated_multiplier
from survform.inference.intervals import (
    CONF_TYPES,
    CUMHAZ_CONF_TYPES,
    positive_limits,
    probability_limits,
)
from survform.numerics import Array, ratio
from survform.numerics.steps import knots_among


class CurvesWithBands(CurvesWithHazard):
    """Step curves with bands that hold over a range of times."""

    @with_advice
    def bands(
        self,
        method: str = "ep",
        t_lower: Any = None,
        t_upper: Any = None,
        conf_type: str = "arcsin",
        of: str = "survival",
    ) -> pd.DataFrame:
        """A simultaneous confidence band, which covers the whole curve between two times.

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
            The curve that the band is to cover.

        Returns
        -------
        DataFrame
            `group`, `time`, the curve's `estimate`, and the band's `lower` and `upper` edges, at
            each end that was given, and each event time between. The edges are NaN before a group's
            first event, once it has reached 0, and past its last observation.

        Notes
        -----
        The equal-precision band spans c standard errors at every time. The Hall-Wellner band spans
        k (1 + n v) / sqrt(n v) of them, where v is the variance of log survival or of the
        cumulative hazard. c and k are quantiles of the largest size of a Brownian bridge over the
        range, standardised for c. They assume independent increments. For a model's curves, and
        for those with clusters, survey or propensity weights or imputations, the critical values
        are instead simulated from the covariance between times, with a fixed seed.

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
        # Each group has its own critical value.
        for rows in np.split(known, np.flatnonzero(np.diff(group[known])) + 1):
            if len(rows):
                multiplier[rows] = self._band_multiplier(
                    method, of, group[rows[0]], time[rows], variance[rows]
                )
        transform = probability_limits if survival else positive_limits
        bounds = transform(value, std_err, multiplier, conf_type)
        lower, upper = np.where(np.isnan(multiplier), np.nan, bounds)
        return self._frame(group, time=time, estimate=value, lower=lower, upper=upper)

    def _band_multiplier(
        self, method: str, of: str, group: int, time: Array, variance: Array
    ) -> Array:
        """How many standard errors one curve's band spans at each of its times."""
        if self._increments(of) is None:
            knots = knots_among(len(time), self._band_knots)
            cov = self._time_covariance(of, group, time[knots])
            return simulated_multiplier(method, cov, variance, self.alpha, self._interval_df)
        # With late entry the largest risk set stands for the sample size.
        n = self._table.n_risk[self._table.groups.ids == group].max()
        return band_multiplier(method, variance, n, self.alpha)

    @property
    def _band_knots(self) -> int:
        """At how many times a critical value may be simulated."""
        return MOST_KNOTS

    def _time_covariance(self, of: str, group: int, time: Array) -> Array:
        """The covariance of one curve's log "survival" or "cumhaz" between ascending times."""
        increments = self._increments(of)
        if increments is None:
            raise OptionError(
                "Confidence bands need independent increments or the covariance between times, "
                f"which these curves ({self._heading}) lack. Use survfit's default variance on "
                "right-censored data in memory, or the confidence intervals of at()."
            )
        # Two values share the errors of the steps up to the earlier of them.
        groups = self._table.groups
        curve = np.full(len(time), group)
        position = groups.search(self._table.time, curve, time)
        variance = groups.before(groups.cumsum(increments), curve, position)
        return np.asarray(np.minimum.outer(variance, variance))

    def _band_times(self, t_lower: Any, t_upper: Any) -> tuple[Array, Array]:
        """The group and time of each row of the band: the ends that were given, and the event
        times between them.
        """
        table = self._table
        every = np.arange(len(self.groups))
        low, high = read_range(t_lower, t_upper, -np.inf, np.inf)
        inner = (table.n_event > 0) & (table.time > low) & (table.time < high)
        group = np.concatenate([every, table.groups.ids[inner], every])
        time = np.concatenate(
            [np.full(len(every), low), table.time[inner], np.full(len(every), high)]
        )
        order = np.argsort(group, kind="stable")
        order = order[np.isfinite(time[order])]
        return group[order], time[order]
