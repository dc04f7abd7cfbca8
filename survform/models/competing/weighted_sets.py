"""What the models on Fine and Gray's weighted risk sets share: `crr` and `recreg`.

Both run the Cox engine on `SubdistributionSets`. The weights are estimated, so a row's influence on
the coefficients and on the baseline is that of a Cox model, plus its influence through the weights.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from survform.base.linear_forecast import LinearBaseline
from survform.base.result import TestResult
from survform.data.response import Surv
from survform.formula.newdata import Rows
from survform.inference.sampling.variance import Sampling
from survform.models.competing.subdistribution import SubdistributionSets
from survform.models.competing.varying_gray import VaryingSubdistribution
from survform.models.cox.baseline import Baseline, Centre
from survform.models.cox.likelihood.engine import PartialLikelihood
from survform.models.cox.residuals import schoenfeld
from survform.models.cox.time_varying import model as in_time
from survform.models.cox.time_varying.model import ModelInTime
from survform.numerics import Array, ratio
from survform.numerics.linalg import group_sums, side_by_side
from survform.numerics.newton import Derivatives
from survform.results.likelihood import LikelihoodResults
from survform.risksets.table import RiskTable


class WeightedSetsModel(ModelInTime):
    """A model on weighted risk sets. A subclass gives its `_layout` and its `_row_sampling`."""

    @cached_property
    def _layout(self) -> tuple[PartialLikelihood, Any]:
        """The likelihood, and the frame's row behind each of its rows, or a slice of them all."""
        raise NotImplementedError

    @property
    def _row_sampling(self) -> Sampling:
        """The independent units, before any small strata are taken whole."""
        raise NotImplementedError

    @property
    def _cause_response(self) -> Surv:
        """The response, with only the events that are modelled."""
        return self.endog

    @property
    def _engine(self) -> PartialLikelihood:
        return self._layout[0]

    @property
    def _extended_sets(self) -> SubdistributionSets:
        return cast(SubdistributionSets, self._engine.sets)

    @property
    def _source_rows(self) -> Array:
        """The frame's row of each of the engine's."""
        return np.arange(len(self.frame))[self._layout[1]]

    def _by_row(self, values: Array) -> Array:
        """Add up (rows, k) values of the engine's rows within the frame's."""
        if isinstance(self._layout[1], slice):
            return values
        return group_sums(self._source_rows, len(self.frame), np.ones(len(values)), values)

    def _evaluate(self, working: Array) -> Derivatives:
        return self._engine.evaluate(working)

    def _row_scores(self, working: Array) -> Array:
        return side_by_side(self._score_columns(working), (len(self.frame), len(working)))

    def _score_columns(self, working: Array) -> Callable[[slice], Array]:
        """A function that gives a block of columns of the rows' scores, so that only one block's
        work arrays are held. A score is the Cox score plus the row's influence through G."""
        engine = self._engine
        if isinstance(engine, VaryingSubdistribution):
            scores = engine.scores(working) + engine.score_correction(working)
            return lambda columns: scores[:, columns]
        sets = self._extended_sets
        hazards = engine.hazards_at(working)
        margins = sets.score_margins(hazards, engine.deaths)

        def of(columns: slice) -> Array:
            x = engine.columns(columns)
            mean, failing = engine.means(hazards, x)
            out = self._by_row(engine.scores_of(hazards, x, mean, failing))
            out += sets.censoring_influence(margins(x, mean))
            return out

        return of

    @cached_property
    def _sampling(self) -> Sampling:
        """A small stratum is one unit (Zhou, Latouche, Rocha and Fine 2011)."""
        small = self._small_strata
        rows = self._row_sampling
        if not small.any() or rows.scheme is not None:
            return rows
        clusters = np.arange(len(small)) if rows.clusters is None else rows.clusters
        units = np.where(small, len(small) + self.frame.stratum_codes, clusters)
        return Sampling(units, None if rows.counts is None else np.where(small, 1.0, rows.counts))

    def _check_small_strata(self) -> None:
        """The variance allows for them, unless a design sets its units."""
        if self.sample.designed:
            super()._check_small_strata()


class WeightedSetsResults(LikelihoodResults):
    """The fit of a `WeightedSetsModel`: its residuals and its baseline."""

    model: WeightedSetsModel

    _risk_sign = 1
    _residual_kinds = ("martingale", "score", "schoenfeld", "scaledsch", "dfbeta", "dfbetas")

    def _global_tests(self) -> list[TestResult]:
        return [self._null_tests[name] for name in ("wald", "score")]

    def _coxsnell(self) -> Array:
        engine = self.model._engine
        expected = engine.hazards_at(self._beta).expected / engine.weights
        return self.model._by_row(expected[:, None])[:, 0]

    def _dfbetas(self) -> Array:
        return ratio(self._row_influence, self._std_errors, np.nan)

    def _schoenfeld(self) -> pd.DataFrame:
        rows, _, values = schoenfeld(self.model._engine, self._beta)
        return self._labelled(values, self.model.frame.index[self.model._source_rows[rows]], "")

    def _scaledsch(self) -> pd.DataFrame:
        """Grambsch and Therneau's (1994) scaling: b + events * residual * inverse information."""
        plain = self._schoenfeld().fillna(0)
        events = self.model._engine.deaths.sum()
        return self._labelled(
            self._beta + plain.to_numpy() @ self._maximum.cov * events, plain.index, ""
        )

    @cached_property
    def _fitted_baseline(self) -> Baseline | LinearBaseline:
        table = RiskTable.of_frame(self.model.frame, self.model._cause_response)
        return Baseline.of(table, self.model._engine, self._beta)

    @cached_property
    def _centre(self) -> Centre:
        return Centre(
            np.average(self.model.exog, axis=0, weights=self.model.frame.weights), None, 0.0
        )

    def _centred(self, rows: Rows, reference: str | None = None) -> tuple[Array, Any]:
        in_time.check_constant(self.model, "cif")
        return rows.exog - self._centre.sample, rows.offset

    def _baseline_influence(self, by: Array, efron: bool) -> Array:
        engine = self.model._engine
        if isinstance(engine, VaryingSubdistribution):
            through_censoring = engine.baseline_correction(self._beta, by)
        else:
            through_censoring = self.model._extended_sets.baseline_correction(
                engine, self._beta, by
            )
        return self.model._by_row(engine.baseline_influence(self._beta, by)) + through_censoring

    @property
    def _curve_sampling(self) -> Sampling:
        """Rows, even in small strata: a whole stratum has no influence on its own baseline."""
        return self.model._row_sampling
