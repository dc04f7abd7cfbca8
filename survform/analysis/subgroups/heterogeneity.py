"""Wald's test that an effect is the same in subgroups that were fitted apart.

With independent subgroups and one effect in each, the statistic is Cochran's (1954) Q: the sum of
(b - mean b)^2 / var(b), about the mean weighted by 1 / var(b). Clusters or sampling units that
span subgroups make the estimates covary, which their total influence measures.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from survform.base.contract import Regression
from survform.effects.design_tests import f_pvalue
from survform.inference.rubin import d1_statistic, f_statistic, total_covariance
from survform.numerics import Array, ratio
from survform.numerics.linalg import gram, group_sums, quadratic_form

# A random effect's fit has no sandwich variance. One is borrowed for the correlation between
# subgroups only from this many groups, since with fewer it would be mostly noise.
_ENOUGH_GROUPS = 20
# A test at 5% is warned of if its few clusters make it reject more often than this.
_LARGEST_SIZE = 0.08


@dataclass(frozen=True)
class Effects:
    """The treatment's effects in one subgroup, which are ``matrix @ fit._beta``.

    `pairs` numbers the pair of arms that each row of the matrix compares.
    """

    fit: Regression
    matrix: Array
    pairs: Array


def equality_pvalue(whole: Regression, subgroups: Sequence[Effects]) -> float:
    """The p-value that each pair of arms has one effect in all `subgroups` of the fit `whole`."""
    if len(subgroups) < 2:
        return np.nan
    differences = _differences(np.concatenate([each.pairs for each in subgroups]))
    df = len(differences)
    if not df:
        return np.nan
    matrices = [each.matrix for each in subgroups]
    estimates, covariances = [], []
    for parent, *fits in zip(
        whole._imputations, *(each.fit._imputations for each in subgroups), strict=True
    ):
        effects = [matrix @ fit._beta for matrix, fit in zip(matrices, fits, strict=True)]
        estimates.append(differences @ np.concatenate(effects))
        covariances.append(differences @ _covariance(parent, fits, matrices) @ differences.T)
    m = len(estimates)
    stacked = np.array(estimates)
    within = np.mean(covariances, axis=0)
    if m == 1:
        chi_square, rank = quadratic_form(stacked[0], within)
        return f_pvalue(chi_square / df, df, whole._interval_df) if rank == df else np.nan
    total = total_covariance(stacked[:, :, None], stacked[:, None], np.array(covariances))
    chi_square, increase = d1_statistic(stacked.mean(axis=0), within, total)
    statistic, denominator = f_statistic(chi_square, df, increase, m, whole._interval_df)
    return f_pvalue(statistic, df, denominator)


def few_clusters_caution(whole: Regression, subgroups: Sequence[Effects], pvalue: float) -> str:
    """What is wrong with a sandwich's chi-square `pvalue` from few clusters; "" if nothing is.

    From K clusters, a chi-square Q on q degrees of freedom is more nearly Hotelling's T^2:
    Q (K - q) / (K q) has the F distribution on q and K - q.
    """
    if np.isnan(pvalue) or not whole.model.robust or np.isfinite(whole._interval_df):
        return ""
    df = len(_differences(np.concatenate([each.pairs for each in subgroups])))
    units = whole.model.sample.heads.units
    left = max(units - df, 1)
    statistics = special.chdtri(df, [0.05, pvalue]) * left / (units * df)
    size, corrected = special.fdtrc(df, left, statistics)
    if size <= _LARGEST_SIZE:
        return ""
    return (
        f"rests on only {units:g} clusters, so at the 5% level it rejects about {size:.0%} of true "
        f"hypotheses. By Hotelling's F, which accounts for that, the p-value is {corrected:.2g}."
    )


def _differences(pairs: Array) -> Array:
    """A row for each estimate less the first estimate of the same pair of arms."""
    first = (pairs[:, None] == pairs).argmax(axis=1)
    identity = np.eye(len(pairs))
    return np.asarray((identity - identity[first])[first != np.arange(len(pairs))])


def _covariance(whole: Regression, fits: Sequence[Regression], matrices: Sequence[Array]) -> Array:
    """The joint covariance of all the effects. Each subgroup's block is that of its fit."""
    parts = list(zip(fits, matrices, strict=True))
    blocks = [matrix @ fit._cov @ matrix.T for fit, matrix in parts]
    apart = linalg.block_diag(*blocks)
    if not _share_units(whole, fits) or not np.isfinite(apart).all():
        return np.asarray(apart)
    sandwich = gram(np.hstack([_unit_totals(whole, fit, matrix) for fit, matrix in parts]))
    # The sandwich gives only the correlations, since a fit's variance may come from elsewhere:
    # from refits with replicate weights, or from a model of random effects.
    scale = np.sqrt(ratio(np.diag(apart), np.diag(sandwich)))
    same_subgroup = linalg.block_diag(*map(np.ones_like, blocks)) > 0
    return np.where(same_subgroup, apart, sandwich * np.outer(scale, scale))


def _is_survey(fit: Regression) -> bool:
    return fit.model.sample.design_df is not None


def _share_units(whole: Regression, fits: Sequence[Regression]) -> bool:
    """Whether the subgroups' estimates can covary."""
    frame = whole.model.frame
    if _is_survey(whole):  # even whole units are measured from the mean of a shared stratum
        return True
    if frame.units is None:
        return False
    # Without a sandwich, a subject's rows in different subgroups have uncorrelated scores.
    random = "frailty" in frame.groups and len(frame.groups["frailty"].levels) >= _ENOUGH_GROUPS
    if not (whole.model.robust or random):
        return False
    present = np.concatenate([np.unique(_units_in(whole, fit)) for fit in fits])
    return len(np.unique(present)) < len(present)


def _units_in(whole: Regression, fit: Regression) -> Array:
    """The unit of each of a subgroup's rows, as the whole fit numbers them."""
    frame = whole.model.frame
    by_position = np.zeros(len(whole.model.request.columns), np.intp)
    assert frame.units is not None
    by_position[frame.positions] = frame.units
    return np.asarray(by_position[fit.model.frame.positions])


def _unit_totals(whole: Regression, fit: Regression, matrix: Array) -> Array:
    """(units, effects): the influence of each of the whole fit's units on a subgroup's effects."""
    influence = fit._row_influence @ matrix.T
    sampling = fit.model._sampling
    if _is_survey(whole):  # a subgroup keeps the whole design, and its numbering
        return np.asarray(sampling.totals(influence))
    units = _units_in(whole, fit)
    if whole.model.robust:
        # The sampling adds the influence through a fitted propensity. It numbers the units that
        # the subgroup has in the same order as the whole fit does.
        influence = sampling.totals(influence)
        units = np.unique(units)
    size = int(np.max(np.asarray(whole.model.frame.units))) + 1
    return group_sums(units, size, np.ones(len(units)), influence)
