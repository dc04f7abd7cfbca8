"""Mean residual life regression by inverse censoring weights (Sun, Song and Zhang 2012).

At each of some *landmark* times t, the time that remains, min(T, tau) - t, is regressed on the
covariates among those who outlive t. With c the censoring weights, the equations are

    sum over rows with T > t of w c z (min(T, tau) - t - g(z'b(t))) = 0.

A coefficient that is constant in time has one equation, the sum of these over the landmarks.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice, within_memory
from survform.base.result import TestResult
from survform.base.traits import ModelTraits
from survform.data.arguments import read_times
from survform.errors import (
    DataError,
    FormulaError,
    OptionError,
    check_choice,
    listing,
    warn,
)
from survform.formula.frame import Accepts
from survform.formula.newdata import Rows
from survform.inference.delta import Prediction
from survform.models.estimating.equations import (
    ROW_ARGUMENTS,
    EstimatingModel,
    EstimatingResults,
    curve_frame,
    find_column,
    times_or,
    trend_test,
)
from survform.models.estimating.supremum import supremum_test
from survform.models.mean_time.censoring_weights import Restricted, read_tau
from survform.models.mean_time.restricted_mean import LINKS, canonical
from survform.numerics import Array
from survform.numerics.linalg import gram, independent_columns, inverse
from survform.numerics.newton import MAXITER, Derivatives, Optimum, maximize
from survform.numerics.weighted import weighted_quantile
from survform.report.table import format_number

_LANDMARK_PROBS = np.arange(1, 33) / 40
"""The default landmarks are these quantiles of the event times. Past 80%, few rows remain."""
_FEWEST_AT_RISK = 10
"""A later landmark needs this many complete rows for each coefficient that changes with time."""
_NEGLIGIBLE_TAIL = 0.02
"""If no more than this share outlive follow-up, the unrestricted mean needs no warning."""
_TESTED_PROBS = np.arange(1, 10) / 10
_TESTED_LANDMARKS = 9
"""The test of fit sums residuals up to each decile of a covariate, at this many landmarks. The
sums are strongly correlated, so a finer grid would add more cost than power."""
_CANCELLED = 1e-6
"""An influence below this share of the terms that made it is zero, but for rounding error."""


@dataclass(frozen=True)
class LandmarkFit:
    """Coefficients at each landmark time, in working coordinates with the intercept first.

    Those at ``times[k]`` are ``theta[places[k]]``: a constant coefficient has one place for all
    times. `mass` is each landmark's share of the survivors.
    """

    times: Array
    mass: Array
    places: Array
    theta: Array
    cov: Array

    def mixing(self, weights: Array) -> Array:
        """(p, len(theta)): the matrix that sums the coefficients over landmarks with `weights`."""
        out = np.zeros((self.places.shape[1], len(self.theta)))
        np.add.at(out, (np.arange(len(out)), self.places), weights[:, None])
        return out

    def at(self, z: Array, times: Array) -> tuple[Array, Array]:
        """(r, k) predictors and their variances, linear between landmarks and NaN outside."""
        last = len(self.times) - 1
        share, left = np.modf(np.interp(times, self.times, np.arange(last + 1)))
        ends = self.places[np.minimum(left.astype(np.intp)[:, None] + [0, 1], last)]
        mix = np.column_stack([1 - share, share])
        mix[(times < self.times[0]) | (times > self.times[-1])] = np.nan
        # For each time k, the covariance of coefficients i and j at its two landmarks a and b.
        pairs = self.cov[ends[:, :, :, None, None], ends[:, None, None]]
        cov = np.einsum("ka,kaibj,kb->kij", mix, pairs, mix)
        variance = np.einsum("ri,kij,rj->rk", z, cov, z, optimize=True)
        return z @ np.einsum("ka,kai->ik", mix, self.theta[ends]), variance


class _Equations:
    """The regressions of the time that remains on `z` (n, p), stacked over the landmarks."""

    def __init__(self, z: Array, remaining: Array, places: Array, link: str) -> None:
        self.z, self.remaining, self.places, self.link = z, remaining, places, link
        self.alive = remaining > 0
        self.size = int(places.max()) + 1

    def terms(self, theta: Array, weights: Array) -> list[Array]:
        """(n, landmarks): the weighted objective, score and information in the predictor."""
        eta = np.where(self.alive, self.z @ theta[self.places].T, 0.0)
        weight = weights[:, None] * self.alive
        return [weight * part for part in canonical(self.link, self.remaining, eta)]

    def derivatives(self, theta: Array, weights: Array) -> Derivatives:
        """The quasi-likelihood and its derivatives.

        The total weight is taken off, since `maximize` needs a size that an exact fit leaves above
        0.
        """
        value, score, curvature = self.terms(theta, weights)
        information = np.zeros((self.size, self.size))
        for places, column in zip(self.places, curvature.T, strict=True):
            information[np.ix_(places, places)] += gram(self.z, column)
        gradient = np.bincount(self.places.ravel(), (score.T @ self.z).ravel(), self.size)
        return Derivatives(value.sum() - weights.sum(), gradient, information)

    def scores(self, theta: Array, weights: Array) -> Array:
        """(n, len(theta)): each row's terms of the equations."""
        out = np.zeros((len(self.z), self.size))
        for places, column in zip(self.places, self.terms(theta, weights)[1].T, strict=True):
            out[:, places] += self.z * column[:, None]
        return out


