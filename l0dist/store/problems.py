"""The problem store: b, and A as a description of our operators with its arrays. No pickles."""

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.lazy import LazyArray
from l0dist.mri.pieces import Region, piece_shape, regions
from l0dist.operators.base import Operator, Shape, floating
from l0dist.operators.description import Description, array_roles, build, describe, outline
from l0dist.operators.outline import factors
from l0dist.store.layout import commit, committed_kind, create_array, open_array, read_marker
from l0dist.store.locations import DamagedStoreError, Location, absolute, children, join
from l0dist.store.overlap import check_not_source
from l0dist.store.publishing import check_destination, published

KIND, VERSION = "problem", 1
_CHUNK_BYTES = 2 << 20
_PIECE_BYTES = 16 << 20
# About the entries in a slab of a coupled solve.
_SLAB_ENTRIES = 2**20
_VECTORS = {"rhs": "b", "x0": "x0", "truth": "the reference"}
_LABELS = _VECTORS | {"mask": "the mask", "maps": "a coil map"}


@dataclass(frozen=True)
class StoredProblem:
    """Ax ≈ b, with arrays that stay where they are until they are indexed."""

    description: Description
    #: "rhs", perhaps "x0" and "truth", and those that the description names.
    arrays: Mapping[str, Any]
    #: With several right-hand sides, "rhs" has them along its first axis, and the user's b and x
    #: have them along this one: 0 or −1.
    rhs_axis: int | None = None

    @property
    def count(self) -> int:
        return 1 if self.rhs_axis is None else self.arrays["rhs"].shape[0]

    def operator(self) -> Operator:
        return build(self.description, self.arrays)

    def outline(self) -> Operator:
        return outline(self.description, self.arrays)

    def data(self, number: int = 0) -> Any:
        """One right-hand side."""
        return self.arrays["rhs"] if self.rhs_axis is None else Member(self.arrays["rhs"], number)

    def with_shapes_checked(self) -> "StoredProblem":
        """For one that `described` did not make. A lone b in memory may be flat."""
        data, wanted = self.arrays["rhs"], self.outline().output_shape
        if self.rhs_axis is None and isinstance(data, np.ndarray) and _is_one(data.shape, wanted):
            return replace(self, arrays={**self.arrays, "rhs": data.reshape(wanted)})
        shape = tuple(data.shape)
        fits = shape[self.rhs_axis is not None :] == wanted and self.count
        if not fits or self.rhs_axis not in (None, 0, -1):
            raise InputError(f"b has shape {shape}, but the operator gives shape {wanted}")
        return self

    def pieces(self) -> Iterator["Piece"]:
        """Parts of bounded size that cover every array."""
        roles = dict(array_roles(self.description)) | {name: name for name in _VECTORS}
        for name in sorted(roles.keys() & self.arrays.keys()):
            array = self.arrays[name]
            if 0 in array.shape:  # A sparse matrix of zeros.
                continue
            for region in regions(array.shape, piece_shape(array, size=_PIECE_BYTES)):
                yield Piece(name, roles[name], array, region)

    def fingerprint(self, examined: Iterable[tuple["Piece", "Findings"]]) -> str:
        """A digest of the whole problem, from what was found in all its pieces, in any order."""
        found = [(piece, findings) for piece, findings in examined]
        masks = {piece.name for piece, _ in found if piece.role == "mask"}
        if masks - {piece.name for piece, findings in found if findings.any}:
            raise InputError("the mask is empty: it marks no sample as measured")
        digests = sorted(f"{piece.name} {piece.region} {each.digest}" for piece, each in found)
        text = json.dumps([self.description, self.rhs_axis, digests], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()


class Findings(NamedTuple):
    digest: str
    any: bool


@dataclass(frozen=True, eq=False)
class Piece:
    name: str
    role: str
    array: Any
    region: Region

    def examine(self) -> Findings:
        """Read it, and refuse values that no problem can have."""
        values = np.ascontiguousarray(self.array[self.region])
        if not np.isfinite(values).all():
            raise InputError(f"{_LABELS.get(self.role, 'the matrix')} holds NaN or Inf")
        if self.role == "mask" and not np.array_equal(values, values != 0):
            raise InputError("a mask holds only 0 and 1")
        digest = hashlib.sha256(values.reshape(-1).view(np.uint8).data).hexdigest()
        return Findings(f"{values.dtype} {digest}", bool(values.any()))


class Member(LazyArray):
    """One entry along an array's first axis."""

    def __init__(self, stack: Any, number: int) -> None:
        self.stack, self.number = stack, number
        self.shape, self.dtype = tuple(stack.shape[1:]), np.dtype(stack.dtype)
        self.storage_order = tuple(range(self.ndim))
        self.chunks = getattr(stack, "chunks", None) and stack.chunks[1:]

    def read(self, box: Region) -> np.ndarray:
        return np.asarray(self.stack[(self.number, *box)])


def described(A: Any, b: Any) -> StoredProblem:
    """The problem as it would be stored. No Dask array is computed."""
    arrays: dict[str, Any] = {}
    description = describe(A, arrays)
    for name, role in array_roles(description):
        _check_known_size(arrays[name], _LABELS.get(role, "the matrix"))
        if role == "matrix":
            arrays[name] = _in_floating_point(arrays[name])
    arrays["rhs"], axis = _right_hand_sides(b, outline(description, arrays).output_shape)
    return StoredProblem(description, arrays, axis)


def write_problem(location: Location, A: Any, b: Any, overwrite: bool = False) -> None:
    """Store a problem of any size, whole or not at all."""
    check_destination(location, overwrite)
    problem = described(A, b)
    check_not_source(location, *problem.arrays.values(), folder=True)
    roles = dict(array_roles(problem.description))
    with published(location, overwrite) as place:
        stored = {}
        for name, array in problem.arrays.items():
            role = roles.get(name, name)
            chunks = _chunks(problem, array, role)
            # A mask, and a b that is zero off one, shrink; other numbers are noise to a compressor.
            compress = role == "mask" or (role == "rhs" and "mask" in roles.values())
            stored[name] = create_array(
                join(place, name), array.shape, array.dtype, chunks, compress=compress
            )
            _copy(array, stored[name])
        # Reading it back also shows that workers which wrote it share this file system.
        written = StoredProblem(problem.description, stored, problem.rhs_axis)
        written.fingerprint((piece, piece.examine()) for piece in written.pieces())
        content = {"operator": problem.description, "rhs_axis": problem.rhs_axis}
        commit(place, KIND, VERSION, content)


def open_problem(location: Location) -> StoredProblem:
    if not children(location):
        raise InputError(f"{location} is not a problem store: make one with l0dist.write")
    marker = read_marker(location, KIND, VERSION)
    try:
        names = ["rhs", *(name for name, _ in array_roles(marker["operator"]))]
        if strange := set(names) - set(children(location)):
            raise KeyError(min(strange))
        arrays = {name: open_array(join(location, name)) for name in names}
        return StoredProblem(marker["operator"], arrays, marker["rhs_axis"]).with_shapes_checked()
    except (KeyError, TypeError, AttributeError) as error:
        raise DamagedStoreError(f"{absolute(location)} is damaged: {error!r}") from error


def is_problem_store(location: Location) -> bool:
    with suppress(OSError, DamagedStoreError):  # Whoever opens it will say what is wrong.
        return "zarr.json" in children(location) and committed_kind(location) == KIND
    return False


def slab_chunks(shape: Sequence[int], itemsize: int, axis: int) -> Shape:
    """Chunks that are thin along `axis`, so that a slab across it reads little besides itself."""
    across = math.prod(shape) // max(1, shape[axis])
    chunks = list(shape)
    chunks[axis] = min(shape[axis], 1 << max(0, (_SLAB_ENTRIES // across).bit_length() - 1))
    for other in [*(n for n in range(len(shape)) if n != axis), axis]:
        while chunks[other] > 1 and itemsize * math.prod(chunks) > _CHUNK_BYTES:
            chunks[other] = math.ceil(chunks[other] / 2)
    return tuple(chunks)


def _chunks(problem: StoredProblem, array: Any, role: str) -> Shape:
    """Thin along the axis on which a coupled solve will usually split the array."""
    stacked = role == "rhs" and problem.rhs_axis is not None
    shape = tuple(array.shape[stacked:])
    axis = {"matrix": 1, "mask": 1, "maps": 2}.get(role, 0)
    if role == "rhs":
        last = getattr(next(factors(problem.outline())), "kind", "")
        axis = {"fourier": 1, "coils": 1, "sense": 2}.get(last, 0)
    return (1,) * stacked + slab_chunks(shape, array.dtype.itemsize, min(axis, len(shape) - 1))


def _copy(array: Any, stored: Any) -> None:
    if 0 in array.shape:
        return
    piece = piece_shape(stored, size=_PIECE_BYTES, unit=stored.chunks)
    if hasattr(array, "__dask_graph__"):  # In one graph, since its chunks may share costly work.
        import dask

        scheduler = array.__dask_scheduler__
        work = array.rechunk(piece, method="tasks").store(stored, lock=False, compute=False)
        own = hasattr(scheduler, "__self__")  # A solve's result computes on its own client.
        dask.compute(work, scheduler=scheduler if own else None)
        return
    for region in regions(array.shape, piece):
        stored[region] = np.asarray(array[region])


def _right_hand_sides(b: Any, shape: Shape) -> tuple[Any, int | None]:
    """b shaped like the operator's output, or several along a first axis; and where they were."""
    listed = isinstance(b, list | tuple) and all(getattr(each, "ndim", 0) for each in b) and b
    if listed and len({each.shape for each in b}) > 1:
        raise InputError("the right-hand sides differ in shape")
    array = np.stack(b) if listed else b.toarray() if hasattr(b, "toarray") else b
    if not hasattr(array, "__dask_graph__"):
        array = np.asarray(array)
    _check_known_size(array, "b")
    array, given = _in_floating_point(array), tuple(array.shape)
    if _is_one(given, shape):
        return array.reshape(shape), None
    first, last = given[1:] == shape, given[:-1] == shape and not listed
    if array.size and last and (not first or len(shape) == 1):  # As the columns of AX = B.
        return np.moveaxis(array, -1, 0), -1
    if first and last:
        raise InputError(f"b has shape {given}: give several right-hand sides as a list of arrays")
    if array.size and first:
        return array, 0
    raise InputError(f"b has shape {given}, but the operator gives shape {shape}")


def _is_one(given: Shape, shape: Shape) -> bool:
    """Whether this is the shape of one vector: as wanted, or flat, or a row or a column."""
    return tuple(n for n in given if n != 1) in (
        tuple(n for n in shape if n != 1),
        (math.prod(shape),),
    )


def _in_floating_point(array: Any) -> Any:
    dtype = floating(array.dtype)
    return array if array.dtype == dtype else array.astype(dtype)


def _check_known_size(array: Any, name: str) -> None:
    if any(map(math.isnan, array.shape)):
        raise InputError(f"{name} has chunks of unknown size: call its compute_chunk_sizes() first")
