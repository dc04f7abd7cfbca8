"""Stratified and weighted log-rank tests (Mantel 1966; Harrington and Fleming 1982).

At one event time of one stratum (a slot), n are at risk and d have the event. Group g has the share
p_g of those at risk, and d_g of the events. With a weight w for each slot, summed over slots,

    U_g  = sum of w (d_g - d p_g)
    V_gh = sum of w^2 d (n - d) / (n - 1) p_g (1[g = h] - p_h)

are the score and its hypergeometric covariance. The weight is 1 for the log-rank test, n for
Gehan's, sqrt(n) for Tarone and Ware's, the product of 1 - d / (n + 1) for Peto and Prentice's, and
S^rho (1 - S)^gamma for Fleming and Harrington's, with S the pooled curve just before the slot.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survform import limits
from survform.data.arguments import read_time
from survform.data.response import Surv
from survform.data.values import Factor
from survform.errors import DataError, OptionError, check_choice, check_text, listing, warn
from survform.formula.frame import Accepts, ModelFrame, model_frame
from survform.formula.headcount import as_counts
from survform.formula.request import Request
from survform.formula.weight_paths import WeightPaths
from survform.inference.sampling.variance import Sampling, described
from survform.models.ranktests.group_test import GroupTest
from survform.models.ranktests.permutation import RankScores
from survform.numerics import Array, ratio
from survform.numerics.linalg import gram
from survform.risksets import RiskSets
from survform.risksets.table import RiskTable
from survform.risksets.varying import weighted_sets

WEIGHTINGS = {
    "logrank": "log-rank",
    "gehan": "Gehan",
    "tarone-ware": "Tarone-Ware",
    "peto-prentice": "Peto-Prentice",
    "fleming-harrington": "Fleming-Harrington",
}
VARIANCES = ("hypergeometric", "permutation", "robust")
_EXTINCT = 1e-14
"""A pooled curve below this has reached zero, but for the rounding of fractional weights."""


@dataclass(frozen=True)
class RankWeighting:
    """How much each event time counts."""

    name: str
    rho: float = 0.0
    gamma: float = 0.0

    @classmethod
    def read(cls, name: str | None, rho: Any, gamma: Any) -> RankWeighting:
        """The weighting that the options name. A nonzero power implies Fleming and Harrington's."""
        rho = read_time(rho, "rho")
        gamma = read_time(gamma, "gamma")
        if gamma < 0:
            raise OptionError(f"gamma={gamma:g} must not be negative.")
        check_text("weighting", name)
        if name is None or (name == "logrank" and not (rho or gamma)):
            return cls("fleming-harrington" if rho or gamma else "logrank", rho, gamma)
        if check_choice("weighting", name, WEIGHTINGS) != "fleming-harrington" and (rho or gamma):
            raise OptionError(
                f"rho and gamma choose Fleming-Harrington weights. Remove weighting={name!r}."
            )
        return cls(name, rho, gamma)

    @property
    def label(self) -> str:
        if self.name == "fleming-harrington":
            return f"{WEIGHTINGS[self.name]}({self.rho:g}, {self.gamma:g})"
        return WEIGHTINGS[self.name]

    def on(self, terms: RankTerms) -> Array:
        """(m,): the weight of each slot, from the pooled groups of its own stratum."""
        n = terms.at_risk
        strata = terms.sets.strata
        if self.name in ("logrank", "gehan", "tarone-ware"):
            return np.asarray(n ** {"logrank": 0, "gehan": 1, "tarone-ware": 0.5}[self.name])
        if self.name == "peto-prentice":
            return strata.product_limit(terms.events / (n + terms.unit))
        before = strata.lag(strata.product_limit(terms.hazard), 1.0)
        gone = before < _EXTINCT
        if gone.any():
            warn(
                "Late entry takes the pooled curve to 0 before the event at time "
                f"{terms.sets.time[gone][0]:g}, which spoils the Fleming-Harrington weights from "
                "there on. Use the log-rank test, or leave out the earliest times with subset=."
            )
        # Where S is 0, a negative rho would give an infinite weight. It gives none instead.
        weight = np.where(gone, 1.0, before) ** self.rho * (1 - before) ** self.gamma
        return np.where(gone, self.rho == 0, weight)


