import gc
import json

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from scipy.sparse.linalg import aslinearoperator

import l0dist
from l0dist.operators import Coils, PartialDCT, PartialFourier, Sense, Wavelet, as_operator
from l0dist.store import problems
from l0dist.store.problems import open_problem
from tests.coupled.support import random_mask, sparse_problem, unevenly
from tests.helpers import random_array, relative_error


def operators():
    maps, mask = random_array((1, 3, 10, 8), complex), random_mask((10, 8))
    volume = PartialFourier(random_mask((8, 10, 6)), real=True)
    return {
        "dense": as_operator(random_array((24, 50), float)),
        "sparse": as_operator(scipy.sparse.random(30, 50, 0.4, random_state=0)),
        "dct": PartialDCT(67, np.random.default_rng(0).permutation(67)[:30]),
        "line": PartialFourier(random_mask((61,))),
        "volume": volume @ Wavelet(volume.input_shape, "db2", levels=1),
        "coils": Coils(maps),
        "sense": Sense(maps, mask),
        "adjoint": as_operator(random_array((50, 24), complex)).H @ Wavelet(50, levels=1),
    }


@pytest.mark.parametrize("name", operators())
def test_each_operator_is_solved_whole_or_in_slabs_as_it_was_given(name, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "l0dist.cluster.coupled.slabs.SLAB_BYTES", 2000 if name == "volume" else 500
    )
    monkeypatch.setattr(problems, "_SLAB_ENTRIES", 200)
    A, store = operators()[name], tmp_path / "problem.zarr"
    x = np.zeros(A.input_shape)
    x.flat[[5, 44]] = 1, -2
    l0dist.write(store, (A, A @ x))
    options = {"method": "fista", "weight": 0.01, "max_iterations": 2}
    np.testing.assert_array_equal(
        l0dist.solve(store, **options).x, l0dist.solve(A, A @ x, **options).x
    )
    found = l0dist.solve(store, "omp", sparsity=2, split="coupled", workers=0)
    assert found.details["traffic"]["stages"] > 0
    assert relative_error(found.x, x) < 1e-9


def test_dask_arrays_are_stored_for_any_zarr_reader(tmp_path):
    matrix, data = random_array((24, 50), np.float32), random_array(24, np.float32)
    l0dist.write(tmp_path / "p.zarr", (unevenly(matrix), unevenly(data)))
    group = zarr.open_group(tmp_path / "p.zarr", mode="r")
    marker = group.attrs["l0dist"]
    assert (marker["kind"], marker["version"]) == ("problem", 1)
    np.testing.assert_array_equal(group[marker["operator"]["matrix"]], matrix, strict=True)
    np.testing.assert_array_equal(group["rhs"], data, strict=True)


def test_a_dask_mask_is_stored_and_solved_without_being_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr("l0dist.cluster.coupled.problem.default_client", lambda: None)
    monkeypatch.setattr("l0dist.cluster.coupled.operators.base._TINY", 0)
    whole, b, x = sparse_problem()
    A = PartialFourier(unevenly(whole.outer.mask * 1.0)) @ whole.inner
    l0dist.write(tmp_path / "p.zarr", (A, A @ unevenly(x)))
    assert relative_error(l0dist.solve(tmp_path / "p.zarr").x, x) < 1e-9
    assert relative_error(l0dist.solve(A, unevenly(b), checkpoints=tmp_path).x, x) < 1e-9
    assert "mask" not in vars(A.outer)
    np.testing.assert_array_equal(A @ x, b)


@pytest.mark.parametrize("form", ["columns", "first", "list", "dask"])
def test_x_has_its_right_hand_sides_where_b_had_them(form, tmp_path):
    A, truth = random_array((20, 40), float), np.eye(40)[:, [3, 9, 30]]
    B = A @ truth
    given = {"columns": B, "first": B.T, "list": list(B.T), "dask": unevenly(B)}[form]
    l0dist.write(tmp_path / "p.zarr", (A, given))
    found = l0dist.solve(tmp_path / "p.zarr", "omp")
    assert found.details["statuses"] == ["converged"] * 3
    np.testing.assert_allclose(found.x, truth.T if form in ("first", "list") else truth, atol=1e-12)


@pytest.mark.parametrize(
    ("A", "b", "cause"),
    [
        (np.eye(4), np.ones(5), r"b has shape \(5,\)"),
        (np.eye(4), da.full(4, np.nan), "b holds NaN"),
        (da.full((4, 4), np.inf), np.ones(4), "matrix holds NaN"),
        (np.eye(4), da.ones(4)[da.ones(4) > 0], "unknown size"),
        (np.eye(4), ["a"] * 4, "expected numbers"),
        (np.eye(4), [np.ones(4), np.ones(3)], "differ in shape"),
        (PartialFourier(da.zeros((4, 4))), np.ones((4, 4)), "mask is empty"),
        (PartialFourier(da.full((4, 4), 0.5)), np.ones((4, 4)), "only 0 and 1"),
        (Wavelet((4, 4)), np.ones((4, 4, 4)), "as a list"),
        (aslinearoperator(np.eye(4)), np.ones(4), "runs no code"),
    ],
)
def test_a_bad_problem_is_named_and_leaves_nothing(A, b, cause, tmp_path):
    with pytest.raises(l0dist.Error, match=cause):
        l0dist.write(tmp_path / "p.zarr", (A, b))
    assert not list(tmp_path.iterdir())


def test_a_large_x_stays_on_disk_for_as_long_as_it_is_referred_to(tmp_path, monkeypatch):
    monkeypatch.setattr("l0dist.reconstruction.work._EAGER_BYTES", 0)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    A, b, truth = sparse_problem()
    l0dist.write(tmp_path / "p.zarr", (A, b))
    x = l0dist.solve(tmp_path / "p.zarr").x
    gc.collect()
    assert relative_error(x.compute(scheduler="sync"), truth) < 1e-9
    del x
    gc.collect()
    assert [path.name for path in tmp_path.iterdir()] == ["p.zarr"]


def test_damage_and_newer_versions_are_refused(tmp_path):
    store, problem = tmp_path / "p.zarr", sparse_problem()[:2]
    l0dist.write(store, problem)
    with pytest.raises(l0dist.Error, match="exists already"):
        l0dist.write(store, problem)
    (chunk,) = (
        path for path in (store / "rhs").rglob("*") if path.name[-1].isdigit() and path.is_file()
    )
    chunk.write_bytes(chunk.read_bytes()[::-1])
    with pytest.raises(l0dist.Error, match="fails its checksum"):
        l0dist.solve(store)
    chunk.unlink()
    with pytest.raises(l0dist.Error, match="is missing"):
        l0dist.solve(store)
    group = json.loads((store / "zarr.json").read_text())
    group["attributes"]["l0dist"]["version"] += 1
    (store / "zarr.json").write_text(json.dumps(group))
    with pytest.raises(l0dist.Error, match="upgrade l0dist"):
        open_problem(store)
    (store / "zarr.json").unlink()
    with pytest.raises(l0dist.Error, match="not a finished"):
        open_problem(store)
