"""Where the readouts' slices lie in the patient, and their order there."""

from dataclasses import replace

import numpy as np

from l0dist.mri.geometry import Geometry
from l0dist.mri.scan import Scan

#: Millimetres: slices that are closer lie in one place; readouts that are further lie in two.
_SAME_PLACE, _MOVED = 0.01, 2.0
_SAME_DIRECTION = 0.02


def slice_geometry(heads: np.ndarray, notes: list[str]) -> Geometry | None:
    """The positions and directions as the file has them, in the order of the slice counter."""
    _, first, slices = np.unique(heads["slice"], return_index=True, return_inverse=True)
    centres, directions = heads["position"][first], heads["directions"][first]
    if not ((np.abs(heads["position"]) < 1e5).all() and (np.abs(heads["directions"]) < 2).all()):
        return None
    if not np.allclose(directions @ directions.swapaxes(1, 2), np.eye(3), atol=5e-3):
        return None
    if (
        np.abs(heads["position"] - centres[slices]).max() > _MOVED
        or np.abs(heads["directions"] - directions[slices]).max() > _SAME_DIRECTION
    ):
        notes.append(
            "warning: readouts of one slice lie in different places or directions, so the "
            "image's place in the patient is left unknown"
        )
        return None
    geometry = Geometry(centres, directions)
    if len(first) > 1 and _parallel(geometry) and np.ptp(centres, axis=0).max() < _SAME_PLACE:
        return None  # The writer filled in the directions but not the positions.
    return geometry


def spatial_order(geometry: Geometry) -> np.ndarray:
    """The slices' indices along their normal. Those that run either way along it stay so."""
    heights = _heights(geometry)
    if not _parallel(geometry) or (np.diff(heights) < 0).all():
        return np.arange(len(heights))
    return np.argsort(heights, kind="stable")


def placed(scan: Scan, geometry: Geometry, thickness: float | None, mirrored: bool) -> Scan:
    """The scan with its geometry. `mirrored`: the file's directions suit a forward FFT."""
    volume = "z" in scan.image_sizes
    directions, voxel_size = geometry.directions.copy(), dict(scan.voxel_size)
    if mirrored:
        directions[:, : 3 if volume else 2] *= -1
    steps = np.diff(_heights(geometry))
    if not volume and len(steps) and _parallel(geometry) and np.abs(steps).min() > _SAME_PLACE:
        voxel_size["slice"] = round(float(np.median(np.abs(steps))), 4)
        directions[:, 2] *= np.sign(steps[0])
    geometry = Geometry(geometry.centres, directions, None if volume else thickness)
    return replace(scan, geometry=geometry, voxel_size=voxel_size)


def _heights(geometry: Geometry) -> np.ndarray:
    return geometry.centres @ geometry.directions[0, 2]


def _parallel(geometry: Geometry) -> bool:
    normals = geometry.directions[:, 2]
    return bool(np.abs(normals - normals[0]).max() < 1e-3)