@dataclass(frozen=True)
class RankRows:
    """The rows of a rank test, and how it is to be made."""

    response: Surv
    group: Array
    n_groups: int
    strata: Factor | None
    weights: Array
    clusters: Array | None
    weighting: RankWeighting
    variance: str
    declared: Sampling | None = None
    paths: WeightPaths | None = None

    @property
    def sampling(self) -> Sampling:
        """What turns the rows' residuals into a robust variance."""
        return self.declared or Sampling(self.clusters)

    @classmethod
    def of(cls, frame: ModelFrame, weighting: RankWeighting, variance: str) -> RankRows:
        group = frame.groups["group"]
        cluster = frame.groups.get("cluster", frame.groups.get("id"))
        size = check_groups(frame, len(frame))
        clusters = None if cluster is None else cluster.codes
        rows = frame.response, group.codes, size, frame.strata, frame.weights, clusters
        return cls(*rows, weighting, variance, Sampling.declared(frame), frame.paths)

    def sizes(self, weighted: bool) -> Array:
        return np.bincount(self.group, self.weights if weighted else None, self.n_groups)

    def test(self) -> tuple[Array, Array, Array]:
        """As `RankTerms.test`."""
        return RankTerms(self).test()

    def slot_sums(self, sets: RiskSets) -> Array:
        """(K + 1, m): the weight at risk in each group, then that of the events."""
        # Group by group, so that one with no one at risk has a share of exactly 0.
        parts = [sets.at_risk(self.weights * (self.group == g)) for g in range(self.n_groups)]
        return np.array([*parts, sets.events(self.weights)])

    def scores(self) -> RankScores:
        """Each subject's score, for a permutation test."""
        if self.variance == "robust" or self.response.entry is not None:
            raise OptionError(
                "Start-stop rows, and rows that need a robust variance, cannot be permuted. "
                "Use the chi-square test."
            )
        terms = RankTerms(self)
        scores = terms.martingale(self.weighting.on(terms))
        strata = terms.sets.row_strata
        return RankScores.of(scores, self.group, strata, self.n_groups, self.weights)

    def pair(self, first: int, second: int) -> tuple[Array, Array]:
        """The scores and their variance, from the rows of two groups alone."""
        rows = np.flatnonzero((self.group == first) | (self.group == second))
        two = replace(
            self,
            response=self.response[rows],
            group=(self.group[rows] == second).astype(int),
            n_groups=2,
            strata=None if self.strata is None else self.strata[rows],
            weights=self.weights[rows],
            clusters=None if self.clusters is None else self.clusters[rows],
            declared=None if self.declared is None else self.declared[rows],
            paths=None if self.paths is None else self.paths[rows],
        )
        if not two.response.event.any():
            return np.zeros(2), np.zeros((2, 2))
        observed, expected, variance = RankTerms(two).test()
        return observed - expected, variance


def check_groups(frame: ModelFrame, n_times: int) -> int:
    """The number of groups, if they can be compared at so many times."""
    group = frame.groups["group"]
    clusters = frame.n_units.get("cluster")
    size = len(group.levels)
    if size < 2:
        raise DataError(f"There is only the group {group.labels[0]}. Put groups right of the ~.")
    remedy = "Use fewer groups: cut() a continuous variable."
    # The table is times by groups, and the covariance needs several arrays of groups by groups.
    limits.check_result_size(max(n_times, 10 * size), size, "The test's risk table", remedy)
    df = frame.sample.design_df
    if df is not None and df < size - 1:
        raise DataError(f"The survey design's {df} degree(s) of freedom cannot test {size} groups.")
    if clusters is not None and clusters < size:
        raise DataError(f"{clusters} cluster(s) are too few for a robust test of {size} groups.")
    return size


def table_pvalue(table: RiskTable) -> float:
    """The plain log-rank test of a table's groups, whose counts stand in for the rows."""
    parts = [
        (table.time, table.groups.ids, table.n_event),
        (table.time, table.groups.ids, table.n_censor),
    ]
    entries = table.entries
    if entries is not None:  # those yet to enter count against the risk set
        time = np.nextafter(entries.time, -np.inf) if table.closed else entries.time
        parts.append((time, entries.groups.ids, -entries.entering))
    time, group, weights = map(np.concatenate, zip(*parts, strict=True))
    response = Surv(time, (np.arange(len(time)) < len(table.time)) & (weights > 0))
    weighting = RankWeighting("logrank")
    size = len(table.groups)
    rows = RankRows(response, group, size, None, weights, None, weighting, "hypergeometric")
    observed, expected, variance = RankTerms(rows).test()
    return GroupTest("", observed - expected, variance, pd.DataFrame(index=range(size))).pvalue


