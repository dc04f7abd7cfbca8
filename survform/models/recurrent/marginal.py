"""The mean count of recurrent events that death ends (Cook and Lawless 1997; Ghosh and Lin 2000).

At slot k, n_k are at risk, the events have the rate r_k, and death has the hazard h_k. With S the
Kaplan-Meier curve of death, the mean count is

    mu(t) = sum over t_k <= t of S(t_k-) r_k.

A row moves r_k by its residual dM_k / n_k. It moves h_k by its residual for death, dD_k / n_k, and
so changes all that is added after t_k, in proportion. Its influence on mu(t) is

    sum over t_k <= t of  S(t_k-) dM_k / n_k - (mu(t) - mu(t_k)) L_k dD_k,

where L_k = 1 / (n_k (1 - h_k)). That is A(t) - mu(t) B(t), for two running sums A and B of the
kind whose variance `CurveRows` gives at every time. The variance of A - c B is a quadratic in c,
so three values of c determine it, and no table of subjects by times is needed.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.models.nonparametric.curve_counts import CurveCounts
from survform.models.nonparametric.influence import CurveRows
from survform.models.nonparametric.kaplan_meier import ProductLimitCurves
from survform.numerics import Array, ratio
from survform.risksets.table import Steps

_DIGITS = 9
"""A difference of two sums of weights is rounded to so many decimals, to clear rounding error."""


class CountsUntilDeath(ProductLimitCurves):
    """Curves whose `cumhaz` is the mean count, and whose `survival` is that from death.

    Only the mean count has standard errors. `died` marks the rows that end in death.
    """

    def __init__(self, counts: CurveCounts, died: Array, **options: Any) -> None:
        self._died = died
        table = counts.table
        rows = counts.influence()
        n_deaths = np.bincount(rows.last - 1, rows.weights * died, len(table.time))
        self._death_hazard = np.minimum(n_deaths / table.n_risk, 1.0)
        died_only = rows.weights * (died & ~rows.event)
        self._n_died_only = np.bincount(rows.last - 1, died_only, len(table.time))
        super().__init__(counts, "fleming-harrington", "robust", **options)

    @property
    def _replicated(self) -> bool:
        """A survey's replicate weights are applied to the influence, and not to the estimate."""
        return False

    @property
    def _n_censored(self) -> Array:
        """The weight censored at each slot. The table counts a death without an event there too."""
        return np.asarray(np.maximum(self._table.n_censor - self._n_died_only, 0.0).round(_DIGITS))

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        return super().to_frame().assign(n_censor=self._n_censored)

    def _counted(self, what: str, times: Array) -> pd.DataFrame:
        if what != "n_censor":
            return super()._counted(what, times)
        living = copy.copy(self)
        living._table = replace(self._table, n_censor=self._n_censored)
        return ProductLimitCurves._counted(living, what, times)

    @property
    def _alive_before(self) -> Array:
        """S(t-) at each slot."""
        groups = self._table.groups
        return groups.lag(groups.product_limit(self._death_hazard), 1.0)

    @property
    def _death_loading(self) -> Array:
        """L at each slot: how much one more death there lowers log S."""
        return np.asarray(ratio(1.0, self._table.n_risk * (1 - self._death_hazard)))

    def _residual_sum(self, per_event: Array, per_death: Array) -> tuple[CurveRows, Array, Array]:
        """The sum over slots of per_event dM + per_death dD, in the terms of `CurveRows`.

        Returns the rows, whose `event` is what each adds as it ends; a loading of 1; and what each
        slot takes from the rows at risk.
        """
        rows = self._rows
        assert rows is not None
        last = rows.last - 1
        added = rows.event * per_event[last] + self._died * per_death[last]
        expected = per_event * self._hazard + per_death * self._death_hazard
        return replace(rows, event=added), np.ones(len(expected)), expected

    def _estimate(self) -> Steps:
        groups = self._table.groups
        alive = self._alive_before
        mean = groups.cumsum(alive * self._hazard)
        per_event = alive / self._table.n_risk
        loading = self._death_loading

        def variance_at(c: Array) -> Array:
            """Per slot, the variance of A - c B, where c is constant within each group."""
            rows, ones, expected = self._residual_sum(per_event, (mean - c) * loading)
            return rows.running_variance(ones, expected)

        # The variance is quadratic in c. Lagrange's formula gives it at c = mu(t) from its values
        # at three c: zero, half the group's final mean, and the final mean.
        final = mean[groups.stops - 1][groups.ids]
        u = ratio(mean, final)
        variance = (1 - u) * (1 - 2 * u) * variance_at(np.zeros(len(mean)))
        variance += 4 * u * (1 - u) * variance_at(final / 2)
        variance += u * (2 * u - 1) * variance_at(final)
        survival = alive * (1 - self._death_hazard)
        return Steps(survival, np.full(len(mean), np.nan), mean, np.sqrt(np.maximum(variance, 0.0)))

    def _linear_variance(
        self, weights: Array, of: str, reference: int = 0
    ) -> tuple[Array, Array] | None:
        if of != "cumhaz":
            return None
        groups = self._table.groups
        per_rate = self._leverage(weights, of) * self._alive_before
        terms = per_rate * self._hazard
        later = groups.cumsum(terms, reverse=True) - terms  # what a death at the slot scales down
        rows, ones, expected = self._residual_sum(
            per_rate / self._table.n_risk, -later * self._death_loading
        )
        return rows.total_variance(ones, expected, reference)
