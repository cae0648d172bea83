"""The image must not depend on what is not the object: gains, margins, spikes or other slices."""

from dataclasses import replace

import finufft
import numpy as np
import pytest

import l0dist
from l0dist.errors import ResultWarning
from l0dist.mri.block import Block
from l0dist.mri.field_of_view import widening
from l0dist.mri.masks import make_mask
from l0dist.mri.metrics import psnr
from l0dist.mri.scan import Scan
from l0dist.mri.simulation import simulate
from l0dist.mri.spikes import without_spikes
from l0dist.operators.fft import centred_fft
from tests.helpers import random_array

pytestmark = pytest.mark.filterwarnings("error::l0dist.errors.ResultWarning")

SIDE = 96
FULL, TRUTH = simulate((SIDE, SIDE), 6, rate=1, noise=0)
CLEAN = np.asarray(FULL.kspace)
LINES = (np.arange(SIDE) % 2 == 0) | (np.abs(np.arange(SIDE) - SIDE // 2) < 10)


def noisy(deviation, seed=0):
    return CLEAN + deviation * random_array(CLEAN.shape, np.complex64, seed) / np.float32(2**0.5)


def score(kspace, **scan):
    return psnr(l0dist.reconstruct(Scan(kspace * LINES, **scan)).image, TRUTH)


@pytest.mark.parametrize("gain", [0.01, 300])
def test_the_gain_of_a_calibration_scan_changes_nothing(gain):
    kspace, regular = noisy(0.01), np.arange(SIDE) % 2 == 0
    plain, other = (
        score(kspace * regular, reference=factor * kspace[..., 36:60]) for factor in (1, gain)
    )
    assert other == pytest.approx(plain, abs=0.05)


def test_a_faint_clean_slice_beside_a_noisy_one_is_as_good_as_alone():
    faint = 0.01 * noisy(0.002)
    both = Scan(np.stack([noisy(0.05, 1), faint]) * LINES, "slice,coil,y,x")
    together = psnr(100 * l0dist.reconstruct(both).image[1], TRUTH)
    assert together == pytest.approx(score(100 * faint), abs=0.3)


@pytest.mark.parametrize("coils", [1, 6])
def test_noise_is_found_in_an_image_padded_with_zeros(coils):
    images = centred_fft(noisy(0.05)[:coils], (1, 2), inverse=True)
    padded = centred_fft(np.pad(images, ((0, 0), (48, 48), (0, 0))), (1, 2))
    assert l0dist.reconstruct(Scan(padded * LINES)).record["noise"] == pytest.approx(0.05, rel=0.15)


def test_the_edges_of_a_coarse_phantom_are_not_taken_for_noise():
    scan, _ = simulate((24, 24), 4, rate=1.5, centre=12, phantom="shepp-logan", noise=0.01)
    assert l0dist.reconstruct(scan).record["noise"] == pytest.approx(0.01, rel=0.2)


def test_noise_is_found_in_a_masked_image():
    inside = TRUTH > 0.02
    masked = centred_fft(centred_fft(noisy(0.05), (1, 2), inverse=True) * inside, (1, 2))
    found = l0dist.reconstruct(Scan(masked * LINES)).record["noise"]
    assert 0.85 * inside.mean() ** 0.5 < found / 0.05 < 1.15


def test_unequal_coils_need_no_noise_scan():
    deviations = np.array([0.01, 0.01, 0.1, 0.01, 0.02, 0.01], np.float32)
    kspace = noisy(deviations[:, None, None])
    told = score(kspace, noise_covariance=np.diag(deviations**2))
    with pytest.warns(ResultWarning, match="does not explain"):
        ignored = score(kspace, noise_covariance=np.eye(6))
    assert score(kspace) > told - 0.5 > ignored + 2


@pytest.mark.parametrize("coils", [1, 6])
@pytest.mark.parametrize("place", [(10, 20), (48, 80), (38, 42), (slice(70, 73), 14)])
@pytest.mark.parametrize("split", ["blocks", "coupled"])
def test_a_spike_is_left_out_and_named(coils, place, split):
    kspace = noisy(0.01)[:coils] * LINES
    expected = l0dist.reconstruct(Scan(kspace)).image
    kspace[(slice(None), *place)] += 2 * np.abs(kspace).max()
    with pytest.warns(ResultWarning, match="spikes"):
        image = l0dist.reconstruct(Scan(kspace), split=split, workers=0).image
    assert psnr(image, np.abs(expected)) > 38


def test_spikes_can_be_kept():
    kspace = noisy(0.01) * LINES
    kspace[:, 10, 20] += np.abs(kspace).max()
    with pytest.warns(ResultWarning):
        dropped, kept = (l0dist.reconstruct(Scan(kspace), spikes=how) for how in ("drop", "keep"))
    assert [each.record["choices"]["spikes"] for each in (dropped, kept)] == [1, 0]
    assert psnr(dropped.image, TRUTH) > psnr(kept.image, TRUTH) + 3


def spoilt(cause):
    kspace, line = noisy(0.002), np.arange(SIDE) - SIDE // 2
    images = centred_fft(kspace, (1, 2), inverse=True)
    if cause == "motion":
        return Scan(
            kspace * np.exp(2j * np.pi * line / SIDE * np.random.default_rng(0).normal(0, 6, SIDE))
        )
    if cause == "maps":
        return Scan(kspace * LINES, maps=images[:, ::-1])
    scan = radial(96)
    return replace(scan, trajectory=scan.trajectory[:, np.random.default_rng(0).permutation(150)])


@pytest.mark.parametrize("cause", ["motion", "maps", "trajectory"])
def test_data_that_the_model_cannot_explain_are_warned_of(cause):
    with pytest.warns(ResultWarning, match="does not explain the data"):
        l0dist.reconstruct(spoilt(cause))


@pytest.mark.parametrize("deviation", [0, 0.002, 0.2])
def test_a_clean_scan_gets_no_note_however_noisy(deviation):
    assert l0dist.reconstruct(Scan(noisy(deviation) * LINES)).notes == []


@pytest.mark.parametrize("seed", range(20))
def test_sharp_objects_and_noise_have_no_spikes(seed):
    generator, image = np.random.default_rng(seed), np.zeros((64, 80))
    for _ in range(1 + seed % 3):
        top, left = generator.integers(2, 30, 2)
        image[top : generator.integers(34, 62), left : generator.integers(42, 78)] += 1
    kspace = centred_fft(image, (0, 1)) + 0.01 * (seed % 2) * random_array(image.shape, complex)
    mask = make_mask(image.shape, ("variable-density", "lines")[seed // 10], 1 + seed % 5, centre=8)
    assert without_spikes(Block((kspace * mask)[None].astype(np.complex64), mask)).spikes == 0


def radial(side, half=False):
    """The head, which is 96 wide, on spokes that are twice oversampled for a view of `side`."""
    radius = np.arange(0 if half else -side, side) / 2
    turns = np.exp(1j * np.pi * (1 + half) * np.arange(150) / 150)[:, None] * radius
    images = centred_fft(CLEAN, (1, 2), inverse=True).astype(complex)
    angles = (2 * np.pi / side * part.ravel() for part in (turns.real, turns.imag))
    samples = (
        finufft.nufft2d2(*angles, images, isign=-1, nthreads=1).reshape(6, *turns.shape) / side
    )
    samples += 0.005 * random_array(samples.shape, complex)
    points = np.stack([turns.real, turns.imag], axis=-1)
    return Scan(samples, "coil,shot,sample", trajectory=points, matrix={"x": side, "y": side})


@pytest.mark.parametrize("half", [False, True])
def test_the_model_is_as_wide_as_the_anatomy(half):
    assert [widening(radial(side, half)) for side in (96, 72, 48)] == [1, 1.25, 2]


@pytest.mark.parametrize("seed", range(5))
def test_noise_is_not_taken_for_anatomy(seed):
    scan = radial(96)
    kspace = scan.kspace[:1] + 0.3 * random_array(scan.kspace[:1].shape, complex, seed)
    assert widening(replace(scan, kspace=kspace)) == 1


def test_anatomy_beyond_the_field_of_view_leaves_the_image_clean_and_in_its_units():
    image = l0dist.reconstruct(radial(64)).image
    assert image.shape == (64, 64)
    assert psnr(image, TRUTH[16:80, 16:80]) > 30
