import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import close

INF, NAN = np.inf, np.nan


# A time that is right-censored at 2, exact at 3, left-censored at 4, and between 5 and 8.
FOUR_KINDS = [[2, 3, -INF, 5], [INF, 3, 4, 8]]


@pytest.mark.parametrize(
    ("args", "kind", "bounds"),
    [
        (([2, 3, NAN, 5], [NAN, 3, 4, 8]), "interval2", FOUR_KINDS),
        (([2, 3, 0, 5], [INF, 3, 4, 8]), "interval2", FOUR_KINDS),
        (([2, 3, 4, 5], [NAN, 1, 1, 8], [0, 1, 2, 3]), "interval", FOUR_KINDS),
        (([2, 3], [0, 1]), None, [[2, 3], [INF, 3]]),
        (([3, 4], [1, 0]), "left", [[3, -INF], [3, 4]]),
    ],
)
def test_each_type_of_response_gives_the_bounds_that_define_it(args, kind, bounds):
    close(sf.Surv(*args, type=kind).bounds, bounds)


@pytest.mark.filterwarnings("ignore:The first level")
def test_the_levels_after_the_first_are_states_and_may_be_truncated():
    y = sf.Surv([1, 2, 3], pd.Categorical(list("bca"), list("cab")), left_trunc=0, right_trunc=5)
    assert (y.states, y.status.tolist()) == (["a", "b"], [2, 0, 1])
    assert y.features == {"states", "entry", "right_trunc"}


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_near_ties_are_relative_to_the_unit(unit):
    # The first two differ only by rounding error.
    merged = sf.Surv(np.array([0.1 + 0.2, 0.3, 0.31]) * unit)._with_near_ties_merged()[0]
    assert len(set(merged.time)) == 2


def test_a_subset_can_leave_out_bad_rows():
    data = {"t": [-1, 2, 3, 4], "d": [9, 1, 1, 1], "x": [0, 1, 0, 1]}
    assert sf.coxph("Surv(t, d) ~ x", data, subset="t > 0").nobs == 3


@pytest.mark.parametrize(
    ("args", "options", "message"),
    [
        (([1, 2], [1, 3], [1, 1]), {}, "not before"),
        (([3, 2], [1, 3]), {"type": "interval2"}, "above its right end"),
        (([1, 2], [1, 0, 1]), {}, "same length"),
        (([1, 6],), {"right_trunc": 5}, "beyond"),
        (([1, 2],), {"closed": True}, "entry"),
        (([1, 2], [3, 4], [0, 4]), {"type": "interval"}, "code"),
        ((pd.to_datetime(["2020-01-01"]),), {}, "is a date"),
    ],
)
def test_an_impossible_response_is_refused(args, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.Surv(*args, **options)
