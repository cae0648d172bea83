"""The vector-space interface for vectors in slabs.

Nothing is computed until a number is asked for. Then all deferred work runs as one graph of
tasks, and only the vectors that something still refers to are kept.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import dask.array as da
import numpy as np
from dask.sizeof import sizeof
from numpy.typing import DTypeLike

from l0dist.cluster.coupled import program, selection
from l0dist.cluster.coupled.executors import Executor
from l0dist.cluster.coupled.program import Node, Slab, Step, Window
from l0dist.cluster.coupled.slabs import Chunking, Layout, along, first_long_axis
from l0dist.cluster.coupled.vector import SlabVector
from l0dist.operators.base import Shape
from l0dist.solvers.reductions import Reduction
from l0dist.store.layout import StoredArray

# A stencil computes its halos too, so on thin slabs most of its work would be thrown away.
_ROWS_PER_HALO = 16


class Rows(NamedTuple):
    """An argument for `SlabSpace.build`: slab i gets rows `spans[i]` of the vector along `axis`."""

    vector: SlabVector
    axis: int
    spans: list[tuple[int, int]]
    #: Rows wrap round after this many; by default, all.
    period: int | None = None

    def reference(self) -> Slab | Window:
        number, source = self.vector.node.number, self.vector.layout
        length = source.shape[self.axis]
        own = source.spans if self.axis == source.axis else [(0, length)] * (source.count == 1)
        if self.spans == own and self.period in (None, length):
            return Slab(number)
        return Window(number, source, self.axis, self.spans, self.period or length)


class SlabSpace:
    def __init__(self, executor: Executor, chunking: Chunking) -> None:
        self.executor, self.chunking = executor, chunking
        self._handles: WeakValueDictionary[int, SlabVector] = WeakValueDictionary()
        #: Reports for the next round trip, each with the list that gets its slabs' results.
        self._waiting: dict[Node, list[Any]] = {}

    def load(self, array: Any, axis: int, dtype: DTypeLike | None = None) -> SlabVector:
        """An array split along `axis`.

        A NumPy, SciPy or Dask array is sent to the workers. Any other is taken to stand for an
        array on disk, from which they read their own slabs.
        """
        layout = self.chunking.layout(array.shape, axis)
        if isinstance(array, np.ndarray | da.Array) or hasattr(array, "tocsc"):
            node = Node(layout, source=array)
            node.nbytes = array.nbytes if hasattr(array, "nbytes") else sizeof(array)
            vector = self._handle(node, array.dtype)
        else:
            vector = self.build(layout, array.dtype, _read, array)
            vector.node.nbytes = getattr(array, "nbytes", vector.node.nbytes)
        return vector.astype(array.dtype if dtype is None else dtype)

    def store(self, vector: SlabVector, stack: StoredArray, number: int) -> None:
        """Have the workers write a vector as one entry along a stored array's first axis."""
        layout = vector.layout
        unit = stack.chunks[1 + layout.axis]  # Each chunk must be written whole.
        layout = replace(layout, rows=unit * math.ceil(layout.rows / unit))
        self.visit(layout, _write, stack, number, Rows(vector, layout.axis, layout.spans))

    def build(
        self, layout: Layout, dtype: DTypeLike, function: Callable[..., Any], *arguments: Any
    ) -> SlabVector:
        """The vector whose slabs are `function(layout, slab, *arguments)`.

        A vector among the arguments gives its slab of the same number, and `Rows` gives any rows.
        """
        node = _node(layout, function, arguments)
        node.nbytes = math.prod(layout.shape) * np.dtype(dtype).itemsize
        return self._handle(node, dtype)

    def blockwise(
        self, layout: Layout, dtype: DTypeLike, function: Callable[..., Any], *arguments: Any
    ) -> SlabVector:
        """Like `build`, for a function that need not know which slab it has."""
        return self.build(layout, dtype, _call, function, *arguments)

    def blank(self, shape: Shape, dtype: DTypeLike, axis: int | None = None) -> SlabVector:
        """Zeros."""
        axis = first_long_axis(shape, self.chunking.slabs) if axis is None else axis
        return self.build(self.chunking.layout(shape, axis), dtype, _zeros, np.dtype(dtype))

    def split(self, vector: SlabVector, axis: int) -> SlabVector:
        """The same vector split along `axis`: a transpose, unless it is so already."""
        layout = self.chunking.layout(vector.shape, axis)
        if vector.layout == layout:
            return vector
        return self.blockwise(layout, vector.dtype, np.asarray, Rows(vector, axis, layout.spans))

    def apply(self, function: Callable[..., Any], *arguments: Any) -> SlabVector:
        layout, matched = self._matched(arguments)
        return self.blockwise(layout, _result_type(function, matched), function, *matched)

    def indexed(self, function: Callable[..., Any], *arguments: Any) -> SlabVector:
        layout, matched = self._matched(arguments)
        dtype = _result_type(function, [0, *matched])
        return self.build(layout, dtype, _run_by_run, function, _which_vectors(matched), *matched)

    def stencil(
        self, function: Callable[..., Any], halo: int, *vectors: SlabVector, axis: int = 0
    ) -> SlabVector:
        like = vectors[0]
        layout = self.chunking.layout(like.shape, axis)
        layout = layout.thickened(_ROWS_PER_HALO * halo, like.dtype.itemsize, self.executor.threads)
        spans = [(max(0, a - halo), min(layout.length, b + halo)) for a, b in layout.spans]
        rows = (Rows(vector, axis, spans) for vector in vectors)
        return self.split(self.build(layout, like.dtype, _with_halo, function, halo, *rows), axis)

    def put(self, like: SlabVector, indices: np.ndarray, values: np.ndarray) -> SlabVector:
        where = np.unravel_index(indices, like.shape)
        return self.build(like.layout, like.dtype, _put, where, values.astype(like.dtype))

    def reduce(self, requests: Sequence[Reduction]) -> list[Any]:
        answers = [self._asked(request) for request in requests]
        return [answer() for answer in answers]

    def later(self, request: Callable[[], Reduction]) -> Callable[[], Any]:
        return self._asked(request())

    def kth_largest(self, vector: SlabVector, k: int) -> tuple[float, int]:
        return selection.kth_largest(vector, k)

    def visit(self, layout: Layout, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Run now what `build` would defer, and return each slab's small result."""
        slabs = self._waiting[_node(layout, function, arguments)] = list[Any]()
        self.flush()
        return slabs

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The result of one call, made on a worker."""
        return self.visit(Layout((1,), 0, 1), _call, function, *arguments)[0]

    def flush(self) -> None:
        """Compute the waiting reports, and every vector that is referred to: one round trip."""
        reports, self._waiting = self._waiting, {}
        wanted = {number: vector.node for number, vector in self._handles.items()}
        nodes = program.ancestry([*wanted.values(), *reports])
        steps = [node.step for node in nodes if node.step]
        stages = program.schedule(steps, wanted, {node.number for node in reports})
        results = self.executor.run(nodes, stages, wanted)
        for node in nodes:
            node.forget_recipe()
        for node, slabs in reports.items():
            slabs += [results[node.number, slab] for slab in range(node.layout.count)]

    def to_dask(self, vector: SlabVector) -> da.Array:
        self.flush()
        return self.executor.collect(vector.node, vector.dtype)

    def _asked(self, request: Reduction) -> Callable[[], Any]:
        """Add a request to the next round trip. The function returned makes one if it must."""
        layout, matched = self._matched(request.arguments)
        which = _which_vectors(matched) if request.uses_indices else None
        slabs: list[Any] = []
        self._waiting[_node(layout, _partial_results, (request.partial, which, *matched))] = slabs
        combine = request.combine

        def answer() -> Any:
            if not slabs:
                self.flush()
            return combine([part for _, part in sorted(chain(*slabs), key=itemgetter(0))])

        return answer

    def _handle(self, node: Node, dtype: DTypeLike) -> SlabVector:
        self._handles[node.number] = vector = SlabVector(self, node, dtype)
        return vector

    def _matched(self, arguments: Sequence[Any]) -> tuple[Layout, list[Any]]:
        """Arguments with every vector, and every array of a vector's shape, cut like the first."""
        layout = next(each.layout for each in arguments if isinstance(each, SlabVector))
        matched = []
        for each in arguments:
            if isinstance(each, SlabVector):
                if each.shape != layout.shape:
                    raise ValueError(f"vectors of shapes {layout.shape} and {each.shape} differ")
                each = self.split(each, layout.axis)
            elif isinstance(each, np.ndarray) and each.shape == layout.shape:
                each = self.load(each, layout.axis)
            matched.append(each)
        return layout, matched


def _node(layout: Layout, function: Callable[..., Any], arguments: Sequence[Any]) -> Node:
    inputs, references = [], []
    for each in arguments:
        if isinstance(each, Rows):
            inputs.append(each.vector.node)
            each = each.reference()
        elif isinstance(each, SlabVector):
            inputs.append(each.node)
            each = Slab(each.node.number)
        references.append(each)
    node = Node(layout, inputs=tuple(inputs))
    node.step = Step(node.number, layout, function, tuple(references))
    return node


def _result_type(function: Callable[..., Any], arguments: Sequence[Any]) -> np.dtype:
    """Found by trying the function on vectors of one entry."""
    samples = (
        np.ones((1,) * each.ndim, each.dtype) if isinstance(each, SlabVector) else each
        for each in arguments
    )
    with np.errstate(all="ignore"):
        return function(*samples).dtype


def _which_vectors(arguments: Sequence[Any]) -> list[bool]:
    return [isinstance(each, SlabVector) for each in arguments]


def _call(_: Layout, __: int, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _partial_results(
    layout: Layout, slab: int, function: Callable[..., Any], which: list[bool] | None, *blocks: Any
) -> list[tuple[int, Any]]:
    """The function's result on each contiguous run, or on the whole slab if `which` is None."""
    if which is None:
        first, _ = next(layout.runs(slab))
        return [(first, function(first, *blocks))]
    pairs = list(zip(blocks, which, strict=True))
    return [
        (first, function(first, *(each[run] if cut else each for each, cut in pairs)))
        for first, run in layout.runs(slab)
    ]


def _run_by_run(layout: Layout, slab: int, *arguments: Any) -> np.ndarray:
    runs = [run for _, run in _partial_results(layout, slab, *arguments)]
    return runs[0] if len(runs) == 1 else np.stack(runs).reshape(layout.slab_shape(slab))


def _with_halo(
    layout: Layout, slab: int, function: Callable[..., Any], halo: int, *blocks: np.ndarray
) -> np.ndarray:
    start, stop = layout.span(slab)
    first = max(0, start - halo)
    return function(first, *blocks)[along(layout.axis, start - first, stop - first)].copy()


def _read(layout: Layout, slab: int, array: Any) -> Any:
    block = array[layout.region(slab)]
    return np.ascontiguousarray(block) if isinstance(block, np.ndarray) else block


def _write(layout: Layout, slab: int, stack: StoredArray, number: int, block: np.ndarray) -> None:
    stack[(number, *layout.region(slab))] = block


def _zeros(layout: Layout, slab: int, dtype: np.dtype) -> np.ndarray:
    return np.zeros(layout.slab_shape(slab), dtype)


def _put(
    layout: Layout, slab: int, where: tuple[np.ndarray, ...], values: np.ndarray
) -> np.ndarray:
    start, stop = layout.span(slab)
    mine = (where[layout.axis] >= start) & (where[layout.axis] < stop)
    local = [index[mine] for index in where]
    local[layout.axis] -= start
    block = np.zeros(layout.slab_shape(slab), values.dtype)
    block[tuple(local)] = values[mine]
    return block
