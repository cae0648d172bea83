"""A least-squares fit on a growing set of columns: the state that OMP and dual descent share."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.least_squares import cholesky
from l0dist.solvers.least_squares.active_columns import Columns
from l0dist.solvers.method import Problem
from l0dist.solvers.methods import line_search
from l0dist.solvers.methods.screening import leading_correlations


@dataclass(frozen=True, kw_only=True)
class ActiveSet:
    columns: Columns
    coefficients: np.ndarray
    #: The residual's inner products with the active columns: zero at the least-squares fit.
    defect: np.ndarray
    #: The inverse Cholesky factor of their Gram matrix, for the direct solver.
    factor: cholesky.Panels = ()
    #: 1 / norm of each column of A.
    scales: Vector
    #: scales·Aᴴ(b − Ax).
    correlations: Vector
    #: The column to take in next if greed decides, and its correlation.
    best_index: int = 0
    best_correlation: complex = 0.0
    residual_norm: float
    data_norm: float
    rounding: float
    #: ‖A·scales‖², for RAAR.
    curvature: float = 0.0
    #: The last column could not be taken in.
    stuck: bool = False

    @property
    def entries(self) -> int:
        """How many entries of x are in use."""
        indices = self.columns.indices
        return np.unique(indices).size if self.columns.split else indices.size

    @property
    def worst_defect(self) -> float:
        return float(np.abs(self.defect).max(initial=0))

    @property
    def resolution(self) -> float:
        """The rounding error of a residual."""
        size = math.sqrt(np.vdot(self.coefficients, self.coefficients).real)
        return self.rounding * max(self.data_norm, size)

    @property
    def floor(self) -> float:
        """The correlation below which a column cannot be told from one that is already active."""
        return 4 * self.worst_defect + self.resolution


Set = TypeVar("Set", bound=ActiveSet)


def measured(
    problem: Problem, active: Set, coefficients: np.ndarray, sparsity: float, screen: bool = False
) -> Set:
    """The set with these coefficients and all that follows from them, in one round trip.

    With `screen`, correlations other than the best may be left out.
    """
    columns, operator = active.columns, problem.operator
    residual = columns.residual(problem, coefficients, active.correlations)
    leading = None
    if screen and columns.kept:
        leading = leading_correlations(operator, active.scales, residual)
    if leading is None:
        dual = operator.adjoint(residual)
        correlations = dual * active.scales
        residual_norm, best, entries = vectors.together(
            reductions.norm(residual),
            line_search.steepest(correlations, columns.split),
            reductions.take(dual, columns.indices),
        )
        defect = columns.along(entries)
        if columns.split and active.entries >= sparsity:
            best = _best_missing_part(columns, entries)
    else:
        correlations, defect = leading, columns.kept_products(residual)
        residual_norm, best = vectors.together(
            reductions.norm(residual), line_search.steepest(correlations, split=False)
        )
    return replace(
        active,
        coefficients=coefficients,
        defect=defect,
        correlations=correlations,
        best_index=best.column,
        best_correlation=best.slope,
        residual_norm=residual_norm,
    )


def with_column(
    problem: Problem,
    active: Set,
    index: int,
    correlation: complex,
    scale: float | None,
    factored: bool,
) -> Set | None:
    """The set with one more column, turned to face the residual; None if it adds nothing new."""
    if scale is None:
        scales = active.scales
        scale = scales if isinstance(scales, float) else vectors.take(scales, [index]).item()
    columns = active.columns.joined(index, scale * correlation / abs(correlation))
    factor: cholesky.Panels | None = ()
    if factored:
        columns, products = columns.newest_products(problem.operator, active.correlations)
        factor = cholesky.extended(active.factor, products, active.rounding)
    if factor is None:
        return None
    return replace(
        active,
        columns=columns,
        factor=factor,
        coefficients=np.concatenate((active.coefficients, (0,))),
        defect=np.concatenate((active.defect, (abs(correlation),))),
    )


def without_columns(active: Set, leaving: np.ndarray) -> Set:
    factor, staying = active.factor, ~leaving
    if factor:
        for position in np.flatnonzero(leaving)[::-1]:
            factor = cholesky.without(factor, int(position))
    return replace(
        active,
        columns=active.columns.only(staying),
        factor=factor,
        coefficients=active.coefficients[staying],
        defect=active.defect[staying],
    )


def _best_missing_part(columns: Columns, entries: np.ndarray) -> line_search.Wall:
    """When no entry may be added, the other part of an active entry still may."""
    if not entries.size:
        return line_search.Wall(math.inf, 0, 0.0)
    crosswise = (columns.factors.conj() * entries).imag
    best = int(np.abs(crosswise).argmax())
    facing = 1j * columns.factors[best] / abs(columns.factors[best])
    return line_search.Wall(math.nan, int(columns.indices[best]), complex(facing * crosswise[best]))
