"""Which covariates are too lopsided for the tails of Wald's and the score test to be trusted.

A rare variant is the usual one: its estimate rests on the few events among its carriers, and is
far from normal. The likelihood-ratio test is much less affected.
"""

from __future__ import annotations

import numpy as np

from survform.inference.tails import critical_value
from survform.numerics import Array

# The level at which a screen's single best column is tested, before dividing by their number.
_FALSE_DISCOVERY_RATE = 0.05


@np.errstate(all="ignore")  # a constant column has no shape, and is not lopsided
def lopsided(centred: Array, weights: Array, events: Array, n_tests: int) -> Array:
    """Which of the (n, G) `centred` columns, in a screen of `n_tests`.

    `weights` is (n, G) or (n, 1), and 0 where a value is missing. `events` counts each column's.

    Without an effect, the score is nearly a sum of one draw from the column for each event. So it
    has the skewness g1 / sqrt(events) and the excess kurtosis g2 / events, where g1 and g2 are the
    column's. By Edgeworth's expansion, these change the log of its tail beyond z by about
    skewness z^3 / 6 and kurtosis z^4 / 24. A column is lopsided if either passes 1 at the z that a
    lone discovery must reach.
    """
    share = weights / weights.sum(axis=0)

    def mean(values: Array) -> Array:
        return share[:, 0] @ values if share.shape[1] == 1 else (share * values).sum(axis=0)

    deviation = centred - mean(centred)
    squared = deviation * deviation
    variance = mean(squared)
    skewness = mean(squared * deviation) / variance**1.5 / np.sqrt(events)
    kurtosis = (mean(squared * squared) / variance**2 - 3) / events
    z = critical_value(_FALSE_DISCOVERY_RATE / n_tests)
    return np.asarray((np.abs(skewness) * z**3 / 6 > 1) | (kurtosis * z**4 / 24 > 1))
