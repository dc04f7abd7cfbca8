"""The result of any K-group score test: overall, for trend, one-sided and pair by pair.

U holds each group's observed less expected events, and V is its covariance. The overall statistic
is U' V^-1 U over the groups that are not implied by others, usually K - 1 of them. With a dose x
for each group, the test for trend has z = x'U / sqrt(x'Vx) (Tarone 1975).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy import special

from survform import limits
from survform.advice import with_advice
from survform.base.result import TestResult
from survform.base.weight_plot import WithWeightPlot
from survform.data.arguments import read_times
from survform.errors import DataError, OptionError, check_choice, check_flag, listing
from survform.inference.multiplicity import adjusted
from survform.inference.tails import normal_pvalue, normal_score
from survform.models.ranktests.permutation import EXACT_WORK, RankScores, tail_share
from survform.numerics import Array
from survform.numerics.linalg import independent_columns, quadratic_form
from survform.report.table import format_number

ALTERNATIVES = ("two-sided", "greater", "less")
ADJUSTMENTS = ("holm", "bonferroni", "sidak", "hochberg", "fdr_bh", "fdr_by", "none")
_MOST_EXACT_WORK = 10 * EXACT_WORK
"""Every arrangement's sums are held in memory at once, so even exact=True stops here."""
_NO_SPREAD = 1e-12
"""A trend's variance below this share of the terms that cancel in it is rounding error."""


class PairSource(Protocol):
    """The rows behind a test."""

    def pair(self, first: int, second: int) -> tuple[Array, Array]:
        """The scores (2,) and their variance (2, 2), from the rows of these two groups alone."""


@runtime_checkable
class Permutable(Protocol):
    """The rows of a test that is a sum of scores, one for each subject."""

    def scores(self, *args: Any, **options: Any) -> RankScores: ...


