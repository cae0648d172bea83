"""Gradient delays are put into simulated spokes, and must be found again."""

import finufft
import numpy as np
import pytest

import l0dist
from l0dist.mri.delays import gradient_delays
from l0dist.mri.metrics import psnr
from l0dist.mri.scan import Scan
from l0dist.mri.simulation import simulate
from l0dist.operators.fft import centred_fft
from tests.helpers import random_array


def delayed(shape, spokes, delays, coils=4):
    """A scan whose samples were taken elsewhere than its trajectory says, and its truth."""
    full, truth = simulate(shape, coils, rate=1, noise=0)
    images = centred_fft(np.asarray(full.kspace), range(1, 1 + len(shape)), inverse=True)
    number = np.arange(spokes)
    turn, height = 2 * np.pi * 0.6823 * number, (0.4656 * number % 1) * (len(shape) == 3)
    flat = np.sqrt(1 - height**2)
    ends = np.stack([flat * np.cos(turn), flat * np.sin(turn), height][: len(shape)], -1)[:, None]
    points = ends * np.arange(-shape[0], shape[0])[:, None] / 2
    angles = 2 * np.pi / shape[0] * (points + ends @ delays).reshape(-1, len(shape)).T
    transform = finufft.nufft2d2 if len(shape) == 2 else finufft.nufft3d2
    samples = transform(*angles.copy(), images.astype(complex), isign=-1, nthreads=1)
    samples = samples.reshape(coils, *points.shape[:2]) / np.sqrt(truth.size)
    samples += 0.003 * random_array(samples.shape, complex)
    return Scan(samples, "coil,shot,sample", trajectory=points), truth


@pytest.mark.parametrize("seed", range(8))
def test_any_delays_are_found(seed):
    generator = np.random.default_rng(seed)
    uneven = generator.uniform(-0.15, 0.15, (2, 2))
    delays = generator.uniform(-1.5, 1.5) * np.eye(2) + uneven + uneven.T
    scan, _ = delayed((48, 48), (13, 70)[seed % 2], delays, coils=(1, 4)[seed // 4])
    np.testing.assert_allclose(gradient_delays(scan), delays, atol=0.02)


def test_they_are_found_in_three_dimensions():
    delays = np.diag([0.3, -0.2, 0.5])
    np.testing.assert_allclose(
        gradient_delays(delayed((16,) * 3, 200, delays)[0]), delays, atol=0.02
    )


def test_half_a_sample_costs_under_a_decibel_and_none_is_left_alone():
    # Half a sample of the twofold oversampled readout, and half a cell of the grid.
    (exact, truth), *late = (delayed((64, 64), 50, shift * np.eye(2)) for shift in (0, 0.25, 0.5))
    best = l0dist.reconstruct(exact)
    assert best.notes == []
    for scan, _ in late:
        result = l0dist.reconstruct(scan)
        assert psnr(result.image, truth) > psnr(best.image, truth) - 1
        assert [note.split(",")[0] for note in result.notes] == ["corrected gradient delays"]
