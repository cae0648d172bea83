import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
from distributed import get_task_stream

import l0dist
from l0dist.errors import CancelledError, InputError, RunError
from l0dist.mri.pieces import piece_shape
from l0dist.mri.scan import Scan
from l0dist.reconstruction import ingest, planes, planner
from l0dist.reconstruction.work import Lease
from l0dist.solvers.driver import Hooks
from l0dist.store.locations import children
from l0dist.store.scans import open_scan, write_scan
from tests.blocks.scans import (
    finished_blocks,
    inverse_fft,
    on_disk,
    slices,
    volume,
    volume_scan,
    wait_until,
)
from tests.helpers import random_array, relative_error

ENDLESS = {"method": "frame", "max_iterations": 10**7, "tolerance": 0}


@pytest.fixture
def through_directory(monkeypatch):
    """A way to run as a scan that is far too large for memory would: in many small pieces."""

    def run(scan, method="frame", **arguments):
        with monkeypatch.context() as patch:
            patch.setattr(planner, "SMALL_EFFORT", -1)
            patch.setattr(planes, "_FEWEST_GROUPS", 4)
            patch.setattr(piece_shape, "__defaults__", ((), 3000, ()))
            for module in (ingest, planes):
                patch.setattr(module, "portion_bytes", lambda total: 20_000)
            return l0dist.reconstruct(scan, method, workers=0, **arguments)

    return run


def awkward_scans(folder):
    kspace = volume()
    lines = (kspace != 0).any(axis=0)
    frames = np.stack([kspace, 0 * kspace, 3 * volume(seed=1)[:, ::-1, ::-1]])
    frames[2, ..., :3] = 0
    maps = np.exp(1j * np.arange(3).reshape(3, 1, 1, 1) * np.linspace(0, 1, 10)) * np.ones(
        lines.shape
    )
    stack = slices()
    stack[1] = 0
    write_scan(Scan(kspace, "coil,z,y,x"), folder / "scan.zarr")
    spokes = (
        np.exp(1j * np.linspace(0, np.pi, 20, endpoint=False))[:, None] * np.arange(-16, 16) / 2
    )
    points = np.stack([spokes.real, spokes.imag], axis=-1)
    radial = np.exp(-(np.abs(spokes) ** 2) / 8) * random_array((2, 3, 1, 1), np.complex64)
    return {
        "column-major file": Scan(on_disk(kspace.T, folder / "k"), "x,y,z,coil", matrix={"x": 7}),
        "store": open_scan(folder / "scan.zarr"),
        "frames with their own masks": Scan(np.moveaxis(frames, 0, 2), "coil,z,frame,y,x"),
        "mask and maps": Scan(kspace + 5 * ~lines, "coil,z,y,x", lines & (np.arange(10) > 1), maps),
        "calibration data": Scan(kspace, "coil,z,y,x", reference=kspace[:, 6:18, 8:20, 1:9]),
        "one coil, double": Scan(kspace[0].astype(complex), "y,z,x", matrix={"y": 11, "z": 1}),
        "slices, one empty": Scan(on_disk(stack, folder / "s"), "slice,coil,y,x"),
        "radial frames": Scan(radial, "frame,coil,shot,sample", trajectory=points),
        "slices, one mask": Scan(stack, "slice,coil,y,x", stack[0, 0] != 0),
    }


def test_the_image_does_not_depend_on_chunks_or_workers(tmp_path, client, through_directory):
    for name, scan in awkward_scans(tmp_path).items():
        expected = l0dist.reconstruct(scan)
        assert expected.plan.in_memory
        assert expected.image.shape == tuple(scan.image_sizes.values())
        for found in (through_directory(scan), l0dist.reconstruct(scan, client=client)):
            assert not found.plan.in_memory
            assert relative_error(found.image, expected.image) < 1e-4, name


