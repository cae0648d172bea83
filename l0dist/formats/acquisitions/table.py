"""The table of acquisitions: a row for each readout, which says what it is and where it belongs."""

import numpy as np


def _flags(*numbers: int) -> np.uint64:
    return np.uint64(sum(1 << (number - 1) for number in numbers))


# Flags are numbered as in ISMRMRD.
NOISE, CALIBRATION, CALIBRATION_AND_IMAGING, REVERSED = map(_flags, (19, 20, 21, 22))
#: Navigators, phase correction, feedback, dummy scans, surface-coil scans, phase stabilisation.
NOT_IMAGING = _flags(23, 24, 26, 27, 28, 29, 30, 31)

#: The counters that tell separate images apart, in the order of the scan's axes.
COUNTERS = ("repetition", "set", "phase", "contrast", "slice")

HEAD = np.dtype(
    [
        ("row", "i8"),  # By which `Records` finds the samples. It rises down the table.
        ("flags", "u8"),
        ("coils", "i4"),
        ("samples", "i4"),
        ("discard_pre", "i4"),
        ("discard_post", "i4"),
        ("centre", "i4"),  # The sample at k = 0, counted as they are stored; 0 if unknown.
        ("dwell", "f4"),
        ("dimensions", "i4"),  # Of its stored trajectory.
        ("encoding", "i4"),
        *((name, "i4") for name in ("y", "z", "average", *COUNTERS)),
    ]
)


def has(heads: np.ndarray, flags: np.uint64) -> np.ndarray:
    return heads["flags"] & flags != 0
