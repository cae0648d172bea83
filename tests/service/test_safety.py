import json
import pickle
import stat

import httpx
import numpy as np
import psutil
import pytest
from distributed import Client

import l0dist
from benchmarks.service_rig import ENDLESS, Server
from l0dist.errors import InputError, RunError
from l0dist.service.http.network import Network
from tests.helpers import run_cli
from tests.service.cases import progress_of, small_scan


def test_every_route_but_health_and_sign_in_needs_the_token(server, http):
    url = server.connection["url"]
    paths = http.get(f"{url}/openapi.json").json()["paths"]
    routes = [(method, path) for path in paths for method in paths[path]]
    routes += [("get", path) for path in ("/", "/docs", "/openapi.json", "/static/main.js")]
    assert len(routes) > 12
    with httpx.Client(base_url=url, trust_env=False) as stranger:
        for headers in ({}, {"Authorization": "Bearer wrong"}):
            answers = {route: stranger.request(*route, headers=headers) for route in routes}
            opened = [route for route, answer in answers.items() if answer.status_code != 401]
            assert opened == [("get", "/api/v1/health")]
        assert stranger.post("/login", data={"token": "wrong"}).status_code == 401
    with pytest.raises(InputError, match="token"):
        l0dist.connect(url, token="wrong").jobs()


def test_the_cookie_changes_nothing_for_another_origin(server, service):
    url, job = server.connection["url"], service.submit(small_scan(), **ENDLESS)
    with httpx.Client(base_url=url, trust_env=False) as browser:
        browser.post("/login", data={"token": server.connection["token"]})
        assert server.connection["token"] not in str(browser.cookies)
        cancel = f"/api/v1/jobs/{job.id}/cancel"
        assert browser.post(cancel, headers={"Origin": "http://127.0.0.1:1"}).status_code == 401
        assert browser.post(cancel, headers={"Origin": url}).json()["state"] == "cancelled"


def test_listeners_are_on_loopback_and_dask_uses_tls(server, http):
    sockets = [found for member in server.family() for found in member.net_connections()]
    listening = {found.laddr.ip for found in sockets if found.status == psutil.CONN_LISTEN}
    assert listening == {"127.0.0.1"}
    addresses = [worker["address"] for worker in http.get("overview").json()["workers"]]
    assert all(address.startswith("tls://127.0.0.1:") for address in addresses)
    with pytest.raises(OSError, match=r"Timed out|closed"):
        Client(addresses[0].replace("tls", "tcp"), timeout=0.3, set_as_default=False)
    for name in ("connection.json", "identity.json"):
        assert stat.S_IMODE((server.workspace / name).stat().st_mode) == 0o600


def test_a_second_service_is_refused(server, service):
    second = run_cli("serve", server.workspace, timeout=120)
    assert second.returncode == 2
    assert "already running" in second.stderr
    assert json.loads((server.workspace / "connection.json").read_text()) == server.connection


@pytest.mark.parametrize(
    "settings", [{"host": "0.0.0.0"}, {"host": "::"}, {"scheduler": "tcp://cluster.invalid:8786"}]
)
def test_clear_traffic_beyond_loopback_needs_the_flag(settings):
    def check(network):  # Neither call opens a socket.
        network.check()
        return network.scheduler and network.dask_security()

    with pytest.raises(InputError, match="--insecure"):
        check(Network(**settings))
    check(Network(**settings, insecure=True))


