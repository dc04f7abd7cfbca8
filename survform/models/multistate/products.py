"""Linear recurrences along a sequence of small matrices, without a loop over the sequence.

Neighbouring matrices are multiplied in pairs, the pairs in pairs, and so on (the work-efficient
prefix scan of Blelloch 1990). Nothing is inverted, so a matrix may be singular, and a matrix of
zeros starts the recurrence afresh: that is how several curves share one sequence.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from survform.numerics import Array

_EXTRA_HALVINGS = 5
"""A generator is halved until its largest rate is below 2**-5, and so its norm below 2**-4."""
_TAYLOR_TERMS = 9
"""At that norm the first term left out, 2**-40 / 10!, is below rounding error."""


class Chain:
    """The (m, k, k) matrices T[0], T[1], ..., which act on row vectors from the right.

    ``levels[j][b]`` is the product of block b of 2**j neighbouring matrices.
    """

    def __init__(self, matrices: Array) -> None:
        self.levels = [matrices]
        while len(self.levels[-1]) > 1:
            last = self.levels[-1]
            self.levels.append(last[:-1:2] @ last[1::2])

    def forward(self, jumps: Array) -> Array:
        """``x[t] = x[t - 1] @ T[t] + jumps[t]``, for (m, r, k) jumps."""
        return self._scan(jumps, np.matmul)

    def covariance(self, jumps: Array) -> Array:
        """``v[t] = T[t]' @ v[t - 1] @ T[t] + jumps[t]``, for (m, k, k) jumps."""
        return self._scan(jumps, lambda v, matrix: matrix.mT @ v @ matrix)

    def backward(self, widths: Array) -> Array:
        """``a[t] = widths[t] I + T[t + 1] @ a[t + 1]``: how a jump at t moves ``widths @ x``.

        With (m, g) `widths`, the g results stand side by side.
        """
        # Reversed in time and transposed, this is the recurrence of `forward`.
        following = np.roll(self.levels[0], -1, axis=0)[::-1].mT
        jumps = np.kron(widths[::-1].reshape(len(widths), -1, 1), np.eye(following.shape[1]))
        return Chain(following).forward(jumps)[::-1].mT

    def _scan(self, jumps: Array, move: Callable[[Array, Array], Array], level: int = 0) -> Array:
        """Solve ``x[t] = move(x[t - 1], T[t]) + jumps[t]``, with the matrices of `level`.

        Each pair of steps is merged into one, and that recurrence of half the length gives x at
        the odd steps. Each even step then follows from the odd one before it.
        """
        out = jumps.astype(float)
        if len(jumps) > 1:
            matrices = self.levels[level]
            pairs = move(jumps[:-1:2], matrices[1::2]) + jumps[1::2]
            out[1::2] = self._scan(pairs, move, level + 1)
            out[2::2] += move(out[1:-1:2], matrices[2::2])
        return out

    def carried(self, owner: Array, step: Array, jumps: Array) -> Array:
        """Many sparse `forward` recurrences: each one's value just before each of its jumps.

        The entries are distinct (owner, step) pairs in ascending order, with (n, k) `jumps`.
        The cost is O(n k^2 log m), however the entries are shared among the owners.
        """
        return _times(self._arriving(owner, step, jumps, 0), self.levels[0][step])

    def _arriving(self, owner: Array, step: Array, jumps: Array, level: int) -> Array:
        """Each owner's value at the start of the block that `step` numbers on this level.

        `jumps` is what the owner gains within that block, as it stands at the block's end. As in
        `_scan`, blocks are merged in pairs, but only those in which the owner has an entry.
        """
        out = np.zeros(jumps.shape)
        # Nothing arrives at an owner's only entry, so such owners drop out.
        same = owner[1:] == owner[:-1]
        shared = np.flatnonzero(np.append(same, False) | np.append(False, same))
        if not len(shared):
            return out
        owner, step, jumps = owner[shared], step[shared], jumps[shared]
        matrices = self.levels[level]

        # An owner has one or two entries in a merged block. Take them to its end, and add them.
        block = step >> 1
        odd = (step & 1).astype(bool)
        is_second = np.append(False, (owner[1:] == owner[:-1]) & (block[1:] == block[:-1]))
        firsts = np.flatnonzero(~is_second)
        seconds = np.flatnonzero(is_second)
        parent = np.cumsum(~is_second) - 1
        at_end = jumps.copy()
        early = np.flatnonzero(~odd & (step + 1 < len(matrices)))
        at_end[early] = _times(jumps[early], matrices[step[early] + 1])
        merged = at_end[firsts]
        merged[parent[seconds]] += at_end[seconds]

        # What arrives at a merged block must cross its first half to reach its second.
        value = self._arriving(owner[firsts], block[firsts], merged, level + 1)[parent]
        late = np.flatnonzero(odd)
        value[late] = _times(value[late], matrices[step[late] - 1])
        value[seconds] += jumps[seconds - 1]
        out[shared] = value
        return out


def _times(vectors: Array, matrices: Array) -> Array:
    """Each of (n, k) row vectors times its one of (n, k, k) matrices."""
    return np.einsum("ij,ijk->ik", vectors, matrices)


def generator(rates: Array) -> Array:
    """(m, k, k) rates from state to state, with a diagonal that makes each row sum to zero."""
    out = rates * (1 - np.eye(rates.shape[1]))
    np.einsum("tkk->tk", out)[:] = -out.sum(axis=2)
    return out


def exponential(generators: Array) -> Array:
    """The exponential of each (k, k) generator, by scaling and squaring.

    `scipy.linalg.expm` would take them one at a time.
    """
    size = -np.einsum("tkk->tk", generators).min(axis=1)
    halvings = np.where(size > 0, np.maximum(np.frexp(size)[1] + _EXTRA_HALVINGS, 0), 0)
    small = np.ldexp(generators, -halvings[:, None, None])
    identity = np.eye(generators.shape[1])
    # Taylor's series, by Horner's rule.
    out = identity + small / _TAYLOR_TERMS
    for term in range(_TAYLOR_TERMS - 1, 0, -1):
        out = identity + small @ out / term
    todo = np.flatnonzero(halvings)
    for done in range(1, halvings.max(initial=0) + 1):
        square = out[todo] @ out[todo]
        # Each row must sum to 1, and every squaring would double its error.
        out[todo] = square / square.sum(axis=2, keepdims=True)
        todo = todo[halvings[todo] > done]
    return out
