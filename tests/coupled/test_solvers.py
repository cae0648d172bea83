"""Every method through `l0dist.solve` on real workers, against its own NumPy run."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from distributed import Client

import l0dist
from l0dist.errors import CancelledError
from l0dist.operators import PartialDCT, PartialFourier, Wavelet
from l0dist.solvers.driver import Hooks
from l0dist.solvers.registry import METHODS
from tests.coupled.support import local_cluster, options_for, random_mask, sparse_problem, unevenly
from tests.helpers import random_array, relative_error

VARIANTS = [
    *((method, {}) for method in METHODS),
    ("bregman", {"variant": "kicking"}),
    ("bregman", {"variant": "bb"}),
    ("douglas-rachford", {"sparsity": None}),
    ("dual-descent", {"least_squares": "cg", "rescaling": "recourse"}),
    ("dual-descent", {"least_squares": "raar"}),
]


def assert_same(found, expected, tolerance=1e-7):
    assert isinstance(found.x, da.Array)
    assert found.x.dtype == expected.x.dtype
    assert relative_error(found.x.compute(), expected.x) < tolerance
    assert (found.status, found.iterations) == (expected.status, expected.iterations)
    assert found.residual_norm == pytest.approx(expected.residual_norm, abs=tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_on_workers(any_client, method):
    client = any_client
    A, b, _ = sparse_problem()
    options = options_for(method, max_iterations=3)
    found = l0dist.solve(A, unevenly(b), method, client=client, **options)
    assert_same(found, l0dist.solve(A, b, method, **options))
    assert found.x.npartitions == sum(client.nthreads().values())
    assert found.details["traffic"]["bytes_between_workers"] > 0


@pytest.mark.parametrize("kind", ["fourier", "matrix"])
@pytest.mark.parametrize(("method", "given"), VARIANTS, ids=str)
def test_every_variant_in_many_slabs(method, given, kind, monkeypatch):
    monkeypatch.setattr(
        "l0dist.cluster.coupled.slabs.SLAB_BYTES", 800 if kind == "fourier" else 150
    )
    monkeypatch.setattr("l0dist.cluster.coupled.problem.default_client", lambda: None)
    A, b, _ = sparse_problem()
    if kind == "matrix":
        A = random_array((20, 41), float) / 5
        b = A[:, [3, 17, 40]] @ [1.0, -2.0, 1.5]
    options = options_for(method, max_iterations=12, **given)
    found = l0dist.solve(A, unevenly(b), method, **options)
    assert found.x.npartitions > 2
    assert_same(found, l0dist.solve(A, b, method, **options), 1e-6)


def problems():
    dense = random_array((24, 50), float)
    shape = (12, 10, 6)
    volume = PartialFourier(random_mask(shape), real=True) @ Wavelet(shape, "db2", levels=2)
    sparse = scipy.sparse.random(30, 50, 0.4, random_state=0)
    dct = PartialDCT(67, np.random.default_rng(0).permutation(67)[:30])
    return {
        "volume": (volume, volume),
        "dask matrix": (dense, unevenly(dense)),
        "sparse": (sparse, sparse),
        "dct": (dct, dct),
    }


@pytest.mark.parametrize("name", problems())
def test_other_operators_on_workers(any_client, name):
    plain, given = problems()[name]
    x = np.zeros(getattr(plain, "input_shape", plain.shape[1:]), np.float32)
    x.flat[[5, 44]] = 1, -2
    b = plain @ x
    found = l0dist.solve(given, unevenly(b.ravel()), "htp", sparsity=2, client=any_client)
    assert found.converged
    assert relative_error(found.x, x) < 1e-5


def test_persisted_data_and_an_earlier_result_as_x0(any_client):
    client = any_client
    A, b, _ = sparse_problem()
    persisted, options = client.persist(unevenly(b)), {"sparsity": 3, "max_iterations": 1}
    first = l0dist.solve(A, persisted, "zero-filled", client=client).x
    found = l0dist.solve(A, persisted, "iht", x0=first, client=client, **options)
    expected = l0dist.solve(A, b, "iht", x0=A.H @ b, **options)
    assert_same(found, expected)
    assert relative_error((A @ found.x).compute(), A @ expected.x) < 1e-7


def test_bad_input_is_named(client):
    A, b, _ = sparse_problem()
    lazy = da.from_array(b, chunks=5)
    for data, cause in [
        (lazy * np.nan, "b holds NaN"),
        (lazy.T, r"b has shape \(12, 16\)"),
        (lazy[abs(lazy) > 0], "unknown size"),
        (lazy.astype(str), "expected numbers"),
    ]:
        with pytest.raises(l0dist.Error, match=cause):
            l0dist.solve(A, data, client=client)
    with pytest.raises(l0dist.Error, match="matrix holds NaN"):
        l0dist.solve(da.full((3, 5), np.inf), np.ones(3), client=client)


def test_cancelling_stops_it(client):
    A, b, _ = sparse_problem()
    with pytest.raises(CancelledError):
        l0dist.solve(A, unevenly(b), client=client, hooks=Hooks(cancelled=lambda: True))


def test_workers_with_several_threads_behind_tls():
    A, b, _ = sparse_problem((20, 20))
    with (
        local_cluster(n_workers=2, threads_per_worker=5, security=True) as cluster,
        Client(cluster) as client,
    ):
        assert all(address.startswith("tls://") for address in client.nthreads())
        found = l0dist.solve(A, A @ unevenly(A.H @ b), max_iterations=2)
        assert found.x.npartitions == 10
        assert_same(found, l0dist.solve(A, b, max_iterations=2))
