"""`A @ x` for a Dask array: the same blockwise steps, written out as an ordinary lazy graph."""

import uuid
from collections.abc import Iterator
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, Task, TaskRef

from l0dist.cluster.coupled.executors import LocalExecutor, slab_keys
from l0dist.cluster.coupled.inputs import shaped
from l0dist.cluster.coupled.operators.splitting import chunking_for, split_operator
from l0dist.cluster.coupled.program import Slab, Step, Window, ancestry
from l0dist.cluster.coupled.slabs import Region
from l0dist.cluster.coupled.space import SlabSpace
from l0dist.cluster.coupled.vector import SlabVector
from l0dist.operators.base import Operator

# A transpose costs a task for every pair of slabs.
_MOST_SLABS_FROM_CHUNKS = 16


def apply_operator(operator: Operator, array: Any) -> da.Array:
    x = shaped(array, "the Dask array", operator.input_shape)
    slabs = min(x.npartitions, _MOST_SLABS_FROM_CHUNKS)
    space = SlabSpace(LocalExecutor(), chunking_for(operator, operator.input_dtype(x.dtype), slabs))
    split = split_operator(operator, space)
    product = _as_graph(split.forward(space.load(x, split.input_axis())))
    # A solve's result computes on its own client, and so must what is made from it.
    vars(product)["__dask_scheduler__"] = array.__dask_scheduler__
    return product


def _as_graph(vector: SlabVector) -> da.Array:
    name = f"l0dist_product-{uuid.uuid4().hex}"
    tasks: list[Any] = []
    sources = []
    for node in ancestry([vector.node]):
        keys = [_key(name, node.number, slab) for slab in range(node.layout.count)]
        if node.step:
            tasks += [each for slab in range(len(keys)) for each in _tasks(name, node.step, slab)]
        elif isinstance(node.source, da.Array):
            sources.append(node.source.rechunk(node.layout.chunks))
            tasks += map(Alias, keys, slab_keys(sources[-1].name, node))
        else:
            tasks += [DataNode(k, node.source[node.layout.region(n)]) for n, k in enumerate(keys)]
    for slab, key in enumerate(slab_keys(name, vector.node)):
        tasks.append(Alias(key, _key(name, vector.node.number, slab)))
    graph = HighLevelGraph.from_collections(name, {task.key: task for task in tasks}, sources)
    return da.Array(graph, name, vector.layout.chunks, vector.dtype)


def _key(name: str, vector: int, slab: int) -> tuple[str, int]:
    return f"{name}-{vector}", slab


def _tasks(name: str, step: Step, slab: int) -> Iterator[Task]:
    arguments = []
    for position, each in enumerate(step.arguments):
        if isinstance(each, Slab):
            each = TaskRef(_key(name, each.vector, slab))
        elif isinstance(each, Window):
            cuts = [
                Task(
                    (f"{name}-{step.vector}-piece", slab, position, number),
                    partial(_cut, piece.region),
                    TaskRef(_key(name, each.vector, piece.slab)),
                )
                for number, piece in enumerate(each.pieces(slab))
            ]
            yield from cuts
            each = Task(None, _join, each.layout.axis, *(cut.ref() for cut in cuts))
        arguments.append(each)
    yield Task(_key(name, step.vector, slab), step.function, step.layout, slab, *arguments)


def _cut(region: Region, block: np.ndarray) -> np.ndarray:
    return block[region].copy()


def _join(axis: int, *pieces: np.ndarray) -> np.ndarray:
    return np.concatenate(pieces, axis)
