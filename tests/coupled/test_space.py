"""Vectors in slabs against NumPy, through the interface that the solvers use."""

import numpy as np
import pytest

from l0dist.cluster.coupled.shelf import Shelf
from l0dist.errors import RunError
from l0dist.solvers import reductions, vectors
from tests.coupled.support import local_space, unevenly, whole
from tests.helpers import random_array

SPLITS = [((23,), 0), ((7, 5), 0), ((2, 9, 3), 1), ((3, 4, 5), 2)]


def everything(a, b):
    c = (a * 2 - b.conj()) / (1 + abs(b)) * ((a.real > 0) & ~(b.imag > 1))
    size = abs(c)
    numbers = vectors.together(
        reductions.dot(a, c),
        reductions.norm(c),
        reductions.total(size),
        reductions.count(c),
        reductions.maximum(size),
        reductions.argmin(size),
        reductions.take(c, [20, 3, 11]),
        reductions.nonzero(c),
    )
    ramp = vectors.indexed(lambda at, x: at + np.arange(x.size).reshape(x.shape), a)
    return numbers, [c, ramp, vectors.put(a, [22, 0, 9], [1, 2j, 3]), vectors.largest(size, 17)]


@pytest.mark.parametrize(("shape", "axis"), SPLITS)
def test_interface_agrees_with_numpy(shape, axis):
    a, b = random_array(shape, np.complex64), random_array(shape, np.complex64, seed=1)
    space = local_space(4)
    numbers, arrays = everything(space.load(unevenly(a), axis), space.load(b, 0))
    expected_numbers, expected_arrays = everything(a, b)
    for found, expected in zip(numbers, expected_numbers, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    for found, expected in zip(arrays, expected_arrays, strict=True):
        assert found.dtype == expected.dtype
        np.testing.assert_allclose(whole(found), expected, rtol=1e-6)


@pytest.mark.parametrize("distinct", [1, 3, 500, 10**9])
@pytest.mark.parametrize("k", [1, 64, 65, 3001, 19_999])
def test_top_k_is_exact_with_ties_in_few_rounds(k, distinct):
    values = np.random.default_rng(k).integers(0, distinct, (2, 100, 100)).astype(np.float32)
    space = local_space(5)
    chosen = vectors.largest(space.load(values, 1), k)
    assert space.executor.traffic.round_trips <= 3
    expected = np.argsort(-values.ravel(), kind="stable")[:k]
    assert np.array_equal(np.flatnonzero(whole(chosen)), np.sort(expected))


def test_top_k_ends_on_values_that_are_not_finite():
    values = np.array([np.nan, 1, np.inf, 2] * 100)
    assert vectors.count(vectors.largest(local_space(3).load(values, 0), 250)) <= 250


@pytest.mark.parametrize(("shape", "axis"), SPLITS)
def test_stencil_sees_its_halo_and_row_numbers(shape, axis):
    def smooth(first, x):
        rows = np.moveaxis(x, axis, -1)
        padded = np.pad(rows, [(0, 0)] * (x.ndim - 1) + [(2, 2)])
        numbered = padded[..., 4:] - padded[..., :-4] + first + np.arange(rows.shape[-1])
        return np.moveaxis(numbered, -1, axis)

    x = random_array(shape, float)
    found = vectors.stencil(smooth, 2, local_space(6).load(x, 0), axis=axis)
    assert np.allclose(whole(found), smooth(0, x))


def test_only_what_is_still_referred_to_stays_stored():
    space = local_space(3)
    x = space.load(np.ones((6, 6)), 0)
    for _ in range(20):
        x = space.split(space.split(x + 1, 1) * 2, 0) / 2
        assert vectors.norm(x)
    space.flush()
    assert [number for number, slabs in space.executor._lane.shelf._slabs.items() if slabs] == [
        x.node.number
    ]
    assert space.executor.traffic.round_trips == 21
    assert np.all(whole(x) == 21)


def test_a_vector_never_turns_into_an_array_unnoticed():
    with pytest.raises(TypeError, match="only through"):
        np.asarray(local_space(2).load(np.ones(4), 0))


def test_slabs_beyond_the_budget_go_to_disk_and_are_removed(tmp_path):
    shelf, blocks = (
        Shelf(iter([0.1, 0.65, 0.65]).__next__, str(tmp_path)),
        random_array((3, 4, 4), float),
    )
    for slab, block in enumerate(blocks):
        shelf.put(0, slab, block)
    assert len(list(tmp_path.rglob("*.npy"))) == 2
    assert np.array_equal(shelf.get(0, 2, (slice(1, 3),)), blocks[2, 1:3])
    shelf.discard(0)
    shelf.put(1, 0, blocks[0])
    assert not list(tmp_path.rglob("*.npy"))


def test_slabs_move_to_disk_when_the_process_grows_around_them(tmp_path):
    grown = 0.0
    shelf = Shelf(lambda: grown - 0.1 * len(list(tmp_path.rglob("*.npy"))), str(tmp_path))
    for slab in range(5):
        shelf.put(0, slab, np.full(3, slab))
    grown = 0.75
    shelf.relieve()
    assert len(list(tmp_path.rglob("*.npy"))) == 2
    assert [shelf.get(0, slab)[0] for slab in range(5)] == list(range(5))


def test_no_room_to_spill_is_a_clear_error(tmp_path):
    with pytest.raises(RunError, match="nor on its disk"):
        Shelf(lambda: 1.0, str(tmp_path / "absent")).put(0, 0, np.ones(3))
