"""What a job works on: a scan or a linear system, to and from a bundle, or from files."""

import os
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.contents import blaming
from l0dist.formats.lazy import LazyArray
from l0dist.formats.reading import read_array
from l0dist.formats.sources import SpokeOrder
from l0dist.mri.pieces import Region
from l0dist.mri.scan import Scan, scan_facts, scan_from
from l0dist.operators.description import array_roles
from l0dist.service.jobs.bundle import Bundle
from l0dist.store.layout import StoredArray
from l0dist.store.problems import StoredProblem, described, is_problem_store, open_problem
from l0dist.store.reading import read

#: Options that are arrays, and their names in a bundle.
ARRAY_OPTIONS = {"x0": "x0", "reference": "truth"}


def pack(subject: Scan | StoredProblem | tuple[Any, Any], **array_options: Any) -> Bundle:
    """A scan, a stored problem or the pair (A, b), with any of ARRAY_OPTIONS."""
    given = {ARRAY_OPTIONS[name]: a for name, a in array_options.items() if a is not None}
    arrays: dict[str, Any] = {name: _dense(array) for name, array in given.items()}
    if isinstance(subject, Scan):
        return Bundle({"scan": scan_facts(subject)}, arrays | subject.arrays)
    if isinstance(subject, StoredProblem):
        problem = subject
        arrays |= {name: _SlabOrder(array) for name, array in problem.arrays.items()}
    else:
        problem = described(*subject)
        arrays |= {name: np.asarray(array) for name, array in problem.arrays.items()}
    several = {} if problem.rhs_axis is None else {"rhs_axis": problem.rhs_axis}
    return Bundle({"operator": problem.description} | several, arrays)


class _SlabOrder(LazyArray):
    """A problem's array, to be sent in the slabs in which it is stored, and will be read."""

    def __init__(self, stored: StoredArray) -> None:
        self.stored, self.shape, self.dtype = stored, stored.shape, stored.dtype
        self.chunks = stored.chunks
        counts = np.divide(stored.shape, stored.chunks)
        self.storage_order = tuple(np.argsort(-counts, kind="stable").tolist())

    def read(self, box: Region) -> np.ndarray:
        return self.stored[box]


def _dense(array: Any) -> np.ndarray:
    return np.atleast_1d(array.toarray() if hasattr(array, "toarray") else array)


def holds_scan(bundle: Bundle) -> bool:
    return "scan" in bundle.content


def unpack_scan(bundle: Bundle) -> Scan:
    with blaming("the job's input"):
        return scan_from(bundle.arrays, bundle.content["scan"])


def unpack_problem(bundle: Bundle) -> StoredProblem:
    """Its large arrays stay on disk."""
    with blaming("the job's input"):
        description = bundle.content["operator"]
        names = ["rhs", *(name for name, _ in array_roles(description))]
        arrays = {name: bundle.arrays[name] for name in names}
        problem = StoredProblem(description, arrays, bundle.content.get("rhs_axis"))
        return problem.with_shapes_checked()


def array_options(bundle: Bundle) -> dict[str, Any]:
    """Those of a problem stay on disk if they are large."""
    found = {option: bundle.arrays.get(name) for option, name in ARRAY_OPTIONS.items()}
    return {
        option: np.asarray(array) if holds_scan(bundle) else array
        for option, array in found.items()
        if array is not None
    }


def gather(
    path: Any, rhs: Any = None, reference: Any = None, x0: Any = None, **reading: Any
) -> Bundle:
    """A scan; a problem store; or, with `rhs`, a matrix and its right-hand side.

    Each may be a file or in memory.
    """
    options = {"reference": _array(reference), "x0": _array(x0, None, "x0", "x")}
    given = {name for name, value in reading.items() if value is not None}
    if rhs is not None:
        if misplaced := given - {"variable"}:
            raise InputError(f"{min(misplaced)} belongs to a scan, not to a linear system")
        system = _array(path, reading.get("variable"), "A"), _array(rhs, None, "b", "y")
        return pack(system, **options)
    if isinstance(path, str | os.PathLike):
        if is_problem_store(path):
            if given:
                raise InputError(f"{min(given)} belongs to a scan, not to a stored problem")
            return pack(open_problem(path), **options)
        named = reading.get("trajectory")
        if isinstance(named, str) and named in tuple(SpokeOrder):
            # Files come here by absolute paths, so the working folder is never looked in.
            reading["trajectory"] = SpokeOrder(named)
        return pack(read(path, **reading), **options)
    if not isinstance(path, Scan):
        raise InputError(
            f"a job takes a Scan, its file or a pair (A, b), not {type(path).__name__}"
        )
    if given:
        raise InputError(f"{min(given)} is for reading a file: give it to Scan instead")
    return pack(path, **options)


def _array(source: Any, variable: str | None = None, *usual: str) -> Any:
    is_path = isinstance(source, str | os.PathLike)
    return read_array(source, variable, usual=usual) if is_path else source
