"""Exact draws from a proposal distribution times a likelihood, for many rows at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from survform.analysis.missing.covariate_models import NormalProposal, Proposal
from survform.numerics import Array
from survform.numerics.linalg import blocks_of

LogAcceptance = Callable[[Array, Array], Array]
"""From rows and a code for each, the log of the likelihood over its upper bound."""

_ROUND = 2000
"""A round tries at least this many values, since fewer would take no less time."""

_WORK = 8
"""About how many numbers it takes to judge one value, which sets the size of a block."""

_IMPOSSIBLE = -1e12
"""The log likelihood of a value that is ruled out. If all are, the proposal alone decides."""


def draw_codes(
    proposal: Proposal,
    log_acceptance: LogAcceptance,
    n_rows: int,
    n_codes: int,
    rng: np.random.Generator,
) -> Array:
    """A code for each row, with probability proportional to the proposal's times the likelihood.

    Rejection sampling settles most rows in a few tries. An early event may need thousands, so
    each round gives the rows that are left more tries. Once that costs as much as weighing every
    code, they are drawn directly. Both ways are exact, so no row is cut short.
    """
    codes = np.empty(n_rows, np.intp)
    pending = np.arange(n_rows)
    tries = 1
    while isinstance(proposal, NormalProposal) and len(pending):
        tries = max(2 * tries, _ROUND // len(pending))
        if tries >= n_codes:
            break
        for block in blocks_of(len(pending), _WORK * tries):
            rows = pending[block]
            codes[rows] = _first_accepted(proposal, log_acceptance, rows, tries, rng)
        pending = pending[codes[pending] < 0]
    if len(pending):
        for block in blocks_of(len(pending), _WORK * n_codes):
            rows = pending[block]
            codes[rows] = _direct(proposal, log_acceptance, rows, n_codes, rng)
    return codes


def _first_accepted(
    proposal: NormalProposal,
    log_acceptance: LogAcceptance,
    rows: Array,
    tries: int,
    rng: np.random.Generator,
) -> Array:
    """The first of each row's `tries` proposals that is accepted, or -1 if none is."""
    repeated = rows.repeat(tries)
    proposed = proposal.sample(repeated, rng)
    log_uniform = -rng.standard_exponential(len(repeated))
    accepted = (log_uniform < log_acceptance(repeated, proposed)).reshape(-1, tries)
    first = proposed[tries * np.arange(len(rows)) + accepted.argmax(axis=1)]
    return np.where(accepted.any(axis=1), first, -1)


def _direct(
    proposal: Proposal,
    log_acceptance: LogAcceptance,
    rows: Array,
    n_codes: int,
    rng: np.random.Generator,
) -> Array:
    """Weigh every code for each row, and invert the distribution function."""
    likelihood = log_acceptance(rows.repeat(n_codes), np.tile(np.arange(n_codes), len(rows)))
    logs = proposal.log_probabilities(rows) + np.fmax(likelihood, _IMPOSSIBLE).reshape(-1, n_codes)
    cumulative = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
    return np.sum(cumulative < rng.random((len(rows), 1)) * cumulative[:, -1:], axis=1)
