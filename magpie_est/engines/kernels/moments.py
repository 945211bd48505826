"""Stage: a frame's counts and centre of mass. `physics.moments` has the model."""

from typing import Any

from ...arrays import HostArray
from .fields import window
from .grid import Grid
from .jit import kernel
from .packs import total, zero
from .table import MOMENTS


@kernel
def add_terms(
    grid: Grid, slopes: HostArray, band: int, signal: Any, model: Any, factor: Any, row: HostArray
) -> None:
    down, across = window(slopes, 0, 0, grid.height)[0, band], slopes[1]
    own = own_across = surplus = surplus_across = zero(signal)
    for c in range(grid.width):
        more = model[c] * factor[c] * (factor[c] + 2)  # the counts, less the model
        own += signal[c]
        own_across += signal[c] * across[c]
        surplus += more
        surplus_across += more * across[c]
    row[MOMENTS] += total(own)
    row[MOMENTS + 1] += total(own * down)
    row[MOMENTS + 2] += total(own_across)
    row[MOMENTS + 3] += total(surplus)
    row[MOMENTS + 4] += total(surplus * down)
    row[MOMENTS + 5] += total(surplus_across)
