"""Problems, and answers to them from code that is not ours."""

import numpy as np
from scipy.optimize import linprog

from tests.helpers import random_array


def dense_problem(seed=0, rows=20, columns=50, spread=0.0):
    """A b with no sparse explanation, and columns whose norms span ±`spread` decades."""
    norms = 10 ** np.random.default_rng(seed).uniform(-spread, spread, columns)
    return random_array((rows, columns), float, seed) * norms, random_array(rows, float, seed + 99)


def least_l1(matrix, data, weights=1.0):
    """The x with Ax = b and the least Σ weights·|x|, by SciPy's linear programming."""
    costs = np.tile(weights * np.ones(matrix.shape[1]), 2)
    above, below = np.split(linprog(costs, A_eq=np.c_[matrix, -matrix], b_eq=data).x, 2)
    return above - below


def assert_stationary_in_ball(matrix, data, radius, x, gradient, atol):
    """x minimises a convex function over ‖Ax − b‖ ≤ radius, given its gradient (NaN: in ±1)."""
    residual = data - matrix @ x
    assert 0.998 * radius <= np.linalg.norm(residual) <= radius
    pull, known = matrix.conj().T @ residual, ~np.isnan(gradient)
    pull *= np.linalg.norm(gradient[known]) / np.linalg.norm(pull[known])
    np.testing.assert_allclose(pull[known], gradient[known], atol=atol)
    assert (np.abs(pull[~known]) <= 1 + atol).all()
