from dataclasses import replace

import numpy as np
import pytest

import l0dist
from l0dist.errors import InputError
from l0dist.mri.holdout import hold_out
from l0dist.mri.metrics import psnr
from l0dist.mri.phantoms import head
from l0dist.mri.simulation import simulate
from l0dist.reconstruction.work import Lease
from l0dist.solvers.methods.frame import Frame
from l0dist.sweeps import scans
from tests.helpers import random_array, relative_error

WEIGHTS = {"weight": [1e-5, 0.02, 0.5]}


def test_the_held_out_choice_is_the_references_and_is_rerun_on_all_the_data(simulated):
    scan, truth = simulated
    blind = l0dist.sweep(scan, WEIGHTS, workers=0)
    seeing = l0dist.sweep(scan, WEIGHTS, workers=0, reference=truth)
    assert list(blind.table.columns[:4]) == ["weight", "status", "score", "seconds"]
    assert (blind.higher_is_better, seeing.higher_is_better) == (False, True)
    assert blind.best.parameters == seeing.best.parameters == {"method": "frame", "weight": 0.02}
    assert blind.best.score == blind.table["score"].min()
    direct = l0dist.reconstruct(scan, **blind.best.parameters).image
    assert relative_error(blind.best.image, direct) < 1e-4
    assert relative_error(blind.images[1], direct) > 1e-3
    assert seeing.table["score"][1] == pytest.approx(psnr(direct, truth), abs=0.01)
    assert seeing.table["ssim"].idxmax() == seeing.table["relative_error"].idxmin() == 1


def test_a_point_never_sees_the_samples_that_score_it(simulated):
    scan, _ = simulated
    held = hold_out(scan.mask[0]).held
    flipped = replace(scan, kspace=np.where(held, -scan.kspace, scan.kspace))
    options = {"weight": [0.02], "noise_norm": 1.0}
    honest, misled = (l0dist.sweep(one, options, workers=0) for one in (scan, flipped))
    assert relative_error(abs(misled.images[0]), abs(honest.images[0])) < 0.01
    assert misled.table["score"][0] > 2 * honest.table["score"][0]


def test_coil_maps_are_made_once_for_all_methods_and_the_rerun(simulated, monkeypatch):
    calls, prepare = [], scans.prepare
    monkeypatch.setattr(scans, "prepare", lambda *given: calls.append(1) or prepare(*given))
    grid = [WEIGHTS, {"method": ["fista", "pdasc"], "wavelet": ["haar", "db2"]}]
    table = l0dist.sweep(simulated[0], grid, workers=0, max_iterations=5).table
    assert table["score"].notna().sum() == 7
    assert len(calls) == 1


def test_a_bad_point_is_one_failed_row(simulated):
    grid = [{"weight": [-1, 0.02, "much"]}, {"method": ["nonesuch", "zero-filled"]}]
    done = l0dist.sweep(simulated[0], grid, workers=0)
    table = done.table
    assert list(table["status"] == "failed") == [True, False, True, True, False]
    assert list(table["score"].isna()) == [True, False, True, True, False]
    assert "not -1" in table["reason"][0]
    assert "nonesuch" in table["reason"][3]
    assert done.best.parameters["weight"] == 0.02
    with pytest.raises(InputError, match="no image"):
        done.images[0]


def test_dropping_coils_does_not_win_by_having_less_to_predict():
    scan, _ = simulate((193, 173), coils=4, noise=0.02)  # Sizes that the model pads.
    scores = l0dist.sweep(scan, {"coils": [1, 2, 4]}, workers=0).table["score"]
    assert scores[0] > scores[1] > scores[2]


def test_a_study_of_a_full_scan_is_scored_against_that_scan():
    full, _ = simulate((48, 48), coils=3, rate=1, noise=0.002)
    grid = {"rate": [2, 5], "noise": [0, 0.05], "seed": [0, 1]}
    done = l0dist.sweep(full, grid, workers=0, max_iterations=15)
    assert done.score == "psnr"
    assert done.table["score"].nunique() == 8
    means = done.table.groupby(["rate", "noise"])["score"].mean()
    assert means[2, 0] > max(means[5, 0], means[2, 0.05]) + 1