class GroupTest(TestResult, WithWeightPlot):
    """A test that groups have the same survival.

    Attributes
    ----------
    statistic, df, pvalue : float
        The chi-square test. The p-value is one-sided if `alternative` is.
    z : float or None
        With two groups or a trend, the signed root of the statistic: positive if later groups
        fail sooner.
    table : DataFrame
        A row for each group.
    score : Series
        Each group's observed minus expected events.
    variance : DataFrame
        The covariance of the scores.
    """

    _design_df: float | None = None

    def __init__(
        self,
        name: str,
        score: Array,
        variance: Array,
        table: pd.DataFrame,
        *,
        trend: Any = None,
        alternative: str = "two-sided",
        source: PairSource | None = None,
        facts: Sequence[tuple[str, str]] = (),
        notes: Sequence[str] = (),
        design_df: float | None = None,
    ) -> None:
        labels = list(table.index)
        facts = list(facts)
        self.alternative = check_choice("alternative", alternative, ALTERNATIVES)
        self.score = pd.Series(score, labels)
        self._source = source
        self.variance = pd.DataFrame(variance, labels, labels)
        self.z: float | None = None
        statistic, df = _chi_square(score, variance)
        if not df:
            raise DataError(
                "The groups cannot be compared: no event tells them apart, as when they are never "
                "at risk together. Check that the groups are not also the strata."
            )
        pvalue = None
        if trend is not None:
            doses = _read_trend(trend, labels)
            self.z = _trend_z(doses, score, variance)
            name = f"{name} for trend"
            table = table.assign(trend=doses)
        elif len(labels) == 2:
            self.z = float(score[1] / np.sqrt(variance[1, 1]))
        elif alternative != "two-sided":
            raise OptionError(
                f"alternative={alternative!r} needs two groups, but there are {len(labels)}. "
                "Order them with trend=[...]."
            )
        if self.z is not None:
            statistic = self.z**2
            df = 1
            pvalue = sided_pvalue(self.z, alternative, design_df)
            if alternative != "two-sided":
                facts += describe_alternative(alternative, None if trend is not None else labels)
                facts.append(("z", format_number(self.z)))
        if design_df is not None and np.isfinite(design_df):
            # The adjusted Wald test of Korn and Graubard (1990).
            self._design_df = design_df
            self.df_denom = max(design_df - df + 1, 1)
            if pvalue is None:
                scaled = statistic * self.df_denom / (df * design_df)
                pvalue = special.fdtrc(df, self.df_denom, scaled)
        super().__init__(name, statistic, df, pvalue=pvalue, table=table, facts=facts, notes=notes)

    @with_advice
    def pairwise(self, adjust: str = "holm") -> pd.DataFrame:
        """Pairwise tests of the groups, with p-values adjusted for multiple comparisons.

        Parameters
        ----------
        adjust : {"holm", "bonferroni", "sidak", "hochberg", "fdr_bh", "fdr_by", "none"}
            How to adjust. The first four control the family-wise error rate. "fdr_bh"
            (Benjamini-Hochberg) and "fdr_by" (Benjamini-Yekutieli) control the false discovery
            rate.

        Returns
        -------
        DataFrame
            A row for each pair, `group1` and `group2`: `z`, which is positive if `group2` fails
            sooner, its square `statistic`, `df`, `pvalue` and `pvalue_adjusted`. A pair that is
            never at risk together is NaN.

        Examples
        --------
        >>> import survform as sf
        >>> test = sf.survdiff("Surv(t2, d3) ~ group + strata(z10)", sf.datasets.load("bmt"))
        >>> test.pairwise()[["group1", "group2", "z", "pvalue_adjusted"]].round(3)
            group1   group2      z  pvalue_adjusted
        0  group=1  group=2 -1.647            0.194
        1  group=1  group=3  1.659            0.194
        2  group=2  group=3  3.559            0.001
        """
        check_choice("adjust", adjust, ADJUSTMENTS)
        if self._source is None:
            raise OptionError(f"{self.name} has no pairwise form. Test each pair with subset=.")
        pairs = np.array(list(combinations(range(len(self.score)), 2)))
        z = np.full(len(pairs), np.nan)
        for k, (first, second) in enumerate(pairs.tolist()):
            score, variance = self._source.pair(first, second)
            if variance[1, 1] > 0:
                z[k] = score[1] / np.sqrt(variance[1, 1])
        raw = sided_pvalue(z, self.alternative, self._design_df)
        labels = self.score.index
        columns = {"group1": labels[pairs[:, 0]], "group2": labels[pairs[:, 1]], "z": z}
        columns |= {"statistic": z**2, "df": 1, "pvalue": raw}
        return pd.DataFrame(columns | {"pvalue_adjusted": adjusted(raw, adjust)})

    @with_advice
    def permutation_test(
        self,
        n_perm: int = 100_000,
        *,
        exact: bool | None = None,
        seed: int | None = None,
        n_jobs: int | None = 1,
        progress: bool = False,
    ) -> TestResult:
        """The test with a p-value from permuting the groups' labels, for small samples.

        Parameters
        ----------
        n_perm : int
            The number of random permutations, unless all are listed.
        exact : bool, optional
            Whether to list all arrangements. By default they are listed if that is quick, which
            for two equal groups is up to 23 subjects.
        seed : int, optional
            Fixes the random draws, whatever `n_jobs` is.
        n_jobs : int
            The number of threads, or -1 for all cores.
        progress : bool
            Whether to draw a progress bar.

        Returns
        -------
        TestResult
            The statistic is that of ``variance="permutation"``.

        Notes
        -----
        Each subject's score is its weighted events, observed minus expected, and the scores of each
        stratum are dealt among its groups in every way. The weights, `trend` and `alternative` are
        those of this test. The p-value is exact if censoring is alike in the groups. If it differs
        much, the chi-square test is safer.

        References
        ----------
        Peto and Peto (1972). Asymptotically efficient rank invariant test procedures. Journal of
        the Royal Statistical Society A 135, 185-207.

        Examples
        --------
        >>> import survform as sf
        >>> data = {"t": [1, 2, 3, 4, 5, 6], "d": [1] * 6, "arm": list("aaabbb")}
        >>> sf.survdiff("Surv(t, d) ~ arm", data).permutation_test().pvalue
        0.1
        """
        n_perm = limits.check_draws("n_perm", n_perm)
        source = self._source
        if not isinstance(source, Permutable):
            raise OptionError(
                f"{self.name} has no permutation form for these data. Use its own p-value."
            )
        scores = source.scores()
        work = scores.arrangements * len(scores.score)
        exact = work <= EXACT_WORK if exact is None else check_flag("exact", exact)
        if exact and work > _MOST_EXACT_WORK:
            raise OptionError(
                f"There are {scores.arrangements:.3g} arrangements, too many to list. Remove "
                "exact=True, and raise n_perm for more digits."
            )
        variance = scores.variance
        side = {"greater": 1, "less": -1}.get(self.alternative)
        assert self.table is not None
        if self.z is None:
            kept = _independent_groups(variance)
            precision = np.linalg.inv(variance[np.ix_(kept, kept)])
        else:
            doses = self.table["trend"].to_numpy() if "trend" in self.table else np.arange(2.0)
            unit = doses / np.sqrt(doses @ variance @ doses)

        def extremity(sums: Array) -> Array:
            """The chi-square, or the one-sided z, of each arrangement's sums of scores."""
            if self.z is None:
                return np.asarray(((sums[:, kept] @ precision) * sums[:, kept]).sum(axis=1))
            return np.asarray((sums @ unit) ** 2 if side is None else side * sums @ unit)

        draws = None if exact else n_perm
        pvalue = tail_share(scores, extremity, draws, seed, n_jobs, progress)
        error = f"{np.sqrt(pvalue * (1 - pvalue) / n_perm):.2g}"
        how = (
            f"all {scores.arrangements:,.0f}"
            if exact
            else f"{n_perm:,} at random (Monte Carlo error {error})"
        )
        facts = [fact for fact in self.facts if fact[0] not in ("Variance", "z")]
        return TestResult(
            f"{self.name}, {'exact' if exact else 'by permutation'}",
            extremity(scores.sums[None])[0] ** (1 if side is None else 2),
            None,
            pvalue=pvalue,
            table=self.table,
            facts=[*facts, ("Permutations", how)],
            notes=self.notes,
        )


