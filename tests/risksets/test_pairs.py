"""Concordant pairs of unweighted rows, against a comparison of every pair."""

import numpy as np
import pytest

from survform.risksets import RiskSets
from survform.risksets.pairs import count_pairs


@pytest.mark.parametrize("n", [33, 64, 65, 700])
def test_each_rows_pairs_are_counted_whether_or_not_the_rows_fill_whole_words(n):
    rng = np.random.default_rng(n)
    time, risk = rng.integers(1, 40, (2, n)).astype(float)
    event = rng.random(n) < 0.7
    outlasts = (time[:, None] < time) | ((time[:, None] == time) & ~event)
    pairs = event[:, None] & outlasts
    credit = pairs * (np.sign(risk[:, None] - risk) + 1) / 2
    excess = credit - credit.sum() / pairs.sum() * pairs

    counts = count_pairs(RiskSets(time, event), risk, np.ones(n))
    assert counts.concordant == (credit == 1).sum()
    np.testing.assert_allclose(counts.influence, (excess + excess.T).sum(axis=0) / pairs.sum())
