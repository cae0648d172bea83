"""What every way of running must do alike: resume, wait for workers, and keep notes."""

import logging
import resource
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import l0dist
from l0dist.cluster import machine, watch
from l0dist.errors import CancelledError, ResultWarning
from l0dist.mri.scan import Scan
from l0dist.mri.settings import Settings
from l0dist.reconstruction import output
from l0dist.reconstruction.planner import plan
from tests.blocks.scans import slices, volume_scan
from tests.helpers import relative_error
from tests.released.inputs import stop_after

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}


def test_a_run_in_memory_resumes_its_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(output, "_UNSAVED_SECONDS", 0)
    with pytest.raises(CancelledError):
        l0dist.reconstruct(volume_scan(), work_directory=tmp_path, hooks=stop_after("blocks", 4))
    result = l0dist.reconstruct(volume_scan(), work_directory=tmp_path)
    assert (result.plan.in_memory, result.record["resumed_blocks"]) == (True, 4)
    np.testing.assert_array_equal(result.image, l0dist.reconstruct(volume_scan()).image)


def test_a_lone_block_in_memory_resumes_its_iterations(tmp_path, monkeypatch):
    monkeypatch.setattr("l0dist.store.checkpoints._LEAST_SECONDS", 0)
    monkeypatch.setattr("l0dist.store.checkpoints._TIME_SHARE", np.inf)
    scan, steps = Scan(slices(1)[0]), []
    with pytest.raises(CancelledError):
        l0dist.reconstruct(scan, work_directory=tmp_path, hooks=stop_after("frame", 3))
    hooks = l0dist.Hooks(lambda step: step.stage == "frame" and steps.append(step.done))
    result = l0dist.reconstruct(scan, work_directory=tmp_path, hooks=hooks)
    assert (result.plan.in_memory, steps[0]) == (True, 4)
    assert relative_error(result.image, l0dist.reconstruct(scan).image) < 1e-5


def test_notes_and_choices_reach_python_the_record_and_a_sweep(tmp_path):
    np.save(tmp_path / "head.npy", slices(1)[0])
    scan = l0dist.read(tmp_path / "head.npy", axes="coil,y,x")
    scan = Scan(scan.kspace, notes=["a remark", "warning: a doubt"], source=scan.source)
    with pytest.warns(ResultWarning, match="^a doubt$"):
        result = l0dist.reconstruct(scan)
    assert (result.notes, result.record["input"]) == (list(scan.notes), "head.npy")
    assert "a doubt" in result._repr_html_()
    choices = result.record["choices"]
    assert (choices["coils"], choices["map_sets"], choices["joint"]) == (3, 1, None)
    assert choices["threshold"] == pytest.approx(result.history[-1]["threshold"], rel=1e-3)
    scaled = l0dist.reconstruct(Scan(8 * scan.kspace)).record["choices"]
    assert scaled["scale"] == pytest.approx(8 * choices["scale"])
    with pytest.warns(ResultWarning, match="^a doubt$"):
        l0dist.sweep(scan, {"weight": [0.02]}, workers=0, store=tmp_path / "sweep")
    assert l0dist.open_sweep(tmp_path / "sweep").notes == list(scan.notes)


def test_an_empty_cluster_is_waited_for_aloud_and_an_adaptive_one_is_woken(caplog, monkeypatch):
    monkeypatch.setattr(watch, "_QUIET_SECONDS", 0)
    waiting = threading.Event()
    hooks = l0dist.Hooks(lambda step: step.stage == watch.WAITING and waiting.set())
    with (
        LocalCluster(n_workers=0, threads_per_worker=3, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor() as pool,
        caplog.at_level(logging.WARNING, "l0dist"),
    ):
        running = pool.submit(l0dist.reconstruct, volume_scan(), client=client, hooks=hooks)
        assert waiting.wait(120)
        cluster.adapt(minimum=0, maximum=1, wait_count=1000)
        image = running.result(250).image
        grid = {"weight": [0.005, 0.01, 0.02, 0.04]}
        threaded = l0dist.sweep(volume_scan(), grid, client=client)
    assert "no worker: waiting" in caplog.text
    assert relative_error(image, l0dist.reconstruct(volume_scan()).image) < 1e-3
    alone = l0dist.sweep(volume_scan(), grid, workers=0)
    np.testing.assert_allclose(threaded.table.score, alone.table.score, rtol=0.02)


def test_a_batch_jobs_limits_are_found(tmp_path, monkeypatch):
    files = {
        "self": "0::/slurm/job_7/step_0\n4:memory:/old/job\n",
        "slurm/job_7/memory.max": "900000000\n",
        "slurm/job_7/cpu.max": "100000 100000\n",
        "slurm/job_7/step_0/memory.max": "max\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIPS", tmp_path / "self")
    assert (machine.machine_memory(), machine.default_workers()) == (900_000_000, 1)
    (tmp_path / "memory/old").mkdir(parents=True)
    (tmp_path / "memory/old/memory.limit_in_bytes").write_text("800000000\n")
    assert machine.machine_memory() == 800_000_000
    monkeypatch.setattr(resource, "getrlimit", lambda _: (700_000_000, -1))
    assert machine.machine_memory() == 700_000_000


def test_the_plan_allows_for_a_second_set_of_maps_that_may_be_chosen():
    def needed(**options):
        scan = Scan(np.broadcast_to(np.complex64(1), (8, 512, 512)))
        return plan(scan, Settings.parse("frame", options), examine=False).worker_bytes

    assert needed() == needed(map_sets=2) > needed(map_sets=1)
