"""The workers' side: one task runs a whole stage on all the slabs of one lane (a worker thread)."""

import asyncio
import pickle
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any

import numpy as np
import psutil
from distributed import Worker, get_worker
from distributed.protocol import to_serialize

from l0dist.cluster.coupled.allocator import recycle_memory, return_free_memory
from l0dist.cluster.coupled.program import Slab, Stage, Step, Window, by_slab_count
from l0dist.cluster.coupled.shelf import Shelf, SlabsLostError
from l0dist.cluster.coupled.slabs import Piece, owner

_POLL_SECONDS = 0.2
_shelves: dict[tuple[str, str], Shelf] = {}


@dataclass(frozen=True)
class Roster:
    """A run's name, and the address of the worker behind each lane."""

    run: str
    addresses: tuple[str, ...]

    def keeper(self, slab: int, slabs: int) -> str:
        return self.addresses[owner(slab, slabs, len(self.addresses))]


class Lane:
    def __init__(self, roster: Roster, number: int, shelf: Shelf) -> None:
        self.roster, self.number, self.shelf = roster, number, shelf
        self.bytes_fetched = 0
        self._address = roster.addresses[number]

    def run(self, stage: Stage) -> dict[tuple[int, int], Any]:
        """The reported results, by step and slab."""
        for vector in stage.discard:
            self.shelf.discard(vector)
        results: dict[tuple[int, int], Any] = {}
        threads = len(self.roster.addresses)
        # Overflow is reported by the driver, as a status.
        with np.errstate(all="ignore"):
            for count, steps in by_slab_count(stage.steps):
                mine = [slab for slab in range(count) if owner(slab, count, threads) == self.number]
                windows = self._windows(steps, mine)
                for slab in mine:
                    results |= self._run_slab(stage, steps, slab, windows)
                    self.shelf.relieve()
        return results

    def _run_slab(
        self, stage: Stage, steps: list[Step], slab: int, windows: Iterator[np.ndarray]
    ) -> dict[tuple[int, int], Any]:
        at_hand: dict[int, Any] = {}

        def resolve(argument: Any) -> Any:
            if isinstance(argument, Slab):
                if argument.vector not in at_hand:
                    at_hand[argument.vector] = self.shelf.get(argument.vector, slab)
                return at_hand[argument.vector]
            return next(windows) if isinstance(argument, Window) else argument

        for step in steps:
            at_hand[step.vector] = step.function(step.layout, slab, *map(resolve, step.arguments))
            if step.vector in stage.keep:
                self.shelf.put(step.vector, slab, at_hand[step.vector])
            for vector in stage.last_use[step.vector]:
                at_hand.pop(vector, None)
                self.shelf.discard(vector, slab)
        return {(step, slab): at_hand[step] for step in stage.report if step in at_hand}

    def _windows(self, steps: list[Step], slabs: list[int]) -> Iterator[np.ndarray]:
        """The steps' windows in the order of their use. One travels while the last is worked on."""
        windows = [each for step in steps for each in step.arguments if isinstance(each, Window)]
        requests = (self._request(window, slab) for slab in slabs for window in windows)
        for assemble, _ in pairwise(chain(requests, [None])):
            yield assemble()  # type: ignore[misc]

    def _request(self, window: Window, slab: int) -> Callable[[], np.ndarray]:
        """Ask for a window's pieces, and return what waits for them and joins them."""
        pieces = window.pieces(slab)
        keepers = [self.roster.keeper(piece.slab, window.layout.count) for piece in pieces]
        wanted = defaultdict(list)
        for keeper, piece in zip(keepers, pieces, strict=True):
            wanted[keeper].append(piece)
        mine = wanted.pop(self._address, [])
        asked = {peer: _ask(peer, self.roster.run, window.vector, wanted[peer]) for peer in wanted}

        def assemble() -> np.ndarray:
            found = {peer: _await(asked.pop(peer), self.shelf) for peer in wanted}
            self.bytes_fetched += sum(part.nbytes for parts in found.values() for part in parts)
            found[self._address] = _read(self.shelf, window.vector, mine)
            joined = [found[keeper].pop(0) for keeper in keepers]
            return np.concatenate(joined, window.layout.axis)

        return assemble


