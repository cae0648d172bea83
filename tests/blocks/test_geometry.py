import numpy as np
import pytest

from l0dist.errors import InputError
from l0dist.mri.partition import energy
from l0dist.mri.pieces import piece_shape, regions
from l0dist.mri.scan import Scan
from l0dist.mri.sources import in_memory_blocks
from l0dist.mri.survey import conclude, portions, survey
from tests.blocks.scans import inverse_fft, on_disk
from tests.helpers import random_array, relative_error

SHAPE = (2, 9, 10, 11)  # coil, x, y, z


def lines_along(axis, seed=0):
    shape = [1, *SHAPE[1:]]
    shape[1 + "xyz".index(axis)] = 1
    return np.random.default_rng(seed).random(shape) < 0.5


def readout_of(mask, given):
    mask = np.broadcast_to(mask, (1, *SHAPE[1:]))
    kspace = random_array(SHAPE, np.complex64)
    scan = Scan(kspace, "coil,x,y,z", mask) if given else Scan(kspace * mask, "coil,x,y,z")
    return in_memory_blocks(scan)[0].readout


@pytest.mark.parametrize("given", [False, True])
def test_the_readout_is_an_axis_along_which_the_mask_does_not_vary(given):
    for axis in "xyz":
        assert readout_of(lines_along(axis), given) == axis
    x = np.arange(9).reshape(1, 9, 1, 1)
    assert readout_of(True, given) == "x"
    assert readout_of(lines_along("x") & (x >= 3), given) == "x"  # An asymmetric echo.
    assert readout_of(x >= 3, given) == "y"  # Which is exact, where x is not.
    assert readout_of(lines_along("x") & (x % 2 == 0), given) is None
    assert readout_of(lines_along("x") & lines_along("y", 1), given) is None


def test_a_stray_zero_is_a_measurement_unless_the_mask_says_otherwise():
    mask = np.broadcast_to(lines_along("x"), (1, *SHAPE[1:])).copy()
    mask[tuple(np.argwhere(mask)[100])] = False
    assert readout_of(mask, given=False) == "x"
    assert readout_of(mask, given=True) is None


@pytest.mark.parametrize("seed", range(12))
def test_blocks_go_back_together_for_any_order_of_axes_and_crop(seed):
    generator = np.random.default_rng(seed)
    names = generator.permutation(["coil", "x", "y", "z", "slice", "frame"]).tolist()
    sizes = {axis: int(generator.integers(1, 4 if len(axis) > 1 else 8)) for axis in names}
    sizes["y"] += 1
    matrix = {axis: int(generator.integers(1, sizes[axis] + 1)) for axis in "xyz"}
    kspace = random_array(list(sizes.values()), np.complex128, seed)
    geometry, blocks = in_memory_blocks(Scan(kspace, names, matrix=matrix))

    assert all(1 not in block.image_shape for block in blocks)
    images = [inverse_fft(b.kspace.sum(axis=0), range(b.mask.ndim)) for b in blocks]
    expected = inverse_fft(kspace, [names.index(axis) for axis in "xyz"])
    for axis, size in matrix.items():
        kept = sizes[axis] // 2 - size // 2 + np.arange(size)
        expected = expected.take(kept, names.index(axis))
    assert relative_error(geometry.assemble(images), expected.sum(names.index("coil"))) < 1e-5


def test_maps_and_calibration_data_are_cut_to_match_the_planes():
    maps = random_array((*SHAPE, 2), np.complex64, 1)
    reference = random_array((2, 4, 6, 5), np.complex64, 2)
    kspace = random_array(SHAPE, np.complex64)
    scan = Scan(kspace, "coil,x,y,z", maps=maps, reference=reference, matrix={"x": 5})
    _, blocks = in_memory_blocks(scan)
    planes = inverse_fft(np.pad(reference, [(0, 0), (2, 3), (0, 0), (0, 0)]), [1])
    for x, block in zip(range(2, 7), blocks, strict=True):
        assert np.array_equal(block.maps, np.moveaxis(maps[:, x], -1, 0))
        assert relative_error(block.reference, planes[:, x]) < 1e-5


