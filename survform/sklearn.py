"""A scikit-learn estimator, for pipelines and cross-validation."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("This needs scikit-learn: install survform's sklearn extra.") from error

import copy

from survform.data.columns import Columns
from survform.data.response import Surv
from survform.errors import DataError, OptionError, check_choice
from survform.numerics import Array
from survform.tools.scores import concordance

_VERBS = ("coxph", "survreg", "addreg", "aftreg", "transreg", "rmstreg", "mrlreg", "discretereg")
_RESPONSE = ".y"


class SurvivalEstimator(BaseEstimator):
    """A survform regression with `fit`, `predict` (higher is riskier) and `score` (Harrell's C).

    `y` is a `Surv`, a table whose columns are (time, status) or (start, stop, status), or a
    structured array of a logical event and a time. The columns of an array `X` are x1, x2, ...

    Parameters
    ----------
    terms : the right-hand side of the formula; by default all columns of `X`
    model : the name of the verb, such as "coxph" or "survreg"
    options : the verb's other keywords, such as ``{"dist": "lognormal"}``

    Attributes
    ----------
    result_ : the survform result
    n_features_in_, feature_names_in_ : the number of columns of `X`, and their names if it had any
    """

    def __init__(
        self, terms: str = ".", model: str = "coxph", options: Mapping[str, Any] | None = None
    ) -> None:
        self.terms, self.model, self.options = terms, model, options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. Missing values are an error, unless `options` says otherwise."""
        if "~" in self.terms:
            raise OptionError(f"terms={self.terms!r} must be only what follows the ~.")
        verb = getattr(
            importlib.import_module("survform"), check_choice("model", self.model, _VERBS)
        )
        table, options = _table(X), {"missing": "raise", **(self.options or {})}
        response = copy.copy(_response(y))
        if _is_matrix(X) or not isinstance(y, pd.DataFrame | Surv):  # there is no index to match
            response.index = None
        options["context"] = {**options.get("context", {}), _RESPONSE: response}
        if sample_weight is not None:
            options["weights"] = np.asarray(sample_weight)
        self.result_ = verb(f"{_RESPONSE} ~ {self.terms}", table, **options)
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
        """A risk score: the higher, the earlier the event."""
        table = self._new_table(X)
        rows = self.result_.read_rows(table)
        risk = self.result_.risk_scores(rows)
        return np.where(rows.missing, np.nan, risk)

    def predict_survival(self, X: Any, times: Any) -> Array:
        """(rows, times): the chance of being free of the event."""
        table = self._new_table(X)
        return self.result_.predict(table, "survival", times=times).to_numpy()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance, within the model's strata."""
        table, terms = {"risk": self.predict(X)}, "risk"
        if self.result_.model.recipe.strata:
            table["s"], terms = (
                self.result_.read_rows(self._new_table(X)).strata.codes,
                "risk + strata(s)",
            )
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


def _is_matrix(x: Any) -> bool:
    return isinstance(x, np.ndarray | list) or hasattr(x, "toarray")


def _table(x: Any, names: Any = ()) -> Columns:
    if _is_matrix(x):
        x = pd.DataFrame(x.toarray() if hasattr(x, "toarray") else x)
        fits = len(names) == x.shape[1]
        x = x.set_axis(names, axis=1) if fits else x.rename(columns=lambda k: f"x{k + 1}")
    return Columns(x)


def _response(y: Any) -> Surv:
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
