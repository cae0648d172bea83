import pytest
from distributed import Client

from tests.coupled.support import local_cluster


@pytest.fixture(scope="package")
def threaded_client():
    """Two real worker processes with four threads each."""
    with (
        local_cluster(n_workers=2, threads_per_worker=4) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(params=["client", "threaded_client"])
def any_client(request):
    return request.getfixturevalue(request.param)
