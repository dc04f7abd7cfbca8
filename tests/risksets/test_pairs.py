"""Concordant pairs, against a comparison of every pair."""

import numpy as np
import pytest
from scipy import stats

from survform.numerics import dominance
from survform.risksets import RiskSets
from survform.risksets.pairs import count_pairs


@pytest.fixture(params=["short", "long"])
def blocks(request, monkeypatch):
    """Also treat a short sequence as a long one is: in long blocks, a few at a time."""
    if request.param == "long":
        monkeypatch.setattr(dominance, "_LONG", 0)
        monkeypatch.setattr(dominance, "_CACHED_BYTES", 256)


@pytest.mark.parametrize("n_keys", [1, 2, 16, 17, 64, 65, 255, 256, 257, 4096, 4097, 70_000])
@pytest.mark.parametrize("weighted", [False, True])
def test_each_items_inversions_whatever_the_number_of_digits(blocks, n_keys, weighted):
    rng = np.random.default_rng(n_keys)
    n = 700
    key = (n_keys * rng.random(n) ** 3).astype(int)  # skewed, so that many groups are empty
    key[rng.integers(n)] = n_keys - 1
    earlier, later = rng.normal(size=(2, n)) if weighted else rng.integers(-1, 2, (2, n), np.int8)
    pairs = np.triu(key[:, None] > key) * np.outer(earlier, later).astype(float)
    found = dominance.inversions_by_item(key, earlier, later)
    np.testing.assert_allclose(found, pairs.sum(axis=0) + pairs.sum(axis=1), atol=1e-10)


def test_every_pair_of_a_falling_sequence_is_an_inversion():
    n = 70_001
    ones = np.ones(n, np.int8)
    assert (dominance.inversions_by_item(np.arange(n)[::-1], ones, ones) == n - 1).all()


@pytest.mark.parametrize("n", [33, 64, 65, 700])
@pytest.mark.parametrize("tied_scores", [False, True])
@pytest.mark.parametrize("design", ["plain", "weights", "strata", "late", "weights strata late"])
def test_each_rows_pairs(blocks, n, tied_scores, design):
    rng = np.random.default_rng(n)
    time = rng.integers(1, 25, n).astype(float)
    risk = rng.integers(-9, 9, n).astype(float) if tied_scores else rng.normal(size=n)
    event = rng.random(n) < 0.7
    weights = rng.exponential(size=n) if "weights" in design else np.ones(n)
    strata = rng.integers(0, 3, n) if "strata" in design else np.zeros(n, int)
    start = np.floor(time * rng.random(n)) if "late" in design else None

    outlasts = (time[:, None] < time) | ((time[:, None] == time) & ~event)
    if start is not None:
        outlasts &= start < time[:, None]
    pairs = np.outer(weights * event, weights) * outlasts * (strata[:, None] == strata)
    sign = np.sign(risk[:, None] - risk)
    credit = pairs * (sign + 1) / 2
    excess = credit - credit.sum() / pairs.sum() * pairs

    counts = count_pairs(RiskSets(time, event, start, strata), risk, weights)
    found = [counts.discordant, counts.tied_risk, counts.concordant]
    np.testing.assert_allclose(found, [pairs[sign == s].sum() for s in (-1, 0, 1)], atol=1e-9)
    influence = (excess + excess.T).sum(axis=0) / pairs.sum()
    np.testing.assert_allclose(counts.influence, influence, atol=1e-13)


@pytest.mark.parametrize("days", [False, True])
def test_a_large_uncensored_sample_has_the_pairs_of_kendalls_tau(days):
    rng = np.random.default_rng(0)
    n = 100_000
    risk = rng.normal(size=n)
    time = 300 * rng.exponential(np.exp(-risk / 2))
    time = np.ceil(time) if days else time
    counts = count_pairs(RiskSets(time, np.ones(n, bool)), risk, np.ones(n))
    comparable = counts.concordant + counts.discordant
    tau_b = (counts.concordant - counts.discordant) / np.sqrt(comparable * n * (n - 1) / 2)
    np.testing.assert_allclose(tau_b, -stats.kendalltau(risk, time).statistic, rtol=1e-12)


def test_infinite_scores_are_tied_only_with_each_other():
    risk = np.array([np.inf, np.inf, 1.0, -np.inf, -np.inf])
    counts = count_pairs(RiskSets(np.arange(5.0), np.ones(5, bool)), risk, np.ones(5))
    assert (counts.concordant, counts.tied_risk, counts.discordant) == (8, 2, 0)


def test_a_constant_score_has_no_concordant_pair_whatever_the_weights():
    rng = np.random.default_rng(0)
    n = 5000
    sets = RiskSets(rng.integers(1, 1000, n).astype(float), rng.random(n) < 0.5)
    assert count_pairs(sets, np.ones(n), np.exp(5 * rng.normal(size=n))).concordant == 0


def test_rounding_error_is_a_tie_even_if_nearly_all_scores_are_zero():
    n = 20_000
    exact = np.zeros(n)
    exact[20:40] = np.arange(1, 21)
    rounded = np.where(np.arange(n) < 20, 0.1 + 0.2 - 0.3, exact)
    sets = RiskSets(np.arange(float(n)), np.ones(n, bool))
    # The 20 positive scores lead all later zeros, and no other pair is concordant.
    assert count_pairs(sets, rounded, np.ones(n)).concordant == 20 * (n - 40)
