import numpy as np
import pytest
from scipy.spatial import KDTree

from l0dist.errors import InputError
from l0dist.mri.masks import PATTERNS, make_mask, radial_lines, radius


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize(("shape", "rate"), [((180, 131), 4), ((67, 80, 5), 6), ((128, 64), 1.5)])
def test_the_rate_is_met_with_a_full_centre(pattern, shape, rate):
    mask = make_mask(shape, pattern, rate, centre=16)
    assert (mask.shape, mask.dtype) == (shape, bool)
    assert 1 / mask.mean() == pytest.approx(rate, rel=0.03)
    assert mask[tuple(slice(n // 2 - 8, n // 2 + 8) for n in shape[:2])].all()
    if len(shape) == 3 or pattern in ("lines", "regular"):
        assert (mask == mask[..., :1]).all()


@pytest.mark.parametrize("pattern", ["variable-density", "lines", "poisson"])
def test_the_seed_decides_a_random_mask(pattern):
    first, again, other = (make_mask((96, 48), pattern, 3, seed, centre=8) for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


def test_poisson_samples_keep_their_distance_and_random_ones_do_not():
    def closest(pattern):
        points = np.argwhere(make_mask((128, 128), pattern, 8) & (radius((128, 128)) > 0.7))
        return KDTree(points).query(points, 2)[0][:, 1].min()

    assert closest("poisson") >= 2
    assert closest("variable-density") == 1


def test_sixty_radial_lines_have_the_samples_of_jiao_table_4_5():
    assert radial_lines((512, 512), 60).sum() == 29_729


def test_the_centre_gives_way_to_the_rate():
    assert make_mask((64, 64), "lines", 8).mean() == 1 / 8


def test_a_share_means_the_same_as_its_rate():
    assert (make_mask((32, 32), rate=0.25) == make_mask((32, 32), rate=4)).all()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"pattern": "poison"}, "did you mean 'poisson'"),
        ({"rate": 0}, "positive"),
        ({"rate": float("nan")}, "positive"),
        ({"rate": 1e6}, "no sample"),
        ({"seed": -1}, "seed"),
        ({"centre": -1}, "centre"),
        ({"shape": (8, 0)}, "shape"),
    ],
)
def test_bad_requests_are_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        make_mask(**{"shape": (16, 16)} | changes)
