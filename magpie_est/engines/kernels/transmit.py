"""Stage: pass a wave through a window of the object, and take the error back through it."""

from typing import Any

from .fields import prefetch
from .grid import Grid
from .jit import kernel
from .packs import conj, dot, total, zero


@kernel
def transmit(grid: Grid, incident: Any, z: Any, strip: int, wave: Any) -> None:
    """``wave = Q z`` in one strip."""
    first = strip * grid.rows
    for m in range(len(wave)):
        for r in range(grid.height):
            prefetch(z, r, strip + 1)  # the processor does not foresee a walk down a column
            wave[m, first + r] = incident[m, first + r] * z[r, strip]


@kernel
def descend(grid: Grid, incident: Any, error: Any, strip: int, descent: Any) -> float:
    """The negative gradient ``sum(conj(Q) error)`` in one strip. Returns its squared norm."""
    norm = zero(error)
    for p in range(strip * grid.rows, strip * grid.rows + grid.height):
        g = conj(incident[0, p]) * error[0, p]
        for m in range(1, len(error)):
            g += conj(incident[m, p]) * error[m, p]
        descent[p] = g
        norm += dot(g, g)
    return total(norm)


@kernel
def transmit_back(grid: Grid, z: Any, strip: int, error: Any, is_last: bool, passed: Any) -> None:
    """``error = conj(z) error`` in one strip. `passed` collects the slices' product of |z|^2."""
    first = strip * grid.rows
    for r in range(grid.height):
        value = z[r, strip]
        passed[first + r] = dot(value, value) if is_last else dot(value, value) * passed[first + r]
        for m in range(len(error)):
            error[m, first + r] *= conj(value)


@kernel
def add_to_window(grid: Grid, patch: Any, z: Any) -> None:
    for strip in range(grid.n_strips):
        for r in range(grid.height):
            z[r, strip] += patch[strip * grid.rows + r]