def test_zero_filled_is_the_root_sum_of_squares_whatever_the_split(through_directory):
    lines, points = volume(), volume() * (random_array((24, 28, 10), float) > 0)
    for kspace, readout in ((lines, "x"), (points, None)):
        result = through_directory(Scan(kspace, "coil,z,y,x"), "zero-filled")
        assert result.plan.geometry.readout == readout
        expected = np.linalg.norm(inverse_fft(kspace, (1, 2, 3)), axis=0)
        assert relative_error(result.image, expected) < 1e-5


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scaling_the_input_only_scales_the_output(scale, through_directory):
    expected = l0dist.reconstruct(volume_scan()).image
    found = through_directory(Scan(volume() * np.float32(scale), "coil,z,y,x")).image
    assert relative_error(found / scale, expected) < 1e-3


def test_the_input_is_left_as_it_was(through_directory):
    for kspace, axes in ((volume(), "coil,z,y,x"), (slices(), "slice,coil,y,x")):
        kspace.flags.writeable = False
        for run in (l0dist.reconstruct, through_directory):
            assert run(Scan(kspace, axes)).image.any()


def test_the_record_and_the_notebook_display():
    result = l0dist.reconstruct(Scan(slices(1)[0]), max_iterations=np.int64(5))
    record = json.loads(json.dumps(result.record, allow_nan=False))
    assert (record["method"], record["options"]) == ("frame", {"max_iterations": 5})
    assert record["versions"]["numpy"] == np.__version__
    assert record["seconds"]["total"] > 0
    assert len(record["fingerprint"]) == 64
    assert len(result.history) == record["iterations"] == 5
    assert "data:image/png;base64,iVBOR" in result._repr_html_()


def test_a_solve_that_is_cut_short_says_so():
    result = l0dist.reconstruct(Scan(slices(), "slice,coil,y,x"), "fista", max_iterations=2)
    assert not result.converged
    assert result.record["statuses"] == {"max_iterations": 3}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"workers": -1}, "workers must be"),
        ({"memory_limit": "plenty"}, "such as 700MB"),
        ({"split": "block"}, "did you mean 'blocks'"),
        ({"client": "tcp://127.0.0.1:1"}, "distributed.Client"),
        ({"max_iteration": 3}, "did you mean 'max_iterations'"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        l0dist.reconstruct(volume_scan(), **arguments)


def test_bad_data_is_an_input_error_on_a_cluster_too(client, tmp_path):
    kspace = volume()
    kspace[:, 12], kspace[:, :, 14] = 0, 0
    kspace[:, ::2, ::2] = 0
    with pytest.raises(InputError, match="calibration"):
        l0dist.reconstruct(Scan(kspace, "coil,z,y,x"), client=client, work_directory=tmp_path)
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="empty"):
        l0dist.reconstruct(Scan(kspace, "coil,z,y,x", kspace[0] == 0), client=client)


def stop_after(blocks):
    done = [0]

    def note(progress):
        done[0] = progress.done if progress.stage == "blocks" else 0

    return Hooks(note, lambda: done[0] >= blocks)


def test_a_run_resumes_after_its_directory_has_moved(tmp_path, client, through_directory):
    scan = volume_scan()
    with pytest.raises(CancelledError):
        l0dist.reconstruct(scan, client=client, work_directory=tmp_path / "a", hooks=stop_after(3))
    shutil.copytree(tmp_path / "a", tmp_path / "b", ignore=shutil.ignore_patterns("*.partial"))
    before = finished_blocks(tmp_path / "b")
    result = l0dist.reconstruct(scan, client=client, work_directory=tmp_path / "b")
    assert result.record["resumed_blocks"] >= 3
    assert relative_error(result.image, l0dist.reconstruct(scan).image) < 1e-4
    assert sum(item in finished_blocks(tmp_path / "b").items() for item in before.items()) >= 3


def test_other_data_or_settings_never_resume(tmp_path, through_directory):
    changed = volume()
    changed[0, 12, 14, 5] *= 1.5
    runs = [(volume(), {}), (changed, {}), (changed, {"max_iterations": 7})]
    for kspace, options in runs:
        scan = Scan(kspace, "coil,z,y,x")
        result = through_directory(scan, work_directory=tmp_path, **options)
        assert result.record["resumed_blocks"] == 0
        assert len(list(tmp_path.iterdir())) == 1
    assert (
        through_directory(scan, work_directory=tmp_path, **options).record["resumed_blocks"] == 10
    )


