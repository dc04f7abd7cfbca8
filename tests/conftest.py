import pytest

import survform as sf


def _dataset_fixture(name):
    return pytest.fixture(name=name)(lambda: sf.datasets.load(name))


globals().update({f"_{name}": _dataset_fixture(name) for name in sf.datasets.names()})
