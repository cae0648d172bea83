"""Choosing among the arrays of a file."""

import math
import re
from collections.abc import Sequence
from typing import Any

from l0dist.errors import InputError
from l0dist.formats.contents import Contents, describe, loaded_if_small, printable
from l0dist.formats.infer.spectrum import find_peaks
from l0dist.formats.lazy import long_axes

#: What people call things, in lower case and without punctuation.
KSPACE = ("kspace", "ksp", "kdata", "kspacedata", "raw", "rawdata", "data")
MASK = ("mask", "samplingmask", "pattern", "sampling")
MAPS = ("maps", "map", "smaps", "smap", "mps", "sens", "sensitivities", "sensmaps", "csm", "b1")
TRAJECTORY = ("traj", "trajectory", "ktraj", "k", "coord", "coords", "kloc")
DENSITY = ("dcf", "density", "w", "weights", "dcomp")
REFERENCE = ("calib", "calibration", "acs", "kcalib", "refscan")
_OTHER = (*MASK, *MAPS, *TRAJECTORY, *DENSITY, *REFERENCE, "noise", "image", "img", "im")


class NoKspaceError(InputError):
    """The file is sound, but holds something else."""


def called(contents: Contents, usual: Sequence[str]) -> list[str]:
    """The arrays whose own name, whatever struct or group holds them, is one of `usual`."""
    return [name for name in contents.arrays if _plain(name) in usual]


def mentions(name: str, words: Sequence[str]) -> bool:
    return any(word in _plain(name) for word in words)


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", re.split(r"[./]", name)[-1].lower())


def find_variable(contents: Contents, variable: str) -> str:
    """The full name of the array that a user names; struct.field and group/name are alike."""
    if variable in contents.arrays:
        return variable
    ending = "/" + variable.replace(".", "/").strip("/")
    paths = {name: "/" + name.replace(".", "/") for name in contents.arrays}
    matches = [name for name, path in paths.items() if path == ending]
    matches = matches or [name for name, path in paths.items() if path.endswith(ending)]
    if len(matches) != 1:
        raise InputError(
            f"the variable {variable!r} names {'several' if matches else 'none'} of its arrays: "
            f"{contents.listing(matches or None)}"
        )
    return matches[0]


def choose_array(
    contents: Contents, variable: str | None, usual: Sequence[str], advice: str
) -> str:
    """The array that is named, has a usual name, or is the only one that is not a scalar."""
    if variable is not None:
        return find_variable(contents, variable)
    names = list(contents.arrays)
    arrays = [name for name in names if math.prod(contents.arrays[name].shape) > 1]
    partly = [name for name in arrays if mentions(name, [word for word in usual if len(word) > 3])]
    for choices in (names, called(contents, usual), arrays, partly):
        if len(choices) == 1:
            return choices[0]
    if not names:
        raise InputError("it holds no numeric array")
    raise InputError(f"it holds several arrays: {contents.listing()}; choose one as {advice}")


def choose_calibration(contents: Contents, variable: str | None, advice: str) -> str:
    """The calibration lines: by their name, or as the file's only k-space."""
    found = [name for name, array in contents.arrays.items() if _is_complex(array)]
    if variable is None and len(found) == 1:
        return found[0]
    return choose_array(contents, variable, REFERENCE, advice)


def choose_kspace(contents: Contents, trust_real: bool) -> str:
    """The one array that can be k-space. `trust_real` admits real ones that do not look it."""
    arrays = {
        name: array
        for name, array in contents.arrays.items()
        if long_axes(array.shape) and 0 not in array.shape and not hasattr(array, "nnz")
    }
    names = [name for name, array in arrays.items() if _is_complex(array)]
    if not names:
        names = [name for name in arrays if trust_real or looks_like_kspace(arrays[name], 2)]
    if not names:
        real = "; to take real numbers as k-space, name their --axes" if arrays else ""
        raise NoKspaceError(f"it holds no complex k-space, but {contents.listing()}{real}")
    # Each test narrows the choice, unless it would leave nothing.
    tests = (
        lambda name: len(long_axes(arrays[name].shape)) > 1,
        lambda name: arrays[name].dtype.kind == "c" or _plain(name) in KSPACE,
        lambda name: _plain(name) not in _OTHER or _plain(name) == "k",
        lambda name: looks_like_kspace(arrays[name], 1),
        lambda name: not mentions(name, ("traj",)),
    )
    for test in tests:
        if len(names) > 1:
            names = list(filter(test, names)) or names
    if len(names) > 1 and not looks_like_kspace(arrays[names[0]], 1):
        names = [name for name in names if _plain(name) in KSPACE] or names
    if len(names) > 1:
        raise InputError(
            f"several arrays could be the k-space: {contents.listing(names)}; "
            "choose with --variable"
        )
    return names[0]


def choice_note(contents: Contents, name: str) -> list[str]:
    found = f"took {printable(name)!r} {describe(contents.arrays[name])} as the k-space"
    return [found] if name else []


def holds_pairs(array: Any) -> bool:
    """Whether a real array ends in an axis of real and imaginary parts, as PyTorch users save."""
    return array.dtype.kind in "fi" and len(array.shape) > 2 and array.shape[-1] == 2


def _is_complex(array: Any) -> bool:
    return array.dtype.kind == "c" or (holds_pairs(array) and looks_like_kspace(array, 2))


def looks_like_kspace(array: Any, peaks: int) -> bool:
    """Whether the energy has a sharp peak along at least so many axes."""
    return sum(peak.sharp for peak in find_peaks(loaded_if_small(array))) >= peaks
