"""A scan: k-space with named axes, and whatever else is known about how it was acquired."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from l0dist.array_types import Sliceable
from l0dist.errors import InputError
from l0dist.mri.axes_check import check_coils_first
from l0dist.mri.geometry import Geometry
from l0dist.solvers.result import html_table

#: Fourier-encoded on a grid, and centred: k = 0 is at index n // 2.
SPATIAL_AXES = ("x", "y", "z")
#: Along a non-Cartesian trajectory.
TRAJECTORY_AXES = ("sample", "shot")
#: Batch axes that count times or echoes, along which an image changes little.
SERIES_AXES = ("frame", "time", "time2", "dynamic", "phase", "repetition", "echo", "contrast")
#: A scan's arrays: those that may stay on disk, and those that are held in memory.
LARGE_ARRAYS = ("kspace", "maps", "reference")
SMALL_ARRAYS = ("mask", "trajectory", "density", "noise_covariance")


class _Assumed(str):
    """A default that can be told from the same text when a caller gives it."""


_ASSUMED_AXES = _Assumed("coil,y,x")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Scan:
    """One MRI acquisition: k-space with a name for each axis, and what else is known about it.

    The data are taken exactly as given; `l0dist.read` is what infers and corrects. Each argument
    becomes an attribute. `mask`, `trajectory` and `density` are given as many axes as `kspace`,
    of size 1 where they do not vary.

    Args:
        kspace: The samples, with k = 0 at index n // 2. It may stay on disk, as may `maps` and
            `reference`: anything picklable with `shape`, `dtype` and slicing will do.
        axes: The names of its axes. `x`, `y` and `z` are Fourier-encoded, `coil` counts receivers,
            and `sample` and `shot` run along a trajectory. Any other name (`slice`, `frame`,
            `echo`, ...) counts images. A stack of stars has `z` beside `shot` and `sample`.
        mask: True where a sample was measured. Without it, exact zeros count as not measured.
        maps: Coil sensitivities, with the axes of `kspace` and perhaps a last one for sets of
            maps. With a trajectory they are ``(coil, x, y[, z][, set])`` for every image, or
            ``(*batch axes, coil, x, y[, z], set)``. By default they are estimated.
        trajectory: Sample positions in cycles per field of view. A last axis holds x, y[, z].
        density: Density compensation weights for the trajectory, in any unit.
        reference: Calibration k-space that was acquired separately: centred, perhaps smaller,
            and zero where not measured.
        noise_covariance: The coils' noise covariance for one sample of `kspace`, (coil, coil).
        matrix: The image's size in pixels, by spatial axis: a centre crop, or a trajectory's grid.
        voxel_size: Millimetres along the spatial axes and `slice`, where known.
        notes: What a reader inferred, for the user to see. A doubt begins with "warning: ".
        geometry: Where the image lies in the patient, if that is known.
        source: The name of the file that it was read from, without its folder.

    Example:
        >>> scan = l0dist.Scan(np.ones((3, 8, 64, 48), np.complex64), "slice,coil,y,x")
        >>> scan.coils, scan.image_sizes
        (8, {'slice': 3, 'y': 64, 'x': 48})
    """

    kspace: Sliceable
    axes: tuple[str, ...]
    mask: np.ndarray | None
    maps: Any
    _: KW_ONLY
    trajectory: np.ndarray | None
    density: np.ndarray | None
    reference: Sliceable | None
    noise_covariance: np.ndarray | None
    matrix: Mapping[str, int]
    voxel_size: Mapping[str, float]
    notes: tuple[str, ...]
    geometry: Geometry | None
    source: str | None

    def __init__(
        self,
        kspace: ArrayLike | Sliceable,
        axes: str | Sequence[str] = _ASSUMED_AXES,
        mask: ArrayLike | None = None,
        maps: ArrayLike | Sliceable | None = None,
        *,
        trajectory: ArrayLike | None = None,
        density: ArrayLike | None = None,
        reference: ArrayLike | Sliceable | None = None,
        noise_covariance: ArrayLike | None = None,
        matrix: Mapping[str, int] | None = None,
        voxel_size: Mapping[str, float] | None = None,
        notes: Sequence[str] = (),
        geometry: Geometry | None = None,
        source: str | None = None,
    ) -> None:
        kspace = _numbers(kspace, "k-space")
        if 0 in kspace.shape:
            raise InputError(f"k-space of shape {kspace.shape} is empty")
        if axes is _ASSUMED_AXES:
            check_coils_first(kspace)
        values = vars(self)  # The fields are frozen to everyone else.
        values.update(kspace=kspace, axes=parse_axes(axes, kspace.shape), notes=tuple(notes))
        values.update(voxel_size=dict(voxel_size or {}), geometry=geometry, source=source)
        if geometry and len(geometry.centres) != self.sizes.get("slice", 1):
            raise InputError(f"a geometry of {len(geometry.centres)} slices does not fit {self!r}")
        values["trajectory"] = self._checked_trajectory(trajectory)
        values["matrix"] = self._checked_matrix(dict(matrix or {}))
        values["mask"] = None if mask is None else self._checked_mask(mask)
        values["maps"] = None if maps is None else self._checked_maps(_numbers(maps, "coil maps"))
        values["density"] = None if density is None else self._per_sample(density, "density")
        values["reference"] = self._checked_reference(reference)
        values["noise_covariance"] = self._checked_covariance(noise_covariance)

    @property
    def arrays(self) -> dict[str, Any]:
        """The arrays that this scan has, by name."""
        named = {name: getattr(self, name) for name in (*LARGE_ARRAYS, *SMALL_ARRAYS)}
        return {name: array for name, array in named.items() if array is not None}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `kspace`."""
        return tuple(self.kspace.shape)

    @property
    def sizes(self) -> dict[str, int]:
        """The size of each axis of `kspace`, by name."""
        return dict(zip(self.axes, self.shape, strict=True))

    @property
    def coils(self) -> int:
        """The number of receive coils."""
        return self.sizes.get("coil", 1)

    @property
    def encoded_axes(self) -> tuple[str, ...]:
        """The axes along which one image's samples lie."""
        return tuple(axis for axis in self.axes if axis in SPATIAL_AXES + TRAJECTORY_AXES)

    @property
    def batch_axes(self) -> tuple[str, ...]:
        """The axes that count separate images."""
        return tuple(axis for axis in self.axes if axis not in (*self.encoded_axes, "coil"))

    @property
    def image_sizes(self) -> dict[str, int]:
        """The image's axes and sizes: the scan's, in their order, less the coil axis."""
        sizes: dict[str, int] = {}
        for axis, size in self.sizes.items():
            if axis in TRAJECTORY_AXES:
                sizes.update({name: n for name, n in self.matrix.items() if name not in self.axes})
            elif axis != "coil":
                sizes[axis] = self.matrix.get(axis, size)
        return sizes

    def axes_of(self, name: str) -> tuple[str, ...]:
        """The names of the axes of one of the scan's arrays.

        Args:
            name: A key of `arrays`, such as "maps".
        """
        if name == "maps":
            return self._axes_of_maps(len(self.maps.shape))
        special = {"noise_covariance": ("coil", "coil"), "trajectory": (*self.axes, "coordinate")}
        return special.get(name, self.axes)

    def _axes_of_maps(self, rank: int) -> tuple[str, ...]:
        axes = self.axes
        if self.trajectory is not None:
            axes = ("coil", *(axis for axis in SPATIAL_AXES if axis in (*self.matrix, *axes)))
            axes = (*self.batch_axes, *axes) if rank > len(axes) + 1 else axes
        return (*axes, "set") if rank > len(axes) else axes

    def _checked_trajectory(self, trajectory: Any) -> np.ndarray | None:
        on_path = [axis in TRAJECTORY_AXES for axis in self.encoded_axes if axis != "z"]
        if trajectory is None:
            if any(on_path):
                raise InputError("the axes 'sample' and 'shot' need a trajectory (--trajectory)")
            return None
        if not (on_path and all(on_path)):
            raise InputError("with a trajectory, name the k-space axes 'sample' and 'shot'")
        points = np.asarray(_numbers(trajectory, "the trajectory"))
        if points.ndim < 2 or points.shape[-1] not in (2, 3) or np.iscomplexobj(points):
            raise InputError(f"a trajectory ends in 2 or 3 real coordinates, not {points.shape}")
        if "z" in self.axes and points.shape[-1] == 3:
            if points[..., 2].any():
                raise InputError("a scan with the axis 'z' takes a trajectory in x and y alone")
            points = points[..., :2]
        parts = [self._per_sample(part, "trajectory") for part in np.moveaxis(points, -1, 0)]
        return np.stack(parts, axis=-1)

    def _checked_matrix(self, matrix: dict[str, int]) -> dict[str, int]:
        if self.trajectory is None:
            limits = {axis: self.sizes[axis] for axis in self.encoded_axes}
        else:
            extents = np.abs(self.trajectory).reshape(-1, self.trajectory.shape[-1]).max(axis=0)
            reach = zip(SPATIAL_AXES, extents, strict=False)
            matrix = {axis: max(1, 2 * math.ceil(k - 1e-3)) for axis, k in reach} | matrix
            limits = dict.fromkeys(SPATIAL_AXES[: len(extents)], 2**14)
            limits |= {"z": self.sizes["z"]} if "z" in self.axes else {}
        for axis, size in matrix.items():
            if not 1 <= size <= limits.get(axis, 0):
                raise InputError(f"the image cannot have {size} points along {axis!r}")
        return {axis: int(size) for axis, size in matrix.items()}

    def _checked_mask(self, mask: Any) -> np.ndarray:
        sampled = self._aligned(_finite(mask, "the mask") != 0, "mask", with_coil=False)
        if "coil" in self.axes:
            sampled = sampled.max(axis=self.axes.index("coil"), keepdims=True)
        if not sampled.any():
            raise InputError("the mask is empty: it marks no sample as measured")
        return sampled

    def _checked_maps(self, maps: Any) -> Any:
        wanted = self.sizes
        if self.trajectory is not None:
            axes = self._axes_of_maps(len(maps.shape))
            sizes = zip(axes, maps.shape, strict=False)
            wanted = {"coil": 1} | dict(self.matrix) | wanted
            if len(axes) != len(maps.shape) or any(
                n != wanted.get(axis, n) and not (n == 1 and axis in self.batch_axes)
                for axis, n in sizes
            ):
                expected = tuple(wanted[axis] for axis in self._axes_of_maps(0))
                raise InputError(f"coil maps of shape {maps.shape} do not match {expected}")
            return maps
        if not _broadcasts(maps.shape[: len(wanted)], self.shape) or (
            len(maps.shape) > len(wanted) + 1
        ):
            maps = self._aligned(np.asarray(maps), "coil maps", with_coil=True)
        for axis, size in zip(self.axes, maps.shape, strict=False):
            if axis not in self.batch_axes and size != wanted[axis]:
                raise InputError(f"the coil maps have {size} along {axis!r}, not {wanted[axis]}")
        return maps

    def _checked_reference(self, reference: Any) -> Any:
        if reference is None:
            return None
        reference = _numbers(reference, "the calibration data")
        if len(reference.shape) != len(self.axes) or not all(
            size <= full if axis in SPATIAL_AXES else size == full or (size == 1 and axis != "coil")
            for axis, size, full in zip(self.axes, reference.shape, self.shape, strict=True)
        ):
            raise InputError(f"calibration data of shape {reference.shape} do not fit {self.sizes}")
        return reference

    def _checked_covariance(self, covariance: Any) -> np.ndarray | None:
        if covariance is None:
            return None
        matrix = _finite(covariance, "the noise covariance").astype(np.complex128)
        if matrix.shape != (self.coils, self.coils):
            raise InputError(
                f"a noise covariance of {matrix.shape} does not fit {self.coils} coils"
            )
        return matrix

    def _per_sample(self, values: Any, name: str) -> np.ndarray:
        real = _finite(values, f"the {name}").real.astype(np.float32)
        return self._aligned(real, name, with_coil=False)

    def _aligned(self, array: np.ndarray, name: str, with_coil: bool) -> np.ndarray:
        """Give an array the scan's axes, by adding those of size 1 that it lacks."""
        if _broadcasts(array.shape, self.shape):
            return array
        usable = [axis for axis in self.axes if with_coil or axis != "coil"]
        one_image = [axis for axis in usable if axis not in self.batch_axes]
        for axes in (usable, one_image, usable[len(usable) - array.ndim :]):
            if _broadcasts(array.shape, [self.sizes[axis] for axis in axes]):
                return self._with_axes(array, axes)
        array = array.squeeze()
        for choices in (one_image, usable):
            matches = [
                axes
                for axes in itertools.combinations(choices, array.ndim)
                if array.shape == tuple(self.sizes[axis] for axis in axes)
            ]
            if len(matches) == 1:
                return self._with_axes(array, matches[0])
        raise InputError(f"the shape of the {name}, {array.shape}, does not fit {self.sizes}")

    def _with_axes(self, array: np.ndarray, axes: Sequence[str]) -> np.ndarray:
        sizes = dict(zip(axes, array.shape, strict=True))
        return array.reshape([sizes.get(axis, 1) for axis in self.axes])

    def summary(self) -> dict[str, str]:
        """What the scan holds, as labelled lines of text. No sample is read."""
        rows = {
            "k-space": f"{_describe(self.sizes)} ({self.kspace.dtype})",
            "image": _describe(self.image_sizes),
            "voxel size (mm)": _describe(self.voxel_size),
            "also holds": ", ".join(name for name in self.arrays if name != "kspace"),
            "notes": "; ".join(self.notes),
        }
        return {name: text for name, text in rows.items() if text}

    def __repr__(self) -> str:
        return f"Scan({_describe(self.sizes)})"

    def _repr_html_(self) -> str:
        return html_table("Scan", self.summary())


