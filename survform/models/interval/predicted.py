"""What a transformation model predicts: curves, and their values, quantiles and areas."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from survform import limits
from survform.inference.delta import Prediction
from survform.inference.intervals import positive_limits, probability_limits
from survform.inference.tails import critical_value
from survform.models.interval.baseline import Transformation
from survform.models.interval.links import LINKS
from survform.models.interval.steps import MIDPOINT_NOTE, IntervalCurves, placed, rows_of, undecided
from survform.numerics import Array
from survform.numerics.linalg import group_sums
from survform.numerics.segments import Segments
from survform.risksets.table import RiskTable, Steps
from survform.storage import Storable


@dataclass(frozen=True)
class Subjects(Storable):
    """Rows to predict for: covariates (G, p), linear predictors and strata, with the fit."""

    baseline: Transformation
    error: str
    cov: Array
    x: Array
    predictor: Array
    strata: Array

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Any) -> Subjects:
        return replace(
            self, x=self.x[rows], predictor=self.predictor[rows], strata=self.strata[rows]
        )

    def steps(self, subject: Array, row: Array, errors: bool) -> Steps:
        """For pairs of a subject and a row of the baseline's table; -1 is before its first."""
        baseline = self.baseline
        z = np.append(baseline.level, -np.inf)[row] + self.predictor[subject]
        cumhaz, slope = LINKS[self.error].cumulative_hazard(z)
        std_err = np.full(len(z), np.nan)
        if errors:
            node = np.append(baseline.node, 0)[row]
            std_err = slope * baseline.std_err(node, self.x[subject], self.cov)
            std_err[np.isinf(cumhaz)] = np.nan
        survival = np.exp(-cumhaz)
        return Steps(survival, survival * std_err, cumhaz, std_err)


class TransformationCurves(IntervalCurves):
    """A model's curves for given covariates. The counts are those of each curve's stratum."""

    def __init__(
        self, title: str, labels: list[str], subjects: Subjects, errors: bool, **description: Any
    ) -> None:
        baseline = subjects.baseline
        width, remedy = int(baseline.table.groups.sizes.max()), "Use predict(times=...)."
        limits.check_result_size(len(subjects), width * (subjects.x.shape[1] + 4), title, remedy)
        table, rows = _of_strata(baseline.table, subjects.strata)
        self._subjects, self._source, self._left = subjects, rows, baseline.left[rows]
        steps = subjects.steps(table.groups.ids, rows, errors)
        sizes = np.round(table.groups.reduce(np.add, table.n_event + table.n_censor), 6)
        notes = [
            *description.pop("notes", []),
            *[MIDPOINT_NOTE] * bool((self._left < table.time).any()),
        ]
        super().__init__(title, labels, table, steps, sizes=sizes, notes=notes, **description)

    @cached_property
    def _slopes(self) -> Array:
        """Per row, the rise of the cumulative hazard with g."""
        subjects = self._subjects
        z = subjects.baseline.level[self._source] + subjects.predictor[self._table.groups.ids]
        return LINKS[subjects.error].cumulative_hazard(z)[1]

    def _steps_at(self, group: Array, time: Array, tail: str | None = None) -> Steps:
        steps, missing = super()._steps_at(group, time, tail), np.isnan(self._subjects.predictor)
        return Steps(**{k: np.where(missing[group], np.nan, v) for k, v in vars(steps).items()})

    def _smooth(self, times: Array, width: Array, ends: tuple[Array, Array], kernel: str) -> Array:
        """Where a curve reaches 0 its hazard is infinite, and that last step is left out."""
        finite, groups = self.__copy__(), self._table.groups
        cumhaz = np.where(np.isinf(self._steps.cumhaz), 0.0, self._steps.cumhaz)
        finite._steps = replace(self._steps, cumhaz=groups.accumulate(np.maximum, cumhaz))
        return IntervalCurves._smooth(finite, times, width, ends, kernel)

    def _linear_variance(self, weights: Array, of: str) -> tuple[Array, Array]:
        """By the delta method, through the levels of g and the coefficients."""
        subjects, baseline, groups = self._subjects, self._subjects.baseline, self._table.groups
        size, node = len(baseline.drift), baseline.node[self._source]
        if of == "survival":
            pull = weights * self._slopes * self._steps.survival
        else:  # rows past the end of a curve repeat its last finite value, as in `_smooth`
            over = np.isinf(self._steps.cumhaz)
            last = groups.accumulate(np.maximum, np.where(over, -1, np.arange(len(over))))
            pull = np.bincount(last + 1, weights, len(over) + 1)[1:] * self._slopes
        on_levels = group_sums(
            node * len(groups) + groups.ids, size * len(groups), np.nan_to_num(pull)
        )
        on_levels = on_levels.reshape(size, -1)
        lean = on_levels.sum(axis=0)[:, None] * subjects.x - on_levels.T @ baseline.drift
        cross, spread = on_levels.T @ baseline.variance.cross, lean @ subjects.cov
        own, shared = baseline.variance.products(on_levels[1:])
        own = np.where(np.isnan(subjects.predictor), np.nan, own)
        own += np.einsum("ij,ij->i", lean, spread + 2 * cross)
        return np.maximum(own, 0.0), shared + (spread + cross) @ lean[0] + lean @ cross[0]


