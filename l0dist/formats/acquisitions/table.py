"""The table of acquisitions: a row for each readout, which says what it is and where it belongs."""

from collections.abc import Sequence

import numpy as np


def _flags(*numbers: int) -> np.uint64:
    return np.uint64(sum(1 << (number - 1) for number in numbers))


# Flags are numbered as in ISMRMRD.
NOISE, CALIBRATION, CALIBRATION_AND_IMAGING, REVERSED = map(_flags, (19, 20, 21, 22))
#: Navigators, phase correction, feedback, dummy scans, surface-coil scans, phase stabilisation.
NOT_IMAGING = _flags(23, 24, 26, 27, 28, 29, 30, 31)

#: The counters that tell separate images apart, in the order of the scan's axes.
COUNTERS = ("repetition", "set", "phase", "contrast", "slice")
#: Counters that a sequence may use for separate images, or for its own bookkeeping.
USER_COUNTERS = tuple(f"user{number}" for number in range(8))

HEAD = np.dtype(
    [
        ("row", "i8"),  # By which `Records` finds the samples. It rises down the table.
        ("flags", "u8"),
        ("coils", "i4"),
        ("samples", "i4"),
        ("discard_pre", "i4"),
        ("discard_post", "i4"),
        ("centre", "i4"),  # The sample at k = 0, once a reversed readout is turned round.
        ("centre_y", "u2"),  # The line and partition at k = 0. All three are 0 if unknown.
        ("centre_z", "u2"),
        ("dwell", "f4"),
        ("dimensions", "i4"),  # Of its stored trajectory.
        ("encoding", "i4"),
        *((name, "i4") for name in ("y", "z", "average", *COUNTERS)),
        *((name, "u2") for name in USER_COUNTERS),
        ("position", "f4", 3),  # Of the middle of its slice or slab: millimetres in LPS.
        ("directions", "f4", (3, 3)),  # Read, phase and slice; zeros if unknown.
    ]
)


def has(heads: np.ndarray, flags: np.uint64) -> np.ndarray:
    return heads["flags"] & flags != 0


def group_numbers(heads: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """For each readout, a number from 0 that it shares with those that agree in these fields."""
    numbers = np.zeros(len(heads), np.int64)
    for name in names:
        values = heads[name].astype(np.int64)
        if len(values) and (span := int(np.ptp(values))):
            combined = numbers * (span + 1) + values - values.min()
            numbers = np.unique(combined, return_inverse=True)[1]
    return numbers
