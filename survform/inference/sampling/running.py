"""The robust variance of a curve at every time, under weights that change with time.

To first order, a curve's error is a running sum over the slots. Row i's influence on k such sums is

    U_i(t) = jump_i 1[its last slot <= t] - sum over slots s <= t of Y_i(s) W_i(s) drift(s)

The variance needs the sum over independent units of U U' at every t, which would be units times
slots. But within a panel of `risksets.varying`, W_i(s) = sum_q a_iq B_q(s). With G_q(t) the running
sum of B_q times the drift, a unit's influence is

    level - sum_q held_q G_q(t)

where `held` is the total of a over its pieces at risk. Both it and `level` change only when one of
its pieces enters or leaves. So the sums over units of the products of `level` and `held` are
running sums over the entries and exits, and they give the variance at every slot.
"""

from __future__ import annotations

import numpy as np

from survform.inference.sampling.variance import Sampling
from survform.numerics import Array
from survform.numerics.linalg import group_sums
from survform.numerics.segments import Segments
from survform.risksets.varying import VaryingSets, WeightPanel


def running_covariance(
    sets: VaryingSets, sampling: Sampling, weights: Array, jump: Array, drift: Array
) -> Array:
    """(m, k, k): the covariance of the k sums up to each slot, within its own stratum.

    `weights` are the rows' final weights, and `jump` (n, k) is per unit of them. `drift` is (m, k).
    """

    def projected(by: Array) -> Array:
        """(m, k): the sum over rows of `by` times their influence."""
        jumps = sets.exits(weights * by, jump)
        return sets.strata.cumsum(jumps - sets.at_risk(weights * by)[:, None] * drift)

    # Nothing changes but at the events, so the squares are worked out there alone.
    moves = np.asarray(drift.any(axis=1))
    moves[sets.last[jump.any(axis=1)] - 1] = True
    brief = sets.among_slots(moves)
    final = weights * brief.final / sets.final
    expansion = sampling.expansion()
    squares = np.zeros((len(brief), drift.shape[1], drift.shape[1]))
    for sign, clusters, scale in expansion.squares:
        squares += sign * _squares(brief, clusters, final * scale, jump, drift[moves])
    total = brief.strata.before(squares, sets.strata.ids, np.cumsum(moves))
    for left, right in expansion.pairs():
        product = projected(left)[:, :, None] * projected(right)[:, None]
        total += (product + product.mT) / 2
    return total


def _squares(
    sets: VaryingSets, clusters: Array | None, weights: Array, jump: Array, drift: Array
) -> Array:
    """(m, k, k): the sum of U U' over the clusters, which are by default the rows."""
    units = np.arange(len(weights))
    if clusters is not None:  # a cluster is a separate unit in each stratum
        units = np.unique(clusters * len(sets.strata) + sets.row_strata, return_inverse=True)[1]
    k = drift.shape[1]
    levels = np.zeros((units.max() + 1, k))
    rises = np.zeros((len(sets), k, k))
    for panel in sets.panels(units):
        strata = panel.pieces.strata
        running = strata.cumsum(panel.by_slot[:, :, None] * drift[panel.slots, None])
        ends_row = panel.slots[panel.pieces.last - 1] == sets.last[panel.rows] - 1
        of_pieces = weights[panel.rows, None]
        jumps = np.where(ends_row[:, None], of_pieces * jump[panel.rows], 0.0)
        changes = _changes(panel, units[panel.rows], of_pieces * panel.by_piece, jumps, running)
        gained = gain_in_squares(*changes, levels, strata, running)
        rises[panel.slots] += gained - strata.lag(gained, 0.0)
    return sets.strata.cumsum(rises)


def _changes(
    panel: WeightPanel, units: Array, held: Array, jumps: Array, running: Array
) -> tuple[Array, Array, Array]:
    """The unit, the slot and the change in (level, held) of each entry and exit, in that order.

    The influence itself changes only by the `jumps`, so `level` makes up for the change in held G.
    """
    pieces = panel.pieces
    at_entry = pieces.strata.before(running, pieces.row_strata, pieces.first)
    entering = np.hstack([np.einsum("pq,pqk->pk", held, at_entry), held])
    leaving = np.hstack([jumps - np.einsum("pq,pqk->pk", held, running[pieces.last - 1]), -held])
    unit = np.tile(units, 2)
    slot = np.append(pieces.first, pieces.last - 1)
    order = np.argsort(unit * len(pieces) + slot, kind="stable")
    return unit[order], slot[order], np.vstack([entering, leaving])[order]


def gain_in_squares(
    unit: Array, slot: Array, change: Array, levels: Array, strata: Segments, running: Array
) -> Array:
    """(m, k, k): how much the sum of U U' has risen in a panel. `levels` is brought up to date."""
    m, _, k = running.shape
    owners = Segments(np.flatnonzero(np.diff(unit, prepend=-1, append=-1)))
    midway = owners.cumsum(change)
    midway[:, :k] += levels[unit]
    levels[unit[owners.stops - 1]] = midway[owners.stops - 1, :k]
    midway -= change / 2

    # With z = (level, held), the influence is z'reading. A change of d in z changes z z' by
    # d c' + c d', where c is midway between z's two values.
    reading = np.concatenate([np.broadcast_to(np.eye(k), (m, k, k)), -running], axis=1)
    half = np.zeros((m, k, k))
    for j, column in enumerate(change.T):  # a row of z z' at a time, to save memory
        products = strata.cumsum(group_sums(slot, m, column, midway))
        half += reading[:, j, :, None] * np.einsum("sz,szk->sk", products, reading)[:, None]
    return half + half.mT
