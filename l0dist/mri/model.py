"""A block's forward model: whitened, compressed and scaled data, and the maps that explain them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l0dist.mri.block import Block
from l0dist.mri.coils.calibration import Calibration, as_parts, from_parts
from l0dist.mri.coils.centre import calibration_region
from l0dist.mri.coils.compression import coils_needed, principal_coils
from l0dist.mri.coils.espirit import coil_norm, one_set, pixel_series, positions_of, two_sets
from l0dist.mri.regrid import on_fast_grid
from l0dist.mri.series.pooling import representative
from l0dist.mri.settings import Settings
from l0dist.operators.base import Operator
from l0dist.operators.coils import Sense
from l0dist.operators.fourier import varying_axes
from l0dist.solvers.result import Result

_COIL_ARRAYS = {"mixing": "c8", "unmixing": "c16", "series": "c8", "phase_reference": "c8"}


@dataclass(frozen=True, eq=False)
class Model:
    """In a series `data` and a solution count frames on their second axis, and `mask`,
    `trajectory` and `weights` on their first.
    """

    #: (virtual coil, *samples), zero off the mask.
    data: np.ndarray
    mask: np.ndarray
    #: (set, virtual coil, *grid)
    maps: np.ndarray
    #: Times a solution, (set, *grid), this gives the image in the data's own units.
    to_data_units: np.ndarray
    #: The standard deviation of one sample's noise, in the units of `data`.
    noise: float
    #: The data were divided by this.
    scale: float
    #: The image's, which may be a little coarser than the model's own grid.
    image_shape: tuple[int, ...]
    #: Off the grid: (sample, dimension), and the weights by which `data` have been multiplied.
    trajectory: np.ndarray | None = None
    weights: np.ndarray | None = None
    series: bool = False
    #: Where the maps came from, if they were estimated.
    coils: "CoilModel | None" = None
    #: Whether solving also improves the maps.
    refits: bool = False
    #: The cores that its operator may use.
    threads: int = 1
    #: See `is_quick`.
    quick: bool = False

    @property
    def operator(self) -> Operator:
        if self.series:
            from l0dist.operators.series import SeriesSense

            weights = self.mask if self.weights is None else self.weights * self.mask
            return SeriesSense(self.maps, weights, self.trajectory)
        if self.trajectory is None:
            return Sense(self.maps, self.mask)
        from l0dist.operators.off_grid import NonCartesianSense

        return NonCartesianSense(self.maps, self.trajectory, self.weights * self.mask, self.threads)

    def restricted(self, mask: np.ndarray) -> "Model":
        """The same model with only those samples that this mask keeps."""
        return replace(self, data=self.data * mask, mask=self.mask & mask)

    def refitted(self, result: Result) -> "Model":
        """The model that `result.x` belongs to: solving a series also improves its coil maps."""
        if self.coils is None or not self.refits:
            return self
        maps = result.details["maps"]
        return replace(self, maps=maps, to_data_units=self.coils.to_data_units(maps))


@dataclass(frozen=True, eq=False)
class CoilModel:
    """What a calibration region says of the coils; small, and good for any part of the grid."""

    #: (virtual coil, coil): takes raw samples to the whitened, compressed and scaled ones.
    mixing: np.ndarray
    #: (coil, virtual coil): the raw signal that each virtual coil stands for.
    unmixing: np.ndarray
    series: np.ndarray
    #: (virtual coil,)
    phase_reference: np.ndarray
    sets: int

    def to_json(self) -> dict[str, Any]:
        """As the work directory keeps it."""
        parts = {name: as_parts(getattr(self, name)) for name in _COIL_ARRAYS}
        return parts | {"sets": self.sets}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "CoilModel":
        arrays = {
            name: from_parts(stored[name]).astype(dtype) for name, dtype in _COIL_ARRAYS.items()
        }
        return cls(**arrays, sets=stored["sets"])

    def compress(self, kspace: np.ndarray) -> np.ndarray:
        return np.tensordot(self.mixing, kspace, 1).astype(np.complex64, copy=False)

    def maps(self, shape: tuple[int, ...], rows: slice = slice(None)) -> np.ndarray:
        """(set, virtual coil, *grid), for some rows of the first axis of the grid."""
        positions = [positions_of(size) for size in shape]
        positions[0] = positions[0][rows]
        maps = (one_set if self.sets == 1 else two_sets)(self.series, positions)
        for one in maps:
            seen = np.tensordot(self.phase_reference.conj(), one, 1)
            seen += 1e-12
            one *= seen.conj() / np.abs(seen)
        return maps

    def to_data_units(self, maps: np.ndarray) -> np.ndarray:
        """The factor that makes a solution's magnitude the raw coils' root sum of squares."""
        unmixing = np.linalg.qr(self.unmixing, "r")
        size = np.abs(unmixing).max()
        unit = (unmixing / size).astype(np.complex64)
        return np.stack([coil_norm(np.tensordot(unit, one, 1)) for one in maps]) * np.float32(size)


def coil_model(
    region: np.ndarray, calibration: Calibration, settings: Settings, quick: bool = False
) -> CoilModel:
    """From a fully sampled centre, (coil, *box), in the data's units."""
    whitening, noise = (
        each / calibration.scale for each in (calibration.whitening, calibration.noise)
    )
    region = np.tensordot(whitening, region, 1)
    compression, power = principal_coils(region)
    unmixing = np.linalg.solve(whitening, compression.conj().T)
    worth = np.linalg.norm(unmixing, axis=0) ** 2
    compression = compression[: settings.coil.coils or coils_needed(power, noise, worth, quick)]
    return CoilModel(
        (compression @ whitening).astype(np.complex64),
        unmixing[:, : len(compression)],
        pixel_series(np.tensordot(compression, region, 1), noise),
        (compression @ calibration.phase_reference).astype(np.complex64),
        min(calibration.map_sets, len(compression)),
    )