def test_damage_in_the_work_directory_is_made_good(tmp_path, through_directory):
    expected = through_directory(volume_scan(), work_directory=tmp_path).image
    [folder] = tmp_path.iterdir()
    (folder / "image" / "c.0.0.4").write_bytes(b"\0" * 100)
    (folder / "finished" / "7").write_bytes(b"")
    for chunk in (folder / "input" / "planes").glob("c.*.0"):
        chunk.unlink()
    result = through_directory(volume_scan(), work_directory=tmp_path)
    assert result.record["resumed_blocks"] == 8
    assert np.array_equal(result.image, expected)


def test_one_long_block_resumes_from_its_checkpoint(tmp_path, through_directory, monkeypatch):
    monkeypatch.setattr("l0dist.store.checkpoints.ZarrCheckpoints.due", lambda self: True)
    scan, seen = Scan(slices(1)[0]), []

    def note(progress):
        seen.extend([progress.done] * (progress.stage == "frame"))

    hooks = Hooks(note, lambda: len(seen) == 4)
    with pytest.raises(CancelledError):
        through_directory(scan, work_directory=tmp_path, hooks=hooks, max_iterations=8)
    result = through_directory(scan, work_directory=tmp_path, hooks=Hooks(note), max_iterations=8)
    assert seen == list(range(1, 9))
    assert relative_error(result.image, l0dist.reconstruct(scan, max_iterations=8).image) < 1e-5


def test_cancelling_stops_a_running_task_whose_progress_was_seen(client):
    seen = []
    hooks = Hooks(seen.append, lambda: any(step.metrics for step in seen))
    with pytest.raises(CancelledError):
        l0dist.reconstruct(Scan(slices(1)[0]), client=client, hooks=hooks, **ENDLESS)
    assert seen[-1].stage == "frame"
    wait_until(lambda: not any(client.run(lambda dask_worker: dask_worker.active_keys).values()))


def test_a_later_attempt_stops_an_earlier_one(client, tmp_path):
    scan, running = Scan(slices(1)[0]), threading.Event()
    where = {"client": client, "work_directory": tmp_path}
    hooks = Hooks(lambda step: step.metrics and running.set())
    with ThreadPoolExecutor() as pool:
        earlier = pool.submit(l0dist.reconstruct, scan, hooks=hooks, **where, **ENDLESS)
        assert running.wait(120)
        later = l0dist.reconstruct(scan, **where)
        with pytest.raises(RunError, match="taken over"):
            earlier.result(120)
    assert relative_error(later.image, l0dist.reconstruct(scan).image) < 1e-4


def test_workers_that_cannot_see_the_work_directory_are_explained(client, monkeypatch):
    monkeypatch.setattr(
        Lease, "task_hooks", lambda _: Hooks(cancelled=Lease("/nowhere").has_lapsed)
    )
    with pytest.raises(InputError, match="workers cannot see"):
        l0dist.reconstruct(volume_scan(), client=client)


def test_jobs_share_a_client_and_keep_their_annotations(client, tmp_path):
    def job(scale):
        kspace = on_disk(scale * volume(), tmp_path / f"k{scale}")
        with dask.annotate(workers=[address]):
            return l0dist.reconstruct(Scan(kspace, "coil,z,y,x"), client=client).image

    address = min(client.nthreads())
    with get_task_stream(client) as stream, ThreadPoolExecutor() as pool:
        once, twice = pool.map(job, (1, 2))
    assert relative_error(twice, 2 * once) < 1e-4
    assert {task["worker"] for task in stream.data} == {address}
    stages = {task["key"].partition("-")[0] for task in stream.data}
    assert stages == {"checking", "importing", "calibrating", "blocks"}


def test_a_temporary_directory_lasts_as_long_as_a_large_image(
    tmp_path, through_directory, monkeypatch
):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    expected = through_directory(volume_scan())
    assert not children(tmp_path)
    monkeypatch.setattr("l0dist.reconstruction.work._EAGER_BYTES", 0)
    result = through_directory(volume_scan())
    assert children(tmp_path)
    assert np.array_equal(result.image, expected.image)
    del result
    assert not children(tmp_path)
