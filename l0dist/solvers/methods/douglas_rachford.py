"""The Douglas–Rachford iteration, for a sparse set or for the ℓ₁ norm."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from l0dist.errors import InputError
from l0dist.operators.base import Vector
from l0dist.solvers import vectors
from l0dist.solvers.least_squares.conjugate_gradients import spectral_norm
from l0dist.solvers.method import Problem
from l0dist.solvers.methods.projections import Iterate, Projections, arrived, reflected
from l0dist.solvers.priors.soft_threshold import soft_threshold

# The default α, as a share of the largest entry of A⁺b.
_ALPHA_PER_PEAK = 0.3
# The anchor moves when the step has shrunk to this share, or has stood for this share of the run.
_SHRUNK, _LONG = 0.2, 0.3


@dataclass(frozen=True, kw_only=True)
class Anchored(Iterate):
    """The state of the ℓ₁ form."""

    threshold: float
    #: With noise, the offset is `multiplier_step`·Aᴴ`multiplier`.
    multiplier: Vector | None = None
    multiplier_step: float = 0.0
    #: The shadow, offset and multiplier to which the iterates are drawn back.
    anchor: tuple[Vector, ...] = ()
    anchor_change: float = 0.0
    anchor_age: int = 0
    iteration: int = 0


@dataclass(frozen=True, kw_only=True)
class DouglasRachford(Projections):
    """z ← (R_S R_B z + z)/2, with B = {Ax = b} (Hesse, Luke and Neumann, (1.6)).

    With `sparsity`, it seeks an x in B with ‖x‖₀ ≤ `sparsity`. A fixed point z need not be such an
    x, so z is never returned, and convergence is judged by the residual and not by the step.

    Without it, shrinking by `alpha` takes the place of P_S (Borwein and Luke's slides), and it
    solves min ‖x‖₁ subject to Ax = b, or ‖Ax − b‖ ≤ `noise_norm`. `alpha` changes only the speed.
    """

    name: ClassVar[str] = "douglas-rachford"

    alpha: float | None = None

    def __post_init__(self) -> None:
        if self.alpha == 0:
            raise InputError("alpha must be above 0")
        if self.alpha and self.sparsity is not None:
            raise InputError("alpha belongs to the ℓ₁ form: give it or sparsity, not both")

    def check(self, problem: Problem) -> None:
        """Every problem suits one of the two forms."""

    def default_iterations(self, problem: Problem) -> int:
        return super().default_iterations(problem) * (10 if self.sparsity is None else 1)

    def start(self, problem: Problem) -> Iterate:
        first = super().start(problem)
        if self.sparsity is not None or not first.gap:
            return first
        share, noise = _ALPHA_PER_PEAK, (self.noise_norm or 0) / first.data_norm
        noisy = noise > self._tolerance(first)
        if noisy:  # The offset has to grow to about α, by steps as small as the noise.
            share = min(share, noise + 1e-3)
        threshold = self.alpha or share * vectors.maximum(np.abs(first.shadow))
        state = Anchored(**vars(first), threshold=threshold)
        if not noisy:
            return state
        step = state.damping or spectral_norm(problem.operator, state.shadow) ** -2
        offset, multiplier = vectors.zeros_like(state.offset), vectors.zeros_like(problem.data)
        return replace(state, offset=offset, multiplier=multiplier, multiplier_step=step)

    def step(self, problem: Problem, state: Iterate) -> Iterate:
        reflection = state.shadow - state.offset
        if not isinstance(state, Anchored):
            following = reflected(problem, state, self._sparse_point(reflection), 1)
            return self._polished(problem, state, following)
        sparse = vectors.apply(soft_threshold, reflection, state.threshold)
        if state.multiplier is None:
            return _drawn_to_anchor(state, reflected(problem, state, sparse, 1))
        return _drawn_to_anchor(state, self._reflected_in_ball(problem, state, sparse))

    def _reflected_in_ball(self, problem: Problem, state: Anchored, sparse: Vector) -> Anchored:
        """The same step for B = {‖Ax − b‖ ≤ δ}.

        Projecting onto that set is simple only if AAᴴ = cI. For any other A, this is the step for
        A padded, with columns held at zero, until that holds.
        """
        residual = problem.operator.forward(sparse) - problem.data
        excess = state.multiplier + residual
        # Aiming just inside the ball lets the iterates enter it.
        radius = (self.noise_norm or 0) - self._tolerance(state) * state.data_norm
        length = vectors.norm(excess)
        multiplier = excess * (1 - radius / length if length > radius else 0.0)
        offset = problem.operator.adjoint(multiplier) * state.multiplier_step
        gap = offset - state.offset
        following = arrived(state, sparse - gap, offset, sparse, residual, gap)
        return replace(following, multiplier=multiplier)

    def _returns_sparse(self, state: Iterate) -> bool:
        """Short of a solution the offset grows, and a reflection's sparse point means little."""
        return self._is_solved(state) or self.sparsity == 0

    def _is_solved(self, state: Iterate) -> bool:
        fits = super()._is_solved(state)
        if not isinstance(state, Anchored) or not state.iteration:
            return fits
        # offset/α is Aᴴy, and change/α is how far that is from a subgradient of ‖x‖₁.
        return fits and state.change <= 10 * self._tolerance(state) * state.offset_norm

    def _tolerance(self, state: Iterate) -> float:
        tolerance = super()._tolerance(state)
        slow = self.sparsity is None and self.tolerance is None
        noise = min((self.noise_norm or 0) / (state.data_norm or 1), 0.1)
        return max(tolerance, 1e-7, 1e-3 * noise) if slow else tolerance


def _drawn_to_anchor(before: Anchored, after: Anchored) -> Anchored:
    """Halpern's averaging, with restarts: the same fixed points, reached without spiralling."""
    iteration, age = before.iteration + 1, before.anchor_age + 1
    new = (after.shadow, after.offset, after.multiplier)
    if after.change <= _SHRUNK * before.anchor_change or age >= _LONG * iteration:
        return replace(
            after, anchor=new, anchor_change=after.change, anchor_age=0, iteration=iteration
        )
    old = (before.shadow, before.offset, before.multiplier)
    shadow, offset, multiplier = (
        None if now is None else vectors.apply(_averaged, then, now, anchor, 1 / (age + 1))
        for then, now, anchor in zip(old, new, before.anchor, strict=True)
    )
    return replace(
        after,
        shadow=shadow,
        offset=offset,
        multiplier=multiplier,
        anchor_age=age,
        iteration=iteration,
    )


def _averaged(old: np.ndarray, new: np.ndarray, anchor: np.ndarray, pull: float) -> np.ndarray:
    reflection = 2 * new - old
    return reflection + pull * (anchor - reflection)
