"""Hesse, Luke and Neumann: the sources of Section 4 and Figure 4.1, and the counterexample."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.measure import print_table, verdict
from benchmarks.papers.point_sources import point_sources
from l0dist.solvers.problem import solve_in_process

METHODS = ("alternating-projections", "douglas-rachford", "raar")
COUNTEREXAMPLE = np.array([[1.0, 1, 1], [1, 1, 0]]), np.array([1.0, 1])


def report(quick: bool) -> None:
    print("## Hesse, Luke and Neumann\n")
    size, count = (64, 20) if quick else (256, 328)
    print(f"### Figure 4.1: {count} sources in {size}², from {size**2 // 8} samples\n")
    print("The paper finds that alternating projections converge linearly to the sources, and that")
    print("the Douglas–Rachford iterate z stays away from them: the last column but one.\n")
    header = ["method", "status", "iterations", "relative error", "rate", "from z to Ax = b", ""]
    print_table(header, _source_rows(size, count))
    print("### Section 3.4.1: Douglas–Rachford from z = (1, 0, 0.01), for 1 non-zero\n")
    result = solve_in_process(*COUNTEREXAMPLE, "douglas-rachford", sparsity=1, x0=[1, 0, 0.01])
    step, apart = result.history[-1]["change"], result.details["iterate_gap"]
    met = step < 1e-14 and np.isclose(apart, 0.01) and np.allclose(result.x, [1, 0, 0])
    row = [step, apart, result.x.round(12), verdict(met)]
    print_table(["step of z", "from z to Ax = b", "x returned", ""], [row])


def _source_rows(size: int, count: int) -> Iterator[list[Any]]:
    operator, data, truth = point_sources(size, count, real=False)
    for method in METHODS:
        result = solve_in_process(operator, data, method, sparsity=count)
        error = np.linalg.norm(result.x - truth) / np.linalg.norm(truth)
        gaps = [row["gap"] for row in result.history[result.iterations // 2 :]]
        rate = (gaps[-1] / gaps[0]) ** (1 / (len(gaps) - 1))
        met = result.converged and np.array_equal(result.x != 0, truth != 0) and error < 1e-9
        apart = result.details["iterate_gap"]
        yield [method, result.status, result.iterations, error, rate, apart, verdict(met)]
