import dask
import pytest
from distributed import Client, LocalCluster


@pytest.fixture(scope="session")
def _two_workers():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "processes": True}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def cluster(_two_workers):
    """Two worker processes, as the current scheduler."""
    with _two_workers.as_current(), dask.config.set(scheduler=_two_workers.get):
        yield _two_workers
