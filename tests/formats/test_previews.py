import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageSequence

import l0dist
from l0dist.formats.raw import RawArray
from tests.formats.test_large import peak_bytes


def frames_of(path):
    with Image.open(path) as file:
        assert file.info["loop"] == 0
        return np.stack([frame.convert("L") for frame in ImageSequence.Iterator(file)])


@pytest.mark.parametrize("axes", ["frame,y,x", "y,x,echo", "slice,y,x", "y,z,x"])
def test_a_gif_plays_every_frame_on_one_grey_scale(tmp_path, axes):
    picture = np.minimum(np.arange(48.0).reshape(6, 8) / 40, 1)
    series = np.multiply.outer([0, 0.5, 0.5, 1, 0.2], picture)
    along = [name not in "yx" for name in axes.split(",")].index(True)
    l0dist.write(tmp_path / "a.gif", 1e-9j * np.moveaxis(series, 0, along), axes)
    assert_allclose(frames_of(tmp_path / "a.gif"), 255 * series, atol=0.51)


@pytest.mark.parametrize(
    ("shape", "axes", "played"),
    [
        ((4, 5), "y,x", (1, 4, 5)),
        ((7, 2, 4, 5), "slice,frame,y,x", (2, 4, 5)),
        ((2, 3, 4, 5), "frame,z,y,x", (2, 4, 14)),
    ],
)
def test_what_a_gif_plays(tmp_path, shape, axes, played):
    l0dist.write(tmp_path / "a.gif", np.ones(shape), axes)
    assert frames_of(tmp_path / "a.gif").shape == played


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)])
def test_the_png_of_a_series_cuts_through_what_moves(tmp_path, order):
    series = np.zeros((5, 8, 10))
    series[:, 1:7, 2] = 1
    series[range(5), range(1, 6), 7] = 1
    axes = [("frame", "y", "x")[axis] for axis in order]
    l0dist.write(tmp_path / "a.png", series.transpose(order), axes)
    shown = np.asarray(Image.open(tmp_path / "a.png")) / 255
    assert_array_equal(shown[1:-1, :10], series[2, 1:-1])
    assert_array_equal(shown[:, -10:], series[:, :, 7].T.repeat(2, axis=1))
    assert shown[0, :10].nonzero()[0].tolist() == [6, 7, 8]


@pytest.mark.parametrize("ending", [".gif", ".png", ".dcm"])
def test_a_series_is_never_held_whole(tmp_path, ending):
    series = np.random.default_rng(0).random((150, 128, 128), np.float32)
    series.tofile(tmp_path / "source")
    source = RawArray(tmp_path / "source", series.shape, series.dtype)
    l0dist.write(tmp_path / f"warm{ending}", series[:2], "frame,y,x")
    _, peak = peak_bytes(lambda: l0dist.write(tmp_path / f"a{ending}", source, "frame,y,x"))
    assert peak < series.nbytes / 5