class RankTerms:
    """What every rank test needs at each of the m event times of the strata.

    Attributes
    ----------
    at_risk, events, hazard : (m,) for the pooled groups
    share : (m, K) each group's part of those at risk
    spread : (m,) the events, with the hypergeometric correction for ties
    unit : the weight of one subject, which stands for the 1 in Peto and Prentice's d / (n + 1)
    """

    def __init__(self, rows: RankRows, whole: tuple[RiskSets, Array, float] | None = None) -> None:
        """For some of the rows, `whole` has their risk sets on the slots of all, and the
        `slot_sums` and mean weight of all."""
        self.rows = rows
        if whole is None:
            ordinary = RiskSets.of(rows.response, rows.strata)
            sets, weights = weighted_sets(ordinary, rows.weights, rows.paths)
            self.rows = replace(rows, weights=weights)
            whole = sets, self.rows.slot_sums(sets), float(rows.weights.mean())
        self.sets, sums, mean_weight = whole
        self.at_risk = sums[:-1].sum(axis=0)
        self.events = sums[-1]
        self.share = (sums[:-1] / self.at_risk).T
        self.hazard = np.minimum(self.events / self.at_risk, 1.0)
        self.spread = self.events * ratio(self.at_risk - self.events, self.at_risk - 1)
        counted = rows.sampling.counts is not None
        self.unit = mean_weight if rows.variance == "robust" and not counted else 1.0

    def test(self, row_sums: Any = None) -> tuple[Array, Array, Array]:
        """Each group's weighted observed and expected events, and the variance of the excess.

        `row_sums` stands in for the method, where the rows are elsewhere.
        """
        weight = self.rows.weighting.on(self)
        observed, variance = (row_sums or self.row_sums)(weight)
        if self.rows.variance == "permutation":
            # Over all ways to deal each stratum's scores among the groups (Peto and Peto 1972).
            counts = variance[:, :-1]
            squares = variance[:, -1]
            total = counts.sum(axis=1)
            variance = _multinomial(gram(counts, ratio(squares, total * (total - 1))))
        elif self.rows.variance == "hypergeometric":
            variance = _multinomial(gram(self.share, weight**2 * self.spread))
        return observed, (weight * self.events) @ self.share, variance

    def row_sums(self, weight: Array) -> tuple[Array, Array]:
        """The observed events, and what the variance needs. Those of whole clusters add."""
        rows = self.rows
        failing = self.sets.event_rows
        counted = rows.weights[failing] * weight[self.sets.event_slots]
        observed = np.bincount(rows.group[failing], counted, rows.n_groups)
        if rows.variance == "robust":
            return observed, rows.sampling.variance(self.residuals(weight))
        return observed, self._score_sums(weight) if rows.variance == "permutation" else np.empty(0)

    def second_group(self) -> tuple[Array, Array]:
        """(m,) each: the excess events of the second of two groups, and their variance."""
        observed = self.sets.events(self.rows.weights * self.rows.group)
        return observed - self.events * self.share[:, 1], self.spread * self.share.prod(axis=1)

    def martingale(self, values: Array) -> Array:
        """Per row, the integral of `values` (m,) against its events less its pooled hazard."""
        out = -self.sets.accumulate(values * self.hazard)
        out[self.sets.event_rows] += values[self.sets.event_slots]
        return out

    def residuals(self, weight: Array) -> Array:
        """(n, K): each row's contribution to each group's score (Lin and Wei 1989)."""
        rows = self.rows
        columns = [self.martingale(weight * share) for share in self.share.T]
        out = -np.column_stack(columns) * rows.weights[:, None]
        # A row's contributions sum to zero, so that to its own group is minus the others' sum.
        home_cells = np.arange(len(out)), rows.group
        out[home_cells] = 0.0
        out[home_cells] = -out.sum(axis=1)
        return np.asarray(out)

    def _score_sums(self, weight: Array) -> Array:
        """(strata, K + 1): the weight of each group, then the sum of the squared scores."""
        rows = self.rows
        stratum = self.sets.row_strata
        size = len(self.sets.strata)
        cells = np.bincount(
            stratum * rows.n_groups + rows.group, rows.weights, size * rows.n_groups
        )
        squares = np.bincount(stratum, rows.weights * self.martingale(weight) ** 2, size)
        return np.column_stack([cells.reshape(size, -1), squares])


