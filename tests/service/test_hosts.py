"""A service and two TLS workers on three hosts, which are network namespaces with no way out."""

import json
import os
import shutil
import subprocess
from contextlib import ExitStack

import numpy as np
import pytest

import l0dist
from benchmarks import service_rig as rig
from tests.helpers import relative_error
from tests.service.cases import SPREAD, many_slices

ADDRESSES = {"head": "192.0.2.1", "one": "192.0.2.2", "two": "192.0.2.3"}


def namespace(host):
    return f"l0dist-{os.getpid()}-{host}"


def on(host):
    return ["ip", "netns", "exec", namespace(host)]


def ip(host, command):
    subprocess.run(["ip", "-n", namespace(host), *command.split()], check=True)


@pytest.fixture
def hosts():
    if not shutil.which("ip") or os.geteuid():
        pytest.skip("network namespaces need root and iproute2")
    with ExitStack() as stack:
        for host in ADDRESSES:
            if subprocess.run(["ip", "netns", "add", namespace(host)], check=False).returncode:
                pytest.skip("network namespaces cannot be made here")
            stack.callback(subprocess.run, ["ip", "netns", "delete", namespace(host)], check=True)
            ip(host, "link set lo up")
        ip("head", "link add eth0 type bridge")
        for host in ("one", "two"):
            ip("head", f"link add to-{host} type veth peer name eth0 netns {namespace(host)}")
            ip("head", f"link set to-{host} master eth0 up")
        for host, address in ADDRESSES.items():
            ip(host, f"address add {address}/24 dev eth0")
            ip(host, "link set eth0 up")
        yield stack


def test_a_job_outlasts_a_host_that_is_cut_off(hosts, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP", "11s")  # Dask allows no less.
    head, certificates = ADDRESSES["head"], rig.make_certificates(tmp_path / "tls")
    address = f"tls://{head}:8786"
    hosts.enter_context(rig.start_scheduler(certificates, head, 8786, on("head")))
    for host in ("one", "two"):
        hosts.enter_context(rig.start_worker(certificates, ADDRESSES[host], address, on(host)))
    flags = ["--scheduler", address, *rig.tls_flags(certificates, "client")]
    server = hosts.enter_context(rig.Server(tmp_path / "workspace", *flags, prefix=on("head")))
    rig.until(lambda: (tmp_path / "workers.log").read_text().count("Registered to") == 2, "workers")

    def run(*arguments):
        command = [*on("head"), *rig.L0DIST, *arguments, "--workspace", server.workspace]
        return subprocess.check_output(command, text=True, cwd=tmp_path).strip()

    scan = many_slices(120)
    np.save(tmp_path / "scan.npy", scan.kspace)
    setting = f"max_iterations={SPREAD['max_iterations']}"
    job_id = run("submit", "scan.npy", "--axes", ",".join(scan.axes), "--set", setting)
    report = server.workspace / "jobs" / job_id / "attempt-1" / "progress.json"

    def blocks_done():
        progress = json.loads(report.read_text())["progress"] if report.exists() else {}
        return progress.get("stage") == "blocks" and progress["done"]

    assert rig.until(blocks_done, "the first blocks") < 120
    # The host keeps the shared folder, so what it goes on computing is a late writer's.
    ip("head", "link set to-two down")
    run("fetch", job_id, "image.npy", "--wait")

    direct = l0dist.reconstruct(many_slices(3), **SPREAD).image
    assert relative_error(np.load(tmp_path / "image.npy"), np.tile(direct, (40, 1, 1))) < 1e-2
    log = (tmp_path / "scheduler.log").read_text().splitlines()
    assert any("Remove worker" in line and ADDRESSES["two"] in line for line in log)
