"""What a Cox fit predicts. It depends on the coefficients, a `Centre` and a `Baseline` alone."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform.core.concordance import Concordance
from survform.errors import DataError, OptionError, check_choice, check_flag, listing, warn
from survform.formula.newdata import NewRows, Rows
from survform.inference.delta import Prediction
from survform.inference.intervals import CONF_TYPES, probability_limits
from survform.inference.tails import critical_value
from survform.models.cox.baseline import METHODS, Baseline, Centre
from survform.models.cox.curves import CoxCurves, PathTable, follow, row_labels
from survform.models.cox.engine import PartialLikelihood
from survform.models.cox.forecast import Forecast, Paths, squares, variance_root
from survform.numerics import Array, ratio
from survform.numerics.steps import crossing_times, upper_crossing_times
from survform.risksets.pairs import count_pairs
from survform.storage import Withheld
from survform.tools.results import RegressionResults

LINEAR = ("lp", "risk", "terms")
_OPTIONS = {
    "reference": LINEAR,
    "baseline": ("survival", "cumhaz", "quantile", "rmst"),
    "conf_type": ("survival", "quantile"),
}
NOT_ROBUST = (
    "As in R, these errors use the robust variance of the coefficients, but the baseline's part "
    "takes the rows as independent and the weights as counts. Bootstrap the clusters to be sure."
)


class CoxPredictions(RegressionResults):
    """The predictions that every kind of Cox fit shares."""

    _ratio = "HR"
    _kept = ["_baseline", "_centre", "_concordance"]
    _predictions = dict.fromkeys((*LINEAR, "expected")) | {
        "survival": "times",
        "cumhaz": "times",
        "quantile": "probs",
        "rmst": "times",
    }

    @property
    def _engine(self) -> PartialLikelihood:
        """The likelihood whose linear predictor, at `_beta`, is the fitted one."""
        return self.model._engine

    @cached_property
    def _baseline(self) -> Baseline:
        return Baseline.of(self.model.frame, self._engine, self._beta)

    @cached_property
    def _centre(self) -> Centre:
        frame = self.model.frame
        # R weights its means, except for start-stop data and exact ties.
        return Centre.of(frame, frame.response.entry is None and self.model.ties != "exact")

    @property
    def _level_error(self) -> float:
        return 0.0

    @property
    def _curve_notes(self) -> list[str]:
        return [NOT_ROBUST] * self.model.robust + self.notes

    def _model_facts(self) -> list[tuple[str, str]]:
        return [("Ties", self.model.ties.capitalize())]

    def concordance(self) -> Concordance:
        """Harrell's C on the fitted rows, comparing only rows of the same stratum."""
        if isinstance(self._concordance, Withheld):
            self._concordance._refuse()
        return self._concordance

    @cached_property
    def _concordance(self) -> Concordance:
        engine, source = self._engine, self.model._source
        counts = count_pairs(engine.sets, engine.predictor(self._beta), engine.weights)
        clusters = self.model._clusters if self.model.robust else None
        if source is not None:
            clusters = source if clusters is None else clusters[source]
        return Concordance(counts, clusters)

    def _risk_scores(self, rows: Rows) -> Array:
        """Measured from one point for all rows, so that scores compare across strata too."""
        return self._linear(rows, "lp", None, "sample").estimate

    def _offset(self, rows: Rows) -> Array:
        return np.zeros(len(rows)) if rows.offset is None else rows.offset

    def _forecast(self, method: str | None, errors: bool) -> Forecast:
        default = "efron" if self.model.ties == "efron" else "breslow"
        method = check_choice("baseline", default if method is None else method, METHODS)
        if errors and self.model.robust:
            warn(NOT_ROBUST)
        root = variance_root(self._cov) if errors else np.empty((len(self._beta), 0))
        effects = self.model._effects
        varying = None if effects is None else effects.for_new_rows
        base, typical = self._baseline, None
        if errors and method == "kalbfleisch-prentice":
            x = self._centre.sample[None]
            x = x if varying is None else varying(x.repeat(len(base.time), axis=0), base.time)
            typical = x @ self._beta + self._centre.offset
        increments = base.increments(method, typical)
        if not ((increments.variance > 0) & np.isfinite(increments.variance)).all():
            raise DataError(
                "The fitted risks differ too widely for a baseline hazard to be represented. An "
                "estimate is infinite (use firth=True), or a covariate has an extreme value."
            )
        return Forecast(base, increments, self._beta, root, varying, self._level_error * errors)

    def _paths(self, rows: Rows) -> Paths:
        strata = np.zeros(len(rows), np.intp) if rows.strata is None else rows.strata.codes
        return Paths.constant(strata, rows.exog, self._offset(rows))

    def _in_every_stratum(self, x: Array, offset: Array) -> Paths:
        size = len(self._baseline.sizes)
        strata = np.tile(np.arange(size), len(x))
        return Paths.constant(strata, x.repeat(size, axis=0), offset.repeat(size))

    # predict and get_prediction

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        for name in options:
            if kind not in _OPTIONS.get(name, ()):
                known = listing([k for k, kinds in _OPTIONS.items() if kind in kinds])
                raise OptionError(f"kind={kind!r} takes no {name}=. It takes: {known or 'none'}.")
        if kind in LINEAR:
            return self._linear(rows, kind, alpha, options.get("reference"))
        conf_type = check_choice("conf_type", options.get("conf_type", "log"), CONF_TYPES)
        forecast = self._forecast(options.get("baseline"), alpha is not None)
        if grid is None:
            return self._expected(rows, forecast, alpha)
        paths = self._paths(rows)
        if kind == "quantile":
            return _quantiles(forecast, paths, grid, alpha, conf_type)
        if kind == "rmst":
            return _restricted_means(forecast, paths, grid, alpha)
        return _at_times(forecast, paths, grid, alpha, conf_type if kind == "survival" else None)

    def _linear(self, rows: Rows, kind: str, alpha: float | None, reference: Any) -> Prediction:
        if self.model._effects is not None:
            raise OptionError(
                f"With tt() or tvc() the linear predictor changes with time, so there is no "
                f"kind={kind!r}. Predict 'survival' at times=, or use coefficient_curve."
            )
        default = "sample" if kind == "terms" else "strata"
        reference = default if reference is None else reference
        x, centre = rows.exog, self._centre
        if check_choice("reference", reference, ("strata", "sample", "zero")) != "zero":
            within = reference == "strata" and centre.strata is not None
            x = x - (centre.strata[rows.strata.codes] if within else centre.sample)  # type: ignore[index, union-attr]
        if kind == "terms":
            return self._term_effects(x, alpha)
        estimate = x @ self._beta + self._offset(rows)
        prediction = Prediction(estimate)
        if alpha is not None:
            std_err = np.sqrt(squares(x @ variance_root(self._cov)))
            prediction = Prediction.wald(estimate, std_err, alpha)
        return prediction.exp() if kind == "risk" else prediction

    def _term_effects(self, x: Array, alpha: float | None) -> Prediction:
        terms = self.model.term_columns
        estimate, std_err = np.zeros((2, len(x), len(terms)))
        for k, columns in enumerate(terms.values()):
            estimate[:, k] = x[:, columns] @ self._beta[columns]
            if alpha is not None:
                root = variance_root(self._cov[np.ix_(columns, columns)])
                std_err[:, k] = np.sqrt(squares(x[:, columns] @ root))
        effects = (
            Prediction(estimate) if alpha is None else Prediction.wald(estimate, std_err, alpha)
        )
        return replace(effects, columns=pd.Index(list(terms), name="term"))

    def _expected_events(self) -> Array:
        """The cumulative hazard that each fitted row lived through."""
        engine = self._engine
        expected = engine.hazards(engine.predictor(self._beta)).expected
        return self.model._by_row(expected) / self.model.frame.weights

    def _expected(self, rows: Rows, forecast: Forecast, alpha: float | None) -> Prediction:
        fitted = not isinstance(rows, NewRows)
        if fitted and alpha is None:
            return Prediction(self._expected_events())
        paths, response = self._paths(rows), rows.response
        start = response.entry
        if start is not None and response.closed:
            start = np.nextafter(start, -np.inf)
        hazard, _, variance = forecast.cumulative(paths, response.time[:, None], start)[..., 0]
        return _positive(self._expected_events() if fitted else hazard, variance, alpha)

    # Curves

    def basehaz(self, centered: bool = True, *, baseline: str | None = None) -> pd.DataFrame:
        """The cumulative baseline hazard at every observed time: `stratum time cumhaz`.

        It is that of covariates at their means (but zero for columns of only -1, 0 and 1), or
        at zero if not `centered`. As in R, an offset is at its mean either way.
        """
        centre = self._centre
        x = centre.sample[None] * check_flag("centered", centered)
        paths = self._in_every_stratum(x, np.array([centre.offset]))
        trace = self._forecast(baseline, errors=False).trace(paths)
        cumhaz = trace.groups.cumsum(trace.hazard)
        if not 1e-140 < cumhaz.max() < 1e140:
            raise DataError(
                "Zero is so far from the covariates that its hazard cannot be represented. "
                "Use centered=True, or subtract a typical value from each covariate."
            )
        labels = pd.array(self.model.recipe.strata or ["all"], dtype="str").take(trace.groups.ids)
        return pd.DataFrame({"stratum": labels, "time": trace.time, "cumhaz": cumhaz})

    def _curve_paths(self, newdata: Any, id: Any) -> tuple[Paths, list[str], Array]:
        """The paths that `survfit` draws, their names, and which have a missing value."""
        strata, centre = self.model.recipe.strata, self._centre
        if newdata is None:
            if id is not None:
                raise OptionError("id= names the paths in newdata. Give newdata too.")
            paths = self._in_every_stratum(centre.sample[None], np.array([centre.offset]))
            return paths, strata or ["all"], np.zeros(len(paths), bool)
        rows = NewRows(self.model.recipe, newdata)
        if id is not None:
            paths, labels = follow(rows, self._paths(rows), id)
            return paths, labels, np.zeros(len(labels), bool)
        if strata is None or rows.has("strata"):
            return self._paths(rows), row_labels(rows.index), rows.missing
        paths = self._in_every_stratum(rows.exog, self._offset(rows))
        labels = [f"{row}, {stratum}" for row in row_labels(rows.index) for stratum in strata]
        return paths, labels, rows.missing.repeat(len(strata))

    def survfit(
        self,
        newdata: Any = None,
        baseline: str | None = None,
        id: Any = None,
        conf_type: str = "log",
        *,
        alpha: float = 0.05,
    ) -> CoxCurves:
        """A survival curve for each row of `newdata`, by default at the covariates' means.

        Parameters
        ----------
        newdata : without the strata's columns, each row gets a curve in every stratum
        baseline : "breslow", "efron" or "kalbfleisch-prentice"; by default, as the fit's ties
        id : a column of `newdata`, whose (start, stop] rows then make one covariate path each
        conf_type : "log", "log-log", "plain", "logit" or "arcsin"
        """
        forecast = self._forecast(baseline, errors=True)
        paths, labels, missing = self._curve_paths(newdata, id)
        source = self._baseline.table
        trace = forecast.trace(paths, source.closed)
        if not trace.groups.sizes.all():
            late = listing(np.array(labels)[trace.groups.sizes == 0])
            raise DataError(f"The path {late} starts after follow-up has ended. Remove it.")
        for values in (trace.hazard, trace.drop, trace.noise) if missing.any() else ():
            values[missing[trace.groups.ids]] = np.nan
        table = PathTable.along(source, paths, trace)
        notes = self._curve_notes
        if newdata is None and len(self._beta):
            notes.append("The covariates are at their means, which may describe nobody.")
        return CoxCurves(
            labels,
            table,
            trace,
            sizes=self._baseline.sizes[paths.stratum[table.stretches.starts]],
            conf_type=conf_type,
            alpha=alpha,
            facts=self.model.sample.facts(),
            notes=notes,
        )


