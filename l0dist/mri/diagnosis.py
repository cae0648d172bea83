"""Warnings about a finished image, from what its blocks found."""

from collections.abc import Mapping, Sequence


def diagnose(blocks: Sequence[Mapping[str, float]]) -> list[str]:
    """Notes for the user, given each block's `choices`."""
    notes = []
    if bare := [number for number, found in enumerate(blocks) if found.get("uncalibrated")]:
        notes.append(
            f"warning: {_listed(bare, len(blocks))} had no fully sampled centre for coil maps, "
            "and were only zero-filled"
        )
    if spiked := [number for number, found in enumerate(blocks) if found.get("spikes")]:
        most = max(found.get("spikes", 0) for found in blocks)
        notes.append(
            f"warning: left out spikes in k-space, up to {most:g} a block, in "
            f"{_listed(spiked, len(blocks))}"
        )
    return notes


def _listed(numbers: Sequence[int], count: int) -> str:
    shown = ", ".join(map(str, numbers[:5])) + ", ..." * (len(numbers) > 5)
    return f"{len(numbers)} of {count} blocks ({shown})"
