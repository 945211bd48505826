"""A scan as one process's work. `mpi` divides it among several."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array, HostArray, move, namespace, to_host
from ..scan import Scan, access
from ..scan.statistics import Statistics
from ..state import State

T = TypeVar("T")


class Workload:
    """The frames and the part of the canvas that this process holds: here, all of them.

    Whatever is known per frame, such as positions, is whole in every process.
    """

    is_first, is_shared = True, False

    def __init__(self, scan: Scan) -> None:
        self.scan = self.own = scan
        self.frames: Any = slice(None)
        self.canvas = access.canvas(scan)

    @cached_property
    def statistics(self) -> Statistics:
        """Those of the whole scan."""
        return access.statistics(self.own)

    def once(self, compute: Callable[[], T]) -> T:
        """A small result, computed by one process for all."""
        return compute()

    def sum(self, value: Array) -> Array:
        return value

    def any(self, flag: bool) -> bool:
        return bool(self.sum(np.array([int(flag)]))[0])

    def all_frames(self, rows: HostArray) -> HostArray:
        """A row for every frame, from a row for each of this process's."""
        return rows

    def in_step(self, items: Iterable[T]) -> Iterator[T | None]:
        """`items`, then None for as long as another process has some left."""
        return iter(items)

    def weigh(self, probe: Array, corners: HostArray) -> None:
        """Agree how much each process counts at the pixels that it shares."""

    def blend(self, part: Array) -> Array:
        """Make the shared pixels of the object agree."""
        return part

    def pixels(self, part: Array, points: HostArray) -> HostArray:
        """The product of the slices at `points`, which are in the coordinates of positions."""
        relative = points - self.canvas.origin
        inside = ((relative >= 0) & (relative < self.canvas.shape)).all(axis=1)
        index = np.where(inside, relative @ [self.canvas.shape[1], 1], 0)
        xp = namespace(part)
        values = xp.take(xp.reshape(part, (part.shape[0], -1)), move(index, part), axis=1)
        total, count = self.sum(np.stack([to_host(values).prod(axis=0) * inside, inside]))
        return total / np.maximum(count.real, 1)

    def share(self, state: State) -> State:
        """This process's part of a whole state, safe to update in place."""
        return state.copy()

    def whole(self, state: State) -> State:
        """The inverse of `share`, which every process must call."""
        return state

    def whole_at_first(self, state: State) -> State:
        """Likewise, but the other processes keep their parts."""
        return state
