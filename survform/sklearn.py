"""A scikit-learn estimator, for pipelines and cross-validation."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from survform.analysis.validation.scores import concordance
from survform.api.cox import coxph
from survform.api.parametric import survreg
from survform.data.arguments import read_times
from survform.data.columns import Columns
from survform.data.response import Surv
from survform.errors import DataError, OptionError, check_choice, check_flag
from survform.models.accelerated.aft import aftreg
from survform.models.additive.lin_ying import addreg
from survform.models.discrete.model import discretereg
from survform.models.interval.transformation import transreg
from survform.models.mean_time.residual_life import mrlreg
from survform.models.mean_time.restricted_mean import rmstreg
from survform.numerics import Array

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("This needs scikit-learn: install survform's sklearn extra.") from error

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    function.__name__: function
    for function in (coxph, survreg, addreg, aftreg, transreg, rmstreg, mrlreg, discretereg)
}
_RESPONSE = ".y"
"""The response's name in the formula, chosen to be unlike that of any column of X."""


class SurvivalEstimator(BaseEstimator):
    """A survform regression as a scikit-learn estimator, for pipelines and cross-validation.

    It has `fit`, `predict` (a risk score, higher for higher risk) and `score` (Harrell's C-index).

    `y` is a `Surv`, a table whose columns are (time, status) or (start, stop, status), or a
    structured array of a logical event and a time. The columns of an array `X` are x1, x2, ...

    Parameters
    ----------
    terms : str
        The right-hand side of the formula; by default all columns of `X`.
    model : str
        The function that fits: "coxph", "survreg", "addreg", "aftreg", "transreg", "rmstreg",
        "mrlreg" or "discretereg".
    options : dict, optional
        That function's other keywords, such as ``{"dist": "lognormal"}``.

    Attributes
    ----------
    result_ : regression result
        The survform fit, with its summary, tests and plots.
    n_features_in_ : int
        The number of columns of `X`.
    feature_names_in_ : ndarray
        Their names, if `X` had any.
    unique_times_ : ndarray
        The distinct times in the response that it was fitted on.

    Examples
    --------
    >>> import survform as sf
    >>> from sklearn.model_selection import cross_val_score
    >>> lung = sf.datasets.load("lung")
    >>> X, y = lung[["age", "sex"]], lung[["time", "status"]]
    >>> from survform.sklearn import SurvivalEstimator
    >>> cross_val_score(SurvivalEstimator("age + sex"), X, y, cv=3).round(2).tolist()
    [0.53, 0.65, 0.61]
    """

    def __init__(
        self, terms: str = ".", model: str = "coxph", options: Mapping[str, Any] | None = None
    ) -> None:
        self.terms = terms
        self.model = model
        self.options = options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. Missing values are an error, unless `options` says otherwise.

        Parameters
        ----------
        X : DataFrame or array_like
            The covariates.
        y : Surv, DataFrame or structured array
            The response, in one of the forms that the class describes.
        sample_weight : array_like, optional
            A weight for each row, which the model gets as `weights`.

        Returns
        -------
        SurvivalEstimator
            This estimator, with the fit in `result_`.

        Examples
        --------
        >>> import survform as sf
        >>> lung = sf.datasets.load("lung")
        >>> model = SurvivalEstimator().fit(lung[["age", "sex"]], lung[["time", "status"]])
        >>> model.result_.params.round(3).tolist()
        [0.017, -0.513]
        """
        if "~" in self.terms:
            raise OptionError(f"terms={self.terms!r} must be only what follows the ~.")
        function = _FUNCTIONS[check_choice("model", self.model, _FUNCTIONS)]
        table = _table(X)
        options = {"missing": "raise", **(self.options or {})}
        response = copy.copy(_response(y))
        if _is_matrix(X) or not isinstance(y, pd.DataFrame | Surv):  # there is no index to match
            response.index = None
        options["context"] = {**options.get("context", {}), _RESPONSE: response}
        if sample_weight is not None and options.get("weights") is not None:
            raise OptionError(
                "Both sample_weight and options['weights'] are given. Remove one, or put their "
                "product in a column of X and name it in options['weights']."
            )
        if sample_weight is not None:
            options["weights"] = np.asarray(sample_weight)
        self.result_ = function(f"{_RESPONSE} ~ {self.terms}", table, **options)
        self.n_features_in_ = len(table.names)
        self.__dict__.pop("feature_names_in_", None)
        if not _is_matrix(X) and all(isinstance(key, str) for key in table.keys):
            self.feature_names_in_ = np.array(table.names, dtype=object)
        return self

    def _new_table(self, X: Any) -> Columns:
        """A table's columns are matched by name, and an array's by position."""
        check_is_fitted(self)
        table = _table(X, getattr(self, "feature_names_in_", ()))
        if _is_matrix(X) and len(table.names) != self.n_features_in_:
            raise DataError(
                f"X has {len(table.names)} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input. Give the columns that it was fitted on."
            )
        return table

    def predict(self, X: Any) -> Array:
        """A risk score for each row: the higher, the earlier the event.

        Parameters
        ----------
        X : DataFrame or array_like
            The covariates. A table's columns are matched by name, and an array's by position.

        Returns
        -------
        ndarray
            The linear predictor, negated for a model in which a higher one means a longer life.
            A row with a missing value gets NaN.

        Examples
        --------
        >>> import survform as sf
        >>> lung = sf.datasets.load("lung")
        >>> model = SurvivalEstimator().fit(lung[["age", "sex"]], lung[["time", "status"]])
        >>> model.predict([[75, 1], [50, 2]]).round(2).tolist()
        [0.42, -0.52]
        """
        table = self._new_table(X)
        rows = self.result_._read_rows(table)
        risk = self.result_._risk_scores(rows)
        return np.where(rows.missing, np.nan, risk)

    def predict_survival(self, X: Any, times: Any) -> Array:
        """Each row's chance of being free of the event at chosen times.

        Parameters
        ----------
        X : DataFrame or array_like
            The covariates. A table's columns are matched by name, and an array's by position.
        times : float or array_like
            The times, in the unit of the response.

        Returns
        -------
        ndarray
            A row for each row of `X`, and a column for each of `times`.

        Examples
        --------
        >>> import survform as sf
        >>> lung = sf.datasets.load("lung")
        >>> model = SurvivalEstimator().fit(lung[["age", "sex"]], lung[["time", "status"]])
        >>> model.predict_survival([[75, 1], [50, 2]], [180, 365]).round(2).tolist()
        [[0.62, 0.26], [0.83, 0.59]]
        """
        table = self._new_table(X)
        return self.result_.predict(table, "survival", times=times).to_numpy()

    @property
    def unique_times_(self) -> Array:
        """The distinct times in the response that it was fitted on, in order."""
        check_is_fitted(self)
        ends = np.concatenate(self.result_.model.frame.response.bounds)
        return np.unique(ends[np.isfinite(ends)])

    def predict_survival_function(self, X: Any, return_array: bool = False) -> Array:
        """Each row's survival curve, in the form that scikit-survival's scorers take.

        Parameters
        ----------
        X : DataFrame or array_like
            The covariates. A table's columns are matched by name, and an array's by position.
        return_array : bool
            Give the curves' values at `unique_times_`, with a row for each row of `X`.

        Returns
        -------
        ndarray
            A function of time for each row, which gives the model's prediction at any times. Its
            `x` is `unique_times_`, and its `y` the values there.

        Examples
        --------
        >>> import survform as sf
        >>> lung = sf.datasets.load("lung")
        >>> model = SurvivalEstimator().fit(lung[["age", "sex"]], lung[["time", "status"]])
        >>> man, woman = model.predict_survival_function([[75, 1], [50, 2]])
        >>> woman([180, 365]).round(2).tolist()
        [0.83, 0.59]
        """
        return self._functions(X, "survival", return_array)

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> Array:
        """Each row's cumulative hazard, in the form that scikit-survival uses.

        Parameters
        ----------
        X : DataFrame or array_like
            The covariates. A table's columns are matched by name, and an array's by position.
        return_array : bool
            Give the values at `unique_times_`, with a row for each row of `X`.

        Returns
        -------
        ndarray
            A function of time for each row, as from `predict_survival_function`.

        Examples
        --------
        >>> import survform as sf
        >>> lung = sf.datasets.load("lung")
        >>> model = SurvivalEstimator().fit(lung[["age", "sex"]], lung[["time", "status"]])
        >>> round(model.predict_cumulative_hazard_function([[50, 2]])[0](365), 2)
        0.52
        """
        return self._functions(X, "cumhaz", return_array)

    def _functions(self, X: Any, kind: str, return_array: bool) -> Array:
        """The predictions of that `kind`, as a function for each row or as a matrix."""
        table = self._new_table(X)
        times = self.unique_times_
        if kind not in self.result_._prediction_kinds:
            raise OptionError(
                f"model={self.model!r} predicts no {kind!r} curve. Use predict() for a risk "
                "score, or a model such as 'coxph'."
            )
        if check_flag("return_array", return_array):
            return self.result_.predict(table, kind, times=times).to_numpy()
        self.result_._read_rows(table)  # so that a wrong table is refused now
        curves = _CurveSet(self.result_, table, kind, times)
        return np.array([_FunctionOfTime(curves, row) for row in range(len(table))], dtype=object)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's C-index (concordance) of the risk scores, within the model's strata.

        Parameters
        ----------
        X : DataFrame or array_like
            The covariates.
        y : Surv, DataFrame or structured array
            The response, as in `fit`.
        sample_weight : array_like, optional
            A weight for each row.

        Returns
        -------
        float
            The proportion of comparable pairs in which the higher score fails first. Chance gives
            0.5.

        Examples
        --------
        >>> import survform as sf
        >>> lung = sf.datasets.load("lung")
        >>> X, y = lung[["age", "sex"]], lung[["time", "status"]]
        >>> round(float(SurvivalEstimator().fit(X, y).score(X, y)), 3)
        0.603
        """
        table = {"risk": self.predict(X)}
        terms = "risk"
        if self.result_.model.recipe.strata:
            table["s"] = self.result_._read_rows(self._new_table(X)).strata.codes
            terms = "risk + strata(s)"
        weights = None if sample_weight is None else np.asarray(sample_weight)
        options: dict[str, Any] = {
            "context": {"y": _response(y)},
            "weights": weights,
            "missing": "raise",
        }
        return concordance(f"y ~ {terms}", table, reverse=True, **options).estimate

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


