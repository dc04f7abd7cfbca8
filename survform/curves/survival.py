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
| `_time_covariance` | a curve's covariance between times | `bands`, by simulation |
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.curves.bands import CurvesWithBands
from survform.curves.comparison import AREAS, GroupValues
from survform.curves.plot_options import PlotOptions
from survform.errors import OptionError, warn
from survform.numerics import Array
from survform.numerics.steps import (
    crossing_times,
    median_slopes,
)
from survform.report.plots.time_plot import Drawing
from survform.report.summary import Summary
from survform.report.table import Table, confidence

_POINTS = 101
"""Smooth curves are compared over an even grid of this many times, less the start."""


class Curves(CurvesWithBands):
    """One survival curve for each group. Every table is in long format, sorted by `group`.

    Attributes
    ----------
    groups : list of str
        The label of each curve.
    conf_type : str
        The scale on which the pointwise confidence intervals are symmetric.
    alpha : float
        One minus the confidence level of all confidence intervals.
    notes : list of str
        The warnings, which the summary repeats.
    """

    @property
    def _measures(self) -> tuple[str, ...]:
        of_any = ("survival", "risk", "rmst", "time_lost", "cumhaz", "median")
        return of_any if self._traits.stepped else (*of_any, "hazard")

    def _default_horizon(self) -> float | None:
        return self._placed("midpoint")._read_tau(None) if self._traits.stepped else None

    def _comparison_times(self, end: float | None) -> Array:
        if not self._traits.stepped:
            first, last = self._span
            return np.linspace(first, last if end is None or end <= first else end, _POINTS)[1:]
        last = min(self._last_times.min(), self._read_tau(None))
        times = np.unique(np.append(self._table.time[self._table.n_event > 0], last))
        return times[(times > np.max(self._origin)) & (times <= last)]

    def _to_compare(self, measure: str, times: Array, reference: int) -> GroupValues:
        # An area or a median needs a height at every time, which interval-censored curves lack.
        curves = self._placed("midpoint") if measure in (*AREAS, "median") else self
        if measure == "risk":
            return curves._estimates_of("survival", times, reference).subtracted_from(1.0)
        if measure == "time_lost":
            lived = curves._estimates_of("rmst", times, reference)
            return lived.subtracted_from(np.maximum(times - np.reshape(self._origin, (-1, 1)), 0.0))
        return curves._estimates_of(measure, times, reference)

    def _estimates_of(self, measure: str, times: Array, reference: int) -> GroupValues:
        """`_to_compare`, for the measures that are not the complement of another."""
        if measure == "median":
            return GroupValues.at_each(times, lambda _: self._medians(reference))
        if measure != "rmst":
            return self._values_at(measure, times, reference)

        def area(tau: float) -> tuple[Array, ...]:
            value, widths = self._areas(self._read_tau(tau))
            return self._with_covariances(value, widths, "survival", reference)

        return GroupValues.at_each(times, area)

    def _with_covariances(
        self, value: Array, weights: Array, of: str, reference: int
    ) -> tuple[Array, Array, Array]:
        """Each group's `value`, which moves as a weighted sum of its steps, with its
        `_linear_variance`."""
        moments = self._linear_variance(weights, of, reference)
        known = np.isfinite(value)
        if moments is not None and known.all() and np.isnan(moments[0]).all():
            raise OptionError(
                f"These curves ({self._heading}) have no standard errors, so they cannot be "
                "compared. Read their values from at(), or use a bootstrap."
            )
        if moments is None or (known.all() and np.isnan(moments[1]).all()):
            raise OptionError(
                f"This comparison needs covariances that these curves ({self._heading}) do not "
                "have. Compare curves from survfit with the default variance, or use a bootstrap."
            )
        return value, np.where(known, moments[0], np.nan), moments[1]

    def _medians(self, reference: int) -> tuple[Array, Array, Array]:
        """Each group's median, with variances as `_linear_variance` gives them."""
        groups, time, steps = self._table.groups, self._table.time, self._steps
        value = crossing_times(groups, time, steps.survival, np.array([0.5]))[:, 0]
        rows, slope = median_slopes(groups, time, steps.survival, steps.std_err)
        if (unknown := np.isnan(slope)).any():
            warn(
                f"The curve of {self._named(unknown)} has no median, or too few steps there for a "
                "standard error, so its comparisons have NaN. Compare 'rmst' or 'survival' "
                "instead."
            )
        if self._independent_groups:
            return value, (slope * steps.std_err[rows]) ** 2, np.zeros(len(value))
        weights = np.zeros(len(time))
        weights[rows[~unknown]] = slope[~unknown]
        _, variance, shared = self._with_covariances(value, weights, "survival", reference)
        return value, np.where(unknown, np.nan, variance), shared

    def _values_at(self, of: str, times: Array, reference: int) -> GroupValues:
        """Each group's "survival" or "cumhaz" at `times`."""
        group, grid = self._grid(times)
        steps = self._steps_at(group, grid)
        value = steps.survival if of == "survival" else steps.cumhaz
        if self._independent_groups:
            std_err = steps.std_err if of == "survival" else steps.cumhaz_se
            return GroupValues(value, std_err**2, np.zeros_like(value))
        every = np.arange(len(self.groups))
        columns = [
            self._with_covariances(column, self._step_in_force(every, time), of, reference)
            for column, time in zip(value.T, times, strict=True)
        ]
        return GroupValues(*np.stack(columns, axis=2))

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
        if table.entries is None or np.any(self._origin):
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
        facts = Table.of_facts([*self._facts, ("Confidence intervals", self.conf_type)])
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
