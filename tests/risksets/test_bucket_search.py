"""The search of many values at once."""

import numpy as np
import pytest

from survform.numerics.segments import Segments


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_search_by_buckets_is_numpys_search_in_each_piece(side):
    rng = np.random.default_rng(0)
    pieces = [np.sort(np.append(rng.lognormal(0, 3, n).round(1), -np.inf)) for n in (300, 0, 40)]
    groups = Segments.from_sizes(np.array([len(keys) for keys in pieces]))
    wanted = rng.lognormal(0, 2, 60_000).round(1)
    want = [np.searchsorted(keys, wanted, side) for keys in pieces] + groups.starts[:, None]
    got = groups.search(np.concatenate(pieces), np.arange(3)[:, None], wanted, side)
    np.testing.assert_array_equal(got, want)
