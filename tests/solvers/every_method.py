"""The methods for general problems, and a problem that each of them should solve."""

import numpy as np

from l0dist.solvers.problem import solve_in_process
from l0dist.solvers.registry import METHODS
from tests.helpers import random_array

NAMES = sorted(METHODS.keys() - {"frame", "zero-filled"})
NEED_SPARSITY = ("alternating-projections", "cosamp", "htp", "iht", "raar")
#: These promise the best fit of their kind; all the others promise Ax = b.
BEST_FIT = ("cosamp", "fista", "htp", "iht")
SPARSITY = 4


def planted(dtype=float, rows=40, columns=80, seed=0):
    """A, b and the sparse x that explains them."""
    matrix = random_array((rows, columns), dtype, seed) / rows**0.5
    truth = np.zeros(columns, dtype)
    values = random_array(SPARSITY, dtype, seed + 1)
    truth[np.arange(SPARSITY) * (columns // SPARSITY) + 1] = values + np.sign(values)
    return matrix, matrix @ truth, truth


def solve_with(name, operator, data, scale=1.0, **options):
    """Give a method only what it cannot do without. `scale` is that of Aᴴb."""
    needed = {"sparsity": SPARSITY} if name in NEED_SPARSITY else {}
    if name == "fista":
        needed = {"weight": 1e-4 * scale}
    return solve_in_process(operator, data, name, **needed | options)


def accuracy(name, dtype=float):
    """The ℓ₁ methods stop at a tolerance or keep a bias; the others end in least squares."""
    if name in ("bregman", "douglas-rachford", "entropic", "fista"):
        return 2e-3
    return 1e-4 if np.finfo(dtype).bits == 32 else 1e-7
