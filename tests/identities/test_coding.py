"""How the data are ordered, labelled and coded changes no answer."""

import pytest

from tests.identities.grid import answer, assert_same, over
from tests.identities.study import DATA, Study

pytestmark = pytest.mark.filterwarnings("ignore::survform.SurvformWarning")

UNIT = 8.0  # a power of two, so that tied times stay tied
SHIFT = 30.0
TIME_COLUMNS = ["t", "low", "high", "period", "entry"]

SHUFFLED = Study(DATA.sample(frac=1, random_state=0))
RELABELLED = Study(DATA.set_axis([f"patient {i % 50}" for i in range(len(DATA))]))
RESCALED = Study(DATA.assign(**{name: DATA[name] * UNIT for name in TIME_COLUMNS}), unit=UNIT)
MOVED = DATA.assign(x=DATA["x"] + SHIFT)
SHIFTED = Study(MOVED, MOVED[:2])
REVERSED = Study(DATA.assign(arm=DATA["arm"].cat.reorder_categories(["treated", "control"])))


@over("row_order")
def test_row_order_changes_nothing(cell):
    assert_same(answer(cell, SHUFFLED), answer(cell))


@over("index")
def test_an_index_of_repeated_labels_changes_nothing(cell):
    assert_same(answer(cell, RELABELLED), answer(cell))


@over("time_unit")
def test_the_unit_of_time_changes_nothing(cell):
    assert_same(answer(cell, RESCALED), answer(cell))


@over("shift")
def test_shifting_a_covariate_changes_nothing(cell):
    assert_same(answer(cell, SHIFTED), answer(cell))


@over("reference")
def test_the_reference_level_changes_nothing(cell):
    assert_same(answer(cell, REVERSED), answer(cell))
