"""Vectors in slabs against NumPy, through the interface that the solvers use."""

import numpy as np
import pytest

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
    held = [item for blocks in space.executor.held.values() for item in blocks.items()]
    assert {vector for (vector, _), each in held if isinstance(each, np.ndarray)} == {x.node.number}
    assert space.executor.traffic.round_trips == 21
    assert np.all(whole(x) == 21)


@pytest.mark.parametrize("memory", [0, 20_000, 60_000])
def test_groups_shrink_as_vectors_outgrow_memory_and_change_nothing(memory):
    def outcome(space):
        x = space.load(random_array((24, 24), float), 0)
        kept = [x]
        for _ in range(6):
            smooth = vectors.stencil(lambda _, rows: rows + np.roll(rows, 1, 0), 1, kept[-1])
            kept.append(space.split(smooth, 1) / vectors.norm(smooth) + x)
        return [whole(each) for each in kept]

    small, ample = local_space(12, memory=memory), local_space(12)
    assert np.array_equal(outcome(small), outcome(ample))
    assert (small.executor.graph.fits, ample.executor.graph.fits) == (False, True)


def test_a_vector_never_turns_into_an_array_unnoticed():
    with pytest.raises(TypeError, match="only through"):
        np.asarray(local_space(2).load(np.ones(4), 0))
