import httpx
import pytest

from benchmarks.service_rig import Server, make_certificates, until


@pytest.fixture(scope="package")
def data_root(tmp_path_factory):
    return tmp_path_factory.mktemp("data")


@pytest.fixture(scope="package")
def server(tmp_path_factory, data_root):
    """A service with two workers of its own, for the tests that leave it running."""
    flags = ["--workers", 2, "--memory-limit", "1GB", "--max-upload", "200MB"]
    workspace = tmp_path_factory.mktemp("service") / "workspace"
    with Server(workspace, *flags, "--data-root", data_root) as started:
        yield started


@pytest.fixture
def service(server):
    with server.connect() as connected:
        yield connected
        for job in connected.jobs("queued") + connected.jobs("running"):
            connected.job(job.id).cancel()


@pytest.fixture
def http(server):
    headers = {"Authorization": f"Bearer {server.connection['token']}"}
    url = server.connection["url"] + "/api/v1/"
    with httpx.Client(base_url=url, headers=headers, trust_env=False, timeout=120) as client:
        until(lambda: len(client.get("overview").json()["workers"]) == 2, "both workers")
        yield client


@pytest.fixture(scope="package")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("cluster") / "tls")
