"""From one block's k-space to its image."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from l0dist.mri.block import Block, BlockImage
from l0dist.mri.coils.calibration import Calibration
from l0dist.mri.coils.espirit import coil_norm
from l0dist.mri.model import Model, prepare
from l0dist.mri.regrid import on_own_grid
from l0dist.mri.settings import Settings
from l0dist.operators.base import Operator, Vector
from l0dist.operators.fft import centred_fft
from l0dist.solvers.driver import NO_HOOKS, Hooks, run
from l0dist.solvers.method import Problem
from l0dist.solvers.priors.local_dct import LocalDct
from l0dist.solvers.priors.prior import Denoiser, ImageProblem
from l0dist.solvers.registry import make_method
from l0dist.solvers.result import Result


def reconstruct_block(
    block: Block, calibration: Calibration, settings: Settings, hooks: Hooks = NO_HOOKS
) -> BlockImage:
    if not block.kspace.any():
        return BlockImage(
            np.zeros((*block.kspace.shape[: bool(block.joint)], *block.image_shape), np.complex64)
        )
    if not settings.kind.needs_model:
        return BlockImage(_zero_filled(block, calibration.scale))
    model = prepare(block, calibration, settings)
    result = solve_model(model, settings, hooks)
    return BlockImage(to_image(model, result.x), result.status, result.iterations, result.history)


def _zero_filled(block: Block, scale: float) -> np.ndarray:
    # Scaled, since squares of the data's own values could overflow.
    kspace = block.kspace / np.float32(scale)
    if block.trajectory is None:
        images = centred_fft(kspace, range(1, kspace.ndim), inverse=True)
    else:
        from l0dist.mri.noncartesian import gridded_images

        images = gridded_images(replace(block, kspace=kspace))
    return (coil_norm(images) * np.float32(scale)).astype(np.complex64)


def solve_model(model: Model, settings: Settings, hooks: Hooks = NO_HOOKS) -> Result:
    """The result's x is (set, *grid), in the model's units."""
    return solve_for_image(model.operator, model.data, model.noise, settings, hooks)


def solve_for_image(
    operator: Operator, data: Vector, noise: float, settings: Settings, hooks: Hooks = NO_HOOKS
) -> Result:
    """The same for a model's parts, which may live on a cluster."""
    options = settings.completed(noise, operator.measurement_count, operator.shape[1])
    method = make_method(settings.method, options)
    shape = operator.input_shape
    axes = tuple(range(1, len(shape)))
    if method.takes_prior:
        hard = options.get("variant") == "hard"
        prior = Denoiser(axes, settings.prior) if settings.prior else LocalDct(axes, hard)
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
    calibration = 2**24 + 2**15 * coils**2
    return 8 * math.prod(image_shape) * images * frames + calibration
