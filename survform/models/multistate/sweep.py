"""The state probabilities of many rows at a few times, by one pass along the steps.

The probabilities depend on a linear predictor for each transition, so there is no one number to
interpolate in. Instead each step moves thousands of rows at once, which lie along the last axis
of every array. A step with one transition is then a few passes over a vector, and not a matrix
exponential for each row. Only the present step is held, where `occupancy` holds whole curves.

The increment a_h and the *slope* are defined in `one_step`. With one transition, from state i to
state j, the slope is a_h p_i exp(-a_h) out of i and into j. With several, Simpson's rule gives it.
Every derivative follows from the slopes: they are carried forwards for each row's own
variance, and backwards (reverse-mode differentiation) for the gradient of a mean over rows.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from survform.models.multistate.one_step import by_baseline, increment, simpson_slopes
from survform.models.multistate.products import exponential, generator
from survform.numerics import Array

_SMALL_RATE = 0.25
"""Up to this total rate, a dozen terms of Taylor's series give the exponential in full."""
_LAST_TERM = 1e-14
"""The size, relative to the first term, at which the series is cut off."""


class Sweep:
    """r rows that start from `initial` (r, k), with the linear predictors `eta` (r, h).

    `shared` gives for each transition the one whose baseline it has, which is usually itself.

    `carried` is (k, c, r), and each step multiplies all of it by its matrix. For c = 0 it has the
    probabilities. Given the `width` of the covariates it also has, for each transition, their
    derivative by its linear predictor, and the same with each step's part times the risk set's
    means. `noise` (k, k, r) is then the variance that comes from the increments.

    If `tape` is made a list, it keeps of each step what `backward` needs.
    """

    def __init__(
        self, pairs: Array, eta: Array, initial: Array, shared: Any, width: int | None
    ) -> None:
        self.shared = list(shared)
        self.tape: list[tuple[Any, Array]] | None = None
        self.pairs = pairs.tolist()
        self.eta = np.ascontiguousarray(eta.T)
        self.width = width
        r, k = initial.shape
        h = len(pairs)
        self.carried = np.zeros((k, 1 if width is None else 1 + h * (1 + width), r))
        self.carried[:, 0] = initial.T
        self.noise = np.zeros((k, k, 0 if width is None else r))

    def step(self, moving: list[int], log_hazard: Array, noise: Array, mean: Array) -> None:
        """Take a step in which the transitions `moving` have events. The rest is by transition:
        the log increment at a predictor of 0, its variance, and the risk set's means."""
        states, slopes = self.move(moving, log_hazard)
        if self.width is None:
            return

        # log a_h moves with the coefficients by x less the risk set's mean. Keep both parts.
        for h, slope in zip(moving, slopes, strict=True):
            start = 1 + h * (1 + self.width)
            terms = np.append(1.0, mean[h])[:, None]
            for i, of_state in zip(states, slope, strict=True):
                self.carried[i, start : start + len(terms)] += terms * of_state

        # Each baseline's increment is noisy, and adds slope slope' times its variance.
        for h, slope in by_baseline([self.shared[h] for h in moving], slopes).items():
            for i, left in zip(states, noise[h] * slope, strict=True):
                for j, right in zip(states, slope, strict=True):
                    self.noise[i, j] += left * right

    def move(self, moving: list[int], log_hazard: Array) -> tuple[Any, list[Array]]:
        """All of a `step` that a sweep without errors needs."""
        rates = [increment(self.eta[h] + log_hazard[h]) for h in moving]
        move = self._move_one if len(moving) == 1 else self._move_several
        return move(moving, rates)

    def _move_one(self, moving: list[int], rates: list[Array]) -> tuple[Any, list[Array]]:
        """Take a step of one transition. With errors, give the states that change, and slopes."""
        origin, target = self.pairs[moving[0]]
        staying = np.exp(-rates[0])
        leaving = -np.expm1(-rates[0])
        errors = self.width is not None
        moved = [self.carried]
        if errors:  # a variance V becomes M' V M, so it is moved along both its axes
            moved += [self.noise, self.noise.swapaxes(0, 1)]
        for values in moved:
            values[target] += values[origin] * leaving
            values[origin] *= staying
        if not errors and self.tape is None:
            return (), []
        slope = rates[0] * self.carried[origin, 0]
        if self.tape is not None:
            self.tape.append((slope, leaving))
            return (), []
        return (origin, target), [np.array([-slope, slope])]

    def _move_several(self, moving: list[int], rates: list[Array]) -> tuple[Any, list[Array]]:
        """As `_move_one`, for transitions whose events are tied."""
        pairs = [self.pairs[h] for h in moving]
        before = self.carried[:, 0]
        half = _exponential(pairs, np.array(rates) / 2, len(before))
        whole = np.einsum("ijr,jkr->ikr", half, half)
        self.carried = np.einsum("icr,ikr->kcr", self.carried, whole)
        if self.width is None and self.tape is None:
            return (), []
        if self.width is not None:
            self.noise = np.einsum(
                "ikr,ilr->klr", whole, np.einsum("ijr,jlr->ilr", self.noise, whole)
            )
        slopes = simpson_slopes(pairs, rates, before, self.carried[:, 0], half, whole)
        if self.tape is not None:
            self.tape.append((slopes, whole))
        return range(len(before)), slopes

    def backward(self, moving: list[int], effect: Array) -> list[Array]:
        """Undo the last step on the tape. `effect` (k, c, r) is how c sums move with the
        probabilities after it, and becomes the same before it. The result has, for each of
        `moving`, the (c, r) derivative of the sums by its log increment."""
        assert self.tape is not None
        slopes, moves = self.tape.pop()
        if len(moving) == 1:
            origin, target = self.pairs[moving[0]]
            gap = effect[target] - effect[origin]
            effect[origin] += moves * gap
            return [np.multiply(gap, slopes, out=gap)]
        derivatives = [np.einsum("ir,icr->cr", slope, effect) for slope in slopes]
        effect[:] = np.einsum("ikr,kcr->icr", moves, effect)
        return derivatives

    def probability(self, state: int) -> Array:
        """(r,): that of `state`, rescaled so that rounding errors do not spoil the total of 1."""
        return self.carried[state, 0] / self.carried[:, 0].sum(axis=0)

    def gradient(self, state: int, x: Array) -> Array:
        """(r, h, width): that of a state's probability by each transition's coefficients, from the
        covariates `x`, which broadcast to that shape."""
        parts = self.carried[state, 1:].T.reshape(len(x), len(self.pairs), -1)
        return parts[:, :, :1] * x - parts[:, :, 1:]


