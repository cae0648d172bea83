"""Noticing that k-space given without axis names is not in the default order, coil,y,x."""

from typing import Any

import numpy as np

from l0dist.errors import InputError

#: How many times the energy at k = 0 exceeds that far from it, at the least.
_PEAK = 12


def check_coils_first(kspace: Any) -> None:
    """Refuse a 3-D array in memory whose first axis is k-space and whose second or last is not."""
    if not isinstance(kspace, np.ndarray) or kspace.ndim != 3 or kspace.shape[0] < 16:
        return
    with np.errstate(all="ignore"):
        energy = np.nan_to_num(np.square(np.abs(kspace), dtype=np.float64), posinf=0)
    first, second, last = (
        _peaks_in_the_middle(energy.sum(axis=others)) for others in ((1, 2), (0, 2), (0, 1))
    )
    if first and second != last and kspace.shape[2 if second else 1] <= 128:
        likely = "y,x,coil" if second else "y,coil,x"
        raise InputError(
            f"k-space of shape {kspace.shape} does not have its coils first, as the default axes "
            f'coil,y,x say: name its axes, perhaps Scan(kspace, "{likely}")'
        )


def _peaks_in_the_middle(profile: np.ndarray) -> bool:
    size, position = len(profile), int(profile.argmax())
    if size < 16 or not profile.any() or abs(position - size // 2) > size // 16:
        return False
    return bool(profile[position] > _PEAK * np.quantile(profile[profile > 0], 0.4))
