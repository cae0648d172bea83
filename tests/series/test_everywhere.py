"""A series by every way that a user has: on workers, in windows, and in a sweep."""

import numpy as np
import pytest

import l0dist
from l0dist.mri.metrics import psnr
from l0dist.mri.simulation import simulate_series
from l0dist.reconstruction import planner
from tests.helpers import relative_error

pytestmark = pytest.mark.filterwarnings("error::l0dist.ResultWarning")


@pytest.mark.parametrize(("pattern", "rate"), [("kt-lines", 2), ("golden-angle", 6)])
def test_slices_of_a_series_go_to_workers_and_give_the_same_images(pattern, rate, client):
    one, truth = simulate_series((32, 32), 6, 3, rate=rate, pattern=pattern, centre=10)
    arrays = {name: array[None] for name, array in one.arrays.items()}
    arrays["kspace"] = np.stack([one.kspace, 1j * one.kspace])
    scan = l0dist.Scan(axes=("slice", *one.axes), matrix=one.matrix, **arrays)
    here, there = l0dist.reconstruct(scan), l0dist.reconstruct(scan, client=client)
    assert (there.record["plan"]["joint"], there.record["plan"]["blocks"]) == ("frame", 2)
    assert relative_error(there.image, here.image) < 2e-3
    alone = l0dist.reconstruct(one, joint="none", max_iterations=40).image
    assert psnr(there.image[1], truth) > psnr(alone, truth) + 1


def test_windows_leave_no_joins(monkeypatch):
    scan, truth = simulate_series((40, 40), 36, 4, rate=3, phantom="enhancing", centre=8)
    whole = l0dist.reconstruct(scan).image
    monkeypatch.setattr(planner, "_LONGEST_WHOLE", 20)
    monkeypatch.setattr(planner, "_WINDOWS", [(12, 4)])
    result = l0dist.reconstruct(scan)
    assert (result.plan.partition.count, result.plan.partition.halo) == (3, 4)
    assert psnr(result.image, truth) > psnr(whole, truth) - 1.5
    # Complex, so that a step in phase or in scale would show.
    steps = np.linalg.norm(np.diff(result.image - whole, axis=0), axis=(1, 2))
    errors = np.linalg.norm(np.abs(whole) - truth, axis=(1, 2))
    assert steps[[11, 23]].max() < 1.2 * np.median(errors)


def test_a_sweep_solves_a_series_as_one():
    scan, truth = simulate_series((32, 32), 8, 3, rate=3, centre=8)
    found = l0dist.sweep(scan, {"joint": ["none", "frame"]}, workers=0)
    assert found.best.parameters["joint"] == "frame"
    assert psnr(found.best.image, truth) == pytest.approx(
        psnr(l0dist.reconstruct(scan).image, truth), abs=0.05
    )
