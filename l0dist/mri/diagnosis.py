"""Warnings about a finished image, from what its blocks found."""

import math
from collections.abc import Mapping, Sequence

# A block is suspect if its residual is this many times the noise, and what the noise does not
# account for is this share of the data. Sound coil maps leave up to half that share. A second set
# of maps takes up their errors, and much of what motion does too, so then half as much is allowed.
_MISFIT, _EXCESS = 1.5, 0.06

Choices = Mapping[str, float]


def diagnose(blocks: Sequence[Choices]) -> list[str]:
    """Notes for the user, given each block's `choices`."""
    notes = []
    if bare := [number for number, found in enumerate(blocks) if found.get("uncalibrated")]:
        notes.append(
            f"warning: there is no fully sampled centre for coil maps{_where(bare, len(blocks))}, "
            "so that is only zero-filled"
        )
    if spiked := [number for number, found in enumerate(blocks) if found.get("spikes")]:
        most = max(blocks[number]["spikes"] for number in spiked)
        notes.append(
            f"warning: left out {most:g} or fewer spikes in k-space{_where(spiked, len(blocks))}; "
            "if the object is periodic, use --set spikes=keep"
        )
    if unexplained := [number for number, found in enumerate(blocks) if _is_suspect(found)]:
        worst = max(blocks[number]["misfit"] for number in unexplained)
        notes.append(
            f"warning: the image does not explain the data{_where(unexplained, len(blocks))}: what "
            f"is left is up to {worst:.2g} times the noise. The usual causes are motion, wrong "
            "axes, coil maps or calibration lines that belong to another position, a wrong "
            "trajectory, EPI ghosts, and too high a weight"
        )
    return notes


def _is_suspect(found: Choices) -> bool:
    misfit, allowed = found.get("misfit", 0), _EXCESS / found.get("map_sets", 1)
    return misfit > _MISFIT and found.get("unexplained", 0) * math.sqrt(1 - misfit**-2) > allowed


def _where(numbers: Sequence[int], count: int) -> str:
    shown = ", ".join(map(str, numbers[:5])) + ", ..." * (len(numbers) > 5)
    return f" in {len(numbers)} of {count} blocks ({shown})" if count > 1 else ""
