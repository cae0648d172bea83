"""Borwein and Luke (2011): the toy problem of Section 1.5, Figure 1.1, and the size aimed at."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.measure import print_table, verdict
from benchmarks.papers.point_sources import point_sources
from l0dist.solvers.coherence import uniqueness_bound
from l0dist.solvers.problem import solve_in_process

# Inner solver: the FFTs that the paper gives, and the most that we allow ourselves.
FFTS = {"direct": (211, 211), "cg": ("", np.inf), "raar": (821_871, 20_000)}
RESCALINGS = {"greedy": "γ = 0", "dynamic": "the paper's rule", "recourse": "γ = 1"}


def report(quick: bool) -> None:
    print("## Borwein and Luke\n")
    size, count = (64, 15) if quick else (128, 70)
    toy = point_sources(size, count)
    print(f"### The toy: {count} real non-zeros in {size}², from 1/8 of the DFT\n")
    print("The paper takes 70 iterations to an error of 1e-12. Its uniqueness bound for this mask")
    print(f"is {uniqueness_bound(toy[0]):.1f} non-zeros.\n")
    header = ["rescaling", "least squares", "iterations", "error", "FFTs", "paper's FFTs", ""]
    print_table(header, _toy_rows(*toy))
    print("### Figure 1.1: errors, final weights and step lengths\n")
    header = [
        "rescaling",
        "largest error",
        "zero weights",
        "first step",
        "middle step",
        "last step",
    ]
    print_table(header, _figure_rows(*toy))
    print("### The entropic dual on the toy, which the paper leaves open\n")
    print_table(["ε", "status", "error", "FFTs"], _entropic_rows(*toy))
    size, count = (128, 300) if quick else (512, 5000)
    print(f"### {count:,} non-zeros in {size}², with default settings\n")
    operator, data, truth = point_sources(size, count)
    result = solve_in_process(operator, data, "dual-descent")
    error = np.linalg.norm(result.x - truth) / np.linalg.norm(truth)
    met = verdict(result.converged and error <= 1e-12)
    row = [result.status, result.iterations, error, result.operator_calls, met]
    print_table(["status", "iterations", "relative error", "FFTs", ""], [row])


def _toy_rows(operator: Any, data: np.ndarray, truth: np.ndarray) -> Iterator[list[Any]]:
    for inner, (printed, most) in FFTS.items():
        for rescaling, meaning in RESCALINGS.items():
            result = solve_in_process(
                operator, data, "dual-descent", rescaling=rescaling, least_squares=inner
            )
            error, calls = np.linalg.norm(result.x - truth), result.operator_calls
            met = result.iterations == np.count_nonzero(truth) and error <= 1e-12 and calls <= most
            name = f"{rescaling} ({meaning})"
            yield [name, inner, result.iterations, error, calls, printed, verdict(met)]


def _figure_rows(operator: Any, data: np.ndarray, truth: np.ndarray) -> Iterator[list[Any]]:
    for rescaling in RESCALINGS:
        result = solve_in_process(operator, data, "dual-descent", rescaling=rescaling)
        steps = [row["step"] for row in result.history]
        # The last column's weight is still whole, since no rescaling follows it.
        zeros = result.details["weights"].count(0)
        error = np.abs(result.x - truth).max()
        yield [rescaling, error, zeros, steps[0], steps[len(steps) // 2], steps[-1]]


def _entropic_rows(operator: Any, data: np.ndarray, truth: np.ndarray) -> Iterator[list[Any]]:
    for epsilon in (1e-2, 1e-4, 1e-6, None):
        result = solve_in_process(operator, data, "entropic", epsilon=epsilon)
        error = np.linalg.norm(result.x - truth)
        yield [epsilon or "default", result.status, error, result.operator_calls]
