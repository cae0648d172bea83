"""From one block's k-space to its image."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.mri.block import Block, BlockImage
from l0dist.mri.coils.calibration import Calibration
from l0dist.mri.coils.espirit import coil_norm
from l0dist.mri.model import Model, prepare
from l0dist.mri.regrid import on_own_grid
from l0dist.mri.settings import Settings
from l0dist.operators.base import Operator, Vector
from l0dist.operators.fft import centred_fft
from l0dist.solvers import vectors
from l0dist.solvers.driver import NO_HOOKS, Hooks, run
from l0dist.solvers.method import Problem
from l0dist.solvers.priors.prior import ImageProblem
from l0dist.solvers.registry import make_method
from l0dist.solvers.result import Result


def reconstruct_block(
    block: Block,
    calibration: Calibration,
    settings: Settings,
    hooks: Hooks = NO_HOOKS,
    threads: int = 1,
) -> BlockImage:
    """A series or volume shares its work between `threads`, whose number changes no image."""
    if not block.kspace.any():
        return BlockImage(
            np.zeros((*block.kspace.shape[: bool(block.joint)], *block.image_shape), np.complex64)
        )
    if not settings.kind.needs_model:
        images = [_zero_filled(frame, calibration.scale) for frame in block.frames()]
        return BlockImage(np.stack(images) if block.joint else images[0])
    model = prepare(block, calibration, settings)
    result = solve_model(model, settings, hooks, threads)
    image = to_image(model.refitted(result), result.x)
    return BlockImage(
        image, result.status, result.iterations, result.history, choices_of(model, result)
    )


def choices_of(model: Model, result: Result) -> dict[str, float]:
    """What was chosen automatically for a block, and how well its data are explained."""
    choices = {"coils": len(model.data), "map_sets": len(model.maps)}
    samples, size = model.operator.measurement_count, vectors.norm(model.data)
    return choices | fit_of(result, model.noise, samples, size)


def fit_of(result: Result, noise: float, samples: int, data_norm: float) -> dict[str, float]:
    """The last threshold, in the units of `weight`, and how well the data are explained.

    "misfit" is the residual of a typical sample over the noise's deviation, and "unexplained" is
    the residual's norm over the data's.
    """
    found = {"threshold": result.details["weight"]} if "weight" in result.details else {}
    if noise > 0 and samples:
        found["misfit"] = result.residual_norm / math.sqrt(samples) / noise
    if data_norm > 0:
        found["unexplained"] = result.residual_norm / data_norm
    return found


def _zero_filled(block: Block, scale: float) -> np.ndarray:
    # Scaled, since squares of the data's own values could overflow.
    kspace = block.kspace / np.float32(scale)
    if block.trajectory is None:
        images = centred_fft(kspace, range(1, kspace.ndim), inverse=True)
    else:
        from l0dist.mri.noncartesian import gridded_images

        images = gridded_images(replace(block, kspace=kspace))
    return (coil_norm(images) * np.float32(scale)).astype(np.complex64)


def solve_model(
    model: Model, settings: Settings, hooks: Hooks = NO_HOOKS, threads: int = 1
) -> Result:
    """The result's x is (set, *grid) or (set, frame, *grid), for `model.refitted(result)`."""
    if model.series:
        if not settings.kind.takes_prior:
            raise InputError(
                f"{settings.method} cannot solve a series as one: use frame, or joint=none"
            )
        from l0dist.mri.series.method import solve_series

        return solve_series(model, settings, hooks, threads)
    operator: Any = replace(model, threads=threads).operator
    if model.trajectory is not None and len(model.image_shape) == 3 and settings.kind.takes_prior:
        from l0dist.mri.normal_form import projection_of, solve_normal_form

        if operator.is_convolved:
            project = partial(projection_of, operator, model.data)
            return solve_normal_form(operator, project, model.noise, settings, hooks, threads)
    return solve_for_image(operator, model.data, model.noise, settings, hooks, threads, model.quick)


def solve_for_image(
    operator: Operator,
    data: Vector,
    noise: float,
    settings: Settings,
    hooks: Hooks = NO_HOOKS,
    threads: int = 1,
    quick: bool = False,
) -> Result:
    """The same for a model's parts, which may live on a cluster."""
    options = settings.completed(noise, operator.measurement_count, operator.shape[1])
    method = make_method(settings.method, options)
    shape = operator.input_shape
    axes = tuple(range(1, len(shape)))
    if method.takes_prior:
        prior = settings.image_prior(len(axes), threads, quick)
        return run(method, ImageProblem(operator, data, prior=prior), hooks)
    if settings.basis is None:
        return run(method, Problem(operator, data), hooks)
    from l0dist.operators.wavelet import Wavelet

    basis = Wavelet(shape, settings.basis.wavelet, levels=settings.basis.levels, axes=axes)
    composed = operator @ basis
    result = run(method, Problem(composed, data), hooks)
    # Not `basis`: on a cluster, composing has replaced it by its blockwise form.
    return replace(result, x=composed.inner.forward(result.x))


def to_image(model: Model, x: np.ndarray) -> np.ndarray:
    if model.series:
        image = combine_sets(x, model.to_data_units[:, None])
        # A frame without a sample would be a guess that looks like a measurement.
        image[~model.mask.reshape(len(image), -1).any(axis=1)] = 0
        return image
    if x.shape[1:] != model.image_shape:
        return on_own_grid(x * model.to_data_units, model.maps, model.image_shape)
    return combine_sets(x, model.to_data_units)


def combine_sets(x: np.ndarray, to_data_units: np.ndarray) -> np.ndarray:
    """One image: the root sum of squares over the sets, with the phase of the first."""
    images = (x * to_data_units).astype(np.complex64, copy=False)
    if len(images) == 1:
        return images[0]
    return np.hypot.reduce(np.abs(images)) * np.exp(1j * np.angle(images[0]))


def block_memory(
    image_shape: Sequence[int], coils: int, settings: Settings, frames: int = 1
) -> int:
    """Bytes at the peak of `reconstruct_block`, its input included."""
    images = 5 * coils + 16 if settings.basis is None else 14 * coils + 24
    if settings.coil.map_sets == 2:
        images += 2 * coils + 12
    tiles = 0
    if frames > 1:
        # For each frame: the data as given, compressed and as the misfit keeps them, and for each
        # set the iterates, two more in a volume, whose planes are turned.
        iterates = (settings.coil.map_sets or 1) * (7 if len(image_shape) == 3 else 5)
        images += 8 * coils + frames * (3 * coils + iterates + 1)
        tiles = 2**24
    calibration = 2**24 + 2**15 * coils**2
    return 8 * math.prod(image_shape) * images + calibration + tiles
