"""Aalen's additive hazards model (Statistics in Medicine, 1989).

The hazard is z'b(t), and what is estimated is its integral B(t). With Z the design of the rows at
risk, W their weights and dN their events, the increment at each event time is least squares:

    dB = (Z'WZ)^-1 Z'W dN.

The reported coefficient j is an average slope, sum(K_j dB_j) / integral(K_j dt). Aalen's weight K_j
is the reciprocal of the j-th diagonal entry of (Z'WZ)^-1.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice, within_memory
from survform.base.forecast import Forecast
from survform.base.linear_forecast import LinearForecast
from survform.base.result import TestResult
from survform.base.traits import ModelTraits
from survform.data.arguments import read_times
from survform.errors import DataError, OptionError, check_choice, check_count, check_flag, warn
from survform.formula.frame import Accepts
from survform.formula.headcount import count_text
from survform.formula.newdata import Profiles
from survform.models.estimating.equations import (
    ROW_ARGUMENTS,
    EstimatingModel,
    curve_frame,
    find_column,
    times_or,
    trend_test,
)
from survform.models.estimating.processes import BaselineExpansion, Exposure, martingale_sums
from survform.models.estimating.survival import SurvivalResults
from survform.numerics import Array, ratio
from survform.numerics.linalg import gram, group_sums
from survform.report.table import format_number
from survform.risksets.table import RiskTable

_SINGULAR = 1e-10
"""A risk set is collinear if its least eigenvalue is below this share of its greatest. The columns
are scaled, and an inverse would keep fewer than six digits."""
_MANY_UNUSED = 0.25
"""Every fit loses its last few events. Losing over this share of them is worth a warning."""


class _Increments:
    """The least-squares regression of dN on an (n, p) design `z` in each slot.

    `usable` slots have `enough` rows and a design of full rank; the others add nothing.
    `inverse` (m, p, p) is that of the risk set's cross-product, `jumps` (events, p) is each
    event's effect per unit of weight, and `steps` (m, p) are the increments.
    """

    def __init__(self, exposure: Exposure, z: Array, weights: Array, enough: Array) -> None:
        self.exposure, self.z, self.enough = exposure, z, enough
        sets = exposure.sets
        moments = np.stack([exposure.at_risk(weights * column, z) for column in z.T], axis=1)
        values, vectors = np.linalg.eigh(moments)
        self.usable = enough & (values[:, 0] > _SINGULAR * values[:, -1])
        scaled = vectors * ratio(1.0, values * self.usable[:, None])[:, None, :]
        self.inverse = scaled @ vectors.transpose(0, 2, 1)
        self.jumps = np.einsum("ijk,ik->ij", self.inverse[sets.event_slots], z[sets.event_rows])
        self.event_weights = weights[sets.event_rows]
        self.steps = group_sums(sets.event_slots, len(sets), self.event_weights, self.jumps)

    def compensator(self, inverse: Array) -> tuple[Array, Array]:
        """`basis_weights` and `rates` of the sum of ``inverse[k] @ z_i * (z_i @ steps[k])``."""
        # The sum is quadratic in z_i, so it is linear in the products of pairs of its entries.
        left, right = np.triu_indices(self.z.shape[1])
        by_column = inverse.transpose(0, 2, 1)
        steps = self.steps[:, :, None]
        rates = by_column[:, left] * steps[:, right] + by_column[:, right] * steps[:, left]
        rates[:, left == right] /= 2
        return self.z[:, left] * self.z[:, right], rates


class AalenAdditive(EstimatingModel):
    """The additive hazards model with effects that change freely, h(t | x) = x'b(t).

    `aareg` describes the method, and fits it in one call. Use this class for arrays, or
    `from_formula` to build the model without fitting it.

    Parameters
    ----------
    endog : Surv
        The response.
    exog : DataFrame or array_like, optional
        The covariates, with a row for each of the response's.
    nmin : int, optional
        The fewest rows at risk for a time to be used; by default 3 for each covariate column.
    robust : bool, optional
        Whether to use the robust (sandwich) variance. By default it is used if the rows are not
        independent observations, as with clusters or sampling weights.
    test : {"aalen", "nrisk", "variance"}
        How the event times are weighted in `params` and their tests.
    **rows
        Arrays with a value for each row: `weights`, `subset`, `id` or `cluster`.

    Examples
    --------
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> y = sf.Surv(veteran.time, veteran.status)
    >>> fit = sf.AalenAdditive(y, veteran[["karno"]]).fit()
    >>> print(fit.params["karno"].round(5))
    -0.00031
    """

    _accepts = Accepts("aareg", "intercept", ("cluster",), ("entry",))
    _row_arguments = (*ROW_ARGUMENTS, "id")
    _maxiter = None

    @within_memory
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        nmin: int | None = None,
        robust: bool | None = None,
        test: str = "aalen",
        **rows: Any,
    ) -> None:
        nmin = None if nmin is None else check_count("nmin", nmin)
        check_choice("test", test, ("aalen", "nrisk", "variance"))
        super().__init__(endog, exog, rows, robust, nmin=nmin, test=test)
        if test == "variance" and len(self._scaling.scale) - self._scaling.intercept > 1:
            raise OptionError(
                "test='variance' weighs several covariates' increments by their whole variance "
                "matrix, which is Lin and Ying's estimate. Use addreg, or test='aalen'."
            )

    @property
    def _coding_note(self) -> str | None:  # type: ignore[override]
        if self.options.get("test") == "nrisk":
            return None
        return (
            "Each coefficient of aareg averages over time with weights of its own, so a result "
            "that combines several depends on the reference level or the basis. Fit with "
            "test='nrisk', which weights them all alike."
        )

    @property
    def _nmin(self) -> int:
        """The fewest rows at risk for a regression: by default three per covariate, as in R."""
        given, scaling = self.options["nmin"], self._scaling
        return 3 * (len(scaling.scale) - scaling.intercept) if given is None else given

    @cached_property
    def _increments(self) -> _Increments:
        """The regressions at each time."""
        exposure = Exposure(self.frame)
        p = self._scaled_exog.shape[1]
        limits.check_result_size(
            len(exposure.sets),
            p**3 if self.robust else p**2,
            "The regressions at each time",
            "Use fewer covariates, round the times, or use addreg.",
        )
        # The margin is for rounding error in the running counts.
        enough = exposure.at_risk(self._counts) > self._nmin - 1e-9
        return _Increments(exposure, self._scaled_exog, self.frame.weights, enough)

    @cached_property
    def _precision(self) -> Array:
        """(m, p): Aalen's weight for each coefficient, the reciprocal of its design variance."""
        basis = self._scaling.basis
        return ratio(1.0, np.einsum("kja,ja->kj", basis @ self._increments.inverse, basis))

    @property
    def _test_weights(self) -> Array:
        """(m, p): how each time counts in the average slopes, and so in their tests."""
        if self.options.get("test") != "nrisk":  # for one covariate, its variance is Aalen's weight
            return self._precision
        fit = self._increments
        at_risk = fit.exposure.at_risk(self.frame.weights) * fit.usable
        return np.broadcast_to(at_risk[:, None], self._precision.shape)

    def _weighted_sum(self, weighting: Array) -> tuple[Array, Array, Array]:
        """The sum of each coefficient's increments under (m, p) weights.

        Returns the sums, their variance, and the rows' (n, p) influence on them.
        """
        fit, basis = self._increments, self._scaling.basis
        sets = fit.exposure.sets
        jumps = fit.jumps @ basis.T * weighting[sets.event_slots]
        influence = np.empty((len(fit.z), len(basis)))
        for j, row in enumerate(basis):
            weighted = fit.inverse @ row * weighting[:, j, None]
            influence[:, [j]] = martingale_sums(
                sets, jumps[:, [j]], *fit.compensator(weighted[:, None])
            )
        cov = self._sandwich_of(influence) if self.robust else gram(jumps, fit.event_weights)
        return fit.event_weights @ jumps, cov, influence

    def _note_unused(self, used: Array, end: int) -> list[str]:
        """Warn of the events that add nothing, unless they are the few at the end of follow-up."""
        fit = self._increments
        notes = []
        sets, counts = fit.exposure.sets, self._counts[self.endog.event]
        early = counts[~used & (sets.event_slots < end)].sum()
        if early:
            notes.append(
                f"{early:g} event(s) before time {sets.time[end]:g} add nothing to the estimates: "
                "too few rows had entered, or their covariates did not vary. The cumulative "
                "coefficients leave out those times."
            )
        late = counts[(sets.event_slots > end) & fit.enough[sets.event_slots]].sum()
        if late > _MANY_UNUSED * counts.sum():
            notes.append(
                f"The estimates stop at time {sets.time[end]:g}, and {late:g} later events are not "
                "used: the covariates of those still at risk are collinear, as when a level has "
                "no rows left. Merge rare levels, or use addreg."
            )
        for note in notes:
            warn(note)
        return notes

    def _solve(self, maxiter: int, notes: list[str]) -> AalenResults:
        """Regress the events on the covariates in each risk set."""
        fit = self._increments
        sets = fit.exposure.sets
        used = fit.usable[sets.event_slots]
        exposure = fit.exposure.width @ self._test_weights
        if not used.any() and fit.enough[sets.event_slots].any():
            raise DataError(
                "The covariates are collinear, or very nearly, among the rows at risk at every "
                "event time. Remove one of those that vary together."
            )
        if not used.any() or not exposure.any():
            raise DataError(
                f"No event time after 0 has at least nmin={self._nmin} rows at risk and a design "
                "matrix of full rank. Use fewer covariates, or lower nmin."
            )
        end = sets.event_slots[used].max()
        notes += self._note_unused(used, end)
        params, cov, influence = self._weighted_sum(ratio(self._test_weights, exposure))
        results = AalenResults(self, params, influence, notes, cov=cov)
        roster = self.frame.roster(counted=self.sample.heads.from_weights)
        results.n_events_used = roster[sets.event_rows[used]].count().events
        results.last_time = float(sets.time[end])
        return results


