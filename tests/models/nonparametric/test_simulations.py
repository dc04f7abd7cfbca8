"""A short run of the simulations of curves and rank tests, whose true values are known."""

import numpy as np

from tests.simulations.curves import run


def test_size_and_coverage_are_nominal_and_bias_is_small():
    table = run(20)
    # With 20 samples, one scenario's rate shows only a gross fault. The mean over the scenarios
    # and the bias of each are the sharp checks.
    error = table["observed"] - table["nominal"]
    assert (error.abs() < np.where(table["measure"] == "bias", 0.05, 0.26)).all(), table
    assert (error.groupby(table["measure"]).mean().abs() < 0.04).all()
