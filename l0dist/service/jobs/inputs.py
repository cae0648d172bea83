"""What a job works on: a scan or a linear system, to and from a bundle, or from files."""

import os
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.contents import blaming
from l0dist.formats.reading import read_array
from l0dist.formats.sources import SpokeOrder
from l0dist.mri.scan import Scan, scan_facts, scan_from
from l0dist.service.jobs.bundle import Bundle
from l0dist.store.reading import read

#: Options that are arrays, and their names in a bundle.
ARRAY_OPTIONS = {"x0": "x0", "reference": "truth"}


def pack(subject: Scan | tuple[Any, Any], **array_options: Any) -> Bundle:
    """A scan, or the pair (A, b), with any of ARRAY_OPTIONS."""
    arrays = {ARRAY_OPTIONS[name]: _dense(a) for name, a in array_options.items() if a is not None}
    if isinstance(subject, Scan):
        return Bundle({"scan": scan_facts(subject)}, arrays | subject.arrays)

    from l0dist.service.jobs.operators import describe
    from l0dist.solvers.problem import make_problem

    problem = make_problem(*subject)
    arrays["rhs"] = problem.data
    return Bundle({"operator": describe(problem.operator, arrays)}, arrays)


def _dense(array: Any) -> np.ndarray:
    return np.atleast_1d(array.toarray() if hasattr(array, "toarray") else array)


def holds_scan(bundle: Bundle) -> bool:
    return "scan" in bundle.content


def unpack_scan(bundle: Bundle) -> Scan:
    with blaming("the job's input"):
        return scan_from(bundle.arrays, bundle.content["scan"])


def unpack_system(bundle: Bundle) -> tuple[Any, np.ndarray]:
    from l0dist.service.jobs.operators import build

    with blaming("the job's input"):
        operator = build(bundle.content["operator"], bundle.arrays)
        return operator, np.asarray(bundle.arrays["rhs"])


def array_options(bundle: Bundle) -> dict[str, np.ndarray]:
    names = ARRAY_OPTIONS.items()
    return {
        option: np.asarray(bundle.arrays[name]) for option, name in names if name in bundle.arrays
    }


def gather(
    path: Any, rhs: Any = None, reference: Any = None, x0: Any = None, **reading: Any
) -> Bundle:
    """A scan; or, with `rhs`, a matrix and its right-hand side. Each may be a file or in memory."""
    options = {"reference": _array(reference), "x0": _array(x0, None, "x0", "x")}
    given = {name for name, value in reading.items() if value is not None}
    if rhs is not None:
        if misplaced := given - {"variable"}:
            raise InputError(f"{min(misplaced)} belongs to a scan, not to a linear system")
        system = _array(path, reading.get("variable"), "A"), _array(rhs, None, "b", "y")
        return pack(system, **options)
    if isinstance(path, str | os.PathLike):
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