class MRLReg(EstimatingModel):
    """The mean residual life model, E[T - t | T > t, x] = g(a(t)'x1 + b'x2).

    x1 holds the intercept and the ``tvc()`` terms.

    `mrlreg` describes the method, and fits it in one call. Use this class for arrays, or
    `from_formula` to build the model without fitting it.

    Parameters
    ----------
    endog : Surv
        The response.
    exog : DataFrame or array_like, optional
        The covariates, with a row for each of the response's.
    link : {"identity", "log"}
        Whether effects on the remaining life are additive or proportional.
    tau : float, optional
        Model E[min(T, tau) - t | T > t] instead, which heavy censoring calls for.
    times : array_like, optional
        The landmarks, at which the model is imposed. By default they are 0, and quantiles of the
        event times up to the 80th percentile.
    robust : bool, optional
        True treats the weights as sampling weights, and False as frequency weights. By default it
        is True if they are fractional or there are clusters. The standard errors are sandwich
        estimates either way.
    **rows
        Arrays with a value for each row: `weights`, `subset`, `cluster` or `cengroup`.

    Examples
    --------
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> y = sf.Surv(veteran.time, veteran.status)
    >>> fit = sf.MRLReg(y, veteran[["karno"]], tau=400).fit()
    >>> print(fit.params["karno"].round(2))
    1.98
    """

    _accepts = Accepts("mrlreg", "baseline", ("cluster", "tvc"))
    _row_arguments = (*ROW_ARGUMENTS, "cengroup")

    @within_memory
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        link: str = "identity",
        tau: float | None = None,
        times: Any = None,
        robust: bool | None = None,
        **rows: Any,
    ) -> None:
        self.link = check_choice("link", link, LINKS)
        self.tau = None if tau is None else read_tau(tau)
        times = None if times is None else np.unique(read_times(times))
        super().__init__(endog, exog, rows, robust, link=link, tau=self.tau, times=times)
        for term in self.frame.design.special("tvc"):
            given = [k for k, v in term.options.items() if k != "variable" and v is not None]
            if given:
                raise FormulaError(
                    f"mrlreg estimates the coefficient of {term.label} freely at each time, so it "
                    f"takes no {listing(given)}. Write tvc({term.options['variable']})."
                )
        if self.tau is not None:
            self._restricted_times.check_follow_up()

    @cached_property
    def _restricted_times(self) -> Restricted:
        """The times restricted to `tau`, or without it to the end of follow-up."""
        return Restricted(self.frame, self.tau or float(self.endog.time.max()))

    @cached_property
    def _varying_fit(self) -> Array:
        """Which working coefficients change with time, the intercept first."""
        varying = np.zeros(len(self.exog_names), bool)
        for term in self.recipe.designs[""].special("tvc"):
            varying[term.columns] = True
        return np.append(True, varying[self._scaling.free])

    def _with_intercept(self, x: Array) -> Array:
        """The working columns of a design matrix, after a column of ones."""
        return np.column_stack([np.ones(len(x)), self._scaling(x)])

    def _landmarks(self, z: Array) -> Array:
        """The times of the regressions: those asked for, or 0 and quantiles of the event times."""
        restricted, times = self._restricted_times, self.options["times"]
        if times is None:
            events = self.endog.event & (restricted.time < restricted.tau)
            times = np.zeros(1)
            if events.any():
                time, weights = restricted.time[events], self.frame.weights[events]
                times = np.unique([0.0, *weighted_quantile(time, weights, _LANDMARK_PROBS)])
        size = len(times) * int(self._varying_fit.sum()) + z.shape[1]
        limits.check_result_size(max(len(z), size), size, "The scores", "Give fewer times=.")
        varying = z[:, self._varying_fit]
        usable = np.zeros(len(times), bool)
        for k, time in enumerate(times):
            counts = self._counts * (restricted.complete & (restricted.time > time))
            fewest = _FEWEST_AT_RISK * varying.shape[1] if k else z.shape[1] + 1
            full_rank = independent_columns(gram(varying, counts)).all()
            usable[k] = time >= 0 and counts.sum() >= fewest and full_rank
        if not usable[0] or (self.options["times"] is not None and not usable.all()):
            raise DataError(
                f"Too few uncensored rows outlive time {listing(times[~usable])} for a regression "
                "there, or it is negative. Use fewer covariates, or other times=."
            )
        return times[usable]

    def _note_tail(self, censoring: Array) -> list[str]:
        """Warn if the unrestricted mean depends on what happens after follow-up."""
        restricted, weights = self._restricted_times, self.frame.weights
        # The weighted share of events is 1 less the Kaplan-Meier estimate at the end of follow-up.
        seen = np.bincount(restricted.codes, weights * censoring * self.endog.event)
        unseen = float((1 - seen / np.bincount(restricted.codes, weights)).max())
        if self.tau is not None or unseen <= _NEGLIGIBLE_TAIL:
            return []
        note = (
            f"An estimated {unseen:.0%} outlive follow-up, which ends at {restricted.tau:g}, so "
            "the mean residual life is understated and the effects are biased. Give tau= to model "
            "the restricted mean residual life."
        )
        warn(note)
        return [note]

    def _landmark_fit(
        self, z: Array, censoring: Array, maxiter: int
    ) -> tuple[LandmarkFit, Array, Optimum]:
        """The fit, the influence on its `theta`, and how the search ended."""
        restricted = self._restricted_times
        times = self._landmarks(z)
        varying = self._varying_fit
        # A varying coefficient has a new key at each landmark, and a constant one keeps its first.
        keys = np.arange(len(varying)) + len(varying) * np.outer(np.arange(len(times)), varying)
        places = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
        weights = self.frame.weights * censoring
        remaining = np.maximum(restricted.time[:, None] - times, 0.0)
        mass = weights @ (remaining > 0)
        means = weights @ remaining / mass
        # Solve in units of the first landmark's mean, so that the unit of time does not matter.
        equations = _Equations(z, remaining / means[0], places, self.link)
        unit = weights * (len(z) / weights.sum())
        start = np.zeros(equations.size)
        start[places[:, 0]] = np.log(means / means[0]) if self.link == "log" else means / means[0]
        optimum = maximize(lambda theta: equations.derivatives(theta, unit), start, maxiter=maxiter)
        theta = optimum.params.copy()
        bread = inverse(optimum.at.information) * len(z) / weights.sum()
        influence = restricted.corrected(equations.scores(theta, censoring)) @ bread
        if self.link == "log":
            theta[places[:, 0]] += np.log(means[0])
        else:
            theta, influence = theta * means[0], influence * means[0]
        fit = LandmarkFit(times, mass / mass.sum(), places, theta, self._sandwich_of(influence))
        moving = np.asarray(optimum.moving[places[:, 1:]].any(axis=0))
        return fit, influence, replace(optimum, moving=moving)

    def _residual_sums(self, maxiter: int) -> tuple[Array, Array, Array]:
        """The cumulative residuals of `goodness_of_fit`: their terms, values and covariance."""
        restricted, weights = self._restricted_times, self.frame.weights
        z = self._with_intercept(self.frame.exog)
        censoring = restricted.weights()
        fit, on_theta, _ = self._landmark_fit(z, censoring, maxiter)
        owner = {j: label for label, columns in self.term_columns.items() for j in columns.tolist()}
        names = [owner[j] for j in np.flatnonzero(self._scaling.free).tolist()]
        axes = [*zip(names, z.T[1:], strict=True)]
        axes.append(("Linear predictor", z @ (fit.mixing(fit.mass) @ fit.theta)))
        cuts = [
            (name, x <= cut)
            for name, x in axes
            for cut in np.unique(weighted_quantile(x, weights, _TESTED_PROBS))
            if cut < x.max()
        ]
        if not cuts:
            raise OptionError("The model has no covariates, so there is no fit to test.")
        below = np.column_stack([rows for _, rows in cuts])
        landmarks = np.unique(
            np.linspace(0, len(fit.times) - 1, _TESTED_LANDMARKS).round().astype(int)
        )
        size = len(landmarks) * len(cuts)
        limits.check_result_size(max(len(z), size), size, "The residuals", "Use fewer terms.")
        sums, influences, crude = [], [], []
        for time, places in zip(fit.times[landmarks], fit.places[landmarks], strict=True):
            _, residual, slope = canonical(self.link, restricted.time - time, z @ fit.theta[places])
            counted = below * (censoring * (restricted.time > time))[:, None]
            terms = counted * residual[:, None]
            # A row moves each sum directly, through the censoring weights, and through the fit.
            through_theta = on_theta[:, places] @ ((z.T * weights * slope) @ counted)
            sums.append(weights @ terms)
            influences.append(restricted.corrected(terms) - through_theta)
            crude.append(np.abs(terms).max(axis=0))
        # A sum that the estimating equations set to zero says nothing of the fit.
        influence = np.hstack(influences)
        kept = np.abs(influence).max(axis=0) > _CANCELLED * np.concatenate(crude)
        labels = np.tile([name for name, _ in cuts], len(landmarks))
        total = weights.sum()
        return (
            labels[kept],
            np.concatenate(sums)[kept] / total,
            self._sandwich_of(influence[:, kept] / total),
        )

    def _solve(self, maxiter: int, notes: list[str]) -> MRLResults:
        """Solve the estimating equations of all the landmark times together."""
        z = self._with_intercept(self.frame.exog)
        censoring = self._restricted_times.weights()
        self._require_events(z.shape[1])
        first = 0.0 if self.options["times"] is None else self.options["times"][0]
        used = (censoring > 0) & (self._restricted_times.time > first)
        if used.any():
            self._require_rank(used, "the rows that are not censored")
        fit, influence, optimum = self._landmark_fit(z, censoring, maxiter)
        average = self._scaling.basis @ fit.mixing(fit.mass)[1:]
        results = MRLResults(
            self,
            average @ fit.theta,
            influence @ average.T,
            converged=optimum.converged,
            notes=notes + self._note_unconverged(optimum) + self._note_tail(censoring),
        )
        results._fit = fit
        return results


