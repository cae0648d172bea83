import pickle
import shutil
import subprocess

import h5py
import ismrmrd
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import l0dist
from l0dist.errors import InputError
from l0dist.formats import lazy
from tests.formats.making import (
    PATIENT,
    centred_fft,
    kspace_of,
    line,
    lines_of,
    save_ismrmrd,
    xml_header,
)
from tests.helpers import random_array, relative_error, run_cli

KSPACE = kspace_of((24, 32))
HEADER = xml_header((32, 24, 1), limits=(23, 12))
JUNK = 1000 * random_array((4, 32), np.complex64)


@pytest.fixture
def read(tmp_path, either_way):
    def written(acquisitions, header=HEADER, **options):
        path = save_ismrmrd(tmp_path / "scan.h5", acquisitions, header)
        return pickle.loads(pickle.dumps(l0dist.read(path, **options)))

    return written


def full_mask(scan):
    return np.broadcast_to(scan.mask, scan.shape)[0]


def test_lines_that_are_not_imaging_never_reach_kspace(read):
    others = [line(JUNK, 12, flags=[flag]) for flag in (19, 23, 24, 26, 27, 28, 29, 30, 31)]
    scan = read([*others, *lines_of(KSPACE)[::-1], *others])
    assert scan.axes == ("coil", "y", "x")
    assert_array_equal(scan.kspace, KSPACE)
    assert "left out 16" in scan.notes[0]


def test_noise_covariance_allows_for_dwell_time_bandwidth_and_averages(read):
    noise = random_array((4, 4), complex) @ random_array((4, 600), complex, seed=1)
    scans = [line(part, flags=[19], sample_time_us=5) for part in np.split(noise, 3, axis=1)]
    bandwidth = "<relativeReceiverNoiseBandwidth>0.8</relativeReceiverNoiseBandwidth>"
    system = f"<acquisitionSystemInformation>{bandwidth}</acquisitionSystemInformation><encoding>"
    data = [
        *lines_of(0.5 * KSPACE, sample_time_us=2),
        *lines_of(1.5 * KSPACE, sample_time_us=2, average=1),
    ]
    scan = read(scans + data, HEADER.replace("<encoding>", system))
    expected = noise @ noise.conj().T / 600 * (5 / 2) / 0.8 / 2
    assert_allclose(scan.noise_covariance, expected, rtol=1e-5, atol=1e-5)
    assert_allclose(scan.kspace, KSPACE, rtol=1e-5, atol=1e-7)


def test_only_some_lines_are_averaged(read):
    scan = read(lines_of(KSPACE) + lines_of(KSPACE, range(10, 14), average=1))
    assert_allclose(scan.kspace, KSPACE, rtol=1e-6)


def test_partial_fourier_and_asymmetric_echo_are_unsampled_not_zero(read):
    def padded(y):
        return np.hstack([JUNK[:, :2], KSPACE[:, y + 6, 8:], JUNK[:, :3]])

    fields = {"center_sample": 10, "discard_pre": 2, "discard_post": 3}
    acquisitions = [line(padded(y), y, **fields) for y in range(18)]
    scan = read(acquisitions, xml_header((32, 24, 1), limits=(17, 6)))
    mask = np.zeros((24, 32), bool)
    mask[6:, 8:] = True
    assert_array_equal(full_mask(scan), mask)
    assert_array_equal(scan.kspace, KSPACE * mask)
    assert_array_equal(scan.kspace[1:3, 4:9, 5:20], (KSPACE * mask)[1:3, 4:9, 5:20])


def test_reversed_lines_are_turned_round(read):
    backwards = lines_of(KSPACE[..., ::-1], range(1, 24, 2), flags=[22])
    assert_array_equal(read(lines_of(KSPACE, range(0, 24, 2)) + backwards).kspace, KSPACE)


def test_oversampling_is_cropped_and_voxel_sizes_are_kept(read):
    header = xml_header((32, 24, 1), (16, 20, 1), lengths=[(400, 240, 5), (200, 200, 5)])
    scan = read(lines_of(KSPACE), header)
    assert scan.image_sizes == {"y": 20, "x": 16}
    assert scan.voxel_size == {"x": 12.5, "y": 10, "slice": 5}


def test_reduced_phase_resolution_is_padded_to_square_pixels(read):
    header = xml_header((32, 24, 1), (32, 32, 1), lengths=[(320, 320, 5)] * 2, limits=(23, 12))
    scan = read(lines_of(KSPACE), header)
    assert_array_equal(scan.kspace[:, 4:28], KSPACE)
    assert scan.voxel_size["x"] == scan.voxel_size["y"] == 10