def _positive(estimate: Array, variance: Array, alpha: float | None) -> Prediction:
    """With limits on the log scale."""
    if alpha is None:
        return Prediction(estimate)
    std_err = np.sqrt(np.maximum(variance, 0.0))
    with np.errstate(over="ignore", invalid="ignore"):
        factor = np.exp(critical_value(alpha) * ratio(std_err, estimate))
        return Prediction(estimate, std_err, estimate / factor, estimate * factor)


def _at_times(
    forecast: Forecast, paths: Paths, times: Array, alpha: float | None, conf_type: str | None
) -> Prediction:
    """Survival, or without a `conf_type` the cumulative hazard; NaN after follow-up ends."""
    values = forecast.cumulative(paths, np.broadcast_to(times, (len(paths), len(times))))
    beyond = times > forecast.baseline.last_time[paths.stratum, None]
    values[:, beyond & np.isfinite(values[1])] = np.nan
    hazard, drop, variance = values
    if conf_type is None:
        return _positive(hazard, variance, alpha)
    survival = np.exp(-drop)
    if alpha is None:
        return Prediction(survival)
    std_err = survival * np.sqrt(np.where(survival == 0, 0.0, variance))
    bounds = probability_limits(survival, std_err, critical_value(alpha), conf_type)
    return Prediction(survival, std_err, *bounds)


