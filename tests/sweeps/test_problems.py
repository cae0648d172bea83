from functools import partial

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import l0dist
from l0dist.errors import InputError
from l0dist.mri.masks import make_mask
from l0dist.operators import PartialFourier
from l0dist.solvers.methods.pdasc import Pdasc
from l0dist.solvers.options import option_types
from l0dist.solvers.registry import METHODS, method_class
from l0dist.sweeps.generators import random_problem

SPARSITIES = {"sparsity": [2, 8, 45]}


@pytest.mark.parametrize("form", [np.asarray, csr_array, aslinearoperator])
def test_held_out_rows_find_the_true_sparsity(problem, form):
    A, b, x = problem
    done = l0dist.sweep((form(A), b), SPARSITIES, method="omp", workers=0)
    assert done.best.parameters == {"method": "omp", "sparsity": 8}
    np.testing.assert_allclose(done.best.x, l0dist.solve(A, b, "omp", sparsity=8).x, atol=1e-9)
    np.testing.assert_allclose(done.best.x, x, atol=0.01)


def test_only_measured_rows_of_a_masked_operator_are_held_out():
    A = PartialFourier(make_mask((16, 16), rate=3, centre=0))
    x = np.zeros((16, 16))
    x.flat[[3, 77, 130, 201]] = 1, -2, 3, 1.5
    table = l0dist.sweep((A, A @ x), {"sparsity": [2, 4]}, method="omp", workers=0).table
    assert table["score"][1] < 1e-9 < 0.1 < table["score"][0]


def test_rate_and_noise_degrade_a_problem(problem):
    A, b, x = problem
    grid = [{"rate": [1, 6]}, {"noise": 0.02, "seed": [0, 1]}]
    done = l0dist.sweep((A, b), grid, reference=x, method="omp", sparsity=8, workers=0)
    assert list(done.table["support_recovery"][:2] == 1) == [True, False]
    assert done.table["score"].nunique() == 4
    assert done.table["score"][2:].min() > 10 * done.table["score"][0]


def test_generated_problems_show_a_phase_transition():
    grid = {"method": ["omp", "pdasc"], "nonzeros": [3, 35], "seed": range(4)}
    table = l0dist.sweep(random_problem, grid, rows=40, columns=80, noise=1e-4, workers=0).table
    recovered = (table["support_recovery"] == 1).groupby(table["nonzeros"]).mean()
    assert recovered.to_dict() == {3: 1, 35: 0}


def test_a_store_tells_generators_apart(tmp_path):
    def run(rows):
        make = partial(random_problem, rows, 40)
        return l0dist.sweep(make, {"seed": [0]}, method="omp", store=tmp_path, workers=0)

    assert run(20).table.equals(run(20).table)
    with pytest.raises(InputError, match="other data"):
        run(30)


PATHS = [(name, "max_iterations") for name in METHODS if name != "zero-filled"]
PATHS += [
    (name, option)
    for name in METHODS
    for option in method_class(name).stopping_options
    if option != "max_iterations"
]
VALUES = {
    "max_iterations": [9, 3, 6, 30],
    "noise_norm": [0.01, 20.0, 3.0, 1e-4],
    "tolerance": [1e-3, 0.5, 0.05],
    "sparsity": [8, 2, 5, 12],
    "weight": [1e-3, 50.0, 2.0],
}


@pytest.mark.parametrize(("method", "option"), PATHS)
def test_sharing_a_path_changes_no_answer(problem, method, option):
    A, b, x = problem
    needed = {"sparsity": 8} if "sparsity" in option_types(method_class(method)) else {}
    fixed = {"fista": {"weight": 0.1}, "omp": {}, "pdasc": {}}.get(method, needed)
    grid = {option: VALUES[option]}
    done = l0dist.sweep((A, b), grid, reference=x, method=method, workers=0, **fixed)
    for row, value in enumerate(VALUES[option]):
        alone = l0dist.solve(A, b, method, **fixed, **{option: value})
        np.testing.assert_allclose(done.images[row], alone.x, rtol=1e-9, atol=1e-9)
        assert tuple(done.table.loc[row, ["status", "iterations"]]) == (
            alone.status,
            alone.iterations,
        )


@pytest.mark.parametrize("option", ["noise_norm", "weight", "sparsity"])
def test_nor_does_it_where_pdasc_struggles(option):
    values = [5, 17, 26, 33] if option == "sparsity" else np.geomspace(1e-3, 10, 5).tolist()
    for seed in range(3):
        A, b, x, _ = random_problem(40, 90, 14 + 4 * seed, noise=0.02, dynamic_range=10, seed=seed)
        done = l0dist.sweep((A, b), {option: values}, reference=x, workers=0)
        for image, value in zip(done.images, values, strict=True):
            np.testing.assert_allclose(image, l0dist.solve(A, b, **{option: value}).x, atol=1e-9)


def test_a_pdasc_path_is_walked_once(problem, monkeypatch):
    steps, descend = [], Pdasc._descend
    monkeypatch.setattr(Pdasc, "_descend", lambda *given: steps.append(1) or descend(*given))
    A, b, x = problem
    table = l0dist.sweep((A, b), {"weight": np.geomspace(0.1, 1e-3, 6)}, reference=x).table
    assert len(steps) < table["iterations"].max() + 2 * 6 < table["iterations"].sum() / 2


def test_a_path_costs_little_more_than_its_last_point(problem):
    A, b, x = problem
    calls = []
    counted = LinearOperator(A.shape, A.dot, lambda y: calls.append(1) or A.T @ y)
    options = {"method": "fista", "weight": 1e-4, "tolerance": 0}
    l0dist.solve(counted, b, max_iterations=400, **options)
    alone = len(calls)
    grid = {"max_iterations": range(400, 0, -40)}
    l0dist.sweep((counted, b), grid, reference=x, workers=0, **options)
    assert len(calls) - alone < 1.2 * alone


@pytest.mark.parametrize("hidden", ["operator", "file"])
def test_a_store_notices_whatever_changes_a_generators_problems(tmp_path, hidden):
    from l0dist.operators import PartialDCT

    def generator(rows):
        np.save(tmp_path / "rows.npy", np.arange(rows))
        operator = PartialDCT(32, np.arange(rows)) if hidden == "operator" else None

        def make(seed):
            A = operator or PartialDCT(32, np.load(tmp_path / "rows.npy"))
            return A, A @ np.eye(32)[seed], np.eye(32)[seed]

        return make

    def run(rows, **options):
        where = {"workers": 0, "store": tmp_path / "store"}
        return l0dist.sweep(generator(rows), {"seed": [0, 1]}, **where, **options)

    run(12)
    run(12, on_row=pytest.fail)
    with pytest.raises(InputError, match="other data"):
        run(20)


def test_a_generator_with_no_seed_still_resumes(tmp_path):
    def make(trial):
        return random_problem(10, 20, 2, seed=int(np.random.default_rng().integers(2**31)))

    first = l0dist.sweep(make, {"trial": [0, 1]}, workers=0, store=tmp_path).table
    assert l0dist.sweep(make, {"trial": [0, 1]}, workers=0, store=tmp_path).table.equals(first)
