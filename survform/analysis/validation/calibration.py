"""Whether predicted risks are the risks that were observed (Austin, Harrell, van Klaveren 2020).

With r the predicted risk by one time, and c = log(-log(1 - r)) its complementary log-log:

- the ratio O / E is the observed risk of all the rows over the mean of r;
- the slope is the coefficient of c in a regression of the outcomes on it, and ideally 1;
- the intercept is the constant of that regression with c as an offset, and ideally 0;
- the curve is the fitted risk of a regression on a natural spline in c. Its pointwise
  confidence band is symmetric on the scale of c, where the fit is linear in its coefficients;
- ICI, E50 and E90 are the mean, median and 90th centile of the distance of r from the curve.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from survform.analysis.validation.outcomes import Outcomes
from survform.analysis.validation.recalibration import (
    PseudoLeastSquares,
    Recalibrated,
    StatusRegression,
    WeightedBinomial,
)
from survform.analysis.validation.risks import predicted_risks
from survform.analysis.validation.weighting import CensoringWeights
from survform.base.contract import Regression
from survform.base.forecast import LinearFunctional
from survform.errors import held_warnings, warn
from survform.inference.delta import Prediction
from survform.numerics import Array, ratio
from survform.numerics.linalg import independent_columns
from survform.numerics.splines import natural_basis
from survform.numerics.weighted import interpolated_quantile

# Censoring is seen to depend on the risks if its log-rank trend passes this z, which chance almost
# never does; and that matters if a censoring weight should change by this share for each standard
# deviation of cloglog(risk), which moves a slope by about 0.05.
_CLEAR_Z = 4.0
_WEIGHT_CHANGE = 0.1

_KNOT_QUANTILES = [0.1, 0.5, 0.9]
"""Where the three knots of the calibration curve go: Harrell's default."""

# Relative differences this small are rounding error: between risks, between knots, and between a
# group's size and the sum of its censoring weights.
_SAME_RISK = 1e-12
_SAME_KNOT = 1e-8
_SAME_TOTAL = 1e-9


def log_cumhaz(risk: Array) -> Array:
    """log(-log(1 - risk)). A risk of 0 or 1 has none, and takes that of the nearest other risk."""
    inner = risk[(risk > 0) & (risk < 1)]
    low, high = (inner.min(), inner.max()) if len(inner) else (0.5, 0.5)
    if low == high:  # there is no other risk to tell them apart
        low = low / 2
        high = (1 + high) / 2
    return np.log(-np.log1p(-np.clip(risk, low, high)))


def _cloglog_of(risk: float) -> float:
    return float(np.log(-np.log1p(-risk)))


def _cloglog_influence(cox: Regression, design: Array, time: Array) -> Array:
    """(n, k): the rows' influence on a Cox or Fine-Gray fit's b, where log H(time) = design @ b.

    The constant in b is the log of the baseline hazard. As b = pinv(design) log H exactly, its
    derivative by row i's H is column i of pinv(design), over H.
    """
    forecast = cox._forecast(cox._profiles_of(cox.model.frame), False)
    positions = forecast.locate(time[None])
    slopes = ratio(np.linalg.pinv(design).T, -forecast.log_survival(positions))
    functional = LinearFunctional(np.broadcast_to(positions, slopes.shape), slopes, 0)
    return np.asarray(forecast.influence(cox, forecast.gradient(functional)))


