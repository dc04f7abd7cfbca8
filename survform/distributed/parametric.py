"""`survreg` on partitions. Rows are independent, so every sum is a plain one.

The sample that gives the starting values is the one that a fit in memory would draw. It is
collected on one worker, and stays there.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from survform.advice import within_memory
from survform.base.contract import Regression
from survform.distributed import units
from survform.distributed.frame import DaskFrame
from survform.distributed.known import order_statistics, span
from survform.distributed.model import DaskModel
from survform.distributed.partitions import Partitions, Table, add, stack
from survform.distributed.workflow import DaskWorkflow
from survform.errors import FormulaError, OptionError
from survform.formula.frame import ModelFrame
from survform.models.parametric import catalogue, likelihood, search
from survform.models.parametric.census import Census
from survform.models.parametric.family import Family
from survform.models.parametric.likelihood import Block, ParametricSpec
from survform.models.parametric.model import SurvReg
from survform.models.parametric.prediction import observed_block
from survform.numerics import Array


class DaskSurvReg(DaskModel, SurvReg):
    """`SurvReg`, with each sum over rows taken partition by partition."""

    frame: DaskFrame  # type: ignore[assignment]

    @within_memory
    def __init__(self, request: Any, **options: Any) -> None:
        penalties = request.specials & {"pspline", "ridge"}
        if penalties:
            special = min(penalties)
            raise FormulaError(
                f"survreg does not support {special}() on a Dask DataFrame. Use ns() for a curve, "
                "or fit rows that are in memory."
            )
        if "bhazard" in request.per_row or options.get("ratetable") is not None:
            raise OptionError(
                "survreg does not support bhazard= or ratetable= on a Dask DataFrame. Fit rows "
                "that are in memory, such as data.compute() or a sample of them."
            )
        super().__init__(request, **options)

    @cached_property
    def _partitions(self) -> DaskWorkflow[Regression]:  # type: ignore[override]
        return DaskWorkflow(self.frame)

    @cached_property
    def _parts(self) -> Partitions:
        return self.frame.parts.keep("Reading the rows")

    @cached_property
    def _drawn(self) -> Partitions:
        """The sample for the starting values, as one partition that holds a `Block`."""
        reported = self._parts.map(_event_counts).collect("Counting events")
        counts = np.array([(0, 0) if pair is None else pair for pair in reported])
        draws = search.draws(counts.sum(axis=0))
        # The draws number the events, and the right-censored rows, through all the data. Each
        # partition takes those in its range, counted from its start.
        chosen = [
            [
                (rows[(rows >= stop - n) & (rows < stop)] - (stop - n), factor)
                for (rows, factor), n, stop in zip(draws, sizes, stops, strict=True)
            ]
            for sizes, stops in zip(counts, counts.cumsum(axis=0), strict=True)
        ]
        return self._parts.map(_draw, chosen=chosen).merged(_joined).keep("Drawing a sample")

    def _fit_again(self, formula: Any, data: Any, arguments: Mapping[str, Any]) -> Any:
        from survform.api.parametric import survreg

        return survreg(formula, data, **arguments)

    def _census(self, family: Family) -> Census:
        return self._parts.map(_census, family).reduce("Checking the times")

    def _total_of(self, function: Callable[..., Any], spec: Any, *arguments: Any) -> Any:
        return self._parts.map(_on_frame, function, spec, arguments).reduce("Likelihood", add)

    def _on_sample(self, function: Callable[..., Any], spec: Any, *arguments: Any) -> Any:
        return self._drawn.map(_on_block, function, spec, arguments).collect("Starting values")[0]

    def _score_variance(self, working: Array) -> Array:
        scores = self._parts.map(_scores, self._spec, working)
        return units.outer_products(scores, self.frame.shares_units, self.frame.scheme)

    def _ranked_events(self) -> catalogue.Ranked:
        """The range and number of the log event times, and a function that finds them by rank."""
        times = self._parts.map(_log_event_times)
        label = "Placing the knots"
        (count, total, fractions), ends = times.map(_outline).reduce(label, _merge_outlines)
        # Whole weights count as copies of a row. Fractional ones are scaled to a mean of 1.
        unit = total / count if fractions else 1.0
        return ends, total / unit, lambda ranks: order_statistics(times, ranks * unit, ends, label)


def _event_counts(frame: ModelFrame) -> Array:
    """The numbers of rows that are known to have failed, and that are right-censored."""
    return np.bincount(observed_block(frame).upper == np.inf, minlength=2)


def _draw(frame: ModelFrame, chosen: list[tuple[Array, float]]) -> Block:
    """A partition's part of the sample."""
    return search.drawn_from(observed_block(frame), chosen)


def _joined(a: Block, b: Block) -> Block:
    """The rows of two blocks in one."""
    arrays = [{k: v for k, v in vars(x).items() if isinstance(v, np.ndarray)} for x in (a, b)]
    return Block(stack(a.matrices, b.matrices), **stack(*arrays))


def _census(frame: ModelFrame, family: Family) -> Census:
    """The checks of one partition's times."""
    return Census.of(family, frame, observed_block(frame))


def _on_frame(frame: ModelFrame, function: Callable[..., Any], spec: Any, arguments: Any) -> Any:
    """``function(spec, block, *arguments)`` for the rows of one partition."""
    return function(spec, observed_block(frame), *arguments)


def _on_block(block: Block, function: Callable[..., Any], spec: Any, arguments: Any) -> Any:
    """``function(spec, block, *arguments)``, with the block first, as `Partitions.map` gives it."""
    return function(spec, block, *arguments)


def _scores(frame: ModelFrame, spec: ParametricSpec, working: Array) -> Table:
    """Each row's weighted score, as `units.outer_products` takes it."""
    scores = likelihood.scores(spec, observed_block(frame), working) * frame.weights[:, None]
    unit = units.units_of(frame)
    return {"sum": scores} if unit is None else {"sum": scores, "unit": unit}


def _log_event_times(frame: ModelFrame) -> tuple[Array, Array]:
    """A partition's log event times, and their weights."""
    return catalogue.log_event_times(observed_block(frame))


def _outline(part: tuple[Array, Array]) -> tuple[Array, Array]:
    """The count, total weight and sum of the weights' fractional parts; and the values' range."""
    x, weights = part
    ends = np.array([x.min(initial=np.inf), x.max(initial=-np.inf)])
    return np.array([len(x), weights.sum(), (weights % 1).sum()]), ends


def _merge_outlines(a: Any, b: Any) -> tuple[Array, Array]:
    """Combine two results of `_outline`."""
    return a[0] + b[0], span(a[1], b[1])
