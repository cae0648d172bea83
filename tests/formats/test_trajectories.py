"""Trajectories: where they are kept, their units, supplied spokes, frames and stacks."""

import pickle

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import l0dist
from l0dist.errors import InputError
from l0dist.formats import lazy
from tests.formats.anatomy import along, golden, head, read_saved, spokes, warnings_of
from tests.formats.making import centred_fft, line, save_cfl, save_ismrmrd, xml_header
from tests.helpers import relative_error

IMAGES = head((32, 32))
POINTS = spokes(golden(21), 64, 32)
SAMPLES = along(IMAGES, POINTS)
VOLUME = head((32, 32, 8))
#: (coil, kz, x, y)
PLANES = np.moveaxis(centred_fft(VOLUME, (3,)), 3, 1)
STACK = along(PLANES, POINTS)
LENGTHS = ((480, 240, 5), (240, 240, 5))
HEADER = xml_header((64, 21, 1), (32, 32, 1), LENGTHS, trajectory="radial")
UNITS = {"1/m": 1e3, "1/cm": 10, "1/mm": 1, "rad/m": 2e3 * np.pi, "rad/mm": 2 * np.pi}


def arranged(scan, name, axes):
    """One of the scan's arrays with these axes first, less those of size 1."""
    order = [scan.axes.index(axis) for axis in axes.split(",")]
    return np.moveaxis(np.asarray(scan.arrays[name]), order, range(len(order))).squeeze()


def read_lines(folder, lines, header=HEADER, **options):
    return l0dist.read(save_ismrmrd(folder / "scan.h5", lines, header), **options)


def as_bart(points):
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, 3 - points.shape[-1])]).T


@pytest.mark.parametrize(
    "beside",
    [
        {"myRadialTrajectory": POINTS @ [1, 1j]},
        {"p": POINTS @ [1, 1j]},
        {"where": np.moveaxis(POINTS, -1, 0)},
        {"kx": POINTS[..., 0], "ky": POINTS[..., 1]},
    ],
)
def test_a_trajectory_beside_the_data_is_found_whatever_its_name(tmp_path, beside):
    scipy.io.savemat(tmp_path / "a.mat", {"y": SAMPLES, **beside})
    scan = l0dist.read(tmp_path / "a.mat")
    assert scan.axes == ("coil", "shot", "sample")
    assert_allclose(scan.trajectory[0], POINTS, atol=1e-5)


@pytest.mark.parametrize(
    "samples",
    [SAMPLES, SAMPLES[0], STACK, STACK[0], SAMPLES[..., 32:] * [[[1]], [[1]], [[30]], [[1]]]],
)
def test_spokes_without_a_trajectory_are_refused(tmp_path, samples):
    with pytest.raises(InputError, match="give --trajectory"):
        read_saved(tmp_path, samples)


def test_slices_along_a_trajectory_are_not_coils(tmp_path):
    slices = np.moveaxis(head((32, 32, 24))[0, ..., 7:17], -1, 0)
    assert read_saved(tmp_path, along(slices, POINTS), trajectory=POINTS).axes[0] == "slice"


def test_close_coils_around_a_small_object_are_coils(tmp_path):
    samples = along(head((32, 32), coils=8), spokes(golden(34), 128, 32))
    assert read_saved(tmp_path, samples, trajectory="golden-angle").coils == 8


def test_frames_with_a_trajectory_each(tmp_path):
    points = spokes(golden(60).reshape(5, 12), 64, 32)
    scan = read_saved(tmp_path, along(IMAGES, points), trajectory=points)
    assert scan.axes == ("coil", "frame", "shot", "sample")
    named = read_saved(
        tmp_path, along(IMAGES, points).T, trajectory=points, axes="sample,shot,time,coil"
    )
    assert_allclose(arranged(named, "trajectory", "time,shot,sample"), points, atol=1e-5)


def spiral(arms=8, turns=2):
    progress = np.sqrt(np.linspace(0, 1, 300))
    path = 16 * progress * np.exp(2j * np.pi * (turns * progress + np.arange(arms)[:, None] / arms))
    return np.stack([path.real, path.imag], -1)


