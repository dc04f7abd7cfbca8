"""Each term's part of a linear predictor."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from survform.inference.delta import Prediction
from survform.numerics import Array


def by_term(
    x: Array, beta: Array, cov: Array, alpha: float | None, terms: dict[str, Array], df: float
) -> Prediction:
    """``x @ beta`` over the columns of each of `terms`; with confidence intervals, given
    `alpha`.
    """
    each = [
        Prediction.linear(x[:, j], beta[j], cov[np.ix_(j, j)], alpha, df=df) for j in terms.values()
    ]
    none = Prediction(*[np.empty((len(x), 0))] * 4)  # type: ignore[arg-type]
    joined = Prediction.joined(each, np.column_stack) if each else none
    return replace(joined, columns=pd.Index(list(terms), name="term"))
