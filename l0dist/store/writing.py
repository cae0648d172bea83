"""`l0dist.write`: every file format, and zarr stores."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from l0dist.errors import InputError
from l0dist.formats.writing import checked_geometry, checked_image, output_format, write_image
from l0dist.mri.geometry import Geometry
from l0dist.store.locations import Location
from l0dist.store.overlap import check_not_source
from l0dist.store.results import solution_axes, write_result

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from l0dist.array_types import MatrixLike, Sliceable
    from l0dist.operators.base import Operator


def write(
    path: Location,
    image: "ArrayLike | Sliceable | tuple[Operator | MatrixLike, ArrayLike]",
    axes: str | Sequence[str] | None = None,
    *,
    scan_axes: Sequence[str] | None = None,
    voxel_size: Mapping[str, float] | None = None,
    geometry: Geometry | Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write an image, a result or a linear problem to a file, whole or not at all.

    Args:
        path: Its ending picks the format: .cfl, .npy, .mat, .zarr, or, for the magnitude, .nii,
            .nii.gz, .dcm (a folder of DICOM images), .png or .gif.
        image: A result, a sweep or its winner, which bring their own axes and geometry; an array;
            or a pair (A, b), which makes a .zarr problem store for `solve`, `sweep` and jobs. A is
            then a matrix or made of l0dist's operators. b, a dense matrix and a Fourier mask may
            be Dask arrays. Several right-hand sides are a list, or an extra first or last axis.
        axes: The names of an array's axes, such as "slice,y,x".
        scan_axes: The axes of its k-space, which tell a .cfl where the coil axis was.
        voxel_size: Millimetres by axis.
        geometry: A scan's or a record's, to place the image in the patient. Without one, NIfTI
            and DICOM say that the orientation is unknown.
        overwrite: Whether an existing file may be replaced.

    Example:
        >>> l0dist.write("image.npy", np.ones((64, 48)), "y,x")
        >>> np.load("image.npy").shape
        (64, 48)
    """
    path = os.path.expanduser(path)  # noqa: PTH111
    if isinstance(image, tuple | list) and len(image) == 2 and axes is None:
        from l0dist.store.problems import write_problem

        if not path.lower().rstrip("/").endswith(".zarr"):
            raise InputError(f"cannot write {path}: a problem (A, b) is kept in a .zarr store")
        write_problem(path, image[0], image[1], overwrite)
        return
    record: dict[str, Any] = {}
    # Results belong to the layers above this one, and are known by what they hold.
    given: Any = getattr(image, "best", image)  # A sweep stands for its winner.
    if hasattr(given, "record"):
        record, axes = given.record, axes or given.axes
        scan_axes = scan_axes or getattr(given, "scan_axes", record.get("scan_axes"))
        voxel_size = voxel_size or getattr(given, "voxel_size", record.get("voxel_size"))
        geometry = geometry or record.get("geometry")
    if hasattr(given, "converged"):
        given = given.array if hasattr(given, "array") else given.x
        axes = axes or solution_axes(len(given.shape))
    if axes is None:
        raise InputError("name the image's axes, as in write(path, image, 'y,x')")
    image, axes = checked_image(given, axes)
    check_not_source(path, image)
    geometry = checked_geometry(geometry, dict(zip(axes, image.shape, strict=True)))
    if output_format(path) == ".zarr":
        lengths = {axis: float(length) for axis, length in (voxel_size or {}).items()}
        placement = {"voxel_size": lengths, "geometry": geometry and geometry.to_json()}
        known = {name: value for name, value in placement.items() if value}
        write_result(path, image, axes, record | known, overwrite)
    else:
        write_image(
            path,
            image,
            axes,
            scan_axes=scan_axes,
            voxel_size=voxel_size,
            geometry=geometry,
            overwrite=overwrite,
        )