def test_slices_contrasts_and_repetitions_become_axes(read):
    acquisitions = [
        acquisition
        for r, c, s in np.ndindex(2, 2, 3)
        for acquisition in lines_of(
            (1 + 6 * r + 3 * c + s) * KSPACE, range(r, 24, 2), repetition=r, contrast=c, slice=2 * s
        )
    ]
    order = np.random.default_rng(0).permutation(len(acquisitions))
    scan = read([acquisitions[index] for index in order])
    assert scan.axes == ("repetition", "contrast", "slice", "coil", "y", "x")
    assert scan.mask.shape == (2, 1, 1, 1, 24, 1)
    expected = np.arange(1, 13, dtype=np.float32).reshape(2, 2, 3, 1, 1, 1) * KSPACE * scan.mask
    assert_array_equal(scan.kspace, expected)
    assert_array_equal(scan.kspace[1, :, 2, 1:], expected[1, :, 2, 1:])


def test_three_dimensions(read):
    volume = kspace_of((8, 10, 16))
    acquisitions = [line(volume[:, z, y], y, z) for z, y in np.ndindex(8, 10)]
    scan = read(acquisitions, xml_header((16, 10, 8)))
    assert scan.axes == ("coil", "z", "y", "x")
    assert_array_equal(scan.kspace, volume)


@pytest.mark.parametrize("mode", ["embedded", "interleaved", None])
def test_embedded_calibration_lines_are_data(read, mode):
    acquisitions = lines_of(KSPACE, range(0, 24, 2)) + lines_of(KSPACE, [11, 13], flags=[20])
    scan = read(acquisitions, xml_header((32, 24, 1), mode=mode))
    assert scan.reference is None
    assert full_mask(scan)[10:15].all()
    assert_array_equal(scan.kspace, KSPACE * full_mask(scan))


@pytest.mark.parametrize(("mode", "first"), [("separate", 8), (None, 8), ("separate", 0)])
def test_separate_calibration_lines_stay_out_of_the_data(read, mode, first):
    reference = [line(3 * KSPACE[:, 8 + n, 8:24], first + n, flags=[20]) for n in range(8)]
    data = [a for r in (0, 1) for a in lines_of(KSPACE, range(0, 24, 2), repetition=r)]
    scan = read(reference + data, xml_header((32, 24, 1), mode=mode))
    assert not np.asarray(scan.kspace)[:, :, 1::2].any()
    assert_array_equal(scan.kspace[1, :, ::2], KSPACE[:, ::2])
    assert_array_equal(scan.reference, 3 * KSPACE[None, :, 8:16, 8:24])


@pytest.mark.parametrize(
    "header",
    [
        None,
        "<ismrmrdHeader/>",
        xml_header((32, 24, 1), (0, 0, 0), lengths=[(0, 0, 0)] * 2, limits=(0, 0)),
        xml_header((32, 20, 1), limits=(23, 12)),
        xml_header((32, 24, 0), limits=(23, 500)),
    ],
)
def test_sparse_or_inconsistent_headers(read, header):
    scan = read(lines_of(KSPACE, center_sample=0), header)
    assert_array_equal(scan.kspace, KSPACE)
    assert scan.image_sizes == {"y": 24, "x": 32}


@pytest.mark.parametrize(("encoded", "final"), [(64, 32), (16, 16)])
def test_a_header_that_is_wrong_about_oversampling(read, encoded, final):
    scan = read(lines_of(KSPACE), xml_header((encoded, 24, 1), (final, 24, 1)))
    assert_array_equal(scan.kspace, KSPACE)
    assert (scan.image_sizes["x"], scan.voxel_size["x"]) == (final, 2)


def test_a_last_line_at_plus_nyquist_keeps_the_grid(read):
    scan = read(lines_of(np.roll(KSPACE, -1, axis=1)), xml_header((32, 24, 1), limits=(23, 11)))
    assert_array_equal(scan.kspace, KSPACE)


def spokes(count=12, samples=32):
    angles = np.pi * np.arange(count) / count
    radii = (np.arange(samples) - samples // 2) / samples
    return radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], -1)[:, None]


@pytest.mark.parametrize("unit", [1, 2 * np.pi, 16, 32])
def test_own_trajectory_in_any_usual_unit(read, unit):
    data, points = KSPACE[:, :12], spokes()
    acquisitions = [line(data[:, n], n, trajectory=unit * points[n]) for n in range(12)]
    scan = read(acquisitions, xml_header((32, 12, 1), (16, 16, 1), trajectory="radial"))
    assert scan.axes == ("coil", "shot", "sample")
    assert scan.matrix == {"x": 16, "y": 16}
    assert_allclose(scan.trajectory[0], 16 * points, atol=1e-4)
    assert_array_equal(scan.kspace, data)


