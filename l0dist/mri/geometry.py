"""Where a scan's image lies in the patient."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from l0dist.errors import InputError

_AXES = ("x", "y", "z")


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where an image lies in the patient, in millimetres and DICOM's LPS coordinates.

    LPS rises to the patient's left, back and head. There is a row for each index of the scan's
    `slice` axis, or one row if it has none. The steps between voxels are the scan's `voxel_size`.

    Args:
        centres: (slice, 3): the position of the voxel at index n // 2 along each of x, y and z.
        directions: (slice, 3, 3): the unit vectors along which x, y and z rise. For a 2-D slice,
            z is its normal.
        thickness: That of one 2-D slice, which may differ from the distance between slices.

    Example:
        >>> from l0dist.mri.geometry import Geometry
        >>> axial = Geometry(centres=[[0, 0, 30]], directions=[np.eye(3)], thickness=4)
        >>> axial.affines({"x": 64, "y": 64}, {"x": 2, "y": 2})[0, :3, 3]
        array([-64., -64.,  30.])
    """

    centres: np.ndarray
    directions: np.ndarray
    thickness: float | None = None

    def __post_init__(self) -> None:
        centres, directions = np.array(self.centres, float), np.array(self.directions, float)
        if centres.shape[1:] != (3,) or directions.shape != (len(centres), 3, 3):
            raise InputError("a geometry has centres of (slice, 3) and directions of (slice, 3, 3)")
        overlaps = directions @ directions.swapaxes(1, 2)
        if not (np.isfinite(centres).all() and np.allclose(overlaps, np.eye(3), atol=1e-2)):
            raise InputError("a geometry needs finite centres and orthogonal unit directions")
        thickness = float(self.thickness or 0)
        vars(self).update(centres=centres, directions=directions)
        vars(self).update(thickness=thickness if 0 < thickness < np.inf else None)

    def affines(self, sizes: Mapping[str, int], voxel_size: Mapping[str, float]) -> np.ndarray:
        """The matrices (slice, 4, 4) from a voxel's indices along x, y and z to its LPS position.

        Args:
            sizes: The image's size in pixels, by axis.
            voxel_size: Millimetres by axis; 1 where it is missing.
        """
        lengths = [self.depth(axis, sizes, voxel_size) or 1.0 for axis in _AXES]
        # Files round their directions, so take the nearest that are exactly orthogonal.
        left, _, right = np.linalg.svd(self.directions)
        steps = (left @ right).swapaxes(1, 2) * lengths
        affines = np.tile(np.eye(4), (len(steps), 1, 1))
        affines[:, :3, :3] = steps
        affines[:, :3, 3] = self.centres - steps @ [sizes.get(axis, 1) // 2 for axis in _AXES]
        return affines

    def depth(
        self, axis: str, sizes: Mapping[str, int], voxel_size: Mapping[str, float]
    ) -> float | None:
        """A voxel's length along an axis, which for the flat axis of a slice is its thickness.

        :meta private:
        """
        if sizes.get(axis, 1) > 1:
            return voxel_size.get(axis)
        return self.thickness or voxel_size.get(axis) or voxel_size.get("slice")

    @classmethod
    def from_affine(
        cls, affine: np.ndarray, axes: Sequence[str], sizes: Mapping[str, int]
    ) -> "Geometry | None":
        """From an affine to LPS whose three columns step along `axes`. None if it is sheared.

        :meta private:
        """
        steps = dict(zip(axes, affine[:3, :3].T, strict=True))
        long = [axis for axis in _AXES if axis in steps and sizes.get(axis, 1) > 1]
        if any(sizes.get(axis, 1) > 1 and axis not in steps for axis in (*_AXES, "slice")):
            return None
        units = {axis: steps[axis] / np.linalg.norm(steps[axis]) for axis in long}
        if len(long) == 2:  # The normal, on the side to which the remaining column points.
            (flat,), (other,) = set(_AXES) - set(long), set(axes) - set(long)
            normal = np.cross(*units.values())
            units[flat] = normal * np.sign(normal @ steps[other])
        directions = np.array([units.get(axis, np.zeros(3)) for axis in _AXES])
        if not np.allclose(directions @ directions.T, np.eye(3), atol=2e-4):
            return None
        centre = affine[:3, 3] + sum(steps[axis] * (sizes[axis] // 2) for axis in long)
        count = sizes.get("slice", 1)
        centres = centre + np.outer(np.arange(count), steps.get("slice", np.zeros(3)))
        return cls(centres, np.tile(directions, (count, 1, 1)))

    def to_json(self) -> dict[str, Any]:
        """The fields as plain lists and numbers, as in `record["geometry"]`."""
        arrays = {"centres": self.centres.tolist(), "directions": self.directions.tolist()}
        return arrays | {"thickness": self.thickness}

    @classmethod
    def from_json(cls, stored: dict[str, Any] | None) -> "Geometry | None":
        """The inverse of `to_json`.

        :meta private:
        """
        if stored is None:
            return None
        return cls(stored["centres"], stored["directions"], stored.get("thickness"))


def slice_order(affines: np.ndarray, through: str) -> list[int]:
    """Parallel slices in the order in which they lie, in either direction; others as they are."""
    normals = affines[:, :3, _AXES.index(through)]
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    heights = affines[:, :3, 3] @ normals[0]
    if (np.diff(heights) <= 0).all() or not np.allclose(normals, normals[0], atol=1e-3):
        return list(range(len(affines)))
    return np.argsort(heights, kind="stable").tolist()