def _multinomial(products: Array) -> Array:
    """The matrix with minus `products` off its diagonal, whose rows sum to zero."""
    np.fill_diagonal(products, 0.0)
    return np.diag(products.sum(axis=1)) - products


def rank_variance(frame: ModelFrame, variance: str | None) -> str:
    """The kind of variance to use. Clusters and fractional weights need the robust one."""
    needs = "cluster" in frame.groups or frame.sampling_weights
    needs = needs or ("id" in frame.groups and frame.recurrent)
    if variance is None:
        return "robust" if needs else "hypergeometric"
    if check_choice("variance", variance, VARIANCES) != "robust" and needs:
        raise OptionError(
            f"variance={variance!r} needs independent rows, and weights that are counts. "
            "Use variance='robust'."
        )
    if variance == "permutation" and frame.form.entry is not None:
        raise OptionError(
            "variance='permutation' needs rows that could change places, which start-stop rows "
            "cannot. Use variance='hypergeometric'."
        )
    return variance


def require_counts(frame: ModelFrame, verb: str, instead: str) -> None:
    """Refuse fractional weights."""
    if frame.fractional_weights:
        odd = frame.weights[frame.weights % 1 > 0]
        raise OptionError(
            f"{verb} needs weights that are counts, but they hold {listing(odd, 3)}. "
            f"Use {instead}, which then has a robust variance."
        )


def two_groups(request: Request, accepts: Accepts) -> ModelFrame:
    """The frame of a test that compares exactly two groups."""
    frame = model_frame(request, accepts)
    labels = frame.groups["group"].labels
    if len(labels) != 2:
        raise DataError(
            f"{accepts.verb} compares two groups, but the formula gives {len(labels)}: "
            f"{listing(labels)}. Put groups right of the ~, and choose two with subset=."
        )
    return frame


def rank_test(
    request: Request,
    weighting: str | None = None,
    rho: Any = 0,
    gamma: Any = 0,
    trend: Any = None,
    alternative: str = "two-sided",
    variance: str | None = None,
    read: Callable[..., Any] = model_frame,
    rank: Callable[..., Any] = RankRows.of,
) -> GroupTest:
    """`survdiff` for right-censored and start-stop data, which it must `read` and `rank`."""
    chosen = RankWeighting.read(weighting, rho, gamma)
    frame = read(
        request,
        Accepts("survdiff", "groups", ("strata", "cluster"), ("entry",), designs=True, paths=True),
    )
    return rank_rows(frame, chosen, trend, alternative, variance, rank)


def rank_rows(
    frame: ModelFrame,
    weighting: RankWeighting | None = None,
    trend: Any = None,
    alternative: str = "two-sided",
    variance: str | None = None,
    rank: Callable[..., Any] = RankRows.of,
) -> GroupTest:
    """`rank_test`, on rows that have been read. By default it is the log-rank test."""
    chosen = weighting or RankWeighting("logrank")
    rows = rank(frame, chosen, rank_variance(frame, variance))
    observed, expected, covariance = rows.test()
    sizes = rows.sizes(weighted=not frame.sampling_weights)
    if "id" in frame.groups:
        sizes = frame.roster().count_by(rows.group, rows.n_groups).subjects
    columns = {"n": as_counts(sizes), "observed": observed, "expected": expected}
    plain = chosen.name == "logrank"
    test = GroupTest(
        "Log-rank test" if plain else f"{chosen.label} test",
        observed - expected,
        covariance,
        pd.DataFrame(columns, frame.groups["group"].labels),
        trend=trend,
        alternative=alternative,
        source=rows,
        design_df=frame.sample.design_df,
        facts=[*described(frame, rows.variance != "robust").facts(), ("Variance", rows.variance)],
        notes=[] if plain else ["Observed and expected events are weighted, as in the test."],
    )
    test._weight_history = frame.sample.weight_history
    return test