def test_each_frame_has_its_own_mask_from_any_coil():
    masks = np.stack([lines_along("x", 0), lines_along("x", 1), np.zeros((1, 1, 10, 11), bool)])
    kspace = random_array((3, *SHAPE), np.complex64) * masks
    kspace[:, 0] = 0  # A dead coil.
    geometry, blocks = in_memory_blocks(Scan(kspace, "frame,coil,x,y,z"))
    assert geometry.count == 27
    for number, block in enumerate(blocks):
        assert np.array_equal(block.mask, masks[number // 9, 0, 0])


def test_a_trajectory_is_flattened_with_its_samples():
    kspace = random_array((5, 3, 2, 4), np.complex64)
    points = np.random.default_rng(0).uniform(-4, 4, (5, 3, 1, 1, 3)) * [1, 1, 0]
    density = np.arange(1.0, 6).reshape(5, 1, 1, 1)
    scan = Scan(kspace, "sample,shot,coil,frame", trajectory=points, density=density)
    geometry, blocks = in_memory_blocks(scan)
    assert geometry.image_sizes == {"x": 8, "y": 8, "z": 1, "frame": 4}
    assert blocks[2].matrix == (8, 8)
    assert np.array_equal(blocks[2].kspace[1], kspace[:, :, 1, 2].ravel())
    assert np.allclose(blocks[2].trajectory, points.reshape(15, 3)[:, :2])
    assert np.array_equal(blocks[2].density, np.repeat(np.arange(1.0, 6), 3))


@pytest.mark.parametrize("dtype", [np.int16, np.float32, np.float64, np.complex128, ">c8"])
def test_any_type_of_number_becomes_single_complex(dtype):
    kspace = np.arange(1, 25).reshape(2, 3, 4).astype(dtype)
    [block] = in_memory_blocks(Scan(kspace))[1]
    assert block.kspace.dtype == np.complex64
    assert np.array_equal(block.kspace, kspace)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (np.nan, r"NaN or Inf in k-space, at index \(1, 2, 3\)"),
        (1j * np.inf, "NaN"),
        (1e60, "single"),
    ],
)
def test_unusable_samples_are_named(value, cause):
    kspace = np.ones((2, 4, 5), complex, order="F")
    kspace[1, 2, 3] = value
    with pytest.raises(InputError, match=cause):
        survey(Scan(kspace))


def test_scans_with_nothing_to_reconstruct_are_refused():
    with pytest.raises(InputError, match="mask is empty"):
        survey(Scan(-np.zeros((2, 4, 5), np.complex64)))
    with pytest.raises(InputError, match="NaN or Inf in the coil maps"):
        survey(Scan(np.ones((2, 4, 5)), maps=np.full((2, 4, 5), np.nan)))
    with pytest.raises(InputError, match="longer than 1"):
        in_memory_blocks(Scan(np.ones((2, 1, 1))))


def test_energy_neither_overflows_nor_vanishes():
    for scale in (1e-30, 1e30):
        assert energy(np.full(4, scale * 1j, np.complex64)) / scale**2 == pytest.approx(4)


def test_the_fingerprint_changes_with_whatever_changes_the_image():
    kspace = random_array((2, 6, 6), np.complex64) * (np.arange(6) % 2)
    nudged = kspace.copy()
    nudged[1, 5, 5] *= 1 + 2e-7
    scans = [
        Scan(kspace),
        Scan(nudged),
        Scan(np.roll(kspace, -1, axis=2)),
        Scan(kspace, "slice,y,x"),
        Scan(kspace, mask=np.eye(6)),
        Scan(kspace, maps=kspace),
        Scan(kspace, reference=kspace),
        Scan(kspace, matrix={"x": 4}),
        Scan(kspace, noise_covariance=np.eye(2)),
    ]
    prints = [survey(scan).fingerprint for scan in scans]
    assert len(set(prints)) == len(scans)
    assert survey(Scan(kspace.copy(), notes=["a remark"])).fingerprint == prints[0]


def test_a_survey_in_many_pieces_and_any_order_finds_the_same(tmp_path, monkeypatch):
    kspace = (random_array(SHAPE, np.complex64) * lines_along("x")).transpose(1, 2, 3, 0)
    scan = Scan(on_disk(kspace, tmp_path / "k"), "x,y,z,coil")
    whole = survey(scan).sampling
    monkeypatch.setattr(piece_shape, "__defaults__", ((), 100, ()))
    parts = [(portion, portion.examine()) for portion in portions(scan)]
    assert len(parts) > 2
    found = conclude(scan, parts[::-1])
    assert found.fingerprint == conclude(scan, parts).fingerprint
    assert found.sampling.counts == whole.counts
    assert all(np.array_equal(found.sampling.lines[axis], whole.lines[axis]) for axis in "xyz")


def test_pieces_follow_the_order_of_storage_and_cover_the_array_once():
    array = np.zeros((6, 7, 8, 3), order="F")
    piece = piece_shape(array, whole=[3], size=8 * 6 * 7 * 3 * 3)
    assert piece == (6, 7, 3, 3)
    for region in regions(array.shape, piece):
        array[region] += 1
    assert (array == 1).all()
