"""Where a scan's image lies in the patient."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from l0dist.errors import InputError


@dataclass(frozen=True, eq=False)
class Geometry:
    """Positions and directions in millimetres, in DICOM's LPS: to the left, back and head.

    There is a row for each index of the scan's `slice` axis, or one row if it has none. The steps
    between voxels are the scan's `voxel_size`.
    """

    #: (slice, 3): the voxel at index n // 2 along each of x, y and z.
    centres: np.ndarray
    #: (slice, 3, 3): the unit vectors along which x, y and z rise. For a slice, z is its normal.
    directions: np.ndarray
    #: Of one 2-D slice, which may differ from the distance between slices.
    thickness: float | None = None

    def __post_init__(self) -> None:
        centres, directions = np.array(self.centres, float), np.array(self.directions, float)
        if centres.shape[1:] != (3,) or directions.shape != (len(centres), 3, 3):
            raise InputError("a geometry has centres of (slice, 3) and directions of (slice, 3, 3)")
        overlaps = directions @ directions.swapaxes(1, 2)
        if not (np.isfinite(centres).all() and np.allclose(overlaps, np.eye(3), atol=1e-2)):
            raise InputError("a geometry needs finite centres and orthogonal unit directions")
        vars(self).update(centres=centres, directions=directions)

    def to_json(self) -> dict[str, Any]:
        arrays = {"centres": self.centres.tolist(), "directions": self.directions.tolist()}
        return arrays | {"thickness": self.thickness}

    @classmethod
    def from_json(cls, stored: dict[str, Any] | None) -> "Geometry | None":
        if stored is None:
            return None
        return cls(stored["centres"], stored["directions"], stored.get("thickness"))
