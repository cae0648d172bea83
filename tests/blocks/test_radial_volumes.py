"""3-D radial scans: in the Toeplitz form, on threads, and with their coils spread over workers."""

import os
import signal
from dataclasses import replace

import finufft
import numpy as np
import pytest

import l0dist
from l0dist.cluster.start import embedded_cluster
from l0dist.errors import CancelledError, InputError
from l0dist.mri import shots
from l0dist.mri.metrics import psnr
from l0dist.mri.phantoms import head
from l0dist.mri.scan import Scan
from l0dist.mri.settings import Settings
from l0dist.operators import memo, off_grid, toeplitz
from l0dist.reconstruction.gridded import Gridded
from l0dist.reconstruction.planner import plan
from l0dist.store import checkpoints
from tests.blocks.scans import on_disk
from tests.blocks.test_series_and_stacks import stack_of_stars
from tests.helpers import random_array, relative_error

pytestmark = pytest.mark.filterwarnings("error::l0dist.ResultWarning")

GRID = 24, 20, 22
TRUTH = np.abs(head(GRID))
X, Y, _ = np.meshgrid(*(np.linspace(-1, 1, size) for size in GRID), indexing="ij")
MAPS = np.stack([np.exp(X + 1j * Y), np.exp(-X), np.exp(Y - 1j * X)])
MAPS /= np.linalg.norm(MAPS, axis=0)


def spokes(count, samples):
    """(shot, sample, 3), in cycles a voxel."""
    height, turn = np.arange(count) * 0.4656 % 1, np.arange(count) * 0.6823 * 2 * np.pi
    ends = np.stack([np.cos(turn), np.sin(turn)]) * np.sqrt(1 - height**2)
    return np.vstack([ends, height]).T[:, None] * np.linspace(-0.5, 0.5, samples, False)[:, None]


@pytest.fixture(scope="module")
def scan():
    points = spokes(300, 48)
    angles = np.ascontiguousarray(2 * np.pi * points.reshape(-1, 3).T)
    kspace = finufft.nufft3d2(*angles, MAPS * TRUTH, isign=-1, nthreads=1) / TRUTH.size**0.5
    kspace = kspace.reshape(3, 300, 48) + 0.005 * random_array((3, 300, 48), complex)
    matrix = dict(zip("xyz", GRID, strict=True))
    return Scan(kspace.astype("c8"), "coil,shot,sample", trajectory=points * GRID, matrix=matrix)


@pytest.fixture(scope="module")
def whole(scan):
    return l0dist.reconstruct(scan, workers=0)


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(shots, "PART_BYTES", 2**17)


def test_the_toeplitz_form_gives_the_image_that_interpolation_does(scan, whole, monkeypatch):
    assert psnr(whole.image, TRUTH) > psnr(l0dist.reconstruct(scan, "zero-filled").image, TRUTH) + 2
    monkeypatch.setattr(off_grid, "_TOEPLITZ_FROM", {})
    interpolated = l0dist.reconstruct(scan, workers=0)
    assert psnr(whole.image, TRUTH) > psnr(interpolated.image, TRUTH) - 0.3
    assert whole.record["choices"]["misfit"] == pytest.approx(
        interpolated.record["choices"]["misfit"], rel=0.2
    )


def test_threads_do_not_change_the_image(scan, whole):
    memo._kept.clear()
    shared = l0dist.reconstruct(scan, workers=3)
    assert (shared.plan.threads, shared.plan.workers) == (3, 0)
    assert relative_error(shared.image, whole.image) < 1e-4


@pytest.mark.parametrize("kind", ["estimated maps", "given maps", "one coil", "zero-filled"])
def test_read_in_parts_it_gives_the_same_image(scan, kind, small_parts, tmp_path):
    kspace = scan.kspace.transpose(2, 1, 0)[..., : 1 if kind == "one coil" else 3].copy()
    kspace[:, 7] = 0  # A shot that was not measured.
    given = Scan(
        on_disk(kspace, tmp_path / "k"),
        "sample,shot,coil",
        maps=MAPS if kind == "given maps" else None,
        trajectory=scan.trajectory[0].swapaxes(0, 1),
        matrix=scan.matrix,
    )
    method = kind if kind == "zero-filled" else "frame"
    one, spread = (
        l0dist.reconstruct(given, method, workers=0, split=s) for s in ("auto", "coupled")
    )
    assert len(shots.Runs(spread.plan.partition, {}, None, 0, False)) > 3
    assert relative_error(spread.image, one.image) < 5e-3
    for name in ("scale", "coils", "threshold", "misfit") if method == "frame" else ("scale",):
        assert spread.record["choices"][name] == pytest.approx(
            one.record["choices"][name], rel=0.05
        )
    if kind == "estimated maps":
        assert relative_error(spread.maps, one.maps) < 5e-3


