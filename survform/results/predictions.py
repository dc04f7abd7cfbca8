"""Predictions for rows, and the curves that a fit predicts."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from survform import limits
from survform.advice import with_advice
from survform.base.weight_plot import WithWeightPlot
from survform.data.arguments import read_probs, read_times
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
from survform.prediction.predict import from_forecast
from survform.prediction.profile_labels import profile_labels, strata_of_each_row
from survform.prediction.smooth_curves import SmoothCurves
from survform.results.wald import WaldResults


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
        if grid is None:
            x, offset = self._centred(rows, **options)
            linear = Prediction.linear(x, self._beta, self._cov, alpha, offset, self._interval_df)
            return linear if kind == "lp" else linear.exp()
        conf_type = check_choice("conf_type", options.pop("conf_type", self._conf_type), CONF_TYPES)
        forecast = self._forecast(self._profiles_of(rows), alpha is not None, **options)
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

    def _predicted(
        self, rows: Rows, kind: str, grid: pd.Index | None, alpha: float | None, **options: Any
    ) -> Prediction:
        """`_predict`, after checking the options and the size of the result."""
        takes = [name for name, kinds in self._prediction_options.items() if kind in kinds.split()]
        unknown = [name for name in options if name not in takes]
        if unknown:
            raise OptionError(
                f"kind={kind!r} takes no {unknown[0]}=. It takes: {listing(takes) or 'none'}."
            )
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
            What to predict, such as "lp" (the linear predictor), "survival" or "quantile". The
            docstring of the fit's class lists its kinds and its default.
        times : float or array_like, optional
            The times, for a kind that changes with time, such as "survival".
        probs : float or array_like, optional
            For "quantile", the shares that have had the event; by default 0.5, the median.
        **options
            The model's own options for that kind, such as a Cox model's `reference` or `baseline`.

        Returns
        -------
        Series or DataFrame
            Indexed like the rows, with a column for each of `times` or `probs` if the kind takes
            them. A row with a missing value gets NaN.

        See Also
        --------
        get_prediction : The same, with standard errors and limits.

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
            For "quantile", the shares that have had the event; by default 0.5, the median.
        alpha : float
            One minus the confidence level: 0.05 gives 95% limits.
        **options
            The model's own options for that kind, such as `conf_type` for survival.

        Returns
        -------
        DataFrame
            The `estimate`, its `std_err`, and the limits `lower` and `upper`, indexed like the
            rows. With `times` or `probs`, a row is repeated for each `time` or `prob`.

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
        rows = self._read_rows(newdata, may_be_empty=True)
        prediction = self._predicted(rows, kind, grid, check_alpha(alpha), **options)
        return prediction.long(rows.index, rows.missing, grid)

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
        return kind(title, labels, forecast, **description)

    def _survfit(self, newdata: Any, conf_type: str, alpha: float, **options: Any) -> Any:
        """What every model's `survfit` does. The `options` go to its `_forecast`."""
        rows, labels, missing = self._curve_rows(newdata)
        curves = self._described(labels, self._forecast(rows, **options), conf_type, alpha, missing)
        curves._weight_history = self._weights_over_time()
        curves._plot_labels = profile_labels(self.model.recipe, newdata, len(labels))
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
