"""How a frame-sized array lies in a `Field`.

The plane is cut into strips of as many columns as a pack has lanes, and each strip is a line of
packs from top to bottom. A band is as many rows, turned into a line of packs from left to right.
A line fits in the first-level cache, so the stages do all that they can to it before the next.
Padding is zero, and every stage leaves it so.
"""

from typing import Any, NamedTuple

from .fft import Plan, transform
from .fields import transpose, view
from .jit import kernel


class Grid(NamedTuple):
    height: int
    width: int
    lanes: int
    rows: int  # the height with its padding: packs from one strip to the next
    columns: int  # likewise the width: packs from one band to the next
    n_strips: int
    n_bands: int
    down: Plan
    across: Plan


@kernel
def to_band(grid: Grid, planes: Any, band: int, lines: Any) -> None:
    for m in range(len(planes)):
        for strip in range(grid.n_strips):
            square = view(planes, m, strip * grid.rows + band * grid.lanes, 1)
            transpose(square, view(lines, m, strip * grid.lanes, 1))


@kernel
def from_band(grid: Grid, lines: Any, band: int, planes: Any) -> None:
    for m in range(len(planes)):
        for strip in range(grid.n_strips):
            square = view(planes, m, strip * grid.rows + band * grid.lanes, 1)
            transpose(view(lines, m, strip * grid.lanes, 1), square)


@kernel
def transform_strips(grid: Grid, plane: Any, forward: bool) -> None:
    for strip in range(grid.n_strips):
        transform(grid.down, view(plane, 0, strip * grid.rows, 1), forward)
