"""What a run has to say reaches its user once, by every way in."""

import warnings
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import savemat
from typer.testing import CliRunner

import l0dist
from benchmarks import service_rig as rig
from l0dist.cli.main import app
from l0dist.cli.options import parse_settings
from l0dist.cli.sweep import parse_grid
from l0dist.errors import InputError, ResultWarning
from l0dist.service.jobs.queue import Queue
from l0dist.store.scans import write_scan
from tests.helpers import run_cli
from tests.service.cases import small_scan

NOTES = ("axes were guessed", "warning: the <b>coil</b>\nis \x1b[2Jodd")
LINES = ["note: axes were guessed", r"warning: the <b>coil</b> is \x1b[2Jodd"]
GRID = ("--grid", "weight=0.01,0.1")


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def assert_says_each_once(done):
    assert done.exit_code == 0, done.output
    assert [done.output.splitlines().count(line) for line in LINES] == [1, 1], done.output
    assert done.output.count("<b>coil") == 1


@pytest.fixture
def doubtful(tmp_path):
    write_scan(replace(small_scan(), notes=NOTES), tmp_path / "scan.zarr")
    return tmp_path / "scan.zarr"


def test_commands_print_each_note_once(doubtful, tmp_path):
    assert_says_each_once(invoke("recon", doubtful, tmp_path / "a.npy"))
    assert_says_each_once(invoke("import", doubtful, tmp_path / "b.zarr"))
    assert_says_each_once(invoke("sweep", doubtful, tmp_path / "c.csv", *GRID))


def test_a_warning_from_anywhere_in_a_run_is_one_line(doubtful, tmp_path, monkeypatch):
    def write(*_, **__):
        for _ in range(2):
            warnings.warn("the slices\nare uneven", ResultWarning, stacklevel=1)

    monkeypatch.setattr("l0dist.cli.recon_task.write", write)
    said = invoke("recon", doubtful, tmp_path / "a.npy").stderr
    assert [line for line in said.splitlines() if "slices" in line or "uneven" in line] == [
        "warning: the slices are uneven"
    ]


@pytest.mark.parametrize("flags", [(), GRID], ids=["scan", "sweep"])
def test_a_job_keeps_its_notes(doubtful, tmp_path, server, service, flags):
    where = "--workspace", server.workspace
    job_id = invoke("submit", doubtful, *flags, *where).stdout.strip()
    assert_says_each_once(invoke("wait", job_id, *where))
    assert_says_each_once(invoke("status", job_id, *where))
    assert_says_each_once(invoke("fetch", job_id, tmp_path / "a.npy", *where))
    with pytest.warns(ResultWarning, match="<b>coil") as caught:
        result = service.job(job_id).result()
    assert len(caught) == 1
    assert set(NOTES) <= set(result.notes)
    assert "<b>coil" not in server.log.read_text()


def test_fetch_does_not_replace_what_the_job_was_made_from(tmp_path, data_root, server, service):
    for source in (tmp_path / "uploaded.npy", data_root / "read-in-place.npy"):
        np.save(source, small_scan().kspace)
        job = service.submit(source)
        stored = server.workspace / "jobs" / job.id / "attempt-1" / "result.zarr"
        for output in (source, stored):
            with pytest.raises(InputError, match="the input"):
                invoke(
                    "fetch",
                    job.id,
                    output,
                    "--wait",
                    "--overwrite",
                    "--workspace",
                    server.workspace,
                )
        assert np.array_equal(np.load(source), small_scan().kspace)


def test_a_prior_is_refused_where_it_cannot_go_and_joint_is_not(service):
    for parse in (parse_settings, parse_grid):
        with pytest.raises(InputError, match="prior is a Python function"):
            parse(["prior=mine"])
    for options in ({"prior": abs}, {"prior": "abs"}, {"grid": {"prior": ["abs"]}}):
        with pytest.raises(InputError, match="cannot hold a Python function, such as prior"):
            service.submit(small_scan(), **options)
    assert parse_settings(["joint=none", "coils=none"]) == {"joint": "none", "coils": None}
    assert service.submit(small_scan(), joint="none").result().record["options"]["joint"] == "none"


@pytest.mark.parametrize("name", ["b", "measured"])
def test_sweep_and_submit_read_a_system_as_solve_does(tmp_path, server, service, name):
    matrix, file = np.random.default_rng(0).standard_normal((30, 60)), tmp_path / "problem.mat"
    x = 2.0 * np.eye(60)[7]
    savemat(file, {"A": matrix, name: (matrix @ x)[:, None], "x": x[:, None]})
    flags = ["--rhs", file, "--method", "omp", *(["--rhs-variable", name] if name != "b" else [])]
    best = tmp_path / "best.npy"
    invoke("sweep", file, best, *flags, "--grid", "sparsity=1,2", "--reference", file)
    assert np.allclose(np.load(best).ravel(), x)
    done = invoke("submit", file, *flags, "--set", "sparsity=1", "--workspace", server.workspace)
    assert np.allclose(service.job(done.stdout.strip()).result().x.ravel(), x)


def test_the_queue_needs_no_shared_memory(tmp_path):
    for _ in range(2):
        with closing(Queue(tmp_path / "queue", 1)) as queue:
            assert queue.ids() == set()
            assert {path.name for path in tmp_path.iterdir()} == {"queue", "queue-wal"}


def test_all_wait_for_a_worker_of_a_tls_scheduler_and_say_so(certificates, tmp_path):
    port = rig.free_port()
    address = f"tls://127.0.0.1:{port}"
    flags = ["--scheduler", address, *rig.tls_flags(certificates, "client")]
    np.save(source := tmp_path / "scan.npy", small_scan().kspace)
    command = [*rig.L0DIST, "recon", source, tmp_path / "image.npy", *flags]
    with (
        rig.start_scheduler(certificates, "127.0.0.1", port),
        rig.Daemon(command, tmp_path / "recon.log") as recon,
        rig.Server(tmp_path / "workspace", *flags) as server,
    ):
        job = server.connect().submit(small_scan())
        assert job.status().summary()["progress"] == "waiting for workers"
        waited = run_cli("wait", job.id, "--timeout", 1.2, "--workspace", server.workspace)
        assert waited.stderr.count("no worker") == 1
        rig.until(lambda: "no worker" in recon.log.read_text(), "recon to say that it waits")
        with rig.start_worker(certificates, "127.0.0.1", address):
            assert recon.process.wait(200) == 0
            assert recon.log.read_text().count("no worker") == 1
            assert job.wait().progress is None
            assert invoke("sweep", source, tmp_path / "t.csv", *GRID, *flags).exit_code == 0
    assert np.allclose(np.load(tmp_path / "image.npy"), l0dist.reconstruct(source).image, atol=1e-3)
