"""The curves of a model's forecast. Values and standard errors are worked out when first needed.

A forecast gives the variance of the cumulative hazard H, and of any weighted sum of its values.
The delta method does the rest: dS = -S dH, so se(S) = S se(H), and a sum of w S has the variance
of the sum of w S H with w S held fixed.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice
from survform.base.forecast import Forecast, LinearFunctional
from survform.base.traits import CurveTraits
from survform.curves.comparison import GroupValues
from survform.curves.state_result import StateResult
from survform.curves.survival import Curves
from survform.errors import StorageError
from survform.inference.delta import Prediction
from survform.numerics import Array
from survform.numerics.linalg import blocks_of
from survform.numerics.segments import Segments
from survform.numerics.steps import EXACT_WORK, between_knots, knots_among
from survform.prediction.profile_labels import LabelledByRows
from survform.report.summary import Summary
from survform.report.table import Table
from survform.risksets.table import RiskTable, Steps
from survform.storage.absent import Withheld

_FEWEST_KNOTS = 200
"""However dear a variance is, it is exact at this many steps, and interpolated only between."""


def steps_at(
    forecast: Forecast, positions: Array, log_survival: Array, errors: bool, cumhaz: bool = True
) -> Steps:
    """The estimates at `positions`. Those that are not asked for are NaN."""
    with np.errstate(over="ignore", invalid="ignore"):  # far outside the data, an error is NaN
        survival = np.exp(log_survival)
        blank = np.full(1, np.nan)
        error = np.sqrt(np.maximum(_variances(forecast, positions), 0.0)) if errors else blank
        std_err = np.where((survival == 0) & (error == np.inf), 0.0, survival * error)
        return Steps(survival, std_err, forecast.cumhaz(positions) if cumhaz else blank, error)


def _variances(forecast: Forecast, positions: Array) -> Array:
    """`Forecast.variance`; interpolated, if it takes a pass over many rows for many positions."""
    size = positions.shape[1]
    ascending = (np.diff(positions) >= 0).all()
    most = size
    if forecast.variance_work and ascending:
        most = max(int(EXACT_WORK / max(forecast.variance_work, 1)), _FEWEST_KNOTS)
    knots = knots_among(size, most)
    return between_knots(knots, forecast.variance(positions[:, knots]).T, size).T


def _cumhaz_covariance(forecast: Forecast, time: Array) -> Array:
    """The covariance between times of the cumulative hazard of a forecast's one curve."""
    at = forecast.locate(time[None])
    cov = np.empty((at.size, at.size))
    # The covariance is filled a block of times at once, so that only its left factor is kept whole.
    kept = np.empty((0, 0))
    for block in blocks_of(at.size, min(forecast.size, 1 << 16)):
        left, right = forecast.covariance(
            forecast.gradient(LinearFunctional(at[:, block], np.ones(at[:, block].shape), 0))
        )
        if block.start == 0:
            kept = np.empty((at.size, len(left)))
        kept[block] = left.T
        cov[: block.stop, block] = kept[: block.stop] @ right
        cov[block, : block.start] = cov[: block.start, block].T
    return cov


