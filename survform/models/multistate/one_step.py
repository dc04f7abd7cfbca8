"""What one event time does to a row's state probabilities, in a multi-state Cox model.

Transition h has the increment a_h = exp(eta_h) dH_h. With A the generator that has those off its
diagonal, the row vector of probabilities p becomes p exp(A). Its *slope* by the log of a_h, for a
transition from state i to state j, is

    a_h * integral over s from 0 to 1 of  [p exp(s A)]_i (e_j - e_i) exp((1 - s) A)

where e_i is the unit row vector of state i. Every standard error follows from the slopes. Both
ways of going along the steps, `occupancy` and `sweep`, take their definitions from here.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from survform.numerics import Array

_LOG_CERTAIN = np.log(1e20)
"""The log of an increment that leaves nobody behind, and whose square is still finite."""


def increment(log_increment: Array) -> Array:
    """a_h from its log, capped so that an extreme linear predictor cannot overflow."""
    return np.exp(np.minimum(log_increment, _LOG_CERTAIN))


def simpson_slopes(
    pairs: Iterable[Sequence[int]],
    increments: Iterable[Array],
    before: Array,
    after: Array,
    half: Array,
    whole: Array,
) -> list[Array]:
    """The (k, n) slope of each transition in `pairs`, for n separate steps, by Simpson's rule.

    `before` and `after` are the (k, n) probabilities, and `half` and `whole` are exp(A / 2) and
    exp(A), which are (k, k, n). The rule is exact for a step with one transition, whose integrand
    is constant.
    """
    middle = np.einsum("in,ikn->kn", before, half)
    identity = np.eye(len(before))[:, :, None]
    # At s = 0, 1/2 and 1: p exp(s A) times Simpson's weight, and the rest, exp((1 - s) A).
    points = (before, whole), (4 * middle, half), (after, identity)
    return [
        size / 6 * sum(p[origin] * (rest[target] - rest[origin]) for p, rest in points)
        for (origin, target), size in zip(pairs, increments, strict=True)
    ]


def by_baseline(baselines: Iterable[int], slopes: Iterable[Array]) -> dict[int, Array]:
    """The slope by each baseline's log increment: the sum over the transitions that share it."""
    totals: dict[int, Array] = {}
    for baseline, slope in zip(baselines, slopes, strict=True):
        totals[baseline] = totals[baseline] + slope if baseline in totals else slope
    return totals
