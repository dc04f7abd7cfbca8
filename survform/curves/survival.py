"""Survival curves as step functions, whichever estimator made them.

`Curves` adds comparisons, the summary and the plot to the methods of `steps`, `areas`, `smoothing`
and `bands`. A median m solves S(m) = 1/2, so for comparisons dm = dS(m) / f(m), with f the density.

`Steps` gives the standard error at each time, but an area, a smoothed hazard or a contrast needs
covariances too. `Curves` assumes none: it gives such an estimate with a NaN standard error and a
warning, and refuses `bands` and `compare`, unless a subclass says what holds for its estimator:

| hook | says | enables |
|---|---|---|
| `_independent_groups` | the curves come from independent samples | `compare` at a time |
| `_linear_variance` | the variance of any weighted sum of the steps | all but `bands` |
| `_increments` | each curve has independent increments | `bands`, and the default of the above |
| `_band_multiplier` | how wide a band must be | `bands` |
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.curves.bands import CurvesWithBands
from survform.curves.plot_options import PlotOptions
from survform.data.arguments import read_time
from survform.errors import DataError, OptionError, check_choice, warn
from survform.inference.delta import against_first
from survform.numerics import Array
from survform.numerics.steps import (
    crossing_times,
    median_slopes,
)
from survform.report.plots.time_plot import Drawing
from survform.report.summary import Summary
from survform.report.table import Table, confidence


class Curves(CurvesWithBands):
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
        The standard error of a step function's median is that of the curve there, over the curve's
        slope from 1.96 standard errors above one half to as many below.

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
            moments = self._linear_variance(widths, "survival")
        elif measure == "median":
            value, moments = self._medians()
        else:
            value, moments = self._values_at(measure, read_time(time, "time"))
        if moments is None or np.isnan(moments[1]).all():
            raise OptionError(
                f"compare({measure!r}) needs covariances that these curves ({self._heading}) "
                "do not have. Compare curves from survfit with the default variance, or use a "
                "bootstrap."
            )
        return value, *moments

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
        moments = self._linear_variance(weights, "survival")
        return value, None if moments is None else (
            np.where(unknown, np.nan, moments[0]),
            moments[1],
        )

    def _values_at(self, of: str, time: float) -> tuple[Array, tuple[Array, Array] | None]:
        """Each group's value at `time`, with variances as `_linear_variance` gives them."""
        groups = self._table.groups
        row = self.at(time)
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
        moments = self._linear_variance(weights, of)
        return value, None if moments is None else (
            np.where(unknown, np.nan, moments[0]),
            moments[1],
        )

    def _logrank_pvalue(self, chosen: Array | None = None) -> float:
        """The p-value of the log-rank test of the `chosen` groups, for curves that have their
        rows.
        """
        raise OptionError("These curves have no log-rank test. Give pvalue= a test or a number.")

    def _placed(self, place: str) -> Curves:
        """These curves with each fall at one `place` in its interval, if they are not `_sharp`."""
        return self

    def _boxes(self) -> pd.DataFrame | None:
        """For interval-censored data, the rectangles within which the curves are not identified.

        The columns are `group`, the times `left` and `right`, and the heights `low` and `high`.
        """
        return None

    def _plotted(self, errors: bool) -> pd.DataFrame:
        """The table that is drawn. Standard errors are worked out only if asked for."""
        if errors or "_steps" in vars(self):
            return self.to_frame()
        counts = {name: getattr(self._table, name) for name in ("time", "n_event", "n_censor")}
        return self._frame(self._table.groups.ids, **counts, survival=self._survival)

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
        if self._traits.stepped:
            return self._facts, self._group_sizes
        return self._facts, np.full(len(self.groups), np.nan)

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
        median = self.median()
        level = confidence(self.alpha)
        events = self._table.groups.reduce(np.add, self._table.n_event)
        table = pd.DataFrame(
            {"n": self._group_sizes, "events": events, "median": median["quantile"]}
        )
        table[[f"lower {level}", f"upper {level}"]] = median[["lower", "upper"]]
        facts = Table.of_facts([*self._facts, ("Intervals", self.conf_type)])
        groups = Table.of_frame(table.set_axis(self.groups), most=200)
        return Summary(self._heading, [facts, groups], self.notes)

    def _counted(self, what: str, times: Array) -> pd.DataFrame:
        """A row for each group: the number at risk at `times`, or the events or censorings by
        then."""
        from survform.plotting.curves import counted

        return counted(self, what, times)

    def _drawing(self, asked: PlotOptions) -> Drawing:
        from survform.plotting.curves import survival_drawing

        return survival_drawing(self, asked)

    def _test_note(self, groups: list[str], states: Any) -> str:
        from survform.plotting.curves import logrank_note

        return logrank_note(self, groups, states)
