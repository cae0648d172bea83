"""Formats that we know but do not read, each with the way to one that we do."""

from collections.abc import Collection
from itertools import islice
from pathlib import Path

from l0dist.errors import InputError

_GE = "which is not read: convert it to ISMRMRD with ge_to_ismrmrd"
_BRUKER = (
    "it is Bruker ParaVision data, which is not read: convert its scan folder to ISMRMRD with "
    "bruker_to_ismrmrd or MRIReco.jl"
)
_DICOM = (
    "not raw data: export the raw data from the scanner or, to simulate a scan of the image, "
    "convert it to NIfTI with dcm2niix"
)
_BRUKER_DATA = ("fid", "ser", "rawdata", "2dseq")


def refuse_file(path: Path, start: bytes) -> None:
    """Raise an error that names the format, if the file's start or neighbours give it away."""
    ending = path.suffix.lower()
    if start.startswith(b"DICM", 128):
        raise InputError(f"it is a DICOM image, {_DICOM}")
    if b"\0" in start[:512] and (b"GE_MED_NMR" in start[:512] or b"INVALIDNMR" in start[:512]):
        raise InputError(f"it is a GE P-file, {_GE}")
    if start.startswith((b"yardl", b'{"yardl"')):
        raise InputError(
            "it is MRD version 2, which is not read: convert it to ISMRMRD (version 1) with the "
            "mrd project's mrd_to_ismrmrd"
        )
    parameters = start.startswith(b"##TITLE=") and (b"ParaVision" in start or b"Bruker" in start)
    if parameters or (path.stem in _BRUKER_DATA and _holds_bruker(path.parent) and b"\0" in start):
        raise InputError(_BRUKER)
    if ending in (".raw", ".lab", ".sin") and all(
        path.with_suffix(other).is_file() for other in (".raw", ".lab")
    ):
        raise InputError(
            "it is Philips .raw/.lab data, which is not read: convert it to ISMRMRD with "
            "philips_to_ismrmrd, or export .data/.list"
        )


def refuse_folder(path: Path) -> None:
    if _holds_bruker(path) or ((path / "subject").is_file() and any(path.glob("*/acqp"))):
        raise InputError(_BRUKER)
    for member in islice(filter(Path.is_file, path.iterdir()), 8):
        if member.suffix.lower() in (".dcm", ".ima") or member.name == "DICOMDIR":
            raise InputError(f"it is a folder of DICOM images, {_DICOM}")


def refuse_hdf5(names: Collection[str]) -> None:
    if any(
        name.rpartition("/")[2] in ("DownloadData.xml", "StorageMetaData.xml") for name in names
    ):
        raise InputError(f"it is a GE ScanArchive, {_GE}")


def _holds_bruker(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("acqp", "method", "visu_pars"))