@pytest.mark.parametrize("points", [POINTS, spiral()], ids=["radial", "spiral"])
@pytest.mark.parametrize("unit", [*UNITS, "cycles"])
def test_physical_units_with_a_field_of_view(tmp_path, points, unit):
    given = points * UNITS.get(unit, 240) / 240
    scan = read_saved(tmp_path, along(IMAGES, points), trajectory=given, fov=240)
    assert_allclose(scan.trajectory[0], points, atol=1e-4)
    assert (scan.voxel_size, warnings_of(scan)) == ({"x": 7.5, "y": 7.5}, [])


@pytest.mark.parametrize("factor", [1 / 0.24, 1 / 4])
def test_physical_units_without_one_are_pointed_out(tmp_path, factor):
    scan = read_saved(tmp_path, SAMPLES, trajectory=POINTS * factor)
    assert "--fov" in warnings_of(scan)[0]
    assert_allclose(scan.trajectory[0], 2 * POINTS, atol=1e-4)


def test_the_octopus_spiral(sample_data):
    folder = sample_data / "octopus-spiral"
    scan = l0dist.read(folder / "rawdata_spiral.mat", trajectory=folder / "ktraj.npy", fov=384)
    assert (scan.coils, scan.image_sizes, warnings_of(scan)) == (20, {"x": 192, "y": 192}, [])


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("factor", [*(each / 240 for each in UNITS.values()), 1 / 32, 1, 2])
def test_a_header_settles_the_unit(tmp_path, stored, factor):
    given = POINTS * factor
    lines = [line(SAMPLES[:, n], n, trajectory=given[n] if stored else None) for n in range(21)]
    scan = read_lines(tmp_path, lines, trajectory=None if stored else given)
    assert_allclose(scan.trajectory[0], POINTS, atol=1e-4)
    assert (scan.matrix, warnings_of(scan)) == ({"x": 32, "y": 32}, [])
    assert scan.voxel_size == {"x": 7.5, "y": 7.5, "slice": 5}


@pytest.mark.parametrize("header", [xml_header((16, 16, 16), trajectory="radial"), None])
def test_a_half_sphere_has_three_coordinates(tmp_path, header):
    up, turn = (np.arange(60) + 0.5) / 60, 2.4 * np.arange(60)
    ends = np.stack([*(np.sqrt(1 - up**2) * [np.cos(turn), np.sin(turn)]), up], -1)
    points = ends[:, None] * np.arange(17)[:, None] / 2
    lines = [line(np.ones((2, 17)), n, trajectory=points[n]) for n in range(60)]
    scan = read_lines(tmp_path, lines, header)
    assert scan.density is None
    assert_allclose(scan.trajectory[0], points, atol=1e-5)


def test_weights_in_a_given_trajectory(tmp_path):
    weights = np.linalg.norm(POINTS, axis=-1)
    scan = read_saved(tmp_path, SAMPLES, trajectory=np.dstack([POINTS, weights]))
    assert scan.matrix == {"x": 32, "y": 32}
    assert_allclose(scan.density[0], weights, atol=1e-5)


ORDERS = {
    "half circle": ("radial", np.pi * np.arange(41) / 41),
    "full circle": ("radial", 2 * np.pi * np.arange(41) / 41),
    "golden": ("golden-angle", golden(41)),
    "golden within a half circle": ("golden-angle", golden(41) % np.pi),
    "tiny golden": ("golden-angle", np.radians(23.62814) * np.arange(41)),
}


@pytest.mark.parametrize(("name", "angles"), ORDERS.values(), ids=ORDERS)
def test_supplied_spokes(tmp_path, name, angles):
    points = spokes(angles, 64, 32)
    delayed = points + 0.2 * points[:, 33:34]
    samples = along(IMAGES, delayed)
    scan = read_saved(tmp_path, samples.T, trajectory=name)
    assert (scan.axes, warnings_of(scan)) == (("sample", "shot", "coil"), [])
    assert_allclose(arranged(scan, "trajectory", "shot,sample"), 2 * points, atol=1e-3)
    # As from a scanner that does not say that it is radial, and counts spokes as lines.
    header = xml_header((64, 41, 1), (32, 41, 1), ((480, 300, 5), (240, 300, 5)))
    scan = read_lines(
        tmp_path, [line(samples[:, n], n) for n in range(41)], header, trajectory=name
    )
    assert_allclose(scan.trajectory[0], points, atol=1e-3)
    assert (scan.voxel_size["y"], warnings_of(scan)) == (7.5, [])


