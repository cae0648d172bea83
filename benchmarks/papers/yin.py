"""Yin (2010): the table of Section 3.3, Table 4.1, and Figure 4.1 as a table."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from benchmarks.measure import print_table, verdict
from l0dist.solvers.problem import solve_in_process

VARIANTS = ("kicking", "bb", "lbfgs")
EXAMPLE = np.array([[1.0, 1, 2], [1, 0, -2]]), np.array([4.0, 3])
EXAMPLE_SOLUTIONS = {
    1: (3, 1, 0),
    2: (3, 1, 0),
    3: (65 / 21, 17 / 21, 1 / 21),
    4: (67 / 21, 13 / 21, 2 / 21),
    8: (3.5, 0, 0.25),
    None: (3.5, 0, 0.25),
}
# Mean operator calls as printed, for each of VARIANTS, at n = 1000, 2000 and 4000.
CALLS = {
    ("Gaussian", 50): ((2410, 324, 193), (3309, 1297, 286), (3850, 1018, 339)),
    ("Gaussian", 20): ((629, 102, 128), (863, 145, 152), (1313, 275, 215)),
    ("uniform", 50): ((2287, 343, 214), (3346, 968, 282), (3851, 1183, 370)),
    ("uniform", 20): ((753, 119, 141), (903, 269, 167), (1395, 435, 257)),
}
# Rows, non-zeros, matrix, values and α of the three tests, which all have 1024 columns.
FIGURE_TESTS = (
    (512, 102, "orthonormal", "signs", 1),
    (307, 31, "Gaussian", "Gaussian", 5),
    (307, 61, "signs", "Gaussian", 5),
)


def report(quick: bool) -> None:
    print("## Yin\n\n### Section 3.3: an x that stays put need not be the ℓ₁ solution\n")
    print_table(["α", "x", "from the paper's", "α large enough", ""], _example_rows())
    trials = {1000: 2} if quick else {1000: 20, 2000: 10, 4000: 5}
    print("### Table 4.1: mean operator calls, ours (the paper's)\n")
    print("Ours include the calls that certify α. The paper's means are of 20 instances.\n")
    header = ["values", "non-zeros", "n", "instances", *VARIANTS, "worst mean error", ""]
    print_table(header, _table_rows(trials))
    print("### Figure 4.1: operator calls, and the error that they reach\n")
    print_table(
        ["test", "α", "variant", "operator calls", "error", "α large enough"], _figure_rows()
    )


def draw(generator: np.random.Generator, kind: str, shape: Any) -> np.ndarray:
    if kind == "orthonormal":
        return np.linalg.qr(generator.normal(size=shape).T)[0].T
    if kind == "signs":
        return generator.choice([-1.0, 1.0], shape)
    return generator.uniform(-1, 1, shape) if kind == "uniform" else generator.normal(size=shape)


def signal(generator: np.random.Generator, size: int, count: int, kind: str) -> np.ndarray:
    truth = np.zeros(size)
    truth[generator.choice(size, count, replace=False)] = draw(generator, kind, count)
    return truth


def _example_rows() -> Iterator[list[Any]]:
    for alpha, printed in EXAMPLE_SOLUTIONS.items():
        result = solve_in_process(*EXAMPLE, "bregman", alpha=alpha, tolerance=1e-10)
        distance, enough = np.abs(result.x - printed).max(), result.details["alpha_large_enough"]
        met = distance < 1e-8 and enough == (alpha in (8, None))
        yield [alpha or "default", result.x.round(4), distance, enough, verdict(met)]


def _table_rows(instances: dict[int, int]) -> Iterator[list[Any]]:
    generator = np.random.default_rng(0)
    for place, (size, trials) in enumerate(instances.items()):
        # Each instance has its own signal; the larger matrices, slow to make, are shared.
        shape, count = (3 * size // 10, size), trials if size == 1000 else 1
        matrices = [draw(generator, "orthonormal", shape) for _ in range(count)]
        for (values, nonzeros), printed in CALLS.items():
            calls, errors = np.zeros((2, len(VARIANTS)))
            truths = [signal(generator, size, nonzeros, values) for _ in range(trials)]
            for (trial, truth), (slot, variant) in product(enumerate(truths), enumerate(VARIANTS)):
                matrix = matrices[trial % count]
                result = solve_in_process(
                    matrix, matrix @ truth, "bregman", variant=variant, alpha=5, tolerance=1e-5
                )
                calls[slot] += result.operator_calls / trials
                errors[slot] += np.linalg.norm(result.x - truth) / np.linalg.norm(truth) / trials
            cells = [f"{a:.0f} ({b})" for a, b in zip(calls, printed[place], strict=True)]
            met = (calls <= printed[place]).all() and errors.max() < 1e-4
            yield [values, nonzeros, size, trials, *cells, errors.max(), verdict(met)]


def _figure_rows() -> Iterator[list[Any]]:
    generator = np.random.default_rng(0)
    for number, (rows, nonzeros, kind, values, alpha) in enumerate(FIGURE_TESTS, 1):
        matrix = draw(generator, kind, (rows, 1024))
        truth = signal(generator, 1024, nonzeros, values)
        for variant, given in [*((variant, alpha) for variant in VARIANTS), ("lbfgs", None)]:
            result = solve_in_process(
                matrix, matrix @ truth, "bregman", variant=variant, alpha=given
            )
            error, enough = np.linalg.norm(result.x - truth), result.details["alpha_large_enough"]
            yield [number, given or "default", variant, result.operator_calls, error, enough]