def _of_strata(table: RiskTable, strata: Array) -> tuple[RiskTable, Array]:
    """A table with the rows of each of `strata` in turn, and where those rows came from."""
    groups = Segments.from_sizes(table.groups.sizes[strata])
    rows = np.arange(groups.bounds[-1]) + (table.groups.starts[strata] - groups.starts)[groups.ids]
    entries = None if table.entries is None else _of_strata(table.entries, strata)[0]
    return replace(rows_of(table, groups, rows), entries=entries), rows


def at_times(
    subjects: Subjects,
    kind: str,
    times: Array,
    alpha: float | None,
    place: str | None,
    conf_type: str,
) -> Prediction:
    """(G, times) "survival" or "cumhaz"; NaN where the baseline is not known."""
    baseline, table, groups = (
        subjects.baseline,
        subjects.baseline.table,
        subjects.baseline.table.groups,
    )
    stratum, time = np.broadcast_arrays(np.arange(len(groups))[:, None], times)
    falls = table.time if place is None else placed(baseline.left, table.time, place)
    position = groups.search(falls, stratum, time)
    row = np.where(position > groups.starts[stratum], position - 1, -1)
    open_ended = baseline.level[groups.stops - 1] < np.inf
    unknown = (time > table.time[groups.stops - 1][stratum]) & open_ended[stratum]
    if place is None:
        unknown |= undecided(table, baseline.left, stratum, time)
    out, everyone = np.empty((2, len(subjects), len(times))), np.arange(len(subjects))
    for k in range(len(times)):
        steps = subjects.steps(everyone, row[subjects.strata, k], alpha is not None)
        pair = (
            (steps.survival, steps.std_err)
            if kind == "survival"
            else (steps.cumhaz, steps.cumhaz_se)
        )
        out[:, :, k] = np.where(unknown[subjects.strata, k], np.nan, pair)
    if alpha is None:
        return Prediction(out[0])
    z = critical_value(alpha)
    if kind == "survival":
        return Prediction(out[0], out[1], *probability_limits(out[0], out[1], z, conf_type))
    return Prediction(out[0], out[1], *positive_limits(out[0], out[1], z))


def quantiles(
    subjects: Subjects, probs: Array, alpha: float | None, place: str | None, conf_type: str
) -> Prediction:
    """(G, probs). Limits invert those of the curve, and so come without a standard error."""
    baseline, groups, strata = subjects.baseline, subjects.baseline.table.groups, subjects.strata
    needed = LINKS[subjects.error].inverse(-np.log1p(-probs)) - subjects.predictor[:, None]
    position = groups.search(baseline.level, strata[:, None], needed - 1e-9, "left")
    falls = placed(baseline.left, baseline.table.time, "midpoint" if place is None else place)
    reached = position < groups.stops[strata, None]
    estimate = np.where(reached, np.append(falls, np.nan)[position], np.nan)
    if alpha is None:
        return Prediction(estimate)
    batches = _batches(subjects, True, conf_type=conf_type, alpha=alpha)
    bounds = np.concatenate([curves.quantile(probs)[["lower", "upper"]] for curves in batches])
    lower, upper = bounds.T.reshape(2, *estimate.shape)
    return Prediction(estimate, np.full(estimate.shape, np.nan), lower, upper)


def restricted_means(
    subjects: Subjects, taus: Array, alpha: float | None, place: str | None
) -> Prediction:
    """(G, taus): the area under each curve; NaN past the end of one that has not reached 0."""
    parts = []
    for curves in _batches(subjects, False):
        last, open_ended = curves._last_times, curves._survival[curves._table.groups.stops - 1] > 0
        curves = curves.with_mass_at("midpoint" if place is None else place)
        part = np.zeros((2, len(last), len(taus)))
        for k, tau in enumerate(taus):
            part[0, :, k], widths = curves._areas(tau)
            if alpha is not None:
                part[1, :, k] = np.sqrt(curves._variance(widths, "survival"))
        parts.append(np.where(open_ended[:, None] & (last[:, None] < taus), np.nan, part))
    area, std_err = np.concatenate(parts, axis=1)
    return Prediction(area) if alpha is None else Prediction.wald(area, std_err, alpha)


def _batches(subjects: Subjects, errors: bool, **options: Any) -> Iterator[TransformationCurves]:
    """The subjects' curves, a few at a time, so that memory does not grow with their number."""
    step = max(1, 200_000 // len(subjects.baseline.level))
    for start in range(0, len(subjects), step):
        batch = subjects[start : start + step]
        yield TransformationCurves("The curves", [""] * len(batch), batch, errors, **options)