class AalenResults(SurvivalResults):
    """A fitted Aalen model. The estimates are the cumulative coefficients: see `at`.

    `params` are their average slopes, under the weights of `test`, so by default the Wald tests are
    Aalen's. `predict` gives "survival" (the default), "cumhaz", "quantile" or "rmst", from the
    running maximum of the cumulative hazard; the first two take ``monotone=False`` for the raw
    estimate. `residuals` are "martingale", "coxsnell" or "dfbeta".

    Attributes
    ----------
    n_events_used : int
        The events at which enough rows were at risk for a regression.
    last_time : float
        The last of their times. From the next event on, nothing is estimated.
    """

    model: AalenAdditive

    _heading = "Aalen's additive hazards model"
    _prediction_kinds = {
        "survival": "times",
        "cumhaz": "times",
        "quantile": "probs",
        "rmst": "times",
    }
    _residual_kinds = ("martingale", "coxsnell", "dfbeta")
    _prediction_options = SurvivalResults._prediction_options | {"monotone": "survival cumhaz"}
    n_events_used: float
    last_time: float

    @property
    def _traits(self) -> ModelTraits:
        return replace(super()._traits, coefficient_curves=True)

    @cached_property
    def _expansion(self) -> BaselineExpansion:
        model, fit = self.model, self.model._increments
        sets = fit.exposure.sets
        n, p = fit.z.shape
        table = RiskTable.of_frame(model.frame)
        none = np.empty((n, 0)), np.empty((len(sets), 0, p))
        basis_weights, rates = fit.compensator(fit.inverse) if model.robust else none
        value = fit.steps.cumsum(axis=0)
        events = fit.exposure.events(model.frame.weights)
        # The estimate holds until the first event after the last usable one, and is then unknown.
        value[np.logical_or.accumulate((sets.time > self.last_time) & (events > 0))] = np.nan
        where = sets, fit.exposure.observed, model.frame.weights
        return BaselineExpansion(table, value, *where, fit.jumps, basis_weights, rates, none[0])

    def _forecast(self, rows: Profiles, errors: bool = True, monotone: bool = True) -> Forecast:
        basis_weights = self.model._scaling(rows.exog)
        return self._linear_forecast(rows, basis_weights, monotone=check_flag("monotone", monotone))

    def _coxsnell(self) -> Array:
        fit = self.model._increments
        return np.einsum("ij,ij->i", fit.z, fit.exposure.accumulate(fit.steps))

    def _martingale(self) -> Array:
        fit = self.model._increments
        counted = np.zeros(len(fit.z))
        counted[fit.exposure.sets.event_rows] = fit.usable[fit.exposure.sets.event_slots]
        return counted - self._coxsnell()

    def _cumulative(self, times: Array) -> Array:
        """(2, p, k): the cumulative coefficients, and their variances."""
        basis = self.model._scaling.basis
        each = LinearForecast(
            strata=np.zeros(len(basis), np.intp),
            baseline=self._fitted_baseline,
            basis_weights=basis,
        )
        at = each.locate(times[None])
        known = self._free[:, None] & (times <= each.ends[:, None])
        return np.where(known, [each.cumhaz(at), each.variance(at)], np.nan)

    @property
    def _event_times(self) -> Array:
        """The event times, up to the last that was used."""
        table = self._fitted_baseline.table
        return table.time[(table.n_event > 0) & (table.time <= self.last_time)]

    @with_advice
    def at(self, times: Any) -> pd.DataFrame:
        """The cumulative coefficients at chosen times.

        Parameters
        ----------
        times : float or array_like
            The times at which to give the estimates, in the unit of the response.

        Returns
        -------
        DataFrame
            A row for each time, and a column for each parameter. It is NaN where estimation has
            stopped.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.aareg("Surv(time, status) ~ karno", veteran)
        >>> fit.at([50, 200])["karno"].round(4).tolist()
        [-0.0281, -0.0331]
        """
        index = pd.Index(read_times(times), name="time")
        return pd.DataFrame(self._cumulative(index.to_numpy())[0].T, index, self.params.index)

    @with_advice
    def to_frame(  # type: ignore[override]
        self, times: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """All the cumulative coefficients, with standard errors and confidence intervals.

        Parameters
        ----------
        times : float or array_like, optional
            The times at which to give the estimates; by default the event times that were used.
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            A row for each `parameter` and `time`, with the `estimate`, its `std_err`, and the
            pointwise confidence limits `lower` and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.aareg("Surv(time, status) ~ karno", veteran)
        >>> fit.to_frame(50).round(3)
           parameter  time  estimate  std_err  lower  upper
        0  Intercept  50.0     2.253    0.408  1.453  3.053
        1      karno  50.0    -0.028    0.006 -0.039 -0.017
        """
        times = times_or(self._event_times, times)
        names = self.model.exog_names
        value, variance = self._cumulative(times)
        table = curve_frame(
            np.tile(times, len(names)), value.ravel(), variance.ravel(), alpha, self._interval_df
        )
        table.insert(0, "parameter", np.repeat(names, len(times)))
        return table

    @with_advice
    def coefficient_curve(self, name: str, times: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """One cumulative coefficient over time. Its slope is the effect on the hazard.

        Parameters
        ----------
        name : str
            The coefficient, as `params` names it.
        times : float or array_like, optional
            The times at which to give the estimates; by default the event times that were used.
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            A row for each time, with the columns `time`, `estimate`, `std_err`, and the pointwise
            confidence limits `lower` and `upper`.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.aareg("Surv(time, status) ~ karno", veteran)
        >>> fit.coefficient_curve("karno", [50, 200]).round(3)
            time  estimate  std_err  lower  upper
        0   50.0    -0.028    0.006 -0.039 -0.017
        1  200.0    -0.033    0.012 -0.056 -0.010
        """
        j = find_column(name, self.model.exog_names)
        times = times_or(self._event_times, times)
        value, variance = self._cumulative(times)
        return curve_frame(times, value[j], variance[j], alpha, self._interval_df)

    def _varying(self) -> list[str]:
        return self.model.exog_names

    def _coefficient_line(self, name: str, alpha: float) -> tuple[pd.DataFrame, str, str]:
        return (
            self.coefficient_curve(name, None, alpha),
            "Time",
            f"Cumulative coefficient of {name}",
        )

    def constancy_test(self) -> TestResult:
        """Test that the effects are constant, as `addreg` assumes, against a trend in time.

        Returns
        -------
        TestResult
            The test of all terms. Its `to_frame()` has `statistic`, `df` and `pvalue` for each
            term, and then for all of them, `GLOBAL`.

        Notes
        -----
        The statistic is the chi-square of the sum over event times of w(t) (r(t) - mean r) dB(t),
        where dB is a coefficient's increment, w is Aalen's weight, and r is the share of events
        before t. The mean of r is chosen so that a constant effect adds nothing to the sum.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.aareg("Surv(time, status) ~ karno", veteran)
        >>> print(f"{fit.constancy_test().statistic:.2f}")
        19.14
        """
        terms = {k: v[self._free[v]] for k, v in self.model.term_columns.items()}
        return trend_test(terms, *self._constancy)

    @cached_property
    def _constancy(self) -> tuple[Array, Array]:
        """Each coefficient's trend in the rank of time, and their variance.

        The ranks are centred so that a constant effect has a trend of zero.
        """
        model, exposure = self.model, self.model._increments.exposure
        events = exposure.events(model.frame.weights)
        rank = (np.cumsum(events) - events) / events.sum()  # of the past, hence predictable
        time_weight = model._precision * exposure.width[:, None]
        centre = ratio(rank @ time_weight, time_weight.sum(axis=0))
        return model._weighted_sum(model._precision * (rank[:, None] - centre))[:2]

    def _model_facts(self) -> list[tuple[str, str]]:
        used = count_text(self.n_events_used)
        return [
            ("Events used", f"{used}, to time {format_number(self.last_time)}"),
            ("Coefficients", "average hazard differences; at() has the cumulative ones"),
        ]


@with_advice
def aareg(
    formula: str,
    data: Any,
    *,
    nmin: int | None = None,
    robust: bool | None = None,
    test: str = "aalen",
    id: Any = None,
    cluster: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> AalenResults:
    """Fit Aalen's additive hazards regression, in which every coefficient is time-varying.

    The response may be right-censored or start-stop.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    nmin : int, optional
        The fewest rows at risk for a time to be used; by default 3 for each covariate column.
    robust : bool, optional
        Whether to use robust (sandwich) standard errors, from the martingale residuals. By default
        it is used with clusters, fractional weights, or an `id` that has several events.
    test : {"aalen", "nrisk", "variance"}
        How the event times are weighted in `params` and their tests: "aalen" by each increment's
        precision, and "nrisk" by the number at risk. "variance" is for one covariate, and is then
        the same as "aalen". The cumulative coefficients do not depend on it.
    id : str or array_like, optional
        The subject's identifier, for data in which a subject has several rows.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    weights : str or array_like, optional
        Case weights: a column, an expression or an array. Whole numbers are taken as frequency
        weights. To say what the weights are, pass a `Counts` (frequency weights), a `Survey`
        (sampling weights) or a `Propensity` (IPTW).
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    AalenResults
        `at`, `coefficient_curve` and `plot_coefficients` show the cumulative coefficients. `params`
        are their average slopes, in events per unit of time.

    See Also
    --------
    addreg : The same model with constant effects.

    Notes
    -----
    The hazard is h(t | x) = b0(t) + x'b(t). What is estimated is B(t), the integral of b. At each
    event time it rises by the least-squares regression of the event indicators dN on the design
    matrix X of the rows at risk::

        dB(t) = (X'X)^-1 X' dN(t)

    Estimation stops when fewer than `nmin` rows are at risk, or their covariates are collinear.
    Nothing keeps the estimated hazard positive.

    References
    ----------
    Aalen (1989). A linear regression model for the analysis of life times. Statistics in Medicine
    8, 907-925.

    Examples
    --------
    Ten more points of Karnofsky's score lower the cumulative hazard by about 0.3, most of it
    in the first 50 days.

    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> fit = sf.aareg("Surv(time, status) ~ karno", veteran)
    >>> (10 * fit.at([50, 200])["karno"]).round(2).tolist()
    [-0.28, -0.33]
    """
    rows = {"weights": weights, "subset": subset, "missing": missing, "context": context}
    options = {"nmin": nmin, "robust": robust, "test": test, "id": id, "cluster": cluster}
    return AalenAdditive.from_formula(formula, data, **options, **rows).fit()
