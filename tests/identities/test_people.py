"""The same people give the same answer, however many rows hold them."""

import pandas as pd
import pytest

from tests.identities.exceptions import EFRON
from tests.identities.grid import answer, assert_same, over
from tests.identities.registry import MODELS
from tests.identities.study import DATA, Study

pytestmark = pytest.mark.filterwarnings("ignore::survform.SurvformWarning")

WRITTEN_OUT = DATA.loc[DATA.index.repeat(DATA["k"])].reset_index(drop=True)
REPEATED = Study(WRITTEN_OUT.assign(id=WRITTEN_OUT.index))
COUNTED_BRESLOW = Study(DATA, options={"ties": "breslow"})
REPEATED_BRESLOW = Study(REPEATED.data, options={"ties": "breslow"})

KEPT = DATA["id"] % 7 != 3  # every site keeps some patients
ZEROED = Study(DATA.assign(w=DATA["w"] * KEPT, k=DATA["k"] * KEPT))
DROPPED = Study(DATA[KEPT])

CUT = (DATA["t"] / 2).round(1) + 0.001
EARLY = DATA.assign(start=0.0, t=CUT, d=0)
LATE = DATA.assign(start=CUT)
SPLIT = Study(pd.concat([EARLY, LATE], ignore_index=True), options={"id": "id"}, start="start")
UNSPLIT = Study(DATA.assign(start=0.0), options={"id": "id"}, start="start")


@over("counts", weights=["counts"])
def test_counts_equal_repeated_rows(cell):
    assert_same(answer(cell), answer(cell._replace(weights="unweighted"), REPEATED))


@over("counts_breslow", models=EFRON.split(), weights=["counts"])
def test_counts_equal_repeated_rows_under_breslows_rule(cell):
    want = answer(cell._replace(weights="unweighted"), REPEATED_BRESLOW)
    assert_same(answer(cell, COUNTED_BRESLOW), want)


@over("zero_weights", weights=["numbers", "counts", "survey"])
def test_zero_weights_equal_dropped_rows(cell):
    assert_same(answer(cell, ZEROED), answer(cell, DROPPED))


@over("split", models=[name for name, model in MODELS.items() if model.splits])
def test_split_follow_up_equals_unsplit(cell):
    assert_same(answer(cell, SPLIT), answer(cell, UNSPLIT))
