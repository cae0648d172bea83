import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def sample_data():
    """The folder of public sample scans, which are not part of the project."""
    folder = os.environ.get("L0DIST_SAMPLE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("L0DIST_SAMPLE_DATA does not name the folder of sample scans")
    return Path(folder)


@pytest.fixture(scope="session")
def client():
    """Two real worker processes on loopback, shared by the tests that harm neither."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected
