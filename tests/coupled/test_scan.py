"""Coupled reconstructions against the same volume reconstructed whole in NumPy."""

from dataclasses import replace

import numpy as np
import pytest

import l0dist
from l0dist.errors import CancelledError
from l0dist.mri.block import Block
from l0dist.mri.coils.calibration import calibrate
from l0dist.mri.coils.centre import centre_box
from l0dist.mri.imaging import reconstruct_block
from l0dist.mri.metrics import psnr
from l0dist.mri.settings import Settings
from l0dist.mri.simulation import simulate
from l0dist.solvers.driver import Hooks
from tests.coupled.support import random_mask
from tests.helpers import random_array, relative_error


def scattered(shape, coils=3):
    """A block that is undersampled along every axis, and its true image."""
    scan, truth = simulate(shape, coils=coils, rate=1, noise=0.005)
    mask = random_mask(shape, 0.4)
    mask[centre_box(shape, (10,) * len(shape))] = True
    return Block(np.asarray(scan.kspace).reshape(coils, *shape) * mask, mask), truth


def in_numpy(block, settings):
    return reconstruct_block(block, calibrate([block], settings), settings).image


@pytest.fixture
def small_slabs(monkeypatch):
    monkeypatch.setattr("l0dist.cluster.coupled.slabs.SLAB_BYTES", 6000)
    monkeypatch.setattr("l0dist.reconstruction.output.SLAB_BYTES", 6000)


def coupled(scan, method="frame", **options):
    return l0dist.reconstruct(scan, method, workers=0, split="coupled", **options)


def test_a_volume_on_workers_equals_numpy(client):
    block, truth = scattered((18, 16, 14))
    scan = l0dist.Scan(block.kspace, "coil,z,y,x")
    found = l0dist.reconstruct(scan, client=client, split="coupled", max_iterations=8)
    assert found.plan.split == "coupled"
    expected = in_numpy(block, Settings.parse("frame", {"max_iterations": 8}))
    assert relative_error(found.image, expected) < 1e-3
    assert psnr(found.image, truth) > psnr(in_numpy(block, Settings.parse("zero-filled")), truth)


@pytest.mark.parametrize(("shape", "coils"), [((160, 144), 1), ((72, 64, 56), 1), ((128, 96), 2)])
def test_noise_is_judged_from_all_of_k_space_and_not_its_centre(shape, coils):
    block, truth = scattered(shape, coils)
    scan = l0dist.Scan(block.kspace, ("coil", *"zyx"[-len(shape) :]))
    whole, split = (
        l0dist.reconstruct(scan, workers=0, max_iterations=12),
        coupled(scan, max_iterations=12),
    )
    assert split.record["noise"] == pytest.approx(whole.record["noise"], rel=0.03)
    assert psnr(split.image, truth) == pytest.approx(psnr(whole.image, truth), abs=0.1)


@pytest.mark.usefixtures("small_slabs")
@pytest.mark.parametrize(
    ("method", "options", "coils", "with_maps"),
    [
        ("frame", {"max_iterations": 4}, 3, False),
        ("frame", {"max_iterations": 4, "map_sets": 2}, 3, False),
        ("frame", {"max_iterations": 4}, 1, False),
        ("frame", {"max_iterations": 4}, 3, True),
        ("zero-filled", {}, 3, False),
        ("fista", {"max_iterations": 4, "levels": 2}, 3, False),
    ],
)
def test_axis_order_mask_maps_and_crop(tmp_path, method, options, coils, with_maps):
    block, _ = scattered((37, 30), coils)
    maps = random_array((1, coils, 37, 30), np.complex64) if with_maps else None
    scan = l0dist.Scan(
        np.moveaxis(block.kspace + 7 * ~block.mask, 0, -1).astype(np.complex64),
        "y,x,coil",
        block.mask,
        np.moveaxis(maps[0], 0, -1) if with_maps else None,
        matrix={"y": 31, "x": 28},
    )
    settings = Settings.parse(method, options)
    found = coupled(scan, method, work_directory=tmp_path, **options)
    expected = in_numpy(replace(block, maps=maps), settings)[3:34, 1:29]
    assert relative_error(found.image, expected) < 1e-3


@pytest.mark.usefixtures("small_slabs")
def test_resumes_within_a_volume_and_skips_finished_ones(tmp_path, monkeypatch):
    monkeypatch.setattr("l0dist.store.checkpoints.ZarrCheckpoints.due", lambda _: True)
    kspace = scattered((24, 20))[0].kspace
    scan = l0dist.Scan(np.stack([kspace, 0 * kspace, 2 * kspace], 2), "coil,y,frame,x")
    steps = []

    def run(folder, stop_after=99):
        steps.clear()
        hooks = Hooks(
            lambda progress: progress.stage == "frame" and steps.append(progress.done),
            lambda: len(steps) >= stop_after,
        )
        return coupled(scan, work_directory=folder, hooks=hooks, max_iterations=4)

    with pytest.raises(CancelledError):
        run(tmp_path / "a", stop_after=6)
    resumed = np.asarray(run(tmp_path / "a").image)
    assert steps == [3, 4]
    assert relative_error(resumed, np.asarray(run(tmp_path / "b").image)) < 1e-5
    assert resumed[:, 0].any()
    assert not resumed[:, 1].any()
    assert not list(tmp_path.rglob("checkpoints-*"))
