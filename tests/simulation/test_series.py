import json

import numpy as np
import pytest

import l0dist
from l0dist.errors import InputError
from l0dist.mri.phantoms import beating, enhancing
from l0dist.mri.simulation import root_sum_of_squares, scan_image, simulate_series, undersample

SMALL = "--shape 24,20 --frames 3 --coils 2"


def test_the_heart_contracts_in_a_still_chest():
    series = beating((96, 96), 12)
    blood = (series > 0.7).sum(axis=(1, 2))
    assert blood.argmax() == 0
    assert blood.min() < 0.6 * blood[0]
    assert not np.ptp(series[:, 80:], axis=0).any()


def test_contrast_reaches_the_right_ventricle_then_the_left_then_the_muscle():
    series = enhancing((100, 100), 30)
    right, left, muscle, defect = (
        series[:, *at] for at in [(38, 38), (43, 56), (33, 57), (51, 64)]
    )
    assert 0 < right.argmax() < left.argmax() < muscle.argmax()
    assert np.ptp(defect) < 0.5 * np.ptp(muscle)


@pytest.mark.parametrize("shape", [(32, 21), (8, 12, 10)])
def test_kt_lines_are_whole_readouts_that_differ_by_frame(shape):
    scan, truth = simulate_series(shape, 5, coils=2, rate=4)
    assert scan.axes == ("frame", "coil", *"zyx"[-len(shape) :])
    assert truth.shape == (5, *shape)
    kept = (scan.kspace != 0)[:, 0]
    assert (kept == kept[..., :1]).all()
    assert (kept.reshape(5, -1).mean(axis=1) == 0.25).all()
    assert len({frame.tobytes() for frame in kept}) == 5
    assert kept[:, *(n // 2 for n in shape)].all()


@pytest.mark.parametrize("shape", [(30, 21), (6, 9, 10)])
def test_interleaved_frames_measure_each_line_once_between_them(shape):
    scan, _ = simulate_series(shape, 6, coils=2, rate=3, pattern="interleaved")
    kept = scan.kspace != 0
    assert (kept[:3].sum(axis=0) == 1).all()
    np.testing.assert_array_equal(kept[:3], kept[3:])


def test_spokes_hold_the_fourier_sums_of_each_frame():
    images = np.random.default_rng(0).normal(size=(3, 9, 12, 2)) @ [1, 1j]
    scan, truth = scan_image(images, 1, noise=0, pattern="golden-angle", axes="frame,y,x", spokes=4)
    np.testing.assert_allclose(truth, np.abs(images).transpose(0, 2, 1), rtol=1e-5)
    kx, ky = np.moveaxis(scan.trajectory[:, 0] / [12, 9], -1, 0)
    y, x = np.mgrid[-4:5, -6:6]
    waves = np.exp(-2j * np.pi * (kx[..., None, None] * x + ky[..., None, None] * y))
    expected = np.einsum("fpsyx,fyx->fps", waves, images) / np.sqrt(9 * 12)
    np.testing.assert_allclose(scan.kspace[:, 0], expected, atol=5e-3)
    turns = np.diff(np.degrees(np.arctan2(ky, kx))[..., -1].ravel()) % 360
    np.testing.assert_allclose(turns, 111.246, atol=1e-2)


def test_an_image_is_scanned_along_the_axes_that_it_is_said_to_have(run):
    series = beating((20, 24), 3).transpose(1, 2, 0)
    np.save("cine.npy", series)
    run("simulate scan.zarr --image cine.npy --axes y,x,frame --rate 1 --noise 0 --coils 2")
    scan = l0dist.read("scan.zarr")
    assert scan.axes == ("coil", "y", "x", "frame")
    np.testing.assert_allclose(root_sum_of_squares(scan), series, atol=1e-5)


def test_a_cfl_series_needs_no_axes(run):
    run(f"simulate first.cfl {SMALL} --truth truth.cfl")
    report = json.loads(run("simulate scan.zarr --image truth --coils 2 --json"))
    assert report["sizes"] == {"coil": 2, "x": 20, "y": 24, "frame": 3}


@pytest.mark.parametrize("pattern", ["kt-lines", "interleaved", "golden-angle"])
def test_undersampling_a_full_series_is_the_same_as_scanning_its_images(pattern):
    full, _ = simulate_series((24, 20), 4, coils=2, rate=1, noise=0)
    scan, truth = undersample(full, pattern=pattern)
    direct, images = simulate_series((24, 20), 4, coils=2, noise=0, pattern=pattern)
    np.testing.assert_allclose(scan.kspace, direct.kspace, atol=1e-4)
    np.testing.assert_allclose(truth, images, atol=1e-5)


@pytest.mark.parametrize("ending", ["cfl", "npy", "mat", "zarr"])
@pytest.mark.parametrize("pattern", ["kt-lines", "golden-angle"])
def test_recon_reads_a_series_back_and_lays_it_out_as_the_truth(run, ending, pattern):
    line = f"simulate scan.{ending} {SMALL} --pattern {pattern} --rate 1 --truth truth.npy --json"
    flags = json.loads(run(line))["recon_flags"]
    assert bool(flags) == (ending in ("npy", "mat") or (ending, pattern) == ("cfl", "golden-angle"))
    record = json.loads(run(f"recon scan.{ending} image.npy {' '.join(flags)} --json"))
    assert not [note for note in record["notes"] if "inferred" in note]
    image, truth = np.abs(np.load("image.npy")), np.load("truth.npy")
    assert image.shape == truth.shape
    assert np.linalg.norm(image - truth) < 0.2 * np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("scan.npy --shape 16,16 --pattern kt-lines", "needs a series"),
        ("scan.npy --frames 3 --phantom head", "beating"),
        (f"scan.npy {SMALL} --pattern interleaved --rate 2.5", "whole rate"),
        (f"scan.npy {SMALL} --spokes 5", "golden-angle"),
        (f"scan.npy {SMALL} --pattern golden-angle --truth scan_traj.npy", "different files"),
        ("scan.cfl --frames 2 --shape 15,15 --pattern golden-angle", "write a .zarr"),
        ("scan.zarr --frames 2 --shape 8,8,8 --pattern golden-angle", "need slices"),
        ("scan.npy --frames 99999999", "memory"),
    ],
)
def test_mistakes_are_refused(run, tmp_path, line, cause):
    with pytest.raises(InputError, match=cause):
        run(f"simulate {line}")
    assert not list(tmp_path.iterdir())
