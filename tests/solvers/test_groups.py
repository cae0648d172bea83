from dataclasses import replace

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import l0dist
from l0dist.mri.block import Block
from l0dist.mri.coils.calibration import calibrate
from l0dist.mri.imaging import reconstruct_block
from l0dist.mri.masks import make_mask
from l0dist.mri.metrics import psnr
from l0dist.mri.phantoms import head
from l0dist.mri.settings import Settings
from l0dist.mri.simulation import scan_image
from l0dist.solvers.priors.groups import filter_groups
from l0dist.solvers.priors.local_dct import SimilarPatches
from tests.helpers import random_array, relative_error


def filter_group_by_group(image, corner):
    """The rule as documented, in double precision and with LAPACK."""
    padded = np.pad(image.astype(float), 8, "symmetric")
    noise, cover = np.zeros_like(padded), np.zeros_like(padded)
    for top in range(corner[0], padded.shape[0] - 7, 4):
        for left in range(corner[1], padded.shape[1] - 7, 4):
            window = padded[top : top + 8, left : left + 8]
            members = sliding_window_view(window, (4, 4)).reshape(25, 16)
            distances = 1 + ((members - members[12]) ** 2).sum(axis=1)
            sharpness = (1 / np.delete(distances, 12)).sum() / 25
            for _ in range(3):
                weights = 1 / (1 + (distances * sharpness) ** 4)
                sharpness *= np.sqrt(weights.sum() / 5)
            weights /= weights.sum()
            centred = members - weights @ members
            removed = np.linalg.solve(centred.T * weights @ centred + np.eye(16), centred.T).T
            for (row, column), weight, patch in zip(
                np.ndindex(5, 5), weights, removed, strict=True
            ):
                where = np.s_[top + row : top + row + 4, left + column : left + column + 4]
                noise[where] += weight * patch.reshape(4, 4)
                cover[where] += weight
    return image - noise[8:-8, 8:-8] / cover[8:-8, 8:-8]


@pytest.mark.parametrize("shape", [(37, 42), (3, 2)])
def test_the_kernel_follows_the_rule(shape):
    image = 2 * random_array(shape, np.float32) + 7
    removed = image - filter_groups(image, (1, 3))
    assert relative_error(removed, image - filter_group_by_group(image, (1, 3))) < 2e-3


def test_an_edge_a_million_thresholds_high_is_kept():
    image = np.float32(1e6) * np.tri(30, dtype=np.float32)
    assert relative_error(filter_groups(image, (0, 0)), image) < 1e-4


def test_part_of_an_image_with_its_halo_gives_the_same():
    prior, image = SimilarPatches((1, 2)), random_array((2, 70, 20), np.complex64)
    part = prior.shrink(1.0, 3, 11, image[:, 11:60])[:, prior.reach : -prior.reach]
    whole = prior.shrink(1.0, 3, 0, image)[:, 11 + prior.reach : 60 - prior.reach]
    assert relative_error(part, whole) < 1e-5


def test_finishing_sharpens_a_slice(monkeypatch):
    scan, truth = scan_image(head((96, 96)), coils=4, rate=4, noise=0.02)
    finished = psnr(l0dist.reconstruct(scan).image, truth)
    monkeypatch.setattr("l0dist.mri.settings.Finish", lambda *_: None)
    assert finished > psnr(l0dist.reconstruct(scan).image, truth) + 0.3


@pytest.mark.parametrize(("pattern", "quicker"), [("variable-density", True), ("lines", False)])
def test_a_plane_with_scattered_gaps_takes_fewer_iterations_for_as_good_an_image(pattern, quicker):
    scan, truth = scan_image(head((96, 96)), coils=4, rate=1, noise=0.02)
    mask = make_mask(truth.shape, pattern, rate=3, centre=16)
    block, settings = Block(scan.kspace * mask, mask), Settings.parse()
    lone, plane = (
        reconstruct_block(each, calibrate([block], settings), settings)
        for each in (block, replace(block, plane=True))
    )
    assert (plane.iterations < lone.iterations) == quicker
    assert psnr(plane.image, truth) > psnr(lone.image, truth) - 0.5
