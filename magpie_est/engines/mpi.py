"""One fit over MPI ranks: each holds a rectangle of the object and the frames that light it."""

import copy
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..arrays import Array, HostArray, move, to_host
from ..physics.projection import intensity
from ..physics.windows import coverage
from ..scan import Scan
from ..scan.canvas import Canvas
from ..scan.statistics import Statistics
from .team import T, Team

# Where no rank has light, all count alike.
LIGHT_FLOOR = 1e-12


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


class MpiTeam(Team):
    """The ranks of an mpi4py communicator."""

    def __init__(self, comm: Any) -> None:
        if not hasattr(comm, "Allreduce"):
            raise TypeError(
                f"comm must be an mpi4py communicator, such as COMM_WORLD; got {comm!r}."
            )
        self.comm, self.rank, self.size = comm, comm.rank, comm.size

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self.size == 1:
                raise
            abort(self.comm, f"{type(error).__name__}: {error}")

    def share(self, scan: Scan) -> Scan:
        if len(scan) < self.size:
            raise ValueError(f"{self.size} ranks cannot share {len(scan)} frames. Use fewer ranks.")
        self._whole = scan._canvas
        self._shares = bisect(scan.positions, np.arange(len(scan)), self.size)
        self._parts = [Canvas.around(scan.positions[k], scan.frame_shape) for k in self._shares]
        own = self._parts[self.rank]
        self._borders = {
            rank: own.slices(border)
            for rank, part in enumerate(self._parts)
            if rank != self.rank and (border := own.intersection(part)) is not None
        }
        share = copy.copy(scan[self._shares[self.rank]])
        share._canvas = own
        return share

    def statistics(self, share: Scan) -> Statistics:
        own = share._statistics
        return Statistics(
            self.all_frames(own.totals),
            self.sum(own.frame_sum),
            self.sum(own.n_valid),
            self.comm.allreduce(own.n_negative),
        )

    def sum(self, value: Array) -> Array:
        total = np.empty_like(own := np.array(to_host(value), order="C"))
        self.comm.Allreduce(own, total)
        return move(total, value)

    def first(self, value: T) -> T:
        return self.comm.bcast(value)

    def any(self, flag: bool) -> bool:
        return bool(self.sum(np.array([int(flag)]))[0])

    def in_step(self, items: Iterable[T]) -> Iterator[T | None]:
        iterator = iter(items)
        while self.any((item := next(iterator, None)) is not None):
            yield item

    def _exchange(self, part: Array) -> list[tuple[tuple[slice, slice], HostArray]]:
        """Swap borders with the neighbours. Returns where each one goes, and its values."""
        outgoing = [np.array(to_host(part[border]), order="C") for border in self._borders.values()]
        incoming = [np.empty_like(values) for values in outgoing]
        requests = []
        for rank, send, receive in zip(self._borders, outgoing, incoming, strict=True):
            requests += [self.comm.Irecv(receive, rank), self.comm.Isend(send, rank)]
        for request in requests:
            request.Wait()
        return list(zip(self._borders.values(), incoming, strict=True))

    def weigh(self, probe: Array, corners: HostArray) -> None:
        spot = to_host(intensity(probe))
        light = coverage(self._parts[self.rank].shape, spot / spot.max(), corners) + LIGHT_FLOOR
        theirs, total = self._exchange(light), light.copy()
        for border, values in theirs:
            total[border] += values
        self._weights = [move(values / total[border], probe) for border, values in theirs]

    def blend(self, part: Array) -> Array:
        # The mean over ranks, weighted by their light, written as a change to the borders alone.
        changes = [
            (border, weight * (move(values, part) - part[border]))
            for (border, values), weight in zip(self._exchange(part), self._weights, strict=True)
        ]
        for border, change in changes:
            part[border] += change
        return part

    def own_frames(self, values: Any) -> Any:
        return move(to_host(values)[self._shares[self.rank]], values)

    def all_frames(self, values: Any) -> Any:
        rows = np.concatenate(self.comm.allgather(to_host(values)))
        return move(rows[np.argsort(np.concatenate(self._shares))], values)

    def whole_object(self, part: Array, canvas: Canvas) -> tuple[Array, Canvas]:
        own = np.array(to_host(part), order="C")
        whole = np.ones(self._whole.shape, own.dtype)
        for rank, other in enumerate(self._parts):
            values = own if rank == self.rank else np.empty(other.shape, own.dtype)
            self.comm.Bcast(values, rank)
            whole[self._whole.slices(other)] = values
        return move(whole, part), self._whole