def sided_pvalue(z: Any, alternative: str, df: float | None = None) -> Any:
    """The p-value of z for an alternative: by the normal distribution, or Student's t on `df`."""
    if df is not None:
        z = normal_score(z, df)
    if alternative == "two-sided":
        return normal_pvalue(z)
    return special.ndtr(-z if alternative == "greater" else z)


def describe_alternative(alternative: str, labels: Sequence[str] | None) -> list[tuple[str, str]]:
    """The summary's line on a one-sided test of two groups, or (without labels) of a trend."""
    if alternative == "two-sided":
        return []
    side = "higher" if alternative == "greater" else "lower"
    where = "at higher trend scores" if labels is None else f"in {labels[1]} than in {labels[0]}"
    return [("Alternative", f"the hazard is {side} {where} (one-sided)")]


def _independent_groups(variance: Array) -> Array:
    """The scores sum to zero, so the most variable is left out, and any that others imply."""
    rest = np.delete(np.arange(len(variance)), np.argmax(np.diag(variance)))
    return rest[independent_columns(variance[np.ix_(rest, rest)])]


def _chi_square(score: Array, variance: Array) -> tuple[float, int]:
    """U' V^-1 U over the independent groups, and its degrees of freedom."""
    rest = _independent_groups(variance)
    return quadratic_form(score[rest], variance[np.ix_(rest, rest)])


def _read_trend(trend: Any, labels: list[str]) -> Array:
    """Each group's dose, from True (1, 2, ...), a list in order, or a mapping by label or level."""
    if trend is True:
        return np.arange(1.0, len(labels) + 1)
    if isinstance(trend, Mapping | pd.Series):
        given = {str(key): value for key, value in trend.items()}
        keys = [label if label in given else label.partition("=")[2] for label in labels]
        if set(keys) != set(given):
            raise OptionError(
                f"trend names {listing(given)}, but the groups are {listing(labels)}."
            )
        trend = [given[key] for key in keys]
    doses = read_times(trend, "trend")
    if len(doses) != len(labels):
        raise OptionError(
            f"trend has {len(doses)} score(s), but needs one for each of the {len(labels)} groups, "
            f"in this order: {listing(labels, 12)}."
        )
    return doses


def _trend_z(doses: Array, score: Array, variance: Array) -> float:
    """x'U / sqrt(x'Vx), for the doses x."""
    # The scores sum to zero, so a shift of the doses changes nothing. This one spares the largest
    # variance from having to cancel.
    centred = doses - doses[np.argmax(np.diag(variance))]
    spread = centred @ variance @ centred
    if not spread > _NO_SPREAD * (centred**2 @ np.diag(variance)):
        raise OptionError(
            f"The trend scores {listing(doses)} do not differ between groups that are at risk "
            "together. Give scores that do."
        )
    return float(centred @ score / np.sqrt(spread))