@pytest.mark.parametrize("first", [0, 16, 32], ids=["whole", "asymmetric", "outwards"])
def test_supplied_spokes_for_bart_start_wherever_the_peak_says(tmp_path, first):
    points = spokes(golden(41) * (-2 if first == 32 else 1), 64, 64)[:, first:]
    path = save_cfl(tmp_path / "k", along(head((64, 64)), points).T[None])
    scan = l0dist.read(path, trajectory="golden-angle")
    assert_allclose(arranged(scan, "trajectory", "shot,sample"), points, atol=1e-3)
    assert (scan.coils, scan.matrix) == (4, {"x": 64, "y": 64})


def test_spokes_in_another_order_are_noticed(tmp_path):
    with pytest.raises(InputError, match="try --trajectory golden-angle"):
        read_saved(tmp_path, SAMPLES, trajectory="radial")
    shuffled = SAMPLES[:, np.random.default_rng(0).permutation(21)]
    scan = read_saved(tmp_path, shuffled, trajectory="radial", axes="coil,shot,sample")
    assert "probably wrong" in warnings_of(scan)[0]


@pytest.mark.parametrize("runs_on", [True, False])
def test_the_golden_angle_may_run_on_from_frame_to_frame(tmp_path, runs_on):
    points = spokes(golden(39).reshape(3, 13) if runs_on else np.tile(golden(13), (3, 1)), 64, 32)
    samples = along(IMAGES, points)
    lines = [line(samples[:, t, n], n, repetition=t) for t, n in np.ndindex(3, 13)]
    scan = read_lines(tmp_path, lines, trajectory="golden-angle")
    assert_allclose(np.broadcast_to(scan.trajectory[:, 0], points.shape), points, atol=1e-3)


def test_even_spokes_may_fill_their_gaps_from_frame_to_frame(tmp_path):
    points = spokes(np.pi / 44 * np.arange(44).reshape(11, 4).T, 64, 64)
    samples = along(head((64, 64)), points)
    scan = read_saved(tmp_path, samples, trajectory="radial", axes="coil,frame,shot,sample")
    assert_allclose(scan.trajectory[0], points, atol=1e-3)


def test_a_file_called_radial_comes_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_cfl(tmp_path / "radial", as_bart(POINTS))
    scan = l0dist.read(save_cfl(tmp_path / "k", SAMPLES.T[None]), trajectory="radial")
    assert_allclose(arranged(scan, "trajectory", "shot,sample"), POINTS, atol=1e-5)


