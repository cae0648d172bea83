"""A folder of DICOM images, one for each slice, through pydicom."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from l0dist.errors import InputError, import_extra
from l0dist.formats.atomic import check_free
from l0dist.formats.folder import atomic_folder
from l0dist.mri.axes import ECHO_AXES, arranged
from l0dist.mri.geometry import Geometry, slice_order
from l0dist.mri.scan import SPATIAL_AXES

#: Says in each file that l0dist wrote it. Made from a UUID, so it needs no registered root.
IMPLEMENTATION_UID = "2.25.329811148692184970992248645061996209024"
#: Safe even in programs that take every pixel for signed.
_BRIGHTEST = 2**15 - 1
_PURPOSE = "Research only, not for diagnosis"
#: DICOM wants these present, and allows them to be empty where they are not known.
_EMPTY = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "ReferringPhysicianName"),
    *("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "Laterality", "Manufacturer"),
)
_EMPTY_IN_MR = (
    *("PatientPosition", "PositionReferenceIndicator", "SliceThickness"),
    *("ScanOptions", "RepetitionTime", "EchoTime", "EchoTrainLength"),
)


def check_folder(path: Path, overwrite: bool) -> None:
    """Refuse to replace anything but a folder of images that l0dist wrote."""
    import_extra("pydicom", "dicom", "writing DICOM")
    check_free(path, overwrite, folder=True)
    if not os.path.lexists(path):
        return
    if path.is_symlink() or not path.is_dir():
        raise InputError(f"cannot write the folder {path}: a file or link has that name")
    if other := next((file for file in path.iterdir() if not _is_ours(file)), None):
        raise InputError(f"{path} is not replaced: l0dist did not write its {other.name!r}")


def _is_ours(file: Path) -> bool:
    if not (re.fullmatch(r"\d+\.dcm", file.name) and file.is_file()):
        return False
    with file.open("rb") as stored:  # The file meta information comes first.
        return IMPLEMENTATION_UID.encode() in stored.read(512)


def write_dicom(
    path: Path,
    image: Any,
    axes: Sequence[str],
    voxel_size: Mapping[str, float],
    geometry: Geometry | None,
    overwrite: bool,
) -> None:
    """Write the magnitude as one series, holding one slice at a time.

    An MR Image must state where it lies. Without a geometry the files are therefore Secondary
    Captures of modality MR, which state nothing.
    """
    sizes = dict(zip(axes, image.shape, strict=True))
    across, down = _image_plane(sizes)
    if max(sizes.get(across, 1), sizes.get(down, 1)) >= 2**16:
        raise InputError(f"cannot write {path}: a DICOM image has at most 65,535 pixels a side")
    (through,) = set(SPATIAL_AXES) - {across, down}
    affines = geometry.affines(sizes, voxel_size) if geometry else None
    slices = range(sizes.get("slice", 1)) if affines is None else slice_order(affines, through)

    def magnitude(index: Mapping[str, int]) -> np.ndarray:
        box = tuple(slice(index[a], index[a] + 1) if a in index else slice(None) for a in axes)
        values = np.asarray(image[box])
        return np.abs(arranged(values, axes, (down, across)).astype(np.result_type(values, float)))

    def planes() -> Iterator[tuple[int, int, dict[str, int]]]:
        return _planes(sizes, through, slices)

    peak = float(np.max([magnitude(index).max() for *_, index in planes()]))
    if not math.isfinite(peak):
        raise InputError(f"cannot write {path}: the image holds NaN or Inf, which DICOM cannot")
    dataset = _series(peak, located=affines is not None)
    dataset.Rows, dataset.Columns = sizes.get(down, 1), sizes.get(across, 1)
    if affines is not None or {across, down} <= voxel_size.keys():
        dataset.PixelSpacing = _decimals(*(voxel_size.get(axis, 1.0) for axis in (down, across)))
    if geometry:
        is_volume = sizes.get(through, 1) > 1
        dataset.MRAcquisitionType = "3D" if is_volume else "2D"
        if thickness := geometry.depth(through, sizes, voxel_size):
            dataset.SliceThickness = _decimals(thickness)
    times = math.prod(sizes[axis] for axis in _time_axes(sizes))

    with atomic_folder(path, lambda: check_folder(path, overwrite)) as folder:
        for number, (time, echo, index) in enumerate(planes(), 1):
            dataset.InstanceNumber, dataset.AcquisitionNumber = number, time + 1
            labels = [f"{a} {index[a] + 1} of {sizes[a]}" for a in index if sizes.get(a, 1) > 1]
            dataset.ImageComments = "; ".join([_PURPOSE, *labels])
            if times > 1:
                dataset.TemporalPositionIdentifier = time + 1
                dataset.NumberOfTemporalPositions = times
            dataset.EchoNumbers = echo + 1
            if affines is not None:
                _locate(dataset, affines[index["slice"]], across, down, {through: index[through]})
            pixels = np.rint(magnitude(index) / float(dataset.RescaleSlope))
            dataset.PixelData = pixels.astype("<u2").tobytes()
            _save(dataset, folder / f"{number:06}.dcm")


def _image_plane(sizes: Mapping[str, int]) -> tuple[str, str]:
    """The axes that run along a row and down a column: x and y, unless one of them is flat."""
    long = sorted(SPATIAL_AXES, key=lambda axis: sizes.get(axis, 1) == 1)
    across, down = sorted(long[:2])
    return across, down


def _time_axes(sizes: Mapping[str, int]) -> list[str]:
    return [axis for axis in sizes if axis not in (*SPATIAL_AXES, "slice", *ECHO_AXES)]


def _planes(
    sizes: Mapping[str, int], through: str, slices: Sequence[int]
) -> Iterator[tuple[int, int, dict[str, int]]]:
    """Each image's time point, echo and index: slices within echoes within frames."""

    def indices(axes: list[str]) -> Iterator[dict[str, int]]:
        for index in np.ndindex(*(sizes[axis] for axis in axes)):
            yield dict(zip(axes, index, strict=True))

    for time, frame in enumerate(indices(_time_axes(sizes))):
        for echo, contrast in enumerate(indices([axis for axis in ECHO_AXES if axis in sizes])):
            for number in slices:
                for depth in range(sizes.get(through, 1)):
                    yield time, echo, frame | contrast | {"slice": number, through: depth}


