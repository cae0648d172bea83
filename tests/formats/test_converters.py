"""ISMRMRD as converters write it, and where its image lies in the patient."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import l0dist
from l0dist.errors import InputError
from tests.formats.making import (
    centred_fft,
    kspace_of,
    line,
    lines_of,
    place_of_peak,
    point_kspace,
    save_ismrmrd,
    warnings_of,
    xml_header,
)
from tests.helpers import random_array, relative_error

KSPACE = kspace_of((24, 32))
HEADER = xml_header((32, 24, 1), limits=(23, 12))
OBLIQUE = Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix()


@pytest.fixture
def read(tmp_path):
    names = (tmp_path / f"{number}.h5" for number in itertools.count())

    def written(acquisitions, header=HEADER, vendor=None, **options):
        if vendor:
            system = f"<systemVendor>{vendor}</systemVendor>"
            system = f"<acquisitionSystemInformation>{system}</acquisitionSystemInformation>"
            header = header.replace("<encoding>", f"{system}<encoding>")
        path = save_ismrmrd(next(names), acquisitions, header)
        return pickle.loads(pickle.dumps(l0dist.read(path, **options)))

    return written


def with_user(acquisitions, number, value):
    for acquisition in acquisitions:
        acquisition.idx.user[number] = value
    return acquisitions


def lying(position, directions=OBLIQUE):
    named = zip(("read_dir", "phase_dir", "slice_dir"), map(tuple, directions), strict=True)
    return dict(named, position=tuple(position))


@pytest.mark.parametrize(("vendor", "stored"), [(None, 15), ("SIEMENS", 16), (None, 6)])
def test_a_reversed_asymmetric_echo_lies_on_the_forward_one(read, vendor, stored):
    echo = KSPACE[..., 10:]
    forward = lines_of(echo, center_sample=6)
    backward = lines_of(echo[..., ::-1], flags=[22], contrast=1, center_sample=stored)
    scan = read(forward + backward, vendor=vendor)
    assert_array_equal(scan.kspace, [KSPACE * (np.arange(32) >= 10)] * 2)
    assert not warnings_of(scan)


@pytest.mark.parametrize("own", [5, 0])
def test_a_header_whose_centre_is_wrong(read, own):
    acquisitions = with_user(lines_of(KSPACE[:, 7:]), 5, own)
    scan = read(acquisitions, xml_header((32, 24, 1), limits=(16, 12)))
    assert_array_equal(scan.kspace, KSPACE * (np.arange(24) >= 7)[:, None])
    assert ["took 5" in note for note in warnings_of(scan)] == ([] if own else [True])


def test_the_centre_partition_of_a_siemens_scan(read):
    volume = kspace_of((12, 10, 16))
    acquisitions = [line(volume[:, z + 3, y], y, z) for z, y in np.ndindex(9, 10)]
    scan = read(with_user(acquisitions, 6, 3), xml_header((16, 10, 12)), "Siemens")
    assert_array_equal(scan.kspace, volume * (np.arange(12) >= 3)[:, None, None])
    assert not warnings_of(scan)


def test_neither_a_spike_nor_another_use_of_user5_moves_the_centre(read):
    spiked = KSPACE.copy()
    spiked[:, 4, 7] = 1e4
    assert_array_equal(read(lines_of(spiked)).kspace, spiked)
    scan = read(with_user(lines_of(KSPACE), 5, 3))
    assert_array_equal(scan.kspace, KSPACE)
    assert not warnings_of(scan)


def test_neither_a_gap_at_the_centre_nor_a_shifted_echo_moves_it(read):
    rows = [0, 1, 2, 3, 4, 8, 17, 20, 21, 22, 23]
    sharp = KSPACE * 0.5 ** np.abs(np.arange(24) - 12.0)[:, None].astype(np.float32)
    assert_array_equal(read(lines_of(sharp, rows)).kspace[:, rows], sharp[:, rows])
    shifted = np.roll(KSPACE, 5, axis=1)
    assert_array_equal(read(lines_of(shifted)).kspace, shifted)


def test_a_line_counter_that_runs_over_echoes_is_doubted(read):
    acquisitions = [line(KSPACE[:, n // 3], n) for n in range(72)]
    assert any("counts 72 steps" in note for note in warnings_of(read(acquisitions)))


def test_each_image_has_its_averages_brought_into_phase(read, either_way):
    angles = [[0, 2, np.pi], [0, -1, 0.5]]
    acquisitions = [
        acquisition
        for s, a in np.ndindex(2, 3)
        for acquisition in lines_of(KSPACE * np.exp(1j * angles[s][a]), slice=s, average=a)
    ]
    scan = read(acquisitions)
    assert relative_error(scan.kspace, np.stack([KSPACE] * 2)) < 1e-5
    assert not warnings_of(scan)


def test_averages_that_no_one_phase_reconciles_are_doubted(read):
    images = centred_fft(KSPACE, (1, 2), inverse=True)
    moved = centred_fft(images * np.exp(4j * np.linspace(-1, 1, 32)), (1, 2))
    [warning] = warnings_of(read(lines_of(KSPACE) + lines_of(moved, average=1)))
    assert "averages disagree" in warning


@pytest.mark.parametrize("level", [0.1, 1, 100])
def test_noisy_averages_are_not_doubted(read, level):
    noisy = KSPACE + level * random_array((4, *KSPACE.shape), complex)
    scan = read([one for a in range(4) for one in lines_of(noisy[a], average=a)])
    assert not any("averages" in note for note in warnings_of(scan))
    assert relative_error(scan.kspace, noisy.mean(axis=0)) < 0.1


@pytest.mark.parametrize("number", [0, 4, 7])
def test_a_user_counter_that_tells_images_apart_is_an_axis(read, number):
    scan = read(lines_of(KSPACE) + with_user(lines_of(-2 * KSPACE), number, 3))
    assert scan.axes == (f"user{number}", "coil", "y", "x")
    assert_array_equal(scan.kspace, [KSPACE, -2 * KSPACE])


@pytest.mark.parametrize("value", [lambda n: n, lambda n: n % 24 // 6, lambda n: n // 24])
def test_a_user_counter_that_keeps_books_is_not(read, value):
    acquisitions = lines_of(KSPACE) + lines_of(KSPACE, average=1)
    for n, acquisition in enumerate(acquisitions):
        acquisition.idx.user[1] = value(n)
    assert_array_equal(read(acquisitions).kspace, KSPACE)


@pytest.mark.parametrize("count", [6, 8, 20])
def test_partitions_counted_as_slices_make_a_volume(read, count):
    volume = kspace_of((count, 10, 16))
    acquisitions = [line(volume[:, z, y], y, slice=z) for z, y in np.ndindex(count, 10)]
    header = xml_header((16, 10, count), lengths=[(32, 20, 3), (32, 20, 0)])
    scan = read(acquisitions, header, "GE MEDICAL SYSTEMS")
    assert (scan.axes, scan.voxel_size) == (("coil", "z", "y", "x"), {"z": 3, "y": 2, "x": 2})
    assert_array_equal(scan.kspace, volume)
    assert not warnings_of(scan)


def test_slices_whose_number_is_given_as_the_z_size_stay_slices(read):
    slices = centred_fft(kspace_of((8, 10, 16)), (1,), inverse=True)
    acquisitions = [line(slices[:, z, y], y, slice=z) for z, y in np.ndindex(8, 10)]
    assert read(acquisitions, xml_header((16, 10, 8))).axes == ("slice", "coil", "y", "x")
    assert "read as slices" in warnings_of(read(acquisitions, xml_header((16, 10, 8)), "GE"))[0]


EPI = "<trajectoryDescription><identifier>ConventionalEPI</identifier></trajectoryDescription>"
BANDS = (
    "<parallelImaging><multiband><multiband_factor>2</multiband_factor></multiband>"
    "</parallelImaging>"
)
FACTOR = (
    "<userParameters><userParameterLong><name>MultiBandFactor</name><value>{}</value>"
    "</userParameterLong></userParameters>"
)


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        (f"{EPI}</encoding>", ["EPI"]),
        (f"{BANDS}</encoding>", ["multiband"]),
        ("</encoding>" + FACTOR.format(3), ["multiband"]),
        ("</encoding>" + FACTOR.format(1), []),
    ],
    ids=["epi", "bands", "factor", "one band"],
)
def test_what_is_not_modelled_is_warned_of(read, ending, words):
    warnings = warnings_of(read(lines_of(KSPACE), HEADER.replace("</encoding>", ending)))
    assert all(word in warning for word, warning in zip(words, warnings, strict=True))


def test_a_propeller_scan_is_not_taken_for_a_grid(read):
    with pytest.raises(InputError, match="--trajectory"):
        read(lines_of(KSPACE), xml_header((32, 24, 1), trajectory="propellor"))


@pytest.mark.parametrize(("vendor", "sign"), [(None, -1), ("Siemens Healthineers", 1)])
@pytest.mark.parametrize("partitions", [1, 6])
@pytest.mark.filterwarnings("ignore:the data does not look")  # A point's k-space is flat.
def test_a_point_of_an_oblique_oversampled_scan_is_in_its_place(read, vendor, sign, partitions):
    centre, offsets = np.array([10, -20, 35]), np.array([30, -25, 4 * (partitions > 1)])
    lengths = [(320, 150, 4 * partitions), (160, 100, 4 * min(partitions, 4))]
    kspace = point_kspace(offsets[::-1], (partitions, 24, 32), lengths[0][::-1], sign)
    acquisitions = [
        line(kspace[:, z, y], y, z, **lying(centre)) for z, y in np.ndindex(partitions, 24)
    ]
    header = xml_header((32, 24, partitions), (16, 20, min(partitions, 4)), lengths)
    scan = read(acquisitions, header, vendor)
    image = l0dist.reconstruct(scan, "zero-filled").image
    assert_allclose(place_of_peak(scan, image), centre + offsets @ OBLIQUE, atol=1e-3)


@pytest.mark.parametrize("stored", [True, False])
def test_a_point_of_a_radial_scan_is_in_its_place(read, stored):
    angles = np.pi * np.arange(24) / 24
    points = (np.arange(32) - 16)[:, None] / 2 * np.c_[np.cos(angles), np.sin(angles)][:, None]
    centre, offsets = np.array([10, -20, 35]), np.array([30, -20, 0])
    data = np.exp(-2j * np.pi * points @ offsets[:2] / 160)
    acquisitions = [
        line(data[None, n], n, trajectory=points[n] / 16 if stored else None, **lying(centre))
        for n in range(24)
    ]
    header = xml_header((32, 24, 1), (16, 16, 1), [(320, 320, 5), (160, 160, 5)], None, "radial")
    scan = read(acquisitions, header, trajectory=None if stored else points)
    image = l0dist.reconstruct(scan, "zero-filled").image
    assert_allclose(place_of_peak(scan, image), centre + offsets @ OBLIQUE, atol=1e-3)
    assert scan.geometry.thickness == 5


def test_interleaved_slices_and_their_calibration_are_sorted(read, either_way):
    acquisitions = []
    for count, place in enumerate([1, 3, 0, 2, 4]):
        fields = lying(5 + 6 * place * OBLIQUE[2]) | {"slice": count}
        acquisitions += lines_of((1 + place) * KSPACE, range(0, 24, 2), **fields)
        acquisitions += lines_of((7 + place) * KSPACE, range(8, 16), flags=[20], **fields)
    scan = read(acquisitions, xml_header((32, 24, 1), lengths=[(64, 48, 4)] * 2, mode="separate"))
    places = np.arange(5, dtype=np.float32).reshape(5, 1, 1, 1)
    assert_array_equal(scan.kspace[:, :, ::2], (1 + places) * KSPACE[:, ::2])
    assert_array_equal(scan.reference, (7 + places) * KSPACE[:, 8:16])
    assert_allclose(scan.geometry.centres, 5 + 6 * places[:, 0, 0] * OBLIQUE[2], atol=1e-5)
    assert (scan.voxel_size["slice"], scan.geometry.thickness) == (6, 4)


def test_maps_for_slices_that_were_sorted_are_doubted(read):
    places = [lying(n * OBLIQUE[2]) for n in (0, 2, 1)]
    acquisitions = [a for n, at in enumerate(places) for a in lines_of(KSPACE, slice=n, **at)]
    assert not warnings_of(read(acquisitions))
    assert "order" in warnings_of(read(acquisitions, maps=np.ones((3, 4, 24, 32))))[0]


def test_descending_slices_and_a_localiser_keep_their_order(read):
    def slices(places):
        return [a for n, at in enumerate(places) for a in lines_of((1 + n) * KSPACE, slice=n, **at)]

    descending = read(slices([lying(-3 * n * OBLIQUE[2]) for n in range(3)]))
    planes = [np.roll(np.eye(3), n, axis=0) for n in range(3)]
    localiser = read(slices([lying((0, 0, 0), plane) for plane in planes]))
    for scan in (descending, localiser):
        assert_array_equal(scan.kspace, [KSPACE, 2 * KSPACE, 3 * KSPACE])
    assert_allclose(descending.geometry.directions[:, 2], [-OBLIQUE[2]] * 3, atol=1e-6)
    assert_array_equal(localiser.geometry.directions, planes)


def test_the_geometry_is_unknown_unless_the_file_gives_it_whole(read):
    at_origin = lines_of(KSPACE, **lying((0, 0, 0)))
    assert read(lines_of(KSPACE)).geometry is None
    assert read(lines_of(KSPACE, **lying((np.nan, 0, 0)))).geometry is None
    assert read(at_origin + lines_of(KSPACE, slice=1, **lying((0, 0, 0)))).geometry is None
    moved = read(at_origin + lines_of(KSPACE, set=1, **lying((0, 0, 30))))
    assert moved.geometry is None
    assert "different places" in warnings_of(moved)[0]


def test_voxel_sizes_when_the_header_forgets_oversampling_in_its_field_of_view(read):
    header = xml_header((32, 24, 1), (16, 24, 1), lengths=[(160, 240, 5)] * 2)
    assert read(lines_of(KSPACE), header).voxel_size == {"x": 10, "y": 10, "slice": 5}