def unit_maps(maps: np.ndarray) -> np.ndarray:
    """A user's maps (set, coil, *grid), with a root sum of squares of 1 wherever it is not 0."""
    norm = np.max([np.hypot.reduce(np.abs(one)) for one in maps], axis=0)
    return np.divide(maps, norm, out=np.zeros_like(maps), where=norm > 0)


def is_quick(block: Block) -> bool:
    """Whether to spare steps and coils: planes are many, and scattered gaps in them fill soon."""
    return block.plane and not block.joint and len(varying_axes(block.mask)) == 2


def prepare(block: Block, calibration: Calibration, settings: Settings) -> Model:
    scale, image_shape, series = calibration.scale, block.image_shape, bool(block.joint)
    quick, block = is_quick(block), on_fast_grid(block)
    shape, coils = block.image_shape, None
    kspace = block.kspace.swapaxes(0, 1) if series else block.kspace
    if block.coils > 1 and block.maps is None:
        coils = coil_model(calibration_region(representative(block)), calibration, settings, quick)
        data, maps = coils.compress(kspace), coils.maps(shape)
        units = coils.to_data_units(maps)
    else:
        maps = (
            np.ones((1, 1, *shape), np.complex64) if block.maps is None else unit_maps(block.maps)
        )
        data = kspace / np.float32(scale)
        units = np.full((len(maps), *shape), scale, np.float32)
    noise = calibration.noise / scale
    model = Model(
        data, block.mask, maps, units, noise, scale, image_shape, series=series, coils=coils
    )
    # Separate calibration lines give better maps than the early images of a solve could.
    separate = block.reference is not None and block.reference.any()
    if series and coils is not None and len(maps) == 1 and not separate:
        from l0dist.mri.series.refit import enough_to_refit

        model = replace(model, refits=enough_to_refit(int(np.count_nonzero(block.mask)), shape))
    if block.trajectory is None:
        return replace(model, quick=quick)
    from l0dist.mri.noncartesian import sample_weights

    weights = sample_weights(block)
    noise *= float(np.sqrt(np.mean(weights[block.mask] ** 2)))
    return replace(
        model, data=data * weights, noise=noise, trajectory=block.trajectory, weights=weights
    )
