"""What a solve returns."""

from dataclasses import dataclass, field
from enum import StrEnum
from html import escape
from typing import Any

import numpy as np

from l0dist.operators.base import Vector


class Status(StrEnum):
    """Why a method stopped."""

    CONVERGED = "converged"  # The method's own criterion holds.
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"  # The criterion does not hold, and more steps would change nothing.
    INFEASIBLE = "infeasible"  # No x fits the data as closely as was asked.
    DIVERGED = "diverged"
    NON_FINITE = "non_finite"  # x is the last iterate that was finite.


@dataclass(frozen=True, repr=False)
class Result:
    """A solution, with a truthful account of how it was reached."""

    x: Vector
    method: str
    status: Status
    iterations: int
    #: ‖Ax − b‖ for the x returned.
    residual_norm: float
    #: Applications of A or Aᴴ; AᴴA counts as two.
    operator_calls: int
    #: One row of named numbers for each iteration; `pandas.DataFrame(history)` tabulates it.
    history: list[dict[str, float]]
    seconds: float
    #: What only this method knows, such as PDASC's path or Bregman's certificate.
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def converged(self) -> bool:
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
