"""`A @ x` for a Dask array: the same blockwise steps, written out as an ordinary lazy graph."""

from typing import Any

import dask.array as da
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import TaskRef

from l0dist.cluster.coupled.executors import LocalExecutor
from l0dist.cluster.coupled.graph import TaskGraph
from l0dist.cluster.coupled.inputs import shaped
from l0dist.cluster.coupled.operators.splitting import chunking_for, split_operator
from l0dist.cluster.coupled.program import Node, ancestry, schedule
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
    product: Any = _as_graph(split.forward(space.load(x, split.input_axis())))
    # A solve's result computes on its own client, and so must what is made from it.
    product.__dask_scheduler__ = array.__dask_scheduler__
    return product


def _as_graph(vector: SlabVector) -> da.Array:
    arrays = []

    def blocks_of(node: Node) -> list[Any]:
        if not isinstance(node.source, da.Array):
            return node.source_slabs()
        arrays.append(node.source.rechunk(node.layout.chunks))
        return [TaskRef(key) for key in flatten(arrays[-1].__dask_keys__())]

    nodes = ancestry([vector.node])
    stages = schedule([node.step for node in nodes if node.step], [vector.node.number], set())
    # Nothing is known of the memory where it will be computed, so each slab has its own tasks.
    graph = TaskGraph([""], memory=0)
    graph.add(nodes, stages, blocks_of)
    name, _ = graph.chunks(vector.node)
    layers = HighLevelGraph.from_collections(name, graph.take()[0], arrays)
    return da.Array(layers, name, vector.layout.chunks, vector.dtype)
