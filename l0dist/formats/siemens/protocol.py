"""The few numbers that we take from a protocol. Its text, which names the patient, stays."""

import math
import re
from typing import Any

from l0dist.errors import InputError
from l0dist.formats.acquisitions.header import Encoding, Space
from l0dist.formats.siemens.blocks import twixtools

_TRAJECTORIES = {2: "radial", 4: "spiral", 8: "propeller"}
_CALIBRATION_MODES = {2: "embedded", 128: "embedded", 4: "separate", 8: "separate"}
_CALIBRATION_MODES |= {256: "separate", 16: "interleaved", 32: "interleaved", 64: "interleaved"}


class Protocol:
    """A measurement's settings, in Siemens' two notations: ASCCONV and XProtocol."""

    def __init__(self, stored: bytes) -> None:
        self._text = stored.decode("latin1")

    def setting(self, name: str) -> float:
        """A positive number from ASCCONV; 0 where there is none."""
        found = re.search(rf"\n{re.escape(name)}[ \t]*=[ \t]*([-+.\w]{{1,40}})", self._text)
        key = name.rpartition(".")[2].partition("[")[0].removeprefix("a")
        return _positive(found and twixtools("twixprot").try_cast(found[1], key))

    def parameter(self, name: str) -> float:
        """The first positive number that XProtocol gives a name; 0 where there is none."""
        pattern = rf'<Param(?:Long|Double)\."{name}">\s{{0,99}}{{[^}}]{{0,200}}}}'
        parse = twixtools("twixprot").parse_xprot
        values = (_positive(parse(text).get(name)) for text in re.findall(pattern, self._text)[:9])
        return next(filter(None, values), 0.0)

    @property
    def dwell(self) -> float:
        """Microseconds between samples."""
        return self.setting("sRXSPEC.alDwellTime[0]") / 1000

    @property
    def from_pulseq(self) -> bool:
        pattern = r"\ntSequenceFileName[ \t]*=[^\n]{0,200}(?i:pulseq|external)"
        return bool(re.search(pattern, self._text))

    @property
    def from_xa(self) -> bool:
        return "syngo MR XA" in self._text

    def encoding(self) -> Encoding:
        base = self._size("lBaseResolution")
        read, phase, depth = (
            self.setting(f"sSliceArray.asSlice[0].{name}")
            for name in ("dReadoutFOV", "dPhaseFOV", "dThickness")
        )
        if not (base and read and phase):
            raise InputError("it is damaged: its protocol states no matrix or field of view")
        factor = self.parameter("flReadoutOSFactor") or 2
        matrix = {"x": base, "y": round(base * phase / read)}
        lengths = {"x": read, "y": phase, "z": depth}
        encoded = {"x": round(base * factor), "y": self._size("lPhaseEncodingLines")}
        spans = {"x": read * factor, "y": phase * (1 + self._phase_oversampling()), "z": depth}
        if self.setting("sKSpace.ucDimension") == 4:
            matrix["z"], encoded["z"] = self._size("lImagesPerSlab"), self._size("lPartitions")
            spans["z"] *= 1 + self.setting("sKSpace.dSliceOversamplingForDialog")
        return Encoding(
            acquired=_space(encoded, spans),
            image=_space(matrix, lengths),
            trajectory=_TRAJECTORIES.get(int(self.setting("sKSpace.ucTrajectory")), "cartesian"),
            calibration_mode=_CALIBRATION_MODES.get(int(self.setting("sPat.ucRefScanMode")), ""),
            multiband=self.setting("sSliceAcceleration.lMultiBandFactor") > 1,
        )

    def _size(self, name: str) -> int:
        return int(self.setting(f"sKSpace.{name}"))

    def _phase_oversampling(self) -> float:
        stated = self.setting("sKSpace.dPhaseOversamplingForDialog")
        stated = stated or self.parameter("phaseOversampling")
        transformed, kept = self.parameter("iPEFTLength"), self.parameter("NImageLins")
        return stated or (transformed / kept - 1 if 0 < kept < transformed else 0)


def _space(matrix: dict[str, int], lengths: dict[str, float]) -> Space:
    if max(matrix.values()) >= 2**16:
        raise InputError(f"its protocol declares the impossible size {max(matrix.values())}")
    return Space(
        {axis: size for axis, size in matrix.items() if size},
        {axis: length for axis, length in lengths.items() if length},
    )


def _positive(value: Any) -> float:
    number = isinstance(value, int | float) and math.isfinite(value)
    return float(value) if number and 1e-6 < value < 1e9 else 0.0
