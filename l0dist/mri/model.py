"""A block's forward model: whitened, compressed and scaled data, and the maps that explain them."""

from dataclasses import dataclass, replace

import numpy as np

from l0dist.mri.block import Block
from l0dist.mri.calibration import Calibration
from l0dist.mri.centre import calibration_region
from l0dist.mri.espirit import coil_norm, espirit, pixel_operator, positions_of
from l0dist.mri.settings import Settings
from l0dist.operators.base import Operator
from l0dist.operators.coils import Sense


@dataclass(frozen=True, eq=False)
class Model:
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

    @property
    def operator(self) -> Operator:
        return Sense(self.maps, self.mask)

    def restricted(self, mask: np.ndarray) -> "Model":
        """The same model with only those samples that this mask keeps."""
        return replace(self, data=self.data * mask, mask=self.mask & mask)


@dataclass(frozen=True, eq=False)
class CoilModel:
    """What a calibration region says of the coils; small, and good for any part of the grid."""

    #: (virtual coil, coil): takes raw samples to the whitened, compressed and scaled ones.
    mixing: np.ndarray
    series: np.ndarray
    #: (virtual coil,)
    phase_reference: np.ndarray
    sets: int

    def compress(self, kspace: np.ndarray) -> np.ndarray:
        return np.tensordot(self.mixing, kspace, 1).astype(np.complex64, copy=False)

    def maps(self, shape: tuple[int, ...], rows: slice = slice(None)) -> np.ndarray:
        """(set, virtual coil, *grid), for some rows of the first axis of the grid."""
        positions = [positions_of(size) for size in shape]
        positions[0] = positions[0][rows]
        maps = espirit(self.series, positions, self.sets)
        for one in maps:
            seen = np.tensordot(self.phase_reference.conj(), one, 1)
            one *= np.exp(-1j * np.angle(seen))
        return maps

    def to_data_units(self, maps: np.ndarray) -> np.ndarray:
        """What multiplies a solution so that its magnitude is the raw coils' root sum of squares."""
        unmixing = np.linalg.qr(np.linalg.pinv(self.mixing.astype(complex)), "r")
        size = np.abs(unmixing).max()
        unit = (unmixing / size).astype(np.complex64)
        return np.stack([coil_norm(np.tensordot(unit, one, 1)) for one in maps]) * np.float32(size)


def coil_model(region: np.ndarray, calibration: Calibration, settings: Settings) -> CoilModel:
    """From a fully sampled centre, (coil, *box), in the data's units."""
    whitening = calibration.whitening / calibration.scale
    samples = whitening @ region.reshape(len(region), -1)
    power, basis = np.linalg.eigh(samples @ samples.conj().T)
    power, basis = power[::-1], basis[:, ::-1]
    needed = 1 + int(np.searchsorted(np.cumsum(power), 0.999 * power.sum()))
    compression = basis[:, : settings.coil.coils or needed].conj().T
    compressed = (compression @ samples).reshape(-1, *region.shape[1:]).astype(np.complex64)
    return CoilModel(
        (compression @ whitening).astype(np.complex64),
        pixel_operator(compressed, calibration.noise / calibration.scale),
        (compression @ calibration.phase_reference).astype(np.complex64),
        min(calibration.map_sets, len(compression)),
    )


def prepare(block: Block, calibration: Calibration, settings: Settings) -> Model:
    scale, noise = calibration.scale, calibration.noise / calibration.scale
    if len(block.kspace) == 1 or block.maps is not None or settings.method == "zero-filled":
        maps = block.maps
        if maps is None:
            maps = np.ones((1, len(block.kspace), *block.image_shape), np.complex64)
        units = np.full((len(maps), *block.image_shape), scale, np.float32)
        return Model(block.kspace / np.float32(scale), block.mask, maps, units, noise, scale)
    coils = coil_model(calibration_region(block), calibration, settings)
    maps = coils.maps(block.image_shape)
    data = coils.compress(block.kspace)
    return Model(data, block.mask, maps, coils.to_data_units(maps), noise, scale)
