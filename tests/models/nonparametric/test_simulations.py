import numpy as np

from tests.simulations.curves import run


def test_size_coverage_and_bias():
    table = run(20)
    error = table["observed"] - table["nominal"]
    assert (error.abs() < np.where(table["measure"] == "bias", 0.05, 0.26)).all(), table
    assert (error.groupby(table["measure"]).mean().abs() < 0.04).all()
