"""Fitted transformation models, of which proportional hazards is one."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.core.likelihood import Estimate
from survform.errors import OptionError, check_choice, check_flag, listing
from survform.formula.newdata import NewRows, Rows
from survform.inference.delta import Prediction
from survform.inference.intervals import CONF_TYPES
from survform.models.interval import predicted
from survform.models.interval.baseline import Transformation
from survform.models.interval.predicted import Subjects, TransformationCurves
from survform.numerics import Array
from survform.numerics.linalg import group_sums
from survform.tools.likelihood_results import LikelihoodResults

if TYPE_CHECKING:
    from survform.models.interval.transformation import TransReg

_RESIDUALS = ("martingale", "coxsnell", "score", "dfbeta", "dfbetas")
_OPTIONS = {
    "lp": ("reference",),
    "risk": ("reference",),
    "survival": ("mass_at", "conf_type"),
    "cumhaz": ("mass_at",),
    "quantile": ("mass_at", "conf_type"),
    "rmst": ("mass_at",),
}


class TransRegResults(LikelihoodResults):
    """A fitted transformation model. A positive coefficient means earlier events.

    Standard errors come from the curvature of the profile likelihood. AIC and BIC count the
    coefficients and not the baseline, and BIC counts events.
    """

    _title = "Linear transformation model (normal errors)"
    _risk_sign = 1
    _predictions = {"lp": None, "risk": None, "survival": "times", "cumhaz": "times"}
    _predictions |= {"quantile": "probs", "rmst": "times"}

    def __init__(self, model: TransReg, estimate: Estimate, fit_options: dict[str, Any]) -> None:
        super().__init__(model, estimate, fit_options)
        frame, (cells, profile) = model.frame, model._problem
        sandwich = (model._clusters, estimate.cov) if model.robust else None
        point = model._profiled(estimate.params)
        self._baseline = Transformation.of(frame, cells, profile, point, sandwich)
        strata, size = profile.ladder.runs.row_strata, len(cells.strata)
        totals = group_sums(strata, size, frame.weights, frame.exog)
        self._stratum_means = totals / np.bincount(strata, frame.weights)[:, None]
        # As in R, indicators are not centred.
        indicator = ((frame.exog == 0) | (np.abs(frame.exog) == 1)).all(axis=0)
        self._means = np.where(indicator, 0.0, totals.sum(axis=0) / frame.weights.sum())
        offset = frame.offset
        self._mean_offset = (
            0.0 if offset is None else float(np.average(offset, None, frame.weights))
        )

    @property
    def _bic_size(self) -> float:
        return self.n_events

    def _model_facts(self) -> list[tuple[str, str]]:
        steps = len(self._baseline.drift) - 1
        return [("Baseline", f"nonparametric MLE, {steps:,} finite steps")]

    def _fitted_survival(self, times: Array) -> Array:
        return self.predict(kind="survival", times=times, mass_at="midpoint").to_numpy()

    def transformation(self) -> pd.DataFrame:
        """The estimate of g: `stratum left right estimate`, a row for each interval on which it
        rises, with its value at the right end."""
        baseline, groups = self._baseline, self._baseline.table.groups
        rises = baseline.level > groups.lag(baseline.level, -np.inf)
        columns = {"stratum": np.array(self._strata)[groups.ids], "left": baseline.left}
        columns |= {"right": baseline.table.time, "estimate": baseline.level}
        return pd.DataFrame({name: column[rises] for name, column in columns.items()})

    def basehaz(self, centered: bool = True) -> pd.DataFrame:
        """`stratum time cumhaz` at the covariates' means, or at zero."""
        subjects = self._typical(check_flag("centered", centered))
        table = self._baseline.table
        cumhaz = subjects.steps(table.groups.ids, np.arange(len(table.time)), False).cumhaz
        strata = np.array(self._strata)[table.groups.ids]
        return pd.DataFrame({"stratum": strata, "time": table.time, "cumhaz": cumhaz})

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals of the rows used.

        "martingale" is 1 less the expected cumulative hazard at the event, given the row's
        interval (Farrington 2000), and "coxsnell" that expectation. "score" is the efficient
        score, and "dfbeta" and "dfbetas" the row's weighted influence on the coefficients.
        """
        check_choice("kind", kind, _RESIDUALS)
        frame, point = self.model.frame, self.model._profiled(self._beta)
        if kind in _RESIDUALS[:2]:
            martingale = point.rows.by_predictor("value") / frame.weights
            values = martingale if kind == "martingale" else 1 - martingale
            return pd.Series(values, frame.index, name=kind)
        scores = self.model._scores(self._beta)
        values = scores / frame.weights[:, None] if kind == "score" else scores @ self._estimate.cov
        table = pd.DataFrame(np.where(self._free, values, np.nan), frame.index, self.params.index)
        return table / self.naive_bse if kind == "dfbetas" else table

    # Prediction

    @property
    def _strata(self) -> list[str]:
        return self.model.recipe.strata or ["all"]

    def _subjects(self, x: Array, offset: Any, strata: Array) -> Subjects:
        predictor = x @ self._beta + (0.0 if offset is None else offset)
        return Subjects(self._baseline, self.model.error, self._cov, x, predictor, strata)

    def _typical(self, centered: bool = True) -> Subjects:
        strata = np.arange(len(self._strata))
        x = np.tile(self._means * centered, (len(strata), 1))
        return self._subjects(x, self._mean_offset * centered, strata)

    def survfit(
        self, newdata: Any = None, *, conf_type: str = "log", alpha: float = 0.05
    ) -> TransformationCurves:
        """A curve for each row of `newdata`; by default, for the means in each stratum.

        If `newdata` lacks the strata, each row gets a curve in every one.
        """
        subjects, labels = self._typical(), self._strata
        if newdata is not None:
            subjects, labels = self._new_subjects(NewRows(self.model.recipe, newdata))
        options = {"conf_type": conf_type, "alpha": alpha, "notes": self.notes}
        title, facts = f"Predicted curves: {self._title}", self.model.sample.facts()
        return TransformationCurves(title, labels, subjects, True, facts=facts, **options)

    def _new_subjects(self, rows: NewRows) -> tuple[Subjects, list[str]]:
        labels = [str(name) for name in (rows.index if rows.index.is_unique else range(len(rows)))]
        if self.model.recipe.strata is None or rows.has("strata"):
            which, strata = np.arange(len(rows)), _codes(rows)
        else:
            which, strata = np.divmod(np.arange(len(rows) * len(self._strata)), len(self._strata))
            labels = [f"{label}, {stratum}" for label in labels for stratum in self._strata]
        x, offset = rows.exog, 0.0 if rows.offset is None else rows.offset
        offset = np.where(rows.missing, np.nan, offset)
        return self._subjects(x[which], offset[which], strata), labels

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        if unknown := [name for name in options if name not in _OPTIONS[kind]]:
            raise OptionError(
                f"kind={kind!r} takes no {unknown[0]}=. Its options: {listing(_OPTIONS[kind])}."
            )
        if grid is None:
            linear = self._linear(rows, alpha, **options)
            return linear.exp() if kind == "risk" else linear
        subjects = self._subjects(rows.exog, rows.offset, _codes(rows))
        conf_type = check_choice("conf_type", options.get("conf_type", "log"), CONF_TYPES)
        place = options.get("mass_at")
        if kind == "quantile":
            return predicted.quantiles(subjects, grid, alpha, place, conf_type)
        if kind == "rmst":
            return predicted.restricted_means(subjects, grid, alpha, place)
        return predicted.at_times(subjects, kind, grid, alpha, place, conf_type)

    def _risk_scores(self, rows: Rows) -> Array:
        return self._linear(rows, None, "sample").estimate

    def _linear(self, rows: Rows, alpha: float | None, reference: str = "strata") -> Prediction:
        check_choice("reference", reference, ("strata", "sample", "zero"))
        if reference == "strata" and self.model.recipe.strata is not None:
            x = rows.exog - self._stratum_means[_codes(rows)]
        else:
            x = rows.exog - self._means * (reference != "zero")
        estimate = x @ self._beta
        if rows.offset is not None:
            estimate += rows.offset - self._mean_offset * (reference != "zero")
        if alpha is None:
            return Prediction(estimate)
        variance = np.einsum("ij,ij->i", x, x @ self._cov)
        return Prediction.wald(estimate, np.sqrt(np.maximum(variance, 0.0)), alpha)


class ProportionalOddsResults(TransRegResults):
    """A fitted proportional odds model: exp(b) multiplies the odds of having failed by any time."""

    _title = "Proportional odds model"
    _ratio = "OR"

    def odds_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """`odds_ratio lower upper pvalue`, with the limits of `conf_int`."""
        return self._ratios("odds_ratio", alpha, method)


class IntervalCoxResults(TransRegResults):
    """A proportional hazards model fitted by the full likelihood, with a step-function baseline."""

    _title = "Proportional hazards model (full likelihood)"
    _ratio = "HR"

    def hazard_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """`hazard_ratio lower upper pvalue`, with the limits of `conf_int`."""
        return self._ratios("hazard_ratio", alpha, method)


RESULTS = {
    "logistic": ProportionalOddsResults,
    "extreme": IntervalCoxResults,
    "normal": TransRegResults,
}


def _codes(rows: Rows) -> Array:
    return np.zeros(len(rows), np.intp) if rows.strata is None else rows.strata.codes
