"""The state probabilities of a `StateForecast`: of each row, or of their mean.

A group's curve is P(t) = sum p_i P_i(t), over a population with the shares p_i. Its gradient is
the same sum of the rows' gradients, followed by each row's distance P_i - P from the mean, as in
`prediction.average`. A single row's model-based variance has a formula, and needs no gradient.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from survform import limits
from survform.curves.states import Occupancy, StateCurves, standard_errors
from survform.curves.timeline import Timeline
from survform.errors import StorageError, warn
from survform.numerics import Array
from survform.numerics.linalg import column_products, group_sums
from survform.numerics.segments import Segments
from survform.numerics.steps import EXACT_WORK, between_knots, knots_among
from survform.prediction.average import Population
from survform.prediction.profile_labels import LabelledByRows

ROUNDING = 1e-12
"""A probability no further than this outside [0, 1] is so only by rounding error."""

_STEPS_AT_ONCE = 16
"""Gradients are formed for this many steps together. Each has a column for every state."""
_FEWEST_KNOTS = 30
"""However dear a variance is, it is exact at this many steps, and interpolated only between."""

NOT_PROBABILITIES = (
    "Some probabilities are negative, because under stype=1 a step can take more than everyone out "
    "of a state. Use the default, stype=2."
)


class PredictedStates(LabelledByRows, StateCurves):
    """State probabilities that a model predicts, with a group for each row or each setting.

    Each group is the mean of one of its parts over a population, which may be a single row.
    """

    def __init__(
        self, title: str, labels: list[str], states: list[str], forecast: Any, **options: Any
    ) -> None:
        """`forecast` has a curve for each group, or is a pair of the parts and the population."""
        self._heading = title
        self._source = forecast
        if isinstance(forecast, tuple):
            times, values = zip(*map(self._mean, forecast[0]), strict=True)
            curves = Segments.from_sizes(np.array([len(time) for time in times]))
            timeline, p = Timeline(curves, np.concatenate(times)), np.concatenate(values)
        else:
            work = forecast[:]  # a copy, which takes its work arrays with it
            timeline, p = work.timeline, work.probability
        std_err = standard_errors(work.variance(), p) if self._in_closed_form else None
        origin = (forecast[0][0] if isinstance(forecast, tuple) else forecast).origin
        occupancy = Occupancy(timeline, p, std_err, np.zeros(len(labels), bool), origin)
        super().__init__(labels, states, occupancy, **options)
        if (p < -ROUNDING).any():
            self.notes.append(NOT_PROBABILITIES)
            warn(self.notes[-1])

    @property
    def _in_closed_form(self) -> bool:
        """Whether each group is one row with a model-based variance, for which there is a
        formula.
        """
        return not isinstance(self._source, tuple) and self._source.fit is None

    def _part(self, group: int) -> tuple[Any, Population]:
        """The forecast of the rows whose mean is a group's curve, and their population."""
        if isinstance(self._source, tuple):
            return self._source[0][group], self._source[1]
        return self._source[group : group + 1], Population(np.ones(1))

    def _mean(self, part: Any) -> tuple[Array, Array]:
        """The times at which any row steps while all are known, and the mean probabilities."""
        lines = part[np.unique(part.stratum, return_index=True)[1]].timeline
        time = np.unique(lines.time[lines.time <= lines.ends.min()])
        share = self._source[1].share
        row_batches = part.mean_batches(0)
        mean = 0.0
        others = part.others(row_batches, part.width)
        remedy = "Give a sample as newdata, or round the times."
        steps = np.array([part[rows].batch_steps() for rows in row_batches], int)
        swept = sum(len(rows) for rows, count in zip(row_batches, steps, strict=True) if count)
        limits.check_work(swept, steps.max(initial=0), "The mean curve", remedy, cost=4)
        limits.check_work(sum(map(len, others)), len(time), "The mean curve", remedy, cost=10)
        for rows in row_batches:
            mean += part[rows].batch_total(share[rows], time)
        for rows in others:
            block = part[rows]
            mean += np.tensordot(share[rows], block.probability[block.timeline.locate(time)[0]], 1)
        return time, mean / np.sum(mean, axis=1, keepdims=True)

    def _gradient(self, group: int, steps: Array, weights: Array) -> Array:
        """The gradient of g sums over `steps` of a group's probabilities, for each state.

        `weights` is (len(steps), g). The result has a column for each sum and state.
        """
        part, population = self._part(group)
        values = self._values
        times = values.timeline.time[steps]
        means = (weights.T @ values.probability[steps]).ravel()
        model = 0.0
        distance = np.empty((len(part), len(means)))
        row_batches = part.mean_batches(len(means))
        for rows in row_batches:
            gradient, sums = part[rows].batch_gradient(population.share[rows], times, weights)
            model = model + gradient
            distance[rows] = sums - means
        for rows in part.others(row_batches, part.width * weights.shape[1]):
            block = part[rows]
            at = block.timeline.locate(times)[0]
            terms = np.tile(weights, (len(at), 1))
            share = population.share[rows].repeat(len(steps))
            model += block.gradient(group_sums(at.ravel(), len(block.probability), share, terms))
            gap = block.probability[at] - values.probability[steps]
            distance[rows] = np.einsum("rtk,tg->rgk", gap, weights).reshape(len(at), -1)
        return np.vstack([model, distance])

    def _covariance(self, gradient: Array) -> tuple[Array, Array]:
        """The two factors of the covariance of the sums that have this `_gradient`."""
        part, population = self._part(0)
        return population.covariance(part, gradient)

    def _each_step(self, group: int, steps: Array) -> Iterator[Array]:
        """The gradients of the probabilities at `steps`, a few steps at a time."""
        for block in np.array_split(steps, -(-len(steps) // _STEPS_AT_ONCE)):
            yield self._gradient(group, block, np.eye(len(block)))

    def _errors(self, step: Array) -> Array:
        """(len(step), k) standard errors. Each step takes a pass over the rows, so among many
        steps they are interpolated.
        """
        if self._in_closed_form:
            return super()._errors(step)
        variance = np.empty((len(step), len(self._names)))
        owner = self._values.timeline.curves.ids[step]
        for group in np.unique(owner):
            wanted, back = np.unique(step[owner == group], return_inverse=True)
            part = self._part(group)[0]
            affordable = int(EXACT_WORK / len(part) / part.width / 4)
            knots = knots_among(len(wanted), max(affordable, _FEWEST_KNOTS))
            blocks = [
                column_products(*self._covariance(g)) for g in self._each_step(group, wanted[knots])
            ]
            at_knots = np.concatenate(blocks).reshape(len(knots), -1)
            variance[owner == group] = between_knots(knots, at_knots, len(wanted))[back]
        return standard_errors(variance, self._values.probability[step])

    def _sum_variances(self, weights: Array, reference: int) -> tuple[Array, Array]:
        owner = self._values.timeline.curves.ids
        pairs = []
        for group in range(len(self.groups)):
            steps = np.flatnonzero((owner == group) & (weights != 0))
            pairs.append(self._covariance(self._gradient(group, steps, weights[steps, None])))
        variance = [column_products(left, right) for left, right in pairs]
        shared = [column_products(left, pairs[reference][1]) for left, _ in pairs]
        return np.array(variance), np.array(shared)

    def _area_variance(self, widths: Array) -> Array:
        if not self._in_closed_form:
            return super()._area_variance(widths)
        # The work arrays are cached on a copy, and so are freed with it.
        return replace(self._source).area_variance(widths)

    def _band_times(self, group: int, low: float, high: float) -> Array:
        """Only the knots, since a standard error takes a pass over the rows too."""
        time = super()._band_times(group, low, high)
        return time[knots_among(len(time), self._band_knots)]

    def _step_covariance(self, group: int, steps: Array) -> Array:
        left, right = self._covariance(np.hstack(list(self._each_step(group, steps))))
        k = len(self._names)
        return np.array([left[:, state::k].T @ right[:, state::k] for state in range(k)])

    def _band_moments(self, group: int, time: Array, knots: Array) -> tuple[Array, Array, Array]:
        if len(knots) < len(time):
            return super()._band_moments(group, time, knots)
        # The variances are on the covariance's diagonal, which spares a second pass.
        steps = self._values.locate(time)[0][group]
        p = self._values.probability[steps]
        cov = self._step_covariance(group, steps)
        return p, standard_errors(np.einsum("ktt->tk", cov), p) ** 2, cov

    def _as_saved(self, rows: bool) -> Self:
        if not rows and not self._in_closed_form:
            raise StorageError(
                "The standard errors of these curves need the rows. Save with rows=True, or use "
                "at()."
            )
        return self if rows else self._anonymous()