def test_a_third_column_of_weights_and_a_stack_of_stars(read):
    points = spokes()
    weighted = np.concatenate([points, np.linalg.norm(points, axis=-1, keepdims=True)], -1)
    acquisitions = [line(JUNK, n, z, trajectory=weighted[n]) for z, n in np.ndindex(4, 12)]
    scan = read(acquisitions, xml_header((32, 32, 4), trajectory="radial"))
    assert scan.matrix == {"x": 32, "y": 32, "z": 4}
    assert scan.sizes == {"coil": 4, "shot": 12, "sample": 32, "z": 4}
    assert_allclose(scan.trajectory[0, ..., 0, :], 32 * points, atol=1e-4)
    assert_allclose(scan.density[0, ..., 0], weighted[..., 2], atol=1e-6)


def test_a_radial_scan_without_points_needs_a_trajectory(tmp_path):
    header = xml_header((32, 32, 1), trajectory="radial")
    path = save_ismrmrd(tmp_path / "scan.h5", lines_of(KSPACE[:, :12]), header)
    with pytest.raises(InputError, match="--trajectory"):
        l0dist.read(path)
    assert_allclose(l0dist.read(path, trajectory=32 * spokes().T).trajectory[0], 32 * spokes())


@pytest.mark.parametrize(
    ("acquisitions", "header", "cause"),
    [
        ([], HEADER, "no acquisitions"),
        ([line(JUNK, flags=[19])], HEADER, "1 noise scans"),
        ([line(JUNK), line(JUNK[:2], 1)], HEADER, "different numbers of channels"),
        (lines_of(KSPACE), xml_header((60000, 60000, 1)), "impossible size"),
        (lines_of(KSPACE), xml_header((32, 10**30, 1)), "impossible size"),
        ([line(JUNK), line(JUNK, 65535, 65535)], None, "impossible size"),
        (lines_of(KSPACE), HEADER[:150], "XML header is damaged"),
        (lines_of(KSPACE), '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "document type"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_refusals(read, acquisitions, header, cause):
    with pytest.raises(InputError, match=rf"scan\.h5: .*{cause}") as error:
        read(acquisitions, header)
    assert "Zebulon" not in str(error.value)


def test_a_record_that_disagrees_with_its_data(tmp_path):
    path = save_ismrmrd(tmp_path / "scan.h5", lines_of(KSPACE), HEADER)
    with h5py.File(path, "r+") as file:
        records = file["dataset/data"][...]
        records["head"]["number_of_samples"][5] = 60000
        file["dataset/data"][...] = records
    with pytest.raises(InputError, match="acquisition 5 declares"):
        l0dist.read(path)


def test_several_scans_in_one_file(tmp_path):
    for group, factor in (("first", 1), ("second", 2)):
        path = save_ismrmrd(tmp_path / "scan.h5", lines_of(factor * KSPACE), HEADER, group)
    with pytest.raises(InputError, match="first, second; choose with --variable"):
        l0dist.read(path)
    assert_array_equal(l0dist.read(path, variable="second").kspace, 2 * KSPACE)


def test_identifiers_reach_neither_store_nor_terminal(tmp_path):
    path = save_ismrmrd(tmp_path / "scan.h5", lines_of(KSPACE), HEADER)
    path.chmod(0o444)
    before = path.read_bytes()
    runs = [run_cli("import", path, tmp_path / "scan.zarr"), run_cli("info", path, "--json")]
    assert [run.returncode for run in runs] == [0, 0]
    files = [file.read_bytes() for file in (tmp_path / "scan.zarr").rglob("*") if file.is_file()]
    printed = [(run.stdout + run.stderr).encode() for run in runs]
    assert PATIENT.encode() in before
    assert not any(PATIENT.encode() in content for content in files + printed)
    assert path.read_bytes() == before
    assert_array_equal(l0dist.read(tmp_path / "scan.zarr").kspace, KSPACE)


GENERATOR = "ismrmrd_generate_cartesian_shepp_logan"


@pytest.mark.skipif(not shutil.which(GENERATOR), reason="ismrmrd-tools is not installed")
@pytest.mark.parametrize("options", [[], ["-a", "2", "-w", "16", "-C", "-k", "-r", "2"]])
def test_files_from_the_ismrmrd_tools(tmp_path, monkeypatch, options):
    path = tmp_path / "phantom.h5"
    command = [GENERATOR, "-m", "48", "-c", "4", "-n", "0.001", "-o", path, *options]
    subprocess.run(command, check=True, capture_output=True)
    scan = l0dist.read(path)
    with ismrmrd.Dataset(path, mode="r") as dataset:
        truth = centred_fft(dataset.read_array("coil_images", 0), (1, 2))
    assert list(scan.image_sizes.values())[-2:] == [48, 48]
    assert relative_error(scan.kspace, truth * scan.mask) < 0.02
    assert (scan.noise_covariance is not None) == bool(options)
    monkeypatch.setattr(lazy, "EAGER_BYTES", 0)
    assert_array_equal(l0dist.read(path).kspace, scan.kspace)
