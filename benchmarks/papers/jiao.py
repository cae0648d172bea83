"""Jiao, Jin and Lu (2015): Tables 4.1 to 4.5, Example 3.1, and Figures 1 to 4 as tables."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks.measure import print_table, verdict
from benchmarks.papers.jiao_problems import (
    Instance,
    dense,
    partial_dct,
    phantom,
    piecewise_constant,
)
from l0dist.solvers.problem import solve_in_process
from l0dist.solvers.result import Result

METHODS = ("pdasc", "omp", "gradient-pursuit", "iht", "htp", "cosamp")
# As printed, in the order of METHODS; PDASC is the paper's (N, J_max) = (50, 1).
GAUSSIAN_ERRORS = (4.49e-5, 4.49e-5, 8.30e-5, 4.49e-5, 4.49e-5, 8.87e-2)
BERNOULLI_ERRORS = (2.46e-3, 2.46e-3, 2.40e-2, 2.45e-3, 2.45e-3, 5.00e-3)
DCT_ERRORS = (7.09e-4, 7.08e-4, 9.99e-4, 7.08e-4, 7.08e-4, 3.63e-1)
LARGER_DCT_ERRORS = {14: 6.97e-4, 15: 7.16e-4, 16: 7.43e-4, 17: 7.47e-4}
SIGNAL_PSNR = dict(zip(METHODS, (53, 49, 49, 34, 51, 26), strict=True))
IMAGE_PSNR = {"pdasc": 62, "iht": 62, "htp": 58, "cosamp": 56}
MOST_DCT_CALLS = 150
# They keep every wrong column that they take, so an exact support says little about them.
_ONE_BY_ONE = ("omp", "gradient-pursuit")


def report(quick: bool) -> None:
    print("## Jiao, Jin and Lu\n")
    print("### Tables 4.1 to 4.3: relative error\n")
    header = ["table", "p", "method", "ours", "paper", "true support", "operator calls", ""]
    print_table(header, _error_rows(quick))
    print("### Tables 4.4 and 4.5: PSNR in dB\n")
    print_table(["table", "method", "ours", "paper", "operator calls", ""], _psnr_rows(quick))
    print("### Example 3.1\n")
    print_table(["settings", "status", "iterations", "x"], _cycling_rows())
    trials = 2 if quick else 10
    print(f"### Figure 1: exact supports in {trials} trials (500 × 1000, range 100, σ = 0.01)\n")
    _success_table(_figure_1_settings(), (100, 200, 250), 100, 1e-2, trials)
    print("### Figures 2 and 3: active sets on the path (500 × 1000, 200 non-zeros)\n")
    print_table(["step", "inside the true set", "outside it", "inner iterations"], _path_rows())
    for span in (1, 1e3) if quick else (1, 10, 1e3, 1e5):
        print(f"### Figure 4: exact supports in {trials} trials (range {span:g}, σ = 0.001)\n")
        settings = [(name, name, {}) for name in METHODS if name not in _ONE_BY_ONE]
        _success_table(settings, (100, 150, 200, 250), span, 1e-3, trials)


def solve(problem: Instance, method: str, noise_factor: float = 1, **options: Any) -> Result:
    """PDASC and OMP are told the noise level, and the others the sparsity."""
    if method in ("pdasc", "omp"):
        options["noise_norm"] = noise_factor * problem.noise_norm
    else:
        options["sparsity"] = problem.sparsity
    return solve_in_process(problem.operator, problem.data, method, **options)


def _error_rows(quick: bool) -> Iterator[list[Any]]:
    size = 1000 if quick else 10_000
    rows = size // 4
    yield from _errors("4.1", dense("gaussian", rows, size, rows // 3, 1e3, 0.01), GAUSSIAN_ERRORS)
    yield from _errors("4.2", dense("bernoulli", rows, size, rows // 4, 10, 0.01), BERNOULLI_ERRORS)
    yield from _errors("4.3", partial_dct(2 ** (10 if quick else 13)), DCT_ERRORS)
    for power in [14] if quick else LARGER_DCT_ERRORS:
        yield from _errors("4.3", partial_dct(2**power), [LARGER_DCT_ERRORS[power]], MOST_DCT_CALLS)


def _errors(
    table: str, problem: Instance, printed: Sequence[float], most_calls: float = np.inf
) -> Iterator[list[Any]]:
    oracle = problem.error(problem.oracle())
    for method, paper in zip(METHODS, printed, strict=False):
        result = solve(problem, method)
        error, calls = problem.error(result.x), result.operator_calls
        # The paper's instances are not ours, and nothing beats knowing the true support.
        met = result.converged and error <= max(paper, 1.005 * oracle) and calls <= most_calls
        errors = (f"{each:.2e}" for each in (error, paper, oracle))
        yield [table, problem.truth.size, method, *errors, calls, verdict(met)]


def _psnr_rows(quick: bool) -> Iterator[list[Any]]:
    signals = [piecewise_constant(seed) for seed in range(3 if quick else 9)]
    image = phantom(128, 36) if quick else phantom()
    for table, problems, printed in [("4.4", signals, SIGNAL_PSNR), ("4.5", [image], IMAGE_PSNR)]:
        for method, paper in printed.items():
            results = [solve(problem, method) for problem in problems]
            values = [each.psnr(result.x) for each, result in zip(problems, results, strict=True)]
            middle, calls = np.median(values), np.median([each.operator_calls for each in results])
            spread = f" (median of {len(values)}; least {min(values):.1f})" * (len(values) > 1)
            yield [
                table,
                method,
                f"{middle:.1f}{spread}",
                paper,
                int(calls),
                verdict(middle >= paper),
            ]


def _cycling_rows() -> Iterator[list[Any]]:
    matrix = np.array([[1, -0.5], [-0.5, 1]]) / 1.25**0.5
    cycling = {"weight": 0.28**2 / 2, "x0": [0.2, 0], "inner_iterations": 5}
    for label, options in [("λ where the sets alternate", cycling), ("defaults", {})]:
        result = solve_in_process(matrix, matrix @ np.ones(2), **options)
        yield [label, result.status, result.iterations, result.x.round(6).tolist()]


def _figure_1_settings() -> list[tuple[str, str, dict[str, Any]]]:
    def published(steps: int = 100, inner: int = 5, noise: float = 1) -> tuple[str, str, Any]:
        options = {"path_steps": steps, "inner_iterations": inner, "noise_factor": noise}
        label = f"N = {steps}, J = {inner}, {noise:g} × noise"
        return label, "pdasc", options | {"restarts": 0}

    paths = [published(steps) for steps in (20, 50, 100)] + [published(inner=1)]
    return [*paths, published(noise=0.5), published(noise=2), ("defaults", "pdasc", {})]


def _success_table(
    settings: Sequence[Any], sparsities: Sequence[int], span: float, sigma: float, trials: int
) -> None:
    counts = np.zeros((len(settings), len(sparsities)), int)
    for column, trial in np.ndindex(len(sparsities), trials):
        problem = dense("gaussian", 500, 1000, sparsities[column], span, sigma, trial)
        for row, (_, method, options) in enumerate(settings):
            counts[row, column] += problem.has_support_of(solve(problem, method, **options).x)
    rows = ([label, *row] for (label, _, _), row in zip(settings, counts, strict=True))
    print_table(["non-zeros", *map(str, sparsities)], rows)


def _path_rows() -> Iterator[list[Any]]:
    problem = dense("gaussian", 500, 1000, 200, 1000, 1e-3)
    result = solve(problem, "pdasc", path_steps=50, inner_iterations=5, keep_path=True)
    weights = [row["weight"] for row in result.history]
    for step, point in list(enumerate(result.details["path"], 1))[::3]:
        inside = np.count_nonzero(point["x"] * problem.truth)
        yield [step, inside, point["support_size"] - inside, weights.count(point["weight"])]
