"""Arrays that stay on disk."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, basic_indices
from numpy.testing import assert_array_equal

import l0dist
from l0dist.errors import InputError
from l0dist.formats import lazy, raw
from l0dist.formats.reading import read_array
from tests.helpers import random_array


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.data(), array_shapes(max_dims=4, max_side=6), st.sampled_from("CF"))
def test_any_slice_equals_numpy(tmp_path_factory, data, shape, order):
    array = random_array(shape, data.draw(st.sampled_from(["<c8", ">f8", "i2"])))
    path = tmp_path_factory.getbasetemp() / "raw"
    path.write_bytes(b"abc" + array.tobytes(order))
    sources = data.draw(st.permutations([*range(len(shape)), None]))
    stored = lazy.rearranged(raw.RawArray(path, shape, array.dtype, 3, order == "F"), sources)
    expected = np.expand_dims(
        array.transpose([s for s in sources if s is not None]), sources.index(None)
    )
    key = data.draw(basic_indices(expected.shape, allow_newaxis=False))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(raw, "_WINDOW_BYTES", data.draw(st.sampled_from([16, 200, 10**6])))
        patch.setattr(raw, "_GAP_BYTES", data.draw(st.sampled_from([0, 40, 10**6])))
        assert_array_equal(stored[key], expected[key])


@pytest.fixture
def huge(tmp_path):
    """A 6 GB scan that is nearly all a hole in the file."""
    (tmp_path / "k.hdr").write_text("# Dimensions\n512 512 384 8\n")
    with (tmp_path / "k.cfl").open("wb") as file:
        file.truncate(8 * 512 * 512 * 384 * 8)
        file.seek(8 * (256 + 512 * (256 + 512 * 192)))
        file.write(np.complex64(7j).tobytes())
    return tmp_path / "k.cfl"


def peak_bytes(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_huge_file_is_read_only_where_asked(huge, monkeypatch):
    monkeypatch.chdir(huge.parent)
    l0dist.read  # noqa: B018 - imports are not what is measured
    scan, peak = peak_bytes(lambda: l0dist.read("k.cfl"))
    monkeypatch.chdir("/")
    assert len(pickle.dumps(scan)) < 2000
    assert scan.kspace.storage_order == (3, 2, 1, 0)
    plane, plane_peak = peak_bytes(lambda: scan.kspace[256, :, 180:200, 0])
    assert (plane[256, 12], np.count_nonzero(plane)) == (7j, 1)
    assert max(peak, plane_peak) < 40e6


def test_a_file_that_shrinks_is_an_error(huge):
    scan = l0dist.read(huge)
    huge.write_bytes(b"")
    with pytest.raises(InputError, match=r"k\.cfl: .*truncated"):
        scan.kspace[:, 0, 0, 0]


@pytest.mark.parametrize("ending", [".cfl", ".npy", ".mat", ".nii"])
def test_images_are_streamed(tmp_path, monkeypatch, ending):
    image = random_array((40, 100, 128), np.complex64)
    image.tofile(tmp_path / "source")
    source = raw.RawArray(tmp_path / "source", image.shape, image.dtype)
    monkeypatch.setattr(raw, "SLAB_BYTES", 200_000)
    monkeypatch.setattr(raw, "_WINDOW_BYTES", 100_000)
    path = tmp_path / f"image{ending}"
    l0dist.write(path, image, "z,y,x")
    _, peak = peak_bytes(lambda: l0dist.write(path, source, "z,y,x", overwrite=True))
    assert peak < image.nbytes / 3
    assert_array_equal(read_array(path), np.abs(image) if ending == ".nii" else image)
