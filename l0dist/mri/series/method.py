"""`frame` for a series: the same descent of the threshold, with coil maps refitted on the way."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from threadpoolctl import threadpool_limits

from l0dist.mri.model import Model
from l0dist.mri.series.misfit import Misfit
from l0dist.mri.series.refit import refitted
from l0dist.mri.series.start import shared_views
from l0dist.mri.settings import Settings
from l0dist.operators.coils import add_conjugate_product
from l0dist.operators.compiled import kernel
from l0dist.operators.series import SeriesSense
from l0dist.operators.threads import meanwhile
from l0dist.solvers import vectors
from l0dist.solvers.driver import Hooks, run
from l0dist.solvers.method import Problem
from l0dist.solvers.methods.frame import STEP, Descent, Frame, momentum
from l0dist.solvers.options import build
from l0dist.solvers.priors.local_low_rank import LocalLowRank
from l0dist.solvers.priors.prior import Denoiser, ImageProblem, Prior
from l0dist.solvers.result import Result

# The maps are refitted once in this many iterations.
_REFIT_EVERY = 3
# However few the samples, a step of the maps assumes that they hold this share of the energy.
_LEAST_SHARE = 0.1


@dataclass(frozen=True, kw_only=True)
class SeriesProblem(ImageProblem):
    misfit: Misfit


@dataclass(frozen=True, kw_only=True)
class SeriesState(Descent):
    #: (set, frame, *grid), after the latest iteration and before it.
    x: np.ndarray
    before: np.ndarray
    maps: np.ndarray
    data_norm: float


@dataclass(frozen=True, kw_only=True)
class SeriesFrame(Frame):
    """`Frame`, with the coil maps as a second unknown if the model refits them.

    Its threshold starts higher and falls more slowly: what one frame lacks reaches it from the
    others only while the shrinkage is strong, and too gradually to show in the image's change.
    """

    first_share: ClassVar[float] = 0.4
    lead: ClassVar[float] = 7.5
    falls: ClassVar[tuple[float, float]] = 0.91, 0.97

    tolerance: float = 0.5

    def start(self, problem: Problem) -> SeriesState:  # type: ignore[override]
        misfit = _misfit_of(problem)
        size = misfit.norm()
        x = shared_views(misfit) * np.float32(1 / size**2)
        descent = self._descent(problem, size, float(np.abs(x).max()))
        maps, data_norm = misfit.model.maps, vectors.norm(problem.data)
        return SeriesState(x=x, before=x, maps=maps, data_norm=data_norm, **vars(descent))

    def step(self, problem: Problem, state: SeriesState) -> SeriesState:  # type: ignore[override]
        k, (threshold, steered) = state.iteration, self._next_threshold(problem, state)
        misfit, maps = _misfit_of(problem), state.maps
        refit = misfit.model.refits and (k + 1) % _REFIT_EVERY == 0
        step = misfit.descend(state.x, maps, STEP / state.size**2, state.before, momentum(k), refit)
        next_maps = meanwhile(
            partial(_next_maps, state, step.maps_gradient, threshold), misfit.threads
        )
        x = self.prior_of(problem).apply(step.x, threshold, k)
        moved = _squared_distance(*(each.ravel().view("f4") for each in (x, state.before)))
        # Over two iterations, in which much of the shaking by the shifting tiles cancels.
        change = math.sqrt(moved / x.size) / 2
        state = replace(
            state, x=x, before=state.x, maps=next_maps(), change=change, misfit=step.misfit
        )
        return self._advanced(problem, state, threshold, steered)

    def solution(self, problem: Problem, state: SeriesState) -> np.ndarray:  # type: ignore[override]
        length = state.closing_step / state.size**2
        return _misfit_of(problem).descend(state.x, state.maps, length).x

    def residual_norm(self, state: SeriesState) -> float:
        # Only so that the driver does not use the first maps; `solve_series` puts it right.
        return state.misfit if state.iteration else state.data_norm

    def details(self, problem: Problem, state: SeriesState) -> dict[str, Any]:  # type: ignore[override]
        return super().details(problem, state) | {"maps": state.maps}


def solve_series(model: Model, settings: Settings, hooks: Hooks, threads: int) -> Result:
    """x is (set, frame, *grid), and `details["maps"]` are the coil maps that it belongs to."""
    operator = model.operator
    options = settings.completed(model.noise, operator.measurement_count, operator.shape[1])
    method = build(SeriesFrame, options, settings.method)
    axes = (*range(2, len(operator.input_shape)), 1)
    prior: Prior = LocalLowRank(axes, method.variant == "hard", threads)
    if settings.prior:
        prior = Denoiser(axes, settings.prior)
    # BLAS gets only small matrices here, and its idle threads would spin on our cores.
    with threadpool_limits(1 if threads > 1 else None, "blas"):
        problem = SeriesProblem(operator, model.data, prior=prior, misfit=Misfit(model, threads))
        result = run(method, problem, hooks)
    fitted = replace(model, maps=result.details["maps"]).operator
    assert isinstance(fitted, SeriesSense)
    return replace(result, residual_norm=fitted.residual_norm(result.x, model.data, threads))


def _misfit_of(problem: Problem) -> Misfit:
    assert isinstance(problem, SeriesProblem)
    return problem.misfit


def _next_maps(state: SeriesState, gradient: np.ndarray | None, threshold: float) -> np.ndarray:
    if gradient is None:
        return state.maps
    power = np.zeros(gradient.shape[1:], np.complex64)
    for image in state.x[0]:
        add_conjugate_product(image.ravel(), image.ravel(), power.ravel())
    if not (energy := float(power.real.sum())) > 0:
        return state.maps
    share = np.float32(max(state.data_norm**2 / energy, _LEAST_SHARE))
    return refitted(state.maps[0], gradient, power.real * share, threshold)[None]


@kernel
def _squared_distance(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for n in range(len(first)):
        total += (first[n] - second[n]) ** 2
    return total
