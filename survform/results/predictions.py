"""Predictions for rows, and the curves that a fit predicts."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice
from survform.base.conditional import given_survival
from survform.base.weight_plot import WithWeightPlot
from survform.data.arguments import read_probs, read_time, read_times
from survform.data.columns import is_partitioned
from survform.errors import (
    OptionError,
    check_alpha,
    check_choice,
    listing,
)
from survform.formula.newdata import NewRows, Profiles, Rows
from survform.formula.weight_history import WeightHistory
from survform.inference.delta import Prediction
from survform.inference.intervals import CONF_TYPES
from survform.numerics import Array
from survform.prediction.curves import PredictedCurves
from survform.prediction.later import common_start, read_row_times, start_text
from survform.prediction.partitioned import predict_by_partition
from survform.prediction.predict import from_forecast
from survform.prediction.profile_labels import profile_parts, strata_of_each_row
from survform.prediction.simulate import sample_params, simulate
from survform.prediction.smooth_curves import SmoothCurves
from survform.results.wald import WaldResults

_OVER_TIME = [
    "survival",
    "cumhaz",
    "quantile",
    "rmst",
    "hazard",
    "density",
    "mean",
    "cured",
    "probability",
]
"""The kinds of prediction that take `start_time`, in a model that has curves."""
NO_ALL_CAUSE_SURVIVAL = (
    "A Fine-Gray model has no all-cause survival, so it cannot predict for those who are free of "
    "every event at start_time=. Use coxph with a factor of the causes as the status, or fit again "
    "to the patients who were still at risk then."
)


class PredictingResults(WaldResults, WithWeightPlot):
    """A fit that predicts for its own rows or for new data."""

    _prediction_kinds: ClassVar[dict[str, str | None]] = {}
    """Each kind of prediction, the default first, and what it needs: "times", "probs" or None."""
    _prediction_options: ClassVar[dict[str, str]] = {}
    """Each further option of `predict`, and the kinds that take it."""
    _risk_sign: ClassVar[int] = 0
    """1 if a higher linear predictor means earlier events, -1 if later, 0 if neither."""
    _conf_type: ClassVar[str] = "log"

    def _weights_over_time(self) -> WeightHistory | None:
        return self.model.sample.weight_history

    def _centred(self, rows: Rows, reference: str | None = None) -> tuple[Array, Any]:
        """The covariates and the offset from which the linear predictor is reported."""
        return rows.exog, rows.offset

    def _profiles_of(self, rows: Rows) -> Profiles:
        return Profiles.of(rows)

    def _predict(
        self, rows: Rows, kind: str, grid: Array | None, alpha: float | None, **options: Any
    ) -> Prediction:
        """Predict at the times or probabilities of `grid`; with intervals, if `alpha` is given.

        Without a grid it is the linear predictor, or for any other kind its exponential.
        """
        start = options.pop("start_time", None)
        if grid is None and start is None:
            x, offset = self._centred(rows, **options)
            linear = Prediction.linear(x, self._beta, self._cov, alpha, offset, self._interval_df)
            return linear if kind == "lp" else linear.exp()
        conf_type = check_choice("conf_type", options.pop("conf_type", self._conf_type), CONF_TYPES)
        forecast = self._forecast(self._profiles_of(rows), alpha is not None, **options)
        if start is not None:
            forecast = given_survival(forecast, np.where(rows.missing, np.nan, start))
        return from_forecast(forecast, kind, grid, alpha, conf_type, self._interval_df)

    def _risk_scores(self, rows: Rows) -> Array:
        """Scores that rank the rows from the latest event to the earliest."""
        if not self._risk_sign or "lp" not in self._prediction_kinds:
            raise OptionError(
                f"A {self.model.verb} fit has no one risk score. Predict a quantity, and give it "
                "to concordance as in 'Surv(time, status) ~ prediction'."
            )
        return self._risk_sign * self._predict(rows, "lp", None, None).estimate

    def _grid(self, kind: str | None, times: Any, probs: Any) -> tuple[str, pd.Index | None]:
        """The checked kind of prediction, and its times or probabilities if it takes any."""
        kinds = self._prediction_kinds
        if not kinds:
            raise OptionError(f"A {self.model.verb} fit makes no predictions. Use contrast().")
        kind = check_choice("kind", next(iter(kinds)) if kind is None else kind, kinds)
        for name, given in (("times", times), ("probs", probs)):
            if given is not None and kinds[kind] != name:
                users = listing([k for k, needs in kinds.items() if needs == name], 12)
                raise OptionError(f"kind={kind!r} takes no {name}=. It is for: {users or 'none'}.")
        if kinds[kind] == "times":
            return kind, pd.Index(read_times(times), name="time")
        if kinds[kind] == "probs":
            return kind, pd.Index(read_probs(0.5 if probs is None else probs), name="prob")
        return kind, None

    def _is_on_dask(self, newdata: Any) -> bool:
        """Whether the rows to predict for are in partitions: `newdata`, or else the fitted ones."""
        return self.model._partitions is not None if newdata is None else is_partitioned(newdata)

    def _predicted(
        self, rows: Rows, kind: str, grid: pd.Index | None, alpha: float | None, **options: Any
    ) -> Prediction:
        """`_predict`, after checking the options and the size of the result."""
        takes = [name for name, kinds in self._prediction_options.items() if kind in kinds.split()]
        given_start = options.pop("start_time", None)
        if given_start is not None:
            options["start_time"] = given_start
            if self._traits.cause is not None:
                raise OptionError(NO_ALL_CAUSE_SURVIVAL)
        if kind in _OVER_TIME and {"survival", "probability"} & set(self._prediction_kinds):
            takes.append("start_time")
        unknown = [name for name in options if name not in takes]
        if unknown:
            raise OptionError(
                f"kind={kind!r} takes no {unknown[0]}=. It takes: {listing(takes) or 'none'}."
            )
        if given_start is None:
            return self._on_grid(rows, kind, grid, alpha, **options)
        start = options["start_time"] = self._read_starts(rows, given_start)
        if grid is None and not len(rows):
            return Prediction(*[np.empty(0)] * 4)  # type: ignore[arg-type]
        prediction = self._on_grid(rows, kind, grid, alpha, **options)
        for values in prediction.arrays.values():
            values[np.isnan(start)] = np.nan
        return prediction

    def _read_starts(self, rows: Rows, given: Any) -> Array:
        """(r,): the `start_time` of a prediction, in the form that `_predict` takes."""
        return read_row_times(self, rows, given, "start_time")

    def _on_grid(
        self, rows: Rows, kind: str, grid: pd.Index | None, alpha: float | None, **options: Any
    ) -> Prediction:
        """`_predict`, after checking the size of the result."""
        if grid is None:
            return self._predict(rows, kind, None, alpha, **options)
        # The long table has the estimate, its standard error, two limits, the time and the index.
        arrays = 1 if alpha is None else 6
        limits.check_result_size(
            len(rows), len(grid), "The prediction", "Predict in batches.", arrays
        )
        if not len(rows):  # an empty partition, say
            return Prediction(*[np.empty((0, len(grid)))] * 4)  # type: ignore[arg-type]
        return self._predict(rows, kind, grid.to_numpy(), alpha, **options)

    @with_advice
    def predict(
        self,
        newdata: Any = None,
        kind: str | None = None,
        times: Any = None,
        probs: Any = None,
        **options: Any,
    ) -> Any:
        """Predict for each row of `newdata`, by default the fitted rows.

        Parameters
        ----------
        newdata : DataFrame, optional
            The covariates to predict for, in the columns that the formula names.
        kind : str, optional
            What to predict, such as "lp" (the linear predictor), "survival" or "quantile". Each
            model has its own kinds and default: see ``help(type(fit))``.
        times : float or array_like, optional
            The times, for a kind that changes with time, such as "survival".
        probs : float or array_like, optional
            For "quantile", the proportions that have had the event; by default 0.5, the median.
        **options
            `start_time` gives conditional predictions, for patients who have survived past a time.
            It is a number, one for each row, or a column's name. `times` and quantiles stay on the
            original clock, and a mean or a restricted mean is the time lived after the start. Other
            options are the model's own, such as a Cox model's `reference` or `baseline`. A
            parametric model takes `params`, such as a row of `sample_params`, to use in place of
            its estimates.

        Returns
        -------
        Series or DataFrame
            Indexed like the rows, with a column for each of `times` or `probs` if the kind takes
            them. A row with a missing value gets NaN. For rows that are in a Dask DataFrame, it is
            a Dask collection.

        See Also
        --------
        get_prediction : The same, with standard errors and confidence intervals.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.predict({"age": [50, 75], "sex": [2, 1]}, "survival", times=[180, 365]).round(3)
        time  180.0  365.0
        0     0.828  0.593
        1     0.617  0.263
        """
        kind, grid = self._grid(kind, times, probs)
        if self._is_on_dask(newdata):
            asked = {"kind": kind, "times": times, "probs": probs}
            return predict_by_partition(self, "predict", newdata, asked | options)
        rows = self._read_rows(newdata, may_be_empty=True)
        prediction = self._predicted(rows, kind, grid, None, **options)
        return prediction.wide(rows.index, rows.missing, grid, kind)

    @with_advice
    def get_prediction(
        self,
        newdata: Any = None,
        kind: str | None = None,
        times: Any = None,
        probs: Any = None,
        *,
        alpha: float = 0.05,
        **options: Any,
    ) -> pd.DataFrame:
        """The predictions of `predict`, with standard errors and confidence limits.

        Parameters
        ----------
        newdata : DataFrame, optional
            The covariates to predict for, in the columns that the formula names.
        kind : str, optional
            What to predict, as in `predict`.
        times : float or array_like, optional
            The times, for a kind that changes with time, such as "survival".
        probs : float or array_like, optional
            For "quantile", the proportions that have had the event; by default 0.5, the median.
        alpha : float
            One minus the confidence level: 0.05 gives 95% confidence intervals.
        **options
            `start_time`, as in `predict`, and the model's own options for that kind, such as
            `conf_type` for survival.

        Returns
        -------
        DataFrame
            The `estimate`, its `std_err`, and the confidence limits `lower` and `upper`, indexed
            like the rows. With `times` or `probs`, a row is repeated for each `time` or `prob`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(time, status) ~ age + sex", sf.datasets.load("lung"))
        >>> fit.get_prediction({"age": [50], "sex": [2]}, "survival", times=[180, 365]).round(3)
            time  estimate  std_err  lower  upper
        0  180.0     0.828    0.033  0.767  0.895
        0  365.0     0.593    0.059  0.488  0.721
        """
        kind, grid = self._grid(kind, times, probs)
        if self._is_on_dask(newdata):
            asked = {"kind": kind, "times": times, "probs": probs, "alpha": alpha}
            return predict_by_partition(self, "get_prediction", newdata, asked | options)
        rows = self._read_rows(newdata, may_be_empty=True)
        prediction = self._predicted(rows, kind, grid, check_alpha(alpha), **options)
        return prediction.long(rows.index, rows.missing, grid)

    @with_advice
    def sample_params(self, n: int, seed: int | None = None) -> pd.DataFrame:
        """Draw parameters from the normal distribution of the estimates.

        This is the input of a probabilistic sensitivity analysis. A parametric model predicts from
        one draw with ``predict(..., params=row)``.

        Parameters
        ----------
        n : int
            The number of draws.
        seed : int, optional
            The same seed gives the same draws.

        Returns
        -------
        DataFrame
            A row for each draw, and a column for each of `params`. The mean is `params` and the
            covariance is `cov_params()`, which is robust if the fit is. An aliased column is NaN.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> fit.sample_params(10_000, seed=1).std().round(2).tolist()
        [0.18, 0.13, 0.06]
        """
        return sample_params(self, n, seed)

    @with_advice
    def simulate(
        self, newdata: Any = None, n_sim: int = 1, censor: Any = None, seed: int | None = None
    ) -> pd.DataFrame:
        """Draw event times from each row's predicted survival curve.

        Parameters
        ----------
        newdata : DataFrame, optional
            The covariates, by default those of the fitted rows. Each row is a patient who is
            followed from time zero.
        n_sim : int
            The number of draws for each row.
        censor : float, str or array_like, optional
            The end of follow-up: a time, one for each row, or a column's name.
        seed : int, optional
            The same seed gives the same draws.

        Returns
        -------
        DataFrame
            With the index of the rows repeated. `sim` numbers the draws from 0, and `status` is 1
            for an event at `time` and 0 for censoring. A row with a missing value gets NaN.

        Notes
        -----
        The estimates are taken as the truth. A step curve gives only the observed event times, and
        if it ends above zero, those who outlive it are censored at its end. The cured of a cure
        model are censored at infinity, unless `censor` is given. An interval-censored fit puts
        events at the midpoints of their intervals. A pooled fit takes each draw from one of the
        imputations, at random.

        For a Cox model of competing risks, `status` is the position of the cause in `states`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(time, status) ~ sex", sf.datasets.load("lung"))
        >>> draws = fit.simulate({"sex": [1, 2]}, n_sim=20_000, censor=365, seed=1)
        >>> draws.groupby(level=0)["status"].mean().round(1).tolist()
        [0.6, 0.5]
        """
        return simulate(self, newdata, n_sim, censor, seed)

    def _curve_notes(self, robust: bool) -> list[str]:
        """The notes for its curves. `robust` says that their variance is from the influence."""
        return self.notes

    def _typical(self) -> Profiles | None:
        """The one row whose curves `survfit` draws without newdata, if the model has such a row."""
        return None

    def _curve_rows(self, newdata: Any) -> tuple[Profiles, list[str], Array]:
        """The rows whose curves `survfit` draws, their names, and which have a missing value."""
        strata = self.model.recipe.strata
        typical = self._typical()
        if newdata is None and typical is not None:
            labels = strata or ["all"]
            rows = typical.in_every_stratum(len(labels))
            return rows, labels, np.zeros(len(labels), bool)
        if newdata is None and (self.terms or self.model.recipe.designs[""].special("offset")):
            raise OptionError("survfit needs newdata, with the covariates of each curve in a row.")
        new = NewRows(
            self.model.recipe, pd.DataFrame(index=["all"]) if newdata is None else newdata
        )
        labels = [str(label) for label in new.index]
        labels = labels if len(set(labels)) == len(labels) else [str(k) for k in range(len(new))]
        if strata is None or new.has("strata"):
            return Profiles.of(new), labels, new.missing
        labels = strata if newdata is None else [f"{a}, {b}" for a in labels for b in strata]
        rows = Profiles.of(new, with_strata=False).in_every_stratum(len(strata))
        return rows, labels, new.missing.repeat(len(strata))

    def _curves(self, title: str, labels: list[str], forecast: Any, **description: Any) -> Any:
        """The curves of a forecast of this model, or of means of such forecasts."""
        kind = SmoothCurves if forecast.smooth else PredictedCurves
        if forecast.origin is not None:
            origin = description["origin"] = common_start(forecast.origin)
            description["facts"] += [("Conditional on", f"survival to {start_text(origin)}")]
        return kind(title, labels, forecast, **description)

    def _forecast_from(self, rows: Profiles, start: Array, **options: Any) -> Any:
        """The forecast behind the curves of rows that each reach their time in `start`."""
        return given_survival(self._forecast(rows, **options), start)

    def _curve_starts(self, newdata: Any, start_time: Any, curves: int) -> Array:
        """The start of each curve. A row may have a curve in each stratum."""
        if newdata is None:
            if isinstance(start_time, str) or np.size(start_time) > 1:
                raise OptionError("Without newdata, start_time must be one number.")
            return np.full(curves, read_time(start_time, "start_time"))
        start = read_row_times(self, self._read_rows(newdata), start_time, "start_time")
        return start.repeat(curves // len(start))

    def _survfit(
        self, newdata: Any, conf_type: str, alpha: float, start_time: Any = None, **options: Any
    ) -> Any:
        """What every model's `survfit` does. The `options` go to its `_forecast`."""
        rows, labels, missing = self._curve_rows(newdata)
        if start_time is None:
            forecast = self._forecast(rows, **options)
        else:
            start = self._curve_starts(newdata, start_time, len(labels))
            missing = missing | np.isnan(start)
            forecast = self._forecast_from(rows, start, **options)
        curves = self._described(labels, forecast, conf_type, alpha, missing)
        curves._weight_history = self._weights_over_time()
        curves._plot_parts = profile_parts(self.model.recipe, newdata, len(labels))
        if newdata is not None:
            curves._label_rows(strata_of_each_row(self.model.recipe, newdata))
        if newdata is None and self.terms:
            curves.notes.append("The covariates are at their means, which may describe nobody.")
        return curves

    def _described(
        self, labels: list[str], forecast: Any, conf_type: str, alpha: float, missing: Any = None
    ) -> Any:
        """A forecast's curves, with this fit's title, facts and notes."""
        return self._curves(
            f"Predicted curves: {self._heading}",
            labels,
            forecast,
            missing=missing,
            conf_type=conf_type,
            alpha=alpha,
            df=self._interval_df,
            facts=self._sample_facts(),
            notes=self._curve_notes(forecast.fit is not None),
        )

    def _basehaz(self, row: Profiles, **options: Any) -> pd.DataFrame:
        """`stratum time cumhaz`: the one row's cumulative hazard at each step of each stratum."""
        labels = self.model.recipe.strata or ["all"]
        forecast = self._forecast(row.in_every_stratum(len(labels)), False, **options)
        table = forecast.table
        every = table.groups.padded(forecast.strata)
        cumhaz = forecast.cumhaz(every)[np.diff(every, prepend=-1) > 0]
        strata = pd.array(labels, dtype="str").take(table.groups.ids)
        return pd.DataFrame({"stratum": strata, "time": table.time, "cumhaz": cumhaz})
