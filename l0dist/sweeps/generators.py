"""Random problems with a known answer, for phase transitions."""

import math
from typing import Any

import numpy as np

from l0dist.errors import InputError, unknown_name
from l0dist.mri.masks import seeded
from l0dist.operators.base import Operator
from l0dist.operators.dct import PartialDCT

_MATRICES = ("gaussian", "bernoulli", "dct")


def random_problem(
    rows: int = 100,
    columns: int = 200,
    nonzeros: int = 10,
    noise: float = 0.0,
    dynamic_range: float = 1.0,
    matrix: str = "gaussian",
    seed: int = 0,
) -> tuple[np.ndarray | Operator, np.ndarray, np.ndarray, dict[str, float]]:
    """Make a random sparse problem b = Ax + noise whose answer is known.

    Problems are drawn as in Jiao, Jin and Lu (2015), except that magnitudes are log-uniform.

    Args:
        rows: The number of measurements.
        columns: The number of unknowns.
        nonzeros: How many entries of x are not zero.
        noise: The standard deviation of each measurement's noise, in the units of b.
        dynamic_range: The largest magnitude in x; the smallest is 1.
        matrix: "gaussian" or "bernoulli", dense with unit columns; or "dct", a `PartialDCT`.
        seed: Decides A, x and the noise.

    Returns:
        A, b, the true x, and the options that a method may be told: `sparsity`, and `noise_norm`
        if there is noise.

    Example:
        >>> A, b, x, known = l0dist.random_problem(rows=40, columns=100, nonzeros=5)
        >>> A.shape, known
        ((40, 100), {'sparsity': 5})
    """
    if matrix not in _MATRICES:
        raise unknown_name("matrix", matrix, _MATRICES)
    if not (1 <= nonzeros <= columns and 1 <= rows <= columns and dynamic_range >= 1):
        raise InputError("rows and nonzeros must be from 1 to columns, and dynamic_range 1 or more")
    generator = seeded(seed, rows, columns, nonzeros)
    A: Any
    if matrix == "dct":
        A = PartialDCT(columns, np.sort(generator.choice(columns, rows, replace=False)))
    else:
        A = generator.standard_normal((rows, columns))
        A = np.sign(A) if matrix == "bernoulli" else A
        A /= np.linalg.norm(A, axis=0)
    exponents = generator.uniform(size=nonzeros)
    exponents[0], exponents[-1] = 1, 0
    x = np.zeros(columns)
    signs = generator.choice((-1, 1), nonzeros)
    x[generator.choice(columns, nonzeros, replace=False)] = signs * dynamic_range**exponents
    error = noise * generator.standard_normal(rows)
    known = {"sparsity": nonzeros} | ({"noise_norm": math.hypot(*error)} if noise else {})
    return A, A @ x + error, x, known
