import json
from dataclasses import replace

import numpy as np
import pytest

import l0dist
from l0dist import Scan
from l0dist.errors import ResultWarning
from l0dist.mri import regrid
from l0dist.mri.block import Block
from l0dist.mri.coils.calibration import Calibration, calibrate
from l0dist.mri.masks import make_mask
from l0dist.mri.metrics import psnr
from l0dist.mri.model import prepare
from l0dist.mri.phantoms import head
from l0dist.mri.settings import Settings
from l0dist.mri.simulation import coil_maps, simulate
from l0dist.operators.fft import centred_fft
from l0dist.solvers.registry import METHODS
from tests.helpers import random_array, relative_error

DEFAULTS = Settings.parse()


def image_of(scan, method="frame", **options):
    return l0dist.reconstruct(scan, method, **options).image


def gain_over_zero_filling(scan, truth, method="frame", **options):
    baseline = psnr(image_of(scan, "zero-filled"), truth)
    return psnr(image_of(scan, method, **options), truth) - baseline


def block_of(scan):
    return Block(scan.kspace, scan.kspace.any(axis=0))


@pytest.fixture(scope="module")
def small():
    return simulate((64, 60), coils=6, rate=3, centre=16)


@pytest.mark.parametrize(
    ("shape", "coils", "pattern"),
    [
        ((96, 96), 8, "variable-density"),
        ((89, 97), 4, "regular"),
        ((81, 75), 2, "poisson"),
        ((96, 90), 24, "lines"),
        ((96, 96), 1, "variable-density"),
    ],
)
def test_no_options_give_a_good_image_in_the_datas_units(shape, coils, pattern):
    scan, truth = simulate(shape, coils, rate=2.5, noise=0.005, pattern=pattern, centre=16)
    result = l0dist.reconstruct(scan)
    assert result.converged
    assert psnr(result.image, truth) > max(31, psnr(image_of(scan, "zero-filled"), truth) + 5)


@pytest.mark.parametrize("factor", [1e-12, 1e12])
@pytest.mark.parametrize("coils", [1, 6])
def test_the_scale_of_the_data_only_scales_the_image(coils, factor):
    scan, _ = simulate((64, 60), coils, rate=3, centre=16)
    scaled = image_of(Scan(scan.kspace * np.float32(factor)))
    assert relative_error(scaled / factor, image_of(scan)) < 1e-4


def test_zero_filled_is_the_root_sum_of_squares(small):
    shifted = np.fft.ifftshift(small[0].kspace, (1, 2))
    coils = np.fft.fftshift(np.fft.ifft2(shifted, norm="ortho"), (1, 2))
    assert relative_error(image_of(small[0], "zero-filled"), np.linalg.norm(coils, axis=0)) < 1e-6


def test_estimated_maps_are_the_true_ones():
    scan, truth = simulate((80, 72), coils=8, rate=2, noise=0.002)
    settings = Settings.parse("frame", {"coils": 8})
    block = block_of(scan)
    model = prepare(block, calibrate([block], settings), settings)
    mixing = np.linalg.lstsq(block.kspace[:, block.mask].T, model.data[:, block.mask].T)[0].T
    true = np.tensordot(mixing * model.scale, coil_maps(truth.shape, 8), 1)
    assert np.abs(np.vecdot(true, model.maps[0], axis=0))[truth > 0.1].min() > 0.995


@pytest.mark.parametrize("coils", [1, 2, 8, 24])
@pytest.mark.parametrize("noise", [0.02, 0.1])
def test_the_noise_is_found(coils, noise):
    scan, truth = simulate((192, 192), coils, rate=3, noise=noise)
    found = calibrate([block_of(scan)], DEFAULTS).noise
    assert 0.6 < found / (noise * truth.max()) < 1.4


def test_a_calibration_survives_json(small):
    calibration = calibrate([block_of(small[0])], DEFAULTS)
    restored = Calibration.from_json(json.loads(json.dumps(calibration.to_json())))
    for name, value in vars(calibration).items():
        np.testing.assert_array_equal(getattr(restored, name), value)


