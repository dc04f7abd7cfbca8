"""Folds for cross-validation, against counts that follow from their definitions."""

import numpy as np

from survform.base.folds import deal_folds, read_folds


def test_dealt_folds_have_equal_numbers_of_units_and_of_events():
    events = np.tile([0, 1, 0, 2], 15)  # 60 units and 45 events, for three folds
    fold = deal_folds(events, 3, np.random.default_rng(0))
    assert np.bincount(fold).tolist() == [20, 20, 20]
    assert np.bincount(fold, events).tolist() == [15, 15, 15]


def test_given_folds_are_numbered_in_order_and_a_missing_one_is_marked():
    fold, count = read_folds(np.array([7, 2, np.nan, 7]))
    assert fold.tolist() == [1, 0, -1, 1]
    assert count == 2
