"""The few columns that a greedy method has chosen, and the cheapest way to work with them.

In general a new column's inner products cost one AᴴA, and a residual one A. In one process, a
Fourier mask's inner products are read from its point-spread function, and the columns of a matrix
or of a small operator are kept side by side. On a cluster, RAAR's hundreds of short steps are
taken with the columns' Gram matrix, and so cost no round trip.
"""

from dataclasses import dataclass, replace

import numpy as np

from l0dist.operators.algebra import Counted
from l0dist.operators.base import Operator, Vector
from l0dist.operators.fourier import PartialFourier
from l0dist.operators.matrix import Matrix
from l0dist.solvers import vectors
from l0dist.solvers.least_squares.cholesky import Panels, as_panels, with_row
from l0dist.solvers.method import Problem

# Beyond this many numbers, reading kept columns takes longer than a fast transform.
_KEPT_ENTRIES = 2**21
# The Gram matrix of this many columns takes 34 MB, or twice that if it is complex.
_MOST_GRAM_COLUMNS = 2048


@dataclass(frozen=True)
class Columns:
    """Columns of A, each times a factor that gives it unit norm and perhaps a sign or a phase.

    With real coefficients for a complex unknown, an index can appear twice: for the real part,
    and with an imaginary factor for the imaginary part.
    """

    indices: np.ndarray
    factors: np.ndarray
    real_coefficients: bool
    #: The columns themselves, as rows of the coefficients' kind, while they are kept.
    kept: Panels | None = None
    #: AᴴA's first column, if the others are its shifts.
    point_spread: np.ndarray | None = None
    #: The inner products of the first columns with one another, if they are kept.
    gram: np.ndarray | None = None

    @property
    def split(self) -> bool:
        return self.real_coefficients and self.factors.dtype.kind == "c"

    def spread(self, coefficients: np.ndarray, like: Vector) -> Vector:
        """The x that these coefficients stand for."""
        indices, values = self.indices, self.factors * coefficients
        if self.split:
            indices, where = np.unique(indices, return_inverse=True)
            values = np.bincount(where, values.real) + 1j * np.bincount(where, values.imag)
        return vectors.put(like, indices, values)

    def along(self, entries: np.ndarray) -> np.ndarray:
        """From the entries of Aᴴv at `indices` to v's inner products with these columns."""
        products = self.factors.conj() * entries
        return products.real if self.real_coefficients else products

    def residual(self, problem: Problem, coefficients: np.ndarray, like: Vector) -> Vector:
        if not self.indices.size:
            return problem.data
        if self.kept is None:
            return problem.data - problem.operator.forward(self.spread(coefficients, like))
        residual = problem.data.copy()
        flat, first = self._as_row(residual), 0
        for panel in self.kept:
            flat -= coefficients[first : first + len(panel)].astype(panel.dtype) @ panel
            first += len(panel)
        return residual

    def joined(self, index: int, factor: complex) -> "Columns":
        indices = np.concatenate((self.indices, (index,)))
        factors = np.concatenate((self.factors, (factor,)))
        return Columns(
            indices, factors, self.real_coefficients, self.kept, self.point_spread, self.gram
        )

    def only(self, staying: np.ndarray) -> "Columns":
        kept = as_panels(np.vstack(self.kept)[staying]) if self.kept else self.kept
        gram = None if self.gram is None else self.gram[np.ix_(staying, staying)]
        indices, factors = self.indices[staying], self.factors[staying]
        return replace(self, indices=indices, factors=factors, kept=kept, gram=gram)

    def with_gram(self, operator: Operator, like: Vector) -> "Columns":
        """With their whole Gram matrix, if they are few and AᴴA would cost a round trip."""
        size = self.indices.size
        if isinstance(like, np.ndarray) or size > _MOST_GRAM_COLUMNS:
            return replace(self, gram=None)
        gram = np.zeros((size, size), float if self.real_coefficients else complex)
        known = 0 if self.gram is None else len(self.gram)
        gram[:known, :known] = self.gram if known else 0
        for number in range(known, size):
            gram[:, number] = self._products(operator, number, like)
            gram[number] = gram[:, number].conj()
        return replace(self, gram=gram)

    def newest_products(self, operator: Operator, like: Vector) -> tuple["Columns", np.ndarray]:
        """Every column's inner product with the last, which is kept if the others are."""
        index, factor = self.indices[-1], self.factors[-1]
        if self.point_spread is not None:
            places = np.unravel_index(self.indices, like.shape)
            shifts = tuple(place - place[-1] for place in places)
            return self, self.along(factor * self.point_spread[shifts])
        matrix = dense_matrix(operator)
        fits = matrix is not None or self.indices.size * operator.shape[0] <= _KEPT_ENTRIES
        if self.kept is None or not fits:
            return replace(self, kept=None), self._products(operator, -1, like)
        if matrix is None:
            row = self._as_row(operator.forward(vectors.put(like, [index], factor)))
        else:
            row = self._as_row((matrix[:, index] * factor).astype(like.dtype, copy=False))
        kept = with_row(self.kept, row)
        grown = Columns(self.indices, self.factors, self.real_coefficients, kept)
        return grown, grown.kept_products(row)

    def kept_products(self, vector: np.ndarray) -> np.ndarray:
        """The kept columns' inner products with a vector, in double precision."""
        flat = self._as_row(vector).conj()
        products = np.concatenate([panel @ flat for panel in self.kept or ()]).conj()
        return products.astype(float if self.real_coefficients else complex, copy=False)

    def _products(self, operator: Operator, number: int, like: Vector) -> np.ndarray:
        column = vectors.put(like, [self.indices[number]], self.factors[number])
        return self.along(vectors.take(operator.normal(column), self.indices))

    def _as_row(self, vector: np.ndarray) -> np.ndarray:
        flat = vector.reshape(-1)
        return flat.view(flat.real.dtype) if self.real_coefficients else flat


