"""One fit over MPI ranks: each holds a rectangle of the object and the frames that light it."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, HostArray, copy, move, to_host
from ..physics.projection import intensity
from ..physics.windows import coverage
from ..scan import Scan, access
from ..scan.canvas import Canvas
from ..scan.statistics import Statistics
from ..state import Kind, State
from .workload import T, Workload

LIGHT_FLOOR = 1e-12  # where no rank has light, all count alike
MESSAGE_BYTES = 2**30  # many MPI libraries count bytes in 31 bits


def bisect(positions: HostArray, frames: HostArray, n_parts: int) -> list[HostArray]:
    """Equal shares of `frames`, by cutting the longer side of the scan again and again."""
    if n_parts == 1:
        return [np.sort(frames)]
    axis = np.argmax(np.ptp(positions[frames], axis=0))
    frames = frames[np.argsort(positions[frames, axis], kind="stable")]
    half = n_parts // 2
    cut = len(frames) * half // n_parts
    return bisect(positions, frames[:cut], half) + bisect(positions, frames[cut:], n_parts - half)


def abort(comm: Any, message: str) -> None:
    """End every rank. The others may be waiting in a collective call, which nothing else ends."""
    print(f"rank {comm.rank}: {message}", file=sys.stderr, flush=True)
    time.sleep(1)  # an abort drops any output that mpiexec has not passed on yet
    comm.Abort(1)


def rank_in_node(comm: Any) -> int:
    """This rank's number among those that share its memory, and so its GPUs."""
    from mpi4py import MPI

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    rank = node.rank
    node.Free()
    return rank


def messages(array: HostArray) -> list[HostArray]:
    """Views of a C-ordered array, each small enough to send."""
    flat, size = array.reshape(-1), MESSAGE_BYTES // array.itemsize
    return [flat[start : start + size] for start in range(0, flat.size, size)]


def _buffer(x: Array) -> HostArray:
    return np.ascontiguousarray(to_host(x))


class SharedWorkload(Workload):
    """A scan divided among the ranks of an mpi4py communicator."""

    is_shared = True

    def __init__(self, scan: Scan, comm: Any) -> None:
        if len(scan) < comm.size:
            raise ValueError(f"{comm.size} ranks cannot share {len(scan)} frames. Use fewer ranks.")
        self.scan, self._comm, self.is_first = scan, comm, comm.rank == 0
        self._shares = bisect(scan.positions, np.arange(len(scan)), comm.size)
        whole, window = access.canvas(scan), scan.frame_shape
        corners = whole.place(scan.positions, window).corners + whole.origin
        self._parts = [Canvas.around(corners[k], window) for k in self._shares]
        self.frames, self.canvas = self._shares[comm.rank], self._parts[comm.rank]
        self.own = access.on_canvas(scan[self.frames], self.canvas)
        self._borders = {
            rank: (..., *self.canvas.slices(border))
            for rank, part in enumerate(self._parts)
            if rank != comm.rank and (border := self.canvas.intersection(part)) is not None
        }

    @cached_property
    def statistics(self) -> Statistics:
        own = access.statistics(self.own)
        n_negative = int(self.sum(np.array([own.n_negative]))[0])
        totals = self.all_frames(own.totals)
        return Statistics(totals, self.sum(own.frame_sum), self.sum(own.n_valid), n_negative)

    def once(self, compute: Callable[[], T]) -> T:
        return self._comm.bcast(compute() if self.is_first else None)

    def sum(self, value: Array) -> Array:
        total = np.empty_like(own := _buffer(value))
        for send, receive in zip(messages(own), messages(total), strict=True):
            self._comm.Allreduce(send, receive)
        return move(total, value)

    def all_frames(self, rows: HostArray) -> HostArray:
        spread = np.zeros((len(self.scan), *rows.shape[1:]), rows.dtype)
        spread[self.frames] = rows
        return self.sum(spread)

    def in_step(self, items: Iterable[T]) -> Iterator[T | None]:
        iterator = iter(items)
        while self.any((item := next(iterator, None)) is not None):
            yield item

    def _exchange(self, part: Array) -> list[tuple[Any, HostArray]]:
        """Swap borders with the neighbours. Returns where each one goes, and its values."""
        outgoing = [np.array(to_host(part[border]), order="C") for border in self._borders.values()]
        incoming = [np.empty_like(values) for values in outgoing]
        requests = []
        for rank, send, receive in zip(self._borders, outgoing, incoming, strict=True):
            requests += [self._comm.Irecv(piece, rank) for piece in messages(receive)]
            requests += [self._comm.Isend(piece, rank) for piece in messages(send)]
        for request in requests:
            request.Wait()
        return list(zip(self._borders.values(), incoming, strict=True))

    def weigh(self, probe: Array, corners: HostArray) -> None:
        spot = to_host(intensity(probe))
        light = coverage(self.canvas.shape, spot / spot.max(), corners) + LIGHT_FLOOR
        theirs, total = self._exchange(light), light.copy()
        for border, values in theirs:
            total[border] += values
        self._weights = [move(values / total[border], probe) for border, values in theirs]

    def blend(self, part: Array) -> Array:
        import array_api_extra as xpx

        # The mean over ranks, weighted by their light, written as a change to the borders alone.
        changes = [
            (border, weight * (move(values, part) - part[border]))
            for (border, values), weight in zip(self._exchange(part), self._weights, strict=True)
        ]
        for border, change in changes:
            part = xpx.at(part)[border].add(change)
        return part

    def share(self, state: State) -> State:
        region = (..., *state.canvas.slices(self.canvas))
        part = state.mapped(lambda image: image[region], Kind.IMAGE)
        part = part.mapped(lambda x: move(to_host(x)[self.frames], x), Kind.FRAME_WAVES)
        return replace(part, canvas=self.canvas).copy()

    def whole(self, state: State) -> State:
        return self._gathered(state, everywhere=True)

    def whole_at_first(self, state: State) -> State:
        return self._gathered(state, everywhere=False)

    def _gathered(self, state: State, *, everywhere: bool) -> State:
        canvas, receives = access.canvas(self.scan), everywhere or self.is_first

        def gather(own: Array, shape: tuple[int, ...], places: list[Any]) -> Array:
            mine = _buffer(own)
            if not receives:
                for piece in messages(mine):
                    self._comm.Send(piece, 0)
                return own
            whole = np.ones(shape, mine.dtype)
            for rank, place in enumerate(places):
                values = mine if rank == self._comm.rank else copy(whole[place])
                for piece in messages(values):
                    if everywhere:
                        self._comm.Bcast(piece, rank)
                    elif rank:
                        self._comm.Recv(piece, rank)
                whole[place] = values
            return move(whole, own)

        regions, n_frames = [(..., *canvas.slices(part)) for part in self._parts], len(self.scan)
        state = state.mapped(lambda x: gather(x, (x.shape[0], *canvas.shape), regions), Kind.IMAGE)
        state = state.mapped(
            lambda x: gather(x, (n_frames, *x.shape[1:]), self._shares), Kind.FRAME_WAVES
        )
        return replace(state, canvas=canvas) if receives else state
