"""A⁺y, the step from a point to {Ax = b}, or what stands in for it."""

from l0dist.operators.algebra import shortcut
from l0dist.operators.base import Operator, Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.least_squares.conjugate_gradients import fit_at, refit, rounding, spectral_norm


def pseudo_inverse(operator: Operator, y: Vector, damping: float | None) -> Vector:
    """A⁺y: exactly where that is cheap, or to a few digits by CG; or else `damping`·Aᴴy."""
    if damping is not None:
        return operator.adjoint(y) * damping
    if (x := _exactly(operator, y)) is not None:
        return x
    start = fit_at(operator, y)
    return refit(operator, y, start, iterations=100, gain=1e-4 * start.residual_norm).x


def damping_for(operator: Operator, data: Vector) -> float | None:
    """1 / ‖A‖² if conjugate gradients find A ill conditioned, as with coil maps; else None.

    There A⁺ would be slow to apply and would blow up noise. Aᴴ/‖A‖² is the pseudo-inverse of A
    once it is padded, with columns held at zero, until AAᴴ = ‖A‖²I: the solutions are the same.
    """
    if _exactly(operator, data) is not None:
        return None
    start = fit_at(operator, data)
    # The first steps remove what dominates the data, which says little about the rest.
    early = refit(operator, data, start, iterations=10)
    late = refit(operator, data, early, iterations=40, gain=rounding(data) * start.residual_norm)
    first, second, last = vectors.together(*(reductions.norm(f.dual) for f in (start, early, late)))
    if last <= 1e-3 * second + 16 * rounding(data) * first:
        return None
    return spectral_norm(operator, start.x) ** -2


def _exactly(operator: Operator, y: Vector) -> Vector | None:
    return (
        operator.adjoint(y)
        if operator.orthonormal_rows
        else shortcut(operator, "pseudo_inverse", y)
    )