class PredictedCurves(LabelledByRows, Curves):
    """Curves that a model predicts. Their standard errors account for all that it estimated.

    The counts in its tables are those of the fitted data, in the strata that a curve uses. Bands
    come from simulating the estimates' normal distribution.
    """

    def __init__(
        self,
        title: str,
        labels: list[str],
        forecast: Forecast,
        missing: Any = None,
        origin: Any = None,
        **options: Any,
    ) -> None:
        if origin is not None:
            self._origin = origin
        self._curve_forecast = forecast
        self._missing = np.zeros(len(labels), bool) if missing is None else missing
        super().__init__(title, labels, self._counts(), None, sizes=np.empty(0), **options)

    @property
    def _traits(self) -> CurveTraits:  # type: ignore[override]
        return CurveTraits(predicted=True, monotone=self._monotone)

    @property
    def _monotone(self) -> bool:
        """Whether no curve rises, as one from an additive hazards model may."""
        if isinstance(self._curve_forecast, Withheld):  # only the steps were saved
            return not (self._survival > self._table.groups.lag(self._survival, 1.0)).any()
        return self._curve_forecast.bounded

    def _counts(self) -> RiskTable:
        """The table of times and counts, with a group for each curve."""
        table, strata = self._curve_forecast.table, self._curve_forecast.strata
        if table.of_curves:
            return table
        remedy = "Use fewer rows of newdata, or predict(newdata, 'survival', times=...)."
        size = 4 * int(table.groups.sizes.max()) + self._curve_forecast.width
        limits.check_result_size(len(strata), size, "The curves", remedy)
        table = table.select(strata, self._curve_forecast.time_scale)
        skipped = self._curve_forecast.skipped
        if not skipped.any():
            return table
        later = Segments.from_sizes(table.groups.sizes - skipped)
        return table.take(later, later.counting_from(table.groups.starts + skipped))

    @property
    def _group_sizes(self) -> Array:
        """The weight of all who were followed in each curve's strata."""
        table = self._table
        return table.total(np.arange(len(self.groups))).round(6)

    @property
    def _lacks_covariates(self) -> Array:
        return np.asarray(self._missing)

    def _blanked(self, values: Array) -> Array:
        """(curves, k) `values`, with NaN for the curves whose covariates have missing values."""
        return np.where(self._missing[:, None], np.nan, values)

    @property
    def _real(self) -> Array:
        """Which of the forecast's padded steps are rows of the table."""
        skipped = self._curve_forecast.skipped[:, None]
        stops = skipped + self._table.groups.sizes[:, None]
        steps = np.arange(stops.max())
        return (skipped <= steps) & (steps < stops)

    @cached_property
    def _survival(self) -> Array:  # type: ignore[override]
        if "_steps" in vars(self):
            return self._steps.survival
        return self._blanked(
            np.exp(self._curve_forecast.log_survival(self._curve_forecast.steps()[0]))
        )[self._real]

    @cached_property
    def _steps(self) -> Steps:  # type: ignore[override]
        return Steps(
            **{k: v[self._real] for k, v in self._values(self._curve_forecast.steps()[0]).items()}
        )

    def _values(self, positions: Array) -> dict[str, Array]:
        """The fields of `Steps` at the forecast's `positions`, each with a row for each curve."""
        steps = steps_at(
            self._curve_forecast, positions, self._curve_forecast.log_survival(positions), True
        )
        return {name: self._blanked(values) for name, values in vars(steps).items()}

    def _step_values(self, group: Array, time: Array) -> dict[str, Array]:
        # A grid of times that all curves share is worked out directly, without the whole curves.
        if time.ndim == 1 or isinstance(self._curve_forecast, Withheld):
            return super()._step_values(group, time)
        return self._values(self._curve_forecast.locate(time[:1]))

    def _has_covariances(self, of: str) -> bool:
        if isinstance(self._curve_forecast, Withheld):
            return False
        fit = self._curve_forecast.fit
        if fit is None or self._curve_forecast.in_partitions:
            return True
        return not (isinstance(fit, Withheld) or isinstance(fit.model.frame, Withheld))

    def _linear_variance(
        self, weights: Array, of: str, reference: int = 0
    ) -> tuple[Array, Array] | None:
        if not self._has_covariances(of):
            return None
        padded = np.zeros(self._real.shape)
        terms = weights * self._survival if of == "survival" else weights
        padded[self._real] = np.where(weights == 0, 0.0, terms)
        variance, shared = self._curve_forecast.sum_variances(np.nan_to_num(padded), reference)
        known = np.isfinite(self._table.groups.reduce(np.add, padded[self._real]))
        return np.where(known, variance, np.nan), shared

    def _time_covariance(self, of: str, group: int, time: Array) -> Array:
        return _cumhaz_covariance(self._curve_forecast[group : group + 1], time)

    def _as_saved(self, rows: bool) -> Self:
        """The curves to put in a file. Without `rows`, standard errors that need them are worked
        out now. The index of newdata may identify people, so positions stand in for it.
        """
        if isinstance(self._curve_forecast, Withheld):
            return self
        if rows and not self._curve_forecast.in_partitions:
            return self
        saved: Any = copy.copy(self) if rows else self._anonymous()
        if self._curve_forecast.variance_work and not self._traits.stepped:
            raise StorageError(
                "These curves are means over rows. Save with rows=True, or use to_frame()."
            )
        if self._curve_forecast.variance_work:
            saved._steps = self._steps
            saved._curve_forecast = cast(Forecast, Withheld())
        return saved


