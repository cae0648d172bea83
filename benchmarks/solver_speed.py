"""Our solvers against spgl1, PyLops and scikit-learn, on the problems of Jiao's tables."""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pylops
import scipy.fft
import spgl1
from scipy.sparse.linalg import LinearOperator
from sklearn.linear_model import orthogonal_mp

from benchmarks.measure import best_time, print_table, verdict
from benchmarks.papers.jiao_problems import Instance, dense, partial_dct
from l0dist.solvers.problem import solve_in_process


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the script")
    quick = parser.parse_args().quick
    header = [
        "problem",
        "method",
        "seconds",
        "error",
        "peer",
        "seconds",
        "error",
        "ratio",
        "target",
    ]
    print_table([*header, ""], _rows(quick))


def _rows(quick: bool) -> Iterator[list[Any]]:
    size = 2**10 if quick else 2**15
    name, problem = f"Table 4.3, p = {size}", partial_dct(size)
    ours = _ours(problem, "pdasc", noise_norm=problem.noise_norm)
    yield _row(name, "pdasc", ours, "spgl1", _timed(problem, _spgl1), 30)
    yield _row(name, "pdasc", ours, "PyLops OMP", _timed(problem, _pylops_omp), 300)

    size = 1000 if quick else 10_000
    name = f"Table 4.1, p = {size}"
    problem = dense("gaussian", size // 4, size, size // 12, span=1000, sigma=0.01)
    peer = _timed(problem, _scikit_learn_omp)
    ours = _ours(problem, "pdasc", noise_norm=problem.noise_norm)
    yield _row(name, "pdasc", ours, "scikit-learn OMP", peer, 5)
    ours = _ours(problem, "omp", sparsity=problem.sparsity)
    yield _row(name, "omp", ours, "scikit-learn OMP", peer, 1)


def _ours(problem: Instance, method: str, **options: Any) -> tuple[float, float]:
    def solve(problem: Instance, **extra: Any) -> np.ndarray:
        return solve_in_process(problem.operator, problem.data, method, **options, **extra).x

    solve(problem, max_iterations=2)  # Loads the compiled kernels.
    return _timed(problem, solve)


def _timed(problem: Instance, solve: Callable[..., Any]) -> tuple[float, float]:
    """One try, for us as for each peer."""
    seconds, x = best_time(lambda: solve(problem))
    return seconds, problem.error(x)


def _row(
    problem: str, method: str, ours: tuple[float, float], name: str, peer: Any, target: int
) -> list[Any]:
    ratio = peer[0] / ours[0]
    # Two least-squares solutions on one support have the same error but for rounding.
    met = ratio >= target and ours[1] <= 1.005 * peer[1]
    return [problem, method, *ours, name, *peer, ratio, f"{target}×", verdict(met)]


def _scipy_operator(problem: Instance) -> LinearOperator:
    """The peers get the partial DCT as their users would write it."""
    rows, size = problem.operator.rows, problem.truth.size

    def adjoint(y: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(size)
        spectrum[rows] = y
        return scipy.fft.idct(spectrum, norm="ortho")

    return LinearOperator(
        (rows.size, size), lambda x: scipy.fft.dct(x, norm="ortho")[rows], adjoint, dtype=float
    )


def _spgl1(problem: Instance) -> np.ndarray:
    return spgl1.spg_bpdn(_scipy_operator(problem), problem.data, problem.noise_norm)[0]


def _pylops_omp(problem: Instance) -> np.ndarray:
    operator = pylops.aslinearoperator(_scipy_operator(problem))
    limits = {"niter_outer": problem.sparsity, "sigma": problem.noise_norm}
    return pylops.optimization.sparsity.omp(operator, problem.data, **limits)[0]


def _scikit_learn_omp(problem: Instance) -> np.ndarray:
    return orthogonal_mp(problem.operator, problem.data, n_nonzero_coefs=problem.sparsity)


if __name__ == "__main__":
    main()
