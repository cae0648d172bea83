"""The prostate and breast layouts, in made files: the data sets cannot be redistributed."""

import pickle

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import l0dist
from tests.formats.making import PATIENT, centred_fft, kspace_of, warnings_of, xml_header
from tests.helpers import relative_error

#: (slice, coil, x, y)
SLICES = np.stack([kspace_of((32, 32), seed=seed) for seed in range(3)])
EVEN = np.arange(32) % 2 == 0


def read(folder, options=None, **arrays):
    with h5py.File(folder / "file.h5", "w") as file:
        file.update(arrays)
        file.attrs["patient_id"] = PATIENT
    return pickle.loads(pickle.dumps(l0dist.read(folder / "file.h5", **options or {})))


def test_prostate_averages_on_alternating_lines_are_merged_and_padded(tmp_path, either_way):
    averages = np.stack([0.5 * SLICES * EVEN, SLICES * ~EVEN, 1.5 * SLICES * EVEN])[..., 5:28]
    header = xml_header((32, 23, 1), (16, 16, 1), [(320, 320, 3), (160, 160, 3)], (22, 11))
    calibration = 2 * SLICES[..., 10:22]
    scan = read(tmp_path, kspace=averages, calibration_data=calibration, ismrmrd_header=header)
    assert scan.image_sizes == {"slice": 3, "x": 16, "y": 16}
    assert scan.voxel_size == {"x": 10, "y": 10, "slice": 3}
    measured = (np.arange(32) >= 5) & (np.arange(32) < 28)
    assert_allclose(scan.kspace, SLICES * measured, rtol=1e-6)
    assert_array_equal(scan.reference, calibration)
    assert not warnings_of(scan)
    assert "Zebulon" not in repr(scan.summary())


@pytest.mark.parametrize(
    ("phase", "more", "word"), [(-1, {}, "averages"), (1, {"coil_sens_maps": SLICES}, "EPI")]
)
@pytest.mark.filterwarnings("ignore:its averages", "ignore:EPI")
def test_prostate_averages_that_differ_stay_apart(tmp_path, phase, more, word):
    averages = np.stack([SLICES * EVEN, SLICES * ~EVEN, phase * SLICES * EVEN])
    scan = read(tmp_path, kspace=averages, calibration_data=SLICES[..., 8:24], **more)
    assert word in warnings_of(scan)[0]
    truth = np.linalg.norm(centred_fft(SLICES, (2, 3), inverse=True), axis=1)
    for image in l0dist.reconstruct(scan).image:
        assert relative_error(np.abs(image), truth) < 0.1


def stack_of_stars(images, spokes):
    """(spoke, sample, coil, partition) of images (coil, z, x, y), by the definition."""
    size = images.shape[-1]
    angles, radii = np.radians(111.246118) * np.arange(spokes), np.arange(-size, size) / 2
    x, y = (
        np.exp(
            -2j
            * np.pi
            * np.outer(f(angles), radii)[..., None]
            * np.arange(-size // 2, size // 2)
            / size
        )
        for f in (np.cos, np.sin)
    )
    return np.einsum("czxy,nsx,nsy->nscz", centred_fft(images, (1,)), x, y, optimize=True) / size


@pytest.mark.parametrize("missing", [0, 4])
def test_breast(tmp_path, either_way, missing):
    images = centred_fft(kspace_of((16, 24, 24)), (1, 2, 3), inverse=True)
    stored = stack_of_stars(images, 55)[..., missing:]
    pairs = np.stack([stored.real, stored.imag]).astype(np.float32)
    scan = read(tmp_path, kspace=pairs)
    assert scan.sizes == {"coil": 4, "z": 16, "shot": 55, "sample": 48}
    assert not warnings_of(scan)
    assert_allclose(scan.kspace[:, missing:], stored.transpose(2, 3, 0, 1), rtol=1e-5)
    if not missing:
        image = np.abs(l0dist.reconstruct(scan, "zero-filled").image)
        assert relative_error(image, np.linalg.norm(images, axis=0)) < 0.2
        assert read(tmp_path, {"shots_per_frame": 11}, kspace=pairs).sizes["frame"] == 5
