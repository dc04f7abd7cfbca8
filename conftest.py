"""For the tests, and for the docstrings' examples."""

import os
import sys

import pytest

# Tests run in parallel processes, which BLAS threads would only fight with.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