def test_each_frame_is_spread_in_turn_and_an_empty_one_is_zero(scan, whole):
    kspace = np.stack([0 * scan.kspace, scan.kspace])
    frames = replace(scan, kspace=kspace, axes=("frame", *scan.axes))
    image = l0dist.reconstruct(frames, workers=0, split="coupled", joint="none").image
    assert not image[0].any()
    assert relative_error(image[1], whole.image) < 5e-3


def test_a_killed_worker_costs_only_the_work_since_the_checkpoint(scan, whole, monkeypatch, caplog):
    monkeypatch.setattr(checkpoints.ZarrCheckpoints, "due", lambda _: True)
    caplog.set_level("WARNING")
    steps = []
    with embedded_cluster(2) as client:
        victim = min(client.run(os.getpid).values())

        def follow(progress):
            steps.extend([progress.done] * (progress.stage == "frame"))
            if progress.stage == "frame" and len(steps) == 5:
                os.kill(victim, signal.SIGKILL)

        found = l0dist.reconstruct(scan, client=client, split="coupled", hooks=l0dist.Hooks(follow))
    assert "Resuming from the last checkpoint" in caplog.text
    assert steps == list(range(1, len(steps) + 1))
    assert relative_error(found.image, whole.image) < 5e-3


def test_a_stopped_run_resumes_without_its_samples(scan, whole, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints.ZarrCheckpoints, "due", lambda _: True)
    stages, where = [], {"workers": 0, "split": "coupled", "work_directory": tmp_path}
    hooks = l0dist.Hooks(lambda p: stages.append(p.stage), lambda: stages.count("frame") == 4)
    with pytest.raises(CancelledError):
        l0dist.reconstruct(scan, hooks=hooks, **where)
    for step in ("_weigh", "_map", "_convolve", "_project"):
        monkeypatch.setattr(Gridded, step, lambda *_: pytest.fail("it was done again"))
    monkeypatch.setattr(shots.Runs, "__iter__", lambda _: pytest.fail("samples were read"))
    assert relative_error(l0dist.reconstruct(scan, **where).image, whole.image) < 5e-3


def test_only_a_volume_that_fits_no_worker_is_spread():
    kspace = np.broadcast_to(np.complex64(1), (8, 1000, 384))
    large = Scan(kspace, "coil,shot,sample", trajectory=192 * spokes(1000, 384))

    def planned(limit, method="frame", workers=2):
        return plan(
            large, Settings.parse(method), workers=workers, memory_limit=limit, examine=False
        )

    assert (planned("12GB").split, planned("1.5GB").split) == ("blocks", "coupled")
    assert planned("1.5GB", workers=8).worker_bytes < planned("1.5GB").worker_bytes
    for limit, method in (("500MB", "frame"), ("1.5GB", "fista")):
        with pytest.raises(InputError, match="of memory for each worker"):
            planned(limit, method)


def test_a_lone_volume_uses_all_of_a_given_cluster(client):
    kspace = np.broadcast_to(np.complex64(1), (8, 1000, 192))
    large = Scan(kspace, "coil,shot,sample", trajectory=96 * spokes(1000, 192))
    planned = plan(large, Settings.parse(), client=client, examine=False)
    assert (planned.split, planned.workers) == ("coupled", 2)


def test_planes_that_share_a_trajectory_share_its_kernel(monkeypatch):
    kspace, points, _, _ = stack_of_stars()
    made, make = [], toeplitz.Convolution.of
    monkeypatch.setattr(toeplitz.Convolution, "of", lambda *given: made.append(1) or make(*given))
    memo._kept.clear()
    result = l0dist.reconstruct(Scan(kspace, "coil,z,shot,sample", trajectory=points), workers=0)
    assert (result.plan.partition.count, len(made)) == (6, 1)
