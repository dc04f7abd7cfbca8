"""What the tools ask of the rows of a fit on Dask.

For residuals, predictions and counts, each worker gets the fit with its own partition as the fitted
rows, and runs the ordinary code. The answers are then joined as a Dask collection, or merged into
one that is small.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd

from survform.base.contract import Regression
from survform.base.row_sets import RowSet, members
from survform.base.row_values import row_values
from survform.data.values import Factor, Value, numbers_of
from survform.distributed import levels, units
from survform.distributed.frame import DaskFrame
from survform.distributed.known import DaskKnown, order_statistics
from survform.distributed.partitions import Partitions, Table, add
from survform.distributed.reader import Reader
from survform.errors import OptionError
from survform.formula.frame import ModelFrame
from survform.formula.headcount import Headcount
from survform.numerics import Array
from survform.prediction.partitioned import PackedFit

if TYPE_CHECKING:
    from survform.base.forecast import Forecast

Fitted = TypeVar("Fitted", bound=Regression)

_MOST_VALUES = 10_000
"""A column with more different values than this is described by one from each of so many equal
parts of its range, and by its greatest."""

_NO_COLLAPSE = (
    "collapse= is not available for a fit on a Dask DataFrame. Add the residuals up by their "
    "index, as in data.assign(r=fit.residuals()).groupby('id')['r'].sum()."
)


class DaskWorkflow(Generic[Fitted]):
    """`PartitionedRows` for a model whose rows contribute to its likelihood independently."""

    def __init__(self, frame: DaskFrame) -> None:
        self.frame = frame

    # The fit in each partition

    def packed(self, fit: Fitted, kind: str | None) -> PackedFit:
        return PackedFit(fit)

    def check_errors_by_row(self, fit: Fitted, kind: str, variance: str | None) -> None:
        """All of them follow from the variance of the estimates."""

    def partial_fits(self, fit: Fitted, kind: str | None = None) -> Partitions:
        """In each partition, the fit with that partition's rows as its own.

        Only map these, and never keep them: a fit that moves between workers is pickled in its
        saved form, which has neither all its columns nor the guards of a partition's fit.
        """
        frame = self.frame
        packed = self.packed(fit, kind)
        return frame.parts.map(_with_rows, packed, frame.reader, table=frame.tables)

    def reduce(
        self, fit: Fitted, function: Callable[[Any], Any], merge: Callable[[Any, Any], Any]
    ) -> Any:
        return self.partial_fits(fit).map(_answer, function).reduce("Reading the rows", merge)

    # A value for each row

    def by_row(self, fit: Fitted, kind: str, ask: Callable[[Any], Any]) -> Any:
        answers = self.partial_fits(fit, kind).map(_answer, ask)
        return answers.as_dataframe(f"Computing {kind}", self.frame.divisions)

    def residuals(self, fit: Fitted, kind: str | None, weighted: Any, collapse: Any) -> Any:
        check_no_collapse(collapse)
        return self.by_row(fit, kind or "residuals", partial(_residuals, kind, weighted))

    # Columns of the data

    def observed(self, fit: Fitted, name: str) -> Value:
        form = self.frame.request.row_value(name)
        values = self.partial_fits(fit).map(row_values, name)
        if isinstance(form, Factor):
            used = values.map(_labels_used).reduce(f"Values of {name}", set.union)
            return replace(form, codes=np.flatnonzero([label in used for label in form.labels]))
        numbers = values.map(numbers_of).keep(f"Values of {name}")
        distinct = numbers.map(_least_few).reduce(f"Values of {name}", _least_few)
        if len(distinct) > _MOST_VALUES:
            ends = DaskKnown(numbers, f"Range of {name}").ends
            firsts = numbers.map(_first_in_each_part, ends).reduce(f"Values of {name}", np.fmin)
            distinct = np.union1d(firsts[~np.isnan(firsts)], ends)
        return levels.with_numbers(form, distinct)

    def quantiles(self, fit: Fitted, name: str, probs: Sequence[float]) -> Array:
        counted = not fit.model.robust and not self.frame.fractional_weights
        label = f"Quantiles of {name}"
        pairs = self.partial_fits(fit).map(_numbers_and_counts, name, counted).keep(label)
        total = pairs.map(lambda pair: pair[1].sum()).reduce(label)
        ends = DaskKnown(pairs.map(lambda pair: pair[0]), label).ends
        # R's type 7: interpolate between the order statistics on each side of (n - 1) p.
        place = (total - 1) * np.asarray(probs, dtype=float)
        ranks = np.append(np.floor(place), np.ceil(place))
        below, above = order_statistics(pairs, ranks, ends, label).reshape(2, -1)
        return np.asarray(below + (above - below) * (place % 1))

    def count(self, fit: Fitted, sets: Sequence[RowSet]) -> list[Headcount[float]]:
        counted = fit.model.sample.heads.from_weights
        rows = self.partial_fits(fit).map(_roster_with_members, sets, counted)
        if "id" in self.frame.groups:  # a subject's rows are counted together
            rows = rows.map(units.addressed, len(rows)).exchange(len(rows))
        totals = rows.map(_count_each).reduce("Counting subjects", add)
        return [units.headcount_of(column, counted).of_group(0) for column in totals]

    # Curves

    def mean_forecast(
        self, fit: Fitted, group: str | None, settings: Value | None, **options: Any
    ) -> Any:
        raise OptionError(
            f"A {fit.model.verb} fit on a Dask DataFrame cannot average over its own rows. Give a "
            "sample of them, as in newdata=data.sample(frac=0.01).compute()."
        )

    def with_robust_errors(self, fit: Fitted, forecast: Forecast) -> Forecast:
        """A parametric forecast has them already, from the variance of the estimates."""
        return forecast


def check_no_collapse(collapse: Any) -> None:
    """Refuse to add residuals up within groups, whose labels the partitions do not share."""
    if not isinstance(collapse, bool | np.bool_) or collapse:
        raise OptionError(_NO_COLLAPSE)


def _with_rows(frame: ModelFrame, packed: PackedFit, reader: Reader, table: pd.DataFrame) -> Any:
    """A copy of the fit, whose fitted rows are those of one partition."""
    fit = packed.unpacked()
    model = fit.model
    model.frame = replace(frame, recipe=model.recipe, sample=model.sample)
    model.request = reader.request(table)
    return fit


def _answer(fit: Regression, ask: Callable[[Any], Any]) -> Any:
    return ask(fit)


def _residuals(kind: str | None, weighted: Any, fit: Any) -> Any:
    return fit.residuals(kind, weighted=weighted)


def _labels_used(factor: Factor) -> set[str]:
    return set(factor.used().labels)


def _least_few(*arrays: Array) -> Array:
    """The least distinct numbers: one more than `_MOST_VALUES`, if there are so many."""
    numbers = np.concatenate(arrays)
    return np.unique(numbers[~np.isnan(numbers)])[: _MOST_VALUES + 1]


def _first_in_each_part(numbers: Array, ends: Array) -> Array:
    """The least number in each of `_MOST_VALUES` equal parts of the range; NaN if it has none."""
    numbers = numbers[~np.isnan(numbers)]
    part = (_MOST_VALUES * (numbers - ends[0]) / np.ptp(ends)).astype(np.intp)
    firsts = np.full(_MOST_VALUES + 1, np.nan)
    np.fmin.at(firsts, part, numbers)
    return firsts


def _numbers_and_counts(fit: Regression, name: str, counted: bool) -> tuple[Array, Array]:
    """A column's known numbers, and how many patients each stands for."""
    numbers = numbers_of(row_values(fit, name))  # type: ignore[arg-type]
    counts = fit.model.frame.weights if counted else np.ones(len(numbers))
    known = ~np.isnan(numbers)
    return numbers[known], counts[known]


def _roster_with_members(fit: Regression, sets: Sequence[RowSet], counted: bool) -> Table:
    """The columns that count a partition's subjects, and whether each row is in each set."""
    table = units.roster_columns(fit.model.frame, counted, False)
    return table | {"member": np.column_stack(members(fit, sets))}


def _count_each(table: Table) -> list[Array]:
    """The `units.heads` of each set's rows."""
    return [
        units.heads({name: column[member] for name, column in table.items()}, 1)
        for member in table["member"].T
    ]
