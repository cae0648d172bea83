"""Random problems with a known answer, for phase transitions."""

import math
from typing import Any

import numpy as np

from l0dist.errors import InputError, unknown_name
from l0dist.mri.masks import seeded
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
) -> tuple[Any, np.ndarray, np.ndarray, dict[str, Any]]:
    """A, b, the true x, and the `sparsity` and `noise_norm` that a method may be told.

    As in Jiao, Jin and Lu (2015): dense matrices have unit columns, magnitudes run from 1 to
    `dynamic_range` (here log-uniformly), and `noise` is each measurement's standard deviation.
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
