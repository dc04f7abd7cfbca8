"""The curves of a forecast that has no steps, and is exact at any time.

`Forecast.measure` gives the log of a quantity, such as a hazard or a restricted mean, with its
gradient g. The variance of that log is g'Vg, and its Wald interval is transformed back. The log
cumulative hazard is also log(-log S), and so gives survival its log-log interval.
"""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.traits import CurveTraits
from survform.curves.comparison import GroupValues
from survform.data.arguments import read_probs, read_range, read_time, read_times
from survform.errors import OptionError
from survform.inference.delta import Prediction
from survform.numerics import Array
from survform.numerics.linalg import column_products
from survform.prediction.curves import PredictedCurves
from survform.report.summary import Summary
from survform.report.table import Table, confidence
from survform.risksets.table import Steps


class SmoothCurves(PredictedCurves):
    """Curves that a parametric model predicts. Their tables are sorted by `group`."""

    _traits = CurveTraits(stepped=False, predicted=True)
    _curve_forecast: Any

    def _counts(self) -> Any:
        return None

    @property
    def _last_times(self) -> Array:
        return np.full(len(self.groups), np.inf)

    @property
    def _span(self) -> tuple[float, float]:
        return self._curve_forecast.span

    def _measured(
        self, kind: str, grid: Array, link: str, start: Array | None = None
    ) -> Prediction:
        """(groups, len(grid)): a `Forecast.measure`, transformed back from the scale of `link`."""
        forecast = self._curve_forecast
        at = self._grid(grid)[1]
        value, variance = np.empty((2, *at.shape))
        for k in range(len(grid)):
            value[:, k], gradient = forecast.measure(
                kind, at[:, k], None if start is None else np.full(len(at), start[k])
            )
            variance[:, k] = column_products(*forecast.covariance(gradient))
        return Prediction.linked(
            link,
            self._blanked(value),
            self._blanked(np.sqrt(variance)),
            self.alpha,
            self._interval_df,
        )

    def _long(self, prediction: Prediction, name: str, **keys: Array) -> pd.DataFrame:
        """A table with a row for each group and each value of `keys`. The estimate is called
        `name`.
        """
        group = np.indices(prediction.estimate.shape)[0]
        keys = {key: np.broadcast_to(values, group.shape) for key, values in keys.items()}
        return self._frame(group, **keys, **prediction.named(name))

    @with_advice
    def at(self, times: Any) -> pd.DataFrame:  # type: ignore[override]
        """The curves at chosen times. Past the end of follow-up, they are extrapolated.

        Parameters
        ----------
        times : float or array_like
            The times at which to give the estimates, in the unit of the response.

        Returns
        -------
        DataFrame
            For each `group` and `time`, the `survival`, its `std_err`, and the confidence limits
            `lower` and `upper`; then the cumulative hazard `cumhaz`, and its standard error
            `cumhaz_se`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> fit.survfit({"sex": [1, 2]}).at(365)["survival"].round(2).tolist()
        [0.36, 0.55]
        """
        times = read_times(times)
        survival, cumhaz = (self._measured("cumhaz", times, link) for link in ("log-log", "log"))
        if self.conf_type != "log-log":
            ends = self._limits(survival.estimate, survival.arrays["std_err"])
            survival = Prediction(survival.estimate, survival.std_err, *ends)
        table = self._long(survival, "survival", time=times)
        return table.assign(
            cumhaz=cumhaz.estimate.ravel(), cumhaz_se=cumhaz.arrays["std_err"].ravel()
        )

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """The whole curves, on an even grid of 201 times that spans the follow-up.

        Returns
        -------
        DataFrame
            The columns of `at`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> len(fit.survfit({"sex": [1, 2]}).to_frame())
        402
        """
        first, last = self._curve_forecast.span
        return self.at(np.linspace(first, last, 201))

    def _plotted(self, errors: bool) -> pd.DataFrame:
        return self.to_frame()

    def at_risk(self, times: Any) -> NoReturn:
        raise OptionError("A fitted parametric curve has no numbers at risk.")

    @with_advice
    def cumhaz(self, times: Any) -> pd.DataFrame:  # type: ignore[override]
        """The cumulative hazard, -log(survival), at chosen times.

        Parameters
        ----------
        times : float or array_like
            The times at which to give the estimates, in the unit of the response.

        Returns
        -------
        DataFrame
            For each `group` and `time`, the `cumhaz`, its `std_err`, and the confidence limits
            `lower` and `upper`, which are symmetric on the log scale.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> fit.survfit({"sex": [1, 2]}).cumhaz(365)["cumhaz"].round(2).tolist()
        [1.02, 0.6]
        """
        times = read_times(times)
        return self._long(self._measured("cumhaz", times, "log"), "cumhaz", time=times)

    @with_advice
    def hazard(self, times: Any) -> pd.DataFrame:  # type: ignore[override]
        """The model's hazard rate at chosen times. It needs no smoothing.

        Parameters
        ----------
        times : float or array_like
            The times at which to give the estimates, in the unit of the response.

        Returns
        -------
        DataFrame
            For each `group` and `time`, the `hazard`, its `std_err`, and the confidence limits
            `lower` and `upper`, which are symmetric on the log scale.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> fit.survfit({"sex": [1, 2]}).hazard(365)["hazard"].round(4).tolist()
        [0.0037, 0.0022]
        """
        times = read_times(times)
        return self._long(self._measured("hazard", times, "log"), "hazard", time=times)

    @with_advice
    def quantile(self, probs: Any = (0.25, 0.5, 0.75)) -> pd.DataFrame:  # type: ignore[override]
        """Quantiles of survival time: when given proportions have had the event.

        Parameters
        ----------
        probs : float or array_like
            The proportions that have had the event, such as 0.5 for the median.

        Returns
        -------
        DataFrame
            For each `group` and `prob`, the `quantile` and its confidence limits `lower` and
            `upper`, by the delta method. It is inf where so many never fail that the proportion is
            not reached.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> fit.survfit({"sex": [1]}).quantile([0.25, 0.75])["quantile"].round().tolist()
        [140.0, 460.0]
        """
        probs = read_probs(probs)
        link = "log" if self._curve_forecast.positive else "identity"
        quantiles = replace(self._measured("quantile", probs, link), std_err=None)
        return self._long(quantiles, "quantile", prob=probs)

    @with_advice
    def rmst(self, tau: float) -> pd.DataFrame:  # type: ignore[override]
        """The restricted mean survival time (RMST): the area under each curve from 0 to `tau`.

        Parameters
        ----------
        tau : float
            The horizon. Past the end of follow-up, the curves are extrapolated.

        Returns
        -------
        DataFrame
            For each `group`, the `rmst`, its `std_err`, and the confidence limits `lower` and
            `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> fit.survfit({"sex": [1, 2]}).rmst(730)["rmst"].round().tolist()
        [315.0, 419.0]
        """
        tau = read_time(tau, "tau")
        if self._curve_forecast.origin is not None and tau <= np.min(self._origin):
            start = np.min(self._origin)
            raise OptionError(f"tau={tau:g} must be after the start of the curves, {start:g}.")
        if tau < 0:
            raise OptionError(f"rmst is an area from 0, so it cannot end at {tau:g}.")
        return self._long(self._measured("rmst", np.array([tau]), "log"), "rmst")

    @with_advice
    def mean_residual_life(self, times: Any, tau: float) -> pd.DataFrame:  # type: ignore[override]
        """The mean time left before `tau` to those who survive past each of `times`.

        Parameters
        ----------
        times : float or array_like
            The times at which to give the estimates, in the unit of the response.
        tau : float
            The horizon, which must be later than all of `times`.

        Returns
        -------
        DataFrame
            For each `group` and `time`, the mean residual life `mrl`, its `std_err`, and the
            confidence limits `lower` and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> fit.survfit({"sex": [1, 2]}).mean_residual_life(365, 730)["mrl"].round().tolist()
        [192.0, 244.0]
        """
        times, tau = read_times(times), read_time(tau, "tau")
        if not ((times >= 0) & (times < tau)).all():
            raise OptionError(f"times must lie from 0 up to, and not at, tau={tau:g}.")
        horizons = np.full(len(times), tau)
        return self._long(self._measured("rmst", horizons, "log", times), "mrl", time=times)

    def _estimates_of(self, measure: str, times: Array, reference: int) -> GroupValues:
        if times[0] <= 0 and (measure == "rmst" or self._curve_forecast.positive):
            raise OptionError(f"These curves start at 0, so time={times[0]:g} must be later.")
        return GroupValues.at_each(
            times, lambda time: self._estimates_then(measure, time, reference)
        )

    def _estimates_then(self, measure: str, time: float, reference: int) -> tuple[Array, ...]:
        """Each group's value at one time, its variance, and its covariance with the reference's."""
        size = len(self.groups)
        # For a quantile, `Forecast.measure` takes a probability in place of a time.
        time = 0.5 if measure == "median" else time
        kind = {"survival": "cumhaz", "median": "quantile"}.get(measure, measure)
        logged, gradient = self._curve_forecast.measure(kind, np.full(size, time))
        # `slope` is the derivative of the value by what was measured, for the delta method.
        value = slope = np.where(self._missing, np.nan, np.exp(logged))
        if measure == "median" and not self._curve_forecast.positive:  # it is not on the log scale
            value, slope = np.where(self._missing, np.nan, logged), np.ones(size)
        if measure == "survival":
            value, slope = np.exp(-value), -value * np.exp(-value)
        left, right = self._curve_forecast.covariance(gradient * slope)
        return value, column_products(left, right), right[:, reference] @ left

    def _band_times(self, t_lower: Any, t_upper: Any) -> tuple[Array, Array]:
        """101 times, by default across follow-up."""
        low, high = read_range(t_lower, t_upper, *self._curve_forecast.span)
        group, time = self._grid(np.linspace(low, high, 101))
        return group.ravel(), time.ravel()

    def _steps_at(self, group: Array, time: Array, tail: str | None = None) -> Steps:
        table = self.at(time[group == 0])
        return Steps(*(table[field.name].to_numpy() for field in fields(Steps)))

    @with_advice
    def summary(self) -> Summary:
        """A report of each curve's median, with its confidence limits.

        Returns
        -------
        Summary
            It prints, and converts to HTML, LaTeX, CSV, Markdown or Word.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> "median" in fit.survfit({"sex": [1, 2]}).summary().as_text()
        True
        """
        level = confidence(self.alpha)
        table = self.median()[["quantile", "lower", "upper"]].set_axis(self.groups)
        table.columns = ["median", f"lower {level}", f"upper {level}"]
        tables = [Table.of_facts(self._facts), Table.of_frame(table, most=200)]
        return Summary(self._heading, tables, self.notes)
