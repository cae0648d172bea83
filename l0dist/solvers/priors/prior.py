"""What `frame` assumes of an image, as a part of the problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from l0dist.errors import InputError
from l0dist.operators.base import Vector
from l0dist.solvers import vectors
from l0dist.solvers.method import Problem


@dataclass(frozen=True)
class Prior(ABC):
    """A shrinkage that spans some axes of x, and treats each position along the others alone."""

    #: How many pixels away, within an image, a value can affect another; None for no limit.
    reach: ClassVar[int | None]

    axes: tuple[int, ...]
    finish: "Finish | None" = field(default=None, kw_only=True)

    @property
    def shaking(self) -> float:
        """By what factor its own turns, which lead nowhere, add to the change of x."""
        return 1.0

    @abstractmethod
    def shrink(self, threshold: float, iteration: int, first_row: int, x: np.ndarray) -> np.ndarray:
        """A new array like x, which is the part from `first_row` along the first of `axes`."""

    def apply(self, x: Vector, threshold: float, iteration: int) -> Vector:
        """Shrink a whole vector, wherever it lives."""
        function = partial(self.shrink, threshold, iteration)
        if self.reach is not None:
            return vectors.stencil(function, self.reach, x, axis=self.axes[0])
        if not isinstance(x, np.ndarray):
            raise InputError("this prior needs whole images, so it cannot serve a coupled solve")
        return function(0, x)


class Finish(NamedTuple):
    """A last few steps with a slower and better prior, which needs an image nearly right."""

    prior: Prior
    #: Whether the descent to them gives up about 0.2 dB to save a third of its iterations.
    quick: bool = False


@dataclass(frozen=True, kw_only=True)
class ImageProblem(Problem):
    """Ax ≈ b, with what is assumed of x."""

    prior: Prior


@dataclass(frozen=True)
class Denoiser(Prior):
    """A user's f(image, threshold) -> image. It spans all axes but the first, the sets of maps."""

    reach = None

    function: Callable[[np.ndarray, float], np.ndarray]

    def shrink(self, threshold: float, iteration: int, first_row: int, x: np.ndarray) -> np.ndarray:
        result = np.empty_like(x)
        for image, target in zip(x, result, strict=True):
            returned = self.function(image.copy(), threshold)
            found = np.asarray(returned)
            if found.dtype.kind not in "iufc":
                raise InputError(f"prior must return an image, not {type(returned).__name__}")
            if found.shape != image.shape:
                raise InputError(f"prior was given shape {image.shape}, but returned {found.shape}")
            if not np.isfinite(found).all():
                raise InputError("prior returned an image that holds NaN or Inf")
            target[...] = found
        return result
