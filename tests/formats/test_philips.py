import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import l0dist
from l0dist.errors import InputError
from l0dist.formats.registry import files_opened
from tests.formats.making import centred_fft, kspace_of, warnings_of
from tests.formats.making_vendors import save_philips, vectors_of
from tests.helpers import random_array, relative_error

KSPACE = kspace_of((24, 32))
SETTINGS = {
    "kx_range": (-16, 15),
    "ky_range": (-12, 11),
    "kx_oversample_factor": 2.0,
    "X-resolution": 32,
    "Y-resolution": 48,
    "X_range": (-16, 15),
    "Y_range": (-24, 23),
}


@pytest.fixture
def read(tmp_path):
    names = (tmp_path / f"raw_{number}" for number in itertools.count())

    def written(vectors, settings=()):
        path = save_philips(next(names), vectors, SETTINGS | dict(settings))
        return pickle.loads(pickle.dumps(l0dist.read(path)))

    return written


def test_the_abdomen_lies_whole_in_the_middle_of_both_echoes(sample_data, either_way):
    scan = l0dist.read(sample_data / "philips-dixon/raw_000.data")
    assert (scan.image_sizes, scan.notes) == ({"contrast": 2, "y": 137, "x": 188}, ())
    for echo in np.abs(l0dist.reconstruct(scan, "zero-filled").image):
        rows, columns = np.nonzero(echo > 0.25 * np.quantile(echo, 0.99))
        trunk = rows[np.abs(columns - 94) < 60]
        assert 8 < trunk.min() < trunk.max() < 134
        assert_allclose([rows.mean(), columns.mean()], [68, 94], atol=8)
    outskirts = np.var(scan.kspace[:, :, :5, :40], axis=(0, 2, 3))
    assert_allclose(np.diag(scan.noise_covariance).real, outskirts, rtol=0.15)


def test_either_file_or_their_stem_names_both(tmp_path):
    data = save_philips(tmp_path / "raw", vectors_of(KSPACE), SETTINGS)
    listing = data.with_suffix(".list")
    for path in (data, listing, tmp_path / "raw"):
        assert files_opened(path) == [data, listing]
        assert_array_equal(l0dist.read(path).kspace, KSPACE)
    data.rename(tmp_path / "lone.data")
    with pytest.raises(InputError, match=r"beside it, in raw\.data"):
        l0dist.read(listing)
    with pytest.raises(InputError, match=r"beside it, in lone\.list"):
        l0dist.read(tmp_path / "lone.data")


def test_another_program_s_data_and_list_are_not_taken_for_philips(tmp_path):
    from l0dist.formats.reading import read_array

    (tmp_path / "iris.data").write_text("1,2\n3,4\n")
    (tmp_path / "iris.list").write_text("length\nwidth\n")
    assert_array_equal(read_array(tmp_path / "iris.data"), [[1, 2], [3, 4]])


@pytest.mark.parametrize(
    ("attribute", "axis"),
    [
        *(("loca", "slice"), ("echo", "contrast"), ("card", "phase"), ("dyn", "repetition")),
        *(("mix", "set"), ("extr1", "user0"), ("extr2", "user1"), ("aver", None), ("rf", None)),
    ],
)
def test_attributes(read, attribute, axis):
    scan = read(vectors_of(KSPACE) + vectors_of(3 * KSPACE, **{attribute: 1}))
    assert scan.batch_axes == ((axis,) if axis else ())
    assert_allclose(scan.kspace, [KSPACE, 3 * KSPACE] if axis else 2 * KSPACE, rtol=1e-6)
    assert (scan.image_sizes["x"], scan.geometry, warnings_of(scan)) == (16, None, [])


def test_noise_navigators_and_coils_stored_one_after_another(read, either_way):
    noise = random_array((4, 200), np.complex64)
    vectors = [("NOI", {"chan": c, "ky": 7 * c}, noise[c]) for c in range(4)]
    vectors += [(kind, {}, 1000 * noise[0, :32]) for kind in ("NAV", "REJ", "FRX")]
    scan = read(vectors + sorted(vectors_of(KSPACE), key=lambda vector: vector[1]["chan"]))
    assert_array_equal(scan.kspace, KSPACE)
    assert_allclose(scan.noise_covariance, noise @ noise.conj().T / 200, atol=1e-5)


def test_half_scan_partial_echo_and_partitions(read):
    volume = kspace_of((6, 24, 32))
    part = volume[:, :, :17, 10:]
    vectors = [one for z in range(6) for one in vectors_of(part[:, z], centre=12, kz=z - 3)]
    scan = read(vectors, {"kx_range": (-6, 15), "ky_range": (-12, 4), "kz_oversample_factor": 1.5})
    assert scan.image_sizes["z"] == 4
    found = np.asarray(scan.kspace)
    assert_array_equal(found[:, :, :17, -22:], part)
    assert found.shape[-1] - 22 + 6 == found.shape[-1] // 2
    assert np.count_nonzero(found) == part.size


@pytest.mark.parametrize(("x", "y"), [(0, -24), (-32, 0), (6, 10)])
def test_the_image_is_where_its_ranges_say(read, either_way, x, y):
    """The ranges index the forward transform, on the scanner's grid of 48 × 64."""
    ranges = {"X_range": (x - 16, x + 15), "Y_range": (y - 24, y + 23)}
    spectrum = np.roll(centred_fft(KSPACE, (1, 2)), (y // 2, x // 2), (1, 2))
    scan = read(vectors_of(centred_fft(spectrum, (1, 2), inverse=True)), ranges)
    assert relative_error(scan.kspace, KSPACE) < 1e-5


@pytest.mark.parametrize("order", [1, -1])
def test_an_echo_under_a_negative_gradient_is_not_mirrored(read, order):
    scan = read(vectors_of(KSPACE) + vectors_of(KSPACE[..., ::order], echo=1, sign=-1))
    assert_array_equal(scan.kspace, [KSPACE, KSPACE])
    assert not warnings_of(scan)


def test_a_lower_phase_resolution_is_padded_to_square_pixels(read):
    scan = read(vectors_of(KSPACE), {"Y-resolution": 64, "Y_range": (-32, 31)})
    assert scan.image_sizes == {"y": 32, "x": 16}
    assert_array_equal(scan.kspace[:, 4:28], KSPACE)


def test_sense_lines_go_on_the_unfolded_grid(read):
    settings = {"ky_range": (-6, 5), "Y-direction SENSE factor": 2, "Y_range": (-12, 11)}
    scan = read(vectors_of(KSPACE[:, ::2]), settings)
    assert_array_equal(scan.kspace, KSPACE * (np.arange(24) % 2 == 0)[:, None])
    assert "SENSE" in warnings_of(scan)[0]


def test_epi_is_warned_of(read):
    assert "EPI" in warnings_of(read([("PHX", {}, KSPACE[0, 0]), *vectors_of(KSPACE)]))[0]


@pytest.mark.parametrize("ending", [".data", ".list"])
def test_every_truncation_is_refused(tmp_path, ending):
    data = save_philips(tmp_path / "raw", vectors_of(KSPACE), SETTINGS)
    whole = data.with_suffix(ending).read_bytes()
    at_line_end = whole.rfind(b"\n", 0, len(whole) // 2) + 1
    for size in [*range(40, len(whole) - 40, 499), at_line_end]:
        data.with_suffix(ending).write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"raw\.data: .*truncated"):
            l0dist.read(data)
