"""A test of fit from the greatest of many sums of residuals, which are jointly normal.

The statistic is the largest absolute sum. Its null distribution is simulated from the sums'
covariance, in the spirit of Lin, Wei and Ying (1993).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survform.base.draws import generators, in_parallel
from survform.base.result import TestResult
from survform.errors import OptionError
from survform.numerics import Array
from survform.numerics.linalg import blocks_of, variance_root


def supremum_test(
    labels: Array,
    sums: Array,
    cov: Array,
    n_sim: int,
    seed: int | None,
    n_jobs: int,
    progress: bool,
) -> TestResult:
    """Test the `sums` of each label, and all together, against draws with their covariance."""
    if not len(sums):
        raise OptionError("The model is saturated: it fits every group freely, so it cannot fail.")
    parts = {str(name): labels == name for name in dict.fromkeys(labels)}
    parts["GLOBAL"] = np.ones(len(sums), bool)
    observed = np.array([np.abs(sums[members]).max() for members in parts.values()])
    root = variance_root(cov)
    blocks = blocks_of(n_sim, len(sums))
    streams = generators(seed, len(blocks))

    def exceeding(k: int) -> Array:
        """How many suprema in the k-th block of draws reach the observed ones."""
        shape = len(range(n_sim)[blocks[k]]), root.shape[1]
        draws = np.abs(streams[k].standard_normal(shape) @ root.T)
        suprema = np.column_stack([draws[:, members].max(axis=1) for members in parts.values()])
        return (suprema >= observed).sum(axis=0)

    counts: list[Any] = in_parallel(exceeding, len(blocks), "Simulations", n_jobs, progress)
    exceeded = np.sum(counts, axis=0)
    # The observed sums count as one more draw, so that a p-value is never zero.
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
