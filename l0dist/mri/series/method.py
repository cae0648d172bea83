"""`frame` for a series: the same descent of the threshold, with coil maps refitted on the way."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from l0dist.mri.model import Model
from l0dist.mri.series.misfit import Misfit
from l0dist.mri.series.refit import refitted
from l0dist.mri.series.start import shared_views
from l0dist.mri.settings import Settings
from l0dist.solvers.driver import Hooks, run
from l0dist.solvers.methods.frame import STEP, Descent, Frame, momentum
from l0dist.solvers.options import build
from l0dist.solvers.priors.local_low_rank import LocalLowRank
from l0dist.solvers.priors.prior import Denoiser, ImageProblem
from l0dist.solvers.result import Result

K = {"every": 2, "begin": 2, "fin": 2, "tv": 0.0, "nz": 1.1, "close": 1.0}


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
    first_share: ClassVar[float] = 0.4
    lead: ClassVar[float] = 4.0
    falls: ClassVar[tuple[float, float]] = 0.91, 0.95

    tolerance: float = 0.5

    def start(self, problem: Any) -> Any:
        misfit = problem.misfit
        size = misfit.norm() or 1.0
        x = shared_views(misfit.model, misfit) / np.float32(size**2)
        descent = self._descent(problem, size, float(np.abs(x).max()))
        return SeriesState(
            x=x,
            before=x,
            maps=misfit.model.maps,
            data_norm=float(np.linalg.norm(problem.data)),
            **vars(descent),
        )

    def step(self, problem: Any, state: Any) -> Any:
        k, (threshold, steered) = state.iteration, self._next_threshold(problem, state)
        refit = (
            problem.misfit.model.coils is not None
            and len(state.maps) == 1
            and k >= K["begin"]
            and k % K["every"] == 0
        )
        step = problem.misfit.descend(
            state.x, state.maps, STEP / state.size**2, state.before, momentum(k), refit
        )
        maps = state.maps
        if refit:
            power = (np.abs(state.x[0]) ** 2).sum(axis=0)
            maps = refitted(
                maps, step.maps_gradient, power, max(state.data_norm**2 / float(power.sum()), 0.1)
            )
        x = problem.prior.apply(_tv(step.x, threshold), threshold, k)
        change = float(np.linalg.norm(x - state.x)) / math.sqrt(x.size)
        state = replace(state, x=x, before=state.x, maps=maps, change=change, misfit=step.misfit)
        return self._advanced(problem, state, threshold, steered)

    def solution(self, problem: Any, state: Any) -> Any:
        x = state.x
        if K["fin"]:
            z = _tv(problem.misfit.descend(x, state.maps, STEP / state.size**2).x, state.threshold)
            x = (
                sum(
                    problem.prior.apply(z, state.threshold, state.iteration + n)
                    for n in range(K["fin"])
                )
                / K["fin"]
            )
        return problem.misfit.descend(
            x, state.maps, K["close"] * state.closing_step / state.size**2
        ).x

    def residual_norm(self, state: Any) -> float:
        return state.misfit if state.iteration else state.data_norm

    def details(self, problem: Any, state: Any) -> dict[str, Any]:
        return super().details(problem, state) | {"maps": state.maps}


def _tv(x, t):
    if K["tv"]:
        d = np.diff(x, axis=1)
        d *= np.minimum(0.25, np.float32(K["tv"] * t) / (np.abs(d) + 1e-12))
        x[:, :-1] += d
        x[:, 1:] -= d
    return x


def solve_series(model: Model, settings: Settings, hooks: Hooks, threads: int) -> Result:
    operator = model.operator
    options = settings.completed(
        model.noise * K["nz"], operator.measurement_count, operator.shape[1]
    )
    method = build(SeriesFrame, options, settings.method)
    axes = (*range(2, len(operator.input_shape)), 1)
    prior = (
        Denoiser(axes, settings.prior)
        if settings.prior
        else LocalLowRank(axes, method.variant == "hard", threads)
    )
    misfit = Misfit(model, threads)
    result = run(method, SeriesProblem(operator, model.data, prior=prior, misfit=misfit), hooks)
    return replace(
        result, residual_norm=misfit.descend(result.x, result.details["maps"], 0.0).misfit
    )
