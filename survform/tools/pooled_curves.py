"""Survival curves pooled over imputations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.core.curves import Curves
from survform.core.result import make_summary
from survform.errors import DataError, OptionError, listing
from survform.inference.rubin import pooled_prediction, pooled_values
from survform.inference.tails import critical_value
from survform.numerics import Array
from survform.numerics.segments import Segments
from survform.report.table import Table, confidence
from survform.risksets.table import RiskTable, Steps
from survform.tools.profile_labels import anonymous_pool

if TYPE_CHECKING:
    from survform.report.summary import Summary

_COUNTS = ("n_risk", "n_event", "n_censor")
_SCALES = {"survival": "log-log", "cumhaz": "log", "rmst": "identity", "median": "identity"}


def stacked(tables: Sequence[pd.DataFrame], column: str) -> Array:
    """(m, rows): one column of each imputation's table."""
    return np.array([table[column].to_numpy(float) for table in tables])


class PooledCurves(Curves):
    """Curves pooled by Rubin's rules, on the scale of log(-log survival).

    They have the methods, options and columns of the curves that were pooled. Counts, such as the
    numbers at risk, are means over the imputations. Restricted means and mean residual lives are
    pooled as they are, and hazards on the log scale. Quantiles are read from the pooled curve and
    its limits, except those of parametric curves, which are pooled on the log scale.

    Attributes
    ----------
    curves : list
        The curves of each imputation.
    """

    def __init__(self, curves: Sequence[Curves]) -> None:
        self.curves, first = list(curves), curves[0]
        for other in curves[1:]:
            if (other.heading, other.groups) != (first.heading, first.groups):
                raise DataError(
                    f"The curves differ: {first.heading} of {listing(first.groups)}, and "
                    f"{other.heading} of {listing(other.groups)}. Make all with one call, and "
                    "merge any group that some imputation lacks."
                )
        self._stepped = bool(np.isfinite(first.last_times).all())
        table, steps = self._on_all_times()
        facts = [*first.overview()[0], ("Imputations", str(len(curves)))]
        super().__init__(
            f"{first.heading}, pooled",
            first.groups,
            table,
            steps,
            sizes=np.mean([each.overview()[1] for each in curves], axis=0),
            conf_type="log-log" if first.conf_type == "exact" else first.conf_type,
            alpha=first.alpha,
            df=min(each._interval_df for each in curves),
            facts=facts,
            notes=list(dict.fromkeys(note for each in curves for note in each.notes)),
        )

    def _on_all_times(self) -> tuple[RiskTable, Steps]:
        """Each group steps wherever it does in some imputation, for as long as all know it."""
        seen = pd.concat([each.plotted(False)[["group", "time"]] for each in self.curves])
        times, groups = np.unique(seen["time"]), self.curves[0].groups
        kept = np.zeros((len(groups), len(times)), bool)
        kept[pd.Index(groups).get_indexer(seen["group"]), np.searchsorted(times, seen["time"])] = (
            True
        )
        tables = [each.at(times) for each in self.curves]
        known = np.isfinite(stacked(tables, "survival").sum(axis=0).reshape(kept.shape))
        kept &= known | ~known.any(axis=1, keepdims=True)
        tables = [table[kept.ravel()] for table in tables]
        n_risk, n_event, n_censor = [
            stacked(tables, name).mean(axis=0) if self._stepped else np.zeros(kept.sum())
            for name in _COUNTS
        ]
        segments = Segments.from_sizes(kept.sum(axis=1))
        steps = _steps(tables)
        # A curve may step back where its pooling moves from the plain scale to the log-log.
        survival = segments.accumulate(np.minimum, steps.survival)
        cumhaz = segments.accumulate(np.maximum, steps.cumhaz)
        table = RiskTable(segments, tables[0]["time"].to_numpy(), n_risk, n_event, n_censor)
        return table, Steps(survival, steps.std_err, cumhaz, steps.cumhaz_se)

    def as_saved(self, rows: bool) -> Any:
        return self if rows else anonymous_pool(self)

    @property
    def own_forecast(self) -> Any:
        """The first imputation's, if the curves are predicted. Plots read its span of time."""
        return self.curves[0].own_forecast  # type: ignore[attr-defined]

    @property
    def last_times(self) -> Array:
        return super().last_times if self._stepped else np.full(len(self.groups), np.inf)

    def at(self, times: Any, tail: str | None = None) -> pd.DataFrame:
        if self._stepped:
            return super().at(times, tail).assign(n_risk=self.at_risk(times).to_numpy().ravel())
        if tail is not None:
            raise OptionError("A parametric curve has its own tail. Remove tail=.")
        tables = [each.at(times) for each in self.curves]
        return tables[0].assign(**self.estimates_at(_steps(tables)))

    def at_risk(self, times: Any) -> pd.DataFrame:
        tables = [each.at_risk(times) for each in self.curves]
        return sum(tables[1:], tables[0]) / len(tables)

    def _pooled(self, tables: list[pd.DataFrame], name: str, scale: str) -> pd.DataFrame:
        values, errors = stacked(tables, name), stacked(tables, "std_err")
        return tables[0].assign(
            **pooled_prediction(scale, values, errors, self.alpha, self._interval_df).named(name)
        )

    def quantile(self, probs: Any = (0.25, 0.5, 0.75), **options: Any) -> pd.DataFrame:
        if self._stepped:
            return super().quantile(probs, **options)
        tables = [each.quantile(probs, **options) for each in self.curves]
        positive = not (stacked(tables, "quantile") <= 0).any()
        there, back = (np.log, np.exp) if positive else (np.asarray, np.asarray)
        values, lower, upper = (there(stacked(tables, k)) for k in ("quantile", "lower", "upper"))
        with np.errstate(invalid="ignore"):  # the limits are symmetric there, so give the error
            each_df = np.array([[each._interval_df] for each in self.curves])
            errors = (upper - lower) / (2 * critical_value(self.alpha, each_df))
        pooled = pooled_prediction("identity", values, errors, self.alpha, self._interval_df).named(
            "quantile"
        )
        return tables[0].assign(**{k: back(pooled[k]) for k in ("quantile", "lower", "upper")})

    def _tau(self, tau: Any) -> Any:
        """By default, the latest time at which every imputation's curves are known."""
        return self._read_tau(None) if tau is None and self._stepped else tau

    def rmst(self, tau: Any = None, tail: str | None = None) -> pd.DataFrame:
        options = {"tau": self._tau(tau)} if tail is None else {"tau": tau, "tail": tail}
        return self._pooled([each.rmst(**options) for each in self.curves], "rmst", "identity")

    def mean_residual_life(self, times: Any, tau: Any = None) -> pd.DataFrame:
        tables = [each.mean_residual_life(times, self._tau(tau)) for each in self.curves]
        return self._pooled(tables, "mrl", "identity")

    def hazard(self, times: Any = None, *options: Any, **named: Any) -> pd.DataFrame:
        times = (
            np.unique(self.curves[0].hazard(None, *options, **named)["time"])
            if times is None
            else times
        )
        tables = [each.hazard(times, *options, **named) for each in self.curves]
        return self._pooled(tables, "hazard", "log")

    def to_compare(self, measure: str, time: Any) -> tuple[Array, Array, Array]:
        time = self._tau(time) if measure == "rmst" else time
        each = np.array([curves.to_compare(measure, time) for curves in self.curves])
        return pooled_values(_SCALES[measure], *each.transpose(1, 0, 2))

    def summary(self) -> Summary:
        if self._stepped:
            return super().summary()
        level, table = confidence(self.alpha), self.median()[["quantile", "lower", "upper"]]
        table = table.set_axis(self.groups).set_axis(
            ["median", f"lower {level}", f"upper {level}"], axis=1
        )
        tables = [Table.of_facts(self._facts), Table.of_frame(table, most=200)]
        return make_summary(self.heading, tables, self.notes)

    def plot_origins(self) -> Any:
        return np.min([each.plot_origins() for each in self.curves], axis=0)


def _steps(tables: list[pd.DataFrame]) -> Steps:
    found: list[Array] = []
    for name, error in (("survival", "std_err"), ("cumhaz", "cumhaz_se")):
        values, errors = stacked(tables, name), stacked(tables, error)
        estimate, variance, _ = pooled_values(_SCALES[name], values, errors**2)
        found += [estimate, np.sqrt(variance)]
    return Steps(*found)
