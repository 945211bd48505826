"""The processes that share a fit. `Team` is one process alone; see `mpi` for several."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

from ..arrays import Array, HostArray
from ..scan import Scan
from ..scan.canvas import Canvas
from ..scan.statistics import Statistics

T = TypeVar("T")


class Team:
    """Every collective operation of a fit, trivial for one process."""

    rank, size = 0, 1

    def failing_together(self) -> AbstractContextManager[None]:
        """A context in which an error on one process ends them all."""
        return nullcontext()

    def share(self, scan: Scan) -> Scan:
        """This process's frames, on its part of the canvas."""
        return scan

    def statistics(self, share: Scan) -> Statistics:
        """Those of the whole scan."""
        return share._statistics

    def sum(self, value: Array) -> Array:
        return value

    def first(self, value: T) -> T:
        """The first process's `value`."""
        return value

    def any(self, flag: bool) -> bool:
        return flag

    def in_step(self, items: Iterable[T]) -> Iterator[T | None]:
        """`items`, then None for as long as another process has some left."""
        return iter(items)

    def weigh(self, probe: Array, corners: HostArray) -> None:
        """Agree how much each process counts at the pixels that it shares."""

    def blend(self, part: Array) -> Array:
        """Make the shared pixels of the object agree."""
        return part

    def own_frames(self, values: Any) -> Any:
        """This process's rows of a per-frame array."""
        return values

    def all_frames(self, values: Any) -> Any:
        """The inverse of `own_frames`."""
        return values

    def whole_object(self, part: Array, canvas: Canvas) -> tuple[Array, Canvas]:
        return part, canvas


def make_team(comm: Any) -> Team:
    """The ranks of an mpi4py communicator, or this process alone for None."""
    if comm is None:
        return Team()
    from .mpi import MpiTeam

    return MpiTeam(comm)
