"""The default for scans: sparsity with continuation, in a shift-invariant frame."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeVar

import numpy as np

from l0dist.errors import InputError
from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.least_squares.conjugate_gradients import spectral_norm
from l0dist.solvers.method import Method, Problem, StoppingOption
from l0dist.solvers.priors.local_dct import LocalDct, plain_axes
from l0dist.solvers.priors.prior import Finish, ImageProblem, Prior
from l0dist.solvers.result import Status

# With momentum, steps are stable up to 4/3 of 1/‖A‖².
STEP = 1.3
_MOST_MOMENTUM = 0.9
# The lowest threshold, as a share of the image's peak.
_FLOOR = 0.002
_SETTLING_ITERATIONS = 2
# In a very noisy scan the shifting blocks shake x to and fro for ever. After this many iterations
# at the last threshold, only what two moves add up to counts as change.
_LINGERING_ITERATIONS = 6
# Pixels above this share of the peak are the object, which usually fills this much of an image.
_OBJECT_LEVEL, _USUAL_FILL = 0.1, 0.62
# This near to the limit of iterations, it falls at least fast enough to arrive in time.
_HURRY = 30
# A threshold at the level of the noise leaves a misfit of at least a third of that level.
_PER_MISFIT = 3.5
# As the noise rises between these shares of the peak, the threshold gets a margin over it, and the
# closing data step, which restores faint detail but also the noise, is shortened.
_NOISY, _MARGINS, _CLOSING_STEPS = (0.04, 0.09), (1.0, 1.25), (1.0, 0.5)


class Pace(NamedTuple):
    """How fast the threshold falls, and how soon the descent may end."""

    #: The threshold follows this many times the image's change, so it falls as fast as x keeps up.
    lead: float
    #: In one iteration it falls by no more and no less than these factors.
    falls: tuple[float, float]
    #: Noise allows a high threshold at once, but the phase and the gaps in k-space still take
    #: iterations: the second number where no further coil helps to fill them.
    fewest: tuple[int, int] = 16, 28
    #: The factor on `tolerance`.
    slack: float = 1.0
    #: The iterations that must have used the last threshold.
    settling: int = _SETTLING_ITERATIONS
    #: Momentum begins as if this many iterations had passed.
    head_start: float = 0.0


# Finishing steps settle an image themselves, so the descent before them is brisker. Its lead and
# head start set in as the noise rises between these shares of the peak, and hides what they leave.
_BRISK = Pace(4.5, (0.72, 0.975), (10, 22), slack=1.75, settling=1, head_start=3)
_QUICK = _BRISK._replace(lead=2.5, fewest=(8, 16))
_BRISK_NOISE = 0.005, 0.015
# Fewer leave the gaps in k-space as they were, and many more begin to blur.
_FINISHING_STEPS = 4


class Projection(NamedTuple):
    """All that `frame` needs of a problem besides AᴴA."""

    #: Aᴴb
    back: Vector
    #: ‖b‖
    data_norm: float
    #: ‖A‖, from above.
    size: float


@dataclass(frozen=True, kw_only=True)
class Descent:
    """The course of the threshold, and the numbers that steer it."""

    #: ‖A‖
    size: float
    peak: float
    closing_step: float
    #: Where the threshold is heading, and the lowest that this may ever become.
    last_threshold: float
    floor: float
    #: That of the latest iteration.
    threshold: float = 0.0
    #: Until the last threshold has had a say, runs with any lower weight pass through this state.
    steered: bool = False
    iteration: int = 0
    #: How many iterations have used the last threshold.
    settled: int = 0
    #: The root mean square of what the latest iteration added to x.
    change: float = math.inf
    #: ‖Ax − b‖ where the latest gradient was taken.
    misfit: float = math.inf

    def aimed_at(self, weight: float) -> Self:
        # The shrinkage works in single precision, which resolves nothing finer.
        last = max(weight / self.size, 1e-6 * self.peak)
        return replace(self, last_threshold=last, floor=last)


State = TypeVar("State", bound=Descent)


@dataclass(frozen=True, kw_only=True)
class FrameState(Descent):
    x: Vector
    #: What the latest iteration added to x.
    move: Vector
    #: Aᴴb
    back_projection: Vector
    data_norm: float
    #: The number of pixels over which `change` is a mean, if not all.
    pixels: float | None = None


@dataclass(frozen=True, kw_only=True)
class Frame(Method[Any]):
    """Seeks the fixed point x = D_t(x − 1.3 Aᴴ(Ax − b) / ‖A‖²), then takes one more data step.

    D_t is the prior. The default scales each coefficient of overlapping 8 × 8 DCT blocks by
    p / (p + t²), where p is its local power, a smooth stand-in for the hard threshold of
    ½‖Ax − b‖² + λ‖Dx‖₀. D_t is no proximal map, so no objective is exactly minimised. The
    continuation in t is that of Jiao, Jin and Lu (2015), in a frame instead of a basis. A scan's
    slice gets four more steps before that last one, which filter similar patches together.
    """

    name: ClassVar[str] = "frame"
    takes_x0: ClassVar[bool] = True
    takes_prior = True
    needs_basis = False
    #: The first threshold, as a share of the image's peak.
    first_share: ClassVar[float] = 0.1
    #: As in `Pace`.
    lead: ClassVar[float] = 6.0
    falls: ClassVar[tuple[float, float]] = 0.85, 0.975
    # Not the limit of iterations: under a lower one the threshold falls faster.
    stopping_options: ClassVar = {
        "weight": StoppingOption(
            -1,
            lambda weight, at: not at.state.steered,
            lambda weight, state: state.aimed_at(weight),
            divisible=True,
        )
    }

    #: The last threshold t, in the units of ‖A‖·x. By default it follows from `noise_norm`.
    weight: float | None = None
    noise_norm: float | None = None
    #: `hard` keeps or drops each coefficient.
    variant: Literal["smooth", "hard"] = "smooth"
    #: Converged once a pixel's typical change is under this share of the last threshold.
    tolerance: float = 0.2

    def check(self, problem: Problem) -> None:
        if (
            not isinstance(problem, ImageProblem)
            and not 1 <= len(problem.operator.input_shape) <= 4
        ):
            raise InputError("frame reconstructs images of 1 to 3 dimensions")

    def prior_of(self, problem: Problem) -> Prior:
        """The problem's own prior, or the default for a plain Ax ≈ b."""
        if isinstance(problem, ImageProblem):
            return problem.prior
        return LocalDct(plain_axes(problem.operator.input_shape), self.variant == "hard")

    def default_iterations(self, problem: Problem) -> int:
        return 150

    def projection(self, problem: Problem) -> Projection:
        back = problem.operator.adjoint(problem.data)
        return Projection(back, vectors.norm(problem.data), spectral_norm(problem.operator, back))

    def start(self, problem: Problem) -> FrameState:
        back, data_norm, size = self.projection(problem)
        size = size or 1.0
        x = back / size**2
        peak = vectors.maximum(abs(x))
        state = FrameState(
            x=x,
            move=vectors.zeros_like(x),
            back_projection=back,
            data_norm=data_norm,
            pixels=_object_size(x, peak) if isinstance(problem, ImageProblem) else None,
            **vars(self._descent(problem, size, peak)),
        )
        if problem.x0 is not None and peak:
            return replace(state, x=problem.x0, threshold=state.last_threshold)
        return state

    def _descent(self, problem: Problem, size: float, peak: float) -> Descent:
        noise = _per_sample(problem, self.noise_norm or 0.0) / size
        margin, closing = (
            float(np.interp(noise / (peak or 1), _NOISY, each))
            for each in (_MARGINS, _CLOSING_STEPS)
        )
        floor = _FLOOR * peak
        last = math.hypot(margin * noise, floor)
        first = max(self.first_share * peak, 2 * last)
        state = Descent(
            size=size, peak=peak, closing_step=closing, last_threshold=last, floor=floor
        )
        if self.weight is not None:
            state = state.aimed_at(self.weight)
        return replace(state, threshold=max(first, state.last_threshold))

    def step(self, problem: Problem, state: FrameState) -> FrameState:
        k, (threshold, steered) = state.iteration, self._next_threshold(problem, state)
        ahead, gradient, descended = self._data_step(problem, state)
        x = self.prior_of(problem).apply(descended, threshold, k)
        del descended
        move = x - state.x
        moved, along, overlap = vectors.together(
            reductions.norm(move),
            reductions.dot(ahead, gradient),
            reductions.dot(ahead, state.back_projection),
        )
        misfit = math.sqrt(abs(along - overlap + state.data_norm**2))
        if state.pixels and state.settled >= _LINGERING_ITERATIONS:
            moved = min(moved, vectors.norm(move + state.move) / 2)
        change = moved / math.sqrt(state.pixels or x.size)
        state = replace(state, x=x, move=move, change=change, misfit=misfit)
        return self._advanced(problem, state, threshold, steered)

    def _advanced(self, problem: Problem, state: State, threshold: float, steered: bool) -> State:
        """Count an iteration at this threshold, whose change and misfit the state already holds."""
        last = state.last_threshold
        if threshold == last:
            # Real noise would leave a misfit. Without one, what was taken for noise is signal.
            fitted = _PER_MISFIT * _per_sample(problem, state.misfit) / state.size
            last = last if fitted > 0.9 * last else max(fitted, state.floor)
        return replace(
            state,
            last_threshold=last,
            threshold=threshold,
            steered=state.steered or steered,
            iteration=state.iteration + 1,
            settled=state.settled + 1 if threshold == last else 0,
        )

    def _pace(self, problem: Problem, state: Descent) -> Pace:
        if (finish := _finish_of(problem)) is None:
            return Pace(self.lead / self.prior_of(problem).shaking, self.falls)
        noise = _per_sample(problem, self.noise_norm or 0.0) / state.size / state.peak
        pace = _QUICK if finish.quick else _BRISK
        share = float(np.interp(noise, _BRISK_NOISE, (0, 1)))
        lead = self.lead + share * (pace.lead - self.lead)
        return pace._replace(lead=lead, head_start=share * pace.head_start)

    def _next_threshold(self, problem: Problem, state: Descent) -> tuple[float, bool]:
        """Also whether the last threshold may have had a say in it."""
        now, last = state.threshold, state.last_threshold
        if state.iteration == 0:
            return now, now == last
        lead, (fastest, slowest), *_ = self._pace(problem, state)
        followed = min(max(lead * state.change, fastest * now), slowest * now)
        left = self.iteration_limit(problem) - _SETTLING_ITERATIONS - state.iteration + 1
        if left > _HURRY:
            return max(followed, last), followed <= last
        hurried = now * (last / now) ** (1 / left) if left > 1 else last
        return max(min(followed, hurried), last), True

    def finished(self, problem: Problem, state: Descent) -> Status | None:
        if state.peak == 0:  # Aᴴb = 0, so x = 0.
            return Status.CONVERGED
        (rows, columns), pace = problem.operator.shape, self._pace(problem, state)
        if self.iteration_limit(problem) <= _HURRY:  # A hurried descent must show that it settled.
            pace = Pace(self.lead, self.falls)
        fewest = pace.fewest[rows <= columns]
        converged = (
            state.change <= pace.slack * self.tolerance * state.last_threshold
            and state.settled >= pace.settling
            and state.iteration >= min(fewest, self.iteration_limit(problem))
        )
        return Status.CONVERGED if converged else None

    def metrics(self, state: Descent) -> dict[str, float]:
        return {"residual_norm": state.misfit, "threshold": state.threshold, "change": state.change}

    def details(self, problem: Problem, state: Descent) -> dict[str, Any]:
        return {"weight": state.threshold * state.size}

    def solution(self, problem: Problem, state: FrameState) -> Vector:
        if (finish := _finish_of(problem)) and state.peak:
            for k in range(state.iteration, state.iteration + _FINISHING_STEPS):
                x = finish.prior.apply(self._data_step(problem, state)[-1], state.threshold, k)
                state = replace(state, x=x, move=x - state.x, iteration=k + 1)
        gradient = problem.operator.normal(state.x) - state.back_projection
        return state.x - state.closing_step / state.size**2 * gradient

    def _data_step(self, problem: Problem, state: FrameState) -> tuple[Vector, Vector, Vector]:
        """Where momentum takes x, the misfit's gradient there, and where a step down it ends."""
        inertia = momentum(state.iteration + self._pace(problem, state).head_start)
        ahead = vectors.add_scaled(state.x, inertia, state.move)
        gradient = problem.operator.normal(ahead) - state.back_projection
        return ahead, gradient, vectors.add_scaled(ahead, -STEP / state.size**2, gradient)


def _finish_of(problem: Problem) -> Finish | None:
    return problem.prior.finish if isinstance(problem, ImageProblem) else None


def _object_size(x: Vector, peak: float) -> float:
    """How many pixels a field of view needs for this object, whatever empty margins it has."""
    return vectors.count(abs(x) > _OBJECT_LEVEL * peak) / _USUAL_FILL


def momentum(iteration: float) -> float:
    return min(iteration / (iteration + 3), _MOST_MOMENTUM)


def _per_sample(problem: Problem, norm: float) -> float:
    return norm / math.sqrt(problem.operator.measurement_count)
