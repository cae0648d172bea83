"""A series as one block: quality, awkward inputs, resuming, threads, weights and users' priors."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import l0dist
from l0dist.errors import InputError
from l0dist.mri.block import Block
from l0dist.mri.coils.calibration import calibrate
from l0dist.mri.imaging import block_memory, reconstruct_block, solve_model
from l0dist.mri.metrics import psnr
from l0dist.mri.model import prepare
from l0dist.mri.phantoms import beating, enhancing
from l0dist.mri.settings import Settings
from l0dist.mri.simulation import coil_maps, simulate_series
from l0dist.operators.fft import centred_fft
from l0dist.solvers.driver import Hooks
from l0dist.store.checkpoints import ZarrCheckpoints
from l0dist.sweeps.paths import SharedPath, place_on_path
from tests.helpers import random_array, relative_error

NOISE = 0.005


def line_mask(shape, rate=4, centre=8):
    """Each frame's own random lines along the last axis but one."""
    lines = np.random.default_rng(0).random((*shape[:-1], 1)) < 1 / rate
    lines[..., shape[-2] // 2 - centre // 2 : shape[-2] // 2 + centre // 2, :] = True
    return np.broadcast_to(lines, shape).copy()


def interleaved_mask(shape, rate):
    frame, line, _ = np.indices(shape)
    return (line - frame) % rate == 0


def measured(truth, mask, coils=4, fold=0):
    seen = truth[:, None] * (coil_maps(truth.shape[1:], coils) if coils > 1 else 1)
    if fold:
        seen = _folded(seen, fold)
    kspace = centred_fft(seen, range(2, seen.ndim))
    kspace = (kspace + NOISE / 2**0.5 * random_array(kspace.shape, "c8")) * mask[:, None]
    return Block(kspace.astype("c8"), mask, joint="frame"), np.linalg.norm(seen, axis=1)


def _folded(seen, rows):
    inner = seen[..., rows:-rows, :].copy()
    inner[..., :rows, :] += seen[..., -rows:, :]
    inner[..., -rows:, :] += seen[..., :rows, :]
    return inner


def solved(block, hooks=None, threads=1, **options):
    settings = Settings.parse("frame", options)
    return reconstruct_block(
        block, calibrate([block], settings), settings, hooks or Hooks(), threads
    )


@pytest.fixture(scope="module")
def heart():
    truth = beating((48, 48), 8)
    return measured(truth, line_mask(truth.shape))


@pytest.mark.parametrize(
    ("shape", "coils", "gain"),
    [((9, 47, 53), 4, 4), ((40, 32, 32), 1, 4), ((2, 48, 48), 4, 1), ((5, 16, 32, 24), 3, 2)],
)
def test_frames_together_beat_frames_alone(shape, coils, gain):
    block, truth = measured(beating(shape[1:], shape[0]), line_mask(shape, 6), coils)
    together, alone = solved(block), [solved(frame).image for frame in block.frames()]
    assert together.status == "converged"
    assert psnr(together.image, truth) > psnr(np.array(alone), truth) + gain


def test_spokes_together_beat_frames_alone():
    scan, truth = simulate_series((40, 40), 6, 3, 4, NOISE, "golden-angle", spokes=9)
    together, alone = l0dist.reconstruct(scan), l0dist.reconstruct(scan, joint="none")
    assert psnr(together.image, truth) > psnr(alone.image, truth) + 3


def test_refitted_maps_come_close_to_the_true_ones_when_no_frame_has_a_centre():
    truth = enhancing((48, 48), 12)
    block, truth = measured(truth, interleaved_mask(truth.shape, 3))
    given = replace(block, maps=coil_maps((48, 48), 4)[None].astype("c8"))
    assert psnr(solved(block).image, truth) > max(40, psnr(solved(given).image, truth) - 2)


def echoes(count=6):
    y, x = np.meshgrid(*[np.linspace(-1, 1, 48)] * 2, indexing="ij")
    rate = -0.15 + 1j * (2 + 2.5 * y + x**2)
    return beating((48, 48), 1) * np.exp(np.arange(count)[:, None, None] * rate)


def test_echoes_of_changing_phase_need_one_set_of_maps():
    block, truth = measured(echoes(), line_mask((6, 48, 48), 3))
    found = solved(block)
    assert found.choices["map_sets"] == 1
    assert psnr(found.image, truth) > 34


def test_unlike_frames_without_a_centre_are_refused_rather_than_ghosted():
    with pytest.raises(InputError, match="no calibration region"):
        solved(measured(echoes(), interleaved_mask((6, 48, 48), 2))[0])


def test_separate_calibration_lines_serve_those_frames():
    block, truth = measured(echoes(), interleaved_mask((6, 48, 48), 2))
    lines = measured(echoes(), np.ones((6, 48, 48), bool))[0].kspace[..., 16:32, :]
    assert psnr(solved(replace(block, reference=0.01 * lines)).image, truth) > 38


def test_fold_over_gets_two_sets_of_maps():
    truth = beating((64, 48), 6)
    block, truth = measured(truth, line_mask((6, 36, 48), 2, 16), coils=8, fold=14)
    two, one = solved(block), solved(block, map_sets=1)
    assert two.choices["map_sets"] == 2
    assert psnr(two.image, truth) > psnr(one.image, truth) + 3


def test_an_empty_or_incomplete_frame_costs_only_itself(heart):
    block, truth = heart
    mask = block.mask.copy()
    mask[2] = mask[5, 16:] = False
    image = solved(replace(block, kspace=block.kspace * mask[:, None], mask=mask)).image
    others = [0, 1, 3, 4, 6, 7]
    assert not image[2].any()
    assert psnr(image[others], truth[others]) > psnr(solved(block).image[others], truth[others]) - 2


def test_a_spot_that_brightens_for_one_frame_keeps_its_height_and_its_frame():
    truth = np.repeat(beating((48, 48), 1), 12, axis=0)
    spot = np.s_[30:33, 14:17]
    truth[6][spot] += 0.3
    image = np.abs(solved(measured(truth, line_mask(truth.shape))[0]).image)
    rise = np.array([frame[spot].mean() for frame in image]) - truth[0][spot].mean()
    assert rise[6] > 0.27
    assert np.abs(np.delete(rise, 6)).max() < 0.015


def test_the_image_does_not_depend_on_the_threads(heart):
    np.testing.assert_array_equal(solved(heart[0], threads=3).image, solved(heart[0]).image)


def test_a_resumed_series_equals_an_unbroken_one(heart, tmp_path):
    seen = []
    checkpoints = ZarrCheckpoints(str(tmp_path), "series", interval_seconds=0)
    checkpoints.due = lambda: len(seen) == 10
    whole = solved(heart[0], Hooks(seen.append, checkpoints=checkpoints))
    resumed = solved(heart[0], Hooks(seen.append, checkpoints=checkpoints))
    assert len(seen) == 2 * whole.iterations - 10
    np.testing.assert_array_equal(resumed.image, whole.image)


def test_weights_share_their_descent_and_end_where_they_were_asked_to(heart):
    settings, path = Settings.parse(), SharedPath()
    model = prepare(heart[0], calibrate([heart[0]], settings), settings)
    for weight in (0.05, 0.01):
        steps, settings = [], Settings.parse("frame", {"weight": weight})
        path.move_to(place_on_path({"method": "frame", "weight": weight}, ["weight"]))
        shared = solve_model(
            model, settings, replace(path.hooks(None, 0), on_progress=steps.append)
        )
        np.testing.assert_array_equal(shared.x, solve_model(model, settings).x)
        assert shared.details["weight"] == pytest.approx(weight)
    assert len(steps) < shared.iterations - 10


def test_the_choices_say_how_well_the_refitted_model_fits(heart):
    block, settings = heart[0], Settings.parse()
    calibration = calibrate([block], settings)
    model = prepare(block, calibration, settings)
    result = solve_model(model, settings)
    residual = np.linalg.norm(model.refitted(result).operator.forward(result.x) - model.data)
    choices = solved(block).choices
    assert choices["unexplained"] == pytest.approx(residual / np.linalg.norm(model.data), 1e-3)
    assert 0.3 < choices["misfit"] * calibration.noise / NOISE < 1
    again = solved(block, weight=choices["threshold"])
    assert relative_error(again.image, solved(block).image) < 0.01


@pytest.mark.parametrize(("shape", "coils"), [((40, 96, 96), 4), ((6, 24, 48, 48), 2)])
def test_the_memory_estimate_is_true_to_the_peak(shape, coils):
    block = measured(beating(shape[1:], shape[0]), line_mask(shape, 1.2), coils)[0]
    solved(block, max_iterations=3)
    tracemalloc.start()
    solved(block, max_iterations=4, threads=2)
    peak = tracemalloc.get_traced_memory()[1] + block.kspace.nbytes + block.mask.nbytes
    tracemalloc.stop()
    estimate = block_memory(shape[1:], coils, Settings.parse(), shape[0])
    assert peak < estimate < 1.5 * peak + 2**25
