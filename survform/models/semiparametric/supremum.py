"""A test of fit from the greatest of many sums of residuals, which are jointly normal."""

from __future__ import annotations

import numpy as np
import pandas as pd

from survform.core.result import TestResult
from survform.errors import OptionError
from survform.numerics import Array
from survform.numerics.linalg import blocks_of, variance_root


def supremum_test(
    labels: Array, sums: Array, cov: Array, n_sim: int, rng: np.random.Generator
) -> TestResult:
    """Test the `sums` of each label, and all together, against draws with their covariance."""
    if not len(sums):
        raise OptionError("The model is saturated: it fits every group freely, so it cannot fail.")
    parts = {str(name): labels == name for name in dict.fromkeys(labels)}
    parts["GLOBAL"] = np.ones(len(sums), bool)
    observed = np.array([np.abs(sums[own]).max() for own in parts.values()])
    root, exceeded = variance_root(cov), np.zeros(len(parts))
    for block in blocks_of(n_sim, len(sums)):
        draws = np.abs(rng.standard_normal((len(range(n_sim)[block]), root.shape[1])) @ root.T)
        suprema = np.column_stack([draws[:, own].max(axis=1) for own in parts.values()])
        exceeded += (suprema >= observed).sum(axis=0)
    pvalues = (exceeded + 1) / (n_sim + 1)
    table = pd.DataFrame({"statistic": observed, "pvalue": pvalues}, pd.Index(parts, name="term"))
    return TestResult(
        "Test of fit by cumulative residuals",
        observed[-1],
        None,
        pvalue=pvalues[-1],
        statistic_name="Supremum",
        table=table,
        facts=[("Simulations", f"{n_sim:,}")],
    )
