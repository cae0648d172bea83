import numpy as np
import pytest
import scipy.fft
import scipy.ndimage

import l0dist
from l0dist.mri.masks import make_mask
from l0dist.mri.phantoms import head, shepp_logan
from l0dist.operators import PartialFourier
from l0dist.solvers.driver import Hooks
from l0dist.solvers.priors.shrinkage import REACH, shrink
from tests.helpers import random_array, relative_error

SHIFTS = np.array([(0, 0), (3, 5), (7, 1)])


def shrink_block_by_block(image, threshold, hard):
    """The rule as documented, with SciPy's DCT and no cleverness."""
    padded = np.pad(image / threshold, 24, "symmetric")
    phase = np.exp(1j * np.angle(scipy.ndimage.gaussian_filter(padded, 3, radius=6)))
    parts = np.stack([(padded / phase).real, (padded / phase).imag])
    sums, weights = np.zeros_like(parts), np.full_like(parts, 1e-300)
    for down, right in SHIFTS:
        for top in range(down, len(padded) - 7, 8):
            for left in range(right, padded.shape[1] - 7, 8):
                where = np.s_[:, top : top + 8, left : left + 8]
                values = scipy.fft.dctn(parts[where], axes=(1, 2), norm="ortho")
                power = 1.8 * values**2 + 0.2 * values[::-1] ** 2
                level = 0.6 * power
                for i, j in np.ndindex(8, 8):
                    for a, b in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)):
                        usable = 0 <= a < 8 and 0 <= b < 8 and (a, b) != (0, 0)
                        level[:, i, j] += 0.1 * (power[:, a, b] if usable else power[:, i, j])
                gain = 1.0 * (level > 1) if hard else level / (level + 1)
                gain[:, 0, 0] = 1
                weight = 1 / (gain**2).sum(axis=(1, 2), keepdims=True)
                sums[where] += weight * scipy.fft.idctn(gain * values, axes=(1, 2), norm="ortho")
                weights[where] += weight
    real, imaginary = sums / weights
    return threshold * (phase * (real + 1j * imaginary))[24:-24, 24:-24]


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("shape", [(16, 24), (37, 53), (5, 1)])
def test_the_kernel_follows_the_rule(shape, hard):
    image = random_array(shape, np.complex128) + 1j
    found = shrink(image[None], 1.3, SHIFTS, hard)[0]
    assert relative_error(found, shrink_block_by_block(image, 1.3, hard)) < 1e-5


def test_part_of_an_image_with_its_halo_gives_the_same():
    image = random_array((1, 70, 20), np.complex64)
    part = shrink(image[:, 11:60], 1.0, SHIFTS, origin=(11, 0))[:, REACH:-REACH]
    assert relative_error(part, shrink(image, 1.0, SHIFTS)[:, 11 + REACH : 60 - REACH]) < 1e-6


def undersampled(truth, real=False):
    operator = PartialFourier(make_mask(truth.shape, rate=2.5, centre=8), real=real)
    return operator, operator @ truth


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("variant", ["smooth", "hard"])
def test_a_sparse_image_is_recovered(real, variant):
    truth = shepp_logan((96, 96))
    operator, data = undersampled(truth, real)
    result = l0dist.solve(operator, data, "frame", variant=variant)
    assert result.x.dtype == (np.float32 if real else np.complex64)
    assert relative_error(result.x, truth) < relative_error(operator.H @ data, truth) / 10
    assert result.converged or variant == "hard"


def test_a_volume_gains_on_zero_filling():
    truth = head((32, 32, 24))
    operator, data = undersampled(truth)
    found = l0dist.solve(operator, data, "frame").x
    assert relative_error(found, truth) < relative_error(operator.H @ data, truth) / 1.5


def test_too_few_iterations_end_at_the_weight_and_say_so():
    result = l0dist.solve(*undersampled(head((64, 64))), "frame", weight=1e-3, max_iterations=6)
    assert (result.status, result.iterations) == ("max_iterations", 6)
    assert result.history[-1]["threshold"] == pytest.approx(1e-3)


def test_zero_data_give_zero():
    operator, data = undersampled(np.zeros((16, 16)))
    result = l0dist.solve(operator, data, "frame")
    assert result.converged
    assert not result.x.any()


def test_a_resumed_run_equals_an_unbroken_one():
    class Recorder:
        def __init__(self, start=None):
            self.start, self.saved = start, []

        def latest(self):
            return self.start

        def due(self):
            return True

        def save(self, snapshot):
            self.saved.append(snapshot)
            return snapshot

    problem, recorder = undersampled(head((40, 40))), Recorder()
    whole = l0dist.solve(*problem, "frame", hooks=Hooks(checkpoints=recorder))
    for snapshot in recorder.saved[::9]:
        resumed = l0dist.solve(*problem, "frame", hooks=Hooks(checkpoints=Recorder(snapshot)))
        np.testing.assert_array_equal(resumed.x, whole.x)
        assert resumed.history == whole.history
