import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.helpers import run_cli
from tests.solvers.every_method import planted


@pytest.fixture
def truth(tmp_path):
    matrix, data, truth = planted()
    np.save(tmp_path / "A.npy", matrix)
    np.savetxt(tmp_path / "b.csv", data)
    np.savetxt(tmp_path / "short.csv", data[1:])
    scipy.io.savemat(tmp_path / "both.mat", {"A": scipy.sparse.csc_array(matrix), "b": data})
    return truth


def test_solves_and_never_replaces_a_file_unasked(tmp_path, truth):
    done = run_cli("solve", "A.npy", "b.csv", "x.npy", "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout).items() >= {"status": "converged", "nonzeros": 4}.items()
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), truth, atol=1e-10)
    again = run_cli("solve", "A.npy", "b.csv", "x.npy", cwd=tmp_path)
    assert again.returncode == 2
    assert "--overwrite" in again.stderr


def test_an_unconverged_result_is_saved_and_reported(tmp_path, truth):
    options = ["--method", "omp", "--set", "max_iterations=2"]
    done = run_cli("solve", "both.mat", "both.mat", "x.npy", *options, cwd=tmp_path)
    assert done.returncode == 1
    assert "did not converge (max_iterations)" in done.stderr
    assert np.count_nonzero(np.load(tmp_path / "x.npy") * truth) == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["A.npy", "short.csv", "x.npy"], "b has shape"),
        (["A.npy", "b.csv", "x.png"], "would lose the signs"),
        (["A.npy", "b.csv", "x.npy", "--method", "htp"], "needs sparsity"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, truth, arguments, cause):
    done = run_cli("solve", *arguments, cwd=tmp_path)
    assert done.returncode == 2
    (line,) = done.stderr.splitlines()
    assert cause in line
    assert not list(tmp_path.glob("x.*"))
