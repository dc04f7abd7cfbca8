"""The shortcuts for large arrays give the order and the ties that their definitions do."""

import numpy as np
import pytest

from survform.data.response import NEAR_TIE, near_ties
from survform.numerics.segments import Segments
from survform.numerics.sorting import order_of


@pytest.mark.parametrize("kind", ["positive", "signed", "close", "special", "vast integers"])
def test_the_order_is_that_of_a_stable_sort(kind):
    rng = np.random.default_rng(0)
    normal = rng.normal(size=30_000)
    values = {
        "positive": np.abs(normal).round(4),
        "signed": normal,
        "close": normal.round(2) + 1e-13 * rng.normal(size=len(normal)),
        "special": np.where(normal > 0, normal, rng.choice([np.nan, np.inf, -np.inf], len(normal))),
        "vast integers": 2**62 + rng.integers(0, 10**6, len(normal)),
    }[kind]
    assert (order_of(values) == np.argsort(values, kind="stable")).all()


def test_a_chain_of_near_ties_takes_its_smallest_time():
    nudge = 0.9 * NEAR_TIE  # the mean of the distinct finite times is 4 / 3
    times = np.array([-np.inf, 0, 1, 1, 1 + nudge, 1 + nudge, 1 + 2 * nudge, 2, 2, 3, np.inf])
    moved, targets = near_ties(times, "t")
    assert moved.tolist() == [4, 5, 6] and targets.tolist() == [1, 1, 1]


def test_pieces_are_totalled_between_their_cuts():
    pieces = Segments.from_sizes(np.array([4, 0, 3]))
    totals = pieces.totals_between(2.0 ** np.arange(7), np.array([[0, 3], [4, 4], [5, 7]]))
    assert totals.tolist() == [[0, 7, 8], [0, 0, 0], [16, 96, 0]]
