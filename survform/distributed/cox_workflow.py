"""What the tools ask of the rows of a Cox fit on Dask.

A row's residuals depend on its risk sets, and so are worked out in its shard. They are then sent
home, to the partition that the row came from, where the ordinary code labels and scales them.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from survform.base.forecast import Forecast
from survform.data.values import Value
from survform.distributed import cells, standardise
from survform.distributed.carries import RowTerms
from survform.distributed.engine import DaskLikelihood
from survform.distributed.frame import DaskFrame
from survform.distributed.partitions import Partitions, Table, take
from survform.distributed.robust_curves import RobustForecast
from survform.distributed.slots import keys_of, plain_rows
from survform.distributed.trend import TrendOnPartitions
from survform.distributed.workflow import DaskWorkflow, check_no_collapse
from survform.errors import OptionError, check_choice, check_flag
from survform.formula.frame import ModelFrame
from survform.inference.sampling.variance import forecast_variance
from survform.models.cox import residuals as in_memory
from survform.models.cox.results import CoxResults
from survform.models.cox.trend import TrendSums
from survform.numerics import Array
from survform.prediction.partitioned import PackedFit
from survform.storage.absent import OnDask, Withheld

_FROM_SCORES = ("score", "dfbeta", "dfbetas", "influence")
_FROM_EXPECTED = ("martingale", "deviance", "coxsnell", "partial", "expected")
_FROM_BASELINE = ("expected", "survival", "cumhaz", "quantile", "rmst")
"""The kinds of residual and of prediction that need each thing, beyond the coefficients."""


class DaskCoxWorkflow(DaskWorkflow[CoxResults]):
    """`PartitionedRows` for the partial likelihood."""

    def __init__(self, frame: DaskFrame, likelihood: DaskLikelihood) -> None:
        super().__init__(frame)
        self.likelihood = likelihood

    def packed(self, fit: CoxResults, kind: str | None) -> PackedFit:
        """The baseline hazard has a row for each distinct time, so it goes only if it is needed."""
        if kind not in _FROM_BASELINE:
            fit = copy.copy(fit)
            fit._fitted_baseline = Withheld()  # type: ignore[assignment]
        return PackedFit(fit)

    def check_errors_by_row(self, fit: CoxResults, kind: str, variance: str | None) -> None:
        if kind in _FROM_BASELINE and forecast_variance(fit.model.sample, variance) == "robust":
            raise OptionError(
                "Robust and survey standard errors of a Cox fit on a Dask DataFrame take a pass "
                "over all its rows, and so are not given for each row of one. Give newdata that "
                "are in memory, or use predict(), which gives no standard errors."
            )

    def partial_fits(self, fit: CoxResults, kind: str | None = None) -> Partitions:
        return super().partial_fits(fit, kind).map(_without_risk_sets)

    def by_row(self, fit: CoxResults, kind: str, ask: Callable[[Any], Any]) -> Any:
        if kind not in _FROM_SCORES + _FROM_EXPECTED:
            return super().by_row(fit, kind, ask)
        select = RowTerms.scores if kind in _FROM_SCORES else RowTerms.expected_events
        sums = self.likelihood.sent_home(self.likelihood.row_terms(fit._beta).map(select))
        answers = self.partial_fits(fit, kind).map(_answer, ask, arrived=sums)
        return answers.as_dataframe(f"Computing {kind}", self.frame.divisions)

    def residuals(self, fit: CoxResults, kind: str | None, weighted: Any, collapse: Any) -> Any:
        kind = check_choice("kind", kind, in_memory.KINDS)
        if kind not in ("schoenfeld", "scaledsch"):
            return super().residuals(fit, kind, weighted, collapse)
        check_no_collapse(collapse)
        weighted = weighted is not None and check_flag("weighted", weighted)
        likelihood = self.likelihood
        arrived = likelihood.sent_home(likelihood.row_terms(fit._beta).map(RowTerms.schoenfeld))
        # The residuals return to their rows' partitions for the index labels. They are then dealt
        # out again, to be in order of stratum and time.
        size = len(self.frame.parts)
        events = self.frame.parts.map(
            _labelled, likelihood.cells, size, arrived=arrived, number=range(size)
        )
        options = self.packed(fit, kind), kind == "scaledsch", weighted, self.frame.empty_index
        ordered = events.exchange(len(likelihood.shards)).map(_in_order, *options)
        return ordered.as_dataframe(f"Computing {kind}")

    def trend(self, fit: CoxResults, transform: Any) -> TrendSums:
        """The sums for the test of proportional hazards."""
        return TrendOnPartitions(self.frame, self.likelihood, fit._beta, transform)

    def mean_forecast(
        self, fit: CoxResults, group: str | None, settings: Value | None, **options: Any
    ) -> Any:
        return standardise.mean_forecast(self, fit, group, settings, options)

    def with_robust_errors(self, fit: CoxResults, forecast: Forecast) -> Forecast:
        return RobustForecast.of(forecast, self, fit)


def _without_risk_sets(fit: CoxResults) -> CoxResults:
    """The rows of one partition would give wrong risk sets, so any use of those is refused."""
    fit.model._sets = fit.model._engine = OnDask()  # type: ignore[assignment]
    return fit


class _PartitionFit(CoxResults):
    """A fit to one partition's rows, given their (n, k) `sums` over the risk sets of all rows.

    Those are the rows' weighted scores, or else their weighted expected numbers of events.
    """

    def __init__(self, fit: CoxResults, sums: Array) -> None:
        self.__dict__ = dict(vars(fit))
        self._sums = sums

    def _coxsnell(self) -> Array:
        return np.asarray(self._sums[:, 0] / self.model.frame.weights)

    def _weighted_scores(self) -> Array:
        return self._sums

    @property
    def _row_influence(self) -> Array:
        return np.asarray(self._sums @ self._maximum.cov)


def _answer(fit: CoxResults, ask: Callable[[Any], Any], arrived: Table) -> Any:
    return ask(_PartitionFit(fit, cells.by_position(arrived, len(fit.model.frame))))


def _labelled(
    frame: ModelFrame, cut: cells.ShardCells, size: int, arrived: Table | None, number: int
) -> Table | None:
    """A partition's Schoenfeld residuals with their labels, bound for the shards of their cells.

    The shards of a heavy cell take whole partitions, which keeps tied events in their order.
    """
    if arrived is None:
        return None
    position = cells.position_of(arrived["row"])
    rows = take(plain_rows(frame), position)
    key = keys_of(rows["stratum"], rows["time"])
    cell = np.searchsorted(cut.bounds, key)
    to = cut.starts[cell] + number * cut.counts[cell] // size
    label = frame.index[position].to_numpy()
    return arrived | {"key": key, "weight": rows["weight"], "label": label, "to": to}


def _in_order(
    events: Table, packed: PackedFit, scaled: bool, weighted: bool, like: pd.Index
) -> pd.DataFrame:
    """A shard's Schoenfeld residuals by stratum and time, with an index `like` that of the data."""
    events = take(events, np.lexsort((events["row"], events["key"].imag, events["key"].real)))
    fit = packed.unpacked()
    values = events["sum"] * events["weight"][:, None] if weighted else events["sum"]
    if scaled:
        values = in_memory.scaled_schoenfeld(fit, values, fit.n_events)
    return fit._labelled(values, pd.Index(events["label"], like.dtype, name=like.name), "")
