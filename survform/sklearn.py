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

from survform.comparison.scores import concordance
from survform.errors import DataError, OptionError, check_choice
from survform.formula.columns import Columns
from survform.numerics import Array
from survform.response import Surv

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
        options["context"] = {**options.get("context", {}), _RESPONSE: _response(y)}
        if sample_weight is not None:
            options["weights"] = np.asarray(sample_weight)
        self.result_ = verb(f"{_RESPONSE} ~ {self.terms}", table, **options)
        self.n_features_in_ = len(table.names)
        return self

    def predict(self, X: Any) -> Array:
        """A risk score: the higher, the earlier the event."""
        check_is_fitted(self)
        rows = self.result_._rows(_table(X))
        risk = self.result_._risk_scores(rows)
        return np.where(rows.missing, np.nan, risk)

    def predict_survival(self, X: Any, times: Any) -> Array:
        """(rows, times): the chance of being free of the event."""
        check_is_fitted(self)
        return self.result_.predict(_table(X), "survival", times=times).to_numpy()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance, within the model's strata if it has a baseline for each."""
        table, terms = {"risk": self.predict(X)}, "risk"
        if self.result_.model._accepts.terms == "baseline" and self.result_.model.recipe.strata:
            table["s"], terms = self.result_._rows(_table(X)).strata.codes, "risk + strata(s)"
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


def _table(x: Any) -> Columns:
    if hasattr(x, "toarray"):
        x = x.toarray()
    if isinstance(x, np.ndarray | list):
        x = pd.DataFrame(x).rename(columns=lambda k: f"x{k + 1}")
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