class MRLResults(EstimatingResults):
    """A fitted mean residual life model.

    The parameter of a ``tvc()`` term is its average over the `landmarks`, weighted by the share
    that survives to each; `coefficient_curve` has the whole function. `predict` gives "mrl" (the
    default) or "lp" at `times`, linear between the landmarks on the scale of the link, and NaN
    outside them. `residuals` are "response" (at the first landmark; NaN if censored) or "dfbeta".
    """

    model: MRLReg

    _heading = "Mean residual life regression"
    _prediction_kinds = {"mrl": "times", "lp": "times"}
    _residual_kinds = ("response", "dfbeta")
    _fit: LandmarkFit

    @property
    def _traits(self) -> ModelTraits:
        return replace(
            super()._traits,
            ratio_name="ratio" if self.model.link == "log" else None,
            coefficient_curves=True,
            smoothed_effects=True,
        )

    def _coefficient_line(self, name: str, alpha: float) -> tuple[pd.DataFrame, str, str]:
        return self.coefficient_curve(name, None, alpha), "Time", f"Coefficient of {name}"

    @property
    def landmarks(self) -> Array:
        """The times at which the equations were solved."""
        return self._fit.times.copy()

    @with_advice
    def coefficient_curve(self, name: str, times: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """One coefficient over time: its effect on the life that remains then.

        Parameters
        ----------
        name : str
            "Intercept", or a coefficient, with or without its ``tvc()``.
        times : float or array_like, optional
            By default the `landmarks`. The curve is linear between them, and NaN outside.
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
        >>> fit = sf.mrlreg("Surv(time, status) ~ tvc(karno)", veteran, link="log", tau=400)
        >>> fit.coefficient_curve("karno", [0, 90]).round(3)
           time  estimate  std_err  lower  upper
        0   0.0     0.028    0.004  0.019  0.036
        1  90.0    -0.002    0.009 -0.020  0.015
        """
        scaling = self.model._scaling
        times = times_or(self._fit.times, times)
        j = find_column(name, ["Intercept", *self.model.exog_names])
        origin = self.model._with_intercept(np.zeros((1, len(scaling.free))))[0]
        row = np.append(0.0, scaling.basis[j - 1]) if j else origin
        if not row.any():  # the column is aliased
            row = np.full_like(row, np.nan)
        estimate, variance = self._fit.at(row[None], times)
        return curve_frame(times, estimate[0], variance[0], alpha, self._interval_df)

    def _effects_at(self, differences: Array, times: Array) -> Prediction:
        """The effect of each row of `differences` in the covariates, at its own time."""
        known = self._fit.times
        distinct, position = np.unique(times, return_inverse=True)
        outside = (distinct < known[0]) | (distinct > known[-1])
        if outside.any():
            raise OptionError(
                f"Nothing is estimated at time {listing(distinct[outside])}, since the landmarks "
                f"run from {known[0]:g} to {known[-1]:g}. Choose at={{'time': ...}} between them."
            )
        # A difference has no intercept and no centring, so take off those of the origin.
        origin = self.model._with_intercept(np.zeros_like(differences))
        z = self.model._with_intercept(differences) - origin
        estimate, variance = np.array(self._fit.at(z, distinct))[:, np.arange(len(z)), position]
        return Prediction(estimate, np.sqrt(np.maximum(variance, 0.0)))

    @with_advice
    def goodness_of_fit(
        self, n_sim: int = 10_000, seed: int | None = 0, *, n_jobs: int = 1, progress: bool = False
    ) -> TestResult:
        """Test the link and the form of each term, by the supremum of cumulative residuals.

        Parameters
        ----------
        n_sim : int
            How many suprema to draw from the null distribution.
        seed : int, optional
            Fixes those draws.
        n_jobs : int
            The number of threads, or -1 for all. The result does not depend on it.
        progress : bool
            Whether to draw a progress bar.

        Returns
        -------
        TestResult
            Its `to_frame()` has `statistic pvalue` for each term, for the linear predictor (which
            checks the link), and for all of them, `GLOBAL`.

        Notes
        -----
        At a landmark t, the residual of a survivor is its remaining time less its fitted mean,
        weighted for censoring. W(t, c) is the mean of the residuals of the rows whose covariate is
        at most c, counting the others as 0. If the model holds, W is near a normal process with
        mean 0, whose covariance accounts for the estimated coefficients and weights. The statistic
        is its greatest size over the covariate's deciles and up to 9 landmarks. A term whose effect
        should change with time shows in it too.

        References
        ----------
        Lin, Wei and Ying (2002). Model-checking techniques based on cumulative residuals.
        Biometrics 58, 1-12.

        Sun, Song and Zhang (2012). Mean residual life models with time-dependent coefficients
        under right censoring. Biometrika 99, 185-197.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.mrlreg("Surv(time, status) ~ karno", sf.datasets.load("veteran"), tau=300)
        >>> fit.goodness_of_fit().table.index.tolist()
        ['karno', 'Linear predictor', 'GLOBAL']
        """
        n_sim = limits.check_draws("n_sim", n_sim)
        labels, sums, cov = self.model._residual_sums(**self._fit_options)
        return supremum_test(labels, sums, cov, n_sim, seed, n_jobs, progress)

    def constancy_test(self) -> TestResult:
        """Test that the ``tvc()`` coefficients are constant, against a trend in time.

        Returns
        -------
        TestResult
            The test of all such terms. Its `to_frame()` has `statistic`, `df` and `pvalue` for
            each, and then for all of them, `GLOBAL`.

        Notes
        -----
        It is the Wald test that a coefficient has no slope against the rank of the landmarks, each
        weighted by the share that survives to it.

        Examples
        --------
        >>> import survform as sf
        >>> veteran = sf.datasets.load("veteran")
        >>> fit = sf.mrlreg("Surv(time, status) ~ tvc(karno)", veteran, link="log", tau=400)
        >>> print(f"{fit.constancy_test().statistic:.1f}")
        16.7
        """
        fit = self._fit
        rank = np.arange(len(self._fit.times))
        if len(rank) < 2:
            raise OptionError("The fit has one landmark time, so there is no trend to test.")
        trend = self.model._scaling.basis @ fit.mixing(fit.mass * (rank - fit.mass @ rank))[1:]
        terms = self.model.recipe.designs[""].special("tvc")
        columns = {term.label: term.columns[self._free[term.columns]] for term in terms}
        return trend_test(columns, trend @ fit.theta, trend @ fit.cov @ trend.T)

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        assert grid is not None
        estimate, variance = self._fit.at(self.model._with_intercept(rows.exog), grid)
        linear = Prediction(estimate)
        if alpha is not None:
            linear = Prediction.wald(
                estimate, np.sqrt(np.maximum(variance, 0.0)), alpha, self._interval_df
            )
        return linear.exp() if kind == "mrl" and self.model.link == "log" else linear

    def _risk_scores(self, rows: Rows) -> Array:
        return -self._predict(rows, "lp", self._fit.times[:1], None).estimate[:, 0]

    def _response(self) -> Array:
        restricted, first = self.model._restricted_times, self._fit.times[:1]
        fitted = self._predict(self.model.frame, "mrl", first, None).estimate[:, 0]
        known = restricted.complete & (restricted.time > first)
        return np.where(known, restricted.time - first - fitted, np.nan)

    def _model_facts(self) -> list[tuple[str, str]]:
        model, times = self.model, self._fit.times
        span = f"{len(times)}, from {format_number(times[0])} to {format_number(times[-1])}"
        facts = [("Link", model.link), ("Landmarks", span)]
        if model.tau is not None:
            facts.append(("Restricted to", f"{model.tau:g}"))
        if model._varying_fit[1:].any():
            facts.append(("tvc() terms", "averages over time; see coefficient_curve()"))
        return facts


@with_advice
def mrlreg(
    formula: str,
    data: Any,
    *,
    link: str = "identity",
    tau: float | None = None,
    times: Any = None,
    cengroup: Any = None,
    robust: bool | None = None,
    cluster: Any = None,
    maxiter: int = MAXITER,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> MRLResults:
    """Mean residual life (MRL) regression: the expected time left to those who survive to t.

    A term written as ``tvc(x)`` has an effect that changes freely with t.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    link : {"identity", "log"}
        Whether effects on the remaining life are additive or proportional.
    tau : float, optional
        Model E[min(T, tau) - t | T > t] instead, which heavy censoring calls for.
    times : array_like, optional
        The landmarks, at which the model is imposed. By default they are 0, and quantiles of the
        event times up to the 80th percentile.
    cengroup : str or array_like, optional
        Groups within which the censoring distribution is estimated separately. Within them,
        censoring must not depend on the covariates.
    robust : bool, optional
        True treats the weights as sampling weights, and False as frequency weights. By default it
        is True if they are fractional or there are clusters. The standard errors are sandwich
        estimates either way.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    maxiter : int
        The maximum number of iterations.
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
    MRLResults
        Its `params` are differences or log ratios of remaining life. That of a ``tvc()`` term is an
        average, and `coefficient_curve` has the whole function.

    Notes
    -----
    The model, Sun, Song and Zhang's (2012), is::

        m(t | x) = E[T - t | T > t, x] = g(a(t)'x1 + b'x2)

    where x1 holds the intercept and the ``tvc()`` terms, and g is the identity or exp. Each
    landmark t contributes the sum of x (T - t - m(t | x)) / G(T) over the uncensored rows that
    outlive it, where G is the Kaplan-Meier chance of being uncensored. The sums for x1 are set to
    zero at each landmark, and those for x2 over all landmarks together.

    Without `tau`, follow-up must reach the end of life, and the fit warns if more than 2% outlive
    it.

    Examples
    --------
    The days left before day 400 to a man with a Karnofsky score of 60, at the start and on day 90:

    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> fit = sf.mrlreg("Surv(time, status) ~ tvc(karno)", veteran, link="log", tau=400)
    >>> fit.predict({"karno": [60]}, times=[0, 90]).round().to_numpy().tolist()
    [[108.0, 130.0]]
    """
    rows = {"weights": weights, "subset": subset, "missing": missing, "context": context}
    rows |= {"cluster": cluster, "cengroup": cengroup, "robust": robust}
    return MRLReg.from_formula(formula, data, link=link, tau=tau, times=times, **rows).fit(maxiter)
