"""A result is the same when it is pooled with itself, saved, or its data are edited later."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

import survform as sf
from tests.identities.grid import answer, assert_same, fitted, numbers, over
from tests.identities.study import DATA, Study

pytestmark = pytest.mark.filterwarnings("ignore::survform.SurvformWarning")


@cache
def pooled_copies(model, weights):
    return sf.pool([fitted(model, weights)] * 3)


@cache
def reloaded(model, weights):
    with TemporaryDirectory() as folder:
        path = Path(folder) / "result.survform"
        fitted(model, weights).save(path)
        return sf.load(path)


@cache
def fitted_before_an_edit(model, weights):
    data = DATA.copy()
    result = fitted(model, weights, Study(data))
    for column in ("x", "t", "d", "w", "k", "arm"):
        data.loc[:, column] = data[column].to_numpy()[::-1].copy()
    return result


@over("pooled")
def test_pooled_copies_equal_the_original(cell):
    got = numbers(pooled_copies(cell.model, cell.weights), cell.tool)
    want = answer(cell)
    # A pooled test is an F, the chi-square over its degrees of freedom, so its p-value is compared.
    shared = [column for column in want if column in got and column != "statistic"]
    assert_same(got[shared], want[shared])


@over("saved")
def test_a_saved_result_equals_the_original(cell):
    assert_same(numbers(reloaded(cell.model, cell.weights), cell.tool), answer(cell))


@over("edited", weights=["unweighted", "propensity"])
def test_editing_the_data_afterwards_changes_nothing(cell):
    assert_same(numbers(fitted_before_an_edit(cell.model, cell.weights), cell.tool), answer(cell))