@pytest.mark.parametrize("large", [False, True])
def test_a_volume_is_swept_whole_or_if_large_on_a_few_planes(large, monkeypatch):
    if large:
        monkeypatch.setattr(scans, "_WHOLE_BYTES", 0)
    scan, truth = simulate((24, 28, 12), coils=3, rate=2, centre=12)
    done = l0dist.sweep(scan, {"weight": [0.01, 0.5]}, workers=0, reference=truth, max_iterations=8)
    assert done.images[0].shape == ((8, 24, 28) if large else truth.shape)
    assert done.best.parameters["weight"] == 0.01
    direct = l0dist.reconstruct(scan, workers=0, **done.best.parameters).image
    assert relative_error(done.best.image, direct) < 1e-4


def test_a_radial_scan_is_scored_on_held_out_stretches():
    finufft = pytest.importorskip("finufft")
    turns = np.exp(1j * np.pi * np.arange(30) / 30)[:, None] * np.linspace(-20, 19.5, 80)
    x, y = (2 * np.pi / 40 * part.ravel() for part in (turns.real, turns.imag))
    samples = finufft.nufft2d2(x, y, head((40, 40)).astype(complex)).reshape(turns.shape)
    samples += 0.8 * random_array(samples.shape, complex)
    points = np.stack([turns.real, turns.imag], axis=-1)
    scan = l0dist.Scan(samples, "shot,sample", trajectory=points)
    done = l0dist.sweep(scan, {"weight": [0.03, 2.0]}, workers=0)
    assert done.table["score"][0] < 0.9 * done.table["score"][1]
    assert relative_error(done.best.image, l0dist.reconstruct(scan, weight=0.03).image) < 1e-3


def test_bad_input_is_refused_before_any_point_runs(simulated, tmp_path):
    scan, truth = simulated
    for subject, options, cause in [
        (replace(scan, kspace=scan.kspace * np.nan), {}, "NaN"),
        (scan, {"reference": truth.T}, "reference has shape"),
        (scan, {"score": "ssim"}, "needs a reference"),
        (scan, {"weight": 1}, "both an axis and a fixed option"),
        (scan, {"wavlet": "haar"}, "did you mean 'wavelet'"),
        (scan.kspace, {}, "takes a Scan"),
    ]:
        with pytest.raises(InputError, match=cause):
            l0dist.sweep(subject, WEIGHTS, store=tmp_path / "store", **options)
    assert not list(tmp_path.iterdir())


def test_with_no_calibration_region_there_is_no_winner():
    scan, _ = simulate((32, 32), coils=3, rate=6, centre=0)
    with pytest.raises(InputError, match=r"every point failed.*no calibration region"):
        l0dist.sweep(scan, WEIGHTS, workers=0).best  # noqa: B018


@pytest.mark.parametrize("fixed", [{}, {"max_iterations": 12}, {"max_iterations": 70}])
def test_weights_share_their_descent_and_give_the_images_of_separate_runs(fixed, monkeypatch):
    scan, truth = simulate((48, 40), coils=3, rate=2.5, centre=12)
    steps, step = [], Frame.step
    monkeypatch.setattr(Frame, "step", lambda *given: steps.append(1) or step(*given))
    weights = [0.5, *np.geomspace(0.002, 0.05, 8)]
    done = l0dist.sweep(scan, {"weight": weights}, reference=truth, workers=0, **fixed)
    if not fixed:
        assert len(steps) < 0.6 * done.table["iterations"].sum()
    for image, weight in zip(done.images, weights, strict=True):
        np.testing.assert_array_equal(image, l0dist.reconstruct(scan, weight=weight, **fixed).image)


def test_a_large_sweeps_winner_needs_no_shared_folder_and_counts_its_iterations(
    client, monkeypatch
):
    monkeypatch.setattr(scans, "_WHOLE_BYTES", 0)
    unseen = l0dist.Hooks(cancelled=Lease("/nowhere").has_lapsed)
    monkeypatch.setattr(Lease, "task_hooks", lambda _: unseen)
    scan, _ = simulate((24, 28, 12), coils=3, rate=2, centre=12)
    best = l0dist.sweep(scan, {"weight": [0.01]}, client=client, max_iterations=8).best
    assert best.iterations == 8
    assert relative_error(best.image, l0dist.reconstruct(scan, **best.parameters).image) < 1e-4