class ActiveOperator(Operator):
    """The chosen columns as a matrix, from a short NumPy vector of coefficients to the data."""

    def __init__(self, operator: Operator, columns: Columns, like: Vector) -> None:
        self.operator, self.columns, self.like = operator, columns, like
        self.input_shape, self.output_shape = columns.indices.shape, operator.output_shape

    def forward(self, x: np.ndarray) -> Vector:
        return self.operator.forward(self.columns.spread(x, self.like))

    def adjoint(self, y: Vector) -> np.ndarray:
        return self._gathered(self.operator.adjoint(y))

    def normal(self, x: np.ndarray) -> np.ndarray:
        if self.columns.gram is not None:
            return self.columns.gram @ x
        return self._gathered(self.operator.normal(self.columns.spread(x, self.like)))

    def _gathered(self, vector: Vector) -> np.ndarray:
        return self.columns.along(vectors.take(vector, self.columns.indices))


def no_columns(operator: Operator, like: Vector, split: bool, shortcuts: bool) -> Columns:
    """The empty set. `shortcuts` are worth having only if `newest_products` will be called."""
    is_complex = like.dtype.kind == "c"
    factors = np.zeros(0, complex if is_complex else float)
    empty = Columns(np.zeros(0, np.int64), factors, split or not is_complex)
    if not shortcuts or not isinstance(like, np.ndarray):
        return empty
    if isinstance(_uncounted(operator), PartialFourier):
        return replace(empty, point_spread=operator.normal(vectors.put(like, [0], 1)))
    return replace(empty, kept=())


def dense_matrix(operator: Operator) -> np.ndarray | None:
    inner = _uncounted(operator)
    return inner.matrix if isinstance(inner, Matrix) and not inner.is_sparse else None


def _uncounted(operator: Operator) -> Operator:
    return operator.operator if isinstance(operator, Counted) else operator
