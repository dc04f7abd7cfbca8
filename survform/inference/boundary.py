"""The likelihood-ratio test of a null value that is on the boundary of the parameter's range.

Such values are a variance of zero and a cured fraction of zero. Under the null, the estimate lies
on the boundary in half of all large samples, and then adds nothing to the statistic. So a test of
k parameters, one of them on the boundary, has the p-value

    (P(chi-square on k df > statistic) + P(chi-square on k - 1 df > statistic)) / 2,

where a chi-square on 0 degrees of freedom is zero (Self and Liang 1987, JASA 82, 605-610).
"""

from __future__ import annotations

from collections.abc import Callable

from survform.inference.tails import chi2_pvalue

NEGLIGIBLE_STATISTIC = 1e-6
"""A search only approaches the boundary, so a statistic below this is taken to be zero."""


def boundary_pvalue(
    statistic: float, df: float, tail: Callable[[float, float], float] = chi2_pvalue
) -> float:
    """The p-value of a test of `df` parameters, of which one is on the boundary under the null.

    ``tail(statistic, df)`` is the p-value that the test would have away from a boundary.
    """
    if statistic < NEGLIGIBLE_STATISTIC:
        return 1.0
    with_one_fewer = tail(statistic, df - 1) if df > 1 else 0.0
    return (tail(statistic, df) + with_one_fewer) / 2
