"""Tests that truncation times are independent of event times, where both can be seen.

The statistic is the sum, over comparable pairs of rows, of the sign of the difference in their
event times, times that in their truncation times: the numerator of a conditional Kendall's tau.
With one bound it is counted within risk sets (Tsai 1990). With two, every pair is compared (Martin
and Betensky 2005).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from survform import limits
from survform.advice import with_advice
from survform.base.result import TestResult
from survform.data.response import Surv
from survform.errors import DataError, FormulaError, OptionError, listing
from survform.formula.frame import Accepts, model_frame
from survform.formula.request import Request
from survform.numerics import Array, ratio
from survform.numerics.linalg import independent_columns, quadratic_form
from survform.numerics.segments import Segments
from survform.report.table import format_number
from survform.risksets import RiskSets
from survform.risksets.pairs import count_pairs
from survform.risksets.sets import distinct_times, stratified_order

_ACCEPTS = Accepts("tsai_test", "curves", ("strata",), ("entry", "right_trunc"))

_BLOCK_PAIRS = 500_000
"""The pairs that are compared at once, which keeps each work array to a few megabytes."""
_NEGATIVE = 1e-9
"""An eigenvalue of the variance is truly negative, and no rounding error, past this share of the
sum of squares."""


class QuasiIndependenceTest(TestResult):
    """A test of quasi-independence.

    Attributes
    ----------
    tau : float
        Kendall's tau among the comparable pairs, positive if later truncation times go with later
        events. Under double truncation it is that of the left bound.
    z : float or None
        The signed root of the statistic. Under double truncation it is None, unless the windows all
        have one width.
    """

    def __init__(self, name: str, excess: Array, variance: Array, pairs: float, facts: Any) -> None:
        keep = independent_columns(variance)
        if not (pairs > 0 and keep.any()):
            raise DataError(
                "There is nothing to test: no two rows with different truncation times were "
                "both under observation at an event. Check the truncation times."
            )
        statistic, df = quadratic_form(excess[keep], variance[np.ix_(keep, keep)])
        self.tau = float(excess[0] / pairs)
        self.z = float(np.sign(excess[keep][0]) * np.sqrt(statistic)) if df == 1 else None
        facts = [*facts, ("Comparable pairs", f"{pairs:,.0f}")]
        facts.append(("Conditional Kendall's tau", format_number(self.tau)))
        super().__init__(name, statistic, df, facts=facts)


@with_advice
def tsai_test(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> QuasiIndependenceTest:
    """Test that truncation and event times are quasi-independent, as truncated analyses assume.

    This is Tsai's test for late entry with right censoring, or for right truncation, and Martin and
    Betensky's for double truncation. Each row must be a whole subject.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(entry, time, status) ~ 1"`` or ``"Surv(time, right_trunc=limit) ~ group"``.
        Only rows that agree in the variables right of the ~ are compared.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    weights : str or array_like, optional
        Frequency weights, which must be whole numbers: a column, an expression or an array.
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    QuasiIndependenceTest
        The chi-square `statistic`, `df` and `pvalue`, and Kendall's `tau`.

    Notes
    -----
    Two rows are comparable if their events could have been seen in either order. Such a pair is
    concordant if the row with the later truncation time has the later event, and::

        tau = (concordant pairs - discordant pairs) / comparable pairs

    The test is that tau is 0. Under double truncation each bound has its tau, so there are two
    degrees of freedom unless the windows have one width, and the time taken grows as n^2.

    References
    ----------
    Tsai (1990). Testing the assumption of independence of truncation time and failure time.
    Biometrika 77, 169-177.

    Martin and Betensky (2005). Testing quasi-independence of failure and truncation times via
    conditional Kendall's tau. Journal of the American Statistical Association 100, 484-492.

    Examples
    --------
    >>> import survform as sf
    >>> aids = sf.datasets.load("aids")
    >>> test = sf.tsai_test("Surv(induct, right_trunc=8 - infect) ~ adult", aids)
    >>> print(f"tau {test.tau:.3f}, p {test.pvalue:.4f}")
    tau 0.133, p 0.0016
    """
    request = Request(
        formula, data, weights=weights, subset=subset, missing=missing, context=context
    )
    if "interval" in request.response.features or not request.response.features:
        raise FormulaError(
            f"tsai_test needs truncated, exact times, but the response is "
            f"{request.response.describe()}. Write Surv(entry, time, status) or "
            "Surv(time, right_trunc=limit)."
        )
    frame = model_frame(request, _ACCEPTS)
    response, strata, counts = frame.response, frame.groups["group"].codes, frame.weights
    if frame.fractional_weights:
        odd = listing(counts[counts % 1 > 0], 3)
        raise OptionError(f"tsai_test needs weights that are counts, but they hold {odd}.")
    if response.right_trunc is not None and not response.event.all():
        raise DataError(
            "Under right truncation tsai_test needs exact times, but rows are censored at index "
            f"{listing(frame.index[~response.event][:6])}. Check the status."
        )
    if len(response.features) == 2:
        name, parts = "Martin and Betensky's", _two_sided(response, strata, counts)
    else:
        forward = response if response.right_trunc is None else reverse_time(response)
        name, parts = "Tsai's", _one_sided(forward, strata, counts)
    return QuasiIndependenceTest(f"{name} test of quasi-independence", *parts, frame.sample.facts())


def reverse_time(response: Surv) -> Surv:
    """Exact, right-truncated times as late entry on the negated scale."""
    assert response.right_trunc is not None
    return Surv(-response.right_trunc, -response.time, response.event, closed=True, timefix=False)


def _one_sided(response: Surv, strata: Array, weights: Array) -> tuple[Array, Array, float]:
    """Concordant less discordant pairs, and the variance if any row at risk is as likely to fail.

    A row's score in a risk set of r is the number that entered later less the number that entered
    earlier. Its variance is (r^3 - sum of t^3) / 3r, over the groups of t that entered together.
    """
    assert response.entry is not None
    sets = RiskSets(response.time, response.event, response.entry, strata, closed=response.closed)
    tie = distinct_times(response.entry, strata)[0]
    pairs = count_pairs(sets, -tie.astype(float), weights)
    # Rows that entered together leave one by one, so each takes its own part of t^3 with it.
    # If a row of weight w and those that outlast it weigh s, that part is s^3 - (s - w)^3.
    order = stratified_order(-response.time, tie)
    staying = np.empty(len(tie))
    staying[order] = Segments.from_sizes(np.bincount(tie)).cumsum(weights[order])
    cubes = sets.at_risk(weights * (3 * staying * (staying - weights) + weights**2))
    r, d = sets.at_risk(weights), sets.events(weights)
    # d tied events are drawn without replacement, which gives the factor d (r - d) / (r - 1).
    variance = ratio(d * (r - d), r - 1) @ (np.maximum(r**3 - cubes, 0.0) / (3 * r))
    return np.array([pairs.concordant - pairs.discordant]), np.array([[variance]]), d @ (r - d)


def _two_sided(response: Surv, strata: Array, weights: Array) -> tuple[Array, Array, float]:
    """For each bound, concordant less discordant pairs; their variance as U-statistics; and the
    number of comparable pairs. The time taken grows as n^2."""
    assert response.entry is not None and response.right_trunc is not None
    n = len(response)
    time, entry, limit = response.time, response.entry, response.right_trunc
    limits.check_result_size(n, n // 10, "The comparison of all pairs", "Test a random subset.")
    ranks = [distinct_times(v)[0] for v in (time, entry, limit)]
    after = np.greater_equal if response.closed else np.greater
    totals = np.zeros((n, 2))
    squares = np.zeros((2, 2))
    pairs = 0.0
    for rows in np.array_split(np.arange(n), max(1, min(n, n * n // _BLOCK_PAIRS))):
        # A pair is comparable if both its events lie within both its windows.
        seen = after(np.minimum.outer(time[rows], time), np.maximum.outer(entry[rows], entry))
        seen &= np.maximum.outer(time[rows], time) <= np.minimum.outer(limit[rows], limit)
        order, *bounds = (np.sign(rank[rows, None] - rank) for rank in ranks)
        order = order * (seen & (strata[rows, None] == strata))
        signs = np.array([order * bound for bound in bounds], dtype=float)
        totals[rows] = (signs @ weights).T
        pairs += weights[rows] @ np.abs(order) @ weights / 2
        flat = (signs * np.sqrt(np.outer(weights[rows], weights))).reshape(2, -1)
        squares += flat @ flat.T / 2
    # Under the null, terms are correlated only if they share a row; each pair was counted twice.
    variance = totals.T @ (weights[:, None] * totals) - squares
    if np.linalg.eigvalsh(variance)[0] < -_NEGATIVE * np.trace(squares):
        variance += squares  # in a tiny sample, the larger estimate that cannot be negative
    return weights @ totals / 2, variance, pairs