@dataclass(frozen=True)
class Calibration:
    """The calibration of one model's `risk` by one `time`. Warnings call the model `name`.

    `method` is the regression that gives the slope and the curve: "cox", "ipcw" or "pseudo".
    """

    censoring: CensoringWeights
    risk: Array
    time: float
    name: str
    method: str

    @property
    def outcomes(self) -> Outcomes:
        return self.censoring.outcomes

    @property
    def _interval_df(self) -> float:
        return self.outcomes.frame.sample.residual_df()

    def _quantiles(self, x: Array, probs: list[float] | Array) -> Array:
        """Weighted quantiles over the rows. Sampling weights are first scaled to a mean of 1."""
        weights = self.outcomes.weights
        counts = weights if self.outcomes.sampling.counts is not None else weights / weights.mean()
        return interpolated_quantile(x, counts, probs)

    def _error(self, influence: Array) -> Array:
        """The standard errors of k estimates, from the rows' (n, k) influence on them."""
        return np.sqrt(np.diag(self.outcomes.sampling.variance(influence)))

    def _observed(self, censoring: CensoringWeights, members: Array) -> tuple[Array, Array]:
        """The share of cases in each group of (n, k) `members`, and the rows' influence on it.

        A group's censoring weights add up to its size, unless a Cox model made them.
        """
        known = members * censoring.at(self.time)[:, None]
        case = self.outcomes.cases_by(self.time)[:, None]
        total = known.sum(axis=0)
        share = ratio((known * case).sum(axis=0), total, np.nan)
        return share, censoring.influence(ratio(known * (case - share), total), self.time)

    @cached_property
    def _overall(self) -> tuple[float, Array]:
        """The observed risk of all the rows, and their (n, 1) influence on it."""
        share, influence = self._observed(self.censoring, np.ones((len(self.risk), 1)))
        return share[0], influence

    @cached_property
    def _cloglog(self) -> Array:
        return log_cumhaz(self.risk)

    @property
    def _varies(self) -> bool:
        return bool(np.ptp(self.risk) > _SAME_RISK * self.risk.max())

    def row(self, alpha: float) -> dict[str, float]:
        """The columns of `Assessment.calibration`."""
        weights = self.outcomes.weights / self.outcomes.weights.sum()
        observed, on_observed = self._overall
        expected = weights @ self.risk
        on_expected = (weights * (self.risk - expected))[:, None]
        # The interval is for log(O / E), on which a row's influence is dO / O - dE / E.
        error = self._error(on_observed / observed - ratio(on_expected, expected))[0]
        overall = Prediction.linked(
            "log", np.log(ratio(observed, expected, np.inf)), error, alpha, self._interval_df
        )
        slope = self._slope(alpha)
        gap = np.abs(self._smooth(errors=False)[0] - self.risk)
        e50, e90 = self._quantiles(gap, [0.5, 0.9])
        row = {"observed": observed, "expected": expected, "ratio": overall.estimate}
        row |= {"slope": slope.estimate, "ici": weights @ gap, "e50": e50, "e90": e90}
        row |= {"ratio_lower": overall.lower, "ratio_upper": overall.upper}
        row |= {"slope_lower": slope.lower, "slope_upper": slope.upper}
        intercept = self._intercept(alpha)
        row |= {"intercept": intercept.estimate}
        row |= {"intercept_lower": intercept.lower, "intercept_upper": intercept.upper}
        return {column: float(value) for column, value in row.items()}

    @cached_property
    def _status(self) -> StatusRegression:
        """The regression of the status at the time. "cox" takes its intercept from "ipcw"."""
        if self.method != "pseudo":
            return WeightedBinomial(self.censoring, self.time)
        # A pseudo-value is the estimate plus n times one person's influence on it, as in `pseudo`.
        observed, influence = self._overall
        weights = self.outcomes.weights
        return PseudoLeastSquares(observed + weights.sum() * influence[:, 0] / weights, weights)

    def _regress_status(self, x: Array) -> tuple[Array, Recalibrated] | None:
        """The regression of the status on a constant and `x`: its design matrix, and its fit."""
        centred = x - x.mean(axis=0)
        known = centred[self._status.weights > 0]
        known = known - known.mean(axis=0)
        # Two distinct risks, for one, cannot tell a spline's columns apart.
        distinct = independent_columns(known.T @ known, (centred**2).sum(axis=0))
        if not distinct.any():
            return None
        design = np.column_stack([np.ones(len(x)), centred[:, distinct]])
        fit = self._status.fit(design, 0.0, _cloglog_of(self._overall[0]))
        return None if fit is None else (design, fit)

    def _check_censoring(self) -> None:
        """Warn if Kaplan-Meier's weights, which are alike for all, should depend on the risks."""
        curve = self.censoring.curve
        weights = self.outcomes.weights
        # The score test of a Cox model of the censoring times, on standardised cloglog(risk).
        x = self._cloglog - np.average(self._cloglog, weights=weights)
        x = x / np.sqrt(np.average(x**2, weights=weights))
        early = curve.sets.time <= self.time
        n_risk = curve.n_risk[early]
        n_censor = curve.n_censor[early]
        mean, square = (curve.sets.at_risk(weights, np.column_stack([x, x**2]))[early].T) / n_risk
        score = curve.sets.events(weights, x[:, None])[early].sum() - n_censor @ mean
        information = n_censor @ (square - mean**2)
        # Sampling weights inflate the score's variance by Kish's factor.
        counted = self.outcomes.sampling.counts is not None
        variance = information * (1.0 if counted else weights @ weights / weights.sum())
        if information <= 0 or score**2 < _CLEAR_Z**2 * variance:
            return
        # score / information is one Newton step to the log hazard ratio of censoring.
        if abs(score / information) * (n_censor / n_risk).sum() > _WEIGHT_CHANGE:
            warn(
                f"Censoring depends on the risks of {self.name}, which biases their calibration. "
                "Name the covariates that it depends on, as in censoring='~ age + stage'."
            )

    def _warn_of_separation(self) -> None:
        warn(
            f"The risks of {self.name} separate the cases from the rest, so their calibration "
            "slope or curve is not known. Score more rows, or a later time."
        )

    def _intercept(self, alpha: float) -> Prediction:
        """The shift of cloglog(risk) that fits the outcomes, with the slope held at 1."""
        fit = None
        if ((self.risk > 0) & (self.risk < 1)).any():
            start = _cloglog_of(self._overall[0]) - _cloglog_of(self.risk.mean())
            fit = self._status.fit(np.ones((len(self.risk), 1)), self._cloglog, start)
        if fit is None:
            warn(f"The calibration intercept of {self.name} is not finite. Check the risks.")
            return Prediction.wald(np.array(np.nan), np.array(np.nan), alpha)
        return Prediction.wald(
            fit.params[0], self._error(fit.influence)[0], alpha, self._interval_df
        )

    def _slope(self, alpha: float) -> Prediction:
        """The calibration slope. It is NaN if the risks are all alike, or separate the cases."""
        unknown = Prediction.wald(np.array(np.nan), np.array(np.nan), alpha)
        if not self._varies:
            return unknown
        certain = (self.risk == 0) | (self.risk == 1)
        if certain.any():
            warn(
                f"{certain.sum():,} risk(s) of {self.name} are 0 or 1. For the calibration slope "
                "and curve, they are moved to the nearest other risk."
            )
        if self.method != "cox" and self.censoring.fit is None:
            self._check_censoring()
        x = self._cloglog[:, None]
        if self.method == "cox":
            with held_warnings():
                cox = self.outcomes.regress(x, self.time)
            if cox.converged:
                return Prediction.wald(
                    cox.params.iloc[0], self._error(cox._row_influence)[0], alpha, self._interval_df
                )
        elif (regression := self._regress_status(x)) is not None:
            _, fit = regression
            return Prediction.wald(
                fit.params[1], self._error(fit.influence)[1], alpha, self._interval_df
            )
        self._warn_of_separation()
        return unknown

    def _smooth(self, errors: bool) -> tuple[Array, Array]:
        """Each row's observed risk, by a natural spline in the predicted log cumulative hazard.

        With `errors`, the second array has the standard errors of that risk's cloglog.
        """
        unknown = np.full(len(self.risk), np.nan)
        if not self._varies:
            return np.full(len(self.risk), self._overall[0]), unknown
        c = self._cloglog
        knots = self._quantiles(c, _KNOT_QUANTILES)
        bends = np.diff(knots).min() > _SAME_KNOT * np.ptp(c)
        x = natural_basis(c, knots[1:2], knots[::2]) if bends else c[:, None]
        if self.method == "cox":
            with held_warnings():
                cox = self.outcomes.regress(x, self.time)
            if cox.converged:
                last = np.array([min(self.time, self.outcomes.time.max())])
                risk = predicted_risks(cox, cox.model.frame, last, None)[:, 0]
                if not errors:
                    return risk, unknown
                design = np.column_stack([np.ones(len(x)), x])
                return risk, self._linear_error(design, _cloglog_influence(cox, design, last))
        elif (regression := self._regress_status(x)) is not None:
            design, fit = regression
            return fit.risk, self._linear_error(design, fit.influence) if errors else unknown
        self._warn_of_separation()
        return unknown, unknown

    def _linear_error(self, design: Array, influence: Array) -> Array:
        """The standard error of each row's x'b, from the rows' (n, k) influence on b."""
        cov = self.outcomes.sampling.variance(influence)
        return np.sqrt(np.maximum(((design @ cov) * design).sum(axis=1), 0.0))

    def curve(self, alpha: float) -> dict[str, Array]:
        """`expected observed lower upper weight` of each row, in order of risk."""
        observed, error = self._smooth(errors=True)
        with np.errstate(divide="ignore"):  # a fitted risk may round to 0 or 1
            on_scale = np.log(-np.log1p(-observed))
        band = Prediction.linked("log-log", on_scale, error, alpha, self._interval_df).complement()
        assert band.lower is not None
        assert band.upper is not None
        order = np.argsort(self.risk)
        columns = {
            "expected": self.risk,
            "observed": observed,
            "lower": band.lower,
            "upper": band.upper,
            "weight": self.outcomes.weights,
        }
        return {name: values[order] for name, values in columns.items()}

    def groups(self, count: int, alpha: float) -> pd.DataFrame:
        """`group n expected observed std_err lower upper`, for groups cut at quantiles of risk."""
        outcomes = self.outcomes
        cuts = self._quantiles(self.risk, np.arange(1, count) / count)
        group = np.unique(np.searchsorted(cuts, self.risk), return_inverse=True)[1]
        censoring = self.censoring
        weights = outcomes.weights
        if censoring.fit is None:  # each group's own weights give its own Kaplan-Meier estimate
            censoring = CensoringWeights(outcomes, groups=group)
        size = group.max() + 1
        observed, error = np.empty((2, size))
        for k in range(size):
            share, influence = self._observed(censoring, (group == k)[:, None])
            observed[k], error[k] = share[0], self._error(influence)[0]
        total = np.bincount(group, weights)
        # Weight goes missing from a group whose last row is censored before the time.
        known = np.bincount(group, censoring.at(self.time)) > total * (1 - _SAME_TOTAL)
        observed = np.where(known | (censoring.fit is not None), observed, np.nan)
        # The delta method, to the log-log scale of the survival 1 - observed.
        with np.errstate(all="ignore"):
            on_scale = np.log(-np.log1p(-observed))
            spread = error / ((observed - 1) * np.log1p(-observed))
        survival = Prediction.linked("log-log", on_scale, spread, alpha, self._interval_df)
        frame = self.outcomes.frame
        counted = frame.sample.declared == "counts" or not self.outcomes.robust
        heads = frame.roster(counted=counted).count_by(group, size)
        table: dict[str, Array] = {"group": np.arange(1, size + 1), "n": heads.subjects}
        table["expected"] = np.bincount(group, weights * self.risk) / total
        return pd.DataFrame(table | survival.complement().named("observed"))
