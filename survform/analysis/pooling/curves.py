"""Survival curves pooled over imputations.

Values at given times, areas and hazards are asked of each imputation's curves, and then pooled. So
they follow the estimator's rules: net survival rises between deaths, and an interval-censored
curve is not known where it falls. Quantiles and plots read the pooled steps.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survform.advice import with_advice
from survform.analysis.pooling.checks import check_curves_alike
from survform.analysis.pooling.tables import (
    COUNTS,
    Combiner,
    Pooled,
    first_of,
    mean_of,
    pooled_table,
    stacked,
    with_mean_counts,
)
from survform.base.traits import CurveTraits
from survform.curves.comparison import GroupValues
from survform.curves.survival import Curves
from survform.data.values import Parts
from survform.errors import OptionError
from survform.formula.weight_history import WeightHistory
from survform.inference.rubin import pooled_covariance, pooled_limits, pooled_values
from survform.numerics import Array, ratio
from survform.numerics.segments import Segments
from survform.prediction.profile_labels import anonymous_pool
from survform.report.summary import Summary
from survform.report.table import Table, confidence
from survform.risksets.table import RiskTable, Steps

_SCALES = {"survival": "log-log", "cumhaz": "log", "hazard": "log"}
# A curve that may rise may be at or above 1 at any time, where log(-log(survival)) has no value.
_RISING_SCALES = {"survival": "log", "cumhaz": "identity", "hazard": "identity"}


class PooledCurves(Pooled, Curves):
    """Curves pooled by Rubin's rules, on the scale of log(-log survival).

    They have the methods, options and columns of the curves that were pooled. Curves that may rise,
    which are those of net survival and of additive models, are pooled on the scale of log survival.
    Counts, such as the numbers at risk, are means over the imputations. Restricted means and mean
    residual lives are pooled as they are, and hazards on the log scale. Quantiles are read from the
    pooled curve and its confidence limits, except those of parametric curves, which are pooled on
    the log scale.

    Attributes
    ----------
    curves : list
        The curves of each imputation.
    """

    _held_in = "curves"
    _instead = {"intervals": "For pooled curves that are known at all times, use with_mass_at()."}

    def __init__(self, curves: Sequence[Curves]) -> None:
        self.curves, first = list(curves), curves[0]
        check_curves_alike([_description(each) for each in curves])
        self._origin = first._origin
        table, steps = self._on_all_times()
        super().__init__(
            f"{first._heading}, pooled",
            first.groups,
            table,
            steps,
            sizes=mean_of([each._overview()[1] for each in curves]),
            alpha=first.alpha,
            df=min(each._interval_df for each in curves),
            facts=[*_shared_facts(curves), ("Imputations", str(len(curves)))],
            notes=list(dict.fromkeys(note for each in curves for note in each.notes)),
        )
        self.conf_type = first.conf_type

    def _as_saved(self, rows: bool) -> Any:
        return self if rows else anonymous_pool(self)

    def _combiners(self) -> Mapping[str, Combiner]:
        return {"with_mass_at": lambda curves, _: PooledCurves(curves), "nobs": first_of}

    @property
    def _span(self) -> tuple[float, float]:
        return self.curves[0]._span

    @property
    def _traits(self) -> CurveTraits:  # type: ignore[override]
        """Those of the curves that were pooled, but the counts are means and not of patients."""
        return replace(self.curves[0]._traits, empirical=False, interval_censored=False)

    @property
    def _sharp(self) -> bool:  # type: ignore[override]
        return all(each._sharp for each in self.curves)

    def _placed(self, place: str) -> PooledCurves:
        return self if self._sharp else PooledCurves([each._placed(place) for each in self.curves])

    def _scale(self, measure: str) -> str:
        return (_SCALES if self._traits.monotone else _RISING_SCALES).get(measure, "identity")

    def _pooled(self, tables: list[pd.DataFrame], name: str, scale: str) -> pd.DataFrame:
        return pooled_table(tables, self.alpha, name, scale, self._interval_df)

    def _pooled_steps(self, tables: list[pd.DataFrame]) -> Steps:
        """The pooled survival and cumulative hazard, from the imputations' tables at one grid."""
        columns: list[Array] = []
        for name, error in (("survival", "std_err"), ("cumhaz", "cumhaz_se")):
            values, errors = stacked(tables, name), stacked(tables, error)
            estimate, variance, _ = pooled_values(self._scale(name), values, errors**2)
            columns += [estimate, np.sqrt(variance)]
        return Steps(*columns)

    def _on_all_times(self) -> tuple[RiskTable, Steps]:
        """Each group steps wherever it does in some imputation, for as long as all know it."""
        seen = pd.concat([each.to_frame()[["group", "time"]] for each in self.curves])
        times, groups = np.unique(seen["time"]), pd.Index(self.curves[0].groups)
        kept = np.zeros((len(groups), len(times)), bool)
        kept[groups.get_indexer(seen["group"]), np.searchsorted(times, seen["time"])] = True
        tables = [each.at(times) for each in self.curves]
        known = np.isfinite(stacked(tables, "survival").sum(axis=0).reshape(kept.shape))
        # A group that is never known, for a missing covariate say, keeps its rows of NaN.
        kept &= known | ~(kept & known).any(axis=1, keepdims=True)
        segments, rows = Segments.from_sizes(kept.sum(axis=1)), kept.ravel()
        counts = with_mean_counts(tables).reindex(columns=COUNTS, fill_value=0.0)

        def since_last_row(name: str) -> Array:
            total = counts[name].to_numpy().reshape(kept.shape).cumsum(axis=1)[kept]
            return total - segments.lag(total, 0.0)

        table = RiskTable(
            segments,
            np.tile(times, len(groups))[rows],
            counts["n_risk"].to_numpy()[rows],
            since_last_row("n_event"),
            since_last_row("n_censor"),
        )
        steps = self._pooled_steps([each[rows] for each in tables])
        if not self._traits.monotone:
            return table, steps
        # A curve may step back where its pooling moves from the plain scale to the log-log.
        survival = segments.accumulate(np.minimum, steps.survival)
        cumhaz = segments.accumulate(np.maximum, steps.cumhaz)
        return table, Steps(survival, steps.std_err, cumhaz, steps.cumhaz_se)

    @property
    def _curve_forecast(self) -> Any:
        """The first imputation's, if the curves are predicted. Plots read its span of time."""
        return self.curves[0]._curve_forecast  # type: ignore[attr-defined]

    @property
    def _last_times(self) -> Array:
        shortest = np.min([each._last_times for each in self.curves], axis=0)
        return np.maximum(super()._last_times, shortest)

    def _group_limits(self, group: Array, steps: Steps) -> tuple[Array, Array]:
        if self.conf_type != "exact":
            return self.curves[0]._group_limits(group, steps)
        return self._exact_limits(group, self._table.time)

    def _exact_limits(self, group: Array, time: Array) -> tuple[Array, Array]:
        """Binomial limits follow from counts and not from an error, so each imputation's serve."""
        curves = self.curves
        steps = [each._steps_at(group, time) for each in curves]
        ends = [each._group_limits(group, one) for each, one in zip(curves, steps, strict=True)]
        lower, upper = np.array(ends).transpose(1, 0, 2)
        survival = np.array([one.survival for one in steps])
        return pooled_limits("log-log", survival, lower, upper, self.alpha, self._interval_df)

    def _never_rising(self, steps: Steps, group: Array, time: Array) -> Steps:
        """Pooled `steps`, held to the whole curves where those were kept from stepping back."""
        if not (self._traits.monotone and self._traits.stepped):
            return steps
        latest = self._step_values(group, time)
        survival = np.minimum(steps.survival, latest["survival"])
        cumhaz = np.maximum(steps.cumhaz, latest["cumhaz"])
        return Steps(survival, steps.std_err, cumhaz, steps.cumhaz_se)

    def _steps_at(self, group: Array, time: Array, tail: str | None = None) -> Steps:
        each = [pd.DataFrame(vars(curves._steps_at(group, time, tail))) for curves in self.curves]
        return self._never_rising(self._pooled_steps(each), group, time)

    @with_advice
    def at(self, times: Any, tail: str | None = None) -> pd.DataFrame:
        if tail is not None and not self._traits.stepped:
            raise OptionError("A parametric curve has its own tail. Remove tail=.")
        tables = [each.at(times) if tail is None else each.at(times, tail) for each in self.curves]
        pooled, steps = with_mean_counts(tables), self._pooled_steps(tables)
        group = np.arange(len(self.groups)).repeat(len(pooled) // len(self.groups))
        steps = self._never_rising(steps, group, pooled["time"].to_numpy())
        if self.conf_type == "exact":
            lower, upper = self._exact_limits(group, pooled["time"].to_numpy())
        else:
            lower, upper = self._group_limits(group, steps)
        return pooled.assign(**vars(steps), lower=lower, upper=upper)

    @with_advice
    def to_frame(self) -> pd.DataFrame:
        table = super().to_frame()
        return table if self._traits.stepped else table.drop(columns=list(COUNTS))

    @with_advice
    def at_risk(self, times: Any) -> pd.DataFrame:
        return mean_of([each.at_risk(times) for each in self.curves])

    def _weights_over_time(self) -> WeightHistory | None:
        return self.curves[0]._weights_over_time()

    def _counted(self, what: str, times: Array) -> pd.DataFrame:
        return mean_of([each._counted(what, times) for each in self.curves])

    @with_advice
    def quantile(self, probs: Any = (0.25, 0.5, 0.75), **options: Any) -> pd.DataFrame:
        if not self._traits.stepped:
            tables = [each.quantile(probs, **options) for each in self.curves]
            scale = "log" if self._curve_forecast.positive else "identity"
            return self._pooled(tables, "quantile", scale)
        if self._sharp:
            return super().quantile(probs, **options)
        # The limits allow for each fall being anywhere within its interval.
        table = self._placed("midpoint").quantile(probs, **options)
        if options.get("method") != "density":
            table["lower"] = self._placed("left").quantile(probs)["lower"]
            table["upper"] = self._placed("right").quantile(probs)["upper"]
        return table

    def _tau(self, tau: Any) -> Any:
        """By default, the latest time at which every imputation's curves are known."""
        return self._read_tau(None) if tau is None and self._traits.stepped else tau

    @with_advice
    def rmst(self, tau: Any = None, tail: str | None = None) -> pd.DataFrame:
        options = {"tau": self._tau(tau)} if tail is None else {"tau": tau, "tail": tail}
        tables = [each.rmst(**options) for each in self.curves]
        return self._pooled(tables, "rmst", "identity")

    @with_advice
    def mean_residual_life(self, times: Any, tau: Any = None) -> pd.DataFrame:
        tables = [each.mean_residual_life(times, self._tau(tau)) for each in self.curves]
        return self._pooled(tables, "mrl", "identity")

    @with_advice
    def hazard(self, times: Any = None, *options: Any, **named: Any) -> pd.DataFrame:
        if times is None:
            times = np.unique(self.curves[0].hazard(None, *options, **named)["time"])
        tables = [each.hazard(times, *options, **named) for each in self.curves]
        return self._pooled(tables, "hazard", self._scale("hazard"))

    @property
    def _lacks_covariates(self) -> Array:
        return np.asarray(self.curves[0]._lacks_covariates)

    def _warn_of_few_events(self, time: float, reference: int) -> None:
        self.curves[0]._warn_of_few_events(time, reference)

    def _default_horizon(self) -> float | None:
        return self._tau(None)

    def _estimates_of(self, measure: str, times: Array, reference: int) -> GroupValues:
        each = [curves._to_compare(measure, times, reference) for curves in self.curves]
        values, variances, shared = np.stack(each, axis=1)
        return GroupValues(
            *pooled_values(self._scale(measure), values, variances, shared, reference)
        )

    @property
    def _band_knots(self) -> int:
        return min(each._band_knots for each in self.curves)

    def _band_times(self, t_lower: Any, t_upper: Any) -> tuple[Array, Array]:
        if self._traits.stepped:
            return super()._band_times(t_lower, t_upper)
        return self.curves[0]._band_times(t_lower, t_upper)

    def _time_covariance(self, of: str, group: int, time: Array) -> Array:
        """Rubin's rules for the curve's values at all the times together."""
        within = np.array([each._time_covariance(of, group, time) for each in self.curves])
        values = stacked([each.at(time) for each in self.curves], of)
        values = values.reshape(len(self.curves), len(self.groups), -1)[:, group]
        if of == "cumhaz":
            return pooled_covariance(self._scale(of), values, within)[1]
        # From the covariance of log S to that of S, which is pooled, and back.
        within *= values[:, :, None] * values[:, None]
        estimate, cov = pooled_covariance(self._scale(of), values, within)
        return np.asarray(ratio(cov, np.outer(estimate, estimate)))

    @with_advice
    def summary(self) -> Summary:
        if self._traits.stepped:
            return super().summary()
        level, table = confidence(self.alpha), self.median()[["quantile", "lower", "upper"]]
        table = table.set_axis(self.groups).set_axis(
            ["median", f"lower {level}", f"upper {level}"], axis=1
        )
        tables = [Table.of_facts(self._facts), Table.of_frame(table, most=200)]
        return Summary(self._heading, tables, self.notes)

    # What `plot` asks

    @property
    def _shown_parts(self) -> list[Parts]:
        return self.curves[0]._shown_parts

    @property
    def _group_parts(self) -> dict[str, Parts] | None:  # type: ignore[override]
        return self.curves[0]._group_parts

    def _plot_origins(self) -> Any:
        return np.min([each._plot_origins() for each in self.curves], axis=0)

    def _plotted(self, errors: bool) -> pd.DataFrame:
        if self._sharp:
            return self.to_frame()
        return self._placed("midpoint").to_frame().drop(columns="cumhaz")

    def _drawing(self, asked: Any) -> Any:
        """The estimator's way to draw: net survival, say, has its own axes."""
        return type(self.curves[0])._drawing(self, asked)

    def _logrank_pvalue(self, chosen: Array | None = None) -> float:
        raise OptionError(
            "Rank tests are not pooled over imputations. Give pvalue= the test of the groups in a "
            "pooled regression."
        )


def _description(curves: Curves) -> dict[str, Any]:
    """What the curves of all imputations must share."""
    return {
        "kind": curves._heading,
        "formula": dict(curves._overview()[0]).get("Formula"),
        "groups": curves.groups,
        "start": np.asarray(curves._origin).tolist(),
        "alpha": curves.alpha,
        "conf_type": curves.conf_type,
    }


def _shared_facts(curves: Sequence[Curves]) -> list[tuple[str, str]]:
    """The first imputation's lines on the data. A log likelihood is not that of pooled curves."""
    return [fact for fact in curves[0]._overview()[0] if fact[0] != "Log likelihood"]
