"""Tests of two groups that keep their power when hazards are not proportional, or cross."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.base.result import TestResult
from survform.data.arguments import read_time
from survform.errors import DataError, OptionError, check_choice
from survform.formula.frame import Accepts, ModelFrame
from survform.formula.request import Request
from survform.inference.sampling.variance import described
from survform.inference.tails import normal_score
from survform.models.ranktests.group_test import ALTERNATIVES, describe_alternative, sided_pvalue
from survform.models.ranktests.logrank import (
    RankRows,
    RankTerms,
    RankWeighting,
    rank_variance,
    require_counts,
    two_groups,
)
from survform.models.ranktests.maxima import brownian_maximum_tail, normal_maximum_tail
from survform.numerics import Array, ratio
from survform.numerics.linalg import gram
from survform.numerics.segments import product_limit
from survform.report.table import format_number
from survform.risksets import RiskSets

_EXTREME = {"two-sided": "largest |z|", "greater": "largest z", "less": "largest -z"}
_MOST_MEMBERS = 20  # each test can add a dimension to the integral that gives the p-value


class SupremumTest(TestResult):
    """The result of `renyi_test`.

    Attributes
    ----------
    process : DataFrame
        The running score over its final standard deviation, `z`, at each event `time`.
    time : float
        When it peaks.
    """

    def __init__(self, name: str, process: pd.DataFrame, alternative: str, facts: Any) -> None:
        height = _oriented(process["z"].to_numpy(), alternative)
        peak = max(height.max(), 0.0)
        self.process = process
        self.time = float(process["time"].iloc[np.argmax(height)])
        super().__init__(
            name,
            peak,
            None,
            pvalue=brownian_maximum_tail(peak, alternative == "two-sided"),
            statistic_name=_EXTREME[alternative].capitalize(),
            facts=[*facts, ("Peak at time", f"{self.time:g}")],
        )


@with_advice
def renyi_test(
    formula: str,
    data: Any,
    *,
    weighting: str | None = None,
    rho: float = 0,
    gamma: float = 0,
    alternative: str = "two-sided",
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> SupremumTest:
    """The Renyi (supremum) log-rank test of two groups, for hazards that may cross.

    The statistic is the peak of the running log-rank score. An early lead counts even if it is
    later undone, so the test keeps power when hazards cross.

    Parameters
    ----------
    formula : str
        A response and two groups, such as ``"Surv(time, status) ~ arm"``. ``strata()`` and late
        entry are allowed.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    weighting : {"logrank", "gehan", "tarone-ware", "peto-prentice", "fleming-harrington"}, optional
        The weight of each event time, as in `survdiff`.
    rho, gamma : float
        The powers of Fleming and Harrington's weight, S^rho (1 - S)^gamma, where S is the pooled
        Kaplan-Meier curve.
    alternative : {"two-sided", "less", "greater"}
        "greater" says that the second group has the greater hazard, and "less" the smaller.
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
    SupremumTest
        The peak as `statistic`, its `pvalue` and `time`, and the running score as `process`.

    Notes
    -----
    With w the weight of an event time, O and E the second group's observed and expected events, and
    s the standard deviation of the whole sum::

        z(t) = (sum up to t of w (O - E)) / s

    The statistic is the greatest |z(t)|, and is referred to the greatest size of a Brownian motion
    on [0, 1]. That is conservative with few or heavily tied event times.

    References
    ----------
    Gill (1980). Censoring and Stochastic Integrals. Mathematical Centre Tracts 124, Amsterdam.

    Examples
    --------
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> test = sf.renyi_test("Surv(time, status) ~ trt", veteran)
    >>> print(f"{test.statistic:.3f}, p {test.pvalue:.3f}")
    1.516, p 0.259
    """
    check_choice("alternative", alternative, ALTERNATIVES)
    chosen = RankWeighting.read(weighting, rho, gamma)
    request = Request(
        formula, data, weights=weights, subset=subset, missing=missing, context=context
    )
    frame = two_groups(request, Accepts("renyi_test", "groups", ("strata",), ("entry",)))
    require_counts(frame, "renyi_test", "maxcombo")
    terms = RankTerms(RankRows.of(frame, chosen, "hypergeometric"))
    weight = chosen.on(terms)
    excess, variance = terms.second_group()
    # The strata's terms are added at each time, since the path runs in time.
    time, slot = np.unique(terms.sets.time, return_inverse=True)
    z = np.cumsum(np.bincount(slot, weight * excess)) / _deviation(weight**2 @ variance)
    name = f"Renyi supremum test, {chosen.label} weights"
    process = pd.DataFrame({"time": time, "z": z})
    return SupremumTest(name, process, alternative, _facts(frame, alternative))


@with_advice
def maxcombo(
    formula: str,
    data: Any,
    *,
    rho: Sequence[float] = (0, 0, 1, 1),
    gamma: Sequence[float] = (0, 1, 0, 1),
    alternative: str = "two-sided",
    cluster: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> TestResult:
    """The MaxCombo test of two groups: the largest of several Fleming-Harrington log-rank tests.

    It is for non-proportional hazards, and keeps power whether the effect is early, late or
    constant. A small p-value says that the groups differ, not that one is better throughout.

    Parameters
    ----------
    formula : str
        A response and two groups, such as ``"Surv(time, status) ~ arm"``. ``strata()`` and late
        entry are allowed.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    rho, gamma : sequence of float
        The powers in each test's weight: the k-th test has the k-th `rho` and the k-th `gamma`. The
        defaults stress all times, late ones, early ones and middle ones.
    alternative : {"two-sided", "less", "greater"}
        "greater" says that the second group has the greater hazard, and "less" the smaller.
    cluster : str or array_like, optional
        The cluster of each row, such as a family or a hospital, for a cluster-robust variance.
    weights : str or array_like, optional
        Case weights: a column, an expression or an array. Whole numbers are taken as frequency
        weights. To say what the weights are, pass a `Counts` (frequency weights), a `Survey`
        (sampling weights) or a `Propensity` (IPTW).
    subset : str or array_like of bool, optional
        The rows to use, such as ``"age > 60"``.
    missing : {"drop", "raise"}
        "drop" leaves out the rows with a missing value, and "raise" makes them an error.
    context : dict, optional
        Values and functions, by name, that the formula may use besides the columns.

    Returns
    -------
    TestResult
        `statistic` is the most extreme z, and `pvalue` accounts for that choice. `to_frame()` has
        each test's own `z`, positive if the second group fails sooner, and `pvalue`.

    Notes
    -----
    Fleming and Harrington's test FH(rho, gamma) weights an event time by S^rho (1 - S)^gamma, where
    S is the pooled Kaplan-Meier curve just before it. The tests' z values are jointly normal, and
    the p-value is the chance that any of them is as extreme as the statistic. It is found by
    quadrature, so there is no seed. The variance is robust with clusters or fractional weights.

    References
    ----------
    Lee (1996). Some versatile tests based on the simultaneous use of weighted log-rank statistics.
    Biometrics 52, 721-725.

    Lin, Lin, Roychoudhury et al. (2020). Alternative analysis methods for time to event endpoints
    under nonproportional hazards: a comparative analysis. Statistics in Biopharmaceutical Research
    12, 187-198.

    Examples
    --------
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> test = sf.maxcombo("Surv(time, status) ~ trt", veteran)
    >>> print(f"{test.statistic:.3f}, p {test.pvalue:.3f}")
    0.933, p 0.588
    """
    check_choice("alternative", alternative, ALTERNATIVES)
    members = _read_members(rho, gamma)
    shared = {"weights": weights, "subset": subset, "cluster": cluster}
    request = Request(formula, data, missing=missing, context=context, **shared)
    frame = two_groups(
        request, Accepts("maxcombo", "groups", ("strata", "cluster"), ("entry",), designs=True)
    )
    rows = RankRows.of(frame, members[0], rank_variance(frame, None))
    terms = RankTerms(rows)
    weight = np.column_stack([member.on(terms) for member in members])
    excess, variance = terms.second_group()
    if rows.variance == "robust":
        residuals = np.column_stack([terms.residuals(column)[:, 1] for column in weight.T])
        covariance = rows.sampling.variance(residuals)
    else:
        covariance = gram(weight, variance)
    scale = np.sqrt(np.diag(covariance))
    _deviation(scale.max())  # at least one of the tests must have a variance
    z = ratio(excess @ weight, scale, np.nan)
    used = scale > 0
    correlation = covariance[np.ix_(used, used)] / np.outer(scale[used], scale[used])
    peak = _oriented(z[used], alternative).max()
    df = frame.sample.residual_df()
    table = {"z": z, "pvalue": sided_pvalue(z, alternative, df)}
    return TestResult(
        "Max-combo test",
        peak,
        None,
        pvalue=normal_maximum_tail(normal_score(peak, df), correlation, alternative == "two-sided"),
        statistic_name=_EXTREME[alternative].capitalize(),
        table=pd.DataFrame(table, [f"FH({m.rho:g}, {m.gamma:g})" for m in members]),
        facts=[*_facts(frame, alternative, rows.variance != "robust"), ("Variance", rows.variance)],
    )


@with_advice
def pepe_fleming(
    formula: str,
    data: Any,
    *,
    tau: float | None = None,
    alternative: str = "two-sided",
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> TestResult:
    """The Pepe-Fleming weighted Kaplan-Meier test, on the area between two groups' curves.

    It suits hazards that cross while one curve stays above the other. Areas on both sides of a
    crossing of the curves cancel.

    Parameters
    ----------
    formula : str
        A response and two groups, such as ``"Surv(time, status) ~ arm"``.
    data : DataFrame or dict
        A pandas, polars or Arrow table with the formula's variables. It is not modified.
    tau : float, optional
        Where the area ends; by default the last time observed.
    alternative : {"two-sided", "less", "greater"}
        "greater" says that the second group has the greater hazard, and "less" the smaller.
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
    TestResult
        `to_frame()` has the `area`, its pooled `std_err`, and their ratio `z`, which is positive if
        the second group's curve is the lower. `statistic` is the square of z.

    Notes
    -----
    For groups of n1 and n2 rows, with survival curves S1 and S2 and censoring curves G1 and G2::

        area = integral from 0 to tau of w(t) (S1(t) - S2(t)) dt
        w = (n1 + n2) G1 G2 / (n1 G1 + n2 G2)

    So the weight falls as censoring mounts.

    References
    ----------
    Pepe and Fleming (1989). Weighted Kaplan-Meier statistics: a class of distance tests for
    censored survival data. Biometrics 45, 497-507.

    Examples
    --------
    >>> import survform as sf
    >>> veteran = sf.datasets.load("veteran")
    >>> test = sf.pepe_fleming("Surv(time, status) ~ trt", veteran)
    >>> print(f"{test.statistic:.3f}, p {test.pvalue:.3f}")
    0.247, p 0.619
    """
    check_choice("alternative", alternative, ALTERNATIVES)
    request = Request(
        formula, data, weights=weights, subset=subset, missing=missing, context=context
    )
    frame = two_groups(request, Accepts("pepe_fleming", "groups"))
    require_counts(frame, "pepe_fleming", "survfit(...).compare('rmst', tau)")
    time = frame.response.time
    event = frame.response.event
    end = time.max() if tau is None else read_time(tau, "tau")
    if end <= time[event].min():
        raise DataError(
            f"The area ends at tau={end:g}, which is not after the first event. Give a later tau=."
        )
    area, variance = _weighted_area(frame, end)
    std_err = _deviation(variance)
    first, second = frame.groups["group"].labels
    z = area / std_err
    return TestResult(
        "Pepe-Fleming test",
        z**2,
        1,
        pvalue=sided_pvalue(z, alternative),
        table=pd.DataFrame({"area": area, "std_err": std_err, "z": z}, [f"{first} less {second}"]),
        facts=[*_facts(frame, alternative), ("Up to time", format_number(end))],
    )


def _weighted_area(frame: ModelFrame, tau: float) -> tuple[float, float]:
    """Pepe and Fleming's area, and its null variance (Klein and Moeschberger, section 7.7).

    With S the pooled curve, dH its hazard and A(t) the integral of w S from t to `tau`, the
    variance is (1/n1 + 1/n2) times the sum over event times of A(t)^2 dH(t) / (S(t) w(t-)).
    """
    sets = RiskSets.of(frame.response, every_time=True, order=frame.order)
    member = np.eye(2)[frame.groups["group"].codes]
    n = sets.at_risk(frame.weights, member)
    d = sets.events(frame.weights, member)
    censored = sets.exits(frame.weights * ~frame.response.event, member)
    survival = product_limit(ratio(d, n))
    followed = product_limit(ratio(censored, n - d))  # at a tie, events come before censoring
    sizes = n[0]
    pooled_hazard = d.sum(axis=1) / n.sum(axis=1)
    pooled = product_limit(pooled_hazard)
    weight = ratio(sizes.sum() * followed.prod(axis=1), followed @ sizes)
    widths = weight * np.diff(np.minimum(np.append(sets.time, tau), tau))
    area_after = np.cumsum((widths * pooled)[::-1])[::-1]
    terms = ratio(area_after**2 * pooled_hazard, pooled * sets.strata.lag(weight, 1.0))
    return float(widths @ (survival[:, 0] - survival[:, 1])), terms.sum() * (1 / sizes).sum()


def _read_members(rho: Any, gamma: Any) -> list[RankWeighting]:
    """The Fleming-Harrington weights of each test in a max-combo."""
    if np.ndim(rho) != 1 or np.shape(rho) != np.shape(gamma) or not 0 < len(rho) <= _MOST_MEMBERS:
        raise OptionError(
            f"rho={rho!r} and gamma={gamma!r} must be lists of one length "
            f"(at most {_MOST_MEMBERS}), which pair up, as in rho=[0, 0], gamma=[0, 1]."
        )
    return [RankWeighting.read(None, *pair) for pair in zip(rho, gamma, strict=True)]


def _facts(frame: ModelFrame, alternative: str, counted: bool = True) -> list[tuple[str, str]]:
    """The summary's lines on the data and the alternative. `counted`: the weights are counts."""
    facts = described(frame, counted).facts()
    return facts + describe_alternative(alternative, frame.groups["group"].labels)


def _oriented(z: Array, alternative: str) -> Array:
    """z, turned so that larger values are more evidence for the alternative."""
    if alternative == "two-sided":
        return np.abs(z)
    return z if alternative == "greater" else -z


def _deviation(variance: float) -> float:
    """The standard deviation of a score. One of zero is refused."""
    if not variance > 0:
        raise DataError(
            "The groups cannot be compared: no event that has weight happens while both are at "
            "risk. Check that the groups are not also the strata."
        )
    return float(np.sqrt(variance))
