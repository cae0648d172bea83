import numpy as np
import pytest

from l0dist.mri.holdout import hold_out
from l0dist.mri.masks import PATTERNS, make_mask


@pytest.mark.parametrize("pattern", PATTERNS)
def test_about_a_tenth_is_held_out_and_never_the_centre(pattern):
    mask = make_mask((200, 128), pattern, 3)
    held = hold_out(mask).held
    assert not (held & ~mask).any()
    assert not held[88:112, 52:76].any()
    assert 0.06 < held.sum() / mask.sum() < 0.12


@pytest.mark.parametrize("transpose", [False, True])
def test_whole_lines_are_held_out_of_a_line_mask_with_an_asymmetric_echo(transpose):
    mask = make_mask((128, 96), "lines", 3)
    mask[:, :20] = False
    held = hold_out(mask.T).held.T if transpose else hold_out(mask).held
    np.testing.assert_array_equal(held, mask & held.any(axis=1, keepdims=True))


def test_weights_make_held_samples_stand_for_the_missing_ones():
    mask = make_mask((256, 256), "variable-density", 5)
    chosen = hold_out(mask)
    error = np.hypot(*np.indices(mask.shape) - 128)[None]
    estimate = chosen.energy(error) / chosen.weights.sum()
    missing = (error[0, ~mask] ** 2).mean()
    assert estimate == pytest.approx(missing, rel=0.05)
    assert (error[0, chosen.held] ** 2).mean() < 0.7 * missing


def test_a_trajectory_is_held_out_in_stretches():
    held = hold_out(np.ones(20_000, bool), on_grid=False).held
    assert held.mean() == pytest.approx(0.1, abs=0.01)
    assert np.diff(held).sum() < 50
