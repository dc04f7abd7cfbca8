"""The hazard rate, by smoothing the steps of a cumulative hazard (Ramlau-Hansen 1983).

With the kernel K and the bandwidth b, the step dH_j at t_j has the weight k_j = K((t - t_j) / b)
/ b:

    h(t) = sum k_j dH_j,    var h(t) = sum k_j^2 var(dH_j).

The variance has this form if the steps are uncorrelated. Otherwise h(t) is summed by parts, as
sum (k_j - k_(j+1)) H_j, which is a weighted sum of the curve as in `curves.steps`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.curves.areas import CurvesWithAreas
from survform.data.arguments import read_time, read_times
from survform.errors import DataError, OptionError, check_choice
from survform.inference.tails import critical_value
from survform.numerics import Array
from survform.numerics.kernels import KERNELS, kernel_weights, reference_bandwidth, smoothed_limits


class CurvesWithHazard(CurvesWithAreas):
    """Step curves with a kernel estimate of their hazard."""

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
            For each `group` and `time`, the `hazard`, its `std_err`, and the confidence limits
            `lower` and `upper`. All are NaN outside follow-up, and so are the confidence limits
            where no event lies within a bandwidth. ``attrs["bandwidth"]`` holds each group's
            bandwidth.

        Notes
        -----
        h(t) is the sum over the event times u of K((t - u) / b) dH(u) / b, for the kernel K, the
        bandwidth b and the steps dH of the cumulative hazard. The kernel is corrected within b of
        either end of follow-up. The confidence intervals ignore the bias of smoothing.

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
        # The kernel is corrected at the ends of follow-up, which with late entry starts at the
        # first entry.
        entries = table.entries
        start = np.full(len(groups), self._origin)
        if entries is not None:
            first = entries.time[entries.groups.starts]
            start = np.maximum(first, start) if np.any(self._origin) else first
        ends = start, self._last_times
        times = np.linspace(start.min(), ends[1].max(), 101) if times is None else times
        group, time = self._grid(read_times(times))
        self._warn_if_no_errors("hazard", "cumhaz")
        value, variance = self._smooth(time[0], width, ends, kernel)
        inside = (time >= start[group]) & (time <= ends[1][group])
        # A boundary kernel has negative weights, so the estimate may fall below zero.
        value, std_err = np.where(inside, [np.maximum(value, 0), np.sqrt(variance)], np.nan)
        lower, upper = smoothed_limits(
            value, std_err, critical_value(self.alpha, self._interval_df)
        )
        out = self._frame(group, time=time, hazard=value, std_err=std_err, lower=lower, upper=upper)
        out.attrs["bandwidth"] = dict(zip(self.groups, width.tolist(), strict=True))
        return out

    def _bandwidths(self, bandwidth: Any, kernel: str) -> Array:
        """Each group's bandwidth: the one given, or else that of Silverman's rule."""
        table = self._table
        if bandwidth is not None:
            given = read_time(bandwidth, "bandwidth")
            if given <= 0:
                raise OptionError(f"bandwidth={given:g} must be positive.")
            return np.full(len(self.groups), given)
        width = reference_bandwidth(table.groups, table.time, table.n_event, kernel)
        if (few := np.isnan(width)).any():
            raise DataError(f"{self._named(few)} has too few event times. Give bandwidth=.")
        return width

    def _smooth(self, times: Array, width: Array, ends: tuple[Array, Array], kernel: str) -> Array:
        """(2, groups, times): the smoothed hazard and its variance."""
        groups, time, cumhaz = self._table.groups, self._table.time, self._steps.cumhaz
        increments = self._increments("cumhaz")
        over = np.isinf(cumhaz)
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
                # Sum by parts. No weight follows a group's last step.
                on_jumps = np.bincount(rows, weights, len(time) + 1).astype(float)
                following = on_jumps[1:].copy()
                following[groups.stops - 1] = 0.0
                out[1, :, k] = self._variance(on_jumps[:-1] - following, "cumhaz")
        return out
