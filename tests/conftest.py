import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared_data():
    """Other people's data sets, which are kept beside the checkout and not in it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(f"the data sets in {folder} are not on this machine")
    return folder


@pytest.fixture(scope="session")
def patient_dask():
    """Dask's `distributed`, set to wait for a worker that restarts.

    By default a LocalCluster looks again 15 s after any loss, and closes for good a worker of that
    name that is not running then: one that is slow to restart, or that the next test has ended.
    """
    if os.environ.get("CI"):
        import distributed
    else:
        distributed = pytest.importorskip("distributed")
    import dask

    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}):
        yield distributed


@pytest.fixture(scope="session")
def client(patient_dask):
    """Two workers in processes of their own, on loopback."""
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        patient_dask.LocalCluster(n_workers=2, **options) as cluster,
        patient_dask.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected
