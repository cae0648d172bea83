"""What a file says about its acquisitions as a whole: sizes, limits and kinds, never text."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Space:
    """Only the sizes that are stated and positive."""

    matrix: Mapping[str, int] = field(default_factory=dict)
    field_of_view: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Encoding:
    acquired: Space = Space()
    image: Space = Space()
    #: The step at k = 0, and the last step, along y and z.
    centre: Mapping[str, int] = field(default_factory=dict)
    last_step: Mapping[str, int] = field(default_factory=dict)
    trajectory: str = ""
    calibration_mode: str = ""
    echo_planar: bool = False
    #: Whether several slices were excited at once.
    multiband: bool = False

    @property
    def thickness(self) -> float | None:
        """Of a 2-D slice."""
        return self.image.field_of_view.get("z") or self.acquired.field_of_view.get("z")

    def voxel_size(self, grid: Mapping[str, int]) -> dict[str, float]:
        """Millimetres on a grid that spans the acquired field of view, and a slice's thickness."""
        lengths = self.acquired.field_of_view
        sizes = {axis: lengths[axis] / size for axis, size in grid.items() if axis in lengths}
        thickness = self.thickness
        return sizes | ({"slice": thickness} if sizes and thickness and "z" not in grid else {})


@dataclass(frozen=True)
class Header:
    encodings: tuple[Encoding, ...] = ()
    #: The receiver's noise bandwidth, relative to the sampling rate.
    noise_bandwidth: float = 1.0
    #: "siemens", "ge", "philips" or "other"; empty if the file does not say.
    vendor: str = ""

    def encoding(self, number: int) -> Encoding:
        return self.encodings[number] if number < len(self.encodings) else Encoding()