def test_a_dead_coil_changes_little(small):
    scan, truth = small
    dead = np.concatenate([0 * scan.kspace[:1], scan.kspace])
    assert psnr(image_of(Scan(dead)), truth) == pytest.approx(psnr(image_of(scan), truth), abs=0.3)


def test_given_maps_need_no_centre_and_may_have_any_scale():
    scan, truth = simulate((64, 64), coils=8, rate=3, noise=0.005, pattern="regular", centre=2)
    with pytest.raises(l0dist.Error, match="no calibration region"):
        image_of(scan)
    assert psnr(image_of(Scan(scan.kspace, maps=500 * coil_maps(truth.shape, 8))), truth) > 32


def test_a_noise_scan_tames_a_noisy_coil():
    scan, truth = simulate((64, 64), coils=8, rate=2, noise=0, centre=16)
    levels = np.array([0.08, 0.08, *[0.008] * 6])
    noise = levels[:, None, None] * random_array(scan.shape, np.complex64) / np.sqrt(2)
    noisy = Scan((scan.kspace + noise) * scan.mask)
    whitened = replace(noisy, noise_covariance=np.diag(levels**2))
    with pytest.warns(ResultWarning, match="does not explain"):
        untamed = image_of(replace(noisy, noise_covariance=np.eye(8)))
    assert psnr(image_of(whitened), truth) > psnr(untamed, truth) + 1


def test_a_head_wider_than_the_field_of_view_gets_a_second_set_of_maps():
    wide = coil_maps((96, 96), 8) * head((96, 96))
    folded = np.pad(wide, ((0, 0), (0, 0), (36, 36))).reshape(8, 96, 3, 56).sum(axis=2)
    truth = np.linalg.norm(folded, axis=0)
    kspace = centred_fft(folded, (1, 2)) + 0.003 * random_array(folded.shape, complex)
    scan = Scan(kspace * make_mask(truth.shape, "regular", 1.5, centre=20))
    result = l0dist.reconstruct(scan)
    assert psnr(result.image, truth) > psnr(image_of(scan, map_sets=1), truth) + 5
    assert result.notes == []


def test_an_object_inside_the_field_of_view_gets_one_set(small):
    assert calibrate([block_of(small[0])], DEFAULTS).map_sets == 1


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"frame", "zero-filled"}))
def test_every_method_runs_on_a_scan(method):
    scan, truth = simulate((24, 24), coils=4, rate=1.5, centre=12, phantom="shepp-logan")
    limit = 200 if method in ("omp", "dual-descent", "gradient-pursuit", "bregman") else 30
    image = image_of(scan, method, wavelet="haar", levels=2, max_iterations=limit)
    assert relative_error(np.abs(image), truth) < 0.3


def test_a_method_that_would_take_hours_says_so_first():
    with pytest.raises(l0dist.Error, match="not practical"):
        image_of(simulate((256, 256), coils=2)[0], "omp")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"wieght": 1}, "did you mean 'weight'"),
        ({"weight": -1}, "weight must be"),
        ({"map_sets": 3}, "1 or 2"),
        ({"wavelet": "db2"}, "unknown frame option"),
    ],
)
def test_bad_options_are_refused(small, options, cause):
    with pytest.raises(l0dist.Error, match=cause):
        image_of(small[0], **options)


def test_the_lattice_sample_is_close_to_its_full_scan(sample_data):
    full = image_of(l0dist.read(sample_data / "espirit-brain8/full.cfl"), "zero-filled")
    assert gain_over_zero_filling(l0dist.read(sample_data / "espirit-brain8/und2x2.cfl"), full) > 10


def test_a_finer_grid_gives_the_image_of_the_scans_own(monkeypatch):
    scan, truth = simulate((181, 190), coils=4, rate=3)
    assert regrid.on_fast_grid(block_of(scan)).mask.shape == (192, 192)
    image = image_of(scan)
    monkeypatch.setattr(regrid, "_SMALLEST", np.inf)
    own = image_of(scan)
    assert relative_error(image, own) < 0.03
    assert psnr(image, truth) > psnr(own, truth) - 0.4
