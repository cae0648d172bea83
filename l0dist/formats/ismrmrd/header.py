"""The few numbers that we take from the XML header. Its text, which may name a patient, stays."""

import math
import re
from typing import Any
from xml.etree import ElementTree

from l0dist.errors import InputError
from l0dist.formats import hdf5
from l0dist.formats.acquisitions.header import Encoding, Header, Space
from l0dist.mri.scan import SPATIAL_AXES

_STEPS = {"y": "kspace_encoding_step_1", "z": "kspace_encoding_step_2"}
_VENDORS = {"siemens": "siemens", "philips": "philips", "ge": r"^ge(ms|hc)?\b|general electric"}
_MULTIBAND = re.compile(r"(multi_?band|^mb|^sms)_?factor|^multi_?band$|slice_?acceleration")


def read_header(dataset: Any, notes: list[str]) -> Header:
    text = ""
    if getattr(dataset, "shape", None) is not None:
        hdf5.check_stored(dataset)
        text = hdf5.text_of(dataset[()]).strip("\x00\ufeff \t\r\n")
    if not text:
        notes.append("it has no XML header, so sizes come from the data")
        return Header()
    return parse_header(text)


def parse_header(text: str) -> Header:
    if "<!DOCTYPE" in text:  # Entities can expand without bound, and ISMRMRD has no use for them.
        raise InputError("its XML header has a document type declaration, which is not allowed")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        line = error.position[0]
        raise InputError(f"its XML header is damaged or truncated at line {line}") from None
    bandwidth = _number(root, "acquisitionSystemInformation", "relativeReceiverNoiseBandwidth")
    multiband = any(
        _MULTIBAND.search(_text(parameter, "name")) and _number(parameter, "value") > 1
        for parameter in root.iterfind("{*}userParameters/*")
    )
    encodings = tuple(_encoding(element, multiband) for element in root.findall("{*}encoding"))
    return Header(encodings, bandwidth or 1.0, _vendor(root))


def _vendor(root: ElementTree.Element) -> str:
    name = _text(root, "acquisitionSystemInformation", "systemVendor")
    known = (vendor for vendor, pattern in _VENDORS.items() if re.search(pattern, name))
    return next(known, "other" if name else "")


def _encoding(element: ElementTree.Element, multiband: bool) -> Encoding:
    def limits(name: str) -> dict[str, int]:
        found = {axis: _number(element, "encodingLimits", _STEPS[axis], name) for axis in _STEPS}
        return {axis: int(value) for axis, value in found.items() if 1 <= value < 2**16}

    trajectory = _text(element, "trajectory")
    described = _text(element, "trajectoryDescription", "identifier")
    return Encoding(
        acquired=_space(element, "encodedSpace"),
        image=_space(element, "reconSpace"),
        centre=limits("center"),
        last_step=limits("maximum"),
        trajectory=trajectory,
        calibration_mode=_text(element, "parallelImaging", "calibrationMode"),
        echo_planar=trajectory == "epi" or described.endswith("epi"),
        multiband=multiband
        or _number(element, "parallelImaging", "multiband", "multiband_factor") > 1,
    )


def _space(element: ElementTree.Element, name: str) -> Space:
    matrix = {axis: int(_number(element, name, "matrixSize", axis)) for axis in SPATIAL_AXES}
    if max(matrix.values()) >= 2**16:  # The standard's counters have 16 bits.
        raise InputError(f"its header declares the impossible size {max(matrix.values()):.6g}")
    lengths = {axis: _number(element, name, "fieldOfView_mm", axis) for axis in SPATIAL_AXES}
    return Space(
        {axis: size for axis, size in matrix.items() if size},
        {axis: length for axis, length in lengths.items() if 1e-6 < length < 1e6},
    )


def _text(element: ElementTree.Element, *path: str) -> str:
    return element.findtext("/".join(f"{{*}}{name}" for name in path), "").strip().lower()


def _number(element: ElementTree.Element, *path: str) -> float:
    """A positive number; 0 where there is none."""
    try:
        value = float(_text(element, *path))
    except ValueError:
        return 0.0
    return value if math.isfinite(value) and value > 0 else 0.0