def test_shots_are_sorted_into_frames(tmp_path, either_way):
    scan = read_saved(tmp_path, SAMPLES, trajectory=POINTS, shots_per_frame=5)
    scan = pickle.loads(pickle.dumps(scan))
    assert isinstance(scan.kspace, np.ndarray) == bool(lazy.EAGER_BYTES)
    assert scan.sizes == {"frame": 4, "coil": 4, "shot": 5, "sample": 64}
    assert_array_equal(scan.kspace[2], SAMPLES[:, 10:15])
    assert_allclose(scan.trajectory[2, 0], POINTS[10:15], atol=1e-5)
    assert "left out the last 1" in scan.notes[-1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shots_per_frame": 22}, "more than its 21 shots"),
        ({"shots_per_frame": 2.5}, "whole number"),
        ({"fov": "240,x"}, "lengths in mm"),
        ({"fov": 0.24}, "looks like metres"),
        ({"fov": (240, 240, 80)}, "3 lengths"),
        ({"calibration": SAMPLES}, "give --maps"),
    ],
)
def test_options_that_cannot_apply(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        read_saved(tmp_path, SAMPLES, trajectory=POINTS, **options)


def with_depth(points, depths):
    return np.stack([np.dstack([points, np.full(points.shape[:-1], z)]) for z in depths])


SOLID = with_depth(POINTS, range(-4, 4))
STACK_HEADER = xml_header((64, 21, 8), (32, 32, 8), trajectory="radial")


def stack_lines(points=None, partitions=range(8)):
    return [
        line(STACK[:, z, n], n, z, trajectory=None if points is None else points[z, n])
        for n in range(21)
        for z in partitions
    ]


def read_bart(folder, kspace, points):
    return l0dist.read(save_cfl(folder / "k", kspace), trajectory=save_cfl(folder / "t", points))


def in_dimension_13(array):
    return array.reshape(*array.shape[:-1], *[1] * (14 - array.ndim), -1)


STACKS = {
    "named": lambda at: read_saved(at, STACK, trajectory=POINTS, axes="coil,z,shot,sample"),
    "inferred": lambda at: read_saved(at, STACK.T, trajectory=POINTS),
    "with kz": lambda at: read_saved(at, STACK, trajectory=SOLID),
    "BART, all shots in a row": lambda at: read_bart(
        at, STACK.reshape(4, -1, 64).T[None], SOLID.reshape(-1, 64, 3).T
    ),
    "BART, dimension 13": lambda at: read_bart(
        at, in_dimension_13(STACK.transpose(3, 2, 0, 1)[None]), as_bart(POINTS)
    ),
    "stored": lambda at: read_lines(at, stack_lines(SOLID[..., :2]), STACK_HEADER),
    "stored with kz": lambda at: read_lines(at, stack_lines(SOLID), STACK_HEADER),
    "given": lambda at: read_lines(at, stack_lines(), STACK_HEADER, trajectory=POINTS),
    "supplied": lambda at: read_lines(at, stack_lines(), STACK_HEADER, trajectory="golden-angle"),
}


@pytest.mark.parametrize("source", STACKS)
def test_stacks(tmp_path, either_way, source):
    scan = STACKS[source](tmp_path)
    assert isinstance(scan.kspace, np.ndarray) == bool(lazy.EAGER_BYTES)
    assert_array_equal(arranged(scan, "kspace", "coil,z,shot,sample"), STACK)
    assert_allclose(arranged(scan, "trajectory", "shot,sample"), POINTS, atol=1e-3)
    assert [scan.image_sizes[axis] for axis in "xyz"] == [32, 32, 8]
    assert not warnings_of(scan)


def test_spokes_are_supplied_to_a_stack_whose_axes_have_no_names(tmp_path):
    scan = read_saved(tmp_path, STACK, trajectory="golden-angle")
    assert (scan.axes, warnings_of(scan)) == (("coil", "z", "shot", "sample"), [])
    assert_allclose(scan.trajectory, 2 * POINTS[None, None], atol=1e-3)


def test_a_stack_gives_its_volume_and_its_frames(tmp_path):
    samples = along(PLANES, spokes(golden(55), 64, 32))
    lines = [line(samples[:, z, n], n, z) for n, z in np.ndindex(55, 8)]
    scan = read_lines(tmp_path, lines, STACK_HEADER, trajectory="golden-angle")
    image = np.abs(l0dist.reconstruct(scan, "zero-filled").image)
    assert relative_error(image, np.linalg.norm(VOLUME, axis=0)) < 0.15
    series = l0dist.read(tmp_path / "scan.h5", trajectory="golden-angle", shots_per_frame=11)
    assert series.image_sizes == {"frame": 5, "x": 32, "y": 32, "z": 8}
    assert_array_equal(arranged(series, "kspace", "frame,coil,z,shot")[3], samples[:, :, 33:44])


def test_missing_partitions_are_masked(tmp_path):
    kept = [0, 2, 3, 4, 6]
    flat = STACK[:, kept].reshape(4, -1, 64)
    for scan in (
        read_lines(tmp_path, stack_lines(partitions=kept), STACK_HEADER, trajectory=POINTS),
        read_saved(tmp_path, flat, trajectory=SOLID[kept].reshape(-1, 64, 3)),
    ):
        measured = np.broadcast_to(scan.mask, scan.shape).any(axis=(0, 1, 2))
        assert_array_equal(np.flatnonzero(measured) - len(measured) // 2, np.subtract(kept, 4))
        assert_array_equal(arranged(scan, "kspace", "coil,z")[:, measured], STACK[:, kept])


def test_partitions_with_spokes_of_their_own_have_three_coordinates(tmp_path):
    points = spokes(golden(8 * 21).reshape(8, 21), 64, 32)
    scan = read_lines(tmp_path, stack_lines(points), STACK_HEADER)
    assert scan.axes == ("coil", "shot", "sample")
    assert_allclose(scan.trajectory[0, :8, :, :2], points[:, 0], atol=1e-4)
    assert_array_equal(scan.trajectory[0, :8, 0, 2], range(-4, 4))
