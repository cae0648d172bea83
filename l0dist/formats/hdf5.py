"""HDF5: plain files, MATLAB v7.3 and Julia's JLD2. Nothing in one may lead to another file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from l0dist.errors import InputError
from l0dist.formats.contents import (
    Contents,
    blaming,
    check_declared,
    checked_sparse,
    is_numeric,
    printable,
    stated_axes,
)
from l0dist.formats.lazy import LazyArray, join_parts, rearranged
from l0dist.mri.pieces import Region

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
_MOST_CELLS = 64


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    with blaming(path):
        try:
            file = h5py.File(path, "r")
        except OSError as error:
            if "lock" not in str(error):
                raise
            file = h5py.File(path, "r", locking=False)  # Some network file systems have no locks.
        with file:
            yield file


def members(file: h5py.File) -> dict[str, Any]:
    """Every group and dataset by its path, once it is sure that none is in another file."""
    links: dict[str, Any] = {}
    file.visititems_links(links.__setitem__)
    for name, link in links.items():
        if isinstance(link, h5py.ExternalLink):
            raise _leads_outside(name)
    hard = [name for name, link in links.items() if isinstance(link, h5py.HardLink)]
    return {name: _contained(file[name]) for name in hard}


def member(file: h5py.File, name: str) -> Any:
    """One of `members`, checked again because the file may have been replaced since."""
    node = file
    for part in name.strip("/").split("/"):
        if not isinstance(node.get(part, getlink=True), h5py.HardLink):
            raise InputError(f"{printable(name)!r} is no longer in the file")
        node = node[part]
    return _contained(node)


def _contained(node: Any) -> Any:
    if isinstance(node, h5py.Dataset) and (node.is_virtual or node.external):
        raise _leads_outside(node.name)
    return node


def _leads_outside(name: str) -> InputError:
    return InputError(f"{printable(name)!r} is kept in an external file, which is never followed")


def check_stored(dataset: h5py.Dataset) -> None:
    """Refuse a dataset whose declared size is out of all proportion to what was written."""
    stored = min(dataset.id.get_storage_size(), dataset.file.id.get_filesize())
    check_declared(dataset.name, dataset.shape, dataset.dtype.itemsize, stored)


class Hdf5Array(LazyArray):
    def __init__(self, dataset: h5py.Dataset) -> None:
        self.path, self.name = Path(dataset.file.filename).absolute(), dataset.name
        self.shape, self.chunks = dataset.shape, dataset.chunks
        self.storage_order = tuple(range(self.ndim))
        self.dtype = dataset.dtype.newbyteorder("=")
        if self.dtype.names:
            self.dtype = np.result_type(self.dtype[0], np.complex64)

    def read(self, box: Region) -> np.ndarray:
        with opened(self.path) as file:
            dataset = member(file, self.name)
            check_stored(dataset)
            if dataset.shape != self.shape:
                raise InputError("the file changed while it was being read")
            return _as_numbers(np.asarray(dataset[box])).astype(self.dtype, copy=False)


def _as_numbers(values: np.ndarray) -> np.ndarray:
    fields = _complex_fields(values.dtype)
    return join_parts(values[fields[0]], values[fields[1]]) if fields else values


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    names = set(dtype.names or ())
    numbers = all(dtype[name].kind in "iuf" for name in names)
    return next((pair for pair in _COMPLEX_FIELDS if numbers and names == set(pair)), None)


def holds_numbers(node: Any) -> bool:
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        return False
    return is_numeric(node.dtype) or _complex_fields(node.dtype) is not None


def text_of(value: Any) -> str:
    """A string, however HDF5 holds it: fixed or variable, alone or in an array, or as bytes."""
    values = np.asarray(value)
    first = values.tobytes() if values.dtype in ("i1", "u1") else next(values.flat, "")
    return first.decode(errors="replace") if isinstance(first, bytes) else str(first)


def open_hdf5(path: Path) -> Contents:
    with path.open("rb") as raw:
        start = raw.read(64)
    with opened(path) as file:
        found = members(file)
        if start.startswith(b"MATLAB") or any("MATLAB_class" in n.attrs for n in found.values()):
            return Contents("MATLAB v7.3", dict(_matlab_arrays(found)), column_major=True)
        datasets = {name: node for name, node in found.items() if holds_numbers(node)}
        if b"Julia" in start:
            arrays = {name: _column_major(node) for name, node in datasets.items()}
            return Contents("JLD2", arrays, column_major=True)
        labels = {name: _labels(node) for name, node in datasets.items()}
        images = any(
            name.endswith("/data")
            and {f"{name[:-4]}header", f"{name[:-4]}attributes"} <= set(found)
            for name in datasets
        )
        return Contents(
            "ISMRMRD" if images else "HDF5",
            {name: Hdf5Array(node) for name, node in datasets.items()},
            axes={name: axes for name, axes in labels.items() if axes},
            instead="reconstructed ISMRMRD images" if images else "",
        )


def _labels(dataset: h5py.Dataset) -> tuple[str, ...] | None:
    labels = dataset.attrs.get("axes", dataset.attrs.get("DIMENSION_LABELS"))
    if isinstance(labels, np.ndarray):
        labels = ",".join(map(text_of, labels.flat))
    return stated_axes(labels, dataset.shape)


def _column_major(dataset: h5py.Dataset) -> Any:
    return rearranged(Hdf5Array(dataset), range(dataset.ndim)[::-1])


def _matlab_arrays(found: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    sparse = tuple(f"{name}/" for name, node in found.items() if "MATLAB_sparse" in node.attrs)
    for name, node in found.items():
        if not name.startswith(("#", *sparse)):
            yield from _matlab_variable(name.replace("/", "."), node, depth=0)


def _matlab_variable(name: str, node: Any, depth: int) -> Iterator[tuple[str, Any]]:
    attributes = node.attrs
    if "MATLAB_sparse" in attributes:
        yield name, _matlab_sparse(node)
    elif "MATLAB_empty" in attributes or "MATLAB_object_decode" in attributes or depth > 2:
        return
    elif holds_numbers(node):
        if text_of(attributes.get("MATLAB_class", "")) != "char":
            yield name, _column_major(node)
    elif isinstance(node, h5py.Group) and depth:  # A struct inside a cell.
        for key in list(node)[:_MOST_CELLS]:
            yield from _matlab_variable(f"{name}.{key}", node[key], depth + 1)
    elif getattr(node, "dtype", None) == h5py.ref_dtype and node.size <= _MOST_CELLS:
        for number, reference in enumerate(np.ravel(node[()]), 1):
            yield from _matlab_variable(f"{name}{{{number}}}", node.file[reference], depth + 1)


def _matlab_sparse(group: h5py.Group) -> Any:
    import scipy.sparse

    values, rows, starts = (
        np.asarray(Hdf5Array(group[key])).ravel() if key in group else np.zeros(0)
        for key in ("data", "ir", "jc")
    )
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    matrix = scipy.sparse.csc_array((values, rows.astype(int), starts.astype(int)), shape)
    return checked_sparse(matrix, group.file.id.get_filesize())