def _series(peak: float, located: bool) -> Any:
    """What all the images share. Nothing in it comes from the scan's file."""
    from pydicom import Dataset, FileMetaDataset, uid

    from l0dist import __version__

    dataset: Any = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    dataset.file_meta.ImplementationClassUID = uid.UID(IMPLEMENTATION_UID)
    dataset.file_meta.ImplementationVersionName = "L0DIST"
    dataset.update(dict.fromkeys(_EMPTY, ""))
    dataset.SpecificCharacterSet = "ISO_IR 192"
    dataset.StudyInstanceUID, dataset.SeriesInstanceUID = _new_uid(), _new_uid()
    dataset.Modality, dataset.SeriesNumber = "MR", 1
    dataset.ImageType = ["DERIVED", "SECONDARY", "OTHER"]
    dataset.ContentQualification = "RESEARCH"
    dataset.SeriesDescription = "l0dist, research only"
    dataset.DerivationDescription = "The magnitude of a reconstruction from k-space by l0dist"
    dataset.SoftwareVersions = f"l0dist {__version__}"
    if located:
        dataset.SOPClassUID = uid.MRImageStorage
        dataset.FrameOfReferenceUID = _new_uid()
        dataset.ScanningSequence, dataset.SequenceVariant = "RM", "NONE"  # Research mode.
        dataset.update(dict.fromkeys(_EMPTY_IN_MR, ""))
    else:
        dataset.SOPClassUID = uid.SecondaryCaptureImageStorage
        dataset.ConversionType, dataset.PatientOrientation = "WSD", ""
        dataset.SeriesDescription += ", orientation unknown"

    dataset.SamplesPerPixel, dataset.PhotometricInterpretation = 1, "MONOCHROME2"
    dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 16, 16, 15
    dataset.PixelRepresentation = 0
    peak = peak or 1.0
    dataset.RescaleSlope, dataset.RescaleIntercept = _decimals(peak / _BRIGHTEST), 0
    dataset.RescaleType = "US"  # Unspecified units.
    dataset.WindowCenter, dataset.WindowWidth = _decimals(peak / 2), _decimals(peak)
    # The default function is made for whole numbers, and forbids a width under 1.
    dataset.VOILUTFunction = "LINEAR_EXACT"
    return dataset


def _locate(
    dataset: Any, affine: np.ndarray, across: str, down: str, index: Mapping[str, int]
) -> None:
    steps = affine[:3, [SPATIAL_AXES.index(across), SPATIAL_AXES.index(down)]].T
    directions = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    corner = affine[:3] @ [*(index.get(axis, 0) for axis in SPATIAL_AXES), 1]
    dataset.ImageOrientationPatient = _decimals(*directions.ravel().round(9))
    dataset.ImagePositionPatient = _decimals(*corner.round(6))
    dataset.SliceLocation = _decimals(round(corner @ np.cross(*directions), 6))


def _save(dataset: Any, path: Path) -> None:
    dataset.SOPInstanceUID = dataset.file_meta.MediaStorageSOPInstanceUID = _new_uid()
    with path.open("wb") as file:
        dataset.save_as(file, enforce_file_format=True)
        file.flush()
        os.fsync(file.fileno())


def _new_uid() -> str:
    from pydicom.uid import generate_uid

    return generate_uid(prefix=None)


def _decimals(*values: float) -> str:
    """DICOM's decimal strings, of at most 16 characters each."""
    return "\\".join(f"{value + 0.0:.9g}" for value in values)
