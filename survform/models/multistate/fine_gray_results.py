"""A fitted Fine-Gray model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survform.core import nesting
from survform.core.result import TestResult
from survform.core.timeline import Timeline
from survform.errors import DataError, OptionError, check_choice, check_flag
from survform.formula.newdata import Rows
from survform.inference.delta import Prediction
from survform.inference.hypothesis import Hypothesis
from survform.inference.tails import critical_value
from survform.models.multistate.incidence import cuminc
from survform.models.multistate.predicted_incidence import CurveCovariates, PredictedIncidence
from survform.numerics import Array, ratio
from survform.report.table import format_likelihood
from survform.storage import Storable
from survform.tools.likelihood_results import LikelihoodResults

_RESIDUALS = ("martingale", "score", "schoenfeld", "scaledsch", "dfbeta", "dfbetas")
_BLOCK_CELLS = 2_000_000
_PSEUDO = (
    "Fine and Gray's likelihood is a weighted pseudo-likelihood, so its ratio is not known to be "
    "chi-square. The Wald and score tests use the sandwich variance."
)


@dataclass(frozen=True)
class SubdistributionBaseline(Storable):
    """Each stratum's cumulative subdistribution hazard, where the linear predictor is `level`.

    `ends` are the strata's last observed times. `centre` is the mean of the covariates.
    """

    timeline: Timeline
    cumhaz: Array
    level: Array
    ends: Array
    centre: Array


class FineGrayResults(LikelihoodResults):
    """A fitted Fine-Gray model, always with the sandwich variance. Its BIC counts events."""

    _title = "Fine-Gray subdistribution hazards model"
    _ratio = "SHR"
    _risk_sign = 1
    _kept = ["_baseline"]
    _predictions = {"lp": None, "risk": None, "cif": "times", "cumhaz": "times"}

    @property
    def _bic_size(self) -> float:
        return self.n_events

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Ratios of subdistribution hazards: `hazard_ratio lower upper pvalue`."""
        return self._ratios("hazard_ratio", alpha)

    # Tests and the summary

    def _test(self, test: str, hypothesis: Hypothesis) -> TestResult:
        result = super()._test(test, hypothesis)
        if test == "lr" and result.notes:
            result.name, result.notes[0] = "Pseudo-likelihood-ratio test", _PSEUDO
        return result

    def _restriction_to(self, small: LikelihoodResults) -> Hypothesis:
        if not nesting.same_partition(
            *(f.model.frame.groups.get("cengroup") for f in (self, small))
        ):
            raise DataError("The fits have different cengroup=, so they cannot be compared.")
        return super()._restriction_to(small)

    def _global_tests(self) -> list[TestResult]:
        return [self._null_tests[name] for name in ("wald", "score")]

    def _model_facts(self) -> list[tuple[str, str]]:
        groups = self.model._n_cengroups
        facts = [("Competing events", f"{self.model._n_competing:,}")]
        return facts + [("Censoring groups", f"{groups:,}")] * (groups > 1)

    def _fit_facts(self) -> list[tuple[str, str]]:
        text = f"{format_likelihood(self.llf)} (null {format_likelihood(self.llnull)})"
        return [("Log pseudo-likelihood", text)]

    # Residuals

    @cached_property
    def _hazards(self) -> Any:
        engine = self.model._engine
        return engine.hazards(engine.predictor(self._beta))

    def residuals(self, kind: str = "martingale") -> Any:
        """Residuals, indexed like the rows used.

        "schoenfeld" and "scaledsch" have a row for each event of the cause, in order of time;
        summed within times, the first are the residuals of R's cmprsk. "score" and "dfbeta"
        include each row's influence through the censoring distribution. Only "dfbeta" and
        "dfbetas" are multiplied by the weights.
        """
        check_choice("kind", kind, _RESIDUALS)
        model, index = self.model, self.model.frame.index
        engine, sets, cov = model._engine, model._sets, self._estimate.cov
        if kind == "martingale":
            values = (engine.observed - self._hazards.expected) / engine.weights
            return pd.Series(values, index=index, name=kind)
        if kind in ("schoenfeld", "scaledsch"):
            order = np.argsort(sets.event_slots, kind="stable")
            rows, mean = sets.event_rows[order], engine.means(self._hazards, engine.x)[0]
            values, index = engine.x[rows] - mean[sets.event_slots[order]], index[rows]
            if kind == "scaledsch":
                values = self._beta + values @ cov * engine.deaths.sum()
        else:
            values = model._scores(self._beta)
            values = values / engine.weights[:, None] if kind == "score" else values @ cov
            if kind == "dfbetas":
                values = ratio(values, self._std_err, np.nan)
        return pd.DataFrame(np.where(self._free, values, np.nan), index, model.exog_names)

    # Prediction

    @cached_property
    def _baseline(self) -> SubdistributionBaseline:
        frame, engine, sets = self.model.frame, self.model._engine, self.model._sets
        cumhaz = sets.strata.cumsum(engine.deaths / self._hazards.total)
        ends = np.zeros(len(sets.strata))
        np.maximum.at(ends, sets.row_strata, frame.response.time)
        return SubdistributionBaseline(
            Timeline.of(sets),
            np.insert(cumhaz, sets.strata.starts, 0.0),
            self._hazards.shift + engine.centre @ self._beta,
            ends,
            np.average(frame.exog, axis=0, weights=frame.weights),
        )

    def basehaz(self, centered: bool = True) -> pd.DataFrame:
        """The cumulative subdistribution hazard at each event time: `stratum time cumhaz`.

        It is for the means of the covariates, or for zeros if not `centered`, and no offset.
        """
        base = self._baseline
        step = np.flatnonzero(np.isfinite(base.timeline.time))
        stratum = base.timeline.curves.ids[step]
        predictor = base.centre @ self._beta * check_flag("centered", centered)
        with np.errstate(over="ignore"):
            cumhaz = base.cumhaz[step] * np.exp(predictor - base.level[stratum])
        labels = pd.array(self.model.recipe.strata or ["all"], dtype="str").take(stratum)
        return pd.DataFrame({"stratum": labels, "time": base.timeline.time[step], "cumhaz": cumhaz})

    def survfit(self, newdata: Any = None, *, alpha: float = 0.05) -> PredictedIncidence:
        """The curve of cumulative incidence for each row of `newdata`."""
        return PredictedIncidence(self, CurveCovariates.of(self.model.recipe, newdata), alpha)

    @property
    def _event_mask(self) -> Array:
        return self.model.frame.response.status == self.model._code

    def _fitted_survival(self, times: Array) -> Array:
        return 1 - self.predict(kind="cif", times=times).to_numpy()

    def _observed_survival(self, data: dict[str, Any], **arguments: Any) -> pd.DataFrame:
        table = cuminc("y ~ group", data, **arguments).to_frame()
        table = table[table["cause"] == self.model.cause]
        return table.assign(survival=1 - table["incidence"])

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        if options:
            raise OptionError(f"Predictions of crr take no {next(iter(options))}=. Remove it.")
        x, offset = rows.exog, 0.0 if rows.offset is None else rows.offset
        if grid is None:
            x = x - self._baseline.centre
            linear = Prediction(x @ self._beta + offset)
            if alpha is not None:
                error = np.sqrt(np.maximum(((x @ self._cov) * x).sum(axis=1), 0.0))
                linear = Prediction.wald(linear.estimate, error, alpha)
            return linear if kind == "lp" else linear.exp()
        base = self._baseline
        stratum = (np.zeros(len(x), np.intp) if rows.strata is None else rows.strata.codes)[:, None]
        step = base.timeline.curves.search(base.timeline.time, stratum, grid) - 1
        with np.errstate(divide="ignore"):
            log = (
                np.log(base.cumhaz[step]) + (x @ self._beta + offset)[:, None] - base.level[stratum]
            )
        log[grid > base.ends[stratum]] = np.nan
        if alpha is None:
            hazard = Prediction(log).exp()
        else:
            error = self._log_cumhaz_error(x, step)
            margin = critical_value(alpha) * error
            hazard = Prediction(log, error, log - margin, log + margin).exp()
        return hazard if kind == "cumhaz" else _incidence(hazard)

    def _log_cumhaz_error(self, x: Array, step: Array) -> Array:
        """The error of the log cumulative hazard of (n, p) covariates at (n, k) steps.

        It sums the squares of every fitted row's influence, which costs O(rows) for each step.
        """
        model, base, hazards = self.model, self._baseline, self._hazards
        engine, sets = model._engine, model._sets
        on_beta = model._by_unit(model._scores(self._beta)) @ self._estimate.cov
        drift = (engine.deaths / hazards.total)[:, None] * engine.means(hazards, engine.x)[0]
        wanted, back = np.unique(step, return_inverse=True)
        own, slots = np.empty(len(wanted)), np.arange(len(sets))[:, None]
        cross, mean = np.empty((2, len(wanted), x.shape[1]))
        size = max(_BLOCK_CELLS // (len(engine.x) + sets.cells.bounds[-1]), 1)
        for block in (slice(j, j + size) for j in range(0, len(wanted), size)):
            stratum = base.timeline.curves.ids[wanted[block]]
            counted = (slots >= sets.strata.starts[stratum]) & (slots < wanted[block] - stratum)
            counted = ratio(counted, base.cumhaz[wanted[block]])
            influence = model._by_unit(sets.baseline_influence(hazards.risk, counted))
            own[block], cross[block] = (influence**2).sum(axis=0), influence.T @ on_beta
            mean[block] = counted.T @ drift
        # The variance of influence + on_beta @ (x - mean), expanded about the sample's centre.
        x, mean = x - base.centre, mean + engine.centre - base.centre
        own += ((mean @ self._cov - 2 * cross) * mean).sum(axis=1)
        slope, back = 2 * (cross - mean @ self._cov), back.reshape(step.shape)
        variance = own[back] + ((x @ self._cov) * x).sum(axis=1)[:, None]
        for column, values in zip(slope.T, x.T, strict=True):
            variance += column[back] * values[:, None]
        return np.sqrt(np.maximum(variance, 0.0))


def _incidence(hazard: Prediction) -> Prediction:
    """1 - exp(-H), with the delta method's error."""
    estimate = -np.expm1(-hazard.estimate)
    if hazard.std_err is None or hazard.lower is None or hazard.upper is None:
        return Prediction(estimate)
    with np.errstate(invalid="ignore"):
        error = hazard.std_err * np.exp(-hazard.estimate)
    return Prediction(estimate, error, -np.expm1(-hazard.lower), -np.expm1(-hazard.upper))
