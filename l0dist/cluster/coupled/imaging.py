"""From one volume's k-space to its image: `mri.imaging.reconstruct_block`, slab by slab."""

from typing import NamedTuple

import numpy as np

from l0dist.cluster.coupled.operators.coils import SplitCoils, SplitSense
from l0dist.cluster.coupled.slabs import Layout
from l0dist.cluster.coupled.space import SlabSpace
from l0dist.cluster.coupled.vector import SlabVector
from l0dist.cluster.coupled.volume import Volume
from l0dist.mri.block import Block, BlockImage
from l0dist.mri.coils.calibration import Calibration
from l0dist.mri.coils.centre import calibration_region
from l0dist.mri.coils.espirit import coil_norm
from l0dist.mri.imaging import combine_sets, fit_of, solve_for_image
from l0dist.mri.model import CoilModel, coil_model, unit_maps
from l0dist.mri.settings import Settings
from l0dist.solvers import vectors
from l0dist.solvers.driver import Hooks


class _Model(NamedTuple):
    data: SlabVector
    maps: SlabVector
    to_data_units: SlabVector


def reconstruct_volume(
    space: SlabSpace, volume: Volume, calibration: Calibration, settings: Settings, hooks: Hooks
) -> BlockImage:
    grid = volume.partition.block_shape
    kspace, fourier, spikes = volume.samples(space)
    layout = space.chunking.layout(grid, fourier.image_axis - 1)
    if not fourier.measurement_count:
        return BlockImage(space.blank(grid, np.complex64))
    if not settings.kind.needs_model:
        scale = np.float32(calibration.scale)
        coil_images = fourier.adjoint(kspace / scale)
        return BlockImage(space.blockwise(layout, np.float32, coil_norm, coil_images) * scale)
    model = _model(volume, kspace, layout.axis, calibration, settings)
    del kspace
    operator = SplitSense(fourier.for_coils(model.data.shape[0]), SplitCoils(model.maps))
    noise = calibration.noise / calibration.scale
    result = solve_for_image(operator, model.data, noise, settings, hooks)
    x = space.split(result.x, 1 + layout.axis)
    image = space.blockwise(layout, np.complex64, combine_sets, x, model.to_data_units)
    choices: dict[str, float] = {
        "coils": model.data.shape[0],
        "map_sets": model.maps.shape[0],
        "spikes": spikes,
    }
    choices |= fit_of(result, noise, operator.measurement_count, vectors.norm(model.data))
    return BlockImage(image, result.status, result.iterations, result.history, choices)


def _model(
    volume: Volume, kspace: SlabVector, axis: int, calibration: Calibration, settings: Settings
) -> _Model:
    """With the maps split along this axis of the grid."""
    space, grid, cut = kspace.space, kspace.shape[1:], kspace.space.chunking.layout
    if volume.scan.maps is not None or kspace.shape[0] == 1:
        if volume.scan.maps is None:
            maps = space.blank((1, 1, *grid), np.complex64, 2 + axis) + 1
        else:
            maps = volume.given_maps(space, axis)
            maps = space.blockwise(maps.layout, maps.dtype, unit_maps, maps)
        scale = np.float32(calibration.scale)
        units = space.blank((maps.shape[0], *grid), np.float32, 1 + axis) + scale
        return _Model(kspace / scale, maps, units)
    coils: CoilModel = space.call(_coil_model, volume.centre(), calibration, settings)
    virtual = (len(coils.mixing), *grid)
    data = space.blockwise(cut(virtual, kspace.layout.axis), np.complex64, coils.compress, kspace)
    maps = space.split(
        space.build(cut((coils.sets, *virtual), 2), np.complex64, _maps, coils), 2 + axis
    )
    units = space.blockwise(
        cut((coils.sets, *grid), 1 + axis), np.float32, coils.to_data_units, maps
    )
    return _Model(data, maps, units)


def _coil_model(centre: Block, calibration: Calibration, settings: Settings) -> CoilModel:
    return coil_model(calibration_region(centre), calibration, settings)


def _maps(layout: Layout, slab: int, coils: CoilModel) -> np.ndarray:
    return coils.maps(layout.shape[2:], slice(*layout.span(slab)))
