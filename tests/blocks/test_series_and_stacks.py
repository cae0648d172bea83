"""Which axis is joined, windows of a long series, and stacks of stars."""

from dataclasses import replace

import finufft
import numpy as np
import pytest

import l0dist
from l0dist.errors import InputError, ResultWarning
from l0dist.mri.joining import joint_axis
from l0dist.mri.metrics import psnr
from l0dist.mri.partition import Partition
from l0dist.mri.phantoms import head
from l0dist.mri.scan import Scan
from l0dist.mri.settings import Settings
from l0dist.mri.sources import InMemory
from l0dist.operators.fft import centred_fft
from l0dist.reconstruction.planner import plan
from tests.blocks.scans import on_disk, slices
from tests.helpers import random_array, relative_error


def chosen(scan, method="frame", **options):
    return joint_axis(scan, Settings.parse(method, options))


@pytest.mark.parametrize("given", [False, True])
def test_only_a_time_or_echo_axis_whose_sampling_differs_is_joined(given):
    def scan(name, masks):
        kspace = random_array((len(masks), 2, 8, 8), np.complex64) * masks
        return Scan(kspace, (name, "coil", "y", "x"), masks if given else None)

    board = np.indices((1, 8, 8)).sum(axis=0) % 2 == 0  # Both colours have the same projections.
    differing, same = np.stack([board, ~board]), np.stack([board, 0 * board > 0, board])
    assert [chosen(scan(name, differing)) for name in ("frame", "echo")] == ["frame", "echo"]
    assert chosen(scan("frame", same)) is None
    assert chosen(scan("slice", differing)) is None
    assert chosen(scan("frame", differing), "fista") is None
    assert chosen(scan("frame", differing), joint="none") is None
    assert chosen(scan("slice", same), joint="slice") == "slice"


def test_a_chance_zero_is_no_difference_in_sampling():
    kspace = random_array((3, 16, 16), np.complex64)
    kspace[1, 3, 4] = 0
    assert chosen(Scan(kspace, "frame,y,x")) is None


def test_a_joint_axis_that_cannot_be_is_refused():
    scan = Scan(slices(), "frame,coil,y,x")
    for arguments, cause in [
        ({"joint": "frames"}, "did you mean 'frame'"),
        ({"joint": "x"}, "unknown joint axis"),
        ({"joint": "frame", "method": "pdasc"}, "cannot solve a series"),
        ({"joint": "frame", "split": "coupled"}, "cannot be coupled"),
    ]:
        with pytest.raises(InputError, match=cause):
            l0dist.reconstruct(scan, **arguments)


@pytest.mark.parametrize("seed", range(12))
def test_windows_go_back_together_for_any_order_of_axes(seed):
    generator = np.random.default_rng(seed)
    names = generator.permutation(["x", "y", "slice", "frame"]).tolist()
    sizes = {axis: int(generator.integers(2, 30 if axis == "frame" else 5)) for axis in names}
    scan = Scan(random_array(list(sizes.values()), np.complex64, seed), names)
    partition = Partition.of(scan).joined("frame", int(generator.integers(2, 9)), 2)
    blocks = list(InMemory(scan, partition, None).blocks(range(partition.count)))
    assert {len(block.kspace) for block in blocks} == {partition.frames}
    np.testing.assert_array_equal(partition.assemble([b.kspace[:, 0] for b in blocks]), scan.kspace)


def test_windows_follow_the_scan_and_shrink_only_to_fit_memory():
    def planned(frames, **where):
        scan = Scan(np.broadcast_to(np.complex64(1), (frames, 4, 128, 128)), "frame,coil,y,x")
        return plan(scan, Settings.parse(), examine=False, **where)

    assert (planned(70).partition.count, planned(70).partition.halo) == (1, 0)
    assert planned(1000, workers=1).partition == planned(1000, workers=7).partition
    assert "joint: frame, in windows of 63" in planned(1000).explain()
    tight = planned(1000, workers=2, memory_limit="400MB")
    assert 1 < tight.partition.window < 63
    assert tight.worker_bytes <= 400e6


def stack_of_stars(side=32, depth=6, spokes=30):
    """K-space as (coil, z, shot, sample), its trajectory, and the truth as (z, x, y)."""
    truth = np.abs(head((depth + 6, side, side)))[3:-3]
    x = np.linspace(-1, 1, side)
    maps = np.stack(
        np.broadcast_arrays(
            np.cos(x / 2 + 0.8)[:, None], np.sin(x / 2 + 0.8)[:, None] * np.exp(1j * x)
        )
    )
    turns = np.exp(1j * np.pi * np.arange(spokes) / spokes)[:, None] * np.arange(-side, side) / 2
    angles = (2 * np.pi / side * part.ravel() for part in (turns.real, turns.imag))
    planes = centred_fft(maps[:, None] * truth, [1]).reshape(-1, side, side)
    samples = finufft.nufft2d2(*angles, planes, isign=-1, nthreads=1) / side
    kspace = samples.reshape(2, depth, *turns.shape).astype(np.complex64)
    kspace += 0.002 * random_array(kspace.shape, np.complex64)
    return kspace, np.stack([turns.real, turns.imag], axis=-1), truth, maps


def test_a_stack_of_stars_splits_into_planes_wherever_it_runs(tmp_path, client):
    kspace, points, truth, maps = stack_of_stars()
    scan = Scan(on_disk(kspace, tmp_path / "k"), "coil,z,shot,sample", trajectory=points)
    here, there = l0dist.reconstruct(scan), l0dist.reconstruct(scan, client=client)
    assert (here.axes, here.record["plan"]["readout"]) == (("z", "x", "y"), "z")
    assert psnr(here.image, truth) > 25
    assert relative_error(there.image, here.image) < 1e-3
    given = replace(scan, maps=np.repeat(maps[..., None], len(truth), -1))
    assert psnr(l0dist.reconstruct(given, client=client).image, truth) > 25


def test_a_stack_with_missing_partitions_is_solved_in_three_dimensions():
    kspace, points, truth, _ = stack_of_stars(depth=8)
    kspace[:, 1] = 0
    result = l0dist.reconstruct(Scan(kspace, "coil,z,shot,sample", trajectory=points))
    assert result.record["plan"]["block_shape"] == [8, 32, 32]
    assert psnr(result.image, truth) > 24


def test_each_slice_of_a_radial_scan_takes_its_own_maps():
    kspace, points, _, _ = stack_of_stars(depth=2)
    maps = random_array((2, 2, 32, 32, 1), np.complex64)
    scan = Scan(kspace, "coil,slice,shot,sample", maps=maps, trajectory=points)
    for number, block in enumerate(InMemory(scan, Partition.of(scan), None).blocks([0, 1])):
        np.testing.assert_array_equal(block.maps[0], maps[number, ..., 0])


def test_a_slice_without_a_centre_costs_only_itself():
    kspace = slices()
    whole = l0dist.reconstruct(Scan(kspace, "slice,coil,y,x")).image
    kspace[2, :, 14:] = 0
    with pytest.warns(ResultWarning, match=r"no fully sampled centre .* 1 of 3 blocks \(2\)"):
        image = l0dist.reconstruct(Scan(kspace, "slice,coil,y,x")).image
    assert relative_error(abs(image[:2]), abs(whole[:2])) < 0.02