def _quantiles(
    forecast: Forecast, paths: Paths, probs: Array, alpha: float | None, conf_type: str
) -> Prediction:
    """Limits are where the curve's own limits cross the level; there is no standard error."""
    if alpha is None and forecast.varying is None:
        base, stratum = forecast.baseline, paths.stratum[:, None]
        risk, time = forecast.risk(paths)[:, None], np.append(base.time, np.nan)

        def crossing(slack: float, otherwise: Any) -> Array:
            drop = -np.log(np.maximum(1 - probs + slack, 1e-300))
            slot = base.strata.search(forecast.running[1], stratum, drop / risk)
            return np.where(slot < base.strata.stops[stratum], time[slot], otherwise)

        return Prediction((crossing(1e-9, np.nan) + crossing(-1e-9, base.last_time[stratum])) / 2)
    out = np.full((3, len(paths), len(probs)), np.nan)
    for rows, batch in paths.batches(forecast.width):
        trace = forecast.trace(batch)
        curves = [trace.survival]
        if alpha is not None:
            std_err = trace.steps().std_err
            curves += probability_limits(curves[0], std_err, critical_value(alpha), conf_type)
        for k, curve in enumerate(curves):
            cross = upper_crossing_times if k == 2 else crossing_times
            out[k, rows] = cross(trace.groups, trace.time, curve, 1 - probs)
    return Prediction(out[0], np.full(out[0].shape, np.nan), out[1], out[2])


def _restricted_means(
    forecast: Forecast, paths: Paths, taus: Array, alpha: float | None
) -> Prediction:
    if (taus <= 0).any() or forecast.baseline.time.min() < 0:
        raise OptionError(
            f"A restricted mean runs from 0 to each of times=[{listing(taus)}], so they must be "
            "positive, and no event may come before 0."
        )
    out = np.empty((2, len(paths), len(taus)))
    for rows, batch in paths.batches(forecast.width):
        trace = forecast.trace(batch)
        last = trace.groups.stops - 1
        for k, tau in enumerate(taus):
            unknown = (tau > trace.time[last]) & (trace.survival[last] > 0)
            out[:, rows, k] = np.where(unknown, np.nan, trace.restricted_mean(tau))
    return Prediction(out[0]) if alpha is None else Prediction.wald(out[0], np.sqrt(out[1]), alpha)
