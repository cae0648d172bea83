import subprocess

import numpy as np
import pytest

import l0dist
from l0dist.formats.reading import read_array
from l0dist.mri.density import density_compensation
from l0dist.mri.metrics import psnr
from l0dist.mri.phantoms import head
from l0dist.mri.simulation import coil_maps
from l0dist.operators.nufft import NonUniformFourier
from tests.helpers import needs_bart, relative_error


def spokes(size, count):
    turned = np.outer(np.exp(1j * np.pi * np.arange(count) / count), np.arange(-size, size) / 2)
    return np.stack([turned.real, turned.imag], axis=-1)


def radial_scan(truth, coils, trajectory):
    fourier = NonUniformFourier(trajectory.reshape(-1, 2), truth.shape, coils)
    kspace = fourier.forward(coil_maps(truth.shape, coils) * truth)
    return l0dist.Scan(
        kspace.reshape(coils, *trajectory.shape[:2]), "coil,shot,sample", trajectory=trajectory
    )


def test_a_sample_stands_for_the_area_around_it():
    grid = np.argwhere(np.ones((32, 32))) / 2 - 8
    weights = density_compensation(grid, (16, 16), np.ones(len(grid), np.float32))
    np.testing.assert_allclose(weights, 0.25, rtol=0.01)


@pytest.mark.parametrize("coils", [1, 6])
def test_few_spokes_give_a_good_image_in_the_datas_units(coils):
    truth = head((64, 64))
    scan = radial_scan(truth, coils, spokes(64, 40))
    gridded = l0dist.reconstruct(scan, "zero-filled").image
    assert psnr(l0dist.reconstruct(scan).image, truth) > max(26, psnr(gridded, truth) + 3)


def test_a_trajectory_that_misses_the_centre_is_refused():
    scan = radial_scan(head((32, 32)), 2, spokes(32, 8)[:, :16])
    with pytest.raises(l0dist.Error, match="no calibration region"):
        l0dist.reconstruct(scan)


@needs_bart
def test_barts_radial_phantom_has_barts_orientation(tmp_path):
    script = """bart traj -r -x 128 -y 64 wide; bart scale 0.5 wide t; bart phantom -k -s 4 -t t k
    bart phantom -k -s 4 -x 64 full; bart fft -u -i 3 full coils; bart rss 8 coils truth"""
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, check=True, capture_output=True)
    scan = l0dist.read(tmp_path / "k.cfl", trajectory=tmp_path / "t.cfl")
    image, truth = l0dist.reconstruct(scan).image, read_array(tmp_path / "truth.cfl")
    assert relative_error(np.abs(image).squeeze(), np.abs(truth).squeeze()) < 0.12
