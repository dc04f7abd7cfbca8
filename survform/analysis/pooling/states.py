"""Cumulative incidences and state probabilities, pooled over imputations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.analysis.pooling.checks import check_curves_alike
from survform.analysis.pooling.curves import PooledCurves
from survform.analysis.pooling.tables import (
    Combiner,
    Pooled,
    first_of,
    mean_of,
    pooled_table,
    pooling,
    stacked,
)
from survform.base.traits import CurveTraits
from survform.curves.comparison import GroupValues
from survform.curves.state_result import StateResult
from survform.curves.states import StateTables
from survform.curves.survival import Curves
from survform.data.values import Parts
from survform.errors import OptionError
from survform.formula.weight_history import WeightHistory
from survform.inference.intervals import closing_limits
from survform.inference.rubin import pooled_covariance, pooled_values
from survform.numerics import Array
from survform.prediction.profile_labels import anonymous_pool
from survform.report.summary import Summary
from survform.report.table import Table


def pool_curves(curves: Sequence[Any]) -> PooledCurves | PooledStates:
    """Pooled curves of survival or of states, whichever these are."""
    return PooledCurves(curves) if isinstance(curves[0], Curves) else PooledStates(curves)


class PooledStates(Pooled, StateResult):
    """Incidences or state probabilities pooled by Rubin's rules.

    They are pooled as they are, so that they still add to one, and the confidence intervals keep
    the shape of each imputation's. The numbers at risk are means over the imputations. The summary
    shows each curve at the last time at which all the imputations know it. If the curves have
    `quantile` or `median`, so have these.

    Attributes
    ----------
    curves : list
        The curves of each imputation.
    """

    _held_in = "curves"
    conf_type = "log-log"  # that of a file which does not record it
    _instead = {"tests": "To test the groups, pool the fits of crr() or of coxph()."}

    def __init__(self, curves: Sequence[Any]) -> None:
        self.curves, first = list(curves), curves[0]
        check_curves_alike([_description(each) for each in curves])
        self._names, self.conf_type = first._state_names, first.conf_type
        self.groups, self.alpha = first.groups, first.alpha
        self._interval_df = min(each._interval_df for each in curves)
        self._times = np.unique(np.concatenate([each.to_frame()["time"] for each in curves]))
        self.notes = list(dict.fromkeys(note for each in curves for note in each.notes))

    def _as_saved(self, rows: bool) -> Any:
        return self if rows else anonymous_pool(self)

    def _combiners(self) -> Mapping[str, Combiner]:
        quantiles = pooling("quantile", "log", self._interval_df)
        return {
            "quantile": quantiles,
            "median": quantiles,
            "states": first_of,
            "causes": first_of,
        }

    @property
    def _shown_parts(self) -> list[Parts]:
        return self.curves[0]._shown_parts

    @property
    def _group_parts(self) -> dict[str, Parts] | None:  # type: ignore[override]
        return self.curves[0]._group_parts

    @property
    def _traits(self) -> CurveTraits:  # type: ignore[override]
        return self.curves[0]._traits

    @property
    def _state_names(self) -> list[str]:
        return self._names

    @property
    def _plot_origin(self) -> float:
        return self.curves[0]._plot_origin

    def _at(self, times: Any) -> pd.DataFrame:
        tables = [each._at(times) for each in self.curves]
        name = "incidence" if "incidence" in tables[0] else "probability"
        pooled = pooled_table(tables, self.alpha, name, "probability", self._interval_df)
        if isinstance(self.curves[0], StateTables):  # their limits follow from the error alone
            estimate, std_err = pooled[[name, "std_err"]].to_numpy().T
            pooled["lower"], pooled["upper"] = closing_limits(
                estimate, std_err, self.alpha, self.conf_type, self._interval_df
            )
        if "conditional" in pooled:
            values, errors = stacked(tables, "conditional"), stacked(tables, "conditional_se")
            pooled["conditional"], variance, _ = pooled_values("identity", values, errors**2)
            pooled["conditional_se"] = np.sqrt(variance)
            pooled["one_minus_km"] = stacked(tables, "one_minus_km").mean(axis=0)
        return pooled

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        """The whole curves, at every time at which any imputation's curve has a step.

        Returns
        -------
        DataFrame
            The labels, the estimate, its `std_err`, `lower` and `upper`, as `at` gives them.

        Examples
        --------
        >>> import survform as sf
        >>> tables = sf.impute("Surv(futime, death) ~ hgb", sf.datasets.load("mgus2"), m=2)
        >>> pooled = sf.pool([sf.cuminc("Surv(etime, cause) ~ I(hgb < 12)", t) for t in tables])
        >>> pooled.to_frame().columns.tolist()
        ['group', 'cause', 'time', 'incidence', 'std_err', 'lower', 'upper']
        """
        table = self.at(self._times).loc[:, :"upper"]
        steps = pd.concat([each.to_frame()[["group", "time"]] for each in self.curves])
        return table.dropna(subset="std_err").merge(steps.drop_duplicates())

    @property
    def _lacks_covariates(self) -> Array:
        return np.asarray(self.curves[0]._lacks_covariates)

    def _to_compare(self, measure: str, times: Array, reference: int) -> GroupValues:
        each = [curves._to_compare(measure, times, reference) for curves in self.curves]
        values, variances, shared = np.stack(each, axis=1)
        return GroupValues(*pooled_values("probability", values, variances, shared, reference))

    def _comparison_times(self, end: float | None) -> Array:
        return common_times([curves._comparison_times(end) for curves in self.curves])

    @property
    def _band_knots(self) -> int:
        return min(curves._band_knots for curves in self.curves)

    def _band_times(self, group: int, low: float, high: float) -> Array:
        return common_times([curves._band_times(group, low, high) for curves in self.curves])

    def _band_moments(self, group: int, time: Array, knots: Array) -> tuple[Array, Array, Array]:
        each = [curves._band_moments(group, time, knots) for curves in self.curves]
        values, variances, covs = (np.array(part) for part in zip(*each, strict=True))
        estimate, variance, _ = pooled_values("probability", values, variances)
        pooled = [
            pooled_covariance("probability", values[:, knots, k], covs[:, k])[1]
            for k in range(len(self._names))
        ]
        return estimate, variance, np.array(pooled)

    def _counted(self, what: str, times: Any) -> pd.DataFrame:
        return mean_of([each._counted(what, times) for each in self.curves])

    def _counts_of(self, what: str) -> pd.Series:
        counts = pd.concat([each._counts_of(what) for each in self.curves], axis=1)
        return counts.fillna(0).mean(axis=1)

    def _test_note(self, groups: list[str], states: Mapping[str, str]) -> str:
        raise OptionError(
            "Gray's test is not pooled over imputations. Give pvalue= the test of the groups in a "
            "pooled crr() fit."
        )

    @with_advice
    def at_risk(self, times: Any) -> pd.DataFrame:
        return self._counted("n_risk_weighted", times)

    def _weights_over_time(self) -> WeightHistory | None:
        return self.curves[0]._weights_over_time()

    def _areas(self, tau: float, name: str) -> pd.DataFrame:
        tables = [each._areas(tau, name) for each in self.curves]
        return pooled_table(tables, self.alpha, name, "identity", self._interval_df)

    @with_advice
    def summary(self) -> Summary:
        last = self.to_frame().drop_duplicates(["group", self._traits.split_by], keep="last")
        facts = [*self.curves[0]._facts, ("Imputations", str(len(self.curves)))]
        facts.append(("Confidence intervals", self.conf_type))
        tables = [Table.of_facts(facts), Table.of_frame(last, index=False, most=200)]
        title = "Cumulative incidence" if "incidence" in last else "State probabilities"
        return Summary(f"{title}, pooled", tables, self.notes)


def common_times(each: Sequence[Array]) -> Array:
    """The times of all the imputations, up to the earliest of their last times."""
    times = np.unique(np.concatenate(each))
    return times[times <= min(part.max(initial=-np.inf) for part in each)]


def _description(curves: Any) -> dict[str, Any]:
    """What the curves of all imputations must share."""
    return {
        "kind": type(curves).__name__,
        "formula": dict(curves._facts).get("Formula"),
        "groups": curves.groups,
        "states": curves._state_names,
        "start": curves._plot_origin,
        "alpha": curves.alpha,
        "conf_type": curves.conf_type,
    }