def scan_facts(scan: Scan) -> dict[str, Any]:
    """All of a scan but its arrays, as stores and uploads keep it in JSON."""
    return {
        "axes": list(scan.axes),
        "matrix": dict(scan.matrix),
        "voxel_size": {axis: float(size) for axis, size in scan.voxel_size.items()},
        "notes": list(scan.notes),
        "geometry": scan.geometry and scan.geometry.to_json(),
        "source": scan.source,
    }


def scan_from(arrays: Mapping[str, Any], facts: Mapping[str, Any]) -> Scan:
    """The scan that has these arrays and `scan_facts`. Only its axes must be among them."""
    given: dict[str, Any] = {name: arrays.get(name) for name in (*LARGE_ARRAYS, *SMALL_ARRAYS)}
    return Scan(
        axes=facts["axes"],
        matrix=facts.get("matrix"),
        voxel_size={axis: float(size) for axis, size in facts.get("voxel_size", {}).items()},
        notes=[str(note) for note in facts.get("notes", ())],
        geometry=Geometry.from_json(facts.get("geometry")),
        source=facts.get("source") and str(facts["source"]),
        **given,
    )


def parse_axes(axes: str | Sequence[str], shape: Sequence[int]) -> tuple[str, ...]:
    """Checked axis names for an array of this shape."""
    given = axes.split(",") if isinstance(axes, str) else axes
    aliases = {"kx": "x", "ky": "y", "kz": "z", "coils": "coil", "channel": "coil", "c": "coil"}
    names = tuple(aliases.get(name, name) for name in (str(name).strip().lower() for name in given))
    text = ",".join(names)
    if len(names) != len(shape):
        raise InputError(f"axes {text!r} name {len(names)} axes, but the shape is {tuple(shape)}")
    if len(set(names)) < len(names) or not all(name.isidentifier() for name in names):
        raise InputError(f"axes {text!r} must be different words, such as slice,coil,y,x")
    if not set(names) & {*SPATIAL_AXES, *TRAJECTORY_AXES}:
        raise InputError(f"axes {text!r} name no encoded axis (x, y, z, sample or shot)")
    return names


def _numbers(array: Any, name: str) -> Any:
    if not (hasattr(array, "shape") and hasattr(array, "dtype")):
        try:
            array = np.asarray(array)
        except ValueError as error:
            raise InputError(f"{name} is not a regular array") from error
    if np.dtype(array.dtype).kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype}")
    return array


def _finite(array: Any, name: str) -> np.ndarray:
    values = np.asarray(_numbers(array, name))
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or Inf")
    return values


def _broadcasts(shape: Sequence[int], full: Sequence[int]) -> bool:
    return len(shape) == len(full) and all(n in (1, m) for n, m in zip(shape, full, strict=True))


def _describe(sizes: Mapping[str, float]) -> str:
    return " × ".join(f"{axis} {size:.10g}" for axis, size in sizes.items())
