"""The default for scans: sparsity with continuation, in a shift-invariant frame."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal

import numpy as np

from l0dist.errors import InputError
from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.least_squares import spectral_norm
from l0dist.solvers.method import Method, Problem
from l0dist.solvers.result import Status
from l0dist.solvers.shrinkage import BLOCK, REACH, shrink

# With momentum, steps are stable up to 4/3 of 1/‖A‖².
_STEP = 1.3
_MOST_MOMENTUM = 0.9
# The first and the lowest threshold, as shares of the image's peak.
_FIRST, _FLOOR = 0.15, 0.002
# The threshold follows this many times the image's change, so it falls as fast as x keeps up ...
_LEAD = 7.0
# ... but in one iteration by no more and no less than these factors.
_FASTEST_FALL, _SLOWEST_FALL = 0.87, 0.975
_SETTLING_ITERATIONS = 3
_SHIFTS = 8
# The plastic number's sequence spreads any run of shifts evenly over the block.
_SHIFT_STRIDES = np.array([0.7548777, 0.5698403])


@dataclass(frozen=True)
class FrameState:
    x: Vector
    previous: Vector
    #: Aᴴb
    back_projection: Vector
    #: ‖A‖²
    curvature: float
    first_threshold: float
    last_threshold: float
    #: That of the latest iteration.
    threshold: float
    iteration: int = 0
    #: How many iterations have used the last threshold.
    settled: int = 0
    #: The root mean square of x − previous.
    change: float = math.inf


@dataclass(frozen=True, kw_only=True)
class Frame(Method[FrameState]):
    """Seeks the fixed point x = D_t(x − 1.3 Aᴴ(Ax − b) / ‖A‖²), then takes one more data step.

    D_t is `shrinkage.shrink`: it scales each coefficient of overlapping 8 × 8 DCT blocks by
    p / (p + t²), where p is its local power, a smooth stand-in for the hard threshold of
    ½‖Ax − b‖² + λ‖Dx‖₀. D_t is no proximal map, so no objective is exactly minimised. The
    continuation in t is that of Jiao, Jin and Lu (2015), in a frame instead of a basis.

    x is an image, or (set, *grid) for a scan. The planes of a volume take turns to be shrunk.
    """

    name: ClassVar[str] = "frame"
    takes_x0: ClassVar[bool] = True

    #: The last threshold t, in the units of ‖A‖·x. By default it follows from `noise_norm`.
    weight: float | None = None
    noise_norm: float | None = None
    #: `hard` keeps or drops each coefficient.
    variant: Literal["smooth", "hard"] = "smooth"
    #: Converged once x changes by less than this share of the last threshold, as a mean square.
    tolerance: float = 0.2

    def check(self, problem: Problem) -> None:
        if not 1 <= len(problem.operator.input_shape) <= 4:
            raise InputError("frame reconstructs images of 1 to 3 dimensions")

    def default_iterations(self, problem: Problem) -> int:
        return 150

    def start(self, problem: Problem) -> FrameState:
        operator = problem.operator
        back = operator.adjoint(problem.data)
        size = spectral_norm(operator, back) or 1.0
        x = back / size**2
        peak = vectors.maximum(abs(x))
        if self.weight is None:
            noise = (self.noise_norm or 0.0) / math.sqrt(operator.measurement_count)
            last = default_weight(noise, peak * size) / size
        else:
            # The shrinkage works in single precision, which resolves nothing finer.
            last = max(self.weight / size, 1e-6 * peak)
        first = max(_FIRST * peak, 2 * last) if peak else 0.0
        if problem.x0 is not None and peak:
            x, first = problem.x0, last
        return FrameState(x, x, back, size**2, first, last, threshold=first)

    def step(self, problem: Problem, state: FrameState) -> FrameState:
        k, threshold = state.iteration, self._next_threshold(problem, state)
        ahead = state.x + min(k / (k + 3), _MOST_MOMENTUM) * (state.x - state.previous)
        descended = self._descend(problem, state, ahead, _STEP)
        axis = _first_grid_axis(descended.shape)
        function = partial(_shrink_image, threshold, k, self.variant == "hard", axis)
        x = vectors.stencil(function, REACH, descended, axis=axis)
        del ahead, descended
        [moved] = vectors.together(reductions.norm(x - state.x))
        return replace(
            state,
            x=x,
            previous=state.x,
            threshold=threshold,
            iteration=k + 1,
            settled=state.settled + (threshold == state.last_threshold),
            change=moved / math.sqrt(x.size),
        )

    def _next_threshold(self, problem: Problem, state: FrameState) -> float:
        now, last = state.threshold, state.last_threshold
        if state.iteration == 0:
            return now
        followed = min(max(_LEAD * state.change, _FASTEST_FALL * now), _SLOWEST_FALL * now)
        # However few iterations are allowed, they end at the last threshold.
        left = self.iteration_limit(problem) - _SETTLING_ITERATIONS - state.iteration + 1
        hurried = now * (last / now) ** (1 / left) if left > 1 else last
        return max(min(followed, hurried), last)

    def _descend(self, problem: Problem, state: FrameState, x: Vector, step: float) -> Vector:
        gradient = problem.operator.normal(x) - state.back_projection
        return x - (step / state.curvature) * gradient

    def finished(self, problem: Problem, state: FrameState) -> Status | None:
        if state.first_threshold == 0:  # Aᴴb = 0, so x = 0.
            return Status.CONVERGED
        still = state.change <= self.tolerance * state.last_threshold
        return Status.CONVERGED if still and state.settled >= _SETTLING_ITERATIONS else None

    def metrics(self, state: FrameState) -> dict[str, float]:
        return {"threshold": state.threshold, "change": state.change}

    def solution(self, problem: Problem, state: FrameState) -> Vector:
        return self._descend(problem, state, state.x, 1.0)


def default_weight(noise: float, peak: float) -> float:
    """The last threshold for one sample's noise level and an image's peak."""
    return math.hypot(noise, _FLOOR * peak)


def _first_grid_axis(shape: tuple[int, ...]) -> int:
    """1 if the first axis counts sets of coil maps, of which there are one or two."""
    return int(len(shape) == 4 or (len(shape) > 1 and shape[0] <= 2))


def _shrink_image(
    threshold: float, iteration: int, hard: bool, axis: int, first_row: int, x: np.ndarray
) -> np.ndarray:
    turns = _SHIFTS * iteration + np.arange(_SHIFTS)
    shifts = (np.outer(turns, _SHIFT_STRIDES) % 1 * BLOCK).astype(np.int64)
    grid = list(range(axis, x.ndim))
    if len(grid) == 3:
        del grid[iteration % 3]
    arranged = np.moveaxis(x, grid, range(-len(grid), 0))
    rows, columns = (*(x.shape[each] for each in grid), 1)[:2]
    origin = (first_row if grid[0] == axis else 0, 0)
    shrunk = shrink(arranged.reshape(-1, rows, columns), threshold, shifts, hard, origin)
    shrunk = np.moveaxis(shrunk.reshape(arranged.shape), range(-len(grid), 0), grid)
    return np.ascontiguousarray(shrunk if np.iscomplexobj(x) else shrunk.real)
