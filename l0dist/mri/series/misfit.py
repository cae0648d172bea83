"""The misfit ½‖Ax − b‖² of a series, and its gradients for the images and for the coil maps."""

import math
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from l0dist.mri.model import Model
from l0dist.mri.series.samples import frame_samples
from l0dist.operators.coils import Coils, add_conjugate_product
from l0dist.operators.compiled import kernel
from l0dist.operators.threads import in_threads

# Frames are summed in fixed groups, so that the sums do not depend on the number of threads.
_GROUPS = 4


class Step(NamedTuple):
    #: (set, frame, *grid)
    x: np.ndarray
    #: ‖Ax − b‖ where the gradient was taken.
    misfit: float
    #: (coil, *grid), for the first set of maps, if it was asked for.
    maps_gradient: np.ndarray | None


class Misfit:
    def __init__(self, model: Model, threads: int) -> None:
        self.model, self.threads = model, threads
        self.frames = in_threads(partial(frame_samples, model), range(len(model.mask)), threads)

    def norm(self) -> float:
        """‖A‖, from just above."""
        sizes = in_threads(lambda frame: frame.norm(), filter(None, self.frames), self.threads)
        return Coils(self.model.maps).norm_bound() * max(sizes, default=1.0)

    def descend(
        self,
        x: np.ndarray,
        maps: np.ndarray,
        length: float,
        before: np.ndarray | None = None,
        momentum: float = 0.0,
        for_maps: bool = False,
    ) -> Step:
        """A gradient step of this length from x + momentum · (x − before)."""
        result, before = np.empty(x.shape, x.dtype), x if before is None else before
        coils, downhill = Coils(maps), maps * np.float32(-length)

        def work(frames: np.ndarray) -> tuple[list[float], np.ndarray | None]:
            squares, total = [], np.zeros(maps.shape[1:], x.dtype) if for_maps else None
            ahead = np.empty_like(x[:, 0], order="C")
            for frame in frames:
                for parts in zip(
                    x[:, frame], before[:, frame], ahead, result[:, frame], strict=True
                ):
                    _extrapolate(np.float32(momentum), *(each.ravel().view("f4") for each in parts))
                if (samples := self.frames[frame]) is None:
                    continue
                image = samples.buffer()
                for coil in range(maps.shape[1]):
                    coils.spread(ahead, coil, image)
                    residual, square = samples.residual(image, coil)
                    squares.append(square)
                    for weights, target in zip(downhill[:, coil], result[:, frame], strict=True):
                        add_conjugate_product(weights.ravel(), residual.ravel(), target.ravel())
                    if total is not None:
                        add_conjugate_product(
                            ahead[0].ravel(), residual.ravel(), total[coil].ravel()
                        )
            return squares, total

        numbers = np.arange(len(self.frames))
        groups = np.array_split(numbers, _GROUPS if for_maps else len(numbers))
        parts = in_threads(work, groups, self.threads)
        misfit = math.sqrt(abs(math.fsum(square for squares, _ in parts for square in squares)))
        totals = [total for _, total in parts if total is not None]
        return Step(result, misfit, reduce(np.add, totals) if totals else None)


@kernel
def _extrapolate(
    momentum: np.float32, now: np.ndarray, before: np.ndarray, ahead: np.ndarray, copy: np.ndarray
) -> None:
    for n in range(len(now)):
        ahead[n] = copy[n] = now[n] + momentum * (now[n] - before[n])