def _exponential(pairs: list[list[int]], rates: Array, k: int) -> Array:
    """(k, k, r): the exponential of the generators that have (len(pairs), r) `rates`.

    Nearly all are small, and take a few terms of Taylor's series, in which only the few entries of
    `pairs` are multiplied. The rest go to `products.exponential`, which multiplies whole matrices.
    """
    size = rates.sum(axis=0)
    large = size > _SMALL_RATE
    small = rates * ~large
    norm = 2 * size[~large].max(initial=0.0)  # of the largest generator, by its absolute row sums
    term = np.eye(k)[:, :, None].repeat(len(size), axis=2)
    out = term.copy()
    order = 1
    bound = 1.0  # on the next term, A^order / order!, relative to the first
    while bound > _LAST_TERM:
        following = np.zeros(term.shape)
        for (origin, target), rate in zip(pairs, small / order, strict=True):
            flow = term[:, origin] * rate
            following[:, target] += flow
            following[:, origin] -= flow
        term = following
        out += term
        order += 1
        bound *= norm / order
    if large.any():
        matrices = np.zeros((large.sum(), k, k))
        matrices[:, *np.transpose(pairs)] = rates[:, large].T
        out[:, :, large] = exponential(generator(matrices)).transpose(1, 2, 0)
    return out