def test_no_path_leaves_the_data_roots(server, http, data_root, tmp_path):
    outside = tmp_path / "outside.npy"
    for path in (outside, data_root / "inside.npy"):
        np.save(path, small_scan().kspace)
    l0dist.write(tmp_path / "pair.cfl", small_scan().kspace, "coil,y,x")
    (data_root / "link.npy").symlink_to(outside)
    (data_root / "pair.hdr").write_text((tmp_path / "pair.hdr").read_text())
    (data_root / "pair.cfl").symlink_to(tmp_path / "pair.cfl")
    (data_root / "store.zarr").mkdir()
    (data_root / "store.zarr" / "kspace").symlink_to(tmp_path)

    def submit(**files):
        return http.post("jobs", json={"input": {"axes": "coil,y,x", **files}}).status_code

    escapes = [outside, f"{data_root}/../{tmp_path.name}/outside.npy", f"file://{outside}"]
    escapes += ["link.npy", data_root / "pair.hdr", data_root / "pair", data_root / "store.zarr"]
    escapes += [
        f"{server.connection['url']}/scan.npy",
        server.workspace / "connection.json",
        "a\0b",
    ]
    assert [submit(path=str(path)) for path in escapes] == [403] * len(escapes)
    assert submit(path="inside.npy", mask=str(outside)) == 403
    assert submit(path="missing.npy") == 422
    assert submit(path="inside.npy") == 201


def upload(arrays, payload=b"", content=None, **header):
    content = content or {"scan": {"axes": "coil,y,x"}}
    line = json.dumps({"version": 1, "content": content, "arrays": arrays, **header})
    return line.encode() + b"\n" + payload


def kspace(shape, dtype="complex64"):
    return {"kspace": {"shape": shape, "dtype": dtype}}


def sparse_upload(row):
    arrays = {name: {"shape": [1], "dtype": "int64"} for name in ("v", "r", "c", "rhs")}
    operator = {"type": "sparse", "shape": [1, 1], "values": "v", "rows": "r", "columns": "c"}
    payload = np.array([1, row, 0, 1], "<i8").tobytes()
    return upload(arrays, payload, {"operator": operator}, request={"kind": "solve"})


UPLOADS = {
    "pickle": (pickle.dumps([1, 2]), 422, "JSON"),
    "objects": (upload(kspace([1, 1, 1], "object"), bytes(8)), 422, "plain numbers"),
    "absurd": (upload(kspace([10**6] * 3)), 413, "limit"),
    "short": (upload(kspace([2, 8, 8]), bytes(8)), 422, "declare"),
    "negative": (upload(kspace([-1, -1, 1]), bytes(8)), 422, "impossible"),
    "newer": (upload({}, version=2), 422, "newer"),
    "no arrays": (upload({}), 422, "k-space"),
    "bad index": (sparse_upload(7), 422, "index"),
    "good index": (sparse_upload(0), 201, "solve"),
}


@pytest.mark.parametrize("case", UPLOADS)
def test_uploads_are_checked(http, case):
    body, code, word = UPLOADS[case]
    answer = http.post("jobs/upload", content=body)
    assert (answer.status_code, word in answer.text) == (code, True), answer.text


def test_request_sizes_are_limited(http):
    assert http.post("jobs", json={"name": "n" * 2**20}).status_code == 413
    assert http.post("jobs", content=iter([b"{}"])).status_code == 411
    assert http.post("jobs", content=pickle.dumps({})).status_code == 422
    assert http.get("jobs", params={"state": "'; DROP TABLE jobs"}).status_code == 422


def test_https_and_a_full_queue(tmp_path, certificates):
    flags = ["--https-cert", certificates / "https.pem", "--https-key", certificates / "https.key"]
    with Server(tmp_path / "workspace", "--workers", 1, "--max-queued", 1, *flags) as server:
        url, token = server.connection["url"], server.connection["token"]
        assert url.startswith("https://")
        with pytest.raises(RunError, match="CERTIFICATE_VERIFY_FAILED"):
            l0dist.connect(url, token).jobs()
        progress_of(server.connect().submit(small_scan(), **ENDLESS))
        service = l0dist.connect(url, token, ca_file=certificates / "ca.pem")
        waiting = service.submit(small_scan(), idempotency_key="again")
        with pytest.raises(RunError, match="queue is full"):
            service.submit(small_scan())
        assert service.submit(small_scan(), idempotency_key="again").id == waiting.id
