"""What a solve returns."""

from dataclasses import dataclass, field
from enum import StrEnum
from html import escape
from typing import Any

import numpy as np

from l0dist.operators.base import Vector


class Status(StrEnum):
    """Why a method stopped. Each is also a string, its name in lower case.

    Attributes:
        CONVERGED: The method's own criterion holds.
        MAX_ITERATIONS: The limit on iterations came first.
        STALLED: The criterion does not hold, and more steps would change nothing.
        INFEASIBLE: No x fits the data as closely as was asked.
        DIVERGED: The iteration moved away from any solution.
        NON_FINITE: NaN or Inf appeared. x is the last iterate that was finite.

    Example:
        >>> A, b, _, _ = l0dist.random_problem()
        >>> l0dist.solve(A, b, "omp", max_iterations=2).status is l0dist.Status.MAX_ITERATIONS
        True
    """

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"
    INFEASIBLE = "infeasible"
    DIVERGED = "diverged"
    NON_FINITE = "non_finite"


@dataclass(frozen=True, repr=False)
class Result:
    """What `solve` returns: the solution x, and how it was reached.

    Attributes:
        x: The solution, in the precision of b: a NumPy array, or a Dask array if it is distributed.
        method: The method's name.
        status: Why it stopped.
        iterations: How many it took.
        residual_norm: ‖Ax − b‖ for this x, in the units of b.
        operator_calls: Applications of A or Aᴴ; AᴴA counts as two.
        history: A row of named numbers for each iteration; `pandas.DataFrame` tabulates it.
        seconds: The wall time of the solve.
        details: What only this method knows, such as PDASC's path or Bregman's certificate.

    Example:
        >>> A, b, _, _ = l0dist.random_problem(nonzeros=5)
        >>> result = l0dist.solve(A, b, "omp")
        >>> result.converged, result.iterations, result.residual_norm < 1e-9
        (True, 5, True)
    """

    x: Vector
    method: str
    status: Status
    iterations: int
    residual_norm: float
    operator_calls: int
    history: list[dict[str, float]]
    seconds: float
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        """Whether the method's own criterion holds."""
        return self.status is Status.CONVERGED

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.x, dtype, copy=copy)

    def __repr__(self) -> str:
        return (
            f"Result({self.method}: {self.status} after {self.iterations} iterations, "
            f"residual {self.residual_norm:.3g}, {self.operator_calls} operator calls)"
        )

    def _repr_html_(self) -> str:
        return html_table(
            "Result",
            {
                "method": self.method,
                "status": self.status,
                "x": f"{self.x.shape} {self.x.dtype}",
                "iterations": self.iterations,
                "residual norm": f"{self.residual_norm:.3g}",
                "operator calls": self.operator_calls,
                "seconds": f"{self.seconds:.3g}",
            },
        )


def overall_status(statuses: list[Status]) -> Status:
    """The worst of them."""
    return max(statuses, key=list(Status).index)


def html_table(title: str, rows: dict[str, Any]) -> str:
    """How every l0dist object shows itself in a notebook. All text is escaped."""
    body = "".join(
        f"<tr><th>{escape(name)}</th><td style='text-align:left'>{escape(str(value))}</td></tr>"
        for name, value in rows.items()
    )
    return f"<table><caption><b>{escape(title)}</b></caption>{body}</table>"
