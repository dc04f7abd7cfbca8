"""Coefficients that only a few groups inform, in a model with random effects or frailties.

The effect of a treatment given to whole groups is a comparison between groups. Its standard error
rests on the variance of the groups' effects, which a few groups estimate poorly and, by maximum
likelihood, too low. So its statistic is nearer to Student's t than to the normal distribution.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from survform.data.values import Factor
from survform.errors import listing, warn
from survform.inference.tails import critical_value
from survform.numerics import Array, ratio
from survform.numerics.linalg import group_sums
from survform.numerics.segments import lies_within

# Below this many degrees of freedom, a normal 95% interval covers less than about 91%.
_ENOUGH_DF = 15
# A column belongs to the groups if no more than this share of its variation is within them.
_WITHIN_SHARE = 0.01


def note_few_groups(
    x: Array, names: Mapping[int, str], slopes: Array, groups: Factor, label: str, strata: Array
) -> list[str]:
    """Warn of the columns of `x` that are estimated between too few of the `groups`.

    `names` has the name of each column that was estimated. `slopes` has a column for each effect of
    a group: ones, for an intercept.
    """
    size = len(groups.levels)
    n_strata = int(strata.max()) + 1
    if size - len(names) - n_strata >= _ENOUGH_DF:
        return []
    # Strata that hold whole groups compare them only with each other.
    baselines = n_strata if lies_within(groups.codes, strata) else 1
    x = x[:, list(names)]
    labels = np.array(list(names.values()))
    notes = []
    for slope in slopes.T:
        between = _between_groups(x, slope, groups)
        is_intercept = np.ptp(slope) == 0
        df = size - int(between.sum()) - (baselines if is_intercept else 0)
        if between.any() and df < _ENOUGH_DF:
            notes.append(_note(listing(labels[between]), size, label, df))
            warn(notes[-1])
    return notes


def _between_groups(x: Array, slope: Array, groups: Factor) -> Array:
    """Which columns of `x` are, within every group, a multiple of the `slope`.

    The groups' own effects could stand in for such a column, so only their spread tests it.
    """
    if np.ptp(slope) == 0:
        x = x - x.mean(axis=0)
    size = len(groups.levels)
    products = group_sums(groups.codes, size, slope, x)
    squares = group_sums(groups.codes, size, slope**2)
    explained = ratio(products**2, squares[:, None]).sum(axis=0)
    return np.asarray(explained > (1 - _WITHIN_SHARE) * (x**2).sum(axis=0))


def _note(names: str, size: int, label: str, df: int) -> str:
    """The warning about the coefficients `names`, which have `df` degrees of freedom."""
    fault = (
        f"The effect of {names} is estimated between the {size} groups of {label}, which are too "
        "few: its confidence interval is too narrow, and its p-value too small."
    )
    if df < 1:
        return f"{fault} No degrees of freedom are left to judge it by. Remove a term."
    return (
        f"{fault} Use Student's t on {df} degree(s) of freedom, by which a 95% confidence "
        f"interval is the coefficient plus or minus {critical_value(0.05, df):.2f} standard "
        "errors."
    )