class IncidenceCurves(LabelledByRows, StateResult):
    """The cumulative incidence of one cause that a model predicts, for each of `groups`."""

    _traits = CurveTraits(split_by="cause")

    def __init__(self, curves: PredictedCurves, cause: str) -> None:
        self._curves = curves
        self._cause = cause

    def _label_rows(self, strata: list[str]) -> None:
        self._curves._label_rows(strata)

    def _anonymous(self) -> Self:
        result = copy.copy(self)
        result._curves = self._curves._anonymous()
        return result

    @property
    def groups(self) -> list[str]:  # type: ignore[override]
        """The label of each curve."""
        return self._curves.groups

    @property
    def alpha(self) -> float:  # type: ignore[override]
        """One minus the confidence level of the intervals."""
        return self._curves.alpha

    @property
    def _interval_df(self) -> float:  # type: ignore[override]
        return self._curves._interval_df

    @property
    def notes(self) -> list[str]:
        """The warnings, which the summary repeats."""
        return self._curves.notes

    @property
    def conf_type(self) -> str:  # type: ignore[override]
        """The scale on which the confidence intervals of 1 - incidence are symmetric."""
        return self._curves.conf_type

    @property
    def _facts(self) -> list[tuple[str, str]]:
        return self._curves._facts

    @property
    def _state_names(self) -> list[str]:
        return [self._cause]

    @property
    def _band_knots(self) -> int:
        return self._curves._band_knots

    def _band_times(self, group: int, low: float, high: float) -> Array:
        owner, time = self._curves._band_times(
            *(t if np.isfinite(t) else None for t in (low, high))
        )
        return time[owner == group]

    def _band_moments(self, group: int, time: Array, knots: Array) -> tuple[Array, Array, Array]:
        steps = self._curves._steps_at(np.full(len(time), group), time)
        survival = steps.survival[knots]
        cov = self._curves._time_covariance("survival", group, time[knots])
        cov *= np.outer(survival, survival)
        return 1 - steps.survival[:, None], steps.std_err[:, None] ** 2, cov[None]

    def _as_incidence(self, table: pd.DataFrame, name: str = "survival") -> pd.DataFrame:
        """From a table whose column `name` is 1 - incidence. The confidence limits change
        places.
        """
        table = table.assign(cause=self._cause, incidence=1 - table[name])
        if "lower" in table:
            table = table.assign(lower=1 - table["upper"], upper=1 - table["lower"])
        return table.filter(["group", "cause", "time", "incidence", "std_err", "lower", "upper"])

    def _at(self, times: Any) -> pd.DataFrame:
        return self._as_incidence(self._curves.at(times))

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """The whole curves, at each event time.

        Returns
        -------
        DataFrame
            `group`, `cause`, `time` and `incidence`. For confidence intervals, which take a pass
            over the fitted rows for each time, use `at`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.crr("Surv(etime, cause) ~ sex", sf.datasets.load("mgus2"))
        >>> fit.survfit({"sex": ["F"]}).to_frame().columns.tolist()
        ['group', 'cause', 'time', 'incidence']
        """
        table = self._curves._plotted(False)
        return self._as_incidence(table[table["n_event"] > 0]).reset_index(drop=True)

    @with_advice
    def bands(self, method: str = "ep", t_lower: Any = None, t_upper: Any = None) -> pd.DataFrame:
        """A simultaneous confidence band, which covers the whole curve between two times.

        Parameters
        ----------
        method : {"ep", "hw"}
            The equal-precision band or the Hall-Wellner band; see `Curves.bands`.
        t_lower, t_upper : float, optional
            The range of time; by default from the first event to the last.

        Returns
        -------
        DataFrame
            `group`, `cause`, `time`, the `incidence`, and the band's `lower` and `upper` edges.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.crr("Surv(etime, cause) ~ sex", sf.datasets.load("mgus2"))
        >>> band = fit.survfit({"sex": ["F"]}).bands("ep", 60, 120)
        >>> band[["incidence", "lower", "upper"]].iloc[-1].round(2).tolist()
        [0.07, 0.05, 0.1]
        """
        return self._as_incidence(self._curves.bands(method, t_lower, t_upper), "estimate")

    def _areas(self, tau: float, name: str) -> pd.DataFrame:
        spared = self._curves.rmst(tau)
        lost = Prediction.wald(
            tau - spared["rmst"], spared["std_err"], self.alpha, self._interval_df
        )
        return spared[["group"]].assign(cause=self._cause, **lost.named(name))

    @property
    def _lacks_covariates(self) -> Array:
        return self._curves._lacks_covariates

    def _to_compare(self, measure: str, times: Array, reference: int) -> GroupValues:
        measure = "risk" if measure == "incidence" else measure
        return self._curves._to_compare(measure, times, reference)

    def _comparison_times(self, end: float | None) -> Array:
        return self._curves._comparison_times(end)

    @with_advice
    def summary(self) -> Summary:
        """A report of each curve at its last event time.

        Returns
        -------
        Summary
            It prints, and converts to HTML, LaTeX, CSV, Markdown or Word.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.crr("Surv(etime, cause) ~ sex", sf.datasets.load("mgus2"))
        >>> "incidence" in fit.survfit({"sex": ["F", "M"]}).summary().as_text()
        True
        """
        last = self.to_frame().drop_duplicates("group", keep="last")
        tables = [Table.of_facts(self._curves._facts), Table.of_frame(last, index=False, most=200)]
        return Summary(self._curves._heading, tables, self.notes)