def run_stage(roster: Roster, lane: int, stage: bytes, *earlier: Any) -> tuple[dict, int]:
    """A Dask task: its results and the bytes it fetched, added to those of its earlier stages."""
    worker = Lane(roster, lane, _shelf(roster.run, roster.addresses[lane]))
    results = worker.run(pickle.loads(stage))
    before, fetched = earlier[0] if earlier else ({}, 0)
    return before | results, fetched + worker.bytes_fetched


def open_shelf(run: str, key: str) -> None:
    """A Dask task. The shelf lasts as long as its key, so a driver that dies leaves nothing."""
    worker = get_worker()
    limit = worker.memory_manager.memory_limit or float("inf")
    process = psutil.Process()
    shelf = Shelf(lambda: process.memory_info().rss / limit, worker.local_directory)
    _shelves[run, worker.address] = shelf
    worker.handlers["l0dist_pieces"] = _serve
    recycle_memory(limit / 10)

    async def close_with_key() -> None:
        while key in worker.state.tasks:
            await asyncio.sleep(_POLL_SECONDS)
        _shelves.pop((run, worker.address), None)
        shelf.close()
        if not _shelves:
            recycle_memory(0)
        return_free_memory()

    worker.loop.add_callback(close_with_key)


def deposit(run: str, address: str, vector: int, slab: int, block: Any) -> None:
    shelf = _shelf(run, address)
    shelf.put(vector, slab, block)
    shelf.relieve()


def withdraw(run: str, address: str, vector: int, slab: int) -> np.ndarray:
    """A Dask task that hands a slab over to Dask, on whichever worker Dask runs it."""
    here = get_worker().address
    if here == address:
        return _shelf(run, address).get(vector, slab)
    return _await(_ask(address, run, vector, [Piece(slab, ())]), _shelf(run, here))[0]


def _shelf(run: str, address: str) -> Shelf:
    if (run, address) not in _shelves:
        raise SlabsLostError("the worker that held part of this vector has gone")
    return _shelves[run, address]


def _read(shelf: Shelf, vector: int, pieces: list[Piece]) -> list[np.ndarray]:
    return [shelf.get(vector, *piece) for piece in pieces]


def _serve(run: str, address: str, vector: int, pieces: list[Piece]) -> dict[str, Any]:
    try:
        parts = _read(_shelf(run, address), vector, pieces)
    except (SlabsLostError, FileNotFoundError):
        return {"parts": None}
    return {"parts": [to_serialize(np.ascontiguousarray(part)) for part in parts]}


def _ask(peer: str, run: str, vector: int, pieces: list[Piece]) -> Future:
    """Ask another worker directly, over Dask's own (perhaps encrypted) connections."""
    worker: Worker = get_worker()

    async def request() -> Any:
        return await worker.rpc(peer).l0dist_pieces(
            run=run, address=peer, vector=vector, pieces=to_serialize(_Opaque(pieces))
        )

    return asyncio.run_coroutine_threadsafe(request(), worker.loop.asyncio_loop)  # type: ignore


class _Opaque(list):
    """A list that Dask's messages carry whole, instead of looking inside."""


def _await(answer: Future, shelf: Shelf) -> list[np.ndarray]:
    # Dask would go on dialling a dead worker long after the driver has given this run up.
    while not wait([answer], _POLL_SECONDS).done:
        if shelf.closed:
            answer.cancel()
            break
    if answer.cancelled() or isinstance(answer.exception(), OSError):
        raise SlabsLostError("a worker does not answer")
    if (parts := answer.result()["parts"]) is None:
        raise SlabsLostError("a worker no longer holds its part of the problem")
    return list(parts)