class _CurveSet:
    """The predicted curves of all the rows of a table.

    A scorer asks every row for the same times, so once two rows have asked for them, all rows are
    predicted together. Until then each is predicted alone, since each may have different times.
    """

    def __init__(self, result: Any, table: Columns, kind: str, times: Array) -> None:
        self.result = result
        self.table = table
        self.kind = kind
        self.times = times
        self._latest: tuple[Array, Array | None] = (np.empty(0), None)

    def at(self, row: int, times: Array) -> Array:
        """The curve of one `row`, at `times`."""
        asked, values = self._latest
        if not np.array_equal(times, asked):
            self._latest = (times.copy(), None)
            return self._predicted(self.table.take(np.array([row]), {}), times)[0]
        if values is None:
            values = self._predicted(self.table, times)
            self._latest = (asked, values)
        return values[row].copy()

    def _predicted(self, table: Columns, times: Array) -> Array:
        return self.result.predict(table, self.kind, times=times).to_numpy()


class _FunctionOfTime:
    """One row's curve, with the members of scikit-survival's `StepFunction` that users read."""

    def __init__(self, curves: _CurveSet, row: int) -> None:
        self._curves = curves
        self._row = row

    @property
    def x(self) -> Array:
        """The distinct times of the fitted rows."""
        return self._curves.times

    @property
    def y(self) -> Array:
        """The curve at `x`."""
        return self(self.x)

    @property
    def domain(self) -> tuple[float, float]:
        """The span of the follow-up."""
        return min(0.0, float(self.x[0])), float(self.x[-1])

    def __call__(self, times: Any) -> Any:
        values = self._curves.at(self._row, read_times(times))
        return float(values[0]) if np.ndim(times) == 0 else values


def _is_matrix(x: Any) -> bool:
    """Whether the columns have no names: an array, a list of rows or a sparse matrix."""
    return isinstance(x, np.ndarray | list) or hasattr(x, "toarray")


def _table(x: Any, names: Any = ()) -> Columns:
    """X as a table. A matrix takes the `names` if there are as many, and else x1, x2, ..."""
    if _is_matrix(x):
        x = pd.DataFrame(x.toarray() if hasattr(x, "toarray") else x)
        fits = len(names) == x.shape[1]
        x = x.set_axis(names, axis=1) if fits else x.rename(columns=lambda k: f"x{k + 1}")
    return Columns(x)


def _response(y: Any) -> Surv:
    """y as a `Surv`, from any of the forms that the estimator takes."""
    if isinstance(y, Surv):
        return y
    if isinstance(y, list) and y and isinstance(y[0], Surv):
        raise DataError("To split y for cross-validation, give it as columns (time, status).")
    table = pd.DataFrame(y)
    if table.shape[1] not in (2, 3):
        raise DataError("y must have the columns (time, status) or (start, stop, status).")
    columns = [column for _, column in table.items()]
    columns.sort(key=pd.api.types.is_bool_dtype)  # a logical status may come first
    return Surv(*columns)
