import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import httpx
import numpy as np
import psutil
import pytest

from l0dist.cluster.start import Launcher, embedded_cluster
from l0dist.cluster.tasks import Tasks, WorkerLostError
from l0dist.mri.simulation import simulate
from l0dist.solvers.driver import NO_HOOKS
from tests.blocks.scans import is_alive, wait_until


def run_script(folder, text):
    (folder / "script.py").write_text("import l0dist\nfrom l0dist.mri.simulation import *\n" + text)
    command = [sys.executable, "script.py"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_the_embedded_cluster_is_private_frugal_and_mends_itself(monkeypatch):
    def blas_threads():
        import threadpoolctl

        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    def hoard(size):
        import time

        kept = np.ones(size, np.uint8)
        time.sleep(120)
        return kept.size

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with embedded_cluster(1, "400MB") as client:
        assert client.submit(blas_threads).result() == {1}
        worker = psutil.Process(client.submit(os.getpid).result())
        for process in (worker, psutil.Process()):
            assert {link.laddr.ip for link in process.net_connections()} == {"127.0.0.1"}
        ports = client.run(lambda dask_worker: dask_worker.http_server.port).values()
        for port in (client.cluster.scheduler.http_server.port, *ports):
            assert httpx.get(f"http://127.0.0.1:{port}/metrics", trust_env=False).status_code == 404

        worker.parent().send_signal(signal.SIGKILL)
        wait_until(lambda: not is_alive(worker))
        with pytest.raises(WorkerLostError, match="memory"):
            list(Tasks(client, NO_HOOKS).each("hoard", hoard, [400_000_000]))
        worker = psutil.Process(client.submit(os.getpid, pure=False).result())
    assert not is_alive(worker)


def test_tasks_are_submitted_a_few_at_a_time(client):
    def held(dask_scheduler):
        return sum(key.startswith("negate") for key in map(str, dask_scheduler.tasks))

    outcomes, most = {}, 0
    for job, outcome in Tasks(client, NO_HOOKS).each("negate", np.negative, range(60)):
        outcomes[job], most = outcome, max(most, client.run_on_scheduler(held))
    assert outcomes == {job: -job for job in range(60)}
    assert 0 < most < 20


def test_a_script_needs_no_main_guard_and_may_have_an_event_loop(tmp_path):
    script = """
import asyncio
async def cell():
    print(l0dist.reconstruct(simulate((24, 28, 4), 2, 2, centre=12)[0], workers=2).plan.workers)
asyncio.run(cell())
"""
    assert run_script(tmp_path, script) == "2\n"


def test_a_cold_slice_loads_neither_scipy_fft_nor_the_compiler(tmp_path):
    np.save(tmp_path / "k.npy", simulate((230, 180), 2, 2)[0].kspace)
    script = f"""
import sys
from l0dist.operators import wisdom
wisdom.recall = lambda transform: True  # As if FFTW had been timed, and won.
l0dist.reconstruct({str(tmp_path / "k.npy")!r})
print(sorted({{"scipy.fft", "scipy.linalg", "numba.np.linalg"}} & set(sys.modules)))
"""
    # The first run may have kernels to compile.
    assert any(run_script(tmp_path, script) == "[]\n" for _ in range(2))


def test_a_small_scan_needs_no_cluster_no_port_and_no_zarr(tmp_path):
    script = """
import sys
events = set()
sys.addaudithook(lambda event, _: events.add(event))
l0dist.reconstruct(simulate((24, 28, 4), 2, 2, centre=12)[0])
print(sorted({"socket.bind", "os.fork"} & events), sorted({"dask", "zarr"} & set(sys.modules)))
"""
    assert run_script(tmp_path, script) == "[] []\n"


@pytest.fixture
def launchers(monkeypatch):
    """Each launcher's process, and whether the scan had been opened when it was started."""
    from l0dist.store import reading

    spawn, read, opened, started = Launcher._spawn, reading.read, [], []

    def spawning():
        started.append((spawn(), bool(opened)))
        return started[-1][0]

    monkeypatch.setattr(Launcher, "_spawn", staticmethod(spawning))
    monkeypatch.setattr(reading, "read", lambda *a, **k: opened.append(a) or read(*a, **k))
    return started


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("recon in/a.npy a.nii --workers 1", 0),
        ("recon in {name}.nii --workers 1", 0),
        ("sweep in/a.npy tuned --grid weight=0.01,0.02 --workers 1", 0),
        ("recon missing.npy a.nii --workers 1", 2),
    ],
)
def test_a_command_starts_one_launcher_before_reading_and_leaves_none(cli, launchers, line, status):
    assert cli(line)[0] == status
    [(process, late)] = launchers
    assert not late
    assert process.poll() is not None


def test_a_callers_own_launcher_is_still_taken(launchers):
    with embedded_cluster(1, launcher=Launcher()) as client:
        assert [client.submit(os.getppid).result()] == [process.pid for process, _ in launchers]


def test_a_launcher_for_a_large_file_ends_once_the_plan_needs_none(cli, launchers, monkeypatch):
    from l0dist.reconstruction import pipeline

    assert cli("recon in/a.npy a.nii")[0] == 0
    assert not launchers

    running, open_output = [], pipeline.open_output
    monkeypatch.setattr("l0dist.cli.startup.LARGE_SCAN_BYTES", 100)
    monkeypatch.setattr(
        pipeline,
        "open_output",
        lambda *given: running.append(launchers[0][0].poll() is None) or open_output(*given),
    )
    assert cli("recon in/a.npy b.nii")[0] == 0
    assert running == [False]


def test_the_quick_exit_loses_no_output_no_handler_and_no_failure(tmp_path):
    script = """
from l0dist.__main__ import main
import atexit, l0dist.cli.main as cli
command = cli.main
cli.main = lambda: atexit.register(open, "handled", "w") and command()
main()
"""
    np.save(tmp_path / "k.npy", simulate((24, 28), 2, 2, centre=12)[0].kspace)
    buffered = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}

    def run(line, stdout=subprocess.PIPE):
        command = [sys.executable, "-c", script, *line.split()]
        return subprocess.run(command, cwd=tmp_path, env=buffered, stdout=stdout, check=False)

    done = run("recon k.npy a.npy --json")
    assert (done.returncode, json.loads(done.stdout)["output"]) == (0, "a.npy")
    assert (tmp_path / "handled").exists()
    assert run("recon k.npy a.npy").returncode == 2
    with Path("/dev/full").open("w") as full:
        assert run("--version", full).returncode != 0
